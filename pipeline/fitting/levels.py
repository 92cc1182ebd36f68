"""From a method's job to its rows for the stands, their groups and the region."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.estimation.arrays import Bools, Floats, sum_by
from standwise.estimation.budget import ErrorBudget
from standwise.estimation.errors import EstimationError
from standwise.estimation.field.units import Unit
from standwise.estimation.formulas.formula import Formula
from standwise.estimation.problem import Level, Problem
from standwise.estimation.result import Estimates, Fit, Rows, join_notes
from standwise.estimation.unit import reestimate
from standwise.estimation.unit.predictor import UnitFit
from standwise.estimation.unit.targets import Targets

from ..inputs.stands import Stands
from ..population.store import Store
from ..population.survey import Survey
from ..project.attributes import AttributeSettings

STANDS = "stands"
"""The name of the lowest level."""

FULL_COVERAGE = 0.9995
"""With a stand that is covered less, the run gets a note."""
_NOTED_COVERAGE = 0.95
"""A stand or group that is covered less gets a note of its own."""
POOR_COVERAGE = 0.9
"""One that is covered less than this gets a warning."""


@dataclass(frozen=True, eq=False)
class Job:
    """One method on one kind of unit.

    Attributes
    ----------
    problem
        The sample and its formula, without a population or levels.
    columns, needed
        The predictors that `solve` reads of the `units`, and those that a unit cannot do without.
    """

    problem: Problem
    solve: Callable[[Problem], Estimates]
    units: Store
    columns: Collection[str]
    needed: Collection[str]


@dataclass(frozen=True)
class LevelEstimates(Estimates):
    """Estimates of every level.

    Attributes
    ----------
    exclusive, exclusive_stands
        Where stands overlap: the table, and the unit-level targets, with each overlap given to one.
    """

    exclusive: pd.DataFrame | None = None
    exclusive_stands: Targets | None = None


def coverage(covered: Floats, forest: Floats) -> Floats:
    """Square metres as a share of hectares, with single-precision rounding taken out."""
    share = covered / np.where(forest > 0, forest * 1e4, np.inf)
    return np.where(share > 1 - 1e-6, 1.0, share)


def covered_enough(share: Floats, least: float) -> Bools:
    """Whether each `share` of an area reaches ``min_coverage``, but for rounding."""
    return (share > 0) & (share >= least - 1e-6)


def hectares_per_unit(settings: AttributeSettings) -> float:
    """The area that an attribute's unit is per; NaN for a mean, which has no total."""
    return (Unit.of(settings.unit).per or 1.0) if settings.kind == "density" else np.nan


def levels_of(stands: Stands, sizes: Floats) -> tuple[Level, ...]:
    """The groups, and last the region."""
    groups = [Level.of(name, stands.groups[name], sizes) for name in stands.groups]
    return (*groups, Level.region(sizes))


def over_levels(survey: Survey, job: Job) -> LevelEstimates:
    """Estimate every level, and add ``area_ha``, the area that a row's total is taken over.

    A stand enters its groups with its whole forest area, so that totals add up. Where stands
    overlap, each keeps all its units for its own row. The groups' rows then come from a second
    population, in which each overlap belongs to one stand only.
    """
    stands, least = survey.inputs.stands, survey.project.stands.min_coverage
    curves, tables = survey.curve_error(job.problem.formula.response), []
    result = targets = None
    for exclusive in (False, True)[: 1 + (stands.exclusive is not None)]:
        population = job.units.population(job.columns, exclusive=exclusive)
        forest = stands.hectares(exclusive=exclusive)
        covered = coverage(job.units.covered[int(exclusive)], forest)
        complete, held = population.complete(job.needed)
        share = covered * complete
        if not share.any():
            raise EstimationError(
                "No stand has a covered cell with all predictors. Check that the stands, the mask "
                "and the layers lie on the delivery."
            )
        if not (seen := covered_enough(share, least)).any():
            raise EstimationError(
                f"The delivery covers no stand enough for an estimate: {share.max():.1%} at most, "
                f"where min_coverage under [stands] asks for {least:.0%}. Give the whole delivery. "
                "A lower min_coverage gives estimates with very wide intervals."
            )
        levels = levels_of(stands, np.where(seen, forest, 0.0))
        unseen = np.where(seen & (share < 1 - 1e-6), 1 - share, 0.0)
        problem = replace(job.problem, population=population, levels=levels)
        problem = replace(problem, unseen=unseen, curves=curves)
        if result is None:
            table = (result := job.solve(problem)).table
        elif isinstance(result.predictor, UnitFit):
            table, targets = reestimate(result.predictor, problem)
        else:
            table = job.solve(problem).table
        known = forest * share
        sizes = (stands.hectares(), forest, forest * covered, held, known, known * seen)
        tables.append(_annotated(table, levels, np.array(sizes)))
    assert result is not None
    table = stands_and_groups(tables[0], tables[-1])
    second = tables[1] if len(tables) > 1 else None
    return LevelEstimates(table, result.fit, result.predictor, second, targets)


def stands_and_groups(stands: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """The stands' rows of one table, and the groups' rows of another."""
    rows = stands["level"] == STANDS
    return pd.concat([stands[rows], groups[~rows]], ignore_index=True)


def _annotated(table: pd.DataFrame, levels: tuple[Level, ...], sizes: Floats) -> pd.DataFrame:
    """Blank the stands of which nothing is known, and say what is known only in part."""
    values = np.column_stack([*sizes, levels[-1].sizes])
    sums = [sum_by(level.codes, values, len(level.labels)) for level in levels]
    with_overlaps, forest, covered, held, known, kept, area = np.concatenate([values, *sums]).T
    table, blank = table.reset_index(drop=True), area == 0
    figures = [name for name in table.columns if table[name].dtype.kind == "f" and name != "n"]
    table.loc[blank, figures] = np.nan
    causes = {
        "It has no forest area.": with_overlaps == 0,
        "All of it overlaps stands of other groups, and counts there.": forest == 0,
        "The delivery does not cover it.": covered == 0,
        "No cell has its centre in it.": held == 0,
        "The data cover too little of it; see min_coverage under [stands].": known > 0,
    }
    why = np.select(
        list(causes.values()), list(causes), "A layer or metric is missing on all of it."
    )
    notes = np.where(blank, why, table["note"]).astype(object)
    least = np.append(np.full(len(area) - 1, _NOTED_COVERAGE), FULL_COVERAGE)
    for row in np.flatnonzero(~blank & (kept < least * area)):
        share = min(kept[row] / area[row], 0.999)
        text = f"The data cover {share:.1%} of the area."
        if share < POOR_COVERAGE:
            notes[row] = f"{text} The rest is a guess, which the interval allows for. {notes[row]}"
        else:
            notes[row] += f" {text}"
    for row in np.flatnonzero(~blank & (area < forest * (1 - 1e-9))):
        left = forest[row] - area[row]
        notes[row] = f"Leaves out {left:.4g} ha without an estimate. {notes[row].strip()}"
    return table.assign(note=pd.Series(notes).str.strip(), area_ha=area)


def failed(stands: Stands, formula: Formula, method: str, reason: str) -> LevelEstimates:
    """The result of a method that could not be run: every row null, with the reason."""
    levels = Level.each(STANDS, stands.ids), *levels_of(stands, stands.hectares())
    nothing = np.full(sum(len(level.labels) for level in levels), np.nan)
    budget, notes = ErrorBudget.of_mse(nothing, 0), [(True, reason)]
    rows = Rows.of(levels, method, nothing, budget, n=0, notes=notes, extra={"area_ha": nothing})
    return LevelEstimates(rows.table(), Fit(method, formula.text, 0))


def with_totals(table: pd.DataFrame, settings: AttributeSettings, label: str) -> pd.DataFrame:
    """Name the method, and add ``total`` and ``total_se``. A mean such as a diameter has none."""
    area = table["area_ha"] / hectares_per_unit(settings)
    table = table.assign(method=label, total=table["estimate"] * area, total_se=table["se"] * area)
    if settings.kind == "mean":
        known = table["estimate"].notna().to_numpy()
        more = join_notes(len(table), [(known, "A mean over the area, not over the trees.")])
        table["note"] = (table["note"] + " " + more).str.strip()
    return table
