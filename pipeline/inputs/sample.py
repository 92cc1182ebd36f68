"""The plots with their responses and predictors, and which of them each purpose may use."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools
from standwise.estimation.problem import PlotPieces

from ..errors import ProjectError
from ..project.planned import is_planned
from .bands import band_names
from .load import Inputs
from .plot_columns import responses
from .plots import Plots, listed
from .trees import FieldData, plot_responses

LEAST_COVERAGE = 0.5
"""A cell, segment or plot that the delivery covers less is left out of estimation."""

Purpose = Literal["model", "area model", "means", "first phase"]
"""A model on the plots needs their predictors, wherever they lie. An area-level model and the means
of design-based methods need plots that stand for the region. Only the latter keep the plots that
are set aside. A first phase needs no field values."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Every plot of the project, in order.

    Attributes
    ----------
    table
        Responses, predictors, ``coverage`` and ``forest_fraction``.
    covered
        Whether the delivery gives each plot its predictors.
    kept
        Whether the user vouches for each plot.
    pieces
        The plots cut by the stands, where cells are cut into pieces.
    set_aside
        Why each plot cannot be right, once the plots are screened; empty for those that can.
    """

    plots: Plots
    table: pd.DataFrame
    covered: Bools
    kept: Bools
    pieces: PlotPieces | None = None
    set_aside: np.ndarray | None = None

    @classmethod
    def of(
        cls, inputs: Inputs, field: FieldData | None, measured: pd.DataFrame, names: Sequence[str]
    ) -> "Sample":
        """Join the field values to `measured`, the predictors `names` of the located plots."""
        plots, own = inputs.plots, plot_responses(inputs.project, inputs.plots, field)
        table = measured.set_axis(np.flatnonzero(plots.located)).reindex(range(len(plots)))
        covered = (table["coverage"] >= LEAST_COVERAGE) & (table["forest_fraction"] > 0)
        if names:
            covered &= table[list(names)].notna().any(axis=1)
            table.loc[~covered, list(names)] = np.nan
        # Ready-made metrics were often computed on the plots too, and those are the better values.
        given = [name for name in band_names(inputs.delivery) if name in own.columns]
        table[given] = own[given].to_numpy(np.float64, na_value=np.nan)
        if telling := [name for name in given if name != inputs.project.stands.id]:
            supplied = table[telling].notna().any(axis=1)
            table.loc[supplied, "coverage"] = 1.0
            covered |= supplied
        for response in dict.fromkeys(responses(inputs.project).values()):
            if response in table.columns:
                raise ProjectError(
                    f"{inputs.project.path}: the attribute {response!r} has the name of a metric. "
                    "Rename the plots' column."
                )
            table[response] = own[response].to_numpy(np.float64, na_value=np.nan)
        return cls(plots, table, covered.to_numpy(), listed(plots.ids, inputs.project, "keep"))

    @cached_property
    def planned(self) -> Bools:
        """Which plots ``standwise plan`` placed."""
        return np.array([is_planned(name) for name in self.plots.ids], dtype=bool)

    def reasons(
        self, purpose: Purpose, response: str | None = None, predictors: Collection[str] = ()
    ) -> np.ndarray:
        """Why each plot cannot serve `purpose`; empty for those that can."""
        plots, bare, model = self.plots, ~self.covered, purpose == "model"
        causes = {"Excluded by the project.": plots.excluded & (purpose != "first phase")}
        if response is not None:
            causes[f"No value of {response}."] = self.table[response].isna().to_numpy()
        causes |= {
            "Outside the delivery or the mask, or covered less than half.": bare & plots.located,
            "Neither coordinates nor a known stand.": bare & (plots.stand < 0),
            "No coordinates, so only direct and area-level methods use it.": bare & model,
            "Its centre is not in the forest of a stand.": ~plots.in_region & (not model),
            "It was planned, and so is no part of a probability sample.": self.planned
            & (not model),
        }
        for name in predictors:
            causes[f"No value of the predictor {name}."] = self.table[name].isna().to_numpy()
        reasons = np.select(list(causes.values()), list(causes), "").astype(object)
        if self.set_aside is not None and purpose in ("model", "area model"):
            return np.where(reasons == "", self.set_aside, reasons)
        return reasons

    def usable(
        self, purpose: Purpose, response: str | None = None, predictors: Collection[str] = ()
    ) -> Bools:
        """The plots against which there are no `reasons`."""
        usable: Bools = self.reasons(purpose, response, predictors) == ""
        return usable

    @property
    def notes(self) -> list[Note]:
        """On the plots that the delivery does not reach, and on those that were planned."""
        plots, notes = self.plots, []
        if len(ids := plots.ids[plots.located & ~self.covered & ~plots.excluded]):
            message = (
                f"{counted(len(ids), 'plot')} outside the delivery or the mask, or covered less "
                f"than half, and left out: {listing(ids)}. Fewer plots give wider intervals; check "
                "their coordinates."
            )
            notes.append(Note("uncovered-plots", message, len(ids), warning=True))
        if len(ids := plots.ids[self.planned]):
            message = (
                f"{counted(len(ids), 'plot')} placed by standwise plan, and so left out of "
                f"design-based and area-level methods: {listing(ids)}."
            )
            notes.append(Note("planned-plots", message, len(ids), subjects=tuple(ids)))
        return notes
