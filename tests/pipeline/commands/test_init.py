"""``standwise init`` finds the inputs and writes a project file that passes the check."""

import re
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest

from standwise.metrics.errors import DeliveryError
from standwise.pipeline.commands.init import init_project
from standwise.pipeline.errors import ProjectError
from standwise.pipeline.project.loading import load_project
from tests.pipeline.projects import write_project
from tests.pipeline.sites import CRS, SOUTH, WEST, box, plot_table


def initialise(folder, **options):
    draft = init_project(folder, force=True, **options)
    assert draft.errors == ()
    return load_project(draft.path)


def test_a_simulated_forest(forest, tmp_path):
    project = initialise(forest, output=tmp_path / "p.toml")
    assert project.delivery.points.resolve() == (forest / "tiles").resolve()
    assert project.grid.mask.name == "mask.gpkg"
    assert (project.plots.id, project.plots.cluster, project.plots.radius) == (
        "plot",
        "cluster",
        10,
    )
    assert list(project.attributes) == ["volume", "basal_area"]
    assert project.trees is None


def test_every_commented_line_can_be_used(forest, tmp_path):
    path = init_project(forest, output=tmp_path / "p.toml").path
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", path.read_text(encoding="utf-8"))
    path.write_text(text, encoding="utf-8")
    project = load_project(path)
    assert (project.trees.dbh, project.trees.baf) == ("dbh_cm", None)
    assert project.attributes["volume"].formula.startswith("volume ~ ")


def test_attributes_come_from_the_trees_if_the_plots_have_none(forest, tmp_path):
    folder = shutil.copytree(forest, tmp_path / "copy")
    plots = pd.read_csv(folder / "plots.csv")
    plots[["plot", "x", "y"]].to_csv(folder / "plots.csv", index=False)
    project = initialise(folder)
    assert list(project.attributes) == ["volume", "basal_area", "stem_density", "qmd"]
    assert project.attributes["qmd"].kind == "mean"
    assert project.trees.x == "x"  # the mask's edge needs the stems
    project.path.write_text(project.path.read_text("utf-8").replace("# by =", "by ="), "utf-8")
    assert len(load_project(project.path).attributes["volume"].by) == 2

    # On concentric circles the farthest tree does not tell how many a tree stands for.
    trees = pd.read_csv(folder / "trees.csv")
    centre = plots.set_index("plot").loc[trees["plot"]].reset_index()
    near = np.hypot(trees["x"] - centre["x"], trees["y"] - centre["y"]) < 6
    trees[near | (trees["dbh_cm"] > trees["dbh_cm"].median())].to_csv(folder / "trees.csv")
    with pytest.raises(ProjectError, match="--radius"):
        initialise(folder)


def test_an_existing_file_is_kept(site):
    before = site.path.read_bytes()
    with pytest.raises(ProjectError, match="--force"):
        init_project(site.folder)
    assert site.path.read_bytes() == before


def test_odd_names_and_degrees(site):
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(
        plot_table()["x"], plot_table()["y"]
    )
    columns = {"Nr": range(6), "Lon": lon, "Lat": lat, "Vol (m3/ha)": plot_table()["volume"]}
    (site.folder / "plots.csv").unlink()
    pd.DataFrame({**columns, "Hdom": range(20, 26), "slope": range(6), "top": range(6)}).to_csv(
        site.folder / "Aufnahme '21.csv", sep=";", decimal=",", index=False
    )
    project = initialise(site.folder)
    assert (project.plots.id, project.plots.x, project.plots.crs) == ("Nr", "Lon", "EPSG:4326")
    kinds = {name: attribute.kind for name, attribute in project.attributes.items()}
    assert kinds == {"Vol_m3_ha_estimate": "density", "Hdom": "mean"}


def test_a_missing_system_is_borrowed_or_local(site):
    site.metrics(crs=None)
    assert initialise(site.folder).crs == CRS
    site.stands(crs=None)
    assert initialise(site.folder).crs == "local"
    site.stands(to=4326)
    with pytest.raises(DeliveryError, match="--crs"):
        initialise(site.folder)


@pytest.mark.parametrize(("radius", "cell"), [(9, 16), (10, 16), (15, 27), (7, 12), (2, 10)])
def test_cells_are_about_as_large_as_the_plots(tmp_path, radius, cell):
    write_project(tmp_path)
    assert initialise(tmp_path, radius=radius).grid.cell == cell
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots.assign(area_m2=np.pi * radius**2).to_csv(tmp_path / "plots.csv", index=False)
    assert initialise(tmp_path).grid.cell == cell


def test_without_stands_the_trees_still_give_values(forest, tmp_path):
    folder = shutil.copytree(forest, tmp_path / "copy", ignore=shutil.ignore_patterns("stands.*"))
    draft = init_project(folder)
    assert draft.field_only and not draft.errors and "Without stands" in draft.summary()
    (folder / "trees.csv").unlink()
    with pytest.raises(ProjectError, match=r"No stands found.*standwise stands"):
        initialise(folder)


def test_doubt_is_put_to_the_user(site):
    site.stands(name="old_stands.gpkg")
    (site.folder / "metrics.tif").rename(site.folder / ".hidden.tif")
    with pytest.raises(ProjectError, match=r"(?s)No delivery found.*Name one with --stands"):
        initialise(site.folder)
    site.metrics()
    assert (
        initialise(site.folder, stands=site.folder / "stands.gpkg").stands.path.name
        == "stands.gpkg"
    )


def test_tiled_surfaces_and_layers_of_one_file(site):
    for name in ("metrics.tif", "stands.gpkg", "plots.csv"):
        (site.folder / name).unlink()
    canopy = np.random.default_rng(0).uniform(-15, 30, (100, 150)).clip(0).astype("float32")
    for i in range(2):
        place = {"corner": (WEST + 150 * i, SOUTH + 100), "pixel": 1}
        site.raster(f"rasters/dom_{i}.tif", canopy + 400, **place)
        site.raster(f"rasters/dgm_{i}.tif", np.full_like(canopy, 400), **place)
    centres = [box(x, x + 20).centroid for x in range(0, 300, 50)]
    site.vector("forst.gpkg", centres, layer="punkte", V=range(6))
    site.vector("forst.gpkg", [box(0, 100), box(100, 300)], layer="abt", Abteilung=["1a", "1b"])
    site.vector("forst.gpkg", [box(0, 290)], layer="waldmaske")
    project = initialise(site.folder)
    assert (project.delivery.dsm.name, project.delivery.dtm.name) == ("dom_*.tif", "dgm_*.tif")
    assert (project.plots.layer, project.grid.mask_layer) == ("punkte", "waldmaske")
    assert (project.stands.layer, project.stands.id) == ("abt", "Abteilung")


def test_burgos(shared, tmp_path):
    project = initialise(shared / "data/burgos", output=tmp_path / "project.toml")
    assert (project.plots.id, project.stands.id) == ("Plot_ID", "ID_SMA")
    kinds = {name: attribute.kind for name, attribute in project.attributes.items()}
    assert kinds == {"N": "density", "G": "density", "V": "density", "Dg": "mean"}
    assert project.attributes["V"].candidates == ("P95", "SD_H")


def test_ids_areas_and_coordinates_are_no_attributes_and_no_column_is_dropped(site):
    rng, plots = np.random.default_rng(0), pd.concat([plot_table()] * 2, ignore_index=True)
    plots = plots.drop(columns="volume").assign(plot=range(12), x=plots["x"] + plots.index)
    described = {
        "NUMPARCELA": plots.index % 4 + 7,
        "Lfd": plots.index + 1,
        "AREAPARCEL": rng.choice([200.0, 314.0, 500.0], 12),
        "LONG_UTM": plots["x"] + 0.5,
        "RW": plots["x"] + 0.25,
        "Aufn": 2018 + plots.index % 3,
    }
    values = {f"Q{letter}": rng.uniform(50, 400, 12) for letter in "ABCDEFGHIJKL"}
    plots.assign(**described, **values).to_csv(site.folder / "plots.csv", index=False)
    project = initialise(site.folder)
    assert list(project.attributes) == list(values) and project.plots.area == "AREAPARCEL"


def test_layers_and_columns_that_are_named_are_not_guessed(tmp_path):
    write_project(tmp_path).unlink()
    stands = gpd.read_file(tmp_path / "stands.gpkg").assign(Teil=list("rstuvwxyz"))
    stands[:4].to_file(tmp_path / "all.gpkg", layer="stands")
    stands.to_file(tmp_path / "all.gpkg", layer="new")
    plots = pd.read_csv(tmp_path / "plots.csv")
    a, b = pyproj.Transformer.from_crs(25832, 4326, always_xy=True).transform(plots.x, plots.y)
    plots = plots.assign(a=a, b=b, tag=plots["plot"] + 100, stock=plots["volume"])
    plots.drop(columns=["x", "y"]).to_csv(tmp_path / "plots.csv", index=False)
    named = {"stands": f"{tmp_path / 'all.gpkg'}|layername=new", "stand_id": "teil"}
    named |= {"plot_id": "tag", "x": "a", "y": "b", "plots_crs": "EPSG:4326"}
    project = initialise(tmp_path, attributes=["stock"], **named)
    assert (project.stands.layer, project.stands.id) == ("new", "Teil")
    assert (project.plots.id, project.plots.x, list(project.attributes)) == ("tag", "a", ["stock"])
    with pytest.raises(ProjectError, match="no column 'stok'"):
        initialise(tmp_path, attributes=["stok"], **named)
