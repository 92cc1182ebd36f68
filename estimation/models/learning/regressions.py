"""Ridge regression and Bayesian averaging of subsets, for many training sets at once.

Both take a stack of centred cross-products of ``[X, y]``, and the number of plots in each set.
"""

import numpy as np

from ...arrays import Floats, Ints

PENALTIES = np.logspace(-3, 3, 13)  # from nearly least squares to nearly the mean
BEAM = 12  # the subsets of each size that are kept and grown; all would be too many
TEMPERATURE = 2.0
"""The BIC is divided by this, as the best of many subsets owes some of its lead to luck."""
_COLLINEAR = 1e-3  # a feature is not added if the subset leaves less than this of its variance


def ridges(products: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the slopes (set, feature, penalty) and the residual variances (set, penalty)."""
    values, vectors = np.linalg.eigh(products[:, :-1, :-1])
    values = np.maximum(values, 0)[:, :, None]
    along = vectors.mT @ products[:, :-1, -1:]
    shrunk = along / (values + PENALTIES)
    rss = products[:, -1, -1:] - (shrunk * (2 * along - values * shrunk)).sum(axis=1)
    smoothing = values / (values + PENALTIES)
    free = counts[:, None] - 1 - (smoothing * (2 - smoothing)).sum(axis=1)
    return vectors @ shrunk, np.maximum(rss, 0) / np.maximum(free, 1)


def averaged_subsets(products: Floats, counts: Floats, size: int) -> tuple[Floats, Floats]:
    """Average subsets of up to `size` features, with weights exp(−BIC / (2·TEMPERATURE)).

    A beam search finds them: the best subsets of each size are grown by every other feature.
    The results have the shapes of `ridges`, as if there were one penalty.
    """
    sets, width = len(products), products.shape[1] - 1
    each = np.arange(sets)[:, None]
    variances = np.diagonal(products, axis1=1, axis2=2)
    total = np.maximum(variances[:, -1:], 1e-300)
    floor = _COLLINEAR * variances[:, None, :-1] + 1e-9 * variances[:, None, :-1].max() + 1e-300
    # For each subset: its features, its rows of the Cholesky factor of the cross-products, and
    # each feature's residual sum of squares and residual cross-product with y.
    subsets = np.empty((sets, 1, 0), np.intp)
    factor = np.empty((sets, 1, 0, width + 1))
    partial_ss, partial_xy, rss = variances[:, None, :-1], products[:, None, -1, :-1], total
    slopes, scores = [np.zeros((sets, 1, width))], [counts[:, None] * np.log(total)]
    residual = [total / (counts[:, None] - 1).clip(1)]
    for terms in range(1, size + 1):
        free = partial_ss > floor
        grown = rss[:, :, None] - partial_xy**2 / np.where(free, partial_ss, 1)
        parent, added, rss = _best_distinct(np.where(free, grown, np.inf), subsets)
        found = np.isfinite(rss)
        rss = np.maximum(rss, 1e-12 * total)
        subsets = np.concatenate([subsets[each, parent], added[:, :, None]], axis=2)
        factor = factor[each, parent]
        column = np.take_along_axis(factor, added[:, :, None, None], axis=3)
        row = products[each, added] - (column.mT @ factor)[:, :, 0]
        row /= np.sqrt(np.where(found, partial_ss[each, parent, added], np.inf))[:, :, None]
        factor = np.concatenate([factor, row[:, :, None]], axis=2)
        partial_ss = partial_ss[each, parent] - row[:, :, :-1] ** 2
        partial_xy = partial_xy[each, parent] - row[:, :, :-1] * row[:, :, -1:]

        square = np.take_along_axis(factor, subsets[:, :, None, :], axis=3)
        square[~found] = np.eye(terms)
        slopes.append(np.zeros((*found.shape, width)))
        solved = np.linalg.solve(square, factor[..., -1:])[..., 0]
        np.put_along_axis(slopes[-1], subsets, solved, axis=2)
        scores.append(counts[:, None] * np.log(rss) + terms * np.log(counts.clip(8))[:, None])
        residual.append(np.where(found, rss, 0) / (counts[:, None] - 1 - terms).clip(1))
    weights = akaike_weights(np.hstack(scores) / TEMPERATURE)
    variance = (weights * np.hstack(residual)).sum(axis=1, keepdims=True)
    return (weights[:, None, :] @ np.hstack(slopes)).mT, variance


def _best_distinct(grown: Floats, subsets: Ints) -> tuple[Ints, Ints, Floats]:
    """The parent, added feature and RSS of the `BEAM` best subsets, without duplicates."""
    sets, _, width = grown.shape
    each, flat = np.arange(sets)[:, None], grown.reshape(sets, -1)
    count = min(BEAM * (subsets.shape[2] + 1), flat.shape[1])
    best = np.argpartition(flat, count - 1, axis=1)[:, :count]
    hashes = np.asarray(np.random.default_rng(0).integers(2**58, size=width))
    keys = hashes[subsets].sum(axis=2)[each, best // width] + hashes[best % width]
    order = np.lexsort((flat[each, best], keys))
    best, keys = best[each, order], keys[each, order]
    rss = flat[each, best]
    rss[:, 1:][keys[:, 1:] == keys[:, :-1]] = np.inf
    order = np.argsort(rss, axis=1, kind="stable")[:, :BEAM]
    return best[each, order] // width, best[each, order] % width, rss[each, order]


def akaike_weights(deviances: Floats) -> Floats:
    """Weights in proportion to exp(−deviance/2), which add up to 1 along the last axis."""
    weights: Floats = np.exp((deviances.min(axis=-1, keepdims=True) - deviances) / 2)
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights
