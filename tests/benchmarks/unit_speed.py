"""Time and memory of the unit-level estimators at the size of a province.

    python -m tests.benchmarks.unit_speed [WORDS OF A CASE]

Each case runs in a fresh process. The peak memory is that of
the whole process, the input tables included.
"""

import multiprocessing
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import psutil

from standwise.estimation.api import estimate, solve
from standwise.estimation.intake import Columns, make_problem
from standwise.estimation.methods import Options
from standwise.estimation.problem import PlotPieces
from standwise.estimation.unit.canopy import learn_from_table

FORMULA = "volume ~ height + I(height**2) + cover"


def _tables(stand, x, y, plots, rng):
    level, effect = rng.uniform(2, 25, stand.max() + 1), rng.normal(0, 35, stand.max() + 1)
    height = level[stand] * rng.uniform(0.6, 1.4, len(stand))
    columns = {"stand": stand, "district": stand // 1000, "x": x, "y": y, "height": height}
    cells = pd.DataFrame(columns | {"cover": rng.uniform(size=len(stand))}, copy=False)
    sample = cells.iloc[rng.choice(len(cells), plots, replace=False)]
    noise = effect[sample["stand"]] + 16 * np.sqrt(sample["height"]) * rng.normal(size=plots)
    return sample.assign(volume=17 * sample["height"] + 30 * sample["cover"] + noise), cells


def province(predict=False, **options):
    """100,000 stands of 100 cells in 100 districts, and 5,000 plots."""
    row, column = np.divmod(np.arange(10_000_000), 4000)
    stand = row // 10 * 400 + column // 10
    sample, cells = _tables(stand, 16.0 * column, 16.0 * row, 5000, np.random.default_rng(0))
    del row, column
    options |= {"area": "stand", "group_by": "district", "region": True, "k": "auto"}
    work = partial(estimate, sample, formula=FORMULA, cells=cells, **options)
    return partial(work().predictor, cells, stand) if predict else work


def shared_plots(sampled):
    """50,000 stands of 36 cells, and 5,000 plots in clusters of four, each in three stands.

    They lie in the first `sampled` rows and columns of cells; the fewer, the longer their chains.
    """
    rng = np.random.default_rng(0)
    row, column = np.divmod(np.arange(1_800_000), 1500)
    stand = row // 6 * 250 + column // 6
    _, cells = _tables(stand, 16.0 * column, 16.0 * row, 1, rng)
    cells["spread"] = (
        0.3 * cells["height"] + rng.normal(size=50_000)[stand] + rng.normal(size=len(row))
    )
    corners = rng.integers(0, sampled - 12, (1250, 2)) @ [1500, 1]
    at = (corners[:, None] + [0, 5, 7500, 7505]).ravel()
    parts, share = cells.iloc[(at[:, None] + [0, 6, 9000]).ravel()], np.tile([0.6, 0.3, 0.1], 5000)
    stock = 17 * parts["height"] + rng.normal(0, 35, 50_000)[parts["stand"]]
    volume = (share * stock).to_numpy().reshape(-1, 3).sum(axis=1) + rng.normal(0, 50, 5000)
    sample = cells.iloc[at].assign(volume=volume + np.repeat(rng.normal(0, 25, 1250), 4))
    sample["cluster"] = np.arange(5000) // 4
    shares = PlotPieces(np.arange(15_000) // 3, parts["stand"].to_numpy(), share, parts)
    columns = Columns(
        "stand", cluster="cluster", coords=("x", "y"), group_by=["district"], region=True
    )

    def work():
        problem = make_problem(sample, FORMULA, columns, cells=cells)[0]
        canopy = learn_from_table(problem, cells, columns.names)
        solve(
            replace(problem, shares=shares, canopy=canopy),
            "unit-bayes",
            Options(k="auto", prior="auto"),
        )

    return work


def large_stand(gridded, **options):
    """One stand of 1,000 ha, as cells of 16 m or as segments of 25 m²."""
    rng = np.random.default_rng(0)
    if gridded:
        y, x = 16.0 * np.indices((198, 198)).reshape(2, -1)
    else:
        y, x = rng.uniform(0, np.sqrt(1e7), (2, 400_000))
    sample, cells = _tables(np.zeros(len(x), int), x, y, 200, rng)
    options |= {"method": "synthetic", "error": "prhs", "coords": "x,y", "k": "auto"}
    return partial(estimate, sample, formula=FORMULA, cells=cells, **options)


CASES = {
    "unit-bayes, shared plots": partial(shared_plots, 1200),
    "unit-bayes, shared plots in one chain": partial(shared_plots, 300),
    "unit-bayes, province": partial(province, method="unit-bayes"),
    "unit-eblup, province": partial(province, method="unit-eblup"),
    "prhs, province": partial(province, method="synthetic", range=23, coords="x,y"),
    "unit-bayes, each of its cells": partial(province, predict=True, method="unit-bayes"),
    "prhs, 1,000 ha of cells": partial(large_stand, True, range=23),
    "prhs, 1,000 ha of segments": partial(large_stand, False, range=23),
    "prhs spherical, 1,000 ha of segments": partial(
        large_stand, False, range=93, correlation="spherical"
    ),
}


def _peak_gigabytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _measure(name):
    large_stand(True, range=23)()  # imports are no part of the time
    work = CASES[name]()
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return f"{name:38} {wall:6.2f} s wall {cpu:6.2f} s CPU {_peak_gigabytes():5.2f} GB"


def main():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for line in pool.imap(_measure, [name for name in CASES if " ".join(sys.argv[1:]) in name]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
