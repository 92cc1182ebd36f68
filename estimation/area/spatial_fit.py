"""REML for direct estimates with covariance V = diag(ψ) + Σⱼ θⱼGⱼ, θ ≥ 0, where G₀ = I.

Everything is done on the error contrasts z = K'ȳ, with K'X = 0 and K'diag(ψ)K = I. Their
covariance is I + ΣθⱼSⱼ, Sⱼ = K'GⱼK. Along one direction of θ, a single eigendecomposition makes
that diagonal at every length, so that hundreds of bootstrap samples are refitted at once.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..arrays import Floats
from ..errors import EstimationError
from .records import SampledAreas, blocks

# The grid of θ on which bootstrap samples are refitted. Its lengths are 5% apart, in units of the
# variance that the model without location effects leaves unexplained. Each direction costs one
# eigendecomposition.
_LENGTHS = np.append(0.0, np.geomspace(1e-4, 1e2, 280))
_MAX_DIRECTIONS = 220
_MAX_RESOLUTION = 20


@dataclass(frozen=True)
class Refits:
    """The best point of the grid for each of several samples.

    Attributes
    ----------
    solved
        (I + ΣθS)⁻¹z.
    ratio
        Twice the log-likelihood's gain over the best point with θ₀ alone.
    """

    theta: Floats
    solved: Floats
    ratio: Floats


@dataclass(frozen=True)
class Contrasts:
    """The matrices K and Sⱼ, and for each θⱼ the value at which it would explain all variance."""

    basis: Floats
    components: Floats
    units: Floats

    @classmethod
    def of(cls, sample: SampledAreas, components: Floats, sigma2: float) -> "Contrasts":
        """From the stacked Gⱼ, and σv² as fitted without location effects."""
        root = np.sqrt(sample.psi)[:, None]
        basis = linalg.qr(sample.x / root)[0][:, sample.x.shape[1] :] / root
        reduced = basis.T @ components @ basis
        whole = (np.diagonal(components, axis1=1, axis2=2) / sample.psi).sum(axis=1)
        if (np.trace(reduced, axis1=1, axis2=2) <= 1e-14 * whole).any():
            raise EstimationError(
                "A varying term is non-zero in too few places to tell its location effect from "
                "its coefficient. Let another term vary."
            )
        precision = linalg.inv(np.eye(sample.residual_df) + sigma2 * reduced[0])
        return cls(basis, reduced, sample.residual_df / np.einsum("ab,jab->j", precision, reduced))

    def factor(self, theta: Floats) -> Floats:
        """The lower Cholesky factor of the contrasts' covariance."""
        covariance = np.eye(self.basis.shape[1]) + np.tensordot(theta, self.components, 1)
        factor: Floats = linalg.cholesky(covariance, lower=True)
        return factor

    def deviance(self, z: Floats, theta: Floats) -> tuple[float, Floats, Floats]:
        """−2 log-likelihood without its constant, its gradient, and the inverse covariance."""
        factor = self.factor(theta)
        precision = linalg.cho_solve((factor, True), np.eye(len(z)))
        solved = precision @ z
        gradient = (
            np.einsum("ab,jab->j", precision, self.components) - self.components @ solved @ solved
        )
        return float(2 * np.log(np.diag(factor)).sum() + z @ solved), gradient, precision

    def fit(self, z: Floats) -> tuple[Floats, bool]:
        """Return the REML estimate of θ, started at the grid's best point, and its convergence."""

        def objective(scaled: Floats) -> tuple[float, Floats]:
            value, gradient, _ = self.deviance(z, scaled * self.units)
            return value, gradient * self.units

        found = optimize.minimize(
            objective,
            self.refit(z[None]).theta[0] / self.units,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * len(self.units),
            options={"ftol": 1e-13, "gtol": 1e-7, "maxiter": 200},
        )
        theta: Floats = found.x * self.units
        _, gradient, precision = self.deviance(z, theta)
        products = precision @ self.components
        gain = gradient**2 / np.einsum("jab,jba->j", products, products)
        return theta, bool((gain[(theta > 0) | (gradient < 0)] < 1e-4).all())

    def refit(self, z: Floats) -> Refits:
        """Maximise the likelihood of each row of `z` over a fine grid of θ."""
        best = np.full(len(z), np.inf)
        theta, solved = np.zeros((len(z), len(self.units))), np.zeros_like(z)
        null_deviance = None
        for direction in _directions(len(self.units)) * self.units:
            values, vectors = linalg.eigh(np.tensordot(direction, self.components, 1), driver="evd")
            variances = 1 + _LENGTHS[:, None] * np.maximum(values, 0)
            log_determinants, precisions = np.log(variances).sum(axis=1), 1 / variances
            for block in blocks(len(z), max(variances.shape)):
                rotated = z[block] @ vectors
                deviance = rotated**2 @ precisions.T + log_determinants
                step = deviance.argmin(axis=1)
                lowest = deviance[np.arange(len(step)), step]
                better = np.flatnonzero(lowest < best[block] - 1e-9)
                rows, step = block.start + better, step[better]
                best[rows] = lowest[better]
                theta[rows] = _LENGTHS[step, None] * direction
                solved[rows] = (rotated[better] * precisions[step]) @ vectors.T
            if null_deviance is None:
                null_deviance = best.copy()
        assert null_deviance is not None
        return Refits(theta, solved, null_deviance - best)


def _directions(count: int) -> Floats:
    """Shares of `count` components, closer together near zero. The first is (1, 0, ...)."""
    resolution = _MAX_RESOLUTION
    while math.comb(resolution + count - 1, count - 1) > _MAX_DIRECTIONS:
        resolution -= 1
    picks = itertools.combinations_with_replacement(range(count), resolution)
    weights = np.array([np.bincount(pick, minlength=count) for pick in picks]) ** 1.5
    shares: Floats = weights / weights.sum(axis=1, keepdims=True)
    return shares
