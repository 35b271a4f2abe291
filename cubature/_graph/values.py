"""The values of expressions at many points at once, in NumPy or in JAX.

A value's first axes count the points, and its last ones are its node's shape. The operations are:

    variable, parameter   given from outside, under the name or the place in `data`
    number, constant      `data` is one number for all entries, or an array
    take                  the arguments' entries in one row, and of those the ones that `data` lists
    reduce                along the last axis, by the operation in `data`
    convert               to the node's type
    place, lookup, interp are the operations of `tables.py`
    call                  what could not be read: `data` is an `OpaqueCall`
    any of `BY_ENTRY`     on arguments of the node's own shape
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from cubature._core import programs
from cubature._core.types import Numbers, Scalar
from cubature._graph import tables
from cubature._graph.expression import Expr, Shape, Variable, ordered, whole
from cubature._graph.operations import BY_ENTRY

_REDUCTIONS = {"add": "sum", "mul": "prod", "max": "max", "min": "min"}
# NumPy's points go to XLA in batches of this size, so that a call compiles once.
_BATCH = 1024


class OpaqueCall:
    """One result of a program that the graph does not look into, such as a loop."""

    def __init__(self, name: str, program: Jaxpr, result: int) -> None:
        self.name = name
        self.program = program
        self.result = result

    def __repr__(self) -> str:
        return f"{self._digest}[{self.result}]"

    @cached_property
    def _digest(self) -> str:
        return programs.digest([self.program])

    def _at_one_point(self, *given: Scalar) -> jax.Array:
        pairs = zip(given, self.program.invars, strict=True)
        typed = (programs.as_argument(a, variable) for a, variable in pairs)
        return programs.evaluate(self.program, *typed)[self.result]

    @cached_property
    def _compiled(self) -> Any:
        def mapped(axes: tuple[int | None, ...], *given: Numbers) -> jax.Array:
            if 0 not in axes:
                return self._at_one_point(*given)
            return jax.vmap(self._at_one_point, axes)(*given)

        return jax.jit(mapped, static_argnums=0)

    def __call__(self, xp: ModuleType, given: Sequence[Any]) -> Numbers:
        shapes = [programs.shape(variable) for variable in self.program.invars]
        each = [points_of(a, shape) for a, shape in zip(given, shapes, strict=True)]
        points = np.broadcast_shapes(*each)
        count = math.prod(points)
        axes = tuple(0 if own else None for own in each)
        rows = [
            xp.broadcast_to(a, points + shape).reshape(count, *shape) if own else a
            for a, shape, own in zip(given, shapes, each, strict=True)
        ]
        found = self._compiled(axes, *rows) if xp is jnp else self._in_batches(axes, rows, count)
        return found.reshape(points + programs.shape(self.program.outvars[self.result]))

    def _in_batches(self, axes: tuple[int | None, ...], rows: list[Any], count: int) -> np.ndarray:
        # The numbers are known, so this also runs inside a user's `jit`.
        with jax.core.eval_context(), jax.enable_x64(True), jax.debug_nans(False):
            if 0 not in axes:
                return np.asarray(self._compiled(axes, *rows))
            parts = []
            for batch in np.resize(np.arange(count), (-(-count // _BATCH), _BATCH)):
                some = (a if axis is None else a[batch] for a, axis in zip(rows, axes, strict=True))
                parts.append(self._compiled(axes, *some))
        return np.concatenate(parts)[:count]


def points_of(value: Any, shape: Shape) -> Shape:
    """The axes of a value that come before its node's own."""
    return np.shape(value)[: np.ndim(value) - len(shape)]


def taken(xp: ModuleType, node: Expr, given: Sequence[Any]) -> Numbers:
    """The operation "take"."""
    each = [points_of(a, arg.shape) for a, arg in zip(given, node.args, strict=True)]
    points = np.broadcast_shapes(*each)
    rows = [
        xp.broadcast_to(xp.reshape(a, (*own, arg.size)), (*points, arg.size))
        for a, arg, own in zip(given, node.args, each, strict=True)
    ]
    if not rows:
        return np.zeros(node.shape, node.dtype)
    row = rows[0] if len(rows) == 1 else xp.concatenate(rows, axis=-1)
    if np.array_equal(node.data.ravel(), np.arange(row.shape[-1])):
        return row.reshape(points + node.shape)
    return row[..., node.data if node.shape else int(node.data)]


class Values:
    """At some `variables`, whose arrays broadcast against each other. `xp` is NumPy or JAX's."""

    def __init__(
        self, xp: ModuleType, leaves: Sequence[Any], variables: Mapping[Variable, Any]
    ) -> None:
        self.xp = xp
        self.leaves = leaves
        self.variables = variables
        self._known: dict[Expr, Any] = {}

    def __call__(self, root: Expr) -> Any:
        return self.of([root])[0]

    def of(self, roots: Iterable[Expr]) -> list[Any]:
        roots = list(roots)
        with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
            for node in ordered(roots, self._needs_arguments):
                if node not in self._known:
                    self._known[node] = self._value(node)
        return [self._known[root] for root in roots]

    def _needs_arguments(self, node: Expr) -> bool:
        return node not in self._known

    def _value(self, node: Expr) -> Any:
        return applied(self.xp, node, [self._known[arg] for arg in node.args], self)


def applied(xp: ModuleType, node: Expr, given: Sequence[Any], at: Values | None = None) -> Any:
    """A node's value, from those of its arguments."""
    match node.op:
        case "variable" if at is not None:
            return at.variables[node.data]
        case "parameter" if at is not None:
            return at.leaves[node.data]
        case "number":
            value = node.dtype.type(node.data)
            return np.broadcast_to(value, node.shape) if node.shape else value
        case "constant":
            return node.data
        case "take":
            return taken(xp, node, given)
        case "reduce":
            return getattr(xp, _REDUCTIONS[node.data])(given[0], axis=-1)
        case "convert":
            return xp.asarray(given[0]).astype(node.dtype)
        case "place" | "lookup" | "interp":
            return tables.value(xp, node, given)
        case "call":
            return node.data(xp, given)
        case "mul" if node.args[0].number == -1:
            return -given[1]
        case "pow" if (count := whole(node.args[1])) is not None:
            return xp.asarray(given[0]) ** count
        case "pow" if node.args[1].number == 0.5:
            return xp.sqrt(given[0])
        case "pow" if node.args[1].number == -0.5:
            return 1 / xp.sqrt(given[0])
    operation = BY_ENTRY[node.op]
    return (operation.in_numpy if xp is np else operation.in_jax)(*given)
