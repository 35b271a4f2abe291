"""A payoff as methods see it: a function of many paths' ends, and where that is not smooth."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Averages, Given, PyTree, Scalar
from cubature._graph.expression import Roughness
from cubature._models.facts import Means


class Focus(NamedTuple):
    """Kinks that are levels of the spot, or of the first average."""

    on_average: bool
    levels: Scalar


class Kinks(NamedTuple):
    """What is known of a function's kinks and jumps."""

    roughness: Roughness = Roughness.KINK
    located: bool = True  # smoothing removes all of the roughness
    on_spot: bool = False  # the first coordinate alone decides on which side of one a path ends
    crossing: int = 0  # a coordinate that crosses them all; negative ones count back over averages
    terms: int = 1  # of a sum, each of which is smooth except where one of its own gaps is zero
    focus: Focus | None = None
    along_axes: bool = False  # `gaps` shows them all, and each is a level of one coordinate


class Average(NamedTuple):
    """The time averages that a payoff reads."""

    size: int = 0
    fixings: int | tuple[float, ...] | None = None  # None if they are continuous
    of_spot: bool = False  # the integrand reads the first coordinate alone


class Claim(eqx.Module):
    """A function of states x, (n, paths), and averages a, (k, paths)."""

    __getattribute__ = object.__getattribute__  # Equinox's own takes 0.1 ms to bind a method

    parameters: dict[str, PyTree]  # what a Greek may be taken by; the entries of each move together
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)  # with the model
    average: Average = eqx.field(default=Average(), static=True, kw_only=True)

    is_bond: ClassVar[bool] = False
    by_strike: ClassVar[bool] = False  # each output belongs to one entry of the parameter "strike"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one path's value, as the user sees it."""
        return np.shape(self.parameters["strike"]) if self.by_strike else ()

    @property
    @abstractmethod
    def kinks(self) -> Kinks: ...

    @abstractmethod
    def value(self, x: Array, a: Averages) -> Float[Array, "outputs paths"]: ...

    def intrinsic(self, x: Array, a: Averages) -> Float[Array, "outputs paths"]:
        """The value, but going on below zero where it would be cut off."""
        return self.value(x, a)

    def integrand(self, x: Array) -> Averages:
        return x[:0]

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        """What the expectation lies between, if the assets have these means and this floor."""
        return -np.inf, np.inf

    def term(self, i: int | Array, x: Array, a: Averages) -> Float[Array, "outputs paths"]:
        return self.value(x, a)

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Float[Array, "gaps paths"]:
        """Quantities whose zeros hold the kinks of term i; for None, smooth ones for all terms."""
        return x[:0]

    def movers(self, x: Array, a: Averages) -> Float[Array, "terms paths"]:
        """What smoothing should move: for each term its own quantity, or a single term's parts."""
        return self.gaps(0, x, a).sum(axis=0)[None]
