"""The eigendecomposition that turns plots which share effects into independent blocks.

With the effects' loadings M on plots of unit residual variance, V = I + λMM'. Along each
eigenvector of MM', with eigenvalue a, the plots have the variance 1 + λa, just as the mean of a
stand's plots has in the nested-error model. So one rotation serves every λ, and `nested` does the
rest. Where each plot lies in one stand, the directions are the stands.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import Floats, Ints
from .nested import Sums

LARGEST = 250
"""A connected group with more plots and more effects than this is cut into subgroups, which count
as independent. An effect on a cut is then predicted from the subgroup where it has most weight."""


@dataclass(frozen=True, eq=False)
class Directions:
    """The eigenvectors of MM' whose eigenvalue is not zero.

    Attributes
    ----------
    plots
        The orthonormal vectors, (plots, directions).
    effects
        Each effect as a combination of the directions' effects, (effects, directions).
    sums
        With one block for each direction.
    """

    plots: sparse.csr_array
    effects: sparse.csr_array
    sums: Sums


def rotate(sums: Sums, loadings: sparse.csr_array) -> Directions:
    """The directions of effects of equal variance that enter the plots with these loadings."""
    entries = sparse.coo_array(loadings)
    plot, effect = entries.row.astype(np.intp), entries.col.astype(np.intp)
    values = entries.data * sums.ones[plot]
    group = _groups(plot, effect, loadings.shape[0])
    a, vectors = _eigenvectors(group, plot, effect, values)
    best = _best_group(group[plot], effect, values**2)
    kept = sparse.csr_array((values[best], (effect[best], plot[best])), shape=loadings.shape[::-1])
    along = vectors.T @ sums.rows
    across = sums.rows - vectors @ along
    rotated = replace(sums, a=a, s=along * np.sqrt(a)[:, None], within=across.T @ across)
    return Directions(vectors, kept @ vectors @ sparse.diags_array(a**-0.5), rotated)


def _groups(plot: Ints, effect: Ints, count: int) -> Ints:
    """Each plot's connected group, after halving those that are too large."""
    group = np.zeros(count, np.intp)
    while True:
        copy = np.unique(group[plot] * (effect.max() + 1) + effect, return_inverse=True)[1]
        size = count + copy.max() + 1
        ends = np.append(plot, count + copy), np.append(count + copy, plot)
        graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(size, size))
        groups, labels = csgraph.connected_components(graph, directed=False)
        group = labels[:count].astype(np.intp)
        plots, effects = np.bincount(group), np.bincount(labels[count:], minlength=groups)
        large = np.minimum(plots, effects) > LARGEST
        if not large.any():
            return np.asarray(group)
        # This order sweeps across a group from one end, so that halving it cuts few links.
        sweep = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))[:count]
        group = 2 * group + (large[group] & (2 * _ranks(group, sweep) >= plots[group]))


def _ranks(group: Ints, key: Ints) -> Ints:
    """Each member's place in its group, in the order of `key`."""
    sizes = np.bincount(group)
    ranks: Ints = np.empty(len(group), np.intp)
    ranks[np.lexsort((key, group))] = np.arange(len(group))
    ranks -= (np.cumsum(sizes) - sizes)[group]
    return ranks


def _eigenvectors(
    group: Ints, plot: Ints, effect: Ints, values: Floats
) -> tuple[Floats, sparse.csr_array]:
    eigenvalues, rows, lengths, data = [], [], [], []
    for matrices, members in _stacks(group, plot, effect, values):
        across = matrices.swapaxes(1, 2)
        tall = matrices.shape[1] > matrices.shape[2]
        a, vectors = np.linalg.eigh(across @ matrices if tall else matrices @ across)
        which, place = np.nonzero(a > 1e-11 * a[:, -1:])
        a, vectors = a[which, place], (matrices @ vectors if tall else vectors)[which, :, place]
        eigenvalues.append(a)
        data.append((vectors / np.sqrt(a)[:, None] if tall else vectors).ravel())
        rows.append(members[which].ravel())
        lengths.append(np.full(len(a), members.shape[1]))
    starts = np.append(0, np.cumsum(np.concatenate(lengths)))
    parts = np.concatenate(data), np.concatenate(rows), starts
    vectors = sparse.csc_array(parts, shape=(len(group), len(starts) - 1))
    return np.concatenate(eigenvalues), vectors.tocsr()


def _stacks(group: Ints, plot: Ints, effect: Ints, values: Floats) -> Iterator[tuple[Floats, Ints]]:
    """For each shape of group, the groups' dense loadings and the positions of their plots."""
    width = effect.max() + 1
    copies, copy = np.unique(group[plot] * width + effect, return_inverse=True)
    row, column = _ranks(group, np.arange(len(group))), _ranks(copies // width, copies)[copy]
    heights, widths = np.bincount(group), np.bincount(copies // width)
    shapes, shape = np.unique(heights * (width + 1) + widths, return_inverse=True)
    layer = _ranks(shape, shape)[group]
    for index, count in enumerate(np.bincount(shape)):
        plots = np.flatnonzero(shape[group] == index)
        entries = np.flatnonzero(shape[group[plot]] == index)
        matrices = np.zeros((count, *divmod(shapes[index], width + 1)))
        matrices[layer[plot[entries]], row[plot[entries]], column[entries]] = values[entries]
        members = np.empty(matrices.shape[:2], np.intp)
        members[layer[plots], row[plots]] = plots
        yield matrices, members


def _best_group(group: Ints, effect: Ints, weight: Floats) -> Ints:
    """The entries that lie in the group where their effect has the most weight."""
    count = group.max() + 1
    copies, copy = np.unique(effect * count + group, return_inverse=True)
    order = np.argsort(np.argsort(-np.bincount(copy, weight), kind="stable"))
    return np.flatnonzero(_ranks(copies // count, order)[copy] == 0)
