"""Our methods as the rivals are run: settings picked with the answer known, and no error bar."""

from collections.abc import Iterator
from functools import cache, partial

import jax
import numpy as np

import cubature as cb
from papers._common import Loose, Timing, timed
from papers.rivals.problems import Attempt, Problem, frontier, unlucky

_LATTICES = (48, 12), (64, 16), (128, 16), (192, 24)
_STEPS = 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128


def sobol(problem: Problem) -> list[Attempt]:
    def levels(method: cb.Sobol) -> list[cb.Result]:
        return [cb.expectation(*problem.posed, steps=k, method=method) for k in (2, 4)]

    def attempts() -> Iterator[Attempt]:
        compiling = 0.0
        for samples in (2**n for n in range(13, 21)):
            run = partial(levels, cb.Sobol(samples, time_reversal=True))
            (coarse, fine), seconds, compiled, cpu = timed(run, repeats=1)
            compiling = compiling or compiled
            bias = (4 * fine.value - coarse.value) / 3 - problem.true["price"]
            error = float(np.hypot(bias, (4 * fine.stderr + coarse.stderr) / 3))
            yield Attempt(seconds, error, cpu, compiling, f"4 steps, {samples:,} points")

    jax.clear_caches()
    return frontier(attempts())


def lattice(problem: Problem, order: float) -> list[Attempt]:
    """Plain, and with Richardson's extrapolation of this order from half of the steps.

    No attempt counts as better than the one with the next more steps, or the next more nodes.
    """
    model, _, maturity = problem.posed

    @cache
    def run(nodes: tuple[int, int], steps: int) -> Timing[Loose]:
        settings: Loose = {"steps": steps, "method": cb.Lattice(nodes), "smooth": True}
        return timed(partial(cb.expectation, *problem.posed, **settings), repeats=2, at_least=0)

    def attempt(nodes: tuple[int, int], steps: int, extrapolated: bool) -> Attempt:
        runs = [run(nodes, steps), *[run(nodes, steps // 2)] * extrapolated]
        fine, coarse = (float(runs[i].result) * np.exp(-model.rate * maturity) for i in (0, -1))
        error = problem.error({"price": fine + (fine - coarse) / (2**order - 1)})
        settings = "×".join(map(str, (steps, *nodes))) + ", extrapolated" * extrapolated
        seconds = sum(r.seconds for r in runs)
        cpu = sum(r.cpu_seconds for r in runs)
        return Attempt(seconds, error, cpu, run(nodes, _STEPS[0]).compile_seconds, settings)

    jax.clear_caches()
    found = []
    for extrapolated in False, True:
        by_steps = (unlucky(attempt(n, k, extrapolated) for k in _STEPS) for n in _LATTICES)
        found += [each for by_nodes in zip(*by_steps, strict=True) for each in unlucky(by_nodes)]
    return frontier(found)
