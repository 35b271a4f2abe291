"""Sampled paths: Sobol points, plain Monte Carlo, and samples of the tree."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import prod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.noise import Noise
from cubature._core.tracing import is_traced
from cubature._methods import execution, normals
from cubature._methods.base import Estimate, Method, Probe, TooLarge
from cubature._methods.grid import Grid
from cubature._methods.problem import Dynamics, Problem
from cubature._methods.tree import MAX_POINTS, smoothing_cost
from trees._branching import widen
from trees._compile import apart
from trees._sample import Flock, descend

_MAX_SAMPLES = 2**36
_MAX_BRIDGE = 4096
_CHUNK = 4096  # paths
_BATCHES = 32  # of plain Monte Carlo, for the error bars of derivatives


@dataclass(frozen=True)
class _Paths:
    """One chunk of paths. Returns the sum of their values, and for "random" of their squares."""

    source: str  # "random", "sobol" or "tbba"
    points: int | None  # None for Gaussian increments
    size: int

    def columns(self, problem: Problem) -> int:
        """Uniforms per step."""
        if self.points is not None:
            return max(len(rule.factors) for rule in problem.rules(self.points))
        d = problem.model.noises
        return d + any(s.coin(problem.traits, d) for s in (problem.scheme, problem.last_scheme))

    def __call__(self, problem: Problem, data: dict[str, Any], number: Array) -> Array:
        group, place = jnp.divmod(number, data["chunks"])
        index, legs = place * self.size + jnp.arange(self.size), data["legs"]
        particles = data["each"] + (group < data["extra"])
        key = jax.random.fold_in(jax.random.key(data["seed"]), group)
        steps, columns, d = len(legs), self.columns(problem), problem.model.noises
        if self.source == "sobol":
            bits = normals.sobol(
                data["directions"][group], data["shift"][group], index[0], self.size
            )

        def uniforms(level: Any) -> Array:
            if self.source == "sobol":
                return bits.reshape(steps, columns, -1)[level]
            own = jax.random.fold_in(jax.random.fold_in(key, place), level)
            return _random_bits(own, columns, self.size)

        if self.points is not None:
            flock = (
                Flock.at_root(key, particles, jnp.minimum(index, particles - 1))
                if self.source == "tbba"
                else None
            )
            values = _on_tree(problem, legs, self, uniforms, flock)
        elif self.source == "sobol":
            z = data["bridge"] @ normals.normal(bits[: steps * d]).reshape(steps, -1)
            z, coins = z.reshape(steps, d, -1), bits[steps * d :] >= np.uint32(2**31)
            values = _gaussian(
                problem, legs, self.size, lambda k: Noise(apart(z[k]), columns > d and coins[k])
            )
        else:

            def noise(level: Any) -> Noise:
                drawn = uniforms(level)
                return Noise(
                    normals.normal(drawn[:d]), columns > d and drawn[d] >= np.uint32(2**31)
                )

            values = _gaussian(problem, legs, self.size, noise)
        counted = (index < particles)[None]
        total = jnp.where(counted, values, 0).sum(axis=1)
        if not data["squares"]:
            return total
        return jnp.append(total, jnp.where(counted, values**2, 0).sum(axis=1))


def _random_bits(key: Array, rows: int, size: int) -> Array:
    wide = jax.random.bits(key, (rows, size // 2), jnp.uint64)
    return jnp.concatenate([wide >> 32, wide], axis=1).astype(jnp.uint32)


def _gaussian(problem: Problem, legs: Array, size: int, noise: Any) -> Array:
    dynamics = Dynamics(problem)

    def step(carry: Any, level: Array) -> tuple[Any, None]:
        # A reverse pass repeats the step faster than it could store the step's arrays.
        advance = partial(dynamics.advance, legs[level], noise=noise(level))
        state, ratio = jax.checkpoint(advance, prevent_cse=False)(carry[0])
        return (state, carry[1] * ratio), None

    state, weight = widen(dynamics.start(), size), jnp.ones(size)
    if len(legs) > 1:
        state, weight = jax.lax.scan(step, (state, weight), jnp.arange(len(legs) - 1))[0]
    return dynamics.finish(legs[-1], state, noise(len(legs) - 1)) * weight[None]


def _on_tree(problem: Problem, legs: Array, job: _Paths, uniforms: Any, flock: Any) -> Array:
    dynamics, (rule, last) = Dynamics(problem), problem.rules(job.points or 3)

    def source(level: Any, flock: Any) -> Any:
        return normals.uniform(uniforms(level)) if flock is None else flock

    def step(carry: Any, level: Array) -> tuple[Any, None]:
        state, weight, flock = carry
        branching = dynamics.branching(rule, legs)
        state, ratio, flock = descend(branching, level, state, source(level, flock))
        return (state, weight * ratio, flock), None

    carry = widen(dynamics.start(), job.size), jnp.ones(job.size), flock
    state, weight, flock = jax.lax.scan(step, carry, jnp.arange(len(legs) - 1))[0]
    drawn = source(len(legs) - 1, flock)
    return descend(dynamics.last_branching(last), legs[-1], state, drawn)[0] * weight[None]


def _power_of_two(at_least: float) -> int:
    return 1 << max(int(np.ceil(at_least)) - 1, 1).bit_length()


def _sobol_data(
    job: _Paths, problem: Problem, grid: Grid, groups: int, seed: int
) -> dict[str, Any]:
    dimension = grid.steps * job.columns(problem)
    if dimension > normals.MAX_DIMENSION or grid.steps > _MAX_BRIDGE or dimension * groups > 2**22:
        raise TooLarge(
            f"steps is {grid.steps}, which needs Sobol dimension {dimension:,} in {groups} "
            f"replicates; it serves up to dimension {normals.MAX_DIMENSION:,}, {_MAX_BRIDGE:,} "
            f"steps and {2**22:,} dimensions in all. Use fewer, or MonteCarlo(samples)."
        )
    directions, shift = normals.scrambles(dimension, groups, seed)
    lengths = np.diff(grid.fractions)
    # Smoothing replaces the last step's normal, so the first coordinates are kept for the others.
    bridged, bridge = max(grid.steps - problem.smooth, 1), np.eye(grid.steps)
    bridge[:bridged, :bridged] = normals.bridge(lengths[:bridged])
    return {"directions": directions, "shift": shift, "bridge": bridge}


def _sample(
    problem: Problem,
    grid: Grid,
    probe: Probe,
    source: str,
    points: int | None,
    samples: int,
    groups: int,
    seed: int,
) -> Estimate:
    if problem.exercises:
        raise ValueError(
            "the payoff is a Bermudan, and early exercise needs backward induction, which sampled "
            "paths cannot do. Use Recombination() or Tree()."
        )
    points = points or (None if problem.scheme.gaussian else 3)
    each, extra = divmod(samples, groups)
    load = max(
        grid.steps * problem.model.noises * (source == "sobol"),
        2 * smoothing_cost(problem),
        2 * problem.dim,
    )
    size = min(_CHUNK, _power_of_two(each + (extra > 0)), max(_power_of_two(2**17 / load), 64))
    job, chunks = _Paths(source, points, size), -(-(each + (extra > 0)) // size)
    squares = source == "random" and probe == Probe()
    data = {"legs": grid.legs, "seed": seed, "chunks": chunks, "each": each, "extra": extra}
    data["squares"] = (0,) if squares else ()  # structure, and so known when compiling
    if source == "sobol":
        data |= _sobol_data(job, problem, grid, groups, seed)
    sums = execution.run(job, probe, problem, data, chunks * groups, groups)
    xp = jnp if is_traced(sums) else np
    with np.errstate(invalid="ignore", over="ignore"):
        mean, counts = sums.sum(axis=0) / samples, each + (np.arange(groups) < extra)[:, None]
        if squares:
            outputs = prod(problem.claim.shape)
            mean, freedom = mean[:outputs], samples - 1
            scatter = xp.maximum(sums.sum(axis=0)[outputs:] - samples * mean**2, 0)
        else:
            scatter, freedom = (counts * (sums / counts - mean[None]) ** 2).sum(axis=0), groups - 1
        scatter = jax.lax.stop_gradient(scatter) if xp is jnp else scatter
        return Estimate(mean, xp.sqrt(scatter / freedom / samples), samples, freedom)


class _Sampler(Method):
    samples: int
    seed: int

    random: ClassVar = True

    def _check(self, replicates: int | None, powers_of_two: bool) -> None:
        object.__setattr__(self, "samples", checks.whole("samples", self.samples, 2, _MAX_SAMPLES))
        object.__setattr__(self, "seed", checks.whole("seed", self.seed, 0, 2**63 - 1))
        if replicates is None:
            return
        replicates = checks.whole("replicates", replicates, 2, 4096)
        object.__setattr__(self, "replicates", replicates)
        each = self.samples / replicates
        above = min(_power_of_two(each), 2**32)
        if each < 2 or (powers_of_two and each != above):
            valid = sorted({replicates * max(above // 2, 2), replicates * above})
            need = "a power of two, from 2 to 2^32," if powers_of_two else "at least 2"
            raise ValueError(
                f"samples is {self.samples}, but each of the {replicates} replicates needs {need} "
                f"points. Use samples={' or '.join(map(str, valid))}."
            )


@dataclass(frozen=True)
class Sobol(_Sampler):
    """Scrambled Sobol points with a Brownian bridge, and Gaussian increments.

    `samples` is the total: `replicates` independent scrambles of 2^k points, which give `stderr`.
    """

    samples: int
    replicates: int = 8
    seed: int = 0

    gaussian: ClassVar = True

    def __post_init__(self) -> None:
        self._check(self.replicates, powers_of_two=True)

    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
        return _sample(
            problem, grid, probe, "sobol", None, self.samples, self.replicates, self.seed
        )


@dataclass(frozen=True)
class MonteCarlo(_Sampler):
    """Independent paths with Gaussian increments."""

    samples: int
    seed: int = 0

    gaussian: ClassVar = True

    def __post_init__(self) -> None:
        self._check(None, powers_of_two=False)

    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
        groups = min(_BATCHES, self.samples)
        return _sample(problem, grid, probe, "random", None, self.samples, groups, self.seed)


@dataclass(frozen=True)
class TreeSampling(_Sampler):
    """An unbiased estimate of `Tree(points)`, from some of its paths.

    `sampler` is "random", "sobol", or "tbba", the tree-based branching algorithm of Crisan and
    Lyons. The last two take `stderr` from `replicates` independent runs.
    """

    samples: int
    points: int = 3
    sampler: str = "random"
    seed: int = 0
    _: KW_ONLY
    replicates: int = 8

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", checks.whole("points", self.points, 1, MAX_POINTS))
        checks.one_of("sampler", self.sampler, ("random", "sobol", "tbba"))
        self._check(None if self.sampler == "random" else self.replicates, self.sampler == "sobol")

    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
        groups = min(_BATCHES, self.samples) if self.sampler == "random" else self.replicates
        return _sample(
            problem, grid, probe, self.sampler, self.points, self.samples, groups, self.seed
        )
