"""Styles inside a GeoPackage, in the table that QGIS reads when a layer is added."""

import errno
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .legends import even_classes
from .markup import column, document, tip_value
from .symbols import Style, class_rules

MANY_SEGMENTS = 50_000
SEGMENT_SCALE = 10_000
"""Beyond `MANY_SEGMENTS`, segments are drawn only at larger scales than one to this."""

SEGMENT_ALIASES = {
    "segment_id": "Segment",
    "top_x": "Top, easting (m)",
    "top_y": "Top, northing (m)",
    "top_z": "Height of the top (m)",
    "x": "Centre, easting (m)",
    "y": "Centre, northing (m)",
    "area": "Area (m²)",
}

_TABLE = """
CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
    f_table_catalog TEXT(256), f_table_schema TEXT(256), f_table_name TEXT(256),
    f_geometry_column TEXT(256), styleName TEXT, styleQML TEXT, styleSLD TEXT,
    useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
)"""
_REGISTER = """
INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id)
VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"""
_INSERT = """
INSERT INTO layer_styles (
    f_table_catalog, f_table_schema, f_table_name, f_geometry_column,
    styleName, styleQML, styleSLD, useAsDefault, description, owner
) SELECT '', '', table_name, column_name, :name, :qml, '', :is_default, :name, ''
FROM gpkg_geometry_columns WHERE table_name = :layer"""


@dataclass(frozen=True)
class Crowns:
    """What the style of a layer of segments depends on."""

    count: int
    tallest: float

    @property
    def scale(self) -> int:
        """The smallest scale at which they are drawn; 0 for any."""
        return SEGMENT_SCALE if self.count > MANY_SEGMENTS else 0


def store_styles(path: Path, styles: Mapping[str, Sequence[Style]]) -> None:
    """Add named styles by layer. The first of each layer is its default."""
    with _opened(path) as database:
        database.execute(_TABLE)
        database.execute(_REGISTER)
        for layer, own in styles.items():
            for i, style in enumerate(own):
                qml = document(style.xml())
                row = {"layer": layer, "name": style.name, "qml": qml, "is_default": i == 0}
                database.execute(_INSERT, row)


def has_style(path: Path, name: str) -> bool:
    """Whether a file is a GeoPackage that holds a style of this name."""
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(path)) as database:
        query = "SELECT 1 FROM layer_styles WHERE styleName = ?"
        return database.execute(query, [name]).fetchone() is not None
    return False


def survey_crowns(path: Path, layer: str) -> Crowns | None:
    """Count the segments and find the tallest; None if there is no such layer."""
    with _opened(path) as database:
        listed = database.execute("SELECT 1 FROM gpkg_contents WHERE table_name = ?", [layer])
        if listed.fetchone() is None:
            return None
        query = f"SELECT count(*), coalesce(max(top_z), 0) FROM {column(layer)}"
        return Crowns(*database.execute(query).fetchone())


def crown_style(crowns: Crowns) -> Style:
    """Segments by the height of their tops."""
    heights = even_classes(0, min(max(crowns.tallest, 1), 60), "m")
    return Style(
        "Height of the top",
        class_rules("top_z", heights, width=0.06),
        aliases=SEGMENT_ALIASES,
        tip=f"<b>Segment {tip_value('segment_id')}</b><br>"
        "Top at [% format_number(top_z, 1) %] m, on [% format_number(area, 0) %] m²",
        title=column("segment_id"),
        scale=crowns.scale,
    )


def style_crowns(path: Path, layer: str) -> None:
    """Style a GeoPackage that holds segments alone."""
    if crowns := survey_crowns(path, layer):
        store_styles(path, {layer: [crown_style(crowns)]})


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path)) as database, database:
            yield database
    except sqlite3.OperationalError as error:
        raise OSError(errno.EIO, str(error), str(path)) from error
