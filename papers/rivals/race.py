"""Run every contender on every problem; then a table at one error, and a picture of all."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import cubature as cb
from papers._common import Loose, duration, ratio, table, timed
from papers._typed import typed_sabr
from papers.rivals import by_hand, with_diffrax, with_quantlib
from papers.rivals.problems import Attempt, Problem, frontier, problems

Curves = dict[str, list[Attempt]]

_OURS = "`price` or `greeks`"
_TYPED = "The same, typed in"
_BY_HAND = "`expectation`, by hand"
_LATTICE = "The same, on the lattice"
_GRIDS = "QuantLib, finite differences"
_SPECIAL = "QuantLib, special engine"
_ENGINES = {
    "heston": ("Fourier", (8, 16, 24, 32)),
    "asian": ("Choi's", (3, 5, 6, 7, 8, 10, 12, 15)),
}
_AMERICAN_ORDER = 1.25  # of the lattice, which allows for logarithms
_STYLES = {
    _OURS: "C0o-",
    _TYPED: "C0o:",
    _LATTICE: "C4D-",
    _BY_HAND: "C0P--",
    _GRIDS: "C1s-",
    _SPECIAL: "C1*--",
    "diffrax, Sobol points": "C2^-",
    "diffrax, random paths": "C2v:",
}


def _ours(problem: Problem, *models: Loose, scheme: Loose = None) -> list[Attempt]:
    """The first is at the problem's own tolerance, with nothing compiled beforehand.

    Each counts at the error that it reports, unless the true one is larger. Calls take the
    `models` in turn, so that none finds what the last one learnt of an equation's paths.
    """
    call: Callable[..., Loose] = cb.greeks if problem.greeks else cb.price
    sampled = isinstance(models[0], cb.MultiSABR)
    found = []
    turns = cycle(models)

    def solve(tol: float) -> Loose:
        return call(next(turns), *problem.posed[1:], tol=tol, scheme=scheme)

    jax.clear_caches()
    for factor in (1, 10, 3) if sampled or scheme else (1, 100, 10, 0.1):
        tol = factor * problem.tol
        run = timed(partial(solve, tol), 1 if sampled else 3, 0.5)
        got = run.result
        result, rows = (got.result, got.rows()) if problem.greeks else (got, None)
        labels, values, errors = zip(*rows or [("price", got.value, got.error)], strict=True)
        true = problem.error(dict(zip(labels, values, strict=True)))
        assert true <= tol or not got.converged or factor < 1, (problem.title, tol, true)
        error = max(true, problem.worst(dict(zip(labels, errors, strict=True))))
        error = min(error, tol) if got.converged and true <= tol else error
        settings = type(result.method).__name__
        settings += f", {result.steps} steps" * (settings != "Kolmogorov")
        found.append(Attempt(run.seconds, error, run.cpu_seconds, run.compile_seconds, settings))
    return found


def curves(name: str, problem: Problem) -> Curves:
    model, payoff, _ = problem.posed
    found = {_OURS: _ours(problem, model)}
    if name == "sabr":
        found[_TYPED] = _ours(problem, typed_sabr(model), typed_sabr(model, nudge=1e-14))
    if name == "basket":
        found[_BY_HAND] = by_hand.sobol(problem)
    if found[_OURS][0].settings == "Kolmogorov":
        found[_LATTICE] = _ours(problem, model, scheme=cb.Strang())
    if name == "american":
        found[_BY_HAND] = by_hand.lattice(problem, _AMERICAN_ORDER)
    if problem.shapes:
        found[_GRIDS] = with_quantlib.finite_differences(problem)
    if name in _ENGINES:
        found[_SPECIAL] = with_quantlib.special(problem, *_ENGINES[name])
    if not isinstance(payoff, cb.American):  # diffrax has paths, and no backward induction
        found |= with_diffrax.contenders(problem, found[_OURS][0].seconds)
    return found


def _rows(problem: Problem, found: Curves) -> Iterator[tuple[str, ...]]:
    """Each contender's quickest way to the tolerance, or else the closest that it came."""
    title = f"{problem.title}, to {problem.tol:.0e}"
    ours = found[_OURS][0].seconds
    for who, attempts in found.items():
        if "random" in who:
            continue
        if who in (_OURS, _TYPED, _LATTICE):  # the first attempt is the call with this `tol`
            attempts = attempts[:1]
        there = [a for a in attempts if a.error <= problem.tol]
        best = there[0] if there else attempts[-1]
        verdict = ratio(best.seconds / ours) if there else f"not there: {best.error:.1e}"
        times = map(duration, (best.seconds, best.cpu_seconds, best.seconds + best.compile_seconds))
        name = ("`greeks`" if problem.greeks else "`price`") if who == _OURS else who
        yield title, name, best.settings, *times, verdict
        title = ""


def _draw(every: list[tuple[Problem, Curves]], path: Path) -> None:
    figure = Figure(figsize=(11, 10), layout="constrained")
    lines = {}
    for (problem, found), axes in zip(every, figure.subplots(3, 3).flat, strict=False):
        for who, attempts in found.items():
            seconds, errors = zip(*(attempt[:2] for attempt in frontier(attempts)), strict=True)
            # No true value is known to better than this.
            shown = np.maximum(errors, problem.tol / 100)
            (lines[who],) = axes.loglog(seconds, shown, _STYLES[who], ms=4, lw=1.2)
        axes.axhline(problem.tol, color="grey", lw=0.8)
        axes.set(title=problem.title, ylim=(problem.tol / 150, 1e-2))
        axes.grid(alpha=0.2)
    figure.supxlabel("wall time in seconds, once compiled", fontsize=11)
    figure.supylabel("absolute error, at a spot of 1", fontsize=11)
    order = [who for who in _STYLES if who in lines]
    labels = [who.replace("`", "") for who in order]
    figure.legend([lines[who] for who in order], labels, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def main(folder: Path, pattern: str = "") -> None:
    every = []

    def rows() -> Iterator[tuple[str, ...]]:
        for name, problem in problems().items():
            if re.search(pattern, name):
                every.append((problem, curves(name, problem)))
                yield from _rows(*every[-1])

    header = "Problem", "Who", "With", "Wall", "CPU", "First call", "Wall over ours"
    table("rivals", header, rows())
    _draw(every, folder / "error-against-time.png")
