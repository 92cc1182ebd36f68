"""Writing tables to an Excel workbook, in which numbers are numbers and text stays text."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter

from .qgis.markup import NOT_XML

MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_384
"""What Excel holds under a heading."""

_LONGEST_TEXT, _LONGEST_NAME, _DIGITS = 32_767, 31, 15  # more of Excel's limits
_NARROWEST, _WIDEST, _WIDEST_LAST, _PADDING = 14, 40, 110, 3  # letters
_SAMPLE = 500  # rows by which a column's width is chosen
_LINE = 15  # points
_BOLD = Font("Calibri", 11, bold=True)
_A4, _PRINT_SCALE = 9, 65  # Excel's code; the per cent at which the widest column fits a page


@dataclass(frozen=True, eq=False)
class Column:
    """A heading and its values.

    Attributes
    ----------
    decimals
        How many are shown; the cells keep all. None for values of any kind.
    leads
        Whether it starts a group of columns, and so is bold and has a line to its left.
    wrapped
        Whether long text takes several lines.
    """

    heading: str
    values: Any
    decimals: int | None = None
    leads: bool = False
    wrapped: bool = False


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table under one row of headings. These and the first column stay in view."""

    name: str
    columns: Sequence[Column]


def write_workbook(path: Path, sheets: Iterable[Sheet], footer: str) -> None:
    """Write the sheets with filters, and with `footer` on each printed page."""
    book, taken = Workbook(write_only=True), {"history"}  # a name that Excel keeps for itself
    for sheet in sheets:
        _fill(book.create_sheet(_sheet_name(sheet.name, taken)), sheet.columns, footer)
    book.save(path)


def _sheet_name(wanted: str, taken: set[str]) -> str:
    """A name that Excel allows, and that no other sheet has in any letter case.

    >>> taken = {"notes"}
    >>> _sheet_name("a/b?", taken), _sheet_name("Notes", taken)
    ('a b', 'Notes 2')
    """
    stem = re.sub(r"[\[\]:*?/\\'\s]+", " ", NOT_XML.sub(" ", wanted)).strip() or "Sheet"
    name, count = stem[:_LONGEST_NAME].strip(), 1
    while name.casefold() in taken:
        count += 1
        name = f"{stem[: _LONGEST_NAME - 1 - len(str(count))]} {count}"
    taken.add(name.casefold())
    return name


def _fill(sheet: Any, columns: Sequence[Column], footer: str) -> None:
    values = [[_plain(value) for value in pd.Series(c.values).tolist()] for c in columns]
    headings, cells, lines = [], [], [1] * (len(values[0]) + 1)
    for place, (column, found) in enumerate(zip(columns, values, strict=True), 1):
        width = _width(column, found, _WIDEST_LAST if place == len(columns) else _WIDEST)
        sheet.column_dimensions[get_column_letter(place)].width = width + _PADDING
        for row, text in enumerate([column.heading, *found * column.wrapped]):
            lines[row] = max(lines[row], len(textwrap.wrap(text, width)))
        heading, cell = _styled(sheet, column, found)
        headings.append(heading)
        cells.append(cell)
    lines[0] += 1  # for the filters' buttons
    for row, count in enumerate(lines, 1):
        if count > 1:
            sheet.row_dimensions[row].height = _LINE * count
    sheet.freeze_panes, sheet.print_title_rows, sheet.print_title_cols = "B2", "1:1", "A:A"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{len(values[0]) + 1}"
    sheet.page_setup.orientation, sheet.page_setup.paperSize = "landscape", _A4
    sheet.page_setup.scale = _PRINT_SCALE
    sheet.oddFooter.left.text, sheet.oddFooter.right.text = footer.replace("&", "&&"), "&A, &P"
    sheet.append(headings)
    # A row is written at once, so one styled cell serves a whole column.
    for entries in zip(*values, strict=True):
        pairs = zip(cells, entries, strict=True)
        sheet.append([None if value is None else _set(cell, value) for cell, value in pairs])


def _styled(sheet: Any, column: Column, values: Sequence[Any]) -> tuple[Any, Any]:
    """The cell of a column's heading, and one for its values."""
    heading, cell = _set(WriteOnlyCell(sheet), _plain(column.heading)), WriteOnlyCell(sheet)
    cell.number_format = _number_format(column, values)
    place = {"horizontal": "left" if cell.number_format == "General" else "right", "indent": 1}
    heading.font, heading.fill = _BOLD, PatternFill("solid", fgColor="E3EBE0")
    heading.alignment = Alignment(vertical="top", wrap_text=True, **place)
    cell.alignment = Alignment(vertical="top", wrap_text=column.wrapped, **place)
    if column.leads:
        cell.font = _BOLD
        cell.border = heading.border = Border(left=Side("thin"))
    return heading, cell


def _plain(value: Any) -> Any:
    """A value that a cell can hold unchanged, or None for a blank.

    >>> [_plain(value) for value in (float("nan"), "", 10**16, [1], "a\\x00b")]
    [None, None, '10000000000000000', '[1]', 'a b']
    """
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime | time):
        return value.replace(tzinfo=None)
    if isinstance(value, date) or (isinstance(value, int) and abs(value) < 10**_DIGITS):
        return value
    return NOT_XML.sub(" ", str(value))[:_LONGEST_TEXT] or None


def _set(cell: Any, value: Any) -> Any:
    cell.value = value
    if isinstance(value, str):
        cell.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
    return cell


def _number_format(column: Column, values: Sequence[Any]) -> str:
    if column.decimals is not None:
        return f"#,##0.{'0' * column.decimals}".rstrip(".")
    if any(isinstance(value, date) for value in values):
        return "yyyy-mm-dd"
    if any(isinstance(value, float) and value % 1 for value in values):
        return "0.0##"
    return "0" if any(type(value) in (int, float) for value in values) else "General"


def _width(column: Column, values: Sequence[Any], widest: int) -> int:
    """In letters. A number that is too wide for its column would show as ###."""
    numbers = [abs(value) for value in values if type(value) in (int, float)]
    places = 3 if column.decimals is None else column.decimals
    texts = [f"-{max(numbers):,.{places}f}"] if numbers else []
    texts += [value for value in values[:_SAMPLE] if isinstance(value, str)]
    least = min(len(column.heading), _NARROWEST)
    texts += ["yyyy-mm-dd"] * any(isinstance(value, date) for value in values[:_SAMPLE])
    return min(max([least, *map(len, texts + column.heading.split())]), widest)
