"""A function that has been read, and the questions that it answers."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.memory import Memory
from cubature._core.types import PyTree
from cubature._graph import reading, switches
from cubature._graph.bounds import Bounds
from cubature._graph.entries import apart_or_whole
from cubature._graph.expression import (
    TIME,
    Expr,
    Roughness,
    Variable,
    leaves_of,
    ordered,
    parameter,
    stacked,
    variable,
)
from cubature._graph.intervals import Interval, point
from cubature._graph.switches import Switch
from cubature._graph.values import Values

# The graphs that are kept. A problem has about five, and a study compares a few problems.
KEPT = 64

# The switches times the nodes, up to which jumps are tried for joining up. They take a second.
_MOST_JOINING = 200_000
# The entries times the points that are evaluated at once. They take 34 MB.
_AT_ONCE = 2**22

_graphs = Memory(KEPT)


class Graph:
    """What it says is structural, and holds whatever the numbers are."""

    def __init__(self, outputs: Sequence[Expr]) -> None:
        self.outputs = list(outputs)

    @cached_property
    def nodes(self) -> list[Expr]:
        return ordered(self.outputs)

    @cached_property
    def entries(self) -> list[np.ndarray]:
        """For each output, an array of expressions that show what each entry reads."""
        return apart_or_whole(self.outputs)

    @cached_property
    def by_entry(self) -> "Graph":
        """The same function, with an output for each distinct entry."""
        return Graph(list(dict.fromkeys(e for output in self.entries for e in output.flat)))

    @cached_property
    def reads(self) -> frozenset[Variable]:
        return frozenset().union(*(output.reads for output in self.by_entry.outputs))

    @cached_property
    def leaves(self) -> frozenset[int]:
        """The places of the parameters that it reads."""
        return leaves_of(self.outputs)

    @cached_property
    def switches(self) -> list[Switch]:
        return switches.switches(self.outputs)

    @cached_property
    def breaks(self) -> list[Switch]:
        """The switches of single entries. A jump whose two sides agree counts as a kink."""
        graph = self.by_entry
        is_apart = not any(output.shape for output in graph.outputs)
        if not is_apart or len(graph.switches) * len(graph.nodes) > _MOST_JOINING:
            return graph.switches
        return [
            switch._replace(roughness=Roughness.KINK)
            if switch.roughness == Roughness.JUMP and switches.joins_up(switch, graph.outputs)
            else switch
            for switch in graph.switches
        ]

    @cached_property
    def roughness(self) -> Roughness:
        return worst(self.breaks) if self.switches else Roughness.SMOOTH

    @cached_property
    def timed_breaks(self) -> list[Switch]:
        """Those that read the time and no state."""
        return [each for each in self.breaks if each.node.reads == {TIME}] if self.switches else []

    @cached_property
    def state_breaks(self) -> list[Switch]:
        return [each for each in self.breaks if each.node.reads != {TIME}] if self.switches else []

    @cached_property
    def gaps(self) -> list[Expr]:
        """Their zeros hold the kinks and the jumps: all of them, if it `is_located`."""
        return [switch.gap for switch in self.switches if switch.gap is not None]

    @property
    def is_located(self) -> bool:
        return len(self.gaps) == len(self.switches)

    @cached_property
    def factors(self) -> list[Expr]:
        """The parts that a parameter multiplies.

        If that is zero they leave no trace in the outputs, but they still do in a derivative.
        """
        has_parameter: dict[Expr, bool] = {}
        found = []
        for node in self.by_entry.nodes:
            has_parameter[node] = node.op == "parameter" or any(map(has_parameter.get, node.args))
            if node.op in ("mul", "div", "pow") and not node.shape:
                pairs = permutations(node.args)
                found += [own for own, other in pairs if own.reads and has_parameter[other]]
        return list(dict.fromkeys(found))

    @cached_property
    def with_factors(self) -> "Graph":
        """Its outputs, and after them its `factors`."""
        return Graph([*self.outputs, *self.factors])

    def varies_between_jumps(self, name: Variable) -> bool:
        """Whether a variable is read other than through jumps that read nothing else."""
        graph = self.by_entry
        steps = {
            switch.node
            for switch in graph.switches
            if switch.node.reads == {name} and switch.node is switch.mark
        }
        seen = ordered(graph.outputs, lambda node: node not in steps)
        return any(node.op == "variable" and node.data == name for node in seen)


def cost(nodes: Sequence[Expr]) -> int:
    """The entries that are computed for each point."""
    return max(sum(node.size for node in ordered(nodes) if node.reads), 1)


def batches(count: int, nodes: Sequence[Expr]) -> list[slice]:
    """So many points, in parts that fit in memory."""
    size = max(_AT_ONCE // cost(nodes), 1)
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def marks_of(found: Iterable[Switch]) -> list[Expr]:
    return [switch.mark for switch in found if switch.mark is not None]


def worst(found: Iterable[Switch]) -> Roughness:
    return min((switch.roughness for switch in found), default=Roughness.SMOOTH)


def as_parameters(leaves: Iterable[PyTree], first: int = 0) -> list[Expr]:
    with jax.enable_x64(True):
        return [parameter(k, np.shape(a), jnp.result_type(a)) for k, a in enumerate(leaves, first)]


def as_vector(names: Sequence[Variable]) -> Expr:
    return stacked([variable(name) for name in names], (len(names),))


class Landscape:
    """A graph at known numbers, as a function of points. Their coordinates are its `variables`."""

    def __init__(
        self, graph: Graph, leaves: Sequence[PyTree], variables: Sequence[Variable]
    ) -> None:
        self.graph = graph
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        self.variables = list(variables)

    @classmethod
    def of(
        cls,
        function: Callable[[PyTree, Array], PyTree],
        tree: PyTree,
        variables: Sequence[Variable],
    ) -> "Landscape":
        """`function(tree, point)`, which is read once for all trees of this structure."""
        leaves, structure = jax.tree.flatten(tree)

        def of_leaves(given: list[Array], x: Array) -> PyTree:
            return function(jax.tree.unflatten(structure, given), x)

        def graph() -> Graph:
            given = as_parameters(leaves)
            blank = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given]
            with jax.enable_x64(True):
                program = jax.make_jaxpr(of_leaves)(blank, np.zeros(len(variables)))
            return Graph(reading.read(program, [*given, as_vector(variables)]))

        key = function, structure, tuple(map(np.shape, leaves)), tuple(variables)
        return cls(_graphs.get(key, graph), leaves, variables)

    def with_factors(self) -> "Landscape":
        return Landscape(self.graph.with_factors, self.leaves, self.variables)

    def values(
        self, points: Float[np.ndarray, "... size"], nodes: Sequence[Expr] | None = None
    ) -> Float[np.ndarray, "... entries"]:
        """Of the outputs, or of other nodes, with all their entries in one row."""
        nodes = self.graph.outputs if nodes is None else nodes
        rows = points.reshape(-1, points.shape[-1])
        parts = []
        for batch in batches(len(rows), nodes):
            at = dict(zip(self.variables, rows[batch].T, strict=True))
            parts.append(
                in_one_row(nodes, Values(np, self.leaves, at).of(nodes), (len(rows[batch]),))
            )
        return np.concatenate(parts).reshape(*points.shape[:-1], parts[0].shape[-1])

    def bounds(
        self,
        low: Float[np.ndarray, "boxes size"],
        high: Float[np.ndarray, "boxes size"],
        axes: Sequence[int] = (),
    ) -> Bounds:
        """With the changes along these coordinates."""
        boxes = {
            name: point(a) if np.array_equal(a, b) else Interval(a, b)
            for name, a, b in zip(self.variables, low.T, high.T, strict=True)
        }
        return Bounds(self.leaves, boxes, [self.variables[i] for i in axes])


def in_one_row(
    nodes: Sequence[Expr], given: Iterable[np.ndarray], points: tuple[int, ...]
) -> np.ndarray:
    rows = [
        np.broadcast_to(value, points + node.shape).reshape(*points, node.size)
        for node, value in zip(nodes, given, strict=True)
    ]
    return np.concatenate([np.zeros((*points, 0)), *rows], axis=-1)
