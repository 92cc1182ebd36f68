import tomllib

import numpy as np
import pandas as pd
import pytest
import shapely
from typer.testing import CliRunner

from standwise.pipeline.commands.cli.app import app
from standwise.pipeline.commands.validate import validate_project
from standwise.pipeline.errors import ProjectError
from tests.pipeline.landscape import BASE, CALIBRATE, LAYERS

SIMPLE = '[attributes.volume]\nformula = "volume ~ mean_z"\n'


def validate(land, text, *, base=BASE, **options):
    return validate_project(land.project(text, "checked.toml", base=base), workers=1, **options)


@pytest.fixture(scope="module")
def independent(land):
    """Plots that touch none of the project's, and are numbered like them."""
    new, fitted = land.plots(99, 800), pd.read_csv(land.folder / "plots.csv")
    offsets = new[["x", "y"]].to_numpy()[:, None] - fitted[["x", "y"]].to_numpy()
    new = new[np.linalg.norm(offsets, axis=2).min(axis=1) > 18.1].drop(columns="main_species")
    new.to_csv(land.folder / "independent.csv", index=False)
    return land.folder / "independent.csv"


def test_frames_validate_as_their_files_do(land, independent, monkeypatch):
    monkeypatch.chdir(land.folder)
    settings = tomllib.loads(BASE + SIMPLE) | {"output": "checked"}
    settings["plots"]["data"] = pd.read_csv(settings["plots"].pop("path"))
    found = validate_project(settings, plots=pd.read_csv(independent), workers=1)
    pd.testing.assert_frame_equal(found.table, validate(land, SIMPLE, plots=independent).table)


def test_cross_validation_shows_what_a_stands_own_plots_add(land):
    result = validate(land, SIMPLE + 'methods = ["unit-bayes", "synthetic", "direct"]')
    rows = result.accuracy.set_index(["method", "level"])
    sampled, unsampled = (rows.loc["unit-bayes", at] for at in ("plots", "plots as if unsampled"))
    assert sampled["rmse"] < 0.8 * unsampled["rmse"]
    assert unsampled["rmse"] == pytest.approx(rows.loc[("synthetic", "plots"), "rmse"], rel=0.05)
    assert sampled["coverage_low"] < 0.95 < sampled["coverage_high"]
    assert abs(sampled["bias"]) < 2 * sampled["bias_se"]
    assert "not direct" in str(result)


def test_noise_validates_to_nothing_though_a_formula_is_chosen_for_it(land):
    plots = pd.read_csv(land.folder / "plots.csv")[:60]
    plots["volume"] = np.random.default_rng(0).uniform(0, 500, 60)
    plots.to_csv(land.folder / "noise.csv", index=False)
    text = '[attributes.volume]\nselection = "stepwise"\nmethods = ["synthetic"]\n'
    result = validate(land, text, base=BASE.replace("plots.csv", "noise.csv"))
    assert result.accuracy["r2"].item() < 0.02
    assert "chosen afresh in each fold" in str(result)


def test_stand_intervals_are_judged_on_independent_plots(land, independent):
    text = f'{LAYERS}{CALIBRATE}[attributes.volume]\nformula = "volume ~ mean_z + year + species"\n'
    result = validate(land, text, plots=independent)
    stands = result.accuracy.set_index("level").loc["stands"]
    assert stands["coverage_low"] < 0.95 < stands["coverage_high"]

    result = validate(land, text + '[grid]\nweighting = "area"', plots=independent)
    plots, means = (result.table.query("level == @at") for at in ("plots", "stands"))
    place = pd.read_csv(independent)
    stand = (1 + (place["x"] - 500_000) // 80 + (5_400_800 - place["y"]) // 80 * 10).to_numpy()
    expected = plots.groupby(stand)[["observed", "predicted"]].mean()
    np.testing.assert_allclose(means[["observed", "predicted"]], expected)
    single = plots.groupby(stand)["se"].first().to_numpy()[means["n"] == 1]
    np.testing.assert_allclose(means["se"][means["n"] == 1], single)


def test_intervals_that_ignore_the_stand_effect_are_called_out(land, independent):
    text = SIMPLE + 'methods = ["synthetic"]\nerror = "prh"\n'
    result = validate(land, text, plots=independent)
    assert result.accuracy.set_index("level").loc["stands", "coverage"] < 0.85
    assert any(note.code == "low-coverage" for note in result.notes)


def test_plots_of_the_fit_are_refused_under_any_name_unless_they_are_excluded(land):
    twins = pd.read_csv(land.folder / "plots.csv")[:2]
    twins = twins.assign(plot=["a", "2"], x=twins["x"] + [1, 8])
    twins.to_csv(land.folder / "twins.csv", index=False)
    with pytest.raises(ProjectError, match=r"2 plots on the ground of.*: a, 2\."):
        validate(land, SIMPLE, plots=land.folder / "twins.csv")
    base = BASE.replace('id = "plot"', 'id = "plot"\nexclude = [1, 2]')
    result = validate(land, SIMPLE, base=base, plots=land.folder / "twins.csv")
    assert result.accuracy["n"].iloc[0] == 2


def test_the_command_keeps_every_plots_row_and_never_replaces_an_input(land, independent):
    plots = pd.read_csv(independent)[:20]
    plots.loc[0, "volume"], plots.loc[1, "x"] = np.nan, 503_000
    path, output = land.folder / "gaps.csv", land.folder / "rows.csv"
    plots.to_csv(path, index=False)
    words = ["validate", str(land.project(SIMPLE, "checked.toml")), "--workers", "1"]
    words += ["--plots", str(path), "-o"]
    done = CliRunner().invoke(app, [*words, str(output)])
    assert done.exit_code == 0
    assert "18 plots: RMSE" in done.output
    rows = pd.read_csv(output).query("level == 'plots'")
    assert rows["note"].notna().tolist() == [True] * 2 + [False] * 18
    assert rows["predicted"].isna().equals(rows["note"].notna())
    refused = CliRunner().invoke(app, [*words, str(path)])
    assert (refused.exit_code, "would replace the input" in refused.output) == (2, True)


def test_independent_plots_may_come_as_a_tree_list(sparse, independent):
    few = sparse.folder / "few.csv"
    pd.read_csv(independent)[:20].to_csv(few, index=False)
    for name, source in (("own", sparse.folder / "plots.csv"), ("other", few)):
        plots = pd.read_csv(source)
        trees = plots[["plot"]].assign(dbh=30, stem=plots["volume"] * np.pi * 81 / 1e4)
        trees.to_csv(sparse.folder / f"{name}_trees.csv", index=False)
    text = (
        '[trees]\npath = "own_trees.csv"\ndbh = "dbh"\n[attributes.stem]\nformula = "stem ~ mean_z"'
    )
    base = BASE.replace('id = "plot"', 'id = "plot"\nradius = 9')
    with pytest.raises(ProjectError, match="--trees"):
        validate(sparse, text, base=base, plots=few)
    result = validate(sparse, text, base=base, plots=few, trees=sparse.folder / "other_trees.csv")
    observed = result.table.query("level == 'plots'")["observed"]
    np.testing.assert_allclose(observed, pd.read_csv(few)["volume"])


def test_on_quatre_montagnes_a_chosen_formula_is_about_as_good_as_mean_height(shared, tmp_path):
    """Which of the two wins depends on the folds."""
    folder = shared / "data" / "quatre_montagnes"
    plots = pd.read_csv(folder / "plots.csv")
    box = shapely.MultiPoint(plots[["X", "Y"]].to_numpy()).envelope.buffer(20).wkt
    pd.DataFrame({"id": [1], "wkt": [box]}).to_csv(tmp_path / "stands.csv", index=False)
    (tmp_path / "project.toml").write_text(
        f"""crs = "EPSG:2154"
        delivery = {{points = '{folder / "laz"}'}}
        plots = {{path = '{folder / "plots.csv"}', radius = 15, cluster = "cluster_id"}}
        stands = {{path = "stands.csv", id = "id"}}
        attributes.G_m2_ha = {{selection = "subsets"}}
        attributes.simple = {{formula = "G_m2_ha ~ mean_z"}}
        """,
        encoding="utf-8",
    )
    result = validate_project(tmp_path / "project.toml", workers=1)
    chosen, simple = result.accuracy.query("level == 'plots'").itertuples()
    assert chosen.n == simple.n == 96
    assert chosen.rmse == pytest.approx(simple.rmse, rel=0.15)
    assert min(chosen.r2, simple.r2) > 0.3
