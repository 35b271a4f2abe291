"""How `price` chooses a lattice, measures its error against coarser ones, and refines it."""

from dataclasses import dataclass
from math import prod
from typing import cast

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.lattice import (
    FORWARD_COST,
    GRADIENT_COST,
    LEAST_NODES,
    Lattice,
    Layout,
    Sizes,
    cell_width,
    escaping,
    focus,
    goes_forward,
    reach,
    usual_nodes,
)
from cubature._methods.paths.execution import power_of_two
from cubature._payoffs.vanilla import Vanilla
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Feature, Goal, Run, Sight, Tolerances
from cubature._refinement.policy import Advice, Finer, Levels, OwnError, Policy, Runs, Shortfall

# The first lattice

# The usual lattice mostly meets the first of these tolerances, relative to the spot, and the next
# lattice the second.
_TIERS = 3e-7, 2e-8
# For each tier the usual nodes grow by this factor. A third more nodes gain a digit.
_NODES_BY_TIER = 1, 4 / 3, 8 / 3
# With fewer steps than this, the gaps between a rule's points show through at a tier's tolerance.
_STEPS_BY_TIER = 4, 6, 12
# A derivative by the strike, or a digital, has so many times the error of a price.
_STEEPER = 40
# A surface's axes are longer by the logarithm of its range of maturities. Each row has the least
# `focus` that it serves, and the factors on the first axis and on the others. The rows are for
# maturities within 2 times of each other, within 30 times, and further apart.
_SURFACES = (0.78, 1, 1), (0.3, 2, 4 / 3), (0.0, 8 / 3, 2)
# A thin feature must span so many cells. Then the coarser lattice has a node on it too, and shows
# the error.
_CELLS_ACROSS_FEATURE = 1.5
# For a feature, the budget allows so many nodes along an axis, by the number of axes.
_MOST_FOR_FEATURES = {1: 8192, 2: 384, 3: 96}

# The levels

# This tolerance, relative to the spot, is what four levels reach on an American.
_AMERICAN = 5e-6
# From so many steps on, levels double. They are needed only where three powers must be removed,
# and on closer levels that multiplies the lattice's noise by 19, not by 3.
_DOUBLING = 32
# On the coarsest level, two barriers must lie so many deviations of a step apart.
_DEVIATIONS_ACROSS = 4.0
# If that takes more steps than this, no path survives, and only a rebate's timing is left.
_MOST_NARROW = 256

# The checks against coarser lattices

# With this share of the nodes, the interpolation error is ten times as large, and so is the mass
# that lies outside.
_COARSER = 0.75
_FEWER_POINTS = 2
# A smaller rule than this leaves too few points to check it with.
_LEAST_POINTS = 6
# A check takes so many steps at least. With fewer, the gaps between a rule's points outweigh what
# the nodes leave.
_LEAST_CHECKED = 8
# A check speaks for up to so many times its steps. An error that grew linearly would then be twice
# what is assumed.
_STALE = 4
# The lattice may take this share of the tolerance, and the rest is for the steps.
_OWN_SHARE = 0.6
# The part that all levels have in common may take this much, so that the whole stays within that.
_COMMON_SHARE = 0.4
# From this share of the error on, the lattice's part unsettles the extrapolation.
_DISTURBS = 0.1

# Finer lattices

# In two dimensions sizes are rounded up to these, as compiling takes longer than most runs.
_SHAPES = (96, 48), (128, 64), (192, 48), (128, 96), (256, 96), (384, 128), (256, 192), (512, 192)
# One of several axes grows no further from so many nodes on. An axis alone may have four times as
# many.
_MOST_NODES = 2048
# Where more points than this would help, so would more steps.
_MOST_POINTS = 30

# Costs, in children of a tree that is recombined by moments

# A child costs this in up to two dimensions, and four times as much in three.
_CHILD_COST = 0.008
# It costs so many times more if it is interpolated along several axes at once.
_JOINT_COST = 2.5
# Solving a user's equation for one child costs this.
_SOLVED_COST = 0.5
# Beside an edge in three dimensions it costs so many times more, as measured on Heston-Hull-White.
_AT_EDGE_COST = 7

# Among the axes that a lattice can be coarser along, this one stands for the points of its rules.
_POINTS = -1


def _tier(problem: Problem, readout: Readout, tol: float) -> int:
    """0 for an everyday tolerance, and 1 or 2 for finer ones."""
    relative = tol / problem.model.facts().size()
    if readout.differentiates:
        relative /= _STEEPER
    if problem.claim.kinks.roughness <= Roughness.JUMP:
        relative /= _STEEPER
    return len([limit for limit in _TIERS if relative < limit])


def _crowding(
    problem: Problem, nodes: tuple[int, ...], feature: Feature, context: Context
) -> float:
    """How many times closer the nodes must be to resolve the feature."""
    layout = Layout.of(problem, problem.stops().level(1), nodes, context.survey(problem))
    place = np.resize(feature.place, problem.dim)
    cell = float(cell_width(nodes, feature.axis, problem, layout, place, feature.time))
    return _CELLS_ACROSS_FEATURE * cell / feature.width


def default_lattice(problem: Problem, goal: Goal, context: Context) -> Lattice:
    """The lattice to start with, for a tolerance and for the features that it must see."""
    factor = _NODES_BY_TIER[_tier(problem, goal.readout, goal.tol)] if problem.dim < 3 else 1
    first, *others = (round(count * factor) for count in usual_nodes(problem))
    _, longer, wider = next(row for row in _SURFACES if focus(problem) >= row[0])
    usual = round(first * longer), *(round(count * wider) for count in others)
    nodes = list(usual)
    for feature in goal.worth_resolving():
        closer = _crowding(problem, usual, feature, context)
        if closer > 1:
            needed = usual[feature.axis] * power_of_two(closer)
            if needed <= _MOST_FOR_FEATURES[problem.dim]:
                nodes[feature.axis] = max(nodes[feature.axis], needed)
    return Lattice(tuple(nodes))


@dataclass(frozen=True)
class _Coarser(Lattice):
    """The same compiled program, with fewer nodes in use along some axes, or fewer `_POINTS`."""

    axes: tuple[int, ...] = ()

    def _in_use(self, sizes: Sizes) -> Sizes:
        def fewer_nodes(axis: int, count: int) -> int:
            return max(int(count * _COARSER), LEAST_NODES) if axis in self.axes else count

        def fewer_points(count: int) -> int:
            spare = _POINTS in self.axes and count >= _LEAST_POINTS
            return count - _FEWER_POINTS if spare else count

        nodes = tuple(fewer_nodes(axis, count) for axis, count in enumerate(sizes.nodes))
        half, whole = sizes.points
        return sizes._replace(nodes=nodes, points=(fewer_points(half), fewer_points(whole)))


def _coarser(run: Run, axes: tuple[int, ...]) -> Run:
    method = cast(Lattice, run.method)
    return Run(run.grid, _Coarser(method.nodes, method.points, axes))


def _twins(run: Run, dim: int) -> list[Run]:
    """The spot's axis and the others are checked apart, or their errors could cancel."""
    if dim == 1:
        return [_coarser(run, (0,)), _coarser(run, (_POINTS,))]
    return [_coarser(run, (0, _POINTS)), _coarser(run, tuple(range(1, dim)))]


def _checks(method: AbstractMethod, dim: int, runs: Runs) -> list[Run]:
    """The levels on which this lattice has been set against coarser ones, from the coarsest."""
    levels = [run for run in runs.made() if run.method == method]
    checked = [run for run in levels if all(runs.known(twin) for twin in _twins(run, dim))]
    return sorted(checked, key=lambda run: run.grid.steps)


def _change_by_nodes(run: Run, levels: list[Run], dim: int, runs: Runs) -> np.ndarray:
    """How far the coarser twins of a run lie from it, scaled to the finest of the levels.

    Interpolation errors add up about as the root of the number of steps.
    """
    *_, own, first, second = runs([*levels, run, *_twins(run, dim)])
    change = np.abs(first.value - own.value) + np.abs(second.value - own.value)
    return change * (levels[-1].grid.steps / run.grid.steps) ** 0.5


def _change_by_steps(levels: list[Run], runs: Runs) -> np.ndarray:
    """How far the two finest levels lie apart."""
    return np.ptp([estimate.value for estimate in runs(levels[-2:])], axis=0)


def _narrow_steps(problem: Problem) -> float:
    """With fewer, one step may cross from one barrier to the other, which a mirror cannot show."""
    walls = problem.nature.walls
    if walls is None or len(walls.sides) < 2:
        return 0.0
    noise = np.asarray(problem.model.diffusion(0.0, problem.model.start()))[0]
    variance = noise @ noise * problem.maturity
    width = walls.sides[1].level - walls.sides[0].level
    return float(min(_DEVIATIONS_ACROSS**2 * variance / width**2, _MOST_NARROW))


def _rounded_up(nodes: tuple[int, ...]) -> tuple[int, ...]:
    """The first of the `_SHAPES` that holds so many nodes, if there is one."""
    fitting = (shape for shape in _SHAPES if shape[0] >= nodes[0] and shape[1] >= nodes[1])
    return next(fitting, nodes)


class LatticePolicy(Policy):
    gaussian = False
    on_lattice = True
    side_by_side = True
    keeps_levels = False

    def __init__(
        self,
        method: AbstractMethod,
        problem: Problem,
        readout: Readout,
        adjustable: bool,
        context: Context,
    ) -> None:
        super().__init__(method, problem, readout, adjustable, context)
        self.symmetric = self._sizes(method).splits

    def _sizes(self, method: AbstractMethod) -> Sizes:
        return cast(Lattice, method)._sizes(self.problem)

    def levels(self, pieces: int, tol: float) -> Levels:
        problem = self.problem
        nature = problem.nature
        # These are 1, 2, 3, 4, 6, 8, 12 and so on.
        parts = [1, *sorted(m * 2**j for m in (2, 3) for j in range(15))]
        least: float = _STEPS_BY_TIER[_tier(problem, self.readout, tol)]
        if nature.mirrored and problem.dim > 1:
            # Closer levels would show the lattice's noise.
            parts = [2**j for j in range(16)]
        elif nature.continuous:
            # The layer at a boundary settles more slowly.
            least *= 2
            if problem.dim == 1 and nature.free_boundary:
                least = max(least, 16)
        elif nature.stops and problem.scheme.exact and not nature.has_term:
            # An exact step may go from one date straight to the next.
            least = 1
        elif not nature.stops:
            parts = [k for k in parts if k < _DOUBLING or k % 3 != 0]
        if nature.continuous:
            least = max(least, _narrow_steps(problem))
        enough = [k for k in parts if k * pieces >= least] or parts[-4:]
        if problem.is_american and tol < _AMERICAN * problem.model.facts().size():
            # It needs the levels of its second extrapolation, for any but the first digits.
            return Levels(enough, first=6)
        return Levels(enough, first=4)

    def _quick_check(self, finest: Run, checked: list[Run], runs: Runs) -> Run:
        """A check that has been made and still serves, or else the cheapest level for a new one."""
        steps = finest.grid.steps
        made = _checks(finest.method, self.problem.dim, runs)
        if serving := [run for run in made if steps <= _STALE * run.grid.steps]:
            return serving[-1]
        enough = (run for run in checked if run.grid.steps >= max(steps / 2, _LEAST_CHECKED))
        return next(enough, checked[-1])

    def own_error(
        self, levels: list[Run], checked: list[Run], runs: Runs, allowed: Tolerances
    ) -> OwnError:
        """A check takes two more runs, so it is made on few steps, and serves while it can.

        But no lattice is found wanting on such a check, since its few steps may be to blame.
        """
        problem = self.problem
        margin = margins.LATTICE_CORNERED if problem.nature.continuous else margins.LATTICE_COMMON
        run = self._quick_check(levels[-1], checked, runs)
        change = _change_by_nodes(run, levels, problem.dim, runs)
        tolerance = allowed(np.asarray(runs(levels)[-1].value))
        if not (margin * change <= _COMMON_SHARE * tolerance).all():
            run = checked[-1]
            change = _change_by_nodes(run, levels, problem.dim, runs)

        # Beyond their edges neither lattice sees anything, so their difference cannot tell.
        nodes = self._sizes(run.method).nodes[: len(problem.model.names)]
        outside = escaping(self.context.survey(problem), nodes) * problem.model.facts().size()
        is_price = np.arange(len(change)) < prod(problem.shape)
        bias = np.zeros_like(change)
        if problem.is_american:
            bias = margins.LOGARITHM * _change_by_steps(levels, runs)
        return OwnError(
            noise=np.tile(margins.LATTICE_VARYING * change, (len(levels), 1)),
            cover=1.0,
            guessed=True,
            common=margin * change + np.where(is_price, outside, 0.0),
            doubt=margins.LATTICE_DOUBT * change,
            bias=bias,
            checked=run,
        )

    def sight(self, run: Run, estimate: Estimate) -> Sight:
        """The coarser lattice reaches less far, which shows any tail of a payoff that is tame."""
        claim = self.problem.claim
        sizes = self._sizes(run.method)
        has_twins = min(sizes.nodes) * _COARSER >= LEAST_NODES and sizes.points[0] >= _LEAST_POINTS
        tame = isinstance(claim, Vanilla) or claim.is_bond
        return Sight(has_twins and self.symmetric, np.inf if tame else float(reach(sizes.nodes[0])))

    def sees(self, feature: Feature, run: Run, estimate: Estimate) -> bool:
        if run.grid.steps < feature.steps:
            return False
        return _crowding(self.problem, self._sizes(run.method).nodes, feature, self.context) <= 1

    def advice(self, short: Shortfall, runs: Runs) -> Advice:
        """With few steps the gaps between a rule's points show too, which only steps cure.

        So a lattice that takes too much of the tolerance is refined only if more steps have not
        halved its error, or if the steps' own error is already small enough.
        """
        dim = self.problem.dim
        levels = short.levels
        checks = _checks(levels[-1].method, dim, runs)
        changes = [_change_by_nodes(run, levels, dim, runs)[short.worst] for run in checks]
        persists = len(changes) > 1 and changes[-1] > changes[-2] / 2 and short.share > _DISTURBS
        too_coarse = short.share * short.excess > _OWN_SHARE
        steps_suffice = (1 - short.share) * short.excess < 1 - _OWN_SHARE
        # Close levels gain little each, so two are added at once while the answer is far off.
        close = len(levels) < 2 or levels[-1].grid.steps < 2 * levels[-2].grid.steps
        hurry = close and short.excess > 10 and short.affordable > 10
        return Advice(
            finer=too_coarse and (persists or steps_suffice), levels=2 if hurry else 1, growth=3.0
        )

    def _blame(self, short: Shortfall, runs: Runs) -> np.ndarray:
        """How much the worst quantity changes with fewer nodes on each axis, and fewer points."""
        run = short.own.checked
        assert run is not None
        axes = [*range(self.problem.dim), _POINTS]
        own, *others = runs([run, *(_coarser(run, (axis,)) for axis in axes)])
        return np.array([abs(each.value[short.worst] - own.value[short.worst]) for each in others])

    def finer(self, method: AbstractMethod, short: Shortfall, runs: Runs) -> Finer | None:
        """Twice the nodes, or half as many points again, wherever most of the error arises.

        An axis that is alone gets four times the nodes.
        """
        dim = self.problem.dim
        sizes = self._sizes(method)
        blame = self._blame(short, runs)
        # The further the lattice is from its tolerance, the smaller the parts that must go too.
        at_fault = blame >= blame.max() / min(2 * short.share * short.excess, 4)

        # If the points' part is small beside the steps' own error, more steps will cure it.
        disturbs = blame[_POINTS] > _DISTURBS * _change_by_steps(short.levels, runs)[short.worst]
        more_points = at_fault[_POINTS] and disturbs and sizes.points[1] < _MOST_POINTS
        most_nodes = 4 * _MOST_NODES if dim == 1 else _MOST_NODES
        longer = [i for i in range(dim) if at_fault[i] and sizes.nodes[i] < most_nodes]
        if more_points and blame[_POINTS] > blame.max() / 2:
            # Too few points disturb the check of every axis.
            longer = []
        if not (longer or more_points):
            return None

        factor = 4 if dim == 1 else 2
        nodes = tuple(n * factor if i in longer else n for i, n in enumerate(sizes.nodes))
        if longer and dim == 2 and self.problem.of_final_state:
            nodes = _rounded_up(nodes)
        growth = float(factor ** len(longer))
        if more_points:
            return Finer(Lattice(nodes, int(1.5 * sizes.points[1])), 1.5 * growth)
        return Finer(Lattice(nodes, cast(Lattice, method).points), growth)

    def cost(self, run: Run, paths: int | None) -> float:
        problem = self.problem
        traits = problem.scheme.traits
        per_child = _CHILD_COST * max(problem.dim - 1, 1) ** 2
        if traits.typed_in:
            if self.context.survey(problem).tangled:
                per_child *= _JOINT_COST
            # Its children are solved for once, or else at every step.
            solved_once = traits.autonomous and self.symmetric
            if solved_once:
                per_child += _SOLVED_COST / run.grid.steps
            elif traits.has_edges and len(problem.model.names) == 3:
                per_child += _SOLVED_COST * _AT_EDGE_COST
            else:
                per_child += _SOLVED_COST
        outputs = prod(problem.shape)
        per_output = sum(prod(shape) for shape in self.readout.layout(problem).values()) / outputs
        sweeps = FORWARD_COST if goes_forward(problem) else outputs
        sweeps_with_derivatives = sweeps * min(per_output, GRADIENT_COST)
        children = paths or self._sizes(run.method).children(problem, run.grid)
        return sweeps_with_derivatives * per_child * children
