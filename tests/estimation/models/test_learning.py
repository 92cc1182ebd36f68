"""The learned mean: what it predicts, what it never predicts, and what it says."""

import json

import numpy as np
import pandas as pd
import pytest

from standwise.estimation.errors import EstimationError
from standwise.estimation.models import learn_blend
from standwise.estimation.problem import PlotPieces

METRICS = ["mean_z", "p_50", "p_95", "stddev_z", "cover"]


def forest(seed, count=80, lowest=10):
    rng = np.random.default_rng(seed)
    top, cover = rng.uniform(lowest, 32, count), rng.uniform(0.6, 1, count)
    mean = 0.7 * top * cover
    return pd.DataFrame(
        {
            "mean_z": mean,
            "p_50": mean * rng.normal(1.05, 0.05, count),
            "p_95": top,
            "stddev_z": top * rng.uniform(0.15, 0.35, count),
            "cover": cover,
            "truth": 6 * mean**1.5,
            "volume": 6 * mean**1.5 * rng.gamma(40, 1 / 40, count),
        }
    )


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


def codes(learned):
    return [note.code for note in learned.notes]


def test_it_finds_a_curve_and_states_the_error_of_new_plots():
    learned, new = learn_blend(forest(0, 150), "volume", METRICS), forest(1, 3000)
    predicted = learned.blend.predict(new)
    assert rmse(predicted, new["truth"]) < 0.05 * new["truth"].mean()
    assert learned.accuracy.rmse == pytest.approx(rmse(predicted, new["volume"]), rel=0.2)
    assert learned.importance.index[0] in ("mean_z", "p_50") and not learned.notes
    assert learned.importance.sum() == pytest.approx(1)
    curve = learned.curves.query("predictor == 'mean_z'").iloc[2:-2]
    assert np.allclose(curve["prediction"], 6 * curve["value"].astype(float) ** 1.5, rtol=0.1)


def test_no_plot_informs_the_predictions_of_its_own_stand_or_cluster():
    plots = forest(2)
    groups = {"stand": np.where(np.arange(80) % 10 < 7, (np.arange(80) + 1) // 2, -1)}
    groups["cluster"] = np.arange(80) // 2
    before = learn_blend(plots, "volume", METRICS, **groups)
    for labels in groups.values():
        assert (before.folds[labels >= 0].groupby(labels[labels >= 0]).nunique() == 1).all()
    own = before.folds == before.folds[7]
    plots.loc[own, "volume"] *= 3
    after = learn_blend(plots, "volume", METRICS, **groups)
    assert np.allclose(after.predictions[own], before.predictions[own], rtol=1e-7)
    assert not np.allclose(after.predictions[~own], before.predictions[~own], rtol=1e-2)


def test_a_stand_with_plots_is_predicted_as_they_are():
    plots, stand = forest(22, 40), np.repeat(list("abcdefgh"), 5)
    learned = learn_blend(plots, "volume", METRICS, stand=stand)
    assert np.allclose(learned.predict(plots, stand), learned.predictions)
    assert np.allclose(learned.predict(plots, ["new"] * 40), learned.blend.predict(plots))


def test_bare_ground_has_no_stock_even_where_nothing_predicts():
    plots = forest(23, lowest=25).assign(volume=np.random.default_rng(0).gamma(30, 10, 80))
    learned = learn_blend(plots, "volume", METRICS)
    assert learned.blend.constant and learned.blend.predict(plots * 0)[0] == 0
    assert learned.formula("b", through_zero=True) == "volume ~ 0 + b"
    assert learned.formula("b", through_zero=False) == "volume ~ 1"


def test_a_few_large_stands_still_give_ten_folds():
    learned = learn_blend(forest(3), "volume", METRICS, stand=np.arange(80) % 2)
    assert learned.folds.value_counts().tolist() == [8] * 10


def test_order_and_units_change_nothing():
    plots, new = forest(4).assign(stand=np.arange(80) // 3), forest(5, 50, lowest=0)
    first = learn_blend(plots, "volume", METRICS, stand=plots["stand"])
    mixed = plots.sample(frac=1, random_state=0)
    second = learn_blend(mixed, "volume", METRICS, stand="s" + mixed["stand"].astype(str))
    assert second.predictions.sort_index().equals(first.predictions)
    assert np.array_equal(second.blend.predict(new), first.blend.predict(new))
    third = learn_blend(plots * 10, "volume", METRICS, stand=plots["stand"])
    assert np.allclose(third.blend.predict(new * 10), 10 * first.blend.predict(new), rtol=1e-6)


@pytest.mark.parametrize("response", ["volume", "noise"])
def test_it_is_described_in_json(response):
    plots = forest(6).assign(kind=list("ab") * 40, noise=np.tile([-1, -1, 2, 2.0], 20))
    learned = learn_blend(plots, response, [*METRICS, "kind", "I(1/p_95)"])
    assert learned.blend.columns == (*METRICS, "kind")
    described = json.loads(json.dumps(learned.as_dict(), allow_nan=False))
    assert sum(m["weight"] for m in described["members"]) == pytest.approx(
        int(response == "volume")
    )


@pytest.mark.parametrize("seed", range(5))
def test_noise_gives_the_mean_and_a_warning(seed):
    rng = np.random.default_rng(seed)
    plots = pd.DataFrame(rng.gamma(4, size=(70, 31))).add_prefix("x")
    learned = learn_blend(plots, "x0", list(plots.columns[1:]))
    assert learned.blend.constant and codes(learned) == ["mean-only"] and learned.notes[0].warning
    assert np.allclose(learned.blend.predict(plots), plots["x0"].mean())
    assert learned.accuracy.r2 < 0.05 and learned.importance.empty and learned.curves.empty


@pytest.mark.parametrize("value", [1e9, -9999.0])
@pytest.mark.parametrize("metric", METRICS)
def test_an_absurd_value_does_little_harm(metric, value):
    plots, new = forest(7), forest(8, 200)
    clean = learn_blend(plots, "volume", METRICS).blend
    wild = clean.predict(new.assign(**{metric: value}))
    assert wild.min() >= 0 and wild.max() <= 1.5 * plots["volume"].max()
    plots.loc[3, metric] = value
    learned = learn_blend(plots, "volume", METRICS)
    assert rmse(learned.blend.predict(new), new["truth"]) < 0.1 * new["truth"].mean()
    assert [(note.code, note.subjects) for note in learned.notes] == [("absurd-predictor", ("3",))]


def test_a_code_for_no_data_on_many_plots_is_a_gap():
    plots, new = forest(24), forest(25, 200)
    plots.loc[:11, ["mean_z", "p_50"]] = -9999
    learned = learn_blend(plots, "volume", METRICS)
    assert rmse(learned.blend.predict(new), new["truth"]) < 0.1 * new["truth"].mean()
    assert [(note.code, len(note.subjects)) for note in learned.notes] == [("absurd-predictor", 12)]


@pytest.mark.parametrize("names", [METRICS, list("abcde")])
def test_bare_ground_has_no_stock_but_a_diameter_does_not_fade(names):
    plots = forest(9, lowest=18).rename(columns=dict(zip(METRICS, names, strict=True)))
    bare = pd.DataFrame([[0, 0, 0, 0, 0], [0.05, 0, 0.2, 0.1, 0]], columns=names)
    stock = learn_blend(plots, "volume", names).blend.predict(bare)
    assert stock[0] == 0 and stock[1] < 0.01 * plots["volume"].mean()
    assert learn_blend(plots, "volume", names, kind="mean").blend.predict(bare).min() > 20


def test_stems_vanish_on_bare_ground_unless_bare_plots_have_them():
    bare = pd.DataFrame(0.0, [0], METRICS)
    for lowest, expected in ((12, 0), (0, 2000)):
        plots = forest(10, 200, lowest).eval("stems = 2000 - 50 * p_95")
        stems = learn_blend(plots, "stems", METRICS).blend.predict(bare)
        assert stems[0] == pytest.approx(expected, rel=0.1)


def test_a_change_may_be_negative():
    plots = forest(11).eval("change = 100 - volume")
    learned = learn_blend(plots, "change", METRICS, nonnegative=False)
    assert rmse(learned.blend.predict(plots), 100 - plots["truth"]) < 25


def test_classes_count_and_an_unknown_one_is_marked():
    plots = forest(12, 120).assign(species=["pine", "spruce"] * 59 + ["yew", None])
    plots["volume"] *= np.where(plots["species"] == "spruce", 1.3, 1)
    learned = learn_blend(plots, "volume", [*METRICS, "species"])
    units = plots.loc[[plots["truth"].sort_values().index[60]] * 4].assign(
        species=["pine", "spruce", "larch", None]
    )
    pine, spruce, larch, unmapped = learned.blend.predict(units)
    assert spruce / pine == pytest.approx(1.3, abs=0.1) and pine < larch == unmapped < spruce
    assert learned.predictor_range.excess(units)[:3].tolist() == [0, 0, 1]
    assert learned.predictions.notna().all()


def test_gaps_are_filled_only_where_other_metrics_can_stand_in():
    plots, new = forest(13).assign(slope=np.arange(80) % 7, flat=1.0), forest(14, 100)
    plots.loc[:9, "p_95"], plots.loc[10, "volume"] = np.nan, np.nan
    plots.loc[11, [*METRICS, "slope"]] = np.nan
    learned = learn_blend(plots, "volume", [*METRICS, "slope", "flat"])
    assert learned.predictions.index[learned.predictions.isna()].tolist() == [10, 11]
    assert codes(learned) == ["unused-candidates"]
    filled = learned.blend.predict(new.assign(mean_z=np.nan, slope=np.nan))
    assert rmse(filled, new["truth"]) < 0.1 * new["truth"].mean()
    blind = new.assign(slope=3, **dict.fromkeys(METRICS, np.nan))
    assert np.isnan(learned.blend.predict(blind)).all()


def test_a_plot_in_two_stands_is_the_sum_of_its_parts():
    rows = forest(15, 200, lowest=0)
    share = np.random.default_rng(0).uniform(0.2, 0.8, 100)
    parts = PlotPieces(np.tile(np.arange(100), 2), np.full(200, -1), np.r_[share, 1 - share], rows)
    plots = (rows["volume"] * parts.share).groupby(parts.plot).sum().to_frame("volume")
    learned, new = learn_blend(plots, "volume", METRICS, pieces=parts), forest(16, 500, lowest=0)
    summed = np.bincount(parts.plot, parts.share * learned.piece_predictions)
    assert np.allclose(summed, learned.predictions)
    assert rmse(learned.blend.predict(new), new["truth"]) < 0.07 * new["truth"].mean()


def test_weights_let_precise_plots_lead():
    plots, new = forest(17, 120), forest(18, 300)
    plots.loc[60:, "volume"] *= 2
    weights = np.repeat([1, 1e-3], 60)
    blend = learn_blend(plots, "volume", METRICS, weights=weights).blend
    assert blend.predict(new).mean() == pytest.approx(new["truth"].mean(), rel=0.05)


@pytest.mark.parametrize("count", [6, 7, 11])
def test_a_handful_of_plots_is_enough(count):
    learned = learn_blend(forest(19, count), "volume", METRICS)
    assert (learned.blend.predict(forest(20)) >= 0).all() and (learned.predictions >= 0).all()


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda plots: plots[:5], METRICS, "too few"),
        (lambda plots: plots.assign(volume=3.0), METRICS, "on every plot"),
        (lambda plots: plots.assign(flat=1), ["flat"], "No candidate"),
        (lambda plots: plots, ["volume"], "from itself"),
        (lambda plots: plots, ["mean_zz"], "Did you mean"),
    ],
)
def test_what_cannot_be_learnt_is_refused(change, names, message):
    with pytest.raises(EstimationError, match=message):
        learn_blend(change(forest(21)), "volume", names)


@pytest.mark.parametrize(("stock", "weight"), [("20 * mean_z", 0.5), ("20 * p_95 * cover**4", 0)])
def test_the_height_moments_count_half_unless_they_are_outclassed(stock, weight):
    plots = forest(26).eval("first_mean_square_z = mean_z**2 + stddev_z**2")
    plots["volume"] *= plots.eval(stock) / plots["truth"]
    blend = learn_blend(plots, "volume", [*METRICS, "first_mean_square_z"]).blend
    assert blend.members[-1].name == "moments"
    assert blend.members[-1].weight == pytest.approx(weight, abs=0.05)
