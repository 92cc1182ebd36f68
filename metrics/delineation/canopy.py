"""The images of the canopy that stands are drawn on, and the land that they cover."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import features
from scipy import ndimage

from standwise.common.wording import listing

from ..errors import DeliveryError
from ..grid import Bounds, Grid
from ..measurement import Measurement
from ..sources.delivery import Delivery

Images = NDArray[np.float64]
"""Rows, columns and channels. A difference of 1 is worth about a metre of top height."""

_FINEST_CELL = 4.0  # metres: about a crown, and still some returns of a sparse scan
_CELLS_ACROSS = 50  # of a stand; more would only cost time
_GAP = 12.0  # metres; narrower gaps and crowns are a stand's texture, and the filters remove them
_POWER = 0.7  # of heights, since a tall canopy varies more within a stand than a low one
_MEAN_WEIGHT = 0.4  # beside the top height, which tells the age and heeds gaps less
_FULL_COVER = 2.5  # open against closed canopy; the mean height tells of it as well
_WINDOW = 1024  # cells to the side of what is read at a time

# The names that standwise, lidR, FUSION and LAStools give, without punctuation, best first.
_TOP = (r"(z|h|elev)?[pq]95", r"(z|h|elev)?[pq](9\d|8\d)", r"(z|h|elev)?max[zh]?|top(height)?")
_MEAN = (r"firstmeanz", r"(z|h|elev)?(mean|avg)[zh]?")
_COVER = (r"pctr1above2", r"pzabove2|(canopy)?cov(er)?|cc")


@dataclass(frozen=True)
class Canopy:
    """A delivery's cells, with the names of their heights and of their cover, if they have one."""

    measurement: Measurement
    heights: tuple[str, ...]
    cover: str | None

    @classmethod
    def of(cls, delivery: Delivery, measurement: Measurement) -> "Canopy":
        """Find the top height, the mean height and the cover among the metrics."""
        names = (*measurement.names, *measurement.extra_names)
        top, mean, cover = (_find(patterns, names) for patterns in (_TOP, _MEAN, _COVER))
        if not (heights := tuple(name for name in (top, mean) if name)):
            raise DeliveryError(
                f"{listing(delivery.files, limit=3)} has the bands {listing(names)}, and none is "
                "named like a canopy height, such as p95 or mean_z. Rename that band, or export "
                "it alone and give it as a canopy model."
            )
        return cls(measurement, heights, cover)

    def window(self, bounds: Bounds, margin: int) -> Grid:
        """The cells around some bounds, and `margin` more on every side."""
        grid = self.measurement.grid
        inner = Grid.covering(bounds, grid.cell, origin=(grid.west, grid.north))
        return inner.window(-margin, -margin, inner.height + 2 * margin, inner.width + 2 * margin)

    def images(self, window: Grid) -> Images:
        """The heights and the cover, weighted, and without crowns and small gaps.

        A closing takes the gaps out of the top height. A median filter keeps edges sharp.
        """
        bands = self.measurement.read(window, [*self.heights, *filter(None, [self.cover])])
        empty, side = np.isnan(bands[self.heights[0]]), 2 * int(_GAP / window.cell / 2) + 1

        def filled(name: str) -> Images:
            return np.nan_to_num(nearest(bands[name], empty)).clip(0).astype(np.float64)

        # Scaled so that the slope is 1 at 15 m, the middle of most forests' range.
        top, *mean = (15 / _POWER * (filled(name) / 15) ** _POWER for name in self.heights)
        channels = [ndimage.grey_closing(top, side), *(_MEAN_WEIGHT * height for height in mean)]
        if self.cover:
            cover = filled(self.cover)
            channels.append(_FULL_COVER * cover / (100 if cover.max() > 1.5 else 1))
        return np.stack([ndimage.median_filter(channel, side) for channel in channels], axis=-1)

    def footprint(self, bounds: Bounds, least_hole: float) -> Any:
        """The land with heights as one geometry, without the cells' steps and the small holes.

        Where it ends within a cell of the delivery's `bounds`, it ends on them.
        """
        grid, parts = self.measurement.grid, []
        for window in grid.windows(_WINDOW):
            wider = window.window(-2, -2, window.height + 4, window.width + 4)
            known = self.measurement.read(wider, [])["coverage"] >= 0.5
            known = ndimage.binary_closing(known, np.ones((3, 3)))[2:-2, 2:-2]
            # Counted in cells, so that the windows' edges meet exactly.
            corner = np.array(grid.offset(window))[::-1]
            shapes = features.shapes(known.astype(np.uint8), known)
            found = np.array([shapely.geometry.shape(shape) for shape, _ in shapes], object)
            parts += list(shapely.transform(found, corner.__add__))
        polygons = shapely.get_parts(shapely.union_all(parts))
        filled = [_without_holes(polygon, least_hole / grid.cell**2) for polygon in polygons]
        land = shapely.simplify(shapely.union_all(filled), 1.5)  # a step is at most √2 cells deep
        land = shapely.transform(land, lambda xy: xy * (grid.cell, -grid.cell) + grid.bounds[::3])
        if land.is_empty:
            return land
        ends = np.reshape(land.bounds, (2, 2))
        limits = np.reshape(bounds, (2, 2))
        low, high = np.where(np.abs(ends - limits) < grid.cell, limits, ends)
        return shapely.make_valid(
            shapely.transform(
                land, lambda xy: np.select([xy == ends[0], xy == ends[1]], [low, high], xy)
            ),
            method="structure",
        )


def cell_size(delivery: Delivery, area: float) -> float:
    """The side of the cells on which to draw stands of `area` m², in metres."""
    pixel = delivery.surface.pixel if delivery.surface else 0.0
    return max(_FINEST_CELL, float(round(area**0.5 / _CELLS_ACROSS)), pixel)


def nearest(image: NDArray[Any], empty: NDArray[np.bool_]) -> NDArray[Any]:
    """An image whose `empty` cells have the values of the nearest other one.

    >>> nearest(np.array([[7, 0, 0, 9]]), np.array([[False, True, True, False]])).tolist()
    [[7, 7, 9, 9]]
    """
    if empty.all() or not empty.any():
        return image
    rows, columns = ndimage.distance_transform_edt(
        empty, return_distances=False, return_indices=True
    )
    return np.asarray(image[rows, columns])


def _find(patterns: Sequence[str], names: Sequence[str]) -> str | None:
    plain = {name: re.sub(r"[\W_]", "", name.casefold()) for name in names}
    return next((name for p in patterns for name in names if re.fullmatch(p, plain[name])), None)


def _without_holes(polygon: Any, least: float) -> Any:
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= least]
    return shapely.Polygon(polygon.exterior, holes)
