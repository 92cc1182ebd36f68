"""``standwise query``."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .reporting import reporting


def command(
    project: Annotated[Path, typer.Argument(help="The project file, or its results.")],
    areas: Annotated[Path, typer.Argument(help="Polygons, in any vector format and CRS.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .gpkg, .csv or .xlsx.")],
    id: Annotated[str | None, typer.Option(metavar="COL", help="The polygons' names.")] = None,
    layer: Annotated[str | None, typer.Option(help="If the file has several.")] = None,
    merge: Annotated[bool, typer.Option("--merge", help="Take them as one area.")] = False,
    progress: options.ProgressForm = options.Telling.TEXT,
) -> None:
    """Estimate any polygons, such as a harvest block, from a finished run."""
    with reporting(progress) as report:
        from ..asking.query import query_project

        answer = query_project(project, areas, output=output, id=id, layer=layer, merge=merge)
        report.wrote(output, answer.notes, str(answer))
