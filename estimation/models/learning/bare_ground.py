"""The factor min(canopy / onset, 1), which takes a prediction to 0 on bare ground.

A regression cannot learn that from plots that are all stocked.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints

LOW_CANOPY = 0.15
"""The lowest onset, as a share of the plots' mean canopy: about 2 m in grown forest."""
_ONSET = 0.8  # times the plots' lowest canopy, so that fading starts below the plots
_STOCKED = 0.25  # if low plots hold this share of the mean, the response does not need a canopy
_PROXY_CORRELATION = 0.5  # with the response, for a feature to stand in for a height
_GROWTH_CORRELATION = 0.25  # with the canopy: volume exceeds it, and stem density does not
_LARGEST_RATIO = 4  # of a height to its mean, so that one wild metric cannot set the canopy

_OF = r"(z|h|ht|hgt|height|elev|chm|f|l|first|last)"
_STATISTIC = r"(mean|avg|median|max|(p|q)_?\d\d(_\d+)?)"
_HEIGHT = re.compile(
    rf"({_OF}[_. ]?)?{_STATISTIC}([_. ]?{_OF})?|((canopy|top|mean)[_. ]?)?height|chm", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class BareGround:
    """An index of a unit's canopy, and the value below which its prediction fades.

    Attributes
    ----------
    features, means
        The height metrics, and their means on the plots. The canopy is the mean of their ratios.
    onset
        The canopy below which a prediction falls in proportion to it; 0 for never.
    """

    features: Ints
    means: Floats
    onset: float

    @classmethod
    def unused(cls) -> "BareGround":
        """Return a factor that is always 1, for a response that need not vanish."""
        return cls(np.empty(0, np.intp), np.empty(0), 0.0)

    @classmethod
    def of(
        cls, names: Sequence[str], values: Floats, y: Floats, per_plot: Callable[[Floats], Floats]
    ) -> "BareGround":
        """Find the heights among the features by name, or else the best correlate of `y`.

        A class indicator has an empty name. `per_plot` averages each plot's rows.
        """
        values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
        plots = per_plot(values)
        means = plots.mean(axis=0)
        eligible = (np.quantile(plots, 0.05, axis=0) > -0.05 * means) & (means > 0)
        # A percentile that is ground on many plots says little about the canopy.
        eligible &= (np.median(plots, axis=0) > means / 2) & np.array([bool(n) for n in names])
        features = np.flatnonzero(eligible & np.array([is_height(name) for name in names]))
        if not len(features):
            correlations = np.where(eligible, _correlations(plots, y), 0)
            if correlations.max() < _PROXY_CORRELATION:
                return cls.unused()
            features = np.array([correlations.argmax()])
        rows = cls(features, means[features], 0.0).canopy(values)
        canopy = per_plot(rows)
        low = y[canopy < LOW_CANOPY]
        if len(low) > 1 and np.median(low) > _STOCKED * y.mean():
            return cls.unused()
        onset = _ONSET * float(rows.min()) if grows(y, canopy) else 0.0
        return cls(features, means[features], max(onset, LOW_CANOPY))

    def canopy(self, values: Floats) -> Floats:
        """Each row's canopy, which is 1 on the average plot and where it is not known."""
        ratios = np.clip(values[:, self.features] / self.means, 0, _LARGEST_RATIO)
        known = (~np.isnan(ratios)).sum(axis=1)
        return np.where(known > 0, np.nansum(ratios, axis=1) / np.maximum(known, 1), 1.0)

    def fade(self, values: Floats) -> Floats:
        """The factor, from 0 to 1, on each row's prediction."""
        if not self.onset:
            return np.ones(len(values))
        return np.minimum(self.canopy(values) / self.onset, 1.0)


def is_height(name: str) -> bool:
    """Whether a column is named as a statistic of the canopy's height."""
    return bool(_HEIGHT.fullmatch(name))


def grows(y: Floats, canopy: Floats) -> bool:
    """Whether the response rises with the canopy."""
    return bool(_correlations(canopy[:, None], y)[0] > _GROWTH_CORRELATION)


def _correlations(values: Floats, y: Floats) -> Floats:
    norms = values.std(axis=0) * y.std() * len(y)
    return np.asarray((y - y.mean()) @ values / np.where(norms > 0, norms, np.inf))
