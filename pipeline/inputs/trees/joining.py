"""Which plot each tree belongs to. A guess here would put every value on the wrong ground."""

import numpy as np
import pandas as pd

from standwise.common.wording import listing
from standwise.estimation.arrays import Ints

from ...errors import Problems, ProjectError
from ...project.settings import Project
from ...project.trees import several
from ...readers.ids import labels, match_ids, respell_ids
from ...readers.layout import name_key
from ...readers.tables import has_column
from ..plot_columns import ID_NAMES, ROW_NUMBERS, joined_ids
from ..plots import Plots
from .columns import TreeColumns


def plot_keys(project: Project, plots: Plots) -> list[tuple[str, ...]]:
    """The columns that may give the trees' plots. A mere ``id`` is most often the tree's."""
    assert project.trees is not None
    if project.trees.plot:
        return [several(project.trees.plot)]
    usual: list[tuple[str, ...]] = [(name,) for name in ID_NAMES[:-1]]
    names = plots.id_columns
    if len(names) > 1 or (names and name_key(names[0]) not in ROW_NUMBERS):
        return [names, *usual]
    return [*usual, *filter(None, [several(project.plots.id)])]


def join_plots(project: Project, plots: Plots, columns: TreeColumns) -> tuple[Ints, list[str]]:
    """Each row's position among the plots, and the columns that give it.

    An unknown plot gives -1, and a problem.
    """
    raw, path, source = columns.raw, columns.settings.path, project.plots.path
    present = (k for k in plot_keys(project, plots) if all(has_column(raw, name) for name in k))
    if not (keys := list(next(present, several(columns.settings.plot)))):
        raise ProjectError(
            f"{path} has no column of plot ids under a usual name. Name it as plot under [trees]. "
            f"Its columns are {listing(map(repr, raw.columns))}."
        )
    parts = [columns.labels(key) for key in keys]
    if len(parts) == len(plots.id_columns) > 1:
        pairs = zip(parts, plots.id_columns, strict=True)
        parts = [respell_ids(part, plots.frame[name], source=path) for part, name in pairs]
    typed = joined_ids(parts)
    plot = match_ids(typed, plots.ids, source=path)
    first = next(iter(plots.id_columns), None)
    if not project.plots.id and name_key(first or "id") in ROW_NUMBERS and len(plots) > 1:
        rivals = [name for name in plots.frame if _gives_other_plots(plots, name, typed, plot)]
        if first is None or rivals:
            found = f"has {first!r}" if first else "has no column of ids"
            hint = f', perhaps id = "{rivals[0]}"' if rivals else ""
            raise ProjectError(
                f"{source} {found} under a usual name, so it is not sure which plots the ids in "
                f"{keys[-1]!r} of {path.name} mean. Name the column of plot ids under [plots]"
                f"{hint}. Its columns are "
                f"{listing(repr(n) for n in plots.frame if n != 'geometry')}."
            )
    remedy = f"Correct the id, or add the plot to {source.name}."
    if len(keys) > 1 or len(plots.id_columns) > 1:
        unknown = listing(map(repr, typed[plot < 0].fillna("empty").unique()), limit=4)
        remedy = (
            f"With {' and '.join(map(repr, keys))} their ids are {unknown}, and the plots have "
            f"ids such as {plots.ids[0]!r}. {remedy} The keys plot under [trees] and id under "
            "[plots] must name matching columns, in the same order."
        )
    columns.refuse(plot < 0, keys[-1], "names no known plot", remedy)
    return plot, [columns.use(key) for key in keys]


def _gives_other_plots(plots: Plots, name: str, typed: pd.Series, plot: Ints) -> bool:
    """Whether a column of the plots could be the id as well, and would join them otherwise."""
    if name == "geometry" or name_key(name) in ROW_NUMBERS:
        return False
    ids = labels(plots.frame[name])
    with Problems().gather():
        other = match_ids(typed, ids)
        fits = ids.is_unique and (other >= 0).mean() > 0.9
        return bool(fits and (not plots.id_columns or not np.array_equal(other, plot)))
    return False
