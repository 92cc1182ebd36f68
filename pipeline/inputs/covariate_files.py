"""Opening the files of the ``[layers]`` tables in the delivery's coordinates."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import listing, suggestion
from standwise.metrics.grid import meets
from standwise.metrics.maps import (
    MIXED,
    PolygonLayer,
    RasterLayer,
    class_shares,
    layer_means,
    leading_class,
)
from standwise.metrics.rasters.footprints import Footprints
from standwise.metrics.sources.crs import Georeference, describe, format_bounds, parse_whole_crs
from standwise.metrics.sources.frame import Frame, place_files
from standwise.metrics.sources.mosaics.mosaic import RasterFile, build_mosaic, read_raster_files

from ..errors import ProjectError
from ..project.covariates import LayerSettings
from ..readers.frames import FramePath
from ..readers.ids import labels
from ..readers.tables import find_column, is_vector, numbers
from ..readers.vectors import read_vector
from .load import Inputs
from .placement import placement_of


@dataclass(frozen=True)
class Covariate:
    """One opened layer, with the rules that turn it into a column."""

    name: str
    settings: LayerSettings
    source: RasterLayer | PolygonLayer
    files: tuple[Path, ...]
    notes: tuple[Note, ...]

    def read(self, units: Footprints, mask: shapely.STRtree | None) -> pd.DataFrame:
        """Return the layer's column, and for a categorical one the shares as ``name[class]``."""
        if self.settings.radius is not None:
            units = Footprints.circles(units.x, units.y, self.settings.radius)
        if self.settings.kind == "continuous":
            return pd.DataFrame({self.name: layer_means(self.source, units, mask=mask)})
        shares = class_shares(self.source, units, mask=mask, rename=self._class_of)
        leader = pd.Series(leading_class(shares, self.settings.threshold))
        table = shares.rename(columns=lambda label: f"{self.name}[{label}]")
        table.insert(0, self.name, self.pooled(leader))
        return table

    def pooled(self, classes: pd.Series) -> pd.Series:
        """Return classes under the names of their pools."""
        return classes.map(self._pool_of, na_action="ignore").astype("category")

    def _pool_of(self, label: str) -> str:
        return next((new for new, olds in self.settings.pool.items() if label in olds), label)

    def _class_of(self, code: str) -> str | None:
        label = self.settings.labels.get(code, code)
        return None if {code, label} & set(self.settings.ignore) else self._pool_of(label)


def open_covariate(name: str, inputs: Inputs) -> Covariate:
    """Open the file of ``[layers.name]``, and check that it and its settings fit."""
    settings = inputs.project.layers[name]
    path = settings.path
    polygons = settings.column is not None or is_vector(path) or isinstance(path, FramePath)
    layer = (_open_polygons if polygons else _open_raster)(name, settings, inputs)
    codes = layer.source.names if isinstance(layer.source, PolygonLayer) else None
    known = {
        MIXED,
        *settings.labels.values(),
        *(c for c in codes or () if c not in settings.labels),
    }
    # A pool may also name classes that only the field crews use.
    pooled = [] if settings.calibrate else [old for olds in settings.pool.values() for old in olds]
    for label in [*pooled, *(c for c in settings.ignore if c not in settings.labels)]:
        is_code = codes is None and re.fullmatch(r"-?\d+", label) and label not in settings.labels
        if label not in known and not is_code:
            raise ProjectError(
                f"{inputs.project.path}: [layers.{name}] names the class {label!r}, which "
                f"{settings.path} does not have.{suggestion(label, known)} Use "
                f"{listing(sorted(known))}{' or an unlabelled code' if codes is None else ''}."
            )
    return layer


def _open_polygons(name: str, settings: LayerSettings, inputs: Inputs) -> Covariate:
    path, wanted, notes = settings.path, settings.column or name, list[Note]()
    frame = read_vector(
        path,
        inputs.delivery.crs,
        layer=settings.layer,
        shape="Polygon",
        expect=[wanted],
        placement=placement_of(inputs.project, inputs.delivery),
        notes=notes,
    )
    try:
        column = find_column(frame, wanted, path)
    except ProjectError as error:
        raise ProjectError(f'{error} Name one under [layers.{name}], as column = "...".') from None
    names: tuple[str, ...] = ()
    if settings.kind == "continuous":
        values = numbers(frame, column, path).to_numpy(dtype=float)
    else:
        codes, found = pd.factorize(labels(frame[column]), sort=True)
        values, names = np.where(codes < 0, np.nan, codes), tuple(found)
    kept = ~np.isnan(values)
    if blank := int((~kept).sum()):
        message = f"{path.name}: {blank} polygons have no {column!r}, and count as not mapped."
        notes.append(Note("layer-blank", message, blank))
    tree = shapely.STRtree(frame.geometry.to_numpy()[kept])
    return Covariate(
        name, settings, PolygonLayer(path, tree, values[kept], names), (path,), tuple(notes)
    )


def _open_raster(name: str, settings: LayerSettings, inputs: Inputs) -> Covariate:
    delivery = inputs.delivery
    headers, notes = read_raster_files(settings.path, "metrics")
    files = [_one_band(name, settings, header) for header in headers]
    whole = parse_whole_crs(inputs.project.crs)
    frame = Frame(delivery.crs, delivery.source_crs, describe(whole) if whole else Georeference())
    placements, placed = place_files(files, frame, z_key=None)
    source, built = build_mosaic(files, placements, "metrics")
    stands = tuple(inputs.stands.frame.total_bounds)
    if not meets(np.array([source.bounds]), stands).any():
        raise ProjectError(
            f"{settings.path} ({format_bounds(source.bounds)}) lies outside the stands "
            f"({format_bounds(stands)}). Check that it is the right file and states its true CRS."
        )
    # A resampled delivery deserves a warning; a layer is only ever averaged.
    notes += [*placed, *(replace(note, warning=False) for note in built)]
    paths = tuple(path for file in files for path in file.files)
    return Covariate(name, settings, RasterLayer(settings.path, source, name), paths, tuple(notes))


def _one_band(name: str, settings: LayerSettings, file: RasterFile) -> RasterFile:
    choices: dict[int | str | None, int] = {text: at for at, text in enumerate(file.names) if text}
    choices |= {at + 1: at for at in range(len(file.bands))}
    if len(file.bands) == 1:
        choices[None] = 0
    if settings.band not in choices:
        asked = "none is named" if settings.band is None else f"none is {settings.band!r}"
        bands = listing(f"{at + 1} {text}".strip() for at, text in enumerate(file.names))
        raise ProjectError(
            f"{file.path} has the bands {bands}, and {asked}. Give band under [layers.{name}]."
        )
    one = slice(choices[settings.band], choices[settings.band] + 1)
    return replace(
        file,
        bands=file.bands[one],
        names=(name,),
        scales=file.scales[one],
        offsets=file.offsets[one],
    )
