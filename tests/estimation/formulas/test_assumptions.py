import numpy as np
import pytest
from scipy import stats

from standwise.estimation.formulas.assumptions import shapiro_wilk


def test_shapiro_wilk_thins_a_large_sample_evenly():
    values = np.random.default_rng(0).normal(size=9999)
    assert shapiro_wilk(values) == stats.shapiro(values[::2]).pvalue
    assert shapiro_wilk(values[:50]) == stats.shapiro(values[:50]).pvalue


@pytest.mark.parametrize("values", [[], [1.0, 2.0], [5.0] * 10, [0.0, 1e-13, 0.0]])
def test_shapiro_wilk_is_undefined_for_few_or_constant_values(values):
    assert np.isnan(shapiro_wilk(np.array(values)))
