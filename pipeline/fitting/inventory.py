"""From a survey to every estimate, and the record of all that was found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Floats

from ..population.cells import gather_cells
from ..population.pieces import gather_pieces
from ..population.segment_sample import take_sample
from ..population.segments import gather_segments
from ..population.store import Store, stand_units
from ..population.survey import Survey
from ..project.settings import Project
from ..resources import Resources
from .attributes import Attribute, estimate_attribute
from .borders import outline_variance
from .canopy import canopy_metrics, canopy_shares
from .comparison import compare_units
from .levels import FULL_COVERAGE, POOR_COVERAGE, coverage, covered_enough
from .plot_model import PlotModel, build_model, naming, possible_columns
from .search import search_supports
from .segment_jobs import OnSegments
from .segment_model import fit_segments
from .suspects import advised, set_aside


@dataclass(frozen=True, eq=False)
class Inventory:
    """A finished computation, from which every output is written.

    Attributes
    ----------
    stores
        The units by kind: always ``cells``, and perhaps ``pieces`` and ``segments``.
    search
        The table of the support search, if there was one.
    notes
        All that was dropped or assumed, from the inputs to the fits.
    """

    survey: Survey
    stores: Mapping[str, Store]
    attributes: tuple[Attribute, ...]
    search: pd.DataFrame | None
    notes: tuple[Note, ...]

    @property
    def project(self) -> Project:
        """The settings."""
        return self.survey.project

    @property
    def covered(self) -> Floats:
        """The square metres of each stand that have predictors, as in `Store`."""
        return stand_units(self.stores).covered

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every attribute, method and level in one table, with the methods' own columns."""
        tables = [table for attribute in self.attributes for table in attribute.tables()]
        table = pd.concat(tables, ignore_index=True)
        table.insert(2, "attribute", table.pop("attribute"))
        return table

    @cached_property
    def cells_and_segments(self) -> pd.DataFrame | None:
        """The two kinds of unit side by side, if the project asks for both."""
        both = [attribute for attribute in self.attributes if attribute.segments]
        if not both or "cells" not in self.project.unit_kinds:
            return None
        return pd.concat([compare_units(self.survey, each) for each in both], ignore_index=True)


def take_inventory(survey: Survey, scratch: Path, resources: Resources) -> Inventory:
    """Choose the models, weight the units into the stands, and run every method."""
    survey = set_aside(survey)
    notes, on_segments = list(survey.notes), {}
    models, stores = fit_models(survey, scratch, resources, notes)
    for model in models:
        with naming(survey, model.name):
            for store in stores.values():
                model.mean.on(store, resources)
    outlines = resources.here.map(outline_variance, [(survey, m, stores) for m in models])
    models = [replace(m, outline=variance) for m, variance in zip(models, outlines, strict=True)]
    units = stand_units(stores)
    notes += _coverage_notes(survey, units)
    if "segments" in survey.project.unit_kinds:
        on_segments = _fit_on_segments(survey, models, resources, notes)
        columns = _joined([segments.fit.columns for segments in on_segments.values()])
        stores["segments"] = gather_segments(survey, columns, units)

    def estimate(model: PlotModel) -> Attribute:
        with naming(survey, model.name):
            return estimate_attribute(survey, model, stores, on_segments.get(model.name))

    attributes = []
    found = resources.here.map(estimate, [(model,) for model in models])
    for _ in resources.steps("Estimating", models):
        attributes.append(next(found))
        notes += attributes[-1].notes

    search = None
    if survey.search is not None:
        searched = search_supports(survey, {m.name: m.mean for m in models if m.diagnostics})
        search, notes = searched.table, [*notes, *searched.notes]
    return Inventory(
        survey, stores, tuple(attributes), search, tuple(dict.fromkeys(advised(survey, notes)))
    )


def fit_models(
    survey: Survey, scratch: Path, resources: Resources, notes: list[Note]
) -> tuple[list[PlotModel], dict[str, Store]]:
    """Each attribute's model, and the cells and pieces with the predictors that these read."""
    names = list(survey.project.attributes)
    # Plots without predictors must wait for the cells. Otherwise only what is chosen is read.
    early = resources.steps("Fitting models", names) if survey.sample.covered.any() else ()
    models = [build_model(survey, name) for name in early]
    read = [model.columns for model in models] or [possible_columns(survey, n) for n in names]
    metrics = [canopy_metrics(survey, model) for model in models]
    columns = _joined([*read, *(names for pair in metrics for names in pair)])
    cut = survey.project.grid.weighting == "pieces"
    stores = {"cells": gather_cells(survey, _joined(read) if cut else columns, scratch, resources)}
    if cut:
        stores["pieces"] = gather_pieces(survey, columns, stores["cells"], resources, notes)
    units = stand_units(stores)
    shares = {key: canopy_shares(survey, units, key, resources) for key in dict.fromkeys(metrics)}
    models = [replace(m, canopy=shares[key]) for m, key in zip(models, metrics, strict=True)]
    return models or [build_model(survey, name, units) for name in names], stores


def _joined(columns: Sequence[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in columns for name in names))


def _fit_on_segments(
    survey: Survey, models: Sequence[PlotModel], resources: Resources, notes: list[Note]
) -> dict[str, OnSegments]:
    """Fit the attributes that the tree list gives."""
    sample, fitted = take_sample(survey), {}
    notes += sample.notes
    summed = [model for model in models if model.formula.response in sample.table]
    for model in resources.steps("Fitting segments", summed):
        with naming(survey, model.name):
            fitted[model.name] = OnSegments(
                survey, model, fit_segments(survey, sample, model), sample
            )
    return fitted


def _coverage_notes(survey: Survey, cells: Store) -> list[Note]:
    stands, notes = survey.inputs.stands, []
    forest = stands.hectares()
    share = coverage(cells.covered[0], forest)
    if len(ids := stands.ids[(share == 0) & (forest > 0)]):
        message = (
            f"{counted(len(ids), 'stand')} outside the delivery, with no estimate: {listing(ids)}. "
            "The totals leave out such stands. If the delivery should reach them, add its files."
        )
        notes.append(Note("uncovered-stands", message, len(ids), warning=True))
    least = survey.project.stands.min_coverage
    enough = covered_enough(share, least)
    if len(ids := stands.ids[(share > 0) & ~enough]):
        message = (
            f"{counted(len(ids), 'stand')} with no estimate, as the delivery covers less than "
            f"{least:.0%} of each (min_coverage under [stands]): {listing(ids)}. The totals "
            "leave out such stands."
        )
        notes.append(Note("barely-covered-stands", message, len(ids), True, tuple(ids)))
    partly = np.flatnonzero(enough & (share < FULL_COVERAGE))
    if len(partly):
        worst = partly[np.argsort(share[partly])]
        cases = listing([f"{stands.ids[i]} ({min(share[i], 0.999):.1%})" for i in worst], limit=5)
        message = (
            f"{counted(len(worst), 'stand')} covered only in part by the delivery, least of all "
            f"{cases}. The rest of each is taken to be alike, and the intervals allow for that "
            "guess. A delivery that covers them whole would narrow the intervals."
        )
        notes.append(
            Note(
                "partly-covered-stands", message, len(worst), bool(share[worst[0]] < POOR_COVERAGE)
            )
        )
    return notes
