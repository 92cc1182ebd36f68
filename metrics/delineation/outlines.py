"""From a raster of stands to smooth polygons that share their borders exactly.

Each border is smoothed once, as a line. All lines are then noded together and closed into faces,
so two neighbours cannot part or overlap, whatever the smoothing did.
"""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage

from ..grid import Grid
from .canopy import nearest
from .regions import Labels

Shapes = NDArray[Any]

MARGIN = 8
"""The cells beyond a zone through which its borders are carried on, so that they surely cross."""

_SMOOTHING = 2.0  # cells: the standard deviation of the kernel along a border, which evens steps
_TOLERANCE = 0.1  # cells, by which a border may move to spare vertices
_OVERSHOOT = 0.01  # metres by which a border crosses its zone's outline, so that they are noded


def borders(labels: Labels, zones: Labels, outlines: Shapes, window: Grid) -> Shapes:
    """The smooth lines between the regions in each zone, from outline to outline."""
    lines = [np.empty(0, object)]
    for zone, box in enumerate(ndimage.find_objects(zones), 1):
        if box is None:
            continue
        box = tuple(slice(max(side.start - MARGIN, 0), side.stop + MARGIN) for side in box)
        arcs = _arcs(nearest(labels[box], zones[box] != zone))
        if len(arcs):
            corner = window.window(box[0].start, box[1].start, 1, 1)
            arcs = _placed(shapely.simplify([_smooth(arc) for arc in arcs], _TOLERANCE), corner)
            around = shapely.buffer(outlines[zone - 1], _OVERSHOOT, quad_segs=1)
            shapely.prepare(around)
            crossing = ~shapely.contains(around, arcs)
            arcs[crossing] = shapely.intersection(arcs[crossing], around)
            lines.append(arcs)
    return np.concatenate(lines)


def _arcs(labels: Labels) -> Shapes:
    """The sides of cells between regions, joined from junction to junction, in columns and rows."""
    level = np.argwhere(labels[1:] != labels[:-1])[:, None, ::-1] + np.array([[0, 1], [1, 1]])
    upright = np.argwhere(labels[:, 1:] != labels[:, :-1])[:, None, ::-1]
    sides = np.concatenate([level, upright + np.array([[1, 0], [1, 1]])])
    if not len(sides):
        return np.empty(0, object)
    return np.asarray(shapely.get_parts(shapely.line_merge(shapely.multilinestrings(sides))))


def _smooth(arc: Any) -> Any:
    """A line filtered along its length. Its ends stay, since others meet there."""
    points, reach = shapely.get_coordinates(arc), int(4 * _SMOOTHING)
    # Mirrored through its ends, a line neither shortens nor bends there.
    padded = np.pad(points, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    if arc.is_closed:
        padded = np.pad(points[:-1], ((reach, reach + 1), (0, 0)), "wrap")
    smooth = ndimage.gaussian_filter1d(padded, _SMOOTHING, axis=0)[reach:-reach]
    smooth[[0, -1]] = smooth[0] if arc.is_closed else points[[0, -1]]
    return shapely.linestrings(smooth)


def _placed(shapes: Shapes, corner: Grid) -> Shapes:
    scale, origin = (corner.cell, -corner.cell), (corner.west, corner.north)
    return np.asarray(shapely.transform(shapes, lambda xy: xy * scale + origin))


def split(polygons: Shapes, lines: Shapes) -> tuple[Shapes, NDArray[np.intp]]:
    """Cut polygons along lines and each other, and give the faces with the polygon of each.

    A face in several polygons goes to the first.
    """
    noded = shapely.union_all([*shapely.boundary(polygons), *lines])
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))
    polygon, face = shapely.STRtree(shapely.point_on_surface(faces)).query(polygons, "intersects")
    face, first = np.unique(face, return_index=True)
    return faces[face], polygon[first]


def absorb_small(faces: Shapes, least: float) -> Shapes:
    """Join each face under the `least` area to the neighbour with which it shares most border."""
    faces, tree = faces.copy(), shapely.STRtree(faces)
    holder = np.arange(len(faces))
    for face in np.argsort(shapely.area(faces), kind="stable"):
        if faces[face].area >= least:
            continue
        near = np.setdiff1d(holder[tree.query(faces[face])], face)
        shared = shapely.length(
            shapely.intersection(faces[face].boundary, shapely.boundary(faces[near]))
        )
        if shared.any():
            host = near[shared.argmax()]
            faces[host] = shapely.union(faces[host], faces[face])
            holder[holder == face] = host
    return np.asarray(faces[np.unique(holder)])
