"""Cells, supports and segments from points and rasters, against known heights and lidR."""

import laspy
import numpy as np
import pandas as pd
import pytest
import shapely

from standwise.metrics import DeliveryError, SegmentSettings, Support, measure, open_delivery
from standwise.metrics.sources.clouds.reader import read_points
from standwise.metrics.sources.mosaics.datasets import opened, read_ahead

from .hills import (
    EAST,
    NORTH,
    SOUTH,
    WEST,
    assert_same,
    band,
    cell_of,
    counts,
    elevation,
    hills,
    note,
    rasters,
    run,
    write_tiles,
)
from .sources import samples
from .sources.samples import write_raster

CORNER = (500_224.0, 5_200_128.0)  # of four blocks
SUPPORTS = (
    Support.circle(*CORNER, 9),
    Support.square(CORNER[0] + 8, CORNER[1] - 8, 16),
    Support.circle(WEST, SOUTH + 50, 10),
    Support.circle(WEST - 5000, SOUTH, 10),
)


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return write_tiles(tmp_path_factory.mktemp("hills") / "tiles", hills())


@pytest.fixture(scope="module")
def whole(tiles):
    return run(tiles, supports=SUPPORTS, segments=SegmentSettings())


def test_heights_on_steep_ground(whole):
    cloud, grid = hills(), whole.grid
    assert grid.bounds == (WEST, SOUTH, EAST, NORTH)
    np.testing.assert_array_equal(band(whole, "n"), counts(grid, cloud))
    means = np.bincount(cell_of(grid, cloud), cloud.height) / counts(grid, cloud).ravel()
    np.testing.assert_allclose(band(whole, "mean_z").ravel(), means, atol=0.02)
    assert band(whole, "coverage")[1:-1, 1:-1].min() == 1


def test_terrain_and_canopy_rasters(whole):
    cloud, found = hills(), rasters(whole)
    x, y = np.meshgrid(np.arange(WEST, EAST) + 0.5, np.arange(NORTH, SOUTH, -1) - 0.5)
    error = found["dtm"][1][0] - elevation(x, y)
    assert np.sqrt(np.nanmean(error**2)) < 0.02
    assert np.nanmax(abs(error)) < 0.4
    highest = np.full(x.shape, -1.0)
    pixel = np.round(NORTH - cloud.y, 4).astype(int), np.round(cloud.x - WEST, 4).astype(int)
    np.maximum.at(highest, pixel, cloud.height)
    chm = found["chm"][1][0]
    assert np.quantile(abs(chm - highest)[highest >= 0], 0.999) < 0.1
    assert np.isfinite(chm[3:-3, 3:-3]).all()


def test_supports(whole):
    cloud, table = hills(), whole.supports
    inside = np.hypot(cloud.x - CORNER[0], cloud.y - CORNER[1]) <= 9
    assert table.n[0] == inside.sum()
    assert table.p_90[0] == pytest.approx(np.percentile(cloud.height[inside], 90), abs=0.03)
    assert table.coverage.tolist() == pytest.approx([1, 1, 0.5, 0], abs=0.02)
    assert table.n[3] == 0
    assert np.isnan(table.mean_z[3])


def test_a_support_in_the_place_of_a_cell_has_its_metrics(whole):
    cell = whole.read(whole.grid.covering(SUPPORTS[1].bounds, 16), whole.names + whole.extra_names)
    expected = {name: values.item() for name, values in cell.items()}
    assert whole.supports.iloc[1].to_dict() == pytest.approx(expected, rel=1e-6)


def test_supports_alone_equal_those_of_a_whole_run(tmp_path, whole):
    cut = write_tiles(tmp_path / "tiles", hills(), [130], [70])
    alone = run(cut, supports=SUPPORTS[::-1], cells=False)
    np.testing.assert_array_equal(alone.supports[::-1], whole.supports)
    assert not alone.rasters


def test_segments_share_out_the_returns(whole):
    table, cloud = pd.concat(whole.segments()), hills()
    assert table.segment_id.is_unique
    assert table.n.sum() == pytest.approx(len(cloud.x), rel=1e-3)  # less those on the outer edge
    for row in table.iloc[:: len(table) // 10].itertuples():
        inside = shapely.intersects_xy(row.geometry, cloud.x, cloud.y)
        assert abs(row.n - inside.sum()) <= 1
        assert row.max_z == pytest.approx(cloud.height[inside].max(), abs=0.3)
    near = pd.concat(whole.segments(["n"], geometry=False, bounds=SUPPORTS[0].bounds))
    touching = table.segment_id[table.intersects(SUPPORTS[0].geometry)]
    assert set(touching) <= set(near.segment_id)
    assert len(near) < 2 * len(touching)
    boxes = [support.bounds for support in SUPPORTS]
    each = {i for box in boxes for own in whole.segments(bounds=box) for i in own.segment_id}
    assert sorted(pd.concat(whole.segments(bounds=np.array(boxes))).segment_id) == sorted(each)


def test_segments_are_found_again_where_the_usual_margin_is_too_narrow(tmp_path, monkeypatch):
    x, y = samples.centres(WEST, NORTH, size=256)
    crowns = 20 + 6 * np.sin(x / 1.7) * np.sin(y / 1.9)
    heights = np.where(y > CORNER[1], crowns, 5 + (x - WEST + y - NORTH + 256) / 20)
    delivery = open_delivery(chm=write_raster(tmp_path / "a.tif", heights, west=WEST, north=NORTH))

    def segments(name):
        found = measure(delivery, tmp_path / name, segments=SegmentSettings(), workers=1)
        return pd.concat(found.segments(["n"], geometry=False))

    usual = segments("usual")
    monkeypatch.setattr("standwise.metrics.blocks.jobs.usual_margin", lambda settings: np.inf)
    pd.testing.assert_frame_equal(usual, segments("whole"))
    assert usual["area"].sum() == pytest.approx(256**2)


@pytest.mark.parametrize(("buffer", "intensity"), [(0, False), (0, True), (5, False)])
def test_times_are_read_only_for_overlaps_and_intensity(tmp_path, monkeypatch, buffer, intensity):
    asked = set()

    def read(tile, *, time, **others):
        asked.add(time)
        return read_points(tile, time=time, **others)

    monkeypatch.setattr("standwise.metrics.blocks.spill.read_points", read)
    run(write_tiles(tmp_path / "tiles", hills(), [128], buffer=buffer), intensity=intensity)
    assert asked == {bool(buffer or intensity)}


@pytest.mark.parametrize("workers", [1, 2])
def test_tiling_and_workers_change_nothing(tmp_path, whole, workers):
    shuffled = hills()[np.random.default_rng(0).permutation(len(hills().x))]
    cut = write_tiles(tmp_path / "tiles", shuffled, [37.77, 128, 201.3], [83.1])
    result = run(cut, supports=SUPPORTS, segments=SegmentSettings(), workers=workers)
    assert_same(result, whole)
    pd.testing.assert_frame_equal(pd.concat(result.segments()), pd.concat(whole.segments()))
    assert result.notes == whole.notes


def test_a_file_read_in_parts(tmp_path, whole, monkeypatch):
    monkeypatch.setattr("standwise.metrics.blocks.plan._PART_RECORDS", 50_000)
    cloud = hills(density=3.0)
    result = run(write_tiles(tmp_path / "tiles", cloud, suffix=".laz"))
    np.testing.assert_array_equal(band(result, "n"), counts(whole.grid, cloud))


@pytest.mark.parametrize("cell", [7.0, 22.36, 300.0])
def test_other_cell_sizes_move_the_blocks_but_not_the_terrain(tmp_path, whole, cell):
    result = run(write_tiles(tmp_path / "tiles", hills()), cell=cell)
    np.testing.assert_array_equal(np.nan_to_num(band(result, "n")), counts(result.grid, hills()))
    for name in ("chm", "dtm"):
        transform, values = rasters(result)[name]
        column, row = round(WEST - transform.c), round(transform.f - NORTH)
        expected = rasters(whole)[name][1][0]
        found = values[0, row : row + 160, column : column + 256]
        np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_mask_leaves_only_the_forest(tmp_path):
    cloud, x, y = hills(), *CORNER
    forest = shapely.Polygon([(x - 64, y - 64), (x + 64, y + 64), (x - 64, y + 64)])
    halves = [forest.intersection(shapely.box(x + dx, 0, x + dx + 99, 1e7)) for dx in (-99, 0)]
    supports = [SUPPORTS[0], Support.circle(x + 40, y - 40, 9)]
    result = run(write_tiles(tmp_path / "tiles", cloud), mask=np.array(halves), supports=supports)

    inside = shapely.contains_xy(forest, cloud.x + 1e-4, cloud.y - 1e-6)
    n, fraction = band(result, "n"), band(result, "forest_fraction")
    np.testing.assert_array_equal(np.nan_to_num(n), counts(result.grid, cloud[inside]))
    assert set(fraction.ravel()) == {0, 0.5, 1}
    assert fraction.sum() * 256 == forest.area
    assert np.isnan(n[fraction == 0]).all()
    assert result.supports.forest_fraction.tolist() == pytest.approx([0.5, 0])
    assert result.supports.n.tolist() == [
        (np.hypot(cloud.x - x, cloud.y - y) <= 9)[inside].sum(),
        0,
    ]


def test_a_delivery_clipped_to_the_forest_covers_it(tmp_path):
    cloud, forest = hills(), shapely.box(WEST, SOUTH, WEST + 36, NORTH)
    result = run(write_tiles(tmp_path / "t", cloud[cloud.x < WEST + 36]), mask=np.array([forest]))
    assert (band(result, "forest_fraction")[:, 2] == 0.25).all()
    assert band(result, "coverage")[:, 2].min() > 0.95


@pytest.mark.parametrize("density", [0.2, 2.0])
def test_coverage_tells_a_void_from_sparse_returns(tmp_path, density):
    cloud = hills(density=density)
    void = (abs(cloud.x - CORNER[0]) < 24) & (abs(cloud.y - CORNER[1]) < 16)
    coverage = band(run(write_tiles(tmp_path / "tiles", cloud[~void])), "coverage")
    np.testing.assert_allclose(coverage[4:6, 6:10], [[0.5, 0, 0, 0.5]] * 2, atol=0.15)
    assert coverage[1:3, 1:-1].min() > 0.99


def test_a_chm_and_a_dsm_with_a_gappy_dtm_on_another_grid(tmp_path):
    chm = samples.canopy().copy()
    chm[:8, :16] = np.nan
    support = Support.square(samples.WEST + 8, samples.SOUTH + 56, 16)
    delivery = open_delivery(chm=write_raster(tmp_path / "chm.tif", chm))
    expected = measure(delivery, tmp_path / "a", supports=[support])
    cells = chm.reshape(4, 16, 4, 16).swapaxes(1, 2).reshape(4, 4, -1)
    np.testing.assert_allclose(band(expected, "p_75"), np.nanpercentile(cells, 75, 2), atol=1e-4)
    np.testing.assert_allclose(rasters(expected)["chm"][1][0], chm, atol=1e-4)
    assert band(expected, "coverage")[0, :2].tolist() == [0.5, 1]
    assert expected.supports[["n", "r_1", "coverage"]].iloc[0].tolist() == [128, 128, 0.5]

    place = {"west": samples.WEST - 7.3, "north": samples.SOUTH + 71.1, "pixel": 2.5}
    dtm = samples.elevation(*samples.centres(size=32, **place))
    dtm[14:17, 20:23] = dtm[25, 5] = np.nan
    delivery = open_delivery(
        dsm=write_raster(tmp_path / "dsm.tif", chm + samples.elevation(*samples.centres())),
        dtm=write_raster(tmp_path / "dtm.tif", dtm, **place),
    )
    result = measure(delivery, tmp_path / "b")
    np.testing.assert_array_equal(band(result, "n"), band(expected, "n"))
    np.testing.assert_allclose(band(result, "mean_z"), band(expected, "mean_z"), atol=0.02)


def test_raster_blocks_count_each_pixel_once(tmp_path):
    chm = np.tile(samples.canopy(), (2, 3))
    path = write_raster(tmp_path / "chm.tif", chm, west=500_700.1, north=5_200_930.3, pixel=0.7)
    result = measure(open_delivery(chm=path), tmp_path / "work")
    assert len(list((tmp_path / "work/cells").iterdir())) == 4
    assert np.nansum(band(result, "n")) == chm.size
    assert band(result, "coverage").sum() * 256 == pytest.approx(chm.size * 0.49, rel=1e-5)
    np.testing.assert_allclose(rasters(result)["chm"][1][0], chm, atol=1e-4)


def test_reading_ahead_keeps_the_order_and_leaves_no_file_open(tmp_path):
    path, seen = write_raster(tmp_path / "a.tif", np.ones((4, 4))), []

    def read(window):
        with opened(path, keep=True) as dataset:
            seen.append(dataset)
            return 6 // window

    assert list(read_ahead(read, [1, 2, 3])) == [6, 3, 2]
    assert len(set(seen)) == 1
    assert list(read_ahead(read, [])) == []
    with pytest.raises(ZeroDivisionError):
        list(read_ahead(read, [1, 0, 3]))
    assert all(dataset.closed for dataset in seen)


def test_ready_made_metrics_keep_their_grid(tmp_path):
    values = np.array([[[10, 20], [30, np.nan]]], np.float32)
    west, north = samples.WEST + 3, samples.SOUTH + 7
    tags = {"descriptions": ("P95",)}
    path = write_raster(tmp_path / "m.tif", values, west=west, north=north, pixel=30, tags=tags)
    supports = [Support.circle(west + 30, north - 30, 9), Support.square(west + 28, north - 9, 8)]
    mask = np.array([shapely.box(west + 15, north - 60, west + 60, north)])
    result = measure(open_delivery(metrics=path), tmp_path / "work", supports=supports, mask=mask)
    assert (result.names, result.grid.bounds) == (("P95",), (west, north - 60, west + 60, north))
    assert band(result, "coverage").tolist() == [[1, 1], [1, 0]]
    assert band(result, "forest_fraction")[0].tolist() == [0.5, 1]
    np.testing.assert_allclose(result.supports, [[20, 0.75, 1], [12.5, 1, 1]])
    with pytest.raises(DeliveryError, match="no crowns"):
        measure(open_delivery(metrics=path), tmp_path / "work", segments=SegmentSettings())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": 0}, "cell size is 0"),
        ({"cell": np.nan}, "cell size is nan"),
        ({"workers": 0}, "workers is 0"),
        ({"memory": -1}, "memory is -1 GB"),
        ({"supports": [Support.circle(*CORNER, 8920)]}, "17,840 m across"),
    ],
)
def test_bad_settings_are_named(tiles, options, message):
    with pytest.raises(DeliveryError, match=message):
        run(tiles, **options)


def test_too_little_memory_means_one_worker_and_a_warning(tmp_path):
    result = run(write_tiles(tmp_path / "tiles", hills()[:3000]), workers=2, memory=0.1)
    assert note(result, "little-memory").warning


def test_megaplot_equals_lidr(shared, tmp_path):
    expected = pd.read_csv(shared / "reference/megaplot_cells_16m.csv")
    result = measure(open_delivery(points=shared / "data/clouds/Megaplot.laz"), tmp_path)
    # lidR divides by zero where all heights are equal.
    expected.loc[expected.max_z == expected.min_z, "canopy_relief_ratio"] = 0
    assert set(expected.columns) == {"x", "y", *result.names}
    assert np.isfinite(band(result, "n")).sum() == len(expected)
    for name, values in result.read(result.grid, result.names).items():
        if name in expected:
            found = values.ravel()[cell_of(result.grid, expected)]
            np.testing.assert_allclose(found, expected[name], rtol=0, atol=1e-3, err_msg=name)


def test_quatre_montagnes_plots_agree_with_lidr(shared, tmp_path):
    plots = pd.read_csv(shared / "data/quatre_montagnes/plots.csv")
    plots = plots.merge(pd.read_csv(shared / "reference/quatre_montagnes_plots.csv"), on="plot_id")
    delivery = open_delivery(points=shared / "data/quatre_montagnes/laz", crs="EPSG:2154")
    supports = [Support.circle(plot.X, plot.Y, 15) for plot in plots.itertuples()]
    table = measure(delivery, tmp_path, supports=supports, cells=False).supports
    assert len(table) == 96
    for name in ("mean_z", "p_95"):
        assert np.sqrt(np.mean((table[name] - plots[name]).to_numpy() ** 2)) < 0.15
    assert table.coverage.min() > 0.99


def test_bcts_gives_the_same_rasters_however_it_is_cut(shared, tmp_path):
    folder = shared / "data/clouds/bcts"
    expected = measure(open_delivery(points=folder), tmp_path / "work", workers=2)
    clouds = [laspy.read(path) for path in sorted(folder.iterdir())]
    las = clouds[0]
    records = np.concatenate([cloud.points.array for cloud in clouds])
    pieces = (records["X"] > 885_111_37) + 2 * np.digitize(records["Y"], [629_333_33, 629_871_01])
    for name, piece, workers in (("one", 0 * pieces, 1), ("odd", pieces, 1)):
        (tmp_path / name).mkdir()
        for number in np.unique(piece):
            las.points = laspy.PackedPointRecord(records[piece == number], las.point_format)
            las.write(tmp_path / name / f"{number}.las")
        assert_same(run(tmp_path / name, workers=workers), expected)
