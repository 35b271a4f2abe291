"""The `Model` of a user's equation, whichever way it was written."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.compilation import staging
from cubature._core.types import Given, Numbers, PyTree, Scalar
from cubature._graph.expression import TIME
from cubature._graph.per_path import per_path
from cubature._models import breakpoints
from cubature._models.base import Model, Rates, Traits, Use, first_coordinate
from cubature._models.factors import Factors
from cubature._models.facts import Facts
from cubature._models.parameters import Parameters, Roles, has_singular_correlation
from cubature._models.piecewise import Parameter
from cubature._models.sde import analysis, boundaries, invariance, shapes
from cubature._models.sde.domain import Box, Domain, checked_bounds
from cubature._models.sde.equation import Equation, at_time
from cubature._models.sde.factors import SdeFactors
from cubature._models.sde.facts import SdeFacts
from cubature._models.sde.flows import SdeFlows
from cubature._models.sde.means import WithMeans
from cubature._models.sde.survey import SdeSurvey, explored
from cubature._models.survey import Pilot, Survey

T = TypeVar("T")
M = TypeVar("M", bound="SdeModel")


def _names(given: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"x[{i}]" for i in range(size))
    names = (given,) if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not listed or len(names) != size or len(set(names)) != size:
        raise ValueError(f"names is {given!r}; pass {size} different strings, one per coordinate.")
    return tuple(names)


def _times(given: Given | None) -> tuple[float, ...]:
    if given is None or (isinstance(given, list | tuple | np.ndarray) and not np.size(given)):
        return ()
    times = tracing.concrete(checks.number("breakpoints", given, checks.NON_NEGATIVE, max_rank=1))
    if times is None:
        raise TypeError("breakpoints is traced, but it sets the time grid. Pass plain numbers.")
    return tuple(np.unique(times).tolist())


class Declared(NamedTuple):
    """What a user may say of an equation, besides its coefficients."""

    names: tuple[str, ...]
    breakpoints: tuple[float, ...]
    bounds: Box | None
    absorbing: bool = False  # whether the bounds absorb, whatever the coefficients say

    @classmethod
    def of(
        cls, size: int, names: Sequence[str] | None, breakpoints: Given | None, domain: object
    ) -> "Declared":
        checked = _names(names, size)
        return cls(checked, _times(breakpoints), checked_bounds(domain, checked))


class Wiring(NamedTuple):
    """Where the user's functions find their numbers, in the table of parameters."""

    structure: PyTree  # of their argument `params`
    leaves: tuple[str, ...]  # the names of its leaves
    rate: str | None  # the name of a rate that is a number


class SdeModel(Model):
    equation: Equation = eqx.field(static=True)
    wiring: Wiring = eqx.field(static=True)
    declared: Declared = eqx.field(static=True)
    gamma: Array | None = None
    offset: np.ndarray | None = None  # from a subclass's own start
    domain: Domain | None = None  # known once there is a maturity
    step: tuple[Scalar, Scalar] | None = None  # the one that the coefficients are read within
    means: Numbers | None = None  # of a mean field's observables, at the two ends of the `span`
    span: tuple[Scalar, Scalar] | None = None
    reversible: bool = eqx.field(default=True, static=True)
    as_given: Equation | None = eqx.field(default=None, static=True)  # once it has been prepared

    @classmethod
    def of(
        cls,
        table: Mapping[str, Parameter],
        roles: Roles,
        equation: Equation,
        wiring: Wiring,
        declared: Declared,
        gamma: Array | None = None,
    ) -> Self:
        return cls(
            parameters=Parameters(table, roles),
            names=declared.names,
            noises=equation.noises,
            assets=len(declared.names),
            equation=equation,
            wiring=wiring,
            declared=declared,
            gamma=gamma,
            means=equation.blank[2].means if equation.nesting else None,
        )

    @property
    def params(self) -> PyTree:
        """As the user's functions take them."""
        leaves = [self.parameters[name] for name in self.wiring.leaves]
        own = jax.tree.unflatten(self.wiring.structure, leaves)
        return own if self.means is None else WithMeans(own, self.means, self.span or (0.0, 1.0))

    def observed(self, t: Scalar, x: Array) -> Array:
        """A mean field's observables, for many paths."""
        function = shapes.as_function(self.equation.observables or 0.0)
        return jax.vmap(lambda x: function(t, x, self.params).ravel(), 1, 1)(x)

    def start(self) -> Array:
        """A subclass's own `start` is shifted, unless one of its fields serves for delta."""
        if self.equation.start is None:
            return super().start()
        own = jnp.asarray(self.equation.start(self.params))
        shift = self.parameters.roles.initial[0]
        if shift not in self.wiring.leaves:
            own = own + self.parameters[shift]
        return own if self.offset is None else own + self.offset

    def started(self, x: np.ndarray, maturity: Scalar) -> Self:
        if self.equation.start is None:
            return with_boundaries(super().started(x, maturity), maturity)
        return with_boundaries(tracing.replaced(self, offset=x - self.start()), maturity)

    def drift(self, t: Scalar, x: Array) -> Array:
        return self.flows().drift_at(t, x, ito=True)

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self.flows().diffusion_at(t, x)

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        listed = np.append(self.declared.breakpoints, self.parameters.piece_starts()[1:])
        graph = self.equation.structure.graph
        leaves = jax.tree.leaves(at_time(self.params, 0.0))
        return breakpoints.find(graph, leaves, self.start, listed, maturity, resolve)

    def during(self, start: Scalar, end: Scalar) -> Self:
        model = super().during(start, end)
        model = model if self.means is None else tracing.replaced(model, span=(start, end))
        if not (self.declared.breakpoints or self.equation.structure.graph.timed_breaks):
            return model
        return tracing.replaced(model, step=breakpoints.interior(start, end))

    def forward_only(self) -> Self:
        return tracing.replaced(self, reversible=False)

    def analysed(self, use: Use, maturity: Scalar) -> analysis.Analysis:
        first = super().during(0.0, 0.0)
        singular = has_singular_correlation(first.parameters, self.noises)
        return analysis.analysed(first.flows(), use, maturity, singular)

    def prepared(self, use: Use | None, maturity: Scalar) -> Self:
        given = self.as_given or self.equation
        plain = tracing.replaced(self, equation=given, as_given=None)
        if use is None:
            return plain
        found = _remembered(plain, maturity, use, lambda: plain.analysed(use, maturity))
        if found.no_gamma and use == Use.TRICK:
            warnings.warn(
                f"the drift trick's gamma does not exist here, as {found.no_gamma}. The drift is "
                "solved numerically instead, at the same order. gamma=0 asks for that.",
                stacklevel=2,
            )
        equation = found.applied(use == Use.LATTICE)
        return tracing.replaced(plain, equation=equation, as_given=given)

    def rates(self) -> Rates:
        if self.equation.rate is not None:
            short = partial(per_path, self.flows().rate_at)
            return Rates(random=short, of_bond=short)
        if self.equation.known_rate is not None:
            return Rates(jnp.asarray(self.equation.known_rate(self.params)), None, first_coordinate)
        return Rates(self.parameters[str(self.wiring.rate)], None, first_coordinate)

    def traits(self) -> Traits:
        return Traits(
            commuting=self.noises == 1,
            spot_noise=None,
            beyond_flows=bool(self.domain and any(self.domain.may_cross)),
            typed_in=True,
            solved=len({*self.equation.flows, *self.equation.forms.ends}) <= self.noises,
            autonomous=TIME not in self.equation.structure.graph.reads,
            roughness=self.equation.structure.graph.roughness,
            mean_field=self.equation.nesting,
            kinked_noise=bool(self.domain and self.domain.holds_kinks),
        )

    def flows(self, mode: Hashable = None) -> SdeFlows:
        return SdeFlows(
            self.equation,
            self.start(),
            self.params,
            self.gamma,
            self.step,
            self.domain,
            self.reversible,
        )

    def ito(self) -> SdeFlows:
        return self.flows()

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        if pilot is None:
            found = explored(self.flows(), maturity, np.zeros(0), None)
        else:
            found = _remembered(
                self,
                maturity,
                Survey,
                lambda: explored(self.flows(), maturity, self.breaks(maturity, True), pilot),
            )
            found.require_no_explosion(lambda: self.facts().trouble(maturity))
        return SdeSurvey(found, self.equation.structure.sparsity)

    def factors(self, frame: PyTree) -> Factors:
        return SdeFactors(lambda start, end: self.during(start, end).flows(), self.flows(), frame)

    def facts(self) -> Facts:
        return SdeFacts(self.parameters, self.flows(), self.names, self.wiring.leaves)


def _remembered(model: SdeModel, maturity: Scalar, what: Hashable, compute: Callable[[], T]) -> T:
    if tracing.is_traced((model, maturity)) or staging():
        return compute()
    return model.equation.memory.get((what, tracing.ByValue((model, maturity))), compute)


def require_inside(model: SdeModel) -> None:
    start = tracing.concrete(model.start()) if model.declared.bounds else None
    if start is None or model.declared.bounds is None:
        return
    for name, x, (low, high) in zip(model.names, start, model.declared.bounds, strict=True):
        if not low <= x <= high:
            raise ValueError(
                f"{name} starts at {x}, outside its domain {(low, high)}. Change the start or "
                "the domain."
            )


def with_boundaries(model: M, maturity: Scalar) -> M:
    """With its domain as the coefficients show it until the maturity."""
    require_inside(model)
    for _ in range(model.equation.nesting):
        first = model.observed(0.0, model.start()[:, None]).T
        # A mean that starts at 0 seldom stays there, and would hide its term.
        model = tracing.replaced(model, means=jnp.tile(jnp.where(first == 0, 0.1, first), (2, 1)))
    domain = _remembered(model, maturity, Domain, lambda: _domain(model, maturity))
    return tracing.replaced(model, domain=domain)


def _domain(model: SdeModel, maturity: Scalar) -> Domain:
    given = boundaries.Instance.of(model.flows(), maturity)
    declared = model.declared
    if declared.bounds is not None:
        bounds = np.array(declared.bounds).T
    elif tracing.is_traced(given[1:]):
        bounds = np.array(Domain.everywhere(len(model.names)).bounds)
    else:
        bounds = invariance.bounds(given)
    domain = boundaries.probe(given, bounds, declared.absorbing)
    kinks = boundaries.has_kinked_noise(given, bounds)
    return tracing.replaced(domain, holds_kinks=kinks)
