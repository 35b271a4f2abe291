"""Induction over the lattice: backwards for one value, or forwards for the law and many payoffs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.switches import Roughness
from cubature._core.tracing import replaced
from cubature._core.types import Scalar
from cubature._methods import execution
from cubature._methods.grid import Interval
from cubature._methods.lattice import payoff
from cubature._methods.lattice.axes import Layout, Space
from cubature._methods.lattice.steps import Rules, Splitting, WholeStep
from cubature._methods.problem import Problem
from cubature._payoffs.base import Claim

T = TypeVar("T")


@dataclass(frozen=True)
class Shape:
    """All that decides what is compiled."""

    capacity: tuple[int, ...]  # nodes per coordinate
    whole_steps: int | tuple[int, ...] | None  # the points of a scheme other than Strang's
    lengths: tuple[int, int] | None = None  # of the loops, which reverse mode must know
    findings: bool | None = None  # the survey's, if the program is to hold the one case only
    reports: bool = False  # whether it tells of its progress


class Plan(NamedTuple):
    """The numbers that may change without compiling."""

    layout: Layout
    rules: Rules
    rows: Float[Array, "capacity columns"]
    steps: Int[Array, ""]
    runs: Int[Array, "capacity 2"]  # the first and the count, of steps that share their maps
    run_count: Int[Array, ""]
    listener: Int[Array, ""]  # to the progress


def _repeat(count: Array, most: int | None, body: Callable[[Array, T], T], carry: T) -> T:
    """`body` for 0, ..., count - 1. Given `most`, reverse mode works, in memory about its root."""
    if most is None:
        return jax.lax.fori_loop(0, count, body, carry)
    if most == 1:
        return body(jnp.zeros((), int), carry)

    def one(carry: T, i: Array) -> tuple[T, None]:
        return jax.lax.cond(i < count, body, lambda _, carry: carry, i, carry), None

    def block(carry: T, some: Array) -> tuple[T, None]:
        return jax.lax.scan(jax.checkpoint(one), carry, some)[0], None

    size = int(np.ceil(np.sqrt(most)))
    return jax.lax.scan(
        jax.checkpoint(block), carry, np.arange(-(-most // size) * size).reshape(-1, size)
    )[0]


class Sweep:
    def __init__(self, shape: Shape, problem: Problem, plan: Plan) -> None:
        self.shape, self.problem, self.plan = shape, problem, plan
        layout = (
            plan.layout if shape.findings is None else plan.layout._replace(findings=shape.findings)
        )
        self.space = space = Space(problem, shape.capacity, layout)
        whole = shape.whole_steps
        self.scheme = Splitting(space, plan.rules) if whole is None else WholeStep(space, whole)
        # A whole last step is taken apart from the rest.
        self.last = plan.steps - 1 - (whole is not None)
        rough = problem.smooth and problem.claim.roughness < Roughness.SMOOTH
        self.rough, self.kinks = rough, rough or bool(problem.decision)

    def _over_steps(self, values: Array, backward: bool, act: Callable[..., Array]) -> Array:
        """Apply `act(step, row, values)` to every step, where `step` maps values backwards."""
        plan, (most_runs, most_steps) = self.plan, self.shape.lengths or (None, None)

        def run(r: Array, values: Array) -> Array:
            first, count = plan.runs[plan.run_count - 1 - r if backward else r]
            step = self.scheme.stepper(plan.rows[first], self.kinks)
            count = jnp.minimum(count, self.last + 1 - first)

            def one(i: Array, values: Array) -> Array:
                k = first + (count - 1 - i if backward else i)
                row, final = plan.rows[k], k == plan.steps - 1
                if self.shape.reports:
                    share = (k + 0.5) / plan.steps
                    jax.debug.callback(
                        execution.tell, plan.listener, 1 - share if backward else share
                    )
                decides = bool(self.problem.decision) & (Interval(*row).date > 0) & ~final
                return act(partial(step, row, decides | (final & self.rough)), row, decides, values)

            return (
                _repeat(count, most_steps, one, values)
                if most_steps != 1
                else jax.lax.cond(count > 0, one, lambda _, v: v, 0, values)
            )

        return _repeat(plan.run_count, most_runs, run, values)

    def _final(self, claim: Claim) -> Float[Array, "outputs ..."]:
        if isinstance(self.scheme, WholeStep):
            return WholeStep(
                replaced(self.space, problem=replaced(self.problem, claim=claim)),
                self.shape.whole_steps or 1,
            ).last(self.plan.rows[self.plan.steps - 1])
        return payoff.at_maturity(self.space, claim) * self.problem.discount(self.problem.maturity)

    def _forward_part(self, claim: Claim) -> Scalar:
        """What `payoff.at_maturity` leaves out."""
        problem, plan, linear = self.problem, self.plan, payoff.linear_part(self.space, claim)
        if isinstance(self.scheme, WholeStep) or (isinstance(linear, float) and not linear):
            return 0.0

        def forward(t: Array) -> Array:
            return jnp.asarray((self.space.factors.forward(t) or (0.0,))[0])

        def averaged(row: Array) -> Array:
            step, (t, h) = Interval(*row), problem.times(row)
            return (step.before * forward(t) + step.after * forward(t + h)) * problem.stretch(row)

        mean = forward(problem.maturity)
        if claim.averages:
            mean = jnp.where(
                np.arange(len(plan.rows)) < plan.steps, jax.vmap(averaged)(plan.rows), 0
            ).sum()
        return (mean - claim.parameters()["strike"]) * linear * problem.discount(problem.maturity)

    def weights(self) -> Array:
        """The law at maturity, as discounted weights on the nodes: the transpose of `_backward`."""

        def act(
            step: Callable[[Array], Array], row: Array, decides: Array, weights: Array
        ) -> Array:
            return jax.vjp(step, jnp.zeros_like(weights))[1](weights)[0]

        return self._over_steps(self.space.read(), False, act)

    def _backward(self, claim: Claim, output: Array, values: Array) -> Array:
        def act(step: Callable[[Array], Array], row: Array, decides: Array, values: Array) -> Array:
            if self.problem.decision:
                decide = partial(
                    payoff.decided, self.space, claim, output, sum(self.problem.times(row))
                )
                values = jax.lax.cond(decides, decide, lambda values: values, values)
            return step(values)

        values = self._over_steps(jnp.broadcast_to(values, self.space.shape), True, act)
        return (values * self.space.read()).sum()

    def value(self) -> Float[Array, " outputs"]:
        problem, lattice = self.problem, tuple(range(1, 1 + len(self.space.shape)))
        # A forward step costs about three backward ones.
        weights = self.weights() if prod(problem.claim.shape) > 3 and not problem.decision else None

        def price(claim: Claim) -> Array:
            final = self._final(claim)
            if weights is not None:
                unread = tuple(axis - 1 for axis in lattice if final.shape[axis] == 1)
                values = (final * weights.sum(axis=unread, keepdims=True)[None]).sum(axis=lattice)
            elif len(final) == 1:
                values = self._backward(claim, jnp.zeros((), int), final[0])[None]
            else:
                values = jax.lax.map(
                    lambda pair: self._backward(claim, *pair), (jnp.arange(len(final)), final)
                )
            return values + self._forward_part(claim)

        return payoff.by_strike(problem.claim, price)
