"""Everything that a run finds out about one attribute."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.estimation.errors import EstimationError
from standwise.estimation.methods import UNIT_LEVEL
from standwise.estimation.population import area_means
from standwise.estimation.result import Estimates, UnitPredictor

from ..population.store import Store, stand_units
from ..population.survey import Survey
from .borders import note_borders
from .class_maps import ClassMap, class_map
from .jobs import cell_jobs, run_jobs
from .levels import Job, LevelEstimates, coverage, covered_enough, over_levels
from .parts import Parts, estimate_parts
from .plot_model import PlotModel
from .segment_jobs import ON_SEGMENTS, OnSegments


@dataclass(frozen=True, eq=False)
class Attribute:
    """An attribute's estimates by every method that was asked for.

    Attributes
    ----------
    results
        By the method's name in the outputs. The first is the one that is mapped. Their tables
        also hold ``area_ha``, ``total`` and ``total_se``.
    predictor, raster_method
        The unit-level model behind the rasters, and its method. Without one, the rasters show
        the stands' estimates. It reads units from `Mean.on`.
    extrapolated
        The share of each stand's covered area that lies beyond the plots' predictor range.
    segments, segment_predictor
        The model of segments, and what predicts a single one.
    unit_fit
        The method that answers for any area, with its job and its result: the mapped one if it is
        unit-level, or else that of the rasters.
    """

    model: PlotModel
    results: Mapping[str, Estimates]
    predictor: UnitPredictor | None
    raster_method: str
    extrapolated: Floats
    classes: ClassMap | None
    segments: OnSegments | None
    segment_predictor: UnitPredictor | None
    unit_fit: tuple[str, Job, LevelEstimates] | None
    parts: tuple[Parts, ...]
    notes: tuple[Note, ...]

    @property
    def name(self) -> str:
        """As in the project file."""
        return self.model.name

    @property
    def mapped(self) -> Estimates:
        """The result that the stand map shows."""
        return next(iter(self.results.values()))

    def tables(self) -> Iterator[pd.DataFrame]:
        """Every method's table for the whole and then for each part, named in ``attribute``."""
        yield from (result.table.assign(attribute=self.name) for result in self.results.values())
        for parts in self.parts:
            for name in parts.breakdown.names:
                yield from (tables[name].assign(attribute=name) for tables in parts.tables.values())

    def rows(self, level: str) -> pd.DataFrame:
        """The mapped estimates of one level, in the order of its areas."""
        table = self.mapped.table
        return table[table["level"] == level].reset_index(drop=True)


def estimate_attribute(
    survey: Survey, model: PlotModel, stores: Mapping[str, Store], segments: OnSegments | None
) -> Attribute:
    """Run the attribute's methods on each kind of unit in `stores`."""
    units, kinds, notes = stand_units(stores), survey.project.unit_kinds, list(model.notes)
    wanted = [m for m in model.methods if "cells" in kinds or m not in UNIT_LEVEL]
    jobs = cell_jobs(survey, model, stores, wanted)
    if segments is not None:
        further = segments.jobs(stores["segments"])
        jobs = further | jobs if kinds[0] == "segments" else jobs | further
        notes += segments.notes
    results = run_jobs(survey, model, jobs, notes)
    mapped = next(iter(results))
    notes += _unestimated(survey, units, model.name, results[mapped])

    able = {label: result.predictor for label, result in results.items() if result.predictor}
    raster_method = next((label for label in able if label in UNIT_LEVEL), mapped)
    label = mapped if mapped in able else raster_method
    predictor, unit_fit = None, (label, jobs[label], results[label]) if label in able else None
    if raster_method in UNIT_LEVEL and raster_method in able:
        predictor = able[raster_method]
        notes += note_borders(survey, model.name, model.mean.on(units), predictor, results)
    elif model.diagnostics is not None:
        try:
            [(method, job)] = cell_jobs(survey, model, stores, ["unit-bayes"]).items()
            result = over_levels(survey, job)
            predictor, raster_method = result.predictor, method
            unit_fit = unit_fit or (method, job, result)
        except EstimationError as error:
            notes.append(Note("no-cell-model", f"{model.name}: no model for the cells. {error}"))
    notes += _raster_notes(model.name, predictor, raster_method, mapped)
    of_segments = next((able[label] for label in able if label.endswith(ON_SEGMENTS)), None)
    classes, parts = _classes(model), estimate_parts(survey, model, stores, results, notes)
    return Attribute(
        model=model,
        results=results,
        predictor=predictor,
        raster_method=raster_method,
        extrapolated=_extrapolated(model, units.exact),
        classes=classes,
        segments=segments if of_segments else None,
        segment_predictor=segments.predictor(of_segments) if segments and of_segments else None,
        unit_fit=unit_fit,
        parts=parts,
        notes=(*notes, *(classes.notes if classes else ())),
    )


def _unestimated(survey: Survey, cells: Store, name: str, mapped: Estimates) -> list[Note]:
    """Warn of stands that the delivery covers, and that drop out of the region all the same."""
    area = mapped.table["area_ha"].to_numpy()[: len(survey.inputs.stands)]
    seen = coverage(cells.covered[0], survey.inputs.stands.hectares())
    enough = covered_enough(seen, survey.project.stands.min_coverage)
    if not len(ids := survey.inputs.stands.ids[(area == 0) & enough]):
        return []
    centred = " centred there" if survey.project.grid.weighting == "centre" else ""
    message = (
        f"{name}: {counted(len(ids), 'stand')} left out of the groups and the region, for lack "
        f"of cells{centred} with all predictors: {listing(ids)}. The totals lack such stands; "
        "check that the layers cover them."
    )
    return [Note("stands-without-cells", message, len(ids), warning=True)]


def _raster_notes(name: str, predictor: object, method: str, mapped: str) -> list[Note]:
    if predictor is None:
        message = (
            f"{name}: the rasters show each stand's estimate and its standard error. "
            "A single cell may differ from its stand by much more, so do not read parts of a stand "
            "from them."
        )
        return [Note("rasters-of-stands", message, warning=True)]
    if method != mapped:
        message = f"{name}: the stand map is by {mapped}, and the rasters are by {method} on cells."
        return [Note("raster-method", message)]
    return []


def _classes(model: PlotModel) -> ClassMap | None:
    settings, predicted = model.settings, model.cv_predictions
    if settings.classes is None or predicted is None:
        return None
    observed = model.sample[model.formula.response]
    return class_map(settings.classes, observed, predicted, unit=settings.unit)


def _extrapolated(model: PlotModel, cells: Store) -> Floats:
    def chunks() -> Iterator[tuple[Ints, Floats, list[Bools]]]:
        for block in cells.blocks() if model.known else ():
            assert model.known is not None
            pairs = block.weights(cells.weighting)
            excess = model.known.excess(block.data)[pairs.unit]
            yield pairs.stand, pairs.area * (excess >= 0), [excess > 0]

    return area_means(chunks(), cells.covered.shape[1], 1)[0][:, 0]
