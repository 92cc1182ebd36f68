"""Coordinate systems: reading them, comparing them by meaning, and converting their units."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from standwise.common.notes import Note

from ..errors import DeliveryError
from ..grid import Bounds as Bounds

Floats = NDArray[np.float64]

#: Metres by which a change of datum may be off without a warning.
DATUM_TOLERANCE = 2.0
FOOT, US_FOOT = 0.3048, 1200 / 3937
#: Metres in each unit of height that a user may name.
UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": FOOT, "us-ft": US_FOOT}
_ETRS89 = re.compile(r"EUREF|ETR[SF][ _]?(19)?89", re.IGNORECASE)
_SPELLINGS = {
    "m": ("metre", "meter", "metres", "meters"),
    "dm": ("decimetre", "decimeter", "decimetres", "decimeters"),
    "cm": ("centimetre", "centimeter", "centimetres", "centimeters"),
    "mm": ("millimetre", "millimeter", "millimetres", "millimeters"),
    "ft": ("foot", "feet", "international foot"),
    "us-ft": ("us survey foot", "us survey feet", "ftus", "foot us", "us ft", "us foot"),
}


@dataclass(frozen=True)
class Georeference:
    """What a file says of its coordinates.

    Attributes
    ----------
    wkt
        The horizontal CRS, or None where the file has none that can be read.
    z_unit, xy_unit
        Metres in a unit of height and, for a file without a CRS, of position; None if not stated.
    damaged
        Whether a CRS record had to be passed over.
    """

    wkt: str | None = None
    z_unit: float | None = None
    xy_unit: float | None = None
    damaged: bool = False


@dataclass(frozen=True)
class Placement:
    """How a file's coordinates become metres in the working CRS.

    Positions are reprojected from `source` to `target` (both WKT) where those are given,
    and otherwise multiplied by `xy_unit`.
    """

    xy_unit: float = 1.0
    z_unit: float = 1.0
    source: str | None = None
    target: str | None = None

    def forward(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Convert the file's positions to the working CRS."""
        if self.source is None:
            return x * self.xy_unit, y * self.xy_unit
        return _transform(self.source, self.target, x, y)

    def backward(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Convert positions in the working CRS to the file's."""
        if self.source is None:
            return x / self.xy_unit, y / self.xy_unit
        return _transform(self.target, self.source, x, y)

    def bounds(self, box: Bounds) -> Bounds:
        """Convert the file's bounds to the working CRS."""
        if self.source is None:
            west, south, east, north = (edge * self.xy_unit for edge in box)
            return west, south, east, north
        return envelope(*self.forward(*outline(box)))


def parse_crs(text: str | int | CRS | None) -> CRS | None:
    """Read a CRS as a user writes it, and return its horizontal part.

    Parameters
    ----------
    text
        An EPSG code, WKT or a PROJ string. ``"local"`` (plain metres) and None give None.

    Examples
    --------
    >>> parse_crs("epsg:25832+5783").name
    'ETRS89 / UTM zone 32N'
    """
    crs = parse_whole_crs(text)
    return None if crs is None else known_horizontal(crs)


def parse_whole_crs(text: str | int | CRS | None) -> CRS | None:
    """Read a CRS as `parse_crs` does, but keep its vertical part."""
    if text is None or (isinstance(text, str) and text.strip().lower() == "local"):
        return None
    remedy = 'Give an EPSG code such as "EPSG:25832", or "local" for plain metres.'
    try:
        crs = CRS.from_user_input(text.strip() if isinstance(text, str) else text)
    except (ProjError, ValueError):
        raise DeliveryError(f"crs = {text!r} is no known coordinate system. {remedy}") from None
    flat = horizontal(crs)
    if not (flat.is_projected or flat.is_geographic):
        raise DeliveryError(f"crs = {text!r} ({crs.name}) gives no position on a map. {remedy}")
    return crs


def same_crs(a: CRS | None, b: CRS | None) -> bool:
    """Tell whether two systems give a place the same easting and northing.

    Names, axis order and vertical parts do not count. None is equal only to None.

    Examples
    --------
    >>> same_crs(CRS(32632), CRS("+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500000 +datum=WGS84"))
    True
    >>> same_crs(CRS(32632), CRS(32633))
    False
    """
    if a is None or b is None:
        return a is b
    return _same(CRS.from_user_input(a).to_wkt(), CRS.from_user_input(b).to_wkt())


@lru_cache(maxsize=256)
def _same(first: str, second: str) -> bool:
    bound = horizontal(CRS(first)), horizontal(CRS(second))
    a, b = map(unbound, bound)
    if a.equals(b, ignore_axis_order=True):
        return True
    if a.is_projected != b.is_projected or a.geodetic_crs is None or b.geodetic_crs is None:
        return False
    # Compare what they do, at three places where they are meant to be used.
    longitude, latitude = _home(a if a.area_of_use or not b.area_of_use else b)
    try:
        x, y = Transformer.from_crs(a.geodetic_crs, a, always_xy=True).transform(
            longitude + np.array([0.0, 0.5, -0.4]), latitude + np.array([0.0, 0.3, -0.5])
        )
        u, v = Transformer.from_crs(a, b, always_xy=True).transform(x, y)
        if any(crs.is_bound for crs in bound):
            # The published shifts of one datum differ by metres, and two datums by much more.
            east, north = Transformer.from_crs(*bound, always_xy=True).transform(x, y)
            if np.hypot(east - x, north - y).max() > (10 if a.is_projected else 1e-4):
                return False
    except ProjError:
        return False
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.hypot(u - x, v - y) < (0.002 if a.is_projected else 2e-8)))


def _home(crs: CRS) -> tuple[float, float]:
    """Return a longitude and latitude at which a CRS can be used."""
    if area := crs.area_of_use:
        return (area.west + area.east) / 2, (area.south + area.north) / 2
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    longitude, latitude = (
        next((float(p.value) for p in parameters if p.name.lower().startswith(word)), 0.0)
        for word in ("longitude", "latitude")
    )
    return longitude, min(max(latitude, -80.0), 80.0)


def horizontal(crs: CRS) -> CRS:
    """Strip a CRS of its vertical part. A datum shift that is bound to it, ``+towgs84``, stays."""
    if crs.is_compound and not crs.is_bound:
        return horizontal(crs.sub_crs_list[0])
    return crs.to_2d() if len(crs.axis_info) == 3 else crs


def known_horizontal(crs: CRS) -> CRS:
    """Give the horizontal part of a CRS, on a datum that pyproj knows if there is an equal one.

    The EPSG register renames datums: Finland's ETRS89 has become EUREF-FIN. A file may come from a
    later register than pyproj's, which would then know no shift to any other datum. So take
    pyproj's definition of the same code, or else ETRS89 for a national realisation of it.
    """
    flat = horizontal(crs)
    if flat.is_bound or flat.datum is None or flat.geodetic_crs is None:
        return flat
    with suppress(ProjError):
        flat.datum.from_name(flat.datum.name)  # raises if pyproj does not know it
        return flat
    rivals = []
    for code in filter(None, (part.to_json_dict().get("id") for part in (flat, crs))):
        with suppress(ProjError):
            rivals.append(horizontal(CRS.from_authority(code["authority"], code["code"])))
    if _ETRS89.search(flat.datum.name):
        definition = flat.to_json_dict() | {"base_crs": CRS(4258).to_json_dict()}
        definition.pop("id", None)
        rivals.append(CRS.from_json_dict(definition) if flat.is_projected else CRS(4258))
    return next((r for r in rivals if r.ellipsoid == flat.ellipsoid and same_crs(r, flat)), flat)


def unbound(crs: CRS) -> CRS:
    """Strip a CRS of a datum shift that is bound to it."""
    return (crs.source_crs or crs) if crs.is_bound else crs


def describe(crs: CRS) -> Georeference:
    """Split a CRS into its horizontal part and its unit of height."""
    up = [axis for axis in crs.axis_info if axis.direction == "up"]
    z_unit = _exact(up[0].unit_conversion_factor) if up else None
    flat = known_horizontal(crs)
    if flat.is_projected or flat.is_geographic:
        return Georeference(flat.to_wkt(), z_unit)
    return Georeference(None, z_unit, linear_unit(flat) if flat.is_engineering else None)


@lru_cache(maxsize=256)
def describe_wkt(text: str) -> Georeference:
    """Describe the WKT found in a file, which may be empty or broken."""
    if not text.strip("'\" \0\r\n"):
        return Georeference()
    try:
        crs = CRS.from_wkt(text.strip())
        flat = horizontal(crs)
        # Writers add a rough shift unasked. It counts where nothing else ties the datum to others.
        if flat.is_bound and unbound(flat).to_epsg():
            return replace(describe(crs), wkt=unbound(flat).to_wkt())
        return describe(crs)
    except (ProjError, ValueError):
        return Georeference(damaged=True)


def linear_unit(crs: CRS) -> float:
    """Return the metres in one horizontal unit of a projected CRS."""
    return _exact(crs.axis_info[0].unit_conversion_factor)


def _exact(factor: float) -> float:
    return next((u for u in UNITS.values() if math.isclose(u, factor, rel_tol=2e-7)), factor)


def unit_named(name: str | None) -> float | None:
    """Return the metres in a unit of length, or None if the name is not known."""
    word = (name or "").strip().lower().replace("_", " ")
    return next((UNITS[u] for u, others in _SPELLINGS.items() if word in (u, *others)), None)


def unit_name(metres: float) -> str:
    """Return the short name of a unit of length."""
    return next((name for name, size in UNITS.items() if size == metres), f"{metres:g} m")


def in_unit(crs: CRS, metres: float = 1.0) -> CRS:
    """Return the same projection, with its axes in another unit."""
    if linear_unit(crs) == metres:
        return crs
    whole = horizontal(crs).to_json_dict()
    definition = whole.get("source_crs", whole)
    name = {FOOT: "foot", US_FOOT: "US survey foot"}.get(metres, unit_name(metres))
    unit = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = "metre" if metres == 1 else unit
    for part in (definition, definition["coordinate_system"]):
        part.pop("id", None)
        part.pop("ids", None)
    stem = definition["name"].removesuffix(" (ftUS)").removesuffix(" (ft)")
    definition["name"] = f"{stem} ({unit_name(metres)})"
    return CRS.from_json_dict(whole)


def crs_name(crs: CRS | None) -> str:
    """Name a CRS for a message."""
    if crs is None:
        return "local metres"
    code = unbound(crs).to_json_dict().get("id")
    return f"{code['authority']}:{code['code']} ({crs.name})" if code else str(crs.name)


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise DeliveryError(
            f"There is no way to convert {crs_name(CRS(source))} to {crs_name(CRS(target))}. "
            "Reproject the files to one coordinate system."
        ) from None


def datum_notes(what: str, source: CRS, target: CRS, x: float, y: float) -> list[Note]:
    """Warn if the shift between two datums is unknown or rough at a place in `source`.

    Examples
    --------
    >>> datum_notes("plots.csv", CRS(4326), CRS(25832), 9.0, 50.0)
    []
    """
    transformer = _transformer(source.to_wkt(), target.to_wkt())
    if not np.isfinite(transformer.transform(x, y)).all():
        return []
    # Where PROJ has several candidates, it chooses one for each place.
    with suppress(ProjError):
        transformer = transformer.get_last_used_operation()
    if any(step.has_ballpark_transformation for step in transformer.operations or ()) or (
        "ballpark" in transformer.description.lower()
    ):
        fault = "is not known here, so none was applied and positions may be off by 200 m or more"
    elif transformer.accuracy > DATUM_TOLERANCE:
        fault = f"is accurate only to about {transformer.accuracy:g} m"
    else:
        return []
    message = (
        f"{what}: the datum shift from {crs_name(source)} to {crs_name(target)} {fault}. Convert "
        "the data with the official transformation, or state the shift in crs with +towgs84."
    )
    return [Note("rough-datum-shift", message, warning=True)]


def _transform(
    source: str | None, target: str | None, x: Floats, y: Floats
) -> tuple[Floats, Floats]:
    if x.size == 1:  # pyproj would take an array of one for a scalar
        u, v = _transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, u), np.full(x.shape, v)
    u, v = _transformer(source, target).transform(x, y)
    return np.asarray(u), np.asarray(v)


def outline(box: Bounds) -> tuple[Floats, Floats]:
    """Return points all over a box, whose images bound the image of the box."""
    x, y = np.meshgrid(np.linspace(box[0], box[2], 9), np.linspace(box[1], box[3], 9))
    return x.ravel(), y.ravel()


def envelope(x: Floats, y: Floats) -> Bounds:
    """Return the bounds of some positions."""
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def union(boxes: Iterable[Bounds]) -> Bounds:
    """Return the bounds of some boxes."""
    west, south, east, north = zip(*boxes, strict=True)
    return min(west), min(south), max(east), max(north)


def area_of(box: Bounds) -> float:
    """Return the area of a box."""
    return max(box[2] - box[0], 0.0) * max(box[3] - box[1], 0.0)


def format_bounds(box: Bounds) -> str:
    """Write an extent for a message."""
    digits = 5 if max(map(abs, box)) <= 360 and box[2] - box[0] < 2 else 0
    west, south, east, north = (f"{edge:.{digits}f}" for edge in box)
    return f"x {west} to {east}, y {south} to {north}"
