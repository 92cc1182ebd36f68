"""What the wall-to-wall metrics tell of how much stands differ, for ``prior = "auto"``."""

from collections.abc import Mapping

from standwise.estimation.population import Units
from standwise.estimation.unit.canopy import FORM_METRICS, learn_canopy

from ..population.store import Store
from ..population.survey import Survey
from ..resources import Resources
from .plot_model import PlotModel

_MAIN = ("first_mean_z", "first_mean_square_z")

CanopyMetrics = tuple[tuple[str, ...], tuple[str, ...]]
"""The main predictors, and the metrics of the canopy's form."""


def canopy_metrics(survey: Survey, model: PlotModel) -> CanopyMetrics:
    """What the prior of an attribute is learnt from; nothing if it is given or not needed."""
    if not model.settings.learns_prior or model.diagnostics is None:
        return (), ()
    if survey.inputs.delivery.kind != "metrics":
        return _MAIN, FORM_METRICS
    # Ready-made metrics may have any names, so the main ones are those that the model leans on.
    bands = survey.measurement.names
    main = tuple(name for name in model.mean.main if name in bands)
    return main, tuple(name for name in survey.candidates if name in bands and name not in main)


def canopy_shares(
    survey: Survey, units: Store, metrics: CanopyMetrics, resources: Resources
) -> dict[str, float]:
    """The share of each metric of form that lies between stands, over whole cells within one."""
    main, form = metrics
    whole = survey.measurement.grid.cell**2 * (1 - 1e-6)

    def whole_cells(number: int) -> Units:
        block = units.block(number)
        pairs = block.pairs[1]
        pairs = pairs.take((pairs.area >= whole) & (block.measured[pairs.unit] >= whole))
        return Units(block.rows(pairs.unit, [*main, *form]), pairs.stand, pairs.area)

    chunks = resources.here.map(whole_cells, ((number,) for number in range(units.count)))
    return learn_canopy(chunks, main, form) if form else {}


def resized(shares: Mapping[str, float] | None, ratio: float) -> dict[str, float]:
    """The stand shares on units of `ratio` times the area, whose residual variance is 1/`ratio`."""
    return {name: ratio * s / (ratio * s + 1 - s) for name, s in (shares or {}).items()}
