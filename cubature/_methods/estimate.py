"""What a method is asked for, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import is_traced
from cubature._core.types import Numbers
from cubature._problem.problem import Problem

# A sum rests on few paths if it has fewer than this in effect, and under a hundredth of all. Their
# scatter then tells neither its error nor its law.
_FEW = 10

# A key has no name for the price, one for a derivative, and two for a second derivative.
Key: TypeAlias = tuple[str, ...]
# Parameters are shifted by name.
Shifts: TypeAlias = dict[str, Array]


class Reversible(ABC):
    """A piece that brings its own reverse mode, as JAX's cannot run it or would keep too much."""

    @abstractmethod
    def __call__(self, problem: Problem) -> Array: ...

    @abstractmethod
    def forward_cost(self, problem: Problem) -> float:
        """That of one direction in forward mode, over that of `gradient`."""

    @abstractmethod
    def gradient(
        self, moved: Callable[[Shifts], Problem], shifts: Shifts
    ) -> tuple[Array, Shifts, Callable[[Problem], Array]]:
        """The value and its derivatives, by output, of the problem `moved(shifts)`.

        The third is a cheap function that equals the piece while only the `anchors` change.
        """

    @abstractmethod
    def anchors(self, problem: Problem) -> tuple[str, ...]:
        """The parameters that do nothing but choose where the value is read."""


class Passes(NamedTuple):
    """How the host gets a readout's vector.

    Each pass forwards gives the four parts of a `HyperDual` of the outputs. After those, the pass
    backwards gives the outputs, and then the derivatives of each by the leaves that are `moving`.
    """

    # Each pass forwards has its directions, as `FromHost.along` takes them.
    directions: Sequence[tuple[Sequence[Numbers | None], Sequence[Numbers | None] | None]]
    # These are the places of some leaves, with their sizes. With none, no pass goes backwards.
    moving: dict[int, int]
    # An entry of the vector is the sum of the numbers that its row lists. -1 stands for none.
    picks: np.ndarray


class Irreversible(Exception):
    """JAX cannot differentiate some function in reverse mode, as a `while_loop` of the user's."""


@dataclass(frozen=True)
class Readout:
    """What to read off a linear piece of the expectation: here its value; for Greeks, more.

    Readouts are linear and hashable, so methods apply them chunk by chunk, in compiled code.
    """

    def __call__(self, piece: Callable[[Problem], Array], problem: Problem) -> Array:
        """A vector that starts with `piece(problem)`."""
        return piece(problem)

    def layout(self, problem: Problem) -> dict[Key, tuple[int, ...]]:
        """The parts of the vector, and their shapes."""
        return {(): problem.shape}

    def split(self, problem: Problem, vector: np.ndarray) -> dict[Key, np.ndarray]:
        """The parts of a vector, or of several on leading axes, each in its shape."""
        layout = self.layout(problem)
        parts = np.split(vector, np.cumsum([prod(s) for s in layout.values()])[:-1], axis=-1)
        return {
            key: part.reshape((*vector.shape[:-1], *shape))[()]
            for (key, shape), part in zip(layout.items(), parts, strict=True)
        }

    def entries(self, problem: Problem) -> list[list[tuple[tuple[str, int], ...]]]:
        """For each part of the vector, what its numbers are derivatives by."""
        return [[()]]

    def names(self, problem: Problem) -> set[str]:
        """The parameters that it differentiates by."""
        if not self.differentiates:
            return set()
        return {name for key in self.layout(problem) for name in key}

    def passes(self, problem: Problem, reversible: bool) -> Passes | None:
        """None if it takes no derivatives."""
        return None

    def renamed(self, problem: Problem, other: Problem) -> "Readout":
        """For a problem that has the same parameters in the same order, under other names."""
        return self

    def narrowed(self) -> "Readout":
        """The same by the route that fails least, whatever that costs."""
        return self

    @property
    def differentiates(self) -> bool:
        return False

    @property
    def second_order(self) -> frozenset[str]:
        """The parameters that appear in second derivatives."""
        return frozenset()


Z: Key = ("Z",)


@dataclass(frozen=True)
class WithZ(Readout):
    """The value of a backward SDE, and then Z. The piece gives both."""

    def layout(self, problem: Problem) -> dict[Key, tuple[int, ...]]:
        return {(): problem.shape, Z: (*problem.shape, problem.model.noises)}

    def entries(self, problem: Problem) -> list[list[tuple[tuple[str, int], ...]]]:
        return [[()], [((*Z, j),) for j in range(problem.model.noises)]]  # type: ignore[misc]


def plain_readout(problem: Problem) -> Readout:
    return WithZ() if problem.nature.driven else Readout()


class LevelReport(NamedTuple):
    """One level of a recombined tree."""

    time: float
    # There were so many before recombination, and so many points after it.
    children: int
    points: int
    patches: int
    # This is the change in moments, each patch's on its own box, summed over the patches.
    residual: float


class Tally(NamedTuple):
    """Sums over a run's paths, or over the nodes of a tree's last level, that say what it rests on.

    The last two are of each one's part in the expectation.
    """

    paths: float
    weight: float
    # Paths of this weight took the step for edges at least once. It is NaN if none counted.
    edge_weight: float
    parts: float
    squares: float

    @property
    def edge_share(self) -> float | None:
        share = self.edge_weight / self.weight if self.weight else 0.0
        return None if np.isnan(share) else float(share)

    @property
    def dominant_paths(self) -> int | None:
        """About so many hold most of the sum, if they are few."""
        # Squares underflow and overflow sooner than the sum does.
        if not (self.parts > 0 and 0 < self.squares < np.inf):
            return None
        effective = self.parts / self.squares * self.parts
        return max(round(effective), 1) if effective < min(_FEW, self.paths / _FEW**2) else None


@dataclass(frozen=True)
class Estimate:
    """A readout's vector, integrated."""

    value: Numbers
    stderr: Numbers
    # It counts the leaves, the samples or the nodes that were visited.
    paths: int
    # `stderr` has so many degrees of freedom.
    freedom: int = 0
    levels: tuple[LevelReport, ...] = ()
    # `stderr` comes from these independent estimates, which have a row each.
    replicates: Numbers | None = None
    # Trees and samplers keep one, unless they are traced.
    tally: Tally | None = None
    # Noise apart, the truth may lie this far to either side. It is the distance to two bounds.
    leeway: Numbers | None = None

    @classmethod
    def of_replicates(cls, rows: Numbers, paths: int) -> "Estimate":
        freedom = len(rows) - 1
        with np.errstate(invalid="ignore", over="ignore"):
            fixed = jax.lax.stop_gradient(rows) if is_traced(rows) else rows
            stderr = fixed.std(axis=0) / np.sqrt(max(freedom, 1))
            return cls(rows.mean(axis=0), stderr, paths, freedom, replicates=rows)


def joined(parts: Iterable[Estimate]) -> Tally | None:
    """The tally of several runs together."""
    tallies = [part.tally for part in parts]
    return None if None in tallies else Tally(*np.sum(np.array(tallies), axis=0))


class TooLarge(ValueError):
    """Work that was refused for its size."""
