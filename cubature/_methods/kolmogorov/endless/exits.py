"""Whether paths ever meet a wall, and the moments of the time until they do, on a mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cubature._methods.kolmogorov import breaks
from cubature._methods.kolmogorov.coefficients import REACTION, TIMES
from cubature._methods.kolmogorov.elements import END, INWARD, OUTWARD, SIDES
from cubature._methods.kolmogorov.endless import feller, reach
from cubature._methods.kolmogorov.endless.feller import Fate
from cubature._methods.kolmogorov.endless.panels import Read
from cubature._methods.kolmogorov.endless.wells import wells_of
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.ingredients import Ingredients
from cubature._methods.kolmogorov.operator import Pairs, TimeStep
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.resolvent import Resolvent

# The second coordinate is held at its first mesh's edges, and at these multiples of that's span.
_ANYWHERE = np.outer(OUTWARD, np.geomspace(1, 1e60, 13)).ravel()

# An equation that changes in time is read at these shares of a horizon, and at these multiples of
# it, which are a quarter of a percent apart.
_LATELY = np.linspace(1 / 3, 1, 256)
_LATER = np.geomspace(1, 1e9, 8192)

# It is read at these distances from a wall, in units of the start's.
_PLACES = np.array([0.25, 1, 4, 16])

# A ratio of drift to variance may fall by this share, as one does that is still settling.
_SLACK = 0.1

# A noise has woken up if its variance is this many times that of late.
_LOUDER = 4.0


# The far ends of the first axis


def _held_anywhere(equation: BackwardEquation, partitions: Sequence[Partition]) -> list[Read]:
    """The first coordinate's coefficients, for each of many places of the other."""
    if equation.dim == 1:
        return [equation.along(0.0, equation.starts[0])]
    other = partitions[1]
    places = np.append(other.edges, other.centre + other.span * _ANYWHERE)
    places = places[(other.limits[0] < places) & (places < other.limits[1])]
    return [equation.along(0.0, np.full(2, place)) for place in places]


def fate_beyond(
    equation: BackwardEquation, partitions: Sequence[Partition], side: int
) -> Fate | None:
    """That of an end, if it is the same wherever the other coordinate is held.

    It is then that of the whole equation too, since one function of this coordinate alone is a
    supermartingale out there.
    """
    origin = partitions[0].centre
    limit = equation.ends.bounds[side, 0]
    if origin == limit:
        return None
    fates = {feller.fate_at(read, origin, limit) for read in _held_anywhere(equation, partitions)}
    return fates.pop() if len(fates) == 1 else None


def returns_slowly(equation: BackwardEquation, partitions: Sequence[Partition], order: int) -> bool:
    """Whether a far end makes this moment infinite, wherever the other coordinate is held."""
    first = partitions[0]
    readers = _held_anywhere(equation, partitions)
    return any(
        all(feller.returns_slowly(read, first.centre, limit, order) for read in readers)
        for limit in equation.ends.bounds[first.far_sides, 0]
    )


def exit_partitions(equation: BackwardEquation, accuracy: float) -> list[Partition]:
    """A first mesh that reaches the walls. A far end reflects only if all paths return from it."""
    wells = wells_of(equation)[: reach.MOST_WELLS // 2]
    first, *others = partitions = reach.around_wells(equation, wells, accuracy)
    returning = tuple(
        side for side in first.far_sides if fate_beyond(equation, partitions, side) is Fate.RETURN
    )
    return breaks.fitted(equation, [replace(first, reflecting=returning), *others], to_kinks=False)


class ExitSolution:
    """The chance of each wall, and the first two moments of the time until one is met.

    A path counts as lost where it cannot move, and at a far end of the first axis unless that
    reflects. So the chances rise to their true values as such an end moves out.
    """

    def __init__(self, ingredients: Ingredients) -> None:
        self.operator = operator = ingredients.operator
        mesh = operator.mesh
        first_axis = operator.partitions[0]
        self._start = ingredients.start
        self._step = TimeStep(((operator.before(operator.equation.maturity), 1.0),), 1.0, {0: 1.0})
        table = operator.table(self._step.mixture)

        is_free = mesh.summed(np.abs(table).sum(axis=0)) > 0
        self._on_walls = np.zeros((2, mesh.size + 1))
        for side in SIDES:
            if side in operator.walled:
                self._on_walls[side, mesh.face(side)] = 1.0
            moves = table[[0, mesh.dim], END[side], END[side]].any()
            if not moves or (first_axis.is_far(side) and side not in first_axis.reflecting):
                is_free[mesh.face(side)] = False
        # This is 1 at the free nodes. The others have no generator, and so keep their values.
        self._free = np.append(is_free.astype(float), 0.0)

        table = table * mesh.local(self._free)
        # This cancels the resolvent's identity, which leaves the inverse of -L.
        table[REACTION] += mesh.local(self._free)
        self._solve = Resolvent(operator.skeleton, table, 1.0)

    def values(self, order: int) -> np.ndarray:
        """On the nodes: the two chances, or for an order over 0 that moment, by Kac's recursion."""
        if order == 0:
            return self._solve.polished(self._on_walls)
        found = np.ones((1, len(self._free)))
        for k in range(1, order + 1):
            found = self._solve.polished(k * found * self._free)
        return found

    def at_start(self, values: np.ndarray) -> np.ndarray:
        return values @ self._start[0]

    def unaccounted(self) -> float:
        """The chance of neither meeting a wall nor being lost, which only rounding makes."""
        if not self._on_walls.any():
            return 0.0
        ended = self._solve.polished(np.append(1 - self._free[:-1], 0.0)[None])
        return abs(1 - self.at_start(ended).item())

    def errors_by_element(self, values: np.ndarray) -> list[np.ndarray]:
        """Those at the start, of one row of `values`."""
        time_spent = self._solve(self._start, transposed=True) * self._free
        return self.operator.errors_by_element([Pairs(self._step, time_spent, values[None])])


# Equations that change in time


def _at_times(equation: BackwardEquation, times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """[drift or half variance, time, place] of the first coordinate, also after the maturity."""
    starts = np.asarray(equation.problem.model.parameters.piece_starts())
    ends = np.union1d(starts, [0, 2 * max(times[-1], starts[-1])])
    pieces = np.searchsorted(ends, times, "right") - 1
    found = []
    for piece in np.unique(pieces):
        in_piece = times[pieces == piece]
        states = np.empty((equation.dim, len(in_piece), len(x)))
        states.T[...] = equation.starts[0]
        states[0] = x
        inputs = equation.inputs(0.0, states)
        inputs[0] = in_piece[:, None]
        inputs[1:TIMES] = ends[piece : piece + 2, None, None]
        found.append(equation.table(inputs)[[0, equation.dim]])
    return np.concatenate(found, axis=1)


@np.errstate(all="ignore")
def next_threat(equation: BackwardEquation) -> float:
    """The first time after the maturity at which exits may begin again, or infinity.

    No solve shows that. But by a change of time, paths are as likely to meet a wall as the ratio of
    the drift to the variance makes them. So if exits have died out, they stay so unless that ratio
    turns further toward a wall than it has lately been, or the noise wakes up with no drift against
    it.
    """
    times = equation.maturity * _LATER
    threatens = np.zeros(len(times), bool)
    for side in equation.walls:
        wall = equation.limits[side, 0]
        x = wall + (equation.starts[0, 0] - wall) * _PLACES
        x = x[(equation.limits[0, 0] < x) & (x < equation.limits[1, 0])]
        lately = _at_times(equation, equation.maturity * _LATELY, x)
        later = _at_times(equation, times, x)
        away_lately = np.nan_to_num(INWARD[side] * lately[0] / lately[1]).min(axis=0)
        away_later = np.nan_to_num(INWARD[side] * later[0] / later[1])
        turns = away_later < away_lately - _SLACK * np.abs(away_lately)
        wakes = (later[1] > _LOUDER * lately[1].max(axis=0)) & (away_lately <= 0)
        # Where neither drift nor noise is left, or they overflow, there is no ratio.
        has_ratio = np.isfinite(later).all(axis=0) & later.any(axis=0)
        threatens |= (has_ratio & (turns | wakes)).any(axis=1)
    return float(times[threatens].min(initial=np.inf))
