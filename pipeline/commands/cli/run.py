"""``standwise run``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .reporting import reporting

if TYPE_CHECKING:
    from ...results import Results


def command(
    project: Annotated[Path, typer.Argument(help="The project file.")] = Path("project.toml"),
    workers: options.Workers = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    progress: options.ProgressForm = options.Telling.TEXT,
) -> None:
    """Make stand maps with standard errors, as a project file describes."""
    with reporting(progress) as report:
        from ...run import run_project

        results = run_project(
            project, workers=workers, memory=memory, scheduler=scheduler, progress=report.progress
        )
        report.result(str(results), notes=results.notes, files=result_files(results))


def result_files(results: "Results") -> list[Path]:
    """The files that a run wrote."""
    from ...results import RECORD

    return [results.folder / name for name in (*results.record["files"], RECORD)]
