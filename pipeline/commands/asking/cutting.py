"""Areas cut by the stands, and the units that lie in each portion."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.estimation.parts.product import normalised
from standwise.estimation.population import area_means
from standwise.estimation.unit.summary import AreaSummary
from standwise.estimation.unit.targets import Targets, cut_variance

from ...outputs.fit_file import StoredFit, StoredParts, UnitPlaces
from ...readers.vectors import repair
from .finished_run import FinishedRun

_SLIVER = 0.01  # m²; what reprojection leaves along a shared border
_ALIKE = 1e-6
_REACH = 200.0  # m; no unit's centre lies farther from its stand


@dataclass(frozen=True, eq=False)
class Cut:
    """The portions that some areas have of the stands' forest.

    Attributes
    ----------
    area, stand
        The positions of each portion's area and stand.
    outline, forest
        The portion, and its stand's forest.
    size
        The portion's square metres.
    uncut
        Whether it is all the ground that its stand has in the groups.
    """

    run: FinishedRun
    area: Ints
    stand: Ints
    outline: Any
    forest: Any
    size: Floats
    uncut: Bools
    _shares: dict[str, tuple[Ints, Ints, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, run: FinishedRun, outlines: Any) -> "Cut":
        """Cut valid polygons. Where stands overlap, the smaller has the ground, as in the groups.

        A polygon that is one stand's outline is that stand.
        """
        ground, drawn = run.ground, np.flatnonzero(run.ground.drawn_area > 0)
        area, found = shapely.STRtree(shapely.box(*ground.bounds[drawn].T)).query(outlines)
        stand = drawn[found]
        forest = once = ground.forest[stand]
        if ground.exclusive is not None:
            same = np.abs(shapely.bounds(outlines[area]) - ground.bounds[stand]).max(axis=1) < 0.01
            same &= np.isclose(shapely.area(outlines[area]), ground.drawn_area[stand], rtol=_ALIKE)
            first = np.flatnonzero(same)[np.unique(area[same], return_index=True)[1]]
            once = ground.exclusive[stand]
            once[np.isin(area, area[first])] = shapely.Polygon()
            once[first] = forest[first]
        shapely.prepare(outlines)
        crossed = ~shapely.contains_properly(outlines[area], once)
        outline = once.copy()
        outline[crossed] = repair(shapely.intersection(outlines[area[crossed]], once[crossed]))
        size = shapely.area(outline)
        rows, uncut = size > _SLIVER, size > (1 - _ALIKE) * shapely.area(once)
        return cls(
            run, area[rows], stand[rows], outline[rows], forest[rows], size[rows], uncut[rows]
        )

    @property
    def fraction(self) -> Floats:
        """Each portion's share of its stand's forest."""
        share = self.size / self.run.ground.forest_area[self.stand]
        return np.where(share > 1 - _ALIKE, 1.0, share)

    def portions(self, number: int, fit: StoredFit) -> Targets:
        """The portions as targets of an attribute's fit."""
        portions = self._from_units(number, fit)
        if fit.exclusive is None:
            return portions
        kept = self.uncut & (self.fraction < 1) & ~np.isnan(portions.x[:, 0])
        return portions.where(kept, fit.exclusive.take(self.stand))

    def _from_units(self, number: int, fit: StoredFit) -> Targets:
        stands = fit.stands.take(self.stand)
        if (self.fraction == 1).all():
            return stands
        units, portion, row, share = self._units(f"{number}/units", fit)
        weight = units.weight * np.isfinite(units.values[:, 0])
        x, k = np.nan_to_num(units.values[:, :-1]), np.nan_to_num(units.values[:, -1])
        inside = portion, weight[row] * share, x[row], k[row], 0 * share
        whole = AreaSummary.of([(units.stand, weight, x, k, 0 * k)], fit.stands.x.shape)
        summaries = AreaSummary.of([inside], stands.x.shape), whole
        if not fit.within_stands:
            return stands.portions(self.fraction, *summaries, None)
        portions = stands.portions(self.fraction, *summaries, fit.noise)
        predicted = x @ fit.model.coefficients
        g_cut = cut_variance(predicted, units.stand, weight, (portion, row, share), self.stand)
        terms = {**portions.errors.independent, "g_cut": g_cut}
        return replace(portions, errors=replace(portions.errors, independent=terms))

    def extrapolated(self, number: int, fit: StoredFit) -> Floats:
        """Each portion's share beyond the plots' range; its stand's where the units do not tell."""
        if f"{number}/beyond/0" not in self.run.file or (self.fraction == 1).all():
            return fit.extrapolated[self.stand]
        units, portion, row, share = self._units(f"{number}/beyond", fit)
        chunk = portion, units.weight[row] * share, [units.values[row, 0]]
        means, size = area_means([chunk], len(self.stand), 1)
        return np.where(size > 0, means[:, 0], fit.extrapolated[self.stand])

    def share_shifts(self, name: str, fit: StoredFit, parts: StoredParts) -> Floats:
        """How the predicted shares of each portion differ from those of its stand."""
        count, width = len(self.stand), len(parts.names)
        if not parts.by_unit or (self.fraction == 1).all():
            return np.zeros((count, width))
        units, portion, row, share = self._units(f"{name}/units", fit)
        amounts = units.values.reshape(-1, width).T
        inside = area_means([(portion, units.weight[row] * share, amounts[:, row])], count, width)[
            0
        ]
        whole = area_means([(units.stand, units.weight, amounts)], len(fit.noise), width)[0]
        inside, whole = (normalised(means, np.nan * means) for means in (inside, whole[self.stand]))
        return np.asarray(np.nan_to_num(inside - whole))

    def _units(self, name: str, fit: StoredFit) -> tuple["StoredUnits", Ints, Ints, Floats]:
        """The units of the stands that are cut, with the values `name`, and those `_inside`."""
        cut = self.fraction < 1
        units = read_units(self.run, name, fit, self.stand[cut])
        if fit.units not in self._shares:
            self._shares[fit.units] = self._inside(units, cut)
        return units, *self._shares[fit.units]

    def _inside(self, units: "StoredUnits", cut: Bools) -> tuple[Ints, Ints, Floats]:
        """Pairs of a portion and a unit of its stand, and the share of the unit that it holds."""
        left = pd.DataFrame({"portion": np.flatnonzero(cut), "stand": self.stand[cut]})
        pairs = left.merge(pd.DataFrame({"stand": units.stand}).reset_index(), on="stand")
        portion, row = pairs["portion"].to_numpy(), pairs["index"].to_numpy()
        half = units.side[row, None] / 2
        low, high = units.centres[row] - half, units.centres[row] + half
        bounds = shapely.bounds(self.outline)[portion]
        near = ((low < bounds[:, 2:]) & (high > bounds[:, :2])).all(axis=1)
        portion, row, squares = portion[near], row[near], shapely.box(*low[near].T, *high[near].T)
        shapely.prepare(self.outline)
        share = shapely.intersects(self.outline[portion], squares) * 1.0
        edge = (share > 0) & ~shapely.contains_properly(self.outline[portion], squares)
        held, whole = (
            shapely.area(shapely.intersection(squares[edge], outline[portion[edge]]))
            for outline in (self.outline, self.forest)
        )
        share[edge] = np.minimum(held / np.maximum(whole, 1e-300), 1)
        return portion, row, share


@dataclass(frozen=True, eq=False)
class StoredUnits:
    """Units with stored `values`: design rows and k, the parts' predictions, or a flag."""

    stand: Ints
    centres: Floats
    side: Floats
    weight: Floats
    values: Floats


def read_units(run: FinishedRun, name: str, fit: StoredFit, stands: Ints) -> StoredUnits:
    """Read the units of some stands, from the blocks that lie near them."""
    bounds, tables = run.ground.bounds[stands], []
    for block, box in enumerate(fit.blocks):
        near = (bounds[:, :2] < box[2:] + _REACH) & (bounds[:, 2:] > box[:2] - _REACH)
        if near.all(axis=1).any():
            places = run.file.get(f"{fit.units}/{block}", UnitPlaces).table()
            rows, values = np.isin(places[:, 0], stands), run.file.array(f"{name}/{block}")
            tables.append(np.column_stack([places[rows], values[rows]]))
    table = np.concatenate(tables) if tables else np.empty((0, fit.stands.x.shape[1] + 6))
    stand, side, weight = table[:, :3].T
    return StoredUnits(stand.astype(np.intp), table[:, 3:5], side, weight, table[:, 5:])
