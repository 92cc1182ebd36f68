"""The fitted blend, and its predictions for any unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from .bare_ground import BareGround
from .features import Predictor, Scaling, read_features
from .kernel import Kernel

MOST_LOST = 0.25
"""A unit gets no prediction if imputation leaves more than this share of the blend's variance."""
_READ, _COMPUTED = 65_536, 4096  # rows at a time


@dataclass(frozen=True, eq=False)
class Member:
    """One regression of the blend. It is linear in the features, their roots and the kernel.

    Attributes
    ----------
    root
        Its response is y^(1/root), with a root of 1, 2 or 3.
    variance
        The residual variance on that scale, which corrects the bias of the back-transformation.
    """

    name: str
    weight: float
    root: int
    intercept: float
    slopes: Floats
    variance: float


def back_transformed(fitted: Floats, variance: Floats | float, root: int) -> Floats:
    """E[y] = m, m² + s² or m³ + 3ms², if y^(1/root) is symmetric with mean m and variance s²."""
    if root == 1:
        return fitted
    fitted = np.maximum(fitted, 0)
    return fitted**2 + variance if root == 2 else fitted * (fitted**2 + 3 * variance)


@dataclass(frozen=True, eq=False)
class Blend:
    """A learned mean: the weighted sum of its members' predictions, faded on bare ground.

    Attributes
    ----------
    members
        Empty where nothing predicts the attribute, so that all but bare ground gets `mean`.
    mean
        The plots' mean.
    lowest, highest
        The bounds of every prediction.
    index_slopes
        The ridge member's slopes on the standardised features, scaled so that this linear index
        has variance 1. The index measures how much a unit's missing features matter.
    """

    predictors: tuple[Predictor, ...]
    scaling: Scaling
    kernel: Kernel
    bare_ground: BareGround
    members: tuple[Member, ...]
    mean: float
    lowest: float
    highest: float
    index_slopes: Floats

    @property
    def constant(self) -> bool:
        """Whether it is the plots' mean alone, but for bare ground."""
        return not self.members

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `predict` reads."""
        return tuple(dict.fromkeys(name for p in self.predictors for name in p.columns))

    def predict(self, units: pd.DataFrame, what: str = "the population units") -> Floats:
        """Predict each row; NaN where it lacks the predictors that matter."""
        return predict_by([self], np.zeros(len(units), np.intp), units, what)

    def from_features(self, values: Floats, *, complete: bool = False) -> Floats:
        """Predict the rows of `read_features`. With `complete`, `MOST_LOST` does not apply."""
        scaling, lost = self.scaling, np.zeros(len(values))
        bounded = np.minimum(values, scaling.high)
        np.maximum(bounded, scaling.low, out=bounded)
        if np.isnan(bounded.min(initial=0)):
            z, lost = scaling.standardise(values, self.index_slopes)
            bounded = z * scaling.sd + scaling.centre
        predictions = np.zeros(len(values)) if self.members else np.full(len(values), self.mean)
        for member, fitted in zip(self.members, self._fitted(bounded), strict=True):
            mean = back_transformed(fitted + member.intercept, member.variance, member.root)
            predictions += member.weight * np.minimum(np.maximum(mean, self.lowest), self.highest)
        predictions *= self.bare_ground.fade(values)
        if not complete:
            predictions[lost > MOST_LOST] = np.nan
        return predictions

    def _fitted(self, bounded: Floats) -> Floats:
        """The linear predictors without intercepts, with a row for each member."""
        if not self.members:
            return np.empty((0, len(bounded)))
        of_features, rooted, of_roots, of_kernel = self._slopes
        linear = of_features @ bounded.T - (of_features @ self.scaling.centre)[:, None]
        fitted, scores = np.split(linear, [len(self.members)])
        roots = bounded.T[rooted]
        fitted += of_roots @ np.sqrt(np.maximum(roots, 0, out=roots), out=roots)
        with_kernel = of_kernel.any(axis=1)
        fitted[with_kernel] += of_kernel[with_kernel] @ self.kernel.at(scores.T).T
        return fitted

    @cached_property
    def _slopes(self) -> tuple[Floats, Ints, Floats, Floats]:
        """The members' slopes on the features' original scale, which saves a third of predicting.

        Returns the slopes of the features, with the kernel's axes as further rows; the features
        whose roots are used; the slopes of those roots; and the slopes of the kernel.
        """
        scaling, slopes = self.scaling, np.array([member.slopes for member in self.members])
        ends = np.cumsum([len(scaling.centre), len(scaling.rooted)])
        of_features, of_roots, of_kernel = np.split(slopes, ends, axis=1)
        used = of_roots.any(axis=0)
        rooted = scaling.rooted[used]
        of_features = np.vstack([of_features, self.kernel.axes.T]) / scaling.sd
        return of_features, rooted, of_roots[:, used] / np.sqrt(scaling.sd[rooted]), of_kernel


def predict_by(blends: Sequence[Blend], which: Ints, units: pd.DataFrame, what: str) -> Floats:
    """Predict unit i by ``blends[which[i]]``. The blends must have the same predictors."""
    predictions = np.empty(len(units))
    for start in range(0, len(units), _READ):
        chunk = slice(start, start + _READ)
        values = read_features(blends[0].predictors, units.iloc[chunk], what).T
        for number in np.unique(which[chunk]):
            chosen = np.flatnonzero(which[chunk] == number)
            for rows in np.split(chosen, range(_COMPUTED, len(chosen), _COMPUTED)):
                adjacent = rows[-1] - rows[0] < len(rows)
                batch = values[:, rows[0] : rows[-1] + 1] if adjacent else values.take(rows, axis=1)
                predictions[start + rows] = blends[number].from_features(batch.T)
    return predictions
