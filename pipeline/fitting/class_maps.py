"""The classes of an attribute's classified map, and how often each is right."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from standwise.common.notes import Note
from standwise.estimation.classes import ClassAccuracy, class_accuracy, classify, optimal_breaks
from standwise.estimation.models.folds import jsonable

from ..project.classes import ClassSettings

VOLUME_STEP = 10.0
"""The step for which the penalty on wide classes was tuned, on volumes (Hill 2018, 5.2.2)."""
_STEPS = 60  # the default step is the power of ten that gives about this many, as 10 does to 600


@dataclass(frozen=True)
class ClassMap:
    """Class limits, and a legend that says how far each class can be trusted.

    Attributes
    ----------
    legend
        ``class, low, high, label, n, n_mapped, users_accuracy, producers_accuracy``, where ``n``
        counts the plots observed in a class and ``n_mapped`` those predicted in it.
    """

    accuracy: ClassAccuracy
    legend: pd.DataFrame = field(repr=False)
    notes: tuple[Note, ...] = ()

    def classify(self, values: ArrayLike) -> NDArray[np.uint8]:
        """Return each value's class, counted from 1, and 0 for NaN."""
        return (classify(values, self.accuracy.breaks) + 1).astype(np.uint8)

    def as_dict(self) -> dict[str, Any]:
        """Return the legend and the accuracies in types that JSON can hold."""
        names = ("overall", "overall_low", "overall_high", "kappa")
        figures = {name: jsonable(getattr(self.accuracy, name)) for name in names}
        return {
            "legend": jsonable(self.legend),
            "confusion": self.accuracy.confusion.tolist(),
            **figures,
        }


def class_map(
    settings: ClassSettings, observed: ArrayLike, predicted: ArrayLike, *, unit: str = ""
) -> ClassMap:
    """Fix the classes, and judge them by the plots' cross-validated predictions.

    Examples
    --------
    >>> classes = ClassSettings(breaks=(0, 100, 200))
    >>> result = class_map(classes, [50, 80, 150, 190], [60, 120, 140, 170], unit="m3/ha")
    >>> for label in result.legend["label"]:
    ...     print(label)
    up to 100 m3/ha (user's accuracy 100%, 1 plot)
    over 100 m3/ha (user's accuracy 67%, 3 plots)
    """
    seen, mapped = np.asarray(observed, dtype=float), np.asarray(predicted, dtype=float)
    breaks = settings.breaks or _optimal(settings, seen, mapped)
    accuracy = class_accuracy(seen, mapped, breaks)
    legend = accuracy.table
    legend.insert(0, "class", np.arange(1, len(legend) + 1))
    legend.insert(4, "n_mapped", accuracy.confusion.sum(axis=1))
    # The end classes take the values beyond the outer limits, so their labels are open.
    spans = [
        f"{low:g} to {high:g}" for low, high in zip(legend["low"], legend["high"], strict=True)
    ]
    spans[0], spans[-1] = f"up to {breaks[1]:g}", f"over {breaks[-2]:g}"
    rows = zip(spans, legend["users_accuracy"], legend["n_mapped"], strict=True)
    legend.insert(
        3, "label", [_label(f"{span} {unit}".strip(), share, n) for span, share, n in rows]
    )
    notes = [f"Map classes: {note}" for note in accuracy.notes]
    if settings.breaks is None:
        notes.append(
            "The limits of the map classes were chosen on the plots that give their "
            "accuracies, so those are somewhat flattering."
        )
    return ClassMap(accuracy, legend, tuple(Note("map-classes", note) for note in notes))


def _label(span: str, share: float, plots: int) -> str:
    if not plots:
        return f"{span} (no plot to judge by)"
    return f"{span} (user's accuracy {share:.0%}, {plots} plot{'s' * (plots > 1)})"


def _optimal(
    settings: ClassSettings, observed: NDArray[np.float64], predicted: NDArray[np.float64]
) -> tuple[float, ...]:
    """Find the best breaks, with the width penalty rescaled from volumes to this attribute."""
    top = float(np.nanmax(np.abs(observed))) or 1.0
    default_step = 10.0 ** round(math.log10(top / _STEPS))
    return optimal_breaks(
        observed,
        predicted,
        settings.count or 0,
        step=settings.step or default_step,
        width_weight=2 * (VOLUME_STEP / default_step) ** 2,
    )
