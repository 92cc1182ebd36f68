"""Marks of a run's input files, by which a later change shows."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..readers.frames import FramePath

_HASHED_BYTES = 64 * 2**20
_SQLITE_HEADER = 100


def with_companions(inputs: Iterable[Path]) -> Iterator[Path]:
    """The inputs, and the files in which a shapefile keeps its values and its CRS."""
    for path in inputs:
        yield path
        if path.suffix.lower() == ".shp":
            endings = (".DBF", ".PRJ") if path.suffix.isupper() else (".dbf", ".prj")
            yield from filter(Path.is_file, map(path.with_suffix, endings))


def fingerprint(path: Path, *, hashed: bool) -> dict[str, Any]:
    """Size and time, and a checksum where that does not mean reading a delivery again."""
    if isinstance(path, FramePath):
        return {"path": path, "rows": len(path.frame), "sha256": path.checksum()}
    status = path.stat()
    modified = datetime.fromtimestamp(status.st_mtime, UTC).isoformat(timespec="milliseconds")
    entry = {"path": path, "bytes": status.st_size, "modified": modified}
    if hashed and path.is_file() and status.st_size <= _HASHED_BYTES:
        entry["sha256"] = _checksum(path, 0)
        if path.suffix.lower() == ".gpkg":  # its header changes with SQLite's journal mode
            entry["body_sha256"] = _checksum(path, _SQLITE_HEADER)
    return entry


def _checksum(path: Path, start: int) -> str:
    with path.open("rb") as file:
        file.seek(start)
        return hashlib.file_digest(file, "sha256").hexdigest()


def changed(path: Path, entry: Mapping[str, Any]) -> bool:
    """Whether a file differs from its `fingerprint`. One that is gone does not."""
    if not path.is_file():
        return False
    log = path.with_name(path.name + "-wal")  # saved edits of a GeoPackage that is still open
    if log.is_file() and log.stat().st_size:
        return True
    now = fingerprint(path, hashed=False)
    if all(now[key] == entry[key] for key in ("bytes", "modified")):
        return False
    return not has_content(path, entry)


def has_content(path: Path, entry: Mapping[str, Any]) -> bool:
    """Whether a file has the checksum in a `fingerprint`."""
    key = "body_sha256" if "body_sha256" in entry else "sha256"
    return key in entry and fingerprint(path, hashed=True).get(key) == entry[key]
