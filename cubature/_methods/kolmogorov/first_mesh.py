"""The mesh that refinement starts from. A round costs as much as the answer, so it should do."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cubature._methods.kolmogorov import breaks, survey
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.region import Line

# Deviations from the start to the first edge, for an accuracy of 1e-5. The check's error goes with
# the twelfth power of that. One dimension costs next to nothing, and an axis without kinks is easy.
_FIRST = 1.35
_ORDER = 12
_ALONE = 0.6
_SMOOTH = 2.0
_RINGS = np.cumsum(1.2 ** np.arange(12))  # the edges, in units of the first: tails need fewer
_BEYOND = 3.5  # deviations by which a far end lies beyond the mass that may be left out
_OUTER = 1.6  # times as far from the start as the last ring, at least, is a far end
_INNER = 0.6  # of the way from that ring to the end is its inner place
_CLEAR = 0.25  # of an element; a surveyed edge that is closer than this to another adds little
_STILL = 1e-12  # of a coordinate; if its paths spread by less, that is rounding
_MOST_BETWEEN = 16  # elements between the first start and the last
_STEADY = 64.0  # times as far as in the survey's first step does a steady drift go in all of them
_LEAP = 20.0  # times further from the start than its other edge, which an element may end
_LAYER = 8.0  # times variance / (2 drift), for the first edge beside a wall


def _ends(line: Line, paths: np.ndarray) -> list[float]:
    low = paths.min()
    high = paths.max()
    spare = (high - low) / 50  # so that no start is on a far end
    if spare <= _STILL * abs(low):
        spare = 1e-3 * (abs(low) or 1.0)
    first = line.edges[0]
    last = line.edges[-1]
    low = min(low, max(first - spare, (first + line.limits[0]) / 2))
    high = max(high, min(last + spare, (last + line.limits[1]) / 2))
    return [line.reaching(0, low), line.reaching(1, high)]


def _with_inner(line: Line, starts: np.ndarray, paths: np.ndarray) -> Line:
    """With an edge beyond these paths at each far end, and the end's inner place beyond that."""
    rings = _ends(replace(line, edges=starts, natural=(0, 1)), paths)
    inner = [*line.edges[[0, -1]]]
    for side in line.far_sides:
        outwards = 2 * side - 1
        y = line.chart.of(rings[side])
        start = y - outwards if starts[-side] in line.chart else line.chart.of(starts[-side])
        least = line.reaching(side, float(line.chart.back(start + _OUTER * (y - start))))
        if outwards * (least - line.edges[-side]) > 0:
            line = replace(line, edges=np.union1d(np.delete(line.edges, -side), least))
        inner[side] = line.edges[-side]
        if line.far[side]:
            inner[side] = float(line.chart.back(y + _INNER * (line.chart.of(inner[side]) - y)))
            line = line.with_edges([rings[side]], same=0.0)
    return replace(line, inner=(inner[0], inner[1]))


def _with_ring(line: Line, x: float, inner: float) -> Line:
    """With an edge at x, unless it is near another by the measure of the ring inside it."""
    distances = np.abs(line.chart.of(line.edges) - line.chart.of(x))
    width = abs(line.chart.of(x) - line.chart.of(inner)) if inner not in line.chart else 0.0
    return line.with_edges([x] * bool(distances.min() > min(_CLEAR * width, 1.0)))


def _graded(line: Line, early: float) -> Line:
    """With elements that widen by steps, from a multiple of the `early` reach to the far ends.

    Where the noise grows faster than the state, the survey leaps by many orders of magnitude. Mass
    could not leave the start for the nodes of so wide an element, so all degrees would agree.
    """
    if np.isfinite(line.chart).any() or not early > 0:
        return line  # a logarithm does not leap
    for side in (-1, 1):
        distances = side * (line.edges - line.centre)
        known = np.unique(np.maximum(distances, _STEADY * early))
        for near, far in zip(known, known[1:], strict=False):
            if far > _LEAP * near:
                new = np.geomspace(near, far, int(np.log(far / near) / np.log(_LEAP)) + 2)
                line = line.with_edges(line.centre + side * new[int(near in distances) : -1], 0.0)
    return line


def _between_starts(line: Line, starts: np.ndarray, first_ring: np.ndarray) -> Line:
    """Elements as wide as those beside them."""
    if starts[0] == starts[-1] or {*starts} & {*line.chart}:
        return line
    y = line.chart.of(starts)
    ring = line.chart.of(np.array([first_ring.min(), first_ring.max()]))
    count = np.clip(np.ptp(y) / max(ring[1] - y[1], y[0] - ring[0]), 1, _MOST_BETWEEN)
    return line.with_edges(line.chart.back(np.linspace(y[0], y[1], int(np.ceil(count)) + 1)))


def _natural(equation: Equation, i: int) -> tuple[int, ...]:
    """The sides of a coordinate where drift and noise both die out, and no path arrives."""
    found = []
    start = equation.starts[0]
    for side in np.flatnonzero(equation.ends.quiet[:, i] & np.isnan(equation.atoms[:, i])):
        bound = equation.ends.bounds[side, i]
        x = np.tile(start[:, None], 2)
        x[i] = bound + (1 - 2 * side) * (abs(start[i] - bound) or 1.0) * np.array([1e-10, 1e-6])
        close, further = np.abs(equation.at(0.0, x)[i])
        found += [int(side)] * bool(close <= further / 2)
    return tuple(found)


def _with_layers(equation: Equation, line: Line) -> Line:
    for side in equation.walls:
        x = np.append(line.limits[side], equation.starts[0, 1:])[:, None]
        rows = equation.at(equation.maturity / 2, x)[:, 0]
        beside = np.diff(line.edges)[-side]
        if (width := _LAYER * rows[equation.n] / abs(rows[0])) < beside / 3:
            line = line.with_edges(line.limits[side] + (1 - 2 * side) * width * np.array([3, 1]))
    return line


def surveyed(
    equation: Equation,
    starts: np.ndarray,
    maturity: float,
    accuracy: float,
    to_payoff: bool = False,
    sharpness: float = 1.0,
) -> list[Line]:
    """Where paths from these starts go in this time."""
    accuracy = float(np.clip(accuracy, 1e-13, 1e-4))
    n = equation.n
    tail = -NormalDist().inv_cdf(accuracy)
    first = _FIRST * (accuracy / 1e-5) ** (1 / _ORDER)
    kinked = equation.problem.claim.kinks.crossing
    scales = [_ALONE] if n == 1 else [1 if i == kinked else _SMOOTH for i in range(n)]
    rings = [np.append(r[r < tail - r[0]], tail) for r in first * np.outer(scales, _RINGS)]
    closer = 0.5 ** np.arange(np.log2(sharpness).round(), 0, -1)
    rings[kinked] = np.concatenate([rings[kinked][0] * closer, rings[kinked]])
    given = maturity, equation.charts, equation.limits, np.concatenate([*rings, [tail + _BEYOND]])
    starts = np.unique([starts.min(axis=0), starts.max(axis=0)], axis=0)
    paths = np.concatenate([survey.reach(equation.at, x, *given) for x in starts], -1)
    lines = []
    for i, kinks in enumerate(equation.terminal.kinks):
        line = Line(starts[:, i], equation.limits[:, i], equation.charts[i], starts[:, i].mean())
        if equation.settled:
            line = replace(line, natural=_natural(equation, i), reflecting=(0, 1))
        ends = np.array(_ends(line, paths[:, i]))
        line = replace(line, edges=ends, span=float(np.ptp(ends))).with_edges(starts[:, i])
        own = paths[:, i, len(rings[0]) * i :][:, : len(rings[i])]
        line = _with_inner(line, starts[:, i], own[:, -1])
        line = _between_starts(line, starts[:, i], own[:, 0])
        line = line.with_edges(kinks if to_payoff and len(kinks) <= breaks.FEW_KINKS else ())
        inner = starts[[0, -1], i]
        for ring in np.moveaxis(own, 1, 0)[:-1]:
            outer = np.array([ring.min(), ring.max()])
            for side in (0, 1):
                line = _with_ring(line, outer[side], inner[side])
            inner = outer
        line = _graded(line, np.ptp(own[:2, 0]))
        lines.append(_with_layers(equation, line) if i == 0 else line)
    return lines


def first_lines(
    equation: Equation, accuracy: float, to_payoff: bool, sharpness: float = 1.0
) -> list[Line]:
    """For about this relative accuracy. With `to_payoff`, a few kinks of it become edges.

    Around the start it is finer by the factor `sharpness`, for an early maturity or a gamma.
    """
    lines = surveyed(equation, equation.starts, equation.maturity, accuracy, to_payoff, sharpness)
    return breaks.fitted(equation, lines, to_payoff)
