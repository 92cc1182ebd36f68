"""How each attribute is shown: its classes, and the styles of the layers that hold it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from standwise.common.labels import heading_of, label_of

from ..figure_columns import MUCH_EXTRAPOLATED
from . import legends
from .legends import ALERT, INK, MISSING, RELATIVE_ERROR, Legend, titled
from .markup import column, literal, tip_text, tip_value
from .stored_styles import SEGMENT_ALIASES, Crowns, crown_style
from .symbols import (
    FINE_LABELS,
    Rule,
    Style,
    class_rules,
    fill,
    hatching,
    marker,
    no_estimate,
    outline,
)

EXTRAPOLATED = f"over {MUCH_EXTRAPOLATED:.0%} beyond the plots' range"
MANY_STANDS = 3_000
"""With more, their edges would hide their colours."""

_MANY_PLOTS = 2_000
_NAME_WIDTH, _LABEL_WIDTH = 0.007, 0.014
"""How wide the usual area must be on the map for its name, and for its figure too, in metres."""


@dataclass(frozen=True)
class Theme:
    """An attribute's classes and wording, the same on stands, segments and cells.

    Attributes
    ----------
    classes
        The legend of the classified map, if there is one.
    given_label
        What to show in place of the name, if anything was given.
    """

    name: str
    unit: str
    legend: Legend
    decimals: int
    classes: Legend | None
    given_label: str | None = None

    @property
    def label(self) -> str:
        """What people read. Files and columns go by the name."""
        return label_of(self.name, self.given_label)

    @property
    def heading(self) -> str:
        """The label at the start of a line."""
        return heading_of(self.label)

    @property
    def title(self) -> str:
        """The heading with the unit."""
        return titled(self.heading, self.unit)

    @property
    def phrase(self) -> str:
        """The label with the unit, within a line."""
        return titled(self.label, self.unit)

    def part(self, name: str, label: str) -> "Theme":
        """A part, in the units and classes of this whole."""
        return replace(self, name=name, given_label=f"{self.label}, {label}")

    def number(self, suffix: str = "") -> str:
        """The expression for one of its columns, rounded."""
        return f"format_number({column(self.name + suffix)}, {self.decimals})"

    def aliases(self) -> dict[str, str]:
        """Readable names for every column that the attribute may have in a layer."""
        total = legends.total_unit(self.unit)
        words = {
            "_se": titled("standard error", self.unit),
            "_se_pct": "relative error (%)",
            "_ci_low": titled("95% interval from", self.unit),
            "_ci_high": titled("95% interval to", self.unit),
            "_total": titled("total", total),
            "_total_se": titled("standard error of the total", total),
            "_extrapolated": "share beyond the plots' range (0 to 1)",
            "_method": "method",
            "_note": "note",
            "_predicted": titled("cross-validated prediction", self.unit),
            "_residual": titled("observed − predicted", self.unit),
            "_flag": "flag",
            "_observed": titled("observed", self.unit),
        }
        named = {self.name + suffix: f"{self.heading}, {text}" for suffix, text in words.items()}
        return {self.name: self.title, **named}


@dataclass(frozen=True, eq=False)
class AreaStyles:
    """The styles of a layer of stands or groups.

    Attributes
    ----------
    label
        The column that names its features.
    aliases
        Readable names for the columns that belong to no theme.
    shared
        What holds for all its features, and so is not in their notes.
    """

    frame: pd.DataFrame
    label: str | None
    themes: Sequence[Theme]
    aliases: Mapping[str, str]
    shared: str = ""

    def estimates(self, theme: Theme) -> Style:
        """The estimate in classes, hatched where much of the area is extrapolated."""
        beyond = f"{column(theme.name + '_extrapolated')} > {MUCH_EXTRAPOLATED}"
        rules = [
            *class_rules(theme.name, theme.legend, self.edge),
            no_estimate(theme.name),
            Rule(EXTRAPOLATED, beyond, [hatching()]),
        ]
        figure = f"{theme.number()} || coalesce(' ± ' || {theme.number('_se')}, '')"
        return self.style(theme.name, rules, figure)

    def errors(self, theme: Theme) -> Style:
        """The relative error in classes."""
        name = f"{theme.name}_se_pct"
        lacking = f"{column(name)} IS NULL AND {column(theme.name)} IS NOT NULL"
        rules = [
            *class_rules(name, RELATIVE_ERROR, self.edge),
            Rule("no relative error", lacking, [fill(MISSING)]),
            no_estimate(theme.name),
        ]
        figure = f"format_number({column(name)}, 0) || '%'"
        return self.style(f"{theme.name}, relative error", rules, figure)

    def outlines(self, width: float) -> Style:
        """Edges alone, to lay over another map."""
        return replace(self.style("Outlines", [Rule("", "", [outline(width)])], ""), label="")

    @property
    def edge(self) -> float:
        """The width of the areas' edges."""
        return 0.2 if len(self.frame) <= MANY_STANDS else 0.02

    @property
    def heading(self) -> str:
        """The first line of a map tip."""
        return _heading(self.label)

    def style(self, name: str, rules: list[Rule], figure: str) -> Style:
        """A style whose labels give an area's name, and under it the expression `figure`."""
        own = {**self.aliases, "area_ha": "Forest area (ha)", "n_plots": "Plots"}
        own["coverage"] = "Share covered by the delivery (0 to 1)"
        title = column(self.label) if self.label else "$id"
        shared = [f"<small>{tip_text(self.shared)}</small>"] if self.shared else []
        width = 100 * math.sqrt(np.nan_to_num(self.frame["area_ha"].median()))
        roomy = f"coalesce(@map_scale, 0) <= {max(1_000, round(width / _LABEL_WIDTH))}"
        return Style(
            name,
            rules,
            aliases=_aliases(self.frame, self.themes, own),
            tip="<br>".join([self.heading, *map(_area_tip, self.themes), *shared]),
            title=title,
            label=f"concat({title}, if({roomy}, '\\n' || {figure}, ''))",
            label_scale=max(1_000, round(width / _NAME_WIDTH)),
        )


def plot_style(
    frame: pd.DataFrame, label: str | None, theme: Theme, themes: Sequence[Theme], spacing: float
) -> Style:
    """Plots in the fit, flagged ones, and those left out. `spacing` is their usual distance."""
    note, flag = f"{theme.name}_note", f"{theme.name}_flag"
    used = f"coalesce({column(note)}, '') = ''"
    flagged = f"coalesce({column(flag)}, '') <> ''" if flag in frame else "FALSE"
    rules = [
        Rule("in the fit", f"{used} AND NOT ({flagged})", [marker("circle", "#ffffff", INK, 1.6)]),
        Rule("flagged", f"{used} AND {flagged}", [marker("triangle", ALERT, "#ffffff", 3.6)]),
        Rule("left out", f"NOT ({used})", [marker("cross_fill", INK, "#ffffff", 3.0)]),
    ]
    lines = [_heading(label), f"{tip_text(theme.title)}: [% {theme.number()} %]"]
    if flag in frame:
        lines[-1] += f"[% ', predicted ' || {theme.number('_predicted')} %]"
    lines.append(" ".join(tip_value(name) for name in (flag, note) if name in frame))
    title = column(label) if label else "$id"
    return Style(
        theme.name,
        rules,
        points=True,
        aliases=_aliases(frame, themes, {"in_stand": "In stand"}),
        tip="<br>".join(lines),
        title=title,
        label=title,
        # In other projects, keeping off every plot would push labels onto the stands' borders.
        obstacles=f"@{FINE_LABELS} IS NOT NULL OR {flagged} OR NOT ({used})",
        label_scale=2_000,
        scale=max(25_000, round(spacing / 0.003)) if len(frame) > _MANY_PLOTS else 0,
    )


def segment_style(theme: Theme, themes: Sequence[Theme], crowns: Crowns) -> Style:
    """Segments by their prediction, with the sample segments outlined."""
    base = crown_style(crowns)
    rules = [
        *class_rules(theme.name, theme.legend, width=0.06),
        Rule("no prediction", f"{column(theme.name)} IS NULL", [fill(MISSING, width=0.06)]),
        Rule("sample segment", '"plot" IS NOT NULL', [outline(0.25)]),
    ]
    aliases = {key: text for other in themes for key, text in other.aliases().items()}
    figure = f"[% {theme.number()} || ' ± ' || {theme.number('_se')} %]"
    tip = f"{base.tip}<br>{tip_text(theme.title)}: {figure}"
    return replace(base, name=theme.name, rules=rules, aliases=SEGMENT_ALIASES | aliases, tip=tip)


def _aliases(
    frame: pd.DataFrame, themes: Sequence[Theme], own: Mapping[str, str]
) -> dict[str, str]:
    known = {key: text for theme in themes for key, text in theme.aliases().items()} | dict(own)
    return {name: known[name] for name in frame.columns if name in known}


def _heading(label: str | None) -> str:
    return f"<b>{tip_text(label)} {tip_value(label)}</b>" if label else ""


def _area_tip(theme: Theme) -> str:
    limits = f"{theme.number('_ci_low')} || ' to ' || {theme.number('_ci_high')}"
    return (
        f"{tip_text(theme.title)}: <b>[% coalesce({theme.number()}, 'no estimate') %]</b>"
        f"[% {literal(', 95% interval ')} || {limits} %] <i>{tip_value(theme.name + '_note')}</i>"
    )
