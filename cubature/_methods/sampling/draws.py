"""The random numbers of a chunk of paths: pseudo-random bits or scrambled Sobol points.

Samples come in independent groups, and each group is cut into chunks of one size. What a chunk
draws depends only on the seed and on its own number.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from cubature._core.compilation import kernel, materialize
from cubature._core.special import horner, log
from cubature._core.types import Numbers
from cubature._methods.paths.runners import PathArray
from cubature._methods.paths.whole import Bridge, NoiseLayout, RandomNumbers
from cubature._methods.sampling.turning import Turn
from trees import Particles, Stream

# Joe and Kuo's direction numbers go up to this dimension.
MAX_DIMENSION = 21201
# The host draws for this many steps at once, which holds the first levels of `price`.
WINDOW = 8
# Sobol points come as 2^6 fine patterns on coarse ones, so that each point costs one XOR.
_LOW_BITS = 6
# In `normal`, this moves the root's branch point away, so that the degree below reaches 1e-11.
_OFFSET = 6.0
_DEGREE = 26
# This is the range of that root, since -log(1 - x^2) is 21.5 in the outermost cell.
_SPAN = np.sqrt(_OFFSET + np.array([0.0, 21.5]))


def uniform(bits: Array) -> Array:
    """The centre of the 32-bit integer's cell, so never 0 or 1."""
    return (bits.astype(float) + 0.5) * 2.0**-32


@cache
def _quantile_polynomial() -> np.ndarray:
    from scipy.special import ndtri

    def ratio(position: np.ndarray) -> np.ndarray:
        w = (_SPAN.mean() + position * np.diff(_SPAN) / 2) ** 2 - _OFFSET
        x = np.sqrt(-np.expm1(-w))
        return -ndtri(np.exp(-w) / (2 + 2 * x)) / x

    series = np.polynomial.chebyshev.chebinterpolate(ratio, _DEGREE)  # type: ignore[type-var, arg-type]
    return np.polynomial.chebyshev.cheb2poly(np.asarray(series, dtype=float))


def normal(bits: Array) -> Array:
    """The normal quantile of `uniform(bits)`, as x times a polynomial in sqrt(6 - log(1 - x^2))."""
    x = materialize(2 * uniform(bits) - 1)
    root = jnp.sqrt(_OFFSET - materialize(log((1 - x) * (1 + x))))
    position = (root - _SPAN.mean()) * (2 / (_SPAN[1] - _SPAN[0]))
    return x * horner(_quantile_polynomial(), position)


@lru_cache(maxsize=16)
def scrambles(dimension: int, replicates: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's scrambled direction numbers (replicates, dimension, 32), and its digital shifts."""
    from scipy.stats import qmc

    streams = np.random.default_rng(seed).spawn(replicates)
    engines = [qmc.Sobol(dimension, bits=32, rng=stream) for stream in streams]
    return np.stack([e._sv for e in engines]), np.stack([e._shift for e in engines])


def sobol(directions: Array, shift: Array, first: Array, size: int) -> UInt32[Array, "dim size"]:
    """The points numbered `first` onward; `size` is a power of two that divides `first`."""

    def points(index: Array) -> Array:
        used = ((index[None] >> np.arange(32)[:, None]) & 1) == 1
        chosen = jnp.where(used[None], directions[:, :, None], 0)
        return jax.lax.reduce(chosen, np.uint32(0), jax.lax.bitwise_xor, (1,))

    patterns = min(size, 2**_LOW_BITS)
    coarse = points(first + jnp.arange(0, size, patterns)) ^ shift[:, None]
    fine = points(jnp.arange(patterns))
    coarse, fine = materialize((coarse, fine))
    return (coarse[:, :, None] ^ fine[:, None]).reshape(len(shift), size)


class Scrambles(NamedTuple):
    """The Sobol sequences of all the groups, dealt to the steps."""

    directions: UInt32[Numbers, "groups steps columns 32"]
    shift: UInt32[Numbers, "groups steps columns"]
    bridge: Bridge
    # So many points at the start of each sequence are left out.
    skipped: int
    turn: Turn | None
    # An initial law takes the first dimensions, which have these directions and shifts.
    first: tuple[Numbers, Numbers] | None = None


class Seeds(NamedTuple):
    """The numbers that decide what is drawn, and may change without compiling."""

    steps: int
    seed: int
    # Each group has so many chunks, and all groups together so many samples.
    chunks: int
    samples: int
    groups: int
    sobol: Scrambles | None


class Sample(NamedTuple):
    """A chunk's random numbers, and the weights of its paths unless they are all 1."""

    source: RandomNumbers
    weight: PathArray | None = None


def group_size(samples: int, groups: int, group: PathArray) -> PathArray:
    """The samples are dealt to the groups in turn, so the first groups may have one more."""
    return (samples - group - 1) // groups + 1


@dataclass(frozen=True)
class Draws:
    """What a program must know of a chunk's random numbers. On a tree they are all uniforms."""

    layout: NoiseLayout
    # A chunk has so many samples. It would have the `most` if its group had enough.
    size: int
    most: int
    bridged: bool
    time_reversal: bool
    smooth: bool

    @property
    def ways(self) -> int:
        """The paths that one sample gives."""
        return 2 if self.time_reversal else 1

    def samples(self, seeds: Seeds, number: Array | int) -> tuple[PathArray, Array | int]:
        """The numbers of a chunk's samples within their group, and how many that group has."""
        group, place = divmod(number, seeds.chunks)
        index = place * self.size + np.arange(self.size)
        return index, group_size(seeds.samples, seeds.groups, group)

    def counted(self, seeds: Seeds, number: Array | int) -> PathArray:
        """Which of a chunk's samples its group has."""
        index, count = self.samples(seeds, number)
        return index < count

    def inline(self, seeds: Seeds, number: Array) -> Sample:
        """Those of a chunk, inside a program."""
        layout = self.layout
        sequence = seeds.sobol
        group, place = divmod(number, seeds.chunks)

        def of_step(level: int | Array) -> tuple[Array, Array]:
            if sequence is None:
                stream = Stream.of(seeds.seed).child(group).child(place).child(level)
                bits = stream.bits(layout.columns, self.size)
            else:
                directions = jnp.asarray(sequence.directions)[group, level]
                shift = jnp.asarray(sequence.shift)[group, level]
                bits = sobol(directions, shift, sequence.skipped + place * self.size, self.size)
            for_normals, for_uniforms = jnp.split(bits, [layout.normals])
            return normal(for_normals), uniform(for_uniforms)

        if sequence is None or not self.bridged:
            return Sample(of_step)

        def add_step(level: Array, numbers: Array) -> Array:
            return numbers.at[level].set(jnp.concatenate(of_step(level)))

        blank = jnp.zeros((sequence.shift.shape[1], layout.columns, self.size))
        numbers = jax.lax.fori_loop(0, seeds.steps, add_step, blank)
        weight = None
        if sequence.turn is not None:
            turned, weight = sequence.turn.applied(numbers[:, : layout.increments])
            numbers = numbers.at[:, : layout.increments].set(turned)
            weight = jnp.tile(weight, self.ways)
        source = layout.bridged(sequence.bridge, numbers)
        if self.time_reversal:
            # A smoothed last step is no part of the bridge, so it stays last.
            source = layout.both_ways(source, seeds.steps - 1 if self.smooth else seeds.steps)
        return Sample(source, weight)

    def on_host(self, seeds: Seeds, number: int, small: bool) -> Sample:
        """The same, drawn for several steps at a time. `small` is as for a `kernel`."""
        room = WINDOW if seeds.sobol is None else seeds.sobol.shift.shape[1]
        drawing = self
        offset = 0
        if seeds.sobol is not None and self.size < self.most and not small:
            # A short chunk is cut from a full one, or each number of samples would compile anew.
            drawing = replace(self, size=self.most)
            offset = seeds.sobol.skipped % self.most
            seeds = seeds._replace(sobol=seeds.sobol._replace(skipped=seeds.sobol.skipped - offset))

        def own(drawn: Array) -> np.ndarray:
            leading = drawn.shape[:-1]
            by_way = np.asarray(drawn).reshape(*leading, self.ways, drawing.size)
            return by_way[..., offset : offset + self.size].reshape(*leading, self.ways * self.size)

        @lru_cache(maxsize=1)
        def window(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
            return jax.tree.map(own, _window(drawing, room, seeds, number, first, small=small))

        def source(level: int) -> tuple[np.ndarray, np.ndarray]:
            place = level % room
            z, u, _ = window(level - place)
            return z[place], u[place]

        return Sample(source, window(0)[2])


@kernel(static=2, nested=False)
def _window(
    draws: Draws, room: int, seeds: Seeds, number: Array, first: Array
) -> tuple[Array, Array, Array | None]:
    """The normals and the uniforms of up to `room` steps from step `first` on, and any weights."""
    source, weight = draws.inline(seeds, number)

    def add_step(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(lambda a, row: a.at[i].set(row), found, source(first + i))

    paths = draws.size * draws.ways
    z = jnp.empty((room, draws.layout.normals, paths))
    u = jnp.empty((room, draws.layout.uniforms, paths))
    z, u = jax.lax.fori_loop(0, jnp.minimum(room, seeds.steps - first), add_step, (z, u))
    return z, u, weight


@kernel(static=2)
def first_normals(size: int, count: int, seeds: Seeds, number: Array) -> Array:
    """So many for each of a chunk's samples, for an initial law."""
    group, place = divmod(number, seeds.chunks)
    sequence = seeds.sobol
    if sequence is None or sequence.first is None:
        # The steps' streams go by their numbers, so the next number is free.
        stream = Stream.of(seeds.seed).child(group).child(place).child(seeds.steps)
        return normal(stream.bits(count, size))
    directions, shift = (jnp.asarray(part)[group] for part in sequence.first)
    return normal(sobol(directions, shift, sequence.skipped + place * size, size))


@kernel(static=1)
def first_particles(draws: Draws, seeds: Seeds, number: Array) -> Particles:
    """A chunk's share in the particles of the tree-based branching algorithm, at the root."""
    index, count = draws.samples(seeds, number)
    stream = Stream.of(seeds.seed).child(number // seeds.chunks)
    return Particles.at_root(stream, count, jnp.minimum(index, count - 1))
