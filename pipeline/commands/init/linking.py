"""The columns by which a tree list names its plots."""

from itertools import permutations

import numpy as np

from standwise.estimation.arrays import Ints

from ...errors import Problems
from ...inputs.plot_columns import ID_NAMES, ROW_NUMBERS, joined_ids, years_in
from ...readers.ids import labels, match_ids, respell_ids
from ...readers.layout import name_key
from . import names
from .table import Table

PLOT_NAMES = (*ID_NAMES[:-1], "plt_cn")
Ids = tuple[str, ...]
"""The columns that together give an id; none if they are not known."""


def shared_ids(plots: Table | None, trees: Table) -> tuple[Ids, Ids]:
    """The columns of the plots and of the trees that hold the same ids, if that is beyond doubt."""
    usual = trees.given.id or trees.usual(PLOT_NAMES)
    if plots is None:
        return (), _within_stands(trees, usual) if usual else ()
    merits = {}
    for name in [plots.given.id] if plots.given.id else plots.frame:
        if name_key(name) in ROW_NUMBERS[1:] and not plots.given.id:
            continue
        unique = plots.unique(name)
        for key in trees.frame if name in plots.frame else ():
            same = name_key(key) == name_key(name) and name_key(key) not in ROW_NUMBERS
            named = name_key(key) in PLOT_NAMES
            likely = (
                (same or named or _in_blocks(trees, key, len(plots.frame))) if unique else named
            )
            if likely and (locate(plots, trees, (name,), (key,)) >= 0).mean() > 0.9:
                usual_id = name_key(name) in PLOT_NAMES
                merits[name, key] = unique, named, same, usual_id, name_key(name) != "id"
    best = [pair for pair in merits if merits[pair] == max(merits.values())]
    if not (best and merits[best[0]][0]) and (pair := _two_columns(plots, trees)):
        return pair
    if len(best) == 1:
        return best[0][:1], best[0][1:]
    return (), (usual,) if usual else ()


def locate(plots: Table, trees: Table, of_plots: Ids, of_trees: Ids) -> Ints:
    """Each tree's row among the plots, or -1."""
    with Problems().gather():
        known = [labels(plots.frame[name]) for name in of_plots]
        wanted = [respell_ids(trees.frame[k], ids) for k, ids in zip(of_trees, known, strict=True)]
        return match_ids(joined_ids(wanted), joined_ids(known))
    return np.full(len(trees.frame), -1)


def _in_blocks(trees: Table, key: str, plots: int) -> bool:
    """Whether a column has a value for most plots, as text or on rows that follow each other."""
    cells = labels(trees.frame[key]).dropna()
    together = trees.frame[key].dtype == object or (cells == cells.shift()).mean() > 0.5
    return bool(cells.nunique() >= 0.5 * plots > 2 and together)


def _two_columns(plots: Table, trees: Table) -> tuple[Ids, Ids] | None:
    """Two columns of both files that tell the plots apart, as a stand and a number in it do."""
    shared = {
        name: key
        for name in plots.frame
        if (key := trees.usual([name_key(name)])) and np.isnan(years_in(plots.frame[name])).any()
    }
    for pair in permutations(shared, 2):
        numbered = pair[1] == plots.given.id or name_key(pair[1]) in PLOT_NAMES
        keys = tuple(shared[name] for name in pair)
        unique = numbered and not plots.frame.duplicated(list(pair)).any()
        if unique and (locate(plots, trees, pair, keys) >= 0).mean() > 0.9:
            return pair, keys
    return None


def _within_stands(trees: Table, key: str) -> Ids:
    """A column of plots, after that of the stands or clusters if its numbers start again there."""
    group = trees.usual([*names.STAND_NAMES, *names.CLUSTER_NAMES])
    if group and group != key and trees.frame.groupby(key)[group].nunique().max() > 1:
        return group, key
    return (key,)
