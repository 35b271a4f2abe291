"""Run numbered chunks on threads, on a Dask cluster, or inside the user's JAX transformation.

A chunk is either `fused`, which compiles all its steps into one program, or run `from_host`, by
calls of the compiled step. Chunks and the order in which they are added never depend on where they
run.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.tracing import float64
from cubature._core.types import Numbers, PyTree
from cubature._methods.context import Context
from cubature._methods.estimate import Passes, Readout, Tally
from cubature._methods.paths import cluster
from cubature._methods.paths.runners import FromHost, PathArray
from cubature._methods.paths.simulation import Simulation, Sums
from cubature._problem.problem import Problem

A = TypeVar("A")
B = TypeVar("B")

# A chunk's sums, from the problem, any other numbers, and the chunk's number. It must be hashable.
FusedChunk: TypeAlias = Callable[[Problem, PyTree, Array], Sums]
# A chunk's sums, from its number. It must hold nothing of the model or the payoff.
HostChunk: TypeAlias = Callable[[int, Simulation], Sums]

# Work is the steps of all paths, times n (n + 2) in n dimensions. From this much on, a value gets a
# program of its own, as calls from the host would take a third of a second more than closed flows.
_LONG = 2e7
# For derivatives, work is counted once per pass and in closed steps. This much takes about as long
# as reverse mode takes to compile.
_LONG_FORWARD = 5e8
# A task is a run of at most this many chunks, which one thread or worker takes in one go.
_TASK = 32
# A small job is cut into this many tasks, so that it still spreads over the cores.
_LEAST_TASKS = 8
# No more tasks than this are under way at once, which bounds the memory of their results.
_WAVE = 512

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[A], B], items: Sequence[A]) -> Iterator[B]:
    """`map` on all cores. XLA and NumPy release the interpreter's lock."""

    def in_float64(item: A) -> B:
        with float64():
            return function(item)

    if len(items) == 1:
        yield function(items[0])
        return
    pool = ThreadPoolExecutor(CORES)
    try:
        futures = [pool.submit(in_float64, item) for item in items]
        for future in futures:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def power_of_two(at_least: float) -> int:
    """The least of 2, 4, 8, ... that is large enough."""
    return 1 << max(int(np.ceil(at_least)) - 1, 1).bit_length()


def fuses(problem: Problem, readout: Readout, steps: int, context: Context) -> bool:
    """Whether a run of so many steps, over all its paths, is compiled whole."""
    if problem.mean_field:
        context.require_numbers("a mean field", "Use greeks.")
        return False
    if context.traced:
        return True
    work = steps * problem.dim * (problem.dim + 2)
    cost = problem.scheme.cost
    if readout.differentiates:
        return work * cost * readout.pass_count(problem) > _LONG_FORWARD
    # Beside a step that solves ODEs, the calls from the host cost nothing. Only the host counts the
    # steps for edges.
    return cost == 1 and work > _LONG and problem.scheme.edge_share is not None


class Totals(NamedTuple):
    """The sums of equal runs of consecutive chunks, a row each, and the tally of them all."""

    groups: Numbers
    tally: Tally | None


class _Task(Protocol):
    def __call__(self, span: cluster.Span) -> np.ndarray:
        """The sums of these chunks, a row each."""

    def exported(self) -> "_Task":
        """The same with compiled programs, and none of the Python that made them."""


def _summed(task: _Task, context: Context, chunks: int, groups: int) -> Totals:
    """A task's rows end with the entries of a tally."""
    sums = None
    done = 0
    for rows in _results(task, context.client, chunks):
        if sums is None:
            sums = np.zeros((groups, rows.shape[1]))
        group = (done + np.arange(len(rows))) // (chunks // groups)
        with np.errstate(invalid="ignore", over="ignore"):
            np.add.at(sums, group, rows)
        if not np.isfinite(rows[:, 0]).all():
            # No later chunk can mend the value.
            break
        done += len(rows)
        context.progress.report(done / chunks)
    assert sums is not None
    values, tallies = np.split(sums, [-len(Tally._fields)], axis=1)
    return Totals(values, Tally(*tallies.sum(axis=0)))


def _results(task: _Task, client: cluster.Client | None, chunks: int) -> Iterator[np.ndarray]:
    """What the tasks return, in the order of their chunks."""
    size = min(_TASK, -(-chunks // _LEAST_TASKS))
    packaged = None if client is None else cluster.package(task.exported)
    for start in range(0, chunks, size * _WAVE):
        stop = min(chunks, start + size * _WAVE)
        spans = [cluster.Span(first, min(size, stop - first)) for first in range(start, stop, size)]
        if client is None or packaged is None:
            yield from in_threads(task, spans)
        else:
            yield from cluster.run(client, packaged, spans)


# Chunks that are compiled whole.


@kernel(static=2)
def _task(
    chunk: FusedChunk, readout: Readout, problem: Problem, data: PyTree, first: int, count: int
) -> Array:
    # With `jit` it is traced once, for its shape and for the loop.
    @jax.jit
    def read(number: Array) -> Array:
        if not readout.differentiates:
            return jnp.concatenate(chunk(problem, data, number))
        vector = readout(lambda problem: chunk(problem, data, number).values, problem)
        return jnp.append(vector, np.full(len(Tally._fields), np.nan))

    def add_row(i: Array, rows: Array) -> Array:
        return rows.at[i].set(read(first + i))

    blank = jnp.zeros((_TASK, *read.eval_shape(first).shape))
    return jax.lax.fori_loop(0, count, add_row, blank)


@dataclass(frozen=True)
class _FusedTask:
    program: Callable[..., Array]
    arguments: Sequence[PyTree]

    def __call__(self, span: cluster.Span) -> np.ndarray:
        return np.asarray(self.program(*self.arguments, span.first, span.chunks))[: span.chunks]

    def exported(self) -> "_FusedTask":
        program = cluster.Exported(self.program, (*self.arguments, 0, 0))
        return _FusedTask(program.compiled, jax.device_get(jax.tree.leaves(self.arguments)))


@kernel(static=3)
def _traced(chunk: FusedChunk, chunks: int, groups: int, problem: Problem, data: PyTree) -> Array:
    """For the user's own transformation. Its reverse pass stores one chunk at a time."""

    def group_sum(numbers: Array) -> Array:
        one_chunk = jax.checkpoint(lambda number: chunk(problem, data, number).values)
        return jax.lax.map(one_chunk, numbers).sum(axis=0)

    return jax.lax.map(group_sum, jnp.arange(chunks).reshape(groups, -1))


def fused(
    chunk: FusedChunk,
    readout: Readout,
    problem: Problem,
    data: PyTree,
    context: Context,
    chunks: int,
    groups: int = 1,
) -> Totals:
    """By one program."""
    if context.traced:
        return Totals(_traced(chunk, chunks, groups, problem, data), None)
    task = _FusedTask(partial(_task, chunk, readout), (problem, data))
    return _summed(task, context, chunks, groups)


# Chunks that are run from the host.


@dataclass(frozen=True)
class Reading:
    """A readout of whatever is computed from the host. All derivatives there are taken here."""

    simulation: Simulation
    passes: Passes | None

    @classmethod
    def of(cls, problem: Problem, readout: Readout) -> "Reading":
        return cls(Simulation.from_host(problem), readout.passes(problem))

    @cached_property
    def _differentiating(self) -> list[Simulation]:
        """For each pass, the simulation that carries derivatives in its two directions."""
        run = self.simulation.run
        assert self.passes and isinstance(run, FromHost)
        return [
            replace(self.simulation, run=run.along(first, second))
            for first, second in self.passes.directions
        ]

    def __call__(self, piece: Callable[[Simulation], PathArray]) -> np.ndarray:
        """The readout's vector, for a piece whose outputs are on its first axis."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.passes is None:
                return piece(self.simulation)
            # The axes are the passes, the four parts of a `HyperDual`, and the piece's own.
            found = np.array([piece(simulation) for simulation in self._differentiating])
        return found.reshape(-1, *found.shape[3:])[self.passes.picks]


@dataclass(frozen=True)
class _HostTask:
    chunk: HostChunk
    reading: Reading

    def __call__(self, span: cluster.Span) -> np.ndarray:
        numbers = range(span.first, span.first + span.chunks)
        return np.array([self._row(number) for number in numbers])

    def _row(self, number: int) -> np.ndarray:
        tallies = []

        def piece(simulation: Simulation) -> PathArray:
            values, tally = self.chunk(number, simulation)
            tallies.append(tally)
            return values

        # Every pass of the derivatives has the same tally.
        return np.append(self.reading(piece), tallies[0])

    def exported(self) -> "_HostTask":
        # Running one chunk here shows which programs the chunks call.
        self(cluster.Span(0, 1))
        simulation = self.reading.simulation
        assert isinstance(simulation.run, FromHost)
        sent = replace(simulation, run=simulation.run.exported())
        return _HostTask(self.chunk, Reading(sent, self.reading.passes))


def from_host(
    chunk: HostChunk,
    readout: Readout,
    problem: Problem,
    context: Context,
    chunks: int,
    groups: int = 1,
) -> Totals:
    """The same sums as `fused` gives, by calls of the compiled step."""
    return _summed(_HostTask(chunk, Reading.of(problem, readout)), context, chunks, groups)
