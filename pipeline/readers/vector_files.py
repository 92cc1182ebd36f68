"""One layer of a vector file, read through GDAL."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from standwise.common.wording import listing, suggestion

from ..errors import ProjectError
from ..files import plainly_named
from .frames import FramePath
from .layout import name_key
from .text import read_bytes, require_file

VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".geojsonl", ".fgb", ".gml", ".kml", ".kmz", ".gpx"}
    | {".gdb", ".tab", ".mif", ".sqlite", ".dxf", ".zip", ".dbf", ".ods", ".xls"}
)
_BOOKKEEPING = ("layer_styles", "qgis_projects")


def read_layer(
    path: Path,
    *,
    layer: str | None = None,
    shape: str | None = None,
    expect: Collection[str] = (),
    encoding: str | None = None,
    geometry: bool = True,
) -> pd.DataFrame:
    """Read the named layer, else the only one of that `shape` with the expected columns.

    A GeoPackage's key becomes a column if it is expected or has a name of the user's own.
    """
    import pyogrio
    import pyproj

    if isinstance(path, FramePath):
        if path.repeated:
            raise ProjectError(
                f"{path} has several columns called {listing(sorted(path.repeated))}. Rename them."
            )
        shapes = [path.frame.geometry.name] if path.has_geometry and not geometry else []
        return path.frame.drop(columns=shapes).copy()
    require_file(path)
    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError, OSError)
    try:
        with warnings.catch_warnings(), plainly_named(path) as plain:
            warnings.simplefilter("ignore")
            name = _choose(path, plain, layer, shape, expect)
            info = pyogrio.read_info(plain, layer=name)
            frame = pyogrio.read_dataframe(
                plain,
                layer=name,
                encoding=encoding or _unmarked_utf8(path),
                read_geometry=geometry,
                fid_as_index=True,
                on_invalid="fix",
            )
            if geometry:
                _keep_types(
                    frame, plain, name, dict(zip(info["fields"], info["dtypes"], strict=True))
                )
    except ProjectError:
        raise
    except (*failures, LookupError, pyproj.exceptions.CRSError) as error:
        remedy = "Save it again as a GeoPackage, or a table as CSV or XLSX."
        if isinstance(error, UnicodeError | LookupError):
            remedy = 'Name its code page, as in encoding = "cp1252".'
        elif path.suffix.lower() == ".shp":
            remedy = "A shapefile needs its .shx and .dbf files beside it."
        cause = str(error).split("; It might help")[0].rstrip(".")
        raise ProjectError(f"{path} cannot be read: {cause}. {remedy}") from error
    if path.suffix.lower() == ".gpx":  # GDAL gives every field that the format knows
        frame = frame.dropna(axis=1, how="all") if len(frame) else frame
    key = info["fid_column"]
    wanted = name_key(key) in {name_key(column) for column in expect}
    if key and key not in frame and (wanted or key.lower() not in ("fid", "ogc_fid")):
        frame.insert(0, key, frame.index.to_numpy())
    return frame.reset_index(drop=True)


def _keep_types(frame: pd.DataFrame, path: Path, layer: str, types: Mapping[str, str]) -> None:
    """Undo the floats that nulls make of whole numbers and booleans, which outputs would keep."""
    import pyogrio

    for name, dtype in types.items():
        if name not in frame or frame[name].dtype.kind != "f":
            continue
        values = frame[name].dropna()
        if (values.abs() >= 2**53).any() and dtype == "int64":  # a float has lost the last digits
            values = pyogrio.read_dataframe(
                path, layer=layer, columns=[name], fids=values.index, read_geometry=False
            )[name].set_axis(values.index)
        if dtype == "bool" or dtype.startswith("int"):
            frame[name] = values.astype("boolean" if dtype == "bool" else "Int64")


def _unmarked_utf8(path: Path) -> str | None:
    """Tell a shapefile in UTF-8 that has lost its .cpg file, which GDAL would read as Latin-1."""
    table = path.with_suffix(".dbf")
    if (
        path.suffix not in (".shp", ".dbf")
        or path.with_suffix(".cpg").exists()
        or not table.is_file()
    ):
        return None
    data = read_bytes(table)
    records = data[int.from_bytes(data[8:10], "little") :]
    return None if records.isascii() or "\ufffd" in records.decode(errors="replace") else "UTF-8"


def list_layers(path: Path) -> dict[str, str]:
    """Give each layer's type of geometry, which is empty for a plain table."""
    import pyogrio

    with plainly_named(path) as plain:
        layers = pyogrio.list_layers(plain)
    return {name: kind or "" for name, kind in layers if name not in _BOOKKEEPING}


def _choose(
    path: Path, plain: Path, wanted: str | None, shape: str | None, expect: Collection[str]
) -> str:
    import pyogrio

    layers = list_layers(plain)
    if wanted is not None:
        named = [n for n in layers if n == wanted] or [
            n for n in layers if name_key(n) == name_key(wanted)
        ]
        if named:
            return named[0]
        raise ProjectError(
            f"{path} has no layer {wanted!r}.{suggestion(wanted, layers)} "
            f"Its layers are {listing(layers)}."
        )
    if not layers:
        raise ProjectError(f"{path} holds no vector layer. Name a file that does.")
    if (
        path.suffix.lower() == ".gpx"
        and pyogrio.read_info(plain, layer="waypoints", force_feature_count=True)["features"]
    ):
        return "waypoints"
    keys = {name_key(name) for name in expect}

    def merit(name: str) -> tuple[int, bool]:
        fields = {name_key(field) for field in pyogrio.read_info(plain, layer=name)["fields"]}
        return len(keys & fields), shape is not None and shape in layers[name]

    usable = [
        n for n, kind in layers.items() if shape != "Polygon" or shape in kind or kind == "Unknown"
    ]
    merits = {name: merit(name) for name in usable or layers}
    return best_part(merits, "layers", path)


def best_part(merits: Mapping[str, tuple[int, bool]], what: str, path: Path) -> str:
    """Give the layer or sheet of the highest merit, or ask the user if several have it."""
    best = [name for name in merits if merits[name] == max(merits.values())]
    if len(best) > 1:
        raise ProjectError(
            f"{path} has several {what} that could be meant: {listing(best)}. Name one, as in "
            f'layer = "{best[0]}", or save it as a file of its own.'
        )
    return best[0]
