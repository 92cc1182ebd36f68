"""``unit-bayes``, ``unit-eblup`` and ``synthetic``, from a problem to its estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats
from ..budget import AreaErrors, ErrorBudget
from ..errors import EstimationError
from ..formulas.assumptions import beyond_range
from ..formulas.formula import Design
from ..methods import DEFAULT_PRIOR, Options
from ..population import Population
from ..problem import REGION, Problem
from ..result import Estimates, Rows
from ..unseen import unseen_error
from .canopy import canopy_prior
from .field_plots import FieldPlots, field_plots, residual_scale
from .heteroscedasticity import Scale
from .model import FittedModel
from .posterior import Posterior, fit_model
from .predictor import UnitFit
from .record import record_fit
from .spatial_range import Spatial, settle_range
from .summary import AreaSummary, summarise
from .targets import Targets, finite_population
from .variants import Stock, cluster_effects, neighbourhoods, variants

_FEW_CLUSTERS = 10
_NO_STAND_EFFECT = Note(
    "no-stand-effect",
    "The method synthetic ignores that whole stands depart from the model, so its errors are "
    "too small for single stands. Use the method unit-bayes.",
    warning=True,
)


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
    sample = field_plots(problem, mixed, full)
    plots, bayes = sample.plots, method == "unit-bayes"
    scale = residual_scale(sample, options, prior if bayes else None, mixed=mixed, predicted=full)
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
    stands = _with_errors(stands, problem, model, sample.design, summary, options)
    warnings = (*_warnings(problem, posterior), *spatial.warnings, *sample.notes)
    fitted = UnitFit(
        model, summary, stands, posterior, sample, scale, stock, spatial.cells, options, warnings
    )
    choices = {"k": scale.text}
    if options.prior == "auto":
        choices["prior"] = f"{prior[0]:g},{prior[1]:g}"
    if options.error is not None:
        choices["error"] = options.error
    if spatial.cells is not None:
        choices |= {"correlation": spatial.cells.shape, "range": f"{spatial.cells.range:.6g}"}
    fit = record_fit(problem, fitted, choices, (*warnings, *notes, *scale.notes, *assumed))
    return Estimates(_rows(problem, fitted).table(), fit, fitted)


def reestimate(fit: UnitFit, problem: Problem) -> tuple[pd.DataFrame, Targets]:
    """The table and the targets of another population of the same stands, under this fit."""
    assert problem.population is not None
    sample, scale = fit.sample, fit.scale
    summary = summarise(problem.population, sample.design, scale, fit.correlation, None)
    stands = _targets(problem, sample, scale, summary, fit.options, fit.posterior)[0]
    stands = _with_errors(stands, problem, fit.model, sample.design, summary, fit.options)
    return _rows(problem, replace(fit, summary=summary, stands=stands)).table(), stands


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


def _targets(
    problem: Problem,
    sample: FieldPlots,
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


def _with_errors(
    stands: Targets,
    problem: Problem,
    model: FittedModel,
    design: Design,
    summary: AreaSummary,
    options: Options,
) -> Targets:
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
    refits = problem.refits
    if refits is not None and options.prior == "auto" and summary.beyond is not None:
        refits = np.column_stack([refits, np.nan_to_num(summary.beyond)])
    if refits is not None:
        # A stand's own plots correct the share γ of what the learned mean gets wrong there.
        refits = refits * (1 - gamma[:, None])
        if options.prior == "auto":  # g1 holds the usual error of learning, but no unusual one
            errors["g_learning"] = ((refits**2).sum(axis=1) - g1).clip(0)
    seen = np.ones(len(g4)) if problem.unseen is None else 1 - problem.unseen
    return replace(stands, errors=AreaErrors(errors, refits, problem.curves), seen=seen)


def _rows(problem: Problem, fit: UnitFit) -> Rows:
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
    beyond, gaps = beyond_range(fit.summary.x, fit.sample.x), fit.summary.k_gaps
    rough = "Its error is rough, as part of it lacks a metric that the error needs."
    notes = [
        (~known, "The predictors are not known for this area."),
        (of_stands(beyond) == 1, "Its canopy lies beyond that of all plots; check it."),
        (of_stands(gaps) == 1, rough),
    ]
    # It is usual with few plots that the prior decides, and no reason to doubt a single stand.
    region = (np.arange(len(known)) == len(known) - 1) | (levels[-1].name != REGION)
    notes += [(known & (region | (n.code != "prior-decides")), n.message) for n in fit.warnings]
    home = fit.sample.area[fit.sample.area >= 0]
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
