"""Fitting the blend on all plots, and again without each fold.

The members' weights come from their cross-validated error. For the blend that predicts fold k, that
cross-validation must not see fold k either, so every model is fitted without each pair of folds.
This nested cross-validation is cheap, since the fits need only the folds' cross-products.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, sum_by
from .bare_ground import grows
from .blend import Blend, Member, back_transformed
from .regressions import akaike_weights, averaged_subsets, ridges

ROOTS = {"ridge": (3, 1), "subsets": (3, 2, 1), "kernel": (3,), "moments": (1,)}
"""The families of model, and the roots of the response to which each is fitted."""
MOMENTS = (("first_mean_z", "first_mean_square_z"), ("mean_z", "first_mean_square_z"))
"""The predictors of the moments family, which takes part if the response rises with the first.

They average over any area, as a stock does, and two slopes can hardly overfit the sampled stands.
So this model carries over to other stands better than its error on the plots suggests, and it has a
prior mean weight of ½. The second pair is for a canopy model, where all returns are first returns.
"""
OUTCLASSED = (1.1, 1.2)
"""That prior weight falls to 0 between these ratios of its RMSE to that of the other families."""
MAX_TERMS, PLOTS_PER_TERM = 5, 8  # both limit the size of a subset, against overfitting
TEMPERATURE = 12.0
"""Deviances are divided by this, so the families keep their prior weights unless clearly beaten."""
EVIDENCE = 6.0
"""The blend must beat the mean by this much in n·log(MSE), which noise seldom does."""
WEAK = 0.1
"""A fall of log(MSE) by this much is enough too, since few plots cannot prove a useful gain."""
_RANK_BASE, _PLOTS_PER_RANK, _MAX_RANK = 20, 6, 100  # more plots support a finer kernel basis
_SIZE_OFFSET = 0.25  # of the mean response; it keeps bare plots from dominating relative errors
_BOUND = 0.5  # predictions stay within this share of the response's range beyond it
_WEIGHT_STEPS, _MOMENT_WEIGHTS = 6, 5  # the grid of family weights over which the blend averages


@dataclass(frozen=True, eq=False)
class Training:
    """The plots, and the rows that describe them: one each, or one for each piece.

    Attributes
    ----------
    y, weights, folds
        For each plot.
    values, plot, share
        For each row: its features, its plot, and its share of that plot.
    independent
        The effective sample size over the number of plots.
    rooted
        Whether the response is non-negative, so that its roots are modelled too.
    """

    y: Floats
    weights: Floats
    folds: Ints
    values: Floats
    plot: Ints
    share: Floats
    independent: float
    rooted: bool

    def per_plot(self, rows: Floats, share: Floats | None = None) -> Floats:
        """The share-weighted sum of each plot's rows."""
        if len(self.plot) == len(self.y):
            return rows
        weighted = (rows.T * (self.share if share is None else share)).T
        return np.add.reduceat(weighted, self._starts)

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.plot, prepend=-1))

    @cached_property
    def training_sets(self) -> tuple[Ints, Floats]:
        """The index [j, k] of the training set without folds j and k, and each set's folds as 0/1.

        The index has a last row and column for leaving out no fold.
        """
        count = int(self.folds.max()) + 1
        first, second = np.triu_indices(count + 1, 1)
        index = np.full((count + 1, count + 1), len(first))
        index[first, second] = index[second, first] = np.arange(len(first))
        has = np.ones((len(first) + 1, count + 1))
        has[np.arange(len(first)), first] = has[np.arange(len(first)), second] = 0
        index[np.arange(count), np.arange(count)] = index[:count, count]
        return index, has[:, :count]


@dataclass(frozen=True, eq=False)
class _Fits:
    """One family on one root of the response, fitted under each penalty to every training set.

    Attributes
    ----------
    design, basis
        The design matrix, which is ``features @ basis``. So ``basis @ slopes`` suits a `Member`.
    slopes, intercepts, variances
        The training sets are on the first axis, and the penalties on the last.
    """

    name: str
    root: int
    design: Floats
    basis: Floats
    slopes: Floats
    intercepts: Floats
    variances: Floats

    def member(self, at: int, mix: Floats) -> Member:
        """The model of one training set, averaged over the penalties with the weights `mix`."""
        slopes = self.basis @ (self.slopes[at] @ mix)
        intercept, variance = self.intercepts[at] @ mix, self.variances[at] @ mix
        return Member(self.name, 0.0, self.root, float(intercept), slopes, float(variance))


def train(data: Training, template: Blend) -> list[Blend]:
    """Return copies of `template` with members: fitted without each fold, and last to all plots."""
    z, _ = template.scaling.standardise(data.values)
    roots, width = template.scaling.roots(z), z.shape[1]
    features = np.hstack([z, roots, template.kernel(z)])
    nystrom = template.kernel.basis(min(_MAX_RANK, _RANK_BASE + len(data.y) // _PLOTS_PER_RANK))
    linear = np.eye(features.shape[1], width + roots.shape[1])
    ridge = linear[:, :width] / np.sqrt(width)
    curved = np.vstack([np.zeros((linear.shape[1], nystrom.shape[1])), nystrom])
    bases = {"ridge": ridge, "subsets": linear, "kernel": np.hstack([ridge, curved])}
    if moments := _moments(data, template, z):
        bases["moments"] = linear[:, moments]
    canopy = template.bare_ground.canopy(data.values) + 1e-3
    models = []
    for name, basis in bases.items():
        design = features @ basis
        for root in ROOTS[name] if data.rooted else (1,):
            models.append(_fit(data, name, root, design, basis, canopy))
    fade = template.bare_ground.fade(data.values)
    left_out = range(len(data.training_sets[0]))
    blends, gains = zip(*(_blend(data, template, models, fade, k) for k in left_out), strict=True)
    if gains[-1] > min(EVIDENCE, WEAK * data.independent * len(data.y)):
        return list(blends)
    return [replace(blend, members=(), index_slopes=template.index_slopes) for blend in blends]


def _moments(data: Training, template: Blend, z: Floats) -> list[int]:
    names = [p.name for p in template.predictors for _ in range(p.width)]
    pairs = ([names.index(name) for name in pair] for pair in MOMENTS if set(pair) <= set(names))
    found = next(pairs, [])
    return found if found and grows(data.y, data.per_plot(z[:, found[0]])) else []


def _fit(
    data: Training, name: str, root: int, design: Floats, basis: Floats, canopy: Floats
) -> _Fits:
    # A plot is the weighted sum of its pieces, but its p-th root is not. With y = Σ s·gᵖ, that is
    # Σ s·(gᵖ/y)^(1 − 1/p)·g, where gᵖ/y is taken as the piece's canopy over the plot's.
    share = data.share * (canopy / data.per_plot(canopy)[data.plot]) ** (1 - 1 / root)
    centre = design.mean(axis=0)
    target = data.y ** (1 / root)
    rows = data.per_plot(np.column_stack([np.ones(len(design)), design - centre]), share)
    table = np.column_stack([rows, target - target.mean() * rows[:, 0]])
    table *= np.sqrt(data.weights)[:, None]
    has = data.training_sets[1]
    by_fold = [table[data.folds == fold] for fold in range(has.shape[1])]
    sums = np.tensordot(has, np.array([fold.T @ fold for fold in by_fold]), 1)
    means = sums[:, 0, 1:] / sums[:, :1, 0]
    products = sums[:, 1:, 1:]
    products -= sums[:, 0, 1:, None] * means[:, None, :]
    counts = has @ np.bincount(data.folds)
    if name == "subsets":
        size = min(MAX_TERMS, design.shape[1], max(1, len(data.y) // PLOTS_PER_TERM))
        slopes, variances = averaged_subsets(products, counts, size)
    else:
        slopes, variances = ridges(products, counts)
    intercepts = target.mean() + means[:, -1:] - ((means[:, None, :-1] + centre) @ slopes)[:, 0]
    return _Fits(name, root, design, basis, slopes, intercepts, variances)


def _blend(
    data: Training, template: Blend, models: list[_Fits], fade: Floats, without: int
) -> tuple[Blend, float]:
    """Weight the penalties, then the roots, then the families, without the fold `without`.

    Each step takes Akaike weights from the deviance n·log(Σ w·e²/v) of the cross-validated errors
    e, for the effective sample size n, plot weights w and relative variances v. Also returns how
    far the blend's deviance lies below that of the mean.
    """
    index, has = data.training_sets
    seen = data.folds != without
    y, weights = data.y[seen], data.weights[seen]
    lowest, highest = _bounds(y, data.rooted)

    def on_plots(rows: Floats) -> Floats:
        return np.asarray(data.per_plot(rows.clip(lowest, highest) * fade[:, None])[seen])

    def deviance(predictions: Floats, *, root: int = 1, variance: Floats | float = 1.0) -> Floats:
        errors = (predictions.T ** (1 / root) - y ** (1 / root)) ** 2
        rounding = 1e-20 * np.mean(y ** (2 / root)) + 1e-300
        return np.asarray(
            data.independent * len(y) * np.log((errors + rounding) @ (weights / variance))
        )

    at, row_folds = index[without, -1], data.folds[data.plot]
    inner = index[without, row_folds]
    members, held_out = [], []
    for model in models:
        fitted = model.intercepts[inner]
        for fold in range(has.shape[1]):
            rows = row_folds == fold
            fitted[rows] += model.design[rows] @ model.slopes[index[without, fold]]
        by_penalty = on_plots(back_transformed(fitted, 0.0, model.root))
        mix = akaike_weights(deviance(by_penalty, root=model.root))
        held_out.append(back_transformed(fitted @ mix, model.variances[inner] @ mix, model.root))
        members.append(model.member(at, mix))
    predictions = on_plots(np.column_stack(held_out))

    # Errors grow with the stock, and unscaled they would leave the choice to the largest plots.
    size = np.ones(len(y))
    if data.rooted:
        size = predictions.mean(axis=1) + _SIZE_OFFSET * y.mean() + 1e-100
    names = dict.fromkeys(model.name for model in models)
    in_family = np.array([[model.name == name for model in models] for name in names])
    families = akaike_weights(np.where(in_family, deviance(predictions, variance=size**2), np.inf))
    mixtures = _simplex_grid(3) @ families[:3]
    if "moments" in names:
        contrast = np.column_stack([families[3], families[:3].mean(axis=0)])
        moments, others = deviance(predictions @ contrast, variance=size) / (
            data.independent * len(y)
        )
        most = np.interp(np.exp((moments - others) / 2), OUTCLASSED, (1, 0))
        grid = np.linspace(0, most, _MOMENT_WEIGHTS)
        mixtures = np.vstack([(1 - a) * mixtures + a * families[3] for a in grid])
    mix = akaike_weights(deviance(predictions @ mixtures.T, variance=size) / TEMPERATURE) @ mixtures

    means = has @ sum_by(data.folds, data.weights * data.y, has.shape[1])
    means /= has @ sum_by(data.folds, data.weights, has.shape[1])
    gain = deviance(means[index[without, data.folds[seen]]]) - deviance(predictions @ mix)
    template = replace(template, mean=float(means[at]), lowest=lowest, highest=highest)
    index_slopes = members[0].slopes[: len(template.index_slopes)]
    sd = np.sqrt(index_slopes @ np.linalg.solve(template.scaling.precision, index_slopes))
    members = [replace(m, weight=float(w)) for m, w in zip(members, mix, strict=True)]
    return replace(template, members=tuple(members), index_slopes=index_slopes / (sd or 1)), float(
        gain
    )


def _bounds(y: Floats, nonnegative: bool) -> tuple[float, float]:
    margin = _BOUND * float(np.ptp(y))
    return 0.0 if nonnegative else float(y.min()) - margin, float(y.max()) + margin


def _simplex_grid(count: int, steps: int = _WEIGHT_STEPS) -> Floats:
    """All ways to share a weight of 1 among `count` models, in equal steps."""
    grid = np.indices([steps + 1] * count).reshape(count, -1).T
    return np.asarray(grid[grid.sum(axis=1) == steps] / steps)
