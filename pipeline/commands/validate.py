"""How well a project's models predict plots that they have not seen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from standwise.common.notes import Note, gravest_first, note_line
from standwise.common.wording import counted, listing, readable_unit
from standwise.estimation.models import Accuracy

from ..errors import ProjectError
from ..files import CSV, check_output, replacing, write_csv
from ..fitting.held_out import PLOTS, Target, cross_validate, validate_on
from ..fitting.inventory import fit_models
from ..fitting.plot_model import PlotModel, build_model, naming
from ..fitting.suspects import set_aside
from ..inputs.covariates import plot_footprints
from ..inputs.formulas import check_formulas
from ..inputs.independent import load_independent
from ..inputs.load import Inputs, load_inputs
from ..inputs.survey_plan import plan_survey
from ..outputs.folder import output_folder
from ..outputs.run_files import refuse_run_files
from ..population.plot_pieces import plot_pieces
from ..population.segment_sample import take_sample
from ..population.survey import Survey, take_survey
from ..project.loading import Settings, load_project
from ..readers.frames import Source, as_path
from ..resources import Progress, Resources

_KEYS = ["attribute", "method", "level"]
_VALUES = ["id", "n", "observed", "predicted", "se", "low", "high", "inside", "note"]


@dataclass(frozen=True, eq=False)
class Validation:
    """The accuracy of a project's models, and how often their 95% intervals hold.

    Attributes
    ----------
    accuracy
        One row per attribute, method and level: ``n, mean, rmse, bias, bias_se, r2, coverage,
        coverage_low, coverage_high``. The levels are ``plots``, then ``plots as if unsampled``
        where plots share stands, or with independent plots ``stands``.
        The bias is prediction − observation, and the coverage's interval is exact binomial.
    table
        The plots and stands behind these: ``attribute, method, level, id, n, observed, predicted,
        se, low, high, inside, note``.
    models
        How each attribute's formula came about.
    plots
        The file of independent plots; None for cross-validation.
    """

    accuracy: pd.DataFrame
    table: pd.DataFrame = field(repr=False)
    models: Mapping[str, str]
    plots: Path | None
    notes: tuple[Note, ...] = field(repr=False)

    def __str__(self) -> str:
        lines = [
            f"Validated on the independent plots of {self.plots}."
            if self.plots
            else "Cross-validated in folds of whole clusters."
        ]
        for attribute, rows in self.accuracy.groupby("attribute", sort=False):
            lines += ["", self.models[attribute]]
            for row in rows.itertuples():
                figures = Accuracy(row.n, row.mean, row.rmse, row.bias, row.r2)
                lines += [
                    f"  {row.method}, {row.n} {row.level}: {figures}",
                    f"    {row.coverage:.1%} lie in their 95% interval ({row.coverage_low:.1%} to "
                    f"{row.coverage_high:.1%}); the bias has a standard error of {row.bias_se:.3g}",
                ]
        told = [note_line(note) for note in gravest_first(self.notes)]
        return "\n".join([*lines, *([""] if told else []), *told])


def validate_project(
    project: Settings,
    *,
    plots: Source | None = None,
    trees: Source | None = None,
    output: str | Path | None = None,
    workers: int | None = None,
    memory: float | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Measure the accuracy of a project's unit-level models, and the coverage of their intervals.

    Without `plots`, each of ten folds of whole clusters is predicted from the others, which also
    find the mean and the variance function where the project leaves them open. With `plots`,
    the project's model predicts them singly and as stand means (Breidenbach et al. 2016).
    Cells and segments are judged as the project uses them. A learnt prior needs the whole delivery,
    whose measurement is shared with a run; otherwise only the tiles under the plots are read. The
    results of a run stay as they are.

    Parameters
    ----------
    project
        The project file, or a mapping as for `run_project`.
    plots, trees
        Independent plots, and their tree list, as files or frames laid out like the project's own.
    output
        A CSV for `Validation.table`.
    workers, memory, progress
        As for `run_project`.

    Raises
    ------
    ProjectError, DeliveryError
        For a mistake in the inputs, such as an independent plot that was in the fit.
    """
    path = None if plots is None else as_path(plots, "independent plots")
    tree_path = None if trees is None else as_path(trees, "independent trees")
    if tree_path and not path:
        raise ProjectError(f"The trees of {tree_path} need their plots. Give these with --plots.")
    settings = load_project(project)
    inputs = load_inputs(settings)
    check_formulas(inputs)
    plan = plan_survey(inputs)
    files = [*plan.files(), *filter(None, (path, tree_path))]
    if output is not None:
        refuse_run_files(Path(output), settings)
        check_output(Path(output), CSV, files)
    independent = path and load_independent(inputs, path, tree_path)

    resources, other = Resources(workers, memory, progress=progress), None
    with output_folder(settings.output, files) as folder:
        # A prior is learnt from all cells, which a run shares with its validation.
        learnt = any(attribute.learns_prior for attribute in settings.attributes.values())
        cache = folder.cache.with_name("validation")
        survey = take_survey(
            plan, folder.cache if learnt else cache / "fitted", resources, cells=learnt
        )
        survey = set_aside(survey)
        if not survey.sample.covered.any():
            raise ProjectError(
                f"{settings.plots.path}: no plot has predictors, so there is no model for plots to "
                "validate. That needs plots with coordinates, inside the delivery."
            )
        if learnt:
            models = fit_models(survey, folder.scratch, resources, [])[0]
        else:
            models = [build_model(survey, name) for name in settings.attributes]
        if independent:
            other = _other_survey(survey, independent, cache / "independent", resources)
        result = _validate(survey, models, other, resources)
    if output is not None:
        with replacing(Path(output), files) as draft:
            write_csv(result.table, draft)
    return result


def _other_survey(survey: Survey, inputs: Inputs, folder: Path, resources: Resources) -> Survey:
    """Measure independent plots as the project's own, with the layers as calibrated on those."""
    keys = {"units": survey.project.units, "segments": survey.project.segments}
    measured = replace(inputs, project=inputs.project.model_copy(update=keys))
    other = take_survey(
        replace(plan_survey(inputs), inputs=measured), folder, resources, cells=False
    )
    layers = survey.covariates
    table = layers.add(other.sample.table, plot_footprints(inputs.plots))
    pieces = other.sample.pieces and plot_pieces(inputs, other.measurement, layers, table)
    sample = replace(other.sample, table=table, pieces=pieces)
    return replace(other, covariates=layers, sample=sample)


def _validate(
    survey: Survey, fitted: Sequence[PlotModel], other: Survey | None, resources: Resources
) -> Validation:
    source, kinds = other or survey, survey.project.unit_kinds
    notes = [note for note in (*survey.notes, *(other.notes if other else ())) if note.warning]
    tables, models = [], {}
    if skipped := [n for n in survey.project.attributes if n not in source.project.attributes]:
        message = f"{source.project.plots.path.name} has no values of {listing(skipped)}."
        notes.append(Note("not-validated", message))
    pairs = {"cells": (Target(survey), other and Target(other))}
    if "segments" in kinds:
        theirs = other and Target(other, take_sample(other, trees=False))
        pairs["segments"] = (Target(survey, take_sample(survey)), theirs)
    for model in resources.steps("Validating", [m for m in fitted if m.name not in skipped]):
        name = model.name
        models[name] = _describe(model, again=other is None)
        if others := [method for method in model.methods if method not in model.unit_methods]:
            message = f"{name}: only unit-level methods predict plots, so not {listing(others)}."
            notes.append(Note("not-validated", message))
        for own, theirs in (pairs[kind] for kind in kinds):
            if own.segments is not None and model.formula.response not in own.segments.table:
                continue
            with naming(survey, name):
                found = validate_on(own, model, theirs) if theirs else cross_validate(own, model)
            for label, table in found.items():
                tables.append(table.assign(attribute=name, method=label))
                notes += _left_out(name, table, source)
    table = pd.concat(tables, ignore_index=True)
    inside = table["observed"].between(table["low"], table["high"]).astype("boolean")
    table["inside"] = inside.mask(table["predicted"].isna())
    judged = table.dropna(subset="predicted").groupby(_KEYS, sort=False)
    accuracy = pd.DataFrame([dict(zip(_KEYS, key, strict=True)) | _judge(t) for key, t in judged])
    notes += _verdicts(accuracy)
    path = other.project.plots.path if other else None
    return Validation(accuracy, table[_KEYS + _VALUES], models, path, tuple(dict.fromkeys(notes)))


def _describe(model: PlotModel, *, again: bool) -> str:
    text = model.mean.text + (
        f" [{readable_unit(model.settings.unit)}]" if model.settings.unit else ""
    )
    if model.mean.learned is not None:
        return f"{text}, learnt {'afresh in each fold' if again else 'on the plots of the project'}"
    if model.mean.selection is None:
        return text
    if not again:
        return f"{text}, chosen on the project's plots"
    choices = model.mean.selection.fold_formulas
    same = choices.count(model.formula.text)
    return f"{text}, chosen afresh in each fold ({same} of {len(choices)} chose the same)"


def _left_out(name: str, table: pd.DataFrame, source: Survey) -> Iterator[Note]:
    plots = table[table["level"] == PLOTS]
    gaps = plots[plots["predicted"].isna()].groupby("note", sort=False)["id"]
    if plots["predicted"].isna().all():
        raise ProjectError(
            f"{source.project.plots.path}: no plot can be predicted for {name}. "
            f"{' '.join(f'{len(ids)} × {why}' for why, ids in gaps)} "
            "Check the plots' values and coordinates, and the formula."
        )
    for why, ids in gaps:
        message = f"{name}: {counted(len(ids), 'plot')} not predicted ({listing(ids)}). {why}"
        yield Note("not-predicted", message, len(ids))


def _judge(rows: pd.DataFrame) -> dict[str, float]:
    accuracy = Accuracy.of(rows["observed"], rows["predicted"])
    sums = (rows["predicted"] - rows["observed"] - accuracy.bias).groupby(rows["cluster"]).sum()
    hits = stats.binomtest(int(rows["inside"].sum()), len(rows))
    low, high = hits.proportion_ci()
    return {
        **{name: getattr(accuracy, name) for name in ("n", "mean", "rmse", "bias")},
        "bias_se": float(np.sqrt(len(sums) * sums.var()) / len(rows)),
        "r2": accuracy.r2,
        "coverage": hits.statistic,
        "coverage_low": low,
        "coverage_high": high,
    }


def _verdicts(accuracy: pd.DataFrame) -> Iterator[Note]:
    for row in accuracy.itertuples():
        start = f"{row.attribute}, {row.method}:"
        if row.coverage_high < 0.95:
            message = (
                f"{start} the intervals of {row.level} hold too seldom for chance, so their "
                "standard errors are too small. Allow a wider margin than they state."
            )
            yield Note("low-coverage", message, warning=True)
        if row.level == PLOTS and row.n >= 10 and abs(row.bias) > 3 * row.bias_se:
            message = (
                f"{start} the predictions are too {'high' if row.bias > 0 else 'low'} overall, by "
                f"about {abs(row.bias):.3g}. Check that these plots were measured like the others."
            )
            yield Note("biased", message, warning=True)
