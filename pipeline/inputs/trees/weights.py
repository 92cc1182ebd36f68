"""How many trees per hectare each listed tree stands for, at the forest edge too."""

from typing import Any

import numpy as np
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Bools, Floats, Ints, sum_by
from standwise.estimation.field import AngleCount, Circles, trees_per_hectare
from standwise.estimation.field.units import ACRE, Unit

from ...errors import ProjectError
from ...project.settings import Project
from ...project.spelling import setting
from ...project.trees import TreeSettings
from ...readers.layout import name_key
from ..mask import Mask
from ..plots import Plots
from .columns import PER_ACRE
from .table import TreeTable

_MANY = 0.05
"""The share of trees beyond their circle from which a setting is more likely wrong than a crew."""


def inclusion_radius(project: Project, plots: Plots, trees: TreeTable) -> Floats:
    """Each tree's inclusion radius (m); NaN if it is too thin to count or its factor is supplied.

    For a plot that is no circle, it is the radius of a circle of the same area.
    """
    settings = trees.columns.settings
    if settings.baf:
        imperial = _per_acre(project) or trees.columns.units.get("dbh") == "in"
        if imperial and settings.baf >= 5 and settings.baf % 1 == 0:
            remedy = setting("baf", f"{settings.baf:g} ft2/ac")
            text = f"baf is taken as m²/ha. If it is in ft²/acre, set {remedy}."
            trees.columns.note("factor-unit", text, warning=True)
        return AngleCount(settings.baf).radius(trees.sizes["dbh"])
    if settings.circles:
        limits, radii = zip(*sorted((c.min_dbh, c.radius) for c in settings.circles), strict=True)
        return Circles(radii, limits).radius(trees.sizes["dbh"] + 1e-9)
    if trees.supplied is not None:
        return np.full(len(trees.plot), np.nan)
    if not plots.sized:
        raise ProjectError(
            f"{project.path}: the trees of {settings.path.name} cannot be put per hectare "
            "without the size of the plots. Set radius or area under [plots], or circles, baf or "
            "per_hectare under [trees]."
        )
    radius: Floats = np.sqrt(plots.area / np.pi)[trees.plot]
    return radius


def design_weights(project: Project, plots: Plots, trees: TreeTable, radius: Floats) -> Floats:
    """The trees per hectare that one stem of each row stands for, away from the edge; or 0."""
    columns, settings = trees.columns, trees.columns.settings
    if trees.supplied is None:
        counts = trees.counts & (radius > 0)
        if (thin := trees.counts & ~counts).any():
            text = f"{counted(thin.sum(), 'tree')} too thin for the innermost circle left out."
            columns.note("thin-trees", text, thin)
        return np.where(counts, trees_per_hectare(radius), 0.0)
    by_acre = settings.per_acre is not None
    if name := settings.per_hectare:
        named = bool(PER_ACRE.search(name_key(name)))
        if by_acre := _per_acre(project) and (named or columns.units.get("dbh") == "in"):
            columns.note("factor-unit", f"{name!r} is taken as trees per acre, like the results.")
        elif named:
            text = (
                f"{name!r} looks like trees per acre. If it is, the results are per acre too. "
                f"Set {setting('per_acre', name)} in place of per_hectare."
            )
            columns.note("factor-unit", text, warning=True)
        elif plots.sized and plots.area.max() < 5000 and (trees.supplied == 1).mean() > 0.02:
            text = (
                f"{name!r} is 1 for some trees, as if the plots had a hectare each. If it gives "
                f"the trees per plot, set {setting('count', name)} in place of per_hectare."
            )
            columns.note("factor-unit", text, warning=True)
    return np.where(trees.counts, trees.supplied / (ACRE if by_acre else 1), 0.0)


def _per_acre(project: Project) -> bool:
    return any(Unit.of(a.unit).per == ACRE for a in project.attributes.values())


def tree_weights(
    plots: Plots, mask: Mask | None, trees: TreeTable, radius: Floats, design: Floats
) -> tuple[Floats, Bools]:
    """The trees per hectare for each row, and whether the row is a tree of the sample at all."""
    settings, notes = trees.columns.settings, trees.columns.notes
    counts, factor = trees.counts, trees.edge_factor
    if trees.supplied is None:
        counts = design > 0
        counts = counts & ~_dropped_beyond(plots, settings, trees, radius, counts, notes)
        if factor is None:
            factor = _edge_factors(plots, mask, settings, trees, radius, counts, notes)
    return np.where(counts, design * trees.stems * (1 if factor is None else factor), 0.0), counts


def _outlines(plots: Plots, settings: TreeSettings) -> Any:
    """The outline of each plot whose trees were selected by one; None for circles."""
    outline = plots.outline
    return np.full(len(outline), None) if settings.baf or settings.circles else outline


def _dropped_beyond(
    plots: Plots,
    settings: TreeSettings,
    trees: TreeTable,
    radius: Floats,
    counts: Bools,
    notes: list[Note],
) -> Bools:
    """Check the distances against the design: a wrong radius would scale every value."""
    excess = trees.distance - radius
    outline = _outlines(plots, settings)[trees.plot]
    drawn = ~shapely.is_missing(outline)
    excess[drawn] = np.nan
    drawn &= np.isfinite(trees.x + trees.y)
    excess[drawn] = shapely.distance(outline[drawn], shapely.points(trees.x[drawn], trees.y[drawn]))
    known = counts & ~np.isnan(excess)
    # Tapes on a slope, and distances to the bark, stray a little.
    beyond = known & (excess > (1e-6 if settings.beyond == "drop" else 0.1 + 0.05 * radius))
    if beyond.any():
        found = (
            f"{beyond.sum():,} of {counted(known.sum(), 'tree')} stand beyond their plot, by up to "
            f"{excess[beyond].max():,.1f} m ({trees.columns.rows(beyond)})"
        )
        if settings.beyond is None and beyond.sum() > max(_MANY * known.sum(), 2):
            raise ProjectError(
                f"{settings.path}: {found}. Check the radius, circles or baf, that distances are "
                "in metres or in distance_unit, and whether x and y need relative = true. If all "
                'is right, set beyond = "keep" or "drop" under [trees].'
            )
        fate = "left out" if settings.beyond == "drop" else "kept"
        message = f"{settings.path.name}: {found}. They were {fate}."
        notes.append(Note("trees-beyond-plot", message, int(beyond.sum()), settings.beyond is None))
    reach = (trees.distance / np.where(radius > 0, radius, np.nan))[known & ~drawn]
    if len(reach) >= 30 and reach.max() < 0.85:
        message = (
            f"{settings.path.name}: no tree stands farther out than {reach.max():.0%} of its "
            "radius. If the radius, circles or baf are wrong, every plot value is too low."
        )
        notes.append(Note("trees-within-plot", message, warning=True))
    elif len(reach) >= 100 and not (settings.baf or settings.circles) and "dbh" in trees.sizes:
        dbh = trees.sizes["dbh"].to_numpy()[known & ~drawn]
        thin = reach[dbh <= np.nanquantile(dbh, 0.15)]
        if len(thin) >= 15 and np.quantile(thin, 0.95) < 0.75:
            text = (
                f"thin trees stand only within {np.quantile(thin, 0.95):.0%} of the radius, as on "
                "concentric plots or angle counts. If so, set circles or baf under [trees]."
            )
            trees.columns.note("trees-within-plot", text, warning=True)
    dropped: Bools = beyond & (settings.beyond == "drop")
    return dropped


def _edge_factors(
    plots: Plots,
    mask: Mask | None,
    settings: TreeSettings,
    trees: TreeTable,
    radius: Floats,
    counts: Bools,
    notes: list[Note],
) -> Floats:
    """One over the forest's share of each inclusion zone, and 0 for a stem outside the forest."""
    factor = np.ones(len(counts))
    if mask is None and settings.edge == "mask":
        raise ProjectError(
            f'{settings.path}: edge = "mask" under [trees] needs a mask under [grid].'
        )
    if mask is None or settings.edge == "none":
        return factor
    forest = shapely.STRtree(mask.polygons)
    # The correction balances plots whose centres fell in the forest; it means nothing for others.
    rows = np.flatnonzero(counts & _within(forest, plots.x, plots.y)[trees.plot])
    plot = trees.plot[rows]
    mapped = np.isfinite(trees.x + trees.y)[rows]
    x = np.where(mapped, trees.x[rows], plots.x[plot])
    y = np.where(mapped, trees.y[rows], plots.y[plot])

    # Most plots lie deep in the forest, which one box for each shows.
    outline = _outlines(plots, settings)
    corner = shapely.hausdorff_distance(outline, plots.frame.geometry.to_numpy())
    own = np.fmax(radius[rows], corner[plot]) + np.hypot(x - plots.x[plot], y - plots.y[plot])
    reach = np.zeros(len(plots))
    np.maximum.at(reach, plot, own)
    boxes = shapely.buffer(plots.frame.geometry.to_numpy(), reach, cap_style="square")
    near = (_forest_shares(forest, boxes) < 1 - 1e-9)[plot]
    rows, plot, mapped, x, y = rows[near], plot[near], mapped[near], x[near], y[near]
    share = _forest_shares(forest, _zones(plots, outline, plot, x, y, radius[rows]))
    cut = share < 1 - 1e-6

    if settings.edge == "auto" and (skipped := cut & ~mapped).any():
        ids = plots.ids[np.unique(plot[skipped])]
        message = (
            f"{counted(len(ids), 'plot')} at the forest edge not corrected, for want of stem "
            f'positions: {listing(ids)}. Under [trees], edge = "mask" divides by the plot\'s '
            'forest share, and edge = "none" says that the crews allowed for the edge.'
        )
        notes.append(Note("uncorrected-edge", message, len(ids), warning=True))
        cut &= mapped
    inside = _within(forest, x, y)
    factor[rows[cut]] = np.where(inside[cut], 1 / np.maximum(share[cut], 1e-12), 0.0)
    if cut.any():
        count = len(np.unique(plot[cut]))
        message = (
            f"{counted((cut & inside).sum(), 'tree')} on {counted(count, 'plot')} corrected for "
            "the edge of the mask"
        )
        outside = int((cut & ~inside).sum())
        message += f", and {outside:,} outside it left out." if outside else "."
        notes.append(Note("edge-correction", message, count))
    return factor


def _zones(plots: Plots, outline: Any, plot: Ints, x: Floats, y: Floats, radius: Floats) -> Any:
    """Where a plot centre may fall to include each stem: the plot, mirrored onto the stem."""
    zones = shapely.buffer(shapely.points(x, y), radius, quad_segs=32)
    drawn = np.flatnonzero(~shapely.is_missing(outline[plot]))
    shapes = outline[plot[drawn]]
    corners, owner = shapely.get_coordinates(shapes, return_index=True)
    pivot = np.column_stack([x + plots.x[plot], y + plots.y[plot]])[drawn]
    zones[drawn] = shapely.set_coordinates(shapes, pivot[owner] - corners)
    return zones


def _within(forest: Any, x: Floats, y: Floats) -> Bools:
    known = np.flatnonzero(np.isfinite(x))
    inside = np.zeros(len(x), bool)
    inside[known[forest.query(shapely.points(x[known], y[known]), "intersects")[0]]] = True
    return inside


def _forest_shares(forest: Any, shapes: Any) -> Floats:
    shape, piece = forest.query(shapes)
    parts = shapely.area(shapely.intersection(shapes[shape], forest.geometries[piece]))
    whole = shapely.area(shapes)
    shares: Floats = sum_by(shape, parts, len(shapes)) / np.where(whole > 0, whole, np.nan)
    return shares
