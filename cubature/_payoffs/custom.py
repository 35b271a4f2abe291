"""The user's own payoffs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.closure import Closure
from cubature._core.tracing import concrete, frozen
from cubature._models.base import Model, column
from cubature._payoffs import kinks
from cubature._payoffs.base import Claim, Roughness
from cubature._payoffs.dated import MAX_DATES

_MAX_FOUND = 200  # switches that are worth following


@dataclass(frozen=True, eq=False)
class Payoff:
    """`function(x)` of the terminal state, with its kinks and jumps declared.

    They lie where `of(x)`, by default x[0], equals one of the levels in `kink`; `kink=()` says
    that there are none. Without `kink`, they are looked for in the function itself.
    """

    function: Callable[..., Any]
    kink: Any = None
    of: Callable[..., Any] | None = None

    def __call__(self, x: Any) -> Any:
        return self.function(x)


@dataclass(frozen=True, eq=False)
class PathPayoff:
    """`function(x, a)`, where a is the time average of `integrand(x)`, a number or a vector.

    The average is continuous, or over the dates kT/n for `fixings=n`; it extends the state.
    `kink` is as in `Payoff`, with levels of `of(x, a)`, by default the first average.
    """

    function: Callable[..., Any]
    integrand: Callable[..., Any]
    fixings: int | None = None
    kink: Any = None
    of: Callable[..., Any] | None = None


class Custom(Claim):
    """A user's payoff, traced for one model."""

    function: Closure
    averaged: Closure | None
    levels: Any
    of: Closure | None
    fixings: int | None = eqx.field(static=True)
    facts: tuple[Roughness, bool, bool] = eqx.field(static=True)  # roughness, located, on_spot

    def __init__(self, given: Payoff | PathPayoff, model: Model) -> None:
        sizes, self.averaged, self.fixings = [len(model.names)], None, None
        shape: tuple[int, ...] = ()
        if isinstance(given, PathPayoff):
            self.averaged = Closure("integrand", given.integrand, *sizes)
            shape = self.averaged.program.shape
            sizes.append(int(np.prod(shape)))
            if given.fixings is not None:
                self.fixings = checks.whole("fixings", given.fixings, 1, MAX_DATES)

        def closure(name: str, f: Any) -> Closure:
            shaped = (lambda x, a: f(x, a.reshape(shape))) if self.averaged else f
            return Closure(name, shaped if callable(f) else f, *sizes)

        self.function = closure("payoff", given.function)
        self.of = None if given.of is None else closure("of", given.of)
        if self.of is not None and (self.of.program.shape or given.kink is None):
            raise ValueError(
                f"of returns shape {self.of.program.shape} and kink is {given.kink}; `of` must "
                "return one number, and `kink` list the levels of it where the payoff breaks."
            )
        roughness, visible = kinks.survey(self.function.program.jaxpr)
        self.levels = None
        if given.kink is None:
            self.facts = roughness, *self._found(model, sizes, roughness, visible)
        elif isinstance(given.kink, list | tuple) and not given.kink:
            self.facts = Roughness.SMOOTH, True, False
        else:
            self.levels = checks.number("kink", given.kink, max_rank=1)
            self.facts = min(roughness, Roughness.KINK), True, not self.of and not self.averaged

    def _found(
        self, model: Model, sizes: list[int], roughness: Roughness, visible: bool
    ) -> tuple[bool, bool]:
        """Whether one direction crosses every switch once, and whether the spot's does.

        It does if, at states around the start, their gradients are parallel and never turn.
        """
        function, start = frozen(self.function), concrete(model.start())
        if roughness == Roughness.SMOOTH or function is None or start is None:
            return roughness == Roughness.SMOOTH, False
        rng = np.random.default_rng(0)
        start = np.append(start, np.full(sum(sizes[1:]), start[0]))[:, None]
        shocks = rng.standard_normal((len(start), 256)) * rng.uniform(0, 1.5, 256)
        states = np.where(start == 0, 3 * shocks, start * np.exp(shocks))
        slopes = np.nan_to_num(np.asarray(_gap_slopes(function, states, sizes[0])))
        size = np.linalg.norm(slopes, axis=0)
        units = slopes / np.where(size > 0, size, 1)
        total = np.linalg.norm(units, axis=0).sum(axis=1)
        steady = np.all(np.linalg.norm(units.sum(axis=2), axis=0) >= 0.5 * total)
        steady &= np.all(np.einsum("agp,agq->gpq", units[:, :16], units[:, :16]) > -1e-9)
        cosines = np.abs(np.einsum("agp,ahp->ghp", units[:, :16], units[:, :16]))
        parallel = np.all(
            (cosines < 1e-300) & (size[:16, None] * size[None, :16] == 0) | (cosines > 1 - 1e-9)
        )
        located = visible and steady and parallel and len(size) <= _MAX_FOUND
        return bool(located), not slopes[1:].any()

    def _blocks(self, x: Array, a: Any) -> tuple[Array, ...]:
        return (x, a) if self.averaged else (x,)

    def value(self, x: Array, a: Any) -> Array:
        return self.function.per_path(*self._blocks(x, a))

    def gaps(self, i: Any, x: Array, a: Any) -> Array:
        blocks = self._blocks(x, a)
        if self.levels is None:
            return self.function.per_path(*blocks, run=kinks.switches)[:_MAX_FOUND]
        return (self.of.per_path(*blocks) if self.of else blocks[-1][:1]) - column(self.levels)

    def movers(self, x: Array, a: Any) -> Array:
        gaps = self.gaps(0, x, a)
        # Unequal factors, so that gaps of opposite signs cannot cancel.
        return (gaps * np.sqrt(np.arange(2, len(gaps) + 2))[:, None]).sum(axis=0)[None]

    def focus(self) -> tuple[bool, Any] | None:
        return None if self.levels is None or self.of else (bool(self.averaged), self.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.program.shape

    @property
    def roughness(self) -> Roughness:
        return self.facts[0]

    @property
    def located(self) -> bool:
        return self.facts[1]

    @property
    def on_spot(self) -> bool:
        return self.facts[2]

    @property
    def averages(self) -> int:
        return int(np.prod(self.averaged.program.shape)) if self.averaged else 0

    def integrand(self, x: Array) -> Array:
        return self.averaged.per_path(x) if self.averaged else x[:0]

    @property
    def dates(self) -> int | None:
        return self.fixings


@jax.jit(static_argnums=2)
def _gap_slopes(function: Closure, states: Array, n: int) -> Array:
    """(coordinates, switches, states)."""

    def gaps(states: Array) -> Array:
        blocks = jnp.split(states, [n]) if len(states) > n else [states]
        return function.per_path(*blocks, run=kinks.switches)

    def along(axis: Array) -> Array:
        return jax.jvp(gaps, (states,), (jnp.broadcast_to(axis[:, None], states.shape),))[1]

    return jax.vmap(along)(jnp.eye(len(states)))


def as_claim(payoff: Any, model: Model) -> Claim:
    """Any kind of payoff, checked against the model."""
    if isinstance(payoff, Claim):
        return payoff.bind(model)
    if not isinstance(payoff, Payoff | PathPayoff):
        if not callable(payoff) or isinstance(payoff, type):
            raise TypeError(
                f"payoff is {payoff!r}; pass one such as Call(strike=1.05), or a JAX function of "
                "the state."
            )
        payoff = Payoff(payoff)
    return Custom(payoff, model)
