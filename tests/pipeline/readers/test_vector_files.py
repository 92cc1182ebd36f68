"""Vector files as they are passed around: zipped, in folders, curved, in any code page."""

import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from standwise.pipeline.errors import ProjectError
from standwise.pipeline.readers.tables import numbers, read_table
from standwise.pipeline.readers.vectors import Placement, read_vector
from tests.pipeline.sites import CRS, SOUTH, WEST, box, note


def stands(names=("A", "B")):
    shapes = [box(100 * i, 100 * i + 100) for i in range(len(names))]
    return gpd.GeoDataFrame({"stand": list(names)}, geometry=shapes, crs=CRS)


def read(path, shape="Polygon", expect=("stand",), **options):
    notes = []
    frame = read_vector(
        path,
        pyproj.CRS(CRS),
        shape=shape,
        expect=expect,
        placement=Placement(),
        notes=notes,
        **options,
    )
    return frame, notes


@pytest.mark.parametrize(
    "name", ["a.shp", "Wald ö/2024/a.shp", "x/a.gpkg", "x/a.geojson", "x/a.gdb"]
)
def test_a_zip_is_read_wherever_its_layer_lies(tmp_path, name):
    (file := tmp_path / "pack" / name).parent.mkdir(parents=True)
    stands().to_file(file, driver="OpenFileGDB" if name.endswith("gdb") else None)
    archive = tmp_path / "all!.zip"
    shutil.make_archive(archive.with_suffix(""), "zip", tmp_path / "pack")
    with zipfile.ZipFile(archive, "a") as more:
        more.writestr("__MACOSX/x/._a.shp", "junk")
        more.writestr("readme.txt", "junk")
    frame, notes = read(archive)
    assert frame["stand"].tolist() == ["A", "B"] and not notes
    assert frame.area.tolist() == pytest.approx([1e4, 1e4])


def test_namesakes_in_a_zip_are_told_apart_by_their_folders(tmp_path):
    for year, names in (("2020", "AB"), ("2024", "CDE")):
        (tmp_path / "pack" / year).mkdir(parents=True)
        stands(names).to_file(tmp_path / "pack" / year / "stands.shp")
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "pack")
    with pytest.raises(ProjectError, match=r'2020/stands, 2024/stands.*layer = "2020/stands"'):
        read(archive)
    assert read(archive, layer="2024/stands")[0]["stand"].tolist() == list("CDE")


def placemark(name, shape):
    points = " ".join(f"{x},{y}" for x, y in shapely.get_coordinates(shape))
    body = f"<Point><coordinates>{points}</coordinates></Point>"
    if shape.area:
        ring = f"<LinearRing><coordinates>{points}</coordinates></LinearRing>"
        body = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    return f"<Placemark><name>{name}</name>{body}</Placemark>"


@pytest.mark.parametrize("ending", ["kml", "kmz"])
def test_the_folders_of_a_kml_file_are_one_layer(tmp_path, ending):
    a, b, c = map(placemark, "ABC", stands("ABC").to_crs(4326).geometry)
    plot = placemark("P", stands().centroid.to_crs(4326)[0])
    folder = "<Folder><name>{}</name>{}</Folder>".format
    body = folder("West", a + folder("Old", b)) + folder("West", c) + folder("Plots", plot)
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    (path := tmp_path / f"a.{ending}").write_text(text, encoding="utf-8")
    if ending == "kmz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)
    frame, notes = read(path)
    assert sorted(frame["Name"]) == ["A", "B", "C"]
    assert "'Old'" in note(notes, "joined-folders").message
    for options, name in (({"layer": "Old"}, "B"), ({"shape": "Point"}, "P")):
        frame, notes = read(path, **options)
        assert frame["Name"].tolist() == [name] and not any(found.warning for found in notes)


def test_curves_in_wkt_become_polygons(tmp_path):
    west, middle, east = (f"{WEST + x} {SOUTH + y}" for x, y in ((0, 0), (50, 50), (100, 0)))
    texts = [
        f"MULTISURFACE(CURVEPOLYGON(CIRCULARSTRING({west},{east},{west})))",
        box(0, 100).wkt,
        None,
        f"CurvePolygon (CompoundCurve (CircularString ({west},{middle},{east}),({east},{west})))",
    ]
    table = pd.DataFrame({"stand": list("ABCD"), "wkt": texts})
    table.to_csv(path := tmp_path / "a.csv", index=False)
    disc = np.pi * 50**2
    assert read(path)[0].area.tolist() == pytest.approx([disc, 1e4, 0, disc / 2], rel=1e-3)
    table.loc[2, "wkt"] = "CURVEPOLYGON(1"
    table.to_csv(path, index=False)
    with pytest.raises(ProjectError, match="not WKT in row 4"):
        read(path)


@pytest.mark.parametrize("null", ["<Null>", "<NULL>", "(null)", "[NULL]", "<Nulo>"])
def test_a_shown_null_is_an_empty_cell(tmp_path, null):
    path = tmp_path / "a.csv"
    path.write_text(f"id,kind,h\n1,{null},{null}\n{null},Nulla,2.5\n", encoding="utf-8")
    table = read_table(path, text=["id"])
    assert table[["id", "kind"]].fillna("").to_numpy().tolist() == [["1", ""], ["", "Nulla"]]
    np.testing.assert_array_equal(table["h"], [np.nan, 2.5])
    np.testing.assert_array_equal(numbers(pd.DataFrame({"h": [null, "2"]}), "h", ""), [np.nan, 2])


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("encoding", "name", "warns"),
    [
        ("utf-8", "Łąka", None),
        ("cp1252", "Föhre – Süd", False),
        ("cp1250", "Łąka", True),
        ("cp1251", "Сосна", True),
        ("cp932", "杉林一号", True),
    ],
)
def test_a_shapefile_without_its_code_page(tmp_path, packed, encoding, name, warns):
    (path := tmp_path / "pack/x/a.shp").parent.mkdir(parents=True)
    stands([name]).to_file(path, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    if packed:
        path = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "pack")
    frame, notes = read(path)
    assert [found.warning for found in notes] == ([] if warns is None else [warns])
    assert (frame["stand"][0] == name) == (not warns)
    frame, notes = read(path, encoding=encoding)
    assert frame["stand"][0] == name and not notes
