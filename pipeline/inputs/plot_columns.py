"""The plots' table: finding its columns, and giving each its type."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.estimation.arrays import Floats
from standwise.estimation.field.units import Unit, factor
from standwise.estimation.formulas.formula import parse_formula

from ..errors import Problems, ProjectError
from ..project.settings import Project
from ..project.spelling import setting
from ..project.trees import several
from ..readers.ids import labels
from ..readers.layout import name_key
from ..readers.tables import (
    find_column,
    has_column,
    holds_numbers,
    is_vector,
    list_rows,
    numbers,
    read_table,
    with_decimal,
)
from ..readers.vector_files import read_layer

ID_NAMES = (
    *("plot", "plot_id", "plotid", "plot_no", "plot_nr", "plot_number", "id_plot", "placette"),
    *("parcela", "probekreis", "stichprobe", "koeala", "provyta", "id"),
)
ROW_NUMBERS = ("id", "fid", "objectid", "oid", "ogc_fid")
"""Names under which programs number rows of any kind."""
GPS_SUFFIXES = (".gpx", ".kml", ".kmz")
SIZE_NAMES = {
    "radius": ("radius", "radius_m", "radius_ft", "plot_radius", "plot_radius_m", "rayon", "radio"),
    "area": ("area_m2", "area_ft2", "plot_area", "plot_area_m2", "plot_area_ha", "plot_area_ac"),
}
XY_NAMES = (
    *(("x", "y"), ("easting", "northing"), ("east", "north"), ("x_coord", "y_coord")),
    *(("xcoord", "ycoord"), ("coord_x", "coord_y"), ("utm_x", "utm_y"), ("x_utm", "y_utm")),
    *(("point_x", "point_y"), ("rechtswert", "hochwert"), ("longitude", "latitude")),
    *(("lon", "lat"), ("long", "lat"), ("lng", "lat")),
)
_DATES = re.compile(
    r"(?:\D*[\s_-])?((?:19|20)\d\d)(?:[-/.]\d\d?(?:[-/.].*)?|[01]\d[0-3]\d)?"
    r"|\d\d?[-/. ]+(?:\d\d?|[^\W\d]+)[-/. ]+(\d{4}|\d\d)(?:[ T].*)?"
)


@dataclass(frozen=True)
class PlotColumns:
    """The table's own names for the columns that have a role; None for those it lacks."""

    id: tuple[str, ...] = ()
    x: str | None = None
    y: str | None = None
    radius: str | None = None
    area: str | None = None
    cluster: str | None = None
    stand: str | None = None
    year: str | None = None
    values: tuple[str, ...] = ()


def usual_name(columns: Iterable[str], names: Iterable[str]) -> str | None:
    """Give the column that bears the first of the usual names.

    >>> usual_name(["X", "Plot ID"], ID_NAMES)
    'Plot ID'
    """
    keyed = {name_key(column): column for column in columns}
    return next((keyed[name] for name in names if name in keyed), None)


def unit_in_name(name: str, kind: str, *, per_area: bool = False) -> str | None:
    """Give the unit of some kind that a column's name ends in.

    >>> [unit_in_name(name, "length") for name in ("DBH (in)", "area_ha", "m")]
    ['in', None, None]
    >>> unit_in_name("Vol_cu_ft_per_acre", "volume", per_area=True)
    'cu ft/acre'
    """
    words = [word for word in re.findall(r"[^\W_]+", name.casefold()) if word != "per"]
    area = f"/{words.pop()}" if per_area and words else ""
    for text in (" ".join(words[-count:]) for count in (2, 1) if len(words) > count):
        # Of two words the first must belong to the unit, and most single letters mean other things.
        unit, alone = Unit.of(text + area), Unit.of(text.split()[0]).kind
        whole = text.isalnum() or not (alone or text[0].isdigit())
        if unit.kind == kind and whole and bool(unit.per) == per_area and text != "g":
            return text + area
    return None


def years_in(column: pd.Series) -> Floats:
    """The year in each cell that is one, a date, or a name that ends in one; else NaN.

    >>> years_in(pd.Series([2016, "3.6.2015", "3/6/15 9:30", "census_2021", "A"])).tolist()
    [2016.0, 2015.0, 2015.0, 2021.0, nan]
    """
    codes, cells = pd.factorize(labels(column))
    found = (_DATES.fullmatch(cell) for cell in cells)
    years = np.array([*(float(date[1] or date[2]) if date else np.nan for date in found), np.nan])
    years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
    return np.asarray(np.where((years >= 1950) & (years < 2050), years, np.nan)[codes])


def read_years(table: pd.DataFrame, name: str, path: Path) -> Floats:
    """A column of years, or the years of a column of dates."""
    years = years_in(table[name])
    if np.array_equal(np.isnan(years), table[name].isna()):
        return years
    return np.asarray(numbers(table, name, path))


def joined_ids(parts: Sequence[pd.Series]) -> pd.Series:
    """One id from the labels of several columns, such as ``North/3``; None if one is empty."""
    if len(parts) == 1:
        return parts[0]
    ids = [None if None in cells else "/".join(cells) for cells in zip(*parts, strict=True)]
    return pd.Series(ids, index=parts[0].index, dtype=object)


def usual_coordinates(columns: Collection[str]) -> tuple[str, str] | None:
    """Give the first pair of columns with the usual names of an easting and a northing."""
    pairs = ((usual_name(columns, [x]), usual_name(columns, [y])) for x, y in XY_NAMES)
    return next(((x, y) for x, y in pairs if x and y), None)


def responses(project: Project) -> dict[str, str]:
    """Give each attribute's column: the left side of its formula, or else its name."""
    return {
        name: parse_formula(attribute.formula).response if attribute.formula else name
        for name, attribute in project.attributes.items()
    }


def lists_its_plots(project: Project) -> bool:
    """Whether the plots are those that the tree list names, for want of a table of their own."""
    settings, trees = project.plots, project.trees
    if trees is None or (trees.path, trees.layer) != (settings.path, settings.layer):
        return False
    # In a workbook or a GeoPackage, each finds a sheet or layer of its own.
    return bool(trees.layer) or trees.path.suffix.lower() not in (".xlsx", ".gpkg")


def read_plot_table(project: Project, notes: list[Note]) -> pd.DataFrame:
    """Read the plots' file, with its geometries if it has them. It may be the tree list."""
    settings, trees, table = project.plots, project.trees, _read(project, notes)
    if trees is None or not lists_its_plots(project):
        return table
    ids = several(settings.id or trees.plot or usual_name(table.columns, ID_NAMES[:-1]))
    if not ids:
        raise ProjectError(f"{trees.path} has no plot ids under a usual name. Set plot in [trees].")
    keys = [find_column(table, key, trees.path) for key in (*ids, *several(settings.year))]
    table = pd.DataFrame(table)
    alike = (table.groupby(keys).nunique() <= 1).all()
    named = {
        name_key(key) for key in (settings.radius, settings.area, settings.x, settings.y) if key
    }
    measured = {*map(name_key, responses(project).values())}
    kept = [
        n for n in alike.index if (alike[n] or name_key(n) in named) and name_key(n) not in measured
    ]
    plots = table[[*keys, *kept]].groupby(keys, sort=False, as_index=False)
    if wrong := [n for n in kept if not alike[n]]:
        raise ProjectError(f"{trees.path}: {wrong[0]!r} differs within a plot. Give each plot one.")
    return plots.first()


def _read(project: Project, notes: list[Note]) -> pd.DataFrame:
    settings = project.plots
    named = [
        *several(settings.id),
        *several(project.trees.plot if project.trees else None),
        settings.cluster,
        settings.stand,
        settings.stratum,
    ]
    ids = [name for name in named if name]
    expect = [name for name in (settings.x, settings.y, *responses(project).values()) if name]
    if is_vector(settings.path):
        frame = read_layer(
            settings.path,
            layer=settings.layer,
            shape="Point",
            expect=ids + expect,
            encoding=settings.encoding,
            notes=notes,
        )
        return with_decimal(frame, settings.decimal)
    return read_table(
        settings.path,
        text=[*ids, *([] if settings.id else ID_NAMES), project.stands.id],
        expect=expect,
        layer=settings.layer,
        encoding=settings.encoding,
        decimal=settings.decimal,
        notes=notes,
    )


def type_columns(
    table: pd.DataFrame,
    project: Project,
    bands: Collection[str],
    problems: Problems,
    notes: list[Note],
) -> PlotColumns:
    """Check the columns that the project uses, and make numbers of those that should be.

    The table is changed in place. Attributes, bands and strata take the project's spelling, so
    that formulas find them.
    """
    settings, path = project.plots, project.plots.path
    roles: dict[str, str] = {}
    named = {key: getattr(settings, key) for key in ("x", "y", "cluster", "stand", "year")}
    if not settings.x and not settings.y:
        named["x"], named["y"] = usual_coordinates(table.columns) or (None, None)
    elif not (settings.x and settings.y):
        problems.add(f"{project.path}: [plots] names only one of x and y. Name both.")
    ids = []
    for name in several(settings.id) or _usual_id(table, project):
        with problems.gather():
            ids.append(find_column(table, name, path))
    for role, name in {
        **named,
        **_size(table, project, notes),
        "stratum": settings.stratum,
    }.items():
        if name:
            with problems.gather():
                roles[role] = find_column(table, name, path)
    if "stand" not in roles and has_column(table, project.stands.id):
        with problems.gather():
            if [name := find_column(table, project.stands.id, path)] != ids:
                roles["stand"] = name

    spelling = {roles.pop("stratum"): settings.stratum} if "stratum" in roles else {}
    values = []
    for attribute, name in responses(project).items():
        if project.trees is not None and not has_column(table, name):
            continue
        with problems.gather():
            column = find_column(table, name, path)
            spelling[column] = name
            table[column] = _response(table, column, project, attribute, notes)
            values.append(name)
            if project.attributes[attribute].nonnegative and (below := table[column] < 0).any():
                problems.add(
                    f"{path}: {column!r} is negative in {list_rows(table, below, column)}. Leave a "
                    "cell empty where there is no value. If the attribute can be negative, set "
                    f"nonnegative = false under [attributes.{attribute}]."
                )
    for attribute, name in (
        (a, n) for a in project.attributes for n in project.attributes[a].parts
    ):
        with problems.gather():
            if (column := find_column(table, name, path)) not in spelling:
                spelling[column] = name
                table[column] = _response(
                    table, column, project, attribute, notes, like=responses(project)[attribute]
                )
                values.append(name)
    for key in settings.value_units:
        if name_key(key) not in map(name_key, responses(project).values()):
            problems.add(
                f"{project.path}: value_units under [plots] names {key!r}, which no attribute "
                "estimates. Correct or remove it."
            )
    # A column N of stems is not the band n of returns.
    for band in (b for b in bands if (b in table if len(b) == 1 else has_column(table, b))):
        with problems.gather():
            column = find_column(table, band, path)
            if column not in (*spelling, *roles.values(), *ids) and holds_numbers(table[column]):
                spelling[column] = band
                table[column] = numbers(table, column, path)
    for role, read in (("radius", numbers), ("area", numbers), ("year", read_years)):
        if role in roles:
            with problems.gather():
                table[roles[role]] = read(table, roles[role], path)
    for name in (name for name in ids if table[name].dtype.kind not in "iuf"):
        table[name] = labels(table[name])

    if respelled := {column: name for column, name in spelling.items() if column != name}:
        table.columns = [respelled.get(name, name) for name in table.columns]
        pairs = listing(f"{column!r} as {name!r}" for column, name in respelled.items())
        notes.append(Note("respelled-columns", f"{path.name}: the run takes {pairs}."))
    final = {role: respelled.get(column) or column for role, column in roles.items()}
    return PlotColumns(
        tuple(respelled.get(name) or name for name in ids),
        values=tuple(dict.fromkeys(values)),
        **final,
    )


def _usual_id(table: pd.DataFrame, project: Project) -> tuple[str, ...]:
    """The columns that the trees' ids are called after, a usual one, or a GPS's waypoint names."""
    named = several(project.trees.plot if project.trees else None)
    if len(named) > 1 and all(has_column(table, name) for name in named):
        return named
    trees = [name_key(name) for name in named]
    waypoints = ["name"] * (project.plots.path.suffix.lower() in GPS_SUFFIXES)
    return several(usual_name(table.columns, [*ID_NAMES[:-1], *trees, *waypoints, "id"]))


def _size(table: pd.DataFrame, project: Project, notes: list[Note]) -> dict[str, str]:
    """The column of radii or areas: the named one, or a usual one if the trees need a size."""
    settings, trees = project.plots, project.trees
    given = {key: value for key in SIZE_NAMES if (value := getattr(settings, key))}
    if given or trees is None or trees.circles or trees.baf or trees.per_hectare or trees.per_acre:
        return {key: value for key, value in given.items() if isinstance(value, str)}
    for key, usual in SIZE_NAMES.items():
        if name := usual_name(table.columns, usual):
            message = f"{settings.path.name}: {name!r} was taken as the plots' {key}."
            notes.append(Note("assumed-column", message))
            return {key: name}
    return {}


def _response(
    table: pd.DataFrame,
    column: str,
    project: Project,
    attribute: str,
    notes: list[Note],
    like: str = "",
) -> pd.Series:
    """A column of the plots as numbers, in its attribute's unit. A part is `like` its whole."""
    settings, unit = project.plots, project.attributes[attribute].unit
    values = numbers(table, column, settings.path)
    if like or name_key(column) in map(name_key, settings.blank_is_zero):
        values = values.fillna(0.0)
    whole = name_key(like or column)
    given = next((u for n, u in settings.value_units.items() if name_key(n) == whole), None)
    first = next(key for key, name in responses(project).items() if name_key(name) == whole)
    named = unit_in_name(like or column, Unit.of(unit).kind, per_area=True)
    if not given and named and Unit.of(unit).per and factor(named, unit) != 1:
        given = named
        confirm = setting("value_units", {**settings.value_units, like or column: unit}, "plots")
        message = (
            f"{settings.path.name}: {like or column!r} was converted from {named}, as its name "
            f"says, to {unit}. If it is in {unit} already, set {confirm}."
        )
        notes.append(Note("assumed-column", message))
    try:
        return values * factor(given, unit) if given and attribute == first else values
    except ValueError as error:
        raise ProjectError(
            f"{project.path}: {error}. Correct value_units under [plots], or unit under "
            f"[attributes.{attribute}]."
        ) from None
