"""The result table of an area-level method: the areas' rows, then each level's."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, sum_by
from ..budget import ErrorBudget
from ..problem import Level, Problem
from ..result import Rows
from .direct import Direct
from .records import Outcome

_Notes = Sequence[tuple[Bools | bool, str]]


def result_rows(
    problem: Problem,
    method: str,
    outcome: Outcome,
    direct: Direct,
    usable: Ints,
    df: int,
    remarks: _Notes,
) -> Rows:
    """Expand `outcome`, which covers the `usable` areas and all groups, to every row."""
    count, levels = len(problem.areas), problem.levels
    labels = problem.areas.append([level.labels for level in levels])
    places = np.concatenate([usable, np.arange(count, len(labels))])
    absent = np.ones(count)
    absent[usable] = 0
    # A group's share of areas without an estimate; NaN if it has no areas at all.
    gaps = np.concatenate([absent, *(level.mean(absent) for level in levels)])
    is_group = np.arange(len(labels)) >= count

    def expanded(values: Floats) -> Floats:
        rows = np.full(len(labels), np.nan)
        rows[places[: len(values)]] = values
        return np.where(gaps == 0, rows, np.nan)

    def padded(values: Floats) -> Floats:
        return np.append(values, np.full(len(labels) - count, np.nan))

    notes: _Notes = [
        *(
            (padded(np.broadcast_to(where, count)) == 1, text)
            for where, text in [*_area_notes(direct, absent == 0), *remarks]
        ),
        (is_group & (gaps > 0), "Some of its areas have no estimate."),
        (np.isnan(gaps), "None of its areas belongs to the population."),
        *((gaps == 0, note.message) for note in outcome.warnings),
    ]
    extra: Mapping[str, Floats] = {
        "direct": padded(direct.mean),
        "direct_se": padded(np.sqrt(direct.variance)),
        **{name: expanded(values) for name, values in outcome.columns.items()},
    }
    plots = np.concatenate([direct.plots, *(_plots(level, direct.plots) for level in levels)])
    estimate, mse = expanded(outcome.estimate), expanded(outcome.mse)
    budget = ErrorBudget.of_mse(mse, df)
    if outcome.interval is not None:
        budget = ErrorBudget.of_interval(estimate, np.sqrt(mse), *map(expanded, outcome.interval))
    n = pd.array(plots, dtype="Int64") if np.isnan(plots).any() else plots.astype(np.intp)
    return Rows.of(problem.all_levels, method, estimate, budget, n=n, notes=notes, extra=extra)


def _plots(level: Level, plots: Floats) -> Floats:
    members = level.codes >= 0
    return sum_by(level.codes[members], plots[members], len(level.labels))


def _area_notes(direct: Direct, usable: Bools) -> _Notes:
    sampled = ~np.isnan(direct.mean)
    left_out = usable & sampled & np.isnan(direct.variance)
    alone = "so the estimate comes from the model alone."
    return [
        (usable & ~sampled, f"No plots, {alone}"),
        (left_out & (direct.plots == 1), f"One plot is too few for this method, {alone}"),
        (
            left_out & (direct.n == 1) & (direct.plots > 1),
            f"One cluster is too few for this method, {alone}",
        ),
        (left_out & (direct.n != 1), f"The sampling variance is missing, {alone}"),
        (
            usable & direct.zero,
            "The scatter of its plots is zero, so that of all areas is used.",
        ),
    ]
