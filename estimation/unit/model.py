"""The fitted unit-level model, which gives the estimate and the error of any area.

An area that takes the share wⱼ of its forest from stand j has the mean x̄'β + Σwⱼvⱼ, with x̄ over the
units in it. A district, the region and a harvest block are all such groups of `Targets`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..budget import ErrorBudget
from ..problem import Level, group_means
from .components import Combinations, Nodes
from .posterior import Posterior
from .targets import Targets


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The solved nested-error model, as arrays that can be stored.

    Attributes
    ----------
    basis, theta, coefficients
        The basis in which the plots' predictors are orthonormal, the solution in it, and β.
    bayesian
        Whether the nodes are a posterior. Otherwise there is one, at the REML estimate.
    lift
        What is added to each stand's effect to keep it from below 0. None if it may be negative.
    """

    variants: tuple[Nodes, ...]
    basis: Floats
    theta: Floats
    coefficients: Floats
    dof: int
    stand_count: int
    bayesian: bool
    lift: Floats | None = None

    @classmethod
    def of(cls, posterior: Posterior, lift: Floats | None = None) -> "FittedModel":
        """Take it from the solver."""
        plots, variants = posterior.plots, tuple(map(Nodes.of, posterior.branches))
        solution = plots.basis, posterior.theta, posterior.coefficients
        bayesian = posterior.method == "unit-bayes"
        return cls(variants, *solution, plots.dof, plots.stand_count, bayesian, lift)

    @cached_property
    def stand_effects(self) -> Combinations:
        """Each stand's effect alone."""
        return self._combined(sparse.eye_array(self.stand_count, format="csr"))

    def effects(self, targets: Targets, levels: Sequence[Level]) -> Combinations:
        """The combination of stand effects in each group of `levels`."""
        blocks = []
        for level in levels:
            shares = level.shares * (1.0 if targets.unmeasured is None else targets.unmeasured)
            rows = np.flatnonzero((level.shares > 0) & (targets.stand >= 0))
            entries = shares[rows], (level.codes[rows], targets.stand[rows])
            blocks.append(sparse.csr_array(entries, shape=(len(level.labels), self.stand_count)))
        return self._combined(sparse.vstack(blocks, format="csr"))

    def estimate(
        self, targets: Targets, levels: Sequence[Level] = (), *, floor: bool = True
    ) -> tuple[Floats, ErrorBudget]:
        """Estimate each group of `levels`, which join the targets, or without levels each target.

        Every unit-level error is derived here. Groups share β, so their g2 is taken at their mean
        design row, and is no sum. Where there is a cluster sandwich, g2 is the larger of the two.

        Parameters
        ----------
        floor
            Whether an estimate below 0 is raised to it, if the model has a `lift`. A gap in a stand
            has the whole stand's effect, which may be negative.
        """
        assert levels or targets.unmeasured is None
        effects = self.effects(targets, levels) if levels else self.stand_effects
        x = group_means(levels, targets.x) if levels else targets.x
        which, z = np.arange(len(x)) if levels else targets.stand, x @ self.basis
        estimate = x @ self.coefficients + effects.mean[which]
        if targets.offset is not None:
            estimate += group_means(levels, targets.offset)
        if floor and self.lift is not None:
            estimate = estimate.clip(0)
        terms = {"g1": effects.g1[which], "g2": effects.g2(z, which)}
        if self.variants[0].sandwich is not None:
            terms["g2"] = np.maximum(terms["g2"], effects.sandwich(z, which))
        if self.bayesian:
            terms["g3"] = effects.between_nodes(z, which)
        else:  # at the REML estimate, g1 is too low by about g3 (Prasad and Rao 1990)
            terms["g3"] = terms["g_bias"] = effects.g3[which]
        budget = ErrorBudget.student(terms, self.dof)
        return estimate, budget.plus(targets.errors.terms(estimate, levels))

    def _combined(self, w: sparse.csr_array) -> Combinations:
        effects = Combinations.of(self.variants, self.theta, w)
        if self.lift is not None:
            effects.mean[:-1] += w @ self.lift
        return effects
