"""Stands: one valid geometry for each id, its forest, and its groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.metrics.sources.delivery import Delivery

from ..errors import Problems, ProjectError
from ..project.settings import Project
from ..readers.faces import faces
from ..readers.ids import labels, similar_ids
from ..readers.tables import find_column, list_rows
from ..readers.vectors import read_vector, repair, union_by
from .bands import cell_size
from .mask import Mask
from .placement import placement_of

NO_GROUP = "(none)"
"""The group of the stands that have no label, so that the groups add up to the region."""

_SLIVER = 0.1  # m²; rounding along a shared border is no overlap
_ROUNDING = 1e-5  # m²; so small that not even thousands add up to a sliver


@dataclass(frozen=True, eq=False)
class Stands:
    """The stands, in the order of their file. Geometries are never None, but may be empty.

    Attributes
    ----------
    frame
        One row a stand, with the user's columns and the repaired geometry.
    ids
        As typed.
    forest
        Each stand's part within the mask.
    exclusive
        The same with each overlap given to the smallest stand in it; None without overlaps.
    groups
        A column of labels for each name in ``group_by``.
    united
        All outlines as one, where the search for overlaps has given that on its way.
    """

    frame: gpd.GeoDataFrame
    ids: pd.Index
    forest: Any
    exclusive: Any | None
    groups: pd.DataFrame
    notes: tuple[Note, ...] = ()
    united: Any | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def hectares(self, *, exclusive: bool = False) -> NDArray[np.float64]:
        """The forest area of each stand; `exclusive` gives each overlap to one of them."""
        return np.asarray(self._areas[-1 if exclusive else 0] / 1e4)

    @cached_property
    def _areas(self) -> list[Any]:
        return [shapely.area(own) for own in (self.forest, self.exclusive) if own is not None]

    @cached_property
    def _tree(self) -> Any:
        return shapely.STRtree(self.frame.geometry.to_numpy())

    def locate(self, x: Any, y: Any) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Give each position's stand, or -1, and whether it lies in that stand's forest.

        Where stands overlap or touch, the smallest takes the position.
        """
        x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
        known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        outlines = self.frame.geometry.to_numpy()
        point, stand = self._tree.query(shapely.points(x[known], y[known]))
        point = known[point]
        inside = _holds(outlines[stand], x[point], y[point])
        point, stand = point[inside], stand[inside]
        order = np.lexsort((stand, shapely.area(outlines[stand]), point))
        point, first = np.unique(point[order], return_index=True)
        found, in_forest = np.full(len(x), -1, dtype=np.intp), np.zeros(len(x), dtype=bool)
        found[point] = stand[order][first]
        in_forest[point] = _holds(self.forest[found[point]], x[point], y[point])
        return found, in_forest


def _holds(polygons: Any, x: Any, y: Any) -> Any:
    shapely.prepare(polygons)
    return shapely.intersects_xy(polygons, x, y)


def load_stands(
    project: Project,
    crs: pyproj.CRS | None,
    mask: Mask | None = None,
    *,
    delivery: Delivery | None = None,
) -> Stands:
    """Read, repair and reproject the stands, and unite polygons that share an id.

    Parameters
    ----------
    crs
        The delivery's working system.
    delivery
        Gives the system of a file that names none, and the place where the stands should be.
    """
    settings, path, notes = project.stands, project.stands.path, list[Note]()
    frame = read_vector(
        path,
        crs,
        layer=settings.layer,
        shape="Polygon",
        expect=[settings.id, *settings.group_by, *settings.show],
        encoding=settings.encoding,
        placement=placement_of(project, delivery, "stands"),
        notes=notes,
    )
    problems, columns = Problems(), {}
    for name in (settings.id, *settings.group_by, *settings.show):
        with problems.gather():
            columns[name] = labels(frame[find_column(frame, name, path)])
    if not shapely.area(frame.geometry.to_numpy()).sum() > 0:
        problems.add(f"{path} holds no polygon with an area. Name the file of the stands.")
    if settings.id in columns and (unnamed := columns[settings.id].isna()).any():
        problems.add(
            f"{path}: {settings.id!r} is empty in {list_rows(frame, unnamed)}. "
            "Give every stand an id, or remove those polygons."
        )
    problems.stop_if_any()

    owner, names = pd.factorize(columns[settings.id])
    ids = pd.Index(names, dtype=object)
    groups = pd.DataFrame(index=pd.RangeIndex(len(ids)))
    for name in settings.group_by:
        with problems.gather():
            groups[name] = _group(columns[name], name, owner, ids, path, notes)
    problems.stop_if_any()
    notes += similar_ids(ids, "stands", path)
    if len(ids) < len(frame):
        frame = _dissolve(frame, owner, ids, path, notes)
    outlines = frame.geometry.to_numpy()
    _note_small(shapely.area(outlines), ids, cell_size(project, delivery) ** 2, path, notes)
    cut = faces(outlines)
    united = None if cut is None else shapely.union_all(cut[0][cut[1] > 0])
    exclusive = _resolve_overlaps(outlines, cut, ids, path, notes)
    return within_mask(Stands(frame, ids, outlines, exclusive, groups, tuple(notes), united), mask)


def _group(
    column: pd.Series, name: str, owner: Any, ids: pd.Index, path: Path, notes: list[Note]
) -> Any:
    by_stand = column.groupby(owner)
    if (split := by_stand.nunique().to_numpy() > 1).any():
        raise ProjectError(
            f"{path}: polygons that share the id {listing(ids[split])} differ in {name!r}. They "
            "make one stand, which lies in one group. If the ids start again in each group, add "
            "a column that is unique, and name it as id."
        )
    values = labels(by_stand.first())
    if (bare := values.isna().to_numpy()).any():
        message = (
            f"{path.name}: stand {listing(ids[bare])} has no {name!r}, and joins {NO_GROUP!r}. "
            "Fill it in to have it counted in its group."
        )
        notes.append(Note("stands-without-group", message, int(bare.sum()), warning=True))
    notes += similar_ids(values, f"groups of {name!r}", path)
    return values.fillna(NO_GROUP).to_numpy()


def _dissolve(
    frame: gpd.GeoDataFrame, owner: Any, ids: pd.Index, path: Path, notes: list[Note]
) -> gpd.GeoDataFrame:
    outlines = frame.geometry.to_numpy()
    order = np.lexsort((-shapely.area(outlines), owner))
    largest = order[np.unique(owner[order], return_index=True)[1]]
    shared = np.bincount(owner) > 1
    table = frame.drop(columns="geometry")
    counts = table[shared[owner]].astype(str).groupby(owner[shared[owner]]).nunique()
    message = f"{path.name}: the polygons of stand {listing(ids[shared])} were united."
    if differing := [name for name in counts if counts[name].max() > 1]:
        message += (
            f" They differ in {listing(map(repr, differing))}; the largest's values are kept."
        )
    notes.append(Note("united-polygons", message, int(shared.sum()), warning=bool(differing)))
    return gpd.GeoDataFrame(
        table.iloc[largest].reset_index(drop=True),
        geometry=gpd.GeoSeries(repair(union_by(outlines, owner, len(ids))), crs=frame.crs),
    )


def _note_small(areas: Any, ids: pd.Index, cell: float, path: Path, notes: list[Note]) -> None:
    if (empty := areas == 0).any():
        message = f"{path.name}: stand {listing(ids[empty])} has no area, and gets no estimate."
        notes.append(Note("empty-stands", message, int(empty.sum()), warning=True))
    if (tiny := ~empty & (areas < cell)).any():
        message = f"{path.name}: stand {listing(ids[tiny])} is smaller than {cell:.0f} m², a cell."
        notes.append(Note("tiny-stands", message, int(tiny.sum())))


def _resolve_overlaps(
    outlines: Any, cut: tuple[Any, Any] | None, ids: pd.Index, path: Path, notes: list[Note]
) -> Any | None:
    areas = shapely.area(outlines)
    rank = np.argsort(np.argsort(areas, kind="stable"))
    suspects = np.arange(len(outlines))
    if cut is not None:
        overlaps = cut[0][(cut[1] > 1) & (shapely.area(cut[0]) > _ROUNDING)]
        suspects = np.unique(shapely.STRtree(outlines).query(overlaps, "intersects")[1])
    loser, winner = suspects[shapely.STRtree(outlines[suspects]).query(outlines[suspects])]
    loser, winner = (side[rank[winner] < rank[loser]] for side in (loser, winner))
    # Most neighbours only touch, and the predicate is far cheaper than the intersection.
    inner = shapely.relate_pattern(outlines[loser], outlines[winner], "T********")
    loser, winner = loser[inner], winner[inner]
    shared = shapely.area(shapely.intersection(outlines[loser], outlines[winner]))
    loser, winner, shared = (values[shared > _SLIVER] for values in (loser, winner, shared))
    if not len(loser):
        return None
    losers, owner = np.unique(loser, return_inverse=True)
    exclusive = outlines.copy()
    taken = union_by(outlines[winner], owner, len(losers))
    exclusive[losers] = repair(shapely.difference(outlines[losers], taken))
    worst = np.argsort(-shared)[:5]
    pairs = ", ".join(f"{ids[loser[i]]} with {ids[winner[i]]} ({shared[i]:,.1f} m²)" for i in worst)
    twice = areas.sum() - shapely.area(exclusive).sum()
    message = (
        f"{path.name}: stands overlap in {counted(len(loser), 'place')}, by {twice:,.1f} m² in "
        f"all; most of all {pairs}. Each stand keeps its whole area, and the region counts it "
        "once, so the stands' totals add up to more than the region's."
    )
    serious = bool(np.any(shared > 0.01 * areas[winner]))
    notes.append(Note("overlapping-stands", message, len(loser), warning=serious))
    return exclusive


def within_mask(stands: Stands, mask: Mask | None) -> Stands:
    """Narrow the stands' forest to a mask."""
    if mask is None:
        return stands
    tree = shapely.STRtree(mask.polygons)
    forest, exclusive = _clip(stands.forest, tree), None
    if not shapely.area(forest).sum() > 0:
        raise ProjectError(
            "No stand has any forest within the mask. Check that mask under [grid] outlines the "
            "forest, and not the land to leave out."
        )
    if stands.exclusive is not None:
        reduced = shapely.area(stands.exclusive) != shapely.area(stands.forest)
        exclusive = forest.copy()
        exclusive[reduced] = _clip(stands.exclusive[reduced], tree)
    notes = list(stands.notes)
    if (bare := shapely.is_empty(forest) & ~shapely.is_empty(stands.forest)).any():
        message = f"Stand {listing(stands.ids[bare])} has no forest in the mask, and no estimate."
        message += " If it is forest, mend the mask."
        notes.append(Note("stands-without-forest", message, int(bare.sum()), warning=True))
    share = shapely.area(forest).sum() / shapely.area(stands.forest).sum()
    message = f"The mask counts {share:.1%} of the stands' area as forest."
    if little := bool(share < 0.5):
        message += " Areas and totals are of that alone; check that the mask marks the forest."
    notes.append(Note("forest-share", message, warning=little))
    return replace(stands, forest=forest, exclusive=exclusive, notes=tuple(notes))


def _clip(outlines: Any, mask: Any) -> Any:
    """Intersect polygons with the pieces of a mask, sparing the work where one holds the other."""
    stand, piece = mask.query(outlines, predicate="intersects")
    parts, around = mask.geometries[piece], outlines[stand]
    shapely.prepare(around)
    partial = ~shapely.contains_properly(around, parts)
    shapely.destroy_prepared(around)
    parts[partial] = shapely.intersection(around[partial], parts[partial])
    inside = np.bincount(stand, shapely.area(parts), len(outlines))
    whole = inside >= shapely.area(outlines) * (1 - 1e-9)
    needed = ~whole[stand] & (shapely.area(parts) > 0)
    forest = repair(union_by(repair(parts[needed]), stand[needed], len(outlines)))
    return np.where(whole, outlines, forest)
