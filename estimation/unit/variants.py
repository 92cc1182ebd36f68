"""The variants of the model: how the stand effect grows, and what neighbours have in common.

Each variant is a set of independent effects of variance λσe², with the loadings by which they
enter the plots and the stands' means. ``unit-bayes`` weighs the variants by their likelihood.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Bools, Floats, Ints, sum_by
from .nested import Plots

GROWTHS = (0.0, 0.5, 1.0)
"""The stand effect is constant, or grows with the root of the prediction, or in proportion."""
_SPACING = {"clusters": 1.25, "plots": 3.0}
"""The grid of the neighbourhoods, in distances between clusters or between single plots."""
_FADING = 0.25
"""In a model through the origin, effects fade with a prediction below this share of the floor."""
_ROW = 1 << 31


@dataclass(frozen=True, eq=False)
class Variant:
    """One structure of the random effects.

    Attributes
    ----------
    plots, stands
        The effects' loadings, with one column for each effect.
    growth, typical
        A stand of stock b has its effects multiplied by (b / typical)^growth.
    shared
        Whether neighbours have a further effect in common, which is as large as a stand's own.
    prior
        The weight before the plots are seen, up to a constant.
    """

    plots: sparse.csr_array
    stands: sparse.csr_array
    growth: float = 0.0
    typical: float = 1.0
    shared: bool = False
    prior: float = 1.0


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """Effects that reach across stands, with loadings whose squares sum to 1 at any one place."""

    plots: sparse.csr_array
    stands: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Stock:
    """What a stand's effect may grow with: b, the least-squares prediction or else k.

    Attributes
    ----------
    values
        b of each stand, and then of each place outside the stands.
    known
        Whether a stand's value comes from its units or plots.
    coefficients, floor
        Those of the prediction, and the least value that it counts as.
    fading
        The prediction below which effects fade out altogether, or 0.
    """

    values: Floats
    known: Bools
    growths: tuple[float, ...] = (0.0,)
    coefficients: Floats | None = None
    floor: float = 0.0
    fading: float = 0.0

    @classmethod
    def build(
        cls, plots: Plots, k: Floats, stand_x: Floats, stand_k: Floats | None, *, predicted: bool
    ) -> "Stock":
        """The stock of stands with these mean design rows and k, which are NaN where unknown."""
        floor = plots.floor if predicted else None
        growths: tuple[float, ...] = GROWTHS[1:] if plots.bare.any() else GROWTHS
        on_plots, means = plots.synthetic, stand_x @ plots.start
        if floor is None:
            on_plots, growths = k, (0.0,) if stand_k is None else (0.0, 1.0)
            means = np.full(len(stand_x), np.nan) if stand_k is None else stand_k
        size = plots.shares.sum(axis=0)
        values = plots.shares.T @ on_plots / np.where(size > 0, size, np.nan)
        values[: len(means)] = np.where(np.isnan(means), values[: len(means)], means)
        known = ~np.isnan(values[: len(means)])
        values[np.isnan(values)] = on_plots.mean()
        if np.ptp(np.append(values[plots.home], on_plots)) < 1e-12 or not values[plots.home].any():
            growths = (0.0,)
        if floor is None:
            return cls(values, known, growths)
        return cls(
            values, known, growths, plots.start, floor, _FADING * floor * plots.through_origin
        )

    def of(self, x: Floats, k: Floats) -> Floats:
        """b of single units."""
        return k if self.coefficients is None else np.maximum(x @ self.coefficients, self.floor)

    def factor(self, values: Floats, growth: float) -> Floats:
        """The factor on the effects: max(b, floor)^growth · min(b/fading, 1)."""
        fade = np.clip(values / self.fading, 0.0, 1.0) if self.fading else 1.0
        return np.asarray(np.maximum(fade * np.maximum(values, self.floor) ** growth, 1e-30))


def variants(
    plots: Plots, stock: Stock | None = None, shared: Sequence[SharedEffects] = ()
) -> Iterator[Variant]:
    """Every growth, with and without each `shared` effect. Without has half of the prior weight.

    A plot's piece scales its stand's effect by its own prediction, where it has one. So a gap in an
    old stand, or the crowns that hang over a clear-cut, do not count for the whole stand.
    """
    shares, count = plots.shares, plots.stand_count
    stock = stock or Stock(np.ones(shares.shape[1]), np.ones(count, bool))
    of_pieces = plots.piece_predictions
    if of_pieces is None or stock.coefficients is None:
        of_pieces = stock.values[shares.col]
    for growth in stock.growths:
        unit = np.sqrt(np.mean(np.maximum(stock.values[plots.home], stock.floor) ** (2 * growth)))
        factor = stock.factor(stock.values[:count], growth) / unit
        scaled = shares.data * stock.factor(of_pieces, growth) / unit
        alone = Variant(
            sparse.csr_array((scaled, (shares.row, shares.col)), shape=shares.shape),
            sparse.diags_array(factor, shape=(count, shares.shape[1]), format="csr"),
            growth,
            float(unit ** (1 / growth)) if growth else 1.0,
        )
        yield alone
        for effects in shared:
            on_plots = effects.plots * alone.plots.sum(axis=1)[:, None]
            yield replace(
                alone,
                plots=sparse.hstack([alone.plots, on_plots], format="csr"),
                stands=sparse.hstack(
                    [alone.stands, effects.stands * factor[:, None]], format="csr"
                ),
                shared=True,
                prior=1 / len(shared),
            )


def cluster_effects(plots: Plots) -> SharedEffects:
    """An effect for each cluster. Without positions, every stand has another of the same size."""
    assert plots.cluster is not None
    n, count, clusters = len(plots.cluster), plots.stand_count, plots.cluster.max() + 1
    entries = np.ones(n), (np.arange(n), plots.cluster)
    return SharedEffects(
        sparse.csr_array(entries, shape=(n, clusters + count)),
        sparse.eye_array(count, clusters + count, k=clusters, format="csr"),
    )


def neighbourhoods(plots: Plots) -> "Neighbourhoods | None":
    """A random surface with knots spaced like the plots or clusters; None without positions."""
    from scipy.spatial import KDTree

    if plots.points is None or not np.isfinite(plots.points).all():
        return None
    cluster = np.arange(len(plots.points)) if plots.cluster is None else plots.cluster
    size = np.bincount(cluster)
    if len(size) < 5:
        return None
    centres = np.column_stack([np.bincount(cluster, axis) / size for axis in plots.points.T])
    apart = float(np.median(KDTree(centres).query(centres, 5)[0][:, 1:].mean(axis=1)))
    spacing = _SPACING["plots" if plots.cluster is None else "clusters"] * apart
    return Neighbourhoods(plots.points, spacing, plots.stand_count) if apart > 0 else None


class Neighbourhoods:
    """A smooth random surface: independent effects on a square grid, interpolated in between.

    The stands' loadings are gathered from their units, chunk by chunk.
    """

    def __init__(self, points: Floats, spacing: float, count: int) -> None:
        self._points, self._spacing, self._count = points, spacing, count
        self._origin = points.mean(axis=0)
        self._parts: list[tuple[Ints, Ints, Floats]] = []

    def add(self, stand: Ints, points: Floats, weight: Floats) -> None:
        """Take in some units."""
        squares, loadings = self._corners(points)
        square, distinct = pd.factorize(squares)
        pair, pairs = pd.factorize(stand * len(distinct) + square)
        for step, loading in zip((0, 1, _ROW, _ROW + 1), loadings, strict=True):
            knots = distinct[pairs % len(distinct)] + step
            self._parts.append(
                (pairs // len(distinct), knots, sum_by(pair, loading * weight, len(pairs)))
            )

    def effects(self, size: Floats) -> SharedEffects:
        """The loadings, given the summed weight of each stand's units."""
        stand, knot, values = map(np.concatenate, zip(*self._parts, strict=True))
        squares, loadings = self._corners(self._points)
        corners = np.concatenate([squares + step for step in (0, 1, _ROW, _ROW + 1)])
        knots, column = np.unique(np.append(corners, knot), return_inverse=True)
        on_plots = loadings.ravel(), (np.tile(np.arange(len(squares)), 4), column[: len(corners)])
        on_stands = values / size[stand], (stand, column[len(corners) :])
        return SharedEffects(
            sparse.csr_array(on_plots, shape=(len(squares), len(knots))),
            sparse.csr_array(on_stands, shape=(self._count, len(knots))),
        )

    def _corners(self, points: Floats) -> tuple[Ints, Floats]:
        """The square that holds each point, and its loadings on the four corners."""
        place = np.subtract(points.T, self._origin[:, None], order="C") / self._spacing
        whole = np.floor(place)
        east, north = (np.array([1 - p, p]) / np.sqrt(1 - 2 * p * (1 - p)) for p in place - whole)
        column, row = whole.astype(np.intp)
        return row * _ROW + column, (north[:, None] * east).reshape(4, -1)
