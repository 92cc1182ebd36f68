"""An error that all plots share, carried into the estimates made from them.

Heights from one curve err alike on all plots, so more plots do not average that out. Regress what
one standard error of a coefficient does to the plots on their values, δ = α + γ·y + rest. The rest
differs between plots, and so is already in the residuals of any fit. Every estimator turns
y + α + γ·y into estimate + α + γ·estimate, so each independent coefficient adds (α + γ·estimate)²
to the variance, whatever the method and the level.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats


@dataclass(frozen=True)
class SharedError:
    """The variance ``constant + 2·cross·estimate + relative·estimate²``.

    It is at most ``most·estimate²``: the line may overshoot towards bare ground, but no estimate
    moves by a larger share than any plot does.

    Examples
    --------
    >>> error = SharedError.of([100, 200, 300], [[3], [6], [9]])
    >>> np.sqrt(error.variance([50, 400])).round(6).tolist()
    [1.5, 12.0]
    """

    constant: float = 0.0
    cross: float = 0.0
    relative: float = 0.0
    most: float = 0.0

    @classmethod
    def of(cls, values: ArrayLike, changes: ArrayLike) -> "SharedError":
        """From the plots' values, and a column of changes for each independent source of error."""
        y, delta = np.asarray(values, np.float64), np.asarray(changes, np.float64)
        known = np.isfinite(y + delta.sum(axis=1))
        if not known.any():
            return cls()
        y, delta = y[known], delta[known]
        centred = y - y.mean()
        slope = centred @ delta / max(centred @ centred, 1e-12 * (y @ y), 1e-300)
        level = delta.mean(axis=0) - slope * y.mean()
        most = ((delta**2).sum(axis=1) / np.where(y != 0, y**2, np.inf)).max()
        return cls(*map(float, (level @ level, level @ slope, slope @ slope, most)))

    def variance(self, estimate: ArrayLike) -> Floats:
        """What it adds to the variance of estimates."""
        value = np.asarray(estimate, np.float64)
        line = self.constant + (2 * self.cross + self.relative * value) * value
        return np.clip(line, 0, self.most * value**2)
