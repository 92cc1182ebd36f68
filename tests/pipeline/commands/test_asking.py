"""``query`` and ``plan`` on a small project, whose volume is 20 times a height that rises east."""

import json
import shutil
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

from standwise.pipeline import ProjectError, plan_plots, query_project, read_results, run_project
from tests.pipeline.projects import (
    CRS,
    PROJECT,
    SOUTH,
    WEST,
    box,
    height,
    standwise,
    write_project,
    write_stands,
)

FIGURES = ["estimate", "se", "ci_low", "ci_high", "area_ha", "total", "total_se"]
LEARNED = PROJECT.replace('formula = "volume ~ mean_z"', "")
NAMES = ["A", "B", "=1+1", "D", "E", "<b>", "G", "H", "I"]


def areas(folder, outlines, crs=CRS, **columns):
    frame = gpd.GeoDataFrame(columns, geometry=list(outlines), crs=CRS).to_crs(crs)
    frame.to_file(path := folder / "asked.gpkg", mode="w")
    return path


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    project = write_project(folder, PROJECT + 'methods = ["unit-bayes", "greg"]')
    write_stands(folder, stand=NAMES)
    run_project(project)
    return project


@pytest.fixture
def project(finished, tmp_path):
    shutil.copytree(finished.parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / finished.name


def assert_rows_of_the_run(project, method, levels=("stands", "district", "region")):
    results = read_results(project.parent / "results").estimates
    package = project.parent / "results" / "inventory.gpkg"
    for level in levels:
        answer = query_project(project, package, layer=level).table
        rows = results[(results["level"] == level) & (results["method"] == method)]
        rows = rows[rows["attribute"].isin(answer["attribute"])]
        np.testing.assert_allclose(answer[FIGURES], rows[FIGURES], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        (LEARNED, "unit-bayes"),
        (PROJECT + 'methods = ["unit-eblup"]\n[grid]\nweighting = "centre"', "unit-eblup"),
        (PROJECT + 'methods = ["synthetic"]\nrange = 20\nkind = "mean"', "synthetic"),
    ],
)
def test_a_stand_or_a_group_equals_its_row_in_the_run(tmp_path, text, method):
    project = write_project(tmp_path, text)
    edges = [(0, 37), (37, 90), (90, 150), (150, 210), (300, 350)]  # one is partly covered, one not
    write_stands(tmp_path, [box(w, s, e, n) for w, e in edges for s, n in ((0, 70), (70, 192))])
    run_project(project)
    (tmp_path / "chm.tif").unlink()
    assert_rows_of_the_run(project, method)


def test_stands_that_overlap_and_their_region_equal_their_rows_too(tmp_path):
    project = write_project(tmp_path, PROJECT + 'parts = ["thick", "thin"]')
    write_stands(tmp_path, [box(0, 0, 128, 192), box(96, 0, 192, 192)])
    plots = pd.read_csv(tmp_path / "plots.csv")
    thick = plots["volume"] ** 2 / plots["volume"].max() * np.resize([0.8, 1, 0.9], len(plots))
    plots.assign(thick=thick, thin=plots["volume"] - thick).to_csv(tmp_path / "plots.csv")
    region = run_project(project).estimates.query("level == 'region'")
    assert_rows_of_the_run(project, "unit-bayes", ["stands"])
    both = query_project(project, tmp_path / "stands.gpkg", merge=True).table
    assert both["area_ha"][0] == pytest.approx(3.6864)
    np.testing.assert_allclose(both[FIGURES][:1], region[FIGURES][:1], rtol=1e-6)
    # A run weights the cells' shares by the least-squares prediction, and a query by the model's.
    np.testing.assert_allclose(both["estimate"], region["estimate"], rtol=1e-3)
    # For the shares' residuals, it takes the ground that a stand keeps to be as large as the stand.
    np.testing.assert_allclose(both["se"], region["se"], rtol=3e-2)


def test_frames_get_the_answers_of_their_files(finished, tmp_path):
    path = areas(tmp_path, [box(10, 10, 100, 150)], "EPSG:4326")
    frame = gpd.read_file(path)
    assert query_project(finished, frame).table.equals(query_project(finished, path).table)
    plans = [plan_plots(finished, 2, within=given).table for given in (frame, path)]
    assert plans[0].equals(plans[1])
    with pytest.raises(ProjectError, match="not a list"):
        query_project(finished, [box(0, 0, 9, 9)])


def test_a_block_has_the_extrapolated_share_of_its_own_cells(tmp_path):
    project = write_project(tmp_path)
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots[plots["x"] < WEST + 130].to_csv(tmp_path / "plots.csv", index=False)
    write_stands(tmp_path, [box(0, 0, 192, 192)])
    run_project(project)
    blocks = areas(tmp_path, [box(48, 0, 96, 90), box(160, 0, 192, 90)])
    query_project(project, blocks, output=tmp_path / "out.gpkg")
    assert gpd.read_file(tmp_path / "out.gpkg", layer="areas")["volume_extrapolated"].tolist() == [
        0,
        1,
    ]


def test_a_covered_block_is_told_that_its_stand_has_no_estimate(tmp_path):
    project = write_project(tmp_path)
    write_stands(tmp_path, [box(0, 0, 96, 192), box(96, 0, 336, 192)], stand=["near", "far"])
    run_project(project)
    note = query_project(project, areas(tmp_path, [box(110, 30, 180, 160)])).table["note"].item()
    assert "lies in: far." in note and "min_coverage" in note


def test_a_wrong_byte_in_the_fit_is_told_or_changes_nothing(project, tmp_path):
    path, block = tmp_path / "results" / "fit.npz", areas(tmp_path, [box(10, 10, 100, 100)])
    whole, answer, told = path.read_bytes(), query_project(project, block).table, 0
    directory, rng = whole.index(b"PK\x01\x02"), np.random.default_rng(0)
    for place in (*rng.integers(directory, size=15), *rng.integers(directory, len(whole), 45)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            assert query_project(project, block).table.equals(answer)
        except ProjectError as error:
            assert "is damaged" in str(error)
            told += 1
    assert told > 20


def test_a_fit_of_a_later_version_is_refused(project, tmp_path, monkeypatch):
    monkeypatch.setattr("standwise.pipeline.outputs.fit_file.VERSION", 1)
    with pytest.raises(ProjectError, match="Upgrade standwise"):
        plan_plots(project, 1)


def test_blocks_get_their_own_mean_and_their_totals_add_up(finished, tmp_path):
    outlines = [box(10, 10, 48, 150), box(48, 10, 160, 150), box(10, 10, 160, 150)]
    answer = query_project(finished, areas(tmp_path, outlines, "EPSG:4326"))
    table = answer.table
    truth = 20 * height(shapely.get_x(shapely.centroid(outlines)))
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert table["total"][:2].sum() == pytest.approx(table["total"][2], rel=1e-4)
    assert table["total_se"][:2].sum() > table["total_se"][2]
    assert [note.subjects for note in answer.notes if note.warning] == [("1", "2", "3")]


def test_the_bare_end_of_a_poor_stand_has_no_less_than_nothing(tmp_path):
    project = write_project(tmp_path, LEARNED)
    with rasterio.open(tmp_path / "chm.tif", "r+") as chm:
        chm.write(np.zeros((32, 64), "float32"), 1, window=((0, 32), (128, 192)))
    write_stands(tmp_path, [box(0, 0, 192, 50), box(0, 50, 192, 100), box(0, 100, 192, 192)])
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots.loc[plots["y"] > SOUTH + 100, "volume"] *= 0.8
    plots.to_csv(tmp_path / "plots.csv", index=False)
    run_project(project)
    gap = query_project(project, areas(tmp_path, [box(144, 176, 176, 192)])).table
    assert gap["estimate"].item() == 0 < gap["ci_high"].item()


def test_a_smaller_block_has_the_larger_error(finished, tmp_path):
    outlines = [box(96 - half, 96 - half, 96 + half, 96 + half) for half in (0.5, 4, 16, 32)]
    assert query_project(finished, areas(tmp_path, outlines)).table["se"].is_monotonic_decreasing


def test_odd_polygons_get_an_answer_or_a_note(finished, tmp_path):
    corners = np.array([(0, 0), (64, 64), (64, 0), (0, 64)]) + np.array([WEST, SOUTH])
    outlines = [shapely.Polygon(corners), box(160, 0, 260, 100), box(900, 0, 950, 50), None]
    path = areas(tmp_path, outlines, name=["=1+1", "<b>", "far", "none"])
    done = standwise("query", finished, path, "--id", "name", "-o", tmp_path / "out.csv")
    assert "repaired" in done.output and "no estimate: far, none" in done.output
    assert "Area <b>: 0.32" in done.output and "m³/ha (standard error" in done.output
    assert "Leaves out 0.68 ha" in done.output
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["area", "attribute", *FIGURES, "note"]
    assert table["area"].tolist() == ["'=1+1", "<b>", "far", "none"]
    assert table["area_ha"].tolist() == pytest.approx([0.2048, 0.32, 0, 0])
    assert "Leaves out 0.68 ha" in table["note"][1] and "no forest" in table["note"][2]

    standwise("query", finished, path, "--id", "name", "-o", tmp_path / "out.gpkg")
    layer = gpd.read_file(tmp_path / "out.gpkg", layer="areas")
    assert layer["area"][0] == "=1+1"
    np.testing.assert_allclose(layer["volume_total_se"], table["total_se"])
    with closing(sqlite3.connect(tmp_path / "out.gpkg")) as package:
        assert package.execute("SELECT count(*) FROM layer_styles").fetchone() == (2,)


def test_the_unseen_part_of_a_stand_gets_no_estimate(tmp_path):
    project = write_project(tmp_path)
    write_stands(tmp_path, [box(0, 0, 96, 192), box(96, 0, 240, 192)])
    run_project(project)
    table = query_project(
        project, areas(tmp_path, [box(200, 0, 240, 90), box(96, 0, 144, 90)])
    ).table
    assert table["estimate"].isna().tolist() == [True, False]
    assert "covers too little" in table["note"][0] and "predictors" not in table["note"][1]


def test_no_answer_replaces_an_input_or_a_result(finished):
    stands = finished.with_name("stands.gpkg")
    for output in (
        stands,
        finished.with_name("plots.csv"),
        finished.parent / "results/details.csv",
    ):
        with pytest.raises(ProjectError, match="would replace"):
            query_project(finished, stands, output=output)


def test_changed_inputs_and_earlier_results_are_told(project):
    stands, plots = project.with_name("stands.gpkg"), project.with_name("plots.csv")
    with closing(sqlite3.connect(stands)) as package:  # as QGIS does on opening it
        package.execute("PRAGMA journal_mode = WAL")
    assert not query_project(project, stands).notes
    plots.write_text(plots.read_text() + "99,640010,5440010,100\n")
    answer = query_project(project, stands)
    assert [(note.code, note.subjects) for note in answer.notes] == [
        ("inputs-changed", ("plots.csv",))
    ]
    assert answer.table["note"].str.contains("inputs have changed").all()
    assert query_project(project.parent / "results", stands).notes == answer.notes

    (project.parent / "results" / "fit.npz").write_bytes(b"PK")
    with pytest.raises(ProjectError, match="damaged"):
        query_project(project, stands)
    (project.parent / "results" / "fit.npz").unlink()
    with pytest.raises(ProjectError, match="Run the project again"):
        plan_plots(project, 3)


def test_a_tile_that_comes_or_goes_is_told(tmp_path):
    project = write_project(tmp_path, PROJECT.replace('"chm.tif"', '"tiles"'))
    (tiles := tmp_path / "tiles").mkdir()
    with rasterio.open(tmp_path / "chm.tif") as chm:
        for west in (0, 96):
            profile = chm.profile | {"width": 96}
            profile["transform"] *= rasterio.Affine.translation(west, 0)
            with rasterio.open(tiles / f"{west}.tif", "w", **profile) as tile:
                tile.write(chm.read()[:, :, west : west + 96])
    run_project(project)

    def told():
        return [note.subjects for note in query_project(project, tmp_path / "stands.gpkg").notes]

    assert told() == []
    (tiles / "96.tif").rename(tiles / "east.tif")
    assert told() == [("east.tif", "96.tif")]
    shutil.rmtree(tiles)
    assert told() == []


def test_a_strip_errs_by_more_than_its_share_of_its_cells(finished, tmp_path):
    """Both have 0.1 ha of one stand, and the same mean height."""
    outlines = [box(16, 64, 48, 96), *(box(16, y, 48, y + 8) for y in range(64, 128, 16))]
    path = areas(tmp_path, outlines, name=["square", *["strips"] * 4])
    square, strips = query_project(finished, path, id="name").table["se"]
    assert strips > 1.1 * square


def test_the_stored_fit_is_plain_arrays(finished):
    with np.load(finished.parent / "results" / "fit.npz", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} <= set("biufU")


def test_planned_plots_lie_apart_and_go_back_into_the_project(project):
    plan = plan_plots(project, 6, output=project.with_name("new.csv"))
    old, new = (pd.read_csv(project.with_name(name)) for name in ("plots.csv", "new.csv"))
    assert list(new) == ["plot", "x", "y", "stand"] and plan.se_after < plan.se_before
    both = pd.concat([old, new.assign(volume=20 * height(new["x"]) + [9, -9, 4, -4, 0, 12])])
    centres = shapely.points(both[["x", "y"]].to_numpy())
    assert np.sort(shapely.distance(centres[35:, None], centres), axis=1)[:, 1].min() >= 18
    stands = gpd.read_file(project.with_name("stands.gpkg")).set_index("stand")
    assert shapely.contains(stands.geometry[plan.table["stand"]].to_numpy(), centres[35:]).all()

    before = read_results(project.parent / "results").estimates.query("level == 'stands'")
    assert plan.se_before == pytest.approx((before["se"][:9] ** 2).mean() ** 0.5, rel=1e-6)
    both.drop(columns="stand").to_csv(project.with_name("plots.csv"), index=False)
    results = run_project(project)
    region = results.estimates.query("level == 'region'").set_index("method")
    assert region["n"].to_dict() == {"unit-bayes": 41, "greg": 35}
    assert plan_plots(project, 1).table["plot"].item() == "SWP007"


def test_a_plan_keeps_within_its_areas_and_says_when_they_are_full(finished, tmp_path):
    plan = plan_plots(finished, 50, within=areas(tmp_path, [box(0, 150, 100, 192)]))
    assert 3 < len(plan.table) < 50 and [note.code for note in plan.notes] == ["no-room"]
    assert shapely.contains_xy(box(0, 150, 100, 192), plan.table["x"], plan.table["y"]).all()
    with pytest.raises(ProjectError, match="Did you mean 'volume'"):
        plan_plots(finished, 3, attribute="volme")


def test_a_plan_for_a_gps_keeps_names_as_text(finished, tmp_path):
    within = areas(tmp_path, [box(0, 130, 128, 192)])
    for name in ("plan.gpx", "plan.gpkg"):
        words = ["--count", 4, "--within", within, "-o", tmp_path / name, "--progress", "json"]
        assert json.loads(standwise("plan", finished, *words).output.splitlines()[-1])["files"]
    waypoints = gpd.read_file(tmp_path / "plan.gpx", layer="waypoints").to_crs(CRS)
    layer = gpd.read_file(tmp_path / "plan.gpkg", layer="plots")
    assert waypoints["name"].tolist() == layer["plot"].tolist()
    assert waypoints.distance(layer).max() < 0.02
    texts = {node.text for node in ElementTree.parse(tmp_path / "plan.gpx").findall(".//{*}desc")}
    assert texts == {f"Stand {name}" for name in layer["stand"]} <= {"Stand =1+1", "Stand <b>"}
