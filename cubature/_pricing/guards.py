"""Checks on the way out: no silent NaN, and no derivative that is silently wrong."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import concrete, frozen, replaced
from cubature._methods.base import Estimate, Method, Probe
from cubature._methods.grid import Grid
from cubature._methods.problem import Problem
from cubature._methods.recombination import Recombination
from cubature._payoffs.base import Roughness
from cubature._payoffs.dated import ZeroCouponBond

BLOW_UP = (
    "the solution blew up: the state became NaN or infinite on some path, with {steps} steps. "
    "Check that the equation has a solution up to this maturity and that drift and diffusion are "
    "defined wherever it can go; then try more steps."
)
_BAD_PAYOFF = (
    "the payoff is NaN or infinite on some path. Make it finite for every state that can be "
    "reached; a logarithm or a root of a spot at or below zero is the usual cause."
)
_BAD_DERIVATIVE = (
    "a derivative is NaN or infinite on some path, though the value is finite. Guard roots and "
    "powers at zero on both sides of jnp.where, or leave that parameter out of wrt."
)


def integrate(method: Method, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
    """`method.integrate`, but a value that is not finite is an error that names its cause."""
    estimate = method.integrate(problem, grid, probe)
    known, plain = concrete(estimate.value), frozen(problem)
    if known is None or plain is None:
        message = "the expectation is NaN or infinite. Run it outside jit and vmap for the cause."
        bad = ~jnp.isfinite(estimate.value).all()
        return replaced(estimate, value=eqx.error_if(estimate.value, bad, message))
    if np.isfinite(known).all():
        return estimate
    if np.isfinite(known[: int(np.prod(problem.claim.shape))]).all():
        raise ValueError(_BAD_DERIVATIVE)
    bare = replaced(plain, claim=ZeroCouponBond(), smooth=False, exercises=None)
    if np.isfinite(method.integrate(bare, grid, Probe()).value).all():
        raise ValueError(_BAD_PAYOFF)
    raise ValueError(BLOW_UP.format(steps=grid.steps))


def first_wrong_derivative(problem: Problem, method: Method) -> tuple[int, str]:
    """The lowest order that autodiff gets wrong here, or 3, and what to do about it."""
    claim = problem.claim
    what = "jump" if claim.roughness == Roughness.JUMP else "kink"
    if problem.exercises and claim.roughness == Roughness.JUMP:
        return 1, "the payoff may jump at the exercise dates. Use a continuous payoff."
    if claim.roughness < Roughness.SMOOTH and not claim.located:
        return claim.roughness, (
            f"the payoff may have a {what} that could not be located. Declare it with "
            "Payoff(function, kink=level, of=quantity), or say that there is none with kink=()."
        )
    if claim.roughness < Roughness.SMOOTH and not problem.smooth:
        return (
            claim.roughness,
            f"autodiff misses the payoff's {what}. Pass smooth=True, or use greeks.",
        )
    if problem.exercises and not isinstance(method, Recombination):
        return 2, "autodiff misses the kink at the exercise boundary. Use Recombination()."
    return 3, ""


def warn_from_order(value: Any, order: int, reason: str, taken: int = 1) -> Any:
    """`value`, with a warning for whoever differentiates it `order` times."""
    if order > 2:
        return value

    @jax.custom_jvp
    def watched(x: Any) -> Any:
        return x

    @watched.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        if taken < order:
            return warn_from_order(primals[0], order, reason, taken + 1), tangents[0]
        which = "derivative" if order == 1 else "second derivative"
        warnings.warn(f"this {which} may be wrong: {reason}", UserWarning, stacklevel=2)
        return primals[0], tangents[0]

    return watched(value)
