"""The octree of a COPC file, which tells the records that lie in a part of it."""

import struct
from io import BufferedIOBase

import numpy as np
from numpy.typing import NDArray

from ...grid import meets
from .las import LasLayout, open_las
from .points import Tile

_NODE = np.dtype([("key", "<i4", 4), ("place", "<u8"), ("bytes", "<i4"), ("count", "<i4")])
_MOST_PAGES = 100_000


def ranges_within(tile: Tile, boxes: NDArray[np.float64]) -> tuple[tuple[int, int], ...] | None:
    """The ranges of records that hold every point within some boxes.

    None where that is all of the file, or where it has no octree that can be believed.
    """
    with open_las(tile.path) as (file, layout):
        if (octree := _octree(file, layout)) is None:
            return None
    counts, squares = octree
    wanted = np.array([meets(boxes, tile.placement.bounds(tuple(s))).any() for s in squares])
    if wanted.all():
        return None
    changes = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
    edges = np.append(0, counts.cumsum())[changes].tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def _octree(
    file: BufferedIOBase, layout: LasLayout
) -> tuple[NDArray[np.int64], NDArray[np.float64]] | None:
    """The count and the bounds of each node, in the order of their records."""
    info = layout.records.get((b"copc", 1), b"")
    if len(info) < 56 or layout.laszip is None:
        return None
    x, y, _, half, _, *root = struct.unpack_from("<5d2Q", info)
    pages, found = [tuple(root)], []
    for place, size in pages:
        if size % _NODE.itemsize or not 0 < size <= layout.size - place or len(pages) > _MOST_PAGES:
            return None
        file.seek(place)
        page = np.frombuffer(file.read(size), _NODE)
        pages += page[page["count"] < 0][["place", "bytes"]].tolist()
        found.append(page[page["count"] > 0])
    nodes = np.sort(np.concatenate(found), order="place")
    counts = nodes["count"].astype(np.int64)
    # Each node is one chunk, and the chunks follow each other.
    ends = layout.start + 8 + np.append(0, nodes["bytes"].cumsum(dtype=np.int64))
    if (
        counts.sum() != layout.count
        or (nodes["place"] != ends[:-1]).any()
        or ends[-1] > layout.size
    ):
        return None
    side = 2 * half / 2.0 ** nodes["key"][:, :1]
    corner = np.array([x, y]) - half + nodes["key"][:, 1:3] * side
    slack = 2 * np.array(layout.scales[:2])
    low, high = corner - slack, corner + side + slack
    # The first point of a chunk is stored plainly, and must lie in the chunk's node.
    firsts = []
    for place in nodes["place"].tolist():
        file.seek(place)
        firsts.append(struct.unpack("<2i", file.read(8)))
    points = np.multiply(firsts, layout.scales[:2]) + layout.offsets[:2]
    return (counts, np.hstack([low, high])) if ((points >= low) & (points <= high)).all() else None
