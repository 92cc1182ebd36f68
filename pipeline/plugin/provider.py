"""Where the algorithms show in QGIS: the Processing toolbox, a menu, and one option."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingProvider,
    QgsSettings,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices, QIcon

from .algorithm import ICON, LAST_PROJECT, PROGRAM
from .asking import Plan, Query
from .drawing import Stands
from .running import Check, Run
from .setting_up import Init

_ALGORITHMS = (Init, Check, Run, Query, Plan, Stands)


class Provider(QgsProcessingProvider):  # type: ignore[misc]
    """The algorithms ``standwise:init`` and so on."""

    def id(self) -> str:
        return "standwise"

    def name(self) -> str:
        return "standwise"

    def icon(self) -> QIcon:
        return QIcon(ICON)

    def loadAlgorithms(self) -> None:
        for algorithm in _ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg", "csv", "gpx", "xlsx"]

    def defaultVectorFileExtension(self, hasGeometry: bool = True) -> str:
        return "gpkg"

    def supportsNonFileBasedOutput(self) -> bool:
        return False


class Plugin:
    """What QGIS loads and unloads."""

    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.menu: Any = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        from processing.core.ProcessingConfig import ProcessingConfig, Setting

        label = "The standwise program (empty: the one that wrote this plugin)"
        ProcessingConfig.settingIcons["standwise"] = QIcon(ICON)
        ProcessingConfig.addSetting(
            Setting("standwise", PROGRAM, label, "", valuetype=Setting.FILE)
        )
        ProcessingConfig.readSettings()
        self.initProcessing()
        self.menu = self.iface.pluginMenu().addMenu(QIcon(ICON), "standwise")
        for algorithm in _ALGORITHMS:
            action = self.menu.addAction(f"{algorithm.title}…")
            action.triggered.connect(partial(self._open, algorithm.command))
        self.menu.addSeparator()
        edit = self.menu.addAction("Edit the project file")
        edit.triggered.connect(lambda: QDesktopServices.openUrl(QUrl.fromLocalFile(_last())))
        self.menu.aboutToShow.connect(lambda: edit.setEnabled(bool(_last())))

    def unload(self) -> None:
        if self.menu is not None:
            from processing.core.ProcessingConfig import ProcessingConfig

            ProcessingConfig.removeSetting(PROGRAM)
            self.iface.pluginMenu().removeAction(self.menu.menuAction())
            self.menu.deleteLater()
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)

    def _open(self, command: str, checked: bool = False) -> None:
        """Show a dialog. That of a query starts with the selected features, if there are any."""
        from processing import createAlgorithmDialog

        given = _selection(self.iface.activeLayer()) if command == "query" else {}
        dialog = createAlgorithmDialog(f"standwise:{command}", given)
        dialog.show()
        dialog.exec()


def _selection(layer: Any) -> dict[str, Any]:
    if not isinstance(layer, QgsVectorLayer) or not layer.selectedFeatureCount():
        return {}
    given = {"AREAS": QgsProcessingFeatureSourceDefinition(layer.id(), True)}
    # Polygons of one name would be taken as one area.
    if field := layer.displayField():
        names = [feature[field] for feature in layer.getSelectedFeatures()]
        if all(names) and len(set(map(str, names))) == len(names):
            given["ID"] = field
    return given


def _last() -> str:
    return str(QgsSettings().value(LAST_PROJECT, ""))
