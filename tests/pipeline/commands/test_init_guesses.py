"""What ``init`` makes of a tree list, and that its guesses are told until they are confirmed."""

import re

import numpy as np
import pandas as pd
import pytest

from standwise.pipeline import compute_plots, init_project, run_project
from standwise.pipeline.project.loading import load_project
from tests.pipeline.crews import COUNT, EACH, basal_area, crew
from tests.pipeline.projects import layer, write_project

T = crew()
G = basal_area(T["dbh"])
INNER = np.where(T["dbh"] < 20, 4, 1)
DRAW = np.random.default_rng(0).random(len(T))
SECOND = (0.8 * T["dbh"]).where(T["c0"] == 2)
CLASS = (T["dbh"] / 4).round() * 4
PLOTS = pd.DataFrame({"ID": range(101, 101 + COUNT), "editor": ["a", "b"] * (COUNT // 2)})
TWO_STANDS = T.assign(stand=T["plot"] // 8, plot=T["plot"] % 8)
DRAFTS = {
    "metric": (T, {}, [], G),
    "no heights": (T[["plot", "dbh"]], {}, ["dbh_unit"], G),
    "named unit": (T[["plot"]].assign(dbh_mm=T["dbh"] * 10), {}, [], G),
    "imperial": (
        T.assign(dbh=T["dbh"] / 2.54, height=T["height"] / 0.3048),
        {},
        ["dbh_unit", "height_unit"],
        G,
    ),
    "mm and dm": (
        T.assign(dbh=T["dbh"] * 10, height=T["height"] * 10),
        {},
        ["dbh_unit", "height_unit"],
        G,
    ),
    "girths": (T[["plot"]].assign(C13=T["dbh"] * np.pi / 100), {}, ["dbh_unit"], G),
    "weights": (T.assign(c1=25 * INNER), {}, ["per_hectare"], basal_area(T["dbh"], 25 * INNER)),
    "to the plot": (T.assign(expansion=INNER), {}, ["count"], basal_area(T["dbh"], EACH * INNER)),
    "litres": (T.assign(v=T["dbh"] ** 2 * 0.8), {}, ["value_units"], G),
    "stems": (T.assign(dbh2=SECOND), {}, ["dbh"], G + basal_area(SECOND)),
    "tally": (
        pd.crosstab(T["plot"], CLASS).reset_index(),
        {},
        ["dbh_unit", "count"],
        basal_area(CLASS),
    ),
    "radius": (
        T.assign(distance=9.9 * (np.argsort(np.argsort(T["dbh"])) * 0.618 % 1) ** 0.5),
        {"radius": None},
        ["radius"],
        G,
    ),
    "stands": (TWO_STANDS, {}, [], G),
    "stands in both files": (
        TWO_STANDS,
        {"plots": TWO_STANDS[["stand", "plot"]].drop_duplicates()},
        [],
        G,
    ),
    "named plots": (T.rename(columns={"plot": "c1"}), {"plot_id": "c1"}, [], G),
    "keys of a database": (
        T.assign(c1=T["plot"] + 100, editor=np.where(T["plot"] % 2, "a", "b")).drop(columns="plot"),
        {"plots": PLOTS},
        ["plot"],
        G,
    ),
}


def warnings(result):
    return [note for note in result.notes if note.warning and note.code != "rough-volume"]


@pytest.mark.parametrize("case", DRAFTS)
def test_a_guess_is_a_warning_until_it_is_confirmed(tmp_path, case):
    trees, options, guessed, right = DRAFTS[case]
    trees.to_csv(tmp_path / "trees.csv", index=False)
    options = {"radius": 10} | options
    if "plots" in options:
        options.pop("plots").to_csv(tmp_path / "plots.csv", index=False)
    path = init_project(tmp_path, **options).path
    result = compute_plots(path)
    assert result.plots["basal_area"].mean() == pytest.approx(
        right, rel=0.03 if case == "radius" else 1e-6
    )
    assert (
        re.findall(r"(?:guessed|,) (\w+) = ", " ".join(n.message for n in warnings(result)))
        == guessed
    )
    path.write_text(re.sub(r"(?m)^guessed.*", "", path.read_text("utf-8")), "utf-8")
    assert not warnings(compute_plots(path))


def test_a_run_tells_the_guesses_and_takes_ids_of_two_columns(tmp_path):
    write_project(tmp_path).unlink()
    plots = pd.read_csv(tmp_path / "plots.csv")[:COUNT].drop(columns="volume")
    plots = plots.assign(tract=plots["plot"] // 8, plot=plots["plot"] % 8, height=20 + DRAW[:COUNT])
    plots.to_csv(tmp_path / "plots.csv", index=False)
    trees = TWO_STANDS[["stand", "plot", "dbh"]].rename(columns={"stand": "tract"})
    trees.to_csv(tmp_path / "trees.csv", index=False)
    path = init_project(tmp_path, radius=10).path
    assert list(load_project(path).attributes) == ["basal_area", "stem_density", "qmd", "height"]
    head = path.read_text("utf-8").partition("[attributes.")[0]
    path.write_text(f'{head}[attributes.basal_area]\nformula = "basal_area ~ mean_z"', "utf-8")
    assert "unconfirmed-guess" in {note.code for note in warnings(run_project(path, workers=1))}
    assert layer(tmp_path, "plots")["basal_area"].mean() == pytest.approx(G)


@pytest.mark.parametrize(("stock", "unit"), [("c3", ""), ("Vol", "m3/ha"), ("V_ft3_ac", "ft3/ac")])
def test_a_stock_leads_and_a_height_has_no_total(tmp_path, stock, unit):
    write_project(tmp_path).unlink()
    plots = pd.read_csv(tmp_path / "plots.csv")
    volume = plots.pop("volume")
    columns = {
        "n": plots.index % 3 * 2,
        "c1": volume / 20,
        "stem_height": volume / 21,
        stock: volume,
    }
    plots.assign(**columns).to_csv(tmp_path / "plots.csv", index=False)
    path = init_project(tmp_path).path
    assert next(iter(load_project(path).attributes)) == stock
    path.write_text(re.sub(r"(?m)^# (\[attr|kind)", r"\1", path.read_text("utf-8")), "utf-8")
    attributes = load_project(path).attributes
    assert [name for name in attributes if attributes[name].kind == "density"] == [stock]
    assert attributes[stock].unit == unit
