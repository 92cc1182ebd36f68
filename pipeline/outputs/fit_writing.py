"""Keeping what ``query`` and ``plan`` need of a run."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from standwise.estimation.arrays import Floats
from standwise.estimation.unit.predictor import UnitFit

from ..files import flush
from ..fitting.attributes import Attribute
from ..fitting.inventory import Inventory
from ..fitting.levels import hectares_per_unit
from ..fitting.segment_jobs import ON_SEGMENTS
from ..population.store import stand_units
from ..population.survey import Survey
from ..resources import Resources
from .fit_file import (
    FitFile,
    Ground,
    PackedShapes,
    Shown,
    StoredFit,
    StoredParts,
    UnitPlaces,
    new_fit,
)
from .qgis.attribute_themes import theme_of


def start_fit(inventory: Inventory, path: Path, resources: Resources) -> Future[None]:
    """Have a thread write the outlines, and for each attribute its fit and its units."""
    return resources.here.start(_write, inventory, _ground(inventory.survey), path)


def _write(inventory: Inventory, ground: Ground, path: Path) -> None:
    survey, written = inventory.survey, set[str]()
    with new_fit(path) as file:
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
        whole = UnitFit.of(result).estimate(block.data.iloc[pairs.unit], pairs.stand)[0]
        stock = np.nan_to_num(whole).clip(0)[:, None]
        for place, parts in enumerate(attribute.parts):
            values = stock * parts.split.predicted(raw.data.iloc[pairs.unit], pairs.stand)
            file.put(f"{number}/parts/{place}/units/{count}", values.astype(np.float32))
        count += 1
    return tuple(
        StoredParts(
            names=parts.breakdown.names,
            labels=parts.breakdown.labels,
            remarks=tuple(map(parts.split.remark, range(len(parts.split.names)))),
            main=parts.breakdown.main,
            fit=parts.split.fit,
            by_unit=by_unit,
        )
        for parts in attribute.parts
    )


def _stored(
    survey: Survey, attribute: Attribute, file: FitFile, number: int, written: set[str]
) -> StoredFit:
    """Write the units block by block, and return the fit that goes with them."""
    assert attribute.unit_fit is not None
    label, job, result = attribute.unit_fit
    fit, kind = UnitFit.of(result), "segments" if label.endswith(ON_SEGMENTS) else "cells"
    bounds = list[Floats]()
    known = attribute.model.known if kind == "cells" else None
    for block in job.units.blocks():
        if not len((pairs := block.weights(job.units.weighting)).unit):
            continue
        if known is not None:
            beyond = known.excess(block.data)[pairs.unit] > 0
            file.put(f"{number}/beyond/{len(bounds)}", beyond)
        x, k = fit.rows(block.rows(pairs.unit, job.columns))
        file.put(f"{number}/units/{len(bounds)}", np.vstack([x.T, k], dtype=np.float32).T)
        centres = block.coords.take(pairs.unit, 0)
        if (name := f"{kind}/{len(bounds)}") not in written:
            written.add(name)
            side = np.array([survey.measurement.grid.cell])
            side = np.sqrt(block.measured[pairs.unit]) if kind == "segments" else side
            file.put(name, UnitPlaces.of(centres, side, pairs.stand, pairs.area))
        bounds.append(np.array([end(axis) for end in (np.min, np.max) for axis in centres.T]))

    estimated = result.table["estimate"].notna().to_numpy()[: len(fit.stands.x), None]
    notes = [note.message for note in result.fit.findings if note.warning]
    if label != (mapped := next(iter(attribute.results))):
        notes.insert(0, f"By {label}, since {mapped} gives only whole stands and their groups.")
    assert fit.summary.k2 is not None
    return StoredFit(
        method=label,
        model=fit.model,
        stands=replace(fit.stands, x=np.where(estimated, fit.stands.x, np.nan)),
        note=" ".join(notes),
        units=kind,
        blocks=np.array(bounds),
        noise=fit.posterior.residual_variance * fit.summary.k2,
        extrapolated=np.nan_to_num(attribute.extrapolated),
        exclusive=result.exclusive_stands,
        within_stands=fit.options.prior == "auto",
    )
