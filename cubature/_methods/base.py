"""What pricing may ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from jaxtyping import Array

from cubature._methods.grid import Grid
from cubature._methods.problem import Problem


@dataclass(frozen=True)
class Probe:
    """What to read off a linear piece of the expectation: here its value; for Greeks, more.

    Probes are linear and hashable, so methods apply them chunk by chunk, in compiled code.
    """

    def __call__(self, piece: Callable[[Problem], Array], problem: Problem) -> Array:
        """A vector that starts with `piece(problem)`."""
        return piece(problem)

    @property
    def second_order(self) -> frozenset[str]:
        """The parameters that appear in second derivatives."""
        return frozenset()


@dataclass(frozen=True)
class Estimate:
    """A probe's vector, integrated."""

    value: Any
    stderr: Any
    paths: int  # leaves, samples, or nodes visited
    freedom: int = 0  # degrees of freedom behind `stderr`
    levels: tuple[Any, ...] = field(default=())


class Method(ABC):
    """A way to integrate over the noise. Subclasses are frozen dataclasses."""

    random: ClassVar[bool] = False
    gaussian: ClassVar[bool] = False  # its increments are normal, not nodes of a rule

    @abstractmethod
    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate: ...


class TooLarge(ValueError):
    """Work that was refused for its size."""
