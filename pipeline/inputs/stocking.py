"""Whether the plots as a whole hold about as much as the canopy above them promises."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.field.stocking import STOCK, stock_doubt
from standwise.estimation.field.units import Unit

from ..project.settings import Project
from ..readers.layout import name_key
from .plot_columns import responses, usual_name
from .plots import Plots
from .trees import FieldData
from .trees.columns import WHOLE_BIOMASS, WHOLE_VOLUME

_CLOSED = 0.5
"""The canopy cover from which a plot should be stocked as a forest is."""
_TALLEST = 70.0
"""A median height above this (m) shows ready-made metrics in another unit."""


def canopy_notes(
    project: Project, plots: Plots, field: FieldData | None, table: pd.DataFrame
) -> list[Note]:
    """Check the trees and the stock of the plots against the metrics, which `table` has too."""
    notes = field.against_canopy(plots, table) if field else []
    if field and any(note.code == STOCK for note in field.notes):
        return notes
    return notes + list(_stock_notes(project, plots, field, table))


def _stock_notes(
    project: Project, plots: Plots, field: FieldData | None, table: pd.DataFrame
) -> Iterator[Note]:
    top = usual_name(table.columns, ("p_95", "p95", "zq95"))
    if top is None or not table[top].median() < _TALLEST:
        return
    cover = np.asarray(table.get("pct_r_1_above_2", np.ones(len(table))), np.float64)
    height = np.where((cover >= _CLOSED) & ~plots.excluded, table[top], np.nan)
    stocks = {}
    if field and "basal_area" in field.values:
        metric = field.values["basal_area"] / field.table.amounts.scales["basal_area"]
        stocks["basal_area"] = metric.to_numpy(), Unit.of("m2/ha"), "area", field.complete
    for attribute, name in responses(project).items():
        settings, whole = project.attributes[attribute], _whole_stock(name)
        unit = Unit.of(settings.unit)
        if settings.kind == "density" and (kind := unit.kind if settings.unit else whole):
            summed = field is not None and name in field.values
            complete = kind == whole and not (field and summed and not field.complete)
            stocks[name] = table[name].to_numpy(), unit, kind, complete
    for name, (values, unit, kind, complete) in stocks.items():
        stock = values * unit.size / (unit.per or 1)
        if finding := stock_doubt(stock, height, kind, complete=complete, cover=cover):
            summed = field is not None and name in field.values
            path = field.table.columns.settings.path if field and summed else project.plots.path
            causes = (
                "the plots' size, the unit of the diameters, and whether trees have weights or "
                "are listed twice"
                if summed
                else "its unit, and that the values are per hectare and not per plot"
            )
            message = (
                f"{path.name}: {name} is {finding} under a canopy as high as theirs. Check "
                f"{causes}; then the plots' positions and the scan's date."
            )
            yield Note(STOCK, message, warning=True, subjects=(name,))
            if summed:  # the other sums have the same cause
                return


def _whole_stock(name: str) -> str:
    """The dimension of a stock, if its name says that it is that of all trees."""
    key = name_key(name)
    if key in ("basal_area", "g", "ba", "g_ha", "g_m2_ha"):
        return "area"
    if key in ("stem_density", "n", "n_ha"):
        return "count"
    return "volume" if WHOLE_VOLUME.fullmatch(key) else "mass" * bool(WHOLE_BIOMASS.fullmatch(key))
