"""The ``[first_phase]`` table of a project file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .base import Crs, Positive, ProjectPath, Section


class FirstPhaseSettings(Section):
    """The large sample on which the ``greg`` methods measure the predictors.

    Without this table they use exact means from the grid. Give one of ``densify``, ``spacing``
    and ``path``.

    Attributes
    ----------
    densify
        Find the grid on which the field clusters lie, and divide each of its sides into this many
        parts.
    spacing
        Lay a north-aligned square grid of this side (m) through the field clusters.
    offsets
        The plots of a whole cluster, as metres east and north of any one point. Left out, the
        layout is taken from the field clusters.
    path
        A table or vector file of first-phase points.
    layer, encoding, decimal, crs
        As for the plots' file.
    x, y, cluster, id
        Its columns. A point whose ``id`` is that of a field plot is that plot; without ``id``,
        points are matched with field plots by position.
    """

    densify: Annotated[int, Field(ge=2, le=100)] | None = None
    spacing: Positive | None = None
    offsets: tuple[tuple[float, float], ...] = ()
    path: ProjectPath | None = None
    layer: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    crs: Crs | None = None
    x: str = "x"
    y: str = "y"
    cluster: str | None = None
    id: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(value is not None for value in (self.densify, self.spacing, self.path)) != 1:
            raise ValueError("give exactly one of densify, spacing and path")
        if self.path is not None and self.offsets:
            raise ValueError("offsets lay out a grid; points from a file need a cluster column")
        if self.path is None and (self.cluster or self.id):
            raise ValueError("cluster and id name columns of a file; give its path or remove them")
        return self
