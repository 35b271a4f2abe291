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

Read: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from places to [b or a, ...places]

NODES = 12
_PER_OCTAVE = 8  # panels at first, which show a bump as thin as 0.2% of its distance
_OUTWARDS = 2.0 ** np.arange(-10, 101)  # the octaves toward infinity, in the coordinate's unit
# How close to a bound the coefficients are read: as a share of the start's distance, and of a bound
# that is not zero. A typed-in equation holds them still from a thousand times closer.
DEEPEST = 2.0**-90
_ROUNDED = 2.0**-27
_BLOCK = 2  # octaves. A tail continues the ratio of the last two such blocks
_LEAST_OCTAVES = 4 * _BLOCK  # which leaves two blocks when an end is drawn in
_KEPT_OCTAVES = 24  # that a line keeps when an end is drawn in, with half of the others
_LEVEL = 1e-5  # blocks that fall by less are level, as rounding moves them 1e-7 beside a bound
_CLIMB = 2.0  # of an integrand's logarithm in a panel, which nine nodes follow to eight digits
_SMOOTH = 1e-12  # for the highest modes of a panel, as a share of its climb
_UNREADABLE = 1e-2  # the same, for an octave that has as many panels as it may
_MOST_IN_OCTAVE = 600
_MOST_PANELS = 100_000  # which take half a second to read
_FINEST = 1e-12  # of its place or its octave, for a panel's width
_POLE = 1e-3  # what so fine a panel still misses of an integral, if that has no limit there
_UNDERFLOW = -100.0  # the logarithm of a variance, an octave before it is too small for a float


class NoScale(Exception):
    """The integrals do not exist, as where the noise is zero, or they are too steep to take."""


class _Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    partial: np.ndarray  # from values to their integral up to each node
    top: np.ndarray  # from values to the two highest modes


@cache
def _rule(count: int) -> _Rule:
    nodes, weights = legendre.leggauss(count)
    modes = np.linalg.inv(legendre.legvander(nodes, count - 1))
    partial = legendre.legvander(nodes, count) @ legendre.legint(modes, lbnd=-1)
    return _Rule(nodes, weights, partial.T, modes[-2:].T)


def log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs, axis=None, initial=-np.inf))


def _cut(low: np.ndarray, high: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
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


class Half(NamedTuple):
    """The line on one side of the origin."""

    limit: float
    edges: np.ndarray
    marks: np.ndarray  # its octaves, outwards. There are none if the edges reach the limit

    def drawn_in(self) -> "Half":
        if not len(self.marks):
            return self
        # A tail may fall only with the distance's logarithm, so a long line loses many octaves.
        marks = self.marks[: -max(_BLOCK, (len(self.marks) - _KEPT_OCTAVES) // 2)]
        outwards = np.sign(marks[-1] - marks[0])
        return Half(self.limit, self.edges[outwards * (self.edges - marks[-1]) <= 0], marks)


def _roughness(read: Read, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each panel, what it misses of the potential, its climb, and the same for 1 / a."""
    rule = _rule(NODES)
    half = (high - low)[:, None] / 2
    drift, half_variance = read(low[:, None] + half * (1 + rule.nodes))
    slopes = half * drift / half_variance
    weight = (np.abs(half) / half_variance) @ rule.weights
    missed = np.abs(np.log(half_variance) @ rule.top).sum(axis=1) * weight
    return np.abs(slopes @ rule.top).sum(axis=1), np.abs(slopes) @ rule.weights, missed, weight


def _smooth_edges(read: Read, cuts: np.ndarray) -> tuple[np.ndarray, int, float | None]:
    """Edges between which the coefficients are smooth, in the stretches between the `cuts`.

    Also how many stretches in a row can be read, and the first pole in those if there is one.
    """
    count = len(cuts) - 1
    low, high = _cut(cuts[:-1], cuts[1:], _PER_OCTAVE)
    owners = np.arange(count).repeat(_PER_OCTAVE)
    found = [cuts]
    poles = []
    readable = count
    sizes = np.zeros(count)
    weights = None
    while len(low):
        found.append(low)
        sizes += np.bincount(owners, minlength=count)
        missed, climb, missed_weight, weight = _roughness(read, low, high)
        if weights is None:
            weights = np.bincount(owners, weight)
        missed += missed_weight / weights[owners]
        width = np.abs(high - low)
        size = np.maximum(np.abs(low), np.abs(high))
        rough = missed > (1 + climb) * (_SMOOTH + 4 * np.finfo(float).eps * size / width)
        finest = width < _FINEST * np.maximum(size, np.abs(np.diff(cuts))[owners])
        poles += [(owners[k], low[k]) for k in np.flatnonzero(finest & (missed > _POLE))]
        wanted = 4 * np.bincount(owners, rough, count)
        crowded = (sizes + wanted > _MOST_IN_OCTAVE)[owners]
        failed = ~np.isfinite(missed + climb) | (crowded & (missed > _UNREADABLE * (1 + climb)))
        readable = int(owners[failed].min(initial=readable))
        again = rough & ~finest & ~crowded & (owners < readable)
        low, high = _cut(low[again], high[again], 4)
        owners = owners[again].repeat(4)
    places = [place for owner, place in poles if owner < readable]
    pole = min(places, key=lambda place: abs(place - cuts[0]), default=None)
    return np.unique(np.concatenate(found)), readable, pole


def scanned(
    read: Read, origin: float, limit: float, unit: float, regular: bool, breaks: np.ndarray
) -> Half:
    """Up to the limit, or to a pole before it. Nothing is singular at a limit that is `regular`.

    It ends early where a coefficient overflows, or swings too fast for its distance.
    """
    marks = np.zeros(0) if regular else octaves(origin, limit, unit)
    outwards = np.sign(limit - origin)
    last = limit if regular else marks[-1]
    cuts = np.concatenate([[origin, last], marks, origin + outwards * unit * _OUTWARDS, breaks])
    cuts = np.unique(cuts[(outwards * (cuts - origin) >= 0) & (outwards * (last - cuts) >= 0)])
    cuts = cuts[:: int(outwards)]
    edges, readable, pole = _smooth_edges(read, cuts)
    if pole is not None:
        # The pole is known to eleven digits, and is most often a round number.
        place = round(pole, 9 - int(np.log10(max(abs(pole), abs(pole - origin), 1e-300))))
        if outwards * (place - origin) <= 0 or (place == limit and not regular):
            raise NoScale
        return scanned(read, origin, place, unit, False, breaks)
    if readable < len(cuts) - 1:
        marks = marks[outwards * (cuts[readable] - marks) >= 0]
        before, *after = read(np.linspace(cuts[readable], cuts[readable + 1], 512))[1]
        if len(marks) < _LEAST_OCTAVES or (0 in after and np.log(before) > _UNDERFLOW):
            raise NoScale
        edges = edges[outwards * (marks[-1] - edges) >= 0]
    return Half(limit, edges, marks)


class Panels:
    """Arrays are [panel, node]. The potential is zero at the `anchor`, where it is most exact."""

    def __init__(
        self,
        read: Read,
        edges: np.ndarray,
        marks: tuple[np.ndarray, np.ndarray],
        anchor: float,
        nodes: int = NODES,
    ) -> None:
        self.read = read
        self.edges = edges
        self.marks = marks
        self.anchor = anchor
        self.rule = rule = _rule(nodes)
        self.half = np.diff(edges)[:, None] / 2
        self.x = edges[:-1, None] + self.half * (1 + rule.nodes)
        self.drift, self.half_variance = read(self.x)
        slopes = self.half * self.drift / self.half_variance
        log_variance = np.log(self.half_variance)
        if not np.isfinite(slopes + log_variance).all():
            raise NoScale
        rises = slopes @ rule.weights
        k = int(np.searchsorted(edges, anchor))
        at_edges = np.concatenate([-np.cumsum(rises[:k][::-1])[::-1], [0], np.cumsum(rises[k:])])
        potential = at_edges[:-1, None] + slopes @ rule.partial
        self.scale = -potential
        self.speed = potential - log_variance
        self.climb = np.abs(slopes) @ rule.weights + np.ptp(log_variance, axis=1)

    def terms(self, logs: np.ndarray) -> np.ndarray:
        """What each node adds to the integral."""
        return logs + np.log(self.half * self.rule.weights)

    def tail(self, logs: np.ndarray, side: int) -> float:
        """The integral beyond the edges, which may be infinite."""
        if not len(marks := self.marks[side]):
            return -np.inf
        outer, middle, inner = np.searchsorted(self.edges, marks[::-_BLOCK][:3])
        terms = self.terms(logs)
        last = log_sum(terms[slice(*sorted([middle, outer]))])
        ratio = last - log_sum(terms[slice(*sorted([inner, middle]))])
        if last == -np.inf:
            return last
        if not ratio < -_LEVEL:
            return np.inf
        # What falls steeply even in the last panel is no power, and has next to nothing beyond.
        if logs[-side, side - 1] - logs[-side, -side] > _CLIMB:
            return float(terms[-side, -side])
        return last + ratio - float(np.log(-np.expm1(ratio)))

    def to_place(self, logs: np.ndarray, side: int, place: float) -> float:
        """The integral from one end to an edge."""
        parts = np.split(self.terms(logs), [np.searchsorted(self.edges, place)])
        return float(np.logaddexp(log_sum(parts[side]), self.tail(logs, side)))

    def to_nodes(self, logs: np.ndarray, side: int) -> np.ndarray:
        """The integrals from one end to each node."""
        inwards = np.s_[:: 1 - 2 * side, :: 1 - 2 * side]
        own = logs[inwards]
        half = self.half[inwards]
        # A polynomial would swing about in a steep panel, where the sum keeps the right size.
        rough = np.logaddexp.accumulate(self.terms(logs)[inwards], axis=1)
        top = own.max(axis=1, keepdims=True)
        exact = top + np.log(half * (np.exp(own - top) @ self.rule.partial))
        steep = self.climb[:: 1 - 2 * side, None] > _CLIMB
        before = np.logaddexp.accumulate(np.append(self.tail(logs, side), rough[:-1, -1]))
        inside = np.where(steep | np.isnan(exact), rough, exact)
        return np.logaddexp(before[:, None], inside)[inwards]

    def near_top(self, logs: np.ndarray, depth: float) -> np.ndarray:
        """The panels where an integrand may be within this depth of its largest term."""
        tops = self.terms(logs).max(axis=1)
        least = tops.max() - depth
        # Where the drift turns, a peak may stand between two nodes.
        beside = np.pad(self.drift[:, [0, -1]], ((1, 1), (0, 0)), "edge")
        signs = np.sign(np.hstack([beside[:-2, 1:], self.drift, beside[2:, :1]]))
        tops += np.where(np.ptp(signs, axis=1) > 0, self.climb, 0)
        return np.convolve(tops > least, np.ones(3), "same") > 0

    def resolved(self, wanted: Callable[["Panels"], np.ndarray]) -> "Panels":
        """With no steep panel among those that are `wanted`."""
        panels = self
        while (steep := wanted(panels) & (panels.climb > _CLIMB)).any():
            counts = np.minimum(2 ** np.ceil(np.log2(panels.climb / _CLIMB)), 32)
            new = [panels.edges]
            for count in np.unique(counts[steep]):
                some = steep & (counts == count)
                new.append(_cut(panels.edges[:-1][some], panels.edges[1:][some], int(count))[0])
            edges = np.unique(np.concatenate(new))
            if len(edges) > _MOST_PANELS:
                raise NoScale
            # A jump of the noise is as steep in the finest panel, which holds nothing.
            if len(edges) == len(panels.edges):
                break
            panels = Panels(self.read, edges, self.marks, self.anchor)
        return panels
