"""Model formulas, and the design matrices that they make of tables.

formulaic expands the term algebra (``a * b``, ``a:b``, ``- 1``). It never evaluates anything:
each factor is a column or an `Expression`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from standwise.common.wording import listing

from ..arrays import Floats, column, factorize, numeric
from ..errors import EstimationError
from .expression import MAX_LENGTH, NAME, Expression, parse_expression, quoted

MAX_COLUMNS = 500
"""The most terms in a formula, and the most columns in its design matrix."""

INTERCEPT = "Intercept"
_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")
_NUMBERS_IN_CATEGORIES = 12  # a text column with more distinct numbers is numeric, with typos


@dataclass(frozen=True)
class Factor:
    """A column, a column taken as a category (``C(year)``), or arithmetic on columns."""

    name: str
    column: str | None = None
    expression: Expression | None = None
    as_category: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.expression.columns if self.expression else (self.column or "",)


Term = tuple[Factor, ...]
_Column = tuple[tuple[Factor, int | None], ...]
"""A column of a design matrix: a product of factors, each a number or one level's indicator."""


@dataclass(frozen=True)
class Formula:
    """A checked formula such as ``volume ~ mean_z * species + I(mean_z**2)``.

    ``volume ~ .`` is `learnt`: it has no terms, and asks for the learned mean.
    """

    text: str
    response: str
    terms: tuple[Term, ...]
    intercept: bool
    learnt: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right-hand side reads."""
        return tuple(dict.fromkeys(c for term in self.terms for f in term for c in f.columns))

    def design(self, table: pd.DataFrame, what: str = "the sample") -> "Design":
        """Fix the design's columns, taking the categories from the rows of `table`."""
        if self.learnt:
            raise EstimationError(f"{self.text!r} cannot be learnt here. Name its terms.")
        factors = dict.fromkeys(factor for term in self.terms for factor in term)
        levels = {f: found for f in factors if (found := categories(f, table, what)) is not None}
        columns: list[_Column] = [()] if self.intercept else []
        spanned = {frozenset(term) for term in self.terms}
        if self.intercept:
            spanned.add(frozenset())
        for term in self.terms:
            choices: list[Sequence[int | None]] = []
            for factor in term:
                if factor in levels:
                    # The first level is the baseline where the term without it is in the model.
                    rest = frozenset(term) - {factor}
                    choices.append(range(int(rest in spanned), len(levels[factor])))
                    spanned.add(rest)
                else:
                    choices.append([None])
            if len(columns) + prod(map(len, choices)) > MAX_COLUMNS:
                raise EstimationError(
                    f"{self.text!r} makes more than {MAX_COLUMNS} columns at the term "
                    f"{':'.join(f.name for f in term)}. Drop it, or pool its categories."
                )
            columns += [tuple(zip(term, choice, strict=True)) for choice in product(*choices)]
        return Design(self, levels, tuple(columns))


@dataclass(frozen=True)
class Design:
    """A formula with its categories fixed, so that plots and cells get the same columns."""

    formula: Formula
    levels: Mapping[Factor, tuple[str, ...]]
    _columns: tuple[_Column, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The matrix's column names, such as ``height:species[spruce]``."""
        return tuple(
            ":".join(f.name if i is None else f"{f.name}[{self.levels[f][i]}]" for f, i in term)
            or INTERCEPT
            for term in self._columns
        )

    def matrix(self, table: pd.DataFrame, what: str = "the sample") -> Floats:
        """One design row for each row of `table`; all NaN where a predictor is missing."""
        factors = dict.fromkeys(factor for term in self.formula.terms for factor in term)
        values = {factor: self._values(factor, table, what) for factor in factors}
        matrix = np.ones((len(table), len(self._columns)), order="F")
        for j, entries in enumerate(self._columns):
            for factor, level in entries:
                matrix[:, j] *= values[factor] if level is None else values[factor] == level
        for source in values.values():
            matrix[np.isnan(source)] = np.nan
        return matrix

    def from_means(self, means: pd.DataFrame, what: str = "the means") -> Floats:
        """Mean design rows from a table of predictor means.

        The mean of a square, a product or an indicator does not follow from the means of the
        columns, so such a term needs a column that bears its own name.
        """
        matrix = np.ones((len(means), len(self._columns)))
        for j, (name, entries) in enumerate(zip(self.names, self._columns, strict=True)):
            if not entries:
                continue
            (factor, level), *others = entries
            if name not in means.columns and (others or factor.expression or level is not None):
                raise EstimationError(
                    f"The mean of the term {name} cannot be had from the means of its columns. "
                    "Give one row per population unit (cells), or compute the term per unit and "
                    f"add its mean to {what} as the column {name!r}."
                )
            matrix[:, j] = numeric(means, name, what)
        return matrix

    def _values(self, factor: Factor, table: pd.DataFrame, what: str) -> Floats:
        if factor.expression:
            return factor.expression.evaluate(table, what)
        name = factor.columns[0]
        if factor not in self.levels:
            return numeric(table, name, what)
        codes, found = factorize(column(table, name, what))
        known = pd.Index(self.levels[factor], dtype=object).get_indexer(found)
        if (known < 0).any():
            raise EstimationError(
                f"The category {listing(map(repr, found[known < 0]))} of {name!r} occurs in {what} "
                "but on no field plot. Pool it with another category, or drop the term."
            )
        values: Floats = np.append(known.astype(np.float64), np.nan)[codes]
        return values


def require_full_rank(matrix: Floats, names: Sequence[str], *, rows: str = "plots") -> None:
    """Refuse a design that leaves no residual, or whose columns are collinear."""
    count, width = matrix.shape
    if count <= width:
        raise EstimationError(
            f"{count} usable {rows} are too few for the {width} term(s) {listing(names)}. "
            f"Use fewer terms or more {rows}."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    _, singular, directions = np.linalg.svd(
        matrix / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    null = directions[singular <= 1e-7 * singular[0]]
    if len(null):
        involved = np.flatnonzero(np.abs(null).max(axis=0) > 1e-4).tolist()
        raise EstimationError(
            f"The terms {listing(names[j] for j in involved)} are collinear or constant on the "
            f"{count} usable {rows}. Drop one of them, or pool rare categories."
        )


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    """Check a formula and expand its terms.

    >>> formula = parse_formula("volume ~ height * species")
    >>> plots = pd.DataFrame({"height": [10.0, 20.0], "species": ["beech", "spruce"]})
    >>> formula.design(plots).names
    ('Intercept', 'height', 'species[spruce]', 'height:species[spruce]')
    """
    from formulaic.parser import DefaultFormulaParser

    if len(text) > MAX_LENGTH:
        raise EstimationError(f"A formula may have {MAX_LENGTH} characters at most.")
    sides = re.fullmatch(r"\s*(?:`([^`]+)`|([\w.]+))\s*~([^~]*\S[^~]*)", text)
    if sides is None:
        raise EstimationError(
            f"Cannot use the formula {text!r}. Write 'response ~ terms' with a plain column as "
            "the response: estimates of a transformed response would be on the wrong scale."
        )
    if sides[3].strip() == ".":
        return Formula(text, sides[1] or sides[2], (), True, learnt=True)
    if re.search(r"(?<![\w.])\.(?![\w.])", re.sub(r"`[^`]*`", "a", sides[3])):
        raise EstimationError(
            f"The '.' of {text!r} asks for the learned mean, and stands alone. Drop the other "
            "terms, or name them all."
        )
    right, factors = _name_factors(sides[3])
    parser = DefaultFormulaParser(feature_flags=set())
    try:
        if not re.fullmatch(r"[f\d\s+\-*:/^()]*", right):
            raise SyntaxError
        too_large = _term_bound(parser.get_ast(right)) > 20 * MAX_COLUMNS
        parsed = [] if too_large else list(parser.get_terms(right).root)
        expanded = [[f.expr for f in term.factors] for term in parsed]
        terms = [tuple(factors[f] for f in term) for term in expanded if term != ["1"]]
    except Exception:  # formulaic signals bad syntax with many kinds of error
        raise EstimationError(
            f"Cannot read the formula {text!r}. Join terms with +, : or *, and wrap arithmetic "
            "in I(), as in 'volume ~ mean_z + I(mean_z**2)'."
        ) from None
    if too_large or len(terms) > MAX_COLUMNS:
        raise EstimationError(f"{text!r} expands to more than {MAX_COLUMNS} terms. Shorten it.")
    if not expanded:
        raise EstimationError(f"{text!r} has no terms. Write '~ 1' for a mean alone.")
    formula = Formula(text, sides[1] or sides[2], tuple(sorted(terms, key=len)), ["1"] in expanded)
    if formula.response in formula.columns:
        raise EstimationError(f"{text!r} predicts {formula.response!r} from itself. Drop the term.")
    return formula


def _name_factors(right: str) -> tuple[str, dict[str, Factor]]:
    """Replace each factor by ``f0``, ``f1``..., leaving the term algebra alone."""
    aliases: dict[Factor, str] = {}
    fragments, at = [], 0
    while match := NAME.search(right, at):
        end = _closing(right, match.end()) if match[3] else match.end()
        source = right[match.start() : end]
        if not match[3]:
            factor = Factor(match[1] or match[2], column=match[1] or match[2])
            if power := re.match(r"\s*(\*\*|\^)\s*([\d.]+)", right[end:]):
                raise EstimationError(
                    f"In a formula, {source}{power[0]} crosses a term with itself and is no "
                    f"power. Write I({source}**{power[2]})."
                )
        elif category := _AS_CATEGORY.fullmatch(source):
            name = category[1] or category[2]
            factor = Factor(f"C({quoted(name)})", column=name, as_category=True)
        else:
            factor = Factor(source, expression=parse_expression(source))
        fragments += [right[at : match.start()], aliases.setdefault(factor, f" f{len(aliases)} ")]
        at = end
    return "".join([*fragments, right[at:]]), {name.strip(): f for f, name in aliases.items()}


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one before `start`."""
    depth = 1
    for mark in re.compile(r"`[^`]*`|[()]").finditer(text, start):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth == 0:
            return mark.end()
    return len(text)


def _term_bound(node: Any) -> float:
    """An upper bound on the work of expanding a parsed formula, found without expanding it."""
    if not hasattr(node, "operator"):
        return 1.0
    sizes = [min(_term_bound(argument), 1e9) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        return float(max(sizes[0], 2.0) ** min(int(node.args[1].token), 30))
    return sum(sizes) if symbol in "+-" else prod(sizes) + (symbol != ":") * sum(sizes)


def categories(factor: Factor, table: pd.DataFrame, what: str) -> tuple[str, ...] | None:
    """The sorted categories of a factor, or None for a number."""
    if factor.column is None:
        return None
    values = column(table, factor.column, what)
    declared = factor.as_category or isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and pd.api.types.is_numeric_dtype(values):
        return None
    _, found = factorize(values)
    if not declared:
        numbers = pd.to_numeric(pd.Series(found), errors="coerce").notna().sum()
        if numbers == len(found) or numbers > min(len(found) / 2, _NUMBERS_IN_CATEGORIES):
            return None  # numbers with stray text, which `numeric` reports by row
    return tuple(sorted(found))
