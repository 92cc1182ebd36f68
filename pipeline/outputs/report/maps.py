"""Maps as small PNG images, whose size does not grow with the number of stands."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from standwise.estimation.arrays import Bools, Floats

from ..figure_columns import MUCH_EXTRAPOLATED
from ..qgis import legends
from ..qgis.legends import ALERT, EXTRAPOLATION, INK, MISSING, RELATIVE_ERROR, Legend
from ..qgis.part_styles import UNSURE, Slice
from ..qgis.themes import EXTRAPOLATED, MANY_STANDS, Theme
from .charts import MOST_POINTS
from .outlines import Outlines

SIDE = 900
"""The pixels along a map's longer side."""
_LETTER = 12
"""The pixels that a letter of a stand's name is wide."""

# The first entries of every palette; the classes follow.
_PAPER, _GREY, _DARK, _RED, _CLASSES = range(5)
_FIXED = ("#ffffff", MISSING, INK, ALERT)


@dataclass(frozen=True)
class Map:
    """An image with its legend of colours and labels, and the plots and names to lay over it."""

    title: str
    image: str
    legend: Sequence[tuple[str, str]]
    plots: str = ""
    names: Sequence[tuple[int, int, str]] = ()


@dataclass(frozen=True, eq=False)
class MapFrame:
    """The extent that all maps share.

    Attributes
    ----------
    stand
        The position of the stand under each pixel, or -1.
    """

    west: float
    north: float
    pixel: float
    stand: NDArray[np.int32] = field(repr=False)
    edges: NDArray[np.bool_] = field(repr=False)
    outlines: Outlines = field(repr=False)

    @classmethod
    def around(cls, stands: gpd.GeoDataFrame) -> "MapFrame":
        """Draw the stands once, the small ones over the large."""
        outlines = Outlines.of(stands.geometry.to_numpy())
        west, south = np.nanmin(outlines.boxes[:, :2], axis=0).tolist()
        east, north = np.nanmax(outlines.boxes[:, 2:], axis=0).tolist()
        pixel = max(east - west, north - south) / (SIDE - 8)
        width, height = (
            max(round(side / pixel) + 8, SIDE // 3) for side in (east - west, north - south)
        )
        west, north = (west + east - width * pixel) / 2, (south + north + height * pixel) / 2
        stand = outlines.raster(west, north, pixel, (height, width))
        # Stands too small to hold a pixel's centre would vanish from a wide, sparse estate.
        small = np.flatnonzero(np.bincount(stand.ravel() + 1, minlength=len(stands) + 1)[1:] == 0)
        box = outlines.boxes[small]
        small, box = small[known := ~np.isnan(box[:, 0])], box[known]
        rows = ((north - (box[:, 1] + box[:, 3]) / 2) / pixel).astype(np.intp)
        columns = (((box[:, 0] + box[:, 2]) / 2 - west) / pixel).astype(np.intp)
        free = stand[rows, columns] < 0
        stand[rows[free], columns[free]] = small[free]
        edges = (stand != np.roll(stand, 1, 0)) | (stand != np.roll(stand, 1, 1))
        if len(stands) > MANY_STANDS or edges.sum() > np.count_nonzero(stand >= 0) / 2:
            edges[:] = False
        return cls(west, north, pixel, stand, edges, outlines)

    @property
    def scale_bar(self) -> tuple[float, str]:
        """A round length, in pixels and in words."""
        metres = legends.round_steps(0, self.pixel * self.stand.shape[1], 8)[1]
        text = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        return round(metres / self.pixel, 1), text

    def estimates(self, stands: gpd.GeoDataFrame, theme: Theme) -> Map:
        """The stands by their estimate."""
        codes, entries = self._stands(stands[theme.name], theme.legend, "no estimate")
        beyond = stands[f"{theme.name}_extrapolated"].to_numpy() > MUCH_EXTRAPOLATED
        if beyond.any():
            stripes = np.add.outer(np.arange(len(codes)), np.arange(codes.shape[1])) % 12 < 3
            codes[np.append(beyond, False)[self.stand] & stripes] = _RED
            entries.append(("hatched", EXTRAPOLATED))
        return Map(f"Stands: {theme.phrase}", self._image(codes, theme.legend), entries)

    def named(self, drawn: Map, stands: gpd.GeoDataFrame, names: Sequence[str]) -> Map:
        """Write their names on the stands that have room for them."""
        room = np.bincount(self.stand.ravel() + 1, minlength=len(stands) + 1)[1:] ** 0.5
        fits = np.flatnonzero(room > _LETTER * np.maximum(list(map(len, names)), 3))
        inner = shapely.maximum_inscribed_circle(stands.geometry.to_numpy()[fits], 3 * self.pixel)
        x, y = shapely.get_coordinates(inner)[::2].T
        x, y = (x - self.west) / self.pixel, (self.north - y) / self.pixel
        places = zip(x.tolist(), y.tolist(), fits.tolist(), strict=True)
        return replace(drawn, names=[(round(a), round(b), names[i]) for a, b, i in places])

    def silhouette(self) -> str:
        """An image of all stands in grey."""
        codes = np.where(self.stand >= 0, _GREY, _PAPER).astype(np.uint8)
        return replace(self, edges=np.zeros_like(self.edges))._image(codes, Legend((), (), ()))

    def errors(self, stands: gpd.GeoDataFrame, theme: Theme, plots: tuple[Floats, Floats]) -> Map:
        """The stands by their relative error, with the plots if they are few enough to see."""
        values = stands[f"{theme.name}_se_pct"]
        codes, entries = self._stands(values, RELATIVE_ERROR, "no relative error")
        x, y = (plots[0] - self.west) / self.pixel, (self.north - plots[1]) / self.pixel
        seen = (x >= 0) & (x < codes.shape[1]) & (y >= 0) & (y < codes.shape[0])
        path = ""
        if 0 < seen.sum() <= MOST_POINTS:
            path = "".join(f"M{a:.0f} {b:.0f}h.01" for a, b in zip(x[seen], y[seen], strict=True))
            entries.append(("plot", "field plot"))
        image = self._image(codes, RELATIVE_ERROR)
        return Map(f"Stands: standard error of {theme.label}", image, entries, path)

    def main_parts(self, title: str, main: Floats, unsure: Bools, slices: Sequence[Slice]) -> Map:
        """The stands by the position of their largest part in `slices`, paler where `unsure`."""
        full = [each.colour for each in slices]
        pale = [legends.colours((colour, "#ffffff"), 6)[3] for colour in full]
        codes = np.nan_to_num(_CLASSES + main + unsure * len(full), nan=_GREY).astype(np.uint8)
        entries = [(each.colour, each.label) for i, each in enumerate(slices) if i in main]
        entries += [(pale[int(main[unsure][0])], UNSURE)] if unsure.any() else []
        entries += [(MISSING, "no estimate")] if _GREY in codes else []
        pixels = np.append(codes, np.uint8(_PAPER))[self.stand]
        return Map(title, self._image(pixels, Legend((), (*full, *pale), ())), entries)

    def cells(self, path: Path, title: str, legend: Legend) -> Map:
        """A raster under the stands' edges."""
        codes = classify(self._read(path), legend, _PAPER)
        return Map(title, self._image(codes, legend), _entries(legend))

    def extrapolation(self, path: Path) -> Map | None:
        """The cells beyond the plots' range; None if the map would show none."""
        if not (self._read(path) > 0).any():
            return None
        opaque = ("#eeeeee", *EXTRAPOLATION.colours[1:])
        legend = Legend(EXTRAPOLATION.breaks, opaque, EXTRAPOLATION.labels)
        return self.cells(path, "Cells: extrapolation", legend)

    def _stands(
        self, values: ArrayLike, legend: Legend, lacking: str
    ) -> tuple[NDArray[np.uint8], list[tuple[str, str]]]:
        codes = classify(np.asarray(values, float), legend, _GREY)
        entries = _entries(legend) + ([(MISSING, lacking)] if _GREY in codes else [])
        return np.append(codes, np.uint8(_PAPER))[self.stand], entries

    def _read(self, path: Path) -> Floats:
        """The value under each pixel, from an overview if the cells are smaller."""
        with rasterio.open(path) as raster:
            west, south, east, north = raster.bounds
            step = max(1, int(self.pixel / raster.res[0]))
            shape = (max(1, raster.height // step), max(1, raster.width // step))
            values = raster.read(1, out_shape=shape, masked=True).astype(np.float32).filled(np.nan)
        down, across = ((np.arange(size) + 0.5) * self.pixel for size in self.stand.shape)
        rows = (north - self.north + down) / (north - south) * shape[0]
        columns = (self.west + across - west) / (east - west) * shape[1]
        index = [
            np.clip(np.floor(place) + 1, 0, size + 1).astype(np.intp)
            for place, size in zip((rows, columns), shape, strict=True)
        ]
        return np.asarray(np.pad(values, 1, constant_values=np.nan)[index[0]][:, index[1]])

    def _image(self, codes: NDArray[np.uint8], legend: Legend) -> str:
        image = Image.fromarray(np.where(self.edges, np.uint8(_DARK), codes))
        image.putpalette(bytes.fromhex("".join(c[1:7] for c in (*_FIXED, *legend.colours))))
        image.save(buffer := BytesIO(), "PNG", compress_level=3)
        return "data:image/png;base64," + b64encode(buffer.getvalue()).decode("ascii")


def classify(
    values: Floats, legend: Legend, lacking: int, first: int = _CLASSES
) -> NDArray[np.uint8]:
    """Each value's class, counted from `first`."""
    codes = np.full(values.shape, first, np.uint8)
    for limit in legend.breaks:
        codes += values > limit
    codes[np.isnan(values)] = lacking
    return codes


def _entries(legend: Legend) -> list[tuple[str, str]]:
    return list(zip(legend.colours, legend.labels, strict=True))
