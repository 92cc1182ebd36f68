"""What the unit-level model is asked for: the means of stands, of portions of them, or of cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.wording import listing

from ..arrays import Bools, Floats, Ints, sum_by
from ..budget import AreaErrors
from ..errors import EstimationError
from ..population import area_means
from .summary import AreaSummary

WHOLE = 1 - 1e-6
"""A larger share of a stand is all of it, but for rounding."""


@dataclass(frozen=True, eq=False)
class Targets:
    """Areas within one stand each, whose mean is ``offset + x'β + unmeasured·v + mean residual``.

    Attributes
    ----------
    stand
        The stand whose effect v each has, or -1 for none.
    errors
        That of the mean residual, ``g4``, and all others beside those of β and v.
    seen
        The share of each that has predictors.
    offset, unmeasured
        In a finite population: what the plots contribute, and the share 1 − f beside them.
    """

    stand: Ints
    x: Floats
    errors: AreaErrors
    seen: Floats | None = None
    offset: Floats | None = None
    unmeasured: Floats | None = None

    def take(self, rows: Ints) -> "Targets":
        """Some of the targets of a large population."""
        seen = None if self.seen is None else self.seen[rows]
        return Targets(self.stand[rows], self.x[rows], self.errors.take(rows), seen)

    def where(self, rows: Bools, other: "Targets") -> "Targets":
        """These targets, with those of `other` in some `rows`."""
        assert self.seen is not None and other.seen is not None
        first, second = self.errors.independent, other.errors.independent
        terms = {n: np.where(rows, second.get(n, 0), first.get(n, 0)) for n in {**first, **second}}
        x, seen = np.where(rows[:, None], other.x, self.x), np.where(rows, other.seen, self.seen)
        return Targets(self.stand, x, replace(self.errors, independent=terms), seen)

    def portions(
        self, fraction: Floats, inside: AreaSummary, whole: AreaSummary, noise: Floats | None
    ) -> "Targets":
        """The `fraction` f of each target that holds the units `inside`, of those in its stand.

        `inside` has a row for each target, and `whole` one for each stand.

        The variances of the mean residual and of the outline are divided by f, and scaled by the
        mean k². ``g_measured`` is multiplied by f, and ``g_unseen`` follows the unseen share
        squared. A portion without units, which is all border strip, is taken to be like the rest.

        Given `noise`, the variance of a plot's residual in each stand, neighbouring residuals are
        taken to be correlated by Smith's law, as for ``g_unseen``. In a stand of N plot areas, g4
        is then multiplied by 1 + √N(1/√f − 1), where that exceeds 1/f.
        """
        assert self.seen is not None and inside.size is not None and whole.size is not None
        assert inside.k2 is not None and whole.k2 is not None
        cut, size, k2 = fraction < 1, whole.size[self.stand], whole.k2[self.stand]
        held = cut & (inside.size > 0) & ~np.isnan(self.x[:, 0])
        scale, g4 = np.where(held, inside.k2 / np.maximum(k2, 1e-300), 1.0), 1 / fraction
        if noise is not None:
            of_stand = self.errors.independent["g4"]
            plots = noise[self.stand] / np.where(of_stand > 0, of_stand, np.inf)
            g4 = np.fmax(g4, 1 + np.sqrt(plots) * (fraction**-0.5 - 1))
        gaps, density = cut & (self.seen < WHOLE), inside.size / (fraction * size + 1e-300)
        seen = np.where(gaps, np.minimum(self.seen * density, 1), self.seen)
        unseen = np.where(gaps, (1 - seen) / np.maximum(1 - self.seen, 1e-300), 1.0) ** 2
        factors = {
            "g4": scale * g4,
            "g_outline": scale / fraction,
            "g_measured": fraction,
            "g_unseen": unseen,
        }
        scaled = {
            name: factors.get(name, 1.0) * value for name, value in self.errors.independent.items()
        }
        x = np.where(held[:, None], inside.x, self.x)
        return Targets(self.stand, x, replace(self.errors, independent=scaled), seen)


def cut_variance(
    predicted: Floats,
    stand: Ints,
    weight: Floats,
    held: tuple[Ints, Ints, Floats],
    stands: Ints,
) -> Floats:
    """``g_cut``: the error of giving a fraction f of a unit the prediction of all of it.

    The canopy is taken to vary within units as it does between those of their stand, with the
    variance s² at the units' area h. So a portion errs by s²·Σh²f(1 − f)/(Σhf)².

    Parameters
    ----------
    predicted, stand, weight
        Of each unit.
    held
        Triples of a portion, a unit, and the fraction of the unit that lies in it.
    stands
        The stand of each portion.
    """
    moments = area_means([(stand, weight, [predicted, predicted**2])], stands.max() + 1, 2)[0]
    s2 = (moments[stands, 1] - moments[stands, 0] ** 2).clip(0)
    portion, unit, f = held
    cut, size = area_means([(portion, weight[unit] * f, [weight[unit] * (1 - f)])], len(stands), 1)
    return np.asarray(np.nan_to_num(s2 * cut[:, 0] / size))


def finite_population(
    stands: AreaSummary,
    sizes: Floats,
    areas: pd.Index,
    plots: tuple[Ints, Floats, Floats, Floats],
    sigma2_e: float,
) -> Targets:
    """Stands of N units, of which the `plots` (area, x, y, k) are known without error.

    The mean is ``x̄'β + f(ȳ − x̄ₛ'β) + (1 − f)v`` with f = n/N, and its MSE is eq. A.7 of
    Breidenbach et al. 2018.
    """
    assert stands.k is not None
    area, x, y, k = plots
    inside = area >= 0
    n, y_sum, k2_sum = (
        sum_by(area[inside], values[inside], len(sizes)) for values in (np.ones(len(y)), y, k * k)
    )
    if (bad := (n > sizes) & (sizes > 0)).any():
        raise EstimationError(
            f"The areas {listing(areas[bad])} have more plots than their size. Give the size as "
            "the number of plot-sized units, not in hectares."
        )
    sizes = np.where(sizes > 0, sizes, np.nan)
    rest = sizes * stands.k**2 - k2_sum
    rest = np.where((rest > 0) & (n < sizes), rest, (sizes - n) * stands.k**2)
    x_rest = stands.x - sum_by(area[inside], x[inside], len(sizes)) / sizes[:, None]
    # Where every unit is measured nothing is left to predict, however the means were rounded.
    x_rest[n == sizes] *= 0.0
    errors = AreaErrors({"g4": sigma2_e * rest / sizes**2})
    return Targets(np.arange(len(sizes)), x_rest, errors, None, y_sum / sizes, 1.0 - n / sizes)
