"""An attribute's mean on one kind of unit: a formula that is given or chosen, or a learned mean."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from standwise.common.notes import Note
from standwise.estimation.arrays import Ints
from standwise.estimation.formulas.expression import parse_expression
from standwise.estimation.formulas.formula import parse_formula
from standwise.estimation.methods import BEYOND, PREDICTION, RULES
from standwise.estimation.models import learn_blend, select_formula
from standwise.estimation.models.mean import LEARNED as LEARNED
from standwise.estimation.models.mean import MeanFunction
from standwise.estimation.problem import PlotPieces

from ..population.store import Store
from ..project.attributes import AttributeSettings
from ..resources import Resources

CLUSTER, STRATUM = "plot cluster", "plot stratum"
"""Columns of a model's sample, under names that no predictor has."""

_BY_ALL_PLOTS = "learned mean in no stand"
"""The column with the prediction of the fit to all plots, also for the units of a sampled stand."""


@dataclass(frozen=True, eq=False)
class Mean(MeanFunction):
    """A mean function that keeps its predictions of stored units."""

    def on(self, units: Store, resources: Resources | None = None) -> Store:
        """The store with the covariate of a learned mean, which is predicted only once for it."""
        if self.predicting is None:
            return units
        if (key := (units.folder, *units.further)) not in self._predicted:
            self._predicted[key] = units.derived(self._covariates, resources).further
        return replace(units, further=self._predicted[key])

    @cached_property
    def _predicted(self) -> dict[tuple[Path, ...], tuple[Path, ...]]:
        return {}

    def _covariates(self, units: pd.DataFrame, stand: Ints) -> pd.DataFrame:
        assert self.learned is not None
        by_all = self.learned.predict(units)
        by_fold, sampled = by_all.copy(), np.isin(stand, list(self.learned.stand_folds))
        by_fold[sampled] = self.learned.predict(units[sampled], stand[sampled])
        beyond = self.learned.beyond(units, by_fold)
        return pd.DataFrame({LEARNED: by_fold, _BY_ALL_PLOTS: by_all, BEYOND: beyond})


def in_no_stand(units: pd.DataFrame) -> pd.DataFrame:
    """Give units from `Mean.on` the covariate that they would have outside every stand."""
    return units.assign(**{LEARNED: units[_BY_ALL_PLOTS]}) if _BY_ALL_PLOTS in units else units


def choose_mean(
    sample: pd.DataFrame,
    response: str,
    candidates: Sequence[str],
    settings: AttributeSettings,
    *,
    given: str | None,
    label: str,
    seed: int,
    stand: ArrayLike | None = None,
    pieces: PlotPieces | None = None,
    weights: ArrayLike | None = None,
) -> Mean:
    """Take the formula `given`, or choose or learn a mean on the rows that have a response.

    `label` begins the notes. A learned mean also uses the rows' `stand`, `pieces` and `weights`.
    """
    cluster = CLUSTER if CLUSTER in sample else None
    if given is not None and not parse_formula(given).learnt:
        return Mean(parse_formula(given))
    if settings.selection != "blend":
        selection = select_formula(
            sample[sample[response].notna()],
            response,
            candidates,
            cluster=cluster,
            strategy=settings.selection,
            max_terms=settings.max_terms,
            seed=seed,
        )
        notes = tuple(Note("selection", f"{label}: {note}") for note in selection.notes)
        notes += _labelled(selection.warnings, label)
        return Mean(parse_formula(selection.formula), selection, notes=notes)
    learned = learn_blend(
        sample,
        response,
        candidates,
        cluster=cluster and sample[cluster],
        stand=stand,
        pieces=pieces,
        weights=weights,
        kind=settings.kind,
        nonnegative=settings.nonnegative,
        seed=seed,
    )
    formula = learned.formula(LEARNED, through_zero=settings.kind == "density")
    return Mean(parse_formula(formula), learned=learned, notes=_labelled(learned.notes, label))


def _labelled(notes: Iterable[Note], label: str) -> tuple[Note, ...]:
    return tuple(replace(note, message=f"{label}: {note.message}") for note in notes)


def scale_columns(*scales: str | None) -> list[str]:
    """The predictors that values of ``k`` or ``b`` read."""
    expressions = (parse_expression(text) for text in scales if text and text not in RULES)
    return [name for each in expressions for name in each.columns if name != PREDICTION]
