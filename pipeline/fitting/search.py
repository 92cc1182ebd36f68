"""Comparing plot supports and class thresholds by cross-validated RMSE (Hill 2018, 3.2.4).

One thing is varied at a time, with all else as the project has it: the radius in which the metrics
are read, and then each layer's radius and threshold. The search reports; it changes no estimate.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.errors import EstimationError
from standwise.estimation.models import Accuracy, diagnose, learn_blend
from standwise.estimation.models.selection import NEGLIGIBLE

from ..errors import ProjectError
from ..inputs.bands import band_names
from ..inputs.covariates import fit_on_plots
from ..inputs.plot_columns import responses
from ..inputs.sample import LEAST_COVERAGE
from ..inputs.search_plan import SupportSearch
from ..population.survey import Survey
from ..project.attributes import AttributeSettings
from .means import CLUSTER, Mean

IN_USE = "in use"
LIMITING = "limiting distance"
_LEAST_PREDICTED = 0.8
"""A variant must predict this share of the plots that the setting in use does. Otherwise it would
shrink the set of plots on which all are compared."""
_METRICS = "metrics"
_COLUMNS = ["attribute", "varied", "support", "radius", "threshold", "coverage"]


@dataclass(frozen=True)
class SearchResult:
    """What the search found.

    Attributes
    ----------
    table
        ``attribute, varied, support, radius, threshold, coverage, n, cv_rmse, cv_r2, best, note``.
        ``varied`` is ``metrics`` or a layer; ``best`` marks the best choice that can be set,
        which is the one in use unless another lowers the RMSE by over 1%.
    notes
        Each best choice, with the line for the project file.
    """

    table: pd.DataFrame = field(repr=False)
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class _Variant:
    """The columns that one choice changes, or why it cannot be tried."""

    varied: str
    support: str
    columns: pd.DataFrame
    radius: float = math.nan
    threshold: float = math.nan
    fault: str = ""


def search_supports(survey: Survey, means: Mapping[str, Mean]) -> SearchResult:
    """Cross-validate each attribute's mean under each choice, on the plots of its fit."""
    assert survey.search is not None
    wanted = survey.search.settings.attributes or means
    means = {name: mean for name, mean in means.items() if name in wanted}
    used = {column for mean in means.values() for column in _columns(mean)}
    variants = {_METRICS: list(_of_metrics(survey, survey.search))}
    for name in (name for name in survey.covariates.names if name in used):
        variants[name] = list(_of_layer(survey, survey.search, name))

    results, notes = [], []
    for attribute, mean in means.items():
        response = mean.formula.response
        rows = survey.sample.usable("model", response, () if mean.learned else mean.columns)
        sample = survey.sample.table.assign(**{CLUSTER: survey.inputs.plots.cluster})[rows]
        predict = partial(_held_out, mean, survey.project.attributes[attribute], rows)
        for varied, choices in variants.items():
            if varied == _METRICS or varied in _columns(mean):
                scores = _compare(sample, rows, response, predict, choices)
                scores = scores.assign(attribute=attribute)
                results.append(scores)
                notes.append(_advice(survey, attribute, scores))
    joined = pd.concat(results, ignore_index=True) if results else pd.DataFrame()
    names = [*_COLUMNS, "n", "cv_rmse", "cv_r2", "best", "note"]
    return SearchResult(joined.reindex(columns=names), tuple(notes))


def _columns(mean: Mean) -> tuple[str, ...]:
    """The predictors of a mean, also those of a blend that fell back on the plots' mean."""
    return mean.learned.blend.columns if mean.learned else mean.columns


def _held_out(
    mean: Mean, settings: AttributeSettings, rows: np.ndarray, sample: pd.DataFrame
) -> pd.Series:
    """Each plot's prediction without its cluster. A blend is learnt anew, on the same folds."""
    if (learned := mean.learned) is None:
        return diagnose(sample, mean.formula.text, cluster=CLUSTER).plots["cv_prediction"]
    return learn_blend(
        sample,
        learned.response,
        [predictor.name for predictor in learned.blend.predictors],
        cluster=sample[CLUSTER],
        kind=settings.kind,
        nonnegative=settings.nonnegative,
        folds=learned.folds.to_numpy()[rows],
    ).predictions


def _of_metrics(survey: Survey, search: SupportSearch) -> Iterator[_Variant]:
    plots, table, measured = survey.inputs.plots, survey.sample.table, survey.search_table
    rows = np.flatnonzero(plots.located)
    radii = {support.radius for support in plots.supports}
    radius = radii.pop() if len(radii) == 1 else None
    yield _Variant(_METRICS, IN_USE, table.filter(["coverage"]), radius or math.nan)
    attributes = list(responses(survey.inputs.project).values())
    choices = [("circle", radius) for radius in search.radii]
    choices += [] if search.limiting is None else [(LIMITING, math.nan)]
    for at, (support, size) in enumerate(choices):
        if size == radius:
            continue
        metrics = measured.iloc[at * len(rows) : (at + 1) * len(rows)].set_axis(rows)
        metrics = metrics.where(metrics["coverage"] >= LEAST_COVERAGE).reindex(range(len(plots)))
        yield _Variant(_METRICS, support, metrics.drop(columns=attributes, errors="ignore"), size)


def _of_layer(survey: Survey, search: SupportSearch, name: str) -> Iterator[_Variant]:
    layers, table = survey.covariates, survey.sample.table
    layer = layers.layers[name]
    now = layer.settings
    classes = now.kind == "categorical"
    radii = dict.fromkeys([now.radius, None, *search.radii])
    thresholds = dict.fromkeys([now.threshold, *(search.settings.thresholds if classes else ())])
    for radius, threshold in product(radii, thresholds):
        settings = now.model_copy(update={"radius": radius, "threshold": threshold})
        support = IN_USE if settings == now else "circle" if radius else "plot"
        changed = replace(layers, layers={**layers.layers, name: replace(layer, settings=settings)})
        columns, fault = table[[name]], ""
        try:
            if settings != now:
                columns = fit_on_plots(changed, survey.inputs, table, [name])[1][[name]]
        except ProjectError as error:
            fault = str(error)
        shown = threshold if classes else math.nan
        yield _Variant(name, support, columns, radius or math.nan, shown, fault)


def _advice(survey: Survey, attribute: str, scores: pd.DataFrame) -> Note:
    now, varied = scores.iloc[0], scores["varied"].iloc[0]
    start = f"{attribute}, search for the best area around a plot in which to read {varied}:"
    if not scores["best"].any():
        return Note("support-search", f"{start} nothing could be compared. {now['note']}")
    best = scores[scores["best"]].iloc[0]
    if best["support"] == IN_USE:
        message = (
            f"{start} nothing is clearly better than now (error on a plot {now['cv_rmse']:.4g})."
        )
    else:
        key, section = "radius", f"layers.{varied}"
        if varied == _METRICS:
            key, section = "support", "plots"
        lines = [f"{key} = {best['radius']:g}" if best["support"] == "circle" else "no radius"]
        lines += [] if np.isnan(best["threshold"]) else [f"threshold = {best['threshold']:g}"]
        message = (
            f"{start} an error on a plot of {best['cv_rmse']:.4g} in place of "
            f"{now['cv_rmse']:.4g} with {' and '.join(lines)} under [{section}]."
        )
        if varied == _METRICS and survey.inputs.delivery.kind != _METRICS:
            message += f" Cells of that area are {best['radius'] * math.pi**0.5:.1f} m wide."
        bands = band_names(survey.inputs.delivery)
        if varied == _METRICS and any(band in survey.inputs.plots.frame for band in bands):
            message += " Remove the plots' own columns of metrics too, or those are used."
    for rmse in scores.loc[scores["support"] == LIMITING, "cv_rmse"].dropna():
        message += f" Each plot's own limiting distance gives {rmse:.4g}."
    return Note("support-search", message)


def _compare(
    sample: pd.DataFrame,
    rows: np.ndarray,
    response: str,
    predict: Callable[[pd.DataFrame], pd.Series],
    variants: list[_Variant],
) -> pd.DataFrame:
    """Score the variants on the plots that all of them can predict."""
    observed = sample[response].to_numpy(dtype=float)
    predictions, records = np.full((len(variants), len(sample)), np.nan), []
    for at, variant in enumerate(variants):
        changed = sample.copy()
        for name, values in variant.columns[rows].items():
            changed[name] = values.array
        fault = variant.fault
        try:
            held_out = predict(changed)
        except EstimationError as error:
            fault = fault or str(error)
        else:
            if held_out.count() < _LEAST_PREDICTED * np.isfinite(predictions[0]).sum():
                fault = fault or f"Only {held_out.count()} plots can be predicted."
            predictions[at] = np.nan if fault else held_out
        coverage = variant.columns[rows].get("coverage", pd.Series([np.nan])).mean()
        setting = (variant.varied, variant.support, variant.radius, variant.threshold, coverage)
        records.append(dict(zip(_COLUMNS[1:], setting, strict=True), note=fault))
    tried = np.isfinite(predictions).any(axis=1)
    common = np.isfinite(predictions[tried]).all(axis=0)
    scores = [Accuracy.of(observed[common], row[common]) for row in predictions]
    table = pd.DataFrame(records).assign(
        n=[score.n for score in scores],
        cv_rmse=[score.rmse for score in scores],
        cv_r2=[score.r2 for score in scores],
    )
    # Cells have no limiting distance, so that row is for reference and cannot be chosen.
    settable = table.loc[table["support"] != LIMITING, "cv_rmse"].dropna()
    best = settable.idxmin() if len(settable) else -1
    if table["cv_rmse"].iloc[0] <= settable.min() * (1 + NEGLIGIBLE):
        best = 0
    return table.assign(best=table.index == best)
