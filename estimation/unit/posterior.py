"""The three unit-level fits, each as a weighted set of solutions of the nested-error model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from standwise.common.notes import Note

from ..arrays import Floats, Ints
from ..errors import EstimationError
from ..methods import DEFAULT_PRIOR
from .correlation import Correlation
from .directions import Directions, rotate
from .nested import Plots, Solution, block_sums, log_likelihood, solve
from .share import HIGHEST, NEGLIGIBLE, maximise_share, posterior_share, share_uncertainty
from .variants import Variant, variants

_STATE_NOTES = {
    "zero": "The differences between stands that the model misses are estimated as zero, so the "
    "errors are too small, above all for stands without plots. Use the method unit-bayes.",
    "flat": "The plots cannot tell differences between stands from those within a stand, so the "
    "errors of stands are too small. Use the method unit-bayes.",
    "unbounded": "The fit did not converge, as the plots of a stand hardly differ, so the errors "
    "of stands with plots are unreliable. Use the method unit-bayes.",
}


@dataclass(frozen=True, eq=False)
class Branch:
    """One variant of the model, solved at some values of λ.

    Attributes
    ----------
    weight, ratio, sigma2_e
        At each node: its weight among the nodes of all branches, λ, and the residual variance.
    g3
        Prasad and Rao's term for each direction; zero except under ``unit-eblup``.
    sandwich
        Cov(θ) at each node from the clusters, where the model may not describe them.
    """

    variant: Variant
    directions: Directions
    weight: Floats
    ratio: Floats
    solution: Solution
    sigma2_e: Floats
    g3: Floats
    sandwich: Floats | None = None

    @property
    def effects(self) -> Floats:
        """Its share of the posterior mean of the variant's random effects."""
        return np.asarray(self.directions.effects @ (self.weight @ self.solution.effect))

    def whitened(self) -> tuple[Floats, Floats]:
        """Design rows (n, nodes, p) and residuals (n, nodes), independent under the model."""
        sums, solution = self.directions.sums, self.solution
        along = solution.tau.T[:, :, None] * (sums.s / np.sqrt(sums.a)[:, None])[:, None]
        taken = self.directions.plots @ along.reshape(len(along), -1)
        rows = sums.rows[:, None] - taken.reshape(-1, *along.shape[1:])
        design = rows[:, :, :-1]
        return design, rows[:, :, -1] - (design * solution.theta).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fitted model. ``unit-bayes`` has many nodes; ``unit-eblup`` and ``synthetic`` have one.

    Attributes
    ----------
    k
        k of each plot.
    warnings
        What makes the stand variance less trustworthy than it looks.
    """

    method: str
    plots: Plots
    k: Floats
    branches: tuple[Branch, ...]
    warnings: tuple[Note, ...] = ()

    def lift(self, x: Floats) -> Floats:
        """What each stand's effect must gain to keep it from below 0; `x` has the mean design rows.

        A few trees too few on its plots can push a nearly bare stand there. Raising its effect, and
        not only its estimate, keeps groups and other areas the sum of their stands.
        """
        means = x @ self.coefficients + sum(b.variant.stands @ b.effects for b in self.branches)
        return np.asarray(np.nan_to_num(-means).clip(0))

    @cached_property
    def weight(self) -> Floats:
        """The weights of all nodes."""
        return np.concatenate([branch.weight for branch in self.branches])

    @cached_property
    def share(self) -> Floats:
        """The stand share ρ at each node."""
        ratio = np.concatenate([branch.ratio for branch in self.branches])
        return np.asarray(ratio / (ratio + np.mean(self.k**2)))

    @property
    def share_moments(self) -> tuple[float, float]:
        """The mean and the variance of ρ."""
        mean = float(self.weight @ self.share)
        return mean, float(self.weight @ (self.share - mean) ** 2)

    @cached_property
    def theta(self) -> Floats:
        """The mean coefficients in the plots' basis."""
        return np.asarray(sum(branch.weight @ branch.solution.theta for branch in self.branches))

    @property
    def coefficients(self) -> Floats:
        """β."""
        return self.plots.start + self.plots.basis @ self.theta

    @property
    def clustered(self) -> bool:
        """Whether there is a cluster sandwich."""
        return self.branches[0].sandwich is not None

    @property
    def residual_variance(self) -> float:
        """σe², or its posterior mean."""
        return float(sum(branch.weight @ branch.sigma2_e for branch in self.branches))

    def stand_variance(self, stock: Floats | None = None) -> Floats:
        """The variance of the effects in a typical stand, or in stands of this stock."""
        total = np.zeros(1 if stock is None else len(stock))
        for branch in self.branches:
            variant = branch.variant
            factor = 1.0 if stock is None else (stock / variant.typical) ** (2 * variant.growth)
            total += (
                branch.weight @ (branch.sigma2_e * branch.ratio) * (1 + variant.shared) * factor
            )
        return total

    @property
    def restricted_log_likelihood(self) -> float:
        """The REML log likelihood of a fit with one node, with all its constants."""
        dof, (branch,) = self.plots.dof, self.branches
        kernel = log_likelihood(branch.directions.sums, branch.ratio[:, None])[0]
        constant = 0.5 * dof * (np.log(dof / (2 * np.pi)) - 1)
        return float(kernel + constant + np.linalg.slogdet(self.plots.basis)[1])


def fit_model(
    plots: Plots,
    k: Floats,
    method: str,
    *,
    choices: Sequence[Variant] = (),
    prior: tuple[float, float] = DEFAULT_PRIOR,
    correlation: Correlation | None = None,
) -> Posterior:
    """Fit ``unit-bayes`` over the variants in `choices`, or ``unit-eblup`` or ``synthetic``."""
    choices = choices or list(variants(plots))
    try:
        sums = block_sums(plots, k, correlation)
        rotated = [(variant, rotate(sums, variant.plots)) for variant in choices]
        if method == "unit-bayes":
            model = _integrated(plots, k, rotated, prior)
        else:
            model = _maximised(plots, k, method, *rotated[0])
    except np.linalg.LinAlgError:
        if correlation is not None:
            raise EstimationError(
                f"Plots lie too close together for a {correlation.shape} correlation with a range "
                f"of {correlation.range:g} m. Shorten the range, or use the spherical one."
            ) from None
        raise EstimationError(
            f"The weighted fit is singular, with k from {k.min():.3g} to {k.max():.3g}. Give k a "
            "floor, as in maximum(height, 2)**0.5, or use a shorter formula."
        ) from None
    cluster = plots.cluster
    if (
        cluster is None
        or not cluster.max()
        or (method != "synthetic" and plots.clusters_are_blocks)
    ):
        return model
    branches = (replace(branch, sandwich=_sandwich(branch, cluster)) for branch in model.branches)
    return replace(model, branches=tuple(branches))


def _branch(
    variant: Variant, directions: Directions, weight: Floats, ratio: Floats, dof: int
) -> Branch:
    solution, g3 = solve(directions.sums, ratio[:, None]), np.zeros(len(directions.sums.a))
    return Branch(variant, directions, weight, ratio, solution, solution.q / dof, g3)


def _integrated(
    plots: Plots,
    k: Floats,
    rotated: Sequence[tuple[Variant, Directions]],
    prior: tuple[float, float],
) -> Posterior:
    if plots.dof < 3:
        raise EstimationError(
            f"unit-bayes needs at least three plots more than terms, and has {len(k)} plots "
            f"for {len(plots.start)}. Use a shorter formula."
        )
    grids = [posterior_share(each.sums, float(np.mean(k * k)), prior) for _, each in rotated]
    logs = [log + np.log(v.prior) for (v, _), (_, log) in zip(rotated, grids, strict=True)]
    top = max(log.max() for log in logs)
    weights = [np.where(log > top - NEGLIGIBLE, np.exp(log - top), 0.0) for log in logs]
    total = sum(weight.sum() for weight in weights)
    branches = [
        _branch(*pair, weight[weight > 0] / total, ratio[weight > 0], plots.dof - 2)
        for pair, (ratio, _), weight in zip(rotated, grids, weights, strict=True)
        if weight.any()
    ]
    model = Posterior("unit-bayes", plots, k, tuple(branches))
    return replace(model, warnings=tuple(_posterior_warnings(model, prior)))


def _maximised(
    plots: Plots, k: Floats, method: str, variant: Variant, directions: Directions
) -> Posterior:
    ratio, state = 0.0, "inside"
    if method == "unit-eblup":
        maximum = maximise_share(directions.sums, float(np.mean(k * k)))
        ratio, state = maximum.ratio, maximum.state
    branch = _branch(variant, directions, np.ones(1), np.array([ratio]), plots.dof)
    if method == "unit-eblup" and state != "flat":
        g3 = share_uncertainty(directions.sums, ratio, float(branch.sigma2_e[0]))
        state = "flat" if g3 is None and state == "zero" else state
        branch = branch if g3 is None else replace(branch, g3=g3)
    warnings = []
    if state in _STATE_NOTES:
        warnings.append(Note(f"stand-variance-{state}", _STATE_NOTES[state], warning=True))
    return Posterior(method, plots, k, (branch,), tuple(warnings))


def _sandwich(branch: Branch, cluster: Ints) -> Floats:
    """Cov(θ) at each node when only the clusters are independent, with the factor C/(C − 1)."""
    design, residual = branch.whitened()
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
    scores = np.add.reduceat((design * residual[:, :, None])[order], starts).swapaxes(0, 1)
    influence = scores @ branch.solution.inverse
    covariance: Floats = influence.swapaxes(1, 2) @ influence * len(starts) / (len(starts) - 1)
    return covariance


def _posterior_warnings(model: Posterior, prior: tuple[float, float]) -> list[Note]:
    alpha, beta = prior
    prior_variance = alpha * beta / ((alpha + beta) ** 2 * (alpha + beta + 1))
    if model.weight[model.share > 1 / (1 + np.exp(1 - HIGHEST))].sum() > 0.01:
        return [
            Note(
                "no-residual-variance",
                "The plots of a stand agree too well to be true, so the errors are unreliable. "
                "Check for repeated plots.",
                warning=True,
            )
        ]
    # Plots that move the mean by a prior standard deviation are informative, however wide it is.
    mean, variance = model.share_moments
    moved = (mean - alpha / (alpha + beta)) ** 2 > prior_variance
    if variance > 0.75 * prior_variance and not moved:
        return [
            Note(
                "prior-decides",
                "The plots cannot show how far whole stands depart from the model, so the stands' "
                "errors rest on an assumption and are only a guide. More stands with two or more "
                "plots each would settle it.",
                warning=True,
            )
        ]
    return []
