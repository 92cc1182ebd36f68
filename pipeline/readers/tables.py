"""Tables as they come from the field, from spreadsheets and from other programs."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standwise.common.notes import Note
from standwise.common.wording import LISTED, listing, suggestion

from ..errors import ProjectError
from .delimited import read_delimited
from .frames import FramePath, Source, as_path
from .ids import labels, trim
from .layout import Sheet, name_key
from .numerals import Numerals, is_missing, is_number
from .text import read_bytes, read_text, require_file
from .vector_files import VECTOR_SUFFIXES, read_layer
from .workbook import read_workbook

_SENTINELS = (
    -99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -99999,
    -999999,
    -32768,
    -2147483648,
    9999,
    99999,
    999999,
)
_HUGE = 1e30
_ORIGIN = "standwise"


@dataclass(frozen=True, eq=False)
class _Origin:
    """What a frame remembers of its file. It rides in ``attrs``, which pandas copies often."""

    rows: NDArray[np.int64] | None = None
    repeated: frozenset[str] = frozenset()
    decimal: str | None = None
    usual_mark: str | None = None

    def __deepcopy__(self, memo: object) -> "_Origin":
        return self


_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _origin(frame: pd.DataFrame) -> _Origin:
    origin: _Origin = frame.attrs.get(_ORIGIN, _Origin())
    return origin


def read_table(
    path: Source,
    *,
    text: Collection[str] = (),
    expect: Collection[str] = (),
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    notes: list[Note] | None = None,
) -> pd.DataFrame:
    """Read a CSV, an XLSX workbook, a DataFrame or the attributes of a vector file.

    The separator, encoding and decimal mark are found from the file. Titles, blank rows and
    padding are passed over. A column in which every cell is a number or missing becomes numeric;
    any other stays text, and `numbers` says which cells are in the way.

    Parameters
    ----------
    path
        The file.
    text
        Id columns, which stay as typed. Names that the table lacks are ignored.
    expect
        Further names that the table should have, which help to find its header or sheet.
    layer
        The sheet or layer, where the file has several.
    encoding, decimal
        The code page and the decimal mark, for files that leave them open.
    notes
        Gains what was dropped or assumed.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "plots.csv")
    ...     _ = path.write_text("Spring survey\\n\\nPlot; Volume\\n007;212,5\\n", encoding="utf-16")
    ...     read_table(path, text=["plot"]).to_dict("list")
    {'Plot': ['007'], 'Volume': [212.5]}
    """
    path = as_path(path, "table")
    require_file(path)
    expect = [*text, *expect]
    if is_vector(path):
        frame = read_layer(
            path, layer=layer, expect=expect, encoding=encoding, geometry=False, notes=notes
        )
        frame = pd.DataFrame(frame)
        for name in _named(frame.columns, text):
            frame[name] = labels(frame[name])
        return with_decimal(frame, decimal)
    if isinstance(path, FramePath):
        return _typed(_sheet_of(path), _named(path.frame.columns, text), decimal)
    start = read_bytes(path, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ProjectError(
            f"{path} is an old or password-protected Excel file. Save it as plain XLSX or CSV."
        )
    if (
        start in _TIFF
        or path.suffix.lower() in (".vrt", ".img", ".jp2")
        or (start.lower() == b"ncol" and path.suffix.lower() == ".asc")
    ):
        raise ProjectError(
            f"{path} is a raster, where a table is wanted. Export its cells as a CSV with one row "
            "each, or name it as metrics under [delivery] of a project and use `standwise run`."
        )
    notes = [] if notes is None else notes
    if start == b"PK\x03\x04":
        sheet = read_workbook(path, layer, expect)
    else:
        content, decoded = read_text(path, encoding=encoding)
        sheet = read_delimited(content, path, text, expect)
        notes += decoded
    notes += sheet.notes
    return _typed(sheet, _named(sheet.cells.columns, text), decimal)


def _sheet_of(path: FramePath) -> Sheet:
    """A DataFrame's cells as those of a workbook: stored numbers, trimmed text, or None."""
    cells = path.frame.copy()
    for name, column in path.frame.items():
        if column.dtype == object or column.dtype.name in ("Int64", "boolean"):
            found = column.to_numpy(object, na_value=None)
            trimmed = [(trim(cell) or None) if isinstance(cell, str) else cell for cell in found]
            cells[name] = pd.Series(trimmed, dtype=object)
    return Sheet(cells, np.arange(len(cells), dtype=np.int64) + 1, path.repeated)


def with_decimal(frame: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Tell `numbers` the decimal mark of numbers that a vector file stores as text."""
    frame.attrs[_ORIGIN] = replace(_origin(frame), decimal=decimal)
    return frame


def is_vector(path: Path) -> bool:
    """Whether it is a GeoDataFrame or a file for GDAL, and neither delimited text nor XLSX."""
    if isinstance(path, FramePath):
        return path.has_geometry
    return path.suffix.lower() in VECTOR_SUFFIXES


def _named(columns: Iterable[str], names: Collection[str]) -> list[str]:
    columns = list(columns)
    return [column for name in names for column in _candidates(columns, name)]


def _candidates(columns: Collection[str], name: str) -> list[str]:
    if name in columns:
        return [name]
    return [column for column in columns if name_key(column) == name_key(name)]


def _typed(sheet: Sheet, ids: Collection[str], decimal: str | None) -> pd.DataFrame:
    """Give each column its type, with the decimal mark that the table as a whole proves."""
    columns = dict(sheet.cells.items())
    numeric = {}
    for name, column in columns.items():
        if column.dtype == object and name not in ids:
            codes, distinct = pd.factorize(column)
            if all(is_missing(cell) or is_number(cell) for cell in distinct[:100]):
                numeric[name] = codes, Numerals.of(distinct)
    marks = set().union(*(c.marks for _, c in numeric.values() if not c.text.any()))
    usual = sheet.usual_mark if not marks else marks.pop() if len(marks) == 1 else None
    for name, (codes, cells) in numeric.items():
        values = cells.values(decimal=decimal, elsewhere=usual)
        if not cells.codes and np.all(cells.missing | ~np.isnan(values)):
            values = np.append(values, np.nan)[codes]
            whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
            columns[name] = pd.Series(
                values.astype(np.int64) if whole and not cells.marks else values
            )
    for name, column in columns.items():
        if column.dtype == object or name in ids:
            columns[name] = _as_text(column, sheet.bare_na)
    frame = pd.DataFrame(columns)
    frame.attrs[_ORIGIN] = _Origin(sheet.rows, sheet.repeated, decimal, usual)
    return frame


def _as_text(column: pd.Series, bare_na: bool) -> pd.Series:
    """Keep text as typed. NA may be a district, so it is missing only among numbers or from R."""
    column = labels(column)
    distinct = column.dropna().unique()
    absent = [cell for cell in distinct if is_missing(cell)]
    if absent and not all(is_missing(cell) or is_number(cell) for cell in distinct):
        absent = ["#N/A", "NA"] if bare_na else ["#N/A"]
    return column.where(~column.isin(absent), None) if absent else column


def find_column(frame: pd.DataFrame, name: str, path: str | Path) -> str:
    """Give the table's own spelling of a column's name.

    The exact name wins; else letter case, padding and the kind of gap do not matter.

    >>> find_column(pd.DataFrame(columns=["Plot ID", "V"]), "plot_id", "plots.csv")
    'Plot ID'
    """
    columns = [str(column) for column in frame.columns]
    found = _candidates(columns, name)
    if not found:
        raise ProjectError(
            f"{path} has no column {name!r}.{suggestion(name, columns)} "
            f"Its columns are {listing(map(repr, columns))}."
        )
    if len(found) > 1 or found[0] in _origin(frame).repeated:
        raise ProjectError(
            f"{path} has several columns called {name!r}. Rename all but the one that is meant."
        )
    return found[0]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether the table has a column of that name, however it is spelled."""
    return bool(_candidates([str(column) for column in frame.columns], name))


def row_numbers(frame: pd.DataFrame) -> NDArray[np.int64]:
    """Give each row's number in its file; rows of a vector file are counted from 1."""
    rows = _origin(frame).rows
    places = np.asarray(
        frame.index if frame.index.dtype.kind == "i" else range(len(frame)), np.int64
    )
    if rows is not None and np.all((places >= 0) & (places < len(rows))):
        return rows[places]
    return places + 1


def list_rows(frame: pd.DataFrame, where: Any, column: str | None = None) -> str:
    """Name the rows of a boolean mask as they are numbered in the file, with a column's values.

    >>> frame = pd.DataFrame({"d": ["1", "x", "y"]})
    >>> list_rows(frame, frame["d"] != "1", "d")
    "rows 2 ('x'), 3 ('y')"
    """
    positions = np.flatnonzero(np.asarray(where))
    shown = positions[:LISTED]
    items = [str(row) for row in row_numbers(frame)[shown]]
    if column is not None:
        cells = labels(frame[column].iloc[shown]).tolist()
        items = [
            f"{row} ({'empty' if cell is None else repr(cell[:40])})"
            for row, cell in zip(items, cells, strict=True)
        ]
    return f"row{'s' * (len(positions) != 1)} {listing(items, len(positions))}"


def numbers(frame: pd.DataFrame, column: str, path: str | Path) -> pd.Series:
    """Give a column as finite floats, with NaN where a cell is empty or NA.

    Raises
    ------
    ProjectError
        With the rows, if cells hold text, a number open to two readings, an infinity, or a code
        for "no value" such as -9999.

    Examples
    --------
    >>> numbers(pd.DataFrame({"V": ["1,5", "NA", "2"]}), "v", "plots.csv").tolist()
    [1.5, nan, 2.0]
    """
    name = find_column(frame, column, path)
    if frame[name].dtype.kind in "biuf":
        values = frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = _parse(frame, name, path)
    if (coded := _no_value_codes(values)).any():
        raise ProjectError(
            f"{path}: column {name!r} holds an infinity or a code for a missing value in "
            f"{list_rows(frame, coded, name)}. Leave such cells empty."
        )
    return pd.Series(values, index=frame.index, name=name)


def _parse(frame: pd.DataFrame, name: str, path: str | Path) -> NDArray[np.float64]:
    origin = _origin(frame)
    codes, distinct = pd.factorize(labels(frame[name]))
    cells = Numerals.of(distinct)
    if cells.text.any():
        rows = list_rows(frame, np.append(cells.text, False)[codes], name)
        raise ProjectError(
            f"{path}: column {name!r} should hold numbers, but has text in {rows}. "
            "Write plain numbers, and leave a cell empty where there is no value."
        )
    values = cells.values(decimal=origin.decimal, elsewhere=origin.usual_mark)
    if (unsure := np.isnan(values) & ~cells.missing).any():
        rows = list_rows(frame, np.append(unsure, False)[codes], name)
        raise ProjectError(
            f"{path}: in column {name!r}, {rows}, the mark could set off decimals or thousands. "
            'Name the decimal mark, as in decimal = "," or decimal = ".", or save the table with '
            "commas between columns, decimal points and no thousands marks."
        )
    parsed: NDArray[np.float64] = np.append(values, np.nan)[codes]
    return parsed


def _no_value_codes(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark infinities, and codes such as -9999 that lie far from the column's other values."""
    coded: NDArray[np.bool_] = np.abs(values) > _HUGE
    suspect = np.isin(values, _SENTINELS)
    if suspect.any():
        rest = values[~suspect & ~coded & ~np.isnan(values)]
        low, high = rest.min(initial=0), rest.max() if len(rest) > 2 else np.inf
        coded |= suspect & np.where(values < 0, values < 5 * low, values / 5 > high)
    return coded


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers: more than half of its filled cells are."""
    if column.dtype.kind in "biuf":
        return True
    counts = labels(column).value_counts()
    cells = Numerals.of(counts.index)
    return bool(2 * counts[cells.text].sum() < counts[~cells.missing].sum())


def numbers_or_labels(frame: pd.DataFrame, column: str, path: str | Path) -> pd.Series:
    """Give a predictor as `numbers` if it mostly holds them, else as labels of categories.

    One mistyped cell is thus an error, and does not turn heights into categories.

    >>> numbers_or_labels(pd.DataFrame({"site": ["wet", " dry"]}), "site", "plots.csv").tolist()
    ['wet', 'dry']
    """
    name = find_column(frame, column, path)
    return numbers(frame, name, path) if holds_numbers(frame[name]) else labels(frame[name])
