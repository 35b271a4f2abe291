"""The backward pass over a recombined tree, for derivatives and for early exercise.

The nodes stay where they are. Their values are carried back through a polynomial on each patch,
which is the adjoint of differentiating the weights through the moment equations.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import replaced
from cubature._methods import clouds
from cubature._methods.clouds import Level, Shape
from cubature._methods.grid import Grid
from cubature._methods.problem import Dynamics, Problem
from cubature._models.base import State
from trees import _fit, _monomials
from trees._branching import expand, map_children
from trees._compile import kernel


def _held(shape: Shape, dynamics: Dynamics, fixed: Problem, row: Array, state: State, below: Any) -> Array:
    """The values of nodes and their twins, from the polynomials of the level below."""
    table, boxes, label = below
    chart = Dynamics(fixed)  # the polynomials' coordinates must not move with the parameters

    def weighted(child: State, weight: Array, patch: Array) -> Array:
        child = jax.lax.optimization_barrier(child)
        x = clouds.locate(chart, row, child).reshape(fixed.dim, -1, len(patch))
        held = _fit.evaluate(table, boxes, jnp.where(patch[None, None] < 0, 0, x), patch, shape.degree)
        held = jnp.where(patch[None, None] < 0, 0, held).reshape(len(held), -1)
        return dynamics.exercise(row, child, held) * weight[None]

    branching = dynamics.branching(shape.rules(fixed)[0])
    return jax.lax.optimization_barrier(map_children(branching, weighted, row, state, label)).sum(axis=0)


@kernel(static=1)
def _block(shape: Shape, problem: Problem, fixed: Problem, row: Array, nodes: Any, below: Any, total: Array) -> Array:
    """`total`, plus what one block of nodes adds to its level's coefficients."""

    @jax.checkpoint
    def part(problem: Problem, below: Any) -> Array:
        (states, operator, patch), dynamics = nodes, Dynamics(problem)
        state = clouds.unstack(dynamics, states.reshape(len(states), -1))
        if below is None:
            values = clouds.last_values(shape, dynamics, row, state)
        else:
            values = _held(shape, dynamics, fixed, row, state, below)
        return _fit.coefficients(operator, values.reshape(-1, *states.shape[1:]), patch, len(total))

    return total + part(problem, below)


@kernel(static=1)
def _crown(shape: Shape, problem: Problem, fixed: Problem, rows: Array, below: Any) -> Array:
    """The value at the root: the levels that were left whole move with the parameters."""
    dynamics = Dynamics(problem)
    state, weight, branching = dynamics.start(), jnp.ones(1), dynamics.branching(shape.rules(fixed)[0])
    for row in rows[:-1]:
        state, conditional = jax.lax.optimization_barrier(expand(branching, row, state))
        weight = jnp.tile(weight, branching.size) * conditional
    return _held(shape, dynamics, fixed, rows[-1], state, below) @ weight


@kernel()
def _place(fixed: Problem, row: Array, states: Array) -> Array:
    dynamics = Dynamics(fixed)
    return clouds.locate(dynamics, row, clouds.unstack(dynamics, states))


@dataclass(frozen=True)
class _Stage:
    """A recombined level, cut into blocks."""

    nodes: list[Any]  # per block: states with twins, the fit's operator, patches
    labels: list[Any]  # per block: the patches of the nodes' children
    boxes: np.ndarray


class Sweep:
    """The expectation as a function of the problem, near the one that the tree was grown for."""

    def __init__(self, shape: Shape, fixed: Problem, grid: Grid, levels: list[Level]) -> None:
        self.shape, self.fixed, self.legs = shape, jax.device_put(fixed), grid.legs
        self.first = clouds.whole_levels(shape, fixed, grid)
        self.top = levels[self.first].label
        most = max(level.report.patches for level in levels)
        self.patches = 512 * 8 ** int(np.ceil(np.log(max(most, 512) / 512) / np.log(8)))
        self.stages = {k: self._stage(levels, k) for k in range(self.first, len(levels))}

    def _stage(self, levels: list[Level], k: int) -> _Stage:
        level, dim = levels[k], self.fixed.dim
        assert level.patch is not None
        states = _fit.with_twins(level.states, level.weights, level.patch)
        flat = states.reshape(dim, -1)
        placed = [_place(self.fixed, self.legs[k - 1], *block) for block in clouds.blocks(2048, flat)]
        x = np.concatenate(placed, axis=1)[:, : flat.shape[1]].reshape(states.shape)
        fit = _fit.Fit.of(x, level.weights, level.patch, self.shape.degree)
        size = clouds.block_size(self.shape.rules(self.fixed)[0].size)
        nodes = list(clouds.blocks(size, states, fit.operator, level.patch))
        nodes[-1][1][..., (len(level.patch) - 1) % size + 1 :] = 0  # the filling counts for nothing
        label = levels[k + 1].label if k + 1 < len(levels) else None
        labels = [None] * len(nodes) if label is None else [b for (b,) in clouds.blocks(size, label)]
        return _Stage(nodes, labels, np.pad(fit.boxes, ((0, self.patches - len(fit.boxes)), (0, 0))))

    def __call__(self, problem: Problem) -> Array:
        shape, fixed = self.shape, self.fixed
        # Below the crown nothing depends on the initial state, which makes gamma cheap.
        start = {name: getattr(fixed.model, name) for name in fixed.model.initial}
        later = jax.device_put(replaced(problem, model=problem.model.with_parameters(start)))
        moments = _monomials.count(fixed.dim, shape.degree)
        empty = jnp.zeros((self.patches, moments, int(np.prod(fixed.claim.shape))))
        table: Any = None
        for k, stage in reversed(self.stages.items()):
            total = empty
            for nodes, label in zip(stage.nodes, stage.labels, strict=True):
                below = None if label is None else (table, self.stages[k + 1].boxes, label)
                total = _block(shape, later, fixed, self.legs[k], nodes, below, total)
            table = total
        below = table, self.stages[self.first].boxes, self.top
        return _crown(shape, problem, fixed, self.legs[: self.first], below)
