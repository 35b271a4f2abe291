"""SABR, its mean-reverting generalisation, and the multi-asset model."""

from abc import abstractmethod
from collections.abc import Hashable
from types import SimpleNamespace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import concrete, is_traced
from cubature._core.types import Given, PyTree, Scalar
from cubature._models.base import Boundary, Means, Model, Traits
from cubature._models.charts import Flows, ItoForm, column
from cubature._models.factors import Factors
from cubature._models.geometry import Geometry
from cubature._models.piecewise import Piecewise
from cubature._models.sabr_factors import SabrFactors
from cubature._models.sabr_flows import Coefficients, SabrFlows, SabrIto
from cubature._models.sabr_geometry import SabrGeometry
from cubature._models.surveys import SabrSurvey, Survey


def _cholesky(rho: Array) -> Array:
    return jnp.array([[1.0, 0.0], [rho, jnp.sqrt(1 - rho**2)]])


class SabrFamily(Model):
    spot: Array
    vol: Array
    beta: Array
    volvol: PyTree  # a number or a `Piecewise`, as are rho, kappa, theta and scale

    ranges: ClassVar = {
        **dict.fromkeys(("spot", "vol", "vol_power", "scale"), checks.POSITIVE),
        **dict.fromkeys(("volvol", "kappa", "theta"), checks.NON_NEGATIVE),
        "beta": checks.UNIT,
        "rho": checks.CORRELATION,
    }
    volatility: ClassVar = "vol"

    @property
    def initial(self) -> tuple[str, ...]:
        return "spot", "vol"

    def _increment(self, x: Array, dt: float, dw: Array) -> Array:
        c = self.coefficients()
        y = column(x[: self.assets]) + c.shift, column(x[self.assets :])
        return jnp.concatenate(SabrIto(c).increment(0.0, y, dt, dw))

    def drift(self, t: Scalar, x: Array) -> Array:
        return self.at(t)._increment(x, 1.0, jnp.zeros((len(x), 1)))[:, 0]

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self.at(t)._increment(x, 0.0, jnp.eye(len(x)))

    def means(self, t: float) -> Means:
        """With beta = 1, a volatility that rises with the spot leaves a local martingale only."""
        rising = np.max(self.parameters().get("rho", 1)) > 0
        spot, strict = np.ravel(self.spot), (self.beta == 1) & rising
        return Means(np.where(strict, -getattr(self, "shift", 0.0), spot), spot)

    @abstractmethod
    def coefficients(self) -> Coefficients: ...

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
        m = self.at(self.piece_starts())
        kappa, volvol = concrete(getattr(m, "kappa", 0.0)), concrete(m.volvol)
        rho = concrete(getattr(m, "rho", 0.0))
        if self._singular() or (rho is not None and np.any(rho**2 == 1)):
            # One asset's flows need no more of gamma than its part along the spot's noise.
            return Traits("classical" * (self.assets > 1), no_gamma="the correlation is singular")
        if kappa is not None and volvol is not None and np.any((kappa > 0) & (volvol == 0)):
            return Traits(no_gamma="gamma holds kappa / volvol, and volvol is 0")
        return Traits()

    def absorbing(self) -> list[Boundary]:
        zero = 0.0 - float(getattr(self, "shift", 0.0))
        return [Boundary(i, zero, 1 - float(b)) for i, b in enumerate(np.ravel(self.beta)) if b % 1]

    def undefined_derivatives(self, lattice: bool) -> dict[str, str]:
        found = super().undefined_derivatives(lattice)
        if np.any(self.beta == 0):
            found["beta"] = "zero absorbs the spot for every beta > 0, but not at beta = 0"
        return found

    def boundary_order(self, lattice: bool) -> float:
        """Near zero a value is X times a series in r = X^(1 - beta), or in r^2 if rho is 0.

        Weighed by X, the layer r < sqrt(h) holds h^(1 + 1 / (2 - 2 beta)) of the paths. Each of
        1 / h steps misses their mean of r by sqrt(h), and that of r^2 by h.
        """
        if self.assets > 1 or np.all(self.beta % 1 == 0):
            return np.inf
        m = self.at(self.piece_starts())
        even = np.all(m.volvol * getattr(m, "rho", 1) == 0)
        return float((1 + even + 1 / (1 - np.max(self.beta))) / 2)

    def flows(self, mode: Hashable = None) -> Flows:
        return SabrFlows(self.coefficients(), tricks=mode != "classical")

    def ito(self) -> ItoForm:
        return SabrIto(self.coefficients())

    def numbers(self) -> SimpleNamespace:
        """The parameters of a single asset, under the names of the most general model."""
        found: dict[str, PyTree] = {
            "kappa": 0.0,
            "theta": 0.0,
            "vol_power": 1.0,
            "scale": 1.0,
            "shift": 0.0,
        } | self.parameters()
        if (matrix := found.pop("correlation", None)) is not None:
            found["rho"] = matrix[0, 1] if np.ndim(matrix) else matrix
        found["alpha"] = found.pop("vol_power")
        single = np.ndim(self.spot) > 0  # a basket of one, whose parameters end in an axis of 1
        return SimpleNamespace(
            **{k: v[..., 0] if single and np.ndim(v) else v for k, v in found.items()}
        )

    def survey(self, maturity: Array) -> Survey:
        return self._surveyed(SabrSurvey, lambda model: vars(model.numbers()), maturity)

    def factors(self, findings: PyTree) -> Factors:
        return SabrFactors(self, findings)

    def geometry(self) -> Geometry:
        return SabrGeometry(self.at(0.0).coefficients())


class SABR(SabrFamily):
    """dX = Y (X + shift)^beta dB, dY = volvol Y dW, with correlation `rho`. The state is (X, Y).

    For beta > 0, X + shift is absorbed at zero. beta = 0 is normal SABR, with no boundary.
    """

    rho: PyTree
    shift: Array

    ranges: ClassVar = {**SabrFamily.ranges, "spot": checks.REAL, "shift": checks.REAL}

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

    def coefficients(self) -> Coefficients:
        spot, vol, beta, volvol = self._columns("spot", "vol", "beta", "volvol")
        return Coefficients(spot, vol, beta, volvol, _cholesky(self.rho), shift=self.shift)

    def floor(self) -> Scalar:
        return (jnp if is_traced(self) else np).where(self.beta == 0, -np.inf, -self.shift)

    def size(self) -> float:
        """Rates pass through zero, so a year's deviation or the shift may be the larger scale."""
        return float(max(abs(self.spot), self.shift, self.vol * (self.beta == 0)))


class GeneralizedSABR(SabrFamily):
    """dX = scale Y^vol_power X^beta dB, dY = kappa (theta - Y) dt + volvol Y dW.

    B and W have correlation `rho`, and the state is (X, Y).
    """

    rho: PyTree
    kappa: PyTree
    theta: PyTree
    vol_power: Array
    scale: PyTree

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

    def coefficients(self) -> Coefficients:
        return self._mean_reverting(_cholesky(self.rho))


class MultiSABR(SabrFamily):
    """N generalized SABR assets. Each parameter is a number or has one entry per asset.

    `correlation` is 2N by 2N. It, and the state, list the assets and then their volatilities.
    """

    correlation: Array
    kappa: PyTree
    theta: PyTree
    vol_power: Array
    scale: PyTree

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
        given = {"kappa": kappa, "theta": theta, "vol_power": vol_power, "scale": scale}
        self._store(max_rank=1, spot=spot, vol=vol, beta=beta, volvol=volvol, **given)
        layout = "for the assets and then their volatilities"
        self.correlation = checks.correlation_matrix(correlation, 2 * self.assets, layout)

    def coefficients(self) -> Coefficients:
        matrix = checks.as_matrix(self.correlation, 2 * self.assets)
        return self._mean_reverting(checks.cholesky(matrix))
