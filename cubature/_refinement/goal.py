"""What a refinement is asked for, what it may spend, and what it answers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import Estimate, Readout, plain_readout
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem
from cubature._refinement import margins

# Work is counted, not timed, so that a result does not depend on the machine. Its unit is one child
# of a recombined tree in two dimensions. This much takes about half a minute on two cores.
USUAL_WORK = 6e7
# A thin feature may ask for so many steps. One that needs more is flagged at once.
_RESOLVING = 4096

# This maps a readout's values to their tolerances.
Tolerances = Callable[[np.ndarray], np.ndarray]


class Run(NamedTuple):
    grid: Grid
    method: AbstractMethod


class Feature(NamedTuple):
    """Something in the problem that is so thin along one coordinate that a method may miss it."""

    what: str
    axis: int
    # This is the state there, and perhaps the averages.
    place: np.ndarray
    time: float
    width: float
    # With so many steps, neither noise nor drift takes a path across it in one.
    steps: float
    # A path is on it with this chance at least.
    mass: float
    # Missing it may cost this share of the payoff's size, and this amount besides.
    share: float = 0.0
    amount: float = 0.0
    # A Brownian bridge accounts for it, whatever the steps.
    bridged: bool = False


@dataclass(frozen=True)
class Goal:
    """`allowed` maps a readout's values to their tolerances; `tol` is that of the price."""

    readout: Readout
    allowed: Tolerances
    tol: float
    # This is the scale of a price.
    size: float
    # Each comes with what missing it may cost.
    features: tuple[tuple[Feature, np.ndarray], ...] = ()
    # A sampled answer is allowed so many times the tolerances.
    sampled_slack: float = 1.0

    def scaled(self, factor: float) -> "Goal":
        """With so many times the tolerances, whatever the method."""
        allowed = self.allowed
        return replace(
            self, allowed=lambda v: factor * allowed(v), tol=factor * self.tol, sampled_slack=1.0
        )

    def worth_resolving(self) -> list[Feature]:
        """The features that matter at this tolerance, and that enough steps can be taken for."""
        matter = (
            feature for feature, cost in self.features if cost.max() > margins.SPARE * self.tol
        )
        return [feature for feature in matter if feature.steps <= _RESOLVING]

    def spread(self, values: np.ndarray, of_price: np.ndarray) -> np.ndarray:
        """A price that is this far off, for its tolerance, leaves its derivatives as doubtful."""
        own, others = np.split(self.allowed(values), [len(of_price)])
        return np.concatenate([of_price, np.max(of_price / own) * others])

    def rounding(self, values: np.ndarray) -> np.ndarray:
        return margins.ROUNDING * (np.abs(values) + self.allowed(0 * values) * self.size / self.tol)

    def excess(self, answer: "Answer") -> np.ndarray:
        """Each error over its tolerance, or zero where no more can or need be done."""
        allowed = answer.slack * self.allowed(answer.value)
        done = answer.error <= np.maximum(allowed, margins.HOPELESS * self.rounding(answer.value))
        return np.where(done, 0, answer.error / allowed)


def price_goal(problem: Problem, tol: float) -> Goal:
    return Goal(
        plain_readout(problem),
        lambda values: np.full(values.shape, tol),
        tol,
        problem.model.facts().size(),
    )


class Sight(NamedTuple):
    """How much of its error a method has seen for itself."""

    # Its own error covers all that it adds, within its reach.
    complete: bool
    # This is in standard deviations of the Brownian motion at the maturity.
    reach: float


@dataclass(frozen=True)
class Answer:
    # It is the one that was solved, with its scheme and its smoothing.
    problem: Problem
    value: np.ndarray
    error: np.ndarray
    # This is the method's part of the error, which more steps would not cure.
    own: np.ndarray
    stderr: np.ndarray
    order: np.ndarray
    # It is the finest, or the one that was named.
    run: Run
    estimate: Estimate
    sight: Sight
    # This says why it stopped, if it is short of its goal.
    obstacle: str = "rounding allows no more; raise tol"
    # It was allowed so many times the tolerances.
    slack: float = 1.0

    def raised(self, goal: Goal, error: np.ndarray, obstacle: str) -> "Answer":
        """With at least this error, whose obstacle takes the blame if it is the worst."""
        allowed = goal.allowed(self.value)
        worst = np.max(error / allowed) > np.max(self.error / allowed)
        raised = np.maximum(self.error, error)
        return replace(self, error=raised, obstacle=obstacle if worst else self.obstacle)


class Budget:
    """The work that one call has left, and the paths that it has taken."""

    def __init__(self, budget: float) -> None:
        self.left = budget * USUAL_WORK
        self.spent = 0.0
        self.paths = 0

    def spend(self, work: float, paths: int) -> None:
        self.left -= work
        self.spent += work
        self.paths += paths

    @contextmanager
    def sparing(self, share: float) -> Iterator[None]:
        """Keep this share of what is left for whatever follows the block."""
        kept = share * self.left
        self.left -= kept
        try:
            yield
        finally:
            self.left += kept
