"""How far the cells that a stand shares with its surroundings move its estimate.

A border cell's metrics mix both sides. That pulls a young stand up and an old one down. Where such
cells are used as they are, no error component holds this bias, so it is measured and told. Where
they are cut or weighted down, the same difference shows how much depends on the exact outline.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.methods import UNIT_LEVEL
from standwise.estimation.population import area_means
from standwise.estimation.result import UnitPredictor

from ..population.store import Store, stand_units
from ..population.survey import Survey
from .levels import LevelEstimates
from .means import in_no_stand
from .plot_model import PlotModel, naming

LARGE_SHIFT = 0.5
"""A stand that its border cells move by more standard errors gets a note."""


_OUTLINE_METRES = 0.5
"""How far a whole outline may lie inside or outside the line at which the stems change."""
_LEFT_IN = 0.5
"""The bias that ``interior`` leaves, as a share of the bias that it takes out."""


def outline_variance(
    survey: Survey, model: PlotModel, stores: Mapping[str, Store]
) -> Floats | None:
    """``g_outline``: the variance of each stand's mean from not knowing where the edge trees stand.

    Let Δ be the stand's mean prediction over whole cells less that over its pieces. A cell of side
    c takes in the neighbours' stock as if the outline lay c/6 further out, so a metre of outline
    moves the mean by 6Δ/c, and g_outline = (0.5 m · 6Δ/c)². Under ``interior`` it is (Δ/2)².
    """
    units, mean = stand_units(stores), model.mean
    if units.weighting == "pieces":
        factor = _OUTLINE_METRES / (survey.measurement.grid.cell / 6)
    elif units.weighting == "interior" and model.settings.learns_prior:
        factor = _LEFT_IN
    else:
        return None
    if not mean.formula.columns or model.diagnostics is None:
        return None
    with naming(survey, model.name):
        design = mean.formula.design(model.sample)
        y = model.sample[mean.formula.response].to_numpy(np.float64)
        slopes = np.linalg.lstsq(design.matrix(model.sample), y, rcond=None)[0]

        def predict(data: pd.DataFrame) -> Floats:
            return np.asarray(design.matrix(data, "the population units") @ slopes)

        weighted = _stand_means(mean.on(units), units.weighting, predict)
        whole = _stand_means(mean.on(stores["cells"]), "area", predict)
    return np.asarray(np.nan_to_num(factor * (whole - weighted)) ** 2)


def note_borders(
    survey: Survey,
    name: str,
    cells: Store,
    predictor: UnitPredictor,
    results: dict[str, LevelEstimates],
) -> list[Note]:
    """Add to the stands' notes in `results` where border cells move an estimate by much."""
    if cells.weighting in ("pieces", "interior"):
        return []

    def predict(data: pd.DataFrame) -> Floats:
        return np.asarray(predictor(data, np.full(len(data), -1, np.intp))["prediction"])

    shift = _stand_means(cells, cells.weighting, predict) - _stand_means(cells, "interior", predict)
    moved = np.zeros(len(shift), bool)
    for label in (label for label in results if label in UNIT_LEVEL):
        table = results[label].table
        rows = np.flatnonzero(np.abs(shift) > LARGE_SHIFT * table["se"].to_numpy()[: len(shift)])
        remarks = np.full(len(table), "", dtype=object)
        remarks[rows] = [
            f" Cells on its border {'raise' if by > 0 else 'lower'} it by about "
            f"{float(f'{abs(by):.2g}'):g}, which the error leaves out."
            for by in shift[rows]
        ]
        note = (table["note"] + remarks).str.strip()
        results[label], moved[rows] = replace(results[label], table=table.assign(note=note)), True
    if len(ids := survey.inputs.stands.ids[moved]):
        message = (
            f"{name}: in {counted(len(ids), 'stand')}, border cells move the estimate by "
            f"over {LARGE_SHIFT:g} standard errors, so the interval is too narrow: {listing(ids)}. "
            "Remove weighting under [grid]; the default allows for the borders."
        )
        return [Note("border-cells", message, len(ids), warning=bool(moved.mean() > 0.05))]
    return []


def _stand_means(units: Store, weighting: str, predict: Callable[[pd.DataFrame], Floats]) -> Floats:
    """Each stand's mean prediction under a weighting, made without its own plots' help."""

    def chunks() -> Iterator[tuple[Ints, Floats, list[Floats]]]:
        for block in units.blocks():
            pairs = block.weights(weighting)
            predicted = predict(in_no_stand(block.data))[pairs.unit]
            yield pairs.stand, pairs.area * np.isfinite(predicted), [np.nan_to_num(predicted)]

    return area_means(chunks(), units.covered.shape[1], 1)[0][:, 0]
