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
"""Rows, columns and channels. A difference of 1 is worth about a metre of height."""

_FINEST_CELL = 4.0  # metres: about a crown, and still some returns of a sparse scan
_CELLS_ACROSS = 50  # of a stand; more would only cost time
_GAP = 12.0  # metres; narrower gaps and crowns are a stand's texture, and the filters remove them
_POWER = 0.7  # of heights, since a tall canopy varies more within a stand than a low one
_MIDDLE = 15.0  # metres: the height at which that leaves differences as they are
_CROWN_WEIGHT = 0.75  # of the top and the median height, which tell the age, each
_MEAN_WEIGHT = 0.15  # less, since every gap moves it
_FULL_COVER = 2.5  # open against closed canopy; the mean height tells of it as well
_WINDOW = 1024  # cells to the side of what is read at a time

# The names that standwise, lidR, FUSION and LAStools give, without punctuation, best first.
_TOP = (r"(z|h|elev)?[pq]95", r"(z|h|elev)?[pq](9\d|8\d)", r"(z|h|elev)?max[zh]?|top(height)?")
_MEDIAN = (r"(z|h|elev)?([pq]50|median)",)
_MEAN = (r"firstmeanz", r"(z|h|elev)?(mean|avg)[zh]?")
_COVER = (r"pctr1above2", r"pzabove2|(canopy)?cov(er)?|cc")


@dataclass(frozen=True)
class Canopy:
    """A delivery's cells, with the names of those of its metrics that stands are drawn on.

    Attributes
    ----------
    crowns
        The top height and the median height, as far as it has them; else the mean height.
    """

    measurement: Measurement
    crowns: tuple[str, ...]
    mean: str | None
    cover: str | None

    @classmethod
    def of(cls, delivery: Delivery, measurement: Measurement) -> "Canopy":
        """Find the heights and the cover among the metrics."""
        names = (*measurement.names, *measurement.extra_names)
        top, median, mean, cover = (_find(p, names) for p in (_TOP, _MEDIAN, _MEAN, _COVER))
        if not (crowns := tuple(filter(None, [top, median] if top or median else [mean]))):
            raise DeliveryError(
                f"{listing(delivery.files, limit=3)} has the bands {listing(names)}, and none is "
                "named like a canopy height, such as p95 or mean_z. Rename that band, or export "
                "it alone and give it as a canopy model."
            )
        return cls(measurement, crowns, mean, cover)

    def window(self, bounds: Bounds, margin: int) -> Grid:
        """The cells around some bounds, and `margin` more on every side."""
        grid = self.measurement.grid
        inner = Grid.covering(bounds, grid.cell, origin=(grid.west, grid.north))
        return inner.window(-margin, -margin, inner.height + 2 * margin, inner.width + 2 * margin)

    def images(self, window: Grid) -> Images:
        """The heights and the cover, weighted, and without small gaps.

        A closing fills these in the crowns' heights, and a median filter in the others. Both keep
        edges sharp.
        """
        bands = self.measurement.read(
            window, [*self.crowns, *filter(None, [self.mean, self.cover])]
        )
        empty, side = np.isnan(bands[self.crowns[0]]), 2 * int(_GAP / window.cell / 2) + 1

        def filled(name: str) -> Images:
            return np.asarray(np.nan_to_num(nearest(bands[name], empty)).clip(0), np.float64)

        def height(name: str) -> Images:
            return np.asarray(_MIDDLE / _POWER * (filled(name) / _MIDDLE) ** _POWER)

        channels = [_CROWN_WEIGHT * ndimage.grey_closing(height(n), side) for n in self.crowns]
        if self.mean:
            channels.append(_MEAN_WEIGHT * ndimage.median_filter(height(self.mean), side))
        if self.cover:
            cover = ndimage.median_filter(filled(self.cover), side)
            channels.append(_FULL_COVER * cover / (100 if cover.max() > 1.5 else 1))  # or per cent
        return np.stack(channels, axis=-1)

    def footprint(self, bounds: Bounds, least_hole: float) -> Any:
        """The land with heights as one geometry, without the cells' steps and the small holes.

        Where it ends within a cell of the delivery's `bounds`, it ends on them.
        """
        grid, parts = self.measurement.grid, []
        for window in grid.windows(_WINDOW):
            wider = window.window(-2, -2, window.height + 4, window.width + 4)
            # A cell counts if half of its part within the bounds is covered.
            x, y = (
                np.clip(np.minimum(axis - low, high - axis) / grid.cell + 0.5, 0, 1)
                for axis, low, high in zip(wider.centres(), bounds[:2], bounds[2:], strict=True)
            )
            known = self.measurement.read(wider, [])["coverage"] > 0.5 * np.outer(y, x)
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
