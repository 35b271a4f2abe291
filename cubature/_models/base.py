"""What a model must say, and what more the package's own models tell schemes and methods."""

import dataclasses
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import field
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, subclasses
from cubature._core.tracing import is_traced, replaced, shown
from cubature._core.types import Given, PyTree, Scalar
from cubature._models.charts import Flows, ItoForm
from cubature._models.factors import Factors
from cubature._models.geometry import Geometry
from cubature._models.surveys import Survey


class AbstractModel(eqx.Module):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW, written with `jax.numpy`.

    Declare the parameters as fields, as in a dataclass. Changing a number then compiles nothing,
    and `greeks` differentiates by it. A subclass may also have, as fields or as attributes, any
    of `rate`, `names` and `breakpoints`, which mean what they do in `SDE`.
    """

    @abstractmethod
    def start(self) -> Float[Array, " n"]:
        """The initial state. Payoffs take its first coordinate for the spot."""

    @abstractmethod
    def drift(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The coefficient of dt."""

    @abstractmethod
    def diffusion(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, "n d"]:
        """The coefficients of d independent Brownian motions, a column each."""


@dataclasses.dataclass(frozen=True)
class Traits:
    """Facts that decide what is compiled, so they must be known before tracing."""

    mode: Hashable = None  # the model's own; handed back to `flows`
    commuting: bool = False  # the order of the diffusion flows is immaterial: no coin
    exact: bool = False  # one splitting step with Gaussian increments has no bias
    spot_noise: int | None = 0  # the normal that moves the first coordinate most simply
    # Reasons quote numbers, so they must not decide what is compiled.
    hermite_only: str | None = field(default=None, compare=False)  # why only such rules will do
    no_gamma: str | None = field(default=None, compare=False)  # why gamma does not exist


class Means(NamedTuple):
    """Bounds on the assets' expectations, which meet where discounted spots are martingales."""

    low: np.ndarray
    high: np.ndarray


class Model(AbstractModel):
    """A model as pricing sees it. A user's `AbstractModel` becomes one as an `SDE`."""

    __getattribute__ = object.__getattribute__  # Equinox's own takes 0.1 ms to bind a method

    ranges: ClassVar[dict[str, checks.Range]] = {}
    volatility: ClassVar[str | None] = None  # the parameter that vega refers to

    def _store(self, max_rank: int = 0, **given: Given) -> None:
        valid = {k: checks.number(k, v, self.ranges[k], max_rank) for k, v in given.items()}
        for name, value in checks.per_asset(valid).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({listed})"

    # Parameters

    @property
    def initial(self) -> tuple[str, ...]:
        """The parameters that only set the initial state. Delta is by the first."""
        return ("spot",)

    def parameters(self) -> dict[str, Array]:
        """Everything that a Greek may be taken by."""
        fields = dataclasses.fields(subclasses.built_in_base(self))
        values = {each.name: getattr(self, each.name) for each in fields}
        return {name: value for name, value in values.items() if value is not None}

    def with_parameters(self, values: dict[str, Array]) -> "Model":
        """A copy with these parameters replaced, unchecked."""
        return replaced(self, **values)

    def checked(self) -> "Model":
        """Check again: pytree operations, such as an optimiser's update, skip the constructor."""
        return subclasses.built_in_base(self)(**self.parameters())

    def undefined_derivatives(self) -> dict[str, str]:
        """Parameters by which the price has no derivative that autodiff finds, and why."""
        return {}

    # The state

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The natural coordinates."""

    @property
    def assets(self) -> int:
        """How many leading coordinates a basket is made of."""
        return int(np.size(getattr(self, self.initial[0])))

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""
        return len(self.names)

    def start(self) -> Array:
        return jnp.concatenate([jnp.ravel(getattr(self, name)) for name in self.initial])

    def floor(self) -> Scalar | None:
        """The lowest value of the first coordinate, or None if it is not known."""
        return 0.0

    def size(self) -> float:
        """The scale of a price, which default tolerances refer to."""
        return float(np.abs(getattr(self, self.initial[0])).mean())

    def means(self, t: float) -> Means | None:
        """What no arbitrage says of the assets at time t, if anything."""
        return None

    # Time and discounting

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        """The times inside (0, maturity) at which coefficients jump or kink.

        With `resolve`, also enough times around any smooth but brief change that steps see it.
        """
        return np.zeros(0)

    def during(self, start: Scalar, end: Scalar) -> "Model":
        """The model for one step, which holds no break."""
        return self

    def discount(self, t: Scalar) -> Scalar:
        """The value of one unit paid at time t, unless the rate is random."""
        exponent = -getattr(self, "rate", 0.0) * t
        return (jnp if is_traced(exponent) else np).exp(exponent)

    def has_random_rate(self, bond: bool) -> bool:
        """Whether `short_rate` discounts a price, or a bond, in place of `discount`."""
        return False

    def short_rate(self, t: Scalar, x: Float[Array, "n paths"]) -> Float[Array, " paths"]:
        return x[0]

    # The forms of the equation

    def traits(self) -> Traits:
        return Traits()

    @abstractmethod
    def flows(self, mode: Hashable = None) -> Flows: ...

    @abstractmethod
    def ito(self) -> ItoForm: ...

    @abstractmethod
    def survey(self, maturity: Array) -> Survey:
        """Where a lattice should lie, for a state of up to three dimensions."""

    @abstractmethod
    def factors(self, findings: PyTree) -> Factors:
        """The generator on that lattice, given the survey's findings."""

    def boundary_order(self) -> float:
        """The order of the error that splitting schemes make at a boundary."""
        return np.inf

    def geometry(self) -> Geometry:
        return Geometry()
