"""Results, brought into the open project with their styles."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsLayerTree,
    QgsMapLayerStyle,
    QgsPrintLayout,
    QgsProject,
    QgsReadWriteContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtXml import QDomDocument

from .open_layers import file_of, source_parts

_FOLDER, _NAME = "standwise/folder", "standwise/name"


def load_results(path: Path, project: Any) -> None:
    """Add the layers of the QGIS project at `path`, or bring those of an earlier run up to date.

    A layer that the user has renamed is theirs, and keeps its style.
    """
    folder = path.parent.resolve()
    results = QgsProject()
    results.read(str(path))
    if not project.mapLayers():
        project.setCrs(results.crs())
    present = {
        _identity(layer): layer
        for layer in project.mapLayers().values()
        if (file := file_of(layer)) and file.parent == folder
    }
    current = set()
    added: list[tuple[Any, Any]] = []
    for node in results.layerTreeRoot().findLayers():
        if (layer := present.get(_identity(node.layer()))) is not None:
            style = QgsMapLayerStyle()
            style.readFromLayer(node.layer())
            style.writeToLayer(layer)
            layer.triggerRepaint()
        else:
            layer = project.addMapLayer(node.layer().clone(), False)
            home = _group(project, folder, node.parent(), added)
            added.append((node, home.insertLayer(_place(node, home), layer)))
        layer.setCustomProperty(_FOLDER, str(folder))
        layer.setCustomProperty(_NAME, layer.name())
        current.add(layer.id())
    # Only now, since QGIS folds, unfolds and ticks entries as they gain their contents.
    for model, node in added:
        if not node.parent().isMutuallyExclusive():  # there, the user's tick stays
            node.setItemVisibilityChecked(model.itemVisibilityChecked())
        node.setExpanded(not model.isExpanded())
        node.setExpanded(model.isExpanded())
        for key in model.customProperties():
            node.setCustomProperty(key, model.customProperty(key))
    for model, node in added:
        if QgsLayerTree.isGroup(node) and model.isMutuallyExclusive():
            node.setIsMutuallyExclusive(True, 0)
    for layout in results.layoutManager().printLayouts():
        _load_layout(layout, f"{layout.name()} ({_title(folder)})", project)
    results.clear()
    for key, layer in project.mapLayers().items():
        ours = layer.customProperty(_FOLDER) == str(folder)
        if ours and key not in current and layer.customProperty(_NAME) == layer.name():
            project.removeMapLayer(key)
    if (top := project.layerTreeRoot().findGroup(_title(folder))) is not None:
        top.removeChildrenGroupWithoutLayers()


def load_answer(path: Path, table: str, details: Any) -> None:
    """Put a file's layer on top of the project in Processing's `details`, unless it is there."""
    project = details.project
    shown = [layer for layer in project.mapLayers().values() if file_of(layer) == path]
    for layer in shown:
        layer.loadDefaultStyle()
        layer.triggerRepaint()
    if not shown:
        name = {".gpkg": table, ".gpx": "waypoints"}.get(path.suffix.lower())
        layer = QgsVectorLayer(f"{path}|layername={name}" if name else str(path), path.stem)
        details.setOutputLayerName(layer)
        project.layerTreeRoot().insertLayer(0, project.addMapLayer(layer, False))


def _identity(layer: Any) -> tuple[object, ...]:
    return layer.name(), file_of(layer), source_parts(layer).get("layerName") or ""


def _title(folder: Path) -> str:
    return f"{folder.parent.name}: {folder.name}"


def _place(model: Any, home: Any) -> int:
    return min(int(model.parent().children().index(model)), len(home.children()))


def _group(project: Any, folder: Path, model: Any, added: list[tuple[Any, Any]]) -> Any:
    """The group that is named like `model`, within the one of the results in `folder`."""
    if model.parent() is None:
        home, name, place = project.layerTreeRoot(), _title(folder), 0
    else:
        home = _group(project, folder, model.parent(), added)
        name, place = model.name(), _place(model, home)
    group = home.findGroup(name)
    if group is None:
        group = home.insertGroup(place, name)
        added.append((model, group))
    return group


def _load_layout(model: Any, name: str, project: Any) -> None:
    """Copy a print layout. One of that name keeps the user's changes, but gets the new date."""
    layout = project.layoutManager().layoutByName(name)
    if layout is None:
        document, context = QDomDocument(), QgsReadWriteContext()
        layout = QgsPrintLayout(project)
        layout.readXml(model.writeXml(document, context), document, context)
        layout.setName(name)
        project.layoutManager().addLayout(layout)
    elif (label := layout.itemById("Date")) is not None:
        label.setText(model.itemById("Date").text())
