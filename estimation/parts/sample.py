"""The field plots as the parts see them: checked, and cut where they lie in several stands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, Ints, numeric, sum_by
from ..errors import EstimationError
from ..formulas.formula import Design
from ..models.folds import linked_folds
from ..problem import PlotPieces, Problem
from .shares import FOLDS

_FEWEST_PLOTS = 4
_ROUNDING = 0.01
"""The parts may miss the whole by this share of it, or by a fifth of this share of its mean."""


def checked_parts(table: pd.DataFrame, whole: str, names: Sequence[str]) -> Floats:
    """The parts of each row, scaled to add up to its whole exactly; NaN where that is missing.

    A blank counts as 0 where the other parts make up the whole.

    Examples
    --------
    >>> plots = pd.DataFrame({"v": [100, 50], "pine": [60, None], "fir": [40, 50]})
    >>> checked_parts(plots, "v", ["pine", "fir"]).tolist()
    [[60.0, 40.0], [0.0, 50.0]]
    """
    if repeated := [name for i, name in enumerate(names) if name in (whole, *names[:i])]:
        raise EstimationError(
            f"{repeated[0]!r} is named twice among {whole!r} and its parts. Name each column once."
        )
    total = numeric(table, whole, "the plots")
    values = np.nan_to_num(np.column_stack([numeric(table, name, "the plots") for name in names]))
    known = ~np.isnan(total)
    if (bad := known & (values < 0).any(axis=1)).any():
        raise EstimationError(
            f"A part of {whole!r} is negative in the rows {listing(table.index[bad])}. Correct it."
        )
    sums = values.sum(axis=1)
    allowed = _ROUNDING * np.maximum(total, total[known].mean() / 5 if known.any() else 0)
    if (bad := np.abs(sums - total) > allowed).any():
        rows = zip(table.index[bad], sums[bad], total[bad], strict=True)
        cases = listing([f"{row} ({part:.4g} for {all_:.4g})" for row, part, all_ in rows], limit=6)
        raise EstimationError(
            f"The parts {listing(names)} do not add up to {whole!r} on {counted(bad.sum(), 'plot')}"
            f": {cases}. Correct the values, or add a column for the rest."
        )
    # What is left over is rounding. A trace of stock that no part holds goes to all alike.
    values[sums == 0] = 1.0
    return np.asarray(values * (total / values.sum(axis=1))[:, None])


@dataclass(frozen=True, eq=False)
class StockLine:
    """The whole's least-squares prediction, which weights the units' shares within a stand."""

    design: Design
    coefficients: Floats
    floor: float

    @classmethod
    def fit(cls, problem: Problem) -> "StockLine":
        """Fit on the field plots. Without predictors everywhere, all units count alike."""
        table, y = problem.sample[problem.field], problem.response[problem.field]
        design = problem.formula.design(table)
        x = design.matrix(table)
        known = ~np.isnan(x[:, 0])
        return cls(design, np.asarray(np.linalg.lstsq(x[known], y[known])[0]), y.mean() / 50)

    def predict(self, table: pd.DataFrame) -> Floats:
        """Always above 0, and NaN where a predictor is missing."""
        x = self.design.matrix(table, "the population units")
        return np.maximum(x @ self.coefficients, self.floor)


@dataclass(frozen=True, eq=False)
class StockedPlots:
    """The plots that hold anything, and so have shares.

    Attributes
    ----------
    rows
        Which rows of the sample they are.
    stock
        Each one's predicted whole.
    pieces
        Their pieces in stands, whose shares are of the predicted stock and not of the area.
    fold, stand_fold
        The fold of each plot, and of each stand; -1 for a stand without plots.
    """

    rows: Bools
    values: Floats
    stock: Floats
    pieces: PlotPieces
    fold: Ints
    stand_fold: Ints

    @classmethod
    def of(
        cls, problem: Problem, names: Sequence[str], stock: StockLine, seed: int
    ) -> "StockedPlots":
        """Check the parts, and deal the plots into folds that keep stands together."""
        whole, count = problem.formula.response, len(problem.areas)
        rows = problem.field & (problem.response > 0)
        values = checked_parts(problem.sample[problem.field], whole, names)[rows[problem.field]]
        if (n := len(values)) < _FEWEST_PLOTS:
            raise EstimationError(
                f"{whole!r} is above 0 on {counted(n, 'plot')}, and its parts need "
                f"{_FEWEST_PLOTS}. Measure more plots, or leave the parts out."
            )
        table = problem.sample[rows]
        pieces = PlotPieces(np.arange(n), problem.area[rows], np.ones(n))
        if problem.shares is not None:
            pieces = problem.shares.of_rows(rows)
        data = table.iloc[pieces.plot] if pieces.data is None else pieces.data
        expected = stock.predict(data)
        expected = pieces.share * np.where(np.isnan(expected), values.sum() / n, expected)
        total = sum_by(pieces.plot, expected, n)
        pieces = PlotPieces(pieces.plot, pieces.area, expected / total[pieces.plot], data)

        largest = np.argsort(pieces.share, kind="stable")
        home = np.empty(n, np.intp)
        home[pieces.plot[largest]] = pieces.area[largest]
        # Shares are alike within a stand above all, so stands stay together before clusters do.
        by_stand = len(np.unique(home[home >= 0])) >= FOLDS
        cluster = np.arange(n) if problem.cluster is None else problem.cluster[rows]
        groups = np.where(by_stand & (home >= 0), home, count + cluster)
        fold = linked_folds(groups, np.arange(n), cluster, seed=seed)[0] % FOLDS
        fold = np.unique(fold, return_inverse=True)[1]
        stand_fold = np.full(count + 1, -1)
        if by_stand:
            stand_fold[pieces.area[largest]] = fold[pieces.plot[largest]]
            stand_fold[home], stand_fold[-1] = fold, -1
        return cls(rows, values, total, pieces, fold, stand_fold)

    @property
    def shares(self) -> Floats:
        """Each part's share on each plot."""
        shares: Floats = self.values / self.values.sum(axis=1, keepdims=True)
        return shares
