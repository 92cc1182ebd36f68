"""Where the delivery has data, and how much of a cell or a support that is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grid import Grid
from .gaps import close
from .shares import area_shares

_RADII = range(2, 7)  # of the closing, in metres

MARGIN = 2 * _RADII[-1]
"""Metres around a window whose returns decide what it covers, and the widest gap closed."""

_EXPECTED = 16  # occupied squares in the smallest void that counts as one: e⁻¹⁶ by chance


def covered_squares(occupied: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], int]:
    """Which 1 m squares of a window are covered, given those with a return in it and its margin.

    Gaps are closed up to a width of 2r. At each square, r is the least radius from 2 to 6 m with
    (2r + 1)²·p ≥ 16, where p is the occupied share of the 25 × 25 squares around it. So the rule
    follows the local density, and gives the same answer in every window.

    Returns
    -------
    The covered squares, and the width 2r for a typical occupied square.

    Examples
    --------
    >>> occupied = np.ones((25, 44), bool)
    >>> occupied[:, 14:18] = occupied[:, 24:29] = False
    >>> covered, width = covered_squares(occupied)
    >>> "".join("#" if square else "." for square in covered[0]), width
    ('############.....###', 4)
    """
    side, inner = 2 * MARGIN + 1, np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    sums = np.pad(occupied, (1, 0)).cumsum(axis=0, dtype=np.int32)
    sums = (sums[side:] - sums[:-side]).cumsum(axis=1, dtype=np.int32)
    counts = sums[:, side:] - sums[:, :-side]
    typical = counts[occupied[inner]].mean() if occupied[inner].any() else side**2

    covered, width = close(occupied, _RADII[0])[inner], 2 * _RADII[0]
    for radius in _RADII[1:]:
        too_few = _EXPECTED * side**2 / (2 * radius - 1) ** 2  # for the radius before
        width = 2 * radius if typical < too_few else width
        if (open_ := ~covered & (counts < too_few) & (counts > 1)).any():
            covered |= open_ & close(occupied, radius)[inner]
    return np.ascontiguousarray(covered), width


@dataclass(frozen=True)
class Coverage:
    """The pixels of a grid that have data."""

    covered: NDArray[np.bool_]
    grid: Grid

    def extent(self) -> Grid:
        """The smallest window that holds the covered pixels, of which there must be one."""
        rows, columns = (np.flatnonzero(self.covered.any(axis)).tolist() for axis in (1, 0))
        return self.grid.window(
            rows[0], columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1
        )

    def of_cells(self, cells: Grid) -> NDArray[np.float64]:
        """The covered share of each cell of any grid within this one."""
        if self.covered.all():
            return np.ones(cells.shape)
        rows, columns = overlaps(self.grid, cells)
        strips = [row[row > 0] @ self.covered[row > 0] for row in rows]
        return np.asarray(np.round(strips @ columns.T, 6))

    def of_shape(self, geometry: Any) -> float:
        """The covered share of a polygon within this grid."""
        origin = self.grid.west, self.grid.north
        window = Grid.covering(geometry.bounds, self.grid.cell, origin=origin)
        window = self.grid.overlap(window) or window
        covered = self.covered[self.grid.slices(window)]
        if not covered.any() or covered.all():
            return float(covered.any())
        lost = float(area_shares(geometry, window)[~covered].sum()) * window.cell**2
        return max(round(1 - lost / float(geometry.area), 6), 0.0)


def overlaps(pixels: Grid, cells: Grid) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The share of each row of cells in each row of pixels, and the same for columns."""

    def shares(offset: float, cell_count: int, pixel_count: int) -> NDArray[np.float64]:
        edges = (np.arange(pixel_count + 1) * pixels.cell - offset) / cells.cell
        return np.diff(np.clip(edges - np.arange(cell_count)[:, None], 0, 1))

    return (
        shares(pixels.north - cells.north, cells.height, pixels.height),
        shares(cells.west - pixels.west, cells.width, pixels.width),
    )
