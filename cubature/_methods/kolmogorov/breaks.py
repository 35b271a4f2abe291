"""Find where a user's coefficients and payoff break or peak, and put edges there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cubature._graph import search
from cubature._graph.expression import TIME, Expr, Roughness
from cubature._graph.graph import Graph, Landscape, marks_of
from cubature._graph.peaks import Peak, thin_peaks
from cubature._methods.kolmogorov.elements import END, INWARD, SIDES
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.partition import Partition
from cubature._problem import landscape
from cubature._problem.parameters import moved, places, tables

# Up to so many kinks of the payoff become edges. More would only crowd the mesh, since the
# projection serves a kink inside an element too.
FEW_KINKS = 3

# The payoff may have so many kinks along an axis, each of which adds a piece to its quadrature.
_MOST_KINKS = 400

# By dimension, the coefficients may break at so many places of an axis. Each takes an edge, and in
# two dimensions forty on both axes fill the largest mesh.
_MOST_SWITCHES = {1: 400, 2: 40}

# So many stretches of time are examined, in some milliseconds each.
_MOST_PIECES = 64

# A parameter is nudged by the first share of itself. A break that moves with it then passes a point
# that lies the second share of its place beside it, while rounding alone would not.
_NUDGE = 1e-6
_BESIDE = 1e-11

# A search stops short of an end by these shares of the last element and of the end's own size,
# which keeps it clear of rounding.
_OFF_END = 1e-9
_OFF_PLACE = 2e-11

# A peak needs edges if it is thinner than this share of its element. The coarser of two degrees has
# a node on anything wider.
_THIN = 0.1

# A peak that is thinner than this share of its place and its element cannot hold an element.
_POINTLIKE = 1e-11

# A payoff's peak gets so many looks, each 128 times closer than the last. The first already finds
# the top of a true peak, so one that grows this many times higher after that is a pole.
_LOOKS = 3
_LOOKED_AT = np.linspace(-1, 1, 257)
_UNBOUNDED = 10.0

# Edges lie at so many widths from a peak's top. They widen by steps, since its tails may be heavy.
_AROUND = np.append([1.0, 3.0], 3 * 8.0 ** np.arange(1, 14))


def _searched_edges(partition: Partition) -> np.ndarray:
    """Its edges, but just short of the ends, where a function may be guarded or undefined."""
    edges = partition.edges.copy()
    widths = np.diff(edges)
    for side, end in enumerate(END):
        edges[end] += INWARD[side] * (_OFF_END * widths[end] + _OFF_PLACE * abs(edges[end]))
    return edges


def _flips(
    function: Landscape,
    marks: Sequence[Expr],
    through: np.ndarray,
    axis: int,
    partition: Partition,
    most: int,
) -> np.ndarray:
    """The places along one input at which the marks change. Those apart by rounding are one."""
    edges = _searched_edges(partition)
    found = np.sort(search.flips(function, marks, through, axis, edges, 2 * most))
    rounding = 1e-12 * (np.abs(found) + 1e-3 * np.ptp(partition.edges))
    return found[np.diff(found, prepend=-np.inf) > rounding]


def _thin_peaks(
    function: Landscape, partitions: Sequence[Partition], times: np.ndarray | None = None
) -> list[Peak]:
    """With `times`, the function reads (t, x). The peaks' axes and places are those of x alone."""
    first_input = 0 if times is None else 1
    edges = dict(enumerate(map(_searched_edges, partitions), first_input))
    widest = {axis: _THIN * np.diff(each).max() for axis, each in edges.items()}
    middle = [partition.centre for partition in partitions]
    if times is not None:
        edges[0] = times
        middle.insert(0, times[-1] / 2)
    return [
        peak._replace(axis=peak.axis - first_input, place=peak.place[first_input:])
        for peak in thin_peaks(function.with_factors(), np.array(middle), edges, widest)
    ]


def _width_at(partition: Partition, x: float) -> float:
    return np.diff(partition.edges)[np.searchsorted(partition.edges, x) - 1]


def _is_pointlike(peak: Peak, partition: Partition) -> bool:
    place = peak.place[peak.axis]
    return peak.width < _POINTLIKE * (abs(place) + _width_at(partition, place))


def _around(peaks: Sequence[Peak], partitions: Sequence[Partition]) -> list[list[float]]:
    """For each axis, edges that resolve these."""
    found: list[list[float]] = [[] for _ in partitions]
    tops: list[list[float]] = [[] for _ in partitions]
    for peak in peaks:
        i = peak.axis
        place = peak.place[i]
        element = _width_at(partitions[i], place)
        is_known = any(abs(top - place) < peak.width / 2 for top in tops[i])
        if _is_pointlike(peak, partitions[i]):
            found[i].append(place)
        elif peak.width < _THIN * element and not is_known:
            tops[i].append(place)
            distances = peak.width * _AROUND[peak.width * _AROUND < element / 2]
            found[i] += [place, *(place - distances), *(place + distances)]
    return found


# The payoff


def _kinks(equation: BackwardEquation, partitions: Sequence[Partition]) -> list[np.ndarray]:
    claim = equation.problem.claim
    if equation.payoff.known_kinks is not None:
        return equation.payoff.known_kinks
    if claim.kinks.roughness == Roughness.SMOOTH:
        return [np.zeros(0) for _ in partitions]
    sides = landscape.sides(claim, equation.dim)
    centre = np.array([partition.centre for partition in partitions])
    try:
        found = [
            _flips(sides, sides.graph.outputs, centre, i, partition, _MOST_KINKS)
            for i, partition in enumerate(partitions)
        ]
    except search.TooManyFlips:
        raise Unserved(f"the payoff has over {_MOST_KINKS} kinks") from None
    # The search finds any place to its last digit but zero, which it misses by the rounding of its
    # element. An edge at zero would then leave a sliver beside the kink.
    for kinks, partition in zip(found, partitions, strict=True):
        if partition.end(0) < 0 < partition.end(1):
            kinks[np.abs(kinks) < np.finfo(float).eps * _width_at(partition, 0.0)] = 0.0
    return found


def _is_unbounded(function: Landscape, peak: Peak) -> bool:
    """Whether it keeps growing under closer looks, as 1 / x does beside what seemed its top."""
    middle = peak.place[peak.axis]
    radius = peak.width
    sizes = []
    for _ in range(_LOOKS):
        x = middle + radius * _LOOKED_AT
        values = np.abs(function.values(search.on_line(peak.place, peak.axis, x)))
        values = np.where(np.isfinite(values), values, 0.0).max(axis=1)
        sizes.append(values.max())
        middle = x[values.argmax()]
        radius = x[1] - x[0]
    return bool(sizes[-1] > _UNBOUNDED * sizes[0])


def _payoff_peaks(
    equation: BackwardEquation, partitions: Sequence[Partition], kinks: Sequence[np.ndarray]
) -> list[list[float]]:
    if equation.payoff.known_kinks is not None:
        return [[] for _ in partitions]
    function = landscape.payoff(equation.problem.claim, equation.dim)
    peaks = _thin_peaks(function, partitions)
    for k, peak in enumerate(peaks):
        place = peak.place[peak.axis]
        if not peak.switched:
            if _is_pointlike(peak, partitions[peak.axis]) or _is_unbounded(function, peak):
                raise Unserved(
                    f"the payoff has a pole near {place:.6g}, or a peak that is as thin as rounding"
                )
        elif _is_pointlike(peak, partitions[peak.axis]) and len(kinks[peak.axis]):
            # It is a pole, which the payoff's own rule integrates. It must get no second edge.
            kink = kinks[peak.axis][np.abs(kinks[peak.axis] - place).argmin()]
            if abs(kink - place) < peak.width:
                peaks[k] = peak._replace(place=search.on_line(peak.place, peak.axis, kink))
    return _around(peaks, partitions)


# The coefficients


def _times(equation: BackwardEquation, marks: Sequence[Expr]) -> np.ndarray:
    """The middles of the stretches of time, in each of which these may flip elsewhere."""
    middles = (equation.times[:-1] + equation.times[1:]) / 2
    count = _MOST_PIECES if any(TIME in mark.reads for mark in marks) else 1
    return middles[np.unique(np.linspace(0, len(middles) - 1, count).round().astype(int))]


def _require_still_jumps(equation: BackwardEquation, partitions: Sequence[Partition]) -> None:
    """A kink that misses the edges only slows convergence. A jump would spoil the error too."""
    function = equation.landscape
    spans = [_searched_edges(partition)[[0, -1]] for partition in partitions]
    low, high = np.transpose([[0, equation.maturity], *spans])
    jumps = [each for each in function.graph.state_breaks if each.roughness == Roughness.JUMP]
    for mark in marks_of(jumps):
        is_restless = TIME in mark.reads and len(equation.times) > _MOST_PIECES + 1
        is_carried = equation.walls_move and 0 in mark.reads
        if len(mark.reads - {TIME}) > 1:
            where = "on lines that are not along the axes"
        elif is_restless or is_carried or Graph([mark]).varies_between_jumps(TIME):
            where = "at places that move in time, or against a barrier"
        else:
            continue
        if search.may_flip(function, mark, low, high):
            raise Unserved(f"the coefficients jump {where}")


def _switches(equation: BackwardEquation, partitions: Sequence[Partition]) -> list[np.ndarray]:
    """Where the coefficients break, along each axis."""
    problem = equation.problem
    roughness = min(problem.scheme.traits.roughness, problem.nature.roughness)
    if roughness == Roughness.SMOOTH:
        return [np.zeros(0) for _ in partitions]
    if roughness == Roughness.JUMP:
        _require_still_jumps(equation, partitions)

    function = equation.landscape
    most = _MOST_SWITCHES[equation.dim]
    centre = [partition.centre for partition in partitions]
    found = []
    for i, partition in enumerate(partitions):
        marks = [mark for mark in marks_of(function.graph.state_breaks) if i in mark.reads]
        try:
            by_time = [
                _flips(function, marks, np.array([t, *centre]), 1 + i, partition, most)
                for t in _times(equation, marks)
            ]
        except search.TooManyFlips:
            raise Unserved(f"the coefficients break at over {most} places") from None
        found.append(np.unique(np.concatenate(by_time)))
    return found


def _coefficient_peaks(
    equation: BackwardEquation, partitions: Sequence[Partition]
) -> list[list[float]]:
    if equation.problem.scheme.traits.typed_in or equation.has_costs:
        return _around(_thin_peaks(equation.landscape, partitions, equation.times), partitions)
    return [[] for _ in partitions]


def moves_switches(
    equation: BackwardEquation,
    partitions: Sequence[Partition],
    name: str,
    unit: np.ndarray,
    jumps_only: bool,
) -> bool:
    """Whether changing a parameter along the `unit` moves a place where the coefficients break."""
    problem = equation.problem
    table, key = places(problem)[name][0]
    size = np.abs(unit * tables(problem)[table][key]).max() or 1
    before = equation.landscape
    after = landscape.coefficients(moved(problem, {name: _NUDGE * size * unit}))
    breaks = before.graph.state_breaks
    marks = marks_of(each for each in breaks if each.roughness == Roughness.JUMP or not jumps_only)
    for i, partition in enumerate(partitions):
        switches = partition.switches
        if not len(switches):
            continue
        beside = switches + _BESIDE * (np.abs(switches) + 1e-3) * np.array([[-1], [1]])
        for t in _times(equation, marks):
            points = search.on_line(np.append(t, equation.starts[0]), 1 + i, beside)
            if (before.values(points, marks) != after.values(points, marks)).any():
                return True
    return False


# Edges


def fitted_to_coefficients(equation: BackwardEquation, partition: Partition) -> Partition:
    """In one dimension, and whatever the payoff."""
    (switches,) = _switches(equation, [partition])
    (peaks,) = _coefficient_peaks(equation, [partition])
    return partition.with_switches(switches).with_edges(peaks, same=0.0).narrowed()


def fitted(
    equation: BackwardEquation, partitions: Sequence[Partition], to_kinks: bool
) -> list[Partition]:
    """With the breaks that lie on them, and edges for those and for thin peaks.

    Without `to_kinks` the payoff's kinks stay inside their elements.
    """
    switches = _switches(equation, partitions)
    kinks = _kinks(equation, partitions)
    payoff_peaks = _payoff_peaks(equation, partitions, kinks)
    coefficient_peaks = _coefficient_peaks(equation, partitions)
    found = []
    for i, partition in enumerate(partitions):
        partition = replace(partition, kinks=kinks[i]).with_switches(switches[i])
        if i == 0:
            carried = [equation.carried_to(partition, side) for side in equation.walls]
            partition = partition.with_edges(carried)
        if to_kinks and len(kinks[i]) <= FEW_KINKS:
            partition = partition.with_edges(kinks[i])
        partition = partition.with_edges(payoff_peaks[i] + coefficient_peaks[i], same=0.0)
        found.append(partition.narrowed())

    walled = [side for side in equation.walls if not found[0].is_far(side)]
    quiet = [side for side in SIDES if found[-1].is_quiet(side)]
    if equation.dim > 1 and walled and quiet:
        return [found[0].cornered(walled), found[1].cornered(quiet)]
    return found
