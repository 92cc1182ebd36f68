"""Which jobs a request takes, what each is called, and what its result depends on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import shapely
from numpy.typing import NDArray

from ..grid import Bounds, Grid, grow, meets
from ..points.kernel import Predictors
from ..points.returns import TICKS
from ..sources.clouds.copc import ranges_within
from ..sources.clouds.points import Tile
from ..sources.crs import union
from ..sources.delivery import Delivery
from ..sources.files import digest
from ..sources.mosaics.raster import RasterSource
from ..supports import Support
from . import scene
from .areas import Area
from .jobs import CORE_STEP, CellJob, Job, SegmentJob, SupportJob, Task
from .stands import NO_STANDS, NearStands, Reach, Stands

if TYPE_CHECKING:
    from ..crowns import SegmentSettings

_FORMAT = 9  # raise it whenever a change of the code changes what is stored
_BLOCK_RETURNS = 4.2e6  # in a block of cells, at the most
_SEGMENT_RETURNS = 12e6  # in a block of segments and its margin
_SEGMENT_PIXELS = 6e6
_BLOCK_CELLS = 256  # to a side
_SUPPORT_GROUP = 256  # metres
_BYTES_A_RETURN = 56
_EDGE = 0.01  # metres by which the bounds of two tiles that abut may overlap, each
_PART_RECORDS = 2_000_000  # a second of work, which is as long as the other workers may wait


@cache
def code_version() -> str:
    """Part of every stored file's name, so that no release reads the work of another."""
    return f"{version('standwise')}/{_FORMAT}"


@dataclass(frozen=True)
class Plan:
    """A request to `measure`. Blocks lie on a global grid, whatever the tiles are."""

    delivery: Delivery
    folder: Path
    cell: float
    predictors: Predictors
    forest: Area | None
    stands: Stands | None
    supports: tuple[Support, ...]
    segments: SegmentSettings | None
    cells: bool
    surfaces: bool
    extent: Area | None

    @property
    def whole(self) -> bool:
        """Whether all of the extent is measured, not just the ground around the supports."""
        return self.cells or (self.segments is not None and not self.supports)

    @property
    def every_tile(self) -> bool:
        """Whether every tile is decoded, so that no header need be believed."""
        return self.whole and self.extent is None

    def wants(self, bounds: Bounds) -> bool:
        """Whether data within some bounds may fall in a cell or a segment that is wanted."""
        if self.extent is None or not self.whole:
            return self.whole
        margin = self.cell + self.margins[0] + self._rim
        return self.extent.part_of(bounds, margin) is not None

    @cached_property
    def _segmented(self) -> Area | None:
        """Where segments are wanted, unless that is in every block: the extent and the supports."""
        if self.extent is None:
            return None
        boxes = shapely.box(*self.support_boxes.T)
        return Area(np.concatenate([self.extent.polygons, boxes]))

    @cached_property
    def support_boxes(self) -> NDArray[np.float64]:
        """The bounds of each support."""
        return np.array([support.bounds for support in self.supports]).reshape(-1, 4)

    @cached_property
    def margins(self) -> tuple[int, int]:
        """How far around a job's windows points matter: as a rule, and at the most."""
        return scene.margins(self.delivery.terrain)

    @cached_property
    def block_cells(self) -> int:
        """The cells to the side of a block: 256 m, but less for very dense data."""
        sides = (256, 128, 64) if self.delivery.surface is None else (1024, 512, 256, 128, 64)
        fitting = (side for side in sides if side**2 * self.delivery.density <= _BLOCK_RETURNS)
        return min(max(round(next(fitting, 32) / self.cell), 1), _BLOCK_CELLS)

    @cached_property
    def segment_side(self) -> int:
        """The side of a block of segments in metres. Their margin is wide, so it is large."""
        assert self.segments is not None
        load = max(
            self.delivery.density / _SEGMENT_RETURNS, self.segments.resolution**-2 / _SEGMENT_PIXELS
        )
        fitting = (side for side in (512, 256, 128) if (side + self._rim) ** 2 * load <= 1)
        return next(fitting, 64)

    @property
    def _rim(self) -> float:
        return 2 * self.segments.margin(self.delivery.max_height) if self.segments else 0.0

    @property
    def reach(self) -> float:
        """The greatest distance between two returns that one block reads."""
        side = max(self.block_cells * self.cell, self.segment_side if self.segments else 0)
        return side + self._rim + 2 * self.margins[1]

    @property
    def worker_memory(self) -> float:
        """An upper estimate of what one worker needs, in GB."""
        areas = [(self.block_cells * self.cell + 64) ** 2 if self.cells else 0.0]
        areas += [(self.segment_side + self._rim) ** 2] if self.segments else []
        areas += [support.area * 2 for support in self.supports]
        fixed = 0.6 if self.segments else 0.4
        return fixed + max(areas) * self.delivery.density * _BYTES_A_RETURN / 1e9

    def tiles(self) -> Iterator[Tile]:
        """The tiles as they are read: with the fields, and in COPC the nodes, that are needed.

        Times tell copies and flights apart where files overlap, and drifts in intensity.
        """
        tiles, intensity = self.delivery.tiles, self.predictors.intensity
        for tile, timed in zip(tiles, (_may_overlap(tiles) | intensity).tolist(), strict=True):
            ranges = None
            plain = tile.format == "las" and tile.filters is None and tile.splittable
            if self.extent is not None and plain and tile.bounds_trusted:
                near = self._needed[meets(self._needed, tile.bounds)]
                ranges = ranges_within(tile, near) if len(near) else None
            key = digest(tile.fingerprint, intensity, timed, ranges)
            yield replace(tile, intensity=intensity, timed=timed, ranges=ranges, fingerprint=key)

    @cached_property
    def _needed(self) -> NDArray[np.float64]:
        """Boxes around all that the jobs in the extent may read.

        They are the same without cells, so that both kinds of call share their decoded tiles.
        """
        plan, margin = replace(self, cells=True), self.margins[1] + 2
        boxes = np.array([grow(tile.bounds, margin) for tile in self.delivery.tiles])
        jobs = [*plan.block_jobs(boxes), *(job for job, _ in self.support_groups)]
        return np.reshape([grow(window, margin) for job in jobs for window in job.windows], (-1, 4))

    def block_jobs(self, boxes: NDArray[np.float64]) -> list[Job]:
        """The blocks that data within some bounds fall in, trimmed to the extent."""
        return [*self._cell_jobs(boxes), *self.segment_jobs(boxes)]

    def _cell_jobs(self, boxes: NDArray[np.float64]) -> Iterator[CellJob]:
        count = self.block_cells
        for west, north in _corners(boxes, count * self.cell) if self.cells else ():
            block = Grid(west, north, self.cell, count, count)
            if self.extent is None:
                yield CellJob(block, self.predictors, self.surfaces)
            elif part := self.extent.part_of(block.bounds):
                yield CellJob(Grid.covering(part, self.cell), self.predictors, self.surfaces)

    def segment_jobs(self, boxes: NDArray[np.float64]) -> Iterator[SegmentJob]:
        """The blocks of segments that data within some bounds fall in."""
        if self.segments is not None:
            # Tops may lie in a closed gap beside the data, and segments reach beyond their tops.
            side, reach = self.segment_side, self.segments.reach
            for west, north in _corners(boxes + np.array([-1, -1, 1, 1]) * reach, side):
                core = (west, north - side, west + side, north)
                part = self._segmented.part_of(core, reach) if self._segmented else core
                if part is not None:
                    core = Grid.covering(part, CORE_STEP).bounds
                    yield SegmentJob(core, self.predictors, self.segments, self.delivery.max_height)

    @cached_property
    def support_groups(self) -> list[tuple[SupportJob, list[int]]]:
        """The jobs for the supports, each with the positions of its supports."""
        groups: dict[tuple[float, float], list[int]] = {}
        for position, support in enumerate(self.supports):
            square = support.x // _SUPPORT_GROUP, support.y // _SUPPORT_GROUP
            groups.setdefault(square, []).append(position)
        return [
            (SupportJob(tuple(self.supports[i] for i in group), self.predictors), group)
            for group in groups.values()
        ]

    def path(self, job: Job) -> Path:
        """Where a job's result is kept. The name follows from the job and the settings."""
        identity: object = job
        if isinstance(job, SupportJob):
            shapes = [(s.x, s.y, s.radius or s.outline.wkb_hex) for s in job.supports]
            identity = shapes, job.predictors
        return self.folder / job.kind / f"{digest(self._settings, identity)}.npz"

    @cached_property
    def _settings(self) -> str:
        return digest(code_version(), self.delivery.fingerprint)

    def inputs(self, job: Job, tiles: Sequence[str]) -> str:
        """The digest of what a job reads: the named tiles, and the rasters and mask around it."""
        bounds = _envelope(job.windows)
        rasters = [r and (r.fingerprint, r.pixel, r.origin) for r in self._rasters(bounds)]
        return digest(sorted(tiles), rasters, self.forest and self.forest.digest(bounds))

    def stands_of(self, job: Job) -> Reach:
        """The stands that cut a job's units. Their strips also reach a support's part in none."""
        if self.stands is None or isinstance(job, SegmentJob):
            return NO_STANDS
        if isinstance(job, CellJob):
            return self.stands.reaching([job.block.bounds])
        return self.stands.reaching([grow(s.bounds, self.stands.border) for s in job.supports])

    def task(
        self,
        job: Job,
        reach: Reach,
        scratch: tuple[tuple[Path, ...], ...],
        unclassified: tuple[Bounds, ...],
        inputs: tuple[str, str],
    ) -> Task:
        """A job with its own small share of the delivery and the mask."""
        bounds, delivery = _envelope(job.windows), self.delivery
        rasters = self._rasters(bounds)
        source = scene.Source(
            delivery.terrain,
            delivery.max_height,
            *rasters,
            scratch,
            unclassified,
            self.predictors.intensity,
        )
        forest = None if self.forest is None else self.forest.within(bounds)
        near = NearStands() if self.stands is None else self.stands.within(reach, bounds)
        return Task(job, source, forest, near, inputs, self.path(job))

    def _rasters(self, bounds: Bounds) -> tuple[RasterSource | None, RasterSource | None]:
        surface, dtm = self.delivery.surface, self.delivery.dtm
        return surface and surface.within(bounds), dtm and dtm.within(grow(bounds, scene.DTM_GAP))


def _may_overlap(tiles: Sequence[Tile]) -> NDArray[np.bool_]:
    """Which tiles share more than an edge with another. Where any bounds are in doubt, all may."""
    if not all(tile.bounds_trusted for tile in tiles):
        return np.ones(len(tiles), np.bool_)
    boxes = np.reshape([grow(tile.bounds, -_EDGE) for tile in tiles], (-1, 4))
    shapes = shapely.box(*boxes.T)
    return np.bincount(shapely.STRtree(shapes).query(shapes)[0], minlength=len(tiles)) > 1


def _envelope(windows: Sequence[Bounds]) -> Bounds:
    """Around a job's windows, which its scenes round out to whole pixels."""
    return grow(union(windows), 2)


def _corners(boxes: NDArray[np.float64], side: float) -> list[tuple[float, float]]:
    """The north-west corner of each global square that holds a point of some box."""
    spans = np.floor((boxes * (1, -1, 1, -1) + 0.5 / TICKS) / side).astype(np.int64)
    squares = {
        (row, column)
        for left, bottom, right, top in set(map(tuple, spans.tolist()))
        for row in range(top, bottom + 1)
        for column in range(left, right + 1)
    }
    return [(float(column * side), float(-row * side)) for row, column in sorted(squares)]


def part_ranges(count: int, splittable: bool) -> list[tuple[int, int | None]]:
    """Ranges of at most two million records, which start where LAZ chunks usually do.

    >>> part_ranges(4_500_000, True), part_ranges(4_500_000, False)
    ([(0, 1500000), (1500000, 3000000), (3000000, None)], [(0, None)])
    """
    parts = math.ceil(count / _PART_RECORDS) if splittable else 1
    starts = sorted({0, *(count * part // parts // 50_000 * 50_000 for part in range(parts))})
    return list(zip(starts, [*starts[1:], None], strict=True))
