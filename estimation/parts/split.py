"""Splitting the estimates of a whole into its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..arrays import Bools, Floats, Ints, sum_by
from ..problem import Level, Problem
from ..result import COLUMNS, join_notes
from ..unit.canopy import canopy_prior
from .effects import stand_effects
from .product import BELOW_ZERO, Figures, ShareFit, normalised
from .sample import StockedPlots, StockLine
from .shares import ShareModel, learn_shares
from .stand_shares import StandShares, spread

FEW_PLOTS = 6
_SCARCE = 10
"""A part is scarce where its effective number of plots, (Σy)²/Σy², is lower."""
_SLIVER = 0.3
"""Smaller pieces of plots would fill the trees' leaves with copies of one plot."""
WEAK = 0.15
"""Predictors that explain less of the variance of a part's share hardly predict it."""


@dataclass(frozen=True, eq=False)
class Split:
    """The shares that the parts of an attribute have in each stand.

    Arrays have one column for each of `names`.

    Attributes
    ----------
    fold
        The fold whose fit predicts each stand, and last the units in none; -1 for the fit to all
        plots. A stand's own plots act through its effect, so its fit is without them.
    plot_fold
        The fold of each row of the sample; -1 for one without shares.
    synthetic
        Each stand's shares from its predictors alone.
    effects
        For each stand, how far its shares lie from those predicted, in units of `spread`.
    variances
        Of the shares' errors, for each stand and then each group of `levels`.
    held
        The number of plots that hold each part.
    skill
        The out-of-fold R² of the plots' shares.
    """

    names: tuple[str, ...]
    model: ShareModel
    stock: StockLine
    fold: Ints
    plot_fold: pd.Series
    synthetic: Floats
    effects: Floats
    fit: ShareFit
    variances: Floats
    levels: tuple[Level, ...]
    held: Ints
    skill: Floats

    def predicted(self, units: pd.DataFrame, area: Ints) -> Floats:
        """The shares of units from their predictors alone, given their stands (-1 for none)."""
        return self.model.predict(units, self.fold[area])

    def of_units(self, units: pd.DataFrame, area: Ints) -> Floats:
        """The shares of units, with their stands' effects."""
        predicted = self.predicted(units, area)
        effects = np.where(area[:, None] >= 0, self.effects[area], 0.0)
        return normalised(predicted + effects * spread(predicted), predicted)

    def within(self, problem: Problem) -> "Split":
        """The split of portions of the stands, whose units are the population of `problem`."""
        portions = StandShares.of(problem, self.stock, self.predicted, self.model.mean, 1.0)
        shares = normalised(self.fit.shares + portions.predicted - self.synthetic, self.fit.shares)
        return replace(self, fit=replace(self.fit, shares=shares))

    def apply(self, whole: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Each part's table, from that of a model-based estimate of the whole."""
        figures = self.fit.times(whole, self.fit.shares, self.variances, self.levels)
        return self.tables(whole, figures)

    def tables(self, whole: pd.DataFrame, figures: Figures) -> dict[str, pd.DataFrame]:
        """The rows of `whole` with the figures of each part, its ``share``, and its notes."""
        w = whole["estimate"].to_numpy(np.float64)
        shared = whole[[name for name in whole if name in (*COLUMNS, "area_ha")]]
        notes = (whole["note"] + " " + join_notes(len(w), [(w < 0, BELOW_ZERO)])).str.strip()
        code, texts = pd.factorize(notes)
        tables = {}
        for part, name in enumerate(self.names):
            remark = self.remark(part)
            remarked = [f"{text} {remark}".strip() for text in texts]
            columns = {key: values[:, part] for key, values in figures.items()}
            tables[name] = shared.assign(
                **columns | {"ci_low": np.maximum(columns["ci_low"], 0)},
                note=np.array([*texts, *remarked], dtype=object)[code + len(texts) * ~np.isnan(w)],
                share=columns["estimate"] / np.where(w > 0, w, np.nan),
            )
        return tables

    @property
    def rare(self) -> Bools:
        """Which parts few plots hold."""
        rare: Bools = self.held < min(FEW_PLOTS, self.fit.plots)
        return rare

    @property
    def notes(self) -> tuple[Note, ...]:
        """Which parts few plots hold, and which the predictors cannot tell apart."""
        names = np.array(self.names, dtype=object)
        weak = ~self.rare & (self.skill < WEAK) & (self.model.mean < 1)
        kinds = {
            "absent-parts": (
                self.held == 0,
                "No plot holds {}. The estimate is 0, though a stand without plots may hold some.",
            ),
            "rare-parts": (
                self.rare & (self.held > 0),
                f"Fewer than {FEW_PLOTS} plots hold {{}}, so the estimates and their errors are "
                "rough, and a single stand may hold much more.",
            ),
            "unpredictable-parts": (
                weak,
                "The data hardly show the share of {}. A stand without plots gets about "
                "the average share, with a wide interval. A plot in the stand narrows it, and "
                "for species so may a species map, an image or intensity.",
            ),
        }
        return tuple(
            Note(code, text.format(listing(found)), len(found), code == "absent-parts", found)
            for code, (which, text) in kinds.items()
            if (found := tuple(names[which]))
        )

    def remark(self, part: int) -> str:
        """What every row of a part must say."""
        if self.held[part] == 0:
            return "No plot holds this part."
        if self.rare[part]:
            return (
                f"This part is on only {counted(self.held[part], 'plot')}, so its error is rough."
            )
        weak = self.skill[part] < WEAK and self.model.mean[part] < 1
        return "The data hardly show this part's share, so its intervals are wide." if weak else ""


def fit_split(
    problem: Problem,
    names: Sequence[str],
    candidates: Sequence[str],
    whole: Floats,
    *,
    k2_scale: float = 1.0,
    seed: int = 0,
) -> Split:
    """Estimate the shares of the parts in every stand and group.

    Parameters
    ----------
    problem
        That of the whole. Its sample has the columns `names`, which add up to the response.
    candidates
        The columns of the sample and the population that may predict the shares.
    whole
        The estimates of the whole, the stands first.
    """
    stock = StockLine.fit(problem)
    plots = StockedPlots.of(problem, names, stock, seed)
    pieces, n = plots.pieces, len(plots.values)
    assert pieces.data is not None
    part_of_plot, fold = pieces.share[:, None], plots.fold[pieces.plot]
    values = plots.values[pieces.plot] * part_of_plot
    large = pieces.share >= np.minimum(_SLIVER, 1 / np.bincount(pieces.plot)[pieces.plot] - 1e-9)
    model, skill = learn_shares(
        pieces.data[large], candidates, values[large], fold[large], seed=seed
    )
    predicted = model.predict(pieces.data, fold)
    means = (sum_by(pieces.plot, each * part_of_plot, n) for each in (predicted, spread(predicted)))
    on_plots = StandShares(next(means), next(means), plots.stock, np.ones(n))

    def predict(units: pd.DataFrame, area: Ints) -> Floats:
        return model.predict(units, plots.stand_fold[area])

    stands = StandShares.of(problem, stock, predict, model.mean, k2_scale)
    prior = canopy_prior(problem.canopy, k2_scale)[0]
    whole = whole[: len(problem.areas)]
    found = stand_effects(problem, plots, on_plots, stands, whole, prior[0] / sum(prior))
    shares = normalised(stands.predicted + found.shifts, stands.predicted)
    least = _least_variances(plots.values)
    plot_fold = pd.Series(-1, problem.sample.index)
    plot_fold[plots.rows] = plots.fold
    return Split(
        names=tuple(names),
        model=model,
        stock=stock,
        fold=plots.stand_fold,
        plot_fold=plot_fold,
        synthetic=stands.predicted,
        effects=found.shifts / stands.spread,
        fit=ShareFit(shares, found.fits, least, found.correlations, n),
        variances=np.maximum(found.variances, least),
        levels=problem.levels,
        held=(plots.values > 0).sum(axis=0),
        skill=skill,
    )


def _least_variances(values: Floats) -> Floats:
    """The floor of a share's error, where a few plots hold most of the part or of all the rest.

    Such plots show the error badly: a sample that misses the richest stands gives both a low
    estimate and a low error. What none of n plots holds may still be 3/n of the stock, at 95%,
    which is two standard errors of 1.5/n.
    """
    sides = np.array([values, values.sum(axis=1, keepdims=True) - values])
    effective = sides.sum(axis=1) ** 2 / np.maximum((sides**2).sum(axis=1), 1e-300)
    return np.asarray((effective.min(axis=0) < _SCARCE) * min(1.5 / len(values), 0.5) ** 2)
