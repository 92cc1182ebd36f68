"""A whole project, and the tables of its file that describe the inputs."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ..results import FORMAT
from .attributes import AttributeSettings
from .base import Crs, Names, Places, Positive, ProjectPath, Section, measured_in
from .covariates import Label, LayerSettings
from .first_phase import FirstPhaseSettings
from .search import SearchSettings
from .segments import SegmentSection
from .trees import Columns, KnownUnit, TreeSettings

_DEVICES = {"con", "prn", "aux", "nul", *(f"{d}{i}" for d in ("com", "lpt") for i in range(10))}
_RASTERS = {"metrics", "chm", "dtm"}
_LAYERS = {"stands", "plots", "segments", "region", "layer_styles"}
_SUFFIXES = (
    *("", "_se", "_ci_low", "_ci_high", "_total", "_total_se", "_method", "_note"),
    *("_se_pct", "_extrapolated", "_classes", "_predicted", "_residual", "_flag"),
    "_observed",
)
_COLUMNS = {"area_ha", "coverage", "n_plots", "in_stand", "geometry", "fid", "geom"}


def attribute_name_fault(name: str) -> str | None:
    """Say why a name cannot be an attribute's, which names files and columns, if it cannot."""
    letters = "".join(sign for sign in name if not unicodedata.category(sign).startswith("M"))
    if not re.fullmatch(r"\w[\w .%()+-]{0,59}", letters) or name.casefold() in _DEVICES:
        return (
            f"{name!r} cannot name a file; rename the column to at most 60 letters, "
            "digits and underscores"
        )
    if name.casefold() in _RASTERS | _COLUMNS:
        return f"{name!r} is the name of an output; rename the column"
    return None


def name_clash(attributes: Sequence[tuple[str, str]], further: Sequence[str] = ()) -> str | None:
    """Say which two outputs would share a name, if any would.

    `attributes` holds each one's name, and how a message speaks of it. `further` are other outputs.
    """
    outputs = [(name + suffix, text) for name, text in attributes for suffix in _SUFFIXES]
    taken: dict[str, str] = {}
    for name, text in (*outputs, *((name, "the parts") for name in further)):
        if other := taken.get(name.casefold()):
            return f"the outputs of {text} and {other} would share a name, {name}; rename one"
        taken[name.casefold()] = text
    return None


class DeliverySettings(Section):
    """``[delivery]``: the remote-sensing data. The keys are those of `open_delivery`.

    Attributes
    ----------
    extent
        Whether all of it is measured, or only what the stands and the plots need.
    year
        When it was flown; plots with a year column are aligned to it.
    """

    points: Places | None = None
    chm: Places | None = None
    dsm: Places | None = None
    metrics: Places | None = None
    dtm: Places | None = None
    ground: Places | None = None
    heights: Literal["auto", "above-ground", "elevation"] = "auto"
    z_unit: str | None = None
    dtm_z_unit: str | None = None
    max_height: Annotated[float, Field(gt=0, le=500)] = 120.0
    drop_classes: tuple[Annotated[int, Field(ge=0, le=255)], ...] = ()
    skip_bad_tiles: bool = False
    pdal_pipeline: ProjectPath | None = None
    extent: Literal["all", "stands"] = "all"
    year: Annotated[float, Field(ge=1900, le=2200)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("points", "chm", "dsm", "metrics") if getattr(self, key)]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give one of points, chm, dsm and metrics{found}")
        if self.dsm and not self.dtm:
            raise ValueError('a dsm needs a terrain model; add dtm = "..."')
        return self


class GridSettings(Section):
    """``[grid]``: the cells.

    Attributes
    ----------
    mask, mask_layer, mask_values
        The forest, as polygons or a raster; the layer of the polygons; the raster's values that
        mean forest, where it has other values than 0 and one more.
    percentiles
        Height percentiles beside the usual ones.
    intensity
        Whether the returns' intensity gives predictors too.
    surfaces
        Whether the canopy and terrain rasters are written.
    weighting
        Whether cells are cut into pieces by the stands; or enter a stand whole, by the forest area
        that they have there, by their centre, or by an area that counts less the more they are
        shared. `Project` fills in the default, which depends on the delivery.
    border
        The metres along a stand's outline whose returns its pieces leave out.
    """

    cell: Annotated[float, Field(ge=1, le=200)] = 16.0
    mask: ProjectPath | None = None
    mask_layer: str | None = None
    mask_values: tuple[int, ...] = ()
    percentiles: tuple[Annotated[float, Field(ge=0, le=100)], ...] = Field(
        default=(), max_length=101
    )
    intensity: bool = False
    surfaces: bool = True
    weighting: Literal["pieces", "area", "centre", "interior"] = "pieces"
    border: Annotated[float, Field(ge=0, le=10)] = 2.0


class PlotSettings(Section):
    """``[plots]``: the field plots.

    Attributes
    ----------
    layer
        The layer of a vector file, or the sheet of a workbook.
    encoding, decimal
        For a CSV that leaves them open.
    crs
        Of the coordinates, if the file does not say or is wrong, and it is not the project's.
    radius, area
        In metres or m², a number with a unit such as ``"0.1 acre"``, or the name of a column.
        Left out: a circle with one cell's area. Drawn plots keep their own.
    radius_unit, area_unit
        Of these columns. Left out: the unit that the name ends in, or metres and m².
    value_units
        The units of the attributes' columns, where they are not those of the attribute.
    blank_is_zero, ignore
        Columns in which a blank means 0, and columns that do not mean what their name suggests.
    support
        The radius of the circle in which metrics are read, if it is not the plot itself.
    shape
        A square plot is north-aligned, and `radius` is half its side.
    stratum
        A column by which fit statistics are broken down.
    exclude
        Ids of plots to leave out of every estimate.
    keep
        Ids of plots that are right, however odd they look.
    clips
        Clouds or rasters in which to measure the plots that the delivery does not cover.
    guessed
        The keys that ``init`` guessed. A warning names them until they are taken off this list.
    """

    path: ProjectPath
    layer: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    crs: Crs | None = None
    id: Columns | None = None
    x: str | None = None
    y: str | None = None
    radius: Annotated[Annotated[Positive, Field(le=200)] | str | None, measured_in("m")] = None
    radius_unit: Literal["m", "dm", "cm", "ft"] | None = None
    area: Annotated[Positive | str | None, measured_in("m2")] = None
    area_unit: Literal["m2", "ha", "ft2", "ac", "acre"] | None = None
    support: Annotated[Positive, Field(le=200), measured_in("m")] | None = None
    shape: Literal["circle", "square"] = "circle"
    cluster: str | None = None
    stand: str | None = None
    stratum: str | None = None
    year: str | None = None
    exclude: tuple[Label, ...] = ()
    keep: tuple[Label, ...] = ()
    value_units: dict[str, KnownUnit] = Field(default_factory=dict)
    blank_is_zero: Names = ()
    ignore: Names = ()
    clips: Places | None = None
    guessed: Names = ()

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.radius is not None and self.area is not None:
            raise ValueError("radius and area both give the size of the plots; keep one")
        for key in ("radius", "area"):
            if (unit := getattr(self, f"{key}_unit")) and not isinstance(getattr(self, key), str):
                raise ValueError(
                    f'{key}_unit is for a column; a number takes its unit as in {key} = "10 {unit}"'
                )
        return self


class StandSettings(Section):
    """``[stands]``: the polygons to estimate, and the columns that join them into groups.

    Attributes
    ----------
    show
        Columns to print on the stands' sheets.
    min_coverage
        A stand with predictors on a smaller share of its forest gets no estimate.
    """

    path: ProjectPath
    layer: str | None = None
    encoding: str | None = None
    crs: Crs | None = None
    id: str
    group_by: Names = ()
    show: Names = ()
    min_coverage: Annotated[float, Field(ge=0, le=1)] = 0.5

    @field_validator("group_by")
    @classmethod
    def _distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("a column is named twice; name it once")
        for name in names:
            if name.casefold() in _LAYERS or name.casefold().startswith(("gpkg", "sqlite_")):
                raise ValueError(
                    f"{name!r} is the name of a level or layer that is always written; "
                    "rename that column of the stands"
                )
        return names


class Project(Section):
    """Everything that a run is told. `load_project` reads one from a file.

    Attributes
    ----------
    units
        What the models predict. With both, the first is mapped and the two are compared.
    seed
        For cross-validation folds, bootstraps and samplers.
    path
        The project file, or ``<settings>`` for a mapping; no key of it.
    """

    format: int = FORMAT
    crs: Crs | None = None
    output: ProjectPath = Field(Path("results"), validate_default=True)
    units: tuple[Literal["cells", "segments"], ...] = Field((), max_length=2)
    seed: Annotated[int, Field(ge=0)] = 0
    delivery: DeliverySettings
    grid: GridSettings = Field(GridSettings(), validate_default=True)
    plots: PlotSettings
    stands: StandSettings
    attributes: dict[str, AttributeSettings] = Field(min_length=1, max_length=100)
    trees: TreeSettings | None = None
    first_phase: FirstPhaseSettings | None = None
    segments: SegmentSection | None = None
    layers: dict[str, LayerSettings] = Field(default_factory=dict)
    support_search: SearchSettings | None = None
    path: Path | None = Field(None, exclude=True)

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        """`units`, or else cells, and segments too if the file has a ``[segments]`` table."""
        default = ("cells", "segments") if self.segments else ("cells",)
        return tuple(dict.fromkeys(self.units)) or default

    @field_validator("format")
    @classmethod
    def _known_format(cls, number: int) -> int:
        if not 1 <= number <= FORMAT:
            raise ValueError(f"this standwise reads format {FORMAT}; upgrade standwise")
        return number

    @field_validator("grid")
    @classmethod
    def _intensity_needs_points(cls, grid: GridSettings, info: ValidationInfo) -> GridSettings:
        if grid.intensity and not getattr(info.data.get("delivery"), "points", True):
            raise ValueError("only points have an intensity; remove intensity")
        return grid

    @field_validator("grid")
    @classmethod
    def _weighting_suits(cls, grid: GridSettings, info: ValidationInfo) -> GridSettings:
        if grid.weighting == "pieces" and getattr(info.data.get("delivery"), "metrics", None):
            if "weighting" in grid.model_fields_set:
                raise ValueError("ready-made metrics cannot be cut into pieces; remove weighting")
            grid = grid.model_copy(update={"weighting": "interior"})
        if grid.weighting != "pieces" and grid.border != GridSettings().border:
            raise ValueError('border is for weighting = "pieces"; remove one of them')
        return grid

    @field_validator("units", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        if value == "both":
            return ("cells", "segments")
        return (value,) if isinstance(value, str) else value

    @field_validator("attributes")
    @classmethod
    def _fit_for_outputs(cls, tables: dict[str, AttributeSettings]) -> dict[str, AttributeSettings]:
        """An attribute names files and columns, also where letter case makes no difference."""
        for name in tables:
            if fault := attribute_name_fault(name):
                raise ValueError(fault)
        if clash := name_clash([(name, repr(name)) for name in tables]):
            raise ValueError(clash)
        return tables

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "segments" in self.unit_kinds:
            if self.delivery.metrics:
                raise ValueError("segments need points, a chm or a dsm, not ready-made metrics")
            if self.trees is None or not (self.trees.x or self.trees.azimuth):
                raise ValueError(
                    "segments need stem positions; add a [trees] table with the columns x and y, "
                    "or azimuth and distance"
                )
        return self
