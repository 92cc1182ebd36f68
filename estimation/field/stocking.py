"""The stock that goes with a stand's height (Eichhorn's rule), as a check on whole inventories.

A wrong weight, plot size or unit scales all plots alike, so that no model shows it. The usual basal
area at a height H is 28·(H / 20)^0.7 m²/ha.
"""

import numpy as np
import pandas as pd

from ..arrays import Floats

STOCK = "implausible-stock"
"""The code of the warnings."""

_LEAST_HEIGHT = 8.0
"""In a lower stand (m), most stems may be under the caliper limit."""
_FEWEST_PLOTS = 5
_LIMITS = (0.3, 2.8)
"""Times the usual stock. Open pine woodland has about 0.4, and dense subalpine forest 2.4."""
_STEM_LIMITS = (0.12, 25.0)
"""The same for stems, whose number depends on the caliper limit."""
_MASS_LEEWAY = 2.0
"""A mass may be that of the carbon or the carbon dioxide, which is half or twice the biomass."""
_UNITS = {"area": "m²/ha", "volume": "m³/ha", "mass": "t/ha", "count": "stems/ha"}


def usual_stock(height: Floats, kind: str) -> Floats:
    """The basal ``area``, ``volume``, ``mass`` or stem ``count`` on a hectare of closed forest.

    >>> [round(usual_stock(np.array(20.0), kind).item()) for kind in ("area", "volume", "mass")]
    [28, 235, 129]
    """
    area = 28 * (height / 20) ** 0.7
    volume = 0.42 * area * height
    return {"area": area, "volume": volume, "mass": 0.55 * volume, "count": 12_000 / height}[kind]


def follows_height(stock: Floats, height: Floats) -> bool:
    """Whether a stock is on nearly every plot and rises with the height, as the whole does."""
    plots = pd.DataFrame({"stock": stock, "height": height})[height >= _LEAST_HEIGHT].dropna()
    return bool((plots["stock"] > 0).mean() > 0.95 and plots.rank().corr().iloc[0, 1] > 0.5)


def stock_doubt(
    stock: Floats,
    height: Floats,
    kind: str,
    *,
    complete: bool,
    biomass: bool = False,
    cover: Floats | float = 1.0,
) -> str:
    """Say how far the plots' median stock is from the usual one, if that is several times.

    Only a stock that is `complete`, and so of all trees, can be too low. Open `cover` lowers what
    is expected of it. A mass that is not known to be the `biomass` has wider limits.
    """
    known = (stock > 0) & (height >= _LEAST_HEIGHT)
    if kind not in _UNITS or known.sum() < _FEWEST_PLOTS:
        return ""
    times = stock[known] / usual_stock(height[known], kind)
    low, high = _STEM_LIMITS if kind == "count" else _LIMITS
    if kind == "mass" and not biomass:
        low, high = low / _MASS_LEEWAY, high * _MASS_LEEWAY
    sparse = np.median(times / np.broadcast_to(cover, len(stock))[known]) < low and complete
    if not (sparse or np.median(times) > high):
        return ""
    middle, ratio = float(np.median(stock[known])), float(np.median(times))
    return (
        f"{float(f'{middle:.3g}'):,g} {_UNITS[kind]} on a typical plot, which is "
        f"{max(ratio, 1 / ratio):,.1f} times {'less' if sparse else 'more'} than is usual"
    )
