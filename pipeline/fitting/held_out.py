"""Predicting plots that a model has not seen, as a run predicts its cells and segments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.errors import InputError
from standwise.estimation.api import solve
from standwise.estimation.arrays import Bools, sum_by
from standwise.estimation.budget import ErrorBudget
from standwise.estimation.models import PredictorRange
from standwise.estimation.models.folds import assign_folds, cluster_codes
from standwise.estimation.population import Population, Units, in_chunks
from standwise.estimation.problem import PlotPieces
from standwise.estimation.result import Estimates
from standwise.estimation.unit.predictor import UnitFit

from ..inputs.plots import Plots
from ..population.segment_sample import SegmentSample
from ..population.survey import Survey
from .canopy import resized
from .jobs import unit_problem
from .levels import STANDS
from .means import CLUSTER
from .plot_model import PlotModel, build_model
from .segment_jobs import ON_SEGMENTS, PREDICTION, OnSegments
from .segment_model import fit_segments

PLOTS, UNSAMPLED = "plots", "plots as if unsampled"
_PREDICTED = ["predicted", "se", "low", "high"]
_WITHIN = 0.9
"""An independent plot stands for a stand that holds this share of it."""


@dataclass(frozen=True, eq=False)
class Target:
    """Plots to predict, and for a model of segments the segments on them."""

    survey: Survey
    segments: SegmentSample | None = None


def cross_validate(target: Target, model: PlotModel) -> dict[str, pd.DataFrame]:
    """Predict each fitted plot by each method from the other folds, which also find the mean.

    A plot gains from the other plots of its stand, which a stand without plots does not. Where
    that matters, a second set of rows predicts each plot as if its stand had none.
    """
    plots, helped = target.survey.inputs.plots, False
    blank = _rows(target.survey, model, model.reasons)
    tables = {method: (blank.copy(), blank.copy()) for method in model.unit_methods}
    for held, train in _folds(target, model):
        try:
            refit = replace(build_model(train.survey, model.name), canopy=model.canopy)
            fitted = _TrainedMean.of(train, refit)
            for method, (table, unsampled) in tables.items():
                rows = _known(refit, target.survey, held, table)
                # The plots stand in for the cells, of which only each stand's mean is needed.
                pieces = fitted.pieces(target, refit.used | rows)
                result = fitted.solve(method, target, pieces, 1.0)
                fitted.predict(result, pieces, rows, table)
                fitted.predict(result, replace(pieces, area=pieces.area * 0 - 1), rows, unsampled)
            helped |= bool((np.intersect1d(plots.stand[held], plots.stand[refit.used]) >= 0).any())
        except InputError as error:
            for table, _ in tables.values():
                table.loc[held & table["predicted"].isna(), "note"] = (
                    f"The other folds give no model. {error}"
                )
    found = {}
    for method, (table, unsampled) in tables.items():
        levels = [table.assign(level=PLOTS)]
        if helped and method != "synthetic":
            levels.append(unsampled.assign(level=UNSAMPLED, note=table["note"]))
        found[_label(target, method)] = pd.concat(t.assign(cluster=_groups(plots)) for t in levels)
    return found


def validate_on(train: Target, model: PlotModel, target: Target) -> dict[str, pd.DataFrame]:
    """Predict the plots of `target` singly, and each stand as if these plots were its only cells.

    The stand's true mean is then known (Breidenbach et al. 2016). Its interval includes the
    residual variance of those few cells, so it is wider than the interval of the whole stand.
    """
    other, fitted, found = target.survey, _TrainedMean.of(train, model), {}
    plots, stands, scale = other.inputs.plots, other.inputs.stands.ids, train.survey.area_ratio
    read = model.mean.columns if model.mean.learned is None and not train.segments else ()
    for method in model.unit_methods:
        table = _rows(other, model, other.sample.reasons("model", model.formula.response, read))
        usable = _known(model, other, table["note"].eq("").to_numpy(), table)
        pieces = fitted.pieces(target, usable)
        at_home = pieces.area == plots.stand[pieces.plot]
        inside = sum_by(pieces.plot, pieces.share * at_home, len(plots)) >= _WITHIN
        inside &= (plots.stand >= 0) & (_gaps(pieces, len(plots), fitted.needed) == 0)
        cells = replace(pieces, area=np.where(inside[pieces.plot], plots.stand[pieces.plot], -1))
        result = fitted.solve(method, target, cells, scale / other.area_ratio)
        fitted.predict(result, pieces, usable, table)

        counts = np.bincount(plots.stand[inside], minlength=len(stands))
        sums = sum_by(plots.stand[inside], table["observed"].to_numpy()[inside], len(stands))
        means = pd.DataFrame({"id": stands, "n": counts, "observed": sums / np.maximum(counts, 1)})
        means[_PREDICTED] = result.table[["estimate", "se", "ci_low", "ci_high"]].to_numpy()
        means = means.assign(note="", level=STANDS, cluster=stands)[counts > 0]
        table = table.assign(level=PLOTS, cluster=_groups(plots))
        found[_label(train, method)] = pd.concat([table, means])
    return found


@dataclass(frozen=True, eq=False)
class _TrainedMean:
    """A mean on cells or on segments, ready for a unit-level method."""

    survey: Survey
    model: PlotModel
    segments: OnSegments | None

    @classmethod
    def of(cls, train: Target, model: PlotModel) -> "_TrainedMean":
        survey, sample = train.survey, train.segments
        if sample is None:
            return cls(survey, model, None)
        fit = fit_segments(survey, sample, model)
        return cls(survey, model, OnSegments(survey, model, fit, sample))

    @property
    def of_segments(self) -> bool:
        """Whether a plot is predicted as the sum of its segments, each with an error of its own."""
        return self.segments is not None and not self.segments.calibrated

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns of `pieces` that the method reads."""
        if self.segments is None:
            return self.model.formula.columns
        return self.segments.fit.mean.formula.columns if self.of_segments else (PREDICTION,)

    def pieces(self, target: Target, rows: Bools) -> PlotPieces:
        """The units that make up some plots, with what the method reads of them."""
        sample, near, count = target.survey.sample, target.segments, len(rows)
        whole = PlotPieces(np.arange(count), sample.plots.stand, np.ones(count), sample.table)
        pieces = sample.pieces or whole
        if self.segments is not None and near is not None:
            data = near.near.iloc[near.segment]
            if self.of_segments:
                share = near.overlap / sum_by(near.plot, near.overlap, count)[near.plot]
                pieces = PlotPieces(near.plot, data["stand"].to_numpy(), share, data)
            else:
                means = near.plot_means(
                    self.segments.fit.predict(data, data["stand"].to_numpy()), count
                )
                pieces = replace(pieces, data=pd.DataFrame({PREDICTION: means[pieces.plot]}))
        assert pieces.data is not None
        kept, mean = rows[pieces.plot], self.segments.fit.mean if self.segments else self.model.mean
        data = pieces.data[kept]
        data = data if PREDICTION in data else mean.add(data, pieces.area[kept])
        return PlotPieces(pieces.plot[kept], pieces.area[kept], pieces.share[kept], data)

    def solve(self, method: str, target: Target, cells: PlotPieces, k2_scale: float) -> Estimates:
        """Fit the model, with pieces of the plots of `target` as the stands' cells."""
        problem, options = unit_problem(self.survey, self.model), self.model.options(self.survey)
        if self.segments is not None:
            problem, options = self.segments.problem()
        if not self.of_segments:
            problem = replace(problem, canopy=resized(problem.canopy, options.k2_scale / k2_scale))
            options = replace(options, k2_scale=k2_scale)
        plots = target.survey.inputs.plots
        coords = np.column_stack([plots.x, plots.y])[cells.plot] if plots.located.any() else None
        chunks = in_chunks(Units(cells.data, cells.area, cells.share, coords).take(cells.area >= 0))
        whole = None if self.of_segments else 1.0
        population = Population(len(problem.areas), chunks, cell_area=whole, holds_plots=False)
        return solve(replace(problem, population=population), method, options)

    def predict(
        self, result: Estimates, pieces: PlotPieces, rows: Bools, table: pd.DataFrame
    ) -> None:
        """Fill in the predictions of some plots, as the means of their pieces.

        The pieces' errors of the mean are taken as wholly correlated, and their residuals not.
        """
        value, budget = UnitFit.of(result).estimate(pieces.data, pieces.area)
        g4 = budget.terms["g4"] * (pieces.share if self.of_segments else 1)
        terms = np.column_stack([value, np.sqrt(budget.without("g4").variance), g4, budget.above])
        value, of_mean, g4, t = sum_by(pieces.plot, terms * pieces.share[:, None], len(rows)).T
        figures = ErrorBudget({"mean": of_mean**2, "g4": g4}, t, t).figures(value)
        found = np.column_stack(list(figures.values()))
        known = rows & np.isfinite(value) & np.isin(np.arange(len(rows)), pieces.plot)
        table.loc[known, _PREDICTED] = found[known]
        table.loc[rows & ~known, "note"] = "A predictor is missing."


def _gaps(pieces: PlotPieces, count: int, columns: tuple[str, ...]) -> np.ndarray:
    assert pieces.data is not None
    return sum_by(
        pieces.plot, pieces.data[list(columns)].isna().any(axis=1).to_numpy() * 1.0, count
    )


def _label(target: Target, method: str) -> str:
    return method + (ON_SEGMENTS if target.segments else "")


def _groups(plots: Plots) -> np.ndarray:
    """Label the plots whose errors go together: those of a cluster, or else of a stand."""
    if plots.cluster is not None:
        return plots.cluster
    return np.where(plots.stand >= 0, plots.stand, -1 - np.arange(len(plots)))


def _folds(target: Target, model: PlotModel) -> Iterator[tuple[Bools, Target]]:
    """Yield which of all the plots are in each fold, and what is left to fit without them."""
    survey, sample, selection = target.survey, target.segments, model.mean.selection
    folds = np.full(len(model.used), -1)
    if selection is None:
        clusters = cluster_codes(model.sample, CLUSTER if CLUSTER in model.sample else None)
        folds[model.used] = assign_folds(clusters, seed=survey.project.seed)
    else:
        folds[model.used] = selection.folds.reindex(model.sample.index)
    for fold in range(folds.max() + 1):
        held, keys = folds == fold, {"methods": tuple(model.unit_methods)}
        # A search has made its choice in each of its folds already.
        chosen = {"formula": selection.fold_formulas[fold]} if selection else {}
        attributes = {model.name: model.settings.model_copy(update=keys | chosen)}
        train = survey.without(held)
        project = survey.project.model_copy(update={"attributes": attributes})
        train = replace(train, inputs=replace(train.inputs, project=project))
        rest = sample and replace(sample, table=sample.table[~held[sample.table["plot"]]])
        yield held, Target(train, rest)


def _rows(survey: Survey, model: PlotModel, notes: np.ndarray) -> pd.DataFrame:
    observed = survey.sample.table[model.formula.response].to_numpy()
    table = pd.DataFrame({"id": survey.inputs.plots.ids, "n": 1, "observed": observed})
    return table.assign(**dict.fromkeys(_PREDICTED, np.nan), note=notes.astype(object))


def _known(model: PlotModel, survey: Survey, rows: Bools, table: pd.DataFrame) -> Bools:
    """Take from `rows` those in a class that a formula has not seen, and say so in `table`."""
    classes = model.known.classes if model.known and not model.mean.learned else {}
    known, pieces = PredictorRange({}, classes), survey.sample.pieces
    strange = known.excess(survey.sample.table) > 0
    if pieces is not None:
        strange[pieces.plot[known.excess(pieces.data) > 0]] = True
    table.loc[rows & strange, "note"] = "No plot in the fit has its class."
    return rows & ~strange
