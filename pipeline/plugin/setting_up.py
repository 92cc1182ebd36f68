"""The algorithm ``init``: from layers of the open project to a project file."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorLayer,
    QgsSettings,
    QgsVectorLayer,
)

from .algorithm import LAST_PROJECT, Algorithm
from .exports import write_features
from .open_layers import file_of, in_main_thread, source_parts

_KIND = QgsProcessing.SourceType
_FOLDER = QgsProcessingParameterFile.Behavior.Folder
_LAYERS = {
    "RASTER": "delivery",
    **{role.upper(): role for role in ("stands", "plots", "trees", "dtm", "mask")},
}


class Init(Algorithm):
    command, title = "init", "1. Set up a project"
    paragraphs = (
        "Writes a project file, which tells standwise where your data are and what to estimate.",
        "Choosing the folder with your data is often enough: it is searched, unless you name the "
        "delivery, the stands and the plots. The log says what was found, and what to confirm.",
        "The project file is plain text with comments. Edit it for anything that this dialog does "
        "not ask.",
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        def layer(name: str, label: str, kind: Any) -> Any:
            return QgsProcessingParameterVectorLayer(name, label, [kind], optional=True)

        def field(name: str, label: str, parent: str, *, several: bool = False) -> Any:
            return QgsProcessingParameterField(
                name, label, None, parent, allowMultiple=several, optional=True
            )

        self.add(
            QgsProcessingParameterFile("FOLDER", "Folder with your data", _FOLDER),
            "The project file and the results go there too.",
        )
        self.add(
            QgsProcessingParameterFile(
                "DELIVERY", "Folder of the delivery", _FOLDER, optional=True
            ),
            "LAS or LAZ tiles, or those of a canopy height model.",
        )
        self.add(
            QgsProcessingParameterRasterLayer("RASTER", "Or a canopy height model", optional=True),
            "Also a surface model, with a terrain model below, or ready-made metrics.",
        )
        self.add(
            layer("STANDS", "Stands", _KIND.TypeVectorPolygon),
            "If you have none, use “Draw stands” first.",
        )
        self.add(field("STAND_ID", "Column of stand names", "STANDS"))
        self.add(layer("PLOTS", "Plots", _KIND.TypeVector), "Points, polygons or a table.")
        self.add(
            field("ATTRIBUTE", "Columns to estimate", "PLOTS", several=True),
            "Such as volume or basal area, per hectare.",
        )
        number = QgsProcessingParameterNumber.Type.Double
        radius = QgsProcessingParameterNumber(
            "RADIUS", "Plot radius in metres", number, optional=True, minValue=0
        )
        radius.setMetadata({"widget_wrapper": {"decimals": 2}})
        self.add(radius)
        self.add(
            layer("TREES", "Tree list", _KIND.TypeVector),
            "One row a tree, if the plots do not hold their values.",
        )
        self.add(QgsProcessingParameterBoolean("FORCE", "Replace the project file", False))
        masks = [_KIND.TypeVectorPolygon, _KIND.TypeRaster]
        for parameter in (
            field("PLOT_ID", "Column of plot names", "PLOTS"),
            QgsProcessingParameterRasterLayer("DTM", "Terrain model", optional=True),
            QgsProcessingParameterMapLayer("MASK", "Forest mask", optional=True, types=masks),
            QgsProcessingParameterCrs("CRS", "CRS of files that carry none", optional=True),
            QgsProcessingParameterString("NAME", "Name of the project file", "project.toml"),
        ):
            self.add(parameter, advanced=True)
        self.addOutput(QgsProcessingOutputFile("PROJECT", "Project file"))

    def processAlgorithm(
        self, parameters: Mapping[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        text = self.parameterAsFile(parameters, "FOLDER", context)
        folder = Path(text).absolute()
        if not text or not folder.is_dir():
            raise QgsProcessingException(
                f"There is no folder {text}. Choose the one with your data."
            )
        target = folder / self.parameterAsString(parameters, "NAME", context)
        options = {
            "output": target,
            "delivery": self.parameterAsFile(parameters, "DELIVERY", context),
            "stand-id": self.parameterAsString(parameters, "STAND_ID", context),
            "plot-id": self.parameterAsString(parameters, "PLOT_ID", context),
            "radius": self.parameterAsDouble(parameters, "RADIUS", context),
            "crs": spelled(self.parameterAsCrs(parameters, "CRS", context)),
        }
        layers = {name: self.parameterAsLayer(parameters, name, context) for name in _LAYERS}
        if layers["RASTER"] is not None and options["delivery"]:
            raise QgsProcessingException("Choose a folder or a raster as the delivery, not both.")
        copies: list[Path] = []

        def name_layers() -> None:
            for name, layer in layers.items():
                if layer is not None:
                    options.update(_as_options(layer, _LAYERS[name], folder, copies, feedback))

        result = None
        try:
            in_main_thread(name_layers)
            arguments = [f"--{name}={value}" for name, value in options.items() if value]
            for name in self.parameterAsFields(parameters, "ATTRIBUTE", context):
                arguments.append(f"--attribute={name}")
            force = self.parameterAsBoolean(parameters, "FORCE", context)
            result = self.call([folder, *arguments, *["--force"] * force], feedback)
        finally:
            for copy in copies if result is None else ():
                copy.unlink(missing_ok=True)
        if result is None:
            return {}
        QgsSettings().setValue(LAST_PROJECT, str(target))
        self._tell(target, result, feedback)
        return {"PROJECT": str(target)}

    def _tell(self, target: Path, result: Mapping[str, Any], feedback: Any) -> None:
        feedback.pushInfo(f"Wrote {target}")
        for line in result["details"]["found"]:
            feedback.pushInfo(self.in_own_words(line))
        for guess in result["details"]["guesses"]:
            feedback.pushWarning(f"Please confirm: {self.in_own_words(guess)}")
        for error in result["errors"]:
            feedback.reportError(error)
        if result["errors"]:
            raise QgsProcessingException(f"Mend the errors above, in {target} or in the data.")
        if result["details"]["field_only"]:
            feedback.pushInfo("Next, for the plots' values: “standwise plots” in a terminal.")
        else:
            feedback.pushInfo("Next: “2. Check the inputs”, then “3. Run the inventory”.")


def _as_options(
    layer: Any, role: str, folder: Path, copies: list[Path], feedback: Any
) -> dict[str, str]:
    """Name a layer's file. If QGIS shows something else than that holds, name a copy."""
    path = file_of(layer)
    if not isinstance(layer, QgsVectorLayer):
        if path is None:
            raise QgsProcessingException(f"“{layer.name()}” is not a file. Export it as GeoTIFF.")
        return {role: str(path)}
    provider = layer.dataProvider()
    altered = layer.subsetString() or layer.isModified() or layer.fields() != provider.fields()
    if path is not None and not altered:
        if layer.providerType() == "ogr" and layer.crs() == provider.crs():
            if provider.storageType() == "CSV":
                return {role: str(path)}
            table = source_parts(layer).get("layerName")
            if table or len(provider.subLayers()) < 2:
                return {role: f"{path}|layername={table}" if table else str(path)}
        elif layer.providerType() == "delimitedtext":
            # The command reads ids such as 007 and decimal commas better than a copy keeps them.
            read = dict(parse_qsl(urlsplit(layer.source()).query))
            if role == "plots" and "xField" in read:
                place = {"x": read["xField"], "y": read["yField"]}
                return {role: str(path), **place, "plots-crs": spelled(layer.crs())}
            if not layer.isSpatial():
                return {role: str(path)}
    names = (folder / f"{role}_from_qgis{f'_{n}' if n > 1 else ''}.gpkg" for n in count(1))
    copies.append(next(name for name in names if not name.exists()))
    write_features(copies[-1], layer, layer.fields(), layer.getFeatures())
    feedback.pushWarning(
        f"“{layer.name()}” is not simply a file, so the project uses a copy, {copies[-1].name}. "
        "Later changes to the layer do not reach it."
    )
    return {role: str(copies[-1])}


def spelled(crs: Any) -> str:
    """A CRS by its code, unless that is one of this QGIS profile alone."""
    if not crs.isValid():
        return ""
    return str(crs.authid() if crs.authid().startswith(("EPSG:", "ESRI:")) else crs.toWkt())
