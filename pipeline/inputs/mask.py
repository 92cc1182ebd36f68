"""The forest mask, from polygons or a raster, as small polygons that do not overlap."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import rasterio.features
import shapely
from rasterio.windows import Window

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.metrics.grid import Bounds, meets
from standwise.metrics.sources.delivery import Delivery

from ..errors import ProjectError
from ..project.settings import Project
from ..readers.coordinates import Reprojection, check_overlap, choose_reprojection
from ..readers.frames import FramePath
from ..readers.tables import is_vector
from ..readers.text import require_file
from ..readers.vectors import Placement, polygons_of, read_vector, repair
from .placement import placement_of

MOST_VERTICES = 512
"""The size of a piece of the mask, which bounds the cost of clipping to it."""

_SMALLEST_SQUARE = 4.0
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Mask:
    """The forest: an array of valid shapely polygons that do not overlap, and what was assumed."""

    polygons: Any
    notes: tuple[Note, ...] = ()


def load_mask(
    project: Project,
    crs: pyproj.CRS | None,
    *,
    delivery: Delivery | None = None,
    within: Bounds | None = None,
) -> Mask | None:
    """Read the project's forest mask, if it has one.

    Parameters
    ----------
    crs
        The delivery's working system.
    delivery
        Gives the system of a file that names none, and the place where the mask should be.
    within
        The mask is needed only here, which spares reading a whole country's.
    """
    path = project.grid.mask
    if path is None:
        return None
    require_file(path)
    placement = placement_of(project, delivery)
    if is_vector(path) or isinstance(path, FramePath) or path.suffix.lower() == ".csv":
        layer = project.grid.mask_layer
        notes, anywhere = list[Note](), Placement(assume=placement.assume)
        frame = read_vector(
            path, crs, layer=layer, shape="Polygon", placement=anywhere, notes=notes
        )
        polygons = polygons_of(frame.geometry.to_numpy())
        if len(polygons) and placement.bounds:
            whole = shapely.total_bounds(polygons)[None]
            check_overlap(path, whole, Reprojection(crs, crs), placement.bounds, "")
    else:
        polygons, notes = _from_raster(path, crs, project.grid.mask_values, placement, within)
    if within is not None:
        polygons = polygons[meets(shapely.bounds(polygons), within)]
    if not len(polygons):
        raise ProjectError(
            f"The mask {path} has no forest where the delivery and the stands are. "
            "Name another mask, or remove the key mask under [grid]."
        )
    return Mask(cut_small(polygons), tuple(notes))


def cut_small(polygons: Any) -> Any:
    """Merge valid polygons where they overlap, and cut them into pieces of few vertices.

    >>> two = np.array([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)])
    >>> shapely.area(cut_small(two)).tolist()
    [3.0]
    """
    pieces, pending = [polygons[:0]], [polygons] if len(polygons) else []
    while pending:
        group = pending.pop()
        boxes = shapely.bounds(group)
        low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
        axis = int(np.argmax(high - low))
        few = shapely.get_num_coordinates(group).sum() <= MOST_VERTICES
        if few or high[axis] - low[axis] <= _SMALLEST_SQUARE:
            pieces.append(polygons_of(shapely.union_all(group)) if len(group) > 1 else group)
            continue
        # A cut at a whole metre is the same number on both sides, and leaves no sliver.
        cut = np.round((low[axis] + high[axis]) / 2)
        before, after = boxes[:, axis + 2] <= cut, boxes[:, axis] >= cut
        for whole, edge in ((before, axis + 2), (after, axis)):
            half = np.concatenate([low - 1, high + 1])
            half[edge] = cut
            clipped = shapely.intersection(group[~before & ~after], shapely.box(*half))
            if len(side := np.concatenate([group[whole], polygons_of(clipped)])):
                pending.append(side)
    return np.concatenate(pieces)


def _from_raster(
    path: Path,
    crs: pyproj.CRS | None,
    forest: tuple[int, ...],
    placement: Placement,
    within: Bounds | None,
) -> tuple[Any, list[Note]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path)
        with raster:
            own = pyproj.CRS(raster.crs.to_wkt()) if raster.crs else None
            own = None if own and own.is_engineering else own
            reprojection, notes = choose_reprojection(
                path, crs, own=own, declared=None, assume=placement.assume
            )
            a, b, c, d, e, f = tuple(raster.transform)[:6]

            def on_map(shapes: Any) -> Any:
                return shapely.transform(shapes, lambda ij: ij @ [[a, d], [b, e]] + [c, f])

            outline = on_map(shapely.box(0, 0, raster.width, raster.height))
            notes += check_overlap(
                path, np.array([outline.bounds]), reprojection, placement.bounds, ""
            )
            shapes, seen = [], set()
            for window in _windows(raster.width, raster.height):
                (top, bottom), (left, right) = window.toranges()
                frame = reprojection.shapes(
                    on_map(np.array([shapely.box(left, top, right, bottom)]))
                )
                if within is not None and not meets(shapely.bounds(frame), within)[0]:
                    continue
                values = raster.read(1, window=window, masked=True).filled(0)
                chosen = np.isin(values, forest) if forest else values > 0
                if forest and 0 in forest:
                    chosen &= raster.read_masks(1, window=window) > 0
                seen |= set(np.unique(values[chosen])[:20].tolist())
                if not forest and len(seen) > 1:
                    found = listing(f"{value:g}" for value in sorted(seen))
                    raise ProjectError(
                        f"The mask {path} holds the values {found}, "
                        "so it is unclear which mean forest. List them under [grid], as in "
                        "mask_values = [1]."
                    )
                shapes += _trace(chosen, left, top)
    except rasterio.errors.RasterioError as error:
        raise ProjectError(
            f"The mask {path} cannot be read as a raster or as polygons: {str(error).rstrip('.')}. "
            "Save it as a GeoTIFF or a GeoPackage."
        ) from error
    traced = np.array(shapes, dtype=object)
    if reprojection.changes:
        # Blocks must share their vertices, or their straight edges would part when bent.
        traced = shapely.segmentize(traced, 1.0)
    return polygons_of(repair(reprojection.shapes(on_map(traced)))), notes


def _windows(width: int, height: int) -> Iterator[Window]:
    for top in range(0, height, _BLOCK):
        for left in range(0, width, _BLOCK):
            yield Window(left, top, min(_BLOCK, width - left), min(_BLOCK, height - top))


def _trace(chosen: Any, left: int, top: int) -> list[Any]:
    """Outline the chosen pixels of a block, in the whole raster's columns and rows."""
    shift = rasterio.Affine.translation(left, top)
    found = rasterio.features.shapes(chosen.astype(np.uint8), mask=chosen, transform=shift)
    return [shapely.geometry.shape(outline) for outline, _ in found]
