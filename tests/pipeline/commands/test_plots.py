"""``standwise plots``: right values from a crew's list, and a word on every list that misleads."""

import re
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from standwise.estimation.field.functions import TreeFunction
from standwise.pipeline import ProjectError, compute_plots, init_project
from tests.pipeline.projects import standwise

EACH = 100 / np.pi
PLOTS = pd.DataFrame({"plot": np.arange(1, 13)})


def crew():
    """Twelve plots of 10 m with twelve trees each, all measured."""
    rng = np.random.default_rng(3)
    trees = pd.DataFrame({"plot": np.repeat(PLOTS["plot"], 12), "tree": np.tile(range(1, 13), 12)})
    trees = trees.reset_index(drop=True).assign(species=rng.choice(["pine", "birch"], len(trees)))
    trees["dbh"] = (rng.uniform(16, 32, 13)[trees["plot"]] * rng.lognormal(0, 0.2, 144)).round(1)
    height = 1.3 + (trees["dbh"] / (1.3 + 0.17 * trees["dbh"])) ** 2 + rng.normal(0, 0.8, 144)
    trees["height"] = height.round(1)
    return trees.assign(volume=(0.5 * np.pi * (trees["dbh"] / 200) ** 2 * height).round(4))


T = crew()
VOLUME = T.groupby("plot")["volume"].sum().to_numpy() * EACH
SAMPLED, SOME = T["tree"] <= 3, T["plot"] <= 2
SHEET = T.drop(columns="volume").assign(height=T["height"].where(SAMPLED))
FORM = '[trees.functions]\nvolume = "form_factor(0.5)"\n'


@pytest.fixture
def compute(tmp_path):
    def compute(trees=T, keys="", *, plots=PLOTS, size="radius = 10", attributes=None):
        trees.to_csv(tmp_path / "trees.csv", index=False)
        plots.to_csv(tmp_path / "plots.csv", index=False)
        if attributes is None:
            attributes = '[attributes.volume]\nunit = "m3/ha"\n[attributes.basal_area]\n'
        text = f'[plots]\npath = "plots.csv"\n{size}\n[trees]\npath = "trees.csv"\n{keys}\n'
        (tmp_path / "project.toml").write_text(text + attributes, encoding="utf-8")
        return compute_plots(tmp_path)

    return compute


def warnings(result):
    """All but that on the drafted form factor, which has its own test."""
    return " ".join(n.message for n in result.notes if n.warning and n.code != "rough-volume")


@pytest.mark.parametrize(("factor", "count"), [("0.5", 1), ("0.50", 0), ("0.45", 0)])
def test_the_drafted_form_factor_is_called_a_guess_once(compute, factor, count):
    notes = compute(SHEET, FORM.replace("0.5", factor)).notes
    assert [note.warning for note in notes if note.code == "rough-volume"] == [True] * count


def test_three_heights_a_plot_give_the_volume(compute, tmp_path):
    result = compute(SHEET, FORM)
    assert_allclose(result.plots["volume"], VOLUME, rtol=0.05)
    assert not warnings(result)
    done = standwise("plots", tmp_path, "-o", tmp_path / "p.csv", "--trees", tmp_path / "t.csv")
    plots, trees = (pd.read_csv(tmp_path / name) for name in ("p.csv", "t.csv"))
    assert done.exit_code == 0 and list(plots) == ["plot", "volume", "basal_area"]
    assert trees["height"][SAMPLED].equals(T["height"][SAMPLED])
    assert trees["height_from"].eq("curve").equals(~SAMPLED)
    assert_allclose((trees["volume"] * trees["per_hectare"]).sum(), plots["volume"].sum())
    assert standwise("plots", tmp_path, "-o", tmp_path / "trees.csv").exit_code == 2


def test_functions_by_species_of_own_columns_and_of_each_other(compute):
    keys = """[trees.functions]
    volume = { Pine = "form_factor(f)", other = "form_factor(2 * f)" }
    carbon = "0.25 * volume"
    """
    values = compute(T.drop(columns="volume").assign(f=0.25), keys, attributes="").plots
    halved = T["volume"].where(T["species"] == "birch", T["volume"] / 2)
    assert_allclose(values["volume"], halved.groupby(T["plot"]).sum() * EACH, rtol=3e-3)
    assert_allclose(values["carbon"], values["volume"] / 4)
    assert {"lorey_height", "top_height", "qmd", "stem_density"} < set(values)


def test_a_family_of_functions_notes_trees_beyond_its_range(compute):
    trees = T.assign(dbh=T["dbh"].mask(T.index == 0, 70))
    result = compute(trees, '[trees.functions]\nvolume = "laasasenaho"')
    own = np.where(
        T["species"] == "pine",
        *(TreeFunction.of(f"laasasenaho_{s}")(trees) for s in ("pine", "birch")),
    )
    assert_allclose(result.trees["volume"], own)
    assert "beyond-function" in {note.code for note in result.notes}


def test_imperial_inputs_and_results(compute):
    feet = T.assign(dbh=T["dbh"] / 2.54, height=T["height"] / 0.3048, volume=T["volume"] * 35.31467)
    keys = 'dbh_unit = "in"\nheight_unit = "ft"\nvalue_units = { volume = "ft3" }\nmin_dbh = "1 in"'
    metric = compute(feet, keys, size='radius = "32.8084 ft"')
    assert_allclose(metric.plots.iloc[:, 1:], compute().plots.iloc[:, 1:], rtol=1e-5)
    asked = """[attributes.volume]\nunit = "ft3/acre"\n[attributes.basal_area]\nunit = "ft2/ac"
    [attributes.top_height]\nkind = "mean"\nunit = "ft"\n"""
    given, converted = (
        compute(trees, keys, size='area = "0.1 acre"', attributes=asked).plots
        for trees, keys in ((feet, keys), (T, ""))
    )
    assert_allclose(given["volume"], 10 * feet.groupby("plot")["volume"].sum(), rtol=1e-5)
    assert_allclose(given.iloc[:, 1:], converted.iloc[:, 1:], rtol=1e-5)
    assert given["top_height"][0] == pytest.approx(feet["height"][:12].max(), rel=0.1)
    counted = compute(feet, keys + '\nbaf = "20 ft2/ac"', attributes=asked).plots
    assert_allclose(counted["basal_area"], 240)


@pytest.mark.parametrize(
    ("trees", "keys", "options", "times"),
    [
        (T.assign(stems=2), 'count = "stems"', {}, 2),
        (
            T,
            "",
            {"plots": PLOTS.assign(a=0.005 * np.pi), "size": 'area = "a"\narea_unit = "ha"'},
            2,
        ),
        (T, "", {"plots": PLOTS.assign(area_m2=50 * np.pi), "size": ""}, 2),
        (T, "", {"plots": PLOTS.assign(radius=10, area_ha=14.5)}, 1),
        (T.assign(n_ha=31.83, n=T["tree"], state="WY", date="2021-06-03"), "", {}, 1),
        (T.assign(status=T["tree"] % 2), 'ignore = "status"', {}, 1),
        (T.assign(id=T.index), "", {"plots": PLOTS.rename(columns={"plot": "id"})}, 1),
        (
            T.rename(columns={"plot": "Pkt"}),
            'plot = "Pkt"',
            {"plots": PLOTS.add_prefix("x").assign(Pkt=PLOTS["plot"])},
            1,
        ),
        (
            T.rename(columns={"dbh": "BHD (mm)"}).assign(**{"BHD (mm)": T["dbh"] * 10}),
            'dbh = "BHD (mm)"',
            {},
            1,
        ),
        (
            pd.concat([T, T[::12].assign(tree=13, dbh=3, volume=None, height=4)]),
            'blank_is_zero = "volume"',
            {},
            1,
        ),
        (pd.concat([T.assign(visit=1), T.assign(visit=2)]), "only = { visit = 2 }", {}, 1),
    ],
)
def test_right_values_without_a_warning(compute, trees, keys, options, times):
    result = compute(trees, keys, **options)
    assert_allclose(result.plots["volume"], VOLUME * times)
    assert not warnings(result)


@pytest.mark.parametrize(
    "marker", [{"remark": "no trees"}, {"species": "none", "tree": 0}, {"dbh": 0, "volume": 0}]
)
def test_a_row_that_marks_an_empty_plot(compute, marker):
    trees = pd.concat([T[~SOME], PLOTS[:2].assign(**marker)])
    result = compute(trees, 'only = { species = ["pine", "birch"] }', attributes="")
    assert_allclose(result.plots["stem_density"], np.where(PLOTS["plot"] > 2, 12 * EACH, 0))
    assert not warnings(result)


@pytest.mark.parametrize(
    ("sapling", "keys"), [({"DIA": 2}, ""), ({"f": EACH}, 'per_hectare = "f"')]
)
def test_a_lone_sapling_without_volume_marks_no_empty_plot(compute, sapling, keys):
    trees = pd.concat(
        [T.loc[T["plot"] > 1, ["plot", "volume"]].assign(**sapling), PLOTS[:1].assign(**sapling)]
    )
    wanted = "[attributes.volume]\n[attributes.stem_density]"
    values = compute(trees, f'blank_is_zero = "volume"\n{keys}', attributes=wanted).plots
    assert_allclose(values.loc[0, ["volume", "stem_density"]].astype(float), [0, EACH])


def scaled(rows=True, **factors):
    return T.assign(**{name: T[name] * np.where(rows, by, 1) for name, by in factors.items()})


def twice(name, first, second):
    later = T.assign(dbh=T["dbh"] + 1, **{name: second})
    return pd.concat([T.assign(**{name: first}), later])


BARE = ["plot", "dbh", "volume"]
MISLEADING = {
    "ids unknown": (T, "", {"plots": PLOTS[::-1].add_prefix("the_")}, 'id = "the_plot"'),
    "ids of rows": (
        T,
        "",
        {"plots": pd.DataFrame({"id": range(1, 13), "P": range(12, 0, -1)})},
        'id = "P"',
    ),
    "visit by date": (
        twice("Datum", "3.6.2015", "9.5.2020")[[*BARE, "Datum"]],
        "",
        {},
        "are visits",
    ),
    "visit by time": (twice("date", "3/6/15 9:30", "9/5/20 8:00"), "", {}, "are visits"),
    "dead plots": (T.assign(status=1 + SOME), "", {}, "dead or alive"),
    "saplings in mm": (scaled(dbh=2, height=0.2, volume=0.01), "", {}, "diameters mm"),
    "heights of 1": (T.assign(height=T["height"].where(SAMPLED, 1)), FORM, {}, "not measured"),
    "zero factors": (T.assign(f=30 * SAMPLED), 'per_hectare = "f"', {}, "do not count"),
    "zeros on a plot": (scaled(T["plot"] == 2, volume=0), "", {}, "volume of 0"),
    "visit by years": (twice("t", 2015, 2020)[[*BARE, "t"]], "", {}, "are visits"),
    "visit by cycle": (twice("CYCLE", 2, 3), "", {}, "are visits"),
    "visit unnamed": (twice("k", "old", "new"), "", {}, "'k' differs.*are visits"),
    "visit lacking": (twice("visit", 1, 2)[:-12], "only = { visit = 2 }", {}, "no such visit"),
    "pasted twice": (pd.concat([T[BARE], T[BARE]]), "", {}, "equal an earlier row"),
    "status code": (T.assign(STATUSCD=1 + T["tree"] % 2), "", {}, "status"),
    "status words": (T.assign(k=np.where(SAMPLED, "tot", None)), "", {}, "dead or alive"),
    "dead as species": (T.assign(species=T["species"].mask(SAMPLED, "Snag")), "", {}, "dead or"),
    "count": (T.assign(Anzahl=1 + SAMPLED), "", {}, 'count = "Anzahl"'),
    "count n": (T.assign(n=1 + SAMPLED), "", {}, 'count = "n"'),
    "factor": (T.assign(TPH=25), "", {}, "per_hectare"),
    "factor per acre": (T.assign(TPA=6), 'per_hectare = "TPA"', {}, "per_acre"),
    "subplots": (T.assign(subplot=T["tree"] % 4), "", {}, "subplots"),
    "own radius": (T, "", {"plots": PLOTS.assign(Radius=[10] * 11 + [5])}, 'radius = "Radius"'),
    "own area": (T, "", {"plots": PLOTS.assign(Fläche=500)}, 'area = "Fläche"'),
    "own area in ha": (T, "", {"plots": PLOTS.assign(plot_size=0.05)}, 'area = "plot_size"'),
    "radius on trees": (T.assign(plot_radius=np.where(SOME, 7, 10)), "", {}, "own radius"),
    "area in ha": (T, "", {"plots": PLOTS.assign(a=0.03), "size": 'area = "a"'}, "area_unit"),
    "some mm": (scaled(SOME, dbh=10), "", {}, r"2 plots \(1, 2\), the basal area.*mm"),
    "girths": (scaled(dbh=np.pi), "", {}, "girths"),
    "some metres": (scaled(SOME, dbh=0.01)[BARE], "", {}, r"\(1, 2\).*metres"),
    "some inches": (scaled(SOME, dbh=1 / 2.54), "", {}, r"\(1, 2\).*inches"),
    "one slip": (scaled(T.index == 5, dbh=10)[BARE], "", {}, "decimal mark"),
    "some feet": (scaled(SOME, height=3.28), "", {}, r"\(1, 2\).*feet"),
    "litres": (scaled(volume=1000), "", {}, "dm³.*value_units"),
    "some ft3": (scaled(SOME, volume=35.3)[BARE], "", {}, r"\(1, 2\).*ft³"),
    "some per hectare": (scaled(SOME, volume=EACH), "", {}, r"\(1, 2\).*per hectare"),
    "some too small": (scaled(SOME, volume=0.001), "", {}, r"\(1, 2\).*another unit"),
    "formula in litres": (SHEET, '[trees.functions]\nvolume = "0.04 * dbh**2 * height"', {}, "dm³"),
    "unit misspelt": (T, 'value_units = { volme = "ft3" }', {}, "Did you mean 'volume'"),
    "subtotals": (
        pd.concat([T, T.groupby("plot", as_index=False)["volume"].sum()]),
        "",
        {},
        "sum of the plot",
    ),
    "zeros": (scaled(~SAMPLED, volume=0), "", {}, "volume of 0.*not measured"),
    "zeros said true": (
        scaled(~SAMPLED, volume=0, height=0),
        'blank_is_zero = "volume"',
        {},
        "no height",
    ),
    "zero diameters": (scaled(SOME & SAMPLED, dbh=0), "", {}, "no dbh.*basal_area is missing"),
    "zero sizes": (
        scaled(SOME & SAMPLED, dbh=0, height=0),
        "",
        {},
        "no dbh.*basal_area is missing",
    ),
    "blanks": (scaled(SOME & SAMPLED, volume=np.nan), "", {}, "bias.*blank_is_zero"),
    "blank counts": (T.assign(k=T["tree"].where(SOME)), 'count = "k"', {}, "empty or negative"),
    "filter": (T, 'only = { species = ["pine", "brich"] }', {}, "'brich'.*Did you mean 'birch'"),
    "all too thin": (T, "min_dbh = 70", {}, "below min_dbh"),
    "no function": (
        SHEET,
        '[trees.functions]\nvolume = { pine = "laasasenaho_pine" }',
        {},
        "no function for the species 'birch'",
    ),
    "function misspelt": (
        SHEET,
        '[trees.functions]\nvolume = "lasasenaho_pine"',
        {},
        "Did you mean 'laasasenaho_pine'",
    ),
    "species misspelt": (
        SHEET,
        '[trees.functions]\nvolume = { pien = "form_factor(.4)", other = "form_factor(.5)" }',
        {},
        "'pien'",
    ),
    "biomass for volume": (SHEET, '[trees.functions]\nvolume = "jenkins_pine"', {}, "as a mass"),
    "negative function": (SHEET, '[trees.functions]\nvolume = "dbh / 30 - 0.7"', {}, "negative"),
    "no heights": (SHEET.assign(height=SHEET["height"][:2]), FORM, {}, "at least 5"),
    "few heights": (SHEET.assign(height=SHEET["height"][:36]), FORM, {}, "Measure more"),
    "code in a function": (
        SHEET,
        '[trees.functions]\nvolume = "__import__(dbh)"',
        {},
        "not an allowed",
    ),
}


@pytest.mark.parametrize("case", MISLEADING)
def test_a_misleading_list_is_named(compute, case):
    trees, keys, options, words = MISLEADING[case]
    try:
        said = warnings(compute(trees, keys, **options))
    except ProjectError as error:
        said = str(error)
    assert re.search(words, said, re.DOTALL), said


@pytest.mark.parametrize("crs", [25832, 4326, 2263])
def test_drawn_plots_keep_their_area_in_any_system(tmp_path, crs):
    home = {2263: 32618}.get(crs, 25832)
    west = 560_000 + 100 * PLOTS["plot"].to_numpy()
    drawn = gpd.GeoDataFrame(
        PLOTS, geometry=shapely.box(west, 45e5, west + 20, 45e5 + 25), crs=home
    )
    drawn.to_crs(crs).to_file(tmp_path / "plots.gpkg")
    T.to_csv(tmp_path / "trees.csv", index=False)
    path = init_project(tmp_path).path
    assert_allclose(compute_plots(path).plots["stem_density"], 240, rtol=2e-3)
    path.write_text(path.read_text("utf-8").replace("[plots]", "[plots]\nradius = 10"), "utf-8")
    again = compute_plots(path)
    assert_allclose(again.plots["stem_density"], 240, rtol=2e-3)
    assert "The drawn area counts" in warnings(again)


def test_the_plots_own_columns_take_units_and_blanks(compute):
    plots = PLOTS.assign(dead=[None, *[143] * 11])
    size = 'radius = 10\nvalue_units = { dead = "ft3/ac" }\nblank_is_zero = "dead"'
    values = compute(plots=plots, size=size, attributes='[attributes.dead]\nunit = "m3/ha"').plots
    assert_allclose(values["dead"], [0, *[10] * 11], rtol=1e-3)


def test_a_list_alone_is_drafted_with_its_status_count_and_units(tmp_path):
    trees = SHEET.assign(
        dbh=SHEET["dbh"] * 10, Anzahl=2, Zustand=np.where(SAMPLED, "lebend", "tot")
    )
    trees.assign(radius=10).to_csv(tmp_path / "trees.csv", index=False)
    draft = init_project(tmp_path)
    result = compute_plots(draft.path)
    assert not draft.errors and 'guessed dbh_unit = "mm", count = "Anzahl".' in warnings(result)
    assert [note.code for note in result.notes if note.warning].count("overlooked-column") == 0
    expected = 2 * EACH * T[SAMPLED].groupby("plot")["volume"].sum()
    assert_allclose(result.plots["volume"], expected, rtol=5e-3)


@pytest.mark.parametrize(
    ("folder", "change", "expected"),
    [
        ("ilomantsi", {}, {"stem_density": 1365.755}),
        ("bwi", {"# baf": "baf"}, {"basal_area": 32.313}),
        ("quatre_montagnes", {}, {"stem_density": 814.49}),
        (
            "wyoming",
            {'"m3/ha"': '"ft3/ac"', '"1/ha"': '"1/ac"'},
            {"stem_density": 68.689, "volume": 213.664},
        ),
    ],
)
def test_public_lists_as_they_are(shared, tmp_path, folder, change, expected):
    for file in (shared / "data" / folder).glob("*.csv"):
        shutil.copyfile(file, tmp_path / file.name)
    path = init_project(tmp_path).path
    for old, new in change.items():
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    result = compute_plots(path)
    assert result.plots[list(expected)].mean().to_dict() == pytest.approx(expected, abs=5e-4)
    assert not warnings(result)
