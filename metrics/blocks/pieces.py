"""Cutting cells and supports by stands, and measuring what is cut without the border strip.

A tall neighbour's crowns hang over the strip along a stand's outline, while their stems stand
outside. Whatever is cut is measured twice: first its core, which lacks the strip, then all of it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ..grid import Grid, grow
from ..points.kernel import Predictors, summarise
from ..points.returns import Returns, take_rows
from ..points.shapes import clip, group_by_label, in_polygon
from ..rasters.shares import area_shares
from .cache import Arrays
from .scene import Scene
from .stands import NearStands

Floats = NDArray[np.float64]

PIECE_COLUMNS = ("cell", "stand", "area", "exclusive_area", "measured", "coverage", "cut")
"""``cut`` is a piece's column among the stored metrics, or −1 if it has its cell's."""

PART_COLUMNS = ("support", "stand", "share", "measured")

_SLIVER = 1e-7  # of a unit: what rounding leaves where two outlines run together


def cut_cells(
    scene: Scene,
    block: Grid,
    labels: NDArray[np.int32],
    shares: tuple[Floats, Floats],
    forest: Any,
    stands: NearStands,
    predictors: Predictors,
) -> Arrays:
    """The pieces of a block, and the metrics of those that are not a whole cell's forest.

    Parameters
    ----------
    labels
        The cell of each return in the forest.
    shares
        The cells' coverage and forest fraction.
    """
    coverage, fraction = (share.ravel() for share in shares)
    rows, ends = group_by_label(labels, len(coverage))
    starts = np.append(0, ends[:-1])
    tables, metrics, stored = [], [], 0

    def wooded(geometry: Any) -> Any:
        return geometry if forest is None else shapely.intersection(geometry, forest)

    for stand, (outline, core) in enumerate(zip(stands.outlines, stands.cores, strict=True)):
        ground = wooded(outline)
        share = area_shares(ground, block).ravel()
        cells = np.flatnonzero((share > _SLIVER) & (coverage > 0))
        if not len(cells):
            continue
        share, inner = share[cells], area_shares(wooded(core), block).ravel()[cells]
        inner = np.where(inner > _SLIVER, np.minimum(inner, share), 0)
        own = share
        if stands.exclusive[stand] is not outline:
            own = area_shares(wooded(stands.exclusive[stand]), block).ravel()[cells]
            own = np.where(own > _SLIVER, np.minimum(own, share), 0)

        covered = coverage[cells]
        for i in np.flatnonzero((covered < 1) & (share < fraction[cells] - _SLIVER)):
            cell = block.window(*divmod(int(cells[i]), block.width), 1, 1)
            covered[i] = scene.coverage.of_shape(clip(ground, shapely.box(*cell.bounds)))

        is_cut = (inner < fraction[cells] - _SLIVER) & (covered > 0)
        cut, place = cells[is_cut], np.where(is_cut, stored + np.cumsum(is_cut) - 1, -1)
        areas = (part * block.cell**2 for part in (share, own, inner))
        table = np.column_stack([cells, np.full(len(cells), stand), *areas, covered, place])
        tables.append(table[covered > 0])
        if len(cut):
            taken = np.concatenate([rows[starts[cell] : ends[cell]] for cell in cut.tolist()])
            returns = take_rows(scene.returns, taken)
            units = np.repeat(np.arange(len(cut), dtype=np.int32), (ends - starts)[cut])
            held = in_polygon(returns, scene.window, outline)
            returns, units = returns.compress(held, axis=0), units[held]
            inside = np.where(in_polygon(returns, scene.window, core), units, -1)
            metrics.append([summarise(returns, u, len(cut), predictors) for u in (inside, units)])
            stored += len(cut)
    nothing = np.empty((2, len(predictors.all_names), 0))
    cores, wholes = np.concatenate([nothing, *metrics], axis=2, dtype=np.float32)
    pieces = np.concatenate([np.empty((0, len(PIECE_COLUMNS))), *tables])
    key = np.frombuffer(stands.key.encode(), np.uint8)
    return {"pieces": pieces, "cores": cores, "wholes": wholes, "key": key}


def cut_support(
    returns: Returns,
    window: Grid,
    ground: Any,
    whole: Floats,
    stands: NearStands,
    predictors: Predictors,
) -> Floats:
    """The parts of one support, as (part, without and with the strip, column).

    The columns are the stand, the share, the measured area and the predictors. Too few returns give
    no predictors, so a core then takes those of its part, and a part those of the support.

    Parameters
    ----------
    returns, ground, whole
        The support's returns in the forest, the shape of that forest, and its predictors.
    """
    area, shapes = ground.area, []
    if not stands.key:
        return np.array([[[-1, 1.0, area, *whole]] * 2])
    for stand in np.flatnonzero(shapely.intersects(stands.outlines, ground)).tolist():
        own, core = stands.exclusive[stand], stands.cores[stand]
        if own is stands.outlines[stand] and core.contains(ground):
            return np.array([[[stand, 1.0, area, *whole]] * 2])
        shapes.append((stand, own, core))
    # A circle's polygon lacks the returns on its rim, so no shape that picks returns is cut to it.
    shapes.append((-1, *stands.outside(shapely.box(*grow(ground.bounds, 1)))))

    parts = []
    for stand, own, core in shapes:
        part = clip(ground, own)
        if part.area > area * _SLIVER:
            held, found = in_polygon(returns, window, own), [[stand, part.area, area, *whole]]
            inner = clip(part, core), held & in_polygon(returns, window, core)
            for shape, members in ((part, held), inner):
                values = summarise(returns, members.astype(np.int32) - 1, 1, predictors)[:, 0]
                usable = shape.area > 0 and np.isfinite(values).all()
                found.append([stand, part.area, shape.area, *values] if usable else found[-1])
            parts.append([found[2], found[1]])
    table = np.array(parts, np.float64)
    table[..., 1] /= table[:, 0, 1].sum()
    return table
