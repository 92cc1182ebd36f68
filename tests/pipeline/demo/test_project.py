"""The demo, judged by the truth that is summed from its trees."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from standwise.pipeline import read_results
from standwise.pipeline.demo.project import against_truth
from tests.pipeline.projects import contents, layer, standwise


@pytest.fixture(scope="module")
def accuracy(demo):
    table = against_truth(read_results(demo / "results").estimates, pd.read_csv(demo / "truth.csv"))
    return table.set_index(["attribute", "level", "method"])


@pytest.mark.parametrize("attribute", ["volume", "basal_area", "volume_spruce", "volume_dbh_35_50"])
@pytest.mark.parametrize("method", ["unit-bayes", "unit-bayes-segments"])
def test_the_errors_are_of_the_size_that_is_stated(accuracy, attribute, method):
    stands, region = (accuracy.loc[attribute, level, method] for level in ("stands", "region"))
    assert stands["areas"] == 60 and stands["holds"] >= 0.85 * 60
    assert 0.6 < stands["rmse"] / stands["se"] < 1.6
    assert abs(region["bias"]) < 3 * region["se"]


@pytest.mark.parametrize("method", ["greg", "greg-extended", "direct"])
def test_districts_have_design_based_estimates_from_the_tree_list(demo, accuracy, method):
    districts = accuracy.loc["volume", "district", method]
    assert districts["areas"] == 4 and districts["rmse"] < 2 * districts["se"]
    assert "height-curve-error" in {note.code for note in read_results(demo / "results").notes}


def test_the_crews_bring_three_heights_a_plot_and_no_volumes(demo):
    plots, trees = (pd.read_csv(demo / f"{name}.csv") for name in ("plots", "trees"))
    assert "volume" not in {*plots, *trees}
    assert trees.groupby("plot")["height_m"].count().max() == 3


def test_the_segments_tile_the_forest(demo):
    segments, stands = layer(demo, "segments"), layer(demo, "stands")
    assert segments["segment_id"].is_unique and (segments["volume_se"].dropna() > 0).all()
    inside = segments[segments["stand"].notna()]
    assert inside["area"].sum() / 1e4 == pytest.approx(stands["area_ha"].sum(), rel=0.01)
    mean = np.average(inside["volume"].fillna(0), weights=inside["area"])
    assert mean == pytest.approx(layer(demo, "region")["volume"][0], rel=0.06)


def test_the_summary_gives_the_main_predictors_and_the_truth(demo, accuracy):
    printed = (demo / "output.txt").read_text(errors="replace")
    assert "Learnt mainly from" in printed and "Against the truth" in printed
    lines = printed.replace(str(demo), "demo").splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    holds = accuracy.loc["volume", "stands", "unit-bayes"]["holds"]
    assert re.search(rf"^volume +{holds:.0f} of 60 ", printed, re.MULTILINE)


def test_a_changed_project_is_not_replaced(demo, tmp_path):
    for name in (".standwise-demo.json", "project.toml"):
        shutil.copy(demo / name, tmp_path)
    with (tmp_path / "project.toml").open("a") as file:
        file.write("# my own\n")
    before = contents(tmp_path)
    done = standwise("demo", tmp_path)
    assert done.exit_code == 2 and "project.toml" in done.output
    assert contents(tmp_path) == before


def test_the_terms_of_the_budget_add_up_to_the_squared_error(demo):
    table = pd.read_csv(demo / "results" / "details.csv")
    wholes = table["attribute"].isin(["volume", "basal_area"])
    rows = table[wholes & table["method"].str.startswith("unit-")]
    terms = rows.filter(regex=r"^g(\d|_)").dropna(axis=1, how="all")
    assert {"g_curves", "g_learning", "g_outline", "g_measured", "g_bias"} <= set(terms)
    assert (terms.abs().max() > 0).all() and rows["method"].nunique() == 4
    assert terms.sum(axis=1).to_numpy() == pytest.approx(rows["se"].to_numpy() ** 2, rel=1e-9)
