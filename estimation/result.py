"""The one kind of result that every estimator returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from standwise.common.notes import Note

from .arrays import Bools, Floats, Ints
from .budget import MSE, ErrorBudget

COLUMNS = ("level", "area", "method", "estimate", "se", "ci_low", "ci_high", "n", "note")


class Labelled(Protocol):
    """A level's name, and the labels of its groups."""

    @property
    def name(self) -> str: ...

    @property
    def labels(self) -> pd.Index: ...


class UnitPredictor(Protocol):
    """A fitted model that predicts single cells or segments."""

    def __call__(self, units: pd.DataFrame, area: Ints) -> pd.DataFrame:
        """Predict `units`, given each one's position among the areas (-1 for none).

        The result has the index of `units` and at least the columns ``prediction`` and ``se``,
        which are NaN where a predictor is missing.
        """
        ...


@dataclass(frozen=True)
class Fit:
    """What an estimator fitted on its way to the estimates.

    Attributes
    ----------
    n
        The number of observations in the fit: plots, or areas for area-level methods.
    coefficients, coefficient_errors
        By term.
    parameters
        Variance components and test results, such as ``sigma2_v`` and ``sigma2_e``.
    choices
        What was chosen from the data, such as ``k``, as text that can be given back as an option.
    residuals
        One row per observation, with ``observed``, ``fitted`` and ``residual``, and the method's
        own columns.
    semivariogram
        ``distance``, ``semivariance`` and ``pairs``, where plots lie close enough together.
    notes, findings
        What the user should know about the whole fit: as text, and as notes with a code and a
        gravity. The text follows from the findings.
    """

    method: str
    formula: str
    n: int
    coefficients: Mapping[str, float] = field(default_factory=dict)
    coefficient_errors: Mapping[str, float] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    choices: Mapping[str, str] = field(default_factory=dict)
    residuals: pd.DataFrame | None = field(default=None, repr=False)
    semivariogram: pd.DataFrame | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    findings: tuple[Note, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        texts = dict.fromkeys((*self.notes, *(note.message for note in self.findings)))
        object.__setattr__(self, "notes", tuple(texts))

    def __str__(self) -> str:
        numbers = {**self.coefficients, **self.parameters}
        lines = [f"{name} = {value:.6g}" for name, value in numbers.items()]
        lines += [f"{name} = {value}" for name, value in self.choices.items()]
        return "\n  ".join([f"{self.method}: {self.formula} (n = {self.n})", *lines, *self.notes])


@dataclass(frozen=True)
class Estimates:
    """Estimates with their errors, and the record of the fit behind them.

    Attributes
    ----------
    table
        ``level, area, method, estimate, se, ci_low, ci_high, n, note``, then the method's own
        columns. Every area has a row; what cannot be estimated is NaN, with the reason in
        ``note``. Intervals are at 95%.
    predictor
        Predicts single cells or segments, for the methods that can.
    """

    table: pd.DataFrame
    fit: Fit
    predictor: UnitPredictor | None = field(default=None, repr=False)

    def noting(self, *notes: Note) -> "Estimates":
        """The same result, with these notes after its own."""
        return replace(self, fit=replace(self.fit, findings=(*self.fit.findings, *notes)))

    def __str__(self) -> str:
        return f"{self.fit}\n{self.table[list(COLUMNS)].to_string(index=False, max_rows=20)}"


def join_notes(count: int, notes: Iterable[tuple[Bools | bool, str]]) -> np.ndarray:
    """One text for each of `count` rows, from sentences and the rows where each applies."""
    joined = np.full(count, "", dtype=object)
    for where, text in notes:
        rows = np.broadcast_to(where, count)
        joined[rows] = np.where(joined[rows] == "", text, joined[rows] + (" " + text))
    return joined


@dataclass(frozen=True, eq=False)
class Rows:
    """Estimates whose budget may still gain terms.

    Attributes
    ----------
    labels
        ``level, area, method, n, note``, and the method's own columns.
    """

    labels: pd.DataFrame
    estimate: Floats
    budget: ErrorBudget

    @classmethod
    def of(
        cls,
        levels: Sequence[Labelled],
        method: str,
        estimate: Floats,
        budget: ErrorBudget,
        *,
        n: ArrayLike,
        notes: Iterable[tuple[Bools | bool, str]] = (),
        extra: Mapping[str, ArrayLike] | None = None,
    ) -> "Rows":
        """A row for each group of `levels`."""
        names = np.array([level.name for level in levels], dtype=object)
        labels = {
            "level": names.repeat([len(level.labels) for level in levels]),
            "area": np.concatenate([level.labels.to_numpy(object) for level in levels]),
            "method": method,
            "n": n,
            "note": join_notes(len(estimate), notes),
        }
        return cls(pd.DataFrame(labels | dict(extra or {})), estimate, budget)

    @classmethod
    def stacked(cls, rows: Sequence["Rows"]) -> "Rows":
        """Several sets of rows, one after another."""
        return cls(
            pd.concat([each.labels for each in rows], ignore_index=True),
            np.concatenate([each.estimate for each in rows]),
            ErrorBudget.stacked([each.budget for each in rows]),
        )

    def table(self) -> pd.DataFrame:
        """The `Estimates.table`, with a column for each named term of the budget."""
        figures, terms = self.budget.figures(self.estimate), self.budget.terms
        blank = np.isnan(figures["se"])
        columns = {name: np.where(blank, np.nan, terms[name]) for name in terms if name != MSE}
        table = self.labels.assign(**figures, **columns)
        return table[[*COLUMNS, *table.columns.drop(list(COLUMNS))]]
