"""The rasters: the delivery's own, and each attribute's prediction with its error."""

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standwise.metrics import Measurement
from standwise.metrics.grid import Grid
from standwise.metrics.rasters.cog import write_cog

from ..files import flush
from ..fitting.attributes import Attribute
from ..fitting.inventory import Inventory
from ..fitting.levels import STANDS
from ..population.store import UnitBlock
from ..project.output_names import PARTS, RASTER_SUFFIXES
from ..resources import Resources


@dataclass(frozen=True)
class AttributeRaster:
    """One raster of an attribute."""

    attribute: Attribute
    role: str

    @property
    def name(self) -> str:
        """The name of its band, and of its file without ``.tif``."""
        return self.attribute.name + RASTER_SUFFIXES[self.role]


def attribute_rasters(attribute: Attribute) -> list[AttributeRaster]:
    """The rasters that an attribute gets."""
    roles = ["prediction", "se"]
    roles += ["extrapolation"] if attribute.model.known else []
    roles += ["classes"] if attribute.classes else []
    return [AttributeRaster(attribute, role) for role in roles]


def start_copies(measurement: Measurement, scratch: Path, resources: Resources) -> Iterator[Path]:
    """Have threads copy the metrics, canopy and terrain, and give each file when it is done."""
    made = measurement.rasters
    started = [resources.here.start(_copy, made, name, scratch) for name in made]
    return (file.result() for file in started)


def start_rasters(inventory: Inventory, scratch: Path, resources: Resources) -> Iterator[Path]:
    """Predict the cells, have the workers write every raster, and give each when it is done.

    They write in `scratch` and not among the results, since a lost one leaves half a file.
    """
    folder = scratch.absolute()

    tasks = [(inventory, own, folder / f"map-{i}") for i, own in enumerate(inventory.attributes)]
    drawn, started = resources.here.map(_draw, tasks), []
    for attribute in resources.steps("Drawing maps", inventory.attributes):
        windows = next(drawn)
        for name, bands, options in _files(inventory, attribute):
            started.append(resources.start(_write, folder / name, windows, bands, options))
    return (file.result() for file in started)


def _draw(inventory: Inventory, attribute: Attribute, folder: Path) -> list[tuple[Grid, Path]]:
    """Predict each window once, and keep the bands of all of an attribute's rasters."""
    folder.mkdir()
    rasters, windows = attribute_rasters(attribute), list[tuple[Grid, Path]]()
    for window in attribute.model.mean.on(inventory.stores["cells"]).blocks():
        assert window.grid is not None
        layers = _predict(attribute, window)
        bands = [layers[raster.role] for raster in rasters]
        for parts in attribute.parts:
            bands += list(parts.split.of_units(window.data, window.owner).T * layers["prediction"])
        values = np.full((len(bands), window.grid.height * window.grid.width), np.nan, np.float32)
        for band, own in zip(values, bands, strict=True):
            band[window.place] = own
        windows.append((window.grid, folder / f"{len(windows)}.npy"))
        np.save(windows[-1][1], values.reshape(-1, *window.grid.shape))
    return windows


def _files(
    inventory: Inventory, attribute: Attribute
) -> Iterator[tuple[str, slice, dict[str, Any]]]:
    """The name of each raster of an attribute, its bands, and the arguments of `write_cog`."""
    rasters, unit = attribute_rasters(attribute), attribute.model.settings.unit
    tags = {
        "FORMULA": attribute.model.mean.text,
        "METHOD": attribute.raster_method,
        "OF": "cells" if attribute.predictor else "stands",
    }
    shared = {"grid": inventory.survey.measurement.grid, "tags": tags}
    own: dict[str, dict[str, Any]] = {
        "classes": {"dtype": "uint8", "nodata": 0},
        "extrapolation": {"units": ""},
    }
    for band, raster in enumerate(rasters):
        options = shared | {"names": [raster.name]} | own.get(raster.role, {"units": unit})
        yield f"{raster.name}.tif", slice(band, band + 1), options
    if names := [name for parts in attribute.parts for name in parts.breakdown.names]:
        options = shared | {"names": names, "units": unit}
        yield f"{attribute.name}{PARTS}.tif", slice(len(rasters), None), options


def _copy(rasters: Mapping[str, Path], name: str, folder: Path) -> Path:
    """Copy a cached raster into `folder`. Through a link, an edit would reach the cache."""
    shutil.copyfile(rasters[name], path := folder / f"{name}.tif")
    flush(path)
    return path


def _write(
    path: Path, windows: list[tuple[Grid, Path]], bands: slice, options: dict[str, Any]
) -> Path:
    blocks = ((grid, np.array(np.load(file, mmap_mode="r")[bands])) for grid, file in windows)
    write_cog(path, blocks=blocks, **options)
    return path


def _predict(attribute: Attribute, window: UnitBlock) -> dict[str, NDArray[Any]]:
    model = attribute.model
    if attribute.predictor is not None:
        predicted = attribute.predictor(window.data, window.owner)
        value, se = (predicted[name].to_numpy() for name in ("prediction", "se"))
    else:
        stands = attribute.rows(STANDS)
        value, se = (np.append(stands[name], np.nan)[window.owner] for name in ("estimate", "se"))
    shown = np.maximum(value, 0) if model.settings.nonnegative else value
    layers: dict[str, NDArray[Any]] = {"prediction": shown, "se": se}
    if known := model.known:
        layers["extrapolation"] = known.excess(window.data)
    if classes := attribute.classes:
        layers["classes"] = classes.classify(shown)
    return layers
