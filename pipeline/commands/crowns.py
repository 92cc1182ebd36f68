"""Crown segments alone, from a delivery to one file: the function under ``standwise crowns``."""

from pathlib import Path

from standwise.common.notes import Note
from standwise.common.wording import counted
from standwise.metrics import Delivery, SegmentSettings
from standwise.metrics.errors import DeliveryError

from ..files import check_output, replacing
from ..outputs.geopackage import SEGMENTS, refuse_other_layers, write_blocks
from ..outputs.qgis.stored_styles import style_crowns
from .bare_delivery import Measure, work_folder


def write_crowns(
    delivery: Delivery, output: Path, measure: Measure, settings: SegmentSettings
) -> tuple[Note, ...]:
    """Write a delivery's segments, with their tops and metrics, and return the notes.

    The output is a GeoPackage with the one layer ``segments``.

    Raises
    ------
    ProjectError, DeliveryError
        If the delivery cannot be read or gives no segment, or the output cannot be written.
    """
    check_output(output, (".gpkg",), delivery.files)
    refuse_other_layers(output, SEGMENTS)
    with work_folder(output) as folder:
        measurement = measure(delivery, folder, segments=settings, cells=False)
        with replacing(output) as draft:
            if not (count := write_blocks(draft, measurement.segments())):
                raise DeliveryError(
                    f"{delivery.files[0]} covers no area, so there are no segments. Check that "
                    "the delivery holds heights."
                )
            style_crowns(draft, SEGMENTS)
    made = Note("segments", f"{counted(count, 'segment')}.", count)
    return (*delivery.notes, *measurement.notes, made)
