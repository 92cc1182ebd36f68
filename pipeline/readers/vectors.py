"""Points and polygons from any vector file or table, in the delivery's coordinates."""

import tempfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from standwise.common.notes import Note
from standwise.metrics.grid import Bounds
from standwise.metrics.sources.crs import crs_name

from ..errors import ProjectError
from ..resources import Resources
from .coordinates import Reprojection, check_overlap, choose_reprojection
from .faces import faces
from .frames import FramePath, Source, as_path
from .ids import labels
from .tables import find_column, has_column, is_vector, list_rows, read_table
from .vector_files import read_layer

_POLYGON, _MULTIPOLYGON = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON


@dataclass(frozen=True)
class Placement:
    """What is known about where a file's coordinates lie.

    Attributes
    ----------
    declared
        The user's word for this file, which wins over what the file says.
    assume
        The system of a file that names none; left out, the target system.
    bounds
        Where the features should be, in the target system.
    table
        The table of the project file that has a ``crs`` key for this file, for messages.
    elsewhere
        Whether the features need not meet the bounds.
    """

    declared: pyproj.CRS | None = None
    assume: pyproj.CRS | None = None
    bounds: Bounds | None = None
    table: str = ""
    elsewhere: bool = False


def read_vector(
    path: Source,
    crs: pyproj.CRS | None,
    *,
    layer: str | None = None,
    shape: str | None = None,
    expect: Collection[str] = (),
    encoding: str | None = None,
    placement: Placement,
    notes: list[Note],
) -> gpd.GeoDataFrame:
    """Read a vector layer, a GeoDataFrame or a table with WKT, as flat geometries in `crs`.

    Parameters
    ----------
    crs
        The system wanted; None for local metres.
    layer, expect, encoding
        As for `read_table`. The expected columns of a CSV stay as typed.
    shape
        ``"Point"`` or ``"Polygon"``, to choose among layers. Polygons come back valid, with an
        empty polygon where a row has no area.
    placement
        What to make of the file's coordinates.
    notes
        Gains what was assumed, reprojected or repaired.
    """
    path = as_path(path, "areas")
    plain = isinstance(path, FramePath) and not path.has_geometry
    if plain or path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"):
        frame = read_table(path, text=expect, layer=layer, encoding=encoding, notes=notes)
    else:
        frame = read_layer(
            path, layer=layer, shape=shape, expect=expect, encoding=encoding, notes=notes
        )
    table, geometries, own = split_geometry(frame, path)
    if geometries is None:
        remedy = "Give a GeoDataFrame" if plain else "Name a GeoPackage, a shapefile or the like"
        raise ProjectError(f"{path} holds no geometry. {remedy}.")
    placed, _ = place(table, geometries, path, crs, own=own, placement=placement, notes=notes)
    if shape == "Polygon":
        placed["geometry"] = gpd.GeoSeries(_areas(placed, path, notes), crs=crs)
    return placed


def split_geometry(frame: pd.DataFrame, path: Path) -> tuple[pd.DataFrame, Any, pyproj.CRS | None]:
    """Part a table from its geometries, if it has any, and the system that they claim."""
    if isinstance(frame, gpd.GeoDataFrame):
        geometries, own = frame.geometry.to_numpy(), frame.crs
        beyond = np.nanmax(np.abs(shapely.bounds(geometries)), initial=0) > 360
        # GeoJSON claims degrees whatever it holds, and a GeoPackage has stand-ins for "none".
        if own and (
            own.is_engineering or "undefined" in own.name.lower() or (own.is_geographic and beyond)
        ):
            own = None
        table = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        table.attrs.update(frame.attrs)
        return table, geometries, own
    for wanted in () if is_vector(path) else ("wkt", "geometry", "geom", "wkt_geom"):
        if has_column(frame, wanted):
            name = find_column(frame, wanted, path)
            texts = labels(frame[name])
            geometries = _from_wkt(texts)
            broken = texts.notna().to_numpy() & shapely.is_missing(geometries)
            if broken.all():
                continue
            if broken.any():
                rows = list_rows(frame, broken, name)
                raise ProjectError(f"{path}: column {name!r} is not WKT in {rows}. Correct it.")
            return frame.drop(columns=name), geometries, None
    return frame, None, None


def _from_wkt(texts: pd.Series) -> Any:
    """Parse WKT, with None where that fails. GDAL turns arcs into lines, as in a vector file."""
    curved = texts.str.contains("CURVE|CIRCULAR|MULTISURFACE", case=False, na=False).to_numpy(bool)
    geometries = shapely.from_wkt(np.where(curved, None, texts), on_invalid="ignore")
    if curved.any():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            file = Path(folder, "curves.csv")
            texts[curved].to_csv(file, header=["WKT"], encoding="utf-8")
            geometries[curved] = read_layer(file).geometry.to_numpy()
    return geometries


def place(
    table: pd.DataFrame,
    geometries: Any,
    path: Path,
    crs: pyproj.CRS | None,
    *,
    own: pyproj.CRS | None,
    placement: Placement,
    notes: list[Note],
) -> tuple[gpd.GeoDataFrame, Reprojection]:
    """Join a table with its geometries, reprojected to `crs`, if they lie where they should."""
    boxes = shapely.bounds(geometries)
    if crs is None and own and own.is_geographic and path.suffix.lower() in (".geojson", ".json"):
        # GeoJSON cannot say "local", but no forest is ten degrees wide.
        west, _, east, _ = shapely.total_bounds(geometries)
        own = None if east - west > 10 else own
    reprojection, chosen = choose_reprojection(
        path, crs, own=own, declared=placement.declared, assume=placement.assume
    )
    notes += chosen + check_overlap(
        path, boxes, reprojection, placement.bounds, placement.table, elsewhere=placement.elsewhere
    )
    moved = reprojection.shapes(geometries)
    if (lost := np.isinf(shapely.bounds(moved)).any(axis=1)).any():
        raise ProjectError(
            f"{path}: the coordinates in {list_rows(table, lost)} are impossible in "
            f"{crs_name(reprojection.source)}. Correct them, or name their true coordinate system."
        )
    if "geometry" in table:
        spare = next(n for i in range(1, table.shape[1] + 2) if (n := f"geometry_{i}") not in table)
        table = table.rename(columns={"geometry": spare})
    frame = gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(moved, index=table.index, crs=crs))
    frame.attrs.update(table.attrs)
    return frame, reprojection


def _areas(frame: gpd.GeoDataFrame, path: Path, notes: list[Note]) -> Any:
    geometries = frame.geometry.to_numpy()
    present = ~shapely.is_missing(geometries) & ~shapely.is_empty(geometries)
    if (thin := present & (shapely.get_dimensions(geometries) < 2)).any():
        raise ProjectError(
            f"{path} should hold polygons, but has a {geometries[thin][0].geom_type} in "
            f"{list_rows(frame, thin)}. Name a layer of polygons, or remove these features."
        )
    if (invalid := present & ~shapely.is_valid(geometries)).any():
        reason = shapely.is_valid_reason(geometries[invalid][0]).split("[")[0].lower()
        message = f"{path.name}: the polygons in {list_rows(frame, invalid)} were repaired"
        notes.append(Note("repaired-polygons", f"{message} ({reason}).", int(invalid.sum())))
    return repair(geometries, invalid)


def repair(geometries: Any, invalid: Any = None) -> Any:
    """Make each geometry a valid polygon or multipolygon, which is empty if it has no area.

    `invalid` marks the invalid ones, where that is known already.

    >>> bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    >>> shapely.area(repair(np.array([bow_tie, None]))).tolist()
    [2.0, 0.0]
    """
    result = np.where(shapely.is_missing(geometries), shapely.Polygon(), geometries)
    invalid = ~shapely.is_valid(result) if invalid is None else invalid
    result[invalid] = shapely.make_valid(result[invalid], method="structure", keep_collapsed=False)
    for i in np.flatnonzero(~np.isin(shapely.get_type_id(result), (_POLYGON, _MULTIPOLYGON))):
        parts = polygons_of(result[i : i + 1])
        result[i] = shapely.union_all(parts) if len(parts) else shapely.Polygon()
    return result


def polygons_of(geometries: Any) -> Any:
    """Give the single polygons in geometries, without the lines and points that clipping leaves."""
    parts = shapely.get_parts(shapely.get_parts(geometries))
    return parts[shapely.area(parts) > 0]


def union_by(geometries: Any, owner: Any, count: int, resources: Resources | None = None) -> Any:
    """Unite the geometries of each owner from 0 to `count`; an owner of none gets an empty one."""
    result = np.full(count, shapely.Polygon(), dtype=object)
    sizes = np.bincount(owner, minlength=count)
    alone = sizes[owner] == 1
    result[owner[alone]] = geometries[alone]
    ordered, ends = geometries[np.argsort(owner, kind="stable")], np.cumsum(sizes)
    several = np.flatnonzero(sizes > 1)
    tasks = ((ordered[ends[i] - sizes[i] : ends[i]].copy(),) for i in several)
    for i, united in zip(several, (resources or Resources()).map(_union, tasks), strict=True):
        result[i] = united
    return result


def _union(polygons: Any) -> Any:
    if (cut := faces(polygons)) is not None:
        polygons = cut[0][cut[1] > 0]
    return shapely.union_all(polygons)
