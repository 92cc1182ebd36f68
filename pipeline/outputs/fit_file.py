"""``fit.npz``: a run's fits, units and outlines as plain arrays, which can run no code.

The names of the fields below are the file's format.
"""

import dataclasses
import typing
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from scipy import sparse

from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.field import SharedError
from standwise.estimation.parts.product import ShareFit
from standwise.estimation.unit.components import Fitted

from ..errors import ProjectError
from .qgis.legends import Legend

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class PackedShapes:
    """Polygons as WKB, end to end, so that a few can be had without the rest."""

    wkb: NDArray[np.uint8]
    ends: Ints

    @classmethod
    def of(cls, polygons: Any) -> "PackedShapes":
        """Pack an array of shapely polygons."""
        parts = shapely.to_wkb(polygons)
        ends = np.cumsum([0, *map(len, parts)])
        return cls(np.frombuffer(b"".join(parts), np.uint8), ends)

    def __getitem__(self, rows: Ints) -> Any:
        parts = [self.wkb[self.ends[row] : self.ends[row + 1]].tobytes() for row in rows]
        return shapely.from_wkb(np.array(parts, dtype=object))


@dataclass(frozen=True, eq=False)
class Ground:
    """The stands and the plots. Areas are in m², and a CRS is WKT, or empty for local metres.

    Attributes
    ----------
    bounds, drawn_area
        Of the stands as they are drawn.
    forest, exclusive
        Their forest; and the same with each overlap given to one of them, if they overlap.
    plots_crs
        That of the coordinates in the plots' file.
    """

    crs: str
    ids: NDArray[np.str_]
    bounds: Floats
    drawn_area: Floats
    forest_area: Floats
    forest: PackedShapes
    exclusive: PackedShapes | None
    min_coverage: float
    plot_ids: NDArray[np.str_]
    plot_centres: Floats
    plot_radius: float
    plots_crs: str
    attributes: tuple[str, ...]

    @property
    def system(self) -> pyproj.CRS | None:
        """The coordinate system."""
        return pyproj.CRS(self.crs) if self.crs else None


@dataclass(frozen=True, eq=False)
class UnitPlaces:
    """A block of units, each a square of `side` in one stand.

    Attributes
    ----------
    origin, step, offsets
        The centres are `origin` + `step` · `offsets`, which for cells are whole numbers.
    side
        One for all cells, or one for each segment.
    stands, counts
        The stand of each run of units, and its length.
    """

    origin: Floats
    step: float
    offsets: NDArray[Any]
    side: NDArray[np.float32]
    stands: NDArray[np.int32]
    counts: NDArray[np.unsignedinteger[Any]]
    weight: NDArray[np.float32]

    @classmethod
    def of(cls, centres: Floats, side: Floats, stand: Ints, weight: Floats) -> "UnitPlaces":
        """Pack the units of one window of cells, or of one block of segments."""
        step = float(side[0]) if len(side) == 1 else 1.0
        offsets = np.subtract(centres.T, centres[0][:, None], order="C") / step
        offsets = np.rint(offsets).astype(np.int16) if len(side) == 1 else offsets.astype("f4")
        starts = np.flatnonzero(np.diff(stand, prepend=-1))
        counts = np.diff(starts, append=len(stand))
        runs = stand[starts].astype(np.int32), counts.astype(np.min_scalar_type(counts.max()))
        return cls(centres[0], step, offsets.T, side.astype("f4"), *runs, weight.astype("f4"))

    def table(self) -> Floats:
        """A row for each unit: its stand, side, weight, x and y."""
        stand = np.repeat(self.stands, self.counts.astype(np.intp))
        centres = self.origin + self.step * self.offsets
        return np.column_stack([*np.broadcast_arrays(stand, self.side, self.weight), centres])


@dataclass(frozen=True, eq=False)
class Shown:
    """How an attribute is shown and totalled. `hectares` is the area that its unit is per."""

    unit: str
    legend: Legend
    decimals: int
    nonnegative: bool
    hectares: float


@dataclass(frozen=True, eq=False)
class StoredFit:
    """An attribute's unit-level fit. Arrays have a row for each stand.

    Attributes
    ----------
    note
        What every estimate from it must say.
    units, blocks
        The kind of unit, and the bounds of each block of them. Beside each block's `UnitPlaces`
        the file holds the attribute's design rows, with k as a last column.
    x, noise
        The mean design row, NaN without an estimate; the variance of a plot's residual.
    residual, unseen, refits, curves
        The errors of the mean residual with the outline, of the unseen part, of learning and of the
        height curves.
    measured
        What the plots take from the error by being part of their stand; 0 or less.
    seen, extrapolated
        The shares of the forest that have predictors, and that lie beyond the plots' range.
    """

    method: str
    fitted: Fitted
    note: str
    units: str
    blocks: Floats
    x: Floats
    noise: Floats
    residual: Floats
    measured: Floats
    unseen: Floats
    refits: Floats
    curves: SharedError
    seen: Floats
    extrapolated: Floats


@dataclass(frozen=True, eq=False)
class StoredParts:
    """One breakdown of an attribute.

    Attributes
    ----------
    remarks
        What every estimate of each part must say.
    by_unit
        Whether the file holds each part's predicted value beside the attribute's design rows.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    remarks: tuple[str, ...]
    main: str
    fit: ShareFit
    by_unit: bool


class FitFile:
    """Records and arrays by name."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._names = archive, set(archive.namelist())

    def put(self, name: str, value: Any) -> None:
        """Store an array, a number, a text, or a record or tuple of these. None leaves nothing."""
        if dataclasses.is_dataclass(value):
            self.put(name, 1)
            for field in dataclasses.fields(value):
                self.put(f"{name}/{field.name}", getattr(value, field.name))
        elif isinstance(value, sparse.csr_array):
            self.put(name, value.shape[1])
            self.put(f"{name}/data", value.data)
            for part in ("indices", "indptr"):
                self.put(f"{name}/{part}", getattr(value, part).astype(np.int32))
        elif isinstance(value, tuple):
            self.put(name, len(value))
            for place, item in enumerate(value):
                self.put(f"{name}/{place}", item)
        elif value is not None:
            with self._archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.asarray(value), allow_pickle=False)

    def array(self, name: str) -> NDArray[Any]:
        """A stored array."""
        with self._archive.open(f"{name}.npy") as file:
            return np.asarray(np.load(file, allow_pickle=False))

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    def get(self, name: str, kind: type[_T]) -> _T:
        """A stored record."""
        return typing.cast(_T, self._read(name, kind))

    def _read(self, name: str, kind: Any) -> Any:
        inner = typing.get_args(kind)
        if type(None) in inner:
            return self._read(name, inner[0]) if name in self else None
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            hints = typing.get_type_hints(kind)
            return kind(**{key: self._read(f"{name}/{key}", own) for key, own in hints.items()})
        value = self.array(name)
        if kind is sparse.csr_array:
            parts = tuple(self.array(f"{name}/{part}") for part in ("data", "indices", "indptr"))
            matrix = sparse.csr_array(parts, shape=(len(parts[2]) - 1, int(value)))
            matrix.check_format()
            return matrix
        if typing.get_origin(kind) is tuple:
            return tuple(self._read(f"{name}/{place}", inner[0]) for place in range(int(value)))
        return value.item() if kind in (str, float, int, bool) else value


@contextmanager
def open_fit(path: Path) -> Iterator[FitFile]:
    """Open the file for reading."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield FitFile(archive)
    except (zipfile.BadZipFile, EOFError) as error:
        raise ProjectError(f"{path} is damaged ({error}). Run the project again.") from error
