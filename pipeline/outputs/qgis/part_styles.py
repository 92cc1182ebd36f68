"""How parts are shown: their colours, the map of the main one, and the diagram of all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

import numpy as np

from standwise.estimation.problem import REGION

from ...fitting.parts import Parts
from ...inputs.breakdowns import OTHER
from . import legends
from .legends import INK
from .markup import column, literal, node, tip_text, tip_value
from .symbols import Rule, Style, fill, no_estimate, outline, swatch
from .themes import AreaStyles, Theme

# The muted colours of Paul Tol, which colour-blind readers can tell apart.
_COLOURS = (
    *("#117733", "#ddcc77", "#cc6677", "#88ccee", "#882255"),
    *("#44aa99", "#332288", "#999933", "#aa4499"),
)
REST = "#8d9499"
PALE = "#ffffff99"
UNSURE = "pale: another may have more"
_MOST_CLASSES = 12


@dataclass(frozen=True)
class Slice:
    """One colour of a diagram, and the parts that it stands for, by name."""

    label: str
    colour: str
    names: tuple[str, ...]

    @property
    def expression(self) -> str:
        """Their sum."""
        return " + ".join(map(column, self.names))


def slices_of(parts: Parts) -> list[Slice]:
    """Few enough to tell apart: neighbouring classes are joined, and the smallest species."""
    breakdown = parts.breakdown
    names, labels = breakdown.names, breakdown.labels
    if breakdown.limits:
        runs = np.array_split(
            np.arange(len(names)), -(-len(names) // -(-len(names) // _MOST_CLASSES))
        )
        return [
            Slice(
                labels[run[0]] if len(run) == 1 else breakdown.span(run[0], run[-1]),
                colour,
                tuple(names[i] for i in run),
            )
            for run, colour in zip(runs, legends.colours(legends.VIRIDIS, len(runs)), strict=True)
        ]
    largest = np.argsort(-parts.values(REGION)[0], kind="stable")
    own = [i for i in largest if not names[i].endswith(f"_{OTHER}")][: len(_COLOURS)]
    slices = [
        Slice(labels[i], colour, (names[i],)) for i, colour in zip(own, _COLOURS, strict=False)
    ]
    if rest := [i for i in largest if i not in own]:
        label = labels[rest[0]] if len(rest) == 1 else "the rest"
        slices.append(Slice(label, REST, tuple(names[i] for i in rest)))
    return slices


def part_themes(parts: Parts, whole: Theme) -> list[Theme]:
    """Each part in the units and classes of the whole."""
    return list(map(whole.part, parts.breakdown.names, parts.breakdown.labels))


def part_aliases(parts: Parts, whole: Theme) -> dict[str, str]:
    """Readable names for the columns of a breakdown."""
    main, text = parts.breakdown.main, f"{whole.heading}, main {parts.breakdown.noun}"
    own = {main: text, f"{main}_share": f"{text}, share (0 to 1)", f"{main}_note": f"{text}, note"}
    return own | {k: v for theme in part_themes(parts, whole) for k, v in theme.aliases().items()}


def main_style(areas: AreaStyles, parts: Parts, whole: Theme) -> Style:
    """The areas by their largest part, paler where that is in doubt."""
    breakdown, rules = parts.breakdown, []
    main, found = column(breakdown.main), set(areas.frame[breakdown.main])
    labels = dict(zip(breakdown.names, breakdown.labels, strict=True))
    for each in slices_of(parts):
        if values := [literal(labels[name]) for name in each.names if labels[name] in found]:
            condition = f"{main} IN ({', '.join(values)})"
            rules.append(Rule(each.label, condition, [fill(each.colour, width=areas.edge)]))
    rules.append(
        Rule(UNSURE, f"{column(breakdown.main + '_note')} <> ''", [fill(PALE, REST, areas.edge)])
    )
    rules.append(no_estimate(breakdown.main))
    figure = f"{main} || ' ' || {_share(parts)}"
    style = areas.style(f"{whole.name}, main {breakdown.noun}", rules, figure)
    return replace(style, tip=_tip(areas, parts, whole))


def diagram_style(areas: AreaStyles, parts: Parts, whole: Theme) -> Style:
    """A pie on each area whose size shows the whole, or for classes a histogram."""
    slices, classes = slices_of(parts), bool(parts.breakdown.limits)
    # A printed legend lists the rules that are met, and would drop the diagram's own entries.
    rules = [Rule(each.label, "", [swatch(each.colour)]) for each in slices]
    rules.append(Rule("stand", "", [outline(0.2)]))
    style = areas.style(f"{whole.name} {parts.breakdown.title}", rules, "")
    tallest = np.max([areas.frame[list(each.names)].sum(axis=1) for each in slices], axis=0)
    top = float(np.nanpercentile(tallest if classes else areas.frame[whole.name], 95)) or 1.0
    diagram = _diagram(slices, whole.name, top, classes=classes, scale=style.label_scale)
    return replace(style, label="", tip=_tip(areas, parts, whole), diagram=diagram)


def _diagram(
    slices: Sequence[Slice], whole: str, top: float, *, classes: bool, scale: int
) -> list[Element]:
    category = node(
        "DiagramCategory",
        *(node("attribute", field=s.expression, color=s.colour, label=s.label) for s in slices),
        enabled=True,
        opacity=1,
        sizeType="MM",
        scaleDependency="Area",
        barWidth=min(2.0, 11 / len(slices)),
        diagramOrientation="Up",
        rotationOffset=270,
        direction=0,
        penColor=INK if classes else "#ffffff",
        penAlpha=255,
        penWidth=0.1 if classes else 0.35,
        lineSizeType="MM",
        scaleBasedVisibility=True,
        minScaleDenominator=0,
        maxScaleDenominator=scale,
    )
    renderer = node(
        "LinearlyInterpolatedDiagramRenderer",
        category,
        diagramType="Histogram" if classes else "Pie",
        attributeLegend=False,
        classificationAttributeExpression=column(whole),
        lowerValue=0,
        lowerWidth=0,
        lowerHeight=0,
        upperValue=top,
        upperWidth=11,
        upperHeight=11,
    )
    over_centre = 1
    return [renderer, node("DiagramLayerSettings", placement=over_centre, showAll=True, priority=5)]


def _share(parts: Parts) -> str:
    return f"format_number(100 * {column(parts.breakdown.main + '_share')}, 0) || '%'"


def _tip(areas: AreaStyles, parts: Parts, whole: Theme) -> str:
    breakdown = parts.breakdown
    lines = [
        areas.heading,
        f"Main {tip_text(breakdown.noun)}: <b>{tip_value(breakdown.main)}</b> "
        f"[% {_share(parts)} %] <i>{tip_value(breakdown.main + '_note')}</i>",
    ]
    for each in slices_of(parts):
        figure = f"format_number({each.expression}, {whole.decimals})"
        if len(each.names) == 1:
            own = replace(whole, name=each.names[0])
            limits = f"{own.number('_ci_low')} || ' to ' || {own.number('_ci_high')}"
            figure += f" || coalesce(' (' || {limits} || ')', '')"
        lines.append(f"{tip_text(each.label)}: [% {figure} %] {tip_text(whole.unit)}")
    return "<br>".join(lines)
