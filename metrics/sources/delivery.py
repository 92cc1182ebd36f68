"""A delivery: its files, opened once and described in metres."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, get_args

from pyproj import CRS

from standwise.common.notes import Note

from ..errors import DeliveryError
from ..gdal_data import require_database
from .clouds.pdal import load_filters
from .clouds.points import Tile
from .clouds.screening import GROUND
from .clouds.tiles import estimate_density, open_cloud
from .crs import Bounds, union
from .files import Location, digest, real_paths
from .frame import Frame, choose_frame, parse_unit, place_files
from .heights import Heights, Terrain, choose_terrain
from .mosaics.datasets import keeping_open
from .mosaics.mosaic import Role, build_mosaic, read_raster_files
from .mosaics.raster import RasterSource
from .mosaics.surfaces import check_elevations, check_overlap, check_surface, mask_codes

Kind = Literal["points", "chm", "dsm", "metrics"]


@dataclass(frozen=True)
class Delivery:
    """Remote-sensing data, ready to be measured. Made by `open_delivery`.

    Attributes
    ----------
    kind
        What the data are.
    crs
        The working CRS, always in true-scale metres. None stands for plain local metres.
    source_crs
        The CRS in which most of the files are written. It differs from `crs` for a delivery
        in feet, degrees or Web Mercator.
    bounds
        West, south, east and north in the working CRS. For points it is a hint.
    tiles
        The files of points, without those that are empty or skipped.
    terrain
        Where the terrain comes from: ``"none"`` where z is already a height above the ground,
        ``"dtm"``, ``"ground-class"``, or ``"classify"`` for the progressive morphological filter.
    surface, dtm
        The CHM, DSM or ready-made metrics; the terrain model, if it is used.
    max_height
        Heights above this are no trees.
    skip_bad_tiles
        Whether a bad file leaves a hole instead of stopping the run.
    density
        An estimate of the returns, or the pixels, in a square metre.
    notes
        What was assumed, repaired or skipped while opening.
    files
        Every input file.
    formats
        How many files there are of each format.
    z_unit_stated
        Whether the user or every file names the unit of height.
    cut_to
        Polygons outside which ready-made metrics are filled with zeros that mean no data.
    """

    kind: Kind
    crs: CRS | None
    source_crs: CRS | None
    bounds: Bounds
    terrain: Terrain
    density: float
    tiles: tuple[Tile, ...] = ()
    surface: RasterSource | None = None
    dtm: RasterSource | None = None
    max_height: float = 120.0
    skip_bad_tiles: bool = False
    notes: tuple[Note, ...] = ()
    files: tuple[Path, ...] = ()
    formats: Mapping[str, int] = field(default_factory=dict)
    z_unit_stated: bool = False
    cut_to: Any = field(default=None, repr=False, compare=False)

    @property
    def fingerprint(self) -> str:
        """Changes with the settings. Tiles and rasters have fingerprints of their own."""
        crs = self.crs.to_wkt() if self.crs else None
        return digest(self.kind, crs, self.terrain, self.max_height, self.skip_bad_tiles)


@keeping_open()
def open_delivery(
    *,
    points: Location | None = None,
    chm: Location | None = None,
    dsm: Location | None = None,
    metrics: Location | None = None,
    dtm: Location | None = None,
    ground: Location | None = None,
    crs: str | CRS | None = None,
    heights: Heights = "auto",
    z_unit: str | None = None,
    dtm_z_unit: str | None = None,
    max_height: float = 120.0,
    skip_bad_tiles: bool = False,
    pdal_pipeline: str | os.PathLike[str] | None = None,
    drop_classes: Iterable[int] = (),
) -> Delivery:
    """Open a delivery and check it, reading only headers and small samples.

    Parameters
    ----------
    points, chm, dsm, metrics
        Exactly one of these, as a file, a folder, a glob, a zip archive, a ``.vpc`` catalogue
        of points, or a list of them.
    dtm
        The terrain model: needed with `dsm`, and optional with `points`.
    ground
        Files in which every point is ground, where they come apart from the vegetation.
    crs
        The CRS of files that carry none, or ``"local"`` for plain metres. A delivery in degrees
        or Web Mercator is reprojected to it.
    heights
        Whether z is ``"above-ground"`` or an ``"elevation"``. By default it is found out.
    z_unit, dtm_z_unit
        The unit of z in the delivery and in the DTM, whatever the files say: ``"m"``, ``"dm"``,
        ``"cm"``, ``"mm"``, ``"ft"`` or ``"us-ft"``. A DTM that states none follows `z_unit`.
    max_height
        The greatest height of a tree, in metres.
    skip_bad_tiles
        Leave a hole for a truncated, corrupt or empty file instead of stopping.
    pdal_pipeline
        A JSON file of PDAL filters to apply to each tile.
    drop_classes
        Classes of points to leave out, beyond noise and, in point formats 6 and up, power lines.

    Raises
    ------
    DeliveryError
        If the files cannot be read, or could be read in more than one way.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.xyz").write_text("0 0 0\\n30 0 12.5\\n0 40 7")
    ...     delivery = open_delivery(points=folder, crs="local", heights="above-ground")
    >>> delivery.bounds, delivery.terrain
    ((0.0, 0.0, 30.0, 40.0), 'none')
    """
    require_database()
    sources: dict[Kind, Location | None]
    sources = {"points": points, "chm": chm, "dsm": dsm, "metrics": metrics}
    given = [(kind, location) for kind, location in sources.items() if location is not None]
    if len(given) != 1:
        found = f", not {' and '.join(kind for kind, _ in given)}" if given else ""
        raise DeliveryError(f"Give one of points, chm, dsm and metrics{found}.")
    kind, location = given[0]
    _check_settings(kind, dtm, ground, pdal_pipeline, heights, max_height)
    classes = _check_classes(kind, drop_classes)
    unit, dtm_unit = parse_unit(z_unit, "z_unit"), parse_unit(dtm_z_unit, "dtm_z_unit")

    if kind == "points":
        filters = None if pdal_pipeline is None else load_filters(Path(pdal_pipeline))
        cloud = open_cloud(
            location,
            ground,
            crs=crs,
            z_unit=unit,
            skip_bad=skip_bad_tiles,
            filters=filters,
            drop_classes=classes,
        )
        frame, boxes = cloud.frame, [tile.bounds for tile in cloud.tiles]
        delivery = Delivery(
            kind,
            frame.crs,
            frame.source_crs,
            union(boxes),
            "none",
            estimate_density(cloud.tiles),
            tiles=cloud.tiles,
            notes=cloud.notes,
            files=cloud.files + ((filters.path,) if filters else ()),
            formats=cloud.formats,
            z_unit_stated=cloud.z_unit_stated,
        )
    else:
        delivery, frame = _open_surface(kind, location, crs, unit, skip_bad=skip_bad_tiles)
        boxes = [part.bounds for part in delivery.surface.parts] if delivery.surface else []
    stated = bool(delivery.z_unit_stated or unit or (frame.stated and frame.stated.z_unit))
    delivery = replace(
        delivery, max_height=float(max_height), skip_bad_tiles=skip_bad_tiles, z_unit_stated=stated
    )
    if dtm is not None:
        delivery = _add_dtm(delivery, dtm, frame, boxes, dtm_unit, unit)

    terrain: Terrain = "none" if delivery.dtm is None else "dtm"
    notes: list[Note] = []
    if kind == "points":
        terrain, notes = choose_terrain(cloud.tiles, cloud.samples, delivery.dtm, heights)
    elif kind != "metrics" and delivery.surface is not None:
        notes = check_surface(
            delivery.surface, delivery.dtm, vouched=heights != "auto", unit_stated=stated
        )
    used = delivery.dtm if terrain == "dtm" else None
    return replace(delivery, terrain=terrain, dtm=used, notes=(*delivery.notes, *notes))


def _check_settings(
    kind: Kind, dtm: object, ground: object, pipeline: object, heights: str, max_height: float
) -> None:
    if heights not in get_args(Heights):
        raise DeliveryError(f"heights = {heights!r} is not one of {', '.join(get_args(Heights))}.")
    if not 0 < max_height <= 500:
        raise DeliveryError(f"max_height = {max_height} must lie between 0 and 500 metres.")
    if kind == "dsm" and dtm is None:
        raise DeliveryError("A dsm needs a dtm. Give one, or give heights above the ground as chm.")
    if kind in ("chm", "metrics") and dtm is not None:
        raise DeliveryError(f"A dtm has no use with {kind}. Remove it, or give a dsm or points.")
    for name, value in (("ground", ground), ("pdal_pipeline", pipeline)):
        if kind != "points" and value is not None:
            raise DeliveryError(f"{name} goes with points, not with {kind}. Remove it.")
    if (kind, heights) in (("chm", "elevation"), ("dsm", "above-ground")):
        raise DeliveryError(
            f"heights = {heights!r} contradicts {kind}. Give elevations as dsm with a dtm, "
            "and heights above the ground as chm."
        )


def _check_classes(kind: Kind, classes: Iterable[int]) -> tuple[int, ...]:
    given = list(classes)
    if given and kind != "points":
        raise DeliveryError(f"drop_classes goes with points, not with {kind}. Remove it.")
    if any(code not in range(256) or code == GROUND for code in given):
        raise DeliveryError(
            f"drop_classes = {given} must list class numbers from 0 to 255, such as [6, 65], "
            f"and not the ground ({GROUND})."
        )
    return tuple(sorted(set(map(int, given))))


def _open_surface(
    kind: Literal["chm", "dsm", "metrics"],
    location: Location,
    crs: str | CRS | None,
    z_unit: float | None,
    *,
    skip_bad: bool,
) -> tuple[Delivery, Frame]:
    role: Role = kind
    files, notes = read_raster_files(location, role, skip_bad=skip_bad)
    frame, chosen = choose_frame(files, crs)
    z_key = None if kind == "metrics" else "z_unit"
    placements, placed = place_files(files, frame, z_unit=z_unit, z_key=z_key)
    surface, joined = build_mosaic(files, placements, role)
    notes += chosen + placed + joined
    if kind != "metrics":
        surface, checked = (
            mask_codes(surface) if kind == "chm" else check_elevations(surface, "z_unit")
        )
        notes += checked
    delivery = Delivery(
        kind,
        frame.crs,
        frame.source_crs,
        surface.bounds,
        "none",
        surface.pixel**-2,
        surface=surface,
        notes=tuple(notes),
        files=tuple(dict.fromkeys(path for file in files for path in file.files)),
        formats={"raster": len(files)},
        z_unit_stated=all(file.georeference.z_unit for file in files),
    )
    return delivery, frame


def _add_dtm(
    delivery: Delivery,
    location: Location,
    frame: Frame,
    boxes: list[Bounds],
    z_unit: float | None,
    default_z_unit: float | None,
) -> Delivery:
    files, notes = read_raster_files(location, "dtm", skip_bad=delivery.skip_bad_tiles)
    paths = tuple(dict.fromkeys(path for file in files for path in file.files))
    taken = real_paths(
        [*delivery.files, *(p.path for p in delivery.surface.parts)]
        if delivery.surface
        else [t.path for t in delivery.tiles]
    )
    if shared := [
        path for real, path in real_paths(f.path for f in files).items() if real in taken
    ]:
        raise DeliveryError(
            f"{shared[0]} is named both as {delivery.kind} and as dtm. "
            "Give each a folder or pattern that matches its own files alone."
        )
    placements, placed = place_files(
        files, frame, z_unit=z_unit, default_z_unit=default_z_unit, z_key="dtm_z_unit"
    )
    dtm, joined = build_mosaic(files, placements, "dtm")
    notes += placed + joined + check_overlap(dtm, boxes)
    dtm, checked = check_elevations(dtm, "dtm_z_unit")
    return replace(
        delivery, dtm=dtm, notes=(*delivery.notes, *notes, *checked), files=delivery.files + paths
    )
