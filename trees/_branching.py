"""A tree given by its branching function, and sums over the children of its nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

State: TypeAlias = Any  # a pytree of arrays, with nodes on the last axis of each
Depth: TypeAlias = Any  # a level's number, or whatever else tells `branch` where it is
T = TypeVar("T")

_SLICE = 64  # branches taken at once where there are many
_CHUNK = 2**16  # children per chunk: large against the overhead, small against the cache


def widen(state: T, nodes: int) -> T:
    """Broadcast a state's last axis to `nodes`."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], nodes)), state)


def node_count(state: State) -> int:
    """How many nodes a state holds. Arrays that all nodes share have one."""
    return max(a.shape[-1] for a in jax.tree.leaves(state))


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
    branch: Callable[[Depth, State, Array], tuple[State, ArrayLike]]
    odds: Callable[[Depth, State], Array | None] = lambda level, state: None

    @property
    def size(self) -> int:
        """The number of children of a node."""
        return prod(len(factor) for factor in self.factors)

    def map_children(
        self,
        visit: Callable[..., T],
        level: Depth,
        state: State,
        *per_branch: ArrayLike,
        index: Int[Array, " branches"] | None = None,
    ) -> T:
        """Stack `visit(child, weight, *per_branch)` over the branches, which share the parents."""
        choice, weight = decode(self, np.arange(self.size) if index is None else index)
        nodes = node_count(state)

        def one(choice: Array, weight: Array, *rest: ArrayLike) -> T:
            child, ratio = self.branch(level, state, choice[:, None])
            return visit(widen(child, nodes), jnp.broadcast_to(weight * ratio, (nodes,)), *rest)

        return jax.vmap(one)(choice.T, weight, *per_branch)

    def expand(self, level: Depth, state: State) -> tuple[State, Float[Array, " children"]]:
        """All children as one flat state, branch by branch, and their conditional weights."""
        stacked = self.map_children(lambda child, weight: (child, weight), level, state)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stacked)

    def mean_of_children(
        self, level: Depth, state: State, cost: int = 1
    ) -> Float[Array, "outputs nodes"]:
        """Each node's weighted sum over its children, which take `cost` numbers each to make."""

        def total(index: Array | None) -> Array:
            weighted = self.map_children(lambda a, w: a * w[None], level, state, index=index)
            return jax.lax.optimization_barrier(weighted).sum(axis=0)

        width = max(_SLICE, _CHUNK // (cost * node_count(state)))
        if self.size <= width:
            return total(None)
        part = jax.checkpoint(lambda start: total(start + jnp.arange(width)))
        start = jnp.zeros(jax.eval_shape(part, 0).shape)
        starts = jnp.arange(0, self.size, width)
        return jax.lax.scan(lambda acc, i: (acc + part(i), None), start, starts)[0]

    def fold_back(
        self,
        state: State,
        levels: range,
        last: Callable[[State], Array],
        decide: Callable[[int, State, Array], Array],
    ) -> Float[Array, "outputs nodes"]:
        """Backward induction below `state`, depth first where a level would be large.

        `last` values the nodes after `levels`. `decide(level, child, value)` may change the value
        of the children that `level` makes, as an optimal stopping rule does.
        """
        if not levels:
            return last(state)
        level, nodes = levels[0], node_count(state)
        children, weight = self.expand(level, state)

        def value_of(children: State) -> Array:
            return decide(level, children, self.fold_back(children, levels[1:], last, decide))

        if nodes * self.size**2 <= _CHUNK:
            value = value_of(children)
            value = value.reshape(*value.shape[:-1], -1, nodes)
        else:
            by_branch = jax.tree.map(
                lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, nodes), -2, 0), children
            )
            value = jnp.moveaxis(jax.lax.map(jax.checkpoint(value_of), by_branch), 0, -2)
        return (value * weight.reshape(1, -1, nodes)).sum(axis=-2)


def weight_table(branching: Branching) -> Float[np.ndarray, "factors choices"]:
    """The factors as rows, padded with zeros."""
    width = max(len(factor) for factor in branching.factors)
    return np.array([np.pad(f, (0, width - len(f))) for f in branching.factors])


def decode(branching: Branching, index: Array | np.ndarray) -> tuple[Array, Array]:
    """The choices and the weight of each numbered branch. Past the last, the weight is zero."""
    xp: Any = np if isinstance(index, np.ndarray) else jnp
    sizes = np.array([len(factor) for factor in branching.factors])[:, None]
    choice = xp.asarray(index[None] // (branching.size // np.cumprod(sizes, axis=0)) % sizes)
    weight = xp.take_along_axis(weight_table(branching), choice, axis=1).prod(axis=0)
    return choice, xp.where(index < branching.size, weight, 0)
