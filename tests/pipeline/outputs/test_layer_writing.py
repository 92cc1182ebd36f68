"""Layers of a GeoPackage, written by columns and in batches."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from standwise.pipeline.outputs import geopackage


@pytest.mark.parametrize("rows", [1, 5, 100])
def test_every_segment_is_written_once_and_in_order(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(geopackage, "_BATCH_ROWS", rows)
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(9)]
    whole = gpd.GeoDataFrame({"id": range(9), "coverage": 1.0}, geometry=boxes, crs=25832)
    tables = (whole[start : start + 3].reset_index(drop=True) for start in (0, 3, 6))
    assert geopackage.write_blocks(tmp_path / "a.gpkg", tables) == 9
    written = gpd.read_file(tmp_path / "a.gpkg")
    assert written["id"].tolist() == list(range(9))
    assert written.geom_equals(whole.geometry).all()


@pytest.mark.parametrize("crs", [25832, "+proj=tmerc +lon_0=10.5 +ellps=GRS80", None])
def test_columns_are_stored_as_single_values_would_be(tmp_path, monkeypatch, crs):
    box = shapely.box(0, 0, 9, 9)
    shapes = [box - shapely.box(1, 1, 2, 2), box - shapely.box(4, -1, 5, 10), shapely.Polygon()]
    columns = {
        "fid": [7, 7, 2**53 + 1],
        "OGC_FID": np.int32([3, 3, -1]),
        "geom": ["Grünwald", None, ""],
        "wkb_geometry": pd.array([None, None, None], dtype="string"),
        "Höhe (m)": np.float32([0.1, np.nan, np.inf]),
        "volume": np.array([[1 / 3, 0], [np.nan, 0], [-1e300, 0]])[:, 0],
        "note": pd.Series(["a", np.nan, "x" * 5000], dtype=object),
    }
    frame = gpd.GeoDataFrame(columns, geometry=shapes, crs=crs)
    assert geopackage._suits_arrow(frame)

    def stored(path):
        for append in (False, True):
            geopackage.write_layer(path, "stands", frame, append=append)
        tables = ("stands", "rtree_stands_geom_", "gpkg_geometry_columns", "gpkg_spatial_ref_sys")
        with closing(sqlite3.connect(path)) as file:
            schema = file.execute("SELECT sql FROM sqlite_master ORDER BY name").fetchall()
            return schema, [file.execute(f"SELECT * FROM {name}").fetchall() for name in tables]

    by_columns = stored(tmp_path / "columns.gpkg")
    monkeypatch.setattr(geopackage, "_suits_arrow", lambda frame: False)
    assert by_columns == stored(tmp_path / "values.gpkg")
