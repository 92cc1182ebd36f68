"""The files that a project's run writes."""

from ..results import DETAILS, RECORD
from ..results import GEOPACKAGE as GEOPACKAGE
from .settings import Project

QGIS_PROJECT = "inventory.qgz"
FIT = "fit.npz"
REPORT = "report.html"
REGISTER = "register.xlsx"
SHEETS = "sheets.html"
ESTIMATES = "estimates.csv"
SEARCH = "support_search.csv"
COMPARISON = "cells_and_segments.csv"

RASTER_SUFFIXES = {
    "prediction": "",
    "se": "_se",
    "extrapolation": "_extrapolated",
    "classes": "_classes",
}
"""What follows an attribute's name in that of each of its rasters."""

PARTS = "_parts"
"""The same for the raster whose bands are its parts."""


def raster_stems(project: Project, *, terrain: bool) -> list[str]:
    """The rasters' names without ``.tif``; `terrain` says whether the run knows the ground."""
    stems = ["metrics"]
    if project.grid.surfaces and not project.delivery.metrics:
        stems += ["chm", "dtm"] if terrain else ["chm"]
    for name, attribute in project.attributes.items():
        roles = [role for role in RASTER_SUFFIXES if role != "classes" or attribute.classes]
        stems += [name + RASTER_SUFFIXES[role] for role in roles]
        stems += [name + PARTS] if attribute.by or attribute.parts else []
    return stems


def output_names(project: Project, *, terrain: bool) -> list[str]:
    """The names of all files, so that a clash is found before the work."""
    names = [GEOPACKAGE, ESTIMATES, DETAILS, QGIS_PROJECT, REPORT, SHEETS, REGISTER, FIT, RECORD]
    names += [SEARCH] * bool(project.support_search) + [COMPARISON] * (len(project.unit_kinds) > 1)
    stems = raster_stems(project, terrain=terrain)
    return names + [stem + ending for stem in stems for ending in (".tif", ".qml")]
