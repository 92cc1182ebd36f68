"""An attribute's model on the sample segments."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted
from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.formula import Design, require_full_rank

from ..population.segment_sample import SegmentSample
from ..population.survey import Survey
from .means import CLUSTER, Mean, choose_mean, scale_columns
from .plot_model import PlotModel

AREA_TERMS = ("I(1/area)", "I(mean_z_sq/area)", "I(p_95**3/area)")
"""Further candidates: a segment's value per hectare is that of its trees over its area."""
_RESIDUAL_DF = 3  # the fewest that unit-bayes needs for a finite posterior mean of the variance


@dataclass(frozen=True, eq=False)
class SegmentModel:
    """A regression or a learned mean on the sample segments, weighted by their area.

    Attributes
    ----------
    coefficients, design
        Those of the regression; empty and None for a learned mean.
    sample
        The sample segments in the fit.
    k
        The scale of a segment's residual, as an expression or a rule.
    """

    mean: Mean
    coefficients: Mapping[str, float]
    design: Design | None
    sample: pd.DataFrame
    k: str
    nonnegative: bool
    notes: tuple[Note, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the mean and k read."""
        return tuple(dict.fromkeys([*self.mean.columns, *scale_columns(self.k)]))

    def predict(self, segments: pd.DataFrame, stand: Ints | None = None) -> Floats:
        """Predict each segment; NaN where a predictor is missing."""
        if self.mean.learned is not None:
            if not self.mean.columns:  # nothing predicts, so no metric was read
                return np.full(len(segments), self.mean.learned.blend.mean)
            return self.mean.learned.predict(segments, stand, "the segments")
        assert self.design is not None
        values = self.design.matrix(segments, "the segments") @ list(self.coefficients.values())
        return np.asarray(np.maximum(values, 0) if self.nonnegative else values)


def fit_segments(survey: Survey, sample: SegmentSample, model: PlotModel) -> SegmentModel:
    """Take or choose the formula for segments, and fit it.

    Raises
    ------
    EstimationError
        If the formula is for another response, or the sample segments cannot fit it.
    """
    settings, response, plots = model.settings, model.formula.response, survey.inputs.plots
    table = sample.table.assign(**{CLUSTER: plots.cluster_or_own[sample.table["plot"]]})
    # A diameter or a height of a segment without trees is undefined, and needs no note.
    wanted = table[table["n_trees"] > 0] if settings.kind == "mean" else table
    table = wanted[wanted[response].notna() & (wanted["n"] > 0)]

    further = survey.measurement.extra_names if settings.selection == "blend" else ()
    mean = choose_mean(
        table,
        response,
        settings.candidates
        or tuple(dict.fromkeys((*survey.candidates, "max_z", *further, *AREA_TERMS))),
        settings,
        given=settings.segment_formula,
        label=f"{model.name} on segments",
        seed=survey.project.seed,
        stand=table["stand"].to_numpy(),
        weights=table["area"].to_numpy(),
    )
    formula, notes = mean.formula, list(mean.notes)
    if formula.response != response:
        raise EstimationError(
            f"segment_formula is for {formula.response!r}. Begin it with '{response} ~'."
        )
    table = mean.out_of_fold(table)
    table = table[np.isfinite(formula.design(table).matrix(table)).all(axis=1)]
    if lost := len(wanted) - len(table):
        message = (
            f"{model.name}: {counted(lost, 'sample segment')} left out, for lack of a predictor "
            "or of a tree's value."
        )
        notes.append(Note("incomplete-segments", message, lost))

    k = settings.segment_k or "auto"
    if mean.learned is not None:
        return SegmentModel(mean, {}, None, table, k, settings.nonnegative, tuple(notes))
    design = formula.design(table)
    root = np.sqrt(table["area"].to_numpy())
    x = design.matrix(table) * root[:, None]
    if len(x) < x.shape[1] + _RESIDUAL_DF:
        raise EstimationError(
            f"{counted(len(x), 'sample segment')} cannot fit {formula.text}. Give a shorter "
            "segment_formula, or more plots with mapped trees."
        )
    require_full_rank(x, design.names)
    norms = np.linalg.norm(x, axis=0)
    coefficients = np.linalg.lstsq(x / norms, table[response].to_numpy() * root)[0] / norms
    terms = dict(zip(design.names, coefficients.tolist(), strict=True))
    return SegmentModel(mean, terms, design, table, k, settings.nonnegative, tuple(notes))
