"""The error from the share u of a stand that has no predictors, and is taken to be like the rest.

The stand's mean is off by u times the difference between its unseen and its seen area. The mean
prediction over n neighbouring units differs from the stand's with a variance of about s²/√n, where
s² is the variance among the stand's units. That is Smith's law (1938), with the exponent halfway
between independent units and units that are all alike. So for n₁ seen and n₂ unseen units,

    g_unseen = u²s²(1/√n₁ + 1/√n₂).
"""

from collections.abc import Mapping

import numpy as np

from .arrays import Floats
from .population import area_means
from .problem import Problem


def unseen_error(problem: Problem, coefficients: Mapping[str, float]) -> dict[str, Floats]:
    """``g_unseen`` of each area under a fit's `coefficients`; no term if all is seen."""
    if problem.unseen is None or not (problem.unseen > 0).any():
        return {}
    unseen = np.clip(problem.unseen, 0.0, 1.0)
    count, variance = _among_units(problem, coefficients, 1 - unseen)
    n1 = np.maximum(count, 1.0)
    n2 = np.maximum(n1 * unseen / np.maximum(1 - unseen, 1e-9), 1.0)
    return {"g_unseen": unseen**2 * variance * (n1**-0.5 + n2**-0.5)}


def _among_units(
    problem: Problem, coefficients: Mapping[str, float], seen: Floats
) -> tuple[Floats, Floats]:
    """Each stand's effective number of seen units (Σh)²/Σh², and s² among their predictions."""
    population, among_plots = problem.population, np.var(problem.response[problem.field])
    count = within = np.zeros(len(problem.areas))
    if population is not None and population.chunks is not None:
        design = problem.formula.design(problem.sample[problem.field])
        beta = np.array([coefficients.get(name, 0.0) for name in design.names])
        predicted = ((units, x @ beta) for units, x in population.units(design))
        chunks = ((u.area, u.weight, (u.weight, y, y * y)) for u, y in predicted)
        means, size = area_means(chunks, len(count), 3)
        count = np.nan_to_num(size / means[:, 0])
        within = np.nan_to_num(means[:, 2] - means[:, 1] ** 2).clip(0)
        within *= count / np.maximum(count - 1, 1)
    if not coefficients:  # direct has no model, which leaves only the plots to go by
        return count, np.full(len(count), among_plots)
    # A stand's own s² counts by its seen share, since a few clips say nothing of its variety. The
    # rest is pooled over the stands by that share squared, with the plots' variance as one more.
    weight = np.where(count > 2, seen, 0.0)
    pooled = (weight**2 @ within + among_plots) / (weight @ weight + 1)
    return count, weight * within + (1 - weight) * pooled
