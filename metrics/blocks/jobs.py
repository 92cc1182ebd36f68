"""What a worker makes of a scene: the metrics of cells, of supports or of segments."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import shapely
from numpy.typing import NDArray

from ..crowns import Canopy, Cover, Segments, SegmentSettings, find_segments
from ..crowns.segments import NarrowMarginError
from ..crowns.settings import FILL_DISTANCE, usual_margin
from ..grid import Bounds, Grid, grow
from ..points.kernel import COUNTS, Predictors, summarise
from ..points.returns import TICKS, Z, take_rows
from ..points.shapes import clip, forest_parts, in_circle, in_polygon, label_cells, polygonal
from ..points.tally import Tally
from ..rasters.gaps import fill_gaps
from ..supports import Support
from . import cache
from .cache import Arrays
from .pieces import cut_cells, cut_support
from .scene import Scene, Source, positions
from .stands import NearStands

SEGMENT_COLUMNS = ("top_x", "top_y", "top_z", "x", "y", "area", "coverage")

CORE_STEP = 16
"""The edges of a block of segments lie on multiples of these metres."""

_CHM_FILL = 4  # pixels from which an empty pixel of the canopy model takes its height
_SNAP = 8  # metres; supports of about one size and place share a scene
_CHUNK = 2**15  # returns whose coordinates are held as floats at once


@dataclass
class Summary:
    """What the main process knows of a finished job.

    Attributes
    ----------
    inputs
        The digest of everything within the job's margin that it read.
    stands
        The key of the stands that cut its units.
    far
        Whether that was the greater margin.
    bounds
        Around the cells or segments that were found, if any were.
    counts
        Returns that were ``"used"``, and dropped ones by reason.
    closing
        The gaps, in metres, that counted as covered.
    tally
        The heights and classes of the used returns.
    """

    inputs: str = ""
    stands: str = ""
    far: bool = False
    bounds: Bounds | None = None
    counts: dict[str, int] = field(default_factory=dict)
    closing: list[int] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)

    def __post_init__(self) -> None:
        if isinstance(self.tally, dict):  # as it is stored
            self.tally = Tally(**self.tally)

    def add(self, scene: Scene, own: NDArray[np.bool_]) -> None:
        """Take note of a scene, and of those of its returns that no other job will count."""
        self.far |= scene.far
        tally, dropped = Tally.of(scene.returns, own, scene.window)
        counts = Counter({**dropped, "used": sum(tally.heights)})
        self.counts = dict(counts + Counter(self.counts))
        self.tally = Tally.total([self.tally, replace(tally, pairs=scene.pairs)])
        if counts["used"] and scene.closing:
            self.closing = sorted({*self.closing, scene.closing})


@dataclass(frozen=True)
class CellJob:
    """A block of cells, and with `surfaces` its part of the canopy and terrain models."""

    kind: ClassVar[str] = "cells"
    block: Grid
    predictors: Predictors
    surfaces: bool

    @property
    def windows(self) -> list[Bounds]:
        return [grow(self.block.bounds, _CHM_FILL)]

    def run(self, source: Source, forest: Any, stands: NearStands, summary: Summary) -> Arrays:
        block, scene = self.block, source.scene(self.windows[0])
        labels = label_cells(scene.returns, scene.window, block)
        summary.add(scene, labels >= 0)
        if not summary.counts.get("used"):
            return {}
        cells = block.width * block.height
        coverage, fraction = scene.coverage.of_cells(block), np.ones(block.shape)
        occupied = np.zeros(cells, np.bool_)
        if forest is not None:
            fraction, parts = forest_parts(block, forest)
            cut = (fraction > 0) & (fraction < 1) & (coverage > 0) & (coverage < 1)
            coverage[cut] = [scene.coverage.of_shape(part) for part in parts[cut]]
            if (fraction < 1).any():
                outside = np.flatnonzero(~in_polygon(scene.returns, scene.window, forest))
                seen = labels[outside[scene.returns[outside, Z] >= 0]]
                occupied[seen[seen >= 0]] = True
                labels[outside] = -1
        values = summarise(scene.returns, labels, cells, self.predictors)
        occupied |= values[0] > 0
        values[:, values[0] == 0] = np.nan
        values = self.predictors.with_shares(values, coverage.ravel(), fraction.ravel())
        values[:, ~occupied & (coverage.ravel() == 0)] = np.nan

        rows, columns = np.divmod(np.flatnonzero(occupied), block.width)
        extent = (rows.min(), columns.min(), np.ptp(rows) + 1, np.ptp(columns) + 1)
        summary.bounds = block.window(*map(int, extent)).bounds
        arrays = {"metrics": values.reshape(-1, *block.shape).astype(np.float32)}
        if stands.key:
            shares = coverage, fraction
            arrays |= cut_cells(scene, block, labels, shares, forest, stands, self.predictors)
        return arrays | (self._surfaces(scene) if self.surfaces else {})

    def pixels(self, lattice: Grid) -> Grid:
        """The pixels of a lattice whose centres lie in the block."""
        west, south, east, north = self.block.bounds
        columns = (np.array([west, east]) - lattice.west) / lattice.cell
        rows = (lattice.north - np.array([north, south])) / lattice.cell
        (left, right), (top, bottom) = np.ceil(np.array([columns, rows]) - 0.5001).astype(int)
        return lattice.window(int(top), int(left), int(bottom - top), int(right - left))

    def _surfaces(self, scene: Scene) -> Arrays:
        grid, chm = scene.coverage.grid, scene.highest()
        if scene.closing:
            chm = fill_gaps(chm, scene.coverage.covered, _CHM_FILL)
        own = self.pixels(grid)
        arrays: Arrays = {"chm": chm[grid.slices(own)]}
        if scene.terrain is not None:
            arrays["dtm"] = scene.terrain.sample(own)
        return arrays


@dataclass(frozen=True)
class SupportJob:
    """Supports that lie near each other. Each one's result depends on itself alone."""

    kind: ClassVar[str] = "supports"
    supports: tuple[Support, ...]
    predictors: Predictors

    @property
    def windows(self) -> list[Bounds]:
        return list(self._by_window())

    def _by_window(self) -> dict[Bounds, list[int]]:
        groups: dict[Bounds, list[int]] = {}
        for position, support in enumerate(self.supports):
            window = Grid.covering(grow(support.bounds, 0.001), _SNAP)
            groups.setdefault(window.bounds, []).append(position)
        return groups

    def run(self, source: Source, forest: Any, stands: NearStands, summary: Summary) -> Arrays:
        values = np.empty((len(self.supports), len(self.predictors.bands)))
        parts = []
        for bounds, group in self._by_window().items():
            scene = source.scene(bounds)
            near = None if forest is None else clip(forest, shapely.box(*scene.window.bounds))
            wooded = True if near is None else in_polygon(scene.returns, scene.window, near)
            counted = np.zeros(len(scene.returns), np.bool_)
            for position in group:
                support = self.supports[position]
                inside = _members(scene, support) & wooded
                counted |= inside
                own = take_rows(scene.returns, np.flatnonzero(inside))
                metrics = summarise(own, np.zeros(len(own), np.int32), 1, self.predictors)[:, 0]
                part, fraction = forest_part(support, near)
                covered = scene.coverage.of_shape(part)
                values[position] = self.predictors.with_shares(metrics, covered, fraction)
                cut = cut_support(own, scene.window, part, metrics, stands, self.predictors)
                parts.append(np.insert(cut, 0, position, axis=2))
            summary.add(scene, counted)
        return {"metrics": values, "parts": np.concatenate(parts)}


def _members(scene: Scene, support: Support) -> NDArray[np.bool_]:
    if support.radius is None:
        return in_polygon(scene.returns, scene.window, support.outline)
    return in_circle(scene.returns, scene.window, support.x, support.y, support.radius)


def forest_part(support: Support, forest: Any) -> tuple[Any, float]:
    """The part of a support in the forest, or all of it if there is none, and that part's share."""
    outline = support.geometry
    if forest is None or shapely.contains(forest, outline):
        return outline, 1.0
    part = clip(outline, forest)
    return (outline, 0.0) if part.is_empty else (part, min(part.area / outline.area, 1.0))


@dataclass(frozen=True)
class SegmentJob:
    """The crown segments whose tops lie in a block."""

    kind: ClassVar[str] = "segments"
    core: Bounds
    predictors: Predictors
    settings: SegmentSettings
    max_height: float

    @property
    def windows(self) -> list[Bounds]:
        return [grow(self.core, self.settings.margin(self.max_height))]

    def run(self, source: Source, forest: Any, stands: NearStands, summary: Summary) -> Arrays:
        found = None
        with suppress(NarrowMarginError):  # a handler would keep the first scene in memory
            found = self._segment(source, forest, usual_margin(self.settings))
        scene, segments = found or self._segment(source, forest, math.inf)
        returns, core = scene.returns, Grid.covering(self.core, CORE_STEP)
        summary.add(scene, label_cells(returns, scene.window, core) >= 0)
        if not segments:
            return {}
        boxes = shapely.bounds(segments.geometry)
        summary.bounds = (*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist())
        west, south, east, north = grow(summary.bounds, 0.01)
        labels = np.full(len(returns), -1, np.int32)
        for start in range(0, len(returns), _CHUNK):
            x, y = positions(returns[start : start + _CHUNK], scene.window)
            near = np.flatnonzero((x > west) & (x < east) & (y > south) & (y < north))
            labels[start + near] = segments.label(x[near], y[near])
        values = summarise(returns, labels, len(segments), self.predictors)

        outlines = shapely.to_wkb(segments.geometry).tolist()
        arrays: Arrays = {
            "segment_id": segments.id,
            **{name: getattr(segments, name) for name in SEGMENT_COLUMNS[:-1]},
            "coverage": np.ones(len(segments)),  # segments are clipped to what is covered
            "boxes": boxes,
            "outlines": np.frombuffer(b"".join(outlines), np.uint8),
            "outline_ends": np.cumsum([len(outline) for outline in outlines]),
        }
        for name, column in zip(self.predictors.all_names, values, strict=True):
            arrays[name] = column.astype(np.int32 if name in COUNTS else np.float32)
        return arrays

    def _segment(self, source: Source, forest: Any, margin: float) -> tuple[Scene, Segments | None]:
        """Look no further than `margin` beyond the core, and never beyond the job's window."""
        if margin >= (whole := self.settings.margin(self.max_height)):
            margin = math.inf
        window = grow(self.core, min(margin, whole))
        scene = source.scene(window)
        covered, pixels = scene.coverage.covered, scene.coverage.grid
        if not covered.any():
            return scene, None
        cover = Cover(covered, pixels.west, pixels.north, pixels.cell)
        mask = None if forest is None else shapely.get_parts(forest)
        canopy = self._canopy(scene, source, window)
        return scene, find_segments(
            canopy, self.core, self.settings, cover=cover, mask=mask, margin=margin
        )

    def _canopy(self, scene: Scene, source: Source, window: Bounds) -> Canopy:
        size, pixels = self.settings.resolution, scene.coverage.grid
        # At the edge of a delivery, most of the window is empty.
        reach = grow(scene.coverage.extent().bounds, 2 * FILL_DISTANCE + 4 * size)
        low, high = np.maximum(window, reach), np.minimum(window, reach)
        wide = low[0], low[1], high[2], high[3]
        if source.surface is not None:
            corner = pixels.west, pixels.north
            return Canopy.from_raster(scene.highest(), *corner, pixels.cell, wide, size)
        canopy = Canopy.empty(wide, size)
        for start in range(0, len(scene.returns), _CHUNK):
            chunk = scene.returns[start : start + _CHUNK]
            heights = chunk[:, Z] / TICKS
            heights[heights < 0] = np.nan
            canopy.add(*positions(chunk, scene.window), heights)
        return canopy


Job = CellJob | SupportJob | SegmentJob


@dataclass(frozen=True)
class Task:
    """A job with all that a worker needs for it.

    Attributes
    ----------
    forest
        The mask's polygons around the job, or None without a mask.
    inputs
        The digest to record if the lesser margin is enough, and the one if it is not.
    """

    job: Job
    source: Source
    forest: NDArray[np.object_] | None
    stands: NearStands
    inputs: tuple[str, str]
    path: Path


def run_task(task: Task) -> Summary:
    """Do a job and store its result."""
    forest = None if task.forest is None else polygonal(shapely.union_all(task.forest))
    summary = Summary(stands=task.stands.key)
    arrays = task.job.run(task.source, forest, task.stands, summary)
    summary.inputs = task.inputs[summary.far]
    cache.save(task.path, asdict(summary), arrays)
    return summary
