"""What a unit-level fit tells of itself: coefficients, variance components and residuals."""

import numpy as np
import pandas as pd

from standwise.common.notes import Note

from ..budget import AreaErrors
from ..problem import Problem
from ..result import Fit
from .predictor import UnitFit
from .residuals import residual_tests, scaled_residuals, semivariogram
from .targets import Targets

_UNEVEN_SPREAD = Note(
    "uneven-spread",
    "The plots' scatter changes with the stock in a way that the model does not follow, so the "
    "errors of the poorest and the richest stands may be too small or too large. Look at the "
    "chart of residuals; another formula may mend it.",
    warning=True,
)


def record_fit(
    problem: Problem,
    fitted: UnitFit,
    choices: dict[str, str],
    notes: tuple[Note, ...],
) -> Fit:
    """Describe the fit, with `notes` and those that its residuals call for."""
    model, sample = fitted.posterior, fitted.sample
    residuals = scaled_residuals(model)
    parameters, (share, variance) = {}, model.share_moments
    if model.method != "synthetic":
        parameters["sigma2_v"] = float(model.stand_variance()[0])
        parameters["stand_share"] = share
    parameters["sigma2_e"] = model.residual_variance
    if model.method == "unit-bayes":
        parameters["stand_share_sd"] = variance**0.5
        weights = [(branch.variant, float(branch.weight.sum())) for branch in model.branches]
        parameters["growing_probability"] = float(sum(w for kind, w in weights if kind.growth))
        if shared := sum(w for kind, w in weights if kind.shared):
            parameters["neighbourhood_probability"] = shared
    else:
        parameters["log_likelihood"] = model.restricted_log_likelihood
    if fitted.correlation is not None:
        parameters["range"] = fitted.correlation.range
    parameters["rmse"] = float(np.sqrt(np.mean((sample.y - residuals.synthetic) ** 2)))
    tests = residual_tests(residuals)
    if tests.get("breusch_pagan_transformed", 1.0) < 0.01:
        notes += (_UNEVEN_SPREAD,)
    if problem.weights is not None and (problem.weights[problem.field] < 0.99).any():
        notes += (
            Note(
                "unused-weights",
                "Plots count alike in a unit-level fit, whatever their boundary weights.",
            ),
        )
    if model.clustered:
        notes += (
            Note(
                "clustered-plots",
                "Plots of one cluster tend to be alike, and the errors allow for that.",
            ),
        )
    terms = len(model.theta)
    coefficients = Targets(np.full(terms, -1), np.eye(terms), AreaErrors())
    variances = fitted.model.estimate(coefficients)[1].variance
    columns = {
        "observed": sample.y,
        "fitted": residuals.synthetic + residuals.effect,
        "residual": residuals.residual,
        "synthetic": residuals.synthetic,
        "k": model.k,
        "standardised": residuals.standardised,
        "transformed": residuals.transformed,
    }
    names = sample.design.names
    return Fit(
        method=model.method,
        formula=problem.formula.text,
        n=len(sample.y),
        coefficients=dict(zip(names, model.coefficients.tolist(), strict=True)),
        coefficient_errors=dict(zip(names, np.sqrt(variances).tolist(), strict=True)),
        parameters=parameters | tests,
        choices=choices,
        residuals=pd.DataFrame(columns, index=sample.table.index),
        semivariogram=semivariogram(model, residuals, fitted.correlation),
        findings=notes,
    )
