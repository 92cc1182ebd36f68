"""The segments of one block."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ..grid import Bounds, grow
from ..points.shapes import polygonal
from .canopy import Canopy, Floats, Integers
from .region import Cover, Polygons, clip_cells, forest_pixels, forest_within
from .settings import SegmentSettings, top_margin
from .tops import add_spare_tops, find_tops
from .voronoi import Voronoi

# Ids have at most 15 digits, which spreadsheets keep, and repeat only after 9,900 km at 0.33 m.
ID_BASE = 30_000_000


class NarrowMarginError(Exception):
    """What lies beyond the margin may change the block's segments."""


@dataclass(frozen=True, eq=False)
class _Locator:
    """What it takes to find the segment of a point. ``segment`` maps tops to segments or -1."""

    voronoi: Voronoi
    segment: NDArray[np.int32]
    cut: NDArray[np.bool_]
    region: Any


@dataclass(frozen=True, eq=False)
class Segments:
    """The segments whose tops lie in one block.

    Attributes
    ----------
    id
        A number made from the top's global pixel, so it does not depend on tiles or blocks.
    top_x, top_y, top_z
        The centre of the top's pixel, and its height in the smoothed canopy model.
    x, y, area
        The centroid, and the area in m².
    geometry
        Valid polygons. A road or a gap may cut one into several parts.
    """

    id: Integers
    top_x: Floats
    top_y: Floats
    top_z: Floats
    x: Floats
    y: Floats
    area: Floats
    geometry: Polygons
    _locator: _Locator | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.id)

    def label(self, x: Floats, y: Floats) -> NDArray[np.int32]:
        """Return the position of the segment that contains each point, or -1.

        A point on an edge between two segments goes to one of them, the same in every block.
        """
        locator = self._locator
        if locator is None:
            return np.full(len(x), -1, dtype=np.int32)
        # Both tables end with an entry for -1.
        found = locator.segment[locator.voronoi.nearest(x, y)]
        doubtful = np.flatnonzero(locator.cut[found])
        found[doubtful[~shapely.intersects_xy(locator.region, x[doubtful], y[doubtful])]] = -1
        return found


def find_segments(
    canopy: Canopy,
    core: Bounds,
    settings: SegmentSettings,
    *,
    cover: Cover,
    mask: Polygons | None = None,
    margin: float = math.inf,
) -> Segments:
    """Find the tops in a block, and their Voronoi cells clipped to the covered forest.

    The segments of adjoining blocks fit without gaps or overlaps, and equal those of one large
    block, if ``canopy`` and ``cover`` extend `SegmentSettings.margin` beyond ``core``.

    Parameters
    ----------
    canopy
        The highest returns, not yet smoothed.
    core
        West, south, east and north. The west and north edges belong to the block.
    cover
        Where the delivery has data.
    mask
        The forest polygons. Without them everything covered is forest.
    margin
        How far they extend, if that is less.

    Raises
    ------
    NarrowMarginError
        If that margin turns out not to be enough.

    Examples
    --------
    >>> x, y = np.mgrid[0.25:12:0.5, 0.25:6:0.5].reshape(2, -1)
    >>> z = 20 - 2 * np.minimum(np.hypot(x - 3, y - 3), np.hypot(x - 9, y - 3))
    >>> canopy = Canopy.empty((-5, -5, 17, 11), 0.33)
    >>> canopy.add(x, y, z)
    >>> cover = Cover(np.ones((6, 12), dtype=bool), west=0, north=6, pixel=1)
    >>> segments = find_segments(canopy, (0, 0, 12, 6), SegmentSettings(), cover=cover)
    >>> len(segments), round(float(segments.area.sum()), 6)
    (2, 72.0)
    """
    size = canopy.resolution
    extent = (canopy.x[0] - size, canopy.y[-1] - size, canopy.x[-1] + size, canopy.y[0] + size)
    forest = None if mask is None else forest_within(mask, extent)
    inside = forest_pixels(canopy, cover, forest)
    if not inside.any():
        return _no_segments()
    smooth = replace(canopy, values=np.where(inside, canopy.smoothed().values, np.float32("nan")))
    rows, columns = find_tops(smooth, settings)
    if math.isinf(margin):
        rows, columns = add_spare_tops(smooth, rows, columns)
    elif not _settled(smooth, rows, columns, core, settings, margin):
        raise NarrowMarginError

    x, y = canopy.x[columns], canopy.y[rows]
    west, south, east, north = core
    own = (x >= west) & (x < east) & (y > south) & (y <= north)
    if not own.any():
        return _no_segments()
    voronoi = Voronoi.build(rows + canopy.row, columns + canopy.column, size, settings.reach)
    region = cover.polygon()
    if forest is not None:
        region = polygonal(shapely.intersection(region, forest))
    geometry, cut = clip_cells(voronoi.cells(own), region)

    # A top on the very corner of the region may be left with no area at all.
    area = shapely.area(geometry)
    kept = area > 0
    tops = np.flatnonzero(own)[kept]
    segment = np.full(len(own) + 1, -1, dtype=np.int32)
    segment[tops] = np.arange(len(tops))
    centroid = shapely.get_coordinates(shapely.centroid(geometry[kept]))
    return Segments(
        id=(columns[tops] + canopy.column) % ID_BASE * ID_BASE
        + (rows[tops] + canopy.row) % ID_BASE,
        top_x=x[tops],
        top_y=y[tops],
        top_z=smooth.values[rows[tops], columns[tops]].astype(np.float64),
        x=centroid[:, 0],
        y=centroid[:, 1],
        area=area[kept],
        geometry=geometry[kept],
        _locator=_Locator(voronoi, segment, np.append(cut[kept], False), region),
    )


def _settled(
    canopy: Canopy,
    rows: Integers,
    columns: Integers,
    core: Bounds,
    settings: SegmentSettings,
    margin: float,
) -> bool:
    """Whether the tops within two reaches of the core are certain, and leave no room for spares."""
    certain = margin - top_margin(settings, float(np.nanmax(canopy.values)))
    if certain < 2 * settings.reach:
        return False

    def within(distance: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        (west, south, east, north), x, y = grow(core, distance), canopy.x, canopy.y
        return (y >= south) & (y <= north), (x >= west) & (x <= east)

    down, across = within(certain)
    known = down[rows] & across[columns]
    values = np.where(np.outer(*within(2 * settings.reach)), canopy.values, np.float32("nan"))
    tops = add_spare_tops(replace(canopy, values=values), rows[known], columns[known])
    return bool(len(tops[0]) == known.sum())


def _no_segments() -> Segments:
    none = np.empty(0)
    return Segments(none.astype(np.int64), none, none, none, none, none, none, none.astype(object))
