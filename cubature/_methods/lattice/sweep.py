"""Induction over the lattice: backwards for one value, or forwards for the law and many payoffs.

Going backwards, a step is the operations at its end, the diffusion, and the operations at its
start. If all of those are linear, their transposes carry weights on the nodes forwards instead.
That is the discounted law, and one pass then serves every strike and maturity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.types import Numbers, Scalar
from cubature._graph.expression import Roughness
from cubature._methods.lattice import driven, payoff
from cubature._methods.lattice.axes import Layout, Space
from cubature._methods.lattice.nodes import LatticeNodes
from cubature._methods.lattice.steps import Maps, NormalRules, Splitting, Substep, WholeStep
from cubature._methods.lattice.table import ChildTable
from cubature._payoffs.claim import Claim
from cubature._problem import averaging
from cubature._problem.grid import Interval, StepRow
from cubature._problem.operation import Linearity, Moment, Operation
from cubature._problem.problem import Problem

T = TypeVar("T")

FORWARD_COST, GRADIENT_COST = 3, 4  # of the law and of the adjoint, in backward passes


@dataclass(frozen=True)
class Structure:
    """All that decides what is compiled."""

    capacity: tuple[int, ...]  # nodes per coordinate
    whole_steps: int | tuple[int, ...] | None  # the points of a scheme other than Strang's
    lengths: tuple[int, int] | None = None  # of the loops, which reverse mode must know


class Tape(NamedTuple):
    """The order in which the adjoint visits the steps."""

    visits: Int[Numbers, " capacity"]  # k to take values back over step k, -1 - k for its adjoint
    groups: Int[Numbers, "capacity 3"]  # of visits that share maps: the first, the end, and a step
    group_count: Int[Numbers, ""]


class Inputs(NamedTuple):
    """The numbers that may change without compiling."""

    layout: Layout
    rules: NormalRules
    rows: Float[Array, "capacity columns"]
    steps: Int[Array, ""]
    runs: Int[Array, "capacity 2"]  # the first and the count, of steps that share their maps
    run_count: Int[Array, ""]
    tape: Tape | None
    table: ChildTable | None = None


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


def when(wanted: Array | None, change: Callable[[T], T], given: T) -> T:
    return change(given) if wanted is None else jax.lax.cond(wanted, change, lambda x: x, given)


def goes_forward(problem: Problem) -> bool:
    """Whether one forward pass is better than a backward one for each output."""
    many = problem.maturities is not None or prod(problem.shape) > FORWARD_COST
    return many and problem.nature.linearity == Linearity.LINEAR


def fits_smoothly(problem: Problem, structure: Structure) -> bool:
    """Whether exercise between the dates is accounted for."""
    nature, fits = problem.nature, problem.smooth and problem.roughness > Roughness.JUMP
    return nature.free_boundary and nature.continuous and fits and structure.whole_steps is None


def _cuts(problem: Problem, structure: Structure) -> bool:
    """Whether a date leaves a kink or a jump. A second noise hides what a smooth fit leaves."""
    hidden = fits_smoothly(problem, structure) and problem.dim > 1
    return problem.nature.stops and not (hidden or problem.nature.mirrored)


def has_kinks(problem: Problem, structure: Structure) -> bool:
    return problem.smooth or _cuts(problem, structure)


def each(count: int, function: Callable[[Array], T]) -> T:
    """The results for 0, ..., count - 1, stacked."""
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(jnp.zeros((), int)))
    return jax.lax.map(function, jnp.arange(count))


class Sweep:
    """`output` is the entry of the payoff's value that a backward pass is for."""

    def __init__(self, structure: Structure, problem: Problem, inputs: Inputs) -> None:
        self.structure, self.problem, self.inputs = structure, problem, inputs
        self.space = space = Space(problem, structure.capacity, inputs.layout)
        self.rough = problem.smooth
        self.cuts, whole = _cuts(problem, structure), structure.whole_steps
        self.scheme = (
            Splitting(space, inputs.rules, has_kinks(problem, structure), inputs.table)
            if whole is None
            else WholeStep(space, whole)
        )
        self.surface = problem.maturities is not None
        # A whole last step is taken apart from the rest.
        self.last = inputs.steps - 1 - (whole is not None)

    def nodes(self, k: Array, at_end: bool, output: Array | int) -> LatticeNodes:
        """At one end of step k."""
        step, fits = (
            self.problem.step(self.inputs.rows[k]),
            fits_smoothly(self.problem, self.structure),
        )
        following = self.problem.step(self.inputs.rows[k + 1]) if fits and at_end else None
        t = step.end if at_end else step.start
        return LatticeNodes(self.space, self.space.nodes, t, self.inputs.rows[k], output, following)

    def substeps(
        self, k: Array, claim: Claim | None = None, output: Array | int = 0
    ) -> list[Substep]:
        """All that step k does, from its end back to its start. The last date is in `final`."""
        row, final = self.inputs.rows[k], k == self.inputs.steps - 1
        date = Interval(*row).date > 0
        acts, pays = date & ~final, final | (date & self.surface)

        def substep(moment: Moment, operation: Operation) -> Substep:
            def apply(_: None, values: Array) -> Array:
                nodes = self.nodes(k, moment != Moment.START, output)
                if claim and nodes.following:
                    nodes = replace(nodes, following=nodes.following._replace(claim=claim))
                step = self.problem.step(row)._replace(claim=claim or self.problem.claim)
                return operation.backward(moment, step, nodes, values)

            return Substep(apply, wanted=acts if moment == Moment.DATE else None)

        around = self.problem.operations.backwards(self.scheme.leaves)
        driving = [Substep(partial(self._driven, row, late)) for late in (True, False)]
        driving *= self.problem.nature.driven
        return [
            *driving[:1],
            *(substep(*pair) for pair in around if pair[0] != Moment.START),
            *self.scheme.substeps(row, (acts & self.cuts) | (pays & self.rough)),
            *(substep(*pair) for pair in around if pair[0] == Moment.START),
            *driving[1:],
        ]

    def _driven(self, row: StepRow, at_end: bool, _: None, values: Array) -> Array:
        step = self.problem.step(row)
        return driven.flow(self.space, step, step.end if at_end else step.start, values)

    def over_steps(self, carry: T, backward: bool, act: Callable[[Maps, Array, T], T]) -> T:
        """Apply `act(maps, k, carry)` for every step k."""
        inputs, (most_runs, most_steps) = self.inputs, self.structure.lengths or (None, None)

        def run(r: Array, carry: T) -> T:
            first, count = inputs.runs[inputs.run_count - 1 - r if backward else r]
            maps = self.scheme.maps(inputs.rows[first])
            count = jnp.minimum(count, self.last + 1 - first)

            def one(i: Array, carry: T) -> T:
                k = first + (count - 1 - i if backward else i)
                return act(maps, k, carry)

            if most_steps == 1:
                return when(count > 0, partial(one, jnp.zeros((), int)), carry)
            return _repeat(count, most_steps, one, carry)

        return _repeat(inputs.run_count, most_runs, run, carry)

    def final(self, claim: Claim) -> Float[Array, "outputs ..."]:
        row = self.inputs.rows[self.inputs.steps - 1]
        if isinstance(self.scheme, WholeStep):
            values = self.scheme.last(row, claim)
            for _ in range(2 * self.problem.nature.driven):  # both halves, on this one step
                values = self._driven(row, False, None, values[0])[None]
            return values
        return payoff.damped(
            self.space, payoff.at_maturity(self.space, claim, self.problem.maturity, row)
        )

    def forward_part(self, claim: Claim, maturity: Scalar) -> Scalar:
        """What `payoff.at_maturity` leaves out."""
        problem, inputs, linear = self.problem, self.inputs, payoff.linear_part(self.space, claim)
        if isinstance(self.scheme, WholeStep) or (isinstance(linear, float) and not linear):
            return 0.0

        def forward(t: Scalar) -> Array:
            return jnp.asarray((self.space.factors.forward(t) or (0.0,))[0])

        def averaged(row: StepRow) -> Array:
            step = problem.step(row)
            return averaging.weighed(step, forward(step.start), forward(step.end))

        mean = forward(maturity)
        if claim.average.size:
            mean = jnp.where(
                np.arange(len(inputs.rows)) < inputs.steps, jax.vmap(averaged)(inputs.rows), 0
            ).sum()
        return (mean - claim.parameters["strike"]) * linear * problem.discount(maturity)

    def laws(self) -> Float[Array, "maturities ..."]:
        """Weights on the nodes, with any random discount in them: the transpose of `backward`."""

        def act(
            maps: Maps, k: Array, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            weights, laws, due = carry
            for substep in reversed(self.substeps(k)):

                def transposed(weights: Array, substep: Substep = substep) -> Array:
                    return jax.vjp(substep.given(maps), jnp.zeros_like(weights))[1](weights)[0]

                weights = when(substep.wanted, transposed, weights)
            passed = self.surface & (Interval(*self.inputs.rows[k]).date > 0)
            return weights, laws.at[due].set(weights), due + passed

        weights = self.space.read()
        laws = jnp.broadcast_to(weights, (self.problem.maturity_count, *weights.shape))
        return self.over_steps((weights, laws, jnp.zeros((), int)), False, act)[1]

    def step_back(self, claim: Claim, output: Array, maps: Maps, k: Array, values: Array) -> Array:
        for substep in self.substeps(k, claim, output):
            values = when(substep.wanted, substep.given(maps), values)
        return values

    def backward(self, claim: Claim, output: Array, values: Array) -> Array:
        """The values on the nodes at time 0, from those at maturity."""
        act = partial(self.step_back, claim, output)
        return self.over_steps(jnp.broadcast_to(values, self.space.shape), True, act)

    def paid(self, laws: Float[Array, "maturities ..."]) -> Float[Array, " outputs"]:
        """The values under these `laws`."""
        problem, space, whole = self.problem, self.space, isinstance(self.scheme, WholeStep)
        line = payoff.reads_one_axis(space, problem.claim) and not whole
        if line:
            crossing = 1 + space.order[space.crossing]
            laws = laws.sum([a for a in range(1, laws.ndim) if a != crossing], keepdims=True)
        if not whole:  # damping the law once spares it for every strike
            laws = jax.vjp(partial(payoff.damped, space), laws)[1](laws)[0]

        def at(i: Array) -> Array:
            t = problem.maturity
            if problem.maturities is not None:  # they all move as the last does
                t += (problem.maturities[i] - 1) * jax.lax.stop_gradient(t)

            def price(claim: Claim) -> Array:
                final = self.final(claim) if whole else payoff.at_maturity(space, claim, t)
                values = (final * laws[i][None]).reshape(len(final), -1).sum(axis=1)
                return values + self.forward_part(claim, t)

            return payoff.by_strike(problem.claim, price, line)

        return each(len(laws), at).ravel()

    def with_z(self) -> Array:
        claim, only = self.problem.claim, jnp.zeros((), int)
        return driven.at_start(self.space, self.backward(claim, only, self.final(claim)[0]))

    def value(self) -> Float[Array, " outputs"]:
        if goes_forward(self.problem):
            return self.paid(self.laws())

        def price(claim: Claim) -> Array:
            final = self.final(claim)
            values = each(len(final), lambda i: self.backward(claim, i, final[i]))
            values = (values * self.space.read()[None]).reshape(len(final), -1).sum(axis=1)
            return values + self.forward_part(claim, self.problem.maturity)

        return payoff.by_strike(self.problem.claim, price)
