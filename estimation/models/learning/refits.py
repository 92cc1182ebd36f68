"""The delete-a-fold jackknife of each area's mean prediction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...population import Population, area_means
from .features import read_features
from .learned import Learned

_UNITS = 2000
"""About this many units of a chunk are predicted, to save time, and at least one of each area."""


def jackknife_deviations(learned: Learned, population: Population) -> Floats:
    """Return √(1 − 1/K)·(mₖ − m̄), for an area's mean prediction mₖ without fold k of K.

    Rows are areas and columns folds, so a row's sum of squares is its jackknife variance.
    Each refit is first scaled to the same mean on the plots, since the estimators fit that level
    themselves and count its error. `population` must give the blend's columns.
    """
    blends, count, chunks = learned.held_out, population.count, population.chunks
    if learned.blend.constant or chunks is None:
        return np.zeros((count, len(blends)))
    level = np.array([b.from_features(learned.features, complete=True).mean() for b in blends])

    def predictions() -> Iterator[tuple[Ints, Floats, Floats]]:
        for chunk in chunks():
            rows, expansion = _thinned(chunk.area, max(1, _UNITS // count))
            units = chunk.take(rows)
            values = read_features(learned.blend.predictors, units.data, "the population units")
            refits = np.array([blend.from_features(values) for blend in blends])
            weight = units.weight * expansion * ~np.isnan(refits).any(axis=0)
            yield units.area, weight, np.nan_to_num(refits)

    means = area_means(predictions(), count, len(blends))[0]
    if learned.nonnegative:
        means *= level.mean() / np.where(level > 0, level, np.inf)
    else:
        means -= level
    deviations = np.nan_to_num(means - means.mean(axis=1, keepdims=True))
    return np.asarray(deviations * np.sqrt(1 - 1 / len(blends)))


def _thinned(area: Ints, most: int) -> tuple[Ints, Floats]:
    """Evenly spaced rows, up to `most` of each area, and how many rows each stands for."""
    sizes = np.bincount(area)[area]
    kept = np.minimum(sizes, most)
    rank = pd.Series(area).groupby(area).cumcount().to_numpy()
    rows = np.flatnonzero((rank * kept + sizes // 2) % sizes < kept)
    return rows, (sizes / kept)[rows]
