"""A user's coefficient functions, traced once to check their shapes and to key compiled code."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from cubature._core import checks, programs, tracing
from cubature._core.memory import Memory
from cubature._core.types import Given, PyTree
from cubature._graph import switches
from cubature._graph.switches import Roughness
from cubature._models.breakpoints import Switching
from cubature._models.sde import shapes
from cubature._models.sde.closed import ClosedForms
from cubature._models.sde.shapes import Function

_REMEMBERED = 64  # small results, a few for each maturity of a surface
# For each noise and coordinate, those that its flow reads, or None if it stays.
Sparsity: TypeAlias = list[list[list[int] | None]]


@dataclass(frozen=True)
class Equation:
    """Equal where the functions compute alike, so a fresh lambda compiles nothing.

    `drift`, `diffusion` and `rate` take (t, x, params), and `flows` a time besides. `gamma` takes
    params alone, and so do a subclass's `start` and its `known_rate`.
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
    reads: frozenset[int] = frozenset()  # which of t, x and the leaves of params matter
    roughness: Roughness = Roughness.SMOOTH  # the worst of the coefficients
    kinked_noise: bool = False  # the diffusion has a switch that reads the state
    switching: Switching = Switching()
    blank: PyTree = field(default=None, compare=False)  # zeros in the shapes of t, x and params

    def traced(self, size: int, params: PyTree) -> "Equation":
        """This equation, checked for a state of this size, with what its programs show."""
        blank = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), (0.0, np.zeros(size), params))
        traces: dict[str, ClosedJaxpr] = {}

        def shape_of(name: str, function: Function, *arguments: PyTree) -> tuple[int, ...]:
            if not callable(function):
                raise TypeError(f"{name} is {function!r}; pass a function of {self.signature}.")
            program = traces[name] = tracing.trace(name, shapes.as_function(function), *arguments)
            if len(arguments) > 1:
                programs.require_in_range(name, program, 1)
            if tracing.is_traced(program.consts):
                raise TypeError(f"{name} reads a traced value from outside. Pass it in params.")
            return tuple(program.out_avals[0].shape)

        found = shape_of("drift", self._callable("drift"), *blank)
        reads_state = 1 in _read_arguments(traces["drift"])
        shapes.check_drift(f"drift{self.signature}", found, size, reads_state)
        found = shape_of("diffusion", self._callable("diffusion"), *blank)
        noises = shapes.noises(f"diffusion{self.signature}", found, size)
        if self.rate is not None and (found := shape_of("rate", self.rate, *blank)) != (1,):
            expect(f"rate{self.signature}", found, ())
        if self.observables is not None:
            shape_of("observables", self.observables, *blank)
        coefficients = list(traces.values())
        for j, flow in self.flows.items():
            checks.whole("a key of flows", j, 0, noises)
            found = shape_of(f"flows[{j}]", flow, *blank, 0.0)
            expect(f"flows[{j}](t, x, params, s)", found, (size,))
        if self.gamma is not None:
            expect("gamma(params)", shape_of("gamma", self.gamma, blank[2]), (noises,))
        for name, function in {"start": self.start, "constant rate": self.known_rate}.items():
            if function is not None:
                shape_of(name, function, blank[2])
        return replace(
            self,
            noises=noises,
            fingerprint=(*traces, programs.digest(list(traces.values()))),
            reads=frozenset().union(*map(_read_arguments, coefficients)),
            roughness=min(switches.survey(program)[0] for program in coefficients),
            kinked_noise=any(1 in read for read in switches.sources(traces["diffusion"])),
            switching=Switching.of(coefficients),
            blank=blank,
        )

    def with_noises_in_order(self) -> "Equation":
        other = replace(
            self, diffusion=self.in_order or self.diffusion, in_order=None, correlated=False
        )
        if self.in_order and self.mixing:
            other = replace(other, mixing=partial(self.mixing, in_order=True))
        return other.traced(len(self.blank[1]), self.blank[2])

    @property
    def reads_time(self) -> bool:
        return 0 in self.reads

    def _callable(self, name: str) -> Function:
        given = getattr(self, name)
        if not callable(given):
            checks.number(f"{name}, if not a function of {self.signature},", given, max_rank=2)
        return shapes.as_function(given)

    def drift_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        """In the user's own calculus."""
        return shapes.drift(shapes.as_function(self.drift)(t, x, params), np.size(x))

    def diffusion_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        return shapes.diffusion(shapes.as_function(self.diffusion)(t, x, params), np.size(x))

    def rate_at(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        return shapes.as_function(self.rate or 0.0)(t, x, params).reshape(())

    def coefficients(self, t: Given, x: Given, params: PyTree) -> jax.Array:
        """All of them in one vector."""
        functions = self.drift_at, self.diffusion_at, self.rate_at
        return jax.numpy.concatenate([f(t, x, params).ravel() for f in functions])

    @property
    def sparsity(self) -> Sparsity:
        return _sparsity(self)


@lru_cache(maxsize=128)
def _sparsity(equation: Equation) -> Sparsity:
    """What the diffusion's entries read, as NaN spreads through them. Comparisons stop it."""
    n, d = len(equation.blank[1]), equation.noises
    moves, reads = np.ones((n, d), bool), np.ones((n, n, d), bool)

    def entries(x: np.ndarray, other: float) -> np.ndarray:
        filled = jax.tree.map(lambda zeros: zeros + other, equation.blank[2])
        with jax.ensure_compile_time_eval(), jax.debug_nans(False):
            return np.asarray(equation.diffusion_at(*jax.device_put((other, x, filled))))

    if equation.roughness > Roughness.JUMP:
        moves = entries(np.full(n, np.nan), np.nan) != 0
        reads = np.isnan([entries(np.where(spoilt, np.nan, 1.0), 0.5) for spoilt in np.eye(n)])
    found: Sparsity = []
    for j in range(d):
        linked = np.linalg.matrix_power(reads[:, :, j].T * moves[:, j, None] + np.eye(n), n) > 0
        found.append(
            [np.flatnonzero(row).tolist() if moves[i, j] else None for i, row in enumerate(linked)]
        )
    return found


def expect(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        raise ValueError(f"{name} has shape {shape}; it must have shape {wanted}.")


def _read_arguments(program: ClosedJaxpr) -> frozenset[int]:
    read = {id(v) for e in program.eqns for v in e.invars} | set(map(id, program.outvars))
    return frozenset(place for place, v in enumerate(program.invars) if id(v) in read)
