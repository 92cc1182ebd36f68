"""The plots cut by the stands that they lie in."""

import numpy as np
import pandas as pd
import shapely

from standwise.estimation.problem import PlotPieces
from standwise.metrics import Measurement

from ..inputs.bands import metric_names
from ..inputs.covariates import Covariates
from ..inputs.load import Inputs
from ..readers.vectors import repair


def plot_pieces(
    inputs: Inputs, measurement: Measurement, layers: Covariates, table: pd.DataFrame
) -> PlotPieces:
    """The pieces of the located plots, which are the first supports of `measurement`.

    A predictor that a piece lacks is taken from `table`, which has a row for each plot. So is a
    calibrated layer, whose value there is out-of-bag.
    """
    located = np.flatnonzero(inputs.plots.located)
    pieces = measurement.support_parts().query(f"support < {len(located)}").reset_index(drop=True)
    support, stand = pieces["support"].to_numpy(), pieces["stand"].to_numpy()
    metrics = list(metric_names(measurement))
    own = table.iloc[located[support]].reset_index(drop=True)
    data = pieces[metrics].fillna(own[metrics]).join(own[list(layers.names)].astype(object))
    cut = (pieces["share"].to_numpy() < 1) & (stand >= 0)
    if cut.any() and (mapped := [name for name in layers.names if name not in layers.calibrated]):
        supports = inputs.plots.supports
        ground = [supports[row].geometry for row in support[cut]]
        outlines = repair(shapely.intersection(ground, inputs.stands.forest[stand[cut]]))
        data.update(layers.add_to_polygons(data.loc[cut, []], outlines, only=mapped).astype(object))
    kinds = {
        name: "float64" if own[name].dtype.kind == "f" else "category" for name in layers.names
    }
    return PlotPieces(located[support], stand, pieces["share"].to_numpy(), data.astype(kinds))
