"""Opening raster files, and keeping them open while neighbouring windows are read."""

import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import rasterio

from ...errors import DeliveryError
from ..archives import member, on_disk

_K = TypeVar("_K")
_V = TypeVar("_V")
_MOST_OPEN = 16
_CACHE_BYTES = 128 * 2**20
_kept: ContextVar[dict[Path, Any] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_open() -> Iterator[None]:
    """Keep the latest files open in this thread, so that GDAL need not decode a pixel twice.

    Nothing stays open afterwards, since Windows would not let the user replace the file.
    """
    datasets: dict[Path, Any] = {}
    token = _kept.set(datasets)
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            yield
    finally:
        _kept.reset(token)
        for dataset in datasets.values():
            dataset.close()


def read_ahead(read: Callable[[_K], _V], windows: Sequence[_K]) -> Generator[_V, None, None]:
    """Each window's values, from a thread that keeps its files open and reads the next."""
    with ThreadPoolExecutor(1) as thread:
        files = ExitStack()
        thread.submit(files.enter_context, keeping_open()).result()
        try:
            latest = None
            for window in windows:
                earlier, latest = latest, thread.submit(read, window)
                if earlier is not None:
                    yield earlier.result()
            if latest is not None:
                yield latest.result()
        finally:
            thread.submit(files.close).result()


@contextmanager
def opened(path: Path, *, keep: bool = False) -> Iterator[Any]:
    """Open a raster file, and turn whatever goes wrong with it into a message.

    With `keep`, it may be one that is open already, and stay so.
    """
    kept = _kept.get() if keep else None
    try:
        if kept is None:
            with _open(path) as dataset:
                yield dataset
        else:
            kept[path] = kept.pop(path) if path in kept else _open(path)
            if len(kept) > _MOST_OPEN:
                kept.pop(next(iter(kept))).close()
            yield kept[path]
    except (rasterio.errors.RasterioError, OSError, UnicodeError) as error:
        empty = path.is_file() and not path.stat().st_size
        cause = "it is empty (0 bytes)" if empty else str(error.__cause__ or error).rstrip(".")
        raise DeliveryError(
            f"{path} is truncated, corrupt or no raster: {cause}. Copy or export it again."
        ) from None


def _open(path: Path) -> Any:
    packed = member(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(
            path if packed is None else f"/vsizip/{{{on_disk(path)}}}/{packed.filename}"
        )
