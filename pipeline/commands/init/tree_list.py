"""Drafting ``[trees]`` from the tree list that was found."""

import re

import numpy as np

from standwise.common.wording import counted, listing
from standwise.estimation.field import basal_area
from standwise.estimation.field.functions import ROUGH_VOLUME
from standwise.estimation.field.plausibility import usual_height

from ...inputs.plot_columns import unit_in_name, usual_coordinates
from ...inputs.trees import columns as usual
from ...inputs.trees.overlooked import DEAD
from ...readers.ids import labels
from ...readers.layout import name_key
from . import names
from .linking import PLOT_NAMES, Ids
from .page import Page, Value
from .tree_layout import TreeLayout

_LIVING = re.compile(r"a?live|living|lebend|vivant|viv[oa]|levande|elävä")
_WORDS = {"in": "inches", "ft": "feet"}
_WEIGHTS = {
    "count": "the stems that a row stands for",
    "baf": "the factor of the angle counts",
    "per_hectare": "the trees per hectare that a row stands for",
    "per_acre": "the trees per acre that a row stands for",
}


def as_columns(ids: Ids) -> Value | None:
    """One column by its name, and several as a list."""
    return ids if len(ids) > 1 else next(iter(ids), None)


def write_trees(
    page: Page, layout: TreeLayout, *, masked: bool = False
) -> tuple[list[str], list[str]]:
    """Write ``[trees]``. Give the attributes to estimate, and those that it offers besides."""
    trees, plots, guesses = layout.trees, layout.plots, page.guesses
    trees.begin(page, "trees", "to compute the plots' values from their trees")
    of_plots, keys = layout.ids
    if columns := as_columns(keys):
        named = {*PLOT_NAMES, *map(name_key, of_plots or keys)}
        page.guess("plot", columns, sure=name_key(keys[-1]) in named)
    _write_sizes(page, layout)
    page.key("species", layout.species, "each has its own height curve")
    _write_status(page, layout)
    for key, choice in layout.weights.items():
        page.guess(key, choice.value, _WEIGHTS[key], sure=not choice.guessed)
        guesses.append(f"The list gives {_WEIGHTS[key]}: {key} = {page.spell(choice.value)}.")
    if layout.needs_size:
        comment = "for angle counts, in m2/ha; see circles for concentric plots"
        page.key("baf", 4, comment, used=False)
        guesses.append("Every listed tree counts on the whole of its plot.")
    page.key("edge_factor", trees.usual(["edge_factor"]))
    _write_stems(page, layout, used=bool(masked and layout.reach))
    # The US inventory marks the plots that no one reached with a 3.
    status = plots.usual(["plot_status_cd"]) if plots else None
    reached = bool(plots and status and plots.numbers(status).isin([1, 2]).all())
    page.key("visited", True, "if plots without trees are all truly empty", used=reached)
    if layout.imperial:
        guesses.append(
            'Results are metric. Give an attribute a unit such as "ft3/ac" to change it.'
        )
    summed = _write_sums(page, layout)

    if layout.has_curves and "volume" not in summed:
        summed.insert(0, "volume")
        page.table("trees", "functions", comment="from dbh in cm and height in m")
        page.key("volume", ROUGH_VOLUME, "a rough guess; put the function of your region here")
        if layout.species:
            found = labels(trees.frame[layout.species]).value_counts().index[:4]
            by_species = dict.fromkeys([*found, "other"], ROUGH_VOLUME)
            page.comment(f"Or by species: volume = {page.spell(by_species)}")
        guesses.append(
            "Volume is basal area × height × 0.5, which may be a tenth or more off. Put the "
            "functions of your region under [trees.functions]."
        )
    listed = counted(len(trees.frame), "row" if layout.classes else "tree")
    page.found.append(f"Trees       {page.relative(trees.source.path)}: {listed}")
    derived = ["basal_area", "stem_density", "qmd"] if layout.has_diameters else ["stem_density"]
    return [*summed, *derived], ["lorey_height", "top_height"] * layout.has_curves


def _write_sizes(page: Page, layout: TreeLayout) -> None:
    told = []
    if stems := layout.stems:
        page.guess("girth" if layout.girth else "dbh", stems.value, sure=not stems.guessed)
    for role, name, others in (
        ("dbh", layout.stem or ("classes" if layout.classes else None), "cm, mm, m, in"),
        ("height", layout.height, "m, dm, cm, ft"),
    ):
        if name:
            unit = layout.units[role]
            page.key("height", name if role == "height" else None)
            page.guess(f"{role}_unit", unit.value, f"one of {others}", sure=not unit.guessed)
            told.append(f"{name} in {_WORDS.get(str(unit.value), unit.value)}")
    if told:
        page.guesses.append(f"The trees have {' and '.join(told)}.")


def _write_status(page: Page, layout: TreeLayout) -> None:
    for name in layout.trees.frame:
        found = labels(layout.trees.frame[name]).value_counts().index[:20]
        dead = [cell for cell in found if DEAD.fullmatch(cell.casefold())]
        if len(found) < 2 or not (dead or "status" in name_key(name)):
            continue
        living = [cell for cell in found if _LIVING.match(cell.casefold())]
        living = ["1"] if name_key(name) == "statuscd" else living
        comment = f"the trees that count; the list has {listing(found, limit=6)}"
        page.key("only", {name: living or found[:1].tolist()}, comment, used=bool(living))
        if living:
            page.guesses.append(f"Only trees count whose {name} is {listing(living)}.")
        else:
            page.guesses.append(f"Dead trees count too, if {name} marks any. Choose with only.")
        return


def _write_stems(page: Page, layout: TreeLayout, *, used: bool) -> None:
    """Name the stems' positions. They are `used` if a mask needs them and they fit the plots."""
    trees, comment = layout.trees, "stem positions, for the forest edge and for segments"
    azimuth, distance = trees.usual(names.AZIMUTH_NAMES), trees.usual(names.DISTANCE_NAMES)
    if azimuth and distance:
        gon = "gon" in name_key(azimuth) or trees.numbers(azimuth).quantile(0.95) > 360
        page.key("azimuth", azimuth, comment, used=used)
        page.key("azimuth_unit", "gon" if gon else "degrees", used=used)
        page.key("distance", distance, used=used)
        page.key("distance_unit", "ft" if layout.imperial else None, used=used)
    elif not (stems := usual_coordinates(trees.frame.columns)):
        return
    else:
        used &= not distance  # it was then the distances that fitted
        page.key("x", stems[0], comment, used=used)
        page.key("y", stems[1], used=used)
    if used:
        page.guesses.append(
            "Trees near the mask's edge count more, as they are sampled less often. If the crews "
            'allowed for that, set edge = "none" under [trees].'
        )


def _write_sums(page: Page, layout: TreeLayout) -> list[str]:
    """Name the columns of volume and biomass, if the crews gave them for nearly every tree."""
    trees, sums, units, blanks, sure = layout.trees, {}, {}, [], True
    cylinder = basal_area(layout.dbh) * usual_height(layout.dbh)
    for attribute, pattern, kind, (metric, small, imperial) in (
        ("volume", usual.WHOLE_VOLUME, "volume", ("m3", "dm3", "ft3")),
        ("biomass", usual.WHOLE_BIOMASS, "mass", ("t", "kg", "lb")),
    ):
        fitting = (name for name in trees.frame if pattern.fullmatch(name_key(name)))
        name = next((name for name in fitting if not re.search("(ha|ac)$", name_key(name))), None)
        if name is None or (trees.numbers(name) > 0).mean() < 0.6:
            continue
        # A tree fills about half of its cylinder, and so 500 dm³ or 250 kg of each m³.
        fullness = (trees.numbers(name) / cylinder).median()
        unit = imperial if layout.imperial else small if fullness > 30 else metric
        sums[attribute], units[attribute] = name, unit_in_name(name, kind) or unit
        fits = unit == metric and np.isfinite(fullness)
        sure &= bool(unit_in_name(name, kind) or layout.published or fits)
        page.guesses.append(f"{name} is each tree's {attribute} in {units[attribute]}.")
        blanks += [name] * bool(trees.numbers(name).isna().any())
    renamed = {attribute: name for attribute, name in sums.items() if attribute != name}
    page.key("sums", renamed or None, "the columns to sum")
    if units:
        page.guess("value_units", units, "of one tree's value", sure=sure)
    if blanks:
        # The US inventory gives no merchantable volume for saplings and woodland species.
        sure = all(name_key(name).startswith("volcf") for name in blanks)
        page.key("blank_is_zero", blanks, "if such trees have none", used=sure)
        page.guesses += [f"A blank {listing(blanks)} counts as 0."] * sure
    return list(sums)
