"""Checks on what unit-level and area-level models assume: variance, normality and range."""

import numpy as np
from scipy import special

from ..arrays import Bools, Floats

_SHAPIRO_MOST = 5000  # the approximation of the p-value is not known to hold for more values


def breusch_pagan(residual: Floats, fitted: Floats) -> float:
    """The p-value of Koenker's studentised Breusch–Pagan test against the fitted values.

    The statistic, n·R² of the squared residuals on the fitted values, is χ² with one degree of
    freedom. NaN if either is constant.
    """
    squares = residual**2 - np.mean(residual**2)
    centred = fitted - fitted.mean()
    if np.ptp(fitted) <= 1e-9 * np.abs(fitted).max() or not squares.any():
        return np.nan
    r2 = (squares @ centred) ** 2 / ((squares @ squares) * (centred @ centred))
    return float(special.chdtrc(1, len(residual) * r2))


def shapiro_wilk(residual: Floats) -> float:
    """The p-value of the Shapiro–Wilk test, on 5,000 evenly spaced rows if there are more.

    NaN for fewer than three values, or for constant ones.
    """
    from scipy import stats  # slow to load, and most commands do not need it

    if len(residual) < 3 or np.ptp(residual) < 1e-12:
        return np.nan
    rows = np.linspace(0, len(residual) - 1, min(len(residual), _SHAPIRO_MOST)).astype(np.intp)
    return float(stats.shapiro(residual[rows]).pvalue)


def beyond_range(rows: Floats, seen: Floats) -> Bools:
    """Which design rows lie, in some column, outside the range of the rows `seen` in the fit."""
    slack = 1e-9 * np.abs(seen).max(axis=0)
    outside = (rows < seen.min(axis=0) - slack) | (rows > seen.max(axis=0) + slack)
    return np.asarray(outside.any(axis=1))
