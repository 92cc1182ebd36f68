"""The tables of the project file that describe stands, plots and attributes."""

import math
import re
from collections.abc import Collection

import pandas as pd

from standwise.common.wording import counted, listing, readable_unit
from standwise.estimation.field.units import factor

from ...errors import ProjectError
from ...inputs.plot_columns import (
    GPS_SUFFIXES,
    ID_NAMES,
    SIZE_NAMES,
    unit_in_name,
)
from ...project.settings import attribute_name_fault
from ...readers.ids import labels, match_ids
from ...readers.layout import name_key
from ...readers.tables import holds_numbers
from . import names
from .page import Page
from .table import Table
from .tree_layout import TreeLayout
from .tree_list import as_columns


def stand_id(stands: Table, plots: Table) -> str:
    """Choose the stands' id: by a usual name, a name that the plots share, or its values."""
    if stands.given.id:
        return stands.given.id
    columns = [name for name in stands.frame if not _has_fractions(stands.frame[name])]
    shared = {name_key(name) for name in plots.frame} - {"id", "fid", "objectid"}
    ranked = [
        *(name for name in [stands.usual(names.STAND_NAMES)] if name and stands.unique(name, 0.6)),
        *(name for name in columns if name_key(name) in shared and stands.unique(name, 0.6)),
        *(name for name in columns if names.looks_like_id(name) and stands.unique(name)),
        *(
            name
            for name in columns
            if not holds_numbers(stands.frame[name]) and stands.unique(name)
        ),
        *(name for name in columns if names.may_be_attribute(name) and stands.unique(name)),
    ]
    if ranked:
        return str(ranked[0])
    if stands.source.path.suffix.lower() == ".gpkg":
        return "fid"
    raise ProjectError(
        f"{stands.source}: no column tells the stands apart. Add a column of ids, such as 'stand'."
    )


def _has_fractions(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "f" and (column.dropna() % 1 != 0).any())


def write_stands(page: Page, stands: Table, key: str) -> None:
    """Write ``[stands]``, grouped by the columns that have the usual names of groups."""
    stands.begin(page, "stands")
    page.key("id", key, "polygons that share an id are one stand")
    frame = stands.frame
    ids = labels(frame[key]) if key in frame else pd.Series(range(len(frame)))
    groups = [
        name
        for name in frame
        if name != key
        and not _has_fractions(frame[name])
        and 1 < frame[name].nunique() <= ids.nunique() / 2
        and frame[name].groupby(ids).nunique().max() <= 1
    ]
    usual = [name for name in groups if name_key(name) in names.GROUP_NAMES]
    comment = "higher levels to estimate, beside the whole region"
    page.key("group_by", usual or groups[:3] or ["district"], comment, used=bool(usual))
    grouped = f", grouped by {listing(usual)}" if usual else ""
    found = f"{counted(ids.nunique(), 'stand')} by {key}{grouped}"
    page.found.append(f"Stands      {page.relative(stands.source.path)}: {found}")


def plot_id(plots: Table, others: Collection[str | None]) -> str | None:
    """Choose the plots' id: by a usual name, or else the first column that looks like one."""
    usual = plots.usual([*ID_NAMES, *["name"] * (plots.source.path.suffix.lower() in GPS_SUFFIXES)])
    if usual and (plots.unique(usual) or not plots.usual(names.CLUSTER_NAMES)):
        return usual
    rest = [name for name in plots.frame if name not in others and plots.unique(name)]
    fitting = (n for n in rest if names.looks_like_id(n) or not holds_numbers(plots.frame[n]))
    return next(fitting, usual)


def write_plots(
    page: Page, plots: Table, stands: Table | None, trees: TreeLayout | None, radius: float | None
) -> tuple[set[str], float | None]:
    """Write ``[plots]``. Give the columns that it uses, and the plots' area as `write_size` does.

    Without `stands` only field values are wanted, which need no coordinates.
    """
    plots.begin(page, "plots")
    x, y = plots.coordinates or (None, None)
    key = stand_id(stands, plots) if stands else ""
    stand = plots.usual([name_key(key), *names.STAND_NAMES]) if stands else None
    cluster = plots.usual(names.CLUSTER_NAMES)
    ids, of_trees = trees.ids if trees else ((), ())
    if ids and [*map(name_key, ids)] != [*map(name_key, of_trees)]:
        page.guesses.append(f"The trees' {of_trees[-1]} is taken to mean the plots' {ids[-1]}.")
    name = ids[-1] if ids else plots.given.id
    # Trees that fit no column for sure are not joined to one that merely looks like an id.
    unsure = trees is not None and name is None and not plots.usual(ID_NAMES[:-1])
    name = name or plot_id(plots, (x, y, stand, cluster))
    if len(ids) < 2 and name and (group := stand or cluster) and not plots.unique(name):
        ids = () if plots.frame.duplicated([group, name]).any() else (group, name)
    if stands and (
        stand == name
        or key not in stands.frame
        or (stand and match_ids(plots.frame[stand], stands.frame[key]).max() < 0)
    ):
        stand = None
    if stands and not (plots.spatial or x or stand):
        raise ProjectError(
            f"{plots.source} has no coordinates under a usual name, and no column of stands. "
            f"Name them with --x and --y. Its columns are {listing(plots.frame.columns)}."
        )
    page.key(
        "id", as_columns(ids) or name, "the ids that the tree list uses" * unsure, used=not unsure
    )
    page.key("x", x, "the easting")
    page.key("y", y)
    if plots.given.crs:
        page.key("crs", plots.given.crs)
    elif x and y and name_key(y).startswith("lat") and not plots.numbers(y).abs().max() > 90:
        page.key("crs", "EPSG:4326", "guessed: longitude and latitude on WGS 84")
        page.guesses.append(f"{x} and {y} are taken as degrees on WGS 84.")

    size, area = None, None
    if stands or trees is None or trees.needs_size:
        size, area = write_size(page, plots, radius, trees)
    stratum, year = plots.usual(names.STRATUM_NAMES), plots.usual(names.YEAR_NAMES)
    page.key("cluster", cluster)
    page.key("stand", stand, "for plots without coordinates; otherwise the position wins")
    page.key("stratum", stratum, "the fit is also reported for each of these")
    page.key(
        "year", year, "with year under [delivery], values are brought to that year", used=False
    )
    page.key(
        "exclude", [], "ids of plots to leave out, such as those cut since the scan", used=False
    )
    found = counted(len(plots.frame), "plot") + (f", clustered by {cluster}" if cluster else "")
    page.found.append(f"Plots       {page.relative(plots.source.path)}: {found}")
    used = {role for role in (*ids, name, x, y, stand, cluster, size, stratum, year) if role}
    return used, area


def write_size(
    page: Page, plots: Table, radius: float | None, trees: TreeLayout | None
) -> tuple[str | None, float | None]:
    """Write the plots' size. Give its column, and their mean m²: NaN if drawn, None if unknown."""
    if plots.drawn:
        page.guesses.append("The plots are drawn, and each has the area of its polygon.")
        return None, math.nan
    if radius:
        page.key("radius", radius, "in metres")
        return None, math.pi * radius**2
    scales = trees is not None and trees.needs_size
    areas = (n for n in plots.frame if names.is_area(n) and 10 < plots.numbers(n).median() <= 1e4)
    found = {key: plots.usual(usual) for key, usual in SIZE_NAMES.items()}
    found["area"] = found["area"] or next((n for n in areas if not unit_in_name(n, "area")), None)
    for key, name in found.items():
        if name:
            named = unit_in_name(name, "area" if key == "area" else "length")
            unit = named or ("ft" if trees and trees.imperial else "m") + "2" * (key == "area")
            if not named and key == "area" and plots.numbers(name).median() < 1:
                unit = "ac" if trees and trees.imperial else "ha"
            page.guess(key, name, sure=not scales or name == plots.usual(SIZE_NAMES[key]))
            page.guess(f"{key}_unit", unit, sure=not scales or bool(named) or unit in ("m", "m2"))
            page.guesses.append(f"{name} is each plot's {key}, in {unit}.")
            sizes = plots.numbers(name) * factor(unit, "m2" if key == "area" else "m")
            return str(name), float((sizes if key == "area" else math.pi * sizes**2).mean())
    if trees and trees.reach:
        farthest = float(str(trees.reach.value))
        comment = "the farthest trees stand this many metres out"
        page.guess("radius", farthest, comment, sure=not (scales and trees.reach.guessed))
        page.guesses.append(
            f"The plots' radius is taken as {farthest:g} m, from the farthest trees."
        )
        return None, math.pi * farthest**2
    page.key("radius", 10, "in metres; left out: a circle with one cell's area", used=False)
    page.guesses.append("The plots' size is not known. Set their radius.")
    return None, None


def attribute_columns(plots: Table, taken: Collection[str]) -> tuple[list[str], list[str]]:
    """Part the plots' other number columns into named or known attributes and possible ones."""
    keys = {name_key(name) for name in taken if len(name) > 1}
    free = [
        name
        for name, column in plots.frame.items()
        if name not in taken
        and name_key(name) not in keys
        and column.dtype.kind != "b"
        and holds_numbers(column)
        and column.nunique() > 2
        and names.may_be_attribute(name)
        and not _describes_the_plot(plots.numbers(name).dropna(), known=bool(names.recognise(name)))
    ]
    found = {name: names.describe(name, plots.numbers(name)) for name in free}
    free.sort(key=lambda name: found[name].rank)
    known = list(plots.given.attributes) or [name for name in free if found[name].what]
    return known, [name for name in free if name not in known]


def _describes_the_plot(values: pd.Series, *, known: bool) -> bool:
    """Whether the values are a numbering, years, or coordinates, whatever they are called."""
    if values.empty:
        return False
    whole, spread = (values % 1 == 0).all(), values.max() - values.min()
    if whole and values.min() == 1 and spread + 1 == values.nunique() and len(values) > 8:
        return not known or values.is_unique
    narrow = spread < 0.1 * abs(values.median())
    years = whole and values.between(1950, 2100).all()
    degrees = spread < 0.02 * abs(values.median()) and (values.round(4) != values).any()
    return not known and bool(years or degrees or (narrow and abs(values.median()) > 2e4))


def write_attributes(
    page: Page,
    used: list[str],
    spare: list[str],
    bands: Collection[str],
    *,
    located: bool | None,
    plots: Table | None = None,
    by: Collection[str] = (),
) -> None:
    """Write a table for each attribute, and a commented one for each `spare` column.

    `located` is None where only field values are wanted. `by` are the columns of the trees by
    which the first attribute could be split.
    """
    predictors = [band for band in bands if not names.looks_like_id(band)]
    example = " + ".join(map(_term, predictors[:2])) if bands else "mean_z + I(mean_z**2)"
    shown = []
    for name in [*used, *spare]:
        values = plots.numbers(name) if plots and name in plots.frame else None
        known, active = names.describe(name, values), name in used
        comment = f"taken for {known.what}" if known.what else "a column of the plots"
        # A name that cannot be a file's is changed, and the formula then says which column it is.
        title = f"{re.sub(r'[^0-9A-Za-z]+', '_', name).strip('_')[:50]}_estimate".lstrip("_")
        title = title if attribute_name_fault(name) else name
        page.table("attributes", title, comment=comment, used=active)
        if active:
            page.guess("unit", known.unit, sure=not known.guessed)
        else:
            page.key("unit", known.unit, used=False)
        if known.kind == "mean":
            page.key("kind", "mean", 'has no total; "density" if per hectare', used=active)
        else:
            page.key("kind", "density", 'per hectare; "mean" for a diameter or height', used=active)
        if title != name:
            page.key("formula", f"{_term(name)} ~ .", "learnt from all metrics", used=active)
        if active:
            shown.append(f"{name} ({readable_unit(known.unit) or '?'}, {known.kind})")
        if not active or located is None:
            continue
        if by and name == used[0]:
            entries = ("{ dbh = [20, 35, 50] }" if key == "dbh" else f'"{key}"' for key in by)
            page.comment(f"by = [{', '.join(entries)}] # also estimate these parts")
        if title == name:
            page.key("formula", f"{_term(name)} ~ {example}", "left out: learnt", used=False)
        if len(predictors) < len(bands) and title == name:
            page.key("candidates", predictors, "the bands to choose from, without those of ids")
        if located:
            page.key("methods", ["unit-bayes", "direct"], "the first is mapped", used=False)
        else:
            page.key("methods", ["area-eblup"], "the plots have no coordinates")
    page.found.append(f"Attributes  {listing(shown)}")
    if spare:
        page.found.append(
            f"Not in use  {listing(spare)}: remove the # before a table to estimate it"
        )
    page.guesses.append("Units and kinds follow from names and values. Only a density has totals.")


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
