"""The last step, integrated against the true Gaussian in the direction that crosses the kink."""

from cubature._methods.smoothing.lines import Line, Outcome, integrate, reach
from cubature._methods.smoothing.partial_moments import NODE_COUNT

__all__ = ["NODE_COUNT", "Line", "Outcome", "integrate", "reach"]
