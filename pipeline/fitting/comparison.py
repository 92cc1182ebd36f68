"""The comparison of estimates from cells and from segments, after Frank et al. (2020)."""

import numpy as np
import pandas as pd

from standwise.estimation.arrays import sum_by

from ..population.survey import Survey
from .attributes import Attribute
from .levels import levels_of
from .segment_jobs import ON_SEGMENTS

_KEYS = ["level", "area"]
_PAIRED = ["estimate", "se", "g1", "g2", "g3", "g4"]


def compare_units(survey: Survey, attribute: Attribute) -> pd.DataFrame:
    """Return a row for each area and method that ran on both kinds of unit.

    The columns are ``level, area, attribute, method``; ``n_plots, n_segments`` and their ratio
    ``segments_per_plot``; ``rmse_change_pct``, which is 100 · (se of segments − se of cells) /
    se of cells (their eq. 20); and ``estimate``, ``se`` and ``g1`` to ``g4``, each ending in
    ``_cells`` and ``_segments``. If no method ran on both, the first of each is compared.
    """
    assert attribute.segments is not None
    stands, results, tables = survey.inputs.stands, attribute.results, []
    stand = attribute.segments.fit.sample["stand"].to_numpy()
    counts = np.bincount(stand[stand >= 0], minlength=len(stands)).astype(np.float64)
    levels = levels_of(stands, stands.hectares())
    grouped = [sum_by(level.codes, counts, len(level.labels)) for level in levels]
    n_segments = np.concatenate([counts, *grouped]).astype(np.int64)
    on_segments = [label for label in results if label.endswith(ON_SEGMENTS)]
    on_cells = [label for label in results if label not in on_segments]
    pairs = [(name, name + ON_SEGMENTS) for name in on_cells if name + ON_SEGMENTS in on_segments]
    for pair in pairs or [(on_cells[0], on_segments[0])]:
        cells, segments = (results[m].table.reindex(columns=[*_KEYS, "n", *_PAIRED]) for m in pair)
        table = segments[_KEYS].assign(
            attribute=attribute.name,
            method=pair[1].removesuffix(ON_SEGMENTS),
            n_plots=cells["n"],
            n_segments=n_segments,
            segments_per_plot=n_segments / cells["n"].where(cells["n"] > 0),
            rmse_change_pct=100 * (segments["se"] / cells["se"].where(cells["se"] > 0) - 1),
        )
        for column in _PAIRED:
            table[f"{column}_cells"], table[f"{column}_segments"] = cells[column], segments[column]
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
