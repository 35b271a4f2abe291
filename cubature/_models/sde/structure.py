"""What the graph of an equation says. It holds whatever the numbers are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import jax
import numpy as np

from cubature._core.memory import Memory
from cubature._core.types import PyTree
from cubature._graph import reading
from cubature._graph.builder import Builder, places
from cubature._graph.expression import TIME, Expr, Variable, leaves_of, variable
from cubature._graph.function import Program
from cubature._graph.graph import Graph, as_parameters, as_vector, marks_of

# For each noise and coordinate, those that its flow reads, or None if it stays.
Sparsity: TypeAlias = list[list[list[int] | None]]

COEFFICIENTS = "drift", "diffusion", "rate", "observables"


class Structure:
    """`programs` are the equation's, by name. `blank` has the shapes of t, x and params."""

    def __init__(self, programs: Mapping[str, Program], blank: PyTree, noises: int) -> None:
        self.programs = programs
        self.blank = blank
        self.size = len(blank[1])
        self.noises = noises
        self.variables: list[Variable] = [TIME, *range(self.size)]
        self.parameters = as_parameters(jax.tree.leaves(blank[2]))
        self._arguments = [variable(TIME), as_vector(range(self.size)), *self.parameters]
        self.parts = {name: self.read(name) for name in COEFFICIENTS if name in programs}
        self.graph = Graph(list(self.parts.values()))
        # What other modules work out from it alone, such as the drift trick.
        self.memory = Memory()

    def read(self, name: str, opens_rules: bool = True) -> Expr:
        """One of the programs. The drift has the shape (n,), and the diffusion (n, d)."""
        more = [variable("s")] if name.startswith("flows") else []
        given = [*self._arguments, *more] if more or name in COEFFICIENTS else self.parameters
        node = self.programs[name].read(name, given, self._arguments[1], opens_rules)
        build = Builder()
        if name == "drift":
            return build.take([node], np.broadcast_to(places(node).ravel(), self.size))
        if name == "diffusion" and self.size > 1 and len(node.shape) == 1:
            diagonal = np.where(np.eye(self.size, dtype=bool), places(node), node.size)
            return build.take([node, build.constant(0.0)], diagonal)
        return (
            build.take([node], places(node).reshape(self.size, -1)) if name == "diffusion" else node
        )

    def derived(self, function: Callable[..., jax.Array]) -> Expr:
        """Another function of (t, x, params), such as the drift in the other calculus."""
        with jax.enable_x64(True):
            return reading.read(jax.make_jaxpr(function)(*self.blank), self._arguments)[0]

    @cached_property
    def noise(self) -> Graph:
        return Graph([self.parts["diffusion"]])

    @cached_property
    def noise_marks(self) -> list[Expr]:
        """Those of the diffusion's switches that read the state."""
        return marks_of(self.noise.state_breaks)

    @cached_property
    def _rows(self) -> list[Sequence[Expr]]:
        """The entries of each coordinate's own equation."""
        drift, diffusion = self.graph.entries[:2]
        return [[drift[i], *diffusion[i]] for i in range(self.size)]

    @cached_property
    def sparsity(self) -> Sparsity:
        found: Sparsity = []
        for column in self.graph.entries[1].T:
            reads = [_coordinates([entry]) for entry in column]
            found.append(
                [
                    None if entry.number == 0 else sorted(_reached({i}, reads))
                    for i, entry in enumerate(column)
                ]
            )
        return found

    def upstream(self, nodes: Sequence[Expr]) -> tuple[set[int], frozenset[int]]:
        """The coordinates whose starts move these nodes along a path, and the parameters."""
        coordinates = _reached(_coordinates(nodes), [*map(_coordinates, self._rows)])
        return coordinates, leaves_of([*nodes, *(e for i in coordinates for e in self._rows[i])])


def _coordinates(nodes: Iterable[Expr]) -> set[int]:
    return {name for node in nodes for name in node.reads if isinstance(name, int)}


def _reached(first: set[int], reads: Sequence[set[int]]) -> set[int]:
    """These coordinates, those that they read, and so on."""
    found = set(first)
    while first:
        first = set().union(*(reads[i] for i in first)) - found
        found |= first
    return found
