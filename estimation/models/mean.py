"""The mean function of a model: a formula that is given or chosen, or one of a learned mean."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from standwise.common.notes import Note

from ..arrays import Floats, Ints
from ..formulas.expression import quoted
from ..formulas.formula import Formula
from ..methods import BEYOND
from ..population import Population
from .learning.learned import Learned
from .learning.refits import jackknife_deviations
from .selection import Selection

LEARNED = "learned_mean"


@dataclass(frozen=True, eq=False)
class MeanFunction:
    """The formula that the estimators get, and how it was chosen or its covariate learnt.

    Attributes
    ----------
    covariate
        The column by which `formula` reads a learned mean.
    """

    formula: Formula
    selection: Selection | None = None
    learned: Learned | None = None
    notes: tuple[Note, ...] = ()
    covariate: str = LEARNED

    @property
    def predicting(self) -> Learned | None:
        """The learned mean, unless it is so flat that the formula is ``~ 1``."""
        return self.learned if self.formula.columns else None

    @property
    def text(self) -> str:
        """The formula for readers."""
        return f"{quoted(self.formula.response)} ~ ." if self.learned else self.formula.text

    @property
    def nonnegative(self) -> bool:
        """Whether its estimates are kept from falling below 0, as those of a formula are not."""
        return self.learned is not None and self.learned.nonnegative

    @property
    def columns(self) -> tuple[str, ...]:
        """The predictors that it reads."""
        return self.predicting.blend.columns if self.predicting else self.formula.columns

    @property
    def main(self) -> tuple[str, ...]:
        """The formula's predictors, or the two most important of a learned mean.

        The prior is learnt from these, as the covariate differs between stands by their folds.
        """
        return tuple(self.learned.importance.index[:2]) if self.learned else self.formula.columns

    def add(self, units: pd.DataFrame, stand: Ints | None = None) -> pd.DataFrame:
        """Give `units`, which lie in `stand`, the covariate of a learned mean and its `BEYOND`."""
        if self.predicting is None:
            return units
        predicted = self.predicting.predict(units, stand)
        beyond = self.predicting.beyond(units, predicted)
        return units.assign(**{self.covariate: predicted, BEYOND: beyond})

    def out_of_fold(self, sample: pd.DataFrame) -> pd.DataFrame:
        """`add` the covariate to the rows that it was learnt from, each without its fold."""
        if self.predicting is None:
            return sample
        held_out = self.predicting.predictions.set_axis(sample.index)
        return sample.assign(**{self.covariate: held_out.fillna(self.add(sample)[self.covariate])})

    def refits(self, population: Population) -> Floats | None:
        """The `jackknife_deviations` of a learned mean in each area."""
        return jackknife_deviations(self.predicting, population) if self.predicting else None

    def as_dict(self) -> dict[str, Any] | None:
        """How it was found, in types that JSON can hold; None if it was given."""
        found = self.selection or self.learned
        return None if found is None else found.as_dict()
