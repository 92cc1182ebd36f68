"""``standwise metrics``."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .reporting import reporting

_PLOTS = "Plots"


def command(
    delivery: options.DeliveryPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .tif, or for plots a .csv.")],
    cell: Annotated[float, typer.Option(help="The side of a cell (m).")] = 16.0,
    percentile: options.Percentile = None,
    intensity: options.Intensity = False,
    plots: Annotated[
        Path | None, typer.Option(help="Measure these, not cells.", rich_help_panel=_PLOTS)
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(
            min=0.1, max=200, help="In metres; by default one cell's area.", rich_help_panel=_PLOTS
        ),
    ] = None,
    id: Annotated[str | None, typer.Option(help="The ids' column.", rich_help_panel=_PLOTS)] = None,
    x: Annotated[str | None, typer.Option(help="The eastings'.", rich_help_panel=_PLOTS)] = None,
    y: Annotated[str | None, typer.Option(help="The northings'.", rich_help_panel=_PLOTS)] = None,
    plots_crs: Annotated[
        str | None, typer.Option(help="If not the delivery's.", rich_help_panel=_PLOTS)
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="If the CSV does not show it.", rich_help_panel=_PLOTS)
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, likewise.", rich_help_panel=_PLOTS)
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
    """Compute the predictors of grid cells, or of plots."""
    given = dict(locals())
    keys = {"radius": radius, "id": id, "x": x, "y": y, "encoding": encoding, "decimal": decimal}
    if plots is None and (idle := [key for key, value in keys.items() if value is not None]):
        raise typer.BadParameter("it describes plots, so add --plots.", param_hint=f"--{idle[0]}")
    if decimal not in (None, ".", ","):
        raise typer.BadParameter(f"{decimal!r} is neither '.' nor ','.", param_hint="--decimal")
    with reporting(progress) as report:
        from ..bare_delivery import measure_with, open_bare
        from ..metrics import write_grid_metrics, write_plot_metrics

        opened, measure = open_bare(delivery, given), measure_with(given, report.progress)
        if plots is None:
            notes = write_grid_metrics(opened, output, measure, cell)
        else:
            table = {"path": plots, "crs": plots_crs, **keys}
            notes = write_plot_metrics(opened, output, measure, cell, table, crs)
        report.wrote(output, notes)
