"""Parts in whole runs: from the tree list or the plots' columns to every output."""

import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

from standwise.pipeline import (
    ProjectError,
    check_project,
    compute_plots,
    query_project,
    run_project,
)
from tests.pipeline.commands.test_asking import areas, assert_rows_of_the_run
from tests.pipeline.projects import PROJECT, band, box, layer, write_project, write_stands

TREES = (
    PROJECT.replace('id = "plot"', 'id = "plot"\nradius = 9') + "{}\n[trees]\npath = 'trees.csv'\n"
)
BY = 'by = ["species", { dbh = [20, 35] }]'
SPECIES = ["volume_spruce", "volume_beech", "volume_other"]
CLASSES = ["volume_dbh_0_20", "volume_dbh_20_35", "volume_dbh_35_up"]


def write_trees(folder, keys=BY, change=lambda trees: trees):
    """Spruce grows in the south and beech in the north; one plot has a yew, and one an elm."""
    project = write_project(folder, TREES.replace("{}", keys))
    plots, rng = pd.read_csv(folder / "plots.csv"), np.random.default_rng(0)
    trees = plots.loc[plots.index.repeat(12)].reset_index(drop=True)
    south = (trees["y"] < trees["y"].min() + 52) ^ (rng.random(len(trees)) < 0.1)
    trees["species"] = np.where(south, "spruce", "beech")
    trees.loc[[5, 100], "species"] = ["yew", "elm"]
    trees["dbh"] = (np.sqrt(trees["volume"]) * rng.uniform(1.2, 2.0, len(trees))).round()
    trees["volume"] = (trees["dbh"] / 35) ** 2
    trees["quality"] = rng.choice(["A", "B"], len(trees))
    change(trees.drop(columns=["x", "y"])).to_csv(folder / "trees.csv", index=False)
    plots.drop(columns="volume").to_csv(folder / "plots.csv", index=False)
    return project


def write_columns(folder, count, keys=""):
    names = [f"v_s{i}" for i in range(count)]
    project = write_project(folder, f"{PROJECT}parts = {json.dumps(names)}\n{keys}")
    plots = pd.read_csv(folder / "plots.csv")
    shares = np.random.default_rng(0).dirichlet(np.full(count, 0.5), len(plots))
    plots[names] = plots[["volume"]].to_numpy() * shares
    plots.to_csv(folder / "plots.csv", index=False)
    return project


def assert_adds_up(estimates, names, figure="estimate"):
    wide = estimates.pivot(index=["level", "area", "method"], columns="attribute", values=figure)
    sums = wide[names].sum(axis=1, skipna=False).to_numpy()
    assert sums == pytest.approx(wide["volume"].to_numpy(), abs=1e-6, nan_ok=True)
    assert not (wide[names] < 0).any(axis=None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    methods = 'methods = ["unit-bayes", "greg", "direct", "area-eblup"]'
    return folder, run_project(write_trees(folder, f"{BY}\n{methods}"), workers=1)


def test_parts_add_up_by_every_method_and_across_levels(finished):
    estimates = finished[1].estimates
    assert estimates["attribute"].unique().tolist()[0] == "volume"
    for names in (SPECIES, CLASSES):
        assert_adds_up(estimates, names)
        assert_adds_up(estimates, names, "total")
    totals = (
        estimates.query("method == 'unit-bayes'").groupby(["attribute", "level"])["total"].sum()
    )
    assert np.ptp(totals.unstack(), axis=1).max() < 1e-6


def test_the_whole_is_as_it_was(finished, tmp_path):
    alone = run_project(write_trees(tmp_path, ""), workers=1).estimates
    whole = finished[1].estimates.query("attribute == 'volume' and method == 'unit-bayes'")
    for figure in ("estimate", "se", "ci_low"):
        assert whole[figure].tolist() == alone[figure].tolist()


def test_stands_get_their_main_species(finished):
    stands = layer(finished[0], "stands").set_index("stand")
    assert stands["volume_main"][list("ADGBEH")].tolist() == ["spruce"] * 3 + ["beech"] * 3
    assert (stands["volume_main_note"][list("ADG")] == "").all()
    assert stands["volume_main_note"][list("CFI")].str.contains("may have more").all()
    share = stands[SPECIES].max(axis=1) / stands["volume"]
    assert stands["volume_main_share"].to_numpy() == pytest.approx(share)
    assert {"volume_spruce_ci_low", "volume_dbh_main"} <= set(layer(finished[0], "district"))


def test_the_bands_of_the_raster_add_up_to_the_whole(finished):
    folder = finished[0] / "results"
    with rasterio.open(folder / "volume_parts.tif") as raster:
        bands = dict(zip(raster.descriptions, raster.read(), strict=True))
    assert set(bands) == {*SPECIES, *CLASSES}
    for names in (SPECIES, CLASSES):
        assert sum(bands[name] for name in names) == pytest.approx(
            band(folder / "volume.tif"), 1e-5
        )
    assert bands["volume_spruce"][-4:].mean() > 3 * bands["volume_spruce"][4:8].mean()


def test_rare_species_are_pooled_and_the_user_is_told(finished):
    notes = {note.code: note.message for note in finished[1].notes}
    assert "yew" in notes["pooled-parts"] and "volume_other" in notes["rare-parts"]
    assert "By diameter class: under 20 cm" in str(finished[1])
    report = (finished[0] / "results" / "report.html").read_text(encoding="utf-8")
    assert "Diameter distribution" in report and 'class="boxes"' in report


def test_a_query_gives_the_parts_of_stands_and_of_blocks_within_them(finished, tmp_path):
    project = finished[0] / "project.toml"
    assert_rows_of_the_run(project, "unit-bayes")
    blocks = [box(64, 0, 96, 64), box(96, 0, 128, 64), box(64, 0, 128, 64), box(900, 0, 999, 9)]
    answer = query_project(project, areas(tmp_path, blocks), output=tmp_path / "answer.gpkg")
    assert_adds_up(answer.table.assign(level="", method=""), CLASSES)
    found = gpd.read_file(tmp_path / "answer.gpkg", layer="areas")
    assert found["volume_main"][:3].tolist() == ["spruce"] * 3
    thick = found["volume_dbh_35_up"] / found["volume"]
    assert thick[0] < thick[2] < thick[1]
    totals = found["volume_dbh_20_35_total"]
    assert totals[0] + totals[1] == pytest.approx(totals[2], rel=0.02)
    assert "volume, spruce: " in str(answer)


def test_plot_values_by_hand(tmp_path):
    (tmp_path / "trees.csv").write_text(
        "plot,Art,dbh,volume,quality\n1,Pine,20,1,A\n1,pine ,19.9,2,B\n1,Fir,35,4,A\n2,Oak,50,8,A\n"
    )
    (tmp_path / "project.toml").write_text(
        '[plots]\narea = 1000\n[trees]\npath = "trees.csv"\nspecies = "Art"\n[attributes.volume]\n'
        'by = [{ species = { soft = ["pine", "fir"] } }, { dbh = [20, 35] }, { quality = ["A"] }]\n'
    )
    values = compute_plots(tmp_path / "project.toml").plots.drop(columns="plot")
    assert values.round(9).to_dict("list") == {
        "volume": [70, 80],
        "volume_soft": [70, 0],
        "volume_other": [0, 80],
        "volume_dbh_0_20": [20, 0],
        "volume_dbh_20_35": [10, 0],
        "volume_dbh_35_up": [40, 80],
        "volume_quality_A": [50, 80],
        "volume_quality_other": [20, 0],
    }


def test_thirty_parts_swamp_nothing(tmp_path):
    results = run_project(write_columns(tmp_path, 30), workers=1)
    assert_adds_up(results.estimates, [f"volume_s{i}" for i in range(30)])
    assert len(str(results).splitlines()) <= 6
    with zipfile.ZipFile(results.folder / "inventory.qgz") as archive:
        assert archive.read("inventory.qgs").count(b"<layer-tree-layer") < 20
    report = (results.folder / "report.html").read_text(encoding="utf-8")
    assert report.count("<h3") < 12 and report.count('<path class="boxes"') == 10


def test_overlapping_and_uncovered_stands_with_a_learned_mean(tmp_path):
    project = write_columns(tmp_path, 3, 'methods = ["unit-bayes", "greg"]')
    project.write_text(project.read_text().replace('formula = "volume ~ mean_z"', ""))
    strips = [box(x, 0, x + 40, 192) for x in range(0, 160, 30)]
    write_stands(tmp_path, [*strips, box(500, 500, 600, 600)])
    estimates = run_project(project, workers=1).estimates
    assert_adds_up(estimates, ["volume_s0", "volume_s1", "volume_s2"])
    assert_rows_of_the_run(project, "unit-bayes", ["stands"])
    assert estimates.query("area == 'G'")["note"].str.contains("does not cover").all()


def test_design_based_parts_allow_for_area_that_the_delivery_does_not_cover(tmp_path):
    project, found = write_columns(tmp_path, 2, 'methods = ["greg", "direct"]'), []
    for west in (0, -60):
        write_stands(tmp_path, [box(west, 0, 100, 192), box(100, 0, 192, 192)])
        table = run_project(project, workers=1).estimates.query("level == 'stands'")
        found.append(table.set_index(["area", "attribute", "method"])["se"])
    covered, partly = found
    assert (partly["A"] > 1.01 * covered["A"]).all()
    assert partly["B"].to_numpy() == pytest.approx(covered["B"].to_numpy(), rel=0.01)


def test_plots_without_coordinates(tmp_path):
    project = write_columns(tmp_path, 2, 'methods = ["area-eblup", "direct"]')
    plots = pd.read_csv(tmp_path / "plots.csv")
    column, row = ((plots[axis] - plots[axis].min() + 12) // 64 for axis in "xy")
    plots["stand"] = [chr(ord("A") + int(code)) for code in 3 * column + row]
    plots.drop(columns=["x", "y"]).to_csv(tmp_path / "plots.csv", index=False)
    assert_adds_up(run_project(project, workers=1).estimates, ["volume_s0", "volume_s1"])


def with_species(name, rows=slice(0, 60)):
    def change(trees):
        trees.loc[rows, "species"] = name
        return trees

    return change


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        ("by = { dbh = [20, 35, 30] }", None, "classes of dbh overlap"),
        ("by = { dbh = [[0, 25], [20, 40]] }", None, "cannot overlap"),
        ('by = { species = { a = ["yew"], b = ["Yew"] } }', None, "'yew' is in two"),
        ('by = ["species", "Species"]', None, "named twice"),
        ('by = "dbh"', None, "give the limits"),
        ('by = "qualty"', None, "Did you mean 'quality'"),
        ("by = { quality = [1, 2] }", None, "quality.*'A'"),
        ('by = "species"\nkind = "mean"', None, "only a sum per hectare"),
        (BY, with_species(None, [3]), r"empty for 1 tree \(row 5\)"),
        (f"{BY}\n[attributes.Volume_Beech]\nformula = 'volume ~ 1'", None, "share a name"),
    ],
)
def test_bad_breakdowns_are_refused(tmp_path, keys, change, message):
    with pytest.raises(ProjectError, match=message):
        run_project(write_trees(tmp_path, keys, change or (lambda trees: trees)), workers=1)
    assert not (tmp_path / "results").exists()


def test_columns_that_miss_the_whole_are_refused_by_check(tmp_path):
    project = write_columns(tmp_path, 3)
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots.loc[6, "v_s1"] += 50
    plots.to_csv(tmp_path / "plots.csv", index=False)
    assert "do not add up to 'volume' on 1 plot: 7 (" in str(check_project(project))


def test_by_needs_a_tree_list(tmp_path):
    with pytest.raises(ProjectError, match="not summed from a tree list"):
        run_project(write_project(tmp_path, f"{PROJECT}{BY}"), workers=1)
