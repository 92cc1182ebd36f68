"""Field plots: one row for each, with its position, its stand and its size."""

import math
from dataclasses import dataclass, replace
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
from standwise.estimation.field import align_years
from standwise.metrics.sources.crs import Floats
from standwise.metrics.sources.delivery import Delivery
from standwise.metrics.supports import Support

from ..errors import Problems, ProjectError
from ..project.settings import Project
from ..project.spelling import setting
from ..readers.coordinates import Reprojection
from ..readers.ids import labels, match_ids, similar_ids
from ..readers.tables import list_rows
from ..readers.vectors import Placement, place, split_geometry
from .bands import band_names, cell_size
from .placement import placement_of
from .plot_columns import PlotColumns, joined_ids, read_plot_table, type_columns, years_in
from .plot_places import metric_system, points, shapes
from .premises import check_premises
from .stands import Stands


@dataclass(frozen=True, eq=False)
class Plots:
    """Every plot, in the order of its file.

    Attributes
    ----------
    frame
        The user's columns, with attributes as numbers, and the centre as geometry.
    ids
        As typed; row numbers where the table has no ids.
    x, y
        In the working system; NaN without coordinates.
    stand
        The position in the stands, or -1.
    cluster
        Labels, or None without a cluster column. A plot without a label is a cluster of its own.
    radius
        In metres; half the side of a square.
    in_region
        Whether the centre lies in the forest of a stand.
    excluded
        Whether the user leaves the plot out.
    outline
        A shapely polygon for a plot that is no circle; otherwise None.
    reprojection
        From the coordinates of the plots' file, for tables that use the same.
    visits
        With a year column: ``plot`` (the position here) and ``year`` for each row of the file.
    support
        The radius of the circle in which metrics are read, if it is not the plot itself.
    area, sized
        In m², and whether that is known rather than taken from the cells.
    id_columns, size_column
        Where the ids and the radius or area come from, if from columns.
    """

    frame: gpd.GeoDataFrame
    ids: pd.Index
    x: Floats
    y: Floats
    stand: NDArray[np.intp]
    cluster: NDArray[np.object_] | None
    radius: Floats
    in_region: NDArray[np.bool_]
    excluded: NDArray[np.bool_]
    outline: NDArray[np.object_]
    reprojection: Reprojection
    area: Floats
    sized: bool
    id_columns: tuple[str, ...]
    size_column: str | None
    visits: pd.DataFrame | None = None
    notes: tuple[Note, ...] = ()
    support: float | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def located(self) -> NDArray[np.bool_]:
        """Whether each plot has coordinates."""
        return np.asarray(np.isfinite(self.x))

    @property
    def cluster_or_own(self) -> NDArray[Any]:
        """Each plot's cluster, where without a cluster column each plot is one."""
        return np.arange(len(self)) if self.cluster is None else self.cluster

    @property
    def supports(self) -> list[Support]:
        """The ground on which metrics are read, for each plot that has coordinates."""
        return [
            Support.circle(self.x[i], self.y[i], self.support or self.radius[i])
            if self.support or self.outline[i] is None
            else Support.polygon(self.outline[i])
            for i in np.flatnonzero(self.located)
        ]


def load_plots(
    project: Project,
    crs: pyproj.CRS | None,
    stands: Stands | None,
    *,
    delivery: Delivery | None = None,
    alone: bool = False,
) -> Plots:
    """Read the plots, and join them to the stands by position.

    Parameters
    ----------
    crs
        The delivery's working system.
    stands
        None checks the plots alone.
    delivery
        Gives the system of a file that names none, the place where the plots should be, and the
        names of ready-made metrics.
    alone
        Whether only field values are wanted. These need no coordinates, and no `crs`.
    """
    settings, path, notes = project.plots, project.plots.path, list[Note]()
    table, geometries, own = split_geometry(read_plot_table(project, notes), path)
    if table.shape[0] == 0:
        raise ProjectError(f"{path} has no rows below its header. Name the file of the plots.")
    problems = Problems()
    check_premises(project, problems, notes)
    columns = type_columns(table, project, band_names(delivery), problems, notes)
    with problems.gather():
        ids = _ids(table, columns, project)
        excluded = listed(ids, project, "exclude")
    with problems.gather():
        if geometries is None or settings.x or shapely.is_missing(geometries).all():
            geometries, own = points(table, columns, project, notes, needed=not alone)
        placement = placement_of(project, delivery, "plots")
        if alone and crs is None:
            crs = metric_system(placement.declared or own or placement.assume, geometries)
        if alone and crs is None:
            placement, own = Placement(), None
        # Plots with clips or with ready-made metrics of their own need nothing of the delivery.
        brought = [n for n in band_names(delivery) if n in table and n != project.stands.id]
        placement = replace(placement, elsewhere=bool(brought or settings.clips))
        frame, reprojection = place(
            table, geometries, path, crs, own=own, placement=placement, notes=notes
        )
        cell = cell_size(project, delivery)
        centres, radius, outline, sized = shapes(frame, columns, project, cell, notes)
    problems.stop_if_any()

    visits = None
    if alone:
        notes = [note for note in notes if note.code not in ("assumed-crs", "reprojected")]
    if not columns.id:
        notes.append(Note("assumed-plot-ids", f"{path.name} has no ids; the plots were numbered."))
    frame["geometry"] = gpd.GeoSeries(centres, crs=crs)
    if columns.year:
        kept, frame, visits = _one_row_each(frame, ids, columns, project, notes)
        ids, excluded, radius, outline = ids[kept], excluded[kept], radius[kept], outline[kept]
    centres = frame.geometry.to_numpy()
    x, y = shapely.get_x(centres), shapely.get_y(centres)
    stand, in_region = np.full(len(ids), -1, dtype=np.intp), np.zeros(len(ids), dtype=bool)
    if stands is not None:
        typed = labels(frame[columns.stand]) if columns.stand else None
        stand, in_region = _join(stands, ids, x, y, typed, project, notes)
    _note(notes, "excluded-plots", ids[excluded], "left out, as the project asks", warning=False)
    twins = pd.DataFrame({"x": x, "y": y}).round(2).duplicated(keep=False).to_numpy()
    twins = twins & np.isfinite(x) & (not alone)
    _note(notes, "coincident-plots", ids[twins], "at the same place as another")
    cluster = _clusters(labels(frame[columns.cluster]), ids, notes) if columns.cluster else None
    notes += similar_ids(ids, "plots", path)
    notes += [] if cluster is None else similar_ids(cluster, "clusters", path)
    area = (4 if settings.shape == "square" else math.pi) * radius**2
    return Plots(
        frame, ids, x, y, stand, cluster, radius, in_region, excluded, outline, reprojection,
        area, sized, columns.id, columns.area or columns.radius,
        visits, tuple(notes), settings.support,
    )  # fmt: skip


_ADVICE = {
    "coincident-plots": "If a plot is entered twice it counts twice; check the coordinates.",
    "moved-plots": "The position of the visit nearest to the delivery counts; check it.",
    "plots-outside-stands": "Where the delivery covers them, they still inform the model. If they "
    "should lie in a stand, check their coordinates.",
    "plots-outside-mask": "Check their coordinates, and the mask.",
    "stand-mismatch": "The position counts. Near a border that is harmless; else check the "
    "coordinates.",
    "unplaced-plots": "They are left out until you give either.",
    "plots-without-cluster": "If they belong to one, the errors may be a little too small; "
    "fill it in.",
}


def _note(notes: list[Note], code: str, plots: Any, what: str, *, warning: bool = True) -> None:
    if len(plots):
        message = f"{counted(len(plots), 'plot')} {what}: {listing(plots)}. {_ADVICE.get(code, '')}"
        notes.append(Note(code, message.rstrip(), len(plots), warning))


def _ids(table: pd.DataFrame, columns: PlotColumns, project: Project) -> pd.Index:
    path = project.plots.path
    if not columns.id:
        return pd.Index([str(row + 1) for row in range(len(table))], dtype=object)
    keys = pd.DataFrame({"id": joined_ids([labels(table[name]) for name in columns.id])})
    if (unnamed := keys["id"].isna()).any():
        names = " or ".join(map(repr, columns.id))
        raise ProjectError(
            f"{path}: {names} is empty in {list_rows(table, unnamed)}. "
            "Give every plot an id, or remove those rows."
        )
    if columns.year:
        keys["year"] = table[columns.year]
        if (undated := keys["year"].isna()).any():
            raise ProjectError(
                f"{path}: {columns.year!r} is empty in {list_rows(table, undated)}. "
                "Give every visit its year."
            )
    if (repeated := keys.duplicated(keep=False)).any():
        rows = list_rows(table, repeated, columns.id[-1])
        remedy = _telling_apart(table, keys, columns, project)
        raise ProjectError(f"{path}: plot ids repeat in {rows}. {remedy}")
    return pd.Index(keys["id"].to_numpy(), dtype=object)


def _telling_apart(
    table: pd.DataFrame, keys: pd.DataFrame, columns: PlotColumns, project: Project
) -> str:
    """The remedy for `keys` that repeat, by the column with the fewest values that parts them."""
    for name in sorted(table, key=lambda name: labels(table[name]).nunique()):
        cells, years = labels(table[name]), years_in(table[name])
        if cells.isna().any() or name in (columns.x, columns.y, *columns.values):
            continue
        if not columns.year and np.isfinite(years).all():
            if not keys.assign(other=years).duplicated().any():
                scan = "" if project.delivery.year else ", and the scan's year under [delivery]"
                return f"If these are visits, set {setting('year', name, 'plots')}{scan}."
        elif cells.duplicated().any() and not keys.assign(other=cells).duplicated().any():
            both = [name, *columns.id]
            trees = ", and plot under [trees] to match" * bool(project.trees and project.trees.plot)
            return (
                f"If the numbers start again with each {name!r}, set "
                f"{setting('id', both, 'plots')}{trees}. If these are visits, keep one of them."
            )
    if columns.year:
        return "Keep one row for each plot and year."
    return "Give each plot an id of its own, also across clusters."


def listed(ids: pd.Index, project: Project, key: str) -> NDArray[np.bool_]:
    """Which plots a key of ``[plots]`` names."""
    wanted = getattr(project.plots, key)
    found = match_ids(wanted, ids, source=project.path)
    if unknown := [name for name, position in zip(wanted, found, strict=True) if position < 0]:
        raise ProjectError(
            f"{project.path}: {key} under [plots] names {listing(map(repr, unknown))}, which "
            f"{project.plots.path} does not have. Correct or remove it."
        )
    return np.asarray(ids.isin(ids[found]))


def _one_row_each(
    frame: gpd.GeoDataFrame,
    ids: pd.Index,
    columns: PlotColumns,
    project: Project,
    notes: list[Note],
) -> tuple[NDArray[np.intp], gpd.GeoDataFrame, pd.DataFrame]:
    """Keep each plot's visit nearest to the delivery, with the attributes brought to that year."""
    target, year = project.delivery.year, frame[columns.year].to_numpy()
    if target is None:
        raise ProjectError(
            f"{project.path}: the plots have years, but the delivery has none. Add it under "
            "[delivery], as in year = 2021."
        )
    if (odd := np.abs(year - target) > 100).any():
        raise ProjectError(
            f"{project.plots.path}: {columns.year!r} is over a century from the delivery in "
            f"{list_rows(frame, odd, columns.year)}. Write years with four digits."
        )
    plot, _ = pd.factorize(ids)
    unplaced = frame.geometry.isna().to_numpy()
    order = np.lexsort((year, np.abs(year - target), unplaced, plot))
    kept = order[np.unique(plot[order], return_index=True)[1]]
    centres = frame.geometry.to_numpy()
    moved = np.unique(plot[shapely.distance(centres, centres[kept][plot]) > 10])
    _note(notes, "moved-plots", ids[kept][moved], "with visits over 10 m apart")
    aligned = align_years(pd.DataFrame(frame[list(columns.values)]), plot, year, target)
    notes += [Note("aligned-years", sentence) for sentence in aligned.notes]
    single = frame.iloc[kept].copy()
    for name in columns.values:
        single[name] = aligned.values[name].to_numpy()
    return kept, single.reset_index(drop=True), pd.DataFrame({"plot": plot, "year": year})


def _join(
    stands: Stands,
    ids: pd.Index,
    x: Floats,
    y: Floats,
    typed: pd.Series | None,
    project: Project,
    notes: list[Note],
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Give each plot's stand, by position or else by label, and whether it is in the forest."""
    path: Path = project.plots.path
    stand, in_region = stands.locate(x, y)
    located = np.isfinite(x)
    outside = ids[located & (stand < 0)]
    _note(
        notes,
        "plots-outside-stands",
        outside,
        "outside every stand",
        warning=not project.plots.clips,
    )
    masked = (stand >= 0) & ~in_region
    _note(notes, "plots-outside-mask", ids[masked], "with the centre outside the mask")
    if typed is not None:
        named = match_ids(typed, stands.ids, source=path)
        # A column that merely bears the stands' name, and none of their ids, is something else.
        if project.plots.stand or (named >= 0).any():
            differs = np.flatnonzero(located & typed.notna().to_numpy() & (named != stand))
            cases = [
                f"{ids[i]} (labelled {typed.iloc[i]}, lies "
                f"{f'in {stands.ids[stand[i]]}' if stand[i] >= 0 else 'outside'})"
                for i in differs
            ]
            what = f"in another stand than the column {typed.name!r} says"
            _note(notes, "stand-mismatch", cases, what)
        stand = np.where(located, stand, named)
        in_region |= ~located & (named >= 0)
    by_label = ids[~located & (stand >= 0)]
    what = "without coordinates, joined to the stands by label"
    _note(notes, "plots-by-label", by_label, what, warning=False)
    _note(
        notes, "unplaced-plots", ids[~located & (stand < 0)], "without coordinates or a known stand"
    )
    if not located.any() and (stand < 0).all():
        raise ProjectError(
            f"{path}: no plot has coordinates, or a stand that {project.stands.path} knows "
            f"({listing(stands.ids)}). Check the keys x, y and stand under [plots]."
        )
    return stand, in_region


def _clusters(typed: pd.Series, ids: pd.Index, notes: list[Note]) -> NDArray[np.object_]:
    alone = typed.isna().to_numpy()
    _note(notes, "plots-without-cluster", ids[alone], "in no cluster, and so in one of its own")
    return np.where(alone, [f"(plot {name})" for name in ids], typed.to_numpy())
