"""The files that belong to a project or its run, and that no other output may replace."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from standwise.common.errors import InputError
from standwise.metrics.sources.archives import on_disk
from standwise.metrics.sources.files import POINT_FAMILIES, RASTER_FAMILIES, find_files, real_paths

from ..errors import ProjectError
from ..files import refuse_inputs
from ..project.base import listed
from ..project.loading import load_project
from ..project.settings import Project
from ..results import RECORD, read_record
from .fingerprints import changed, has_content

_FAMILIES = dict.fromkeys(("points", "ground"), POINT_FAMILIES)
_FAMILIES |= dict.fromkeys(("chm", "dsm", "metrics", "dtm"), RASTER_FAMILIES)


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
    home = _project_folder(folder, record)
    return {home / entry["path"]: entry for entry in record["inputs"]}


def changed_inputs(folder: Path, record: Mapping[str, Any]) -> list[Path]:
    """The run's inputs that were edited since, and the delivery's files that came or went.

    A delivery that is gone altogether has not changed, since answers do not need it.
    """
    inputs, home = recorded_inputs(folder, record), _project_folder(folder, record)
    edited, known = [p for p, entry in inputs.items() if changed(p, entry)], real_paths(inputs)
    for key in _FAMILIES:
        places = record["settings"]["delivery"].get(key, [])
        places = [places] if isinstance(places, str) else places
        found = real_paths(_delivered(key, (home / place for place in places)))
        # QGIS puts a COPC copy beside each cloud that it shows.
        copies = {path.with_suffix(".copc.laz") for path in known}
        edited += [found[path] for path in found if path not in known and path not in copies]
        kinds = {(path.parent, path.suffix) for path in found}
        edited += [p for p in known if (p.parent, p.suffix) in kinds and not p.exists()]
    return list(dict.fromkeys(edited))


def _project_folder(folder: Path, record: Mapping[str, Any]) -> Path:
    if "project_folder" in record:
        return Path(os.path.realpath(folder / record["project_folder"]))
    # Earlier releases give only the way from the project to the results.
    steps = Path(record["settings"]["output"]).parts
    return Path(os.path.normpath(folder.absolute().joinpath(*[".."] * len(steps)))).resolve()


def _named_files(project: Project) -> Iterator[Path]:
    yield from _paths([project.path, project.model_dump(exclude={"output"})])
    yield from _delivered("points", listed(project.plots.clips))
    for key in _FAMILIES:
        yield from _delivered(key, listed(getattr(project.delivery, key)))


def _delivered(key: str, places: Iterable[Path]) -> Iterator[Path]:
    """The files at the places of a key of ``[delivery]``."""
    for place in places:
        with suppress(InputError):  # it may not have been flown yet
            yield from map(on_disk, find_files(place, _FAMILIES[key])[0])


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths(item)
