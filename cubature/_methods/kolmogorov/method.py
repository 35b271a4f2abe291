"""The method `Kolmogorov`, and the problems that it serves."""

from dataclasses import dataclass
from math import prod

from cubature._core import checks
from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, WithZ
from cubature._problem.advice import other_methods
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem

# A payoff may have so many values. Each is a vector on the mesh, so memory sets the limit.
_MOST_OUTPUTS = 2000

NO_STEPS = (
    "method is Kolmogorov(), which is the limit of many steps, so it takes no scheme and no steps. "
    "Use it in price, greeks or law, and leave those out."
)


class Unserved(ValueError):
    """The problem is not one for this method."""

    def __init__(self, reason: str, other: str = "Lattice()") -> None:
        super().__init__(f"method is Kolmogorov(), but {reason}. Leave it out, or use {other}.")
        self.reason = reason


@dataclass(frozen=True)
class Kolmogorov(AbstractMethod):
    """The limit K -> infinity, by solving Kolmogorov's equation. It is no cubature.

    It is the quickest way to a true value and its Greeks in one and two dimensions, and the
    default of `price`, `greeks` and `law` there. It places and refines spectral elements of this
    `degree` by itself, and takes no scheme and no steps.
    """

    degree: int = 8

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.whole("degree", self.degree, 4, 16))

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        raise ValueError(NO_STEPS)


@dataclass(frozen=True)
class Stationary(Kolmogorov):
    """The limit of long times too. The problem's maturity only guides the first mesh."""


def require_served(problem: Problem, readout: Readout) -> None:
    nature = problem.nature
    kinks = problem.claim.kinks
    names = readout.names(problem)
    other = other_methods(problem)
    if problem.mean_field:
        raise Unserved("the model is a mean field", other)
    if problem.initial:
        raise Unserved("it takes the starts of an initial law, and not the law", other)
    if nature.only_paths:
        raise Unserved(f"the payoff {nature.only_paths}", other)
    if problem.claim.average.size:
        raise Unserved("the payoff reads a time average", other)
    if problem.dim > 2:
        raise Unserved(f"the state has {problem.dim} dimensions, and it serves one or two", other)
    if nature.free_boundary:
        raise Unserved("the payoff may be exercised early")
    if nature.driven and problem.starts is not None and isinstance(readout, WithZ):
        raise Unserved("it gives Z at one start only")
    if nature.driven and "maturity" in names:
        has_breaks = len(problem.stops(resolve=True).breaks) > 0
        if has_breaks or "maturity" in readout.second_order:
            raise Unserved("this derivative by the maturity is not known for a BSDE")
    if nature.dates.count:
        raise Unserved("the payoff is monitored on dates")
    if kinks.roughness < Roughness.SMOOTH and not kinks.along_axes:
        raise Unserved("the payoff may have kinks or jumps that do not lie along the axes")
    if prod(problem.claim.shape) > _MOST_OUTPUTS:
        raise Unserved(f"the payoff has over {_MOST_OUTPUTS:,} values")
    by_correlation = "rho" in names and not problem.scheme.traits.typed_in
    if by_correlation and "rho" in problem.model.facts().undefined_derivatives(along_paths=True):
        raise Unserved("rho is 1 or -1, where the noise has no derivative by it")
