"""Putting the report and the stands' sheets together."""

from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from standwise.common.notes import Note
from standwise.common.wording import counted
from standwise.estimation.problem import REGION

from ...fitting.attributes import Attribute
from ...fitting.inventory import Inventory
from ...fitting.levels import STANDS
from ...project.output_names import REPORT, SHEETS
from ..caption import figures_date, inventory_name
from ..map_layers import PLOTS, MapLayers
from ..qgis.attribute_themes import theme_of
from ..qgis.themes import Theme
from ..rasters import attribute_rasters
from .drivers import driver_section
from .estimates import comparison_section, estimate_section, segment_section
from .figures import OPEN_ROWS, number
from .heights import height_section
from .maps import Map, MapFrame
from .methods import describe
from .models import class_section, model_section, search_section
from .overview import area_table, area_unit, card, weak_stands
from .parts import part_section, part_summary
from .sections import Section
from .sheets import sheet_data


def write_report(
    inventory: Inventory, layers: MapLayers, notes: Sequence[Note], folder: Path
) -> None:
    """Write the report and the sheets into `folder`, from whose rasters they draw their maps."""
    frame = MapFrame.around(layers.frames[STANDS])
    themes = [theme_of(attribute) for attribute in inventory.attributes]
    crs = inventory.survey.measurement.grid.crs
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(
        name=inventory_name(inventory.project),
        dated=figures_date(inventory.project),
        crs="local coordinates" if crs is None else crs.name,
        written=f"Written on {date.today().isoformat()}",
    )
    pages: dict[str, dict[str, Any]] = {
        REPORT: _for_owners(inventory, layers, themes, notes, frame)
        | {
            "chapters": _chapters(inventory, layers, themes, frame, folder),
            "heights": height_section(inventory.survey.field),
            "notes": [note.message for note in notes if not note.warning],
            "methods": describe(inventory),
        },
        SHEETS: {
            "data": sheet_data(inventory, layers, themes, notes, frame, folder),
            "overview": frame.silhouette(),
        },
    }
    for name, values in pages.items():
        with (folder / name).open("w", encoding="utf-8", errors="replace") as file:
            file.writelines(templates.get_template(name).generate(values))


def _for_owners(
    inventory: Inventory,
    layers: MapLayers,
    themes: Sequence[Theme],
    notes: Sequence[Note],
    frame: MapFrame,
) -> dict[str, Any]:
    """The first pages. Their maps and tables are led by the first attribute."""
    inputs, first = inventory.survey.inputs, inventory.attributes[0]
    stands, region = layers.frames[STANDS], layers.frames[REGION].iloc[0]
    (unit, hectares), names = area_unit(themes[0]), inputs.stands.ids
    estimates, errors = _stand_maps(inventory, first, themes[0], layers, frame)
    tables = {
        level: area_table(own, level, first, themes)
        for level, own in layers.frames.items()
        if level not in (PLOTS, REGION)
    }
    return {
        "scope": [
            f"{number(region['area_ha'] / hectares)} {unit}",
            counted(len(inputs.stands), "stand"),
            counted(len(inputs.plots), "plot"),
        ],
        "cards": [card(region, theme, notes) for theme in themes],
        "frame": frame,
        "maps": [frame.named(estimates, stands, list(map(str, names.tolist()))), errors],
        "breakdowns": [
            part_summary(parts, theme, layers, frame)
            for attribute, theme in zip(inventory.attributes, themes, strict=True)
            for parts in attribute.parts
        ],
        "warnings": [note.message for note in notes if note.warning],
        "weak_stands": list(weak_stands(stands, names, themes[0])),
        "stands": tables.pop(STANDS),
        "groups": [(table, len(table.rows) > OPEN_ROWS) for table in tables.values()],
    }


def _chapters(
    inventory: Inventory, layers: MapLayers, themes: Sequence[Theme], frame: MapFrame, folder: Path
) -> Iterator[tuple[str, list[Section]]]:
    """Each attribute's title, and the sections that the first pages do not have."""
    for place, (attribute, theme) in enumerate(zip(inventory.attributes, themes, strict=True)):
        maps = _stand_maps(inventory, attribute, theme, layers, frame) if place else []
        maps += _cell_maps(attribute, theme, frame, folder)
        sections = [
            Section("Maps", maps=maps) if maps else None,
            estimate_section(attribute, theme, layers, tabled=place > 0),
            *(part_section(parts, theme, layers) for parts in attribute.parts),
            model_section(attribute, theme),
            driver_section(attribute.model, theme),
            comparison_section(attribute, theme),
            segment_section(inventory, attribute, theme),
            class_section(attribute, theme),
            search_section(inventory.search, theme),
        ]
        yield theme.title, list(filter(None, sections))


def _stand_maps(
    inventory: Inventory, attribute: Attribute, theme: Theme, layers: MapLayers, frame: MapFrame
) -> list[Map]:
    stands, plots, used = layers.frames[STANDS], inventory.survey.inputs.plots, attribute.model.used
    places = plots.x[used], plots.y[used]
    return [frame.estimates(stands, theme), frame.errors(stands, theme, places)]


def _cell_maps(attribute: Attribute, theme: Theme, frame: MapFrame, folder: Path) -> Iterator[Map]:
    files = {raster.role: folder / f"{raster.name}.tif" for raster in attribute_rasters(attribute)}
    if attribute.predictor is not None:
        yield frame.cells(files["prediction"], f"Cells: {theme.phrase}", theme.legend)
    if "extrapolation" in files and (beyond := frame.extrapolation(files["extrapolation"])):
        yield beyond
