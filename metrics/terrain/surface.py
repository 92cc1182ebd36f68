"""The terrain under a window, from ground points or from a raster, and heights above it.

The surface through ground points is a property of the points alone: it is the same in every window
that shows it. Triangles are kept only if their circle has a radius of at most `LARGEST_CIRCLE`,
and such a triangle is settled by the points within twice that distance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..grid import Grid
from ..jit import compiled
from ..points.returns import (
    FLAGS,
    NO_TERRAIN,
    SUNKEN,
    SUNKEN_DEPTH,
    TICKS,
    TOO_HIGH,
    Returns,
    X,
    Y,
    Z,
)
from ..rasters.gaps import dilate
from .delaunay import draw_triangles, triangulate

LARGEST_CIRCLE = 64
"""Metres. Ground is interpolated across gaps up to twice as wide."""

FRINGE = 16
"""Metres beyond the last ground point for which the slope is carried on."""

_PER_METRE = 2  # nodes of the lattice, and squares to which ground points are thinned
_NODE = TICKS // _PER_METRE
_STRIP = 256  # returns
_PATCH = 8  # nodes to the side of the patches by which gaps in the ground are found


@dataclass(frozen=True)
class Terrain:
    """Elevations at the pixel centres of a grid, bilinear in between, and NaN where unknown."""

    values: NDArray[np.float32]
    grid: Grid

    def subtract(self, returns: Returns, window: Grid, max_height: float) -> None:
        """Turn the elevations of a window's returns into heights, in place. Negatives become 0."""
        _subtract(returns, self.values, *self._frame(window), float(max_height * TICKS))

    def subtract_rows(self, images: Returns, window: Grid, max_height: float) -> None:
        """The same for pixels, with an image for each column of the returns."""
        _subtract_rows(images, self.values, *self._frame(window), float(max_height * TICKS))

    def _frame(self, window: Grid) -> tuple[float, float, float]:
        """The column and the row of a window's corner, and the pixels in a tick."""
        cell = self.grid.cell
        column = (window.west - self.grid.west) / cell - 0.5
        return column, (self.grid.north - window.north) / cell - 0.5, 1 / (cell * TICKS)

    def sample(self, grid: Grid) -> NDArray[np.float32]:
        """The elevation at the centres of a grid that lies within this one."""
        values = self.values
        for axis, (index, beyond) in enumerate(self._locate(grid)):
            share = np.expand_dims(beyond, 1 - axis).astype(np.float32)
            near = values.take(index, axis)
            values = near + share * (values.take(index + 1, axis) - near)
        return values

    def known(self, grid: Grid) -> NDArray[np.bool_]:
        """Where `sample` has a value."""
        (rows, _), (columns, _) = self._locate(grid)
        known = np.isfinite(self.values)
        known = known[1:] & known[:-1]
        return (known[:, 1:] & known[:, :-1]).take(columns, 1).take(rows, 0)

    def _locate(self, grid: Grid) -> Iterator[tuple[NDArray[np.intp], NDArray[np.float64]]]:
        """For the rows and then the columns of a grid: the node before each, and how far."""
        x, y = grid.centres()
        for axis, distance in enumerate((self.grid.north - y, x - self.grid.west)):
            position = distance / self.grid.cell - 0.5
            index = np.clip(position.astype(np.intp), 0, self.values.shape[axis] - 2)
            yield index, position - index


def cap_heights(returns: Returns, max_height: float) -> None:
    """For returns that already hold heights: raise negatives to 0 and drop those over the cap."""
    heights = returns[:, Z]
    returns[heights < -SUNKEN_DEPTH, FLAGS] |= SUNKEN
    np.maximum(heights, 0, out=heights)
    heights[heights > max_height * TICKS] = TOO_HIGH


def thin(returns: Returns, window: Grid, margin: int, *, lowest: bool = False) -> Returns:
    """One return of each half-metre square: the nearest to its centre, or the lowest."""
    return returns[_chosen(_owners(returns, window, margin, lowest))]


def ground_terrain(
    ground: Returns, window: Grid, margin: int, wanted: NDArray[np.bool_], *, final: bool
) -> Terrain | None:
    """The surface that is linear between ground points.

    Parameters
    ----------
    ground
        All ground points within `margin` metres of the window, which is `FRINGE` or more.
    window, wanted
        A grid of 1 m, and the pixels that need a terrain.
    final
        Whether the margin is twice `LARGEST_CIRCLE`, so that a wider one would change nothing.

    Returns
    -------
    The terrain, or None if it takes a wider margin.
    """
    owners = _owners(ground, window, margin, False)
    pad = margin * _PER_METRE
    occupied = _patches(owners >= 0)
    _keep_rims(owners, occupied, pad - FRINGE * _PER_METRE)
    points = ground[_chosen(owners)]
    x, y = _nudged(points, window)
    triangles = triangulate(x + (margin + 1) * TICKS, y + (margin + 1) * TICKS)

    rows, columns = window.height * _PER_METRE + 1, window.width * _PER_METRE + 1
    lattice = np.full((rows, columns), np.nan, np.float32)
    corners = np.column_stack([x / _NODE, y / _NODE, points[:, Z] / TICKS])
    draw_triangles(corners, triangles, float(LARGEST_CIRCLE * _PER_METRE), float(pad), lattice)

    gaps = np.isnan(lattice)
    if gaps.any():
        needed = np.zeros(lattice.shape, np.bool_)
        needed[1::2, 1::2] = wanted
        gaps &= dilate(needed, 1)
    if gaps.any():
        if not final:
            return None
        near = dilate(occupied, FRINGE * _PER_METRE // _PATCH + 1)
        places = np.column_stack(np.divmod(np.flatnonzero(gaps), columns))
        places = places[near[*((places + pad) // _PATCH).T]]
        _carry_slope(ground, owners, pad, np.ascontiguousarray(places), lattice)
    step = 1 / _PER_METRE
    return Terrain(
        lattice, Grid(window.west - step / 2, window.north + step / 2, step, columns, rows)
    )


def _owners(returns: Returns, window: Grid, margin: int, lowest: bool) -> NDArray[np.int32]:
    """The index of each square's chosen return, or −1, over whole patches."""
    shape = [-(-(side + 2 * margin) * _PER_METRE // _PATCH) * _PATCH for side in window.shape]
    owners = np.full(shape, -1, np.int32)
    _choose(returns, margin * TICKS, lowest, owners)
    return owners


def _chosen(owners: NDArray[np.int32]) -> NDArray[np.int32]:
    flat = owners.ravel()
    return flat[np.flatnonzero(flat >= 0)]


def _patches(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    across = mask.view(np.uint64) > 0  # eight squares at a time
    return np.asarray(across.reshape(-1, _PATCH, across.shape[1]).any(axis=1))


def _keep_rims(owners: NDArray[np.int32], occupied: NDArray[np.bool_], outer: int) -> None:
    """Forget the outer ground points that cannot be a corner of a triangle in the window.

    Such a triangle would be over 16 m long, and its empty circle would hold a whole patch no more
    than two patches from that corner.
    """
    keep = dilate(~occupied, 2)
    ring = outer // _PATCH
    keep[ring : len(keep) - ring, ring : keep.shape[1] - ring] = True
    squares = owners.reshape(len(keep), _PATCH, -1, _PATCH).swapaxes(1, 2)
    squares[~keep] = -1


def _nudged(points: Returns, window: Grid) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Coordinates moved by under a millimetre, according to their place on the globe.

    Points on a regular lattice have many equally good triangulations; this picks the same in
    every window.
    """
    x, y = points[:, X].astype(np.int64), points[:, Y].astype(np.int64)
    mixed = (x + round(window.west * TICKS)) * 0x2545F4914F6CDD1D + y - round(window.north * TICKS)
    mixed = (mixed ^ mixed >> 29) * 0x5851F42D4C957F2D
    mixed = (mixed ^ mixed >> 32) * 0x2545F4914F6CDD1D
    return x + (mixed >> 60) + 0.0, y + (mixed << 4 >> 60) + 0.0


@compiled
def _choose(returns: Returns, margin: int, lowest: bool, owners: NDArray[np.int32]) -> None:
    for i in range(len(returns)):
        x, y, z = returns[i, X] + margin, returns[i, Y] + margin, returns[i, Z]
        row, column = y // _NODE, x // _NODE
        j = owners[row, column]
        if j >= 0:
            u, v, w = returns[j, X] + margin, returns[j, Y] + margin, returns[j, Z]
            cx, cy = column * _NODE + _NODE // 2, row * _NODE + _NODE // 2
            further = (x - cx) ** 2 + (y - cy) ** 2 - (u - cx) ** 2 - (v - cy) ** 2
            if further != 0 and not lowest:
                worse = further > 0
            else:  # ties are broken by the points themselves, never by their order
                worse = z > w if z != w else x > u if x != u else y > v
            if worse:
                continue
        owners[row, column] = i


@compiled
def _carry_slope(
    ground: Returns,
    owners: NDArray[np.int32],
    pad: int,
    places: NDArray[np.intp],
    lattice: NDArray[np.float32],
) -> None:
    """Give nodes outside every triangle the plane of the nearby ground, weighted by 1/(1 + d²)²."""
    reach = FRINGE * _PER_METRE
    for k in range(len(places)):
        row, column = places[k, 0], places[k, 1]
        sw = sx = sy = sz = sxx = sxy = syy = sxz = syz = 0.0
        for r in range(row + pad - reach, row + pad + reach):
            for c in range(column + pad - reach, column + pad + reach):
                i = owners[r, c]
                if i < 0:
                    continue
                x, y = (ground[i, X] - column * _NODE) / TICKS, (ground[i, Y] - row * _NODE) / TICKS
                if x * x + y * y <= FRINGE * FRINGE:
                    w, z = 1 / (1 + x * x + y * y) ** 2, ground[i, Z] / TICKS
                    sw, sx, sy, sz = sw + w, sx + w * x, sy + w * y, sz + w * z
                    sxx, sxy, syy = sxx + w * x * x, sxy + w * x * y, syy + w * y * y
                    sxz, syz = sxz + w * x * z, syz + w * y * z
        if sw == 0:
            continue
        x, y, z = sx / sw, sy / sw, sz / sw
        # The ridge levels a slope that rests on points much closer to each other than to the node.
        ridge = 0.005 * (x * x + y * y) + 1e-4
        xx, xy, yy = sxx / sw - x * x + ridge, sxy / sw - x * y, syy / sw - y * y + ridge
        xz, yz = sxz / sw - x * z, syz / sw - y * z
        rise = x * (xz * yy - yz * xy) + y * (yz * xx - xz * xy)
        lattice[row, column] = z - rise / (xx * yy - xy * xy)


@compiled
def _subtract(
    returns: Returns, values: NDArray[np.float32], left: float, top: float, scale: float, cap: float
) -> None:
    flat, width, one = values.reshape(-1), values.shape[1], np.uint64(1)
    us, vs, nodes = np.empty(_STRIP), np.empty(_STRIP), np.empty(_STRIP, np.uint32)
    for start in range(0, len(returns), _STRIP):  # three short loops keep the processor busier
        part = returns[start : start + _STRIP]
        for i in range(len(part)):
            u, v = left + part[i, X] * scale, top + part[i, Y] * scale
            column, row = np.floor(u), np.floor(v)
            us[i], vs[i], nodes[i] = u - column, v - row, np.int32(row * width + column)
        for i in range(len(part)):
            above = np.uint64(nodes[i])
            below = above + np.uint64(width)
            north = flat[above] + us[i] * (flat[above + one] - flat[above])
            south = flat[below] + us[i] * (flat[below + one] - flat[below])
            us[i] = north + vs[i] * (south - north)
        for i in range(len(part)):
            height = part[i, Z] - us[i] * TICKS
            part[i, FLAGS] |= SUNKEN * (height < -SUNKEN_DEPTH)
            dropped = TOO_HIGH if height > cap else NO_TERRAIN
            part[i, Z] = np.int32(max(height, 0.0) + 0.5) if height <= cap else dropped


@compiled
def _subtract_rows(
    images: Returns, values: NDArray[np.float32], left: float, top: float, scale: float, cap: float
) -> None:
    """As `_subtract`, to the bit. The rows between two of the terrain's share most of the work.

    That takes a third of the time, and saves 0.7 s of processor time on 100 million pixels.
    """
    north, south = np.empty(images.shape[2]), np.empty(images.shape[2])
    done = -1
    for line in range(images.shape[1]):
        v = top + images[Y, line, 0] * scale
        row = int(np.floor(v))
        v -= row
        for i in range(len(north) if row != done else 0):
            u = left + images[X, line, i] * scale
            column = int(np.floor(u))
            u -= column
            north[i] = values[row, column] + u * (values[row, column + 1] - values[row, column])
            below = values[row + 1, column]
            south[i] = below + u * (values[row + 1, column + 1] - below)
        done, z, flags = row, images[Z, line], images[FLAGS, line]
        for i in range(len(z)):
            height = z[i] - (north[i] + v * (south[i] - north[i])) * TICKS
            flags[i] |= SUNKEN if height < -SUNKEN_DEPTH else 0
            dropped = TOO_HIGH if height > cap else NO_TERRAIN
            z[i] = np.int32((height if height > 0 else 0.0) + 0.5 if height <= cap else dropped)
