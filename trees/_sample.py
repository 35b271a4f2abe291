"""Sampling a tree: by given uniforms, or by the tree-based branching algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees._branching import Branching, Depth, State, weight_table, widen
from trees._stream import Stream

_LEAST_MASS = 1e-30  # below one particle only the odds matter, and deep trees would underflow


class Particles(NamedTuple):
    """What each particle of the branching algorithm knows of the node it is in."""

    mass: Array  # the particles that the node is due
    present: Array  # those it got: the floor or the ceiling of the mass
    rank: Array  # which of them this one is
    stream: Stream  # shared by them, so they split alike in whichever chunk they are

    @classmethod
    def at_root(cls, stream: Stream, count: int | Array, rank: Array) -> "Particles":
        """The particles numbered `rank`, of `count` in all."""
        everyone = jnp.full(rank.shape, count, dtype=float)
        shared = Stream(*(jnp.broadcast_to(word, rank.shape) for word in stream))
        return cls(everyone, everyone, rank.astype(float), shared)


def _invert(probability: Array, position: Array) -> Array:
    """The choice whose share of (0, 1] holds `position`; choices are on the first axis."""
    cumulative = jnp.cumsum(probability, axis=0)
    position = jnp.minimum(
        position, cumulative[-1] * (1 - 1e-15)
    )  # rounding may leave the sum short
    return (cumulative[:-1] < position[None]).sum(axis=0)


def _split(particles: Particles, probability: Array) -> tuple[Particles, Array]:
    """Give each child the floor or the ceiling of its due, without bias (Crisan and Lyons).

    Child j gets the integers in (c[j-1] + u, c[j] + u], where c are cumulative masses and u is
    uniform, given the count that the node already has.
    """
    fraction = particles.mass - jnp.floor(particles.mass)
    fresh = 1 - particles.stream.uniform()
    rounded_up = particles.present > particles.mass
    gap = jnp.where(rounded_up, fresh * fraction, fraction + fresh * (1 - fraction))  # 1 - u
    choice = _invert(probability, (particles.rank + gap) / particles.mass)
    earlier = jnp.arange(len(probability))[:, None] - choice[None]
    mass = particles.mass * jnp.where(earlier == 0, probability, 0).sum(axis=0)
    low = particles.mass * jnp.where(earlier < 0, probability, 0).sum(axis=0)
    before = jnp.clip(jnp.floor(low - gap) + 1, 0, particles.rank)
    count = jnp.maximum(jnp.floor(low + mass - gap), particles.rank) + 1 - before
    mass, stream = jnp.maximum(mass, _LEAST_MASS), particles.stream.child(choice)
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
        particles, head = None, _invert(first, source[0])
        tail = jax.vmap(_invert)(table[1:], source[1 : len(table)])
    child, ratio = branching.branch(level, state, jnp.concatenate([head[None], tail]))
    if odds is not None:
        # One in value, but its derivative is the score of the choice, which Greeks need.
        drawn = jnp.take_along_axis(widen(first, len(head)), head[None], axis=0)[0]
        ratio = ratio * table[0, head, 0] / drawn
    return widen(child, len(head)), ratio, particles
