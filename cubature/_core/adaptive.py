"""Step-size control for many ODEs side by side, each with steps of its own.

diffrax does this for one ODE under `vmap`, but cannot change coordinates between steps, which a
flow must do at a boundary.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cubature._core import programs
from cubature._core.types import Scalar

# Attempts come in this many blocks of this many each. Reverse mode keeps a state for each block.
_BLOCK = 32
# After this many steps the tolerance loosens, or a field that jumps would trap the path.
_PATIENCE = 32
_LOOSEST_TOLERANCE = 1e-2
# A path that slides along a jump of a bounded field errs in proportion to the step, where a stiff
# or exploding one errs by its sixth power. No step would pass, so it takes steps of this length.
_SLIDING = 1 / 64
# Misses per unit of time that are within this factor count as proportional to the step.
_ALIKE = 30.0
# The next step aims a little under the tolerance, and is within these factors of the last.
_SAFETY = 0.9
_SHRINK = 0.1
_GROW = 5.0


class Trial(NamedTuple):
    """One step, attempted.

    `error` is relative, and NaN counts as too large. `miss` is that error in a unit which is the
    same for every step. `ends` says that a path need be followed no further.
    """

    y: Float[Array, "rows paths"]
    error: Float[Array, " paths"]
    miss: Float[Array, " paths"]
    ends: Bool[Array, " paths"]


# An attempt takes the state, the time and the step.
Attempt: TypeAlias = Callable[[Array, Array, Array], Trial]


class _Progress(NamedTuple):
    """`step` is zero once a path has failed.

    `long` is the largest miss per unit of time among the steps that are over `_SLIDING`, and
    `short` the largest among the others.
    """

    y: Array
    time: Array
    step: Array
    attempts: Array
    long: Array
    short: Array


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`flags.any()`, over a user's `vmap` as well, so that a branch on it is still skipped."""
    return flags.any()


anywhere.def_vmap(lambda size, batched, flags: (anywhere(flags), False))


def _going(now: _Progress) -> Array:
    return anywhere((now.time < 1) & (now.step > 0)) & (now.attempts < _BLOCK**2)


def _advance(
    attempt: Attempt, tolerance: Scalar, strict: bool, now: _Progress
) -> tuple[_Progress, Array]:
    """One attempt, and the length of each path's step, which is zero if it was rejected."""
    step = jnp.minimum(now.step, 1 - now.time)
    y, error, miss, ends = attempt(now.y, now.time, step)
    loosened = jnp.minimum(tolerance * (1 + (now.attempts / _PATIENCE) ** 4), _LOOSEST_TOLERANCE)
    allowed = tolerance if strict else jnp.maximum(tolerance, loosened)
    excess = jax.lax.stop_gradient(error / allowed)
    rate = jax.lax.stop_gradient(miss) / jnp.where(step > 0, step, 1.0)
    long = jnp.where(step > _SLIDING, jnp.maximum(now.long, rate), now.long)
    short = jnp.where(step > _SLIDING, now.short, jnp.maximum(now.short, rate))
    slides = (now.attempts > 2 * _PATIENCE) & (long < _ALIKE * short) & (short < _ALIKE * long)
    slides &= not strict
    taken = ((excess <= 1) | (slides & (step <= _SLIDING))) & (step > 0)
    last = taken & (ends | (step >= 1 - now.time))
    time = jnp.where(last, 1.0, jnp.where(taken, now.time + step, now.time))
    # The tiny term guards against an error of zero. An excess that is NaN fails the comparison.
    factor = jnp.clip(_SAFETY * (excess + 1e-100) ** -0.2, _SHRINK, _GROW)
    later = step * jnp.where(excess < 1e100, factor, _SHRINK)
    later = jnp.where(slides & (later > 0), jnp.maximum(later, _SLIDING), later)
    # A step too short to move the time has failed.
    later = jnp.where(time + later > time + 1e-60, later, 0.0)
    y = jnp.where(taken[None], y, now.y)
    return _Progress(y, time, later, now.attempts + 1, long, short), jnp.where(taken, step, 0.0)


def _replayed(
    attempt: Attempt, y: Array, steps: Float[Array, "attempts paths"], count: Array
) -> Array:
    """The first `count` of these steps, in a loop of fixed length, which reverse mode needs."""
    Carry = tuple[Array, Array]

    def take(carry: Carry, step: Array, _: Array) -> Carry:
        y, time = carry
        return jnp.where(step[None] > 0, attempt(y, time, step).y, y), time + step

    def skip(carry: Carry, step: Array, _: Array) -> Carry:
        return carry

    def each(body: Callable[..., Carry], carry: Carry, steps: Array, numbers: Array) -> Carry:
        def one(carry: Carry, given: tuple[Array, Array]) -> tuple[Carry, None]:
            step, number = given
            return jax.lax.cond(number.min() < count, body, skip, carry, step, number), None

        return jax.lax.scan(jax.checkpoint(one), carry, (steps, numbers))[0]

    blocks = steps.reshape(_BLOCK, _BLOCK, -1)
    numbers = jnp.arange(_BLOCK**2).reshape(_BLOCK, -1)
    end, _ = each(partial(each, take), (y, jnp.zeros(y.shape[1])), blocks, numbers)
    return end


def march(
    attempt: Attempt,
    y: Array,
    tolerance: Scalar,
    wanted: Bool[Array, " paths"] | bool,
    reversible: bool,
    strict: bool = False,
) -> Array:
    """Take the `wanted` columns of y from time 0 to 1, by steps of order 5. Failures become NaN.

    Forward mode differentiates the loop as it is. To be `reversible`, the steps are chosen first,
    and only the steps themselves are differentiated. A `strict` solver makes no allowance for a
    field that jumps: it keeps its tolerance, or fails.
    """

    def begun(y: Array, time: Array) -> _Progress:
        zeros = jnp.zeros(len(time))
        return _Progress(y, time, zeros + 1, jnp.zeros(()), zeros, zeros)

    def plain(attempt: Attempt, y: Array, tolerance: Scalar, time: Array) -> Array:
        end = jax.lax.while_loop(
            _going, lambda now: _advance(attempt, tolerance, strict, now)[0], begun(y, time)
        )
        return jnp.where(end.time[None] < 1, jnp.nan, end.y)

    time = jnp.where(wanted, jnp.zeros(y.shape[1]), 1.0)
    if not reversible:
        return plain(attempt, y, tolerance, time)
    program = jax.make_jaxpr(attempt)(y, time, time)

    def reading(constants: Sequence[Array]) -> Attempt:
        return lambda *given: Trial(
            *programs.evaluate(programs.opened(program), *constants, *given)
        )

    def replayed(constants: Sequence[Array], y: Array, tolerance: Array, time: Array) -> Array:
        fixed, start, tolerance = jax.lax.stop_gradient((constants, y, tolerance))

        def noted(carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            before, steps = carry
            after, step = _advance(reading(fixed), tolerance, strict, before)
            return after, steps.at[before.attempts.astype(int)].set(step)

        first = begun(start, jax.lax.stop_gradient(time)), jnp.zeros((_BLOCK**2, len(time)))
        end, steps = jax.lax.while_loop(lambda carry: _going(carry[0]), noted, first)
        found = _replayed(reading(constants), y, steps, end.attempts)
        return jnp.where(end.time[None] < 1, jnp.nan, found)

    solve = jax.custom_jvp(lambda constants, *given: plain(reading(constants), *given))
    solve.defjvp(lambda primals, tangents: jax.jvp(replayed, primals, tangents))
    return solve(program.consts, y, jnp.asarray(tolerance), time)
