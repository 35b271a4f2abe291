"""One asset whose volatility depends on its own price."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given, Scalar
from cubature._models.base import Rates
from cubature._models.facts import Means
from cubature._models.parameters import Parameters, Roles
from cubature._models.piecewise import Parameter, Piecewise
from cubature._models.public import RANGES, checked_parameter
from cubature._models.sde.facts import SdeFacts
from cubature._models.sde.model import SdeModel
from cubature._models.sde.params import at_time
from cubature._models.sde.public import SDE, Functions
from cubature._models.sde.shapes import Function


def _growth(t: Scalar, x: Array, p: dict[str, Array]) -> Array:
    return (p["rate"] - p["dividend"]) * x


def _power(t: Scalar, x: Array, p: dict[str, Array]) -> Array:
    return p["sigma"] * x ** p["beta"]


# An asset's power may be over 1, unlike SABR's.
_RANGES = {name: RANGES[name] for name in ("spot", "sigma", "beta", "rate", "dividend")}
_RANGES["beta"] = checks.NON_NEGATIVE


class _AssetFacts(SdeFacts):
    def _moving_a_boundary(self) -> list[str]:
        return []

    def floor(self) -> Scalar:
        return 0.0

    def means(self, t: float) -> Means:
        """A volatility that grows with the spot may leave a strict local martingale."""
        forward = Means.of_martingale(self.p, t).high
        is_martingale = self.p.table.get("beta", np.inf) <= 1
        return Means(np.where(is_martingale, forward, 0.0), forward)


class _AssetModel(SdeModel):
    def rates(self) -> Rates:
        return Rates(self.parameters.rate)

    def facts(self) -> SdeFacts:
        return _AssetFacts(self.parameters, self.flows())


class _Asset(SDE):
    """An `SDE` on [0, inf), absorbed at zero, whose params are the constructor's arguments."""

    _formulas: ClassVar = ()

    def _build(self, diffusion: Function, spot: Given, **given: Given | Piecewise) -> None:
        params = {name: checked_parameter(name, v, _RANGES[name]) for name, v in given.items()}
        functions = {"drift": _growth, "diffusion": diffusion, "signature": "(t, s)"}
        spot = checks.number("spot", spot, checks.POSITIVE)
        self._set_up(functions, spot, at_time(params, 0.0), names=["spot"], domain=[(0, None)])
        self.params = params

    @property
    def spot(self) -> Array:
        return self.x0[0]

    @property
    def rate(self) -> Parameter:
        return self.params["rate"]

    @property
    def dividend(self) -> Parameter:
        return self.params["dividend"]

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _RANGES if hasattr(self, name)}

    def _model(self) -> SdeModel:
        known = {"spot": self.spot, **self.params}
        table = {name: known[name] for name in _RANGES if name in known}
        roles = Roles(("spot",), "sigma" if "sigma" in table else None)
        # A term structure counts as one leaf.
        equation = self._equation(dict.fromkeys(self.params, 0.0), sorted(self.params))
        return _AssetModel.of(replace(equation, absorbing=True), Parameters(table, roles))

    def _posed(self, maturity: Scalar) -> SdeModel:
        checks.number("spot", self.spot, checks.POSITIVE)
        for name, value in self.params.items():
            checked_parameter(name, value, _RANGES[name])
        return self._model().with_boundaries(maturity)


class CEV(_Asset):
    """dS = (rate - dividend) S dt + sigma S^beta dW, absorbed at zero.

    `sigma`, `rate` and `dividend` may be `Piecewise`. With beta over 1 the discounted spot is no
    martingale, and a call is worth less than put-call parity says.
    """

    def __init__(
        self,
        spot: Given,
        sigma: Given | Piecewise,
        beta: Given,
        rate: Given | Piecewise = 0,
        dividend: Given | Piecewise = 0,
    ) -> None:
        self._build(_power, spot, sigma=sigma, beta=beta, rate=rate, dividend=dividend)

    @property
    def sigma(self) -> Parameter:
        return self.params["sigma"]

    @property
    def beta(self) -> Array:
        return self.params["beta"]


class LocalVol(_Asset):
    """dS = (rate - dividend) S dt + sigma(t, S) S dW, absorbed at zero.

    `sigma` is a `jax.numpy` function of two numbers, and may interpolate a table. `rate` and
    `dividend` may be `Piecewise`.
    """

    _sigma: Functions = eqx.field(static=True)

    def __init__(
        self,
        spot: Given,
        sigma: Callable[[Scalar, Array], Given],
        rate: Given | Piecewise = 0,
        dividend: Given | Piecewise = 0,
    ) -> None:
        if not callable(sigma) or isinstance(sigma, Piecewise):
            raise TypeError(
                f"sigma is {sigma!r:.200}; pass a function of (t, s), or use BlackScholes."
            )
        program = tracing.trace("sigma(t, s)", tracing.as_array(sigma), 0.0, 1.0)
        if program.out_avals[0].size != 1:
            shape = program.out_avals[0].shape
            raise ValueError(f"sigma(t, s) has shape {shape}; it must be one number.")
        self._sigma = Functions({"sigma": sigma})
        self._build(lambda t, x, p: sigma(t, x[0]) * x[0], spot, rate=rate, dividend=dividend)

    @property
    def sigma(self) -> Function:
        return self._sigma.by_name["sigma"]
