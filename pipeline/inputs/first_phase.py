"""The first phase of a double sample: points on which only the predictors are measured."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from standwise.common.notes import Note
from standwise.common.wording import counted
from standwise.estimation.arrays import Floats, Ints
from standwise.metrics.rasters.footprints import Footprints
from standwise.metrics.supports import Support

from ..errors import ProjectError
from ..project.first_phase import FirstPhaseSettings
from ..readers.ids import labels, match_ids
from ..readers.tables import find_column, is_vector, list_rows, numbers, read_table
from ..readers.vector_files import read_layer
from ..readers.vectors import place, split_geometry
from .cluster_grid import Lattice, cluster_layout, fit_lattice, place_cluster, square_lattice
from .load import Inputs
from .placement import placement_of

MAX_POINTS = 10_000_000
"""The most grid points over the bounding box of the stands."""

_SAME_POINT = 25.0
"""The farthest (m) that a surveyed plot centre may lie from its planned one."""


@dataclass(frozen=True, eq=False)
class FirstPhase:
    """The first-phase points in the region, other than the field plots.

    Attributes
    ----------
    points
        ``x``, ``y``, ``cluster`` (a code) and ``stand`` (its position).
    plot_cluster
        The cluster of each field plot, in the same codes.
    radius, square
        The support, which is that of the median field plot.
    """

    points: pd.DataFrame
    plot_cluster: Ints
    radius: float
    square: bool
    notes: tuple[Note, ...] = ()

    @property
    def supports(self) -> list[Support]:
        """The ground on which each point's predictors are measured."""
        centres = self.points[["x", "y"]].to_numpy().tolist()
        if self.square:
            return [Support.square(x, y, 2 * self.radius) for x, y in centres]
        return [Support.circle(x, y, self.radius) for x, y in centres]

    @property
    def footprints(self) -> Footprints:
        """The same ground, for the further layers."""
        x, y = self.points["x"], self.points["y"]
        if self.square:
            return Footprints.squares(x, y, 2 * self.radius)
        return Footprints.circles(x, y, self.radius)


def first_phase_points(inputs: Inputs) -> FirstPhase | None:
    """Lay out or read the first phase; None if the project has none, or no method uses it.

    Each field plot takes the place of the point that was planned for it, and a point belongs to
    the sample if its centre lies in the forest of a stand (Hill 2018, section 4.5.3).
    """
    project, plots, settings = inputs.project, inputs.plots, inputs.project.first_phase
    methods = (method for table in project.attributes.values() for method in table.methods)
    if settings is None or not any(method.startswith("greg") for method in methods):
        return None
    if not plots.located.any():
        raise ProjectError(
            f"{project.plots.path}: a first phase needs the plots' coordinates. Name them under "
            "[plots], or remove [first_phase] to use the exact means of the grid."
        )
    own = pd.factorize(plots.cluster_or_own)[0]
    notes: list[Note] = []
    if settings.path is None:
        xy, cluster, planned = _from_grid(inputs, settings, own, notes)
    else:
        xy, cluster, planned = _from_file(inputs, settings, notes)

    # A field cluster and the planned cluster that holds its plots are one.
    matched, size = planned >= 0, len(plots) + len(xy)
    links = (np.ones(matched.sum()), (own[matched], len(plots) + cluster[planned[matched]]))
    graph = coo_array(links, shape=(size, size))
    joined = csgraph.connected_components(graph, directed=False)[1].astype(np.intp)

    stand, keep = inputs.stands.locate(xy[:, 0], xy[:, 1])
    keep[planned[matched]] = False
    points = pd.DataFrame(xy[keep], columns=["x", "y"])
    points = points.assign(cluster=joined[len(plots) + cluster[keep]], stand=stand[keep])
    if points.empty:
        raise ProjectError(
            f"{settings.path or project.path}: the first phase has no point in the stands' forest "
            "beside the field plots. Make it denser, or check its coordinates."
        )
    message = (
        f"The first phase adds {counted(len(points), 'point')} in the stands' forest to the field "
        f"plots, of which {matched.sum():,} replace a planned point."
    )
    notes.append(Note("first-phase", message, len(points)))
    radius = plots.support or float(np.median(plots.radius))
    square = project.plots.shape == "square" and not plots.support
    return FirstPhase(points, joined[own], radius, square, tuple(notes))


def _from_grid(
    inputs: Inputs, settings: FirstPhaseSettings, own: Ints, notes: list[Note]
) -> tuple[Floats, Ints, Ints]:
    """The grid's points, their clusters, and the point planned for each plot (-1 for none)."""
    plots = inputs.plots
    centres, located = np.column_stack([plots.x, plots.y]), np.flatnonzero(plots.located)
    members = [located[rows] for rows in pd.Series(located).groupby(own[located]).indices.values()]
    layout = np.array(settings.offsets)
    if not settings.offsets:
        layout = cluster_layout([centres[rows] for rows in members])
    layout = layout - layout.mean(axis=0)
    whole = [centres[rows].mean(axis=0) for rows in members if len(rows) == len(layout)]
    lattice = _lattice(inputs, settings, np.array(whole or [centres[located[0]] - layout[0]]))

    margin = np.abs(layout).max() * np.array([-1, -1, 1, 1])
    low, shape = lattice.span(shapely.total_bounds(inputs.stands.forest) + margin)
    sides = " × ".join(f"{side:.1f}" for side in np.hypot(*lattice.basis.T))
    if not (count := shape.prod() * len(layout)) <= MAX_POINTS:
        raise ProjectError(
            f"{inputs.project.path}: a first phase on a {sides} m grid has {count:,.0f} points, "
            f"and the limit is {MAX_POINTS:,}. Widen it, or remove [first_phase] to use the exact "
            "means of the grid."
        )
    nodes = lattice.nodes(low + np.indices([int(side) for side in shape]).reshape(2, -1).T)
    xy = (nodes[:, None] + layout).reshape(-1, 2)

    planned, taken = np.full(len(plots), -1, np.intp), set()
    for rows in members:
        node, corners = place_cluster(centres[rows], layout, lattice, settings.densify or 1)
        i, j = node - low
        if 0 <= i < shape[0] and 0 <= j < shape[1] and (i, j) not in taken:
            taken.add((i, j))
            planned[rows] = int(i * shape[1] + j) * len(layout) + corners
    moved = np.hypot(*(centres - xy[planned]).T)[planned >= 0]
    message = (
        f"The first phase is a {sides} m grid of clusters of {counted(len(layout), 'point')}. "
        f"Half the field plots lie within {np.median(moved) if len(moved) else np.nan:.1f} m of "
        "their point."
    )
    notes.append(Note("first-phase-grid", message))
    return xy, np.arange(len(xy)) // len(layout), planned


def _lattice(inputs: Inputs, settings: FirstPhaseSettings, anchors: Floats) -> Lattice:
    if settings.spacing:
        return square_lattice(anchors, settings.spacing)
    field = fit_lattice(anchors)
    if field is None:
        raise ProjectError(
            f"{inputs.project.plots.path}: no grid to densify was found under its "
            f"{counted(len(anchors), 'whole cluster')} or lone plots. Check cluster under [plots], "
            "or under [first_phase] give spacing in metres in place of densify."
        )
    return Lattice(field.origin, field.basis / (settings.densify or 1))


def _from_file(
    inputs: Inputs, settings: FirstPhaseSettings, notes: list[Note]
) -> tuple[Floats, Ints, Ints]:
    """The file's points, their clusters, and the point planned for each plot (-1 for none)."""
    path, plots = settings.path, inputs.plots
    assert path is not None
    ids = list(filter(None, (settings.id, settings.cluster)))
    if is_vector(path):
        raw = read_layer(
            path, layer=settings.layer, shape="Point", encoding=settings.encoding, notes=notes
        )
    else:
        raw = read_table(
            path,
            text=ids,
            expect=[settings.x, settings.y],
            layer=settings.layer,
            encoding=settings.encoding,
            decimal=settings.decimal,
            notes=notes,
        )
    table, shapes, own = split_geometry(raw, path)
    if shapes is None:
        x, y = (numbers(table, name, path).to_numpy() for name in (settings.x, settings.y))
        shapes = np.where(np.isnan(x + y), None, shapely.points(x, y))
    if (unplaced := shapely.get_num_coordinates(shapes) != 1).any():
        raise ProjectError(
            f"{path}: there is no single point in {list_rows(table, unplaced)}. "
            "Give every row its coordinates."
        )
    placement = placement_of(inputs.project, inputs.delivery, "first_phase")
    frame, _ = place(
        table, shapes, path, inputs.delivery.crs, own=own, placement=placement, notes=notes
    )
    xy = shapely.get_coordinates(frame.geometry.to_numpy())
    if (twice := pd.DataFrame(xy).duplicated().to_numpy()).any() and not settings.cluster:
        raise ProjectError(f"{path}: points repeat in {list_rows(table, twice)}. Keep one of each.")

    cluster = np.arange(len(xy))
    if settings.cluster:
        cluster = pd.factorize(labels(table[find_column(table, settings.cluster, path)]))[0]
        if (cluster < 0).any():
            raise ProjectError(
                f"{path}: {settings.cluster!r} is empty in {list_rows(table, cluster < 0)}. "
                "Give a lone point an id of its own."
            )
    elif plots.cluster is not None:
        message = (
            f"The field plots are clustered, but the points of {path.name} are taken as lone "
            "ones. If they are clustered too, name the column as cluster under [first_phase]."
        )
        notes.append(Note("first-phase-clusters", message, warning=True))
    if settings.id:
        known = table[find_column(table, settings.id, path)]
        return xy, cluster, match_ids(plots.ids, known, source=inputs.project.plots.path)
    return xy, cluster, _nearest(xy, np.column_stack([plots.x, plots.y]))


def _nearest(points: Floats, plots: Floats) -> Ints:
    """The point that each plot stands on, nearer than half the way to that point's neighbour."""
    planned, located = np.full(len(plots), -1, np.intp), ~np.isnan(plots[:, 0])
    if len(points):
        tree = KDTree(points)
        gap, nearest = tree.query(plots[located])
        room = np.minimum(tree.query(points[nearest], k=2)[0][:, 1] / 2, _SAME_POINT)
        planned[located] = np.where(gap <= room, nearest, -1)
    return np.where(pd.Index(planned).duplicated(), -1, planned)
