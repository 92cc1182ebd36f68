"""The faces that many polygons make of the plane: their union, and where they overlap.

On 50,000 stands this takes 1 s of CPU time. Shapely's union and a search of all neighbours take
29 s, which would add 60% to that run. Its `coverage_union_all` refuses stands whose shared corners
differ by rounding.
"""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.metrics.rasters.shares import Turns, ring_corners

_MANY = 50
"""Fewer polygons are quick enough to unite and to compare one by one."""
_SAME = 1e-6
"""Metres. Corners that round to the same multiple of it are one."""
_NUDGE = (3.1e-7, 2.7e-7)
"""Metres. Takes a point off the border of two polygons, where it would count for both."""
_UNEXPLAINED = 0.05  # m²
_CHUNK = 1 << 14


def faces(polygons: Any) -> tuple[Any, Ints] | None:
    """Cut the plane where the number of valid `polygons` over it changes, and give that number.

    A border that two neighbours share corner by corner changes nothing, so a map of stands leaves
    few edges to cut by. The result is None where that saves no time, or where the faces do not
    account for the polygons' area.
    """
    if len(polygons) < _MANY:
        return None
    corners, turn = ring_corners(polygons)
    if not turn.any():
        return None
    names = _names(corners)
    kept = _unshared(names, turn)
    if not 0 < 2 * kept.sum() < len(kept):
        return None
    before = np.append(False, kept[:-1])
    rows = np.flatnonzero(kept | before)
    _, first, same = np.unique(names[rows], return_index=True, return_inverse=True)
    lines = shapely.linestrings(corners[rows[first[same]]], indices=np.cumsum(~before[rows]) - 1)
    found = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    inner = shapely.points(shapely.get_coordinates(shapely.point_on_surface(found)) + _NUDGE)
    held = shapely.STRtree(inner).query(polygons, predicate="intersects")[1]
    depth = np.bincount(held, minlength=len(found))
    unexplained = (shapely.area(found) * depth).sum() - shapely.area(polygons).sum()
    return (found, depth) if abs(unexplained) < _UNEXPLAINED else None


def _names(corners: Floats) -> Any:
    """A 64-bit hash of each corner."""
    names = np.zeros(len(corners), np.uint64)
    for start in range(0, len(corners), _CHUNK):
        own = names[start : start + _CHUNK]
        for axis in np.rint(corners[start : start + _CHUNK] / _SAME).astype(np.int64).T:
            own += axis.view(np.uint64)
            own *= np.uint64(0x9E3779B97F4A7C15)
            own ^= own >> np.uint64(32)
    return names


def _unshared(names: Any, turn: Turns) -> Bools:
    """Which edges have more polygons on one side than on the other."""
    start, end = names[:-1], names[1:]
    side = ((start < end).view(np.int8) - (start > end).view(np.int8)) * turn[:-1]
    keys = start + end
    keys <<= np.uint64(1)
    # The last bit tells the side. Sorted, the two sides of a shared edge follow each other.
    ordered = (keys | (side < 0))[side != 0]
    ordered.sort()
    right = (ordered.astype(np.uint8) & 1) > 0
    ordered &= ~np.uint64(1)
    paired = (ordered[:-1] == ordered[1:]) & right[1:] & ~right[:-1]
    rest = ~(np.append(paired, False) | np.append(False, paired))
    edges, edge = np.unique(ordered[rest], return_inverse=True)
    uneven = edges[np.bincount(edge, 1 - 2 * right[rest]) != 0]
    return np.append(pd.Index(keys, copy=False).isin(uneven) & (side != 0), False)
