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
from cubature._core.types import Averages, Given
from cubature._graph.expression import Roughness
from cubature._graph.function import Closure
from cubature._graph.graph import Landscape
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._models.facts import Means
from cubature._payoffs.base import AbstractPayoff, AnyPayoff, BuiltInPayoff
from cubature._payoffs.claim import MAX_GAPS, Average, Claim, Focus, Kinks, examined, trial_states
from cubature._payoffs.functions import StateFormula
from cubature._payoffs.path_function import PathFunction
from cubature._text.expressions import Source, by_name
from cubature._text.parser import parsed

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
            self.expression = self.function
            self.function = None
        has_exactly_one = (self.function is None) != (self.expression is None)
        if not has_exactly_one or (self.function and self.params):
            raise TypeError("Payoff takes either a function, or an expression and its params.")
        if self.expression is not None:
            parsed(Source("expression", self.expression))
            by_name("params", self.params)

    def __call__(self, x: Array) -> Array:
        if self.function is None:
            raise TypeError("an expression takes its names from a model. Pass it to expectation.")
        return jnp.asarray(self.function(x))


def _hashable(fixings: Given | None) -> Given | None:
    """A list of times becomes a tuple, since a static field must have a hash."""
    if fixings is None or np.ndim(fixings) != 1:
        return fixings
    return tuple(np.asarray(fixings).tolist())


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
    # The integrand of its averages, if it has any.
    averaged: Closure | None
    # Kinks that were declared lie where `of` equals one of the `levels`. Without `of`, that is the
    # first average, or else the spot.
    of: Closure | None
    levels: Array | None
    lapses: bool = eqx.field(static=True)
    found: Kinks = eqx.field(static=True)
    # Whether no kinks were declared, so that the gaps are the function's own switches.
    searched: bool = eqx.field(static=True)
    # Whether it lapses and is negative somewhere, which makes one more kink.
    crosses_zero: bool = eqx.field(default=False, static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.program.shape

    @property
    def kinks(self) -> Kinks:
        if self.levels is None or self.of:
            return self.found
        return self.found._replace(focus=Focus(self.averaged is not None, self.levels))

    def _arguments(self, x: Array, a: Averages) -> tuple[Array, ...]:
        return (x, a) if self.averaged else (x,)

    def intrinsic(self, x: Array, a: Averages) -> Array:
        return self.function.per_path(self._arguments(x, a), self.parameters)

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0) if self.lapses else self.intrinsic(x, a)

    def integrand(self, x: Array) -> Averages:
        return self.averaged.per_path((x,), self.parameters) if self.averaged else x[:0]

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        return 0.0 if self.lapses else -np.inf, np.inf

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        gaps = self._all_gaps(x, a)
        return gaps[:MAX_GAPS] if self.searched else gaps

    def _all_gaps(self, x: Array, a: Averages) -> Float[Array, "gaps paths"]:
        arguments = self._arguments(x, a)
        if self.searched:
            gaps = self.function.gaps(arguments, self.parameters)
        elif self.levels is None:
            gaps = x[:0]
        elif self.of is None:
            gaps = arguments[-1][:1] - column(self.levels)
        else:
            gaps = self.of.per_path(arguments, self.parameters) - column(self.levels)
        return jnp.concatenate([self.intrinsic(x, a), gaps]) if self.crosses_zero else gaps

    def movers(self, x: Array, a: Averages) -> Array:
        gaps = self.gaps(0, x, a)
        # The factors are unequal, so that gaps of opposite signs cannot cancel.
        factors = np.sqrt(np.arange(2, len(gaps) + 2))
        return (gaps * factors[:, None]).sum(axis=0)[None]


class _Members:
    """It traces the members of a user's payoff, as functions of the state and of any averages."""

    def __init__(self, payoff: AbstractPayoff, model: Model) -> None:
        self.payoff = payoff
        # `Payoff` and `PathPayoff` hold their functions, and a user's subclass has them as methods.
        self.is_subclass = not isinstance(payoff, Payoff | PathPayoff)
        self.parameters = subclasses.numeric_fields(payoff) if self.is_subclass else {}
        self.shared: tuple[str, ...] = ()
        size = len(model.names)
        self._variables = [range(size)]

        # The integrand comes first, since its shape is that of the others' second argument.
        self.integrand: Closure | None = None
        self.average = Average()
        if hasattr(payoff, "integrand"):
            self.integrand = self.traced("integrand", "integrand")
            count = prod(self.integrand.program.shape)
            self._variables.append(range(size, size + count))
            fixings = getattr(payoff, "fixings", None)
            dates = None if fixings is None else checks.dates("fixings", fixings)
            self.average = Average(count, dates)

        if isinstance(payoff, Payoff) and payoff.expression is not None:
            formula = StateFormula.of(Source("expression", payoff.expression), payoff.params, model)
            self.parameters = formula.parameters
            self.shared = formula.shared
            self.function = Closure("expression", formula.at, self._variables, self.parameters)
        else:
            self.function = self.traced("payoff", "__call__" if self.is_subclass else "function")

    def traced(self, name: str, member: str) -> Closure:
        """`name` is what messages call the member."""
        found = getattr(self.payoff, member)
        if not callable(found) or isinstance(found, type):
            raise TypeError(f"{name} is {found!r}; pass a JAX function of the state.")

        def evaluate(parameters: dict[str, Array], *arguments: Array) -> Given:
            payoff = replaced(self.payoff, **parameters) if self.is_subclass else self.payoff
            return getattr(payoff, member)(*arguments)

        def of_state(x: Array, parameters: dict[str, Array]) -> Given:
            return evaluate(parameters, x)

        if self.integrand is None:
            return Closure(name, of_state, self._variables, self.parameters)
        shape = self.integrand.program.shape

        def with_averages(x: Array, a: Array, parameters: dict[str, Array]) -> Given:
            return evaluate(parameters, x, a.reshape(shape))

        return Closure(name, with_averages, self._variables, self.parameters)


def _declared_kinks(members: _Members) -> tuple[Closure | None, Given | None]:
    """A quantity, and its levels at the kinks. Each is None if the user did not give it."""
    payoff = members.payoff
    if not isinstance(payoff, Payoff | PathPayoff):
        # A subclass has its kinks at the zeros of its method `kinks`.
        if getattr(payoff, "kinks", None) is None:
            return None, None
        return members.traced("kinks", "kinks"), 0.0
    if payoff.of is None:
        return None, payoff.kink
    of = members.traced("of", "of")
    if of.program.shape or payoff.kink is None:
        raise ValueError(
            f"of returns shape {of.program.shape} and kink is {payoff.kink}; `of` must return one "
            "number, and `kink` list the levels of it where the payoff breaks."
        )
    return of, payoff.kink


def _traced(payoff: AbstractPayoff, model: Model, lapses: bool) -> Custom:
    """With the kinks that were declared, or else with those that its graph shows."""
    members = _Members(payoff, model)
    of, kink = _declared_kinks(members)
    graph = members.function.graph
    # This is the first average if there is one, and otherwise the spot.
    crossing = -members.average.size
    no_levels = isinstance(kink, list | tuple) and not kink
    no_quantity = of is not None and 0 in of.program.shape

    levels = None
    if kink is None:
        kinks = Kinks(graph.roughness, graph.is_located, crossing=crossing)
    elif no_levels or no_quantity:
        kinks = Kinks(Roughness.SMOOTH, crossing=crossing, along_axes=of is None)
    else:
        levels = checks.number("kink", kink, max_rank=1)
        kinks = Kinks(
            min(graph.roughness, Roughness.KINK),
            on_spot=of is None and members.integrand is None,
            crossing=crossing,
            along_axes=of is None,
        )
    return Custom(
        members.parameters,
        function=members.function,
        averaged=members.integrand,
        of=of,
        levels=levels,
        lapses=lapses,
        found=kinks,
        searched=kink is None,
        shared=members.shared,
        listed=() if members.is_subclass else tuple(members.parameters),
        average=members.average,
    )


def _gaps_of_extended_state(claim: Custom, states: Array) -> Array:
    x, averages = jnp.split(states, [len(states) - claim.average.size])
    return claim._all_gaps(x, averages)


def _is_negative_somewhere(claim: Custom, states: np.ndarray) -> bool:
    closure = claim.function
    function = Landscape(closure.graph, closure.leaves(claim.parameters), range(len(states)))
    return bool((function.values(states.T) < 0).any())


def _with_kinks_examined(claim: Custom, model: Model, trusted: bool) -> Custom:
    """With what states around the start show. Kinks that were declared as levels are `trusted`."""
    kinks = claim.found
    is_smooth = kinks.roughness == Roughness.SMOOTH
    if is_smooth and not claim.lapses:
        return claim
    # Lapsing may give a smooth function a kink.
    kinked = kinks._replace(roughness=min(kinks.roughness, Roughness.KINK))
    known = frozen(claim)
    start = concrete(model.start())
    if known is None or start is None:
        return claim if trusted else replaced(claim, found=kinked._replace(located=False))

    # The averages are tried around the spot.
    states = trial_states(np.append(start, np.full(claim.average.size, start[0])))
    crosses_zero = claim.lapses and _is_negative_somewhere(known, states)
    is_all_declared = trusted and claim.of is None
    if not crosses_zero and (is_smooth or is_all_declared):
        return claim
    known = replaced(known, crosses_zero=crosses_zero)
    seen = examined(kinked, _gaps_of_extended_state, known, states, claim.average.size)
    if trusted and not crosses_zero:
        seen = kinks._replace(crossing=seen.crossing, along_axes=seen.along_axes)
    return replaced(claim, found=seen, crosses_zero=crosses_zero)


def as_claim(payoff: AnyPayoff, model: Model, lapses: bool) -> Claim:
    """A built-in payoff's closed forms hold only while its function stands."""
    if not callable(payoff) or isinstance(payoff, type):
        raise TypeError(
            f"payoff is {payoff!r}; pass one such as Call(strike=1.05), or a JAX function of the "
            "state."
        )
    if isinstance(payoff, PathFunction):
        return payoff._claim(model)
    is_changed = subclasses.overrides(payoff, "__call__", "integrand")
    if isinstance(payoff, BuiltInPayoff) and not is_changed:
        # JAX rebuilds a pytree without its constructor, so the numbers are checked again.
        checked = subclasses.built_in_base(payoff)(**payoff.arguments())
        # A built-in payoff is never negative, so lapsing changes nothing.
        return checked._claim(model)
    given = payoff if isinstance(payoff, AbstractPayoff) else Payoff(payoff)
    trusted = isinstance(given, Payoff | PathPayoff) and given.kink is not None
    return _with_kinks_examined(_traced(given, model, lapses), model, trusted)


def as_payoff(given: AnyPayoff | float) -> AnyPayoff:
    """A number stands for the payoff that is constant."""
    if isinstance(given, Real):
        return Payoff(expression=repr(float(checks.number("payoff", given))))
    return cast(AnyPayoff, given)
