"""Choosing b, the scale of the area effects (Breidenbach et al. 2018, section 3.2.2)."""

from collections.abc import Sequence

import numpy as np

from standwise.common.notes import Note

from ..arrays import Floats
from ..formulas.assumptions import breusch_pagan, shapiro_wilk
from ..formulas.expression import quoted
from .fay_herriot import fit_reml
from .records import SampledAreas

# ζ, from a nearly constant b to one that grows elevenfold. Less would make the lowest area exact.
_OFFSETS = (10.0, 5.0, 3.0, 2.0, 1.5, 1.0, 0.75, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1)
_LEVEL = 0.05  # the significance level of both tests


def correlations(x: Floats, y: Floats) -> Floats:
    """The correlation of each column with y; 0 where either is constant."""
    varies = (np.ptp(x, axis=0) > 1e-9 * np.abs(x).max(axis=0)) & (np.ptp(y) > 0)
    centred, deviation = x - x.mean(axis=0), y - y.mean()
    lengths = np.linalg.norm(centred, axis=0) * np.linalg.norm(deviation)
    values: Floats = deviation @ centred / np.where(varies, lengths, np.inf)
    return values


def choose_scale(
    rule: str, sample: SampledAreas, terms: Floats, names: Sequence[str]
) -> tuple[str, tuple[Note, ...]]:
    """Return b = (x scaled to 0..1) + ζ as an expression, and notes on the choice.

    x is the column of `terms` with the highest positive correlation with the direct estimates.
    ``auto`` takes the ζ with the lowest AIC. ``breusch-pagan`` maximises the harmonic mean of the
    Breusch–Pagan and Shapiro–Wilk p-values of the scaled area effects, both above 0.05.
    """
    strengths = correlations(terms, sample.y)
    column = int(strengths.argmax())
    if strengths[column] <= 0:
        text = "No predictor rises with the response, so b is 1."
        return "1", (Note("constant-b", text),)
    low, width = terms[:, column].min(), np.ptp(terms[:, column])
    scaled = (terms[:, column] - low) / width
    fits = {offset: fit_reml(sample, scaled + offset) for offset in _OFFSETS}
    fits = {offset: fit for offset, fit in fits.items() if fit.sigma2 > 0}
    if not fits:
        text = "No choice of b gives the area effects a variance, so b is 1."
        return "1", (Note("constant-b", text),)

    best = max(fits, key=lambda offset: fits[offset].log_likelihood)
    notes: tuple[Note, ...] = ()
    if rule == "breusch-pagan":
        tests = {}
        for offset, fit in fits.items():
            effects = np.sqrt(fit.sigma2) * (scaled + offset) * fit.residual / fit.total
            tests[offset] = breusch_pagan(effects, scaled), shapiro_wilk(effects)
        if passed := [offset for offset in tests if all(p > _LEVEL for p in tests[offset])]:
            best = min(passed, key=lambda offset: sum(1 / p for p in tests[offset]))
        else:
            notes = (
                Note(
                    "b-by-aic",
                    "No b passes the Breusch–Pagan and Shapiro–Wilk tests, so AIC chose it.",
                ),
            )
    shifted = f"{quoted(names[column])} {'-' if low >= 0 else '+'} {abs(low):.10g}"
    return f"maximum({shifted}, 0) / {width:.10g} + {best:g}", notes
