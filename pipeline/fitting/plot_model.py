"""An attribute's model on the plots, and how well it predicts them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.expression import quoted
from standwise.estimation.formulas.formula import Formula, parse_formula
from standwise.estimation.methods import AREA_LEVEL, DESIGN_BASED, UNIT_LEVEL, Options
from standwise.estimation.models import (
    Accuracy,
    Diagnostics,
    PredictorRange,
    diagnose,
)
from standwise.estimation.models.diagnostics import LOOKS_CUT
from standwise.estimation.models.mean import LEARNED

from ..errors import ProjectError
from ..inputs.plot_columns import responses
from ..population.store import Store
from ..population.survey import Survey
from ..project.attributes import AttributeSettings
from ..readers.tables import find_column
from .means import CLUSTER, STRATUM, Mean, choose_mean, scale_columns
from .requirements import admit_plots
from .suspects import with_doubtful_trees


@dataclass(frozen=True, eq=False)
class PlotModel:
    """An attribute with its formula, and the plots that inform it.

    Attributes
    ----------
    mean
        That of the unit-level methods, and of the others unless `other_means` has their name.
    reasons
        Why each plot is not in the fit; empty for those that are.
    sample
        The plots in the fit, by id.
    diagnostics, known
        The fit on the plots, and the range of their predictors. None if the plots have no
        predictors, as without coordinates.
    canopy, outline
        Once the cells are read: what the prior is learnt from, and the stands' `outline_variance`.
    part_columns
        What the shares of its parts are learnt from.
    """

    name: str
    settings: AttributeSettings
    methods: tuple[str, ...]
    mean: Mean
    reasons: np.ndarray
    sample: pd.DataFrame
    diagnostics: Diagnostics | None = None
    known: PredictorRange | None = None
    notes: tuple[Note, ...] = ()
    other_means: Mapping[str, Mean] = field(default_factory=dict)
    canopy: Mapping[str, float] | None = None
    outline: Floats | None = None
    part_columns: tuple[str, ...] = ()

    @property
    def formula(self) -> Formula:
        """The formula of the mean."""
        return self.mean.formula

    @property
    def used(self) -> Bools:
        """Which plots are in the fit."""
        used: Bools = self.reasons == ""
        return used

    @property
    def unit_methods(self) -> list[str]:
        """Those of the methods that predict single units, or else the default one."""
        return [method for method in self.methods if method in UNIT_LEVEL] or ["unit-bayes"]

    @property
    def columns(self) -> tuple[str, ...]:
        """The predictors that the cells need for this attribute."""
        read = [name for mean in (self.mean, *self.other_means.values()) for name in mean.columns]
        return tuple(dict.fromkeys([*read, *self.settings_columns, *self.part_columns]))

    @property
    def settings_columns(self) -> list[str]:
        """The predictors that k, b and the reduced formula read."""
        return _others(self.settings)

    @property
    def cv_predictions(self) -> pd.Series | None:
        """Each fitted plot's prediction by a model that never saw its cluster."""
        if self.diagnostics is None:
            return None
        if chosen := self.mean.selection or self.mean.learned:
            return chosen.predictions.reindex(self.sample.index)
        return self.diagnostics.plots["cv_prediction"]

    @property
    def accuracy(self) -> Accuracy | None:
        """The accuracy of `cv_predictions`, which is the model's reported error."""
        if (predictions := self.cv_predictions) is None:
            return None
        return Accuracy.of(self.sample[self.formula.response], predictions)

    def options(self, survey: Survey) -> Options:
        """The estimators' options for cells, with the defaults of a project."""
        given = self.settings
        return replace(
            given.options,
            k=given.k or "auto",
            prior=given.prior,
            b=given.b or "auto",
            smooth=given.smooth or "pooled",
            k2_scale=survey.area_ratio,
            seed=survey.project.seed,
        )


@contextmanager
def naming(survey: Survey, attribute: str) -> Iterator[None]:
    """Say which table of the project file an estimator's error is about."""
    try:
        yield
    except EstimationError as error:
        place = survey.project.path or "The project"
        raise ProjectError(f"{place}, [attributes.{attribute}]: {error}") from None


def possible_columns(survey: Survey, name: str) -> tuple[str, ...]:
    """The predictors that an attribute may need on the cells, before its formula is chosen."""
    settings = survey.project.attributes[name]
    if settings.formula is None or settings.finds_formula:
        return (*_candidate_columns(survey, name), *_others(settings))
    return (*parse_formula(settings.formula).columns, *_others(settings))


def build_model(survey: Survey, name: str, cells: Store | None = None) -> PlotModel:
    """Take or choose the attribute's formula.

    Plots without predictors leave the choice to the stands' means, which need `cells`.
    """
    settings, response = survey.project.attributes[name], responses(survey.project)[name]
    admitted = admit_plots(survey.project, survey.sample, name)
    methods, used, table = admitted.methods, admitted.reasons == "", _table(survey)
    table[response] = table[response].where(used)

    def choose(pool: pd.DataFrame, selection: str, *, by_stand: bool = False) -> Mean:
        return choose_mean(
            pool,
            response,
            _candidates(survey, name, learned=selection == "blend"),
            settings.model_copy(update={"selection": selection}),
            given=settings.formula,
            label=name,
            seed=survey.project.seed,
            stand=survey.inputs.plots.stand if by_stand else None,
            pieces=survey.sample.pieces if by_stand else None,
        )

    # A mean that is learnt from the plots would pass their errors on to the stands' means.
    search = "subsets" if settings.selection == "blend" else settings.selection
    with naming(survey, name):
        if not survey.sample.covered.any():
            assert cells is not None
            pool = _stand_means(survey, name, used, cells) if settings.finds_formula else table
            mean = choose(pool, search)
            notes = (*admitted.notes, *mean.notes)
            return PlotModel(
                name, settings, methods, mean, admitted.reasons, table[used], notes=notes
            )
        mean, others = choose(table, settings.selection, by_stand=True), dict[str, Mean]()
        if mean.learned and (wanted := [method for method in methods if method in AREA_LEVEL]):
            others |= dict.fromkeys(wanted, choose(table, search))
        if mean.learned and (wanted := [method for method in methods if method in DESIGN_BASED]):
            # They take whole plots and cells, and their sampling design knows no stands.
            whole = choose(table, "blend")
            others |= dict.fromkeys(wanted, _for_design(whole, table))
        notes, sample = (*admitted.notes, *mean.notes), mean.out_of_fold(table)[used]
        model = PlotModel(
            name, settings, methods, mean, admitted.reasons, sample, notes=notes, other_means=others
        )
        if survey.breakdowns[name]:
            every = (*survey.candidates, *survey.measurement.extra_names)
            model = replace(model, part_columns=every)
        return _judged(survey, model)


def _for_design(mean: Mean, table: pd.DataFrame) -> Mean:
    if mean.learned is None or not mean.formula.columns:
        return mean
    text = mean.learned.design_formula(LEARNED, mean.out_of_fold(table)[LEARNED])
    return replace(mean, formula=parse_formula(text))


def _judged(survey: Survey, model: PlotModel) -> PlotModel:
    """Add the diagnostics of the formula, and a note on the plots that they flag."""
    name, sample, learned = model.name, model.sample, model.mean.learned
    text = learned.formula(LEARNED, through_zero=False) if learned else model.formula.text
    diagnostics = diagnose(
        sample,
        text,
        cluster=CLUSTER if CLUSTER in sample else None,
        stratum=STRATUM if STRATUM in sample else None,
        candidates=() if learned else _candidates(survey, name),
    )
    notes = [*model.notes, *(Note("diagnostics", f"{name}: {note}") for note in diagnostics.notes)]
    # Trees in a wrong unit make their plot an outlier for that reason alone.
    doubted = sample.index.isin(with_doubtful_trees(survey))
    # Whether a plot was felled is for the screening to say, which also sees the other attributes.
    flags = diagnostics.plots["flag"].str.replace(LOOKS_CUT, "", regex=False).str.strip()
    flags = flags.mask(doubted, "Its trees are in doubt; see the warnings.")
    diagnostics = replace(diagnostics, plots=diagnostics.plots.assign(flag=flags))
    if len(ids := sample.index[flags != ""]):
        message = (
            f"{name}: {counted(len(ids), 'plot')} unlike the others (see the flags in the plots "
            f"layer): {listing(ids)}. Such plots stay in the fit, and can shift the estimates and "
            "widen the intervals. If one is wrong, list it in exclude under [plots]."
        )
        notes.append(Note("flagged-plots", message, len(ids)))
    known = learned.predictor_range if learned else PredictorRange.of(sample, text)
    return replace(model, diagnostics=diagnostics, known=known, notes=tuple(notes))


def _table(survey: Survey) -> pd.DataFrame:
    plots, settings = survey.inputs.plots, survey.project.plots
    table = survey.sample.table.set_axis(plots.ids)
    if plots.cluster is not None:
        table = table.assign(**{CLUSTER: plots.cluster})
    if settings.stratum:
        strata = plots.frame[find_column(plots.frame, settings.stratum, settings.path)]
        table = table.assign(**{STRATUM: strata.to_numpy()})
    return table


def _stand_means(survey: Survey, name: str, used: Bools, cells: Store) -> pd.DataFrame:
    """The plots' mean response and the cells' mean predictors in each sampled stand."""
    response = responses(survey.project)[name]
    direct = survey.sample.table[response][used].groupby(survey.inputs.plots.stand[used]).mean()
    table = pd.DataFrame({response: direct})
    layers = survey.project.layers
    for column in _candidate_columns(survey, name):
        if column in layers and layers[column].kind == "categorical":
            continue
        design = parse_formula(f"{quoted(response)} ~ 0 + {quoted(column)}").design(
            survey.sample.table
        )
        table[column] = cells.exact.population([column]).means(design)[direct.index, 0]
    return table[cells.covered[0, direct.index] > 0]


def _candidates(survey: Survey, name: str, *, learned: bool = False) -> tuple[str, ...]:
    """The terms to choose from, less those on ``area``, which only segments have."""
    given = survey.project.attributes[name].candidates or ()
    kept = [t for t in given if "area" in survey.predictors or "area" not in _columns_of(survey, t)]
    return tuple(kept) or (*survey.candidates, *survey.measurement.extra_names * learned)


def _candidate_columns(survey: Survey, name: str) -> tuple[str, ...]:
    terms = _candidates(survey, name)
    return tuple(dict.fromkeys(column for term in terms for column in _columns_of(survey, term)))


def _columns_of(survey: Survey, term: str) -> tuple[str, ...]:
    return (
        (term,) if term in survey.predictors else parse_formula(f"`the response` ~ {term}").columns
    )


def _others(settings: AttributeSettings) -> list[str]:
    """The columns that an attribute reads beside those of its formula."""
    reduced = parse_formula(settings.reduced_formula).columns if settings.reduced_formula else ()
    return [*reduced, *scale_columns(settings.k, settings.b)]
