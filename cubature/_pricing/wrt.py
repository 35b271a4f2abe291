"""Which derivatives a call takes: those that `wrt` names, or by default all that are sound."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from cubature._core import checks
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import Key
from cubature._pricing import guards
from cubature._problem.parameters import shapes
from cubature._problem.problem import Problem
from cubature._refinement import choice
from cubature._refinement.request import Request
from cubature._results.greeks import Name, as_key, label_of

# Each pair of starts takes a pass of its own, where one pass gives all first derivatives. So many
# starts take 36, and the default gives no gamma for more.
_MOST_IN_GAMMA = 8


class Wanted(NamedTuple):
    readout: Derivatives
    # The default has left these out for these reasons, as the method cannot see them.
    left_out: dict[Key, str]


def listed_keys(problem: Problem, wrt: Name | Sequence[Name]) -> list[Key]:
    """In the user's order. "params" stands for all those of a user's equation."""
    if not isinstance(wrt, str | list | tuple) or not wrt:
        raise ValueError(f"wrt is {wrt!r}; pass a list such as ['spot', ('spot', 'spot')].")
    names = shapes(problem)
    keys = [as_key(given, names) for given in ([wrt] if isinstance(wrt, str) else wrt)]
    if ("params",) in keys and "params" not in names and problem.scheme.traits.typed_in:
        own = [(name,) for name in problem.model.parameters.table if name not in ("x0", "rate")]
        keys = [key for key in keys if key != ("params",)] + own
    return keys


def wanted(
    problem: Problem, wrt: Name | Sequence[Name] | None, request: Request, expires: bool = False
) -> Wanted:
    lattice = choice.takes_lattice(problem, request.scheme, request.method)
    missed = guards.missed(problem, request.method, lattice, request.context)
    undefined = guards.undefined(problem, lattice)
    if expires:
        undefined["maturity"] = "it is zero, where the price need have no derivative by it"
    names = list(shapes(problem))

    def why_wrong(key: Key) -> str:
        return next((one.reason for one in missed if one.covers(key)), "")

    left_out: dict[Key, str] = {}
    if wrt is None:
        gamma = problem.model.parameters.roles.initial[:1] * 2
        keys = [key for key in (*((name,) for name in names), gamma) if key[0] not in undefined]
        if gamma in keys and (size := prod(shapes(problem)[gamma[0]])) > _MOST_IN_GAMMA:
            keys.remove(gamma)
            left_out[gamma] = f"it has {size**2:,} entries. Name it in wrt to have them."
        # If none is sound, the first is refused below.
        if not all(map(why_wrong, keys)):
            left_out |= {key: why_wrong(key) for key in keys if why_wrong(key)}
            keys = [key for key in keys if key not in left_out]
    else:
        keys = listed_keys(problem, wrt)
    for key in keys:
        for name in key:
            checks.one_of("a name in wrt", name, names)
            if name in undefined:
                raise ValueError(f"wrt holds {name!r}, but {undefined[name]}. Leave it out.")
        if why := why_wrong(key):
            raise wrong_derivative(key, why)
    pairs = {frozenset(key): (key[0], key[1]) for key in keys if len(key) == 2}
    first = [name for name in names if any(name in key for key in keys)]
    defined = tuple(name for name in names if name not in undefined)
    return Wanted(Derivatives(tuple(first), tuple(pairs.values()), defined), left_out)


def wrong_derivative(key: Key, why: str) -> ValueError:
    return ValueError(f"the derivative by {label_of(key)} would be wrong: {why}")
