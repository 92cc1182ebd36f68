"""The steps from a project's tree list to the values of its plots."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import scipy
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, sum_by
from standwise.estimation.errors import EstimationError
from standwise.estimation.field import Heights, SharedError, basal_area, fit_heights
from standwise.estimation.field.heights import POOLED
from standwise.estimation.field.plausibility import canopy_doubts
from standwise.estimation.field.values import top_weights

from ...errors import ProjectError
from ...project.settings import Project
from ...project.trees import TreeSettings
from ..mask import Mask
from ..plot_columns import responses
from ..plots import Plots
from .amounts import DERIVED, compute
from .overlooked import check_overlooked
from .remarks import (
    check_stock,
    check_values,
    leaves_little_out,
    note_gaps,
    note_plots,
    note_rough_volume,
)
from .table import TreeTable, read_trees
from .visits import Visits, find_visits
from .weights import design_weights, inclusion_radius, tree_weights

PlotDesign = Literal["fixed", "concentric", "angle-count", "supplied"]

_STEP = 0.01
"""The metres by which heights are raised, to find the slope of a function."""
_FEW_HEIGHTS = 20


@dataclass(frozen=True, eq=False)
class FieldData:
    """What the tree list says of each plot, in the order of the plots.

    Attributes
    ----------
    values
        ``n_trees``, the attributes of `DERIVED` as far as the columns allow, and the summed ones,
        each in its attribute's unit and in the year of the delivery. An unvisited plot has none.
    listed
        Every stem or tally of the file: ``plot`` (its position), ``species``, ``x``, ``y``, ``dbh``
        (cm), ``height`` (m, measured or else from the curve), ``count``, ``per_hectare`` (0 if it
        does not count), and its values. What is unknown is NaN.
    shown
        The rows that are trees of the sample, at their plot's visit nearest to the delivery.
    heights
        The curves over `listed`, if any were needed.
    errors
        What the curves' error adds to the estimates, for the values that rest on them.
    mapped_radius
        The radius (m) within which every tree is listed; NaN where there is none.
    limiting_distance
        The largest inclusion radius (m) among each plot's trees; NaN without trees.
    """

    values: pd.DataFrame
    listed: pd.DataFrame
    shown: Bools
    heights: Heights | None
    errors: Mapping[str, SharedError]
    design: PlotDesign
    mapped_radius: Floats
    limiting_distance: Floats
    table: TreeTable
    visits: Visits
    notes: tuple[Note, ...] = ()

    @property
    def rows(self) -> pd.DataFrame:
        """The user's own columns, in the order of `listed`."""
        return self.table.raw

    @property
    def complete(self) -> bool:
        """Whether the user's filters leave most of the listed stock."""
        return leaves_little_out(self.table)

    @cached_property
    def trees(self) -> pd.DataFrame:
        """The `shown` rows of `listed`."""
        return self.listed[self.shown].reset_index(drop=True)

    def split(self, response: str, parts: Mapping[str, Bools]) -> "FieldData":
        """Add parts of a density to `values` and `errors`, each from some rows of `listed`.

        The parts must hold every tree once.
        """
        weights = self.listed["per_hectare"].to_numpy() * self.table.amounts.scales[response]

        each = tree_values(self.listed, response)
        amounts = pd.DataFrame({name: np.where(rows, each, 0.0) for name, rows in parts.items()})
        sums = self.visits.sum(amounts, weights, list(parts))
        values = self.visits.by_plot(sums, [])[list(parts)]
        # A line through two visits stops at zero, for a part sooner than for the whole.
        total, whole = values.sum(axis=1), self.values[response]
        values = values.mul((whole / total.where(total != 0)).fillna(whole * 0 + 1), axis=0)
        errors = dict(self.errors)
        if response in errors:
            slope = _height_slopes(self, [response])[response]
            errors |= _curve_errors(self, sums, {name: slope * parts[name] for name in parts})
        return replace(self, values=self.values.assign(**values), errors=errors)

    def against_canopy(self, plots: Plots, metrics: pd.DataFrame) -> list[Note]:
        """Warn where the trees do not fit the canopy that was measured on their plots."""
        if not {"p_99", "p_75"} <= set(metrics):
            return []
        trees = self.trees[(self.trees["per_hectare"] > 0) & ~plots.excluded[self.trees["plot"]]]
        if self.heights is None:  # a few sample trees need not hold the tallest
            complete = trees["height"].notna().groupby(trees["plot"]).transform("all")
            trees = trees.assign(height=trees["height"].where(complete))
        # Trees that the user leaves out may be the ones that make the canopy.
        left_out = self.table.plot[~self.table.counts & ~(self.listed["dbh"] < 15).to_numpy()]
        body = metrics["p_75"].mask(np.isin(np.arange(len(plots)), left_out)).to_numpy()
        doubts = canopy_doubts(trees, plots.ids, metrics["p_99"].to_numpy(), body)
        file = self.table.columns.settings.path.name
        return [replace(note, message=f"{file}: {note.message}") for note in doubts]


def tree_values(trees: pd.DataFrame, response: str) -> Floats:
    """What each tree adds to a density, before its weight."""
    if response == "basal_area" and response not in trees:
        return basal_area(trees["dbh"])
    return np.broadcast_to(trees.get(response, 1.0), len(trees))


def load_trees(
    project: Project, plots: Plots, mask: Mask | None = None, *, curves: bool = False
) -> FieldData | None:
    """Read the project's tree list, if it has one, and make plot values of it.

    A tree stands for 10,000 / (inclusion area in the forest) trees per hectare. A plot without
    trees is an empty plot, unless the plots' column ``visited`` says that no one was there.
    Height curves are fitted if an attribute needs them, or with `curves`.

    Raises
    ------
    ProjectError
        With the rows, if the list or its settings cannot be right.
    """
    settings, notes = project.trees, list[Note]()
    if settings is None:
        return None
    table = read_trees(project, settings, plots, notes)
    radius = inclusion_radius(project, plots, table)
    design = design_weights(project, plots, table, radius)
    check_overlooked(project, plots, table, design)
    weights, counts = tree_weights(plots, mask, table, radius, design)
    visits = find_visits(project, plots, table)

    amounts, sizes = table.amounts, table.sizes
    wanted = list(responses(project).values()) or [*DERIVED, *amounts.sums]
    on_heights = [name for name in wanted if "height" in amounts.needs(name) and "height" in sizes]
    heights = None
    if on_heights or (curves and {"dbh", "height"} <= set(sizes)):
        heights = _fit_curves(
            table, visits, weights, counts & ~plots.excluded[table.plot], on_heights
        )
    if heights is not None:
        sizes = sizes.assign(height=sizes["height"].fillna(pd.Series(heights.fitted)))
    trees = compute(table.columns, amounts, sizes, counts)
    trees = trees.assign(
        plot=table.plot, x=table.x, y=table.y, count=table.stems, per_hectare=weights
    )
    check_values(project, plots, table, trees)
    check_stock(plots, table, trees, visits.of_tree)

    sums = visits.sum(trees[[*table.sizes, *amounts.sums]], weights, list(amounts.sums))
    sums *= pd.Series(amounts.scales).reindex(sums.columns, fill_value=1.0)
    values = visits.by_plot(sums, notes)
    note_gaps(project, plots, table, trees, values)
    note_plots(project, plots, table, values)
    note_rough_volume(table)

    shown = counts & np.isin(visits.of_tree, visits.nearest)
    limit = np.full(len(plots), np.nan)
    np.fmax.at(limit, table.plot[shown], radius[shown])
    kind, mapped = _design(plots, settings)
    listed = trees.reindex(columns=list(dict.fromkeys([*trees, "dbh", "height"])))
    mapped = np.where(visits.visited, mapped, np.nan)
    field = FieldData(values, listed, shown, heights, {}, kind, mapped, limit, table, visits)
    errors = _curve_errors(field, sums, _height_slopes(field, on_heights)) if heights else {}
    notes += _error_notes(values, errors)
    return replace(field, errors=errors, notes=tuple(dict.fromkeys(notes)))


def plot_responses(project: Project, plots: Plots, field: FieldData | None) -> pd.DataFrame:
    """The plots' columns without geometry, and the attributes that the tree list gives.

    Where both have an attribute, the tree list's values are used.
    """
    frame = pd.DataFrame(plots.frame.drop(columns="geometry")).reset_index(drop=True)
    if field is not None:
        for name in responses(project).values():
            if name in field.values:
                frame[name] = field.values[name]
    return frame


def _design(plots: Plots, settings: TreeSettings) -> tuple[PlotDesign, Floats | float]:
    if settings.baf or settings.per_hectare or settings.per_acre:
        return "angle-count" if settings.baf else "supplied", np.nan
    if settings.circles:
        return "concentric", min(circle.radius for circle in settings.circles)
    inscribed = shapely.distance(shapely.boundary(plots.outline), plots.frame.geometry.to_numpy())
    return "fixed", np.where(np.isnan(inscribed), plots.radius, inscribed)


def _fit_curves(
    table: TreeTable, visits: Visits, weights: Floats, trusted: Bools, needed_by: list[str]
) -> Heights | None:
    """Fit the curves to the `trusted` trees, if a height is missing."""
    columns, sizes = table.columns, table.sizes
    missing = (weights > 0) & (sizes["height"].isna() & sizes["dbh"].notna()).to_numpy()
    if not missing.any():
        return None
    try:
        heights = fit_heights(
            sizes["dbh"].where(table.counts),
            sizes["height"].where(trusted),
            visits.of_tree,
            species=sizes["species"],
            per_hectare=weights,
        )
    except EstimationError as error:
        if computed := [name for name in needed_by if name not in DERIVED]:
            raise ProjectError(
                f"{columns.settings.path}: {listing(computed)} needs the heights that "
                f"{counted(int(missing.sum()), 'tree')} lack. {error} Measure more, or use a "
                "function of dbh alone."
            ) from None
        return None
    used = int(heights.used.sum())
    text = (
        f"{counted(int(missing.sum()), 'height')} taken from curves through {used:,} measured "
        f"ones, which they miss by {heights.rmse:.1f} m on a typical tree."
    )
    shared = heights.curve == POOLED
    unseen = shared.any() and not (shared & heights.used).any()
    if unseen and sizes["species"].notna().any():
        others = sizes["species"][shared & missing].fillna("(empty)").unique()
        text += f" None is of {listing(others)}, which take the mean curve." * bool(len(others))
    few = used < _FEW_HEIGHTS or weights[shared & missing].sum() * unseen > 0.1 * weights.sum()
    columns.note(
        "height-curves",
        text + " Measure more." * bool(few),
        missing,
        warning=bool(few and needed_by),
    )
    if heights.gross.any():
        text = (
            f"the height in {columns.rows(heights.gross)} is far from its curve. It is "
            "kept for that tree, and does not shape the curve. Check it, and the diameter."
        )
        many = heights.gross.sum() > 0.005 * used
        columns.note("odd-heights", text, heights.gross, warning=bool(many and needed_by))
    return heights


def _height_slopes(field: FieldData, names: list[str]) -> dict[str, Floats]:
    """What a metre more on each height from a curve adds to the values of the tree's visit."""
    table, listed, visit = field.table, field.listed, field.visits.of_tree
    weights, dbh = listed["per_hectare"].to_numpy(), listed["dbh"].to_numpy()
    raised = table.amounts.of(table.sizes.assign(height=listed["height"] + _STEP), weights > 0)
    slopes = {}
    for name in names:
        if name in table.amounts.sums:
            slope = weights * (raised[name] - listed[name]).to_numpy() / _STEP
        else:
            top = name == "top_height"
            slope = np.nan_to_num(top_weights(dbh, visit, weights) if top else weights * dbh**2)
            slope /= np.maximum(sum_by(visit, slope, 0), 1e-300)[visit]
        slope = np.nan_to_num(slope) * table.amounts.scales[name]
        slopes[name] = np.where(table.sizes["height"].isna(), slope, 0.0)
    return slopes


def _curve_errors(
    field: FieldData, sums: pd.DataFrame, slopes: Mapping[str, Floats]
) -> dict[str, SharedError]:
    """What each error of the curves does to the `sums` of the visits, by their trees' `slopes`."""
    assert field.heights is not None
    visits, shifts, errors = field.visits, np.nan_to_num(field.heights.shifts), {}
    cells, shape = (visits.of_tree, np.arange(len(shifts))), (len(sums), len(shifts))
    for name, slope in slopes.items():
        changes = scipy.sparse.csr_array((slope, cells), shape) @ shifts
        values = np.where(visits.visited, sums[name].to_numpy()[visits.nearest], np.nan)
        errors[name] = SharedError.of(values, changes[visits.nearest])
    return errors


def _error_notes(values: pd.DataFrame, errors: Mapping[str, SharedError]) -> list[Note]:
    means = {name: values[name].mean() for name in errors if values[name].mean() > 0}
    shares = [f"{name} {errors[name].variance(m) ** 0.5 / m:.1%}" for name, m in means.items()]
    message = (
        f"The height curves have an error too, which the intervals include: {listing(shares)}."
    )
    return [Note("height-curve-error", message, subjects=tuple(means))] * bool(means)
