"""What a forest's owner reads first: the totals, what to watch out for, and the stands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import quote

import pandas as pd
from markupsafe import Markup

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.field.units import ACRE, Unit

from ...fitting.attributes import Attribute
from ...fitting.levels import STANDS
from ...project.output_names import SHEETS
from ..figure_columns import MUCH_EXTRAPOLATED
from ..qgis.legends import RELATIVE_ERROR, titled, total_unit
from ..qgis.part_styles import slices_of
from ..qgis.themes import Theme
from .figures import DASH, MOST_AREAS, Table, number, percent, span, total_span
from .parts import part_columns
from .stand_notes import joined_notes, untold

_MOST_FURTHER = 3
"""The further attributes that a table has room for beside the first."""


@dataclass(frozen=True)
class Card:
    """An attribute's result for the region."""

    theme: Theme
    estimate: str
    facts: dict[str, str]
    note: str


def card(region: pd.Series, theme: Theme, notes: Sequence[Note]) -> Card:
    """The mean and the total with their intervals, and what only the region's note says."""
    low, high, total, note = (
        region[f"{theme.name}_{suffix}"] for suffix in ("ci_low", "ci_high", "total", "note")
    )
    facts = {"95% interval": span(low, high, theme.decimals)}
    if pd.notna(total):
        facts["Total"] = f"{number(total)} {total_unit(theme.unit)}".strip()
        facts["Its 95% interval"] = total_span(region[theme.name], low, high, total)
    return Card(theme, number(region[theme.name], theme.decimals), facts, untold(note, notes))


def weak_stands(stands: pd.DataFrame, names: pd.Index, theme: Theme) -> Iterator[str]:
    """Name the stands whose figure should not be acted on as it is, the largest first."""
    rough, stands = RELATIVE_ERROR.breaks[-1], stands[["area_ha", *_columns(theme)]]
    estimate, relative, beyond = (stands[name] for name in _columns(theme))
    kinds = {
        "with an estimate but no interval": estimate.gt(0) & relative.isna(),
        f"with a standard error over {rough:g}% of the estimate": relative > rough,
        "partly unlike any plot (hatched on the map), where the interval may not hold": (
            (beyond > MUCH_EXTRAPOLATED) & estimate.notna()
        ),
    }
    for what, which in kinds.items():
        if which.any():
            ids = names[stands["area_ha"][which].sort_values(ascending=False, kind="stable").index]
            yield (
                f"{theme.heading}: {counted(len(ids), 'stand')} {what}: {listing(ids, len(ids))}. "
                "Measure there before a sale."
            )


def _columns(theme: Theme) -> list[str]:
    return [theme.name + suffix for suffix in ("", "_se_pct", "_extrapolated")]


def area_unit(theme: Theme) -> tuple[str, float]:
    """The unit of area that goes with an attribute, and its hectares."""
    return ("ac", ACRE) if Unit.of(theme.unit).per == ACRE else ("ha", 1.0)


def area_table(
    frame: pd.DataFrame, level: str, attribute: Attribute, themes: Sequence[Theme]
) -> Table:
    """Stands or groups by `attribute`, whose theme is the first, and by the others in short."""
    shown, remark, (theme, *others) = frame, "", themes[: 1 + _MOST_FURTHER]
    if len(frame) > MOST_AREAS:
        shown = frame.loc[frame["area_ha"].nlargest(MOST_AREAS).index]
        remark = f"The {MOST_AREAS} largest are shown. All are in estimates.csv and inventory.gpkg"
        remark += f", and have a sheet in {SHEETS}." if level == STANDS else "."
    name, places, (unit, hectares) = theme.name, theme.decimals, area_unit(theme)
    limits = zip(shown[f"{name}_ci_low"], shown[f"{name}_ci_high"], strict=True)
    labels = attribute.rows(level)["area"][shown.index].astype(str).tolist()
    columns = {
        "Name": [_link(label) for label in labels] if level == STANDS else labels,
        f"Area ({unit})": [number(area / hectares, 2) for area in shown["area_ha"]],
        "Plots": [number(count, 0) for count in shown["n_plots"]],
        theme.title: [number(value, places) for value in shown[name]],
        "95% interval": [span(low, high, places) for low, high in limits],
        "Standard error": [percent(value, 0) for value in shown[f"{name}_se_pct"]],
    }
    if (totals := shown[f"{name}_total"]).notna().any():
        columns[titled("Total", total_unit(theme.unit))] = [number(value) for value in totals]
    for parts in attribute.parts:
        columns |= part_columns(parts, shown)
    for other in others:
        columns[other.title] = [number(value, other.decimals) for value in shown[other.name]]
    texts, codes = joined_notes(shown, {own.name: () for own in (theme, *others)}, themes)
    notes = {row: texts[code] for row, code in enumerate(codes.tolist()) if texts[code]}
    caption = f"{'Stands' if level == STANDS else f'By {level}'} ({len(frame):,})"
    cells = list(zip(*columns.values(), strict=True))
    for parts in (own for own in attribute.parts if own.breakdown.limits):
        bars = listing(each.label for each in slices_of(parts))
        remark += f" The small bars are, from the left: {bars}."
    return Table(caption, list(columns), cells, remark=remark.strip(), notes=notes)


def _link(stand: str) -> str:
    return Markup('<a href="{}#stand={}">{}</a>').format(
        SHEETS, quote(stand, safe=""), stand or DASH
    )
