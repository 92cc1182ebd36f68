"""The section on a learned mean: which predictors matter, and how the prediction follows them."""

import re

import pandas as pd

from standwise.common.wording import counted
from standwise.estimation.models import Learned

from ...fitting.plot_model import PlotModel
from ..qgis.legends import INK, titled
from ..qgis.themes import Theme
from .charts import Chart, axis
from .figures import Table, number, percent
from .sections import Section

_MOST_ROWS = 8
_MEANINGS = {
    r"mean_z": "Mean height of the returns (m)",
    r"min_z": "Lowest return (m)",
    r"max_z": "Highest return (m)",
    r"p_(\d+)": r"Height below which \1% of the returns lie (m)",
    r"stddev_z|var_z": "Spread of the heights",
    r"mean_z_sq": "Square of the mean height",
    r"first_mean_z": "Mean height of the first returns (m)",
    r"first_mean_square_z": "Mean squared height of the first returns",
    r"vol_cov": "Mean height times canopy cover",
    r"pct_r_1_above_2": "Canopy cover: share of the first returns above 2 m",
    r"pct_r_1_above_mean": "Share of the first returns above the mean height",
    r"pct_all_above_mean": "Share of the returns above the mean height",
    r"pct_all_above_(\d+)": r"Share of the returns above \1 m",
    r"pct_all_(\d+)_to_(\d+)": r"Share of the returns from \1 to \2 m",
    r"canopy_relief_ratio": "How high the mean lies between the lowest and the highest",
    r"intensity_.*": "Strength of the echoes",
}


def driver_section(model: PlotModel, theme: Theme) -> Section | None:
    """What a learned mean leans on, unless it is the plots' mean alone."""
    learned = model.mean.learned
    if learned is None or learned.blend.constant:
        return None
    classes = {p.name for p in learned.blend.predictors if p.classes}
    charts, tables = [], [importance_table(learned)]
    for name, curve in learned.curves.groupby("predictor", sort=False):
        if name in classes:
            rows = [[r.value, number(r.prediction, theme.decimals)] for r in curve.itertuples()]
            headers = [name, titled("Mean prediction on its plots", theme.unit)]
            tables.append(Table(f"Response to {name}", headers, rows))
        else:
            charts.append(_response(name, curve, model, theme))
    text = (
        "The charts show how the prediction follows the main predictors. The line is the mean "
        "prediction for plots of that value, so the other predictors change along with it, as "
        "they do in the forest."
    )
    return Section("What the model uses", text * bool(charts), charts=charts, tables=tables)


def importance_table(learned: Learned) -> Table:
    """The predictors that matter most, and the rest in one row."""
    shares = 100 * learned.importance
    rows = [[name, _meaning(name), percent(share, 0)] for name, share in shares.items()]
    if len(rest := shares[_MOST_ROWS:]) > 1:
        rows[_MOST_ROWS:] = [[counted(len(rest), "other"), "", percent(rest.sum(), 0)]]
    remark = (
        "Importance is how far the predictions move when a predictor is held at its mean. "
        "Predictors that say nearly the same share it, so a small one may still predict well alone."
    )
    headers = ["Predictor", "Meaning", "Importance"]
    return Table("Which predictors matter", headers, rows, (0, 1), remark=remark)


def _meaning(name: str) -> str:
    found = ((re.fullmatch(pattern, name), words) for pattern, words in _MEANINGS.items())
    return next((match.expand(words) for match, words in found if match), "")


def _response(name: str, curve: pd.DataFrame, model: PlotModel, theme: Theme) -> Chart:
    x, y = curve["value"].to_numpy(float), curve["prediction"].to_numpy()
    observed = model.sample[model.formula.response]
    steps = axis(x), axis(y, observed)
    chart = Chart(f"Response to {name}", name, theme.title, *steps)
    if name in model.sample:
        shown = model.sample[name].between(steps[0][0], steps[0][-1])
        chart.dots(model.sample[name][shown], observed[shown], label="plot")
    chart.line(x, y, INK, "prediction")
    return chart
