"""What is known of the predictors everywhere: unit by unit, or as means per area."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standwise.common.wording import listing

from .arrays import Floats, Ints, column, numeric, positions, sum_by
from .errors import EstimationError
from .formulas.formula import Design

_CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class Units:
    """A chunk of population units: cells or segments. An area may span several chunks.

    Attributes
    ----------
    data
        The predictors.
    area
        Each unit's position among the problem's areas. A unit in two areas has two rows.
    weight
        The area h that the unit has there, in any one measure.
    coords
        Centres in metres, as an (n, 2) array, where known.
    """

    data: pd.DataFrame
    area: Ints
    weight: Floats
    coords: Floats | None = None

    def take(self, rows: np.ndarray | slice) -> "Units":
        """Some of the units."""
        coords = None if self.coords is None else self.coords[rows]
        return Units(self.data.iloc[rows], self.area[rows], self.weight[rows], coords)


@dataclass(frozen=True)
class Population:
    """The predictors of `count` areas, from streamed units or from a table of means.

    Attributes
    ----------
    chunks
        Gives the units afresh at each call, so that they need not fit in memory.
    table
        Without units: the predictor means, one row for each area in order, NaN where unknown.
    sizes
        The number of plot-sized units N in each area, where the user asks for
        finite-population estimators.
    centres
        Without units: each area's position as a (count, 2) array, where the table gives it.
    cell_area
        If the units are pieces cut from cells, the weight of a whole cell. A small piece then
        varies more than a cell does.
    holds_plots
        Whether the field plots are part of such pieces. Those of a validation are other ground.
    """

    count: int
    chunks: Callable[[], Iterable[Units]] | None = None
    table: pd.DataFrame | None = None
    sizes: Floats | None = None
    centres: Floats | None = None
    cell_area: float | None = None
    holds_plots: bool = True

    def units(self, design: Design) -> Iterator[tuple[Units, Floats]]:
        """Chunks of the units that have all predictors, each with its design matrix."""
        if self.chunks is None:
            raise EstimationError("This method needs one row per population unit. Give the cells.")
        for units in self.chunks():
            matrix = design.matrix(units.data, "the population units")
            usable = ~np.isnan(matrix[:, 0]) & (units.weight > 0)
            if usable.all():
                yield units, matrix
            elif usable.any():
                yield units.take(usable), matrix[usable]

    def means(self, design: Design) -> Floats:
        """The weighted mean design row of each area; NaN for an area without units."""
        if self.table is not None:
            return design.from_means(self.table)
        chunks = ((units.area, units.weight, x.T) for units, x in self.units(design))
        return area_means(chunks, self.count, len(design.names))[0]

    def centroids(self) -> Floats:
        """The weighted mean position of each area's units; NaN where it is unknown."""
        if self.centres is not None:
            return self.centres
        units = self.chunks() if self.chunks else ()
        chunks = ((u.area, u.weight, u.coords.T) for u in units if u.coords is not None)
        return area_means(chunks, self.count, 2)[0]

    def complete(self, columns: Collection[str]) -> tuple[Floats, Floats]:
        """The share of each area's units that has all of `columns`, and the weight of all."""
        units, names = self.chunks() if self.chunks else (), list(columns)
        chunks = ((u.area, u.weight, [u.data[names].notna().to_numpy().all(axis=1)]) for u in units)
        share, size = area_means(chunks, self.count, 1)
        return np.nan_to_num(share[:, 0]), size


def area_means(
    chunks: Iterable[tuple[Ints, Floats, Iterable[NDArray[Any]]]], count: int, width: int
) -> tuple[Floats, Floats]:
    """Average `width` values of the units within each of `count` areas, as Σh·value/Σh.

    Each chunk gives its units' areas, their weights h, and a vector for each value. Returns the
    means, which are NaN for an area without units, and Σh.

    >>> area_means([(np.array([0, 0]), np.array([1.0, 3.0]), [np.array([8, 4])])], 2, 1)[0].tolist()
    [[5.0], [nan]]
    """
    sums, size = np.zeros((width, count)), np.zeros(count)
    for area, weight, values in chunks:
        size += sum_by(area, weight, count)
        for total, value in zip(sums, values, strict=True):
            total += sum_by(area, weight * value, count)
    return (sums / np.where(size > 0, size, np.nan)).T, size


def units_of_table(
    cells: pd.DataFrame,
    areas: pd.Index,
    *,
    area: str | None,
    weights: str | None = None,
    coords: Sequence[str] | None = None,
) -> Units:
    """A table with one row per unit, less the rows that name no area."""
    what = "the cells"
    weight = np.ones(len(cells)) if weights is None else numeric(cells, weights, what)
    if (bad := ~(weight >= 0)).any():
        raise EstimationError(
            f"The weights {weights!r} of the cells are missing or negative in the rows "
            f"{listing(cells.index[bad])}. Give each cell its area."
        )
    codes = _codes(cells, areas, area, what)
    units = Units(cells, codes, weight, coordinates(cells, coords, what))
    return units if (codes >= 0).all() else units.take(codes >= 0)


def coordinates(table: pd.DataFrame, names: Sequence[str] | None, what: str) -> Floats | None:
    """The columns `names` as an (n, 2) array; None if the table has neither."""
    if not set(names or ()) & set(table.columns):
        return None
    return np.column_stack([numeric(table, name, what) for name in names or ()])


def in_chunks(units: Units) -> Callable[[], Iterator[Units]]:
    """A `Population.chunks` for units that are held in memory."""
    starts = range(0, len(units.area), _CHUNK_ROWS)
    return lambda: (units.take(slice(start, start + _CHUNK_ROWS)) for start in starts)


def one_row_per_area(
    table: pd.DataFrame, areas: pd.Index, *, area: str | None, what: str
) -> pd.DataFrame:
    """The rows of `table` in the order of `areas`, with empty rows for areas that it lacks."""
    codes = _codes(table, areas, area, what)
    if area is None and len(table) != 1:
        raise EstimationError(
            f"There are {len(table)} rows in {what}, but no area column is named. "
            "Name it, or give one row for the whole forest."
        )
    rows = table.set_axis(codes)[codes >= 0]
    if rows.index.has_duplicates:
        repeated = areas[rows.index[rows.index.duplicated()].unique()]
        raise EstimationError(
            f"The areas {listing(repeated)} have several rows in {what}. Keep one row for each."
        )
    return rows.reindex(range(len(areas)))


def _codes(table: pd.DataFrame, areas: pd.Index, area: str | None, what: str) -> Ints:
    if area is None:
        return np.zeros(len(table), np.intp)
    return positions(column(table, area, what), areas)
