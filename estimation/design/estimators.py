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
        survey = _Survey.of(problem)
        rows = [_regression(survey, domains, method) for domains in domains_of(problem)]
        fit = _record(survey, problem, method)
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
class _Survey:
    """What all domains share.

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
    def of(cls, problem: Problem) -> "_Survey":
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
class _Parts:
    """The phases as rebuilt in each domain, and the models that serve the domains.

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


def _regression(survey: _Survey, domains: Domains, method: str) -> Rows:
    phases = survey.phases
    field, first = domains.clusters(phases, FIELD), domains.clusters(phases, FIRST)
    whole = field.plots == survey.field.plots[0]

    def mean_row(clusters: Clusters, regression: Regression) -> Floats:
        return clusters.mean(clusters.average(regression.predictors.rows), auxiliary=True)

    def models(regression: Regression, means: Floats, bread: Clusters) -> DomainModels:
        if method == "greg-extended":
            return regression.extended(means, field, bread)
        return regression.shared(means)

    largest = None
    if survey.exact is None:
        largest = first if survey.reduced is None else domains.clusters(phases, ZERO)
        means = mean_row(largest, survey.reduced or survey.full)
    else:
        means = domains.mean(survey.exact)

    if survey.reduced is None:
        outer = full = models(survey.full, means, field)
        value, variance = full.at(means), full.variance
    else:
        full_means = mean_row(first, survey.full)
        full, outer = models(survey.full, full_means, field), models(survey.reduced, means, first)
        value = outer.at(means) - outer.at(mean_row(first, survey.reduced)) + full.at(full_means)
        share = survey.field.n[0] / survey.first.n[0]
        variance = share * outer.variance + (1 - share) * full.variance
    if largest is not None:
        spread = largest.variance(outer.predict(largest), auxiliary=True)
        variance = variance + largest.per_cluster(spread)

    parts = _Parts(field, first, largest, full, outer, whole)
    external = _external_variance(parts)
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
    if survey.reduced is not None or largest is not None:
        counts["n_first_phase"] = first.n
    if survey.reduced is not None and largest is not None:
        counts["n_zero_phase"] = largest.n
    df = np.where(corrected, field.n - 1, survey.field.n[0] - len(survey.full.coefficients))
    return Rows.of(
        [domains],
        method,
        value,
        ErrorBudget.of_mse(variance, df),
        n=field.plots,
        notes=_notes(survey, domains, parts, method, np.isnan(means.sum(axis=1)), variance),
        extra={"se_external": np.sqrt(external), "mean_residual": field.mean(residuals), **counts},
    )


def _external_variance(parts: _Parts) -> Floats:
    """The variance as if the models had not been fitted to the sample (eq. 2.6 to 2.25).

    Each phase adds (1/n − 1/n of the phase before) times the variance that the earlier phases
    leave unexplained. For the whole forest, the largest phase adds the variance of its
    predictions instead, and nothing is subtracted for it.
    """
    field, largest = parts.field, parts.largest
    one = np.ones(field.count)
    before, variance = np.zeros(field.count), np.zeros(field.count)
    if largest is not None:
        predictions = largest.variance(parts.outer.predict(largest))
        response = field.variance(field.response)
        variance = largest.per_cluster(np.where(parts.whole, predictions, response))
        before = np.where(parts.whole, 0.0, largest.per_cluster(one))
    steps = [(field, parts.full)]
    if parts.outer is not parts.full:
        steps.insert(0, (parts.first, parts.outer))
    for clusters, models in steps:
        now = clusters.per_cluster(one)
        variance = variance + (now - before) * field.variance(models.residuals(field))
        before = now
    return variance


def _notes(
    survey: _Survey, domains: Domains, parts: _Parts, method: str, unknown: Bools, variance: Floats
) -> Notes:
    field, largest = parts.field, parts.largest
    notes: Notes = []
    if largest is None:
        notes.append((unknown, "The predictors' means are unknown here."))
    else:
        notes.append((largest.n == 0, "No sample point."))
        notes.append((largest.n == 1, "One sample point or cluster, too few for an error."))
    if survey.reduced is not None:
        notes.append(((parts.first.n == 0) & ~unknown, "No first-phase point."))
    if method == "greg-synthetic":
        text = "Synthetic: the model may be biased here, which the standard error leaves out."
        notes.append((~parts.whole & ~unknown, text))
    else:
        notes += sample_size_notes(field, remedy=" greg-synthetic needs none.")
    notes.append(zero_error_note(field, variance, modelled=True))
    if method == "greg-extended":
        size = survey.field.size[np.searchsorted(survey.field.cluster, field.cluster)]
        straddled = np.bincount(field.domain[field.size < size], minlength=field.count) > 0
        text = "A field cluster straddles the boundary, which can bias this method; compare greg."
        notes.append((straddled, text))
    notes.append(
        (domains.holding(survey.phases.lost), "Field plots that lack a predictor were left out.")
    )
    return notes


def _record(survey: _Survey, problem: Problem, method: str) -> Fit:
    full, phases = survey.full, survey.phases
    names = full.predictors.design.names
    parameters = {"r_squared": full.r_squared}
    if survey.reduced is not None:
        parameters["r_squared_reduced"] = survey.reduced.r_squared
    plots = survey.field.points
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
