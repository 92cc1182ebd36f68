"""Exhaustive best subsets, on a matrix of cross-products.

Eliminating a predictor from the cross-products of ``[X, y]`` leaves the cross-products of the
residuals, whose last entry is the residual sum of squares. The terms are visited once, in order.
All subsets of the terms visited so far are held as one stack of such matrices per size, cut down
to the terms still to come, and each new term is eliminated from a whole stack at once. The cost
does not depend on the number of plots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from ..arrays import Floats, Ints

MAX_SUBSETS = 3_000_000
"""The most subsets of one size that are all tried: 53 terms up to size five."""

COLLINEAR = 1e-7
"""A column is collinear when the others leave less than this share of its variance."""


@dataclass(frozen=True)
class _Stack:
    """Subsets of one size: their residual cross-products, terms and numbers of columns."""

    products: Floats
    terms: Ints
    columns: Ints


def exhaustive_size(n_terms: int, max_terms: int) -> int:
    """Return the largest size up to which every subset is tried."""
    sizes = range(1, min(max_terms, n_terms) + 1)
    return next((size - 1 for size in sizes if comb(n_terms, size) > MAX_SUBSETS), len(sizes))


def best_subsets(
    products: Floats, widths: Sequence[int], n: int, max_terms: int, *, full_rank: bool = True
) -> list[tuple[int, ...]]:
    """Find the best subset of terms of each size.

    Best is the lowest AIC, ``n log(RSS) + 2 columns``, which among terms of one column each is the
    lowest RSS. Above `exhaustive_size`, the best subset grows by the best single term.

    Parameters
    ----------
    products
        The centred cross-products of ``[X, y]``, with X scaled to about unit variance.
    widths
        The number of columns of each term, in the order of X.
    n
        The number of rows.
    max_terms
        The largest size.
    full_rank
        Whether a term with several columns needs all of them. Within a fold it does not, since a
        rare class may be absent there. A term that adds nothing at all is never taken.

    Returns
    -------
    list of tuple
        The terms' positions for sizes 0, 1, ..., as far as subsets without collinearity exist.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(50, 4))
    >>> table = np.column_stack([x, 3 * x[:, 2] + x[:, 0]])
    >>> best_subsets(np.cov(table.T) * 49, [1, 1, 1, 1], 50, 2)
    [(), (2,), (0, 2)]
    """
    # Wide terms go first, so that the short cut for single columns serves most subsets.
    order = np.argsort([-width for width in widths], kind="stable")
    starts = np.cumsum([0, *widths])
    columns = [column for term in order for column in range(starts[term], starts[term + 1])]
    columns.append(len(products) - 1)
    search = _Search(
        products[np.ix_(columns, columns)], [widths[term] for term in order], n, full_rank
    )
    size = exhaustive_size(len(widths), max_terms)
    found = search.exhaustive(size)
    while size < len(found) <= max_terms and (grown := search.grow(found[-1])):
        found.append(grown)
    return [tuple(sorted(int(order[term]) for term in subset)) for subset in found]


class _Search:
    def __init__(self, products: Floats, widths: list[int], n: int, full_rank: bool) -> None:
        self.products, self.widths, self.n, self.full_rank = products, widths, n, full_rank
        self.starts = np.cumsum([0, *widths])
        self.floor = COLLINEAR * np.maximum(np.diag(products)[:-1], 1.0)
        self.best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, ())}

    def exhaustive(self, size: int) -> list[tuple[int, ...]]:
        stacks = {0: _Stack(self.products[None], np.empty((1, 0), np.intp), np.zeros(1, np.intp))}
        for term, width in enumerate(self.widths if size else []):
            grown = {}
            for depth, stack in stacks.items():
                if depth + 2 == size and width == 1:
                    self._finish_with_pairs(stack, term)
                    continue
                larger = self._add(stack, term)
                self._score(larger.products[:, -1, -1], larger.columns, larger.terms)
                if depth + 1 < size:
                    grown[depth + 1] = larger
            stacks = {
                depth: _Stack(stack.products[:, width:, width:], stack.terms, stack.columns)
                for depth, stack in stacks.items()
            }
            for depth, stack in grown.items():
                stacks[depth] = _join(stacks[depth], stack) if depth in stacks else stack
        return [self.best[depth][1] for depth in range(size + 1) if depth in self.best]

    def grow(self, subset: tuple[int, ...]) -> tuple[int, ...] | None:
        owner = np.repeat(np.arange(len(self.widths)), self.widths)
        held = np.flatnonzero(np.isin(owner, subset))
        cross = self.products[held]
        left = self.products - cross.T @ np.linalg.pinv(cross[:, held], hermitian=True) @ cross
        for term in sorted(set(range(len(self.widths))) - set(subset)):
            at = [*np.flatnonzero(owner == term), -1]
            stack = _Stack(left[np.ix_(at, at)][None], np.array([subset]), np.array([len(held)]))
            larger = self._add(stack, term)
            self._score(larger.products[:, -1, -1], larger.columns, larger.terms)
        return self.best[len(subset) + 1][1] if len(subset) + 1 in self.best else None

    def _add(self, stack: _Stack, term: int) -> _Stack:
        """Eliminate a term, whose columns come first, from each subset that is not collinear."""
        products, added = stack.products, np.zeros(len(stack.terms), np.intp)
        for column in range(self.starts[term], self.starts[term + 1]):
            free = products[:, 0, 0] > self.floor[column]
            row = products[:, 0, 1:] / np.sqrt(np.where(free, products[:, 0, 0], np.inf))[:, None]
            products = products[:, 1:, 1:] - row[:, :, None] * row[:, None, :]
            added += free
        keep = added >= (self.widths[term] if self.full_rank else 1)
        terms = np.column_stack([stack.terms, np.full(len(added), term)])
        return _Stack(products[keep], terms[keep], (stack.columns + added)[keep])

    def _finish_with_pairs(self, stack: _Stack, term: int) -> None:
        """Score each subset with this term, and with this term and every later one.

        Most subsets are of the largest size, and those need only diagonals.
        """
        products, column = stack.products, self.starts[term]
        free = np.flatnonzero(products[:, 0, 0] > self.floor[column])
        if not len(free):
            return
        row = products[free, 0, 1:] / np.sqrt(products[free, 0, 0])[:, None]
        with_y = products[free, -1, 1:] - row * row[:, -1:]
        terms = np.column_stack([stack.terms[free], np.full(len(free), term)])
        self._score(with_y[:, -1], stack.columns[free] + 1, terms)
        if term + 1 == len(self.widths):
            return
        left = np.diagonal(products, axis1=1, axis2=2)[free, 1:-1] - row[:, :-1] ** 2
        usable = left > self.floor[column + 1 :]
        gain = np.where(usable, with_y[:, :-1] ** 2 / np.where(usable, left, 1.0), -np.inf)
        last = gain.argmax(axis=1)
        rss = with_y[:, -1] - gain[np.arange(len(free)), last]
        self._score(rss, stack.columns[free] + 2, np.column_stack([terms, term + 1 + last]))

    def _score(self, rss: Floats, columns: Ints, terms: Ints) -> None:
        if not len(rss):
            return
        scores = np.where(columns + 1 < self.n, rss * np.exp(2 * columns / self.n), np.inf)
        at, size = int(scores.argmin()), terms.shape[1]
        if scores[at] < self.best.get(size, (np.inf,))[0]:
            self.best[size] = (float(scores[at]), tuple(terms[at].tolist()))


def _join(first: _Stack, second: _Stack) -> _Stack:
    return _Stack(
        np.concatenate([first.products, second.products]),
        np.concatenate([first.terms, second.terms]),
        np.concatenate([first.columns, second.columns]),
    )
