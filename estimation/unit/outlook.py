"""How the stands' errors would fall with further plots."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..problem import Level
from .model import FittedModel
from .targets import Targets


class Outlook:
    """The errors of some stands' means, as plots are added one at a time.

    Given the variance components, what a plot takes from each error does not depend on its value.
    Stand j errs by dⱼ'(β̂ − β), with the variance g2 = dⱼ'Cdⱼ, and by its effect, with the variance
    g1. A plot updates both as in a Kalman filter, and the rest of the budget stays. What neighbours
    share is counted as each one's own, so the gain is if anything understated.

    Parameters
    ----------
    sizes, noise
        The stands' areas, and the variance of a new plot's residual in each.
    """

    def __init__(self, model: FittedModel, stands: Targets, sizes: Floats, noise: Floats) -> None:
        each = [Level.each("", pd.RangeIndex(len(sizes)))]
        effects = model.effects(stands, each)
        self._covariance, self._g1 = effects.g2.matrix, effects.g1[:-1]
        shift = -0.5 * np.linalg.solve(self._covariance, effects.g2.linear[:-1].T).T
        self._d = stands.x @ model.basis - shift
        self._weights, self._noise = sizes**2, noise
        self._rest = model.estimate(stands, each)[1].variance - self._g1 - self._g2

    @property
    def _g2(self) -> Floats:
        return np.asarray(((self._d @ self._covariance) * self._d).sum(axis=1))

    @property
    def variance(self) -> Floats:
        """That of each stand's mean."""
        return self._g1 + self._g2 + self._rest

    def gains(self) -> Floats:
        """What one more plot in each stand would take from the summed variance of the totals."""
        pull, g1, g2 = self._d @ self._covariance, self._g1, self._g2
        through_beta = ((pull @ ((self._d.T * self._weights) @ self._d)) * pull).sum(axis=1)
        return np.asarray(
            (through_beta + self._weights * g1 * (g1 + 2 * g2)) / (g1 + g2 + self._noise)
        )

    def add(self, row: int) -> None:
        """Take in a plot that is typical of the stand at `row`."""
        pull, given_beta = self._covariance @ self._d[row], self._g1[row] + self._noise[row]
        self._covariance -= np.outer(pull, pull) / (given_beta + pull @ self._d[row])
        self._d[row] *= self._noise[row] / given_beta
        self._g1[row] *= self._noise[row] / given_beta
