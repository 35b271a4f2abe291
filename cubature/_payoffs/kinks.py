"""Read a function's kinks and jumps off its program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from cubature._core.tracing import equations
from cubature._payoffs.base import Roughness

_KINKS = {"max", "min", "abs", "clamp"}
_JUMPS = {"gt", "ge", "lt", "le", "sign"}
_HIDDEN_KINKS = {"reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
_HIDDEN_JUMPS = {"floor", "ceil", "round", "rem", "argmax", "argmin", "lt_to", "le_to"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_SMOOTH_CALLS = {"logaddexp", "softplus", "log_sigmoid", "log_ndtr", "sinc", "hypot"}


def _roughness(equation: Any) -> Roughness:
    name = equation.primitive.name
    variables = [v for v in equation.invars if not isinstance(v, Literal)]
    if not any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in variables):
        return Roughness.SMOOTH
    to_integer = name == "convert_element_type" and equation.outvars[0].aval.dtype.kind in "iu"
    if name in _JUMPS | _HIDDEN_JUMPS or to_integer:
        return Roughness.JUMP
    return Roughness.KINK if name in _KINKS | _HIDDEN_KINKS else Roughness.SMOOTH


def _called(equation: Any) -> Any:
    return equation.params.get(_CALLS.get(equation.primitive.name))


def survey(jaxpr: Any) -> tuple[Roughness, bool]:
    """The worst that the program may do, and whether `switches` finds every such place."""
    worst, found = Roughness.SMOOTH, True
    for equation in jaxpr.eqns:
        if equation.params.get("name") in _SMOOTH_CALLS:
            continue
        if _called(equation) is not None:
            rough, visible = survey(_called(equation))
        else:
            rough = min(map(_roughness, equations(jaxpr, [equation])))
            visible = rough == Roughness.SMOOTH or equation.primitive.name in _KINKS | _JUMPS
        worst, found = min(worst, rough), found and visible
    return worst, found


def switches(jaxpr: Any, constants: list[Any], *arguments: Array) -> list[Array]:
    """Run the program, and return the differences whose signs choose its branches."""
    gaps: list[Array] = [jnp.zeros(0)]

    def run(jaxpr: Any, constants: list[Any], arguments: Any) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables: list[Any]) -> list[Any]:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            inputs, inner = read(equation.invars), _called(equation)
            if inner is not None and equation.params.get("name") not in _SMOOTH_CALLS:
                outputs = run(inner.jaxpr, inner.consts, inputs)
            else:
                variables = [v for v in equation.invars if not isinstance(v, Literal)]
                alone = jaxpr.replace(
                    constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
                )
                outputs = jax.core.eval_jaxpr(alone, [], *read(variables))
                if equation.primitive.name in _KINKS | _JUMPS and _roughness(equation) < 3:
                    sides = [*inputs, 0.0][: max(len(inputs), 2)]
                    gaps.extend(jnp.ravel(a - b) for a, b in zip(sides, sides[1:], strict=False))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    run(jaxpr, constants, arguments)
    return [jnp.concatenate(gaps)]
