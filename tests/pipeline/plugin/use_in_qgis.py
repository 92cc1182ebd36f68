"""Use the plugin on an open project, in tasks as its dialogs do. For QGIS's own Python.

The arguments are the folder of plugins, and one that `write_project` has filled.
"""

import json
import sys
from pathlib import Path

from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsSettings,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer

plugins, folder = sys.argv[1], Path(sys.argv[2])
application = QgsApplication([], False)
application.initQgis()
sys.path.insert(0, plugins)
plugin = __import__("standwise").classFactory(None)
plugin.initProcessing()
project, found = QgsProject.instance(), {}
toml = str(folder / "project.toml")


def open_results():
    links = (path.resolve() for path in Path("/proc/self/fd").iterdir())
    return sorted({path.name for path in links if path.parent == folder / "results"})


def use(name, meanwhile=None, **parameters):
    """Run an algorithm; `meanwhile` is called once the command is under way."""
    context, feedback, loop, outcome = (
        QgsProcessingContext(),
        QgsProcessingFeedback(),
        QEventLoop(),
        {},
    )
    context.setProject(project)
    algorithm = application.processingRegistry().algorithmById(f"standwise:{name}")
    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback)
    task.executed.connect(lambda ok, results: (outcome.update(results, ok=ok), loop.quit()))
    timer = QTimer()
    timer.timeout.connect(lambda: feedback.progress() and (timer.stop(), meanwhile(feedback)))
    if meanwhile:
        timer.start(50)
    application.taskManager().addTask(task)
    loop.exec()
    return outcome | {"log": feedback.textLog()}


def layers():
    return {
        layer.id(): [layer.name(), layer.isValid(), layer.renderer() and layer.renderer().type()]
        for layer in project.mapLayers().values()
    }


def named(start):
    return next(layer for layer in project.mapLayers().values() if layer.name().startswith(start))


def shown():
    return [layer.name() for layer in project.layerTreeRoot().checkedLayers()]


def stand_map():
    layer = named("Stands: volume")
    volumes = {feature["stand"]: feature["volume"] for feature in layer.getFeatures()}
    return volumes, [rule.label() for rule in layer.renderer().rootRule().children()]


def save_and_cancel(feedback):
    found["held"] = open_results()
    project.write(str(folder / "meanwhile.qgs"))
    feedback.cancel()


def scratch_areas():
    """Stand A, a bow tie across it and its neighbours, and a square far away; in degrees."""
    layer = QgsVectorLayer("Polygon?crs=EPSG:4326&field=fid:string", "<i>blocks", "memory")
    for name, outline in json.loads((folder / "areas.json").read_text()).items():
        feature = QgsFeature(layer.fields())
        feature.setAttributes([name])
        feature.setGeometry(QgsGeometry.fromWkt(outline))
        layer.dataProvider().addFeature(feature)
    return project.addMapLayer(layer)


stands = project.addMapLayer(QgsVectorLayer(str(folder / "stands.gpkg"), "mine"))
stands.setSubsetString("stand != 'I'")
address = f"{(folder / 'plots.csv').as_uri()}?delimiter=,&xField=x&yField=y&crs=EPSG:25832"
found["init"] = use(
    "init",
    FOLDER=str(folder),
    RASTER=project.addMapLayer(QgsRasterLayer(str(folder / "chm.tif"), "canopy")).id(),
    STANDS=stands.id(),
    STAND_ID="stand",
    PLOTS=project.addMapLayer(QgsVectorLayer(address, "plots", "delimitedtext")).id(),
    ATTRIBUTE=["volume"],
    RADIUS=8,
)
found["first"] = use("run", PROJECT=toml) | {"layers": layers(), "map": stand_map()}
found["first"]["shown"] = shown()
found["open"] = open_results()
found["cancelled"] = use("run", save_and_cancel, PROJECT=toml) | {"layers": layers()}
(folder / "doubled.csv").replace(folder / "plots.csv")
project.layerTreeRoot().findGroup("Cells").setItemVisibilityChecked(True)
found["second"] = use("run", PROJECT=toml) | {"layers": layers(), "map": stand_map()}
found["second"]["shown"] = shown()
found["layouts"] = [layout.itemById("Title").text() for layout in project.layoutManager().layouts()]

drawn = QgsProcessingOutputLayerDefinition(str(folder / "drawn.gpkg"), project)
found["stands"] = use(
    "stands", RASTER=named("canopy").id(), AREA=0.2, WITHIN=stands.id(), OUTPUT=drawn
)
top = project.layerTreeRoot().children()[0].layer()
found["stands"]["within"] = [feature["stand_within"] for feature in top.getFeatures()]

areas, answer = scratch_areas(), folder / "answer.gpkg"
output = QgsProcessingOutputLayerDefinition(str(answer), project)
found["query"] = use("query", PROJECT=toml, AREAS=areas.id(), ID="fid", OUTPUT=output)
found["query"]["rows"] = {
    row["area"]: [row["area_ha"], row["volume"] or None]
    for row in named("Area estimates").getFeatures()
}
stands.setCrs(QgsCoordinateReferenceSystem())  # as in a project in local metres
stands.selectByExpression("stand in ('A', 'B')")
selected = QgsProcessingFeatureSourceDefinition(stands.id(), True)
found["merged"] = use("query", PROJECT=toml, AREAS=selected, MERGE=True, OUTPUT=output)
found["merged"]["layers"] = layers()
found["merged"]["volumes"] = [
    feature["volume"] for feature in named("Area estimates").getFeatures()
]
found["onto itself"] = use(
    "query", PROJECT=toml, AREAS=selected, OUTPUT=str(folder / "stands.gpkg")
)
stands.removeSelection()
found["none selected"] = use("query", PROJECT=toml, AREAS=selected, OUTPUT=output)
QgsSettings().setValue("Processing/Configuration/STANDWISE_PROGRAM", str(folder / "gone"))
found["gone"] = use("check", PROJECT=toml)
QgsSettings().remove("Processing/Configuration/STANDWISE_PROGRAM")
print(json.dumps(found))
project.clear()
plugin.unload()
