"""Early exercise in any dimension: a rule fitted by least squares, and two bounds from it.

The rule is Longstaff and Schwartz's, fitted on all paths. Any rule gives a lower bound on new
paths, and any martingale gives an upper one, by Rogers's duality.
"""

from cubature._methods.regression.method import Regression

__all__ = ["Regression"]
