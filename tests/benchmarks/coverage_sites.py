"""Forests in which every tree is known, written as a delivery, and plots drawn in them."""

from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio import features
from scipy import ndimage
from scipy.spatial import KDTree

from standwise.pipeline.demo.forest import simulate_forest
from standwise.pipeline.demo.growth import _diameter, _scatter
from standwise.pipeline.demo.landscape import Waves
from standwise.pipeline.demo.writing import write_forest

RADIUS = 10.0
CRS = "EPSG:25832"
ATTRIBUTES = ("volume", "basal_area", "stems")


@dataclass(frozen=True)
class Kind:
    """A kind of simulated forest.

    A `cut` share of the stands is clear-cut, and a `young` share is 2 to 12 m tall. `trend` is the
    relative spread of a factor on volume that changes over some hundred metres, and which no scan
    can see. The crews count the trees from `least_dbh`.
    """

    hectares: float = 0.75
    cut: float = 0.0
    young: float = 0.0
    least_dbh: float = 0.0
    trend: float = 0.0
    stand_effect: float = 0.1


@dataclass(frozen=True)
class Site:
    """The key of ``[delivery]``, the stands as drawn, the forest, and every tree."""

    delivery: dict
    stands: gpd.GeoDataFrame
    forest: shapely.Geometry
    trees: pd.DataFrame

    @cached_property
    def amounts(self):
        """What each tree adds to each attribute."""
        section = np.pi * (self.trees["dbh_cm"] / 200) ** 2
        return self.trees[["volume"]].assign(basal_area=section, stems=1.0)

    def within(self, outlines):
        """Each attribute per hectare of the forest in each polygon, and these ``hectares``."""
        stems = shapely.STRtree(shapely.points(self.trees[["x", "y"]]))
        polygon, tree = stems.query(outlines, "contains")
        hectares = shapely.area(shapely.intersection(outlines, self.forest)) / 1e4
        sums = self.amounts.iloc[tree].groupby(polygon).sum().reindex(range(len(outlines)))
        return sums.fillna(0).div(hectares, axis=0).assign(hectares=hectares)

    @cached_property
    def truths(self):
        """``level, area, attribute, value``, of the trees within the drawn outlines."""
        means, tables = self.within(self.stands.geometry.to_numpy()), []
        sums = means[list(ATTRIBUTES)].mul(means["hectares"], axis=0).join(means["hectares"])
        groups = self.stands.assign(region="all").reset_index()
        for level, column in (("stands", "stand"), ("district",) * 2, ("region",) * 2):
            total = sums.groupby(groups[column].rename("area"), sort=False).sum()
            values = total[list(ATTRIBUTES)].div(total["hectares"], axis=0).reset_index()
            tables.append(values.melt("area", var_name="attribute").assign(level=level))
        return pd.concat(tables, ignore_index=True)

    @property
    def truth(self):
        """``level, area, value`` of the volume."""
        return self.truths.query("attribute == 'volume'").drop(columns="attribute")

    def scattered(self, count, rng):
        """Random points in the forest."""
        xy = rng.uniform(*np.reshape(self.forest.bounds, (2, 2)), (10 * count, 2))
        return xy[shapely.contains_xy(self.forest, *xy.T)][:count]

    def plots_at(self, xy, radius=RADIUS):
        """Round plots with their values."""
        values = self.within(shapely.buffer(shapely.points(xy), radius, quad_segs=32))
        return (
            pd.DataFrame(xy, columns=["x", "y"]).join(values[list(ATTRIBUTES)]).rename_axis("plot")
        )

    def lattice(self, step, rng, *, astray):
        """Plots on a square grid with a random start, and their trees.

        If `astray`, each plot is reported 1 to 3 m from where it lies.
        """
        west, south, east, north = self.forest.bounds
        row, column = np.mgrid[: (north - south) // step + 1, : (east - west) // step + 1].reshape(
            2, -1
        )
        true = (np.column_stack([column, row]) + rng.random(2)) * step + (west, south)
        angle, distance = rng.uniform([0, 1], [2 * np.pi, 3], (len(true), 2)).T
        off = astray * distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        inside = shapely.contains_xy(self.forest, *true.T)
        inside &= shapely.contains_xy(self.forest, *(true + off).T)
        true, off = true[inside], off[inside]
        members = KDTree(self.trees[["x", "y"]]).query_ball_point(true, RADIUS)
        plot = np.repeat(np.arange(len(true)), [len(found) for found in members])
        trees = self.trees.iloc[np.concatenate(members).astype(int)].assign(plot=plot)
        trees[["x", "y"]] += off[plot]
        plots = self.plots_at(true).assign(row=row[inside], column=column[inside])
        plots[["x", "y"]] += off
        return plots, trees

    def drawn_off(self, how, rng, metres=5.0):
        """The same forest on a map that is ``shifted`` or ``warped``, by `metres`."""
        east, north = (Waves.draw(rng, 150) for _ in range(2))
        angle = rng.uniform(0, 2 * np.pi)

        def move(xy):
            if how == "shifted":
                return xy + metres * np.array([np.cos(angle), np.sin(angle)])
            return xy + metres / np.sqrt(2) * np.column_stack([east(*xy.T), north(*xy.T)])

        moved = shapely.make_valid(
            shapely.transform(self.stands.geometry.values, move), method="structure"
        )
        return replace(self, stands=self.stands.set_geometry(gpd.GeoSeries(moved, crs=CRS)))


def simulated(kind, seed, folder):
    """About 60 stands, grown tree by tree and scanned."""
    side = np.sqrt(kind.hectares / 0.75)
    size = {"width": 1000 * side, "height": 750 * side, "n_stands": 60}
    forest = simulate_forest(seed, **size, stand_effect=kind.stand_effect)
    rng, names = np.random.default_rng([seed, 9]), forest.stands["stand"]
    felled = rng.choice(names, round(kind.cut * len(names)), replace=False)
    trees = forest.trees[~forest.trees["stand"].isin(felled)]
    if kind.young:
        young = forest.stands[~names.isin(felled)].sample(
            round(kind.young * len(names)), random_state=rng
        )
        planted = (_planted(stand, forest.mask.union_all(), rng) for stand in young.itertuples())
        trees = pd.concat(
            [trees[~trees["stand"].isin(young["stand"])], *planted], ignore_index=True
        )
    trend = Waves.draw(rng, 600)(trees["x"].to_numpy(), trees["y"].to_numpy())
    trees = trees.assign(volume=trees["volume"] * np.exp(kind.trend * trend))
    write_forest(replace(forest, trees=trees), folder, density=3 / side**2)
    trees = trees.loc[trees["dbh_cm"] >= kind.least_dbh, ["x", "y", "species", "dbh_cm", "volume"]]
    return Site({"points": "tiles"}, forest.stands, forest.mask.union_all(), trees)


def _planted(stand, forest, rng):
    """The trees of a young spruce stand, at 1,200 to 3,000 a hectare."""
    ground = stand.geometry.intersection(forest)
    x, y = _scatter(rng, ground, np.sqrt(1e4 / rng.uniform(1200, 3000)))
    height = rng.uniform(2, 12) * rng.normal(0.85, 0.12, len(x)).clip(0.3)
    dbh = _diameter(height) * rng.lognormal(rng.normal(0, 0.05), 0.11, len(x))
    volume, crown = 0.55 * np.pi * (dbh / 200) ** 2 * height, 0.4 + 0.09 * dbh
    trees = {"x": x, "y": y, "dbh_cm": dbh, "height_m": height, "volume": volume}
    return pd.DataFrame(trees).assign(crown_radius=crown, species="spruce", stand=stand.stand)


def traunstein(census, drawn, folder, sides=(64, 64), least_dbh=0):
    """The census of 18 ha, in rectangular stands or in stands `drawn` from these by canopy height.

    Biomass stands in for volume. `sides` are the metres from north to south and from west to east.
    """
    x0, y0 = 600_000, 5_300_000
    with rasterio.open(census / "chm.tif") as source:
        chm, profile = source.read(1), source.profile
    transform = rasterio.transform.from_origin(x0, y0 + len(chm), 1, 1)
    folder.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        folder / "chm.tif", "w", **profile | {"crs": CRS, "transform": transform}
    ) as out:
        out.write(chm, 1)
    row, column = np.indices(chm.shape)
    down, across = np.floor_divide(chm.shape, sides)
    labels = np.minimum(row // sides[0], down - 1) * across
    labels += np.minimum(column // sides[1], across - 1)
    if drawn:
        labels = _by_height(ndimage.gaussian_filter(np.nan_to_num(chm), 8), labels)
    shapes = features.shapes(
        features.sieve(labels.astype("int32"), min(1500, sides[0] * sides[1] // 2)),
        transform=transform,
    )
    outlines = shapely.coverage_simplify([shapely.geometry.shape(s) for s, _ in shapes], 2)
    stands = gpd.GeoDataFrame(
        {"stand": [f"S{i}" for i in range(len(outlines))]}, geometry=outlines, crs=CRS
    )
    stands["district"] = [f"D{int((x - x0) // 300)}" for x in stands.centroid.x]
    trees = pd.read_csv(census / "trees.csv").query(f"dbh_cm >= {least_dbh}")
    trees = trees.assign(x=trees["x"] + x0, y=trees["y"] + y0, volume=trees["agb_t"])
    trees = trees[["x", "y", "species", "dbh_cm", "volume"]].reset_index(drop=True)
    forest = shapely.box(x0, y0, x0 + chm.shape[1], y0 + chm.shape[0])
    return Site({"chm": "chm.tif"}, stands, forest, trees)


def _by_height(height, labels):
    """Let the squares move towards canopies of like height, by k-means on place and height."""
    from scipy.cluster.vq import kmeans2

    pixels = np.column_stack([*np.indices(height.shape).reshape(2, -1), 8 * height.ravel()])
    start = pd.DataFrame(pixels).groupby(labels.ravel()).mean().to_numpy()
    return kmeans2(pixels, start, minit="matrix")[1].reshape(height.shape)
