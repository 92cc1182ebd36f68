"""What the unit-level methods are given on segments.

Frank et al. (2020) fit the unit-level model to the sample segments. Two things go wrong with that.
Large segments rarely fit in a plot, and k gives tall ones little weight, so whatever the formula
misses about them becomes a bias. And the segments of one plot count as independent views of their
stand, so its error is too small.

By default, therefore, the segment model only predicts. Its predictions, averaged over each plot,
are the one predictor of a unit-level model on the whole plots, which hold segments of every size
in their true shares::

    y(plot) = α + γ·mean ŷ(segments in the plot) + v(stand) + e
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.api import solve
from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.budget import AreaErrors
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.expression import quoted
from standwise.estimation.formulas.formula import parse_formula
from standwise.estimation.methods import Options
from standwise.estimation.population import Population, Units
from standwise.estimation.problem import Problem
from standwise.estimation.result import UnitPredictor
from standwise.estimation.unit.predictor import UnitFit

from ..population.segment_sample import SegmentSample
from ..population.store import Store
from ..population.survey import Survey
from ..project.segments import SegmentSection
from .canopy import resized
from .jobs import plot_problem
from .levels import STANDS, Job
from .means import CLUSTER, scale_columns
from .plot_model import PlotModel
from .segment_model import SegmentModel

ON_SEGMENTS = "-segments"
"""Ends the name of a method whose population units are segments."""

PREDICTION = "segment_prediction"
"""The predictor of the model on the plots."""


@dataclass(frozen=True, eq=False)
class OnSegments:
    """One attribute on segments: the model of the plots, and `fit`, that of the sample segments."""

    survey: Survey
    model: PlotModel
    fit: SegmentModel
    sample: SegmentSample

    @property
    def calibrated(self) -> bool:
        """Whether the segments' predictions are calibrated on the whole plots."""
        return (self.survey.project.segments or SegmentSection()).calibrate

    def jobs(self, segments: Store) -> dict[str, Job]:
        """A job for each of the attribute's unit-level methods, by its name in the outputs."""
        problem, options = self.problem()
        mean, outline = self.fit.mean, self.model.outline
        refits = mean.refits(segments.population(mean.columns))
        problem = replace(problem, refits=refits, outline=outline, nonnegative=mean.nonnegative)
        columns = needed = problem.formula.columns
        if not self.calibrated:
            columns = tuple({*needed, *scale_columns(self.fit.k), "area"})
        units = segments.derived(lambda *unit: self.covariates(*unit)[list(columns)])
        return {
            method + ON_SEGMENTS: Job(
                problem, partial(solve, method=method, options=options), units, columns, needed
            )
            for method in self.model.unit_methods
        }

    def problem(self) -> tuple[Problem, Options]:
        """What the methods are fitted to, and their options."""
        options = replace(self.model.settings.options, prior=self.model.settings.prior)
        size = self.sample.typical_area / self.survey.measurement.grid.cell**2
        canopy = resized(self.model.canopy, size)
        if not self.calibrated:
            options = replace(options, k=self.fit.k, k_area="area")
            return replace(self._on_sample(), canopy=canopy), options
        # The residual variance belongs to a plot's area. The typical area makes g4 right.
        options = replace(options, k="auto", k2_scale=self.survey.area_ratio / size)
        return replace(self._on_plots(), canopy=canopy), options

    def covariates(self, segments: pd.DataFrame, stand: Ints) -> pd.DataFrame:
        """What the methods read of some segments."""
        if not self.calibrated:
            return self.fit.mean.add(segments, stand)
        return pd.DataFrame({PREDICTION: self.fit.predict(segments, stand)})

    def predictor(self, mapped: UnitPredictor) -> UnitPredictor:
        """What predicts single segments, given the predictor of one of the `jobs`."""
        if not self.calibrated:
            return lambda units, area: mapped(self.covariates(units, area), area)
        # Plots cannot tell the error of a single segment; the sample segments can.
        prior = self.model.settings.prior
        options = Options(k=self.fit.k, k_area="area", prior=None if prior == "auto" else prior)
        single = UnitFit.of(solve(self._on_sample(), "unit-bayes", options))
        errors = AreaErrors(curves=self.survey.curve_error(self.model.formula.response))

        def predict(units: pd.DataFrame, area: Ints) -> pd.DataFrame:
            value = mapped(self.covariates(units, area), area)["prediction"].to_numpy()
            budget = single.estimate(self.fit.mean.add(units, area), area)[1]
            se = np.sqrt(budget.plus(errors.terms(value)).variance)
            return pd.DataFrame({"prediction": value, "se": se}, units.index)

        return predict

    @property
    def notes(self) -> list[Note]:
        """Those of `fit`, and what the estimates do not take over from the plots' values."""
        notes = list(self.fit.notes)
        if not self.calibrated:
            if any(note.code == "aligned-years" for note in self.survey.notes):
                message = (
                    "Sample segments hold the trees of the visit nearest to the delivery. With "
                    "calibrate = false, nothing brings them to the delivery's year, so the "
                    "estimates are off by the growth in between. Remove that key."
                )
                notes.append(Note("segment-years", message, warning=True))
        elif len(ids := self.survey.inputs.plots.ids[self.model.used & np.isnan(self._plot_means)]):
            message = (
                f"{self.model.name}: most segments lack a predictor on "
                f"{counted(len(ids), 'plot')}, left out of the rescaling: {listing(ids)}."
            )
            notes.append(Note("uncalibrated-plots", message, len(ids), warning=True))
        return notes

    def as_dict(self) -> dict[str, Any]:
        """Return the segment model in types that JSON can hold."""
        fit = self.fit
        record = {
            "formula": fit.mean.text,
            "n": len(fit.sample),
            "calibrated": self.calibrated,
            "selection": fit.mean.as_dict(),
        }
        if self.calibrated:
            record["coefficients"] = dict(fit.coefficients)
        return record

    @cached_property
    def _plot_means(self) -> Floats:
        """Each plot's mean prediction; under a learned mean, by the blend that never saw it."""
        near, learned = self.sample.near.iloc[self.sample.segment], self.fit.mean.learned
        values, plots = self.fit.predict(near), self.survey.inputs.plots
        if learned is not None:
            folds = learned.folds.groupby(self.fit.sample[CLUSTER]).max()
            fold = folds.reindex(plots.cluster_or_own[self.sample.plot]).to_numpy()
            for number, blend in enumerate(learned.held_out):
                values[fold == number] = blend.predict(near[fold == number])
        return self.sample.plot_means(values, len(plots))

    def _on_sample(self) -> Problem:
        """The paper's model, with the sample segments as its population until they are replaced."""
        table, stands = self.fit.sample, self.survey.inputs.stands
        stand, coords = table["stand"].to_numpy(np.intp), table[["x", "y"]].to_numpy()
        units = Units(table, stand, table["area"].to_numpy(), coords).take(stand >= 0)
        return Problem(
            sample=table.set_index("segment_id"),
            formula=self.fit.mean.formula,
            areas=stands.ids,
            area=stand,
            phase=np.full(len(table), 2),
            name=STANDS,
            cluster=pd.factorize(table[CLUSTER])[0],
            coords=coords,
            population=Population(len(stands), chunks=lambda: [units]),
        )

    def _on_plots(self) -> Problem:
        """The model of the whole plots on their mean prediction."""
        formula, means = self.fit.mean.formula, self._plot_means
        rows = np.isfinite(means) & self.survey.sample.usable("model", formula.response)
        if not rows.any():
            raise EstimationError(f"No plot has segments with all predictors of {formula.text}.")
        origin = "0 + " if self.fit.mean.learned and not formula.intercept else ""
        text = f"{quoted(formula.response)} ~ {origin + PREDICTION if formula.columns else '1'}"
        problem = plot_problem(self.survey, parse_formula(text), rows)
        pieces = self.survey.sample.pieces
        return replace(
            problem,
            sample=problem.sample.assign(**{PREDICTION: means[rows]}),
            shares=pieces and replace(pieces, data=None).of_rows(rows),
        )
