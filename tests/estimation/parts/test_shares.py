"""The logit, and its blend with the trees."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from standwise.estimation.parts.logit import ShareLogit
from standwise.estimation.parts.shares import learn_shares

FOLD = np.arange(200) % 5


def thick(height):
    return special.expit((height - 30) / 3)


def plots(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(10, 30, len(FOLD)), rng.random((len(FOLD), 2))])
    share = rng.binomial(30, thick(x[:, 0])) / 30
    return x, np.column_stack([share, 1 - share])


def test_the_logit_finds_the_curve_that_made_the_shares():
    x, shares = plots(0)
    logit = ShareLogit.fit(x, shares, np.ones(len(x)), FOLD)
    assert logit.predict(x, 0)[:, 0] == pytest.approx(thick(x[:, 0]), abs=0.05)
    assert logit.weight > 0.7


def test_a_logit_that_explains_nothing_has_no_weight():
    x, shares = plots(1)
    assert ShareLogit.fit(x[:, 1:], shares, np.ones(len(x)), FOLD).weight < 0.05


def test_the_share_of_thick_trees_grows_on_beyond_the_tallest_plot():
    x, shares = plots(2)
    names = ["height", "cover", "slope"]
    model = learn_shares(pd.DataFrame(x, columns=names), names, 300 * shares, FOLD)[0]
    found = model.predict(pd.DataFrame({"height": [30, 34], "cover": 0.5, "slope": 0.5}))
    assert found[0, 0] == pytest.approx(0.5, abs=0.07)
    assert found[1, 0] > found[0, 0] + 0.15


def learnt(change=0.0):
    """Few plots and many alike predictors, so that splits tie."""
    rng = np.random.default_rng(3)
    x = pd.DataFrame(rng.random((40, 1)) + 0.1 * rng.random((40, 12))).add_prefix("p")
    values = 300 * rng.dirichlet([1, 1, 1], 40) * (1 + change * rng.normal(size=(40, 3)))
    return learn_shares(x, list(x), values + np.outer(x["p0"], [900, 0, 0]), FOLD[:40])[0], x


def test_rounding_noise_in_the_plots_changes_no_share():
    (model, x), (other, _) = learnt(), learnt(1e-11)
    assert model.predict(x).std(axis=0).min() > 0.005
    assert other.predict(x) == pytest.approx(model.predict(x), abs=1e-8)


def test_the_order_and_the_number_of_cells_change_no_share():
    model, x = learnt()
    rng = np.random.default_rng(4)
    fold, rows = rng.integers(-1, 5, len(x)), rng.integers(len(x), size=30_000)
    many = model.predict(x.iloc[rows], fold[rows])
    assert many == pytest.approx(model.predict(x, fold)[rows], abs=1e-12)
