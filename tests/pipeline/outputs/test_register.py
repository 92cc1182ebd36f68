"""register.xlsx beside the CSV files, and the labels that people read."""

from datetime import datetime

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from standwise.pipeline import ProjectError, check_project, query_project, read_results, run_project
from standwise.pipeline.outputs import run_register
from tests.pipeline import projects

FIGURES = {
    "estimate": "{label} ({unit}/ha)",
    "se": "{label}, standard error ({unit}/ha)",
    "total": "{label}, total ({unit})",
    "total_se": "{label}, standard error of the total ({unit})",
}
LIMITS = {
    "ci_low": "{label}, 95% interval from ({unit}/ha)",
    "ci_high": "{label}, 95% interval to ({unit}/ha)",
}
TEXTS = ["=1+1", "007", "#N/A", "+49", "<b>&", "Müller", "1e5", "a\nb", "@x", "far"]
LABELLED = """
label = "=Vorrat"
parts = ["pine", "fir"]
labels = { pine = "Kiefer", volume_fir = "Tanne" }
"""


def sheets(path):
    return pd.read_excel(path, None, dtype=object, keep_default_na=False, na_values=[""])


def assert_equal(sheet, rows, label, unit, headings):
    for column, heading in headings.items():
        found = sheet[heading.format(label=label, unit=unit)].to_numpy(float)
        assert found == pytest.approx(rows[column].to_numpy(), rel=1e-14, nan_ok=True), column


def test_the_register_equals_estimates_csv(demo):
    book = sheets(demo / "results" / "register.xlsx")
    breakdowns = ["Volume by species", "Volume by diameter class"]
    assert list(book) == ["Stands", "By district", "Region", *breakdowns, "Notes"]
    results = read_results(demo / "results")
    table = pd.read_csv(demo / "results" / "estimates.csv")
    table[["total", "total_se"]] = results.estimates[["total", "total_se"]]
    table, checked = table[table["method"] == "unit-bayes"], 0
    named = {"volume": ("Volume", "m³", "Stands"), "basal_area": ("Basal area", "m²", "Stands")}
    for title, each in zip(
        breakdowns, results.record["attributes"]["volume"]["breakdowns"], strict=True
    ):
        named |= {k: (f"Volume, {v['label']}", "m³", title) for k, v in each["parts"].items()}
    for (level, name), rows in table.groupby(["level", "attribute"]):
        label, unit, title = named[name]
        if level == "region":
            sheet = book["Region"][book["Region"]["Attribute"] == label]
            headings = {"estimate": "Estimate", "se": "Standard error", "total": "Total"}
        else:
            sheet = book[title if level == "stands" else "By district"]
            headings = FIGURES | (LIMITS if title == "Stands" else {})
            assert sheet.iloc[:, 0].tolist() == rows["area"].tolist()
        assert_equal(sheet, rows, label, unit, headings)
        checked += len(rows)
    assert checked == 9 * 65
    assert {note.message for note in results.notes} < set(book["Notes"]["Text"])


def write_labelled(folder, keys=LABELLED):
    text = projects.PROJECT.replace('"chm.tif"', '"chm.tif"\nyear = 2016')
    text = text.replace('["district"]', '["a/b:[c]"]\nshow = ["owner", "age"]')
    project = projects.write_project(folder, text + keys)
    plots = pd.read_csv(folder / "plots.csv").eval("volume = (volume - 200).clip(0)")
    plots.eval("pine = volume * plot / 40").eval("fir = volume - pine").to_csv(folder / "plots.csv")
    squares = [projects.box(x, y, x + 64, y + 64) for x in (64, 128) for y in (0, 64, 128)]
    strips = [projects.box(0, y, 16, y + 64) for y in (0, 64, 128)]
    columns = {"owner": TEXTS, "age": range(10), "a/b:[c]": ["x", "y"] * 5, "big": 10**17 + 1}
    columns["thinned"] = pd.Timestamp("2015-03-01T12:00Z")
    projects.write_stands(folder, [*squares, *strips, projects.box(300, 0, 364, 64)], **columns)
    return project


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_project(write_labelled(tmp_path_factory.mktemp("register")), workers=1)


def test_text_stays_text_and_numbers_are_numbers(results):
    book = openpyxl.load_workbook(results.folder / "register.xlsx")
    assert book.sheetnames == ["Stands", "By a b c", "Region", "=Vorrat by part", "Notes"]
    assert not any(cell.data_type in "fe" for sheet in book for row in sheet for cell in row)
    sheet = book["Stands"]
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("B2", sheet.dimensions)
    columns = {heading.value: cells for heading, *cells in sheet.columns}
    assert list(columns)[:5] == ["stand", "row_id", "district", "owner", "age"]
    assert [cell.value for cell in columns["owner"]] == TEXTS
    first = [columns[name][0].value for name in ("age", "big", "thinned", "Forest area (ha)")]
    assert first == [0, "100000000000000001", datetime(2015, 3, 1, 12), pytest.approx(0.4096)]
    volume = columns["=Vorrat (m³/ha)"][0]
    assert volume.number_format == "#,##0" and volume.value % 1


def test_odd_figures_are_as_in_the_csv_and_say_why(results):
    stands = sheets(results.folder / "register.xlsx")["Stands"]
    rows = results.estimates.query("level == 'stands' and attribute == 'volume'")
    assert_equal(stands, rows, "=Vorrat", "m³", FIGURES | LIMITS)
    negative = (rows["estimate"] < 0).to_numpy()
    assert negative.any() and stands["Notes"][negative].str.contains("is negative").all()
    assert np.isnan(stands["=Vorrat (m³/ha)"].iloc[-1]) and len(stands["Notes"].iloc[-1]) > 10


def test_labels_are_read_and_names_stay(results):
    assert str(results).startswith("=Vorrat: ")
    stands = projects.layer(results.folder.parent, "stands")
    assert {"volume", "volume_pine"} < set(stands)
    assert set(stands["volume_main"].dropna()) <= {"Kiefer", "Tanne"}
    for name in ("report.html", "sheets.html"):
        page = (results.folder / name).read_text(encoding="utf-8")
        assert all(text in page for text in ("=Vorrat", "Kiefer", "Figures as of 2016"))
    assert '"name": "owner"' in page and '"007"' in page


def test_a_query_writes_the_register_of_its_areas(results, tmp_path):
    areas = gpd.read_file(results.folder.parent / "stands.gpkg")[:3].assign(stand=["A", "B", "B"])
    areas.to_file(tmp_path / "areas.gpkg")
    output = tmp_path / "out.xlsx"
    answer = query_project(results.folder, tmp_path / "areas.gpkg", id="stand", output=output)
    book, rows = sheets(output), answer.table.groupby("attribute").get_group
    assert list(book) == ["Areas", "=Vorrat by part", "Notes"]
    assert_equal(book["Areas"], rows("volume"), "=Vorrat", "m³", FIGURES | LIMITS)
    assert_equal(book["=Vorrat by part"], rows("volume_fir"), "=Vorrat, Tanne", "m³", FIGURES)
    described = book["Areas"][["stand", "district", "owner"]].fillna("").to_numpy().tolist()
    assert described == [["A", "west", "=1+1"], ["B", "west", ""]]
    warnings = {note.message for note in results.notes if note.warning}
    assert warnings and {"Figures as of 2016", *warnings} < set(book["Notes"]["Text"])


def test_a_large_run_leaves_the_register_to_query(tmp_path, monkeypatch):
    project = projects.write_project(tmp_path)
    assert (run_project(project, workers=1).folder / "register.xlsx").exists()
    monkeypatch.setattr(run_register, "MOST_ESTIMATES", 8)
    results = run_project(project, workers=1)
    assert "no-register" in {note.code for note in results.notes}
    assert not (results.folder / "register.xlsx").exists()


def test_wrong_labels_and_columns_are_named(tmp_path):
    project = write_labelled(tmp_path, LABELLED.replace("Tanne", "Kiefer"))
    with pytest.raises(ProjectError, match="gives two parts one label"):
        run_project(project, workers=1)
    project.write_text(project.read_text("utf-8").replace('"owner"', '"onwer"'), "utf-8")
    with pytest.raises(ProjectError, match=r"onwer.*owner"):
        run_project(project, workers=1)
    project = write_labelled(tmp_path, LABELLED.replace("pine =", "pines ="))
    assert "'pines', which is no part. Did you mean 'pine'?" in check_project(project).summary()
