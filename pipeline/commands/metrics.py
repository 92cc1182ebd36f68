"""Metrics alone, from a delivery to one file: a raster of cells, or a table of plots."""

from collections.abc import Mapping
from pathlib import Path

from standwise.common.notes import Note
from standwise.metrics.sources.delivery import Delivery

from ..errors import ProjectError
from ..files import CSV, check_output, replacing, write_csv
from ..outputs.qgis.raster_styles import style_metrics
from .bare_delivery import Measure, work_folder


def write_grid_metrics(
    delivery: Delivery, output: Path, measure: Measure, cell: float
) -> tuple[Note, ...]:
    """Write every predictor of every cell as a cloud-optimised GeoTIFF, and return the notes."""
    check_output(output, (".tif", ".tiff"), delivery.files)
    with work_folder(output) as folder:
        measurement = measure(delivery, folder, cell=cell, surfaces=False)
        with replacing(output) as draft:
            measurement.rasters["metrics"].replace(draft)
    style_metrics(output)
    return (*delivery.notes, *measurement.notes)


def write_plot_metrics(
    delivery: Delivery,
    output: Path,
    measure: Measure,
    cell: float,
    plots: Mapping[str, object],
    crs: str | None,
) -> tuple[Note, ...]:
    """Write the plots' table with their predictors as CSV, reading only the tiles under them.

    Parameters
    ----------
    plots
        The keys of a project's ``[plots]`` table.
    crs
        The system of coordinates that name none.
    """
    import numpy as np
    import pandas as pd

    from ..inputs.plots import load_plots
    from ..inputs.sample import LEAST_COVERAGE
    from ..outputs.geopackage import free_name
    from ..project.settings import GridSettings, PlotSettings, Project, StandSettings

    settings = PlotSettings.model_validate(plots)
    check_output(output, CSV, [*delivery.files, settings.path])
    # Plots are read as a project reads them, though there are no stands and no attributes.
    project = Project.model_construct(
        crs=crs,
        grid=GridSettings.model_construct(cell=cell),
        plots=settings,
        stands=StandSettings(path=settings.path, id="(no stands)"),
        attributes={},
        path=settings.path,
    )
    table = load_plots(project, delivery.crs, None, delivery=delivery)
    if not table.located.any():
        raise ProjectError(
            f"{settings.path} gives no plot coordinates. Name them with --x and --y."
        )
    with work_folder(output) as folder:
        measurement = measure(delivery, folder, supports=table.supports, cells=False)
    measured = measurement.supports.drop(columns="forest_fraction")
    measured = measured.set_axis(np.flatnonzero(table.located)).reindex(range(len(table)))
    own = pd.DataFrame(table.frame.drop(columns="geometry")).reset_index(drop=True)
    taken = {str(name).casefold() for name in (*own, *measured)}
    own.columns = [free_name(n, "_input", taken) if n in measured else n for n in own.columns]
    with replacing(output) as draft:
        write_csv(pd.concat([own, measured], axis=1), draft)
    notes = [*delivery.notes, *table.notes, *measurement.notes]
    if bare := int((~(measured["coverage"] >= LEAST_COVERAGE)).sum()):
        message = f"The delivery covers {bare} of the {len(table)} plots less than half."
        notes.append(Note("uncovered-plots", message, bare, warning=True))
    return tuple(notes)
