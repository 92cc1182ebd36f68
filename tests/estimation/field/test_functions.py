"""The built-in functions against values from elsewhere, and units."""

import numpy as np
import pandas as pd
import pytest

from standwise.estimation.errors import EstimationError
from standwise.estimation.field.functions import BUILT_IN, TreeFunction
from standwise.estimation.field.units import factor

# Means of Laasasenaho's own measured trees in three diameter classes: cm, m, dm³.
# From the data set treevol of the R package lmfor (L. Mehtätalo).
MEASURED = {
    "laasasenaho_pine": [(10.04, 8.01, 35.2), (20.01, 14.75, 231.4), (30.03, 18.3, 611.1)],
    "laasasenaho_spruce": [(10.01, 8.69, 36.2), (20.02, 15.61, 239.0), (29.96, 21.01, 671.2)],
    "laasasenaho_birch": [(9.99, 10.91, 41.7), (19.91, 18.07, 261.0), (30.0, 22.86, 685.9)],
}
# Pounds at 4 and 16 inches, by the US Forest Service's Forest Vegetation Simulator (pyfvs 0.3.10).
SIMULATOR = {
    "jenkins_cedar": (54.32, 1244.8),
    "jenkins_douglas_fir": (68.4, 2023.77),
    "jenkins_fir": (54.88, 1711.51),
    "jenkins_pine": (49.41, 1444.7),
    "jenkins_spruce": (61.6, 1562.2),
    "jenkins_aspen": (61.23, 1674.53),
    "jenkins_birch": (78.39, 2080.5),
    "jenkins_hardwood": (58.47, 1828.6),
    "jenkins_oak": (83.22, 2430.77),
    "jenkins_woodland": (55.89, 592.4),
}


def value(text, dbh, height=np.nan, **columns):
    trees = pd.DataFrame({"dbh": np.atleast_1d(dbh), "height": height, **columns}, dtype=float)
    return TreeFunction.of(text)(trees)


def test_every_built_in_function_is_checked_here():
    assert set(BUILT_IN) == {*MEASURED, *SIMULATOR, "form_factor", "chave_2014"}


@pytest.mark.parametrize("name", MEASURED)
def test_laasasenaho(name):
    dbh, height, litres = np.transpose(MEASURED[name])
    assert 1000 * value(name, dbh, height) == pytest.approx(litres, rel=0.02)
    assert (np.diff(value(name, [2] * 4, [1.3, 1.4, 3, 5])) > 0).all()


@pytest.mark.parametrize("name", SIMULATOR)
def test_jenkins(name):
    pounds = value(name, [4 * 2.54, 16 * 2.54]) * factor("t", "lb")
    assert pounds == pytest.approx(SIMULATOR[name], rel=2e-4)


def test_chave():
    """A worked example from a public carbon calculator: 581 kg."""
    assert value("chave_2014(0.6)", 30, 20) == pytest.approx(0.581, abs=1e-3)
    assert value("chave_2014", 30, 20, wood_density=0.6) == pytest.approx(0.581, abs=1e-3)
    with pytest.raises(EstimationError, match="g/cm³"):
        value("chave_2014(wd)", 30, 20, wd=600)


def test_the_form_factor_gives_denzins_rule():
    """With a form factor of 0.5 and a height of 25.5 m, the volume is d² / 1000."""
    assert value("form_factor(0.5)", [20, 40], 25.5) == pytest.approx([0.4, 1.6], rel=2e-3)


def test_built_ins_in_arithmetic_and_their_range():
    carbon = TreeFunction.of("0.5 * jenkins_oak")
    trees = pd.DataFrame({"dbh": [2.0, 40.0, 90.0, np.nan]})
    assert carbon(trees)[1] == pytest.approx(value("jenkins_oak", 40)[0] / 2)
    assert carbon.outside(trees).tolist() == [True, False, True, False]
    assert (carbon.unit, carbon.columns) == (None, ("dbh",))
    with pytest.raises(EstimationError, match="not an allowed function"):
        TreeFunction.of("open(dbh)")
