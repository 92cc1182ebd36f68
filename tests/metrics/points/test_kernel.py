"""The predictors, and the geometry under them, against plain readings of their definitions."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import Delaunay

from standwise.metrics import DeliveryError, Grid, Support
from standwise.metrics.points.duplicates import find_duplicates
from standwise.metrics.points.kernel import (
    PERCENTILES,
    STANDARD,
    Predictors,
    metric_names,
    summarise,
    with_standard_percentiles,
)
from standwise.metrics.points.returns import TICKS
from standwise.metrics.points.shapes import (
    cell_boxes,
    forest_parts,
    in_polygon,
    label_cells,
)
from standwise.metrics.rasters.coverage import Coverage
from standwise.metrics.rasters.gaps import dilate, fill_gaps
from standwise.metrics.rasters.shares import area_shares
from standwise.metrics.terrain.delaunay import triangulate
from standwise.metrics.terrain.surface import Terrain

quick = settings(derandomize=True, deadline=None, max_examples=60)


def as_returns(x=0, y=0, z=0, flags=1):
    ticks = [np.round(np.multiply(column, TICKS)) for column in (x, y, z)]
    return np.column_stack(np.broadcast_arrays(*ticks, flags)).astype(np.int32)


def by_definition(z, number):
    first = z[number == 1]
    cover = np.mean(first > 2) if len(first) else np.nan
    variance = z.var(ddof=1) if len(z) > 1 else np.nan
    return {
        "n": len(z),
        "min_z": z.min(),
        "max_z": z.max(),
        "mean_z": z.mean(),
        "stddev_z": variance**0.5,
        "var_z": variance,
        "mean_z_sq": z.mean() ** 2,
        "vol_cov": z.mean() * cover,
        "pct_all_above_2": np.mean(z > 2),
        "pct_all_above_mean": np.mean(z > z.mean()),
        "pct_r_1_above_2": cover,
        "pct_r_1_above_mean": np.mean(first > z.mean()) if len(first) else np.nan,
        "canopy_relief_ratio": (z.mean() - z.min()) / np.ptp(z) if np.ptp(z) else 0,
        **{f"r_{k}": np.sum(number == k) for k in (1, 2, 3, 4)},
        **{f"p_{q}": np.percentile(z, q) for q in PERCENTILES},
        "first_mean_z": first.mean() if len(first) else np.nan,
        "first_mean_square_z": np.mean(first**2) if len(first) else np.nan,
        **{
            f"pct_all_{low}_to_{high}": np.mean((z > low) & (z <= high))
            for low, high in pairwise([1, 2, 5, 10, 15, 20, 30])
        },
        "pct_all_above_30": np.mean(z > 30),
    }


@quick
@given(
    st.lists(
        st.tuples(st.integers(-1, 2), st.integers(0, 24) | st.integers(0, 140), st.integers(1, 7)),
        min_size=1,
    )
)
def test_every_predictor_follows_its_definition(rows):
    unit, quarters, number = np.array(rows).T
    z = quarters / 4  # exact in binary, so that "above the mean" is beyond doubt
    values = summarise(as_returns(z=z, flags=number), unit.astype(np.int32), 3)
    for label in range(3):
        found, own = dict(zip(STANDARD.all_names, values[:, label], strict=True)), unit == label
        if own.any():
            assert found == pytest.approx(by_definition(z[own], number[own]), nan_ok=True)
        else:
            assert {k: v for k, v in found.items() if not np.isnan(v)} == dict.fromkeys(
                ("n", "r_1", "r_2", "r_3", "r_4"), 0
            )


@pytest.mark.parametrize(("units", "count"), [(1, 600_000), (1_100, 60_000), (1_100, 2_000)])
@pytest.mark.parametrize("order", "CF")
def test_large_and_many_units_with_heaps_of_equal_heights(units, count, order):
    rng = np.random.default_rng(0)
    z = (
        rng.integers(0, 500 * TICKS, count)
        * (rng.random(count) < 0.7)
        // rng.choice([1, 900], count)
    )
    labels, number = rng.integers(0, units, count, np.int32), rng.integers(1, 4, count)
    returns = as_returns(z=z / TICKS, flags=number).copy(order)
    q = (0, 50, 50.0001, 100, 12.5)
    values = summarise(returns, labels, units, Predictors((*PERCENTILES, *q)))
    for label in np.unique(labels)[::-37]:
        own = labels == label
        expected = by_definition(z[own] / TICKS, number[own])
        found = np.delete(values[:, label], slice(len(STANDARD.names), -len(STANDARD.extra_names)))
        np.testing.assert_allclose(found, [expected[n] for n in STANDARD.all_names], rtol=1e-12)
        more = values[len(STANDARD.names) :, label][: len(q)]
        np.testing.assert_allclose(more, np.percentile(z[own] / TICKS, q), rtol=1e-12)


def test_percentiles_are_checked_and_named_once():
    assert metric_names(with_standard_percentiles([50, 5, 2.5]))[17:20] == ("p_1", "p_2_5", "p_5")
    with pytest.raises(DeliveryError, match="percentile 101"):
        with_standard_percentiles([101])


def test_a_point_on_an_edge_goes_east_and_south():
    window, cells = Grid(100, 232, 1, 32, 32), Grid(100, 232, 16, 2, 2)
    returns = as_returns(x=[0, 16, 15.9999, 16, 31.9999], y=[0, 15.9999, 16, 16, 31.9999])
    assert label_cells(returns, window, cells).tolist() == [0, 1, 2, 3, 3]
    square = Support.square(124, 208, 16).outline
    assert in_polygon(returns, window, square).tolist() == [False, False, False, True, True]


def test_points_in_polygons_with_holes():
    rng = np.random.default_rng(0)
    blobs = shapely.buffer(shapely.points(rng.uniform(-10, 60, (30, 2))), 7)
    shape = shapely.union_all(blobs[:20]).difference(shapely.union_all(blobs[20:]))
    shape = shapely.set_precision(shape, 0.01)
    x, y = rng.integers(0, 50 * TICKS, (2, 20_000)) / TICKS
    found = in_polygon(as_returns(x, y), Grid(0, 50, 1, 50, 50), shape)
    np.testing.assert_array_equal(found, shapely.contains_xy(shape, x, 50 - y))


def test_forest_shares_are_exact():
    share, _ = forest_parts(Grid(0, 32, 16, 3, 2), shapely.Polygon([(0, 0), (32, 0), (0, 32)]))
    np.testing.assert_allclose(share, [[0.5, 0, 0], [1, 0.5, 0]], atol=1e-12)


def test_coverage_is_by_area_where_pixels_and_cells_do_not_align():
    coverage = Coverage(np.array([[True, False], [True, True]]), Grid(0, 20, 10, 2, 2))
    assert coverage.of_cells(Grid(2, 18, 16, 1, 1)).item() == 0.75
    assert coverage.of_shape(Support.circle(10, 10, 6).geometry) == pytest.approx(0.75)


@pytest.mark.parametrize("cell", [0.15, 1, 2.5])
def test_pixels_get_the_heights_that_points_would(cell):
    rng, window, pixels = np.random.default_rng(0), Grid(0, 12, 1, 12, 12), Grid(0, 12, 0.2, 60, 60)
    grid = Grid.covering((-3, -3, 15, 15), cell)
    ground = np.where(rng.random(grid.shape) < 0.05, np.nan, rng.normal(500, 2, grid.shape))
    terrain, (x, y) = Terrain(ground.astype(np.float32), grid), pixels.centres()
    returns = as_returns(np.tile(x, 60), np.repeat(12 - y, 60), rng.uniform(490, 540, 3600))
    images = returns.T.copy().reshape(4, 60, 60)
    terrain.subtract(returns, window, 30)
    terrain.subtract_rows(images, window, 30)
    np.testing.assert_array_equal(images.reshape(4, -1).T, returns)
    np.testing.assert_array_equal(terrain.known(pixels), np.isfinite(terrain.sample(pixels)))


def test_triangles_are_those_of_qhull():
    x, y = np.random.default_rng(0).integers(0, 50 * TICKS, (2, 3000)).astype(float)
    ours = set(map(tuple, np.sort(triangulate(x, y)).tolist()))
    theirs = set(map(tuple, np.sort(Delaunay(np.c_[x, y]).simplices).tolist()))
    assert ours <= theirs
    assert len(theirs - ours) < 20  # slivers on the hull


@quick
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=60))
def test_repeated_collinear_and_cocircular_points_tile_their_hull(points):
    points = np.array(points, float) * TICKS
    areas = shapely.area(shapely.polygons(points[triangulate(*points.T)]))
    assert (areas > 0).all()
    assert areas.sum() == shapely.MultiPoint(points).convex_hull.area


@quick
@given(st.lists(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 2))), min_size=1, max_size=4))
def test_a_return_counts_as_often_as_in_the_file_that_has_it_most(files):
    rows = np.array([row for file in files for row in file], int).reshape(-1, 2)
    returns = as_returns(x=rows[:, 0], flags=rows[:, 1])
    kept = np.delete(
        rows,
        find_duplicates(returns, np.cumsum([len(f) for f in files]), np.zeros(len(rows), np.int32)),
        axis=0,
    )
    for row in set(map(tuple, rows.tolist())):
        assert (kept == row).all(axis=1).sum() == max(file.count(row) for file in files)


@pytest.mark.parametrize("radius", [1, 2, 5, 13])
def test_dilation(radius):
    mask = np.random.default_rng(radius).random((40, 31)) < 0.004
    expected = ndimage.maximum_filter(mask, 2 * radius + 1)
    np.testing.assert_array_equal(dilate(mask, radius), expected)


def test_gaps_are_filled_by_inverse_distance():
    values = np.array([[4, 1, 4], [1, np.nan, 1], [4, 1, 4]], np.float32)
    assert fill_gaps(values, np.ones((3, 3), bool), 4)[1, 1] == 2  # (4·1 + 4·4/2) / (4 + 4/2)


@quick
@given(st.lists(st.tuples(st.integers(-6, 30), st.integers(-6, 30)), min_size=3, max_size=9))
def test_area_shares_are_those_of_shapely(corners):
    shape = shapely.make_valid(shapely.Polygon(np.multiply(corners, 0.7)), method="structure")
    grid = Grid(0, 14, 2.8, 5, 4)
    expected = shapely.area(shapely.intersection(cell_boxes(grid), shape)) / 2.8**2
    np.testing.assert_allclose(area_shares(shape, grid), expected, atol=1e-9)
