"""Linear combinations Σwᵢvᵢ of stand effects: their predictions and their errors.

Every target is ``x'β + Σwᵢvᵢ``, with the share wᵢ that it takes from stand i. Averaged over the
model's nodes, each term of its error is a quadratic form in x, so the cost of a cell does not
depend on the number of nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .posterior import Branch

_ELEMENTS = 1 << 21
_DIRECTIONS = 128


@dataclass(frozen=True, eq=False)
class Nodes:
    """What predictions need of one variant's `Branch`: arrays only, and no plots.

    Attributes
    ----------
    loadings
        Of the variant's random effects on the stands' means.
    effects, a, s
        Those of its `Directions` and their `Sums`.
    """

    loadings: sparse.csr_array
    effects: sparse.csr_array
    a: Floats
    s: Floats
    weight: Floats
    ratio: Floats
    sigma2_e: Floats
    theta: Floats
    inverse: Floats
    effect: Floats
    g3: Floats
    sandwich: Floats | None

    @classmethod
    def of(cls, branch: Branch) -> "Nodes":
        """Take them from the solver."""
        directions, solution = branch.directions, branch.solution
        return cls(
            loadings=branch.variant.stands,
            effects=directions.effects,
            a=directions.sums.a,
            s=directions.sums.s,
            weight=branch.weight,
            ratio=branch.ratio,
            sigma2_e=branch.sigma2_e,
            theta=solution.theta,
            inverse=solution.inverse,
            effect=solution.effect,
            g3=branch.g3,
            sandwich=branch.sandwich,
        )


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``z'Mz + z'linear[i] + constant[i]``, where i picks one combination of stand effects."""

    matrix: Floats
    linear: Floats
    constant: Floats

    @classmethod
    def zero(cls, count: int, terms: int) -> "Quadratic":
        """A form to which the nodes can be added."""
        return cls(np.zeros((terms, terms)), np.zeros((count, terms)), np.zeros(count))

    def __call__(self, z: Floats, which: Ints) -> Floats:
        left = z @ self.matrix
        left += self.linear.take(which, axis=0)
        value: Floats = np.einsum("ij,ij->i", left, z) + self.constant.take(which)
        return np.maximum(value, 0.0, out=value)


@dataclass(frozen=True, eq=False)
class Combinations:
    """Some combinations Σwᵢvᵢ of stand effects, and how their errors go with those of β.

    The last one is empty, so the index -1 serves targets in no stand.

    Attributes
    ----------
    mean, g1, g3
        The prediction, its error given β and λ, and Prasad and Rao's term.
    gamma
        The share of its variance that the plots take away.
    g2, sandwich, between_nodes
        As functions of z = x·basis: g2 under the model, g2 by the cluster sandwich, and the
        variance of the estimate among the nodes.
    """

    mean: Floats
    g1: Floats
    g3: Floats
    gamma: Floats
    g2: Quadratic
    sandwich: Quadratic
    between_nodes: Quadratic

    @classmethod
    def of(cls, variants: Sequence[Nodes], theta: Floats, w: sparse.csr_array) -> "Combinations":
        """Those whose shares of the stands are the rows of `w`. `theta` is the posterior mean."""
        count = w.shape[0] + 1
        mean, g1, g3, gamma = np.zeros((4, count))
        result = cls(mean, g1, g3, gamma, *(Quadratic.zero(count, len(theta)) for _ in range(3)))
        for nodes in variants:
            result._add(nodes, w @ nodes.loadings, nodes.theta - theta)
        result.between_nodes.constant[:] -= mean**2
        np.maximum(g1, 0.0, out=g1)
        return result

    def _add(self, branch: Nodes, loadings: sparse.csr_array, theta: Floats) -> None:
        """Add one variant's share to every sum. `theta` is that of each node, less its mean."""
        ratio, weight = branch.ratio[:, None], branch.weight
        c = ratio / (1.0 + ratio * branch.a)
        nodes, terms = branch.theta.shape
        scale = weight * branch.sigma2_e * branch.ratio
        variance = loadings.power(2).sum(axis=1)
        self.g1[:-1] += scale.sum() * variance

        covariances = [(self.g2, branch.sigma2_e[:, None, None] * branch.inverse)]
        if branch.sandwich is not None:
            covariances.append((self.sandwich, branch.sandwich))
        covariances = [(form, weight[:, None, None] * values) for form, values in covariances]
        for form, covariance in covariances:
            form.matrix[:] += covariance.sum(axis=0)
        self.between_nodes.matrix[:] += (theta.T * weight) @ theta
        if not loadings.nnz:
            return

        seen = np.flatnonzero(np.diff(branch.effects.indptr))
        effects = branch.effects[seen]
        gamma = c * branch.a
        by_direction = np.column_stack([scale @ gamma, weight @ gamma, branch.g3])
        loadings = loadings[:, seen]
        known, share, g3 = _square_sums(loadings, effects, by_direction).T
        self.g1[:-1] -= known
        self.gamma[:-1] += share / np.maximum(variance, 1e-300)
        self.g3[:-1] += g3
        means = effects @ branch.effect.T
        shifts = c.T[:, :, None] * branch.s[:, None, :-1]
        shifts = effects @ shifts.reshape(-1, nodes * terms)
        for rows, part in _batches(loadings, nodes * terms):
            mean = part @ means
            self.mean[rows] += mean @ weight
            self.between_nodes.linear[rows] += 2.0 * (mean * weight) @ theta
            self.between_nodes.constant[rows] += mean**2 @ weight
            shift = (part @ shifts).reshape(-1, nodes, terms).swapaxes(0, 1)
            for form, covariance in covariances:
                pulled = shift @ covariance
                form.linear[rows] -= 2.0 * pulled.sum(axis=0)
                form.constant[rows] += np.einsum("gip,gip->i", pulled, shift)


def _square_sums(loadings: sparse.csr_array, effects: sparse.csr_array, weights: Floats) -> Floats:
    """``(loadings @ effects)**2 @ weights``. Successive directions fill a few rows of `effects`."""
    sums = np.zeros((loadings.shape[0], weights.shape[1]))
    by_effect, by_direction = loadings.tocsc(), effects.tocsc()
    for start in range(0, len(weights), _DIRECTIONS):
        columns = by_direction[:, start : start + _DIRECTIONS]
        reached = np.unique(columns.indices)
        dense = columns[reached].toarray(order="C")
        for rows, part in _batches(by_effect[:, reached].tocsr(), _DIRECTIONS):
            sums[rows] += (part @ dense) ** 2 @ weights[start : start + _DIRECTIONS]
    return sums


def _batches(matrix: sparse.csr_array, width: int) -> Iterator[tuple[Ints, sparse.csr_array]]:
    """The rows that are not empty, so few at a time that `width` values for each stay small."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    step = _ELEMENTS // max(width, 512) + 1
    for start in range(0, len(rows), step):
        yield rows[start : start + step], matrix[rows[start : start + step]]
