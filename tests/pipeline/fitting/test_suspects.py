"""Plots that cannot be right, in whole runs."""

import numpy as np
import pandas as pd
import pytest

from standwise.pipeline import ProjectError, check_project, run_project
from tests.pipeline.fitting.test_parts import write_trees
from tests.pipeline.projects import PROJECT, layer, write_project

METHODS = 'methods = ["unit-bayes", "area-eblup", "direct"]\n'


def run(folder, text=PROJECT + METHODS, keys="", **columns):
    project = write_project(folder, text.replace('id = "plot"', f'id = "plot"\n{keys}'), noise=25)
    pd.read_csv(folder / "plots.csv").assign(**columns).to_csv(folder / "plots.csv", index=False)
    return run_project(project, workers=1)


def spoilt(plots):
    """The plots 4, 6 and 7 lie under 16 to 26 m of canopy."""
    return plots["volume"] * plots["plot"].map({4: 10, 6: 0, 7: 0}).fillna(1)


def warnings(results):
    return {note.code: note for note in results.notes if note.warning}


def test_wrong_plots_leave_the_models_and_stay_in_the_design_based_methods(tmp_path):
    results = run(tmp_path / "spoilt", volume=spoilt)
    first = results.notes[0]
    assert (first.code, first.subjects) == ("plots-set-aside", ("4", "6", "7"))
    assert "Plot 6: volume is 0 m3/ha where the canopy suggests 4" in first.message
    assert "decimal point" in first.message and "(direct) keep all plots" in first.message
    assert layer(tmp_path / "spoilt", "plots")["volume_note"][3].startswith(
        "Set aside: volume is 2,874"
    )

    without = run(tmp_path / "without", keys="exclude = [4, 6, 7]").estimates
    modelled = results.estimates["method"] != "direct"
    # These two compare with the direct estimate, which keeps the wrong plots.
    own = without.columns.drop(["gain", "relative_efficiency"])
    pd.testing.assert_frame_equal(results.estimates.loc[modelled, own], without.loc[modelled, own])
    assert results.estimates["n"].iloc[-1] == 35


def test_keep_overrides_it(tmp_path):
    results = run(tmp_path, keys="keep = [4, 7]", volume=spoilt)
    assert results.notes[0].subjects == ("6",)
    assert results.record["attributes"]["volume"]["plots"]["used"] == 34
    with pytest.raises(ProjectError, match=r"keep under \[plots\] names '99'"):
        run(tmp_path, keys="keep = [99]")
    assert "names '99'" in str(check_project(tmp_path / "project.toml"))


def test_a_plot_without_one_species_is_not_called_felled(tmp_path):
    pine = {"pine": lambda plots: plots["volume"].where(~plots["plot"].isin([6, 7]), 0)}
    results = run(tmp_path, PROJECT + "[attributes.pine]", **pine)
    assert results.record["attributes"]["pine"]["plots"]["used"] == 35
    assert not [note for note in results.notes if "felled" in note.message]


@pytest.mark.parametrize(("dbh", "used"), [(140, 35), (280, 34)])
def test_a_giant_tree_stays_and_a_slipped_diameter_does_not(tmp_path, dbh, used):
    def change(trees):
        trees.loc[trees.index[trees["plot"] == 5][0], ["dbh", "volume"]] = dbh, 120
        return trees

    results = run_project(write_trees(tmp_path, "", change), workers=1)
    assert results.record["attributes"]["volume"]["plots"]["used"] == used


def test_positions_are_doubted_only_where_no_attribute_follows_the_canopy(tmp_path):
    stems = {"stems": np.random.default_rng(0).gamma(16, 40, 35)}
    beside = run(tmp_path, PROJECT + "[attributes.stems]", **stems)
    assert "mean-only" in {note.code for note in beside.notes} - set(warnings(beside))
    assert not [note for note in beside.notes if "plots' positions" in note.message]
    alone = run(tmp_path, PROJECT.partition("[attributes")[0] + "[attributes.stems]", **stems)
    assert "positions" in warnings(alone)["mean-only"].message
