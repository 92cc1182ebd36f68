"""Deliveries in, population units out: `open_delivery`, then `measure`.

The names are loaded when first used, so that importing an error or a note costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from standwise.common.notes import Note

from .gdal_data import prefer_bundled_data

if TYPE_CHECKING:
    from .crowns import SegmentSettings
    from .engine import measure
    from .errors import DeliveryError
    from .grid import Grid
    from .measurement import Measurement
    from .sources.delivery import Delivery, open_delivery
    from .supports import Support

__all__ = [
    "Delivery",
    "DeliveryError",
    "Grid",
    "Measurement",
    "Note",
    "SegmentSettings",
    "Support",
    "measure",
    "open_delivery",
]

_HOMES = {
    "Delivery": "sources.delivery",
    "DeliveryError": "errors",
    "Grid": "grid",
    "Measurement": "measurement",
    "SegmentSettings": "crowns",
    "Support": "supports",
    "measure": "engine",
    "open_delivery": "sources.delivery",
}

prefer_bundled_data()  # here, so that every worker does it too


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
