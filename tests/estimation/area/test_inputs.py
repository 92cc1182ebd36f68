"""What all area-level methods share: plots and tables, smoothing, gaps and refusals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from standwise.estimation import population
from standwise.estimation.api import estimate, solve
from standwise.estimation.area import records
from standwise.estimation.errors import EstimationError
from standwise.estimation.intake import Columns, make_problem
from standwise.estimation.methods import AREA_LEVEL, Options
from standwise.estimation.problem import Level

from .samples import NUMBERS, run, stands, with_levels

pytestmark = pytest.mark.filterwarnings("error")


def forest():
    """Cells of 30 stands, and plots that carry only their stand: none, one, or up to five."""
    rng = np.random.default_rng(0)
    stand = np.repeat(np.arange(30), rng.integers(8, 20, 30))
    cells = pd.DataFrame({"stand": stand, "district": stand % 3})
    cells["height"] = rng.uniform(8, 28, 30)[stand] + rng.normal(0, 2, len(stand))
    cells[["x", "y"]] = rng.uniform(0, 3000, (30, 2))[stand] + rng.normal(0, 40, (len(stand), 2))
    cells["species"] = np.where(rng.random(len(stand)) < stand / 30, "beech", "spruce")
    volume = 15 * cells["height"] + rng.normal(0, 40, 30)[stand] + rng.normal(0, 40, len(stand))
    plots = pd.DataFrame({"stand": stand, "volume": volume})
    return plots[plots.groupby("stand").cumcount() < plots["stand"] % 6].copy(), cells


def from_plots(plots, method="area-eblup", formula="volume ~ height", **options):
    return estimate(plots, method=method, formula=formula, area="stand", **options)


@pytest.mark.parametrize("smooth", ["none", "area-weighted"])
@pytest.mark.parametrize("method", AREA_LEVEL)
def test_plots_and_cells_give_what_their_summary_gives(method, smooth, monkeypatch):
    monkeypatch.setattr(population, "_CHUNK_ROWS", 25)
    plots, cells = forest()
    volumes = plots.groupby("stand")["volume"]
    table = cells.assign(square=cells["height"] ** 2, spruce=cells["species"] == "spruce")
    table = table.drop(columns="species").groupby("stand").mean()
    table = table.assign(volume=volumes.mean(), variance=volumes.sem() ** 2, n=volumes.size())
    table = table.assign(cells=cells.groupby("stand").size()).reset_index()

    options = {"smooth": smooth, "draws": 50, "coords": "x,y", "group_by": "district"}
    options |= {"b": "sqrt(height)"} if method == "area-eblup" else {}
    found = from_plots(plots, method, "volume ~ I(height**2) + species", cells=cells, **options)
    expected = run(table, method, "volume ~ square + spruce", n="n", size="cells", **options)
    assert found.fit.n == (20 if smooth == "none" else 25)
    assert found.table[NUMBERS].notna().all(axis=None)
    one, other = (result.table.drop(columns="note") for result in (found, expected))
    pd.testing.assert_frame_equal(one, other, rtol=1e-4)


@pytest.mark.parametrize("given", ["cells", "means"])
def test_the_direct_estimates_are_those_of_the_direct_method(given):
    plots, cells = forest()
    plots["cluster"] = np.arange(len(plots)) // 2
    means = cells.groupby("stand").agg(height=("height", "mean"), N=("height", "size"))
    options = {"cells": cells, "cluster": "cluster"}
    if given == "means":
        options = {"means": means.reset_index(), "size": "N"}
    found, direct = (from_plots(plots, m, **options) for m in ("area-eblup", "direct"))
    assert found.table[["direct", "direct_se"]].to_numpy() == pytest.approx(
        direct.table[["estimate", "se"]].to_numpy(), nan_ok=True
    )
    assert ("span several areas" if given == "cells" else "finite-population") in str(found.fit)


def test_smoothing_by_hand():
    table = pd.DataFrame({"stand": list("abc"), "volume": [10, 30, 80], "n": [2, 5, 1]})
    table = table.assign(variance=[50, 40, None], size=[3, 1, 9])
    for smooth, s2 in [("pooled", (100 + 4 * 200) / 5), ("area-weighted", (3 * 100 + 200) / 4)]:
        result = run(table, formula="volume ~ 1", n="n", size="size", smooth=smooth)
        psi, sigma2 = s2 / table["n"].to_numpy(), result.fit.parameters["sigma2_v"]
        assert (result.table["direct_se"] ** 2).to_numpy() == pytest.approx(psi)
        term = 4 * sigma2**2 * psi**2 / ((sigma2 + psi) ** 3 * 5)
        assert result.table["g_psi"].to_numpy() == pytest.approx(term)


@pytest.mark.parametrize("method", AREA_LEVEL)
def test_gaps_keep_their_rows_with_the_reason(method):
    table = stands()
    table.loc[0, "height"] = np.nan
    table.loc[1, "n"] = 1
    table.loc[2, "variance"] = np.nan
    table.loc[3, "variance"] = 1e-28
    result, rows = with_levels(table, method, n="n", draws=50)
    found = result.table
    assert np.flatnonzero(found["estimate"].isna()).tolist() == [0, 40, 44]
    assert (found[NUMBERS].isna().nunique(axis=1) == 1).all()
    reasons = {0: "No predictors", 1: "One plot", 2: "missing", 3: "is zero", 39: "No plots"}
    for row, words in {**reasons, 40: "Some of its areas"}.items():
        assert words in found["note"][row]
    assert found["se"][3] > 10
    assert result.fit.n == 32
    assert found["estimate"][41:44].to_numpy() == pytest.approx(
        rows[41:44, 1:] @ found["estimate"][1:40]
    )


@pytest.mark.parametrize("method", AREA_LEVEL)
def test_areas_outside_the_population_do_not_spoil_their_groups(method):
    table = stands()
    table.loc[39, "height"] = np.nan
    problem, _ = make_problem(table, "volume ~ height", Columns(area="stand", coords=["x", "y"]))
    groups = pd.Series(["most"] * 38 + ["one", "empty"])
    level = Level.of("district", groups, np.append(np.ones(39), 0))
    options = Options(variance="variance", draws=50)
    found = solve(replace(problem, levels=(level,)), method, options).table
    assert found["se"][40:].notna().tolist() == [True, True, False]
    assert found.loc[41, NUMBERS].tolist() == pytest.approx(found.loc[38, NUMBERS].tolist())
    assert "None of its areas" in found["note"][42]


@pytest.mark.parametrize("method", ["area-eblup", "area-wang-fuller", "area-spatial"])
def test_a_perfect_fit_has_errors_and_a_warning(method):
    table = stands().dropna().assign(volume=lambda t: 20 * t["height"])
    result = run(table, method, draws=20)
    found = result.table
    assert result.fit.findings[0].warning
    assert found["estimate"].to_numpy() == pytest.approx(table["volume"].to_numpy())
    assert (found["se"] > 1).all()
    assert found["note"].str.contains("estimated as zero").all()


@pytest.mark.parametrize("method", AREA_LEVEL)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_measure_do_not_matter(method, factor):
    table = stands()
    other = table.assign(volume=table["volume"] * factor, variance=table["variance"] * factor**2)
    other = other.assign(height=table["height"] / factor, x=table["x"] * 3.28 + 3e6)
    one, two = (run(t, method, n="n", draws=50).table[NUMBERS] for t in (table, other))
    assert two.to_numpy() / factor == pytest.approx(one.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("method", ["area-eblup", "area-spatial", "area-mixture"])
def test_blocks_change_no_estimate(method, monkeypatch):
    whole = with_levels(stands(), method, draws=20)[0].table[["estimate", "se"]]
    monkeypatch.setattr(records, "_BLOCK", 600)
    parts = with_levels(stands(), method, draws=20)[0].table[["estimate", "se"]]
    pd.testing.assert_frame_equal(whole, parts)


@pytest.mark.parametrize("method", ["area-spatial", "area-mixture"])
def test_results_repeat_and_follow_the_seed(method):
    first, again, other = (run(stands(), method, draws=50, seed=s).table for s in (0, 0, 1))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert (first["se"] != other["se"]).all()


def test_extrapolation_is_noted():
    table = stands()
    table.loc[35:, "height"] = [1, 10, 15, 20, 60]
    beyond = run(table).table["note"].str.contains("beyond")
    assert np.flatnonzero(beyond).tolist() == [35, 39]


def test_unknown_plot_counts_are_null():
    counts = run(stands()).table["n"]
    assert counts[:35].isna().all()
    assert (counts[35:] == 0).all()


def test_unsampled_areas_may_come_from_the_means():
    table = stands()
    found = run(table[["stand", "volume", "variance"]][:35], means=table[["stand", "height"]])
    pd.testing.assert_frame_equal(found.table, run(table).table)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"variance": -1}, {}, "negative for the areas s00"),
        ({"variance": 0}, {}, "Every sampling variance is zero"),
        ({"variance": np.nan}, {}, "No area has two or more plots"),
        ({"n": 2.5}, {"n": "n"}, "holds 2.5"),
        ({"stand": "a"}, {}, "a have several"),
        ({"stand": [None, *range(39)]}, {}, "name no area"),
        ({"height": 3}, {}, "collinear"),
        ({}, {"b": "height - 6"}, "not positive for the areas s00"),
        ({}, {"b": "hieght"}, "Did you mean 'height'"),
        ({}, {"smooth": "pooled"}, "number of plots"),
        ({}, {"smooth": "area-weighted", "n": "n"}, "sizes"),
        ({}, {"smooth": "yes"}, "Choose none, pooled"),
        ({}, {"draws": 0}, "Ask for 20"),
    ],
)
def test_bad_tables_and_options_are_refused(change, options, message):
    with pytest.raises(EstimationError, match=message):
        run(stands().assign(**change), **options)


def test_plots_that_cannot_be_used_are_refused():
    plots, cells = forest()
    with pytest.raises(EstimationError, match="Give cells or means"):
        from_plots(plots.assign(height=1.0))
    with pytest.raises(EstimationError, match="two or more plots"):
        from_plots(plots.drop_duplicates("stand"), cells=cells, smooth="pooled")
    with pytest.raises(EstimationError, match="two or more clusters"):
        from_plots(plots, cells=cells, cluster="stand")
    with pytest.raises(EstimationError, match="Name the area column"):
        estimate(plots, method="area-eblup", formula="volume ~ 1")
