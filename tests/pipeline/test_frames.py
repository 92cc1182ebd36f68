"""A mapping with frames in place of a project file with its tables."""

import copy
import tomllib
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from standwise.pipeline import ProjectError, check_project, compute_plots, run_project
from standwise.pipeline.readers.tables import numbers, read_table
from standwise.pipeline.readers.vectors import Placement, read_vector

from .projects import CRS, PROJECT, box, write_project

MORE = """
[grid]
mask = "mask.gpkg"

[layers.site]
path = "sites.gpkg"
kind = "categorical"
"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """The mapping of a project that lies in the current folder, with frames for all its tables."""
    text = PROJECT.replace("~ mean_z", "~ mean_z + site") + MORE
    write_project(tmp_path, text)
    monkeypatch.chdir(tmp_path)
    gpd.GeoDataFrame(geometry=[box(0, 0, 180, 192)], crs=CRS).to_file("mask.gpkg")
    halves = [box(0, 0, 192, 80), box(0, 80, 192, 192)]
    gpd.GeoDataFrame({"site": ["wet", "dry"]}, geometry=halves, crs=CRS).to_file("sites.gpkg")
    keys = tomllib.loads(text) | {"output": "from frames"}
    keys["plots"]["data"] = read_table(keys["plots"].pop("path"))
    keys["grid"]["mask"] = gpd.read_file("mask.gpkg")
    for table in (keys["stands"], keys["layers"]["site"]):
        table["data"] = gpd.read_file(table.pop("path"))
    return keys


def test_a_run_from_frames_equals_the_run_from_files(settings):
    before = copy.deepcopy(settings)
    ours, theirs = run_project(settings), run_project("project.toml")
    pd.testing.assert_frame_equal(ours.estimates, theirs.estimates, check_exact=True)
    assert [note.code for note in ours.notes] == [note.code for note in theirs.notes]
    for name in ("stands", "district", "region", "plots"):
        expected = theirs.layer(name).drop(columns="row_id", errors="ignore")  # the file's key
        pd.testing.assert_frame_equal(ours.layer(name), expected)
    assert ours.layer("stands").crs == CRS and ours.layer("stands").area.sum() == 192**2
    for name in ("plots", "stands"):
        assert settings[name].keys() == before[name].keys()
        pd.testing.assert_frame_equal(settings[name]["data"], before[name]["data"])
        assert settings[name]["data"].attrs.keys() == before[name]["data"].attrs.keys()
    with pytest.raises(ProjectError, match=r"no layer 'stand'.*'stands'"):
        ours.layer("stand")


def test_frames_as_analysts_keep_them_give_the_same(settings):
    expected = run_project("project.toml").estimates
    plots, stands = settings["plots"]["data"], settings["stands"]["data"]
    points = gpd.points_from_xy(plots["x"], plots["y"], crs=CRS)
    plots = gpd.GeoDataFrame(plots.drop(columns=["x", "y"]).convert_dtypes(), geometry=points)
    plots["volume"] = plots["volume"].map(lambda value: Decimal(repr(value)))
    settings["plots"]["data"] = plots.set_index("plot").rename_geometry("centre")
    stands = stands.astype({"district": "category"}).set_axis([7] * len(stands))
    stands[2020], stands["owners"] = pd.Timedelta(days=3), [["a", "b"]] * len(stands)
    settings["stands"] |= {"data": stands.assign(middle=stands.centroid), "crs": stands.crs}
    pd.testing.assert_frame_equal(run_project(settings).estimates, expected, check_exact=True)


def test_a_rerun_notices_changed_frames(settings):
    first = run_project(settings)
    plots, stands = settings["plots"]["data"], settings["stands"]["data"]
    plots["x"] += 2
    stands.loc[0, "geometry"] = box(0, 0, 40, 64)
    again, fresh = run_project(settings), run_project(settings | {"output": "fresh"})
    pd.testing.assert_frame_equal(again.estimates, fresh.estimates, check_exact=True)
    assert not again.estimates.equals(first.estimates)
    old, new = ({e["path"]: e for e in run.record["inputs"]} for run in (first, again))
    assert set(new) == {"<plots>", "<stands>", "<mask>", "<site>", "chm.tif"}
    assert {name for name in new if new[name] != old[name]} == {"<plots>", "<stands>"}
    assert new["<plots>"]["rows"] == len(plots)
    assert again.record["settings"]["stands"]["path"] == "<stands>"
    with pytest.raises(ProjectError, match="later run"):
        first.layer("stands")


def test_frames_are_checked_as_files_are(settings):
    assert check_project(settings).ok
    settings["plots"]["data"].loc[2, "volume"] = -9999
    settings["stands"]["data"].loc[4, "stand"] = " "
    stands, plots = check_project(settings).errors
    assert stands.startswith("<stands>: 'stand' is empty in row 5")
    assert plots.startswith("<plots>: column 'volume' holds") and "row 3 ('-9999')" in plots


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plots": {"data": [1, 2]}}, r"\[plots\]: data should be a DataFrame.*not a list"),
        ({"plots": {"data": pd.DataFrame(), "path": "plots.csv"}}, "both path and data"),
        ({"plots": pd.DataFrame()}, "plots cannot be a frame"),
        ({"plots": {"path": pd.DataFrame()}}, "plots.path cannot be a frame"),
        ({"delivery": {"data": pd.DataFrame()}}, "delivery.data cannot be a frame"),
        ({"plots": {"data": pd.DataFrame()}}, "<plots> has no rows"),
        ({"stands": {"data": pd.DataFrame({"id": [1]}), "id": "id"}}, "Give a GeoDataFrame"),
        ({"sead": 1}, "<settings>: unknown key 'sead'"),
    ],
)
def test_a_wrong_mapping_is_explained(settings, change, message):
    with pytest.raises(ProjectError, match=message):
        run_project(settings | change)


@pytest.mark.parametrize("wrong", [None, 3, pd.DataFrame()])
def test_a_project_of_a_wrong_type_is_explained(wrong):
    with pytest.raises(ProjectError, match="mapping with its keys, not a"):
        run_project(wrong)


def test_a_tree_list_alone_gives_its_plots():
    trees = pd.DataFrame({"plot": ["07", "07", "8"], "dbh": [20.0, 30, 40]})
    for plots in ({"area": 500}, {"area": 500, "data": trees}):
        values = compute_plots({"trees": {"data": trees}, "plots": plots}).plots
        assert values["plot"].tolist() == ["07", "8"]
        assert values["stem_density"].tolist() == pytest.approx([40, 20])


def test_text_in_a_frame_is_read_as_in_a_file():
    cells = {
        "id": [7.0, 12.0],
        "V": [" 1,5", "NA"],
        "mixed": [1.234, "n/a"],
        "open": ["1.234", None],
    }
    table = read_table(pd.DataFrame(cells), text=["id"])
    assert table["id"].tolist() == ["7", "12"]
    np.testing.assert_array_equal(table[["V", "mixed"]], [[1.5, 1.234], [np.nan, np.nan]])
    with pytest.raises(ProjectError, match="decimals or thousands"):
        numbers(table, "open", "")
    with pytest.raises(ProjectError, match="several columns called 'V'"):
        numbers(read_table(pd.DataFrame([[1, 2]], columns=["V", "V"])), "V", "")


def test_the_vector_reader_reprojects_a_frame():
    given = gpd.GeoSeries([box(0, 0, 100, 50)], crs=CRS)
    for areas in (given.to_crs(4326), given.to_crs(4326).to_frame("shape")):
        found = read_vector(areas, given.crs, shape="Polygon", placement=Placement(), notes=[])
        assert found.geom_equals_exact(given, 1e-6).all()
    with pytest.raises(ProjectError, match="areas should be a path, a DataFrame"):
        read_vector(given[0], given.crs, placement=Placement(), notes=[])
