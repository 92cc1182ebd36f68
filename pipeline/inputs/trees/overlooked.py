"""The columns of a tree list that the project does not use, and those that may change its sums.

`Behaviour` knows a column by its values. A name is asked only where the values cannot tell, as in a
column that is the same on all rows of a plot.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats
from standwise.estimation.field.units import ACRE

from ...project.settings import Project
from ...project.spelling import setting
from ...readers.ids import labels
from ...readers.layout import name_key
from ..plot_columns import lists_its_plots, usual_name, years_in
from ..plots import Plots
from .behaviour import Behaviour, Split
from .columns import HEIGHT_NAMES, SPECIES_NAMES
from .plot_sizes import agrees, check_plot_sizes, other_factor, other_size
from .sizes import class_diameter
from .table import TreeTable

DEAD = re.compile(
    r"(standing |lying )?(dead|snag|stump|felled|cut|harvested|removed|fallen|windthrow\w*|tot"
    r"|totholz|abgestorben|dürr|morte?|sec|muert[oa]|död|kuollut|kelo)( tree| standing| lying)?"
)
COUNT = re.compile(
    r"((tree|stem)s?_?)?(count|tally)|(n|nb|no|nr|num|number)_?(of_)?(trees|stems|tiges|arbres)"
    r"|anzahl|stems|trees|freq(uency)?|nombre|effectif|stammzahl|cantidad|antal|lkm"
)
FACTOR = re.compile(
    r"tp[ah](_.*)?|(trees?|stems?|n)?_?(per|je|pro)?_?(ha|hectare|ac|acre)|expansion(_?factor)?"
    r"|exp_?f(ac(tor)?)?|ef|tree_?factor"
)
_SUBPLOT = re.compile(r"sub_?p|quadrat")
_STEM_NUMBER = re.compile(r"stem_?(id|no|nr)$")
_TREES_YEAR = re.compile(r"plant|birth|death|mort|establ|prev|age|ring|germ|cut|harvest")

Finding = tuple[list[str], str]
"""Some columns, and what they look like with its remedy."""


def check_overlooked(project: Project, plots: Plots, trees: TreeTable, weights: Floats) -> None:
    """Name the unused columns, refuse visits that would be added up, and warn of other doubts.

    `weights` is the trees per hectare of one stem, before any correction at the edge.
    """
    columns, rows = trees.columns, trees.columns.once(trees.counts & (weights > 0))
    if idle := [name for name in columns.file if name not in columns.used]:
        text = f"{counted(len(idle), 'column')} not used: {', '.join(map(repr, idle))}."
        columns.note("unused-columns", text)
    if not rows.any():
        return
    seen = _behaviour(trees, columns.unused(), rows)
    judge = _Judge(project, plots, trees, seen, rows, weights)
    told: set[str] = set()
    for names, text in judge.findings():
        if not told & {*names}:
            remedy = f"If it means nothing of the kind, set {columns.adding('ignore', names)}."
            columns.note("overlooked-column", f"{text} {remedy}", warning=True)
        told |= {*names}
    check_plot_sizes(project, plots, trees)
    _check_filtered_visits(plots, trees)
    columns.problems.stop_if_any()


def _behaviour(trees: TreeTable, names: list[str], rows: Bools) -> Behaviour:
    sizes = trees.sizes
    if "height" not in sizes and (height := usual_name(names, HEIGHT_NAMES)):
        sizes = sizes.assign(height=pd.to_numeric(trees.raw[height], errors="coerce"))
        names = [name for name in names if name != height]
    return Behaviour(trees.raw.loc[rows, names], trees.visit[rows], sizes[rows])


def akin_to(name: str, names: list[str]) -> list[str]:
    """The names that differ from one only by a number, as dbh2 does from dbh."""
    stems = {other: re.sub(r"[\d_]", "", name_key(other)) for other in (name, *names)}
    return [other for other in names if other != name and stems[other] == stems[name]]


def class_columns(seen: Behaviour) -> list[str]:
    """The columns of counts whose names are rising diameters, in a list without any."""
    named = {
        name: diameter
        for name in seen.table
        if (diameter := class_diameter(name))
        and (name in seen.values or seen.table[name].isna().all())
        and not (seen.values.get(name, np.zeros(1)) % 1 > 0).any()
    }
    rising = len(named) >= 3 and (np.diff([*named.values()]) > 1).all()
    return list(named) if rising and np.isnan(seen.dbh).all() else []


def weight_key(values: Floats, design: float | None = None) -> str:
    """The key for a column of weights, given the trees per hectare on the whole plot if known.

    Weights that expand to the plot are 1 for the thickest trees.
    """
    least = float(np.quantile(values[values > 0], 0.02))
    if 0.98 < least < 1.02:
        return "count"
    return "per_acre" if design and abs(least / design / ACRE - 1) < 0.025 else "per_hectare"


class _Judge:
    """Words what the unused columns look like, the surest findings first."""

    def __init__(
        self,
        project: Project,
        plots: Plots,
        trees: TreeTable,
        seen: Behaviour,
        rows: Bools,
        weights: Floats,
    ) -> None:
        self.project, self.plots, self.trees, self.seen = project, plots, trees, seen
        self.columns, self.settings = trees.columns, trees.columns.settings
        self.entries = np.flatnonzero(rows)[seen.rows]
        self.weights, self.stems = weights[self.entries], trees.stems[self.entries]

    def findings(self) -> Iterator[Finding]:
        seen, settings = self.seen, self.settings
        species = self.trees.sizes["species"].iloc[self.entries].fillna("")
        if "species" not in settings.ignore and not settings.only and _dead(species):
            name = settings.species or usual_name(self.columns.file, SPECIES_NAMES)
            yield ["species"], self._status(name or "species", species)
        yield from self._several_columns()
        parted: set[bytes] = set()
        for name in sorted(seen.table, key=lambda name: seen.codes[name].max()):
            if text := self._one_column(name, parted):
                yield [name], text

    def _one_column(self, name: str, parted: set[bytes]) -> str | None:
        """What a column looks like. `parted` holds the ways to part the plots that are told."""
        seen = self.seen
        if name in seen.values and (text := self._weight(name)) is not None:
            return text
        if _STEM_NUMBER.search(name_key(name)):
            return None
        cells = labels(seen.table[name]).fillna("")
        status = _dead(cells) or "status" in name_key(name)
        if not status and (text := self._split(name, parted)) is not None:
            return text
        if cells.nunique() > 1 and (status or seen.may_be_status(name)):
            return self._status(name, cells)
        return None

    def _several_columns(self) -> Iterator[Finding]:
        seen, settings = self.seen, self.settings
        named = [name for name, size in self.trees.size_columns.items() if size == "dbh"]
        akin = akin_to(named[0], list(seen.table)) if named else []
        if named and (further := seen.further_stems(akin)):
            key = "girth" if self.trees.girths else "dbh"
            text = (
                f"{listing(map(repr, further))} may hold the further stems of forked trees, which "
                f"are left out. To count them, set {setting(key, [*named, *further])}."
            )
            yield further, text
        if settings.count:
            return
        if classes := class_columns(seen):
            text = (
                f"{listing(map(repr, classes))} look like a tally by diameter class, but each row "
                f"counts as one tree. If they are, set {setting('count', classes)}."
            )
            yield classes, text
        elif (counts := seen.tallies()) and self.trees.supplied is None:
            given: object = counts[0] if len(counts) == 1 else counts
            remedy = "If so, set {}."
            if not named:
                given = {name: 10 + 5 * i for i, name in enumerate(counts)}
                remedy = "If so, give each class its own diameter, as in {}."
            text = (
                f"{listing(map(repr, counts))} may be a tally of the stems in a class, but each "
                f"row counts as one tree. {remedy.format(setting('count', given))}"
            )
            yield counts, text

    def _weight(self, name: str) -> str | None:
        """What a column of numbers says of the trees' weights; empty if it agrees with them."""
        seen, settings, key = self.seen, self.settings, name_key(name)
        values, supplied = seen.values[name], self.trees.supplied is not None
        if re.fullmatch(r"edge_?(factor|corr\w*)|rand_?faktor|walkthrough", key):
            if settings.edge_factor or settings.edge != "auto" or agrees(values, 1.0):
                return ""
            return (
                f"{name!r} looks like a correction at the edge. Set {setting('edge_factor', name)}."
            )
        if COUNT.fullmatch(key) and not settings.count:
            of_plot = (values == np.bincount(seen.plot)[seen.plot]).mean() > 0.9
            return (
                f"{name!r} looks like a count of stems ({np.nanmean(values):.3g} on average), but "
                f"each row counts as one tree. If it is, set {setting('count', name)}."
            ) * (not (of_plot or agrees(values, 1.0)))
        steps = seen.is_weight(name)
        if supplied:
            return "" if steps else None
        design = next((f" in place of {k}" for k in ("circles", "baf") if getattr(settings, k)), "")
        if (steps or FACTOR.fullmatch(key) or re.fullmatch("(sampl.*)?weight", key)) and (
            values > 0
        ).any():
            used = (self.weights, self.weights * self.stems)
            scales = (1, 1 / ACRE, float(np.median(self.weights[values == np.nanmin(values)])))
            if any(agrees(values, weights, scales[: 2 + steps]) for weights in used):
                return ""
            role = weight_key(values, float(self.weights.min()))
            role = "per_hectare" if role == "count" and (design or settings.count) else role
            return (
                f"{name!r} looks like the trees that a row stands for ({np.nanmin(values):.4g} to "
                f"{np.nanmax(values):.4g}{', falling with the diameter' * steps}), but the plots' "
                f"design gives {self.weights.mean():.4g} a hectare. If it is right, set "
                f"{setting(role, name)}{design}."
            )
        if not settings.baf and (baf := seen.angle_count_factor(name)):
            return (
                f"{name!r} looks like the distances in an angle count, as thick trees stand "
                f"farther out. If it is one, give its factor, about {setting('baf', round(baf))}"
                f"{design}."
            )
        if key == "baf":
            return other_factor(name, values, settings.baf)
        if not design and (limits := seen.circle_limits(name)):
            radii = [v if max(limits) < 60 else round((v / np.pi) ** 0.5, 2) for v in limits]
            least = [0, *(np.floor(dbh * 2) / 2 for dbh in list(limits.values())[1:])]
            circles = [{"min_dbh": dbh, "radius": r} for dbh, r in zip(least, radii, strict=True)]
            return (
                f"{name!r} rises in steps with the diameter, like the size of concentric circles, "
                "but every tree counts on the whole plot. If it is that, check the limits and set "
                f"{setting('circles', circles)}."
            )
        if settings.baf or seen.table[name].groupby(seen.plot).nunique().max() > 4:
            return None
        copy = "" if lists_its_plots(self.project) else f"copy it to {self.project.plots.path.name}"
        return other_size(self.plots, name, values, 1e4 / self.weights, copy) or None

    def _split(self, name: str, parted: set[bytes]) -> str | None:
        """Refuse visits, and word other sets of trees on a plot; empty if nothing is to be said."""
        seen, settings = self.seen, self.settings
        years = years_in(seen.table[name])
        most_years = pd.Series(years).groupby(seen.plot).nunique().max()
        dated = most_years > 0 and np.isfinite(years[seen.table[name].notna()]).all()
        split, subplots = seen.split(name), bool(_SUBPLOT.search(name_key(name)))
        if split is None and subplots and seen.varies(name).any():
            split = Split()
        # Crews may take two days for a plot, and a year may be that of a tree's birth or death.
        visited = dated and most_years > 1 and not _TREES_YEAR.search(name_key(name))
        visited = visited and (most_years <= 4 or split is not None)
        if not visited and (split is None or (dated and not split.numbering)):
            return "" if dated and np.isfinite(years).all() else None
        sets = pd.factorize(seen.plot * (len(years) + 1) + seen.codes[name])[0].tobytes()
        if sets in parted:
            return ""
        parted.add(sets)
        latest = max(labels(seen.table[name]).dropna(), key=lambda cell: (len(cell), cell))
        choice = f"choose one, as with {setting('only', {**settings.only, name: [latest]})}"
        if dated and most_years > 1:
            choice = f"set {setting('year', name)}"
            if self.project.delivery.year is None:
                scan = setting("year", np.nanmax(years), "delivery")
                choice += f", and that of the scan, such as {scan}"
        if visited or (split and split.trees == "same"):
            entries = np.isin(range(len(self.trees.plot)), self.entries[seen.varies(name)])
            remedy = (
                f"If these are visits, they must not be added up: {choice}. If not, set "
                f"{self.columns.adding('ignore', [name])}."
            )
            self.columns.refuse(entries, name, "differs within a plot", remedy)
            return ""
        assert split is not None
        alone = lists_its_plots(self.project)
        drawn = any(outline is not None for outline in self.plots.outline)
        subplots = subplots or (split.trees == "other" and not alone)
        if subplots and (drawn or self.trees.supplied is not None):
            return ""
        count = len(np.unique(seen.plot[seen.varies(name)]))
        numbers = f", and the numbers in {split.numbering!r} repeat" * bool(split.numbering)
        plot = setting("plot", [name, *self.trees.plot_columns])
        return (
            f"{name!r} parts the trees of {counted(count, 'plot')} into sets that each look like a "
            f"whole plot{numbers}. All are added up. If they are visits, or living and dead "
            f"trees, {choice}. "
            + f"If they are plots whose numbers start again, set {plot}. " * alone
            + "If they are subplots, the plots' size must be that of all together."
        )

    def _status(self, name: str, cells: pd.Series) -> str:
        found, settings = cells.value_counts(), self.settings
        tally = listing((f"{cell or 'empty'}: {n:,}" for cell, n in found.items()), limit=6)
        living = [cell for cell in found.index if not DEAD.fullmatch(cell.casefold())]
        only = {**settings.only, name: living if _dead(cells) else living[:1]}
        text = (
            f"{name!r} looks like a status ({tally}), and all these trees count, dead or alive. "
            f"To count some, write for example {setting('only', only)}."
        )
        if found.iloc[0] < 0.65 * len(cells) and lists_its_plots(self.project) and "" not in found:
            plot = setting("plot", [name, *self.trees.plot_columns])
            text += f" If it parts plots whose numbers start again, set {plot}."
        if name in self.seen.values:
            counts = (self.seen.values[name] > 0).all() and found.index[0] == "1"
            if counts and not settings.count:
                text += f" If it counts the stems of a row, set {setting('count', name)}."
        elif not (self.seen.species.any() or _dead(cells) or "" in found):
            text += f" If it names species, set {setting('species', name)}."
        return text


def _dead(cells: pd.Series) -> bool:
    """Whether some cells, and not all, say in words that a tree is dead."""
    found = cells.unique()[:1000]
    return 0 < sum(bool(DEAD.fullmatch(cell.casefold())) for cell in found) < len(found)


def _check_filtered_visits(plots: Plots, trees: TreeTable) -> None:
    """A plot that was measured in another year than the chosen one is no empty plot."""
    columns = trees.columns
    lost = np.setdiff1d(trees.plot, trees.plot[trees.counts])
    if not columns.settings.only or plots.excluded[lost].all():
        return
    names = [columns.use(name) for name in columns.settings.only]
    seen = _behaviour(trees, names, columns.once(np.ones(len(trees.plot), bool)))
    for name in seen.table:
        if seen.codes[name].any() and (seen.split(name) or seen.varies(name).mean() < 0.1):
            left_out = plots.excluded | np.isin(range(len(plots)), lost)
            remedy = setting("exclude", plots.ids[left_out], "plots")
            text = (
                f"choosing by {name!r} leaves {counted(len(lost), 'plot')} without trees, which "
                f"count as empty. If they had no such visit, set {remedy}."
            )
            columns.note("filtered-visits", text, warning=True)
