"""The backward pass over a recombined tree, for derivatives and for early exercise.

The nodes stay where they are. Their values are carried back through a polynomial on each patch,
which is the adjoint of differentiating the weights through the moment equations.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.special import normal_tail, root
from cubature._core.tracing import is_traced, replaced
from cubature._methods import clouds
from cubature._methods.clouds import Level, Shape
from cubature._methods.grid import Grid
from cubature._methods.problem import Dynamics, Problem
from cubature._models.base import State
from trees import _fit, _monomials
from trees._branching import expand, map_children
from trees._compile import apart, kernel


class Block(NamedTuple):
    """Some nodes of a recombined level."""

    row: Any  # the step that leaves them
    states: Any  # with twins
    operator: Any
    patch: Any
    label: Any  # the patches of their children; None before maturity
    boxes: Any  # of those patches


def _held(
    shape: Shape, dynamics: Dynamics, fixed: Problem, row: Array, state: State, below: Any
) -> Array:
    """The values of nodes and their twins, from the polynomials of the level below."""
    table, boxes, label = below
    chart = Dynamics(fixed)  # the polynomials' coordinates must not move with the parameters

    def weighted(child: State, weight: Array, patch: Array) -> Any:
        child = apart(child)
        x = clouds.locate(chart, row, child).reshape(fixed.dim, -1, len(patch))
        held = _fit.evaluate(
            table, boxes, jnp.where(patch[None, None] < 0, 0, x), patch, shape.degree
        )
        held = jnp.where(patch[None, None] < 0, 0, held).reshape(len(held), -1)
        gain = dynamics.gain(row, child, held) if fixed.exercises else None
        return held * weight[None], gain, weight[None]

    branching = dynamics.branching(shape.rules(fixed)[0])
    held, gain, weight = apart(map_children(branching, weighted, row, state, label))
    if gain is not None:
        held += weight * (_soft_positive_part(gain, weight) if shape.soft else gain.clip(0))
    return held.sum(axis=0)


def _soft_positive_part(gain: Array, weight: Array) -> Array:
    """max(gain, 0), blurred over about one branch by a kernel whose bias is of order h^2.

    On a tree the sharp maximum has a staircase for a derivative.
    """
    mean = (weight * gain).sum(axis=0, keepdims=True) / weight.sum(axis=0, keepdims=True)
    width = 0.5 * root((weight * (gain - mean) ** 2).sum(axis=0, keepdims=True))
    blurred = width > 1e-12 * jnp.abs(mean)
    u = gain / jnp.where(blurred, width, 1.0)
    soft = gain * normal_tail(-u) + width * jnp.exp(-(u**2) / 2) / np.sqrt(8 * np.pi)
    return jnp.where(blurred, soft, gain.clip(0))


def _part(
    shape: Shape, fixed: Problem, patches: int, block: Block, problem: Problem, table: Any
) -> Array:
    """What one block of nodes adds to its level's coefficients."""
    dynamics, states = Dynamics(problem), block.states
    state = clouds.unstack(dynamics, states.reshape(len(states), -1))
    if block.label is None:
        values = clouds.last_values(shape, dynamics, block.row, state)
    else:
        values = _held(shape, dynamics, fixed, block.row, state, (table, block.boxes, block.label))
    return _fit.coefficients(
        block.operator, values.reshape(-1, *states.shape[1:]), block.patch, patches
    )


@kernel(static=1)
def _add(
    shape: Shape, fixed: Problem, block: Block, problem: Problem, table: Any, total: Array
) -> Array:
    return total + jax.checkpoint(partial(_part, shape, fixed, len(total)))(block, problem, table)


@kernel(static=1, nested=False)
def _add_adjoint(
    shape: Shape, fixed: Problem, block: Block, table: Any, weight: Array, total: Any
) -> Any:
    """`total`, plus the block's derivatives by the problem and by the table below."""
    _, pull = jax.vjp(partial(_part, shape, fixed, len(weight), block), fixed, table)
    return jax.tree.map(lambda a, b: a + b if b.dtype.kind == "f" else a, total, pull(weight))


@kernel(static=1)
def _crown(shape: Shape, fixed: Problem, top: Any, problem: Problem, table: Array) -> Array:
    """The value at the root: the levels that were left whole move with the parameters."""
    dynamics, (rows, *patches) = Dynamics(problem), top
    state, weight, branching = (
        dynamics.start(),
        jnp.ones(1),
        dynamics.branching(shape.rules(fixed)[0]),
    )
    for row in rows[:-1]:
        state, conditional = apart(expand(branching, row, state))
        weight = jnp.tile(weight, branching.size) * conditional
    return _held(shape, dynamics, fixed, rows[-1], state, (table, *patches)) @ weight


@kernel(static=1)
def _crown_adjoint(shape: Shape, fixed: Problem, top: Any, table: Array) -> Any:
    value, pull = jax.vjp(partial(_crown, shape, fixed, top), fixed, table)
    return value, jax.tree.map(
        lambda a: a if a.dtype.kind == "f" else jnp.zeros(a.shape), pull(jnp.ones(1))
    )


@kernel(nested=False)
def _place(fixed: Problem, row: Array, states: Array) -> Array:
    dynamics = Dynamics(fixed)
    return clouds.locate(dynamics, row, clouds.unstack(dynamics, states))


class Sweep:
    """The expectation as a function of the problem, near the one that the tree was grown for."""

    def __init__(self, shape: Shape, fixed: Problem, grid: Grid, levels: list[Level]) -> None:
        self.shape, self.fixed, self.legs = shape, jax.device_put(fixed), grid.legs
        self.first = clouds.whole_levels(shape, fixed, grid)
        most = max(level.report.patches for level in levels)
        patches = 512 * 8 ** int(np.ceil(np.log(max(most, 512) / 512) / np.log(8)))
        moments = _monomials.count(fixed.dim, shape.degree)
        self.empty = jnp.zeros((patches, moments, int(np.prod(fixed.claim.shape))))
        self.stages: list[list[Block]] = []  # from maturity back to the crown
        self.label: Any = None  # of the level last added, for the one above it
        self.boxes: Any = None
        for k in range(len(levels) - 1, self.first - 1, -1):
            self._add_stage(levels[k], k)

    def _add_stage(self, level: Level, k: int) -> None:
        assert level.patch is not None
        states = _fit.with_twins(level.states, level.weights, level.patch)
        flat = states.reshape(len(states), -1)
        placed = [
            _place(self.fixed, self.legs[k - 1], *block) for block in clouds.blocks(2048, flat)
        ]
        x = np.concatenate(placed, axis=1)[:, : flat.shape[1]].reshape(states.shape)
        fit = _fit.Fit.of(x, level.weights, level.patch, self.shape.degree)
        size = clouds.block_size(self.shape.rules(self.fixed)[0].size)
        nodes = list(clouds.blocks(size, states, fit.operator, level.patch))
        nodes[-1][1][..., (len(level.patch) - 1) % size + 1 :] = 0  # the filling counts for nothing
        labels: Any = (
            [[None]] * len(nodes) if self.label is None else clouds.blocks(size, self.label)
        )
        self.stages.append(
            [
                Block._make([self.legs[k], *own, *label, self.boxes])
                for own, label in zip(nodes, labels, strict=True)
            ]
        )
        self.label = level.label
        self.boxes = jax.device_put(
            np.pad(fit.boxes, ((0, len(self.empty) - len(fit.boxes)), (0, 0)))
        )

    def _tables(self, problem: Problem) -> list[Any]:
        """None, and then each stage's coefficients."""
        tables: list[Any] = [None]
        for stage in self.stages:
            total = self.empty
            for block in stage:
                total = _add(self.shape, self.fixed, block, problem, tables[-1], total)
            tables.append(total)
        return tables

    @cached_property
    def _fixed_tables(self) -> list[Any]:
        return self._tables(self.fixed)

    def _later(self, problem: Problem) -> Problem:
        """Below the crown nothing depends on the initial state, which makes gamma cheap."""
        start = {name: getattr(self.fixed.model, name) for name in problem.model.initial}
        return replaced(problem, model=problem.model.with_parameters(start))

    def _top(self) -> tuple[Any, ...]:
        return self.legs[: self.first], self.boxes, self.label

    def __call__(self, problem: Problem) -> Array:
        """For any transformation that JAX can apply outside `jit`."""
        later = self._later(problem)
        table = (self._tables(later) if is_traced(later) else self._fixed_tables)[-1]
        return _crown(self.shape, self.fixed, self._top(), problem, table)

    def gradient(self) -> tuple[Array, Problem]:
        """A single output and its derivatives. The same as `jax.grad`, without its overhead."""
        tables = self._fixed_tables
        value, (slopes, weight) = _crown_adjoint(self.shape, self.fixed, self._top(), tables[-1])
        later = jax.tree.map(np.zeros_like, slopes)
        for stage, table in zip(self.stages[::-1], tables[-2::-1], strict=True):
            total = later, None if table is None else self.empty
            for block in stage:
                total = _add_adjoint(self.shape, self.fixed, block, table, weight, total)
            later, weight = total
        start = dict.fromkeys(self.fixed.model.initial, 0.0)
        later = replaced(later, model=later.model.with_parameters(start))
        return value, jax.tree.map(lambda a, b: np.asarray(a) + np.asarray(b), slopes, later)
