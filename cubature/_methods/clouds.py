"""The forward pass of recombination: branch every node, then reduce the cloud patch by patch.

Compiled code sees blocks of a fixed size, so it is the same for every level and every K.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.noise import Rule
from cubature._methods import execution, ruler
from cubature._methods.base import TooLarge
from cubature._methods.grid import Grid, Leg
from cubature._methods.problem import Dynamics, Problem
from cubature._methods.tree import smoothing_cost
from cubature._models.base import State
from trees import _monomials
from trees._branching import map_children, mean_of_children
from trees._compile import apart, kernel
from trees._patches import recombine_patches

_NEGLIGIBLE = 1e-18  # weight times growth below which a node is dropped
MAX_CHILDREN = 4_000_000


class BlowUp(Exception):
    """A state that matters is not finite."""


@dataclass(frozen=True)
class Shape:
    """All that compiled code needs to know of the method."""

    points: int | tuple[int, ...]
    sparse: bool
    degree: int
    soft: bool = False  # round off the kink of early exercise

    def rules(self, problem: Problem) -> tuple[Rule, Rule]:
        return problem.rules(self.points, self.sparse)


class LevelReport(NamedTuple):
    """One level of a recombined tree."""

    time: float
    children: int  # before recombination
    points: int  # after it
    patches: int
    residual: float  # the change in moments, each patch's on its own box, summed


@dataclass(frozen=True)
class Level:
    states: np.ndarray  # (dim, nodes), in the scheme's chart
    weights: np.ndarray
    origin: np.ndarray  # each node's number among the children, branch by branch
    report: LevelReport
    patch: np.ndarray | None = None  # of each node; None if the level was left whole
    label: np.ndarray | None = None  # (branches, parents): of each child, or -1 if dropped


def way_out(problem: Problem) -> str:
    """What to do about a problem that is too large."""
    return "use Tree(sparse=True) on few dates" if problem.exercises else "use Sobol(samples)"


def block_size(per_node: int) -> int:
    return int(np.clip(2 ** int(np.log2(2**14 / per_node)), 16, 128))


def blocks(size: int, *arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Slices of the last axis; the final one is filled up with copies of the last node."""
    nodes = arrays[0].shape[-1]
    for start in range(0, nodes, size):
        index = np.minimum(np.arange(start, start + size), nodes - 1)
        yield [a.take(index, axis=-1) for a in arrays]


def unstack(dynamics: Dynamics, states: Array) -> State:
    return tuple(jnp.split(states, np.cumsum([len(block) for block in dynamics.start()])[:-1]))


def _outlook(problem: Problem, leg: Leg) -> tuple[Array, Array]:
    """The time from the end of a step to the next kink in the value, and the maturity."""
    remaining = 1 - leg.start - leg.length
    if problem.exercises:
        remaining = 1 / problem.exercises  # the same for all steps, so that the chart stands still
    return jnp.maximum(remaining, leg.length / 2) * problem.maturity, problem.maturity


def locate(dynamics: Dynamics, row: Array, state: State) -> Array:
    """Coordinates at the end of a step. Averages give way to forecasts of their end values."""
    problem, leg, (y, a) = dynamics.problem, Leg(*row), dynamics.split(state)
    placed = problem.model.coordinates(dynamics.chart.unclipped(y), *_outlook(problem, leg))
    if a is None:
        return placed
    return jnp.concatenate(
        [placed, a + leg.rest * problem.claim.integrand(dynamics.chart.natural(y))]
    )


@kernel(nested=False)
def _root(problem: Problem, levels: Array) -> tuple[Array, Array]:
    """The initial state, and the coordinates of the spot levels given."""
    x = jnp.tile(problem.model.start()[:, None], len(levels))
    x = x.at[0].set(jnp.maximum(levels, problem.model.floor() + 1e-100))
    placed = problem.model.coordinates(x, 0.0, problem.maturity)
    return jnp.concatenate(Dynamics(problem).start()), placed[0]


@kernel(static=1, nested=False)
def _children(shape: Shape, problem: Problem, row: Array, states: Array) -> Array:
    """(rows, branches, nodes): chart states, coordinates, weight, growth and spread."""
    dynamics, model = Dynamics(problem), problem.model

    def describe(child: State, weight: Array) -> list[Array]:
        child = apart(child)
        x, placed = dynamics.observe(child)[0], locate(dynamics, row, child)
        spread = model.spread(x, *_outlook(problem, Leg(*row)))
        return [*child, placed, weight[None], model.growth(x)[None], spread[None]]

    branching = dynamics.branching(shape.rules(problem)[0])
    parts = map_children(branching, describe, row, unstack(dynamics, states))
    return jnp.concatenate(apart([jnp.moveaxis(a, 0, 1) for a in parts]))


def last_values(shape: Shape, dynamics: Dynamics, row: Array, state: State) -> Array:
    branching = dynamics.last_branching(shape.rules(dynamics.problem)[1])
    return mean_of_children(branching, row, state, smoothing_cost(dynamics.problem))


@kernel(static=1, nested=False)
def _finish(shape: Shape, problem: Problem, row: Array, states: Array) -> Array:
    dynamics = Dynamics(problem)
    return last_values(shape, dynamics, row, unstack(dynamics, states))


def _blockwise(
    function: Any, size: int, shape: Shape, problem: Problem, row: Any, states: np.ndarray
) -> np.ndarray:
    pending = [function(shape, problem, row, *block) for block in blocks(size, states)]
    return np.concatenate(pending, axis=-1)[..., : states.shape[1]]


def value(shape: Shape, problem: Problem, grid: Grid, level: Level) -> np.ndarray:
    """The expectation, from the level before maturity."""
    size = block_size(shape.rules(problem)[1].size)
    with np.errstate(invalid="ignore", over="ignore"):
        values = _blockwise(_finish, size, shape, problem, grid.legs[-1], level.states)
        return (values * level.weights).sum(axis=1)


def whole_levels(shape: Shape, problem: Problem, grid: Grid) -> int:
    """The first level to recombine: a cloud too sparse to cut could carry no polynomials."""
    enough = 12 * _monomials.count(problem.dim, shape.degree)
    first = int(np.ceil(np.log(enough) / np.log(max(shape.rules(problem)[0].size, 2))))
    if problem.exercises:  # gamma needs a polynomial between the root and the first exercise
        first = min(first, int(np.argmax(Leg(*grid.legs.T).date)))
    return max(first, 1)


def grow(
    shape: Shape,
    tolerance: float,
    problem: Problem,
    grid: Grid,
    depth: int,
    labels: bool = False,
    curved: bool = False,
) -> Iterator[Level]:
    """The root and the next `depth` levels.

    `labels` keeps every child's patch. `curved` keeps the first patches wide enough for gamma.
    """
    dim, rule, focus = problem.dim, shape.rules(problem)[0], problem.claim.focus()
    kinks = None if focus is None else np.array([np.min(focus[1]), np.max(focus[1])])
    root, spots = map(np.asarray, _root(problem, np.ones(2) if kinks is None else kinks))
    kinks = kinks if focus is None or focus[0] else spots
    level = Level(root, np.ones(1), np.zeros(1, int), LevelReport(0.0, 1, 1, 0, 0.0))
    yield level
    first, on_device = whole_levels(shape, problem, grid), jax.device_put(problem)
    dates = np.append(
        grid.fractions[1:][Leg(*grid.legs.T).date > 0] if problem.exercises else [], 1.0
    )
    for k, row in enumerate(grid.legs[:depth], 1):
        count, time = rule.size * len(level.weights), float(grid.fractions[k] * problem.maturity)
        if count > MAX_CHILDREN:
            raise TooLarge(
                f"level {k} of the recombined tree would have {count:,} nodes before reduction, "
                f"and the limit is {MAX_CHILDREN:,}. Raise tolerance from {tolerance:g}, lower "
                f"points from {shape.points}, or {way_out(problem)}."
            )
        out = _blockwise(_children, block_size(rule.size), shape, on_device, row, level.states)
        weights, flat = out[-3] * level.weights, out.reshape(len(out), -1)
        if k < first:
            level = Level(
                flat[:dim],
                weights.ravel(),
                np.arange(count),
                LevelReport(time, count, count, 0, 0.0),
            )
            yield level
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            # A branch that is all but shut still matters to the derivative that would open it.
            alive = ~((weights + 1e-6 * level.weights) * out[-2] < _NEGLIGIBLE)
            kept = np.flatnonzero(alive)
            if not np.isfinite(out.sum(axis=0)[alive]).all() or not len(kept):
                raise BlowUp
            horizon = (
                dates[min(np.searchsorted(dates, grid.fractions[k] + 1e-12), len(dates) - 1)]
                - grid.fractions[k]
            )
            cloud = ruler.Cloud(
                out[dim : 2 * dim], weights * alive, np.where(alive, out[-1], 0), out[-2]
            )
            lengths = ruler.ruler(problem, Leg(*row), max(horizon, Leg(*row).length), cloud, kinks)
        weights = np.maximum(weights.ravel()[kept], 1e-100)
        patches = recombine_patches(
            flat[dim : 2 * dim].take(kept, axis=1),
            weights,
            ruler=lengths.reshape(dim, -1).take(kept, axis=1),
            mass=weights * flat[-2, kept],
            degree=shape.degree,
            tolerance=tolerance,
            grain=0.8 * ruler.step_size(lengths[0], cloud.weights) if curved and k == first else 0,
        )
        origin, label = kept[patches.kept], None
        if labels:
            label = np.full(alive.shape, -1, dtype=np.int32)
            label[alive] = patches.label
        report = LevelReport(time, count, len(origin), patches.count, patches.residual)
        level = Level(
            flat[:dim, origin], patches.weights, origin, report, patches.label[patches.kept], label
        )
        execution.report(k / depth)
        yield level
