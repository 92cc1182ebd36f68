"""Estimates for any polygons: the function under ``standwise query``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import sum_by
from standwise.estimation.parts.product import BELOW_ZERO, main_columns
from standwise.estimation.problem import Level
from standwise.estimation.result import join_notes

from ...files import replacing, write_csv
from ...fitting.levels import covered_enough
from ...outputs.figure_columns import figure_columns
from ...outputs.fit_file import Shown, StoredParts
from ...outputs.geopackage import write_layer
from ...outputs.qgis.stored_styles import store_styles
from ...outputs.qgis.symbols import Rule, outline
from ...outputs.qgis.themes import AreaStyles, Theme
from ...outputs.query_register import stored_attribute, write_areas_register
from ...outputs.report import figures
from ...project.loading import Settings
from ...readers.frames import Source, as_path
from ...readers.vectors import repair
from .cutting import Cut
from .finished_run import FinishedRun, finished_run

AREAS = "areas"
_FIGURES = ["estimate", "se", "ci_low", "ci_high"]
_COLUMNS = ["area", "attribute", *_FIGURES, "area_ha", "total", "total_se", "note"]
_PRINTED, _PARTS = 10, 8  # areas, and parts of an attribute
_NOTICEABLE = 5e-4
"""A smaller share of an area is left out or guessed without a note."""


@dataclass(frozen=True, eq=False)
class Answer:
    """What a run says of some areas.

    Attributes
    ----------
    table
        ``area, attribute, estimate, se, ci_low, ci_high, area_ha, total, total_se, note``, where
        ``area_ha`` is the forest that has an estimate.
    units
        That of each attribute and part.
    wholes
        The attribute that each part belongs to.
    labels
        What people read in place of each name.
    """

    table: pd.DataFrame
    notes: tuple[Note, ...] = field(repr=False)
    units: Mapping[str, str] = field(repr=False)
    wholes: Mapping[str, str] = field(repr=False, default_factory=dict)
    labels: Mapping[str, str] = field(repr=False, default_factory=dict)

    def __str__(self) -> str:
        lines, names = [], self.table["area"].unique()
        for name in names[:_PRINTED]:
            rows = self.table[self.table["area"] == name]
            lines.append(f"Area {name}: {figures.number(rows['area_ha'].max())} ha")
            whole = rows["attribute"].map(self.wholes)
            small = rows["estimate"].groupby(whole).rank(method="first", ascending=False) > _PARTS
            for row in rows[~small].dropna(subset="estimate").itertuples():
                mean = f"{figures.number(row.estimate)} {self.units[row.attribute]}".rstrip()
                label = self.labels.get(row.attribute, row.attribute)
                line = f"  {label}: {mean} (standard error {figures.number(row.se)})"
                total = f"; total {figures.number(row.total)} ({figures.number(row.total_se)})"
                lines.append(line if np.isnan(row.total) else line + total)
            lines += [f"  And {counted(int(small.sum()), 'smaller part')}."] * bool(small.any())
            lines += [f"  {note}" for note in rows["note"][whole.isna()].unique() if note]
        if len(names) > _PRINTED:
            lines.append(f"And {counted(len(names) - _PRINTED, 'further area')}.")
        return "\n".join(lines)


def query_project(
    project: Settings,
    areas: Source,
    *,
    output: str | Path | None = None,
    id: str | None = None,
    layer: str | None = None,
    merge: bool = False,
) -> Answer:
    """Estimate every attribute for any polygons, from a finished run and without its delivery.

    Parameters
    ----------
    project
        The project file or mapping of a finished run, or its folder of results.
    areas, layer
        A GeoDataFrame or a vector file of polygons in any CRS, and its layer if it has several.
    output
        A CSV, a styled GeoPackage or a register (``.xlsx``) to write.
    id
        The column that names the polygons, which are otherwise numbered. Those of one name are
        one area.
    merge
        Whether to take all polygons as one area, named ``all``.

    Raises
    ------
    ProjectError
        If there is no finished run with a stored fit, or the polygons cannot be read.
    """
    areas = as_path(areas, "areas")
    with finished_run(project) as run:
        notes = list(run.notes)
        if output is not None:
            run.check_output(Path(output), (".gpkg", ".csv", ".xlsx"), AREAS, areas)
        names, outlines, others = run.read_areas(areas, notes, id=id, layer=layer)
        if merge:
            names, outlines = pd.Index(["all"]), repair(np.array([shapely.union_all(outlines)]))
        described = pd.DataFrame() if merge else others
        described.insert(0, id or "Name", names, allow_duplicates=True)
        cut = Cut.of(run, outlines)
        notes += _notes(names, outlines, cut)
        shown, tables, parts = {}, [], {}
        for number, name in enumerate(run.ground.attributes):
            shown[name] = run.file.get(f"{number}/shown", Shown)
            parts[name] = run.parts(number)
            whole, *further = _rows(run, number, cut, names, outlines, parts[name])
            for rows in (whole.assign(attribute=name), *further):
                size = rows["area_ha"] / shown[name].hectares
                tables.append(
                    rows.assign(total=rows["estimate"] * size, total_se=rows["se"] * size)
                )
    table = pd.concat(tables, ignore_index=True)
    if run.notes:
        table["note"] = (table["note"] + " The inputs have changed since the run.").str.strip()
    listed = [stored_attribute(run.record, name, shown[name], parts[name]) for name in shown]
    if output is not None:
        with replacing(Path(output)) as draft:
            if draft.suffix.lower() == ".csv":
                write_csv(table[_COLUMNS], draft)
            elif draft.suffix.lower() == ".xlsx":
                write_areas_register(draft, listed, described, table, run.record, notes)
            else:
                placed = gpd.GeoSeries(outlines, crs=run.ground.system)
                _write_map(draft, table, shown, parts, [each.theme for each in listed], placed)
    wholes = {part: name for name in shown for each in parts[name] for part in each.names}
    units = {name: shown[wholes.get(name, name)].unit for name in (*shown, *wholes)}
    labels = {t.name: t.label for each in listed for t in (each.theme, *each.parts)}
    return Answer(table[_COLUMNS], tuple(notes), units, wholes, labels)


def _rows(
    run: FinishedRun,
    number: int,
    cut: Cut,
    names: pd.Index,
    outlines: Any,
    breakdowns: Sequence[StoredParts],
) -> list[pd.DataFrame]:
    """One attribute's estimates and then its parts', and what each leaves out."""
    fit, count = run.file.fit(number), len(names)
    if fit is None:
        note = "The plots give no model for single cells, so only the run's stands have estimates."
        empty = dict.fromkeys([*_FIGURES, "area_ha", "extrapolated"], np.nan)
        return [pd.DataFrame({"area": names, **empty, "method": "", "note": note})]
    portions = cut.portions(number, fit)
    seen = np.asarray(portions.seen)
    known = ~np.isnan(portions.x[:, 0]) & covered_enough(seen, run.ground.min_coverage)
    level = Level(AREAS, names, cut.area, cut.size * known)
    # The parts need the estimate of each portion too.
    each = Level(AREAS, pd.RangeIndex(len(known)), np.arange(len(known)), level.sizes)
    estimate, budget = fit.model.estimate(portions, [each, level] if breakdowns else [level])
    both = pd.DataFrame(budget.figures(estimate))
    sizes = np.column_stack([cut.size, level.sizes, level.sizes * seen]) / 1e4
    forest, kept, covered = sum_by(cut.area, sizes, count).T
    drawn = shapely.area(outlines) / 1e4
    blank = np.isnan(portions.x[:, 0])
    stands = pd.Series(run.ground.ids[cut.stand[blank]]).groupby(cut.area[blank]).agg(listing)
    rows = zip(
        drawn, forest, kept, covered, stands.reindex(range(count), fill_value=""), strict=True
    )
    notes = [_remarks(*row, fit.note) for row in rows]
    beyond = level.mean(cut.extrapolated(number, fit))
    whole = both[-count:].reset_index(drop=True)
    whole = whole.assign(
        area=names, area_ha=kept, extrapolated=beyond, method=fit.method, note=notes
    )
    tables = [whole]
    for place, parts in enumerate(breakdowns):
        shifts = cut.share_shifts(f"{number}/parts/{place}", fit, parts)
        of_parts = parts.fit.of_areas(both, cut.stand, cut.fraction, shifts, level)
        for part, (name, remark) in enumerate(zip(parts.names, parts.remarks, strict=True)):
            values = {key: figure[:, part] for key, figure in of_parts.items()}
            remarks = [(whole["estimate"].to_numpy() < 0, BELOW_ZERO), (kept > 0, remark)]
            text = (whole["note"] + " " + join_notes(count, remarks)).str.strip()
            tables.append(whole.assign(**values, attribute=name, note=text))
    return tables


def _remarks(
    drawn: float, forest: float, kept: float, covered: float, blank: str, always: str
) -> str:
    """An area's note, from its hectares and the `blank` stands in it, which have no estimate."""
    if not forest:
        return "It holds no forest of any stand."
    if not kept and blank:
        return (
            f"The data cover too little of it, or of the stands that it lies in: {blank}. These "
            "have no estimate; see min_coverage under [stands]."
        )
    if not kept:
        return "The delivery covers too little of it."
    remarks = {
        f"Leaves out {drawn - forest:.3g} ha outside the stands' forest.": 1 - forest / drawn,
        f"Leaves out {forest - kept:.3g} ha of forest without an estimate.": 1 - kept / forest,
        f"The data cover {min(covered / kept, 0.999):.1%} of the area.": 1 - covered / kept,
    }
    return " ".join(
        [*(text for text, share in remarks.items() if share > _NOTICEABLE), always]
    ).strip()


def _notes(names: pd.Index, outlines: Any, cut: Cut) -> list[Note]:
    notes = []
    if len(outside := names[~np.isin(np.arange(len(names)), cut.area)]):
        message = (
            f"{counted(len(outside), 'area')} outside the stands' forest, with no estimate: "
            f"{listing(outside)}. If that is wrong, check the file's coordinate system."
        )
        notes.append(Note("areas-outside-forest", message, len(outside), True, tuple(outside)))
    first, second = shapely.STRtree(outlines).query(outlines, "intersects")
    first, second = first[first < second], second[first < second]
    shared = shapely.area(shapely.intersection(outlines[first], outlines[second])) > 1
    if len(both := names[np.union1d(first[shared], second[shared])]):
        message = (
            f"The areas {listing(both)} overlap, so their totals count some trees twice. "
            "Take them as one area (--merge) for their sum."
        )
        notes.append(Note("overlapping-areas", message, len(both), True, tuple(both)))
    return notes


def _write_map(
    path: Path,
    table: pd.DataFrame,
    shown: dict[str, Shown],
    parts: Mapping[str, Sequence[StoredParts]],
    themes: Sequence[Theme],
    outlines: Any,
) -> None:
    """Write the areas with the columns and the styles of a run's stands."""
    columns = {"area": table["area"][: len(outlines)], "area_ha": table["area_ha"][: len(outlines)]}
    for name, style in shown.items():
        for each in (name, *(part for breakdown in parts[name] for part in breakdown.names)):
            rows = table[table["attribute"] == each].reset_index(drop=True)
            columns |= figure_columns(
                each, rows, rows["extrapolated"].to_numpy(), style.nonnegative
            )
        for breakdown in parts[name]:
            values = np.column_stack([columns[part] for part in breakdown.names])
            columns |= main_columns(breakdown.main, breakdown.labels, values)
    frame = gpd.GeoDataFrame(columns, geometry=outlines)
    write_layer(path, AREAS, frame)
    styles = AreaStyles(frame, "area", themes, {})
    both = [make(theme) for theme in themes for make in (styles.estimates, styles.errors)]
    # They lie on a stand map of the same colours.
    rim = Rule("area asked about", "", [outline(0.9)])
    store_styles(path, {AREAS: [replace(made, rules=[*made.rules, rim]) for made in both]})
