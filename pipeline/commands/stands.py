"""Stands drawn from the canopy: the function under ``standwise stands``."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from threadpoolctl import threadpool_limits

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.metrics import Delivery, DeliveryError, measure
from standwise.metrics.delineation.canopy import Canopy, cell_size
from standwise.metrics.delineation.outlines import Shapes
from standwise.metrics.delineation.sweep import Parcels, delineate
from standwise.metrics.sources.delivery import open_delivery
from standwise.metrics.sources.files import holds_rasters

from ..errors import ProjectError
from ..files import check_output, replacing
from ..outputs.geopackage import free_name, refuse_other_layers, write_layer
from ..outputs.qgis.stored_styles import has_style, store_styles
from ..outputs.qgis.symbols import Rule, Style, outline
from ..readers.frames import Source, as_path
from ..readers.vectors import Placement, read_vector, repair
from ..resources import Progress, Resources
from .bare_delivery import open_bare, work_folder

_LAYER, _ID = "stands", "stand"
_STYLE = Style("Drawn stands", [Rule("", "", [outline(0.4)])], label=_ID, label_scale=15_000)
_AREAS = (0.1, 100.0)  # hectares: from a few plots to what one block of work can hold
_LEAST_SHARE = 0.25  # of the mean area, by default
_SLIVER = 100.0  # m²: a few crowns, which no inventory can estimate
_REACH = 2  # cells beyond the heights to which stands go on, to meet an outline that was clipped to


@dataclass(frozen=True, eq=False)
class DrawnStands:
    """Stands made by `draw_stands`.

    Attributes
    ----------
    stands
        The polygons with their number in ``stand``, and the columns of the area that each lies in.
    notes
        What was left out or assumed.
    """

    stands: gpd.GeoDataFrame = field(repr=False)
    notes: tuple[Note, ...] = field(repr=False)

    def __str__(self) -> str:
        hectares = self.stands.area / 1e4
        return (
            f"{counted(len(hectares), 'stand')} on {hectares.sum():,.1f} ha: {hectares.mean():.2f} "
            f"ha on average, from {hectares.min():.2f} to {hectares.max():.2f} ha."
        )


def draw_stands(
    delivery: Delivery | str | Path | Sequence[str | Path],
    output: str | Path | None = None,
    *,
    area: float = 2.0,
    min_area: float | None = None,
    within: Source | None = None,
    workers: int | None = None,
    memory: float | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> DrawnStands:
    """Draw stands that are alike inside in the canopy's height and cover.

    Parameters
    ----------
    delivery
        Points, a canopy height model or ready-made metrics. Open it with `open_delivery` if it
        needs a terrain model, a CRS or the like.
    output
        A GeoPackage to write, with the one layer ``stands``.
    area, min_area
        The mean and the least size in hectares. By default the least is a quarter of the mean.
    within
        A file or a GeoDataFrame of polygons, such as properties or the forest. The stands fill them
        and cross none of their borders. A layer is named as in QGIS:
        ``forest.gpkg|layername=estates``. By default the stands fill the delivery, open land too.
    workers, memory, scheduler, progress
        As for `run_project`.

    Raises
    ------
    ProjectError, DeliveryError
        For a size out of range, an input that cannot be read, or an output that cannot be written.
    """
    mean, least = _sizes(area, min_area)
    if not isinstance(delivery, Delivery):
        places = [delivery] if isinstance(delivery, str | os.PathLike) else delivery
        delivery = open_any(list(map(Path, places)), {})
    notes, resources = list(delivery.notes), Resources(workers, memory, scheduler, progress)
    path, layer = (None, "") if within is None else (as_path(within, "areas"), "")
    if path and "|layername=" in str(path):
        name, _, layer = str(path).partition("|layername=")
        path = Path(name)
    if output is not None:
        _check_output(Path(output), [*delivery.files, *filter(None, [path])])
    areas = None if path is None else _read_areas(path, layer or None, delivery, notes)

    with TemporaryDirectory() if output is None else work_folder(Path(output)) as folder:
        measurement = measure(
            delivery,
            folder,
            cell=cell_size(delivery, mean),
            extent=None if areas is None else areas.geometry.to_numpy(),
            surfaces=False,
            **resources.for_measuring,
        )
        notes += measurement.notes
        canopy = Canopy.of(delivery, measurement)
        covered = canopy.footprint(delivery.bounds, least)
        if areas is None or path is None:
            zones = _covered_land(covered, least, delivery, notes)
        else:
            reach = shapely.buffer(covered, _REACH * measurement.grid.cell, join_style="mitre")
            zones = _covered_areas(areas.geometry.to_numpy(), reach, least, path, notes)
        with threadpool_limits(1):
            drawn = delineate(canopy, zones.shapes, mean, least, progress)

    stands = _numbered(Parcels(drawn.shapes, zones.zone[drawn.zone]), areas, delivery)
    if output is not None:
        with replacing(Path(output)) as draft:
            write_layer(draft, _LAYER, stands)
            store_styles(draft, {_LAYER: [_STYLE]})
    return DrawnStands(stands, tuple(notes))


def open_any(places: Sequence[Path], options: dict[str, Any]) -> Delivery:
    """Open a delivery as `open_bare` does, or a raster of several bands as ready-made metrics."""
    try:
        return open_bare(places, {"drop_class": (), "heights": "auto", "dtm": None} | options)
    except DeliveryError as error:
        if not holds_rasters(places):
            raise
        try:
            delivery = open_delivery(metrics=places, crs=options.get("crs"))
        except DeliveryError:
            raise error from None
        if delivery.surface is None or len(delivery.surface.names) < 2:
            raise
        return delivery


def _sizes(area: float, min_area: float | None) -> tuple[float, float]:
    """The mean and the least area in m²."""
    if not _AREAS[0] <= area <= _AREAS[1]:
        raise ProjectError(
            f"The stands' mean size, --area, is {area:g}. Give {_AREAS[0]:g} to {_AREAS[1]:g} "
            "hectares."
        )
    least = _LEAST_SHARE * area if min_area is None else min_area
    if not 0 <= least <= area:
        raise ProjectError(
            f"The stands' least size, --min-area, is {least:g} ha, and their mean size is "
            f"{area:g} ha. Give a least size from 0 to the mean, or raise --area."
        )
    return 1e4 * area, max(1e4 * least, _SLIVER)


def _check_output(output: Path, inputs: Sequence[Path]) -> None:
    check_output(output, (".gpkg",), inputs)
    refuse_other_layers(output, _LAYER)
    if output.is_file() and output.stat().st_size and not has_style(output, _STYLE.name):
        raise ProjectError(
            f"The output {output} exists and was not drawn by standwise, so its stands would be "
            "lost. Choose another output, or delete it."
        )


def _read_areas(
    path: Path, layer: str | None, delivery: Delivery, notes: list[Note]
) -> gpd.GeoDataFrame:
    """The polygons of `within`, with each overlap given to the smallest of those in it."""
    bounds = delivery.bounds if all(tile.bounds_trusted for tile in delivery.tiles) else None
    place = Placement(assume=delivery.source_crs, bounds=bounds)
    frame = read_vector(
        path, delivery.crs, layer=layer, shape="Polygon", placement=place, notes=notes
    )
    frame = frame[frame.area > 0].reset_index(drop=True)
    if frame.empty:
        raise ProjectError(f"{path} holds no polygon with an area. Name another file as --within.")
    given = frame.geometry.to_numpy()
    rank, cut = np.argsort(np.argsort(shapely.area(given), kind="stable")), given.copy()
    larger, smaller = shapely.STRtree(given).query(given, "intersects")
    inside = rank[smaller] < rank[larger]
    inside[inside] = ~shapely.touches(given[larger[inside]], given[smaller[inside]])
    for loser, winner in zip(larger[inside], smaller[inside], strict=True):
        cut[loser] = shapely.difference(cut[loser], given[winner])
    if (twice := shapely.area(given).sum() - shapely.area(cut).sum()) > _SLIVER:
        message = (
            f"{path.name}: polygons overlap by {twice / 1e4:,.2f} ha, which went to the smaller "
            "one of each pair. If that is wrong, mend their borders and draw again."
        )
        notes.append(Note("overlapping-areas", message, int(inside.sum()), warning=True))
    return frame.set_geometry(gpd.GeoSeries(repair(cut), crs=frame.crs))


def _covered_land(covered: Any, least: float, delivery: Delivery, notes: list[Note]) -> Parcels:
    """The delivery's patches of land that are large enough for a stand."""
    patches = Parcels.of(np.array([covered]), np.zeros(1, np.intp))
    sizes = shapely.area(patches.shapes)
    if not (sizes >= least).any():
        raise ProjectError(
            f"{listing(delivery.files, limit=3)} covers at most {sizes.max(initial=0) / 1e4:.2f} "
            f"ha in one piece, and a stand needs {least / 1e4:g} ha. Give a delivery of the whole "
            "forest, or a smaller --area or --min-area."
        )
    if (small := sizes < least).any():
        message = (
            f"The delivery has {counted(int(small.sum()), 'isolated piece')} under the least size, "
            f"{sizes[small].sum() / 1e4:,.2f} ha in all, on which no stand was drawn."
        )
        notes.append(Note("small-patches", message, int(small.sum())))
    return patches[~small]


def _covered_areas(
    areas: Shapes, covered: Any, least: float, path: Path, notes: list[Note]
) -> Parcels:
    """The single polygons of the areas, as far as the delivery covers them."""
    shapely.prepare(covered)
    cut, partly = areas.copy(), ~shapely.contains(covered, areas)
    cut[partly] = repair(shapely.intersection(areas[partly], covered))
    parts = Parcels.of(cut, np.arange(len(cut)))
    sizes = shapely.area(parts.shapes)
    if not (kept := sizes >= _SLIVER).any():
        raise ProjectError(
            f"The delivery covers none of the polygons in {path}. Check that they lie in it, and "
            "their coordinate system."
        )
    if (lost := shapely.area(areas).sum() - sizes.sum()) > _SLIVER:
        message = (
            f"{path.name}: the delivery has no heights on {lost / 1e4:,.2f} ha of the polygons, so "
            "no stand was drawn there, and an inventory of these stands will leave that land out."
        )
        notes.append(Note("uncovered-areas", message, warning=True))
    if (slivers := sizes[~kept].sum()) > 1:
        message = (
            f"{path.name}: {counted(int((~kept).sum()), 'sliver')} under {_SLIVER:g} m², "
            f"{slivers:,.0f} m² in all, got no stand."
        )
        notes.append(Note("slivers", message, int((~kept).sum())))
    if small := int((kept & (sizes < least)).sum()):
        message = (
            f"{path.name} has {counted(small, 'polygon')} with less than {least / 1e4:g} ha in the "
            "delivery. Each is one stand under the least size, since no stand crosses a border."
        )
        notes.append(Note("small-areas", message, small))
    return parts[kept]


def _numbered(
    drawn: Parcels, areas: gpd.GeoDataFrame | None, delivery: Delivery
) -> gpd.GeoDataFrame:
    """The stands in reading order within each area, with those of its columns that name it."""
    x, y = shapely.get_coordinates(shapely.centroid(drawn.shapes)).T
    row = -y // (2 * np.sqrt(shapely.area(drawn.shapes).mean()))
    order = np.lexsort((x, row, drawn.zone))
    columns, taken = {_ID: np.arange(1, len(order) + 1)}, {_ID, "geometry"}
    for name, values in () if areas is None else areas.drop(columns="geometry").items():
        # A measurement of the whole area, such as its size, would be false of a stand.
        if not pd.api.types.is_float_dtype(values) or not (values.dropna() % 1).any():
            columns[free_name(str(name), "_within", taken)] = values.array[drawn.zone[order]]
    return gpd.GeoDataFrame(columns, geometry=drawn.shapes[order], crs=delivery.crs)
