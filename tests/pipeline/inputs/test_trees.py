"""Tree lists in a project."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from standwise.pipeline.errors import ProjectError
from standwise.pipeline.inputs.trees import load_trees, plot_responses
from standwise.pipeline.project.trees import TreeSettings
from tests.pipeline.small_project import SOUTH, WEST, small_inputs

PLOTS = pd.DataFrame({"plot": ["007", "8"], "x": [WEST + 100, WEST + 300], "y": SOUTH + 100})
TREES = "plot,tree,dbh,height,volume,az,m\n7,1,20,15,0.5,90,3\n7,2,40,30,2.0,180,9\n"
POLAR = {"azimuth": "az", "distance": "m"}
EACH = 100 / np.pi
"""The trees per hectare that a tree stands for on a plot of 10 m."""


@pytest.fixture
def load(tmp_path):
    def load(trees=TREES, plot_table=PLOTS, *, project=None, **settings):
        tables = {"plots.csv": plot_table, "trees.csv": trees}
        section = {"path": "trees.csv", **settings}
        inputs = small_inputs(tmp_path, tables, trees=section, **(project or {}))
        return load_trees(inputs.project, inputs.plots, inputs.mask)

    return load


def codes(field):
    return {note.code: note.warning for note in field.notes if note.code != "unused-columns"}


def test_fixed_radius_by_hand(load):
    field = load(**POLAR)
    expected = {
        "n_trees": [2, 0],
        "stem_density": [2 * EACH, 0],
        "basal_area": [5, 0],
        "qmd": [1000**0.5, np.nan],
        "lorey_height": [27, np.nan],
        "volume": [2.5 * EACH, 0],
    }
    assert_allclose(field.values[list(expected)], pd.DataFrame(expected))
    assert_allclose(field.trees[["x", "y"]] - [WEST, SOUTH], [[103, 100], [100, 91]])
    assert (field.design, field.mapped_radius.tolist()) == ("fixed", [10, 10])
    assert codes(field) == {"empty-plots": True}


def test_other_designs_by_hand(load):
    circles = [{"min_dbh": 30, "radius": 10}, {"min_dbh": 10, "radius": 5}]
    concentric = load(TREES + "8,1,9,5,0.1,0,1\n", circles=circles)
    assert_allclose(concentric.values["volume"], [4 * EACH, 0])
    assert concentric.mapped_radius.tolist() == [5, 5]
    counted = load(baf=4, **POLAR)
    assert_allclose(counted.values["basal_area"], [8, 0])
    assert_allclose(counted.limiting_distance, [10, np.nan])
    assert np.isnan(counted.mapped_radius).all()
    assert_allclose(load(per_hectare="m", edge_factor="tree").values["volume"], [37.5, 0])
    square = load(project={"plots": {"shape": "square"}}, **POLAR)
    assert_allclose(square.values["volume"], [2.5 * 25, 0])


def test_positions_in_any_form_agree(load):
    trees = pd.DataFrame(
        {"plot": 8, "volume": [1, 2], "e": [3, 0], "n": [0, -9], "gon": [100, 200]}
    )
    trees = trees.assign(X=trees["e"] + WEST + 300, Y=trees["n"] + SOUTH + 100, m=[3, 9])
    for settings in (
        {"x": "x", "y": "y"},
        {"x": "e", "y": "n", "relative": True},
        {"azimuth": "gon", "distance": "m", "azimuth_unit": "gon"},
    ):
        assert_allclose(load(trees, **settings).trees[["x", "y"]], trees[["X", "Y"]], rtol=1e-12)


def test_a_spreadsheet_in_other_units_with_dead_trees_and_an_empty_plot(load):
    trees = (
        "Survey\n\nPlot;BHD;Vol;State\n007;200;0,5;alive\n7;400;2,0;Alive\n7;300;1,0;dead\n8;;;\n"
    )
    field = load(trees, dbh="bhd", dbh_unit="mm", sums={"volume": "vol"}, only={"state": ["alive"]})
    assert_allclose(field.values[["basal_area", "volume"]], [[5, 2.5 * EACH], [0, 0]])
    assert codes(field) == {"filtered-trees": False, "empty-plots": False}


def test_an_unvisited_plot_is_no_zero(load):
    field = load(plot_table=PLOTS.assign(seen=["yes", "no"]), visited="seen")
    assert field.values.iloc[1].isna().all()
    assert codes(field) == {"unvisited-plots": False}
    with pytest.raises(ProjectError, match="007 as not visited"):
        load(plot_table=PLOTS.assign(seen=0), visited="seen")


def test_a_tree_without_volume_leaves_its_plot_without(load):
    field = load(TREES.replace("0.5", ""))
    assert_allclose(field.values[["volume", "basal_area"]].iloc[0], [np.nan, 5])
    assert codes(field)["incomplete-trees"]


@pytest.mark.parametrize(("shape", "area"), [("circle", np.pi * 100), ("square", 400)])
def test_the_edge_correction_is_unbiased(load, shape, area):
    """Over all plot centres in the forest, a tree at its edge adds exactly its own volume."""
    x, y = (a.ravel() + 0.5 for a in np.meshgrid(np.arange(100, 115), np.arange(100, 118)))
    plots = pd.DataFrame({"plot": np.arange(len(x)), "x": x + WEST, "y": y + SOUTH})
    order = 2 if shape == "circle" else np.inf
    reached = plots[np.linalg.norm([x - 102, y - 105], order, axis=0) <= 10]
    trees = reached.assign(x=WEST + 102, y=SOUTH + 105, volume=1)
    project = {"forest": [100, 100, 400, 400], "plots": {"shape": shape}}
    corrected, plain = (
        load(trees, plots, x="x", y="y", edge=edge, project=project).values["volume"].sum() / 1e4
        for edge in ("auto", "none")
    )
    assert corrected == pytest.approx(1, abs=0.02)
    assert plain == pytest.approx(len(reached) / area)


def test_the_edge_without_positions_and_stems_outside(load):
    project = {"forest": [100, 95, 400, 400]}
    plots = PLOTS.assign(x=[WEST + 100.0001, WEST + 300], y=SOUTH + 200)
    assert codes(load(plot_table=plots, project=project))["uncorrected-edge"]
    by_plot = load(plot_table=plots, project=project, edge="mask")
    assert by_plot.values["volume"][0] == pytest.approx(5 * EACH, rel=1e-3)
    outside = load(TREES.replace(",90,", ",270,"), plots, project=project, **POLAR)
    assert_allclose(outside.trees["per_hectare"], [0, 2 * EACH], rtol=1e-3)


def test_years_are_aligned_with_a_treeless_visit(load):
    trees = "plot,year,volume\n7,2016,1\n7,2021,1.5\n7,2021,2\n8,2020,4\n"
    visits = pd.concat([PLOTS, PLOTS]).assign(year=[2016, 2016, 2021, 2020])
    project = {"delivery": {"year": 2019}, "plots": {"year": "year"}}
    field = load(trees, visits, project=project)
    assert_allclose(field.values["volume"] / EACH, [2.5, 3])
    assert field.trees["volume"].tolist() == [1.5, 2, 4]
    alone = load(trees, year="year", project={"delivery": {"year": 2019}})
    assert_allclose(alone.values["volume"] / EACH, [2.5, 4])
    with pytest.raises(ProjectError, match="differs within a plot"):
        load(trees)


def test_the_tree_list_wins_over_the_plots_column(tmp_path):
    tables = {"plots.csv": PLOTS.assign(volume=500, age=[80, 3]), "trees.csv": TREES}
    attributes = {"volume": {}, "age": {"kind": "mean"}}
    inputs = small_inputs(tmp_path, tables, trees={"path": "trees.csv"}, attributes=attributes)
    field = load_trees(inputs.project, inputs.plots)
    assert_allclose(
        plot_responses(inputs.project, inputs.plots, field)[["volume", "age"]],
        [[2.5 * EACH, 80], [0, 3]],
    )
    assert codes(field)["attribute-from-trees"]


def test_trees_beyond_the_plot(load):
    far = TREES + "".join(f"8,{i},20,15,1,0,14\n" for i in range(3))
    with pytest.raises(ProjectError, match=r"3 of 5 trees stand beyond.*4\.0 m \(rows 4, 5, 6"):
        load(far, **POLAR)
    volumes = [load(far, beyond=fate, **POLAR).values["volume"][1] for fate in ("keep", "drop")]
    assert_allclose(volumes, [3 * EACH, 0])


@pytest.mark.parametrize(
    ("trees", "settings", "words"),
    [
        (TREES + "9,1,20,15,1,0,1\n", {}, r"no known plot in row 4 \('9'\)"),
        (TREES + "7,2,20,15,1,0,1\n", {"id": "tree"}, "repeats on a plot in rows 3"),
        (TREES.replace("40", "4o"), {}, r"text in row 3 \('4o'\)"),
        (TREES.replace(",20,", ",,"), {"baf": 4}, "no diameter in row 2"),
        (TREES, {"dbh_unit": "m"}, "no likely diameter"),
        (TREES.replace("30", "300"), {}, "no height in metres"),
        (TREES.replace("0.5", "-1"), {}, "'volume' is negative"),
        (TREES.replace("180", "390"), POLAR, "no azimuth in degrees"),
        (TREES.replace("volume", "v"), {}, "'volume' can be had neither"),
        (TREES, {"project": {"attributes": {"qmd": {}}}}, 'kind = "mean"'),
        (TREES, {"project": {"plots": {"radius": None}}}, "without the size of the plots"),
        ("plot,volume,s\n7,1,live\n7,2,live.\n", {"only": {"s": ["live"]}}, "almost one of"),
        (TREES, {"edge": "mask"}, "needs a mask"),
    ],
)
def test_mistakes_are_named(load, trees, settings, words):
    with pytest.raises(ProjectError, match=words):
        load(trees, **settings)


@pytest.mark.parametrize(
    "keys", [{"baf": 4, "per_hectare": "n"}, {"x": "x"}, {"azimuth": "a"}, {"relative": True}]
)
def test_contradictory_settings(keys):
    with pytest.raises(ValidationError):
        TreeSettings(path="trees.csv", **keys)


def test_the_german_angle_counts(load, shared):
    trees = pd.read_csv(shared / "data" / "bwi" / "trees.csv")
    plots = pd.DataFrame({"plot": trees["plot"].unique(), "stand": "west"})
    settings = {"azimuth": "azimuth_gon", "distance": "distance_m", "azimuth_unit": "gon"}
    project = {"attributes": {"basal_area": {}}}
    field = load(trees, plots, baf=4, edge_factor="edge_factor", project=project, **settings)
    assert field.values["basal_area"].mean() == pytest.approx(32.313, abs=5e-4)
    assert not any(codes(field).values())


def test_the_published_basal_area_of_quatre_montagnes(load, shared):
    trees, plots = (
        pd.read_csv(shared / "data" / "quatre_montagnes" / name)
        for name in ("trees.csv", "plots.csv")
    )
    project = {"attributes": {"basal_area": {}}, "plots": {"radius": 15}}
    field = load(trees, plots[["plot_id"]].assign(stand="east"), project=project, id="tree")
    assert ((field.values["basal_area"] / plots["G_m2_ha"] - 1).abs() < 0.002).sum() == 73
