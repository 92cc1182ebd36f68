"""Excel workbooks: choose the sheet, and take its cells as they are shown."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from standwise.common.wording import listing, suggestion

from ..errors import ProjectError
from .ids import trim
from .layers import best_part
from .layout import HEAD, Row, Sheet, expected_names, filled, lay_out, name_key
from .text import read_bytes

_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(path: Path, sheet: str | None, expect: Collection[str]) -> Sheet:
    """Read the named sheet, else the only one, else the one that has the expected columns."""
    data = read_bytes(path)
    try:
        sheets, uncalculated = _load(data, sheet)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ProjectError(
            f"{path} is not a readable XLSX workbook ({error}). Save it again as XLSX or CSV."
        ) from error
    name = _choose(sheets, sheet, path, expect)
    if uncalculated:
        raise ProjectError(
            f"{path}: the formula in cell {listing(uncalculated)} has no stored result. "
            "Open the workbook in a spreadsheet program and save it."
        )
    rows = sheets[name]
    width = max(map(len, rows), default=0)
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    return lay_out(rows, range(1, len(rows) + 1), path, expect)


def _load(data: bytes, wanted: str | None) -> tuple[dict[str, list[Row]], list[str]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/s")]
    uncalculated = [cell.decode() for part in parts for cell in _UNCALCULATED.findall(part)]
    merged = any(b"<mergeCell " in part for part in parts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=not merged, data_only=True)
        visible = [page for page in book.worksheets if wanted or page.sheet_state == "visible"]
        return {page.title: _rows(page, merged) for page in visible}, uncalculated


def _rows(page: Any, merged: bool) -> list[Row]:
    if not merged:
        page.reset_dimensions()
    rows = [[_shown(cell) for cell in row] for row in page.iter_rows()]
    # A label merged down a column belongs to each of its rows.
    for block in page.merged_cells.ranges if merged else ():
        if block.min_col == block.max_col:
            for row in rows[block.min_row : block.max_row]:
                row[block.min_col - 1] = rows[block.min_row - 1][block.min_col - 1]
    return list(rows)


def _shown(cell: Any) -> object:
    value = cell.value
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return trim(str(value)) or None


def _choose(
    sheets: dict[str, list[Row]], wanted: str | None, path: Path, expect: Collection[str]
) -> str:
    if wanted is not None:
        for name in sheets:
            if name_key(name) == name_key(wanted):
                return name
        raise ProjectError(
            f"{path} has no sheet {wanted!r}.{suggestion(wanted, sheets)} "
            f"Its sheets are {listing(sheets)}."
        )
    merit = {
        name: (
            max(expected_names(row, expect) for row in rows[:HEAD]),
            sum(len(filled(row)) > 1 for row in rows[:HEAD]) > 1,
        )
        for name, rows in sheets.items()
        if any(map(filled, rows[:HEAD]))
    }
    if not merit:
        raise ProjectError(f"{path} is empty. The table needs a header, with the data below it.")
    return best_part(merit, "sheets", path)
