"""A learned mean with its cross-validation, variable importance and response curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from standwise.common.notes import Note

from ...arrays import Floats
from ...formulas.expression import quoted
from ..extrapolation import PredictorRange
from ..folds import Accuracy, jsonable
from .blend import Blend, predict_by
from .boundary import Boundary
from .features import read_features

MAIN = 3
"""The most predictors that get a curve."""
NOTICEABLE = 0.05
"""From this importance on, a predictor's range marks where the blend extrapolates."""
_ROWS, _POINTS = 300, 15  # the most plots behind the importance, and the points of a curve
_SPAN, _NEIGHBOURS = 0.12, 5  # a curve's bandwidth is this share of the range, or these plots

_SQUARE_PLOTS, _SQUARE_R2 = 30, 0.6
"""With fewer plots or a lower R², a slope on the blend's square is ill-determined."""


@dataclass(frozen=True, eq=False)
class Learned:
    """A learned mean, with the accuracy that it can be expected to have.

    Attributes
    ----------
    blend
        The fit on all plots.
    predictions, piece_predictions
        The out-of-fold prediction of each plot, and of each piece. They are the covariate on the
        plots, so that the estimators' residuals include the error of learning.
    accuracy
        That of `predictions`.
    folds
        Each plot's fold, or -1 if it was left out.
    features
        The winsorised features of the plots or their pieces, without slivers.
    held_out
        The blend that was learnt without each fold.
    stand_folds
        The fold of each stand that was held out as a whole.
    """

    response: str
    blend: Blend = field(repr=False)
    accuracy: Accuracy
    predictions: pd.Series = field(repr=False)
    piece_predictions: Floats = field(repr=False)
    folds: pd.Series = field(repr=False)
    features: Floats = field(repr=False)
    held_out: tuple[Blend, ...] = field(repr=False)
    stand_folds: Mapping[Any, int] = field(repr=False)
    notes: tuple[Note, ...] = ()

    @property
    def nonnegative(self) -> bool:
        """Whether the attribute is never below 0."""
        return self.blend.lowest == 0

    def predict(
        self,
        units: pd.DataFrame,
        stand: ArrayLike | None = None,
        what: str = "the population units",
    ) -> Floats:
        """Predict the population's units. `stand` has the labels that `learn_blend` was given.

        A stand with plots is predicted by the blend that predicted those. The full fit has already
        moved towards them, and the stand's effect would then count their residuals a second time.
        """
        if stand is None:
            return self.blend.predict(units, what)
        folds = pd.Series(self.stand_folds, dtype=float).reindex(np.asarray(stand)).fillna(-1)
        return predict_by((*self.held_out, self.blend), folds.to_numpy(np.intp), units, what)

    def beyond(self, units: pd.DataFrame, predicted: Floats) -> Floats:
        """The units' `Boundary.deviations`; 0 where no feature measures the canopy."""
        if self._boundary is None:
            return np.zeros(len(units))
        values = read_features(self.blend.predictors, units, "the population units")
        return self._boundary.deviations(self.blend.bare_ground.canopy(values), predicted)

    @cached_property
    def _boundary(self) -> Boundary | None:
        if not len((bare := self.blend.bare_ground).features):
            return None
        fitted = self.blend.from_features(self.features, complete=True)
        return Boundary.of(bare.canopy(self.features), fitted)

    @cached_property
    def importance(self) -> pd.Series:
        """Each predictor's importance, largest first and adding up to 1; empty for the mean alone.

        It is in proportion to the standard deviation of the change in the plots' predictions when
        the predictor is held at its mean. Correlated predictors divide their importance.
        """
        if self.blend.constant:
            return pd.Series(dtype=float, name="importance")
        rows = self.features[:: 1 + len(self.features) // _ROWS]
        fitted, changes = self.blend.from_features(rows, complete=True), {}
        for name, span in self._spans.items():
            held = rows.copy()
            held[:, span] = self.blend.scaling.centre[span]
            changes[name] = np.std(self.blend.from_features(held, complete=True) - fitted)
        importance = pd.Series(changes, name="importance").sort_values(
            ascending=False, kind="stable"
        )
        return importance / importance.sum()

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The response curves of the main predictors, as ``predictor, value, prediction``.

        The prediction is the mean over plots of about that value, or of that class. So the other
        predictors change along with it, as they do in the forest.
        """
        fitted, points = self.blend.from_features(self.features, complete=True), []
        classes = {predictor.name: predictor.classes for predictor in self.blend.predictors}
        for name in self.importance.index[:MAIN]:
            values = self.features[:, self._spans[name]]
            known = ~np.isnan(values[:, 0])
            if classes[name]:
                means = fitted[known] @ values[known] / values[known].sum(axis=0)
                curve = list(zip(classes[name], means.tolist(), strict=True))
            else:
                curve = _smooth(values[known, 0], fitted[known])
            points += [(name, *point) for point in curve]
        return pd.DataFrame(points, columns=["predictor", "value", "prediction"])

    @cached_property
    def predictor_range(self) -> PredictorRange:
        """The plots' range in the main columns, and their classes.

        Minor columns are left out: among forty metrics, most cells would be extreme in one.
        """
        limits, classes = {}, {}
        for predictor in () if self.blend.constant else self.blend.predictors:
            if predictor.classes:
                classes[predictor.source] = predictor.classes
            elif predictor.name in self._main and not predictor.computed:
                values = self.features[:, self._spans[predictor.name]]
                limits[predictor.source] = float(np.nanmin(values)), float(np.nanmax(values))
        return PredictorRange(limits, classes)

    def formula(self, column: str, *, through_zero: bool) -> str:
        """The formula of an estimator whose tables hold the predictions in `column`.

        It is y ~ p for the prediction p. An intercept would put some stock, or less than none, on
        bare ground, so `through_zero` gives y ~ 0 + p + p·min(p, top) instead. One slope alone
        would follow the many low plots, and misjudge the total. Above the plots' top prediction
        the second term is linear, since a square would leave the blend's bounds.
        """
        through_zero &= self.nonnegative
        varies = not self.blend.constant or (through_zero and self.blend.bare_ground.onset > 0)
        terms = "0 + " * through_zero + quoted(column) if varies else "1"
        enough = self.predictions.count() >= _SQUARE_PLOTS and self.accuracy.r2 >= _SQUARE_R2
        if through_zero and not self.blend.constant and enough:
            top = np.nanmax(self.piece_predictions)
            terms += f" + I({quoted(column)} * minimum({quoted(column)}, {top:.3g}))"
        return f"{quoted(self.response)} ~ {terms}"

    def design_formula(self, column: str, on_plots: ArrayLike) -> str:
        """The formula for the design-based methods, which need an intercept to be unbiased.

        Its intercept is min(p / (0.99·lowest), 1), for the lowest prediction `on_plots`. That is 1
        on every plot, also after rounding, and falls to 0 on bare ground.
        """
        lowest = np.nanmin(np.asarray(on_plots, np.float64))
        if not (self.blend.bare_ground.onset > 0 and lowest > 0):
            return self.formula(column, through_zero=False)
        terms = f"0 + I(minimum({quoted(column)} / {0.99 * lowest:.3g}, 1))"
        slope = "" if self.blend.constant else f" + {quoted(column)}"
        return f"{quoted(self.response)} ~ {terms}{slope}"

    def summary(self) -> str:
        """Return the error, the main predictors and the notes as text."""
        lines = [f"Learned mean of {self.response}, cross-validated: {self.accuracy}"]
        if self._main:
            main = ", ".join(f"{name} ({self.importance[name]:.0%})" for name in self._main)
            lines.append(f"It leans most on {main}.")
        return "\n".join([*lines, *(note.message for note in self.notes)])

    def as_dict(self) -> dict[str, Any]:
        """Return a description in types that JSON can hold, with the keys of a `Selection` too."""
        blend, formula = self.blend, f"{quoted(self.response)} ~ ."
        row: dict[str, Any] = {
            "terms": 0 if blend.constant else len(blend.predictors),
            "formula": formula,
        }
        row |= dict.fromkeys(("r2", "adjusted_r2", "cp", "aic"), np.nan)
        record = {
            "formula": formula,
            "strategy": "blend",
            "accuracy": self.accuracy,
            "table": [row | {"cv_rmse": self.accuracy.rmse, "chosen": True}],
            "fold_formulas": [formula] * len(self.held_out),
            "predictors": [predictor.name for predictor in blend.predictors],
            "members": [
                {"kind": m.name, "root": m.root, "weight": m.weight} for m in blend.members
            ],
            "bounds": (blend.lowest, blend.highest),
            "importance": self.importance.to_dict(),
            "curves": self.curves,
            "notes": [note.message for note in self.notes],
        }
        return dict(jsonable(record))

    @cached_property
    def _spans(self) -> dict[str, slice]:
        predictors = self.blend.predictors
        ends = np.cumsum([predictor.width for predictor in predictors])
        return {p.name: slice(end - p.width, end) for p, end in zip(predictors, ends, strict=True)}

    @cached_property
    def _main(self) -> list[str]:
        noticeable = int((self.importance >= NOTICEABLE).sum())
        return list(self.importance.index[: max(noticeable, 1)])


def _smooth(x: Floats, y: Floats) -> list[tuple[Any, float]]:
    """A local linear regression, at even steps over the range of x."""
    points = []
    for at in np.linspace(x.min(), x.max(), _POINTS):
        offset = (x - at) / np.ptp(x)
        bandwidth = max(_SPAN, float(np.sort(np.abs(offset))[min(_NEIGHBOURS, len(x)) - 1]))
        root = np.exp(-((offset / bandwidth) ** 2) / 4)
        line = np.linalg.lstsq(np.column_stack([root, root * offset]), root * y)[0]
        points.append((float(at), float(np.clip(line[0], y.min(), y.max()))))
    return points
