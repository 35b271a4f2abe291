"""The models `SABR`, `GeneralizedSABR` and `MultiSABR`, and what is known of their laws."""

from collections.abc import Hashable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.special import exprel, log, power
from cubature._core.tracing import concrete, is_traced
from cubature._core.types import Given, Scalar
from cubature._models.base import Model, Traits
from cubature._models.charts import Flows, ItoForm, column
from cubature._models.factors import Factors
from cubature._models.facts import Boundary, Ends, Facts, Means, RangeEnd
from cubature._models.geometry import Geometry, soft_log
from cubature._models.parameters import Parameters, has_singular_correlation
from cubature._models.piecewise import Parameter, Piecewise
from cubature._models.public import RANGES, BuiltInModel
from cubature._models.sabr.flows import SabrCoefficients, SabrFlows, SabrIto
from cubature._models.sabr.lattice import OneAsset, SabrFactors, SabrSurvey
from cubature._models.survey import Pilot, Survey, over_pieces

# In this mode the flows do without the drift trick.
_CLASSICAL = "classical"

# Recombination moves absorbed paths this far from the live ones, so that they share no patch.
_ABSORBED = 50.0

# A smaller 1 - beta counts as this one there, which keeps 1 / (1 - beta) finite.
_NEARLY_LOGNORMAL = 1e-3

# This share of the spot keeps its logarithm finite at zero.
_LEAST_KNEE = 1e-12

# Below this share of the initial volatility the spot all but stands still.
_QUIET = 1e-3

# The spot's normal meets the kink, and takes more nodes than the volatility's, which does not.
_NODES = (8, 3)


class SabrFamily(BuiltInModel):
    """What the three models share. The equation is that of the two general ones."""

    spot: Array
    vol: Array
    beta: Array
    volvol: Parameter

    _lines: ClassVar = {
        "spot": "dX = scale * Y^vol_power * X^beta * dW",
        "vol": "dY = kappa * (theta - Y) * dt + volvol * Y * dW",
    }

    def _model(self) -> Model:
        return self._as(_SabrModel, {"spot": "spot", "vol": "vol"}, volatility="vol")


class SABR(SabrFamily):
    """dX = Y (X + shift)^beta dB, dY = volvol Y dW, with correlation `rho`. The state is (X, Y).

    For beta > 0, X + shift is absorbed at zero. beta = 0 is normal SABR, with no boundary.
    """

    rho: Parameter
    shift: Array

    _ranges: ClassVar = {**RANGES, "spot": checks.REAL}
    _lines: ClassVar = {"spot": "dX = Y * (X + shift)^beta * dW", "vol": "dY = volvol * Y * dW"}

    def __init__(
        self,
        spot: Given,
        vol: Given,
        beta: Given,
        volvol: Given | Piecewise,
        rho: Given | Piecewise,
        shift: Given = 0,
    ) -> None:
        self._store(spot=spot, vol=vol, beta=beta, volvol=volvol, rho=rho, shift=shift)
        self.spot = checks.require(
            self.spot,
            (self.spot + self.shift > 0) | (self.beta == 0),
            lambda: (
                f"spot is {concrete(self.spot)} and shift is {concrete(self.shift)}; their sum "
                "must be positive. Raise one of them, or use beta=0 for normal SABR."
            ),
            "spot + shift must be positive unless beta is 0.",
        )


class GeneralizedSABR(SabrFamily):
    """dX = scale Y^vol_power X^beta dB, dY = kappa (theta - Y) dt + volvol Y dW.

    B and W have correlation `rho`, and the state is (X, Y).
    """

    rho: Parameter
    kappa: Parameter
    theta: Parameter
    vol_power: Array
    scale: Parameter

    def __init__(
        self,
        spot: Given,
        vol: Given,
        beta: Given,
        volvol: Given | Piecewise,
        rho: Given | Piecewise,
        kappa: Given | Piecewise,
        theta: Given | Piecewise,
        vol_power: Given,
        scale: Given | Piecewise = 1,
    ) -> None:
        self._store(spot=spot, vol=vol, beta=beta, volvol=volvol, rho=rho)
        self._store(kappa=kappa, theta=theta, vol_power=vol_power, scale=scale)


class MultiSABR(SabrFamily):
    """N generalized SABR assets. Each parameter is a number or has one entry per asset.

    `correlation` is 2N by 2N. It, and the state, list the assets and then their volatilities.
    """

    correlation: Array
    kappa: Parameter
    theta: Parameter
    vol_power: Array
    scale: Parameter

    def __init__(
        self,
        spot: Given,
        vol: Given,
        beta: Given,
        volvol: Given | Piecewise,
        correlation: Given,
        kappa: Given | Piecewise,
        theta: Given | Piecewise,
        vol_power: Given,
        scale: Given | Piecewise = 1,
    ) -> None:
        self._store(
            max_rank=1,
            spot=spot,
            vol=vol,
            beta=beta,
            volvol=volvol,
            kappa=kappa,
            theta=theta,
            vol_power=vol_power,
            scale=scale,
        )
        layout = "for the assets and then their volatilities"
        self.correlation = checks.correlation_matrix(correlation, 2 * np.size(self.spot), layout)


class _SabrModel(Model):
    def _coefficients(self, t: Scalar = 0.0) -> SabrCoefficients:
        return SabrCoefficients.of(self.parameters.at(t))

    def _increment(self, t: Scalar, x: Array, dt: float, dw: Array) -> Array:
        """Euler's increment of one state, with a column for each column of dw."""
        c = self._coefficients(t)
        spot = column(x[: self.assets]) + c.shift
        vol = column(x[self.assets :])
        return jnp.concatenate(SabrIto(c).increment(0.0, (spot, vol), dt, dw))

    def drift(self, t: Scalar, x: Array) -> Array:
        return self._increment(t, x, dt=1.0, dw=jnp.zeros((len(x), 1)))[:, 0]

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self._increment(t, x, dt=0.0, dw=jnp.eye(len(x)))

    def traits(self) -> Traits:
        each = self.parameters.at_each_piece().table
        kappa = concrete(each.get("kappa", 0.0))
        volvol = concrete(each["volvol"])
        rho = concrete(each.get("rho", 0.0))
        singular = has_singular_correlation(self.parameters, self.noises)
        if singular or (rho is not None and np.any(rho**2 == 1)):
            # One asset's flows need no more of gamma than its part along the spot's noise.
            mode = _CLASSICAL if self.assets > 1 else None
            return Traits(mode, no_gamma="the correlation is singular")
        if kappa is not None and volvol is not None and np.any((kappa > 0) & (volvol == 0)):
            return Traits(no_gamma="gamma holds kappa / volvol, and volvol is 0")
        return Traits()

    def flows(self, mode: Hashable = None) -> Flows:
        return SabrFlows(self._coefficients(), has_gamma=mode != _CLASSICAL)

    def ito(self) -> ItoForm:
        return SabrIto(self._coefficients())

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        def numbers(p: Parameters) -> dict[str, Scalar]:
            return OneAsset.of(p)._asdict()

        return over_pieces(SabrSurvey, numbers, self.parameters, maturity)

    def factors(self, frame: bool | Array) -> Factors:
        return SabrFactors(self.parameters, absorbs=frame)

    def geometry(self) -> Geometry:
        return _SabrGeometry(self._coefficients())

    def facts(self) -> Facts:
        return _SabrFacts(self.parameters, self.noises)


class _SabrFacts(Facts):
    """Only `SABR` has a shift, and `MultiSABR` has no rho."""

    def size(self) -> float:
        """Rates pass through zero, so a year's deviation or the shift may be the larger scale."""
        p = self.p
        if "shift" not in p:
            return super().size()
        deviation = p.vol if p.beta == 0 else 0.0
        return float(max(abs(p.spot), p.shift, deviation))

    def floor(self) -> Scalar:
        p = self.p
        xp = jnp if is_traced(p) else np
        if "shift" not in p:
            return xp.where(xp.any(p.beta == 0), -np.inf, 0.0)
        return xp.where(p.beta == 0, -np.inf, -p.shift)

    def means(self, t: float) -> Means:
        """With beta = 1, a volatility that rises with the spot leaves a local martingale only."""
        given = self.p.arrays()
        spot = np.ravel(self.p.spot)
        may_rise = "rho" not in given or np.max(given["rho"]) > 0
        may_lose_mass = (self.p.beta == 1) & may_rise
        return Means(np.where(may_lose_mass, -given.get("shift", 0.0), spot), spot)

    def absorbing(self) -> list[Boundary]:
        # Subtracting from 0.0, where negating would do, keeps -0.0 out of messages.
        place = 0.0 - float(self.p.table.get("shift", 0.0))
        betas = enumerate(np.ravel(self.p.beta))
        return [Boundary(i, place, 1 - float(beta)) for i, beta in betas if 0 < beta < 1]

    def ends(self, size: int) -> Ends:
        ends = super().ends(size)
        normal_spots = np.flatnonzero(self.p.beta == 0)
        ends.bounds[0, normal_spots] = -np.inf
        return ends._replace(quiet=np.isfinite(ends.bounds))

    def range_ends(self, along_paths: bool) -> list[RangeEnd]:
        reason = "zero absorbs the spot for every beta > 0, but not at beta = 0"
        return [
            *super().range_ends(along_paths),
            RangeEnd(["beta"], (self.p.beta == 0).any(), reason),
        ]

    def boundary_order(self, lattice: bool) -> float:
        """Near zero a value is X times a series in r = X^(1 - beta), or in r^2 if rho is 0.

        Weighed by X, the layer r < sqrt(h) holds h^(1 + 1 / (2 - 2 beta)) of the paths. Each of
        1 / h steps misses their mean of r by sqrt(h), and that of r^2 by h.
        """
        p = self.p.at_each_piece()
        if np.size(p.spot) > 1 or np.all((p.beta == 0) | (p.beta == 1)):
            return np.inf
        uncorrelated = np.all(p.volvol * p.table.get("rho", 1) == 0)
        first_power = 2 if uncorrelated else 1
        return float((first_power + 1 / (1 - np.max(p.beta))) / 2)


class _SabrGeometry(Geometry):
    """The family's state space, as recombination sees it."""

    logarithmic = True

    def __init__(self, c: SabrCoefficients) -> None:
        self.c = c
        self.assets = len(c.spot)

    def coordinates(self, x: Array, remaining: Scalar, maturity: Scalar) -> Array:
        """X^(1 - beta), but linear in X near zero as values are, and the log of Y^alpha."""
        c = self.c
        spot = x[: self.assets] + c.shift
        vol = x[self.assets :]
        e = 1 - c.beta
        normal = c.beta == 0

        # The knee is the share of the spot from which a usual path could reach zero.
        origin = jnp.where(normal, 1.0, c.spot + c.shift)
        reach = e * c.scale * c.vol**c.alpha * jnp.sqrt(maturity) / origin**e
        knee = power(reach, 1 / jnp.maximum(e, _NEARLY_LOGNORMAL)) / 2 + _LEAST_KNEE
        log_spot = log(jnp.where(normal, 1.0, spot / origin + knee))
        of_normal_spot = spot / (c.vol * jnp.sqrt(maturity)) / 2
        of_spot = jnp.where(normal, of_normal_spot, log_spot * exprel(e * log_spot))

        floor = _QUIET * c.vol
        if c.kappa is not None:
            floor += c.kappa * c.theta * remaining / 2
        of_vol = 2 * c.alpha * soft_log(vol + floor, floor / 2)
        absorbed = (spot <= 0) & ~normal
        return jnp.concatenate([of_spot, of_vol - jnp.where(absorbed, _ABSORBED, 0.0)])

    def nodes(self, noises: int) -> tuple[int, ...]:
        return _NODES if self.assets == 1 else super().nodes(noises)

    def spread(self, x: Array, remaining: Scalar, maturity: Scalar) -> Array:
        c = self.c
        vol = jnp.maximum(x[self.assets :], 0)
        if c.kappa is not None:
            vol = c.theta + (vol - c.theta) * exprel(-c.kappa * remaining)
        normal_unit = 2 * c.vol * jnp.sqrt(maturity)
        unit = jnp.where(c.beta == 0, normal_unit, power(c.spot + c.shift, 1 - c.beta))
        return (c.scale * power(vol, c.alpha) * jnp.sqrt(remaining) / unit)[0]

    def growth(self, x: Array) -> Array:
        c = self.c
        size = c.spot + c.shift
        if c.kappa is None:
            # The spot of normal SABR may start at zero, or below it.
            size = jnp.where(c.beta == 0, c.vol + abs(c.spot), size)
        return 1 + (jnp.abs(x[: self.assets] + c.shift) / size).max(axis=0)
