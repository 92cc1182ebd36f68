"""What a run puts into its register."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.problem import REGION

from ..fitting.inventory import Inventory
from ..fitting.levels import STANDS
from ..project.output_names import REGISTER
from ..readers.tables import find_column
from .caption import caption
from .map_layers import PLOTS, MapLayers
from .qgis.attribute_themes import theme_of
from .qgis.part_styles import part_themes
from .register import Areas, Listed, write_register

MOST_ESTIMATES = 50_000
"""Stands times attributes and parts. Each takes five cells, and these some 15 seconds in all."""


def register_notes(inventory: Inventory) -> list[Note]:
    """Say why the run writes no register, if it does not."""
    names = sum(1 + sum(len(p.breakdown.names) for p in a.parts) for a in inventory.attributes)
    if (count := names * len(inventory.survey.inputs.stands)) <= MOST_ESTIMATES:
        return []
    message = (
        f"No {REGISTER} was written, since it would hold {count:,} estimates of stands, and a run "
        f"writes up to {MOST_ESTIMATES:,}. For the stands that you need, use: standwise query "
        "PROJECT AREAS --id COLUMN -o OUT.xlsx"
    )
    return [Note("no-register", message, count)]


def write_run_register(
    inventory: Inventory, layers: MapLayers, notes: Sequence[Note], folder: Path
) -> None:
    """Write the mapped estimates of every level, unless `register_notes` speaks against it."""
    if register_notes(inventory):
        return
    listed = []
    for attribute in inventory.attributes:
        theme = theme_of(attribute)
        titles = {f"{theme.heading} {parts.breakdown.title}": parts for parts in attribute.parts}
        listed.append(Listed(theme, {k: part_themes(v, theme) for k, v in titles.items()}))
    levels = {level: _areas(inventory, layers, level) for level in layers.frames if level != PLOTS}
    stands, region = levels.pop(STANDS), levels.pop(REGION)
    write_register(
        folder / REGISTER,
        listed,
        stands,
        groups=list(levels.values()),
        region=region,
        caption=caption(inventory.project),
        notes=notes,
    )


def _areas(inventory: Inventory, layers: MapLayers, level: str) -> Areas:
    frame, estimates = layers.frames[level], dict[str, pd.DataFrame]()
    for attribute in inventory.attributes:
        rows = {attribute.name: attribute.rows(level)}
        rows |= {n: p.rows(n, level) for p in attribute.parts for n in p.breakdown.names}
        beyond = frame[f"{attribute.name}_extrapolated"].to_numpy()
        estimates |= {name: table.assign(extrapolated=beyond) for name, table in rows.items()}
    described = pd.DataFrame({level: inventory.attributes[0].rows(level)["area"]})
    if level == STANDS:
        settings, stands = inventory.project.stands, inventory.survey.inputs.stands
        described = pd.DataFrame(stands.frame.drop(columns="geometry"))
        name = find_column(described, settings.id, settings.path)
        described = described.drop(columns=name)
        described.insert(0, name, stands.ids)
    title = {STANDS: "Stands", REGION: "Region"}.get(level, f"By {level}")
    return Areas(
        title, described, frame["area_ha"].to_numpy(), estimates, frame["n_plots"].to_numpy()
    )
