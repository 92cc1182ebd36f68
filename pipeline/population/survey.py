"""Measuring the delivery, and the table of plots with their responses and predictors."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Ints
from standwise.estimation.field import SharedError
from standwise.metrics import Measurement, Support, measure

from ..inputs.bands import metric_names
from ..inputs.breakdowns import Breakdown
from ..inputs.clips import of_clips
from ..inputs.covariates import Covariates, fit_on_plots
from ..inputs.first_phase import FirstPhase
from ..inputs.load import Inputs
from ..inputs.sample import Sample
from ..inputs.search_plan import SupportSearch
from ..inputs.stocking import canopy_notes
from ..inputs.survey_plan import SurveyPlan
from ..inputs.trees import FieldData
from ..project.segments import SegmentSection
from ..project.settings import Project
from ..resources import Resources
from .plot_pieces import plot_pieces

SIMILAR_AREA = 0.25
"""Plots and cells whose areas differ by a larger share get a warning."""

_WELL_COVERED = 0.99
_COUNT_OR_ID = re.compile(r"n|r_\d|(.*[_ .])?(id|fid|code)([_ .].*)?", re.IGNORECASE)
_EXTREMES = ("min_z", "max_z")


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything that is measured before a model is fitted.

    Attributes
    ----------
    first_table, search_table
        The measured supports of the first phase and of the support search.
    clipped
        What was measured in the plots' clips. `measurement` has taken over its supports.
    """

    inputs: Inputs
    measurement: Measurement
    sample: Sample
    covariates: Covariates
    field: FieldData | None
    breakdowns: Mapping[str, tuple[Breakdown, ...]]
    first: FirstPhase | None
    first_table: pd.DataFrame | None
    search: SupportSearch | None
    search_table: pd.DataFrame
    notes: tuple[Note, ...]
    clipped: Measurement | None = None

    @property
    def project(self) -> Project:
        """The settings."""
        return self.inputs.project

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns that plots and cells both have."""
        return (*metric_names(self.measurement), *self.covariates.names)

    def curve_error(self, response: str) -> SharedError | None:
        """What the height curves add to the errors of a value that rests on them."""
        return self.field.errors.get(response) if self.field else None

    @property
    def area_ratio(self) -> float:
        """The plots' mean area over a cell's."""
        return _area_ratio(self.inputs, self.measurement.grid.cell)

    @property
    def candidates(self) -> tuple[str, ...]:
        """The predictors that mean the same on a plot and on a cell, to choose a formula from."""
        unfit = {self.project.stands.id, *self.project.stands.group_by}
        ratios = [self.area_ratio]
        if support := self.project.plots.support:
            ratios.append(math.pi * (support / self.measurement.grid.cell) ** 2)
        if any(abs(ratio - 1) > SIMILAR_AREA for ratio in ratios):
            unfit.update(_EXTREMES)
        metrics = self.measurement.names
        kept = [name for name in metrics if name not in unfit and not _COUNT_OR_ID.fullmatch(name)]
        return (*kept, *self.covariates.names)

    def without(self, rows: Bools) -> "Survey":
        """The survey as if the project excluded some more plots."""
        plots = replace(self.inputs.plots, excluded=self.inputs.plots.excluded | rows)
        inputs, sample = replace(self.inputs, plots=plots), replace(self.sample, plots=plots)
        return replace(self, inputs=inputs, sample=sample)


def take_survey(
    plan: SurveyPlan, folder: Path, resources: Resources, *, cells: bool = True
) -> Survey:
    """Read the delivery once for the cells, the segments and every support.

    Parameters
    ----------
    folder
        Where finished tiles are kept.
    cells
        If False, only the tiles under the supports are read.
    """
    inputs, first, search = plan.inputs, plan.first, plan.search
    project, section = inputs.project, inputs.project.segments or SegmentSection()
    own, further = inputs.plots.supports, first.supports if first else []
    cut = project.grid.weighting == "pieces"
    supports = [*own, *further, *(search.supports if search else [])]
    outlines = inputs.stands.frame.geometry.to_numpy()
    measuring: Callable[..., Measurement] = partial(
        measure,
        cell=project.grid.cell,
        percentiles=project.grid.percentiles,
        intensity=project.grid.intensity,
        surfaces=project.grid.surfaces,
        stands=outlines if cut else None,
        border=project.grid.border,
        segments=section.settings if "segments" in project.unit_kinds else None,
        **resources.for_measuring,
    )
    mask = inputs.mask.polygons if inputs.mask else None
    extent = outlines if project.delivery.extent == "stands" else None
    measurement = measuring(
        inputs.delivery, folder, mask=mask, extent=extent, supports=supports, cells=cells
    )
    clipped = None
    if plan.clips is not None:
        wanted = np.r_[: len(own), len(own) + len(further) : len(supports)]
        measurement, clipped = _add_clips(
            plan, measurement, partial(measuring, plan.clips, folder / "clips"), supports, wanted
        )
    measured, end = measurement.supports, len(own) + len(further)
    sample = Sample.of(inputs, plan.field, measured.iloc[: len(own)], metric_names(measurement))
    covariates, table = fit_on_plots(plan.covariates, inputs, sample.table, plan.covariates.names)
    pieces = plot_pieces(inputs, measurement, covariates, table) if cut and own else None
    first_table = None
    if first is not None:
        points = measured.iloc[len(own) : end].reset_index(drop=True)
        first_table = covariates.add(points, first.footprints)
    parts = (plan, measurement, covariates, sample)
    notes = [note for part in parts for note in part.notes]
    notes += canopy_notes(inputs.project, inputs.plots, plan.field, table)
    return Survey(
        inputs=inputs,
        measurement=measurement,
        sample=replace(sample, table=table, pieces=pieces),
        covariates=covariates,
        field=plan.field,
        breakdowns=plan.breakdowns,
        first=first,
        first_table=first_table,
        search=search,
        search_table=measured.iloc[end:],
        notes=(*notes, *_size_notes(inputs, measurement.grid.cell)),
        clipped=clipped,
    )


def _add_clips(
    plan: SurveyPlan,
    measurement: Measurement,
    measuring: Callable[..., Measurement],
    supports: list[Support],
    wanted: Ints,
) -> tuple[Measurement, Measurement | None]:
    """Take those of the `wanted` supports from the clips that these cover better.

    Ready-made metrics only lend a plot the mean of its cells, so any cover is better than theirs.
    """
    inputs = plan.inputs
    had = measurement.supports["coverage"].to_numpy() * (inputs.delivery.kind != "metrics")
    if not len(rows := wanted[had[wanted] < _WELL_COVERED]):
        return measurement, None
    mask = None
    if inputs.mask is not None:
        # A mask ends with the estate, so a plot that is off it and off the delivery is all forest.
        ground = np.array([supports[row].geometry for row in rows], dtype=object)
        beyond = measurement.supports["coverage"].to_numpy()[rows] == 0
        beyond[shapely.STRtree(inputs.mask.polygons).query(ground, "intersects")[0]] = False
        mask = np.concatenate([inputs.mask.polygons, shapely.buffer(ground[beyond], 1)])
    clipped = measuring(mask=mask, supports=[supports[row] for row in rows], cells=False)
    better = clipped.supports["coverage"].to_numpy() > had[rows]
    own = inputs.plots.ids[inputs.plots.located]
    ids = own[rows[better & (rows < len(own))]]
    message = f"{counted(len(ids), 'plot')} measured in the clips: {listing(ids) or 'none'}."
    notes = (*of_clips(clipped.notes), Note("plots-from-clips", message, len(ids)))
    if inputs.project.grid.intensity and len(ids):
        message = "The clips' intensity is taken to be on the delivery's scale. Check that it is."
        notes = (*notes, Note("clips-intensity", message, warning=True))
    joined = measurement.with_supports(clipped, np.where(better, rows, -1))
    return replace(joined, notes=(*joined.notes, *notes)), clipped


def _area_ratio(inputs: Inputs, cell: float) -> float:
    shape = 4.0 if inputs.project.plots.shape == "square" else math.pi
    return float(shape * np.mean(inputs.plots.radius**2) / cell**2)


def _size_notes(inputs: Inputs, cell: float) -> list[Note]:
    ratio = _area_ratio(inputs, cell)
    if abs(ratio - 1) <= SIMILAR_AREA or not inputs.plots.located.any():
        return []
    message = (
        f"Plots have {ratio * cell**2:.0f} m² and cells {cell**2:.0f} m². The errors allow for "
        "that, and min_z and max_z, which change with the area, are not chosen. The model fits "
        f"best where the two are alike: cells of {math.sqrt(ratio) * cell:.0f} m would match."
    )
    return [Note("plot-and-cell-size", message, warning=True)]
