"""The models `Heston` and `CIR`: their equations, and what is known of their laws."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.special import exprel, log, root
from cubature._core.tracing import frozen
from cubature._core.types import Given, Scalar
from cubature._models.base import Model, Rates, Traits, first_coordinate
from cubature._models.charts import ItoForm
from cubature._models.factors import Factors
from cubature._models.facts import Boundary, Facts, Means
from cubature._models.geometry import Geometry
from cubature._models.parameters import Parameters
from cubature._models.piecewise import Parameter, Piecewise
from cubature._models.public import BuiltInModel
from cubature._models.square_root.flows import (
    EITHER,
    MATCHED,
    SPLIT,
    HestonFlows,
    RootFlows,
    splitting_fails,
)
from cubature._models.square_root.lattice import CirFactors, HestonFactors, HestonSurvey, RootSurvey
from cubature._models.survey import Pilot, Survey, over_pieces

# Below this share of the usual variance the spot all but stands still.
_QUIET = 1e-4

# These keep quotients and logarithms finite where v0 and theta are both zero, and at the maturity.
_NO_VARIANCE = 1e-50
_NO_WIDTH = 1e-200


class Heston(BuiltInModel):
    """dS = (rate - dividend) S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB.

    W and B have correlation `rho`, and the state is (spot, variance). Where xi^2 exceeds
    4 kappa theta, splitting schemes step the variance by matching its exact moments.
    """

    spot: Array
    v0: Array
    kappa: Parameter
    theta: Parameter
    xi: Parameter
    rho: Parameter
    rate: Parameter
    dividend: Parameter

    _lines: ClassVar = {
        "spot": "dS = (rate - dividend) S dt + sqrt(v) S (rho dW1 + sqrt(1 - rho^2) dW2)",
        "v0": "dv = kappa (theta - v) dt + xi sqrt(v) dW1",
    }

    def __init__(
        self,
        spot: Given,
        v0: Given,
        kappa: Given | Piecewise,
        theta: Given | Piecewise,
        xi: Given | Piecewise,
        rho: Given | Piecewise,
        rate: Given | Piecewise = 0,
        dividend: Given | Piecewise = 0,
    ) -> None:
        self._store(spot=spot, v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho)
        self._store(rate=rate, dividend=dividend)

    def _model(self) -> Model:
        return self._as(_HestonModel, {"spot": "spot", "v0": "variance"}, volatility="v0")


class CIR(BuiltInModel):
    """The short rate dr = kappa (theta - r) dt + sigma sqrt(r) dW. `price` discounts along it."""

    r0: Array
    kappa: Parameter
    theta: Parameter
    sigma: Parameter

    _lines: ClassVar = {"r0": "dr = kappa (theta - r) dt + sigma sqrt(r) dW"}

    def __init__(
        self,
        r0: Given,
        kappa: Given | Piecewise,
        theta: Given | Piecewise,
        sigma: Given | Piecewise,
    ) -> None:
        self._store(r0=r0, kappa=kappa, theta=theta, sigma=sigma)

    def _model(self) -> Model:
        return self._as(_CirModel, {"r0": "rate"}, volatility="sigma")


def _traits(kappa: Array, theta: Array, xi: Array, xi_name: str, noises: int) -> Traits:
    """Choose the mode of the variance's step, for parameters that may have an entry per piece."""
    traits = Traits(SPLIT, commuting=noises == 1, spot_noise=noises - 1)
    known = frozen((kappa, theta, xi))
    if known is None:
        reason = f"under jit or vmap it is not known whether {xi_name}^2 <= 4 kappa theta"
        return replace(traits, mode=EITHER, hermite_only=reason)

    fails = np.ravel(splitting_fails(*known))
    if not fails.any():
        return traits
    first = fails.argmax()
    kappa, theta, xi = (np.ravel(values)[first] for values in np.broadcast_arrays(*known))
    reason = f"{xi_name}^2 = {xi**2:.6g} exceeds 4 kappa theta = {4 * kappa * theta:.6g}"
    traits = replace(traits, beyond_flows=True, hermite_only=reason)
    if fails.all():
        return replace(traits, mode=MATCHED, commuting=True, is_all_edge=True)
    return replace(traits, mode=EITHER)


def _absorbing(p: Parameters, axis: int) -> list[Boundary]:
    """Zero keeps the paths wherever no drift leads away from it."""
    each = p.at_each_piece()
    if np.any(each.kappa * each.theta == 0):
        return [Boundary(axis, place=0.0, exponent=0.5)]
    return []


class _HestonFacts(Facts):
    def means(self, t: float) -> Means:
        return Means.of_martingale(self.p, t)

    def absorbing(self) -> list[Boundary]:
        return _absorbing(self.p, axis=1)


class _HestonModel(Model):
    def drift(self, t: Scalar, x: Array) -> Array:
        p = self.parameters.at(t)
        return jnp.array([(p.rate - p.dividend) * x[0], p.kappa * (p.theta - x[1])])

    def diffusion(self, t: Scalar, x: Array) -> Array:
        p = self.parameters.at(t)
        return root(x[1]) * jnp.array([[p.rho * x[0], root(1 - p.rho**2) * x[0]], [p.xi, 0.0]])

    def traits(self) -> Traits:
        p = self.parameters.at_each_piece()
        traits = _traits(p.kappa, p.theta, p.xi, "xi", noises=2)
        rho = frozen(p.rho)
        if rho is not None and np.any(rho**2 == 1):
            # At 1 or -1 the spot has no noise of its own.
            return replace(traits, spot_noise=0)
        return traits

    def flows(self, mode: Hashable = SPLIT) -> RootFlows:
        return HestonFlows(self.parameters.at(0.0), mode)

    def ito(self) -> ItoForm:
        return self.flows()

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        def numbers(p: Parameters) -> dict[str, Scalar]:
            return {name: p[name] for name in ("v0", "kappa", "theta", "xi", "rho")}

        return over_pieces(HestonSurvey, numbers, self.parameters, maturity)

    def factors(self, frame: None) -> Factors:
        return HestonFactors(self.parameters)

    def geometry(self) -> Geometry:
        return _HestonGeometry(self.parameters, lambda: self.traits().mode == SPLIT)

    def facts(self) -> Facts:
        return _HestonFacts(self.parameters, self.noises)


class _CirFacts(Facts):
    def size(self) -> float:
        return 1.0

    def absorbing(self) -> list[Boundary]:
        return _absorbing(self.p, axis=0)


class _CirModel(Model):
    def drift(self, t: Scalar, x: Array) -> Array:
        p = self.parameters.at(t)
        return p.kappa * (p.theta - x)

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self.parameters.at(t).sigma * root(x)[:, None]

    def rates(self) -> Rates:
        return Rates(random=first_coordinate, of_bond=first_coordinate)

    def traits(self) -> Traits:
        p = self.parameters.at_each_piece()
        return _traits(p.kappa, p.theta, p.sigma, "sigma", noises=1)

    def flows(self, mode: Hashable = SPLIT) -> RootFlows:
        p = self.parameters.at(0.0)
        return RootFlows(p.r0, p.kappa, p.theta, p.sigma, mode)

    def ito(self) -> ItoForm:
        return self.flows()

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        def numbers(p: Parameters) -> dict[str, Scalar]:
            return {"v0": p.r0, "kappa": p.kappa, "theta": p.theta, "xi": p.sigma}

        return over_pieces(RootSurvey, numbers, self.parameters, maturity)

    def factors(self, frame: None) -> Factors:
        return CirFactors(self.parameters)

    def facts(self) -> Facts:
        return _CirFacts(self.parameters, self.noises)


class _HestonGeometry(Geometry):
    """Heston's state space, as recombination sees it. `splits` says if steps follow the flows."""

    logarithmic = True

    def __init__(self, p: Parameters, splits: Callable[[], bool]) -> None:
        self.p = p.at(0.0)
        self._splits = splits

    def nodes(self, noises: int) -> tuple[int, ...]:
        """A variance that reaches zero has a skewed step, which takes one node more."""
        return (4, 7) if self._splits() else (5, 7)

    def growth(self, x: Array) -> Array:
        return 1 + jnp.abs(x[0] / self.p.spot)

    def _outlook(self, v: Array, remaining: Scalar) -> tuple[Array, Array]:
        """The mode and the squared width of the log-spot's move from here to maturity.

        Where the variance is likely to die out, the move is far narrower than its deviation:
        about w / xi wide, and centred on -rho w / xi, where w = v + kappa theta t is all the
        variance that there is to lose.
        """
        p = self.p
        v = jnp.where(v < 0, 0.0, v) + _QUIET * (p.v0 + p.theta) + _NO_VARIANCE
        remembered = exprel(-p.kappa * remaining)
        variance = (v * remembered + p.theta * (1 - remembered)) * remaining
        w = v + p.kappa * p.theta * remaining
        mode = -p.rho * p.xi * w * variance / (p.xi**2 * variance + w**2)
        own_share = 1 - p.rho**2 + jnp.where(p.rho**2 == 1, _QUIET, 0.0)
        narrowing = 1 + p.xi**2 * variance / (4 * w**2 * own_share)
        return mode, variance / narrowing

    def coordinates(self, x: Array, remaining: Scalar, maturity: Scalar) -> Array:
        p = self.p
        v = x[1]
        mode, squared_width = self._outlook(v, remaining)
        log_forward = log(x[0]) + (p.rate - p.dividend) * remaining
        # Euler's scheme remembers a negative variance, so such states must be told apart.
        debt = jnp.where(v < 0, v, 0) / (p.v0 + p.theta + _NO_VARIANCE)
        return jnp.stack([log_forward + mode, log(squared_width + _NO_WIDTH) + debt])

    def spread(self, x: Array, remaining: Scalar, maturity: Scalar) -> Array:
        _, squared_width = self._outlook(x[1], remaining)
        return root(squared_width)
