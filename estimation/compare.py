"""How much each estimator gains over the field plots alone (Hill 2018, section 2.7.1)."""

import numpy as np
import pandas as pd

from .errors import EstimationError

_KEYS = ("level", "area", "attribute")
_UNBIASED = ("direct", "greg", "greg-extended")


def compare(*tables: pd.DataFrame) -> pd.DataFrame:
    """Stack result tables, and set each row beside the ``direct`` row of its area.

    Four columns are added::

        relative_error       100 · se / |estimate|
        gain                 100 · (1 − se² / se²_direct), the variance saved in per cent
        relative_efficiency  se²_direct / se², how many times the plots direct would need
        best                 whether it has the least variance of direct, greg and greg-extended

    The other methods are never `best`: their errors rest on the model. Gain and efficiency are NaN
    where either error is missing or zero.

    Parameters
    ----------
    tables
        Tables of `Estimates`, or the ``estimates.csv`` of a run.

    Examples
    --------
    >>> rows = {"area": "A", "method": ["direct", "greg"], "estimate": 400.0, "se": [40.0, 20.0]}
    >>> compare(pd.DataFrame(rows)).iloc[1, 4:].to_dict()
    {'relative_error': 5.0, 'gain': 75.0, 'relative_efficiency': 4.0, 'best': True}
    """
    table = pd.concat(tables, ignore_index=True)
    keys = [key for key in _KEYS if key in table.columns]
    if (twice := table.duplicated([*keys, "method"])).any():
        row = table[twice].iloc[0]
        raise EstimationError(
            f"The area {row['area']} has two rows for {row['method']}. Compare one attribute at a "
            "time, and give variants of a method names of their own in the column 'method'."
        )
    variance = table["se"].where(table["se"] > 0) ** 2
    by_area = table.groupby(keys, dropna=False, sort=False).ngroup()
    direct = variance.where(table["method"] == "direct").groupby(by_area).transform("min")
    unbiased = variance.where(table["method"].isin(_UNBIASED))
    return table.assign(
        relative_error=100 * table["se"] / table["estimate"].abs().replace(0, np.nan),
        gain=100 * (1 - variance / direct),
        relative_efficiency=direct / variance,
        best=unbiased == unbiased.groupby(by_area).transform("min"),
    )


def summarise(comparison: pd.DataFrame) -> pd.DataFrame:
    """One row for each level, attribute and method of a table from `compare`.

    It gives the number of areas that have a standard error, and the medians of their relative
    error, gain and relative efficiency. Means would follow the few areas in which two plots happen
    to agree.

    Examples
    --------
    >>> rows = {"area": "A", "method": ["direct", "greg"], "estimate": 400.0, "se": [40.0, 20.0]}
    >>> summarise(compare(pd.DataFrame(rows)))
       method  areas  relative_error  gain  relative_efficiency
    0  direct      1            10.0   0.0                  1.0
    1    greg      1             5.0  75.0                  4.0
    """
    keys = [key for key in ("level", "attribute", "method") if key in comparison.columns]
    groups = comparison.groupby(keys, sort=False)
    summary = groups[["relative_error", "gain", "relative_efficiency"]].median()
    summary.insert(0, "areas", groups["se"].count())
    return summary.reset_index()
