"""A part as the whole times its share, for stands, their groups, or any area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints
from ..budget import CONFIDENCE, AreaErrors, t_quantile
from ..problem import Level, group_means
from ..unit.model import FittedModel
from ..unit.targets import Targets

BELOW_ZERO = "The whole is estimated below 0, so its parts are 0."

Figures = dict[str, Floats]
"""``estimate``, ``se``, ``ci_low`` and ``ci_high``, each with one column for each part."""


@dataclass(frozen=True, eq=False)
class EffectFit:
    """The unit-level model of one part's deviations. Arrays have a row for each stand.

    Attributes
    ----------
    residual
        The variance of the mean residual.
    scale
        What turns a deviation into a share.
    common
        The variance of an error that all stands' deviations share.
    """

    model: FittedModel
    residual: Floats
    scale: Floats
    common: float = 0.0

    def of_groups(
        self, stand: Ints, fraction: Floats | float, stock: Floats, levels: Sequence[Level]
    ) -> tuple[Floats, Floats]:
        """The mean deviation in each group of `levels`, and the error variance of its share.

        The levels join portions of stands: a `fraction` of each `stand`, with this `stock`.
        """
        scale, errors = self.scale[stand], AreaErrors({"g4": self.residual[stand] / fraction})
        targets = Targets(stand, np.ones((len(stand), 1)), errors)
        mean, budget = self.model.estimate(targets, [weighted(v, stock * scale) for v in levels])
        scales = group_means([weighted(level, stock) for level in levels], scale)
        return mean, scales**2 * (budget.variance + self.common)


@dataclass(frozen=True, eq=False)
class ShareFit:
    """The stands' shares with all that their errors need.

    Attributes
    ----------
    effects
        None for a part whose share is the same on all plots.
    least, correlations
        Each share's least error variance, and the correlation of its error with the whole's.
    plots
        The number of plots with any stock.
    """

    shares: Floats
    effects: tuple[EffectFit | None, ...]
    least: Floats
    correlations: Floats
    plots: int

    def times(
        self, whole: pd.DataFrame, stands: Floats, variances: Floats, levels: tuple[Level, ...]
    ) -> Figures:
        """The parts in each row of `whole`: stands with these shares, and then their groups.

        W·S has the variance W²·V(S) + S²·V(W) + V(S)·V(W) + 2·W·S·Cov(W, S). A group's share is
        that of its stands' total, so that totals add up across levels.
        """
        w, se, low, high = (
            whole[name].to_numpy(np.float64)[:, None]
            for name in ("estimate", "se", "ci_low", "ci_high")
        )
        stock, squares = positive(w[: len(stands), 0]), np.nan_to_num(se[: len(stands)]) ** 2
        shares, mixing = [stands], [np.zeros(stands.shape)]
        for level in levels:
            shares.append(weighted(level, stock).mean(stands))
            # An error in one stand's whole also shifts the group's mixture.
            apart = np.nan_to_num(stands - shares[-1][level.codes])
            mixing.append(level.mean(squares * apart**2, power=2))
        share, mixed = np.vstack(shares), np.vstack(mixing)

        w = np.maximum(w, 0)
        estimate, size = w * share, np.hypot(w, se)
        error = _se_of_sum(size * np.sqrt(variances), share * se, self.correlations, mixed)
        t = float(t_quantile(self.plots - 1))
        # A part whose share may be 0 may itself be 0, however the two errors offset each other.
        along = np.maximum(self.correlations, 0)
        below, above = _reach(share, variances, t)
        down = _se_of_sum(w * below, share * (w - low), along, t**2 * mixed)
        up = _se_of_sum(size * above, share * (high - w), along, t**2 * mixed)
        top = np.minimum(estimate + up, np.maximum(high, w))
        return {
            "estimate": estimate,
            "se": error,
            "ci_low": (estimate - down).clip(0),
            "ci_high": top,
        }

    def of_areas(
        self, whole: pd.DataFrame, stand: Ints, fraction: Floats, shift: Floats, areas: Level
    ) -> Figures:
        """The parts in areas that are made of portions of stands.

        Parameters
        ----------
        whole
            The rows of the portions, and then those of the areas.
        stand, fraction, shift
            Each portion's stand, its share of that, and how its predicted shares differ from it.
        """
        count, stock = len(stand), positive(whole["estimate"].to_numpy()[: len(stand)])
        variances = np.zeros((len(whole), len(self.least)))
        for part, fit in enumerate(self.effects):
            if fit is not None:
                variances[count:, part] = fit.of_groups(stand, fraction, stock, (areas,))[1]
        shares = normalised(self.shares[stand] + shift, self.shares[stand])
        figures = self.times(whole, shares, np.maximum(variances, self.least), (areas,))
        return {name: values[count:] for name, values in figures.items()}


def main_columns(name: str, labels: Sequence[str], estimates: Floats) -> dict[str, Any]:
    """The largest part of each row and its share, as the columns `name` and ``name_share``."""
    values = np.nan_to_num(estimates)
    total, largest = values.sum(axis=1), np.array(labels, dtype=object)[values.argmax(axis=1)]
    share = values.max(axis=1) / np.where(total > 0, total, np.nan)
    return {name: np.where(total > 0, largest, None), f"{name}_share": share}


def weighted(level: Level, by: Floats) -> Level:
    """The level whose stands count by their size times `by`."""
    return replace(level, sizes=level.sizes * by)


def normalised(values: Floats, fallback: Floats) -> Floats:
    """Shares in proportion to what is positive in each row, or `fallback` where nothing is."""
    values = np.maximum(values, 0)
    total = values.sum(axis=1, keepdims=True)
    return np.where(total > 0, values / np.where(total > 0, total, 1), fallback)


def positive(estimates: Floats) -> Floats:
    """Weights that leave a group of bare stands with the mean of their shares."""
    return np.maximum(np.nan_to_num(estimates), 1e-30)


def _se_of_sum(first: Floats, second: Floats, correlation: Floats, rest: Floats) -> Floats:
    """The standard error of a sum: √(first² + second² + 2·correlation·first·second + rest)."""
    return np.sqrt(first**2 + second**2 + 2 * correlation * first * second + rest)


def _reach(share: Floats, variance: Floats, t: float) -> tuple[Floats, Floats]:
    """How far a share's interval reaches down and up.

    A minor species is absent from most stands and fills a few, so the side away from the nearer
    bound reaches at least to the quantile of a beta distribution with these moments.
    """
    half = t * np.sqrt(variance)
    small = np.minimum(share, 1 - share)
    mean = np.clip(np.maximum(small, variance), 1e-6, 0.5)
    size = np.maximum(mean * (1 - mean) / np.maximum(variance, 1e-12) - 1, 0.5)
    far = special.betaincinv(mean * size, (1 - mean) * size, (1 + CONFIDENCE) / 2) - small
    near, far = np.minimum(half, small), np.minimum(np.maximum(half, far), 1 - small)
    return np.where(share < 0.5, near, far), np.where(share < 0.5, far, near)
