"""A Nyström approximation of the Cauchy kernel, which gives curvature and interactions."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats

LANDMARKS = 200  # the most plots at which the kernel is centred; the cost of a unit grows with it
COMPONENTS = 24  # the most principal components in which distances are measured
SQUARED_BANDWIDTH = 4.0
"""h², in units of the components' total variance. So wide a kernel gives a smooth fit."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel 1 / (1 + d²/h²), for the distance d between a unit and a landmark plot.

    Attributes
    ----------
    axes
        The matrix that projects standardised features on principal components, divided by h.
    landmarks
        The landmark plots' scores on these axes.
    """

    axes: Floats
    landmarks: Floats

    @classmethod
    def of(cls, z: Floats) -> "Kernel":
        """Find the components of the features `z`, and take evenly spaced rows as landmarks."""
        covariance = z.T @ z / len(z)
        # Correlated features are weighted down, or thirty height metrics would swamp one layer.
        weights = ((covariance**2).sum(axis=0) + 1e-9) ** -0.25
        variances, axes = np.linalg.eigh(covariance * np.outer(weights, weights))
        bandwidth = np.sqrt(SQUARED_BANDWIDTH * variances[-COMPONENTS:].sum() + 1e-9)
        axes = weights[:, None] * axes[:, -COMPONENTS:] / bandwidth
        rows = np.linspace(0, len(z) - 1, min(len(z), LANDMARKS)).round().astype(np.intp)
        return cls(axes, z[rows] @ axes)

    def __call__(self, z: Floats) -> Floats:
        """The kernel between each row of standardised features and each landmark."""
        return self.at(z @ self.axes)

    def at(self, scores: Floats) -> Floats:
        """The kernel between each row of scores on `axes` and each landmark."""
        landmarks = self.landmarks
        left = np.column_stack([scores, (scores**2).sum(axis=1) + 1, np.ones(len(scores))])
        right = np.column_stack(
            [-2 * landmarks, np.ones(len(landmarks)), (landmarks**2).sum(axis=1)]
        )
        values: Floats = left @ right.T
        return np.reciprocal(values, out=values)

    def basis(self, size: int) -> Floats:
        """The Nyström map UΛ^(−½), from the `size` leading eigenpairs of the landmarks' kernel."""
        landmarks = self.landmarks
        squares = (landmarks**2).sum(axis=1)
        values, vectors = np.linalg.eigh(
            1 / (1 + squares[:, None] + squares - 2 * landmarks @ landmarks.T)
        )
        kept = np.flatnonzero(values > 1e-6 * values[-1])[-size:]
        basis: Floats = vectors[:, kept] / np.sqrt(values[kept])
        return basis
