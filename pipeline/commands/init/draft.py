"""From the user's files to a project file that runs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import pyproj
import shapely

from standwise.common.wording import counted
from standwise.metrics.errors import DeliveryError
from standwise.metrics.sources.crs import crs_name, horizontal
from standwise.metrics.sources.delivery import Delivery, open_delivery
from standwise.metrics.sources.frame import MissingCRSError

from ...errors import Problems, ProjectError
from ...files import replacing
from ...inputs.bands import band_names
from ...inputs.plot_columns import ID_NAMES
from ...population.survey import SIMILAR_AREA
from ...project.settings import GridSettings
from ...readers.layout import name_key
from ...readers.tables import is_vector, read_table
from ...readers.vector_files import read_layer
from ...readers.vectors import split_geometry
from ..check import check_project
from ..plots import compute_plots
from . import fields
from .finding import Found, Source, choose, layer_in, survey, survey_delivery
from .names import CLUSTER_NAMES, STAND_NAMES, describe
from .page import Page
from .table import Given, Table
from .tree_layout import TreeLayout
from .tree_list import write_trees

_MOST_ATTRIBUTES = 100
_CELLS = (10, 40)
_DRAW_STANDS = (
    "If you have none, draw them from the canopy first, with: standwise stands DELIVERY -o "
    "stands.gpkg"
)
_KINDS = {
    "points": "point cloud",
    "chm": "canopy height model",
    "dsm": "surface model",
    "metrics": "raster of ready-made metrics",
}


@dataclass(frozen=True)
class Draft:
    """A project file that was written.

    Attributes
    ----------
    found
        A line for each input.
    guesses
        What the user should confirm.
    errors
        What `check_project` finds in the way of a run.
    field_only
        Whether there is a tree list but no delivery or no stands, so that only `compute_plots`
        can run.
    """

    path: Path
    found: tuple[str, ...]
    guesses: tuple[str, ...]
    errors: tuple[str, ...]
    field_only: bool = False

    def summary(self) -> str:
        """Give what was found, and what to do next, as text for people."""
        lines = [f"Wrote {self.path}", *(f"  {line}" for line in self.found)]
        lines += ["", "Please confirm", *(f"  - {guess}" for guess in self.guesses), ""]
        if self.errors:
            lines += ["To mend before a run", *(f"  - {error}" for error in self.errors), ""]
        name = f'"{self.path}"' if " " in str(self.path) else self.path
        if self.field_only:
            return "\n".join([*lines, f"Next: standwise plots {name} -o values.csv"])
        return "\n".join([*lines, f"Next: standwise check {name}, then standwise run {name}"])


def init_project(
    folder: str | Path = ".",
    *,
    delivery: str | Path | None = None,
    plots: str | Path | None = None,
    stands: str | Path | None = None,
    dtm: str | Path | None = None,
    mask: str | Path | None = None,
    trees: str | Path | None = None,
    crs: str | None = None,
    radius: float | None = None,
    stand_id: str | None = None,
    plot_id: str | None = None,
    x: str | None = None,
    y: str | None = None,
    plots_crs: str | None = None,
    attributes: Sequence[str] = (),
    output: str | Path | None = None,
    force: bool = False,
) -> Draft:
    """Find the inputs, their columns and their CRS, and write a commented project file.

    Parameters
    ----------
    folder
        Where to look for the inputs that are not named. It is not searched if `delivery`,
        `plots` and `stands` all are.
    delivery, plots, stands, dtm, mask, trees
        The inputs, where the search would miss them or find several. A layer or a sheet is named
        as in QGIS: ``forest.gpkg|layername=stands``.
    crs
        For files that carry none. Left out, it is taken from the stands or the plots.
    radius
        Of the plots, in metres.
    stand_id, plot_id, x, y, attributes
        The columns of ids, of the plots' coordinates, and of the plots' values to estimate, where
        their names do not show it.
    plots_crs
        That of the plots, if they carry none and it is not the delivery's.
    output
        By default ``project.toml`` in `folder`.
    force
        Replace `output` if it exists.

    Raises
    ------
    ProjectError, DeliveryError
        If an input is missing or in doubt; nothing is written then.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise ProjectError(f"{folder} is no folder. Name the folder that holds the inputs.")
    target = Path(output) if output else folder / "project.toml"
    if target.suffix.lower() != ".toml":
        raise ProjectError(f"The project file {target} should end in .toml. Choose another name.")
    if target.exists() and not force:
        raise ProjectError(
            f"{target} exists. Name another file with -o, or replace it with --force."
        )
    found = {} if delivery and plots and stands else survey(folder)
    if delivery:
        found = {role: found[role] for role in found if role not in (*_KINDS, "raster", "ground")}
        found |= survey_delivery(Path(delivery))
    for role, path, kind in (
        ("plots", plots, "positions"),
        ("stands", stands, "polygons"),
        ("mask", mask, "polygons"),
        ("trees", trees, "positions"),
        ("dtm", dtm, "raster"),
    ):
        if path:
            source = layer_in(Path(path), role, kind)
            found = {key: [s for s in found[key] if not _same(s, source)] for key in found}
            found[role] = [source]

    page = Page(target.absolute().parent)
    given = {"stands": Given(stand_id), "plots": Given(plot_id, x, y, plots_crs, tuple(attributes))}
    delivered = any(found.get(role) for role in (*_KINDS, "raster"))
    outlined = any(found.get(role) for role in ("stands", "polygons"))
    if field_only := bool(found.get("trees")) and not (delivered and outlined):
        lacking, option = ("stands", "--stands") if delivered else ("a delivery", "--delivery")
        page.guesses.append(
            f"Without {lacking} there can be no map, so this project gives only the plots' "
            f"values. For a map, set it up again with --force and {option}."
            + f" {_DRAW_STANDS}"
            * delivered
        )
        _write_field_only(page, found, folder, radius, given["plots"])
    else:
        _write(page, found, folder, crs, radius, given, dtm_named=dtm is not None)
    with replacing(target) as draft:
        draft.write_text(page.text, encoding="utf-8")
    problems = Problems()
    if field_only:
        with problems.gather():
            compute_plots(target)
    errors = tuple(problems.messages) if field_only else check_project(target).errors
    return Draft(target, tuple(page.found), tuple(page.guesses), errors, field_only)


def _same(a: Source, b: Source) -> bool:
    return a.path.resolve() == b.path.resolve() and a.layer == b.layer


def _require(found: Found, *roles: str, option: str, folder: Path) -> Source:
    source = choose(found, *roles, option=option)
    if source is None:
        raise ProjectError(
            f"No {option} found in {folder.absolute()}. Name the file with --{option}."
            + f" {_DRAW_STANDS}" * (option == "stands")
        )
    return source


def _read(
    source: Source, shape: str, ids: Collection[str], given: Given | None = None
) -> tuple[Table, gpd.GeoSeries | None]:
    given = given or Given()
    if is_vector(source.path):
        frame = read_layer(source.path, layer=source.layer, shape=shape)
    else:
        frame = read_table(source.path, text=[*ids, *filter(None, [given.id])], layer=source.layer)
    table, geometries, own = split_geometry(frame, source.path)
    if table.shape[0] == 0:
        raise ProjectError(f"{source} has no rows. Name another file.")
    located = gpd.GeoSeries(geometries, crs=own) if own else None
    drawn = geometries is not None and bool((shapely.get_dimensions(geometries) == 2).all())
    return Table(
        source, table, geometries is not None, drawn, given.spelled(table, source)
    ), located


def _write(
    page: Page,
    found: Found,
    folder: Path,
    crs: str | None,
    radius: float | None,
    given: Mapping[str, Given],
    *,
    dtm_named: bool,
) -> None:
    problems, trees = Problems(), None
    with problems.gather():
        places = _delivery_places(found, folder, page, dtm_named=dtm_named)
    with problems.gather():
        source = _require(found, "stands", "polygons", option="stands", folder=folder)
        stands, outlines = _read(source, "Polygon", STAND_NAMES, given["stands"])
    with problems.gather():
        source = _require(found, "plots", "positions", option="plots", folder=folder)
        plots, centres = _read(
            source, "Point", (*ID_NAMES, *STAND_NAMES, *CLUSTER_NAMES), given["plots"]
        )
    with problems.gather():
        mask = choose(found, "mask", option="mask")
    problems.stop_if_any()
    with problems.gather():  # a tree list that is in doubt or unreadable may not be needed
        if listed := choose(found, "trees", option="trees"):
            trees = TreeLayout(_read(listed, "Point", ID_NAMES)[0], plots)
    hints = {stands.source.path: outlines, plots.source.path: centres}
    delivery, crs = _open(places, crs, hints, page)

    _write_heading(page)
    page.key("crs", crs, 'for inputs that carry none; "local" for plain metres')
    page.key("output", "results")
    _write_delivery(page, places, delivery)
    taken, area = fields.write_plots(page, plots, stands, trees, radius)
    fields.write_stands(page, stands, fields.stand_id(stands, plots))
    bands = band_names(delivery)
    _write_grid(page, None if bands else _cell_for(area), mask)

    used, spare = fields.attribute_columns(plots, {*taken, *bands})
    if not used and trees is None:
        problems.stop_if_any()
        used, spare = spare[:_MOST_ATTRIBUTES], spare[_MOST_ATTRIBUTES:]
    by = []
    # Heights or ages alone are no reason to leave the trees aside.
    stocked = any(describe(name, plots.numbers(name)).kind == "density" for name in used)
    sized = trees is not None and (area is not None or not trees.needs_size)
    if trees is not None and used and (stocked or plots.given.attributes or not sized):
        with page.unused():
            write_trees(page, trees, masked=bool(mask))
        page.found.append(
            f"Not in use  {page.relative(trees.trees.source.path)}, as the plots have values of "
            "their own: to use it, remove one # from each line of [trees]"
        )
    elif trees is not None:
        offered, more = write_trees(page, trees, masked=bool(mask))
        taken = {name_key(name) for name in (*used, *spare)}
        used = [*offered, *(name for name in used if name_key(name) not in offered)]
        spare = [*(name for name in more if name not in taken), *spare]
        by = ["species"] * bool(trees.species) + ["dbh"] * trees.has_diameters
        if not sized:
            raise ProjectError(
                f"The plots' values must come from the trees in {trees.trees.source}, which takes "
                "the plots' size. Give it with --radius. For concentric circles or angle counts "
                "give any radius, and then set circles or baf under [trees]."
            )
    elif not (stocked or plots.given.attributes):
        stocks = [n for n in spare if describe(n, plots.numbers(n)).kind == "density"][:1]
        used, spare = [*stocks, *used], [name for name in spare if name not in stocks]
    if not used:
        raise ProjectError(
            f"{plots.source} has no column of numbers to estimate, such as volume. Add one, or "
            "name a tree list with --trees."
        )
    located = plots.spatial or plots.coordinates is not None
    fields.write_attributes(page, used, spare, bands, located=located, plots=plots, by=by)


def _write_heading(page: Page) -> None:
    page.comment("A standwise project. Paths are relative to this file.")
    page.comment("A line that begins with # is not in use; remove the # to use it.")


def _write_field_only(
    page: Page, found: Found, folder: Path, radius: float | None, given: Given
) -> None:
    """Write what ``standwise plots`` needs, for which the tree list alone may do."""
    listed = _require(found, "trees", option="trees", folder=folder)
    _write_heading(page)
    if source := choose(found, "plots", "positions", option="plots"):
        plots, _ = _read(source, "Point", (*ID_NAMES, *CLUSTER_NAMES), given)
        trees = TreeLayout(_read(listed, "Point", ID_NAMES)[0], plots)
        fields.write_plots(page, plots, None, trees, radius)
    else:
        trees = TreeLayout(_read(listed, "Point", ID_NAMES, Given(given.id))[0], None)
        page.table("plots", comment="those that the trees name; an empty one needs a row there")
        if trees.needs_size or radius:
            fields.write_size(page, trees.trees, radius, trees)
    offered, more = write_trees(page, trees)
    fields.write_attributes(page, [*offered, *more], [], (), located=None)


def _delivery_places(found: Found, folder: Path, page: Page, *, dtm_named: bool) -> dict[str, Path]:
    """Give the keys of ``[delivery]``, for the richest kind of data that was found."""
    roles = [role for role in (*_KINDS, "raster") if found.get(role)]
    if "dsm" in roles and len(roles) > 1 and not found.get("dtm"):
        roles.remove("dsm")
    path = _require(found, *roles, option="delivery", folder=folder).path
    kind = roles[0]
    if kind == "raster":
        kind = "dsm" if found.get("dtm") else "chm"
        page.guesses.append(f"{path.name} is taken for a {_KINDS[kind]}.")
    if unused := [role for role in roles[1:] if role in _KINDS]:
        page.guesses.append(f"The {_KINDS[kind]} is used, and not the {_KINDS[unused[0]]}.")
    places = {kind: path}
    if kind == "dsm" or (dtm_named and kind != "points"):
        places["dtm"] = _require(found, "dtm", option="dtm", folder=folder).path
    elif kind == "points":
        for role, option in (("dtm", "dtm"), ("ground", "delivery")):
            if source := choose(found, role, option=option):
                places[role] = source.path
    return places


def _open(
    places: dict[str, Path], crs: str | None, hints: dict[Path, gpd.GeoSeries | None], page: Page
) -> tuple[Delivery, str | None]:
    """Open the delivery, borrowing a CRS from the stands or the plots if it needs one."""

    def attempt(text: str | None) -> Delivery:
        keys = ("points", "chm", "dsm", "metrics", "dtm", "ground")
        points, chm, dsm, metrics, dtm, ground = map(places.get, keys)
        return open_delivery(
            points=points, chm=chm, dsm=dsm, metrics=metrics, dtm=dtm, ground=ground, crs=text
        )

    try:
        return attempt(crs), crs
    except DeliveryError as error:
        if crs is not None or "crs" not in str(error):
            raise
        failure = error
    known = [(path, shapes) for path, shapes in hints.items() if shapes is not None]
    projected = [(path, shapes) for path, shapes in known if shapes.crs.is_projected]
    if projected:
        path, shapes = projected[0]
        guess, why = _spell(horizontal(shapes.crs)), f"it is taken from {path.name}"
    elif known and isinstance(failure, MissingCRSError):
        raise failure  # degrees say which zone is near, but not what unmarked tiles are in
    elif known:
        path, shapes = known[0]
        guess, why = _spell(shapes.estimate_utm_crs()), f"it is the UTM zone of {path.name}"
    else:
        guess, why = "local", "no file names one, so coordinates count as plain metres"
    page.guesses.append(f'The delivery needs a crs. "{guess[:40]}" is used: {why}.')
    return attempt(guess), guess


def _spell(crs: pyproj.CRS) -> str:
    code = crs.to_authority()
    return ":".join(code) if code else crs.to_wkt()


def _write_delivery(page: Page, places: dict[str, Path], delivery: Delivery) -> None:
    page.table("delivery")
    for key, path in places.items():
        page.key(key, path, f"a {_KINDS[key]}" if key in _KINDS else "")
    page.key("extent", "stands", 'read only what stands and plots need; or "all"')
    files = counted(len(delivery.files), "file")
    page.found.append(
        f"Delivery    {page.relative(places[delivery.kind])}: {_KINDS[delivery.kind]}, {files}, "
        f"{crs_name(delivery.crs)}"
    )
    if bands := band_names(delivery):
        page.comment(f"Its grid is the grid, and its bands are the predictors: {', '.join(bands)}")


def _cell_for(area: float | None) -> float:
    """The usual side of a cell, unless a run would warn that the plots are of another size."""
    usual = GridSettings().cell
    if area is None or not area > 0 or abs(area / usual**2 - 1) <= SIMILAR_AREA:
        return usual
    return round(min(max(math.sqrt(area), _CELLS[0]), _CELLS[1]))


def _write_grid(page: Page, cell: float | None, mask: Source | None) -> None:
    page.table("grid")
    page.key("cell", cell, "in metres; best about as large as a plot")
    page.key("mask", mask.path if mask else "forest.gpkg", "polygons or a raster", used=bool(mask))
    if mask:
        page.key("mask_layer", mask.layer)
        page.found.append(f"Mask        {page.relative(mask.path)}")
