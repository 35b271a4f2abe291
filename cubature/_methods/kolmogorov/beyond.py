"""What is paid beyond a mesh, which no solve on that mesh can show.

Moving an end measures its error only if the payoff goes on as it began. It shows nothing of a
strike further out, of a barrier, or of a payoff that leaps by 1e12 there. So the payoff is read
beyond each end, and its departure from its course inside is weighed by the law's tail. At a limit
where the noise dies out, beyond means closer to the limit than the last element's nodes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from cubature._methods.kolmogorov.elements import Mesh, reference
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.region import Line
from cubature._methods.kolmogorov.solution import Evolution
from cubature._payoffs.atom import AtPoints
from cubature._payoffs.vanilla import OnCoordinate

# Beyond an end, in units of its distance from the start. Together with the places inside they fill
# one block of a compiled program.
_OUTWARDS = np.append(np.geomspace(1e-3, 10, 400), np.geomspace(11, 1e15, 100))
_DEEPEST = 600.0  # in the logarithm, of a place that is read
_INSIDE = np.linspace(0, 1, 5)  # shares of the way from the inner place to a far end
_ROUNDING = 1e-9  # relative: a smaller departure is what the extrapolation makes of rounding


def _paid(equation: Equation, i: int, x: np.ndarray, other: float) -> np.ndarray:
    """[output, place] along one axis, with what a running cost adds in the whole time."""
    claim = equation.problem.claim
    states = np.where(np.arange(equation.n)[:, None] == i, x, other)
    if isinstance(claim, AtPoints):
        return 1.0 * (x > claim.points[:, i, None])
    paid = equation.terminal.at(states)
    if equation.costs:
        paid = paid + equation.maturity * equation.at(equation.maturity / 2, states)[-1]
    return paid


def _mass(run: Evolution, i: int, weights: np.ndarray) -> float:
    """Of the law with these weights on one axis's nodes: at the end, or on average if more."""
    mesh = run.jets.mesh
    last, spent = run.laws()

    def weighed(law: np.ndarray) -> float:
        return abs(law[: mesh.size].reshape(mesh.shape).sum(axis=1 - i) @ weights)

    return max(weighed(last), sum(weighed(law) for _, law in spent) / run.maturities[-1])


def _nodes(mesh: Mesh, i: int) -> np.ndarray:
    axis = mesh.axes[i]
    return np.append(axis.x[:, :-1], axis.edges[-1])


def mass_at_end(run: Evolution, line: Line, i: int, side: int) -> float:
    """Between a far end and its inner place, weighed by how near to the end it is."""
    inner = line.drawn_in(side).edges[-side]
    end = line.edges[-side]
    return _mass(run, i, np.clip((_nodes(run.jets.mesh, i) - inner) / (end - inner), 0, 1))


def _worth(departures: np.ndarray, distances: np.ndarray, mass: float) -> np.ndarray:
    """By a normal tail that has this mass at the distance 1, less a deviation for safety."""
    deviations = max(np.sqrt(-2 * np.log(np.clip(mass, 1e-300, 1))) - 1, 0)
    return mass * (departures * np.exp(-(deviations**2) * (distances**2 - 1) / 2)).max(axis=1)


def _departures(paid: np.ndarray, course: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A payoff that overflows out there says nothing."""
    found = np.abs(paid - course)
    return np.where(np.isfinite(found) & (found > _ROUNDING * sizes), found, 0.0)


def _beyond_far_end(run: Evolution, line: Line, i: int, side: int, other: float) -> np.ndarray:
    equation = run.jets.equation
    chart = line.chart
    outwards = 2 * side - 1
    inner = line.drawn_in(side).edges[-side]
    end = line.edges[-side]
    y_inner = chart.of(inner)
    y_end = chart.of(end)
    start = y_inner - outwards if line.centre in chart else chart.of(line.centre)
    y = y_end + (y_end - start) * _OUTWARDS
    x = chart.back(np.clip(y, -_DEEPEST, _DEEPEST) if np.isfinite(chart).any() else y)
    x = np.clip(x, *line.limits)
    paid = _paid(equation, i, np.append(inner + (end - inner) * _INSIDE, x), other)
    inside, paid = np.split(paid, [len(_INSIDE)], axis=1)
    walled = (x == line.limits[side]) & (i == 0 and side in equation.walls)
    if walled.any():
        walls = equation.problem.nature.walls
        assert walls is not None
        paid[:, walled] = walls.sides[equation.walls[side]].payment

    shares = (x - inner) / (end - inner)
    first = inside[:, :1]
    rise = inside[:, -1:] - inside[:, :1]
    size = np.abs(inside).max(axis=1, keepdims=True)
    departures = _departures(paid, first + rise * shares, size * shares)
    if not departures.any():
        return np.zeros(len(paid))

    mass = mass_at_end(run, line, i, side)
    found = _worth(departures, (y - start) / (y_inner - start), mass)
    # A straight payoff hides a heavy tail from moved ends too, so its first departure is charged
    # to all of that mass. A driver that has nothing to act on yet may send every path there.
    straight = ~_departures(inside, first + rise * _INSIDE, size).any(axis=1)
    begins = shares[(departures > 0).argmax(axis=1)]
    early = np.where(shares <= 2 * begins[:, None], departures, 0).max(axis=1)
    chance = 1.0 if equation.problem.nature.driven else mass
    return np.maximum(found, np.where(straight, chance * early, 0))


def _within_last_element(run: Evolution, line: Line, i: int, side: int, other: float) -> np.ndarray:
    equation = run.jets.equation
    end = line.edges[-side]
    degree = run.jets.mesh.axes[i].degree
    width = line.edges[1 - 3 * side] - end
    depth = max(np.log(abs(line.centre - end) / abs(width)), 1.0)
    depths = np.minimum(depth * _OUTWARDS, _DEEPEST)
    gauss = legendre.leggauss(degree + 1)[0]
    x = end + width * np.append((1 + gauss) / 2, np.exp(-depths))
    inside, paid = np.split(_paid(equation, i, x, other), [len(gauss)], axis=1)
    modes = np.linalg.solve(legendre.legvander(gauss, degree), inside.T)
    course = legendre.legval(2 * np.exp(-depths) - 1, modes)
    departures = _departures(paid, course, np.abs(inside).max(axis=1, keepdims=True))
    # The limit itself may have a value of its own, which only an atom is paid.
    departures[:, x[len(gauss) :] == end] = 0
    if not departures.any():
        return np.zeros(len(paid))
    weights = np.zeros(run.jets.mesh.shape[i])
    weights[:: 1 - 2 * side][: degree + 1] = (1 - reference(degree).nodes) / 2
    return _worth(departures, 1 + depths / depth, _mass(run, i, weights))


def _is_all_in_sight(equation: Equation, lines: Sequence[Line], i: int, side: int) -> bool:
    """A call, a put or a digital is straight beyond its strikes, which saves reading it."""
    if not isinstance(equation.problem.claim, OnCoordinate) or equation.costs:
        return False
    line = lines[i]
    if i == 0 and side in equation.walls:
        return False
    last = line.drawn_in(side).edges[-side] if line.far[side] else line.edges[1 - 3 * side]
    return bool(np.all((2 * side - 1) * (equation.terminal.kinks[i] - last) <= 0))


def out_of_sight(run: Evolution, lines: Sequence[Line], i: int, side: int) -> np.ndarray | float:
    """For each output, about what it may be paid beyond this end of this axis."""
    equation = run.jets.equation
    line = lines[i]
    across = lines[i - 1]
    quiet = line.edges[-side] == line.chart[side] and not (i == 0 and side in equation.walls)
    if not (line.far[side] or quiet) or _is_all_in_sight(equation, lines, i, side):
        return 0.0
    # The other coordinate stands at its start, and in the middle of the elements beside that.
    middles = (across.edges[1:] + across.edges[:-1]) / 2
    others = [across.centre]
    if equation.n > 1:
        others += [*middles[middles < across.centre][-1:], *middles[middles > across.centre][:1]]
    beyond = _beyond_far_end if line.far[side] else _within_last_element
    return np.max([beyond(run, line, i, side, other) for other in others], axis=0)
