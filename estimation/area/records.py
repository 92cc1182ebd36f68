"""The inputs and the results that the four area-level methods have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from standwise.common.notes import Note

from ..arrays import Floats, Ints

_BLOCK = 1_000_000


@dataclass(frozen=True)
class SampledAreas:
    """The m areas in the fit.

    Attributes
    ----------
    x, y, psi
        Mean design rows, direct estimates and sampling variances ψ.
    df
        The degrees of freedom of each ψ; infinite where it is taken as known.
    pooled
        Whether all ψ come from one estimated variance.
    """

    x: Floats
    y: Floats
    psi: Floats
    df: Floats
    pooled: bool = False

    @property
    def residual_df(self) -> int:
        """m − p."""
        return int(self.x.shape[0] - self.x.shape[1])


@dataclass(frozen=True)
class Targets:
    """What to estimate: every area that has predictors, followed by every group.

    Attributes
    ----------
    x
        The areas' mean design rows.
    fitted
        The positions among them of the areas in the `SampledAreas`, rising.
    shares
        The share of each area (columns) in each group (rows), over all levels.
    """

    x: Floats
    fitted: Ints
    shares: sparse.csr_array

    def with_groups(self, values: Floats, power: int = 1) -> Floats:
        """The areas' values, followed by each group's Σ share^power · value."""
        return np.concatenate([values, self.shares.power(power) @ values])

    def expand(self, values: Floats, fill: float) -> Floats:
        """Expand values of the fitted areas to all areas, with `fill` for the others."""
        expanded = np.full(len(self.x), fill)
        expanded[self.fitted] = values
        return expanded


@dataclass(frozen=True)
class Outcome:
    """A method's results, with one entry in each array for each of the `Targets`.

    Attributes
    ----------
    beta, covariance
        The coefficients of `SampledAreas.x`.
    interval
        Limits that replace those from Student's t.
    columns
        The columns that only this method has; those that stop after the areas are empty for groups.
    warnings
        The warnings that apply to every estimate.
    """

    estimate: Floats
    mse: Floats
    beta: Floats
    covariance: Floats
    parameters: Mapping[str, float]
    columns: Mapping[str, Floats] = field(default_factory=dict)
    interval: tuple[Floats, Floats] | None = None
    choices: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[Note, ...] = ()
    notes: tuple[Note, ...] = ()


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, such that a block with `width` columns stays small."""
    step = max(1, _BLOCK // width)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def quadratic(rows: Floats, matrix: Floats) -> Floats:
    """r'Mr for each row r."""
    values: Floats = ((rows @ matrix) * rows).sum(axis=1)
    return values
