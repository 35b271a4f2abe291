"""The mesh that refinement starts from, laid over a survey of where the paths go.

A round of refinement costs as much as the answer, so the first mesh is meant to meet the tolerance
by itself. Refinement mends whatever it gets wrong.

The survey pushes a few paths outwards, each so that it stays a given number of deviations from the
middle of the law if the equation is linear. The drift's own rate is taken exponentially, so a stiff
one needs no more steps. It reads the table that the solve needs anyway, and so compiles nothing.
The lattice's survey of a typed-in equation would add some three seconds to a first answer.
"""

from dataclasses import replace
from itertools import pairwise
from statistics import NormalDist

import numpy as np
from scipy.special import exprel

from cubature._methods.kolmogorov import breaks
from cubature._methods.kolmogorov.coefficients import COVARIANCE
from cubature._methods.kolmogorov.elements import END, INWARD, OUTWARD, SIDES, LogChart
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.partition import Partition

# The survey takes so many steps, and in two dimensions it pushes in so many directions. It need
# only be right to a fraction of an element.
_STEPS = 8
_DIRECTIONS = 12

# A logarithm moves by at most this in a step, since noise over distance is no guide beyond it.
_MOST_MOVE = 1.5

# A path is not followed beyond so many times its first step. A drift goes no further than that,
# but a path may explode.
_FURTHEST = 1e7

# A mesh is laid for a relative accuracy between these. Rounding allows no better one, and a rougher
# mesh would save next to nothing.
BEST_ACCURACY = 1e-13
WORST_ACCURACY = 1e-4

# The first edge lies so many deviations from the start for this accuracy, and the check's error
# goes with this power of that distance.
_FIRST_RING = 1.35
_AT_ACCURACY = 1e-5
_ORDER = 12

# That distance is multiplied by the first of these in one dimension, which costs next to nothing,
# and by the second along an axis without kinks, which is easy.
_IN_ONE_DIMENSION = 0.6
_WITHOUT_KINKS = 2.0

# The edges, or *rings*, lie at these multiples of the first. They widen, since tails matter less.
_RINGS = np.cumsum(1.2 ** np.arange(12))

# A far end lies so many deviations beyond the last ring, and at least so many times as far from the
# start. Its inner place is at this share of the way out from that ring. So even an end that is
# drawn in leaves out less mass than the accuracy allows.
_BEYOND = 3.5
_OUTER = 1.6
_INNER = 0.6

# A surveyed edge that is closer than this share of an element to another adds little.
CLEAR = 0.25

# If paths spread by less than this share of a coordinate, that is rounding.
_STILL = 1e-12

# At most so many elements lie between the first start and the last, before any refinement.
_MOST_BETWEEN = 16

# A steady drift goes this many times as far in all of the survey's steps as in the first.
_STEADY = float(_STEPS**2)

# Beyond that, an element ends at most this many times further from the start than it begins.
_LEAP = 20.0

# The first edge beside a wall lies within so many of the layers a / b that a drift makes there.
_LAYER = 8.0


# The survey


def _slope_steps(
    x: np.ndarray, half_variance: np.ndarray, h: float, limits: np.ndarray
) -> np.ndarray:
    """The drift may jump, so its slope is taken over a step of the noise, inside the limits."""
    low, high = limits[:, :, None, None]
    step = np.sqrt(2 * half_variance * h) + 1e-6 * np.abs(x) + 1e-12
    return np.where(x + step < high, step, -np.minimum(step, (x - low) / 2))


def _moved(
    chart: LogChart, x: np.ndarray, drift: np.ndarray, shock: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """One coordinate after a step, in which the noise acts in the chart."""
    # The drift goes at most nine tenths of the way to a bound.
    x = np.clip(x + drift, (x + 9 * chart.low) / 10, (x + 9 * chart.high) / 10)
    if chart.is_linear:
        return x + shock
    slope = 1 / (x - chart.low + 1e-100) + 1 / (chart.high - x + 1e-100)
    away_from_bound = np.where(x - chart.low < chart.high - x, 1, -1)
    ito = away_from_bound * np.minimum(variance * slope**2, np.abs(shock * slope) / 2)
    return chart.back(chart.of(x) + np.clip(shock * slope - ito, -_MOST_MOVE, _MOST_MOVE))


def _pushed_paths(
    equation: BackwardEquation, start: np.ndarray, maturity: float, radii: np.ndarray
) -> np.ndarray:
    """[time, coordinate, radius, direction], for paths that keep so many deviations out."""
    n = equation.dim
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    directions = np.array([np.cos(angles), np.sin(angles)] if n > 1 else [[1, -1]])
    pushes = radii[:, None] * directions[:, None]
    # The table is read at each path, and a step from it along each coordinate.
    offsets = np.eye(n, n + 1, 1)[..., None, None]

    x = start[:, None, None] + 0 * pushes
    found = [x]
    half_variance = np.abs(equation.at(0.0, x)[n : 2 * n])
    # This is the deviation that a noise of size 1 would have left so far.
    spread = np.zeros(pushes.shape)
    for t, later in pairwise(maturity * np.linspace(0, 1, _STEPS + 1) ** 2):
        h = later - t
        steps = _slope_steps(x, half_variance, h, equation.limits)
        table = equation.at(t + h / 2, x[:, None] + offsets * steps[:, None])
        drift = table[:n, 0]
        half_variance = np.maximum(table[n : 2 * n, 0], 0)
        own_slope = (table[range(n), range(1, n + 1)] - drift) / steps
        growth = np.minimum(np.nan_to_num(own_slope * h), _MOST_MOVE)

        correlated = pushes.copy()
        if n > 1:
            # An explicit step would pump an oscillation up, so that takes the trapezoidal rule.
            cross = np.nan_to_num((table[[0, 1], [2, 1]] - drift) / steps[::-1] * h / 2)
            cross = np.where(cross.prod(axis=0) < 0, cross, 0.0)
            drift = (drift + cross * drift[::-1]) / (1 - cross.prod(axis=0))
            rho = table[COVARIANCE, 0] / (2 * np.sqrt(half_variance[0] * half_variance[1]))
            rho = np.clip(np.nan_to_num(rho), -1, 1)
            correlated[1] = rho * pushes[0] + np.sqrt(1 - rho**2) * pushes[1]

        # The shock adds what the drift does not, of the way out to the new spread.
        new_spread = np.sqrt(spread**2 * np.exp(2 * growth) + h * exprel(2 * growth))
        shock = correlated * np.sqrt(2 * half_variance) * (new_spread - spread * np.exp(growth))
        spread = new_spread
        drifted = drift * h * exprel(growth)
        variance = half_variance * h * exprel(2 * growth)
        each = map(_moved, equation.charts, x, drifted, shock, variance)
        moved = np.clip(list(each), *equation.limits[:, :, None, None])
        x = np.where(np.isfinite(moved), moved, x)
        found.append(x)

    first_step = np.ptp(found[:2], axis=(0, 2, 3))
    room = np.where(first_step > 0, _FURTHEST * first_step, np.inf)[:, None, None]
    return np.clip(found, found[0] - room, found[0] + room)


# The edges of one axis


def _ends(partition: Partition, paths: np.ndarray) -> list[float]:
    """Ends that hold these paths, and the present edges with some room to spare."""
    low = paths.min()
    high = paths.max()
    # No start may lie on a far end.
    spare = (high - low) / 50
    if spare <= _STILL * abs(low):
        spare = 1e-3 * (abs(low) or 1.0)
    first = partition.end(0)
    last = partition.end(1)
    low = min(low, max(first - spare, (first + partition.limits[0]) / 2))
    high = max(high, min(last + spare, (last + partition.limits[1]) / 2))
    return [partition.reaching(0, low), partition.reaching(1, high)]


def _with_last_ring(partition: Partition, starts: np.ndarray, paths: np.ndarray) -> Partition:
    """With an edge beyond these paths at each far end, and the end's inner place beyond that."""
    chart = partition.chart
    rings = _ends(replace(partition, edges=starts, natural=SIDES), paths)
    inner = [partition.end(side) for side in SIDES]
    for side in partition.far_sides:
        y_ring = chart.of(rings[side])
        start = starts[END[side]]
        y_start = y_ring + INWARD[side] if start in chart else chart.of(start)
        least = partition.reaching(side, float(chart.back(y_start + _OUTER * (y_ring - y_start))))
        if OUTWARD[side] * (least - partition.end(side)) > 0:
            others = np.delete(partition.edges, END[side])
            partition = replace(partition, edges=np.union1d(others, least))
        inner[side] = partition.end(side)
        if partition.is_far(side):
            inner[side] = float(chart.back(y_ring + _INNER * (chart.of(inner[side]) - y_ring)))
            partition = partition.with_edges([rings[side]], same=0.0)
    return replace(partition, inner=(inner[0], inner[1]))


def _between_starts(partition: Partition, starts: np.ndarray, first_ring: np.ndarray) -> Partition:
    """With elements as wide as those beside them."""
    chart = partition.chart
    if starts[0] == starts[-1] or any(start in chart for start in starts):
        return partition
    low, high = chart.of(starts)
    beside = max(chart.of(first_ring.max()) - high, low - chart.of(first_ring.min()))
    count = int(np.ceil(np.clip((high - low) / beside, 1, _MOST_BETWEEN)))
    return partition.with_edges(chart.back(np.linspace(low, high, count + 1)))


def _with_rings(partition: Partition, starts: np.ndarray, paths: np.ndarray) -> Partition:
    """With edges where paths[:, ring] reach, unless they are near others for that ring's width."""
    chart = partition.chart
    inner = starts[0], starts[-1]
    for ring in np.moveaxis(paths, 1, 0):
        outer = ring.min(), ring.max()
        for x, before in zip(outer, inner, strict=True):
            width = 0.0 if before in chart else abs(chart.of(x) - chart.of(before))
            if np.abs(chart.of(partition.edges) - chart.of(x)).min() > min(CLEAR * width, 1.0):
                partition = partition.with_edges([x])
        inner = outer
    return partition


def _graded(partition: Partition, first_step: float) -> Partition:
    """With elements that widen by steps, from a multiple of the survey's first step to the ends.

    Where the noise grows faster than the state, the survey leaps by many orders of magnitude. Mass
    could not leave the start for the nodes of so wide an element, so all degrees would agree. In a
    logarithmic chart it does not leap.
    """
    if not (partition.chart.is_linear and first_step > 0):
        return partition
    for outward in OUTWARD:
        distances = outward * (partition.edges - partition.centre)
        for near, far in pairwise(np.unique(np.maximum(distances, _STEADY * first_step))):
            if far > _LEAP * near:
                new = np.geomspace(near, far, int(np.log(far / near) / np.log(_LEAP)) + 2)
                new = new[1:-1] if near in distances else new[:-1]
                partition = partition.with_edges(partition.centre + outward * new, same=0.0)
    return partition


def _with_wall_layers(equation: BackwardEquation, partition: Partition) -> Partition:
    for side in equation.walls:
        wall = partition.limits[side]
        read = equation.along(equation.maturity / 2, equation.starts[0])
        drift, half_variance = read(np.array([wall]))[:, 0]
        width = _LAYER * half_variance / abs(drift)
        if 3 * width < np.diff(partition.edges)[END[side]]:
            partition = partition.with_edges(wall + INWARD[side] * width * np.array([3, 1]))
    return partition


def _natural_sides(equation: BackwardEquation, i: int) -> tuple[int, ...]:
    """The sides of a coordinate where drift and noise both die out, and no path arrives."""
    found = []
    start = equation.starts[0]
    for side in SIDES:
        if equation.ends.quiet[side, i] and not equation.has_atom(i, side):
            bound = equation.ends.bounds[side, i]
            x = bound + INWARD[side] * (abs(start[i] - bound) or 1.0) * np.array([1e-10, 1e-6])
            close, further = np.abs(equation.along(0.0, start, i)(x)[0])
            if close <= further / 2:
                found.append(side)
    return tuple(found)


def _ring_radii(equation: BackwardEquation, accuracy: float, sharpness: float) -> list[np.ndarray]:
    """For each axis, in deviations. The last ring leaves out as much mass as the accuracy."""
    last = -NormalDist().inv_cdf(accuracy)
    first = _FIRST_RING * (accuracy / _AT_ACCURACY) ** (1 / _ORDER)
    kinked = equation.problem.claim.kinks.crossing
    found = []
    for i in range(equation.dim):
        scale = 1.0 if i == kinked else _WITHOUT_KINKS
        radii = first * ((scale if equation.dim > 1 else _IN_ONE_DIMENSION) * _RINGS)
        found.append(np.append(radii[radii < last - radii[0]], last))
    closer = 0.5 ** np.arange(np.log2(sharpness).round(), 0, -1)
    found[kinked] = np.concatenate([found[kinked][0] * closer, found[kinked]])
    return found


def surveyed(
    equation: BackwardEquation,
    starts: np.ndarray,
    maturity: float,
    accuracy: float,
    *,
    to_kinks: bool = False,
    sharpness: float = 1.0,
    endless: bool = False,
) -> list[Partition]:
    """Where paths from these starts go in this time.

    If time is `endless` in truth, far ends reflect and no natural end is reached. Else either would
    keep all the mass at last.
    """
    accuracy = float(np.clip(accuracy, BEST_ACCURACY, WORST_ACCURACY))
    radii = _ring_radii(equation, accuracy, sharpness)
    all_radii = np.concatenate([*radii, [radii[0][-1] + _BEYOND]])
    corners = np.unique([starts.min(axis=0), starts.max(axis=0)], axis=0)
    paths = np.concatenate([_pushed_paths(equation, x, maturity, all_radii) for x in corners], -1)

    found = []
    for i in range(equation.dim):
        own_starts = corners[:, i]
        skipped = sum(len(each) for each in radii[:i])
        rings = paths[:, i, skipped : skipped + len(radii[i])]
        partition = Partition(
            own_starts, equation.limits[:, i], equation.charts[i], own_starts.mean()
        )
        if endless:
            partition = replace(partition, natural=_natural_sides(equation, i), reflecting=SIDES)
        ends = np.array(_ends(partition, paths[:, i]))
        partition = replace(partition, edges=ends, span=float(np.ptp(ends))).with_edges(own_starts)
        partition = _with_last_ring(partition, own_starts, rings[:, -1])
        partition = _between_starts(partition, own_starts, rings[:, 0])
        # Strikes come before the rings, so that a ring beside one gives way.
        kinks = equation.payoff.known_kinks
        if to_kinks and kinks is not None and len(kinks[i]) <= breaks.FEW_KINKS:
            partition = partition.with_edges(kinks[i])
        partition = _with_rings(partition, own_starts, rings[:, :-1])
        partition = _graded(partition, np.ptp(rings[:2, 0]))
        found.append(_with_wall_layers(equation, partition) if i == 0 else partition)
    return found


def first_partitions(
    equation: BackwardEquation, accuracy: float, to_kinks: bool, sharpness: float
) -> list[Partition]:
    """For about this relative accuracy. With `to_kinks`, a few kinks of the payoff become edges.

    Around the start it is finer by the factor `sharpness`, for an early maturity or a gamma.
    """
    starts = equation.starts
    partitions = surveyed(
        equation, starts, equation.maturity, accuracy, to_kinks=to_kinks, sharpness=sharpness
    )
    return breaks.fitted(equation, partitions, to_kinks)
