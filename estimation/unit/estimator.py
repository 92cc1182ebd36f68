"""``unit-bayes``, ``unit-eblup`` and ``synthetic``, from a problem to its estimates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, Ints, numeric, sum_by
from ..budget import AreaErrors, ErrorBudget
from ..errors import EstimationError
from ..formulas.assumptions import beyond_range
from ..formulas.formula import Design, require_full_rank
from ..methods import DEFAULT_PRIOR, RULES, Options
from ..population import Population
from ..problem import REGION, PlotShares, Problem
from ..result import Estimates, Fit, Rows
from ..unseen import unseen_error
from .canopy import canopy_prior
from .heteroscedasticity import Scale, choose_scale
from .model import FittedModel
from .nested import Plots
from .posterior import Posterior, fit_model
from .predictor import UnitFit
from .residuals import residual_tests, scaled_residuals, semivariogram
from .spatial_range import Spatial, settle_range
from .summary import AreaSummary, summarise
from .targets import Targets, finite_population
from .variants import Stock, cluster_effects, neighbourhoods, variants

_FEW_CLUSTERS = 10
_UNEVEN_SPREAD = Note(
    "uneven-spread",
    "The plots' scatter changes with the stock in a way that the model does not follow, so the "
    "errors of the poorest and the richest stands may be too small or too large. Look at the "
    "chart of residuals; another formula may mend it.",
    warning=True,
)
_NO_STAND_EFFECT = Note(
    "no-stand-effect",
    "The method synthetic ignores that whole stands depart from the model, so its errors are "
    "too small for single stands. Use the method unit-bayes.",
    warning=True,
)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The field plots that have every predictor."""

    table: pd.DataFrame
    design: Design
    x: Floats
    y: Floats
    area: Ints
    plots: Plots
    notes: tuple[Note, ...]


def estimate(problem: Problem, method: str, options: Options) -> Estimates:
    """Estimate the areas and levels of `problem` under the unit-level model.

    The model is y = x'β + v + e, with a stand effect v ~ N(0, σv²) and e ~ N(0, k²σe²), and a
    stand's mean is x̄'β + v (Breidenbach et al. 2018). ``unit-eblup`` fits σv² by REML,
    ``unit-bayes`` integrates over it, and ``synthetic`` has no v (Breidenbach et al. 2016).

    The table gains ``gamma`` and the terms of the error budget, which add up to se².
    """
    population = problem.population
    if population is None:
        raise EstimationError(
            f"{method} needs the predictors of every area. Give the cells or the means."
        )
    mixed = method != "synthetic"
    options, notes = _settled(options, population, mixed)
    # With nothing but the options of the published models, they are fitted as published.
    full = options.prior == "auto" or problem.shares is not None
    prior = options.prior or DEFAULT_PRIOR
    if prior == "auto":
        prior, learnt = canopy_prior(problem.canopy, options.k2_scale)
        notes += () if problem.whole else (learnt,)
    sample = _sample(problem, mixed, full)
    plots, bayes = sample.plots, method == "unit-bayes"
    scale = _scale(sample, options, prior if bayes else None, mixed=mixed, predicted=full)
    spatial = Spatial()
    if options.spatial:
        spatial = settle_range(plots, scale.values, options, mixed=mixed)
    surface = neighbourhoods(plots) if full and bayes else None
    summary = summarise(population, sample.design, scale, spatial.cells, surface)
    stock = Stock.build(plots, scale.values, summary.x, summary.k, predicted=full)
    shared = summary.shared
    if full and not plots.clusters_are_blocks:
        shared += (cluster_effects(plots),)
    kinds = list(variants(plots, stock, shared)) if bayes else []
    posterior = fit_model(
        plots, scale.values, method, choices=kinds, prior=prior, correlation=spatial.plots
    )
    model = FittedModel.of(posterior, posterior.lift(summary.x) if problem.floored else None)
    stands, assumed = _targets(problem, sample, scale, summary, options, posterior)
    stands = _with_errors(stands, problem, model, sample.design)
    fitted = UnitFit(
        model, summary, stands, posterior, sample.design, scale, stock, options.k2_scale
    )
    warnings = (*_warnings(problem, posterior), *spatial.warnings)
    table = _rows(problem, fitted, sample, [*warnings, *sample.notes]).table()
    choices = {"k": scale.text}
    if options.prior == "auto":
        choices["prior"] = f"{prior[0]:g},{prior[1]:g}"
    if options.error is not None:
        choices["error"] = options.error
    if spatial.cells is not None:
        choices |= {"correlation": spatial.cells.shape, "range": f"{spatial.cells.range:.6g}"}
    notes = (*warnings, *sample.notes, *notes, *scale.notes, *assumed)
    return Estimates(table, _record(problem, sample, fitted, spatial, choices, notes), fitted)


def _settled(
    options: Options, population: Population, mixed: bool
) -> tuple[Options, tuple[Note, ...]]:
    """The options with the error of ``synthetic`` decided, less those that it leaves unused."""
    if mixed:
        return replace(options, error=None), ()
    sized = population.table is None or population.sizes is not None
    error = options.error or ("prhs" if options.spatial else "prh" if sized else "p")
    if error == "prhs":
        if population.table is not None:
            raise EstimationError("The error prhs needs the cells and their coordinates.")
        return replace(options, error=error, correlation=options.correlation or "gaussian"), ()
    if error != "p" and not sized:
        raise EstimationError(
            f"The error {error} needs the number of units in each area. Give the cells, or name "
            "the size column of the means."
        )
    notes = (
        [Note("unused-option", f"The error {error} uses no spatial correlation.")]
        if options.spatial
        else []
    )
    if error == "pr" and options.k is not None:
        notes.append(
            Note("unused-option", "The error pr comes from the unweighted fit, so k is 1.")
        )
    k = None if error == "pr" else options.k
    return replace(options, error=error, k=k, range=None, correlation=None), tuple(notes)


def _sample(problem: Problem, mixed: bool, full: bool) -> _Sample:
    rows = np.flatnonzero(problem.field)
    table = problem.sample if problem.field.all() else problem.sample.iloc[rows]
    parts = problem.shares and problem.shares.of_rows(problem.field)
    design, x, part_rows = _design(problem, table, parts)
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
        parts = parts and parts.of_rows(~gaps)
        design, x, part_rows = _design(problem, table, parts)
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
        parts=parts,
        part_rows=part_rows,
        through_origin=full and not problem.formula.intercept,
        count=len(problem.areas),
    )
    return _Sample(table, design, x, y, area, plots, notes)


def _design(
    problem: Problem, table: pd.DataFrame, parts: PlotShares | None
) -> tuple[Design, Floats, Floats | None]:
    """The plots' design rows, and those of their parts, of which they are the means."""
    if parts is None or parts.data is None:
        design = problem.formula.design(table)
        return design, design.matrix(table), None
    design = problem.formula.design(parts.data)
    rows = design.matrix(parts.data)
    return design, sum_by(parts.plot, rows * parts.share[:, None], len(table)), rows


def _scale(
    sample: _Sample,
    options: Options,
    prior: tuple[float, float] | None,
    *,
    mixed: bool,
    predicted: bool,
) -> Scale:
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


def _targets(
    problem: Problem,
    sample: _Sample,
    scale: Scale,
    stands: AreaSummary,
    options: Options,
    posterior: Posterior,
) -> tuple[Targets, list[Note]]:
    """The stands' means with their g4, and what had to be assumed for lack of their cells."""
    assert problem.population is not None
    sizes, none = problem.population.sizes, np.zeros(len(problem.areas))
    method, sigma2_e = posterior.method, posterior.residual_variance

    def large_population(residual: Floats) -> Targets:
        g4 = sigma2_e * options.k2_scale * residual
        return Targets(np.arange(len(g4)), stands.x, AreaErrors({"g4": g4}))

    if options.error == "p":
        return large_population(none), []
    if stands.residual is not None:
        return large_population(stands.residual), []
    notes = []
    if scale.columns and (sizes is not None or method == "unit-bayes"):
        notes.append(
            Note("k-from-means", "A stand's scatter (k) is taken from its mean predictors.")
            if stands.k is not None
            else Note(
                "k-from-means",
                "The means lack a column of k, so the stands' errors do not grow with the stock.",
            )
        )
    if sizes is None:
        return large_population(none), notes
    if stands.k is None:
        raise EstimationError(
            f"The residual error of a stand needs k = {scale.text} there. Add the columns "
            f"{listing(scale.columns)} to the means, or give the cells."
        )
    if method == "synthetic":
        return large_population(stands.k**2 / np.where(sizes > 0, sizes, np.nan)), notes
    plots = sample.area, sample.x, sample.y, scale.values
    return finite_population(stands, sizes, problem.areas, plots, sigma2_e), notes


def _with_errors(stands: Targets, problem: Problem, model: FittedModel, design: Design) -> Targets:
    """The stands with every source of error that the problem has."""
    assert problem.population is not None
    errors, population = dict(stands.errors.independent), problem.population
    g1, g4, gamma = model.stand_effects.g1[:-1], errors["g4"], model.stand_effects.gamma[:-1]
    if model.bayesian and population.cell_area and population.holds_plots:
        # A stand's plots are part of it, so their residuals are part of its mean residual. The
        # bound is for plots that overlap.
        errors["g_measured"] = -np.minimum(2 * gamma * g4, (g1 + g4) / 2)
    errors |= unseen_error(problem, dict(zip(design.names, model.coefficients, strict=True)))
    if problem.outline is not None:
        errors["g_outline"] = problem.outline
    # A stand's own plots correct the share γ of what the learned mean gets wrong there.
    refits = None if problem.refits is None else problem.refits * (1 - gamma[:, None])
    seen = np.ones(len(g4)) if problem.unseen is None else 1 - problem.unseen
    return replace(stands, errors=AreaErrors(errors, refits, problem.curves), seen=seen)


def _rows(problem: Problem, fit: UnitFit, sample: _Sample, warnings: list[Note]) -> Rows:
    """The rows of the stands, and then of each level."""
    levels, count, model = problem.all_levels, len(problem.areas), fit.model
    # The stands' own effects are at hand already, unless a finite population scales them.
    asked = [levels] if fit.stands.unmeasured is not None else [(), *filter(None, [problem.levels])]
    estimates, budgets = zip(*(model.estimate(fit.stands, each) for each in asked), strict=True)
    estimate, budget = np.concatenate(estimates), ErrorBudget.stacked(budgets)
    known = ~np.isnan(estimate)

    def of_stands(values: Floats | Bools | bool) -> Floats:
        padded = np.append(np.broadcast_to(values, count), np.full(len(known) - count, np.nan))
        return np.where(known, padded, np.nan)

    extra = {"gamma": of_stands(model.stand_effects.gamma[:-1])}
    if fit.posterior.method == "synthetic":
        extra, budget = {}, budget.without("g1", "g3", "g_bias")
    beyond, gaps = beyond_range(fit.summary.x, sample.x), fit.summary.k_gaps
    rough = "Its error is rough, as part of it lacks a metric that the error needs."
    notes = [
        (~known, "The predictors are not known for this area."),
        (of_stands(beyond) == 1, "Its canopy lies beyond that of all plots; check it."),
        (of_stands(gaps) == 1, rough),
    ]
    # It is usual with few plots that the prior decides, and no reason to doubt a single stand.
    region = (np.arange(len(known)) == len(known) - 1) | (levels[-1].name != REGION)
    notes += [(known & (region | (n.code != "prior-decides")), n.message) for n in warnings]
    home = sample.area[sample.area >= 0]
    groups = ((level.codes[home], len(level.labels)) for level in levels)
    n = np.concatenate([np.bincount(codes[codes >= 0], minlength=size) for codes, size in groups])
    return Rows.of(levels, fit.posterior.method, estimate, budget, n=n, notes=notes, extra=extra)


def _warnings(problem: Problem, model: Posterior) -> list[Note]:
    """The warnings that every row gets. Those on stand effects do not concern a whole forest."""
    warnings: list[Note] = []
    if not problem.whole:
        warnings += [_NO_STAND_EFFECT] if model.method == "synthetic" else model.warnings
    cluster = model.plots.cluster
    if cluster is not None and (count := cluster.max() + 1) < _FEW_CLUSTERS:
        warnings.append(
            Note(
                "few-clusters",
                f"The plots form only {counted(int(count), 'cluster')}, so the errors may be too "
                f"small. Measure in at least {_FEW_CLUSTERS} separate places.",
                warning=True,
            )
        )
    return warnings


def _record(
    problem: Problem,
    sample: _Sample,
    fitted: UnitFit,
    spatial: Spatial,
    choices: dict[str, str],
    notes: tuple[Note, ...],
) -> Fit:
    model = fitted.posterior
    residuals = scaled_residuals(model)
    parameters, (share, variance) = {}, model.share_moments
    if model.method != "synthetic":
        parameters["sigma2_v"] = float(model.stand_variance()[0])
        parameters["stand_share"] = share
    parameters["sigma2_e"] = model.residual_variance
    if model.method == "unit-bayes":
        parameters["stand_share_sd"] = variance**0.5
        weights = [(branch.variant, float(branch.weight.sum())) for branch in model.branches]
        parameters["growing_probability"] = float(sum(w for kind, w in weights if kind.growth))
        if shared := sum(w for kind, w in weights if kind.shared):
            parameters["neighbourhood_probability"] = shared
    else:
        parameters["log_likelihood"] = model.restricted_log_likelihood
    if spatial.cells is not None:
        parameters["range"] = spatial.cells.range
    parameters["rmse"] = float(np.sqrt(np.mean((sample.y - residuals.synthetic) ** 2)))
    tests = residual_tests(residuals)
    if tests.get("breusch_pagan_transformed", 1.0) < 0.01:
        notes += (_UNEVEN_SPREAD,)
    if problem.weights is not None and (problem.weights[problem.field] < 0.99).any():
        notes += (
            Note(
                "unused-weights",
                "Plots count alike in a unit-level fit, whatever their boundary weights.",
            ),
        )
    if model.clustered:
        notes += (
            Note(
                "clustered-plots",
                "Plots of one cluster tend to be alike, and the errors allow for that.",
            ),
        )
    terms = len(model.theta)
    coefficients = Targets(np.full(terms, -1), np.eye(terms), AreaErrors())
    variances = fitted.model.estimate(coefficients)[1].variance
    columns = {
        "observed": sample.y,
        "fitted": residuals.synthetic + residuals.effect,
        "residual": residuals.residual,
        "synthetic": residuals.synthetic,
        "k": model.k,
        "standardised": residuals.standardised,
        "transformed": residuals.transformed,
    }
    names = sample.design.names
    return Fit(
        method=model.method,
        formula=problem.formula.text,
        n=len(sample.y),
        coefficients=dict(zip(names, model.coefficients.tolist(), strict=True)),
        coefficient_errors=dict(zip(names, np.sqrt(variances).tolist(), strict=True)),
        parameters=parameters | tests,
        choices=choices,
        residuals=pd.DataFrame(columns, index=sample.table.index),
        semivariogram=semivariogram(model, residuals, spatial.cells),
        findings=notes,
    )
