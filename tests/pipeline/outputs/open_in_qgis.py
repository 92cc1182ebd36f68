"""Open results in QGIS, and print what it makes of them as JSON. For the system's Python.

    QT_QPA_PLATFORM=offscreen /usr/bin/python3 open_in_qgis.py RESULTS [PICTURE]

With PICTURE, the project's first view is drawn beside its legend.
"""

import json
import sys
from pathlib import Path

from osgeo import ogr
from osgeo_utils.samples import validate_gpkg
from qgis import core
from qgis.PyQt.QtCore import QSize, Qt
from qgis.PyQt.QtGui import QColor, QFont, QImage, QPainter


def render(layers, extent, crs, size):
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(crs)
    settings.setOutputSize(size)
    settings.setOutputDpi(96)
    settings.setExtent(extent)
    project = core.QgsProject.instance()
    settings.setLabelingEngineSettings(project.labelingEngineSettings())
    settings.setExpressionContext(project.createExpressionContext())
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job.renderedImage()


def colours(image):
    pixels = ((x, y) for x in range(0, image.width(), 2) for y in range(0, image.height(), 2))
    return sorted({QColor(image.pixel(x, y)).name() for x, y in pixels})


def describe(layer):
    found = {"name": layer.name(), "valid": layer.isValid(), "source": layer.source()}
    if not layer.isValid():
        return found
    found |= {"renderer": layer.renderer().type(), "crs": layer.crs().toProj()}
    if isinstance(layer, core.QgsRasterLayer):
        found["legend"] = [label for label, _ in layer.renderer().legendSymbologyItems()]
    elif found["renderer"] == "RuleRenderer":
        found |= describe_vector(layer)
        if layer.diagramsEnabled():
            diagrams = layer.diagramRenderer()
            labels = diagrams.diagramSettings()[0].categoryLabels
            found["diagram"] = {"kind": diagrams.diagram().diagramName(), "labels": labels}
    found["colours"] = colours(render([layer], layer.extent(), layer.crs(), QSize(120, 120)))
    return found


def label_of(layer):
    if not layer.labelsEnabled():
        return "''"
    labelling = layer.labeling()
    return labelling.settings(labelling.subProviders()[0]).fieldName


def describe_vector(layer):
    """The legend, and for the first features their rules, map tips and labels."""
    context = core.QgsExpressionContext()
    context.appendScopes(core.QgsExpressionContextUtils.globalProjectLayerScopes(layer))
    rules, errors, features = layer.renderer().rootRule().children(), set(), []

    def value(text):
        expression = core.QgsExpression(text)
        result = expression.evaluate(context)
        errors.update([expression.parserErrorString(), expression.evalErrorString()])
        return result

    for feature in layer.getFeatures(core.QgsFeatureRequest().setLimit(60)):
        context.setFeature(feature)
        label = label_of(layer)
        features.append(
            {
                "rules": [r.label() for r in rules if value(r.filterExpression() or "1")],
                "tip": core.QgsExpression.replaceExpressionText(layer.mapTipTemplate(), context),
                "label": str(value(label)),
            }
        )
    return {
        "legend": [rule.label() for rule in rules],
        "aliases": layer.attributeAliases(),
        "styles": layer.listStylesInDatabase()[2][: layer.listStylesInDatabase()[0]],
        "errors": sorted(errors - {""}),
        "features": features,
    }


def open_project(path, picture):
    project = core.QgsProject.instance()
    assert project.read(str(path)), project.error()
    root, view = project.layerTreeRoot(), project.viewSettings().defaultViewExtent()
    if picture:
        draw(project, view, picture)
    return {
        "crs": project.crs().toProj(),
        "code": project.crs().authid(),
        "view": [view.xMinimum(), view.yMinimum(), view.xMaximum(), view.yMaximum()],
        "groups": [group.name() for group in root.findGroups()],
        "shown": [layer.name() for layer in root.checkedLayers()],
        "layers": [describe(entry.layer()) for entry in root.findLayers()],
        "layout": describe_layout(project.layoutManager().printLayouts()[0]),
        "ticked": tick_each(root),
    }


def tick_each(root):
    """What is shown after a tick on each of the maps."""
    shown = {}
    for entry in root.findGroup("Maps: tick one").children():
        entry.setItemVisibilityChecked(True)
        shown[entry.name()] = [layer.name() for layer in root.checkedLayers()]
    return shown


def describe_layout(layout):
    view, bar = layout.itemById("Map"), layout.itemById("Scale bar")
    extent, linked = view.extent(), ("Legend", "North arrow", "Scale bar")
    image = core.QgsLayoutExporter(layout).renderPageToImage(0, QSize(), 20)
    # A scale bar's own length is not exposed, but its width grows by one segment's.
    before = bar.minimumSize().width()
    bar.setNumberOfSegments(bar.numberOfSegments() + 1)
    return {
        "exported": len(colours(image)) > 10,
        "scale": view.scale(),
        "extent": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
        "texts": {name: layout.itemById(name).currentText() for name in ("Title", "Date")},
        "linked": [name for name in linked if layout.itemById(name).linkedMap() is view],
        "bar": [bar.unitsPerSegment(), bar.minimumSize().width() - before],
    }


def draw(project, view, path):
    layers = project.layerTreeRoot().checkedLayers()
    size = QSize(900, min(1000, round(900 * view.height() / view.width())))
    image = QImage(size.width() + 260, size.height(), QImage.Format_RGB32)
    image.fill(Qt.white)
    tree = core.QgsLayerTree()
    for layer in reversed(layers):
        if isinstance(layer, core.QgsVectorLayer):
            tree.addLayer(layer)
    settings = core.QgsLegendSettings()
    for part, points in (("Subgroup", 10), ("SymbolLabel", 9)):
        font = QFont("Arial", points, QFont.Bold if part == "Subgroup" else QFont.Normal)
        style = settings.style(getattr(core.QgsLegendStyle, part))
        style.setFont(font)
        settings.setStyle(getattr(core.QgsLegendStyle, part), style)
    painter = QPainter(image)
    painter.setRenderHint(QPainter.Antialiasing)
    painter.drawImage(0, 0, render(layers, view, project.crs(), size))
    painter.translate(size.width(), 20)
    context = core.QgsRenderContext.fromQPainter(painter)
    painter.scale(context.scaleFactor(), context.scaleFactor())
    model = core.QgsLayerTreeModel(tree)
    core.QgsLegendRenderer(model, settings).drawLegend(context)
    painter.end()
    image.save(path)


def open_alone(folder):
    """Each file as it comes when it is dragged into QGIS, and the GeoPackages' faults."""
    layers, faults = {}, []
    for path in sorted(folder.glob("*.tif")):
        layers[path.name] = describe(core.QgsRasterLayer(str(path), path.name))
    for path in sorted(folder.glob("*.gpkg")):
        faults += validate_gpkg.check(str(path), abort_at_first_error=False, extra_checks=True)
        names = [layer.GetName() for layer in ogr.Open(str(path))]
        for name in (name for name in names if name != "layer_styles"):
            layers[name] = describe(core.QgsVectorLayer(f"{path}|layername={name}", name))
    return {"alone": layers, "faults": faults}


def main(folder, picture=None):
    application = core.QgsApplication([], False)
    application.initQgis()
    found = open_alone(Path(folder))
    if (path := Path(folder) / "inventory.qgz").exists():
        found["project"] = open_project(path, picture)
    core.QgsProject.instance().clear()
    application.exitQgis()
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
