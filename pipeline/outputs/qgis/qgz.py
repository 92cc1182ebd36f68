"""The ``.qgz``: a zip file around the XML of a layer tree, its layers, the view and a layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from pyproj import CRS

from standwise.metrics.grid import Bounds

from .markup import SIDES, document, node, options
from .symbols import FINE_LABELS


@dataclass(frozen=True)
class TreeLayer:
    """An entry of the layer tree.

    Attributes
    ----------
    source
        A file beside the project, and for a GeoPackage its layer.
    titled
        Whether a printed legend gives its name.
    """

    name: str
    source: str
    style: Element
    shown: bool = False
    expanded: bool = False
    titled: bool = True


@dataclass(frozen=True)
class Group:
    """Layers and groups under one heading, from front to back.

    Attributes
    ----------
    exclusive
        Whether ticking an entry unticks the others. The first is ticked, so one tick shows it.
    """

    name: str
    entries: Sequence["TreeLayer | Group"]
    shown: bool = True
    exclusive: bool = False


def write_project(
    path: Path,
    title: str,
    entries: Sequence[TreeLayer | Group],
    crs: CRS | None,
    view: Bounds,
    layout: Element,
) -> None:
    """Write a project whose layers all lie in `crs`, and which opens on `view`."""
    system, layers = _system(crs), node("projectlayers")

    def branch(entry: TreeLayer | Group, shown: bool) -> Element:
        if isinstance(entry, TreeLayer):
            key = f"standwise_layer_{len(layers):04d}"
            layers.append(_map_layer(entry, key, system))
            leaf = _entry("layer-tree-layer", entry.name, shown, entry.expanded, entry.titled)
            leaf.set("id", key)
            return leaf
        group = _entry("layer-tree-group", entry.name, shown, shown, False)
        if entry.exclusive:
            group.attrib |= {"mutually-exclusive": "1", "mutually-exclusive-child": "0"}
        for place, child in enumerate(entry.entries):
            group.append(branch(child, not place if entry.exclusive else child.shown))
        return group

    tree = node("layer-tree-group", *(branch(entry, entry.shown) for entry in entries))
    limits = dict(zip(SIDES, map(float, view), strict=True))
    canvas = node(
        "mapcanvas",
        node("units", "meters"),
        node("extent", *(node(side, str(value)) for side, value in limits.items())),
        node("rotation", "0"),
        node("destinationsrs", system),
        name="theMapCanvas",
    )
    properties = node(
        "properties",
        node("Paths", node("Absolute", "false", type="bool")),
        node("SpatialRefSys", node("ProjectionsEnabled", "1", type="int")),
        # Areas measured in QGIS are then those of the outputs, which are planar.
        node("Measure", node("Ellipsoid", "NONE", type="QString")),
        # Six times the usual places to try, so that a label finds room between the plots.
        node("PAL", node("CandidatesPolygonPerCM", "15", type="double")),
        node(
            "Variables",
            node("variableNames", node("value", FINE_LABELS), type="QStringList"),
            node("variableValues", node("value", "1"), type="QStringList"),
        ),
        node(
            "Measurement",
            node("DistanceUnits", "meters", type="QString"),
            node("AreaUnits", "ha", type="QString"),
        ),
    )
    root = node(
        "qgis",
        node("title", title),
        node("projectCrs", system),
        tree,
        canvas,
        layers,
        properties,
        node("Layouts", layout),
        node("ProjectViewSettings", node("DefaultViewExtent", system, **limits)),
        projectname=title,
    )
    with ZipFile(path, "w") as archive:
        archive.writestr(ZipInfo(path.with_suffix(".qgs").name), document(root), ZIP_DEFLATED)


def _entry(tag: str, name: str, shown: bool, expanded: bool, titled: bool) -> Element:
    hidden = node("customproperties", options({"legend/title-style": "hidden"}))
    checked = "Qt::Checked" if shown else "Qt::Unchecked"
    return node(tag, *[hidden] * (not titled), name=name, checked=checked, expanded=expanded)


def _map_layer(layer: TreeLayer, key: str, system: Element) -> Element:
    vector = layer.style.find("pipe") is None
    return node(
        "maplayer",
        node("id", key),
        node("datasource", f"./{layer.source}"),
        node("layername", layer.name),
        node("srs", system),
        node("provider", "ogr", encoding="UTF-8") if vector else node("provider", "gdal"),
        *layer.style,
        type="vector" if vector else "raster",
        **layer.style.attrib,
    )


def _system(crs: CRS | None) -> Element:
    """The definition, and the code too where the system is exactly a registered one."""
    if crs is None:
        return node("spatialrefsys")
    code = crs.to_authority(min_confidence=100)
    return node(
        "spatialrefsys",
        node("wkt", crs.to_wkt()),
        node("authid", ":".join(code) if code else ""),
        node("description", crs.name),
    )
