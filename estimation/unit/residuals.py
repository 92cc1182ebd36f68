"""Residuals, their tests, and the semivariogram."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..formulas.assumptions import breusch_pagan, shapiro_wilk
from .correlation import MAX_BLOCK, Correlation, pair_distances
from .posterior import Posterior

_BINS, _PAIRS_IN_BIN = 12, 10


@dataclass(frozen=True, eq=False)
class Residuals:
    """The plots' fitted values and residuals (Breidenbach et al. 2018, eq. A.1 and A.2).

    Attributes
    ----------
    synthetic
        x'β.
    effect
        The predicted effect v of the plot's stand.
    residual
        e = y − x'β − v.
    standardised
        e/(kσe).
    transformed
        (r − τr̄)/(kσe), with r = y − x'β, r̄ its mean in the stand weighted by k⁻², and
        τ = 1 − √(1 − γ). Under the model these are independent with variance 1.
    """

    synthetic: Floats
    effect: Floats
    residual: Floats
    standardised: Floats
    transformed: Floats


def scaled_residuals(model: Posterior) -> Residuals:
    """The residuals of a fit; under ``unit-bayes`` their posterior means."""
    plots, sigma = model.plots, np.sqrt(model.residual_variance)
    shift = plots.columns[:, :-1] @ model.theta
    effect, transformed = np.zeros((2, len(shift)))
    for branch in model.branches:
        effect += branch.variant.plots @ branch.effects
        transformed += branch.whitened()[1] @ branch.weight / sigma
    residual = plots.columns[:, -1] - shift - effect
    return Residuals(
        plots.synthetic + shift, effect, residual, residual / (model.k * sigma), transformed
    )


def residual_tests(residuals: Residuals) -> dict[str, float]:
    """p-values for even spread and for normality, for both kinds of residual."""
    tests = {}
    for kind in ("transformed", "standardised"):
        values = getattr(residuals, kind)
        tests[f"breusch_pagan_{kind}"] = breusch_pagan(values, residuals.synthetic)
        tests[f"shapiro_wilk_{kind}"] = shapiro_wilk(values)
    return {name: value for name, value in tests.items() if not np.isnan(value)}


def semivariogram(
    model: Posterior, residuals: Residuals, correlation: Correlation | None
) -> pd.DataFrame | None:
    """Half the mean squared difference of standardised residuals, by distance within blocks.

    The classes hold about equally many pairs. ``model`` is 1 − corr(s), which is what the
    semivariance should be. None with fewer than ten pairs, or more than 4.5 million.
    """
    plots = model.plots
    if plots.points is None or plots.count @ plots.count > MAX_BLOCK**2:
        return None
    first, second, distance = pair_distances(plots.block, plots.points)
    order = np.argsort(distance)[: np.isfinite(distance).sum()]
    if len(order) < _PAIRS_IN_BIN:
        return None
    distance, z = distance[order], residuals.standardised
    halves = 0.5 * (z[first[order]] - z[second[order]]) ** 2
    expected = np.ones(len(order)) if correlation is None else 1.0 - correlation(distance)
    bins = min(_BINS, len(order) // _PAIRS_IN_BIN)
    # Pairs that are equally far apart, as in a regular cluster, stay in one class.
    edges = distance[np.arange(bins) * len(order) // bins]
    starts = np.unique(np.searchsorted(distance, edges - 1e-6))
    pairs = np.diff(starts, append=len(order))
    return pd.DataFrame(
        {
            "distance": np.add.reduceat(distance, starts) / pairs,
            "semivariance": np.add.reduceat(halves, starts) / pairs,
            "pairs": pairs,
            "model": np.add.reduceat(expected, starts) / pairs,
        }
    )
