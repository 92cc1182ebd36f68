"""Sums and means of the trees on a plot or in a crown segment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Ints
from .inclusion import basal_area

TOP_TREES = 100.0


def plot_values(
    trees: pd.DataFrame,
    unit: ArrayLike,
    count: int,
    per_hectare: ArrayLike,
    *,
    sums: Sequence[str] = (),
) -> pd.DataFrame:
    """Turn trees into values per unit.

    With f the trees per hectare that a tree stands for, d its diameter, g its basal area and h
    its height::

        stem_density = Σf        basal_area = Σf·g        a summed column v = Σf·v
        qmd = √(Σf·d² / Σf)      lorey_height = Σf·g·h / Σf·g

    A unit without trees has sums of zero and no means. A sum is missing where one of its trees
    lacks the value, since leaving the tree out would give too little. Lorey's height is taken over
    the trees whose height was measured.

    Parameters
    ----------
    trees
        One row per tree. ``dbh`` (cm) and ``height`` (m) are used where present.
    unit
        The position of each tree's plot or segment, from 0 to ``count`` − 1.
    count
        The number of units, those without trees included.
    per_hectare
        The trees per hectare that each tree stands for. A tree with 0 does not count.
    sums
        The columns to sum, such as volume per tree.

    Returns
    -------
    pandas.DataFrame
        One row per unit: ``n_trees``, ``stem_density`` (1/ha), with diameters ``basal_area``
        (m²/ha) and ``qmd`` (cm), with heights too ``lorey_height`` (m), and the sums per hectare.

    Examples
    --------
    >>> trees = pd.DataFrame({"dbh": [30.0, 40.0], "volume": [0.7, 1.5]})
    >>> plot_values(trees, [0, 0], 2, 20.0, sums=["volume"]).round(1)
       n_trees  stem_density  basal_area   qmd  volume
    0        2          40.0         3.9  35.4    44.0
    1        0           0.0         0.0   NaN     0.0
    """
    factor = np.broadcast_to(np.asarray(per_hectare, dtype=float), len(trees))
    counts = factor != 0
    position = np.asarray(unit, dtype=np.intp)[counts]

    def total(values: ArrayLike) -> NDArray[np.float64]:
        terms = (factor * np.asarray(values, dtype=float))[counts]
        return np.bincount(position, terms, minlength=count).astype(float)

    columns = {"n_trees": np.bincount(position, minlength=count), "stem_density": total(1.0)}
    with np.errstate(invalid="ignore"):
        if "dbh" in trees:
            dbh = trees["dbh"].to_numpy(float, na_value=np.nan)
            section = basal_area(dbh)
            columns["basal_area"] = total(section)
            columns["qmd"] = np.sqrt(total(dbh**2) / columns["stem_density"])
            if "height" in trees:
                height = trees["height"].to_numpy(float, na_value=np.nan)
                measured = np.where(np.isnan(height), 0.0, section)
                columns["lorey_height"] = total(measured * np.nan_to_num(height)) / total(measured)
    for name in sums:
        columns[name] = total(trees[name].to_numpy(float, na_value=np.nan))
    return pd.DataFrame(columns)


def top_height(
    trees: pd.DataFrame, unit: ArrayLike, count: int, per_hectare: ArrayLike
) -> NDArray[np.float64]:
    """The mean height of the 100 thickest trees a hectare on each unit, or of all if it has fewer.

    The tree that fills the hundred counts in part. The height is missing without trees, and where
    a tree lacks its diameter or one of the thickest its height. Arguments as for `plot_values`.

    Examples
    --------
    >>> trees = pd.DataFrame({"dbh": [20, 40, 30], "height": [15, 30, 20]})
    >>> top_height(trees, [0, 0, 0], 2, 60.0).tolist()
    [26.0, nan]
    """
    dbh, height = (trees[name].to_numpy(float, na_value=np.nan) for name in ("dbh", "height"))
    factor = np.broadcast_to(np.asarray(per_hectare, dtype=float), len(trees))
    position = np.asarray(unit, dtype=np.intp)
    weight = top_weights(dbh, position, factor)
    terms = np.where(weight > 1e-9, weight * height, 0) + np.where(factor > 0, 0 * dbh, 0)
    total, stems = (np.bincount(position, part, count) for part in (terms, weight))
    return np.asarray(total / np.where(stems > 0, stems, np.nan))


def top_weights(dbh: Floats, unit: Ints, per_hectare: Floats) -> Floats:
    """How many of its unit's 100 thickest trees a hectare each tree stands for."""
    # Trees of one diameter share a rank, so that the order of the rows does not matter.
    keys = pd.DataFrame({"unit": unit, "rank": -np.nan_to_num(dbh)})
    stems = pd.Series(per_hectare).groupby([keys["unit"], keys["rank"]]).sum()
    share = ((TOP_TREES - stems.groupby("unit").cumsum() + stems) / stems).clip(0, 1)
    return np.asarray(per_hectare * share.reindex(pd.MultiIndex.from_frame(keys)).fillna(0))
