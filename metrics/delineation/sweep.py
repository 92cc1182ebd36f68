"""Drawing the stands of any amount of land, block by block.

A block is drawn together with the earlier stands that touch it, so no block's edge remains as a
border. Only one block's images are in memory at a time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import rasterize

from ..blocks.schedule import Progress
from .canopy import Canopy
from .outlines import MARGIN, Shapes, absorb_small, borders, split
from .regions import find_regions

_BLOCK_CELLS = 512  # to a side
_BLOCK_STANDS = 10  # to a side, at the least
_ALLOWANCE = 1.15  # on the least area, since smoothing shrinks a small stand
_STAGE = "Drawing stands"


@dataclass(frozen=True, eq=False)
class Parcels:
    """Polygons, each with the position of the zone that it lies in."""

    shapes: Shapes
    zone: NDArray[np.intp]

    def __getitem__(self, which: NDArray[np.bool_]) -> "Parcels":
        return Parcels(self.shapes[which], self.zone[which])

    @classmethod
    def of(cls, shapes: Shapes, zone: NDArray[np.intp]) -> "Parcels":
        """The single polygons in some geometries."""
        parts, owner = shapely.get_parts(shapes, return_index=True)
        return cls(parts, zone[owner])[shapely.area(parts) > 0]

    @classmethod
    def joined(cls, *parts: "Parcels") -> "Parcels":
        """All of several, in order."""
        shapes = np.concatenate([np.empty(0, object), *(part.shapes for part in parts)])
        return cls(shapes, np.concatenate([np.empty(0, np.intp), *(part.zone for part in parts)]))

    def meeting(self, shapes: Shapes) -> NDArray[np.intp]:
        """The positions here and in `shapes` of the pairs that touch, as two rows."""
        return np.asarray(shapely.STRtree(self.shapes).query(shapes, "intersects")[::-1])


def delineate(
    canopy: Canopy, zones: Shapes, area: float, least: float, progress: Progress | None = None
) -> Parcels:
    """Divide polygons that do not overlap into stands of about `area` m², and at least `least`.

    A polygon under the least area is one stand.
    """
    cell = canopy.measurement.grid.cell
    side = math.ceil(max(_BLOCK_CELLS * cell, _BLOCK_STANDS * area**0.5))
    tree, density = shapely.STRtree(zones), 1 / np.minimum(shapely.area(zones), area)
    blocks = [block for block in _blocks(zones, side) if len(tree.query(block, "intersects"))]
    finished, recent, owed = [], Parcels.joined(), 0.0
    for done, block in enumerate(blocks):
        if progress:
            progress(_STAGE, done, len(blocks))
        near = np.sort(tree.query(block, "intersects"))
        fresh = Parcels.of(shapely.intersection(zones[near], block), near)
        if not len(fresh.zone):
            continue
        behind = shapely.bounds(recent.shapes)[:, 1] > block.bounds[3] + side
        finished.append(recent[behind])
        recent = recent[~behind]
        earlier, new = recent.meeting(fresh.shapes)
        again = np.isin(range(len(recent.zone)), earlier[recent.zone[earlier] == fresh.zone[new]])
        land, recent = _united(Parcels.joined(recent[again], fresh)), recent[~again]
        beside = np.isin(range(len(recent.zone)), recent.meeting(land.shapes)[0])

        # The count is carried on, since the stands that are drawn again are the larger ones.
        owed += again.sum() + shapely.area(fresh.shapes) @ density[fresh.zone]
        drawn, renoded = _divide(canopy, land, recent[beside], round(owed), area, least)
        owed -= len(drawn.zone)
        recent = Parcels.joined(recent[~beside], renoded, drawn)
    if progress:
        progress(_STAGE, len(blocks), len(blocks))
    return Parcels.joined(*finished, recent)


def _blocks(zones: Shapes, side: int) -> Iterator[shapely.Polygon]:
    """Equal boxes of at most that side around the zones, row by row from the north."""
    west, south = np.floor(shapely.total_bounds(zones)[:2]) - 1
    east, north = np.ceil(shapely.total_bounds(zones)[2:]) + 1
    xs = np.linspace(west, east, math.ceil((east - west) / side) + 1).round()
    ys = np.linspace(north, south, math.ceil((north - south) / side) + 1).round()
    for top, bottom in pairwise(ys):
        yield from shapely.box(xs[:-1], bottom, xs[1:], top)


def _united(parcels: Parcels) -> Parcels:
    zones = np.unique(parcels.zone)
    united = [shapely.union_all(parcels.shapes[parcels.zone == zone]) for zone in zones]
    return Parcels.of(np.array(united, object), zones)


def _divide(
    canopy: Canopy, land: Parcels, beside: Parcels, count: int, area: float, least: float
) -> tuple[Parcels, Parcels]:
    """The stands of some land, and the stands `beside` it with a vertex where new borders end."""
    window = canopy.window(shapely.total_bounds(land.shapes), MARGIN)
    numbered = zip(land.shapes, range(1, len(land.zone) + 1), strict=True)
    zones = rasterize(numbered, window.shape, transform=window.transform, dtype="int32")
    zones = zones.astype(np.intp)
    labels = find_regions(
        canopy.images(window), zones, window.cell, count=count, area=area, least=_ALLOWANCE * least
    )
    both = Parcels.joined(land, beside)
    faces, owner = split(both.shapes, borders(labels, zones, land.shapes, window))
    stands = []
    for number, zone in enumerate(both.zone):
        kept = absorb_small(faces[owner == number], least if number < len(land.zone) else math.inf)
        stands.append(Parcels(kept, np.full(len(kept), zone)))
    return Parcels.joined(*stands[: len(land.zone)]), Parcels.joined(*stands[len(land.zone) :])
