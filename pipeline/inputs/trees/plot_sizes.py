"""Unused columns that give the plots another size or factor than the one in use."""

import re

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.estimation.arrays import Floats
from standwise.estimation.field.units import ACRE, FOOT, factor

from ...project.settings import Project
from ...project.spelling import setting
from ...readers.layout import name_key
from ..plot_columns import lists_its_plots, responses, unit_in_name
from ..plots import Plots
from .behaviour import numbers_in
from .table import TreeTable

_RADIUS = re.compile(r"radius|rayon|radio|säde|^(r|rad)(_m)?$")
_AREA = re.compile(r"area|size|fl(ä|ae)che|surface|superficie")
_NOT_THE_PLOT = re.compile(
    r"crown|kron|basal|grund|terri|stand|strat|leaf|class|shape|canopy|gap|block"
)


def agrees(values: Floats, used: Floats | float, units: tuple[float, ...] = (1,)) -> bool:
    """Whether the values that are given equal those in use, in one of some units."""
    ratio = (values / used)[np.isfinite(values)]
    return any((np.abs(ratio * unit - 1) < 0.025).all() for unit in units)


def other_factor(name: str, values: Floats, baf: float | None) -> str:
    """Say that a column of basal area factors differs from `baf`, if it does."""
    if baf and agrees(values, baf, (1, factor("ft2/ac", "m2/ha"))):
        return ""
    found = pd.Series(values).dropna().unique()
    remedy = f"Set {setting('baf', found[0])}, with its unit if that is not m2/ha"
    if len(found) > 1:
        remedy = "As it varies, work out each tree's number per hectare, and name it as per_hectare"
    return (
        f"{name!r} looks like a basal area factor ({listing(f'{f:g}' for f in found)}) other than "
        f"the one in use. {remedy}."
    )


def other_size(plots: Plots, name: str, values: Floats, area: Floats, first: str = "") -> str:
    """Say that a column looks like another radius or area than the m² in use, if it does.

    `first` is what the user must do before the plots can name it.
    """
    key, radius = name_key(name), np.sqrt(area / np.pi)
    what = "radius" if _RADIUS.search(key) else "area" if _AREA.search(key) else ""
    if _NOT_THE_PLOT.search(key):
        return ""
    if plots.size_column:
        # Beside a column of sizes, only one that could replace it is of interest.
        like = 0.2 < np.nanmedian(values / (area if what == "area" else radius)) < 5
        what = what if like else ""
    elif not what and 1 < pd.Series(values).nunique() <= 4 and (values > 0).all():
        # Whatever its name, it has the size in use on most plots, and a like one on the others.
        for role, used in (("radius", radius), ("area", area)):
            times = values / used
            if (np.abs(times - 1) < 0.01).mean() >= 0.5 and 0.2 < times.min() < times.max() < 5:
                what = role
    if not what:
        return ""
    metric = "m" if what == "radius" else "m2"
    unit = unit_in_name(name, "length" if what == "radius" else "area")
    middle = np.nanmedian(values) * factor(unit or metric, metric)
    hectares = what == "area" and not unit and bool(middle < 1)
    if not ((1 < middle < 200) if what == "radius" else (10 < middle <= 1e4 or hectares)):
        return ""
    if what == "area" and agrees(values, area, (1, 1e4, FOOT**2, ACRE * 1e4)):
        return ""
    if any(agrees(values, side, (1, FOOT, 0.01)) for side in (radius, area**0.5, area**0.5 / 2)):
        return ""
    remedy = f"{setting('area_unit', 'ha', 'plots')} and " * hectares + setting(what, name, "plots")
    return (
        f"{name!r} looks like the plots' own {what} ({np.nanmin(values):g} to "
        f"{np.nanmax(values):g}), but the trees count on {np.median(area):,.0f} m². If it is "
        f"right, {first and f'{first}, and '}set {remedy} in place of the present size."
    )


def check_plot_sizes(project: Project, plots: Plots, trees: TreeTable) -> None:
    """Warn of such columns in the file of the plots."""
    settings = trees.columns.settings
    if trees.supplied is not None or settings.circles or lists_its_plots(project):
        return
    taken = (*project.plots.ignore, *plots.id_columns, *responses(project).values())
    skipped = {name_key(name) for name in (*taken, plots.size_column or "", "geometry")}
    for name in (name for name in plots.frame if name_key(name) not in skipped):
        if (values := numbers_in(plots.frame, name)) is None:
            continue
        text = "" if settings.baf else other_size(plots, name, values, plots.area)
        if text := other_factor(name, values, settings.baf) if name_key(name) == "baf" else text:
            ignore = setting("ignore", [*project.plots.ignore, name], "plots")
            message = (
                f"{project.plots.path.name}: {text} If it means nothing of the kind, set {ignore}."
            )
            trees.columns.notes.append(Note("overlooked-column", message, warning=True))
