"""Any estimator: `estimate` on plain tables, and `solve` on a `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from standwise.common.notes import Note

from .budget import AreaErrors
from .errors import EstimationError
from .formulas.expression import quoted
from .formulas.formula import parse_formula
from .intake import Columns, make_problem
from .methods import AREA_LEVEL, BEYOND, DESIGN_BASED, UNIT_LEVEL, Options, check_options
from .problem import Problem
from .result import Estimates, Rows
from .unseen import unseen_error


def estimate(
    sample: pd.DataFrame,
    *,
    method: str,
    formula: str,
    area: str | None = None,
    cells: pd.DataFrame | None = None,
    cell_weights: str | None = None,
    means: pd.DataFrame | None = None,
    size: str | None = None,
    group_by: str | Sequence[str] = (),
    region: bool = False,
    phase: str | None = None,
    reduced_formula: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    coords: str | Sequence[str] | None = None,
    k: str | float | None = None,
    prior: tuple[float, float] | str | None = None,
    error: str | None = None,
    range: float | None = None,
    correlation: str | None = None,
    variance: str | None = None,
    n: str | None = None,
    b: str | None = None,
    varying: str | Sequence[str] = (),
    smooth: str | None = None,
    draws: int | None = None,
    redraw: bool = False,
    seed: int = 0,
    parts: str | Sequence[str] = (),
) -> Estimates:
    """Estimate the mean of an attribute in each area, with its standard error.

    No option is ignored unseen. One that belongs to another method is an error, and one that
    describes the tables but plays no part in this method gets a note.

    Parameters
    ----------
    sample
        One row per plot; for area-level methods with `variance`, one row per area.
    method
        ``direct``, ``greg``, ``greg-extended``, ``greg-synthetic``, ``unit-bayes``,
        ``unit-eblup``, ``synthetic``, ``area-eblup``, ``area-wang-fuller``, ``area-spatial`` or
        ``area-mixture``.
    formula
        Such as ``"volume ~ height + I(height**2)"``. ``"volume ~ ."`` learns the mean from all
        columns that the field plots share with `cells`, or else with the first phase; `k` is then
        ``auto`` unless given.
    area
        The column that names the small areas, in every table. Without it there is one, ``all``.
    cells, cell_weights
        One row per population unit, and the column with each unit's area if they differ.
    means, size
        Exact predictor means per area, and their column with the number of units.
    group_by, region
        Columns of `cells` or `means` that join areas into groups; whether to join them all too.
    phase, reduced_formula
        The column in which 2 marks field plots; with a reduced formula, 1 and 0 mark the other
        phases. Without the column, rows with a response are the field plots.
    cluster, weights
        The columns with cluster ids and boundary weights.
    coords
        The two columns with positions in metres, in `sample`, and in `cells` or `means`.
    k, prior, error, range, correlation
        For unit-level methods: the residuals' scale (an expression, ``auto`` or
        ``breusch-pagan``); the beta prior of the stand share, or ``auto`` to learn it from the
        other columns of `cells`; the variance of ``synthetic``
        (``p``, ``pr``, ``prh`` or ``prhs``); the range and the kind (``gaussian`` or
        ``spherical``) of spatial correlation.
    variance, n, b, varying, smooth, draws, redraw
        For area-level methods: the columns with sampling variances and plot counts; the area
        effects' scale; the predictors whose effect varies in space; ``none``, ``pooled`` or
        ``area-weighted``; the number of bootstrap or sampler draws; whether the sampler redraws
        the direct estimates.
    parts
        Columns of `sample` that add up to the response, such as its species. The table gains their
        rows, and the columns ``part``, which is empty for the whole, and ``share``.
    seed
        For bootstraps, samplers and the folds of a learned mean.

    Raises
    ------
    EstimationError
        If the tables, the formula or the options cannot give an estimate.

    Examples
    --------
    >>> plots = pd.DataFrame({"volume": [100.0, 200.0, 300.0], "height": [10.0, 19.0, 31.0]})
    >>> result = estimate(plots, method="direct", formula="volume ~ 1")
    >>> result.table[["area", "estimate", "se", "n"]].round(1)
      area  estimate    se  n
    0  all     200.0  57.7  3
    """
    given = locals()
    options, columns = Options.of(given), Columns.of(given)
    check_options([method], options)
    if size is not None and means is None and variance is None:
        # Else the plots' own predictors would pass for the exact means of their areas.
        raise EstimationError(
            "size names a column of the means, or of a sample with one row per area and its "
            "sampling variance. Give means, or drop it."
        )
    mean, terms = None, formula
    if (parsed := parse_formula(formula)).learnt and method == "direct":
        terms = f"{quoted(parsed.response)} ~ 1"
    elif parsed.learnt:
        from .all_columns import as_learnt, learn_on_tables

        mean, sample, cells = learn_on_tables(
            sample,
            parsed.response,
            columns,
            method=method,
            reduced_formula=reduced_formula,
            cells=cells,
            means=means,
            seed=seed,
        )
        terms, options = mean.formula.text, options if k is not None else replace(options, k="auto")
    problem, omissions = make_problem(
        sample,
        terms,
        columns,
        reduced_formula=reduced_formula,
        cells=cells,
        means=means,
        need_sizes=method not in DESIGN_BASED,
    )
    if mean is not None:
        problem = replace(problem, nonnegative=mean.nonnegative)
        if method in UNIT_LEVEL and problem.population is not None and problem.levels:
            problem = replace(problem, refits=mean.refits(problem.population))
    if options.prior == "auto" and cells is not None:
        from .unit.canopy import learn_from_table

        main, taken = problem, {*columns.names, *problem.formula.columns, BEYOND}
        if mean is not None:
            text = f"{quoted(parsed.response)} ~ {' + '.join(map(quoted, mean.main)) or '1'}"
            main = replace(problem, formula=parse_formula(text))
        problem = replace(problem, canopy=learn_from_table(main, cells, taken))
    result = omissions.added_to(solve(problem, method, options))
    if columns.parts:
        from .parts.rows import with_parts

        each = partial(solve, method=method, options=options)
        others = cells if means is None else means
        result = with_parts(result, problem, columns, others, each, seed=seed)
    unused = _unused(method, columns, options, reduced=reduced_formula is not None)
    return (as_learnt(result, mean, formula) if mean else result).noting(*unused)


def solve(problem: Problem, method: str, options: Options) -> Estimates:
    """Run one method, with those of the options that it uses."""
    options = options.for_method(method)
    if problem.reduced is not None and method not in DESIGN_BASED:
        raise EstimationError(f"A reduced formula is for the greg methods, not for {method}.")
    # Each family is imported when needed, since together they load much of SciPy.
    if method in UNIT_LEVEL:
        from . import unit

        return unit.estimate(problem, method, options)
    if method in DESIGN_BASED:
        from . import design

        rows, fit = design.estimate(problem, method)
    else:
        from . import area

        rows, fit = area.estimate(problem, method, options)
    estimate = rows.estimate.clip(0) if problem.floored else rows.estimate
    errors = AreaErrors(unseen_error(problem, fit.coefficients), curves=problem.curves)
    budget = rows.budget.plus(errors.terms(estimate, problem.all_levels))
    return Estimates(Rows(rows.labels, estimate, budget).table(), fit)


def _unused(method: str, columns: Columns, options: Options, *, reduced: bool) -> list[Note]:
    """Notes on what describes the tables, and so is no mistake, but means nothing to `method`."""
    greg = method in DESIGN_BASED and method != "direct"
    unused = {
        "reduced_formula": reduced and method == "direct",
        "weights": columns.weights and (method == "direct" or method in AREA_LEVEL),
        "cluster": columns.cluster and options.variance,
        "coords": columns.coords and method not in (*UNIT_LEVEL, "area-spatial"),
        "size": columns.size and greg and not (columns.group_by or columns.region),
    }
    return [
        Note("unused-option", f"The option {name!r} plays no part in {method} here.")
        for name in unused
        if unused[name]
    ]
