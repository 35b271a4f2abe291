"""The operations that act on each entry by itself, in NumPy and in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from cubature._core import primitives, special


class Elementary(NamedTuple):
    in_numpy: Callable[..., Any]
    in_jax: Callable[..., Array]


# XLA's own float64 logarithms and powers do not vectorise, and slow any loop that they are in.


@jax.custom_jvp
@jax.jit
def real_log(x: Array) -> Array:
    usual = (x > 0) & (x < np.inf)
    limit = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return jnp.where(usual, special.log(x), limit)


real_log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
@jax.jit
def real_power(x: Array, y: Array) -> Array:
    # A finite logarithm of 0 and of infinity gives the right limits, and 1 for the power 0.
    size = jnp.exp(y * jnp.clip(real_log(jnp.abs(x)), -1e300, 1e300))
    sign = jnp.where(jnp.floor(y) == y, 1 - 2 * (y - 2 * jnp.floor(y / 2)), np.nan)
    return jnp.where(x < 0, sign * size, size)


@partial(real_power.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    dx, dy = tangents
    value = real_power(x, y)
    terms = []
    if not isinstance(dx, SymbolicZero):
        terms.append(dx * (y * real_power(x, y - 1)))
    if not isinstance(dy, SymbolicZero):
        terms.append(dy * (real_log(jnp.where(x == 0, 1.0, x)) * value))
    return value, sum(terms[1:], terms[0])


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA rounds a quotient of whole numbers toward zero."""
    return np.trunc(np.divide(a, b)).astype(np.result_type(a, b))


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(np.asarray(which, int), cases, mode="clip")


def _select_in_jax(*given: Array) -> Array:
    return lax.select_n(*jnp.broadcast_arrays(*given))


_SAME_NAME = "abs ceil cbrt cos cosh exp exp2 expm1 floor log1p sign sin sinh tan tanh".split()
_OTHER_NAME = {
    "add": "add",
    "mul": "multiply",
    "div": "divide",
    "rem": "fmod",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
    "max": "maximum",
    "min": "minimum",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
    "not": "invert",
    "is_finite": "isfinite",
    "signbit": "signbit",
    "round": "rint",
    "atan2": "arctan2",
    **{"a" + name: "arc" + name for name in "sin cos tan sinh cosh tanh".split()},
}
_IN_SCIPY = "erf", "erfc", "erf_inv", "logistic"

BY_ENTRY: dict[str, Elementary] = {
    **{name: Elementary(getattr(np, name), getattr(lax, name)) for name in _SAME_NAME},
    **{name: Elementary(getattr(np, to), getattr(jnp, to)) for name, to in _OTHER_NAME.items()},
    **{name: Elementary(primitives.BY_ENTRY[name], getattr(lax, name)) for name in _IN_SCIPY},
    "log": Elementary(np.log, lambda x: real_log(jnp.asarray(x, float))),
    "pow": Elementary(np.power, lambda x, y: real_power(*(jnp.asarray(a, float) for a in (x, y)))),
    "quotient": Elementary(_quotient, lambda a, b: lax.div(*jnp.broadcast_arrays(a, b))),
    "select": Elementary(_select, _select_in_jax),
    "stop_gradient": Elementary(np.asarray, lax.stop_gradient),
}
