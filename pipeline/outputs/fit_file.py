"""``fit.npz``: a run's fits, units and outlines as plain arrays, which can run no code.

The file has the entry ``version``, and then:

- ``ground``, and ``cells/BLOCK`` or ``segments/BLOCK`` with the units' places;
- for each attribute N, ``N/shown``, ``N/fit``, ``N/parts``, and by block its units' values.

A record is stored field by field. The fields of the records below are the schema, and `_SCHEMA`
gives that of the records which belong to the solver or the maps. A change to either needs a new
`VERSION`, and a reader for the old one.
"""

import dataclasses
import io
import typing
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from scipy import sparse

from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.budget import AreaErrors
from standwise.estimation.field import SharedError
from standwise.estimation.parts.product import EffectFit, ShareFit
from standwise.estimation.unit.components import Nodes
from standwise.estimation.unit.model import FittedModel
from standwise.estimation.unit.targets import Targets

from ..errors import ProjectError
from .qgis.legends import Legend

VERSION = 2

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
    stands
        Their mean design rows are NaN where they have no estimate.
    note
        What every estimate from it must say.
    units, blocks
        The kind of unit, and the bounds of each block of them. Beside each block's `UnitPlaces`
        the file holds the attribute's design rows, with k as a last column, and for cells whether
        each lies ``beyond`` the plots' range.
    noise
        The variance of a plot's residual.
    extrapolated
        The share of the forest that lies beyond the plots' range.
    exclusive
        Where stands overlap, the ground that each keeps in the groups.
    within_stands
        Whether a portion of a stand gets ``g_cut``, and residuals that are correlated.
    """

    method: str
    model: FittedModel
    stands: Targets
    note: str
    units: str
    blocks: Floats
    noise: Floats
    extrapolated: Floats
    exclusive: Targets | None = None
    within_stands: bool = False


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


_SCHEMA: dict[type, str] = {
    FittedModel: "branches=variants basis theta coefficients dof stand_count lift "
    "integrated=bayesian",
    Nodes: "stands=loadings effects a s weight ratio sigma2_e theta inverse effect g3 sandwich",
    Targets: "stand x errors seen",
    AreaErrors: "independent refits curves",
    SharedError: "constant cross relative most",
    ShareFit: "shares effects least correlations plots",
    EffectFit: "fitted=model residual scale common",
    Legend: "breaks colours labels",
}
"""The stored names of each record's fields; as ``stored=field`` where the two differ."""


def _fields(kind: type) -> dict[str, str]:
    """The field that each stored name of a record stands for."""
    if kind.__module__ == __name__:
        return {field.name: field.name for field in dataclasses.fields(kind)}
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in _SCHEMA[kind].split()}


class FitFile:
    """Records and arrays by name."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._names = archive, set(archive.namelist())

    def put(self, name: str, value: Any) -> None:
        """Store an array, a number or a text, or a record, tuple or mapping of these, or None."""
        if dataclasses.is_dataclass(value):
            self.put(name, 1)
            for stored, field in _fields(type(value)).items():
                self.put(f"{name}/{stored}", getattr(value, field))
        elif isinstance(value, sparse.csr_array):
            self.put(name, value.shape[1])
            self.put(f"{name}/data", value.data)
            for part in ("indices", "indptr"):
                self.put(f"{name}/{part}", getattr(value, part).astype(np.int32))
        elif isinstance(value, tuple | Mapping):
            self.put(name, len(value) if isinstance(value, tuple) else list(value))
            for key, item in enumerate(value) if isinstance(value, tuple) else value.items():
                self.put(f"{name}/{key}", item)
        elif value is not None:
            with self._archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.asarray(value), allow_pickle=False)

    def array(self, name: str) -> NDArray[Any]:
        """A stored array. It is read whole before it is parsed, so that its checksum is tested."""
        with _readable(self._archive.filename):
            content = self._archive.read(f"{name}.npy")
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    @property
    def version(self) -> int:
        """That of the schema. The first, of release 0.2, does not state it."""
        return self.get("version", int) if "version" in self else 1

    def fit(self, number: int) -> StoredFit | None:
        """That of an attribute; None if it has no model for single cells."""
        if (name := f"{number}/fit") not in self:
            return None
        return self._first_version(name) if self.version == 1 else self.get(name, StoredFit)

    def _first_version(self, name: str) -> StoredFit:
        """Read a fit of release 0.2, whose ``residual`` holds both g4 and g_outline."""

        def array(field: str) -> Any:
            return self.array(f"{name}/{field}")

        terms = {"g4": "residual", "g_measured": "measured", "g_unseen": "unseen"}
        independent = {term: array(field) for term, field in terms.items()}
        errors = AreaErrors(independent, array("refits"), self.get(f"{name}/curves", SharedError))
        return StoredFit(
            model=self.get(f"{name}/fitted", FittedModel),
            stands=Targets(np.arange(len(array("x"))), array("x"), errors, array("seen")),
            **{field: array(field).item() for field in ("method", "note", "units")},
            **{field: array(field) for field in ("blocks", "noise", "extrapolated")},
        )

    def get(self, name: str, kind: type[_T]) -> _T:
        """A stored record."""
        return typing.cast(_T, self._read(name, kind))

    def _read(self, name: str, kind: Any) -> Any:
        inner = typing.get_args(kind)
        if type(None) in inner:
            return self._read(name, inner[0]) if name in self else None
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            hints, fields = typing.get_type_hints(kind), _fields(kind).items()
            return kind(**{f: self._read(f"{name}/{stored}", hints[f]) for stored, f in fields})
        value = self.array(name)
        if kind is sparse.csr_array:
            parts = tuple(self.array(f"{name}/{part}") for part in ("data", "indices", "indptr"))
            matrix = sparse.csr_array(parts, shape=(len(parts[2]) - 1, int(value)))
            matrix.check_format()
            return matrix
        if typing.get_origin(kind) is tuple:
            return tuple(self._read(f"{name}/{place}", inner[0]) for place in range(int(value)))
        if typing.get_origin(kind) is Mapping:
            return {key: self._read(f"{name}/{key}", inner[1]) for key in value.tolist()}
        return value.item() if kind in (str, float, int, bool) else value


@contextmanager
def new_fit(path: Path) -> Iterator[FitFile]:
    """Open a new file for writing."""
    with zipfile.ZipFile(path, "w") as archive:
        file = FitFile(archive)
        file.put("version", VERSION)
        yield file
        file.put("entries", len(archive.namelist()) + 1)


@contextmanager
def open_fit(path: Path) -> Iterator[FitFile]:
    """Open the file for reading."""
    with ExitStack() as stack:
        with _readable(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            # A damaged directory could make an optional entry seem absent.
            for entry in archive.infolist():
                archive.open(entry).close()
        file = FitFile(archive)
        if file.version > VERSION:
            raise ProjectError(f"{path} is from a later release. Upgrade standwise.")
        if file.version > 1 and file.get("entries", int) != len(archive.namelist()):
            raise ProjectError(f"{path} is damaged (it lacks entries). Run the project again.")
        yield file


@contextmanager
def _readable(path: object) -> Iterator[None]:
    """Tell what goes wrong in reading the archive as damage. zipfile raises many kinds of error."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        raise ProjectError(f"{path} is damaged ({error}). Run the project again.") from error
