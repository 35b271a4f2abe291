"""Whole paths from given normals and uniforms."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.compilation import kernel, materialize
from cubature._core.types import Given, Numbers, PyTree
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.paths import cloud, execution
from cubature._methods.paths.simulation import Drawn, Paths, Simulation
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem, require_forwards, require_ordinary
from cubature._schemes.fitted import Demand

# From a step's number to its normals and its uniforms, a column per path.
RandomNumbers = Callable[[int | Array], tuple[PyTree, PyTree]]

MAX_BRIDGED = 4096  # steps; a bridge holds all the normals of its paths at once
_BLOCK = 1024  # paths at a time, for a user's method


class Bridge(NamedTuple):
    """A step's increments are a weighted sum of a few normals, one from each halving of time."""

    sources: Int[Numbers, "steps depth"]
    weights: Float[Numbers, "steps depth"]


class NoiseLayout(NamedTuple):
    """The random numbers of one step."""

    increments: int  # the first normals, which are Brownian increments
    normals: int
    uniforms: int  # one per discrete choice

    @classmethod
    def of(cls, problem: Problem) -> "NoiseLayout":
        demands = (
            problem.scheme.stepper.sampled,
            problem.scheme.last_stepper(problem.smooth).sampled,
        )
        normals = max(demand.normals for demand in demands)
        uniforms = max(len(demand.choices) for demand in demands)
        return cls(min(normals, problem.model.noises), normals, uniforms)

    def dealt(self, steps: int) -> Int[np.ndarray, "steps columns"]:
        """The places of a whole path's numbers, of which the bridged increments come first."""
        counts = self.increments, self.normals - self.increments, self.uniforms
        parts = np.split(np.arange(steps * sum(counts)), steps * np.cumsum(counts[:2]))
        return np.hstack([part.reshape(steps, n) for part, n in zip(parts, counts, strict=True)])

    def bridged(
        self, bridge: Bridge, numbers: Float[Array, "steps columns paths"]
    ) -> RandomNumbers:
        """From normals and uniforms that were `dealt`."""

        def source(k: int | Array) -> tuple[Array, Array]:
            terms = zip(*(jnp.asarray(part)[k] for part in bridge), strict=True)
            increments = sum(weight * numbers[j, : self.increments] for j, weight in terms)
            extra, u = jnp.split(numbers[k, self.increments :], [self.normals - self.increments])
            return materialize(jnp.concatenate([jnp.asarray(increments), extra])), u

        return source

    def both_ways(self, source: RandomNumbers, steps: int | Array) -> RandomNumbers:
        """The paths, and beside them the same with their first `steps` in reverse order.

        Further normals and the choices shape a path within a step, so they are turned round too.
        """
        sign = np.where(np.arange(self.normals) < self.increments, 1.0, -1.0)[:, None]

        def paired(k: int | Array) -> tuple[Array, Array]:
            (z, u), (back, turned) = source(k), source(jnp.where(k < steps, steps - 1 - k, k))
            return materialize((jnp.hstack([z, sign * back]), jnp.hstack([u, 1 - turned])))

        return paired


def bridge(problem: Problem, grid: Grid, room: int) -> Bridge:
    """The orthogonal map from a Brownian bridge's normals, coarse first, to those of the steps.

    It has rows for `room` steps.
    """
    # Smoothing replaces the last step's normal, so the first coordinates are kept for the others.
    count = max(grid.steps - problem.smooth, 1)
    lengths, shape = np.diff(grid.fractions)[:count], (room, 1 + (room - 1).bit_length())
    sources, weights = np.zeros(shape, np.int32), np.zeros(shape)
    sources[count:, 0], weights[count:, 0] = np.arange(count, room), 1
    weights[:count, 0] = np.sqrt(lengths / lengths.sum())
    spans = deque([(0, count, 1)] * (count > 1))
    for number in range(1, count):
        low, high, depth = spans.popleft()
        middle = (low + high) // 2
        left, right = lengths[low:middle], lengths[middle:high]
        column = np.append(np.sqrt(left) / left.sum(), -np.sqrt(right) / right.sum())
        sources[low:high, depth], weights[low:high, depth] = number, column / np.linalg.norm(column)
        spans += [(a, b, depth + 1) for a, b in ((low, middle), (middle, high)) if b - a > 1]
    return Bridge(sources, weights)


def _drawn(demand: Demand, z: Array, u: Array) -> Drawn:
    chosen = (
        (np.cumsum(odds)[:-1, None] < row[None]).sum(axis=0)
        for odds, row in zip(demand.choices, u, strict=False)
    )
    return Drawn(z[: demand.normals], tuple(chosen))


def values(
    simulation: Simulation, rows: Numbers, steps: int | Array, count: int, source: RandomNumbers
) -> Float[Array, "outputs paths"]:
    """The weighted payoff of each path. Reverse mode needs `steps` to be known."""
    (usual, last), run = simulation.demands, simulation.run

    def step(level: Array, paths: Paths) -> Paths:
        drawn = _drawn(usual, *source(level))
        own = cloud.for_particles(simulation, rows[level], paths, drawn, None, False)
        return run.repeatable(partial(own.advance, rows[level], drawn=drawn))(paths)

    paths = simulation.start(count)
    if len(rows) > 1:
        paths = run.loop(steps - 1, step, paths)
    given = rows[steps - 1], paths, _drawn(last, *source(steps - 1))
    return cloud.for_particles(simulation, *given, None, True).finish(*given)


@kernel()
def _transformed(problem: Problem, rows: Array, z: Array, u: Array) -> Array:
    return values(Simulation.inline(problem), rows, len(rows), z.shape[-1], lambda k: (z[k], u[k]))


class Integrand:
    """The payoff of a path, as a function of `normals` normals and `uniforms` uniforms."""

    def __init__(self, problem: Problem, grid: Grid, readout: Readout, traced: bool) -> None:
        require_forwards(problem)
        require_ordinary(problem, "a method of your own")
        if grid.steps > MAX_BRIDGED:
            raise TooLarge(f"steps is {grid.steps}, and the limit is {MAX_BRIDGED:,}. Use fewer.")
        layout = NoiseLayout.of(problem)
        self.normals, self.uniforms = grid.steps * layout.normals, grid.steps * layout.uniforms
        self.evaluations, self.outputs = 0, 0
        self._problem, self._rows, self._layout = problem, grid.intervals, layout
        self._bridge = bridge(problem, grid, grid.steps)
        self._reading = None if traced else execution.Reading.of(problem, readout)

    def _paid(self, given: np.ndarray) -> Float[Numbers, "outputs paths"]:
        rows, layout, (sources, weights) = self._rows, self._layout, self._bridge
        numbers = given.T[layout.dealt(len(rows))]
        terms = zip(sources.T, weights.T, strict=True)
        increments = sum(w[:, None, None] * numbers[j, : layout.increments] for j, w in terms)
        numbers[:, : layout.increments] = increments
        z, u = np.split(numbers, [layout.normals], axis=1)
        if self._reading is None:
            return _transformed(self._problem, rows, z, u)
        return self._reading(
            lambda s: values(s, rows, len(rows), len(given), lambda k: (z[k], u[k]))
        )

    def __call__(self, z: Given, u: Given | None = None) -> Float[Numbers, "paths outputs"]:
        z = np.asarray(z, dtype=float)
        u = np.zeros((*z.shape[:1], 0)) if u is None else np.asarray(u, dtype=float)
        if z.shape[1:] != (self.normals,) or u.shape != (len(z), self.uniforms) or not len(z):
            raise ValueError(
                f"the method called f(z, u) with shapes {z.shape} and {u.shape}; they must be "
                f"(paths, f.normals) and (paths, f.uniforms), here {self.normals} and "
                f"{self.uniforms} columns."
            )
        firsts = range(0, len(z), _BLOCK)
        parts = [self._paid(np.hstack([z[i : i + _BLOCK], u[i : i + _BLOCK]])).T for i in firsts]
        self.evaluations, self.outputs = self.evaluations + len(z), parts[0].shape[1]
        return (np if self._reading else jnp).concatenate(parts)
