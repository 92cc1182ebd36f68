"""Clusters rebuilt from their plots in each domain, and the means and variances over them.

A domain is an area, a group of areas or the whole forest. A lone plot is a cluster of one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, sum_by
from .phases import Phases


@dataclass(frozen=True)
class Clusters:
    """One entry for each cluster of a phase and each domain in which it has a plot.

    Attributes
    ----------
    count
        The number of domains.
    domain, cluster
        The codes of each entry.
    size, weight
        Its number of plots M, and the sum of their boundary weights.
    points, entry
        The sample rows in these clusters, and the entry that each belongs to.
    """

    phases: Phases
    count: int
    domain: Ints
    cluster: Ints
    size: Floats
    weight: Floats
    points: Ints
    entry: Ints

    @classmethod
    def of(cls, phases: Phases, phase: int, domain: Ints, count: int) -> "Clusters":
        """The clusters of a phase, given each point's domain (-1 for none)."""
        points = np.flatnonzero((phases.phase >= phase) & (domain >= 0))
        span = len(domain)
        keys = domain[points].astype(np.int64) * span + phases.cluster[points]
        pairs, entry = np.unique(keys, return_inverse=True)
        size = np.bincount(entry, minlength=len(pairs)).astype(np.float64)
        weight = sum_by(entry, phases.weight[points], len(pairs))
        return cls(phases, count, pairs // span, pairs % span, size, weight, points, entry)

    @classmethod
    def whole(cls, phases: Phases, phase: int) -> "Clusters":
        """The clusters of a phase, with the forest as the one domain."""
        return cls.of(phases, phase, np.zeros(len(phases.phase), np.intp), 1)

    @cached_property
    def n(self) -> Ints:
        """The number of clusters in each domain."""
        return np.bincount(self.domain, minlength=self.count)

    @cached_property
    def plots(self) -> Ints:
        """The number of plots in each domain."""
        return np.bincount(self.domain[self.entry], minlength=self.count)

    @cached_property
    def response(self) -> Floats:
        """Each field cluster's plain mean Y. Boundary weights are for the predictors alone."""
        return sum_by(self.entry, self.phases.response[self.points], len(self.size)) / self.size

    def average(self, values: Floats) -> Floats:
        """From predictors per point, each cluster's mean, weighted by the boundary weights."""
        share = self.phases.weight[self.points] / self.weight[self.entry]
        return sum_by(self.entry, (values[self.points].T * share).T, len(self.size))

    def mean(self, values: Floats, *, auxiliary: bool = False) -> Floats:
        """Each domain's mean of cluster values, weighted by M; NaN without clusters.

        Predictors on lone plots (`auxiliary`) are weighted by the boundary weights instead.
        """
        weight = self.weight if auxiliary and not self.phases.clustered else self.size
        total = sum_by(self.domain, weight, self.count)
        means = sum_by(self.domain, (values.T * (weight / total[self.domain])).T, self.count)
        means[self.n == 0] = np.nan
        return means

    def variance(self, values: Floats, *, auxiliary: bool = False) -> Floats:
        """V(v) = Σ (M/M̄)² (v − v̄)² / (n − 1) in each domain; NaN below two clusters."""
        relative = self.size * self.n[self.domain] / self.plots[self.domain]
        deviation = values - self.mean(values, auxiliary=auxiliary)[self.domain]
        squares = sum_by(self.domain, (relative * deviation) ** 2, self.count)
        return squares / np.where(self.n > 1, self.n - 1, np.nan)

    def per_cluster(self, values: Floats) -> Floats:
        """Each domain's value divided by its number of clusters; NaN without clusters."""
        return values / np.where(self.n > 0, self.n, np.nan)
