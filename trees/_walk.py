"""The exact walk over one level of a tree, in constant memory."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trees._branching import Branching, State, decode, widen

_LANES = 8  # doubles in a vector register; a chunk has a multiple of this many stems
_SHARERS = 16  # with this many descendants to a stem, following the stems costs little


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
        while shared < depth and branches**shared < min(_SHARERS, nodes // _LANES // branches + 1):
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
        carry = widen(root, self.stems), jnp.where(stem < self.branches**top, 1.0, 0.0)

        def follow(level: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            digit = stem // self.branches ** (top - 1 - level) % self.branches
            choice, weight = decode(branching, digit)
            state, ratio = branching.branch(level, carry[0], choice)
            return widen(state, self.stems), carry[1] * weight * ratio

        rooted = isinstance(top, int) and not top
        state, weight = carry if rooted else jax.lax.fori_loop(0, top, follow, carry)
        for level in range(self.shared):
            state, conditional = branching.expand(top + level, state)
            weight = jnp.tile(weight, self.branches) * conditional
        return state, weight
