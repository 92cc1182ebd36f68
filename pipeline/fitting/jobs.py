"""What each method is given, on cells and on segments, and the one loop that runs them all."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.estimation.api import solve
from standwise.estimation.arrays import Bools
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.formula import Formula, parse_formula
from standwise.estimation.methods import BEYOND, DESIGN_BASED, UNIT_LEVEL
from standwise.estimation.models.mean import LEARNED
from standwise.estimation.problem import Problem
from standwise.estimation.result import Estimates

from ..population.store import Store, stand_units
from ..population.survey import Survey
from .design_based import estimate_design, phased_problem
from .levels import STANDS, Job, LevelEstimates, failed, over_levels, with_totals
from .means import Mean
from .plot_model import PlotModel


def with_mean(survey: Survey, mean: Mean) -> Survey:
    """The survey with the covariate of a learned mean on the plots and the first phase."""
    sample, first = survey.sample, survey.first_table
    if mean.learned is None:
        return survey
    sample = replace(sample, table=mean.out_of_fold(sample.table))
    return replace(survey, sample=sample, first_table=None if first is None else mean.add(first))


def plot_problem(survey: Survey, formula: Formula, rows: Bools) -> Problem:
    """An attribute on some of the plots, as yet without a population."""
    plots = survey.inputs.plots
    return Problem(
        sample=survey.sample.table.set_axis(plots.ids)[rows],
        formula=formula,
        areas=survey.inputs.stands.ids,
        area=plots.stand[rows],
        phase=np.full(rows.sum(), 2),
        name=STANDS,
        cluster=None if plots.cluster is None else pd.factorize(plots.cluster[rows])[0],
        coords=np.column_stack([plots.x, plots.y])[rows] if plots.located.any() else None,
    )


def unit_problem(survey: Survey, model: PlotModel) -> Problem:
    """What the unit-level methods are fitted to."""
    survey = with_mean(survey, model.mean)
    problem, pieces = plot_problem(survey, model.formula, model.used), survey.sample.pieces
    if pieces and model.mean.learned:
        pieces = replace(pieces, data=pd.DataFrame({LEARNED: model.mean.learned.piece_predictions}))
    shares, floor = pieces and pieces.of_rows(model.used), model.mean.nonnegative
    return replace(problem, shares=shares, canopy=model.canopy, nonnegative=floor)


def cell_jobs(
    survey: Survey, model: PlotModel, stores: Mapping[str, Store], methods: Iterable[str]
) -> dict[str, Job]:
    """Each method on the cells or their pieces, with the plots that it may use."""
    refits = cache(lambda mean: mean.refits(stand_units(stores).population(mean.columns)))

    def job(method: str) -> Job:
        mean, design = model.other_means.get(method, model.mean), method in DESIGN_BASED
        needed = mean.formula.columns
        columns = list(dict.fromkeys([*needed, *model.settings_columns]))
        units = mean.on(stores["cells"].exact if design else stand_units(stores))
        run = partial(solve, method=method, options=model.options(survey))
        if method in UNIT_LEVEL:
            problem = replace(
                unit_problem(survey, model), refits=refits(mean), outline=model.outline
            )
            return Job(problem, run, units, columns + [BEYOND] * bool(mean.predicting), needed)
        learnt = with_mean(survey, mean)
        usable = survey.sample.usable("means" if design else "area model", mean.formula.response)
        problem = plot_problem(learnt, mean.formula, usable)
        if not design:
            return Job(problem, run, units, columns, needed)
        reduced = model.settings.reduced_formula

        def design_based(problem: Problem) -> Estimates:
            problem = replace(problem, nonnegative=mean.nonnegative)
            return estimate_design(phased_problem(problem, learnt), method, reduced)

        needed = () if method == "direct" else parse_formula(reduced).columns if reduced else needed
        return Job(problem, design_based, units, columns, needed)

    return {method: job(method) for method in methods}


def run_jobs(
    survey: Survey, model: PlotModel, jobs: Mapping[str, Job], notes: list[Note]
) -> dict[str, LevelEstimates]:
    """Estimate every level by each job. Only a failure of the first, which is mapped, is raised."""
    stands, results = survey.inputs.stands, dict[str, LevelEstimates]()
    found: dict[Note, list[str]] = {}
    for label, job in jobs.items():
        try:
            result = over_levels(survey, job)
        except EstimationError as error:
            if not results:
                raise
            result = failed(stands, job.problem.formula, label, str(error))
            message = f"{model.name} by {label}: no estimates. {error}"
            notes.append(Note("method-failed", message, warning=True))
        for note in result.fit.findings:
            found.setdefault(note, []).append(label)
        results[label] = replace(result, table=with_totals(result.table, model.settings, label))
    for note, labels in found.items():
        by = "" if next(iter(jobs)) in labels else f" by {listing(labels)} (not on the map)"
        notes.append(Note("fit", f"{model.name}{by}: {note.message}", warning=note.warning))
    return results
