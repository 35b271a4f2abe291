"""The backward pass over a recombined tree, for derivatives and for operations that are not linear.

The nodes stay where they are. Their values are carried back through a polynomial on each patch,
which is the adjoint of differentiating the weights through the moment equations. A level's `table`
holds the coefficients of those polynomials.

Throughout, `fixed` is the problem that the tree was grown for, and `problem` is the one to value,
whose parameters may have moved.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel, materialize
from cubature._core.special import normal_tail, root
from cubature._core.tracing import is_traced
from cubature._core.types import Numbers, State
from cubature._methods.derivatives import value_and_slopes
from cubature._methods.estimate import Reversible, Shifts
from cubature._methods.paths import induction
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.execution import room_for
from cubature._methods.paths.simulation import Paths, Simulation, branching, last_values
from cubature._methods.recombination import forward
from cubature._methods.recombination.forward import Generation, Reduction
from cubature._problem.grid import Grid, StepRow
from cubature._problem.parameters import MODEL, Place, with_numbers
from cubature._problem.points import reported
from cubature._problem.problem import Problem
from trees import PatchFit

# The gain from exercise is blurred over this share of its deviation among a node's children, which
# is about their spacing.
_BLUR = 0.5
# A table has room for 512 patches, or 8 times as many, and so on, so that few sizes compile.
_LEAST_PATCHES = 512
_TABLE_GROWTH = 8
# A call of compiled code makes about this many children, and then works within the cache.
_BLOCK = 2**14
# The nodes in a call are a power of two between these.
_BLOCK_NODES = (16, 128)
# Points are given their coordinates this many at a time.
_PLACED = 2048


class _Below(NamedTuple):
    """The patches that some nodes' children fall in."""

    # Its shape is (branches, nodes).
    label: Numbers
    boxes: Array


class _Block(NamedTuple):
    """Some nodes of a recombined level."""

    # This step leaves them.
    row: Numbers
    # Their displaced copies are among these.
    states: Numbers
    operator: Numbers
    patch: Numbers
    # There is none before the maturity.
    below: _Below | None


class _Top(NamedTuple):
    """The first levels, which were left whole and so move with the parameters."""

    rows: Numbers
    below: _Below


def _node_values(
    reduction: Reduction,
    fixed: Problem,
    problem: Problem,
    row: StepRow,
    state: State,
    below: _Below | None,
    table: Array | None,
) -> Array:
    """The values of nodes, from the `table` of the level below, or from the payoff if none is."""
    rule, last = reduction.rules(fixed)
    if below is None and not problem.nature.driven:
        return last_values(problem, last, row, state)

    def valued(child: State, weight: Array, patch: Array) -> tuple[State, Array, Array]:
        if below is None or table is None:
            return child, induction.bsde_at_maturity(problem, child), weight[None]
        child = materialize(child)
        dropped = patch[None, None] < 0
        # The polynomials' coordinates must not move with the parameters.
        x = forward.locate(Dynamics(fixed), row, child).reshape(fixed.dim, -1, len(patch))
        x = jnp.where(dropped, 0, x)
        held = PatchFit.evaluate(table, below.boxes, x, patch, reduction.degree)
        return child, jnp.where(dropped, 0, held).reshape(len(held), -1), weight[None]

    def flat(a: Array) -> Array:
        return a.reshape(len(a), -1)

    labels = np.zeros(rule.size) if below is None else below.label
    stacked = branching(problem, rule).map_children(valued, row, state, labels)
    # Each of these has the axes (rows, branches, nodes).
    states, held, weight = jax.tree.map(lambda a: jnp.moveaxis(a, 0, 1), stacked)
    children = Paths(jax.tree.map(flat, states), weight.ravel())
    held = flat(materialize(held))

    def softly(gain: Array) -> Array:
        return _soft_positive_part(gain.reshape(-1, *weight.shape[1:]), weight).reshape(gain.shape)

    smoothed = last_values(problem, last, row, state) if below is None and problem.smooth else None
    positive_part = softly if reduction.soft else None
    return induction.stepped_back(
        Simulation.inline(problem), rule, row, state, children, held, smoothed, positive_part
    )


def _soft_positive_part(gain: Float[Array, "outputs branches nodes"], weight: Array) -> Array:
    """max(gain, 0), blurred over about one branch by a kernel whose bias is of order h^2.

    On a tree the sharp maximum has a staircase for a derivative.
    """
    mean = (weight * gain).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    width = _BLUR * root((weight * (gain - mean) ** 2).sum(axis=1, keepdims=True))
    # Where the children differ only by rounding, there is nothing to blur.
    blurred = width > 1e-12 * jnp.abs(mean)
    u = gain / jnp.where(blurred, width, 1.0)
    soft = gain * normal_tail(-u) + width * jnp.exp(-(u**2) / 2) / np.sqrt(8 * np.pi)
    return jnp.where(blurred, soft, gain.clip(0))


def _share(
    reduction: Reduction,
    fixed: Problem,
    patches: int,
    block: _Block,
    problem: Problem,
    table: Array | None,
) -> Array:
    """What one block of nodes adds to its level's table, given the table below."""
    states = jnp.asarray(block.states)
    state = Dynamics(problem).unstack(states.reshape(len(states), -1))
    row = jnp.asarray(block.row)
    values = _node_values(reduction, fixed, problem, row, state, block.below, table)
    values = values.reshape(-1, *states.shape[1:])
    return PatchFit.coefficients(block.operator, values, block.patch, patches)


@kernel(static=1)
def _add(
    reduction: Reduction,
    fixed: Problem,
    block: _Block,
    problem: Problem,
    table: Array | None,
    total: Array,
) -> Array:
    share = jax.checkpoint(partial(_share, reduction, fixed, len(total)))
    return total + share(block, problem, table)


@kernel(static=1, nested=False)
def _add_pulled_back(
    reduction: Reduction,
    fixed: Problem,
    block: _Block,
    table: Array | None,
    by_own_table: Array,
    total: tuple[Problem, Array | None],
) -> tuple[Problem, Array | None]:
    """`total`, plus the derivatives through one block by the problem and by the table below."""
    _, pull = jax.vjp(partial(_share, reduction, fixed, len(by_own_table), block), fixed, table)
    return jax.tree.map(lambda a, b: a + b if b.dtype.kind == "f" else a, total, pull(by_own_table))


@kernel(static=1)
def _root_value(
    reduction: Reduction, fixed: Problem, top: _Top, problem: Problem, table: Array | None
) -> Array:
    tree = branching(problem, reduction.rules(fixed)[0])
    state = Dynamics(problem).start()
    weight = jnp.ones(1)
    for row in top.rows[:-1]:
        state, conditional = materialize(tree.expand(row, state))
        weight = jnp.tile(weight, tree.size) * conditional
    found = _node_values(reduction, fixed, problem, top.rows[-1], state, top.below, table) @ weight
    return reported(problem, found) if reduction.with_z else found[: prod(problem.shape)]


@kernel(static=1)
def _root_pulled_back(
    reduction: Reduction, fixed: Problem, top: _Top, table: Array | None
) -> tuple[Array, tuple[Problem, Array]]:
    """The one value, and its derivatives by the problem and by the first table."""
    value, pull = jax.vjp(partial(_root_value, reduction, fixed, top), fixed, table)

    def real(derivative: Array) -> Array:
        return derivative if derivative.dtype.kind == "f" else jnp.zeros(derivative.shape)

    return value, jax.tree.map(real, pull(jnp.ones(1)))


def _blocks(size: int, array: np.ndarray) -> Iterator[np.ndarray]:
    """Slices of the last axis; the final one is filled up with copies of the last node."""
    nodes = array.shape[-1]
    for start in range(0, nodes, size):
        yield array.take(np.minimum(np.arange(start, start + size), nodes - 1), axis=-1)


@kernel(nested=False)
def _place(fixed: Problem, row: Array, states: Array) -> Array:
    dynamics = Dynamics(fixed)
    return forward.locate(dynamics, row, dynamics.unstack(states))


def fitted(
    fixed: Problem, row: StepRow, level: Generation, degree: int
) -> tuple[np.ndarray, PatchFit]:
    """A level's nodes with their displaced copies, and the fit to values there."""
    assert level.patch is not None
    states = PatchFit.displace(level.states, level.weights, level.patch)
    flat = states.reshape(len(states), -1)
    placed = [_place(fixed, row, block) for block in _blocks(_PLACED, flat)]
    x = np.concatenate(placed, axis=1)[:, : flat.shape[1]].reshape(states.shape)
    return states, PatchFit.of(x, level.weights, level.patch, degree)


def _empty_table(reduction: Reduction, fixed: Problem, levels: list[Generation]) -> Array:
    most = max(level.report.patches for level in levels)
    patches = room_for(most, _LEAST_PATCHES, _TABLE_GROWTH)
    rows = prod(fixed.shape)
    if fixed.nature.driven:
        rows += fixed.model.noises
    return jnp.zeros((patches, reduction.moments(fixed), rows))


class BackwardPass(Reversible):
    """The expectation as a function of the problem, near the one that the tree was grown for."""

    def __init__(
        self, reduction: Reduction, fixed: Problem, grid: Grid, levels: list[Generation]
    ) -> None:
        self._reduction = reduction
        self._fixed = jax.device_put(fixed)
        self._empty = _empty_table(reduction, fixed, levels)
        # The blocks of each recombined level, from the maturity back to the top.
        self._stages: list[list[_Block]] = []
        rows = grid.intervals
        first = forward.whole_levels(reduction, fixed, grid)
        below = None
        for k in range(len(levels) - 1, first - 1, -1):
            level = levels[k]
            assert level.patch is not None and level.label is not None
            states, fit = fitted(self._fixed, rows[k - 1], level, reduction.degree)
            self._stages.append(self._stage(rows[k], states, fit, level.patch, below))
            boxes = np.pad(fit.boxes, ((0, len(self._empty) - len(fit.boxes)), (0, 0)))
            below = _Below(level.label, jax.device_put(boxes))
        assert below is not None
        self._top = _Top(rows[:first], below)

    def _stage(
        self,
        row: np.ndarray,
        states: np.ndarray,
        fit: PatchFit,
        patch: np.ndarray,
        below: _Below | None,
    ) -> list[_Block]:
        """One level's nodes, in blocks of one size."""
        fitting = 2 ** int(np.log2(_BLOCK / self._reduction.branches(self._fixed)))
        size = int(np.clip(fitting, *_BLOCK_NODES))
        operators = list(_blocks(size, fit.operator))
        # The copies that fill up the last block count for nothing.
        operators[-1][..., (len(patch) - 1) % size + 1 :] = 0
        belows: list[_Below | None] = [None for _ in operators]
        if below is not None:
            labels = _blocks(size, np.asarray(below.label))
            belows = [_Below(label, below.boxes) for label in labels]
        parts = zip(_blocks(size, states), operators, _blocks(size, patch), belows, strict=True)
        return [_Block(row, *part) for part in parts]

    def _tables(self, problem: Problem) -> list[Array | None]:
        """None for the maturity, and then each stage's table."""
        tables: list[Array | None] = [None]
        for stage in self._stages:
            total = self._empty
            for block in stage:
                total = _add(self._reduction, self._fixed, block, problem, tables[-1], total)
            tables.append(total)
        return tables

    @cached_property
    def _fixed_tables(self) -> list[Array | None]:
        return self._tables(self._fixed)

    def _started(self, problem: Problem, like: Problem) -> Problem:
        """With the initial state of another. Below the top, nothing depends on it."""
        start = {Place(MODEL, name): like.model.parameters[name] for name in self.anchors(like)}
        return with_numbers(problem, start)

    def __call__(self, problem: Problem) -> Array:
        """For any transformation that JAX can apply outside `jit`."""
        later = self._started(problem, self._fixed)
        tables = self._tables(later) if is_traced(later) else self._fixed_tables
        return _root_value(self._reduction, self._fixed, self._top, problem, tables[-1])

    def forward_cost(self, problem: Problem) -> float:
        return 1 / (2 * prod(problem.shape) - 1)

    def anchors(self, problem: Problem) -> tuple[str, ...]:
        return problem.model.parameters.roles.initial

    def gradient(
        self, moved: Callable[[Shifts], Problem], shifts: Shifts
    ) -> tuple[Array, Shifts, Callable[[Problem], Array]]:
        """For one output, calling each block's `vjp` from here is twice as quick as `jacrev`."""
        problem = moved(shifts)
        if is_traced(problem) or prod(problem.shape) > 1:
            value, slopes = value_and_slopes(lambda s: self(moved(s)), shifts, reverse=True)
            return value, slopes, self

        def real_leaves(shifts: Shifts) -> list[Array]:
            return [1.0 * leaf for leaf in jax.tree.leaves(moved(shifts))]

        value, by_problem = self._pulled_back()
        _, pull = jax.vjp(real_leaves, shifts)
        (slopes,) = pull(jax.tree.leaves(by_problem))
        return value, jax.tree.map(lambda a: a[None], slopes), self

    def _pulled_back(self) -> tuple[Array, Problem]:
        """The one value, and its derivative by every leaf of the problem, block by block."""
        tables = self._fixed_tables
        value, (through_top, by_table) = _root_pulled_back(
            self._reduction, self._fixed, self._top, tables[-1]
        )
        zeros = jax.tree.map(np.zeros_like, through_top)
        through_stages = zeros
        by_own_table: Array | None = by_table
        for stage, table in zip(reversed(self._stages), reversed(tables[:-1]), strict=True):
            total = (through_stages, None if table is None else self._empty)
            for block in stage:
                total = _add_pulled_back(
                    self._reduction, self._fixed, block, table, by_own_table, total
                )
            through_stages, by_own_table = total
        return value, jax.tree.map(np.add, through_top, self._started(through_stages, zeros))
