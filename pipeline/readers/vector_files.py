"""One layer of a vector file, read through GDAL."""

import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..errors import ProjectError
from ..files import plainly_named
from .frames import FramePath
from .layers import Layer, choose_layers, find_layers
from .layout import name_key
from .text import read_bytes, require_file, western_example

VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".geojsonl", ".fgb", ".gml", ".kml", ".kmz", ".gpx"}
    | {".gdb", ".tab", ".mif", ".sqlite", ".dxf", ".zip", ".dbf", ".ods", ".xls"}
)
_LANGUAGE = 29  # the byte of a .dbf file that may name its code page
_NO_LANGUAGE = (0, 87)  # none, or "that of the computer", which GDAL takes for Latin-1


def read_layer(
    path: Path,
    *,
    layer: str | None = None,
    shape: str | None = None,
    expect: Collection[str] = (),
    encoding: str | None = None,
    geometry: bool = True,
    notes: list[Note] | None = None,
) -> pd.DataFrame:
    """Read the named layer, else the only one of that `shape` with the expected columns.

    A GeoPackage's key becomes a column if it is expected or has a name of the user's own.
    `notes` gains what was assumed.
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
    notes = [] if notes is None else notes
    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError, OSError)
    try:
        with warnings.catch_warnings(), plainly_named(path) as plain:
            warnings.simplefilter("ignore")
            layers = find_layers(plain)
            names = choose_layers(path, layers, layer, shape, expect)
            first = layers[names[0]]
            encoding = encoding or _guess_encoding(path, first, bool(expect), notes)
            frames = [_read(layers[name], expect, encoding, geometry) for name in names]
    except ProjectError:
        raise
    except (*failures, LookupError, zipfile.BadZipFile, pyproj.exceptions.CRSError) as error:
        remedy = "Save it again as a GeoPackage, or a table as CSV or XLSX."
        if isinstance(error, UnicodeError | LookupError):
            remedy = 'Name its code page, as in encoding = "cp1252".'
        elif path.suffix.lower() == ".shp" or ".shx" in str(error):
            remedy = "A shapefile needs its .shx and .dbf files beside it."
        cause = str(error).split("; It might help")[0].rstrip(".")
        raise ProjectError(f"{path} cannot be read: {cause}. {remedy}") from error
    if len(frames) == 1:
        return frames[0]
    message = (
        f"{path.name}: the folders {listing(map(repr, names))} were read as one layer. If only "
        f'one is meant, name it, as in layer = "{names[0]}".'
    )
    notes.append(Note("joined-folders", message, len(names), warning=True))
    return pd.concat(frames, ignore_index=True)


def list_layers(path: Path) -> dict[str, str]:
    """Give each layer's type of geometry, which is empty for a plain table."""
    with plainly_named(path) as plain:
        return {name: layer.kind for name, layer in find_layers(plain).items()}


def _read(
    layer: Layer, expect: Collection[str], encoding: str | None, shapes: bool
) -> pd.DataFrame:
    import pyogrio

    info = layer.info(encoding=encoding)
    frame = pyogrio.read_dataframe(
        layer.dataset,
        layer=layer.index,
        encoding=encoding,
        read_geometry=shapes,
        fid_as_index=True,
        on_invalid="fix",
    )
    if shapes:
        _keep_types(frame, layer, dict(zip(info["fields"], info["dtypes"], strict=True)))
    if info["driver"] == "GPX":  # GDAL gives every field that the format knows
        frame = frame.dropna(axis=1, how="all") if len(frame) else frame
    key = info["fid_column"]
    wanted = name_key(key) in {name_key(column) for column in expect}
    if key and key not in frame and (wanted or key.lower() not in ("fid", "ogc_fid")):
        frame.insert(0, key, frame.index.to_numpy())
    return frame.reset_index(drop=True)


def _keep_types(frame: pd.DataFrame, layer: Layer, types: Mapping[str, str]) -> None:
    """Undo the floats that nulls make of whole numbers and booleans, which outputs would keep."""
    import pyogrio

    for name, dtype in types.items():
        if name not in frame or frame[name].dtype.kind != "f":
            continue
        values = frame[name].dropna()
        if (values.abs() >= 2**53).any() and dtype == "int64":  # a float has lost the last digits
            values = pyogrio.read_dataframe(
                layer.dataset,
                layer=layer.index,
                columns=[name],
                fids=values.index,
                read_geometry=False,
            )[name].set_axis(values.index)
        if dtype == "bool" or dtype.startswith("int"):
            frame[name] = values.astype("boolean" if dtype == "bool" else "Int64")


def _guess_encoding(path: Path, layer: Layer, used: bool, notes: list[Note]) -> str | None:
    """Give the code page of a shapefile that names none: UTF-8, or else Windows-1252 with a note.

    The note is a warning if the text looks misread, and some of its columns are `used`.
    """
    data = _unmarked_table(path, layer)
    if not data:
        return None
    start = int.from_bytes(data[8:10], "little")
    names = [data[i : i + 11].partition(b"\0")[0] for i in range(32, start - 32, 32)]
    content = b" ".join([data[start:], *names])
    if content.isascii():
        return None
    if "\ufffd" not in content.decode(errors="replace"):
        return "UTF-8"
    if data[_LANGUAGE] not in _NO_LANGUAGE:
        return None
    text = content.decode("cp1252", errors="replace")
    example, odd = western_example(text)
    message = (
        f"{path.name} names no code page and was read as Windows-1252, which gives {example!r}. "
        'If that is misspelt, name it, as in encoding = "cp1250", or save it as a GeoPackage.'
    )
    notes.append(Note("assumed-encoding", message, warning=used and odd is not None))
    return "ISO-8859-1" if "\ufffd" in text else "cp1252"  # the former has a letter for every byte


def _unmarked_table(path: Path, layer: Layer) -> bytes:
    """The bytes of a shapefile's .dbf, if it has no .cpg file beside it."""
    main = Path(layer.member or path.name)
    if main.suffix.lower() not in (".shp", ".dbf"):
        return b""
    table, mark = (main.with_suffix(ending).as_posix().lower() for ending in (".dbf", ".cpg"))
    if not layer.member:
        files = {other.name.lower(): other for other in path.parent.iterdir()}
        return read_bytes(files[table]) if table in files and mark not in files else b""
    with zipfile.ZipFile(path) as archive:
        members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        return archive.read(members[table]) if table in members and mark not in members else b""
