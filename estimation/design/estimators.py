"""The one-phase mean, and the regression estimators for two and three phases."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..arrays import Bools, Floats, Ints
from ..budget import ErrorBudget
from ..errors import EstimationError
from ..problem import Problem
from ..result import Fit, Rows
from .clusters import Clusters
from .domains import Domains, Notes, domains_of, sample_size_notes, zero_error_note
from .phases import FIELD, FIRST, ZERO, Phases, nested_phases, one_phase
from .regression import DomainModels, Regression

PRESUMPTION = Note(
    "probability-sample",
    "These estimates presume a probability sample: plots laid out at random or on a grid, so that "
    "every point of the forest had the same chance. With hand-picked plots they may be biased.",
)


def estimate(problem: Problem, method: str) -> tuple[Rows, Fit]:
    """Estimate every area and level by ``direct`` or one of the ``greg`` methods.

    ``direct`` is Ȳ with variance V(Y)/n. The others start from z̄'β, with variance
    z̄'Σ_β z̄ + β'Σ_z β; that is ``greg-synthetic``. ``greg`` adds the area's mean residual, with
    variance V(R)/n₂, and ``greg-extended`` adds the area's indicator to the model. With three
    phases, (z̄₀ − z̄₀₁)'α is added, and the variance is
    α'Σ_z₀ α + (n₂/n₁)·z̄₀'Σ_α z̄₀ + (1 − n₂/n₁)·z̄'Σ_β z̄.
    """
    if method == "direct":
        phases = one_phase(problem)
        sizes = problem.population.sizes if problem.population else None
        rows = [_direct(phases, domains, sizes) for domains in domains_of(problem)]
        formula = f"{problem.formula.response} ~ 1"
        fit = Fit(method, formula, int(problem.field.sum()), findings=(PRESUMPTION,))
    else:
        forest = _Forest.of(problem)
        rows = [_regression(forest, domains, method) for domains in domains_of(problem)]
        fit = _record(forest, problem, method)
    return Rows.stacked(rows), fit


def _direct(phases: Phases, domains: Domains, sizes: Floats | None) -> Rows:
    field = domains.clusters(phases, FIELD)
    response = field.response
    variance = field.per_cluster(field.variance(response))
    notes = [*sample_size_notes(field), zero_error_note(field, variance, modelled=False)]
    if sizes is not None:
        size = domains.total(sizes)
        if (bad := field.plots > size).any():
            raise EstimationError(
                f"The areas {listing(domains.labels[bad])} have more plots than their size. "
                "Give the size as the number of plot-sized units in the area."
            )
        variance = variance * (1 - field.plots / np.where(size > 0, size, np.inf))
    return Rows.of(
        [domains],
        "direct",
        field.mean(response),
        ErrorBudget.of_mse(variance, field.n - 1),
        n=field.plots,
        notes=notes,
        extra={"n_clusters": field.n} if phases.clustered else None,
    )


@dataclass(frozen=True)
class _Forest:
    """The phases and the regressions over the whole forest, which all domains share.

    Attributes
    ----------
    exact
        Each area's exact mean design row for the largest phase's model, where known.
    """

    phases: Phases
    field: Clusters
    first: Clusters
    full: Regression
    reduced: Regression | None
    exact: Floats | None

    @classmethod
    def of(cls, problem: Problem) -> "_Forest":
        phases = nested_phases(problem)
        assert phases.full is not None
        if problem.population is None and (phases.phase[phases.phase >= ZERO] == FIELD).all():
            raise EstimationError(
                "The greg methods need predictors beyond the field plots. Add first-phase rows "
                "to the sample, or give cells or exact means."
            )
        field, first = Clusters.whole(phases, FIELD), Clusters.whole(phases, FIRST)
        full = Regression.fit(phases.full, field)
        reduced = Regression.fit(phases.reduced, field, first) if phases.reduced else None
        design = (phases.reduced or phases.full).design
        exact = problem.population.means(design) if problem.population else None
        return cls(phases, field, first, full, reduced, exact)


@dataclass(frozen=True)
class _InDomains:
    """The phases as rebuilt in each domain, and each domain's models.

    Attributes
    ----------
    largest, outer
        The largest phase, or None with exact means; and its model, which with two phases is `full`.
    whole
        Which domains hold every field plot, so that their mean residual is zero.
    """

    field: Clusters
    first: Clusters
    largest: Clusters | None
    full: DomainModels
    outer: DomainModels
    whole: Bools


def _regression(forest: _Forest, domains: Domains, method: str) -> Rows:
    phases = forest.phases
    field, first = domains.clusters(phases, FIELD), domains.clusters(phases, FIRST)
    whole = field.plots == forest.field.plots[0]

    def mean_row(clusters: Clusters, regression: Regression) -> Floats:
        return clusters.mean(clusters.average(regression.predictors.rows), auxiliary=True)

    def models(regression: Regression, means: Floats, bread: Clusters) -> DomainModels:
        if method == "greg-extended":
            return regression.extended(means, field, bread)
        return regression.shared(means)

    largest = None
    if forest.exact is None:
        largest = first if forest.reduced is None else domains.clusters(phases, ZERO)
        means = mean_row(largest, forest.reduced or forest.full)
    else:
        means = domains.mean(forest.exact)

    if forest.reduced is None:
        outer = full = models(forest.full, means, field)
        value, variance = full.at(means), full.variance
    else:
        full_means = mean_row(first, forest.full)
        full, outer = models(forest.full, full_means, field), models(forest.reduced, means, first)
        value = outer.at(means) - outer.at(mean_row(first, forest.reduced)) + full.at(full_means)
        share = forest.field.n[0] / forest.first.n[0]
        variance = share * outer.variance + (1 - share) * full.variance
    if largest is not None:
        spread = largest.variance(outer.predict(largest), auxiliary=True)
        variance = variance + largest.per_cluster(spread)

    local = _InDomains(field, first, largest, full, outer, whole)
    external = _external_variance(local)
    corrected = ~whole & (method != "greg-synthetic")
    residuals = full.residuals(field)
    if method == "greg":
        value = value + np.where(whole, 0.0, field.mean(residuals))
        variance = variance + np.where(whole, 0.0, field.per_cluster(field.variance(residuals)))
    # The indicator of a domain with one cluster fits it exactly, and would hide its error.
    variance = np.where(corrected & (field.n < 2), np.nan, variance)
    value = np.where(corrected & (field.n == 0), np.nan, value)
    external = np.where((whole | corrected) & ~np.isnan(value), external, np.nan)

    counts: dict[str, Ints] = {"n_clusters": field.n} if phases.clustered else {}
    if forest.reduced is not None or largest is not None:
        counts["n_first_phase"] = first.n
    if forest.reduced is not None and largest is not None:
        counts["n_zero_phase"] = largest.n
    df = np.where(corrected, field.n - 1, forest.field.n[0] - len(forest.full.coefficients))
    return Rows.of(
        [domains],
        method,
        value,
        ErrorBudget.of_mse(variance, df),
        n=field.plots,
        notes=_notes(forest, domains, local, method, np.isnan(means.sum(axis=1)), variance),
        extra={"se_external": np.sqrt(external), "mean_residual": field.mean(residuals), **counts},
    )


def _external_variance(local: _InDomains) -> Floats:
    """The variance as if the models had not been fitted to the sample (eq. 2.6 to 2.25).

    Each phase adds (1/n − 1/n of the phase before) times the variance that the earlier phases
    leave unexplained. For the whole forest, the largest phase adds the variance of its
    predictions instead, and nothing is subtracted for it.
    """
    field, largest = local.field, local.largest
    one = np.ones(field.count)
    before, variance = np.zeros(field.count), np.zeros(field.count)
    if largest is not None:
        predictions = largest.variance(local.outer.predict(largest))
        response = field.variance(field.response)
        variance = largest.per_cluster(np.where(local.whole, predictions, response))
        before = np.where(local.whole, 0.0, largest.per_cluster(one))
    steps = [(field, local.full)]
    if local.outer is not local.full:
        steps.insert(0, (local.first, local.outer))
    for clusters, models in steps:
        now = clusters.per_cluster(one)
        variance = variance + (now - before) * field.variance(models.residuals(field))
        before = now
    return variance


def _notes(
    forest: _Forest,
    domains: Domains,
    local: _InDomains,
    method: str,
    unknown: Bools,
    variance: Floats,
) -> Notes:
    field, largest = local.field, local.largest
    notes: Notes = []
    if largest is None:
        notes.append((unknown, "The predictors' means are unknown here."))
    else:
        notes.append((largest.n == 0, "No sample point."))
        notes.append((largest.n == 1, "One sample point or cluster, too few for an error."))
    if forest.reduced is not None:
        notes.append(((local.first.n == 0) & ~unknown, "No first-phase point."))
    if method == "greg-synthetic":
        text = "Synthetic: the model may be biased here, which the standard error leaves out."
        notes.append((~local.whole & ~unknown, text))
    else:
        notes += sample_size_notes(field, remedy=" greg-synthetic needs none.")
    notes.append(zero_error_note(field, variance, modelled=True))
    if method == "greg-extended":
        size = forest.field.size[np.searchsorted(forest.field.cluster, field.cluster)]
        straddled = np.bincount(field.domain[field.size < size], minlength=field.count) > 0
        text = "A field cluster straddles the boundary, which can bias this method; compare greg."
        notes.append((straddled, text))
    notes.append(
        (domains.holding(forest.phases.lost), "Field plots that lack a predictor were left out.")
    )
    return notes


def _record(forest: _Forest, problem: Problem, method: str) -> Fit:
    full, phases = forest.full, forest.phases
    names = full.predictors.design.names
    parameters = {"r_squared": full.r_squared}
    if forest.reduced is not None:
        parameters["r_squared_reduced"] = forest.reduced.r_squared
    plots = forest.field.points
    observed, fitted = phases.response[plots], full.predictors.rows[plots] @ full.coefficients
    errors = np.linalg.norm(full.covariance_root, axis=1)
    return Fit(
        method,
        problem.formula.text,
        len(plots),
        coefficients=dict(zip(names, full.coefficients.tolist(), strict=True)),
        coefficient_errors=dict(zip(names, errors.tolist(), strict=True)),
        parameters=parameters,
        residuals=pd.DataFrame(
            {"observed": observed, "fitted": fitted, "residual": observed - fitted},
            index=problem.sample.index[plots],
        ),
        findings=(PRESUMPTION, *phases.notes),
    )
