"""What a run keeps for the next, and what it hands to workers, changes no result."""

import os
import shutil
from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest

from standwise.metrics import Grid, ready_made
from standwise.metrics.rasters.cog import write_cog
from standwise.pipeline import run_project
from standwise.pipeline.fitting.inventory import take_inventory
from standwise.pipeline.fitting.means import LEARNED, in_no_stand
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population import cells
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.loading import load_project
from standwise.pipeline.resources import Resources
from tests.pipeline.projects import (
    CRS,
    PROJECT,
    SOUTH,
    WEST,
    band,
    box,
    height,
    write_project,
    write_stands,
)

READY_MADE = PROJECT.replace('chm = "chm.tif"', 'metrics = "ready.tif"')
READY_MADE = READY_MADE.replace("~ mean_z", "~ mean_z + wet")
READY_MADE += """
[layers.wet]
path = "wet.tif"
kind = "continuous"

[grid]
mask = "mask.geojson"
weighting = "interior"
"""
BORDERS = (0, 50, 105, 192)


def write_band(path, name, seed, shift=0):
    grid = Grid(WEST + shift, SOUTH + 192, 16, 12, 12, pyproj.CRS(CRS))
    values = height(grid.centres()[0]) + np.random.default_rng(seed).normal(0, 1, (1, 12, 12))
    before = path.stat().st_mtime_ns if path.exists() else 0
    write_cog(path, grid, [name], [(grid, values)])
    os.utime(path, ns=(before + 10**10,) * 2)  # whatever the file system's clock


def write_mask(folder, east):
    gpd.GeoDataFrame(geometry=[box(0, 0, east, 192)], crs=CRS).to_file(folder / "mask.geojson")


def strips(borders=BORDERS):
    return [box(west, 3, east, 190) for west, east in pairwise(borders)]


def replace_text(folder, old, new):
    path = folder / "project.toml"
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def move_plots(folder):
    plots = pd.read_csv(folder / "plots.csv")
    plots.assign(x=plots["x"] + 3).to_csv(folder / "plots.csv", index=False)


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(cells, "WINDOW", 8)
    monkeypatch.setattr(ready_made, "_WINDOW", 8)


@pytest.fixture
def project(tmp_path):
    path = write_project(tmp_path, READY_MADE)
    write_band(tmp_path / "ready.tif", "mean_z", 0)
    write_band(tmp_path / "wet.tif", "wet", 1)
    write_mask(tmp_path, 185)
    write_stands(tmp_path, strips())
    return path


def outcome(project, **options):
    results = run_project(project, **{"workers": 1} | options)
    return results.estimates, [band(path) for path in sorted(results.folder.glob("*.tif"))]


def assert_same(one, other):
    pd.testing.assert_frame_equal(one[0], other[0], check_exact=True)
    np.testing.assert_array_equal(one[1], other[1])


CHANGES = {
    "a border": lambda folder: write_stands(folder, strips((0, 50, 111, 192))),
    "the stands' order": lambda folder: write_stands(folder, strips()[::-1]),
    "an overlap": lambda folder: write_stands(folder, [*strips(), box(40, 40, 70, 70)]),
    "the mask": lambda folder: write_mask(folder, 150),
    "the delivery's values": lambda folder: write_band(folder / "ready.tif", "mean_z", 2),
    "the delivery's grid": lambda folder: write_band(folder / "ready.tif", "mean_z", 0, shift=3),
    "the weighting": lambda folder: replace_text(folder, '"interior"', '"centre"'),
    "a covariate": lambda folder: write_band(folder / "wet.tif", "wet", 3),
    "the plots' places": move_plots,
}


def inventory(project, cache):
    """A run without the time that its outputs take."""
    plan = plan_survey(load_inputs(load_project(project)))
    survey = take_survey(plan, cache, Resources(1))
    return take_inventory(survey, project.parent, Resources(1))


def test_a_rerun_after_each_change_equals_a_first_run(project, tmp_path):
    before = inventory(project, tmp_path / "kept").estimates
    for name, change in CHANGES.items():
        change(tmp_path)
        again = inventory(project, tmp_path / "kept").estimates
        assert not again.equals(before), name
        before = inventory(project, tmp_path / name).estimates
        pd.testing.assert_frame_equal(again, before, check_exact=True)


def test_a_rerun_with_other_stands_reads_no_metrics_again(project, monkeypatch):
    first = outcome(project)
    monkeypatch.setattr(ready_made, "_read", None)
    write_stands(project.parent, strips((0, 57, 105, 192)))
    assert not outcome(project)[0].equals(first[0])


@pytest.mark.parametrize("delivery", ['metrics = "ready.tif"', 'chm = "chm.tif"'])
def test_damaged_working_files_are_made_anew(project, delivery):
    replace_text(project.parent, 'metrics = "ready.tif"', delivery)
    first = outcome(project)
    kept = sorted(project.parent.glob("results/.standwise/cache/*/*"))
    assert {path.suffix for path in kept} == {".npz", ".tif"}
    sound = [path.read_bytes() for path in kept]
    for damage in (
        lambda data: (
            data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]
        ),
        lambda data: data[: len(data) // 2],
        lambda data: b"",
    ):
        for path, data in zip(kept, sound, strict=True):
            path.write_bytes(damage(data))
        again = outcome(project)
        pd.testing.assert_frame_equal(again[0], first[0], check_exact=True)
        np.testing.assert_equal(again[1], first[1])
        assert [path.read_bytes() for path in kept] == sound


@pytest.fixture
def learnt(project):
    """Two attributes, one with a learned mean and parts."""
    plots = pd.read_csv(project.parent / "plots.csv").eval("stems = 900 - volume")
    plots = plots.eval("oak = volume * (plot % 5) / 5").eval("ash = volume - oak")
    plots.to_csv(project.parent / "plots.csv", index=False)
    replace_text(project.parent, 'formula = "volume ~ mean_z + wet"', 'parts = ["oak", "ash"]')
    replace_text(project.parent, "[grid]", '[attributes.stems]\nformula = "stems ~ wet"\n[grid]')
    alone = outcome(project)
    assert alone[0]["g_learning"].notna().any()
    shutil.rmtree(project.parent / "results")
    return alone


def test_a_learned_mean_is_predicted_once_for_each_cell(project, tmp_path):
    replace_text(tmp_path, 'formula = "volume ~ mean_z + wet"', "")
    write_stands(
        tmp_path, [box(x, y, x + 64, y + 48) for x in (0, 64, 128) for y in (0, 48, 96, 144)]
    )
    found = inventory(project, tmp_path / "kept")
    mean, units = found.attributes[0].model.mean, found.stores["cells"]
    assert len(list(tmp_path.glob("units-*"))) == 2
    differ = 0
    for raw, block in zip(units.blocks(), mean.on(units).blocks(), strict=True):
        own, anywhere = block.data[LEARNED], in_no_stand(block.data)[LEARNED]
        np.testing.assert_allclose(own, mean.add(raw.data, raw.owner)[LEARNED], rtol=1e-12)
        np.testing.assert_allclose(anywhere, mean.add(raw.data)[LEARNED], rtol=1e-12)
        differ += (own != anywhere).sum()
    assert differ


def test_threads_change_nothing(project, learnt):
    assert_same(outcome(project, workers=3), learnt)


def test_a_cluster_that_loses_a_worker_changes_nothing(project, learnt, tmp_path):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=quiet,
        local_directory=tmp_path / "dask",
        silence_logs=50,
    ) as cluster:

        def lose_one(stage, done, total):
            if (stage, done) == ("Weighting cells", 3):
                cluster.sync(cluster.workers[0].close)

        found = outcome(project, scheduler=cluster.scheduler_address, progress=lose_one)
        assert cluster.workers[1].state.executed_count >= 8
    assert_same(found, learnt)
