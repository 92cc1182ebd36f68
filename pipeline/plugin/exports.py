"""Features of QGIS, written to a file that the command can read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from qgis.core import (
    NULL,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import Qt

NAME = "name"
"""The one column of `write_areas`."""


def write_features(path: Path, source: Any, fields: QgsFields, features: Iterable[Any]) -> None:
    """Write a GeoPackage with the kind of geometry and the CRS of `source`."""
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    # A column "fid" need not be unique, as it would have to be under the usual name.
    options.layerOptions = ["FID=standwise_row"]
    writer = QgsVectorFileWriter.create(
        str(path),
        fields,
        source.wkbType(),
        source.sourceCrs(),
        QgsCoordinateTransformContext(),
        options,
    )
    try:
        if writer.errorMessage() or not all(map(writer.addFeature, features)):
            raise QgsProcessingException(f"Cannot write {path}: {writer.errorMessage()}")
    finally:
        del writer  # which closes the file


def as_drawn(source: Any) -> Any:
    """A source's features, invalid ones too. The command repairs them and says so."""
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    return source.getFeatures(QgsFeatureRequest(), unchecked)


def write_areas(path: Path, source: Any, field: str) -> int:
    """Write polygons as they are drawn, named by a `field` or else by their ids. Count them."""
    # The type of a field is spelled differently in Qt 5 and 6.
    fields = QgsVectorLayer(f"None?field={NAME}:string(0)", "", "memory").fields()
    count = 0

    def areas() -> Iterator[QgsFeature]:
        nonlocal count
        for feature in as_drawn(source):
            area = QgsFeature(fields)
            area.setGeometry(feature.geometry())
            count += 1
            # A feature has a negative id until it is saved.
            number = f"#{feature.id()}" if feature.id() >= 0 else f"new {count}"
            area[NAME] = _text(feature[field]) if field else number
            yield area

    write_features(path, source, fields, areas())
    return count


def _text(value: Any) -> str | None:
    if value is None or value == NULL:
        return None
    if hasattr(value, "toString"):  # a date or a time
        return str(value.toString(Qt.DateFormat.ISODate))
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
