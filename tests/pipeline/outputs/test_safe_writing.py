"""No output replaces an input or an open file, and none is left incomplete without a word."""

import json
import shutil
import sqlite3
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely

from standwise.metrics import Grid
from standwise.metrics.rasters.cog import write_cog
from standwise.pipeline import ProjectError, run_project
from standwise.pipeline.files import replacing
from standwise.pipeline.outputs.geopackage import write_layer
from standwise.pipeline.outputs.run_files import refuse_run_files
from tests.pipeline.projects import PROJECT, standwise, write_project


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run_project(write_project(folder / "project", 'output = "../out/results"\n' + PROJECT))
    return folder


@pytest.fixture
def project(finished, tmp_path, monkeypatch):
    """A moved copy of a project with its results, whose plots were edited after the run."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with Path("project/plots.csv").open("a", encoding="utf-8") as file:
        file.write("99,640100,5440100,300\n")
    return Path("project/project.toml")


def test_an_input_is_refused_under_any_name(project):
    Path("hard.csv").hardlink_to("project/plots.csv")
    names = ["project/plots.csv", "project/new/../plots.csv", "hard.csv", "project/stands.gpkg"]
    with suppress(OSError):  # Windows needs a privilege for this
        Path("link").symlink_to("project", target_is_directory=True)
        names.append("link/plots.csv")
    Path("plots.csv").write_text("an earlier plan", encoding="utf-8")
    for given in (project, Path("out/results")):
        for name in (*names, "out/results/details.csv"):
            with pytest.raises(ProjectError, match="would replace the input"):
                refuse_run_files(Path(name), given)
        refuse_run_files(Path("plots.csv"), given)


@pytest.mark.parametrize(
    "command",
    [
        "plan out/results --count 2 -o project/plots.csv",
        "query out/results project/stands.gpkg -o project/plots.csv",
        "validate project/project.toml -o out/results/details.csv",
    ],
)
def test_no_command_replaces_a_file_of_the_run(project, command):
    before = (output := Path(command.split()[-1])).read_bytes()
    done = standwise(*command.split())
    assert done.exit_code == 2 and "would replace" in done.output
    assert output.read_bytes() == before


def test_files_that_the_project_has_named_since_its_run_are_refused(project):
    text = project.read_text(encoding="utf-8").replace("plots.csv", "more.csv")
    project.write_text(text.replace('chm = "chm.tif"', 'points = "xyz"'), encoding="utf-8")
    Path("project/xyz").mkdir()
    for name in ("more.csv", "xyz/tile.csv", "plots.csv"):
        Path("project", name).touch()
        for given in (project, Path("out/results")):
            with pytest.raises(ProjectError, match="would replace the input"):
                refuse_run_files(Path("project", name), given)


def test_results_that_were_moved_or_are_older_still_know_their_inputs(project):
    shutil.copytree("out/results", "project/results")
    shutil.move("out/results", "alone")
    shutil.copy("project/stands.gpkg", "renamed.gpkg")
    for name in ("project/plots.csv", "renamed.gpkg"):
        with pytest.raises(ProjectError, match="seems to be the input"):
            refuse_run_files(Path(name), Path("alone"))
    record = json.loads((path := Path("project/results/run.json")).read_text(encoding="utf-8"))
    del record["project_folder"]
    record["settings"]["output"] = "results"
    path.write_text(json.dumps(record), encoding="utf-8")
    with pytest.raises(ProjectError, match="would replace the input"):
        refuse_run_files(Path("project/plots.csv"), path.parent)


@pytest.mark.parametrize(
    "statements",
    [
        ["PRAGMA journal_mode = wal", "INSERT INTO t VALUES (2)"],
        ["BEGIN", "INSERT INTO t VALUES (2)"],
        ["BEGIN", "SELECT * FROM t"],
    ],
)
def test_a_geopackage_in_use_is_not_replaced(tmp_path, statements):
    path = tmp_path / "a.gpkg"
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        for statement in ("CREATE TABLE t (a)", "INSERT INTO t VALUES (1)", *statements):
            other.execute(statement)
        with pytest.raises(ProjectError, match="open in another program"), replacing(path) as draft:
            draft.write_bytes(b"new")
    with replacing(path) as draft:
        draft.write_bytes(b"new")
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("lock", [".~lock.estimates.csv#", "~$estimates.csv"])
def test_a_table_that_a_spreadsheet_has_open_stops_a_run(project, lock):
    Path("out/results", lock).touch()
    with pytest.raises(ProjectError, match=r"estimates\.csv is open in another program"):
        run_project(project)


@contextmanager
def room_for(size):
    """Stand in for a disk that fills, by a limit on the size of files."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def write_boxes(path):
    x = np.arange(2000)
    write_layer(path, "boxes", gpd.GeoDataFrame(geometry=shapely.box(x, 0, x + 1, 1), crs=25832))


def write_noise(path):
    grid, values = Grid(0, 600, 1, 600, 600), np.random.default_rng(0).random((600, 600))
    blocks = [(window, values[grid.slices(window)]) for window in grid.windows(200)]
    write_cog(path, grid, ["noise"], blocks, plain=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("write", "ending"), [(write_boxes, "gpkg"), (write_noise, "tif")])
def test_a_full_disk_is_noticed_wherever_it_strikes(tmp_path, write, ending):
    write(whole := tmp_path / f"whole.{ending}")
    for size in np.linspace(1000, whole.stat().st_size - 1, 12).astype(int).tolist():
        with pytest.raises(OSError), room_for(size):
            write(tmp_path / f"{size}.{ending}")
