"""SABR, its mean-reverting generalisation, and the multi-asset model."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.special import exprel, log, power
from cubature._core.tracing import concrete
from cubature._models.base import Flows, ItoForm, Model, Traits, column, soft_log
from cubature._models.sabr_flows import Coefficients, SabrFlows, SabrIto

_APART = 50.0  # moves absorbed paths away from live ones, so that they share no patch


def _cholesky(rho: Any) -> Array:
    return jnp.array([[1.0, 0.0], [rho, jnp.sqrt(1 - rho**2)]])


class _SabrFamily(Model):
    spot: Any
    vol: Any
    beta: Any
    volvol: Any

    ranges: ClassVar = {
        **dict.fromkeys(("spot", "vol", "vol_power", "scale"), checks.POSITIVE),
        **dict.fromkeys(("volvol", "kappa", "theta"), checks.NON_NEGATIVE),
        "beta": checks.UNIT,
        "rho": checks.CORRELATION,
    }
    volatility: ClassVar = "vol"
    initial: ClassVar = ("spot", "vol")

    @abstractmethod
    def _coefficients(self) -> Coefficients: ...

    def _columns(self, *names: str) -> list[Array]:
        return [column(getattr(self, name)) for name in names]

    def _mean_reverting(self, cholesky: Array) -> Coefficients:
        spot, vol, beta, volvol = self._columns("spot", "vol", "beta", "volvol")
        rest = self._columns("kappa", "theta", "vol_power", "scale")
        return Coefficients(spot, vol, beta, volvol, cholesky, *rest)

    @property
    def names(self) -> tuple[str, ...]:
        if self.assets == 1:
            return ("spot", "vol")
        return tuple(f"{name}[{i}]" for name in ("spot", "vol") for i in range(self.assets))

    def traits(self) -> Traits:
        kappa, volvol = concrete(getattr(self, "kappa", 0.0)), concrete(self.volvol)
        if kappa is not None and volvol is not None and np.any((kappa > 0) & (volvol == 0)):
            return Traits(no_gamma="gamma holds kappa / volvol, and volvol is 0")
        return Traits()

    def undefined_derivatives(self) -> dict[str, str]:
        if np.any(self.beta == 0):
            return {"beta": "zero absorbs the spot for every beta > 0, but not at beta = 0"}
        return {}

    def boundary_order(self) -> float:
        """Near zero a value is X times a series in r = X^(1 - beta), or in r^2 if rho is 0.

        Weighed by X, the layer r < sqrt(h) holds h^(1 + 1 / (2 - 2 beta)) of the paths. Each of
        1 / h steps misses their mean of r by sqrt(h), and that of r^2 by h.
        """
        if self.assets > 1 or np.all(self.beta % 1 == 0):
            return np.inf
        even = np.all(self.volvol * getattr(self, "rho", 1) == 0)
        return float((1 + even + 1 / (1 - np.max(self.beta))) / 2)

    def flows(self, mode: Hashable = None) -> Flows:
        return SabrFlows(self._coefficients())

    def ito(self) -> ItoForm:
        return SabrIto(self._coefficients())

    def coordinates(self, x: Array, remaining: Any, maturity: Any) -> Array:
        """X^(1 - beta), but linear in X near zero as values are, and the log of Y^alpha."""
        c = self._coefficients()
        spot, vol = x[: self.assets] + c.shift, x[self.assets :]
        e, normal = 1 - c.beta, c.beta == 0
        origin = jnp.where(normal, 1.0, c.spot + c.shift)
        reach = e * c.scale * c.vol**c.alpha * jnp.sqrt(maturity) / origin**e
        knee = power(reach, 1 / jnp.maximum(e, 1e-3)) / 2 + 1e-12
        relative = log(jnp.where(normal, 1.0, spot / origin + knee))
        first = jnp.where(
            normal, spot / (c.vol * jnp.sqrt(maturity)) / 2, relative * exprel(e * relative)
        )
        floor = 1e-3 * c.vol
        if c.kappa is not None:
            floor += c.kappa * c.theta * remaining / 2
        second = 2 * c.alpha * soft_log(vol + floor, floor / 2) - _APART * ((spot <= 0) & ~normal)
        return jnp.concatenate([first, second])

    def nodes(self, traits: Traits) -> tuple[int, ...]:
        return (8, 3) if self.assets == 1 else super().nodes(traits)

    def spread(self, x: Array, remaining: Any, maturity: Any) -> Array:
        c, vol = self._coefficients(), jnp.maximum(x[self.assets :], 0)
        if c.kappa is not None:
            vol = c.theta + (vol - c.theta) * exprel(-c.kappa * remaining)
        unit = jnp.where(
            c.beta == 0, 2 * c.vol * jnp.sqrt(maturity), power(c.spot + c.shift, 1 - c.beta)
        )
        return (c.scale * power(vol, c.alpha) * jnp.sqrt(remaining) / unit)[0]


class SABR(_SabrFamily):
    """dX = Y (X + shift)^beta dB, dY = volvol Y dW, with correlation `rho`. The state is (X, Y).

    For beta > 0, X + shift is absorbed at zero. beta = 0 is normal SABR, with no boundary.
    """

    rho: Any
    shift: Any

    ranges: ClassVar = {**_SabrFamily.ranges, "spot": checks.REAL, "shift": checks.REAL}

    def __init__(
        self, spot: Any, vol: Any, beta: Any, volvol: Any, rho: Any, shift: Any = 0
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

    def _coefficients(self) -> Coefficients:
        spot, vol, beta, volvol = self._columns("spot", "vol", "beta", "volvol")
        return Coefficients(spot, vol, beta, volvol, _cholesky(self.rho), shift=self.shift)

    def floor(self) -> Any:
        return jnp.where(self.beta == 0, -jnp.inf, -self.shift)

    def size(self) -> float:
        return float(abs(self.spot) or self.shift or self.vol)

    def growth(self, x: Array) -> Array:
        reach = jnp.where(self.beta == 0, self.vol + abs(self.spot), self.spot + self.shift)
        return 1 + jnp.abs(x[0] + self.shift) / reach


class GeneralizedSABR(_SabrFamily):
    """dX = scale Y^vol_power X^beta dB, dY = kappa (theta - Y) dt + volvol Y dW.

    B and W have correlation `rho`, and the state is (X, Y).
    """

    rho: Any
    kappa: Any
    theta: Any
    vol_power: Any
    scale: Any

    def __init__(
        self,
        spot: Any,
        vol: Any,
        beta: Any,
        volvol: Any,
        rho: Any,
        kappa: Any,
        theta: Any,
        vol_power: Any,
        scale: Any = 1,
    ) -> None:
        self._store(spot=spot, vol=vol, beta=beta, volvol=volvol, rho=rho)
        self._store(kappa=kappa, theta=theta, vol_power=vol_power, scale=scale)

    def _coefficients(self) -> Coefficients:
        return self._mean_reverting(_cholesky(self.rho))


class MultiSABR(_SabrFamily):
    """N generalized SABR assets. Each parameter is a number or has one entry per asset.

    `correlation` is 2N by 2N. It, and the state, list the assets and then their volatilities.
    """

    correlation: Any
    kappa: Any
    theta: Any
    vol_power: Any
    scale: Any

    def __init__(
        self,
        spot: Any,
        vol: Any,
        beta: Any,
        volvol: Any,
        correlation: Any,
        kappa: Any,
        theta: Any,
        vol_power: Any,
        scale: Any = 1,
    ) -> None:
        given = {"kappa": kappa, "theta": theta, "vol_power": vol_power, "scale": scale}
        self._store(max_rank=1, spot=spot, vol=vol, beta=beta, volvol=volvol, **given)
        layout = "for the assets and then their volatilities"
        self.correlation = checks.correlation_matrix(correlation, 2 * self.assets, layout)

    def _coefficients(self) -> Coefficients:
        matrix = checks.as_matrix(self.correlation, 2 * self.assets)
        return self._mean_reverting(jnp.linalg.cholesky(matrix))
