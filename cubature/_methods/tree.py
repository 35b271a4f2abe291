"""The exact tree: the method `Tree`, which visits every leaf, depth first, in constant memory.

A linear problem is a sum over the leaves. It is cut into chunks, which may run anywhere. A problem
with decisions or a driver needs the value of every node, and is solved by backward induction.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from math import log10
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.compilation import kernel
from cubature._core.noise import Rule
from cubature._core.types import Numbers
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, Tally, TooLarge, WithZ
from cubature._methods.paths import execution, induction, mean_field
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.rules import rules
from cubature._methods.paths.runners import PathArray, parts_of, whole_problem
from cubature._methods.paths.simulation import (
    Drawn,
    Paths,
    Simulation,
    Sums,
    branching,
    last_values,
    leaf_cost,
    summed_over_paths,
)
from cubature._methods.paths.smoothing import NODE_COUNT
from cubature._problem.advice import other_methods
from cubature._problem.grid import Grid
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem, bare, with_flows
from trees import Walk

# The nodes for every normal, or those of each.
PointCounts: TypeAlias = int | tuple[int, ...]

# The weights of a longer Gauss-Hermite rule underflow.
MAX_POINTS = 200
# This many cheap leaves are made at a time: enough to hide a call's cost, and within the cache.
_LEAVES = 2**16
# A chunk has at least this many nodes before its last step, so that its calls cost little.
_LEAST_NODES = 128
# A mean field holds a whole level. With derivatives and copies, this many numbers are a gigabyte.
_MOST_HELD = 5_000_000


@dataclass(frozen=True)
class Tree(AbstractMethod):
    """The exact expectation of the discrete scheme: every leaf, in constant memory.

    Each normal becomes `points` Gauss-Hermite nodes; a tuple gives each its own count. `sparse`
    uses a degree-5 rule instead, with far fewer nodes than 3^d. Trees of over `max_leaves` leaves
    are refused.
    """

    points: int | tuple[int, ...] = 3
    _: KW_ONLY
    sparse: bool = False
    max_leaves: int = 4_000_000_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _checked_points(self.points))
        max_leaves = checks.whole("max_leaves", self.max_leaves, 1, 2**62)
        object.__setattr__(self, "max_leaves", max_leaves)
        if checks.flag("sparse", self.sparse) and self.points != 3:
            raise ValueError(
                f"points is {self.points}, but the sparse rule is fixed. Leave it out."
            )

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        levels = _Levels.of(problem, self.points, self.sparse, grid.intervals)
        levels = replace(levels, roots=self._first_level(problem))
        self._require_small(problem, levels)
        if not problem.needs_induction:
            (value,), tally = self._by_leaves(problem, levels, readout, context)
            return Estimate(value, np.zeros(value.shape), levels.leaves, tally=tally)
        value = self._by_induction(problem, levels, readout, context)
        tally = None
        # Induction keeps no path's past, so the steps for edges are counted on the bare tree.
        if problem.scheme.edge_share is None and not context.traced:
            tally = self._estimate(bare(problem), grid, Readout(), context).tally
        return Estimate(value, np.zeros(value.shape), levels.leaves, tally=tally)

    def _require_small(self, problem: Problem, levels: "_Levels") -> None:
        branches = levels.rule.size
        steps = len(levels.rows)
        if levels.leaves > self.max_leaves:
            raise TooLarge(
                f"the tree has {_shown(levels.leaves)} leaves ({branches:,} branches, {steps} "
                f"steps), and max_leaves is {self.max_leaves:,}. Use "
                f"{other_methods(problem, 'Tree')}, or raise it with Tree(max_leaves=...)."
            )
        if problem.mean_field and levels.root_count * branches**steps * problem.dim > _MOST_HELD:
            raise TooLarge(
                f"the tree has {branches**steps:,} leaves, and a mean field must hold them "
                f"all, in at most {_MOST_HELD:,} numbers. Use {other_methods(problem)}."
            )

    def _by_leaves(
        self, problem: Problem, levels: "_Levels", readout: Readout, context: Context
    ) -> execution.Totals:
        nodes = max(levels.most // levels.last.size, _LEAST_NODES)
        walk = Walk.plan(levels.rule.size, levels.final, nodes)
        if execution.fuses(problem, readout, levels.steps, context):
            job = _FusedChunk(self.points, self.sparse, walk)
            return execution.fused(job, problem, levels.rows, context, walk.chunks)
        reading = execution.Reading.of(problem, readout, levels.steps)
        if problem.mean_field:
            return execution.from_host(partial(_by_levels, levels), reading, context, 1)
        chunks = walk.chunks * -(-levels.root_count // _roots_at_once(walk))
        return execution.from_host(partial(_chunk, levels, walk), reading, context, chunks)

    def _by_induction(
        self, problem: Problem, levels: "_Levels", readout: Readout, context: Context
    ) -> Numbers:
        if problem.nature.driven:
            context.require_numbers("a BSDE on a Tree", "Use derivatives or greeks.")
        elif execution.fuses(problem, readout, levels.steps, context):
            return _fused_induction(self.points, self.sparse, problem, levels.rows)
        root_value = partial(_root_value, levels, isinstance(readout, WithZ))
        reading = execution.Reading.of(problem, readout, levels.steps)
        return execution.from_host(root_value, reading, context, 1).groups[0]

    def _takes_law(self, problem: Problem, readout: Readout) -> bool:
        return not problem.needs_induction

    def _first_level(self, problem: Problem) -> Cloud | None:
        law = problem.initial
        return None if law is None else law.rule(int(np.max(self.points)))

    def _with_flows(self, problem: Problem) -> Problem:
        return with_flows(problem, exact=True)

    def _points(self, problem: Problem) -> str:
        return self._rule(problem).shown()

    def _rule(self, problem: Problem) -> Rule:
        return rules(problem, self.points, self.sparse)[0]


def _checked_points(points: int | Sequence[int]) -> PointCounts:
    if isinstance(points, tuple | list):
        return tuple(checks.whole("points", n, 1, MAX_POINTS) for n in points)
    return checks.whole("points", points, 1, MAX_POINTS)


def _shown(count: int) -> str:
    """A whole number for a message. It may be too large for a float."""
    digits = log10(count)
    if digits < 19:
        return f"{count:,}"
    return f"about {10 ** (digits % 1):.1f}e+{int(digits)}"


@dataclass(frozen=True)
class _Levels:
    """The shape of one tree. It holds nothing of the model, so it can go to another process."""

    # These are the branches of an ordinary step, and those of the last.
    rule: Rule
    last: Rule
    # There is a `StepRow` for each step.
    rows: Numbers
    # So many leaves are made at a time.
    most: int
    smooth: bool
    # These are the nodes of an initial law.
    roots: Cloud | None = None

    @classmethod
    def of(cls, problem: Problem, points: PointCounts, sparse: bool, rows: Numbers) -> "_Levels":
        rule, last = rules(problem, points, sparse)
        return cls(rule, last, rows, max(_LEAVES // leaf_cost(problem), 1), problem.smooth)

    @property
    def final(self) -> int:
        """The level that the last step leaves."""
        return len(self.rows) - 1

    @property
    def root_count(self) -> int:
        return 1 if self.roots is None else len(self.roots.weights)

    @property
    def leaves(self) -> int:
        return self.root_count * self.rule.size**self.final * self.last.size

    @property
    def steps(self) -> int:
        """About so many are taken in all."""
        return self.leaves * (1 + NODE_COUNT if self.smooth else 1)

    def at_once(self, level: int) -> int:
        """How many nodes of a level may branch together."""
        rule = self.last if level == self.final else self.rule
        return max(self.most // rule.size, 1)


# The sum over the leaves.


def _leaf_sums(levels: _Levels, simulation: Simulation, level: int, nodes: Paths) -> Sums:
    """The sum of the weighted leaves below these nodes of a level."""
    row = levels.rows[level]

    def of_part(nodes: Paths) -> Sums:
        if level < levels.final:
            children = simulation.children(levels.rule, row, nodes)
            return _leaf_sums(levels, simulation, level + 1, children)
        paid = simulation.last_values(levels.last, row, nodes, levels.most)
        return Sums(summed_over_paths(paid), simulation.tally(row, nodes, paid))

    parts = map(of_part, parts_of(nodes, levels.at_once(level)))
    return reduce(partial(jax.tree.map, np.add), parts)


def _roots_at_once(walk: Walk) -> int:
    """Stems belong to one root. A tree that is too small to have any shares its chunk."""
    return _LEAST_NODES if walk.depth == walk.shared else 1


def _chunk(levels: _Levels, walk: Walk, numbers: range, simulation: Simulation) -> Sums:
    """Follow one chunk's stems down from the root, and add up all that hangs on them."""
    rule = levels.rule
    stem_length = walk.depth - walk.shared
    block, number = divmod(numbers[0], walk.chunks)
    width = _roots_at_once(walk)
    roots = levels.roots and levels.roots.some(slice(block * width, (block + 1) * width))
    first = number * walk.stems
    stems = np.arange(first, min(first + walk.stems, rule.size**stem_length))
    paths = simulation.start(tallied=True, cloud=roots)
    for level in range(stem_length):
        # A stem's branches are the digits of its number.
        digits = stems // rule.size ** (stem_length - 1 - level) % rule.size
        choice, weight = rule.branches(digits)
        drawn = Drawn.of(rule.noise(choice))
        paths = simulation.advance(levels.rows[level], paths.times(weight), drawn, rule.points)
    return _leaf_sums(levels, simulation, stem_length, paths)


@dataclass(frozen=True)
class _FusedChunk:
    """The same as `_chunk`, inside one program that serves every chunk."""

    points: PointCounts
    sparse: bool
    walk: Walk

    def __call__(self, problem: Problem, rows: Array, number: Array) -> Sums:
        rule, last = rules(problem, self.points, self.sparse)
        root = Dynamics(problem).start()
        state, weight = self.walk.chunk(branching(problem, rule, rows), root, number)
        paid = last_values(problem, last, rows[-1], state) * weight[None]
        tally = Simulation.inline(problem).tally(rows[-1], Paths(state, weight), paid)
        return Sums(paid.sum(axis=1), tally)


def _by_levels(levels: _Levels, numbers: range, simulation: Simulation) -> Sums:
    """The one chunk of a mean field, whose every level must be known before the next."""
    rule = levels.rule
    paths = simulation.start(tallied=True, cloud=levels.roots)
    for row in levels.rows[:-1]:
        paths = mean_field.for_tree(simulation, rule, row, paths).children(rule, row, paths)
    coupled = mean_field.for_tree(simulation, rule, levels.rows[-1], paths)
    return _leaf_sums(levels, coupled, levels.final, paths)


# Backward induction, from the host or inside a program.


def _node_values(levels: _Levels, simulation: Simulation, level: int, nodes: Paths) -> PathArray:
    """The values of these nodes of a level, whatever led to them."""

    def of_part(nodes: Paths) -> PathArray:
        row = levels.rows[level]
        if level == levels.final and not simulation.has_driver:
            return simulation.last_values(levels.last, row, nodes, levels.most)
        children = simulation.children(levels.rule, row, nodes)
        smoothed = None
        if level < levels.final:
            held = _node_values(levels, simulation, level + 1, children)
        else:
            held = simulation.run(induction.bsde_at_maturity, whole_problem)(children.state)
            if simulation.line is not None:
                smoothed = simulation.last_values(levels.last, row, nodes, levels.most)
        return induction.stepped_back(
            simulation, levels.rule, row, nodes.state, children, held, smoothed
        )

    opened = simulation.opened(simulation.stored(nodes))
    return simulation.run.in_parts(of_part, opened, levels.at_once(level))


def _root_value(levels: _Levels, with_z: bool, numbers: range, simulation: Simulation) -> Sums:
    """The one chunk of an induction."""
    values = _node_values(levels, simulation, 0, simulation.start())
    wanted = slice(None)
    if simulation.has_driver:
        values = simulation.run(induction.bsde_reported, whole_problem)(values)
        wanted = slice(None) if with_z else slice(1)
    return Sums(jax.tree.map(lambda a: a[wanted], values), np.zeros(len(Tally._fields)))


@kernel(static=2)
def _fused_induction(points: PointCounts, sparse: bool, problem: Problem, rows: Array) -> Array:
    levels = _Levels.of(problem, points, sparse, rows)
    return _root_value(levels, False, range(1), Simulation.inline(problem)).values[:, 0]
