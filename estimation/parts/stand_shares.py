"""The predicted shares of whole stands, from one pass over their units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..population import area_means
from ..problem import Problem
from .sample import StockLine

Predict = Callable[[pd.DataFrame, Ints], Floats]
"""The predicted shares of units, given their stands."""

_LEAST_VARIANCE = 0.02
"""A part that is not predicted at all may still turn up."""


def spread(shares: Floats) -> Floats:
    """√(π(1 − π)), with a floor."""
    return np.sqrt(shares * (1 - shares) + _LEAST_VARIANCE)


@dataclass(frozen=True, eq=False)
class StandShares:
    """Means over each stand's units, weighted by their predicted stock, for each part.

    Attributes
    ----------
    predicted, spread
        π and its `spread`.
    stock
        The predicted whole; NaN where it is unknown.
    residual
        The variance of the stand's mean residual, over that of a plot's.
    centres
        Positions, if the units have them.
    """

    predicted: Floats
    spread: Floats
    stock: Floats
    residual: Floats
    centres: Floats | None = None

    @classmethod
    def of(
        cls, problem: Problem, stock: StockLine, predict: Predict, mean: Floats, k2_scale: float
    ) -> "StandShares":
        """Read the population once. A stand without units gets the plots' `mean` shares."""
        population, count = problem.population, len(problem.areas)
        predicted, residual = np.tile(mean, (count, 1)), np.zeros(count)
        if population is None or population.chunks is None:
            if population is not None and population.table is not None:
                predicted = predict(population.table, np.arange(count))
            if population is not None and population.sizes is not None:
                residual = 1 / np.where(population.sizes > 0, population.sizes, np.inf)
            return cls(predicted, spread(predicted), np.full(count, np.nan), residual)

        chunks, parts = population.chunks, len(mean)

        def values() -> Iterator[tuple[Ints, Floats, list[Floats]]]:
            for units in chunks():
                amount = np.nan_to_num(stock.predict(units.data))
                shares, cell = predict(units.data, units.area), population.cell_area or units.weight
                place = np.full((len(amount), 2), np.nan) if units.coords is None else units.coords
                inverse, g4 = 1 / np.where(amount > 0, amount, np.inf), amount * cell * k2_scale
                columns = [*shares.T, *spread(shares).T, inverse, g4, *place.T]
                yield units.area, units.weight * amount, columns

        means, total = area_means(values(), count, 2 * parts + 4)
        known, (inverse, g4), centres = total > 0, means[:, -4:-2].T, means[:, -2:]
        predicted[known], residual[known] = means[known, :parts], g4[known] / total[known]
        spreads = np.where(known[:, None], means[:, parts:-4], spread(mean))
        centres[~known] = 0.0
        return cls(
            predicted, spreads, 1 / inverse, residual, None if np.isnan(centres).any() else centres
        )
