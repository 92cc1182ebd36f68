"""The residuals' scale k: given as an expression, or chosen from the plots."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..arrays import Bools, Floats
from ..errors import EstimationError
from ..formulas.assumptions import breusch_pagan
from ..formulas.expression import parse_expression, quoted
from ..methods import PREDICTION
from .nested import Plots, block_sums, log_likelihood, lower_limit
from .posterior import fit_model
from .residuals import scaled_residuals
from .share import log_prior
from .variants import GROWTHS

_POWERS = (0, 150)
_AREA_POWERS = (-100, 100)
"""The exponents' limits, in hundredths."""
_LOGITS = np.append(-np.inf, np.arange(-5.0, 5.1, 0.5))
_ELEMENTS = 1 << 22


@dataclass(frozen=True, eq=False)
class Scale:
    """k as an expression, with its values on the plots.

    With `coefficients`, the name ``prediction`` in it stands for the least-squares prediction.
    """

    text: str
    values: Floats
    notes: tuple[Note, ...] = ()
    coefficients: Floats | None = None

    @classmethod
    def given(cls, text: str, sample: pd.DataFrame, plots: Plots) -> "Scale":
        """The user's expression, which must be positive on every plot."""
        expression, start = parse_expression(text), None
        if PREDICTION in expression.columns and PREDICTION not in sample:
            sample, start = sample.assign(**{PREDICTION: plots.synthetic}), plots.start
        values = expression.evaluate(sample, "the sample")
        if start is not None and plots.piece_predictions is not None:
            pieces = sample.iloc[plots.shares.row].assign(**{PREDICTION: plots.piece_predictions})
            values = plots.pooled(expression.evaluate(pieces, "the sample"))
        if (bad := ~(values > 0)).any():
            raise EstimationError(
                f"k = {text} is zero, negative or missing in the rows {listing(sample.index[bad])} "
                "of the sample. Give it a floor, as in maximum(height, 2)**0.5, or use auto."
            )
        return cls(text, values, (), start)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that k reads."""
        names = parse_expression(self.text).columns
        return tuple(n for n in names if n != PREDICTION or self.coefficients is None)

    def of_units(self, units: pd.DataFrame, x: Floats, what: str) -> tuple[Floats, Bools]:
        """k of population units, and where a gap made the plots' root mean square stand in."""
        if self.coefficients is not None:
            units = units.assign(**{PREDICTION: x @ self.coefficients})
        k = parse_expression(self.text).evaluate(units, what)
        if (k < 0).any():
            raise EstimationError(
                f"k = {self.text} is as low as {np.nanmin(k):g} in {what}. Give it a floor, as in "
                "maximum(height, 2)."
            )
        gaps = np.isnan(k)
        return (np.where(gaps, np.sqrt(np.mean(self.values**2)), k) if gaps.any() else k), gaps


@dataclass(frozen=True, eq=False)
class _Base:
    """max(column, floor), of which k is a power; piece by piece if `plots` are given."""

    text: str
    values: Floats
    floor: float = 0.0
    plots: Plots | None = None

    def __pow__(self, exponent: Floats | float) -> Floats:
        if self.plots is None or self.plots.piece_predictions is None:
            return self.values**exponent
        return self.plots.pooled(np.maximum(self.plots.piece_predictions, self.floor) ** exponent)

    @classmethod
    def of(cls, name: str, values: Floats, plots: Plots | None = None) -> "_Base":
        floor = lower_limit(values)
        return cls(f"maximum({quoted(name)}, {floor:.4g})", np.maximum(values, floor), floor, plots)


def choose_scale(
    plots: Plots,
    predictors: Mapping[str, Floats],
    *,
    rule: str,
    mixed: bool,
    area: tuple[str, Floats] | None,
    prior: tuple[float, float] | None,
    predicted: bool = False,
) -> Scale:
    """Choose k = max(x, floor)^ξ, with ξ in 0..1.5.

    x is the non-negative predictor that correlates best with y. The floor is the larger of its
    5th percentile and a tenth of its mean.

    Parameters
    ----------
    rule
        ``auto`` minimises AIC; ``breusch-pagan`` is the rule of Breidenbach et al. 2018.
    area
        The name and values of the units' areas. k gets a power of them too where that lowers AIC.
    prior
        The prior of the stand share, if k is for ``unit-bayes``. ``auto`` then takes the
        posterior mean of ξ.
    predicted
        Whether x is the least-squares prediction instead, and the stand effect may grow with it.
    """
    if area is not None:
        if not (area[1] > 0).all():
            raise EstimationError(f"The areas {area[0]!r} must be positive in every sample row.")
        predictors = {name: values for name, values in predictors.items() if name != area[0]}
    stock = _stock(predictors, plots.synthetic + plots.columns[:, -1])
    predicted = predicted and plots.floor is not None
    if predicted:
        stock = _Base.of(PREDICTION, plots.synthetic, plots)
    size = None if area is None or np.ptp(area[1]) == 0 else _Base.of(*area)
    one = np.ones(len(plots.block))
    notes, power, size_power = [], 0.0, 0.0
    if stock is None:
        notes.append(
            Note(
                "constant-k",
                "No predictor rises with the stock, so the scatter (k) is taken as even.",
            )
        )
    elif prior is None or size is not None:
        power = _best_power(plots, mixed, one, stock, _POWERS)[0]
    base = stock or _Base("1", one)
    if size is not None:
        power, size_power = _with_size(plots, mixed, base, size, power)
    rest = one if size is None else size.values**size_power
    if stock is not None and prior is not None:
        power = _mean_power(plots, rest, base, prior, GROWTHS if predicted else (0.0,))
    if stock is not None and rule == "breusch-pagan":
        tested = _most_even(plots, mixed, rest, base)
        if tested is None:
            notes.append(
                Note(
                    "k-by-aic",
                    "No form of the scatter (k) passes the tests, so the rule auto is used.",
                )
            )
        else:
            power = tested
    if stock is not None and power * 100 >= _POWERS[1] - 2:
        notes.append(
            Note(
                "k-at-limit",
                "The scatter (k) grows as steeply as the model allows. See the residuals.",
            )
        )
    factors = [(b, e) for b, e in ((stock, power), (size, size_power)) if b is not None and e]
    text = " * ".join(f"{b.text}**{exponent:g}" for b, exponent in factors) or "1"
    values = np.prod([one, *(b**exponent for b, exponent in factors)], axis=0)
    return Scale(text, values, tuple(notes), plots.start if predicted else None)


def _stock(predictors: Mapping[str, Floats], y: Floats) -> _Base | None:
    best, highest = None, 0.0
    for name, values in predictors.items():
        if values.min() >= 0 and np.ptp(values) > 0:
            centred = values - values.mean()
            strength = centred @ (y - y.mean()) / np.sqrt(centred @ centred)
            if strength > highest:
                best, highest = name, strength
    return None if best is None else _Base.of(best, predictors[best])


def _profile(
    plots: Plots, mixed: bool, k: Floats, logits: Floats, form: Floats | float = 1.0
) -> Floats:
    """The restricted log likelihood for each row of k (rows) and stand share (columns)."""
    k = k / np.sqrt(np.mean(k * k, axis=1, keepdims=True))
    ratios = np.exp(logits)[:, None] * form if mixed else np.zeros((1, 1))
    each = len(plots.block) * max(plots.columns.shape[1] ** 2, len(ratios))
    batches = np.array_split(k, min(len(k), len(k) * each // _ELEMENTS + 1))
    return np.concatenate([log_likelihood(block_sums(plots, part), ratios) for part in batches])


def _best_power(
    plots: Plots, mixed: bool, rest: Floats, base: _Base, limits: tuple[int, int]
) -> tuple[float, float]:
    """The exponent, to two decimals, that suits k = rest · base^ξ best, and its likelihood."""
    powers = np.arange(limits[0], limits[1] + 1, 10)
    values = _profile(plots, mixed, rest * base ** (powers[:, None] / 100), _LOGITS)
    row, column = np.unravel_index(values.argmax(), values.shape)
    powers = np.arange(max(powers[row] - 10, limits[0]), min(powers[row] + 10, limits[1]) + 1)
    logits = np.append(-np.inf, max(_LOGITS[column], _LOGITS[1]) + np.linspace(-0.7, 0.7, 15))
    profile = _profile(plots, mixed, rest * base ** (powers[:, None] / 100), logits).max(axis=1)
    return int(powers[profile.argmax()]) / 100, float(profile.max())


def _mean_power(
    plots: Plots, rest: Floats, base: _Base, prior: tuple[float, float], growths: tuple[float, ...]
) -> float:
    """The posterior mean of the exponent, to two decimals, under a flat prior.

    With one plot in a stand, a large stand effect with a steep k looks much like a small one with
    a flat k. The maximum jumps between the ends of that ridge, while the mean stays put.
    """
    powers, logits = np.linspace(*_POWERS, 16) / 100, np.linspace(-7.0, 5.0, 25)
    squares = [(plots.by_block(base.values) / plots.count) ** (2 * growth) for growth in growths]
    forms = [values / values[plots.block].mean() for values in squares]
    for _ in range(3):
        k = rest * base ** powers[:, None]
        profiles = [_profile(plots, True, k, logits, form) for form in forms]
        log_weight = np.logaddexp.reduce(profiles) + log_prior(logits, prior)
        weight = np.exp(log_weight - log_weight.max())
        weight[[0, -1]] /= 2
        weight /= weight.sum()
        mean = float(weight.sum(axis=1) @ powers)
        finer = _around(powers, weight.sum(axis=1)), _around(logits, weight.sum(axis=0))
        if np.ptp(finer[0]) > np.ptp(powers) / 2 and np.ptp(finer[1]) > np.ptp(logits) / 4:
            break
        powers, logits = finer
    return round(mean, 2)


def _around(grid: Floats, weight: Floats) -> Floats:
    """As many nodes again, on the part of the grid that holds the weight."""
    held = np.flatnonzero(weight > 1e-4 * weight.max())
    first, last = max(held[0] - 1, 0), min(held[-1] + 1, len(grid) - 1)
    return np.linspace(grid[first], grid[last], len(grid))


def _with_size(
    plots: Plots, mixed: bool, base: _Base, size: _Base, power: float
) -> tuple[float, float]:
    """Both exponents, found in turn. That of the size is 0 unless it pays for itself in AIC."""
    without = _best_power(plots, mixed, base**power, size, (0, 0))[1]
    new = power
    for _ in range(20):
        size_power, likelihood = _best_power(plots, mixed, base**new, size, _AREA_POWERS)
        if np.ptp(base.values) == 0:
            break
        old = new
        new, likelihood = _best_power(plots, mixed, size**size_power, base, _POWERS)
        if new == old:
            break
    return (new, size_power) if likelihood > without + 1 else (power, 0.0)


def _most_even(plots: Plots, mixed: bool, rest: Floats, base: _Base) -> float | None:
    """The exponent with the highest harmonic mean of the two p-values, both above 0.05."""
    best, highest = None, 0.0
    for hundredths in range(_POWERS[0], _POWERS[1] + 1):
        k = rest * base ** (hundredths / 100)
        residuals = scaled_residuals(fit_model(plots, k, "unit-eblup" if mixed else "synthetic"))
        first = breusch_pagan(residuals.transformed, residuals.synthetic)
        second = breusch_pagan(residuals.standardised, residuals.synthetic)
        if first > 0.05 and second > 0.05 and (mean := 2 / (1 / first + 1 / second)) > highest:
            best, highest = hundredths / 100, mean
    return best
