"""Coordinates from the user's system into the delivery's, and why two inputs do not meet."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from standwise.common.notes import Note
from standwise.metrics.grid import meets
from standwise.metrics.sources.crs import (
    FOOT,
    Bounds,
    Floats,
    crs_name,
    datum_notes,
    format_bounds,
    known_horizontal,
    linear_unit,
    same_crs,
)

from ..errors import ProjectError

_TRIED = 2000


@dataclass(frozen=True)
class Reprojection:
    """From one coordinate system to another, easting first. None is plain local metres."""

    source: pyproj.CRS | None
    target: pyproj.CRS | None

    @cached_property
    def _transformer(self) -> pyproj.Transformer | None:
        if self.source is None or self.target is None or same_crs(self.source, self.target):
            return None
        return pyproj.Transformer.from_crs(self.source.to_2d(), self.target, always_xy=True)

    @property
    def changes(self) -> bool:
        """Whether coordinates come out other than they go in."""
        return self._transformer is not None

    def datum_notes(self, path: Path, boxes: Floats) -> list[Note]:
        """Warn if the datum shift is unknown or rough amid some features, given by their bounds."""
        if self.source is None or self.target is None or not self.changes:
            return []
        x, y = np.median((boxes[:, :2] + boxes[:, 2:]) / 2, axis=0).tolist()
        return datum_notes(path.name, self.source.to_2d(), self.target, x, y)

    def points(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Reproject coordinates; those that have no place in the target become infinite."""
        if self._transformer is None:
            return x, y
        east, north = (
            self._transformer.transform(x.tolist(), y.tolist())
            if len(x) == 1
            else self._transformer.transform(x, y)
        )
        return np.asarray(east, dtype=np.float64), np.asarray(north, dtype=np.float64)

    def shapes(self, geometries: Any) -> Any:
        """Reproject an array of shapely geometries, and drop their heights."""
        if self._transformer is None:
            raised = shapely.has_z(geometries) | shapely.has_m(geometries)
            if not raised.any():
                return np.array(geometries, dtype=object)
        return shapely.transform(geometries, lambda xy: np.column_stack(self.points(*xy.T)))


def choose_reprojection(
    path: Path,
    target: pyproj.CRS | None,
    *,
    own: pyproj.CRS | None,
    declared: pyproj.CRS | None,
    assume: pyproj.CRS | None,
) -> tuple[Reprojection, list[Note]]:
    """Take the system that the user `declared`, else the file's `own`, else the one to `assume`."""
    notes = []
    own = own and known_horizontal(own)
    source = declared or own or assume or target
    if declared and own and not same_crs(declared, own):
        message = (
            f"{path.name} says {crs_name(own)}, but was read as {crs_name(declared)}. If the file "
            "is right, all its positions are now wrong; then remove the crs that you gave for it."
        )
        notes.append(Note("crs-overridden", message, warning=True))
    elif not (declared or own) and source is not None:
        message = f"{path.name} names no coordinate system and was read as {crs_name(source)}."
        notes.append(Note("assumed-crs", message))
    if target is None and source is not None:
        if source.is_geographic or linear_unit(source) != 1:
            raise ProjectError(
                f"{path} is in {crs_name(source)}, but the delivery is in local metres. Set crs "
                "at the top of the project file to the delivery's coordinate system."
            )
        message = f"{path.name} is in {crs_name(source)}; its coordinates were used as they are."
        notes.append(Note("assumed-crs", message))
    reprojection = Reprojection(source, target)
    try:
        changes = reprojection.changes
    except pyproj.exceptions.ProjError as error:
        raise ProjectError(
            f"{path} cannot be reprojected from {crs_name(source)} to {crs_name(target)}. "
            "Save it in the delivery's coordinate system."
        ) from error
    if changes:
        message = f"{path.name} was reprojected from {crs_name(source)} to {crs_name(target)}."
        notes.append(Note("reprojected", message))
    return reprojection, notes


def check_overlap(
    path: Path,
    boxes: Floats,
    reprojection: Reprojection,
    bounds: Bounds | None,
    table: str,
    *,
    elsewhere: bool = False,
) -> list[Note]:
    """Stop if features miss the delivery, and warn if most do or their datum shift is rough.

    Parameters
    ----------
    boxes
        The features' bounds in the file's own coordinates.
    bounds
        The delivery's, or None if they are not known.
    table
        The table of the project file in which the user can name the file's system.
    elsewhere
        Whether the features may lie off the delivery, so that only a likely mistake is told.
    """
    boxes = boxes[np.isfinite(boxes).all(axis=1)]
    shift = reprojection.datum_notes(path, boxes) if len(boxes) else []
    if bounds is None or not len(boxes):
        return shift
    tried = boxes[:: -(-len(boxes) // _TRIED)]
    share = _share(tried, reprojection, bounds)
    if share == 0:
        share = _share(boxes, reprojection, bounds)
    if share >= 0.5:
        return shift
    rivals = [(_share(b, r, bounds), why) for b, r, why in _mistakes(tried, reprojection, table)]
    better, cause = max(rivals, key=lambda rival: round(rival[0], 1))
    explained = better >= max(0.5, 2 * share) or (share == 0 and better > 0)
    if elsewhere and not explained:
        return shift
    whole = (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0))
    amount = "None" if share == 0 else f"Only {max(share, 0.01):.0%}"
    message = (
        f"{amount} of the features in {path} meet the delivery. They span "
        f"{format_bounds(whole)} in {crs_name(reprojection.source)}; "
        f"the delivery spans {format_bounds(bounds)} in "
        f"{crs_name(reprojection.target)}. "
    )
    # A long strip of stands in local metres may fit as well when mirrored, and be right as it is.
    if not elsewhere and (share == 0 or (explained and share < 0.1)):
        unknown = "Check that both are of the same forest, and the coordinate system of each."
        raise ProjectError(
            message + (cause if explained else shift[0].message if shift else unknown)
        )
    advice = cause if explained else "The rest will have no values from the delivery."
    return [*shift, Note("little-overlap", message + advice, warning=True)]


def _share(boxes: Floats, reprojection: Reprojection, bounds: Bounds) -> float:
    corners = [reprojection.points(boxes[:, i], boxes[:, j]) for i in (0, 2) for j in (1, 3)]
    moved = np.array(corners)
    placed = np.isfinite(moved).all(axis=(0, 1))
    return float(np.mean(placed & meets(np.vstack([moved.min(0), moved.max(0)]).T, bounds)))


def _mistakes(
    boxes: Floats, reprojection: Reprojection, table: str
) -> Iterator[tuple[Floats, Reprojection, str]]:
    """The features as they would lie without each common mistake, and the remedy for it."""
    swapped, target = boxes[:, [1, 0, 3, 2]], reprojection.target
    yield swapped, reprojection, "It looks as if x and y are swapped: x must be the easting."
    as_target = Reprojection(target, target)
    if reprojection.changes:
        yield boxes, as_target, _declare("the delivery's own system", target, table)
    yield (
        boxes * FOOT,
        as_target,
        "The coordinates look like feet. Name their crs, or convert them.",
    )
    yield boxes / FOOT, reprojection, "The coordinates look like metres, where feet are expected."
    yield boxes * 1000, reprojection, "The coordinates look like kilometres. Give them in metres."
    if target is None:
        return
    plain = boxes % np.array([1e6, np.inf, 1e6, np.inf])
    yield plain, reprojection, "The eastings seem to begin with a zone number. Remove it."
    degrees = Reprojection(pyproj.CRS(4326), target)
    remedy = _declare("longitude and latitude", degrees.source, table)
    yield boxes, degrees, remedy
    yield swapped, degrees, f"{remedy} They are also swapped: x must be the longitude."
    mercator = pyproj.CRS(3857)
    yield boxes, Reprojection(mercator, target), _declare("Web Mercator", mercator, table)
    if zone := target.utm_zone:
        first = (32600 if zone.endswith("N") else 32700) + int(zone[:-1])
        for code in (first - 1, first + 1):
            if 1 <= code % 100 <= 60:
                name = f"UTM zone {code % 100}, the delivery being in zone {zone[:-1]}"
                own = pyproj.CRS(f"EPSG:{code}")
                yield boxes, Reprojection(own, target), _declare(name, own, table)


def _declare(what: str, crs: pyproj.CRS | None, table: str) -> str:
    code = ":".join(crs.to_authority() or ("...",)) if crs else "local"
    remedy = f'set crs = "{code}" under [{table}]' if table else f"assign {code} to the file"
    return f"The coordinates look like {what}; if so, {remedy}."
