"""Reading a tree list: which rows are trees, what they stand for, and where they stand."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing, suggestion
from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.estimation.field import stem_offsets
from standwise.estimation.field.heights import BREAST_HEIGHT
from standwise.estimation.field.units import factor

from ...errors import ProjectError
from ...project.settings import Project
from ...project.trees import TreeSettings, several
from ...readers.ids import bare_label, id_key
from ...readers.tables import has_column, read_table
from ..plot_columns import joined_ids, lists_its_plots, read_years, usual_name
from ..plots import Plots
from .amounts import Amounts, plan_amounts, sizes_needed
from .columns import DBH_NAMES, HEIGHT_NAMES, TreeColumns
from .joining import join_plots, plot_keys
from .sizes import Stems, check_sizes, read_stems


@dataclass(frozen=True, eq=False)
class TreeTable:
    """The entries of a tree list, checked and in metric units.

    Attributes
    ----------
    sizes
        ``species``, and ``dbh`` (cm) and ``height`` (m) where the file has them.
    size_columns, girths
        Which of these sizes each column of the file gives, and whether diameters come from girths.
    plot, year, visit
        The position of each row's plot, the year if the list has years, and a code for the two.
    plot_columns
        The columns that name the plot.
    counts
        Whether the row is a tree that passes the user's filters.
    stems
        The stems that the row stands for on its plot.
    x, y, distance
        The stem in the working system and its distance from the plot centre; NaN where unknown.
    supplied, edge_factor
        The columns of trees per hectare and of edge factors, if they are named.
    """

    columns: TreeColumns
    sizes: pd.DataFrame
    size_columns: Mapping[str, str]
    girths: bool
    amounts: Amounts
    plot: Ints
    year: Floats | None
    visit: Ints
    plot_columns: list[str]
    counts: Bools
    stems: Floats
    x: Floats
    y: Floats
    distance: Floats
    supplied: Floats | None
    edge_factor: Floats | None

    @property
    def raw(self) -> pd.DataFrame:
        """The user's cells for each entry."""
        return self.columns.raw


def read_trees(
    project: Project, settings: TreeSettings, plots: Plots, notes: list[Note]
) -> TreeTable:
    """Read the tree list and join it to the plots, or raise one error with all its mistakes."""
    ids = (name for key in (*plot_keys(project, plots), several(settings.id)) for name in key)
    text = (*ids, settings.species, *settings.only)
    diameters = several(settings.dbh or settings.girth)
    measured = (
        *diameters,
        *several(settings.count),
        settings.height,
        settings.x,
        settings.distance,
    )
    raw = read_table(
        settings.path,
        text=list(filter(None, text)),
        expect=list(filter(None, (*measured, *settings.sums.values()))),
        layer=settings.layer,
        encoding=settings.encoding,
        decimal=settings.decimal,
        notes=notes,
    )
    if raw.empty:
        raise ProjectError(f"{settings.path} has no rows below its header. Name the tree list.")
    stems = read_stems(
        TreeColumns(raw, np.arange(len(raw)), settings, notes), sizes_needed(project, settings)
    )
    columns, sizes = stems.columns, stems.sizes
    plot, keys = join_plots(project, plots, columns)
    year, dated_by = _years(project, columns)
    sortings = (by.column for attribute in project.attributes.values() for by in attribute.by)
    named = [*sortings]
    if lists_its_plots(project):
        of_plots = (getattr(project.plots, key) for key in ("x", "y", "cluster", "stratum"))
        named += filter(None, (*of_plots, plots.size_column))
    columns.used.update([columns.use(name) for name in named if has_column(raw, name)])
    amounts = plan_amounts(project, plots, stems)
    visit = plot if year is None else pd.factorize(plot * 1e4 + year, use_na_sentinel=False)[0]
    counts = _trees(stems, {*keys, *dated_by}, sizes.join(amounts.listed), visit)
    counts = _select(columns, counts)
    _check_identity(columns, visit, columns.once(counts & (plot >= 0)))
    counts = check_sizes(stems, counts)

    count = (
        _factor(columns, settings.count, counts) if isinstance(settings.count, str) else stems.count
    )
    count = np.ones(len(plot)) if count is None else count
    counts = counts & (count != 0)
    supplied = _factor(columns, settings.per_hectare or settings.per_acre, counts)
    edge_factor = _factor(columns, settings.edge_factor, counts)
    x, y, distance = _positions(columns, plots, plot)
    columns.problems.stop_if_any()
    size_columns = {name: size for name, (size, _, _) in stems.sources.items()}
    return TreeTable(
        columns, sizes, size_columns, stems.girths, amounts, plot, year, visit, keys, counts, count,
        x, y, distance, supplied, edge_factor,
    )  # fmt: skip


def _years(project: Project, columns: TreeColumns) -> tuple[Floats | None, list[str]]:
    """Each entry's year, and its column, if the list has one."""
    name = columns.settings.year
    if not name and project.plots.year and has_column(columns.raw, project.plots.year):
        name = project.plots.year
    if not name:
        return None, []
    year = read_years(columns.file, columns.use(name), columns.settings.path)[columns.row]
    remedy = "Give every row its year, with four digits, or its date."
    columns.refuse(~((year > 1800) & (year < 2300)), name, "is no year", remedy)
    return year, [columns.use(name)]


def _trees(stems: Stems, keys: set[str], values: pd.DataFrame, place: Ints) -> Bools:
    """Tell trees from the rows by which crews mark an empty plot."""
    columns = stems.columns
    raw, settings, measures = columns.raw, columns.settings, values.drop(columns="species")
    others = raw.drop(columns=list(keys))
    bare: Bools = others.isna().all(axis=1).to_numpy() & (others.shape[1] > 0)
    if not measures.shape[1]:
        return ~bare
    sizes = values.reindex(columns=["dbh", "height"])
    thin, empty = (sizes["dbh"] == 0).to_numpy(), ~(measures.abs() > 0).any(axis=1).to_numpy()
    # Sizes that no attribute needs still show that a row is a tree.
    for name in filter(None, (usual_name(raw, DBH_NAMES), usual_name(raw, HEIGHT_NAMES))):
        empty &= ~(pd.to_numeric(raw[name], errors="coerce") > 0).to_numpy()
    species = values["species"].isin(values["species"][~empty].dropna()).to_numpy()
    alone = pd.Series(~bare).groupby(place).transform("sum").to_numpy() == 1
    marker = empty & alone & ((measures == 0).any(axis=1).to_numpy() | ~species)
    for weight in (settings.count, settings.per_hectare, settings.per_acre):
        if isinstance(weight, str):
            count = columns.numbers(weight)
            marker = (marker & (thin | ~(count > 0))) | (empty & (count == 0))
    if stems.count is not None:
        bare = bare | (stems.count == 0)
    if settings.edge_factor:
        marker |= empty & (columns.numbers(settings.edge_factor) == 0)
    # A seedling has a height, and no diameter at breast height.
    marker |= thin & sizes["height"].between(0, BREAST_HEIGHT, inclusive="right").to_numpy()
    if (marker := marker & ~bare).any():
        text = f"{columns.rows(marker)} without a measured stem, taken to mean no tree."
        columns.note("zero-diameters", text, marker)
    return np.asarray(~bare & ~marker)


def _select(columns: TreeColumns, counts: Bools) -> Bools:
    """Leave out the trees that the user does not want."""
    for name, wanted in columns.settings.only.items():
        cells = columns.labels(name).fillna("")
        found = cells.unique()
        spelled = {id_key(str(value)) for value in wanted}
        passes = cells.isin([cell for cell in found if id_key(cell) in spelled]).to_numpy()
        near = {bare_label(str(value)) for value in wanted}
        typos = cells.isin([cell for cell in found if bare_label(cell) in near]).to_numpy()
        columns.refuse(typos & ~passes, name, f"is almost one of {list(wanted)}", "Correct it.")
        if not passes.any():
            columns.refuse(counts, name, f"is never one of {list(wanted)}", "Correct the key only.")
            continue
        dropped = counts & ~passes
        left = cells[dropped].unique()
        present = {*map(id_key, found)}
        for value in (str(value) for value in wanted if id_key(str(value)) not in present):
            text = f"only under [trees] asks for {value!r}, which no tree has in {name!r}."
            columns.note("unmatched-filter", text + suggestion(value, left), warning=True)
        if dropped.any():
            text = (
                f"{counted(int(dropped.sum()), 'tree')} left out, as {name!r} is "
                f"{listing(repr(cell) if cell else 'empty' for cell in left)}."
            )
            columns.note("filtered-trees", text, dropped, warning="" in left)
        counts = counts & passes
    return counts


def _check_identity(columns: TreeColumns, place: Ints, counts: Bools) -> None:
    """Catch trees that would count twice."""
    raw, settings = columns.raw, columns.settings
    if names := several(settings.id):
        ids = joined_ids([columns.labels(name) for name in names])
        keys = pd.DataFrame({"place": place, "tree": ids})[counts]
        twice = (keys.duplicated(keep=False) & keys["tree"].notna()).reindex(
            raw.index, fill_value=False
        )
        remedy = "Keep one row for each tree, and give each stem of a fork a number of its own."
        columns.refuse(twice.to_numpy(), names[-1], "repeats on a plot", remedy)
    elif (copies := columns.file.duplicated().to_numpy()[columns.row] & counts).any():
        text = f"{columns.rows(copies)} equal an earlier row, and count as further trees."
        # Equal rows are common where trees have no numbers, but not pairs of every row.
        same = pd.Series(pd.util.hash_pandas_object(raw, index=False).to_numpy())
        pairs = same.groupby(place).transform("nunique") >= 5
        pairs &= (same.groupby(same).transform("size") == 2).groupby(place).transform("mean") > 0.8
        rest = counts & ~copies
        numbered = any(_numbers_trees(raw[name][rest], place[rest]) for name in columns.unused())
        mapped = bool(settings.x or settings.azimuth or numbered)
        columns.note("repeated-trees", text, copies, warning=mapped or bool(pairs.any()))


def _numbers_trees(cells: pd.Series, place: Ints) -> bool:
    """Whether a column counts up on each plot, or has a text of its own for each tree."""
    trees = pd.DataFrame({"place": place, "cell": cells.to_numpy()})
    if len(trees) < 2 * trees["place"].nunique() or trees.duplicated().any():
        return False
    if cells.dtype.kind not in "iuf":
        return True
    return bool(trees.sort_values("cell").groupby("place")["cell"].diff().median() == 1)


def _factor(columns: TreeColumns, name: str | None, counts: Bools) -> Floats | None:
    if name is None:
        return None
    values = columns.numbers(name, name)
    remedy = f"Fill it in; 0 leaves a tree out, as does {columns.adding('blank_is_zero', [name])}."
    columns.refuse(counts & ~(values >= 0), name, "is empty or negative", remedy)
    # A tally sheet has empty classes, and an edge factor is 0 outside the forest.
    if (
        name not in (columns.settings.count, columns.settings.edge_factor)
        and (zero := counts & (values == 0)).any()
    ):
        text = f"{name!r} is 0 in {columns.rows(zero)}, so these trees do not count."
        many = zero.sum() > 0.1 * counts.sum() and not columns.blank_is_zero(name)
        columns.note("zero-factors", text, zero, warning=bool(many))
    return values


def _positions(columns: TreeColumns, plots: Plots, plot: Ints) -> tuple[Floats, Floats, Floats]:
    settings = columns.settings
    metres = factor(settings.distance_unit, "m")
    east = north = distance = np.full(len(plot), np.nan)
    if settings.distance:
        distance = columns.numbers(settings.distance) * metres
        remedy = "Give the distance from the centre."
        columns.refuse(distance < 0, settings.distance, "is negative", remedy)
    if settings.x and settings.y:
        x, y = columns.numbers(settings.x), columns.numbers(settings.y)
        east, north = x * metres, y * metres
        if not settings.relative:
            x, y = plots.reprojection.points(x, y)
            east, north = x - plots.x[plot], y - plots.y[plot]
    elif settings.azimuth:
        azimuth, unit = columns.numbers(settings.azimuth), settings.azimuth_unit
        remedy = f'Correct it, or set azimuth_unit under [trees]; it is "{unit}".'
        wrong = (azimuth < -180) | (azimuth > (400 if unit == "gon" else 360))
        columns.refuse(wrong, settings.azimuth, f"is no azimuth in {unit}", remedy)
        if unit == "gon" and np.isfinite(azimuth).sum() >= 100 and np.nanmax(azimuth) <= 360:
            text = "no azimuth is above 360. Are they degrees, not gon?"
            columns.note("azimuth-unit", text, warning=True)
        # A stem at the centre has no direction.
        azimuth = np.where(distance == 0, 0, azimuth)
        east, north = stem_offsets(azimuth, distance, unit=unit, declination=settings.declination)
    if not settings.distance:
        distance = np.hypot(east, north)
    return plots.x[plot] + east, plots.y[plot] + north, distance
