"""A problem as data: its coefficients on a mesh, and what holds at the mesh's ends."""

from functools import cached_property

import numpy as np

from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._methods.kolmogorov import coefficients
from cubature._methods.kolmogorov.coefficients import TIMES
from cubature._methods.kolmogorov.elements import Chart, Mesh
from cubature._methods.kolmogorov.frame import Frame
from cubature._methods.kolmogorov.programs import Program
from cubature._methods.kolmogorov.resolvent import ORDERS
from cubature._methods.kolmogorov.terminal import terminal
from cubature._problem import landscape
from cubature._problem.problem import Problem

_INSIDE = 1e-13  # of a node's size and its element's width: how far inside that it is read


class Equation:
    """Arrays of ends are [low or high, coordinate]. If it has `settled`, far ends reflect."""

    def __init__(self, problem: Problem, settled: bool = False) -> None:
        self.problem, self.settled = problem, settled
        self.maturity, self.n = float(problem.maturity), problem.dim
        facts, walls = problem.model.facts(), problem.nature.walls
        self.ends, self.noise_jumps = facts.ends(self.n), coefficients.noise_jumps(problem)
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

        self.wall_count, self.limits = len(walls.sides) if walls else 0, self.ends.bounds.copy()
        self.walls: dict[int, int] = {}  # by the side, its number among the problem's
        for number, wall in enumerate(walls.at(self.frame.reference).sides if walls else ()):
            low, high = self.ends.bounds[:, 0]
            if walls and walls.active and low <= wall.level <= high:
                side = int(wall.sign > 0)
                self.limits[side, 0], self.walls[side] = wall.level, number

        logs = np.where(self.ends.quiet, self.ends.bounds, [[-np.inf], [np.inf]])
        self.charts, self.atoms = [Chart(*pair) for pair in logs.T], np.full((2, self.n), np.nan)
        for end in facts.absorbing():
            self.atoms[int(end.place == self.ends.bounds[1, end.axis]), end.axis] = end.place
        self.terminal = terminal(problem.claim, self.n, self.atoms)
        self.switches = [np.zeros(0)] * self.n  # where coefficients break, once that is known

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
        found[0], (found[1], found[2]) = t, self.breaks[piece : piece + 2]
        found[TIMES : TIMES + self.n] = x
        if self.noise_jumps:
            found[-2 * self.n :: 2] = x
        return found

    def at(self, t: float, x: np.ndarray) -> np.ndarray:
        """The coefficients at the states x[:, ...]."""
        return self.program(self.inputs_at(t, x))

    def carried(self, side: int) -> float:
        """How far from a wall a derivative takes nodes along: to the first thing that must stay."""
        places = np.concatenate([self.starts[:, 0], self.terminal.kinks[0], self.switches[0]])
        distances = (1 - 2 * side) * (places - self.limits[side, 0])
        distances[distances <= 1e-9 * np.abs(places)] = np.inf
        return float(places[distances.argmin()])

    def carrying(self, mesh: Mesh, side: int) -> np.ndarray:
        """[derivative, element, node]: the share of a wall's movement that each node makes."""
        axis, wall = mesh.axes[0], self.limits[side, 0]
        length = self.carried(side) - wall
        left = np.maximum(1 - (axis.x - wall) / length, 0) * (axis.edges[-side] == wall)
        return np.array([left**3, -3 * left**2 / length, 6 * left / length**2])

    def inputs(self, mesh: Mesh, t: float, piece: int) -> np.ndarray:
        """Those of the mesh's nodes. Each is read from just inside its element."""
        x, others = np.empty((self.n, *mesh.index.shape)), []
        for i, axis in enumerate(mesh.axes):
            inside, widths = axis.x.copy(), np.diff(axis.edges)[:, None]
            inside[:, [0, -1]] += _INSIDE * (np.abs(inside[:, [0, -1]]) + widths) * [1, -1]
            x[i], across = mesh.along(i, inside), inside.copy()
            across[1:, 0], across[:-1, -1] = inside[:-1, -1], inside[1:, 0]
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

    def kept(self, mesh: Mesh, table: np.ndarray) -> np.ndarray:
        """Which entries count. On a wall nothing moves.

        At a far end, and where the noise dies out, that coordinate has no noise, and no drift
        outwards. Stopping the other coordinate there too would cost digits. Any other end reflects.
        """
        keep, orders = np.ones(table.shape, bool), np.array(ORDERS[self.n])
        for i, side in np.ndindex(self.n, 2):
            face = (slice(None),) * (1 + 2 * i) + (-side, -side)
            on_bound = mesh.axes[i].edges[-side] == self.ends.bounds[side, i]
            holds = on_bound and self.ends.holding[side, i]
            if holds or (self.ends.quiet[side, i] if on_bound else not self.settled):
                keep[face][:-1][(orders[:, i] > 0) & (orders.sum(axis=1) == 2)] = False
            reflects = keep[face][self.n + i] & (table[face][self.n + i] > 0)
            keep[face][i] &= (reflects | ((1 - 2 * side) * table[face][i] >= 0)) & (not holds)
            if i == 0 and side in self.walled(mesh):
                keep[face] = False
        return keep
