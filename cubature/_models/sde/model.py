"""The `Model` of a user's equation, whichever way it was written: an `Equation` with numbers."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, tracing
from cubature._core.compilation import staging
from cubature._core.memory import Memory
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._graph.expression import TIME
from cubature._graph.per_path import per_path
from cubature._models import breakpoints
from cubature._models.base import Model, Rates, Traits, Use, first_coordinate
from cubature._models.factors import Factors
from cubature._models.parameters import Parameters
from cubature._models.sde.boundaries import invariance, kinds, watching
from cubature._models.sde.boundaries.domain import Domain
from cubature._models.sde.boundaries.edges import FLOOR, Edge
from cubature._models.sde.equation import Equation
from cubature._models.sde.facts import SdeFacts
from cubature._models.sde.flows import search
from cubature._models.sde.flows.closed import NONE_CLOSED, ClosedFlows
from cubature._models.sde.flows.fields import SdeFlows
from cubature._models.sde.lattice.factors import SdeFactors
from cubature._models.sde.lattice.scales import Scales
from cubature._models.sde.lattice.survey import SdeSurvey, explored
from cubature._models.sde.params import WithMeans, at_time
from cubature._models.survey import Pilot, Survey

T = TypeVar("T")

# A mean that starts at 0 seldom stays there, and would hide its term. So it is read as this.
_SOME_MEAN = 0.1

_NO_DOMAIN = (
    "domain is None, and the noise has a root or a power. Under jax.jit or vmap it cannot be shown "
    "that paths keep to its zero. Pass the domain, as in domain={'v': (0, None)}."
)

# The domains, closed flows and surveys of the latest numbers, for the next payoff or method to
# use. They are small, and a surface has three for each of its maturities.
_worked_out = Memory(64)


class SdeModel(Model):
    equation: Equation = eqx.field(static=True)
    # The user's gamma, if it was given in numbers.
    gamma: Array | None = None
    # The distance of the initial state from a subclass's own `start`.
    offset: np.ndarray | None = None
    # It is known once there is a maturity.
    domain: Domain | None = None
    # The coefficients are read within this step.
    step: tuple[Scalar, Scalar] | None = None
    # Those of a mean field's observables, at the two ends of the `span`.
    means: Numbers | None = None
    span: tuple[Scalar, Scalar] | None = None
    # These four are as in `SdeFlows`.
    floor: Scalar | None = None
    edges: tuple[Edge, ...] = eqx.field(default=(), static=True)
    closed: ClosedFlows = eqx.field(default=NONE_CLOSED, static=True)
    reversible: bool = eqx.field(default=True, static=True)

    @classmethod
    def of(cls, equation: Equation, parameters: Parameters, gamma: Array | None = None) -> Self:
        return cls(
            parameters=parameters,
            names=equation.names,
            noises=equation.noises,
            assets=len(equation.names),
            equation=equation,
            gamma=gamma,
            means=equation.structure.blank.params.means if equation.nesting else None,
        )

    @property
    def params(self) -> PyTree:
        """As the user's functions take them."""
        leaves = [self.parameters[name] for name in self.equation.leaves]
        own = jax.tree.unflatten(self.equation.layout, leaves)
        return own if self.means is None else WithMeans(own, self.means, self.span or (0.0, 1.0))

    def observed(self, t: Scalar, x: Float[Array, "n paths"]) -> Float[Array, "observables paths"]:
        """A mean field's observables."""
        return jax.vmap(lambda x: self.equation.observables_at(t, x, self.params), 1, 1)(x)

    def start(self) -> Array:
        """A subclass's own `start` is shifted, unless one of its fields serves for delta."""
        if not self.equation.has("start"):
            return super().start()
        own = self.equation.of_params("start", self.params)
        shift = self.parameters.roles.initial[0]
        if shift not in self.equation.leaves:
            own = own + self.parameters[shift]
        return own if self.offset is None else own + self.offset

    def started(self, x: np.ndarray, maturity: Scalar) -> Self:
        if self.equation.has("start"):
            unmoved = tracing.replaced(self, offset=None).start()
            return tracing.replaced(self, offset=x - unmoved).with_boundaries(maturity)
        return super().started(x, maturity).with_boundaries(maturity)

    def drift(self, t: Scalar, x: Array) -> Array:
        return self._coefficients().drift_at(t, x, ito=True)

    def diffusion(self, t: Scalar, x: Array) -> Array:
        return self._coefficients().diffusion_at(t, x)

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        declared = self.equation.breakpoints
        pieces = self.parameters.piece_starts()[1:]
        graph = self.equation.structure.graph
        leaves = jax.tree.leaves(at_time(self.params, 0.0))
        return breakpoints.find(graph, leaves, self.start, declared, pieces, maturity, resolve)

    def during(self, start: Scalar, end: Scalar) -> Self:
        model = super().during(start, end)
        if self.means is not None:
            model = tracing.replaced(model, span=(start, end))
        if self.equation.breakpoints or self.equation.structure.graph.timed_breaks:
            model = tracing.replaced(model, step=breakpoints.interior(start, end))
        return model

    def forward_only(self) -> Self:
        return tracing.replaced(self, reversible=False)

    def closed_flows(self, use: Use, maturity: Scalar, exact: bool = False) -> ClosedFlows:
        """Those that the search finds and these numbers admit. Term structures are read at 0."""
        first = super().during(0.0, 0.0)
        singular = first.facts().has_singular_correlation()
        return search.admitted(first._coefficients(), use, maturity, singular, exact)

    def prepared(self, use: Use | None, maturity: Scalar, exact: bool = False) -> Self:
        plain = tracing.replaced(self, closed=NONE_CLOSED)
        if use is None:
            return plain
        search_now = partial(plain.closed_flows, use, maturity, exact)
        closed = plain._remembered((use, exact), maturity, search_now)
        if plain._must_assume_domain(closed, maturity):
            return plain._with_assumed_domain(use, maturity).prepared(use, maturity, exact)
        traits = tracing.replaced(plain, closed=closed).traits()
        if not (traits.solved or traits.has_edges):
            # No solver runs, so trees and samplers share one program.
            closed = replace(closed, is_exact=False)
        if closed.no_gamma and use == Use.TRICK:
            warnings.warn(
                f"the drift trick's gamma does not exist here, as {closed.no_gamma}. The drift is "
                "solved numerically instead, at the same order. gamma=0 asks for that.",
                stacklevel=2,
            )
        if closed.has_gamma and use == Use.TRICK and not self.equation.has("gamma"):
            plain = plain._if_regular()
        return tracing.replaced(plain, closed=closed)

    def _if_regular(self) -> Self:
        """The same model. Under `jit`, reading its start raises if its correlation is singular."""
        equation = self.equation
        read = [self.parameters[name] for name in equation.in_correlation]
        if equation.correlation is None or tracing.frozen(read) is not None:
            return self
        message = (
            "the correlation is singular, so the drift trick's gamma does not exist. Under jit and "
            "vmap, pass gamma=0."
        )
        return self._raising_if(~checks.is_regular(equation.correlation(self.params)), message)

    def _raising_if(self, condition: Array | bool, message: str) -> Self:
        name = self.parameters.roles.initial[0]
        start = eqx.error_if(jnp.asarray(self.parameters[name]), condition, message)
        return tracing.replaced(self, parameters=self.parameters.replaced({name: start}))

    def _must_assume_domain(self, closed: ClosedFlows, maturity: Scalar) -> bool:
        """Closed flows turn at a root's zero by themselves. A solver and a lattice must know it."""
        if self.equation.bounds is not None or tracing.frozen((self, maturity)) is not None:
            return False
        roots = [edge for edge in self.edges if edge.roots and edge.is_watched]
        if closed.on_lattice:
            return bool(roots)
        closed_noises = {*self.equation.structure.given_flows, *closed.fields} - {0}
        is_alone = watching.stands_alone(self.equation, self.edges)
        has_upright = any(edge.is_upright for edge in roots)
        return has_upright and len(closed_noises) < self.noises and not is_alone

    def _with_assumed_domain(self, use: Use, maturity: Scalar) -> Self:
        assumed = watching.assumed(self._coefficients().bare(), self.edges, maturity)
        slants = any(edge.roots and not edge.is_upright for edge in self.edges)
        if use == Use.LATTICE and (slants or not assumed.is_complete):
            raise ValueError(_NO_DOMAIN)
        bounded = tracing.replaced(self, equation=replace(self.equation, bounds=assumed.bounds))
        return bounded.with_boundaries(maturity)._raising_if(assumed.is_in_doubt, _NO_DOMAIN)

    def rates(self) -> Rates:
        if self.equation.has("rate"):
            short = partial(per_path, self._coefficients().rate_at)
            return Rates(random=short, of_bond=short)
        if self.equation.has("constant rate"):
            known = self.equation.of_params("constant rate", self.params)
        else:
            known = self.parameters[self.parameters.roles.rate]
        return Rates(known, of_bond=first_coordinate)

    def traits(self) -> Traits:
        structure = self.equation.structure
        closed = {*structure.given_flows, *self.closed.fields}
        return Traits(
            commuting=self.noises == 1 or structure.commutes,
            spot_noise=None,
            has_edges=any(edge.is_watched for edge in self.edges),
            typed_in=True,
            solved=len(closed) <= self.noises,
            autonomous=TIME not in structure.graph.reads,
            roughness=structure.graph.roughness,
            mean_field=self.equation.nesting,
            kinked_noise=bool(self.domain and self.domain.holds_kinks),
        )

    def flows(self, mode: Hashable = None) -> SdeFlows:
        floor = FLOOR if self.floor is None else self.floor
        flows = self._coefficients()
        if watching.stands_alone(self.equation, self.edges):
            flows = tracing.replaced(flows, domain=Domain.everywhere(len(self.names)))
        return tracing.replaced(flows, edges=self.edges, floor=floor)

    def _coefficients(self) -> SdeFlows:
        """As they were written. Only paths have edges, since a lattice treats them otherwise."""
        if self.domain is None:
            domain = Domain.everywhere(len(self.names))
        else:
            domain = tracing.frozen(self.domain) or jax.lax.stop_gradient(self.domain)
        return SdeFlows(
            equation=self.closed.equation_for(self.equation),
            x0=self.start(),
            params=self.params,
            domain=domain,
            numeric_gamma=self.gamma,
            step=self.step,
            found=self.closed,
            reversible=self.reversible,
        )

    def ito(self) -> SdeFlows:
        return self.flows()

    def survey(self, maturity: Array, pilot: Pilot | None) -> Survey:
        sparsity = self.equation.structure.sparsity
        if pilot is None:
            return SdeSurvey(explored(self._coefficients(), maturity, np.zeros(0), None), sparsity)
        found = self._remembered(
            Survey,
            maturity,
            lambda: explored(self._coefficients(), maturity, self.breaks(maturity, True), pilot),
        )
        found.require_no_explosion(lambda: self.facts().trouble(maturity))
        return SdeSurvey(found, sparsity)

    def factors(self, frame: Scales) -> Factors:
        return SdeFactors(
            lambda start, end: self.during(start, end)._coefficients(), self._coefficients(), frame
        )

    def facts(self) -> SdeFacts:
        return SdeFacts(self.parameters, tracing.replaced(self._coefficients(), edges=self.edges))

    def require_start_inside(self) -> None:
        bounds = self.equation.bounds
        if bounds is None or (start := tracing.concrete(self.start())) is None:
            return
        for name, x, (low, high) in zip(self.names, start, bounds, strict=True):
            if not low <= x <= high:
                raise ValueError(
                    f"{name} starts at {x}, outside its domain {(low, high)}. Change the start or "
                    "the domain."
                )

    def with_boundaries(self, maturity: Scalar) -> Self:
        """With its domain and its edges, as the coefficients show them until the maturity."""
        self.require_start_inside()
        model = self
        for _ in range(self.equation.nesting):
            first = model.observed(0.0, model.start()[:, None]).T
            means = jnp.tile(jnp.where(first == 0, _SOME_MEAN, first), (2, 1))
            model = tracing.replaced(model, means=means)
        flows = model._coefficients
        domain, edges = model._remembered(Domain, maturity, lambda: _boundaries(flows(), maturity))
        floor = None
        if edges and tracing.frozen((model, maturity)) is None:
            floor = watching.floor_of_roots(flows().bare(), edges, maturity)
        return tracing.replaced(model, domain=domain, edges=edges, floor=floor)

    def _remembered(self, what: Hashable, maturity: Scalar, compute: Callable[[], T]) -> T:
        if tracing.is_traced((self, maturity)) or staging():
            return compute()
        return _worked_out.get((what, tracing.ByValue((self, maturity))), compute)


def _boundaries(flows: SdeFlows, maturity: Scalar) -> tuple[Domain, tuple[Edge, ...]]:
    equation = flows.equation
    flows = flows.bare()
    known = tracing.frozen((flows, maturity))
    if equation.bounds is not None:
        bounds = np.array(equation.bounds).T
    elif known is None:
        bounds = np.array(flows.domain.bounds)
    else:
        bounds = invariance.bounds(*known)
    domain = kinds.classified(flows, maturity, bounds, equation.absorbing)
    domain = tracing.replaced(domain, holds_kinks=kinds.has_kinked_noise(flows, maturity, bounds))
    return domain, watching.watched(flows, domain, maturity)
