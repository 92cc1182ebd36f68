"""Which returns lie in a cell, a circle or a polygon, and how much of a cell is forest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ..grid import Grid
from ..jit import compiled
from .returns import TICKS, Returns, X, Y

_STRIP_BITS = 13  # edges are listed by strips of 0.8 m


def label_cells(returns: Returns, window: Grid, grid: Grid) -> NDArray[np.int32]:
    """The cell of each of a window's returns, counted row by row, or −1 outside the grid."""
    labels = np.empty(len(returns), np.int32)
    # Half a tick east and south settles points on an edge, whatever the rounding.
    left = (grid.west - window.west) * TICKS - 0.5
    top = (window.north - grid.north) * TICKS - 0.5
    _label(returns, left, top, 1 / (grid.cell * TICKS), grid.width, grid.height, labels)
    return labels


def in_circle(
    returns: Returns, window: Grid, x: float, y: float, radius: float
) -> NDArray[np.bool_]:
    """Whether each of a window's returns lies in a circle or on its rim."""
    east = returns[:, X] - float(round((x - window.west) * TICKS))
    south = returns[:, Y] - float(round((window.north - y) * TICKS))
    inside: NDArray[np.bool_] = east * east + south * south <= (radius * TICKS) ** 2 + 0.25
    return inside


def in_polygon(returns: Returns, window: Grid, geometry: Any) -> NDArray[np.bool_]:
    """Whether each of a window's returns lies in a polygon, or in one of several side by side.

    A return on an edge counts as lying a little east and south of it.
    """
    edges = np.round(_edges(geometry, window) * TICKS)
    upward = edges[:, 1] > edges[:, 3]
    edges[upward] = edges[upward][:, [2, 3, 0, 1]]

    strips = (math.ceil(window.height * window.cell * TICKS) >> _STRIP_BITS) + 1
    first = np.clip(edges[:, 1].astype(np.int64) >> _STRIP_BITS, 0, strips)
    spans = np.clip((edges[:, 3].astype(np.int64) >> _STRIP_BITS) + 1, 0, strips) - first
    edge = np.repeat(np.arange(len(edges)), spans)
    strip = np.arange(len(edge)) - np.repeat(np.cumsum(spans) - spans - first, spans)
    order = np.argsort(strip)
    starts = np.searchsorted(strip[order], np.arange(strips + 1))
    inside = np.empty(len(returns), np.bool_)
    _cross(returns, edges[edge[order]], starts, inside)
    return inside


def _edges(geometry: Any, grid: Grid) -> NDArray[np.float64]:
    """Both ends of each edge of some polygons, in metres east and south of a grid's corner."""
    single = isinstance(geometry, shapely.Polygon)
    rings = geometry if single else shapely.get_parts(geometry)
    if not single or shapely.get_num_interior_rings(geometry):
        rings = shapely.get_rings(rings)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points = (points - (grid.west, grid.north)) * (1, -1)
    return np.asarray(np.hstack([points[:-1], points[1:]])[ring[:-1] == ring[1:]])


def group_by_label(
    labels: NDArray[np.int32], units: int
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The positions of the labelled returns unit by unit, and where each unit's end."""
    rows, ends = np.empty(len(labels), np.int32), np.zeros(units, np.int64)
    _group(labels, rows, ends)
    return rows, ends


def cell_boxes(grid: Grid) -> NDArray[np.object_]:
    """Each cell as a polygon, in the grid's shape."""
    x = grid.west + np.arange(grid.width + 1) * grid.cell
    y = grid.north - np.arange(grid.height + 1)[:, None] * grid.cell
    return np.asarray(shapely.box(x[:-1], y[1:], x[1:], y[:-1]))


def forest_parts(grid: Grid, forest: Any) -> tuple[NDArray[np.float64], NDArray[np.object_]]:
    """The exact share of each cell that lies in the forest, and that part as a geometry."""
    parts = cell_boxes(grid)
    shapely.prepare(forest)
    share = shapely.intersects(forest, parts).astype(np.float64)
    cut = (share > 0) & ~shapely.contains_properly(forest, parts)
    # Cutting the forest into rows first keeps each of the many intersections small.
    west, _, east, _ = grid.bounds
    for row in np.flatnonzero(cut.any(axis=1)):
        north = grid.north - row * grid.cell
        strip = clip(forest, shapely.box(west, north - grid.cell, east, north))
        parts[row, cut[row]] = shapely.intersection(parts[row, cut[row]], strip)
    share[cut] = np.minimum(shapely.area(parts[cut]) / grid.cell**2, 1.0)
    return share, parts


def clip(geometry: Any, outline: Any) -> Any:
    """The part of a polygon within an outline, as a multipolygon."""
    return polygonal(shapely.intersection(geometry, outline))


def polygonal(geometries: Any) -> Any:
    """One multipolygon of polygons that lie apart, less the lines that clipping leaves."""
    parts = shapely.get_parts(shapely.get_parts(geometries))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


@compiled
def _label(
    returns: Returns,
    left: float,
    top: float,
    scale: float,
    width: int,
    height: int,
    labels: NDArray[np.int32],
) -> None:
    for i in range(len(returns)):
        column, row = (returns[i, X] - left) * scale, (returns[i, Y] - top) * scale
        inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        labels[i] = np.int32(row) * width + np.int32(column) if inside else -1


@compiled
def _group(labels: NDArray[np.int32], rows: NDArray[np.int32], ends: NDArray[np.int64]) -> None:
    for label in labels:
        if label >= 0:
            ends[np.uint32(label)] += 1
    start = 0
    for unit in range(len(ends)):
        start, ends[unit] = start + ends[unit], start
    for i in range(len(labels)):
        if labels[i] >= 0:
            rows[np.uint64(ends[np.uint32(labels[i])])] = i
            ends[np.uint32(labels[i])] += 1


@compiled
def _cross(
    returns: Returns,
    edges: NDArray[np.float64],
    starts: NDArray[np.intp],
    inside: NDArray[np.bool_],
) -> None:
    """Count the edges west of each return. Whole ticks make the test exact."""
    for i in range(len(returns)):
        x, y = returns[i, X], returns[i, Y]
        odd = False
        strip = np.uint32(y >> _STRIP_BITS)
        for k in range(np.uint64(starts[strip]), np.uint64(starts[strip + np.uint32(1)])):
            x0, y0, x1, y1 = edges[k, 0], edges[k, 1], edges[k, 2], edges[k, 3]
            odd ^= (y0 <= y) & (y < y1) & ((x - x0) * (y1 - y0) >= (y - y0) * (x1 - x0))
        inside[i] = odd
