"""Estimates and error components of stands, groups and cells under a fitted model.

Every target is ``x'β + Σ wᵢvᵢ``, with the share wᵢ that it takes from stand i. Mixed over the
model's nodes, each part of its error is a quadratic form in x, so the cost of a cell does not
depend on the number of nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .posterior import Posterior

_ELEMENTS = 1 << 21
_DIRECTIONS = 128


@dataclass(frozen=True, eq=False)
class Nodes:
    """What predictions need of a `Branch`, its `Directions` and its `Solution`.

    Results store these fields under their names, so keep them.
    """

    stands: sparse.csr_array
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


@dataclass(frozen=True, eq=False)
class Fitted:
    """What predictions need of a `Posterior`: no plots, and only arrays. Results store it too."""

    branches: tuple[Nodes, ...]
    basis: Floats
    theta: Floats
    coefficients: Floats
    dof: int
    stand_count: int
    integrated: bool
    lift: Floats | None = None

    @classmethod
    def of(cls, model: Posterior) -> "Fitted":
        """Take it from the model."""
        branches = tuple(
            Nodes(
                stands=own.variant.stands,
                effects=own.directions.effects,
                a=own.directions.sums.a,
                s=own.directions.sums.s,
                weight=own.weight,
                ratio=own.ratio,
                sigma2_e=own.sigma2_e,
                theta=own.solution.theta,
                inverse=own.solution.inverse,
                effect=own.solution.effect,
                g3=own.g3,
                sandwich=own.sandwich,
            )
            for own in model.branches
        )
        plots, bayes = model.plots, model.method == "unit-bayes"
        return cls(
            branches,
            plots.basis,
            model.theta,
            model.coefficients,
            plots.dof,
            plots.stand_count,
            bayes,
            model.lift,
        )


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``z'Mz + z'linear[i] + constant[i]``, where i picks one mixture of stand effects."""

    matrix: Floats
    linear: Floats
    constant: Floats

    @classmethod
    def zero(cls, count: int, terms: int) -> "Quadratic":
        """A form to which the nodes can be added."""
        return cls(np.zeros((terms, terms)), np.zeros((count, terms)), np.zeros(count))

    def __call__(self, z: Floats, mixture: Ints) -> Floats:
        left = z @ self.matrix
        left += self.linear.take(mixture, axis=0)
        value: Floats = np.einsum("ij,ij->i", left, z) + self.constant.take(mixture)
        return np.maximum(value, 0.0, out=value)


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Some mixtures Σ wᵢvᵢ of stand effects, and how their errors go with those of β.

    The last mixture is empty, so the index -1 serves targets in no stand.

    Attributes
    ----------
    g1, g3
        The mixture's own error, and Prasad and Rao's term.
    gamma
        The share of its variance that the plots take away.
    """

    model: Fitted
    mean: Floats
    g1: Floats
    g3: Floats
    gamma: Floats
    parameters: Quadratic
    clustered: Quadratic
    spread: Quadratic

    @classmethod
    def of(cls, model: Posterior | Fitted, mix: sparse.csr_array) -> "Mixtures":
        """The mixtures whose shares are the rows of `mix`, which has a column for each stand."""
        model = model if isinstance(model, Fitted) else Fitted.of(model)
        count, terms = mix.shape[0] + 1, len(model.theta)
        forms = (Quadratic.zero(count, terms) for _ in range(3))
        mixtures = cls(model, *np.zeros((4, count)), *forms)
        for branch in model.branches:
            mixtures._add(branch, mix @ branch.stands)
        mixtures.spread.constant[:] -= mixtures.mean**2
        if model.lift is not None:
            mixtures.mean[:-1] += mix @ model.lift
        np.maximum(mixtures.g1, 0.0, out=mixtures.g1)
        return mixtures

    def _add(self, branch: Nodes, loadings: sparse.csr_array) -> None:
        ratio, weight = branch.ratio[:, None], branch.weight
        c = ratio / (1.0 + ratio * branch.a)
        nodes, terms = branch.theta.shape
        scale = weight * branch.sigma2_e * branch.ratio
        variance = loadings.power(2).sum(axis=1)
        self.g1[:-1] += scale.sum() * variance

        covariances = [(self.parameters, branch.sigma2_e[:, None, None] * branch.inverse)]
        if branch.sandwich is not None:
            covariances.append((self.clustered, branch.sandwich))
        covariances = [(form, weight[:, None, None] * values) for form, values in covariances]
        for form, covariance in covariances:
            form.matrix[:] += covariance.sum(axis=0)
        theta = branch.theta - self.model.theta
        self.spread.matrix[:] += (theta.T * weight) @ theta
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
            self.spread.linear[rows] += 2.0 * (mean * weight) @ theta
            self.spread.constant[rows] += mean**2 @ weight
            shift = (part @ shifts).reshape(-1, nodes, terms).swapaxes(0, 1)
            for form, covariance in covariances:
                pulled = shift @ covariance
                form.linear[rows] -= 2.0 * pulled.sum(axis=0)
                form.constant[rows] += np.einsum("gip,gip->i", pulled, shift)

    def evaluate(self, x: Floats, mixture: Ints) -> tuple[Floats, Floats, Floats]:
        """The estimate, g2, and the variance of the estimate among the nodes, for each row."""
        z = x @ self.model.basis
        estimate = x @ self.model.coefficients + self.mean.take(mixture)
        g2 = self.parameters(z, mixture)
        if self.model.branches[0].sandwich is not None:
            g2 = np.maximum(g2, self.clustered(z, mixture))
        return estimate, g2, self.spread(z, mixture) if self.model.integrated else np.zeros(len(x))


def _square_sums(loadings: sparse.csr_array, effects: sparse.csr_array, weights: Floats) -> Floats:
    """``(loadings @ effects)**2 @ weights``. Successive directions fill a few rows of `effects`."""
    sums = np.zeros((loadings.shape[0], weights.shape[1]))
    by_effect, by_direction = loadings.tocsc(), effects.tocsc()
    for start in range(0, len(weights), _DIRECTIONS):
        own = by_direction[:, start : start + _DIRECTIONS]
        reached = np.unique(own.indices)
        dense = own[reached].toarray(order="C")
        for rows, part in _batches(by_effect[:, reached].tocsr(), _DIRECTIONS):
            sums[rows] += (part @ dense) ** 2 @ weights[start : start + _DIRECTIONS]
    return sums


def _batches(matrix: sparse.csr_array, width: int) -> Iterator[tuple[Ints, sparse.csr_array]]:
    """The rows that are not empty, so few at a time that `width` values for each stay small."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    step = _ELEMENTS // max(width, 512) + 1
    for start in range(0, len(rows), step):
        yield rows[start : start + step], matrix[rows[start : start + step]]
