"""``standwise stands``."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .reporting import reporting


def command(
    delivery: options.DeliveryPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The GeoPackage to write.")],
    area: Annotated[float, typer.Option(metavar="HA", help="The stands' mean size.")] = 2.0,
    min_area: Annotated[
        float | None,
        typer.Option(metavar="HA", help="Their least size.", show_default="a quarter of the mean"),
    ] = None,
    within: Annotated[
        Path | None,
        typer.Option(metavar="AREAS", help="Polygons to fill, such as properties or the forest."),
    ] = None,
    dtm: options.Dtm = None,
    ground: options.Ground = None,
    crs: options.Crs = None,
    heights: options.HeightKind = options.Heights.AUTO,
    z_unit: options.ZUnit = None,
    dtm_z_unit: options.DtmZUnit = None,
    max_height: options.MaxHeight = 120.0,
    drop_class: options.DropClass = None,
    skip_bad_tiles: options.SkipBadTiles = False,
    pdal_pipeline: options.PdalPipeline = None,
    workers: options.Workers = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    progress: options.ProgressForm = options.Telling.TEXT,
) -> None:
    """Draw stands from the canopy, alike inside in height and cover."""
    given = dict(locals())
    with reporting(progress) as report:
        from ..stands import draw_stands, open_any

        drawn = draw_stands(
            open_any(delivery, given),
            output,
            area=area,
            min_area=min_area,
            within=within,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            progress=report.progress,
        )
        report.wrote(output, drawn.notes, str(drawn))
