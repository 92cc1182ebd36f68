"""From a `Problem` to the estimates of one area-level method."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, Ints
from ..errors import EstimationError
from ..formulas.assumptions import beyond_range
from ..formulas.expression import parse_expression
from ..formulas.formula import require_full_rank
from ..methods import RULES, Options
from ..problem import Level, Problem
from ..result import Fit, Rows
from . import effects, fay_herriot, mixture, spatial
from .direct import Direct, from_plots, from_table, smoothed, without_zeros
from .effect_scale import choose_scale, correlations
from .predictors import Predictors, area_rows, centroids, predictors, sizes
from .records import Outcome, SampledAreas, Targets, quadratic
from .rows import result_rows


@dataclass(frozen=True)
class _Prepared:
    """A problem with its sampled areas and its targets, as the four methods take them.

    Attributes
    ----------
    usable, fitted
        The positions among the problem's areas of the `targets`, and of the `sample`.
    to_terms
        The design's columns are made orthonormal; this maps their coefficients to the terms'.
    """

    problem: Problem
    options: Options
    predictors: Predictors
    sample: SampledAreas
    targets: Targets
    usable: Ints
    fitted: Ints
    to_terms: Floats


def estimate(problem: Problem, method: str, options: Options) -> tuple[Rows, Fit]:
    """Estimate every area and level of `problem` with an area-level model.

    Parameters
    ----------
    method
        ``area-eblup``, ``area-wang-fuller``, ``area-spatial`` or ``area-mixture``.
    """
    if problem.whole:
        raise EstimationError(f"{method} compares areas with each other. Name the area column.")
    if options.seed < 0:
        raise EstimationError(f"The seed is {options.seed}. Give a number that is 0 or more.")
    if options.n is not None and options.variance is None:
        raise EstimationError(
            f"The plot counts {options.n!r} belong to a table with one row per area. Name its "
            "column of sampling variances too (variance), or drop n if the rows are plots."
        )
    rows = None if options.variance is None else area_rows(problem)
    known = predictors(problem, rows)
    direct = _direct(problem, rows, options)
    unknown = np.asarray(np.isnan(known.x).any(axis=1))
    lacking = [(unknown, "No predictors are known for this area.")]
    if method == "area-spatial":
        xy = centroids(problem, one_row_each=rows is not None)
        lacking.append((np.isnan(xy).any(axis=1) & ~unknown, "This area has no centroid."))
    prepared = _prepare(problem, options, known, direct, np.any([w for w, _ in lacking], axis=0))

    fitting, testing = np.random.default_rng(options.seed).spawn(2)
    match method:
        case "area-eblup" | "area-wang-fuller":
            outcome = _fay_herriot(prepared, reml=method == "area-eblup")
        case "area-spatial":
            outcome = _spatial(prepared, xy, fitting)
        case "area-mixture":
            outcome = _mixture(prepared, fitting)
        case _:
            raise EstimationError(f"There is no area-level method {method!r}.")

    test = effects.effect_test(prepared.sample, options.draws or effects.DRAWS, testing)
    outcome = replace(
        outcome,
        parameters={**outcome.parameters, "effect_test": test.statistic, "effect_test_p": test.p},
        columns={**outcome.columns, "effect_p": prepared.targets.expand(test.area_p, np.nan)},
    )
    df = prepared.sample.residual_df
    notes = [*lacking, (_beyond(prepared), "It lies beyond the range of the areas with plots.")]
    result = result_rows(problem, method, outcome, direct, prepared.usable, df, notes)
    return result, _record(prepared, method, outcome, direct)


def _direct(problem: Problem, rows: pd.DataFrame | None, options: Options) -> Direct:
    if rows is None or options.variance is None:
        direct = from_plots(problem)
    else:
        direct = from_table(problem, rows, options.variance, options.n)
    if options.smooth in (None, "none"):
        return without_zeros(direct)
    if options.smooth == "pooled":
        return smoothed(direct)
    if (weights := sizes(problem)) is None:
        raise EstimationError(
            "Area-weighted smoothing needs the areas' sizes. Name their column (size), give "
            "cells, or smooth by pooling."
        )
    return smoothed(direct, weights)


def _prepare(
    problem: Problem, options: Options, known: Predictors, direct: Direct, lacking: Bools
) -> _Prepared:
    usable = np.flatnonzero(~lacking)
    inside = np.flatnonzero(~np.isnan(direct.variance[usable]))
    fitted = usable[inside]
    require_full_rank(known.x[fitted], known.names, rows="sampled areas")
    to_terms = linalg.inv(np.linalg.qr(known.x[fitted], mode="r"))
    x = known.x[usable] @ to_terms
    sample = SampledAreas(
        x=x[inside],
        y=direct.mean[fitted],
        psi=direct.variance[fitted],
        df=direct.df[fitted],
        pooled=options.smooth not in (None, "none"),
    )
    shares = [sparse.csr_array((0, len(usable)))]
    shares += [_shares(level, usable) for level in problem.levels]
    targets = Targets(x, inside, sparse.vstack(shares, format="csr"))
    return _Prepared(problem, options, known, sample, targets, usable, fitted, to_terms)


def _shares(level: Level, usable: Ints) -> sparse.csr_array:
    shares = level.shares[usable]
    members = np.flatnonzero(shares)
    return sparse.csr_array(
        (shares[members], (level.codes[usable][members], members)),
        shape=(len(level.labels), len(usable)),
    )


def _fay_herriot(prepared: _Prepared, *, reml: bool) -> Outcome:
    sample, targets, known = prepared.sample, prepared.targets, prepared.predictors
    text, notes = prepared.options.b, list[Note]()
    choices = {}
    if text is not None and text in RULES:
        text, found = choose_scale(text, sample, known.x[prepared.fitted], known.names)
        choices["b"] = text
        notes += found
    b = np.ones(len(prepared.usable)) if text is None else _scale(prepared, text)
    if not reml and np.isinf(sample.df).all():
        notes.append(
            Note(
                "known-variances",
                "Without the plot counts (n), the sampling variances are taken as known and the "
                "errors lack the term for their estimation.",
            )
        )
    fit = fay_herriot.fit_reml if reml else fay_herriot.fit_moments
    outcome = fay_herriot.predict(fit(sample, b[targets.fitted]), sample, targets, b)
    columns = outcome.columns if text is None else {**outcome.columns, "b": b}
    return replace(outcome, columns=columns, choices=choices, notes=tuple(notes))


def _scale(prepared: _Prepared, text: str) -> Floats:
    expression = parse_expression(text)
    table = prepared.predictors.columns(expression.columns).iloc[prepared.usable]
    b = expression.evaluate(table, "the areas' predictors")
    if (bad := ~(b > 0)).any():
        raise EstimationError(
            f"b = {text} is missing or not positive for the areas "
            f"{listing(prepared.problem.areas[prepared.usable[bad]])}. Give it a floor, as in "
            f"maximum({text}, 0.1), or fill in the missing values."
        )
    return b


def _spatial(prepared: _Prepared, xy: Floats, rng: np.random.Generator) -> Outcome:
    known = prepared.predictors
    names = tuple(dict.fromkeys(prepared.options.varying))
    if unknown := [name for name in names if name not in known.names]:
        raise EstimationError(
            f"Only terms of the formula can vary in space, and {listing(map(repr, unknown))} is "
            f"none. Choose from {listing(known.names, limit=30)}."
        )
    if not names:
        strengths = np.abs(correlations(known.x[prepared.fitted], prepared.sample.y))
        names = (known.names[int(strengths.argmax())],)
    terms = known.x[prepared.usable][:, [known.names.index(name) for name in names]]
    locations = spatial.Locations.of(xy[prepared.usable], terms, names, prepared.targets.fitted)
    draws = prepared.options.draws or spatial.DRAWS
    return spatial.predict(prepared.sample, prepared.targets, locations, draws, rng)


def _mixture(prepared: _Prepared, rng: np.random.Generator) -> Outcome:
    options, known = prepared.options, sizes(prepared.problem)
    weights = None if known is None or not known[prepared.fitted].any() else known[prepared.fitted]
    mean_psi = float(np.average(prepared.sample.psi, weights=weights))
    draws = options.draws or mixture.DRAWS
    return mixture.predict(
        prepared.sample, prepared.targets, mean_psi, draws, rng, redraw=options.redraw
    )


def _beyond(prepared: _Prepared) -> Bools:
    x = prepared.predictors.x
    beyond = np.zeros(len(x), bool)
    beyond[prepared.usable] = beyond_range(x[prepared.usable], x[prepared.fitted])
    return beyond


def _record(prepared: _Prepared, method: str, outcome: Outcome, direct: Direct) -> Fit:
    sample, names, areas = prepared.sample, prepared.predictors.names, prepared.problem.areas
    errors = np.sqrt(quadratic(prepared.to_terms, outcome.covariance))
    synthetic = sample.x @ outcome.beta
    notes = [*outcome.warnings, *outcome.notes, *direct.notes]
    if direct.zero.any():
        notes.append(
            Note(
                "zero-sampling-variance",
                f"The sampling variance of {listing(areas[direct.zero])} is zero and is replaced "
                "by one pooled over the areas.",
            )
        )
    if not sample.pooled and (few_df := int(np.sum(sample.df <= 2))):
        text = (
            f"In {counted(few_df, 'area')} the scatter is judged from two or three observations, "
            'so the errors may be too small. Set smooth to "pooled", which uses all areas.'
        )
        notes.append(Note("unsteady-variances", text, few_df, warning=True))
    if left_out := int(np.sum(~np.isnan(direct.mean))) - len(sample.y):
        notes.append(
            Note(
                "areas-not-fitted",
                f"{counted(left_out, 'area')} with plots left out of the fit; their notes say why.",
                left_out,
            )
        )
    return Fit(
        method=method,
        formula=prepared.problem.formula.text,
        n=len(sample.y),
        coefficients=dict(zip(names, (prepared.to_terms @ outcome.beta).tolist(), strict=True)),
        coefficient_errors=dict(zip(names, errors.tolist(), strict=True)),
        parameters=outcome.parameters,
        choices=outcome.choices,
        residuals=pd.DataFrame(
            {
                "area": areas[prepared.fitted].to_numpy(),
                "observed": sample.y,
                "fitted": synthetic,
                "residual": sample.y - synthetic,
                "sampling_variance": sample.psi,
                "effect": outcome.estimate[prepared.targets.fitted] - synthetic,
            }
        ),
        findings=tuple(notes),
    )
