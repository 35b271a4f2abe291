"""A problem as data: its coefficients on a mesh, and what holds at the mesh's ends."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._methods.kolmogorov import coefficients, feller, poles
from cubature._methods.kolmogorov.coefficients import TIMES
from cubature._methods.kolmogorov.elements import Chart, Mesh
from cubature._methods.kolmogorov.frame import Frame
from cubature._methods.kolmogorov.panels import Read
from cubature._methods.kolmogorov.programs import Program
from cubature._methods.kolmogorov.region import Line
from cubature._methods.kolmogorov.resolvent import ORDERS
from cubature._methods.kolmogorov.terminal import terminal
from cubature._methods.kolmogorov.wells import Well
from cubature._models.facts import Boundary, Ends
from cubature._problem import landscape
from cubature._problem.problem import Problem

_INSIDE = 1e-13  # of a node's size and its element's width: how far inside that it is read
_TURNING = 2.0  # layers a / b in an element's width, from which a drift counts as strong
_SHARES = (np.arange(12) + 0.5) / 12  # of each stretch of time, at which a wall may be in reach
_OTHERS = np.array([0, -10, -1, -0.9, 1, 10])  # steps of the other coordinate then, in its size


class Equation:
    """Arrays of ends are [low or high, coordinate]. It has `settled` if time is endless."""

    def __init__(self, problem: Problem, settled: bool = False) -> None:
        self.problem = problem
        self.settled = settled
        self.maturity = float(problem.maturity)
        self.n = problem.dim
        facts = problem.model.facts()
        walls = problem.nature.walls
        self.ends = facts.ends(self.n)
        self.noise_jumps = coefficients.noise_jumps(problem)
        self.frame = Frame.of(walls, self.ends.bounds[:, 0], self.maturity)
        self.tree = coefficients.lean(problem), self.frame
        self.program = Program(coefficients.table, self.tree)
        self.breaks = np.concatenate([[0], problem.stops(resolve=True).breaks, [1]]) * self.maturity
        self.costs = problem.nature.has_term and problem.nature.pays
        self.moving = bool(walls and walls.move and walls.active)
        self.timed = not problem.scheme.traits.autonomous or self.costs or self.moving

        own = problem.starts
        self.given_starts = np.asarray(problem.model.start())[None] if own is None else own
        self.starts, (offset, scale) = self.given_starts.copy(), self.frame.map(walls, 0.0)
        self.starts[:, 0] = (self.starts[:, 0] - float(offset)) / float(scale)

        self.wall_count = len(walls.sides) if walls else 0
        self.absorbing = [*facts.absorbing()]
        if self.n == 1 and problem.scheme.traits.typed_in and not self.moving:
            self._end_at_poles()
        self.limits = self.ends.bounds.copy()
        self.walls: dict[int, int] = {}  # by the side, its number among the problem's
        for number, wall in enumerate(walls.at(self.frame.reference).sides if walls else ()):
            if walls and walls.active and self._is_in_reach(float(wall.level)):
                side = int(wall.sign > 0)
                self.limits[side, 0] = wall.level
                self.walls[side] = number

        logs = np.where(self.ends.quiet, self.ends.bounds, [[-np.inf], [np.inf]])
        self.charts, self.atoms = [Chart(*pair) for pair in logs.T], np.full((2, self.n), np.nan)
        for end in self.absorbing:
            self.atoms[int(end.place == self.ends.bounds[1, end.axis]), end.axis] = end.place
        self.terminal = terminal(problem.claim, self.n, self.atoms)
        self.switches = [np.zeros(0)] * self.n  # where coefficients break, once that is known
        # For an endless time, once they are known: the law itself, or else where it gathers.
        self.known_law: feller.Settled | None = None
        self.wells: list[Well] = []

    def _end_at_poles(self) -> None:
        """A pole of the drift that paths do not pass is an end, if it stands still."""
        self.ends = ends = Ends(*(np.array(each) for each in self.ends))
        starts = self.starts[:, 0]
        with np.errstate(all="ignore"):
            found, *others = (
                poles.nearest(self.along(t, self.starts[0]), starts[0], ends.bounds[:, 0])
                for t in self.maturity * (_SHARES[::5] if self.timed else _SHARES[:1])
            )
        for side, place, holds in found:
            beyond = (2 * side - 1) * (starts - place) >= 0
            if beyond.any() or any((side, place, holds) not in later for later in others):
                continue
            if place != ends.bounds[side, 0] or (holds and not ends.holding[side, 0]):
                ends.bounds[side, 0] = place
                ends.quiet[side, 0] = ends.holding[side, 0] = holds
                self.absorbing += [Boundary(0, place, 1.0)] if holds else []

    def _is_in_reach(self, level: float) -> bool:
        """Whether paths can meet a wall. On a bound of the domain, Feller's test decides."""
        low, high = self.ends.bounds[:, 0]
        start = self.starts[0]
        if level not in (low, high) or level == start[0]:
            return bool(low <= level <= high)
        states = start + np.outer(_OTHERS if self.n > 1 else 0, np.where(start == 0, 1, start))
        inside = (self.ends.bounds[0] <= states) & (states <= self.ends.bounds[1])
        states = states[inside[:, 1:].all(axis=1)]
        shares = _SHARES if self.timed else _SHARES[:1]
        times = self.breaks[:-1, None] + np.outer(np.diff(self.breaks), shares)
        readers = (self.along(t, state) for t in times.ravel() for state in states)
        fates = (feller.fate_at(read, start[0], level) for read in readers)
        return any(fate in (feller.Fate.STAY, None) for fate in fates)

    @cached_property
    def landscape(self) -> Landscape:
        return landscape.coefficients(self.problem)

    @cached_property
    def is_steady(self) -> bool:
        """Whether the generator stays the same between breaks, and so do its derivatives."""
        if self.moving or not self.timed:
            return not self.moving
        return not self.landscape.graph.varies_between_jumps(TIME)

    def inputs_at(self, t: float, x: np.ndarray, piece: int | None = None) -> np.ndarray:
        """For the states x[:, ...]. `piece` counts the breaks before the time."""
        if piece is None:
            piece = min(int(np.searchsorted(self.breaks, t, "right")), len(self.breaks) - 1) - 1
        rows = TIMES + self.n + 3 * self.wall_count + 2 * self.n * self.noise_jumps
        found = np.zeros((rows, *x.shape[1:]))
        found[0] = t
        (found[1], found[2]) = self.breaks[piece : piece + 2]
        found[TIMES : TIMES + self.n] = x
        if self.noise_jumps:
            found[-2 * self.n :: 2] = x
        return found

    def at(self, t: float, x: np.ndarray) -> np.ndarray:
        """The coefficients at the states x[:, ...]."""
        return self.program(self.inputs_at(t, x))

    def along(self, t: float, state: np.ndarray, i: int = 0) -> Read:
        """One coordinate's drift and half its variance, with the other held at this state."""

        def read(x: np.ndarray) -> np.ndarray:
            states = [x if k == i else np.full(x.shape, own) for k, own in enumerate(state)]
            return self.at(t, np.array(states))[[i, self.n + i]]

        return read

    def carried(self, side: int) -> float:
        """How far from a wall a derivative takes nodes along: to the first thing that must stay."""
        places = np.concatenate([self.starts[:, 0], self.terminal.kinks[0], self.switches[0]])
        distances = (1 - 2 * side) * (places - self.limits[side, 0])
        distances[distances <= 1e-9 * np.abs(places)] = np.inf
        return float(places[distances.argmin()])

    def carrying(self, mesh: Mesh, side: int) -> np.ndarray:
        """[derivative, element, node]: the share of a wall's movement that each node makes."""
        axis = mesh.axes[0]
        wall = self.limits[side, 0]
        length = self.carried(side) - wall
        left = np.maximum(1 - (axis.x - wall) / length, 0) * (axis.edges[-side] == wall)
        return np.array([left**3, -3 * left**2 / length, 6 * left / length**2])

    def inputs(self, mesh: Mesh, t: float, piece: int) -> np.ndarray:
        """Those of the mesh's nodes. Each is read from just inside its element."""
        x = np.empty((self.n, *mesh.index.shape))
        others = []
        for i, axis in enumerate(mesh.axes):
            inside = axis.x.copy()
            widths = np.diff(axis.edges)[:, None]
            inside[:, [0, -1]] += _INSIDE * (np.abs(inside[:, [0, -1]]) + widths) * [1, -1]
            x[i] = mesh.along(i, inside)
            across = inside.copy()
            across[1:, 0] = inside[:-1, -1]
            across[:-1, -1] = inside[1:, 0]
            others += [mesh.along(i, across), mesh.along(i, 1 - axis.shares)]
        found = self.inputs_at(t, x, piece)
        for side, number in self.walls.items():
            found[TIMES + self.n + 3 * number :][:3] = mesh.along(0, self.carrying(mesh, side))
        for k, other in enumerate(others if self.noise_jumps else (), -2 * self.n):
            found[k] = other
        return found

    def walled(self, mesh: Mesh) -> list[int]:
        """The sides on which the mesh reaches a wall."""
        return [side for side in self.walls if mesh.axes[0].edges[-side] == self.limits[side, 0]]

    def kept(self, mesh: Mesh, table: np.ndarray, lines: Sequence[Line]) -> np.ndarray:
        """Which entries count. On a wall nothing moves.

        At a far end that stops, and where the noise dies out, that coordinate has no noise, and no
        drift outwards. Stopping the other coordinate there too would cost digits. Any other end
        reflects. If it is far it must make no layer, so it has no drift outwards, and no noise
        where the drift is strong enough to turn paths back by itself.
        """
        keep = np.ones(table.shape, bool)
        orders = np.array(ORDERS[self.n])
        for i, side in np.ndindex(self.n, 2):
            face = (slice(None),) * (1 + 2 * i) + (-side, -side)
            edges = mesh.axes[i].edges
            inward = (1 - 2 * side) * table[face][i]
            half_variance = table[face][self.n + i]
            on_bound = edges[-side] == self.ends.bounds[side, i]
            holds = on_bound and self.ends.holding[side, i]
            if on_bound:
                noisy = not (holds or self.ends.quiet[side, i])
            elif noisy := side in lines[i].reflecting:
                noisy = inward * np.diff(edges)[-side] < _TURNING * half_variance
            keep[face][:-1][(orders[:, i] > 0) & (orders.sum(axis=1) == 2)] &= noisy
            reflects = on_bound & noisy & (half_variance > 0)
            keep[face][i] &= (reflects | (inward >= 0)) & (not holds)
            if i == 0 and side in self.walled(mesh):
                keep[face] = False
        return keep
