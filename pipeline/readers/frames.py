"""DataFrames in the place of files."""

import hashlib
import os
import sys
from decimal import Decimal
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..errors import ProjectError
from .layout import unique_names

if sys.platform == "win32":
    from pathlib import WindowsPath as _NativePath
else:
    from pathlib import PosixPath as _NativePath

Source: TypeAlias = str | Path | pd.DataFrame
"""A file, or a DataFrame or GeoDataFrame in its place."""

_STORED = ("Int64", "boolean")  # as a vector file gives its columns with nulls


class FramePath(_NativePath):
    """A name such as ``<plots>`` that carries a frame, as ``<stdin>`` stands for a stream.

    The readers take it as they take a file, so all checks and messages behind them serve both.

    Attributes
    ----------
    frame
        A copy with numbered rows, text for names, and only such values as a file can hold.
    repeated
        The names that several columns had.
    """

    frame: pd.DataFrame
    repeated: frozenset[str]

    @property
    def has_geometry(self) -> bool:
        """Whether the frame is a GeoDataFrame."""
        return type(self.frame) is not pd.DataFrame

    def checksum(self) -> str:
        """SHA-256 of the frame's names, values, coordinates and coordinate system."""
        table = self.frame.to_wkb(hex=True) if self.has_geometry else self.frame
        crs = self.frame.crs if self.has_geometry else None
        return hashlib.sha256(f"{crs}\n{table.to_csv(lineterminator=';')}".encode()).hexdigest()


def as_path(source: Source, role: str) -> Path:
    """Give a file's path, or a `FramePath` that is named for the frame's `role`.

    >>> print(as_path("plots.csv", "plots"), as_path(pd.DataFrame({"V": [1]}), "plots"))
    plots.csv <plots>
    """
    if isinstance(source, str | os.PathLike):
        return source if isinstance(source, Path) else Path(source)
    if isinstance(source, pd.Series) and source.dtype.name == "geometry":
        source = source.to_frame()
    if not isinstance(source, pd.DataFrame):
        raise ProjectError(
            f"The {role} should be a path, a DataFrame or a GeoDataFrame, "
            f"not a {type(source).__name__}."
        )
    path = FramePath(f"<{role}>")
    if source.columns.nlevels > 1:
        raise ProjectError(f"{path} has several rows of column names. Give each column one name.")
    path.frame, path.repeated = _as_stored(source)
    return path


def _as_stored(source: pd.DataFrame) -> tuple[pd.DataFrame, frozenset[str]]:
    """Copy a frame as a file would hold it. A named index becomes columns."""
    import geopandas as gpd

    levels = [name for name in source.index.names if name is not None and name not in source]
    source = (source.reset_index(levels) if levels else source).reset_index(drop=True)
    shaped = [i for i, dtype in enumerate(source.dtypes) if dtype.name == "geometry"]
    active = source.active_geometry_name if isinstance(source, gpd.GeoDataFrame) else None
    shaped.sort(key=lambda i: source.columns[i] != active)
    names, repeated = unique_names(list(source.columns))
    columns = {
        name: _column(source.iloc[:, i]) for i, name in enumerate(names) if i not in shaped[:1]
    }
    if not shaped:
        return pd.DataFrame(columns, source.index), repeated
    given, name = gpd.GeoSeries(source.iloc[:, shaped[0]]), names[shaped[0]]
    columns[name] = gpd.GeoSeries.from_wkb(given.to_wkb(), crs=given.crs)
    return gpd.GeoDataFrame(columns, source.index, geometry=name), repeated


def _column(column: pd.Series) -> pd.Series:
    if column.dtype.name in _STORED or (
        isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM"
    ):
        return column.copy()
    cells = pd.Series([_cell(value) for value in column], dtype=object)
    types = {
        "integer": "Int64",
        "floating": float,
        "mixed-integer-float": float,
        "boolean": "boolean",
    }
    return cells.astype(types.get(pd.api.types.infer_dtype(cells), object))


def _cell(value: object) -> object:
    if pd.isna(value) is True:
        return None
    if isinstance(value, Decimal):
        return float(value)
    return value if isinstance(value, int | float | np.number | np.bool_) else str(value)
