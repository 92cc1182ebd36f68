"""Height curves: from the few heights that crews measure to a height for every tree.

Näslund's curve is h = 1.3 + d² / (a + b·d)². Here (log a, log b) is a sum of terms::

    common curve + species + slopes on the plot's mean diameter and basal area
        + plot + species within the plot

The last two are random, so one or two heights already move a plot's curves, those of its other
species too. The fit alternates between linearising the curve and REML (Lindstrom and Bates 1990).
Weak priors keep it sound where heights are few or span few diameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads its subpackages only if heights are fitted
from numpy.typing import ArrayLike

from ..arrays import Bools, Floats, Ints, sum_by
from ..errors import EstimationError

BREAST_HEIGHT = 1.3
FEWEST_HEIGHTS = 5
"""No curve is fitted to fewer."""
OWN_CURVE = 8
"""Species with fewer heights share one curve."""
POOLED = "other"

# Priors on (log a, log b): the common curve, a species' departure from it, and the slopes.
_USUAL = np.log([1.5, 0.18])
_COMMON_SD, _SPECIES_SD, _SLOPE_SD = (1.0, 0.7), (0.3, 0.1), (0.5, 0.3)
# The logs of the plot's two SDs, their correlation, the two SDs of a species within the plot, and
# the residual's. Each has a normal prior about this value with an SD of 1.
_SPREAD = np.array([np.log(0.15), np.log(0.05), -0.5, np.log(0.08), np.log(0.025), np.log(0.4)])
_POWER = 0.5
_GROSS = 6.0
"""A height that lies this many residual SDs from its curve does not shape it."""
_MOST_ROUNDS = 40
_MOST_CURVES = 40
"""The variances are estimated on so many curves, those with the most heights. The search solves the
model hundreds of times, at a cost that grows with the square of the curves."""


@dataclass(frozen=True, eq=False)
class Heights:
    """Fitted heights, in the order of the trees.

    Attributes
    ----------
    fitted
        The height (m) on the curve of the tree's species and plot; NaN without a diameter.
    shifts
        A column for each independent error of the curves' coefficients: by how much one standard
        error of it changes `fitted`, once the plots' own heights have taken back what they can.
    curve
        The name of each tree's curve: its species, or ``"other"``.
    used, gross
        The measured heights that shaped the curves, and those too far off to do so.
    rmse
        Of the `used` heights, each predicted without itself (m).
    """

    fitted: Floats
    shifts: Floats
    curve: np.ndarray
    used: Bools
    gross: Bools
    rmse: float


def fit_heights(
    dbh: ArrayLike,
    height: ArrayLike,
    plot: ArrayLike,
    *,
    species: ArrayLike | None = None,
    per_hectare: ArrayLike = 1.0,
) -> Heights:
    """Fit Näslund's curve by species, with plot effects, and give every tree its height on it.

    Parameters
    ----------
    dbh, height
        In cm and m, for all trees. NaN where not measured.
    plot, species
        Labels. Each visit to a plot needs a label of its own.
    per_hectare
        The trees that each stands for, if that differs between them.

    Raises
    ------
    EstimationError
        If fewer than five trees have both a diameter and a height.

    Examples
    --------
    >>> dbh = np.arange(10.0, 50.0, 4)
    >>> height = np.where(dbh == 30, np.nan, 1.3 + dbh**2 / (1.5 + 0.15 * dbh) ** 2)
    >>> fit_heights(dbh, height, ["a"] * 10).fitted[5].round(1).item()
    26.3
    """
    d, h = np.asarray(dbh, np.float64), np.asarray(height, np.float64)
    d = np.where(d > 0, d, np.nan)
    measured = np.isfinite(d) & (h > BREAST_HEIGHT)
    if measured.sum() < FEWEST_HEIGHTS:
        raise EstimationError(
            f"A height curve needs at least {FEWEST_HEIGHTS} trees with a diameter and a height, "
            f"and there are {measured.sum()}."
        )
    names = np.full(len(d), None) if species is None else np.asarray(species, dtype=object)
    curve = _pooled(names, measured)
    place = pd.factorize(np.asarray(plot))[0]
    stocking = _stocking(d, np.asarray(per_hectare, np.float64), place, measured)
    cells = _Cells.of(place, pd.factorize(curve)[0], stocking)
    fit = _fit(cells, d, h, measured)
    off = np.abs(fit.left_out)
    gross = np.zeros(len(d), bool)
    gross[measured] = off > _GROSS * max(1.4826 * float(np.median(off)), 1.0)
    if (used := measured & ~gross).sum() < measured.sum():
        fit = _fit(cells, d, h, used)

    fitted, slope = _curve(fit.logs[cells.cell], d)
    shifts = sum(slope[:, [i]] * fit.response[cells.cell, i] for i in range(2))
    return Heights(fitted, np.asarray(shifts), curve, used, gross, fit.rmse)


def _pooled(species: np.ndarray, measured: Bools) -> np.ndarray:
    counts = pd.Series(species[measured]).value_counts()
    common = pd.Series(species).isin(counts.index[counts >= OWN_CURVE]).to_numpy()
    return np.where(common, species, POOLED)


def _stocking(dbh: Floats, weight: Floats, plot: Ints, measured: Bools) -> Floats:
    """Each plot's log mean diameter and log basal area, about those of the plots with heights."""
    known = np.nan_to_num(dbh, nan=1e-3)
    section, count = np.maximum(weight, 1e-9) * known**2, plot.max() + 1
    total = sum_by(plot, section, count)
    logs = np.log(np.column_stack([sum_by(plot, section * known, count) / total, total]))
    centred: Floats = logs - np.median(logs[np.unique(plot[measured])], axis=0)
    return np.clip(centred, -1.5, 1.5)


def _curve(logs: Floats, dbh: Floats) -> tuple[Floats, Floats]:
    """The heights, and their derivatives by log a and log b."""
    terms = np.exp(logs) * np.column_stack([np.ones(len(dbh)), dbh])
    total = terms.sum(axis=1)
    above = (dbh / total) ** 2
    return BREAST_HEIGHT + above, -2 * (above / total)[:, None] * terms


@dataclass(frozen=True, eq=False)
class _Cells:
    """The trees of one curve on one plot, which share their a and b.

    Attributes
    ----------
    cell, plot, curve
        The cell of each tree, and the plot and the curve of each cell.
    stocking
        As in `_stocking`.
    terms
        A row for each cell and a column for each pair of coefficients, which add to its log a and
        log b. It is sparse, since a cell has four terms however many species there are.
    products, plot_sums
        Sparse sums over the cells: weighted by each product of two terms, and by plot and term.
    mean, sd
        The coefficients' prior.
    """

    cell: Ints
    plot: Ints
    curve: Ints
    stocking: Floats
    terms: Any
    products: Any
    plot_sums: Any
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, plot: Ints, curve: Ints, stocking: Floats) -> "_Cells":
        curves = curve.max() + 1
        pairs, cell = np.unique(plot * curves + curve, return_inverse=True)
        (place, species), ones = np.divmod(pairs, curves), np.ones(len(pairs))
        priors = [_COMMON_SD, _SLOPE_SD, _SLOPE_SD, *[_SPECIES_SD] * (curves * (curves > 1))]
        count, filled = len(priors), 3 + (curves > 1)
        values = np.column_stack([ones, stocking[place], ones])[:, :filled]
        term = np.column_stack([np.tile(range(3), (len(pairs), 1)), 3 + species])[:, :filled]

        def sums(weights: Floats, rows: Ints, size: int) -> Any:
            cells = np.repeat(np.arange(len(pairs)), weights[0].size)
            return scipy.sparse.csc_array(
                (weights.ravel(), (rows.ravel(), cells)), (size, len(pairs))
            )

        products = sums(
            values[:, :, None] * values[:, None], term[:, :, None] * count + term[:, None], count**2
        )
        plot_sums = sums(values, place[:, None] * count + term, len(stocking) * count)
        mean, sd = np.r_[_USUAL, np.zeros(2 * count - 2)], np.ravel(priors)
        terms = sums(values, term, count).T
        return cls(cell, place, species, stocking, terms, products, plot_sums, mean, sd)

    def commonest(self, cell: Ints) -> tuple["_Cells", Bools]:
        """Cells for the heights on the `_MOST_CURVES` commonest curves, and which those are."""
        ranked = np.argsort(-np.bincount(self.curve[cell]), kind="stable")
        kept = np.isin(self.curve[cell], ranked[:_MOST_CURVES])
        plots, plot = np.unique(self.plot[cell[kept]], return_inverse=True)
        curve = np.unique(self.curve[cell[kept]], return_inverse=True)[1]
        return _Cells.of(plot, curve, self.stocking[plots]), kept


@dataclass(frozen=True, eq=False)
class _Fit:
    """A solution of the linearised model.

    Attributes
    ----------
    logs
        Each cell's (log a, log b).
    response
        How they follow each independent error of the coefficients, as 2 × p for each cell.
    left_out
        Each height's error when predicted without itself, in its standard deviations.
    """

    logs: Floats
    response: Floats
    left_out: Floats
    rmse: float


def _fit(cells: _Cells, dbh: Floats, height: Floats, rows: Bools) -> _Fit:
    d, h, cell = dbh[rows], height[rows], cells.cell[rows]
    level = np.log(np.mean(_curve(_USUAL[None], d)[0] - BREAST_HEIGHT) / np.mean(h - BREAST_HEIGHT))
    logs, spread = np.tile(_USUAL + level / 2, (len(cells.plot), 1)), _SPREAD
    for step in range(_MOST_ROUNDS):
        fitted, slope = _curve(logs[cell], d)
        scale = fitted**_POWER
        z = slope / scale[:, None]
        y = (h - fitted) / scale + (z * logs[cell]).sum(axis=1)
        linear = _Linear.of(cells, cell, z, y)
        if step in (2, 6):  # the variances settle long before the curves do
            common, kept = cells.commonest(cell)
            deviance = _Linear.of(common, common.cell, z[kept], y[kept]).deviance
            spread = scipy.optimize.minimize(
                deviance, spread, method="L-BFGS-B", bounds=_bounds(), options={"ftol": 1e-6}
            ).x
        change = np.clip(linear.solve(spread) - logs, -0.5, 0.5)
        logs = logs + change * (1.0 if step < 12 else 0.5)
        if step >= 6 and np.abs(change).max() < 1e-5:
            break
    response, variance = linear.errors(spread)
    residual = h - _curve(logs[cell], d)[0]
    sigma = np.exp(spread[-1])
    free = np.maximum(1 - np.einsum("ni,nij,nj->n", z, variance[cell], z) / sigma**2, 1e-3)
    rmse = float(np.sqrt(np.mean((residual / free) ** 2)))
    left_out = residual / (scale * sigma * np.sqrt(free))
    return _Fit(logs, response, left_out, rmse)


def _bounds() -> list[tuple[float, float]]:
    return [(usual - 4, usual + 3) for usual in _SPREAD]


@dataclass(frozen=True, eq=False)
class _Linear:
    """The model y = z'(log a, log b) + e, as each cell's sums Σzz' and Σzy."""

    cells: _Cells
    zz: Floats
    zy: Floats
    yy: float
    count: int

    @classmethod
    def of(cls, cells: _Cells, cell: Ints, z: Floats, y: Floats) -> "_Linear":
        size = len(cells.plot)
        zz = sum_by(cell, (z[:, :, None] * z[:, None]).reshape(-1, 4), size).reshape(-1, 2, 2)
        return cls(cells, zz, sum_by(cell, z * y[:, None], size)[..., None], float(y @ y), len(y))

    def deviance(self, spread: Floats) -> float:
        """−2 log of the restricted likelihood times the prior."""
        return self._absorbed(spread)[0] + float(((spread - _SPREAD) ** 2).sum())

    def solve(self, spread: Floats) -> Floats:
        """Each cell's (log a, log b)."""
        _, root, right, within, between, cross = self._absorbed(spread)
        cells, weight = self.cells, np.exp(-2 * spread[-1])
        coefficients = scipy.linalg.cho_solve((root, True), right)
        of_plot = between @ (cross @ np.r_[-coefficients, 1])[..., None]
        prior = (cells.terms @ coefficients.reshape(-1, 2))[..., None] + of_plot[cells.plot]
        logs: Floats = (prior + within @ (self.zy - self.zz @ prior) * weight)[..., 0]
        return logs

    def errors(self, spread: Floats) -> tuple[Floats, Floats]:
        """The response of each cell's logs, as in `_Fit`, and their variance."""
        _, root, _, within, between, cross = self._absorbed(spread)
        cells, size = self.cells, len(root)
        errors = np.linalg.cholesky(scipy.linalg.cho_solve((root, True), np.eye(size)))
        keep = np.eye(2) - within @ self.zz * np.exp(-2 * spread[-1])
        direct = (cells.terms @ errors.reshape(-1, 2 * size)).reshape(-1, 2, size)
        taken = ((between @ cross[..., :-1]).reshape(-1, size) @ errors).reshape(-1, 2, size)
        response = keep @ (direct - taken[cells.plot])
        return response, within + keep @ between[cells.plot] @ keep.mT + response @ response.mT

    def _absorbed(self, spread: Floats) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
        """Integrate out the cells' effects, then the plots', then the coefficients.

        Gives the deviance; the Cholesky root and the right side of the normal equations; the
        covariances of the cells' and the plots' effects; and each plot's Σzz' by coefficient, with
        Σzy in a last column.
        """
        cells, sd, weight = self.cells, np.exp(spread), np.exp(-2 * spread[-1])
        shared = np.tanh(spread[2]) * sd[0] * sd[1]
        of_plot = np.array([[sd[0] ** 2, shared], [shared, sd[1] ** 2]])
        zz, zy = self.zz * weight, self.zy * weight
        within, cell_term = _posterior(np.diag(sd[3:5] ** 2), zz)
        keep = np.eye(2) - zz @ within
        squares = self.yy * weight - (zy * (within @ zy)).sum()
        zz, zy = keep @ zz, keep @ zy

        starts, size = np.flatnonzero(np.diff(cells.plot, prepend=-1)), len(cells.sd)
        between, plot_term = _posterior(of_plot, np.add.reduceat(zz, starts))

        def blocks(sums: Any) -> Floats:
            summed: Floats = (sums @ zz.reshape(-1, 4)).reshape(-1, size // 2, 2, 2)
            return summed.swapaxes(1, 2).reshape(-1, 2, size)

        cross = np.concatenate([blocks(cells.plot_sums), np.add.reduceat(zy, starts)], axis=2)
        taken = np.tensordot(cross, between @ cross, ((0, 1), (0, 1)))
        normal = blocks(cells.products).reshape(size, size) - taken[:-1, :-1]
        root = scipy.linalg.cholesky(normal + np.diag(cells.sd**-2), lower=True, check_finite=False)
        right = (cells.terms.T @ zy[..., 0]).ravel() - taken[:-1, -1] + cells.mean / cells.sd**2
        squares -= taken[-1, -1] + right @ scipy.linalg.cho_solve((root, True), right)
        logs = 2 * self.count * spread[-1] + cell_term + plot_term + 2 * np.log(np.diag(root)).sum()
        return float(squares + logs), root, right, within, between, cross


def _posterior(prior: Floats, information: Floats) -> tuple[Floats, float]:
    """The covariances of 2-vectors after some information, and Σ log|I + prior · information|."""
    (a, b), (c, d) = (np.eye(2) + prior @ information).transpose(1, 2, 0)
    determinant = a * d - b * c
    inverse = (np.array([[d, -b], [-c, a]]) / determinant).transpose(2, 0, 1)
    return inverse @ prior, float(np.log(determinant).sum())
