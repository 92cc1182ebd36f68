"""Height curves, and their error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from standwise.estimation import estimate
from standwise.estimation.errors import EstimationError
from standwise.estimation.field import SharedError, fit_heights


def stand(seed, plots=30, trees=15):
    """Pines, and beeches that are a tenth lower, on plots that differ in their curves."""
    rng = np.random.default_rng(seed)
    plot = np.repeat(np.arange(plots), trees)
    beech = rng.random(len(plot)) < 0.4
    dbh = rng.uniform(15, 35, plots)[plot] * rng.lognormal(0, 0.25, len(plot))
    b = 0.17 * rng.lognormal(0, 0.05, plots)[plot] * np.where(beech, 1.07, 1)
    height = 1.3 + (dbh / (1.4 + b * dbh)) ** 2 + rng.normal(0, 1, len(plot))
    species = np.where(beech, "beech", "pine")
    return pd.DataFrame({"plot": plot, "species": species, "dbh": dbh, "height": height})


def fit(trees, measured):
    height = trees["height"].where(measured)
    return fit_heights(trees["dbh"], height, trees["plot"], species=trees["species"])


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def test_three_heights_a_plot_at_kiihtelysvaara(shared):
    trees = pd.read_csv(shared / "data" / "tables" / "kiihtelysvaara_trees.csv")
    errors = []
    for seed in range(10):
        order = pd.Series(np.random.default_rng(seed).random(len(trees)))
        measured = order.groupby(trees["plot"]).rank() <= 3
        fitted = fit_heights(trees["DBH"], trees["H"].where(measured), trees["plot"]).fitted
        errors.append((fitted - trees["H"])[~measured])
    assert np.mean([rmse(error) for error in errors]) <= 1.55
    biases = [error.mean() for error in errors]
    assert abs(np.mean(biases)) < 2 * np.std(biases, ddof=1) / np.sqrt(10)


def test_a_height_of_one_species_moves_the_plot_for_the_other():
    trees = stand(0, plots=100)
    first = trees.groupby(["plot", "species"]).cumcount() < 2
    heights = fit(trees, first & ((trees["species"] == "pine") | (trees["plot"] < 50)))
    unseen = (trees["species"] == "beech") & (trees["plot"] >= 50)
    alone = fit(trees, first & (trees["plot"] < 50))
    own, usual = ((h.fitted - trees["height"])[unseen] for h in (heights, alone))
    assert rmse(own) < 0.9 * rmse(usual)
    assert heights.rmse == pytest.approx(1.25, abs=0.25)


def test_rare_species_share_a_curve_and_one_without_heights_is_unsure():
    trees = stand(1)
    trees.loc[::40, "species"], trees.loc[1::40, "species"] = "oak", None
    common = trees["species"].isin(["pine", "beech"])
    heights = fit(trees, common)
    assert set(heights.curve[~common]) == {"other"}
    error = np.linalg.norm(heights.shifts, axis=1)
    assert error[~common].min() > 5 * error[common].max()


def test_a_slipped_decimal_mark_does_not_shape_the_curve():
    trees = stand(2)
    measured = trees.groupby("plot").cumcount() < 3
    slipped = trees.assign(height=trees["height"].mask(trees.index == 0, trees["height"] / 10))
    heights = fit(slipped, measured)
    assert np.flatnonzero(heights.gross).tolist() == [0]
    assert_allclose(heights.fitted, fit(trees, measured & (trees.index > 0)).fitted, rtol=0.01)


def test_few_heights_of_one_diameter_give_a_rising_curve_and_too_few_none():
    dbh = np.r_[np.full(5, 30.0), 10, 50, np.nan]
    height = np.r_[24, 25, 26, 25, 25, np.full(3, np.nan)]
    fitted = fit_heights(dbh, height, np.zeros(8)).fitted
    assert 8 < fitted[5] < 18 and 24.5 < fitted[0] < 25.5 < fitted[6] < 35 and np.isnan(fitted[7])
    with pytest.raises(EstimationError, match="there are 4"):
        fit_heights(dbh[1:], height[1:], np.zeros(7))


def test_the_stated_error_of_the_curves_is_their_real_one():
    """Heights on 6 of 60 plots: what the others get errs alike on all of them."""
    scores = []
    for seed in range(25):
        trees = stand(seed, plots=60, trees=6)
        hidden = (trees["plot"] >= 6).to_numpy()
        heights = fit(trees, ~hidden)
        error = (heights.fitted - trees["height"])[hidden].mean()
        scores.append(error / np.linalg.norm(heights.shifts[hidden].mean(axis=0)))
    assert 0.65 < rmse(np.array(scores)) < 1.35


@pytest.mark.parametrize("method", ["direct", "greg", "unit-eblup", "area-eblup"])
def test_a_shared_error_adds_what_it_does_to_an_estimate(method):
    rng = np.random.default_rng(0)
    plots = pd.DataFrame({"stand": np.repeat(np.arange(10), 6), "z": rng.uniform(5, 30, 60)})
    plots["v"] = 15 * plots["z"] + rng.normal(0, 30, 60) + rng.normal(0, 30, 10)[plots["stand"]]
    cells = plots[["stand", "z"]].assign(z=plots["z"] + 1)
    change = 0.05 * plots["v"] - 3
    table, moved = (
        estimate(sample, method=method, formula="v ~ z", area="stand", cells=cells).table
        for sample in (plots, plots.assign(v=plots["v"] + change))
    )
    error = SharedError.of(plots["v"], change.to_frame())
    se = np.sqrt(table["se"] ** 2 + error.variance(table["estimate"]))
    assert_allclose(se, np.hypot(table["se"], moved["estimate"] - table["estimate"]), 1e-3)
    assert error.variance(0) == 0
