"""Geometric Brownian motion, for one asset or many.

Schemes step it in log S, where every flow is a translation. A lattice's axes are the independent
Brownian motions themselves.
"""

from collections.abc import Hashable, Sequence
from functools import cache
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.types import Given, Numbers, Scalar, State
from cubature._models.base import Model, Traits
from cubature._models.charts import Flows, ItoForm, column, mix
from cubature._models.factors import Factors, Move, Point, Stage, moved
from cubature._models.facts import Facts, Means
from cubature._models.geometry import Geometry, soft_log
from cubature._models.parameters import Parameters, forward_price, log_growth
from cubature._models.piecewise import (
    Parameter,
    Piecewise,
    durations,
    integral,
    piece_starts,
    values_of,
)
from cubature._models.public import BuiltInModel
from cubature._models.survey import SHORT, WIDTH, Extent, Pilot, Survey

# So many directions are tried for the first axis. In three dimensions they lie ten degrees apart.
_TRIED = 200

# Each variance is raised by this share, so that a singular covariance can be factored, and by this
# amount, so that one with a volatility of zero can.
_RIDGE = 1e-11
_NO_VARIANCE = 1e-30

# With a smaller deviation than this, a gamma that is read off the nodes would drown in rounding.
_REGULAR = 1e-3

# Euler's scheme may step below zero. Such a spot counts as this one, which is below every node.
_LEAST_SPOT = 1e-300

# No payoff tells a spot from zero once it has fallen to this share of its start.
_NEGLIGIBLE = 1e-6


class BlackScholes(BuiltInModel):
    """dS_i = (rate - dividend_i) S_i dt + sigma_i S_i dW_i. The state is the spots.

    `spot`, `sigma` and `dividend` are numbers or have one entry per asset. `correlation` is a
    matrix or one number for every pair; without it the assets are independent.
    """

    spot: Array
    sigma: Parameter
    rate: Parameter
    dividend: Parameter
    correlation: Array | None

    _lines: ClassVar = {"spot": "dS = (rate - dividend) S dt + sigma S dW"}

    def __init__(
        self,
        spot: Given,
        sigma: Given | Piecewise,
        rate: Given | Piecewise = 0,
        dividend: Given | Piecewise = 0,
        correlation: Given | None = None,
    ) -> None:
        self._store(spot=spot, sigma=sigma, dividend=dividend, max_rank=1)
        self._store(rate=rate)
        assets = np.size(self.spot)
        if correlation is None and assets > 1:
            correlation = 0.0
        if correlation is None:
            self.correlation = None
        else:
            self.correlation = checks.correlation_matrix(correlation, assets)

    def _model(self) -> Model:
        return self._as(_BlackScholesModel, {"spot": "spot"}, volatility="sigma")


def _loading(p: Parameters) -> Float[Array, "n n"]:
    """The volatilities times the correlation's Cholesky factor."""
    assets = np.size(p.spot)
    if assets == 1:
        return column(p.sigma)
    return column(p.sigma) * checks.cholesky(checks.as_matrix(p.correlation, assets))


class _BlackScholesModel(Model):
    def drift(self, t: Scalar, x: Array) -> Array:
        now = self.parameters.at(t)
        return (now.rate - now.dividend) * x

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return x[:, None] * _loading(self.parameters.at(t))

    def traits(self) -> Traits:
        return Traits(commuting=True, exact=True)

    def flows(self, mode: Hashable = None) -> Flows:
        return _LogSpots(self.parameters.at(0.0))

    def ito(self) -> ItoForm:
        return _Spots(self.parameters.at(0.0))

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        sigma = self.parameters.sigma
        starts = piece_starts([sigma])
        return _BrownianSurvey(
            varies=isinstance(sigma, Piecewise),
            sigma=values_of(sigma).reshape(len(starts), self.assets),
            durations=durations(starts, maturity),
            correlation=self.parameters.table.get("correlation", 0.0),
            t=maturity,
        )

    def factors(self, frame: "_BrownianFrame") -> Factors:
        return _BrownianFactors(self.parameters, frame)

    def geometry(self) -> Geometry:
        return _SpotGeometry(column(self.parameters.spot))

    def facts(self) -> Facts:
        return _BlackScholesFacts(self.parameters, self.noises)


class _BlackScholesFacts(Facts):
    def means(self, t: float) -> Means:
        return Means.of_martingale(self.p, t)


class _SpotGeometry(Geometry):
    """Recombination works in the logarithms of the spots."""

    logarithmic = True

    def __init__(self, spot: Float[Array, "assets 1"]) -> None:
        self.spot = spot

    def coordinates(self, x: Array, remaining: Scalar, maturity: Scalar) -> Array:
        return soft_log(x, _NEGLIGIBLE * self.spot)

    def growth(self, x: Array) -> Array:
        spots = x[: len(self.spot)]
        return 1 + jnp.abs(spots / self.spot).max(axis=0)


class _Columns:
    """The coefficients, with a row for each asset."""

    def __init__(self, p: Parameters) -> None:
        self.spot = column(p.spot)
        self.sigma = column(p.sigma)
        self.carry = p.rate - column(p.dividend)
        self.loading = _loading(p)


class _LogSpots(_Columns, Flows):
    """In x = log S every field is constant, so every flow is a translation."""

    def start(self) -> State:
        return (jnp.log(self.spot),)

    def natural(self, y: State) -> Array:
        return jnp.exp(y[0])

    def place(self, x: Array) -> State:
        return (jnp.log(x),)

    def gamma(self) -> Array:
        return jnp.zeros_like(self.spot)

    def _growth(self, dt: Scalar) -> Array:
        return (self.carry - self.sigma**2 / 2) * dt

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        return (self._growth(dt) + mix(self.loading, dw),)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        return (y[0] + self._growth(s),)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        return (y[0] + mix(self.loading, dw),)


class _Spots(_Columns, ItoForm):
    """Euler's scheme steps the spots themselves."""

    def start(self) -> State:
        return (self.spot,)

    def natural(self, y: State) -> Array:
        return y[0]

    def place(self, x: Array) -> State:
        return (x,)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        return (y[0] * (self.carry * dt + mix(self.loading, dw)),)


class _BrownianFrame(NamedTuple):
    """How a lattice's axes lie among the Brownian motions.

    None is part of a pytree's structure, so compiled code can branch on the last two fields.
    """

    # This takes the axes to the model's Brownian motions.
    turn: Float[Numbers, "n n"]
    # This is the factor of the mean covariance, if the volatilities change with time.
    loading: Float[Numbers, "n n"] | None
    # This is None unless the axes are known to span every move of the spots.
    regular: np.bool_ | None


@cache
def _directions(n: int) -> Float[np.ndarray, "n tried"]:
    """Unit vectors with a positive first entry."""
    drawn = np.random.default_rng(0).standard_normal((n, _TRIED))
    return drawn / np.linalg.norm(drawn, axis=0) * np.sign(drawn[0])


def _turn(xp: ModuleType, factor: Float[Numbers, "n n"]) -> Float[Numbers, "n n"]:
    """The orthogonal map of the axes, given a factor of the covariance.

    Kinks are smoothed along the first axis. So it is turned to cross, as steeply as it can, the
    levels of each asset, of each difference, and of the sum.
    """
    n = len(factor)
    eye = np.eye(n)
    if n == 1:
        return eye
    first, second = np.triu_indices(n, 1)
    normals = np.vstack([eye, eye[first] - eye[second], eye.sum(axis=0)]) @ factor
    steepness = xp.abs(normals @ _directions(n))
    flattest = (steepness / steepness.max(axis=1, keepdims=True)).min(axis=0)
    best = xp.asarray(_directions(n))[:, flattest.argmax()]
    # Householder's reflection takes the first axis to that direction.
    mirror = best + eye[0]
    return xp.outer(mirror, mirror) / mirror[0] - eye


class _BrownianSurvey(Survey):
    """Its numbers are `sigma` and `durations`, with a row per piece, and `correlation` and `t`."""

    def __init__(self, varies: bool, **numbers: Scalar) -> None:
        super().__init__(**numbers)
        xp = self.xp
        p = self.p
        eye = np.eye(p.sigma.shape[1])
        shares = p.durations / p.t
        covariance = (p.sigma.T * shares[None]) @ p.sigma * xp.where(eye, 1, p.correlation)
        self._largest_volatility = xp.sqrt(xp.diag(covariance).max())

        factor = xp.linalg.cholesky(covariance * (1 + _RIDGE * eye) + _NO_VARIANCE * eye)
        regular = xp is np and np.diag(factor).min() * np.sqrt(p.t) > _REGULAR
        self.frame = _BrownianFrame(
            turn=_turn(xp, factor),
            loading=factor if varies else None,
            regular=np.True_ if regular else None,
        )

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        xp = self.xp
        deviation = xp.sqrt(self.p.t)
        extents = []
        for radius in reach:
            # A payoff that grows like the spot has its weight sigma sqrt(T) deviations further out.
            further = xp.minimum(self._largest_volatility * deviation, radius)
            end = (radius - SHORT / 2 + further) * deviation
            extents.append(Extent(0.0, 2 * WIDTH * deviation, -end, end))
        return extents


def _combined(first: Array, weights: Array, terms: Point) -> Array:
    """first + sum_j weights[j] terms[j], for terms of different shapes.

    A lattice's point may end with averages, which have no weight.
    """
    total = first
    for j, weight in enumerate(weights):
        total = total + weight * terms[j]
    return total


class _BrownianFactors(Factors):
    """log S = log S0 + the integral of (rate - dividend - sigma^2 / 2) + loading @ y.

    y is a standard Brownian motion, on average over time if the volatilities change.
    """

    commute = True

    def __init__(self, p: Parameters, frame: _BrownianFrame) -> None:
        self.p = p
        self.frame = frame
        self.count = np.size(p.spot)
        self.separable = self.count == 1
        self.anchored = frame.regular is not None
        mean_loading = _loading(p) if frame.loading is None else frame.loading
        self.loading = mean_loading @ frame.turn

    def _centre(self, asset: int, t: Scalar) -> Array:
        """The asset's log S where y is zero."""
        p = self.p
        drift = log_growth(p, t) - integral(p.sigma, t, 2) / 2
        # The axes stay when the spot moves, so that gamma needs only the first stencil.
        spot = jax.lax.stop_gradient(p.spot) if self.anchored else p.spot
        return jnp.ravel(jnp.log(spot) + drift)[asset]

    def natural(self, y: Point, t: Scalar) -> Point:
        logs = (_combined(self._centre(i, t), row, y) for i, row in enumerate(self.loading))
        return [jnp.exp(log_spot) for log_spot in logs]

    def place(self, x: Point, t: Scalar) -> Point:
        offsets = [
            jnp.log(jnp.maximum(spot, _LEAST_SPOT)) - self._centre(i, t) for i, spot in enumerate(x)
        ]
        return [_combined(jnp.zeros(()), row, offsets) for row in jnp.linalg.pinv(self.loading)]

    def start(self, x: Point) -> Point:
        return self.place(x, 0.0) if self.anchored else [jnp.zeros(())] * self.count

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        shock = jnp.sqrt(stage.length) * stage.z
        frame = self.frame
        if frame.loading is None:
            return [moved(y, {factor: y[factor] + shock}, stage.weight)]
        # With this step's own volatilities, the factor's noise moves along every axis.
        in_logs = _loading(self.p.at(stage.middle)) @ frame.turn[:, factor]
        on_axes = frame.turn.T @ solve_triangular(frame.loading, in_logs, lower=True)
        return [Move([y[i] + on_axes[i] * shock for i in range(len(y))], stage.weight)]

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.ravel(forward_price(self.p, t))[0], 1.0
