"""The records that every point reader shares: a tile, and a chunk of its points."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..crs import Bounds, Placement
from .screening import Screen

Triple = tuple[float, float, float]
Format = Literal["las", "xyz", "pdal"]

#: The most points that a reader hands over at once; few enough to stay in the cache.
CHUNK = 200_000

# Floating-point coordinates are stored in steps that divide every usual LAS scale, and counted
# from the nearest multiple of _BLOCK, which keeps them well inside 32 bits.
_STEP = 0.00005
_BLOCK = 100_000.0
_FARTHEST = 1e8


@dataclass(frozen=True)
class Tile:
    """One file of points, with all that is needed to read it in another process.

    Attributes
    ----------
    path
        The file.
    bounds
        West, south, east and north in the working CRS. A hint: points may lie outside.
    bounds_trusted
        False where the bounds are known to be wrong, or were guessed from a sample.
    count
        The number of records: exact for LAS and LAZ, and otherwise an estimate.
    fingerprint
        Changes when the file does, or the way in which it is read.
    splittable
        Whether a range of records can be read without reading those before it.
    format
        Which reader takes the file.
    placement
        How the file's coordinates become metres in the working CRS.
    all_ground
        Whether the user has named it as a file of ground points.
    filters
        The user's PDAL filters as JSON, if any.
    screen
        Which of its records are dropped.
    intensity, timed
        Whether intensities are read, and whether measuring needs the GPS times.
    ranges
        The only records that are read, as pairs of start and stop. By default, all.
    """

    path: Path
    bounds: Bounds
    bounds_trusted: bool
    count: int
    fingerprint: str
    splittable: bool
    format: Format = "las"
    placement: Placement = field(default_factory=Placement)
    all_ground: bool = False
    filters: str | None = None
    screen: Screen = field(default_factory=Screen)
    intensity: bool = False
    timed: bool = True
    ranges: tuple[tuple[int, int], ...] | None = None


@dataclass(frozen=True)
class Points:
    """A chunk of returns, as compact integer columns.

    A coordinate in metres is ``x * scales[0] + offsets[0]``, and likewise for y and z. Scales
    are positive. Chunks of one tile may differ in their offsets, and a chunk may be empty.

    Attributes
    ----------
    return_number
        From 1. A point with 0 is no return, and serves the terrain alone.
    time
        GPS time where the file has it, which tells a copied return from a second one.
    dropped
        How many records were left out of this chunk, by reason: those of `Screen`,
        or ``"invalid"`` (a coordinate that is no finite number on Earth).
    intensity
        Where the tile asks for it.
    """

    x: NDArray[np.int32]
    y: NDArray[np.int32]
    z: NDArray[np.int32]
    scales: Triple
    offsets: Triple
    classification: NDArray[np.uint8]
    return_number: NDArray[np.uint8]
    time: NDArray[np.float64] | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    intensity: NDArray[np.uint16] | None = None

    def __len__(self) -> int:
        return len(self.x)

    def coordinates(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """Return x, y and z in metres."""
        x, y, z = (
            np.multiply(column, scale, dtype=np.float64) + offset
            for column, scale, offset in zip(
                (self.x, self.y, self.z), self.scales, self.offsets, strict=True
            )
        )
        return x, y, z


def quantize(
    coordinates: tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]],
    placement: Placement,
    classification: NDArray[np.uint8],
    return_number: NDArray[np.uint8],
    time: NDArray[np.float64] | None,
    dropped: Mapping[str, int],
    intensity: NDArray[np.uint16] | None = None,
) -> Iterator[Points]:
    """Place floating-point coordinates in the working CRS and store them as integers.

    The result depends on each point alone, so that two copies of a return stay equal.
    """
    x, y = placement.forward(coordinates[0], coordinates[1])
    z = coordinates[2] * placement.z_unit
    valid = np.flatnonzero((abs(x) < _FARTHEST) & (abs(y) < _FARTHEST) & (abs(z) < _BLOCK))
    if len(valid) < len(x):
        dropped = {**dropped, "invalid": len(x) - len(valid)}
    east, north = np.rint(x[valid] / _BLOCK), np.rint(y[valid] / _BLOCK)
    block = east * (4 * _FARTHEST / _BLOCK) + north
    order = np.argsort(block, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
        rows = valid[group]
        x0, y0 = (float(axis[group[0]]) * _BLOCK if len(group) else 0.0 for axis in (east, north))
        yield Points(
            np.rint((x[rows] - x0) / _STEP).astype(np.int32),
            np.rint((y[rows] - y0) / _STEP).astype(np.int32),
            np.rint(z[rows] / _STEP).astype(np.int32),
            (_STEP, _STEP, _STEP),
            (x0, y0, 0.0),
            classification[rows],
            return_number[rows],
            None if time is None else time[rows],
            dropped,
            None if intensity is None else intensity[rows],
        )
        dropped = {}
