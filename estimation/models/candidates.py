"""The predictors that a search may choose from, as blocks of standardised columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.wording import listing

from ..arrays import Floats
from ..errors import EstimationError
from ..formulas.expression import quoted
from ..formulas.formula import MAX_COLUMNS, Formula, parse_formula
from .subsets import COLLINEAR

FEWEST_VARYING = 3
"""A predictor must differ from its commonest value on this many plots to be told from noise."""

FEWEST_EFFECTIVE, _PLOTS_PER_EFFECTIVE = 5, 8
"""A numeric predictor with deviations d needs (Σd²)² / Σd⁴ ≥ min(5, n/8) effective plots.
Otherwise a plot or two set its slope, which is then applied to every cell."""

_PERCENTILE = re.compile(r"min_z|(p|zq|q)_?\d+(_\d+)?", re.IGNORECASE)
_GROUND, _GROUND_PLOTS = 0.05, 0.8
"""A height percentile is ground if its 80% quantile over the plots is under 5% of the highest."""


@dataclass(frozen=True)
class Candidates:
    """Usable predictors: each one's text in a formula, its columns, and what was left out."""

    terms: tuple[str, ...]
    blocks: tuple[Floats, ...]
    notes: tuple[str, ...]

    def residual_variance(self, y: Floats, *, also: Floats | None = None) -> float:
        """Return s² of the model with every candidate and `also`; NaN if the plots are too few."""
        x = np.hstack([np.ones((len(y), 1)), *self.blocks, *([] if also is None else [also])])
        x /= np.linalg.norm(x, axis=0)
        beta, _, rank, _ = np.linalg.lstsq(x, y, rcond=COLLINEAR)
        rss = float(((y - x @ beta) ** 2).sum())
        return rss / float(len(y) - rank) if len(y) > rank + 2 and rss > 0 else np.nan


def prepare_candidates(sample: pd.DataFrame, response: str, names: Sequence[str]) -> Candidates:
    """Evaluate columns and terms such as ``I(1/area)``, and leave out those that cannot serve."""
    kept: dict[str, Floats] = {}
    unfit: dict[str, list[str]] = defaultdict(list)
    grounded = _on_the_ground(sample, names)
    for name in dict.fromkeys(names):
        term = quoted(name) if name in sample.columns else name
        design = single_term(response, name, sample).design(sample)
        matrix = design.matrix(sample)
        block = matrix[:, 1:]
        if not np.isfinite(matrix).all():
            unfit["missing on some plots"].append(name)
        elif nearly_constant(block):
            unfit["constant on all or nearly all plots"].append(name)
        elif name in grounded:
            unfit["at ground level on most plots"].append(name)
        elif not design.levels and _rests_on_few(block[:, 0]):
            unfit["dominated by a few extreme plots"].append(name)
        elif _repeats(block := (block - block.mean(axis=0)) / block.std(axis=0), kept):
            unfit["the same as an earlier candidate"].append(name)
        else:
            kept[term] = block
    if (width := sum(block.shape[1] for block in kept.values())) > MAX_COLUMNS:
        raise EstimationError(
            f"The candidates make {width} columns, and the limit is {MAX_COLUMNS}. List fewer."
        )
    notes = [
        f"Left out of the search, as {why}: {listing(out, limit=30)}." for why, out in unfit.items()
    ]
    return Candidates(tuple(kept), tuple(kept.values()), tuple(notes))


def single_term(response: str, name: str, sample: pd.DataFrame) -> Formula:
    """The formula with one candidate: a column of `sample`, or a term."""
    term = quoted(name) if name in sample.columns else name
    formula = parse_formula(f"{quoted(response)} ~ {term}")
    if len(formula.terms) != 1 or len(formula.terms[0]) != 1:
        raise EstimationError(
            f"The candidate {name!r} is not a single predictor. List predictors one by one, "
            "and write a product as I(a * b)."
        )
    return formula


def nearly_constant(block: Floats) -> bool:
    """Whether too few rows differ from the rest."""
    # A value that nearly all plots share is the median; rounding error is no variation.
    tolerance = 1e-7 * np.abs(block).max(axis=0)
    varying = (np.abs(block - np.median(block, axis=0)) > tolerance).any(axis=1)
    return int(varying.sum()) < FEWEST_VARYING


def _rests_on_few(values: Floats) -> bool:
    squares = (values - values.mean()) ** 2
    effective = float(squares.sum() ** 2 / (squares**2).sum())
    return effective < min(FEWEST_EFFECTIVE, len(values) / _PLOTS_PER_EFFECTIVE)


def _on_the_ground(sample: pd.DataFrame, names: Sequence[str]) -> set[str]:
    """Find the height percentiles that are ground returns on four plots in five.

    Such a column spans centimetres on the plots, and jumps to the canopy on a dense cell. A slope
    fitted to the centimetres gives that cell an absurd value, which no cross-validation can see.
    """
    columns = sample.select_dtypes("number").columns
    levels = sample[[c for c in columns if _PERCENTILE.fullmatch(str(c))]].quantile(_GROUND_PLOTS)
    return set(levels.index[levels.abs() < _GROUND * levels.max()]) & set(names)


def _repeats(block: Floats, kept: dict[str, Floats]) -> bool:
    singles = (other for other in kept.values() if other.shape[1] == block.shape[1] == 1)
    return any(1 - np.mean(other * block) ** 2 < COLLINEAR for other in singles)
