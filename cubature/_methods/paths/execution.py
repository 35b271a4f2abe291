"""Run numbered chunks on threads, on a Dask cluster, or inside the user's JAX transformation.

A chunk is either `fused`, which compiles all its steps into one program, or run `from_host`, by
calls of the step's program. Chunks and the order in which they are added never depend on where they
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

from cubature._core.compilation import Exported, kernel
from cubature._core.tracing import float64
from cubature._core.types import Numbers, PyTree
from cubature._methods.context import Context
from cubature._methods.estimate import Passes, Readout, Tally
from cubature._methods.paths import cluster
from cubature._methods.paths.host import FromHost
from cubature._methods.paths.runners import PathArray
from cubature._methods.paths.simulation import LONG, Simulation, Sums, work
from cubature._methods.paths.tape import Tape, untaped
from cubature._problem.problem import Problem

A = TypeVar("A")
B = TypeVar("B")

# A chunk's sums, from the problem, any other numbers, and the chunk's number. It must be hashable.
FusedChunk: TypeAlias = Callable[[Problem, PyTree, Array], Sums]
# The sums (outputs, chunks) of chunks with these numbers, and their one tally. It must hold nothing
# of the model or the payoff.
HostChunk: TypeAlias = Callable[[range, Simulation], Sums]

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


def room_for(used: int, least: int, growth: int) -> int:
    """The first of least, least * growth, ... that is enough. Each such size is compiled anew."""
    room = least
    while room < used:
        room *= growth
    return room


def fuses(problem: Problem, readout: Readout, steps: int, context: Context) -> bool:
    """Whether a run of so many steps, over all its paths, is compiled whole."""
    if problem.mean_field:
        context.require_numbers("a mean field", "Use derivatives or greeks.")
        return False
    if problem.initial:
        context.require_numbers("initial", "Use derivatives or greeks.")
        return False
    if context.traced:
        return True
    # Beside a step that solves ODEs, the calls from the host cost nothing. Only the host counts the
    # steps for edges, and it takes all derivatives.
    is_plain = problem.scheme.cost == 1 and problem.scheme.edge_share is not None
    return is_plain and not readout.differentiates and work(problem, steps) > LONG


class Totals(NamedTuple):
    """The sums of equal runs of consecutive chunks, a row each, and the tally of them all."""

    groups: Numbers
    tally: Tally | None


class _Task(Protocol):
    @property
    def together(self) -> int:
        """It takes so many chunks through their steps at once."""

    @property
    def in_numpy(self) -> bool:
        """Then it holds the interpreter's lock for most of its time, and threads only slow it."""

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
    size = task.together * min(_TASK, -(-chunks // (task.together * _LEAST_TASKS)))
    packaged = None if client is None else cluster.package(task.exported)
    for start in range(0, chunks, size * _WAVE):
        stop = min(chunks, start + size * _WAVE)
        spans = [cluster.Span(first, min(size, stop - first)) for first in range(start, stop, size)]
        if client is None or packaged is None:
            yield from map(task, spans) if task.in_numpy else in_threads(task, spans)
        else:
            for span, rows in zip(spans, cluster.run(client, packaged, spans), strict=True):
                yield task(span) if rows is None else rows


# Chunks that are compiled whole.


@kernel(static=1)
def _task(chunk: FusedChunk, problem: Problem, data: PyTree, first: int, count: int) -> Array:
    # With `jit` it is traced once, for its shape and for the loop.
    @jax.jit
    def read(number: Array) -> Array:
        return jnp.concatenate(chunk(problem, data, number))

    def add_row(i: Array, rows: Array) -> Array:
        return rows.at[i].set(read(first + i))

    blank = jnp.zeros((_TASK, *read.eval_shape(first).shape))
    return jax.lax.fori_loop(0, count, add_row, blank)


@dataclass(frozen=True)
class _FusedTask:
    program: Callable[..., Array]
    arguments: Sequence[PyTree]
    together: int = 1
    in_numpy: bool = False

    def __call__(self, span: cluster.Span) -> np.ndarray:
        return np.asarray(self.program(*self.arguments, span.first, span.chunks))[: span.chunks]

    def exported(self) -> "_FusedTask":
        program = Exported(self.program, (*self.arguments, 0, 0))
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
    problem: Problem,
    data: PyTree,
    context: Context,
    chunks: int,
    groups: int = 1,
) -> Totals:
    """By one program."""
    if context.traced:
        return Totals(_traced(chunk, chunks, groups, problem, data), None)
    task = _FusedTask(partial(_task, chunk), (problem, data))
    return _summed(task, context, chunks, groups)


# Chunks that are run from the host.


@dataclass(frozen=True)
class Reading:
    """A readout of whatever is computed from the host. All derivatives there are taken here."""

    simulation: Simulation
    passes: Passes | None

    @classmethod
    def of(cls, problem: Problem, readout: Readout, steps: float, summed: bool = True) -> "Reading":
        """For so many steps over all the paths. A reverse pass needs them to be `summed`."""
        # A mean field holds all its paths at once, and a tape would hold them at every step.
        reversible = summed and not problem.mean_field
        return cls(Simulation.from_host(problem, steps), readout.passes(problem, reversible))

    @cached_property
    def _differentiating(self) -> list[Simulation]:
        """For each pass, the simulation that carries derivatives in its two directions."""
        run = self.simulation.run
        assert self.passes and isinstance(run, FromHost)
        return [
            replace(self.simulation, run=run.along(first, second))
            for first, second in self.passes.directions
        ]

    def _reversed(self, piece: Callable[[Simulation], PathArray]) -> np.ndarray:
        """The outputs, and then the derivatives of each by every entry of the moving leaves."""
        run = self.simulation.run
        assert self.passes and isinstance(run, FromHost)
        moving = self.passes.moving
        tape = Tape()
        outputs = piece(replace(self.simulation, run=run.recording(tape, list(moving))))
        parts = [untaped(outputs)]
        for unit in np.eye(len(outputs)):
            slopes = tape.slopes(outputs, unit[:, None])
            for place, size in moving.items():
                parts.append(np.reshape(slopes.get(place, np.zeros(size)), (size, 1)))
        tape.clear()
        return np.concatenate(parts)

    def __call__(self, piece: Callable[[Simulation], PathArray]) -> np.ndarray:
        """The readout's vector, in a column for each column of the piece's outputs."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.passes is None:
                return piece(self.simulation)
            parts = []
            for value, first, second, mixed in map(piece, self._differentiating):
                parts += [value, first, first if second is None else second, mixed]
            if self.passes.moving:
                parts.append(self._reversed(piece))
            found = np.concatenate([*parts, np.zeros_like(parts[0][:1])])
            return found[self.passes.picks].sum(axis=1)


@dataclass(frozen=True)
class _HostTask:
    chunk: HostChunk
    reading: Reading
    together: int

    @property
    def in_numpy(self) -> bool:
        return self.reading.simulation.is_small

    def __call__(self, span: cluster.Span) -> np.ndarray:
        numbers = range(span.first, span.first + span.chunks)
        firsts = range(0, span.chunks, self.together)
        return np.vstack([self._rows(numbers[k : k + self.together]) for k in firsts])

    def _rows(self, numbers: range) -> np.ndarray:
        tallies = np.zeros((len(numbers), len(Tally._fields)))

        def piece(simulation: Simulation) -> PathArray:
            # Every pass of the derivatives has the same tally.
            values, tallies[0] = self.chunk(numbers, simulation)
            return values

        return np.hstack([self.reading(piece).T, tallies])

    def exported(self) -> "_HostTask":
        # Running one chunk here shows which programs the chunks call.
        self(cluster.Span(0, 1))
        simulation = self.reading.simulation
        assert isinstance(simulation.run, FromHost)
        sent = replace(simulation, run=simulation.run.exported())
        return replace(self, reading=Reading(sent, self.reading.passes))


def from_host(
    chunk: HostChunk,
    reading: Reading,
    context: Context,
    chunks: int,
    groups: int = 1,
    together: int = 1,
) -> Totals:
    """The same sums as `fused` gives, or their derivatives, by calls of the step's program.

    So many chunks may go `together`, unless a pass backwards would add up their derivatives.
    """
    if reading.passes and reading.passes.moving:
        together = 1
    return _summed(_HostTask(chunk, reading, together), context, chunks, groups)
