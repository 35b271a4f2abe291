"""A tree given by its branching function, and the exact walk over its nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from trees._compile import apart

State = Any  # a pytree of arrays, with nodes on the last axis of each

_SLICE = 64  # branches taken at once where there are many
_CHUNK = 2**16  # children per chunk: large against the overhead, small against the cache


@dataclass(frozen=True)
class Branching:
    """How every node of a tree splits.

    A branch is one independent choice from each of `factors`, which are vectors of weights.
    `branch(level, state, choice)` returns the child and a multiplier for its weight (often 1).
    `state` has nodes on its last axis, and `choice` is (factors, 1) or (factors, nodes).
    Where the multipliers change the first factor's probabilities, `odds(level, state)` gives
    the new ones as (choices, nodes), so that samplers can follow them.
    """

    factors: Sequence[np.ndarray]
    branch: Callable[[Any, State, Array], tuple[State, Any]]
    odds: Callable[[Any, State], Array | None] = lambda level, state: None

    @property
    def size(self) -> int:
        """The number of children of a node."""
        return prod(len(factor) for factor in self.factors)


def weight_table(branching: Branching) -> Float[np.ndarray, "factors choices"]:
    """The factors as rows, padded with zeros."""
    width = max(len(factor) for factor in branching.factors)
    return np.array([np.pad(f, (0, width - len(f))) for f in branching.factors])


def decode(branching: Branching, index: Any) -> tuple[Any, Any]:
    """The choices and the weight of each numbered branch. Past the last, the weight is zero."""
    xp: Any = np if isinstance(index, np.ndarray) else jnp
    sizes = np.array([len(factor) for factor in branching.factors])[:, None]
    choice = index[None] // (branching.size // np.cumprod(sizes, axis=0)) % sizes
    weight = xp.take_along_axis(weight_table(branching), choice, axis=1).prod(axis=0)
    return choice, xp.where(index < branching.size, weight, 0)


def widen(state: State, nodes: int) -> State:
    """Broadcast a state's last axis to `nodes`."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], nodes)), state)


def node_count(state: State) -> int:
    return max(a.shape[-1] for a in jax.tree.leaves(state))


def map_children(
    branching: Branching,
    visit: Callable[..., Any],
    level: Any,
    state: State,
    *per_branch: Array,
    index: Array | None = None,
) -> Any:
    """Stack `visit(child, weight, *per_branch)` over the branches, sharing the parents' work."""
    choice, weight = decode(branching, np.arange(branching.size) if index is None else index)
    nodes = node_count(state)

    def one(choice: Array, weight: Array, *rest: Array) -> Any:
        child, ratio = branching.branch(level, state, choice[:, None])
        return visit(widen(child, nodes), jnp.broadcast_to(weight * ratio, (nodes,)), *rest)

    return jax.vmap(one)(choice.T, weight, *per_branch)


def expand(branching: Branching, level: Any, state: State) -> tuple[State, Array]:
    """All children as one flat state, branch by branch, and their conditional weights."""
    stacked = map_children(branching, lambda child, weight: (child, weight), level, state)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stacked)


def mean_of_children(branching: Branching, level: Any, state: State, cost: int = 1) -> Array:
    """Each node's weighted sum over its children, (outputs, nodes) arrays of `cost` numbers."""

    def total(index: Array | None) -> Array:
        weighted = map_children(branching, lambda a, w: a * w[None], level, state, index=index)
        return apart(weighted).sum(axis=0)

    width = max(_SLICE, _CHUNK // (cost * node_count(state)))
    if branching.size <= width:
        return total(None)
    part = jax.checkpoint(lambda start: total(start + jnp.arange(width)))
    start = jnp.zeros(jax.eval_shape(part, 0).shape)
    starts = jnp.arange(0, branching.size, width)
    return jax.lax.scan(lambda acc, i: (acc + part(i), None), start, starts)[0]


@dataclass(frozen=True)
class Walk:
    """One level of a tree, cut into chunks of equal size.

    A chunk follows `stems` paths down from the root, then takes all their descendants for the
    last `shared` levels, so nearly all work on common prefixes is done once.
    """

    branches: int
    depth: int
    shared: int
    stems: int

    @classmethod
    def plan(cls, branches: int, depth: int, nodes: int) -> "Walk":
        """Chunks of about `nodes` nodes."""
        shared = 0
        while shared < depth and branches**shared < 16 and 8 * branches ** (shared + 1) <= nodes:
            shared += 1
        stems = min(max(nodes // branches**shared // 8 * 8, 1), branches ** (depth - shared))
        return cls(branches, depth, shared, stems)

    @property
    def chunks(self) -> int:
        return -(-(self.branches ** (self.depth - self.shared)) // self.stems)

    def chunk(self, branching: Branching, root: State, number: Any) -> tuple[State, Array]:
        """The states and weights of a chunk. Padding has weight zero."""
        top = self.depth - self.shared
        stem = number * self.stems + jnp.arange(self.stems)
        carry = widen(root, self.stems), jnp.where(stem < self.branches**top, 1.0, 0.0)

        def follow(carry: tuple[State, Array], level: Array) -> tuple[tuple[State, Array], None]:
            digit = stem // self.branches ** (top - 1 - level) % self.branches
            choice, weight = decode(branching, digit)
            state, ratio = branching.branch(level, carry[0], choice)
            return (widen(state, self.stems), carry[1] * weight * ratio), None

        state, weight = jax.lax.scan(follow, carry, jnp.arange(top))[0] if top else carry
        for level in range(top, self.depth):
            state, conditional = expand(branching, level, state)
            weight = jnp.tile(weight, self.branches) * conditional
        return state, weight


def fold_back(
    branching: Branching,
    state: State,
    levels: range,
    last: Callable[[State], Array],
    decide: Callable[[Any, State, Array], Array],
) -> Array:
    """Backward induction below `state`, depth first where a level would be large.

    `last` values the nodes after `levels`. `decide(level, child, value)` may change the value
    of the children that `level` makes, as an optimal stopping rule does.
    """
    if not levels:
        return last(state)
    level, nodes = levels[0], node_count(state)
    children, weight = expand(branching, level, state)

    def value_of(children: State) -> Array:
        return decide(level, children, fold_back(branching, children, levels[1:], last, decide))

    if nodes * branching.size**2 <= _CHUNK:
        value = value_of(children)
        value = value.reshape(*value.shape[:-1], -1, nodes)
    else:
        apart = jax.tree.map(
            lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, nodes), -2, 0), children
        )
        value = jnp.moveaxis(jax.lax.map(jax.checkpoint(value_of), apart), 0, -2)
    return (value * weight.reshape(1, -1, nodes)).sum(axis=-2)
