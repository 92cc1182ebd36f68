"""What the commands share that take a bare delivery and no project file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from standwise.common.scratch import scratch_folder
from standwise.metrics import Delivery, Measurement, measure, open_delivery
from standwise.metrics.sources.files import holds_rasters

from ..files import plain_write_errors
from ..resources import Progress

Measure = Callable[..., Measurement]


def open_bare(places: Sequence[Path], options: Mapping[str, Any]) -> Delivery:
    """Open points, or a raster: a CHM, or a DSM if there is a DTM to subtract.

    Of a command's `options`, those are used that are keywords of `open_delivery`.
    """
    keys = {key: options[key] for key in signature(open_delivery).parameters if key in options}
    keys["drop_classes"] = options["drop_class"] or ()
    kind, heights = "points", str(keys.pop("heights"))
    if holds_rasters(places):
        kind = "dsm" if heights == "elevation" or (keys["dtm"] and heights == "auto") else "chm"
    keys |= {kind: places, "heights": heights}
    return open_delivery(**keys)


def measure_with(options: Mapping[str, Any], progress: Progress | None) -> Measure:
    """`measure`, with the predictors and the share of the machine that a command's options name."""
    keys = {key: options[key] for key in ("intensity", "workers", "memory", "scheduler")}
    return partial(measure, percentiles=options["percentile"] or (), progress=progress, **keys)


@contextmanager
def work_folder(output: Path) -> Iterator[Path]:
    """A folder for working files beside `output`, where a cluster's workers can reach it too."""
    with ExitStack() as stack:
        with plain_write_errors(output):
            output.parent.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(scratch_folder(output.parent))
        yield folder
