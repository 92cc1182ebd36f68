"""How often the intervals of cells, strips and small blocks hold, in whole runs with defaults.

    python -m tests.benchmarks.small_areas [--forests 2] [--draws 3] [--seed 3000] [--keep FOLDER]

Each draw has 60 random plots. Cells are judged by the rasters, as the value ± 1.96 standard errors.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from shapely import affinity

from standwise.metrics import measure, open_delivery
from standwise.pipeline import query_project, run_project
from tests.benchmarks.coverage_sites import ATTRIBUTES, CRS, RADIUS, Kind, simulated, traunstein
from tests.conftest import SHARED

PLOTS, AREAS = 60, 80
SHAPES = [(4, 300), (10, 150), (10, 10), (20, 20), (32, 32), (30, 70), (100, 100)]
"""The sides of the rectangles, in metres."""


def sites(forests, seed, home):
    """Each forest's name, its site and its folder, which holds a canopy model."""
    for number in range(seed, seed + forests):
        folder = home / str(number)
        site = simulated(Kind(cut=0.15 * (number % 2)), number, folder)
        # New plots need a new measurement, which is much quicker on the canopy model.
        made = measure(open_delivery(points=folder / "tiles"), folder / "work", workers=1)
        shutil.copyfile(made.rasters["chm"], folder / "chm.tif")
        yield "Simulated", site, folder
    for sides in ((100, 100), (64, 64))[:forests] if SHARED.is_dir() else ():
        folder = home / f"traunstein-{sides[0]}"
        census = SHARED / "data" / "traunstein"
        yield "Traunstein", traunstein(census, sides[0] < 100, folder, sides, 10), folder


def run(site, folder, results, rng):
    plots = site.plots_at(site.scattered(PLOTS, rng))
    gpd.GeoSeries([site.forest], crs=CRS).to_file(folder / "forest.gpkg", mode="w")
    settings = {
        "output": results,
        "delivery": {"chm": folder / "chm.tif"},
        "grid": {"mask": folder / "forest.gpkg", "surfaces": False},
        "plots": {"data": plots, "id": "plot", "x": "x", "y": "y", "radius": RADIUS},
        "stands": {"data": site.stands, "id": "stand"},
        "attributes": {name: {} for name in ATTRIBUTES},
    }
    run_project(settings, workers=1)


def cells(site, results):
    """Every cell that is all forest."""
    for name in ATTRIBUTES:
        with rasterio.open(results / f"{name}.tif") as file:
            value, transform = file.read(1), file.transform
        with rasterio.open(results / f"{name}_se.tif") as file:
            se = file.read(1)
        row, column = np.nonzero(np.isfinite(value))
        boxes = shapely.box(*transform * (column, row + 1), *transform * (column + 1, row))
        truth, value, se = site.within(boxes), value[row, column], se[row, column]
        figures = {"estimate": value, "se": se, "truth": truth[name], "area_ha": truth["hectares"]}
        table = pd.DataFrame(figures).assign(ci_low=value - 1.96 * se, ci_high=value + 1.96 * se)
        yield table[truth["hectares"] > 0.999 * transform.a**2 / 1e4].assign(
            attribute=name, shape="Cells"
        )


def rectangles(site, results, rng):
    """Turned rectangles at random places."""
    sides = np.repeat(SHAPES, AREAS, axis=0)
    at = site.scattered(len(sides), rng)
    boxes = shapely.box(*(at - sides / 2).T, *(at + sides / 2).T)
    outlines = np.array([affinity.rotate(box, rng.uniform(0, 180)) for box in boxes])
    truth = site.within(outlines)
    answer = query_project(results, gpd.GeoDataFrame(geometry=outlines, crs=CRS)).table
    for name, rows in answer.groupby("attribute", sort=False):
        yield rows.assign(truth=truth[name].to_numpy(), shape=[f"{a} by {b} m" for a, b in sides])


def summary(rows):
    real, stated = ((rows["estimate"] - rows["truth"]) ** 2).mean(), (rows["se"] ** 2).mean()
    holds = rows["truth"].between(rows["ci_low"], rows["ci_high"]).mean()
    return f"{100 * holds:.1f}; {np.sqrt(real / stated):.2f}"


def print_table(rows):
    print("The per cent that hold; the real error over the stated one.")
    groups = rows.dropna(subset="estimate").groupby(["forest", "shape", "attribute"], sort=False)
    print(groups.apply(summary).unstack().reindex(groups.size().index.droplevel(2).unique()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forests", type=int, default=2)
    parser.add_argument("--draws", type=int, default=3, help="in each forest")
    parser.add_argument("--seed", type=int, default=3000, help="of the first forest")
    parser.add_argument("--keep", type=Path, help="a folder for the forests and their results")
    given, tables = parser.parse_args(), []
    rng = np.random.default_rng(given.seed)
    with tempfile.TemporaryDirectory() as scratch:
        for name, site, folder in sites(given.forests, given.seed, given.keep or Path(scratch)):
            for draw in range(given.draws):
                run(site, folder, results := folder / f"results-{draw}", rng)
                found = (*cells(site, results), *rectangles(site, results, rng))
                tables += [table.assign(forest=name) for table in found]
    print_table(pd.concat(tables, ignore_index=True))


if __name__ == "__main__":
    main()
