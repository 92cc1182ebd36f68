"""Where the header and the data lie in a grid of cells, among titles, blanks and totals."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..errors import ProjectError
from .ids import label, trim
from .numerals import is_number

Row = Sequence[object]
"""Cells that are trimmed text, stored numbers, or None where empty."""

HEAD = 200
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totalt|totaal|sum|summe|summa|suma|somme|gesamt|yhteensä"
    r"|mean|average|mittelwert|moyenne):?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%°]|([mcdk]?m|ha|t|kg|ft|in|deg|gon|yr|years?|text|date|id|count|n|stems)"
    r"\^?[23²³]?(/ ?(ha|ac|yr))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet:
    """The cells under a header, before any column has a type.

    Attributes
    ----------
    cells
        One column a name. A name that repeats is numbered, and listed in `repeated`.
    rows
        For each row, its number as an editor or a spreadsheet shows it.
    usual_mark
        The decimal mark to go by where no cell proves one.
    bare_na
        Whether NA is known to mean "missing" in text columns too, as in files written by R.
    """

    cells: pd.DataFrame
    rows: NDArray[np.int64]
    repeated: frozenset[str] = frozenset()
    notes: tuple[Note, ...] = ()
    usual_mark: str | None = None
    bare_na: bool = False


def name_key(name: object) -> str:
    """Reduce a column's name so that case, padding and the kind of gap do not matter.

    >>> name_key(" Plot ID "), name_key("plot_id")
    ('plot_id', 'plot_id')
    """
    return re.sub(r"[\s_-]+", "_", trim(str(name)).casefold())


def filled(row: Row) -> list[object]:
    """The cells of a row that hold something."""
    return [cell for cell in row if cell is not None]


def expected_names(row: Row, expect: Collection[str]) -> int:
    """Count the expected column names in a row."""
    return len({name_key(name) for name in expect} & {name_key(cell) for cell in filled(row)})


def find_header(rows: Sequence[Row], expect: Collection[str]) -> int | None:
    """Find the row of names: the one with the most words, up to the first full row of data."""
    head = [(i, cells) for i, row in enumerate(rows[:HEAD]) if (cells := filled(row))]
    if not head:
        return None
    usual = median(len(cells) for _, cells in head[len(head) // 2 :])
    best, best_score = None, (0, 0.0)
    for i, cells in head:
        words = sum(not is_number(cell) for cell in cells)
        # R and pandas leave the first name empty, above their row labels.
        score = (expected_names(cells, expect) * (2 * len(cells) >= usual), float(words))
        if rows[i][0] is None and words:
            score = (score[0], words + (1.0 if words > 1 else 0.5))
        if score > best_score:
            best, best_score = i, score
        if words < len(cells) and len(cells) >= usual and not str(cells[0]).startswith("#"):
            break
    return best


def lay_out(
    rows: Sequence[Row], numbers: Sequence[int], path: Path, expect: Collection[str]
) -> Sheet:
    """Find the table in rows of cells, whose row numbers in the file are `numbers`."""
    top = find_header(rows, expect)
    if top is None:
        what = "has no row of column names" if any(map(filled, rows[:HEAD])) else "is empty"
        raise ProjectError(f"{path} {what}. The table needs a header, with the data below it.")
    header, width = list(rows[top]), len(rows[top])
    body = [i for i in range(top + 1, len(rows)) if rows[i].count(None) < len(rows[i])]
    skipped = {i for i in body if _is_aside(rows[i], header)}
    if body and _gives_units(rows[body[0]], [rows[i] for i in body[1:HEAD]]):
        skipped.add(body[0])
    for i in reversed(body):
        if i not in skipped and not is_footer(rows[i], header, apart=not filled(rows[i - 1])):
            break
        skipped.add(i)
    body = [i for i in body if i not in skipped]
    notes = []
    if skipped:
        shown = (f"{numbers[i]} ({str(filled(rows[i])[0])[:30]!r})" for i in sorted(skipped))
        message = f"{path.name}: rows that are totals, units, remarks or headers were left out: "
        notes.append(Note("skipped-rows", f"{message}{listing(shown)}.", len(skipped), True))
    if long := [numbers[i] for i in body if len(rows[i]) > width and filled(rows[i][width:])]:
        raise ProjectError(
            f"{path}: the header in row {numbers[top]} has {counted(width, 'column')}, but there "
            f"are more in row {listing(long)}. If numbers have decimal commas, separate the "
            "columns by semicolons; put text that holds the separator in quotes."
        )
    named = max(i for i, cell in enumerate(header) if cell is not None) + 1
    if short := [numbers[i] for i in body if len(rows[i]) < named]:
        message = f"{path.name}: row {listing(short)} ends early; the last columns count as empty."
        notes.append(Note("short-rows", message, len(short), warning=True))
    grid = np.full((len(body), width), None, dtype=object)
    for target, i in zip(grid, body, strict=True):
        target[: len(rows[i])] = rows[i][:width]
    names, repeated = unique_names(header)
    cells = pd.DataFrame(grid, columns=names, dtype=object)
    unused = [n for n, c in zip(names, header, strict=True) if c is None and cells[n].isna().all()]
    lines = np.array([numbers[i] for i in body], dtype=np.int64)
    return Sheet(cells.drop(columns=unused), lines, repeated, tuple(notes))


def _gives_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether the first row holds nothing but units, one at least above a column of numbers."""
    units = [j for j, cell in enumerate(row) if cell is not None]
    return all(_UNIT.fullmatch(str(row[j])) for j in units) and any(
        is_number(other[j]) for other in below for j in units if j < len(other)
    )


def _is_aside(row: Row, header: Row) -> bool:
    """Whether a row amid the data is a comment, or the header again."""
    first = row[0]
    if isinstance(first, str) and first.startswith("```"):
        return True
    if isinstance(first, str) and first.startswith("#"):
        return first.startswith("# ") or (len(header) > 1 and len(row) == 1)
    return first == header[0] and filled(row) == filled(header)


def is_footer(row: Row, header: Row, *, apart: bool) -> bool:
    """Whether a last row, which may stand `apart` after a blank one, is a total or a remark."""
    cells = filled(row)
    words = [str(cell) for cell in cells if not is_number(cell)]
    if not words:
        return False
    if _TOTAL.fullmatch(words[0]) and (
        words[0] == cells[0] or len(cells) < len(filled(header)) or words == cells[-1:]
    ):
        return True
    alone = len(cells) == 1 < len(filled(header))
    return alone and (len(words[0].split()) > 2 or (apart and " " in words[0]))


def unique_names(header: Row) -> tuple[list[str], frozenset[str]]:
    """Give each column a name that no other has, and the names that were repeated."""
    typed = [" ".join((label(c) or f"column_{i}").split()) for i, c in enumerate(header, 1)]
    names: dict[str, None] = {}
    taken, repeated = set(typed), set()
    for name in typed:
        unique, copy = name, 1
        while unique in names or (copy > 1 and unique in taken):
            copy += 1
            unique = f"{name}_{copy}"
            repeated.add(name)
        names[unique] = None
    return list(names), frozenset(repeated)
