"""What Feller's integrals say of a steady diffusion in one dimension.

They decide what becomes of paths at each end. They also give what needs no time: the chance of
each wall, the moments of the time until one is met, and the stationary law. Every integrand is
positive, so an exit that takes 1e100 units of time has as many digits as a quick one.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cubature._methods.kolmogorov.elements import END, SIDES
from cubature._methods.kolmogorov.endless.panels import (
    CHECK_NODES,
    NODES,
    HalfLine,
    NoScale,
    Panels,
    Read,
    log_sum,
    octaves,
    scanned,
)

# Terms whose logarithm is this far under the largest add nothing to a float.
_FELT = 50.0

# A law is resolved twice as deep, since a payoff may weigh its tails up.
_SEEN = 100.0


class Fate(Enum):
    """Of the paths that go toward an end."""

    # They meet a barrier.
    WALL = auto()
    # They never get there, or are reflected.
    RETURN = auto()
    # They get there in a finite time, and are absorbed.
    STAY = auto()
    # Some go on toward it for ever, or explode.
    LOST = auto()


class Terminus(NamedTuple):
    """What the problem says of an end."""

    limit: float
    is_wall: bool
    # On a bound of the domain the coefficients may be singular.
    is_on_bound: bool
    # It keeps the paths that reach it, even if they could be reflected.
    holds: bool


class WithError(NamedTuple):
    value: np.ndarray
    error: np.ndarray


def _attracts(panels: Panels, side: int) -> bool:
    return panels.tail(panels.scale, side) < np.inf


def _is_reached(panels: Panels, side: int, limit: float) -> bool:
    """For an end that attracts: whether Feller's integral of the scale times the speed is finite.

    An integrand of the same size serves. At the distance d it is d / a where the noise rules, and
    1 / |b| where the drift does.
    """
    if np.isinf(limit):
        return False
    pace = np.abs(panels.drift) + panels.half_variance / np.abs(panels.x - limit)
    return panels.tail(-np.log(pace), side) < np.inf


def _last_marks(origin: float, limit: float) -> np.ndarray:
    """The ends of just enough octaves for a tail."""
    return octaves(origin, limit, abs(origin) or 1.0)[-5:]


def _last_octaves(read: Read, origin: float, limit: float) -> tuple[Panels, int]:
    """A panel on each of those, and the side on which they lie."""
    marks = _last_marks(origin, limit)
    return Panels(read, np.sort(marks), (marks, marks), marks[0]), 1 if limit > origin else 0


@np.errstate(all="ignore")
def fate_at(read: Read, origin: float, limit: float) -> Fate | None:
    """From the last octaves alone, with `STAY` for any end that is reached.

    It is None if they cannot be read.
    """
    try:
        panels, side = _last_octaves(read, origin, limit)
    except NoScale:
        # Where there is no noise, a drift that points away from the end keeps all paths off it.
        drift, half_variance = read(_last_marks(origin, limit))
        keeps_off = not half_variance.any() and np.all(np.sign(origin - limit) * drift > 0)
        return Fate.RETURN if keeps_off else None
    if not _attracts(panels, side):
        return Fate.RETURN
    return Fate.STAY if _is_reached(panels, side, limit) else Fate.LOST


@np.errstate(all="ignore")
def returns_slowly(read: Read, origin: float, limit: float, order: int) -> bool:
    """Whether the last octaves show that this moment of the time to come back is infinite.

    The mean needs the speed measure to be finite. Each further order weighs that by the time d² / a
    in which the noise covers the distance d.
    """
    try:
        panels, side = _last_octaves(read, origin, limit)
    except NoScale:
        return False
    distances = panels.x - (limit if np.isfinite(limit) else origin)
    logs = panels.speed + (order - 1) * np.log(distances**2 / panels.half_variance)
    return panels.tail(logs, side) == np.inf


def _hull(some: np.ndarray) -> np.ndarray:
    """All from the first of these to the last."""
    return np.logical_or.accumulate(some) & np.logical_or.accumulate(some[::-1])[::-1]


def _rounding(panels: Panels, wanted: np.ndarray) -> float:
    """It is relative. The potential is a sum over the panels between those that count."""
    between = _hull(wanted)
    return float(np.finfo(float).eps * (between.sum() + 4 * panels.climb[between].sum()))


class Diffusion:
    """It raises `NoScale` where the integrals do not serve. `breaks` are edges to begin with."""

    def __init__(
        self, read: Read, start: float, ends: Sequence[Terminus], breaks: np.ndarray
    ) -> None:
        self._read = read
        self._start = start
        low, high = (end.limit for end in ends)
        unit = abs(start) or 1.0
        # The two halves of the line meet at the start, unless that lies on an end.
        origin = start
        if start == low:
            origin = low + min(unit, (high - low) / 2)
        elif start == high:
            origin = high - min(unit, (high - low) / 2)
        below, above = (
            scanned(read, origin, end.limit, unit, end.is_wall and not end.is_on_bound, breaks)
            for end in ends
        )
        self._halves = below, above
        edges = np.union1d(below.edges, above.edges)
        self.panels = Panels(read, edges, (below.octaves, above.octaves), origin)
        self.fates = [self._fate(side, ends[side], self._halves[side]) for side in SIDES]

    def _fate(self, side: int, end: Terminus, half: HalfLine) -> Fate:
        if not len(half.octaves):
            return Fate.WALL
        if not _attracts(self.panels, side):
            return Fate.RETURN
        if not _is_reached(self.panels, side, half.limit):
            return Fate.LOST
        if half.limit != end.limit:
            # Paths reach a pole, and the integrals do not say how they go on from there.
            raise NoScale
        if end.is_wall:
            return Fate.WALL
        can_leave = self.panels.tail(self.panels.speed, side) < np.inf
        return Fate.RETURN if can_leave and not end.holds else Fate.STAY

    def check(self, panels: Panels) -> Panels:
        """With fewer nodes and the ends drawn in, so that the change bounds the error."""
        low, high = (half.drawn_in() for half in self._halves)
        edges = panels.edges[(low.edges[0] <= panels.edges) & (panels.edges <= high.edges[-1])]
        return Panels(self._read, edges, (low.octaves, high.octaves), panels.anchor, CHECK_NODES)

    def _integrated(
        self, logs: Callable[[Panels], np.ndarray], wanted: Callable[[Panels], np.ndarray]
    ) -> WithError:
        """The numbers that have these logarithms, once the `wanted` panels are resolved."""
        panels = self.panels.resolved(wanted)
        found = logs(panels)
        check = logs(self.check(panels))
        if np.any(np.isfinite(found) & (found > np.log(np.finfo(float).max))):
            raise OverflowError
        value = np.exp(found)
        error = np.abs(value - np.exp(check)) + value * _rounding(panels, wanted(panels))
        return WithError(value, np.where((found == check) & np.isinf(found), 0.0, error))

    def chances(self) -> WithError:
        """That paths end at each side, in whatever way."""
        is_final = np.array([fate is not Fate.RETURN for fate in self.fates])
        starts_there = is_final & [self._start == half.limit for half in self._halves]
        if starts_there.any():
            return WithError(starts_there.astype(float), np.zeros(2))
        if not is_final.all():
            return WithError(is_final.astype(float), np.zeros(2))

        def logs(panels: Panels) -> np.ndarray:
            below, above = (panels.to_place(panels.scale, side, self._start) for side in SIDES)
            return -np.logaddexp(0, [below - above, above - below])

        def wanted(panels: Panels) -> np.ndarray:
            below = np.where(panels.x < self._start, panels.scale, -np.inf)
            above = np.where(panels.x > self._start, panels.scale, -np.inf)
            return panels.near_top(below, _FELT) | panels.near_top(above, _FELT)

        return self._integrated(logs, wanted)

    def _green(self, panels: Panels) -> tuple[np.ndarray, np.ndarray]:
        """Green's function from the start times the speed, and the source of the variance.

        The mean time T solves L T = -1, and the variance V solves L V = -2 a T'^2. Green's function
        is u(min) v(max) over their Wronskian. Each of u and v is the scale from its wall, or 1 if
        paths return from that end.
        """
        walls = [side for side in SIDES if self.fates[side] is Fate.WALL]
        at_nodes = np.zeros((2, *panels.x.shape))
        at_start = np.zeros(2)
        for side in walls:
            at_nodes[side] = panels.to_nodes(panels.scale, side)
            at_start[side] = panels.to_place(panels.scale, side, self._start)
        wronskian = log_sum(at_start) if len(walls) == 2 else 0.0
        is_below = panels.x < self._start
        green = np.where(is_below, at_nodes[0] + at_start[1], at_start[0] + at_nodes[1])

        # The slope of T is an integral from the end opposite a wall, or the difference of two.
        pushes = [panels.to_nodes(at_nodes[1 - side] + panels.speed, 1 - side) for side in walls]
        push = np.max(pushes, axis=0)
        if len(walls) == 2:
            push += np.log(-np.expm1(-np.ptp(pushes, axis=0)))
        slope = panels.scale + push - wronskian
        return green + panels.speed - wronskian, np.log(2 * panels.half_variance) + 2 * slope

    def _has_finite_mean(self) -> bool:
        """There must be a wall, and the mean time back from any other end must be finite."""
        others = [side for side in SIDES if self.fates[side] is not Fate.WALL]
        return len(others) < 2 and all(
            self.fates[side] is Fate.RETURN and self.panels.tail(self.panels.speed, side) < np.inf
            for side in others
        )

    def moments(self) -> WithError:
        """The mean and the deviation of the time until a wall is met. Either may be infinite."""
        if not self._has_finite_mean():
            return WithError(np.full(2, np.inf), np.zeros(2))

        def logs(panels: Panels) -> np.ndarray:
            green, source = self._green(panels)
            return np.array([panels.whole(green), panels.whole(green + source) / 2])

        def wanted(panels: Panels) -> np.ndarray:
            """The integrands hold integrals from the walls, so the whole way there counts."""
            green, source = self._green(panels)
            found = panels.near_top(green, _FELT)
            if panels.whole(green + source) < np.inf:
                found |= panels.near_top(green + source, _FELT)
            for side in SIDES:
                found[END[side]] |= self.fates[side] is Fate.WALL
            found[min(int(np.searchsorted(panels.edges, self._start)), len(found) - 1)] = True
            return _hull(found)

        return self._integrated(logs, wanted)


class NoLaw(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "maturity is inf, but this process has no stationary law: its mass goes off to "
            "infinity, or toward a boundary that it never reaches. Pass a finite maturity."
        )


class Measure(NamedTuple):
    """Masses at increasing places, and beyond them at each end."""

    x: np.ndarray
    masses: np.ndarray
    beyond: np.ndarray


def _holding_mass(panels: Panels) -> np.ndarray:
    return panels.near_top(panels.speed, _SEEN)


class FinalLaw:
    """The law after an endless time: atoms on the ends that absorb, or else the speed measure."""

    def __init__(self, diffusion: Diffusion) -> None:
        self._diffusion = diffusion
        self._panels = panels = diffusion.panels
        if Fate.LOST in diffusion.fates:
            raise NoLaw
        self._atoms = diffusion.chances() if Fate.STAY in diffusion.fates else None
        if self._atoms is None:
            if panels.whole(panels.speed) == np.inf:
                raise NoLaw
            panels = panels.resolved(_holding_mass)
            mode = panels.edges[panels.speed.max(axis=1).argmax()]
            self._panels = Panels(panels.read, panels.edges, panels.octaves, anchor=mode)

    @property
    def rounding(self) -> float:
        """The relative error that rounding leaves in the masses."""
        panels = self._panels
        return 0.0 if self._atoms else _rounding(panels, panels.near_top(panels.speed, _FELT))

    def measure(self, cuts: np.ndarray, check: bool = False) -> Measure:
        """By panels that end at the `cuts` too. The `check` is a rougher one."""
        if self._atoms:
            chances, errors = self._atoms
            return Measure(
                np.zeros(0), np.zeros(0), chances + errors * [1, -1] if check else chances
            )
        edges = self._panels.edges
        edges = np.union1d(edges, cuts[(edges[0] < cuts) & (cuts < edges[-1])])
        nodes = CHECK_NODES if check else NODES
        panels = Panels(self._panels.read, edges, self._panels.octaves, self._panels.anchor, nodes)
        whole = panels.whole(panels.speed)
        masses = np.exp(panels.terms(panels.speed) - whole)

        # The check takes its tails from ends further in, less what the panels out there hold. Its
        # potential may be zero at another place.
        inner = self._diffusion.check(panels) if check else panels
        whole += inner.speed[0, 0] - panels.speed[np.searchsorted(edges, inner.edges[0]), 0]
        beyond = np.exp([inner.tail(inner.speed, side) - whole for side in SIDES])
        beyond[0] -= masses[panels.x < inner.edges[0]].sum()
        beyond[1] -= masses[panels.x > inner.edges[-1]].sum()
        return Measure(panels.x[masses > 0], masses[masses > 0], beyond)

    def steps(self, depth: float) -> np.ndarray:
        """Places between which the density changes by a factor of e, down to this depth."""
        panels = self._panels
        changes = np.where(panels.near_top(panels.speed, depth), np.ptp(panels.speed, axis=1), 0.0)
        return panels.edges[1:][np.diff(np.floor(np.cumsum(changes)), prepend=0) > 0]

    def wells(self) -> np.ndarray:
        """Where the drift turns inwards, however little of the mass a payoff may find there."""
        if self._atoms:
            return np.zeros(0)
        held = _holding_mass(self._panels)
        x = self._panels.x[held].ravel()
        drift = self._panels.drift[held].ravel()
        return x[1:][(drift[:-1] > 0) & (drift[1:] <= 0)]
