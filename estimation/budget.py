"""An estimate's error as a sum of named variances, from which its interval is derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .arrays import Floats, Ints
from .field.shared_error import SharedError
from .problem import Level, group_means

CONFIDENCE = 0.95

MSE = "mse"
"""The one term of an estimator that does not take its own error apart. It gets no column."""


def t_quantile(df: ArrayLike) -> Floats:
    """The half-width of an interval in standard errors; NaN without degrees of freedom."""
    distinct, back = np.unique(np.asarray(df, np.float64), return_inverse=True)
    return np.asarray(special.stdtrit(distinct, (1 + CONFIDENCE) / 2)[back].reshape(np.shape(df)))


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The variances that add up to se², for each of some estimates.

    The sources are independent, and every attribute calls them by the same names. So the
    covariance of two attributes, or of two dates, is a sum over the same terms.

    Attributes
    ----------
    below, above
        How far the interval reaches to either side, in standard errors.

    Examples
    --------
    >>> budget = ErrorBudget.student({"g1": np.array([9.0])}, df=np.inf)
    >>> figures = budget.plus({"g4": np.array([16.0])}).figures(np.array([100.0]))
    >>> {name: round(value.item(), 1) for name, value in figures.items()}
    {'estimate': 100.0, 'se': 5.0, 'ci_low': 90.2, 'ci_high': 109.8}
    """

    terms: Mapping[str, Floats]
    below: Floats
    above: Floats

    @classmethod
    def student(cls, terms: Mapping[str, Floats], df: ArrayLike) -> "ErrorBudget":
        """The budget with an interval from Student's t."""
        t = np.broadcast_to(t_quantile(df), np.shape(next(iter(terms.values()))))
        return cls(terms, t, t)

    @classmethod
    def of_mse(cls, mse: Floats, df: ArrayLike) -> "ErrorBudget":
        """The budget of one term. Where that is 0, any further terms get a normal interval."""
        return cls.student({MSE: mse}, np.where(mse == 0, np.inf, df))

    @classmethod
    def of_interval(cls, estimate: Floats, se: Floats, low: Floats, high: Floats) -> "ErrorBudget":
        """The budget of one term whose interval is given, as a posterior's quantiles are."""
        scale, normal = np.where(se > 0, se, 1.0), t_quantile(np.inf)
        below, above = (
            np.where(se > 0, d / scale, normal) for d in (estimate - low, high - estimate)
        )
        return cls({MSE: se**2}, below, above)

    @classmethod
    def stacked(cls, budgets: Sequence["ErrorBudget"]) -> "ErrorBudget":
        """The rows of several budgets with the same terms, one after another."""
        terms = {
            name: np.concatenate([b.terms[name] for b in budgets]) for name in budgets[0].terms
        }
        return cls(terms, *np.concatenate([(b.below, b.above) for b in budgets], axis=1))

    def plus(self, terms: Mapping[str, Floats]) -> "ErrorBudget":
        """The budget with further variances. One whose name it has is added to that term."""
        added = {name: self.terms.get(name, 0.0) + value for name, value in terms.items()}
        return replace(self, terms={**self.terms, **added})

    def without(self, *names: str) -> "ErrorBudget":
        """The budget less some terms."""
        return replace(self, terms={k: v for k, v in self.terms.items() if k not in names})

    @property
    def variance(self) -> Floats:
        """se²."""
        return np.asarray(sum(self.terms.values()))

    def figures(self, estimate: Floats) -> dict[str, Floats]:
        """The columns ``estimate``, ``se``, ``ci_low`` and ``ci_high``."""
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(self.variance))
        low, high = estimate - self.below * se, estimate + self.above * se
        return {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high}


@dataclass(frozen=True, eq=False)
class AreaErrors:
    """The errors of some areas that do not come from an estimator's fitted parameters.

    Attributes
    ----------
    independent
        The variances of errors that differ independently between the areas, by name.
    refits
        A learned mean's deviations d, whose products are the covariances: a row for each area.
    curves
        The error of the height curves, which all areas share.
    """

    independent: Mapping[str, Floats] = field(default_factory=dict)
    refits: Floats | None = None
    curves: SharedError | None = None

    def take(self, areas: Ints) -> "AreaErrors":
        """The errors of some of the areas."""
        independent = {name: values[areas] for name, values in self.independent.items()}
        refits = None if self.refits is None else self.refits[areas]
        return replace(self, independent=independent, refits=refits)

    def terms(self, estimate: Floats, levels: Sequence[Level] = ()) -> dict[str, Floats]:
        """The budget's terms for each group of `levels`, or without levels for each area.

        With the areas' shares w of a group, an independent variance V gives Σw²V. The residuals
        already pass the error of learning on to each area, but as independent, while a mean that is
        learnt too low for old forest is so in every old stand. So ``g_learning`` gains the sum of
        the covariances, Σ over the `refits` of (Σwd)² − Σw²d², or 0 if that is negative.
        """
        terms = dict(self.independent)
        if levels:
            terms = {name: group_means(levels, value, power=2) for name, value in terms.items()}
        if self.refits is not None:
            covariances = np.zeros(len(estimate))
            if levels:
                covariances += (group_means(levels, self.refits) ** 2).sum(axis=1)
                covariances -= group_means(levels, (self.refits**2).sum(axis=1), power=2)
            terms["g_learning"] = terms.get("g_learning", 0.0) + covariances.clip(0)
        if self.curves is not None:
            terms["g_curves"] = self.curves.variance(estimate)
        return terms
