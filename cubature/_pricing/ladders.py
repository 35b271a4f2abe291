"""Which runs to make: step counts, and the method to use at each."""

from dataclasses import replace
from typing import Any

import numpy as np

from cubature._methods.base import Estimate, Method, Probe
from cubature._methods.grid import MAX_STEPS
from cubature._methods.problem import Problem
from cubature._methods.recombination import Recombination
from cubature._methods.sampling import Sobol
from cubature._methods.tree import Tree
from cubature._payoffs.base import Roughness, Struck

# Work is counted, not timed, so that a result does not depend on the machine.
BUDGET = 6e7  # in nodes of a recombined tree: about half a minute on two cores
_LEVEL_COST = 1e4
_PATH_COST = 0.0033  # of a sampled step or a leaf, which take d (d + 2) of these in d dimensions


def one_step_is_exact(problem: Problem) -> bool:
    path_free = not (problem.claim.averages or problem.exercises)
    return problem.traits.exact and problem.scheme.splits and path_free


def quadratures(problem: Problem) -> list[tuple[int, Tree]]:
    """Ever finer Gauss-Hermite rules, where one step is exact and leaves a smooth integrand."""
    claim, d = problem.claim, problem.model.noises
    smooth = isinstance(claim, Struck) or claim.roughness == Roughness.SMOOTH
    if not one_step_is_exact(problem) or not (smooth or (d == 1 and claim.located)):
        return []
    free = d - problem.smooth
    if not free:  # no normal is left to refine, so a second step checks the smoothing itself
        return [(2, Tree(64)), (1, Tree())]
    counts = (8, 12, 16, 24, 32, 48) if free > 2 else (24, 48, 96, 192)
    return [(1, Tree(n)) for n in counts if n**free <= 4e5]


def _heavy(problem: Problem) -> bool:
    """A Bermudan in three dimensions or more: slow to recombine, and Sobol cannot exercise."""
    return bool(problem.exercises) and problem.dim > 2


def _loosest(problem: Problem, probe: Probe) -> float:
    """Frequent exercise makes for small patches, but also for small kinks."""
    if not problem.exercises:
        return 0.03
    if _heavy(problem):
        return 2.0
    return 0.1 * np.clip(problem.exercises / 7, 1, 15) if probe == Probe() else 0.1


def first_method(problem: Problem, probe: Probe, tol: float, steps: Any) -> Method:
    """Recombination in low dimension, Sobol in high."""
    low = max(problem.dim, problem.model.noises) <= 3
    if not problem.exercises and (not low or (one_step_is_exact(problem) and steps is None)):
        return Sobol(2**16, replicates=16)
    # Fitted to the built-in models, whose errors fall about as the 3/4 power of the tolerance.
    tolerance = 1e-2 * (1e6 * tol / problem.model.size()) ** 1.3
    tolerance = np.clip(tolerance, 1e-5, _loosest(problem, probe))
    tolerance /= 20 if probe.second_order else 1 if probe == Probe() else 3
    tolerance /= 2 if problem.claim.shape else 1  # the worst of many strikes decides
    if problem.claim.averages and problem.dim == 3 and probe == Probe():
        return Recombination(float(f"{tolerance / 8:.1g}"), degree=3)  # 20 moments in place of 56
    return Recombination(float(f"{tolerance:.1g}"), degree=3 if _heavy(problem) else None)


def better_raw(problem: Problem, probe: Probe, method: Method) -> bool:
    """Whether a kink's last step costs a sampler more to smooth than it saves in noise."""
    plain = probe == Probe() and problem.claim.roughness == Roughness.KINK
    return plain and method.random and not one_step_is_exact(problem)


def first_levels(problem: Problem, method: Method, tol: float) -> int:
    """How many levels to start with. Those that will be needed anyway are best run side by side."""
    if problem.exercises or isinstance(method, Tree):
        return 2 if _heavy(problem) else 3
    relative = tol / problem.model.size() / (3 if problem.claim.shape else 1)
    return 4 if method.random else 4 + (relative < 5e-7) + (relative < 2e-7)


def step_counts(problem: Problem, probe: Probe, method: Method) -> list[Any]:
    dates = problem.dates or 1
    if one_step_is_exact(problem) and method.gaussian:
        return [1]
    if method.random:
        multiples = [2**k for k in range(13)]
    elif isinstance(method, Recombination):
        multiples = [1, *sorted(m * 2**j for m in (2, 3) for j in range(12))]
        least = 2 * dates if problem.exercises and probe.second_order else 3
        multiples = [k for k in multiples if k * dates >= least]
    else:
        multiples = list(range(1, 64))
    return [k * dates for k in multiples if k * dates <= MAX_STEPS]


def around(problem: Problem, probe: Probe, steps: Any) -> tuple[list[Any], Any]:
    """The named steps between two others, coarser if possible, that measure their error."""
    grid, dates = problem.grid(steps), problem.dates or 1
    named = grid.steps if np.ndim(steps) == 0 else tuple(grid.fractions * problem.maturity)
    least = 2 if problem.exercises and probe.second_order else 1
    halved = {max(grid.steps // dates // k, least) * dates for k in (2, 4)}
    coarser = sorted(k for k in halved if k < grid.steps)
    finer = [-(-grid.steps // dates) * dates * k for k in (2, 4)]
    return [*coarser, named, *finer][:3], named


def at_level(problem: Problem, method: Any, steps: int, adjustable: bool) -> Method:
    """The method for one of several levels."""
    if method.random:  # independent, so that the levels' errors add in squares
        return replace(method, seed=(method.seed + 7919 * steps) % 2**63)
    if isinstance(method, Recombination) and adjustable:  # its errors pile up, step by step
        share = min(1, max(12, 4 * (problem.dates or 1)) / steps)
        return replace(method, tolerance=float(f"{method.tolerance * share:.2g}"))
    return method


def sharper(method: Any, excess: float) -> tuple[Method, float]:
    """A method with less noise, and how many times more it costs."""
    if method.random:
        growth = 2 ** int(np.clip(np.ceil(np.log2(excess) * 1.2), 1, 3))
        return replace(method, samples=method.samples * growth), growth
    factor = 10 if excess < 8 else 100
    return replace(method, tolerance=float(f"{method.tolerance / factor:.3g}")), factor**0.25


def cost(problem: Problem, probe: Probe, steps: int, method: Method, estimate: Estimate) -> float:
    factor = 3.5 if probe != Probe() else 2.3 if problem.exercises else 1  # the backward pass
    if isinstance(method, Recombination):
        return factor * (estimate.paths + _LEVEL_COST * steps) * max(problem.dim - 1, 1)
    smoothing = problem.smooth * (20 if problem.axis is None else 10)
    per_path = ((steps if method.random else 1) + smoothing) * problem.dim * (problem.dim + 2)
    return factor * _PATH_COST * estimate.paths * per_path
