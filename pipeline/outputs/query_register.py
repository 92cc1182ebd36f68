"""What a query puts into its register, from what the run has stored."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from standwise.common.notes import Note

from .fit_file import Shown, StoredParts
from .qgis.themes import Theme
from .register import Areas, Listed, write_register


def stored_attribute(
    record: Mapping[str, Any], name: str, shown: Shown, breakdowns: Sequence[StoredParts]
) -> Listed:
    """An attribute and its parts as the run of `record` showed them."""
    label = record["settings"]["attributes"][name].get("label")
    theme = Theme(name, shown.unit, shown.legend, shown.decimals, None, label)
    told = record["attributes"][name].get("breakdowns", ())
    titles = {part: f"{theme.heading} {each['title']}" for each in told for part in each["parts"]}
    parts = {titles[b.names[0]]: list(map(theme.part, b.names, b.labels)) for b in breakdowns}
    return Listed(theme, parts)


def write_areas_register(
    path: Path,
    attributes: Sequence[Listed],
    described: pd.DataFrame,
    table: pd.DataFrame,
    record: Mapping[str, Any],
    notes: Sequence[Note],
) -> None:
    """Write the register of the areas in `described`, with the run's warnings beside `notes`.

    `table` has their rows for each ``attribute`` in turn, with ``area_ha`` and the columns that
    `Areas` needs.
    """
    estimates = dict(list(table.groupby("attribute", sort=False)))
    hectares = estimates[attributes[0].theme.name]["area_ha"].to_numpy()
    warned = [Note(n["code"], n["message"], warning=True) for n in record["notes"] if n["warning"]]
    areas = Areas("Areas", described, hectares, estimates)
    write_register(
        path, attributes, areas, caption=record.get("caption", ()), notes=[*notes, *warned]
    )
