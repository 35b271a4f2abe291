"""How a method gets finer, and how its own error is measured. Each method has its own subclass.

A policy keeps no state. What it decides depends on the runs that have been made and on the
tolerance, and on nothing else.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.paths import smoothing
from cubature._methods.paths.simulation import smoothing_line, work
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.extrapolation import Limit
from cubature._refinement.goal import Feature, Run, Sight, Tolerances

# These costs were measured on two cores. In n dimensions a sampled step or a leaf takes n (n + 2)
# times the first.
_PATH_COST = 0.0033
# A user's closed flows are guarded at every turn, and take so many times as long.
_TYPED_COST = 4
# A step with a barrier's bridge weight is worth so many.
_BRIDGE_COST = 4
# A pass with derivatives, and a pass forwards and then backwards, are worth so many plain ones.
_DERIVATIVE_COST = 3.5
_INDUCTION_COST = 2.3
# A stiff drift slows a step at most so many times, since the solver then loosens its grip.
_STIFFEST = 30

# From this share of the error on, more steps would only add to a method's noise.
NOISY = 0.35
# With so many paths on a feature, their scatter is a fair measure of their error.
_ENOUGH = 100


class Runs(Protocol):
    """Makes runs, and remembers them."""

    def __call__(self, wanted: Sequence[Run]) -> list[Estimate]: ...

    def known(self, run: Run) -> Estimate | None: ...

    def made(self) -> list[Run]: ...


class Levels(NamedTuple):
    # Each level cuts every piece between the grid's stops into so many steps.
    parts: list[int]
    # So many levels are run at first. Four are the fewest that can be extrapolated.
    first: int = 4


class OwnError(NamedTuple):
    """What a method adds to the scheme's bias."""

    # Its shape is (levels, quantities), and it is independent from one level to the next.
    noise: np.ndarray
    # So many times the noise count as error.
    cover: float
    # The noise is a standard error.
    random: bool = False
    # It is only the most that the noise may be.
    guessed: bool = False
    # All levels share this error, so extrapolation keeps it.
    common: np.ndarray | float = 0.0
    # This much may be missing, if the measurement was small by luck.
    doubt: np.ndarray | float = 0.0
    # The steps leave this, and no extrapolation removes it.
    bias: np.ndarray | float = 0.0
    # It was measured on this level.
    checked: Run | None = None
    # This gives the cause and the cure, where they say more than that the budget is spent.
    cause: str = ""


class Shortfall(NamedTuple):
    """How an answer misses its tolerance, in the quantity where that is worst."""

    levels: list[Run]
    own: OwnError
    worst: int
    # This is the error over the tolerance.
    excess: float
    # The method's own error is this share of it.
    share: float
    # This is the work that is left, over that of the dearest level.
    affordable: float
    # These are the tolerances of all the quantities.
    allowed: np.ndarray


class Advice(NamedTuple):
    # The method should be refined, and not the grid.
    finer: bool
    # Otherwise so many levels should be added.
    levels: int = 1
    # They cost so many times the dearest so far.
    growth: float = 2.0


class Finer(NamedTuple):
    method: AbstractMethod
    # It costs so many times more.
    growth: float
    # It is for this level only. With None it is for all.
    level: Run | None = None


def least_steps(problem: Problem, context: Context) -> float:
    """With fewer, a stiff drift erases each step's noise, and wrong levels agree."""
    if not problem.scheme.traits.typed_in:
        return 0.0
    return float(context.pilot(problem).stiffness * problem.maturity)


class Policy:
    """The defaults serve a method that integrates whole paths with Gaussian increments.

    Only an `adjustable` method's settings may be changed.
    """

    # Its increments are normal, and not the nodes of a rule.
    gaussian = True
    on_lattice = False
    # Its steps are the model's own factors, whose error is in even powers.
    symmetric = False
    # Levels run on a thread each, since one alone would leave cores idle.
    side_by_side = False
    # A finer method runs every level again, and not only the finest few.
    keeps_levels = True

    def __init__(
        self,
        method: AbstractMethod,
        problem: Problem,
        readout: Readout,
        adjustable: bool,
        context: Context,
    ) -> None:
        self.problem = problem
        self.readout = readout
        self.adjustable = adjustable
        self.context = context

    @cached_property
    def path_passes(self) -> int:
        """How many passes over the paths the readout takes."""
        found = self.readout.passes(self.problem, reversible=not self.problem.mean_field)
        if found is None:
            return 1
        return len(found.directions) + (prod(self.problem.shape) if found.moving else 0)

    @property
    def needs_no_steps(self) -> bool:
        """Whether the coarsest grid has no bias."""
        return self.problem.one_step_is_exact and self.gaussian

    def levels(self, pieces: int, tol: float) -> Levels:
        # Noise would hide the change between closer levels.
        return Levels([2**k for k in range(13)])

    def further(self, parts: int) -> list[int]:
        """Levels that could measure the error of a named one, where there are no coarser ones."""
        return [2 * parts, 4 * parts]

    def at_level(self, method: AbstractMethod, steps: int) -> AbstractMethod:
        """The method for one of several levels. Independent errors add in squares."""
        return method._independent(steps) or method

    def estimate(
        self, run: Run, runs: Runs, integrate: Callable[[AbstractMethod], Estimate]
    ) -> Estimate:
        """Make a run. `integrate` applies a method on its grid."""
        return integrate(run.method)

    def own_error(
        self, levels: list[Run], checked: list[Run], runs: Runs, allowed: Tolerances
    ) -> OwnError:
        """Any further runs that it takes should repeat some of the `checked` levels."""
        estimates = runs(levels)
        noise = np.array([estimate.stderr for estimate in estimates])
        if freedom := estimates[-1].freedom:
            from scipy.special import stdtrit

            return OwnError(noise, float(stdtrit(freedom, margins.CONFIDENCE)), random=True)
        run = checked[-1]
        if (finer := run.method.finer()) is None:
            return OwnError(noise, 0.0)
        coarse, fine = runs([run, Run(run.grid, finer)])
        return OwnError(noise, 0.0, common=margins.HALVED * np.abs(coarse.value - fine.value))

    def fitted(self, levels: list[Run], runs: Runs, own: OwnError) -> Limit | None:
        """A limit of its own, which counts where its error is less than Richardson's."""
        return None

    def sight(self, run: Run, estimate: Estimate) -> Sight:
        problem = self.problem
        measured = bool(estimate.freedom) or run.method.finer() is not None
        steps = run.grid.steps
        reach = -NormalDist().inv_cdf(1 / max(estimate.paths, 2))
        if problem.smooth:
            # A far end is most likely reached in even steps, and all but the last are sampled.
            evenly = reach * np.sqrt(steps / (steps - 1)) if steps > 1 else np.inf
            at_most = (reach * np.sqrt(steps - 1) + smoothed_reach(problem)) / np.sqrt(steps)
            reach = min(evenly, at_most)
        return Sight(measured, reach)

    def sees(self, feature: Feature, run: Run, estimate: Estimate) -> bool:
        """Whether the run resolves the feature, or else shows it in its own error."""
        sampled = estimate.paths * feature.mass >= _ENOUGH and not self.problem.smooth
        return feature.bridged or (
            run.grid.steps >= feature.steps and (sampled or not feature.amount)
        )

    def advice(self, short: Shortfall, runs: Runs) -> Advice:
        return Advice(short.share > NOISY)

    def finer(self, method: AbstractMethod, short: Shortfall, runs: Runs) -> Finer | None:
        """One whose own error would leave half of the tolerance to the steps, if there is one."""
        return None

    def cost(self, run: Run, paths: int | None) -> float:
        """That of a run which took so many paths, or the least that one will cost."""
        return path_cost(self, run, run.grid.steps) * (paths or 0)


def smoothed_reach(problem: Problem) -> float:
    return smoothing.reach(problem.claim, problem.one_step_is_exact)


def passes(policy: Policy) -> float:
    """The cost of the readout, over that of one pass forwards."""
    if policy.readout.differentiates:
        return _DERIVATIVE_COST
    return _INDUCTION_COST if policy.problem.needs_induction else 1.0


def solving(policy: Policy, run: Run) -> float:
    """The factor for flows that are solved. A stiff drift cuts each step into many."""
    if (cost := policy.problem.scheme.cost) == 1:
        return 1.0
    pieces = least_steps(policy.problem, policy.context) / run.grid.steps
    return cost * min(max(pieces, 1.0), _STIFFEST)


def path_cost(policy: Policy, run: Run, steps: int) -> float:
    """That of a path's last so many steps."""
    problem = policy.problem
    steps *= _BRIDGE_COST if problem.nature.mirrored else 1
    searching = 0
    if problem.smooth:
        searching, integrating = smoothing_line(problem).steps(problem.model.noises)
        steps += integrating
    typed = _TYPED_COST if problem.scheme.traits.typed_in else 1
    of_one = _PATH_COST * work(problem, 1) * max(solving(policy, run), typed)
    return of_one * policy.path_passes * (passes(policy) * steps + searching)
