"""The layers of a vector file or of a zip of them, and which of them the user means."""

import re
import zipfile
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from standwise.common.wording import listing, suggestion
from standwise.metrics.sources.files import is_hidden

from ..errors import ProjectError
from .layout import name_key

_BOOKKEEPING = ("layer_styles", "qgis_projects")
_PACKED = re.compile(
    r".*?\.gdb(?=/)|.*\.(shp|gpkg|geojson|fgb|gml|kml|gpx|tab|mif)$", re.IGNORECASE
)


@dataclass(frozen=True)
class Layer:
    """Where GDAL finds a layer.

    Attributes
    ----------
    dataset, index
        The path for GDAL, and the layer's place there.
    kind
        The type of geometry, which is empty for a plain table.
    member
        The file within a zip, if it lies in one.
    """

    dataset: str
    index: int
    kind: str
    member: str = ""

    def info(self, **options: Any) -> Any:
        """What pyogrio tells of the layer."""
        import pyogrio

        return pyogrio.read_info(self.dataset, layer=self.index, **options)


def find_layers(path: Path) -> dict[str, Layer]:
    """The layers by name. Those of a zip may lie in folders, which tell namesakes apart."""
    import pyogrio

    datasets = {f"/vsizip/{{{path}}}/{member}": member for member in _members(path)}
    found = [
        (name, Layer(dataset, index, kind or "", member))
        for dataset, member in (datasets or {str(path): ""}).items()
        for index, (name, kind) in enumerate(pyogrio.list_layers(dataset))
        if name not in _BOOKKEEPING
    ]
    counts, layers = Counter(name for name, _ in found), dict[str, Layer]()
    for name, layer in found:
        folder = PurePosixPath(layer.member).parent
        name = str(folder / name) if counts[name] > 1 else name
        layers[f"{name} ({len(layers) + 1})" if name in layers else name] = layer
    return layers


def _members(path: Path) -> list[str]:
    if path.suffix.lower() != ".zip":
        return []
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.replace("\\", "/") for name in archive.namelist()]
    except (OSError, zipfile.BadZipFile):  # GDAL will say what is wrong
        return []
    shown = (name for name in names if not any(map(is_hidden, PurePosixPath(name).parts)))
    return sorted({match[0] for match in map(_PACKED.match, shown) if match})


def choose_layers(
    path: Path,
    layers: Mapping[str, Layer],
    wanted: str | None,
    shape: str | None,
    expect: Collection[str],
) -> list[str]:
    """The `wanted` layer, else the one of that `shape` with the expected columns.

    GDAL makes a layer of each folder of a KML file. Of these, all that fit are given.
    """
    if wanted is not None:
        named = [n for n in layers if n == wanted] or [
            n for n in layers if name_key(n) == name_key(wanted)
        ]
        if named:
            return named[:1]
        raise ProjectError(
            f"{path} has no layer {wanted!r}.{suggestion(wanted, layers)} "
            f"Its layers are {listing(layers)}."
        )
    if not layers:
        raise ProjectError(f"{path} holds no vector layer. Name a file that does.")
    endings = {Path(layer.member or path).suffix.lower() for layer in layers.values()}
    waypoints = layers.get("waypoints") if endings == {".gpx"} else None
    if waypoints and waypoints.info(force_feature_count=True)["features"]:
        return ["waypoints"]
    if endings <= {".kml", ".kmz"}:
        return _folders(layers, shape)
    keys = {name_key(name) for name in expect}

    def merit(layer: Layer) -> tuple[int, bool]:
        fields = {name_key(field) for field in layer.info()["fields"]}
        return len(keys & fields), shape is not None and shape in layer.kind

    usable = {
        name: layer
        for name, layer in layers.items()
        if shape != "Polygon" or shape in layer.kind or layer.kind == "Unknown"
    }
    merits = {name: merit(layer) for name, layer in (usable or layers).items()}
    return [best_part(merits, "layers", path)]


def _folders(layers: Mapping[str, Layer], shape: str | None) -> list[str]:
    """The folders that hold a feature of that `shape`, or else any feature."""
    import pyogrio
    import shapely

    dimensions = {}
    for name, layer in layers.items():
        frame = pyogrio.read_dataframe(layer.dataset, layer=layer.index, on_invalid="fix")
        if len(frame) and "geometry" in frame:
            dimensions[name] = shapely.get_dimensions(frame.geometry.to_numpy())
    wanted = {"Point": 0, "Polygon": 2}.get(shape or "")
    fitting = [name for name, found in dimensions.items() if (found == wanted).any()]
    return fitting or list(dimensions) or list(layers)[:1]


def best_part(merits: Mapping[str, tuple[int, bool]], what: str, path: Path) -> str:
    """Give the layer or sheet of the highest merit, or ask the user if several have it."""
    best = [name for name in merits if merits[name] == max(merits.values())]
    if len(best) > 1:
        raise ProjectError(
            f"{path} has several {what} that could be meant: {listing(best)}. Name one, as in "
            f'layer = "{best[0]}", or save it as a file of its own.'
        )
    return best[0]
