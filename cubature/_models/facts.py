"""What is known of a model's law beforehand, which tolerances and audits rest on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar
from cubature._models.parameters import Parameters, forward_price, has_singular_correlation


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
    """[low or high, coordinate]."""

    bounds: np.ndarray
    quiet: np.ndarray  # the coordinate's noise dies out there
    holding: np.ndarray  # the coordinate stays there, whatever its coefficients say


class Followed(NamedTuple):
    """How a tree or a sampler follows an equation's paths."""

    maturity: Scalar
    by_flows: bool  # the scheme reads the Stratonovich drift
    discounted: bool
    reach: Callable[[], np.ndarray | None]  # [low or high, coordinate], if it is known


class Facts:
    """The defaults suit a positive first coordinate, of which nothing else is known."""

    def __init__(self, p: Parameters, noises: int) -> None:
        self.p, self.noises = p, noises

    def size(self) -> float:
        """The scale of a price, which default tolerances refer to."""
        return float(np.abs(self.p[self.p.roles.initial[0]]).mean())

    def floor(self) -> Scalar | None:
        """The lowest value of the first coordinate, or None if it is not known."""
        return 0.0

    def means(self, t: float) -> Means | None:
        """What no arbitrage says of the assets at time t, if anything."""
        return None

    def absorbing(self) -> list[Boundary]:
        """The boundaries that keep the paths which reach them."""
        return []

    def ends(self, size: int) -> Ends:
        bounds = np.array([[0.0], [np.inf]]).repeat(size, axis=1)
        bounds[0, 0] = self.floor()
        return Ends(bounds, np.isfinite(bounds), np.zeros(bounds.shape, bool))

    def boundary_order(self, lattice: bool) -> float:
        """The order of the error that flows leave at a boundary, on a lattice or along paths."""
        return np.inf

    def undefined_derivatives(self, along_paths: bool) -> dict[str, str]:
        """Parameters by which the price has no derivative that autodiff finds, and why."""
        found, roles = {}, self.p.roles
        if along_paths and np.any(np.abs(self.p.arrays().get("rho", 0)) == 1):
            found["rho"] = "at 1 or -1 it enters through the root of zero, except on a Lattice"
        if roles.correlation and has_singular_correlation(self.p, self.noises):
            found[roles.correlation] = "its matrix is singular, where its factor has no derivative"
        return found

    def moving_switches(self) -> dict[str, str]:
        """Those of them that move a jump or a break in time. This needs no numbers."""
        return {}

    def unseen_by_paths(self, order: int, paths: Followed) -> dict[str, str]:
        """Paths miss a derivative of this order that is by these names alone. With the reasons."""
        return {}

    def as_written(self, z: Array) -> Array:
        """Slopes along the columns of the diffusion, as slopes along the user's own noises."""
        return z

    def trouble(self, maturity: Scalar) -> str:
        """A sentence on what may have made a state NaN, if anything is known."""
        return ""
