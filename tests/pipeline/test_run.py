"""Whole runs on a small project, whose true stand means are 20 times the canopy height."""

import json
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from standwise.metrics import Grid
from standwise.metrics.rasters.cog import write_cog
from standwise.pipeline import ProjectError, check_project, read_results, run_project
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.loading import load_project
from standwise.pipeline.resources import Resources

from .projects import (
    CRS,
    PROJECT,
    SOUTH,
    WEST,
    band,
    box,
    height,
    layer,
    standwise,
    write_project,
    write_stands,
)

ALL_METHODS = (
    *("unit-bayes", "unit-eblup", "synthetic", "direct", "greg", "greg-extended"),
    *("greg-synthetic", "area-eblup", "area-wang-fuller", "area-spatial", "area-mixture"),
)
BY_AREA = 'grid.weighting = "area"' + PROJECT
"""Whole cells by exact area, whose means can be worked out by hand."""


def edit_plots(folder, change):
    plots = pd.read_csv(folder / "plots.csv")
    change(plots).to_csv(folder / "plots.csv", index=False)


def row(results, level, area, method="unit-bayes"):
    return results.estimates.set_index(["level", "area", "method"]).loc[level, area, method]


def test_a_run_gives_the_stand_means_and_every_output(tmp_path):
    done = standwise("run", write_project(tmp_path, BY_AREA, noise=0.01))
    assert done.exit_code == 0 and "9 of 9 stands estimated from 35 plots" in done.output
    stands = layer(tmp_path, "stands")
    np.testing.assert_allclose(stands["volume"], 20 * height(stands.centroid.x), atol=0.05)
    np.testing.assert_allclose(stands["volume_total"], stands["volume"] * 0.4096)
    assert stands["n_plots"].tolist() == [6, 4, 0, 9, 6, 0, 6, 4, 0]
    assert (stands["coverage"] == 1).all() and (stands["volume_method"] == "unit-bayes").all()
    cells = band(tmp_path / "results" / "volume.tif")
    np.testing.assert_allclose(cells[0], 20 * height(WEST + 8 + 16 * np.arange(12)), atol=0.05)
    assert (band(tmp_path / "results" / "volume_se.tif") > 0).all()
    header = (tmp_path / "results" / "estimates.csv").read_text().splitlines()[0]
    assert header == "level,area,attribute,method,estimate,se,ci_low,ci_high,n,note"
    record = json.loads((tmp_path / "results" / "run.json").read_text(encoding="utf-8"))
    assert record["format"] == 1
    assert {entry["path"] for entry in record["inputs"]} == {
        *("project.toml", "chm.tif", "plots.csv", "stands.gpkg")
    }


def test_every_method_gives_every_level_and_model_totals_add_up(tmp_path):
    text = PROJECT + f"methods = {json.dumps(ALL_METHODS)}\ndraws = 200\n"
    table = run_project(write_project(tmp_path, text)).estimates
    assert table.groupby("method").size().to_dict() == dict.fromkeys(ALL_METHODS, 12)
    region = table[table["level"] == "region"].set_index("method")
    assert (abs(region["estimate"] - 320) < 4 * region["se"]).all()
    totals = table.groupby(["method", "level"])["total"].sum().unstack()
    for method in ALL_METHODS[:3] + ALL_METHODS[7:]:
        np.testing.assert_allclose(totals.loc[method], totals.loc[method, "region"], rtol=1e-9)
    unsampled = table.query("level == 'stands' and area == 'C'").set_index("method")
    assert np.isnan(unsampled.loc["direct", "estimate"]) and unsampled.loc["direct", "note"]
    assert unsampled.loc["unit-bayes", "se"] > 0


def test_cells_enter_a_stand_by_exact_area_or_by_their_centre(tmp_path):
    project = write_project(tmp_path, BY_AREA, noise=0.01)
    write_stands(tmp_path, [box(0, 0, 20, 192), box(20, 0, 192, 192)])
    # A whole column of cells at 5 m, and a quarter of one at 7 m.
    assert row(run_project(project), "stands", "A")["estimate"] == pytest.approx(108, abs=0.05)
    project.write_text(PROJECT + '[grid]\nweighting = "centre"')
    assert row(run_project(project), "stands", "A")["estimate"] == pytest.approx(100, abs=0.05)


def test_a_mask_narrows_the_stands_and_the_map(tmp_path):
    project = write_project(tmp_path, 'grid.mask = "mask.gpkg"\n' + BY_AREA, noise=0.01)
    gpd.GeoSeries([box(28, 0, 192, 192)], crs=CRS).to_file(tmp_path / "mask.gpkg")
    run_project(project)
    stand = layer(tmp_path, "stands").iloc[0]
    assert stand["area_ha"] == pytest.approx(36 * 64 / 1e4) and stand["coverage"] == 1
    assert stand["volume"] == pytest.approx(20 * height(WEST + 46), abs=0.05)
    assert np.isnan(band(tmp_path / "results" / "volume.tif")[:, 0]).all()


def test_overlapping_stands_keep_their_area_and_the_region_counts_it_once(tmp_path):
    project = write_project(tmp_path, BY_AREA, noise=0.01)
    write_stands(tmp_path, [box(0, 0, 128, 192), box(96, 0, 192, 192), box(96, 0, 192, 192)])
    results = run_project(project)
    stands = layer(tmp_path, "stands")
    np.testing.assert_allclose(stands["volume"], [240, 440, 440], atol=0.05)
    np.testing.assert_allclose(stands["area_ha"], [2.4576, 1.8432, 1.8432])
    assert row(results, "region", "all")["total"] == pytest.approx(320 * 3.6864, rel=1e-4)
    assert any(note.code == "overlapping-stands" and note.warning for note in results.notes)


def test_a_stand_outside_the_delivery_keeps_its_row_with_the_reason(tmp_path):
    project = write_project(tmp_path, PROJECT + 'methods = ["unit-bayes", "direct", "area-eblup"]')
    outlines = [box(x, 0, x + 32, 192) for x in range(0, 160, 32)]
    write_stands(tmp_path, [*outlines, box(160, 0, 224, 192), box(300, 0, 400, 100)])
    results = run_project(project)
    half, outside = (layer(tmp_path, "stands").iloc[i] for i in (-2, -1))
    assert half["coverage"] == pytest.approx(0.5) and "50.0% of the area" in half["volume_note"]
    assert half["volume_total"] == pytest.approx(half["volume"] * 64 * 192 / 1e4)
    assert outside["coverage"] == 0 and outside["volume_note"] == "The delivery does not cover it."
    assert results.estimates.query("area == 'G'")[["estimate", "se"]].isna().all(axis=None)
    assert np.isnan(outside["volume_total"])
    assert "Leaves out 1 ha" in row(results, "region", "all")["note"]


def test_a_stand_beyond_the_plots_range_is_marked(tmp_path):
    project = write_project(tmp_path)
    edit_plots(tmp_path, lambda plots: plots[plots["x"] < WEST + 128])
    run_project(project)
    tall = layer(tmp_path, "stands").iloc[-1]
    assert tall["volume_extrapolated"] == 1 and "range" in tall["volume_note"]
    beyond = band(tmp_path / "results" / "volume_extrapolated.tif")[0]
    assert (beyond[1:7] == 0).all() and (beyond[8:] > 0).all()


def test_unusable_plots_keep_their_rows_and_stay_out_of_the_fit(tmp_path):
    project = write_project(tmp_path, PROJECT.replace('id = "plot"', 'id = "plot"\nexclude = [92]'))
    odd = {"plot": [90, 91, 92], "x": WEST + np.array([500, 50, 60]), "volume": [9e3, None, 9e3]}
    edit_plots(tmp_path, lambda p: pd.concat([p, pd.DataFrame(odd).assign(y=p["y"].max() + 30)]))
    results = run_project(project)
    assert results.record["attributes"]["volume"]["plots"] == {"used": 35, "left_out": 3}
    assert row(results, "region", "all")["estimate"] == pytest.approx(320, abs=6)
    notes = layer(tmp_path, "plots")["volume_note"].tolist()
    assert not any(notes[:35])
    assert [note.split()[0] for note in notes[35:]] == ["Outside", "No", "Excluded"]


def test_plots_without_coordinates_get_an_area_level_method(tmp_path):
    text = PROJECT.replace('id = "plot"', 'id = "plot"\nstand = "stand"')
    project = write_project(tmp_path, text.replace('formula = "volume ~ mean_z"', ""))
    write_stands(tmp_path, [box(x, 0, x + 16, 192) for x in range(0, 192, 16)])
    names, means = list("ABCDEFGHIJK"), 20 * height(WEST + 8 + 16 * np.arange(11))
    volume = np.repeat(means, 3) + np.random.default_rng(0).normal(0, 10, 33)
    plots = pd.DataFrame({"plot": range(33), "stand": np.repeat(names, 3), "volume": volume})
    plots.to_csv(tmp_path / "plots.csv", index=False)
    results = run_project(project)
    assert row(results, "stands", "L", "area-eblup")["estimate"] == pytest.approx(540, abs=20)
    assert any(note.code == "rasters-of-stands" for note in results.notes)
    project.write_text(text + 'methods = ["unit-bayes"]')
    with pytest.raises(ProjectError, match="no coordinates"):
        run_project(project)


def test_a_mean_has_no_total_and_negative_values_show_as_zero(tmp_path):
    text = PROJECT + '[attributes.dg]\nformula = "dg ~ mean_z"\nkind = "mean"\n'
    project = write_project(tmp_path, text, noise=0.01)
    write_stands(tmp_path, [box(0, 0, 32, 192), box(32, 0, 192, 192)])
    edit_plots(tmp_path, lambda p: p[p["x"] > WEST + 60].assign(dg=lambda p: p["volume"] - 200))
    table = run_project(project).estimates.query("attribute == 'dg'")
    assert table["estimate"].iloc[0] == pytest.approx(-80, abs=0.1)
    assert table["total"].isna().all() and table["note"].str.contains("mean over the area").all()
    low = layer(tmp_path, "stands").iloc[0]
    assert low["dg"] == 0 and "shown as 0" in low["dg_note"] and np.isnan(low["dg_total"])
    assert np.nanmin(band(tmp_path / "results" / "dg.tif")) == 0
    project.write_text(text + "nonnegative = false")
    run_project(project)
    assert layer(tmp_path, "stands")["dg"][0] == pytest.approx(-80, abs=0.1)


def test_the_cells_error_is_scaled_from_the_plots_area(tmp_path):
    errors = {}
    for radius in (4, 8):
        text = BY_AREA.replace('id = "plot"', f'id = "plot"\nradius = {radius}')
        project = write_project(tmp_path / str(radius), text + 'k = 1\nmethods = ["synthetic"]')
        results = run_project(project)
        errors[radius] = row(results, "stands", "A", "synthetic")["g4"]
    assert errors[8] == pytest.approx(4 * errors[4], rel=1e-3)
    assert not any(note.code == "plot-and-cell-size" for note in results.notes)
    small = read_results(tmp_path / "4" / "results")
    assert any(note.code == "plot-and-cell-size" for note in small.notes)


def test_no_column_of_the_user_is_lost_and_text_stays_text(tmp_path):
    project = write_project(tmp_path)
    names = ["=1+1", "<script>", "007", "Łąka", "-5", "'=x", "G", "H", "NA"]
    own = {"fid": [7] * 9, "geom": list("abcdefghi"), "Volume": range(9), "area_ha": 1.5}
    write_stands(tmp_path, stand=names, **own)
    results = run_project(project)
    stands = layer(tmp_path, "stands")
    assert stands["stand"].tolist() == names == results.estimates["area"][:9].tolist()
    assert stands["fid"].tolist() == own["fid"] and stands["geom"].tolist() == own["geom"]
    assert stands["Volume_input"].tolist() == list(range(9))
    assert (stands["area_ha_input"] == 1.5).all() and (stands["area_ha"] < 1).all()
    lines = (tmp_path / "results" / "estimates.csv").read_text(encoding="utf-8-sig").splitlines()
    assert lines[1].startswith("stands,'=1+1,") and lines[5].startswith("stands,-5,")


def test_a_further_method_that_fails_gives_null_rows_and_a_warning(tmp_path):
    project = write_project(tmp_path, PROJECT + 'methods = ["synthetic", "area-eblup"]')
    write_stands(tmp_path, [box(0, 0, 96, 192), box(96, 0, 192, 192)])
    results = run_project(project)
    failed = results.estimates.query("method == 'area-eblup'")
    assert failed["estimate"].isna().all() and (failed["note"] != "").all()
    assert any(note.code == "method-failed" and note.warning for note in results.notes)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("volume ~ mean_z + I(2 * mean_z)", "collinear"),
        ("volume ~ meanz", "mean_z"),
        ("volume ~ log(mean_z - 10)", "log(mean_z - 10)"),
        ("volume ~ I(__import__('os'))", "Cannot use"),
    ],
)
def test_a_bad_formula_ends_with_status_2_and_names_the_file(tmp_path, formula, named):
    done = standwise("run", write_project(tmp_path, PROJECT.replace("volume ~ mean_z", formula)))
    assert done.exit_code == 2 and named in done.output and "project.toml" in done.output


def test_groups_have_the_outline_of_their_stands(tmp_path):
    run_project(write_project(tmp_path))
    districts, region = layer(tmp_path, "district"), layer(tmp_path, "region")
    assert districts["district"].tolist() == ["west", "east"]
    np.testing.assert_allclose(districts.area / 1e4, districts["area_ha"])
    assert shapely.equals(region.geometry[0], box(0, 0, 192, 192))
    assert districts["volume_total"].sum() == pytest.approx(region["volume_total"][0])


def test_border_cells_that_move_a_stand_are_told_and_can_be_weighted_down(tmp_path):
    project = write_project(tmp_path, BY_AREA, noise=0.01)
    write_stands(tmp_path, [box(0, 0, 24, 192), box(24, 0, 192, 192)])
    results = run_project(project)
    # A column of cells at 100 m³/ha, and half of one at 140, whose weight falls to a sixteenth.
    assert "raise it by about 11" in row(results, "stands", "A")["note"]
    assert any(note.code == "border-cells" and note.warning for note in results.notes)
    project.write_text(PROJECT + '[grid]\nweighting = "centre"')
    write_stands(tmp_path, [box(0, 0, 26, 192), box(26, 0, 192, 192)])
    assert "raise it by about" in row(run_project(project), "stands", "A")["note"]
    write_stands(tmp_path, [box(0, 0, 24, 192), box(24, 0, 192, 192)])
    project.write_text(PROJECT + 'methods = ["unit-bayes", "greg"]\n[grid]\nweighting = "interior"')
    results = run_project(project)
    assert row(results, "stands", "A")["estimate"] == pytest.approx(102.35, abs=0.05)
    assert row(results, "stands", "A", "greg")["estimate"] == pytest.approx(113.33, abs=0.05)


def test_zeros_around_ready_made_metrics_are_no_data_but_zeros_inside_are_bare(tmp_path):
    project = write_project(tmp_path, PROJECT.replace('chm = "chm.tif"', 'metrics = "cut.tif"'))
    forest = box(10, 10, 182, 182)
    write_stands(tmp_path, [forest & box(0, 0, 96, 192), forest & box(96, 0, 192, 192)])
    values = np.zeros((12, 12), "float32")
    values[1:11, 1:11] = height(WEST + 24 + 16 * np.arange(10))
    values[2:4, 2] = 0
    grid = Grid(WEST, SOUTH + 192, 16, 12, 12, pyproj.CRS(CRS))
    write_cog(tmp_path / "cut.tif", grid, ["mean_z"], [(grid, values[None])])
    edit_plots(tmp_path, lambda p: p.assign(mean_z=p["volume"] / 20 + p["plot"] % 2 / 1e3))
    results = run_project(project)
    assert row(results, "region", "all")["estimate"] == pytest.approx(
        20 * values[1:11, 1:11].mean(), abs=0.1
    )
    assert any(note.code == "zero-filled-raster" for note in results.notes)


def test_plots_wholly_outside_the_mask_stay_out_of_any_formula(tmp_path):
    text = PROJECT.replace("mean_z", "1") + '[grid]\nmask = "mask.gpkg"'
    project = write_project(tmp_path, text)
    gpd.GeoSeries([box(64, 0, 192, 192)], crs=CRS).to_file(tmp_path / "mask.gpkg")
    assert run_project(project).record["attributes"]["volume"]["plots"]["used"] == 25
    assert layer(tmp_path, "plots")["volume_note"][0].startswith("Outside the delivery or the mask")
    assert layer(tmp_path, "stands")["n_plots"][:3].tolist() == [0, 0, 0]


def test_a_stand_without_a_centre_and_a_group_without_ground_say_so(tmp_path):
    project = write_project(tmp_path, PROJECT + '[grid]\nweighting = "centre"')
    outlines = [box(0, 0, 6, 192), box(6, 0, 96, 192), box(96, 0, 192, 192), box(6, 0, 192, 192)]
    write_stands(tmp_path, outlines, district=list("aaab"))
    results = run_project(project)
    assert row(results, "stands", "A")["note"] == "No cell has its centre in it."
    assert "overlaps stands of other groups" in row(results, "district", "b")["note"]
    assert [n.count for n in results.notes if n.code == "stands-without-cells"] == [1]


def test_whole_numbers_and_booleans_with_nulls_keep_their_type_and_digits(tmp_path):
    project = write_project(tmp_path, PROJECT.replace('"district"', '"parcel"'))
    parcel = pd.array([2**53 + 1, 2**53, None] * 3, dtype="Int64")
    write_stands(tmp_path, parcel=parcel, felled=pd.array([True, None, False] * 3, dtype="boolean"))
    table = run_project(project).estimates.query("level == 'parcel'")
    assert table["area"].tolist() == [str(2**53 + 1), str(2**53), "(none)"]
    with closing(sqlite3.connect(tmp_path / "results" / "inventory.gpkg")) as package:
        stored = package.execute("SELECT parcel, felled FROM stands LIMIT 3").fetchall()
    assert repr(stored) == repr([(2**53 + 1, 1), (2**53, None), (None, 0)])


def test_the_record_holds_the_table_of_a_shapefile(tmp_path):
    project = write_project(tmp_path, PROJECT.replace("stands.gpkg", "stands.shp"))
    gpd.read_file(tmp_path / "stands.gpkg").to_file(tmp_path / "stands.shp")
    hashed = {entry["path"] for entry in run_project(project).record["inputs"] if "sha256" in entry}
    assert {"stands.shp", "stands.dbf", "stands.prj"} <= hashed


@pytest.mark.parametrize(
    ("chm", "output", "refused"),
    [
        ("tiles", "tiles", True),
        ("tiles", "tiles/results", True),
        ("tiles/*.tif", "tiles", True),
        ("**/*.tif", "results", True),
        ("til*", "tiles/results", True),
        ("tiles", "results", False),
        ("tiles/*.tif", "tiles/results", False),
        ("tiles/a*.tif", "tiles", False),
        ("tiles/a.tif", "tiles", False),
    ],
)
def test_results_are_never_written_where_tiles_are_sought(tmp_path, chm, output, refused):
    project = write_project(tmp_path, f'output = "{output}"' + PROJECT.replace("chm.tif", chm))
    (tmp_path / "tiles").mkdir()
    (tmp_path / "chm.tif").rename(tmp_path / "tiles" / "a.tif")
    errors = check_project(project).errors
    assert ["read the results as tiles" in error for error in errors] == [True] * refused


def test_check_tells_of_a_result_that_would_replace_the_canopy_model(tmp_path):
    errors = check_project(write_project(tmp_path, 'output = "."' + PROJECT)).errors
    assert len(errors) == 1 and "would replace the input" in errors[0]


def test_no_attribute_takes_the_column_of_the_plots_stand(tmp_path):
    project = write_project(tmp_path, PROJECT.replace("attributes.volume", "attributes.in_stand"))
    assert "name of an output" in check_project(project).errors[0]


def test_extremes_are_no_candidates_where_the_support_is_unlike_a_cell(tmp_path):
    for support, offered in ((9, True), (15, False)):
        text = PROJECT.replace('id = "plot"', f'id = "plot"\nsupport = {support}')
        inputs = load_inputs(load_project(write_project(tmp_path, text)))
        survey = take_survey(plan_survey(inputs), tmp_path / "cache", Resources(1), cells=False)
        assert ("max_z" in survey.candidates) == offered
