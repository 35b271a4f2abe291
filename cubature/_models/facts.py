"""What is known of a model's law beforehand, which tolerances and audits rest on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core import checks
from cubature._core.tracing import frozen
from cubature._core.types import Scalar
from cubature._models.parameters import Parameters, forward_price, has_singular_correlation

SINGULAR = "its matrix is singular, where its factor has no derivative"


class Means(NamedTuple):
    """Bounds on the assets' expectations, which meet where discounted spots are martingales."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_martingale(cls, p: Parameters, t: float) -> "Means":
        forward = np.ravel(forward_price(p, t))
        return cls(forward, forward)


class Boundary(NamedTuple):
    """At the distance d from it, the coordinate's noise is of size d^(1 - exponent)."""

    axis: int
    place: float
    exponent: float


class Ends(NamedTuple):
    """The ends of each coordinate, with a row for the low ones and a row for the high ones.

    At a `quiet` end the coordinate's noise dies out. At a `holding` one the coordinate stays,
    whatever its coefficients say.
    """

    bounds: Float[np.ndarray, "2 n"]
    quiet: Bool[np.ndarray, "2 n"]
    holding: Bool[np.ndarray, "2 n"]


class Followed(NamedTuple):
    """How a tree or a sampler follows an equation's paths.

    A scheme that goes `by_flows` reads the Stratonovich drift. `reach` gives the lowest and the
    highest value of each coordinate, if they are known.
    """

    maturity: Scalar
    by_flows: bool
    discounted: bool
    reach: Callable[[], Float[np.ndarray, "2 n"] | None]


class RangeEnd(NamedTuple):
    """Where the numbers have reached it, there is no derivative by these names."""

    names: Sequence[str]
    # Under `jit` it is traced.
    is_reached: Array | np.bool_ | bool
    reason: str


class Facts:
    """The defaults suit a positive first coordinate, of which nothing else is known."""

    def __init__(self, p: Parameters, noises: int) -> None:
        self.p = p
        self.noises = noises

    def size(self) -> float:
        """The scale of a price, which default tolerances refer to."""
        spots = self.p[self.p.roles.initial[0]]
        return float(np.abs(spots).mean())

    def floor(self) -> Scalar | None:
        """The lowest value of any asset, or None if it is not known."""
        return 0.0

    def means(self, t: float) -> Means | None:
        """What no arbitrage says of the assets at time t, if anything."""
        return None

    def absorbing(self) -> list[Boundary]:
        """The boundaries that keep the paths which reach them."""
        return []

    def ends(self, size: int) -> Ends:
        """Those of a state with so many coordinates."""
        bounds = np.array([[0.0], [np.inf]]).repeat(size, axis=1)
        bounds[0, 0] = self.floor()
        return Ends(bounds, quiet=np.isfinite(bounds), holding=np.zeros(bounds.shape, bool))

    def boundary_order(self, lattice: bool) -> float:
        """The order of the error that flows leave at a boundary, on a lattice or along paths."""
        return np.inf

    def range_ends(self, along_paths: bool) -> list[RangeEnd]:
        """The ends of parameters' ranges at which autodiff fails, for known or traced numbers."""
        found = []
        table = self.p.arrays()
        if along_paths and "rho" in table:
            reason = "at 1 or -1 it enters through the root of zero, except on a Lattice"
            found.append(RangeEnd(["rho"], (abs(table["rho"]) == 1).any(), reason))
        if (name := self.p.roles.correlation) and self.noises > 1:
            is_singular: Array | bool = has_singular_correlation(self.p, self.noises)
            if frozen(self.p[name]) is None:
                is_singular = ~checks.is_regular(checks.as_matrix(self.p[name], self.noises))
            found.append(RangeEnd([name], is_singular, SINGULAR))
        return found

    def undefined_derivatives(self, along_paths: bool) -> dict[str, str]:
        """Parameters by which the price has no derivative that autodiff finds, and why."""
        reached = (end for end in self.range_ends(along_paths) if end.is_reached)
        return {name: end.reason for end in reached for name in end.names}

    def moving_switches(self) -> dict[str, str]:
        """Those of them that move a jump or a break in time. This needs no numbers."""
        return {}

    def unseen_by_paths(self, order: int, paths: Followed) -> dict[str, str]:
        """Parameters, with reasons. Paths miss any derivative of this order by these alone."""
        return {}

    def as_written(self, z: Array) -> Array:
        """Slopes along the columns of the diffusion, as slopes along the user's own noises."""
        return z

    def trouble(self, maturity: Scalar) -> str:
        """A sentence on what may have made a state NaN, if anything is known."""
        return ""
