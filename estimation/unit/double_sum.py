"""The double sum ΣΣ wⱼwₗ·corr(sⱼₗ) within each stand, without visiting every pair.

Cells on a lattice are summed exactly by Fourier transform, many stands at a time. Irregular units
are summed over the pairs within reach where those are few. Where they are many, the units are
spread over a fine mesh by cubic interpolation and summed as a lattice.
"""

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..arrays import Bools, Floats, Ints, sum_by
from .correlation import Correlation

_NODES = 1 << 22
"""The most raster nodes in one transform. A larger stand is cut in two."""
_FEW = 200
"""Up to this many units, all pairs cost less than a search."""
_PAIRS = 2_000_000
"""The most pairs that are visited in one stand before the mesh takes over."""
_MESH = {"gaussian": 6, "spherical": 16}
"""Mesh steps in one range."""
_MESH_ACROSS = 32
"""The fewest mesh steps across a stand."""
_FINEST = 0.2
"""A finer lattice than this, in metres, is only the rounding of irregular coordinates."""


def double_sums(
    stand: Ints, x: Floats, y: Floats, weight: Floats, stands: int, correlation: Correlation
) -> Floats:
    """ΣΣ wⱼwₗ·corr(sⱼₗ) over the units of each stand.

    Examples
    --------
    >>> x, one = np.array([0.0, 20.0]), np.ones(2)
    >>> double_sums(np.zeros(2, int), x, 0 * x, one, 1, Correlation("spherical", 40.0))
    array([2.625])
    """
    result = np.zeros(stands)
    if not len(stand):
        return result
    order = np.argsort(stand, kind="stable")
    x, y, weight = x[order], y[order], weight[order]
    sizes = np.bincount(stand, minlength=stands)
    present = np.flatnonzero(sizes)
    sizes = sizes[present]
    starts = np.cumsum(sizes) - sizes
    steps = _lattice_step(x), _lattice_step(y)
    lattice = None if steps[0] is None or steps[1] is None else (steps[0], steps[1])
    sums = np.full(len(present), np.nan)
    if lattice is not None:
        sums = _lattice_sums(x, y, weight, starts, sizes, lattice, correlation)
    for index in np.flatnonzero(np.isnan(sums)):
        rows = slice(starts[index], starts[index] + sizes[index])
        sums[index] = _stand_sum(x[rows], y[rows], weight[rows], lattice, correlation)
    result[present] = sums
    return result


def _lattice_step(values: Floats) -> float | None:
    """The spacing of the lattice that holds all the values, if there is one."""
    gaps = np.diff(np.unique(np.append(values[:20_000], values[:: len(values) // 20_000 + 1])))
    gaps = gaps[gaps > 1e-6]
    offsets = values - values.min()
    extent = float(offsets.max())
    if not len(gaps):
        return 1.0 if extent <= 1e-6 else None
    step = extent / round(extent / gaps.min())
    offsets /= step
    return step if step > _FINEST and np.abs(offsets - np.rint(offsets)).max() < 1e-4 else None


def _padded(nodes: Ints, step: float, correlation: Correlation) -> Ints:
    """A length of the form 2ⁿ or 3·2ⁿ that keeps a circular convolution from wrapping."""
    need = nodes + np.minimum(nodes - 1, np.ceil(correlation.reach / step))
    power = 2 ** np.ceil(np.log2(need))
    return np.asarray(np.where(0.75 * power >= need, 0.75 * power, power), dtype=np.intp)


def _lattice_sums(
    x: Floats,
    y: Floats,
    weight: Floats,
    starts: Ints,
    sizes: Ints,
    steps: tuple[float, float],
    correlation: Correlation,
) -> Floats:
    """The sums of stands whose rasters are neither huge nor mostly empty; NaN for the others.

    Stands of one size are transformed together, which saves 0.7 s on every 100 km².
    """
    nodes, lengths = [], []
    for values, step in zip((x, y), steps, strict=True):
        offsets = values - np.repeat(np.minimum.reduceat(values, starts), sizes)
        nodes.append(np.rint(offsets / step).astype(np.intp))
        lengths.append(_padded(np.maximum.reduceat(nodes[-1], starts) + 1, step, correlation))
    area = lengths[0].astype(float) * lengths[1]
    suited = area <= np.minimum(_NODES, 1024 + 100 * sizes)
    sums = np.full(len(starts), np.nan)
    for width, height in np.unique(np.column_stack(lengths)[suited], axis=0):
        alike = np.flatnonzero(suited & (lengths[0] == width) & (lengths[1] == height))
        at_once = max(1, _NODES // 8 // (width * height))
        for first in range(0, len(alike), at_once):
            batch = alike[first : first + at_once]
            layer = np.repeat(np.arange(len(batch)), sizes[batch])
            shift = starts[batch] - (np.cumsum(sizes[batch]) - sizes[batch])
            rows = np.arange(len(layer)) + shift[layer]
            flat = (layer * width + nodes[0][rows]) * height + nodes[1][rows]
            rasters = sum_by(flat, weight[rows], len(batch) * width * height)
            sums[batch] = _raster_sums(rasters.reshape(-1, width, height), steps, correlation)
    return sums


def _raster_sums(rasters: Floats, steps: tuple[float, float], correlation: Correlation) -> Floats:
    """w'Cw for each padded raster, by Parseval's identity."""
    _, width, height = rasters.shape
    dx, dy = (np.minimum(np.arange(n), n - np.arange(n)) for n in (width, height))
    spectrum = fft.rfft2(correlation(np.hypot(steps[0] * dx[:, None], steps[1] * dy))).real
    spectrum[:, 1 : (height + 1) // 2] *= 2.0
    transform = fft.rfft2(rasters)
    power = (transform.real**2 + transform.imag**2).reshape(len(rasters), -1)
    sums: Floats = power @ spectrum.ravel() / (width * height)
    return sums


def _stand_sum(
    x: Floats,
    y: Floats,
    weight: Floats,
    lattice: tuple[float, float] | None,
    correlation: Correlation,
) -> float:
    """One stand's sum, by the cheapest way that suits it."""
    if len(x) <= _FEW:
        points = np.column_stack([x, y])
        return float(weight @ correlation(cdist(points, points)) @ weight)
    x, y, reach = x - x.min(), y - y.min(), correlation.reach
    if lattice is not None:
        whole = np.zeros(1, np.intp), np.array([len(x)])
        exact = float(_lattice_sums(x, y, weight, *whole, lattice, correlation)[0])
        if not np.isnan(exact):
            return exact
    along = x if x.max() >= y.max() else y
    if along.max() == 0:
        return float(weight.sum() ** 2)
    step = min(correlation.range / _MESH[correlation.shape], along.max() / _MESH_ACROSS)
    nodes = (x.max() + min(x.max(), reach)) * (y.max() + min(y.max(), reach)) / step**2
    if lattice is None or along.max() <= 4 * reach:
        tree = cKDTree(np.column_stack([x, y]))
        probes = tree.data[:: len(x) // 100]
        pairs = len(x) * tree.query_ball_point(probes, reach, return_length=True).mean() / 2
        if pairs <= min(_PAIRS, 20 * len(x) + nodes):
            i, j = tree.query_pairs(reach, output_type="ndarray").T
            between = (weight[i] * weight[j]) @ correlation(np.hypot(x[i] - x[j], y[i] - y[j]))
            return float(weight @ weight + 2.0 * between)
        if nodes <= _NODES / 2 or along.max() <= 4 * reach:
            return _mesh_sum(x / step, y / step, weight, step, correlation)

    def part(rows: Bools) -> float:
        return _stand_sum(x[rows], y[rows], weight[rows], lattice, correlation)

    # Pairs across the cut lie in the strip beside it: all of the strip's, less those on one side.
    low, strip = along < along.max() / 2, np.abs(along - along.max() / 2) < reach
    return part(low) + part(~low) + part(strip) - part(strip & low) - part(strip & ~low)


def _mesh_sum(x: Floats, y: Floats, weight: Floats, step: float, correlation: Correlation) -> float:
    """The sum for units at (x, y) mesh steps, each spread over 4 × 4 nodes."""
    width, height = _padded(np.array([x.max(), y.max()], np.intp) + 4, step, correlation)
    di, dj = np.divmod(np.arange(16), 4)
    within = correlation(step * np.hypot(di[:, None] - di, dj[:, None] - dj))
    raster, correction = np.zeros(width * height), 0.0
    for first in range(0, len(x), 200_000):
        rows = slice(first, first + 200_000)
        spread = (_cubic(x[rows] % 1)[:, :, None] * _cubic(y[rows] % 1)[:, None]).reshape(-1, 16)
        spread *= weight[rows, None]
        corner = x[rows].astype(np.intp) * height + y[rows].astype(np.intp)
        flat = corner[:, None] + (di * height + dj)
        raster += np.bincount(flat.ravel(), spread.ravel(), len(raster))
        # The mesh blurs a unit's correlation with itself, which is known to be one.
        correction += float(weight[rows] @ weight[rows] - np.vdot(spread @ within, spread))
    blurred = _raster_sums(raster.reshape(1, width, height), (step, step), correlation)
    return float(blurred[0]) + correction


def _cubic(t: Floats) -> Floats:
    """Lagrange weights of the nodes −1, 0, 1 and 2 at 0 ≤ t < 1."""
    inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return np.column_stack([inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)])
