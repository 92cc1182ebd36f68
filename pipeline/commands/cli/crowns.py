"""``standwise crowns``."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .reporting import reporting

_TOPS = "Tops"


def command(
    delivery: options.DeliveryPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The GeoPackage to write.")],
    resolution: Annotated[
        float, typer.Option(help="The canopy model's pixel size (m).", rich_help_panel=_TOPS)
    ] = 0.33,
    a: Annotated[
        float,
        typer.Option(
            "--a", help="The window's diameter is a + b·height² (m).", rich_help_panel=_TOPS
        ),
    ] = 2.0,
    b: Annotated[
        float, typer.Option("--b", help="Raise it for wider crowns.", rich_help_panel=_TOPS)
    ] = 0.004,
    min_distance: Annotated[
        float, typer.Option(help="The least distance between tops (m).", rich_help_panel=_TOPS)
    ] = 2.0,
    percentile: options.Percentile = None,
    intensity: options.Intensity = False,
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
    """Find tree tops, and write their crown segments with the predictors."""
    given = dict(locals())
    from standwise.metrics import SegmentSettings

    from ..bare_delivery import measure_with, open_bare
    from ..crowns import write_crowns

    settings = SegmentSettings(resolution=resolution, a=a, b=b, min_distance=min_distance)
    with reporting(progress) as report:
        opened, measure = open_bare(delivery, given), measure_with(given, report.progress)
        report.wrote(output, write_crowns(opened, output, measure, settings))
