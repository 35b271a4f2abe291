"""An equation as schemes and methods see it.

A `Model` is the equation. Its numbers are in `Parameters` and its interest in `Rates`. What a
method needs beyond the coefficients is an object of its own: `Flows` or an `ItoForm` for a scheme,
a `Survey` and `Factors` for the lattice, a `Geometry` for recombination, and `Facts` for audits.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from types import ModuleType
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.tracing import is_traced, replaced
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
    """How payments are discounted.

    A `random` rate is read along each path, in place of the `known` one. `of_bond` is read in the
    same way, for a zero-coupon bond alone.
    """

    known: Parameter | float = 0.0
    random: ShortRate | None = None
    of_bond: ShortRate | None = None


def first_coordinate(t: Scalar, x: Array) -> Array:
    return x[0]


class Use(Enum):
    """What flows are wanted for: a scheme without the drift trick, one with it, or a lattice."""

    PLAIN = auto()
    TRICK = auto()
    LATTICE = auto()


@dataclass(frozen=True)
class Traits:
    """Facts that decide what is compiled, so they must be known before tracing."""

    # The model's own choice among its ways to step, which is handed back to `Model.flows`.
    mode: Hashable = None
    # The order of the diffusion's flows is immaterial, so no coin is needed.
    commuting: bool = False
    # One splitting step with Gaussian increments has no bias.
    exact: bool = False
    # This normal moves the first coordinate most simply.
    spot_noise: int | None = 0
    # Near a boundary another step, driven by normals, replaces the flows.
    beyond_flows: bool = False
    # Paths near an edge of a user's equation may take the step for edges.
    has_edges: bool = False
    # Every step of a splitting scheme is one for edges.
    is_all_edge: bool = False
    # All that is known of the model was read off a user's coefficients.
    typed_in: bool = False
    # Some flow has no closed form.
    solved: bool = False
    # The coefficients stay the same between breaks.
    autonomous: bool = True
    # This is the worst roughness among the coefficients.
    roughness: Roughness = Roughness.SMOOTH
    # The diffusion kinks or jumps in the state, which caps every order.
    kinked_noise: bool = False
    # If the coefficients read the law, its means are nested this deep.
    mean_field: int = 0

    # These say why only Gauss-Hermite rules will do, and why gamma does not exist. They quote
    # numbers, so they must not decide what is compiled.
    hermite_only: str | None = field(default=None, compare=False)
    no_gamma: str | None = field(default=None, compare=False)


class Model(eqx.Module):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW, with checked numbers.

    `names` are those of the natural coordinates, and `noises` counts the Brownian motions. A basket
    is made of the first `assets` coordinates.
    """

    # Equinox's own takes 0.1 ms to bind a method.
    __getattribute__ = object.__getattribute__

    parameters: Parameters
    names: tuple[str, ...] = eqx.field(static=True)
    noises: int = eqx.field(static=True)
    assets: int = eqx.field(static=True)

    def start(self) -> Float[Array, " n"]:
        p = self.parameters
        parts = [p[name] for name in p.roles.initial]
        xp: ModuleType = jnp if is_traced(parts) else np
        return xp.concatenate([xp.ravel(part) for part in parts])

    def started(self, x: np.ndarray, maturity: Scalar) -> Self:
        """The same model from another initial state."""
        p = self.parameters
        sizes = [np.size(p[name]) for name in p.roles.initial]
        parts = np.split(x, np.cumsum(sizes)[:-1])
        starts = {
            name: part.reshape(np.shape(p[name]))
            for name, part in zip(p.roles.initial, parts, strict=True)
        }
        return replaced(self, parameters=p.replaced(starts))

    @abstractmethod
    def drift(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @abstractmethod
    def diffusion(self, t: Scalar, x: Float[Array, " n"]) -> Float[Array, "n d"]: ...

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        """The times inside (0, maturity) at which coefficients jump or kink.

        With `resolve`, also enough times around any smooth but brief change that steps see it.
        """
        starts = self.parameters.piece_starts()
        if len(starts) == 1:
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

    def prepared(self, use: Use | None, maturity: Scalar, exact: bool = False) -> Self:
        """With the gamma and the closed flows that suit this use, or with none that were sought.

        With `exact`, the flows that are not closed will be solved to ten digits.
        """
        return self

    def rates(self) -> Rates:
        return Rates(self.parameters.table.get(self.parameters.roles.rate, 0.0))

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
        """The generator on that lattice, given the `frame` that this model's survey found."""

    def geometry(self) -> Geometry:
        return Geometry()

    @abstractmethod
    def facts(self) -> Facts: ...
