"""The method `Recombination`."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from cubature._core import checks
from cubature._core.noise import Rule
from cubature._core.tracing import frozen
from cubature._core.types import Numbers
from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod, as_difference
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge, WithZ
from cubature._methods.paths import cloud
from cubature._methods.paths.execution import Reading
from cubature._methods.recombination import forward
from cubature._methods.recombination.backward import BackwardPass
from cubature._methods.recombination.clouds import Split
from cubature._methods.recombination.tangents import Tangents
from cubature._methods.tree import Tree
from cubature._problem.grid import Grid, Interval
from cubature._problem.operation import Linearity
from cubature._problem.problem import Problem
from trees import Level

# Beyond any of these, one level takes minutes.
_MAX_DIM = 5
_MAX_MOMENTS = 130
_MAX_BRANCHES = 2000
_MAX_DEGREE = 11
_MAX_STORED = 2**30  # bytes that a backward pass may keep
_AVERAGED_NODES = 9, 0.65  # an average's kink sharpens fast, and it blurs the other normals' nodes
_SMOOTH_NODES = 4  # for a mean field with no kink, which takes each step twice; they leave h^3
_FLAT = 1e-4  # a relative width over which a polynomial shows no curvature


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
        points = Tree(3 if self.points is None else self.points, sparse=self.sparse).points
        object.__setattr__(self, "points", None if self.points is None else points)

    def _reduction(self, problem: Problem) -> forward.Reduction:
        """The defaults filled in, or a refusal."""
        dim, noises = problem.dim, problem.model.noises
        points = self.points or (3 if self.sparse else _default_points(problem))
        degree = self.degree or (5 if dim <= 3 else 3)
        reduction = forward.Reduction(points, self.sparse, degree, split=self.split)
        moments = reduction.moments(problem)
        if (
            dim > _MAX_DIM
            or moments > _MAX_MOMENTS
            or reduction.rules(problem)[0].size > _MAX_BRANCHES
        ):
            raise TooLarge(
                f"the state has {dim} dimensions and {noises} Brownian motions, with degree "
                f"{reduction.degree} and {points} points. Recombination serves up to {_MAX_DIM} "
                f"dimensions, {_MAX_MOMENTS} moments and {_MAX_BRANCHES:,} branches, so "
                f"{forward.way_out(problem)}."
            )
        return reduction

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        if problem.mean_field:
            context.require_numbers("a mean field", "Use greeks.")
            if problem.nature.pays:
                raise ValueError(
                    "method is Recombination, which takes no barrier and no running cost on a mean "
                    "field. Use Sobol(samples) or Tree()."
                )
        if difference := as_difference(self, problem, grid, readout, context):
            return difference
        if context.staged or (fixed := frozen(problem)) is None:
            raise TypeError(
                "method is Recombination, whose sizes depend on the numbers, so it cannot run "
                "under jax.jit or jax.vmap. Use jax.grad alone, or Lattice() or Sobol(samples)."
            )
        reduction = self._reduction(fixed)
        moving = context.traced or readout.differentiates
        backward = moving or problem.nature.linearity > Linearity.LINEAR
        if backward and grid.steps <= forward.whole_levels(reduction, fixed, grid):
            return Tree(reduction.points, sparse=reduction.sparse)._estimate(
                problem, grid, readout, context
            )
        levels: list[forward.Generation] = []
        reports, stored = [], 0
        try:
            # Under a transformation it is not known how many derivatives will be taken.
            curved = bool(readout.second_order) or context.traced
            growth = forward.Growth(reduction, self.tolerance, fixed, grid, backward, curved)
            for level in growth.levels(grid.steps - 1, context.progress):
                levels = [*levels, level] if backward else [level]
                reports.append(level.report)
                stored += backward * _stored_bytes(reduction, fixed, level)
                if stored > _MAX_STORED:
                    raise TooLarge(
                        f"the backward pass over {grid.steps} steps would keep more than 1 GB. Use "
                        f"fewer steps, or raise tolerance from {self.tolerance:g}."
                    )
        except forward.BlowUp:
            return Estimate(np.full(1, np.nan), np.zeros(1), 0)
        value: Numbers
        if backward:
            _check_second_order(readout, fixed, grid, levels[-1])
        if backward and fixed.mean_field:
            value = Reading.of(fixed, readout)(Tangents(growth, levels))
        elif backward:
            soft, with_z = moving and fixed.nature.free_boundary, isinstance(readout, WithZ)
            reduction = replace(reduction, soft=soft, with_z=with_z)
            value = readout(BackwardPass(reduction, fixed, grid, levels), problem)
        else:
            value = growth.value(levels[-1])
        visited = sum(report.children for report in reports)
        return Estimate(value, np.zeros(value.shape), visited, levels=tuple(reports))

    def _missed_kink(self, problem: Problem) -> None:
        return None

    def _points(self, problem: Problem) -> str:
        return self._rule(problem).shown()

    def _rule(self, problem: Problem) -> Rule:
        return self._reduction(problem).rules(problem)[0]

    def _levels(self, problem: Problem, grid: Grid, context: Context) -> Iterator[Level]:
        """The whole recombined tree, in natural coordinates."""
        growth, above = forward.Growth(self._reduction(problem), self.tolerance, problem, grid), 0
        for level in growth.levels(grid.steps, context.progress):
            states = growth.natural(level.states).T
            branches, parents = np.divmod(level.origin if above else level.origin[:0], above)
            yield Level(level.report.time, states, level.weights, parents, branches)
            above = len(level.weights)

    def _means(self, problem: Problem, grid: Grid, context: Context) -> np.ndarray:
        """[time, observable]: those of a mean field, on the whole grid."""
        growth, found = forward.Growth(self._reduction(problem), self.tolerance, problem, grid), []
        for k, level in enumerate(growth.levels(grid.steps, context.progress)):
            paths, row = growth.paths(level.states, level.weights), grid.intervals[max(k - 1, 0)]
            found.append(cloud.means(growth.simulation, row, paths, k > 0))
        return np.array(found)


def _default_points(problem: Problem) -> tuple[int, ...]:
    noises = problem.model.noises
    nodes = problem.model.geometry().nodes(noises)
    if problem.mean_field and noises > 1 and problem.roughness == Roughness.SMOOTH:
        nodes = tuple(min(n, _SMOOTH_NODES) for n in nodes)
    if problem.claim.average.size:
        own, (least, share) = (
            problem.scheme.traits.spot_noise if noises <= 2 else None,
            _AVERAGED_NODES,
        )
        nodes = tuple(
            max(n, least) if i == own else max(3, int(np.ceil(share * n)))
            for i, n in enumerate(nodes)
        )
    # With order + 1 nodes, a rule is as accurate as the scheme.
    needed, extra = (
        problem.scheme.order + 1,
        max(problem.scheme.stepper.on_tree.normals - noises, 0),
    )
    return (*(max(n, needed) for n in nodes), *[max(3, needed)] * extra)


def _stored_bytes(reduction: forward.Reduction, problem: Problem, level: forward.Generation) -> int:
    numbers = (1 + problem.dim) * (problem.dim + reduction.moments(problem))
    return 8 * (level.report.children + numbers * level.report.points)


def _check_second_order(
    readout: Readout, problem: Problem, grid: Grid, last: forward.Generation
) -> None:
    """The polynomials know no curvature across a flat cloud, nor that of an exercise boundary."""
    others = sorted(readout.second_order - set(problem.model.parameters.roles.initial))
    if (
        problem.nature.free_boundary
        and readout.second_order
        and (others or Interval(*grid.intervals[0]).date)
    ):
        raise ValueError(
            "early exercise has second derivatives by the initial state only, and they need "
            "at least two steps before the first date. Change wrt or steps."
        )
    states = last.states[: len(problem.model.names)]
    flat = np.ptp(states, axis=1) <= _FLAT * np.abs(states).max(axis=1)
    moving = readout.second_order - {"spot", "strike"}
    if (flat.any() and moving) or (flat[0] and readout.second_order):
        raise ValueError(
            f"{problem.model.names[flat.argmax()]} is not random here, so a recombined tree has no "
            f"second derivative by {', '.join(sorted(readout.second_order))}. Pass "
            "method=Sobol(2**16), or ask for first derivatives only with wrt."
        )
