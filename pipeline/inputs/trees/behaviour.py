"""What the columns of a tree list are, as far as their values show it. No name is read here."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from standwise.estimation.arrays import Bools, Floats, Ints, sum_by

from ...errors import Problems
from ...readers.ids import labels
from ...readers.tables import holds_numbers, numbers

_MOST_ROWS = 200_000
"""A longer list is judged by some of its plots, since pairs of columns are compared."""
_GLANCE = 500
"""The rows by which such a pair is first tried."""
_MOST_CODES = 12
"""More values than this are no status."""
_LEAST_SHARE = 0.03
"""Codes on a smaller share of the trees move the results by less than their usual error."""


@dataclass(frozen=True)
class Split:
    """How a column parts the trees of a plot into sets that each look like a whole plot.

    Attributes
    ----------
    numbering
        The column of tree numbers that start again in each set, if there is one.
    trees
        Whether the sets hold the ``same`` trees, grown, or ``other`` ones.
    """

    numbering: str | None = None
    trees: Literal["same", "other", "unknown"] = "unknown"


def numbers_in(table: pd.DataFrame, name: str) -> Floats | None:
    """A column as numbers, if it holds any and nothing else."""
    if holds_numbers(table[name]):
        with Problems().gather():
            values: Floats = numbers(table, name, "").to_numpy()
            return values if np.isfinite(values).any() else None
    return None


class Behaviour:
    """Judges the columns of `table`, which has a row for each tree in the order of the file.

    `plot` tells the plots apart, and `sizes` has those of ``species``, ``dbh`` and ``height`` that
    are known.
    """

    def __init__(self, table: pd.DataFrame, plot: Ints, sizes: pd.DataFrame) -> None:
        plot = pd.factorize(plot, use_na_sentinel=False)[0]
        self.rows: Bools = plot % (1 + len(plot) // _MOST_ROWS) == 0
        self.plot: Ints = pd.factorize(plot[self.rows])[0]
        self.table = table[self.rows]
        sizes = sizes.reindex(columns=["species", "dbh", "height"])[self.rows]
        self.species: Ints = pd.factorize(sizes["species"], use_na_sentinel=False)[0]
        self.dbh, self.height = (sizes[name].to_numpy(float) for name in ("dbh", "height"))
        self.codes = {n: pd.factorize(labels(self.table[n]).fillna(""))[0] for n in table}
        self._sets = {name: _joint(self.plot, codes) for name, codes in self.codes.items()}
        found = {name: numbers_in(self.table, name) for name in table}
        self.values = {name: values for name, values in found.items() if values is not None}

    def _discrete(self, name: str) -> bool:
        return name not in self.values or not (self.values[name] % 1 > 0).any()

    def varies(self, name: str) -> Bools:
        """The rows of the plots on which a column has several values."""
        return _levels(self.plot, self._sets[name])[self.plot] > 1

    def is_weight(self, name: str) -> bool:
        """Whether a column falls with the diameter, as on concentric circles or angle counts."""
        values = self.values.get(name)
        if values is None or not (values > 0).mean() > 0.8 or self._counts_up(values):
            return False
        diameters: Iterable[Floats] = [self.dbh]
        if np.isnan(self.dbh).all():
            diameters = (v for n, v in self.values.items() if n != name and _distinct(v) > 20)
        # Trees at the forest edge have rare weights of their own.
        common = np.bincount(self.codes[name])[self.codes[name]] > 0.05 * len(values)
        readings = [values, np.where(common, values, np.nan)][: 1 + (0.85 < common.mean() < 1)]
        return any(
            self._inverse(values, dbh) or any(self._steps(-read, dbh) for read in readings)
            for dbh in diameters
        )

    def circle_limits(self, name: str) -> dict[float, float]:
        """For a column that rises in steps like a radius or an area: each value's least dbh."""
        values = self.values.get(name)
        if values is None or not (values > 0).all() or _distinct(values) > 4:
            return {}
        if self._counts_up(values) or not self._steps(values, self.dbh):
            return {}
        names_class = np.nanmedian(np.abs(np.log(values / self.dbh))) < 0.3
        if names_class or values.min() < 2:
            return {}
        return dict(pd.Series(self.dbh).groupby(values).min())

    @staticmethod
    def _counts_up(values: Floats) -> bool:
        """Whether the values are 1, 2, 3 and so on, as classes and numbers are."""
        levels = np.unique(values[values > 0])
        return len(levels) > 2 and bool((np.diff(levels) == 1).all()) and levels[0] == 1

    def _steps(self, values: Floats, dbh: Floats) -> bool:
        """Whether the values stay level along the diameters of a plot, but for steps upwards."""
        known = np.isfinite(dbh) & (np.nan_to_num(values) != 0)
        by_size = pd.Series(values[known]).groupby([self.plot[known], dbh[known]]).mean()
        change = by_size.groupby(level=0).diff().dropna().round(9)
        up, down = (change > 0).sum(), (change < 0).sum()
        # Chance gives as many steps down as up.
        return bool(up >= 3 and up - down >= 0.7 * (up + down) and up < 0.7 * len(change)) and (
            up >= 8 or bool((by_size.groupby(level=1).mean().diff().dropna() > -1e-9).all())
        )

    def _inverse(self, values: Floats, dbh: Floats) -> bool:
        """Whether values times basal area are the same for the trees of a plot."""
        # Diameters that are all alike would make any constant pass.
        trees = pd.DataFrame({"product": values * dbh**2, "dbh": dbh}).dropna()
        ratio = trees / trees.groupby(self.plot[trees.index]).transform("median")
        ratio = ratio["product"][~ratio["dbh"].between(0.97, 1.03)]
        return len(ratio) >= 10 and bool(ratio.between(0.97, 1.03).mean() > 0.7)

    def angle_count_factor(self, name: str) -> float | None:
        """The basal area factor (m²/ha), if a column holds the distances (m) of an angle count."""
        ratio = self.values.get(name, np.nan) / self.dbh
        if len(ratio := np.sort(ratio[ratio >= 0])) < 100:
            return None
        # Stems lie evenly within a limit that grows with the diameter, so the square is uniform.
        limit = float(np.quantile(ratio, 0.95)) / 0.95**0.5
        even = limit * np.linspace(0, 1, len(ratio)) ** 0.5
        if not (0.1 < limit < 0.6 and np.abs(ratio - even).mean() < 0.025 * limit):
            return None
        return 0.25 / limit**2 if (ratio > 1.1 * limit).mean() < 0.01 else None

    def further_stems(self, akin: Iterable[str] = ()) -> list[str]:
        """The columns that hold a diameter for some trees. Those `akin` to the first need less."""
        found: dict[str, Bools] = {}
        measured, known = self.height > 0, self.dbh > 0
        for name, values in self.values.items() if known.any() else ():
            filled = (values > 0) & known
            if not 0 < filled.sum() < 0.95 * known.sum():
                continue
            ratio = values[filled] / self.dbh[filled]
            # Stems are calipered from the same least diameter as trees.
            sized = np.median(ratio) < 1.3 and values[filled].min() > 0.5 * self.dbh[known].min()
            sampled = measured.mean() < 0.9 and measured[filled].mean() > 0.9
            thinner = (ratio <= 1.02).mean() > 0.95
            # A height grows with about the root of the diameter, and a stem in step with it.
            logs = pd.DataFrame({"stem": values[filled], "dbh": self.dbh[filled]}).transform(np.log)
            in_step = len(logs) >= 5 and logs.cov().iloc[0, 1] > 0.8 * logs["dbh"].var()
            alone = _distinct(values[filled]) > max(2, min(filled.sum() / 3, _MOST_CODES))
            alone = (
                alone
                and not sampled
                and np.median(ratio) > 0.3
                and (thinner or in_step or measured.any())
            )
            follows = any(not (filled & ~earlier).any() for earlier in found.values())
            if sized and (alone or follows or name in akin):
                found[name] = filled
        return list(found)

    def tallies(self) -> list[str]:
        """The columns that count stems, in a list whose rows are not single trees."""
        counts = [
            name
            for name, values in self.values.items()
            if self._discrete(name)
            and not (values < 0).any()
            and np.nanmedian(values) < 100
            and not self._numbers_rows(name)
        ]
        if np.isnan(self.dbh).all():
            # Every class is empty somewhere, and no row has a measurement of its own.
            gaps = [name for name in counts if not (self.values[name] > 0).all()]
            names = list(self.table)
            span = names[names.index(gaps[0]) : names.index(gaps[-1]) + 1] if gaps else []
            few = np.median(np.bincount(self.plot)) <= 8
            return [name for name in span if name in counts] if len(gaps) >= 3 and few else []
        # Among single trees, so few diameters would often come twice on a plot.
        kinds, dbh = (
            _joint(self.plot, self.species),
            pd.factorize(self.dbh, use_na_sentinel=False)[0],
        )
        chance = _pairs(kinds) * _pairs(dbh) / max(_pairs(0 * dbh), 1)
        if _distinct(self.dbh) > 60 or chance < 5 or _pairs(_joint(kinds, dbh)) > 0.1 * chance:
            return []
        return [
            name
            for name in counts
            if self.varies(name).mean() > 0.5
            and np.nanmin(self.values[name]) <= 2
            and not pd.Series(self.values[name]).corr(pd.Series(self.dbh)) > 0.5
        ]

    def _numbers_rows(self, name: str) -> bool:
        """Whether a column has a value for each row, and none twice on a plot."""
        sets = self._sets[name]
        filled = (self.values[name] > 0).all()
        return bool(filled and _pairs(self.plot) >= 20 and not _pairs(sets))

    @cached_property
    def _numberings(self) -> list[str]:
        """The columns that could number the trees of a plot, or of a part of it."""
        return [
            name
            for name in self.table
            if self._discrete(name)
            and self.table[name].notna().mean() > 0.9
            and np.median(_levels(self.plot, self._sets[name])) >= 3
        ]

    def numbers_stems(self, name: str) -> bool:
        """Whether a column tells apart the stems of the few trees that have several rows."""
        further = self.codes[name] != np.bincount(self.codes[name]).argmax()
        for other in self._numberings if further.mean() < 0.35 else ():
            tree = self._sets[other]
            forked = np.bincount(tree)[tree[further]] > 1
            if other != name and forked.mean() > 0.9 and not _pairs(_joint(tree, self.codes[name])):
                return True
        return False

    def split(self, name: str) -> Split | None:
        """How a column parts plots into visits, subplots or plots of one number, if it does."""
        parted, sets = self.varies(name), self._sets[name]
        size = np.bincount(sets)
        if not parted.any() or np.median(size[np.bincount(sets, parted) > 0]) < 3:
            return None
        if self._describes_trees(name):
            return None
        plot, sets = self.plot[parted], sets[parted]
        largest = pd.Series(size[sets]).groupby(plot).transform("max").to_numpy()
        rest = 1 - largest / np.bincount(plot)[plot]
        for other in (other for other in self._numberings if other != name):
            if self._starts_again(self.codes[other][parted], plot, sets):
                return Split(other, self._compare(name, other, alike=np.median(rest) > 0.4))
        blocks = _runs(sets) <= 1.05 * _distinct(sets)
        apart = _runs(self.plot) - _distinct(self.plot) >= _distinct(plot)
        if np.median(rest) < (0.2 if apart else 0.3):
            return None
        if blocks and (apart or parted.mean() > 0.2) and len(sets) >= 8:
            return Split()
        return Split() if self._even(plot, sets) else None

    @staticmethod
    def _starts_again(number: Ints, plot: Ints, sets: Ints) -> bool:
        """Whether numbers come again on most rows of a plot, and not by chance never in one set."""
        # A few plots rule out most pairs of columns.
        some = np.flatnonzero(plot <= plot[:_GLANCE].max())[: 4 * _GLANCE]
        if _unique(_joint(sets[some], number[some])) < 0.6:
            return False
        tree, within = _joint(plot, number), _joint(sets, number)
        again = (np.bincount(tree)[tree] > 1).mean()
        chance, found = _pairs(tree) * _pairs(sets) / _pairs(plot), _pairs(within)
        clear = found < min(0.35 * chance, chance - 3.5 * chance**0.5) or (again > 0.9 > found)
        return bool(again >= 0.5 and clear and _unique(within) > 0.7)

    def _compare(
        self, name: str, number: str, *, alike: bool
    ) -> Literal["same", "other", "unknown"]:
        """Whether the rows that share a tree number show one tree that has grown."""
        logs = pd.Series(np.log(self.dbh))
        trees = pd.DataFrame({"tree": self._sets[number], "set": self._sets[name], "log": logs})
        trees["rank"] = logs - logs.groupby(trees["set"]).transform("mean")
        trees["order"] = pd.factorize(labels(self.table[name]).fillna(""), sort=True)[0]
        trees = trees.dropna().drop_duplicates(["tree", "set"]).sort_values(["tree", "order"])
        before = trees.groupby("tree").shift().dropna()
        after = trees.loc[before.index]
        if len(before) < 10 or not min(before["rank"].std(), after["rank"].std()) > 0:
            return "unknown"
        if (likeness := before["rank"].corr(after["rank"])) < 0.5:
            return "other"
        growth = after["log"] - before["log"]
        one_way = max((growth > -0.02).mean(), (growth < 0.02).mean()) > 0.9
        return "same" if alike and one_way and likeness > 0.85 else "unknown"

    @staticmethod
    def _even(plot: Ints, sets: Ints) -> bool:
        """Whether the sets of each plot are far more alike in size than chance would make them."""
        size, first = np.bincount(sets), ~pd.Series(sets).duplicated().to_numpy()
        plot, size = plot[first], size[sets[first]].astype(float)
        mean = (sum_by(plot, size, 0) / np.maximum(np.bincount(plot), 1))[plot]
        freedom = len(size) - _distinct(plot)
        return bool(freedom >= 10 and ((size - mean) ** 2 / mean).sum() < 0.2 * freedom)

    def _describes_trees(self, name: str) -> bool:
        """Whether a column follows from the species or the diameter, or marks the height trees."""
        codes, measured = self.codes[name], self.height > 0
        if _levels(self.species, _joint(self.species, codes)).max() == 1:
            return True
        usual = codes == np.bincount(codes).argmax()
        if measured.mean() < 0.5 and (measured != usual).mean() > 0.98:
            return True
        by_size = codes[np.lexsort((codes, self.dbh))][: np.isfinite(self.dbh).sum()]
        return len(by_size) >= 20 and _runs(by_size) <= 2 * _distinct(codes) < len(by_size) / 3

    def may_be_status(self, name: str) -> bool:
        """Whether a column gives most trees one of a few codes, and enough of them another."""
        shares = np.bincount(self.codes[name]) / len(self.plot)
        counts = name in self.values and (self.values[name] == 1).mean() >= 0.5
        few = len(shares) <= 3 or (len(shares) <= _MOST_CODES and shares.max() >= 0.5) or counts
        if not (few and self._discrete(name) and 1 - shares.max() >= _LEAST_SHARE):
            return False
        # A column that seldom changes within a plot describes the plot.
        rare = self.codes[name] != shares.argmax()
        if (
            self.varies(name)[rare].mean() < 0.5
            or len(self.plot) < 20
            or not _pairs(self._sets[name])
        ):
            return False
        names_species = not self.species.any() and name not in self.values and len(shares) > 3
        names_species = names_species and shares.max() < 0.6
        return not (names_species or self._describes_trees(name) or self.numbers_stems(name))


def _joint(first: Ints, second: Ints) -> Ints:
    """Codes for the pairs of two codes."""
    return np.asarray(pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0])


def _levels(group: Ints, sets: Ints) -> Ints:
    """How many sets each group has, where each set lies within one group."""
    of_set = np.zeros(sets.max() + 1, np.intp)
    of_set[sets] = group
    return np.bincount(of_set)


def _distinct(values: Floats | Ints) -> int:
    return int(pd.Series(values).nunique())


def _pairs(codes: Ints) -> float:
    """The pairs of rows that have the same code."""
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)


def _unique(codes: Ints) -> float:
    """The share of rows whose code no other has."""
    return float((np.bincount(codes)[codes] == 1).mean())


def _runs(codes: Ints) -> int:
    """The stretches of rows with one code."""
    return 1 + int(np.count_nonzero(np.diff(codes)))
