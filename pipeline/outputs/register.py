"""The register: the estimates as a workbook, with a row for each stand or area."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standwise.common.notes import Note, gravest_first
from standwise.estimation.arrays import Floats

from ..errors import ProjectError
from .figure_columns import figure_columns
from .qgis.legends import decimals, titled, total_unit
from .qgis.themes import Theme
from .report.overview import area_unit
from .report.stand_notes import joined_notes
from .workbook import MOST_COLUMNS, MOST_ROWS, Column, Sheet, write_workbook

_OF_WHOLES = ("", "_se", "_ci_low", "_ci_high", "_total", "_total_se")
_OF_PARTS = ("", "_se", "_total", "_total_se")
_READING = (
    "A 95% interval is meant to hold the true value in 19 of 20 cases. It reaches about two "
    "standard errors to each side.",
    "Totals may be added; standard errors and intervals may not. For several stands together, use "
    "standwise query.",
    "An empty cell has no estimate, and is not zero. The row's note says why.",
    "Figures are shown rounded, and the cells hold every digit.",
)


@dataclass(frozen=True, eq=False)
class Listed:
    """An attribute, and its parts under the title of each breakdown."""

    theme: Theme
    breakdowns: Mapping[str, Sequence[Theme]]

    @property
    def parts(self) -> list[Theme]:
        """Those of all breakdowns."""
        return [part for parts in self.breakdowns.values() for part in parts]


@dataclass(frozen=True, eq=False)
class Areas:
    """The rows of a sheet: stands, groups or any polygons.

    Attributes
    ----------
    described
        The columns that come before the figures, of which the first names the areas.
    estimates
        By the name of each attribute and part, a table with a row for each area, and the columns
        ``estimate, se, ci_low, ci_high, total, total_se, extrapolated, method, note``.
    plots
        The number of field plots in each, if it is known.
    """

    title: str
    described: pd.DataFrame
    hectares: Floats
    estimates: Mapping[str, pd.DataFrame]
    plots: Floats | None = None

    def figures(self, themes: Sequence[Theme]) -> pd.DataFrame:
        """The columns of a map layer, but with negative figures as they are, so that sums hold."""
        columns: dict[str, Any] = {}
        for theme in themes:
            rows = self.estimates[theme.name].reset_index(drop=True)
            remark = np.where(rows["estimate"] < 0, "The estimate is negative. ", "")
            rows = rows.assign(note=remark + rows["note"])
            columns |= figure_columns(theme.name, rows, rows["extrapolated"].to_numpy(), False)
        return pd.DataFrame(columns)


def write_register(
    path: Path,
    attributes: Sequence[Listed],
    areas: Areas,
    *,
    groups: Sequence[Areas] = (),
    region: Areas | None = None,
    caption: Sequence[str],
    notes: Sequence[Note],
) -> None:
    """Write sheets for the areas, each level of groups, the region, each breakdown and the notes.

    No sheet mixes levels or breakdowns in a column, so that a sum counts nothing twice. `caption`
    has the lines that say which inventory this is, and of when.
    """
    sheets = [_area_sheet(areas, attributes, parts=False)]
    sheets += [_area_sheet(level, attributes, parts=True) for level in groups]
    sheets += [_region_sheet(region, attributes)] if region else []
    for attribute in attributes:
        sheets += [_part_sheet(areas, *breakdown) for breakdown in attribute.breakdowns.items()]
    if len(areas.hectares) > MOST_ROWS or max(len(s.columns) for s in sheets) > MOST_COLUMNS:
        raise ProjectError(
            f"The register would exceed Excel's {MOST_ROWS:,} rows or {MOST_COLUMNS:,} columns. "
            "Ask for fewer areas, or for a CSV file."
        )
    write_workbook(path, [*sheets, _note_sheet(caption, notes)], ". ".join(caption))


def _area_sheet(areas: Areas, attributes: Sequence[Listed], *, parts: bool) -> Sheet:
    wholes = [attribute.theme for attribute in attributes]
    further = [part for attribute in attributes for part in attribute.parts] * parts
    figures = areas.figures([*wholes, *further])
    columns = [Column(str(name), values) for name, values in areas.described.items()]
    columns.append(_area_column(areas, wholes[0]))
    columns += [] if areas.plots is None else [Column("Plots", areas.plots, 0)]
    columns += _figure_columns(figures, wholes, _OF_WHOLES)
    columns += _figure_columns(figures, further, _OF_PARTS)
    names = {a.theme.name: [part.name for part in a.parts] * parts for a in attributes}
    return Sheet(areas.title, [*columns, _note_column(figures, names, [*wholes, *further])])


def _part_sheet(areas: Areas, title: str, parts: Sequence[Theme]) -> Sheet:
    figures, (name, values) = areas.figures(parts), next(areas.described.items())
    columns = [Column(str(name), values), _area_column(areas, parts[0])]
    columns += _figure_columns(figures, parts, _OF_PARTS)
    notes = _note_column(figures, {part.name: () for part in parts}, parts)
    return Sheet(title, [*columns, notes])


def _region_sheet(region: Areas, attributes: Sequence[Listed]) -> Sheet:
    """A row for each attribute and part, since one long row could not be read."""
    themes = [theme for attribute in attributes for theme in (attribute.theme, *attribute.parts)]
    row = region.figures(themes).iloc[0]

    def column(heading: str, suffix: str, places: int | None = None) -> Column:
        return Column(heading, [row[theme.name + suffix] for theme in themes], places)

    places = max(1, *(theme.decimals for theme in themes))
    area = _area_column(region, themes[0])
    summed = [total_unit(t.unit) * pd.notna(row[f"{t.name}_total"]) for t in themes]
    columns = [
        Column("Attribute", [theme.heading for theme in themes]),
        Column(area.heading, np.repeat(area.values, len(themes)), area.decimals),
        Column("Unit", [theme.unit for theme in themes]),
        column("Estimate", "", places),
        column("Standard error", "_se", places),
        column("95% interval from", "_ci_low", places),
        column("95% interval to", "_ci_high", places),
        Column("Unit of the total", summed),
        column("Total", "_total", 0),
        column("Standard error of the total", "_total_se", 0),
        column("Method", "_method"),
        column("Notes", "_note"),
    ]
    return Sheet(region.title, columns)


def _note_sheet(caption: Sequence[str], notes: Sequence[Note]) -> Sheet:
    rows = [("Inventory", line) for line in caption]
    rows += [("Warning", note.message) for note in gravest_first(notes) if note.warning]
    rows += [("How to read", line) for line in _READING]
    rows += [("Note", note.message) for note in notes if not note.warning]
    kinds, texts = zip(*rows, strict=True)
    return Sheet("Notes", [Column("Kind", kinds), Column("Text", texts, wrapped=True)])


def _area_column(areas: Areas, theme: Theme) -> Column:
    unit, hectares = area_unit(theme)
    return Column(titled("Forest area", unit), areas.hectares / hectares, 2)


def _figure_columns(
    figures: pd.DataFrame, themes: Sequence[Theme], suffixes: Sequence[str]
) -> Iterator[Column]:
    for theme in themes:
        headings, totals = theme.aliases(), figures[f"{theme.name}_total"].abs()
        for suffix in suffixes:
            name = theme.name + suffix
            if not suffix.startswith("_total"):
                yield Column(headings[name], figures[name], theme.decimals, leads=not suffix)
            elif totals.notna().any():  # a mean, such as a diameter, has no total
                yield Column(headings[name], figures[name], min(decimals(totals.max()), 2))


def _note_column(
    figures: pd.DataFrame, wholes: Mapping[str, Sequence[str]], themes: Sequence[Theme]
) -> Column:
    texts, codes = joined_notes(figures, wholes, themes)
    return Column("Notes", np.array([text.replace("\n", " ") for text in texts], object)[codes])
