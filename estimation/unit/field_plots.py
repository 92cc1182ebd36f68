"""The field plots of a problem, as the unit-level model takes them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Floats, Ints, numeric, sum_by
from ..formulas.formula import Design, require_full_rank
from ..methods import RULES, Options
from ..problem import PlotPieces, Problem
from .heteroscedasticity import Scale, choose_scale
from .nested import Plots


@dataclass(frozen=True, eq=False)
class FieldPlots:
    """The field plots that have every predictor."""

    table: pd.DataFrame
    design: Design
    x: Floats
    y: Floats
    area: Ints
    plots: Plots
    notes: tuple[Note, ...]


def field_plots(problem: Problem, mixed: bool, full: bool) -> FieldPlots:
    """Take the plots for a model that has stand effects if `mixed`, and may be the `full` one."""
    rows = np.flatnonzero(problem.field)
    table = problem.sample if problem.field.all() else problem.sample.iloc[rows]
    pieces = problem.shares and problem.shares.of_rows(problem.field)
    design, x, piece_rows = _design(problem, table, pieces)
    notes: tuple[Note, ...] = ()
    if (gaps := np.isnan(x[:, 0])).any():
        notes = (
            Note(
                "plots-without-predictor",
                f"{counted(int(gaps.sum()), 'plot')} left out, for lack of a predictor (rows "
                f"{listing(table.index[gaps])}).",
            ),
        )
        rows, table = rows[~gaps], table[~gaps]
        pieces = pieces and pieces.of_rows(~gaps)
        design, x, piece_rows = _design(problem, table, pieces)
    require_full_rank(x, design.names)
    y, area = problem.response[rows], problem.area[rows]
    cluster = None if problem.cluster is None else problem.cluster[rows]
    # Without stand effects, blocks only say which plots are correlated: the clusters, if any.
    by_cluster = not mixed and cluster is not None and len(np.unique(cluster)) < len(rows)
    plots = Plots.build(
        x,
        y,
        np.full(len(rows), -1, np.intp) if by_cluster else area,
        cluster=cluster,
        points=None if problem.coords is None else problem.coords[rows],
        pieces=pieces,
        piece_rows=piece_rows,
        through_origin=full and not problem.formula.intercept,
        count=len(problem.areas),
    )
    return FieldPlots(table, design, x, y, area, plots, notes)


def _design(
    problem: Problem, table: pd.DataFrame, pieces: PlotPieces | None
) -> tuple[Design, Floats, Floats | None]:
    """The plots' design rows, and those of their pieces, of which they are the means."""
    if pieces is None or pieces.data is None:
        design = problem.formula.design(table)
        return design, design.matrix(table), None
    design = problem.formula.design(pieces.data)
    rows = design.matrix(pieces.data)
    return design, sum_by(pieces.plot, rows * pieces.share[:, None], len(table)), rows


def residual_scale(
    sample: FieldPlots,
    options: Options,
    prior: tuple[float, float] | None,
    *,
    mixed: bool,
    predicted: bool,
) -> Scale:
    """k as the options give it, or by their rule; see `choose_scale`."""
    if options.k not in RULES:
        return Scale.given(options.k or "1", sample.table, sample.plots)
    assert options.k is not None
    categories = {factor.column for factor in sample.design.levels}
    predictors = {
        name: numeric(sample.table, name, "the sample")
        for name in sample.design.formula.columns
        if name not in categories and name in sample.table
    }
    area = None
    if options.k_area is not None:
        area = options.k_area, numeric(sample.table, options.k_area, "the sample")
    return choose_scale(
        sample.plots,
        predictors,
        rule=options.k,
        mixed=mixed,
        area=area,
        prior=prior,
        predicted=predicted,
    )
