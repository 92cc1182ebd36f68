"""The project and the styles, as real QGIS reads them."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS
from rio_cogeo.cogeo import cog_validate

from standwise.pipeline import run_project
from standwise.pipeline.outputs.geopackage import write_layer
from standwise.pipeline.outputs.qgis.legends import even_classes, round_steps
from standwise.pipeline.outputs.qgis.raster_styles import style_metrics
from standwise.pipeline.outputs.qgis.stored_styles import style_crowns
from tests.pipeline import projects
from tests.pipeline.system_qgis import fresh_environment, run_script

NAMES = ["<script>alert(1)</script>", "=1+1", "[% 1+1 %]", "a&b 'c' \"d\" \\ $x$", *"EFGHI", "far"]
ID = "name \"%]<i>'\\"
GROUP = "a|b <u>"


@pytest.fixture(scope="module")
def qgis(tmp_path_factory):
    """Opens a folder of results in QGIS."""
    environment = fresh_environment(tmp_path_factory.mktemp("qgis"))
    script = Path(__file__).with_name("open_in_qgis.py")
    return lambda folder: json.loads(run_script(environment, script, folder))


@pytest.fixture(scope="module")
def moved(demo, qgis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("moved") / "Wälder & more"
    shutil.copytree(demo / "results", folder, ignore=shutil.ignore_patterns(".standwise"))
    return folder, qgis(folder)


def named(found, name):
    (layer,) = (layer for layer in found["project"]["layers"] if layer["name"] == name)
    return layer


def assert_sound(found):
    """QGIS's own styles are grey bands and single symbols."""
    assert found["faults"] == []
    for layer in [*found["alone"].values(), *found["project"]["layers"]]:
        assert layer["valid"], layer["name"]
        assert layer["renderer"] in (
            "RuleRenderer",
            "singlebandpseudocolor",
            "paletted",
            "hillshade",
        )
        assert not layer.get("errors"), layer["name"]
        for feature in layer.get("features", ()):
            assert feature["rules"], layer["name"]


def test_every_layer_is_valid_and_styled_after_a_move(moved):
    folder, found = moved
    assert_sound(found)
    assert {"stands", "district", "region", "plots", "segments"} < set(found["alone"])
    sources = {Path(layer["source"].split("|")[0]) for layer in found["project"]["layers"]}
    further = {folder / f"basal_area_{role}.tif" for role in ("se", "extrapolated")}
    assert sources == {folder / "inventory.gpkg", *folder.glob("*.tif")} - further
    assert all(len(layer["colours"]) > 1 for layer in found["project"]["layers"])


def test_the_project_opens_on_the_first_stand_map(moved):
    folder, found = moved
    project = found["project"]
    assert project["groups"] == ["Plots and boundaries", "Maps: tick one"]
    shown = ["Plots: volume", "district: outlines", "Stands: volume (m³/ha)", "Terrain"]
    assert project["shown"] == shown
    assert project["code"] == "EPSG:25832"
    assert {layer["crs"] for layer in project["layers"]} == {project["crs"]}
    bounds = gpd.read_file(folder / "inventory.gpkg", layer="stands").total_bounds
    margins = (np.array(project["view"]) - bounds) * [-1, -1, 1, 1]
    assert ((margins > 0) & (margins < 60)).all()


def test_one_tick_shows_one_map(moved):
    project = moved[1]["project"]
    overlays = ["Plots: volume", "district: outlines"]
    assert project["ticked"]["Errors of the stands"][2] == "Stands: relative error of volume"
    assert len(project["ticked"]) == 11
    assert all(shown[:2] == overlays and len(shown) == 4 for shown in project["ticked"].values())


def test_the_layout_shows_all_stands_at_a_round_scale(moved):
    project = moved[1]["project"]
    layout = project["layout"]
    assert layout["exported"] and layout["scale"] == pytest.approx(5000)
    assert ((np.array(layout["extent"]) - project["view"]) * [-1, -1, 1, 1] >= 0).all()
    assert layout["texts"]["Title"].startswith("Forest inventory: ")
    assert layout["texts"]["Date"].startswith("Figures as of the scan, year not given")
    assert layout["linked"] == ["Legend", "North arrow", "Scale bar"]
    assert layout["bar"] == pytest.approx(
        [100, 20], rel=0.05
    )  # metres and millimetres of a segment


def test_files_alone_look_as_in_the_project(moved):
    _, found = moved
    alone = found["alone"]
    stands = alone["stands"]
    assert stands["legend"] == named(found, "Stands: volume (m³/ha)")["legend"]
    assert stands["legend"][:-2] == alone["volume.tif"]["legend"]
    assert all(label.endswith(" m³/ha") for label in alone["volume.tif"]["legend"])
    assert "#fde725" in stands["colours"] and "#fde725" in alone["volume.tif"]["colours"]
    assert {"volume, relative error", "basal_area"} < set(stands["styles"])
    assert stands["aliases"]["volume_total"] == "Volume, total (m³)"
    assert all("user's accuracy" in label for label in alone["volume_classes.tif"]["legend"])
    assert alone["dtm.tif"]["renderer"] == "hillshade"


def test_each_stand_is_in_the_class_that_the_legend_names(moved):
    folder, found = moved
    stands = gpd.read_file(folder / "inventory.gpkg", layer="stands")
    for row, feature in zip(stands.itertuples(), found["alone"]["stands"]["features"], strict=True):
        label, *more = feature["rules"]
        limits = [float(word) for word in label.replace(",", "").split() if word.isdigit()]
        limits = {"up": [0, *limits], "over": [*limits, np.inf]}.get(label.split()[0], limits)
        assert limits[0] < row.volume <= limits[1]
        assert len(more) == (row.volume_extrapolated > 0.2)
        assert feature["label"].startswith(f"{row.stand}\n{row.volume:.0f} ± ")


def test_stands_show_their_main_species_and_a_pie(moved):
    folder, found = moved
    stands = gpd.read_file(folder / "inventory.gpkg", layer="stands")
    features = named(found, "Stands: main species by volume")["features"]
    for row, feature in zip(stands.itertuples(), features, strict=True):
        assert feature["rules"][0] == row.volume_main
        assert len(feature["rules"]) == 1 + bool(row.volume_main_note)
        assert f"spruce: {row.volume_spruce:.0f} (" in feature["tip"]
    diagram = named(found, "Stands: volume by species")["diagram"]
    assert diagram == {"kind": "Pie", "labels": ["spruce", "pine", "beech"]}
    assert named(found, "Stands: volume by species")["legend"] == [*diagram["labels"], "stand"]


def test_the_rasters_are_cloud_optimised(demo):
    rasters = list((demo / "results").glob("*.tif"))
    assert len(rasters) >= 10
    for path in rasters:
        assert cog_validate(path, strict=True, quiet=True) == (True, [], []), path.name


def test_names_stay_text_and_gaps_stand_out(qgis, tmp_path):
    tmp_path /= "[% 1+1 %]"
    text = projects.PROJECT.replace('id = "stand"', f"id = {json.dumps(ID)}")
    text = text.replace('"district"', json.dumps(GROUP)).replace("m3/ha", "<b>[% 2 %]")
    project = projects.write_project(tmp_path, text.replace('"plot"', '"plot"\nexclude = [1]'))
    squares = [projects.box(x, y, x + 64, y + 64) for x in (0, 64, 128) for y in (0, 64, 128)]
    outlines = [*squares, projects.box(300, 0, 364, 64)]
    projects.write_stands(tmp_path, outlines, **{ID: NAMES, GROUP: ["x", "y"] * 5})
    run_project(project, workers=1)
    found = qgis(tmp_path / "results")
    found["alone"].pop(GROUP)  # QGIS itself cannot name such a layer
    assert_sound(found)
    assert [
        f["label"][0] for f in named(found, f"{GROUP}: relative error of volume")["features"]
    ] == ["x", "y"]
    features = found["alone"]["stands"]["features"]
    for name, feature in zip(NAMES, features, strict=True):
        assert feature["label"].split("\n")[0] == name
        tip = ElementTree.fromstring(f"<p>{feature['tip'].replace('<br>', '')}</p>")
        assert [part.tag for part in tip.iter()] == ["p", "b", "b", "i"]
        assert (tip[0].text, tip[0].tail) == (f"{ID} {name}", "Volume (<b>[% 2 %]): ")
    assert features[-1]["rules"] == ["no estimate"]
    assert found["project"]["layout"]["texts"]["Title"] == "Forest inventory: [% 1+1 %]"
    assert [f["rules"] for f in found["alone"]["plots"]["features"][:2]] == [
        ["left out"],
        ["in the fit"],
    ]


@pytest.mark.parametrize("crs", [None, "+proj=tmerc +lon_0=10.3 +x_0=640000 +ellps=GRS80"])
def test_local_and_custom_coordinates(qgis, tmp_path, crs):
    project = projects.write_project(tmp_path, f'crs = "{crs or "local"}"' + projects.PROJECT)
    with rasterio.open(tmp_path / "chm.tif") as raster:
        profile, canopy = raster.profile, raster.read()
    with rasterio.open(tmp_path / "chm.tif", "w", **profile | {"crs": crs}) as raster:
        raster.write(canopy)
    stands = gpd.read_file(tmp_path / "stands.gpkg").set_crs(crs, allow_override=True)
    (tmp_path / "stands.gpkg").unlink()
    write_layer(tmp_path / "stands.gpkg", "stands", stands)
    run_project(project, workers=1)
    found = qgis(tmp_path / "results")
    assert_sound(found)
    (system,) = {found["project"]["crs"], *(layer["crs"] for layer in found["project"]["layers"])}
    assert CRS(system).equals(crs) if crs else system == ""
    metres, millimetres = found["project"]["layout"]["bar"]
    west, _, east, _ = found["project"]["layout"]["extent"]
    assert metres / millimetres == pytest.approx((east - west) / 212, rel=0.05)
    assert found["project"]["view"][0] == pytest.approx(projects.WEST, abs=10)


def test_crowns_and_metrics_alone(qgis, tmp_path):
    canopy = projects.write_project(tmp_path / "in").with_name("chm.tif")
    for command, name in (("crowns", "crowns.gpkg"), ("metrics", "als.2024.tif")):
        done = projects.standwise(command, canopy, "-o", tmp_path / name, "--workers", 1)
        assert done.exit_code == 0, done.output
    found = qgis(tmp_path)
    assert_sound(found | {"project": {"layers": []}})
    assert [layer["legend"][-1][-2:] for layer in found["alone"].values()] == [" m", " m"]


def test_a_users_style_of_metrics_is_kept(demo, tmp_path):
    raster, style = tmp_path / "m.tif", tmp_path / "m.qml"
    shutil.copy(demo / "results" / "chm.tif", raster)
    style_metrics(raster)
    first = style.read_bytes()
    shutil.copy(demo / "results" / "metrics.tif", raster)
    style_metrics(raster)
    assert style.read_bytes() != first
    style.write_text("<qgis/>")
    style_metrics(raster)
    assert style.read_text() == "<qgis/>"


def test_many_segments_wait_for_a_close_view(tmp_path, monkeypatch):
    monkeypatch.setattr("standwise.pipeline.outputs.qgis.stored_styles.MANY_SEGMENTS", 2)
    table = pd.DataFrame({"top_z": [5.0, 20.0, 30.0]})
    frame = gpd.GeoDataFrame(table, geometry=[projects.box(0, 0, 1, 1)] * 3, crs=projects.CRS)
    write_layer(tmp_path / "c.gpkg", "segments", frame)
    style_crowns(tmp_path / "c.gpkg", "segments")
    with closing(sqlite3.connect(tmp_path / "c.gpkg")) as database:
        (style,) = database.execute("SELECT styleQML FROM layer_styles").fetchone()
    root = ElementTree.fromstring(style)
    assert (root.get("hasScaleBasedVisibilityFlag"), root.get("minScale")) == ("1", "10000")


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e7, 1e7), st.floats(0, 1e7))
def test_any_range_gets_rising_classes(low, width):
    steps = round_steps(low, low + width, 9)
    assert steps[0] <= low + 1e-6 and low + width - 1e-6 <= steps[-1]
    legend = even_classes(low, low + width, "m")
    assert (np.diff(legend.breaks) > 0).all()
    assert 3 <= len(set(legend.labels)) == len(set(legend.colours)) == len(legend.breaks) + 1 <= 11
