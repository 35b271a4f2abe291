"""Map a function of one path over many, by evaluating its graph entry by entry.

`vmap` would build each path's small vectors and matrices, zeros and all, and XLA does not vectorise
those. Here every entry is a row of paths by itself, and what is computed twice is computed once.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from cubature._core import programs
from cubature._core.tracing import is_traced
from cubature._core.types import Scalar
from cubature._graph import reading
from cubature._graph.entries import apart, is_fixed
from cubature._graph.expression import (
    Expr,
    Unsuited,
    Variable,
    constant,
    parameter,
    stacked,
    variable,
)
from cubature._graph.values import Values

# An array with more entries is quicker as a whole, and far quicker to trace.
_LARGEST = 256


def _is_whole(node: Expr) -> bool:
    return is_fixed(node) or (not node.reads and node.size > _LARGEST)


def _by_entries(program: ClosedJaxpr, arguments: list[Array], paths: int) -> Array:
    leaves: list[Array] = []
    rows: dict[Variable, Array] = {}

    def for_all(value: Array) -> Expr:
        leaves.append(value)
        return parameter(len(leaves) - 1, value.shape, value.dtype)

    def for_each(value: Array) -> Expr:
        first = len(rows)
        rows.update(enumerate((value[index] for index in np.ndindex(value.shape[:-1])), first))
        entries = [variable(k, value.dtype) for k in range(first, len(rows))]
        return stacked(entries, value.shape[:-1])

    if program.effects or any(a.size > _LARGEST * paths for a in arguments):
        raise Unsuited("it has effects, or large arguments")
    given = [
        for_all(a) if is_traced(a) or isinstance(a, jax.Array) else constant(np.asarray(a))
        for a in program.consts
    ]
    given += [for_each(a) if a.ndim else for_all(a) for a in arguments]
    result = reading.read(programs.opened(program), given, opens_rules=False)
    if reading.has_calls(result):
        raise Unsuited("it calls something that takes a path's arrays whole")
    entries = apart(result, _is_whole, _LARGEST)[0]
    found = [jnp.broadcast_to(a, (1, paths)) for a in Values(jnp, leaves, rows).of(entries.flat)]
    return jnp.concatenate(found, dtype=result[0].dtype).reshape(*entries.shape, paths)


def per_path(function: Callable[..., Array], *arguments: Scalar, by_entries: bool = True) -> Array:
    """Map a function of one path over the last axis of its arguments, which may be scalars."""
    paths = max(jnp.shape(a)[-1] for a in arguments if jnp.ndim(a))
    one = [jax.ShapeDtypeStruct(jnp.shape(a)[:-1], jnp.result_type(a)) for a in arguments]
    if by_entries:
        with contextlib.suppress(Unsuited):
            program = jax.make_jaxpr(function)(*one)
            return _by_entries(program, [jnp.asarray(a) for a in arguments], paths)
    wide = [
        jnp.broadcast_to(a, (*s.shape, paths)) if jnp.ndim(a) else a
        for a, s in zip(arguments, one, strict=True)
    ]
    return jax.vmap(function, [-1 if jnp.ndim(a) else None for a in wide], -1)(*wide)
