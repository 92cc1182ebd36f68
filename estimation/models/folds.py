"""Folds that keep clusters together, and the accuracy of predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, column, factorize
from ..errors import EstimationError

FOLDS = 10  # each fit keeps nine tenths of the plots, so its error is near that of the full fit
FEWEST_PLOTS = 6
FEWEST_CLUSTERS = 3  # nested cross-validation leaves out two, and fits to the rest
LARGEST_GROUP = 0.2
"""Stands join plots into groups of at most this share of them, so that the folds stay even."""


@dataclass(frozen=True)
class Accuracy:
    """How well predictions match observations.

    Attributes
    ----------
    n
        The number of pairs.
    mean
        The mean observation.
    rmse, bias
        The root mean square and the mean of prediction − observation.
    r2
        1 − Σ(prediction − observation)² / Σ(observation − mean)². It is negative for predictions
        worse than the mean, and NaN where the observations do not vary.
    """

    n: int
    mean: float
    rmse: float
    bias: float
    r2: float

    @classmethod
    def of(cls, observed: ArrayLike, predicted: ArrayLike) -> "Accuracy":
        """Compare the pairs in which both values are present.

        Examples
        --------
        >>> Accuracy.of([10, 20, 30], [12, 22, None])
        Accuracy(n=2, mean=15.0, rmse=2.0, bias=2.0, r2=0.84)
        """
        y = np.asarray(observed, dtype=float)
        error = np.asarray(predicted, dtype=float) - y
        y, error = y[np.isfinite(error)], error[np.isfinite(error)]
        if not len(y):
            return cls(0, np.nan, np.nan, np.nan, np.nan)
        mse, spread = float(np.mean(error**2)), float(y.var())
        r2 = 1 - mse / spread if spread > 0 else np.nan
        return cls(len(y), float(y.mean()), mse**0.5, float(error.mean()), r2)

    @classmethod
    def of_clusters(
        cls, observed: ArrayLike, predicted: ArrayLike, cluster: ArrayLike
    ) -> "Accuracy":
        """Compare cluster means, weighted by (M/M̄)² for a cluster of M plots (Hill 2018, 4.9).

        R² is one minus the unexplained share here too, where the thesis takes the explained one.
        """
        pairs = pd.DataFrame(
            {"y": np.asarray(observed, float), "predicted": np.asarray(predicted, float)}
        ).assign(cluster=np.asarray(cluster))
        pairs = pairs.dropna()
        if pairs.empty:
            return cls.of([], [])
        groups = pairs.groupby("cluster")
        means, weights = groups.mean(), (groups.size() / groups.size().mean()) ** 2
        mean = float(pairs["y"].mean())
        mse = float((weights * (means["predicted"] - means["y"]) ** 2).mean())
        spread = float((weights * (means["y"] - mean) ** 2).mean())
        bias = float(pairs["predicted"].mean()) - mean
        return cls(len(means), mean, mse**0.5, bias, 1 - mse / spread if spread > 0 else np.nan)

    def __str__(self) -> str:
        share = f" ({self.rmse / self.mean:.1%})" if self.mean > 0 else ""
        return f"RMSE {self.rmse:.4g}{share}, bias {self.bias:+.3g}, R² {self.r2:.3f}"


def jsonable(value: object) -> Any:
    """Turn records and tables into what JSON can hold, with None for NaN."""
    if isinstance(value, pd.DataFrame):
        return jsonable(value.to_dict("records"))
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Accuracy):
        return jsonable(vars(value))
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def cluster_codes(sample: pd.DataFrame, cluster: str | None) -> Ints:
    """Number the clusters from 0. A plot without a cluster is a cluster of its own."""
    if cluster is None:
        return np.arange(len(sample))
    codes, names = factorize(column(sample, cluster, "the sample"))
    lone = codes < 0
    codes[lone] = len(names) + np.arange(lone.sum())
    return codes


def require_enough(response: str, y: Floats, clusters: Ints) -> None:
    """Refuse a sample that cannot be cross-validated."""
    count = len(np.unique(clusters))
    if len(y) < FEWEST_PLOTS or count < FEWEST_CLUSTERS:
        raise EstimationError(
            f"{len(y)} plots in {count} clusters are too few to choose a formula for {response!r}: "
            f"that takes {FEWEST_PLOTS} plots in {FEWEST_CLUSTERS} clusters. Give a formula."
        )
    if np.ptp(y) == 0:
        raise EstimationError(f"{response!r} is {y[0]:g} on every plot. Check the column.")


def assign_folds(clusters: Ints, *, seed: int = 0) -> Ints:
    """Assign whole clusters at random to ten folds, or one to each where there are fewer.

    Examples
    --------
    >>> folds = assign_folds(np.repeat(np.arange(20), 2))
    >>> bool((folds[::2] == folds[1::2]).all()), np.bincount(folds).tolist()
    (True, [4, 4, 4, 4, 4, 4, 4, 4, 4, 4])
    """
    assigned = np.random.default_rng(seed).permutation(int(clusters.max()) + 1) % FOLDS
    return np.asarray(assigned[clusters], dtype=np.intp)


def linked_folds(clusters: Ints, plots: Ints, stands: Ints, *, seed: int = 0) -> tuple[Ints, int]:
    """Assign the plots to ten even folds, keeping those of a cluster or a stand together.

    `plots` and `stands` list pairs; a stand of -1 is none. Clusters that span stands can chain
    a whole forest together, so a stand that would make a group too large joins nothing.

    Returns each plot's fold, and the number of groups.

    Examples
    --------
    >>> stands = np.arange(1, 61) // 2
    >>> folds, groups = linked_folds(np.arange(60), np.arange(60), stands)
    >>> groups, bool((folds[1:-1:2] == folds[2::2]).all())
    (31, True)
    """
    group = pd.factorize(clusters)[0]
    plots, stands = plots[stands >= 0], pd.factorize(stands[stands >= 0])[0]
    ends = np.cumsum(np.bincount(stands))
    for members in np.split(plots[np.argsort(stands, kind="stable")], ends[:-1]):
        if len(linked := np.unique(group[members])) > 1:
            joined = np.isin(group, linked)
            if joined.mean() <= LARGEST_GROUP:
                group[joined] = linked[0]
    group = pd.factorize(group)[0]
    sizes = np.bincount(group)
    order = np.random.default_rng(seed).permutation(len(sizes))
    assigned, filled = np.empty(len(sizes), np.intp), [0] * FOLDS
    # Large groups are placed first, each in the emptiest fold.
    for at in order[np.argsort(-(sizes[order] * 2 * FOLDS // len(group)), kind="stable")]:
        assigned[at] = fold = filled.index(min(filled))
        filled[fold] += sizes[at]
    return assigned[group], len(sizes)
