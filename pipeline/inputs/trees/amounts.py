"""What each tree adds to an attribute: a column or a function, and its way to the right unit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from standwise.common.wording import counted, listing, suggestion
from standwise.estimation.arrays import Bools, Floats
from standwise.estimation.errors import EstimationError
from standwise.estimation.field.functions import BUILT_IN, TreeFunction, family
from standwise.estimation.field.heights import POOLED
from standwise.estimation.field.units import Unit

from ...errors import ProjectError
from ...project.settings import Project
from ...project.trees import OWN_COLUMNS, TreeSettings
from ...readers.ids import bare_label
from ...readers.layout import name_key
from ...readers.tables import has_column
from ..plot_columns import responses
from ..plots import Plots
from .columns import HEIGHT_NAMES, TreeColumns
from .sizes import Stems
from .value_units import USUAL_TREE, ValueUnits

DERIVED = {
    "stem_density": ("1/ha", ()),
    "basal_area": ("m2/ha", ("dbh",)),
    "qmd": ("cm", ("dbh",)),
    "lorey_height": ("m", ("dbh", "height")),
    "top_height": ("m", ("dbh", "height")),
}
"""The attributes that need no column of their own, with their unit and the sizes they rest on."""
_WITHOUT_DBH = (
    ". Name girths as girth, and list the columns of a tally by diameter class as count, as in "
    'count = ["10", "15", "20"]'
)


@dataclass(frozen=True, eq=False)
class Amounts:
    """The recipe for the trees' values.

    Attributes
    ----------
    listed
        The summed columns of the file by attribute, with blanks as they are.
    inputs
        These, and the further columns that functions read, with blanks as the user wants them.
    aliases
        The columns of sizes that functions read under the list's own names: the size that each
        gives, and what takes it to cm or m.
    share
        Each stem's part of what the file gives for its whole tree.
    functions
        For each computed value, its function by species, in the order of the project file.
    sums
        The values that attributes sum, and the column or function of each.
    units
        Of each of these on one tree, as far as it is known.
    scales
        What takes a plot's value, per hectare and in `units`, to the unit of its attribute.
    """

    listed: pd.DataFrame
    inputs: pd.DataFrame
    aliases: Mapping[str, tuple[str, float]]
    share: Floats
    functions: Mapping[str, Mapping[str, TreeFunction]]
    sums: Mapping[str, str]
    units: Mapping[str, Unit]
    scales: Mapping[str, float]

    def needs(self, name: str) -> set[str]:
        """The columns that a value rests on, through other values too."""
        if name not in self.functions:
            return set(DERIVED[name][1] if name in DERIVED and name not in self.sums else [name])
        earlier = list(self.functions)[: list(self.functions).index(name)]
        read = {column for f in self.functions[name].values() for column in f.columns}
        read = {self.aliases.get(column, (column,))[0] for column in read}
        return read.union(*(self.needs(column) for column in read if column in earlier))

    def by_species(
        self, name: str, species: pd.Series, rows: Bools
    ) -> Iterator[tuple[TreeFunction | None, Bools]]:
        """Each function of a value with its trees among `rows`, and None with those left over."""
        table = {bare_label(key): function for key, function in self.functions[name].items()}
        other = table.pop(POOLED, None)
        codes, found = pd.factorize(species)
        keys = np.array([*map(bare_label, found), None], object)
        for key, function in table.items():
            taken = rows & (keys == key)[codes]
            rows = rows & ~taken
            yield function, taken
        yield other, rows

    def of(self, sizes: pd.DataFrame, counts: Bools) -> pd.DataFrame:
        """The sizes, and every value of the trees that count."""
        trees = sizes.join(self.inputs)
        for name, (size, scale) in self.aliases.items():
            trees[name] = sizes[size] / scale
        for name in self.functions:
            values = np.full(len(trees), np.nan)
            for function, rows in self.by_species(name, sizes["species"], counts):
                if function is not None and rows.any():
                    values[rows] = function(trees.loc[rows, list(function.columns)])
            trees[name] = values
        for name in self.functions.keys() & self.sums.keys():
            needs = self.needs(name)
            if needs & {*self.inputs} and not needs & {"dbh", "height", *self.listed}:
                trees[name] *= self.share
        return trees


def _parsed(settings: TreeSettings) -> dict[str, dict[str, TreeFunction]]:
    tables = {
        name: family(given) or {POOLED: given} if isinstance(given, str) else given
        for name, given in settings.functions.items()
    }
    return {
        name: {species: TreeFunction.of(text) for species, text in table.items()}
        for name, table in tables.items()
    }


def sizes_needed(project: Project, settings: TreeSettings) -> set[str]:
    """Which of ``dbh`` and ``height`` the project cannot do without."""
    needed = {"dbh"} if settings.selects_by_diameter else set()
    for name in responses(project).values() or DERIVED:
        needed.update(DERIVED.get(name, ("", ()))[1])
    sortings = {by.column for attribute in project.attributes.values() for by in attribute.by}
    needed |= sortings & {"dbh", "height"}
    for table in _parsed(settings).values():
        needed.update(column for function in table.values() for column in function.columns)
    heights = {"height", name_key(settings.height or "height"), *HEIGHT_NAMES}
    return needed | ({"dbh"} if heights & {*map(name_key, needed)} else set())


def plan_amounts(project: Project, plots: Plots, stems: Stems) -> Amounts:
    """Find the source of each attribute, checking that those without one are the plots'."""
    columns, sizes = stems.columns, stems.sizes
    functions = _parsed(columns.settings)
    sums = _sources(project, plots, columns, sizes)
    summed = {name: source for name, source in sums.items() if name not in functions}
    listed = pd.DataFrame(
        {name: columns.numbers(source) * stems.share for name, source in summed.items()},
        index=sizes.index,
    )
    inputs = listed.fillna({n: 0 for n in summed if columns.blank_is_zero(n, summed[n])})
    known, aliases = {*sizes, *inputs} - {"species"}, {}
    of_sizes = {name_key(name): source[:2] for name, source in stems.sources.items()}
    for name, table in functions.items():
        for function in table.values():
            for column in (column for column in function.columns if column not in known):
                known.add(column)
                if name_key(column) in of_sizes:
                    aliases[column] = of_sizes[name_key(column)]
                elif column not in OWN_COLUMNS[1:4] and has_column(columns.raw, column):
                    inputs[column] = columns.numbers(column, column)
                else:
                    columns.problems.add(_unknown(project, columns, name, column))
        known.add(name)

    probe = inputs.assign(**{n: USUAL_TREE[size] / scale for n, (size, scale) in aliases.items()})
    finder = ValueUnits(project, columns, functions, probe)
    metric = "dbh" in sizes and columns.units["dbh"] != "in"
    units = {name: finder.of_column(name, summed[name], metric=metric) for name in summed}
    units |= {name: finder.of_function(name) for name in functions}
    units = {name: units[name] for name in sums}
    valued = [*sums, *sums.values(), *functions]
    for key in columns.settings.value_units:
        if name_key(key) not in map(name_key, valued):
            columns.problems.add(
                f"{project.path}: value_units under [trees] names {key!r}, which is neither summed "
                f"nor computed.{suggestion(key, valued)}"
            )
    given = {
        name: Unit.of(DERIVED[name][0]) for name in DERIVED if not {*DERIVED[name][1]} - {*sizes}
    }
    scales = dict.fromkeys(DERIVED, 1.0) | {
        name: finder.scale(name, unit, known=name not in sums or name in finder.stated)
        for name, unit in (given | units).items()
    }
    return Amounts(listed, inputs, aliases, stems.share, functions, sums, units, scales)


def _unknown(project: Project, columns: TreeColumns, name: str, column: str) -> str:
    if column in ("dbh", "height"):
        remedy = f" Name its column as {column} under [trees]."
    elif column in BUILT_IN or column == "wood_density":
        remedy = ' Add it, or give a number in brackets: "form_factor(0.45)", "chave_2014(0.6)".'
    else:
        remedy = suggestion(column, [*map(str, columns.raw), "dbh", "height", *BUILT_IN])
    return (
        f"{project.path}: {name} under [trees.functions] needs the numbers {column!r}, which "
        f"{columns.settings.path.name} does not have.{remedy}"
    )


def _sources(
    project: Project, plots: Plots, columns: TreeColumns, sizes: pd.DataFrame
) -> dict[str, str]:
    """The tree column or function behind each attribute that is a sum."""
    settings, problems, wanted = columns.settings, columns.problems, responses(project)
    if not wanted:
        return {**settings.sums, **{name: name for name in settings.functions}}
    for name in sorted(set(settings.sums) - set(wanted.values())):
        problems.add(
            f"{project.path}: sums under [trees] names {name!r}, which is no attribute. "
            f"Add [attributes.{name}], or remove it."
        )
    sums = {}
    for attribute, name in wanted.items():
        is_mean = project.attributes[attribute].kind == "mean"
        unit, needs = DERIVED.get(name, ("", ()))
        lacking = sorted(set(needs) - set(sizes))
        given = name in settings.sums or name in settings.functions
        if unit and not lacking and not given:
            if is_mean == unit.endswith("/ha"):
                problems.add(
                    f"{project.path}: {name} is a {'density' if is_mean else 'mean'}. Set "
                    f'kind = "{"density" if is_mean else "mean"}" under [attributes.{attribute}].'
                )
        elif not is_mean and name not in OWN_COLUMNS and (given or has_column(columns.raw, name)):
            sums[name] = settings.sums.get(name, name)
        elif given or name not in plots.frame:
            remedy = (
                f"Name the column{'s' * (len(lacking) > 1)} {' and '.join(lacking)} under [trees]"
                + _WITHOUT_DBH * ("dbh" in lacking)
                if lacking
                else f"Use a column of the plots or one of {', '.join(DERIVED)}. For a density, "
                f'name the column to sum under [trees], as in sums = {{ {name} = "..." }}, or '
                'give a function under [trees.functions], as in volume = "form_factor(0.45)"'
            )
            problems.add(
                f"The attribute {name!r} can be had neither from {project.plots.path} nor from "
                f"{settings.path}. {remedy}."
            )
    return sums


def compute(
    columns: TreeColumns, amounts: Amounts, sizes: pd.DataFrame, counts: Bools
) -> pd.DataFrame:
    """Every value of the trees that count, refusing a species that has no function."""
    path, species = columns.settings.path, sizes["species"]
    for name, table in amounts.functions.items():
        *named, (other, rest) = amounts.by_species(name, species, counts)
        left = species[rest].fillna("(empty)").unique()
        if other is None and rest.any():
            found = f"the species {listing(map(repr, left))}"
            if species.isna().all():
                found = "trees without a species; name its column as species under [trees]"
            columns.problems.add(
                f"{path}: {name} under [trees.functions] has no function for {found} "
                f'({columns.rows(rest)}). Give each one, or one for all as other = "...".'
            )
        elif rest.any():
            keys = [key for key in table if bare_label(key) != POOLED]
            if keys:
                text = f"{name} takes the function of other for {listing(map(repr, left))}."
                columns.note("other-species", text, rest)
            for key in (key for key, (_, rows) in zip(keys, named, strict=True) if not rows.any()):
                text = (
                    f"no tree is of the species {key!r} that {name} has a function for, while "
                    f"{listing(map(repr, left))} take that of other.{suggestion(key, left)}"
                )
                columns.note("unmatched-species", text, warning=True)
    columns.problems.stop_if_any()
    try:
        trees = amounts.of(sizes, counts)
    except EstimationError as error:
        raise ProjectError(f"{path}, by [trees.functions]: {error}") from None
    for name in amounts.functions:
        _note_range(columns, amounts, name, trees, counts)
    return trees


def _note_range(
    columns: TreeColumns, amounts: Amounts, name: str, trees: pd.DataFrame, counts: Bools
) -> None:
    beyond = np.zeros(len(trees), bool)
    for function, rows in amounts.by_species(name, trees["species"], counts):
        beyond |= rows & (function is not None and function.outside(trees))
    if beyond.any():
        share = trees[name][beyond].sum() / trees[name].sum()
        text = (
            f"the function for {name} was not fitted to trees as small or as large as "
            f"{counted(int(beyond.sum()), 'tree')} here, which hold {share:.1%} of the sum "
            f"({columns.rows(beyond)})."
        )
        columns.note("beyond-function", text, beyond, warning=bool(share > 0.05))
    if name not in amounts.needs(name) and has_column(columns.raw, name):
        columns.note("computed-value", f"its column {name!r} is not used; the function is.")
