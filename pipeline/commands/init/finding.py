"""Which of the files in a folder is the delivery, the plots, the stands and the rest."""

import glob
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import pyogrio
import rasterio

from standwise.common.wording import listing
from standwise.metrics.sources import archives
from standwise.metrics.sources.files import (
    EPT,
    LAS,
    PDAL,
    RASTER_FAMILIES,
    holds_rasters,
    is_hidden,
)

from ...errors import Problems, ProjectError
from ...inputs.plot_columns import ID_NAMES, usual_coordinates, usual_name
from ...inputs.trees.columns import DBH_NAMES, GIRTH_NAMES
from ...readers.tables import is_vector, read_table
from ...readers.vector_files import VECTOR_SUFFIXES, list_layers
from .names import ROLE_WORDS

_CLOUDS = (*LAS, ".xyz", *PDAL)
_RASTERS = (*RASTER_FAMILIES[0], *RASTER_FAMILIES[1])
_TABLES = (".csv", ".tsv", ".xlsx", ".txt")
_DEEPEST = 4
_LARGEST_TABLE = 20 << 20


@dataclass(frozen=True)
class Source:
    """A file, folder or glob, and the layer that is meant if the file has several."""

    path: Path
    layer: str | None = None

    def __str__(self) -> str:
        return f"{self.path}{f' (layer {self.layer})' if self.layer else ''}"


Found = dict[str, list[Source]]
"""The candidates for each role, such as ``points``, ``dtm`` or ``stands``."""


def survey(folder: Path) -> Found:
    """Sort the files below a folder by their likely role, passing over results and hidden files."""
    return _sort(list(_walk(folder)), folder)


def survey_delivery(place: Path) -> Found:
    """Sort the files of a delivery that the user has named."""
    if place.is_dir():
        files = list(_walk(place))
    else:
        files = [place] if place.exists() else sorted(map(Path, glob.glob(str(place))))  # noqa: PTH207
    if not files:
        raise ProjectError(f"The delivery {place} does not exist, or holds no files. Correct it.")
    found = _sort([file for file in files if file.suffix.lower() in (*_CLOUDS, *_RASTERS)], place)
    if not found:
        return {"raster" if holds_rasters(place) else "points": [Source(place)]}
    if sum(map(len, found.values())) == 1 and not place.is_dir():
        role = next(iter(found))
        return {role if role in ("points", "chm", "dsm", "metrics") else "raster": [Source(place)]}
    return found


def choose(found: Found, *roles: str, option: str) -> Source | None:
    """Give the only candidate of the first role that has any, or ask the user to choose."""
    candidates = next((found[role] for role in roles if found.get(role)), [])
    if len(candidates) > 1:
        raise ProjectError(
            f"Several files could be the {option}: {listing(candidates)}. Name one with --{option}."
        )
    return candidates[0] if candidates else None


def layer_in(path: Path, *roles: str) -> Source:
    """Find the layer for a role in a file that the user has named, perhaps with its layer."""
    file, bar, layer = str(path).partition("|layername=")
    if bar:
        only = (
            is_vector(Path(file)) and Path(file).exists() and [*list_layers(Path(file))] == [layer]
        )
        return Source(Path(file), None if only else layer)
    found: Found = defaultdict(list)
    for role, source in _vector_roles(path) if is_vector(path) else ():
        found[role].append(source)
    return next((found[role][0] for role in roles if len(found[role]) == 1), Source(path))


def _walk(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        here = Path(parent)
        if here != folder and ("run.json" in names or ".standwise" in folders):
            folders.clear()
            continue
        if EPT in names or len(here.relative_to(folder).parts) >= _DEEPEST:
            folders.clear()
        yield from (here / name for name in folders if name.lower().endswith(".gdb"))
        folders[:] = sorted(
            n for n in folders if not (is_hidden(n) or re.match(r"__|.*\.gdb$|venv$", n))
        )
        yield from (here / name for name in sorted(names) if not name.startswith((".", "~$")))


def named_role(name: str, roles: Iterable[str]) -> str | None:
    """Give the first of the roles of which a word occurs in a name.

    >>> named_role("Burgos_DTM2m", ["chm", "dtm"])
    'dtm'
    """
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()))
    return next((role for role in roles if words & ROLE_WORDS[role]), None)


def _sort(files: Sequence[Path], root: Path) -> Found:
    found: Found = defaultdict(list)
    tiles: dict[str, list[Path]] = defaultdict(list)
    for file in files:
        suffix = file.suffix.lower()
        if suffix in _CLOUDS or file.name == EPT or _holds_points(file):
            ground = suffix == ".xyz" and _role_by_path(file, root, ["ground"])
            tiles["ground" if ground else "points"].append(file)
        elif suffix in _RASTERS:
            role = _role_by_path(file, root, ["chm", "dtm", "dsm", "metrics", "mask"])
            tiles[role or _raster_role(file)].append(file)
        elif suffix in VECTOR_SUFFIXES - {".dbf", ".zip"}:
            for role, source in _vector_roles(file):
                found[role].append(source)
        elif suffix in _TABLES and (role := _table_role(file)):
            found[role].append(Source(file))
    for role, members in tiles.items():
        found[role] += map(Source, _places(members, files, tiled=role in ("points", "ground")))
    return dict(found)


def _holds_points(file: Path) -> bool:
    with Problems().gather():
        inner = archives.members(file) if archives.is_archive(file) else ()
        return any(path.suffix.lower() in _CLOUDS for path in inner)
    return False


def _role_by_path(file: Path, root: Path, roles: Sequence[str]) -> str | None:
    folders = [parent.name for parent in file.parents if parent.is_relative_to(root)]
    return next(filter(None, (named_role(name, roles) for name in (file.stem, *folders))), None)


def _raster_role(file: Path) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with rasterio.open(file) as raster:
                if raster.count > 1:
                    return "metrics" if all(raster.descriptions) else "image"
    except rasterio.errors.RasterioError:
        return "image"
    return "raster"


def _places(members: Sequence[Path], files: Sequence[Path], *, tiled: bool) -> list[Path]:
    """Name the tiles of one data set by their folder or a glob; else name each file."""
    if tiled and (las := [file for file in members if file.suffix.lower() in LAS]):
        members = las
    members = [file for file in members if file.suffix.lower() != ".vrt"] or members
    numbered = len({re.sub(r"\d+", "", file.name) for file in members}) == 1
    if len(members) == 1 or not (tiled or numbered):
        return list(members)
    folder, own = Path(os.path.commonpath(members)), set(members)
    tops = sorted({folder / file.relative_to(folder).parts[0] for file in members})
    names = [
        [file.name for file in members if file.is_relative_to(top)] for top in tops if top.is_dir()
    ]
    if len(names) > 1 and set(names[0]) & set(names[1]):  # the same tiles twice: raw and normalised
        return [top for top in tops if top.is_dir()]
    family = _CLOUDS if tiled else _RASTERS
    others = [
        f for f in files if f not in own and f.is_relative_to(folder) and f.suffix.lower() in family
    ]
    if not others and (tiled or folder not in {file.parent for file in files if file not in own}):
        return [folder]
    start = _shared_start([file.name for file in members])
    end = _shared_start([file.name[::-1] for file in members])[::-1]
    deep = ["**"] if any(file.parent != folder for file in members) else []
    return [folder.joinpath(*deep, f"{start}*{end}")]


def _shared_start(names: Sequence[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same).rstrip("0123456789")


def _vector_roles(file: Path) -> Iterator[tuple[str, Source]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = list_layers(file)
    except pyogrio.errors.DataSourceError:
        return
    if file.suffix.lower() == ".gpx":  # its other layers are tracks and routes
        layers = {"waypoints": "Point"}
    for name, kind in layers.items():
        several = len(layers) > 1
        source = Source(file, name if several else None)
        role = named_role(
            name if several else f"{file.stem} {name}", ["trees", "plots", "stands", "mask"]
        )
        if "Point" in kind or not kind:
            if role in ("trees", "plots") or kind:
                yield role if role in ("trees", "plots") else "positions", source
        elif "Polygon" in kind or kind == "Unknown":
            yield role if role in ("plots", "stands", "mask") else "polygons", source


def _table_role(file: Path) -> str | None:
    role = named_role(file.stem, ["trees", "plots"])
    if role or file.stat().st_size > _LARGEST_TABLE:
        return role
    with Problems().gather():
        table = read_table(file)
        plot = usual_name(table.columns, ID_NAMES[:-1])
        sized = usual_name(table.columns, (*DBH_NAMES, *GIRTH_NAMES))
        if sized and (not plot or table[plot].duplicated().any()):
            return "trees"
        if plot or usual_coordinates(table.columns):
            return "positions"
    return None
