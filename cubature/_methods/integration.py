"""One run of a method, over all of a scheme's variants. It never returns NaN in silence."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from math import prod
from operator import add
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import concrete, frozen, replaced
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Irreversible, Readout, TooLarge, joined
from cubature._methods.regression import Regression
from cubature._methods.sampling import Sobol
from cubature._problem.grid import Grid
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.problem import NO_OPERATIONS, Problem, bare, european, started_at, variants

BAD_PAYOFF = (
    "the payoff is NaN or infinite on some path. Make it, and any cost, finite for every state "
    "that can be reached; a logarithm or a root of a spot at or below zero is the usual cause."
)
_BAD_DERIVATIVE = (
    "a derivative is NaN or infinite on some path, though the value is finite. Guard roots and "
    "powers at zero on both sides of jnp.where, or leave that parameter out of wrt."
)
_BAD_STATE = "the state became NaN or infinite on some path"
_BAD_BSDE = "Y or Z became NaN or infinite, or the iteration for Y did not converge"
_MORE_STEPS = "Check that the equation has a solution until the maturity; then try more steps."

# Each start of an initial law takes some hundredths of a second at least.
_MOST_STARTS = 2000


class NotFinite(ValueError):
    """A run gave NaN or an infinite value."""


class BlewUp(NotFinite):
    """The state did, or the solution of a backward equation. Shorter steps may cure that."""

    def __init__(self, problem: Problem, steps: int, what: str = _BAD_STATE) -> None:
        self.steps = steps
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
    return _weighted(method, parts)


def _weighted(method: AbstractMethod, parts: list[tuple[float, Estimate]]) -> Estimate:
    # Only independent errors add in squares.
    power = 1 if method._independent(0) is None else 2
    with np.errstate(invalid="ignore", over="ignore"):
        value = reduce(add, (weight * part.value for weight, part in parts))
        errors = (abs(weight) ** power * part.stderr**power for weight, part in parts)
        stderr = reduce(add, errors) ** (1 / power)
    paths = sum(part.paths for _, part in parts)
    freedom = min(part.freedom for _, part in parts)
    _, last = parts[-1]
    tally = joined(part for _, part in parts)
    leeways = [abs(weight) * part.leeway for weight, part in parts if part.leeway is not None]
    leeway = reduce(add, leeways) if leeways else None
    return Estimate(value, stderr, paths, freedom, last.levels, tally=tally, leeway=leeway)


def decided_at_start(problem: Problem, readout: Readout, estimate: Estimate) -> Estimate:
    """Where an American is exercised at once, its value and its derivatives are the payoff's."""
    outputs = prod(problem.shape)
    held = np.asarray(estimate.value)[:outputs]
    is_exercised = np.asarray(at_start(problem, held, Linearity.NONLINEAR)) != held
    if not (is_exercised & np.isfinite(held)).any():
        return estimate
    at_once = readout(lambda moved: at_start(moved, held, Linearity.NONLINEAR), problem)  # type: ignore[arg-type, return-value]
    sizes = (prod(shape) // outputs for shape in readout.layout(problem).values())
    chosen = np.concatenate([is_exercised.repeat(size) for size in sizes])
    return replace(estimate, value=np.where(chosen, at_once, estimate.value))


def from_each_start(
    method: AbstractMethod, problem: Problem, run: Callable[[AbstractMethod, Problem], Estimate]
) -> Estimate:
    """The sum over the method's rule for the initial law."""
    cloud = method._first_level(problem)
    assert cloud is not None
    if len(cloud.weights) > _MOST_STARTS:
        raise TooLarge(
            f"initial has a rule of {len(cloud.weights):,} points, and {method} runs from each of "
            f"up to {_MOST_STARTS:,}. Pass fewer points, or use Sobol(samples)."
        )
    parts = [
        (weight, run(method._independent(number) or method, started_at(problem, x)))
        for number, (x, weight) in enumerate(zip(cloud.points.T, cloud.weights, strict=True))
    ]
    return replace(_weighted(method, parts), levels=(), tally=None)


def integrate(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate:
    """The method's estimate. A value that is not finite is an error that names its cause."""
    if problem.initial and not method._takes_law(problem, readout):

        def run(method: AbstractMethod, one: Problem) -> Estimate:
            return decided_at_start(one, readout, integrate(method, one, grid, readout, context))

        return from_each_start(method, problem, run)
    try:
        estimate = _combined(method, problem, grid, readout, context)
    except Irreversible:
        return integrate(method, problem, grid, readout.narrowed(), context)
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
    # The derivative that failed may be one that nobody asked for. And reverse mode fails on a
    # `where` that is guarded on one side only.
    narrowed = readout.narrowed()
    if narrowed is readout:
        raise NotFinite(_BAD_DERIVATIVE)
    return integrate(method, problem, grid, narrowed, context)


def reported(problem: Problem, method: AbstractMethod, estimate: Estimate) -> dict[str, Any]:
    """The `edge_share` and the `dominant_paths` of a result, and any `leeway`."""
    share = problem.scheme.edge_share if method._follows_scheme(problem) else 0.0
    tally = estimate.tally
    found: dict[str, Any] = {
        "edge_share": tally.edge_share if tally and share is None else share,
        "dominant_paths": None if tally is None else tally.dominant_paths,
    }
    if estimate.leeway is not None:
        found["leeway"] = float(estimate.leeway[0])
    return found


def _cause(method: AbstractMethod, problem: Problem, grid: Grid, context: Context) -> NotFinite:
    """Why a value is not finite, found by running the problem again with less in it."""
    if problem.nature.driven:
        # If the state or the payoff is to blame, this run raises its own error.
        integrate(method, replaced(problem, operations=NO_OPERATIONS), grid, Readout(), context)
        return BlewUp(problem, grid.steps, _BAD_BSDE)
    if isinstance(method, Regression):
        return _cause(Sobol(method.samples), european(problem), grid, context)
    if not np.isfinite(_combined(method, bare(problem), grid, Readout(), context).value).all():
        return BlewUp(problem, grid.steps)
    if _overflows(method, problem, grid, context):
        return BlewUp(problem, grid.steps, "a step took some path so far that the payoff overflows")
    return NotFinite(BAD_PAYOFF)


def _overflows(method: AbstractMethod, problem: Problem, grid: Grid, context: Context) -> bool:
    """Whether the payoff is infinite where the steps went, though finite along plain paths."""
    paths = None if problem.claim.average.size else context.pilot(problem).fine
    if paths is None:
        return False
    final = paths.states[-1]
    if not np.isfinite(problem.claim.value(final, final[:0])).all():
        return False
    plain = _combined(method, replaced(problem, smooth=False), grid, Readout(), context)
    return bool(np.isposinf(plain.value).any())
