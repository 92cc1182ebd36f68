"""Summing trees by visit, and bringing the visits of a plot to the year of the delivery."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing
from standwise.estimation.arrays import Bools, Floats, Ints
from standwise.estimation.field import align_years, plot_values, top_height

from ...errors import ProjectError
from ...project.settings import Project
from ...readers.ids import labels
from ...readers.tables import find_column
from ..plots import Plots
from .table import TreeTable

_YES, _NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n", "")


@dataclass(frozen=True, eq=False)
class Visits:
    """When each plot was measured.

    Attributes
    ----------
    table
        ``plot``, and perhaps ``year``, of each visit.
    of_tree
        The visit of each row of the tree list.
    nearest, visited
        Each plot's visit nearest to the `year` of the delivery, and whether anyone was there.
    """

    table: pd.DataFrame
    of_tree: Ints
    nearest: Ints
    visited: Bools
    year: float

    def sum(self, trees: pd.DataFrame, weights: Floats, sums: Sequence[str]) -> pd.DataFrame:
        """The values of each visit."""
        arguments = trees, self.of_tree, len(self.table), weights
        values = plot_values(*arguments, sums=sums).astype(np.float64)
        if "lorey_height" in values and "top_height" not in sums:
            values["top_height"] = top_height(*arguments)
        return values

    def by_plot(self, values: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
        """Each plot's values in the year of the delivery, from those of the visits."""
        if "year" in self.table:
            aligned = align_years(
                values.drop(columns="n_trees"), self.table["plot"], self.table["year"], self.year
            )
            notes += [Note("aligned-years", sentence) for sentence in aligned.notes]
            counted_trees = values["n_trees"].to_numpy()[self.nearest]
            values = aligned.values.sort_index().reset_index(drop=True)
            values.insert(0, "n_trees", counted_trees)
        return values.where(pd.Series(self.visited), axis=0)


def find_visits(project: Project, plots: Plots, trees: TreeTable) -> Visits:
    """Take the visits from the plots' table, or else from the years of the trees."""
    table, of_tree = _visits(project, plots, trees)
    target, nearest = project.delivery.year or 0.0, np.arange(len(plots))
    if "year" in table:
        order = table.assign(away=(table["year"] - target).abs())
        nearest = order.sort_values(["plot", "away", "year"]).drop_duplicates("plot").index
    return Visits(table, of_tree, np.asarray(nearest), _visited(project, plots, trees), target)


def _visited(project: Project, plots: Plots, table: TreeTable) -> Bools:
    settings, path = table.columns.settings, project.plots.path
    if not isinstance(settings.visited, str):
        return np.ones(len(plots), bool)
    name = find_column(plots.frame, settings.visited, path)
    marks = labels(plots.frame[name]).fillna("").str.casefold()
    if (odd := ~marks.isin([*_YES, *_NO])).any():
        raise ProjectError(
            f"{path}: {name!r} is neither yes nor no for the plots {listing(plots.ids[odd])} "
            f"({listing(map(repr, marks[odd].unique()))}). Write yes or no, or 1 or 0."
        )
    visited: Bools = marks.isin(_YES).to_numpy()
    if (wrong := table.counts & ~visited[table.plot]).any():
        raise ProjectError(
            f"{path}: {name!r} marks the plots {listing(plots.ids[np.unique(table.plot[wrong])])} "
            f"as not visited, but {settings.path.name} has trees on them. Correct the mark; "
            "exclude under [plots] leaves a plot out."
        )
    return visited


def _visits(project: Project, plots: Plots, table: TreeTable) -> tuple[pd.DataFrame, Ints]:
    """The visits, with ``plot`` and perhaps ``year``, and the visit of each tree."""
    settings, visits = table.columns.settings, plots.visits
    if table.year is None:
        if visits is None:
            return pd.DataFrame({"plot": np.arange(len(plots))}), table.plot
        if len(visits) > len(plots):
            raise ProjectError(
                f"{project.plots.path} has several visits to a plot, but {settings.path} has no "
                "years. Name its year column under [trees]."
            )
        return visits.sort_values("plot", ignore_index=True), table.plot
    if project.delivery.year is None:
        raise ProjectError(
            f"{project.path}: the trees have years, but the delivery has none. Add it under "
            "[delivery], as in year = 2021."
        )
    keys = pd.DataFrame({"plot": table.plot, "year": table.year})
    if visits is None:
        empty = np.setdiff1d(np.arange(len(plots)), table.plot)
        unlisted = pd.DataFrame({"plot": empty, "year": project.delivery.year})
        visits = pd.concat([keys.drop_duplicates(), unlisted], ignore_index=True)
    visit = pd.MultiIndex.from_frame(visits).get_indexer(pd.MultiIndex.from_frame(keys))
    if (visit < 0).any():
        raise ProjectError(
            f"{settings.path}: {project.plots.path.name} has no visit to the plot in the year of "
            f"{table.columns.rows(visit < 0)}. Give each visit a row there, or correct the year."
        )
    return visits, visit
