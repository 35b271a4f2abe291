"""Every number of a problem that a derivative may be taken by, under one name each."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import replaced
from cubature._core.types import PyTree, Scalar
from cubature._payoffs.claim import Claim
from cubature._problem.operation import Operation
from cubature._problem.problem import Problem

# These index the list of `tables`. Those of the operations lie between the last two.
MODEL = 0
MATURITY = 1
CLAIM = -1
_FIRST_OPERATION = MATURITY + 1

# Greeks are listed in the order of these tables, and those of the operations come last.
_LISTED_FIRST = MODEL, MATURITY, CLAIM

_Owner = TypeVar("_Owner", Claim, Operation)


class Place(NamedTuple):
    """Where a number lies: `tables(problem)[table][key]`."""

    table: int
    key: str


def tables(problem: Problem) -> list[dict[str, Array]]:
    return [
        problem.model.parameters.arrays(),
        {"maturity": problem.maturity},
        *(operation.parameters for operation in problem.operations.each),
        problem.claim.parameters,
    ]


def with_numbers(problem: Problem, changed: Mapping[Place, Array]) -> Problem:
    """The problem with other numbers in these places, unchecked."""

    def changes_in(table: int) -> dict[str, Array]:
        return {place.key: value for place, value in changed.items() if place.table == table}

    def updated(owner: _Owner, table: int) -> _Owner:
        return replaced(owner, parameters=owner.parameters | changes_in(table))

    parameters = problem.model.parameters.replaced(changes_in(MODEL))
    numbered = enumerate(problem.operations.each, _FIRST_OPERATION)
    each = tuple(updated(operation, table) for table, operation in numbered)
    return replace(
        problem,
        model=replaced(problem.model, parameters=parameters),
        maturity=changes_in(MATURITY).get("maturity", problem.maturity),
        operations=replace(problem.operations, each=each),
        claim=updated(problem.claim, CLAIM),
    )


def places(problem: Problem) -> dict[str, list[Place]]:
    """Where each name's numbers lie. One that is taken already gets its owner's label in front."""
    numbers = tables(problem)
    found = {key: [Place(table, key)] for table in (MODEL, MATURITY) for key in numbers[table]}

    def add(table: int, label: str, shared: tuple[str, ...]) -> None:
        for key in sorted(numbers[table]):
            name = key
            while name in found and key not in shared:
                name = f"{label}.{name}"
            found.setdefault(name, []).append(Place(table, key))

    for table, operation in enumerate(problem.operations.each, _FIRST_OPERATION):
        add(table, operation.label, operation.shared)
    add(CLAIM, "payoff", problem.claim.shared)

    def rank(name: str) -> int:
        table = found[name][0].table
        return _LISTED_FIRST.index(table) if table in _LISTED_FIRST else len(_LISTED_FIRST)

    return {name: found[name] for name in sorted(found, key=rank)}


def shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    """Those of the derivatives. Entries of a payoff's own, as its strikes, move together.

    A formula's lists are the exception, as they have indices.
    """
    numbers = tables(problem)
    numbered = enumerate(problem.operations.each, _FIRST_OPERATION)
    listed = {table: operation.listed for table, operation in numbered}
    listed[CLAIM] = problem.claim.listed
    found = {}
    for name, ((table, key), *_) in places(problem).items():
        has_entries = table == MODEL or key in listed.get(table, ())
        found[name] = np.shape(numbers[table][key]) if has_entries else ()
    return found


def moved(problem: Problem, shifts: Mapping[str, Scalar]) -> Problem:
    """With each shift added to all the numbers of its name."""
    numbers = tables(problem)
    named = places(problem)
    changed: dict[Place, Array] = {}
    for name, shift in shifts.items():
        if name == problem.model.parameters.roles.correlation and np.ndim(shift) == 2:
            shift = _within_correlations(shift)  # type: ignore[arg-type]
        for place in named[name]:
            changed[place] = numbers[place.table][place.key] + shift
    return with_numbers(problem, changed)


def _within_correlations(shift: Array) -> Array:
    """An entry of a correlation matrix takes its mirror image along, and the diagonal stays."""
    return (shift + shift.T) * (1 - np.eye(len(shift)))


class MovingLeaves:
    """The leaves of a problem that these names move, with their entries counted in one row.

    It says entry by entry what `moved` does.
    """

    def __init__(self, problem: Problem, names: Iterable[str]) -> None:
        leaves, structure = jax.tree.flatten(problem)
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._named_shapes = shapes(problem)
        self._correlation = problem.model.parameters.roles.correlation
        numbered: PyTree = tables(jax.tree.unflatten(structure, range(len(leaves))))
        named = places(problem)
        self._leaves = {name: [numbered[t][key] for t, key in named[name]] for name in names}
        in_order = sorted({leaf for each in self._leaves.values() for leaf in each})
        # These are by the leaves' places in the problem.
        self.sizes: dict[int, int] = {leaf: np.size(leaves[leaf]) for leaf in in_order}
        starts = np.cumsum([0, *self.sizes.values()])
        self._starts = dict(zip(in_order, starts, strict=False))
        self.size = int(starts[-1])

    def moved_by(self, name: str, entry: int) -> np.ndarray:
        """Where in the row those lie that one entry of a parameter moves."""
        shape = self._named_shapes[name]
        own = np.array([entry])
        if name == self._correlation and len(shape) == 2:
            i, j = divmod(entry, shape[1])
            own = own[:0] if i == j else np.append(own, j * shape[1] + i)
        found = [
            self._starts[leaf] + (own if shape else np.arange(self.sizes[leaf]))
            for leaf in self._leaves[name]
        ]
        return np.concatenate(found)

    def direction(self, name: str, entry: int) -> list[np.ndarray | None]:
        """How each leaf of the problem then moves, or None for one that no name moves."""
        row = np.zeros(self.size)
        row[self.moved_by(name, entry)] = 1
        found: list[np.ndarray | None] = [None for _ in self._shapes]
        for leaf, start in self._starts.items():
            found[leaf] = row[start : start + self.sizes[leaf]].reshape(self._shapes[leaf])
        return found
