"""The plugin's zip in a new profile of the real QGIS."""

import json
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path
from zipfile import ZipFile

import geopandas as gpd
import pandas as pd
import psutil
import pytest
import shapely

from standwise.pipeline import write_plugin
from tests.pipeline.projects import CRS, SOUTH, WEST, box, layer, write_project
from tests.pipeline.system_qgis import PROCESS, fresh_environment, run_script

PLUGINS = ".local/share/QGIS/QGIS3/profiles/default/python/plugins"


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    environment = fresh_environment(home)
    with ZipFile(write_plugin(home / "standwise.zip")) as archive:
        archive.extractall(home / PLUGINS)
    # As QGIS has them on Windows and macOS. They would break the command.
    return environment | {"PYTHONHOME": "/usr", "PROJ_LIB": "/usr/share/proj"}


def test_from_the_raw_files_of_the_demo_to_a_map_a_query_and_a_plan(demo, environment, tmp_path):
    def command(name, **parameters):
        given = (f"--{key}={value}" for key, value in parameters.items())
        return [PROCESS, "run", f"standwise:{name}", *given]

    def process(*words):
        done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    folder = tmp_path / "Wälder & more"
    made = shutil.ignore_patterns("results", "project.toml", "truth.csv", "output.txt", ".*")
    shutil.copytree(demo, folder, ignore=made)
    project, stands = folder / "project.toml", folder / "stands.gpkg"
    process(PROCESS, "plugins", "enable", "standwise")
    process(*command("init", FOLDER=folder, STANDS=stands, STAND_ID="stand", RADIUS=10))
    assert "Ready to run" in process(*command("check", PROJECT=project))

    run = command("run", PROJECT=project, WORKERS=2)
    with psutil.Popen(run, env=environment, stdout=subprocess.PIPE, text=True) as cancelled:
        next(line for line in cancelled.stdout if "Measuring" in line)
        started = cancelled.children(recursive=True)
        cancelled.send_signal(signal.SIGINT)
        assert "Cancelled" in cancelled.stdout.read()
    _, left = psutil.wait_procs(started, timeout=2)
    assert len(started) >= 3 and all(other.status() == psutil.STATUS_ZOMBIE for other in left)
    assert any(folder.glob("results/.standwise/cache/tiles/*"))
    assert not any(folder.glob("results/[!.]*"))

    assert "inventory.qgz" in process(*run)
    mapped = layer(folder, "stands").set_index("stand")
    answer, plan = folder / "answer.csv", folder / "plan.gpkg"
    process(*command("query", PROJECT=project, AREAS=stands, ID="stand", OUTPUT=answer))
    asked = pd.read_csv(answer).query("attribute == 'volume'").set_index("area").loc[mapped.index]
    assert asked["estimate"].clip(0).to_numpy() == pytest.approx(mapped["volume"], rel=1e-3)
    assert asked["se"].to_numpy() == pytest.approx(mapped["volume_se"], rel=1e-3)
    process(*command("plan", PROJECT=project, COUNT=5, OUTPUT=plan))
    plots = gpd.read_file(plan, layer="plots")
    assert len(plots) == 5 and plots.within(mapped.union_all()).all()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("open") / "Wald"


@pytest.fixture(scope="module")
def used(environment, folder):
    """What `use_in_qgis.py` saw."""
    write_project(folder).unlink()
    plots = pd.read_csv(folder / "plots.csv")
    plots.assign(volume=2 * plots["volume"]).to_csv(folder / "doubled.csv", index=False)
    corners = [(10, 10), (110, 110), (110, 10), (10, 110)]
    bow_tie = shapely.Polygon([(WEST + x, SOUTH + y) for x, y in corners])
    outlines = {"=1+1": box(0, 0, 64, 64), "<b>": bow_tie, "far": box(900, 900, 950, 950)}
    areas = gpd.GeoSeries(outlines, crs=CRS).to_crs(4326).to_wkt(rounding_precision=-1)
    (folder / "areas.json").write_text(areas.to_json())
    script, plugins = Path(__file__).with_name("use_in_qgis.py"), Path(environment["HOME"], PLUGINS)
    return json.loads(run_script(environment, script, plugins, folder))


def test_a_project_is_made_of_the_layers_as_qgis_shows_them(used, folder):
    assert used["init"]["ok"] and "stands_from_qgis.gpkg" in used["init"]["log"]
    settings = tomllib.loads((folder / "project.toml").read_text(encoding="utf-8"))
    assert (settings["plots"]["path"], settings["plots"]["crs"]) == ("plots.csv", CRS)
    assert list(used["first"]["map"][0]) == list("ABCDEFGH")  # the layer's filter holds


def test_a_second_run_shows_its_results_in_the_layers_of_the_first(used):
    first, second = used["first"], used["second"]
    assert second["ok"] and second["layers"] == first["layers"]
    kinds = {name: kind for name, valid, kind in first["layers"].values() if valid}
    assert len(kinds) == len(first["layers"])
    assert kinds["Stands: volume (m³/ha)"] == "RuleRenderer"
    assert kinds["Cells: volume (m³/ha)"] == "singlebandpseudocolor"
    (before, old_legend), (after, new_legend) = first["map"], second["map"]
    assert after == pytest.approx({name: 2 * value for name, value in before.items()}, rel=0.01)
    assert new_legend != old_legend


def test_one_map_is_shown_at_a_time_and_the_layout_comes_along(used):
    maps = ("Stands: ", "Cells: ")
    shown = [
        [name for name in used[run]["shown"] if name.startswith(maps)]
        for run in ("first", "second")
    ]
    assert shown == [["Stands: volume (m³/ha)"], ["Cells: volume (m³/ha)"]]
    assert used["layouts"] == ["Forest inventory: Wald"]


def test_stands_are_drawn_within_the_features_that_qgis_shows(used):
    assert used["stands"]["ok"], used["stands"]["log"]
    within = used["stands"]["within"]
    assert len(within) == 16 and set(within) == set("ABCDEFGH")


def test_no_result_is_held_open_during_a_run_and_a_cancel_brings_all_back(used, folder):
    assert {"inventory.gpkg", "volume.tif"} <= set(used["open"]) and used["held"] == []
    assert not used["cancelled"]["ok"] and used["cancelled"]["layers"] == used["first"]["layers"]
    saved = (folder / "meanwhile.qgs").read_text(encoding="utf-8")
    assert "results/volume.tif</datasource>" in saved and "<datasource>closed" not in saved


def test_awkward_polygons_reach_the_command_as_they_are(used):
    assert used["query"]["ok"], used["query"]["log"]
    rows, log = used["query"]["rows"], used["query"]["log"]
    assert {name: hectares for name, (hectares, _) in rows.items()} == pytest.approx(
        {"=1+1": 0.4096, "<b>": 0.5, "far": 0}
    )
    assert rows["=1+1"][1] == pytest.approx(used["second"]["map"][0]["A"], rel=1e-4)
    assert "“<i>blocks”: the polygons in row 2 were repaired" in log and "estimate: far" in log
    assert "=1+1, <b> overlap" in log and "--merge" not in log


def test_selected_stands_are_taken_together_into_the_open_layer(used):
    merged, (volumes, _) = used["merged"], used["second"]["map"]
    assert merged["volumes"] == [pytest.approx((volumes["A"] + volumes["B"]) / 2, rel=1e-3)]
    answers = [state for state in merged["layers"].values() if state[0] == "Area estimates"]
    assert answers == [["Area estimates", True, "RuleRenderer"]]


def test_a_query_neither_replaces_its_polygons_nor_takes_all_for_none(used):
    assert not used["onto itself"]["ok"] and "own file" in used["onto itself"]["log"]
    assert not used["none selected"]["ok"] and "no polygons" in used["none selected"]["log"]


def test_a_missing_program_is_named_with_the_remedy(used, folder):
    assert not used["gone"]["ok"] and f"started at {folder / 'gone'}" in used["gone"]["log"]
