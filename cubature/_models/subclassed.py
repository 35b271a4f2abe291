"""A user's subclass of `AbstractModel`, as an `SDE` whose params are its numeric fields."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, subclasses, tracing
from cubature._core.types import PyTree, Scalar
from cubature._models.base import AbstractModel, Model
from cubature._models.equation import Equation
from cubature._models.sde import SDE

_FIRST_LEAF = 2  # after t and x, among a coefficient's flattened arguments


class _Subclassed(SDE):
    """`x0` is a shift of `start()`, so that there is a delta whatever the fields are called."""

    _initial: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, given: AbstractModel) -> None:
        params, rate = subclasses.numeric_fields(given), getattr(given, "rate", 0.0)
        params = {name: value for name, value in params.items() if name != "domain"}

        def at(params: PyTree) -> PyTree:
            return tracing.replaced(given, **params)

        start = tracing.trace("start", tracing.as_array(lambda p: at(p).start()), params)
        shape = start.out_avals[0].shape
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"start() has shape {shape}; it must be a vector, the initial state.")
        equation = Equation(
            lambda t, x, p: at(p).drift(t, x),
            lambda t, x, p: at(p).diffusion(t, x),
            rate=(lambda t, x, p: at(p).rate(t, x)) if callable(rate) else None,
            others={
                "start": lambda p: jnp.ravel(jnp.asarray(at(p).start(), dtype=float)),
                "constant rate": lambda p: 0.0 if callable(rate) else getattr(at(p), "rate", 0.0),
            },
        )
        optional = (getattr(given, name, None) for name in ("breakpoints", "names", "domain"))
        equation = replace(equation, signature="(t, x)")
        self._set_up(equation, np.zeros(shape or 1), params, *optional)
        self._rate, self._gamma = checks.number("rate", 0), None
        if not callable(rate):
            checks.number("rate", rate)
        read = {n for i, n in enumerate(sorted(params), _FIRST_LEAF) if i in self._equation.reads}
        unread = [name for name in params if name not in read and name != "rate"]
        spot = next((name for name in ("spot", "x0") if name in unread), None)
        self._initial = (spot or ("start" if "x0" in params else "x0"),)

    def checked(self) -> Model:
        return self

    @property
    def initial(self) -> tuple[str, ...]:
        return self._initial

    def _leaves(self) -> dict[str, Array]:
        return dict(sorted(self.params.items()))

    def parameters(self) -> dict[str, Array]:
        return {self._initial[0]: self.x0, **self.params}

    def with_parameters(self, values: dict[str, Array]) -> Model:
        params = {name: values.get(name, value) for name, value in self.params.items()}
        shift = self.x0 if self._initial[0] in params else values.get(self._initial[0], self.x0)
        return tracing.replaced(self, params=params, x0=shift)

    def start(self) -> Array:
        return self.x0 + jnp.asarray(self._equation.others["start"](self.params))

    def discount(self, t: Scalar) -> Scalar:
        return jnp.exp(-jnp.asarray(self._equation.others["constant rate"](self.params)) * t)


def as_model(given: AbstractModel) -> Model:
    """Any model, checked. A built-in's closed forms hold only while its equation stands."""
    checks.instance("model", given, AbstractModel, "BlackScholes(spot=1.0, sigma=0.2)")
    if isinstance(given, Model) and not subclasses.overrides(given, "start", "drift", "diffusion"):
        return given.checked()
    return _Subclassed(given)
