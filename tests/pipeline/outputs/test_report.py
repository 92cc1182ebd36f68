"""The report of every kind of run."""

import re
from base64 import b64decode
from html.parser import HTMLParser
from io import BytesIO

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio.features
import shapely
from PIL import Image

from standwise.common.notes import Note
from standwise.estimation.methods import METHODS
from standwise.pipeline import read_results, run_project
from standwise.pipeline.outputs.qgis.legends import MISSING, Legend, pretty_unit
from standwise.pipeline.outputs.qgis.themes import Theme
from standwise.pipeline.outputs.report import methods
from standwise.pipeline.outputs.report.charts import one_to_one
from standwise.pipeline.outputs.report.maps import MapFrame
from standwise.pipeline.outputs.report.outlines import Outlines
from standwise.pipeline.outputs.report.overview import card
from tests.pipeline.projects import PROJECT, SOUTH, WEST, box, write_project, write_stands


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.source = (folder / "results" / "report.html").read_text(encoding="utf-8")
        self.tags, self.links, self.texts = set(), [], []
        self.feed(self.source)
        self.text = " ".join(self.texts)
        assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'"data:[^"]*"', "", self.source))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip())


def report(project):
    run_project(project, workers=1)
    return Page(project.parent)


def pixels(image):
    return np.asarray(Image.open(BytesIO(b64decode(image.split(",")[1]))).convert("RGB"))


def test_the_demo_has_every_part_in_one_file(demo):
    page, results = Page(demo), read_results(demo / "results")
    parts = [
        *("The region", "Stands: volume (m³/ha)", "Volume by species", "Volume by diameter class"),
        *("The run raised no warning.", "Stands (60)", "Stand estimates with 95% intervals"),
        *("Observed against predicted", "Residuals of unit-bayes", "Semivariogram of unit-bayes"),
        *("Cumulative distribution of the errors", "Cells against segments", "Class accuracy"),
        "References",
    ]
    places = [page.texts.index(part) for part in parts]
    assert places == sorted(places)
    assert all(link.startswith(("#", "data:image/png", "sheets.html")) for link in page.links)
    assert not {"script", "link"} & page.tags
    assert all(note.message in page.texts for note in results.notes)
    region = results.estimates.query("level == 'region'").iloc[0]
    first = page.texts[page.texts.index("The region") :][:6]
    interval = f"{region['ci_low']:.0f} to {region['ci_high']:.0f}"
    assert first[1:] == ["Volume", f"{region['estimate']:.0f}", "m³/ha", "95% interval", interval]


def test_the_methods_tell_of_this_run(demo, tmp_path):
    text = Page(demo).text
    assert "from 132 field plots and a point cloud" in text and "Mandallaz, D. (2013)" in text
    text = report(write_project(tmp_path)).text
    assert "from 35 field plots and a canopy height model" in text and "Battese, G. E." in text
    assert "Mandallaz" not in text and "segment" not in text


def test_every_estimator_is_described_with_a_reference():
    assert set(methods._ESTIMATORS) == set(METHODS)
    for text in methods._ESTIMATORS.values():
        assert set(re.search(r"\((.*?)\)", text)[1].split("; ")) <= set(methods._REFERENCES)


def test_a_card_counts_stems_and_repeats_no_warning():
    figures = {"": 500.0, "_ci_low": 400.0, "_ci_high": 650.0, "_total": 10_000.0}
    region = pd.Series({f"n{k}": v for k, v in figures.items()} | {"n_note": "Told. Not yet."})
    theme = Theme("n", pretty_unit("1/ha"), Legend((), (), ()), 0, None)
    found = card(region, theme, [Note("fit", "n: Told.", warning=True)])
    assert list(found.facts.values()) == ["400 to 650", "10,000 stems", "8,000 to 13,000"]
    assert found.note == "Not yet."


def test_names_stay_text_and_warnings_come_first(tmp_path):
    project = write_project(tmp_path, PROJECT.replace("m3/ha", "<u>$x$"))
    names = ["=1+1", "{{ 7 * 7 }}", "<script>alert(1)</script>"]
    outlines = [box(0, 0, 96, 192), box(96, 0, 192, 192), box(300, 0, 364, 64)]
    write_stands(tmp_path, outlines, stand=names, district=["<img src=x>"] * 3)
    page = report(project)
    assert {*names, "<img src=x>", "<u>$x$", "no estimate"} < set(page.texts)
    assert not {"script", "img", "u"} & page.tags
    assert page.text.index("Before relying on these") < page.text.index("Stands: volume")
    assert page.text.index(f"with no estimate: {names[2]}") < page.text.index("Stands (3)")
    assert "sheets.html#stand=%3D1%2B1" in page.links


def test_plots_without_coordinates(tmp_path):
    project = write_project(tmp_path, PROJECT.replace('"plot"', '"plot"\nstand = "stand"'))
    plots = pd.read_csv(tmp_path / "plots.csv")
    place = (plots.pop("x") - WEST) // 64 * 3 + (plots.pop("y") - SOUTH) // 64
    plots.assign(stand=[chr(ord("A") + i) for i in place]).to_csv(
        tmp_path / "plots.csv", index=False
    )
    page = report(project)
    assert "Observed against fitted" in page.texts and "field plot" not in page.texts
    assert "Fay, R. E." in page.text


def test_one_stand_a_mean_and_a_method_that_fails(tmp_path):
    more = 'kind = "mean"\nmethods = ["direct", "area-eblup"]\n'
    project = write_project(tmp_path, PROJECT + more)
    write_stands(tmp_path, [box(0, 0, 192, 192)])
    page = report(project)
    assert "area-eblup: no estimates" in page.text and "Methods compared" in page.texts
    assert "Total" not in page.text and "Herriot" not in page.text


def test_the_support_search(tmp_path):
    page = report(write_project(tmp_path, PROJECT + "[support_search]\nradii = [5, 11]\n"))
    assert {"The best area around a plot (support search)", "5.0", "11.0"} < set(page.texts)


def test_a_map_has_north_up_and_loses_no_stand():
    outlines = [
        box(0, 500, 1000, 1000),
        box(0, 0, 1000, 400),
        box(500, 450, 500.1, 450.1),
        shapely.Polygon(),
    ]
    table = {"v": [5.0, np.nan, 15.0, 1.0], "v_extrapolated": 0.0}
    stands = gpd.GeoDataFrame(table, geometry=outlines)
    legend = Legend((5.0,), ("#ff0000", "#0000ff"), ("low", "high"))
    sheet = MapFrame.around(stands)
    image = pixels(sheet.estimates(stands, Theme("v", "", legend, 0, None)).image)
    assert [f"#{bytes(image[row, 100]).hex()}" for row in (100, 800)] == ["#ff0000", MISSING]
    assert set(np.unique(sheet.stand)) == {-1, 0, 1, 2}
    assert sheet.scale_bar == (pytest.approx(200 / sheet.pixel, abs=0.1), "200 m")


@pytest.mark.parametrize("seed", range(3))
def test_outlines_are_drawn_as_gdal_draws_them(seed):
    rng = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(rng.uniform(30, 170, (40, 2))), rng.uniform(2, 25, 40))
    holed = shapely.difference(discs[:10], shapely.buffer(discs[:10], -1.5))
    pairs = shapely.union(shapely.difference(discs[10:20], discs[:10]), holed[::-1])
    shapes = np.array([*holed, shapely.Polygon(), *pairs, *discs[20:], shapely.MultiPolygon()])
    outlines = Outlines.of(shapes)
    sizes = np.nan_to_num((outlines.boxes[:, 2:] - outlines.boxes[:, :2]).prod(axis=1))
    order = [i for i in np.argsort(-sizes, kind="stable") if sizes[i]]
    place = rasterio.Affine(0.5, 0, 0, 0, -0.5, 200)
    expected = rasterio.features.rasterize(
        [(shapes[i], i) for i in order], (400, 400), -1, transform=place, dtype="int32"
    )
    assert (outlines.raster(0, 200, 0.5, (400, 400)) != expected).mean() < 2e-4


def test_a_chart_puts_points_where_its_axes_say():
    chart = one_to_one("", "", "", [0, 100], [100, np.nan])
    chart.dots([0, 100], [100, np.nan])
    (left, low), (top, high) = chart.x_ticks[0], chart.y_ticks[-1]
    assert (low, high) == ("0", "100") and top < chart.y_ticks[0][0]
    assert chart.traces[-1].path == f"M{left} {top}h.01"
