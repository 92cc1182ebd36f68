"""The classes in which a run shows an attribute."""

import numpy as np

from ...fitting.attributes import Attribute
from ...fitting.levels import STANDS
from . import legends
from .legends import Legend
from .themes import Theme

_FEW_STANDS = 10


def theme_of(attribute: Attribute) -> Theme:
    """Choose classes that span the stands' estimates, or the plots' values if stands are few."""
    model, unit = attribute.model, legends.pretty_unit(attribute.model.settings.unit)
    values = attribute.rows(STANDS)["estimate"].dropna().to_numpy()
    if len(values) < _FEW_STANDS or np.ptp(values) <= 1e-6 * np.abs(values).max():
        values = np.append(values, model.sample[model.formula.response])
    if model.settings.nonnegative:
        values = np.maximum(values, 0)
    low, high = np.nanpercentile(values, [2, 98]).tolist()
    classes = None
    if attribute.classes is not None:
        texts = attribute.classes.legend["label"]
        labels = tuple(text.replace(f" {model.settings.unit} (", f" {unit} (") for text in texts)
        shades = legends.colours(legends.VIRIDIS, len(labels))
        classes = Legend(attribute.classes.accuracy.breaks[1:-1], shades, labels)
    places = legends.decimals(max(abs(low), abs(high)))
    legend = legends.even_classes(low, high, unit)
    return Theme(attribute.name, unit, legend, places, classes, model.settings.label)
