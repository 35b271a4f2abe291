"""What a method is asked for, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array

from cubature._core.types import Numbers
from cubature._methods.problem import Problem


@dataclass(frozen=True)
class Readout:
    """What to read off a linear piece of the expectation: here its value; for Greeks, more.

    Readouts are linear and hashable, so methods apply them chunk by chunk, in compiled code.
    """

    def __call__(self, piece: Callable[[Problem], Array], problem: Problem) -> Array:
        """A vector that starts with `piece(problem)`."""
        return piece(problem)

    def forward_mode(self) -> "Readout":
        """The same, for a piece with loops of unknown length, which reverse mode cannot take."""
        return self

    @property
    def differentiates(self) -> bool:
        return False

    @property
    def second_order(self) -> frozenset[str]:
        """The parameters that appear in second derivatives."""
        return frozenset()


class LevelReport(NamedTuple):
    """One level of a recombined tree."""

    time: float
    children: int  # before recombination
    points: int  # after it
    patches: int
    residual: float  # the change in moments, each patch's on its own box, summed


@dataclass(frozen=True)
class Estimate:
    """A readout's vector, integrated."""

    value: Numbers
    stderr: Numbers
    paths: int  # leaves, samples, or nodes visited
    freedom: int = 0  # degrees of freedom behind `stderr`
    levels: tuple[LevelReport, ...] = ()


class TooLarge(ValueError):
    """Work that was refused for its size."""
