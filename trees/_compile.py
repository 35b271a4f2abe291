"""Compilation with the settings that suit many small calls from several threads."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The work is already spread over the cores, so XLA's own splitting of loops only adds overhead.
_UNSPLIT = "cpu-parallel-task-assigner"
# The first would drop the barriers that `apart` sets, and the second fails on them.
_BARRIERS_KEPT = f"cse_barrier_expander,small-while-loop-hoisting,{_UNSPLIT}"
_lock = threading.Lock()


def apart(values: T) -> T:
    """Compute these once, in a loop of their own. Short loops vectorise; long ones may not."""
    return jax.lax.optimization_barrier(values)


@cache
def _options(barriers: bool) -> dict[str, Any]:
    """None of them changes a result, so they are left out if this XLA does not take them."""
    options = {
        "xla_disable_hlo_passes": _BARRIERS_KEPT if barriers else _UNSPLIT,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    try:
        jax.jit(apart, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@jax.jit
def _zero() -> jax.Array:
    return jax.numpy.int32(0)


def staging() -> bool:
    """Whether an enclosing `jit`, or the like, is recording operations instead of running them."""
    return isinstance(_zero(), jax.core.Tracer)


def _transformed(arguments: Any) -> bool:
    return any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arguments)) or staging()


def kernel(
    static: int = 0, nested: bool = True, barriers: bool = True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`, with the first `static` arguments static.

    `nested=False` promises that no transformation encloses a call, which saves looking.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted(transformed: bool) -> Callable[..., Any]:
            options = None if transformed else _options(barriers)  # JAX refuses them there
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            transformed = nested and _transformed(arguments)
            with _lock:
                compiled = jitted(transformed)
            return compiled(*arguments)

        return call

    return decorate
