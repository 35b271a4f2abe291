"""A problem as Kolmogorov's backward equation: its coefficients, and what holds at its ends."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._methods.kolmogorov import coefficients
from cubature._methods.kolmogorov.coefficients import (
    PER_JUMP,
    PER_WALL,
    TIMES,
    GeneratorParts,
    WallFrame,
)
from cubature._methods.kolmogorov.elements import INWARD, OUTWARD, SIDES, LogChart
from cubature._methods.kolmogorov.endless import feller
from cubature._methods.kolmogorov.endless.panels import Read
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.payoff import projected_payoff
from cubature._methods.kolmogorov.tabulator import Tabulator
from cubature._models.facts import Boundary, Ends
from cubature._problem import landscape
from cubature._problem.problem import Problem

# An equation that changes in time is examined at these shares of a stretch of time. For poles,
# whose search is dearer, the second set serves.
_SHARES = (np.arange(12) + 0.5) / 12
_POLE_SHARES = _SHARES[::5]

# A wall on a bound is examined with the other coordinate moved by these multiples of its size,
# since whether paths get there may depend on its sign and on whether it is small or large.
_OTHERS = np.array([0, -10, -1, -0.9, 1, 10])

# A place that is within this share of itself from a wall lies on that wall.
_ON_WALL = 1e-9

# Poles are sought at these multiples of the start's size. Both sides together fill one block of
# compiled code.
_SEARCHED = np.geomspace(1e-3, 1e4, 256)

# So many places on each side of the start are examined as poles, the nearest first.
_MOST_POLES = 3

# Each of so many rounds narrows a pole's bracket 511 times, which gives it over ten digits.
_CUTS = np.linspace(0, 1, 512)
_ROUNDS = 5

# The drift is read at these shares of the way from a pole to the start. A simple pole is a hundred
# times larger at the first, and a drift that is not ten times larger there has none.
_NEAR_POLE = np.array([1e-8, 1e-6])
_BLOWS_UP = 10

# A pole's strength may fall short by this much, for the regular part of the drift at that distance.
_SLACK = 1e-6


class _Pole(NamedTuple):
    """An end that a drift makes by blowing up, where the noise does not die out.

    Beside a pole where d b / a tends to the *strength* c, at the distance d, a coordinate is a
    Bessel process of the dimension 1 + c. From 2 up paths never get there. From 0 down they get
    there and stay, and then it `holds`.
    """

    side: int
    place: float
    holds: bool


def _sign_change(read: Read, low: float, high: float) -> float:
    """Where the drift changes its sign, to ten digits, since that is most often a round number."""
    size = max(abs(low), abs(high))
    for _ in range(_ROUNDS):
        x = low + (high - low) * _CUTS
        signs = np.sign(read(x)[0])
        k = max(int((signs != signs[0]).argmax()), 1)
        low, high = x[k - 1 : k + 1]
    # Adding zero turns -0.0 into 0.0.
    return round(float(high), 10 - int(np.log10(size))) + 0.0


def _strength(read: Read, place: float, start: float) -> float:
    """That on the start's side, or 0 if the drift does not blow up there."""
    distances = (start - place) * _NEAR_POLE
    drift, half_variance = read(place + distances)
    if abs(drift[0]) > _BLOWS_UP * abs(drift[1]):
        return float(distances[0] * drift[0] / half_variance[0])
    return 0.0


def _nearest_poles(read: Read, start: float, bounds: np.ndarray) -> list[_Pole]:
    """On each side the first pole that paths do not pass, which may be the bound itself."""
    places = start + (abs(start) or 1.0) * np.outer(OUTWARD, _SEARCHED)
    drifts = read(places)[0]
    found = []
    for side in SIDES:
        inside = (bounds[0] < places[side]) & (places[side] < bounds[1])
        x = places[side, inside]
        drift = drifts[side, inside]
        # At a pole the drift changes its sign, and grows toward that place from both sides.
        growth = np.diff(np.abs(drift))
        turns = (drift[1:-2] * drift[2:-1] < 0) & (growth[:-2] > 0) & (growth[2:] < 0)
        tried = [_sign_change(read, *x[k + 1 : k + 3]) for k in np.flatnonzero(turns)[:_MOST_POLES]]
        if np.isfinite(bounds[side]) and bounds[side] != start:
            tried.append(bounds[side])
        for place in tried:
            strength = _strength(read, place, start)
            if abs(strength) < 1 - _SLACK:
                continue
            # A pole that attracts holds its paths only if it does so from the other side too.
            if (
                strength > 0
                or place == bounds[side]
                or _strength(read, place, 2 * place - start) < 0
            ):
                found.append(_Pole(side, place, holds=strength < 0))
                break
    return found


class BackwardEquation:
    """It does not change once it is made. Arrays of ends are [side, coordinate]."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.maturity = float(problem.maturity)
        self.dim = problem.dim
        facts = problem.model.facts()
        walls = problem.nature.walls
        self.ends = facts.ends(self.dim)

        self.frame = WallFrame.of(walls, self.ends.bounds[:, 0], self.maturity)
        self.parts = GeneratorParts.of(problem, self.frame)
        self.table = Tabulator(coefficients.table, self.parts)
        self.wall_count = len(walls.sides) if walls else 0
        self.noise_jumps = coefficients.noise_jumps(problem.model)
        self.has_costs = problem.nature.has_term and problem.nature.pays
        self.walls_move = bool(walls and walls.move and walls.active)
        self.is_timed = not problem.scheme.traits.autonomous or self.has_costs or self.walls_move
        # The coefficients are smooth in time on each *piece* between two of these.
        self.times = np.concatenate([[0], problem.stops(resolve=True).breaks, [1]]) * self.maturity

        # The starts have a row each. The second array has them in the mesh's own coordinate.
        given = problem.starts
        self.given_starts = np.asarray(problem.model.start())[None] if given is None else given
        offset, scale = self.frame.map(walls, 0.0)
        self.starts = self.given_starts.copy()
        self.starts[:, 0] = (self.starts[:, 0] - float(offset)) / float(scale)

        self.absorbing = [*facts.absorbing()]
        if self.dim == 1 and problem.scheme.traits.typed_in and not self.walls_move:
            self._end_at_poles()

        # A wall that paths can meet is the limit of its side. This has its number in the problem.
        self.walls: dict[int, int] = {}
        self.limits = self.ends.bounds.copy()
        if walls and walls.active:
            for number, wall in enumerate(walls.at(self.frame.reference).sides):
                if self._is_in_reach(float(wall.level)):
                    side = OUTWARD.index(wall.sign)
                    self.limits[side, 0] = wall.level
                    self.walls[side] = number

        quiet_bounds = np.where(self.ends.quiet, self.ends.bounds, [[-np.inf], [np.inf]])
        self.charts = [LogChart(*pair) for pair in quiet_bounds.T]
        # These are the places of the ends that keep their paths, and NaN for the others.
        self.atoms = np.full((2, self.dim), np.nan)
        for end in self.absorbing:
            side = 1 if end.place == self.ends.bounds[1, end.axis] else 0
            self.atoms[side, end.axis] = end.place
        self.payoff = projected_payoff(problem.claim, self.atoms)

    def _end_at_poles(self) -> None:
        """A pole of the drift that paths do not pass is an end, if it stands still."""
        self.ends = ends = Ends(*(np.array(each) for each in self.ends))
        starts = self.starts[:, 0]
        times = self.maturity * (_POLE_SHARES if self.is_timed else _POLE_SHARES[:1])
        with np.errstate(all="ignore"):
            readers = [self.along(t, self.starts[0]) for t in times]
            first, *later = (_nearest_poles(read, starts[0], ends.bounds[:, 0]) for read in readers)
        for pole in first:
            side, place, holds = pole
            has_start_beyond = np.any(OUTWARD[side] * (starts - place) >= 0)
            if has_start_beyond or any(pole not in found for found in later):
                continue
            if place != ends.bounds[side, 0] or (holds and not ends.holding[side, 0]):
                ends.bounds[side, 0] = place
                ends.quiet[side, 0] = holds
                ends.holding[side, 0] = holds
                if holds:
                    self.absorbing.append(Boundary(0, place, 1.0))

    def _is_in_reach(self, level: float) -> bool:
        """Whether paths can meet a wall. On a bound of the domain, Feller's test decides."""
        low, high = self.ends.bounds[:, 0]
        start = self.starts[0]
        if level not in (low, high) or level == start[0]:
            return bool(low <= level <= high)
        states = start + np.outer(_OTHERS if self.dim > 1 else 0, np.where(start == 0, 1, start))
        inside = (self.ends.bounds[0] <= states) & (states <= self.ends.bounds[1])
        states = states[inside[:, 1:].all(axis=1)]
        shares = _SHARES if self.is_timed else _SHARES[:1]
        times = self.times[:-1, None] + np.outer(np.diff(self.times), shares)
        readers = (self.along(t, state) for t in times.ravel() for state in states)
        fates = (feller.fate_at(read, start[0], level) for read in readers)
        return any(fate in (feller.Fate.STAY, None) for fate in fates)

    def has_wall(self, i: int, side: int) -> bool:
        return i == 0 and side in self.walls

    def has_atom(self, i: int, side: int) -> bool:
        return not np.isnan(self.atoms[side, i])

    @cached_property
    def landscape(self) -> Landscape:
        return landscape.coefficients(self.problem)

    @cached_property
    def is_steady(self) -> bool:
        """Whether the generator stays the same on each piece, and so do its derivatives."""
        if self.walls_move:
            return False
        return not (self.is_timed and self.landscape.graph.varies_between_jumps(TIME))

    def piece_holding(self, first: float, last: float) -> int:
        """The piece of a stretch of time that has no break inside it."""
        return int(np.searchsorted(self.times, (first + last) / 2)) - 1

    def inputs(self, t: float, x: np.ndarray, piece: int | None = None) -> np.ndarray:
        """Those of `coefficients.table` for the states x[:, ...], as points on no edge."""
        if piece is None:
            piece = min(int(np.searchsorted(self.times, t, "right")), len(self.times) - 1) - 1
        for_jumps = PER_JUMP * self.dim if self.noise_jumps else 0
        found = np.zeros((TIMES + self.dim + PER_WALL * self.wall_count + for_jumps, *x.shape[1:]))
        found[0] = t
        found[1] = self.times[piece]
        found[2] = self.times[piece + 1]
        found[TIMES : TIMES + self.dim] = x
        if self.noise_jumps:
            found[-for_jumps::PER_JUMP] = x
        return found

    def at(self, t: float, x: np.ndarray) -> np.ndarray:
        """The table of the coefficients at the states x[:, ...]."""
        return self.table(self.inputs(t, x))

    def along(self, t: float, state: np.ndarray, i: int = 0) -> Read:
        """One coordinate's drift and half its variance, with the other held at this state."""

        def read(x: np.ndarray) -> np.ndarray:
            states = [x if k == i else np.full(x.shape, held) for k, held in enumerate(state)]
            return self.at(t, np.array(states))[[i, self.dim + i]]

        return read

    def carried_to(self, first_axis: Partition, side: int) -> float:
        """How far from a wall a derivative takes nodes along: to the first thing that must stay."""
        places = np.concatenate([self.starts[:, 0], first_axis.kinks, first_axis.switches])
        distances = INWARD[side] * (places - self.limits[side, 0])
        distances[distances <= _ON_WALL * np.abs(places)] = np.inf
        return float(places[distances.argmin()])
