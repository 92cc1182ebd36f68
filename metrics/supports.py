"""The piece of ground over which a plot's metrics are taken."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import shapely

from .errors import DeliveryError
from .grid import Bounds
from .points.shapes import polygonal

# With 256 sides to a quarter, the polygon lacks six millionths of the circle's area.
_CIRCLE = shapely.get_coordinates(shapely.Point(0, 0).buffer(1, quad_segs=256))


@dataclass(frozen=True)
class Support:
    """A circle, a square or a polygon, in the delivery's working coordinates.

    Make one with `circle`, `square` or `polygon`. A circle holds the points on its rim. A point
    on the edge of a square or a polygon belongs to what lies east and south of it, as for cells.

    Attributes
    ----------
    x, y
        The centre.
    radius
        Of a circle; otherwise None.
    outline
        The shapely geometry of a square or a polygon; otherwise None.

    Examples
    --------
    >>> round(Support.circle(100, 200, 8.92).area)
    250
    >>> Support.square(8, 8, 16).bounds
    (0.0, 0.0, 16.0, 16.0)
    """

    x: float
    y: float
    radius: float | None = None
    outline: Any = None

    @classmethod
    def circle(cls, x: float, y: float, radius: float) -> Support:
        """The circle of a radius around a centre."""
        _check(x, y, radius, "radius")
        return cls(float(x), float(y), radius=float(radius))

    @classmethod
    def square(cls, x: float, y: float, side: float) -> Support:
        """The north-up square around a centre."""
        _check(x, y, side, "side")
        half = side / 2
        return cls(float(x), float(y), outline=shapely.box(x - half, y - half, x + half, y + half))

    @classmethod
    def polygon(cls, geometry: Any) -> Support:
        """A shapely polygon or multipolygon, repaired if it is invalid."""
        outline = None if geometry is None else polygonal(shapely.make_valid(geometry))
        if outline is None or not outline.area > 0:
            raise DeliveryError(
                f"The support {str(geometry)[:60]} has no area. Give a polygon, or a centre and "
                "a radius."
            )
        centre = outline.centroid
        return cls(centre.x, centre.y, outline=shapely.force_2d(outline))

    @property
    def geometry(self) -> Any:
        """The support as a shapely polygon."""
        if self.radius is None:
            return self.outline
        return shapely.polygons(_CIRCLE * self.radius + (self.x, self.y))

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north."""
        if self.radius is None:
            west, south, east, north = self.outline.bounds
            return west, south, east, north
        r = self.radius
        return self.x - r, self.y - r, self.x + r, self.y + r

    @property
    def area(self) -> float:
        """In square metres."""
        return float(self.outline.area) if self.radius is None else math.pi * self.radius**2


def _check(x: float, y: float, size: float, name: str) -> None:
    if not (math.isfinite(x) and math.isfinite(y)):
        raise DeliveryError(f"A support is centred on ({x}, {y}). Give it finite coordinates.")
    if not 0 < size < math.inf:
        raise DeliveryError(
            f"The support at ({x:.10g}, {y:.10g}) has the {name} {size}. Give a positive number "
            "of metres."
        )
