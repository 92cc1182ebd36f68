"""Finding plots that cannot be right: a tenfold value, stock on bare ground, none under forest.

A line of least absolute deviations, √y = a + b·x, gives each plot its expected value m, and several
wrong plots hardly move it. x is the canopy's height, or its root, whichever fits best. A plot's
score is z = (√y − √m)/s, where s is 1.48 times the median absolute residual. The limits on z lie
beyond nearly all that real plots reach, giant trees included.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from .learning.bare_ground import is_height

TOO_HIGH, ON_BARE_GROUND, EMPTY = "too high", "on bare ground", "empty"

FEWEST = 15
"""Fewer plots give too uncertain a scale s."""
_STOCK = 0.3
"""A stock has at least this rank correlation with height. Stems and single species often do not."""
_HIGH_Z, _HIGH_Z_OTHER, _DOUBT_Z, _LOW_Z = 8.0, 12.0, 6.0, 4.0
_TIMES, _TIMES_TALLEST = 4.0, 6.0
"""A value is too high from these multiples of m; the second where the canopy may hold a giant."""
_TALLEST = 0.9
_BARE, _YOUNG = 0.2, 0.6
"""Shares of the median canopy: below them the ground is bare, and stems may be any number."""
_NOTHING, _LITTLE = 0.05, 0.25
"""Shares of m: a plot with less than the first is empty, and with more than the second stocked."""
_UNIFORM, _RELATED = 0.2, 2.6
"""The canopy's relative SD in a uniform forest, and the 1% limit of a rank correlation's z."""
_MOST_EMPTY = 0.1
"""If more plots are empty, the attribute may be absent by nature, as a single species is."""


@dataclass(frozen=True, eq=False)
class Screening:
    """One attribute's plots against their canopy.

    Attributes
    ----------
    expected
        m; NaN for a plot that was not judged.
    fault, doubt
        `TOO_HIGH`, `ON_BARE_GROUND` or `EMPTY` for plots that cannot be right, and for those that
        are only suspect. Otherwise empty.
    stocked
        Whether a plot holds a fair share of the expected stock, and so has not been felled.
    """

    expected: Floats
    fault: np.ndarray
    doubt: np.ndarray
    stocked: Bools


def screen(y: Floats, metrics: pd.DataFrame, *, density: bool = True) -> Screening:
    """Judge each plot that has a value and all the canopy's heights.

    Examples
    --------
    >>> canopy = pd.DataFrame({"mean_z": np.linspace(10, 30, 40)})
    >>> volume = 15 * canopy["mean_z"].to_numpy() * np.resize([0.85, 1.0, 1.15], 40)
    >>> volume[[3, 30]] *= 10, 0
    >>> screen(volume, canopy).fault[[3, 4, 30]].tolist()
    ['too high', '', 'empty']
    """
    count, heights = len(y), canopy_heights(metrics[~np.isnan(y)])
    fault, doubt = np.full((2, count), "", object)
    result = Screening(np.full(count, np.nan), fault, doubt, np.zeros(count, bool))
    rows = ~np.isnan(y) & metrics[heights].notna().all(axis=1).to_numpy()
    y, x = y[rows], metrics.loc[rows, heights].to_numpy(np.float64)
    if not heights or (y > 0).sum() < FEWEST or y.min() < 0:
        return result
    root = np.sqrt(y)
    lines = [_median_line(t, root) for column in x.T for t in (column, np.sqrt(column.clip(0)))]
    fitted = min(lines, key=lambda line: np.abs(root - line).sum()).clip(0)
    scale = 1.48 * np.median(np.abs(root - fitted)[y > 0])
    if not scale > 1e-9 * root.max():
        return result
    z, m, typical = (root - fitted) / scale, fitted**2, np.median(y[y > 0])
    canopy, top = (x / np.median(x, axis=0)).mean(axis=1), x[:, x.mean(axis=0).argmax()]
    stock = density and pd.Series(y).corr(pd.Series(canopy), method="spearman") >= _STOCK
    if not stock:
        high = (z >= _HIGH_Z_OTHER) & (y >= _TIMES * m) & ((canopy > _YOUNG) | (not density))
        result.expected[rows], result.fault[rows] = m, np.where(high, TOO_HIGH, "")
        return result

    high = y >= np.where(top > np.quantile(top, _TALLEST), _TIMES_TALLEST, _TIMES) * m
    bare = high & (canopy < _BARE) & (y >= typical / 2) & (z >= _LOW_Z)
    # Crowns that hang over a gap suggest some stock, but seldom half of the usual one.
    empty = (z <= -_LOW_Z) & (y <= _NOTHING * m) & (m >= typical / 2)
    sure = empty & (empty.mean() <= _MOST_EMPTY)
    result.expected[rows], result.stocked[rows] = m, y > _LITTLE * m
    faults = [bare, high & (z >= _HIGH_Z), sure]
    result.fault[rows] = np.select(faults, [ON_BARE_GROUND, TOO_HIGH, EMPTY], "")
    doubts = [(y >= _TIMES * m) & (z >= _DOUBT_Z), empty]
    result.doubt[rows] = np.select(doubts, [TOO_HIGH, EMPTY], "")
    return result


def unrelated(values: pd.DataFrame, metrics: pd.DataFrame) -> bool:
    """Whether the canopy varies between the plots, and yet no column of `values` follows it."""
    heights = metrics[canopy_heights(metrics)]
    canopy = (heights / heights.median()).mean(axis=1)
    varying = values.loc[:, values.nunique() > 1]
    if canopy.nunique() < 2 or varying.empty:
        return True
    scores = varying.corrwith(canopy, method="spearman").abs() * np.sqrt(varying.count() - 1)
    return bool(canopy.std() > _UNIFORM and not scores.max() > _RELATED)


def canopy_heights(metrics: pd.DataFrame) -> list[str]:
    """The columns that measure the canopy's height, or all numbers if none is named as a height.

    Those that are ground on many plots, or that many plots lack, tell nothing.
    """
    numbers = metrics.select_dtypes("number")
    telling = (numbers.median() > numbers.mean().abs() / 2) & (numbers.notna().mean() > 0.9)
    names: Sequence[str] = numbers.columns[telling & (numbers.nunique() > 1)]
    return [name for name in names if is_height(name)] or list(names)


def _median_line(x: Floats, y: Floats) -> Floats:
    """The fitted values of least absolute deviations, by iteratively reweighted least squares."""
    weights, fitted = np.ones(len(y)), y
    for _ in range(40):
        dx, centre = x - weights @ x / weights.sum(), weights @ y / weights.sum()
        fitted = centre + dx * (weights @ (dx * y)) / max(weights @ dx**2, 1e-300)
        weights = 1 / np.maximum(np.abs(y - fitted), 1e-3 * y.mean())
    return fitted
