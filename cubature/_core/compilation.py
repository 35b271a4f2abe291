"""Turn a function into a program: by XLA, with our settings, or for small work by NumPy."""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from cubature._core.interpreter import Interpreted, NoRule
from cubature._core.memory import Memory
from cubature._core.types import PyTree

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
    # This one operation is recorded like any other, but is run without being compiled.
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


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
        _place.cache_clear()
        gc.collect()


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gains an entry whenever any thread traces, compiles or loads a program."""
    found: list[str] = []

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith(("/jaxpr_trace_duration", "/backend_compile_duration")):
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

    All compare equal, as `_place` has told them apart already. They still come with each call,
    since JAX may trace again, and an equal one may hold a function that has since changed.
    """

    arguments: tuple[Hashable, ...] = field(compare=False)
    structure: PyTreeDef = field(compare=False)


class InNumPy:
    """A function of pytrees, traced for arguments like these and run by the interpreter.

    `any_count` is as in `Interpreted`.
    """

    def __init__(
        self, function: Callable[..., PyTree], like: Sequence[PyTree], any_count: bool = False
    ) -> None:
        # A function of its own keeps JAX from holding on to the trace.
        program, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*like)
        self._program = Interpreted(program, any_count)
        self._results = jax.tree.structure(shapes)

    def __call__(self, leaves: Sequence[np.ndarray], paths: int = 0) -> PyTree:
        return jax.tree.unflatten(self._results, map(np.asarray, self._program(leaves, paths)))


@lru_cache(maxsize=KEPT)
def _place(function: Hashable, signature: Hashable) -> Memory:
    """Where the programs of one function and one signature are kept, until this cache drops it."""
    return Memory()


def _jitted(function: Callable[..., T], transformed: bool) -> Callable[..., T]:
    """A jitted function for one signature alone.

    JAX keeps a program as long as the function that was jitted lives, and cannot drop one program
    of several. So each has a function of its own, and goes with its `_place`.
    """

    def flat(fixed: _Fixed, *leaves: object) -> T:
        _traced.set()
        return function(*fixed.arguments, *jax.tree.unflatten(fixed.structure, leaves))

    flat.__name__ = function.__name__
    # JAX refuses options within a transformation.
    options = None if transformed else _if_known(_OPTIONS)
    return jax.jit(flat, static_argnums=0, compiler_options=options)


def _kept(function: Hashable, signature: Hashable, kind: Hashable, make: Callable[[], T]) -> T:
    # Threads that ask at the same time get the same program, and so make it once.
    with _lock:
        place = _place(function, signature)
    return place.get(kind, make)


def in_numpy(
    function: Callable[..., PyTree],
    fixed: tuple[Hashable, ...],
    like: Sequence[PyTree],
    any_count: bool = False,
) -> InNumPy | None:
    """`function(*fixed, ...)` for arguments like these, or None if only XLA can run it."""
    leaves, structure = jax.tree.flatten(like)

    def made() -> InNumPy | None:
        try:
            return InNumPy(partial(function, *fixed), like, any_count)
        except NoRule:
            return None

    types = tuple([a.dtype for a in leaves])
    return _kept(function, _signature(fixed, structure, leaves), types, made)


def _signature(fixed: tuple[Hashable, ...], structure: PyTreeDef, leaves: list[Any]) -> Hashable:
    shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
    # The types tell 1 from 1.0 and from True, which are equal.
    return fixed, tuple(map(type, fixed)), structure, shapes


def kernel(static: int = 0, nested: bool = True) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit`, with the first `static` arguments static.

    All kernels together keep the `KEPT` programs that were used last. So whatever is compiled anew
    for each equation or payoff must be a kernel, or it would be kept for ever.

    `nested=False` promises that no transformation encloses a call, which saves looking. A call
    with `small=True` runs in NumPy, if the interpreter has a rule for all that it does.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def call(*arguments: PyTree, small: bool = False) -> T:
            fixed = arguments[:static]
            leaves, structure = jax.tree.flatten(arguments[static:])
            transformed = nested and _transformed(leaves)
            if small and not transformed:
                arrays = [np.asarray(leaf) for leaf in leaves]
                like = jax.tree.unflatten(structure, arrays)
                if interpreted := in_numpy(function, fixed, like):
                    return interpreted(arrays)
            signature = _signature(fixed, structure, leaves)
            program = _kept(
                function, signature, transformed, lambda: _jitted(function, transformed)
            )
            return program(_Fixed(fixed, structure), *leaves)

        return call

    return decorate


class Exported:
    """A function as a program for another process, for arguments like those in `example`."""

    def __init__(self, function: Callable[..., PyTree], example: Sequence[PyTree]) -> None:
        arrays, structure = jax.tree.flatten(example)

        def flat(*arrays: Array) -> list[Array]:
            results = function(*jax.tree.unflatten(structure, arrays))
            found, self._results = jax.tree.flatten(results)
            return found

        # A worker may lack the GPU that this process has.
        platforms = sorted({"cpu", jax.export.default_export_platform()})
        exported = jax.export.export(jax.jit(flat), platforms=platforms)(*arrays)
        self._program = bytes(exported.serialize())

    def compiled(self, *arguments: PyTree) -> PyTree:
        found = _imported(self._program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._results, found)


@lru_cache(maxsize=64)
def _imported(program: bytes) -> Callable[..., Array]:
    exported = jax.export.deserialize(bytearray(program))
    compiled = kernel(nested=False)(lambda *arguments: exported.call(*arguments))
    if jax.export.default_export_platform() in exported.platforms:
        return compiled
    return jax.default_device(jax.devices("cpu")[0])(compiled)
