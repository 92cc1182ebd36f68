"""A unit is converted, refused or warned of, and is never only a label."""

import pandas as pd
import pytest

from standwise.pipeline import run_project
from tests.pipeline.crews import COUNT, EACH, User, basal_area, crew
from tests.pipeline.projects import PROJECT, write_project

T = crew()
VOLUME = basal_area(T["dbh"], 0.45 * EACH * T["height"])
FORM = "form_factor(0.45)"


def asked(folder, unit, formula=FORM, name="c", **keys):
    functions = {"volume": FORM, "litres": "1000 * volume", name: formula}
    keys = {"functions": functions, "value_units": {"litres": "l"}} | keys
    return User(folder, T, keys=keys, attributes={name: {"unit": unit}})


@pytest.mark.parametrize(
    ("unit", "formula", "times"),
    [("cubic feet per acre", FORM, 14.2913), ("CCF/ac", "0.9 * volume", 0.128622),
     ("m3/daa", FORM, 0.1), ("kg/m2", "0.4 * volume", 0.04), ("kg/ha", f"0.2 * {FORM}", 200),
     ("kg/ha", "400 * volume", 400), ("m3/ha", "0.9 * litres", 0.9), ("m3/ha", "litres / 1000", 1),
     ("EUR/daa", "60 * volume", 6), ("MBF/acre", "0.2 * volume", 0.0809371)],
)  # fmt: skip
def test_functions_are_converted(tmp_path, unit, formula, times):
    user = asked(tmp_path, unit, formula)
    assert user.mean("c") == pytest.approx(VOLUME * times, rel=1e-5) and not user.said


@pytest.mark.parametrize(
    ("unit", "words"),
    [("hoppus/ac", "is not known"), ("bf/ac", "is no volume"), ("m3/plot", "no known area")],
)
def test_what_cannot_be_converted_is_refused(tmp_path, unit, words):
    user = asked(tmp_path, unit)
    assert user.values is None and words in user.said


def test_the_user_may_vouch_for_an_unknown_unit(tmp_path):
    user = asked(tmp_path, "GJ/daa", "7 * volume").follow("value_units")
    assert user.mean("c") == pytest.approx(0.7 * VOLUME)


def test_an_imperial_amount_needs_its_area(tmp_path):
    assert asked(tmp_path, "ft3").follow("unit").mean("c") == pytest.approx(14.2913 * VOLUME, 1e-5)


def test_any_word_may_count_the_stems(tmp_path):
    user = User(tmp_path, T, attributes={"stem_density": {"unit": "trær/daa"}})
    assert user.mean("stem_density") == pytest.approx(0.1 * EACH * len(T) / COUNT)


def test_a_prism_beside_inches_by_name(tmp_path):
    trees = T[["plot"]].assign(dbh_in=T["dbh"] / 2.54)
    user = User(tmp_path, trees, keys={"baf": 10}, attributes={"basal_area": {"unit": "ft2/ac"}})
    assert user.follow("baf").mean() == pytest.approx(10 * len(T) / COUNT)


def test_a_column_of_the_plots_is_in_the_unit_of_its_name(tmp_path):
    plots = pd.DataFrame({"plot": range(1, COUNT + 1), "dead_m3_ha": 10.0, "top": 25.0})
    attributes = {"dead_m3_ha": {"unit": "ft3/ac"}, "top": {"unit": "m"}}
    user = User(tmp_path, T, plots, attributes=attributes).follow("kind")
    assert user.mean("dead_m3_ha") == pytest.approx(142.913, rel=1e-5)


@pytest.mark.parametrize(
    ("unit", "times", "words"),
    [("m3/daa", 0.1, None), ("m3/ha", 0.03, "times less"), ("m3/ha", 14.3, "times more")],
)
def test_totals_and_the_canopy_go_by_the_unit(tmp_path, unit, times, words):
    path = write_project(
        tmp_path, PROJECT.replace("m3/ha", unit).replace("volume", "c1") + 'methods = ["direct"]'
    )
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots.assign(c1=plots["volume"] * times).to_csv(tmp_path / "plots.csv", index=False)
    results = run_project(path, workers=1)
    found = [n.message for n in results.notes if n.warning and n.code == "implausible-stock"]
    assert [words in message for message in found] == [True] * bool(words)
    region = results.estimates.query("level == 'region'").iloc[0]
    per_hectare = region["estimate"] * (10 if unit == "m3/daa" else 1)
    assert region["total"] == pytest.approx(per_hectare * region["area_ha"])
