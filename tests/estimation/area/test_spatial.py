"""area-spatial against dense formulas and a bootstrap that simulates every effect."""

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

from standwise.estimation.area import spatial, spatial_fit
from standwise.estimation.area.records import SampledAreas
from standwise.estimation.errors import EstimationError

from .samples import blup_error, blup_matrix, design, deviance, run, stands, with_levels


def components(table, varying):
    xy = table[["x", "y"]] / table.dropna()[["x", "y"]].std()
    terms = [table.assign(Intercept=1)[name] for name in varying]
    return np.array([np.eye(len(table)), *(np.outer(v, v) / (1 + cdist(xy, xy)) for v in terms)])


def variances(fit):
    return np.array([v for k, v in fit.parameters.items() if k.startswith(("sigma2", "lambda"))])


@pytest.mark.parametrize("varying", [["height"], ["Intercept", "height"]])
def test_the_fit_and_every_level_against_dense_matrices(varying, monkeypatch):
    monkeypatch.setattr(spatial, "_TILE", 7)
    table = stands()
    result, rows = with_levels(table, "area-spatial", varying=varying, draws=20)
    x, y, psi = design(table), table["volume"].dropna(), table["variance"].to_numpy()
    parts, theta = components(table, varying), variances(result.fit)
    effects = np.tensordot(theta, parts, 1)
    found = result.table
    assert found["estimate"].to_numpy() == pytest.approx(rows @ blup_matrix(x, effects, psi) @ y)
    known = np.diag(rows @ blup_error(x, effects, psi) @ rows.T)
    assert (found["g1"] + found["g2"]).to_numpy() == pytest.approx(known)
    synthetic = x @ list(result.fit.coefficients.values())
    assert found["location_effect"][35:40].to_numpy() == pytest.approx(
        (found["estimate"][:40] - synthetic)[35:].to_numpy()
    )

    def criterion(roots):
        return deviance(x[:35], y, np.tensordot(roots**2, parts, 1)[:35, :35] + np.diag(psi[:35]))

    best = optimize.minimize(criterion, np.full(len(theta), 10.0), method="Nelder-Mead").fun
    assert criterion(np.sqrt(theta)) <= best + 1e-6
    plain = np.zeros(len(theta))
    plain[0] = run(table).fit.parameters["sigma2_v"] ** 0.5
    assert result.fit.parameters["likelihood_ratio"] == pytest.approx(
        criterion(plain) - best, abs=1e-3
    )


def contrasts_of(table):
    sampled = table.dropna()
    y, psi = sampled["volume"].to_numpy(), sampled["variance"].to_numpy()
    sample = SampledAreas(design(sampled), y, psi, np.full(len(y), np.inf))
    return spatial_fit.Contrasts.of(sample, components(sampled, ["height"]), 1000.0)


def test_the_grid_comes_close_to_each_exact_refit():
    contrasts = contrasts_of(stands())
    z = np.random.default_rng(0).standard_normal((25, 33)) @ contrasts.factor([450.0, 10.0]).T
    for one, theta in zip(z, contrasts.refit(z).theta, strict=True):
        exact, converged = contrasts.fit(one)
        assert converged
        assert contrasts.deviance(one, theta)[0] - contrasts.deviance(one, exact)[0] < 0.05


def test_the_mse_equals_that_of_a_plain_parametric_bootstrap():
    table = stands().iloc[20:].reset_index(drop=True)
    table["variance"] *= 0.5
    result, rows = with_levels(table, "area-spatial", draws=10_000)
    x, psi, parts = design(table), table["variance"].to_numpy(), components(table, ["height"])
    rng, draws = np.random.default_rng(1), 10_000
    covariance = np.tensordot(variances(result.fit), parts, 1)
    truth = rng.multivariate_normal(x @ [-20, 22], covariance, draws)
    direct = truth[:, :15] + np.sqrt(psi[:15]) * rng.standard_normal((draws, 15))
    contrasts = contrasts_of(table)
    refits, which = np.unique(
        contrasts.refit(direct @ contrasts.basis).theta, axis=0, return_inverse=True
    )
    matrices = np.array([blup_matrix(x, np.tensordot(theta, parts, 1), psi) for theta in refits])
    errors = (np.einsum("dij,dj->di", matrices[which], direct) - truth) @ rows.T
    ratio = result.table["se"] ** 2 / np.mean(errors**2, axis=0)
    assert ratio.to_numpy() == pytest.approx(1, abs=0.05)
    assert ratio.mean() == pytest.approx(1, abs=0.015)
    assert (result.table["g3"] / result.table["se"] ** 2).mean() > 0.05


def test_the_likelihood_ratio_test_tells_a_trend_from_none():
    table, rng = stands(), np.random.default_rng(0)

    def p_value(trend):
        noise = rng.standard_normal(40) * np.sqrt(900 + table["variance"])
        drawn = table.assign(volume=table["height"] * (20 + trend * table["x"]) + noise)
        return run(drawn, "area-spatial", draws=39).fit.parameters["likelihood_ratio_p"]

    assert p_value(0.005) == 1 / 40
    assert np.median([p_value(0) for _ in range(11)]) > 0.25


def test_the_default_term_is_the_most_correlated_one():
    assert run(stands(), "area-spatial", "volume ~ cells + height").fit.choices == {
        "varying": "height"
    }
    assert run(stands(), "area-spatial", "volume ~ 1").fit.choices == {"varying": "Intercept"}


def test_areas_on_a_line_and_an_area_without_a_centroid():
    table = stands().assign(y=6_500_000.1)
    table.loc[3, "x"] = np.nan
    found = run(table, "area-spatial", draws=20).table
    assert found["se"].isna().tolist() == [row == 3 for row in range(40)]
    assert found["note"][3] == "This area has no centroid."


def test_a_fit_that_stops_early_says_so(monkeypatch):
    def stop(objective, start, **options):
        return optimize.OptimizeResult(x=start + 1)

    monkeypatch.setattr(spatial_fit.optimize, "minimize", stop)
    notes = run(stands(), "area-spatial", draws=20).table["note"]
    assert notes.str.contains("did not converge").all()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (stands(), {"coords": None}, "needs the areas' centroids"),
        (stands().assign(x=5.0, y=7.0), {}, "same centroid"),
        (stands(), {"varying": "cells"}, "Choose from Intercept, height"),
        (
            stands().assign(lone=np.arange(40) == 0),
            {"formula": "volume ~ height + lone", "varying": "lone"},
            "too few places",
        ),
        (stands()[:4], {}, "too few"),
        (stands().dropna().sample(2001, replace=True).assign(stand=range(2001)), {}, "2,000"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, options, message):
    with pytest.raises(EstimationError, match=message):
        run(table, "area-spatial", **options)
