"""The files that belong to a project or its run, and that no other output may replace."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from standwise.common.errors import InputError
from standwise.metrics.sources.files import POINT_FAMILIES, RASTER_FAMILIES, find_files

from ..errors import ProjectError
from ..files import refuse_inputs
from ..project.base import listed
from ..project.loading import load_project
from ..project.settings import Project
from ..results import RECORD, read_record
from .fingerprints import has_content


def refuse_run_files(output: Path, project: Project | Path) -> None:
    """Refuse an output that a project names, or that its last run has read or written.

    `project` may also be its file, or its folder of results.
    """
    if isinstance(project, Path) and not project.is_dir():
        project = load_project(project)
    if isinstance(project, Project):
        refuse_inputs([output], _named_files(project))
    folder = project.output if isinstance(project, Project) else project
    try:
        record = read_record(folder)
    except ProjectError:  # no run yet
        return
    refuse_inputs([output], (folder / name for name in (*record["files"], RECORD)))
    inputs = recorded_inputs(folder, record)
    refuse_inputs([output], inputs)
    if not isinstance(project, Project):
        for file in (path for path in inputs if path.suffix == ".toml"):
            named = []
            with suppress(InputError):  # it may have been edited since, to name other files
                named = list(_named_files(load_project(file)))
            refuse_inputs([output], named)
    # Results that were moved no longer lead to their inputs, which are then known by sight.
    target = Path(os.path.realpath(output))
    for path, entry in inputs.items() if target.is_file() else ():
        if not path.exists() and (target.name == path.name or has_content(target, entry)):
            raise ProjectError(
                f"The output {output} would replace what seems to be the input {entry['path']} "
                f"of the run in {folder}. Choose another output."
            )


def recorded_inputs(folder: Path, record: Mapping[str, Any]) -> dict[Path, Mapping[str, Any]]:
    """Where the inputs in a folder's ``run.json`` should lie, each with its fingerprint."""
    if "project_folder" in record:
        home = folder / record["project_folder"]
    else:  # earlier releases give only the way from the project to the results
        steps = Path(record["settings"]["output"]).parts
        home = Path(os.path.normpath(folder.absolute().joinpath(*[".."] * len(steps))))
    return {Path(os.path.realpath(home)) / entry["path"]: entry for entry in record["inputs"]}


def _named_files(project: Project) -> Iterator[Path]:
    yield from _paths([project.path, project.model_dump(exclude={"output"})])
    delivery = project.delivery
    clouds = (delivery.points, delivery.ground, project.plots.clips)
    rasters = (delivery.chm, delivery.dsm, delivery.metrics, delivery.dtm)
    for families, keys in ((POINT_FAMILIES, clouds), (RASTER_FAMILIES, rasters)):
        for place in (place for places in keys for place in listed(places)):
            with suppress(InputError):  # it may not have been flown yet
                yield from find_files(place, families)[0]


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths(item)
