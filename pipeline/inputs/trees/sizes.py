"""The stems that each row of a tree list holds, with their species, diameters and heights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, sum_by
from standwise.estimation.field.heights import BREAST_HEIGHT
from standwise.estimation.field.units import factor

from ...errors import ProjectError
from ...project.spelling import setting
from ...project.trees import several
from ...readers.ids import bare_label
from ...readers.layout import name_key
from ..plot_columns import unit_in_name, usual_name
from .columns import DBH_NAMES, GIRTH_NAMES, HEIGHT_NAMES, SPECIES_NAMES, TreeColumns

_THICKEST, _TALLEST = 1200.0, 130.0
"""No tree is thicker (cm) or taller (m)."""
_METRIC = {"dbh": "cm", "height": "m"}
_CLASS = re.compile(r"\D*?(\d+(?:[.,]\d+)?)(?:(?:\s*[-–_]\s*|[\s_]*to[\s_]*)(\d+(?:[.,]\d+)?))?\D*")


@dataclass(frozen=True, eq=False)
class Stems:
    """The entries of a tree list: one for each row, or for each of its stems or tallies.

    Attributes
    ----------
    sizes
        ``species``, and ``dbh`` (cm) and ``height`` (m) where the file has them.
    sources
        For each column of diameters, girths or heights: which size it gives, what takes it to cm or
        m, and the entries that come from it.
    girths
        Whether the diameters come from girths.
    count
        The stems that each entry stands for, if the list is a tally.
    share
        Each stem's part of its tree's basal area.
    """

    columns: TreeColumns
    sizes: pd.DataFrame
    sources: Mapping[str, tuple[str, float, Bools]]
    girths: bool
    count: Floats | None
    share: Floats


def class_diameter(name: str) -> float | None:
    """The middle of the diameter class that a column's name gives.

    >>> [class_diameter(name) for name in ("12", "d 7,5", "10-15 cm", "pine")]
    [12.0, 7.5, 12.5, None]
    """
    found = _CLASS.fullmatch(str(name))
    limits = [float(text.replace(",", ".")) for text in found.groups() if text] if found else []
    return sum(limits) / len(limits) if limits else None


def read_stems(columns: TreeColumns, needed: set[str]) -> Stems:
    """Unfold further stems and tallies. `needed` holds the sizes and columns that are read."""
    settings, length = columns.settings, len(columns.row)
    tallies = () if isinstance(settings.count, str) else tuple(settings.count or ())
    diameters, girths = _diameter_columns(columns, needed, bool(tallies))
    if tallies and (len(diameters) > 1 or (diameters and isinstance(settings.count, dict))):
        raise ProjectError(
            f"{settings.path}: with these columns of counts, a row cannot have its diameters in "
            f"{listing(map(repr, diameters))} too. Under [trees], remove count or dbh."
        )
    heights = _named(columns, "height", HEIGHT_NAMES, needed)
    scales = {name: _scale(columns, "dbh", name, diameters[0]) for name in diameters}
    scales = {name: scale / np.pi**girths for name, scale in scales.items()}

    cells = np.zeros((length, 1))
    if side_by_side := tallies or diameters:
        cells = np.column_stack([columns.numbers(name) for name in side_by_side])
    filled = np.nan_to_num(cells) != 0
    filled[:, 0] |= ~filled.any(axis=1)
    row, place = np.nonzero(filled)
    columns, values = replace(columns, row=row), cells[row, place]
    sizes = pd.DataFrame({"species": _species(columns)})
    sources, count, share = {}, None, np.ones(len(row))
    for i, name in enumerate(diameters):
        sources[name] = "dbh", scales[name], (place == i) | bool(tallies)
    if tallies:
        count = np.nan_to_num(values)
        for i, name in enumerate(tallies):
            columns.refuse((place == i) & (count < 0), name, "is negative", "Correct the count.")
        if diameters:
            sizes["dbh"] = columns.numbers(diameters[0]) * scales[diameters[0]]
            if sizes["species"].isna().all():
                sizes["species"] = pd.Series(np.array(tallies, object)[place], dtype=object)
        else:
            sizes["dbh"] = np.where(count > 0, _classes(columns, tallies)[place], np.nan)
    elif diameters:
        sizes["dbh"] = dbh = values * np.array([*scales.values()])[place]
        section = np.fmax(dbh, 1e-9) ** 2
        share = section / sum_by(row, section, length)[row]
    for name in heights:
        # A tree's height is that of its thickest stem. The others take theirs from the curves.
        thickest = share >= pd.Series(share).groupby(row).transform("max").to_numpy()
        sources[name] = "height", (scale := _scale(columns, "height", name, name)), thickest
        sizes["height"] = np.where(thickest, columns.numbers(name) * scale, np.nan)
    if len(diameters) > 1:
        text = f"{counted(len(row) - length, 'further stem')} count, each as a tree."
        columns.note("further-stems", text)
    return Stems(columns, sizes, sources, girths, count, share)


def _named(columns: TreeColumns, key: str, usual: Sequence[str], needed: set[str]) -> list[str]:
    """The columns of a size: those named, or else a usual one, if it is beyond doubt or needed."""
    if named := several(getattr(columns.settings, key)):
        return list(named)
    if name := usual_name(columns.file, [key, f"{key}_{_METRIC.get(key, 'cm')}"]):
        return [name]
    name = usual_name(columns.file, usual)
    if name and {"dbh" if key == "girth" else key, name_key(name)} & {*map(name_key, needed)}:
        columns.note("assumed-column", f"{name!r} was taken as {key}.")
        return [name]
    return []


def _diameter_columns(
    columns: TreeColumns, needed: set[str], tallied: bool
) -> tuple[list[str], bool]:
    """The columns that give the diameters, and whether they hold girths."""
    settings = columns.settings
    if isinstance(settings.count, dict) and not (settings.dbh or settings.girth):
        return [], False
    wanted = needed | ({"dbh"} if tallied else set())
    if not settings.girth and (names := _named(columns, "dbh", DBH_NAMES, wanted)):
        return names, False
    if names := _named(columns, "girth", GIRTH_NAMES, wanted):
        return names, True
    return ["dbh"] * (settings.selects_by_diameter and not tallied), False


def _scale(columns: TreeColumns, key: str, name: str, first: str) -> float:
    """What takes a column to cm or m. Further stems are by default in the unit of the `first`."""
    unit = usual = getattr(columns.settings, f"{key}_unit")
    if f"{key}_unit" not in columns.settings.model_fields_set:
        unit = unit_in_name(name, "length") or unit_in_name(first, "length") or unit
    if unit != usual:
        columns.note("assumed-column", f"{name!r} was taken to be in {unit}.")
    columns.units.setdefault(key, unit)
    return factor(unit, _METRIC[key])


def _classes(columns: TreeColumns, names: Sequence[str]) -> Floats:
    """The diameter (cm) of each column of a tally."""
    given = columns.settings.count if isinstance(columns.settings.count, dict) else {}
    middles = {name: given.get(name) or class_diameter(name) for name in names}
    if unknown := [name for name in names if not middles[name]]:
        raise ProjectError(
            f"{columns.settings.path}: the name of {unknown[0]!r} gives no diameter class. Give "
            f"each column of counts its diameter, as in {setting('count', {unknown[0]: 12.5})}; "
            "or if the columns are species, name the diameters as dbh."
        )
    diameters = np.array([*middles.values()]) * [_scale(columns, "dbh", n, names[0]) for n in names]
    text = f"the tallied stems have {listing(f'{dbh:.4g}' for dbh in diameters)} cm, by column."
    columns.note("class-tally", text)
    return np.asarray(diameters, np.float64)


def _species(columns: TreeColumns) -> pd.Series:
    name = columns.settings.species or usual_name(columns.file, SPECIES_NAMES)
    if name is None:
        return pd.Series([None] * len(columns.row), dtype=object)
    typed = columns.labels(name)
    # Spruce, spruce and SPRUCE are one species, under its commonest spelling.
    spellings = typed.value_counts().index
    first = {bare_label(text): text for text in spellings[::-1]}
    return typed.map({text: first[bare_label(text)] for text in spellings})


def check_sizes(stems: Stems, counts: Bools) -> Bools:
    """Refuse impossible sizes, take 0 as not measured, and give the `counts` less thin trees."""
    columns, sizes, settings = stems.columns, stems.sizes, stems.columns.settings

    def refuse(key: str, wrong: Bools, fault: str, remedy: str = "") -> None:
        remedy = (
            remedy or f'Correct it, or set {key}_unit under [trees]; it is "{columns.units[key]}".'
        )
        named = {name: rows for name, (size, _, rows) in stems.sources.items() if size == key}
        for name, rows in (named or {several(settings.count)[0]: counts}).items():
            columns.refuse(counts & wrong & rows, name, fault, remedy)

    if "height" in sizes:
        height = sizes["height"].to_numpy()
        refuse("height", (height < 0) | (height > _TALLEST), "is no height in metres")
        if (zeros := counts & (height == 0)).any():
            text = f"{counted(int(zeros.sum()), 'height')} of 0 taken as unmeasured."
            columns.note("zero-heights", text, zeros)
        sizes["height"] = np.where(height > 0, height, np.nan)
    if "dbh" not in sizes:
        return counts
    dbh = sizes["dbh"].to_numpy()
    wrong = (dbh < 0) | (dbh > _THICKEST)
    if (known := dbh[counts & (dbh > 0)]).size and not 1.5 <= np.median(known) <= 130:
        wrong |= (dbh > 130) | ((dbh > 0) & (dbh < 1.5))
    refuse("dbh", wrong, "is no likely diameter")
    if columns.blank_is_zero("dbh", *(n for n in stems.sources if stems.sources[n][0] == "dbh")):
        counts = counts & (dbh > 0)
    sizes["dbh"] = dbh = np.where(dbh > 0, dbh, np.nan)
    if (
        "height" in sizes
        and (low := counts & (dbh >= 10) & (sizes["height"] <= BREAST_HEIGHT)).any()
    ):
        text = (
            f"trees of 10 cm or more do not reach breast height in {columns.rows(low)}. "
            "If such a height stands for not measured, leave the cell empty."
        )
        columns.note("odd-heights", text, low, warning=bool(low.sum() > 0.01 * counts.sum()))
    if settings.selects_by_diameter:
        remedy = (
            "The diameter decides how a tree counts, so fill it in. If these are no trees, set "
            f"{columns.adding('blank_is_zero', ['dbh'])}."
        )
        refuse("dbh", np.isnan(dbh), "has no diameter", remedy)
    thin = counts & (dbh < settings.min_dbh - 1e-9)
    if thin.any():
        text = (
            f"{counted(int(thin.sum()), 'tree')} below min_dbh, {settings.min_dbh:g} cm, left out."
        )
        columns.note("thin-trees", text, thin, warning=bool(thin.sum() > 0.95 * counts.sum()))
    return np.asarray(counts & ~thin)
