"""Fields and flows made from a user's drift and diffusion.

Fields are numbered as in the papers: 0 is the drift, and j is column j - 1 of the diffusion. A flow
is closed if the user gave it or the search found it. Any other is solved by one Runge-Kutta
step, or by adaptive ones on the paths where that step goes astray.
On an exact tree the steps are always adaptive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cubature._core import adaptive, ode, once
from cubature._core.noise import Noise
from cubature._core.tracing import frozen, replaced
from cubature._core.types import Numbers, PyTree, Scalar, State
from cubature._graph.expression import TIME, Expr
from cubature._graph.per_path import per_path
from cubature._models.charts import Flows, ItoForm, StepFunction, column
from cubature._models.sde.boundaries.domain import Domain
from cubature._models.sde.boundaries.edges import FLOOR, Edge, Locator, floored
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import solver
from cubature._models.sde.flows.closed import NONE_CLOSED, ClosedFlows
from cubature._models.sde.flows.edge_step import EdgeStep
from cubature._models.sde.flows.solver import DRIFT, NOISE, Accuracy
from cubature._models.sde.structure import flow_name
from trees import node_count, widen

# The relative tolerance of a flow that one step cannot follow. Such flows are few, and they belong
# to coarse steps, whose own error is far larger.
_TOLERANCE = 1e-6

# On an exact tree every flow takes steps of order 8. The estimate of their error has order 5, so
# this tolerance on it leaves over ten digits.
_EXACT_TOLERANCE = 1e-9

# A step that bends away from Euler's by less than this share of a coordinate has not gone astray.
_SMALL = 0.05

# One step toward the zero of a root loses its accuracy if it ends more than this many times closer.
_CLOSER = 2.5

_STATIC = {"static": True}


class _Leg(NamedTuple):
    """What the solver follows: either drift, one noise at a time, or a straight Brownian path."""

    name: Literal["drift", "ito", "noise", "straight"]
    order: int
    trick: bool = False


class _Piece(NamedTuple):
    """The times and the increments that drive a leg."""

    t: Scalar
    dt: Scalar
    dw: Scalar = 0.0
    # Whether the noises take their turns from the first to the last.
    forward: Array | bool = True


def _alone(piece: _Piece, turn: Array | int) -> Array:
    """The increments of the noise whose turn it is, and zeros for the others."""
    noises = len(jnp.asarray(piece.dw))
    current = jnp.where(piece.forward, turn, noises - 1 - turn)
    return jnp.where(np.arange(noises)[:, None] == current, piece.dw, 0.0)


def _turns(noises: int, forward: Array | np.bool_) -> Int[np.ndarray, "turns 3"]:
    """The sequence V1, ..., Vd, ..., V1, of which a path takes the first half or the second.

    A row holds the field's number, whether it is on the way out, and whether it is the middle one,
    which both halves share. If all paths are known to go one way, the other half is left out.
    """
    out = [(j, True, False) for j in range(1, noises)]
    middle = [(noises, False, True)]
    back = [(j, False, False) for j in range(noises - 1, 0, -1)]
    if not isinstance(forward, np.bool_):
        return np.array(out + middle + back, int)
    return np.array(out + middle if forward else middle + back, int)


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class SdeFlows(Flows, ItoForm):
    """Both forms of an equation at its numbers: the drifts differ by half of sum_j (D V_j) V_j."""

    equation: Equation = field(metadata=_STATIC)
    x0: Float[Numbers, " n"]
    params: PyTree
    domain: Domain
    # The user's gamma, if it was given in numbers.
    numeric_gamma: Array | None = None
    # The coefficients are read at times within this step, so that a break at either end of it is
    # seen from the inside.
    step: tuple[Scalar, Scalar] | None = None
    edges: tuple[Edge, ...] = field(default=(), metadata=_STATIC)
    # Beyond one of the edges, its roots read this.
    floor: Scalar = FLOOR
    found: ClosedFlows = field(default=NONE_CLOSED, metadata=_STATIC)
    # Without this the solver uses plain loops, which reverse mode cannot enter.
    reversible: bool = field(default=True, metadata=_STATIC)
    # Calls of the solver go through this, so that they share one copy of it. Only the copy that
    # `_pooled` hands to a scheme's step has one.
    caller: once.Caller | None = field(default=None, metadata=_STATIC)

    def bare(self) -> "SdeFlows":
        """The coefficients alone, on the whole space. Numbers that are known are plain arrays."""
        bare = SdeFlows(self.equation, self.x0, self.params, Domain.everywhere(len(self.x0)))
        return frozen(bare) or bare

    @property
    def _takes_given(self) -> bool:
        """A user's flows may hold only where paths go, and a lattice reaches further."""
        return not self.found.on_lattice

    @property
    def given_flows(self) -> list[int]:
        return self.equation.structure.given_flows if self._takes_given else []

    @property
    def closed(self) -> set[int]:
        """The fields whose flows were given or found."""
        return {*self.given_flows, *self.found.fields}

    @property
    def has_gamma(self) -> bool:
        is_given = self.numeric_gamma is not None or self.equation.has("gamma")
        return (is_given and self._takes_given) or self.found.has_gamma

    @property
    def _all_at_once(self) -> bool:
        """Noises that commute have one flow for them all."""
        return self.equation.structure.commutes and not self.closed - {0}

    # The chart is the user's own state.

    def start(self) -> State:
        return (column(self.x0),)

    def natural(self, y: State) -> Array:
        """A step may leave a debt beyond an edge, which payoffs must not see."""
        x = self.domain.clipped(y[0])
        edges = [
            edge
            for edge in self.edges
            if edge.roots and not (edge.is_bound or edge.is_guarded or TIME in edge.g.reads)
        ]
        return self._locator.inside(edges, self.domain.clipped, x) if edges else x

    def unclipped(self, y: State) -> Array:
        return y[0]

    def place(self, x: Array) -> State:
        return (x,)

    def constrain(self, y: State) -> State:
        """Reflect where the noise does not vanish. Elsewhere the overshoot is kept, as a debt."""
        domain = self.domain
        if not any(domain.may_reach):
            return y
        (x,) = y
        end = domain.nearest(x)
        reflects = domain.regular & (domain.accessible > 0) & (domain.absorbing == 0)
        beyond = domain.at(end, reflects) & (end.distance < 0)
        return (jnp.where(beyond, 2 * end.bound - x, x),)

    # These read the coefficients at one point.

    @property
    def _gamma(self) -> Float[Numbers, " d"]:
        """The user's gamma, or else the one that was found, or else zeros."""
        if self._takes_given and self.equation.has("gamma"):
            return self.equation.of_params("gamma", self.params)
        if self._takes_given and self.numeric_gamma is not None:
            return jnp.asarray(self.numeric_gamma, float)
        if self.found.has_gamma:
            return self.found.gamma_at(jnp, self.params)
        return np.zeros(self.equation.noises)

    def gamma(self) -> Array:
        return column(self._gamma)

    def _within_step(self, t: Scalar) -> Scalar:
        return t if self.step is None else jnp.clip(t, *self.step)

    @property
    def _floored_roots(self) -> frozenset[int]:
        return frozenset(root for edge in self.edges if not edge.is_bound for root in edge.roots)

    def _coefficient(self, name: str, t: Scalar, x: Array) -> Array:
        """The drift or the diffusion. Beyond an edge that is no bound, its roots read as zero."""
        t = self._within_step(t)
        if roots := self._floored_roots:
            return jnp.asarray(
                floored(self.equation.structure, name, roots, self.floor, t, x, self.params)
            )
        at = self.equation.drift_at if name == "drift" else self.equation.diffusion_at
        return at(t, x, self.params)

    def _diffusion(self, t: Scalar, x: Array) -> Array:
        written = self._coefficient("diffusion", t, x)
        return written @ self._mixing if self.equation.has("mixing") else written

    @property
    def _mixing(self) -> Float[Array, "d d"]:
        return self.equation.of_params("mixing", self.params)

    def _mixed(self, dw: Scalar) -> Scalar:
        """The increments of a large equation's noises as they were written. Any other's stay."""
        return self._mixing @ dw if self.equation.has("mixing") else dw

    def _loadings(self, t: Scalar, x: Array) -> Array:
        """The diffusion's entries in the structure's `pattern`."""
        pattern = self.equation.structure.pattern
        assert pattern is not None
        if self._floored_roots:
            written = self._coefficient("diffusion", t, x)
            return written[np.array(pattern.rows), np.array(pattern.columns)]
        return self.equation.loadings_at(self._within_step(t), x, self.params)

    def _moved_by(self, t: Scalar, x: Array, mixed: Numbers) -> Array:
        """The diffusion times increments that are `_mixed`, in work that grows with its entries."""
        structure = self.equation.structure
        pattern = structure.pattern
        if pattern is None or not structure.is_large:
            return (self._coefficient("diffusion", t, x) * mixed[None]).sum(axis=1)
        if pattern.columns != tuple(range(pattern.noises)):
            mixed = mixed[np.array(pattern.columns, int)]
        return pattern.summed(self._loadings(t, x) * mixed)

    def _each(self, function: Callable[..., Array], *arguments: Scalar) -> Array:
        """For each path. A large equation stays an array."""
        return per_path(function, *arguments, by_entries=not self.equation.structure.is_large)

    def diffusion_at(self, t: Scalar, x: Array) -> Array:
        return self._diffusion(t, self.domain.inside(x))

    def _along_itself(self, field: Callable[[Array], Array], x: Array, direction: Array) -> Array:
        """Half of the change of a field in a direction."""
        values, change = jax.jvp(field, (x,), (direction,))
        if self.equation.structure.noise_marks:
            # Where sqrt(max(a, 0)) is flat, autodiff multiplies zero by infinity.
            change = jnp.where((values == 0) & jnp.isnan(change), 0.0, change)
        return change / 2

    def correction(self, t: Scalar, x: Array, j: int) -> Array:
        """Half of (D V_j) V_j, for column j of the diffusion."""
        x = self.domain.inside(x)
        return self._along_itself(
            lambda x: self._diffusion(t, x)[:, j], x, self._diffusion(t, x)[:, j]
        )

    def _whole_correction(self, t: Scalar, x: Array) -> Scalar:
        structure = self.equation.structure
        if not structure.is_large:
            return sum(self.correction(t, x, j) for j in range(structure.noises))
        x = self.domain.inside(x)
        pattern = structure.pattern
        if structure.commutes and pattern is None:
            return 0.0
        if structure.commutes and pattern is not None:
            # Each entry feels its own noise alone, so one direction serves them all.
            loadings = partial(self._loadings, t)
            return pattern.summed(self._along_itself(loadings, x, pattern.summed(loadings(x))))

        def add(total: Array, column: Array) -> tuple[Array, None]:
            field = partial(self._moved_by, t, mixed=column)
            return total + self._along_itself(field, x, field(x)), None

        columns = jnp.asarray(self._mixed(np.eye(structure.noises))).T
        return jax.lax.scan(add, jnp.zeros_like(x), columns)[0]

    def drift_at(self, t: Scalar, x: Array, ito: bool) -> Array:
        """The Itô drift, or else the Stratonovich drift."""
        given = self._coefficient("drift", t, self.domain.inside(x))
        if ito == self.equation.is_ito:
            return given
        correction = self._whole_correction(t, x)
        return given + correction if ito else given - correction

    def rate_at(self, t: Scalar, x: Array) -> Array:
        return self.equation.rate_at(self._within_step(t), self.domain.inside(x), self.params)

    def _shock(self, t: Scalar, x: Array, mixed: Any) -> Array:
        return self._moved_by(t, self.domain.inside(x), mixed)

    def field_at(self, j: int, t: Scalar, x: Array) -> Array:
        """Field j at one point. The drift is what the drift trick leaves of it."""
        if j > 0:
            return self.diffusion_at(t, x)[:, j - 1]
        return self.drift_at(t, x, ito=False) - self._shock(t, x, self._mixed(self._gamma))

    # These move many paths.

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        def of_one_path(x: Array, dw: Array) -> Array:
            return self.drift_at(t, x, ito=True) * dt + self._shock(t, x, dw)

        domain = self.domain
        change = self._each(of_one_path, y[0], self._mixed(dw))
        if any(domain.may_cross):
            end = domain.nearest(y[0])
            absorbed = (domain.at(end, domain.absorbing) > 0) & (end.distance <= 0)
            change = jnp.where(absorbed, 0.0, change)
        return (change,)

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        def of_one_path(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
            if trick and self.has_gamma:
                shifted = dw + self._mixed(self._gamma) * dt
                return self.field_at(0, t, x) * dt + self._shock(t, x, shifted)
            return self.drift_at(t, x, ito=False) * dt + self._shock(t, x, dw)

        if jnp.ndim(t):
            t = jnp.ravel(t)
        if jnp.ndim(dt):
            dt = jnp.ravel(dt)
        return (self._each(of_one_path, t, y[0], dt, self._mixed(dw)),)

    def closed_flow(self, j: int, t: Scalar, x: Array, s: Scalar) -> Array:
        """Follow field j, which must be among the `closed` ones, for the times s."""
        domain = self.domain
        if j in self.given_flows:
            given = self.equation.structure.programs[flow_name(j)]

            def of_one_path(x: Array, s: Scalar) -> Array:
                return given(self._within_step(t), domain.inside(x), self.params, s)

            return self._each(of_one_path, x, s)

        # A formula reads one coordinate at a time, so it takes a row of times as a vector.
        if x.ndim == jnp.ndim(t) == 2:
            t = jnp.ravel(t)
        if x.ndim == jnp.ndim(s) == 2:
            s = jnp.ravel(s)
        if j > 0:
            t = self._within_step(t)
        box = domain.interior if domain.bounded else None
        ends = self.found.flow(jnp, j, t, domain.inside(x), self.params, s, box)
        return domain.clipped(jnp.asarray(ends))

    def follow(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool, order: int) -> State:
        return self._along(_Leg("straight", order, trick), y, _Piece(t, dt, dw))

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        if 0 in self.closed and (trick or not self.has_gamma):
            return (self.closed_flow(0, t, y[0], s),)
        return self._along(_Leg("drift", self.order, trick), y, _Piece(t, s))

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        noises = self.equation.noises
        # Increments are of size sqrt(h), so weak order m takes order 2 m + 1 here.
        leg = _Leg("noise", 2 * self.order + 1)
        piece = _Piece(t, 0.0, dw + self.gamma() * dt, jnp.reshape(forward, (1, -1)))
        closed = sorted(self.closed - {0})
        if not closed:
            return self._along(leg, y, piece, repeats=1 if self._all_at_once else noises)

        # Each closed flow is a branch of a switch. The solver is the last, and serves the others.
        branch_of = [closed.index(j) if j in closed else len(closed) for j in range(noises + 1)]

        def take_turn(x: Array, row: Numbers) -> tuple[Array, None]:
            j, outward, middle = row
            wanted = (piece.forward == (outward > 0)) | (middle > 0)
            increments = jnp.where(wanted, piece.dw, 0.0)

            def solved(x: Array, _: Array) -> Array:
                return self._solved([leg], 0, j - 1, x, _Piece(t, 0.0, increments))

            branches: list[Callable[..., Array]] = [partial(self.closed_flow, k, t) for k in closed]
            if len(closed) < noises:
                branches.append(solved)
            branch = jnp.asarray(np.array(branch_of))[j]
            moved = jax.lax.switch(branch, branches, x, increments[j - 1])
            return jnp.where(wanted, moved, x), None

        x = widen(y[0], node_count((y, dw, piece.forward)))
        turns = _turns(noises, forward)
        if noises == 1:
            x, _ = take_turn(x, turns[0])
        else:
            x, _ = jax.lax.scan(take_turn, x, jnp.asarray(turns))
        return (x,)

    # These serve paths near an edge.

    @property
    def _locator(self) -> Locator:
        return Locator(jnp, self.params, self.x0)

    def _edge_step(self, t: Scalar, h: Scalar) -> EdgeStep | None:
        watched = [edge for edge in self.edges if edge.is_watched]
        if not watched:
            return None

        def drifted(t: Scalar, x: Array) -> Array:
            return self._along(_Leg("ito", self.order), (x,), _Piece(t, h / 2))[0]

        # A noise's flow goes back along its own line at a bound, or by its formula at any level.
        by_formulas = len(self.closed - {0}) == self.equation.noises
        return EdgeStep(
            watched,
            self._locator,
            drift=partial(self._each, partial(self.drift_at, ito=True)),
            diffusion=partial(self._each, self.diffusion_at),
            drifted=drifted,
            reflects=[edge.is_bound or (edge.is_upright and by_formulas) for edge in watched],
            absorbs=[edge.is_bound and self.equation.absorbing for edge in watched],
            t=t,
            h=h,
        )

    def odds(self, t: Scalar, h: Scalar, y: State, points: int, splits: bool) -> Array | None:
        edge_step = self._edge_step(t, h)
        return None if edge_step is None or points < 2 else edge_step.odds(y[0], points)

    def near_edge(self, t: Scalar, h: Scalar, y: State, splits: bool) -> Array:
        edge_step = self._edge_step(t, h)
        if edge_step is None:
            return super().near_edge(t, h, y, splits)
        return edge_step.layer(y[0]).is_near.any(axis=0)

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """The scheme's own step, or the step for edges on the paths that are near one."""
        (x,) = y
        edge_step = self._edge_step(t, h)
        if edge_step is None:
            return self._pooled(step, x, noise, splits)
        x = widen(x, node_count((x, noise.z, noise.choices)))
        if self.all_near is False:
            return self._pooled(step, self.domain.clipped(x), noise, splits)
        layer = edge_step.layer(x)
        if self.all_near:
            at_edge, edge_ratio = edge_step(layer, x, noise)
            return (at_edge,), edge_ratio
        is_near = layer.is_near.any(axis=0)
        # Any state will do for the paths whose result is not used, but one at the edge may be slow.
        away = jnp.where(is_near[None], column(self.x0), self.domain.clipped(x))
        (by_flows,), ratio = self._pooled(step, away, noise, splits)

        def unmoved() -> tuple[Array, Array]:
            return x, jnp.ones(x.shape[1])

        # Without the checkpoint, reverse mode fills the step's arrays even where it is skipped.
        taken = jax.checkpoint(lambda: edge_step(layer, x, noise))
        at_edge, edge_ratio = jax.lax.cond(adaptive.anywhere(is_near), taken, unmoved)
        return (jnp.where(is_near[None], at_edge, by_flows),), jnp.where(is_near, edge_ratio, ratio)

    # These solve the flows that are not closed.

    @property
    def _is_smooth(self) -> bool:
        """Whether the fields have no kink, jump or edge, so that short steps reach any accuracy."""
        has_break = self.equation.structure.graph.state_breaks
        return not (has_break or self.edges or any(self.domain.may_reach))

    def _pooled(
        self, step: StepFunction, x: Array, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """The step, with one copy of the solver for all its flows."""
        x = widen(x, node_count((x, noise.z, noise.choices)))
        all_closed = len(self.closed) > self.equation.noises
        if splits and all_closed:
            return step(self, (x,), noise)

        def step_through(caller: once.Caller) -> tuple[State, Scalar]:
            return step(replaced(self, caller=caller), (x,), noise)

        return once.pooled(self._solved, step_through, x)

    def _along(self, leg: _Leg, y: State, piece: _Piece, repeats: int = 1) -> State:
        """Call the solver, with the arrays in the shapes that all of its calls share."""
        paths = node_count((y, [part for part in piece if jnp.ndim(part)]))
        t = jnp.asarray(piece.t, float)
        dt = jnp.asarray(piece.dt, float)
        dw = jnp.broadcast_to(piece.dw, (self.equation.noises, paths))
        forward = jnp.broadcast_to(piece.forward, (1, paths))
        call = once.Invocation(leg, widen(y[0], paths), _Piece(t, dt, dw, forward), repeats)
        # A call with a time for each path has other shapes, so it cannot join the rest.
        if self.caller is None or t.ndim or dt.ndim:
            return (once.directly(self._solved, call),)
        return (self.caller(call),)

    def _right_side(self, leg: _Leg, piece: _Piece, mixed: Scalar, u: Array, x: Array) -> Array:
        """That of the leg's ODE, whose own time u runs from 0 to 1."""
        if leg.name == "noise":
            return self._each(self._shock, piece.t, x, mixed)
        if leg.name == "straight":
            t = piece.t + u[None] * piece.dt
            return self.velocity(t, (x,), piece.dt, jnp.asarray(piece.dw), leg.trick)[0]

        def of_one_path(t: Scalar, x: Array) -> Array:
            if leg.trick:
                return self.field_at(0, t, x) * piece.dt
            return self.drift_at(t, x, ito=leg.name == "ito") * piece.dt

        return self._each(of_one_path, piece.t + u * piece.dt, x)

    def _solved(
        self, legs: Sequence[Any], which: Array | int, turn: Array | int, x: Array, piece: _Piece
    ) -> Array:
        """One Runge-Kutta step where it stays close to Euler's, and adaptive ones elsewhere.

        This is a `once.Function`. It follows `legs[which]`, and of the noises the one whose `turn`
        it is.
        """
        kinds = [NOISE if leg.name == "noise" else DRIFT for leg in legs]
        kind = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[which]
        if not self._all_at_once:
            piece = piece._replace(dw=jnp.where(kind == NOISE, _alone(piece, turn), piece.dw))
        mixed = self._mixed(piece.dw)
        # Under `jit` each right side is traced once, for both solvers.
        sides = [jax.jit(partial(self._right_side, leg, piece, mixed)) for leg in legs]

        start = column(jax.lax.stop_gradient(self.x0))
        unit = jnp.where(start == 0, 1.0, _SMALL * jnp.abs(start))
        side = partial(jax.lax.switch, which, sides)

        def followed(accuracy: Accuracy, wanted: Array, euler: Array) -> Array:
            found = solver.follow(self.domain, side, x, kind, accuracy, wanted, self.reversible)
            # A noise's flow may explode where the equation does not, as in the 3/2 model.
            return jnp.where(jnp.isnan(found) & (kind == NOISE), euler, found)

        # A straight path takes one Runge-Kutta step by the definition of its scheme.
        if self.found.is_exact and all(leg.name != "straight" for leg in legs):
            accuracy = Accuracy(_EXACT_TOLERANCE, _SMALL * unit, order=8, strict=self._is_smooth)
            euler = x + side(jnp.zeros(x.shape[1]), x)
            return self.domain.clipped(followed(accuracy, jnp.isfinite(x).all(axis=0), euler))

        def one_step(side: solver.RightSide, order: int) -> tuple[Array, Array]:
            return ode.with_euler(lambda u, x: side(jnp.full(x.shape[1], u, float), x), x, order)

        steps = [partial(one_step, side, leg.order) for side, leg in zip(sides, legs, strict=True)]
        euler, end = jax.lax.switch(which, steps)
        astray = _astray(self.domain, x, euler, end, unit)

        # Without the checkpoint, reverse mode fills the solver's arrays even where it is skipped.
        @jax.checkpoint
        def rescued() -> Array:
            found = followed(Accuracy(_TOLERANCE, _SMALL * unit), astray, euler)
            return jnp.where(astray[None], found, end)

        return self.domain.clipped(jax.lax.cond(adaptive.anywhere(astray), rescued, lambda: end))


def _astray(
    domain: Domain, x: Array, euler: Array, end: Array, unit: Array
) -> Bool[Array, " paths"]:
    """The paths on which one Runge-Kutta step from x to `end` cannot be trusted.

    `euler` is where Euler's step ends, and `unit` is the least size of each coordinate.
    """
    size = jnp.abs(x) + unit
    safe = jnp.isfinite(end)
    if domain.bounded:
        near = domain.nearest(x)
        size = jnp.where(near.exists, jnp.minimum(size, near.distance), size)
        safe &= ~near.exists | (_CLOSER * near.inward * (end - near.bound) >= near.distance)
    # For a linear field this admits growth rates from -1.6 to 1.25 per step.
    bend = jnp.abs(end - euler) - jnp.maximum(jnp.abs(euler - x), jnp.abs(end - x)) / 2
    trusted = (safe & (bend <= _SMALL * size)).all(axis=0)
    return ~trusted & jnp.isfinite(x).all(axis=0)


def drift_and_noises(equation: Equation, ito: bool) -> list[Expr]:
    """The drift in this calculus, by autodiff if it is not the user's, and the diffusion."""
    structure = equation.structure

    def converted(t: Scalar, x: Array, params: PyTree) -> Array:
        return SdeFlows(equation, x, params, Domain.everywhere(len(x))).drift_at(t, x, ito)

    drift = structure.parts["drift"]
    if ito != equation.is_ito:
        drift = structure.memory.get("other drift", lambda: structure.derived(converted))
    return [drift, structure.parts["diffusion"]]
