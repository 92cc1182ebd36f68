import math
from itertools import pairwise, product

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from standwise.metrics.crowns import Canopy, Cover, SegmentSettings, find_segments
from standwise.metrics.crowns.segments import NarrowMarginError
from standwise.metrics.crowns.settings import usual_margin
from standwise.metrics.crowns.tops import find_tops, tie_break
from standwise.metrics.crowns.voronoi import Voronoi
from standwise.metrics.errors import DeliveryError

DEFAULT = SegmentSettings()
WEST, NORTH = 32_600_003.0, 5_300_101.0
seeded = settings(derandomize=True, deadline=None, max_examples=60)


def tops_by_the_rule(canopy, rule):
    pixels = np.argwhere(~np.isnan(canopy.values))
    hashes = tie_break(pixels[:, 0] + canopy.row, pixels[:, 1] + canopy.column)
    key = {
        tuple(pixel): (float(canopy.values[tuple(pixel)]), int(tie))
        for pixel, tie in zip(pixels.tolist(), hashes, strict=True)
    }

    def apart(p, q):
        return ((p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2) ** 0.5 * canopy.resolution

    least = rule.min_distance if rule.min_distance > rule.resolution else 2.5 * rule.resolution
    candidates = [p for p in key if not any(key[q] > key[p] and apart(p, q) < least for q in key)]
    return [
        p
        for p in candidates
        if key[p]
        == max(key[q] for q in candidates if apart(p, q) <= (rule.a + rule.b * key[p][0] ** 2) / 2)
    ]


@seeded
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 22), st.integers(1, 22)),
    levels=st.sampled_from([1, 3, 1000]),
    corner=st.tuples(st.integers(-(10**8), 10**8), st.integers(-(10**8), 10**8)),
    rule=st.builds(
        SegmentSettings,
        resolution=st.sampled_from([0.33, 0.5, 1.0, 4.0]),
        a=st.sampled_from([0.0, 2.0, 5.0]),
        b=st.sampled_from([0.0, 0.004, 0.01]),
        min_distance=st.sampled_from([0.5, 1.0, 2.0]),
    ),
)
def test_tops_equal_a_brute_force_reading_of_the_rule(seed, shape, levels, corner, rule):
    rng = np.random.default_rng(seed)
    values = (rng.integers(0, levels, shape) * 45 / levels).astype(np.float32)
    values[rng.random(shape) < 0.15] = np.nan
    canopy = Canopy(values, *corner, rule.resolution)
    assert list(zip(*find_tops(canopy, rule), strict=True)) == tops_by_the_rule(canopy, rule)


@seeded
@given(st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1), st.integers(1, 9))
def test_voronoi_cells_of_collinear_and_cocircular_tops_tile_the_plane(lattice, step):
    rows, columns = np.array(sorted(lattice)).T * step
    voronoi = Voronoi.build(rows, columns, 1.0, reach=80)
    box = shapely.box(-2, -48, 48, 2)
    cells = voronoi.cells(np.ones(len(rows), dtype=bool))
    assert shapely.is_valid(cells).all()
    assert shapely.area(cells & box).sum() == pytest.approx(box.area, rel=1e-12)

    x, y = np.random.default_rng(0).uniform([-2, -48], [48, 2], (300, 2)).T
    closest = np.hypot(x[:, None] - columns - 0.5, y[:, None] + rows + 0.5).argmin(axis=1)
    assert (voronoi.nearest(x, y) == closest).all()
    assert shapely.contains_xy(cells[closest], x, y).all()


def test_smoothing_is_the_median_of_the_filled_raster():
    values = np.random.default_rng(0).uniform(0, 30, (12, 15)).astype(np.float32)
    filled = values.copy()
    values[5, 6] = np.nan
    filled[5, 6] = np.nanmean(values[4:7, 5:8], dtype=float)
    smooth = Canopy(values, 0, 0, 1.0).smoothed().values
    np.testing.assert_array_equal(smooth, median_filter(filled, 3, mode="constant"))


def test_heights_spread_three_metres_into_a_gap():
    values = np.full((9, 12), np.nan, dtype=np.float32)
    values[:, :2] = 7
    assert Canopy(values, 0, 0, 1.0).smoothed().values[4].tolist() == [7] * 5 + [0] * 7


def segment(heights, pixel=1.0, *, block=None, mask=None, rule=DEFAULT, narrow=math.inf):
    """Segment a CHM block by block, each block seeing its margin, or a `narrow` one, alone."""
    height, width = heights.shape
    block = block or max(heights.shape)
    margin = int(np.ceil(min(rule.margin(np.nanmax(heights, initial=0)), narrow) / pixel))
    padded = np.pad(heights, (margin, margin + block), constant_values=np.nan)
    found = []
    for i, j in product(range(0, height, block), range(0, width, block)):
        seen = padded[i : i + block + 2 * margin, j : j + block + 2 * margin]
        west, north, pad = WEST + j * pixel, NORTH - i * pixel, margin * pixel
        core = (west, north - block * pixel, west + block * pixel, north)
        wide = tuple(np.add(core, [-pad, -pad, pad, pad]))
        canopy = Canopy.from_raster(seen, wide[0], wide[3], pixel, wide, rule.resolution)
        cover = Cover(~np.isnan(seen), wide[0], wide[3], pixel)
        found.append(find_segments(canopy, core, rule, cover=cover, mask=mask, margin=narrow))
    return found


def joined(blocks, name):
    order = np.argsort(np.concatenate([block.id for block in blocks]))
    return np.concatenate([getattr(block, name) for block in blocks])[order]


def cones(shape, count, seed=0):
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(shape)
    heights = np.zeros(shape)
    for row, column, top in rng.uniform([0, 0, 8], [*shape, 40], (count, 3)):
        heights = np.maximum(heights, top - 3 * np.hypot(rows - row, columns - column))
    return heights.round(1)


def with_lake():
    heights = cones((90, 150), 120)
    heights[np.hypot(*(np.indices(heights.shape) - [[[45]], [[70]]])) < 33] = np.nan
    heights[44:47, 68:70] = 5  # an island
    heights[np.random.default_rng(1).random(heights.shape) < 0.02] = np.nan
    return heights


SCENES = {
    "forest": lambda: cones((90, 150), 200),
    "lake": with_lake,
    "open ground": lambda: np.zeros((70, 130)),
    "slope without a maximum": lambda: np.add.outer(np.arange(40.0), np.arange(260.0)) / 10,
    "one row of pixels": lambda: np.tile([3.0, 5, 9, 5, 3], (1, 30)),
    "one pixel": lambda: np.array([[12.0]]),
}


@pytest.mark.parametrize("scene", SCENES)
def test_segments_tile_the_covered_area_whatever_the_blocks(scene):
    heights = SCENES[scene]()
    whole, blocks = segment(heights), segment(heights, block=53)
    polygons = joined(blocks, "geometry")
    assert shapely.is_valid(polygons).all()
    assert shapely.area(polygons).sum() == pytest.approx(np.isfinite(heights).sum(), rel=1e-8)
    assert shapely.union_all(polygons).area == pytest.approx(np.isfinite(heights).sum(), rel=1e-8)
    tops = shapely.points(joined(blocks, "top_x"), joined(blocks, "top_y"))
    holder, top = shapely.STRtree(tops).query(polygons, "intersects")
    assert holder.tolist() == top.tolist() == list(range(len(tops)))

    for name in ("id", "top_x", "top_y", "top_z"):
        np.testing.assert_array_equal(joined(blocks, name), joined(whole, name))
    np.testing.assert_allclose(joined(blocks, "area"), joined(whole, "area"), atol=1e-6)


@pytest.mark.parametrize("scene", [name for name in SCENES if "slope" not in name])
def test_the_usual_margin_gives_the_same_segments(scene):
    heights = SCENES[scene]()
    whole, blocks = segment(heights), segment(heights, block=53, narrow=usual_margin(DEFAULT))
    np.testing.assert_array_equal(joined(blocks, "id"), joined(whole, "id"))
    np.testing.assert_allclose(joined(blocks, "area"), joined(whole, "area"), atol=1e-6)


@pytest.mark.parametrize("heights", [SCENES["slope without a maximum"](), 2 * SCENES["forest"]()])
def test_spare_tops_and_giant_trees_need_the_whole_margin(heights):
    with pytest.raises(NarrowMarginError):
        segment(heights, block=53, narrow=usual_margin(DEFAULT))


def test_a_point_goes_to_the_segment_that_contains_it():
    extent = shapely.box(WEST + 3.3, NORTH - 80.7, WEST + 140.2, NORTH + 9)
    road = shapely.linestrings([[WEST, NORTH], [WEST + 150, NORTH - 70]]).buffer(1.2)
    mask = shapely.get_parts(extent - road)
    heights = with_lake()
    blocks = segment(heights, block=80, mask=mask)
    x, y = np.random.default_rng(2).uniform([-5, -95], [155, 5], (20_000, 2)).T
    x, y = x + WEST, y + NORTH
    for block in blocks:
        expected = np.full(len(x), -1)
        inside, point = shapely.STRtree(shapely.points(x, y)).query(block.geometry, "contains")
        expected[point] = inside
        np.testing.assert_array_equal(block.label(x, y), expected)

    forest = Cover(np.isfinite(heights), WEST, NORTH, 1.0).polygon() & (extent - road)
    assert joined(blocks, "area").sum() == pytest.approx(forest.area, rel=1e-8)
    assert shapely.contains_xy(forest, joined(blocks, "top_x"), joined(blocks, "top_y")).all()


@pytest.mark.parametrize("mask", [None, [], [shapely.box(0, 0, 9, 9)]])
def test_a_block_without_covered_forest_has_no_segments(mask):
    heights = np.full((20, 20), np.nan if mask is None else 10.0)
    (block,) = segment(heights, mask=mask)
    assert len(block) == 0
    assert block.label(np.array([WEST + 5]), np.array([NORTH - 5])).tolist() == [-1]


@pytest.mark.parametrize("pixel", [0.2, 0.33, 0.5, 1.0, 2.0])
def test_a_chm_of_any_resolution_gives_one_top_a_tree(pixel):
    stems = np.array([7.0, 21.0, 33.0])
    along, across = np.arange(pixel / 2, 40, pixel), np.arange(pixel / 2, 14, pixel)
    distance = np.hypot(np.abs(along[:, None] - stems).min(axis=1), across[:, None] - 7)
    (block,) = segment(30 - 2 * distance, pixel)
    np.testing.assert_allclose(np.sort(block.top_x) - WEST, stems, atol=0.6)
    np.testing.assert_allclose(NORTH - block.top_y, 7, atol=0.6)


def test_a_wider_window_keeps_fewer_tops():
    heights = cones((60, 60), 150)
    counts = [len(segment(heights, rule=SegmentSettings(b=b))[0]) for b in (0, 0.008, 0.03)]
    assert all(more > fewer for more, fewer in pairwise(counts))


def test_an_impossible_setting_is_refused():
    with pytest.raises(DeliveryError, match=r"resolution is 0\.001"):
        SegmentSettings(resolution=0.001)


@pytest.mark.parametrize("resolution", [2.0, 3.0])
def test_pixels_as_wide_as_the_least_distance_are_not_all_tops(resolution):
    wave = np.sin(np.pi * (np.arange(35) + 0.5) / 7) ** 2
    canopy = Canopy(20 * np.outer(wave, wave).astype(np.float32), 0, 0, resolution)
    assert len(find_tops(canopy, SegmentSettings(resolution=resolution))[0]) == 25
