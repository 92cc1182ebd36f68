"""What the unit-level model needs to know of each area's units, gathered in one pass."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import EstimationError
from ..formulas.formula import Design
from ..methods import BEYOND
from ..population import Population, area_means
from .correlation import Correlation
from .double_sum import double_sums
from .heteroscedasticity import Scale
from .variants import Neighbourhoods, SharedEffects

_Chunk = tuple[Ints, Floats, Floats, Floats, Floats]
"""Some units' area, weight h, design row, k and `beyond_plots`."""


@dataclass(frozen=True, eq=False)
class AreaSummary:
    """Means over each area's units, weighted by their area h; NaN for an area without units.

    Attributes
    ----------
    x, k, k2
        The mean design row, k and k². A table of means gives k at those means, if it can.
    size
        Σh.
    residual
        The variance of the mean residual over σe²: Σh²k²/(Σh)², or for pieces of cells of the area
        A, Σh·A·k²/(Σh)², or the double sum under correlation. None if only means are given.
    beyond
        The mean of the units' column `BEYOND`.
    k_gaps
        Whether some unit lacks a column that k reads.
    shared
        The loadings of the neighbourhoods' effects, where the units have positions.
    """

    x: Floats
    k: Floats | None = None
    k2: Floats | None = None
    size: Floats | None = None
    residual: Floats | None = None
    beyond: Floats | None = None
    k_gaps: Bools | bool = False
    shared: tuple[SharedEffects, ...] = ()

    @classmethod
    def of(
        cls,
        chunks: Iterable[_Chunk],
        shape: tuple[int, int],
        cell_area: float | None = None,
    ) -> "AreaSummary":
        """Sum up chunks of units. `shape` is that of `x`."""
        values = (
            (area, h, (*x.T, k, k * k, (cell_area or h) * k * k, beyond))
            for area, h, x, k, beyond in chunks
        )
        means, size = area_means(values, shape[0], shape[1] + 4)
        k, k2, weighted_k2, beyond = means[:, -4:].T
        return cls(means[:, :-4], k, k2, size, weighted_k2 / size, beyond)


def beyond_plots(units: pd.DataFrame) -> Floats:
    """The units' column `BEYOND`, or 0 where they have none."""
    return np.asarray(units[BEYOND].fillna(0) if BEYOND in units else np.zeros(len(units)))


def summarise(
    population: Population,
    design: Design,
    scale: Scale,
    correlation: Correlation | None,
    surface: Neighbourhoods | None,
) -> AreaSummary:
    """Stream the population once. Under correlation, each unit's place and weight are kept."""
    if population.table is not None:
        x = population.means(design)
        if not set(scale.columns) <= set(population.table.columns):
            return AreaSummary(x)
        k, gaps = scale.of_units(population.table, x, "the means")
        known = ~np.isnan(x).any(axis=1)
        return AreaSummary(x, np.where(known, k, np.nan), k_gaps=gaps & known)

    k_gaps = np.zeros(population.count, bool)
    held: list[tuple[Ints, Floats, Floats, Floats]] = []

    def chunks() -> Iterator[_Chunk]:
        nonlocal surface
        for units, x in population.units(design):
            k, gaps = scale.of_units(units.data, x, "the population units")
            k_gaps[units.area[gaps]] = True
            yield units.area, units.weight, x, k, beyond_plots(units.data)
            if units.coords is None or not np.isfinite(units.coords).all():
                surface = None
                if correlation is not None:
                    raise EstimationError(
                        "Spatial correlation needs the coordinates of every cell. Name their two "
                        "columns as coords, or leave the correlation out."
                    )
                continue
            if surface is not None:
                surface.add(units.area, units.coords, units.weight)
            if correlation is not None:
                held.append((units.area, units.coords[:, 0], units.coords[:, 1], units.weight * k))

    summary = AreaSummary.of(chunks(), (population.count, len(design.names)), population.cell_area)
    size, residual = summary.size, summary.residual
    assert size is not None
    if correlation is not None and held:
        area, east, north, hk = map(np.concatenate, zip(*held, strict=True))
        held.clear()
        residual = double_sums(area, east, north, hk, population.count, correlation)
        residual /= np.where(size > 0, size, np.nan) ** 2
    shared = (surface.effects(size),) if surface is not None and size.any() else ()
    return replace(summary, residual=residual, k_gaps=k_gaps, shared=shared)
