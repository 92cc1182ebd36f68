"""The ``[trees]`` table of a project file."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from standwise.estimation.field.functions import TreeFunction, family

from .base import Names, Positive, ProjectPath, Section, measured_in

OWN_COLUMNS = ("plot", "species", "dbh", "height", "x", "y", "count", "per_hectare")
"""What is known of every tree, and so cannot name a sum or a function."""

Diameter = Annotated[float, Field(ge=0), measured_in("cm")]


Columns = str | Annotated[tuple[str, ...], Field(min_length=1)]
"""The name of a column, or those of several."""
KnownUnit = Annotated[str, Field(min_length=1)]
"""A unit, which must convert to that of its attribute."""


def several(columns: Iterable[str] | None) -> tuple[str, ...]:
    """The names in a key that takes one column or several."""
    return (columns,) * bool(columns) if isinstance(columns, str) else tuple(columns or ())


class CircleSettings(Section):
    """One of the concentric circles: trees from ``min_dbh`` (cm) count within ``radius`` (m)."""

    min_dbh: Diameter
    radius: Annotated[Positive, measured_in("m")]


class TreeSettings(Section):
    """A tree list, and the rule by which the crews selected its trees.

    Without ``circles``, ``baf`` or ``per_hectare`` the plots are circles of the plots' radius.

    Attributes
    ----------
    path
        One row per tree: CSV, XLSX, or the attribute table of a vector file.
    layer, encoding, decimal
        The sheet or layer, the code page and the decimal mark, where the file leaves them open.
    plot, id, year
        Columns for the plot, the tree's number on its plot, and the year of measurement. ``plot``
        and ``year`` default to the names that ``[plots]`` uses. Several columns may make one id.
    dbh, dbh_unit, height, height_unit, species
        Columns for the diameter, the height and the species. Left out, those with the usual names.
        ``dbh`` may list the columns of a tree's several stems.
    girth
        Instead of ``dbh``, and in ``dbh_unit``.
    count
        A column with the stems that a row stands for; or the columns of a tally. These are species
        if the rows have a diameter. Else they are diameter classes, by their names or as a table.
    sums
        Attribute names and the columns that are summed for them, where the names differ.
    functions
        Values that are computed for each tree: arithmetic or a built-in function, or a table of
        these by species, with ``other`` for the rest.
    value_units
        The units of summed columns and of formulas, where they are not those of the attribute.
    blank_is_zero, ignore
        Columns in which a blank means 0, and columns that do not mean what their name suggests.
    only
        Columns and the values that a tree must have to count, such as ``{status = ["alive"]}``.
    min_dbh
        Thinner trees do not count (cm).
    circles, baf, per_hectare, per_acre
        Concentric circles; the basal area factor of an angle count (m²/ha); or a column with the
        trees per hectare or acre that each tree stands for.
    edge, edge_factor
        The correction at the forest edge. ``"auto"`` multiplies by the column ``edge_factor`` if
        one is named, and otherwise uses the forest mask where stems are mapped.
    x, y, relative
        Columns for the stem position: map coordinates, or with ``relative`` metres east and north
        of the plot centre.
    azimuth, distance, azimuth_unit, declination
        Columns for the direction and horizontal distance (m) from the plot centre to the stem.
        ``declination`` is added to the azimuth, in degrees east of grid north.
    distance_unit
        Of ``distance``, and of ``x`` and ``y`` if they are relative.
    beyond
        Whether trees that stand beyond their circle count. Left out, a few are kept with a
        warning, and many are an error.
    visited
        A yes/no column of the plots' table. A plot marked no has no values; any other plot
        without trees is an empty plot. ``true`` says that all were visited.
    guessed
        The keys that ``init`` guessed. A warning names them until they are taken off this list.
    """

    path: ProjectPath
    layer: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    plot: Columns | None = None
    id: Columns | None = None
    year: str | None = None
    dbh: Columns | None = None
    girth: Columns | None = None
    dbh_unit: Literal["cm", "mm", "m", "in"] = "cm"
    height: str | None = None
    height_unit: Literal["m", "dm", "cm", "ft"] = "m"
    species: str | None = None
    count: Columns | Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    sums: dict[str, str] = Field(default_factory=dict)
    functions: dict[str, str | dict[str, str]] = Field(default_factory=dict)
    value_units: dict[str, KnownUnit] = Field(default_factory=dict)
    blank_is_zero: Names = ()
    ignore: Names = ()
    only: dict[str, tuple[str | int, ...]] = Field(default_factory=dict)
    min_dbh: Diameter = 0.0
    circles: tuple[CircleSettings, ...] = ()
    baf: Annotated[Positive, measured_in("m2/ha")] | None = None
    per_hectare: str | None = None
    per_acre: str | None = None
    edge: Literal["auto", "mask", "none"] = "auto"
    edge_factor: str | None = None
    x: str | None = None
    y: str | None = None
    relative: bool = False
    azimuth: str | None = None
    distance: str | None = None
    distance_unit: Literal["m", "dm", "cm", "ft"] = "m"
    azimuth_unit: Literal["degrees", "gon"] = "degrees"
    declination: Annotated[float, Field(ge=-180, le=180)] = 0.0
    beyond: Literal["keep", "drop"] | None = None
    visited: str | Literal[True] | None = None
    guessed: Names = ()

    @property
    def selects_by_diameter(self) -> bool:
        """Whether a tree's diameter decides how it counts."""
        return bool(self.circles or self.baf or self.min_dbh)

    @field_validator("only", mode="before")
    @classmethod
    def _one_or_many(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        return {key: [v] if isinstance(v, str | int) else v for key, v in table.items()}

    @field_validator("functions")
    @classmethod
    def _are_functions(
        cls, functions: dict[str, str | dict[str, str]]
    ) -> dict[str, str | dict[str, str]]:
        for name, given in functions.items():
            if name in OWN_COLUMNS:
                raise ValueError(f"{name!r} is known of every tree, and cannot be computed")
            for text in [given] if isinstance(given, str) else given.values():
                if not (text is given and family(text)):
                    TreeFunction.of(text)
        return functions

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        keys = ("circles", "baf", "per_hectare", "per_acre")
        designs = [key for key in keys if getattr(self, key)]
        if both := sorted({*self.sums} & {*self.functions}):
            raise ValueError(f"{both[0]!r} is both in sums and in functions; keep one")
        if self.dbh and self.girth:
            raise ValueError("dbh and girth both give the size of the stems; keep one")
        for key in ("plot", "id", "dbh", "girth", "count"):
            if len(names := several(getattr(self, key))) > len({n.casefold() for n in names}):
                raise ValueError(f"{key} names a column twice; name it once")
        if len(designs) > 1:
            raise ValueError(f"{' and '.join(designs)} describe different plot designs; keep one")
        ordered = sorted(self.circles, key=lambda circle: circle.min_dbh)
        if any(a.min_dbh == b.min_dbh or a.radius > b.radius for a, b in pairwise(ordered)):
            raise ValueError(
                "each of the circles needs its own min_dbh, and the radius must grow with it"
            )
        if (self.x is None) != (self.y is None):
            raise ValueError("stem positions need both x and y")
        if self.azimuth and not self.distance:
            raise ValueError("stem positions need distance beside azimuth")
        if self.x and self.azimuth:
            raise ValueError("give stem positions as x and y or as azimuth and distance, not both")
        if self.relative and not self.x:
            raise ValueError("relative = true needs the columns x and y")
        if self.edge_factor and self.edge != "auto":
            raise ValueError(f'edge = "{self.edge}" contradicts edge_factor; keep one')
        if (self.per_hectare or self.per_acre) and self.edge == "mask":
            raise ValueError(
                'edge = "mask" needs the size of the plots, which per_hectare does not give; '
                "name an edge_factor column"
            )
        return self
