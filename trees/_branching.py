"""A tree given by its branching function, sums over its nodes' children, and the exact walk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

# A state is any pytree of arrays, with nodes on the last axis of each.
State: TypeAlias = Any
# A depth is a level's number, or whatever else tells `branch` where it is.
Depth: TypeAlias = Any
T = TypeVar("T")

# This many children are made at once: many against the overhead, and few against the cache.
_CHUNK = 2**16
# However many nodes there are, at least this many branches are taken at once.
_SLICE = 64
# A vector register holds this many doubles, so a chunk of a walk has a multiple of them as stems.
_LANES = 8
# With this many descendants to a stem, following the stems costs little.
_SHARERS = 16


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

        @jax.checkpoint
        def part(first: Array) -> Array:
            return total(first + jnp.arange(width))

        def add(so_far: Array, first: Array) -> tuple[Array, None]:
            return so_far + part(first), None

        zeros = jnp.zeros(jax.eval_shape(part, 0).shape)
        return jax.lax.scan(add, zeros, jnp.arange(0, self.size, width))[0]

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
        level = levels[0]
        nodes = node_count(state)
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
    # The choices are the digits of the number, and the first factor's counts most.
    strides = branching.size // np.cumprod(sizes, axis=0)
    choice = xp.asarray(index[None] // strides % sizes)
    weight = xp.take_along_axis(weight_table(branching), choice, axis=1).prod(axis=0)
    return choice, xp.where(index < branching.size, weight, 0)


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
        # One more level is shared while the stems have few descendants, and still fill a register.
        enough = min(_SHARERS, nodes // _LANES // branches + 1)
        shared = 0
        while shared < depth and branches**shared < enough:
            shared += 1
        stems = max(nodes // branches**shared // _LANES * _LANES, 1)
        return cls(branches, depth, shared, min(stems, branches ** (depth - shared)))

    @property
    def chunks(self) -> int:
        return -(-(self.branches ** (self.depth - self.shared)) // self.stems)

    def chunk(
        self, branching: Branching, root: State, number: int | Array, deeper: int | Array = 0
    ) -> tuple[State, Float[Array, " nodes"]]:
        """The states and weights of a chunk. Padding has weight zero.

        The level may lie `deeper` than `depth`. If that is traced, one program serves all levels.
        """
        top = self.depth - self.shared + deeper
        stem = number * self.stems + jnp.arange(self.stems)
        state = widen(root, self.stems)
        weight = jnp.where(stem < self.branches**top, 1.0, 0.0)

        def follow(level: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, weight = carry
            digit = stem // self.branches ** (top - 1 - level) % self.branches
            choice, conditional = decode(branching, digit)
            child, ratio = branching.branch(level, state, choice)
            return widen(child, self.stems), weight * conditional * ratio

        starts_at_root = isinstance(top, int) and top == 0
        if not starts_at_root:
            state, weight = jax.lax.fori_loop(0, top, follow, (state, weight))
        for level in range(self.shared):
            state, conditional = branching.expand(top + level, state)
            weight = jnp.tile(weight, self.branches) * conditional
        return state, weight
