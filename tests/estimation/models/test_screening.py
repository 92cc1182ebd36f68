"""Plots that cannot be right, and the error beyond the plots."""

import numpy as np
import pandas as pd
import pytest

from standwise.estimation import estimate
from standwise.estimation.models.screening import EMPTY, ON_BARE_GROUND, TOO_HIGH, screen


def forest(seed, count=100):
    rng = np.random.default_rng(seed)
    height = rng.uniform(12, 30, count)
    canopy = pd.DataFrame({"mean_z": 0.7 * height, "p_95": height, "slope": rng.random(count)})
    return 0.7 * height**2 * rng.lognormal(0, 0.2, count), canopy


@pytest.mark.parametrize("seed", range(5))
def test_many_wrong_plots_do_not_hide_each_other(seed):
    volume, canopy = forest(seed)
    assert not screen(volume, canopy).fault.any()
    tall = np.flatnonzero(canopy["p_95"].between(20, 28))
    volume[tall[:5]] *= 10
    volume[tall[5:13]] = 0
    canopy.loc[tall[13:16], ["mean_z", "p_95"]] = 0.1
    fault = screen(volume, canopy).fault
    assert fault[tall[:16]].tolist() == [TOO_HIGH] * 5 + [EMPTY] * 8 + [ON_BARE_GROUND] * 3
    assert (fault != "").sum() == 16


def test_a_quarter_of_empty_plots_is_only_doubted():
    volume, canopy = forest(0)
    volume[::4] = 0
    found = screen(volume, canopy)
    assert not found.fault.any() and (found.doubt == EMPTY).sum() > 10


def test_five_times_the_stock_stays_under_the_tallest_canopy_alone():
    volume, canopy = forest(1)
    rows = canopy["p_95"].argsort().to_numpy()[[-1, -30]]
    volume[rows] = 5 * screen(volume, canopy).expected[rows]
    found = screen(volume, canopy)
    assert found.fault[rows].tolist() == ["", TOO_HIGH] and found.doubt[rows[0]] == TOO_HIGH


def test_a_thicket_may_have_any_number_of_stems_and_old_forest_not():
    _, canopy = forest(2)
    stems = np.random.default_rng(0).normal(500, 50, 100)
    stems[:2], canopy.loc[0, ["mean_z", "p_95"]] = 5000, (3, 5)
    canopy.loc[1, ["mean_z", "p_95"]] = 15, 22
    assert np.flatnonzero(screen(stems, canopy).fault).tolist() == [1]


@pytest.mark.parametrize("values", [[np.nan] * 100, [0] * 100, [7] * 100, range(-50, 50)])
def test_values_without_a_scale_are_not_judged(values):
    assert not screen(np.array(values, float), forest(3)[1]).fault.any()


def test_stems_below_all_plots_get_a_wide_interval_and_the_volume_does_not():
    volume, plots = forest(4)
    noise = np.random.default_rng(1).lognormal(0, 0.1, 100)
    plots = plots.assign(volume=volume, stems=6e4 * plots["p_95"] ** -1.6 * noise, stand=range(100))
    cells = pd.DataFrame({"stand": [-1, 0], "p_95": [6.0, 20.0], "slope": 0.5}).loc[[0, 1] * 30]
    keys = {"method": "unit-bayes", "area": "stand", "region": True, "prior": "auto"}
    keys["cells"] = cells.assign(mean_z=0.7 * cells["p_95"])
    stems, volume = (
        estimate(plots, formula=f"{name} ~ .", **keys).table.set_index("area").loc[["-1", "0"]]
        for name in ("stems", "volume")
    )
    assert stems["se"].iloc[0] > 600 and stems["se"].iloc[1] < 50
    assert stems["g_learning"].iloc[1] == 0 and volume["se"].iloc[0] < 60
