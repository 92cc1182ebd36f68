"""Choosing a formula, with a cross-validation that repeats the choice in each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from standwise.common.notes import Note

from ..arrays import Floats, Ints, numeric
from ..errors import EstimationError
from ..formulas.expression import quoted
from ..formulas.formula import parse_formula
from .candidates import Candidates, prepare_candidates
from .folds import Accuracy, assign_folds, cluster_codes, jsonable, require_enough
from .stepwise import PLOTS_PER_COLUMN, Term, stepwise, term_columns
from .subsets import COLLINEAR, best_subsets, exhaustive_size

MAX_TERMS = 12
NEGLIGIBLE = 0.01
"""A larger model must lower the RMSE by more than this share, however many plots there are."""
CLEARLY_WORSE = 0.05
"""A smaller model may not raise it by more than this. One wild prediction raises the standard error
of a difference as much as the difference itself, so that test alone would forgive it."""

Model = Sequence[Term]


@dataclass(frozen=True)
class Selection:
    """A chosen formula, with the accuracy that it can be expected to have.

    Attributes
    ----------
    formula
        The choice made on all plots.
    predictions
        Each plot's prediction by a model that was chosen and fitted without the plot's fold.
    accuracy
        The accuracy of these predictions; `rmse`, `bias` and `r2` repeat it.
    table
        The best model of each size, or the model after each step: ``terms, formula, r2,
        adjusted_r2, cp, aic, cv_rmse, chosen``. In ``cv_rmse`` the search for that size, or for
        that many steps, is repeated in each fold.
    folds, fold_formulas
        Each plot's fold (-1 without a response), and the choice made without each fold.
    """

    formula: str
    strategy: str
    accuracy: Accuracy
    predictions: pd.Series = field(repr=False)
    table: pd.DataFrame = field(repr=False)
    folds: pd.Series = field(repr=False)
    fold_formulas: tuple[str, ...] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[Note, ...]:
        """A warning if the formula has terms, and yet the choice predicts worse than the mean."""
        if self.r2 >= 0 or not parse_formula(self.formula).terms:
            return ()
        message = (
            f"The choice by {self.strategy} predicts worse than the plots' mean (cross-validated "
            f"R² {self.r2:.2f}), so do not rely on its map or on stands without plots. Use "
            'selection = "blend", or check that the plots\' positions match the delivery.'
        )
        return (Note("worse-than-mean", message, warning=True),)

    @property
    def rmse(self) -> float:
        """The cross-validated root mean square error."""
        return self.accuracy.rmse

    @property
    def bias(self) -> float:
        """The cross-validated mean of prediction − observation."""
        return self.accuracy.bias

    @property
    def r2(self) -> float:
        """The cross-validated R², which is about zero or below for useless predictors."""
        return self.accuracy.r2

    def summary(self) -> str:
        """Return the choice as a line for the project file, its accuracy and the table."""
        table = self.table.assign(chosen=np.where(self.table["chosen"], "*", ""))
        return "\n".join(
            [
                f'formula = "{self.formula}"',
                f"Cross-validated with the choice repeated in each fold: {self.accuracy}",
                table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"),
                *self.notes,
                *(note.message for note in self.warnings),
            ]
        )

    def as_dict(self) -> dict[str, Any]:
        """Return all but the values of single plots, in types that JSON can hold."""
        names = ("formula", "strategy", "accuracy", "table", "fold_formulas", "notes")
        return {name: jsonable(getattr(self, name)) for name in names}


def select_formula(
    sample: pd.DataFrame,
    response: str,
    candidates: Sequence[str],
    *,
    cluster: str | None = None,
    strategy: Literal["subsets", "stepwise"] = "subsets",
    max_terms: int = 5,
    seed: int = 0,
) -> Selection:
    """Choose a linear model for `response`.

    ``subsets`` finds the best model of each size by exhaustive search (Frank et al. 2020, 3.5),
    and takes the smallest size that cross-validates about as well as the best one: its mean
    squared error is higher by at most one standard error of the paired difference, an allowance
    that is held between 1% and 5% of the RMSE. ``stepwise`` lowers the AIC one term at a time, with
    pairwise interactions (Hill 2018, 3.2.5). Either may choose the mean alone, ``response ~ 1``.

    The reported accuracy comes from ten folds of whole clusters, in each of which the whole
    choice, that of the size included, is made afresh from the other nine.

    Parameters
    ----------
    sample
        One row per plot. Plots without a response are left out.
    response
        The column to predict.
    candidates
        Columns, numeric or categorical, and terms such as ``I(1/area)``. One that is constant,
        repeats another or is missing on some plots is left out with a note.
    cluster
        The column with cluster ids.
    strategy
        ``subsets`` or ``stepwise``.
    max_terms
        The most predictors. A categorical one counts once, and interactions do not count.
    seed
        The seed of the random folds.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame(rng.uniform(0, 30, (80, 3)), columns=["mean_z", "p_10", "p_95"])
    >>> plots["volume"] = 20 * plots["mean_z"] + rng.normal(0, 40, 80)
    >>> select_formula(plots, "volume", ["mean_z", "p_10", "p_95"]).formula
    'volume ~ mean_z'
    """
    if strategy not in ("subsets", "stepwise"):
        raise EstimationError(f"There is no strategy {strategy!r}. Use 'subsets' or 'stepwise'.")
    if not 1 <= max_terms <= MAX_TERMS:
        raise EstimationError(f"max_terms is {max_terms}. Give a number from 1 to {MAX_TERMS}.")
    observed = numeric(sample, response, "the sample")
    used = ~np.isnan(observed)
    plots, y = sample[used], observed[used]
    clusters = cluster_codes(plots, cluster)
    require_enough(response, y, clusters)
    pool = prepare_candidates(plots, response, candidates)
    folds = assign_folds(clusters, seed=seed)
    notes = list(pool.notes)

    if not pool.terms:
        raise EstimationError(
            f"No candidate can predict {response!r}. {' '.join(notes)} Give a formula, such as "
            f"'{response} ~ 1' for the mean alone, or other candidates."
        )
    if strategy == "subsets":
        size = min(max_terms, len(pool.terms), max(1, len(y) // (PLOTS_PER_COLUMN + 1)))
        search = _by_subsets(pool, y, clusters, folds, size)
        if (whole := exhaustive_size(len(pool.terms), size)) < size:
            notes.append(
                f"With {len(pool.terms)} candidates every subset of up to {whole} was tried; "
                "larger models add the best single term to the best smaller one."
            )
    else:
        search = _by_steps(pool, y, folds, max_terms)
    if not search.models[search.chosen]:
        notes.append(
            f"No candidate predicts {response} better than the plots' mean, so the model is that "
            "mean alone."
        )

    def text(model: Model) -> str:
        terms = [":".join(pool.terms[at] for at in term) for term in sorted(model, key=len)]
        return f"{quoted(response)} ~ {' + '.join(terms) or '1'}"

    predictions, all_folds = np.full(len(sample), np.nan), np.full(len(sample), -1)
    predictions[used], all_folds[used] = search.predictions, folds
    table = _describe(pool, y, search)
    table.insert(1, "formula", [text(model) for model in search.models])
    return Selection(
        formula=text(search.models[search.chosen]),
        strategy=strategy,
        accuracy=Accuracy.of(y, search.predictions),
        predictions=pd.Series(predictions, index=sample.index, name=response),
        table=table,
        folds=pd.Series(all_folds, index=sample.index, name="fold"),
        fold_formulas=tuple(text(model) for model in search.fold_models),
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class _Search:
    """The models found on all plots, their held-out predictions, and what each fold chose."""

    models: Sequence[Model]
    chosen: int
    held_out: Floats
    fold_models: Sequence[Model]
    predictions: Floats


def _by_subsets(pool: Candidates, y: Floats, clusters: Ints, folds: Ints, size: int) -> _Search:
    data = np.column_stack([np.ones(len(y)), *pool.blocks, y - y.mean()])
    widths = [block.shape[1] for block in pool.blocks]
    owner = np.repeat(np.arange(len(widths)), widths)
    rows = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    fold_products = np.array([data[fold].T @ data[fold] for fold in rows])

    def search(*without: int) -> tuple[list[Model], Floats]:
        """The best model of each size without these folds, and their coefficients as columns."""
        sums = np.delete(fold_products, list(without), axis=0).sum(axis=0)
        n, means = sums[0, 0], sums[0, 1:] / sums[0, 0]
        products = sums[1:, 1:] - n * np.outer(means, means)
        subsets = best_subsets(products, widths, round(n), size, full_rank=not without)
        if without:
            subsets += subsets[-1:] * (size + 1 - len(subsets))
        beta = np.zeros((len(means), len(subsets)))
        for at, subset in enumerate(subsets):
            held = np.flatnonzero(np.isin(owner, subset))
            slopes = np.linalg.lstsq(products[np.ix_(held, held)], products[held, -1], 1e-12)[0]
            beta[held + 1, at] = slopes
            beta[0, at] = y.mean() + means[-1] - means[held] @ slopes
        return [[(term,) for term in subset] for subset in subsets], beta

    # held_out[k, i] predicts plot i without its own fold and without fold k. One search serves
    # both members of a pair of folds.
    held_out = np.empty((len(rows), len(y), size + 1))
    outer = []
    for first in range(len(rows)):
        for second in range(first, len(rows)):
            models, beta = search(first, second)
            held_out[first, rows[second]] = data[rows[second], :-1] @ beta
            held_out[second, rows[first]] = data[rows[first], :-1] @ beta
            if first == second:
                outer.append(models)
    inner = [
        _one_se_choice((held_out[k] - y[:, None])[folds != k], clusters[folds != k])
        for k in range(len(rows))
    ]
    models, _ = search()
    by_size = held_out[folds, np.arange(len(y))]
    return _Search(
        models=models,
        chosen=_one_se_choice(by_size[:, : len(models)] - y[:, None], clusters),
        held_out=by_size[:, : len(models)],
        fold_models=[found[at] for found, at in zip(outer, inner, strict=True)],
        predictions=by_size[np.arange(len(y)), np.array(inner)[folds]],
    )


def _one_se_choice(errors: Floats, clusters: Ints) -> int:
    """The one-standard-error rule: the first column of errors that is about as good as the best."""
    losses = pd.DataFrame(errors**2).groupby(clusters).sum().to_numpy()
    best = losses[:, losses.sum(axis=0).argmin()]
    excess = losses - best[:, None]
    se = excess.std(axis=0, ddof=1) / np.sqrt(len(losses))
    least, most = (((1 + share) ** 2 - 1) * best.mean() for share in (NEGLIGIBLE, CLEARLY_WORSE))
    rounding = 1e-12 * losses[:, 0].mean()
    return int(np.argmax(excess.mean(axis=0) <= np.clip(se, least, most) + rounding))


def _by_steps(pool: Candidates, y: Floats, folds: Ints, max_terms: int) -> _Search:
    path = stepwise(pool.blocks, y, max_terms)
    held_out, predictions = np.empty((len(y), len(path))), np.empty(len(y))
    fold_models = []
    for fold in range(folds.max() + 1):
        train = folds != fold
        fold_path = stepwise([block[train] for block in pool.blocks], y[train], max_terms)
        steps = np.empty((len(y) - train.sum(), len(fold_path)))
        for at, model in enumerate(fold_path):
            x = term_columns(pool.blocks, model)
            steps[:, at] = x[~train] @ np.linalg.lstsq(x[train], y[train])[0]
        held_out[~train] = steps[:, np.minimum(np.arange(len(path)), len(fold_path) - 1)]
        predictions[~train] = steps[:, -1]
        fold_models.append(fold_path[-1])
    held_out[:, -1] = predictions
    return _Search(path, len(path) - 1, held_out, fold_models, predictions)


def _describe(pool: Candidates, y: Floats, search: _Search) -> pd.DataFrame:
    n, full = len(y), pool.residual_variance(y)
    rows = []
    for at, model in enumerate(search.models):
        x = term_columns(pool.blocks, model)
        rss = float(((y - x @ np.linalg.lstsq(x, y, rcond=COLLINEAR)[0]) ** 2).sum())
        p, unexplained = x.shape[1], rss / (n * float(y.var())) if model else 1.0
        rows.append(
            {
                "terms": len(model),
                "r2": 1 - unexplained,
                "adjusted_r2": 1 - unexplained * (n - 1) / (n - p),
                "cp": rss / full - n + 2 * p,
                "aic": n * np.log(rss / n) + 2 * p if rss > 0 else -np.inf,
                "cv_rmse": Accuracy.of(y, search.held_out[:, at]).rmse,
                "chosen": at == search.chosen,
            }
        )
    return pd.DataFrame(rows)
