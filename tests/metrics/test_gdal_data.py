"""Coordinate systems where other programs, or a later EPSG register, have had a hand in them."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pyproj
import pytest
import rasterio

from standwise.metrics.sources.crs import datum_notes, describe_wkt, known_horizontal

WRITE = """
import sys, pyproj, numpy as np
{first}
from standwise.metrics import Grid, open_delivery
from standwise.metrics.rasters.cog import write_cog
grid = Grid(500000, 5000000, 1, 40, 40, pyproj.CRS(25832))
write_cog(sys.argv[1], grid, ["chm"], [(grid, np.arange(1600.0) % 20)])
print(open_delivery(chm=sys.argv[1]).crs.to_epsg())
"""


def write_beside_another_program(folder, variable, first):
    shutil.copy(Path(pyproj.datadir.get_data_dir(), "proj.db"), folder)
    with closing(sqlite3.connect(folder / "proj.db")) as database, database:
        database.execute("UPDATE metadata SET value = 0 WHERE key LIKE '%VERSION.MINOR'")
    command = [sys.executable, "-c", WRITE.format(first=first), folder / "a.tif"]
    foreign = os.environ | {variable: str(folder), "GDAL_DATA": str(folder)}
    return subprocess.run(command, env=foreign, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("variable", "first"), [("PROJ_LIB", ""), ("PROJ_DATA", "import rasterio")]
)
def test_another_programs_database_is_passed_over(tmp_path, variable, first):
    done = write_beside_another_program(tmp_path, variable, first)
    assert (done.stdout.strip(), done.stderr) == ("25832", "")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.crs.to_epsg() == 25832


def test_a_database_that_cannot_be_passed_over_is_named(tmp_path):
    unbundled = "import importlib.util; importlib.util.find_spec = lambda *_: None"
    done = write_beside_another_program(tmp_path, "PROJ_LIB", unbundled)
    assert f"Unset PROJ_LIB={tmp_path}" in done.stderr


def renamed(code, datum, *, keep_code):
    """The WKT of a CRS whose datum a later register has given a name and a code of its own."""
    definition = pyproj.CRS(code).to_json_dict()
    base = definition["base_crs"]
    old = base.pop("datum", None) or base.pop("datum_ensemble")
    base["datum"] = {"type": "GeodeticReferenceFrame", "name": datum, "ellipsoid": old["ellipsoid"]}
    base |= {"name": datum, "id": {"authority": "EPSG", "code": 99999}}
    if not keep_code:
        del definition["id"]
    return pyproj.CRS(definition).to_wkt()


@pytest.mark.parametrize(
    ("wkt", "place", "warns"),
    [
        (rasterio.CRS.from_epsg(3067).to_wkt(), (26, 62), False),
        (rasterio.CRS.from_epsg(5972).to_wkt(), (10, 60), False),
        (renamed(25833, "ETRS89-XYZ", keep_code=False), (15, 52), False),
        (renamed(2193, "A new name", keep_code=True), (175, -39), False),
        (renamed(2100, "A datum of its own", keep_code=False), (23, 39), True),
    ],
    ids=range(5),
)
def test_a_renamed_datum_keeps_its_shift(wkt, place, warns):
    crs = pyproj.CRS(describe_wkt(wkt).wkt)
    assert bool(datum_notes("plots", pyproj.CRS(4326), crs, *place)) == warns


def test_a_code_does_not_overrule_another_projection():
    edited = pyproj.CRS(renamed(2193, "A new name", keep_code=True).replace("1600000", "1700000"))
    assert known_horizontal(edited) == edited
