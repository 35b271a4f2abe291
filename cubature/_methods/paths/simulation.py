"""Take many paths through a problem's steps, by small functions that a runner runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import subclasses
from cubature._core.compilation import materialize
from cubature._core.noise import Noise, Quadrature, Rule, first_rule
from cubature._core.types import Numbers, PyTree, Scalar, State
from cubature._methods.paths import smoothing
from cubature._methods.paths.dynamics import (
    NEW_ACCOUNT,
    Dynamics,
    SchemeStep,
    claim_on_paths,
    first_past,
)
from cubature._methods.paths.host import FromHost, Runner
from cubature._methods.paths.rules import smoothed_normal, smooths_spot
from cubature._methods.paths.runners import (
    Inline,
    PathArray,
    Static,
    paying,
    whole_problem,
    without_derivatives,
)
from cubature._models.charts import Flows
from cubature._payoffs.vanilla import Vanilla
from cubature._problem.grid import StepRow, times
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem
from cubature._schemes.fitted import Demand
from trees import Branching, node_count, widen

T = TypeVar("T")

# Up to this much work in closed steps, NumPy is about as quick as calls of compiled code.
_SMALL = 5e5
# From this much on, compiling many steps into one program pays: calls from the host would take a
# third of a second more than closed flows.
LONG = 2e7
# A smoothed last step with derivatives takes so many times longer to compile as one program.
_LONGER = 5


class Paths(NamedTuple):
    """Where some paths are, as the blocks that `dynamics.py` describes, and what they weigh."""

    state: tuple[PathArray, ...]
    weight: PathArray
    # They have taken a step for edges. It is None where that is not counted.
    met_edge: PathArray | None = None

    def times(self, factor: Numbers) -> "Paths":
        """With their weights multiplied by constants."""
        return self._replace(weight=jax.tree.map(lambda a: a * factor, self.weight))


class Sums(NamedTuple):
    """What a chunk adds to the outputs, and to the entries of a `Tally`."""

    values: PathArray
    tally: Numbers


class Drawn(NamedTuple):
    """The parts of a `Noise` that differ from path to path."""

    z: PathArray
    choices: tuple[PathArray, ...]
    node: PathArray | None = None
    others: PathArray | None = None
    counts: Static[tuple[int, ...] | None] = Static(None)

    @classmethod
    def of(cls, noise: Noise) -> "Drawn":
        return cls(noise.z, noise.choices, noise.node, counts=Static(noise.counts))


def _started(scheme_step: SchemeStep, weight: Array) -> State:
    """The first state. The weight only says how many paths there are."""
    return scheme_step.fields().chart.start()


def _placed(scheme_step: SchemeStep, x: Array) -> State:
    return scheme_step.fields().chart.place(x)


def _stepped(
    scheme_step: SchemeStep,
    row: StepRow,
    points: Static[int | None],
    first: Quadrature,
    all_near: Static[bool | None],
    paths: Paths,
    drawn: Drawn,
) -> Paths:
    noise = Noise(
        drawn.z, drawn.choices, points.value, drawn.node, drawn.others, first, drawn.counts.value
    )
    y, weight = scheme_step.take(row, paths.state, paths.weight, noise, all_near.value)
    return Paths(y, jnp.atleast_1d(weight))


def _near_edge(scheme_step: SchemeStep, row: StepRow, y: State) -> Array:
    t, h = times(row, scheme_step.maturity)
    flows = cast(Flows, scheme_step.fields(row).chart)
    return flows.near_edge(t, h, y, scheme_step.stepper.scheme.splits)


def _by_sides(stepped: Callable[[bool, T], Paths], is_near: PathArray, given: T) -> Paths:
    """The host sorts the paths, so that each takes only one of the two steps."""
    if is_near.all() or not is_near.any():
        return stepped(bool(is_near.any()), given)

    def taken(columns: np.ndarray, arrays: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a if a.shape[-1] <= 1 else a[..., columns], arrays)

    far = np.flatnonzero(~is_near)
    near = np.flatnonzero(is_near)
    parts = stepped(False, taken(far, given)), stepped(True, taken(near, given))
    places = np.argsort(np.concatenate([far, near]))
    return taken(places, jax.tree.map(lambda *both: np.concatenate(both, axis=-1), *parts))


def _natural(scheme_step: SchemeStep, y: State) -> Array:
    return scheme_step.fields().chart.natural(y)


def _gathered(problem: Problem, row: StepRow, state: State, moved: Paths) -> Paths:
    state, factor = Dynamics(problem).gathered(row, state, moved.state)
    return Paths(state, moved.weight * factor)


def _ended(problem: Problem, paths: Paths) -> smoothing.Outcome:
    # This is NaN where a state has blown up, which must not pass as a payoff of zero.
    poison = materialize(sum(0 * row for block in paths.state for row in block))
    dynamics = Dynamics(problem)
    discount = problem.discount(problem.maturity)
    x, a = dynamics.observe(paths.state)
    if dynamics.pays:
        account = paths.state[-1]
        a = jnp.concatenate([a, account[:1], account[1:] / discount])
    return smoothing.Outcome(x, a, paths.weight * discount + poison)


@paying
def _paid(problem: Problem, paths: Paths) -> Float[Array, "outputs paths"]:
    x, a, weight = _ended(problem, paths)
    return claim_on_paths(problem).value(x, a) * weight[None]


@paying
def _finished(
    problem: Problem,
    row: StepRow,
    points: Static[int | None],
    turned: Static[bool],
    paths: Paths,
    drawn: Drawn,
) -> Float[Array, "outputs paths"]:
    return Simulation.inline(problem).finish(row, paths, drawn, points.value, turned.value)


def work(problem: Problem, steps: float) -> float:
    """That of so many steps of paths. One costs n (n + 2) in n dimensions."""
    average = problem.claim.average
    if average.by_date:
        size = len(problem.model.names)
        return steps * (size * (size + 2) + average.size)
    return steps * problem.dim * (problem.dim + 2)


def leaf_cost(problem: Problem) -> int:
    """Roughly how many numbers one leaf takes to evaluate."""
    outputs = prod(problem.claim.shape)
    return outputs + smoothing.NODE_COUNT if problem.smooth else outputs


def smoothing_line(problem: Problem) -> smoothing.Line:
    claim = claim_on_paths(problem)
    reweights = problem.nature.has_term or problem.scheme.last_stepper(problem.smooth).reweights
    return smoothing.Line(
        smoothed_normal(problem),
        # One exact step may be long, and a polynomial would not hold its weight.
        by_moments=isinstance(claim, Vanilla) and not (reweights and problem.scheme.exact),
        reweights=reweights,
        sampled=problem.samples_pieces,
        lognormal=problem.scheme.exact and not claim.average.size,
        terms=claim.kinks.terms,
        on_spot=smooths_spot(problem),
    )


@dataclass(frozen=True)
class Simulation:
    """The steps of one problem, for any paths.

    It holds nothing of the problem but plain facts, so that it can go to another process.
    """

    run: Runner
    # These are the last blocks of the state at the start.
    past: tuple[np.ndarray, ...]
    # The last of them is an account.
    pays: bool
    # Some operation acts on a step, going forwards.
    gathers: bool
    # The problem is a backward SDE.
    has_driver: bool
    # The step depends on the size of a tree's rule, and so compiles for each.
    reads_nodes: bool
    # The step for edges may be taken, which reads what kind of rule the normals come from.
    has_edges: bool
    # This is as in `FittedScheme`.
    edge_share: float | None
    # A sampled step takes the first noise, and the last step the second.
    demands: tuple[Demand, Demand]
    # The last step is smoothed along this line.
    line: smoothing.Line | None
    leaf_cost: int
    # This is as in `Traits`.
    mean_field: int
    # The host calls a smoothed last step as one program, and not once for each of its parts.
    fuses_last: bool = False

    @classmethod
    def of(cls, problem: Problem, run: Runner) -> "Simulation":
        nature = problem.nature
        scheme = problem.scheme
        # Discounting is always among the operations, and needs no step unless it has a term.
        acts = problem.acts_along_paths
        users_scheme = not subclasses.is_built_in(type(scheme.stepper.scheme))
        return cls(
            run,
            past=first_past(problem),
            pays=nature.pays,
            gathers=acts and not nature.driven,
            has_driver=nature.driven,
            reads_nodes=bool(scheme.traits.hermite_only) or users_scheme,
            has_edges=scheme.traits.has_edges and not scheme.stepper.scheme.ito,
            edge_share=scheme.edge_share,
            demands=(scheme.stepper.sampled, scheme.last_stepper(problem.smooth).sampled),
            line=smoothing_line(problem) if problem.smooth else None,
            leaf_cost=leaf_cost(problem),
            mean_field=scheme.traits.mean_field,
        )

    @classmethod
    def inline(cls, problem: Problem) -> "Simulation":
        return cls.of(problem, Inline(problem))

    @classmethod
    def from_host(cls, problem: Problem, steps: float) -> "Simulation":
        """For so many steps, over all the paths."""
        amount = work(problem, steps)
        found = cls.of(problem, FromHost(problem, small=amount * problem.scheme.cost <= _SMALL))
        # An infinite amount stands for one that is not known.
        is_long = _LONGER * LONG < amount < np.inf
        return replace(found, fuses_last=is_long and problem.scheme.cost == 1)

    @property
    def on_host(self) -> bool:
        return isinstance(self.run, FromHost)

    @property
    def is_small(self) -> bool:
        """Whether it runs in NumPy."""
        return isinstance(self.run, FromHost) and self.run.small

    def start(self, count: int = 1, tallied: bool = False, cloud: Cloud | None = None) -> Paths:
        """So many paths at time 0. On the host they share one column until their first step.

        With a `cloud`, they are its points instead.
        """
        one = self.run.xp.ones(1)
        if cloud is None:
            paths = Paths((*self.run(_started, SchemeStep.usual)(one), *self.past), one)
        else:
            past = (np.tile(block, len(cloud.weights)) for block in self.past)
            placed = self.run(_placed, SchemeStep.usual)(cloud.points)
            paths = Paths((*placed, *past), cloud.weights)
        if not self.on_host:
            return widen(paths, count)
        if tallied and self.edge_share is None:
            columns = 1 if cloud is None else len(cloud.weights)
            return paths._replace(met_edge=np.zeros(columns, bool))
        return paths

    def _is_near(self, row: StepRow, paths: Paths, last: bool) -> PathArray:
        """Which of the paths will take the step for edges. It has no derivative."""
        scheme_step = SchemeStep.last if last else SchemeStep.usual
        run = self.run.plain()
        return run(_near_edge, scheme_step, row)(without_derivatives(self._scheme_blocks(paths)))

    def tally(
        self, row: StepRow, paths: Paths, paid: PathArray, counted: Numbers | bool = True
    ) -> Numbers:
        """The entries of a `Tally`, for paths that pay this much after their last step."""
        xp = self.run.xp
        parts = xp.where(counted, xp.abs(without_derivatives(paid)).sum(axis=0), 0.0)
        counted = xp.broadcast_to(counted, parts.shape)
        weight = xp.where(counted, without_derivatives(paths.weight), 0.0)
        edge_weight = np.nan
        if paths.met_edge is not None:
            met_edge = paths.met_edge | self._is_near(row, paths, last=False)
            edge_weight = xp.where(met_edge, weight, 0.0).sum()
        count = xp.count_nonzero(counted)
        return xp.stack([count, weight.sum(), edge_weight, parts.sum(), (parts**2).sum()])

    def stored(self, paths: Paths) -> tuple[PathArray, ...]:
        """Their state without its account."""
        return paths.state[:-1] if self.pays else paths.state

    def opened(self, stored: tuple[PathArray, ...]) -> Paths:
        """Nodes that have the weight 1 and a new account, whatever led to them."""
        xp = self.run.xp
        count = node_count(stored)
        if self.pays:
            stored = (*stored, xp.tile(NEW_ACCOUNT, count))
        return Paths(stored, xp.ones(count))

    def natural(self, paths: Paths) -> PathArray:
        """Their coordinates as the user knows them."""
        return self.run(_natural, SchemeStep.usual)(self._scheme_blocks(paths))

    def _scheme_blocks(self, paths: Paths) -> State:
        return paths.state[: len(paths.state) - len(self.past)]

    def advance(
        self,
        row: StepRow,
        paths: Paths,
        drawn: Drawn,
        points: int | None = None,
        last: bool = False,
    ) -> Paths:
        """The paths after one step.

        `points` is the size of the Gauss-Hermite rule that the first normal is a node of.
        """
        first = first_rule(points, padded=self.on_host)
        if not (self.reads_nodes and points):
            # Without these, one program serves every rule, and the samplers too.
            points = None
            drawn = drawn._replace(node=None)
        if not self.has_edges:
            drawn = drawn._replace(counts=Static(None))
        elif self.has_driver or (last and self.line is not None and drawn.others is None):
            # Z needs the normals to stay the Brownian increments, and smoothing moves them.
            drawn = drawn._replace(counts=Static(()))
        scheme_step = SchemeStep.last if last else SchemeStep.usual

        def stepped(all_near: bool | None, given: tuple[Paths, Drawn]) -> Paths:
            step = self.run(_stepped, scheme_step, row, Static(points), first, Static(all_near))
            return step(*given)

        given = Paths(self._scheme_blocks(paths), paths.weight), drawn
        # The tally looks at the last step itself, which smoothing takes many times.
        is_counted = paths.met_edge is not None and not last
        is_sorted = self.has_edges and self.on_host
        is_near = self._is_near(row, paths, last) if is_counted or is_sorted else None
        moved = _by_sides(stepped, is_near, given) if is_sorted else stepped(None, given)
        if self.gathers:
            moved = self.run(_gathered, whole_problem, row)(paths.state, moved)
        if not self.on_host:
            return widen(moved, node_count((moved, drawn.z)))
        if paths.met_edge is None or last:
            return moved
        return moved._replace(met_edge=np.broadcast_to(paths.met_edge | is_near, node_count(moved)))

    def finish(
        self,
        row: StepRow,
        paths: Paths,
        drawn: Drawn,
        points: int | None = None,
        turned: bool = False,
    ) -> PathArray:
        """The weighted, discounted payoff after the last step, of shape (outputs, paths).

        `turned` says that z[0] is a placeholder, and the others span the remaining directions.
        """
        if self.line is None:
            ends = self.advance(row, paths, drawn, points, last=True)
            return self.run(_paid, whole_problem)(ends)
        if self.fuses_last:
            whole = self.run(_finished, whole_problem, row, Static(points), Static(turned))
            return whole(paths._replace(met_edge=None), drawn)
        if self.line.axis == 0 and not self.on_host:
            # Only z[0] varies along the line, so a program can share its work on the others.
            drawn = drawn._replace(others=drawn.z)
        if self.has_edges and self.line.on_spot and not self.has_driver:
            drawn = drawn._replace(others=drawn.z)

        def outcome(run: Runner, z: Array, given: tuple[Paths, Drawn]) -> smoothing.Outcome:
            paths, drawn = given
            own = replace(self, run=run)
            ends = own.advance(row, paths, drawn._replace(z=z), points, last=True)
            return run(_ended, whole_problem)(ends)

        line = self.line._replace(turned=turned)
        all_but_z = (paths, drawn._replace(z=None))
        return smoothing.integrate(self.run, line, outcome, drawn.z, all_but_z)

    def over_branches(
        self,
        rule: Rule,
        visit: Callable[[Paths, Drawn], T],
        paths: Paths,
        some: slice = slice(None),
    ) -> T:
        """`visit` for `some` branches of every path, with their weights, stacked."""

        def one_branch(branch: tuple[Drawn, Numbers], paths: Paths) -> T:
            drawn, weight = branch
            return visit(paths.times(weight), drawn)

        choice, weight = rule.branches(some)
        branches = (Drawn.of(rule.noise(choice)), weight)
        stacked = jax.tree.map(lambda a: np.moveaxis(a, -1, 0)[..., None], branches)
        return self.run.across(one_branch, stacked, paths)

    def children(self, rule: Rule, row: StepRow, paths: Paths) -> Paths:
        """The children of all the paths, branch by branch."""

        def side_by_side(a: Numbers) -> Numbers:
            return self.run.xp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)

        stacked = self.over_branches(rule, partial(self.advance, row, points=rule.points), paths)
        return jax.tree.map(side_by_side, stacked)

    def last_values(self, rule: Rule, row: StepRow, paths: Paths, most: int) -> PathArray:
        """The last step's expectation from each path, weighted, of shape (outputs, paths).

        The host makes `most` leaves at a time. A program chooses for itself.
        """
        run = self.run
        if not isinstance(run, FromHost):
            return self._last_values_inline(rule, row, paths.state) * paths.weight[None]
        width = max(most // node_count(paths), 1)

        def leaves(paths: Paths, drawn: Drawn) -> PathArray:
            return self.finish(row, paths, drawn, rule.points, rule.skipped is not None)

        def some_branches(first: int) -> PathArray:
            found = self.over_branches(rule, leaves, paths, slice(first, first + width))
            return jax.tree.map(lambda a: a.sum(axis=0), found)

        if width >= rule.size:
            return some_branches(0)
        firsts = np.arange(0, rule.size, width)
        wanted = np.full(len(firsts), True)
        return run.total(lambda first: run.remade(partial(some_branches, first)), firsts, wanted)

    def _last_values_inline(self, rule: Rule, row: StepRow, state: State) -> Array:
        def branch(row: StepRow, state: State, choice: Array) -> tuple[Array, Scalar]:
            paths = Paths(state, jnp.ones(1))
            drawn = Drawn.of(rule.noise(choice))
            return self.finish(row, paths, drawn, rule.points, rule.skipped is not None), 1.0

        return Branching(rule.factors, branch).mean_of_children(row, state, self.leaf_cost)


def summed_over_paths(values: PathArray) -> PathArray:
    """From (outputs, paths) to (outputs, 1)."""
    return jax.tree.map(lambda a: a.sum(axis=1)[:, None], values)


def branching(problem: Problem, rule: Rule, rows: Array | None = None) -> Branching:
    """A problem's tree, inside a program. Its levels index `rows`, or are rows themselves."""
    simulation = Simulation.inline(problem)

    def branch(level: Array, state: State, choice: Array) -> tuple[State, Scalar]:
        row = level if rows is None else rows[level]
        drawn = Drawn.of(rule.noise(choice))
        moved = simulation.advance(row, Paths(state, jnp.ones(1)), drawn, rule.points)
        return moved.state, moved.weight

    return Branching(rule.factors, branch)


def last_values(
    problem: Problem, rule: Rule, row: StepRow, state: State
) -> Float[Array, "outputs nodes"]:
    """The expectation of the last step from each node, inside a program."""
    return Simulation.inline(problem)._last_values_inline(rule, row, state)
