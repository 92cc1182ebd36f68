"""The model of Chandra, Salvati and Chambers (2015), whose coefficients vary in space.

Cov(ȳᵢ, ȳⱼ) = Σₖ λₖ xᵢₖ xⱼₖ wᵢⱼ + [i = j](σv² + ψᵢ), with w = 1 / (1 + distance).
The variance components are θ = (σv², λ₁, ...), and Gⱼ is the matrix that θⱼ multiplies.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..arrays import Floats, Ints
from ..errors import EstimationError
from .fay_herriot import ZERO_VARIANCE, fit_reml
from .records import Outcome, SampledAreas, Targets, blocks, quadratic
from .spatial_fit import Contrasts

DRAWS = 600  # bootstrap samples; each is refitted, and g3 is usually a small term of the MSE
MAX_FITTED = 2_000
"""The most areas in the fit, whose cost grows with the cube of their number."""

MAX_VARYING = 4
_MAX_DRAWN = 20_000_000
_TILE = 256


@dataclass(frozen=True)
class Locations:
    """Every area's standardised centroid, and its values of the varying terms."""

    xy: Floats
    terms: Floats
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, centroids: Floats, terms: Floats, names: tuple[str, ...], fitted: Ints
    ) -> "Locations":
        """Divide each coordinate by its standard deviation over the fitted areas."""
        centred = centroids - centroids[fitted].mean(axis=0)
        spread = centred[fitted].std(axis=0, ddof=1)
        varies = spread > 1e-12 * np.abs(centroids).max()
        if not varies.any():
            raise EstimationError("All areas in the fit have the same centroid. Check coords.")
        return cls(centred / np.where(varies, spread, spread.max()), terms, names)

    def correlation(self, rows: Ints, columns: Ints) -> Floats:
        """The spatial correlation w between two sets of areas."""
        distance: Floats = cdist(self.xy[rows], self.xy[columns])
        distance += 1
        return np.reciprocal(distance, out=distance)

    def components(self, shares: sparse.csr_array, fitted: Ints) -> Floats:
        """The stacked Gⱼ between weighted means of areas (rows) and the fitted areas."""
        components = np.zeros((1 + len(self.names), shares.shape[0], len(fitted)))
        columns, members = shares.tocsc(), np.unique(shares.indices)
        components[0] = columns[:, fitted].toarray()
        for block in blocks(len(members), len(fitted)):
            areas = members[block]
            weights, correlation = columns[:, areas], self.correlation(areas, fitted)
            for matrix, term in zip(components[1:], self.terms.T, strict=True):
                matrix += weights @ (term[areas, None] * correlation)
        components[1:] *= self.terms[fitted].T[:, None, :]
        return components

    def variance(self, targets: Targets, theta: Floats) -> Floats:
        """The variance of the random effects of each area, then of each group's mean."""
        total = targets.with_groups(np.full(len(self.xy), theta[0]), 2)
        scaled = self.terms * np.sqrt(theta[1:])
        total[: len(scaled)] += (scaled**2).sum(axis=1)
        if theta[1:].any():
            shares = targets.shares
            for group in range(shares.shape[0]):
                row = slice(shares.indptr[group], shares.indptr[group + 1])
                members = shares.indices[row]
                loadings = shares.data[row, None] * scaled[members]
                total[len(scaled) + group] += self._double_sum(members, loadings)
        return total

    def _double_sum(self, members: Ints, loadings: Floats) -> float:
        """ΣΣ wᵢⱼ · loadᵢ'loadⱼ, over the upper triangle and in tiles that fit the cache."""
        total = 0.0
        for start in range(0, len(members), _TILE):
            rows = slice(start, start + _TILE)
            sums = self.correlation(members[rows], members[rows]) @ loadings[rows]
            for left in range(start + _TILE, len(members), 2 * _TILE):
                columns = slice(left, left + 2 * _TILE)
                sums += 2 * (self.correlation(members[rows], members[columns]) @ loadings[columns])
            total += float((sums * loadings[rows]).sum())
        return total


def predict(
    sample: SampledAreas,
    targets: Targets,
    locations: Locations,
    draws: int,
    rng: np.random.Generator,
) -> Outcome:
    """Fit θ by REML, and give the BLUP with its bootstrap MSE and the test of λ = 0.

    In a bootstrap sample, the error of the refitted predictor is the error of the BLUP at the true
    θ plus an independent shift due to refitting (Kackar and Harville 1984). The first has the known
    variance g1 + g2, so only the shift, whose mean square is g3, is drawn. No effect has to be
    simulated for the areas outside the fit, however many they are.
    """
    _check_size(sample, locations, draws)
    identity = sparse.eye_array(len(targets.x), format="csr")
    components = locations.components(identity[targets.fitted], targets.fitted)
    null_theta = np.zeros(len(components))
    null_theta[0] = fit_reml(sample, np.ones(len(sample.y))).sigma2
    contrasts = Contrasts.of(sample, components, null_theta[0])
    z = sample.y @ contrasts.basis
    theta, converged = contrasts.fit(z)
    ratio = max(contrasts.deviance(z, null_theta)[0] - contrasts.deviance(z, theta)[0], 0.0)

    precision = linalg.inv(np.diag(sample.psi) + np.tensordot(theta, components, 1))
    weighted = precision @ sample.x
    covariance = linalg.inv(sample.x.T @ weighted)
    beta = covariance @ (sample.y @ weighted)
    solved = precision @ (sample.y - sample.x @ beta)

    # Rows: samples from the fitted model, samples under λ = 0, and the data on the same grid.
    noise = rng.standard_normal((draws, len(z)))
    factor = contrasts.factor(theta)
    refits = contrasts.refit(
        np.vstack([noise @ factor.T, noise @ contrasts.factor(null_theta).T, z])
    )
    p_value = (1 + np.sum(refits.ratio[draws:-1] >= refits.ratio[-1])) / (1 + draws)
    refitted = refits.solved[:draws] @ contrasts.basis.T
    known = linalg.solve_triangular(factor.T, noise.T).T @ contrasts.basis.T
    shifts = refits.theta[:draws].T[:, :, None] * refitted - theta[:, None, None] * known
    # Since ȳ = Xβ + V·solved in both fits, the shift of β follows from the others.
    moved = (refitted - known) * sample.psi + (shifts @ components).sum(axis=0)
    beta_shifts = -moved @ weighted @ covariance

    x = targets.with_groups(targets.x)
    g1 = locations.variance(targets, theta)
    effect, location, g2, g3 = np.zeros((4, len(x)))
    shares = sparse.vstack([identity, targets.shares], format="csr")
    for block in blocks(len(x), max(len(sample.y), draws)):
        links = locations.components(shares[block], targets.fitted)
        cross = np.tensordot(theta, links, 1)
        effect[block] = cross @ solved
        location[block] = theta[1:] @ (links[1:] @ solved)
        g1[block] = np.maximum(g1[block] - quadratic(cross, precision), 0)
        g2[block] = quadratic(x[block] - cross @ weighted, covariance)
        shift = x[block] @ beta_shifts.T + (links @ shifts.transpose(0, 2, 1)).sum(axis=0)
        g3[block] = np.mean(shift**2, axis=1)

    labels = [f"lambda[{name}]" for name in locations.names] if len(theta) > 2 else ["lambda"]
    return Outcome(
        estimate=x @ beta + effect,
        mse=g1 + g2 + g3,
        beta=beta,
        covariance=covariance,
        parameters={
            **dict(zip(["sigma2_v", *labels], theta.tolist(), strict=True)),
            "likelihood_ratio": ratio,
            "likelihood_ratio_p": float(p_value),
            "draws": draws,
        },
        columns={"location_effect": location, "g1": g1, "g2": g2, "g3": g3},
        choices={"varying": ",".join(locations.names)},
        warnings=tuple(_warnings(theta, locations.names, converged=converged)),
    )


def _warnings(theta: Floats, names: tuple[str, ...], *, converged: bool) -> Iterator[Note]:
    if not converged:
        yield Note(
            "not-converged",
            "The fit did not converge. Vary fewer terms, or use area-eblup.",
            warning=True,
        )
    if not theta.any():
        yield ZERO_VARIANCE
        return
    if theta[0] == 0:
        text = (
            "The differences between neighbouring areas that the model misses are estimated as "
            "zero, so the errors may be too small. Allow a wider margin."
        )
        yield Note("zero-area-variance", text, warning=True)
    if flat := [name for name, value in zip(names, theta[1:], strict=True) if value == 0]:
        text = f"The effect of {listing(flat)} shows no change from place to place. Use area-eblup."
        yield Note("zero-spatial-variance", text, warning=True)


def _check_size(sample: SampledAreas, locations: Locations, draws: int) -> None:
    count, varying = len(sample.y), len(locations.names)
    if count > MAX_FITTED:
        raise EstimationError(
            f"area-spatial fits at most {MAX_FITTED:,} sampled areas, and there are {count:,}. "
            "Use area-eblup, or estimate parts of the region apart."
        )
    if varying > MAX_VARYING:
        raise EstimationError(
            f"At most {MAX_VARYING} terms can vary in space, not {varying}. Name fewer; one is "
            "usually all that the data can support."
        )
    if sample.residual_df < varying + 2:
        raise EstimationError(
            f"{count} usable areas are too few for {sample.x.shape[1]} term(s) and {varying + 1} "
            "variances. Use fewer terms, or area-eblup."
        )
    if count * draws > _MAX_DRAWN:
        raise EstimationError(
            f"{draws:,} draws of {count:,} areas would not fit in memory. Ask for at most "
            f"{_MAX_DRAWN // count:,}."
        )
