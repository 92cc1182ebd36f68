"""The sampler for the model of Datta and Mandal (2015), in which an area effect may be absent.

ȳᵢ = x̄ᵢ'β + δᵢvᵢ + eᵢ, with δ ~ Bernoulli(p) and v ~ N(0, σv²). The priors are p ~ Beta(1, 4),
σv² ~ inverse gamma with shape 3 and scale 2ψ̄, and a flat one for β.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from .fay_herriot import weighted_fits
from .records import SampledAreas

CHAINS = 10  # run side by side at little extra cost, and compared by R-hat
MAX_RHAT = 1.05
_PRESENT, _ABSENT = 1.0, 4.0  # the beta prior of p: one area in five is expected to have an effect
_SHAPE = 3.0  # of the prior of σv², which with the scale 2ψ̄ has the mean ψ̄ and a finite variance
_WARM_UP = (30, 40, 50)  # rounds of discarded steps; the proposal is tuned after each
_THINNING = (2, 4, 8, 16)  # tried in turn until R-hat is at most MAX_RHAT
_MIN_LENGTH = 50  # kept draws in a chain, so that R-hat can be estimated
_PROPOSAL_SCALE = 1.7  # 2.4/√2, the efficient scale of a random walk in two dimensions


@dataclass(frozen=True)
class Draws:
    """Posterior draws from all chains, and the largest split R-hat of β, logit p and log σv²."""

    beta: Floats
    p: Floats
    sigma2: Floats
    rhat: float


def sample_posterior(
    sample: SampledAreas,
    mean_psi: float,
    draws: int,
    rng: np.random.Generator,
    *,
    redraw: bool = False,
) -> Draws:
    """Run the chains from scattered starts, and run them longer while they disagree."""
    chains = _Chains(sample, 2 * mean_psi, rng, redraw)
    for length in _WARM_UP:
        chains.tune(chains.run(length, 1)[length // 2 :])
    for thinning in _THINNING:
        trace = chains.run(max(math.ceil(draws / CHAINS), _MIN_LENGTH), thinning)
        rhat = float(split_rhat(trace).max())
        if rhat <= MAX_RHAT:
            break
        chains.tune(trace)
    flat = trace.reshape(-1, trace.shape[2])
    return Draws(flat[:, 2:], special.expit(flat[:, 0]), np.exp(flat[:, 1]), rhat)


def effect_odds(residual: Floats, psi: Floats, sigma2: Floats) -> Floats:
    """log N(residual; 0, σv² + ψ) − log N(residual; 0, ψ)."""
    total = sigma2 + psi
    odds: Floats = (residual**2 * sigma2 / (total * psi) - np.log(total / psi)) / 2
    return odds


def split_rhat(trace: Floats) -> Floats:
    """Gelman and Rubin's R-hat over half-chains, for an array of (step, chain, parameter)."""
    half = len(trace) // 2
    halves = np.concatenate([trace[:half], trace[half : 2 * half]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    rhat: Floats = np.sqrt((half - 1) / half + halves.mean(axis=0).var(axis=0, ddof=1) / within)
    return rhat


class _Chains:
    """All chains, stepped together. A row of `state` is logit p, log σv² and β."""

    def __init__(
        self, sample: SampledAreas, scale: float, rng: np.random.Generator, redraw: bool
    ) -> None:
        self.sample, self.scale, self.rng, self.redraw = sample, scale, rng, redraw
        centre = np.array([math.log(_PRESENT / _ABSENT), math.log(scale / (_SHAPE - 1))])
        start = centre + 1.5 * rng.standard_normal((CHAINS, 2))
        beta = self._coefficients(sample.y, sample.psi + np.exp(start[:, 1:]))
        self.state = np.hstack([start, beta])
        self.proposal = np.eye(2) * min(1.0, 5 / math.sqrt(len(sample.y)))

    def tune(self, trace: Floats) -> None:
        """Scale the Metropolis proposal to the covariance of earlier steps."""
        covariance = np.cov(trace[:, :, :2].reshape(-1, 2), rowvar=False)
        self.proposal = _PROPOSAL_SCALE * np.linalg.cholesky(covariance + 1e-10 * np.eye(2)).T

    def run(self, length: int, thinning: int) -> Floats:
        """Keep `length` states, `thinning` steps apart."""
        trace = np.empty((length, *self.state.shape))
        for kept in trace:
            for _ in range(thinning):
                self._step()
            kept[:] = self.state
        return trace

    def _step(self) -> None:
        rng, state, psi, y = self.rng, self.state, self.sample.psi, self.sample.y
        shape = (CHAINS, len(y))
        if self.redraw:
            y = y + np.sqrt(psi) * rng.standard_normal(shape)
        residual = y - state[:, 2:] @ self.sample.x.T

        # With many areas, δ and v nearly determine p and σv², so Gibbs steps alone mix slowly.
        # A Metropolis step with δ and v integrated out lets the pair move freely.
        pairs = np.stack([state[:, :2], state[:, :2]])
        pairs[1] += rng.standard_normal((CHAINS, 2)) @ self.proposal
        logit, log_sigma2 = pairs[..., 0], pairs[..., 1]
        variances = np.exp(log_sigma2)
        odds = effect_odds(residual, psi, variances[..., None]) + logit[..., None]
        log_density = (np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))).sum(axis=2)
        log_density += _PRESENT * logit - (len(psi) + _PRESENT + _ABSENT) * np.logaddexp(0, logit)
        log_density -= _SHAPE * log_sigma2 + self.scale / variances
        accepted = (log_density[0] - log_density[1] < rng.standard_exponential(CHAINS)).astype(
            np.intp
        )
        chain = np.arange(CHAINS)

        present = rng.random(shape) < special.expit(odds[accepted, chain])
        effect_variance = present * variances[accepted, chain][:, None]
        total = psi + effect_variance
        state[:, 2:] = self._coefficients(y, total)
        gamma = effect_variance / total
        effects = gamma * (y - state[:, 2:] @ self.sample.x.T)
        effects += np.sqrt(gamma * psi) * rng.standard_normal(shape)
        count = present.sum(axis=1)
        with_effect, without, precision = rng.standard_gamma(
            [_PRESENT + count, _ABSENT + len(psi) - count, _SHAPE + count / 2]
        )
        state[:, 0] = np.log(with_effect / without)
        state[:, 1] = np.log((self.scale + (effects**2).sum(axis=1) / 2) / precision)

    def _coefficients(self, y: Floats, total: Floats) -> Floats:
        """Draw β given δ and σv²: a fit to data perturbed by their own variance is such a draw."""
        perturbed = y + np.sqrt(total) * self.rng.standard_normal(total.shape)
        return weighted_fits(self.sample.x, perturbed, 1 / total)[0]
