"""Joining finished blocks of cells into the metrics, canopy and terrain rasters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..errors import DeliveryError
from ..grid import Bounds, Grid
from ..rasters.cog import write_cog
from ..sources.crs import union
from ..sources.files import digest
from . import cache
from .jobs import CellJob
from .ledger import Ledger
from .plan import Plan
from .schedule import Item, Progress
from .workers import Workers

MOST_CELLS = 10**9
"""In the rectangle around a delivery: 256,000 km² at 16 m."""

_MOST_PIXELS = 10**11
_SPARSE_PIXELS, _SPARSE_SHARE = 10**9, 0.01
_WRITING = "Writing rasters"


def check_size(bounds: Bounds, cell: float, culprits: Sequence[Path]) -> None:
    """Refuse a grid that is too large, before anything is allocated for it."""
    grid = Grid.covering(bounds, cell)
    if grid.width * grid.height > MOST_CELLS:
        raise DeliveryError(
            f"The delivery spans ({bounds[0]:.0f}, {bounds[1]:.0f}) to ({bounds[2]:.0f}, "
            f"{bounds[3]:.0f}), which takes {grid}; the limit is {MOST_CELLS:,}. At its edges lie "
            f"{listing(culprits, limit=5)}. Remove or correct a misplaced file, use larger cells, "
            "or split the delivery."
        )


def write_rasters(
    plan: Plan, ledger: Ledger, items: Sequence[Item], workers: Workers, progress: Progress
) -> tuple[Grid, dict[str, Path], list[Note]]:
    """The grid around some blocks with returns, and the rasters, which are kept if they hold."""
    delivery = plan.delivery
    blocks = [(item.job, item.path) for item in items if isinstance(item.job, CellJob)]
    bounds = union(item.summary.bounds for item in items if item.summary and item.summary.bounds)
    check_size(bounds, plan.cell, _at_edges(ledger, bounds, plan.cell) or delivery.files)
    grid = Grid.covering(bounds, plan.cell, delivery.crs)
    layers = {"metrics": (grid, plan.predictors.bands)}
    notes = []
    if plan.surfaces:
        pixels = Grid.covering(bounds, 1, delivery.crs)
        if surface := delivery.surface:
            pixels = Grid.covering(bounds, surface.pixel, delivery.crs, origin=surface.origin)
            delivered = Grid.covering(surface.bounds, surface.pixel, origin=surface.origin)
            pixels = pixels.overlap(delivered) or pixels
        size = pixels.width * pixels.height
        share = len(blocks) * plan.block_cells**2 / (grid.width * grid.height)
        if size > _MOST_PIXELS or (size > _SPARSE_PIXELS and share < _SPARSE_SHARE):
            message = (
                f"No canopy or terrain raster was written: it would have {pixels}, with data in "
                f"{min(share, 1):.2%} of them. Split the delivery to get them."
            )
            notes.append(Note("no-surfaces", message, warning=True))
        else:
            for name in ("chm",) if delivery.terrain == "none" else ("chm", "dtm"):
                layers[name] = (pixels, (name,))

    key = digest([(item.path.name, item.summary and item.summary.inputs) for item in items])
    paths = {name: plan.folder / "rasters" / f"{name}-{key}.tif" for name in layers}
    missing = [name for name in reversed(layers) if not cache.is_sound(paths[name])]
    if missing:
        progress(_WRITING, 0, len(missing))
    futures = [workers.submit(_join, name, paths[name], *layers[name], blocks) for name in missing]
    for done, future in enumerate(as_completed(futures), 1):
        future.result()
        progress(_WRITING, done, len(missing))
    return grid, paths, notes


def _at_edges(ledger: Ledger, bounds: Bounds, cell: float) -> list[Path]:
    edges = [
        (bounds[0], bounds[1], bounds[0], bounds[3]),
        (bounds[2], bounds[1], bounds[2], bounds[3]),
        (bounds[0], bounds[1], bounds[2], bounds[1]),
        (bounds[0], bounds[3], bounds[2], bounds[3]),
    ]
    outermost = (entry for edge in edges for entry in ledger.touching([edge], cell)[:1])
    return list(dict.fromkeys(entry.tile.path for entry in outermost))


def _join(
    layer: str, path: Path, grid: Grid, names: Sequence[str], blocks: Sequence[tuple[CellJob, Path]]
) -> None:
    def windows() -> Iterator[tuple[Grid, NDArray[np.float32]]]:
        for job, stored in sorted(blocks, key=lambda b: (-b[0].block.north, b[0].block.west)):
            window = replace(job.block, crs=grid.crs) if layer == "metrics" else job.pixels(grid)
            yield window, cache.load(stored, [layer])[layer]

    write_cog(path, grid, names, windows(), units=[_unit(name) for name in names])
    cache.seal(path)


def _unit(name: str) -> str | None:
    if name in ("var_z", "mean_z_sq", "first_mean_square_z"):
        return "m2"
    in_metres = name in ("chm", "dtm", "vol_cov") or name.endswith("_z") or name.startswith("p_")
    return "m" if in_metres else None
