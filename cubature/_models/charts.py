"""The forms of an equation that schemes step with, each in coordinates of the model's choice."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cubature._core import ode
from cubature._core.noise import Noise
from cubature._core.types import Given, Scalar, State

# A scheme's step along the given flows. It returns the next state and a multiplier of the weight.
StepFunction: TypeAlias = Callable[["Flows", State, Noise], tuple[State, Scalar]]

# With more noises than this, a matrix product is quicker than a sum that is written out.
_WRITTEN_OUT = 4


def column(value: Given) -> Float[Array, "k 1"]:
    """A parameter, shaped to broadcast against paths."""
    return jnp.reshape(jnp.asarray(value), (-1, 1))


def mix(matrix: Float[Array, "n d"], dw: Float[Array, "d paths"]) -> Float[Array, "n paths"]:
    """matrix @ dw, written out when small so that it fuses with what follows."""
    if len(dw) > _WRITTEN_OUT:
        return matrix @ dw
    total = matrix[:, :1] * dw[:1]
    for j in range(1, len(dw)):
        total = total + matrix[:, j, None] * dw[j : j + 1]
    return total


class Chart(ABC):
    """Coordinates in which a scheme steps."""

    @abstractmethod
    def start(self) -> State:
        """The initial state, as one path."""

    @abstractmethod
    def natural(self, y: State) -> Float[Array, "n paths"]:
        """The state as the user knows it, spot first."""

    @abstractmethod
    def place(self, x: Float[Array, "n paths"]) -> State:
        """The inverse of `natural`."""

    def unclipped(self, y: State) -> Float[Array, "n paths"]:
        """`natural`, but keeping the negative values that Euler's scheme remembers."""
        return self.natural(y)

    def constrain(self, y: State) -> State:
        """Apply the boundary condition after a numerical step."""
        return y

    def odds(
        self, t: Scalar, h: Scalar, y: State, points: int, splits: bool
    ) -> Float[Array, "points paths"] | None:
        """The probabilities of the first normal's nodes, if the state changes them.

        `splits` says whether the scheme takes the flows one at a time.
        """
        return None


class ItoForm(Chart):
    """The equation as Euler's scheme takes it."""

    @abstractmethod
    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        """Itô drift times dt, plus diffusion times dw."""


class Flows(Chart):
    """The Stratonovich fields V0, ..., Vd and their flows.

    With `trick`, V0 stands for V0 - sum_j gamma_j V_j, and the increments carry gamma dt:
    equations (4) and (5) of Bayer, Friz and Loeffen. A flow that has no closed form is solved
    well enough for a scheme of weak order `order`.
    """

    order: int = 2
    # The caller knows that all the paths are `near_edge`, or that none is.
    all_near: bool | None = None

    @abstractmethod
    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        """V0 dt + sum_j V_j dw_j."""

    @abstractmethod
    def diffuse(
        self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Bool[Array, " paths"]
    ) -> State:
        """Follow each V_j for the time dw_j + gamma_j dt: V1 first if `forward`, else Vd."""

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        """Follow V0 for the time s."""
        no_noise = jnp.zeros((len(self.gamma()), 1))

        def field(u: Scalar, y: State) -> State:
            return self.velocity(t + u * s, y, s, no_noise, trick)

        return ode.solve(field, y, self.order)

    @abstractmethod
    def gamma(self) -> Float[Array, "d 1"]:
        """The Brownian drift that leaves V0 with a closed-form flow."""

    def gamma_exists(self) -> Array | bool:
        """Where it does not, `gamma` stands for a limit that only the drift trick may take."""
        return True

    def follow(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool, order: int) -> State:
        """Follow the `velocity` for unit time, by a Runge-Kutta step of this order."""

        def field(u: Scalar, y: State) -> State:
            return self.velocity(t + u * dt, y, dt, dw, trick)

        return self.constrain(ode.solve(field, y, order))

    def near_edge(self, t: Scalar, h: Scalar, y: State, splits: bool) -> Bool[Array, " paths"]:
        """The paths on which a step for edges replaces the scheme's own."""
        return jnp.zeros(1, bool)

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """Take a scheme's step, mended where the flows alone would mishandle a boundary."""
        return step(self, y, noise)
