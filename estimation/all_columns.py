"""``response ~ .`` on tables: the learned mean, as a column that any method can take."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from .arrays import Ints, column, positions
from .errors import EstimationError
from .formulas.expression import quoted
from .formulas.formula import parse_formula
from .intake import Columns, make_problem
from .methods import AREA_LEVEL, BEYOND, UNIT_LEVEL
from .models.learning.features import MARGIN
from .models.learning.learn import learn_blend
from .models.learning.learned import Learned
from .models.mean import MeanFunction
from .result import Estimates

FAR_BEYOND = 0.05
"""A warning is given if more than this share of the cells lies far beyond the plots."""

_IDS = re.compile(
    r"(.*[_ .])?(id|fid|uid|objectid|nr|number)([_ .].*)?|no|index|unnamed.*|phase.*"
    r"|(plot|cell|pixel|point|segment|stand|cluster|tile)(id|nr|no)?|row|col|column",
    re.IGNORECASE,
)
_AXES = re.compile(r"(.*[_ .])?[xy]([_ .].*|coord)?", re.IGNORECASE)
_COUNTS = re.compile(r"n|r_\d")
_PLACES = re.compile(r"easting|northing|lon|long|longitude|lat|latitude|geometry", re.IGNORECASE)


def as_learnt(result: Estimates, mean: MeanFunction, formula: str) -> Estimates:
    """The result under the user's `formula`, with a predictor that takes the user's columns."""
    assert mean.learned is not None
    inner, accuracy = result.predictor, mean.learned.accuracy

    def predictor(units: pd.DataFrame, area: Ints) -> pd.DataFrame:
        assert inner is not None
        return inner(mean.add(units, area), area)

    parameters = {**result.fit.parameters, "cv_rmse": accuracy.rmse, "cv_r2": accuracy.r2}
    fit = replace(result.fit, formula=formula, parameters=parameters)
    return Estimates(result.table, fit, inner and predictor).noting(*mean.notes)


def learn_on_tables(
    sample: pd.DataFrame,
    response: str,
    columns: Columns,
    *,
    method: str,
    reduced_formula: str | None,
    cells: pd.DataFrame | None,
    means: pd.DataFrame | None,
    seed: int,
) -> tuple[MeanFunction, pd.DataFrame, pd.DataFrame | None]:
    """Learn from the columns that the field plots share with the cells or the first phase.

    Returns the mean, and the sample and the cells with its covariate.
    """
    mean_alone = f"{quoted(response)} ~ 1"
    _require_single_units(response, method, reduced_formula, cells, means)
    problem, _ = make_problem(
        sample, mean_alone, columns, reduced_formula=reduced_formula, cells=cells, need_sizes=False
    )
    field, first = problem.field, problem.phase == 1
    # With three phases the cells are the zero phase, which has only the reduced formula's columns.
    on_cells = cells is not None and reduced_formula is None
    others = cells if on_cells and cells is not None else sample[first]
    if not len(others):
        raise EstimationError(
            f"'{response} ~ .' has nothing to predict: there are no cells and no first phase. "
            "Give cells, or add the first-phase points to the sample."
        )
    candidates, left_out = shared_predictors(sample[field], others, {response, *columns.names})
    if not candidates:
        raise EstimationError(
            f"'{response} ~ .' finds no predictor that the field plots share with "
            f"{'the cells' if on_cells else 'the first phase'}. {left_out}Name the columns alike."
        )
    learned = learn_blend(
        sample[field],
        response,
        sorted(candidates, key=str.casefold),  # the folds follow their order
        cluster=None if problem.cluster is None else problem.cluster[field],
        # The sampling design, on which the other methods rest, knows no stands.
        stand=problem.area[field] if method in UNIT_LEVEL else None,
        seed=seed,
    )
    name = "blend"
    while name in sample.columns or name in others.columns:
        name += "_"
    area = None if columns.area is None else positions(others[columns.area], problem.areas)
    predicted = learned.predict(others, area, "the cells" if on_cells else "the sample")
    covariate = np.full(len(sample), np.nan)
    covariate[field] = learned.predictions
    if on_cells:
        cells = others.assign(**{name: predicted, BEYOND: learned.beyond(others, predicted)})
    else:
        covariate[first] = predicted
    if method in UNIT_LEVEL or reduced_formula is not None:
        formula = learned.formula(name, through_zero=method in UNIT_LEVEL)
    else:
        formula = learned.design_formula(name, covariate[field])
    if reduced_formula is not None:
        terms = parse_formula(reduced_formula).terms
        formula += "".join(" + " + ":".join(_written(f.name, sample) for f in t) for t in terms)
    used = listing((p.name for p in learned.blend.predictors), limit=60)
    text = f"{response} is learnt from {used}. {left_out}Cross-validated: {learned.accuracy}."
    notes = (Note("learnt-from", text), *learned.notes, *_far_beyond(learned, others))
    mean = MeanFunction(parse_formula(formula), None, learned, notes, name)
    return mean, sample.assign(**{name: covariate}), cells


def _written(name: str, sample: pd.DataFrame) -> str:
    return quoted(name) if name in sample.columns else name


def _require_single_units(
    response: str,
    method: str,
    reduced: str | None,
    cells: pd.DataFrame | None,
    means: pd.DataFrame | None,
) -> None:
    start, instead = f"'{response} ~ .' predicts single units", "or name the formula's terms"
    if method in AREA_LEVEL:
        raise EstimationError(
            f"{start}, and {method} models the areas' means. Choose a unit-level or greg method, "
            f"{instead}."
        )
    if reduced is not None and parse_formula(reduced).learnt:
        raise EstimationError("A reduced formula cannot be learnt. Name its terms.")
    if reduced is None and cells is None and (means is not None or method in UNIT_LEVEL):
        raise EstimationError(
            f"{start}, and their mean does not follow from the predictors' means. Give one row "
            f"per population unit (cells), {instead}."
        )


def shared_predictors(
    plots: pd.DataFrame, others: pd.DataFrame, taken: set[str]
) -> tuple[list[str], str]:
    """The shared columns that may predict, and sentences on those that may not."""
    shared = [c for c in plots.columns if isinstance(c, str) and c in others and c not in taken]
    kept, unfit = [], dict[str, list[str]]()
    for name in dict.fromkeys(shared):
        if why := unfit_by_name(name, shared) or _unfit_by_values(
            plots[name], column(others, name)
        ):
            unfit.setdefault(why, []).append(name)
        else:
            kept.append(name)
    return kept, "".join(f"Left out as {why}: {listing(out)}. " for why, out in unfit.items())


def unfit_by_name(name: str, names: Collection[str]) -> str:
    """What a column is by its name, if that is no predictor. An x needs a y among `names`."""
    pair = name.casefold().translate(str.maketrans("xy", "yx"))
    if _PLACES.fullmatch(name) or (_AXES.fullmatch(name) and pair in map(str.casefold, names)):
        return "coordinates"
    return "ids" if _IDS.fullmatch(name) else "counts of returns" * bool(_COUNTS.fullmatch(name))


def _unfit_by_values(plots: pd.Series, others: pd.Series) -> str:
    if _counts_rows(plots) and _counts_rows(others):
        return "ids"
    return "mostly empty outside the field plots" if others.isna().mean() > 0.5 else ""


def _counts_rows(values: pd.Series) -> bool:
    """Whether a column holds whole numbers that never repeat, as a row number does."""
    if values.ndim > 1 or not pd.api.types.is_numeric_dtype(values) or len(values) < 20:
        return False
    present = values.dropna()
    return bool(len(present) and (present % 1 == 0).all() and present.is_unique)


def _far_beyond(learned: Learned, units: pd.DataFrame) -> list[Note]:
    known = learned.predictor_range
    far = known.excess(units) > MARGIN
    if far.mean() <= FAR_BEYOND:
        return []
    message = (
        f"{far.mean():.0%} of the units lie far outside the plots' range of "
        f"{listing([*known.limits, *known.classes])}. No plot confirms their "
        "predictions or errors. Check that both tables use the same units of measurement."
    )
    return [Note("far-beyond-plots", message, int(far.sum()), warning=True)]
