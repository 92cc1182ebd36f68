"""How often the 95% intervals of whole runs hold the truth, with default settings and no formula.

    python -m tests.benchmarks.coverage [--forests 3] [--seed 1000] [--only NAME ...] [-o rows.csv]

A forest is grown, scanned and measured once, with many plots. Each draw then keeps some
of them, and takes the steps of ``standwise run``. ``--tables rows.csv`` prints the tables again.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from standwise.estimation import estimate
from standwise.pipeline.fitting.inventory import take_inventory
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.loading import load_project
from standwise.pipeline.resources import Resources
from tests.benchmarks.coverage_sites import ATTRIBUTES, CRS, RADIUS, Kind, simulated, traunstein
from tests.conftest import SHARED

PROJECT = """
units = "{units}"
delivery = {{ {kind} = "{path}" }}
grid = {{ mask = "mask.gpkg", cell = {cell} }}
plots = {{ path = "plots.csv", id = "plot", x = "x", y = "y", radius = {radius} }}
stands = {{ path = "stands.gpkg", id = "stand", group_by = ["district"] }}
{trees}
{attributes}
"""
ALONE = Resources(workers=1)
FIXED_PRIOR = "[2, 5]"
YOUNG = 1.0, 9.0
"""The mean height of a young stand's first returns, in metres."""
QUARTERS = ["Lowest ¼", "2nd", "3rd", "Tallest ¼"]


@dataclass(frozen=True)
class Scenario:
    """A forest, its faults, and the other weightings to run beside the default.

    Without a `kind` it is Traunstein, in stands of these `sides`, with the trees from `least_dbh`.
    Its draws are 50 random plots of `radius`.
    """

    kind: Kind | None = field(default_factory=Kind)
    astray: bool = False
    borders: str = "true"
    segments: bool = False
    weightings: tuple[str, ...] = ()
    sides: tuple[int, int] = (64, 64)
    least_dbh: float = 10
    radius: float = RADIUS
    cell: int = 16


CUT, LARGER = Kind(cut=0.15), {"radius": 11.28, "cell": 20}
SCENARIOS = {
    "0.75 ha": Scenario(),
    "2 ha": Scenario(Kind(hectares=2.0, cut=0.1)),
    "clear-cuts": Scenario(CUT, weightings=("area", "centre", "interior")),
    "positions off": Scenario(CUT, astray=True),
    "borders shifted": Scenario(CUT, borders="shifted"),
    "borders warped": Scenario(CUT, borders="warped"),
    "trend": Scenario(Kind(trend=0.1)),
    "segments": Scenario(CUT, segments=True),
    "0.15 ha": Scenario(Kind(hectares=0.15)),
    "Traunstein, 1 ha": Scenario(None, sides=(100, 100), **LARGER),
    "Traunstein, 2 ha": Scenario(None, sides=(200, 100), **LARGER),
    "Traunstein, 0.4 ha": Scenario(None, least_dbh=5),
    "Traunstein, by height": Scenario(None, borders="by height"),
    "Traunstein, 50 by 200 m": Scenario(None, sides=(200, 50)),
    "Traunstein, 0.16 ha": Scenario(None, sides=(40, 40)),
    "young": Scenario(Kind(young=0.25, least_dbh=5)),
    "young and cut": Scenario(Kind(young=0.15, cut=0.1)),
    "few young": Scenario(Kind(young=0.07)),
}
RANDOM_PLOTS, RANDOM_DRAWS = 50, 10


def designs(plots, *, census):
    """Each draw's design, its plots among all, and their clusters."""
    if census:
        for draw in range(RANDOM_DRAWS):
            yield "random", np.arange(len(plots)) // RANDOM_PLOTS == draw, None
        return
    row, column = (plots[name].to_numpy(int) for name in ("row", "column"))
    for i, j in product(range(2), repeat=2):
        yield "single", (row % 2 == i) & (column % 2 == j), None
    for i, j in product((0, 2), repeat=2):
        (down, north), (across, east) = np.divmod(row + i, 4), np.divmod(column + j, 4)
        yield "clusters", (north < 2) & (east < 2), 1000 * down + across
    for i in range(3):
        yield "sparse", (row % 3 == i) & (column % 3 == i), None


def prepare(scenario, seed, folder, names=ATTRIBUTES):
    """Write the project with all plots, and measure it."""
    rng = np.random.default_rng([seed, 5])
    keys = {"units": "cells", "trees": "", "radius": scenario.radius, "cell": scenario.cell}
    if scenario.kind is None:
        census, drawn = SHARED / "data" / "traunstein", scenario.borders != "true"
        site = traunstein(census, drawn, folder, scenario.sides, scenario.least_dbh)
        plots = site.plots_at(site.scattered(RANDOM_PLOTS * RANDOM_DRAWS, rng), scenario.radius)
    else:
        site = simulated(scenario.kind, seed, folder)
        site = site if scenario.borders == "true" else site.drawn_off(scenario.borders, rng)
        plots, trees = site.lattice(np.sqrt(site.forest.area / 480), rng, astray=scenario.astray)
        trees.drop(columns="species").to_csv(folder / "trees.csv", index=False)
    names = names[:1] if scenario.segments else names
    plots.drop(columns=list(ATTRIBUTES) * scenario.segments).to_csv(folder / "plots.csv")
    site.stands.to_file(folder / "stands.gpkg")
    gpd.GeoSeries([site.forest], crs=CRS).to_file(folder / "mask.gpkg", mode="w")
    [(keys["kind"], keys["path"])] = site.delivery.items()
    keys["attributes"] = "".join(f"[attributes.{name}]\n" for name in names)
    if scenario.segments:
        keys |= {"units": "both", "trees": 'trees = { path = "trees.csv", x = "x", y = "y" }'}
    (folder / "project.toml").write_text(PROJECT.format(**keys), encoding="utf-8")
    plan = plan_survey(load_inputs(load_project(folder / "project.toml")))
    return site.truths, plots, take_survey(plan, folder / "cache", ALONE)


def drawn(survey, kept, cluster, variant):
    """The survey of a project that has only these plots, and a weighting or the fixed prior."""
    survey = survey.without(~kept)
    plots, project = replace(survey.inputs.plots, cluster=cluster), survey.project
    sample = replace(survey.sample, plots=plots)
    if variant == FIXED_PRIOR:
        given = project.attributes.items()
        fixed = {name: keys.model_copy(update={"prior": (2.0, 5.0)}) for name, keys in given}
        project = project.model_copy(update={"attributes": fixed})
    elif variant != "pieces":
        grid = project.grid.model_copy(update={"weighting": variant})
        project, sample = project.model_copy(update={"grid": grid}), replace(sample, pieces=None)
    if variant not in ("pieces", FIXED_PRIOR):
        project = project.model_copy(
            update={"attributes": {"volume": project.attributes["volume"]}}
        )
    return replace(
        survey, inputs=replace(survey.inputs, plots=plots, project=project), sample=sample
    )


def run_draws(scenario, truth, plots, survey):
    """Every estimate of every draw, beside its truth and its stand's quarter by canopy height."""
    pieces = survey.measurement.pieces(survey.measurement.grid, ["first_mean_z"]).dropna()
    sums = pieces.eval("height = first_mean_z * area").groupby("stand")[["height", "area"]].sum()
    height = (sums["height"] / sums["area"]).set_axis(survey.inputs.stands.ids[sums.index])
    quarter = pd.qcut(height.rank(method="first"), 4, labels=QUARTERS).astype(object)
    tables, others = [], scenario.weightings if scenario.kind else (FIXED_PRIOR,)
    for number, (design, kept, cluster) in enumerate(designs(plots, census=not scenario.kind)):
        for variant in ("pieces", *others * (design != "sparse")):
            with tempfile.TemporaryDirectory() as scratch:
                given = drawn(survey, kept, cluster, variant)
                inventory = take_inventory(given, Path(scratch), ALONE)
            table = inventory.estimates
            warned = " ".join(sorted({note.code for note in inventory.notes if note.warning}))
            units = np.where(table["method"] == "unit-bayes", variant, "segments")
            tables.append(table.assign(design=design, draw=number, units=units, warnings=warned))
    rows = pd.concat(tables).drop(columns="note").merge(truth, on=["level", "area", "attribute"])
    young = rows["area"].map(height).between(*YOUNG)
    return rows.assign(target=rows["area"].map(quarter).fillna(rows["level"]), young=young)


def barro_colorado(draws, seed):
    """Stands that hardly differ: the stated error over the real one, in blocks of 1 ha."""
    cells = pd.read_csv(SHARED / "data" / "tables" / "bci_quadrats.csv")
    cells["stand"] = cells["x"] // 100 * 5 + cells["y"] // 100
    truth = cells.groupby("stand")["agb_2015"].mean().to_numpy()
    known = {"area": "stand", "cells": cells.filter(regex="^h_|stand"), "k": "auto"}
    for formula, prior in product(("h_mean", "."), (None, "auto")):
        sums = np.zeros(3)
        for draw in range(draws):
            plots, text = cells.sample(100, random_state=seed + draw), f"agb_2015 ~ {formula}"
            table = estimate(plots, method="unit-bayes", formula=text, prior=prior, **known).table
            holds = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
            sums += np.mean([table["se"] ** 2, (table["estimate"] - truth) ** 2, holds], axis=1)
        stated, real, holds = sums / draws
        print(f"BCI, {text}, prior {prior}: {np.sqrt(stated / real):.2f}, {holds:.1%} hold")


def summary(rows):
    """Coverage of each kind of target, and errors in per cent of the forest's mean."""
    stands, region = (rows[rows["level"] == level] for level in ("stands", "region"))
    holds = 100 * rows.groupby("target")["holds"].mean()
    figures = {"Stands": 100 * stands["holds"].mean(), **holds[QUARTERS]}
    figures["Young"] = 100 * stands["holds"][stands["young"]].mean()
    figures |= {"Groups": holds["district"], "Region": holds["region"]}
    figures["RMSE"] = np.sqrt((stands["error"] ** 2).mean())
    figures["Stated"] = np.sqrt((stands["stated"] ** 2).mean())
    figures["Region's bias"] = region["error"].mean()
    return pd.Series({name: f"{v:.1f}" for name, v in figures.items()} | {"Draws": len(region)})


def print_tables(rows):
    """The default by scenario and by design, and then beside the other settings."""
    region = rows["value"].where(rows["level"] == "region")
    mean = region.groupby([rows["scenario"], rows["attribute"]]).transform("mean")
    rows = rows.assign(
        holds=rows["value"].between(rows["ci_low"], rows["ci_high"]),
        error=100 * (rows["estimate"] - rows["value"]) / mean,
        stated=100 * rows["se"] / mean,
    )
    default = rows[rows["units"] == np.where(rows["scenario"] == "segments", "segments", "pieces")]
    others = rows[rows["scenario"].isin(rows.query("units != 'pieces'")["scenario"])]
    parts = (
        (default, ["attribute", "scenario"]),
        (default, ["attribute", "design"]),
        (others[others["design"] != "sparse"], ["attribute", "scenario", "units"]),
    )
    for part, keys in parts:
        if len(part):
            table = part.groupby(keys, sort=False).apply(summary).reset_index()
            table = table.sort_values("attribute", kind="stable")
            lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
            print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forests", type=int, default=3, help="for each scenario")
    parser.add_argument("--seed", type=int, default=1000, help="of the first forest")
    parser.add_argument("--only", nargs="+", choices=[*SCENARIOS, "BCI"])
    parser.add_argument("--tables", type=Path, nargs="+", help="the rows of earlier runs")
    parser.add_argument("-o", "--output", type=Path, help="write every estimate to this CSV")
    given = parser.parse_args()
    tables = [pd.read_csv(path, encoding="utf-8") for path in given.tables or ()]
    names = [] if given.tables else given.only or [*SCENARIOS, "BCI"]
    if not SHARED.is_dir():
        print(f"The real forests are left out, because {SHARED} is missing.", file=sys.stderr)
        names = [name for name in names if name in SCENARIOS and SCENARIOS[name].kind]
    for number, name in product(range(given.forests), (n for n in names if n in SCENARIOS)):
        # Every scenario has forests of its own, so that their luck is independent.
        seed, start = given.seed + 100 * list(SCENARIOS).index(name) + number, time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            rows = run_draws(SCENARIOS[name], *prepare(SCENARIOS[name], seed, Path(folder)))
        tables.append(rows.assign(scenario=name, seed=seed))
        print(f"{name}, seed {seed}: {time.process_time() - start:.0f} s of CPU", file=sys.stderr)
        if given.output:
            pd.concat(tables).round(3).to_csv(given.output, index=False, encoding="utf-8")
    if tables:
        print_tables(pd.concat(tables, ignore_index=True))
    if "BCI" in names:
        barro_colorado(25 * given.forests, given.seed)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
