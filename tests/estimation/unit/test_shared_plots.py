"""Plots in several stands, and effects that reach across stands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from standwise.estimation.api import solve
from standwise.estimation.budget import AreaErrors
from standwise.estimation.formulas.formula import parse_formula
from standwise.estimation.intake import Columns, make_problem
from standwise.estimation.methods import Options
from standwise.estimation.problem import Level, PlotPieces
from standwise.estimation.unit import directions
from standwise.estimation.unit.model import FittedModel
from standwise.estimation.unit.nested import Plots
from standwise.estimation.unit.posterior import fit_model
from standwise.estimation.unit.targets import Targets
from standwise.estimation.unit.variants import Neighbourhoods, Stock, variants
from tests.estimation.unit.forests import FORMULA, STANDS, Dense, design, forest, level_weights, run

THROUGH_ZERO = parse_formula("volume ~ 0 + height")
K = Options(k="height**0.5")


def problem_of(plots, cells, shares=None):
    columns = Columns(area="stand", cell_weights="area", group_by=("district",), region=True)
    return replace(make_problem(plots, FORMULA, columns, cells=cells)[0], shares=shares)


def halves(plots):
    """Every plot reaches into the next stand, so that all stands form one chain."""
    n, stand = len(plots), plots["stand"].to_numpy(int)
    share = np.random.default_rng(0).uniform(0.5, 1, n)
    return PlotPieces(np.tile(np.arange(n), 2), np.r_[stand, stand + 1], np.r_[share, 1 - share])


def test_eblup_on_shared_plots_equals_dense_reml():
    plots, cells = forest(2, effect=60)
    shares, dense = halves(plots), Dense(plots, cells, level_weights(cells))
    dense.z = np.zeros_like(dense.z)
    dense.z[shares.plot, shares.area] = shares.share
    best = optimize.minimize_scalar(lambda t: -dense.at(np.exp(t))[0], bounds=(-5, 8)).x
    _, q, mean, u = dense.at(np.exp(best))
    table = solve(problem_of(plots, cells, shares), "unit-eblup", K).table
    assert_allclose(table["estimate"], mean, rtol=1e-5)
    assert_allclose(table[["g1", "g2", "g4"]].sum(axis=1), u * q / dense.dof, rtol=1e-4)


def test_a_shared_plot_has_the_mean_of_its_parts_rows():
    plots, cells = forest(1)
    shares = halves(plots)
    parts = plots.iloc[shares.plot].assign(height=lambda t: t["height"] + 9 * shares.share)
    problem = problem_of(plots, cells, replace(shares, data=parts))
    found = solve(problem, "synthetic", Options()).fit.coefficients
    x = (design(parts) * shares.share[:, None]).reshape(2, len(plots), 3).sum(axis=0)
    assert_allclose(list(found.values()), np.linalg.lstsq(x, plots["volume"])[0])


def test_every_variant_and_their_mixture_equal_dense_algebra():
    plots, cells = forest(3, effect=40)
    x, y, k = design(plots), plots["volume"].to_numpy(), np.sqrt(plots["height"].to_numpy())
    points, stand = plots[["x", "y"]].to_numpy(), cells["stand"].to_numpy()
    built = Plots.build(x, y, plots["stand"].to_numpy(int), pieces=halves(plots), count=STANDS)
    surface = Neighbourhoods(points, 150.0, STANDS)
    surface.add(stand, cells[["x", "y"]].to_numpy(), np.ones(len(cells)))
    values = np.linspace(100, 400, built.shares.shape[1])
    stock = Stock(values, values > 0, (0.0, 1.0))
    kinds = list(variants(built, stock, [surface.effects(np.bincount(stand))]))
    model = fit_model(built, k, "unit-bayes", choices=kinds)
    mix = np.vstack([np.eye(STANDS), np.full(STANDS, 1 / STANDS)])
    rows = mix @ level_weights(cells)[:STANDS] @ design(cells)

    means, variances, logs = [], [], []
    for branch in model.branches:
        z, t = branch.variant.plots.toarray(), mix @ branch.variant.stands
        for ratio in branch.ratio:
            w = np.linalg.inv(ratio * z @ z.T + np.diag(k**2))
            a, between = x.T @ w @ x, ratio * t @ z.T
            beta = np.linalg.solve(a, x.T @ w @ y)
            r, d = y - x @ beta, rows - between @ w @ x
            u = ratio * t @ t.T - between @ w @ between.T + d @ np.linalg.solve(a, d.T)
            means.append(rows @ beta + between @ w @ r)
            variances.append(np.diag(u) * (r @ w @ r) / (built.dof - 2))
            logs.append(np.linalg.slogdet(w)[1] - np.linalg.slogdet(a)[1])
            logs[-1] = (logs[-1] - built.dof * np.log(r @ w @ r)) / 2
    step = [
        np.full(len(b.ratio), b.variant.prior * np.log(b.ratio[1] / b.ratio[0]))
        for b in model.branches
    ]
    weight = (
        np.exp(logs - max(logs)) * model.share**2 * (1 - model.share) ** 5 * np.concatenate(step)
    )
    weight /= weight.sum()
    mean = weight @ means

    group, stand = np.nonzero(mix)
    level = Level("", pd.RangeIndex(len(mix)), group, mix[group, stand])
    estimate, budget = FittedModel.of(model).estimate(
        Targets(stand, rows[group], AreaErrors()), [level]
    )
    assert_allclose(estimate, mean, rtol=1e-6)
    assert_allclose(budget.variance, weight @ (variances + (means - mean) ** 2), 1e-5)


def test_cutting_a_long_chain_changes_little(monkeypatch):
    plots, cells = forest(4, [6] * 11)
    problem = problem_of(plots, cells, halves(plots))
    whole = solve(problem, "unit-bayes", K).table
    monkeypatch.setattr(directions, "LARGEST", 7)
    cut = solve(problem, "unit-bayes", K).table
    assert 0 < (abs(cut["estimate"] - whole["estimate"]) / whole["se"]).median() < 0.2
    assert (cut["se"] / whole["se"]).median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("coords", [None, "x,y"])
def test_clusters_that_span_stands_get_an_effect(coords):
    plots, cells = forest(5, [4] * 12, effect=1)
    plots["cluster"] = plots["stand"] // 2
    plots["volume"] += np.array([150, -120, 90, -160, 30, 140])[plots["cluster"].astype(int)]
    fit = run(plots, cells, prior="auto", cluster="cluster", coords=coords).fit
    assert fit.parameters["neighbourhood_probability"] > 0.5
    assert "neighbourhood_probability" not in run(plots, cells, cluster="cluster").fit.parameters


def test_k_follows_the_prediction_and_can_be_given_back():
    plots, cells = forest(6, [4] * 12)
    chosen = run(plots, cells, prior="auto", k="auto")
    assert chosen.fit.choices["k"].startswith("maximum(prediction, ")
    again = run(plots, cells, prior="auto", k=chosen.fit.choices["k"])
    assert_allclose(again.table[["estimate", "se"]], chosen.table[["estimate", "se"]])


def test_small_pieces_vary_more_than_cells():
    plots, cells = forest()
    problem = problem_of(plots, cells.assign(area=64.0))
    quarters = replace(problem, population=replace(problem.population, cell_area=256.0))
    cells, pieces = (solve(each, "unit-bayes", K).table for each in (problem, quarters))
    assert_allclose(pieces["g4"], 4 * cells["g4"])
    assert_allclose(pieces[["g1", "g2", "g3", "g4", "g_measured"]].sum(axis=1), pieces["se"] ** 2)
    assert list(pieces["g_measured"][:STANDS] < 0) == list(pieces["n"][:STANDS] > 0)


def test_a_sliver_of_old_forest_makes_a_bare_plot_unsure():
    plots, cells = forest(1)
    shares = halves(plots)
    parts = plots.iloc[shares.plot].assign(height=lambda t: t["height"] * shares.share.round())
    problem = replace(problem_of(plots, cells, replace(shares, data=parts)), formula=THROUGH_ZERO)
    fit = solve(problem, "synthetic", Options(k="maximum(prediction, 1e-6)")).fit
    share, height = shares.share[: len(plots)], plots["height"].to_numpy()
    slope = np.linalg.lstsq((share * height)[:, None], plots["volume"])[0]
    assert_allclose(fit.residuals["k"], slope * height * np.sqrt(share))


def test_bare_plots_do_not_pass_for_precision_and_bare_stands_stay_bare():
    plots, cells = forest(1, [4] * 8)
    cells.loc[cells["stand"] >= 10, "height"] = 0.0
    bare = plots[:10].assign(stand=11, height=0.0, volume=0.0)
    options = {"formula": THROUGH_ZERO.text, "prior": "auto", "k": "maximum(height, 1)"}
    without = run(plots, cells, **options).table
    table = run(pd.concat([plots, bare], ignore_index=True), cells, **options).table
    assert_allclose(table["se"][:8], without["se"][:8], rtol=0.03)
    assert_allclose(table["estimate"][10:12], 0, atol=1e-6)
    assert table["n"][11] == 10
