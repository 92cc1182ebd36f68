"""Where further plots help most: the function under ``standwise plan``."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing, suggestion
from standwise.estimation.arrays import Floats
from standwise.estimation.unit.outlook import Outlook

from ...errors import ProjectError
from ...outputs.fit_file import Shown, StoredFit
from ...project.loading import Settings
from ...project.planned import planned_ids
from ...readers.frames import Source, as_path
from ...readers.vectors import repair
from .cutting import Cut, read_units
from .finished_run import FinishedRun, finished_run
from .waypoints import PLOTS, in_system, write_plots

MOST_PLOTS = 10_000
_BORDER = 2.0  # m between a plot's rim and its stand's outline


@dataclass(frozen=True, eq=False)
class PlotPlan:
    """New plots, the most useful first, and what they are expected to do.

    Attributes
    ----------
    table
        ``plot, x, y, stand``, in the coordinates of the project's own plots.
    se_before, se_after
        The root mean square of the stands' standard errors, in which larger stands count more.
    """

    table: pd.DataFrame = field(repr=False)
    attribute: str
    unit: str
    se_before: float
    se_after: float
    notes: tuple[Note, ...] = field(repr=False)

    def __str__(self) -> str:
        stands, after = self.table["stand"].nunique(), f"{self.se_after:.3g} {self.unit}".rstrip()
        return (
            f"{counted(len(self.table), 'plot')} in {counted(stands, 'stand')}, the most useful "
            f"first.\nA stand's standard error of {self.attribute} is expected to fall from "
            f"{self.se_before:.3g} to {after}."
        )


def plan_plots(
    project: Settings,
    count: int,
    *,
    output: str | Path | None = None,
    within: Source | None = None,
    attribute: str | None = None,
) -> PlotPlan:
    """Place plots one at a time, each where it most lowers the errors of the stands' totals.

    Parameters
    ----------
    project
        The project file or mapping of a finished run, or its folder of results.
    output
        A CSV, a GeoPackage or a GPX file to write.
    within
        Polygons, as a file or a GeoDataFrame. Only the forest in them gets plots, and only its
        errors count.
    attribute
        The one to improve; by default the project's first.

    Raises
    ------
    ProjectError
        If there is no finished run with a stored fit, or no room for a plot.
    """
    if not 1 <= count <= MOST_PLOTS:
        raise ProjectError(f"Cannot plan {count} plots. Ask for 1 to {MOST_PLOTS:,}.")
    with finished_run(project) as run:
        ground, notes, more = (
            run.ground,
            list(run.notes),
            [] if within is None else [as_path(within, "areas")],
        )
        if output is not None:
            run.check_output(Path(output), (".csv", ".gpkg", ".gpx"), PLOTS, *more)
        name = attribute or ground.attributes[0]
        if name not in ground.attributes:
            raise ProjectError(
                f"The run has no attribute {name!r}.{suggestion(name, ground.attributes)} "
                f"Name one of {listing(ground.attributes)}."
            )
        number = ground.attributes.index(name)
        if (fit := run.file.fit(number)) is None:
            raise ProjectError(
                f"The plots give no model of {name} for single cells, which a plan needs. Give "
                "them coordinates, and run the project again."
            )
        outline = shapely.box(
            *np.nanmin(ground.bounds, 0)[:2] - 1, *np.nanmax(ground.bounds, 0)[2:] + 1
        )
        if within is not None:
            outline = shapely.union_all(run.read_areas(more[0], notes)[1])
        cut = Cut.of(run, repair(np.array([outline])))
        centres, stands, before, after = _place(run, number, fit, cut, count)
        unit = run.file.get(f"{number}/shown", Shown).unit
    if len(stands) < count:
        message = f"There is room for only {counted(len(stands), 'plot')} apart from the others."
        notes.append(Note("no-room", message, count - len(stands), warning=True))
    ids = planned_ids(ground.plot_ids.tolist(), len(stands))
    table = pd.DataFrame({"plot": ids, "x": centres[:, 0], "y": centres[:, 1]})
    table["stand"] = ground.ids[stands].astype(object)
    if output is not None:
        write_plots(Path(output), table, ground)
    return PlotPlan(in_system(table, ground), name, unit, before, after, tuple(notes))


def _place(
    run: FinishedRun, number: int, fit: StoredFit, cut: Cut, count: int
) -> tuple[Floats, list[int], float, float]:
    """The plots' centres and stands, and the stands' error before and after."""
    portions = cut.portions(number, fit)
    rows = np.flatnonzero(~np.isnan(portions.x[:, 0]) & (np.asarray(portions.seen) > 0))
    stand, sizes = cut.stand[rows], cut.size[rows]
    if not len(rows):
        raise ProjectError("The areas hold no forest with an estimate. Check where they lie.")
    outlook = Outlook(fit.model, portions.take(rows), sizes, fit.noise[stand])

    def error() -> float:
        return float(np.sqrt(np.average(outlook.variance, weights=sizes**2)))

    taken = run.ground.plot_centres[np.isfinite(run.ground.plot_centres[:, 0])]
    before, stands, room = error(), list[int](), np.ones(len(rows), bool)
    spots: dict[int, list[Floats]] = {}
    while len(stands) < count and room.any():
        row = int(np.where(room, outlook.gains(), -1).argmax())
        if row not in spots:
            spots[row] = _spots(run, number, fit, stand[row], cut.outline[rows[row]])
        free = (_farthest(rank, taken, 2 * run.ground.plot_radius) for rank in spots[row])
        if (centre := next((spot for spot in free if spot is not None), None)) is None:
            room[row] = False
        else:
            taken = np.vstack([taken, centre])
            stands.append(stand[row])
            outlook.add(row)
    if not stands:
        raise ProjectError("There is no room for a plot apart from the others. Widen the areas.")
    return taken[-len(stands) :], stands, before, error()


def _spots(run: FinishedRun, number: int, fit: StoredFit, stand: int, outline: Any) -> list[Floats]:
    """The centres of a stand's units, as lists from the most to the least suitable.

    Best is a plot wholly within the stand, where the canopy is typical of it.
    """
    units = read_units(run, f"{number}/units", fit, np.array([stand]))
    inside = shapely.contains_xy(outline, *units.centres.T) & np.isfinite(units.values[:, 0])
    centres, value = units.centres[inside], units.values[inside, :-1] @ fit.model.coefficients
    if not len(centres):
        return []
    core = shapely.buffer(outline, -run.ground.plot_radius - _BORDER)
    whole = shapely.contains_xy(core, *centres.T)
    low, high = np.percentile(value, [25, 75])
    return [centres[whole & (value >= low) & (value <= high)], centres[whole], centres]


def _farthest(spots: Floats, taken: Floats, least: float) -> Floats | None:
    """The spot farthest from every plot, if that is at least `least`."""
    from scipy.spatial import KDTree

    if not len(spots):
        return None
    apart = KDTree(taken).query(spots)[0] if len(taken) else np.full(len(spots), np.inf)
    return spots[apart.argmax()] if apart.max() >= least else None
