"""The box that a user's equation lives in, and what kind of boundary each of its ends is.

In Feller's terms, an end that no path reaches is an entrance or a natural boundary, and needs no
care. An accessible one is an exit boundary if it keeps its paths. Otherwise it is regular, and
reflects.

Splitting schemes follow the Stratonovich drift, and at an accessible end that may point outwards
though the process stays inside. Such an end, like one that absorbs, would be crossed by the flows,
so schemes and the lattice take other steps near it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core.types import Numbers

# A pair (low, high) for each coordinate, as users declare a domain.
Box: TypeAlias = tuple[tuple[float, float], ...]

# A number for each end of each coordinate. The first row is for the low ends.
PerEnd: TypeAlias = Float[Numbers, "2 n"]

# The direction from the low ends and from the high ends into the domain.
INWARD = np.array([[1.0], [-1.0]])

# The exponent is 1 where a noise keeps its size. It is estimated from two readings, so any
# exponent above this one counts as 1.
_REGULAR = 0.95

_LISTS = (list, tuple, np.ndarray)


def _interval(pair: Any) -> tuple[float, float]:
    if pair is None:
        return -np.inf, np.inf
    low, high = pair
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def checked_bounds(given: object, names: Sequence[str]) -> Box | None:
    """The argument `domain`, with infinities for None."""
    if given is None:
        return None
    pairs = list(given) if isinstance(given, _LISTS) else []
    is_bare_pair = len(pairs) == 2 and not any(isinstance(entry, _LISTS) for entry in pairs)
    if len(names) == 1 and is_bare_pair:
        pairs = [pairs]
    try:
        found = tuple(_interval(pair) for pair in pairs)
    except (TypeError, ValueError):
        found = ()
    if len(found) != len(names):
        raise ValueError(
            f"domain is {given!r:.200}; pass a (low, high) pair of plain numbers for each of the "
            f"{len(names)} coordinates, with None for no bound, as in {[(0, None)] * len(names)}."
        )
    for name, (low, high) in zip(names, found, strict=True):
        if not low < high:
            raise ValueError(f"the domain of {name} is {(low, high)}; low must lie below high.")
    return found


class Nearest(NamedTuple):
    """For each coordinate of each state, the nearer of its ends.

    Where none `exists`, the other fields are finite and mean nothing.
    """

    exists: Bool[Array, "n paths"]
    bound: Float[Array, "n paths"]
    inward: Float[Array, "n paths"]
    distance: Float[Array, "n paths"]


class Domain(eqx.Module):
    """Near an end, at the distance d, the noise of that coordinate is of size d^(1 - exponent).

    The flags from `accessible` to `degenerate` are the numbers 0 and 1, so that they may be traced.
    Those that start with `may` have an entry for each coordinate, and say what must be compiled.
    """

    bounds: PerEnd
    # Coefficients are read no closer to an end than this, since roots have no derivative there.
    margin: PerEnd
    exponent: PerEnd
    accessible: PerEnd
    absorbing: PerEnd
    # The flows would cross the end.
    crossed: PerEnd
    # Every noise that moves toward the end dies out there as a whole, as in Heston's model.
    degenerate: PerEnd
    # The dimension of the Bessel process that the coordinate resembles there.
    dimension: PerEnd

    bounded: bool = eqx.field(static=True)
    may_reach: tuple[bool, ...] = eqx.field(static=True)
    may_cross: tuple[bool, ...] = eqx.field(static=True)
    may_degenerate: tuple[bool, ...] = eqx.field(static=True)
    # An end may be crossed without being degenerate.
    may_stay_noisy: tuple[bool, ...] = eqx.field(static=True)
    # The diffusion has a kink inside the domain.
    holds_kinks: bool = eqx.field(default=False, static=True)

    @classmethod
    def everywhere(cls, size: int) -> "Domain":
        """The whole space."""
        zeros = np.zeros((2, size))
        never = (False,) * size
        return cls(
            bounds=zeros - INWARD * np.inf,
            margin=zeros,
            exponent=np.ones((2, size)),
            accessible=zeros,
            absorbing=zeros,
            crossed=zeros,
            degenerate=zeros,
            dimension=zeros,
            bounded=False,
            may_reach=never,
            may_cross=never,
            may_degenerate=never,
            may_stay_noisy=never,
        )

    @property
    def regular(self) -> Bool[Numbers, "2 n"]:
        """Where the noise keeps its size up to the end."""
        return self.exponent > _REGULAR

    @property
    def interior(self) -> PerEnd:
        """The box within which coefficients are read."""
        return self.bounds + INWARD * self.margin

    def _clipped(self, x: Array, box: PerEnd) -> Array:
        if not self.bounded:
            return x
        shape = (-1,) + (1,) * (x.ndim - 1)
        low, high = (end.reshape(shape) for end in box)
        # `jnp.clip` would halve the derivative of a state that lies exactly on the boundary.
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def clipped(self, x: Float[Array, "n ..."]) -> Array:
        return self._clipped(x, self.bounds)

    def inside(self, x: Float[Array, "n ..."]) -> Array:
        """Where to read the coefficients for x."""
        return self._clipped(x, self.interior)

    def nearest(self, x: Float[Array, "n paths"]) -> Nearest:
        low, high = self.bounds[:, :, None]
        is_upper = high - x < x - low
        bound = jnp.where(is_upper, high, low)
        inward = jnp.where(is_upper, -1.0, 1.0)
        exists = jnp.isfinite(bound)
        bound = jnp.where(exists, bound, 0.0)
        distance = jnp.where(exists, inward * (x - bound), 1.0)
        return Nearest(exists, bound, inward, distance)

    def at(self, end: Nearest, values: PerEnd) -> Array:
        """Of these `values`, the one that belongs to each state's nearer end."""
        return jnp.where(end.inward < 0, values[1][:, None], values[0][:, None])
