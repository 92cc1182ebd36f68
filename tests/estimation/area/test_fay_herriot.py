"""area-eblup and area-wang-fuller, the choice of b, and the test for area effects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from standwise.estimation.area.effects import effect_test
from standwise.estimation.area.fay_herriot import fit_reml
from standwise.estimation.area.records import SampledAreas

from .samples import NUMBERS, blup_error, blup_matrix, design, deviance, run, stands, with_levels


def test_three_areas_by_hand():
    table = pd.DataFrame({"stand": list("abcd"), "volume": [0, 3, 6, None], "variance": 1, "n": 5})
    result = run(table, formula="volume ~ 1", n="n").table
    # T = 9, so that σv² = 8, γ = 8/9, C = 3 and V = 54.
    assert result["estimate"].tolist() == pytest.approx([1 / 3, 3, 17 / 3, 3])
    sampled = 8 / 9 + 3 / 81 + 2 * 54 / 729 + 4 * 64 / (729 * 4)
    assert (result["se"] ** 2).tolist() == pytest.approx([sampled] * 3 + [8 + 3])
    assert result["ci_high"][3] == pytest.approx(3 + stats.t.ppf(0.975, 2) * 11**0.5)
    assert result["n"].tolist() == [5, 5, 5, 0]


@pytest.mark.parametrize("method", ["area-eblup", "area-wang-fuller"])
def test_every_level_against_dense_matrices(method):
    table = stands()
    result, rows = with_levels(table, method, b="sqrt(height)", n="n")
    x, psi, found = design(table), table["variance"].to_numpy(), result.table
    effects = np.diag(result.fit.parameters["sigma2_v"] * table["height"])
    blup = blup_matrix(x, effects, psi) @ table["volume"].dropna()
    assert found["estimate"].to_numpy() == pytest.approx(rows @ blup)
    known = np.diag(rows @ blup_error(x, effects, psi) @ rows.T)
    added = rows**2 @ (2 * found["g3"] + found["g_psi"])[:40]
    assert (found["se"] ** 2).to_numpy() == pytest.approx(known + added)
    assert found["n"].iloc[-1] == table["n"].sum()


@pytest.mark.parametrize("method", ["area-eblup", "area-wang-fuller"])
def test_the_unit_of_b_does_not_matter(method):
    one, other = (run(stands(), method, b=b, n="n").table for b in ("height", "1000 * height"))
    assert one[NUMBERS].to_numpy() == pytest.approx(other[NUMBERS].to_numpy(), rel=1e-5)


def test_the_moment_estimator_solves_its_equation():
    fit = run(stands(), "area-wang-fuller").fit
    total = fit.parameters["sigma2_v"] + fit.residuals["sampling_variance"]
    assert (fit.residuals["residual"] ** 2 / total).sum() == pytest.approx(35 - 2)
    assert "taken as known" in " ".join(fit.notes)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.integers(-99, 99), st.integers(-3, 4)), min_size=3, max_size=8))
def test_reml_finds_the_highest_peak(areas):
    y, psi = np.array([(value, 10.0**power) for value, power in areas]).T
    x = np.ones((len(y), 1))
    found = fit_reml(SampledAreas(x, y, psi, np.full(len(y), np.inf)), np.ones(len(y))).sigma2
    lowest = min(deviance(x, y, np.diag(psi + s)) for s in [0, *np.geomspace(1e-4, 1e6, 100)])
    assert deviance(x, y, np.diag(psi + found)) <= lowest + 1e-5


def growing(offset, count=400):
    rng = np.random.default_rng(3)
    height = np.linspace(5, 30, count)
    effects = 40 * ((height - 5) / 25 + offset) * rng.standard_normal(count)
    volume = 20 * height + effects + rng.standard_normal(count)
    return pd.DataFrame({"stand": range(count), "height": height, "volume": volume, "variance": 1})


@pytest.mark.parametrize("rule", ["auto", "breusch-pagan"])
def test_a_rule_finds_b_and_its_choice_can_be_given_back(rule):
    table = growing(0.4)
    chosen = run(table, b=rule, draws=20)
    assert 0.2 <= chosen.table["b"].min() <= 0.6
    assert np.ptp(chosen.table["b"]) == pytest.approx(1)
    again = run(table, b=chosen.fit.choices["b"], draws=20)
    pd.testing.assert_frame_equal(chosen.table, again.table)


def test_an_area_below_the_sampled_range_keeps_a_positive_b():
    table = stands()
    table.loc[39, "height"] = -50
    b = run(table, formula="volume ~ I(height / 2)", b="auto").table["b"]
    assert b[39] == pytest.approx(b[:35].min())


def test_rules_say_when_they_cannot_choose():
    assert run(stands(), formula="volume ~ I(-height)", b="auto").fit.choices["b"] == "1"
    table = growing(0.4)
    table.loc[200, "volume"] += 3000
    assert "AIC chose it" in " ".join(run(table, b="breusch-pagan", draws=20).fit.notes)


def test_with_known_variances_the_effect_test_is_chi_squared():
    table = stands().assign(variance=lambda t: 4 * t["variance"])
    result = run(table, draws=20_000)
    sampled = table.dropna()
    root = np.sqrt(sampled["variance"].to_numpy())
    basis = np.linalg.qr(design(sampled) / root[:, None])[0]
    annihilator = np.eye(35) - basis @ basis.T
    terms = (annihilator @ (sampled["volume"] / root)) ** 2
    assert result.fit.parameters["effect_test"] == pytest.approx(terms.sum())
    overall = stats.chi2.sf(terms.sum(), 33)
    assert result.fit.parameters["effect_test_p"] == pytest.approx(overall, abs=0.01)
    by_area = stats.chi2.sf(terms / np.diag(annihilator), 1)
    assert result.table["effect_p"][:35].to_numpy() == pytest.approx(by_area, abs=0.015)
    assert result.table["effect_p"][35:].isna().all()


def test_with_a_pooled_variance_the_effect_test_is_an_f_test():
    rng = np.random.default_rng(0)
    y = 1.5 * rng.standard_normal(12)
    sample = SampledAreas(np.ones((12, 1)), y, np.ones(12), np.full(12, 6.0), pooled=True)
    found = effect_test(sample, 20_000, rng)
    assert found.p == pytest.approx(stats.f.sf(y.var(ddof=1), 11, 6), abs=0.01)


def test_variances_from_few_plots_do_not_pass_for_area_effects():
    rng = np.random.default_rng(0)
    alarms = 0
    for _ in range(100):
        plots = rng.standard_normal((30, 4))
        psi = plots.var(axis=1, ddof=1) / 4
        sample = SampledAreas(np.ones((30, 1)), plots.mean(axis=1), psi, np.full(30, 3.0))
        alarms += effect_test(sample, 99, rng).p <= 0.05
    assert alarms <= 10
