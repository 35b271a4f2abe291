"""QuantLib at its best: grids picked with the answer known, and extrapolated if that helps."""

from collections.abc import Iterator
from functools import cache, partial

import cubature as cb
from papers import _quantlib
from papers._common import Timing, timed
from papers._quantlib import Grid
from papers.rivals.problems import Attempt, Problem, Values, frontier, unlucky

_SIZES = 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256
_BUMP = 1e-3  # relative; central differences then leave under 1e-6
_LONGEST = {False: 0.7, True: 5.0}  # seconds for a price and for Greeks; then a ladder ends
_BRIEF = 0.1  # seconds; a shorter run is repeated, since noise would show


def _values(problem: Problem, grid: Grid) -> Values:
    """Heston's engine gives delta and gamma with the price. Other Greeks take two runs each."""
    model, payoff, maturity = problem.posed
    p = _quantlib.numbers(model)
    base = _quantlib.on_grid(p, payoff, maturity, grid)
    found = {"price": base.NPV()}
    if not problem.greeks:
        return found
    if isinstance(model, cb.Heston):
        found |= {"spot": base.delta(), "spot, spot": base.gamma()}
    p |= {"maturity": maturity, "strike": float(payoff.strike)}
    for key in p.keys() - found.keys():
        h = _quantlib.DAY if key == "maturity" else _BUMP * (abs(p[key]) or 1)
        up, down = (
            _quantlib.on_grid(q, cb.Call(q["strike"]), q["maturity"], grid).NPV()
            for q in (p | {key: p[key] + h}, p | {key: p[key] - h})
        )
        found[key] = (up - down) / (2 * h)
        if key == "spot":
            found["spot, spot"] = (up - 2 * found["price"] + down) / h**2
    return found


def _ladders(problem: Problem, shape: Grid) -> Iterator[list[Attempt]]:
    """Plain, and with Richardson's extrapolation of order 1 and 2 from a grid of half the size."""

    @cache
    def run(size: int) -> Timing[Values]:
        solve = partial(_values, problem, tuple(size * n for n in shape))
        once = timed(solve, repeats=0)
        return once if once.seconds > _BRIEF else timed(solve, repeats=2, at_least=0)

    def attempt(size: int, order: int) -> Attempt:
        runs = [run(size), *[run(size // 2)] * (order > 0)]
        values = runs[0].result
        coarse = runs[-1].result
        weight = 1 / (2**order - 1) if order else 0
        error = problem.error({k: v + weight * (v - coarse[k]) for k, v in values.items()})
        settings = "×".join(str(size * n) for n in shape) + ", extrapolated" * (order > 0)
        seconds = sum(r.seconds for r in runs)
        cpu = sum(r.cpu_seconds for r in runs)
        return Attempt(seconds, error, cpu, 0, settings)

    last = next((n for n in _SIZES if run(n).seconds > _LONGEST[problem.greeks]), _SIZES[-1])
    for order in (0, 1, 2):
        yield [attempt(size, order) for size in _SIZES if size <= last]


def finite_differences(problem: Problem) -> list[Attempt]:
    ladders = (ladder for shape in problem.shapes for ladder in _ladders(problem, shape))
    return frontier(attempt for ladder in ladders for attempt in unlucky(ladder))


def special(problem: Problem, engine: str, efforts: tuple[int, ...]) -> list[Attempt]:
    def attempt(effort: int) -> Attempt:
        run = timed(partial(_quantlib.special, *problem.posed, effort), repeats=2, at_least=0)
        error = problem.error({"price": run.result})
        return Attempt(run.seconds, error, run.cpu_seconds, 0, engine)

    return frontier(unlucky(map(attempt, efforts)))
