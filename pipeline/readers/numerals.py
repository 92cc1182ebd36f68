"""Numbers as people write them: either decimal mark, grouped thousands, a true minus sign."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .ids import is_null

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>", "\\n"})

_SIGNS = str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009'\u2019０１２３４５６７８９．，－", "--     0123456789.,-"
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_PADDED = re.compile(r"0[0-9]+|[0-9]{16,}")


def _notation(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+)"
    whole = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{whole}|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_DOT, _COMMA = _notation(".", ","), _notation(",", ".")


def readings(cell: object) -> tuple[float, float]:
    """Read a cell with a decimal point and with a decimal comma; NaN where that fails.

    >>> readings("1.234"), readings("1 234,5"), readings("tall")
    ((1.234, 1234.0), (nan, 1234.5), (nan, nan))
    """
    if not isinstance(cell, str):
        value = float(cell) if isinstance(cell, int | float | np.number) else math.nan
        return value, value
    text = cell.translate(_SIGNS)
    bare = text.replace(" ", "")
    if _INFINITE.fullmatch(text):
        return float(text), float(text)
    return (
        float(bare.replace(",", "")) if _DOT.fullmatch(text) else math.nan,
        float(bare.replace(".", "").replace(",", ".")) if _COMMA.fullmatch(text) else math.nan,
    )


def is_number(cell: object) -> bool:
    """Whether a cell is a number in any notation."""
    return not all(map(math.isnan, readings(cell)))


def is_missing(cell: object) -> bool:
    """Whether a cell of a number column says that there is no value."""
    return cell is None or (isinstance(cell, str) and (cell.casefold() in MISSING or is_null(cell)))


@dataclass(frozen=True)
class Numerals:
    """The distinct cells of one column, read with either decimal mark."""

    cells: tuple[object, ...]
    dot: NDArray[np.float64]
    comma: NDArray[np.float64]
    missing: NDArray[np.bool_]

    @classmethod
    def of(cls, distinct: Iterable[object]) -> "Numerals":
        """Read the cells, which are trimmed text or stored numbers."""
        cells = tuple(distinct)
        both = np.array([readings(cell) for cell in cells], dtype=np.float64).reshape(-1, 2)
        return cls(cells, both[:, 0], both[:, 1], np.array([*map(is_missing, cells)], dtype=bool))

    @property
    def text(self) -> NDArray[np.bool_]:
        """The cells that are no number in either notation."""
        return np.asarray(np.isnan(self.dot) & np.isnan(self.comma) & ~self.missing)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves."""
        dot, comma = np.isnan(self.dot), np.isnan(self.comma)
        return {mark for mark, proof in ((".", comma & ~dot), (",", dot & ~comma)) if proof.any()}

    @property
    def codes(self) -> bool:
        """Whether a cell such as 007 would lose digits by becoming a number."""
        return any(isinstance(cell, str) and _PADDED.fullmatch(cell) for cell in self.cells)

    def values(self, *, decimal: str | None, elsewhere: str | None) -> NDArray[np.float64]:
        """Give the numbers, with NaN where a cell is missing, text, or open to two readings.

        ``1.234`` is settled by `decimal`, the user's word; else by the rest of the column; else
        by `elsewhere`, the mark of the other columns. A slip of the finger must not multiply a
        value by 1000, so reading a mark as thousands needs more: a cell such as ``1.234,5``, or
        a column of whole numbers in which some are below 1000 and none is ungrouped above it.
        """
        sure = np.where(np.isnan(self.dot), self.comma, self.dot)
        unsure = ~np.isnan(self.dot) & ~np.isnan(self.comma) & (self.dot != self.comma)
        marks = self.marks
        mark = decimal or (elsewhere if not marks else marks.pop() if len(marks) == 1 else None)
        if mark is None or not unsure.any():
            return np.where(unsure, np.nan, sure)
        chosen, other = (self.dot, self.comma) if mark == "." else (self.comma, self.dot)
        thousands = unsure & (np.abs(chosen) > np.abs(other))
        result = np.where(unsure, chosen, sure)
        if decimal is None and thousands.any():
            plain = ~unsure & ~np.isnan(sure)
            group = "," if mark == "." else "."
            proven = any(group in str(self.cells[i]) for i in np.flatnonzero(plain & ~(other > 0)))
            rest = sure[~thousands & ~np.isnan(sure)]
            counts = len(rest) and np.all((np.abs(rest) < 1000) & (rest == np.round(rest)))
            if not proven and not (counts and np.abs(rest).max() >= 100):
                result[thousands] = np.nan
        return result
