"""A finished run, opened without its delivery."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ...errors import ProjectError
from ...files import check_output
from ...outputs.fit_file import FitFile, Ground, StoredParts, open_fit
from ...outputs.geopackage import refuse_other_layers
from ...outputs.run_files import changed_inputs, refuse_run_files
from ...project.loading import Settings, load_project
from ...project.output_names import FIT
from ...readers.ids import labels
from ...readers.tables import find_column, list_rows
from ...readers.vectors import Placement, read_vector, repair, union_by
from ...results import read_record


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """The stored fits. `project` is the project file or the folder that they were opened by."""

    file: FitFile
    ground: Ground
    project: Path
    notes: tuple[Note, ...]
    record: Mapping[str, Any]

    def parts(self, number: int) -> tuple[StoredParts, ...]:
        """The breakdowns of an attribute."""
        name = f"{number}/parts"
        return self.file.get(name, tuple[StoredParts, ...]) if name in self.file else ()

    def check_output(self, output: Path, endings: Sequence[str], layer: str, *more: Path) -> None:
        """Refuse an output of another format, or one that would cost the user a file or layer."""
        refuse_run_files(output, self.project)
        check_output(output, endings, more)
        if output.suffix.lower() == ".gpkg":
            refuse_other_layers(output, layer)

    def read_areas(
        self, path: Path, notes: list[Note], *, id: str | None = None, layer: str | None = None
    ) -> tuple[pd.Index, Any, pd.DataFrame]:
        """The names, valid outlines and other columns of polygons. One name makes one area."""
        crs, named = self.ground.system, [id] if id else []
        place = Placement(assume=crs)
        frame = read_vector(
            path, crs, layer=layer, shape="Polygon", expect=named, placement=place, notes=notes
        )
        if frame.empty:
            raise ProjectError(f"{path} holds no polygon. Draw or select at least one.")
        names = pd.Series(np.arange(1, len(frame) + 1)).astype(str)
        if id is not None:
            names = labels(frame[find_column(frame, id, path)])
            if (unnamed := names.isna()).any():
                raise ProjectError(
                    f"{path}: {id!r} is empty in {list_rows(frame, unnamed)}. Name every polygon."
                )
        owner, distinct = pd.factorize(names)
        outlines = repair(union_by(frame.geometry.to_numpy(), owner, len(distinct)))
        others = frame.drop(columns=["geometry", *(find_column(frame, n, path) for n in named)])
        # A value in which an area's polygons differ holds for none of it.
        agreed = others.astype(str).groupby(owner).transform("nunique") == 1
        others = others.astype(object).where(agreed).groupby(owner).first()
        return pd.Index(distinct, dtype=object), outlines, others


@contextmanager
def finished_run(source: Settings) -> Iterator[FinishedRun]:
    """Open the results of a project, or a folder of results that was passed on alone."""
    project = Path(source) if isinstance(source, str | os.PathLike) else load_project(source).output
    folder = project if project.is_dir() else load_project(project).output
    record = read_record(folder)
    if FIT not in record["files"] or not (folder / FIT).is_file():
        raise ProjectError(
            f"{folder} has no {FIT}, which holds the fit. These results may be from an earlier "
            "release. Run the project again, and then ask."
        )
    notes = []
    if edited := [path.name for path in changed_inputs(folder, record)]:
        message = (
            f"{listing(edited)} changed since the run of {record['created'][:10]}, and these "
            "figures are from before that. Run the project again to bring them up to date."
        )
        notes.append(Note("inputs-changed", message, len(edited), True, tuple(edited)))
    with open_fit(folder / FIT) as file:
        yield FinishedRun(file, file.get("ground", Ground), project, tuple(notes), record)
