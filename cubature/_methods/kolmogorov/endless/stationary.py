"""The stationary law, as weights on the nodes of a mesh, and whether there is one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from cubature._methods.kolmogorov import breaks
from cubature._methods.kolmogorov.elements import OUTWARD, unit_element
from cubature._methods.kolmogorov.endless import reach
from cubature._methods.kolmogorov.endless.feller import FinalLaw, Measure, NoLaw
from cubature._methods.kolmogorov.endless.panels import NoScale
from cubature._methods.kolmogorov.endless.wells import Well, wells_of
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.evolution import Diagnosis, Occupation
from cubature._methods.kolmogorov.first_mesh import BEST_ACCURACY, WORST_ACCURACY
from cubature._methods.kolmogorov.ingredients import Ingredients, Wrt
from cubature._methods.kolmogorov.operator import Operator, Pairs, TimeStep
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.resolvent import Resolvent, applied

# The endless step is so many times the maturity. It outlasts the crossing of any ridge that a mesh
# can resolve, and its square is still a float.
_FOREVER = 1e100

# Degrees that differ by more than this share of a well's mass have no digit of it.
_ALIKE = 0.3

# So small a mass is near what the endless step leaves where paths never return.
_NO_SHARE = 1e-80

# A drift is read at so many times the start, which is beyond any wall that a model's numbers set.
# The other coordinate stands anywhere from near its start to much further still.
_FAR = np.geomspace(1e15, 1e25, 16)
_ANYWHERE = np.append(np.outer(OUTWARD, np.geomspace(1e-4, 1e60, 33)), 0)


class Unresolved(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"maturity is inf, but this process has no stationary law that can be resolved, and "
            f"perhaps none at all: {cause}. Pass a finite maturity, or give a domain."
        )


@np.errstate(all="ignore")
def require_recurrence(equation: BackwardEquation) -> None:
    """Refuse a drift that carries paths off, since the layer that it piles up no mesh resolves.

    If 2 x b exceeds the variance of a coordinate x with the drift b, wherever x is far out, then a
    small negative power of |x| is a supermartingale there, and some paths never come back.
    """
    start = equation.starts[0]
    bounds = equation.ends.bounds
    units = 1 + np.abs(start)
    anywhere = start[:, None] + units[:, None] * _ANYWHERE
    is_inside = (bounds[0, :, None] < anywhere) & (anywhere < bounds[1, :, None])
    for side, i in np.argwhere(np.isinf(bounds)):
        places = [x[inside] for x, inside in zip(anywhere, is_inside, strict=True)]
        places[i] = OUTWARD[side] * units[i] * _FAR
        x = np.array(np.meshgrid(*places)).reshape(equation.dim, -1)
        coefficients = equation.at(0.0, x)
        drift = coefficients[i]
        half_variance = coefficients[equation.dim + i]
        if np.all((x[i] * drift > half_variance) & (half_variance > 0)):
            raise NoLaw


def _endless_step(operator: Operator) -> TimeStep:
    maturity = operator.equation.maturity
    return TimeStep(((operator.before(maturity), 1.0),), _FOREVER * maturity, {0: 1.0})


class _Weighed:
    """In one dimension: a node's weight is the integral of its polynomial under the known law."""

    def __init__(self, operator: Operator, law: FinalLaw) -> None:
        self._law = law
        self._axis = axis = operator.mesh.first
        self._local = self._local_weights(law.measure(axis.edges))
        self.weights = np.append(axis.summed(self._local), 0.0)

    def _local_weights(self, measure: Measure) -> np.ndarray:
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

    def diagnosis(self, payoff: np.ndarray) -> Diagnosis:
        axis = self._axis
        unit = unit_element(axis.degree)
        centred = payoff[:-1] - payoff @ self.weights
        moments = self._local @ legendre.legvander(unit.nodes, axis.degree)[:, -2:]
        by_element = np.abs(moments * (centred[axis.index] @ unit.modes[-2:].T)).sum(axis=1)
        check = axis.summed(self._local_weights(self._law.measure(axis.edges, check=True)))
        rounding = self._law.rounding * np.abs(self.weights[:-1] * centred).sum()
        return Diagnosis(
            by_element=[by_element],
            # A kink inside an element has further modes that are hardly smaller.
            aliased=[by_element],
            # The error of Feller's integrals is like rounding, in that no finer mesh cures it.
            rounding=float(abs(check @ centred) + rounding),
            occupation=lambda: Occupation(self.weights, []),
        )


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


def _nearest_nodes(operator: Operator, wells: list[Well]) -> np.ndarray:
    mesh = operator.mesh
    found = []
    for well in wells:
        each_axis = zip(mesh.axes, well.place, strict=True)
        nodes = [np.abs(axis.nodes - x).argmin() for axis, x in each_axis]
        found.append(np.ravel_multi_index(nodes, mesh.shape))
    return np.unique(np.array(found, int))


class _Settling:
    """By one implicit step that is as good as endless.

    Rounding kills paths faster than they cross a high ridge, so a plain solve would let it share
    out the mass. Here a node in each well is pinned. Paths soon meet a pin from anywhere, which
    makes the solve sound, and the pins are the states of a small chain.
    """

    def __init__(self, operator: Operator, start: np.ndarray, wells: list[Well]) -> None:
        self._operator = operator
        self._step = step = _endless_step(operator)
        mesh = operator.mesh
        pins = _nearest_nodes(operator, wells)
        self.at_pins = np.zeros((len(pins), mesh.size + 1))
        self.at_pins[range(len(pins)), pins] = 1
        # This is 1 at the free nodes. The others have no generator, and so keep what they get.
        self._free = 1 - self.at_pins.sum(axis=0)
        table = operator.table(step.mixture)
        self._held_table = table * mesh.local(self._free)
        self._solve = Resolvent(operator.skeleton, self._held_table, step.length)

        # Forwards, a solve gives the time spent at each free node, and the flow into each pin.
        from_start = self._solve(start, transposed=True)[0]
        from_pins = self.at_pins
        if len(pins):
            leaving = step.length * applied(mesh, table, self.at_pins, transposed=True)
            from_pins = self._flow(leaving * (1 - self.at_pins))
        self._rates = from_pins[:, pins] * (1 - np.eye(len(pins)))
        self._spent = from_pins * self._free + self.at_pins
        self._masses = _balanced(self._rates, self._spent.sum(axis=1), from_start[pins])
        self._unpinned = from_start * self._free
        self._whole = self._unpinned.sum() + self._masses @ self._spent.sum(axis=1)
        self.weights = (self._unpinned + self._masses @ self._spent) / self._whole
        # These are the law's shares, by the pin that paths have met last.
        self.shares = self._masses * self._spent.sum(axis=1) / self._whole

    def _flow(self, sources: np.ndarray) -> np.ndarray:
        """The forward solve, with one correction.

        Pivoting may carry one well's rounding over a ridge, where it swamps the true flow.
        """
        found = self._solve(sources, transposed=True)
        moved = applied(self._operator.mesh, self._held_table, found, transposed=True)
        residual = sources - found + self._step.length * moved
        return found + self._solve(residual, transposed=True)

    def _pairs(self, payoff: np.ndarray) -> Pairs:
        """The law meets the solution of Poisson's equation.

        That is huge from well to well. So each well's part of the law meets it less its value at
        that pin, which leaves the digits of its slopes.
        """
        step = self._step
        source = payoff - payoff @ self.weights
        source[-1] = 0
        until_pin = step.length * self._solve((source * self._free)[None])
        if not len(self.at_pins):
            values = until_pin - until_pin @ self.weights
            values[:, -1] = 0
            return Pairs(step, self.weights[None], values)

        # The chain's own equation fixes the pins' values but for a constant.
        totals = self._rates.sum(axis=1) + self._spent.sum(axis=1)
        system = np.eye(len(totals)) - self._rates / totals[:, None]
        gains = step.length * (self._spent @ source) / totals
        others = np.arange(len(totals)) != self.shares.argmax()
        of_pins = np.zeros(len(totals))
        of_pins[others] = np.linalg.lstsq(system[others][:, others], gains[others])[0]
        values = until_pin + (of_pins - of_pins[:, None]) @ self._solve(self.at_pins)
        laws = self._masses[:, None] * self._spent / self._whole

        # Mass that no pin holds lies on a cycle or on a bound.
        rest = self._unpinned / self._whole
        of_rest = until_pin - (until_pin @ rest / rest.sum() if rest.sum() else 0.0)
        values = np.vstack([values, of_rest])
        values[:, -1] = 0
        return Pairs(step, np.vstack([laws, rest]), values)

    def diagnosis(self, payoff: np.ndarray, stages: int) -> Diagnosis:
        pairs = [self._pairs(payoff)]
        return Diagnosis(
            by_element=self._operator.errors_by_element(pairs),
            aliased=None,
            rounding=self._operator.rounding(pairs, stages),
            occupation=lambda: Occupation(self.weights, []),
        )


@dataclass
class StationarySolution:
    """A payoff's mean under the law. Its work counts as that of a step with so many `solves`."""

    ingredients: Ingredients
    law: _Weighed | _Settling
    steps: list[TimeStep]
    solves: int

    def for_payoff(self, ingredients: Ingredients) -> "StationarySolution":
        return StationarySolution(ingredients, self.law, self.steps, self.solves)

    def numbers(self) -> dict[Wrt, np.ndarray]:
        """Only the payoff's parameters have derivatives here."""
        found = {}
        for wrt in self.ingredients.directions.wanted:
            payoff = self.ingredients.payoff_by(self.ingredients.equation.maturity, wrt)
            if payoff is None:
                payoff = 0 * self.ingredients.payoff
            found[wrt] = (self.law.weights[None] @ payoff.T)[None]
        return found

    def diagnosis(self, column: int, readers: np.ndarray) -> Diagnosis:
        if isinstance(self.law, _Weighed):
            return self.law.diagnosis(readers[0])
        return self.law.diagnosis(readers[0], self.solves)

    def disputed_well(self, other: "StationarySolution") -> np.ndarray | None:
        """If the two differ on a well's share, however small: what reads that, in its own units.

        An unresolved ridge can make a well's share negligible at both degrees, but not the same.
        """
        if not (isinstance(self.law, _Settling) and isinstance(other.law, _Settling)):
            return None
        shares = self.law.shares
        others = other.law.shares
        if len(shares) < 2 or len(shares) != len(others):
            return None
        disputed = np.flatnonzero(~np.isclose(shares, others, rtol=_ALIKE, atol=_NO_SHARE))
        if not len(disputed):
            return None
        at_pin = self.law.at_pins[disputed[np.abs(shares[disputed]).argmin()]]
        return at_pin[None] / max(abs(at_pin @ self.law.weights), _NO_SHARE)


class LongRun(NamedTuple):
    """What is known before any mesh: the law by Feller's integrals, or else where it gathers."""

    known_law: FinalLaw | None
    wells: list[Well]

    @classmethod
    def of(cls, equation: BackwardEquation) -> "LongRun":
        """It does not depend on the payoff. It may raise `NoLaw` or `Unresolved`."""
        if equation.dim == 1:
            try:
                return cls(FinalLaw(reach.whole_line(equation)), [])
            except NoScale:
                return cls(None, [])
        wells = wells_of(equation)
        if len(wells) > reach.MOST_WELLS:
            raise Unresolved(f"the drift has over {reach.MOST_WELLS} stable states")
        return cls(None, wells)

    def first_partitions(self, equation: BackwardEquation, accuracy: float) -> list[Partition]:
        accuracy = float(np.clip(accuracy, BEST_ACCURACY, WORST_ACCURACY))
        if self.known_law is None:
            partitions = reach.around_wells(equation, self.wells, accuracy)
        else:
            partitions = [reach.over_law(equation, self.known_law, accuracy)]
        return breaks.fitted(equation, partitions, to_kinks=False)

    def solution(self, ingredients: Ingredients, stages: int) -> StationarySolution:
        operator = ingredients.operator
        law: _Weighed | _Settling
        if self.known_law is None:
            law = _Settling(operator, ingredients.start, self.wells)
        else:
            law = _Weighed(operator, self.known_law)
        return StationarySolution(ingredients, law, [_endless_step(operator)], stages)
