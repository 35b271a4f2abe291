"""The argument `initial`, which may ask for the model's own stationary law."""

from typing import Any, TypeAlias

from cubature._models.public import AbstractModel
from cubature._pricing import stationary
from cubature._problem.initial import InitialLaw, checked_law

# It is a frozen SciPy distribution, a list of those or of numbers, (points, weights), or a word.
Initial: TypeAlias = Any


def law_of(initial: Initial, model: AbstractModel) -> InitialLaw | None:
    if initial is None:
        return None
    if isinstance(initial, str) and initial == "stationary":
        return InitialLaw([stationary.as_initial(model)])
    return checked_law(initial)
