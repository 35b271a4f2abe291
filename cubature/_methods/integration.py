"""One run of a method, over all of a scheme's variants. It never returns NaN in silence."""

from functools import reduce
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


class NotFinite(ValueError):
    """A run gave NaN or an infinite value."""


class BlewUp(NotFinite):
    """The state did, or the solution of a `backward` equation. Shorter steps may cure that."""

    def __init__(self, problem: Problem, steps: int, backward: bool = False) -> None:
        self.steps, what = steps, "the state became NaN or infinite on some path"
        if backward:
            what = "Y or Z became NaN or infinite, or the iteration for Y did not converge"
        super().__init__(
            f"the solution blew up: {what}, with {steps} steps. "
            + (
                problem.model.facts().trouble(problem.maturity)
                or "Check that the equation has a solution until the maturity; then try more steps."
            )
        )


def _combined(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate:
    """The weighted sum over the scheme's variants."""
    if len(problem.scheme.variants) == 1:
        return method._estimate(problem, grid, readout, context)
    parts = [
        (
            weight,
            (method._independent(-number) or method)._estimate(variant, grid, readout, context),
        )
        for number, (weight, variant) in enumerate(variants(problem))
    ]
    power = 1 if method._independent(0) is None else 2  # only independent errors add in squares
    with np.errstate(invalid="ignore", over="ignore"):
        return Estimate(
            reduce(add, (weight * part.value for weight, part in parts)),
            reduce(add, (abs(weight) ** power * part.stderr**power for weight, part in parts))
            ** (1 / power),
            sum(part.paths for _, part in parts),
            min(part.freedom for _, part in parts),
            parts[-1][1].levels,
        )


def integrate(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate:
    """The method's estimate. A value that is not finite is an error that names its cause."""
    estimate = _combined(method, problem, grid, readout, context)
    known, plain = concrete(estimate.value), frozen(problem)
    if known is None or plain is None:
        message = "the expectation is NaN or infinite. Run it outside jit and vmap for the cause."
        bad = ~jnp.isfinite(estimate.value).all()
        return replaced(estimate, value=eqx.error_if(estimate.value, bad, message))
    if np.isfinite(known).all():
        return estimate
    if readout.differentiates and np.isfinite(known[: int(np.prod(problem.shape))]).all():
        if (narrowed := readout.narrowed()) is readout:
            raise NotFinite(_BAD_DERIVATIVE)
        return integrate(
            method, problem, grid, narrowed, context
        )  # it may be one that nobody asked for
    nothing = Operations((Discounting({}, False, False),))
    if plain.nature.driven:
        integrate(method, replaced(plain, operations=nothing), grid, Readout(), context)
        raise BlewUp(plain, grid.steps, backward=True)
    bare = replaced(plain, claim=Unit({}), operations=nothing, smooth=False, maturities=None)
    if np.isfinite(_combined(method, bare, grid, Readout(), context).value).all():
        raise NotFinite(BAD_PAYOFF)
    raise BlewUp(plain, grid.steps)
