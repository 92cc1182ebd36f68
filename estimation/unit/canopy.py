"""The prior of the stand share, learnt from metrics that are known everywhere.

Two stands of equal height that differ in the form of their canopy tend to differ in their stock
too. So each metric of form is regressed on the main predictors, and the share of its residual
variance that lies between stands is taken as a hint at the attribute's share.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from standwise.common.notes import Note

from ..arrays import Floats, sum_by
from ..methods import DEFAULT_PRIOR
from ..population import Units
from ..problem import Problem

FORM_METRICS = (
    *("stddev_z", "p_25", "p_50", "p_75", "p_95"),
    *("pct_r_1_above_2", "pct_all_above_mean"),
)
"""The metrics of a measured delivery that describe the canopy's form."""

_CONCENTRATION = sum(DEFAULT_PRIOR)
_LIMITS = DEFAULT_PRIOR[0] / _CONCENTRATION, 0.8
"""The canopy can only raise the prior's mean. One that looks alike everywhere is weak evidence that
the stems are alike too, and a few dozen plots cannot overturn a prior near 0."""
_FEWEST_STANDS = 8
_LABEL = 0.95
"""A column with a larger share is a stand's label or a coordinate."""
_UNRELATED = 0.03
"""A column of which the main predictors explain less does not describe the canopy."""


def learn_canopy(
    chunks: Iterable[Units], main: Sequence[str], form: Sequence[str]
) -> dict[str, float]:
    """The share of each metric's residual variance that lies between stands.

    The units should be whole cells within one stand. Metrics that tell nothing are left out, and
    all of them where too few stands have several cells.
    """
    names = [*main, *(name for name in form if name not in main)]
    products, sums = np.zeros((len(names) + 1, len(names) + 1)), np.zeros((0, len(names) + 1))
    origin = None
    for units in chunks:
        rows = np.ones((len(names) + 1, len(units.area)))
        for row, name in zip(rows[1:], names, strict=True):
            row[:] = units.data[name].to_numpy(na_value=np.nan)
        whole, area = np.isfinite(rows).all(axis=0), units.area
        if whole.any():
            if not whole.all():
                rows, area = rows.compress(whole, axis=1), area[whole]
            origin = rows[1:].mean(axis=1, keepdims=True) if origin is None else origin
            rows[1:] -= origin
            products += rows @ rows.T
            more = sum_by(area, rows.T, max(len(sums), area.max() + 1))
            more[: len(sums)] += sums
            sums = more
    sums, p = sums[sums[:, 0] > 0], len(main) + 1
    if (sums[:, 0] > 1).sum() < _FEWEST_STANDS:
        return {}
    shares = _between(products, sums, p)
    return {name: s for name, s in zip(names[p - 1 :], shares.tolist(), strict=True) if s < _LABEL}


def learn_from_table(
    problem: Problem, cells: pd.DataFrame, taken: Collection[str]
) -> dict[str, float]:
    """`learn_canopy` with the formula's terms as main predictors, and any other numbers as form."""
    assert problem.population is not None
    formula = problem.formula
    numbers = cells.loc[:, ~cells.columns.duplicated(keep=False)].select_dtypes("number")
    filled = numbers.columns[numbers.count() >= 0.8 * len(cells)]
    form = [name for name in filled if name not in {*taken, formula.response, *formula.columns}]
    design = formula.design(problem.sample[problem.field])
    main = [f"term {name}" for name in design.names]

    def chunks() -> Iterator[Units]:
        assert problem.population is not None
        for units, matrix in problem.population.units(design):
            values = units.data[form].to_numpy(np.float64, na_value=np.nan)
            data = pd.DataFrame(np.column_stack([matrix, values]), columns=[*main, *form])
            yield Units(data, units.area, units.weight)

    return learn_canopy(chunks(), main, form)


def _between(products: Floats, sums: Floats, p: int) -> Floats:
    """The one-way analysis of variance of the residuals, from cross products and stands' sums."""
    n, count, stands = sums[:, 0], products[0, 0], len(sums)
    norms = np.sqrt(np.maximum(products.diagonal()[:p], 1e-300))[:, None]
    slopes = np.linalg.lstsq(products[:p, :p] / norms / norms.T, products[:p, p:] / norms, 1e-10)[0]
    slopes /= norms
    total = products.diagonal()[p:] - (slopes * products[:p, p:]).sum(axis=0)
    raw = products.diagonal()[p:] - products[0, p:] ** 2 / count
    between = ((sums[:, p:] - sums[:, :p] @ slopes) ** 2 / n[:, None]).sum(axis=0)
    within = (total - between) / (count - stands)
    stand = np.maximum(between - (stands - 1) * within, 0) / (count - n @ n / count)
    # Under the mean alone there is nothing to be related to, and every metric counts.
    related = (total < (1 - _UNRELATED) * raw) | (not products.diagonal()[1:p].any())
    telling = (total > 1e-6 * raw) & (raw > 0) & related
    return np.where(telling, stand / np.where(telling, stand + within, 1), np.nan)


def canopy_prior(
    shares: Mapping[str, float] | None, k2_scale: float
) -> tuple[tuple[float, float], Note]:
    """The beta prior around the median of the shares, and what that means in plain words."""
    if not shares:
        text = (
            "The metrics cannot show how much stands of equal height differ. So the usual 30% of "
            "the model's error on a plot is expected to hold for its whole stand, where it does "
            "not average out. The plots adjust this figure."
        )
        return DEFAULT_PRIOR, Note("prior-not-learnt", text)
    cells = float(np.median(list(shares.values())))
    # Larger plots have less error of their own, and so share more of it with their stand.
    share = float(np.clip(cells * k2_scale / (cells * k2_scale + 1 - cells), *_LIMITS))
    degree = "much" if share > 0.4 else "little"
    text = (
        f"Stands of equal height differ {degree} in the form of their canopy. About "
        f"{share:.0%} of the model's error on a plot is expected to hold for its whole stand, "
        "where it does not average out. The plots adjust this figure."
    )
    prior = round(_CONCENTRATION * share, 2), round(_CONCENTRATION * (1 - share), 2)
    return prior, Note("prior-learnt", text)
