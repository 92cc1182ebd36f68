"""The areas and their groups as domains, and the notes for those with few plots."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..problem import Level, Problem
from .clusters import Clusters
from .phases import FIELD, Phases

FEW = 6
"""Below this many field clusters, a variance is itself too uncertain to rely on."""

_ROUNDING = 1e-12

Notes = list[tuple[Bools | bool, str]]


@dataclass(frozen=True)
class Domains:
    """The areas of a problem, or the groups of one of its levels.

    Attributes
    ----------
    of_point
        The domain of each sample point; -1 for none.
    """

    name: str
    labels: pd.Index
    of_point: Ints
    level: Level | None = None

    def clusters(self, phases: Phases, phase: int) -> Clusters:
        """The clusters of a phase, rebuilt from their plots in each domain."""
        return Clusters.of(phases, phase, self.of_point, len(self.labels))

    def mean(self, values: Floats) -> Floats:
        """From means per area, the means per domain."""
        return values if self.level is None else self.level.mean(values)

    def total(self, values: Floats) -> Floats:
        """From totals per area, the totals per domain."""
        if self.level is None:
            return values
        members = self.level.shares > 0
        totals = np.bincount(self.level.codes[members], values[members], len(self.labels))
        return totals.astype(np.float64)

    def holding(self, points: Bools) -> Bools:
        """Which domains hold any of some points."""
        inside = self.of_point[points & (self.of_point >= 0)]
        return np.bincount(inside, minlength=len(self.labels)) > 0


def domains_of(problem: Problem) -> Iterator[Domains]:
    """The areas, then each level. An area that has no share in its group gives it no plots."""
    yield Domains(problem.name, problem.areas, problem.area)
    for level in problem.levels:
        group = np.append(np.where(level.shares > 0, level.codes, -1), -1)
        yield Domains(level.name, level.labels, group[problem.area], level)


def sample_size_notes(field: Clusters, *, remedy: str = "") -> Notes:
    """The notes for domains with no, one or few field clusters."""
    unit = "cluster" if field.phases.clustered else "plot"
    return [
        (field.n == 0, f"No field plot.{remedy}"),
        (field.n == 1, f"One field {unit}, which gives no standard error."),
        (
            (field.n > 1) & (field.n < FEW),
            f"Fewer than {FEW} field {unit}s: the standard error is itself uncertain.",
        ),
    ]


def zero_error_note(field: Clusters, variance: Floats, *, modelled: bool) -> tuple[Bools, str]:
    """The note for domains whose error is zero, up to rounding."""
    phases = field.phases
    largest = np.abs(phases.response[phases.phase == FIELD]).max(initial=0.0)
    unit = "cluster" if phases.clustered else "plot"
    differ = "differ from the model" if modelled else "differ"
    zero: Bools = variance <= (_ROUNDING * largest) ** 2
    return zero, f"The field {unit}s do not {differ}, so the error of 0 is no guide."
