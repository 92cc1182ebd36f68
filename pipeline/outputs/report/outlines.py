"""The stands' outlines as flat arrays, which are quick to draw and to store however many."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from standwise.estimation.arrays import Floats, Ints
from standwise.metrics.rasters.shares import ranges

STEPS = 65_535
"""A point's place within its stand's box is a whole number up to this."""
_ALIKE = 7
"""Successive points that differ only in so many last bits, a 500th of the box, count as one."""


@dataclass(frozen=True, eq=False)
class Outlines:
    """Closed rings, one after another. What lies within an odd number of them is in the stand.

    Attributes
    ----------
    boxes
        West, south, east and north of each stand; NaN for one without an outline.
    points
        East and north within the stand's box, in `STEPS`.
    ring_starts, stand_starts
        The first point of each ring, and the first ring of each stand; then their numbers.
    """

    boxes: Floats
    points: NDArray[np.uint16]
    ring_starts: Ints
    stand_starts: Ints

    @classmethod
    def of(cls, shapes: NDArray[Any]) -> "Outlines":
        """Take polygons and multipolygons."""
        boxes, xy = shapely.bounds(shapes), shapely.get_coordinates(shapes)
        counts = shapely.get_num_coordinates(shapes)
        ends, filled = np.cumsum(counts), np.flatnonzero(counts)
        # Taking a shape apart is slow, and needless if it ends where it began.
        several = filled[(xy[ends[filled] - 1] != xy[(ends - counts)[filled]]).any(axis=1)]
        parts, owner = shapely.get_parts(shapes[several], return_index=True)
        rings = shapely.get_num_coordinates(shapely.get_rings(parts))
        before = (ends[several] - np.cumsum(counts[several]))[owner]
        before = np.repeat(
            before, (shapely.get_num_interior_rings(parts) + 1) * ~shapely.is_empty(parts)
        )
        starts = np.union1d(np.append(0, ends), before + np.cumsum(rings))

        points = np.empty(xy.shape, np.uint16)
        for axis, (low, high) in enumerate(zip(boxes.T[:2], boxes.T[2:], strict=True)):
            place = xy[:, axis] - np.repeat(low, counts)
            place *= np.repeat(STEPS / np.maximum(high - low, 1e-9), counts)
            points[:, axis] = np.rint(place, out=place)
        coarse = (points >> _ALIKE).view(np.uint32).ravel()
        kept = coarse != np.roll(coarse, 1)
        kept[starts[:-1]] = kept[starts[1:] - 1] = True
        places = np.flatnonzero(kept)
        return cls(
            boxes,
            points.view(np.uint32)[places].view(np.uint16),
            np.searchsorted(places, starts),
            np.searchsorted(starts, np.append(0, ends)),
        )

    def raster(
        self, west: float, north: float, pixel: float, shape: tuple[int, int]
    ) -> NDArray[np.int32]:
        """The stand at each pixel's centre, or -1; of several, that with the smallest box.

        The raster must hold all stands. For 50,000 this takes 0.3 s of CPU time; rasterio takes
        6 s or more, which would add 14% to that run.
        """
        counts = np.diff(self.ring_starts[self.stand_starts])
        sides = (self.boxes[:, 2:] - self.boxes[:, :2]) / pixel
        left, bottom = (self.boxes[:, 0] - west) / pixel, (north - self.boxes[:, 1]) / pixel
        down = np.repeat(sides[:, 1] / -STEPS, counts) * self.points[:, 1]
        down += np.repeat(bottom - 0.5, counts)
        below = np.ceil(down).astype(np.int32)
        crosses = below[1:] != below[:-1]
        crosses[self.ring_starts[1:-1] - 1] = False
        edges = np.flatnonzero(crosses)
        edge, row = ranges(*np.sort([below[edges], below[edges + 1]], axis=0))
        edge = edges[edge]
        stand = np.searchsorted(np.cumsum(counts), edge, side="right")
        along = (row - down[edge]) / (down[edge + 1] - down[edge])
        east = self.points[edge, 0] * (1 - along) + self.points[edge + 1, 0] * along
        column = np.ceil(left[stand] + east * sides[stand, 0] / STEPS - 0.5).astype(np.int64)

        order, size = np.argsort(-sides.prod(axis=1), kind="stable"), shape[0] * shape[1]
        crossings = np.sort(np.argsort(order)[stand] * size + row * shape[1] + column)
        rank, place = np.divmod(ranges(crossings[::2], crossings[1::2])[1], size)
        top = np.full(size, -1)
        np.maximum.at(top, place, rank)
        return np.asarray(np.append(order, -1)[top].reshape(shape), np.int32)
