"""Layers of a GeoPackage, written whole and in batches."""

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
def test_odd_names_and_values_are_stored_as_they_are(tmp_path, crs):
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
    geopackage.write_layer(tmp_path / "a.gpkg", "stands", frame)
    written = gpd.read_file(tmp_path / "a.gpkg")
    assert written.geom_type[:2].tolist() == ["MultiPolygon"] * 2 and written.geometry[2] is None
    assert written.area[:2].tolist() == [80, 72]
    assert (written.crs is None) == (crs is None)
    for name in columns:
        assert written[name].dropna().tolist() == frame[name].dropna().tolist()
