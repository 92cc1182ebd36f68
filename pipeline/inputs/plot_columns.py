"""The plots' table: finding its columns, and giving each its type."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.estimation.field.units import Unit, factor
from standwise.estimation.formulas.formula import parse_formula

from ..errors import Problems, ProjectError
from ..project.settings import Project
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


@dataclass(frozen=True)
class PlotColumns:
    """The table's own names for the columns that have a role; None for those it lacks."""

    id: str | None = None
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


def unit_in_name(name: str, kind: str) -> str | None:
    """Give the unit of some kind that a column's name ends in.

    >>> [unit_in_name(name, "length") for name in ("DBH (in)", "area_ha", "m")]
    ['in', None, None]
    """
    *rest, last = re.findall(r"[^\W_]+", name.casefold()) or [""]
    return last if rest and Unit.of(last).kind == kind else None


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


def read_plot_table(project: Project, notes: list[Note]) -> pd.DataFrame:
    """Read the plots' file, with its geometries if it has them. It may be the tree list."""
    settings, trees, table = project.plots, project.trees, _read(project, notes)
    if trees is None or (trees.path, trees.layer) != (settings.path, settings.layer):
        return table
    if trees.path.suffix.lower() in (".xlsx", ".gpkg") and not trees.layer:
        return table  # each finds a sheet or layer of its own
    name = settings.id or trees.plot or usual_name(table.columns, ID_NAMES[:-1])
    if name is None:
        raise ProjectError(f"{trees.path} has no plot ids under a usual name. Set plot in [trees].")
    keys = [find_column(table, key, trees.path) for key in filter(None, (name, settings.year))]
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
        settings.id,
        project.trees and project.trees.plot,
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
    named = {key: getattr(settings, key) for key in ("id", "x", "y", "cluster", "stand", "year")}
    if not settings.x and not settings.y:
        named["x"], named["y"] = usual_coordinates(table.columns) or (None, None)
    elif not (settings.x and settings.y):
        problems.add(f"{project.path}: [plots] names only one of x and y. Name both.")
    named["id"] = settings.id or _usual_id(table, project)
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
            if (name := find_column(table, project.stands.id, path)) != roles.get("id"):
                roles["stand"] = name

    spelling = {roles.pop("stratum"): settings.stratum} if "stratum" in roles else {}
    values = []
    for attribute, name in responses(project).items():
        if project.trees is not None and not has_column(table, name):
            continue
        with problems.gather():
            own = find_column(table, name, path)
            spelling[own] = name
            table[own] = _response(table, own, project, attribute)
            values.append(name)
            if project.attributes[attribute].nonnegative and (below := table[own] < 0).any():
                problems.add(
                    f"{path}: {own!r} is negative in {list_rows(table, below, own)}. Leave a cell "
                    "empty where there is no value. If the attribute can be negative, set "
                    f"nonnegative = false under [attributes.{attribute}]."
                )
    for attribute, name in ((a, n) for a, own in project.attributes.items() for n in own.parts):
        with problems.gather():
            if (own := find_column(table, name, path)) not in spelling:
                spelling[own] = name
                table[own] = _response(
                    table, own, project, attribute, like=responses(project)[attribute]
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
            own = find_column(table, band, path)
            if own not in (*spelling, *roles.values()) and holds_numbers(table[own]):
                spelling[own] = band
                table[own] = numbers(table, own, path)
    for role in ("radius", "area", "year"):
        if role in roles:
            with problems.gather():
                table[roles[role]] = numbers(table, roles[role], path)
    if "id" in roles and table[roles["id"]].dtype.kind not in "iuf":
        table[roles["id"]] = labels(table[roles["id"]])

    if respelled := {own: name for own, name in spelling.items() if own != name}:
        table.columns = [respelled.get(name, name) for name in table.columns]
        pairs = listing(f"{own!r} as {name!r}" for own, name in respelled.items())
        notes.append(Note("respelled-columns", f"{path.name}: the run takes {pairs}."))
    final = {role: respelled.get(own) or own for role, own in roles.items()}
    return PlotColumns(values=tuple(dict.fromkeys(values)), **final)


def _usual_id(table: pd.DataFrame, project: Project) -> str | None:
    """The column that the trees' ids are called after, a usual one, or a GPS's waypoint names."""
    trees = [name_key(project.trees.plot)] if project.trees and project.trees.plot else []
    waypoints = ["name"] * (project.plots.path.suffix.lower() in GPS_SUFFIXES)
    return usual_name(table.columns, [*ID_NAMES[:-1], *trees, *waypoints, "id"])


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
    table: pd.DataFrame, own: str, project: Project, attribute: str, like: str = ""
) -> pd.Series:
    """A column of the plots as numbers, in its attribute's unit. A part is `like` its whole."""
    settings, unit = project.plots, project.attributes[attribute].unit
    values = numbers(table, own, settings.path)
    if like or name_key(own) in map(name_key, settings.blank_is_zero):
        values = values.fillna(0.0)
    whole = name_key(like or own)
    given = next((u for n, u in settings.value_units.items() if name_key(n) == whole), None)
    first = next(key for key, name in responses(project).items() if name_key(name) == whole)
    try:
        return values * factor(given, unit) if given and attribute == first else values
    except ValueError as error:
        raise ProjectError(
            f"{project.path}: {error}. Correct value_units under [plots], or unit under "
            f"[attributes.{attribute}]."
        ) from None
