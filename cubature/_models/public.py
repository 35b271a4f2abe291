"""Models as users write them. Each is turned into a `Model` when a problem is posed."""

import re
from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, subclasses
from cubature._core.tracing import replaced, shown
from cubature._core.types import Given, Scalar
from cubature._models import piecewise
from cubature._models.base import Model
from cubature._models.parameters import Parameters, Roles
from cubature._models.piecewise import Parameter, Piecewise

M = TypeVar("M", bound=Model)

# A name has one range in all of the built-in models, but for the spot of `SABR`.
RANGES = {
    "spot": checks.POSITIVE,
    "rate": checks.REAL,
    "dividend": checks.REAL,
    "sigma": checks.NON_NEGATIVE,
    "v0": checks.NON_NEGATIVE,
    "r0": checks.NON_NEGATIVE,
    "kappa": checks.NON_NEGATIVE,
    "theta": checks.NON_NEGATIVE,
    "xi": checks.NON_NEGATIVE,
    "rho": checks.CORRELATION,
    "vol": checks.POSITIVE,
    "beta": checks.UNIT,
    "volvol": checks.NON_NEGATIVE,
    "vol_power": checks.POSITIVE,
    "scale": checks.POSITIVE,
    "shift": checks.REAL,
}

# These may be a `Piecewise`. The others set the initial state or a chart, which all steps share.
_MAY_VARY = {"rate", "dividend", "sigma", "scale", "kappa", "theta", "xi", "volvol", "rho"}


class AbstractModel(eqx.Module):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW, written with `jax.numpy`.

    Declare the parameters as fields, as in a dataclass. Changing a number then compiles nothing,
    and `greeks` differentiates by it. A subclass may also have, as fields or as attributes, any
    of `rate`, `domain`, `breakpoints` and `names`, which mean what they do in `SDE`.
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


class PackagedModel(AbstractModel):
    """One of the package's own classes. It keeps its arguments, and its `Model` does the rest."""

    # Equinox's own takes 0.1 ms to bind a method.
    __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.arguments().items())
        return f"{self.title}({listed})"

    @property
    def title(self) -> str:
        """Its type in a problem file."""
        return type(self).__name__

    @property
    def names(self) -> tuple[str, ...]:
        return self._model().names

    @property
    def noises(self) -> int:
        return self._model().noises

    def start(self) -> Array:
        return self._model().start()

    def drift(self, t: Scalar, x: Array) -> Array:
        return self._model().drift(t, x)

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self._model().diffusion(t, x)

    def parameters(self) -> dict[str, Array]:
        return self._model().parameters.arrays()

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What the constructor was given."""

    @abstractmethod
    def _model(self) -> Model:
        """The `Model` of the numbers as they stand."""

    @abstractmethod
    def _posed(self, maturity: Scalar) -> Model:
        """Checked again, since pytree operations such as an optimiser's skip the constructor."""


def checked_parameter(
    name: str, value: Given | Piecewise, allowed: checks.Range, max_rank: int = 0
) -> Parameter:
    """A number, an array or a term structure. A list that holds term structures becomes one."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Piecewise) for entry in value):
        value = piecewise.joined(name, value)
    if not isinstance(value, Piecewise):
        return checks.number(name, value, allowed, max_rank)
    if name not in _MAY_VARY:
        message = f"{name} is {value!r:.200}, but it cannot change with time. Pass a number."
        if name == "vol":
            message += " GeneralizedSABR's scale multiplies the volatility."
        raise TypeError(message)
    values = checks.number(f"{name}.values", value.values, allowed, max_rank + 1)
    return Piecewise(value.times, values)


def _per_asset(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    """If any of these has an entry for each asset, then so has each of the results."""
    at_start = {name: p(0.0) if isinstance(p, Piecewise) else p for name, p in parameters.items()}
    found: dict[str, Parameter] = {}
    for name, first in checks.per_asset(at_start).items():
        given = parameters[name]
        if not isinstance(given, Piecewise):
            found[name] = first
        elif np.ndim(first) == 0:
            found[name] = given
        else:
            rows = given.values.reshape(len(given.values), -1)
            found[name] = replaced(given, values=rows * np.ones((1, np.size(first))))
    return found


class BuiltInModel(PackagedModel):
    """A model whose fields are its parameters."""

    _ranges: ClassVar[dict[str, checks.Range]] = RANGES

    # This is one asset's equation as text, with a line for the name of each initial value. The
    # model's code has guards at its boundaries, so `flows` reads and shows the text instead.
    _lines: ClassVar[dict[str, str]] = {}

    def _store(self, max_rank: int = 0, **given: Given | Piecewise) -> None:
        """Check these arguments, and keep them as fields. With rank 1 they are per asset."""
        checked = {
            name: checked_parameter(name, value, self._ranges[name], max_rank)
            for name, value in given.items()
        }
        for name, value in _per_asset(checked).items():
            object.__setattr__(self, name, value)

    def arguments(self) -> dict[str, Any]:
        return subclasses.arguments(self)

    def _posed(self, maturity: Scalar) -> Model:
        return subclasses.built_in_base(self)(**self.arguments())._model()

    def _as(self, kind: type[M], coordinates: dict[str, str], volatility: str) -> M:
        """The `Model` of this kind. `coordinates` names what each initial value starts."""
        table = self.arguments()
        initial = tuple(coordinates)
        assets = int(np.size(table[initial[0]]))
        suffixes = [f"[{i}]" for i in range(assets)] if assets > 1 else [""]
        names = tuple(name + suffix for name in coordinates.values() for suffix in suffixes)
        correlation = "correlation" if "correlation" in table else None
        parameters = Parameters(table, Roles(initial, volatility, correlation))
        return kind(parameters, names, noises=len(names), assets=assets)

    def _as_text(self) -> dict[str, Any]:
        """The arguments of `SDE.from_text` at time 0. Each asset's names end with its number."""
        model = self._model()
        table = model.parameters.at(0.0).table
        suffixes = [f"_{i + 1}" for i in range(model.assets)] if model.assets > 1 else [""]
        per_asset = [name for name, value in table.items() if np.ndim(value) == 1]

        states = [_state_of(line) for line in self._lines.values()]
        numbered = re.compile(rf"\b(d?(?:{'|'.join(per_asset + states)}))\b")
        lines: list[str] = []
        for line in self._lines.values():
            for suffix in suffixes:
                of_asset = numbered.sub(rf"\1{suffix}", line)
                lines.append(re.sub(r"dW\b", f"dW{len(lines) + 1}", of_asset))
        if "shift" in table and table["shift"] == 0:
            lines[0] = lines[0].replace(" + shift", "")

        params: dict[str, np.float64] = {}
        for name, value in table.items():
            if name in self._lines or name == "correlation":
                continue
            if name in per_asset:
                params |= {name + suffix: np.ravel(value)[i] for i, suffix in enumerate(suffixes)}
            else:
                params[name] = np.ravel(value)[0]

        # Heston's lines mix independent noises by rho themselves, and SABR's do not.
        correlation = table.get("correlation")
        if "rho" in table and not any("rho" in line for line in lines):
            correlation = "rho"
        start = dict(zip(map(_state_of, lines), model.start(), strict=True))
        return {"equations": lines, "start": start, "params": params, "correlation": correlation}


def _state_of(line: str) -> str:
    """The X of a line "dX = ..."."""
    return line.split()[0].removeprefix("d")
