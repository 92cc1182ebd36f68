"""What a tree list holds: its sizes and their units, and what each row stands for."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from standwise.estimation.arrays import Floats, Ints
from standwise.estimation.field import basal_area
from standwise.estimation.field.heights import FEWEST_HEIGHTS
from standwise.estimation.field.units import factor

from ...inputs.plot_columns import joined_ids, unit_in_name, usual_coordinates
from ...inputs.trees import columns as usual
from ...inputs.trees.behaviour import Behaviour
from ...inputs.trees.overlooked import COUNT, FACTOR, akin_to, class_columns, weight_key
from ...readers.ids import labels
from ...readers.layout import name_key
from . import names
from .linking import Ids, locate, shared_ids
from .table import Table

_FEWEST_TREES = 100
_US_INVENTORY = re.compile(r"tpa_unadj|volcf|statuscd|plt_cn")
"""Columns of a published format, which is in inches and feet without saying so."""
_PER_HECTARE = re.compile(r"tph|ha$|hectare$")


@dataclass(frozen=True)
class Choice:
    """A value for a key, and whether it is a guess rather than what the file says."""

    value: str | float | list[str]
    guessed: bool = False


@dataclass(frozen=True, eq=False)
class TreeLayout:
    """A tree list, beside the table of its plots if there is one."""

    trees: Table
    plots: Table | None

    @cached_property
    def ids(self) -> tuple[Ids, Ids]:
        """The columns of plot ids in the plots' table and in the list."""
        return shared_ids(self.plots, self.trees)

    @cached_property
    def girth(self) -> str | None:
        """The column of girths, in a list without diameters."""
        return None if self.trees.usual(usual.DBH_NAMES) else self.trees.usual(usual.GIRTH_NAMES)

    @cached_property
    def stem(self) -> str | None:
        """The column of diameters or girths."""
        return self.girth or self.trees.usual(usual.DBH_NAMES)

    @cached_property
    def height(self) -> str | None:
        """The column of heights."""
        return self.trees.usual(usual.HEIGHT_NAMES)

    @cached_property
    def species(self) -> str | None:
        """The column of species."""
        return self.trees.usual(usual.SPECIES_NAMES)

    @property
    def has_diameters(self) -> bool:
        """Whether the trees get diameters, if only from the classes of a tally."""
        return bool(self.stem or self.classes)

    @property
    def has_curves(self) -> bool:
        """Whether enough trees have a diameter and a height."""
        return bool((self._read(self.stem) * self._read(self.height) > 0).sum() >= FEWEST_HEIGHTS)

    @cached_property
    def published(self) -> bool:
        """Whether it is a list of the US inventory."""
        return any(_US_INVENTORY.match(name_key(name)) for name in self.trees.frame)

    @property
    def imperial(self) -> bool:
        """Whether it is in inches and feet."""
        return self.published or self.units["dbh"].value == "in"

    def _read(self, name: str | None) -> Floats:
        values = self.trees.numbers(name) if name else pd.Series(np.nan, self.trees.frame.index)
        return np.asarray(values.where(values > 0))

    @cached_property
    def units(self) -> dict[str, Choice]:
        """Of ``dbh`` and ``height``. They are sure if named, or if only cm and m fit each other."""
        columns = {"dbh": self.stem, "height": self.height}
        named = {key: name and unit_in_name(name, "length") for key, name in columns.items()}
        if self.published:
            return {"dbh": Choice(named["dbh"] or "in"), "height": Choice(named["height"] or "ft")}
        dbh = pd.Series(self._read(self.stem) / (np.pi if self.girth else 1))
        height = pd.Series(self._read(self.height))
        middle, tall = dbh.median(), height.quantile(0.9)
        # A tree has about 0.8 m of height for each cm, which is 6.7 ft an inch and 8 dm a cm.
        slender = (height / dbh).median()
        acres = any(name_key(name).startswith("tpa") for name in self.trees.frame)
        english = name_key(self.stem) in ("dbh", "dia", "diam", "diameter", "d")
        feet = english and not named["height"] and 3.2 < slender < 10 and tall < 160
        feet = feet or (english and named["height"] == "ft")
        unit = "mm" if middle > 90 else "m" if middle < 1.5 else "in" if acres or feet else "cm"
        unit = named["dbh"] or unit
        slender /= factor(unit, "cm")
        upright = "cm" if tall > 600 else "dm" if tall > 120 or slender > 3.2 else "m"
        upright = named["height"] or ("ft" if unit == "in" and not slender < 1.45 else upright)
        sure = (unit, upright) == ("cm", "m") and 0.25 < slender < 1.45
        return {
            "dbh": Choice(unit, not (named["dbh"] or sure)),
            "height": Choice(upright, not named["height"] and upright != "m"),
        }

    @cached_property
    def dbh(self) -> Floats:
        """Each row's diameter in cm."""
        scale = factor(str(self.units["dbh"].value), "cm") / (np.pi if self.girth else 1)
        return self._read(self.stem) * scale

    @cached_property
    def seen(self) -> Behaviour:
        """The columns that have no meaning yet."""
        frame, keys = self.trees.frame, self.ids[1]
        plot: Ints = np.zeros(len(frame), np.intp)
        if keys:
            plot = pd.factorize(joined_ids([labels(frame[key]) for key in keys]))[0]
        # Further stems are compared with the first in its own unit.
        sizes = {"dbh": self._read(self.stem), "height": self._read(self.height)}
        species = frame[self.species].to_numpy() if self.species else None
        rest = [name for name in frame if name not in (*keys, self.stem, self.height, self.species)]
        return Behaviour(frame[rest], plot, pd.DataFrame(sizes).assign(species=species))

    @cached_property
    def stems(self) -> Choice | None:
        """The column of diameters or girths, with those of further stems that are named alike."""
        if self.stem is None:
            return None
        akin = akin_to(self.stem, list(self.seen.table))
        further = [name for name in self.seen.further_stems(akin) if name in akin]
        return Choice([self.stem, *further], guessed=True) if further else Choice(self.stem)

    @cached_property
    def classes(self) -> list[str]:
        """The columns of a tally by diameter class."""
        return class_columns(self.seen)

    @cached_property
    def weights(self) -> dict[str, Choice]:
        """The keys by which the list itself says what a row stands for."""
        trees, found = self.trees, {}
        counter = next((name for name in trees.frame if COUNT.fullmatch(name_key(name))), "")
        if count := self.classes or counter:
            found["count"] = Choice(count, guessed=True)
        if (name := trees.usual(["baf"])) and trees.numbers(name).nunique() == 1:
            baf = float(trees.numbers(name).max())
            value = f"{baf:g} ft2/ac" if self.imperial else baf
            return found | {"baf": Choice(value, self.imperial or baf >= 5)}
        columns = [name for name, values in self.seen.values.items() if (values > 0).any()]
        named = (name for name in columns if FACTOR.fullmatch(name_key(name)))
        stepping = (name for name in columns if name != count and self.seen.is_weight(name))
        if (name := next(named, None) or next(stepping, None)) is None:
            return found
        if usual.PER_ACRE.search(name_key(name)):
            return found | {"per_acre": Choice(name)}
        if _PER_HECTARE.search(name_key(name)):
            return found | {"per_hectare": Choice(name)}
        key = weight_key(self.seen.values[name])
        key = "per_acre" if key == "per_hectare" and self.imperial else key
        return {key: Choice(name, guessed=True)} | found

    @property
    def needs_size(self) -> bool:
        """Whether it takes the plots' size to put the trees per hectare."""
        return not self.weights.keys() - {"count"}

    @cached_property
    def _place(self) -> Ints | None:
        return locate(self.plots, self.trees, *self.ids) if self.plots and self.ids[0] else None

    @cached_property
    def reach(self) -> Choice | None:
        """The radius of plots on which thin trees stand as far out as thick ones."""
        trees, plots, column = self.trees, self.plots, self.trees.usual(names.DISTANCE_NAMES)
        stems = usual_coordinates(trees.frame.columns)
        centres = plots and usual_coordinates(plots.frame.columns)
        if column and not self.imperial:
            distance = trees.numbers(column).to_numpy()
        elif stems and plots and centres and self._place is not None:
            offsets = [
                trees.numbers(stem).to_numpy()
                - np.append(plots.numbers(centre), np.nan)[self._place]
                for stem, centre in zip(stems, centres, strict=True)
            ]
            distance = np.hypot(*offsets)
        else:
            return None
        known = np.isfinite(distance + self.dbh)
        if known.sum() < _FEWEST_TREES:
            return None
        distance, size = distance[known], self.dbh[known]
        # On a circle, a share q of the trees stands within the radius times the root of q.
        radius = float(np.quantile(distance, 0.98) / math.sqrt(0.98))
        thin = np.quantile(distance[size <= np.quantile(size, 0.15)], 0.9) / math.sqrt(0.9)
        if not (2 <= radius <= 60 and thin > 0.93 * radius):
            return None
        areas = (100, 200, 250, 300, 400, 500, 1000)
        rounded = [round(radius * 2) / 2, *(round(math.sqrt(area / math.pi), 2) for area in areas)]
        nearest = min(rounded, key=lambda other: abs(other - radius))
        radius = nearest if abs(nearest - radius) < 0.01 * radius else round(radius, 1)
        return Choice(radius, guessed=not self._gives_basal_area(radius))

    def _gives_basal_area(self, radius: float) -> bool:
        """Whether the trees on circles of a radius add up to a column of the plots."""
        if self.plots is None or self._place is None:
            return False
        sums = (
            pd.Series(basal_area(self.dbh)).groupby(self._place).sum() * 1e4 / (math.pi * radius**2)
        )
        columns = (self.plots.numbers(name).reset_index(drop=True) for name in self.plots.frame)
        return any(((column / sums - 1).abs() < 0.005).mean() > 0.5 for column in columns)
