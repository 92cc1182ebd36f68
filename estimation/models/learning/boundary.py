"""The error of a learned mean where the canopy is lower or taller than on the plots.

No plot shows how the attribute goes on there, and all refits of the jackknife guess alike. Stock
and stems follow height with powers of about 1 to 2 in size, so the guess is taken to miss by a
power of 1: its standard deviation is m·|log c − mean log c of the nearest plots|, for the canopy c.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .bare_ground import LOW_CANOPY, grows

_NEIGHBOURS = 5
"""Fewer plots are often those of one stand, and show its effect as much as the mean."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """Each run of five stocked plots, in the order of their canopy.

    Attributes
    ----------
    switches
        The log canopy from which the next run is the nearest.
    centres, levels
        Each run's mean log canopy and mean prediction. The level is 0 if the attribute rises with
        the canopy, since a lower unit then holds less than the run, and never more.
    """

    switches: Floats
    centres: Floats
    levels: Floats

    @classmethod
    def of(cls, canopy: Floats, fitted: Floats) -> "Boundary | None":
        """From the canopy and the prediction of each plot or piece; None if too few are stocked."""
        rows = np.argsort(canopy, kind="stable")[(canopy < LOW_CANOPY).sum() :]
        if len(rows) < _NEIGHBOURS:
            return None
        logs, mean = np.log(canopy[rows]), np.full(_NEIGHBOURS, 1 / _NEIGHBOURS)
        levels = np.convolve(fitted[rows], mean, "valid") * (not grows(fitted[rows], canopy[rows]))
        switches = (logs[:-_NEIGHBOURS] + logs[_NEIGHBOURS:]) / 2
        return cls(switches, np.convolve(logs, mean, "valid"), levels)

    def deviations(self, canopy: Floats, predicted: Floats) -> Floats:
        """One standard deviation of each unit's error, with the sign of its side of the plots.

        Among the plots these cancel in a stand's mean. m is the unit's prediction or its run's
        level, whichever is larger. The level fades out on bare ground, which has no stems either.
        """
        logs = np.log(canopy.clip(LOW_CANOPY))
        run = np.searchsorted(self.switches, logs)
        level = self.levels[run] * (canopy / LOW_CANOPY).clip(0, 1) ** 2
        return np.asarray(np.fmax(predicted, level) * (logs - self.centres[run]))
