"""What ``sheets.html`` holds of every stand, for its script to draw the sheets that are asked for.

A page written out for each of 100,000 stands would take minutes and gigabytes. So the file holds
the figures and outlines as binary arrays, and the browser lays them out.
"""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from numpy.typing import ArrayLike

from standwise.common.notes import Note

from ...fitting.attributes import Attribute
from ...fitting.inventory import Inventory
from ...fitting.levels import STANDS
from ...fitting.parts import Parts
from ...readers.tables import find_column
from ..map_layers import MapLayers
from ..qgis.legends import MISSING, RELATIVE_ERROR, total_unit
from ..qgis.part_styles import part_themes, slices_of
from ..qgis.themes import Theme
from .maps import MapFrame, classify
from .outlines import STEPS, Outlines
from .overview import area_unit
from .parts import part_remarks
from .stand_notes import joined_notes, untold

_MOST_WARNINGS = 4
_CELLS_PER_STAND, _FEWEST_CELLS, _MOST_CELLS = 2_000, 1_000_000, 6_000_000


@dataclass(frozen=True)
class SheetData:
    """Plain values for JSON, and the arrays in base 64 that they refer to by position."""

    values: dict[str, Any] = field(default_factory=dict)
    arrays: list[tuple[str, str]] = field(default_factory=list)

    def array(self, values: ArrayLike, kind: str = "Float32") -> int:
        """Store numbers as a JavaScript array of that `kind`, and give its position."""
        numbers = np.ascontiguousarray(values, np.dtype(kind.lower()).newbyteorder("<"))
        self.arrays.append((kind, b64encode(numbers.data).decode("ascii")))
        return len(self.arrays) - 1

    def labels(self, values: pd.Series) -> dict[str, Any]:
        """Store texts of which many are alike."""
        codes, texts = pd.factorize(values.fillna(""))
        return {"texts": [str(text) for text in texts], "codes": self.array(codes, "Uint32")}

    def figures(self, stands: pd.DataFrame, name: str) -> list[int]:
        """Store the estimates and their limits."""
        return [self.array(stands[name + suffix]) for suffix in ("", "_ci_low", "_ci_high")]


def sheet_data(
    inventory: Inventory,
    layers: MapLayers,
    themes: Sequence[Theme],
    notes: Sequence[Note],
    frame: MapFrame,
    folder: Path,
) -> SheetData:
    """Gather it from the layers, and from the first attribute's raster in `folder`."""
    data, stands, inputs = SheetData(), layers.frames[STANDS], inventory.survey.inputs
    attributes, (unit, hectares) = inventory.attributes, area_unit(themes[0])
    wholes = {a.name: [n for own in a.parts for n in own.breakdown.names] for a in attributes}
    parts = [
        part
        for a, theme in zip(attributes, themes, strict=True)
        for each in a.parts
        for part in part_themes(each, theme)
    ]
    texts, codes = joined_notes(stands, wholes, [*themes, *parts])
    warnings = [note for note in notes if note.warning]
    shown, used = warnings[:_MOST_WARNINGS], attributes[0].model.used & inputs.plots.located
    always = {f"{name}_note": [untold(text, shown)] for name, text in layers.shared.items()}
    data.values.update(
        names=[str(name) for name in inputs.stands.ids.tolist()],
        groups=[
            {"name": name, **data.labels(pd.Series(labels))}
            for name, labels in inputs.stands.groups.items()
        ],
        columns=[{"name": name, **data.labels(texts)} for name, texts in _shown(inventory)],
        area={"unit": unit, "values": data.array(stands["area_ha"] / hectares)},
        plotCounts=data.array(stands["n_plots"]),
        notes={"texts": texts, "codes": data.array(codes, "Uint32")},
        always=joined_notes(pd.DataFrame(always), dict.fromkeys(wholes, ()), themes)[0][0],
        warnings=[note.message for note in shown],
        moreWarnings=len(warnings) - len(shown),
        attributes=[
            _attribute(data, layers, attribute, theme)
            for attribute, theme in zip(attributes, themes, strict=True)
        ],
        legend=vars(themes[0].legend),
        precision=vars(RELATIVE_ERROR),
        missing=MISSING,
        outlines=_outlines(data, frame.outlines),
        plots=[data.array(own[used], "Float64") for own in (inputs.plots.x, inputs.plots.y)],
        cells=attributes[0].predictor
        and _cells(data, folder / f"{themes[0].name}.tif", themes[0], stands),
        overview=[frame.west, frame.north, frame.pixel, *frame.stand.shape[::-1]],
    )
    return data


def _shown(inventory: Inventory) -> Iterator[tuple[str, pd.Series]]:
    """The stands' columns that ``show`` names, as text."""
    settings, frame = inventory.project.stands, inventory.survey.inputs.stands.frame
    for name in settings.show:
        values = frame[find_column(frame, name, settings.path)]
        if pd.api.types.is_float_dtype(values):
            values = values.map(
                lambda value: f"{value:.15g}" if value % 1 == 0 else f"{value:.7g}",
                na_action="ignore",
            )
        yield name, values.astype("string").astype(object)


def _attribute(
    data: SheetData, layers: MapLayers, attribute: Attribute, theme: Theme
) -> dict[str, Any]:
    stands, unit = layers.frames[STANDS], total_unit(theme.unit)
    summed = attribute.model.settings.kind == "density"
    return {
        "name": theme.heading,
        "unit": theme.unit,
        "decimals": theme.decimals,
        "totalUnit": unit,
        "size": data.array(stands["area_ha"] / area_unit(theme)[1]) if summed else None,
        "figures": data.figures(stands, theme.name),
        "error": data.array(stands[f"{theme.name}_se_pct"]),
        "breakdowns": [_breakdown(data, layers, parts, theme) for parts in attribute.parts],
    }


def _breakdown(data: SheetData, layers: MapLayers, parts: Parts, theme: Theme) -> dict[str, Any]:
    """The parts, joined as in the diagrams. A sum of several has no interval."""
    stands, breakdown, rows = layers.frames[STANDS], parts.breakdown, []
    for each in slices_of(parts):
        if len(each.names) == 1:
            figures = data.figures(stands, each.names[0])
        else:
            figures = [data.array(stands[list(each.names)].to_numpy().sum(axis=1))]
        rows.append({"label": each.label, "colour": each.colour, "figures": figures})
    return {
        "title": f"{theme.heading} {breakdown.title}",
        "noun": breakdown.noun,
        "main": data.labels(stands[breakdown.main]),
        "doubt": data.labels(stands[f"{breakdown.main}_note"]),
        "rows": rows,
        "remark": part_remarks(parts),
    }


def _outlines(data: SheetData, outlines: Outlines) -> dict[str, int]:
    return {
        "steps": STEPS,
        "boxes": data.array(outlines.boxes, "Float64"),
        "points": data.array(outlines.points, "Uint16"),
        "ringStarts": data.array(outlines.ring_starts, "Uint32"),
        "standStarts": data.array(outlines.stand_starts, "Uint32"),
    }


def _cells(
    data: SheetData, path: Path, theme: Theme, stands: pd.DataFrame
) -> dict[str, Any] | None:
    """The cells' classes from 1 on. Of too many only some, and none if a stand would show few."""
    most = np.clip(_CELLS_PER_STAND * len(stands), _FEWEST_CELLS, _MOST_CELLS)
    with rasterio.open(path) as raster:
        step = int(np.ceil((raster.width * raster.height / most) ** 0.5))
        if step > 1 and stands["area_ha"].median() * 1e4 < 16 * (step * raster.res[0]) ** 2:
            return None
        shape = max(raster.height // step, 1), max(raster.width // step, 1)
        values, bounds = raster.read(1, out_shape=shape, masked=True), list(raster.bounds)
    codes = classify(values.filled(np.nan), theme.legend, lacking=0, first=1)
    return {"bounds": bounds, "shape": shape, "codes": data.array(codes, "Uint8")}
