"""What the user should know of the trees' values: gaps, zeros, and sizes that no forest has."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, Ints, sum_by
from standwise.estimation.errors import EstimationError
from standwise.estimation.field import plot_values
from standwise.estimation.field.functions import ROUGH_VOLUME
from standwise.estimation.field.plausibility import (
    IMPLAUSIBLE,
    amount_doubts,
    size_doubts,
    usual_height,
)
from standwise.estimation.field.stocking import STOCK, stock_doubt

from ...project.settings import Project
from ...readers.layout import name_key
from ..plot_columns import responses
from ..plots import Plots
from .columns import WHOLE_BIOMASS, WHOLE_VOLUME
from .table import TreeTable

_ASSORTMENT = re.compile("saw|pulp|log|veneer|grade|qual|class|energy|fuel|dead|stammholz|tukki")


def check_values(project: Project, plots: Plots, table: TreeTable, trees: pd.DataFrame) -> None:
    """Judge `trees`, every row with its values, ``plot`` and ``per_hectare``."""
    columns, amounts = table.columns, table.amounts
    counts = (trees["per_hectare"] > 0).to_numpy() & ~plots.excluded[table.plot]
    measured = table.sizes.reindex(columns=["dbh", "height"])
    visits = pd.Series(table.visit).groupby(table.plot).transform("nunique")
    measured = measured.assign(plot=table.plot, per_hectare=trees["per_hectare"] / visits)[counts]
    doubts = list(size_doubts(measured, plots.ids))
    for name, source in amounts.sums.items():
        values = trees[name].where(counts)
        attributes = [project.attributes[a] for a, r in responses(project).items() if r == name]
        if any(attribute.nonnegative for attribute in attributes):
            _refuse_negative(table, name, values)
        if name in amounts.listed:
            _refuse_plot_values(table, source, values)
            _check_zeros(table, name, trees, counts)
        names = name_key(name), name_key(source)
        whole = "volume" if any(map(WHOLE_VOLUME.fullmatch, names)) else ""
        whole = "mass" if any(map(WHOLE_BIOMASS.fullmatch, names)) else whole
        unit = amounts.units[name]
        labelled = any(attribute.unit for attribute in attributes)
        if (kind := unit.kind or ("" if labelled else whole)) not in ("volume", "mass"):
            continue
        amount, advice = values[counts].to_numpy() * unit.size, _unit_advice(name)
        try:
            found = amount_doubts(measured, plots.ids, name, amount, kind, whole=bool(whole))
            doubts += [replace(note, message=f"{note.message} {advice}") for note in found]
        except EstimationError as error:
            if unit.kind:
                columns.problems.add(f"{columns.settings.path}: {error} {advice}")
            doubts.append(Note(IMPLAUSIBLE, f"{error} {advice}", warning=True))
    columns.problems.stop_if_any()
    file = columns.settings.path.name
    columns.notes.extend(replace(note, message=f"{file}: {note.message}") for note in doubts)


def leaves_little_out(table: TreeTable) -> bool:
    """Whether the trees that count are most of the list, and not just its largest."""
    stock = _stock(table.sizes.assign(per_hectare=1.0))
    return (
        bool(stock[table.counts].sum() > 0.6 * stock.sum()) and table.columns.settings.min_dbh < 20
    )


def check_stock(plots: Plots, table: TreeTable, trees: pd.DataFrame, visit: Ints) -> None:
    """Judge the basal area of all visits by their trees' heights, or else by their diameters."""
    if "dbh" not in trees:
        return
    weights = np.where(plots.excluded[table.plot], 0, trees["per_hectare"])
    sizes = trees.reindex(columns=["dbh", "height"])
    measured, guessed = (
        plot_values(known, visit, visit.max() + 1, weights)
        for known in (sizes, sizes.assign(height=usual_height(sizes["dbh"].to_numpy())))
    )
    height = measured["lorey_height"].fillna(guessed["lorey_height"]).to_numpy()
    stock = measured["basal_area"].to_numpy()
    if finding := stock_doubt(stock, height, "area", complete=leaves_little_out(table)):
        text = (
            f"the basal area is {finding} for trees of this size. Unless the forest is truly so, "
            "check the plots' size, the unit of the diameters, and whether trees have weights or "
            "are listed twice."
        )
        table.columns.note(STOCK, text, warning=True)


def _unit_advice(name: str) -> str:
    return f'Under [trees], value_units = {{ {name} = "..." }} names the unit of all trees.'


def _refuse_negative(table: TreeTable, name: str, values: pd.Series) -> None:
    columns, below = table.columns, (values < 0).to_numpy()
    if name in table.amounts.listed:
        remedy = "Correct it, or set nonnegative = false for the attribute."
        columns.refuse(below, table.amounts.sums[name], "is negative", remedy)
    elif below.any():
        columns.problems.add(
            f"{columns.settings.path}: the function for {name} is negative in "
            f"{columns.rows(below)}. Write maximum(..., 0) around it, or set min_dbh."
        )


def _refuse_plot_values(table: TreeTable, source: str, values: pd.Series) -> None:
    """Catch a plot's sum on every row, or on a row of its own."""
    groups = values.groupby(table.plot)
    by_plot = groups.agg(["count", "nunique", "first"]).query("count > 2")
    if by_plot["first"].nunique() > 2 and (by_plot["nunique"] == 1).all():
        table.columns.problems.add(
            f"{table.columns.settings.path}: {source!r} is the same for all trees of each plot, "
            "like a plot value, and would be summed. Give the value of each tree, or remove the "
            "column."
        )
    if "dbh" in table.sizes:
        total = (2 * values / groups.transform("sum") - 1).abs() < 0.005
        total &= table.sizes["dbh"].isna() & (groups.transform("count") > 2)
        remedy = "Remove these rows, which would count every tree twice."
        table.columns.refuse(total.to_numpy(), source, "is the sum of the plot's trees", remedy)


def _stock(trees: pd.DataFrame) -> Floats:
    """What each row stands for: its basal area as far as it is known, or else its stems."""
    known = "dbh" in trees and trees["dbh"].notna().any()
    size = trees["dbh"].fillna(trees["dbh"].median()) ** 2 if known else 1.0
    return np.asarray(trees["per_hectare"] * size)


def _check_zeros(table: TreeTable, name: str, trees: pd.DataFrame, counts: Bools) -> None:
    """A zero may be true of a sapling, or stand for a tree that was not measured."""
    columns, source = table.columns, table.amounts.sums[name]
    zero, full = (counts & (trees[name] == 0)).to_numpy(), (counts & (trees[name] > 0)).to_numpy()
    if not zero.any() or not full.any():
        return
    stock, declared = _stock(trees), columns.blank_is_zero(name, source)
    if (blank := zero & table.amounts.listed[name].isna().to_numpy()).any():
        text = (
            f"a blank {source!r} counts as 0 for {counted(int(blank.sum()), 'tree')}, with "
            f"{stock[blank].sum() / stock.sum():.1%} of the stocking."
        )
        columns.note("blanks-as-zero", text, blank)
    sizes = table.sizes.reindex(columns=["dbh", "height"])
    thick = zero & ~(sizes["dbh"] < sizes["dbh"][full].quantile(0.02)).to_numpy()
    share = stock[zero].sum() / stock.sum()
    bare = np.bincount(table.plot, thick)[table.plot] >= 3
    bare &= np.bincount(table.plot, full)[table.plot] == 0
    if stock[thick].sum() < 0.03 * stock.sum() and share < 0.3 and not bare.any():
        return
    heights = sizes["height"].notna().to_numpy()
    unmeasured = heights[full].mean() > 0.9 and heights[zero].mean() < 0.1
    species = table.sizes["species"]
    by_species = species[zero].notna().all() and not species[zero].isin(species[full]).any()
    whole = any(
        p.fullmatch(name_key(n)) for p in (WHOLE_VOLUME, WHOLE_BIOMASS) for n in (name, source)
    )
    # The volume of one species or assortment is rightly 0 on other trees.
    partial = not whole and (species.isna().all() or _ASSORTMENT.search(f"{name} {source}".lower()))
    if not unmeasured and (declared or partial or (by_species and (share < 0.3 or not whole))):
        return
    text = (
        f"{counted(int(zero.sum()), 'tree')} with {share:.0%} of the stocking have a {name} of 0"
        f"{' and no height' if unmeasured else ''} ({columns.rows(zero)}). If zero stands "
        f"for not measured, the sums are far too low: compute {name} under [trees.functions]."
    )
    if not declared:
        text += f" If it is true, set {columns.adding('blank_is_zero', [name])}."
    if unmeasured and not declared:
        columns.problems.add(f"{columns.settings.path}: {text}")
    else:
        columns.note("zero-values", text, zero, warning=True)


def note_gaps(
    project: Project, plots: Plots, table: TreeTable, trees: pd.DataFrame, values: pd.DataFrame
) -> None:
    """Warn of plots that lose a value to a gap. They all have trees, so the rest is biased."""
    columns, amounts = table.columns, table.amounts
    counts = (trees["per_hectare"] > 0).to_numpy()
    stock = sum_by(table.plot, _stock(trees), len(plots))
    usable = values["n_trees"].notna().to_numpy() & ~plots.excluded
    for name in dict.fromkeys(responses(project).values() or values.columns[1:]):
        needs = [need for need in sorted(amounts.needs(name)) if need in trees]
        gaps = counts & trees[needs].isna().any(axis=1).to_numpy()
        if name not in values or not gaps.any():
            continue
        lacking = [need for need in needs if trees[need][gaps].isna().any()]
        text = (
            f"no {' or '.join(lacking)} for {counted(int(gaps.sum()), 'tree')} "
            f"({columns.rows(gaps)})"
        )
        lost = usable & values[name].isna().to_numpy() & (stock > 0)
        if lost.any():
            text += (
                f", so {name} is missing on {counted(int(lost.sum()), 'plot')}: "
                f"{listing(plots.ids[lost])}. {_bias(stock, usable, lost)} Fill the gaps"
                f"{', or leave out saplings with min_dbh' if 'dbh' not in lacking else ''}."
            )
            # No tree has a height of 0, and one without a diameter has no height either.
            if blank := [need for need in lacking if need not in ("height", *amounts.functions)]:
                meaning = "is no tree" if blank == ["dbh"] else "means 0"
                text += f" If a blank {meaning}, set {columns.adding('blank_is_zero', blank)}."
        else:
            text += f"; {name} is taken over the other trees or visits."
        columns.note("incomplete-trees", text, gaps, warning=True)


def _bias(stock: Floats, usable: Bools, lost: Bools) -> str:
    if not (kept := usable & ~lost).any():
        return "No plot is left."
    change = stock[kept].mean() / stock[usable].mean() - 1
    return (
        "Only plots with trees drop out, which can bias every estimate: the plots that are left "
        f"have {abs(change):.0%} {'less' if change < 0 else 'more'} stocking than all, so expect "
        f"estimates too {'low' if change < 0 else 'high'} by as much."
    )


def note_plots(project: Project, plots: Plots, table: TreeTable, values: pd.DataFrame) -> None:
    """Note the plots without trees, and the plots' own columns that the trees replace."""
    settings, notes = table.columns.settings, table.columns.notes
    if len(empty := plots.ids[(values["n_trees"] == 0).to_numpy() & ~plots.excluded]):
        message = f"{counted(len(empty), 'plot')} without trees, taken as empty: {listing(empty)}."
        unsure = not settings.visited and not empty.isin(plots.ids[table.plot]).all()
        if unsure:
            message += (
                " If all were visited, set visited = true under [trees]; if not, name a yes/no "
                "column of the plots there."
            )
        notes.append(Note("empty-plots", message, len(empty), unsure))
    if len(absent := plots.ids[values["n_trees"].isna().to_numpy()]):
        message = f"{counted(len(absent), 'plot')} not visited: {listing(absent)}."
        notes.append(Note("unvisited-plots", message, len(absent)))
    for name in dict.fromkeys(responses(project).values()):
        if name in values and name in plots.frame:
            both = pd.DataFrame({"trees": values[name], "own": plots.frame[name].to_numpy()})
            ours, theirs = both.dropna().mean()
            message = (
                f"{name} is taken from {settings.path.name} (mean {ours:.5g}), not from the column "
                f"in {project.plots.path.name} (mean {theirs:.5g})."
            )
            differs = bool(abs(ours - theirs) > 0.1 * abs(theirs))
            notes.append(Note("attribute-from-trees", message, warning=differs))


def note_rough_volume(table: TreeTable) -> None:
    """Warn if a value still rests on the guess that ``init`` writes for all species."""
    amounts = table.amounts
    used = {need for name in amounts.sums for need in (name, *amounts.needs(name))}
    if any(
        name in used and {function.text for function in by_species.values()} == {ROUGH_VOLUME}
        for name, by_species in amounts.functions.items()
    ):
        message = (
            f"Tree volumes are a rough guess, {ROUGH_VOLUME}: half of basal area times height. "
            "All volumes may be a tenth or more off, which the intervals leave out. Put the "
            "functions of your region under [trees.functions], or confirm the factor by writing "
            "0.50."
        )
        table.columns.notes.append(Note("rough-volume", message, warning=True))
