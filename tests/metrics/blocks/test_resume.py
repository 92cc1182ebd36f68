"""What a second run reads and redoes, and runs that lose a process or their disk."""

import errno
import os
import pickle
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest
import shapely

from standwise.metrics import DeliveryError, Support
from standwise.metrics.blocks import cache, schedule, spill, workers
from tests.metrics.hills import (
    SOUTH,
    WEST,
    assert_same,
    band,
    elevation,
    hills,
    note,
    run,
    write_tiles,
)
from tests.metrics.sources.samples import centres, patch, write_las, write_raster

TILE = 576
CLOUD = hills(east=WEST + 7 * TILE, north=SOUTH + 48, density=1.0)
PLOT = Support.circle(WEST + 3.5 * TILE, SOUTH + 24, 9)


def write_row(folder, suffix=".las"):
    return write_tiles(folder / "tiles", CLOUD, np.arange(1, 7) * TILE, suffix=suffix)


@pytest.fixture
def tiles(tmp_path):
    return write_row(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(write_row(tmp_path_factory.mktemp("unbroken")), supports=[PLOT])


@pytest.fixture
def decoded(monkeypatch):
    """The number of each tile that is decoded."""
    numbers, read_points = [], spill.read_points

    def counting(tile, **options):
        numbers.append(int(tile.path.name[0]))
        return read_points(tile, **options)

    monkeypatch.setattr(spill, "read_points", counting)
    return numbers


def stored(tiles, kind):
    return {p.name: p.stat().st_mtime_ns for p in (tiles.parent / "tiles-work" / kind).iterdir()}


def test_each_file_is_decoded_once_and_scratch_stays_small(tiles, decoded):
    sizes = []
    run(tiles, supports=[PLOT], progress=lambda *_: sizes.append(len(stored(tiles, "scratch"))))
    assert decoded == list(range(7))
    assert max(sizes) <= 2 * 4  # a file of returns and its index, for four tiles
    assert not stored(tiles, "scratch")


def test_a_rerun_reads_and_writes_nothing(tiles, decoded, unbroken):
    first = run(tiles, supports=[PLOT])
    before = [stored(tiles, kind) for kind in ("cells", "supports", "rasters")]
    decoded.clear()
    again = run(tiles, supports=[PLOT], progress=pytest.fail)
    assert not decoded
    assert [stored(tiles, kind) for kind in ("cells", "supports", "rasters")] == before
    assert again.notes == first.notes
    assert_same(again, unbroken)


@pytest.mark.parametrize("kind", ["tiles", "cells", "supports", "rasters", "scratch"])
def test_one_wrong_bit_in_a_working_file_changes_no_result(tiles, unbroken, kind):
    def stop_early(stage, done, total):
        if kind == "scratch" and done == 2:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        run(tiles, supports=[PLOT], progress=stop_early)
    paths = sorted((tiles.parent / "tiles-work" / kind).iterdir())
    assert paths
    for path in (path for path in paths if kind != "scratch" or path.suffix == ".returns"):
        content = bytearray(path.read_bytes())
        content[len(content) // 32 * 16 + 10] ^= 1
        path.write_bytes(content)
    assert_same(run(tiles, supports=[PLOT]), unbroken)


def test_a_changed_tile_redoes_itself_and_its_border(tiles, decoded, tmp_path):
    run(tiles)
    before = stored(tiles, "cells")
    changed = CLOUD[(CLOUD.x - WEST) // TILE == 3][::2]
    write_las(tiles / "3_0.las", changed)
    decoded.clear()
    result = run(tiles)
    assert sorted(decoded) == [2, 3, 4]
    assert len(stored(tiles, "cells").items() - before.items()) <= 6 < len(before)
    assert (len(stored(tiles, "tiles")), len(stored(tiles, "rasters"))) == (7, 3)
    fresh = write_row(tmp_path / "fresh")
    write_las(fresh / "3_0.las", changed)
    assert_same(result, run(fresh))


def test_a_removed_tile_leaves_the_results(tiles):
    run(tiles)
    (tiles / "6_0.las").unlink()
    assert np.nansum(band(run(tiles), "n")) == (CLOUD.x < WEST + 6 * TILE).sum()


def test_plots_read_only_the_tiles_that_they_touch(tiles, decoded):
    run(tiles, supports=[PLOT], cells=False)
    assert decoded == [3]
    run(tiles, supports=[PLOT])
    decoded.clear()
    run(tiles, supports=[PLOT, Support.circle(WEST + 2 * TILE - 60, SOUTH + 24, 9)])
    assert decoded == [1]


def test_changed_settings_are_never_served_old_results(tiles, decoded):
    run(tiles)
    assert band(run(tiles, opening={"max_height": 15}), "max_z").max() <= 15
    assert "p_5" in run(tiles, percentiles=[5]).names
    assert len(stored(tiles, "cells")) == 17

    def woods(east):
        return np.array([shapely.box(WEST, SOUTH, WEST + east, SOUTH + 48)])

    run(tiles, mask=woods(32))
    decoded.clear()
    assert band(run(tiles, mask=woods(64)), "forest_fraction").sum() == 12
    assert decoded == [0]


@pytest.mark.parametrize("steps", [2, 9, 30])
def test_an_interrupted_run_goes_on(tiles, decoded, unbroken, steps):
    def interrupt(*_, calls=iter(range(99))):  # noqa: B008
        if next(calls) == steps:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tiles, supports=[PLOT], progress=interrupt)
    assert_same(run(tiles, supports=[PLOT]), unbroken)
    assert sorted(decoded) == list(range(7))


def test_a_result_that_was_cut_short_is_made_anew(tiles, unbroken):
    run(tiles, supports=[PLOT])
    for kind in ("cells", "tiles", "supports"):
        os.truncate(next((tiles.parent / "tiles-work" / kind).iterdir()), 100)
    assert_same(run(tiles, supports=[PLOT]), unbroken)


def test_a_tile_found_bad_while_decoding(tmp_path, decoded, unbroken, monkeypatch):
    monkeypatch.setattr("standwise.metrics.sources.clouds.tiles.SAMPLED_POINTS", 2000)
    tiles = write_row(tmp_path, ".laz")
    whole = {name: (tiles / name).read_bytes() for name in ("1_0.laz", "5_0.laz")}
    for name, content in whole.items():
        patch(tiles / name, len(content) - 3000, bytes(range(200)))
    with pytest.raises(DeliveryError, match=r"(?s)1_0\.laz.*5_0\.laz.*skip_bad_tiles"):
        run(tiles)
    (tiles / "1_0.laz").write_bytes(whole["1_0.laz"])
    result = run(tiles, opening={"skip_bad_tiles": True})
    assert "5_0.laz" in note(result, "skipped-tile").message
    assert np.nansum(band(result, "n")) == ((CLOUD.x - WEST) // TILE != 5).sum()
    decoded.clear()
    run(tiles, opening={"skip_bad_tiles": True})
    assert decoded == [5]
    (tiles / "5_0.laz").write_bytes(whole["5_0.laz"])
    assert_same(run(tiles, opening={"skip_bad_tiles": True}, supports=[PLOT]), unbroken)


def test_a_full_disk_gives_a_plain_message(tiles, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cache.np, "savez", full)
    with pytest.raises(DeliveryError, match=r"tiles-work.*No space left.*Free some space"):
        run(tiles)
    assert not any(name.endswith(".partial") for name in stored(tiles, "scratch"))


def die(*_):
    os._exit(1)


def test_a_dead_worker_gives_a_plain_message(tiles, monkeypatch):
    monkeypatch.setattr(schedule, "spill", die)
    with pytest.raises(DeliveryError, match="worker process stopped"):
        run(tiles, workers=2)


def test_a_cluster_survives_the_loss_of_a_worker(tiles, unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with ExitStack() as stack:
        cluster = stack.enter_context(
            distributed.LocalCluster(
                0,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                **options,
            )
        )
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads=1", "--host=127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        workers = []
        for name in "ab":
            process = subprocess.Popen([*command, f"--name={name}"], stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            workers.append(process)
        cluster.wait_for_workers(2, timeout=120)

        def kill_a_busy_worker(stage, done, total):
            if stage == "Measuring" and done >= 3 and workers[0].poll() is None:
                states = list(cluster.scheduler.workers.values())
                if any(state.name == "a" and state.processing for state in states):
                    workers[0].kill()
                    workers[0].wait()

        result = run(tiles, supports=[PLOT], scheduler=address, progress=kill_a_busy_worker)
        assert workers[0].poll() is not None
        assert workers[1].poll() is None
    assert_same(result, unbroken)


def test_a_scheduler_that_does_not_answer(tiles, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("standwise.metrics.blocks.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(DeliveryError, match=f"No Dask scheduler answers at {address}"):
            run(tiles, scheduler=address)


def test_workers_do_not_outlive_a_killed_run(tiles, unbroken):
    script = (
        "import sys, time; from tests.metrics.hills import run\n"
        "def stall(stage, done, total):\n"
        "    if stage == 'Measuring' and done == 4: print(flush=True); time.sleep(600)\n"
        "run(sys.argv[1], workers=2, progress=stall)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tiles], stdout=subprocess.PIPE) as main:
        assert main.stdout.readline()
        children = psutil.Process(main.pid).children()
        main.kill()
    assert len(children) >= 2
    deadline = time.monotonic() + 60
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(is_alive, children))
    assert_same(run(tiles, supports=[PLOT]), unbroken)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_run_without_the_ground_class_leaves_no_false_warning(tmp_path):
    x, y = centres(WEST - 8, SOUTH + 88, size=96)
    dtm = write_raster(tmp_path / "dtm.tif", elevation(x, y), west=WEST - 8, north=SOUTH + 88)
    tiles = write_tiles(tmp_path / "tiles", hills(east=WEST + 80, north=SOUTH + 80))
    plots = {"supports": [Support.circle(WEST + 40, SOUTH + 40, 9)], "cells": False}
    first = run(tiles, **plots)
    run(tiles, opening={"dtm": dtm}, **plots)
    assert run(tiles, **plots).notes == first.notes


def test_a_worker_that_joins_late_is_checked_with_each_task(tmp_path, monkeypatch):
    guarded = workers._guard("the cluster", [str(tmp_path / "token")])
    task = pickle.dumps((abs, (-3,)))
    with pytest.raises(ImportError, match="cannot see"):
        guarded(task)
    (tmp_path / "token").touch()
    assert guarded(task) == 3
    monkeypatch.setattr("standwise.metrics.blocks.plan.code_version", lambda: "0.0.1/1")
    with pytest.raises(ImportError, match="Install the same release"):
        guarded(b"a task that the other release could not even load")
