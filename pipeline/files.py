"""Writing files so that a failure loses nothing."""

from __future__ import annotations

import math
import os
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from standwise.common.scratch import scratch_folder

from .errors import ProjectError

if TYPE_CHECKING:
    import pandas as pd

CSV = (".csv", ".txt", "")
"""The endings that a CSV output may have."""

_FORMULA, _NUMBER = re.compile(r"'*(\s*[=+\-@]|[\t\r])"), re.compile(r"[+-]?\d+(\.\d+)?")
_SPECIAL = re.compile(r'[,"\r\n]')


@contextmanager
def plain_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's reasons for not writing `path` into a message."""
    try:
        yield
    except OSError as error:
        raise ProjectError(
            f"Cannot write {path}: {error.strerror or error}. Close the file if QGIS or Excel "
            "has it open, make it writable, or free some disk space, and try again. "
            "Earlier results are unchanged."
        ) from error


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, under any spelling of its path."""
    existing = {key: path for path in outputs if (key := _identity(path))}
    for source in inputs if existing else ():
        if (key := _identity(source)) and (path := existing.get(key)):
            raise ProjectError(
                f"The output {path} would replace the input {source}. Choose another output."
            )


def refuse_open(path: Path) -> None:
    """Refuse to replace a file that another program has open, and would write its old state into.

    Windows refuses that by itself. Elsewhere, SQLite's logs and the lock files of office programs
    tell, and so does the lock on a GeoPackage.
    """
    name = path.name
    signs = [path.parent / other for other in (f"{name}-wal", f".~lock.{name}#", f"~${name}")]
    journal = path.parent / f"{name}-journal"  # which some programs leave empty
    signs += [journal] if journal.is_file() and journal.stat().st_size else []
    sign = next(filter(Path.exists, signs), None)
    if sign or (path.suffix.lower() == ".gpkg" and _is_locked(path)):
        stale = f"; if nothing has it open, delete {sign.name}" if sign else ""
        raise ProjectError(
            f"{path} is open in another program, such as QGIS or a spreadsheet. Close it there "
            f"and run again{stale}. Earlier results are unchanged."
        )


def _is_locked(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with closing(sqlite3.connect(path, timeout=0)) as database:
            database.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


def check_output(output: Path, endings: Sequence[str], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, is open, or whose name promises another format."""
    refuse_inputs([output], inputs)
    with plain_write_errors(output):
        refuse_open(output)
    if output.suffix.lower() not in endings:
        raise ProjectError(
            f"The name of the output {output} does not suit what it would hold. "
            f"Give it the ending {endings[0]}."
        )


def _identity(path: Path) -> tuple[int, int] | Path | None:
    """What all names of one file share; None if there is no file.

    Writing makes the missing folders, after which ``new/../plots.csv`` leads to a file too.
    """
    real = Path(os.path.realpath(path))
    try:
        status = real.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else real


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Give a place beside `path` to write to, and swap that file in if all goes well."""
    refuse_inputs([path], inputs)
    if path.is_dir():
        raise ProjectError(f"The output {path} is a folder. Name a file.")
    with plain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(path.parent) as folder:
            # Under a name of its own, so that no search for the output finds half a file.
            draft = folder / f"draft{path.suffix}"
            yield draft
            flush(draft)
            refuse_open(path)
            draft.replace(path)


@contextmanager
def plainly_named(path: Path, *, writing: bool = False) -> Iterator[Path]:
    """Give the path of a vector file for pyogrio, or that of a copy if it would misread the path.

    It takes a path for a URL, in which ``!`` ends the name of an archive and ``;`` that of a file.
    """
    if "!" not in str(path) and ";" not in path.name:
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, path.name.replace("!", "_").replace(";", "_"))
        # A shapefile is several files of one name, and a geodatabase a folder.
        for source in path.parent.iterdir():
            if source.name.startswith(f"{path.stem}.") and source.is_file():
                shutil.copyfile(source, Path(folder, copy.stem + source.name[len(path.stem) :]))
        if path.is_dir():
            shutil.copytree(path, copy)
        yield copy
        if writing and copy.exists():
            shutil.copyfile(copy, path)


def flush(path: Path) -> None:
    """Put a file on the disk, so that a power cut after its renaming cannot leave it empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 CSV in which no text is a formula to a spreadsheet.

    Text that begins with ``=``, ``+``, ``-``, ``@`` or a tab, and is no plain number, gets a
    leading apostrophe. Text beyond ASCII gets the byte-order mark that Excel needs. Numbers keep
    every digit.
    """
    names = [_field(str(name)) for name in frame.columns]
    rows = zip(*(_fields(column) for _, column in frame.items()), strict=True)
    text = "".join((",".join(row) or '""') + "\n" for row in (names, *rows))
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def _fields(column: pd.Series) -> list[str]:
    """A column's cells as CSV fields, which are empty where a value is missing."""
    if column.dtype == "float64":
        return ["" if math.isnan(value) else repr(value) for value in column.tolist()]
    codes, values = column.factorize()
    if column.dtype.kind in "biuf":
        texts = [*map(str, values.to_numpy()), ""]
    else:
        texts = [*(_field(str(value)) for value in values), ""]
    return [texts[code] for code in codes.tolist()]


def _field(text: str) -> str:
    text = "'" + text if _is_risky(text) else text
    return '"' + text.replace('"', '""') + '"' if _SPECIAL.search(text) else text


def _is_risky(text: str) -> bool:
    """Apostrophes before a formula count too, so that the mark can be taken off again."""
    return bool(_FORMULA.match(text) and not _NUMBER.fullmatch(text))


def read_csv(path: Path, *, text: Collection[str]) -> pd.DataFrame:
    """Read a file from `write_csv`, with `text` exactly as it was given and the rest as floats."""
    import pandas as pd

    older = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if older else {}  # later ones always are
    numbers = pd.read_csv(path, encoding="utf-8-sig", nrows=0).columns.difference(list(text))
    frame = pd.read_csv(
        path,
        encoding="utf-8-sig",
        dtype=dict.fromkeys(text, object) | dict.fromkeys(numbers, float),
        keep_default_na=False,
        na_values={name: [""] for name in numbers},
        **exact,
    )
    for name in text:
        values = frame[name]
        if marked := [cell for cell in values.unique() if cell[:1] == "'" and _is_risky(cell[1:])]:
            frame[name] = values.where(~values.isin(marked), values.str[1:])
    return frame
