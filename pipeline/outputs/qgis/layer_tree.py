"""What a run looks like in QGIS: the styles of its files, and the project that arranges them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from standwise.estimation.problem import REGION

from ...fitting.attributes import Attribute
from ...fitting.inventory import Inventory
from ...fitting.levels import STANDS
from ...project.output_names import GEOPACKAGE, PARTS, QGIS_PROJECT
from ..caption import caption
from ..geopackage import SEGMENTS
from ..map_layers import PLOTS, MapLayers
from ..rasters import AttributeRaster, attribute_rasters
from . import raster_styles
from .attribute_themes import theme_of
from .layout import print_layout
from .legends import EXTRAPOLATION, MAGMA, titled
from .part_styles import diagram_style, main_style, part_aliases
from .qgz import Group, TreeLayer, write_project
from .stored_styles import crown_style, store_styles, survey_crowns
from .symbols import Style
from .themes import AreaStyles, Theme, plot_style, segment_style


@dataclass
class _Styler:
    """Makes the entries of the layer tree, and keeps each style for its file."""

    folder: Path
    order: list[str]
    stored: dict[str, list[Style]] = field(default_factory=dict)

    def store(self, table: str, *styles: Style) -> None:
        """Keep styles in the GeoPackage, where the first of a table is its default."""
        kept = self.stored.setdefault(table, [])
        kept += [style for style in styles if all(style.name != other.name for other in kept)]

    def vector(self, name: str, table: str, style: Style, *, shown: bool = False) -> TreeLayer:
        self.store(table, style)
        # A bar would end the name within the source.
        which = f"layerid={self.order.index(table)}" if "|" in table else f"layername={table}"
        return TreeLayer(name, f"{GEOPACKAGE}|{which}", style.xml(), shown)

    def raster(self, name: str, stem: str, style: Element) -> TreeLayer:
        raster_styles.write_style(style, self.folder / f"{stem}.qml")
        return TreeLayer(name, f"{stem}.tif", style)

    def band(self, stem: str) -> raster_styles.Band:
        return raster_styles.main_band(self.folder / f"{stem}.tif")


def write_qgis(inventory: Inventory, layers: MapLayers, folder: Path) -> None:
    """Style the GeoPackage and the rasters in `folder`, and write the project beside them."""
    themes = [theme_of(attribute) for attribute in inventory.attributes]
    styler = _Styler(folder, list(layers.frames))
    aliases = {
        name: text
        for attribute, theme in zip(inventory.attributes, themes, strict=True)
        for parts in attribute.parts
        for name, text in part_aliases(parts, theme).items()
    }
    shared = " ".join(f"{name}: {text}" for name, text in layers.shared.items() if text)
    areas = {
        level: AreaStyles(frame, layers.labels[level], themes, aliases, shared * (level != REGION))
        for level, frame in layers.frames.items()
        if level != PLOTS
    }
    west, south, east, north = layers.frames[STANDS].total_bounds.tolist()
    plots = layers.frames[PLOTS]
    spacing = math.sqrt((east - west) * (north - south) / len(plots))
    for theme in themes:
        styler.store(PLOTS, plot_style(plots, layers.labels[PLOTS], theme, themes, spacing))
        for level, styles in areas.items():
            styler.store(level, styles.estimates(theme), styles.errors(theme))
    overlays = _boundaries(styler, areas)
    if inventory.survey.inputs.plots.located.any():
        style = styler.stored[PLOTS][0]
        overlays.insert(0, styler.vector(f"Plots: {themes[0].label}", PLOTS, style, shown=True))
    entries: list[TreeLayer | Group] = [
        Group("Plots and boundaries", overlays),
        Group("Maps: tick one", _maps(styler, inventory, areas, themes), exclusive=True),
    ]
    if "dtm" in inventory.survey.measurement.rasters:
        terrain = styler.raster("Terrain", "dtm", raster_styles.hillshade())
        entries.append(replace(terrain, shown=True, titled=False))

    store_styles(folder / GEOPACKAGE, styler.stored)
    margin = 0.04 * max(east - west, north - south)
    view = (west - margin, south - margin, east + margin, north + margin)
    crs, (title, dated) = inventory.survey.measurement.grid.crs, caption(inventory.project)
    lines = [dated, "Local coordinates" if crs is None else crs.name]
    layout = print_layout(title, lines, view, located=crs is not None)
    write_project(folder / QGIS_PROJECT, title, entries, crs, view, layout)


def _maps(
    styler: _Styler, inventory: Inventory, areas: dict[str, AreaStyles], themes: Sequence[Theme]
) -> list[TreeLayer | Group]:
    """The stand maps, and the others in folded groups.

    Every attribute has its stands, their errors and its cells. Only the first has the further
    maps; those of the others are left to the styles of their files.
    """
    pairs = list(zip(inventory.attributes, themes, strict=True))

    def estimates(level: str, theme: Theme) -> TreeLayer:
        name = f"{_heading(level)}: {theme.phrase}"
        return styler.vector(name, level, areas[level].estimates(theme))

    def errors(level: str, theme: Theme) -> TreeLayer:
        name = f"{_heading(level)}: relative error of {theme.label}"
        return styler.vector(name, level, areas[level].errors(theme))

    stands = [estimates(STANDS, theme) for theme in themes]
    cells = [_cell_layers(styler, attribute, theme) for attribute, theme in pairs]
    groups = [level for level in areas if level not in (STANDS, REGION)]
    folded = {
        "Errors of the stands": [errors(STANDS, theme) for theme in themes],
        "Groups": [make(level, themes[0]) for level in groups for make in (estimates, errors)],
        "Cells": [layers[0] for layers in cells] + cells[0][1:],
        "Segments": _segment_layers(styler, inventory, themes),
        "Delivery": _delivery_layers(styler, inventory),
    }
    return [
        replace(stands[0], expanded=True),
        *stands[1:],
        *_part_layers(styler, areas[STANDS], pairs),
        *(Group(name, layers, exclusive=True) for name, layers in folded.items() if layers),
    ]


def _part_layers(
    styler: _Styler, stands: AreaStyles, pairs: Sequence[tuple[Attribute, Theme]]
) -> list[TreeLayer]:
    """Two layers for each kind of breakdown, from the first attribute that has it."""
    found: dict[str, list[TreeLayer]] = {}
    for attribute, theme in pairs:
        for parts in attribute.parts:
            noun, title = parts.breakdown.noun, parts.breakdown.title
            styles = {
                f"Stands: main {noun} by {theme.label}": main_style(stands, parts, theme),
                f"Stands: {theme.label} {title}": diagram_style(stands, parts, theme),
            }
            found.setdefault(noun, [styler.vector(k, STANDS, v) for k, v in styles.items()])
    return [layer for layers in found.values() for layer in layers]


def _boundaries(styler: _Styler, areas: dict[str, AreaStyles]) -> list[TreeLayer]:
    first_group = next((level for level in areas if level not in (STANDS, REGION)), None)
    styler.store(REGION, areas[REGION].outlines(0.45))
    return [
        styler.vector(
            f"{_heading(level)}: outlines",
            level,
            styles.outlines(0.2 if level == STANDS else 0.45),
            shown=level == first_group,
        )
        for level, styles in areas.items()
        if level != REGION
    ]


def _heading(level: str) -> str:
    return level.capitalize() if level == STANDS else level


def _cell_layers(styler: _Styler, attribute: Attribute, theme: Theme) -> list[TreeLayer]:
    """An attribute's rasters, the prediction first and its largest part last."""

    def layer(raster: AttributeRaster) -> TreeLayer:
        if raster.role == "extrapolation":
            name, style = f"extrapolation of {theme.label}", raster_styles.classified(EXTRAPOLATION)
        elif raster.role == "se":
            name = f"standard error of {theme.phrase}"
            style = raster_styles.continuous(styler.band(raster.name), MAGMA)
        elif raster.role == "classes" and theme.classes:
            name, style = f"classes of {theme.label}", raster_styles.paletted(theme.classes)
        else:
            name, style = theme.phrase, raster_styles.classified(theme.legend)
        return styler.raster(f"Cells: {name}", raster.name, style)

    rasters = sorted(attribute_rasters(attribute), key=lambda raster: raster.role != "prediction")
    layers = [layer(raster) for raster in rasters]
    for parts in attribute.parts[:1]:
        band = int(parts.values(REGION).argmax())
        name = titled(f"{theme.label}, {parts.breakdown.labels[band]}", theme.unit)
        style = raster_styles.classified(theme.legend, band + 1)
        layers.append(styler.raster(f"Cells: {name}", theme.name + PARTS, style))
    return layers


def _segment_layers(
    styler: _Styler, inventory: Inventory, themes: Sequence[Theme]
) -> list[TreeLayer]:
    if not (crowns := survey_crowns(styler.folder / GEOPACKAGE, SEGMENTS)):
        return []
    layers = [
        styler.vector(f"Segments: {theme.phrase}", SEGMENTS, segment_style(theme, themes, crowns))
        for attribute, theme in zip(inventory.attributes, themes, strict=True)
        if attribute.segments
    ]
    return [*layers[:1], styler.vector("Segments: top height (m)", SEGMENTS, crown_style(crowns))]


def _delivery_layers(styler: _Styler, inventory: Inventory) -> list[TreeLayer]:
    entries = []
    for stem in filter(inventory.survey.measurement.rasters.__contains__, ("chm", "metrics")):
        band = styler.band(stem)
        name = titled("Canopy height" if stem == "chm" else f"Metrics: {band.name}", band.unit)
        entries.append(styler.raster(name, stem, raster_styles.continuous(band)))
    return entries
