"""What needs no steps in time: the stationary law, and the moments of an exit time."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from cubature._methods.kolmogorov.elements import reference
from cubature._methods.kolmogorov.feller import Measure
from cubature._methods.kolmogorov.indicators import Pairs
from cubature._methods.kolmogorov.jets import Jets, Key
from cubature._methods.kolmogorov.operator import Operator, Step
from cubature._methods.kolmogorov.resolvent import Resolvent, applied
from cubature._methods.kolmogorov.solution import Evolution, Timing

# Times the maturity. It outlasts the crossing of any ridge that a mesh can resolve, and its square
# is still a float.
_FOREVER = 1e100
_ALIKE = 0.3  # relative; degrees that differ by more on a well's share have no digit of it
_NO_SHARE = 1e-80  # so small a share is near what the endless step leaves where paths never return


def _only_step(operator: Operator, length: float) -> Step:
    return Step(((operator.before(operator.equation.maturity), 1.0),), length, {0: 1.0})


def _held(table: np.ndarray, free: np.ndarray, jets: Jets) -> np.ndarray:
    """The table with no generator at the nodes that are not free, which keep their values."""
    return table * jets.mesh.local(free)


class _Endless(Evolution):
    """A law that no longer moves."""

    def __init__(self, jets: Jets, maturities: np.ndarray, timing: Timing, forwards: bool) -> None:
        super().__init__(jets, maturities, timing, forwards)
        self.steps = [_only_step(jets.operator, _FOREVER * maturities[-1])]
        self.law = np.zeros(jets.mesh.size + 1)

    def carry(self, keys: list[Key]) -> None:
        self._states = {(): self.law[None, None]}

    def laws(self) -> tuple[np.ndarray, Iterator[tuple[Step, np.ndarray]]]:
        return self.law, iter(())


class Weighed(_Endless):
    """In one dimension: a node's weight is the integral of its polynomial under the known law."""

    def __init__(self, jets: Jets, maturities: np.ndarray, timing: Timing, forwards: bool) -> None:
        super().__init__(jets, maturities, timing, forwards)
        assert jets.equation.known_law is not None
        self._known = jets.equation.known_law
        self._axis = jets.mesh.axes[0]
        self._local = self._weights(self._known.measure(self._axis.edges))
        self.law[:-1] = self._axis.summed(self._local)

    def _weights(self, measure: Measure) -> np.ndarray:
        """[element, node]. The mass beyond an end stands on it."""
        axis = self._axis
        x, masses, beyond = measure
        first, last = np.searchsorted(x, axis.edges[[0, -1]])
        found = np.zeros(axis.x.shape)
        if first < last:
            element, z = axis.located(x[first:last])
            np.add.at(found, element, axis.basis(z) * masses[first:last, None])
        found[0, 0] += beyond[0] + masses[:first].sum()
        found[-1, -1] += beyond[1] + masses[last:].sum()
        return found

    def errors(self, column: int, readers: np.ndarray) -> tuple[list[np.ndarray], float]:
        axis = self._axis
        values = readers[0, :-1] - readers[0] @ self.law
        unit = reference(axis.degree)
        moments = self._local @ legendre.legvander(unit.nodes, axis.degree)[:, -2:]
        by_element = np.abs(moments * (values[axis.index] @ unit.modes[-2:].T)).sum(axis=1)
        check = axis.summed(self._weights(self._known.measure(axis.edges, check=True)))
        doubt = abs(check @ values) + self._known.rounding * np.abs(self.law[:-1] * values).sum()
        # A kink inside an element has further modes that are hardly smaller.
        self.aliased = [by_element]
        return [by_element], float(doubt)


def _balanced(rates: np.ndarray, losses: np.ndarray, inflows: np.ndarray) -> np.ndarray:
    """The masses of a small chain's states, at which what flows into each also leaves it.

    It eliminates the last state with no subtraction, as a state's total rate is the sum of its own.
    """
    if not len(losses):
        return np.zeros(0)
    total = losses[-1] + rates[-1, :-1].sum()
    into = rates[:-1, -1]
    onward = rates[-1, :-1] / total
    rest = _balanced(
        rates[:-1, :-1] + np.outer(into, onward),
        losses[:-1] + into * (losses[-1] / total),
        inflows[:-1] + inflows[-1] * onward,
    )
    return np.append(rest, (inflows[-1] + rest @ into) / total)


class Settling(_Endless):
    """By one implicit step that is as good as endless.

    Rounding kills paths faster than they cross a high ridge, so a plain solve would let it share
    out the mass. Here a node in each well is pinned. Paths soon meet a pin from anywhere, which
    makes the solve sound, and the pins are the states of a small chain.
    """

    def __init__(self, jets: Jets, maturities: np.ndarray, timing: Timing, forwards: bool) -> None:
        super().__init__(jets, maturities, timing, forwards)
        mesh = jets.mesh
        (step,) = self.steps
        self._pins = pins = self._pinned_nodes()
        self._units = np.zeros((len(pins), mesh.size + 1))
        self._units[range(len(pins)), pins] = 1
        self._free = 1 - self._units.sum(axis=0)
        table = jets.operator.table(step.mixture)
        held = _held(table, self._free, jets)
        self._solve = Resolvent(jets.operator.skeleton, held, step.length)

        # Forwards, a solve gives the time spent at each free node, and the flow into each pin.
        start = jets.start(())
        assert start is not None
        from_start = self._solve(start, True)[0]
        from_pins = self._units
        if len(pins):
            leaving = step.length * applied(mesh, table, self._units, transposed=True)
            leaving *= 1 - self._units
            from_pins = self._solve(leaving, True)
            # Pivoting may carry one well's rounding over a ridge, where it swamps the true flow.
            residual = leaving - from_pins + step.length * applied(mesh, held, from_pins, True)
            from_pins += self._solve(residual, True)
        self._rates = from_pins[:, pins] * (1 - np.eye(len(pins)))
        self._spent = from_pins * self._free + self._units
        self._masses = _balanced(self._rates, self._spent.sum(axis=1), from_start[pins])
        self._unpinned = from_start * self._free
        self._whole = self._unpinned.sum() + self._masses @ self._spent.sum(axis=1)
        self.law = (self._unpinned + self._masses @ self._spent) / self._whole

    @property
    def _shares(self) -> np.ndarray:
        """Of the law, by the pin that paths have met last."""
        return self._masses * self._spent.sum(axis=1) / self._whole

    def shares_like(self, other: "Settling") -> bool:
        """Whether both give each well about the same share, however small.

        An unresolved ridge can make a well's share negligible at both degrees, but not the same.
        """
        if len(self._pins) < 2 or len(self._pins) != len(other._pins):
            return True
        return bool(np.allclose(self._shares, other._shares, rtol=_ALIKE, atol=_NO_SHARE))

    def _pinned_nodes(self) -> np.ndarray:
        mesh = self.jets.mesh
        found = []
        for well in self.jets.equation.wells:
            gaps = [np.abs(axis.x - x) for axis, x in zip(mesh.axes, well.place, strict=True)]
            nodes = [
                axis.index.flat[gap.argmin()] for axis, gap in zip(mesh.axes, gaps, strict=True)
            ]
            found.append(np.ravel_multi_index(nodes, mesh.shape))
        return np.unique(np.array(found, int))

    def pairs(self, column: int, readers: np.ndarray) -> tuple[list[Pairs], np.ndarray]:
        """The law meets the solution of Poisson's equation.

        That is huge from well to well. So each well's part of the law meets it less its value at
        that pin, which leaves the digits of its slopes.
        """
        (step,) = self.steps
        source = readers[0] - readers[0] @ self.law
        source[-1] = 0
        own = step.length * self._solve((source * self._free)[None])
        if not len(self._pins):
            values = own - own @ self.law
            values[:, -1] = 0
            return [Pairs(step, self.law[None], values)], values[0]
        # The chain's own equation fixes the pins' values but for a constant.
        totals = self._rates.sum(axis=1) + self._spent.sum(axis=1)
        system = np.eye(len(totals)) - self._rates / totals[:, None]
        gains = step.length * (self._spent @ source) / totals
        others = np.arange(len(totals)) != (self._masses * self._spent.sum(axis=1)).argmax()
        at_pins = np.zeros(len(totals))
        at_pins[others] = np.linalg.lstsq(system[others][:, others], gains[others])[0]
        values = own + (at_pins - at_pins[:, None]) @ self._solve(self._units)
        laws = self._masses[:, None] * self._spent / self._whole
        # Mass that no pin holds lies on a cycle or on a bound.
        rest = self._unpinned / self._whole
        apart = own - (own @ rest / rest.sum() if rest.sum() else 0.0)
        both = np.vstack([laws, rest]), np.vstack([values, apart])
        both[1][:, -1] = 0
        return [Pairs(step, *both)], values[0]


class Exit:
    """The chance of each wall, and the first two moments of the time until one is met.

    A path counts as lost where it cannot move, and at a far end of the first axis unless that
    reflects. So the chances rise to their true values as such an end moves out.
    """

    def __init__(self, jets: Jets) -> None:
        operator = jets.operator
        mesh = jets.mesh
        equation = jets.equation
        self.step = _only_step(operator, 1.0)
        self.start = jets.start(())
        table = operator.table(self.step.mixture)
        line = operator.lines[0]
        free = mesh.summed(np.abs(table).sum(axis=0)) > 0
        self.walls = np.zeros((2, mesh.size + 1))
        for side in (0, 1):
            face = mesh.index[-side, -side].ravel()
            moves = table[0, -side, -side].any() or table[equation.n, -side, -side].any()
            self.walls[side, face] = side in equation.walled(mesh)
            if not moves or (line.far[side] and side not in line.reflecting):
                free[face] = False
        table = _held(table, free, jets)
        table[-2] += mesh.local(free)  # which cancels the resolvent's identity
        self.solve = Resolvent(operator.skeleton, table, 1.0)
        self.free = np.append(free, 0)

    def values(self, order: int) -> np.ndarray:
        """On the nodes: the two chances, or for an order over 0 that moment."""
        found = self.solve.polished(self.walls) if not order else np.ones((1, len(self.free)))
        for k in range(1, order + 1):
            found = self.solve.polished(k * found * self.free)
        return found

    def at_start(self, values: np.ndarray) -> np.ndarray:
        assert self.start is not None
        return values @ self.start[0]

    def unaccounted(self) -> float:
        """The chance of neither meeting a wall nor being lost, which only rounding makes."""
        assert self.start is not None
        ended = self.solve.polished(np.append(1.0 - self.free[:-1], 0)[None]) @ self.start.T
        return abs(1 - ended.item()) if self.walls.any() else 0.0

    def pairs(self, values: np.ndarray) -> list[Pairs]:
        assert self.start is not None
        return [Pairs(self.step, self.solve(self.start, True) * self.free, values[None])]
