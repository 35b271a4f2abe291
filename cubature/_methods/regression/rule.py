"""Paths from one date of exercise to the next, and the rule that is fitted on them.

A path's worth is its weight times its cash and its value, all in the money of time 0. The weight
holds a random discount, and the cash any running cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Numbers
from cubature._graph.function import Closure
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.execution import in_threads
from cubature._methods.paths.runners import PathArray, whole_problem
from cubature._methods.paths.simulation import Paths, Simulation
from cubature._methods.paths.whole import RandomNumbers, drawn_for
from cubature._methods.regression import basis
from cubature._methods.regression.basis import Frame, Outlook
from cubature._methods.sampling import PlainDraws
from cubature._problem.grid import Grid, StepRow
from cubature._problem.problem import Problem

# Directions of the scaled basis that are this much weaker than the strongest are left out.
_WEAKEST = 1e-12


class Seen(NamedTuple):
    """Some paths on a date."""

    x: Float[PathArray, "n paths"]
    weight: PathArray
    cash: PathArray
    # Exercise pays this much.
    now: PathArray

    def worth(self, value: PathArray) -> PathArray:
        return self.weight * (self.cash + value)


def _seen(problem: Problem, row: StepRow, paths: Paths) -> Seen:
    dynamics = Dynamics(problem)
    x, _ = dynamics.observe(paths.state)
    step = problem.step(row)
    # A state that has blown up must not pass for one that pays nothing.
    poison = 0 * x.sum(axis=0)
    now = problem.claim.value(x, x[:0])[0] * step.discount(step.end) * step.row.date + poison
    cash = paths.state[-1][1] if dynamics.pays else poison
    return Seen(x, paths.weight + poison, cash, now)


def stopped_worth(problem: Problem, row: StepRow, paths: Paths, share: Array) -> Array:
    """What paths add, if this share of each is exercised at the end of this step."""
    seen = _seen(problem, row, paths)
    return (share * seen.worth(seen.now))[None]


@dataclass(frozen=True)
class Stages:
    """A grid, cut at the dates of exercise. The last stage ends at the maturity."""

    simulation: Simulation
    grid: Grid
    steps: list[range]

    @classmethod
    def of(cls, simulation: Simulation, grid: Grid) -> "Stages":
        ends = 1 + np.flatnonzero(grid.columns.date + grid.columns.last)
        return cls(simulation, grid, list(map(range, [0, *ends[:-1]], ends)))

    def run_by(self, simulation: Simulation) -> "Stages":
        return replace(self, simulation=simulation)

    def last_row(self, stage: int) -> StepRow:
        return self.grid.intervals[self.steps[stage][-1]]  # type: ignore[no-any-return]

    def own_grid(self, stage: int) -> Grid:
        steps = self.steps[stage]
        fractions = self.grid.fractions[steps.start : steps.stop + 1]
        return Grid(fractions, self.grid.intervals[steps.start : steps.stop])

    def through(self, stage: int, paths: Paths, source: RandomNumbers, first: int = 0) -> Paths:
        """The source's numbers start with those of the step `first`."""
        for level in self.steps[stage]:
            drawn = drawn_for(self.simulation.demands[0], *source(level - first))
            paths = self.simulation.advance(self.grid.intervals[level], paths, drawn)
        return paths

    def followed(self, source: RandomNumbers) -> Iterator[Paths]:
        """At the end of each stage."""
        paths = self.simulation.start()
        for stage in range(len(self.steps)):
            paths = self.through(stage, paths, source)
            yield paths

    def seen(self, stage: int, paths: Paths) -> Seen:
        return self.simulation.run(_seen, whole_problem, self.last_row(stage))(paths)

    def all_seen(self, source: RandomNumbers) -> list[Seen]:
        return [self.seen(stage, paths) for stage, paths in enumerate(self.followed(source))]


class Fit(NamedTuple):
    outlook: Outlook
    weights: Numbers


@dataclass(frozen=True)
class Rule:
    stages: Stages
    # There is one for the end of each stage but the last.
    fits: list[Fit]
    # What the paths were paid under it has this deviation.
    spread: float

    def holding(self, stage: int, seen: Seen) -> np.ndarray:
        """The fitted value of holding on."""
        if stage == len(self.fits):
            return np.zeros(seen.x.shape[1])
        combined = self.stages.simulation.run(basis.combined, whole_problem, *self.fits[stage])
        return np.asarray(combined(seen.x))

    def worth(self, stage: int, seen: Seen) -> np.ndarray:
        return np.asarray(seen.worth(np.maximum(seen.now, self.holding(stage, seen))))

    def stops(self, all_seen: list[Seen], shifts: np.ndarray) -> np.ndarray:
        """[shift, path]: the stage after which each is exercised, if holding gains each shift."""
        found = np.full((len(shifts), all_seen[0].x.shape[1]), len(self.fits))
        for stage in reversed(range(len(self.fits))):
            seen = all_seen[stage]
            holding = self.holding(stage, seen) + shifts[:, None]
            found[_exercises(self.stages.simulation, seen, holding)] = stage
        return found


def _exercises(simulation: Simulation, seen: Seen, holding: np.ndarray) -> np.ndarray:
    """Only a running cost can make it right to exercise for nothing."""
    return np.asarray((seen.now >= holding) & ((seen.now > 0) | simulation.pays))


def _least_squares(blocks: list[np.ndarray], targets: list[np.ndarray]) -> np.ndarray:
    gram = sum(block @ block.T for block in blocks)
    moments = sum(block @ target for block, target in zip(blocks, targets, strict=True))
    if not (np.isfinite(gram).all() and np.isfinite(moments).all()):
        return np.full(len(blocks[0]), np.nan)
    sizes = np.sqrt(np.diag(gram))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return np.linalg.lstsq(gram / np.outer(sizes, sizes), moments / sizes, _WEAKEST)[0] / sizes


def fitted(stages: Stages, draws: PlainDraws, users: Closure | None) -> Rule:
    """Backwards over the dates, on what each path is paid under the rule for the later ones."""
    simulation = stages.simulation
    chunks = list(in_threads(lambda k: stages.all_seen(draws.source(k)), range(draws.chunks)))
    paid = [chunk[-1].worth(chunk[-1].now) for chunk in chunks]
    unit = np.hstack([seen.now for chunk in chunks for seen in chunk])
    fits: list[Fit] = []
    for stage in reversed(range(len(stages.steps) - 1)):
        each = [chunk[stage] for chunk in chunks]
        ahead = stages.own_grid(stage + 1)
        frame = Frame.of(np.hstack([seen.x for seen in each]), unit)
        outlook = Outlook(frame, ahead.intervals[0], np.ptp(ahead.fractions), users)  # type: ignore[arg-type]
        stacked = simulation.run(basis.stacked, whole_problem, outlook)
        blocks = list(map(np.asarray, in_threads(stacked, [seen.x for seen in each])))
        if users is not None and not all(np.isfinite(block).all() for block in blocks):
            raise ValueError("basis is NaN or infinite on some path. Make it finite on all.")
        # A path of no weight adds nothing, whatever its value.
        targets = [
            own / np.where(seen.weight == 0, 1.0, seen.weight) - seen.cash
            for own, seen in zip(paid, each, strict=True)
        ]
        weights = _least_squares(blocks, targets)
        paid = [
            np.where(_exercises(simulation, seen, weights @ block), seen.worth(seen.now), own)
            for own, seen, block in zip(paid, each, blocks, strict=True)
        ]
        fits.insert(0, Fit(outlook, weights))
    return Rule(stages, fits, float(np.hstack(paid).std()))
