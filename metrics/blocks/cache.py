"""The folder of finished work. Files hold data only, and appear whole or not at all.

Each ends with its checksum. A later run makes a file anew if that no longer holds.
"""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DeliveryError

Arrays = dict[str, NDArray[Any]]

_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_SEAL = 8  # hexadecimal digits
_CHUNK = 1 << 20
_OWN_SUFFIXES = (".npz", ".returns", ".tif", ".partial")


@contextmanager
def appearing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` if nothing goes wrong.

    A cluster may run one task twice, so no two writers share a name.
    """
    temporary = path.with_name(f"{uuid.uuid4().hex[:16]}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def seal(path: Path) -> None:
    """Append a file's checksum. Readers of zip archives and TIFFs pass over it."""
    checksum = _checksum(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(checksum)


def is_sound(path: Path) -> bool:
    """Whether a file is there, and as it was when it was sealed."""
    try:
        with path.open("rb") as file:
            size = file.seek(-_SEAL, os.SEEK_END)
            return size > 0 and file.read() == _checksum(path, size)
    except OSError:
        return False


def _checksum(path: Path, size: int) -> bytes:
    crc = 0
    with path.open("rb") as file:
        for start in range(0, size, _CHUNK):
            crc = zlib.crc32(file.read(min(_CHUNK, size - start)), crc)
    return b"%0*x" % (_SEAL, crc)


def save(path: Path, record: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Store a JSON record and named arrays."""
    members: dict[str, Any] = {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)}
    members.update(arrays)
    with appearing(path) as temporary:
        with temporary.open("wb") as file:
            np.savez(file, **members)
        seal(temporary)


def load_record(path: Path) -> dict[str, Any] | None:
    """The record of a stored file, or None if the file is absent or any of it is damaged."""
    return dict(json.loads(load(path, ["record"])["record"].tobytes())) if is_sound(path) else None


def load(path: Path, names: Iterable[str]) -> Arrays:
    """Named arrays of a stored file, each checked against its checksum."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return {name: archive[name] for name in names}
    except _DAMAGE as error:
        raise damaged(path, error) from None


def damaged(path: Path, cause: object) -> DeliveryError:
    """Forget a file that cannot be read back, and return the error that says so."""
    with suppress(OSError):
        path.unlink()
    return DeliveryError(
        f"The working file {path} is missing or damaged ({cause}). Run again to make it anew."
    )


def prune(folder: Path, keep: Collection[str] = ()) -> None:
    """Delete the working files of a folder but for those named. Files in use are left."""
    for path in folder.iterdir():
        if path.name not in keep and path.suffix in _OWN_SUFFIXES:
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                with suppress(OSError):
                    path.unlink()
