"""The researcher's calls: exactly what was named."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64, is_traced
from cubature._core.types import Given, Numbers
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge, WithZ, plain_readout
from cubature._methods.integration import from_each_start, integrate, reported
from cubature._methods.paths.cluster import Client
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._pricing import guards
from cubature._pricing.initial import Initial, law_of
from cubature._problem.grid import Grid
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.posing import pose
from cubature._problem.problem import Problem, has_expired
from cubature._refinement import choice
from cubature._refinement.expiry import at_expiry
from cubature._results.result import Result
from cubature._schemes.base import AbstractScheme

T = TypeVar("T")


def _shaped(vector: Numbers, shape: tuple[int, ...]) -> Numbers:
    """NumPy float64, unless a transformation is tracing it."""
    return (
        jnp.reshape(vector, shape) if is_traced(vector) else np.asarray(vector).reshape(shape)[()]
    )


def _expired(problem: Problem, method: AbstractMethod, readout: Readout) -> Numbers:
    """The readout at a maturity of zero."""
    if problem.initial is None:
        return at_expiry(problem, readout)

    def run(method: AbstractMethod, one: Problem) -> Estimate:
        value = np.asarray(at_expiry(one, readout))
        return Estimate(value, 0 * value, paths=0)

    return from_each_start(method, problem, run).value


def on_named_grid(problem: Problem, steps: Given, run: Callable[[Grid], T]) -> tuple[Grid, T]:
    """Run on these steps, and on the times at which the coefficients break."""
    stops = problem.stops()
    grid = stops.named(steps, problem.maturity)
    try:
        return grid, run(grid)
    except TooLarge as refusal:
        if (
            replace(stops, breaks=stops.breaks[:0]).named(steps, problem.maturity).steps
            == grid.steps
        ):
            raise
        raise TooLarge(
            f"the coefficients jump or kink at {len(stops.breaks)} times, and steps that passed "
            f"over those would give a wrong value. With the {grid.steps} steps that stop at them "
            f"all, {refusal}"
        ) from None


class NamedRun(NamedTuple):
    # It has the flows that the method took.
    problem: Problem
    estimate: Estimate
    # It says how the estimate was made, and has no numbers yet.
    account: Result


class NamedCall:
    """One call of `expectation` or `derivatives`, checked."""

    def __init__(
        self,
        model: AbstractModel,
        payoff: AnyPayoff,
        maturity: Given,
        scheme: AbstractScheme | None,
        method: AbstractMethod,
        smooth: bool,
        initial: Initial,
    ) -> None:
        self._started = time.perf_counter()
        checks.instance("method", method, AbstractMethod, "Tree() or Sobol(2**16)")
        self.method = method
        self.scheme = method._scheme() if scheme is None else scheme
        law = law_of(initial, model)
        self.problem = pose(
            model, payoff, maturity, self.scheme, smooth, False, may_expire=True, initial=law
        )
        self.expires = has_expired(self.problem)

    def run(self, steps: Given, readout: Readout, context: Context) -> NamedRun:
        method = self.method
        account = Result(None, None, scheme=self.scheme, method=method)
        if self.expires:
            values = _expired(self.problem, method, readout)
            return NamedRun(self.problem, Estimate(values, np.zeros(len(values)), paths=0), account)
        problem = method._with_flows(self.problem)
        grid, estimate = on_named_grid(
            problem, steps, lambda grid: integrate(method, problem, grid, readout, context)
        )
        account = replace(
            account,
            steps=grid.steps,
            smooth=problem.smooth,
            paths=estimate.paths,
            levels=estimate.levels,
            **reported(problem, method, estimate),
        )
        return NamedRun(problem, estimate, account)

    def result(self, account: Result, value: Numbers, stderr: Numbers) -> Result:
        seconds = time.perf_counter() - self._started
        return replace(account, value=value, stderr=stderr, seconds=seconds)


@in_float64
def expectation(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    *,
    steps: Given,
    scheme: AbstractScheme | None = None,
    method: AbstractMethod = Tree(),
    smooth: bool = False,
    client: Client | None = None,
    initial: Initial = None,
) -> Result:
    """E[payoff] under the discrete scheme: undiscounted, and with no extrapolation.

    `scheme` is `NinomiyaVictoir()` by default, and `Strang()` on a `Lattice`.
    `steps` is a count or a grid of times that ends at `maturity`; the times at which the model's
    coefficients jump are added to it. With `smooth`, the last step is integrated against the true
    Gaussian across the payoff's kink or jump. `client` is a Dask client for trees and samplers.
    It works under `jax.grad`, and, except with `Recombination`, under `jax.jit` and `jax.vmap`;
    read `.value`.

    `initial` is a law to start from: a frozen SciPy distribution, a list of those or of numbers, a
    pair (points, weights), or "stationary". A tree's first level is then its Gauss rule.
    """
    call = NamedCall(model, payoff, maturity, scheme, method, smooth, initial)
    with Context(client).entered(call.problem) as context:
        readout = Readout() if context.traced or call.expires else plain_readout(call.problem)
        problem, estimate, account = call.run(steps, readout, context)
    if isinstance(readout, WithZ):
        account = replace(account, z=np.asarray(estimate.value)[1:])
        estimate = replace(estimate, value=estimate.value[:1], stderr=estimate.stderr[:1])
    value = estimate.value
    if not call.expires:
        value = at_start(problem, value, Linearity.NONLINEAR)
        if context.traced:
            lattice = choice.takes_lattice(problem, call.scheme, method)
            value = guards.guarded(value, problem, method, lattice, context)
    shape = problem.claim.shape
    return call.result(account, _shaped(value, shape), _shaped(estimate.stderr, shape))
