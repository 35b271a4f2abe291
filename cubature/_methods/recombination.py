"""The recombined tree."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from cubature._core import checks
from cubature._core.tracing import frozen, is_traced
from cubature._methods import clouds
from cubature._methods.base import Estimate, Method, Probe, TooLarge
from cubature._methods.grid import Grid, Leg
from cubature._methods.problem import Problem
from cubature._methods.sweep import Sweep
from cubature._methods.tree import Tree
from trees import _monomials
from trees._compile import staging

_MAX_DIM = 5
_MAX_MOMENTS = 130
_MAX_BRANCHES = 2000
_MAX_STORED = 2**30  # bytes that a backward pass may keep


@dataclass(frozen=True)
class Recombination(Method):
    """The tree of `Tree(points)`, cut down after every step, after Litterer and Lyons.

    The cloud is split into patches until weight x radius^(degree + 1) is under `tolerance`, and
    each patch keeps its moments up to `degree` on few points. It is deterministic, takes time
    about linear in the steps, and serves states of up to five dimensions. `tolerance` is not an
    error bound; `price` measures the error. `points` and `degree` default by the model.
    """

    tolerance: float = 1e-4
    _: KW_ONLY
    points: int | tuple[int, ...] | None = None
    degree: int | None = None
    sparse: bool = False

    def __post_init__(self) -> None:
        tolerance = checks.number("tolerance", self.tolerance, checks.POSITIVE)
        object.__setattr__(self, "tolerance", float(tolerance))
        if self.degree is not None:
            object.__setattr__(self, "degree", checks.whole("degree", self.degree, 1, 11))
        points = Tree(3 if self.points is None else self.points, sparse=self.sparse).points
        object.__setattr__(self, "points", None if self.points is None else points)

    def shape(self, problem: Problem) -> clouds.Shape:
        """The defaults filled in, or a refusal."""
        dim, noises = problem.dim, problem.model.noises
        nodes = problem.model.nodes(problem.traits)
        if problem.claim.averages:  # its kink sharpens fast; it blurs the other normals' nodes
            own = problem.model.spot_noise if noises <= 2 else None
            nodes = tuple(
                max(n, 9) if i == own else max(3, int(np.ceil(0.65 * n)))
                for i, n in enumerate(nodes)
            )
        points = self.points or (3 if self.sparse else nodes)
        shape = clouds.Shape(points, self.sparse, self.degree or (5 if dim <= 3 else 3))
        moments = _monomials.count(dim, shape.degree)
        if dim > _MAX_DIM or moments > _MAX_MOMENTS or shape.rules(problem)[0].size > _MAX_BRANCHES:
            raise TooLarge(
                f"the state has {dim} dimensions and {noises} Brownian motions, with degree "
                f"{shape.degree} and {points} points. Recombination serves up to {_MAX_DIM} "
                f"dimensions, {_MAX_MOMENTS} moments and {_MAX_BRANCHES:,} branches, so "
                f"{clouds.way_out(problem)}."
            )
        return shape

    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
        fixed = frozen(problem)
        if fixed is None or staging():
            raise TypeError(
                "method is Recombination, whose sizes depend on the numbers, so it cannot run "
                "under jax.jit or jax.vmap. Use jax.grad alone, or Tree() or Sobol(samples)."
            )
        shape = self.shape(fixed)
        backward = bool(is_traced(problem) or probe != Probe() or problem.exercises)
        if backward and grid.steps <= clouds.whole_levels(shape, fixed, grid):
            return Tree(shape.points, sparse=shape.sparse).integrate(problem, grid, probe)
        levels: list[clouds.Level] = []
        reports, stored = [], 0
        try:
            depth, curved = grid.steps - 1, bool(probe.second_order) or is_traced(problem)
            for level in clouds.grow(shape, self.tolerance, fixed, grid, depth, backward, curved):
                levels = [*levels, level] if backward else [level]
                reports.append(level.report)
                stored += backward * _stored_bytes(shape, fixed, level)
                if stored > _MAX_STORED:
                    raise TooLarge(
                        f"the backward pass over {grid.steps} steps would keep more than 1 GB. Use "
                        f"fewer steps, or raise tolerance from {self.tolerance:g}."
                    )
        except clouds.BlowUp:
            return Estimate(np.full(1, np.nan), np.zeros(1), 0)
        value: Any
        if backward:
            _check_second_order(probe, fixed, grid, levels[-1])
            soft = bool(fixed.exercises) and (probe != Probe() or is_traced(problem))
            value = probe(Sweep(replace(shape, soft=soft), fixed, grid, levels), problem)
        else:
            value = clouds.value(shape, fixed, grid, levels[-1])
        visited = sum(report.children for report in reports)
        return Estimate(value, np.zeros(value.shape), visited, levels=tuple(reports))


def _stored_bytes(shape: clouds.Shape, problem: Problem, level: clouds.Level) -> int:
    numbers = (1 + problem.dim) * (problem.dim + _monomials.count(problem.dim, shape.degree))
    return 8 * (level.report.children + numbers * level.report.points)


def _check_second_order(probe: Probe, problem: Problem, grid: Grid, last: clouds.Level) -> None:
    """The polynomials know no curvature across a flat cloud, nor that of an exercise boundary."""
    others = sorted(probe.second_order - set(problem.model.initial))
    if problem.exercises and probe.second_order and (others or Leg(*grid.legs[0]).date):
        raise ValueError(
            "second derivatives of a Bermudan are available by the initial state only, and need "
            "at least two steps before the first date. Change wrt or steps."
        )
    states = last.states[: len(problem.model.names)]
    flat = np.ptp(states, axis=1) <= 1e-4 * np.abs(states).max(axis=1)
    moving = probe.second_order - {"spot", "strike"}
    if (flat.any() and moving) or (flat[0] and probe.second_order):
        raise ValueError(
            f"{problem.model.names[flat.argmax()]} is not random here, so a recombined tree has no "
            f"second derivative by {', '.join(sorted(probe.second_order))}. Pass "
            "method=Sobol(2**16), or ask for first derivatives only with wrt."
        )
