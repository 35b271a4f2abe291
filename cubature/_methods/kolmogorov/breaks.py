"""Put edges where a user's coefficients and payoff break or peak."""

from collections.abc import Sequence

import numpy as np

from cubature._graph import search
from cubature._graph.expression import TIME, Expr, Roughness
from cubature._graph.graph import Graph, marks_of
from cubature._methods.kolmogorov import scans
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.region import Line
from cubature._problem import landscape
from cubature._problem.parameters import moved, places, tables

FEW_KINKS = 3  # of the payoff, up to which they are edges; more would only crowd the mesh
_MOST_SWITCHES = 400, 40  # of the coefficients along an axis, by dimension
_MOST_PIECES = 64  # stretches of time that are examined, in some milliseconds each
# A parameter is nudged by this share, which takes a break past a point that is so close beside it.
_NUDGE = 1e-6
_BESIDE = 1e-11


def _times(equation: Equation, marks: Sequence[Expr]) -> np.ndarray:
    """The middles of the stretches of time, in each of which these may flip elsewhere."""
    middles = (equation.breaks[:-1] + equation.breaks[1:]) / 2
    count = _MOST_PIECES if any(TIME in mark.reads for mark in marks) else 1
    return middles[np.unique(np.linspace(0, len(middles) - 1, count).round().astype(int))]


def _require_still_jumps(equation: Equation, lines: Sequence[Line]) -> None:
    """A kink that misses the edges only slows convergence. A jump would spoil the error too."""
    function = equation.landscape
    low, high = np.array(
        [[0, equation.maturity], *(scans.inner_edges(a)[[0, -1]] for a in lines)]
    ).T
    jumps = [s for s in function.graph.state_breaks if s.roughness == Roughness.JUMP]
    for mark in marks_of(jumps):
        reason = ""
        is_restless = TIME in mark.reads and len(equation.breaks) > _MOST_PIECES + 1
        is_carried = equation.moving and 0 in mark.reads
        if is_restless or is_carried or Graph([mark]).varies_between_jumps(TIME):
            reason = "at places that move in time, or against a barrier"
        if len(mark.reads - {TIME}) > 1:
            reason = "on lines that are not along the axes"
        if reason and search.may_flip(function, mark, low, high):
            raise Unserved(f"the coefficients jump {reason}")


def _switches(equation: Equation, lines: Sequence[Line], i: int) -> np.ndarray:
    function = equation.landscape
    marks = [mark for mark in marks_of(function.graph.state_breaks) if i in mark.reads]
    most = _MOST_SWITCHES[equation.n - 1]
    centre = [line.centre for line in lines]
    try:
        found = [
            scans.flips(function, marks, np.array([t, *centre]), 1 + i, lines[i], most)
            for t in _times(equation, marks)
        ]
    except search.TooManyFlips:
        raise Unserved(f"the coefficients break at over {most} places") from None
    return np.unique(np.concatenate(found))


def fitted(equation: Equation, lines: Sequence[Line], to_payoff: bool) -> list[Line]:
    """With those edges. Without `to_payoff` the payoff's kinks stay inside their elements."""
    problem = equation.problem
    found = []
    roughness = min(problem.scheme.traits.roughness, problem.nature.roughness)
    if roughness == Roughness.JUMP:
        _require_still_jumps(equation, lines)
    around = equation.terminal.scan(lines)
    if problem.scheme.traits.typed_in or equation.costs:
        more = scans.around_peaks(equation.landscape, lines, equation.breaks)
        around = [np.append(*both) for both in zip(around, more, strict=True)]
    for i, (line, peaks) in enumerate(zip(lines, around, strict=True)):
        if roughness < Roughness.SMOOTH:
            equation.switches[i] = _switches(equation, lines, i)
        kinks = equation.terminal.kinks[i]
        carried = map(equation.carried, equation.walls)
        line = line.with_breaks(equation.switches[i]).with_edges(carried if i == 0 else ())
        line = line.with_edges(kinks if to_payoff and len(kinks) <= FEW_KINKS else ())
        found.append(line.with_edges(peaks, same=0.0).narrowed())
    walled = [side for side in equation.walls if not found[0].far[side]]
    quiet = [side for side in (0, 1) if found[-1].edges[-side] == found[-1].chart[side]]
    if equation.n > 1 and walled and quiet:
        return [found[0].cornered(walled), found[1].cornered(quiet)]
    return found


def moves_switches(equation: Equation, name: str, unit: np.ndarray, jumps_only: bool) -> bool:
    """Whether a change of this parameter moves a place where the coefficients break."""
    problem = equation.problem
    table, key = places(problem)[name][0]
    size = np.abs(unit * tables(problem)[table][key]).max() or 1
    before = equation.landscape
    after = landscape.coefficients(moved(problem, {name: _NUDGE * size * unit}))
    breaks = before.graph.state_breaks
    marks = marks_of(s for s in breaks if s.roughness == Roughness.JUMP or not jumps_only)
    for i, found in enumerate(equation.switches):
        beside = found + _BESIDE * (np.abs(found) + 1e-3) * np.array([[-1], [1]])
        for t in _times(equation, marks) if len(found) else ():
            points = search.on_line(np.append(t, equation.starts[0]), 1 + i, beside)
            if (before.values(points, marks) != after.values(points, marks)).any():
                return True
    return False
