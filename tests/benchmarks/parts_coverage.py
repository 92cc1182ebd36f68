"""How often the intervals of species and diameter classes hold, in whole runs.

Run with ``python -m tests.benchmarks.parts_coverage [--seed 1] [--draws 24] [CASE ...]``. Each
forest is measured once, with the plots of all draws, and a draw excludes the others. All settings
are the defaults. A part with a tenth of the stock or more should be covered in 90% of the stands,
with a stated error (the root mean square of the standard errors) of at most 1.5 times the real one.
Its intervals for the groups and the region should hold in about 92% of the draws. With a few dozen
draws that figure is rough, so the benchmark fails only where it is plainly lower.
"""

import argparse
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import stats

from standwise.pipeline.fitting.attributes import estimate_attribute
from standwise.pipeline.fitting.inventory import fit_models
from standwise.pipeline.fitting.plot_model import build_model
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.settings import Project
from standwise.pipeline.resources import Resources
from tests.benchmarks.coverage_sites import RADIUS, Kind, simulated, traunstein
from tests.conftest import SHARED

LIMITS = [20, 35, 50]
CASES = {
    "clusters": (Kind(), (130, 4)),
    "clear-cuts": (Kind(cut=0.15), (80, 1)),
    "few-plots": (Kind(hectares=2), (50, 1)),
    "Traunstein-squares-40": (False, (40, 1)),
    "Traunstein-squares-80": (False, (80, 1)),
    "Traunstein-drawn-40": (True, (40, 1)),
}


def make_site(kind, seed, folder):
    if isinstance(kind, Kind):
        return simulated(kind, seed, folder)
    return traunstein(SHARED / "data" / "traunstein", kind, folder)


def grid_of(site, count, size, rng):
    """About `count` plots on a grid with a random start, single or in clusters of four."""
    period = 1 if size == 1 else 3
    plots, _ = site.lattice(np.sqrt(site.forest.area * size / count) / period, rng, astray=False)
    plots = plots[(plots["row"] % period < 2) & (plots["column"] % period < 2)]
    return plots.assign(cluster=plots["row"] // period * 1000 + plots["column"] // period)


def measured(site, plots, folder, by):
    """The survey of a project whose tree list holds the trees on `plots`."""
    stems = shapely.STRtree(shapely.points(site.trees[["x", "y"]]))
    plot, tree = stems.query(shapely.points(plots[["x", "y"]]), "dwithin", RADIUS)
    trees = site.trees[["species", "dbh_cm", "volume"]].iloc[tree].assign(plot=plot).dropna()
    circles = shapely.buffer(shapely.points(plots[["x", "y"]]), RADIUS, quad_segs=32)
    trees["stems"] = 1e4 / shapely.area(shapely.intersection(circles, site.forest))[trees["plot"]]
    trees.to_csv(folder / "trees.csv", index=False)
    plots[["cluster", "x", "y"]].to_csv(folder / "plots.csv", index_label="plot")
    site.stands.to_file(folder / "stands.gpkg")
    site.stands.iloc[:1].set_geometry([site.forest], crs=site.stands.crs).to_file(
        folder / "mask.gpkg"
    )
    clustered = plots["cluster"].duplicated().any()
    settings = {
        "path": folder / "project.toml",
        "delivery": site.delivery,
        "grid": {"mask": "mask.gpkg"},
        "plots": {
            "path": "plots.csv",
            "radius": RADIUS,
            "cluster": "cluster" if clustered else None,
        },
        "trees": {"path": "trees.csv", "per_hectare": "stems"},
        "stands": {"path": "stands.gpkg", "id": "stand", "group_by": "district"},
        "attributes": {"volume": {"by": by}},
    }
    project = Project.model_validate(settings, context={"folder": folder})
    return take_survey(plan_survey(load_inputs(project)), folder / "cache", Resources(1))


def truth(site, breakdowns):
    """``level, area, attribute, value`` of the whole and of each part."""
    trees, (species, classes) = site.trees.dropna(subset="volume"), breakdowns
    label = trees["species"].where(trees["species"].isin(species.labels), "other")
    held = {name: label == own for name, own in zip(species.names, species.labels, strict=True)}
    held |= {n: np.digitize(trees["dbh_cm"], LIMITS) == i for i, n in enumerate(classes.names)}
    return pd.concat(
        replace(site, trees=trees.assign(volume=trees["volume"] * rows)).truth.assign(
            attribute=name
        )
        for name, rows in {"volume": True, **held}.items()
    )


def draws(name, seed, count, folder):
    """Each draw's estimates beside the truth."""
    kind, design = CASES[name]
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    site = make_site(kind, seed + list(CASES).index(name), folder)
    plots = pd.concat(
        [grid_of(site, *design, rng).assign(draw=i) for i in range(count)], ignore_index=True
    )
    plots["cluster"] = plots.groupby(["draw", "cluster"]).ngroup()
    survey = measured(site, plots, folder, ["species", {"dbh": LIMITS}])
    true, draw = truth(site, survey.breakdowns["volume"]), plots["draw"].to_numpy()
    [first], stores = fit_models(survey.without(draw != 0), folder, Resources(1), [])
    for number in range(count):
        own = survey.without(draw != number)
        model = replace(build_model(own, "volume"), canopy=first.canopy)
        table = pd.concat(estimate_attribute(own, model, stores, None).tables())
        yield table.merge(true, on=["level", "area", "attribute"])


def summary(rows):
    rows = rows.dropna(subset="estimate").assign(
        holds=lambda t: 100 * t["value"].between(t["ci_low"], t["ci_high"]),
        stated=lambda t: t["se"] ** 2,
        error=lambda t: t["estimate"] - t["value"],
        real=lambda t: t["error"] ** 2,
    )
    means = rows.groupby(["level", "attribute"], sort=False)[
        ["holds", "stated", "error", "real", "value"]
    ].mean()
    stands, region = means.loc["stands"], means.loc["region"]
    return pd.DataFrame(
        {
            "share": 100 * region["value"] / region["value"]["volume"],
            "stands": stands["holds"],
            "stated/real": (stands["stated"] / stands["real"]) ** 0.5,
            "rmse": stands["real"] ** 0.5,
            "groups": means.loc["district", "holds"],
            "region": region["holds"],
            "region stated/real": (region["stated"] / region["real"]) ** 0.5,
            "region bias": region["error"],
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=24)
    arguments, missed = parser.parse_args(), []
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            table = summary(pd.concat(draws(name, arguments.seed, arguments.draws, Path(folder))))
        print(f"{name}\n{table.round(2).to_string()}\n", flush=True)
        large = table.drop("volume").query("share >= 10")
        least = 100 * stats.binom.ppf(0.01, arguments.draws, 0.92) / arguments.draws
        short = (large["stands"] < 90) | (large[["groups", "region"]].min(axis=1) < least)
        failing = large.index[short | (large["stated/real"] > 1.5)]
        missed += [f"{name}: {part}" for part in failing]
    if missed:
        raise SystemExit(f"Off target: {', '.join(missed)}")


if __name__ == "__main__":
    main()
