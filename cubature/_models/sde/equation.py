"""A user's coefficient functions, traced once to check their shapes and to key compiled code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import jax
import numpy as np

from cubature._core import checks, tracing
from cubature._core.memory import Memory
from cubature._core.types import Given, PyTree, Scalar
from cubature._graph.expression import TIME, Expr
from cubature._graph.function import Program
from cubature._graph.graph import KEPT, Graph, Landscape
from cubature._models.piecewise import Piecewise
from cubature._models.sde import shapes
from cubature._models.sde.closed import ClosedForms
from cubature._models.sde.shapes import Function
from cubature._models.sde.structure import Structure

_REMEMBERED = 64  # small results, a few for each maturity of a surface

_structures = Memory(KEPT)


def at_time(params: PyTree, t: Scalar) -> PyTree:
    """With the values that term structures have then."""

    def is_piecewise(leaf: object) -> bool:
        return isinstance(leaf, Piecewise)

    return jax.tree.map(lambda p: p(t) if is_piecewise(p) else p, params, is_leaf=is_piecewise)


@dataclass(frozen=True)
class Equation:
    """Equal where the functions compute alike, so a fresh lambda compiles nothing.

    `drift`, `diffusion` and `rate` take (t, x, params), and `flows` a time besides. `gamma` takes
    params alone, and so do a subclass's `start` and its `known_rate`. Once it is `traced` they are
    programs, so nothing that keeps it keeps a user's function.
    """

    drift: Function | Given = field(compare=False)
    diffusion: Function | Given = field(compare=False)
    is_ito: bool = True
    flows: Mapping[int, Function] = field(default_factory=dict, compare=False)
    gamma: Function | None = field(default=None, compare=False)
    rate: Function | None = field(default=None, compare=False)
    start: Function | None = field(default=None, compare=False)
    known_rate: Function | None = field(default=None, compare=False)
    signature: str = "(t, x, params)"  # as the user wrote it, for messages
    # The diffusion for the Brownian motions that papers take: Cholesky's, from the first one down.
    in_order: Function | None = field(default=None, compare=False)
    correlated: bool = False  # whether there is such another
    mixing: Function | None = field(default=None, compare=False)  # of its noises into the user's
    observables: Function | None = field(default=None, compare=False)  # then params has their means
    nesting: int = 0  # how deep their means lie within each other
    unanalysed: bool = False  # all flows that are not given are to be solved numerically
    forms: ClosedForms = ClosedForms()
    # What has been worked out for its latest numbers, for the next payoff or method to use.
    memory: Memory = field(default_factory=lambda: Memory(_REMEMBERED), compare=False)
    # What tracing finds:
    noises: int = 0
    fingerprint: tuple[str, ...] = ()
    blank: PyTree = field(default=None, compare=False)  # zeros in the shapes of t, x and params
    _structure: Structure | None = field(default=None, compare=False)

    def traced(self, size: int, params: PyTree) -> "Equation":
        """This equation as it computes now, checked for a state of this size."""
        given = 0.0, np.zeros(size), at_time(params, 0.0)
        blank = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), given)
        found: dict[str, Program] = {}

        def program(name: str, function: Function, *arguments: PyTree) -> Program:
            if not callable(function):
                raise TypeError(f"{name} is {function!r}; pass a function of {self.signature}.")
            closed = tracing.trace(name, shapes.as_function(function), *arguments)
            if tracing.is_traced(closed.consts):
                raise TypeError(f"{name} reads a traced value from outside. Pass it in params.")
            found[name] = Program(closed)
            return found[name]

        drift = program("drift", self._callable("drift"), *blank)
        shapes.check_drift(f"drift{self.signature}", drift.shape, size, reads_state=False)
        diffusion = program("diffusion", self._callable("diffusion"), *blank)
        noises = shapes.noises(f"diffusion{self.signature}", diffusion.shape, size)
        if self.rate is not None and (shape := program("rate", self.rate, *blank).shape) != (1,):
            expect(f"rate{self.signature}", shape, ())
        if self.observables is not None:
            program("observables", self.observables, *blank)
        for j, flow in self.flows.items():
            checks.whole("a key of flows", j, 0, noises)
            shape = program(f"flows[{j}]", flow, *blank, 0.0).shape
            expect(f"flows[{j}](t, x, params, s)", shape, (size,))
        if self.gamma is not None:
            expect("gamma(params)", program("gamma", self.gamma, blank[2]).shape, (noises,))
        for name, function in {"start": self.start, "constant rate": self.known_rate}.items():
            if function is not None:
                program(name, function, blank[2])

        def structure() -> Structure:
            read = Structure(found, blank, noises)
            reads_state = bool(read.parts["drift"].reads - {TIME})
            shapes.check_drift(f"drift{self.signature}", drift.shape, size, reads_state)
            for j in self.flows:
                read.read(f"flows[{j}]")  # which checks its indices
            return read

        fingerprint = (*found, *(each.digest for each in found.values()))
        fingerprint += (str(jax.tree.structure(blank)), "ito" if self.is_ito else "stratonovich")
        return replace(
            self,
            drift=drift,
            diffusion=diffusion,
            flows={j: found[f"flows[{j}]"] for j in self.flows},
            gamma=found.get("gamma"),
            rate=found.get("rate"),
            start=found.get("start"),
            known_rate=found.get("constant rate"),
            observables=found.get("observables"),
            noises=noises,
            fingerprint=fingerprint,
            blank=blank,
            _structure=_structures.get(fingerprint, structure),
        )

    @property
    def structure(self) -> Structure:
        return cast(Structure, self._structure)

    def landscape(self, params: PyTree, graph: Graph | Sequence[Expr] | None = None) -> Landscape:
        """Some expressions of its structure, as functions of (t, x). By default, all of them."""
        graph = self.structure.graph if graph is None else graph
        leaves = jax.tree.leaves(at_time(params, 0.0))
        return Landscape(
            graph if isinstance(graph, Graph) else Graph(graph), leaves, self.structure.variables
        )

    def with_noises_in_order(self) -> "Equation":
        def traced() -> Equation:
            diffusion = self.in_order or self.diffusion
            other = replace(self, diffusion=diffusion, in_order=None, correlated=False)
            if self.in_order and self.mixing:
                other = replace(other, mixing=partial(self.mixing, in_order=True))
            return other.traced(len(self.blank[1]), self.blank[2])

        return self.memory.get(("in order", self), traced)

    def _callable(self, name: str) -> Function:
        given = getattr(self, name)
        if not callable(given):
            checks.number(f"{name}, if not a function of {self.signature},", given, max_rank=2)
        return shapes.as_function(given)

    def _at(self, name: str, t: Given, x: Given, params: PyTree) -> jax.Array:
        return cast(Program, getattr(self, name))(t, x, at_time(params, cast(Scalar, t)))

    def drift_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        """In the user's own calculus."""
        return shapes.drift(self._at("drift", t, x, params), np.size(x))

    def diffusion_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        return shapes.diffusion(self._at("diffusion", t, x, params), np.size(x))

    def rate_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        return self._at("rate", t, x, params).reshape(())


def expect(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        raise ValueError(f"{name} has shape {shape}; it must have shape {wanted}.")
