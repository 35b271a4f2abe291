"""What a comparison is about: an expectation, or some of its derivatives, and their limits."""

import re
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from cubature._core import checks
from cubature._methods.context import Context
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import Key, Readout, plain_readout
from cubature._pricing import greeks
from cubature._pricing.wrt import listed_keys, wanted
from cubature._problem.parameters import shapes
from cubature._problem.problem import Problem
from cubature._refinement.goal import price_goal
from cubature._refinement.request import Request
from cubature._results.greeks import Name, index_label, label_of
from cubature._studies.closed_forms import Reference

# These are a reference's tolerances, as shares of the spot. The loose one is for more than two
# dimensions and for paths that stop, where the other would take long.
_TOL = 2e-7
_LOOSE_TOL = 1e-5
# This gives a reference some seconds, like the rest of a default table.
_BUDGET = 0.2


class Quantity(NamedTuple):
    """An expectation, or its derivative by `key`. `entry` indexes parameters that are arrays."""

    key: Key = ()
    entry: tuple[int, ...] = ()

    @classmethod
    def named(cls, given: Key) -> "Quantity":
        """From names, each perhaps with an index, as in "x0[1]"."""
        names = []
        entry: list[int] = []
        for name in given:
            indexed = re.fullmatch(r"(?s)(.*)\[([\d, ]+)\]", name)
            names.append(indexed[1] if indexed else name)
            if indexed:
                entry += map(int, re.findall(r"\d+", indexed[2]))
        return cls(tuple(names), tuple(entry))

    @property
    def label(self) -> str:
        """It is empty for the expectation itself."""
        return label_of(self.key) + index_label(self.entry) if self.key else ""

    def place(self, layout: dict[Key, tuple[int, ...]]) -> int:
        """That of its number in a readout's vector."""
        key = self.key
        shape = layout[key] if key in layout else layout[key[:1]] + layout[key[1:]]
        index = self.entry
        if not index and prod(shape) == 1:
            index = (0,) * len(shape)
        if len(index) != len(shape) or any(i >= n for i, n in zip(index, shape, strict=True)):
            example = ", ".join(repr(f"{name}[0]" if layout[(name,)] else name) for name in key)
            raise ValueError(
                f"wrt is {self.label}, and the derivative has shape {shape}. Name one entry, as "
                f"in {example}."
            )
        if key not in layout:
            # The pair was also asked for in the other order.
            cut = len(layout[key[:1]])
            return Quantity(key[::-1], index[cut:] + index[:cut]).place(layout)
        keys = list(layout)
        offset = int(np.ravel_multi_index(index, shape)) if shape else 0
        return sum(prod(layout[before]) for before in keys[: keys.index(key)]) + offset


def quantities_of(problem: Problem, wrt: Name | Sequence[Name] | None) -> list[Quantity]:
    """A list names several, as in `greeks`. In it an array stands for all of its entries."""
    if wrt is None:
        return [Quantity()]
    is_one = isinstance(wrt, str) or (
        isinstance(wrt, tuple) and len(wrt) <= 2 and all(isinstance(name, str) for name in wrt)
    )
    known = shapes(problem)
    found = []
    for quantity in map(Quantity.named, listed_keys(problem, [wrt] if is_one else wrt)):  # type: ignore[list-item]
        shape = sum((known[checks.one_of("a name in wrt", n, known)] for n in quantity.key), ())
        if is_one or quantity.entry or prod(shape) == 1:
            found.append(quantity)
        else:
            found += [quantity._replace(entry=entry) for entry in np.ndindex(shape)]
    return list(dict.fromkeys(found))


def readout_of(
    quantities: Sequence[Quantity], problem: Problem, request: Request
) -> tuple[Readout, list[int]]:
    """With the place of each number in its vector."""
    if not quantities[0].key:
        return plain_readout(problem), [0]
    readout = wanted(problem, [quantity.key for quantity in quantities], request).readout
    layout = readout.layout(problem)
    return readout, [quantity.place(layout) for quantity in quantities]


def limits(quantities: Sequence[Quantity], problem: Problem, context: Context) -> list[Reference]:
    """By the method that `price` would choose."""
    is_slow = problem.dim > 2 or problem.nature.stops
    tol = problem.model.facts().size() * (_LOOSE_TOL if is_slow else _TOL)
    request = Request(budget=_BUDGET, context=context)
    readout, places = readout_of(quantities, problem, request)
    goal = price_goal(problem, tol)
    if isinstance(readout, Derivatives):
        goal = greeks.goal(readout, tol, problem)
    answer = request.answer(problem, goal, request.new_budget())[0]
    method = type(answer.run.method).__name__
    source = f"a finer run, {method} to K = {answer.run.grid.steps}"
    if method == "Kolmogorov":
        source = "the limit in K, from Kolmogorov's equation"
    return [Reference(float(answer.value[k]), float(answer.error[k]), source) for k in places]
