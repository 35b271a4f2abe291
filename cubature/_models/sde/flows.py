"""Fields and flows made from a user's drift and diffusion."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import adaptive, ode, once
from cubature._core.noise import Noise
from cubature._core.tracing import frozen
from cubature._core.types import PyTree, Scalar, State
from cubature._graph.expression import Expr
from cubature._graph.per_path import per_path
from cubature._models.charts import Flows, ItoForm, StepFunction, column
from cubature._models.sde import solver
from cubature._models.sde.domain import INWARD, Domain
from cubature._models.sde.equation import Equation
from cubature._models.sde.solver import DRIFT, NOISE, Accuracy
from trees import node_count, widen

_TOLERANCE = 1e-6  # of a flow that one step cannot follow; such steps are few, and coarse
_SMALL = 0.05  # of a coordinate: a step that bends by less cannot have gone astray
_CLOSER = 2.5  # times, beyond which one step toward a root's zero loses its accuracy
_LAYER = 4.0  # deviations of a step from a boundary, within which flows might cross it


class _Leg(NamedTuple):
    """What the solver follows: the "drift", one "noise" at a time, or a "straight" path."""

    name: str
    order: int
    trick: bool = False


class _Piece(NamedTuple):
    t: Scalar
    dt: Scalar
    dw: PyTree = 0.0
    forward: Array | bool = True  # the noises take their turns from the first


def _alone(piece: _Piece, turn: Array | int) -> Array:
    """The increments of the noise whose turn it is, and zeros for the others."""
    d = len(jnp.asarray(piece.dw))
    own = np.arange(d)[:, None] == jnp.where(piece.forward, turn, d - 1 - turn)
    return jnp.where(own, piece.dw, 0.0)


class SdeFlows(Flows, ItoForm):
    """Both forms of the equation: the drifts differ by half of sum_j (D V_j) V_j."""

    def __init__(
        self,
        equation: Equation,
        x0: Array,
        params: PyTree,
        gamma: Array | None = None,
        step: tuple[Scalar, Scalar] | None = None,
        domain: Domain | None = None,
        reversible: bool = True,
    ) -> None:
        self.equation, self.x0, self.params, self.step = equation, x0, params, step
        self.reversible, self._caller = reversible, cast(once.Caller | None, None)
        self.numbers, self.domain = (x0, params, gamma, step, domain), Domain.everywhere(len(x0))
        if domain:
            self.domain = frozen(domain) or jax.lax.stop_gradient(domain)
        # A user's flows may hold only where paths go, and a lattice reaches further.
        self.forms, own = equation.forms, not equation.forms.on_lattice
        self.given_flows, self.given_gamma = (equation.flows, gamma) if own else ({}, None)
        self._gamma_of = equation.gamma if own else None
        self.closed = {*self.forms.ends, *self.given_flows}
        self.has_gamma = any(
            g is not None for g in (self.given_gamma, self._gamma_of, self.forms.gamma)
        )

    @property
    def _gamma(self) -> PyTree:
        given = self._gamma_of(self.params) if self._gamma_of else self.given_gamma
        if given is not None:
            return jnp.asarray(given, float)
        found = self.forms.gamma and self.forms.gamma_at(jnp, self.params)
        return np.zeros(self.equation.noises) if found is None else found

    def inside(self, t: Scalar) -> Scalar:
        """The time, kept within the step."""
        return t if self.step is None else jnp.clip(t, *self.step)

    def start(self) -> State:
        return (column(self.x0),)

    def natural(self, y: State) -> Array:
        return self.domain.clipped(y[0])

    def unclipped(self, y: State) -> Array:
        return y[0]

    def constrain(self, y: State) -> State:
        """Reflect where the noise does not vanish. Elsewhere the overshoot is kept, as a debt."""
        domain = self.domain
        if not any(domain.may_reach):
            return y
        end = domain.nearest(y[0])
        reflects = domain.regular * domain.accessible * (1 - domain.absorbing)
        beyond = (domain.at(end, reflects) > 0) & (end.distance < 0)
        return (jnp.where(beyond, 2 * end.bound - y[0], y[0]),)

    def place(self, x: Array) -> State:
        return (x,)

    def gamma(self) -> Array:
        return column(self._gamma)

    def _diffusion(self, t: Scalar, x: Array) -> Array:
        return self.equation.diffusion_at(self.inside(t), x, self.params)

    def diffusion_at(self, t: Scalar, x: Array) -> Array:
        return self._diffusion(t, self.domain.inside(x))

    def correction(self, t: Scalar, x: Array, j: int) -> Array:
        """Half of (D V_j) V_j, for column j of the diffusion."""
        x = self.domain.inside(x)
        field = self._diffusion(t, x)[:, j]
        change = jax.jvp(lambda x: self._diffusion(t, x)[:, j], (x,), (field,))[1]
        if (
            self.equation.structure.noise_marks
        ):  # where sqrt(max(a, 0)) is flat, autodiff gives 0 * inf
            change = jnp.where((field == 0) & jnp.isnan(change), 0.0, change)
        return change / 2

    def drift_at(self, t: Scalar, x: Array, ito: bool) -> Array:
        given = self.equation.drift_at(self.inside(t), self.domain.inside(x), self.params)
        if ito == self.equation.is_ito:
            return given
        correction = sum(self.correction(t, x, j) for j in range(self.equation.noises))
        return given + correction if ito else given - correction

    def rate_at(self, t: Scalar, x: Array) -> Array:
        return self.equation.rate_at(self.inside(t), self.domain.inside(x), self.params)

    def _shock(self, t: Scalar, x: Array, dw: Array) -> Array:
        return (self.diffusion_at(t, x) * dw[None]).sum(axis=1)

    def field(self, j: int, t: Scalar, x: Array) -> Array:
        """Field j at one point, as `flows` numbers them."""
        if j:
            return self.diffusion_at(t, x)[:, j - 1]
        return self.drift_at(t, x, ito=False) - self._shock(t, x, self._gamma)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        def one(x: Array, dw: Array) -> Array:
            return self.drift_at(t, x, ito=True) * dt + self._shock(t, x, dw)

        change = per_path(one, y[0], dw)
        if any(self.domain.may_cross):
            end = self.domain.nearest(y[0])
            absorbed = (self.domain.at(end, self.domain.absorbing) > 0) & (end.distance <= 0)
            change = jnp.where(absorbed, 0.0, change)
        return (change,)

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """Where flows would cross a boundary, Euler's step with full truncation keeps the mean."""
        domain, d = self.domain, self.equation.noises
        if not any(domain.may_cross):
            return self._pooled(step, y[0], noise, splits)
        (moved,), ratio = self._pooled(step, domain.clipped(y[0]), noise, splits)
        end = domain.nearest(y[0])
        variance = per_path(lambda x: (self.diffusion_at(t, x) ** 2).sum(axis=1), y[0]) * h
        layer = _LAYER * domain.at(end, domain.exponent) * jnp.sqrt(variance)
        near = ((domain.at(end, domain.crossed) > 0) & (end.distance <= layer)).any(axis=0)
        euler = y[0] + self.increment(t, y, h, jnp.sqrt(h) * noise.z[:d])[0]
        return (jnp.where(near[None], euler, moved),), jnp.where(near, 1.0, ratio)

    def _pooled(
        self, step: StepFunction, x: Array, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """The step, with one copy of the solver for all its flows."""
        x = widen(x, node_count((x, noise.z, noise.choices)))
        if splits and len(self.closed) > self.equation.noises:
            return step((x,), noise)

        def compose(caller: once.Caller) -> tuple[State, Scalar]:
            outer, self._caller = self._caller, caller
            try:
                return step((x,), noise)
            finally:
                self._caller = outer

        return once.pooled(self._solved, compose, x)

    def _along(self, leg: _Leg, y: State, piece: _Piece, repeats: int = 1) -> State:
        paths = node_count((y, [a for a in piece if jnp.ndim(a)]))
        t, dt = (jnp.asarray(a, float) for a in piece[:2])
        dw = jnp.broadcast_to(piece.dw, (self.equation.noises, paths))
        piece = _Piece(t, dt, dw, jnp.broadcast_to(piece.forward, (1, paths)))
        call = once.Invocation(leg, widen(y[0], paths), piece, repeats)
        if self._caller is None or t.ndim or dt.ndim:
            return (once.directly(self._solved, call),)
        return (self._caller(call),)

    def _field(self, leg: _Leg, piece: _Piece, u: Array, x: Array) -> Array:
        t, dt, dw, _ = piece
        if leg.name == "noise":
            return per_path(self._shock, t, x, dw)
        if leg.name == "straight":
            return self.velocity(t + u[None] * dt, (x,), dt, dw, leg.trick)[0]

        def one(t: Scalar, x: Array) -> Array:
            return (self.field(0, t, x) if leg.trick else self.drift_at(t, x, ito=False)) * dt

        return per_path(one, t + u * dt, x)

    def _solved(
        self, legs: Sequence[PyTree], which: Array | int, turn: Array | int, x: Array, piece: _Piece
    ) -> Array:
        """One Runge-Kutta step where it stays close to Euler's, and adaptive ones elsewhere."""
        domain, kinds = self.domain, [NOISE if leg.name == "noise" else DRIFT for leg in legs]
        kind = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[which]
        piece = piece._replace(dw=jnp.where(kind == NOISE, _alone(piece, turn), piece.dw))
        # Under `jit` each field is traced once, for both solvers.
        fields = [jax.jit(partial(self._field, leg, piece)) for leg in legs]

        def one_step(field: Callable[..., Array], order: int) -> tuple[Array, Array]:
            return ode.with_euler(lambda s, x: field(jnp.full(x.shape[1], s, float), x), x, order)

        steps = [partial(one_step, f, leg.order) for f, leg in zip(fields, legs, strict=True)]
        (euler, end), field = jax.lax.switch(which, steps), partial(jax.lax.switch, which, fields)
        start = column(jax.lax.stop_gradient(self.x0))
        unit = jnp.where(start == 0, 1.0, _SMALL * jnp.abs(start))
        size, safe = jnp.abs(x) + unit, jnp.isfinite(end)
        if domain.bounded:
            near = domain.nearest(x)
            size = jnp.where(near.exists, jnp.minimum(size, near.distance), size)
            safe &= ~near.exists | (_CLOSER * near.inward * (end - near.bound) >= near.distance)
        # For a linear field this admits growth rates from -1.6 to 1.25 per step.
        bend = jnp.abs(end - euler) - jnp.maximum(jnp.abs(euler - x), jnp.abs(end - x)) / 2
        astray = ~(safe & (bend <= _SMALL * size)).all(axis=0) & jnp.isfinite(x).all(axis=0)

        def rescued() -> Array:
            accuracy = Accuracy(_TOLERANCE, _SMALL * unit)
            found = solver.follow(domain, field, x, kind, accuracy, astray, self.reversible)
            # A noise's flow may explode where the equation does not, as in the 3/2 model.
            found = jnp.where(jnp.isnan(found) & (kind == NOISE), euler, found)
            return jnp.where(astray[None], found, end)

        return domain.clipped(jax.lax.cond(adaptive.anywhere(astray), rescued, lambda: end))

    def follow(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool, order: int) -> State:
        return self._along(_Leg("straight", order, trick), y, _Piece(t, dt, dw))

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        def one(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
            if trick and self.has_gamma:
                return self.field(0, t, x) * dt + self._shock(t, x, dw + self._gamma * dt)
            return self.drift_at(t, x, ito=False) * dt + self._shock(t, x, dw)

        t, dt = (jnp.ravel(a) if jnp.ndim(a) else a for a in (t, dt))
        return (per_path(one, t, y[0], dt, dw),)

    def closed_flow(self, j: int, t: Scalar, x: Array, s: Scalar) -> Array:
        domain = self.domain
        if j in self.given_flows:

            def one(x: Array, s: Scalar) -> Array:
                end = self.given_flows[j](self.inside(t), domain.inside(x), self.params, s)
                return jnp.asarray(end, dtype=float)

            return per_path(one, x, s)
        t, s = (jnp.ravel(a) if x.ndim == jnp.ndim(a) == 2 else a for a in (t, s))
        box = domain.bounds + INWARD * domain.margin if domain.bounded else None
        start = self.inside(t) if j else t, domain.inside(x)
        return domain.clipped(self.forms.flow(jnp, j, *start, self.params, s, box))

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        if 0 in self.closed and (trick or not self.has_gamma):
            return (self.closed_flow(0, t, y[0], s),)
        return self._along(_Leg("drift", self.order, trick), y, _Piece(t, s))

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        # Increments are of size sqrt(h), so weak order m takes order 2 m + 1 here.
        d, leg = self.equation.noises, _Leg("noise", 2 * self.order + 1)
        piece = _Piece(t, 0.0, dw + self.gamma() * dt, jnp.reshape(forward, (1, -1)))
        if not (closed := sorted(self.closed - {0})):
            return self._along(leg, y, piece, d)
        x = widen(y[0], node_count((y, dw, piece.forward)))
        # All paths go through V1, ..., Vd, ..., V1, and each keeps the half that is its own.
        turns = np.array([(j, j < d, j == d) for j in range(1, d + 1)], int)
        turns = np.concatenate([turns, turns[-2::-1] * [1, 0, 1]])
        if isinstance(forward, np.bool_):
            turns = turns[:d] if forward else turns[d - 1 :]
        flows = [partial(self.closed_flow, j, t) for j in closed]
        places = np.array([closed.index(j) if j in closed else len(closed) for j in range(d + 1)])

        def turn(x: Array, row: Array) -> tuple[Array, None]:
            (j, going, middle), solved = row, piece._replace(forward=True)
            wanted = (piece.forward == (going > 0)) | (middle > 0)
            own = jnp.where(wanted, piece.dw, 0.0)
            solver = [lambda x, _: self._solved([leg], 0, j - 1, x, solved._replace(dw=own))]
            branches = flows + solver * (len(closed) < d)
            moved = jax.lax.switch(jnp.asarray(places)[j], branches, x, own[j - 1])
            return jnp.where(wanted, moved, x), None

        return (turn(x, turns[0])[0] if d == 1 else jax.lax.scan(turn, x, jnp.asarray(turns))[0],)


def drift_and_noises(equation: Equation, ito: bool) -> list[Expr]:
    """The drift in this calculus, by autodiff if it is not the user's, and the diffusion."""
    structure = equation.structure

    def converted(t: Scalar, x: Array, params: PyTree) -> Array:
        return SdeFlows(equation, x, params).drift_at(t, x, ito)

    drift = structure.parts["drift"]
    if ito != equation.is_ito:
        drift = structure.memory.get("other drift", lambda: structure.derived(converted))
    return [drift, structure.parts["diffusion"]]
