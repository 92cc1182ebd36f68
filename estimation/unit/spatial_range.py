"""The range of the residuals' correlation: given, or fitted by REML."""

from dataclasses import dataclass

import numpy as np

from standwise.common.notes import Note

from ..arrays import Floats
from ..errors import EstimationError
from ..methods import Options
from .correlation import Correlation, Shape, pair_distances
from .nested import Plots, block_sums, log_likelihood
from .share import maximise_share

_SCAN = 60


@dataclass(frozen=True)
class Spatial:
    """The correlation among the cells of a stand, and the one used for the plots in the fit."""

    cells: Correlation | None = None
    plots: Correlation | None = None
    warnings: tuple[Note, ...] = ()


def settle_range(plots: Plots, k: Floats, options: Options, *, mixed: bool) -> Spatial:
    """Take the range that is given, or fit it to the pairs of plots that share a block."""
    shape: Shape = "spherical" if options.correlation == "spherical" else "gaussian"
    if options.range == 0:
        return Spatial()
    given = None if options.range is None else Correlation(shape, options.range)
    if given is not None and not mixed:
        return Spatial(given, None, _close_plots(plots, given))
    distance = _distances(plots)
    if given is not None:
        return Spatial(given, given if len(distance) else None)
    if not len(distance):
        raise EstimationError(
            "The range cannot be fitted, because no two plots share a stand or cluster. Give a "
            "range; Breidenbach et al. 2016 found 23 m."
        )
    return _fit_range(plots, k, shape, distance, mixed)


def _distances(plots: Plots) -> Floats:
    if plots.count.max() == 1:
        return np.empty(0)
    distance = None if plots.points is None else pair_distances(plots.block, plots.points)[2]
    if distance is None or np.isnan(distance).any():
        raise EstimationError(
            "Spatial correlation needs the coordinates of all plots that share a stand or "
            "cluster. Give them, or leave the correlation out."
        )
    if distance.min() < 1e-3:
        raise EstimationError(
            f"{np.sum(distance < 1e-3)} pair(s) of plots have the same coordinates, which spatial "
            "correlation cannot describe. Correct them, or leave the correlation out."
        )
    return distance


def _close_plots(plots: Plots, correlation: Correlation) -> tuple[Note, ...]:
    """A warning if weighted least squares takes correlated plots for independent ones."""
    if plots.points is None or plots.cluster is not None:
        return ()
    from scipy.spatial import cKDTree

    points = plots.points[np.isfinite(plots.points).all(axis=1)]
    close = np.sum(correlation(cKDTree(points).query(points, 2)[0][:, 1]) > 0.2)
    if close <= 0.1 * len(plots.block):
        return ()
    return (
        Note(
            "close-plots",
            f"{close} plots lie so close to another that they are alike, but count as independent, "
            "so the errors may be too small. Name their clusters, or let the range be fitted.",
            warning=True,
        ),
    )


def _fit_range(plots: Plots, k: Floats, shape: Shape, distance: Floats, mixed: bool) -> Spatial:
    from scipy.optimize import minimize_scalar

    mean_k2 = float(np.mean(k * k))

    def likelihood(correlation: Correlation | None) -> float:
        try:
            sums = block_sums(plots, k, correlation)
            if mixed:
                return maximise_share(sums, mean_k2).log_likelihood
            return float(log_likelihood(sums, np.zeros((1, 1)))[0])
        except np.linalg.LinAlgError:
            return -1e100

    def loss(log_range: float) -> float:
        return -likelihood(Correlation(shape, float(np.exp(log_range))))

    # The spherical likelihood has many local maxima, so the whole span is scanned first.
    lowest = distance.min() / Correlation(shape, 1.0).reach
    grid = np.linspace(np.log(lowest), np.log(10 * distance.max()), _SCAN)
    losses = np.array([loss(value) for value in grid])
    useful = -losses > likelihood(None) + 1e-4
    if not useful.any():
        return Spatial(
            warnings=(
                Note(
                    "no-correlation",
                    f"The plots, {distance.min():.3g} m or more apart, show no spatial "
                    "correlation, so none is assumed; give a range to allow for it over shorter "
                    "distances.",
                    warning=True,
                ),
            )
        )
    # A range beyond every pair's distance is an extrapolation, taken only for want of another.
    around = np.pad(losses, 1, constant_values=np.inf)
    peaks = useful & (losses <= around[:-2]) & (losses <= around[2:])
    seen = peaks & (grid <= np.log(distance.max()))
    best = int(np.where(seen if seen.any() else peaks, losses, np.inf).argmin())
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, _SCAN - 1)]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    log_range = found.x if found.fun <= losses[best] else grid[best]
    correlation = Correlation(shape, float(np.exp(log_range)))
    warnings = []
    if best == _SCAN - 1 or losses[best + 1] >= 1e100:
        warnings.append(
            Note(
                "not-converged",
                f"The range did not converge and stopped at {correlation.range:.4g} m, so the "
                "errors are unsteady. Give as range the distance up to which plots are alike.",
                warning=True,
            )
        )
    if losses.min() < losses[best] - 2:
        warnings.append(
            Note(
                "longer-range",
                f"A range near {np.exp(grid[losses.argmin()]):.0f} m, beyond the distances between "
                f"the plots, fits better than the {correlation.range:.0f} m used, so the errors "
                "may be too small. The method unit-bayes allows for correlation over whole stands.",
                warning=True,
            )
        )
    return Spatial(correlation, correlation, tuple(warnings))
