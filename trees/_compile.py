"""Compilation with the settings that suit many small calls from several threads."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

# XLA would drop the barriers that `apart` sets before it fuses loops.
# Work is already spread over the cores, so XLA's own splitting of loops would only add overhead.
_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,small-while-loop-hoisting",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
T = TypeVar("T")
_lock = threading.Lock()


def apart(values: T) -> T:
    """Have these computed once, in a loop of their own: short loops vectorise, long ones may not."""
    return jax.lax.optimization_barrier(values)


@cache
def _options() -> dict[str, Any]:
    """`_OPTIONS`, if this XLA takes them. They change speed only."""
    try:
        jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2, compiler_options=_OPTIONS)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS


@jax.jit
def _zero() -> jax.Array:
    return jax.numpy.int32(0)


def staging() -> bool:
    """Whether an enclosing `jit`, or the like, is recording operations instead of running them."""
    return isinstance(_zero(), jax.core.Tracer)


def kernel(
    static: int = 0, nested: bool = True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`, with the first `static` arguments static.

    `nested=False` promises that no transformation encloses a call, which saves looking.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted(outermost: bool) -> Callable[..., Any]:
            options = _options() if outermost else None  # JAX refuses them under transformations
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            leaves = jax.tree.leaves(arguments) if nested else ()
            outermost = not nested or not (
                staging() or any(isinstance(a, jax.core.Tracer) for a in leaves)
            )
            with _lock:
                compiled = jitted(outermost)
            return compiled(*arguments)

        return call

    return decorate
