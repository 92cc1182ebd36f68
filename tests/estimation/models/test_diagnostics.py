import json

import numpy as np
import pandas as pd
import pytest

from standwise.estimation.errors import EstimationError
from standwise.estimation.models import Accuracy, PredictorRange, diagnose


@pytest.fixture
def plots():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"h": rng.uniform(2, 30, 60), "s": rng.uniform(0, 5, 60)})
    table["y"] = 20 + 15 * table["h"] + rng.normal(0, 15, 60)
    table["cluster"] = rng.integers(0, 25, 60)
    return table.set_axis([f"p{i}" for i in range(60)])


def refit(plots, without):
    x = np.column_stack([np.ones(len(plots)), plots[["h", "s"]]])
    return x @ np.linalg.lstsq(x[~without], plots["y"][~without])[0]


def test_influence_equals_refitting_without_each_plot(plots):
    table = diagnose(plots, "y ~ h + s").plots
    variance = (table["residual"] ** 2).sum() / 57
    assert table["leverage"].sum() == pytest.approx(3)
    for at, (_, row) in enumerate(table.iterrows()):
        without = np.arange(60) == at
        fitted = refit(plots, without)
        others = ((plots["y"] - fitted)[~without] ** 2).sum() / 56
        assert row["cv_prediction"] == pytest.approx(fitted[at])
        assert row["cooks_distance"] == pytest.approx(
            ((fitted - table["fitted"]) ** 2).sum() / (3 * variance)
        )
        assert row["studentised"] == pytest.approx(
            row["residual"] / np.sqrt(others * (1 - row["leverage"]))
        )


def test_whole_clusters_are_left_out(plots):
    result = diagnose(plots, "y ~ h + s", cluster="cluster")
    for cluster in plots["cluster"].unique():
        own = (plots["cluster"] == cluster).to_numpy()
        np.testing.assert_allclose(result.plots["cv_prediction"][own], refit(plots, own)[own])
    assert result.clusters.n == plots["cluster"].nunique()
    assert result.cv_clusters.rmse > result.clusters.rmse


def test_cluster_level_accuracy_by_hand():
    # M = 3 and 1, so the weights are 2.25 and 0.25; the cluster means err by 1 and −2.
    result = Accuracy.of_clusters([1, 2, 3, 10], [2, 3, 4, 8], ["a", "a", "a", "b"])
    assert result.rmse == pytest.approx(np.sqrt((2.25 + 0.25 * 4) / 2))
    assert result.r2 == pytest.approx(1 - 3.25 / (2.25 * 2**2 + 0.25 * 6**2))
    assert (result.n, result.mean, result.bias) == (2, 4, 0.25)


def test_grisons_model_of_hill_2018(shared):
    table = pd.read_csv(shared / "data/tables/grisons.csv")
    result = diagnose(table, "tvol ~ mean + stddev + max + q75")
    assert result.fit.n == 67
    assert (round(result.r2, 3), round(result.adjusted_r2, 2)) == (0.643, 0.62)
    assert result.cv_rmse == pytest.approx(123.79, rel=0.005)


def test_a_cut_plot_is_flagged_and_kept_while_a_young_one_is_not(plots):
    plots.loc["p0", ["h", "y"]] = 28, 0
    plots.loc["p1", ["h", "y"]] = 1, 0
    result = diagnose(plots, "y ~ h", height="h")
    assert result.plots.index[result.plots["flag"] != ""].tolist() == ["p0"]
    assert result.plots.loc["p0", "flag"].startswith("Looks cut")
    assert "Outlier" in result.plots.loc["p0", "flag"]
    assert result.fit.n == 60
    assert "Plot p0: Looks cut" in result.summary()
    low = diagnose(plots.assign(top=5.0), "y ~ h", height="top")
    assert "cut" not in low.plots.loc["p0", "flag"]


def test_strata_show_the_bias_that_the_whole_hides(plots):
    plots["year"] = [2019] * 30 + [2023] * 29 + [None]
    plots["y"] += 60 * (plots["year"] == 2023)
    result = diagnose(plots, "y ~ h", stratum="year")
    strata = result.strata.set_index("stratum")
    assert strata["n"].to_dict() == {"2019": 30, "2023": 29, "(none)": 1}
    assert strata.loc["2019", "bias"] > 20 > -20 > strata.loc["2023", "bias"]
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["cp"] is None


@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_what_cannot_be_judged_is_null_with_a_note(plots, cluster):
    plots["kind"] = ["lone"] + ["a", "b"] * 29 + ["a"]
    plots.loc["p1", "cluster"] = plots.loc["p0", "cluster"]
    plots.loc["p5", "h"] = np.nan
    result = diagnose(plots, "y ~ h + kind", cluster=cluster)
    assert result.plots.index[result.plots["cv_prediction"].isna()].tolist() == ["p0", "p5"]
    assert "leverage" in result.plots.loc["p0", "flag"]
    assert len(result.notes) == 2


def test_collinear_terms_are_named(plots):
    with pytest.raises(EstimationError, match="h, twice"):
        diagnose(plots.assign(twice=2 * plots["h"]), "y ~ h + twice")


def test_the_range_is_that_of_the_fitted_plots():
    plots = pd.DataFrame(
        {"y": [1, 2, None, 4], "h": [10.1, 20.1, 90, 70], "kind": ["a", "b", "c", None]}
    )
    known = PredictorRange.of(plots, "y ~ log(h) + kind")
    units = pd.DataFrame(
        {"h": np.float32([10.1, 20.1, 25.1, 15, 15]), "kind": ["a", "b", "a", "c", None]}
    )
    np.testing.assert_allclose(known.excess(units), [0, 0, 0.5, 1, np.nan], rtol=1e-6)
    assert PredictorRange.of(plots, "y ~ 1").excess(units).tolist() == [0] * 5
