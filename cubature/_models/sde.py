"""The user's own equation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._models.base import Flows, ItoForm, Model, Traits
from cubature._models.sde_flows import Equation, SdeFlows, flow_errors

_RESERVED = ("x0", "rate", "maturity", "strike", "params")


def _leaf_name(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not name:
        return "params"
    return name if name[0].isalpha() and name not in _RESERVED else f"params.{name}"


class SDE(Model):
    """dX = drift(t, X, params) dt + diffusion(t, X, params) dW, written with `jax.numpy`.

    `drift` has shape (n,) and `diffusion` (n, d). `calculus` is "ito" or "stratonovich"; the
    other form comes by autodiff. `params` is any pytree of numbers, and `rate` discounts prices.

    `flows` maps j to `flow(t, x, params, s)`, which follows field j from x for a time s. Field
    j >= 1 is column j - 1 of the diffusion, at the fixed time t. Field 0 is the Stratonovich
    drift less `diffusion @ gamma`, from t to t + s. Fields left out are solved numerically.
    `gamma` is a vector of length d, or a function of `params` that returns one.
    """

    x0: Any
    params: Any
    rate: Any
    _gamma: Any
    _equation: Equation = eqx.field(static=True)

    initial: ClassVar = ("x0",)
    spot_noise: ClassVar = None
    logarithmic: ClassVar = False
    bond_rate: ClassVar = True

    def __init__(
        self,
        x0: Any,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        params: Any = None,
        calculus: str = "ito",
        flows: Mapping[int, Callable[..., Any]] | Sequence[Callable[..., Any] | None] | None = None,
        gamma: Any = None,
        rate: Any = 0,
    ) -> None:
        self.x0 = checks.number("x0", x0, max_rank=1).reshape(-1)
        self.rate = checks.number("rate", rate)
        self.params = jax.tree_util.tree_map_with_path(
            lambda path, leaf: checks.number(
                f"params{jax.tree_util.keystr(path)}", leaf, max_rank=9
            ),
            params,
        )
        self._gamma = (
            None if gamma is None or callable(gamma) else checks.number("gamma", gamma, max_rank=1)
        )
        listed = flows if isinstance(flows, Mapping) else dict(enumerate(flows or ()))
        given = {j: flow for j, flow in listed.items() if flow is not None}
        self._equation = self._traced(
            Equation(
                drift,
                diffusion,
                checks.one_of("calculus", calculus, ("ito", "stratonovich")) == "ito",
                tuple(given.items()),
                gamma if callable(gamma) else None,
            )
        )

    def _traced(self, equation: Equation) -> Equation:
        """Trace every function once, to check its shape and to take its fingerprint."""
        n, jaxprs = len(self.x0), []
        blank = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), (0.0, self.x0, self.params))

        def shape_of(name: str, function: Any, *arguments: Any) -> tuple[int, ...]:
            if not callable(function):
                raise TypeError(f"{name} is {function!r}; pass a function of (t, x, params).")
            jaxprs.append(tracing.trace(name, tracing.as_array(function), *arguments))
            if len(arguments) > 1:
                tracing.require_in_range(name, jaxprs[-1], 1)
            if tracing.is_traced(jaxprs[-1].consts):
                raise TypeError(f"{name} reads a traced value from outside. Pass it in params.")
            return tuple(jaxprs[-1].out_avals[0].shape)

        def expect(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
            if shape != wanted:
                raise ValueError(f"{name} has shape {shape}; it must have shape {wanted}.")

        expect(
            f"drift(t, x, params), for x0 of length {n},",
            shape_of("drift", equation.drift, *blank),
            (n,),
        )
        shape = shape_of("diffusion", equation.diffusion, *blank)
        if len(shape) != 2 or shape[0] != n or not shape[1]:
            raise ValueError(
                f"diffusion(t, x, params) has shape {shape}; it must have shape ({n}, d), a column "
                "per Brownian motion. For one of them, return v[:, None]; for one each, "
                "jnp.diag(v)."
            )
        for j, flow in equation.flows:
            checks.whole("a key of flows", j, 0, shape[1])
            expect(f"flows[{j}](t, x, params, s)", shape_of(f"flows[{j}]", flow, *blank, 0.0), (n,))
        if equation.gamma:
            expect("gamma(params)", shape_of("gamma", equation.gamma, blank[2]), shape[1:])
        elif self._gamma is not None:
            expect("gamma", np.shape(self._gamma), shape[1:])
        return equation._replace(noises=shape[1], fingerprint=tracing.digest(jaxprs))

    def checked(self) -> Model:
        model = tracing.replaced(self, _equation=self._traced(self._equation))
        known = tracing.frozen(model)
        if known is not None and self._equation.flows:
            known.check_flows()
        return model

    @tracing.in_float64
    def check_flows(self, tolerance: float = 1e-7) -> dict[int, float]:
        """Compare each supplied flow with a numerical solution of its field, around x0.

        Returns the largest relative difference per field, and raises if one is over `tolerance`.
        Every computation with this model runs the check first.
        """
        errors = {j: float(error) for j, error in flow_errors(self).items()}
        for j, error in errors.items():
            if not error <= tolerance:
                field = (
                    f"column {j - 1} of the diffusion"
                    if j
                    else "the Stratonovich drift less diffusion @ gamma"
                )
                raise ValueError(
                    f"flows[{j}] is not the flow of {field}: near x0 they differ by {error:.2g}, "
                    "relative to the distance moved. Correct it, or leave it out to have it "
                    "solved numerically."
                )
        return errors

    def parameters(self) -> dict[str, Any]:
        leaves = jax.tree_util.tree_leaves_with_path(self.params)
        return {
            "x0": self.x0,
            **{_leaf_name(path): leaf for path, leaf in leaves},
            "rate": self.rate,
        }

    def with_parameters(self, values: dict[str, Any]) -> Model:
        params = jax.tree_util.tree_map_with_path(
            lambda path, leaf: values.get(_leaf_name(path), leaf), self.params
        )
        own = {name: values[name] for name in ("x0", "rate") if name in values}
        return tracing.replaced(self, params=params, **own)

    def floor(self) -> Any:
        return -np.inf

    def start(self) -> Array:
        return self.x0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"x[{i}]" for i in range(len(self.x0)))

    @property
    def noises(self) -> int:
        return self._equation.noises

    def size(self) -> float:
        return float(abs(self.x0[0])) or 1.0

    def traits(self) -> Traits:
        return Traits(commuting=self.noises == 1)

    def flows(self, mode: Hashable = None) -> Flows:
        return SdeFlows(self._equation, self.x0, self.params, self._gamma)

    def ito(self) -> ItoForm:
        return SdeFlows(self._equation, self.x0, self.params, self._gamma)

    def coordinates(self, x: Array, remaining: Any, maturity: Any) -> Array:
        return x

    def growth(self, x: Array) -> Array:
        return jnp.ones_like(x[0])
