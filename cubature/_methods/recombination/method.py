"""The method `Recombination`: its defaults, its limits, and which passes a problem needs.

A linear problem's value needs only the `forward` pass. Anything else is carried `backward` over the
levels that it left, but for the derivatives of a mean field, which are `tangents`.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from math import ceil

import numpy as np

from cubature._core import checks
from cubature._core.noise import Rule
from cubature._core.tracing import frozen, is_differentiated_twice
from cubature._core.types import Numbers
from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod, as_difference
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, LevelReport, Readout, TooLarge, WithZ
from cubature._methods.paths import mean_field
from cubature._methods.paths.execution import Reading
from cubature._methods.recombination import curvature, forward
from cubature._methods.recombination.backward import BackwardPass
from cubature._methods.recombination.clouds import Split
from cubature._methods.recombination.tangents import Tangents
from cubature._methods.tree import Tree
from cubature._problem.advice import RECOMBINED_DIM, other_methods, require_no_paths
from cubature._problem.grid import Grid
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem
from trees import Level

# Beyond any of these, one level takes minutes.
_MAX_MOMENTS = 130
_MAX_BRANCHES = 2000
_MAX_DEGREE = 11
# A backward pass may keep this many bytes.
_MAX_STORED = 2**30
# An average's kink sharpens fast, so the spot's normal gets at least this many nodes.
_AVERAGED_NODES = 9
# Averaging blurs the nodes of the other normals, so this share of them is enough.
_AVERAGED_SHARE = 0.65
# A mean field takes each step twice. With no kink this many nodes are enough, as they leave h^3.
_SMOOTH_NODES = 4


@dataclass(frozen=True)
class Recombination(AbstractMethod):
    """The tree of `Tree(points)`, cut down after every step, after Litterer and Lyons.

    The cloud is split into patches until weight x radius^(degree + 1) is under `tolerance`, and
    each patch keeps its moments up to `degree` on few points. It is deterministic, takes time
    about linear in the steps, and serves states of up to five dimensions. `tolerance` is not an
    error bound; `price` measures the error. `points` and `degree` default by the model.

    `split(t, points, weights)` divides the patches in place of `tolerance`. It gets one patch, with
    a row of `points` for each node, and returns None to keep it, or else a label for each point.
    It is asked again about each part.
    """

    tolerance: float = 1e-4
    _: KW_ONLY
    points: int | tuple[int, ...] | None = None
    degree: int | None = None
    sparse: bool = False
    split: Split | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        tolerance = checks.number("tolerance", self.tolerance, checks.POSITIVE)
        object.__setattr__(self, "tolerance", float(tolerance))
        if self.degree is not None:
            object.__setattr__(self, "degree", checks.whole("degree", self.degree, 1, _MAX_DEGREE))
        if not (self.split is None or callable(self.split)):
            raise TypeError(
                f"split is {self.split!r:.60}; pass a function of (t, points, weights)."
            )
        # The tree checks its own arguments.
        tree = Tree(3 if self.points is None else self.points, sparse=self.sparse)
        if self.points is not None:
            object.__setattr__(self, "points", tree.points)

    def _reduction(self, problem: Problem) -> forward.Reduction:
        """The defaults filled in, or a refusal."""
        require_no_paths(problem, "recombination")
        dim = problem.dim
        points = self.points or (3 if self.sparse else _default_points(problem))
        degree = self.degree or (5 if dim <= 3 else 3)
        reduction = forward.Reduction(points, self.sparse, degree, split=self.split)
        if (
            dim > RECOMBINED_DIM
            or reduction.moments(problem) > _MAX_MOMENTS
            or reduction.branches(problem) > _MAX_BRANCHES
        ):
            raise TooLarge(
                f"the state has {dim} dimensions and {problem.model.noises} Brownian motions, with "
                f"degree {degree} and {points} points. Recombination serves up to {RECOMBINED_DIM} "
                f"dimensions, {_MAX_MOMENTS} moments and {_MAX_BRANCHES:,} branches, so "
                f"{forward.way_out(problem)}."
            )
        return reduction

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        if problem.mean_field:
            context.require_numbers("a mean field", "Use derivatives or greeks.")
            if problem.nature.pays:
                raise ValueError(
                    "method is Recombination, which takes no barrier and no running cost on a mean "
                    "field. Use Sobol(samples) or Tree()."
                )
        if difference := as_difference(self, problem, grid, readout, context):
            return difference
        fixed = None if context.staged else frozen(problem)
        if fixed is None:
            raise TypeError(
                "method is Recombination, whose sizes depend on the numbers, so it cannot run "
                "under jax.jit or jax.vmap. Use jax.grad alone, or "
                f"{other_methods(problem, 'Recombination')}."
            )
        reduction = self._reduction(fixed)
        differentiates = context.traced or readout.differentiates
        backward = differentiates or not problem.is_linear
        if (
            backward
            and not problem.initial
            and grid.steps <= forward.whole_levels(reduction, fixed, grid)
        ):
            tree = Tree(reduction.points, sparse=reduction.sparse)
            return tree._estimate(problem, grid, readout, context)

        second_order = readout.second_order
        curved = bool(second_order)
        if is_differentiated_twice(problem):
            # The user's own transformation takes the derivatives, so the readout names none.
            second_order = curvature.traced_names(problem)
            curved = True
        growth = forward.Growth(reduction, self.tolerance, fixed, grid, backward, curved)
        try:
            levels, reports = _grown(growth, context, keep_all=backward)
        except forward.BlowUp:
            return Estimate(np.full(1, np.nan), np.zeros(1), 0)

        curvature.check(second_order, fixed, grid, levels[-1])
        value: Numbers
        if not backward:
            value = growth.value(levels[-1])
        elif fixed.mean_field:
            value = Reading.of(fixed, readout, np.inf)(Tangents(growth, levels))[:, 0]
        else:
            soft = differentiates and fixed.nature.free_boundary
            reduction = replace(reduction, soft=soft, with_z=isinstance(readout, WithZ))
            value = readout(BackwardPass(reduction, fixed, grid, levels), problem)
        visited = sum(report.children for report in reports)
        return Estimate(value, np.zeros(value.shape), visited, levels=tuple(reports))

    def _takes_law(self, problem: Problem, readout: Readout) -> bool:
        """Only a mean field needs to, and `price` refines a rule over starts more surely."""
        return problem.mean_field

    def _first_level(self, problem: Problem) -> Cloud | None:
        return forward.first_level(problem, self.tolerance)

    def _missed_kink(self, problem: Problem) -> None:
        return None

    def _points(self, problem: Problem) -> str:
        return self._rule(problem).shown()

    def _rule(self, problem: Problem) -> Rule:
        return self._reduction(problem).rules(problem)[0]

    def _levels(self, problem: Problem, grid: Grid, context: Context) -> Iterator[Level]:
        """The whole recombined tree, in natural coordinates."""
        growth = forward.Growth(self._reduction(problem), self.tolerance, problem, grid)
        above = None
        for level in growth.levels(grid.steps, context.progress):
            if above is None:
                branches = parents = np.zeros(0, int)
            else:
                branches, parents = np.divmod(level.origin, len(above.weights))
            states = growth.natural(level.states).T
            yield Level(level.report.time, states, level.weights, parents, branches)
            above = level

    def _means(self, problem: Problem, grid: Grid, context: Context) -> np.ndarray:
        """[time, observable]: those of a mean field, on the whole grid."""
        growth = forward.Growth(self._reduction(problem), self.tolerance, problem, grid)
        found = []
        for k, level in enumerate(growth.levels(grid.steps, context.progress)):
            # The root starts the first step, and every other level ends one.
            row = grid.intervals[max(k - 1, 0)]
            paths = growth.paths(level.states, level.weights)
            found.append(mean_field.means(growth.simulation, row, paths, at_end=k > 0))
        return np.array(found)


def _default_points(problem: Problem) -> tuple[int, ...]:
    """The nodes for each normal, starting from those that the model asks for."""
    noises = problem.model.noises
    nodes = problem.model.geometry().nodes(noises)
    if problem.mean_field and noises > 1 and problem.roughness == Roughness.SMOOTH:
        nodes = tuple(min(n, _SMOOTH_NODES) for n in nodes)
    if problem.claim.average.size:
        spot_noise = problem.scheme.traits.spot_noise if noises <= 2 else None
        nodes = tuple(
            max(n, _AVERAGED_NODES) if i == spot_noise else max(3, ceil(_AVERAGED_SHARE * n))
            for i, n in enumerate(nodes)
        )
    # With order + 1 nodes, a rule is as accurate as the scheme.
    needed = problem.scheme.order + 1
    increments = [max(n, needed) for n in nodes]
    further = [max(3, needed) for _ in range(noises, problem.scheme.stepper.on_tree.normals)]
    return (*increments, *further)


def _grown(
    growth: forward.Growth, context: Context, keep_all: bool
) -> tuple[list[forward.Generation], list[LevelReport]]:
    """All the levels before the maturity, or only the last of them, and the reports of all."""
    steps = growth.grid.steps
    levels: list[forward.Generation] = []
    reports = []
    stored = 0
    for level in growth.levels(steps - 1, context.progress):
        reports.append(level.report)
        if not keep_all:
            levels = [level]
            continue
        levels.append(level)
        stored += _stored_bytes(growth.reduction, growth.problem, level)
        if stored > _MAX_STORED:
            raise TooLarge(
                f"the backward pass over {steps} steps would keep more than 1 GB. Use "
                f"fewer steps, or raise tolerance from {growth.tolerance:g}."
            )
    return levels, reports


def _stored_bytes(reduction: forward.Reduction, problem: Problem, level: forward.Generation) -> int:
    """A label for each child, and for each displaced point its state and its part in the fit."""
    per_node = (1 + problem.dim) * (problem.dim + reduction.moments(problem))
    return 8 * (level.report.children + per_node * level.report.points)
