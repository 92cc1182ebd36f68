"""How good the stands of ``standwise stands`` are, and what drawing them costs.

    python -m tests.benchmarks.drawn_stands simulated [--forests 10] [--seed 4000]
    python -m tests.benchmarks.drawn_stands real [--pictures FOLDER]
    python -m tests.benchmarks.drawn_stands coverage [--forests 2] [--seed 3000]
    python -m tests.benchmarks.drawn_stands speed [--km2 10 100]

``coverage`` runs the same plots on the true and on the drawn stands, with default settings.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import rasterize
from threadpoolctl import threadpool_limits

from standwise.metrics import Grid, measure, open_delivery
from standwise.pipeline import draw_stands
from standwise.pipeline.demo import simulate_forest, write_forest
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.loading import load_project
from tests.benchmarks import coverage, coverage_sites
from tests.conftest import SHARED

DATA = SHARED / "data"
REAL = {
    "Traunstein": ({"chm": DATA / "traunstein" / "chm.tif", "crs": "local"}, (0.5, 2)),
    "Quesnel": ({"chm": DATA / "quesnel" / "chm.tif"}, (0.5, 2)),
    "bcts": ({"points": DATA / "clouds" / "bcts"}, (0.5, 2)),
}


def explained(values, labels):
    """The share of the variance of an image that lies between the labels above 0."""
    known = (labels > 0) & ~np.isnan(values)
    values = pd.Series(values[known])
    return values.groupby(labels[known]).transform("mean").var() / values.var()


def burnt(polygons, grid, values=None):
    values = range(1, len(polygons) + 1) if values is None else values
    pairs = zip(polygons, values, strict=True)
    return rasterize(pairs, grid.shape, fill=np.nan, transform=grid.transform, dtype="float64")


def scores(values, grid, stands):
    """The variance explained by the stands, and by squares of their mean size on the same land."""
    labels, side = burnt(stands.geometry, grid), stands.area.mean() ** 0.5
    row, column = np.indices(grid.shape) * grid.cell // side
    squares = np.where(labels > 0, 1 + row * grid.width + column, 0)
    return {"drawn": explained(values, labels), "squares": explained(values, squares)}


def simulated(given, folder):
    """The variance of the true stands' volumes, over the land of those stands."""
    rows = []
    for seed in range(given.seed or 4000, (given.seed or 4000) + (given.forests or 10)):
        forest, home = simulate_forest(seed), folder / str(seed)
        write_forest(forest, home)
        true, mask = forest.stands, home / "outline.gpkg"
        true.dissolve()[["geometry"]].to_file(mask)
        truth = forest.truth().query("level == 'stands' and attribute == 'volume'")
        grid = Grid.covering(true.total_bounds, 1)
        volume = burnt(true.geometry, grid, true["stand"].map(truth.set_index("area")["value"]))
        area = true.area.mean() / 1e4
        stands = draw_stands(home / "tiles", area=area, within=mask, workers=1).stands
        counts = {"seed": seed, "true stands": len(true), "drawn stands": len(stands)}
        rows.append(counts | scores(volume, grid, stands))
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False), table[["drawn", "squares"]].mean(), sep="\n")


def real(given, folder):
    """The variance of the canopy model's pixels."""
    for name, (keys, areas) in REAL.items():
        delivery = open_delivery(**keys)
        with rasterio.open(measure(delivery, folder / name, workers=1).rasters["chm"]) as raster:
            chm, (west, south, east, north) = raster.read(1, masked=True), raster.bounds
            grid = Grid(west, north, raster.res[0], raster.width, raster.height)
        for area in areas:
            drawn = draw_stands(delivery, area=area, workers=1)
            shares = scores(chm.filled(np.nan), grid, drawn.stands)
            print(f"{name}: {drawn} Drawn {shares['drawn']:.1%}, squares {shares['squares']:.1%}")
            if given.pictures:
                from matplotlib.figure import Figure

                figure = Figure((14, 10), layout="constrained")
                axes = figure.subplots()
                axes.imshow(chm, extent=(west, east, south, north))
                for ring in shapely.get_rings(drawn.stands.geometry.to_numpy()):
                    axes.plot(*ring.xy, "r", linewidth=1)
                figure.savefig(given.pictures / f"{name}-{area:g}.png", bbox_inches="tight")


def intervals(given, folder):
    """Whole runs on the true stands and on drawn ones, beside the trees within each outline."""
    tables, first = [], given.seed or 3000
    for seed in range(first, first + (given.forests or 2)):
        kind = coverage_sites.Kind(cut=0.15 * (seed % 2))
        site = coverage_sites.simulated(kind, seed, home := folder / str(seed))
        tables.append(_runs("true stands", site, kind, seed, home))
        tables.append(_runs("drawn stands", _redrawn(site, home), kind, seed, home))
    if DATA.is_dir():
        site = coverage_sites.traunstein(DATA / "traunstein", False, home := folder / "census")
        tables.append(_runs("Traunstein, drawn", _redrawn(site, home), None, first, home))
    coverage.print_tables(pd.concat(tables, ignore_index=True))


def _redrawn(site, folder):
    outline, [place] = folder / "outline.gpkg", site.delivery.values()
    site.stands.dissolve()[["geometry"]].to_file(outline)
    area = site.stands.area.mean() / 1e4
    stands = draw_stands(folder / place, area=area, within=outline, workers=1).stands
    stands["stand"] = "S" + stands["stand"].astype(str)
    stands["district"] = pd.qcut(stands.centroid.x, 3, ["West", "Middle", "East"]).astype(str)
    return replace(site, stands=stands)


def _runs(name, site, kind, seed, folder):
    rng = np.random.default_rng([seed, 5])
    if kind:
        plots, _ = site.lattice(np.sqrt(site.forest.area / 480), rng, astray=False)
    else:
        plots = site.plots_at(site.scattered(coverage.RANDOM_PLOTS * coverage.RANDOM_DRAWS, rng))
    plots.to_csv(folder / "plots.csv")
    site.stands.to_file(folder / "stands.gpkg", mode="w")
    gpd.GeoSeries([site.forest], crs=site.stands.crs).to_file(folder / "mask.gpkg", mode="w")
    [(key, path)] = site.delivery.items()
    keys = {"units": "cells", "trees": "", "kind": key, "path": path, "radius": coverage.RADIUS}
    keys |= {"cell": 16, "attributes": "[attributes.volume]"}
    (folder / "project.toml").write_text(coverage.PROJECT.format(**keys), encoding="utf-8")
    plan = plan_survey(load_inputs(load_project(folder / "project.toml")))
    survey = take_survey(plan, folder / "cache", coverage.ALONE)
    rows = coverage.run_draws(coverage.Scenario(kind), site.truths, plots, survey)
    return rows.assign(scenario=name, seed=seed)


def write_canopy(path, km2, pixel):
    """A square canopy model: Voronoi stands of 2 ha, with crowns and gaps as noise."""
    rng, side = np.random.default_rng(0), round(1000 * km2**0.5 / pixel)
    grid = Grid(600_000, 5_300_000, pixel, side, side)
    seeds = rng.uniform(grid.bounds[:2], grid.bounds[2:], (round(50 * km2), 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds)))
    heights, tree = rng.uniform(2, 35, len(cells)), shapely.STRtree(cells)
    profile = {"crs": "EPSG:25832", "transform": grid.transform, "tiled": True, "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", side, side, 1, **profile) as raster:
        for window in grid.windows(1024):
            near = tree.query(shapely.box(*window.bounds))
            top = np.nan_to_num(burnt(cells[near], window, heights[near]))
            noise = rng.uniform(0.6, 1, window.shape) * (rng.random(window.shape) > 0.05)
            raster.write(
                top * noise, 1, window=rasterio.windows.Window.from_slices(*grid.slices(window))
            )


def speed(given, folder):
    """The whole command on one worker. The areas rise, so each peak is that of its own run."""
    for km2 in sorted(given.km2):
        write_canopy(folder / "chm.tif", km2, given.pixel)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        words = ["stands", folder / "chm.tif", "-o", folder / "stands.gpkg", "--workers", "1"]
        subprocess.run([sys.executable, "-m", "standwise.pipeline", *words], check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        peak = after.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        sound = shapely.coverage_is_valid(
            gpd.read_file(folder / "stands.gpkg", layer="stands").geometry.values
        )
        print(f"{km2:g} km²: {seconds:.0f} s of CPU, {peak:.2f} GB, borders shared: {sound}")


def main():
    parts = {"simulated": simulated, "real": real, "coverage": intervals, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--forests", type=int)
    parser.add_argument("--seed", type=int, help="of the first forest")
    parser.add_argument("--pictures", type=Path, help="a folder for the stands over the canopy")
    parser.add_argument("--km2", type=float, nargs="+", default=[10, 100])
    parser.add_argument("--pixel", type=float, default=1.0, help="of the canopy model, in metres")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        parts[given.part](given, Path(folder))


if __name__ == "__main__":
    main()
