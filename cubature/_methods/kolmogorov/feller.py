"""What Feller's integrals say of a steady diffusion in one dimension.

They decide what becomes of paths at each end. They also give what needs no time: the chance of
each wall, the moments of the time until one is met, and the stationary law. Every integrand is
positive, so an exit that takes 1e100 units of time has as many digits as a quick one.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cubature._methods.kolmogorov import panels
from cubature._methods.kolmogorov.panels import Half, NoScale, Panels, Read, log_sum

_CHECK_NODES = 9
_FELT = 50.0  # in the logarithm: terms so far under the largest add nothing to a float
_SEEN = 100.0  # the same for a law, whose tails a payoff may weigh up


class Fate(Enum):
    """Of the paths that go toward an end."""

    WALL = auto()  # they meet a barrier
    RETURN = auto()  # they never get there, or are reflected
    STAY = auto()  # they get there in a finite time, and are absorbed
    LOST = auto()  # some go on toward it for ever, or explode


class End(NamedTuple):
    """What the problem says of an end."""

    limit: float
    walled: bool
    on_bound: bool  # of the domain, where the coefficients may be singular
    holds: bool  # it keeps the paths that reach it, even if they could be reflected


def _attracts(line: Panels, side: int) -> bool:
    return line.tail(line.scale, side) < np.inf


def _is_reached(line: Panels, side: int, limit: float) -> bool:
    """Feller's integral of the scale times the speed, by an integrand of the same size.

    At the distance d that is d / a where the noise rules, and 1 / |b| where the drift does.
    """
    pace = np.abs(line.drift) + line.half_variance / np.abs(line.x - limit)
    finite = np.isfinite(limit) and line.tail(-np.log(pace), side) < np.inf
    return bool(finite and _attracts(line, side))


def _last_octaves(read: Read, origin: float, limit: float) -> Panels:
    marks = panels.octaves(origin, limit, abs(origin) or 1.0)[-5:]
    return Panels(read, np.sort(marks), (marks, marks), marks[0])


def returns_slowly(read: Read, origin: float, limit: float, order: int) -> bool:
    """Whether the last octaves show that this moment of the time to come back is infinite.

    The mean needs the speed measure to be finite. Each further order weighs that by the time d² / a
    in which the noise covers the distance d.
    """
    try:
        with np.errstate(all="ignore"):
            line = _last_octaves(read, origin, limit)
            distances = line.x - (limit if np.isfinite(limit) else origin)
            logs = line.speed + (order - 1) * np.log(distances**2 / line.half_variance)
            return line.tail(logs, int(limit > origin)) == np.inf
    except NoScale:
        return False


def fate_at(read: Read, origin: float, limit: float) -> Fate | None:
    """From the last octaves alone, with `STAY` for any end that is reached.

    It is None if they cannot be read.
    """
    side = int(limit > origin)
    try:
        with np.errstate(all="ignore"):
            line = _last_octaves(read, origin, limit)
            if not _attracts(line, side):
                return Fate.RETURN
            return Fate.STAY if _is_reached(line, side, limit) else Fate.LOST
    except NoScale:
        return None


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray


class Measure(NamedTuple):
    """Masses at increasing places, and beyond them at each end."""

    x: np.ndarray
    masses: np.ndarray
    beyond: np.ndarray


class Diffusion:
    """It raises `NoScale` where the integrals do not serve. `breaks` are edges to begin with."""

    def __init__(self, read: Read, start: float, ends: Sequence[End], breaks: np.ndarray) -> None:
        self.read = read
        self.start = start
        low, high = (end.limit for end in ends)
        unit = abs(start) or 1.0
        spare = min(unit, (high - low) / 2)
        origin = low + spare if start == low else high - spare if start == high else start
        self.halves = [
            panels.scanned(read, origin, end.limit, unit, end.walled and not end.on_bound, breaks)
            for end in ends
        ]
        marks = self.halves[0].marks, self.halves[1].marks
        self.line = Panels(read, np.union1d(*(half.edges for half in self.halves)), marks, origin)
        self.fates = [self._fate(side, ends[side], self.halves[side]) for side in (0, 1)]

    def _fate(self, side: int, end: End, half: Half) -> Fate:
        if not len(half.marks):
            return Fate.WALL
        if not _attracts(self.line, side):
            return Fate.RETURN
        if not _is_reached(self.line, side, half.limit):
            return Fate.LOST
        if half.limit != end.limit:
            # Paths reach a pole, and the integrals do not say how they go on from there.
            raise NoScale
        if end.walled:
            return Fate.WALL
        leaves = self.line.tail(self.line.speed, side) < np.inf
        return Fate.RETURN if leaves and not end.holds else Fate.STAY

    def check(self, line: Panels) -> Panels:
        """With fewer nodes and the ends drawn in, so that the change bounds the error."""
        low, high = (half.drawn_in() for half in self.halves)
        edges = line.edges[(low.edges[0] <= line.edges) & (line.edges <= high.edges[-1])]
        return Panels(self.read, edges, (low.marks, high.marks), line.anchor, _CHECK_NODES)

    def _estimate(
        self, logs: Callable[[Panels], np.ndarray], wanted: Callable[[Panels], np.ndarray]
    ) -> Estimate:
        line = self.line.resolved(wanted)
        found = logs(line)
        check = logs(self.check(line))
        if np.any(np.isfinite(found) & (found > np.log(np.finfo(float).max))):
            raise OverflowError
        value = np.exp(found)
        error = np.abs(value - np.exp(check)) + value * rounding(line, wanted(line))
        return Estimate(value, np.where((found == check) & np.isinf(found), 0.0, error))

    def chances(self) -> Estimate:
        """That paths end at each side, in whatever way."""
        final = np.array([fate is not Fate.RETURN for fate in self.fates])
        on_end = final & [self.start == half.limit for half in self.halves]
        if on_end.any() or not final.all():
            return Estimate(1.0 * (on_end if on_end.any() else final), np.zeros(2))

        def logs(line: Panels) -> np.ndarray:
            below, above = (line.to_place(line.scale, side, self.start) for side in (0, 1))
            return -np.logaddexp(0, [below - above, above - below])

        def wanted(line: Panels) -> np.ndarray:
            sides = line.x < self.start, line.x > self.start
            each = [line.near_top(np.where(own, line.scale, -np.inf), _FELT) for own in sides]
            return each[0] | each[1]

        return self._estimate(logs, wanted)

    def _green(self, line: Panels) -> tuple[np.ndarray, np.ndarray]:
        """Green's function from the start times the speed, and the source of the variance.

        The mean time T solves L T = -1, and the variance V solves L V = -2 a T'^2. Green's function
        is u(min) v(max) over their Wronskian. Each of u and v is the scale from its wall, or 1 if
        paths return from that end.
        """
        walls = [side for side in (0, 1) if self.fates[side] is Fate.WALL]
        at_nodes = np.zeros((2, *line.x.shape))
        at_start = np.zeros(2)
        for side in walls:
            at_nodes[side] = line.to_nodes(line.scale, side)
            at_start[side] = line.to_place(line.scale, side, self.start)
        wronskian = log_sum(at_start) if len(walls) == 2 else 0.0
        green = np.where(line.x < self.start, at_nodes[0] + at_start[1], at_start[0] + at_nodes[1])
        # The slope of T is an integral from the end opposite a wall, or the difference of two.
        pushes = [line.to_nodes(at_nodes[1 - side] + line.speed, 1 - side) for side in walls]
        push = np.max(pushes, axis=0)
        if len(walls) == 2:
            push += np.log(-np.expm1(-np.ptp(pushes, axis=0)))
        slope = line.scale + push - wronskian
        return green + line.speed - wronskian, np.log(2 * line.half_variance) + 2 * slope

    def moments(self) -> Estimate:
        """The mean and the deviation of the time until a wall is met. Either may be infinite."""
        returning = [side for side in (0, 1) if self.fates[side] is not Fate.WALL]
        if len(returning) == 2 or any(self.fates[side] is not Fate.RETURN for side in returning):
            return Estimate(np.full(2, np.inf), np.zeros(2))
        if any(self.line.tail(self.line.speed, side) == np.inf for side in returning):
            return Estimate(np.full(2, np.inf), np.zeros(2))

        def logs(line: Panels) -> np.ndarray:
            green, source = self._green(line)
            return np.array([_whole(line, green), _whole(line, green + source) / 2])

        def wanted(line: Panels) -> np.ndarray:
            """The integrands hold integrals from the walls, so the whole way there counts."""
            green, source = self._green(line)
            found = line.near_top(green, _FELT)
            if _whole(line, green + source) < np.inf:
                found |= line.near_top(green + source, _FELT)
            found[0] |= self.fates[0] is Fate.WALL
            found[-1] |= self.fates[1] is Fate.WALL
            found[min(int(np.searchsorted(line.edges, self.start)), len(found) - 1)] = True
            return _hull(found)

        return self._estimate(logs, wanted)


def _whole(line: Panels, logs: np.ndarray) -> float:
    return log_sum(np.append(line.terms(logs), [line.tail(logs, side) for side in (0, 1)]))


def _hull(some: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(some) & np.logical_or.accumulate(some[::-1])[::-1]


def rounding(line: Panels, wanted: np.ndarray) -> float:
    """Relative. The potential is a sum over the panels between those that count."""
    between = _hull(wanted)
    return float(np.finfo(float).eps * (between.sum() + 4 * line.climb[between].sum()))


class NoLaw(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "maturity is inf, but this process has no stationary law: its mass goes off to "
            "infinity, or toward a boundary that it never reaches. Pass a finite maturity."
        )


class Settled:
    """The law after an endless time: atoms on the ends that absorb, or else the speed measure."""

    def __init__(self, diffusion: Diffusion) -> None:
        self.diffusion = diffusion
        self.line = line = diffusion.line
        self.atoms: Estimate | None = None
        if Fate.LOST in diffusion.fates:
            raise NoLaw
        if Fate.STAY in diffusion.fates:
            self.atoms = diffusion.chances()
            return
        if _whole(line, line.speed) == np.inf:
            raise NoLaw
        line = line.resolved(self._holding_mass)
        mode = line.edges[line.speed.max(axis=1).argmax()]
        self.line = Panels(line.read, line.edges, line.marks, mode)

    @staticmethod
    def _holding_mass(line: Panels) -> np.ndarray:
        return line.near_top(line.speed, _SEEN)

    @property
    def rounding(self) -> float:
        return (
            0.0 if self.atoms else rounding(self.line, self.line.near_top(self.line.speed, _FELT))
        )

    def measure(self, cuts: np.ndarray, check: bool = False) -> Measure:
        """By panels that end at the `cuts` too. The `check` is a rougher one."""
        if self.atoms:
            chances = self.atoms.value + (self.atoms.error * [1, -1] if check else 0.0)
            return Measure(np.zeros(0), np.zeros(0), chances)
        line = self.line
        edges = np.union1d(line.edges, cuts[(line.edges[0] < cuts) & (cuts < line.edges[-1])])
        nodes = _CHECK_NODES if check else panels.NODES
        line = Panels(line.read, edges, line.marks, line.anchor, nodes)
        whole = _whole(line, line.speed)
        masses = np.exp(line.terms(line.speed) - whole)
        inner = self.diffusion.check(line) if check else line
        # Its potential may be zero at another place.
        whole += inner.speed[0, 0] - line.speed[np.searchsorted(line.edges, inner.edges[0]), 0]
        beyond = np.exp([inner.tail(inner.speed, side) - whole for side in (0, 1)])
        # The check takes its tails from ends further in, less what the panels out there hold.
        beyond -= masses[line.x < inner.edges[0]].sum(), masses[line.x > inner.edges[-1]].sum()
        return Measure(line.x[masses > 0], masses[masses > 0], beyond)

    def steps(self, depth: float) -> np.ndarray:
        """Places between which the density changes by a factor of e, down to this depth."""
        line = self.line
        changes = np.ptp(line.speed, axis=1) * line.near_top(line.speed, depth)
        return line.edges[1:][np.diff(np.floor(np.cumsum(changes)), prepend=0) > 0]

    def wells(self) -> np.ndarray:
        """Where the drift turns inwards, however little of the mass a payoff may find there."""
        if self.atoms:
            return np.zeros(0)
        held = self._holding_mass(self.line)
        x = self.line.x[held].ravel()
        drift = self.line.drift[held].ravel()
        return x[1:][(drift[:-1] > 0) & (drift[1:] <= 0)]
