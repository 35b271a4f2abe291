"""Refine until every quantity of a probe is within its tolerance, or the budget is spent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cubature._methods import execution
from cubature._methods.base import Estimate, Method, Probe, TooLarge
from cubature._methods.grid import MAX_STEPS
from cubature._methods.problem import Problem
from cubature._methods.recombination import Recombination
from cubature._methods.sampling import Sobol
from cubature._methods.tree import Tree
from cubature._payoffs.base import Roughness, Struck
from cubature._pricing import extrapolation, guards

# Work is counted, not timed, so that a result does not depend on the machine.
_BUDGET = 1.6e8  # in nodes of a recombined tree: about half a minute on two cores
_LEVEL_COST = 1e4
_PATH_COST = 0.03  # per coordinate of a sampled step or a leaf
_ROUNDING = 2e-14
_REPLICATES = 16
_LOOSER = 4  # the tolerance of the run that measures the recombination error


@dataclass(frozen=True)
class Answer:
    value: np.ndarray
    error: np.ndarray
    stderr: np.ndarray
    order: np.ndarray
    method: Method
    steps: int
    levels: tuple[Any, ...]


class Refiner:
    """`allowed` maps a probe's values to their tolerances."""

    def __init__(
        self,
        problem: Problem,
        probe: Probe,
        allowed: Callable[[np.ndarray], np.ndarray],
        tol: float,
        budget: float,
    ) -> None:
        self.problem, self.probe, self.allowed, self.tol = problem, probe, allowed, tol
        self.left, self.paths = budget * _BUDGET, 0
        self.obstacle = "the budget ran out; raise budget or tol"
        self.runs: dict[tuple[Any, Method], Estimate] = {}
        path_free = not (problem.claim.averages or problem.exercises)
        self.exact = problem.traits.exact and problem.scheme.splits and path_free

    def solve(self, steps: Any, method: Method | None) -> Answer:
        """Whatever is given is used as it is."""
        problem = self.problem
        if method is None and self.exact and steps is None:
            quick = self._by_quadrature()
            if quick is not None:
                return quick
        chosen = method
        if chosen is None:
            low = max(problem.dim, problem.model.noises) <= 3 and not (self.exact and steps is None)
            tolerance = float(f"{np.clip(1e4 * self.tol / problem.model.size(), 1e-5, 3e-2):.1g}")
            tolerance /= 30 if self.probe.second_order else 1 if self.probe == Probe() else 3
            chosen = (
                Recombination(tolerance) if low or problem.exercises else Sobol(2**16, _REPLICATES)
            )
        return self._climb(chosen, method is None, steps)

    def met(self, answer: Answer) -> bool:
        return bool((answer.error <= self.allowed(answer.value)).all())

    def _cost(self, steps: Any, method: Method, estimate: Estimate) -> float:
        count = self.problem.grid(steps).steps
        factor = 1 if self.probe == Probe() and not self.problem.exercises else 2
        if isinstance(method, Recombination):
            return factor * (estimate.paths + _LEVEL_COST * count)
        per_path = (count if method.random else 1) + 6 * self.problem.smooth
        return factor * _PATH_COST * estimate.paths * per_path * self.problem.dim

    def _run(self, wanted: Sequence[tuple[Any, Method]]) -> list[Estimate]:
        def one(key: tuple[Any, Method]) -> Estimate:
            estimate = guards.integrate(key[1], self.problem, self.problem.grid(key[0]), self.probe)
            return replace(
                estimate, value=np.asarray(estimate.value), stderr=np.asarray(estimate.stderr)
            )

        new = [key for key in wanted[::-1] if key not in self.runs]
        # The other methods use every core by themselves.
        mapping: Any = execution.in_threads if isinstance(wanted[0][1], Recombination) else map
        for key, estimate in zip(new, mapping(one, new), strict=True):
            self.runs[key] = estimate
            self.left -= self._cost(*key, estimate)
            self.paths += estimate.paths
        return [self.runs[key] for key in wanted]

    def _rounding(self, value: np.ndarray) -> np.ndarray:
        return _ROUNDING * (
            np.abs(value) + self.allowed(0 * value) * self.problem.model.size() / self.tol
        )

    def _by_quadrature(self) -> Answer | None:
        """One step is exact, so only the Gauss-Hermite rule needs refining."""
        claim, d = self.problem.claim, self.problem.model.noises
        if not (
            isinstance(claim, Struck)
            or claim.roughness == Roughness.SMOOTH
            or (d == 1 and claim.located)
        ):
            return None
        free = d - self.problem.smooth
        counts = [
            n for n in ((8, 12, 16, 24, 32, 48) if free > 2 else (24, 48, 96)) if n**free <= 4e5
        ]
        # With no normal left to refine, a second step checks the smoothing itself.
        rungs = [(1, Tree(n)) for n in counts] if free else [(2, Tree(64)), (1, Tree())]
        for coarse, fine in zip(rungs, rungs[1:], strict=False):
            before, after = self._run([coarse, fine])
            error = 2 * np.abs(after.value - before.value) + self._rounding(after.value)
            answer = Answer(after.value, error, after.stderr, error * np.nan, fine[1], 1, ())
            if self.met(answer) or (error <= 100 * self._rounding(after.value)).all():
                self.obstacle = "rounding allows no more; raise tol"
                return answer
        return None

    def _ladder(self, method: Method, steps: Any) -> list[Any]:
        dates = self.problem.dates or 1
        if steps is not None:
            return self._around(steps)
        if self.exact and method.random:
            return [1]
        if method.random:
            multiples = [2**k for k in range(13)]
        elif isinstance(method, Recombination):
            multiples = [
                k for k in sorted(m * 2**j for m in (2, 3) for j in range(12)) if k * dates >= 3
            ]
            multiples = [1] * (dates >= 4 and not self.probe.second_order) + multiples
        else:
            multiples = list(range(1, 64))
        return [k * dates for k in multiples if k * dates <= 3 * MAX_STEPS]

    def _around(self, steps: Any) -> list[Any]:
        """The named steps with two neighbours, coarser if possible, to estimate their error."""
        grid, dates = self.problem.grid(steps), self.problem.dates or 1
        named = grid.steps if np.ndim(steps) == 0 else tuple(grid.fractions * self.problem.maturity)
        least = 2 if self.problem.exercises and self.probe.second_order else 1
        counts = {max(grid.steps // dates // k, least) * dates for k in (2, 4)} - {grid.steps}
        counts = {k for k in counts if k < grid.steps}
        finer = [-(-grid.steps // dates) * dates * k for k in (2, 4)][: 2 - len(counts)]
        return [*sorted(counts), named, *finer]

    def _answer(
        self, rungs: list[Any], method: Method, free: bool, named: Any
    ) -> tuple[Answer, np.ndarray]:
        """The result of these rungs, and the part of its error that more steps would not cure."""
        problem, noise = self.problem, 0.0
        wanted = [(k, _for_level(method, free, k == named, problem.grid(k).steps)) for k in rungs]
        if isinstance(method, Recombination):
            check: Any = wanted[-2:][0] if named is None else wanted[rungs.index(named)]
            looser = check[0], replace(check[1], tolerance=_LOOSER * check[1].tolerance)
            self._run([*wanted[:-2], looser, *wanted[-2:]])
            noise = np.abs(self.runs[looser].value - self.runs[check].value)
        runs = self._run(wanted)
        counts = np.array([problem.grid(k).steps for k in rungs], dtype=float)
        values, stderr = (
            np.array([getattr(run, name) for run in runs]) for name in ("value", "stderr")
        )
        cover = _cover(runs[-1].freedom) if method.random else 0.0
        limit = extrapolation.limit(counts, values, stderr, problem.scheme.order, cover)
        at, value, bias, spread = -1, limit.value, limit.bias, limit.stderr
        if named is not None:
            at = rungs.index(named)
            value, bias, spread = values[at], bias + np.abs(values[at] - value), stderr[at]
        if (
            self.exact
            and method.random
            and problem.scheme.gaussian
            and not hasattr(method, "points")
        ):
            bias = 0 * value
        noise = noise + cover * spread
        error = bias + noise + self._rounding(value)
        return Answer(
            value,
            error,
            spread,
            limit.order,
            wanted[at][1] if free and not method.random else method,
            int(counts[at]),
            runs[at].levels,
        ), noise

    def _climb(self, method: Method, free: bool, steps: Any) -> Answer:
        ladder = self._ladder(method, steps)
        if steps is not None:
            named = next(
                k for k in ladder if self.problem.grid(k).steps == self.problem.grid(steps).steps
            )
            self.obstacle = "steps was given; raise it, or leave it out"
        else:
            named = None
        top = min(len(ladder), 3 if self.problem.exercises or isinstance(method, Tree) else 4)
        answer = None
        while True:
            before, window = self.left, ladder[max(top - 6, 0) : top]
            try:
                answer, noise = self._answer(window, method, free, named)
            except TooLarge as refusal:
                if answer is None and top > 1 and window[-1] != named:
                    ladder, top = ladder[: top - 1], top - 1
                    self.obstacle = str(refusal).rstrip(".")
                    continue
                if answer is None:
                    raise
                self.obstacle = str(refusal).rstrip(".")
                return answer
            allowed = self.allowed(answer.value)
            short = answer.error > np.maximum(allowed, 10 * self._rounding(answer.value))
            if not short.any():
                self.obstacle = "rounding allows no more; raise tol"
                return answer
            worst = np.argmax(np.where(short, answer.error / allowed, 0))
            excess, share = answer.error[worst] / allowed[worst], noise[worst] / answer.error[worst]
            costs = [self._cost(*key, run) for key, run in self.runs.items() if key[0] in window]
            if free and (share > 0.4 or (top == len(ladder) and share * excess > 0.5)):
                method, growth = _sharper(method, 2 * share * excess)
                if named is None and not method.random:
                    ladder, top = ladder[max(top - 4, 0) :], min(top, 4)
                needed = growth * 2.5 * max(costs)
            elif top < len(ladder) and share <= 0.6:
                more = (
                    2
                    if excess > 8
                    and isinstance(method, Recombination)
                    and self.left > 8 * max(costs)
                    else 1
                )
                top = min(top + more, len(ladder))
                needed = 0 if isinstance(method, Tree) else 2 * max(costs)
                if isinstance(method, Tree):
                    needed = (
                        (before - self.left)
                        * method.leaves(self.problem, 2)
                        / method.leaves(self.problem, 1)
                    )
            else:
                if share > 0.6:
                    self.obstacle = f"{method} is too coarse; refine it, or leave method out"
                return answer
            if needed > self.left:
                self.obstacle = "the budget ran out; raise budget or tol"
                return answer


def _cover(freedom: int) -> float:
    """Standard errors that hold the truth 99 times in 100."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.995))


def _for_level(method: Any, free: bool, named: bool, steps: int) -> Method:
    if method.random and not named:  # independent, so that the levels' errors add in squares
        return replace(method, seed=(method.seed + 7919 * steps) % 2**63)
    if isinstance(method, Recombination) and free:  # its errors pile up, step by step
        return replace(method, tolerance=float(f"{method.tolerance * min(1, 12 / steps):.2g}"))
    return method


def _sharper(method: Any, excess: float) -> tuple[Method, float]:
    """A method with less noise, and how many times more it costs."""
    if method.random:
        growth = 2 ** int(np.clip(np.ceil(np.log2(excess) * 1.2), 1, 3))
        return replace(method, samples=method.samples * growth), growth
    factor = 8 if excess < 8 else 64
    return replace(method, tolerance=float(f"{method.tolerance / factor:.3g}")), factor**0.3
