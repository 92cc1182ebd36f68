"""From a user's tables and column names to a checked `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from .arrays import Floats, Ints, column, factorize, numeric, positions, sum_by
from .errors import EstimationError
from .formulas.formula import Formula, parse_formula
from .methods import names
from .population import Population, Units, coordinates, in_chunks, one_row_per_area, units_of_table
from .problem import REGION, WHOLE, Level, Problem
from .result import Estimates

_SAMPLE = "the sample"


@dataclass(frozen=True)
class Columns:
    """The roles of the tables' columns, named as in `estimate`."""

    area: str | None = None
    phase: str | None = None
    cluster: str | None = None
    weights: str | None = None
    size: str | None = None
    cell_weights: str | None = None
    coords: Sequence[str] | None = None
    group_by: Sequence[str] = ()
    region: bool = False
    parts: Sequence[str] = ()

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Pick the roles out of `values`, where a list may be a comma-separated string."""
        roles = {f.name: values[f.name] for f in fields(cls) if values.get(f.name) is not None}
        roles |= {key: names(roles[key]) for key in ("coords", "group_by", "parts") if key in roles}
        return cls(**roles)

    @property
    def names(self) -> set[str]:
        """Every column that has a role."""
        single = self.area, self.phase, self.cluster, self.weights, self.size, self.cell_weights
        return {*filter(None, single), *(self.coords or ()), *self.group_by, *self.parts}


@dataclass(frozen=True)
class Omissions:
    """Notes on the cells and areas that the estimates leave out.

    Attributes
    ----------
    rows
        One text, mostly empty, for each row of the result: the areas, then each level's groups.
    notes
        The notes on the result as a whole.
    """

    rows: np.ndarray
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, problem: Problem, present: Floats, lacking: Floats, unplaced: int) -> "Omissions":
        """Describe what `problem` leaves out.

        Parameters
        ----------
        present, lacking
            The weight of each area's cells, and of those that lack a predictor; 0 without cells.
        unplaced
            The number of rows in the cells or means that name no area.
        """
        rows = [_gap_notes(present, lacking)]
        rows += [_group_notes(level, present, lacking) for level in problem.levels]
        notes = []
        if unplaced:
            text = f"{unplaced:,} row(s) of the population table name no area and are left out."
            notes.append(Note("rows-without-area", text, unplaced, warning=True))
        for level in problem.levels:
            if outside := int((level.codes < 0).sum()):
                text = f"{outside:,} area(s) lie in no group of {level.name!r}."
                notes.append(Note("areas-without-group", text, outside))
        return cls(np.concatenate(rows), tuple(notes))

    def added_to(self, result: Estimates) -> Estimates:
        """The result with these notes after its own."""
        table = result.table
        if (self.rows != "").any():
            table = table.assign(note=(table["note"] + self.rows).str.strip())
        return replace(result, table=table).noting(*self.notes)


def make_problem(
    sample: pd.DataFrame,
    formula: str,
    columns: Columns,
    *,
    reduced_formula: str | None = None,
    cells: pd.DataFrame | None = None,
    means: pd.DataFrame | None = None,
    need_sizes: bool = True,
) -> tuple[Problem, Omissions]:
    """Check the tables, and return the problem with notes on what it leaves out.

    Without `need_sizes`, groups may be formed from the sample alone. That suits only estimators
    that pool a group's plots, since the areas then count as equally large.
    """
    _check_roles(columns, sample, cells, means)
    model = parse_formula(formula)
    reduced = None if reduced_formula is None else parse_formula(reduced_formula)
    if reduced and reduced.response != model.response:
        raise EstimationError(
            f"The reduced formula is for {reduced.response!r} and the formula for "
            f"{model.response!r}. Give both the same response."
        )
    areas = _areas(columns.area, {_SAMPLE: sample, "the cells": cells, "the means": means})
    area = np.zeros(len(sample), np.intp)
    if columns.area is not None:
        area = positions(sample[columns.area], areas)

    population = None
    present, lacking = np.zeros((2, len(areas)))
    if cells is not None:
        units = units_of_table(
            cells, areas, area=columns.area, weights=columns.cell_weights, coords=columns.coords
        )
        population = Population(len(areas), chunks=in_chunks(units))
        present, lacking = _cell_totals(units, reduced or model, len(areas))
        sizes = np.where(lacking < (1 - 1e-12) * present, present, 0.0)
        members = units.data, units.area
    else:
        table = sample if means is None else means
        codes = np.zeros(len(table), np.intp)
        if columns.area is not None:
            codes = positions(table[columns.area], areas)
        members = table[codes >= 0], codes[codes >= 0]
        sizes = _sizes(*members, columns.size, areas)
        if means is not None or columns.size is not None:
            rows = one_row_per_area(table, areas, area=columns.area, what="the means")
            population = Population(
                len(areas),
                table=rows,
                sizes=None if columns.size is None else sizes,
                centres=coordinates(rows, columns.coords, "the means"),
            )
        elif not need_sizes:
            sizes = np.ones(len(areas))

    problem = Problem(
        sample=sample,
        formula=model,
        areas=areas,
        area=area,
        phase=_phases(sample, model, columns.phase, three=reduced is not None),
        name=columns.area or REGION,
        whole=columns.area is None,
        reduced=reduced,
        cluster=_clusters(sample, columns.cluster),
        weights=_boundary_weights(sample, columns.weights),
        coords=coordinates(sample, columns.coords, _SAMPLE),
        population=population,
        levels=_levels(*members, columns, areas, sizes),
    )
    listed_in = cells if means is None else means
    unplaced = 0 if listed_in is None else len(listed_in) - len(members[1])
    return problem, Omissions.of(problem, present, lacking, unplaced)


def _check_roles(
    columns: Columns, sample: pd.DataFrame, cells: pd.DataFrame | None, means: pd.DataFrame | None
) -> None:
    if cells is not None and means is not None:
        raise EstimationError("Both cells and means are given. Give one of them.")
    if columns.coords is not None and not len(columns.coords) == len(set(columns.coords)) == 2:
        raise EstimationError(f"coords must name two columns, x and y, not {columns.coords!r}.")
    if columns.size is not None and cells is not None:
        raise EstimationError("size names a column of the means. Give means, or drop it.")
    if columns.cell_weights is not None and cells is None:
        raise EstimationError("cell_weights names a column of the cells. Give cells, or drop it.")
    elsewhere = {name for table in (cells, means) if table is not None for name in table.columns}
    for name in columns.coords or ():
        if name not in elsewhere:
            column(sample, name, _SAMPLE)
    levels = pd.Index([columns.area, *columns.group_by], dtype=object)
    if levels.has_duplicates:
        raise EstimationError(
            f"The column {levels[levels.duplicated()][0]!r} is named twice among area and "
            "group_by. Name it once."
        )


def _areas(area: str | None, tables: dict[str, pd.DataFrame | None]) -> pd.Index:
    if area is None:
        return pd.Index([WHOLE], dtype=object)
    found = {
        what: factorize(column(t, area, what))[1] for what, t in tables.items() if t is not None
    }
    for what, labels in found.items():
        # Plots that all lie outside the areas can still fit a model for them.
        if not len(labels) and (what != _SAMPLE or len(found) == 1):
            raise EstimationError(
                f"The area column {area!r} of {what} is empty. Fill it, or name another."
            )
    sampled, *others = found.values()
    if others and len(sampled) and not sampled.isin(others[0]).any():
        raise EstimationError(
            f"No area of the sample ({listing(sampled, limit=4)}) is in the population table "
            f"({listing(others[0], limit=4)}). Spell the ids in the column {area!r} alike."
        )
    labels = pd.Index(np.concatenate([sampled, *others]), dtype=object).unique()
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(np.float64)
    return labels[np.lexsort((labels.to_numpy(str), numbers))]


def _phases(sample: pd.DataFrame, model: Formula, name: str | None, *, three: bool) -> Ints:
    measured = ~np.isnan(numeric(sample, model.response, _SAMPLE))
    if not measured.any():
        raise EstimationError(f"No row of the sample has a value of {model.response!r}.")
    if name is None:
        if three:
            raise EstimationError("A reduced formula needs a phase column with 0, 1 and 2.")
        return np.where(measured, 2, 1).astype(np.intp)
    raw = column(sample, name, _SAMPLE)
    marks = pd.to_numeric(raw.astype(object), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if three and (bad := ~np.isin(marks, (0, 1, 2))).any():
        raise EstimationError(
            f"With a reduced formula, {name!r} must be 0, 1 or 2, but the rows "
            f"{listing(sample.index[bad])} hold {listing(raw[bad].unique())}."
        )
    if not (marks == 2).any():
        raise EstimationError(
            f"The phase column {name!r} holds {listing(raw.unique())} but no 2. "
            "Mark the field plots with 2."
        )
    if (bad := (marks == 2) & ~measured).any():
        raise EstimationError(
            f"The rows {listing(sample.index[bad])} are field plots by {name!r} but have no "
            f"{model.response!r}. Fill it in, or move them to the first phase."
        )
    return (marks if three else np.where(marks == 2, 2, 1)).astype(np.intp)


def _clusters(sample: pd.DataFrame, name: str | None) -> Ints | None:
    if name is None:
        return None
    codes, _ = factorize(column(sample, name, _SAMPLE))
    if (codes < 0).any():
        raise EstimationError(
            f"The rows {listing(sample.index[codes < 0])} have no cluster in {name!r}. "
            "Give a lone plot an id of its own."
        )
    return codes


def _boundary_weights(sample: pd.DataFrame, name: str | None) -> Floats | None:
    if name is None:
        return None
    weights = numeric(sample, name, _SAMPLE)
    if (bad := ~((weights > 0) & (weights <= 1 + 1e-6))).any():
        raise EstimationError(
            f"A boundary weight is a share above 0 and at most 1, but {name!r} holds "
            f"{listing(weights[bad])} in the rows {listing(sample.index[bad])}. Correct them."
        )
    return weights


def _cell_totals(units: Units, model: Formula, count: int) -> tuple[Floats, Floats]:
    """The weight of each area's cells, and of those among them that lack a predictor."""
    missing = np.zeros(len(units.area), bool)
    for name in model.columns:
        if name in units.data.columns:
            missing |= column(units.data, name, "the cells").isna().to_numpy()
    lacking = sum_by(units.area[missing], units.weight[missing], count)
    return sum_by(units.area, units.weight, count), lacking


def _sizes(table: pd.DataFrame, codes: Ints, name: str | None, areas: pd.Index) -> Floats:
    sizes = np.full(len(areas), np.nan)
    if name is not None:
        values = numeric(table, name, "the means")
        if (bad := ~(values > 0)).any():
            raise EstimationError(
                f"The size {name!r} is missing or not positive for {listing(areas[codes[bad]])}."
            )
        sizes[codes] = values
    return sizes


def _levels(
    table: pd.DataFrame, codes: Ints, columns: Columns, areas: pd.Index, sizes: Floats
) -> tuple[Level, ...]:
    if not (columns.group_by or columns.region):
        return ()
    if columns.area is None:
        raise EstimationError("Groups and the region are made of areas. Name the area column.")
    if np.isnan(sizes).all():
        raise EstimationError(
            "Groups and the region need the size of each area. Give cells, or name the size column "
            "of the means or of a sample with one row per area."
        )
    sizes = np.nan_to_num(sizes)
    levels = []
    for name in columns.group_by:
        groups, labels = factorize(column(table, name, "the table that lists the areas"))
        of_area = np.full(len(areas), -1, np.intp)
        of_area[codes] = groups
        if (bad := of_area[codes] != groups).any():
            raise EstimationError(
                f"The areas {listing(areas[np.unique(codes[bad])])} lie in several groups of "
                f"{name!r}. Split them, so that each lies in one."
            )
        levels.append(Level(name, labels, of_area, sizes))
    return (*levels, Level.region(sizes)) if columns.region else tuple(levels)


def _gap_notes(present: Floats, lacking: Floats) -> np.ndarray:
    notes = np.full(len(present), "", dtype=object)
    for row in np.flatnonzero(lacking):
        notes[row] = f" {lacking[row] / present[row]:.1%} of its cells lack a predictor."
    return notes


def _group_notes(level: Level, present: Floats, lacking: Floats) -> np.ndarray:
    def total(values: Floats) -> Floats:
        inside = level.codes >= 0
        return sum_by(level.codes[inside], values[inside], len(level.labels))

    notes = _gap_notes(total(present), total(lacking))
    absent = total((level.sizes == 0).astype(np.float64))
    for row in np.flatnonzero(absent):
        notes[row] += f" It leaves out {absent[row]:.0f} area(s) without usable cells or a size."
    return notes
