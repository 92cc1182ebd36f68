"""The regression on the field clusters, and its extension by one domain's indicator."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..arrays import Floats
from ..formulas.formula import require_full_rank
from .clusters import Clusters
from .phases import DesignRows

_CHUNK_VALUES = 2_000_000
"""The most entries of a clusters-by-domains matrix that are held at once."""


def _triangle(rows: Floats) -> Floats:
    """The upper triangular R with R'R = rows'·rows, found without squaring."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


@dataclass(frozen=True)
class DomainModels:
    """The fitted model of each domain.

    Attributes
    ----------
    slopes
        Each domain's coefficients, one row a domain.
    shift
        The coefficient of its indicator; 0 unless the model is extended.
    variance
        z̄'Σz̄ at its mean design row: the variance that is due to the coefficients.
    """

    predictors: DesignRows
    slopes: Floats
    shift: Floats
    variance: Floats

    def at(self, means: Floats) -> Floats:
        """The prediction for one design row in each domain."""
        values: Floats = np.einsum("gp,gp->g", means, self.slopes) + self.shift
        return values

    def predict(self, clusters: Clusters) -> Floats:
        """The prediction for each cluster, by the model of its domain."""
        rows, domain = clusters.average(self.predictors.rows), clusters.domain
        values: Floats = np.einsum("cp,cp->c", rows, self.slopes[domain]) + self.shift[domain]
        return values

    def residuals(self, field: Clusters) -> Floats:
        """R = Y − Z'β for each field cluster, by the model of its domain."""
        return field.response - self.predict(field)


@dataclass(frozen=True)
class _Moments:
    """A = Σ M·Z·Z' / n over the clusters of one phase, as its triangular root."""

    clusters: Clusters
    rows: Floats
    root: Floats

    @classmethod
    def of(cls, clusters: Clusters, predictors: DesignRows) -> "_Moments":
        rows = clusters.average(predictors.rows)
        scale = np.sqrt(clusters.size / len(rows))
        return cls(clusters, rows, _triangle(rows * scale[:, None]))

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ · right."""
        solution: Floats = linalg.cho_solve((self.root, False), right, check_finite=False)
        return solution

    def indicators(self, in_domains: Clusters, *, by_weight: bool) -> sparse.csc_array:
        """The share of each cluster (rows) that lies in each domain (columns)."""
        row = np.searchsorted(self.clusters.cluster, in_domains.cluster)
        share = in_domains.size / self.clusters.size[row]
        if by_weight:
            share = in_domains.weight / self.clusters.weight[row]
        return sparse.csc_array(
            (share, (row, in_domains.domain)), shape=(len(self.rows), in_domains.count)
        )

    def project(self, indicators: sparse.csc_array) -> tuple[Floats, Floats]:
        """Each indicator's coefficients c on Z, and 1/s, s being its mean squared residual.

        Where Z already holds an indicator there is nothing to add, and 1/s is 0.
        """
        weight = self.clusters.size / len(self.rows)
        cross = (indicators.T @ (self.rows * weight[:, None])).T
        coefficients = self.solve(cross)
        square = indicators.multiply(indicators).T @ weight
        rest = square - np.einsum("pg,pg->g", cross, coefficients)
        return coefficients, 1 / np.where(rest > 1e-8 * square, rest, np.inf)


@dataclass(frozen=True)
class Regression:
    """β = A⁻¹ Σ M·Y·Z / n₂ over all field clusters, with Σ = B⁻¹ (Σ M²R²·Z·Z' / n₂²) B⁻¹.

    B, the sandwich's bread, is A. Only for the reduced model of three phases is it taken over the
    first phase.
    """

    predictors: DesignRows
    field: _Moments
    bread: _Moments
    response: Floats
    coefficients: Floats
    residuals: Floats

    @classmethod
    def fit(
        cls, predictors: DesignRows, field: Clusters, bread: Clusters | None = None
    ) -> "Regression":
        """Fit on the field clusters of the whole forest, with B over `bread` if that is given."""
        moments = _Moments.of(field, predictors)
        if field.phases.clustered:
            require_full_rank(moments.rows, predictors.design.names, rows="field clusters")
        response = field.response
        scale = np.sqrt(field.size)
        q, r = np.linalg.qr(moments.rows * scale[:, None])
        coefficients = linalg.solve_triangular(r, q.T @ (response * scale))
        outer = moments if bread is None else _Moments.of(bread, predictors)
        residuals = response - moments.rows @ coefficients
        return cls(predictors, moments, outer, response, coefficients, residuals)

    @property
    def _weights(self) -> Floats:
        return self.field.clusters.size / len(self.residuals)

    @property
    def covariance_root(self) -> Floats:
        """A square matrix L with Σ = L·L'."""
        scores = self.field.rows * (self._weights * self.residuals)[:, None]
        return self.bread.solve(_triangle(scores).T)

    @property
    def r_squared(self) -> float:
        """The share of the clusters' M-weighted variance that the model explains."""
        centred = self.response - np.average(self.response, weights=self._weights)
        total = self._weights @ centred**2
        return float(1 - self._weights @ self.residuals**2 / total) if total else np.nan

    def shared(self, means: Floats) -> DomainModels:
        """The one fit, applied to each domain's mean design row."""
        slopes = np.broadcast_to(self.coefficients, means.shape)
        variance = np.square(means @ self.covariance_root).sum(axis=1)
        return DomainModels(self.predictors, slopes, np.zeros(len(means)), variance)

    def extended(self, means: Floats, field: Clusters, bread: Clusters) -> DomainModels:
        """For each domain, the fit that has the domain's indicator u as one more column.

        With c the coefficients of u on Z, ũ = u − Z'c and s = Σ M·ũ² / n₂, the indicator gets
        δ = Σ M·u·R / (n₂·s), the other coefficients become β − δ·c, and the residuals R − δ·ũ.
        The variance is Σ (M·g·R)² / n₂² with the g-weights z̄'B⁻¹Z + (1 − z̄'c)·ũ/s, in which c
        and s are taken over the clusters of B. No model is refitted.

        Parameters
        ----------
        field, bread
            The field clusters and those of B, rebuilt in each domain.
        """
        by_weight = field.phases.reduced is not None
        u = self.field.indicators(field, by_weight=by_weight)
        c, inverse = self.field.project(u)
        shift = inverse * (u.T @ (self._weights * self.residuals))
        c_bread, inverse_bread = self.bread.project(
            self.bread.indicators(bread, by_weight=by_weight)
        )
        lever = (1 - np.einsum("gp,pg->g", means, c_bread)) * inverse_bread * (inverse > 0)

        rows = self.field.rows
        variance = np.full(len(means), np.nan)
        sampled = np.flatnonzero(field.n)
        step = max(1, _CHUNK_VALUES // len(rows))
        for start in range(0, len(sampled), step):
            batch = sampled[start : start + step]
            inside = u[:, batch].toarray()
            residuals = self.residuals[:, None] - shift[batch] * (inside - rows @ c[:, batch])
            direction = self.bread.solve(means[batch].T) - lever[batch] * c_bread[:, batch]
            g = rows @ direction + lever[batch] * inside
            variance[batch] = self._weights**2 @ np.square(g * residuals)
        return DomainModels(self.predictors, self.coefficients - (c * shift).T, shift, variance)
