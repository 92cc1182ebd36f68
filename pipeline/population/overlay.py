"""The exact area that each cell has in each stand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.metrics.grid import Grid
from standwise.metrics.rasters.shares import cell_shares

_SLIVER = 1e-7  # of a cell: what rounding leaves where an outline follows a cell's edge
_NUDGE = 1e-6  # m; a centre on a border belongs to what lies east and south of it


@dataclass(frozen=True)
class Overlay:
    """Pairs of a unit and a stand, with the square metres that they share."""

    unit: Ints
    stand: Ints
    area: Floats

    def take(self, keep: Bools) -> "Overlay":
        """Some of the pairs."""
        if keep.all():
            return self
        return Overlay(self.unit[keep], self.stand[keep], self.area[keep])

    def interior(self, measured: Floats) -> "Overlay":
        """Weight each pair down by the cube of the stand's share in the cell's `measured` area."""
        share = np.minimum(self.area / measured[self.unit], 1)
        return Overlay(self.unit, self.stand, self.area * (share * share * share))

    def owners(self, cells: int) -> Ints:
        """The stand that holds most of each cell, or -1."""
        most, owners = np.zeros(cells), np.full(cells, np.iinfo(np.intp).max)
        np.maximum.at(most, self.unit, self.area)
        best = self.area == most[self.unit]
        np.minimum.at(owners, self.unit[best], self.stand[best])
        owners[owners == np.iinfo(np.intp).max] = -1
        return owners


def overlay(window: Grid, outlines: Any) -> Overlay:
    """Lay valid polygons over a window, whose cells are counted row by row.

    >>> pairs = overlay(Grid(0, 2, 2, 3, 1), np.array([shapely.Polygon([(0, 0), (4, 0), (0, 2)])]))
    >>> pairs.unit.tolist(), pairs.area.tolist()
    ([0, 1], [3.0, 1.0])
    """
    stand, cell, share = cell_shares(outlines, window)
    # Single precision hides the order of the sums, so that two halves of a cell are equal.
    area = share.astype(np.float32).astype(np.float64) * window.cell**2
    return Overlay(cell, stand, area).take(share > _SLIVER)


def by_centres(pairs: Overlay, x: Floats, y: Floats, outlines: Any, cell: float) -> Overlay:
    """Give each cell whole to the stands that hold its centre."""
    shapely.prepare(outlines[np.unique(pairs.stand)])
    inside = shapely.intersects_xy(
        outlines[pairs.stand], x[pairs.unit] + _NUDGE, y[pairs.unit] - _NUDGE
    )
    return Overlay(pairs.unit[inside], pairs.stand[inside], np.full(inside.sum(), cell**2))
