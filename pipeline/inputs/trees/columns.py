"""The columns of a tree list: their usual names, and taking them out with what is wrong."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.estimation.arrays import Bools, Floats, Ints

from ...errors import Problems
from ...project.spelling import setting
from ...project.trees import TreeSettings
from ...readers.ids import labels
from ...readers.layout import name_key
from ...readers.tables import find_column, has_column, list_rows, numbers


def _with_units(names: str, units: str) -> tuple[str, ...]:
    ends = [
        "",
        *(form.format(u) for u in units.split() for form in ("_{}", "_({})", "({})", "_[{}]")),
    ]
    return tuple(name + end for name in names.split() for end in ends)


DBH_NAMES = _with_units("dbh bhd dap dhp diameter diam dia d130 d13 d1.3 lpm d", "cm mm in m")
GIRTH_NAMES = _with_units("girth gbh circumference circ c130 c13 umfang", "cm mm in m")
HEIGHT_NAMES = _with_units("height ht htot hoehe höhe hauteur altura pituus höjd h", "m ft dm cm")
SPECIES_NAMES = (
    *("species", "species_code", "tree_species", "spcd", "spp", "sp", "baumart", "essence"),
    *("especie", "puulaji", "trädslag", "treslag"),
)
WHOLE_VOLUME = re.compile(
    r"((total|stem|tree)_?)?(vol(umen?)?|v|vcc|vfm|vorrat|volcf(net|grs))(_?(tot(al)?|ob|ub))?"
    r"(_?(m3|dm3|l|ft3|cuft))?(_?(ha|ac))?"
)
WHOLE_BIOMASS = re.compile(
    r"((total|tree)_?)?(agb|biomass[ae]?|drybio_ag)(_(t|mg|kg|lbs?))?(_?(ha|ac))?"
)
PER_ACRE = re.compile(r"(^|_)(tpa|ac|acre)(_|$)")


@dataclass(frozen=True, eq=False)
class TreeColumns:
    """Takes columns from the table, and gathers what is wrong with them or was assumed.

    Attributes
    ----------
    file, row
        The table as read, and the row in it of each entry. A row with several stems or tallies
        has an entry for each, and all that is taken out has a value for each entry.
    used
        The columns that have been given a meaning.
    unreadable
        Those that were refused as a whole, and so need no further complaint.
    units
        Of ``dbh`` and ``height`` in the file, whether a key or a column's name gives them.
    """

    file: pd.DataFrame
    row: Ints
    settings: TreeSettings
    notes: list[Note]
    problems: Problems = field(default_factory=Problems)
    used: set[str] = field(default_factory=set)
    unreadable: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)

    @cached_property
    def raw(self) -> pd.DataFrame:
        """The user's cells for each entry."""
        return self.file.iloc[self.row].reset_index(drop=True)

    def use(self, name: str) -> str:
        """The table's spelling of a column, which counts as used from now on."""
        self.used.add(spelled := find_column(self.file, name, self.settings.path))
        return spelled

    def numbers(self, name: str, *aliases: str) -> Floats:
        """A column of numbers, with 0 for blanks if the user says so under any of its names."""
        values: Floats = np.full(len(self.row), np.nan)
        self.unreadable.add(name)
        with self.problems.gather():
            values = numbers(self.file, self.use(name), self.settings.path).to_numpy()[self.row]
            self.unreadable.remove(name)
        return np.nan_to_num(values) if self.blank_is_zero(*aliases) else values

    def blank_is_zero(self, *names: str) -> bool:
        """Whether the user counts blanks as 0 in a column that goes by these names."""
        return bool({*map(name_key, names)} & {*map(name_key, self.settings.blank_is_zero)})

    def labels(self, name: str) -> pd.Series:
        """A column as text."""
        return labels(self.raw[self.use(name)])

    def unused(self) -> list[str]:
        """The columns that no key names."""
        ignored = {*map(name_key, self.settings.ignore)}
        return [n for n in self.file if n not in self.used and name_key(n) not in ignored]

    def once(self, entries: Bools) -> Bools:
        """The first of these entries in each row of the file."""
        return np.asarray(entries & ~pd.Series(np.where(entries, self.row, -1)).duplicated())

    def rows(self, entries: Bools, name: str | None = None) -> str:
        """Name the rows of the file that hold these entries, with a column's values."""
        held = np.bincount(self.row, np.asarray(entries), len(self.file)) > 0
        return list_rows(self.file, held, name)

    def adding(self, key: str, names: Iterable[str]) -> str:
        """The line of the project file that adds names to a list such as ``ignore``."""
        return setting(key, [*getattr(self.settings, key), *names])

    def refuse(self, entries: Bools, name: str | None, fault: str, remedy: str) -> None:
        """Record a mistake in some rows of a column."""
        if entries.any() and name and name not in self.unreadable and has_column(self.file, name):
            spelled = self.use(name)
            where = self.rows(entries, spelled)
            self.problems.add(f"{self.settings.path}: {spelled!r} {fault} in {where}. {remedy}")

    def note(
        self, code: str, text: str, entries: Bools | None = None, *, warning: bool = False
    ) -> None:
        """Note something about the file, or about some of its rows."""
        count = None if entries is None else int(entries.sum())
        self.notes.append(Note(code, f"{self.settings.path.name}: {text}", count, warning))
