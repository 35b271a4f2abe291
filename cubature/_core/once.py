"""Have a large function appear once in a compiled program, however often it is called.

XLA compiles a copy for every call. So the calls become the turns of one loop, and what lies between
two of them becomes a branch of a switch at the head of that loop.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from cubature._core.types import PyTree

T = TypeVar("T")


class Invocation(NamedTuple):
    """It maps x to an array like x, `repeats` times in a row.

    `kind` is what must be known while tracing. `data` has the same shapes in every call.
    """

    kind: Hashable
    x: Array
    data: PyTree
    repeats: int = 1


# The large function takes the kinds that occur, the place of this call's kind among them, the
# number of repeats so far, x and the data.
Function = Callable[[Sequence[Hashable], Array | int, Array | int, Array, PyTree], Array]
Caller = Callable[[Invocation], Array]


def directly(function: Function, call: Invocation) -> Array:
    """Make the call with a copy of its own."""

    def repeat(number: Array | int, x: Array) -> Array:
        return function([call.kind], 0, number, x, call.data)

    if call.repeats == 1:
        return repeat(0, call.x)
    return jax.lax.fori_loop(0, call.repeats, repeat, call.x)


def pooled(function: Function, compose: Callable[[Caller], T], like: Array) -> T:
    """`compose`, which makes its calls through the caller that it is given, on arrays `like` this.

    A call from inside a loop or a branch of its own cannot join the others, and is made directly.
    """
    calls: list[Invocation] = []

    def replayed(results: Callable[[int], Array]) -> tuple[T, list[tuple[Array, PyTree]]]:
        here = get_opaque_trace_state()
        made: list[Invocation] = []

        def caller(call: Invocation) -> Array:
            if get_opaque_trace_state() != here or call.x.shape != like.shape:
                return directly(function, call)
            made.append(call)
            return results(len(made) - 1)

        found = compose(caller)
        calls[:] = made
        return found, jax.tree.map(jnp.asarray, [(call.x, call.data) for call in made])

    # A dry run lists the calls.
    jax.eval_shape(lambda x: replayed(lambda _: x), like)
    if len(calls) < 2:
        return compose(partial(directly, function))
    kinds = list(dict.fromkeys(call.kind for call in calls))
    turns = [
        (place, kinds.index(call.kind), repeat)
        for place, call in enumerate(calls)
        for repeat in range(call.repeats)
    ]
    # With `jit`, this is traced once for all the branches.
    replay = jax.jit(lambda results: replayed(results.__getitem__))

    def turn(results: Array, row: Array) -> tuple[Array, None]:
        k, kind, number = row
        branches = [lambda results, k=k: replay(results)[1][k] for k in range(len(calls))]
        x, data = jax.lax.switch(k, branches, results)
        x = jnp.where(number > 0, results[k], x)
        return results.at[k].set(function(kinds, kind, number, x, data)), None

    blank = jnp.zeros((len(calls), *like.shape))
    results, _ = jax.lax.scan(turn, blank, jnp.array(turns))
    found, _ = replay(results)
    return found
