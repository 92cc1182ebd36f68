"""``[plots] clips``."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from standwise.pipeline import ProjectError, check_project, run_project
from standwise.pipeline.inputs.load import load_inputs
from standwise.pipeline.inputs.survey_plan import plan_survey
from standwise.pipeline.population.survey import take_survey
from standwise.pipeline.project.loading import load_project
from standwise.pipeline.resources import Resources
from tests.metrics.sources.samples import Cloud, write_las
from tests.pipeline.sites import SOUTH, WEST, box, note

X = np.r_[30.0, 130, 230, 3000 + 100 * np.arange(9)]
TOPS = np.array([10.0, 10, 10, 6, 9, 12, 15, 18, 21, 24, 27, 30])
PROJECT = """
[delivery]
{}
[plots]
path = "plots.csv"
radius = 8
{}
[stands]
path = "stands.gpkg"
id = "stand"
[grid]
mask = "mask.gpkg"
[attributes.volume]
formula = "volume ~ max_z"
"""


def canopy(top, rows, columns):
    return top * (np.indices((rows, columns)).sum(axis=0) % 4 > 0).astype("f4")


def cloud(top, west, south, rows, columns):
    y, x = np.indices((rows, columns)).reshape(2, -1) + 0.5
    height = canopy(top, rows, columns).ravel()
    return Cloud(x + west, y + south, height + 700, height, np.where(height, 5, 2), 1 + 0 * x)


@pytest.fixture
def project(site):
    """Three plots in a delivery of even height, and nine far from it and from its mask."""
    site.raster("chm.tif", canopy(10, 100, 300), pixel=1)
    write_las(site.folder / "all.las", cloud(10, WEST, SOUTH, 100, 300))
    for x, top in zip(WEST + X[2:], [99 / 3, *TOPS[3:]], strict=True):
        site.raster(
            f"rasters/{x:.0f}.tif", canopy(top, 30, 30), pixel=1, corner=(x - 15, SOUTH + 65)
        )
        write_las(site.folder / f"clouds/{x:.0f}.las", cloud(top, x - 15, SOUTH + 35, 30, 30))
    volume = 20 * TOPS + np.resize([3, -3], 12)
    site.plots(pd.DataFrame({"plot": range(12), "x": WEST + X, "y": SOUTH + 50, "volume": volume}))
    gpd.GeoDataFrame(geometry=[box(0, 300)], crs=25832).to_file(site.folder / "mask.gpkg")

    def write(delivery, clips):
        (site.folder / "project.toml").write_text(PROJECT.format(delivery, f'clips = "{clips}"'))
        return site.folder / "project.toml"

    return write


def surveyed(path):
    plan = plan_survey(load_inputs(load_project(path)))
    return take_survey(plan, path.parent / "cache", Resources(1, None, None, None))


@pytest.mark.parametrize(
    ("delivery", "clips"), [('chm = "chm.tif"', "rasters"), ('points = "all.las"', "clouds")]
)
def test_plots_off_the_delivery_are_measured_in_their_clips(project, delivery, clips):
    path = project(delivery, clips)
    survey = surveyed(path)
    np.testing.assert_allclose(survey.sample.table["max_z"], TOPS, atol=1e-3)
    np.testing.assert_allclose(survey.sample.pieces.data["max_z"], TOPS, atol=1e-3)
    assert note(survey.notes, "plots-from-clips").count == 9
    assert not {"little-overlap", "uncovered-plots", "plots-outside-stands"} & {
        n.code for n in survey.notes if n.warning
    }
    assert check_project(path).attributes["volume"].plots == 12


def test_the_clips_enter_the_model_and_no_map(project):
    path = project('chm = "chm.tif"', "rasters")
    estimates = run_project(path).estimates
    assert estimates["estimate"].to_numpy() == pytest.approx(200, abs=5)
    assert shapely.box(*surveyed(path).measurement.grid.bounds).area < 4e4


def test_clips_of_another_kind_or_system(project, site):
    assert note(
        surveyed(project('chm = "chm.tif"', "clouds")).notes, "clips-of-another-kind"
    ).warning
    site.raster("other.tif", canopy(9, 30, 30), pixel=1, crs="EPSG:25833")
    with pytest.raises(ProjectError, match="Reproject the clips"):
        surveyed(project('chm = "chm.tif"', "other.tif"))


def test_clips_beside_ready_made_metrics(project, site):
    site.raster("ready.tif", np.full((10, 30), 11, "f4"), names=["max_z"])
    table = surveyed(project('metrics = "ready.tif"', "clouds")).sample.table
    np.testing.assert_allclose(table["max_z"], [11, 11, 33, *TOPS[3:]], atol=1e-3)
    site.raster("ready.tif", np.full((10, 30), 11, "f4"), names=["zq95"])
    with pytest.raises(ProjectError, match="none of the ready-made"):
        surveyed(project('metrics = "ready.tif"', "clouds"))
