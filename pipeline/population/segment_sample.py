"""The segments on the field plots, and what their trees add up to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from standwise.common.notes import Note
from standwise.common.wording import counted
from standwise.estimation.arrays import Floats, Ints, sum_by
from standwise.estimation.field import plot_values

from ..errors import ProjectError
from ..inputs.bands import metric_names
from ..inputs.sample import LEAST_COVERAGE
from ..inputs.segment_checks import unmapped_plots
from ..project.segments import SegmentSection
from .survey import Survey

FEW_SEGMENTS = 3.0
"""Fewer sample segments a plot get a warning."""

_QUARTER = 64  # sides to a quarter circle: within a millimetre of a plot's rim
_NO_SUMS = ("plot", "x", "y", "dbh", "height", "count")


@dataclass(frozen=True, eq=False)
class SegmentSample:
    """The segments that touch a plot.

    Attributes
    ----------
    near
        Their predictors, and ``stand``, the position of the centroid's stand or -1.
    table
        The rows of `near` that are sample segments, with ``plot`` (its position) and the values
        of their trees.
    plot, segment, overlap
        Pairs of a plot's position and a row of `near`, and the m² that the two share.
    typical_area
        The m² of the segment under the average point of a plot.
    """

    near: pd.DataFrame
    table: pd.DataFrame
    plot: Ints
    segment: Ints
    overlap: Floats
    typical_area: float
    notes: tuple[Note, ...]

    def plot_means(self, values: Floats, count: int) -> Floats:
        """Average a value of each pair over each of `count` plots, by shared area.

        The mean is NaN where under half of the plot's segment area has a value.
        """
        known = np.isfinite(values)
        terms = np.column_stack([np.where(known, values, 0), known, np.ones(len(known))])
        total, area, whole = sum_by(self.plot, terms * self.overlap[:, None], count).T
        return np.asarray(
            total / np.where((area > 0) & (area >= LEAST_COVERAGE * whole), area, np.nan)
        )


def sample_segments(
    outlines: Any, mapped: Any, trees: pd.DataFrame, *, tolerance: float = 0.5
) -> pd.DataFrame:
    """Find the segments that lie wholly in a plot, and sum their trees per hectare of segment.

    A segment in two overlapping plots goes to the first, and takes that plot's trees alone. A
    stem on the edge between two segments goes to the first.

    Parameters
    ----------
    outlines
        The segments' polygons.
    mapped
        For each plot, the polygon in which every tree is mapped, or None.
    trees
        ``plot`` (its position), ``x`` and ``y``, perhaps ``dbh`` (cm), ``height`` (m) and
        ``count``, and any other columns to sum.
    tolerance
        How far a segment may reach beyond the plot, in metres.

    Returns
    -------
    pandas.DataFrame
        By position in `outlines`: ``plot``, and the columns of `plot_values`.

    Examples
    --------
    >>> outlines = shapely.box([-5, 0, 5], -2, [0, 5, 10], 2)
    >>> trees = pd.DataFrame({"plot": 0, "x": [1.0, 2.0, 6.0], "y": 0.0, "volume": 0.5})
    >>> sample_segments(outlines, [shapely.Point(0, 0).buffer(8)], trees)
       plot  n_trees  stem_density  volume
    0     0        0           0.0     0.0
    1     0        2        1000.0   500.0
    """
    index = shapely.STRtree(outlines)
    reach = shapely.buffer(np.asarray(mapped, dtype=object), tolerance, quad_segs=_QUARTER)
    plot, segment = index.query(reach, "covers")
    rows, first = np.unique(segment, return_index=True)
    plot_of = np.full(len(outlines) + 1, -1)
    plot_of[rows] = plot[first]

    stem, holder = index.query(shapely.points(trees[["x", "y"]].to_numpy()), "intersects")
    home = np.full(len(trees), len(outlines))
    np.minimum.at(home, stem, holder)
    inside = plot_of[home] == trees["plot"].to_numpy()
    values = plot_values(
        trees[inside],
        np.searchsorted(rows, home[inside]),
        len(rows),
        1e4 / shapely.area(outlines[home[inside]]) * np.asarray(trees[inside].get("count", 1.0)),
        sums=[name for name in trees if name not in _NO_SUMS],
    )
    values.insert(0, "plot", plot_of[rows])
    return values.set_axis(rows)


def take_sample(survey: Survey, *, trees: bool = True) -> SegmentSample:
    """Gather the segments on the plots that a model may use.

    Without `trees`, as on plots that are only predicted, none is a sample segment.

    Raises
    ------
    ProjectError
        If no segment fits in a plot.
    """
    plots, field, project = survey.inputs.plots, survey.field, survey.project
    used = survey.sample.usable("model")
    supports, mapped = np.full((2, len(plots)), None, dtype=object)
    for row, support in zip(np.flatnonzero(plots.located), plots.supports, strict=True):
        supports[row] = support.geometry if used[row] else None
    if trees and field is not None:
        sampled = used & np.isfinite(field.mapped_radius) & ~unmapped_plots(field)
        centres = shapely.points(plots.x[sampled], plots.y[sampled])
        mapped[sampled] = shapely.buffer(centres, field.mapped_radius[sampled], quad_segs=_QUARTER)
        if field.design == "fixed":
            mapped = np.where(sampled & shapely.is_geometry(plots.outline), plots.outline, mapped)

    near, outlines = _near(survey, np.concatenate([supports, mapped]))
    plot, segment = shapely.STRtree(outlines).query(supports, "intersects")
    overlap = shapely.area(shapely.intersection(supports[plot], outlines[segment]))
    typical = float(near["area"].iloc[segment] @ overlap / (overlap.sum() or 1))
    if not trees or field is None:
        return SegmentSample(near, near[:0], plot, segment, overlap, typical, ())
    stems = field.trees[sampled[field.trees["plot"]] & (field.trees["per_hectare"] != 0)]
    tolerance = (project.segments or SegmentSection()).tolerance
    amounts = field.table.amounts
    values = sample_segments(
        outlines, mapped, stems[[*_NO_SUMS, *amounts.sums]], tolerance=tolerance
    )
    values = values.assign(**{n: values[n] * by for n, by in amounts.scales.items() if n in values})
    if values.empty:
        size = f" The median segment has {near['area'].median():.0f} m²." if len(near) else ""
        raise ProjectError(
            f"{project.path}: no segment lies wholly within a plot whose trees are mapped.{size} "
            "Lower a, b or min_distance under [segments] for smaller segments, or estimate from "
            'cells alone with units = "cells".'
        )
    table = near.join(values, how="inner")
    note = _size_note(table, int(sampled.sum()), typical)
    return SegmentSample(near, table, plot, segment, overlap, typical, (note,))


def _near(survey: Survey, ground: Any) -> tuple[pd.DataFrame, Any]:
    """The segments that meet some polygons, in the order of their ids, and their outlines."""
    index = shapely.STRtree(ground)
    metrics = metric_names(survey.measurement)
    parts: list[Any] = []
    for measurement in filter(None, (survey.measurement, survey.clipped)):
        # Where the delivery has segments, those of the clips are left out.
        taken = shapely.STRtree([shape for part in parts for shape in part.geometry])
        for block in measurement.segments(metrics, bounds=shapely.bounds(ground)):
            shapes = block.geometry.to_numpy()
            rows = index.query(shapes, "intersects")[0], taken.query(shapes, "intersects")[0]
            parts.append(block.iloc[np.setdiff1d(*rows)])
    if not parts:
        return pd.DataFrame({"area": []}), np.empty(0, dtype=object)
    found = pd.concat(parts).sort_values("segment_id", ignore_index=True)
    outlines = found.geometry.to_numpy()
    table = survey.covariates.add_to_polygons(
        pd.DataFrame(found.drop(columns="geometry")), outlines
    )
    return table.assign(stand=survey.inputs.stands.locate(table["x"], table["y"])[0]), outlines


def _size_note(table: pd.DataFrame, plots: int, typical: float) -> Note:
    each = len(table) / plots
    sampled = np.average(table["area"], weights=table["area"])
    message = (
        f"{counted(len(table), 'sample segment')} on {counted(plots, 'plot')}, {each:.1f} a plot. "
        f"Weighted by area they average {sampled:.0f} m², and all segments on the plots "
        f"{typical:.0f} m²."
    )
    if each < FEW_SEGMENTS:
        message += (
            " With so few a plot, the segment model sees little of the large crowns. Use larger "
            "plots, or prefer the cells."
        )
    return Note("sample-segments", message, len(table), warning=each < FEW_SEGMENTS)
