"""Sampling a tree: by given uniforms, or by the tree-based branching algorithm.

Its random bits come from a `Stream`, and depend on the seed alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, Float, UInt32

from trees._branching import Branching, Depth, State, weight_table, widen

# These are the exponent bits of the doubles from 1 to 2.
_ONE = 0x3FF << 52
# A node's mass is kept above this, or deep trees would underflow. Below 1 only the odds matter.
_LEAST_MASS = 1e-30


class Stream(NamedTuple):
    """A key of the Threefry cipher, or an array of keys.

    `jax.random` lets global settings choose the cipher and the layout of its counters, so the
    same seed may give other numbers in another process. These are its defaults in JAX 0.10.
    """

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]

    @classmethod
    def of(cls, seed: int | Array) -> "Stream":
        wide = jnp.asarray(seed, dtype=jnp.uint64)
        return cls((wide >> 32).astype(jnp.uint32), wide.astype(jnp.uint32))

    def child(self, number: int | Array) -> "Stream":
        """The independent stream with this number. Its two words are also 64 random bits."""
        counter = jnp.asarray(number).astype(jnp.uint32)
        words = jnp.broadcast_arrays(self.high, self.low, jnp.zeros_like(counter), counter)
        return Stream(*threefry2x32_p.bind(*words))

    def bits(self, rows: int, columns: int) -> UInt32[Array, "rows columns"]:
        """Random words from one key. `columns` is even."""
        counters = jnp.arange(rows * columns // 2).reshape(rows, -1)
        return jnp.concatenate(self.child(counters), axis=1)

    def uniform(self) -> Float[Array, "..."]:
        """One number in [0, 1) for each key."""
        high, low = (word.astype(jnp.uint64) for word in self.child(0))
        mantissa = (high << 20) | (low >> 12)
        return jax.lax.bitcast_convert_type(mantissa | _ONE, jnp.float64) - 1


class Particles(NamedTuple):
    """What each particle of the branching algorithm knows of the node it is in."""

    # The node is due so many particles.
    mass: Array
    # It got so many, which is the floor or the ceiling of the mass.
    present: Array
    # This particle has this place among them.
    rank: Array
    # They share it, so they split alike in whichever chunk they are.
    stream: Stream

    @classmethod
    def at_root(cls, stream: Stream, count: int | Array, rank: Array) -> "Particles":
        """The particles numbered `rank`, of `count` in all."""
        everyone = jnp.full(rank.shape, count, dtype=float)
        shared = Stream(*(jnp.broadcast_to(word, rank.shape) for word in stream))
        return cls(everyone, everyone, rank.astype(float), shared)


def _invert(probability: Array, position: Array) -> Array:
    """The choice whose share of (0, 1] holds `position`; choices are on the first axis."""
    cumulative = jnp.cumsum(probability, axis=0)
    # Rounding may leave the sum short of 1.
    position = jnp.minimum(position, cumulative[-1] * (1 - 1e-15))
    return (cumulative[:-1] < position[None]).sum(axis=0)


def _split(particles: Particles, probability: Array) -> tuple[Particles, Array]:
    """Give each child the floor or the ceiling of its due, without bias (Crisan and Lyons).

    Child j gets the integers in (c[j-1] + u, c[j] + u], where c are cumulative masses and u is
    uniform, given the count that the node already has.
    """
    fraction = particles.mass - jnp.floor(particles.mass)
    fresh = 1 - particles.stream.uniform()
    rounded_up = particles.present > particles.mass
    # This is 1 - u.
    gap = jnp.where(rounded_up, fresh * fraction, fraction + fresh * (1 - fraction))
    choice = _invert(probability, (particles.rank + gap) / particles.mass)

    # The chosen child is due the masses from `low` to `low + mass`.
    offset = jnp.arange(len(probability))[:, None] - choice[None]
    mass = particles.mass * jnp.where(offset == 0, probability, 0).sum(axis=0)
    low = particles.mass * jnp.where(offset < 0, probability, 0).sum(axis=0)
    # Whatever rounding does, the particle itself is among those that its child gets.
    before = jnp.clip(jnp.floor(low - gap) + 1, 0, particles.rank)
    count = jnp.maximum(jnp.floor(low + mass - gap), particles.rank) + 1 - before
    mass = jnp.maximum(mass, _LEAST_MASS)
    stream = particles.stream.child(choice)
    return Particles(mass, count, particles.rank - before, stream), choice


def descend(
    branching: Branching, level: Depth, state: State, source: Float[Array, "factors n"] | Particles
) -> tuple[State, ArrayLike, Particles | None]:
    """Move each sample to one child. Returns it, its weight's multiplier and any particles.

    `source` holds a uniform for each factor and sample, or the branching algorithm's particles.
    """
    table = jnp.asarray(weight_table(branching)[:, :, None])
    odds = branching.odds(level, state)
    first = table[0] if odds is None else jax.lax.stop_gradient(odds)
    if isinstance(source, Particles):
        particles, head = _split(source, first)
        particles, tail = jax.lax.scan(_split, particles, table[1:])
    else:
        particles = None
        head = _invert(first, source[0])
        tail = jax.vmap(_invert)(table[1:], source[1 : len(table)])
    child, ratio = branching.branch(level, state, jnp.concatenate([head[None], tail]))
    if odds is not None:
        # The ratio becomes 1 in value, but its derivative is the choice's score, which Greeks need.
        drawn = jnp.take_along_axis(widen(first, len(head)), head[None], axis=0)[0]
        ratio = ratio * table[0, head, 0] / drawn
    return widen(child, len(head)), ratio, particles
