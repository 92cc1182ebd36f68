"""Cloud-optimised GeoTIFFs, written window by window."""

from __future__ import annotations

import errno
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.windows import Window

from standwise.common.scratch import scratch_folder

from ..grid import Grid

_CACHE_BYTES = 64 * 2**20
_TILE = 256
_LARGE = 10**8  # values, beyond which compression takes long enough to deserve every core

_Moments = tuple[int, float, float, float, float]
"""The count, mean, variance, minimum and maximum of a band's values in one block."""


def write_cog(
    path: str | Path,
    grid: Grid,
    names: Sequence[str],
    blocks: Iterable[tuple[Grid, NDArray[Any]]],
    *,
    dtype: str = "float32",
    units: str | Sequence[str | None] | None = None,
    nodata: float | None = None,
    tags: Mapping[str, str] | None = None,
    plain: bool = False,
) -> None:
    """Write a raster with named bands, overviews and exact statistics, in bounded memory.

    The file appears under its name only when it is whole.

    Parameters
    ----------
    path, grid, names
        The file, its grid, and a name for each band.
    blocks
        Windows of the grid that do not overlap, in any order, each with its values as
        (bands, rows, columns). NaN is missing, and so is whatever no window covers.
    dtype
        Floating-point rasters get averaged overviews; integer ones, which hold classes, sampled.
    units
        One for all bands, or one for each.
    nodata
        By default NaN, or the largest value of an integer type.
    tags
        Metadata for the file.
    plain
        Leave out compression and overviews, which take most of the time, until `optimise`.

    Raises
    ------
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> grid = Grid(0, 32, 16, 2, 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_cog(f"{folder}/a.tif", grid, ["volume"], [(grid, np.array([[[1.0, 3.0]]]))])
    ...     with rasterio.open(f"{folder}/a.tif") as raster:
    ...         raster.descriptions, raster.tags(1)["STATISTICS_MEAN"]
    (('volume',), '2.0')
    """
    path = Path(path)
    floating = np.dtype(dtype).kind == "f"
    if nodata is None:
        nodata = math.nan if floating else np.iinfo(dtype).max
    if units is None or isinstance(units, str):
        units = [units] * len(names)
    profile = {
        "driver": "GTiff",
        "width": grid.width,
        "height": grid.height,
        "count": len(names),
        "dtype": dtype,
        "nodata": nodata,
        "transform": grid.transform,
        "crs": None if grid.crs is None else grid.crs.to_wkt(),
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "interleave": "band",
        "sparse_ok": True,
        "bigtiff": "yes",
    }
    with _writing(path) as draft:
        with rasterio.open(draft, "w", **profile) as raster:
            moments, windows = _fill(raster, grid, blocks, nodata)
            raster.descriptions = tuple(names)
            raster.units = tuple(unit or "" for unit in units)
            raster.update_tags(**(tags or {}))
            for band, rows in enumerate(moments, 1):
                raster.update_tags(band, **_statistics(rows, grid.width * grid.height))
        _read_back(draft, windows, nodata, sum(row[0] for rows in moments for row in rows))
        if not plain:
            draft = _optimised(draft, draft.with_name("cog.tif"))
        draft.replace(path)


def _read_back(path: Path, windows: Sequence[Window], nodata: float, count: int) -> None:
    """Check that all `count` values are there. rasterio hides the errors of closing a file."""
    with rasterio.open(path) as raster:
        for window in windows:
            values = raster.read(window=window)
            count -= int(np.count_nonzero(np.isfinite(values) & (values != nodata)))
    if count > 0:
        raise RasterioError(f"{count:,} values are missing")


def optimise(plain: Path, path: Path) -> None:
    """Write the cloud-optimised copy of a `plain` file from `write_cog`."""
    with _writing(path) as draft:
        _optimised(plain, draft).replace(path)


def _optimised(plain: Path, path: Path) -> Path:
    with rasterio.open(plain) as raster:
        large = raster.width * raster.height * raster.count > _LARGE
        rasterio.shutil.copy(
            raster,
            path,
            driver="COG",
            blocksize=_TILE,
            compress="deflate",
            level=1,
            predictor="yes",
            resampling="average" if np.dtype(raster.dtypes[0]).kind == "f" else "nearest",
            sparse_ok=True,
            bigtiff="if_safer",
            num_threads="all_cpus" if large else 1,
        )
    return path


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """A place for drafts of `path`, where GDAL's errors become those of the system."""
    with (
        scratch_folder(path.parent, ".partial") as scratch,
        # GDAL packs the overviews into a temporary file first, by default with great care.
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO", ZSTD_LEVEL_OVERVIEW="1"),
    ):
        try:
            yield scratch / "draft.tif"
        except (RasterioError, CPLE_BaseError) as error:
            reason = f"it could not be written ({error}); the disk may be full"
            raise OSError(errno.EIO, reason, str(path)) from error


def _statistics(blocks: Sequence[_Moments], cells: int) -> dict[str, str]:
    """GDAL's tags for a band. Its variance is that within the blocks plus that between them."""
    if not blocks:
        return {"STATISTICS_VALID_PERCENT": "0.0"}
    count, means, variances, lows, highs = np.array(blocks).T
    mean = np.average(means, weights=count)
    figures = {
        "VALID_PERCENT": 100 * count.sum() / cells,
        "MINIMUM": lows.min(),
        "MAXIMUM": highs.max(),
        "MEAN": mean,
        "STDDEV": np.sqrt(np.average(variances + (means - mean) ** 2, weights=count)),
    }
    return {f"STATISTICS_{name}": repr(float(value)) for name, value in figures.items()}


def _fill(
    raster: Any, grid: Grid, blocks: Iterable[tuple[Grid, NDArray[Any]]], nodata: float
) -> tuple[list[list[_Moments]], list[Window]]:
    """Write the blocks, and give each band's moments and the windows that hold values."""
    moments, written = [list[_Moments]() for _ in range(raster.count)], []
    for window, block in blocks:
        shared = grid.overlap(window)
        if shared is None:
            continue
        values = np.reshape(block, (raster.count, *window.shape))[:, *window.slices(shared)]
        valid = np.isfinite(values) & (values != nodata)
        if not valid.any():
            continue
        values = np.where(valid, values, np.array(nodata, raster.dtypes[0]))
        values = values.astype(raster.dtypes[0], copy=False)
        for rows, band, keep in zip(moments, values, valid, strict=True):
            if (known := band[keep].astype(np.float64)).size:
                rows.append((known.size, known.mean(), known.var(), known.min(), known.max()))
        written.append(Window.from_slices(*grid.slices(shared)))
        raster.write(values, window=written[-1])
    return moments, written
