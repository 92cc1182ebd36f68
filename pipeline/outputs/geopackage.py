"""Writing layers to a GeoPackage."""

import errno
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from ..errors import ProjectError
from ..files import plainly_named
from ..readers.vector_files import list_layers

SEGMENTS = "segments"
_BATCH_ROWS = 100_000


def free_name(name: str, suffix: str, taken: set[str]) -> str:
    """`name`, with `suffix` added until it is not among the case-folded `taken`, which it joins."""
    while name.casefold() in taken:
        name += suffix
    taken.add(name.casefold())
    return name


def write_layer(
    path: Path, name: str, frame: gpd.GeoDataFrame, *, points: bool = False, append: bool = False
) -> None:
    """Write a layer of multipolygons or points, or add rows to it.

    The row id and the geometry get names that no column has, so a user's ``fid`` or ``geom``
    stays an ordinary column.
    """
    taken = {str(column).casefold() for column in frame.columns}
    names = {"FID": free_name("fid", "_", taken), "GEOMETRY_NAME": free_name("geom", "_", taken)}
    frame = frame.set_geometry(frame.geometry.where(~frame.geometry.is_empty, None))
    options = {
        "layer": name,
        "driver": "GPKG",
        "geometry_type": "Point" if points else "MultiPolygon",
        "append": append,
        # Version 1.4 makes the long-term releases of QGIS warn.
        "dataset_options": None if path.exists() else {"VERSION": "1.2"},
        "layer_options": None if append else names,
    }
    try:
        with warnings.catch_warnings(), plainly_named(path, writing=True) as plain:
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_dataframe(frame, plain, promote_to_multi=not points, **options)
            _require_index(plain, name, names["GEOMETRY_NAME"])
    except (DataSourceError, DataLayerError, sqlite3.Error) as error:
        raise OSError(errno.EIO, str(error), str(path)) from error


def _require_index(path: Path, layer: str, column: str) -> None:
    """Check for the spatial index. GDAL makes it while closing, where pyogrio hides its errors."""
    query = "SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name = ?"
    with closing(sqlite3.connect(path)) as database:
        if database.execute(query, [f"rtree_{layer}_{column}_insert"]).fetchone() == (0,):
            raise DataLayerError("its spatial index is missing, as on a full disk")


def write_blocks(path: Path, tables: Iterable[gpd.GeoDataFrame]) -> int:
    """Write the layer of segments from their tables, and count them."""
    count = 0
    with plainly_named(path, writing=True) as plain:
        for table in _batches(tables):
            write_layer(plain, SEGMENTS, table.drop(columns="coverage"), append=count > 0)
            count += len(table)
    return count


def _batches(tables: Iterable[gpd.GeoDataFrame]) -> Iterator[gpd.GeoDataFrame]:
    """Small tables joined, since each writing opens the file and waits for the disk."""
    held: list[gpd.GeoDataFrame] = []
    for table in tables:
        held.append(table)
        if sum(map(len, held)) >= _BATCH_ROWS:
            yield pd.concat(held, ignore_index=True)
            held = []
    if held:
        yield pd.concat(held, ignore_index=True)


def refuse_other_layers(output: Path, layer: str) -> None:
    """Refuse to replace a GeoPackage that holds more than `layer`."""
    try:
        names = list(list_layers(output)) if output.is_file() else []
    except RuntimeError:  # no GeoPackage, so no layer to lose
        return
    if others := [name for name in names if name != layer]:
        raise ProjectError(
            f"The output {output} holds the layer {others[0]!r}, which would be lost. "
            "Choose another output."
        )
