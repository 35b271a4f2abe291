"""Read a function's kinks and jumps off its program.

A switch is an operation whose result is not known to be smooth: a comparison, a maximum, a
rounding, a call back into Python.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float

from cubature._core import programs, special
from cubature._core.programs import AnyJaxpr

# Primitives that are smooth wherever they are finite. Equality holds on a null set only.
_SMOOTH = set(
    """add add_any sub mul div neg square integer_pow pow sqrt rsqrt exp exp2 expm1 log log1p
    logistic sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma
    digamma polygamma igamma igammac regularized_incomplete_beta zeta eq ne is_finite select_n
    reduce_sum reduce_prod cumsum cumprod cumlogsumexp dot_general conv_general_dilated cholesky lu
    triangular_solve complex real imag conj fft broadcast_in_dim reshape squeeze expand_dims
    transpose rev concatenate stack unstack split tile pad slice dynamic_slice dynamic_update_slice
    gather scatter scatter-add scatter_add copy device_put convert_element_type stop_gradient
    optimization_barrier debug_callback debug_print polynomial fma fmuladd one_minus_square log2
    log2p1 exp2m1 sinpi cospi tanpi asinpi acospi atanpi qr tridiagonal_solve""".split()
)
# The zeros of the differences of these primitives' arguments tell where they break.
_KINKS = {"max", "min", "abs", "clamp", "cbrt"}
_JUMPS = {"gt", "ge", "lt", "le", "sign", "signbit", "atan2"}
_HIDDEN_KINKS = {"reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "norm"}
_COUNTING = {"floor", "ceil", "round", "argmax", "argmin", "lt_to", "le_to", "to_integer"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Smooth functions of JAX and of this package that choose between formulas, to keep their digits.
_SMOOTH_FUNCTIONS = set(
    """logaddexp logaddexp2 logsumexp softplus softmax log_softmax log_sigmoid ndtr log_ndtr ndtri
    erfcx sinc i0 i1 log exprel exprel2 logrel""".split()
)
_LIBRARIES = str(Path(jax.__file__).parent), special.__file__
_KEEP_SIGN = {"reduce_sum", "add", "mul", "div", "reshape", "squeeze", "convert_element_type"}

Sources: TypeAlias = frozenset[int]  # the places of the arguments that a value depends on
# Of a switch's name, its equation, its inputs, its outputs, and what they depend on.
Visit: TypeAlias = Callable[[str, JaxprEqn, list[Array], list[Array], Sources], None]


class Roughness(IntEnum):
    """The lowest derivative that plain autodiff gets wrong."""

    JUMP = 1
    KINK = 2
    SMOOTH = 3


def _written_by(program: AnyJaxpr, equation: JaxprEqn) -> Iterator[str]:
    """The library functions that made an equation, out to the user's code or to the program's own.

    Beyond that, the traceback of a cached program is that of whoever called it first.
    """
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_LIBRARIES):
            return
        yield (name := frame.function_name.rpartition(".")[2]).lstrip("_")
        if name == program.debug_info.func_name:
            return


def _is_sum_of_squares(program: AnyJaxpr, value: Var | Literal) -> bool:
    """Then it may touch zero without crossing, and its root has a kink there."""
    made = next((e for e in program.eqns if any(value is v for v in e.outvars)), None)
    if made is None:
        return False
    name, inputs = made.primitive.name, made.invars
    if name == "square" or (name == "mul" and inputs[0] is inputs[1]):
        return True
    if name == "integer_pow":
        return made.params["y"] > 0 and made.params["y"] % 2 == 0
    squares = (_is_sum_of_squares(program, v) for v in inputs[: 1 if name == "div" else None])
    return name in _KEEP_SIGN and (all if name == "add" else any)(squares)


def _switch(program: AnyJaxpr, equation: JaxprEqn) -> str | None:
    """Which switch an equation is, if any. A loop or a branch counts by what it holds."""
    name = equation.primitive.name
    if not any(programs.kind(v) in "fc" for v in equation.invars if not isinstance(v, Literal)):
        return None
    if name == "convert_element_type" and programs.kind(equation.outvars[0]) in "iu":
        name = "to_integer"
    if name in ("sqrt", "pow") and _is_sum_of_squares(program, equation.invars[0]):
        name = "norm"
    if name in _SMOOTH or not _SMOOTH_FUNCTIONS.isdisjoint(by := {*_written_by(program, equation)}):
        return None
    return "signbit" if name == "bitcast_convert_type" and "signbit" in by else name


def _roughness(program: AnyJaxpr, equation: JaxprEqn) -> Roughness:
    if (name := _switch(program, equation)) is None:
        return Roughness.SMOOTH
    if parts := programs.inner(equation):
        return min(survey(part)[0] for part in parts)
    return Roughness.KINK if name in _KINKS | _HIDDEN_KINKS else Roughness.JUMP


def _called(program: AnyJaxpr, equation: JaxprEqn) -> ClosedJaxpr | None:
    """The function that it calls, if that may hold a switch."""
    called = equation.params.get(_CALLS.get(equation.primitive.name, ""))
    return called if called is not None and _switch(program, equation) else None


def survey(program: AnyJaxpr) -> tuple[Roughness, bool]:
    """The worst that the program may do, and whether `gaps` finds every such place."""
    worst, found = Roughness.SMOOTH, True
    for equation in program.eqns:
        if (called := _called(program, equation)) is not None:
            rough, visible = survey(called)
        else:
            rough = _roughness(program, equation)
            visible = rough == Roughness.SMOOTH or _switch(program, equation) in _KINKS | _JUMPS
        worst, found = min(worst, rough), found and visible
    return worst, found


def _run(
    program: AnyJaxpr, values: Sequence[Array], sources: Sequence[Sources], visit: Visit
) -> list[tuple[Array, Sources]]:
    """Evaluate on the constants and then the arguments, and show every switch to `visit`."""
    variables = [*program.constvars, *program.invars]
    known = dict(zip(variables, zip(values, sources, strict=True), strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[tuple[Array, Sources]]:
        return [(v.val, frozenset()) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in program.eqns:
        inputs = read(equation.invars)
        if (called := _called(program, equation)) is not None:
            inputs = [(constant, frozenset()) for constant in called.consts] + inputs
            outputs = _run(called, [a for a, _ in inputs], [s for _, s in inputs], visit)
        else:
            alone = programs.alone(program, equation)
            results = programs.evaluate(alone, *(a for a, _ in read(alone.invars)))
            used = frozenset().union(*(s for _, s in inputs))
            if _roughness(program, equation) < Roughness.SMOOTH:
                name = str(_switch(program, equation))
                visit(name, equation, [a for a, _ in inputs], results, used)
            outputs = [(result, used) for result in results]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(program.outvars)


def _differences(name: str, inputs: list[Array]) -> list[Array]:
    sides = inputs if len(inputs) > 1 and name != "atan2" else [inputs[0], jnp.zeros(())]
    return [jnp.ravel(jnp.subtract(a, b)) for a, b in zip(sides, sides[1:], strict=False)]


def gaps(program: Jaxpr, *arguments: Array) -> list[Float[Array, " gaps"]]:
    """Like `programs.evaluate`, but return the differences whose signs choose its branches."""
    found = [jnp.zeros(0)]

    def visit(name: str, equation: JaxprEqn, inputs: list[Array], *_: object) -> None:
        if name in _KINKS | _JUMPS:
            found.extend(_differences(name, inputs))

    _run(program, arguments, [frozenset()] * len(arguments), visit)
    return [jnp.concatenate(found)]


def decisions(program: ClosedJaxpr, *arguments: Array) -> list[tuple[Array, Sources]]:
    """For each switch, whole numbers that change when it does, and the arguments that it reads.

    A loop or a branch counts through its whole-number results, as the index of a table does.
    """
    found: list[tuple[Array, Sources]] = []

    def visit(
        name: str, equation: JaxprEqn, inputs: list[Array], outputs: list[Array], read: Sources
    ) -> None:
        marks = []
        if name in _KINKS | {"signbit", "atan2"}:
            marks = [difference > 0 for difference in _differences(name, inputs)]
        elif name in ("reduce_max", "reduce_min"):
            marks = [inputs[0] == jnp.expand_dims(outputs[0], equation.params["axes"])]
        elif name == "rem":
            marks = [jnp.trunc(jnp.divide(*jnp.broadcast_arrays(*inputs)))]
        elif name in _JUMPS | _COUNTING:
            marks = outputs
        elif name != "bitcast_convert_type":  # the bits of a number change with every digit
            marks = [out for out in outputs if np.dtype(out.dtype).kind in "biu"]
        found.extend((jnp.ravel(mark).astype(jnp.int64), read) for mark in marks or [jnp.zeros(0)])

    own = [frozenset({place}) for place in range(len(arguments))]
    sources = [frozenset[int]()] * len(program.consts) + own
    _run(program, [*program.consts, *arguments], sources, visit)
    return found


def sources(program: ClosedJaxpr, flipping: bool = True) -> list[Sources]:
    """The arguments that each switch reads: of all, or only of those whose `flipping` shows."""
    read: list[Sources] = []

    def look(*arguments: Array) -> None:
        found = decisions(program, *arguments)
        read.extend(places for marks, places in found if marks.size or not flipping)

    if survey(program)[0] < Roughness.SMOOTH:
        with jax.enable_x64(True):
            jax.eval_shape(look, *program.in_avals)
    return read


def hashed(marks: Sequence[Array]) -> Array:
    """One whole number that changes when any of these does."""
    flat = jnp.concatenate([jnp.zeros(0, int), *marks])
    return (flat * np.random.default_rng(0).integers(1, 2**62, len(flat))).sum()
