"""Run a compiled function on a Dask cluster.

Workers receive the program, not the Python that made it. So they cannot price a stale copy of a
user's module, and their own JAX settings cannot change a digit.
"""

import contextlib
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from cubature._core.tracing import float64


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


class NotSent(Exception):
    """A chunk needs a program that none before it did, as when its paths first meet an edge."""


def package(exported: Callable[[], Callable[[Span], np.ndarray]]) -> bytes | None:
    """A task for workers, or None if its programs call back into this process."""
    try:
        return zlib.compress(pickle.dumps(exported()))
    except (NotImplementedError, ValueError):
        return None


def run(client: Client, work: bytes, spans: Sequence[Span]) -> Iterator[np.ndarray | None]:
    """The results of a packaged task on each span, in their order. None if it was `NotSent`."""
    # As the result of a task of its own, it is sent once, and made again if its worker is lost.
    shared = client.submit(bytes, work)
    futures = client.map(_on_worker, spans, work=shared, pure=False)
    return (future.result() for future in futures)


@lru_cache(maxsize=2)
def _unpacked(work: bytes) -> Callable[[Span], np.ndarray]:
    return pickle.loads(zlib.decompress(work))


def _on_worker(span: Span, work: bytes) -> np.ndarray | None:
    with float64(), contextlib.suppress(NotSent):
        return _unpacked(work)(span)
    return None
