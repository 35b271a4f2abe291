"""What schemes and methods may ask of a model."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, ode
from cubature._core.noise import Noise
from cubature._core.special import log
from cubature._core.tracing import replaced, shown

State = tuple[Float[Array, "k paths"], ...]
Step = Callable[[State, Noise], tuple[State, Any]]  # also returns a multiplier of the weight


def column(value: Any) -> Float[Array, "k 1"]:
    """A parameter, shaped to broadcast against paths."""
    return jnp.reshape(value, (-1, 1))


def mix(matrix: Array, dw: Array) -> Array:
    """matrix @ dw, written out when small so that it fuses with what follows."""
    if len(dw) > 4:
        return matrix @ dw
    return sum(
        (matrix[:, j, None] * dw[j : j + 1] for j in range(1, len(dw))), matrix[:, :1] * dw[:1]
    )


class Chart(ABC):
    """Coordinates in which a scheme steps."""

    @abstractmethod
    def start(self) -> State:
        """The initial state, as one path."""

    @abstractmethod
    def natural(self, y: State) -> Float[Array, "n paths"]:
        """The state as the user knows it, spot first."""

    def unclipped(self, y: State) -> Float[Array, "n paths"]:
        """`natural`, but keeping the negative values that Euler's scheme remembers."""
        return self.natural(y)

    def odds(self, h: Any, y: State, points: int) -> Array | None:
        """The probabilities of the first normal's nodes, if the state changes them."""
        return None


class ItoForm(Chart):
    """The equation as Euler's scheme takes it."""

    @abstractmethod
    def increment(self, t: Any, y: State, dt: Any, dw: Array) -> State:
        """Itô drift times dt, plus diffusion times dw."""

    def constrain(self, y: State) -> State:
        """Apply the boundary condition after a step."""
        return y


class Flows(Chart):
    """The Stratonovich fields V0, ..., Vd and their flows.

    With `trick`, V0 stands for V0 - sum_j gamma_j V_j, and the increments carry gamma dt.
    """

    @abstractmethod
    def velocity(self, t: Any, y: State, dt: Any, dw: Array, trick: bool) -> State:
        """V0 dt + sum_j V_j dw_j."""

    @abstractmethod
    def diffuse(self, t: Any, y: State, dw: Array, tilt: Any, forward: Any) -> State:
        """Follow each V_j for the time dw_j + gamma_j tilt: V1 first if `forward`, else Vd."""

    def drift(self, t: Any, y: State, s: Any, trick: bool) -> State:
        """Follow V0 for the time s."""
        still = jnp.zeros((len(self.gamma()), 1))
        return ode.solve(lambda u, y: self.velocity(t + u * s, y, s, still, trick), y, order=4)

    @abstractmethod
    def gamma(self) -> Float[Array, "d 1"]:
        """The Brownian drift that leaves V0 with a closed-form flow."""

    def constrain(self, y: State) -> State:
        """Apply the boundary condition after a numerical solution."""
        return y

    def near_boundary(self, step: Step, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        """Take a splitting step, mended where the flows alone would mishandle a boundary."""
        return step(y, noise)


@dataclasses.dataclass(frozen=True)
class Traits:
    """Facts that decide what is compiled, so they must be known before tracing."""

    mode: Hashable = None  # the model's own; handed back to `flows`
    commuting: bool = False  # the order of the diffusion flows is immaterial: no coin
    exact: bool = False  # one splitting step with Gaussian increments has no bias
    hermite_only: str | None = None  # why only tensor Gauss-Hermite rules will do
    no_gamma: str | None = None  # why gamma does not exist


class Model(eqx.Module):
    """A diffusion: its parameters, and the forms of its equation that schemes use."""

    ranges: ClassVar[dict[str, checks.Range]] = {}
    volatility: ClassVar[str | None] = None  # the parameter that vega refers to
    initial: ClassVar[tuple[str, ...]] = ("spot",)  # parameters that only set the initial state
    spot_noise: ClassVar[int | None] = 0  # the normal that moves the first coordinate most simply
    random_rate: ClassVar[bool] = False  # prices are discounted by the first coordinate
    bond_rate: ClassVar[bool] = False  # bonds are
    logarithmic: ClassVar[bool] = True  # values grow like exponentials of `coordinates`

    def _store(self, max_rank: int = 0, **given: Any) -> None:
        valid = {k: checks.number(k, v, self.ranges[k], max_rank) for k, v in given.items()}
        for name, value in checks.per_asset(valid).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({listed})"

    def parameters(self) -> dict[str, Any]:
        """Everything that a Greek may be taken by."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def with_parameters(self, values: dict[str, Any]) -> "Model":
        """A copy with these parameters replaced, unchecked."""
        return replaced(self, **values)

    def checked(self) -> "Model":
        """Check again: pytree operations, such as an optimiser's update, skip the constructor."""
        return type(self)(**self.parameters())

    def undefined_derivatives(self) -> dict[str, str]:
        """Parameters by which the price has no derivative at this point, and why."""
        return {}

    def traits(self) -> Traits:
        return Traits()

    def boundary_order(self) -> float:
        """The order of the error that splitting schemes make at a boundary."""
        return np.inf

    @property
    def assets(self) -> int:
        """How many leading coordinates a basket is made of."""
        return int(np.size(getattr(self, self.initial[0])))

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The natural coordinates."""

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""
        return len(self.names)

    @property
    def interest(self) -> Any:
        """The constant rate that discounts a price."""
        return getattr(self, "rate", 0.0)

    def start(self) -> Array:
        """The initial state, in natural coordinates."""
        return jnp.concatenate([jnp.ravel(getattr(self, name)) for name in self.initial])

    def floor(self) -> Any:
        """The lowest value of the first coordinate, as far as it is known."""
        return 0.0

    def size(self) -> float:
        """The scale of a price, which default tolerances refer to."""
        return float(np.abs(getattr(self, self.initial[0])).mean())

    @abstractmethod
    def flows(self, mode: Hashable = None) -> Flows: ...

    @abstractmethod
    def ito(self) -> ItoForm: ...

    @abstractmethod
    def coordinates(self, x: Array, remaining: Any, maturity: Any) -> Array:
        """Coordinates in which values are close to polynomials, for recombination.

        The first `assets` are scaled from the data. Any others are logs of the variance to come.
        """

    def nodes(self, traits: Traits) -> tuple[int, ...]:
        """Gauss-Hermite nodes per normal for recombination: most where the spot moves most."""
        return ({1: 11, 2: 6, 3: 4}.get(self.noises, 3),) * self.noises

    def spread(self, x: Array, remaining: Any, maturity: Any) -> Array:
        """How far the first coordinate has still to go from x, or zero to have it measured."""
        return jnp.zeros_like(x[0])

    def growth(self, x: Array) -> Array:
        """How much more an error at x matters than one at the start."""
        return 1 + jnp.abs(x[: self.assets] / column(getattr(self, self.initial[0]))).max(axis=0)


def soft_log(x: Array, floor: Any) -> Array:
    """log(x) well above `floor`, and still smooth where Euler's scheme crosses zero."""
    size = jnp.where(x < 0, -x, x) / floor
    return jnp.where(x < 0, -1, 1) * log(size + jnp.sqrt(size**2 + 1))
