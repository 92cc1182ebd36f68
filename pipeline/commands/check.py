"""Every problem in a project's inputs, found at once and before any long work."""

import textwrap
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from standwise.common.notes import Note, gravest_first
from standwise.common.wording import counted, listing
from standwise.estimation.errors import EstimationError
from standwise.estimation.formulas.formula import parse_formula, require_full_rank
from standwise.metrics.inspection import Inspection, inspect_delivery

from ..errors import Problems, ProjectError
from ..fitting.levels import covered_enough
from ..fitting.requirements import admit_plots
from ..inputs.clips import of_clips, open_clips
from ..inputs.covariates import fit_on_plots
from ..inputs.formulas import formula_problems
from ..inputs.load import assemble, load_parts
from ..inputs.plot_columns import responses
from ..inputs.plots import Plots
from ..inputs.sample import Sample
from ..inputs.stands import Stands
from ..inputs.survey_plan import SurveyPlan, plan_survey
from ..outputs.folder import OutputFolder
from ..project.loading import Settings, load_project
from ..project.output_names import output_names
from ..project.settings import Project
from ..results import FORMAT


@dataclass(frozen=True)
class StandCounts:
    """How the stands meet the delivery's bounds. Areas are of the forest, in hectares."""

    count: int
    area_ha: float
    covered_share: float | None
    partly_outside: int | None
    outside: int | None
    without_plots: int | None


@dataclass(frozen=True)
class PlotCounts:
    """How the plots meet the delivery's bounds and the stands."""

    count: int
    with_coordinates: int
    in_delivery: int | None
    in_region: int | None
    clusters: int | None


@dataclass(frozen=True)
class AttributeCounts:
    """The plots that can enter an attribute's fit, and their values."""

    plots: int
    mean: float | None
    minimum: float | None
    maximum: float | None


@dataclass(frozen=True)
class Findings:
    """What `check_project` found. A part that could not be read is None.

    Attributes
    ----------
    errors
        What would stop a run.
    notes
        What would be dropped, repaired or assumed.
    """

    errors: tuple[str, ...]
    notes: tuple[Note, ...] = ()
    delivery: Inspection | None = None
    stands: StandCounts | None = None
    plots: PlotCounts | None = None
    attributes: dict[str, AttributeCounts] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether nothing was found that would stop a run."""
        return not self.errors

    def as_dict(self) -> dict[str, Any]:
        """Give the findings as plain values that JSON can hold."""
        return {
            "format": FORMAT,
            "ok": self.ok,
            "errors": list(self.errors),
            "notes": [asdict(note) for note in self.notes],
            "delivery": self.delivery and self.delivery.as_dict(),
            "stands": self.stands and asdict(self.stands),
            "plots": self.plots and asdict(self.plots),
            "attributes": {name: asdict(counts) for name, counts in self.attributes.items()},
        }

    def summary(self) -> str:
        """Give the findings as text for people, with the errors last."""
        warnings = [note.message for note in gravest_first(self.notes) if note.warning]
        sections = {
            "Delivery": self.delivery.summary().split("\n") if self.delivery else [],
            "Stands": _stand_lines(self.stands) if self.stands else [],
            "Plots": _plot_lines(self.plots) if self.plots else [],
            "Attributes": [_attribute_line(*item) for item in self.attributes.items()],
            "Notes": [f"- {note.message}" for note in self.notes if not note.warning],
            "Warnings": [f"- {message}" for message in warnings],
            "Errors": [f"- {message}" for message in self.errors],
        }
        blocks = [
            title + "\n" + textwrap.indent("\n".join(lines), "  ")
            for title, lines in sections.items()
            if lines
        ]
        verdict = "Ready to run" if self.ok else "Not ready to run"
        tally = f"{counted(len(self.errors), 'error')}, {counted(len(warnings), 'warning')}"
        return "\n\n".join([*blocks, f"{verdict}: {tally}."])


def _stand_lines(stands: StandCounts) -> list[str]:
    lines = [f"{counted(stands.count, 'stand')} with {stands.area_ha:,.1f} ha of forest"]
    if stands.covered_share is not None:
        lines.append(
            f"{stands.covered_share:.1%} of it within the delivery's bounds; "
            f"{stands.partly_outside:,} partly and {stands.outside:,} wholly outside"
        )
    if stands.without_plots is not None:
        lines.append(f"{stands.without_plots:,} without a plot")
    return lines


def _plot_lines(plots: PlotCounts) -> list[str]:
    parts = {
        "with coordinates": plots.with_coordinates,
        "in the delivery": plots.in_delivery,
        "in the forest of a stand": plots.in_region,
    }
    clusters = f" in {counted(plots.clusters, 'cluster')}" if plots.clusters else ""
    shares = ", ".join(f"{count:,} {what}" for what, count in parts.items() if count is not None)
    return [counted(plots.count, "plot") + clusters, shares]


def _attribute_line(name: str, counts: AttributeCounts) -> str:
    line = f"{name}: {counted(counts.plots, 'usable plot')}"
    if counts.mean is None:
        return line
    return f"{line}, from {counts.minimum:.5g} to {counts.maximum:.5g}, mean {counts.mean:.5g}"


def check_project(
    path: Settings,
    *,
    thorough: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Findings:
    """Check a project file and all its inputs. No result is written, and no mistake raises.

    Parameters
    ----------
    path
        The project file, or a mapping as for `run_project`.
    thorough
        Decode every tile and raster to its end. Otherwise headers and samples are read.
    progress
        Called with the stage, the files done and their number.

    Examples
    --------
    >>> findings = check_project("nowhere.toml")
    >>> findings.ok, len(findings.errors)
    (False, 1)
    """
    problems = Problems()
    with problems.gather():
        project = load_project(path)
    if problems.messages:
        return Findings(tuple(problems.messages))
    parts = delivery, _, stands, plots = load_parts(project, problems)
    notes = [note for part in parts if part is not None for note in part.notes]
    if project.output.exists() and not project.output.is_dir():
        problems.add(f"{project.path}: the output {project.output} is a file. Name a folder.")
    for message in formula_problems(project, delivery, plots.frame.columns if plots else ()):
        problems.add(message)

    inspection = covered = None
    if delivery is not None:
        inspection = inspect_delivery(delivery, thorough=thorough, progress=progress)
        inspections = [inspection]
        notes += inspection.notes
        for message in inspection.problems:
            problems.add(message)
        with problems.gather():
            if clips := open_clips(project, delivery):
                inspections.append(found := inspect_delivery(clips, thorough=thorough))
                notes += of_clips(found.notes)
                for message in found.problems:
                    problems.add(message)
        with problems.gather():
            covered = _covered(plots, inspections, notes) if plots else None
    attributes = {}
    if (inputs := assemble(project, parts)) is not None and covered is not None:
        with problems.gather():
            plan = plan_survey(inputs)
            sample = _presumed_sample(plan, covered, notes)
            attributes = _attributes(project, sample, problems, notes)
            names = output_names(project, terrain=inputs.delivery.terrain != "none")
            OutputFolder(project.output, tuple(plan.files())).require_free(names)
    stand_counts = None
    if stands:
        stand_counts = _count_stands(project, stands, plots, inspection, problems, notes)
    return Findings(
        tuple(problems.messages),
        tuple(dict.fromkeys(notes)),
        inspection,
        stand_counts,
        _count_plots(plots, covered, placed=stands is not None) if plots else None,
        attributes,
    )


def _reached(plots: Plots, inspection: Inspection) -> NDArray[np.bool_]:
    """Tell which centres lie within the bounds of a tile, or on a pixel with a value."""
    located, surface = plots.located, inspection.delivery.surface
    x, y = plots.x[located], plots.y[located]
    covered = np.zeros(len(plots), dtype=bool)
    covered[located] = shapely.intersects_xy(inspection.footprint, x, y)
    if surface is not None and located.any():
        # One empty pixel under the centre does not make a plot empty.
        east, north = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / 2
        reach = plots.radius[located, None]
        values = surface.at(x[:, None] + east * reach, y[:, None] + north * reach, bands=[0])
        covered[located] &= np.isfinite(values[0]).any(axis=1)
    return covered


def _covered(plots: Plots, inspections: list[Inspection], notes: list[Note]) -> NDArray[np.bool_]:
    """Tell which plots the delivery or the clips reach."""
    covered: NDArray[np.bool_] = np.any([_reached(plots, found) for found in inspections], axis=0)
    if (outside := plots.located & ~covered).any():
        message = f"{counted(outside.sum(), 'plot')} outside the delivery: "
        message += f"{listing(plots.ids[outside])}."
        notes.append(Note("plots-outside-delivery", message, int(outside.sum()), warning=True))
    return covered


def _count_plots(plots: Plots, covered: NDArray[np.bool_] | None, *, placed: bool) -> PlotCounts:
    return PlotCounts(
        len(plots),
        int(plots.located.sum()),
        None if covered is None else int(covered.sum()),
        int(plots.in_region.sum()) if placed else None,
        None if plots.cluster is None else len(set(plots.cluster)),
    )


def _count_stands(
    project: Project,
    stands: Stands,
    plots: Plots | None,
    inspection: Inspection | None,
    problems: Problems,
    notes: list[Note],
) -> StandCounts:
    areas = shapely.area(stands.forest)
    once = areas if stands.exclusive is None else shapely.area(stands.exclusive)
    unsampled = len(stands) - len(set(plots.stand[plots.stand >= 0])) if plots else None
    if inspection is None:
        return StandCounts(len(stands), float(once.sum() / 1e4), None, None, None, unsampled)
    # The bounds of adjoining tiles stop at their last points, a little short of each other.
    grown = shapely.buffer(inspection.footprint, 2.0, join_style="mitre")
    shapely.prepare(grown)
    cut = (areas > 0) & ~shapely.contains(grown, stands.forest)
    share = np.ones(len(stands))
    share[cut] = shapely.area(shapely.intersection(stands.forest[cut], grown)) / areas[cut]
    outside, partly = share == 0, (share > 0) & (share < 0.99)
    least = project.stands.min_coverage
    enough = covered_enough(share, least)
    hardly = partly & ~enough
    if hardly.any() and not enough[areas > 0].any():
        problems.add(
            f"The delivery covers no stand enough for an estimate: {share[areas > 0].max():.1%} at "
            f"most, where min_coverage under [stands] asks for {least:.0%}. Give the whole "
            "delivery. With clouds around the plots alone, `standwise validate` still works."
        )
    for code, where, what in (
        ("stands-outside-delivery", outside, "outside the delivery, with no estimate"),
        ("stands-hardly-covered", hardly, f"covered less than {least:.0%}, with no estimate"),
        ("stands-partly-covered", partly & ~hardly, "partly outside the delivery"),
    ):
        if where.any():
            message = f"{counted(where.sum(), 'stand')} {what}: {listing(stands.ids[where])}."
            notes.append(Note(code, message, int(where.sum()), warning=True))
    return StandCounts(
        len(stands),
        float(once.sum() / 1e4),
        float(share @ once / once.sum()),
        int(partly.sum()),
        int(outside.sum()),
        unsampled,
    )


def _presumed_sample(plan: SurveyPlan, covered: NDArray[np.bool_], notes: list[Note]) -> Sample:
    """The sample of a run, but for the metrics, with the plots taken as covered by their centre."""
    inputs, plots = plan.inputs, plan.inputs.plots
    in_forest = np.ones(plots.located.sum())
    if inputs.mask is not None and len(in_forest):
        ground = np.array([support.geometry for support in plots.supports], dtype=object)
        plot, part = shapely.STRtree(inputs.mask.polygons).query(ground, "intersects")
        shared = shapely.area(shapely.intersection(ground[plot], inputs.mask.polygons[part]))
        in_forest = np.bincount(plot, shared, len(ground)) / shapely.area(ground)
        if plan.clips is not None:  # off the delivery, the mask does not count
            off = ~shapely.intersects(ground, shapely.box(*inputs.delivery.bounds))
            in_forest = np.where(off, 1.0, in_forest)
    measured = pd.DataFrame(
        {"coverage": covered[plots.located] * 1.0, "forest_fraction": in_forest}
    )
    sample = Sample.of(inputs, plan.field, measured, ())
    layers = plan.covariates
    layers, table = fit_on_plots(layers, inputs, sample.table, layers.names, calibrating=False)
    notes += [*plan.notes, *layers.notes]
    return replace(sample, table=table)


def _attributes(
    project: Project, sample: Sample, problems: Problems, notes: list[Note]
) -> dict[str, AttributeCounts]:
    counts = {}
    for name, response in responses(project).items():
        used = sample.usable("model" if sample.covered.any() else "means", response)
        with problems.gather():
            admitted = admit_plots(project, sample, name)
            used = admitted.reasons == ""
            notes += admitted.notes
            _check_rank(project, name, sample.table[used])
        found = sample.table[response][used]
        figures = map(float, (found.mean(), found.min(), found.max())) if len(found) else [None] * 3
        counts[name] = AttributeCounts(len(found), *figures)
    return counts


def _check_rank(project: Project, name: str, table: pd.DataFrame) -> None:
    """Try a formula on the predictors that the plots bring along, if all of them do."""
    formula = parse_formula(text) if (text := project.attributes[name].formula) else None
    if formula and formula.learnt:
        return
    if formula and table.reindex(columns=list(formula.columns)).notna().all(axis=None):
        try:
            design = formula.design(table, "the plots")
            require_full_rank(design.matrix(table, "the plots"), design.names)
        except EstimationError as error:
            raise ProjectError(
                f"{project.path}: formula under [attributes.{name}]: {error}"
            ) from None
