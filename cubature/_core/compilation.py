"""Compilation with the settings that suit many small calls from several threads."""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import TypeVar

import jax
from jax.tree_util import PyTreeDef

T = TypeVar("T")

# A value takes up to 5 programs, and a comparison or Greeks by recombination about 20. So this many
# serve several problems in turn, and hold a few hundred MB.
KEPT = 128

_DISABLED_PASSES = (
    # The first would drop the barriers that `materialize` sets, and the second fails on them.
    "cse_barrier_expander",
    "small-while-loop-hoisting",
    # Our own threads already use every core.
    "cpu-parallel-task-assigner",
)
_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_lock = threading.Lock()
# This is set if something has been compiled since the memory maps were counted.
_traced = threading.Event()
# Up to this share of the maps that a process may have, one call's programs fit in the rest.
_CROWDED = 0.6
# XLA's older code generator, unoptimised, takes under half the time. Its code is ten times slower.
_DRAFT: dict[str, str | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
}


def materialize(values: T) -> T:
    """Compute these once, in a loop of their own. Short loops vectorise; long ones may not."""
    return jax.lax.optimization_barrier(values)


@cache
def _accepted(*options: tuple[str, str | int]) -> bool:
    try:
        jax.jit(materialize, compiler_options=dict(options))(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _if_known(options: dict[str, str | int]) -> dict[str, str | int]:
    """They change a result by rounding at most, so each is left out if this XLA refuses it."""
    return options if _accepted(*options.items()) else dict(filter(_accepted, options.items()))


def staging() -> bool:
    """Whether an enclosing `jit`, or the like, is recording operations instead of running them."""
    return isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jax.numpy.int32(0)


def make_room() -> None:
    """Drop our compiled code before Linux runs out of memory maps, which would abort the process.

    XLA maps each loop of a program separately, so a hundred large programs reach the limit.
    """
    if not _traced.is_set() or staging():
        return
    _traced.clear()
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if maps > _CROWDED * limit:
        _program.cache_clear()
        gc.collect()


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gains an entry whenever any thread compiles a program, or reads a stored one."""
    found: list[str] = []

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("/backend_compile_duration"):
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _transformed(leaves: list[object]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or staging()


@dataclass(frozen=True)
class _Fixed:
    """What a call fixes of its program.

    All compare equal, as `_program` has told them apart already. They still come with each call,
    since JAX may trace again, and an equal one may hold a function that has since changed.
    """

    arguments: tuple[Hashable, ...] = field(compare=False)
    structure: PyTreeDef = field(compare=False)


@lru_cache(maxsize=KEPT)
def _program(
    function: Callable[..., T], signature: Hashable, transformed: bool, draft: bool
) -> Callable[..., T]:
    """A jitted function for this signature alone.

    JAX keeps a program as long as the function that was jitted lives, and cannot drop one program
    of several. So each has a function of its own, and goes when this cache drops that.
    """

    def flat(fixed: _Fixed, *leaves: object) -> T:
        _traced.set()
        return function(*fixed.arguments, *jax.tree.unflatten(fixed.structure, leaves))

    flat.__name__ = function.__name__
    # JAX refuses options within a transformation.
    options = None
    if not transformed:
        options = _if_known(_OPTIONS | (_DRAFT if draft else {}))
    return jax.jit(flat, static_argnums=0, compiler_options=options)


def kernel(static: int = 0, nested: bool = True) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit`, with the first `static` arguments static.

    All kernels together keep the `KEPT` programs that were used last. So whatever is compiled anew
    for each equation or payoff must be a kernel, or it would be kept for ever.

    `nested=False` promises that no transformation encloses a call, which saves looking. A call
    with `draft=True` is compiled in haste, which suits brief work that is done once.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def call(*arguments: object, draft: bool = False) -> T:
            fixed = arguments[:static]
            leaves, structure = jax.tree.flatten(arguments[static:])
            shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
            # The types tell 1 from 1.0 and from True, which are equal.
            signature = fixed, tuple(map(type, fixed)), structure, shapes
            transformed = nested and _transformed(leaves)
            # Threads that ask at the same time get the same function, and so compile once.
            with _lock:
                program = _program(function, signature, transformed, draft)
            return program(_Fixed(fixed, structure), *leaves)

        return call

    return decorate
