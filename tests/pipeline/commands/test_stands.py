"""``standwise stands`` on canopy models whose stands are known."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

from standwise.metrics import DeliveryError
from standwise.metrics.delineation import sweep
from standwise.pipeline import ProjectError, draw_stands
from tests.pipeline.projects import CRS, SOUTH, WEST, box, standwise


def write_raster(path, bands, pixel=2.0, names=()):
    bands = np.array(bands, "float32", ndmin=3)
    count, height, width = bands.shape
    transform = rasterio.Affine(pixel, 0, WEST, 0, -pixel, SOUTH + height * pixel)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, CRS, transform, "float32", np.nan
    ) as raster:
        raster.write(bands)
        for band, name in enumerate(names, 1):
            raster.set_band_description(band, name)
    return path


def patchwork(side, seed=0):
    """Pixels of 2 m, in patches of about a hectare with crowns and gaps."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, side, (round(side**2 / 2500), 2))
    places = np.indices((side, side)).reshape(2, -1).T
    patch = np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1).reshape(side, side)
    crowns = rng.uniform(0.7, 1, patch.shape) * (rng.random(patch.shape) > 0.05)
    return rng.uniform(3, 35, len(centres))[patch] * crowns


def write_areas(path, polygons, **columns):
    gpd.GeoDataFrame(columns, geometry=list(polygons), crs=CRS).to_file(path)
    return path


def assert_tiles(stands, land):
    shapes = stands.geometry.to_numpy()
    assert shapely.is_valid(shapes).all() and set(stands.geom_type) == {"Polygon"}
    assert shapely.coverage_is_valid(shapes)
    assert shapely.area(shapes).sum() == pytest.approx(land.area, abs=0.01)
    assert shapely.symmetric_difference(shapely.union_all(shapes), land).area < 0.01


def codes(drawn):
    return {note.code: note.warning for note in drawn.notes}


def test_a_slanting_border_is_found_and_has_no_steps(tmp_path):
    row, column = np.indices((100, 100))
    path = write_raster(tmp_path / "chm.tif", np.where(column > 25 + row / 2, 25, 1))
    drawn = draw_stands(path, area=2)
    assert_tiles(drawn.stands, box(0, 0, 200, 200))
    border = shapely.intersection(*drawn.stands.geometry)
    true = shapely.LineString([(WEST + 51, SOUTH + 200), (WEST + 151, SOUTH)])
    assert shapely.hausdorff_distance(border, true) < 6
    assert border.length < 1.02 * true.length  # steps would make it 1.34 times as long
    assert not any(codes(drawn).values())


def test_cover_parts_stands_of_one_height(tmp_path):
    heights = np.full((100, 100), 20.0)
    heights[:35:2] = 0
    stands = draw_stands(write_raster(tmp_path / "chm.tif", heights), area=2).stands
    assert stands.area.tolist() == pytest.approx([14_000, 26_000], rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_leave_no_seam_and_borders_are_kept(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(sweep, "_BLOCK_CELLS", 50)
    monkeypatch.setattr(sweep, "_BLOCK_STANDS", 1)
    path = write_raster(tmp_path / "chm.tif", patchwork(300, seed))
    forest = box(0, 0, 600, 600).centroid.buffer(290).difference(box(250, 250, 310, 330))
    owners = np.random.default_rng(seed).uniform(100, 500, (4, 2)) + np.array([WEST, SOUTH])
    cells = shapely.voronoi_polygons(shapely.multipoints(owners), extend_to=forest)
    estates = shapely.intersection(shapely.get_parts(cells), forest)
    within = write_areas(tmp_path / "estates.gpkg", estates, owner=range(4))
    stands = draw_stands(path, area=0.5, min_area=0.2, within=within).stands

    assert_tiles(stands, forest)
    outside = shapely.difference(stands.geometry.to_numpy(), estates[stands["owner"]])
    assert shapely.area(outside).max() < 1e-6
    assert stands.area.min() >= 2000 and stands.area.mean() == pytest.approx(5000, rel=0.1)
    edges = shapely.boundary([*sweep._blocks(estates, 200)])
    seams = shapely.intersection(shapely.union_all(edges), stands.boundary.union_all())
    assert len(edges) == 9 and seams.length == 0


def test_an_even_canopy_gives_even_stands(tmp_path):
    stands = draw_stands(write_raster(tmp_path / "chm.tif", np.full((200, 200), 20)), area=1).stands
    assert len(stands) == 16 and stands.area.max() < 25_000


def test_land_without_heights_is_left_out_and_small_holes_are_not(tmp_path):
    heights = patchwork(200)
    heights[50:60, 50:60] = heights[:, 150:] = np.nan
    heights[:10, 190:] = 20
    path = write_raster(tmp_path / "chm.tif", heights)
    drawn = draw_stands(path, area=1)
    assert_tiles(drawn.stands, box(0, 0, 300, 400))
    assert codes(drawn)["small-patches"] is False
    drawn = draw_stands(
        path, area=1, within=write_areas(tmp_path / "a.gpkg", [box(9, 9, 350, 200)])
    )
    assert codes(drawn)["uncovered-areas"] and drawn.stands.total_bounds[2] < WEST + 310


def test_odd_areas_are_told_of_and_their_names_are_kept(tmp_path):
    path = write_raster(tmp_path / "chm.tif", patchwork(150))
    polygons = [box(0, 0, 300, 250), box(50, 50, 80, 80), box(0, 260, 200, 260.2)]
    columns = {"stand": ["=A", "007", "c"], "hectares": [7.5, 0.09, 0.004]}
    drawn = draw_stands(path, area=1, within=write_areas(tmp_path / "a.gpkg", polygons, **columns))
    assert_tiles(drawn.stands, polygons[0])
    told = {"overlapping-areas": True, "small-areas": False, "slivers": False}
    assert told.items() <= codes(drawn).items()
    assert list(drawn.stands) == ["stand", "stand_within", "geometry"]
    assert drawn.stands.query("stand_within == '007'").area.tolist() == pytest.approx([900])


def test_ready_made_metrics_need_a_band_of_heights(tmp_path):
    heights = np.where(np.indices((10, 10))[1] < 3, 8, 24)
    path = write_raster(tmp_path / "metrics.tif", [heights.T, heights], 20, ["id", "Elev.P95"])
    assert draw_stands(path, area=2).stands.area.tolist() == pytest.approx([12_000, 28_000])
    write_raster(path, [heights, heights], 20, ["red", "green"])
    with pytest.raises(DeliveryError, match="red, green, and none is named like a canopy height"):
        draw_stands(path)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"area": 20_000}, "0.1 to 100 hectares"),
        ({"area": float("nan")}, "0.1 to 100 hectares"),
        ({"min_area": 3}, "from 0 to the mean"),
        ({"area": 50}, "covers at most 1.00 ha"),
    ],
)
def test_impossible_sizes_are_refused(tmp_path, sizes, message):
    with pytest.raises(ProjectError, match=message):
        draw_stands(write_raster(tmp_path / "chm.tif", patchwork(50)), **sizes)


def test_the_command_replaces_its_own_stands_and_no_others(tmp_path):
    path, output = write_raster(tmp_path / "chm.tif", patchwork(100)), tmp_path / "stands.gpkg"
    for area, count in (("1", 4), ("2", 2)):
        done = standwise("stands", path, "-o", output, "--area", area)
        assert f"{count} stands on 4.0 ha" in done.output
        assert gpd.read_file(output, layer="stands")["stand"].tolist() == [*range(1, count + 1)]
    output.unlink()
    before = write_areas(output, [box(0, 0, 50, 50)]).read_bytes()
    done = standwise("stands", path, "-o", output)
    assert done.exit_code == 2 and "not drawn by standwise" in done.output
    assert output.read_bytes() == before
