"""Parts by the design-based methods, which assume nothing about the model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..budget import ErrorBudget
from ..field.shared_error import SharedError
from ..formulas.expression import quoted
from ..formulas.formula import parse_formula
from ..population import Population, area_means
from ..problem import Problem
from ..result import Estimates
from .product import normalised
from .sample import StockLine, checked_parts
from .split import Split

_PREDICTED = "the predicted part"


def assisted_parts(
    split: Split,
    problem: Problem,
    whole: Estimates,
    solve: Callable[[Problem], Estimates],
    *,
    same_formula: bool = False,
    curves: Mapping[str, SharedError] | None = None,
) -> dict[str, pd.DataFrame]:
    """Estimate each part as `solve` did the whole, and scale the parts to add up to that.

    The one predictor is the part's predicted value, where that is known for all units or
    first-phase points. Otherwise, or with `same_formula`, the whole's formula serves. Each part
    keeps its own error and that of its height `curves`, and gets a share of the whole's g_unseen.
    """
    values = np.full((len(problem.sample), len(split.names)), np.nan)
    field, response = problem.sample[problem.field], problem.formula.response
    values[problem.field] = checked_parts(field, response, split.names)
    predicted = means = None
    if not same_formula and whole.fit.method != "direct" and _predictable(split, problem):
        predicted, means = _predictions(split, problem)
    tables = []
    for part, observed in enumerate(values.T):
        single = replace(problem, sample=problem.sample.assign(**{response: observed}))
        # A slope from a few plots that hold the part would do more harm than good.
        if (
            predicted is not None
            and not split.rare[part]
            and _varies(predicted[problem.field, part])
        ):
            single = replace(
                single,
                sample=single.sample.assign(**{_PREDICTED: predicted[:, part]}),
                formula=parse_formula(f"{quoted(response)} ~ {quoted(_PREDICTED)}"),
                population=None if means is None else _of_means(means[:, part]),
            )
        tables.append(solve(single).table)

    separate, se, low, high = (
        np.column_stack([table[name].to_numpy(np.float64) for table in tables])
        for name in ("estimate", "se", "ci_low", "ci_high")
    )
    budget = ErrorBudget.of_interval(separate, se, low, high)
    total = np.maximum(whole.table["estimate"].to_numpy(np.float64), 0)[:, None]
    estimate = total * normalised(separate, split.model.mean)
    if "g_unseen" in whole.table:
        # A part gets the whole's term in the ratio of the plots' variances. But in a stand that is
        # all of one part, that part errs as much as the whole.
        ratio = values[problem.field].var(axis=0) / (field[response].var(ddof=0) + 1e-300)
        share = (separate / np.where(total > 0, total, np.inf)).clip(0, 1)
        unseen = whole.table["g_unseen"].to_numpy()[:, None] * np.fmax(ratio, share**2)
        budget = budget.plus({"g_unseen": np.nan_to_num(unseen)})
    se = np.sqrt(budget.variance)
    errors = [(curves or {}).get(name, SharedError()) for name in split.names]
    of_curves = [error.variance(part) for error, part in zip(errors, estimate.T, strict=True)]
    figures = budget.plus({"g_curves": np.column_stack(of_curves)}).figures(estimate)
    result = split.tables(whole.table, figures)
    for table, error in zip(result.values(), se.T, strict=True):
        flat = (error <= 1e-9 * total[:, 0]) & (whole.table["se"] > 1e-9 * total[:, 0])
        remark = " Its plots do not differ in this part, so the error of 0 is no guide."
        table.loc[flat, "note"] = (table.loc[flat, "note"] + remark).str.strip()
    return result


def _predictable(split: Split, problem: Problem) -> bool:
    """Whether the share model can be applied to the field plots and to the largest phase alike."""
    columns, population = list(split.model.columns), problem.population
    if not columns or problem.reduced is not None or not set(columns) <= set(problem.sample):
        return False
    if population is not None:
        return population.chunks is not None
    return bool(problem.sample.loc[~problem.field, columns].notna().any().all())


def _predictions(split: Split, problem: Problem) -> tuple[Floats, Floats | None]:
    """The parts' predicted values on the sample, and their means over each area's units."""
    stock, count = StockLine.fit(problem), len(problem.areas)
    of_plots = split.plot_fold.reindex(problem.sample.index, fill_value=-1).to_numpy()
    fold = np.where(problem.field & (of_plots >= 0), of_plots, split.fold[problem.area])
    sample = stock.predict(problem.sample)[:, None] * split.model.predict(problem.sample, fold)
    if problem.population is None:
        return sample, None
    chunks = (
        (u.area, u.weight, stock.predict(u.data) * split.predicted(u.data, u.area).T)
        for u, _ in problem.population.units(stock.design)
    )
    return sample, area_means(chunks, count, len(split.names))[0]


def _varies(values: Floats) -> bool:
    return bool(np.nanstd(values) > 1e-4 * np.nanmean(values))


def _of_means(means: Floats) -> Population:
    return Population(len(means), table=pd.DataFrame({_PREDICTED: means}))
