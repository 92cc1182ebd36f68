"""The crown segments of the forest, each in the stand of its centroid."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.estimation.arrays import Bools, Ints

from .overlay import Overlay
from .store import Store, UnitBlock
from .survey import Survey


def gather_segments(survey: Survey, columns: Sequence[str], cut: Store) -> Store:
    """Read the predictors `columns`. The cells or pieces `cut` tell what is covered.

    The first blocks follow those of `Measurement.segments`. A stand that holds no centroid takes
    the segments across it in further blocks, each with the area that it has there. It would
    otherwise have no estimate and drop out of the region.
    """
    return Store.keep(_blocks(survey, columns), cut.folder.parent, cut.covered)


def _blocks(survey: Survey, columns: Sequence[str]) -> Iterator[UnitBlock]:
    stands, measurement, covariates = survey.inputs.stands, survey.measurement, survey.covariates
    metrics = [n for n in (*columns, *covariates.requires) if n not in (*covariates.names, "area")]
    on_layers = any(name in columns for name in covariates.names)
    held = np.zeros((2, len(stands)), dtype=bool)

    def block(table: Any, owner: Ints, pairs: tuple[Overlay, Overlay]) -> UnitBlock:
        if on_layers:
            table = covariates.add_to_polygons(table, table.geometry.to_numpy(), only=columns)
        data = pd.DataFrame(table[list(dict.fromkeys(["area", *columns]))])
        return UnitBlock(data, table[["x", "y"]].to_numpy(), data["area"].to_numpy(), owner, pairs)

    overlapping = stands.exclusive is not None
    outlines = shapely.STRtree(stands.frame.geometry.to_numpy())
    for table in measurement.segments(metrics, geometry=on_layers):
        x, y, area = (table[name].to_numpy() for name in ("x", "y", "area"))
        owner = stands.locate(x, y)[0]
        rows = np.flatnonzero(owner >= 0)
        own = once = Overlay(rows, owner[rows], area[rows])
        if overlapping:
            rows, stand = outlines.query(shapely.points(x, y), "intersects")
            own = Overlay(rows, stand, area[rows])
        held[0, own.stand] = held[1, once.stand] = True
        yield block(table, owner, (own, once))

    forests = (stands.forest, stands.exclusive if overlapping else stands.forest)
    empty = [_only(forest, ~has) for forest, has in zip(forests, held, strict=True)]
    if len(empty[0]) or len(empty[1]):
        bounds = shapely.bounds([*empty[0].geometries, *empty[1].geometries])
        for table in measurement.segments(metrics, bounds=bounds):
            own, once = (_shared(table.geometry.to_numpy(), tree) for tree in empty)
            if len(own.unit) or len(once.unit):
                yield block(table, np.full(len(table), -1), (own, once))


def _only(polygons: Any, wanted: Bools) -> shapely.STRtree:
    return shapely.STRtree(np.where(wanted, polygons, None))


def _shared(segments: Any, stands: shapely.STRtree) -> Overlay:
    rows, stand = stands.query(segments, "intersects")
    area = shapely.area(shapely.intersection(segments[rows], stands.geometries[stand]))
    return Overlay(rows, stand, area).take(area > 0)
