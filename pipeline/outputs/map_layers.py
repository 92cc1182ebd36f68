"""The map layers: stands, their groups, the region and the plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.arrays import Floats, sum_by
from standwise.estimation.problem import REGION

from ..fitting.attributes import Attribute
from ..fitting.inventory import Inventory
from ..fitting.levels import STANDS, coverage, levels_of
from ..project.trees import several
from ..readers.vectors import repair, union_by
from ..resources import Resources
from .figure_columns import figure_columns, say_shared_once
from .geopackage import free_name

PLOTS = "plots"


@dataclass(frozen=True)
class MapLayers:
    """The layers of the GeoPackage by name, and notes on the columns that had to be renamed.

    Attributes
    ----------
    labels
        For each layer, the column that names its features, if it has one.
    shared
        For each attribute, what holds for every stand and so is in no stand's note.
    """

    frames: Mapping[str, gpd.GeoDataFrame]
    labels: Mapping[str, str | None]
    shared: Mapping[str, str]
    notes: tuple[Note, ...]


def map_layers(inventory: Inventory, resources: Resources) -> MapLayers:
    """Set the estimates beside the user's geometries and columns."""
    stands, notes = inventory.survey.inputs.stands, list[Note]()
    crs, plots = inventory.survey.measurement.grid.crs, _plots_per_stand(inventory)
    forest = stands.hectares()
    own = {
        "area_ha": forest,
        "coverage": coverage(inventory.covered[0], forest),
        "n_plots": plots,
    }
    for attribute in inventory.attributes:
        own |= _estimate_columns(attribute, STANDS, attribute.extrapolated)
    frames = {STANDS: _beside(stands.frame, own, STANDS, notes)}
    labels = {STANDS: _column_of(stands.frame, frames[STANDS], inventory.project.stands.id)}

    sizes = stands.hectares(exclusive=True)
    outlines = stands.frame.geometry.to_numpy()
    for level in levels_of(stands, sizes):
        count = len(level.labels)
        area = sum_by(level.codes, sizes, count)
        covered = sum_by(level.codes, inventory.covered[1], count)
        own = {
            "area_ha": area,
            "coverage": coverage(covered, area),
            "n_plots": np.bincount(level.codes, plots, count).astype(np.int64),
        }
        for attribute in inventory.attributes:
            known = np.where(np.isnan(attribute.extrapolated), 0, sizes)
            beyond = sum_by(level.codes, np.nan_to_num(attribute.extrapolated) * known, count)
            total = sum_by(level.codes, known, count)
            own |= _estimate_columns(
                attribute, level.name, beyond / np.where(total > 0, total, np.nan)
            )
        if level.name == REGION and stands.united is not None:
            united = repair(np.array([stands.united]))
        elif level.name == REGION:  # the groups' outlines are far fewer than the stands'
            united = repair(union_by(outlines, np.zeros(len(outlines), np.intp), 1))
        else:
            united = outlines = repair(
                union_by(stands.frame.geometry.to_numpy(), level.codes, count, resources.here)
            )
        named = gpd.GeoDataFrame({level.name: level.labels}, geometry=united, crs=crs)
        frames[level.name] = _beside(named, own, level.name, notes)
        labels[level.name] = frames[level.name].columns[0]

    shared = {a.name: say_shared_once(frames, a.name) for a in inventory.attributes}
    for parts in (own for attribute in inventory.attributes for own in attribute.parts):
        for name in parts.breakdown.names:
            say_shared_once(frames, name)
    frames[PLOTS] = _plots(inventory, notes)
    plot_frame = inventory.survey.inputs.plots.frame
    *_, plot_id = None, *several(inventory.project.plots.id)
    labels[PLOTS] = _column_of(plot_frame, frames[PLOTS], plot_id)
    return MapLayers(frames, labels, shared, tuple(notes))


def _plots_per_stand(inventory: Inventory) -> Any:
    sample, stand = inventory.survey.sample, inventory.survey.inputs.plots.stand
    responses = {attribute.model.formula.response for attribute in inventory.attributes}
    used = np.any(
        [sample.usable("model", r) | sample.usable("means", r) for r in responses], axis=0
    )
    return np.bincount(stand[used & (stand >= 0)], minlength=len(inventory.survey.inputs.stands))


def _estimate_columns(attribute: Attribute, level: str, extrapolated: Floats) -> dict[str, Any]:
    """A level's mapped estimates of an attribute and its parts."""
    nonnegative = attribute.model.settings.nonnegative
    own = figure_columns(attribute.name, attribute.rows(level), extrapolated, nonnegative)
    for parts in attribute.parts:
        own |= parts.main(level)
        for name in parts.breakdown.names:
            own |= figure_columns(name, parts.rows(name, level), extrapolated, nonnegative)
            del own[f"{name}_extrapolated"], own[f"{name}_method"]
    return own


def _plots(inventory: Inventory, notes: list[Note]) -> gpd.GeoDataFrame:
    survey = inventory.survey
    plots, stands = survey.inputs.plots, survey.inputs.stands
    own: dict[str, Any] = {"in_stand": np.array([*stands.ids, None], dtype=object)[plots.stand]}
    for attribute in inventory.attributes:
        model, name = attribute.model, attribute.name
        observed = survey.sample.table[model.formula.response].to_numpy()
        if not _holds(plots.frame, name, observed):
            own[name] = observed
        if model.diagnostics is not None and model.cv_predictions is not None:
            predicted = model.cv_predictions.reindex(plots.ids).to_numpy()
            own[f"{name}_predicted"] = predicted
            own[f"{name}_residual"] = observed - predicted
            flags = model.diagnostics.plots["flag"]
            own[f"{name}_flag"] = flags.reindex(plots.ids, fill_value="").to_numpy()
        own[f"{name}_note"] = model.reasons
        for parts in attribute.parts:
            values = parts.breakdown.values.items()
            own |= {part: v for part, v in values if not _holds(plots.frame, part, v)}
    frame = _beside(plots.frame, own, PLOTS, notes)
    taken, measured = {name.casefold() for name in frame.columns}, {}
    for name in (*survey.predictors, "coverage", "forest_fraction"):
        if not _holds(plots.frame, name, survey.sample.table[name]):
            measured[free_name(name, "_metric", taken)] = _storable(survey.sample.table[name]).array
    return pd.concat([frame, pd.DataFrame(measured, index=frame.index)], axis=1)


def _holds(frame: pd.DataFrame, name: str, values: Any) -> bool:
    """Whether the user's table has this very column already."""
    return name in frame.columns and bool(
        pd.Series(frame[name].to_numpy()).equals(pd.Series(np.asarray(values)))
    )


def _beside(
    frame: gpd.GeoDataFrame, own: Mapping[str, Any], layer: str, notes: list[Note]
) -> gpd.GeoDataFrame:
    """The user's columns and then `own`. A GeoPackage takes no heed of letter case in names."""
    taken = {name.casefold() for name in (*own, "geometry")}
    theirs = frame.drop(columns="geometry").reset_index(drop=True)
    spoken_for = {str(name).casefold() for name in theirs.columns}
    columns = {}
    for name, values in theirs.items():
        kept = str(name)
        if kept.casefold() in taken:
            kept = free_name(kept, "_input", taken | spoken_for)
            message = f"In the layer {layer}, your column {name!r} is named {kept!r}."
            notes.append(Note("renamed-column", message))
        taken.add(kept.casefold())
        columns[kept] = _storable(values)
    table = pd.DataFrame({**columns, **{name: np.asarray(values) for name, values in own.items()}})
    return gpd.GeoDataFrame(table, geometry=frame.geometry.to_numpy(), crs=frame.crs)


def _column_of(before: pd.DataFrame, after: pd.DataFrame, name: str | None) -> str | None:
    """What a user's column is called in its layer."""
    names = [str(column).strip().casefold() for column in before.columns if column != "geometry"]
    wanted = (name or "").strip().casefold()
    return str(after.columns[names.index(wanted)]) if wanted in names else None


def _storable(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(object).where(values.notna(), None)
    return values
