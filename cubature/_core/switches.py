"""Read a function's kinks and jumps off its program.

A switch is an operation whose result is not smooth: a comparison, a maximum, a rounding.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float

from cubature._core.tracing import equations

_KINKS = {"max", "min", "abs", "clamp"}
_JUMPS = {"gt", "ge", "lt", "le", "sign"}
_HIDDEN_KINKS = {"reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
_HIDDEN_JUMPS = {"floor", "ceil", "round", "rem", "argmax", "argmin", "lt_to", "le_to"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_SMOOTH_CALLS = {"logaddexp", "softplus", "log_sigmoid", "log_ndtr", "sinc", "hypot"}

Sources: TypeAlias = frozenset[int]  # the places of the arguments that a value depends on
Visit: TypeAlias = Callable[[JaxprEqn, list[Array], list[Array], Sources], None]


class Roughness(IntEnum):
    """The lowest derivative that plain autodiff gets wrong."""

    JUMP = 1
    KINK = 2
    SMOOTH = 3


def _kind(variable: Var) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def _roughness(equation: JaxprEqn) -> Roughness:
    name = equation.primitive.name
    variables = [v for v in equation.invars if not isinstance(v, Literal)]
    if not any(_kind(v) == "f" for v in variables):
        return Roughness.SMOOTH
    to_integer = name == "convert_element_type" and _kind(equation.outvars[0]) in "iu"
    if name in _JUMPS | _HIDDEN_JUMPS or to_integer:
        return Roughness.JUMP
    return Roughness.KINK if name in _KINKS | _HIDDEN_KINKS else Roughness.SMOOTH


def _called(equation: JaxprEqn) -> ClosedJaxpr | None:
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def _worst(jaxpr: Jaxpr, equation: JaxprEqn) -> Roughness:
    """That of an equation, or of the loops and branches inside it."""
    return min(map(_roughness, equations(jaxpr, [equation])))


def survey(jaxpr: Jaxpr) -> tuple[Roughness, bool]:
    """The worst that the program may do, and whether `gaps` finds every such place."""
    worst, found = Roughness.SMOOTH, True
    for equation in jaxpr.eqns:
        if equation.params.get("name") in _SMOOTH_CALLS:
            continue
        if inner := _called(equation):
            rough, visible = survey(inner.jaxpr)
        else:
            rough = _worst(jaxpr, equation)
            visible = rough == Roughness.SMOOTH or equation.primitive.name in _KINKS | _JUMPS
        worst, found = min(worst, rough), found and visible
    return worst, found


def _run(
    jaxpr: Jaxpr, values: Sequence[Array], sources: Sequence[Sources], visit: Visit
) -> list[tuple[Array, Sources]]:
    """Evaluate on the constants and then the arguments, and show every switch to `visit`."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables, zip(values, sources, strict=True), strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[tuple[Array, Sources]]:
        return [(v.val, frozenset()) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        inputs, inner = read(equation.invars), _called(equation)
        smooth = equation.params.get("name") in _SMOOTH_CALLS
        if inner and not smooth:
            inputs = [(constant, frozenset()) for constant in inner.consts] + inputs
            outputs = _run(inner.jaxpr, [a for a, _ in inputs], [s for _, s in inputs], visit)
        else:
            free = [v for v in equation.invars if not isinstance(v, Literal)]
            alone = jaxpr.replace(
                constvars=[], invars=free, outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, [], *(a for a, _ in read(free)))
            used = frozenset().union(*(s for _, s in inputs))
            if not smooth and _worst(jaxpr, equation) < Roughness.SMOOTH:
                visit(equation, [a for a, _ in inputs], results, used)
            outputs = [(result, used) for result in results]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _differences(inputs: list[Array]) -> list[Array]:
    sides = inputs if len(inputs) > 1 else [*inputs, jnp.zeros(())]
    return [jnp.ravel(jnp.subtract(a, b)) for a, b in zip(sides, sides[1:], strict=False)]


def gaps(jaxpr: Jaxpr, constants: list[Array], *arguments: Array) -> list[Float[Array, " gaps"]]:
    """Like `eval_jaxpr`, but return the differences whose signs choose the program's branches."""
    found = [jnp.zeros(0)]

    def visit(equation: JaxprEqn, inputs: list[Array], *_: object) -> None:
        if equation.primitive.name in _KINKS | _JUMPS:
            found.extend(_differences(inputs))

    values = [*constants, *arguments]
    _run(jaxpr, values, [frozenset()] * len(values), visit)
    return [jnp.concatenate(found)]


def decisions(program: ClosedJaxpr, *arguments: Array) -> list[tuple[Array, Sources]]:
    """For each switch, whole numbers that change when it does, and the arguments that it reads.

    A loop or a branch counts through its whole-number results, as the index of a table does.
    """
    found: list[tuple[Array, Sources]] = []

    def visit(equation: JaxprEqn, inputs: list[Array], outputs: list[Array], read: Sources) -> None:
        name = equation.primitive.name
        if name in _KINKS:
            marks = [difference > 0 for difference in _differences(inputs)]
        elif name in ("reduce_max", "reduce_min"):
            marks = [inputs[0] == jnp.expand_dims(outputs[0], equation.params["axes"])]
        elif name == "rem":
            marks = [jnp.trunc(jnp.divide(*jnp.broadcast_arrays(*inputs)))]
        elif name in _JUMPS | _HIDDEN_JUMPS:
            marks = outputs
        else:
            marks = [out for out in outputs if np.dtype(out.dtype).kind in "biu"]
        found.extend((jnp.ravel(mark).astype(jnp.int64), read) for mark in marks or [jnp.zeros(0)])

    own = [frozenset({place}) for place in range(len(arguments))]
    sources = [frozenset[int]()] * len(program.consts) + own
    _run(program.jaxpr, [*program.consts, *arguments], sources, visit)
    return found
