"""`learn_blend`: from a table of plots to a blend and its out-of-fold predictions."""

from collections.abc import Sequence
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ...arrays import Floats, Ints, factorize, numeric, sum_by
from ...errors import EstimationError
from ...problem import PlotPieces
from ..folds import Accuracy, linked_folds, require_enough
from .bare_ground import BareGround
from .blend import Blend
from .features import Predictor, Scaling, read_features, usable_predictors, winsorised
from .kernel import Kernel
from .learned import Learned
from .training import EVIDENCE, WEAK, Training, train

_SLIVER = 0.2
"""A piece with less of its plot says little about its stand, or about the predictors' range."""
_PLOTS_PER_GROUP = 4
"""The effective sample size is at most this many plots for each group of linked plots."""
_MAJORITY = 2 / 3  # a stand belongs to a fold that holds more than this share of its plots


def learn_blend(
    sample: pd.DataFrame,
    response: str,
    candidates: Sequence[str],
    *,
    cluster: ArrayLike | None = None,
    stand: ArrayLike | None = None,
    pieces: PlotPieces | None = None,
    weights: ArrayLike | None = None,
    kind: Literal["density", "mean"] = "density",
    nonnegative: bool = True,
    folds: ArrayLike | None = None,
    seed: int = 0,
) -> Learned:
    """Learn the mean of `response` from all `candidates`.

    A ridge regression, an average of small subsets and a kernel regression are fitted to the
    response and its roots, and weighted by their cross-validated error. A regression on the mean
    and mean square of first-return heights joins them where these are candidates. If the blend
    does not clearly beat the plots' mean, it is that mean.

    Parameters
    ----------
    sample
        One row per plot. Plots without a response, or without any predictor, are left out.
    candidates
        Columns, numeric or categorical, and terms such as ``I(1/area)``. They may have gaps.
    cluster, stand
        Each plot's cluster and stand; missing, or a negative integer, for none. The folds keep
        clusters whole, and stands too unless that joins over a fifth of the plots.
    pieces
        The plots' pieces, whose predictors and stands are then used instead.
    weights
        Each plot's precision, such as the area of a crown segment.
    kind
        A ``density`` falls to 0 with the canopy; a ``mean``, such as a diameter, does not.
    nonnegative
        If False, or if a plot is negative, no roots are taken and predictions may be negative.
    folds
        Each plot's fold, to compare several blends on the same ones. By default they are random.
    seed
        The seed of the random folds. The order of the rows does not matter.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame(rng.uniform(8, 30, (80, 2)), columns=["mean_z", "slope"])
    >>> plots["volume"] = plots["mean_z"] ** 2 + rng.normal(0, 20, 80)
    >>> blend = learn_blend(plots, "volume", ["mean_z", "slope"]).blend
    >>> blend.predict(pd.DataFrame({"mean_z": [0, 20], "slope": 10})).round(-1).tolist()
    [0.0, 400.0]
    """
    observed = numeric(sample, response, "the sample")
    plot, share, table = np.arange(len(sample)), np.ones(len(sample)), sample
    if pieces is not None:
        plot, stand, share, table = pieces.plot, pieces.area, pieces.share, pieces.data
    measured = ~np.isnan(observed)[plot] & (share > 0)
    require_enough(response, observed[~np.isnan(observed)], np.arange(len(sample)))
    predictors, notes = usable_predictors(table[measured], response, candidates)
    if not predictors:
        raise EstimationError(
            f"No candidate can predict {response!r}. {' '.join(n.message for n in notes)} Give a "
            f"formula, such as '{response} ~ 1' for the mean alone, or other candidates."
        )
    raw = read_features(predictors, table, "the sample")
    rows = np.flatnonzero(measured & ~np.isnan(raw).all(axis=1))
    # Sorted by their values, the plots give the same folds and sums however the table is sorted.
    rows = rows[np.lexsort((observed[plot[rows]], share[rows], *raw[rows].T[::-1]))]
    number, used = pd.factorize(plot[rows])
    rows, number = rows[np.argsort(number, kind="stable")], np.sort(number)
    y = observed[used]

    stands = _codes(stand, len(plot))[rows]
    clusters = _codes(cluster, len(sample))[used]
    clusters[clusters < 0] = clusters.max() + 1 + np.arange((clusters < 0).sum())
    require_enough(response, y, clusters)
    assigned, groups = linked_folds(clusters, number, stands, seed=seed)
    folds = (
        assigned if folds is None else np.unique(np.asarray(folds)[used], return_inverse=True)[1]
    )

    names = [("" if p.classes else p.name) for p in predictors for _ in range(p.width)]
    indicators = np.flatnonzero([not name for name in names])
    values, odd_rows, odd_columns = winsorised(raw[rows], indicators)
    if len(odd_rows):
        odd = sample.index[plot[rows[odd_rows]]]
        notes.append(
            _absurd_note(odd, [names[at] for at in odd_columns], raw[rows[odd_rows], odd_columns])
        )
    precision = np.ones(len(y)) if weights is None else np.asarray(weights, np.float64)[used]
    if not (precision > 0).all():
        raise EstimationError("The plots' weights must all be above 0.")
    rooted = nonnegative and bool(y.min() >= 0)
    data = Training(
        y=y,
        weights=precision / precision.mean(),
        folds=folds,
        values=values,
        plot=number,
        share=share[rows] / sum_by(number, share[rows], len(y))[number],
        independent=min(1.0, _PLOTS_PER_GROUP * groups / len(y)),
        rooted=rooted,
    )
    bare = BareGround.unused()
    if rooted and kind == "density":
        bare = BareGround.of(names, values, y, data.per_plot)
    with _threads().limit(limits=1, user_api="blas"):
        *held_out, blend = train(data, _template(predictors, values, indicators, bare))
        of_pieces = np.full(len(plot), np.nan)
        for fold, without in enumerate(held_out):
            in_fold = folds[number] == fold
            of_pieces[rows[in_fold]] = without.from_features(values[in_fold], complete=True)
    predictions, all_folds = np.full(len(sample), np.nan), np.full(len(sample), -1)
    predictions[used], all_folds[used] = data.per_plot(of_pieces[rows]), folds
    # A piece that could not be measured is taken to be like the rest of its plot.
    of_pieces = np.where(np.isnan(of_pieces), predictions[plot], of_pieces)
    accuracy, placed = Accuracy.of(observed, predictions), stands >= 0
    return Learned(
        response=response,
        blend=blend,
        accuracy=accuracy,
        predictions=pd.Series(predictions, index=sample.index, name=response),
        piece_predictions=of_pieces,
        folds=pd.Series(all_folds, index=sample.index, name="fold"),
        features=values[data.share >= np.minimum(_SLIVER, data.share.max())],
        stand_folds=_stand_folds(stand, rows[placed], folds[number[placed]], data.share[placed]),
        held_out=tuple(held_out),
        notes=(*notes, *_fit_warnings(response, blend, accuracy)),
    )


@cache
def _threads() -> ThreadpoolController:
    """The control of BLAS threads. On several, small matrices are slower and round differently."""
    return ThreadpoolController()


def _codes(labels: ArrayLike | None, count: int) -> Ints:
    if labels is None:
        return np.full(count, -1, np.intp)
    values = np.asarray(labels)
    if values.shape != (count,):
        raise EstimationError(f"Give one cluster or stand for each of the {count} rows.")
    if values.dtype.kind == "i":
        return np.array(values.clip(-1), np.intp)
    return factorize(pd.Series(values))[0]


def _stand_folds(stand: ArrayLike | None, rows: Ints, folds: Ints, share: Floats) -> dict[Any, int]:
    """The fold of each stand that has most of its plots in one."""
    if not len(rows):
        return {}
    codes, labels = pd.factorize(np.asarray(stand)[rows])
    held = np.zeros((len(labels), folds.max() + 1))
    np.add.at(held, (codes, folds), share)
    clear = held.max(axis=1) > np.maximum(_SLIVER, _MAJORITY * held.sum(axis=1))
    return dict(zip(labels[clear].tolist(), held.argmax(axis=1)[clear].tolist(), strict=True))


def _template(
    predictors: tuple[Predictor, ...], values: Floats, indicators: Ints, bare: BareGround
) -> Blend:
    """A blend without members, which holds the scaling and the kernel that all folds share."""
    scaling = Scaling.of(values, indicators)
    kernel = Kernel.of(scaling.standardise(values)[0])
    return Blend(
        predictors, scaling, kernel, bare, (), 0.0, -np.inf, np.inf, np.zeros(len(scaling.low))
    )


def _absurd_note(plots: pd.Index, names: list[str], values: Floats) -> Note:
    found = (f"{n} = {v:g} on plot {p}" for p, n, v in zip(plots, names, values, strict=True))
    message = (
        f"{counted(len(plots), 'value')} far beyond those of all other plots: {listing(found)}. "
        "The model takes them as missing, but check the data there."
    )
    return Note("absurd-predictor", message, len(plots), True, tuple(map(str, plots.unique())))


def _fit_warnings(response: str, blend: Blend, accuracy: Accuracy) -> list[Note]:
    if blend.constant:
        message = (
            f"Nothing predicts {response} clearly better than the plots' mean, so the model is "
            "that mean alone, and the map hardly tells stands apart."
        )
        return [Note("mean-only", message, warning=True)]
    if accuracy.r2 < max(WEAK, 1 - np.exp(-2 * EVIDENCE / accuracy.n)):
        message = (
            f"The model explains only {max(accuracy.r2, 0):.0%} of the differences in {response} "
            f"between {accuracy.n} plots, which is little or may be chance, so its map says "
            "little."
        )
        return [Note("weak-model", message, warning=True)]
    return []
