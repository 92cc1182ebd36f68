"""Unit-level estimators: ``unit-bayes``, ``unit-eblup`` and ``synthetic``."""

from .estimator import estimate, reestimate

__all__ = ["estimate", "reestimate"]
