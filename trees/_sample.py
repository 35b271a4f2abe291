"""Sampling a tree: by given uniforms, or by the tree-based branching algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trees._branching import Branching, State, weight_table, widen


class Flock(NamedTuple):
    """What a particle of the branching algorithm knows of the node it is in."""

    mass: Array  # the particles that the node is due
    present: Array  # those it got: the floor or the ceiling of the mass
    rank: Array  # which of them this one is
    key: Array  # shared by them, so they split alike in whichever chunk they are

    @classmethod
    def at_root(cls, key: Array, particles: Array, rank: Array) -> "Flock":
        everyone = jnp.full(rank.shape, particles, dtype=float)
        return cls(everyone, everyone, rank.astype(float), jnp.broadcast_to(key, rank.shape))


def _invert(probability: Array, position: Array) -> Array:
    """The choice whose share of (0, 1] holds `position`; choices are on the first axis."""
    cumulative = jnp.cumsum(probability, axis=0)
    position = jnp.minimum(position, cumulative[-1] * (1 - 1e-15))
    return (cumulative[:-1] < position[None]).sum(axis=0)


def _split(flock: Flock, probability: Array) -> tuple[Flock, Array]:
    """Give each child the floor or the ceiling of its due, without bias (Crisan and Lyons).

    Child j gets the integers in (c[j-1] + u, c[j] + u], where c are cumulative masses and u is
    uniform, given the count that the node already has.
    """
    fraction = flock.mass - jnp.floor(flock.mass)
    fresh = 1 - jax.vmap(jax.random.uniform)(flock.key)
    rounded_up = flock.present > flock.mass
    gap = jnp.where(rounded_up, fresh * fraction, fraction + fresh * (1 - fraction))  # 1 - u
    choice = _invert(probability, (flock.rank + gap) / flock.mass)
    earlier = jnp.arange(len(probability))[:, None] - choice[None]
    mass = flock.mass * jnp.where(earlier == 0, probability, 0).sum(axis=0)
    low = flock.mass * jnp.where(earlier < 0, probability, 0).sum(axis=0)
    before = jnp.clip(jnp.floor(low - gap) + 1, 0, flock.rank)
    count = jnp.maximum(jnp.floor(low + mass - gap), flock.rank) + 1 - before
    key = jax.vmap(jax.random.fold_in)(flock.key, choice)
    # Below one particle only the odds matter; the floor keeps deep trees from underflowing.
    return Flock(jnp.maximum(mass, 1e-30), count, flock.rank - before, key), choice


def descend(
    branching: Branching, level: Any, state: State, source: Float[Array, "factors n"] | Flock
) -> tuple[State, Any, Flock | None]:
    """Move each sample to one child. Returns it, its weight multiplier and the flock, if any."""
    table = jnp.asarray(weight_table(branching)[:, :, None])
    odds = branching.odds(level, state)
    first = table[0] if odds is None else jax.lax.stop_gradient(odds)
    if isinstance(source, Flock):
        flock, head = _split(source, first)
        flock, tail = jax.lax.scan(_split, flock, table[1:])
    else:
        flock, head = None, _invert(first, source[0])
        tail = jax.vmap(_invert)(table[1:], source[1 : len(table)])
    child, ratio = branching.branch(level, state, jnp.concatenate([head[None], tail]))
    if odds is not None:
        # One in value, but its derivative is the score of the choice, which Greeks need.
        drawn = jnp.take_along_axis(widen(first, len(head)), head[None], axis=0)[0]
        ratio = ratio * table[0, head, 0] / drawn
    return widen(child, len(head)), ratio, flock
