"""Put edges where a user's coefficients and payoff break or peak."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cubature._graph.switches import Roughness
from cubature._methods.kolmogorov import coefficients, scans
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.programs import Program
from cubature._methods.kolmogorov.region import Line

FEW_KINKS = 3  # of the payoff, up to which they are edges; more would only crowd the mesh
_MOST_SWITCHES = 400, 40  # of the coefficients along an axis, by dimension
_MOMENTS = np.array([0.5, 0.113, 0.887])  # shares of a stretch of time, at which it is examined
_PIECES = 8  # stretches of time that are examined
_NUDGE, _BESIDE, _STEP = 1e-6, 1e-11, 1e-8  # relative: of a number, of a place, and a least jump


def _times(equation: Equation) -> np.ndarray:
    pieces = np.unique(np.linspace(0, len(equation.breaks) - 2, _PIECES).round().astype(int))
    first, last = equation.breaks[pieces, None], equation.breaks[pieces + 1, None]
    each = len(_MOMENTS) if equation.timed and len(pieces) < len(_MOMENTS) else 1
    return (first + (last - first) * _MOMENTS[:each]).ravel()


def _on_line(
    equation: Equation, program: Program, i: int, t: float, other: float, x: np.ndarray
) -> np.ndarray:
    return program(equation.inputs_at(t, np.where(np.arange(equation.n)[:, None] == i, x, other)))


def _alike(found: Sequence[np.ndarray]) -> bool:
    return all(len(a) == len(found[0]) and np.allclose(a, found[0], 1e-9, 1e-12) for a in found)


def _switches(equation: Equation, lines: Sequence[Line], i: int, jumps: bool) -> np.ndarray:
    """A kink that misses the edges only slows convergence. A jump would spoil the error too."""
    other, most = lines[i - 1], _MOST_SWITCHES[equation.n - 1]
    middles = other.chart.between(other.edges, np.array([0.5]))[[0, -1], 0]
    levels = [other.centre, *(middles if jumps and equation.n > 1 else ())]
    read = partial(_on_line, equation, Program(coefficients.marks, equation.tree), i)
    x, by_time = scans.places(lines[i], equation.n), []
    for t in _times(equation):
        found = [scans.switches(partial(read, t, level), x, most) for level in levels]
        if any(places is None for places in found):
            raise Unserved(f"the coefficients break at over {most} places")
        if not _alike(found):  # type: ignore[arg-type]
            raise Unserved("the coefficients jump on lines that are not along the axes")
        by_time += [places for places in found[:1] if places is not None]
    drifting = len(equation.breaks) == 2 and not _alike(by_time)
    if jumps and (drifting or (equation.moving and i == 0 and any(map(len, by_time)))):
        raise Unserved("the coefficients jump at places that move in time, or against a barrier")
    return np.unique(np.concatenate(by_time))


def _peaks(equation: Equation, lines: Sequence[Line], i: int) -> np.ndarray:
    read, x = partial(_on_line, equation, equation.program, i), scans.places(lines[i], equation.n)
    each = (partial(read, t, lines[i - 1].centre) for t in _times(equation))
    return np.concatenate([scans.around_peaks(values, lines[i], x) for values in each])


def fitted(equation: Equation, lines: Sequence[Line], to_payoff: bool) -> list[Line]:
    """With those edges. Without `to_payoff` the payoff's kinks stay inside their elements."""
    problem, found = equation.problem, []
    roughness = min(problem.scheme.traits.roughness, problem.nature.roughness)
    for i, (line, peaks) in enumerate(zip(lines, equation.terminal.scan(lines), strict=True)):
        if roughness < Roughness.SMOOTH:
            equation.switches[i] = _switches(equation, lines, i, roughness == Roughness.JUMP)
        if problem.scheme.traits.typed_in or equation.costs:
            peaks = np.append(peaks, _peaks(equation, lines, i))
        kinks, carried = equation.terminal.kinks[i], map(equation.carried, equation.walls)
        line = line.with_breaks(equation.switches[i]).with_edges(carried if i == 0 else ())
        line = line.with_edges(kinks if to_payoff and len(kinks) <= FEW_KINKS else ())
        found.append(line.with_edges(peaks).narrowed())
    walled = [side for side in equation.walls if not found[0].far[side]]
    quiet = [side for side in (0, 1) if found[-1].edges[-side] == found[-1].chart[side]]
    if equation.n > 1 and walled and quiet:
        return [found[0].cornered(walled), found[1].cornered(quiet)]
    return found


def moves_switches(equation: Equation, direction: np.ndarray, jumps_only: bool) -> bool:
    """Whether a change of the numbers moves a place where the coefficients break."""
    size = np.abs(equation.program.numbers[direction != 0]).max(initial=0) or 1
    marks, start = Program(coefficients.marks, equation.tree), equation.starts[0][:, None, None]
    for i, places in enumerate(equation.switches):
        beside = places + _BESIDE * (np.abs(places) + 1e-3) * np.array([[-1], [1]])
        x = np.where(np.arange(equation.n)[:, None, None] == i, beside, start)
        for t in _times(equation) if len(places) else ():
            inputs = equation.inputs_at(t, x)
            moved = (marks(inputs, _NUDGE * size * direction) != marks(inputs)).any(axis=(0, 1))
            left, right = equation.program(inputs).swapaxes(0, 1)
            steps = (np.abs(left - right) > _STEP * (np.abs(left) + 1e-2)).any(axis=0)
            if (moved & (steps | (not jumps_only))).any():
                return True
    return False
