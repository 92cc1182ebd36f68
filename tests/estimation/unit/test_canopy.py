"""The prior that is learnt from the cells."""

import numpy as np
import pandas as pd
import pytest

from standwise.estimation import estimate
from standwise.estimation.population import Units
from standwise.estimation.unit.canopy import learn_canopy


def cells_with(share, stands=200):
    rng = np.random.default_rng(0)
    stand = np.repeat(np.arange(stands), 20)
    cells = pd.DataFrame({"stand": stand, "h": rng.uniform(5, 30, stands)[stand]})
    cells["h"] += rng.normal(0, 2, len(stand))
    for name in ("spread", "top", "gaps"):
        own = np.sqrt(1 - share) * rng.normal(size=len(stand))
        cells[name] = 0.3 * cells["h"] + np.sqrt(share) * rng.normal(size=stands)[stand] + own
    return cells


def fit_on(cells, formula="v ~ h"):
    plots = cells[::7].assign(v=lambda t: 15 * t["h"] + 20 * np.sin(t.index))
    options = {"formula": formula, "area": "stand", "prior": "auto"}
    return estimate(plots, method="unit-bayes", cells=cells, **options).fit


@pytest.mark.parametrize("share", [0.0, 0.3, 0.7])
def test_the_share_is_found_whatever_the_chunks(share):
    cells = cells_with(share)
    units = Units(cells, cells["stand"].to_numpy(), np.ones(len(cells)))
    found = learn_canopy([units], ["h"], ["spread", "top"])
    assert list(found.values()) == pytest.approx([share] * 2, abs=0.06)
    chunks = (units.take(slice(start, start + 333)) for start in range(0, len(cells), 333))
    assert learn_canopy(chunks, ["h"], ["spread", "top"]) == pytest.approx(found)


def test_the_folds_of_a_learned_mean_do_not_pass_for_differences_between_stands():
    assert fit_on(cells_with(0.0, stands=30), "v ~ .").choices["prior"] == "2,5"


def test_under_the_mean_alone_all_that_stands_differ_by_counts():
    assert float(fit_on(cells_with(0.0), "v ~ 1").choices["prior"].split(",")[0]) > 5


def test_ids_positions_noise_and_copies_do_not_count():
    cells = cells_with(0.5)
    noise = np.random.default_rng(1).normal(size=len(cells))
    more = cells.assign(id=cells.index, east=100 * cells["stand"], noise=noise, dm=10 * cells["h"])
    fit = fit_on(more.assign(name="a", one=1, empty=np.nan))
    assert fit.choices["prior"] == fit_on(cells).choices["prior"]
    assert float(fit.choices["prior"].split(",")[0]) == pytest.approx(3.5, abs=0.4)
    assert "prior-learnt" in [note.code for note in fit.findings]


@pytest.mark.parametrize("cells", [cells_with(0.5)[["stand", "h"]], cells_with(0.5, stands=4)])
def test_without_metrics_or_stands_to_learn_from_the_usual_prior_stays(cells):
    fit = fit_on(cells)
    assert fit.choices["prior"] == "2,5"
    assert "prior-not-learnt" in [note.code for note in fit.findings]
