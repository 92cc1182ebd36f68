"""Cells and plots cut by the stands, and measured without the strip along each outline.

A tall neighbour's crowns hang over that strip, while their stems stand outside. The strip is taken
to be like the rest of its piece, and a piece that is all strip like the rest of its stand.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, sum_by
from standwise.metrics.grid import Grid
from standwise.metrics.rasters.footprints import Footprints

from ..inputs.sample import LEAST_COVERAGE
from ..readers.vectors import repair
from ..resources import Resources
from .cells import WINDOW
from .overlay import Overlay
from .store import Store, UnitBlock
from .survey import Survey

_LEAST_CORE = 0.04
"""Of a cell. Less beside the strip holds too few returns for metrics."""
_LEAST_HELD = 0.25
"""A stand with less of its area in pieces that have such a core is measured with its strip."""
_NEARLY = 1 - 1e-6


def gather_pieces(
    survey: Survey, columns: Sequence[str], cells: Store, resources: Resources, notes: list[Note]
) -> Store:
    """Read the predictors `columns` of the pieces that the delivery covers at least half."""
    stands, cell = survey.inputs.stands, survey.measurement.grid.cell
    layers, sums, windows = survey.covariates, np.zeros((len(stands), 3)), list[Grid]()
    metrics = [name for name in (*columns, *layers.requires) if name not in layers.names]
    for grid in survey.measurement.grid.windows(WINDOW):
        table = _covered(survey, grid, ())
        area, stand = table["area"].to_numpy(), table["stand"].to_numpy()
        terms = [area, table["exclusive_area"], area * _has_core(table, cell)]
        sums += sum_by(stand, np.column_stack(terms), len(stands))
        if len(table):
            windows.append(grid)
    narrow = sums[:, 2] < _LEAST_HELD * sums[:, 0]
    if len(ids := stands.ids[narrow]):
        message = (
            f"{counted(len(ids), 'stand')} too narrow to leave out the border strip, so that their "
            f"neighbours' crowns may raise the estimates: {listing(ids)}."
        )
        notes.append(Note("narrow-stands", message, len(ids), subjects=tuple(ids)))

    grids = resources.steps("Weighting pieces", windows)
    blocks = (_block(survey, grid, metrics, columns, narrow) for grid in grids)
    return Store.keep(blocks, cells.folder.parent, sums[:, :2].T, "pieces", cell**2)


def _covered(
    survey: Survey, grid: Grid, metrics: Sequence[str], *, strip: bool = False
) -> pd.DataFrame:
    table = survey.measurement.pieces(grid, ["r_1", *metrics], strip=strip)
    return table[table["coverage"] >= LEAST_COVERAGE]


def _has_core(table: pd.DataFrame, cell: float) -> Bools:
    measured, area = table["measured"], table["area"]
    enough = (table["n"] >= 2) & (table["r_1"] >= 1) & (measured >= _LEAST_CORE * cell**2)
    return np.asarray(enough | ((measured >= _NEARLY * cell**2) & (area > 0)))


def _block(
    survey: Survey, grid: Grid, metrics: Sequence[str], columns: Sequence[str], narrow: Bools
) -> UnitBlock:
    table = _covered(survey, grid, metrics)
    whole = narrow[table["stand"]]
    table = table[_has_core(table, grid.cell) & ~whole]
    if whole.any():
        further = _covered(survey, grid, metrics, strip=True)[whole]
        table = pd.concat([table, further[further["n"] >= 2]])
    table = table.reset_index(drop=True)
    place, stand, area = (table[name].to_numpy() for name in ("cell", "stand", "area"))
    eastings, northings = grid.centres()
    x, y = eastings[place % grid.width], northings[place // grid.width]
    data = table[list(dict.fromkeys(metrics))]
    if set(columns) & set(survey.covariates.names):
        outlines = survey.inputs.stands.forest[stand]
        data = _with_layers(survey, data, columns, x, y, outlines, area < _NEARLY * grid.cell**2)
    rows = np.arange(len(table))
    once = Overlay(rows, stand, table["exclusive_area"].to_numpy())
    pairs = (Overlay(rows, stand, area), once.take(once.area > 0))
    measured, coords = table["measured"].to_numpy(), np.column_stack([x, y])
    return UnitBlock(data[list(columns)], coords, measured, stand, pairs)


def _with_layers(
    survey: Survey,
    data: pd.DataFrame,
    columns: Sequence[str],
    x: Floats,
    y: Floats,
    outlines: Any,
    cut: Bools,
) -> pd.DataFrame:
    """Read the further layers on each piece's own ground, since maps often follow the stands."""
    layers, cell = survey.covariates, survey.measurement.grid.cell
    boxes = shapely.buffer(shapely.points(x[cut], y[cut]), cell / 2, cap_style="square")
    grounds = (
        (~cut, Footprints.squares(x[~cut], y[~cut], cell)),
        (cut, Footprints.polygons(repair(shapely.intersection(boxes, outlines[cut])))),
    )
    tables = [
        layers.add(data[rows], ground, only=columns) for rows, ground in grounds if rows.any()
    ]
    return pd.concat(tables or [data.reindex(columns=list(columns))]).sort_index()
