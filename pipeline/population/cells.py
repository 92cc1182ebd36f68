"""The cells of the forest, weighted into the stands."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.estimation.arrays import Ints, sum_by
from standwise.metrics import Measurement
from standwise.metrics.grid import Grid
from standwise.metrics.rasters.footprints import Footprints

from ..inputs.sample import LEAST_COVERAGE
from ..resources import Resources
from .overlay import by_centres, overlay
from .store import Store, UnitBlock
from .survey import Survey

WINDOW = 512


def gather_cells(
    survey: Survey, columns: Sequence[str], scratch: Path, resources: Resources
) -> Store:
    """Read the predictors `columns` of the cells that the delivery covers at least half.

    These are the cells within the mask or, without one, within the stands.
    """
    stands, layers, masked = survey.inputs.stands, survey.covariates, survey.inputs.mask is not None
    trees = [shapely.STRtree(o) for o in (stands.forest, stands.exclusive) if o is not None]
    covered, weighting = np.zeros((2, len(stands))), survey.project.grid.weighting
    metrics = [n for n in dict.fromkeys([*columns, *layers.requires]) if n not in layers.names]
    cells = replace(survey.measurement, _segments=(), _cuts=None)  # which tasks need not carry

    def tasks() -> Iterator[tuple[Any, ...]]:
        for grid in resources.steps("Weighting cells", list(cells.grid.windows(WINDOW))):
            found = [np.sort(tree.query(shapely.box(*grid.bounds))) for tree in trees]
            near = [(rows, tree.geometries[rows]) for rows, tree in zip(found, trees, strict=True)]
            if masked or len(found[0]):
                yield cells, grid, metrics, near, masked

    def blocks() -> Iterator[UnitBlock]:
        for block in resources.map(_block, tasks()):
            if block is not None:
                covered[:] += [sum_by(p.stand, p.area, len(stands)) for p in block.pairs]
                yield _finished(survey, block, columns, trees)

    return Store.keep(blocks(), scratch, covered, "area" if weighting == "pieces" else weighting)


def _block(
    cells: Measurement,
    grid: Grid,
    metrics: Sequence[str],
    near: Sequence[tuple[Ints, Any]],
    masked: bool,
) -> UnitBlock | None:
    """A window's cells in the stands `near` it; None if it has none."""
    overlays = []
    for stands, outlines in near:
        pairs = overlay(grid, outlines)
        overlays.append(replace(pairs, stand=stands[pairs.stand]))
    if not masked and not len(overlays[0].unit):
        return None
    bands = {name: band.ravel() for name, band in cells.read(grid, metrics).items()}
    usable = (bands["coverage"] >= LEAST_COVERAGE) & (bands["forest_fraction"] > 0)
    owner = overlays[-1].owners(len(usable))
    place = np.flatnonzero(usable if masked else usable & (owner >= 0))
    if not len(place):
        return None

    if len(place) < len(usable):
        row = np.full(len(usable), -1, np.intp)
        row[place] = np.arange(len(place))
        overlays = [replace(pairs, unit=row[pairs.unit]) for pairs in overlays]
        overlays = [pairs.take(pairs.unit >= 0) for pairs in overlays]
        bands, owner = {name: band[place] for name, band in bands.items()}, owner[place]
    eastings, northings = grid.centres()
    down, across = np.divmod(place, grid.width)
    coords = np.column_stack([eastings[across], northings[down]])
    data = pd.DataFrame({name: bands[name] for name in metrics}, range(len(place)), copy=False)
    measured = bands["forest_fraction"].astype(np.float64) * grid.cell**2
    both = overlays[0], overlays[-1]
    return UnitBlock(data, coords, measured, owner, both, None, grid, place)


def _finished(
    survey: Survey, block: UnitBlock, columns: Sequence[str], trees: Sequence[shapely.STRtree]
) -> UnitBlock:
    """Add the further layers and the weights by centres, whose geometries no worker can share."""
    (x, y), cell = block.coords.T, survey.measurement.grid.cell
    if set(columns) & set(survey.covariates.names):
        data = survey.covariates.add(block.data, Footprints.squares(x, y, cell), only=columns)
        block = replace(block, data=data[list(columns)])
    if survey.project.grid.weighting == "centre":
        both = zip(block.pairs, trees, strict=False)
        found = [by_centres(pairs, x, y, tree.geometries, cell) for pairs, tree in both]
        block = replace(block, centred=(found[0], found[-1]))
    return block
