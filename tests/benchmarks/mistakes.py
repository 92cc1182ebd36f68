"""What wrong plots do to whole runs with default settings, and which real plots are set aside.

    python -m tests.benchmarks.mistakes [--forests 2] [--draws 10] [--seed 4000]

Each draw has 100 random plots, and is run twice. The second time one volume is tenfold, and three
plots are felled: in turn all after the scan, or one of them before it.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from standwise.estimation import estimate
from standwise.estimation.models.screening import EMPTY, screen
from standwise.pipeline.fitting.inventory import take_inventory
from tests.benchmarks.coverage import ALONE, CUT, Scenario, drawn, prepare
from tests.conftest import SHARED


def spoilt(volume, kept, before_the_scan, rng):
    volume = volume.copy()
    stocked = rng.permutation(np.flatnonzero(kept & (volume > 0)))
    bare = rng.permutation(np.flatnonzero(kept & (volume == 0)))[: int(before_the_scan)]
    volume[stocked[0]] *= 10
    volume[bare] = volume[stocked[4]]
    volume[stocked[1 + len(bare) : 4]] = 0
    return volume


def whole_runs(scenario, seed, draws):
    """The stands of each draw, clean and with mistakes."""
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        truth, plots, survey = prepare(scenario, seed, Path(folder), ["volume"])
        for draw in range(draws):
            kept, clean = rng.permutation(len(plots)) < 100, plots["volume"].to_numpy()
            for name, volume in (("clean", clean), ("spoilt", spoilt(clean, kept, draw % 2, rng))):
                sample = replace(survey.sample, table=survey.sample.table.assign(volume=volume))
                given = drawn(replace(survey, sample=sample), kept, None, "pieces")
                inventory = take_inventory(given, Path(folder), ALONE)
                rows = inventory.estimates.merge(truth).query("level == 'stands'")
                yield rows.assign(plots=name, aside=(inventory.survey.sample.set_aside != "").sum())


def real_plots(data):
    """Each set of public plots, its attributes and its metrics."""
    tables = {path.stem: pd.read_csv(path) for path in (data / "tables").glob("*.csv")}
    yield "Burgos", gpd.read_file(data / "burgos" / "plots.gpkg"), ["V", "G", "N"], "P95|SD_H"
    yield "Finland", tables["finland_plots"], ["v"], "[fl]_.*"
    yield "Moscow Mountain", tables["moscow_mountain"], ["Total_BA", "Total_TD"], "(HT|CC).*"
    yield "Grisons", tables["grisons"].dropna(), ["tvol"], "mean|stddev|max|q75"
    yield "Stokke", tables["stokke_plots"], ["volume"], "height"
    yield "Vestfold", tables["vestfold_plots"].dropna(), ["biomass"], "height"
    yield "Vestfold NFI", tables["vestfold_nfi"], ["volume"], "height"
    yield "BCI", tables["bci_quadrats"], ["agb_2015", "ba_2015", "n10_2015"], "h_.*"
    for scan, rows in tables["pacific_northwest_scans"].query("grown_years == 0").groupby("scan"):
        if len(rows) >= 25:
            yield scan, rows, ["V", "G", "N"], r"p\d\d|lidar_cover"


def print_set_aside(data):
    """Each plot that is set aside, and how far that moves the mean over the plots' own canopy."""
    count = 0
    for name, plots, attributes, pattern in real_plots(data):
        metrics, count = plots.filter(regex=f"^({pattern})$"), count + len(plots)
        found = {a: screen(plots[a].to_numpy(float), metrics) for a in attributes}
        stocked = np.any([each.stocked for each in found.values()], axis=0)
        wrong = {a: (s.fault != "") & ~(stocked & (s.fault == EMPTY)) for a, s in found.items()}
        aside = np.any(list(wrong.values()), axis=0)
        for a in attributes if aside.any() else ():
            keys = {"method": "unit-bayes", "formula": f"{a} ~ .", "cells": metrics}
            table = metrics.join(plots[a])
            every, rest = (estimate(t, **keys).table.iloc[0] for t in (table, table[~aside]))
            moved = (rest["estimate"] - every["estimate"]) / every["se"]
            values = plots[a][aside].round(1).tolist(), found[a].expected[aside].round().tolist()
            print(f"{name}, {len(plots)} plots: {a} {values[0]} for {values[1]}; {moved:+.2f} SE")
    print(f"Of {count} real plots, no other is set aside.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forests", type=int, default=2)
    parser.add_argument("--draws", type=int, default=10, help="in each forest")
    parser.add_argument("--seed", type=int, default=4000, help="of the first forest")
    given = parser.parse_args()
    sites = [("Simulated", Scenario(CUT), given.seed + n) for n in range(given.forests)]
    if SHARED.is_dir():
        print_set_aside(SHARED / "data")
        sites.append(("Traunstein", Scenario(None, borders="by height"), given.seed))
    rows = pd.concat(
        table.assign(forest=name)
        for name, scenario, seed in sites
        for table in whole_runs(scenario, seed, given.draws)
    )
    rows["holds"] = 100 * rows["value"].between(rows["ci_low"], rows["ci_high"])
    rows["rmse"] = (rows["estimate"] - rows["value"]) ** 2
    table = rows.groupby(["forest", "plots"])[["rmse", "holds", "aside"]].mean()
    print(table.assign(rmse=np.sqrt(table["rmse"])).round(2))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
