"""Features: the candidate predictors as numeric columns, winsorised, standardised and imputed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ...arrays import Floats, Ints, column, factorize, numeric, positions
from ...errors import EstimationError
from ...formulas.expression import parse_expression
from ...formulas.formula import MAX_COLUMNS, categories
from ..candidates import FEWEST_VARYING, nearly_constant, single_term
from ..subsets import COLLINEAR

FENCE = 1.0
"""Plots are winsorised this far outside the 5% and 95% quantiles, in widths of that range."""
MARGIN = 0.25
"""Units are clipped this far beyond the plots' range, as a share of it, to limit extrapolation."""
ABSURD = 20
"""A value this many times the size of both those quantiles is reported, and taken as missing."""
_SHRINKAGE = 0.02  # added to the diagonal of the covariance matrix, which collinear metrics need
_INDICATOR_SD = 0.5  # that of an even split; its actual SD would penalise a rare class least


@dataclass(frozen=True)
class Predictor:
    """A column or an expression, with the classes that it is split into if it is categorical."""

    name: str
    source: str
    computed: bool = False
    classes: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return parse_expression(self.source).columns if self.computed else (self.source,)

    @property
    def width(self) -> int:
        """The number of its features."""
        return len(self.classes) or 1

    def read(self, table: pd.DataFrame, what: str) -> Floats:
        """Its features as columns. A class that is not among `classes` is missing."""
        if self.computed:
            return parse_expression(self.source).evaluate(table, what)[:, None]
        if not self.classes:
            return numeric(table, self.source, what)[:, None]
        codes = positions(column(table, self.source, what), pd.Index(self.classes, dtype=object))
        return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(self.width))


def usable_predictors(
    rows: pd.DataFrame, response: str, names: Sequence[str]
) -> tuple[tuple[Predictor, ...], list[Note]]:
    """Keep the candidates that vary, are known on half of the plots, and repeat no other."""
    kept: dict[Predictor, Floats] = {}
    unfit: dict[str, list[str]] = defaultdict(list)
    for name in dict.fromkeys(names):
        predictor = _predictor(rows, response, name)
        if predictor is None:
            unfit[f"having no two classes with {FEWEST_VARYING} plots each"].append(name)
            continue
        values = predictor.read(rows, "the sample")
        values = values if predictor.classes else winsorised(values, np.empty(0, np.intp))[0]
        present = ~np.isnan(values[:, 0])
        if 2 * present.sum() < len(rows):
            unfit["missing on most plots"].append(name)
        elif nearly_constant(values[present]):
            unfit["constant on all or nearly all plots"].append(name)
        else:
            kept[predictor] = values
    if (width := sum(predictor.width for predictor in kept)) > MAX_COLUMNS:
        raise EstimationError(
            f"The candidates make {width} columns, and the limit is {MAX_COLUMNS}. List fewer."
        )
    for predictor in _repeated(kept):
        del kept[predictor]
    notes = [
        Note("unused-candidates", f"Not learnt from, as {why}: {listing(out)}.", len(out))
        for why, out in unfit.items()
    ]
    return tuple(kept), notes


def _predictor(rows: pd.DataFrame, response: str, name: str) -> Predictor | None:
    factor = single_term(response, name, rows).terms[0][0]
    if factor.expression:
        return Predictor(name, factor.expression.text, computed=True)
    source = factor.columns[0]
    if categories(factor, rows, "the sample") is None:
        return Predictor(name, source)
    codes, labels = factorize(rows[source])
    common = labels[np.bincount(codes[codes >= 0], minlength=len(labels)) >= FEWEST_VARYING]
    return Predictor(name, source, classes=tuple(sorted(common))) if len(common) > 1 else None


def _repeated(kept: dict[Predictor, Floats]) -> list[Predictor]:
    """The numeric predictors that are collinear with an earlier one, as in metrics of a CHM."""
    complete = {p: v for p, v in kept.items() if not p.classes and not np.isnan(v).any()}
    if len(complete) < 2:
        return []
    same = np.triu(1 - np.corrcoef(np.hstack(list(complete.values())).T) ** 2 < COLLINEAR, 1)
    return [predictor for at, predictor in enumerate(complete) if same[:, at].any()]


def read_features(predictors: Sequence[Predictor], table: pd.DataFrame, what: str) -> Floats:
    """Return the features of each row of `table`, with NaN where they are missing."""
    values = np.empty((len(table), sum(p.width for p in predictors)), order="F")
    at = 0
    for predictor in predictors:
        values[:, at : at + predictor.width] = predictor.read(table, what)
        at += predictor.width
    return values


@dataclass(frozen=True, eq=False)
class Scaling:
    """The plots' ranges and moments, by which features are clipped, standardised and imputed.

    Attributes
    ----------
    low, high
        The values beyond which a feature changes no prediction.
    precision
        The inverse of the standardised features' covariance matrix.
    rooted
        The features that are never negative, whose square roots are features too.
    """

    low: Floats
    high: Floats
    centre: Floats
    sd: Floats
    precision: Floats
    rooted: Ints

    @classmethod
    def of(cls, values: Floats, indicators: Ints) -> "Scaling":
        """Fit to the plots' `winsorised` features, of which `indicators` are the class columns."""
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        centre, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        sd[indicators] = _INDICATOR_SD
        sd[sd == 0] = 1.0
        z = np.nan_to_num((values - centre) / sd)
        covariance = z.T @ z / len(z) + _SHRINKAGE * np.eye(len(low))
        margin = MARGIN * (high - low)
        lowest = np.where(low >= 0, np.maximum(low - margin, 0), low - margin)
        rooted = np.setdiff1d(np.flatnonzero((low >= 0) & (high > 0)), indicators)
        return cls(lowest, high + margin, centre, sd, np.linalg.inv(covariance), rooted)

    def standardise(self, values: Floats, slopes: Floats | None = None) -> tuple[Floats, Floats]:
        """Clip and standardise, and impute missing features by their Gaussian conditional mean.

        Also returns each row's conditional variance of ``features @ slopes``.
        """
        z = np.clip(values, self.low, self.high)
        z -= self.centre
        z /= self.sd
        lost, gaps = np.zeros(len(z)), np.isnan(z)
        if not gaps.any():
            return z, lost
        z[gaps] = 0
        slopes = np.zeros(z.shape[1]) if slopes is None else slopes
        counts = gaps.sum(axis=1)
        lost[counts == z.shape[1]] = np.inf
        for count in np.unique(counts[(counts > 0) & (counts < z.shape[1])]):
            rows = np.flatnonzero(counts == count)
            at = np.nonzero(gaps[rows])[1].reshape(len(rows), count)
            patterns, which = np.unique(at, axis=0, return_inverse=True)
            covariance = np.linalg.inv(self.precision[patterns[:, :, None], patterns[:, None, :]])
            cross = np.take_along_axis(z[rows] @ self.precision, at, axis=1)
            z[rows[:, None], at] = -np.einsum("rij,rj->ri", covariance[which], cross)
            variance = np.einsum("pi,pij,pj->p", slopes[patterns], covariance, slopes[patterns])
            lost[rows] = variance[which]
        return z, lost

    def roots(self, z: Floats) -> Floats:
        """Return √(x/sd) for each `rooted` feature x, given the standardised features."""
        values = z[:, self.rooted]
        values += (self.centre / self.sd)[self.rooted]
        # Exactly 0 at the bound, as a root would magnify the rounding error there.
        values[values < 1e-12] = 0
        return np.sqrt(values, out=values)


def winsorised(values: Floats, indicators: Ints) -> tuple[Floats, Ints, Ints]:
    """Winsorise the plots' features, and set absurd values to NaN. Return their indices too."""
    # A code for no data, such as -9999, may stand on more plots than the 5% quantile cuts off.
    first, third = _quantile(values, 0.25), _quantile(values, 0.75)
    codes = (first >= 0) & (values < -ABSURD * np.maximum(third, 1))
    values = np.where(codes, np.nan, values)
    low, middle, high = (_quantile(values, share) for share in (0.05, 0.5, 0.95))
    fence = FENCE * (high - low)
    fence[indicators] = 1.0
    size = np.maximum(np.abs(low), np.abs(high))
    # A low percentile is centimetres on most plots, and truly metres on a few.
    steady = np.abs(middle) > size / 4
    absurd = codes | (steady & (np.abs(values) > ABSURD * size))
    rows, columns = np.nonzero(absurd)
    return np.where(absurd, np.nan, np.clip(values, low - fence, high + fence)), rows, columns


def _quantile(values: Floats, share: float) -> Floats:
    """About this quantile of each column, but never its most extreme value."""
    counts = (~np.isnan(values)).sum(axis=0)
    tail = np.maximum((counts * min(share, 1 - share) + 1e-9).astype(np.intp), 1)
    rank = tail if share <= 0.5 else counts - 1 - tail
    return np.asarray(np.sort(values, axis=0)[rank, np.arange(values.shape[1])])
