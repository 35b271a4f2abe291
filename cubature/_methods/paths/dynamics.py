"""What one step does to a path: the scheme moves it, and the operations add to its past.

A path's state is a tuple of blocks. First come the scheme's own, in its chart. The next holds the
time averages, if there are any. If an operation pays, the last is an account of the path's share in
the payoff and of its cash.
"""

from dataclasses import dataclass, field, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.noise import Noise
from cubature._core.types import Averages, Scalar, State
from cubature._graph.expression import Roughness
from cubature._models.base import Model, Traits
from cubature._models.charts import Chart, Flows
from cubature._payoffs.claim import Claim, Kinks
from cubature._problem.grid import StepRow, times
from cubature._problem.operation import Past
from cubature._problem.problem import Problem
from cubature._problem.walls import Side, Walls
from cubature._schemes.base import Fields
from cubature._schemes.fitted import Stepper
from trees import node_count, widen

# A new account has the whole share, and no cash.
NEW_ACCOUNT = np.array([[1.0], [0.0]])

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SchemeStep:
    """One step of a scheme on a model, which is the only large program that an equation needs.

    It knows no payoff, no method and no number of steps, so they all share its code.
    """

    model: Model
    maturity: Array
    stepper: Stepper = field(metadata=_STATIC)
    traits: Traits = field(metadata=_STATIC)
    order: int = field(metadata=_STATIC)

    @classmethod
    def usual(cls, problem: Problem) -> "SchemeStep":
        scheme = problem.scheme
        return cls(problem.model, problem.maturity, scheme.stepper, scheme.traits, scheme.order)

    @classmethod
    def last(cls, problem: Problem) -> "SchemeStep":
        """The step that ends at the maturity, which smoothing may take by another scheme."""
        return replace(cls.usual(problem), stepper=problem.scheme.last_stepper(problem.smooth))

    def fields(self, row: StepRow | None = None) -> Fields:
        """The vector fields during one step, or else at the start."""
        model = self.model
        if row is not None:
            t, h = times(row, self.maturity)
            model = model.during(t, t + h)
        return Fields(model, self.traits, self.stepper.scheme.ito, self.order)

    def take(
        self, row: StepRow, y: State, weight: Scalar, noise: Noise, all_near: bool | None
    ) -> tuple[State, Scalar]:
        """The next state in the scheme's chart, and the path's weight there.

        `all_near` is as in `Flows`.
        """
        row = materialize(row)
        scheme = self.stepper.scheme
        t, h = times(row, self.maturity)
        fields = self.fields(row)

        def by_scheme(chart: Chart, y: State, noise: Noise) -> tuple[State, Scalar]:
            own = fields._with_chart(chart)
            ratio = scheme.weight(own, h, noise)
            return scheme.step(own, t, h, y, noise), 1.0 if ratio is None else ratio

        if not scheme.ito and isinstance(fields.chart, Flows):
            noise = scheme._with_increments(fields, noise)
            fields.chart.all_near = all_near
            moved, ratio = fields.chart.near_boundary(by_scheme, t, h, y, noise, scheme.splits)
        else:
            moved, ratio = by_scheme(fields.chart, y, noise)
        return materialize(moved), weight * ratio


def _account(a: Averages) -> tuple[Averages, Array, Array]:
    """The true averages, the share and the cash, from rows that end with an account."""
    return a[:-2], a[-2:-1], a[-1:]


class _WithAccount(Claim):
    """A claim on paths whose `a` ends with their account, with the cash as of the maturity."""

    claim: Claim
    # This holds their levels, and whether they are active.
    walls: tuple[list[Array], Scalar] | None
    signs: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.claim.shape

    @property
    def kinks(self) -> Kinks:
        return self.claim.kinks

    def value(self, x: Array, a: Averages) -> Array:
        averages, share, cash = _account(a)
        return cash + share * self.claim.value(x, averages)

    def term(self, i: int | Array, x: Array, a: Averages) -> Array:
        averages, share, cash = _account(a)
        # The cash is counted once, with the first term.
        return jnp.where(jnp.equal(i, 0), cash, 0.0) + share * self.claim.term(i, x, averages)

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        own = self.claim.gaps(i, x, _account(a)[0])
        if self.walls is None:
            return own
        levels, active = self.walls
        walls = Walls(list(map(Side, self.signs, levels)), active, False)
        return jnp.concatenate([own, walls.gaps(x[0])])

    def movers(self, x: Array, a: Averages) -> Array:
        if self.kinks.roughness == Roughness.SMOOTH:
            return x[:1]
        return self.claim.movers(x, _account(a)[0])


def claim_on_paths(problem: Problem) -> Claim:
    """The payoff, as a function of the state and the path's past."""
    nature = problem.nature
    if not nature.pays:
        return problem.claim
    if not nature.walls:
        return _WithAccount({}, problem.claim, None, ())
    sides = nature.walls.at(problem.maturity).sides
    levels = [side.level for side in sides]
    signs = tuple(side.sign for side in sides)
    return _WithAccount({}, problem.claim, (levels, nature.walls.active), signs)


def first_past(problem: Problem) -> tuple[np.ndarray, ...]:
    """The blocks that follow the scheme's, at the start."""
    blocks = []
    if problem.claim.average.size:
        blocks.append(np.zeros((problem.claim.average.size, 1)))
    if problem.nature.pays:
        blocks.append(NEW_ACCOUNT)
    return tuple(blocks)


class Dynamics:
    """Reads and changes the blocks of a problem's states, inside a program."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.past = first_past(problem)
        self.pays = problem.nature.pays
        self.chart = SchemeStep.usual(problem).fields().chart

    def start(self) -> State:
        return (*self.chart.start(), *map(jnp.asarray, self.past))

    def split(self, state: State) -> tuple[State, Averages]:
        """The scheme's blocks, and the averages."""
        cut = len(state) - len(self.past)
        averages = state[cut] if self.problem.claim.average.size else state[0][:0]
        return state[:cut], averages

    def stored(self, state: State) -> State:
        """Without the account, which backward induction settles at every step."""
        return state[:-1] if self.pays else state

    def opened(self, stored: State) -> State:
        """With a new account."""
        if not self.pays:
            return stored
        return (*stored, widen(jnp.asarray(NEW_ACCOUNT), node_count(stored)))

    def unstack(self, states: Float[Array, "dim paths"]) -> State:
        """The `opened` state whose stored blocks lie one under another in this array."""
        sizes = [len(block) for block in self.stored(self.start())]
        return self.opened(tuple(jnp.split(states, np.cumsum(sizes)[:-1])))

    def observe(self, state: State) -> tuple[Array, Averages]:
        """The natural coordinates and the averages so far."""
        y, averages = self.split(state)
        return self.chart.natural(y), averages

    def gathered(self, row: StepRow, state: State, moved: State) -> tuple[State, Scalar]:
        """The state after a step that took the scheme's blocks to `moved`, and its own weight."""
        before, averages = self.observe(state)
        after = self.chart.natural(moved)
        account = state[-1] if self.pays else ()
        past = Past(1.0, averages, *account)
        past = self.problem.operations.forward(self.problem.step(row), before, after, past)
        if len(averages):
            moved = (*moved, past.averages)
        if not self.pays:
            return moved, past.weight * past.share
        return (*moved, jnp.stack(jnp.broadcast_arrays(past.share, past.cash))), past.weight

    def settled(self, child: State, values: Array) -> Array:
        """What the child of an `opened` state is worth to it, given the child's own values."""
        if not self.pays:
            return values
        share = child[-1][:1]
        cash = child[-1][1:]
        return cash + share * values
