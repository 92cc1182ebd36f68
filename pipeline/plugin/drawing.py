"""The algorithm ``stands``: from a delivery to a layer of stands."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
)

from .asking import OneLayer
from .exports import as_drawn, write_features
from .open_layers import file_of
from .setting_up import spelled


class Stands(OneLayer):
    command, title = "stands", "Draw stands"
    polygons, table = "WITHIN", "stands"
    paragraphs = (
        "Draws stands that are alike inside in the canopy's height and cover, if you have none.",
        "Without polygons to fill, fields and lakes get stands too. Look at the stands over the "
        "canopy, and correct them as you like.",
        "Save them as stands.gpkg in the folder with your data, and go on with “1. Set up a "
        "project”.",
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        folder = QgsProcessingParameterFile.Behavior.Folder
        number = QgsProcessingParameterNumber.Type.Double
        polygons = [QgsProcessing.SourceType.TypeVectorPolygon]
        self.add(
            QgsProcessingParameterFile("DELIVERY", "Folder of the delivery", folder, optional=True),
            "LAS or LAZ tiles, or those of a canopy height model.",
        )
        self.add(
            QgsProcessingParameterRasterLayer("RASTER", "Or a canopy height model", optional=True),
            "Also a surface model, with a terrain model below, or ready-made metrics.",
        )
        self.add(QgsProcessingParameterNumber("AREA", "Mean size in hectares", number, 2.0))
        self.add(
            QgsProcessingParameterNumber(
                "MIN_AREA", "Least size in hectares", number, optional=True
            ),
            "Left empty: a quarter of the mean.",
        )
        self.add(
            QgsProcessingParameterFeatureSource(
                "WITHIN", "Polygons to fill", polygons, optional=True
            ),
            "Such as properties, or the forest. No stand crosses their borders.",
        )
        for parameter in (
            QgsProcessingParameterRasterLayer("DTM", "Terrain model", optional=True),
            QgsProcessingParameterCrs("CRS", "CRS of files that carry none", optional=True),
        ):
            self.add(parameter, advanced=True)
        self.add(QgsProcessingParameterVectorDestination("OUTPUT", "Stands"), "A GeoPackage.")

    def source(self, parameters: Mapping[str, Any], context: Any) -> Path:
        folder = self.parameterAsFile(parameters, "DELIVERY", context)
        raster = self._raster(parameters, "RASTER", context)
        if bool(folder) == bool(raster):
            raise QgsProcessingException("Choose either a folder or a raster as the delivery.")
        return raster or Path(folder).absolute()

    def options(self, parameters: Mapping[str, Any], context: Any, areas: Path | None) -> list[str]:
        given = {
            "within": areas,
            "dtm": self._raster(parameters, "DTM", context),
            "crs": spelled(self.parameterAsCrs(parameters, "CRS", context)),
        }
        for name in ("AREA", "MIN_AREA"):
            if parameters.get(name) not in (None, ""):
                size = self.parameterAsDouble(parameters, name, context)
                given[name.lower().replace("_", "-")] = str(size)
        return [f"--{name}={value}" for name, value in given.items() if value]

    def write_polygons(self, path: Path, source: Any, field: str) -> int:
        """With all their columns, which the stands take over."""
        features = list(as_drawn(source))
        write_features(path, source, source.fields(), features)
        return len(features)

    def _raster(self, parameters: Mapping[str, Any], name: str, context: Any) -> Path | None:
        layer = self.parameterAsRasterLayer(parameters, name, context)
        if layer is None:
            if parameters.get(name):
                raise QgsProcessingException(self.invalidRasterError(parameters, name))
            return None
        if (path := file_of(layer)) is None:
            raise QgsProcessingException(f"“{layer.name()}” is not a file. Export it as GeoTIFF.")
        return path
