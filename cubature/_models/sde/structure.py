"""A user's functions once they are traced, and what their graph says whatever the numbers are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from cubature._core import checks, tracing
from cubature._core.memory import Memory
from cubature._core.types import Given, PyTree
from cubature._graph import reading
from cubature._graph.builder import Builder, places
from cubature._graph.entries import apart_or_whole
from cubature._graph.expression import TIME, Expr, Variable, leaves_of, variable
from cubature._graph.function import Program
from cubature._graph.graph import KEPT, Graph, as_parameters, as_vector, marks_of
from cubature._models.sde import shapes
from cubature._models.sde.params import at_time
from cubature._models.sde.shapes import Function, Pattern

# For each noise and coordinate, those that its flow reads, or None if it stays.
Sparsity: TypeAlias = list[list[list[int] | None]]

# These programs take (t, x, params). A flow takes a time besides, and any other only params.
COEFFICIENTS = "drift", "diffusion", "rate", "observables"

# A diffusion with more entries is treated as an array. Entry by entry, its flows and its slopes
# would take longer to compile than to solve for.
LARGEST_BY_ENTRY = 144

_structures = Memory(KEPT)


class Blank(NamedTuple):
    """Zeros in the shapes of a coefficient's arguments."""

    t: np.ndarray
    x: np.ndarray
    params: PyTree


def flow_name(j: int) -> str:
    return f"flows[{j}]"


class Structure:
    """The programs of an equation by name, and their graph. It keeps none of a user's functions.

    Two are equal where the functions compute alike, so a fresh lambda compiles nothing.
    """

    def __init__(
        self,
        programs: Mapping[str, Program],
        blank: Blank,
        noises: int,
        is_ito: bool,
        pattern: Pattern | None,
        is_large: bool,
    ) -> None:
        self.programs = programs
        self.blank = blank
        self.size = len(blank.x)
        self.noises = noises
        self.is_ito = is_ito
        # The diffusion's program gives only these entries. With None it gives the whole matrix.
        self.pattern = pattern
        # It is treated as an array, and no flow is sought.
        self.is_large = is_large
        self.fingerprint = _fingerprint(programs, blank, is_ito, pattern, is_large)
        self.given_flows = [j for j in range(1 + noises) if flow_name(j) in programs]
        self.variables: list[Variable] = [TIME, *range(self.size)]
        self.parameters = as_parameters(jax.tree.leaves(blank.params))
        self._state = as_vector(range(self.size))
        self._arguments = [variable(TIME), self._state, *self.parameters]
        self.parts = {name: self.read(name) for name in COEFFICIENTS if name in programs}
        self.graph = Graph(list(self.parts.values()))
        # Other modules keep here what they work out from the graph alone, such as the drift trick.
        self.memory = Memory()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.fingerprint == other.fingerprint

    def read(self, name: str, opens_rules: bool = True) -> Expr:
        """One of the programs. The drift has the shape (n,), and the diffusion (n, d).

        If there is a program "mixing", the diffusion is that of the noises which it makes.
        """
        if name in COEFFICIENTS:
            arguments = self._arguments
        elif name.startswith("flows"):
            arguments = [*self._arguments, variable("s")]
        else:
            arguments = self.parameters
        node = self.programs[name].read(name, arguments, self._state, opens_rules)

        build = Builder()
        if name == "drift":
            return build.take([node], np.broadcast_to(places(node).ravel(), self.size))
        if name != "diffusion":
            return node
        if self.pattern is not None:
            return build.take([node, build.constant(0.0)], self.pattern.places())
        return build.take([node], places(node).reshape(self.size, -1))

    def derived(self, function: Callable[..., jax.Array]) -> Expr:
        """Another function of (t, x, params), such as the drift in the other calculus."""
        with jax.enable_x64(True):
            return reading.read(jax.make_jaxpr(function)(*self.blank), self._arguments)[0]

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        """That of each coefficient alone."""
        return {name: Graph([node]) for name, node in self.parts.items()}

    @cached_property
    def commutes(self) -> bool:
        """Whether a large equation's noises do so plainly: none reads what another one moves."""
        pattern = self.pattern
        if not self.is_large:
            return False
        node = self.programs["diffusion"].read("diffusion", self._arguments, self._state)
        if pattern is None or not _coordinates([node]):
            return not _coordinates([node])
        moved_by: dict[int, set[int]] = {}
        for row, column in zip(pattern.rows, pattern.columns, strict=True):
            moved_by.setdefault(row, set()).add(column)
        entries = zip(apart_or_whole([node])[0], pattern.columns, strict=True)
        return all(
            moved_by.get(i, set()) <= {column}
            for entry, column in entries
            for i in _coordinates([entry])
        )

    @cached_property
    def noise_marks(self) -> list[Expr]:
        """Those of the diffusion's switches that read the state."""
        return marks_of(self.graphs["diffusion"].state_breaks)

    @cached_property
    def _rows(self) -> list[Sequence[Expr]]:
        """The entries of each coordinate's own equation."""
        drift, diffusion = self.graph.entries[:2]
        return [[drift[i], *diffusion[i]] for i in range(self.size)]

    @cached_property
    def sparsity(self) -> Sparsity:
        found: Sparsity = []
        diffusion = self.graph.entries[1]
        for column in diffusion.T:
            # Noises that are mixed afterwards may each have a part of every entry in a row.
            rows = diffusion if "mixing" in self.programs else column[:, None]
            reads = [_coordinates(row) for row in rows]
            moves = [any(entry.number != 0 for entry in row) for row in rows]
            found.append(
                [sorted(_reached({i}, reads)) if moves[i] else None for i in range(self.size)]
            )
        return found

    def upstream(self, nodes: Sequence[Expr]) -> tuple[set[int], frozenset[int]]:
        """The coordinates whose starts move these nodes along a path, and the parameters."""
        coordinates = _reached(_coordinates(nodes), [*map(_coordinates, self._rows)])
        entries = [entry for i in coordinates for entry in self._rows[i]]
        mixing = [self.read("mixing")] if "mixing" in self.programs else []
        return coordinates, leaves_of([*nodes, *entries, *mixing])


def _coordinates(nodes: Iterable[Expr]) -> set[int]:
    return {name for node in nodes for name in node.reads if isinstance(name, int)}


def _reached(first: set[int], reads: Sequence[set[int]]) -> set[int]:
    """These coordinates, those that they read, and so on."""
    found = set(first)
    while first:
        first = set().union(*(reads[i] for i in first)) - found
        found |= first
    return found


def _fingerprint(
    programs: Mapping[str, Program], blank: Blank, is_ito: bool, *layout: object
) -> tuple[str, ...]:
    digests = (program.digest for program in programs.values())
    calculus = "ito" if is_ito else "stratonovich"
    return (*programs, *digests, str(jax.tree.structure(blank)), calculus, str(layout))


def traced(
    size: int,
    params: PyTree,
    is_ito: bool,
    drift: Function | Given,
    diffusion: Function | Given,
    *,
    signature: str = "(t, x, params)",
    rate: Function | None = None,
    observables: Function | None = None,
    flows: Mapping[int, Function] | None = None,
    gamma: Function | None = None,
    start: Function | None = None,
    constant_rate: Function | None = None,
    pattern: Pattern | None = None,
    mixing: Function | None = None,
    is_large: bool = False,
) -> Structure:
    """The functions as they compute now, checked for a state of this size.

    `signature` is theirs as the user wrote it, for messages. `start` and `constant_rate` are a
    subclass's. With `observables`, the params are `WithMeans`. With a `pattern` the diffusion gives
    only those entries, and the matrix `mixing(params)` makes its noises of independent ones.
    """
    zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), at_time(params, 0.0))
    blank = Blank(np.zeros(()), np.zeros(size), zeros)
    programs: dict[str, Program] = {}

    def shape_of(name: str, function: Function, *arguments: PyTree) -> tuple[int, ...]:
        if not callable(function):
            raise TypeError(f"{name} is {function!r}; pass a function of {signature}.")
        closed = tracing.trace(name, shapes.as_function(function), *arguments)
        if tracing.is_traced(closed.consts):
            raise TypeError(f"{name} reads a traced value from outside. Pass it in params.")
        programs[name] = Program(closed)
        return programs[name].shape

    def coefficient_shape(name: str, given: Function | Given) -> tuple[int, ...]:
        if not callable(given):
            checks.number(f"{name}, if not a function of {signature},", given, max_rank=2)
        return shape_of(name, shapes.as_function(given), *blank)

    drift_shape = coefficient_shape("drift", drift)
    shapes.check_drift(f"drift{signature}", drift_shape, size, reads_state=False)
    diffusion_shape = coefficient_shape("diffusion", diffusion)
    if pattern is None and size > 1 and diffusion_shape == (size,):
        pattern = Pattern.diagonal(size)
    noises = (
        pattern.noises if pattern else shapes.noises(f"diffusion{signature}", diffusion_shape, size)
    )
    is_large = is_large or size * noises > LARGEST_BY_ENTRY
    if mixing is not None:
        shape_of("mixing", mixing, zeros)
    if rate is not None and (shape := shape_of("rate", rate, *blank)) != (1,):
        shapes.expect(f"rate{signature}", shape, ())
    if observables is not None:
        shape_of("observables", observables, *blank)
    for j, flow in (flows or {}).items():
        checks.whole("a key of flows", j, 0, noises)
        shape = shape_of(flow_name(j), flow, *blank, 0.0)
        shapes.expect(f"{flow_name(j)}(t, x, params, s)", shape, (size,))
    if gamma is not None:
        shapes.expect("gamma(params)", shape_of("gamma", gamma, zeros), (noises,))
    if start is not None:
        shape_of("start", start, zeros)
    if constant_rate is not None:
        shape_of("constant rate", constant_rate, zeros)

    def read() -> Structure:
        structure = Structure(programs, blank, noises, is_ito, pattern, is_large)
        reads_state = bool(structure.parts["drift"].reads - {TIME})
        shapes.check_drift(f"drift{signature}", drift_shape, size, reads_state)
        # Reading a flow checks its indices.
        for j in structure.given_flows:
            structure.read(flow_name(j))
        return structure

    return _structures.get(_fingerprint(programs, blank, is_ito, pattern, is_large), read)
