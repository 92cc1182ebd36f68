"""How far each stand's shares lie from those predicted, by the unit-level model.

On a plot with the predicted share π, the deviation (share − π)·r/b is μ + s·(π − π̄)/b + v + e. Here
r is the plot's measured stock over the predicted one, b is the scale of a share's residual, and s
corrects the slope on π. The stand effect v and the residual e are those of ``unit-bayes``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, sum_by
from ..problem import Problem
from ..unit.model import FittedModel
from ..unit.nested import Plots
from ..unit.posterior import fit_model
from ..unit.residuals import scaled_residuals
from ..unit.variants import Variant, cluster_effects, neighbourhoods, variants
from .product import EffectFit, normalised, positive
from .sample import StockedPlots
from .stand_shares import StandShares

_LEAST_STOCK = 0.15
"""This share of the mean is added to both sides of a ratio of stocks."""
_CONCENTRATION = 4.0
"""α + β of the stand share's prior: less than the whole's, as the canopy shows less of parts."""
_POWERS, _POWER_SPREADS = np.array([0.0, 1.2]), np.array([0.5, 0.3])
"""The normal prior of the powers of the stock and of `spread` that make up b."""
_STEPS = np.mgrid[-3:3.1:0.5, -3:3.1:0.5].reshape(2, -1).T
_SLOPE_SPREAD = 0.3
"""The standard deviation of the normal prior of s."""


@dataclass(frozen=True, eq=False)
class StandEffects:
    """What the plots add to the predicted shares. Arrays have a column for each part.

    Attributes
    ----------
    shifts
        How far each stand's share lies from the predicted one.
    variances
        Of the share's error, for each stand and then each group.
    correlations
        Of that error with the whole's.
    """

    shifts: Floats
    variances: Floats
    correlations: Floats
    fits: tuple[EffectFit | None, ...]


def stand_effects(
    problem: Problem,
    plots: StockedPlots,
    on_plots: StandShares,
    stands: StandShares,
    whole: Floats,
    canopy_share: float,
) -> StandEffects:
    """Fit the model for each part, and level the fits to the plots' totals.

    Parameters
    ----------
    whole
        Each stand's estimate, or NaN.
    canopy_share
        The prior mean of the whole's stand share.
    """
    count, parts, pieces = len(problem.areas), plots.values.shape[1], plots.pieces
    prior = _CONCENTRATION * canopy_share, _CONCENTRATION * (1 - canopy_share)
    area, ones = problem.area[plots.rows], np.ones(len(plots.values))
    cluster = None if problem.cluster is None else pd.factorize(problem.cluster[plots.rows])[0]
    points = None if problem.coords is None else problem.coords[plots.rows]
    # A plot with more stock than predicted holds more of the total, and spruce plots often do.
    # So deviations are taken as shares of the predicted stock, and turned back for the stands.
    observed, amounts = plots.values.sum(axis=1), positive(whole)
    least = _LEAST_STOCK * observed.mean()
    stock = on_plots.stock + least
    ratio = (observed + least) / stock
    stand_ratio = np.nan_to_num((np.maximum(whole, 0) + least) / (stands.stock + least), nan=1.0)
    stand_stock = np.nan_to_num(stands.stock + least, nan=stock.mean())
    stand_stock = stand_stock.clip(stock.min(), stock.max())
    estimated = np.append(stand_ratio, 1.0)[pieces.area] * pieces.share
    estimated = sum_by(pieces.plot, estimated, len(stock))

    (trends, shifts), correlations = np.zeros((2, count, parts)), np.zeros(parts)
    variances = np.zeros((count + sum(len(level.labels) for level in problem.levels), parts))
    scales, plot_shifts = np.ones(plots.values.shape), np.zeros(plots.values.shape)
    fits: dict[int, EffectFit] = {}
    kinds: list[Variant] = []
    for part, shares in enumerate(plots.shares.T):
        if np.ptp(shares) < 1e-9:
            continue
        predicted, sizes = on_plots.predicted[:, part], [stock, on_plots.spread[:, part]]
        deviation = (shares - predicted) * ratio
        scaling = _scaling(deviation, np.array(sizes))
        b, stand_b = scaling(sizes), scaling([stand_stock, stands.spread[:, part]])
        deviation, scale = deviation / b, stand_b / stand_ratio
        regressor = (predicted - predicted.mean()) / b
        slope = _slope(deviation, regressor, area)
        deviation -= slope * regressor
        sample = Plots.build(
            ones[:, None],
            deviation,
            area,
            cluster=cluster,
            points=points,
            pieces=pieces,
            count=count,
        )
        kinds = kinds or _variants(sample, stands.centres)
        model = fit_model(sample, ones, "unit-bayes", choices=kinds, prior=prior)
        fits[part] = EffectFit(
            FittedModel.of(model), model.residual_variance * stands.residual, scale
        )
        trends[:, part] = slope * (stands.predicted[:, part] - predicted.mean()) / stand_b
        scales[:, part] = b / estimated
        plot_shifts[:, part] = deviation - scaled_residuals(model).residual + slope * regressor
        correlations[part] = _correlation(deviation, ratio, stock)

    fitted = normalised(on_plots.predicted + plot_shifts * scales, on_plots.predicted)
    wholes = np.maximum(stock * estimated - least, on_plots.stock / 10)
    steps, common = _levelling(plots.values, wholes, fitted, scales, cluster)
    for part, fit in fits.items():
        fits[part] = fit = replace(fit, common=float(common[part]))
        means, variances[:, part] = fit.of_groups(
            np.arange(count), 1.0, amounts, problem.all_levels
        )
        shifts[:, part] = (trends[:, part] + means[:count] + steps[part]) * fit.scale
    return StandEffects(shifts, variances, correlations, tuple(map(fits.get, range(parts))))


def _variants(plots: Plots, centres: Floats | None) -> list[Variant]:
    """Stand effects alone, or with those of neighbourhoods or of clusters. All parts share them."""
    common, ones = [], np.ones(plots.stand_count)
    if centres is not None and (surface := neighbourhoods(plots)) is not None:
        surface.add(np.arange(len(ones)), centres, ones)
        common.append(surface.effects(ones))
    if not plots.clusters_are_blocks:
        common.append(cluster_effects(plots))
    return list(variants(plots, None, common))


def _levelling(
    values: Floats, wholes: Floats, shares: Floats, scales: Floats, cluster: Ints | None
) -> tuple[Floats, Floats]:
    """The step in each part's deviations that gives the plots their measured mixture in all.

    The model counts a plot by how little it varies, cuts shares at 0, and takes the whole to err
    alike in all species. Each leaves a bias that a stand hides, and that adds up over a region.
    The step takes it out, as the mean residual does in a design-based estimator. Its variance,
    which is returned too, is design-based as well, and is common to all stands.

    Parameters
    ----------
    values, wholes, shares
        The plots' measured parts, and their wholes and shares as fitted with the stands' effects.
    """
    missed = values - wholes[:, None] * shares
    missed -= missed.sum(axis=1, keepdims=True) * values.sum(axis=0) / values.sum()
    missed /= wholes @ scales
    if cluster is not None and cluster.max():
        missed = sum_by(cluster, missed, cluster.max() + 1)
    return missed.sum(axis=0), len(missed) * missed.var(axis=0, ddof=1)


def _scaling(deviations: Floats, sizes: Floats) -> Callable[[ArrayLike], Floats]:
    """Fit b as a product of powers of the stock and of `spread`, the rows of `sizes`.

    The share of thin trees is surer in a high stock. That of thick ones hardly varies where none
    are predicted, and far more than a binomial share where some are.
    """
    centre = np.log(sizes).mean(axis=1, keepdims=True)
    powers = _POWERS + _POWER_SPREADS * _STEPS
    scaled = deviations * np.exp(-powers @ (np.log(sizes) - centre))
    # Deviations have heavy tails, so a plot tells less than half as much as a normal value would.
    log = -0.2 * len(deviations) * np.log(scaled.var(axis=1) + 1e-300) - (_STEPS**2).sum(axis=1) / 2
    power = np.average(powers, axis=0, weights=np.exp(log - log.max()))
    return lambda sizes: np.asarray(np.exp(power @ (np.log(sizes) - centre)))


def _slope(deviations: Floats, regressor: Floats, stand: Ints) -> float:
    """How the deviations follow the predicted share, by generalised least squares with a prior.

    Trees pull all shares towards the mean, which gives a slope above 0. Predictions that differ
    within a pure stand are noise, which gives one below 0.
    """
    group = np.where(stand >= 0, stand, stand.max() + 1 + np.arange(len(stand)))
    columns = np.column_stack([np.ones(len(regressor)), regressor, deviations - deviations.mean()])
    sums, centred = sum_by(group, columns, group.max() + 1)[group], columns[:, 2]
    size = sums[:, 0]
    # The correlation within stands, from pairs of plots and a prior of 0.4 that is worth five.
    products = centred @ (sums[:, 2] - centred) / max(float(centred.var()), 1e-300)
    rho = np.clip((products + 10 * 0.4) / ((size - 1).sum() + 10), 0, 0.8)
    taken = 1 - np.sqrt((1 - rho) / (1 - rho + size * rho))
    ones, x, y = (columns - sums * (taken / size)[:, None]).T
    x, y = (each - ones * (ones @ each) / (ones @ ones) for each in (x, y))
    return float(x @ y / (x @ x + y.var() / _SLOPE_SPREAD**2 + 1e-300))


def _correlation(deviations: Floats, ratio: Floats, weights: Floats) -> float:
    """The correlation of a share's error with the whole's, shrunk by n/(n + 10).

    Where the whole is more than predicted, thick trees make up more of it and thin ones less.
    """
    if np.ptp(ratio) < 1e-9:
        return 0.0
    covariance = np.cov(deviations, ratio, aweights=weights)
    found = covariance[0, 1] / np.sqrt(max(covariance[0, 0] * covariance[1, 1], 1e-300))
    return float(found * len(ratio) / (len(ratio) + 10))
