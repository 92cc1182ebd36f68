"""The nested-error model on arrays: its sums, its likelihood, and its solution at given ratios.

The model is y = x'β + v + e, with v ~ N(0, λσe²) for each block and e ~ N(0, k²σe²). A block is a
sampled stand, or a plot or cluster outside every stand. Where plots lie in several stands,
`directions` makes the blocks. Nothing here is n × n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..errors import EstimationError
from ..problem import PlotPieces
from .correlation import Correlation, decorrelate

_BARE = 0.02
"""A plot is bare where both its value and its prediction are below this share of the mean."""
_WIDE = 32
"""With more columns than this, the blocks' outer products are not held all at once."""


@dataclass(frozen=True, eq=False)
class Plots:
    """The sample in a basis where the predictors are orthonormal.

    ``columns`` holds ``x @ basis`` and, last, the least-squares residual ``y - x @ start``. A
    solution θ in that basis is ``β = start + basis @ θ``. Blocks and clusters count from 0.

    ``shares`` holds each plot's share in each of ``stand_count`` stands, and then in the places
    outside them, one for each cluster. ``home`` is the column that holds the plot's centre.
    Pieces with design rows of their own have a least-squares prediction for each entry of it.

    ``bare`` plots have no weight. A model through the origin predicts their zeros without error,
    which would pass for precision everywhere else.
    """

    columns: Floats
    basis: Floats
    start: Floats
    synthetic: Floats
    block: Ints
    home: Ints
    shares: sparse.coo_array
    piece_predictions: Floats | None
    stand_count: int
    cluster: Ints | None
    points: Floats | None
    bare: Bools
    through_origin: bool

    @classmethod
    def build(
        cls,
        x: Floats,
        y: Floats,
        stand: Ints,
        *,
        cluster: Ints | None = None,
        points: Floats | None = None,
        pieces: PlotPieces | None = None,
        piece_rows: Floats | None = None,
        count: int = 0,
        through_origin: bool = False,
    ) -> "Plots":
        """Check that the model can be fitted, change the basis, and form the blocks."""
        n, p = x.shape
        if n <= p:
            raise EstimationError(
                f"{n} plots cannot fit {p} terms and their error. Use a shorter formula."
            )
        norms = np.sqrt((x * x).sum(axis=0))
        norms[norms == 0] = 1.0
        q, r = np.linalg.qr(x / norms)
        if np.abs(np.diag(r)).min() < 1e-10:
            raise EstimationError(
                "The terms of the formula are collinear on the plots. Leave one of them out."
            )
        basis = np.linalg.inv(r) / norms[:, None]
        projection = q.T @ y
        synthetic = q @ projection
        residual = y - synthetic
        if residual @ residual <= 1e-22 * (y @ y):
            raise EstimationError(
                "The formula fits every plot exactly, so there is no error to estimate. Check "
                "that the response varies and is not among the predictors."
            )
        columns = np.column_stack([q, residual])
        if cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        group = np.arange(n) if cluster is None else cluster
        pieces = pieces or PlotPieces(np.arange(n), stand, np.ones(n))
        count = max(count, stand.max() + 1, pieces.area.max() + 1)
        home = np.where(stand >= 0, stand, count + group)
        place = np.where(pieces.area >= 0, pieces.area, count + group[pieces.plot])
        shares = sparse.coo_array((pieces.share, (pieces.plot, place)), shape=(n, count + n))
        block = np.unique(home, return_inverse=True)[1]
        if cluster is not None and cluster.max() + 1 == n:
            cluster = None
        start = basis @ projection
        bare = through_origin & (np.maximum(np.abs(y), np.abs(synthetic)) < _BARE * y.mean())
        bare &= n - bare.sum() > p + 5
        predicted = None if piece_rows is None else piece_rows @ start
        places = home, shares, predicted, count
        return cls(
            columns, basis, start, synthetic, block, *places, cluster, points, bare, through_origin
        )

    @property
    def dof(self) -> int:
        """n − p, without the bare plots."""
        return int((~self.bare).sum()) - len(self.start)

    @property
    def floor(self) -> float | None:
        """The least prediction that errors may scale with; None if predictions are no stock."""
        values = self.synthetic
        if np.ptp(values) <= 1e-9 * np.abs(values).max() or np.mean(values < 0) > 0.25:
            return None
        return lower_limit(values) if values.mean() > 0 else None

    def pooled(self, k: Floats) -> Floats:
        """k of the plots from that of their pieces, which lie along the last axis.

        The variances add up by share. A sliver of old forest on a bare plot may hold a whole tree
        or none, so that plot is far less sure than its mean prediction suggests.
        """
        pieces = np.arange(self.shares.nnz)
        adding = sparse.csr_array((self.shares.data, (self.shares.row, pieces)))
        return np.asarray(np.sqrt(adding @ (k * k).T).T)

    @cached_property
    def count(self) -> Ints:
        """Plots in each block."""
        return np.bincount(self.block)

    @property
    def clusters_are_blocks(self) -> bool:
        """Whether the block effects take care of the clusters: each is one block, or one plot."""
        if self.cluster is None:
            return True
        size = np.bincount(self.cluster)[self.cluster]
        pair = np.unique(self.block * len(size) + self.cluster, return_inverse=True)[1]
        shared = np.bincount(pair)[pair]
        return bool(np.all((size == 1) | ((shared == size) & (shared == self.count[self.block]))))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.block, kind="stable")

    def by_block(self, values: Floats, axis: int = 0) -> Floats:
        """Sum the plots' values within each block."""
        starts = np.cumsum(self.count) - self.count
        sums: Floats = np.add.reduceat(values.take(self._order, axis=axis), starts, axis=axis)
        return sums


def lower_limit(values: Floats) -> float:
    """The larger of the 5th percentile and a tenth of the mean, which keeps weights finite.

    It is rounded, so that a printed expression of k gives the very same fit.
    """
    return float(f"{max(np.percentile(values, 5), values.mean() / 10):.4g}")


@dataclass(frozen=True, eq=False)
class Sums:
    """What the likelihood needs of the plots, given k and the correlation.

    Every array may have leading axes, one entry for each candidate k.
    """

    rows: Floats
    """The columns with unit residual variance, (n, p + 1)."""
    ones: Floats
    """A column of ones under the same transformation, (n,)."""
    a: Floats
    """Σa for each block, (m,)."""
    s: Floats
    """Σa·x and Σa·y for each block, (m, p + 1)."""
    within: Floats
    """Cross products around the blocks' means, (p + 1, p + 1)."""
    log_determinant: Floats
    dof: int


def block_sums(plots: Plots, k: Floats, correlation: Correlation | None = None) -> Sums:
    """Reduce the plots to sums. Without correlation, ``k`` may hold one row for each candidate."""
    ones = np.where(plots.bare, 1e-5, 1.0) / k
    rows = plots.columns * ones[..., None]
    log_determinant = 2.0 * np.log(k[..., ~plots.bare]).sum(axis=-1)
    if correlation is not None:
        assert plots.points is not None
        both, extra = decorrelate(
            np.column_stack([rows, ones]), plots.block, plots.points, correlation
        )
        rows, ones, log_determinant = both[:, :-1], both[:, -1], log_determinant + extra
    a = plots.by_block(ones * ones, axis=-1)
    s = plots.by_block(rows * ones[..., None], axis=-2)
    centred = rows - ones[..., None] * (s / a[..., None])[..., plots.block, :]
    within = centred.swapaxes(-1, -2) @ centred
    return Sums(rows, ones, a, s, within, np.asarray(log_determinant), plots.dof)


def _cross_products(sums: Sums, inflation: Floats) -> Floats:
    """[x y]'V⁻¹[x y] as a sum of positive terms, which stays accurate when λ is large."""
    size = sums.s.shape[-1]
    weight = 1.0 / (sums.a[..., None, :] * inflation)
    if size <= _WIDE:
        outer = (sums.s[..., None] * sums.s[..., None, :]).reshape(*sums.a.shape, size * size)
        between = (weight @ outer).reshape(*weight.shape[:-1], size, size)
    else:
        across = sums.s.swapaxes(-1, -2)
        nodes = np.moveaxis(weight, -2, 0)
        between = np.stack([(across * w[..., None, :]) @ sums.s for w in nodes], axis=-3)
    total: Floats = between + sums.within[..., None, :, :]
    return total


def log_likelihood(sums: Sums, ratio: Floats) -> Floats:
    """The restricted log likelihood, up to a constant, for each row of variance ratios.

    ``ℓ = −½[(n − p) log q + Σ log(1 + λᵢaᵢ) + log|A| + Σ log k²]``. ``ratio`` is (nodes, 1), or
    (nodes, blocks) where λ differs among the blocks.
    """
    inflation = 1.0 + ratio * sums.a[..., None, :]
    root = np.linalg.cholesky(_cross_products(sums, inflation))
    logs = np.log(np.diagonal(root, axis1=-2, axis2=-1))
    value: Floats = -(
        sums.dof * logs[..., -1]
        + logs[..., :-1].sum(axis=-1)
        + 0.5 * (np.log(inflation).sum(axis=-1) + sums.log_determinant[..., None])
    )
    return value


@dataclass(frozen=True, eq=False)
class Solution:
    """The generalised least-squares solution at each node of a grid of variance ratios."""

    theta: Floats
    """Coefficients in the plots' basis, (nodes, p)."""
    inverse: Floats
    """A⁻¹, (nodes, p, p)."""
    q: Floats
    """The residual sum of squares, (nodes,)."""
    c: Floats
    """λ/(1 + λa), (nodes, blocks)."""
    effect: Floats
    """The predicted block effects v, (nodes, blocks)."""
    tau: Floats
    """1 − √(1 − γ), the share of a block's mean that whitening takes out, (nodes, blocks)."""


def solve(sums: Sums, ratio: Floats) -> Solution:
    """β = A⁻¹r and vᵢ = cᵢ(syᵢ − sxᵢ'β) for each row of ``ratio``."""
    inflation = 1.0 + ratio * sums.a
    products = _cross_products(sums, inflation)
    inverse = np.asarray(np.linalg.inv(products[:, :-1, :-1]), np.float64)
    r = products[:, :-1, -1]
    theta = (inverse @ r[:, :, None])[:, :, 0]
    c = ratio / inflation
    return Solution(
        theta=theta,
        inverse=inverse,
        q=products[:, -1, -1] - (theta * r).sum(axis=1),
        c=c,
        effect=c * (sums.s[:, -1] - theta @ sums.s[:, :-1].T),
        tau=1.0 - 1.0 / np.sqrt(inflation),
    )
