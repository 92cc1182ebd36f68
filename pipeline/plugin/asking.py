"""The algorithms ``query`` and ``plan``, which ask a finished run."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .algorithm import Algorithm
from .exports import NAME, write_areas
from .open_layers import closed, file_of, in_main_thread
from .result_layers import load_answer

_POLYGONS = [QgsProcessing.SourceType.TypeVectorPolygon]


class OneLayer(Algorithm):
    """Hands the command some polygons, and loads the one layer that it writes."""

    polygons: ClassVar[str]
    table: ClassVar[str]
    _stands_for: tuple[Path, str] | None = None

    def source(self, parameters: Mapping[str, Any], context: Any) -> Path:
        """The command's first argument."""
        return self.project_file(parameters, context)

    def options(self, parameters: Mapping[str, Any], context: Any, areas: Path | None) -> list[str]:
        """The command's arguments, but for the input and the output."""
        raise NotImplementedError

    def write_polygons(self, path: Path, source: Any, field: str) -> int:
        """Write the polygons for the command, and count them."""
        return write_areas(path, source, field)

    def in_own_words(self, message: str) -> str:
        """Also name the layer, where the command names its passing copy."""
        if self._stands_for:
            path, name = self._stands_for
            message = message.replace(str(path), path.name).replace(path.name, f"“{name}”")
        return super().in_own_words(message)

    def processAlgorithm(
        self, parameters: Mapping[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        path = self.source(parameters, context)
        destination = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        output = Path(destination).resolve()
        # Processing would load the output without its style, and perhaps beneath the stand map.
        loads = context.layersToLoadOnCompletion()
        details = loads.pop(destination, None)
        context.setLayersToLoadOnCompletion(loads)
        with tempfile.TemporaryDirectory() as folder:
            areas = self._export(parameters, context, feedback, Path(folder), output)
            options = self.options(parameters, context, areas)
            with closed(context.project(), {output}):
                result = self.call([path, *options, f"--output={output}"], feedback)
        if result is None:
            return {}
        self.show(result, feedback)
        if details is not None and details.project is not None:
            in_main_thread(lambda: load_answer(output, self.table, details))
        return {"OUTPUT": destination}

    def _export(
        self, parameters: Mapping[str, Any], context: Any, feedback: Any, folder: Path, output: Path
    ) -> Path | None:
        source = self.parameterAsSource(parameters, self.polygons, context)
        if source is None:
            if parameters.get(self.polygons):
                raise QgsProcessingException(self.invalidSourceError(parameters, self.polygons))
            return None
        given = parameters[self.polygons]
        if hasattr(given, "selectedFeaturesOnly"):
            given = given.source
        layer = self.parameterAsVectorLayer({self.polygons: given}, self.polygons, context)
        if layer is not None and file_of(layer) == output:
            raise QgsProcessingException(
                f"The output {output} would replace the polygons' own file. Choose another."
            )
        field = self.parameterAsString(parameters, "ID", context) if "ID" in parameters else ""
        if field and source.fields().lookupField(field) < 0:
            raise QgsProcessingException(f"“{source.sourceName()}” has no field {field}.")
        path = folder / "polygons_from_qgis.gpkg"
        self._stands_for = path, source.sourceName()
        count = self.write_polygons(path, source, field)
        if not count:
            raise QgsProcessingException(
                f"“{source.sourceName()}” gives no polygons. Select some, or untick “Selected "
                "features only”."
            )
        feedback.pushInfo(f"Polygons taken from “{source.sourceName()}”: {count}")
        return path


class Query(OneLayer):
    command, title = "query", "4. Estimate any area"
    polygons, table = "AREAS", "areas"
    paragraphs = (
        "Gives every attribute with its total, standard error and 95% interval for any polygons, "
        "such as a harvest block. It needs a finished run.",
        "Draw the polygons in a scratch layer, or select some stands and tick “Selected features "
        "only”.",
        "Standard errors do not add up. For the error of several polygons together, tick “Take "
        "them together as one area”.",
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_project()
        self.add(QgsProcessingParameterFeatureSource("AREAS", "Areas", _POLYGONS), "In any CRS.")
        self.add(
            QgsProcessingParameterField(
                "ID", "Column of their names", None, "AREAS", optional=True
            ),
            "Without it, the features' ids name them.",
        )
        self.add(QgsProcessingParameterBoolean("MERGE", "Take them together as one area", False))
        self.add(
            QgsProcessingParameterVectorDestination("OUTPUT", "Area estimates"),
            "A GeoPackage for a map, an XLSX file for a register, or a CSV file.",
        )

    def options(self, parameters: Mapping[str, Any], context: Any, areas: Path | None) -> list[str]:
        merge = self.parameterAsBoolean(parameters, "MERGE", context)
        return [str(areas), "--merge" if merge else f"--id={NAME}"]


class Plan(OneLayer):
    command, title = "plan", "5. Plan more plots"
    polygons, table = "WITHIN", "plots"
    paragraphs = (
        "Places new field plots where they lower the errors of the stands' totals most, and says "
        "what error to expect. It needs a finished run.",
        "Save them as GPX for a GPS, or as GeoPackage or CSV to fill in.",
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_project()
        self.add(
            QgsProcessingParameterNumber(
                "COUNT", "Number of new plots", defaultValue=10, minValue=1
            )
        )
        self.add(
            QgsProcessingParameterFeatureSource("WITHIN", "Only within", _POLYGONS, optional=True),
            "Left empty: anywhere in the forest.",
        )
        self.add(
            QgsProcessingParameterString("ATTRIBUTE", "Attribute to improve", optional=True),
            "Such as volume. Left empty: the project's first.",
        )
        self.add(
            QgsProcessingParameterVectorDestination("OUTPUT", "Planned plots"),
            "A GeoPackage, a GPX file or a CSV file.",
        )

    def options(self, parameters: Mapping[str, Any], context: Any, areas: Path | None) -> list[str]:
        given = {
            "count": self.parameterAsInt(parameters, "COUNT", context),
            "within": areas,
            "attribute": self.parameterAsString(parameters, "ATTRIBUTE", context).strip(),
        }
        return [f"--{name}={value}" for name, value in given.items() if value]
