"""Stepwise selection by AIC, with interactions (Hill 2018, 3.2.5)."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..arrays import Floats
from .subsets import COLLINEAR

Term = tuple[int, ...]
"""One predictor, or the two of an interaction, by position."""

PLOTS_PER_COLUMN = 4
"""AIC runs away as the model nears saturation, so a model keeps this many plots per column."""


def term_columns(blocks: Sequence[Floats], model: Sequence[Term]) -> Floats:
    """Return a model's columns, the intercept first."""
    columns = [np.ones((len(blocks[0]), 1))]
    return np.hstack([*columns, *(_columns(blocks, term) for term in model)])


def stepwise(blocks: Sequence[Floats], y: Floats, max_terms: int) -> list[list[Term]]:
    """Add or remove one term at a time while ``n log(RSS/n) + 2p`` falls.

    An interaction enters only after both its predictors, and leaves before them. A term is taken
    only if all its columns can be estimated, so classes that never meet get no interaction.

    Parameters
    ----------
    blocks
        The columns of each predictor, scaled to about unit variance.
    y
        The response.
    max_terms
        The most predictors; their interactions are not counted.

    Returns
    -------
    list
        The model after each step, from the intercept alone to the chosen one.
    """
    model: list[Term] = []
    path = [model]
    while True:
        # Steps that gain only rounding error would go on for ever after an exact fit.
        aic, best = min(_steps(blocks, y, model, max_terms), key=lambda step: round(step[0], 6))
        if best is model or not np.isfinite(aic):
            return path
        model = best
        path.append(model)


def _columns(blocks: Sequence[Floats], term: Term) -> Floats:
    if len(term) == 1:
        return blocks[term[0]]
    first, second = (blocks[at] for at in term)
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _steps(
    blocks: Sequence[Floats], y: Floats, model: list[Term], max_terms: int
) -> Iterator[tuple[float, list[Term]]]:
    """Yield the AIC of the model, then of each model one step away."""
    n = len(y)
    basis, triangle = np.linalg.qr(term_columns(blocks, model))
    p, along = basis.shape[1], basis.T @ y
    residual = y - basis @ along
    rss, least = float(residual @ residual), 1e-12 * float(y.var()) * n

    def aic(rss: float, p: int) -> float:
        return n * float(np.log(max(rss, least) / n)) + 2 * p

    yield aic(rss, p), model
    mains = sorted(term[0] for term in model if len(term) == 1)
    interacting = {at for term in model if len(term) == 2 for at in term}
    owner = np.repeat(range(-1, len(model)), [1, *(_width(blocks, term) for term in model)])
    for at, term in enumerate(model):
        if len(term) == 2 or term[0] not in interacting:
            kept = triangle[:, owner != at]
            lost = along - kept @ np.linalg.lstsq(kept, along)[0]
            yield aic(rss + float(lost @ lost), kept.shape[1]), model[:at] + model[at + 1 :]
    additions: list[Term] = [(at,) for at in range(len(blocks)) if len(mains) < max_terms]
    additions += combinations(mains, 2)
    for term in additions:
        width = _width(blocks, term)
        if term in model or (p + width) * PLOTS_PER_COLUMN > max(n, 2 * PLOTS_PER_COLUMN):
            continue
        columns = _columns(blocks, term)
        fresh, scale = np.linalg.qr(columns - basis @ (basis.T @ columns))
        if (np.diag(scale) ** 2 > COLLINEAR * np.maximum((columns**2).sum(axis=0), 1)).all():
            yield aic(rss - float(((fresh.T @ residual) ** 2).sum()), p + width), [*model, term]


def _width(blocks: Sequence[Floats], term: Term) -> int:
    return int(np.prod([blocks[at].shape[1] for at in term]))
