"""Know the functions of JAX and of this package when a program calls them.

Many smooth functions choose between formulas to keep their digits. Those choices are no kinks.
"""

from collections.abc import Hashable
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from cubature._core import programs
from cubature._core.programs import AnyJaxpr
from cubature._graph.expression import Roughness

_FOLDERS = str(Path(jax.__file__).parent), programs.PACKAGE

_SMOOTH = set(
    """logaddexp logaddexp2 logsumexp softplus softmax log_softmax log_sigmoid ndtr log_ndtr ndtri
    erfcx sinc i0 i1 exprel exprel2 logrel""".split()
)
# These smooth functions of `jax.scipy.special` leave no name in a program. They are known by their
# run of operations, which is looked for only where the operation beside them occurs.
_NAMELESS = {"ndtr": "erfc", "ndtri": "polyval", "i0": "bessel_i0e", "i1": "bessel_i1e"}

# These read the bits of a number, and the graph has an operation for what they compute.
AS_OPERATIONS = {"log": "log", "real_log": "log", "real_power": "pow", "signbit": "signbit"}
# By the comparison in its loop, the side that `searchsorted` takes.
_SIDES = {"le_to": "left", "lt_to": "right"}


def name_of(program: AnyJaxpr) -> str:
    """That of a library's function. A user's function of the same name has none."""
    about = program.debug_info
    return about.func_name.lstrip("_") if (about.func_filename or "").startswith(_FOLDERS) else ""


def side_of_search(program: AnyJaxpr) -> str | None:
    """If it is `searchsorted` by bisection."""
    names = {e.primitive.name for part in programs.nested(program) for e in part.eqns}
    sides = [side for name, side in _SIDES.items() if name in names]
    is_bisection = name_of(program) == "searchsorted" and names & {"scan", "while"}
    return sides[0] if is_bisection and len(sides) == 1 else None


def is_level_beyond_table(program: AnyJaxpr) -> bool:
    """`interp` compares x with each end of its table, unless it extrapolates there."""
    names = {
        e.primitive.name for e in program.eqns if e.invars and programs.kind(e.invars[0]) == "f"
    }
    return {"lt", "gt"} <= names


def _name(equation: JaxprEqn) -> str:
    """That of the library's function that it calls, or else that of its primitive."""
    called = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
    return (name_of(called) if called else "") or equation.primitive.name


def _run_of(program: AnyJaxpr) -> dict[int, Hashable]:
    """By their numbers, the operations and their literals, whatever the shapes are."""
    return {
        number: (_name(e), *(str(v.val) for v in e.invars if isinstance(v, Literal)))
        for number, e in enumerate(program.eqns)
        if e.primitive.name != "broadcast_in_dim"
    }


@cache
def _run_of_function(name: str, is_array: bool) -> list[Hashable]:
    from jax.scipy import special

    with jax.enable_x64(True):
        program = jax.make_jaxpr(getattr(special, name))(np.ones(2) if is_array else np.ones(()))
    return list(_run_of(program).values())


def vouched_for(program: AnyJaxpr) -> dict[int, Roughness]:
    """By their numbers, the equations that belong to a library's function of known roughness."""
    names = [_name(equation) for equation in program.eqns]
    found = {number: Roughness.SMOOTH for number, name in enumerate(names) if name in _SMOOTH}
    for number, name in enumerate(names):
        # Interpolation is continuous, unless it is given other values for beyond its table.
        if name == "interp" and len(program.eqns[number].invars) == 3:
            found[number] = Roughness.KINK
    for function in (name for name, sign in _NAMELESS.items() if sign in names):
        own = _run_of(program)
        numbers = list(own)
        run = list(own.values())
        for wanted in (_run_of_function(function, is_array) for is_array in (False, True)):
            for first, operation in enumerate(run):
                if operation == wanted[0] and run[first : first + len(wanted)] == wanted:
                    found |= dict.fromkeys(numbers[first : first + len(wanted)], Roughness.SMOOTH)
    return found
