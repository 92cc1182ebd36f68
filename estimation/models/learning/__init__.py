"""The learned mean: a weighted average of regressions, with weights from cross-validation."""
