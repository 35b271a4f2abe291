"""Induction over the lattice: backwards for one value, or forwards for the law and many payoffs.

Going backwards, a step is the operations at its end, the diffusion, and the operations at its
start. If all of those are linear, their transposes carry weights on the nodes forwards instead.
That is the discounted law, and one pass then serves every strike and maturity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod, sqrt
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.types import Numbers, Scalar
from cubature._graph.expression import Roughness
from cubature._methods.lattice import driven, mirror, payoff
from cubature._methods.lattice.axes import Layout
from cubature._methods.lattice.space import Space
from cubature._methods.lattice.steps import Maps, NormalRules, Splitting, Substep, TreeStep
from cubature._methods.lattice.table import ChildTable
from cubature._models.factors import Point
from cubature._payoffs.claim import Claim
from cubature._problem import averaging
from cubature._problem.grid import GridStep, StepRow
from cubature._problem.operation import Occasion, OfStates, Operation, Step
from cubature._problem.problem import Problem
from cubature._problem.walls import Walls

T = TypeVar("T")

# These are the costs of carrying the law forwards and of the adjoint, in backward passes.
FORWARD_COST = 3
GRADIENT_COST = 4
# A date's kink gets at most so many passes of damping. On an early date the law is narrow, and
# bears fewer than at the maturity.
_DATE_PASSES = 12


@dataclass(frozen=True)
class Blueprint:
    """All that decides what is compiled, besides the problem's shape.

    `capacity` is the room for nodes along each coordinate, and `tree_points` is as in `Sizes`.
    Under the user's transformations, JAX's reverse mode must also know the loops' lengths: the
    number of phases, and the most steps in one. Otherwise those are None.
    """

    capacity: tuple[int, ...]
    tree_points: int | None
    most_phases: int | None = None
    most_steps: int | None = None


class Itinerary(NamedTuple):
    """The order in which the adjoint visits the steps.

    A visit k takes the values back over step k, and a visit -1 - k takes the law forward over it.
    A leg is a row of visits within one phase. It is given by its first visit, the one after its
    last, and a step of that phase.
    """

    visits: Int[Numbers, " room"]
    legs: Int[Numbers, "room 3"]
    leg_count: Int[Numbers, ""]


class Inputs(NamedTuple):
    """The numbers that may change without compiling.

    `rows` has a `GridStep` for each step. A phase is a row of steps that share their maps, and is
    given by its first step and their number. Both arrays have spare room at the end.
    """

    layout: Layout
    rules: NormalRules
    rows: Float[Array, "room columns"]
    steps: Int[Array, ""]
    phases: Int[Array, "room 2"]
    phase_count: Int[Array, ""]
    itinerary: Itinerary | None
    table: ChildTable | None


def _repeat(count: Array, most: int | None, body: Callable[[Array, T], T], carry: T) -> T:
    """`body` for 0, ..., count - 1. Given `most`, reverse mode works, in memory about its root."""
    if most is None:
        return jax.lax.fori_loop(0, count, body, carry)
    if most == 1:
        return body(jnp.zeros((), int), carry)

    def one(carry: T, i: Array) -> tuple[T, None]:
        return jax.lax.cond(i < count, body, lambda _, carry: carry, i, carry), None

    def block(carry: T, turns: Array) -> tuple[T, None]:
        return jax.lax.scan(jax.checkpoint(one), carry, turns)[0], None

    size = ceil(sqrt(most))
    blocks = np.arange(ceil(most / size) * size).reshape(-1, size)
    return jax.lax.scan(jax.checkpoint(block), carry, blocks)[0]


def when(wanted: Array | None, change: Callable[[T], T], given: T) -> T:
    """Make the change if it is wanted. None means that it always is."""
    if wanted is None:
        return change(given)
    return jax.lax.cond(wanted, change, lambda unchanged: unchanged, given)


def stacked(count: int, function: Callable[[Array], T]) -> T:
    """The results for 0, ..., count - 1, along a new first axis."""
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(jnp.zeros((), int)))
    return jax.lax.map(function, jnp.arange(count))


def _transposed(linear: Callable[[Array], Array], weights: Array) -> Array:
    _, pull = jax.vjp(linear, jnp.zeros_like(weights))
    return pull(weights)[0]


def _summed(values: Float[Array, "outputs ..."], weights: Array) -> Float[Array, " outputs"]:
    return (values * weights[None]).reshape(len(values), -1).sum(axis=1)


def goes_forward(problem: Problem) -> bool:
    """Whether one forward pass is better than a backward one for each output."""
    many = problem.maturities is not None or prod(problem.shape) > FORWARD_COST
    return many and problem.is_linear


def fits_smoothly(problem: Problem, blueprint: Blueprint) -> bool:
    """Whether exercise between the dates is accounted for."""
    no_jump = problem.roughness > Roughness.JUMP
    return problem.is_american and problem.smooth and no_jump and blueprint.tree_points is None


def _dates_leave_kinks(problem: Problem, blueprint: Blueprint) -> bool:
    """Whether a date leaves a kink or a jump. A second noise hides what a smooth fit leaves."""
    hidden = fits_smoothly(problem, blueprint) and problem.dim > 1
    return problem.nature.stops and not (hidden or problem.nature.mirrored)


def has_kinks(problem: Problem, blueprint: Blueprint) -> bool:
    """Whether any step needs the fine rule."""
    return problem.smooth or _dates_leave_kinks(problem, blueprint)


@dataclass(frozen=True)
class LatticeNodes:
    """The lattice as an operation sees it, when it acts on the values going backwards.

    The operation says what it changes, and this decides how a kink or a wall is put on the nodes.
    They are the points y at the time t, which is one end of the step `row`. The values are those
    of one `output`.
    """

    space: Space
    y: Point
    t: Scalar
    row: StepRow
    output: int | Array
    following: Step | None = None

    @property
    def spot(self) -> Array:
        return self.space.factors.natural(self.y, self.t)[0][0]

    def of(self, function: OfStates, gaps: OfStates | None = None) -> Array:
        space = self.space

        def at(function: OfStates, y: Point) -> Array:
            x, _, shape = space.observed(y, self.t)
            return function(x).reshape(-1, *shape)

        def own_output(y: Point) -> Array:
            found = at(function, y)
            return found if len(found) == 1 else found[self.output][None]

        def kinks(y: Point) -> Array:
            assert gaps is not None
            return at(gaps, y)[:, 0]

        # A function of the state has no kink along the axis of an average.
        crossed = gaps is not None and space.crossing < space.state_dim
        y = self.y[: space.state_dim]
        return payoff.projected(space, y, own_output, kinks if crossed else None)[0]

    def switched(self, values: Array, change: Array, gap: Array | None = None) -> Array:
        axis = self.space.order[self.space.crossing]
        if gap is not None:
            gap = jnp.moveaxis(gap, axis, -1)
        change = self.space.mesh.cut(axis, jnp.moveaxis(change, axis, -1), gap)
        return values + payoff.damped(self.space, jnp.moveaxis(change, -1, axis), _DATE_PASSES)

    def bounded(self, values: Array, walls: Walls, discount: Scalar) -> Array:
        if walls.continuous:
            return mirror.reflected(self.space, self.row, walls.sides, values)
        payment = walls.payment_at(self.spot) * discount
        return self.switched(values, -values + payment, walls.outside(self.spot))


class Sweep:
    """The passes over one lattice, as they are traced.

    In its methods, k numbers a step, and `output` is the entry of the payoff's value that a
    backward pass is for.
    """

    def __init__(self, blueprint: Blueprint, problem: Problem, inputs: Inputs) -> None:
        self.blueprint = blueprint
        self.problem = problem
        self.inputs = inputs
        self.space = Space(problem, blueprint.capacity, inputs.layout)
        self.is_surface = problem.maturities is not None
        self.diffusion: Splitting | TreeStep
        if blueprint.tree_points is None:
            stored = None if inputs.table is None else partial(inputs.table.read, problem)
            kinks = has_kinks(problem, blueprint)
            self.diffusion = Splitting(self.space, inputs.rules, kinks, stored)
            self.last_swept = inputs.steps - 1
        else:
            self.diffusion = TreeStep(self.space, blueprint.tree_points)
            # A tree's last step is taken apart from the rest, in `final`.
            self.last_swept = inputs.steps - 2

    def nodes(self, k: Array, at_end: bool, output: Array | int) -> LatticeNodes:
        """The nodes at one end of step k."""
        row = self.inputs.rows[k]
        step = self.problem.step(row)
        following = None
        if at_end and fits_smoothly(self.problem, self.blueprint):
            following = self.problem.step(self.inputs.rows[k + 1])
        t = step.end if at_end else step.start
        return LatticeNodes(self.space, self.space.nodes, t, row, output, following)

    def substeps(
        self, k: Array, claim: Claim | None = None, output: Array | int = 0
    ) -> list[Substep]:
        """All that step k does, from its end back to its start. The last date is in `final`."""
        problem = self.problem
        row = self.inputs.rows[k]
        is_last = k == self.inputs.steps - 1
        on_date = GridStep(*row).date > 0
        date_acts = on_date & ~is_last
        pays = is_last | (on_date & self.is_surface)
        kinked = (date_acts & _dates_leave_kinks(problem, self.blueprint)) | (pays & problem.smooth)

        def act(occasion: Occasion, operation: Operation, _: None, values: Array) -> Array:
            nodes = self.nodes(k, occasion != Occasion.START, output)
            if claim and nodes.following:
                nodes = replace(nodes, following=nodes.following._replace(claim=claim))
            step = problem.step(row)._replace(claim=claim or problem.claim)
            return operation.backward(occasion, step, nodes, values)

        at_end: list[Substep] = []
        at_start: list[Substep] = []
        for occasion, operation in problem.operations.backwards(self.diffusion.least_left):
            wanted = date_acts if occasion == Occasion.DATE else None
            side = at_start if occasion == Occasion.START else at_end
            side.append(Substep(partial(act, occasion, operation), wanted=wanted))
        substeps = [*at_end, *self.diffusion.substeps(row, kinked), *at_start]
        if not problem.nature.driven:
            return substeps
        late_half = Substep(lambda _, values: self._driver_half(row, values, at_end=True))
        early_half = Substep(lambda _, values: self._driver_half(row, values, at_end=False))
        return [late_half, *substeps, early_half]

    def _driver_half(self, row: StepRow, values: Array, at_end: bool) -> Array:
        step = self.problem.step(row)
        return driven.flow(self.space, step, step.end if at_end else step.start, values)

    def over_steps(self, carry: T, act: Callable[[Maps, Array, T], T], *, backward: bool) -> T:
        """Apply `act(maps, k, carry)` for every step k."""
        inputs = self.inputs
        most_steps = self.blueprint.most_steps

        def over_phase(turn: Array, carry: T) -> T:
            first, count = inputs.phases[inputs.phase_count - 1 - turn if backward else turn]
            maps = self.diffusion.maps(inputs.rows[first])
            count = jnp.minimum(count, self.last_swept + 1 - first)

            def over_step(i: Array, carry: T) -> T:
                k = first + (count - 1 - i if backward else i)
                return act(maps, k, carry)

            if most_steps == 1:
                return when(count > 0, partial(over_step, jnp.zeros((), int)), carry)
            return _repeat(count, most_steps, over_step, carry)

        return _repeat(inputs.phase_count, self.blueprint.most_phases, over_phase, carry)

    def final(self, claim: Claim) -> Float[Array, "outputs ..."]:
        """The values on the nodes from which a backward pass starts."""
        row = self.inputs.rows[self.inputs.steps - 1]
        if isinstance(self.diffusion, Splitting):
            values = payoff.at_maturity(self.space, claim, self.problem.maturity, row)
            return payoff.damped(self.space, values)
        values = self.diffusion.last(row, claim)
        if self.problem.nature.driven:
            # No values lie on the nodes at this step's end, so both halves act at its start.
            for _ in range(2):
                values = self._driver_half(row, values[0], at_end=False)[None]
        return values

    def parity_part(self, claim: Claim, maturity: Scalar) -> Scalar:
        """The worth of the forward contract that `payoff.at_maturity` leaves out of a call."""
        linear = payoff.linear_part(self.space, claim)
        if isinstance(self.diffusion, TreeStep) or payoff.is_known_zero(linear):
            return 0.0

        def forward(t: Scalar) -> Array:
            known = self.space.factors.forward(t)
            assert known is not None
            return jnp.asarray(known[0])

        def part_of_average(row: StepRow) -> Array:
            step = self.problem.step(row)
            return averaging.weighed(step, forward(step.start), forward(step.end))

        if claim.average.size:
            in_use = np.arange(len(self.inputs.rows)) < self.inputs.steps
            mean = jnp.where(in_use, jax.vmap(part_of_average)(self.inputs.rows), 0).sum()
        else:
            mean = forward(maturity)
        return (mean - claim.parameters["strike"]) * linear * self.problem.discount(maturity)

    def step_back(self, claim: Claim, output: Array, maps: Maps, k: Array, values: Array) -> Array:
        for substep in self.substeps(k, claim, output):
            values = when(substep.wanted, substep.given(maps), values)
        return values

    def backward(self, claim: Claim, output: Array, values: Array) -> Array:
        """The values on the nodes at time 0, from those at maturity."""
        values = jnp.broadcast_to(values, self.space.shape)
        return self.over_steps(values, partial(self.step_back, claim, output), backward=True)

    def laws(self) -> Float[Array, "maturities ..."]:
        """Weights on the nodes, with any random discount in them: the transpose of `backward`."""

        def step_forward(
            maps: Maps, k: Array, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            """`due` numbers the next maturity, whose law is overwritten until that is passed."""
            weights, laws, due = carry
            for substep in reversed(self.substeps(k)):
                weights = when(substep.wanted, partial(_transposed, substep.given(maps)), weights)
            passed = self.is_surface & (GridStep(*self.inputs.rows[k]).date > 0)
            return weights, laws.at[due].set(weights), jnp.where(passed, due + 1, due)

        weights = self.space.weights()
        laws = jnp.broadcast_to(weights, (self.problem.maturity_count, *weights.shape))
        start = weights, laws, jnp.zeros((), int)
        _, laws, _ = self.over_steps(start, step_forward, backward=False)
        return laws

    def paid(self, laws: Float[Array, "maturities ..."]) -> Float[Array, " outputs"]:
        """The values under these `laws`."""
        problem = self.problem
        space = self.space
        splits = isinstance(self.diffusion, Splitting)
        on_line = splits and payoff.reads_one_axis(space, problem.claim)
        if on_line:
            crossing = 1 + space.order[space.crossing]
            others = [axis for axis in range(1, laws.ndim) if axis != crossing]
            laws = laws.sum(others, keepdims=True)
        if splits:
            # Damping the law once spares damping the payoff of every strike.
            laws = _transposed(partial(payoff.damped, space), laws)

        def at_maturity(i: Array) -> Array:
            t = problem.maturity
            if problem.maturities is not None:
                # Under a derivative, all maturities move by as much as the last.
                t += (problem.maturities[i] - 1) * jax.lax.stop_gradient(t)

            def price(claim: Claim) -> Array:
                final = payoff.at_maturity(space, claim, t) if splits else self.final(claim)
                return _summed(final, laws[i]) + self.parity_part(claim, t)

            return payoff.by_strike(problem.claim, price, batched=on_line)

        return stacked(len(laws), at_maturity).ravel()

    def with_z(self) -> Array:
        """A backward SDE's Y and Z at the start."""
        claim = self.problem.claim
        values = self.backward(claim, jnp.zeros((), int), self.final(claim)[0])
        return driven.at_start(self.space, values)

    def value(self) -> Float[Array, " outputs"]:
        if goes_forward(self.problem):
            return self.paid(self.laws())

        def price(claim: Claim) -> Array:
            final = self.final(claim)
            values = stacked(len(final), lambda output: self.backward(claim, output, final[output]))
            at_start = _summed(values, self.space.weights())
            return at_start + self.parity_part(claim, self.problem.maturity)

        return payoff.by_strike(self.problem.claim, price)
