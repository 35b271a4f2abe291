"""All that is known of a user's equation without its numbers. It is the key of compiled code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from cubature._core import checks, tracing
from cubature._core.types import Given, Numbers, PyTree, Scalar
from cubature._graph.expression import Expr
from cubature._graph.graph import Graph, Landscape
from cubature._models.sde import shapes
from cubature._models.sde.boundaries.domain import Box
from cubature._models.sde.params import at_time
from cubature._models.sde.shapes import Function
from cubature._models.sde.structure import Structure


@dataclass(frozen=True)
class Equation:
    """The user's functions, and what the user has said of them."""

    structure: Structure
    names: tuple[str, ...]
    # The functions' argument `params` has this layout, and its leaves have these names.
    layout: PyTreeDef
    leaves: tuple[str, ...]
    bounds: Box | None = None
    # The bounds keep every path that reaches them, whatever the coefficients say.
    absorbing: bool = False
    breakpoints: tuple[float, ...] = ()
    # Without this, all flows that are not given are solved numerically.
    seeks_flows: bool = True
    # In a mean field, the means of the observables lie so deep within each other.
    nesting: int = 0

    # Text with a correlation is driven by independent noises. The functions below are not
    # compared, so this flag keeps such an equation apart from one that lacks them.
    correlated: bool = False
    # `correlation(params)` is the matrix of the user's own noises, and it reads these parameters.
    correlation: Function | None = field(default=None, compare=False)
    in_correlation: tuple[str, ...] = ()
    # `mixing(params)` is the matrix that makes the user's noises of the independent ones.
    mixing: Function | None = field(default=None, compare=False)
    # This gives the structure for the factor that papers take: Cholesky's from the first noise on.
    in_order: Callable[[], Structure] | None = field(default=None, compare=False)

    @property
    def noises(self) -> int:
        return self.structure.noises

    @property
    def is_ito(self) -> bool:
        return self.structure.is_ito

    def has(self, program: str) -> bool:
        return program in self.structure.programs

    def with_noises_in_order(self) -> "Equation":
        if self.in_order is None or self.mixing is None:
            return self
        mixing = partial(self.mixing, in_order=True)
        return replace(self, structure=self.in_order(), mixing=mixing, in_order=None)

    def landscape(self, params: PyTree, nodes: Sequence[Expr] | None = None) -> Landscape:
        """Some expressions of its structure, as functions of (t, x). By default, all of them."""
        graph = self.structure.graph if nodes is None else Graph(nodes)
        return Landscape(graph, jax.tree.leaves(at_time(params, 0.0)), self.structure.variables)

    def of_params(self, program: str, params: PyTree) -> Array:
        """One of the programs that read neither the time nor the state."""
        return self.structure.programs[program](params)

    def _at(self, program: str, t: Scalar, x: Numbers, params: PyTree) -> Array:
        return self.structure.programs[program](t, x, at_time(params, t))

    def drift_at(self, t: Scalar, x: Numbers, params: PyTree) -> Float[Array, " n"]:
        """In the user's own calculus."""
        return shapes.drift(self._at("drift", t, x, params), np.size(x))

    def diffusion_at(self, t: Scalar, x: Numbers, params: PyTree) -> Float[Array, "n d"]:
        """That of the noises as they were written, if the structure has a "mixing"."""
        return shapes.diffusion(self.loadings_at(t, x, params), np.size(x), self.structure.pattern)

    def loadings_at(self, t: Scalar, x: Numbers, params: PyTree) -> Array:
        """The entries in the structure's `pattern`."""
        return self._at("diffusion", t, x, params)

    def rate_at(self, t: Scalar, x: Numbers, params: PyTree) -> Float[Array, ""]:
        return self._at("rate", t, x, params).reshape(())

    def observables_at(self, t: Scalar, x: Numbers, params: PyTree) -> Float[Array, " observables"]:
        return self._at("observables", t, x, params).ravel()


def checked_names(given: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"x[{i}]" for i in range(size))
    names = (given,) if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not listed or len(names) != size or len(set(names)) != size:
        raise ValueError(f"names is {given!r}; pass {size} different strings, one per coordinate.")
    return tuple(names)


def checked_breakpoints(given: Given | None) -> tuple[float, ...]:
    if given is None or (isinstance(given, list | tuple | np.ndarray) and not np.size(given)):
        return ()
    times = tracing.concrete(checks.number("breakpoints", given, checks.NON_NEGATIVE, max_rank=1))
    if times is None:
        raise TypeError("breakpoints is traced, but it sets the time grid. Pass plain numbers.")
    return tuple(np.unique(times).tolist())
