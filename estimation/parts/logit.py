"""A ridge-penalised multinomial logit that predicts shares, for all folds at once."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..models.learning.features import Scaling, winsorised

_AXES = 24
_MOST = 0.75
_PENALTIES = 10.0, 2.0, 0.5, 0.15, 0.05, 0.015, 0.004
"""The ridge penalties to try, for plots of mean weight 1 and features of total variance 1."""


@dataclass(frozen=True, eq=False)
class ShareLogit:
    """Shares in proportion to exp(z'β), where z are the principal components of the features.

    Unlike trees it follows a trend to the edge of the plots, and a little beyond.

    Attributes
    ----------
    coefficients
        Fitted without each fold, and last to all plots: (folds + 1, 1 + components, parts).
    weight
        Its weight beside the trees: min(1.5·R², 0.75), with the out-of-fold R².
    """

    scaling: Scaling
    axes: Floats
    coefficients: Floats
    weight: float

    @classmethod
    def fit(cls, x: Floats, shares: Floats, weights: Floats, fold: Ints) -> "ShareLogit":
        """Lower the penalty for as long as the folds are predicted better."""
        none = np.empty(0, np.intp)
        x = winsorised(x, none)[0]
        scaling = Scaling.of(x, none)
        z = scaling.standardise(x)[0]
        covariance = z.T @ z / len(z)
        # Weighting by (Σr²)^(−¼) keeps thirty correlated height metrics from swamping one layer.
        damping = ((covariance**2).sum(axis=0) + 1e-9) ** -0.25
        variances, axes = np.linalg.eigh(covariance * np.outer(damping, damping))
        axes = damping[:, None] * axes[:, -_AXES:] / np.sqrt(variances[-_AXES:].sum() + 1e-9)
        design = np.column_stack([np.ones(len(z)), z @ axes])
        kept = (fold != np.arange(fold.max() + 2)[:, None]) * weights / weights.mean()

        best, least = np.zeros((len(kept), design.shape[1], shares.shape[1])), np.inf
        found = best
        for step, penalty in enumerate(_PENALTIES):
            found = _maximised(design, shares, kept, penalty, found)
            predicted = _shares(np.einsum("np,npk->nk", design, found[fold]))
            if (loss := weights @ ((shares - predicted) ** 2).sum(axis=1)) < least:
                best, least = found, loss
            elif step > 1:
                break
        spread = weights @ ((shares - weights @ shares / weights.sum()) ** 2).sum(axis=1)
        explained = 1 - least / max(spread, 1e-12)
        return cls(scaling, axes, best, float(np.clip(1.5 * explained, 0, _MOST)))

    def predict(self, x: Floats, fold: int) -> Floats:
        """The shares by the fit without `fold`; -1 is that to all plots."""
        beta = self.coefficients[fold]
        return _shares(beta[0] + self.scaling.standardise(x)[0] @ (self.axes @ beta[1:]))


def _shares(scores: Floats) -> Floats:
    odds = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def _maximised(x: Floats, shares: Floats, weights: Floats, penalty: float, start: Floats) -> Floats:
    """The coefficients of greatest penalised likelihood, for each row of `weights`."""
    from scipy import optimize

    ridge = np.append(0.01, np.full(x.shape[1] - 1, penalty))[:, None]
    # The columns are uncorrelated, so these steps make the curvature about 1 in all directions.
    step = ((weights @ x**2)[:, :, None] / shares.shape[1] + ridge) ** -0.5
    observed = x.T @ (weights[:, :, None] * shares)

    def loss(steps: Floats) -> tuple[float, Floats]:
        coefficients = start + step * steps.reshape(start.shape)
        scores = coefficients.swapaxes(1, 2) @ x.T
        top = scores.max(axis=1)
        odds = np.exp(scores - top[:, None])
        total = odds.sum(axis=1)
        value = np.vdot(weights, top + np.log(total))
        value += np.vdot(ridge * coefficients / 2 - observed, coefficients)
        expected = ((odds * (weights / total)[:, None]) @ x).swapaxes(1, 2)
        return float(value), (step * (expected - observed + ridge * coefficients)).ravel()

    options = {"maxiter": 50, "gtol": 0.01, "maxcor": 5}
    found = optimize.minimize(
        loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(start + step * found.x.reshape(start.shape))
