"""The class `SDE`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given, PyTree, Scalar
from cubature._models.parameters import Roles
from cubature._models.public import PackagedModel
from cubature._models.sde import written
from cubature._models.sde.domain import Box
from cubature._models.sde.equation import Equation, expect
from cubature._models.sde.flow_checks import check_given
from cubature._models.sde.means import WithMeans, reading_means
from cubature._models.sde.model import Declared, SdeModel, Wiring, require_inside, with_boundaries
from cubature._models.sde.shapes import Function

_RESERVED = ("x0", "rate", "maturity", "strike", "params")
# This is far above the check's own error, and far below that of a wrong flow.
_FLOW_TOLERANCE = 1e-7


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
    _declared: Declared = eqx.field(static=True)
    _given: Equation = eqx.field(static=True)  # it has the functions, and their fingerprint

    _formulas: ClassVar[tuple[str, ...]] = ("rate", "gamma")  # the arguments that may be text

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
        equation = Equation(
            drift,
            diffusion,
            checks.one_of("calculus", calculus, ("ito", "stratonovich")) == "ito",
            {j: flow for j, flow in listed.items() if flow is not None},
            gamma if callable(gamma) else None,
            rate if callable(rate) else None,
            unanalysed=written.is_no_trick(gamma),
        )
        self._set_up(
            equation, x0, params, 0 if callable(rate) else rate, breakpoints, names, domain
        )
        if gamma is not None and not callable(gamma) and not equation.unanalysed:
            self._gamma = checks.number("gamma", gamma, max_rank=1)
            expect("gamma", np.shape(self._gamma), (self.noises,))

    @staticmethod
    def from_text(
        equations: str | Sequence[str],
        start: Mapping[str, Given],
        params: Mapping[str, Given] | None = None,
        correlation: Given | str | None = None,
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

        The drift trick's `gamma` is found unless it is given: a number or a formula for each
        noise, or 0 for no trick.
        """
        given = equations, start, params, correlation, domain, rate, calculus, gamma
        return _WrittenSDE(written.read(*given), breakpoints)

    def _set_up(
        self,
        equation: Equation,
        x0: Given,
        params: PyTree,
        rate: Given,
        breakpoints: Given | None,
        names: Sequence[str] | None,
        domain: object,
    ) -> None:
        def checked(path: tuple[object, ...], leaf: Given) -> Array:
            name = f"params{jax.tree_util.keystr(path)}"
            return checks.number(name, leaf, max_rank=checks.ANY_RANK)

        self.x0 = checks.number("x0", x0, max_rank=1).reshape(-1)
        self.params = jax.tree_util.tree_map_with_path(checked, params)
        self._rate = checks.number("rate", rate)
        self._gamma = None
        self._declared = Declared.of(len(self.x0), names, breakpoints, domain)
        self._given = equation
        model = self._model()
        self._given = replace(equation, noises=model.noises, fingerprint=model.equation.fingerprint)
        require_inside(model)

    def _equation(self) -> Equation:
        """The functions are traced each time, since one may read a global that has changed."""
        return self._given.traced(len(self.x0), self.params)

    @property
    def names(self) -> tuple[str, ...]:
        return self._declared.names

    @property
    def noises(self) -> int:
        return self._given.noises

    @property
    def rate(self) -> PyTree:
        return self._rate if self._given.rate is None else self._given.rate

    @property
    def domain(self) -> Box | None:
        return self._declared.bounds

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return self._declared.breakpoints

    @tracing.in_float64
    def check_flows(self, tolerance: float = _FLOW_TOLERANCE) -> dict[int, float]:
        """Compare each supplied flow with a numerical solution of its field, around x0.

        Returns the largest relative difference per field, and raises if one is over `tolerance`.
        Every computation with this model runs the check first.
        """
        return check_given(self._model().flows(), tolerance)

    def arguments(self) -> dict[str, PyTree]:
        return self.parameters()

    def _model(self) -> SdeModel:
        leaves, structure = jax.tree.flatten_with_path(self.params)
        own = {_leaf_name(path): leaf for path, leaf in leaves}
        rate = {"rate": self._rate} if self._given.rate is None else {}
        table = {"x0": self.x0, **own, **rate}
        wiring = Wiring(structure, tuple(own), "rate")
        return SdeModel.of(
            table, Roles(("x0",)), self._equation(), wiring, self._declared, self._gamma
        )

    def _posed(self, maturity: Scalar) -> SdeModel:
        model = self._model()
        if model.equation.flows and (known := tracing.frozen(model)) is not None:
            check_given(known.flows(), _FLOW_TOLERANCE)
        return with_boundaries(model, maturity)


@lru_cache(maxsize=128)
def _equation_of(
    system: written.System, is_ito: bool, no_trick: bool, shapes: tuple[tuple[str, PyTree], ...]
) -> Equation:
    correlated = (system.rho or "correlation") in dict(shapes)
    equation = Equation(
        system.drift,
        system.diffusion,
        is_ito,
        gamma=system.gamma_at if system.gamma else None,
        rate=system.rate and system.short_rate,
        in_order=partial(system.diffusion, in_order=True) if correlated else None,
        correlated=correlated,
        mixing=system.mixing if correlated else None,
        unanalysed=no_trick,
    )
    blank: PyTree = {name: np.zeros(shape) for name, shape in shapes}
    if means := system.means:

        def named(function: Function) -> Function:
            names = [mean.name for mean in means]
            return reading_means(
                lambda t, x, m, p: function(t, x, p | dict(zip(names, m, strict=True)))
            )

        drift, diffusion, observables = map(
            named, (system.drift, system.diffusion, system.observables)
        )
        nesting = max(len([*mean.means()]) for mean in means)
        equation = Equation(
            drift, diffusion, is_ito, observables=observables, nesting=nesting, unanalysed=True
        )
        blank = WithMeans.blank(blank, len(means))
    return equation.traced(len(system.states), blank)


class _WrittenSDE(SDE):
    """What `SDE.from_text` returns. Its states and parameters keep their names in Greeks."""

    _system: written.System = eqx.field(static=True)

    def __init__(self, text: written.Text, breakpoints: Given | None) -> None:
        self._system = system = text.system
        # The system stands for the functions.
        equation = Equation(0.0, 0.0, text.is_ito, unanalysed=text.no_trick)
        self._set_up(
            equation, text.x0, text.params, text.rate, breakpoints, system.states, text.domain
        )

    def _equation(self) -> Equation:
        """Text reads no globals, so its one trace stands."""
        shapes = tuple((name, np.shape(value)) for name, value in self.params.items())
        return _equation_of(self._system, self._given.is_ito, self._given.unanalysed, shapes)

    @property
    def rate(self) -> PyTree:
        return self._system.short_rate if self._system.rate else self._rate

    @property
    def title(self) -> str:
        return "SDE"

    @property
    def correlation(self) -> Array | None:
        return self.params.get(self._system.rho or "correlation")

    def arguments(self) -> dict[str, PyTree]:
        system = self._system
        given = {
            "equations": list(system.equations),
            "start": dict(zip(system.states, self.x0, strict=True)),
            "params": {k: v for k, v in self.params.items() if k != "correlation"},
            "correlation": system.rho or self.correlation,
            "domain": self.domain and dict(zip(system.states, self.domain, strict=True)),
            "rate": system.rate[0] if system.rate else self._rate,
            "calculus": "ito" if self._given.is_ito else "stratonovich",
            "breakpoints": self.breakpoints or None,
            "gamma": 0
            if self._given.unanalysed or self._system.means
            else system.gamma and [g for g, _ in system.gamma],
        }
        return {name: value for name, value in given.items() if value is not None}

    def _model(self) -> SdeModel:
        system = self._system
        own = dict(sorted(self.params.items()))
        table = {name: self.x0[i] for i, name in enumerate(system.states)} | own
        rate = "model.rate" if "rate" in table else "rate"
        table |= {} if system.rate else {rate: self._rate}
        correlation = None if self.correlation is None else system.rho or "correlation"
        roles = Roles(system.states, None, correlation, tuple(n for n in own if n != "correlation"))
        wiring = Wiring(jax.tree.structure(own), tuple(own), rate)
        return SdeModel.of(table, roles, self._equation(), wiring, self._declared, self._gamma)
