"""A raster of ready-made metrics: its grid is the grid, and supports get its weighted means."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

from standwise.common.wording import listing

from .blocks import cache
from .blocks.areas import Area
from .blocks.jobs import SupportJob, forest_part
from .blocks.joining import check_size
from .blocks.plan import Plan, code_version
from .blocks.schedule import Progress
from .errors import DeliveryError
from .grid import Grid, grow
from .measurement import Measurement
from .points.kernel import SHARES
from .rasters.cog import optimise, write_cog
from .rasters.shares import area_shares, cell_shares
from .sources.crs import union
from .sources.files import digest
from .sources.mosaics.datasets import read_ahead
from .sources.mosaics.raster import Pixels, RasterSource
from .supports import Support

_WINDOW = 256


def measure_ready_made(plan: Plan, progress: Progress) -> Measurement:
    """Add the two shares to the delivered bands. The mask cannot change the metrics themselves."""
    delivery, forest, supports, extent = plan.delivery, plan.forest, plan.supports, plan.extent
    source = delivery.surface
    assert source is not None
    check_size(source.bounds, source.pixel, delivery.files)
    grid = Grid.covering(source.bounds, source.pixel, delivery.crs, origin=source.origin)
    if extent is not None and (part := extent.part_of(grid.bounds)):
        grid = Grid.covering(part, source.pixel, delivery.crs, origin=source.origin)
    names = tuple(name for name in source.names if name not in SHARES)
    if not names:
        raise DeliveryError(f"{listing(delivery.files, limit=5)} has no band of metrics. Add some.")
    cut = None if delivery.cut_to is None else Area(delivery.cut_to)

    reach = grow(source.bounds, source.pixel)
    key = digest(
        code_version(),
        delivery.fingerprint,
        source.fingerprint,
        [part and part.digest(reach) for part in (forest, cut, extent)],
    )
    shapes = [(s.x, s.y, s.radius, s.outline and s.outline.wkb) for s in supports]
    near = [forest.digest(grow(s.bounds, 1)) for s in supports] if forest else []
    kept = plan.folder / SupportJob.kind / f"{digest(key, shapes, near)}.npz"
    if not cache.is_sound(kept):
        cache.save(kept, {}, {"metrics": _of_supports(plan, source, grid, names, cut)})
    rows = cache.load(kept, ["metrics"])["metrics"]

    def windows(parts: list[Grid], read: Iterator[Pixels]) -> Iterator[tuple[Grid, Pixels]]:
        for done, (window, bands) in enumerate(zip(parts, read, strict=True), 1):
            values, coverage = _usable(source, bands, names, window, cut)
            fraction = np.ones(window.shape)
            if forest is not None and coverage.any():
                fraction = area_shares(forest.union(grow(window.bounds, 1)), window)
            shares = np.where(coverage > 0, np.stack([coverage, fraction]), np.nan)
            yield window, np.concatenate([values, shares], dtype=np.float32)
            progress("Reading metrics", done, len(parts))

    path, plain = (plan.folder / "rasters" / f"{name}-{key}.tif" for name in ("metrics", "plain"))
    if plan.cells:
        if not cache.is_sound(plain):
            parts = [w for w in grid.windows(_WINDOW) if extent is None or extent.part_of(w.bounds)]
            with closing(read_ahead(partial(_read, source), parts)) as read:
                write_cog(plain, grid, (*names, *SHARES), windows(parts, read), plain=True)
            cache.seal(plain)
        cache.prune(path.parent, {path.name, plain.name})
    if not plan.cells:
        return Measurement(grid, names, (), {}, rows)
    cache.prune(kept.parent, {kept.name})
    return Measurement(grid, names, (), _OnDemand(plain, path), rows, _plain=plain)


class _OnDemand(Mapping[str, Path]):
    """The raster of metrics, compressed when it is first asked for. Estimating need not wait."""

    _lock = threading.Lock()

    def __init__(self, plain: Path, path: Path) -> None:
        self._plain, self._paths = plain, {"metrics": path}

    def __getitem__(self, name: str) -> Path:
        path = self._paths[name]
        with self._lock:
            if not cache.is_sound(path):
                optimise(self._plain, path)
                cache.seal(path)
        return path

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def _of_supports(
    plan: Plan, source: RasterSource, grid: Grid, names: Sequence[str], cut: Area | None
) -> NDArray[np.float64]:
    """The metrics and the two shares of each support. Neighbours share one reading."""
    rows, side = np.empty((len(plan.supports), len(names) + len(SHARES))), _WINDOW * grid.cell
    groups = defaultdict(list)
    for position, support in enumerate(plan.supports):
        groups[(grid.north - support.y) // side, (support.x - grid.west) // side].append(position)
    for positions in groups.values():
        supports = [plan.supports[i] for i in positions]
        bounds = grow(union(support.bounds for support in supports), 0.01)
        window = Grid.covering(bounds, grid.cell, origin=(grid.west, grid.north))
        values, coverage = _usable(source, _read(source, window), names, window, cut)
        rows[positions] = _weighted_means(window, values, coverage, supports, plan.forest)
    return rows


def all_zero(values: Pixels) -> NDArray[np.bool_]:
    """Which cells have a value in some band (the first axis), and none but 0."""
    return np.asarray(np.isfinite(values).any(axis=0) & ~np.nan_to_num(values).any(axis=0))


def _read(source: RasterSource, window: Grid) -> Pixels:
    return source.read(window.west, window.north, window.cell, window.width, window.height)


def _usable(
    source: RasterSource, pixels: Pixels, names: Sequence[str], window: Grid, cut: Area | None
) -> tuple[Pixels, Pixels]:
    """The metrics of a window, and its coverage: as delivered, or 1 wherever a band has a value."""
    bands = dict(zip(source.names, pixels, strict=True))
    values = np.array([bands[name] for name in names])
    if cut is not None and (zero := all_zero(values)).any():
        x, y = (axis[zero] for axis in np.meshgrid(*window.centres()))
        zero[zero] = ~shapely.intersects_xy(cut.union(window.bounds), x, y)
        values[:, zero] = np.nan
    stated = np.clip(np.nan_to_num(bands.get("coverage", np.float32(1))), 0, 1)
    return values, np.isfinite(values).any(axis=0) * stated


def _weighted_means(
    grid: Grid, values: Pixels, coverage: Pixels, supports: list[Support], forest: Area | None
) -> NDArray[np.float64]:
    """For each support, the means of its forest, its coverage and its share of forest."""
    parts = [forest_part(own, forest and forest.union(grow(own.bounds, 1))) for own in supports]
    support, cell, share = cell_shares(np.array([part for part, _ in parts]), grid)
    values, fraction = values.reshape(len(values), -1)[:, cell], np.array([f for _, f in parts])

    def mean(band: Pixels) -> NDArray[np.float64]:
        terms = np.nan_to_num(band), np.isfinite(band)
        total, weight = (np.bincount(support, share * term, len(parts)) for term in terms)
        return total / np.where(weight > 0, weight, np.nan)

    means = np.where(fraction > 0, [mean(band) for band in values], np.nan)
    return np.vstack([means, mean(coverage.ravel()[cell]).round(6), fraction]).T
