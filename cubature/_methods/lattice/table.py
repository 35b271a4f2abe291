"""The children of a user's equation, solved for in a program of their own and kept in a table.

A sweep can solve for them as it goes, and does so under the user's `jit` and for built-in models.
With a table, the ODE solver is compiled once for the equation, and differentiated in forward mode
only. The sweep reads plain arrays, so it compiles once for all equations of a shape.

Each child is stored with its derivatives by the parameters, and read as its Taylor polynomial about
their present values. That has the right value and the right derivatives, so the sweep can be
differentiated in any mode while it holds no ODE solver.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.tracing import replaced
from cubature._core.types import Numbers, Scalar
from cubature._methods.estimate import Readout
from cubature._methods.lattice.axes import Layout
from cubature._methods.lattice.space import Space
from cubature._methods.lattice.steps import MapKey, NormalRules, Splitting
from cubature._methods.paths.execution import room_for
from cubature._models.base import Rates
from cubature._models.factors import Move
from cubature._models.parameters import Parameters, Roles
from cubature._models.sde.lattice.factors import Arrangement, SdeCoordinates
from cubature._models.sde.lattice.scales import Scales
from cubature._models.sde.model import SdeModel
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import GridStep, StepRow
from cubature._problem.parameters import CLAIM, MATURITY, MODEL, Place, places, tables, with_numbers
from cubature._problem.problem import Problem, forward_only

# Each term takes a pass in forward mode. With more of them, reverse mode in the sweep is quicker.
_MOST_TERMS = 16
# If the table would be larger than this, the sweep solves for the children as it goes.
_MOST_BYTES = 2**29
# A table's room for steps grows by this factor, so that few sizes of it compile.
_GROWTH = 16
# Where every step has children of its own, there is room for so many steps at least.
_LEAST_ROOM_IF_VARYING = 64

# A term is a product of one or two of the entries that move, each given by its index among them.
_Term: TypeAlias = tuple[int, ...]
# Arrays are keyed by their index in `_numbers`.
_Numbered: TypeAlias = dict[int, Numbers]
_Moves: TypeAlias = dict[MapKey, list[Move]]


def _numbers(problem: Problem) -> list[tuple[Place, Array]]:
    """All that children may depend on: every number but the claim's, as nodes follow a barrier."""
    found = []
    for k, table in enumerate(tables(problem)[:CLAIM]):
        # The model's numbers keep their order, since an `Outline` gives them other names.
        keys = list(table) if k == MODEL else sorted(table)
        found += [(Place(k, key), table[key]) for key in keys]
    return found


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Taylor:
    """One array's polynomial, in a slot for each step that is stored.

    `coefficients` is None if they are all zero.
    """

    value: Float[Numbers, "slots ..."]
    coefficients: Float[Numbers, "slots terms ..."] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChildTable:
    """`moves` has a `_Taylor` in the place of each array. `moving` indexes the `_numbers`.

    A slot serves the steps from its start on. The fine rule has slots of its own, since most steps
    never need it.
    """

    usual_starts: Float[Numbers, " slots"]
    fine_starts: Float[Numbers, " slots"]
    moves: _Moves
    moving: tuple[int, ...] = field(metadata={"static": True})
    terms: tuple[_Term, ...] = field(metadata={"static": True})

    def read(self, problem: Problem, row: StepRow, key: MapKey) -> list[Move]:
        _, fine = key
        starts = self.fine_starts if fine else self.usual_starts
        slot = jnp.count_nonzero(starts <= GridStep(*row).start) - 1
        numbers = [value for _, value in _numbers(problem)]
        entries = [entry for i in self.moving for entry in jnp.ravel(numbers[i])]
        # These are zero, and only their derivatives count.
        shifts = [entry - jax.lax.stop_gradient(entry) for entry in entries]
        powers = [jnp.prod(jnp.array([shifts[i] for i in term])) for term in self.terms]

        def in_slot(array: Numbers) -> Array:
            return jax.lax.dynamic_index_in_dim(array, slot, keepdims=False)

        def evaluated(taylor: _Taylor) -> Array:
            value = in_slot(taylor.value)
            if taylor.coefficients is None:
                return value
            return value + jnp.tensordot(jnp.array(powers), in_slot(taylor.coefficients), 1)

        return jax.tree.map(evaluated, self.moves[key], is_leaf=lambda a: isinstance(a, _Taylor))


@kernel(static=2, nested=False)
def _children(
    capacity: tuple[int, ...],
    kinks: bool,
    problem: Problem,
    layout: Layout,
    rules: NormalRules,
    row: StepRow,
    directions: list[_Numbered],
) -> tuple[_Moves, _Moves | None]:
    """The moves of one step, and their derivative in all these directions, one after another."""
    numbers = _numbers(problem)

    def children(changed: _Numbered) -> _Moves:
        by_place = {numbers[i][0]: jnp.asarray(value) for i, value in changed.items()}
        space = Space(with_numbers(problem, by_place), capacity, layout)
        return Splitting(space, rules, kinks).children(row)

    def with_derivative(order: int, changed: _Numbered) -> tuple[_Moves, _Moves]:
        if order == 0:
            moves = children(changed)
            return moves, moves
        lower = partial(with_derivative, order - 1)
        (moves, _), (_, derivative) = jax.jvp(lower, (changed,), (directions[order - 1],))
        return moves, derivative

    if not directions:
        return children({}), None
    return with_derivative(len(directions), {i: numbers[i][1] for i in directions[0]})


def _moving(problem: Problem, names: Iterable[str]) -> list[int]:
    """Which of the `_numbers` have one of these names, and move the children.

    The initial state does not, as it only says where the value is read. Of the operations' numbers
    only a barrier's do.
    """
    operations = enumerate(problem.operations.each, MATURITY + 1)
    owners = {MODEL, MATURITY} | {k for k, operation in operations if operation.nature.walls}
    initial = problem.model.parameters.roles.initial
    named = places(problem)
    chosen = {place for name in names if name not in initial for place in named[name]}
    return [
        i
        for i, (place, _) in enumerate(_numbers(problem))
        if place in chosen and place.table in owners
    ]


def _terms(problem: Problem, readout: Readout, values: dict[int, np.ndarray]) -> tuple[_Term, ...]:
    """The products of these numbers' entries that the readout's derivatives need."""
    number_of_entry = [i for i, value in values.items() for _ in range(value.size)]
    twice = _moving(problem, readout.second_order)
    linear = [(entry,) for entry in range(len(number_of_entry))]
    curved = [entry for entry, i in enumerate(number_of_entry) if i in twice]
    return *linear, *combinations_with_replacement(curved, 2)


def _unit_directions(values: dict[int, np.ndarray]) -> Iterator[_Numbered]:
    """For each entry of these numbers in turn, the direction in which it alone moves."""
    for i, value in values.items():
        for entry in np.ndindex(value.shape):
            direction = {j: np.zeros(other.shape) for j, other in values.items()}
            direction[i][entry] = 1.0
            yield dict(direction)


class _Slots(NamedTuple):
    """The rows of the steps whose children are stored, and the room that is compiled for them."""

    rows: np.ndarray
    needs_fine: np.ndarray
    usual_room: int
    fine_room: int

    @classmethod
    def of(cls, problem: Problem, rows: np.ndarray, phase_starts: np.ndarray) -> "_Slots":
        if problem.model.traits().autonomous:
            room = room_for(len(phase_starts), 1, _GROWTH)
            return cls(rows[phase_starts], np.ones(len(phase_starts), bool), room, room)
        # A kink arises on a date, and at the maturity.
        needs_fine = np.array(GridStep(*rows.T).date > 0)
        needs_fine[-1] = True
        usual_room = room_for(len(rows), _LEAST_ROOM_IF_VARYING, _GROWTH)
        fine_room = room_for(len(rows[needs_fine]), 1, _GROWTH)
        return cls(rows, needs_fine, usual_room, fine_room)

    def room(self, fine: bool) -> int:
        return self.fine_room if fine else self.usual_room

    def starts(self, fine: bool) -> np.ndarray:
        """Spare slots start at infinity, so that no step reads them."""
        starts = GridStep(*(self.rows[self.needs_fine] if fine else self.rows).T).start
        return np.pad(starts, (0, self.room(fine) - len(starts)), constant_values=np.inf)


def _taylor(room: int, terms: tuple[_Term, ...], *parts: np.ndarray) -> _Taylor:
    """From an array's value and its derivative for each term, for one slot after another."""
    shape = parts[0].shape
    table = np.zeros((room, 1 + len(terms), *shape))
    table.reshape(-1, *shape)[: len(parts)] = parts
    coefficients = table[:, 1:]
    for k, term in enumerate(terms):
        is_square = len(term) == 2 and term[0] == term[1]
        if is_square:
            coefficients[:, k] /= 2
    return _Taylor(table[:, 0], coefficients if coefficients.any() else None)


def tabulated(
    problem: Problem,
    readout: Readout,
    *,
    capacity: tuple[int, ...],
    layout: Layout,
    rules: NormalRules,
    kinks: bool,
    branches: int,
    rows: np.ndarray,
    phase_starts: np.ndarray,
) -> ChildTable | None:
    """The table for the steps in `rows`, or None where it would not serve.

    `branches` counts a node's children by the usual rules.
    """
    numbers = _numbers(problem)
    values = {i: np.asarray(numbers[i][1]) for i in _moving(problem, readout.names(problem))}
    terms = _terms(problem, readout, values)
    slots = _Slots.of(problem, rows, phase_starts)
    of_a_node = slots.usual_room * branches + slots.fine_room * len(rules.fine.nodes)
    floats = prod(capacity) * of_a_node * problem.dim * (1 + len(terms))
    if len(terms) > _MOST_TERMS or 8 * floats > _MOST_BYTES:
        return None

    if not problem.claim.average.size:
        # One program serves all payoffs of the final state.
        problem = replaced(problem, claim=OnCoordinate.above(0.0))
    solve = partial(_children, capacity, kinks, forward_only(problem), layout)
    units = list(_unit_directions(values))
    passes = [[units[entry] for entry in term] for term in terms] or [[]]
    # Children of no weight are not followed, so the same program can skip the fine rule's.
    no_weights = np.zeros_like(rules.fine.weights)
    without_fine = rules._replace(fine=rules.fine._replace(weights=no_weights))

    parts: dict[MapKey, list[list[Move]]] = defaultdict(list)
    for row, needs_fine in zip(slots.rows, slots.needs_fine, strict=True):
        own_rules = rules if needs_fine else without_fine
        results = jax.device_get([solve(own_rules, row, directions) for directions in passes])
        moves, _ = results[0]
        derivatives = [derivative for _, derivative in results if derivative is not None]
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(derivatives)):
            # Such a derivative would spoil the value too, and hide what is at fault.
            return None
        for factor, fine in moves:
            if needs_fine or not fine:
                parts[factor, fine] += [each[factor, fine] for each in (moves, *derivatives)]

    polynomials = {
        (factor, fine): jax.tree.map(partial(_taylor, slots.room(fine), terms), *own)
        for (factor, fine), own in parts.items()
    }
    return ChildTable(slots.starts(False), slots.starts(True), polynomials, tuple(values), terms)


class Outline(eqx.Module):
    """What is left of a user's equation once its children are in a table. It stands for a `Model`.

    A sweep then needs only a start, a rate and the axes. Those are alike in all equations of one
    shape, once the parameters have their numbers in the model's order for names.
    """

    parameters: Parameters
    names: tuple[str, ...] = eqx.field(static=True)
    arrangement: Arrangement = eqx.field(static=True)

    @classmethod
    def of(cls, model: SdeModel) -> Self | None:
        """None if its start or its rate is a function."""
        if model.equation.has("start") or model.equation.has("rate"):
            return None
        table = model.parameters.table
        roles = model.parameters.roles
        number = {name: str(k) for k, name in enumerate(table)}
        initial = tuple(number[name] for name in roles.initial)
        correlation = number.get(roles.correlation or "")
        numbered = {number[name]: value for name, value in table.items()}
        return cls(
            parameters=Parameters(
                numbered, Roles(initial, None, correlation, rate=number[roles.rate])
            ),
            names=("",) * len(model.names),
            arrangement=Arrangement.of(model.flows()),
        )

    def start(self) -> Array:
        initial = self.parameters.roles.initial
        return jnp.concatenate([jnp.ravel(self.parameters[name]) for name in initial])

    def during(self, start: Scalar, end: Scalar) -> Self:
        return self

    def forward_only(self) -> Self:
        return self

    def rates(self) -> Rates:
        return Rates(self.parameters[self.parameters.roles.rate])

    def factors(self, frame: Scales) -> SdeCoordinates:
        return SdeCoordinates(self.arrangement, frame)
