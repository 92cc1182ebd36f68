"""Reading a second set of plots for a project, and refusing those that were in its fit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from standwise.common.notes import Note
from standwise.common.wording import counted, listing

from ..errors import ProjectError
from ..project.settings import Project
from ..project.trees import several
from ..readers.ids import id_key
from ..readers.layout import name_key
from ..readers.tables import has_column, is_vector
from .load import Inputs
from .plot_columns import read_plot_table, responses
from .plots import Plots, load_plots

_OPTIONAL = ("id", "x", "y", "cluster", "stand", "year")


def load_independent(inputs: Inputs, path: Path, trees: Path | None = None) -> Inputs:
    """Return the project's inputs with the plots of `path`, for the attributes that these have.

    The file is read as ``[plots]`` describes, less the columns that it lacks, and `trees` as
    ``[trees]`` does. The project that comes back asks for no layers, segments or searches.
    """
    project = _project_for(inputs.project, path, trees)
    plots = load_plots(project, inputs.delivery.crs, inputs.stands, delivery=inputs.delivery)
    notes = [*plots.notes, *_require_apart(inputs.plots, plots, project, inputs.project)]
    return replace(inputs, project=project, plots=plots, notes=tuple(notes))


def _project_for(project: Project, path: Path, trees: Path | None) -> Project:
    if trees is not None and project.trees is None:
        raise ProjectError(
            f"{project.path} has no [trees] table to say how {trees} is read. Leave the tree list "
            f"out, and give the attributes as columns of {path}."
        )
    own = project.plots
    changes: dict[str, object] = {"path": path, "layer": None, "stratum": None}
    changes |= {"exclude": (), "keep": ()}
    if is_vector(path):
        changes |= {"x": None, "y": None} | ({} if is_vector(own.path) else {"crs": None})
    settings = own.model_copy(update=changes)
    table = read_plot_table(project.model_copy(update={"plots": settings}), [])
    named = {key: several(getattr(settings, key)) for key in _OPTIONAL}
    absent = {key: None for key in named for name in named[key] if not has_column(table, name)}
    columns = responses(project)
    present = [name for name, column in columns.items() if trees or has_column(table, column)]
    if not present:
        remedy = "Add them, or give its tree list with --trees." if project.trees else "Add one."
        raise ProjectError(
            f"{path} has none of the columns {listing(map(repr, columns.values()))}. {remedy}"
        )
    kept = {name_key(columns[name]) for name in present}
    units = {name: unit for name, unit in own.value_units.items() if name_key(name) in kept}
    tree_list = project.trees and trees and project.trees.model_copy(update={"path": trees})
    return project.model_copy(
        update={
            "plots": settings.model_copy(update={**absent, "value_units": units}),
            "attributes": {name: project.attributes[name] for name in present},
            "trees": tree_list or None,
            "units": ("cells",),
            "layers": {},
            **dict.fromkeys(("first_phase", "segments", "support_search")),
        }
    )


def _require_apart(fitted: Plots, new: Plots, project: Project, original: Project) -> list[Note]:
    """Refuse a plot that is a fitted one under any name, and note those that overlap one.

    Two surveys often number their plots alike, so an id alone proves nothing.
    """
    kept = np.flatnonzero(~fitted.excluded)
    by_id = {id_key(fitted.ids[row]): row for row in kept}
    twin = np.array([by_id.get(id_key(name), -1) for name in new.ids])
    apart = np.hypot(new.x - fitted.x[twin], new.y - fitted.y[twin])
    alike = np.where(
        np.isnan(apart), new.stand == fitted.stand[twin], apart < new.radius + fitted.radius[twin]
    )
    same, touching = (twin >= 0) & alike, np.zeros(len(new), bool)
    placed, rows = kept[fitted.located[kept]], new.located
    if len(placed) and rows.any():
        tree = KDTree(np.column_stack([fitted.x, fitted.y])[placed])
        distance, nearest = tree.query(np.column_stack([new.x, new.y])[rows])
        reach = fitted.radius[placed[nearest]]
        same[rows] |= distance < reach / 2
        touching[rows] = distance < reach + new.radius[rows]
    if same.any():
        raise ProjectError(
            f"{project.plots.path} has {counted(int(same.sum()), 'plot')} on the ground of plots "
            f"in {original.plots.path}, to which the model is fitted: {listing(new.ids[same])}. "
            "They would flatter it. Remove them, or list their twins in exclude under [plots]."
        )
    if not touching.any():
        return []
    message = (
        f"{counted(int(touching.sum()), 'plot')} partly on a plot of the fit, and so not wholly "
        f"independent: {listing(new.ids[touching])}. The model may look better than it is."
    )
    return [Note("overlapping-plots", message, int(touching.sum()), warning=True)]
