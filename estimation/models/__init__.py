"""Choosing, checking and validating the models behind the estimates."""

from .calibration import Calibration, calibrate
from .diagnostics import Diagnostics, diagnose
from .extrapolation import PredictorRange
from .folds import Accuracy
from .learning.blend import Blend
from .learning.learn import learn_blend
from .learning.learned import Learned
from .selection import Selection, select_formula

__all__ = [
    "Accuracy",
    "Blend",
    "Calibration",
    "Diagnostics",
    "Learned",
    "PredictorRange",
    "Selection",
    "calibrate",
    "diagnose",
    "learn_blend",
    "select_formula",
]
