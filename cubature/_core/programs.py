"""The parts of a program (jaxpr), and its digest.

From JAX 0.12 on a jaxpr carries its constants, and before that a `ClosedJaxpr` wrapped one. Only
what the two have in common is used here.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from cubature._core.types import Scalar

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr

PACKAGE = str(Path(__file__).parents[1])
# Greeks take derivatives up to this order.
_ORDERS = 2


def dtype(variable: Var | Literal) -> np.dtype:
    return variable.aval.dtype  # type: ignore[attr-defined]


def shape(variable: Var | Literal) -> tuple[int, ...]:
    return tuple(variable.aval.shape)  # type: ignore[attr-defined]


def kind(variable: Var | Literal) -> str:
    """NumPy's letter for its type, such as "f" for a real number."""
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def as_argument(value: Scalar, variable: Var) -> Scalar:
    """The value in the type and the shape that the program was traced for."""
    if getattr(value, "dtype", None) != dtype(variable):
        value = jnp.asarray(value, dtype(variable))
    return value if np.shape(value) == shape(variable) else jnp.reshape(value, shape(variable))


def opened(program: AnyJaxpr) -> Jaxpr:
    """The program without the values of its constants, which become its first arguments."""
    inputs = [*program.constvars, *program.invars]
    about = program.debug_info.with_unknown_names()
    return Jaxpr([], inputs, program.outvars, program.eqns, program.effects, about)


def alone(program: AnyJaxpr, equation: JaxprEqn) -> Jaxpr:
    """One of its equations, as a function of the variables that it reads."""
    inputs = [v for v in equation.invars if not isinstance(v, Literal)]
    about = program.debug_info.with_unknown_names()
    return Jaxpr([], inputs, equation.outvars, [equation], equation.effects, about)


def evaluate(program: Jaxpr, *arguments: Scalar) -> list[Array]:
    """For a program that is `opened`."""
    return jax.core.eval_jaxpr(program, [], *arguments)


def inner(equation: JaxprEqn) -> list[AnyJaxpr]:
    """The programs that an equation calls, loops over or branches to."""
    leaves = jax.tree.leaves(equation.params, is_leaf=lambda p: hasattr(p, "eqns"))
    return [leaf for leaf in leaves if hasattr(leaf, "eqns")]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many it carries. The rest have rows."""
    body = inner(equation)[0]

    def unsliced(outside: Sequence[Var | Literal], inside: Sequence[Var | Literal]) -> int:
        return sum(shape(a) == shape(b) for a, b in zip(outside, inside, strict=True))

    carried = unsliced(equation.outvars, body.outvars)
    return unsliced(equation.invars, body.invars) - carried, carried


def nested(program: AnyJaxpr) -> list[AnyJaxpr]:
    """The program, and all those inside it."""
    return [program, *(p for e in program.eqns for part in inner(e) for p in nested(part))]


def _rule(program: AnyJaxpr, equation: JaxprEqn) -> ClosedJaxpr | None:
    """The program of the equation's `custom_jvp` or `custom_vjp` rule, if a user wrote one."""
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return None
    if (inner(equation)[0].debug_info.func_filename or "").startswith(PACKAGE):
        return None
    call = alone(program, equation)
    closed_over = set(map(id, equation.invars[: equation.params["num_consts"]]))
    real = [kind(v) == "f" and id(v) not in closed_over for v in call.invars]

    def derivative(*given: Array) -> object:
        def function(*moving: Array) -> list[Array]:
            rest = iter(moving)
            arguments = (next(rest) if moves else a for a, moves in zip(given, real, strict=True))
            return [a for a in evaluate(call, *arguments) if jnp.issubdtype(a.dtype, float)]

        moving = [a for a, moves in zip(given, real, strict=True) if moves]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, moving, moving)
        values, pull = jax.vjp(function, *moving)
        return pull(values)

    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(derivative)(*(v.aval for v in call.invars))
    except Exception:
        # A faulty rule is reported when a derivative is asked for, and not before.
        return None


def digest(programs: Sequence[AnyJaxpr], orders: int = _ORDERS) -> str:
    """What a user's functions and their derivative rules compute now, as a key to compiled code.

    Without it, a function that reads a global would keep the value it had at the first call.
    """
    hashed = hashlib.sha256()
    for program in programs:
        hashed.update(str(program).encode())
        for part in nested(program):
            literals = (v.val for e in part.eqns for v in e.invars if isinstance(v, Literal))
            for value in (*getattr(part, "consts", ()), *literals):
                is_traced = isinstance(value, jax.core.Tracer)
                hashed.update(np.asarray(id(value) if is_traced else value).tobytes())
            rules = [rule for e in part.eqns if orders and (rule := _rule(part, e)) is not None]
            hashed.update(digest(rules, orders - 1).encode() if rules else b"")
    return hashed.hexdigest()
