"""The exact share of each cell of a grid in each of many polygons."""

from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ..grid import Grid

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Turns = NDArray[np.int8]

_BATCH = 1 << 16  # corners and cells at a time, which keeps the temporaries in the cache
_ROUNDING = 1e-11  # of a cell


def ring_corners(polygons: Any) -> tuple[Floats, Turns]:
    """The corners of all rings end to end, and the turn of the edge that begins at each.

    The turn is 1 where the polygon lies left of the edge to the next corner, -1 where it lies
    right, and 0 at the end of a ring, where no edge begins.

    >>> ring_corners(np.array([shapely.box(0, 0, 1, 1, ccw=False)]))[1].tolist()
    [-1, -1, -1, -1, 0]
    """
    single = (shapely.get_type_id(polygons) == shapely.GeometryType.POLYGON).all()
    parts = polygons if single else shapely.get_parts(polygons)
    rings, part = shapely.get_rings(parts, return_index=True)
    outer, sizes = np.diff(part, prepend=-1) > 0, shapely.get_num_coordinates(rings)
    turn = np.repeat(np.where(shapely.is_ccw(rings) == outer, 1, -1).astype(np.int8), sizes)
    turn[np.cumsum(sizes)[sizes > 0] - 1] = 0
    return shapely.get_coordinates(rings), turn


def area_shares(geometry: Any, grid: Grid) -> Floats:
    """The share of each cell of a grid that lies in one valid polygon.

    >>> area_shares(shapely.Polygon([(0, 0), (4, 0), (0, 2)]), Grid(0, 2, 2, 3, 1)).tolist()
    [[0.75, 0.25, 0.0]]
    """
    _, cell, share = cell_shares(np.array([geometry]), grid)
    shares = np.zeros(grid.shape)
    shares.flat[cell] = np.minimum(share, 1)
    return shares


def cell_shares(polygons: Any, grid: Grid) -> tuple[Ints, Ints, Floats]:
    """Pairs of a valid polygon and a cell, counted row by row, and the share of the cell in it."""
    corners, turn = ring_corners(polygons)
    counts = shapely.get_num_coordinates(polygons)
    ends, origin, flip = np.append(0, np.cumsum(counts)), (grid.west, grid.north), (1, -1)
    boxes = (np.nan_to_num(shapely.bounds(polygons)).reshape(-1, 2, 2) - origin) * flip / grid.cell
    low, high = (
        np.clip(side, 0, (grid.width, grid.height)).astype(np.intp)
        for side in (np.floor(boxes.min(axis=1)), np.ceil(boxes.max(axis=1)))
    )
    sizes = high - low + (2, 0)
    work = np.cumsum(sizes.prod(axis=1) + counts) // _BATCH
    firsts = [*np.flatnonzero(np.diff(work, prepend=-1)), len(polygons)]
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    for first, last in pairwise(firsts):
        own, rows = slice(first, last), slice(ends[first], ends[last])
        x = (corners[rows, 0] - grid.west) / grid.cell
        y = (grid.north - corners[rows, 1]) / grid.cell
        polygon = np.repeat(np.arange(last - first), counts[own])
        polygon, row, column, share = _shares(x, y, turn[rows], polygon, low[own], sizes[own])
        found.append((polygon + first, row * grid.width + column, share))
    polygon, cell, share = map(np.concatenate, zip(*found, strict=True))
    return polygon, cell, share


def _shares(
    x: Floats, y: Floats, turn: Turns, polygon: Ints, low: Ints, sizes: Ints
) -> tuple[Ints, Ints, Ints, Floats]:
    """Each polygon's share of the cells in its box, which has two spare columns in the east.

    Every edge is cut at the cells' sides. Each bit adds the area east of it, or takes that off, as
    steps from cell to cell, which are then summed along the rows.
    """
    (left, top), (width, height) = low.T, sizes.T
    edge = np.flatnonzero((turn[:-1] != 0) & (y[:-1] != y[1:]))
    polygon = polygon[edge]
    x0, y0, x1, y1 = x[edge], y[edge], x[edge + 1], y[edge + 1]
    slope, sign = (x1 - x0) / (y1 - y0), np.sign(y1 - y0) * turn[edge]
    north, south = np.minimum(y0, y1), np.maximum(y0, y1)
    limits = top[polygon], (top + height)[polygon]
    of, row = ranges(*(np.clip(end, *limits) for end in (np.floor(north), np.ceil(south))))
    north, south = np.maximum(north[of], row), np.minimum(south[of], row + 1)
    x0, y0, slope, polygon = x0[of], y0[of], slope[of], polygon[of]
    a, b = x0 + (north - y0) * slope, x0 + (south - y0) * slope
    west, east, rise = np.minimum(a, b), np.maximum(a, b), (south - north) * sign[of]
    starts = np.cumsum(width * height) - width * height
    offset = (starts - top * width - left)[polygon] + row * width[polygon]

    # All that lies west of the box counts as one column, and so does all that lies east of it.
    first, last = left[polygon], (left + width - 2)[polygon]
    start, stop = (np.clip(np.floor(end), first - 1, last) for end in (west, east))
    of, column = ranges(start, stop + 1)
    a = np.where(column == start[of], west[of], column)
    b = np.where(column == stop[of], east[of], column + 1)
    span = (east - west)[of]
    rise = rise[of] * np.divide(b - a, span, out=np.ones(len(of)), where=span > 0)
    column = np.maximum(column, first[of])
    beyond = rise * (np.clip((a + b) / 2, column, last[of]) - column)
    place, count = offset[of] + column, int((width * height).sum())
    steps = np.bincount(place, rise - beyond, count) + np.bincount(place + 1, beyond, count)
    shares = np.cumsum(steps)
    place = np.flatnonzero(shares > _ROUNDING)
    polygon = np.repeat(np.arange(len(starts)), width * height)[place]
    row, column = np.divmod(place - starts[polygon], width[polygon])
    return polygon, row + top[polygon], column + left[polygon], shares[place]


def ranges(start: NDArray[Any], stop: NDArray[Any]) -> tuple[Ints, Ints]:
    """The whole numbers of some ranges end to end, after the range that each comes from.

    >>> [part.tolist() for part in ranges(np.array([5, 1]), np.array([7, 2]))]
    [[0, 0, 1], [5, 6, 1]]
    """
    counts = (stop - start).astype(np.intp)
    of = np.repeat(np.arange(len(counts)), counts)
    return of, np.arange(len(of)) + (start.astype(np.intp) + counts - np.cumsum(counts))[of]
