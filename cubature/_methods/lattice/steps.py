"""The diffusion over one step, as a product of linear maps on the nodes' values.

Each map takes every node to its children, reads the values there by interpolation, and adds them
up with their weights. That is one level of a cubature tree, recombined on the same nodes. A phase
is a row of steps of one length. They share their children, which are therefore placed among the
nodes only once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.noise import Quadrature
from cubature._core.tracing import replaced
from cubature._core.types import Numbers, State
from cubature._methods.lattice.space import InCell, Space
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.rules import rules
from cubature._methods.paths.simulation import branching, last_values
from cubature._models.factors import Move, Stage
from cubature._payoffs.claim import Claim
from cubature._problem import averaging
from cubature._problem.grid import StepRow, times
from cubature._problem.operation import Linearity

T = TypeVar("T")

# Branches are summed in groups of this size. XLA vectorises no longer sum over several axes, and
# so many fit the cache.
_GROUP = 8
# Up to so many branches still go together, which spares a loop for the usual rule of a whole step.
_FEW = 10


class NormalRules(NamedTuple):
    """Rules for the standard normal.

    `half` serves a factor that takes half of the step, twice, and `whole` one that takes all of it.
    `fine` serves the first use after a kink, and its nodes are as close as the lattice's.
    `half_to_fine` interpolates from the nodes of the first rule to those of the last.
    """

    half: Quadrature
    whole: Quadrature
    fine: Quadrature
    half_to_fine: Float[Numbers, "fine half"]


class _Placed(NamedTuple):
    """A `Move`, with its children placed in the cells of the mesh."""

    cells: list[InCell | None]
    weight: Array


# This names a factor, and says whether its rule is the fine one.
MapKey: TypeAlias = tuple[int, bool]
Map: TypeAlias = list[_Placed]
Maps: TypeAlias = dict[MapKey, Map]
# This looks up the moves of a factor on a step, where they were worked out beforehand.
StoredMoves: TypeAlias = Callable[[StepRow, MapKey], list[Move]]


class Substep(NamedTuple):
    """One thing that a step does to the values, on the way from its end back to its start.

    If it has a `key`, then `apply` takes that one of the phase's maps and the values, and depends
    on nothing else. Otherwise it takes None and the values. `wanted` says whether this step does
    it, and is None if every step does.
    """

    apply: Callable[..., Array]
    key: MapKey | None = None
    wanted: Array | None = None

    def given(self, maps: Maps) -> Callable[[Array], Array]:
        return partial(self.apply, None if self.key is None else maps[self.key])


def _placed(space: Space, move: Move) -> _Placed:
    return _Placed(materialize(space.cells(move.to)), materialize(move.weight))


def _joined(usual: T, fine: T) -> T:
    """The branches of both rules together. Where they all end alike, one branch stands for all."""
    return jax.tree.map(lambda a, b: a if len(b) == 1 else jnp.concatenate([a, b]), usual, fine)


def _parted(both: T, fine_points: int) -> tuple[T, T]:
    """The inverse of `_joined`."""
    usual = jax.tree.map(lambda a: a[: max(len(a) - fine_points, 1)], both)
    fine = jax.tree.map(lambda a: a[-fine_points:], both)
    return usual, fine


def _in_groups(mean: Callable[[T, Array], Array], children: T, weight: Array) -> Array:
    """The sum of `mean(children, weight)` over groups of branches. Spare ones get no weight."""
    branches = max(map(len, jax.tree.leaves(children)))
    if branches <= _FEW:
        return mean(children, weight)
    groups = ceil(branches / _GROUP)
    size = ceil(branches / groups)

    def grouped(array: Array, mode: str = "edge") -> Array:
        if len(array) < branches:
            return jnp.broadcast_to(array, (groups, *array.shape))
        margin = [(0, groups * size - branches)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, margin, mode).reshape(groups, size, *array.shape[1:])

    by_group = jax.tree.map(grouped, children), grouped(weight, "constant")
    return jax.lax.map(lambda group: mean(*materialize(group)), by_group).sum(axis=0)


def _mean(space: Space, values: Array, placed: _Placed) -> Array:
    """For each node, the weighted sum of the values at its children."""
    cells, weight = placed
    moving = [along_axis[0] for along_axis in cells if along_axis is not None]
    if all(len(cell) == 1 for cell in moving):
        # All branches end alike.
        weight = weight.sum(axis=0, keepdims=True)
    if len(moving) > 1:
        return _in_groups(partial(space.mesh.mean, values), cells, weight)
    return space.mesh.mean(values, cells, weight)


def _applied(space: Space, linear: Map, values: Array) -> Array:
    means = (_mean(space, values, placed) for placed in linear)
    return materialize(sum(means, jnp.zeros(space.shape)))


def _applied_once(
    space: Space, moves: list[Move], values: Array, completed: Callable[[Move], Move]
) -> Array:
    """Apply a map that no other step shares. Its children are placed only as they are needed.

    `completed` adds the coordinates that the moves lack.
    """

    def mean(to: Sequence[Array | None], weight: Array) -> Array:
        return _mean(space, values, _placed(space, completed(Move(to, weight))))

    total = jnp.zeros(space.shape)
    for to, weight in moves:
        total += _in_groups(mean, to, weight) if len(space.shape) > 1 else mean(to, weight)
    return materialize(total)


class Splitting:
    """Strang's product of the model's factors, from the end of the step back to its start.

    Its stages are numbered in that order, and stage k applies the factor `stage_factors[k]`. The
    first `halves` of them take half of the step, and come again in reverse after the others.
    """

    # The sweep must drive the operations from this linearity on, which is all of them.
    least_left = Linearity.LINEAR

    def __init__(
        self, space: Space, rules: NormalRules, kinks: bool, stored: StoredMoves | None = None
    ) -> None:
        self.space = space
        self.problem = space.problem
        self.rules = rules
        self.stored = stored
        factors = space.factors
        self.halves = 0 if factors.commute else factors.count - 1
        self.stage_factors = [*range(factors.count), *reversed(range(self.halves))]
        # So many stages, from the first, may need the fine rule.
        self.fine_stages = factors.spot_factors if kinks else 0
        self.shares_maps = factors.autonomous and not self.problem.claim.average.size

    def _by_branch(self, numbers: Numbers) -> Array:
        return jnp.reshape(numbers, (-1,) + (1,) * len(self.space.shape))

    def _is_half(self, k: int) -> bool:
        return self.stage_factors[k] < self.halves

    def _interpolates(self, k: int, finenesses: tuple[bool, ...]) -> bool:
        return True in finenesses and self.space.factors.interpolates(self.stage_factors[k])

    def _stage(self, row: StepRow, k: int, finenesses: tuple[bool, ...]) -> Stage:
        """Stage k, with the branches of all the rules that are asked for."""
        t, h = times(row, self.problem.maturity)
        usual = self.rules.half if self._is_half(k) else self.rules.whole
        chosen = [self.rules.fine if fine else usual for fine in finenesses]
        if self._interpolates(k, finenesses):
            chosen = [self.rules.half]
        return Stage(
            start=t + h / 2 if k < self.halves else t,
            length=h / 2 if self._is_half(k) else h,
            step=h,
            middle=t + h / 2,
            z=self._by_branch(jnp.concatenate([rule.nodes for rule in chosen])),
            weight=self._by_branch(jnp.concatenate([rule.weights for rule in chosen])),
        )

    def _interpolated(self, move: Move) -> Move:
        """The fine rule's children, on the polynomial through the usual ones."""
        to = jax.tree.map(lambda ends: jnp.tensordot(self.rules.half_to_fine, ends, 1), move.to)
        return Move(to, self._by_branch(self.rules.fine.weights))

    def _solved(
        self, row: StepRow, wanted: dict[int, tuple[bool, ...]]
    ) -> dict[MapKey, list[Move]]:
        """The moves of some stages, by the usual rule (False) or the fine one (True), or by both.

        Made as one, those of both rules take half as long to compile.
        """
        space = self.space
        stages = {self.stage_factors[k]: self._stage(row, k, wanted[k]) for k in wanted}
        made = space.factors.all_moves(stages, space.nodes[: space.state_dim])
        found = {}
        for k, finenesses in wanted.items():
            factor = self.stage_factors[k]
            moves = made[factor]
            if self._interpolates(k, finenesses):
                usual_moves = moves
                fine_moves = [self._interpolated(moves[0])]
            elif len(finenesses) == 1:
                usual_moves = fine_moves = moves
            else:
                usual_moves, fine_moves = _parted(moves, len(self.rules.fine.nodes))
            for fine in finenesses:
                found[factor, fine] = fine_moves if fine else usual_moves
        return found

    def children(self, row: StepRow) -> dict[MapKey, list[Move]]:
        """The moves of every factor, by each rule that it may need."""
        # The first stages have the numbers of their factors.
        wanted: dict[int, tuple[bool, ...]] = {
            k: (False, True) if k < self.fine_stages else (False,)
            for k in range(self.space.factors.count)
        }
        if self.stored is None:
            return self._solved(row, wanted)
        return {(k, fine): self.stored(row, (k, fine)) for k in wanted for fine in wanted[k]}

    def _moves(self, row: StepRow, k: int, fine: bool) -> list[Move]:
        key = self.stage_factors[k], fine
        if self.stored is None:
            return self._solved(row, {k: (fine,)})[key]
        return self.stored(row, key)

    def _with_averages(self, row: StepRow, k: int, move: Move) -> Move:
        """The forecasts move with the integrand, by the weight that its later values get."""
        if not self.problem.claim.average.size:
            return move
        space = self.space
        t, h = times(row, self.problem.maturity)
        nodes = space.nodes[: space.state_dim]
        ends = [node if to is None else to for to, node in zip(move.to, nodes, strict=True)]
        # The whole step's time passes in its earliest stage, so the changes add up to the step's.
        earliest = k == len(self.stage_factors) - 1
        before = space.integrand(nodes, t if earliest else t + h)
        after = space.integrand(ends, t + h)
        share = averaging.share_to_come(self.problem.step(row))
        forecasts = [
            forecast + share * materialize(new - old)
            for forecast, old, new in zip(space.nodes[len(nodes) :], before, after, strict=True)
        ]
        return Move([*move.to, *forecasts], move.weight)

    def maps(self, row: StepRow) -> Maps:
        """What the steps of a phase share, given the row of any of them."""
        if not self.shares_maps:
            return {}
        moves = self.children(row)
        maps: Maps = {}
        for factor in range(self.space.factors.count):
            if (factor, True) not in moves:
                maps[factor, False] = [_placed(self.space, move) for move in moves[factor, False]]
                continue
            # Placed as one, the children of both rules take half as long to compile.
            both = _joined(moves[factor, False], moves[factor, True])
            placed = [_placed(self.space, move) for move in both]
            usual, fine = _parted(placed, len(self.rules.fine.nodes))
            maps[factor, True] = fine
            maps[factor, False] = jax.tree.map(materialize, usual)
        return maps

    def _substep(self, row: StepRow, k: int, fine: bool, wanted: Array | None) -> Substep:
        if self.shares_maps:
            return Substep(partial(_applied, self.space), (self.stage_factors[k], fine), wanted)

        def apply(_: None, values: Array) -> Array:
            completed = partial(self._with_averages, row, k)
            return _applied_once(self.space, self._moves(row, k, fine), values, completed)

        return Substep(apply, wanted=wanted)

    def substeps(self, row: StepRow, kinked: Array) -> list[Substep]:
        """They are all linear. `kinked` says whether the values hold a kink."""
        found = []
        for k in range(len(self.stage_factors)):
            if k < self.fine_stages:
                found.append(self._substep(row, k, fine=True, wanted=kinked))
                found.append(self._substep(row, k, fine=False, wanted=~kinked))
            else:
                found.append(self._substep(row, k, fine=False, wanted=None))
        return found


class TreeStep:
    """Any scheme's step at once, with all the branches of its tree."""

    # The branches carry the linear operations, and the sweep must drive the others.
    least_left = Linearity.AFFINE

    def __init__(self, space: Space, points: int) -> None:
        self.space = space
        self.problem = space.problem
        linear = self.problem.operations.without(lambda nature: nature.linearity >= self.least_left)
        self.dynamics = Dynamics(replaced(self.problem, operations=linear))
        self.rule, self.last_rule = rules(self.problem, points)

    def _states(self, row: StepRow) -> State:
        """The nodes at the start of a step, in the scheme's chart."""
        step = self.problem.step(row)
        x, forecasts, _ = self.space.observed(self.space.nodes, step.start)
        state = tuple(self.dynamics.chart.place(x))
        if len(forecasts):
            return (*state, averaging.so_far(step, x, forecasts))
        return state

    def last(self, row: StepRow, claim: Claim) -> Float[Array, "outputs ..."]:
        """The values before the last step, which is taken as on a tree."""
        operations = self.problem.operations.without(lambda nature: nature.driven)
        problem = replaced(self.problem, claim=claim, operations=operations)
        states = Dynamics(problem).opened(self._states(row))
        return last_values(problem, self.last_rule, row, states).reshape(-1, *self.space.shape)

    def maps(self, row: StepRow) -> Maps:
        return {}

    def substeps(self, row: StepRow, kinked: Array) -> list[Substep]:
        space = self.space
        step = self.problem.step(row)

        def on_lattice(state: State, weight: Array) -> tuple[list[Array], Array]:
            x, averages = self.dynamics.observe(state)
            y = space.factors.place(list(x), step.end)
            return [*y, *averaging.forecasts(step, x, averages)], weight

        def apply(_: None, values: Array) -> Array:
            tree = branching(self.dynamics.problem, self.rule)
            children = tree.map_children(on_lattice, row, self._states(row))
            to, weight = jax.tree.map(lambda a: a.reshape(-1, *space.shape), children)
            return _applied_once(space, [Move(to, weight)], values, lambda move: move)

        return [Substep(apply)]
