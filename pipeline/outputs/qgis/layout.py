"""The print layout: an A4 page with whichever map is ticked in the layer tree."""

import math
from base64 import b64encode
from collections.abc import Sequence
from uuid import UUID
from xml.etree.ElementTree import Element

from standwise.metrics.grid import Bounds

from .legends import INK
from .markup import SIDES, literal, node, rgba

NAME = "Stand map"

Box = tuple[float, float, float, float]
"""Left, top, width and height on the page, in millimetres."""

_PAGE = (297.0, 210.0)
_MAP: Box = (10, 26, 212, 174)
_SIDE, _SIDE_WIDTH = 226, 63  # the column to the right of the map
_SCALES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 10)  # times a power of ten
_BAR = 50  # millimetres, at the most
_MAP_ID = f"{{{UUID(int=1)}}}"
_KINDS = {"page": 65638, "map": 65639, "picture": 65640, "label": 65641, "legend": 65642}
_KINDS |= {"scale bar": 65646}  # the numbers of QgsLayoutItemRegistry
_ARROW = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 20 44" width="20" height="44">'
    f'<path d="M10 14l8 28-8-7-8 7z" fill="{INK}"/>'
    f'<path d="M6 11V2l8 9V2" fill="none" stroke="{INK}" stroke-width="1.3"/></svg>'
)


def print_layout(title: str, lines: Sequence[str], view: Bounds, *, located: bool) -> Element:
    """A page that shows `view` at a round scale, under a title and a line of further facts.

    The legend follows the ticked layers, and names what is mapped, so the title need not. Without
    a CRS the map is not `located`.
    """
    west, south, east, north = view
    needed = 1000 * max((east - west) / _MAP[2], (north - south) / _MAP[3])
    scale = min(step for step in _steps(needed, _SCALES) if step >= needed)
    x, y = (west + east) / 2, (south + north) / 2
    across, down = (side * scale / 2000 for side in _MAP[2:])
    extent = dict(zip(SIDES, (x - across, y - down, x + across, y + down), strict=True))
    half_bar = _BAR * scale / 2000
    segment = max(step for step in _steps(half_bar, (1, 2, 2.5, 5)) if step <= half_bar)
    page = _item("page", "", (0, 0, *_PAGE), background=True)
    items = [
        _item("map", "Map", _MAP, node("Extent", **extent), frame=True, uuid=_MAP_ID),
        _label("Title", title, (10, 8, 277, 10), 17, bold=True),
        _label("Date", " · ".join(lines), (10, 18, 277, 6), 9.5),
        _legend((_SIDE, _MAP[1], _SIDE_WIDTH, 130)),
        _label(
            "Reading",
            "Under an area's name, ± gives the standard error of its estimate. The 95% interval "
            "reaches about twice as far.",
            (_SIDE, 168, _SIDE_WIDTH - 12, 16),
            7.5,
        ),
        _item(
            "picture",
            "North arrow",
            (_SIDE + _SIDE_WIDTH - 9, 167, 7, 15),
            file="base64:" + b64encode(_ARROW.encode()).decode(),
            mode=0,
            mapUuid=_MAP_ID,
            northMode=0,
            pictureWidth=7,
            pictureHeight=15,
        ),
        _item(
            "scale bar",
            "Scale bar",
            (_SIDE, 188, _SIDE_WIDTH, 12),
            _font(8),
            mapUuid=_MAP_ID,
            style="Single Box",
            unitType="meters" if located else "<unknown>",
            unitLabel="m" if segment < 1000 else "km",
            numMapUnitsPerScaleBarUnit=1 if segment < 1000 else 1000,
            numUnitsPerSegment=segment,
            numSegments=2,
            numSegmentsLeft=0,
            height=2,
            labelBarSpace=1.5,
        ),
    ]
    for height, item in enumerate(items, 1):
        item.set("zValue", str(height))
    return node(
        "Layout", node("PageCollection", page), *items, name=NAME, units="mm", printResolution=300
    )


def _steps(near: float, multiples: Sequence[float]) -> list[float]:
    return [multiple * 10.0 ** math.floor(math.log10(near)) for multiple in multiples]


def _item(kind: str, name: str, box: Box, *content: Element, **more: object) -> Element:
    place = {"position": f"{box[0]},{box[1]},mm", "size": f"{box[2]},{box[3]},mm"}
    flags = {key: str(bool(more.pop(key, False))).lower() for key in ("frame", "background")}
    return node(
        "LayoutItem",
        *content,
        node("LayoutObject"),
        type=_KINDS[kind],
        id=name,
        visibility=True,
        outlineWidthM="0.2,mm",
        **place,
        **flags,
        **more,
    )


def _font(points: float, *, bold: bool = False) -> Element:
    return node(
        "text-style",
        fontFamily="Arial",
        fontSize=points,
        fontSizeUnit="Point",
        fontWeight=75 if bold else 50,
        textColor=rgba(INK),
        textOpacity=1,
        multilineHeight=1,
    )


def _old_font(tag: str, points: float, *, bold: bool = False) -> Element:
    """A font as QGIS 3.22 stores it in labels and legends. Later ones convert it."""
    return node(tag, description=f"Arial,{points},-1,5,{75 if bold else 50},0,0,0,0,0", style="")


def _label(name: str, text: str, box: Box, points: float, *, bold: bool = False) -> Element:
    if "[%" in text:  # which QGIS would evaluate
        text = f"[% {literal(text)} %]"
    font, left, top = _old_font("LabelFont", points, bold=bold), 1, 32
    return _item("label", name, box, font, labelText=text, htmlState=0, halign=left, valign=top)


def _legend(box: Box) -> Element:
    styles = node(
        "styles",
        node("style", _old_font("styleFont", 9, bold=True), name="subgroup", marginTop=3),
        node("style", _old_font("styleFont", 8), name="symbol", marginTop=1.2),
        node("style", _old_font("styleFont", 8), name="symbolLabel", marginTop=1, marginLeft=2),
    )
    return _item(
        "legend",
        "Legend",
        box,
        styles,
        map_uuid=_MAP_ID,
        legendFilterByMap=True,
        resizeToContents=True,
        symbolWidth=6,
        symbolHeight=3.5,
        boxSpace=0,
    )
