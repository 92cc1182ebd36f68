"""An attribute's parts, by every method that has estimated the whole."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.arrays import Floats
from standwise.estimation.formulas.expression import quoted
from standwise.estimation.formulas.formula import parse_formula
from standwise.estimation.methods import DESIGN_BASED
from standwise.estimation.models.folds import jsonable
from standwise.estimation.parts import Split, assisted_parts, fit_split
from standwise.estimation.parts.product import main_columns
from standwise.estimation.population import Population
from standwise.estimation.problem import REGION, Problem
from standwise.estimation.result import Estimates

from ..inputs.breakdowns import Breakdown
from ..population.store import Store, stand_units
from ..population.survey import Survey
from .design_based import estimate_design, phased_problem
from .jobs import plot_problem, unit_problem, with_mean
from .levels import LevelEstimates, levels_of, stands_and_groups, with_totals
from .means import Mean
from .plot_model import PlotModel

_SURE = 1.645
"""In standard errors of the difference: the largest part is so at 95%."""


@dataclass(frozen=True, eq=False)
class Parts:
    """One breakdown of an attribute.

    Attributes
    ----------
    tables
        By the method's name in the outputs, and then by the part's. The first method is mapped.
    """

    breakdown: Breakdown
    split: Split
    tables: Mapping[str, Mapping[str, pd.DataFrame]]

    def rows(self, name: str, level: str) -> pd.DataFrame:
        """A part's mapped estimates on one level, in the order of its areas."""
        table = next(iter(self.tables.values()))[name]
        return table[table["level"] == level].reset_index(drop=True)

    def values(self, level: str, figure: str = "estimate") -> Floats:
        """One row for each area of a level, and one column for each part."""
        return np.column_stack([self.rows(name, level)[figure] for name in self.breakdown.names])

    def main(self, level: str) -> dict[str, Any]:
        """The columns with each area's largest part, its share, and any doubt about it."""
        estimate, se = np.nan_to_num(self.values(level)), self.values(level, "se")
        method, tables = next(iter(self.tables.items()))
        if method not in DESIGN_BASED:  # the whole's own error moves all parts alike
            on_level = tables[self.breakdown.names[0]]["level"] == level
            se = np.sqrt(self.split.variances[on_level]) * estimate.sum(axis=1, keepdims=True)
        labels, column = np.array(self.breakdown.labels, dtype=object), self.breakdown.main
        rows, first = np.arange(len(estimate)), estimate.argmax(axis=1)
        largest, total = estimate[rows, first], estimate.sum(axis=1)
        # Two large parts err in opposite directions, so their errors add up in the difference.
        reach = estimate + _SURE * (se + se[rows, first, None])
        reach[rows, first] = -np.inf
        unsure = (total > 0) & ~(reach.max(axis=1) < largest)
        rival = labels[np.where(np.isnan(reach), estimate, reach).argmax(axis=1)]
        doubt = np.where(unsure, "Not certain: " + rival + " may have more.", "")
        return main_columns(column, self.breakdown.labels, estimate) | {f"{column}_note": doubt}

    def as_dict(self) -> dict[str, Any]:
        """For ``run.json``."""
        figures = ["estimate", "se", "ci_low", "ci_high", "share", "total", "total_se"]
        breakdown, split = self.breakdown, self.split
        parts = {
            name: {
                "label": breakdown.labels[i],
                "plots": int(split.held[i]),
                "explained": float(split.skill[i]),
                "region": self.rows(name, REGION)[figures].astype(float).iloc[0].to_dict(),
            }
            for i, name in enumerate(breakdown.names)
        }
        record = {"title": breakdown.title, "ordered": bool(breakdown.limits), "parts": parts}
        return dict(jsonable(record | {"predictors": split.model.columns}))


def estimate_parts(
    survey: Survey,
    model: PlotModel,
    stores: Mapping[str, Store],
    results: Mapping[str, LevelEstimates],
    notes: list[Note],
) -> tuple[Parts, ...]:
    """Split an attribute's `results` by each of its breakdowns.

    The shares are fitted once, and serve all model-based methods.
    """
    if not (breakdowns := survey.breakdowns[model.name]):
        return ()
    # Design-based methods leave stands without plots blank, so others weigh the stands better.
    guide = results[min(results, key=lambda label: label in DESIGN_BASED)].table
    stands = survey.inputs.stands
    seen = next(iter(results.values())).table["area_ha"].to_numpy()[: len(stands)] > 0
    levels = levels_of(stands, np.where(seen, stands.hectares(exclusive=True), 0.0))

    def population(mean: Mean, units: Store, exclusive: bool = False) -> Population:
        columns = list({*mean.formula.columns, *model.settings_columns, *model.part_columns})
        return mean.on(units).population(columns, exclusive=exclusive)

    problem, once = replace(_plots(survey, model), levels=levels), None
    if model.part_columns:
        problem = replace(problem, population=population(model.mean, stand_units(stores)))
        if stands.exclusive is not None:
            once = replace(problem, population=population(model.mean, stand_units(stores), True))
    cells, found = stores["cells"].exact, []
    for breakdown in breakdowns:
        split = fit_split(
            _holding(problem, survey, breakdown),
            breakdown.names,
            model.part_columns,
            guide["estimate"].to_numpy(),
            k2_scale=survey.area_ratio,
            seed=survey.project.seed,
        )
        tables, exclusive = {}, split.within(once) if once else split
        for label, whole in results.items():
            if label in DESIGN_BASED and whole.fit.n:
                mean = model.other_means.get(label, model.mean)
                frame = replace(problem, population=population(mean, cells))
                by_part = _assisted(
                    with_mean(survey, mean), model, mean, frame, whole, breakdown, split
                )
            else:
                by_part = split.apply(whole.table)
                if whole.exclusive is not None:
                    for name, groups in exclusive.apply(whole.exclusive).items():
                        by_part[name] = stands_and_groups(by_part[name], groups)
            tables[label] = {
                name: with_totals(table, model.settings, label) for name, table in by_part.items()
            }
        notes += [replace(note, message=f"{model.name}: {note.message}") for note in split.notes]
        found.append(Parts(breakdown, split, tables))
    return tuple(found)


def _plots(survey: Survey, model: PlotModel) -> Problem:
    """The plots that the shares are learnt from, whose pieces have all predictors."""
    if not model.part_columns:
        alone = parse_formula(f"{quoted(model.formula.response)} ~ 1")
        return plot_problem(survey, alone, model.used)
    problem = unit_problem(survey, model)
    if problem.shares is None or survey.sample.pieces is None:
        return problem
    metrics, terms = survey.sample.pieces.of_rows(model.used).data, problem.shares.data
    assert metrics is not None and terms is not None
    data = metrics.assign(**{name: terms[name].to_numpy() for name in model.formula.columns})
    return replace(problem, shares=replace(problem.shares, data=data))


def _holding(problem: Problem, survey: Survey, breakdown: Breakdown) -> Problem:
    """The problem with the parts as further columns of its sample."""
    values = breakdown.values.set_axis(survey.inputs.plots.ids).reindex(problem.sample.index)
    others = problem.sample.drop(columns=list(breakdown.names), errors="ignore")
    return replace(problem, sample=pd.concat([others, values], axis=1))


def _assisted(
    survey: Survey,
    model: PlotModel,
    mean: Mean,
    frame: Problem,
    whole: Estimates,
    breakdown: Breakdown,
    split: Split,
) -> dict[str, pd.DataFrame]:
    """The parts by a design-based method, for the population and the levels of `frame`."""
    plots = plot_problem(survey, mean.formula, survey.sample.usable("means", mean.formula.response))
    problem = replace(plots, population=frame.population, levels=frame.levels)
    reduced = model.settings.reduced_formula
    return assisted_parts(
        split,
        _holding(phased_problem(problem, survey), survey, breakdown),
        whole,
        partial(estimate_design, method=whole.fit.method, reduced_formula=reduced),
        same_formula=reduced is not None,
        curves=breakdown.errors,
    )
