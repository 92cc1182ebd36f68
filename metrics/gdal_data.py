"""Keeping rasterio to its own tables of coordinate systems.

PostGIS and OSGeo4W point ``PROJ_LIB`` and ``GDAL_DATA`` at theirs for all programs. pyproj and
pyogrio prefer the ones that they bring along. rasterio does not, and with a database of another
version it reads and writes rasters without their CRS.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from .errors import DeliveryError

_VARIABLES = ("PROJ_DATA", "PROJ_LIB", "GDAL_DATA")


def prefer_bundled_data() -> None:
    """Point rasterio at the tables in its wheel, if it has any.

    It reads the variables anew for each file, so they are taken out of this process's environment.
    """
    spec = find_spec("rasterio") if any(name in os.environ for name in _VARIABLES) else None
    if spec is None or spec.origin is None:
        return
    proj, gdal = (Path(spec.origin).with_name(name) for name in ("proj_data", "gdal_data"))
    if not proj.is_dir():  # as under conda, where the variables name its own
        return
    for name in _VARIABLES:
        os.environ.pop(name, None)
    if "rasterio" in sys.modules:
        from rasterio.env import set_gdal_config, set_proj_data_search_path

        set_proj_data_search_path(str(proj))
        set_gdal_config("GDAL_DATA", str(gdal))


def require_database() -> None:
    """Stop if rasterio cannot look up a coordinate system, as when it brings no tables along."""
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        CRS.from_epsg(4326)
    except CRSError as error:
        named = [f"{name}={os.environ[name]}" for name in _VARIABLES[:2] if name in os.environ]
        remedy = f"Unset {' and '.join(named)}" if named else "Install rasterio again"
        raise DeliveryError(
            f"The database of coordinate systems cannot be used ({error}), so rasters would lose "
            f"theirs. {remedy}; with conda, activate the environment."
        ) from None
