"""One asset whose volatility depends on its own price."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given, PyTree, Scalar
from cubature._models import piecewise
from cubature._models.base import Means, Model
from cubature._models.equation import Equation
from cubature._models.piecewise import Parameter, Piecewise
from cubature._models.sde import SDE
from cubature._models.shapes import Function


def _now(parameter: Parameter, t: Scalar) -> Array:
    return parameter(t) if isinstance(parameter, Piecewise) else parameter


def _growth(t: Scalar, x: Array, p: dict[str, Parameter]) -> Array:
    return (_now(p["rate"], t) - _now(p["dividend"], t)) * x


def _power(t: Scalar, x: Array, p: dict[str, Parameter]) -> Array:
    return _now(p["sigma"], t) * x ** _now(p["beta"], t)


class _Asset(SDE):
    """An `SDE` on [0, inf), absorbed at zero, whose params are the constructor's arguments."""

    ranges: ClassVar[dict[str, checks.Range]] = {
        "spot": checks.POSITIVE,
        "sigma": checks.NON_NEGATIVE,
        "beta": checks.NON_NEGATIVE,
        "rate": checks.REAL,
        "dividend": checks.REAL,
    }
    _absorbing: ClassVar[bool] = True

    def _build(self, diffusion: Function, spot: Given, **given: Given | Piecewise) -> None:
        params = {name: self._valid(name, value, 0) for name, value in given.items()}
        equation = replace(Equation(_growth, diffusion), signature="(t, s)")
        spot = checks.number("spot", spot, checks.POSITIVE)
        self._set_up(equation, spot, params, None, ["spot"], [(0, None)])
        self._rate, self._gamma = checks.number("rate", 0), None

    @property
    def spot(self) -> Array:
        return self.x0[0]

    @property
    def rate(self) -> PyTree:
        return self.params["rate"]

    @property
    def dividend(self) -> Parameter:
        return self.params["dividend"]

    @property
    def initial(self) -> tuple[str, ...]:
        return ("spot",)

    def arguments(self) -> dict[str, PyTree]:
        return {name: getattr(self, name) for name in self.ranges if hasattr(self, name)}

    def _leaves(self) -> dict[str, Array]:
        return {name: piecewise.values_of(self.params[name]) for name in sorted(self.params)}

    def parameters(self) -> dict[str, Array]:
        known = {"spot": self.spot, **self._leaves()}
        return {name: known[name] for name in self.ranges if name in known}

    def with_parameters(self, values: dict[str, Array]) -> Model:
        params = {
            name: piecewise.with_values(old, values[name]) if name in values else old
            for name, old in self.params.items()
        }
        return tracing.replaced(self, params=params, x0=values.get("spot", self.spot)[None])

    def checked(self) -> Model:
        return Model.checked(self)

    def floor(self) -> Scalar:
        return 0.0

    def means(self, t: float) -> Means:
        """A volatility that grows with the spot may leave a strict local martingale."""
        forward = np.ravel(self.spot * self.growth(t))
        return Means(forward * (self.params.get("beta", np.inf) <= 1), forward)

    def discount(self, t: Scalar) -> Scalar:
        return Model.discount(self, t)


class CEV(_Asset):
    """dS = (rate - dividend) S dt + sigma S^beta dW, absorbed at zero.

    `sigma`, `rate` and `dividend` may be `Piecewise`. With beta over 1 the discounted spot is no
    martingale, and a call is worth less than put-call parity says.
    """

    volatility: ClassVar[str | None] = "sigma"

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

    def is_autonomous(self) -> bool:
        return True


class _Volatility:
    """The user's function. The equation's fingerprint stands for it in the key of compiled code."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Volatility)

    def __hash__(self) -> int:
        return 0


class LocalVol(_Asset):
    """dS = (rate - dividend) S dt + sigma(t, S) S dW, absorbed at zero.

    `sigma` is a `jax.numpy` function of two numbers, and may interpolate a table. `rate` and
    `dividend` may be `Piecewise`.
    """

    _sigma: _Volatility = eqx.field(static=True)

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
        self._sigma = _Volatility(sigma)
        self._build(lambda t, x, p: sigma(t, x[0]) * x[0], spot, rate=rate, dividend=dividend)

    @property
    def sigma(self) -> Function:
        return self._sigma.function
