"""A model as a lattice sees it: coordinates, and a generator split into factors.

Each factor holds one noise, or the drift. Over a short time it takes a node to a few children,
whose weighted mean stands for the factor's semigroup. One factor at a time needs far fewer children
than all noises at once would.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.types import Scalar

# A noise keeps this share of its variance at a correlation of 1, so that its root has a derivative.
# That moves a price by under 1e-10 of the spot, and leaves a slope 11 digits.
_LEAST_SHARE = 1e-9

# A point has an array for each coordinate. On a lattice their shape is (branches, *nodes), with
# size 1 along the axes where they do not vary.
Point: TypeAlias = Sequence[Array]


class Move(NamedTuple):
    """Children of every node, and their weights. `to` has None for a coordinate that stays."""

    to: Sequence[Array | None]
    weight: Float[Array, "branches ..."]


class Stage(NamedTuple):
    """One use of a factor, for the time `length` from `start`, within a step.

    `step` is the length of that whole step, and `middle` its midpoint. `z` and `weight` are a
    quadrature rule for the standard normal.
    """

    start: Array
    length: Array
    step: Array
    middle: Array
    z: Float[Array, "branches ..."]
    weight: Float[Array, "branches ..."]


class Coordinates(ABC):
    """A lattice's coordinates, which the model chooses. The first of them carries the spot."""

    # This is the number of factors.
    count: int
    # Factors that commute are taken once each, over the whole step.
    commute = False
    # It takes so many factors, counted from the first, to smooth a kink in the spot.
    spot_factors = 1
    # Each natural coordinate depends on its own axis alone.
    separable = True
    # No factor depends on the time, between the model's breaks.
    autonomous = True
    # The initial state only says where the value is read, and moves no node.
    anchored = True
    # The axes of these coordinates are laid out in their square roots.
    rooted: tuple[int, ...] = ()

    @abstractmethod
    def natural(self, y: Point, t: Scalar) -> Point:
        """The model's state at the point y of the lattice."""

    @abstractmethod
    def place(self, x: Point, t: Scalar) -> Point:
        """The inverse of `natural`."""

    def start(self, x: Point) -> Point:
        """Where the initial state x lies."""
        return self.place(x, 0.0)

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar] | None:
        """The spot's expectation, and 1 where that is certain or else 0."""
        return None


class Factors(Coordinates):
    """A step takes half of each factor in turn, all of the last, and the halves in reverse.

    Each must be exact, or symmetric and of order 2, so that the error is in even powers of the
    step.
    """

    @abstractmethod
    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        """Where one factor takes the points y. The weighted means over all the moves add up."""

    def all_moves(self, stages: dict[int, Stage], y: Point) -> dict[int, list[Move]]:
        """The `moves` of several factors of one step, by factor."""
        return {factor: self.moves(factor, stage, y) for factor, stage in stages.items()}

    def interpolates(self, factor: int) -> bool:
        """Whether a factor's children are dear but smooth in z, and have the rule's own weights.

        Then those of the fine rule are read off the polynomial through the usual ones. Both rules
        agree on that polynomial, so what it misses enters a mean only squared.
        """
        return False


def own_share(correlated: Scalar) -> Array:
    """1 less the `correlated` share of a variance, never quite zero: its root has a derivative."""
    share = 1 - correlated
    return share + jax.lax.stop_gradient(jnp.maximum(_LEAST_SHARE - share, 0))


def moved(y: Point, changes: dict[int, Array], weight: Array) -> Move:
    """The move that takes some coordinates of y to new places, and leaves the others."""
    return Move([changes.get(i) for i in range(len(y))], weight)
