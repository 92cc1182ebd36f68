"""The design-based methods in a run: their sample, and areas where a layer is missing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.api import solve
from standwise.estimation.arrays import Bools, sum_by
from standwise.estimation.design.domains import domains_of
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.formula import Formula, parse_formula
from standwise.estimation.methods import Options
from standwise.estimation.problem import Problem
from standwise.estimation.result import Estimates, join_notes

from ..inputs.sample import LEAST_COVERAGE
from ..population.survey import Survey

_TOLERATED_GAP = 0.01
"""The share of an area that may lack a predictor, as slivers along a layer's edge do."""


def phased_problem(problem: Problem, survey: Survey) -> Problem:
    """The problem with the sample that design-based methods may use.

    That is the points whose centre lies in the region, and that the delivery covers. A plot there
    without a response still serves a first phase. With a first phase, the means come from it and
    not from the population.
    """
    plots, first, first_table = survey.inputs.plots, survey.first, survey.first_table
    response, plot_sample = problem.formula.response, survey.sample
    measured = plot_sample.usable("means", response)
    sample = plot_sample.table.set_axis(plots.ids)
    sample = sample.assign(**{response: sample[response].where(measured)})
    keep, stand = plot_sample.usable("first phase") if first else measured, plots.stand
    cluster = None if plots.cluster is None else pd.factorize(plots.cluster)[0]
    if first is not None and first_table is not None:
        points = first_table.drop(columns=response, errors="ignore")
        names = [f"first-phase point {row + 1}" for row in range(len(points))]
        sample = pd.concat([sample, points.set_axis(names)])
        stand = np.concatenate([stand, first.points["stand"]])
        keep = np.concatenate([keep, points["coverage"] >= LEAST_COVERAGE])
        codes = np.concatenate([first.plot_cluster, first.points["cluster"]])
        cluster = codes if cluster is not None or len(np.unique(codes)) < len(codes) else None

    measured = sample[response].notna().to_numpy()
    keep = keep & (problem.levels[-1].sizes[stand] > 0)
    weights = sample["forest_fraction"].fillna(1.0).to_numpy(np.float64)  # without coordinates
    if not (keep & measured).any():
        raise EstimationError(
            f"No plot with a value of {response!r} has its centre in the covered forest of a "
            "stand, as design-based methods need. Check the plots' coordinates and the mask."
        )
    return replace(
        problem,
        sample=sample[keep],
        area=stand[keep],
        phase=np.where(measured, 2, 1)[keep],
        cluster=None if cluster is None else pd.factorize(cluster[keep])[0],
        weights=np.clip(weights[keep], 1e-9, 1),
        coords=None,
        population=problem.population if first is None else None,
    )


def estimate_design(problem: Problem, method: str, reduced_formula: str | None = None) -> Estimates:
    """Run a design-based method on a problem from `phased_problem`.

    Where over 1% of an area or group lacks a predictor of the formula, or a field plot in it does,
    its row comes from `reduced_formula` (Hill 2018, section 4.5.6), which is fitted to all plots.
    Without one, the row is for the part that has the predictors, and says so.
    """
    result = solve(problem, method, Options())
    table = result.table
    notes: list[tuple[Bools | bool, str]] = []
    if method != "direct":
        lacking = _lacking(problem, problem.formula)
        if reduced_formula is not None and lacking.any():
            reduced = parse_formula(reduced_formula)
            if reduced.response != problem.formula.response:
                raise EstimationError(
                    f"The reduced formula is for {reduced.response!r} and the formula for "
                    f"{problem.formula.response!r}. Give both the same response."
                )
            other = solve(replace(problem, formula=reduced), method, Options()).table
            table = pd.concat([table[~lacking], other[lacking]]).sort_index()
            notes.append((lacking, "From the reduced formula, as a predictor is missing here."))
            used = f"{lacking.sum():,} areas or groups that lack a predictor use {reduced.text!r}."
            result = result.noting(Note("reduced-formula", used, int(lacking.sum())))
            lacking = lacking & _lacking(problem, reduced)
        text = "A reduced_formula can cover the part that lacks a predictor."
        notes.append((lacking & table["estimate"].notna().to_numpy(), text))
    notes.append(
        (table["estimate"].notna().to_numpy(), "Presumes plots laid out at random or on a grid.")
    )
    note = (table["note"] + " " + join_notes(len(table), notes)).str.strip()
    return replace(result, table=table.assign(note=note))


def _lacking(problem: Problem, formula: Formula) -> Bools:
    """Which rows of the result are for a domain in which a predictor is missing."""
    count, names = len(problem.areas), list(formula.columns)
    gaps = problem.sample[names].isna().any(axis=1).to_numpy()
    if problem.population is not None and problem.population.chunks is not None:
        complete, total = problem.population.complete(names)
        missing = (1 - complete) * total
    else:
        missing = sum_by(problem.area, gaps.astype(np.float64), count)
        total = sum_by(problem.area, np.ones(len(gaps)), count)
    # However small, an area with no complete cell leaves its groups without exact means.
    blind = ((missing == total) & (total > 0) & (problem.population is not None)) * 1.0
    return np.concatenate(
        [
            (domains.total(missing) > _TOLERATED_GAP * domains.total(total))
            | (domains.total(blind) > 0)
            | domains.holding(gaps & problem.field)
            for domains in domains_of(problem)
        ]
    )
