"""The parts of attributes on the plots: sorted from the tree list, or taken from columns."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, pairwise

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing, suggestion
from standwise.estimation.arrays import Bools, Ints
from standwise.estimation.errors import EstimationError
from standwise.estimation.field import SharedError
from standwise.estimation.parts.sample import checked_parts

from ..errors import Problems, ProjectError
from ..project.breakdowns import MOST_PARTS, Sorting
from ..project.settings import Project, attribute_name_fault, name_clash
from ..readers.ids import bare_label, labels
from ..readers.layout import name_key
from ..readers.tables import find_column, numbers
from .plot_columns import responses
from .plots import Plots
from .trees import FieldData, plot_responses
from .trees.columns import SPECIES_NAMES
from .trees.field_data import tree_values

OTHER = "other"

_RARE_SHARE, _RARE_PLOTS = 0.01, 3
"""A value with less of the plots' total, or on fewer plots, is pooled."""
_UNITS = {"dbh": "cm", "height": "m"}


@dataclass(frozen=True, eq=False)
class Breakdown:
    """One way to split an attribute.

    Attributes
    ----------
    noun
        What a part is, such as ``species`` or ``diameter class``.
    main
        The name of the column with each area's largest part.
    labels
        What each part is called for readers.
    values
        One row for each plot, and one column for each part under its name in the outputs.
    limits, unit
        Between the parts, if they are classes.
    errors
        What the height curves' error adds to each part.
    """

    noun: str
    main: str
    labels: tuple[str, ...]
    values: pd.DataFrame
    limits: tuple[float, ...] = ()
    unit: str = ""
    errors: Mapping[str, SharedError] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The parts' names in the outputs."""
        return tuple(self.values.columns)

    @property
    def title(self) -> str:
        """What follows the attribute's name in a heading."""
        return f"by {self.noun}"

    def span(self, first: int, last: int) -> str:
        """The label of a run of classes. A class holds its lower limit."""
        if first == 0:
            return f"under {self.limits[last]:g} {self.unit}".strip()
        if last == len(self.limits):
            return f"from {self.limits[first - 1]:g} {self.unit}".strip()
        return f"{self.limits[first - 1]:g} to {self.limits[last]:g} {self.unit}".strip()


def find_breakdowns(
    project: Project, plots: Plots, trees: FieldData | None, notes: list[Note]
) -> dict[str, tuple[Breakdown, ...]]:
    """Each attribute's breakdowns, that of ``parts`` first.

    Raises
    ------
    ProjectError
        With every problem that was found.
    """
    problems, found = Problems(), dict[str, tuple[Breakdown, ...]]()
    for name, settings in project.attributes.items():
        own: list[Breakdown] = []
        if settings.parts:
            with problems.gather():
                own.append(_of_columns(project, name, plots, trees))
        for sorting in settings.by:
            with problems.gather():
                # The first breakdown by category gives volume_pine, any other volume_quality_A.
                plain = not sorting.limits and all(other.limits for other in own)
                stem = name if plain else f"{name}_{_word(sorting.column)}"
                own.append(_of_trees(project, name, sorting, stem, plots, trees, notes))
        with problems.gather():
            found[name] = _labelled(project, name, own, notes)
    for fault in _name_faults(project, found):
        problems.add(f"{project.path}: {fault}.")
    problems.stop_if_any()
    return found


def _labelled(
    project: Project, name: str, breakdowns: Sequence[Breakdown], notes: list[Note]
) -> tuple[Breakdown, ...]:
    """The breakdowns with the user's ``labels``, each keyed by a part's label or its name."""
    given, where = project.attributes[name].labels, f"labels under [attributes.{name}]"
    known = [key for each in breakdowns for key in (*each.labels, *each.names)]
    for key in (key for key in given if key not in known):
        message = f"{where} names {key!r}, which is no part.{suggestion(key, known)}"
        notes.append(Note("unknown-part-value", message, warning=True, subjects=(name,)))
    labelled = []
    for each in breakdowns:
        pairs = zip(each.names, each.labels, strict=True)
        texts = tuple(given.get(part) or given.get(text) or text for part, text in pairs)
        if len(set(texts)) < len(set(each.labels)):
            raise ProjectError(f"{project.path}: {where} gives two parts one label. Change one.")
        labelled.append(replace(each, labels=texts))
    return tuple(labelled)


def _of_columns(project: Project, name: str, plots: Plots, trees: FieldData | None) -> Breakdown:
    columns, response = project.attributes[name].parts, responses(project)[name]
    table = plot_responses(project, plots, trees).set_axis(plots.ids)
    table[response] = table[response].mask(plots.excluded)
    if project.plots.year:
        # A line through two visits stops at zero, for a part sooner than for the whole.
        own, total = table[list(columns)], table[list(columns)].sum(axis=1)
        stopped = (own == 0).any(axis=1) & (total > table[response])
        table[list(columns)] = own.mul((table[response] / total).where(stopped, 1.0), axis=0)
    try:
        values = checked_parts(table, response, columns)
    except EstimationError as error:
        raise ProjectError(f"{project.plots.path}: {error}") from None
    short = _short_labels(columns, {name, response})
    names = _part_names(name, "part", short)
    return Breakdown("part", f"{name}_main", short, pd.DataFrame(values, columns=names))


def _short_labels(columns: Sequence[str], whole: set[str]) -> tuple[str, ...]:
    """The columns' names without the words that they all begin or end with.

    >>> _short_labels(["v_pine", "v_fir"], {"v"}), _short_labels(["d_0_20", "d_20_40"], {"v"})
    (('pine', 'fir'), ('d_0_20', 'd_20_40'))
    """
    words = [column.split("_") for column in columns]
    spare = min(map(len, words)) - 1
    start = next((i for i in range(spare) if len({own[i] for own in words}) > 1), spare)
    ends = range(spare - start)
    end = next((i for i in ends if len({own[-1 - i] for own in words}) > 1), len(ends))
    if start and words[0][start - 1] not in whole and any(w[start][:1].isdigit() for w in words):
        start -= 1
    return tuple("_".join(own[start : len(own) - end]) for own in words)


def _of_trees(
    project: Project,
    name: str,
    sorting: Sorting,
    stem: str,
    plots: Plots,
    trees: FieldData | None,
    notes: list[Note],
) -> Breakdown:
    response, where = responses(project)[name], f"{project.path}: by under [attributes.{name}]"
    sums = [*trees.table.amounts.sums, "basal_area", "stem_density"] if trees else []
    if trees is None or project.trees is None or response not in {*sums} & {*trees.values}:
        raise ProjectError(
            f"{where} sorts trees, but {response!r} is not summed from a tree list. Name the "
            'list under [trees], or name columns of the plots, as in parts = ["pine", "spruce"].'
        )
    plot, path = trees.listed["plot"].to_numpy(), project.trees.path
    counts = (trees.listed["per_hectare"] > 0).to_numpy() & ~plots.excluded[plot]
    role, given = _sorted_by(sorting, trees)
    column = sorting.column
    if (blank := counts & given.isna().to_numpy()).any():
        remedy = "Fill it in" if sorting.limits else f'Fill it in, with "{OTHER}" where unknown'
        raise ProjectError(
            f"{path}: {column!r} is empty for {counted(int(blank.sum()), 'tree')} "
            f"({trees.table.columns.rows(blank)}), so {name} cannot be split by it. {remedy}."
        )

    noun = {"dbh": "diameter"}.get(role, role or column)
    if sorting.limits and role != "species":
        limits = tuple(limit for limit in sorting.limits if limit > 0 or not role) or (0.0,)
        ends = ["0" if limits[0] > 0 else "min", *(f"{limit:g}" for limit in limits), "up"]
        words = [f"{low}_{high}" for low, high in pairwise(ends)]
        # A diameter of 350 mm may have become 34.99999 cm.
        codes = np.searchsorted(limits, given.to_numpy(float).round(9), side="right")
        made = Breakdown(f"{noun} class", "", (), pd.DataFrame(), limits, _UNITS.get(role, ""))
        made = replace(made, labels=tuple(made.span(i, i) for i in range(len(words))))
    else:
        weight = np.nan_to_num(trees.listed["per_hectare"] * tree_values(trees.listed, response))
        codes, words = _categories(given, sorting, weight, plot, counts, (name, where), notes)
        made = Breakdown(noun, "", tuple(words), pd.DataFrame())
    keys = [f"part {i}" for i in range(len(words))]
    split = trees.split(response, {key: codes == i for i, key in enumerate(keys)})
    names = _part_names(stem, _word(sorting.column), words)
    errors = {
        own: split.errors[key] for own, key in zip(names, keys, strict=True) if key in split.errors
    }
    values = split.values[keys].set_axis(names, axis=1).reset_index(drop=True)
    return replace(made, main=f"{stem}_main", values=values, errors=errors)


def _sorted_by(sorting: Sorting, trees: FieldData) -> tuple[str, pd.Series]:
    """The role of the column, if it is the species, diameter or height, and each tree's value."""
    key, columns = name_key(sorting.column), trees.table.columns
    settings = columns.settings
    if key in ("species", *_UNITS) and trees.listed[key].notna().any():
        return key, trees.listed[key]
    species = key in (name_key(settings.species or ""), *SPECIES_NAMES)
    column = find_column(trees.rows, sorting.column, settings.path)
    if sorting.limits and not species:
        values = numbers(columns.file, column, settings.path)
        return "", values.iloc[columns.row].reset_index(drop=True)
    return "species" if species else "", labels(trees.rows[column])


def _categories(
    given: pd.Series,
    sorting: Sorting,
    weight: np.ndarray,
    plot: Ints,
    counts: Bools,
    about: tuple[str, str],
    notes: list[Note],
) -> tuple[Ints, list[str]]:
    """Each tree's part, and the parts' labels with ``other`` last."""
    (name, where), typed = about, given.fillna(OTHER).astype(str)
    key = typed.map({text: bare_label(text) for text in typed.unique()})
    trees = pd.DataFrame({"key": key, "text": typed, "weight": weight, "plot": plot})[counts]
    values = trees.groupby("key").agg(
        text=("text", lambda texts: texts.mode()[0]),
        weight=("weight", "sum"),
        plots=("plot", "nunique"),
    )
    values = values.sort_values("weight", ascending=False, kind="stable")
    groups = dict(sorting.groups) or {f"{code:g}": (f"{code:g}",) for code in sorting.limits}
    for value in (value for group in groups.values() for value in group):
        if bare_label(value) not in values.index:
            near = (
                suggestion(value, values["text"]) or f" The trees have {listing(values['text'])}."
            )
            message = f"{name}: by names the {sorting.column} {value!r}, which no tree has.{near}"
            notes.append(Note("unknown-part-value", message, warning=True, subjects=(name,)))
    if not groups:
        large = values["weight"] >= _RARE_SHARE * values["weight"].sum()
        common = values["text"][large & (values["plots"] >= _RARE_PLOTS)][: MOST_PARTS - 1]
        if common.empty:
            raise ProjectError(
                f"{where}: no value of {sorting.column!r} is on {_RARE_PLOTS} plots. If it holds "
                f"measurements, give class limits, as in {{ {sorting.column} = [10, 20] }}."
            )
        groups = {text: (text,) for text in common}
    groups = {label: group for label, group in groups.items() if label.casefold() != OTHER}
    place = {bare_label(value): i for i, group in enumerate(groups.values()) for value in group}
    rest = values[~values.index.isin(place)]
    if len(pooled := rest.drop(OTHER, errors="ignore")):
        share = rest["weight"].sum() / max(values["weight"].sum(), 1e-300)
        message = (
            f"{name}: the part {OTHER} pools {listing(pooled['text'])}, {share:.1%} of the plots' "
            f'total. To choose the parts, list them: by = {{ {sorting.column} = ["...", "..."] }}.'
        )
        notes.append(Note("pooled-parts", message, len(pooled), subjects=(name,)))
    codes = key.map(place).fillna(len(groups) if len(rest) else 0).to_numpy(np.intp)
    return codes, [*groups, *([OTHER] if len(rest) else [])]


def _part_names(stem: str, column: str, words: Sequence[str]) -> list[str]:
    """The parts' names in the outputs. One that is taken gains the `column`, or else a number.

    >>> _part_names("v", "species", ["Se", "Pl", "A+B", "A/B"])
    ['v_species_Se', 'v_Pl', 'v_A_B', 'v_species_A_B']
    """
    names: list[str] = []
    further = [f"{stem}_{ending}" for ending in ("parts", "main", "main_share", "main_note")]
    for word in map(_word, words):
        longer = (f"{stem}_{column}_{word}{f'_{n}' * (n > 1)}" for n in count(1))
        for name in chain([f"{stem}_{word}"], longer):
            if not name_clash([(taken, taken) for taken in (stem, *names, name)], further):
                names.append(name)
                break
    return names


def _word(text: str) -> str:
    """Text as a piece of a column's name.

    >>> _word("Picea abies (L.)"), _word("7.5_12"), _word("-5_0")
    ('Picea_abies_L', '7_5_12', 'minus5_0')
    """
    text = re.sub(r"(?<![^\W_])-(?=\d)", "minus", text)
    # The vowel signs of Indic and Thai scripts are marks, and no letters.
    kept = (s if s == "_" or unicodedata.category(s)[0] in "LMN" else " " for s in text)
    return "_".join("".join(kept).split()).strip("_")[:40]


def _name_faults(project: Project, found: Mapping[str, Sequence[Breakdown]]) -> Iterator[str]:
    parts = [(name, f"the attribute {name!r}") for name in project.attributes]
    further = []
    for attribute, breakdowns in found.items():
        further += [f"{attribute}_parts"] if breakdowns else []
        for own in breakdowns:
            further += [own.main, f"{own.main}_share", f"{own.main}_note"]
            pairs = zip(own.names, own.labels, strict=True)
            parts += [(name, f"the part {label!r} of {attribute}") for name, label in pairs]
    yield from filter(None, (attribute_name_fault(name) for name, _ in parts))
    if clash := name_clash(parts, further):
        yield clash
