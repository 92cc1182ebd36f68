"""The parts of a vector style: symbols, the rules that choose them, and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from uuid import UUID
from xml.etree.ElementTree import Element

from .legends import ALERT, INK, MISSING, Legend
from .markup import column, node, options, rgba

FINE_LABELS = "standwise_fine_labels"
"""A variable that is set in a QGIS project which tries many places for each label."""


@dataclass(frozen=True)
class Rule:
    """An entry of the legend, and the symbol layers of the features that meet its condition."""

    label: str
    condition: str
    layers: Sequence[Element]


@dataclass(frozen=True)
class Style:
    """All that QGIS is told about showing a vector layer.

    Attributes
    ----------
    rules
        A feature is drawn by every rule that it meets, in order.
    label, title
        Expressions for the text on the map, and for a feature's name in lists.
    obstacles
        The condition for the features that no label of any layer should hide.
    label_scale, scale
        Labels, and the features themselves, show only at scales larger than one to this.
    """

    name: str
    rules: Sequence[Rule]
    points: bool = False
    aliases: Mapping[str, str] = field(default_factory=dict)
    tip: str = ""
    title: str = ""
    label: str = ""
    obstacles: str = ""
    label_scale: int = 0
    scale: int = 0
    diagram: Sequence[Element] = ()

    def xml(self) -> Element:
        """The style as the root of a ``.qml``."""
        aliases = (node("alias", field=name, name=text) for name, text in self.aliases.items())
        return node(
            "qgis",
            self._renderer(),
            *([self._labelling()] if self.label else []),
            *self.diagram,
            node("aliases", *aliases),
            node("previewExpression", self.title),
            node("mapTip", self.tip),
            node("layerGeometryType", "0" if self.points else "2"),
            labelsEnabled=bool(self.label),
            hasScaleBasedVisibilityFlag=self.scale > 0,
            minScale=self.scale,
            maxScale=0,
        )

    def _renderer(self) -> Element:
        rules, symbols = node("rules", key=_key(1)), node("symbols")
        kind = "marker" if self.points else "fill"
        for i, rule in enumerate(self.rules):
            key = _key(i + 2)
            rules.append(node("rule", key=key, symbol=i, label=rule.label, filter=rule.condition))
            symbols.append(node("symbol", *rule.layers, name=i, type=kind, alpha=1))
        return node("renderer-v2", rules, symbols, type="RuleRenderer")

    def _labelling(self) -> Element:
        halo = node(
            "text-buffer",
            bufferDraw=True,
            bufferSize=0.7,
            bufferSizeUnits="MM",
            bufferColor=rgba("#ffffff"),
            bufferOpacity=0.9,
            bufferJoinStyle=128,
        )
        text = node(
            "text-style",
            halo,
            fieldName=self.label,
            isExpression=True,
            allowHtml=False,
            fontFamily="Arial",
            fontWeight=50,
            fontSize=7.5,
            fontSizeUnit="Point",
            textColor=rgba(INK),
            textOpacity=1,
            multilineHeight=1,
        )
        around_point, horizontal = 0, 4
        settings = node(
            "settings",
            text,
            node("text-format", multilineAlign=1),
            node("placement", placement=around_point if self.points else horizontal, priority=5),
            node(
                "rendering",
                drawLabels=True,
                scaleVisibility=self.label_scale > 0,
                scaleMin=0,
                scaleMax=self.label_scale,
                obstacle=False,
            ),
        )
        if not self.obstacles:
            return node("labeling", settings, type="simple")
        # In a rule of their own, they are in the way also while they show no label.
        keep_off = node("rendering", drawLabels=False, obstacle=True, obstacleFactor=1)
        obstacle = node("settings", node("text-style"), node("placement"), keep_off)
        rules = [
            node("rule", settings, key=_key(2)),
            node("rule", obstacle, key=_key(3), filter=self.obstacles),
        ]
        return node("labeling", node("rules", *rules, key=_key(1)), type="rule-based")


def _key(number: int) -> str:
    return f"{{{UUID(int=number)}}}"


def fill(colour: str, edge: str = "#ffffff", width: float = 0.2, pattern: str = "solid") -> Element:
    """A polygon's fill, with an edge of `width` millimetres."""
    values = {
        "color": rgba(colour),
        "style": pattern,
        "outline_color": rgba(edge),
        "outline_style": "solid" if width else "no",
        "outline_width": width,
        "outline_width_unit": "MM",
        "joinstyle": "round",
    }
    return node("layer", options(values), **{"class": "SimpleFill"}, enabled=True)


def outline(width: float) -> Element:
    """A polygon's edge alone."""
    return fill(INK, INK, width, "no")


def swatch(colour: str) -> Element:
    """A fill that shows in a legend, where there is no feature, and never on the map."""
    layer = fill(colour)
    enabled = options({"active": "true", "expression": "$id IS NULL", "type": 3})
    enabled.set("name", "enabled")
    properties = node("Option", enabled, name="properties", type="Map")
    layer.append(node("data_defined_properties", node("Option", properties, type="Map")))
    return layer


def hatching() -> Element:
    """Lines over whatever fill a polygon has."""
    return fill(ALERT, width=0, pattern="b_diagonal")


def marker(shape: str, colour: str, edge: str, size: float) -> Element:
    """A point's symbol of `size` millimetres."""
    values = {
        "name": shape,
        "color": rgba(colour),
        "outline_color": rgba(edge),
        "outline_width": 0.25,
        "outline_width_unit": "MM",
        "size": size,
        "size_unit": "MM",
    }
    return node("layer", options(values), **{"class": "SimpleMarker"}, enabled=True)


def class_rules(name: str, legend: Legend, width: float = 0.2) -> list[Rule]:
    """A fill for each class of a column."""
    value, rules = column(name), []
    for i, (colour, label) in enumerate(zip(legend.colours, legend.labels, strict=True)):
        above = [f"{value} > {limit!r}" for limit in legend.breaks[max(i - 1, 0) : i]]
        below = [f"{value} <= {limit!r}" for limit in legend.breaks[i : i + 1]]
        rules.append(Rule(label, " AND ".join(above + below), [fill(colour, width=width)]))
    return rules


def no_estimate(name: str) -> Rule:
    """Grey and cross-hatched, which no class of a ramp can be taken for."""
    layers = [fill(MISSING), fill(INK, INK, 0.3, "diagonal_x")]
    return Rule("no estimate", f"{column(name)} IS NULL", layers)
