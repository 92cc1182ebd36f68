"""One frozen statement of what to estimate, which every estimator takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .arrays import Bools, Floats, Ints, factorize, numeric, sum_by
from .field.shared_error import SharedError
from .formulas.formula import Formula
from .population import Population

WHOLE = "all"
"""The label of the one area of a whole forest or region."""

REGION = "region"
"""The name of the level that joins all areas."""


@dataclass(frozen=True)
class Level:
    """A grouping of the areas, such as districts or the whole region.

    Attributes
    ----------
    labels
        The groups.
    codes
        Each area's position in `labels`, or -1 if it is in no group.
    sizes
        Each area's weight in its group; 0 for an area that is no part of the population.
    """

    name: str
    labels: pd.Index
    codes: Ints
    sizes: Floats

    @classmethod
    def of(cls, name: str, groups: pd.Series, sizes: Floats) -> "Level":
        """The level made by one group label for each area."""
        codes, labels = factorize(groups)
        return cls(name, labels, codes, sizes)

    @classmethod
    def each(cls, name: str, labels: pd.Index) -> "Level":
        """The level in which each area is a group of its own."""
        return cls(name, labels, np.arange(len(labels)), np.ones(len(labels)))

    @classmethod
    def region(cls, sizes: Floats) -> "Level":
        """The level that joins all areas."""
        return cls(REGION, pd.Index([WHOLE], dtype=object), np.zeros(len(sizes), np.intp), sizes)

    @property
    def shares(self) -> Floats:
        """Each area's share w of its group; 0 outside every group."""
        members = np.flatnonzero((self.codes >= 0) & (self.sizes > 0))
        totals = sum_by(self.codes[members], self.sizes[members], len(self.labels))
        shares = np.zeros(len(self.codes))
        shares[members] = self.sizes[members] / totals[self.codes[members]]
        return shares

    def mean(self, values: Floats, power: int = 1) -> Floats:
        """Σ w^power · value by group, for a vector or a matrix with one row for each area.

        A group is NaN if it has no member, or if a member's value is NaN.
        """
        shares = self.shares
        members = np.flatnonzero(shares)
        codes = self.codes[members]
        sums = sum_by(codes, (values[members].T * shares[members] ** power).T, len(self.labels))
        sums[np.bincount(codes, minlength=len(self.labels)) == 0] = np.nan
        return sums


def group_means(levels: Sequence[Level], values: Floats, power: int = 1) -> Floats:
    """`Level.mean` for the groups of several levels, one after another."""
    return np.concatenate([level.mean(values, power) for level in levels])


@dataclass(frozen=True)
class PlotPieces:
    """The pieces of plots that lie in several areas. Every plot has at least one piece.

    Attributes
    ----------
    plot, area
        Each piece's row in the sample, and its position among the areas, or -1 outside them.
    share
        Its share of the plot.
    data
        Its predictors. Without them, the plot's own serve.
    """

    plot: Ints
    area: Ints
    share: Floats
    data: pd.DataFrame | None = None

    def of_rows(self, rows: Bools) -> "PlotPieces":
        """The parts of some rows of the sample."""
        kept = rows[self.plot]
        plot = (np.cumsum(rows) - 1)[self.plot[kept]]
        data = None if self.data is None else self.data[kept]
        return PlotPieces(plot, self.area[kept], self.share[kept], data)


@dataclass(frozen=True)
class Problem:
    """A sample, a model and the areas to estimate.

    The arrays from `area` to `coords` have one entry for each row of `sample`.

    Attributes
    ----------
    areas
        The text label of every area in any input.
    area
        Each row's position in `areas`, or -1 outside every area.
    phase
        2 for field plots, 1 for the first phase, and 0 for the zero phase of `reduced`.
    name
        What the areas are called in the result's ``level`` column.
    whole
        Whether the one area is the whole forest, because no areas were asked for.
    cluster
        Cluster codes from 0, without gaps.
    weights
        Boundary weights.
    coords
        Positions in metres as an (n, 2) array; NaN where unknown.
    shares
        For unit-level methods: how plots are shared among areas.
    canopy
        For ``prior="auto"``: the stand shares of the canopy's metrics, from `learn_canopy`.
    unseen
        The share of each area that the population's units leave out.
    outline
        For unit-level methods: the variance of each area's mean from where its outline runs.
    refits
        For unit-level methods with a learned mean: its `jackknife_deviations` in each area.
    curves
        The error that height curves give the response of all plots alike.
    nonnegative
        Whether an estimate below 0 is raised to 0. The published estimators leave it there.
    """

    sample: pd.DataFrame
    formula: Formula
    areas: pd.Index
    area: Ints
    phase: Ints
    name: str = "area"
    whole: bool = False
    reduced: Formula | None = None
    cluster: Ints | None = None
    weights: Floats | None = None
    coords: Floats | None = None
    population: Population | None = None
    levels: tuple[Level, ...] = ()
    shares: PlotPieces | None = None
    canopy: Mapping[str, float] | None = None
    unseen: Floats | None = None
    outline: Floats | None = None
    refits: Floats | None = None
    curves: SharedError | None = None
    nonnegative: bool = False

    @property
    def all_levels(self) -> tuple[Level, ...]:
        """The levels of the result's rows: each area alone, and then `levels`."""
        return (Level.each(self.name, self.areas), *self.levels)

    @property
    def field(self) -> Bools:
        """Which rows are field plots. All of them have a response."""
        field: Bools = self.phase == 2
        return field

    @property
    def floored(self) -> bool:
        """Whether `nonnegative` applies. It does not if a plot's own value is below 0."""
        return self.nonnegative and bool(self.response[self.field].min() >= 0)

    @property
    def response(self) -> Floats:
        """The response of every row."""
        return numeric(self.sample, self.formula.response, "the sample")

    @property
    def plots_per_area(self) -> Ints:
        """The number of field plots in each area."""
        return np.bincount(self.area[self.field & (self.area >= 0)], minlength=len(self.areas))
