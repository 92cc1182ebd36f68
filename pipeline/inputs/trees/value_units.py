"""The unit in which the trees give a value, and its way to the unit of the attribute."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from standwise.common.wording import listing
from standwise.estimation.field.functions import TreeFunction
from standwise.estimation.field.units import BASE, Unit

from ...errors import Problems
from ...project.settings import Project
from ...project.spelling import setting
from ...readers.layout import name_key
from ..plot_columns import responses, unit_in_name
from .columns import TreeColumns

USUAL_TREE = {"dbh": 30.0, "height": 22.0}
_USUAL_AMOUNT = 0.1
"""The m³ or tonnes of such a tree, between those of its foliage and of its carbon dioxide."""
_APART = 20
"""Units that differ by less cannot be told apart by the size of a value."""


@dataclass(frozen=True, eq=False)
class ValueUnits:
    """Finds the unit of each value on one tree.

    Attributes
    ----------
    inputs
        The columns that functions read.
    stated
        The units that the user, a column's name or a built-in function gives, by value.
    """

    project: Project
    columns: TreeColumns
    functions: Mapping[str, Mapping[str, TreeFunction]]
    inputs: pd.DataFrame
    stated: dict[str, str] = field(default_factory=dict)

    def asked(self, name: str) -> str:
        """The unit of the attribute that estimates a value."""
        named = [key for key, response in responses(self.project).items() if response == name]
        units = [self.project.attributes[key].unit for key in named]
        if len({(Unit.of(unit).size, Unit.of(unit).per or 1) for unit in units}) > 1:
            self.columns.problems.add(
                f"{self.project.path}: {name} is estimated in the units {listing(sorted({*units}))}"
                ". Keep one."
            )
        return units[-1] if units else ""

    def of_column(self, name: str, source: str, *, metric: bool) -> Unit:
        """That of a summed column: as stated, else the attribute's, or metric in a metric list."""
        target = Unit.of(self.asked(name))
        kinds = [target.kind] if target.kind else ["volume", "mass"] * bool(target.amount)
        named = (unit_in_name(source, kind) for kind in kinds if kind in ("volume", "mass"))
        if text := self._declared(name) or self._declared(source) or next(filter(None, named), ""):
            self.stated[name] = text
        elif metric and target.imperial and target.kind in ("volume", "mass"):
            text = BASE[target.kind]
        return Unit.of(text) if text else target

    def of_function(self, name: str) -> Unit:
        """That of a function: as built in or declared, or as that of the values it rests on.

        Any other formula is in its attribute's unit, or metric if that is imperial. Earlier
        functions must have been asked first.
        """
        table, target = self.functions[name].values(), Unit.of(self.asked(name))
        built_in = [function.unit for function in table if function.unit]
        units = {*built_in, *filter(None, [self._declared(name)])}
        if len({(Unit.of(unit).kind, Unit.of(unit).size) for unit in units}) > 1:
            self.columns.problems.add(
                f"{name} under [trees.functions] mixes the units {listing(sorted(units))}. "
                "Built-in volumes are in m3 and biomass in t; give the other species the same."
            )
        if text := next(iter(built_in), self._declared(name)) or self._inherited(name, target):
            self.stated[name] = text
        return Unit.of(text) if text else _metric(target)

    def _declared(self, name: str) -> str:
        declared = self.columns.settings.value_units.items()
        return next((unit for key, unit in declared if name_key(key) == name_key(name)), "")

    def _inherited(self, name: str, target: Unit) -> str:
        """The unit of what a formula reads, unless its constants have converted that already."""
        table = self.functions[name].values()
        read = [part.unit for function in table for part in function.built_in]
        read += [self.stated[c] for function in table for c in function.columns if c in self.stated]
        read = [unit for unit in read if Unit.of(unit).kind in ("volume", "mass")]
        if not read or target.kind not in ("volume", "mass"):
            return ""
        unit = next((unit for unit in read if Unit.of(unit).kind == target.kind), BASE[target.kind])
        sizes = np.array([Unit.of(unit).size, _metric(target).size])
        if sizes[0] != sizes[1]:
            away = np.abs(np.log(self._usual_value(name) * sizes / _USUAL_AMOUNT))
            if sizes.max() > _APART * sizes.min() and away[1] < away[0]:
                unit = BASE[target.kind] if target.imperial else target.amount
            text = (
                f"the formula for {name} is taken to give {unit} a tree. If it does not, name its "
                "unit in value_units under [trees]."
            )
            self.columns.note("formula-unit", text)
        return unit

    def _usual_value(self, name: str) -> float:
        """What a function gives for a tree of usual size."""
        tree = self.inputs.where(self.inputs != 0).median().to_frame().T.assign(**USUAL_TREE)
        for key, table in self.functions.items():
            values = []
            for function in table.values():
                with Problems().gather():
                    values.append(abs(function(tree)[0]))
            tree[key] = max(values, default=np.nan)
        return float(np.fmax(tree[name].iloc[0], 1e-300))

    def scale(self, name: str, source: Unit, *, known: bool) -> float:
        """What takes a sum in `source` per hectare, or a mean, to the unit of its attribute.

        `known` says that `source` is not merely taken from the attribute.
        """
        text, path = self.asked(name), self.project.path
        target = Unit.of(text)
        # Whatever word stands for a tree, it counts them.
        counted = source.kind == "count" and not target.kind and not any(map(str.isdigit, text))
        if not text or counted:
            return (1.0 if source.kind in ("length", "") else source.size) * (target.per or 1)
        if known and not source.converts_to(target):
            metric = BASE.get(source.kind, source.amount) + "/ha" * (source.kind != "length")
            fault = "is not known" if not target.kind else f"is no {source.kind or source.amount}"
            self.columns.problems.add(
                f"{path}: the trees give {name} as a {source.kind or source.amount}, but its unit "
                f'{text!r} {fault}. Give the attribute a unit such as "{metric}".'
            )
        elif not known and not target.kind:
            declared = {**self.columns.settings.value_units, name: target.amount}
            message = (
                f"the unit {text!r} of {name} is not known, so its values were not converted. If "
                f"one tree's {name} is in {target.amount} already, set "
                f"{setting('value_units', declared)}. If not, give the attribute a unit such as "
                '"m3/ha" or "t/ha".'
            )
            self.columns.note("unknown-unit", message, warning=True)
        return source.size / target.size * (target.per or 1)


def _metric(unit: Unit) -> Unit:
    return Unit.of(BASE[unit.kind]) if unit.imperial else unit
