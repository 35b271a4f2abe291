"""An equation as schemes and methods see it.

A `Model` is the equation. Its numbers are in `Parameters` and its interest in `Rates`. What a
method needs beyond the coefficients is an object of its own: `Flows` or an `ItoForm` for a scheme,
a `Survey` and `Factors` for the lattice, a `Geometry` for recombination, and `Facts` for audits.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.tracing import replaced
from cubature._core.types import PyTree, Scalar
from cubature._graph.expression import Roughness
from cubature._models import piecewise
from cubature._models.breakpoints import distinct
from cubature._models.charts import Flows, ItoForm
from cubature._models.factors import Factors
from cubature._models.facts import Facts
from cubature._models.geometry import Geometry
from cubature._models.parameters import Parameters
from cubature._models.piecewise import Parameter
from cubature._models.survey import Pilot, Survey

ShortRate: TypeAlias = Callable[[Scalar, Float[Array, "n paths"]], Float[Array, " paths"]]


class Rates(NamedTuple):
    """How payments are discounted."""

    known: Parameter | float = 0.0
    random: ShortRate | None = None  # read along each path, in place of the known rate
    of_bond: ShortRate | None = None  # the same for a zero-coupon bond


def first_coordinate(t: Scalar, x: Array) -> Array:
    return x[0]


class Use(Enum):
    """What a model's flows are wanted for."""

    PLAIN = auto()  # a scheme without the drift trick
    TRICK = auto()
    LATTICE = auto()


@dataclass(frozen=True)
class Traits:
    """Facts that decide what is compiled, so they must be known before tracing."""

    mode: Hashable = None  # the model's own; handed back to `flows`
    commuting: bool = False  # the order of the diffusion flows is immaterial: no coin
    exact: bool = False  # one splitting step with Gaussian increments has no bias
    spot_noise: int | None = 0  # the normal that moves the first coordinate most simply
    beyond_flows: bool = False  # near a boundary another step, driven by normals, replaces them
    typed_in: bool = False  # all that is known of it was read off a user's coefficients
    solved: bool = False  # some flow has no closed form
    autonomous: bool = True  # the coefficients stay the same between breaks
    roughness: Roughness = Roughness.SMOOTH  # the worst of the coefficients
    kinked_noise: bool = False  # the diffusion kinks or jumps in the state, which caps every order
    mean_field: int = 0  # if the coefficients read the law, how deep its means are nested
    # Reasons quote numbers, so they must not decide what is compiled.
    hermite_only: str | None = field(default=None, compare=False)  # why only such rules will do
    no_gamma: str | None = field(default=None, compare=False)  # why gamma does not exist


class Model(eqx.Module):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW, with checked numbers."""

    __getattribute__ = object.__getattribute__  # Equinox's own takes 0.1 ms to bind a method

    parameters: Parameters
    names: tuple[str, ...] = eqx.field(static=True)  # of the natural coordinates
    noises: int = eqx.field(static=True)  # the number of Brownian motions
    assets: int = eqx.field(static=True)  # how many leading coordinates a basket is made of

    def start(self) -> Float[Array, " n"]:
        p = self.parameters
        return jnp.concatenate([jnp.ravel(p[name]) for name in p.roles.initial])

    def started(self, x: np.ndarray, maturity: Scalar) -> Self:
        """From another initial state."""
        p, own = self.parameters, self.parameters.roles.initial
        parts = zip(
            own, np.split(x, np.cumsum([np.size(p[name]) for name in own])[:-1]), strict=True
        )
        starts: PyTree = {name: a.reshape(np.shape(p[name])) for name, a in parts}
        return replaced(self, parameters=p.replaced(starts))

    @abstractmethod
    def drift(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @abstractmethod
    def diffusion(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, "n d"]: ...

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        """The times inside (0, maturity) at which coefficients jump or kink.

        With `resolve`, also enough times around any smooth but brief change that steps see it.
        """
        if len(starts := self.parameters.piece_starts()) == 1:
            return np.zeros(0)
        return distinct(starts, piecewise.known_maturity(maturity))

    def during(self, start: Scalar, end: Scalar) -> Self:
        """The model for one step, which holds no break."""
        if len(self.parameters.piece_starts()) == 1:
            return self
        return replaced(self, parameters=self.parameters.at((start + end) / 2))

    def forward_only(self) -> Self:
        """For code that reverse mode will not enter, where its solvers may use plain loops."""
        return self

    def prepared(self, use: Use | None, maturity: Scalar) -> Self:
        """With the gamma and the closed flows that suit this use, or with none that were sought."""
        return self

    def rates(self) -> Rates:
        return Rates(self.parameters.table.get("rate", 0.0))

    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def flows(self, mode: Hashable = None) -> Flows: ...

    @abstractmethod
    def ito(self) -> ItoForm: ...

    @abstractmethod
    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        """Where a lattice should lie. There is no `pilot` while the numbers are not known."""

    @abstractmethod
    def factors(self, frame: PyTree) -> Factors:
        """The generator on that lattice, in the survey's frame."""

    def geometry(self) -> Geometry:
        return Geometry()

    @abstractmethod
    def facts(self) -> Facts: ...
