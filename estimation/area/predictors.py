"""What is known of every area: its mean predictors, its centroid and its size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.wording import listing

from ..arrays import Floats, sum_by
from ..errors import EstimationError
from ..formulas.expression import quoted
from ..formulas.formula import Design, Formula, parse_formula
from ..population import Population
from ..problem import Problem

_UNITS = "the population units"


@dataclass(frozen=True)
class Predictors:
    """The areas' mean design rows, NaN where unknown.

    Attributes
    ----------
    table
        One row per area, unless the means come from population units.
    """

    x: Floats
    names: tuple[str, ...]
    table: pd.DataFrame | None
    population: Population | None

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """A table by area that holds the terms and, if they exist, the columns `names`."""
        terms = pd.DataFrame(self.x, columns=list(self.names))
        others = [name for name in names if name not in self.names]
        if not others:
            return terms
        if self.table is not None:
            return terms.join(self.table.drop(columns=list(self.names), errors="ignore"))
        assert self.population is not None
        for name in others:
            design = _design(parse_formula(f"`mean of` ~ I({quoted(name)}) - 1"), self.population)
            terms[name] = self.population.means(design)[:, 0]
        return terms


def area_rows(problem: Problem) -> pd.DataFrame:
    """A sample with one row per area, in the order of the areas."""
    inside = problem.area >= 0
    if (bad := problem.field & ~inside).any():
        raise EstimationError(
            f"The rows {listing(problem.sample.index[bad])} have a direct estimate but name no "
            "area. Fill in their ids."
        )
    if (repeated := np.bincount(problem.area[inside], minlength=len(problem.areas)) > 1).any():
        raise EstimationError(
            f"With a column of sampling variances the sample has one row per area, but "
            f"{listing(problem.areas[repeated])} have several. If the rows are plots, drop "
            "variance."
        )
    rows = problem.sample[inside].set_axis(problem.area[inside])
    return rows.reindex(range(len(problem.areas)))


def predictors(problem: Problem, rows: pd.DataFrame | None) -> Predictors:
    """Take the predictors from population units, else from the `area_rows` and the means."""
    formula, population = problem.formula, problem.population
    means = None if population is None else population.table
    if population is not None and means is None:
        design = _design(formula, population)
        return Predictors(population.means(design), design.names, None, population)
    if rows is None and means is not None:
        design = formula.design(means, "the means")
        return Predictors(design.from_means(means), design.names, means, population)
    if rows is None:
        if formula.columns:
            raise EstimationError(
                "Area-level methods need each area's mean predictors. Give cells or means with "
                "the plots, or a sample with one row per area and its column of sampling variances."
            )
        rows = pd.DataFrame(index=range(len(problem.areas)))
    table = rows if means is None else means.combine_first(rows)
    design = formula.design(table)
    return Predictors(design.matrix(table), design.names, table, population)


def centroids(problem: Problem, *, one_row_each: bool) -> Floats:
    """Each area's position, from its row in the sample, or else from its units or means."""
    found = np.full((len(problem.areas), 2), np.nan)
    if one_row_each and problem.coords is not None:
        inside = problem.area >= 0
        found[problem.area[inside]] = problem.coords[inside]
    if (missing := np.isnan(found).any(axis=1)).any() and problem.population is not None:
        found[missing] = problem.population.centroids()[missing]
    if np.isnan(found).any(axis=1).all():
        raise EstimationError(
            "area-spatial needs the areas' centroids. Name two coordinate columns (coords) of the "
            "cells, the means, or a sample with one row per area."
        )
    return found


def sizes(problem: Problem) -> Floats | None:
    """Each area's size in any one measure, with 0 where it is unknown; None if none is known."""
    population = problem.population
    if problem.levels:
        return problem.levels[0].sizes
    if population is not None and population.sizes is not None:
        return np.nan_to_num(population.sizes)
    if population is None or population.chunks is None:
        return None
    total = np.zeros(population.count)
    for units in population.chunks():
        total += sum_by(units.area, units.weight, population.count)
    return total


def _design(formula: Formula, population: Population) -> Design:
    """The design with its categories taken from the units, since plots need no predictors."""
    assert population.chunks is not None
    seen: list[pd.DataFrame] = []
    for units in population.chunks():
        if units.data.empty and formula.columns:
            continue
        design = formula.design(units.data, _UNITS)
        if not design.levels:
            return design
        categories = list({name for factor in design.levels for name in factor.columns})
        seen.append(units.data.drop_duplicates(categories))
    if not seen:
        raise EstimationError("No area has population units. Check that the data cover the areas.")
    return formula.design(pd.concat(seen), _UNITS)
