"""Units of any kind with their predictors and stands, kept on disk block by block."""

import pickle
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.population import Population, Units
from standwise.metrics.blocks.cache import appearing
from standwise.metrics.grid import Grid

from ..resources import Resources
from .overlay import Overlay

Derivation = Callable[[pd.DataFrame, Ints], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class UnitBlock:
    """Some cells, pieces or segments.

    Attributes
    ----------
    measured
        The square metres from which each unit's metrics come.
    owner
        The stand that each unit is mapped with, or -1.
    pairs
        The area of the units, by their row in `data`, in the stands; and in the stands once each
        overlap is given to one of them.
    centred
        The same with each cell given whole to the stands of its centre, where that is asked for.
    grid, place
        For cells, their window and each one's position in it, counted row by row.
    """

    data: pd.DataFrame
    coords: Floats
    measured: Floats
    owner: Ints
    pairs: tuple[Overlay, Overlay]
    centred: tuple[Overlay, Overlay] | None = None
    grid: Grid | None = None
    place: Ints | None = None

    def rows(self, units: Ints, columns: Collection[str]) -> pd.DataFrame:
        """Some predictors of some units."""
        taken = {name: self.data[name].array.take(units) for name in columns}
        return pd.DataFrame(taken, pd.RangeIndex(len(units)), copy=False)

    def weights(self, weighting: str, *, exclusive: bool = False) -> Overlay:
        """The units' weights in the stands."""
        if weighting == "centre" and self.centred:
            return self.centred[exclusive]
        pairs = self.pairs[exclusive]
        return pairs.interior(self.measured) if weighting == "interior" else pairs


@dataclass(frozen=True, eq=False)
class Store:
    """The units of all stands.

    Attributes
    ----------
    covered
        The square metres of each stand's forest that the delivery covers; in a second row, once
        each overlap is given to one stand.
    cell_area
        For pieces, the square metres of the cells that they are cut from.
    further
        The folders with the columns that were `derived`.
    """

    folder: Path
    count: int
    covered: Floats
    weighting: str = "area"
    cell_area: float | None = None
    further: tuple[Path, ...] = ()

    @classmethod
    def keep(
        cls,
        blocks: Iterable[UnitBlock],
        scratch: Path,
        covered: Floats,
        weighting: str = "area",
        cell_area: float | None = None,
    ) -> "Store":
        """Write the blocks into a new folder in `scratch`."""
        folder, count = _new_folder(scratch), 0
        for count, block in enumerate(blocks, 1):
            _save(block, folder / str(count - 1))
        return cls(folder, count, covered, weighting, cell_area)

    def block(self, number: int) -> UnitBlock:
        """One block, with its further columns."""
        block: UnitBlock = _load(self.folder / str(number))
        if not self.further:
            return block
        tables = (block.data, *(_load(folder / str(number)) for folder in self.further))
        columns = {name: values.array for table in tables for name, values in table.items()}
        return replace(block, data=pd.DataFrame(columns, block.data.index, copy=False))

    def blocks(self) -> Iterator[UnitBlock]:
        """The blocks, one in memory at a time."""
        return map(self.block, range(self.count))

    @property
    def exact(self) -> "Store":
        """The store with no unit weighted down, which design-based methods need to be unbiased."""
        return replace(self, weighting="area") if self.weighting == "interior" else self

    def derived(self, columns: Derivation, resources: Resources | None = None) -> "Store":
        """The same units with further predictors, worked out once from their data and owners."""
        folder = _new_folder(self.folder.parent)
        tasks = ((self, number, columns, folder) for number in range(self.count))
        list((resources or Resources()).map(_derive, tasks))
        return replace(self, further=(*self.further, folder))

    def population(self, columns: Collection[str], *, exclusive: bool = False) -> Population:
        """The stands' units, with some predictors."""

        def chunks() -> Iterator[Units]:
            for block in self.blocks():
                pairs = block.weights(self.weighting, exclusive=exclusive)
                if len(pairs.unit):
                    data, coords = block.rows(pairs.unit, columns), block.coords.take(pairs.unit, 0)
                    yield Units(data, pairs.stand, pairs.area, coords)

        return Population(self.covered.shape[1], chunks=chunks, cell_area=self.cell_area)


def stand_units(stores: Mapping[str, Store]) -> Store:
    """What the stands' means are taken over: the pieces if cells were cut, or else the cells."""
    return stores.get("pieces", stores["cells"])


def _derive(store: Store, number: int, columns: Derivation, folder: Path) -> None:
    block = store.block(number)
    _save(columns(block.data, block.owner), folder / str(number))


def _new_folder(scratch: Path) -> Path:
    folder = scratch.absolute() / f"units-{uuid.uuid4().hex[:8]}"
    folder.mkdir()
    return folder


def _save(value: Any, path: Path) -> None:
    with appearing(path) as draft, draft.open("wb") as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)


def _load(path: Path) -> Any:
    """Read a file of `_save`. This run has written it, so it may be unpickled."""
    with path.open("rb") as file:
        return pickle.load(file)
