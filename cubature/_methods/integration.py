"""One run of a method, over all of a scheme's variants. It never returns NaN in silence."""

from functools import reduce
from math import prod
from operator import add

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import concrete, frozen, replaced
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._payoffs.built_in import Unit
from cubature._problem.discounting import Discounting
from cubature._problem.grid import Grid
from cubature._problem.operation import Operations
from cubature._problem.problem import Problem, variants

BAD_PAYOFF = (
    "the payoff is NaN or infinite on some path. Make it, and any cost, finite for every state "
    "that can be reached; a logarithm or a root of a spot at or below zero is the usual cause."
)
_BAD_DERIVATIVE = (
    "a derivative is NaN or infinite on some path, though the value is finite. Guard roots and "
    "powers at zero on both sides of jnp.where, or leave that parameter out of wrt."
)
_MORE_STEPS = "Check that the equation has a solution until the maturity; then try more steps."


class NotFinite(ValueError):
    """A run gave NaN or an infinite value."""


class BlewUp(NotFinite):
    """The state did, or the solution of a `backward` equation. Shorter steps may cure that."""

    def __init__(self, problem: Problem, steps: int, backward: bool = False) -> None:
        self.steps = steps
        if backward:
            what = "Y or Z became NaN or infinite, or the iteration for Y did not converge"
        else:
            what = "the state became NaN or infinite on some path"
        advice = problem.model.facts().trouble(problem.maturity) or _MORE_STEPS
        super().__init__(f"the solution blew up: {what}, with {steps} steps. {advice}")


def _combined(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate:
    """The weighted sum over the scheme's variants."""
    if len(problem.scheme.variants) == 1:
        return method._estimate(problem, grid, readout, context)
    parts = []
    for number, (weight, variant) in enumerate(variants(problem)):
        own = method._independent(-number) or method
        parts.append((weight, own._estimate(variant, grid, readout, context)))
    # Only independent errors add in squares.
    power = 1 if method._independent(0) is None else 2
    with np.errstate(invalid="ignore", over="ignore"):
        value = reduce(add, (weight * part.value for weight, part in parts))
        errors = (abs(weight) ** power * part.stderr**power for weight, part in parts)
        stderr = reduce(add, errors) ** (1 / power)
    paths = sum(part.paths for _, part in parts)
    freedom = min(part.freedom for _, part in parts)
    _, last = parts[-1]
    return Estimate(value, stderr, paths, freedom, last.levels)


def integrate(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate:
    """The method's estimate. A value that is not finite is an error that names its cause."""
    estimate = _combined(method, problem, grid, readout, context)
    vector = concrete(estimate.value)
    fixed = frozen(problem)
    if vector is None or fixed is None:
        message = "the expectation is NaN or infinite. Run it outside jit and vmap for the cause."
        bad = ~jnp.isfinite(estimate.value).all()
        return replaced(estimate, value=eqx.error_if(estimate.value, bad, message))
    if np.isfinite(vector).all():
        return estimate
    value = vector[: prod(problem.shape)]
    if not (readout.differentiates and np.isfinite(value).all()):
        raise _cause(method, fixed, grid, context)
    # The derivative that failed may be one that nobody asked for.
    narrowed = readout.narrowed()
    if narrowed is readout:
        raise NotFinite(_BAD_DERIVATIVE)
    return integrate(method, problem, grid, narrowed, context)


def _cause(method: AbstractMethod, problem: Problem, grid: Grid, context: Context) -> NotFinite:
    """Why a value is not finite, found by running the problem again with less in it."""
    no_operations = Operations((Discounting({}, False, False),))
    if problem.nature.driven:
        # If the state or the payoff is to blame, this run raises its own error.
        integrate(method, replaced(problem, operations=no_operations), grid, Readout(), context)
        return BlewUp(problem, grid.steps, backward=True)
    bare = replaced(
        problem, claim=Unit({}), operations=no_operations, smooth=False, maturities=None
    )
    if np.isfinite(_combined(method, bare, grid, Readout(), context).value).all():
        return NotFinite(BAD_PAYOFF)
    return BlewUp(problem, grid.steps)
