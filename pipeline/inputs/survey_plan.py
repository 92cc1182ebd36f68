"""All that is opened, checked and laid out before the delivery is read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from standwise.common.notes import Note
from standwise.metrics.sources.delivery import Delivery

from ..errors import Problems
from ..readers.frames import FramePath
from .breakdowns import Breakdown, find_breakdowns
from .clips import open_clips
from .covariates import Covariates, open_covariates
from .first_phase import FirstPhase, first_phase_points
from .load import Inputs
from .search_plan import SupportSearch, plan_search
from .segment_checks import check_segments
from .trees import FieldData, load_trees


@dataclass(frozen=True, eq=False)
class SurveyPlan:
    """The inputs with their tree list, first phase, support search, further layers and clips."""

    inputs: Inputs
    field: FieldData | None
    first: FirstPhase | None
    search: SupportSearch | None
    covariates: Covariates
    breakdowns: Mapping[str, tuple[Breakdown, ...]]
    notes: tuple[Note, ...]
    clips: Delivery | None = None

    def files(self) -> Iterator[Path]:
        """Every file and frame that the project reads, and that no output may replace."""
        project = self.inputs.project
        sections = (project.plots, project.stands, project.trees, project.first_phase)
        named = [project.path, *(part.path for part in sections if part), project.grid.mask]
        yield from (p for p in named if isinstance(p, FramePath) or (p and p.exists()))
        yield from self.inputs.delivery.files
        yield from self.covariates.files
        yield from self.clips.files if self.clips else ()


def plan_survey(inputs: Inputs) -> SurveyPlan:
    """Read what else the project names.

    Raises
    ------
    ProjectError
        With every problem that was found.
    """
    problems, of_parts = Problems(), list[Note]()
    with problems.gather():
        covariates = open_covariates(inputs)
    with problems.gather():
        clips = open_clips(inputs.project, inputs.delivery)
    with problems.gather():
        first = first_phase_points(inputs)
    with problems.gather():
        field = load_trees(inputs.project, inputs.plots, inputs.mask)
        with problems.gather():
            of_segments = check_segments(inputs, field)
        with problems.gather():
            breakdowns = find_breakdowns(inputs.project, inputs.plots, field, of_parts)
        search = plan_search(inputs, field)
    problems.stop_if_any()
    notes = [note for part in (inputs, field, first, clips) if part for note in part.notes]
    notes += [*of_segments, *of_parts]
    return SurveyPlan(inputs, field, first, search, covariates, breakdowns, tuple(notes), clips)
