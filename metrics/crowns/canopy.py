"""The fine canopy height model in which tops are found."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grid import Bounds
from ..jit import compiled
from .settings import FILL_DISTANCE

Floats = NDArray[np.float64]
Heights = NDArray[np.float32]
Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Canopy:
    """A window of the one global raster whose pixel edges lie on multiples of the resolution.

    Attributes
    ----------
    values
        Heights in metres, north up, NaN where unknown.
    column, row
        The global position of the first pixel: ``floor(x / resolution)`` and
        ``floor(-y / resolution)``.
    """

    values: Heights
    column: int
    row: int
    resolution: float

    @classmethod
    def empty(cls, bounds: Bounds, resolution: float) -> "Canopy":
        """The pixels of ``bounds`` (west, south, east, north), all unknown."""
        west, south, east, north = (edge / resolution for edge in bounds)
        column, row = math.floor(west), math.floor(-north)
        shape = (math.ceil(-south) - row, math.ceil(east) - column)
        return cls(np.full(shape, np.nan, dtype=np.float32), column, row, resolution)

    def add(self, x: Floats, y: Floats, height: NDArray[np.floating]) -> None:
        """Raise each pixel to the highest return in it, in place.

        >>> canopy = Canopy.empty((0, 0, 3, 1), 1.0)
        >>> canopy.add(*np.array([[0.2, 0.7, 1.5], [0.5, 0.5, 0.5], [3.0, 8.0, 5.0]]))
        >>> canopy.values.tolist()
        [[8.0, 5.0, nan]]
        """
        x, y = (np.ascontiguousarray(axis, dtype=np.float64) for axis in (x, y))
        z = np.ascontiguousarray(height, dtype=np.float32)
        _raise_pixels(self.values, self.column, self.row, float(self.resolution), x, y, z)

    @classmethod
    def from_raster(
        cls,
        values: NDArray[np.floating],
        west: float,
        north: float,
        pixel: float,
        bounds: Bounds,
        resolution: float,
    ) -> "Canopy":
        """Resample a CHM: a finer one by its highest pixel, a coarser one bilinearly.

        Nearest-neighbour resampling would turn each coarse pixel into a plateau, and its top
        would land anywhere on it.
        """
        canopy = cls.empty(bounds, resolution)
        if pixel < resolution:
            # The rounding puts a centre on a pixel edge on the same side in every window.
            x = (west + (np.arange(values.shape[1]) + 0.5) * pixel).round(6)
            y = (north - (np.arange(len(values)) + 0.5) * pixel).round(6)
            for northing, row in zip(y, values, strict=True):
                canopy.add(x, np.full(len(x), northing), np.where(np.isfinite(row), row, np.nan))
            return canopy

        valid = np.isfinite(values)
        layers = np.pad(np.stack([np.where(valid, values, 0.0), valid]), ((0, 0), (1, 1), (1, 1)))
        layers = _interpolate(layers, (canopy.x - west) / pixel + 0.5, axis=2)
        total, weight = _interpolate(layers, (north - canopy.y) / pixel + 0.5, axis=1)
        np.divide(total, weight, out=canopy.values, where=weight > 0)
        return canopy

    @property
    def x(self) -> Floats:
        """The eastings of the pixel centres."""
        return (self.column + 0.5 + np.arange(self.values.shape[1])) * self.resolution

    @property
    def y(self) -> Floats:
        """The northings of the pixel centres."""
        return -(self.row + 0.5 + np.arange(self.values.shape[0])) * self.resolution

    def smoothed(self) -> "Canopy":
        """Fill the gaps and take the 3 × 3 median.

        An empty pixel takes the mean of its neighbours, ring by ring for up to 3 m. What is still
        empty then is 0.
        """
        padded = np.pad(self.values, 1, constant_values=np.nan)
        _fill(padded.ravel(), padded.shape[1], math.ceil(FILL_DISTANCE / self.resolution))
        medians = np.empty_like(self.values)
        _median(padded, medians)
        return replace(self, values=medians)


def _interpolate(layers: NDArray[np.floating], position: Floats, *, axis: int) -> Floats:
    # Weights are multiples of 1/1024, so rounding in the window's origin does not reach them.
    position = np.clip(np.round(position * 1024) / 1024, 0, layers.shape[axis] - 1)
    low = np.minimum(position.astype(np.intp), layers.shape[axis] - 2)
    share = (position - low).reshape([-1 if each == axis else 1 for each in range(layers.ndim)])
    return np.asarray(layers.take(low, axis) * (1 - share) + layers.take(low + 1, axis) * share)


@compiled
def _median(padded: Heights, medians: Heights) -> None:
    """The 3 × 3 median by comparisons alone, many times faster than a rank filter. NaN is 0."""

    def middle(a: float, b: float, c: float) -> float:
        return max(min(a, b), min(max(a, b), c))

    def known(value: Any) -> Any:
        return np.float32(0) if math.isnan(value) else value

    columns = np.empty((3, padded.shape[1]), np.float32)
    lows, middles, highs = columns[0], columns[1], columns[2]
    for row in range(len(medians)):
        for i in range(len(lows)):
            a, b, c = known(padded[row, i]), known(padded[row + 1, i]), known(padded[row + 2, i])
            lows[i], middles[i], highs[i] = min(a, b, c), middle(a, b, c), max(a, b, c)
        for i in range(medians.shape[1]):
            medians[row, i] = middle(
                max(lows[i], lows[i + 1], lows[i + 2]),
                middle(middles[i], middles[i + 1], middles[i + 2]),
                min(highs[i], highs[i + 1], highs[i + 2]),
            )


@compiled
def _raise_pixels(
    values: Heights, column: int, row: int, resolution: float, x: Floats, y: Floats, z: Heights
) -> None:
    (height, width), flat, places = values.shape, values.reshape(-1), np.empty(len(x), np.int32)
    for point in range(len(x)):
        i, j = np.floor(-y[point] / resolution) - row, np.floor(x[point] / resolution) - column
        inside = (i >= 0) & (i < height) & (j >= 0) & (j < width) & (not math.isnan(z[point]))
        places[point] = np.int32(i * width + j if inside else -1.0)
    for point in range(len(x)):
        if places[point] >= 0:
            place = np.uint32(places[point])
            flat[place] = flat[place] if flat[place] > z[point] else z[point]


@compiled
def _fill(values: Heights, width: int, rings: int) -> None:
    """Fill a flattened raster in place, but for its outermost pixels."""
    around = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    waiting, blank = np.zeros(len(values), np.bool_), np.empty(width, np.bool_)
    queue = np.empty(len(values), np.int32)
    means = np.empty(len(values), np.float32)
    start = stop = 0
    for first in range(width, len(values) - width, width):
        above, own, below = values[first - width :], values[first:], values[first + width :]
        for i in range(width):
            blank[i] = math.isnan(above[i]) & math.isnan(own[i]) & math.isnan(below[i])
        for i in range(width - 2):  # without branches, since empty pixels come at random
            empty, alone = math.isnan(own[i + 1]), blank[i] & blank[i + 1] & blank[i + 2]
            waiting[np.uint64(first + 1 + i)], queue[np.uint64(stop)] = alone, first + 1 + i
            stop += empty & ~alone
    for _ in range(rings):
        end = stop
        for place in range(start, end):
            total, count = 0.0, 0
            for step in around:
                other = np.uint64(queue[place] + step)
                known = not math.isnan(values[other])
                total += np.float64(values[other]) if known else 0.0
                count += known
                if waiting[other]:
                    waiting[other], queue[stop] = False, other
                    stop += 1
            means[place] = total / count
        for place in range(start, end):
            values[queue[place]] = means[place]
        start = end
