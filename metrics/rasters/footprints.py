"""Area-weighted sums of a raster over many squares, circles or polygons at once.

Let S(x, y) be the integral of the raster over all that lies north-west of a point. It is the
summed-area table at the pixels' corners and exactly bilinear between them. By Green's theorem the
integral over a shape is the sum of S(x, y₁) − S(x, y₀) along the north-south edges of its outline.
That is exact for squares. Circles and polygons become fine staircases of the same area.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ..grid import Grid

Floats = NDArray[np.float64]

_STRIPS = 16
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class Footprints:
    """The ground of many units: squares or circles by centre and half-width, or else polygons.

    A unit whose centre or size is NaN has no ground.
    """

    x: Floats
    y: Floats
    half: Floats
    is_round: bool = False
    outlines: NDArray[Any] | None = None

    @classmethod
    def squares(cls, x: ArrayLike, y: ArrayLike, side: ArrayLike) -> "Footprints":
        """North-up squares around centres."""
        xs, ys, sides = np.broadcast_arrays(*(np.asarray(v, np.float64) for v in (x, y, side)))
        return cls(xs, ys, sides / 2)

    @classmethod
    def circles(cls, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> "Footprints":
        """Circles around centres."""
        xs, ys, radii = np.broadcast_arrays(*(np.asarray(v, np.float64) for v in (x, y, radius)))
        return cls(xs, ys, radii, is_round=True)

    @classmethod
    def polygons(cls, geometries: ArrayLike) -> "Footprints":
        """Valid polygons or multipolygons, whose centres are their centroids."""
        outlines = np.asarray(geometries, dtype=object)
        x, y = shapely.bounds(shapely.centroid(outlines))[:, :2].T
        half = np.abs(shapely.bounds(outlines) - np.column_stack([x, y, x, y])).max(axis=1)
        return cls(x, y, half, outlines=outlines)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: NDArray[np.intp]) -> "Footprints":
        """Some of the units."""
        outlines = None if self.outlines is None else self.outlines[rows]
        return Footprints(self.x[rows], self.y[rows], self.half[rows], self.is_round, outlines)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of a box around all units."""
        x, y, half = self.x, self.y, self.half
        return (x - half).min(), (y - half).min(), (x + half).max(), (y + half).max()

    def integrator(self, grid: Grid) -> Callable[[NDArray[Any]], Floats]:
        """A function that gives each unit's sum of pixel value × area, for an image without NaN.

        The image lies on `grid`, which must hold all the units.

        >>> units = Footprints.squares([10.0], [5.0], 4.0)
        >>> units.integrator(Grid(0, 10, 10, 2, 1))(np.array([[1.0, 3.0]])).round(9).tolist()
        [32.0]
        """
        unit, x, start, end = self._edges()
        columns, east = _between((x - grid.west) / grid.cell, grid.width)
        nodes, weights = [], []
        for y, sign in ((start, 1.0), (end, -1.0)):
            rows, south = _between((grid.north - y) / grid.cell, grid.height)
            for row, down in ((rows, 1 - south), (rows + 1, south)):
                for column, across in ((columns, 1 - east), (columns + 1, east)):
                    nodes.append(row * (grid.width + 1) + column)
                    weights.append(sign * grid.cell**2 * down * across)
        starts = len(nodes) * np.searchsorted(unit, np.arange(len(self) + 1))
        entries = (np.column_stack(weights).ravel(), np.column_stack(nodes).ravel(), starts)
        shape = (len(self), (grid.height + 1) * (grid.width + 1))
        matrix = sparse.csr_array(entries, shape=shape)
        return lambda image: np.asarray(matrix @ _summed_area_table(image).ravel())

    def _edges(self) -> tuple[NDArray[np.intp], Floats, Floats, Floats]:
        """Each north-south edge's unit, x, and first and last y, going anticlockwise."""
        if self.outlines is not None:
            fine = shapely.segmentize(shapely.orient_polygons(self.outlines), _LONGEST_STEP)
            parts, unit = shapely.get_parts(fine, return_index=True)
            rings, part = shapely.get_rings(parts, return_index=True)
            points, ring = shapely.get_coordinates(rings, return_index=True)
            joined = ring[:-1] == ring[1:]
            first, last = points[:-1][joined], points[1:][joined]
            middle = (first[:, 0] + last[:, 0]) / 2
            return unit[part[ring[1:][joined]]], middle, first[:, 1], last[:, 1]
        levels, reach = np.array([-1.0, 1.0]), np.ones(1)
        if self.is_round:
            angles = np.linspace(-np.pi / 2, np.pi / 2, _STRIPS + 1)
            levels = np.sin(angles)
            reach = np.diff(angles + levels * np.cos(angles)) / (2 * np.diff(levels))
        x, y, half = self.x[:, None], self.y[:, None], self.half[:, None]
        return (
            np.repeat(np.arange(len(self)), 2 * len(reach)),
            (x + half * np.concatenate([reach, -reach])).ravel(),
            (y + half * np.concatenate([levels[:-1], levels[1:]])).ravel(),
            (y + half * np.concatenate([levels[1:], levels[:-1]])).ravel(),
        )


def _summed_area_table(image: NDArray[Any]) -> Floats:
    table = np.zeros((image.shape[0] + 1, image.shape[1] + 1))
    np.cumsum(image, axis=1, dtype=np.float64, out=table[1:, 1:])
    return np.cumsum(table, axis=0, out=table)


def _between(position: Floats, size: int) -> tuple[NDArray[np.intp], Floats]:
    """The pixel that holds each position, and the position within it."""
    pixel = np.clip(np.floor(position), 0, size - 1)
    return pixel.astype(np.intp), position - pixel
