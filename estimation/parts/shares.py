"""The model that predicts each part's share of the whole from the predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..models.learning.features import Predictor, read_features, usable_predictors
from .logit import ShareLogit

FOLDS = 5
_TREES, _ROWS_TIMES_TREES = (12, 24), 10_000
"""The limits of a forest's size. Larger samples give steadier trees, and need fewer of them."""
_LEAF, _LEAVES = 3, 200
"""A leaf holds 3 rows or more, and a tree about 200 leaves at most, which bounds the time."""
_STEPS = 2**16
"""The trees see targets and weights in whole steps of 1/65,536, whose sums are exact.

Two predictors often split a small node into the same halves. Rounding in the sums would then
decide between them, and 1e-9 cm on one tree, or another processor, would grow another forest.
"""


@dataclass(frozen=True, eq=False)
class ShareModel:
    """A multinomial logit, and extremely randomised trees on its residuals.

    Both are fitted without each fold of the plots in turn, and last to all plots.

    Attributes
    ----------
    typical
        The plots' median of each feature, which fills its gaps.
    mean
        The parts' shares of the plots' total.
    shrinkage
        The factor, from 0 to 1, on a prediction's distance from `mean`.
    """

    predictors: tuple[Predictor, ...]
    typical: Floats
    mean: Floats
    forests: tuple[Any, ...]
    logit: ShareLogit | None = None
    shrinkage: float = 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(name for each in self.predictors for name in each.columns))

    def predict(self, table: pd.DataFrame, fold: Ints | None = None) -> Floats:
        """Shares that add up to 1, by the fit without each row's `fold`; -1 is that to all."""
        if self.logit is None:
            return np.tile(self.mean, (len(table), 1))
        x = read_features(self.predictors, table, "the population units")
        x = np.where(np.isnan(x), self.typical, x)
        fold = np.full(len(x), -1) if fold is None else fold
        shares = np.empty((len(x), len(self.mean)))
        for number in np.unique(fold):
            rows = fold == number
            shares[rows] = _blend(self.logit, self.forests[number], number, x[rows])
        return self.mean + self.shrinkage * (shares - self.mean)


def learn_shares(
    rows: pd.DataFrame, candidates: Sequence[str], values: Floats, fold: Ints, *, seed: int = 0
) -> tuple[ShareModel, Floats]:
    """Learn from plots, or pieces of plots, each of which counts by its whole.

    Parameters
    ----------
    values
        One column for each part. No row is all 0.
    fold
        Each row's fold, from 0 without gaps.

    Returns
    -------
    The model, and for each part how much of the variance of its share is explained out of fold.
    """
    weights = values.sum(axis=1)
    shares, mean = values / weights[:, None], values.sum(axis=0) / weights.sum()
    predictors = usable_predictors(rows, "the parts", candidates)[0] if fold.max() else ()
    if not predictors:
        return ShareModel((), np.empty(0), mean, ()), np.zeros(len(mean))
    x = read_features(predictors, rows, "the sample")
    typical = np.nanmedian(x, axis=0)
    x = np.where(np.isnan(x), typical, x)

    logit = ShareLogit.fit(x, shares, weights, fold)
    forests, (predicted, base) = [], np.empty((2, *shares.shape))
    for number in range(fold.max() + 2):
        out = fold == number
        residuals = shares[~out] - logit.weight * logit.predict(x[~out], number)
        forests.append(_forest(x[~out], residuals, weights[~out], [seed, number]))
        if out.any():
            predicted[out] = _blend(logit, forests[-1], number, x[out])
            base[out] = values[~out].sum(axis=0) / weights[~out].sum()
    observed, expected = shares - base, predicted - base
    cross, square = (weights @ (expected * other).sum(axis=1) for other in (observed, expected))
    # The out-of-fold slope of observed on expected is noisy, so only one below 1/3 shrinks.
    shrinkage = float(np.clip(3 * cross / max(square, 1e-12), 0, 1))
    rss, tss = weights @ (observed - shrinkage * expected) ** 2, weights @ (shares - mean) ** 2
    r2 = np.nan_to_num(1 - rss / np.where(tss > 1e-12, tss, np.nan))
    return ShareModel(predictors, typical, mean, tuple(forests), logit, shrinkage), r2


def _forest(x: Floats, targets: Floats, weights: Floats, seed: list[int]) -> Any:
    """Grow extremely randomised trees, each split among a third of the predictors."""
    from sklearn.ensemble import ExtraTreesRegressor

    forest = ExtraTreesRegressor(
        int(np.clip(_ROWS_TIMES_TREES // len(x), *_TREES)),
        max_features=1 / 3,
        min_samples_leaf=max(_LEAF, len(x) // _LEAVES),
        random_state=np.random.RandomState(seed),
    )
    targets = np.rint(targets * _STEPS) / _STEPS
    weights = np.rint(weights / weights.max() * _STEPS).clip(1)
    return forest.fit(x, targets if targets.shape[1] > 1 else targets[:, 0], weights)


def _blend(logit: ShareLogit, forest: Any, fold: int, x: Floats) -> Floats:
    residuals = forest.predict(x).reshape(len(x), -1)
    shares = np.maximum(logit.weight * logit.predict(x, fold) + residuals, 0)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))
