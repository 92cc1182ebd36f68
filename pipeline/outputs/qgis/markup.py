"""XML and QGIS expressions in which a user's text stays text."""

import re
from collections.abc import Mapping
from html import escape
from xml.etree.ElementTree import Element, indent, tostring

VERSION = "3.22.0"
"""The oldest QGIS whose format is written. Later ones read it."""

SIDES = ("xmin", "ymin", "xmax", "ymax")
"""The names of an extent's bounds."""

_DOCTYPE = "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>\n"
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def node(tag: str, /, *content: Element | str, **attributes: object) -> Element:
    """An element with its children or its text. Booleans are written as 0 and 1."""
    texts = {k: str(int(v) if isinstance(v, bool) else v) for k, v in attributes.items()}
    element = Element(tag, texts)
    element.extend(part for part in content if isinstance(part, Element))
    element.text = "".join(part for part in content if isinstance(part, str)) or None
    return element


def options(values: Mapping[str, object]) -> Element:
    """The properties of a symbol layer."""
    items = (node("Option", name=k, value=v, type="QString") for k, v in values.items())
    return node("Option", *items, type="Map")


def document(root: Element) -> str:
    """A style or a project as text."""
    root.set("version", VERSION)
    indent(root, " ")
    return _DOCTYPE + NOT_XML.sub(" ", tostring(root, encoding="unicode")) + "\n"


def rgba(colour: str) -> str:
    """A colour as symbols store it.

    >>> rgba("#ff8000"), rgba("#ff800080")
    ('255,128,0,255', '255,128,0,128')
    """
    return ",".join(map(str, bytes.fromhex(colour[1:].ljust(8, "f"))))


def column(name: str) -> str:
    """A column in an expression or in SQL."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Text in an expression. ``%]`` is taken apart, since it would end one in a map tip.

    >>> print(literal("it's 5%]"))
    'it''s 5%' || ']'
    """
    return "'" + text.replace("\\", "\\\\").replace("'", "''").replace("%]", "%' || ']") + "'"


def tip_text(text: str) -> str:
    """Fixed text in a map tip, which is HTML with expressions between ``[%`` and ``%]``."""
    return escape(text).replace("[", "&#91;")


def tip_value(name: str) -> str:
    """A column's text in a map tip."""
    value = f"to_string(attribute({literal(name)}))"
    return f"[% replace(replace(replace({value}, '&', '&amp;'), '<', '&lt;'), '>', '&gt;') %]"
