"""Columns are known by their values, and the remedy in each message gives the right sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.pipeline.crews import COUNT, EACH, User, basal_area, crew

T = crew()
G = basal_area(T["dbh"])
DRAW = np.random.default_rng(1).random(len(T))
RADIUS = np.select([T["dbh"] < 20, T["dbh"] < 35], [5, 7.5], 10)
WEIGHT = 1e4 / (np.pi * RADIUS**2)
EDGE = np.where(DRAW < 0.06, 1.1 + 5 * DRAW, 1)
PLOTS = pd.DataFrame({"plot": range(1, COUNT + 1)})
FORKS = T.assign(
    c1=(T["dbh"] * (0.6 + DRAW)).round(1).where(DRAW < 0.3),
    c2=(T["dbh"] * 0.6).round(1).where(DRAW < 0.02),
)
CLASSES = T.assign(
    dbh=(T["dbh"] // 5 * 5 + 2.5).clip(12.5, 42.5), species=np.where(DRAW < 0.5, "a", "b")
)
TALLY = CLASSES.groupby(["plot", "species", "dbh"]).size()
BY_CLASS = TALLY.unstack().rename(columns=lambda dbh: f"{dbh - 2.5:g}-{dbh + 2.5:g}").reset_index()
RESTARTED = T.assign(c1=np.where(T["plot"] <= 8, "N", "S"), plot=(T["plot"] - 1) % 8 + 1)


def visits(*marks):
    """The last one is `T`."""
    earlier = range(len(marks) - 1, -1, -1)
    lists = [T.assign(dbh=(T["dbh"] - k * (0.5 + DRAW)).round(1)) for k in earlier]
    return pd.concat([trees.assign(c1=mark) for trees, mark in zip(lists, marks, strict=True)])


def shuffled(trees):
    return trees.sample(frac=1, random_state=0)


CIRCLES = [{"min_dbh": 0, "radius": 5}, {"min_dbh": 30, "radius": 10}]
FOLLOWED = {
    "weights": (T.assign(c1=WEIGHT.round(2)), {}, "per_hectare", basal_area(T["dbh"], WEIGHT)),
    "weights on slopes": (
        T.assign(c1=WEIGHT * (1 + T["plot"] / 50)),
        {},
        "per_hectare",
        basal_area(T["dbh"], WEIGHT * (1 + T["plot"] / 50)),
    ),
    "weights at the edge": (
        T.assign(c1=WEIGHT * EDGE),
        {},
        "per_hectare",
        basal_area(T["dbh"], WEIGHT * EDGE),
    ),
    "weights per acre": (
        T.assign(c1=WEIGHT * 0.404686),
        {},
        "per_acre",
        basal_area(T["dbh"], WEIGHT),
    ),
    "weights to the plot": (T.assign(c1=WEIGHT / EACH), {}, "count", basal_area(T["dbh"], WEIGHT)),
    "the same, misnamed": (
        T.assign(c1=(10 / RADIUS) ** 2),
        {"keys": {"per_hectare": "c1"}},
        "count",
        basal_area(T["dbh"], WEIGHT),
    ),
    "weights beside other circles": (
        T.assign(c1=WEIGHT),
        {"keys": {"circles": CIRCLES}},
        "per_hectare",
        basal_area(T["dbh"], WEIGHT),
    ),
    "angle count": (
        T.assign(c1=(2 / np.pi / (T["dbh"] / 200) ** 2).round(1)),
        {},
        "per_hectare",
        2 * len(T) / COUNT,
    ),
    "its distances": (
        pd.concat([T] * 3).assign(
            c0=0, c1=lambda t: t["dbh"] / 2 * np.random.default_rng(0).random(len(t)) ** 0.5
        ),
        {},
        "baf",
        3 * len(T) / COUNT,
    ),
    "radii": (T.assign(c1=RADIUS), {}, "circles", basal_area(T["dbh"], WEIGHT)),
    "visits": (visits(1, 2, 3), {}, "only", G),
    "visits, shuffled": (shuffled(visits("I", "II")), {}, "only", G),
    "visits, unnumbered": (visits(1, 2).drop(columns="c0"), {}, "only", G),
    "visits, both": (shuffled(visits(1, 2, 3)).drop(columns="c0"), {}, "only", G),
    "visits with weights": (
        visits(1, 2).assign(c2=EACH),
        {"keys": {"per_hectare": "c2"}},
        "only",
        G,
    ),
    "visits by date": (visits("3.6.2015", "9.5.2020"), {}, "year", G),
    "stands": (RESTARTED, {}, "plot", G),
    "many stands": (T.assign(c1=T["plot"], plot=1), {}, "plot", G),
    "stands, shuffled": (shuffled(RESTARTED), {}, "plot", G),
    "stands, unnumbered": (RESTARTED.drop(columns="c0"), {}, "plot", G),
    "one number twice": (
        T.assign(c1=1 + (T["plot"] == COUNT), plot=T["plot"].replace(COUNT, 1)).drop(columns="c0"),
        {},
        "plot",
        G,
    ),
    "stands of the plots": (
        RESTARTED,
        {"plots": RESTARTED[["c1", "plot"]].drop_duplicates()},
        "id",
        G,
    ),
    "status": (
        T.assign(c1=np.where(DRAW < 0.15, "M", "Ж")),
        {},
        "only",
        basal_area(T["dbh"][DRAW >= 0.15]),
    ),
    "status or blank": (
        T.assign(c1=np.where(DRAW < 0.1, 1, None)),
        {},
        "only",
        basal_area(T["dbh"][DRAW >= 0.1]),
    ),
    "year of a death": (
        T.assign(c1=np.where(DRAW < 0.1, 2019, None)),
        {},
        "only",
        basal_area(T["dbh"][DRAW >= 0.1]),
    ),
    "second status": (
        T.assign(c1=np.digitize(DRAW, [0.7, 0.8, 0.9]), c2=np.where(DRAW < 0.1, 9, 1)),
        {"keys": {"only": {"c2": [1]}}},
        "only",
        basal_area(T["dbh"][(DRAW >= 0.1) & (DRAW < 0.7)]),
    ),
    "harmless codes": (
        T.assign(c1=1 * (DRAW < 0.2), c2=DRAW < 0.3),
        {"keys": {"ignore": ["c2"]}},
        "ignore",
        G,
    ),
    "counts": (
        T.assign(c1=1 + (DRAW < 0.2)),
        {},
        "count",
        basal_area(T["dbh"], EACH * (1 + (DRAW < 0.2))),
    ),
    "further stems": (FORKS, {}, "dbh", basal_area(FORKS[["dbh", "c1", "c2"]].to_numpy())),
    "zeros for no stem": (
        FORKS.fillna(0),
        {},
        "dbh",
        basal_area(FORKS[["dbh", "c1", "c2"]].to_numpy()),
    ),
    "tally in rows": (TALLY.reset_index(name="c1"), {}, "count", basal_area(CLASSES["dbh"])),
    "tally by species": (TALLY.unstack(1).reset_index(), {}, "count", basal_area(CLASSES["dbh"])),
    "per acre by name": (
        T.assign(tpa=EACH * 0.404686),
        {"keys": {"per_hectare": "tpa"}},
        "per_acre",
        G,
    ),
    "edge": (T.assign(edge_factor=EDGE), {}, "edge_factor", basal_area(T["dbh"], EACH * EDGE)),
    "factor": (T.assign(baf=2), {}, "baf", 2 * len(T) / COUNT),
    "species": (T.assign(c1=np.where(DRAW < 0.2, "Fi", "Bu")), {}, "species", G),
    "dead as a species": (
        T.assign(species=np.where(DRAW < 0.2, "snag", "fir")),
        {},
        "only",
        basal_area(T["dbh"][DRAW >= 0.2]),
    ),
    "dates of the plots": (
        visits("2015-06-03", "2020-05-09"),
        {"plots": visits("2015-06-03", "2020-05-09")[["plot", "c1"]].drop_duplicates()},
        "year",
        G,
    ),
    "empty plots": (
        T[T["plot"] > 1],
        {"plots": PLOTS},
        "visited",
        basal_area(T["dbh"][T["plot"] > 1]),
    ),
    "radii of the plots": (
        T,
        {"plots": PLOTS.assign(c1=np.where(PLOTS["plot"] > 3, 10, 8))},
        "radius",
        basal_area(T["dbh"], EACH * np.where(T["plot"] > 3, 1, 100 / 64)),
    ),
    "hectares of the plots": (
        T,
        {"plots": PLOTS.assign(size=0.04)},
        "area area_unit",
        basal_area(T["dbh"], 25),
    ),
    "plots without the visit": (
        visits(1, 2).query("c1 == 1 or plot > 1"),
        {"keys": {"only": {"c1": [2]}}},
        "exclude",
        basal_area(T["dbh"][T["plot"] > 1], plots=COUNT - 1),
    ),
    "blanks for no tree": (
        T.assign(dbh=T["dbh"].where(DRAW > 0.05)),
        {},
        "blank_is_zero",
        basal_area(T["dbh"][DRAW > 0.05]),
    ),
}


@pytest.mark.parametrize("case", FOLLOWED)
def test_the_remedy_gives_the_right_basal_area(tmp_path, case):
    trees, options, keys, right = FOLLOWED[case]
    user = User(tmp_path, trees, **options)
    if keys == "year":
        assert "under [delivery]" in user.said
        user.tables["delivery"] = {"year": 2020}
    assert user.follow(*keys.split()).mean() == pytest.approx(right, rel=0.005)


@pytest.mark.parametrize("seed", range(8))
def test_ordinary_columns_are_named_once_and_raise_no_warning(tmp_path, seed):
    trees, rng = crew(seed), np.random.default_rng(seed)
    if seed % 2:
        trees = trees.sort_values(["plot", "dbh"], ascending=[True, False])
        trees["c0"] = trees.groupby("plot").cumcount() + 1
    count, sampled = len(trees), trees["c0"] % 4 == 0
    species = rng.choice(["pine", "fir", "oak"], count)
    others = {
        "azimuth": rng.integers(400, size=count),
        "distance": 10 * rng.random(count) ** 0.5,
        "class": trees["dbh"] // 10,
        "class middle": trees["dbh"] // 20 * 20 + 10,
        "conifer": species != "oak",
        "density": np.where(species == "oak", 0.6, 0.4),
        "volume": (trees["dbh"] ** 2 * trees["height"] / 25_000).round(3),
        "second reading": (trees["dbh"] * rng.normal(1, 0.02, count)).round(1),
        "upper diameter": (0.8 * trees["dbh"]).round().where(sampled),
        "crown base": (0.4 * trees["height"]).round(1).where(sampled),
        "age": rng.integers(40, 120, count),
        "height tree": np.where(sampled, "x", None),
        "crew": trees["plot"] % 3,
        "day": [
            f"2021-06-{10 + plot + (n > 8)}"
            for plot, n in zip(trees["plot"], trees["c0"], strict=True)
        ],
        "remark": np.where(np.arange(count) == 7, "forked", None),
    }
    named = {f"c{i + 1}": values for i, values in enumerate(others.values())}
    user = User(
        tmp_path, trees.assign(species=species, height=trees["height"].where(sampled), **named)
    )
    assert not user.said
    (note,) = (note for note in user.notes if note.code == "unused-columns")
    assert note.message.endswith(f"not used: {', '.join(map(repr, ['c0', *named]))}.")


def test_weights_that_agree_with_the_design_are_no_finding(tmp_path):
    circles = [{"min_dbh": d, "radius": r} for d, r in ((0, 5), (20, 7.5), (35, 10))]
    user = User(tmp_path, T.assign(c1=WEIGHT.round(1), c2=WEIGHT / EACH), keys={"circles": circles})
    assert not user.said


def test_weights_are_found_without_named_diameters(tmp_path):
    trees = pd.DataFrame({"plot": T["plot"], "c1": T["dbh"] * np.pi, "c2": WEIGHT})
    user = User(tmp_path, trees, attributes={"stem_density": {}}).follow("per_hectare")
    assert user.mean("stem_density") == pytest.approx(WEIGHT.sum() / COUNT)


@pytest.mark.parametrize("names", [None, list("ABCDEFG")])
def test_a_tally_by_class_counts_its_stems(tmp_path, names):
    sheet = BY_CLASS.set_axis(["plot", "species", *names], axis=1) if names else BY_CLASS
    user = User(tmp_path, sheet, attributes={"stem_density": {}}).follow("count")
    assert user.mean("stem_density") == pytest.approx(len(T) * EACH / COUNT)
    if names:
        user.tables["trees"]["count"] = dict(zip(names, np.arange(12.5, 45, 5), strict=True))
    user.tables["attributes"] = {"basal_area": {"by": "species"}}
    user.compute()
    assert user.mean("basal_area_a") == pytest.approx(basal_area(CLASSES["dbh"][DRAW < 0.5]))


def test_further_stems_share_their_trees_volume_and_take_heights_from_the_curve(tmp_path):
    trees = FORKS.assign(v=T["dbh"] ** 2 / 1200, m=T["dbh"] ** 2 / 2400)
    functions = {
        "carbon": "m / 2",
        "section": "3.14159265 * (DBH / 200)**2",
        "volume": "form_factor(0.45)",
    }
    keys = {"dbh": ["dbh", "c1", "c2"], "functions": functions}
    attributes = {name: {} for name in ("v", "stem_density", "basal_area", *functions)}
    user = User(tmp_path, trees, keys=keys, attributes=attributes)
    assert not user.said
    assert user.mean("v") == pytest.approx(trees["v"].sum() * EACH / COUNT)
    assert user.mean("carbon") == pytest.approx(user.mean("v") / 4)
    assert user.mean("section") == pytest.approx(user.mean())
    stems = FORKS[["dbh", "c1", "c2"]].stack().dropna()
    assert user.mean("stem_density") == pytest.approx(len(stems) * EACH / COUNT)
    heights = 1.3 + (stems / (1.3 + 0.17 * stems)) ** 2
    assert user.mean("volume") == pytest.approx(basal_area(stems, 0.45 * EACH * heights), rel=0.01)


def test_a_mistake_in_a_further_stem_names_its_row_and_column(tmp_path):
    trees = FORKS.assign(c2=FORKS["c2"].mask(T.index == 100, -4))
    said = User(tmp_path, trees, keys={"dbh": ["dbh", "c1", "c2"]}).said
    assert "'c2' is no likely diameter in row 102 ('-4')" in said


@pytest.mark.parametrize(
    ("name", "times", "keys"),
    [
        ("c1", 1, {"girth": "c1"}),
        ("c1", 0.01, {"girth": "c1", "dbh_unit": "m"}),
        ("Girth (mm)", 10, {}),
    ],
)
def test_girths(tmp_path, name, times, keys):
    trees = T.drop(columns="dbh").assign(**{name: T["dbh"] * np.pi * times})
    user = User(tmp_path, trees, keys=keys)
    assert user.mean() == pytest.approx(G) and not user.said


def test_ids_of_several_columns_join_however_they_are_spelled(tmp_path):
    plots = RESTARTED[["c1", "plot"]].drop_duplicates()[::-1]
    plots = pd.DataFrame(
        {"stand": plots["c1"].str.lower(), "no": plots["plot"].map("{:03}".format)}
    )
    size = {"radius": 10, "id": ["stand", "no"], "exclude": ["n/001"]}
    keys = {"plot": ["c1", "plot"], "id": "c0"}
    values = User(tmp_path, RESTARTED, plots, size=size, keys=keys).values["basal_area"]
    right = [np.nan, *(basal_area(T["dbh"][T["plot"] == k], plots=1) for k in range(2, COUNT + 1))]
    assert_allclose(values[::-1], right)
    assert "same order" in User(tmp_path, RESTARTED, plots, size=size, keys={"plot": "plot"}).said


def test_a_function_on_the_lists_own_name_for_height_takes_the_curves(tmp_path):
    trees = T.assign(HT=(T["height"] * 10).where(T["c0"] <= 4)).drop(columns="height")
    functions = {"a": "dbh**2 * HT / 250000", "b": "dbh**2 * height / 25000"}
    keys = {"height": "HT", "height_unit": "dm", "functions": functions}
    user = User(tmp_path, trees, keys=keys, attributes={"a": {}, "b": {}})
    assert_allclose(user.values["a"], user.values["b"])
    assert user.values["a"].notna().all() and not user.said


@pytest.mark.parametrize(("radius", "words"), [(5, "times more"), (25, "times less"), (12, None)])
@pytest.mark.parametrize("columns", [["plot", "dbh"], ["plot", "dbh", "height"]])
def test_a_stock_that_does_not_fit_the_trees_size(tmp_path, radius, words, columns):
    said = User(tmp_path, T[columns], size={"radius": radius}).said
    assert words in said if words else not said


def test_a_chosen_few_of_the_trees_may_be_a_small_stock(tmp_path):
    trees = T.assign(species=np.where(T["c0"] <= 2, "oak", "pine"))
    assert not User(tmp_path, trees, keys={"only": {"species": ["oak"]}}).said


@pytest.mark.parametrize(
    "species", [["Se", "Main", "Pl"], ["साल", "सेल", "सिल"], ["สัก", "สีก", "สุก"]]
)
def test_every_species_gets_a_part_of_its_own(tmp_path, species):
    trees = T.assign(species=np.array(species)[T["c0"] % 3])
    values = User(tmp_path, trees, attributes={"basal_area": {"by": "species"}}).values
    for i, name in enumerate(species):
        (column,) = (column for column in values if column.endswith(f"_{name}"))
        assert values[column].mean() == pytest.approx(basal_area(T["dbh"][T["c0"] % 3 == i]))
