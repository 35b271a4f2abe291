"""Derivatives of the three things that a value is made of: the start, the tables and the payoff.

A derivative is named by a `Key`: the one or two entries of parameters that it is taken by.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, reduce
from itertools import product
from typing import TypeAlias

import jax
import numpy as np

from cubature._core.types import PyTree
from cubature._graph.expression import Roughness
from cubature._methods.estimate import Readout, WithZ
from cubature._methods.kolmogorov import breaks, coefficients
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.frame import Frame
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.operator import Mixture, Moment, Operator
from cubature._methods.kolmogorov.programs import Program, flattened
from cubature._methods.kolmogorov.resolvent import applied
from cubature._problem.parameters import moved, shapes

Entry: TypeAlias = tuple[str, int]
Key: TypeAlias = tuple[Entry, ...]
Jet: TypeAlias = Callable[[Key], np.ndarray | None]  # None where a derivative is zero

MATURITY: Entry = ("maturity", 0)


def splits(key: Key) -> Iterator[tuple[Key, Key]]:
    """The terms of the product rule."""
    for sides in product((0, 1), repeat=len(key)):
        first, second = (
            tuple(e for e, s in zip(key, sides, strict=True) if s == k) for k in (0, 1)
        )
        yield first, second


def total(parts: Iterator[np.ndarray | None]) -> np.ndarray | None:
    found = [part for part in parts if part is not None]
    return reduce(np.add, found) if found else None


class Directions:
    """What each entry of a readout moves."""

    def __init__(self, equation: Equation, readout: Readout) -> None:
        self.equation = equation
        problem = equation.problem
        self.parts: list[list[Key]] = readout.entries(problem)
        self.keys = list(dict.fromkeys(key for part in self.parts for key in part))
        self.vectors: dict[Entry, np.ndarray] = {}
        self.claims = {}
        self.units: dict[Entry, np.ndarray] = {}  # each in the shape of its parameter
        self.levels: dict[Entry, list[PyTree]] = {}  # how fast the walls move
        self.with_z = isinstance(readout, WithZ)
        wanted = (entry for key in self.keys for entry in key if not self.with_z)
        entries = dict.fromkeys(entry for entry in wanted if entry != MATURITY)
        still = jax.tree.map(np.zeros_like, problem) if entries else problem
        known = shapes(problem) if entries else {}
        for name, i in entries:
            unit = 1.0 * (np.arange(np.prod(known[name], dtype=int)) == i).reshape(known[name])
            self.units[name, i] = unit
            tangent = moved(still, {name: unit})
            if (vector := flattened((coefficients.lean(tangent), Frame()))).any():
                self.vectors[name, i] = vector
            sides = walls.sides if (walls := tangent.nature.walls) and equation.wall_count else []
            self.levels[name, i] = [0.0 if s.curve else s.level for s in sides]
            if flattened(tangent.claim).any():
                self.claims[name, i] = tangent.claim
        initial = problem.model.parameters.roles.initial
        self.in_tables = {entry for entry in self.vectors if entry[0] not in initial}
        self.constant = cache(self._constant)
        self._program = Program(coefficients.constants, equation.tree)

    def vector(self, entry: Entry) -> np.ndarray:
        """Among the numbers of the tables. The last of those delays all times."""
        delay = np.eye(len(self.equation.program.numbers))[-1]
        return self.vectors.get(entry, delay * (entry == MATURITY))

    def require_smooth(self) -> None:
        """Autodiff misses a jump that moves, and in a second derivative a kink too."""
        jumps = self.equation.problem.claim.kinks.roughness == Roughness.JUMP
        if self.equation.moving and any(MATURITY in k and (jumps or len(k) > 1) for k in self.keys):
            raise Unserved("this derivative by the maturity is not known between moving barriers")
        for entry in self.in_tables if any(map(len, self.equation.switches)) else ():
            twice = any(
                len(key) > 1 and entry in key and {*key} <= self.in_tables for key in self.keys
            )
            if breaks.moves_switches(self.equation, entry[0], self.units[entry], not twice):
                raise Unserved(f"{entry[0]} moves a place where a coefficient or a cost breaks")

    def _constant(self, key: Key) -> np.ndarray:
        """The rows of `coefficients.constants`."""
        equation = self.equation
        x = self.equation.given_starts[:1].T
        if not key:
            return self._program(x)[:, 0] if equation.wall_count else np.append(x, 0.0)
        if self.with_z:  # a slope along a noise is a derivative by the start
            noises = Program(coefficients.loadings, equation.tree)(x).reshape(-1, equation.n)
            return np.append(noises[key[0][1]], 0.0)
        if not {*key} <= self.vectors.keys():
            return 0 * self.constant(())
        return self._program.jets(x, self.vectors[key[0]], self.vectors[key[-1]])[
            len(key) - 1, :, 0
        ]


class Jets:
    """On one mesh. Starts and payoffs are vectors, a row each."""

    def __init__(self, operator: Operator, directions: Directions) -> None:
        self.operator = operator
        self.directions = directions
        self.equation = directions.equation
        self.mesh = operator.mesh
        self.start: Jet = cache(self._start)
        self._payoff: Jet = cache(self._payoff_of)
        self.at = cache(self._table_of)

    def _reading(self, orders: Sequence[int]) -> np.ndarray:
        rows = (self._readings(i, order) for i, order in enumerate(orders))
        found = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)
        return np.pad(found, ((0, 0), (0, 1)))

    @cached_property
    def _readings(self) -> Callable[[int, int], np.ndarray]:
        return cache(lambda i, order: self.mesh.axes[i].reading(self.equation.starts[:, i], order))

    def _start(self, key: Key) -> np.ndarray | None:
        n = self.equation.n
        unit = np.eye(self.equation.n, dtype=int)
        if not key:
            return self._reading([0] * n)
        first, last, both = (self.directions.constant(k)[:n] for k in (key[:1], key[-1:], key))
        terms = [(both[i], unit[i]) for i in range(n)]
        terms += [
            (first[i] * last[j], unit[i] + unit[j])
            for i in range(n)
            for j in range(n)
            if len(key) > 1
        ]
        return total(speed * self._reading(orders) for speed, orders in terms if speed)

    def _table_of(self, moment: Moment, key: Key) -> np.ndarray | None:
        """The maturity stands for the time here."""
        table, keep = self.operator.read(moment)
        if not key or not {*key} <= {*self.directions.in_tables, MATURITY}:
            return None if key else table
        first, last = map(self.directions.vector, (key[0], key[-1]))
        found = np.where(
            keep,
            self.equation.program.jets(self.operator.inputs(moment), first, last)[len(key) - 1],
            0.0,
        )
        return found if found.any() else None

    def table(self, mixture: Mixture, key: Key) -> np.ndarray | None:
        if MATURITY in key:
            return None
        tables = ((self.at(moment, key), weight) for moment, weight in mixture)
        return total(weight * table for table, weight in tables if table is not None)

    def _local(self, key: Key) -> np.ndarray | None:
        """The payoff's own derivative, and what the nodes see of it as a wall takes them along."""
        directions = self.directions
        mesh = self.mesh
        found = []
        for own, carried in splits(key):
            speeds = [
                sum(
                    directions.levels[entry][k] * self.equation.carrying(mesh, side)[0]
                    for side, k in self.equation.walls.items()
                )
                for entry in carried
            ]
            if {*own} <= directions.claims.keys() and all(map(np.any, speeds)):
                local = self.equation.terminal.on(
                    mesh, *(directions.claims[entry] for entry in own)
                )
                for _ in carried:
                    local = mesh.derivative(
                        np.broadcast_to(local, (len(local), *mesh.index.shape)), (1,)
                    )
                found.append(
                    reduce(np.multiply, [mesh.along(0, np.asarray(s)) for s in speeds], local)
                )
        return total(iter(found))

    def _payoff_of(self, key: Key) -> np.ndarray | None:
        equation = self.equation
        mesh = self.mesh
        local = self._local(key)
        *payments, cash = (
            self.directions.constant(key)[equation.n :] if equation.wall_count else [0.0]
        )
        if local is None and not (cash or any(payments)):
            return None
        found = np.full((int(np.prod(equation.problem.claim.shape)), mesh.size + 1), float(cash))
        found[:, :-1] += (
            0.0 if local is None else mesh.joined(local * self.operator.masses(equation.maturity))
        )
        for side in equation.walled(mesh):
            found[:, mesh.index[-side, -side].ravel()] = payments[equation.walls[side]]
        found[:, -1] = not key
        return found

    def payoff(self, t: float, key: Key) -> np.ndarray | None:
        """Paid at the time t. A later maturity puts a little more of the generator before it."""
        if MATURITY not in key:
            return self._payoff(key)
        rest = key[: key.index(MATURITY)] + key[key.index(MATURITY) + 1 :]
        moment = self.operator.before(t)
        pairs = (
            (
                self.at(moment, a) if MATURITY not in a or self.equation.timed else None,
                self.payoff(t, b),
            )
            for a, b in splits(rest)
        )
        found = total(
            applied(self.mesh, table, f)
            for table, f in pairs
            if table is not None and f is not None
        )
        return found + self._swept(t) if self.equation.moving and found is not None else found

    def _swept(self, t: float) -> np.ndarray:
        """How fast the payoff passes the nodes, which moving walls carry along."""
        equation = self.equation
        mesh = self.mesh
        local = np.asarray(self._local(()))
        speed = equation.frame.velocity(equation.problem.nature.walls, t, mesh.axes[0].x)
        slope = mesh.derivative(np.broadcast_to(local, (len(local), *mesh.index.shape)), (1,))
        found = np.pad(mesh.joined(slope * mesh.along(0, np.asarray(speed))), ((0, 0), (0, 1)))
        for side in equation.walled(mesh):
            found[:, mesh.index[-side, -side].ravel()] = 0
        return found
