"""The user's own payoffs."""

from collections.abc import Callable
from math import prod
from numbers import Real
from typing import TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, subclasses
from cubature._core.tracing import concrete, frozen, replaced
from cubature._core.types import Averages, Given, PyTree
from cubature._graph.expression import Roughness
from cubature._graph.function import Closure
from cubature._graph.graph import Landscape
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._models.facts import Means
from cubature._payoffs.base import AbstractPayoff, AnyPayoff, BuiltInPayoff
from cubature._payoffs.claim import Average, Claim, Focus, Kinks
from cubature._payoffs.kinks import MAX_GAPS, examined, trial_states
from cubature._payoffs.written import StateFormula
from cubature._symbolic.expressions import Source, by_name
from cubature._symbolic.parser import parsed

Function: TypeAlias = Callable[..., Given]


class Payoff(AbstractPayoff):
    """`function(x)` of the terminal state, with its kinks and jumps declared.

    They lie where `of(x)`, by default x[0], equals one of the levels in `kink`; `kink=()` says
    that there are none. Without `kink`, they are looked for in the function itself.

    In place of a function, `expression` is a formula such as "max(S - K, 0)". It may name the
    model's coordinates, its own `params`, and those of an equation that was given as text.
    """

    function: Function | None = None
    kink: Given | None = None
    of: Function | None = None
    expression: str | None = eqx.field(default=None, static=True)
    params: dict[str, Given] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.function, str) and self.expression is None:
            self.function, self.expression = None, self.function
        if (self.function is None) == (self.expression is None) or (self.function and self.params):
            raise TypeError("Payoff takes either a function, or an expression and its params.")
        if self.expression is not None:
            parsed(Source("expression", self.expression))
            by_name("params", self.params)

    def __call__(self, x: Array) -> Array:
        if self.function is None:
            raise TypeError("an expression takes its names from a model. Pass it to expectation.")
        return jnp.asarray(self.function(x))


def _hashable(fixings: PyTree) -> PyTree:
    return tuple(np.asarray(fixings).tolist()) if np.ndim(fixings) == 1 else fixings


class PathPayoff(AbstractPayoff):
    """`function(x, a)`, where a is the time average of `integrand(x)`, a number or a vector.

    The average is continuous, or over the dates kT/n for `fixings=n`, or over a list of times.
    It extends the state. With one date it is the value then, as a forward start needs.
    `kink` is as in `Payoff`, with levels of `of(x, a)`, by default the first average.
    """

    function: Function
    integrand: Function
    fixings: Given | None = eqx.field(default=None, static=True, converter=_hashable)
    kink: Given | None = None
    of: Function | None = None

    def __call__(self, x: Array, a: Given = ()) -> Array:
        return jnp.asarray(self.function(x, a))


class Custom(Claim):
    """A user's function or subclass, traced for one model. If it `lapses`, it is cut off at 0."""

    function: Closure
    averaged: Closure | None
    of: Closure | None  # its values meet `levels` at the kinks
    levels: Array | None
    lapses: bool = eqx.field(static=True)
    found: Kinks = eqx.field(static=True)
    searched: bool = eqx.field(static=True)  # the gaps are the function's own switches
    crosses_zero: bool = eqx.field(default=False, static=True)  # it lapses, and that makes a kink

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.program.shape

    @property
    def kinks(self) -> Kinks:
        if self.levels is None or self.of:
            return self.found
        return self.found._replace(focus=Focus(bool(self.averaged), self.levels))

    def intrinsic(self, x: Array, a: Averages) -> Array:
        return self.function.per_path((x, a) if self.averaged else (x,), self.parameters)

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0) if self.lapses else self.intrinsic(x, a)

    def integrand(self, x: Array) -> Averages:
        return self.averaged.per_path((x,), self.parameters) if self.averaged else x[:0]

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        return 0.0 if self.lapses else -np.inf, np.inf

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        return _all_gaps(self, x, a)[: MAX_GAPS if self.searched else None]

    def movers(self, x: Array, a: Averages) -> Array:
        gaps = self.gaps(0, x, a)
        # Unequal factors, so that gaps of opposite signs cannot cancel.
        return (gaps * np.sqrt(np.arange(2, len(gaps) + 2))[:, None]).sum(axis=0)[None]


def _all_gaps(claim: Custom, x: Array, a: Averages) -> Float[Array, "gaps paths"]:
    blocks, found = (x, a) if claim.averaged else (x,), x[:0]
    if claim.searched:
        found = claim.function.gaps(blocks, claim.parameters)
    elif claim.levels is not None:
        quantity = claim.of.per_path(blocks, claim.parameters) if claim.of else blocks[-1][:1]
        found = quantity - column(claim.levels)
    return jnp.concatenate([claim.intrinsic(x, a), found]) if claim.crosses_zero else found


def _stacked_gaps(claim: Custom, states: Array) -> Array:
    return _all_gaps(claim, *jnp.split(states, [len(states) - claim.average.size]))


def _is_negative_somewhere(claim: Custom, states: np.ndarray) -> bool:
    function = claim.function
    values = Landscape(function.graph, function.leaves(claim.parameters), range(len(states)))
    return bool((values.values(states.T) < 0).any())


def _traced(given: AbstractPayoff, model: Model, lapses: bool) -> Custom:
    declares_levels = isinstance(given, Payoff | PathPayoff)
    numbers, shared = {} if declares_levels else subclasses.numeric_fields(given), tuple[str, ...]()
    size = len(model.names)
    variables = [range(size)]
    shapes: list[tuple[int, ...]] = []
    averaged = None
    average = Average()

    def closure(name: str, member: str) -> Closure:
        if not callable(found := getattr(given, member)) or isinstance(found, type):
            raise TypeError(f"{name} is {found!r}; pass a JAX function of the state.")

        def function(x: Array, *rest: Array) -> Given:
            averages = (a.reshape(shape) for a, shape in zip(rest, shapes, strict=False))
            fields: PyTree = {} if declares_levels else rest[-1]
            return getattr(replaced(given, **fields), member)(x, *averages)  # type: ignore[arg-type]

        return Closure(name, function, variables, numbers)

    if hasattr(given, "integrand"):
        averaged, fixings = closure("integrand", "integrand"), getattr(given, "fixings", None)
        shapes.append(averaged.program.shape)
        variables.append(range(size, size + prod(shapes[0])))
        dates = None if fixings is None else checks.dates("fixings", fixings)
        average = Average(prod(shapes[0]), dates)
    if isinstance(given, Payoff) and given.expression is not None:
        formula = StateFormula.of(Source("expression", given.expression), given.params, model)
        numbers, shared = formula.parameters, formula.shared
        function = Closure("expression", formula.at, variables, numbers)
    else:
        function = closure("payoff", "function" if declares_levels else "__call__")
    kink, member = getattr(given, "kink", None), "of"
    if not declares_levels:
        kink, member = (0.0 if hasattr(given, "kinks") else None), "kinks"
    of = closure(member, member) if getattr(given, member, None) is not None else None
    if declares_levels and of and (of.program.shape or kink is None):
        raise ValueError(
            f"of returns shape {of.program.shape} and kink is {kink}; `of` must return one number, "
            "and `kink` list the levels of it where the payoff breaks."
        )
    none = (isinstance(kink, list | tuple) and not kink) or bool(of and 0 in of.program.shape)
    levels = None if kink is None or none else checks.number("kink", kink, max_rank=1)
    roughness = function.graph.roughness
    found = Kinks(roughness, function.graph.is_located, crossing=-average.size)
    if kink is not None:
        roughness = Roughness.SMOOTH if none else min(roughness, Roughness.KINK)
        found = Kinks(
            roughness, True, not (none or of or averaged), -average.size, along_axes=not of
        )
    parts = numbers, function, averaged, of, levels, lapses, found, kink is None
    return Custom(*parts, shared=shared, average=average)


def _tried(claim: Custom, model: Model, trusted: bool) -> Custom:
    """With what states around the start show. Kinks that were declared as levels are `trusted`."""
    kinks, known, start = claim.found, frozen(claim), concrete(model.start())
    if kinks.roughness == Roughness.SMOOTH and not claim.lapses:
        return claim
    kinked = kinks._replace(roughness=min(kinks.roughness, Roughness.KINK))
    if known is None or start is None:
        return claim if trusted else replaced(claim, found=kinked._replace(located=False))
    states = trial_states(np.append(start, np.full(claim.average.size, start[0])))
    crosses = claim.lapses and _is_negative_somewhere(known, states)
    if not crosses and ((trusted and not claim.of) or kinks.roughness == Roughness.SMOOTH):
        return claim
    tried = replaced(known, crosses_zero=crosses)
    seen = examined(kinked, _stacked_gaps, tried, states, claim.average.size)
    found = seen
    if trusted and not crosses:
        found = kinks._replace(crossing=seen.crossing, along_axes=seen.along_axes)
    return replaced(claim, found=found, crosses_zero=crosses)


def as_claim(payoff: AnyPayoff, model: Model, lapses: bool) -> Claim:
    """A built-in payoff's closed forms hold only while its function stands."""
    if not callable(payoff) or isinstance(payoff, type):
        raise TypeError(
            f"payoff is {payoff!r}; pass one such as Call(strike=1.05), or a JAX function of the "
            "state."
        )
    if isinstance(payoff, BuiltInPayoff) and not subclasses.overrides(
        payoff, "__call__", "integrand"
    ):
        checked = subclasses.built_in_base(payoff)(**payoff.arguments())
        return checked._claim(model)  # never negative, so nothing lapses
    given = payoff if isinstance(payoff, AbstractPayoff) else Payoff(payoff)
    trusted = isinstance(given, Payoff | PathPayoff) and given.kink is not None
    return _tried(_traced(given, model, lapses), model, trusted)


def as_payoff(given: AnyPayoff | float) -> AnyPayoff:
    """A number stands for the payoff that is constant."""
    if isinstance(given, Real):
        return Payoff(expression=repr(float(checks.number("payoff", given))))
    return cast(AnyPayoff, given)
