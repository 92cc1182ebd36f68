"""Each area's direct estimate and its sampling variance, raw or smoothed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, numeric, sum_by
from ..errors import EstimationError
from ..problem import Problem

_SAMPLE = "the sample"
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Direct:
    """Direct estimates, with one entry for each area of the problem and NaN for what it lacks.

    Attributes
    ----------
    plots
        The number of plots.
    n
        The number of independent observations: clusters where there are any, otherwise plots.
    df
        The degrees of freedom of `variance`; infinite where it is taken as known.
    correction
        The finite-population factor that `variance` includes.
    zero
        Where a sampling variance of zero was replaced.
    """

    mean: Floats
    variance: Floats
    plots: Floats
    n: Floats
    df: Floats
    correction: Floats
    zero: Bools
    notes: tuple[Note, ...] = ()


def from_table(problem: Problem, rows: pd.DataFrame, variance: str, count: str | None) -> Direct:
    """Read the direct estimates from `rows`, which has one row for each area in order."""
    mean = numeric(rows, problem.formula.response, _SAMPLE)
    psi = numeric(rows, variance, _SAMPLE)
    if (bad := psi < 0).any():
        raise EstimationError(
            f"The sampling variance {variance!r} is negative for the areas "
            f"{listing(problem.areas[bad])}. Correct it, or leave it empty."
        )
    sampled = problem.plots_per_area > 0
    n = np.where(sampled, np.nan, 0.0)
    if count is not None:
        n = np.where(sampled, numeric(rows, count, _SAMPLE), 0.0)
        if (bad := sampled & ~((n >= 1) & (n == np.round(n)))).any():
            raise EstimationError(
                f"The areas {listing(problem.areas[bad])} have a direct estimate, but {count!r} "
                f"holds {listing(f'{value:g}' for value in n[bad])}. Give their numbers of plots."
            )
    return Direct(
        mean=np.where(sampled, mean, np.nan),
        variance=np.where(n < 2, np.nan, psi),
        plots=n,
        n=n,
        df=np.where(np.isnan(n), np.inf, n - 1),
        correction=np.ones(len(n)),
        zero=np.zeros(len(n), bool),
    )


def from_plots(problem: Problem) -> Direct:
    """Make direct estimates from plots.

    An area's plots form n clusters of M plots with mean Y. The estimate Ȳ is the mean of the plots,
    and its variance is Σ (M/M̄)² (Y − Ȳ)² / (n(n − 1)), times (N − plots)/N where N is known.
    """
    count = len(problem.areas)
    rows = np.flatnonzero(problem.field & (problem.area >= 0))
    area, y = problem.area[rows], problem.response[rows]
    cluster = rows if problem.cluster is None else problem.cluster[rows]
    # A cluster that spans several areas counts once in each.
    pairs, pair = np.unique(cluster.astype(np.int64) * count + area, return_inverse=True)
    pair_area = pairs % count

    plots = problem.plots_per_area.astype(np.float64)
    n = np.bincount(pair_area, minlength=count).astype(np.float64)
    divisor = np.where(plots > 0, plots, np.nan)
    mean = sum_by(area, y, count) / divisor
    squares = sum_by(pair_area, sum_by(pair, y - mean[area], len(pairs)) ** 2, count)
    correction = _finite_population(problem, plots)
    variance = squares / divisor**2 * n / np.where(n > 1, n - 1, np.nan) * correction

    notes = []
    if (correction < 1).any():
        notes.append(
            Note(
                "finite-population",
                "The sampling variances hold the finite-population correction, with each area's "
                "size taken as its number of plot-sized units.",
            )
        )
    if outside := int(problem.field.sum()) - len(rows):
        notes.append(
            Note(
                "plots-without-area",
                f"{counted(outside, 'plot')} in no area, and left out.",
                outside,
            )
        )
    if spanning := int((np.bincount(pairs // count) > 1).sum()):
        text = (
            f"{spanning:,} of the clusters span several areas. This method ignores "
            "that, so the errors of groups and the region may be too small. Prefer unit-bayes."
        )
        notes.append(Note("spanning-clusters", text, spanning, warning=True))
    return Direct(mean, variance, plots, n, n - 1, correction, np.zeros(count, bool), tuple(notes))


def smoothed(direct: Direct, sizes: Floats | None = None) -> Direct:
    """Replace every ψᵢ by s²/nᵢ, with s² the mean of nψ weighted by n − 1, or by `sizes`."""
    if np.isnan(direct.n).any():
        raise EstimationError(
            "Smoothing needs each area's number of plots. Name that column (n), or do not smooth."
        )
    variance, df = _pooled(direct, sizes)
    return replace(direct, variance=variance, df=np.full(len(variance), df))


def without_zeros(direct: Direct) -> Direct:
    """Give the pooled variance to areas whose variance is zero, which would make them exact.

    Without plot counts, they get the mean variance of the other areas.
    """
    known = _informative(direct)
    zero = ~np.isnan(direct.variance) & ~known
    if not zero.any():
        return direct
    if np.isnan(direct.n).any():
        variance, df = np.full(len(zero), direct.variance[known].mean()), np.inf
    else:
        variance, df = _pooled(direct, None)
    return replace(
        direct,
        variance=np.where(zero, variance, direct.variance),
        df=np.where(zero, df, direct.df),
        zero=zero,
    )


def _informative(direct: Direct) -> Bools:
    """Where the variance is known and more than rounding error; there must be such an area."""
    if np.isnan(direct.variance).all():
        clustered = (direct.plots > direct.n).any()
        raise EstimationError(
            f"No area has two or more {'clusters' if clustered else 'plots'} with a sampling "
            "variance, which area-level methods need. Use larger areas, or a unit-level method."
        )
    known: Bools = direct.variance > (_ROUNDING * np.nanmax(np.abs(direct.mean))) ** 2
    if not known.any():
        raise EstimationError(
            "Every sampling variance is zero, so the direct estimates cannot be weighed against "
            "a model. Check the response and the variances."
        )
    return known


def _pooled(direct: Direct, sizes: Floats | None) -> tuple[Floats, float]:
    """s²/n for every sampled area, and the degrees of freedom of s²."""
    informative = _informative(direct)
    weights = direct.n - 1 if sizes is None else sizes
    used = ~np.isnan(direct.variance) & (weights > 0)
    if not (used & informative).any():
        raise EstimationError("No area with a sampling variance has a size. Check the sizes.")
    unit_variance = direct.n * direct.variance / direct.correction
    s2 = np.average(unit_variance[used], weights=weights[used])
    variance = s2 * direct.correction / np.where(direct.n > 0, direct.n, np.nan)
    return variance, float((direct.n[used] - 1).sum())


def _finite_population(problem: Problem, plots: Floats) -> Floats:
    if problem.population is None or problem.population.sizes is None:
        return np.ones(len(plots))
    sizes = problem.population.sizes
    if (bad := (sizes <= plots) & (plots > 0)).any():
        raise EstimationError(
            f"The areas {listing(problem.areas[bad])} have a size no larger than their number of "
            "plots. The size must count plot-sized units; correct it, or leave it out."
        )
    return np.nan_to_num(1 - plots / sizes, nan=1.0)
