"""From images of the canopy to a raster of stands."""

import heapq
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label as connected
from skimage.segmentation import slic

from .canopy import Images

Labels = NDArray[np.intp]
"""Each cell's region, counted from 1; 0 is none."""

_SUPERPIXEL = 200.0  # m²: some crowns; smaller ones tell of trees and not of stands
_LEAST_SUPERPIXELS = 8  # in a stand of the mean size
_SLIC_HEIGHT = 3.5  # the metres of height that SLIC weighs like the width of a superpixel
_COMPACTNESS = 4.5  # the same for the width of a stand, when merging
_LENGTH_POWER = 0.3  # of a shared border; at 1, real stands were rounder but less alike
_BORDER_SCALE = 8.0  # metres: the standard deviation of the kernel that settles the borders
_BORDER_CONTRAST = 2.5  # the metres of height that it takes to bend a border sharply
_ROUNDS = 4  # of settling; more gain next to nothing


def find_regions(
    images: Images, zones: Labels, cell: float, *, count: int, area: float, least: float
) -> Labels:
    """Divide `zones` into about `count` regions that are alike inside, each within one zone.

    `area` and `least` are the mean and the least size in m², and `cell` is a cell's side.
    """
    atoms = _superpixels(images, zones, min(_SUPERPIXEL, area / _LEAST_SUPERPIXELS) / cell**2)
    # Position counts a little, or an even canopy would merge into sprawling shapes.
    position = np.moveaxis(np.indices(zones.shape), 0, -1) * (_COMPACTNESS * cell / area**0.5)
    values = np.concatenate([images, position], axis=-1)
    sizes = np.bincount(atoms.ravel())
    merged = merge_ward(
        sizes * cell**2, _means(values, atoms), _neighbours(atoms, zones), count, least
    )
    labels = np.unique(merged, return_inverse=True)[1][atoms]
    for _ in range(_ROUNDS):
        labels = _settle_borders(images, labels, zones, max(_BORDER_SCALE / cell, 0.5))
    return labels


def _superpixels(images: Images, zones: Labels, size: float) -> Labels:
    if size < 4:  # cells
        return np.where(zones > 0, np.cumsum(zones > 0).reshape(zones.shape), 0)
    patches = slic(
        images,
        n_segments=max(round(zones.size / size), 1),
        compactness=_SLIC_HEIGHT / (np.ptp(images) or 1.0),  # it scales the images to 0 to 1
        max_num_iter=5,
        convert2lab=False,
    )
    both = np.where(zones > 0, patches * (zones.max() + 1) + zones, 0)
    return np.asarray(connected(both, connectivity=1), np.intp)


def _means(values: Images, labels: Labels) -> NDArray[np.float64]:
    flat = labels.ravel()
    sums = [np.bincount(flat, channel.ravel()) for channel in np.moveaxis(values, -1, 0)]
    return np.asarray(np.transpose(sums / np.maximum(np.bincount(flat), 1)))


def _neighbours(labels: Labels, zones: Labels) -> NDArray[np.intp]:
    """The pairs of regions that meet within one zone, each with the sides of cells they share."""
    codes, base = [], labels.max() + 1
    for label, zone in ((labels, zones), (labels.T, zones.T)):
        meet = (label[1:] != label[:-1]) & (zone[1:] == zone[:-1])
        first, second = np.sort([label[1:][meet], label[:-1][meet]], axis=0)
        codes.append(first * base + second)
    pairs, lengths = np.unique(np.concatenate(codes), return_counts=True)
    return np.column_stack([*np.divmod(pairs, base), lengths])


def merge_ward(
    sizes: NDArray[Any], means: NDArray[Any], pairs: NDArray[np.intp], count: int, least: float
) -> Labels:
    """Merge neighbouring regions until `count` are left, and give each one's final region.

    `pairs` has two regions and the length l of their border in each row. A step takes the pair
    with the least ``a·b / (a + b) · |m_a − m_b|² / l^0.3`` for the sizes a and b and the means m.
    That is Ward's criterion, eased along a long border to keep outlines short. The last steps are
    kept for the regions under the `least` size. Region 0 stands for none, and is not counted.

    >>> sizes, heights = np.array([0, 5, 5, 5, 1]), np.array([[0], [10], [11], [20], [40]])
    >>> pairs = np.array([[1, 2, 1], [2, 3, 1], [3, 4, 1]])
    >>> merge_ward(sizes, heights, pairs, 3, 0).tolist()
    [0, 5, 5, 3, 4]
    >>> merge_ward(sizes, heights, pairs, 3, 2).tolist()
    [0, 1, 2, 5, 5]
    """
    size, mean, least = sizes.tolist(), means.tolist(), float(least)
    parent, beside = list(range(len(size))), [dict[int, int]() for _ in size]
    queues: dict[bool, list[tuple[float, int, int]]] = {True: [], False: []}  # by "one is small"

    def offer(a: int, b: int, length: int) -> None:
        beside[a][b] = beside[b][a] = length
        cost = size[a] * size[b] / (size[a] + size[b]) * math.dist(mean[a], mean[b]) ** 2
        heapq.heappush(queues[min(size[a], size[b]) < least], (cost / length**_LENGTH_POWER, a, b))

    for pair in pairs.tolist():
        offer(*pair)
    left = len(size) - 1
    small = sum(size[a] < least and bool(beside[a]) for a in parent)
    while True:
        for queue in queues.values():
            while queue and queue[0][2] not in beside[queue[0][1]]:  # one of them has been merged
                heapq.heappop(queue)
        allowed = [q for urgent, q in queues.items() if q and (urgent or left - small > count)]
        if not allowed:
            break
        _, a, b = heapq.heappop(min(allowed, key=lambda queue: queue[0]))
        new, total = len(size), size[a] + size[b]
        parent[a] = parent[b] = new
        parent.append(new)
        size.append(total)
        mean.append(
            [(size[a] * p + size[b] * q) / total for p, q in zip(mean[a], mean[b], strict=True)]
        )
        beside.append({})
        for other in (beside[a] | beside[b]).keys() - {a, b}:
            offer(other, new, beside[other].pop(a, 0) + beside[other].pop(b, 0))
        beside[a], beside[b] = {}, {}
        left -= 1
        small += (total < least and bool(beside[new])) - (size[a] < least) - (size[b] < least)
    for region in reversed(range(len(parent))):
        parent[region] = parent[parent[region]]
    return np.array(parent[: len(sizes)])


def _settle_borders(images: Images, labels: Labels, zones: Labels, scale: float) -> Labels:
    """Let each cell join the region that fits it best and has most of the cells around it.

    This is a round of iterated conditional modes, with the score ``share − d² / (d² + c²)``: the
    region's share of a Gaussian kernel, less the misfit for a difference d from its mean.
    """
    means, reach = _means(images, labels), int(np.ceil(2 * scale))
    best, settled = np.full(labels.shape, -np.inf), labels.copy()
    for region, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            continue
        box = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        inside = labels[box] == region
        allowed = zones[box] == zones[box][inside][0]
        squared = ((images[box] - means[region]) ** 2).sum(axis=-1)
        misfit = squared / (squared + _BORDER_CONTRAST**2)
        share, weight = (ndimage.gaussian_filter(1.0 * x, scale) for x in (inside, allowed))
        misfit = ndimage.gaussian_filter(misfit * allowed, scale / 2)
        score = share / np.maximum(weight, 1e-9) - misfit
        wins = allowed & (share > 0.1 * weight) & (score > best[box])
        best[box][wins], settled[box][wins] = score[wins], region
    return settled
