"""Run numbered chunks on threads, on a Dask cluster, or inside the user's JAX transformation.

Chunks and the order in which they are added never depend on where they run.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import float64, is_traced
from cubature._methods.base import Probe
from cubature._methods.problem import Problem
from trees._compile import kernel, staging

Job = Callable[[Problem, Any, Array], Array]  # hashable: (problem, data, chunk number) -> sums

_TASK = 32  # chunks in one call of compiled code
_WAVE = 512  # tasks in flight
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_client: ContextVar[Any] = ContextVar("client", default=None)
_progress: ContextVar[Callable[[float], None] | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(variable.get() if value is None else value)
    try:
        yield
    finally:
        variable.reset(token)


def on_cluster(client: Any) -> contextlib.AbstractContextManager[None]:
    if client is not None and not all(hasattr(client, name) for name in ("submit", "gather")):
        raise TypeError(f"client is {client!r}; pass a dask.distributed.Client, or None.")
    return _setting(_client, client)


def reporting(callback: Callable[[float], None] | None) -> contextlib.AbstractContextManager[None]:
    """Have `callback` told what share of each computation is done."""
    return _setting(_progress, callback)


def part_of_progress(number: int, parts: int) -> contextlib.AbstractContextManager[None]:
    """Count what follows as one of several equal parts."""
    whole = _progress.get()
    report(number / parts)
    return reporting(whole and (lambda share: whole((number + share) / parts)))


def report(share: float) -> None:
    callback = _progress.get()
    if callback:
        callback(share)


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` on all cores. XLA and NumPy release the interpreter's lock."""

    def in_float64(item: Any) -> Any:
        with float64():
            return function(item)

    if len(items) == 1:
        yield function(items[0])
        return
    pool = ThreadPoolExecutor(CORES)
    try:
        for future in [pool.submit(copy_context().run, in_float64, item) for item in items]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@kernel(static=2)
def _task(job: Job, probe: Probe, problem: Problem, data: Any, first: int, count: int) -> Array:
    @jax.jit  # traced once, for its shape and for the loop
    def chunk(number: Array) -> Array:
        return probe(lambda problem: job(problem, data, number), problem)

    out = jnp.zeros((_TASK, *chunk.eval_shape(first).shape))
    return jax.lax.fori_loop(0, count, lambda i, out: out.at[i].set(chunk(first + i)), out)


def _run_task(work: tuple[Job, Probe, Problem, Any], span: tuple[int, int]) -> np.ndarray:
    with float64():
        return np.asarray(_task(*work, *span))[: span[1]]


@kernel(static=3)
def _traced(job: Job, chunks: int, groups: int, problem: Problem, data: Any) -> Array:
    def group(numbers: Array) -> Array:
        return jax.lax.map(jax.checkpoint(partial(job, problem, data)), numbers).sum(axis=0)

    return jax.lax.map(group, jnp.arange(chunks).reshape(groups, -1))


def run(job: Job, probe: Probe, problem: Problem, data: Any, chunks: int, groups: int = 1) -> Any:
    """The sums of `groups` equal runs of consecutive chunks, a row each."""
    if is_traced(problem) or staging():
        return _traced(job, chunks, groups, problem, data)
    size, work, client = min(_TASK, -(-chunks // 8)), (job, probe, problem, data), _client.get()
    sums, done = None, 0
    while done < chunks:
        stop = min(chunks, done + size * _WAVE)
        spans = [(first, min(size, stop - first)) for first in range(done, stop, size)]
        if client is None:
            parts = in_threads(partial(_run_task, work), spans)
        else:
            futures = client.map(partial(_run_task, work), spans, pure=False)
            parts = (future.result() for future in futures)
        for part in parts:
            sums = np.zeros((groups, part.shape[1])) if sums is None else sums
            with np.errstate(invalid="ignore", over="ignore"):
                np.add.at(sums, (done + np.arange(len(part))) // (chunks // groups), part)
            done += len(part)
            report(done / chunks)
    return sums
