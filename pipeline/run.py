"""The main job: from a project file to its results."""

from collections.abc import Iterable
from pathlib import Path

from standwise.common.notes import gravest_first, said_once

from .files import plain_write_errors
from .fitting.inventory import Inventory, take_inventory
from .inputs.formulas import check_formulas
from .inputs.load import load_inputs
from .inputs.survey_plan import plan_survey
from .outputs.csv_files import write_tables
from .outputs.fit_writing import start_fit
from .outputs.folder import OutputFolder, output_folder
from .outputs.geopackage import write_layer
from .outputs.map_layers import PLOTS, map_layers
from .outputs.qgis.layer_tree import write_qgis
from .outputs.rasters import start_copies, start_rasters
from .outputs.record import write_record
from .outputs.report.page import write_report
from .outputs.run_register import register_notes, write_run_register
from .outputs.segment_layer import write_segments
from .population.survey import take_survey
from .project.loading import Settings, load_project
from .project.output_names import FIT, GEOPACKAGE, output_names
from .resources import Progress, Resources
from .results import Results, read_results


def run_project(
    project: Settings,
    *,
    workers: int | None = None,
    memory: float | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Estimate a project's attributes for its stands, groups and region, and write the results.

    Finished tiles are kept in the output folder, so a second run redoes only what has changed.
    The earlier results stay as they are until all new ones are written.

    Parameters
    ----------
    project
        The project file, or a mapping with its keys. There, a table that has a ``path`` may have
        ``data`` instead: a DataFrame or a GeoDataFrame, which is left as it is.
    workers, memory
        The number of processes, and the GB that they may use together. By default, what the
        machine has. A script that starts processes needs ``if __name__ == "__main__":``.
    scheduler
        The address of a Dask scheduler whose workers share the delivery and the output folder.
    progress
        Called with the name of a stage, the steps done, and the steps known so far.

    Raises
    ------
    ProjectError, DeliveryError
        For a mistake in the inputs, or an output that cannot be written.
    """
    settings = load_project(project)
    inputs = load_inputs(settings)
    check_formulas(inputs)
    plan, resources = plan_survey(inputs), Resources(workers, memory, scheduler, progress)
    with output_folder(settings.output, dict.fromkeys(plan.files())) as folder:
        folder.require_free(output_names(settings, terrain=inputs.delivery.terrain != "none"))
        survey = take_survey(plan, folder.cache, resources)
        with plain_write_errors(folder.path), resources.working(folder.cache) as working:
            copies = start_copies(survey.measurement, folder.scratch, working)
            _write(take_inventory(survey, folder.scratch, working), copies, folder, working)
        folder.publish()
        return read_results(folder.path)


def _write(
    inventory: Inventory, copies: Iterable[Path], folder: OutputFolder, resources: Resources
) -> None:
    drafts = folder.drafts
    fit = start_fit(inventory, drafts / FIT, resources)
    rasters = start_rasters(inventory, folder.scratch, resources)
    write_tables(inventory, drafts)  # before the layers, whose writing holds up all threads
    layers = map_layers(inventory, resources)
    for name in resources.steps("Writing layers", list(layers.frames)):
        write_layer(drafts / GEOPACKAGE, name, layers.frames[name], points=name == PLOTS)
    write_segments(inventory, drafts / GEOPACKAGE, resources)
    for path in (*copies, *rasters):
        path.replace(drafts / path.name)
    notes = gravest_first(
        said_once(
            [*inventory.notes, *layers.notes, *register_notes(inventory)],
            inventory.project.attributes,
        )
    )
    write_qgis(inventory, layers, drafts)
    write_report(inventory, layers, notes, drafts)
    write_run_register(inventory, layers, notes, drafts)
    fit.result()
    write_record(inventory, notes, folder.inputs, drafts)
