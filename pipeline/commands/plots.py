"""The plots' values from their tree list, before or without a delivery."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from standwise.common.notes import Note, gravest_first
from standwise.common.wording import counted, readable_unit

from ..errors import ProjectError
from ..files import CSV, check_output, replacing, write_csv
from ..inputs.breakdowns import find_breakdowns
from ..inputs.load import load_field_inputs
from ..inputs.plot_columns import responses
from ..inputs.plots import Plots
from ..inputs.trees import FieldData, load_trees, plot_responses
from ..inputs.trees.amounts import DERIVED
from ..outputs.run_files import refuse_run_files
from ..project.loading import Settings, load_project
from ..project.settings import Project
from ..readers.layout import name_key


@dataclass(frozen=True, eq=False)
class PlotValues:
    """What a tree list gives.

    Attributes
    ----------
    plots
        ``plot``, and a column for each attribute and part, in the attribute's unit.
    trees
        Every row of the tree list. Before its own columns stand ``plot``, ``dbh`` (cm), ``height``
        (m), ``height_from`` (``measured`` or ``curve``), ``per_hectare`` (0 if the tree does not
        count) and the computed values. An own column of such a name gets ``_listed`` after it.
    units
        Of the columns of `plots`, where known.
    notes
        All that was dropped or assumed.
    """

    plots: pd.DataFrame = field(repr=False)
    trees: pd.DataFrame = field(repr=False)
    units: dict[str, str]
    notes: tuple[Note, ...] = field(repr=False)

    def __str__(self) -> str:
        values = self.plots.drop(columns="plot").agg(["count", "mean", "min", "max"]).T
        table = values.rename(columns={"count": "plots"}).astype({"plots": int})
        table.insert(0, "unit", pd.Series(self.units).map(readable_unit))
        trees = counted(int((self.trees["per_hectare"] > 0).sum()), "tree")
        lines = [f"{counted(len(self.plots), 'plot')} with {trees}", ""]
        lines.append(table.to_string(float_format="{:.3f}".format, na_rep=""))
        notes = gravest_first(self.notes)
        for title, grave in (("Notes", False), ("Warnings", True)):
            if found := [f"  - {note.message}" for note in notes if note.warning == grave]:
                lines += ["", title, *found]
        return "\n".join(lines)


def compute_plots(
    project: Settings, output: str | Path | None = None, *, trees: str | Path | None = None
) -> PlotValues:
    """Make the plots' values from the tree list, as a run does.

    The project needs no ``[delivery]``, ``[stands]`` or coordinates. Without ``[attributes]`` it
    gives all that the list allows, and without a file of plots those that the list names.

    Parameters
    ----------
    project
        The project file, or a mapping as for `run_project`.
    output, trees
        CSV files for the plots and for the trees. Left out, nothing is written.

    Raises
    ------
    ProjectError
        For a mistake in the inputs, or an output that cannot be written.
    """
    settings = load_project(project, field_only=True)
    paths = [Path(path) for path in (output, trees) if path is not None]
    for path in paths:
        refuse_run_files(path, settings)
        check_output(path, CSV, ())
    if len({path.resolve() for path in paths}) < len(paths):
        raise ProjectError(f"The plots and the trees would both go to {output}. Name two files.")

    plots, mask = load_field_inputs(settings)
    data = load_trees(settings, plots, mask, curves=True)
    assert data is not None
    notes = [*plots.notes, *data.notes]
    values, units = _plot_table(settings, plots, data, notes)
    result = PlotValues(values, _tree_table(plots, data), units, tuple(notes))
    for target, table in ((output, result.plots), (trees, result.trees)):
        if target is not None:
            with replacing(Path(target)) as draft:
                write_csv(table, draft)
    return result


def _plot_table(
    project: Project, plots: Plots, data: FieldData, notes: list[Note]
) -> tuple[pd.DataFrame, dict[str, str]]:
    own, amounts = plot_responses(project, plots, data), data.table.amounts
    columns = {name: own[response] for name, response in responses(project).items()}
    units = {name: attribute.unit for name, attribute in project.attributes.items()}
    if not columns:
        columns = dict(data.values.drop(columns="n_trees").dropna(axis=1, how="all").items())
    for name in columns:
        source = responses(project).get(name, name)
        if source in amounts.units:
            metric = {"volume": "m3/ha", "mass": "t/ha"}.get(amounts.units[source].kind, "")
        else:
            metric = DERIVED[source][0] if source in DERIVED and source in data.values else ""
        units[name] = units.get(name) or metric
    for name, breakdowns in find_breakdowns(project, plots, data, notes).items():
        for breakdown in breakdowns:
            columns |= dict(breakdown.values.items())
            units |= dict.fromkeys(breakdown.names, units[name])
    table = pd.DataFrame(columns).mask(pd.Series(plots.excluded), axis=0)
    table.insert(0, "plot", plots.ids, allow_duplicates=True)
    return table, units


def _tree_table(plots: Plots, data: FieldData) -> pd.DataFrame:
    listed, sizes, amounts = data.listed, data.table.sizes, data.table.amounts
    ours = pd.DataFrame({"plot": plots.ids[listed["plot"]]})
    ours = ours.join(listed[[name for name in ("dbh", "height") if name in sizes]].round(3))
    if "height" in sizes:
        known = [sizes["height"].notna(), listed["height"].notna()]
        ours["height_from"] = np.select(known, ["measured", "curve"], "")
    ours = ours.join(listed[["per_hectare", *amounts.functions]])
    theirs, taken = {}, {name_key(name): name for name in ours}
    for name, column in data.rows.items():
        if (twin := taken.get(name_key(name))) is None:
            theirs[name] = column
        elif not column.astype(str).equals(ours[twin].astype(str)):
            theirs[f"{name}_listed"] = column
    return pd.concat([ours, pd.DataFrame(theirs, index=ours.index)], axis=1)
