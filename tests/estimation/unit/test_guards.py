"""What cannot be estimated well gives a note or an error, never a silent number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from standwise.estimation.api import estimate
from standwise.estimation.errors import EstimationError
from tests.estimation.unit.forests import STANDS, forest, run


def noted(result, text):
    """Whether the fit and every row say so."""
    in_rows = result.table["note"].str.contains(text, regex=False).all()
    return in_rows and any(text in n.message and n.warning for n in result.fit.findings)


def test_a_stand_variance_at_zero():
    plots, cells = forest(counts=[2] * 10)
    plots["volume"] = 20 * plots["height"] + np.tile([30, -30], 10)
    result = run(plots, cells, "unit-eblup")
    assert result.fit.parameters["sigma2_v"] == 0
    assert noted(result, "estimated as zero")
    assert run(plots, cells).table["se"][11] > 1.2 * result.table["se"][11]


def test_one_plot_a_stand_cannot_separate_the_variances():
    plots, cells = forest(counts=[1] * 12)
    assert noted(run(plots, cells, "unit-eblup", k=None), "cannot tell differences between stands")
    result = run(plots, cells, k=None)
    told = result.table["note"].str.contains("errors rest on an assumption")
    assert told.equals(result.table["level"] == "region")
    assert "prior-decides" in [note.code for note in result.fit.findings if note.warning]
    assert not any(run(*forest(counts=[12] * 12)).table["note"])


def test_one_area_gives_the_regression_estimate():
    plots, cells = forest()
    common = {"formula": "volume ~ height", "cells": cells}
    expected = estimate(plots, method="synthetic", **common).table[["estimate", "se"]]
    for method, factor in (("unit-eblup", 1), ("unit-bayes", np.sqrt(19 / 17))):
        found = estimate(plots, method=method, **common).table[["estimate", "se"]]
        assert_allclose(found, expected * [1, factor])


@pytest.mark.parametrize("method", ["unit-eblup", "unit-bayes"])
def test_repeated_plots_leave_no_residual_variance(method):
    plots, cells = forest(counts=[1] * 12)
    assert noted(run(pd.concat([plots] * 3, ignore_index=True), cells, method), "are unreliable")


@pytest.mark.parametrize("count", [1, 4])
def test_few_clusters(count):
    plots, cells = forest()
    result = run(plots.assign(cluster=plots.index % count), cells, cluster="cluster")
    assert noted(result, f"only {count} cluster")


def test_gaps_are_left_out_and_named():
    plots, cells = forest()
    expected = run(plots.drop(index=3), cells[cells["stand"] != 2]).table
    plots.loc[3, "height"] = np.nan
    cells.loc[cells["stand"] == 2, "height"] = np.nan
    result = run(plots, cells)
    assert any("1 plot left out, for lack of a predictor" in note for note in result.fit.notes)
    row = result.table.iloc[2]
    assert row[["estimate", "se", "ci_low", "g1"]].isna().all()
    assert (row["n"], "not known" in row["note"]) == (2, True)
    assert result.table["estimate"].isna().sum() == 1
    assert_allclose(result.table["se"], expected["se"])
    assert 3 not in result.fit.residuals.index


def test_stands_beyond_the_plots_and_gaps_in_k_are_noted():
    plots, cells = forest(counts=[5] * 12)
    plots["spread"], cells["spread"] = 2.0, np.where(cells.index == 0, np.nan, 2.0)
    cells.loc[cells["stand"] == 11, "height"] = 60
    table = run(plots, cells, k="spread").table
    assert np.flatnonzero(table["note"].str.contains("beyond")).tolist() == [11]
    assert np.flatnonzero(table["note"].str.contains("lacks a metric")).tolist() == [0]
    assert_allclose(table["se"], run(plots, cells, k=None).table["se"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.assign(volume=0.0), {}, "fits every plot exactly"),
        (lambda p: p[:3], {}, "too few"),
        (lambda p: p[:5], {}, "at least three plots more than terms"),
        (None, {"formula": "volume ~ height + I(2 * height)"}, "collinear"),
        (lambda p: p.assign(height=p["height"].mask(p.index == 4, 0)), {}, "in the rows 4"),
        (None, {"k": "height - 99"}, "zero, negative or missing"),
        (None, {"prior": (0, 5)}, "two positive shape"),
        (None, {"range": -1}, "distance in metres"),
        (None, {"correlation": "cubic"}, "gaussian or spherical"),
        (None, {"method": "synthetic", "error": "ph"}, "p, pr, prh or prhs"),
        (None, {"range": 23}, "coordinates of all plots"),
        (None, {"method": "synthetic", "range": 23}, "coordinates of every cell"),
        (None, {"range": 1e6, "coords": "x,y"}, "too close together"),
        (lambda p: p.assign(x=1.0, y=1.0), {"range": 23, "coords": "x,y"}, "same coordinates"),
        (
            lambda p: p.drop_duplicates("stand"),
            {"method": "synthetic", "error": "prhs", "coords": "x,y"},
            "range cannot be fitted",
        ),
    ],
)
def test_refusals(change, options, message):
    plots, cells = forest()
    with pytest.raises(EstimationError, match=message):
        run(change(plots) if change else plots, cells, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "synthetic", "error": "prh"}, "needs the number of units"),
        ({"method": "synthetic", "error": "prhs", "range": 23}, "needs the cells"),
        ({"method": "unit-eblup", "size": "hectares"}, "more plots than their size"),
        ({"method": "unit-eblup", "size": "N", "k": "x + 1"}, "Add the columns x"),
        ({"method": "unit-bayes", "means": None}, "Give the cells or the means"),
    ],
)
def test_refusals_with_means(options, message):
    plots, _ = forest()
    means = pd.DataFrame({"stand": range(STANDS), "height": 15.0, "N": 60, "hectares": 1.5})
    with pytest.raises(EstimationError, match=message):
        estimate(plots, formula="volume ~ height", area="stand", **{"means": means} | options)
