"""A problem's states along paths: the scheme's blocks, and then those of each path's `Past`.

One of these holds the time averages, if there are any. If an operation pays, the last is an account
of the path's share in the payoff and of its cash.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Averages, Scalar, State
from cubature._graph.expression import Roughness
from cubature._methods.paths.step import SchemeStep
from cubature._payoffs.claim import Claim, Kinks
from cubature._problem.grid import StepRow
from cubature._problem.operation import Past
from cubature._problem.points import Points, decided
from cubature._problem.problem import Problem
from cubature._problem.walls import Side, Walls
from trees import node_count, widen

NEW_ACCOUNT = np.eye(2, 1)  # the whole share, and no cash


class _WithAccount(Claim):
    """A claim on paths whose `a` ends with their account, with the cash as of the maturity."""

    claim: Claim
    walls: tuple[list[Array], Scalar] | None  # their levels, and whether they are active
    signs: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.claim.shape

    @property
    def kinks(self) -> Kinks:
        return self.claim.kinks

    def value(self, x: Array, a: Averages) -> Array:
        return a[-1:] + a[-2:-1] * self.claim.value(x, a[:-2])

    def term(self, i: int | Array, x: Array, a: Averages) -> Array:
        return a[-1:] * jnp.equal(i, 0) + a[-2:-1] * self.claim.term(i, x, a[:-2])

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        own = self.claim.gaps(i, x, a[:-2])
        if self.walls is None:
            return own
        walls = Walls([*map(Side, self.signs, self.walls[0])], self.walls[1], False)
        return jnp.concatenate([own, walls.gaps(x[0])])

    def movers(self, x: Array, a: Averages) -> Array:
        return x[:1] if self.kinks.roughness == Roughness.SMOOTH else self.claim.movers(x, a[:-2])


def claim_on_paths(problem: Problem) -> Claim:
    """The payoff, as a function of the state and the path's past."""
    if not (nature := problem.nature).pays:
        return problem.claim
    if not nature.walls:
        return _WithAccount({}, problem.claim, None, ())
    sides = nature.walls.at(problem.maturity).sides
    walls = [side.level for side in sides], nature.walls.active
    return _WithAccount({}, problem.claim, walls, tuple(side.sign for side in sides))


def first_past(problem: Problem) -> tuple[np.ndarray, ...]:
    size = problem.claim.average.size
    return (np.zeros((size, 1)),) * bool(size) + (NEW_ACCOUNT,) * problem.nature.pays


class Dynamics:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.past, self.pays = problem, first_past(problem), problem.nature.pays
        self.chart = SchemeStep.usual(problem).fields().chart

    def start(self) -> State:
        return (*self.chart.start(), *map(jnp.asarray, self.past))

    def split(self, state: State) -> tuple[State, Averages]:
        """The scheme's blocks, and the averages."""
        cut = len(state) - len(self.past)
        return state[:cut], state[cut] if self.problem.claim.average.size else state[0][:0]

    def stored(self, state: State) -> State:
        """Without the account, which backward induction settles at every step."""
        return state[:-1] if self.pays else state

    def opened(self, stored: State) -> State:
        """With a new account."""
        return (
            (*stored, widen(jnp.asarray(NEW_ACCOUNT), node_count(stored))) if self.pays else stored
        )

    def unstack(self, states: Float[Array, "dim paths"]) -> State:
        sizes = [len(block) for block in self.stored(self.start())]
        return self.opened(tuple(jnp.split(states, np.cumsum(sizes)[:-1])))

    def observe(self, state: State) -> tuple[Array, Averages]:
        """The natural coordinates and the averages so far."""
        y, a = self.split(state)
        return self.chart.natural(y), a

    def gathered(self, row: StepRow, state: State, moved: State) -> tuple[State, Scalar]:
        """The state after a step that took the scheme's blocks to `moved`, and its own weight."""
        problem, (before, a) = self.problem, self.observe(state)
        past = Past(1.0, a, *(state[-1] if self.pays else ()))
        past = problem.operations.forward(
            problem.step(row), before, self.chart.natural(moved), past
        )
        moved = (*moved, *[past.averages] * bool(len(a)))
        if not self.pays:
            return moved, past.weight * past.share
        return (*moved, jnp.stack(jnp.broadcast_arrays(past.share, past.cash))), past.weight

    def settled(self, child: State, values: Array) -> Array:
        """What the child of an `opened` state is worth to it, given the child's own values."""
        return child[-1][1:] + child[-1][:1] * values if self.pays else values

    def decided(self, row: StepRow, child: State, values: Array) -> Array:
        """The same, after the operations that need backward induction."""
        points = Points(self.observe(child)[0])
        return self.settled(child, decided(self.problem.step(row), points, values))
