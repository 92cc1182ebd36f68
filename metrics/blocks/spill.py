"""Decoded returns on scratch disk, sorted by position so that any window is quick to read back.

A scratch file holds the rows of `returns`, with X and Y counted from the origin of the coordinate
system and wrapped to 32 bits; taking off a window's corner unwraps them. Each decoded chunk is
sorted into global bins of 13 m, and an index lists the runs. Ground points are stored a second
time, as a layer of their own, because the terrain needs them from further away.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..errors import DeliveryError
from ..grid import Bounds, Grid
from ..jit import compiled
from ..points.returns import (
    CLASS_SHIFT,
    FLAGS,
    HIGHEST,
    INTENSITY,
    RETURN_MASK,
    TICKS,
    TIME_SHIFT,
    Returns,
    X,
    Y,
    Z,
)
from ..sources.clouds.points import Points, Tile
from ..sources.clouds.reader import read_points
from ..sources.clouds.screening import GROUND, WATER, among
from ..sources.crs import union
from . import cache

Integers = NDArray[np.int64]

SQUARE_BITS = 19
"""A footprint lists the occupied squares of 2¹⁹ ticks, or 52 m."""

INTENSITY_STEPS = 8
"""The steps to a doubling in which a footprint counts intensities."""

_BIN_BITS = 17
_MOST_BINS = 2**20
_LAYER, _ROW, _COLUMN, _COUNT = range(4)  # the columns of an index


@dataclass(frozen=True)
class Footprint:
    """Where the returns of a file, or of a part of one, really lie.

    Attributes
    ----------
    bounds
        None without returns.
    squares
        Row, column and number of returns of each occupied square. Rows count southwards.
    dropped
        The records that the reader left out, by reason.
    ground
        Whether the file's classes show the terrain.
    classes
        Those that occur.
    time
        The GPS time of one return, or 0.
    intensities
        Hour, step of intensity and number of first returns, where intensity is read.
    error
        Why the file cannot be read, if it cannot.
    """

    bounds: Bounds | None = None
    squares: Integers = field(default_factory=lambda: np.empty((0, 3), np.int64))
    dropped: dict[str, int] = field(default_factory=dict)
    ground: bool = False
    classes: Sequence[int] = ()
    time: float = 0.0
    intensities: Integers = field(default_factory=lambda: np.empty((0, 3), np.int64))
    error: str | None = None

    @classmethod
    def merge(cls, parts: Sequence[Footprint]) -> Footprint:
        """The footprint of all parts together. One bad part spoils the whole."""
        if errors := [part.error for part in parts if part.error]:
            return cls(error=errors[0])
        dropped = dict(sum((Counter(part.dropped) for part in parts), Counter[str]()))
        boxes = [part.bounds for part in parts if part.bounds]
        if not boxes:
            return cls(dropped=dropped)
        squares = add_squares(np.concatenate([part.squares for part in parts]))
        classes = sorted({code for part in parts for code in part.classes})
        time = max((part.time for part in parts), key=abs)
        ground = any(part.ground for part in parts)
        intensities = add_squares(np.concatenate([part.intensities for part in parts]))
        return cls(union(boxes), squares, dropped, ground, classes, time, intensities)

    @classmethod
    def load(cls, path: Path) -> Footprint | None:
        """The stored footprint, if there is one."""
        record = cache.load_record(path)
        if record is None:
            return None
        record["bounds"] = record["bounds"] and tuple(record["bounds"])
        record.update(cache.load(path, ["squares", "intensities"]))
        return cls(**record)

    def save(self, path: Path, index: Integers | None = None) -> None:
        """Store the footprint, with the index of a scratch file if there is one."""
        arrays = {"squares": self.squares, "intensities": self.intensities}
        arrays |= {} if index is None else {"index": index}
        record = {"bounds": self.bounds, "dropped": self.dropped, "ground": self.ground}
        cache.save(path, record | {"classes": self.classes, "time": self.time}, arrays)

    def boxes(self) -> NDArray[np.float64]:
        """West, south, east and north of the returns in each square, at the most."""
        if self.bounds is None:
            return np.empty((0, 4))
        row, column, _ = (self.squares << SQUARE_BITS).T
        last = 2**SQUARE_BITS - 1
        edges = np.column_stack([column, -row - last, column + last, -row]) / TICKS
        return np.asarray(np.clip(edges, self.bounds[:2] * 2, self.bounds[2:] * 2))


def add_squares(squares: Integers, coarser: int = 0) -> Integers:
    """Add up rows of (row, column, count) by square, after `coarser` doublings of the side."""
    row, column = squares[:, 0] >> coarser, squares[:, 1] >> coarser
    _, first, inverse = np.unique((row << 32) + column, return_index=True, return_inverse=True)
    counts = np.bincount(inverse, squares[:, 2]).astype(np.int64)
    return np.column_stack([row[first], column[first], counts])


def spill(tile: Tile, start: int, stop: int | None, path: Path, ground: bool) -> Footprint:
    """Decode a range of a tile's records into a scratch file, unless a killed run has done so."""
    index_path = path.with_suffix(".npz")
    if (footprint := Footprint.load(index_path)) and cache.is_sound(path):
        return footprint
    indices, chunks = [np.empty((0, 4), np.int64)], []
    try:
        with cache.appearing(path) as temporary, temporary.open("wb") as file:
            for points in read_points(tile, start=start, stop=stop, time=tile.timed):
                if not len(points):
                    chunks.append(Footprint(dropped=dict(points.dropped)))
                    continue
                bounds, index = _write_chunk(file, points, ground)
                # A square with made-up ground alone is listed too, but it has no return.
                runs = index[:, _ROW:].copy()
                runs[index[:, _LAYER] > 0, -1] = 0
                squares, dropped = add_squares(runs, SQUARE_BITS - _BIN_BITS), dict(points.dropped)
                counts = _count(points.classification, 256)
                # Water alone shows the terrain only where there is little else.
                shown = ground and bool(counts[GROUND] or counts[WATER] >= 0.9 * len(points))
                time = 0.0 if points.time is None else float(np.nan_to_num(points.time[0]))
                classes = np.flatnonzero(counts).tolist()
                levels = _count_intensities(points)
                chunks.append(Footprint(bounds, squares, dropped, shown, classes, time, levels))
                indices.append(index)
    except DeliveryError as error:
        return Footprint(error=str(error))
    cache.seal(path)
    footprint = Footprint.merge(chunks)
    footprint.save(index_path, np.concatenate(indices))
    return footprint


def _count_intensities(points: Points) -> Integers:
    if points.intensity is None:
        return np.empty((0, 3), np.int64)
    first = points.return_number == 1
    steps = np.rint(INTENSITY_STEPS * np.log2(points.intensity[first] + np.float32(1)))
    times = 0 * steps if points.time is None else np.nan_to_num(points.time[first])
    keys = (times.clip(-1e12, 1e12) // 3600).astype(np.int64) * 256 + steps.astype(np.int64)
    keys, counts = np.unique(keys, return_counts=True)
    return np.column_stack([*np.divmod(keys, 256), counts])


def _write_chunk(file: BinaryIO, points: Points, ground: bool) -> tuple[Bounds, Integers]:
    signs = np.array([TICKS, -TICKS, TICKS])
    scales, offsets = signs * points.scales, signs * points.offsets + 0.5
    x, y, z = (np.ascontiguousarray(column) for column in (points.x, points.y, points.z))
    west, east = np.floor(np.array([x.min(), x.max()]) * scales[0] + offsets[0]).astype(np.int64)
    north, south = np.floor(np.array([y.max(), y.min()]) * scales[1] + offsets[1]).astype(np.int64)
    left, top = west >> _BIN_BITS, north >> _BIN_BITS
    width, height = (east >> _BIN_BITS) - left + 1, (south >> _BIN_BITS) - top + 1

    bins = np.empty(len(x), np.int64)
    _find_bins(x, y, scales, offsets, left, top, width, bins)
    if int(width) * int(height) > _MOST_BINS:  # a stray point must not size an array
        names, bins = np.unique(bins, return_inverse=True)
    else:
        names = np.arange(width * height)
    time = np.empty(0) if points.time is None else np.ascontiguousarray(points.time, np.float64)
    strengths = np.empty(0, np.uint16) if points.intensity is None else points.intensity
    marks = points.classification.astype(np.int16) << CLASS_SHIFT
    marks |= np.minimum(points.return_number, RETURN_MASK)
    columns: list[NDArray[Any]] = [bins, x, y, z, marks, time.view(np.int64), strengths]

    def chosen(mask: NDArray[np.bool_]) -> list[NDArray[Any]]:
        rows = np.flatnonzero(mask)
        return [column[rows] if len(column) else column for column in columns]

    layers = [columns if points.return_number.all() else chosen(points.return_number > 0)]
    if ground:
        layers.append(chosen(among(points.classification, (GROUND, WATER))))
    index = []
    for layer, (bins, x, y, z, marks, times, strengths) in enumerate(layers):
        counts = _count(bins, len(names))
        rows = np.empty((len(bins), INTENSITY + (points.intensity is not None)), np.int32)
        places = np.cumsum(counts) - counts
        _sort(bins, x, y, z, marks, times, strengths, scales, offsets, places, rows)
        file.write(rows.data)
        used = np.flatnonzero(counts)
        row, column = np.divmod(names[used], width)
        index.append(np.column_stack([0 * used + layer, row + top, column + left, counts[used]]))
    bounds = int(west) / TICKS, -int(south) / TICKS, int(east) / TICKS, -int(north) / TICKS
    return bounds, np.concatenate(index)


def tile_key(path: Path) -> str:
    """The key of the tile that a scratch file is from."""
    return path.name.partition("-")[0]


class Scratch:
    """Reads windows from the scratch files of some tiles, given as one sequence a tile."""

    def __init__(self, tiles: Sequence[Sequence[Path]], intensity: bool) -> None:
        self._columns = INTENSITY + intensity
        self._tiles = [[(path, *_index(path)) for path in paths] for paths in tiles]

    def read(self, window: Grid, margin: int, *, ground: bool = False) -> tuple[Returns, list[int]]:
        """The returns within `margin` metres of a 1 m grid, and where each tile's rows end."""
        left, top = round(window.west) * TICKS, -round(window.north) * TICKS
        width, height, rim = window.width * TICKS, window.height * TICKS, margin * TICKS
        box = left - rim, top - rim, left + width + rim - 1, top + height + rim - 1
        runs = [
            [(path, _runs(index, ends, int(ground), box)) for path, index, ends in parts]
            for parts in self._tiles
        ]
        total = sum(int(spans[:, 1].sum()) for parts in runs for _, spans in parts)
        returns = np.empty((total, self._columns), np.int32)
        kept, ends = 0, []
        for parts in runs:
            for path, spans in parts:
                count = _read_runs(path, spans, returns[kept:])
                kept += _crop(returns[kept : kept + count], left, top, width, height, rim)
            ends.append(kept)
        return returns[:kept], ends


@lru_cache(maxsize=48)  # a name stands for one content, and neighbouring jobs read the same files
def _index(path: Path) -> tuple[Integers, Integers]:
    index = cache.load(path.with_suffix(".npz"), ["index"])["index"]
    return np.ascontiguousarray(index.T), np.cumsum(index[:, _COUNT])


def _runs(index: Integers, ends: Integers, layer: int, box: tuple[int, ...]) -> Integers:
    """The first row and the length of each unbroken run of bins that meet a box of ticks."""
    left, top, right, bottom = (edge >> _BIN_BITS for edge in box)
    rows, columns = index[_ROW], index[_COLUMN]
    meets = (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right)
    changes = np.flatnonzero(np.diff(meets & (index[_LAYER] == layer), prepend=False, append=False))
    starts = ends[changes[::2]] - index[_COUNT, changes[::2]]
    return np.column_stack([starts, ends[changes[1::2] - 1] - starts])


def _read_runs(path: Path, spans: Integers, into: Returns) -> int:
    if not len(spans):
        return 0
    target: Any = into.data.cast("B")
    done = 0
    try:
        with path.open("rb", buffering=0) as file:
            for start, length in (spans * into.strides[0]).tolist():
                file.seek(start)
                end = done + length
                while done < end:
                    if not (read := file.readinto(target[done:end])):
                        raise OSError("it is too short")
                    done += read
    except OSError as error:
        raise cache.damaged(path, error) from None
    return done // into.strides[0]


@compiled
def _count(values: NDArray[np.integer], length: int) -> Integers:
    """As `numpy.bincount`, which first converts the values and looks for their range."""
    counts = np.zeros(length, np.int64)
    for value in values:
        counts[np.uint64(value)] += 1
    return counts


@compiled
def _find_bins(
    x: NDArray[np.int32],
    y: NDArray[np.int32],
    scales: NDArray[np.float64],
    offsets: NDArray[np.float64],
    left: np.int64,
    top: np.int64,
    width: np.int64,
    bins: Integers,
) -> None:
    x_scale, y_scale, x_offset, y_offset = scales[0], scales[1], offsets[0], offsets[1]
    for i in range(len(x)):
        column = np.int64(np.floor(x[i] * x_scale + x_offset)) >> _BIN_BITS
        row = np.int64(np.floor(y[i] * y_scale + y_offset)) >> _BIN_BITS
        bins[i] = (row - top) * width + column - left


@compiled
def _sort(
    bins: Integers,
    x: NDArray[np.int32],
    y: NDArray[np.int32],
    z: NDArray[np.int32],
    marks: NDArray[np.int16],
    times: Integers,
    strengths: NDArray[np.uint16],
    scales: NDArray[np.float64],
    offsets: NDArray[np.float64],
    places: Integers,
    rows: Returns,
) -> None:
    x_scale, y_scale, z_scale = scales[0], scales[1], scales[2]
    x_offset, y_offset, z_offset = offsets[0], offsets[1], offsets[2]
    for i in range(len(bins)):
        own = np.uint64(bins[i])
        place = np.uint64(places[own])
        places[own] += 1
        time = times[i] if len(times) else 0
        stamp = ((time ^ time >> 32) * 0x2545F4914F6CDD1D) >> (32 + TIME_SHIFT)
        rows[place, X] = np.int64(np.floor(x[i] * x_scale + x_offset))
        rows[place, Y] = np.int64(np.floor(y[i] * y_scale + y_offset))
        rows[place, Z] = np.int64(min(max(np.floor(z[i] * z_scale + z_offset), -HIGHEST), HIGHEST))
        rows[place, FLAGS] = stamp << TIME_SHIFT | marks[i]
        if len(strengths):
            rows[place, INTENSITY] = strengths[i]


@compiled
def _crop(rows: Returns, left: int, top: int, width: int, height: int, rim: int) -> int:
    """Count coordinates from a window's corner, and move the wanted rows to the front."""
    kept = np.uint64(0)
    for i in range(len(rows)):
        x, y = np.int32(rows[i, X] - left), np.int32(rows[i, Y] - top)
        z, flags = rows[i, Z], rows[i, FLAGS]
        rows[kept, X], rows[kept, Y], rows[kept, Z], rows[kept, FLAGS] = x, y, z, flags
        if rows.shape[1] > INTENSITY:
            rows[kept, INTENSITY] = rows[i, INTENSITY]
        kept += np.uint64((x >= -rim) & (x < width + rim) & (y >= -rim) & (y < height + rim))
    return int(kept)
