"""Correcting a class map against the classes seen on the plots (Hill 2018, 3.2.3).

The forest is grown on bootstrap samples of whole clusters, which scikit-learn's cannot do:
a plot's out-of-bag trees must not have seen its neighbours either, or the plots would be classified
better than the cells and the model would trust the class too much.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standwise.common.wording import listing

from ..arrays import Floats, column, factorize, numeric
from ..errors import EstimationError
from .folds import cluster_codes

FEWEST_PLOTS, FEWEST_CLUSTERS = 20, 5  # fewer leave too little in and out of each bag
FEWEST_IN_CLASS = 3
"""A class is given to cells only if this many plots get it, so that a model can be fitted to it."""
_LEAF = 3  # the fewest plots in a leaf, so that no single plot decides a class
_ROWS = 50_000
_TREES_PER_ROUND = 10


@dataclass(frozen=True)
class Calibration:
    """A random forest that predicts the class that a field crew would see.

    Attributes
    ----------
    classes
        The classes that it can give.
    plots
        The class of each row of the sample: out-of-bag where the row's cluster trained the forest.
    accuracy, n
        The share of out-of-bag classes that are right, and the plots behind it.
    """

    classes: tuple[str, ...]
    plots: pd.Series = field(repr=False)
    accuracy: float
    n: int
    notes: tuple[str, ...]
    _features: "_Features" = field(repr=False)
    _trees: tuple[tuple[Any, Floats], ...] = field(repr=False)

    def predict(self, units: pd.DataFrame) -> pd.Series:
        """Return the class of each unit; missing where the mapped class is."""
        x = self._features.matrix(units, "the population units")
        codes = np.full(len(x), -1)
        complete = np.flatnonzero(~np.isnan(x).any(axis=1))
        for start in range(0, len(complete), _ROWS):
            rows = complete[start : start + _ROWS]
            codes[rows] = self._winners(x[rows])
        return pd.Series(pd.Categorical.from_codes(codes, self.classes), index=units.index)

    def _winners(self, x: NDArray[np.float32]) -> NDArray[np.intp]:
        """Count the votes; a row is done once the trees left could not overturn its leader."""
        winners, rows = np.zeros(len(x), np.intp), np.arange(len(x))
        votes = np.zeros((len(x), len(self.classes)))
        for done, (tree, leaves) in enumerate(self._trees, start=1):
            votes += leaves.take(tree.apply(x, check_input=False), axis=0)
            left = len(self._trees) - done
            if left < done and left % _TREES_PER_ROUND == 0:
                winners[rows] = votes.argmax(axis=1)
                top = np.sort(votes, axis=1)
                contested = top[:, -1] - top[:, -2] <= left
                rows, x, votes = rows[contested], x[contested], votes[contested]
        return winners


def calibrate(
    sample: pd.DataFrame,
    truth: str,
    mapped: str,
    *,
    predictors: Sequence[str] = (),
    cluster: str | None = None,
    trees: int = 300,
    seed: int = 0,
) -> Calibration:
    """Grow a random forest that predicts the class in `truth` from the one in `mapped`.

    Parameters
    ----------
    sample
        One row per plot. Those with both classes train the forest.
    truth, mapped
        The columns with the class seen in the field, and the class on the map.
    predictors
        Numeric or categorical columns that help to correct the map. A gap in one counts as the
        plots' median, or as none of their classes.
    cluster
        The column with cluster ids.
    trees, seed
        The size of the forest, and its random seed.

    Examples
    --------
    >>> plots = pd.DataFrame({"seen": ["fir", "oak"] * 15, "mapped": ["pine", "oak"] * 15})
    >>> forest = calibrate(plots, "seen", "mapped", trees=50)
    >>> forest.accuracy, forest.predict(pd.DataFrame({"mapped": ["pine"]})).tolist()
    (1.0, ['fir'])
    """
    from sklearn.tree import DecisionTreeClassifier

    features = _Features.of(sample, mapped, predictors)
    x = features.matrix(sample, "the sample")
    y, labels = factorize(column(sample, truth, "the sample"))
    complete = ~np.isnan(x).any(axis=1)
    train = complete & (y >= 0)
    clusters = cluster_codes(sample, cluster)
    drawable = np.unique(clusters[train])
    if train.sum() < FEWEST_PLOTS or len(drawable) < FEWEST_CLUSTERS:
        raise EstimationError(
            f"Only {train.sum()} plots in {len(drawable)} clusters have {truth!r} and a mapped "
            f"class; calibration needs {FEWEST_PLOTS} plots in {FEWEST_CLUSTERS} clusters. Do "
            "without it."
        )
    rng, votes, forest = np.random.default_rng(seed), np.zeros((len(x), len(labels))), []
    for _ in range(trees):
        times = np.bincount(rng.choice(drawable, len(drawable)), minlength=clusters.max() + 1)
        bag = np.repeat(np.flatnonzero(train), times[clusters[train]])
        tree = DecisionTreeClassifier(
            max_features="sqrt", min_samples_leaf=_LEAF, random_state=int(rng.integers(2**31))
        ).fit(x[bag], y[bag])
        leaves = np.zeros((tree.tree_.node_count, len(labels)))
        leaves[:, tree.classes_] = tree.tree_.value[:, 0]
        out_of_bag = complete & (times[clusters] == 0)
        votes[out_of_bag] += leaves[tree.apply(x[out_of_bag], check_input=False)]
        forest.append((tree, leaves))

    voted = votes.any(axis=1)
    kept = _common_classes(votes[voted & train], np.argsort(labels))
    if len(kept) < 2:
        raise EstimationError(
            f"The calibration against {truth!r} gives nearly every plot the same class, so the "
            "layer would tell nothing. Check that column, add predictors, or do without it."
        )
    classes = tuple(labels[kept])
    codes = np.where(voted, votes[:, kept].argmax(axis=1), -1)
    notes = []
    if lost := [label for label in labels if label not in classes]:
        notes.append(
            f"The calibration gives {listing(lost)} to fewer than {FEWEST_IN_CLASS} plots, so such "
            "plots and cells get their next most likely class."
        )
    return Calibration(
        classes=classes,
        plots=pd.Series(pd.Categorical.from_codes(codes, classes), index=sample.index),
        accuracy=float(np.mean((kept[codes] == y)[voted & train])),
        n=int((voted & train).sum()),
        notes=tuple(notes),
        _features=features,
        _trees=tuple((tree, np.ascontiguousarray(leaves[:, kept])) for tree, leaves in forest),
    )


def _common_classes(votes: Floats, classes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Drop the least predicted class until each is predicted on `FEWEST_IN_CLASS` plots."""
    while len(classes) > 1:
        wins = np.bincount(votes[:, classes].argmax(axis=1), minlength=len(classes))
        if wins.min() >= FEWEST_IN_CLASS:
            break
        classes = np.delete(classes, wins.argmin())
    return classes


@dataclass(frozen=True)
class _Features:
    """The forest's inputs: numbers as they are, and one indicator for each class on the plots."""

    mapped: str
    classes: dict[str, tuple[str, ...]]
    medians: dict[str, float]

    @classmethod
    def of(cls, sample: pd.DataFrame, mapped: str, predictors: Sequence[str]) -> "_Features":
        classes, medians = {}, {}
        for name in [mapped, *predictors]:
            values = column(sample, name, "the sample")
            if name == mapped or not pd.api.types.is_numeric_dtype(values):
                classes[name] = tuple(sorted(factorize(values)[1]))
            elif values.notna().any():
                medians[name] = float(values.median())
        return cls(mapped, classes, medians)

    def matrix(self, table: pd.DataFrame, what: str) -> NDArray[np.float32]:
        """One row a unit, with NaN in the rows that have no mapped class."""
        columns = [np.nan_to_num(numeric(table, n, what), nan=m) for n, m in self.medians.items()]
        for name, classes in self.classes.items():
            codes, found = factorize(column(table, name, what))
            gap = np.nan if name == self.mapped else 0.0
            columns += [np.append(found == label, gap)[codes] for label in classes or [""]]
        return np.ascontiguousarray(np.column_stack(columns), dtype=np.float32)
