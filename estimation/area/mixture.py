"""Posterior means, errors and intervals under the model of Datta and Mandal (2015)."""

import numpy as np
from scipy import special

from standwise.common.notes import Note

from ..arrays import Floats, Ints
from ..budget import CONFIDENCE
from ..errors import EstimationError
from .gibbs import MAX_RHAT, Draws, effect_odds, sample_posterior
from .records import Outcome, SampledAreas, Targets, blocks

DRAWS = 2_000  # which leaves 50 beyond each limit of a 95% interval
_MAX_KEPT = 250_000_000


def predict(
    sample: SampledAreas,
    targets: Targets,
    mean_psi: float,
    draws: int,
    rng: np.random.Generator,
    *,
    redraw: bool = False,
) -> Outcome:
    """Summarise the posterior of x̄'β + δv for every area and group.

    Given β, p and σv² the areas are independent, so their effects are drawn block by block and
    added to their groups draw by draw. Means and variances use each draw's conditional moments,
    which removes the noise of δ and v; the interval's limits are quantiles of the draws.
    """
    if (count := targets.shares.shape[0]) * draws > _MAX_KEPT:
        raise EstimationError(
            f"{draws:,} draws for {count:,} groups would not fit in memory. Ask for at most "
            f"{_MAX_KEPT // count:,}."
        )
    posterior = sample_posterior(sample, mean_psi, draws, rng, redraw=redraw)
    areas, draws = len(targets.x), len(posterior.p)
    position = np.full(areas, -1)
    position[targets.fitted] = np.arange(len(sample.y))
    x = targets.with_groups(targets.x)
    summary = np.empty((4, len(x)))
    within, probability = np.empty((2, areas))
    group_means, group_effects = np.zeros((2, len(x) - areas, draws), np.float32)
    shares = targets.shares.tocsc()

    for block in blocks(areas, draws):
        present, mean, variance = _conditional(sample, position[block], posterior, rng, redraw)
        effects = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        effects *= rng.random(mean.shape) < present
        probability[block] = present.mean(axis=1)
        within[block] = (present * (variance + (1 - present) * mean**2)).mean(axis=1)
        mean *= present
        summary[:, block] = _summary(x[block], posterior, mean, effects)
        weights = shares[:, block]
        groups = np.unique(weights.indices)
        weights = weights[groups]
        group_means[groups] += weights @ mean
        group_effects[groups] += weights @ effects
    for block in blocks(len(group_means), draws):
        mean, effects = (sums[block].astype(np.float64) for sums in (group_means, group_effects))
        summary[:, areas:][:, block] = _summary(x[areas:][block], posterior, mean, effects)

    shift, between, low, high = summary
    beta = posterior.beta.mean(axis=0)
    unsettled = (
        f"The fit did not converge (R-hat {posterior.rhat:.2f}), so its figures are "
        "unsteady. Ask for more draws, or use "
        "area-eblup."
    )
    return Outcome(
        estimate=x @ beta + targets.with_groups(shift[:areas]),
        mse=between + targets.with_groups(within, 2),
        beta=beta,
        covariance=np.atleast_2d(np.cov(posterior.beta, rowvar=False)),
        parameters={
            "sigma2_v": float(posterior.sigma2.mean()),
            "effect_share": float(posterior.p.mean()),
            "rhat": posterior.rhat,
            "draws": draws,
        },
        columns={"effect_probability": probability},
        interval=(low, high),
        warnings=()
        if posterior.rhat <= MAX_RHAT
        else (Note("not-converged", unsettled, warning=True),),
    )


def _conditional(
    sample: SampledAreas, position: Ints, posterior: Draws, rng: np.random.Generator, redraw: bool
) -> tuple[Floats, Floats, Floats]:
    """By area and draw: the probability of an effect, and its mean and variance if it is there.

    An area outside the fit, whose `position` in the sample is -1, keeps the prior's.
    """
    present = np.tile(posterior.p, (len(position), 1))
    variance = np.tile(posterior.sigma2, (len(position), 1))
    mean = np.zeros_like(present)
    inside = position >= 0
    rows = position[inside]
    psi = sample.psi[rows, None]
    residual = sample.y[rows, None] - sample.x[rows] @ posterior.beta.T
    if redraw:
        residual += np.sqrt(psi) * rng.standard_normal(residual.shape)
    gamma = posterior.sigma2 / (posterior.sigma2 + psi)
    odds = effect_odds(residual, psi, posterior.sigma2) + special.logit(posterior.p)
    present[inside], mean[inside] = special.expit(odds), gamma * residual
    variance[inside] = gamma * psi
    return present, mean, variance


def _summary(x: Floats, posterior: Draws, means: Floats, effects: Floats) -> Floats:
    """The mean effect, the variance of the conditional mean, and the interval's two limits."""
    synthetic = x @ posterior.beta.T
    ordered = np.sort(synthetic + effects, axis=1)  # quicker than two partitions
    tail = round((ordered.shape[1] + 1) * (1 - CONFIDENCE) / 2) - 1
    between = (synthetic + means).var(axis=1)
    return np.stack([means.mean(axis=1), between, ordered[:, tail], ordered[:, -1 - tail]])
