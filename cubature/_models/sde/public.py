"""The class `SDE`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.compilation import staging
from cubature._core.types import Given, PyTree, Scalar
from cubature._models.parameters import Parameters, Roles
from cubature._models.public import PackagedModel
from cubature._models.sde import shapes, structure
from cubature._models.sde.boundaries.domain import Box, checked_bounds
from cubature._models.sde.equation import Equation, checked_breakpoints, checked_names
from cubature._models.sde.flows.checks import check_given, if_given_are_right
from cubature._models.sde.model import SdeModel
from cubature._models.sde.params import WithMeans, reading_means
from cubature._models.sde.shapes import Function
from cubature._models.sde.structure import Structure
from cubature._models.sde.text import arguments as from_text
from cubature._models.sde.text.system import System

# Greeks have these names already, so a parameter that has one is called params.<name>.
_RESERVED = ("x0", "rate", "maturity", "strike", "params")
# This is far above the check's own error, and far below that of a wrong flow.
_FLOW_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Functions:
    """A user's functions by name, as a static field.

    They are compared by what they computed when the model was made, so a fresh lambda makes the
    user's `jit` compile nothing.
    """

    by_name: Mapping[str, Any] = field(compare=False)
    fingerprint: tuple[str, ...] = ()


def is_ito(calculus: str) -> bool:
    return checks.one_of("calculus", calculus, ("ito", "stratonovich")) == "ito"


def _leaf_name(path: tuple[object, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not name:
        return "params"
    return name if name[0].isalpha() and name not in _RESERVED else f"params.{name}"


class SDE(PackagedModel):
    """dX = drift(t, X, params) dt + diffusion(t, X, params) dW, written with `jax.numpy`.

    `drift` has shape (n,) and `diffusion` (n, d), or (n,) for a Brownian motion per coordinate.
    In one dimension numbers will do, and a constant stands for its function. `calculus` is "ito"
    or "stratonovich"; the other form comes by autodiff. `params` is any pytree of numbers, and
    `names` labels the coordinates. `rate` discounts prices; it is a number or a function of
    (t, x, params).

    `domain` has a (low, high) pair per coordinate, with None for no bound. The coefficients are
    never read outside it. Without it, the bounds are those that the coefficients show plainly.

    Time grids stop wherever a coefficient jumps or kinks in time. Such times are found from the
    functions themselves, and `breakpoints` lists any that you know.

    `flows` maps j to `flow(t, x, params, s)`, which follows field j from x for a time s. Field
    j >= 1 is column j - 1 of the diffusion, at the fixed time t. Field 0 is the Stratonovich
    drift less `diffusion @ gamma`, from t to t + s. `gamma` is a vector of length d, or a function
    of `params` that returns one. What is left out is found if possible, as `cubature.flows` shows,
    and otherwise solved numerically. `gamma=0` asks for no trick and no search.
    """

    x0: Array
    params: PyTree
    _rate: Array
    _gamma: Array | None
    _functions: Functions = eqx.field(static=True)
    _is_ito: bool = eqx.field(static=True)
    _seeks_flows: bool = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _noises: int = eqx.field(static=True)
    _bounds: Box | None = eqx.field(static=True)
    _breakpoints: tuple[float, ...] = eqx.field(static=True)

    # These arguments may be text.
    _formulas: ClassVar[tuple[str, ...]] = ("rate", "gamma")

    def __init__(
        self,
        x0: Given,
        drift: Function | Given,
        diffusion: Function | Given,
        params: PyTree = None,
        calculus: str = "ito",
        flows: Mapping[int, Function] | Sequence[Function | None] | None = None,
        gamma: Given | Function | None = None,
        rate: Given | Function = 0,
        domain: Sequence[object] | None = None,
        breakpoints: Given | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        listed = flows if isinstance(flows, Mapping) else dict(enumerate(flows or ()))
        functions = {
            "drift": drift,
            "diffusion": diffusion,
            "flows": {j: flow for j, flow in listed.items() if flow is not None},
            "gamma": gamma if callable(gamma) else None,
            "rate": rate if callable(rate) else None,
        }
        self._set_up(
            functions,
            x0,
            params,
            ito=is_ito(calculus),
            seeks_flows=not from_text.is_no_trick(gamma),
            rate=0 if callable(rate) else rate,
            breakpoints=breakpoints,
            names=names,
            domain=domain,
        )
        if gamma is not None and not callable(gamma) and self._seeks_flows:
            self._gamma = checks.number("gamma", gamma, max_rank=1)
            shapes.expect("gamma", np.shape(self._gamma), (self.noises,))

    @staticmethod
    def from_text(
        equations: str | Sequence[str],
        start: Mapping[str, Given] | None = None,
        params: Mapping[str, Given] | None = None,
        correlation: Given | str | Sequence[Sequence[float | str]] | None = None,
        domain: Mapping[str, Sequence[float | None]] | None = None,
        rate: Given | str = 0,
        calculus: str | None = None,
        breakpoints: Given | None = None,
        gamma: Given | str | Sequence[Given | str] | None = None,
    ) -> "SDE":
        """From a line per state, such as "dX = kappa * (theta - X) * dt + sigma * dW".

        `start`, `params` and `domain` go by name. Brownian motions are called dW, dB or dZ, with
        any ending. `correlation` is theirs: a number, a matrix, or a parameter's name. `rate` may
        be a formula. The calculus is Itô's, unless it is named or the text has "∘ dW". With
        expectations such as E[sin(X)] in it, the equation is a mean field, as in `MeanField`.

        A state or a parameter that is a list or a matrix takes indices from 1, as in
        "dS_i/S_i = sigma_i dW_i", and `sum_i`, `prod_i`, `max_i` and `min_i` run over them. Other
        lines may define a name or a function, or give a correlation as "dW1 dW2 = rho dt".

        The drift trick's `gamma` is found unless it is given: a number or a formula for each
        noise, or 0 for no trick.
        """
        text = from_text.read(equations, start, params, correlation, domain, rate, calculus, gamma)
        return _WrittenSDE(text, breakpoints)

    def _set_up(
        self,
        functions: Mapping[str, Any],
        x0: Given,
        params: PyTree,
        *,
        ito: bool = True,
        seeks_flows: bool = True,
        rate: Given = 0,
        breakpoints: Given | None = None,
        names: Sequence[str] | None = None,
        domain: object = None,
    ) -> None:
        def checked(path: tuple[object, ...], leaf: Given) -> Array:
            name = f"params{jax.tree_util.keystr(path)}"
            return checks.number(name, leaf, max_rank=checks.ANY_RANK)

        self.x0 = checks.number("x0", x0, max_rank=1).reshape(-1)
        self.params = jax.tree_util.tree_map_with_path(checked, params)
        self._rate = checks.number("rate", rate)
        self._gamma = None
        self._is_ito = ito
        self._seeks_flows = seeks_flows
        self._names = checked_names(names, len(self.x0))
        self._breakpoints = checked_breakpoints(breakpoints)
        self._bounds = checked_bounds(domain, self._names)
        self._functions = Functions(functions)

        model = self._model()
        self._functions = Functions(functions, model.equation.structure.fingerprint)
        self._noises = model.noises
        model.require_start_inside()

    def _structure(self) -> Structure:
        """The functions are traced each time, since one may read a global that has changed."""
        functions = self._functions.by_name
        return structure.traced(len(self.x0), self.params, self._is_ito, **functions)

    def _equation(self, params: PyTree, leaves: Sequence[str]) -> Equation:
        return Equation(
            self._structure(),
            self._names,
            layout=jax.tree.structure(params),
            leaves=tuple(leaves),
            bounds=self._bounds,
            breakpoints=self._breakpoints,
            seeks_flows=self._seeks_flows,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def noises(self) -> int:
        return self._noises

    @property
    def rate(self) -> Any:
        """A number, or the function that was given."""
        function = self._functions.by_name.get("rate")
        return self._rate if function is None else function

    @property
    def domain(self) -> Box | None:
        return self._bounds

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return self._breakpoints

    @tracing.in_float64
    def check_flows(self, tolerance: float = _FLOW_TOLERANCE) -> dict[int, float]:
        """Compare each supplied flow with a numerical solution of its field, around x0.

        Returns the largest relative difference per field, and raises if one is over `tolerance`.
        Every computation with this model runs the check first.
        """
        return check_given(self._model().flows(), tolerance)

    def arguments(self) -> dict[str, Any]:
        return self.parameters()

    def _model(self) -> SdeModel:
        own = {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(self.params)}
        equation = self._equation(self.params, list(own))
        table = {"x0": self.x0, **own}
        if not equation.has("rate"):
            table["rate"] = self._rate
        return SdeModel.of(equation, Parameters(table, Roles(("x0",))), self._gamma)

    def _posed(self, maturity: Scalar) -> SdeModel:
        model = self._model()
        if not model.equation.structure.given_flows:
            return model.with_boundaries(maturity)
        known = None if staging() else tracing.frozen(model)
        if known is not None:
            check_given(known.flows(), _FLOW_TOLERANCE)
            return model.with_boundaries(maturity)
        parameters = if_given_are_right(model.parameters, model.flows(), _FLOW_TOLERANCE)
        return tracing.replaced(model.with_boundaries(maturity), parameters=parameters)


# Text reads no globals, so its one trace stands. This many serve any study of several equations.
@lru_cache(maxsize=128)
def _structure_of(
    system: System, param_shapes: tuple[tuple[str, tuple[int, ...]], ...], in_order: bool
) -> Structure:
    size = len(system.states)
    params = {name: np.zeros(shape) for name, shape in param_shapes}
    diffusion: Function = partial(system.diffusion, in_order=in_order)
    more: dict[str, Any] = {}
    if system.is_large:
        diffusion = system.loadings
        more = {"pattern": system.pattern, "is_large": True}
        if system.is_correlated(params):
            more["mixing"] = lambda p: system.mixing(p.params if system.means else p)
    if not system.means:
        more["rate"] = system.short_rate if system.rate else None
        more["gamma"] = system.gamma_at if system.gamma else None
        return structure.traced(size, params, system.is_ito, system.drift, diffusion, **more)

    names = [mean.name for mean in system.means]

    def named(function: Function) -> Function:
        """Formulas find a mean among the parameters, by its text."""
        return reading_means(
            lambda t, x, means, p: function(t, x, p | dict(zip(names, means, strict=True)))
        )

    return structure.traced(
        size,
        WithMeans.blank(params, len(names)),
        system.is_ito,
        named(system.drift),
        named(diffusion),
        observables=named(system.observables),
        **more,
    )


class _WrittenSDE(SDE):
    """What `SDE.from_text` returns. Its states and parameters keep their names in Greeks."""

    _system: System = eqx.field(static=True)
    _named_matrix: tuple[tuple[float | str, ...], ...] | None = eqx.field(static=True)

    def __init__(self, text: from_text.Text, breakpoints: Given | None) -> None:
        self._system = text.system
        self._named_matrix = text.named_matrix
        self._set_up(
            {},
            text.x0,
            text.params,
            ito=text.system.is_ito,
            seeks_flows=not (text.no_trick or text.system.means),
            rate=text.rate,
            breakpoints=breakpoints,
            names=text.system.states,
            domain=text.domain,
        )

    def _structure(self) -> Structure:
        return _structure_of(self._system, self._shapes(), False)

    def _shapes(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        return tuple((name, np.shape(value)) for name, value in self.params.items())

    def _equation(self, params: PyTree, leaves: Sequence[str]) -> Equation:
        system = self._system
        equation = super()._equation(params, leaves)
        if system.means:
            return replace(equation, nesting=max(len([*mean.means()]) for mean in system.means))
        if not system.is_correlated(self.params):
            return equation
        equation = replace(
            equation,
            correlated=True,
            correlation=partial(from_text.correlation_of, system, small=True),
            in_correlation=tuple(system.in_correlation(self.params)),
            mixing=system.mixing,
        )
        if system.is_large:
            return equation
        in_order = partial(_structure_of, system, self._shapes(), True)
        return replace(equation, mixing=system.mixing_by_entry, in_order=in_order)

    @property
    def rate(self) -> Any:
        return self._system.short_rate if self._system.rate else self._rate

    @property
    def title(self) -> str:
        return "SDE"

    @property
    def correlation(self) -> Array | None:
        if not self._system.pairs:
            return self.params.get(self._system.correlation_name)
        with tracing.float64():
            return from_text.correlation_of(self._system, self.params, small=True)

    def arguments(self) -> dict[str, Any]:
        system = self._system
        gamma = system.gamma and [written.text for written in system.gamma]
        given = {
            "equations": list(system.equations),
            "start": system.by_family(self.x0),
            "params": {name: v for name, v in self.params.items() if name != "correlation"},
            "correlation": system.rho or self._named_matrix or self.params.get("correlation"),
            "domain": self.domain and dict(zip(system.states, self.domain, strict=True)),
            "rate": system.rate.text if system.rate else self._rate,
            "calculus": "ito" if self._is_ito else "stratonovich",
            "breakpoints": self.breakpoints or None,
            "gamma": gamma if self._seeks_flows else 0,
        }
        return {name: value for name, value in given.items() if value is not None}

    def _model(self) -> SdeModel:
        system = self._system
        own = dict(sorted(self.params.items()))
        table = system.by_family(self.x0) | own
        # A matrix of correlations stays symmetric when one of its entries moves.
        matrices = [name for name in system.in_correlation(own) if system.is_matrix(name)]
        roles = Roles(
            initial=tuple(name for name, _ in system.families),
            correlation=matrices[0] if matrices else None,
            definitions=system.definitions,
            in_text=tuple(name for name in own if name != "correlation"),
            rate="model.rate" if "rate" in table else "rate",
        )
        if not system.rate:
            table[roles.rate] = self._rate
        return SdeModel.of(self._equation(own, list(own)), Parameters(table, roles), self._gamma)
