"""Refine until every quantity of a probe is within its tolerance, or the budget is spent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cubature._core.tracing import replaced
from cubature._methods import execution
from cubature._methods.base import Estimate, Method, Probe, TooLarge
from cubature._methods.problem import Problem
from cubature._methods.recombination import Recombination
from cubature._methods.tree import Tree
from cubature._pricing import extrapolation, guards, ladders

Run = tuple[Any, Method]  # steps and a method

_ROUNDING = 2e-14
_LOOSER = 4
_NOISIER = 2 / 3  # recombination's errors grow as this power of its tolerance
_SPENT = "the budget ran out; raise budget or tol"
_ROUNDED = "rounding allows no more; raise tol"


@dataclass(frozen=True)
class Answer:
    value: np.ndarray
    error: np.ndarray
    noise: np.ndarray  # the part of the error that more steps would not cure
    stderr: np.ndarray
    order: np.ndarray
    method: Method
    steps: int
    levels: tuple[Any, ...] = ()
    obstacle: str = _ROUNDED  # why it stopped, if short of the tolerance


def _loosening(method: Method, other: Method) -> float:
    if isinstance(method, Recombination) and isinstance(other, Recombination):
        return other.tolerance / method.tolerance
    return 1.0


class Refiner:
    """`allowed` maps a probe's values to their tolerances; `tol` is that of the price."""

    def __init__(
        self,
        problem: Problem,
        probe: Probe,
        allowed: Callable[[np.ndarray], np.ndarray],
        tol: float,
        budget: float,
    ) -> None:
        self.problem, self.probe, self.allowed, self.tol = problem, probe, allowed, tol
        self.left = budget * ladders.BUDGET
        self.runs: dict[Run, Estimate] = {}

    def solve(self, steps: Any, method: Method | None) -> Answer:
        """Whatever is given is used as it is."""
        quick = self._by_quadrature() if method is None and steps is None else None
        if quick and not self._short(quick).any():
            return quick
        first = method or ladders.first_method(self.problem, self.probe, self.tol, steps)
        if method is None and ladders.better_raw(self.problem, self.probe, first):
            self.problem = replaced(self.problem, smooth=False)
        answer = self._climb(first, method is None, steps)
        if quick and self._short(quick).max() < self._short(answer).max():
            return replace(quick, obstacle=answer.obstacle)
        return answer

    def _count(self, steps: Any) -> int:
        return steps if isinstance(steps, int) else len(steps) - 1

    def _cost(self, run: Run) -> float:
        return ladders.cost(self.problem, self.probe, self._count(run[0]), run[1], self.runs[run])

    def _run(self, wanted: Sequence[Run]) -> list[Estimate]:
        def one(run: Run) -> Estimate:
            found = guards.integrate(run[1], self.problem, self.problem.grid(run[0]), self.probe)
            return replace(found, value=np.asarray(found.value), stderr=np.asarray(found.stderr))

        new = sorted(
            (run for run in wanted if run not in self.runs), key=lambda run: -self._count(run[0])
        )
        # The other methods use every core by themselves.
        mapping: Any = execution.in_threads if isinstance(wanted[0][1], Recombination) else map
        for run, estimate in zip(new, mapping(one, new), strict=True):
            self.runs[run] = estimate
            self.left -= self._cost(run)
        return [self.runs[run] for run in wanted]

    def _rounding(self, value: np.ndarray) -> np.ndarray:
        unit = self.allowed(0 * value) * self.problem.model.size() / self.tol
        return _ROUNDING * (np.abs(value) + unit)

    def _short(self, answer: Answer) -> np.ndarray:
        """Each error over its tolerance, or zero where no more can or need be done."""
        allowed = self.allowed(answer.value)
        done = answer.error <= np.maximum(allowed, 30 * self._rounding(answer.value))
        return np.where(done, 0, answer.error / allowed)

    def _by_quadrature(self) -> Answer | None:
        rungs, answer, earlier = ladders.quadratures(self.problem), None, np.zeros(1)
        for coarse, fine in zip(rungs, rungs[1:], strict=False):
            before, after = self._run([coarse, fine])
            change = np.abs(after.value - before.value)
            # A change far under the last one may be luck.
            error = 2 * np.maximum(change, earlier / 30) + self._rounding(after.value)
            answer = Answer(after.value, error, error, after.stderr, error * np.nan, fine[1], 1)
            if not self._short(answer).any():
                break
            earlier = change
        return answer

    def _looser(self, run: Run) -> Run | None:
        """The closest run so far with the same steps and a tolerance looser by one notch."""
        steps, method = run
        found = [m for s, m in self.runs if s == steps and 3 < _loosening(method, m) < 12]
        return (steps, min(found, key=lambda m: _loosening(method, m))) if found else None

    def _measure(
        self, wanted: list[Run], checked: list[Run]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The values, their noise, and how many times the noise counts as error.

        Recombination's noise shows against looser runs of two levels among `checked`.
        """
        extra: list[Run] = []
        if sum(self._looser(run) is not None for run in checked) < min(len(checked), 2):
            extra = [
                (steps, replace(method, tolerance=_LOOSER * method.tolerance))
                for steps, method in checked[-2:]
                if isinstance(method, Recombination) and not self._looser((steps, method))
            ]
        runs = self._run([*wanted, *extra])[: len(wanted)]
        values, noise = np.array([r.value for r in runs]), np.array([r.stderr for r in runs])
        pairs = [(run, looser) for run in checked if (looser := self._looser(run))][-2:]
        if pairs:
            changes = [
                (self.runs[a].value - self.runs[b].value) / _loosening(a[1], b[1]) ** _NOISIER
                for a, b in pairs
            ]
            growth = (self._count(checked[-1][0]) / self._count(pairs[-1][0][0])) ** 1.5
            return values, noise + growth * np.sqrt(np.mean(np.square(changes), axis=0)), 2.0
        if not runs[-1].freedom:
            return values, noise, 0.0
        from scipy.special import stdtrit

        return values, noise, float(stdtrit(runs[-1].freedom, 0.995))

    def _answer(self, rungs: list[Any], method: Method, free: bool, named: Any) -> Answer:
        counts = [self._count(steps) for steps in rungs]
        wanted: list[Run] = [
            (
                steps,
                method if steps == named else ladders.at_level(self.problem, method, count, free),
            )
            for steps, count in zip(rungs, counts, strict=True)
        ]
        at = -1 if named is None else rungs.index(named)
        values, noise, cover = self._measure(
            wanted, wanted[-4:-1] if named is None else [wanted[at]]
        )
        smile = np.size(getattr(self.problem.claim, "strike", 0))
        scheme = self.problem.scheme
        boundary = self.problem.model.boundary_order() if scheme.splits else np.inf
        limit = extrapolation.limit(
            np.array(counts, float), values, noise, scheme.order, cover, smile, boundary
        )
        value, bias, spread = limit.value, limit.bias, limit.stderr
        if named is not None:
            value, bias, spread = values[at], bias + np.abs(values[at] - value), noise[at]
        if ladders.one_step_is_exact(self.problem) and method.gaussian:
            bias = 0 * value
        return Answer(
            value,
            bias + cover * spread + self._rounding(value),
            cover * spread,
            spread * method.random,
            limit.order,
            method if method.random else wanted[at][1],
            counts[at],
            self.runs[wanted[at]].levels,
        )

    def _climb(self, method: Method, free: bool, steps: Any) -> Answer:
        """Add steps while bias dominates; sharpen the method, if `free`, while noise does."""
        ladder, named = ladders.step_counts(self.problem, self.probe, method), None
        if steps is not None:
            ladder, named = ladders.around(self.problem, self.probe, steps)
        top = min(len(ladder), ladders.first_levels(self.problem, method, self.tol))
        answer, refused = None, ""
        while True:
            window = ladder[max(top - 6, 0) : top]
            try:
                answer = self._answer(window, method, free, named)
            except TooLarge as refusal:
                refused = str(refusal).rstrip(".")
                if answer is not None:
                    return replace(answer, obstacle=refused)
                if top == 1 or window[-1] == named:
                    raise
                ladder, top = ladder[: top - 1], top - 1
                continue
            short = self._short(answer)
            if not short.any():
                return answer
            worst = short.argmax()
            excess, share = short[worst], answer.noise[worst] / answer.error[worst]
            latest = max(self._cost(run) for run in self.runs if run[0] in window)
            # Sharpening runs every level again, so one more level is cheaper while it can suffice.
            noisy = share > 0.35 and (method.random or share * excess > 0.65)
            if free and (noisy or (top == len(ladder) and share * excess > 0.5)):
                method, growth = ladders.sharper(method, 2 * share * excess)
                if not method.random:  # the coarsest levels are not worth doing again
                    ladder, top = ladder[max(top - 5, 0) :], min(top, 5)
                needed = 2 * growth * latest
            elif share > 0.7 and not free:
                return replace(
                    answer, obstacle=f"{method} is too coarse; refine it, or leave it out"
                )
            elif top == len(ladder):
                reason = "steps was given; raise it, or leave it out" if named else refused
                return replace(answer, obstacle=reason or "no finer level exists; raise tol")
            elif isinstance(method, Tree):
                top, needed = (
                    top + 1,
                    latest * method.leaves(self.problem, 2) / method.leaves(self.problem, 1),
                )
            else:
                twice = excess > 30 and not method.random and self.left > 10 * latest
                top, needed = min(top + 1 + twice, len(ladder)), 2 * latest
            if needed > self.left:
                return replace(answer, obstacle=_SPENT)
