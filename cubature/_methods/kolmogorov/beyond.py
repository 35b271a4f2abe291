"""What is paid beyond a mesh, which no solve on that mesh can show.

Moving an end measures its error only if the payoff goes on as it began. It shows nothing of a
strike further out, of a barrier, or of a payoff that leaps by 1e12 there. So the payoff is read
beyond each end, and its departure from its course inside is weighed by the law's tail. At a limit
where the noise dies out, beyond means closer to the limit than the last element's nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from cubature._methods.kolmogorov.coefficients import SOURCE
from cubature._methods.kolmogorov.elements import INWARD, OUTWARD, ElementMesh, unit_element
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.evolution import Occupation
from cubature._methods.kolmogorov.partition import Partition
from cubature._payoffs.vanilla import OnCoordinate

# The payoff is read so far beyond an end, in units of that end's distance from the start. Together
# with the places inside, these fill one block of a compiled program.
_OUTWARDS = np.append(np.geomspace(1e-3, 10, 400), np.geomspace(11, 1e15, 100))

# Its course inside is read at these shares of the way from the inner place to a far end.
_INSIDE = np.linspace(0, 1, 5)

# No place is read whose logarithm is larger than this in size, which keeps it a float.
_DEEPEST = 600.0

# A relative departure under this is what the extrapolation makes of rounding.
_ROUNDING = 1e-9


def _departures(paid: np.ndarray, course: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A payoff that overflows out there says nothing."""
    found = np.abs(paid - course)
    return np.where(np.isfinite(found) & (found > _ROUNDING * sizes), found, 0.0)


def _worth(departures: np.ndarray, distances: np.ndarray, mass: float) -> np.ndarray:
    """By a normal tail that has this mass at the distance 1, less a deviation for safety."""
    deviations = max(np.sqrt(-2 * np.log(np.clip(mass, 1e-300, 1))) - 1, 0)
    return mass * (departures * np.exp(-(deviations**2) * (distances**2 - 1) / 2)).max(axis=1)


@dataclass(frozen=True)
class Beyond:
    """One end of the axis i. Results have an entry for each output of the payoff."""

    equation: BackwardEquation
    mesh: ElementMesh
    occupation: Callable[[], Occupation]
    partitions: list[Partition]
    i: int
    side: int

    @property
    def _partition(self) -> Partition:
        return self.partitions[self.i]

    @property
    def _inner(self) -> float:
        """The inner place of a far end."""
        return self._partition.drawn_in(self.side).end(self.side)

    def worth(self) -> np.ndarray | float:
        """About what may be paid beyond this end."""
        is_far = self._partition.is_far(self.side)
        has_wall = self.equation.has_wall(self.i, self.side)
        is_quiet = self._partition.is_quiet(self.side) and not has_wall
        if not (is_far or is_quiet) or self._is_all_in_sight():
            return 0.0

        # The other coordinate stands at its start, and in the middle of the elements beside that.
        across = self.partitions[self.i - 1]
        others = [across.centre]
        if self.mesh.dim > 1:
            middles = (across.edges[1:] + across.edges[:-1]) / 2
            others.extend(middles[middles < across.centre][-1:])
            others.extend(middles[middles > across.centre][:1])
        worth_at = self._beyond_far_end if is_far else self._within_last_element
        return np.max([worth_at(other) for other in others], axis=0)

    def mass_at_end(self) -> float:
        """Between a far end and its inner place, weighed by how near to the end it is."""
        inner = self._inner
        nearness = (self.mesh.axes[self.i].nodes - inner) / (self._partition.end(self.side) - inner)
        return self._mass(np.clip(nearness, 0, 1))

    def _is_all_in_sight(self) -> bool:
        """A call, a put or a digital is straight beyond its strikes, which saves reading it."""
        equation = self.equation
        if not isinstance(equation.problem.claim, OnCoordinate):
            return False
        if equation.has_costs or equation.has_wall(self.i, self.side):
            return False
        partition = self._partition
        last = self._inner if partition.is_far(self.side) else partition.next_to_end(self.side)
        return bool(np.all(OUTWARD[self.side] * (partition.kinks - last) <= 0))

    def _paid(self, x: np.ndarray, other: float) -> np.ndarray:
        """[output, place] along the axis, with what a running cost adds in the whole time."""
        equation = self.equation
        states = np.where(np.arange(equation.dim)[:, None] == self.i, x, other)
        paid = equation.payoff.along(self.i, states)
        if equation.has_costs:
            return paid + equation.maturity * equation.at(equation.maturity / 2, states)[SOURCE]
        return paid

    def _mass(self, weights: np.ndarray) -> float:
        """Of the law with these weights on the axis's nodes: at the end, or on average if more."""
        mesh = self.mesh

        def weighed(law: np.ndarray) -> float:
            marginal = law[: mesh.size].reshape(mesh.shape).sum(axis=1 - self.i)
            return abs(marginal @ weights)

        last, by_step = self.occupation()
        return max(weighed(last), sum(weighed(law) for law in by_step))

    def _beyond_far_end(self, other: float) -> np.ndarray:
        partition = self._partition
        chart = partition.chart
        side = self.side
        inner = self._inner
        end = partition.end(side)

        # Distances are measured in the chart. A start on a bound has no place in that.
        y_inner = chart.of(inner)
        y_end = chart.of(end)
        y_start = (
            y_inner + INWARD[side] if partition.centre in chart else chart.of(partition.centre)
        )
        y = y_end + (y_end - y_start) * _OUTWARDS
        x = chart.back(y if chart.is_linear else np.clip(y, -_DEEPEST, _DEEPEST))
        x = np.clip(x, *partition.limits)
        both = self._paid(np.append(inner + (end - inner) * _INSIDE, x), other)
        inside, outside = np.split(both, [len(_INSIDE)], axis=1)
        walls = self.equation.problem.nature.walls
        if walls and self.equation.has_wall(self.i, side):
            outside[:, x == partition.limits[side]] = walls.sides[self.equation.walls[side]].payment

        # The course is the straight line through the inner place and the end.
        shares = (x - inner) / (end - inner)
        first = inside[:, :1]
        rise = inside[:, -1:] - first
        size = np.abs(inside).max(axis=1, keepdims=True)
        departures = _departures(outside, first + rise * shares, size * shares)
        if not departures.any():
            return np.zeros(len(outside))
        mass = self.mass_at_end()
        by_normal_tail = _worth(departures, (y - y_start) / (y_inner - y_start), mass)

        # A straight payoff hides a heavy tail from moved ends too, so its first departure is
        # charged to all of that mass. A driver with nothing to act on yet may send all paths there.
        is_straight = ~_departures(inside, first + rise * _INSIDE, size).any(axis=1)
        begins = shares[(departures > 0).argmax(axis=1)]
        first_departure = np.where(shares <= 2 * begins[:, None], departures, 0).max(axis=1)
        chance = 1.0 if self.equation.problem.nature.driven else mass
        return np.maximum(by_normal_tail, np.where(is_straight, chance * first_departure, 0))

    def _within_last_element(self, other: float) -> np.ndarray:
        partition = self._partition
        end = partition.end(self.side)
        width = partition.next_to_end(self.side) - end
        degree = self.mesh.axes[self.i].degree

        # Distances are depths, in the logarithm. The course is the element's own polynomial.
        depth = max(np.log(abs(partition.centre - end) / abs(width)), 1.0)
        depths = np.minimum(depth * _OUTWARDS, _DEEPEST)
        gauss = legendre.leggauss(degree + 1)[0]
        x = end + width * np.append((1 + gauss) / 2, np.exp(-depths))
        inside, closer = np.split(self._paid(x, other), [len(gauss)], axis=1)
        modes = np.linalg.solve(legendre.legvander(gauss, degree), inside.T)
        course = legendre.legval(2 * np.exp(-depths) - 1, modes)
        departures = _departures(closer, course, np.abs(inside).max(axis=1, keepdims=True))
        # The limit itself may have a value of its own, which only an atom is paid.
        departures[:, x[len(gauss) :] == end] = 0
        if not departures.any():
            return np.zeros(len(closer))

        nearness = np.zeros(self.mesh.shape[self.i])
        nearness[:: INWARD[self.side]][: degree + 1] = (1 - unit_element(degree).nodes) / 2
        return _worth(departures, 1 + depths / depth, self._mass(nearness))
