"""Keeping what ``query`` and ``plan`` need of a run."""

import zipfile
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import shapely

from standwise.estimation.arrays import Floats, sum_by
from standwise.estimation.field import SharedError
from standwise.estimation.learning_error import uncorrected
from standwise.estimation.unit.components import Fitted
from standwise.estimation.unit.predictor import CellPredictor

from ..files import flush
from ..fitting.attributes import Attribute
from ..fitting.inventory import Inventory
from ..fitting.levels import coverage, hectares_per_unit
from ..fitting.segment_jobs import ON_SEGMENTS
from ..population.store import stand_units
from ..population.survey import Survey
from ..resources import Resources
from .fit_file import FitFile, Ground, PackedShapes, Shown, StoredFit, StoredParts, UnitPlaces
from .qgis.attribute_themes import theme_of


def start_fit(inventory: Inventory, path: Path, resources: Resources) -> Future[None]:
    """Have a thread write the outlines, and for each attribute its fit and its units."""
    return resources.here.start(_write, inventory, _ground(inventory.survey), path)


def _write(inventory: Inventory, ground: Ground, path: Path) -> None:
    survey, written = inventory.survey, set[str]()
    with zipfile.ZipFile(path, "w") as archive:
        file = FitFile(archive)
        file.put("ground", ground)
        for number, attribute in enumerate(inventory.attributes):
            theme, settings = theme_of(attribute), attribute.model.settings
            per = hectares_per_unit(settings)
            shown = Shown(theme.unit, theme.legend, theme.decimals, settings.nonnegative, per)
            file.put(f"{number}/shown", shown)
            if attribute.unit_fit is not None:
                file.put(f"{number}/fit", _stored(survey, attribute, file, number, written))
                file.put(f"{number}/parts", _parts(inventory, attribute, file, number))
    flush(path)


def _ground(survey: Survey) -> Ground:
    stands, plots, crs = survey.inputs.stands, survey.inputs.plots, survey.measurement.grid.crs
    drawn, source = stands.frame.geometry.to_numpy(), plots.reprojection.source or crs
    return Ground(
        crs=crs.to_wkt() if crs else "",
        ids=np.array(stands.ids, dtype=str),
        bounds=shapely.bounds(drawn),
        drawn_area=shapely.area(drawn),
        forest_area=shapely.area(stands.forest),
        forest=PackedShapes.of(stands.forest),
        exclusive=None if stands.exclusive is None else PackedShapes.of(stands.exclusive),
        min_coverage=survey.project.stands.min_coverage,
        plot_ids=np.array(plots.ids, dtype=str),
        plot_centres=np.column_stack([plots.x, plots.y]),
        plot_radius=float(np.median(plots.radius)),
        plots_crs=source.to_wkt() if source and crs else "",
        attributes=tuple(survey.project.attributes),
    )


def _parts(
    inventory: Inventory, attribute: Attribute, file: FitFile, number: int
) -> tuple[StoredParts, ...]:
    """Write the parts' predicted values in the blocks of `_stored`, if its units are cells."""
    assert attribute.unit_fit is not None
    (label, job, result), stores = attribute.unit_fit, inventory.stores
    by_unit, count = bool(attribute.parts) and not label.endswith(ON_SEGMENTS), 0
    measured = stand_units(stores)
    for block, raw in zip(job.units.blocks(), measured.blocks(), strict=True) if by_unit else ():
        if not len((pairs := block.weights(job.units.weighting)).unit):
            continue
        assert result.predictor is not None
        whole = result.predictor(block.data.iloc[pairs.unit], pairs.stand)["prediction"]
        stock = np.nan_to_num(whole.to_numpy()).clip(0)[:, None]
        for place, parts in enumerate(attribute.parts):
            values = stock * parts.split.predicted(raw.data.iloc[pairs.unit], pairs.stand)
            file.put(f"{number}/parts/{place}/units/{count}", values.astype(np.float32))
        count += 1
    return tuple(
        StoredParts(
            names=own.breakdown.names,
            labels=own.breakdown.labels,
            remarks=tuple(map(own.split.remark, range(len(own.split.names)))),
            main=own.breakdown.main,
            fit=own.split.fit,
            by_unit=by_unit,
        )
        for own in attribute.parts
    )


def _stored(
    survey: Survey, attribute: Attribute, file: FitFile, number: int, written: set[str]
) -> StoredFit:
    """Write the units block by block, and sum them up by stand."""
    assert attribute.unit_fit is not None
    label, job, result = attribute.unit_fit
    predictor, stands = result.predictor, survey.inputs.stands
    assert isinstance(predictor, CellPredictor)
    kind = "segments" if label.endswith(ON_SEGMENTS) else "cells"
    sums, bounds = np.zeros((len(predictor.design.names) + 3, len(stands))), list[Floats]()
    for block in job.units.blocks():
        if not len((pairs := block.weights(job.units.weighting)).unit):
            continue
        data, centres = block.rows(pairs.unit, job.columns), block.coords.take(pairs.unit, 0)
        x = predictor.design.matrix(data, "the population units")
        k, known = predictor.scale.of_units(data, x, "the units")[0], ~np.isnan(x[:, 0])
        weight = pairs.area * known
        for total, term in zip(sums[:-1], (*x.T, k**2, 1.0), strict=True):
            total += sum_by(pairs.stand, np.where(known, term, 0) * weight, len(stands))
        sums[-1] += sum_by(pairs.stand, pairs.area, len(stands))
        file.put(f"{number}/units/{len(bounds)}", np.vstack([x.T, k], dtype=np.float32).T)
        if (name := f"{kind}/{len(bounds)}") not in written:
            written.add(name)
            side = np.array([survey.measurement.grid.cell])
            side = np.sqrt(block.measured[pairs.unit]) if kind == "segments" else side
            file.put(name, UnitPlaces.of(centres, side, pairs.stand, pairs.area))
        bounds.append(np.array([end(axis) for end in (np.min, np.max) for axis in centres.T]))

    rows, (have, held) = result.table.iloc[: len(stands)], sums[-2:]
    means = sums[:-2].T / np.where(rows["estimate"].notna(), have, np.nan)[:, None]
    notes = [note.message for note in result.fit.findings if note.warning]
    if label != (mapped := next(iter(attribute.results))):
        notes.insert(0, f"By {label}, since {mapped} gives only whole stands and their groups.")
    refits = job.problem.refits
    return StoredFit(
        method=label,
        fitted=Fitted.of(predictor.model),
        note=" ".join(notes),
        units=kind,
        blocks=np.array(bounds),
        x=means[:, :-1],
        noise=predictor.model.residual_variance * means[:, -1],
        residual=(rows["g4"] + rows.get("g_outline", 0.0)).to_numpy(),
        measured=rows.reindex(columns=["g_measured"], fill_value=0.0)["g_measured"].to_numpy(),
        unseen=rows.reindex(columns=["g_unseen"], fill_value=0.0)["g_unseen"].to_numpy(),
        refits=np.zeros((len(stands), 0)) if refits is None else uncorrected(refits, rows),
        curves=survey.curve_error(attribute.model.formula.response) or SharedError(),
        seen=coverage(job.units.covered[0], stands.hectares()) * have / np.where(held > 0, held, 1),
        extrapolated=np.nan_to_num(attribute.extrapolated),
    )
