"""The test for area effects of Datta, Hall and Mandal (2011)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .fay_herriot import weighted_fits
from .records import SampledAreas, blocks

DRAWS = 1_000  # a p-value near 0.05 then has a standard error of 0.007


@dataclass(frozen=True)
class EffectTest:
    """The statistic and its p-value, and the p-value of each fitted area's term in it."""

    statistic: float
    p: float
    area_p: Floats


def effect_test(sample: SampledAreas, draws: int, rng: np.random.Generator) -> EffectTest:
    """Test σv² = 0 with T = Σ(ȳ − x̄'β)²/ψ and a parametric bootstrap.

    Where ψ is estimated, each draw estimates it anew. Otherwise the small variances that two or
    three plots give by chance would pass for area effects.
    """
    terms = _terms(sample.x, sample.y, sample.psi)
    estimated = np.flatnonzero(np.isfinite(sample.df))
    df = sample.df[estimated[:1] if sample.pooled else estimated]
    overall, by_area = 0, np.zeros(len(terms))
    for block in blocks(draws, sample.x.size):
        count = block.stop - block.start
        y = rng.standard_normal((count, len(terms))) * np.sqrt(sample.psi)
        psi = np.tile(sample.psi, (count, 1))
        # One degree of freedom gives factors so near zero that the fit would be singular.
        psi[:, estimated] *= np.maximum(rng.chisquare(df, (count, len(df))) / df, 1e-6)
        drawn = _terms(sample.x, y, psi)
        overall += int((drawn.sum(axis=1) >= terms.sum()).sum())
        by_area += (drawn >= terms).sum(axis=0)
    return EffectTest(float(terms.sum()), (overall + 1) / (draws + 1), (by_area + 1) / (draws + 1))


def _terms(x: Floats, y: Floats, psi: Floats) -> Floats:
    return weighted_fits(x, y, 1 / psi)[2] ** 2 / psi
