"""Whole paths from given normals and uniforms, for the samplers and for a user's own method."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.compilation import kernel, materialize
from cubature._core.types import Given, Numbers
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.paths import execution, mean_field
from cubature._methods.paths.runners import PathArray
from cubature._methods.paths.simulation import Drawn, Paths, Simulation
from cubature._problem.advice import require_forwards, require_ordinary
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem
from cubature._schemes.fitted import Demand

# From a step's number, known or traced, to its normals and its uniforms, a column per path.
RandomNumbers: TypeAlias = Callable[[Any], tuple[PathArray, PathArray]]

# A bridge holds all the normals of its paths at once, so its steps are limited.
MAX_BRIDGED = 4096
# A user's method may ask for any number of paths. They are taken this many at a time.
_BLOCK = 1024


class Bridge(NamedTuple):
    """A step's increments are a weighted sum of a few normals, one from each halving of time."""

    sources: Int[Numbers, "steps depth"]
    weights: Float[Numbers, "steps depth"]


def bridge(problem: Problem, grid: Grid, room: int) -> Bridge:
    """The orthogonal map from a Brownian bridge's normals, coarse first, to those of the steps.

    It has rows for `room` steps.
    """
    # Smoothing replaces the last step's normal, so the first coordinates are kept for the others.
    bridged = max(grid.steps - 1, 1) if problem.smooth else grid.steps
    lengths = np.diff(grid.fractions)[:bridged]
    shape = (room, 1 + (room - 1).bit_length())
    sources = np.zeros(shape, np.int32)
    weights = np.zeros(shape)

    # Each later step has a normal of its own.
    sources[bridged:, 0] = np.arange(bridged, room)
    weights[bridged:, 0] = 1

    # Normal 0 sets the end of the bridge. Each of the next sets the middle of one span of steps.
    weights[:bridged, 0] = np.sqrt(lengths / lengths.sum())
    spans = deque([(0, bridged, 1)])
    for number in range(1, bridged):
        low, high, depth = spans.popleft()
        middle = (low + high) // 2
        left = lengths[low:middle]
        right = lengths[middle:high]
        column = np.append(np.sqrt(left) / left.sum(), -np.sqrt(right) / right.sum())
        sources[low:high, depth] = number
        weights[low:high, depth] = column / np.linalg.norm(column)
        for start, stop in ((low, middle), (middle, high)):
            if stop - start > 1:
                spans.append((start, stop, depth + 1))
    return Bridge(sources, weights)


class NoiseLayout(NamedTuple):
    """The random numbers of one step."""

    # So many of the first normals are Brownian increments.
    increments: int
    normals: int
    # There is one for each discrete choice.
    uniforms: int

    @classmethod
    def of(cls, problem: Problem) -> "NoiseLayout":
        """Enough for an ordinary step and for the last."""
        usual = problem.scheme.stepper.sampled
        last = problem.scheme.last_stepper(problem.smooth).sampled
        normals = max(usual.normals, last.normals)
        uniforms = max(len(usual.choices), len(last.choices))
        return cls(min(normals, problem.model.noises), normals, uniforms)

    @property
    def columns(self) -> int:
        return self.normals + self.uniforms

    def dealt(self, steps: int) -> Int[np.ndarray, "steps columns"]:
        """The places of a whole path's numbers, of which the bridged increments come first."""
        counts = (self.increments, self.normals - self.increments, self.uniforms)
        parts = np.split(np.arange(steps * self.columns), steps * np.cumsum(counts[:2]))
        return np.hstack([part.reshape(steps, n) for part, n in zip(parts, counts, strict=True)])

    def bridged(
        self, bridge: Bridge, numbers: Float[Array, "steps columns paths"]
    ) -> RandomNumbers:
        """From normals and uniforms that were `dealt`."""

        def source(k: int | Array) -> tuple[Array, Array]:
            terms = zip(jnp.asarray(bridge.sources)[k], jnp.asarray(bridge.weights)[k], strict=True)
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
            z, u = source(k)
            z_back, u_back = source(jnp.where(k < steps, steps - 1 - k, k))
            return materialize((jnp.hstack([z, sign * z_back]), jnp.hstack([u, 1 - u_back])))

        return paired


def drawn_for(demand: Demand, z: Array, u: Array) -> Drawn:
    """A step's noise. A choice's outcome is how many cumulative odds lie below its uniform."""
    choices = tuple(
        (np.cumsum(odds)[:-1, None] < uniform[None]).sum(axis=0)
        for odds, uniform in zip(demand.choices, u, strict=False)
    )
    return Drawn(z[: demand.normals], choices)


def followed(
    simulation: Simulation, rows: Numbers, steps: int | Array, paths: Paths, source: RandomNumbers
) -> tuple[Paths, PathArray]:
    """The paths before their last step, and their weighted payoffs (outputs, paths).

    Reverse mode must know `steps`.
    """
    usual, last = simulation.demands
    run = simulation.run

    def step(level: Array, paths: Paths) -> Paths:
        row = rows[level]
        drawn = drawn_for(usual, *source(level))
        coupled = mean_field.for_particles(simulation, row, paths, drawn, None, last=False)
        return run.repeatable(partial(coupled.advance, row, drawn=drawn))(paths)

    if len(rows) > 1:
        paths = run.loop(steps - 1, step, paths)
    row = rows[steps - 1]
    drawn = drawn_for(last, *source(steps - 1))
    coupled = mean_field.for_particles(simulation, row, paths, drawn, None, last=True)
    return paths, coupled.finish(row, paths, drawn)


def _given_values(rows: Numbers, z: Numbers, u: Numbers, simulation: Simulation) -> PathArray:
    """The weighted payoffs of paths from the start, whose normals and uniforms are at hand."""
    paths = simulation.start(z.shape[-1])
    return followed(simulation, rows, len(rows), paths, lambda k: (z[k], u[k]))[1]


@kernel()
def _transformed(problem: Problem, rows: Array, z: Array, u: Array) -> Array:
    return _given_values(rows, z, u, Simulation.inline(problem))


class Integrand:
    """The payoff of a path, as a function of `normals` normals and `uniforms` uniforms."""

    def __init__(
        self, problem: Problem, grid: Grid, readout: Readout, traced: bool, paths: float = np.inf
    ) -> None:
        require_forwards(problem)
        require_ordinary(problem, "a method of your own")
        if grid.steps > MAX_BRIDGED:
            raise TooLarge(f"steps is {grid.steps}, and the limit is {MAX_BRIDGED:,}. Use fewer.")
        self._problem = problem
        self._rows = grid.intervals
        self._layout = NoiseLayout.of(problem)
        self._bridge = bridge(problem, grid, grid.steps)
        self._reading = None
        if not traced:
            self._reading = execution.Reading.of(problem, readout, paths * grid.steps, summed=False)
        self.normals = grid.steps * self._layout.normals
        self.uniforms = grid.steps * self._layout.uniforms
        # These two are known once it has been called.
        self.evaluations = 0
        self.outputs = 0

    def _paid(self, given: Float[np.ndarray, "paths numbers"]) -> Float[Numbers, "outputs paths"]:
        layout = self._layout
        numbers = given.T[layout.dealt(len(self._rows))]
        terms = zip(self._bridge.sources.T, self._bridge.weights.T, strict=True)
        increments = sum(w[:, None, None] * numbers[j, : layout.increments] for j, w in terms)
        numbers[:, : layout.increments] = increments
        z, u = np.split(numbers, [layout.normals], axis=1)
        if self._reading is None:
            return _transformed(self._problem, self._rows, z, u)
        return self._reading(partial(_given_values, self._rows, z, u))

    def __call__(self, z: Given, u: Given | None = None) -> Float[Numbers, "paths outputs"]:
        z = np.asarray(z, dtype=float)
        u = np.zeros((*z.shape[:1], 0)) if u is None else np.asarray(u, dtype=float)
        if z.shape[1:] != (self.normals,) or u.shape != (len(z), self.uniforms) or not len(z):
            raise ValueError(
                f"the method called f(z, u) with shapes {z.shape} and {u.shape}; they must be "
                f"(paths, f.normals) and (paths, f.uniforms), here {self.normals} and "
                f"{self.uniforms} columns."
            )
        parts = []
        for first in range(0, len(z), _BLOCK):
            block = slice(first, first + _BLOCK)
            parts.append(self._paid(np.hstack([z[block], u[block]])).T)
        self.evaluations += len(z)
        self.outputs = parts[0].shape[1]
        return jnp.concatenate(parts) if self._reading is None else np.concatenate(parts)
