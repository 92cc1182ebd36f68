"""Values that no forest has, which betray a wrong unit in the whole list or on some plots.

Each check takes the counted trees, with ``plot`` (a position in `ids`), ``per_hectare``, ``dbh``
(cm) and ``height`` (m), and gives warnings whose subjects are the plots in doubt. The limits lie
well outside what real lists hold, and well inside what a wrong unit gives.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, sum_by
from ..errors import EstimationError
from .heights import BREAST_HEIGHT
from .inclusion import basal_area

IMPLAUSIBLE = "implausible-trees"
"""The code of all these warnings."""

_FEWEST_PLOTS = 3
_FULLNESS = {"volume": (0.04, 1.6), "mass": (0.02, 4.0)}
"""The m³ or tonnes that trees can have for each m³ of their cylinders."""


def usual_height(dbh: Floats) -> Floats:
    """The height (m) of a tree of some diameter (cm) in a middling forest."""
    return BREAST_HEIGHT + (dbh / (1.5 + 0.18 * dbh)) ** 2


def size_doubts(trees: pd.DataFrame, ids: pd.Index) -> Iterator[Note]:
    """Check basal area, single diameters, and heights against diameters."""
    dbh, plot = trees["dbh"].to_numpy(), trees["plot"].to_numpy()
    section, stocked = basal_area(dbh) * trees["per_hectare"].to_numpy(), _stocking(trees, ids)
    dense = _beyond(np.where(stocked > 0, stocked, np.nan), 150, 100)
    yield from _doubt(
        dense,
        ids,
        f"the basal area is typically over {_typical(stocked, dense):,.0f} m²/ha, as in no forest",
        "Are the diameters in mm, or girths? Is the plot size right? Are trees listed twice?",
    )
    thickest = _largest(dbh, plot, ids)
    usual = np.nanquantile(dbh, [0.5, 0.95]) if np.isfinite(dbh).any() else (0, 0)
    yield from _doubt(
        ~dense & (thickest > max(180, 4 * usual[1])),
        ids,
        f"a tree is far thicker than all others, up to {np.nanmax(thickest, initial=0):,.0f} cm",
        "Is a decimal mark missing, or is that another unit?",
    )
    yield from _doubt(
        (thickest < 1.2) & (usual[0] > 7),
        ids,
        "no tree is thicker than 1.2 cm, unlike elsewhere",
        "Is the unit of these diameters metres?",
    )
    weight = np.where(np.isfinite(trees["height"]) & (dbh >= 3), section, np.nan)
    slender = _ratio(weight * (trees["height"].to_numpy() - BREAST_HEIGHT), weight * dbh, plot, ids)
    tall = _beyond(slender, 1.8, 1.45)
    yield from _doubt(
        tall,
        ids,
        f"trees are {100 * _typical(slender, tall):,.0f} times as tall as thick, where 50 to 120 "
        "is usual",
        "Is the unit of the heights feet or dm, or that of the diameters inches?",
    )
    # Junipers and pollards are squat by nature, but low and sparse.
    squat = _beyond(-slender, -0.1, -0.2)
    everywhere = squat.sum() > np.isfinite(slender).sum() / 2
    squat &= ((slender * thickest > 10) | (stocked > (30 if everywhere else 80))) & ~dense
    yield from _doubt(
        squat,
        ids,
        f"trees are only {100 * _typical(slender, squat):,.0f} times as tall as thick",
        "Is the unit of the diameters mm? If they are girths, name them as girth under [trees].",
    )


def amount_doubts(
    trees: pd.DataFrame, ids: pd.Index, name: str, amount: Floats, kind: str, *, whole: bool
) -> Iterator[Note]:
    """Check a volume (m³) or a mass (t) of each tree against its diameter and height.

    Only that of the `whole` tree can be too small.

    Raises
    ------
    EstimationError
        If the trees of most plots cannot hold a third as much.
    """
    dbh, plot = trees["dbh"].to_numpy(), trees["plot"].to_numpy()
    height = trees["height"].to_numpy()
    guessed = np.isnan(height)
    height = np.where(guessed, usual_height(dbh), height)
    # Saplings are far thicker at the foot than at breast height.
    cylinder = np.where(amount > 0, basal_area(dbh + 2) * height, np.nan)
    fullness = _ratio(amount + 0 * cylinder, cylinder, plot, ids)
    low, high = _FULLNESS[kind]
    high *= 1.5 if guessed.any() else 1
    unit, others = ("m³", "dm³ or ft³") if kind == "volume" else ("t", "kg or lb")
    over, usual = _beyond(fullness, high, high), _typical(fullness, np.isfinite(fullness))
    finding = (
        f"{name} is {_typical(fullness, over):,.1f} {unit} for each m³ of basal area × height, "
        "where about 0.5 is usual"
    )
    advice = f"Is its unit {others}, or is it per hectare? Are the diameters in another unit?"
    if usual > 3 * high and np.isfinite(fullness).sum() >= _FEWEST_PLOTS:
        raise EstimationError(f"{finding}. {advice}")
    yield from _doubt(over, ids, finding, advice)
    under = (fullness < usual / 25) & (fullness < low / 3) | (usual < low) & np.isfinite(fullness)
    yield from _doubt(
        under & whole,
        ids,
        f"{name} is only {_typical(fullness, under):.2g} {unit} for each m³ of basal area × "
        "height, where about 0.5 is usual",
        "Is it in another unit, or are the diameters?",
    )


def canopy_doubts(trees: pd.DataFrame, ids: pd.Index, top: Floats, body: Floats) -> Iterator[Note]:
    """Check each plot's largest trees against the `top` of its canopy and its `body` (m).

    The body, such as the 75th percentile, is not raised by crowns that hang in from outside.
    """
    plot = trees["plot"].to_numpy()
    tallest = _largest(trees["height"].to_numpy(), plot, ids)
    ratio = tallest / np.where(top > 3, top, np.nan)
    high = _beyond(ratio, np.maximum(2, 1 + 10 / np.fmax(top, 1)), 1.4)
    yield from _doubt(
        high,
        ids,
        f"the tallest tree is {_typical(ratio, high):.1f} times as high as the canopy",
        "Is the unit of the heights feet? If not, check the plots' positions and the scan's date.",
    )
    low = _beyond(-tallest / np.where(body > 10, body, np.nan), 0, -0.6)
    yield from _doubt(
        low,
        ids,
        f"the tallest tree is only {_typical(ratio, low):.1f} times as high as the canopy",
        "Check the unit of the trees' heights, and that of the delivery's.",
    )
    thickest = _largest(trees["dbh"].to_numpy(), plot, ids)
    several = np.bincount(plot, minlength=len(ids)) >= 5
    slender = np.where((body > 10) & several, body, np.nan) / thickest
    # One neighbour's crown can cover all of a plot of under 150 m².
    small = -_largest(-trees["per_hectare"].to_numpy(), plot, ids) > 1e4 / 150
    thin = _beyond(slender, np.where(small, np.inf, 1.5), 1.2) & ~low
    yield from _doubt(
        thin,
        ids,
        f"the thickest tree has only {_typical(thickest, thin):.0f} cm under a canopy of "
        f"{_typical(top, thin):.0f} m",
        "Is the unit of the diameters inches? If not, check the plots' positions, and whether "
        "they lost their large trees after the scan.",
    )
    thick = _beyond(thickest / np.where(top > 2, top, np.nan), 9, 6) & (_stocking(trees, ids) > 30)
    yield from _doubt(
        thick & ~high,
        ids,
        f"the thickest tree has {_typical(thickest, thick):.0f} cm under a canopy of only "
        f"{_typical(top, thick):.0f} m",
        "Is the unit of the diameters mm? If not, check the plots' positions and the scan's date.",
    )


def _stocking(trees: pd.DataFrame, ids: pd.Index) -> Floats:
    """Each plot's basal area without its largest tree, as one giant on a small plot is no fault."""
    section, plot = basal_area(trees["dbh"]) * trees["per_hectare"].to_numpy(), trees["plot"]
    return _sum(section, plot.to_numpy(), ids) - np.nan_to_num(
        _largest(section, plot.to_numpy(), ids)
    )


def _sum(values: Floats, plot: np.ndarray, ids: pd.Index) -> Floats:
    return sum_by(plot, np.nan_to_num(values), len(ids))


def _ratio(above: Floats, below: Floats, plot: np.ndarray, ids: pd.Index) -> Floats:
    total = _sum(below, plot, ids)
    return _sum(above, plot, ids) / np.where(total > 0, total, np.nan)


def _largest(values: Floats, plot: np.ndarray, ids: pd.Index) -> Floats:
    largest = np.full(len(ids), np.nan)
    np.fmax.at(largest, plot, values)
    return largest


def _beyond(values: Floats, alone: Floats | float, together: float) -> Bools:
    """The plots above one limit; or all, if their median is above a lower one."""
    known: Bools = np.isfinite(values)
    if known.sum() >= _FEWEST_PLOTS and np.median(values[known]) > together:
        return known
    return values > alone


def _typical(values: Floats, plots: Bools) -> float:
    return float(np.median(values[plots])) if plots.any() else np.nan


def _doubt(plots: Bools, ids: pd.Index, finding: str, advice: str) -> Iterator[Note]:
    if len(named := tuple(map(str, ids[plots]))):
        message = f"On {counted(len(named), 'plot')} ({listing(named)}), {finding}. {advice}"
        yield Note(IMPLAUSIBLE, message, len(named), warning=True, subjects=named)
