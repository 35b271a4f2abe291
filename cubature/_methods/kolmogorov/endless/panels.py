"""Integrals of the scale density and the speed density, along the whole of one coordinate.

With the drift b and half the variance a, the potential is the integral of b / a. The scale density
is exp(-potential), and the speed density is exp(potential) / a. They span any number of powers of
ten, so every integrand and every integral here is a logarithm.

The line is cut into octaves of the distance, toward each end, and those into Gauss panels. Beyond
the last octave an integrand is continued as the power that it has there. That says whether its
integral is finite, and gives the tail of one that falls as slowly as x^-1.01.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from cubature._methods.kolmogorov.elements import DEEPEST, END, INWARD

# It takes places to [b or a, ...places].
Read: TypeAlias = Callable[[np.ndarray], np.ndarray]

# A panel has so many nodes, and one of a check has the second number.
NODES = 12
CHECK_NODES = 9

# An integrand's logarithm changes by at most this in a panel, which the check's nodes follow to
# eight digits.
_CLIMB = 2.0

# An octave has so many panels at first, which show a bump as thin as 0.2% of its distance.
_PER_OCTAVE = 8

# These are the octaves toward infinity, in the coordinate's unit.
_OUTWARDS = 2.0 ** np.arange(-10, 101)

# Octaves end at this share of a bound that is not zero, where a distance still has eight digits.
_ROUNDED = 2.0**-27

# A tail continues the ratio of the last two blocks of so many octaves. A line has at least four
# blocks, which leaves two when an end is drawn in.
_BLOCK = 2
_LEAST_OCTAVES = 4 * _BLOCK

# When an end is drawn in, a line keeps so many octaves, and half of the others.
_KEPT_OCTAVES = 24

# Blocks whose logarithm falls by less than this are level. Beside a bound, rounding alone moves
# them by 1e-7.
_LEVEL = 1e-5

# A panel is smooth if its highest modes are under this share of its climb, which is near rounding.
_SMOOTH = 1e-12

# An octave has at most so many panels. If their modes are then still over this share, the
# coefficients swing too fast to be read.
_MOST_IN_OCTAVE = 600
_UNREADABLE = 1e-2

# A line has at most so many panels, which take half a second to read.
_MOST_PANELS = 100_000

# One round cuts a rough panel into so many parts, and a steep one into the second number at most.
_ROUGH_PARTS = 4
_STEEP_PARTS = 32

# No panel is narrower than this share of its place or its octave. If so fine a panel still misses
# the second number of an integral, that has no limit there, and the place is a pole.
_FINEST = 1e-12
_POLE = 1e-3

# This is the logarithm of a variance, an octave before it is too small for a float. One that falls
# to zero from any higher is truly zero.
_UNDERFLOW = -100.0


class NoScale(Exception):
    """The integrals do not exist, as where the noise is zero, or they are too steep to take."""


class _GaussRule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    # These take values to their integral up to each node, and to their two highest modes.
    partial: np.ndarray
    top: np.ndarray


@cache
def _rule(count: int) -> _GaussRule:
    nodes, weights = legendre.leggauss(count)
    modes = np.linalg.inv(legendre.legvander(nodes, count - 1))
    partial = legendre.legvander(nodes, count) @ legendre.legint(modes, lbnd=-1)
    return _GaussRule(nodes, weights, partial.T, modes[-2:].T)


def log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs, axis=None, initial=-np.inf))


def _cut(low: np.ndarray, high: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of all parts, if each of these panels is cut into so many."""
    edges = np.linspace(low, high, count + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def octaves(origin: float, limit: float, unit: float) -> np.ndarray:
    """Places from the origin toward a limit, each twice as far out or half as far from it."""
    if np.isinf(limit):
        return origin + np.sign(limit) * unit * _OUTWARDS
    distance = origin - limit
    closest = max(abs(distance) * DEEPEST, abs(limit) * _ROUNDED)
    count = max(int(np.log2(abs(distance) / closest)), _LEAST_OCTAVES)
    return limit + distance * 0.5 ** np.arange(1, count + 1)


class HalfLine(NamedTuple):
    """The line on one side of the origin."""

    limit: float
    edges: np.ndarray
    # These run outwards. There are none if the edges reach the limit.
    octaves: np.ndarray

    def drawn_in(self) -> "HalfLine":
        if not len(self.octaves):
            return self
        # A tail may fall only with the distance's logarithm, so a long line loses many octaves.
        lost = max(_BLOCK, (len(self.octaves) - _KEPT_OCTAVES) // 2)
        kept = self.octaves[:-lost]
        outward = np.sign(kept[-1] - kept[0])
        return HalfLine(self.limit, self.edges[outward * (self.edges - kept[-1]) <= 0], kept)


class _Smoothness(NamedTuple):
    """For each panel: what it misses of the integrals of b / a and 1 / a, and their sizes."""

    missed_climb: np.ndarray
    climb: np.ndarray
    missed_weight: np.ndarray
    weight: np.ndarray


def _smoothness(read: Read, low: np.ndarray, high: np.ndarray) -> _Smoothness:
    rule = _rule(NODES)
    half_width = (high - low)[:, None] / 2
    drift, half_variance = read(low[:, None] + half_width * (1 + rule.nodes))
    slopes = half_width * drift / half_variance
    weight = (np.abs(half_width) / half_variance) @ rule.weights
    return _Smoothness(
        missed_climb=np.abs(slopes @ rule.top).sum(axis=1),
        climb=np.abs(slopes) @ rule.weights,
        missed_weight=np.abs(np.log(half_variance) @ rule.top).sum(axis=1) * weight,
        weight=weight,
    )


class _SmoothEdges(NamedTuple):
    edges: np.ndarray
    # So many stretches in a row can be read, and this is the first pole in those.
    readable: int
    pole: float | None


def _smooth_edges(read: Read, cuts: np.ndarray) -> _SmoothEdges:
    """Edges between which the coefficients are smooth, in the stretches between the `cuts`."""
    count = len(cuts) - 1
    low, high = _cut(cuts[:-1], cuts[1:], _PER_OCTAVE)
    stretch = np.arange(count).repeat(_PER_OCTAVE)
    edges = [cuts]
    poles = []
    readable = count
    panels_in = np.zeros(count)
    whole_weights = None
    while len(low):
        edges.append(low)
        panels_in += np.bincount(stretch, minlength=count)
        missed_climb, climb, missed_weight, weight = _smoothness(read, low, high)
        if whole_weights is None:
            whole_weights = np.bincount(stretch, weight)
        missed = missed_climb + missed_weight / whole_weights[stretch]

        width = np.abs(high - low)
        size = np.maximum(np.abs(low), np.abs(high))
        # The rounding of a node's place looks like roughness too.
        is_rough = missed > (1 + climb) * (_SMOOTH + 4 * np.finfo(float).eps * size / width)
        is_finest = width < _FINEST * np.maximum(size, np.abs(np.diff(cuts))[stretch])
        poles += [(stretch[k], low[k]) for k in np.flatnonzero(is_finest & (missed > _POLE))]

        wanted = _ROUGH_PARTS * np.bincount(stretch[is_rough], minlength=count)
        is_crowded = (panels_in + wanted > _MOST_IN_OCTAVE)[stretch]
        is_unreadable = is_crowded & (missed > _UNREADABLE * (1 + climb))
        has_failed = is_unreadable | ~np.isfinite(missed + climb)
        readable = int(stretch[has_failed].min(initial=readable))

        again = is_rough & ~is_finest & ~is_crowded & (stretch < readable)
        low, high = _cut(low[again], high[again], _ROUGH_PARTS)
        stretch = stretch[again].repeat(_ROUGH_PARTS)
    places = [place for number, place in poles if number < readable]
    pole = min(places, key=lambda place: abs(place - cuts[0]), default=None)
    return _SmoothEdges(np.unique(np.concatenate(edges)), readable, pole)


def scanned(
    read: Read, origin: float, limit: float, unit: float, regular: bool, breaks: np.ndarray
) -> HalfLine:
    """Up to the limit, or to a pole before it. Nothing is singular at a limit that is `regular`.

    It ends early where a coefficient overflows, or swings too fast for its distance.
    """
    marks = np.zeros(0) if regular else octaves(origin, limit, unit)
    outward = int(np.sign(limit - origin))
    last = limit if regular else marks[-1]
    cuts = np.concatenate([[origin, last], marks, origin + outward * unit * _OUTWARDS, breaks])
    is_between = (outward * (cuts - origin) >= 0) & (outward * (last - cuts) >= 0)
    cuts = np.unique(cuts[is_between])[::outward]
    edges, readable, pole = _smooth_edges(read, cuts)

    if pole is not None:
        # The pole is known to eleven digits, and is most often a round number.
        place = round(pole, 9 - int(np.log10(max(abs(pole), abs(pole - origin), 1e-300))))
        if outward * (place - origin) <= 0 or (place == limit and not regular):
            raise NoScale
        return scanned(read, origin, place, unit, False, breaks)

    if readable < len(cuts) - 1:
        marks = marks[outward * (cuts[readable] - marks) >= 0]
        before, *after = read(np.linspace(cuts[readable], cuts[readable + 1], 512))[1]
        noise_ends = 0 in after and np.log(before) > _UNDERFLOW
        if len(marks) < _LEAST_OCTAVES or noise_ends:
            raise NoScale
        edges = edges[outward * (marks[-1] - edges) >= 0]
    return HalfLine(limit, edges, marks)


class Panels:
    """Arrays are [panel, node]. The potential is zero at the `anchor`, where it is most exact."""

    def __init__(
        self,
        read: Read,
        edges: np.ndarray,
        octaves: tuple[np.ndarray, np.ndarray],
        anchor: float,
        nodes: int = NODES,
    ) -> None:
        self.read = read
        self.edges = edges
        self.octaves = octaves
        self.anchor = anchor
        self._rule = rule = _rule(nodes)
        self._half_width = np.diff(edges)[:, None] / 2
        self.x = edges[:-1, None] + self._half_width * (1 + rule.nodes)
        self.drift, self.half_variance = read(self.x)
        slopes = self._half_width * self.drift / self.half_variance
        log_variance = np.log(self.half_variance)
        if not np.isfinite(slopes + log_variance).all():
            raise NoScale

        rises = slopes @ rule.weights
        k = int(np.searchsorted(edges, anchor))
        at_edges = np.concatenate([-np.cumsum(rises[:k][::-1])[::-1], [0], np.cumsum(rises[k:])])
        potential = at_edges[:-1, None] + slopes @ rule.partial
        self.scale = -potential
        self.speed = potential - log_variance
        # Neither logarithm changes by more than this in each panel.
        self.climb = np.abs(slopes) @ rule.weights + np.ptp(log_variance, axis=1)

    def terms(self, logs: np.ndarray) -> np.ndarray:
        """What each node adds to the integral."""
        return logs + np.log(self._half_width * self._rule.weights)

    def tail(self, logs: np.ndarray, side: int) -> float:
        """The integral beyond the edges, which may be infinite."""
        marks = self.octaves[side]
        if not len(marks):
            return -np.inf
        outer, middle, inner = np.searchsorted(self.edges, marks[::-_BLOCK][:3])
        terms = self.terms(logs)
        last = log_sum(terms[min(middle, outer) : max(middle, outer)])
        ratio = last - log_sum(terms[min(inner, middle) : max(inner, middle)])
        if last == -np.inf:
            return last
        if not ratio < -_LEVEL:
            return np.inf
        # What falls steeply even in the last panel is no power, and has next to nothing beyond.
        end = END[side]
        if logs[end, END[1 - side]] - logs[end, end] > _CLIMB:
            return float(terms[end, end])
        return last + ratio - float(np.log(-np.expm1(ratio)))

    def whole(self, logs: np.ndarray) -> float:
        """The integral from end to end."""
        return log_sum(np.append(self.terms(logs), [self.tail(logs, 0), self.tail(logs, 1)]))

    def to_place(self, logs: np.ndarray, side: int, place: float) -> float:
        """The integral from one end to an edge."""
        by_side = np.split(self.terms(logs), [np.searchsorted(self.edges, place)])
        return float(np.logaddexp(log_sum(by_side[side]), self.tail(logs, side)))

    def to_nodes(self, logs: np.ndarray, side: int) -> np.ndarray:
        """The integrals from one end to each node."""
        inwards = np.s_[:: INWARD[side], :: INWARD[side]]
        ordered = logs[inwards]
        top = ordered.max(axis=1, keepdims=True)
        exact = top + np.log(
            self._half_width[inwards] * (np.exp(ordered - top) @ self._rule.partial)
        )
        # A polynomial would swing about in a steep panel, where the sum keeps the right size.
        summed = np.logaddexp.accumulate(self.terms(logs)[inwards], axis=1)
        is_steep = self.climb[:: INWARD[side], None] > _CLIMB
        inside = np.where(is_steep | np.isnan(exact), summed, exact)
        before = np.logaddexp.accumulate(np.append(self.tail(logs, side), summed[:-1, -1]))
        return np.logaddexp(before[:, None], inside)[inwards]

    def near_top(self, logs: np.ndarray, depth: float) -> np.ndarray:
        """The panels where an integrand may be within this depth of its top, and those beside."""
        tops = self.terms(logs).max(axis=1)
        least = tops.max() - depth
        # Where the drift turns, a peak may stand between two nodes.
        beside = np.pad(self.drift[:, END], ((1, 1), (0, 0)), "edge")
        signs = np.sign(np.hstack([beside[:-2, 1:], self.drift, beside[2:, :1]]))
        tops += np.where(np.ptp(signs, axis=1) > 0, self.climb, 0)
        return np.convolve(tops > least, np.ones(3), "same") > 0

    def resolved(self, wanted: Callable[["Panels"], np.ndarray]) -> "Panels":
        """With no steep panel among those that are `wanted`."""
        panels = self
        while (is_steep := wanted(panels) & (panels.climb > _CLIMB)).any():
            counts = np.minimum(2 ** np.ceil(np.log2(panels.climb / _CLIMB)), _STEEP_PARTS)
            new = [panels.edges]
            for count in np.unique(counts[is_steep]):
                some = is_steep & (counts == count)
                new.append(_cut(panels.edges[:-1][some], panels.edges[1:][some], int(count))[0])
            edges = np.unique(np.concatenate(new))
            if len(edges) > _MOST_PANELS:
                raise NoScale
            # A jump of the noise is as steep in the finest panel, which holds nothing.
            if len(edges) == len(panels.edges):
                break
            panels = Panels(self.read, edges, self.octaves, self.anchor)
        return panels
