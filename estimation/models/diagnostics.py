"""Fit statistics, leverage and influence of a formula, by ordinary least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, column, factorize, numeric
from ..formulas.formula import parse_formula, require_full_rank
from ..result import join_notes
from .candidates import prepare_candidates
from .folds import Accuracy, cluster_codes, jsonable

CUT_SHARE = 0.15
"""A plot looks cut when it holds at most this share of what its canopy promises."""
TALL = 8.0
"""The canopy height (m) below which an empty plot is young forest, not a cut one."""
LOOKS_CUT = "Looks cut since the scan: the canopy promises far more than was measured."
HIGH_LEVERAGE = 0.2
INFLUENTIAL = 0.5
_ALONE = 1e-9


@dataclass(frozen=True)
class Diagnostics:
    """How well a formula fits, and which plots deserve a second look.

    Attributes
    ----------
    fit, cross_validation
        The accuracy of the fitted values, and of predictions that leave out each plot's cluster.
        `r2`, `rmse`, `cv_r2`, `cv_rmse` and `cv_bias` repeat their figures.
    adjusted_r2, cp
        1 − (1 − R²)(n − 1)/(n − p), and Mallows' RSS/s² − n + 2p, which is NaN without candidates.
    plots
        On the sample's index: ``observed, fitted, cv_prediction, residual, studentised, leverage,
        cooks_distance, flag, cut``. The flag gives its reasons, and is empty for most plots;
        ``cut`` marks those that look felled since the scan.
    strata
        ``stratum, n, mean, r2, rmse, bias, cv_r2, cv_rmse, cv_bias`` of the one overall fit.
    clusters, cv_clusters
        The two accuracies at cluster level (Hill 2018, 4.9).
    """

    formula: str
    fit: Accuracy
    cross_validation: Accuracy
    adjusted_r2: float
    cp: float
    plots: pd.DataFrame = field(repr=False)
    strata: pd.DataFrame | None = field(default=None, repr=False)
    clusters: Accuracy | None = None
    cv_clusters: Accuracy | None = None
    notes: tuple[str, ...] = ()

    @property
    def r2(self) -> float:
        """R² of the fit."""
        return self.fit.r2

    @property
    def rmse(self) -> float:
        """√(RSS/n) of the fit."""
        return self.fit.rmse

    @property
    def cv_r2(self) -> float:
        """The cross-validated R²."""
        return self.cross_validation.r2

    @property
    def cv_rmse(self) -> float:
        """The cross-validated root mean square error."""
        return self.cross_validation.rmse

    @property
    def cv_bias(self) -> float:
        """The cross-validated mean of prediction − observation."""
        return self.cross_validation.bias

    def summary(self) -> str:
        """Return the statistics, the strata and the flagged plots as text."""
        cp = f", Cp {self.cp:.2f}" if np.isfinite(self.cp) else ""
        lines = [
            f"{self.formula} (n = {self.fit.n})",
            f"Fit: RMSE {self.rmse:.4g}, R² {self.r2:.3f}, adjusted R² {self.adjusted_r2:.3f}{cp}",
            f"Cross-validated: {self.cross_validation}",
        ]
        if self.clusters is not None:
            lines.append(f"{self.clusters.n} cluster means, fit: {self.clusters}")
            lines.append(f"{self.clusters.n} cluster means, cross-validated: {self.cv_clusters}")
        if self.strata is not None:
            lines.append(self.strata.to_string(index=False, float_format="{:.4g}".format))
        lines += [f"Plot {plot}: {flag}" for plot, flag in self.plots["flag"].items() if flag]
        return "\n".join([*lines, *self.notes])

    def as_dict(self) -> dict[str, Any]:
        """Return all but the values of single plots, in types that JSON can hold."""
        record = {name: jsonable(value) for name, value in vars(self).items() if name != "plots"}
        return record | {"flagged": int((self.plots["flag"] != "").sum())}


def diagnose(
    sample: pd.DataFrame,
    formula: str,
    *,
    cluster: str | None = None,
    stratum: str | None = None,
    height: str | None = None,
    candidates: Sequence[str] = (),
) -> Diagnostics:
    """Fit a formula by ordinary least squares, and judge the fit and each plot.

    With the hat matrix H and the residuals r, a plot's leverage is h = Hᵢᵢ and its Cook's distance
    r²h / (p·s²(1 − h)²). Leaving out a cluster c turns its residuals into (I − H_cc)⁻¹ r_c, so the
    cross-validation is exact and draws no random folds. Plots are flagged, never dropped.

    Parameters
    ----------
    sample
        One row per plot. A plot that lacks the response or a predictor keeps an empty row.
    formula
        Such as ``"volume ~ mean_z + p_95"``.
    cluster, stratum
        The columns with cluster ids, and with strata to report apart.
    height
        The column with the canopy's top height in metres, which tells cut plots from young ones.
    candidates
        The predictors of the full model that Mallows' Cp compares with.

    Examples
    --------
    >>> plots = pd.DataFrame({"height": np.arange(10.0, 30.0)})
    >>> plots["volume"] = 15 * plots["height"] + np.tile([-10, 10], 10)
    >>> plots.loc[15, "volume"] = 0
    >>> diagnose(plots, "volume ~ height", height="height").plots.query("cut").index.tolist()
    [15]
    """
    parsed = parse_formula(formula)
    observed = numeric(sample, parsed.response, "the sample")
    used = ~np.isnan(observed)
    used[used] = ~np.isnan(parsed.design(sample[used]).matrix(sample[used])).any(axis=1)
    plots, y = sample[used], observed[used]
    design = parsed.design(plots)
    x = design.matrix(plots)
    require_full_rank(x, design.names)
    (n, p), clusters = x.shape, cluster_codes(plots, cluster)
    basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    fitted = basis @ (basis.T @ y)
    held_out = y - _deleted_residuals(basis, y - fitted, clusters)

    table = _influence(y, fitted, basis)
    table.insert(2, "cv_prediction", held_out)
    tall = True if height is None else ~(numeric(plots, height, "the sample") < TALL)
    stocked = (held_out >= y.mean() / 2) & (y.min() >= 0) & (y.max() > 0) & (p > 1)
    cut = np.zeros(len(sample), bool)
    cut[used] = stocked & tall & (y <= CUT_SHARE * held_out)
    table["flag"] = _flags(table, p, cut[used])
    table = table.set_axis(np.flatnonzero(used)).reindex(range(len(sample)))
    table = table.fillna({"flag": ""}).assign(observed=observed, cut=cut).set_axis(sample.index)

    fit, cp, notes = Accuracy.of(y, fitted), np.nan, []
    if candidates:
        full = prepare_candidates(plots, parsed.response, candidates)
        cp = n * fit.rmse**2 / full.residual_variance(y, also=x) - n + 2 * p
    if gaps := int((~np.isnan(observed) & ~used).sum()):
        notes.append(f"{gaps} plots lack a predictor and are not in the diagnostics.")
    if alone := int(np.isnan(held_out).sum()):
        notes.append(
            f"{alone} plots have no cross-validated prediction, as the other plots cannot fix "
            "the model without them. Pool rare categories, or use fewer terms."
        )
    grouped = len(np.unique(clusters)) < n
    return Diagnostics(
        formula=formula,
        fit=fit,
        cross_validation=Accuracy.of(y, held_out),
        adjusted_r2=1 - (1 - fit.r2) * (n - 1) / (n - p),
        cp=cp,
        plots=table,
        strata=None if stratum is None else _by_stratum(plots, stratum, y, fitted, held_out),
        clusters=Accuracy.of_clusters(y, fitted, clusters) if grouped else None,
        cv_clusters=Accuracy.of_clusters(y, held_out, clusters) if grouped else None,
        notes=tuple(notes),
    )


def _deleted_residuals(basis: Floats, residual: Floats, clusters: Ints) -> Floats:
    """Residuals from the fit without each plot's cluster; NaN where that fit cannot predict."""
    free = 1 - (basis**2).sum(axis=1)
    deleted = residual / np.where(free > _ALONE, free, np.nan)
    for rows in pd.Series(clusters).groupby(clusters).indices.values():
        if len(rows) > 1:
            # H_cc = U S² U', so the inverse needs no matrix of the cluster's size squared.
            directions, singular, _ = np.linalg.svd(basis[rows], full_matrices=False)
            left = 1 - singular**2
            growth = singular**2 / np.where(left > _ALONE, left, np.inf)
            values = residual[rows] + directions @ (growth * (directions.T @ residual[rows]))
            unknown = (np.abs(directions[:, left <= _ALONE]) > 1e-6).any(axis=1)
            deleted[rows] = np.where(unknown, np.nan, values)
    return np.asarray(deleted)


def _influence(y: Floats, fitted: Floats, basis: Floats) -> pd.DataFrame:
    (n, p), residual, leverage = basis.shape, y - fitted, (basis**2).sum(axis=1)
    rss = float(residual @ residual)
    variance = rss / (n - p) if rss > 1e-20 * float(y @ y) else np.nan
    free = np.where(1 - leverage > _ALONE, 1 - leverage, np.nan)
    standardised = residual / np.sqrt(variance * free)
    others = np.maximum(n - p - standardised**2, 1e-12) / (n - p - 1 or np.nan)
    return pd.DataFrame(
        {
            "observed": y,
            "fitted": fitted,
            "residual": residual,
            "studentised": standardised / np.sqrt(others),
            "leverage": leverage,
            "cooks_distance": standardised**2 * leverage / (p * free),
        }
    )


def _flags(table: pd.DataFrame, p: int, cut: Bools) -> np.ndarray:
    n = len(table)
    bonferroni = special.stdtrit(max(n - p - 1, 1), 1 - 0.025 / n)
    reasons = {
        LOOKS_CUT: cut,
        "Outlier: far from its prediction.": table["studentised"].abs() > bonferroni,
        "Unusual canopy, which gives it much leverage on the model.": (
            table["leverage"] > max(3 * p / n, HIGH_LEVERAGE)
        ),
        "Influential: the model changes markedly without it.": (
            table["cooks_distance"] > INFLUENTIAL
        ),
    }
    return join_notes(n, ((np.asarray(rows), text) for text, rows in reasons.items()))


def _by_stratum(
    plots: pd.DataFrame, stratum: str, y: Floats, fitted: Floats, held_out: Floats
) -> pd.DataFrame:
    codes, labels = factorize(column(plots, stratum, "the sample"))
    rows = []
    for code in [*np.argsort(labels), *([-1] if (codes < 0).any() else [])]:
        fit, cv = (Accuracy.of(y[codes == code], v[codes == code]) for v in (fitted, held_out))
        name = labels[code] if code >= 0 else "(none)"
        rows.append((name, fit.n, fit.mean, fit.r2, fit.rmse, fit.bias, cv.r2, cv.rmse, cv.bias))
    names = ["stratum", "n", "mean", "r2", "rmse", "bias", "cv_r2", "cv_rmse", "cv_bias"]
    return pd.DataFrame(rows, columns=names)
