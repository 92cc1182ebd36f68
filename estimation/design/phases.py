"""The sample as nested phases, after the checks of Hill 2018, section 2.6.3."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..arrays import Bools, Floats, Ints, column
from ..errors import EstimationError
from ..formulas.formula import Design, Formula, require_full_rank
from ..problem import Problem

FIELD, FIRST, ZERO, LEFT_OUT = 2, 1, 0, -1
"""Phases. Each of the first three holds the points of those before it."""


@dataclass(frozen=True)
class DesignRows:
    """A model's design, and its row for every point of the phases that need it."""

    design: Design
    rows: Floats


@dataclass(frozen=True)
class Phases:
    """Sample points whose phases are nested.

    Attributes
    ----------
    phase
        The last phase for which a point has everything that it needs.
    cluster
        Cluster codes. Without clusters, each point has its own.
    lost
        Field plots that lack a predictor, so that their response goes unused.
    """

    phase: Ints
    cluster: Ints
    clustered: bool
    weight: Floats
    response: Floats
    lost: Bools
    full: DesignRows | None = None
    reduced: DesignRows | None = None
    notes: tuple[Note, ...] = ()


def one_phase(problem: Problem) -> Phases:
    """The field plots alone. Boundary weights apply only to predictors, so all are 1."""
    count = len(problem.sample)
    return Phases(
        phase=np.where(problem.field, FIELD, LEFT_OUT),
        cluster=np.arange(count) if problem.cluster is None else problem.cluster,
        clustered=problem.cluster is not None,
        weight=np.ones(count),
        response=problem.response,
        lost=np.zeros(count, bool),
    )


def nested_phases(problem: Problem) -> Phases:
    """Move each point that lacks a predictor down to the phase that it can serve, or out.

    A category that no field plot has is an error, as its coefficient cannot be fitted.
    """
    sample, reduced = problem.sample, problem.reduced
    given = problem.phase
    if reduced is None and problem.population is not None:
        given = np.where(problem.field, FIELD, LEFT_OUT)  # exact means replace the first phase
    phase = given.copy()
    fallback = LEFT_OUT if reduced is None else ZERO
    phase[(phase >= FIRST) & _incomplete(sample, problem.formula)] = fallback
    if reduced is not None:
        phase[_incomplete(sample, reduced)] = LEFT_OUT
    if not (phase == FIELD).any():
        raise EstimationError(
            f"No field plot has all the predictors of {problem.formula.text!r}. "
            "Fill them in, or drop the terms that are missing."
        )

    # Arithmetic, such as the root of a negative number, can leave further gaps.
    full = _predictors(sample, problem.formula, phase, FIRST)
    phase[(phase >= FIRST) & np.isnan(full.rows[:, 0])] = fallback
    reduced_rows = None
    if reduced is not None:
        reduced_rows = _predictors(sample, reduced, phase, ZERO)
        phase[np.isnan(reduced_rows.rows[:, 0])] = LEFT_OUT
    _require_nested_models(full, reduced_rows, phase == FIELD)

    return Phases(
        phase=phase,
        cluster=np.arange(len(sample)) if problem.cluster is None else problem.cluster,
        clustered=problem.cluster is not None,
        weight=np.ones(len(sample)) if problem.weights is None else problem.weights,
        response=problem.response,
        lost=(given == FIELD) & (phase != FIELD),
        full=full,
        reduced=reduced_rows,
        notes=_changes(sample.index, given, phase),
    )


def _incomplete(sample: pd.DataFrame, formula: Formula) -> Bools:
    missing = np.zeros(len(sample), bool)
    for name in formula.columns:
        missing |= column(sample, name, "the sample").isna().to_numpy()
    return missing


def _predictors(sample: pd.DataFrame, formula: Formula, phase: Ints, lowest: int) -> DesignRows:
    table = sample[list(formula.columns)]
    design = formula.design(table[phase == FIELD])
    rows = np.full((len(sample), len(design.names)), np.nan)
    rows[phase >= lowest] = design.matrix(table[phase >= lowest], "the sample")
    return DesignRows(design, rows)


def _require_nested_models(full: DesignRows, reduced: DesignRows | None, field: Bools) -> None:
    """The estimators rest on residuals that sum to zero, and on one model holding the other."""
    for model in filter(None, (full, reduced)):
        require_full_rank(model.rows[field], model.design.names, rows="field plots")
        if _outside_span(model.rows[field], np.ones((field.sum(), 1))).any():
            raise EstimationError(
                f"{model.design.formula.text!r} has no intercept, without which the greg methods "
                "are biased. Remove the '0 +' or '- 1'."
            )
    if reduced is not None and (bad := _outside_span(full.rows[field], reduced.rows[field])).any():
        raise EstimationError(
            f"The terms {listing(np.array(reduced.design.names)[bad])} of the reduced formula are "
            f"not in {full.design.formula.text!r}. The formula must hold all of the reduced one."
        )


def _outside_span(basis: Floats, columns: Floats) -> Bools:
    q, _ = np.linalg.qr(basis)
    rest = columns - q @ (q.T @ columns)
    outside: Bools = np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)
    return outside


def _changes(rows: pd.Index, given: Ints, phase: Ints) -> tuple[Note, ...]:
    outcomes = {
        LEFT_OUT: "lack a predictor and were left out",
        ZERO: "lack a predictor of the full formula and were moved to the zero phase",
    }
    notes = []
    for target, outcome in outcomes.items():
        moved = (phase == target) & (given != target)
        if moved.any():
            note = Note(
                "phases-not-nested",
                f"The phases are not nested: {moved.sum()} point(s), "
                f"{(given[moved] == FIELD).sum()} of them field plots, {outcome} "
                f"(rows {listing(rows[moved])}). The estimates are unbiased only if these gaps "
                "fell at random.",
                int(moved.sum()),
                warning=True,
            )
            notes.append(note)
    return tuple(notes)
