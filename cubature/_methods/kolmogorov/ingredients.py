"""The three things that a value is made of, with their derivatives: start, tables and payoff.

A *direction* is one entry of one parameter. A derivative is named by its `Wrt`: the none, one or
two directions that it is taken along. Wherever a derivative is zero, it is None.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from math import prod
from typing import TypeAlias

import jax
import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.estimate import Readout, WithZ
from cubature._methods.kolmogorov import breaks, coefficients
from cubature._methods.kolmogorov.coefficients import GeneratorParts, WallFrame
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.operator import Mixture, Operator, TimePoint
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.resolvent import applied
from cubature._methods.kolmogorov.tabulator import Tabulator, flattened
from cubature._payoffs.claim import Claim
from cubature._problem.parameters import moved, shapes

Direction: TypeAlias = tuple[str, int]
Wrt: TypeAlias = tuple[Direction, ...]

MATURITY: Direction = ("maturity", 0)


def splits(wrt: Wrt) -> Iterator[tuple[Wrt, Wrt]]:
    """The terms of the product rule: what the first factor is differentiated by, and the second."""
    for factors in product((0, 1), repeat=len(wrt)):
        first = tuple(each for each, factor in zip(wrt, factors, strict=True) if factor == 0)
        second = tuple(each for each, factor in zip(wrt, factors, strict=True) if factor == 1)
        yield first, second


def total(terms: Iterable[np.ndarray | None]) -> np.ndarray | None:
    found = [term for term in terms if term is not None]
    return reduce(np.add, found) if found else None


class Directions:
    """The derivatives that a readout asks for, and what each of their directions moves."""

    def __init__(self, equation: BackwardEquation, readout: Readout) -> None:
        self.equation = equation
        problem = equation.problem
        # These are the derivatives in each part of the readout's vector, and all of them once.
        self.by_part: list[list[Wrt]] = readout.entries(problem)
        self.wanted = list(dict.fromkeys(wrt for part in self.by_part for wrt in part))
        # A backward SDE's Z has directions too, which are noises and move only the start.
        self.with_z = isinstance(readout, WithZ)

        # Each of these has a direction's effect: on its parameter, on the numbers of the
        # generator, on the payoff, and on the levels of the walls that stand still in time.
        self._units: dict[Direction, np.ndarray] = {}
        self.vectors: dict[Direction, np.ndarray] = {}
        self.claims: dict[Direction, Claim] = {}
        self.wall_speeds: dict[Direction, list[float]] = {}
        named = dict.fromkeys(each for wrt in self.wanted for each in wrt if each != MATURITY)
        if named and not self.with_z:
            self._find_effects(named)

        initial = problem.model.parameters.roles.initial
        self.in_tables = {(name, i) for name, i in self.vectors if name not in initial}
        self._constants = Tabulator(coefficients.constants, equation.parts)
        self.constants = cache(self._constants_by)

    def _find_effects(self, directions: Iterable[Direction]) -> None:
        problem = self.equation.problem
        zero = jax.tree.map(np.zeros_like, problem)
        known_shapes = shapes(problem)
        for direction in directions:
            name, i = direction
            unit = np.zeros(known_shapes[name])
            unit.flat[i] = 1.0
            self._units[direction] = unit
            tangent = moved(zero, {name: unit})
            vector = flattened(GeneratorParts.of(tangent, WallFrame()))
            if vector.any():
                self.vectors[direction] = vector
            if flattened(tangent.claim).any():
                self.claims[direction] = tangent.claim
            walls = tangent.nature.walls
            sides = walls.sides if walls else []
            self.wall_speeds[direction] = [0.0 if s.curve else float(s.level) for s in sides]

    def among_numbers(self, wrt: Wrt) -> list[np.ndarray]:
        """As directions among the numbers of the generator. The maturity delays all times."""
        found = []
        for direction in wrt:
            vector = np.zeros(len(self.equation.table.numbers))
            if direction == MATURITY:
                vector[-1] = 1.0
            found.append(self.vectors.get(direction, vector))
        return found

    def require_smooth(self, partitions: Sequence[Partition]) -> None:
        """Autodiff misses a jump that moves, and in a second derivative a kink too."""
        equation = self.equation
        jumps = equation.problem.claim.kinks.roughness == Roughness.JUMP
        by_maturity = [wrt for wrt in self.wanted if MATURITY in wrt]
        if equation.walls_move and any(jumps or len(wrt) > 1 for wrt in by_maturity):
            raise Unserved("this derivative by the maturity is not known between moving barriers")
        if not any(len(partition.switches) for partition in partitions):
            return
        second = [wrt for wrt in self.wanted if len(wrt) > 1 and {*wrt} <= self.in_tables]
        for direction in sorted(self.in_tables):
            name = direction[0]
            jumps_only = not any(direction in wrt for wrt in second)
            if breaks.moves_switches(
                equation, partitions, name, self._units[direction], jumps_only
            ):
                raise Unserved(f"{name} moves a place where a coefficient or a cost breaks")

    def _constants_by(self, wrt: Wrt) -> np.ndarray:
        """The rows of `coefficients.constants`."""
        equation = self.equation
        x = equation.given_starts[:1].T
        if not wrt:
            return self._constants(x)[:, 0] if equation.wall_count else np.append(x, 0.0)
        if self.with_z:
            # A slope along a noise is a derivative by the start.
            ((_, noise),) = wrt
            loadings = Tabulator(coefficients.loadings, equation.parts)(x)
            return np.append(loadings.reshape(-1, equation.dim)[noise], 0.0)
        if not {*wrt} <= self.vectors.keys():
            return 0 * self.constants(())
        return self._constants.derivative(x, self.among_numbers(wrt))[:, 0]


class Ingredients:
    """On one mesh. Starts and payoffs are vectors, a row each.

    The operator may have been made for another payoff on the same edges, so the kinks are read from
    the `partitions` that are given here.
    """

    def __init__(
        self, operator: Operator, directions: Directions, partitions: Sequence[Partition]
    ) -> None:
        self.operator = operator
        self.directions = directions
        self.equation = directions.equation
        self.mesh = operator.mesh
        self._kinks = [partition.kinks for partition in partitions]
        self.start_by = cache(self._start_by)
        self.table_at = cache(self._table_at)
        self._payoff_by = cache(self._payoff_at_fixed_time)
        self._reading_along = cache(self._reading_of_axis)

    # The start

    @property
    def start(self) -> np.ndarray:
        """What reads a value at each start."""
        found = self.start_by(())
        assert found is not None
        return found

    def _reading_of_axis(self, i: int, order: int) -> np.ndarray:
        return self.mesh.axes[i].reading(self.equation.starts[:, i], order)

    def _reading(self, orders: Sequence[int]) -> np.ndarray:
        """What reads the derivative of these orders at each start."""
        found = self._reading_along(0, orders[0])
        if self.mesh.dim > 1:
            second = self._reading_along(1, orders[1])
            found = (found[:, :, None] * second[:, None]).reshape(len(found), -1)
        return np.pad(found, ((0, 0), (0, 1)))

    def _start_by(self, wrt: Wrt) -> np.ndarray | None:
        """By the chain rule, from how the start moves."""
        dim = self.mesh.dim
        if not wrt:
            return self._reading([0] * dim)
        unit = np.eye(dim, dtype=int)
        constants = self.directions.constants
        terms = [(constants(wrt)[i], unit[i]) for i in range(dim)]
        if len(wrt) == 2:
            first = constants(wrt[:1])
            second = constants(wrt[1:])
            terms += [(first[i] * second[j], unit[i] + unit[j]) for i, j in np.ndindex(dim, dim)]
        return total(speed * self._reading(orders) for speed, orders in terms if speed)

    # The tables

    def _table_at(self, when: TimePoint, wrt: Wrt) -> np.ndarray | None:
        """The maturity stands for the time here."""
        table = self.operator.at(when)
        if not wrt:
            return table.entries
        if not {*wrt} <= {*self.directions.in_tables, MATURITY}:
            return None
        vectors = self.directions.among_numbers(wrt)
        found = self.equation.table.derivative(self.operator.inputs(when), vectors)
        found = np.where(table.is_kept, found, 0.0)
        return found if found.any() else None

    def table_by(self, mixture: Mixture, wrt: Wrt) -> np.ndarray | None:
        """That of a step. The maturity does not move it, since `payoff_by` accounts for that."""
        if MATURITY in wrt:
            return None
        tables = ((self.table_at(when, wrt), weight) for when, weight in mixture)
        return total(weight * table for table, weight in tables if table is not None)

    # The payoff

    @property
    def payoff(self) -> np.ndarray:
        found = self._payoff_by(())
        assert found is not None
        return found

    def payoff_by(self, t: float, wrt: Wrt) -> np.ndarray | None:
        """Paid at the time t. A later maturity puts a little more of the generator before it."""
        if MATURITY not in wrt:
            return self._payoff_by(wrt)
        k = wrt.index(MATURITY)
        when = self.operator.before(t)
        terms = []
        for of_table, of_payoff in splits(wrt[:k] + wrt[k + 1 :]):
            if MATURITY in of_table and not self.equation.is_timed:
                continue
            table = self.table_at(when, of_table)
            payoff = self.payoff_by(t, of_payoff)
            if table is not None and payoff is not None:
                terms.append(applied(self.mesh, table, payoff))
        if terms and self.equation.walls_move:
            terms.append(self._swept(t))
        return total(terms)

    def _slope(self, local: np.ndarray) -> np.ndarray:
        """Along the first axis."""
        whole = np.broadcast_to(local, (len(local), *self.mesh.index.shape))
        return self.mesh.derivative(whole, (1,))

    def _node_speeds(self, direction: Direction) -> np.ndarray:
        """How fast the walls carry the nodes of the first axis along."""
        speeds = np.zeros(self.mesh.first.x.shape)
        for side, number in self.equation.walls.items():
            shares = self.operator.carried_shares(side)[0]
            speeds += self.directions.wall_speeds[direction][number] * shares
        return speeds

    def _local_payoff(self, wrt: Wrt) -> np.ndarray | None:
        """The payoff's own derivative, and what the nodes see of it as a wall takes them along."""
        claims = self.directions.claims
        terms = []
        for of_claim, of_walls in splits(wrt):
            speeds = [self._node_speeds(direction) for direction in of_walls]
            if not ({*of_claim} <= claims.keys() and all(each.any() for each in speeds)):
                continue
            tangents = [claims[direction] for direction in of_claim]
            local = self.equation.payoff.on(self.mesh, self._kinks, tangents)
            for _ in speeds:
                local = self._slope(local)
            for each in speeds:
                local = local * self.mesh.along(0, each)
            terms.append(local)
        return total(terms)

    def _payoff_at_fixed_time(self, wrt: Wrt) -> np.ndarray | None:
        equation = self.equation
        mesh = self.mesh
        local = self._local_payoff(wrt)
        amounts = self.directions.constants(wrt)[mesh.dim :] if equation.wall_count else [0.0]
        *payments, cash = amounts
        if local is None and not any(amounts):
            return None

        found = np.full((prod(equation.problem.claim.shape), mesh.size + 1), float(cash))
        if local is not None:
            found[:, :-1] += mesh.joined(local * self.operator.masses(equation.maturity))
        for side in self.operator.walled:
            found[:, mesh.face(side)] = payments[equation.walls[side]]
        # The last entry is the constant 1, which has no derivative.
        found[:, -1] = 0.0 if wrt else 1.0
        return found

    def _swept(self, t: float) -> np.ndarray:
        """How fast the payoff passes the nodes, which moving walls carry along."""
        mesh = self.mesh
        walls = self.equation.problem.nature.walls
        speed = np.asarray(self.equation.frame.velocity(walls, t, mesh.first.x))
        slope = self._slope(self.equation.payoff.on(mesh, self._kinks, []))
        found = np.pad(mesh.joined(slope * mesh.along(0, speed)), ((0, 0), (0, 1)))
        for side in self.operator.walled:
            found[:, mesh.face(side)] = 0
        return found
