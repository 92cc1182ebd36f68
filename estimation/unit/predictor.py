"""A unit-level fit with what it needs to read units: cells, segments or held-out plots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note

from ..arrays import Floats, Ints
from ..budget import AreaErrors, ErrorBudget
from ..methods import Options
from ..result import Estimates
from .correlation import Correlation
from .field_plots import FieldPlots
from .heteroscedasticity import Scale
from .model import FittedModel
from .posterior import Posterior
from .summary import AreaSummary, beyond_plots
from .targets import Targets
from .variants import Stock


@dataclass(frozen=True, eq=False)
class UnitFit:
    """The fitted model, the stands that it was fitted for, and its formula and k for units.

    Attributes
    ----------
    correlation
        That of the residuals of units within a stand.
    warnings
        What every estimate from it must say.
    """

    model: FittedModel
    summary: AreaSummary
    stands: Targets
    posterior: Posterior
    sample: FieldPlots
    scale: Scale
    stock: Stock
    correlation: Correlation | None
    options: Options
    warnings: tuple[Note, ...]

    @classmethod
    def of(cls, result: Estimates) -> "UnitFit":
        """The fit behind the result of a unit-level method."""
        assert isinstance(result.predictor, cls)
        return result.predictor

    def rows(self, units: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design row and k of each unit."""
        x = self.sample.design.matrix(units, "the population units")
        return x, self.scale.of_units(units, x, "the population units")[0]

    def estimate(self, units: pd.DataFrame, area: Ints) -> tuple[Floats, ErrorBudget]:
        """Predict each unit, given its stand's position. In none, its effect is its own."""
        (x, k), known = self.rows(units), np.append(self.stock.known, False)
        stand = np.asarray(area, np.intp).clip(-1, len(known) - 1)
        alone, g1 = ~known[stand], np.zeros(len(x))
        g1[alone] = self.posterior.stand_variance(self.stock.of(x[alone], k[alone]))
        g4 = self.posterior.residual_variance * self.options.k2_scale * k**2
        beyond = beyond_plots(units) * (self.options.prior == "auto")
        terms = {"g1": g1, "g4": g4, "g_learning": beyond**2}
        errors = AreaErrors(terms, curves=self.stands.errors.curves)
        return self.model.estimate(Targets(np.where(alone, -1, stand), x, errors), floor=False)

    def __call__(self, units: pd.DataFrame, area: Ints) -> pd.DataFrame:
        """The `estimate` as a table, with 95% intervals.

        ``se`` and the prediction interval ``pi_*`` are about the unit's own value. ``se_mean`` and
        the confidence interval ``ci_*`` are about the mean of such units in its stand.
        """
        estimate, budget = self.estimate(units, area)
        unit, mean = budget.figures(estimate), budget.without("g4").figures(estimate)
        columns = {"prediction": estimate, "se": unit["se"], "se_mean": mean["se"]}
        columns |= {name: mean[name] for name in ("ci_low", "ci_high")}
        columns |= {"pi_low": unit["ci_low"], "pi_high": unit["ci_high"]}
        return pd.DataFrame(columns, index=units.index, copy=False)
