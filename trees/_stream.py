"""Random bits that depend on the seed alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, UInt32

_ONE = 0x3FF << 52  # the exponent bits of the doubles from 1 to 2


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
        return jnp.concatenate(self.child(jnp.arange(rows * columns // 2).reshape(rows, -1)), 1)

    def uniform(self) -> Float[Array, "..."]:
        """One number in [0, 1) for each key."""
        high, low = (word.astype(jnp.uint64) for word in self.child(0))
        return jax.lax.bitcast_convert_type((high << 20) | (low >> 12) | _ONE, jnp.float64) - 1
