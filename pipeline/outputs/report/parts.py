"""The sections on an attribute's parts, and their small diagrams in the table of stands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from markupsafe import Markup

from standwise.common.wording import counted, listing
from standwise.estimation.arrays import Floats
from standwise.estimation.problem import REGION

from ...fitting.levels import STANDS
from ...fitting.parts import Parts
from ..map_layers import PLOTS, MapLayers
from ..qgis.legends import titled, total_unit
from ..qgis.part_styles import Slice, slices_of
from ..qgis.themes import Theme
from .charts import Chart, axis, spread
from .figures import DASH, MOST_AREAS, OPEN_ROWS, Table, number, percent, span, total_span
from .maps import MapFrame
from .sections import Section

_FEWEST_BARS, _MOST_BARS = 12, 60


def part_summary(parts: Parts, theme: Theme, layers: MapLayers, frame: MapFrame) -> Section:
    """For the owner: the map of the main part, beside the region's parts."""
    breakdown, stands, slices = parts.breakdown, layers.frames[STANDS], slices_of(parts)
    labels = dict(zip(breakdown.names, breakdown.labels, strict=True))
    place = {labels[name]: i for i, each in enumerate(slices) for name in each.names}
    main = frame.main_parts(
        f"Stands: main {breakdown.noun}",
        stands[breakdown.main].map(place).to_numpy(float),
        stands[f"{breakdown.main}_note"].ne("").to_numpy(),
        slices,
    )
    table = _slice_table(parts, slices, layers.frames[REGION].iloc[0], theme)
    return Section(f"{theme.heading} {breakdown.title}", maps=[main], tables=[table])


def part_section(parts: Parts, theme: Theme, layers: MapLayers) -> Section:
    """For the analyst: stacked bars for the stands, and how well each part is known."""
    breakdown, region = parts.breakdown, _region_table(parts, theme)
    areas = [
        _area_table(parts, level, theme) for level in layers.frames if level not in (PLOTS, REGION)
    ]
    short = len(region.rows) <= OPEN_ROWS
    return Section(
        breakdown.title[0].upper() + breakdown.title[1:],
        charts=[_stacked(parts, layers.frames[STANDS], slices_of(parts), theme)],
        tables=[region] if short else [],
        folded=areas if short else [region, *areas],
    )


def part_remarks(parts: Parts) -> str:
    """What holds for some of the parts wherever they are estimated."""
    said: dict[str, list[str]] = {}
    for place, label in enumerate(parts.breakdown.labels):
        said.setdefault(parts.split.remark(place), []).append(label)
    return " ".join(f"{listing(labels, limit=5)}: {text}" for text, labels in said.items() if text)


def _slice_table(parts: Parts, slices: Sequence[Slice], region: pd.Series, theme: Theme) -> Table:
    """The parts as the diagrams show them. A sum of several has no interval."""
    sums = [region[list(each.names)].to_numpy(float).sum() for each in slices]
    bar = Markup('<span class="bar"><i style="width:{:.0f}%;background:{}"></i></span>')
    rows, whole, largest = [], sum(sums) or np.nan, max(sums) or np.nan
    for each, value in zip(slices, sums, strict=True):
        total = region[[f"{name}_total" for name in each.names]].to_numpy(float).sum()
        low, high = region[[f"{each.names[0]}_ci_low", f"{each.names[0]}_ci_high"]]
        low = low if len(each.names) == 1 else np.nan
        rows.append(
            [
                *(each.label, bar.format(np.nan_to_num(100 * value / largest), each.colour)),
                *(percent(100 * value / whole, 0), number(value, theme.decimals), number(total)),
                total_span(value, low, high, total),
            ]
        )
    headers = [parts.breakdown.noun.capitalize(), "", "Share", theme.unit or "Estimate"]
    headers += [titled("Total", total_unit(theme.unit)), "Its 95% interval"]
    return Table("The region", headers, rows, remark=part_remarks(parts))


def part_columns(parts: Parts, frame: pd.DataFrame) -> dict[str, list[str]]:
    """For a table of areas: the distribution over classes, or else the main part and its share."""
    breakdown, slices = parts.breakdown, slices_of(parts)
    if breakdown.limits:
        heading = f"{breakdown.noun.removesuffix(' class').capitalize()} distribution"
        return {heading: [_histogram(values, slices) for values in _sums(frame, slices)]}
    rows = frame[[breakdown.main + suffix for suffix in ("", "_share", "_note")]].to_numpy()
    return {
        f"Main {breakdown.noun}": [
            DASH if pd.isna(name) else f"{'perhaps ' if doubt else ''}{name} {share:.0%}"
            for name, share, doubt in rows
        ]
    }


def _sums(frame: pd.DataFrame, slices: Sequence[Slice]) -> Floats:
    return np.column_stack([frame[list(each.names)].to_numpy().sum(axis=1) for each in slices])


def _histogram(values: Floats, slices: Sequence[Slice]) -> str:
    if not values.max() > 0:
        return DASH
    bar = Markup('<i style="height:{:.0f}%;background:{}" title="{}: {}"></i>')
    bars = (
        bar.format(100 * value / values.max(), each.colour, each.label, number(value))
        for value, each in zip(values, slices, strict=True)
    )
    return Markup('<span class="classes">{}</span>').format(Markup().join(bars))


def _stacked(parts: Parts, stands: pd.DataFrame, slices: Sequence[Slice], theme: Theme) -> Chart:
    ranked = stands.dropna(subset=theme.name).sort_values(theme.name)
    shown = ranked.iloc[spread(len(ranked), _MOST_BARS)]
    values, remark = _sums(shown, slices), ""
    if len(shown) < len(ranked):
        remark = f"{len(shown)} stands, evenly spaced in rank, stand for all {len(ranked):,}."
    names = parts.rows(parts.breakdown.names[0], STANDS)["area"][shown.index].astype(str).tolist()
    steps = (0, max(len(names), _FEWEST_BARS)), axis(0, values.sum(axis=1), most=6)
    title = f"Stands {parts.breakdown.title}, in rising order"
    chart = Chart(title, "", theme.title, *steps, remark, width=960, names=names)
    left, tops = np.arange(0.1, len(names), dtype=np.float64), values.cumsum(axis=1)
    for each, top, value in zip(slices, tops.T, values.T, strict=True):
        chart.boxes((left, left + 0.8), (top - value, top), each.colour, each.label)
    return chart


def _region_table(parts: Parts, theme: Theme) -> Table:
    breakdown, split, rows = parts.breakdown, parts.split, []
    for i, name in enumerate(breakdown.names):
        own = parts.rows(name, REGION).iloc[0]
        rows.append(
            [
                *(breakdown.labels[i], number(own["estimate"], theme.decimals), number(own["se"])),
                *(span(own["ci_low"], own["ci_high"], theme.decimals), percent(100 * own["share"])),
                *(number(own["total"]), f"{split.held[i]:,}"),
                DASH if split.rare[i] else percent(100 * max(split.skill[i], 0), 0),
            ]
        )
    headers = [breakdown.noun.capitalize(), titled("Estimate", theme.unit), "Standard error"]
    headers += [
        "95% interval",
        "Share",
        titled("Total", total_unit(theme.unit)),
        "Plots",
        "Explained",
    ]
    remark = (
        "Plots: those that hold the part. Explained: how much of the differences in its share "
        "between plots the predictors foresee, on plots that the model has not seen."
    )
    return Table(f"The region, in {counted(len(rows), 'part')}", headers, rows, remark=remark)


def _area_table(parts: Parts, level: str, theme: Theme) -> Table:
    """Each slice with its standard error. One of several parts has none."""
    slices = slices_of(parts)
    first = parts.rows(slices[0].names[0], level)
    shown = np.sort(np.argsort(-first["area_ha"].to_numpy(), kind="stable")[:MOST_AREAS])
    columns = [first["area"].iloc[shown].astype(str).tolist()]
    for each in slices:
        tables = [parts.rows(name, level).iloc[shown] for name in each.names]
        values = np.sum([table["estimate"] for table in tables], axis=0)
        errors = tables[0]["se"] if len(tables) == 1 else np.full(len(shown), np.nan)
        columns.append(
            [
                number(value, theme.decimals)
                + ("" if np.isnan(se) else f" ± {number(se, theme.decimals)}")
                for value, se in zip(values, errors, strict=True)
            ]
        )
    remark = f"{titled('Estimate ± standard error', theme.unit)}."
    if len(shown) < len(first) or len(slices) < len(parts.breakdown.names):
        remark += " Every area and part is in estimates.csv and inventory.gpkg."
    name = "Stands" if level == STANDS else f"Each {level}"
    caption, headers = f"{name} {parts.breakdown.title}", ["Name", *(each.label for each in slices)]
    return Table(caption, headers, list(zip(*columns, strict=True)), remark=remark)
