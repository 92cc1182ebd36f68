"""Whether the plots as a whole hold about as much as the canopy above them promises."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.arrays import Floats
from standwise.estimation.field.stocking import STOCK, follows_height, stock_doubt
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
    stocks = _stocks(project, field, table)
    for name, (kind, stock) in stocks.items():
        summed, named = field is not None and name in field.values, _whole_stock(name) == kind
        # Beside a larger stock of its kind, it is a part such as that of one species.
        sums = [np.nansum(other) for of_kind, other in stocks.values() if of_kind == kind]
        whole = named or (np.nansum(stock) >= max(sums) and follows_height(stock, height))
        complete = bool(whole) and not (field and summed and not field.complete)
        finding = stock_doubt(stock, height, kind, complete=complete, biomass=named, cover=cover)
        if finding:
            path = field.table.columns.settings.path if field and summed else project.plots.path
            causes = (
                "the plots' size, the unit of the diameters, and whether trees have weights or "
                "are listed twice"
                if summed
                else "its unit, and that the values are per hectare and not per plot"
            )
            message = (
                f"{path.name}: {name} is {finding} under a canopy as high as theirs. Check "
                f"{causes}; then the plots' positions and the scan's date. A part of the stock, or "
                "an open wood, may rightly be small."
            )
            yield Note(STOCK, message, warning=True, subjects=(name,))
            if summed:  # the other sums have the same cause
                return


def _stocks(
    project: Project, field: FieldData | None, table: pd.DataFrame
) -> dict[str, tuple[str, Floats]]:
    """The dimension of each stock, and its metric values per hectare. A growth is no stock."""
    stocks = {}
    if field and "basal_area" in field.values:
        metric = field.values["basal_area"] / field.table.amounts.scales["basal_area"]
        stocks["basal_area"] = "area", metric.to_numpy()
    for attribute, name in responses(project).items():
        settings = project.attributes[attribute]
        unit = Unit.of(settings.unit)
        kind = unit.kind if settings.unit else _whole_stock(name)
        if settings.kind == "density" and "/" not in unit.amount:
            stocks[name] = kind, table[name].to_numpy() * unit.size / (unit.per or 1)
    return stocks


def _whole_stock(name: str) -> str:
    """The dimension of a stock, if its name says that it is that of all trees."""
    key = name_key(name)
    if key in ("basal_area", "g", "ba", "g_ha", "g_m2_ha"):
        return "area"
    if key in ("stem_density", "n", "n_ha"):
        return "count"
    return "volume" if WHOLE_VOLUME.fullmatch(key) else "mass" * bool(WHOLE_BIOMASS.fullmatch(key))
