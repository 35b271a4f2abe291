"""Living inside the user's JAX transformations, in float64, without global settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from cubature._core.compilation import make_room, staging
from cubature._core.types import Given, PyTree

P = ParamSpec("P")
R = TypeVar("R")

FLOAT32 = (
    "cubature computes in float64, but this JAX transformation traces in float32. Fix: run it "
    "inside `with jax.enable_x64(True):`, or call "
    "`jax.config.update('jax_enable_x64', True)` first, and pass float64 inputs."
)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_differentiated_twice(tree: PyTree) -> bool:
    """Whether a second derivative is under way, for numbers that are known.

    JAX hands a rule of differentiation plain numbers, unless another derivative encloses it.
    """
    nested = []

    @jax.custom_jvp
    def same(leaves: list[Array]) -> list[Array]:
        return leaves

    @same.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
        nested.append(is_traced(primals))
        return primals[0], tangents[0]

    same([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])
    return any(nested)


def concrete(value: Given | np.generic) -> np.ndarray | None:
    """The numbers in `value`: known under `jax.grad`, but None under `jit` and `vmap`."""
    # The usual case comes first, since it is much quicker to tell.
    if isinstance(value, np.ndarray | np.generic | float):
        return np.asarray(value)
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def frozen(tree: R) -> R | None:
    """A copy of `tree` that holds plain numbers, or None if they are not known yet."""
    leaves, structure = jax.tree.flatten(tree)
    known = [concrete(leaf) for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


class ByValue:
    """A pytree of known numbers as the key of a cache."""

    def __init__(self, tree: PyTree) -> None:
        self.value: PyTree = frozen(tree)
        leaves, structure = jax.tree.flatten(self.value)
        self._key = structure, tuple((a.shape, a.tobytes()) for a in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._key == other._key


def shown(value: object) -> str:
    """A parameter as it would be typed."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    known = concrete(value)
    return repr(value if known is None else known.tolist())


def replaced(module: R, **fields: object) -> R:
    """A copy of a frozen object with other fields, unchecked."""
    # Equinox would keep an object from `copy.copy` for ever.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def require_float64(tree: PyTree) -> None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f" and leaf.dtype.itemsize < 8:
            raise TypeError(FLOAT32)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Our settings, for this thread and this block only."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a public entry point with 64-bit JAX, for the length of the call only."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not jax.enable_x64.value and staging():
            # A `jit` in float32 would truncate the result.
            raise TypeError(FLOAT32)
        make_room()
        with float64():
            return function(*args, **kwargs)

    return wrapper


def trace(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> ClosedJaxpr:
    """Trace a user's function, and explain a failure in their terms. Returns its jaxpr."""
    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on the state with Python's if, max or min, which JAX cannot "
            "trace. Use jnp.where, jnp.maximum or jnp.minimum (import jax.numpy as jnp)."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy, math or float(). Use jax.numpy in their "
            "place: jnp.exp for np.exp, jnp.array for np.array."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        shapes = ", ".join(str(jax.tree.map(np.shape, a)) for a in arguments if jax.tree.leaves(a))
        raise ValueError(
            f"{name} failed on arguments of shapes {shapes}, with {type(error).__name__}: {error}. "
            "Check its signature and its shapes, and that it uses jax.numpy, not NumPy."
        ) from error


def as_array(function: Callable[..., Given]) -> Callable[..., Array]:
    return lambda *arguments: jnp.asarray(function(*arguments), dtype=float)
