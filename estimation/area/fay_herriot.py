"""The model of Fay and Herriot: ȳᵢ = x̄ᵢ'β + bᵢvᵢ + eᵢ, with v ~ N(0, σv²) and e ~ N(0, ψ).

Throughout, Tᵢ = σv²bᵢ² + ψᵢ, γᵢ = σv²bᵢ²/Tᵢ and C = (Σ x̄x̄'/T)⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from standwise.common.notes import Note

from ..arrays import Floats
from .records import Outcome, SampledAreas, Targets, blocks, quadratic

_GRID = 40  # values of σv², even in log, among which the highest peak of the likelihood is sought

ZERO_VARIANCE = Note(
    "zero-area-variance",
    "The differences between areas that the model misses are estimated as zero, so the errors may "
    "be too small, most of all for areas without plots. Allow a wider margin.",
    warning=True,
)


@dataclass(frozen=True)
class FayHerriot:
    """A fitted model.

    Attributes
    ----------
    sigma2, sigma2_variance
        σv², and the asymptotic variance V of its estimator.
    total
        T of the fitted areas.
    log_likelihood
        The restricted log-likelihood, without its constant.
    """

    sigma2: float
    sigma2_variance: float
    beta: Floats
    covariance: Floats
    residual: Floats
    total: Floats
    log_likelihood: float


def fit_reml(sample: SampledAreas, b: Floats) -> FayHerriot:
    """Maximise the restricted likelihood over σv² ≥ 0; V = 2 / Σ(b⁴/T²).

    Unequal ψ can give the likelihood several peaks, so a grid finds the highest first.

    >>> y = np.array([0.0, 3.0, 6.0])
    >>> areas = SampledAreas(np.ones((3, 1)), y, np.ones(3), np.full(3, np.inf))
    >>> round(fit_reml(areas, np.ones(3)).sigma2, 4)
    8.0
    """
    ratios = sample.psi / b**2
    naive = _naive_variance(sample, b)
    # The likelihood falls everywhere above this value.
    top = naive + np.sqrt(naive * ratios.max())
    sigma2 = 0.0
    if top > 1e-8 * ratios.min():
        grid = np.append(0.0, np.geomspace(1e-3 * min(top, ratios.min()), top, _GRID))
        likelihoods = np.concatenate(
            [_likelihood(sample, b, grid[block]) for block in blocks(len(grid), sample.x.size)]
        )
        if peak := int(likelihoods.argmax()):
            low, high = grid[peak - 1], grid[min(peak + 1, len(grid) - 1)]
            found = optimize.minimize_scalar(
                lambda value: -_likelihood(sample, b, np.array([value]))[0],
                bounds=(low, high),
                method="bounded",
                options={"xatol": 1e-7 * high},
            )
            sigma2 = float(found.x if -found.fun >= likelihoods[peak] else grid[peak])
    return _model(sample, b, sigma2, 2 / np.sum((sigma2 + ratios) ** -2.0))


def fit_moments(sample: SampledAreas, b: Floats) -> FayHerriot:
    """Solve Σ(ȳ − x̄'β)²/T = m − p for σv² ≥ 0; V = 2m / (Σ b²/T)²."""

    def excess(sigma2: float) -> float:
        weights = 1 / (sigma2 * b**2 + sample.psi)
        _, _, residual = weighted_fits(sample.x, sample.y, weights)
        return float(weights @ residual**2 - sample.residual_df)

    sigma2 = 0.0
    if excess(0.0) > 0:
        top = 2 * _naive_variance(sample, b)
        sigma2 = optimize.brentq(excess, 0.0, top, xtol=1e-13 * top)
    precision = np.sum(1 / (sigma2 + sample.psi / b**2))
    return _model(sample, b, sigma2, 2 * len(b) / precision**2)


def predict(model: FayHerriot, sample: SampledAreas, targets: Targets, b: Floats) -> Outcome:
    """The EBLUP γȳ + (1 − γ)x̄'β, with MSE = g1 + g2 + 2·g3 + g_psi.

    g1 = γψ, g2 = (1 − γ)² x̄'Cx̄, g3 = ψ²b⁴V/T³ and g_psi = 4σv⁴b⁴ψ² / (T³ · df of ψ). An area
    outside the fit has g1 = σv²b² and γ = g3 = g_psi = 0. A group with area shares w has
    g2 = d̄'Cd̄, d̄ = Σw(1 − γ)x̄, and the sum with weights w² of each other term.
    """
    fitted_b = b[targets.fitted]
    shrinkage = model.sigma2 * fitted_b**2 / model.total
    gamma = targets.expand(shrinkage, 0.0)
    sensitivity = sample.psi**2 * fitted_b**4 / model.total**3
    g1 = targets.with_groups((1 - gamma) * model.sigma2 * b**2, 2)
    g2 = quadratic(targets.with_groups((1 - gamma)[:, None] * targets.x), model.covariance)
    g3 = targets.with_groups(targets.expand(sensitivity * model.sigma2_variance, 0.0), 2)
    g_psi = targets.with_groups(
        targets.expand(4 * model.sigma2**2 * sensitivity / sample.df, 0.0), 2
    )
    effects = targets.expand(shrinkage * model.residual, 0.0)
    return Outcome(
        estimate=targets.with_groups(targets.x @ model.beta + effects),
        mse=g1 + g2 + 2 * g3 + g_psi,
        beta=model.beta,
        covariance=model.covariance,
        parameters={"sigma2_v": model.sigma2},
        columns={"gamma": gamma, "g1": g1, "g2": g2, "g3": g3, "g_psi": g_psi},
        warnings=() if model.sigma2 > 0 else (ZERO_VARIANCE,),
    )


def weighted_fits(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """β, X'WX and the residuals of weighted least squares, for one fit or a stack of them."""
    weighted = x.T * weights[..., None, :]
    information = weighted @ x
    beta = np.asarray(np.linalg.solve(information, weighted @ y[..., None])[..., 0], np.float64)
    return beta, information, y - beta @ x.T


def _likelihood(sample: SampledAreas, b: Floats, sigma2: Floats) -> Floats:
    """−½ [Σ log T + log|C⁻¹| + Σ(ȳ − x̄'β)²/T] at each σv²."""
    total = sigma2[:, None] * b**2 + sample.psi
    _, information, residual = weighted_fits(sample.x, sample.y, 1 / total)
    deviance: Floats = (np.log(total) + residual**2 / total).sum(axis=1)
    deviance += np.linalg.slogdet(information)[1]
    return -deviance / 2


def _naive_variance(sample: SampledAreas, b: Floats) -> float:
    """The least-squares estimate of σv² for ψ = 0."""
    _, _, residual = weighted_fits(sample.x, sample.y, b**-2.0)
    return float(np.sum((residual / b) ** 2)) / sample.residual_df


def _model(sample: SampledAreas, b: Floats, sigma2: float, sigma2_variance: float) -> FayHerriot:
    total = sigma2 * b**2 + sample.psi
    beta, information, residual = weighted_fits(sample.x, sample.y, 1 / total)
    likelihood = float(_likelihood(sample, b, np.array([sigma2]))[0])
    return FayHerriot(
        sigma2, sigma2_variance, beta, linalg.inv(information), residual, total, likelihood
    )
