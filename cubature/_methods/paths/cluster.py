"""Run a compiled function on a Dask cluster.

Workers receive the program, not the Python that made it. So they cannot price a stale copy of a
user's module, and their own JAX settings cannot change a digit.
"""

import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.tracing import float64
from cubature._core.types import PyTree


class Span(NamedTuple):
    """The consecutive chunks of one task."""

    first: int
    chunks: int


class Future(Protocol):
    def result(self) -> np.ndarray: ...


class Client(Protocol):
    """What is used of `dask.distributed.Client`."""

    def submit(self, function: Callable[..., object], *given: object, **how: object) -> Future: ...

    def map(
        self, function: Callable[..., object], *given: object, **how: object
    ) -> list[Future]: ...


class Exported:
    """A function as a program, for arguments whose arrays have the shapes of those in `example`."""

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
        found = _compiled(self._program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._results, found)


def package(exported: Callable[[], Callable[[Span], np.ndarray]]) -> bytes | None:
    """A task for workers, or None if its programs call back into this process."""
    try:
        return zlib.compress(pickle.dumps(exported()))
    except (NotImplementedError, ValueError):
        return None


def run(client: Client, work: bytes, spans: Sequence[Span]) -> Iterator[np.ndarray]:
    """The results of a packaged task on each span, in their order."""
    # As the result of a task of its own, it is sent once, and made again if its worker is lost.
    shared = client.submit(bytes, work)
    futures = client.map(_on_worker, spans, work=shared, pure=False)
    return (future.result() for future in futures)


@lru_cache(maxsize=64)
def _compiled(program: bytes) -> Callable[..., Array]:
    exported = jax.export.deserialize(bytearray(program))
    compiled = kernel(nested=False)(lambda *arguments: exported.call(*arguments))
    if jax.export.default_export_platform() in exported.platforms:
        return compiled
    return jax.default_device(jax.devices("cpu")[0])(compiled)


@lru_cache(maxsize=2)
def _unpacked(work: bytes) -> Callable[[Span], np.ndarray]:
    return pickle.loads(zlib.decompress(work))


def _on_worker(span: Span, work: bytes) -> np.ndarray:
    with float64():
        return _unpacked(work)(span)
