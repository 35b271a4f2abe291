"""The argument `initial`, which may ask for the model's own stationary law."""

from typing import Any, TypeAlias

from cubature._models.public import AbstractModel
from cubature._pricing.stationary import on_mesh
from cubature._problem.initial import InitialLaw, checked_law

# It is a frozen SciPy distribution, a list of those or of numbers, (points, weights), or a word.
Initial: TypeAlias = Any


def law_of(initial: Initial, model: AbstractModel) -> InitialLaw | None:
    if initial is None:
        return None
    if not (isinstance(initial, str) and initial == "stationary"):
        return checked_law(initial)
    try:
        return InitialLaw([on_mesh(model)])
    except ValueError as error:
        cause = str(error).replace("maturity is inf", "initial is 'stationary'", 1)
        cause = cause.replace("a long maturity", "a law").replace("a finite maturity", "a law")
        raise ValueError(cause) from None
