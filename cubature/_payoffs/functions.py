"""A user's function of the time and the state, given as code, as a formula or as a number."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, subclasses
from cubature._core.tracing import concrete, frozen, replaced
from cubature._core.types import Given, PyTree, Scalar
from cubature._graph.expression import TIME, Roughness, leaves_of
from cubature._graph.function import Closure
from cubature._graph.graph import worst
from cubature._models import breakpoints
from cubature._models.base import Model
from cubature._payoffs.claim import Kinks
from cubature._payoffs.kinks import examined, trial_states
from cubature._payoffs.written import StateFormula
from cubature._symbolic.expressions import Source, by_name
from cubature._symbolic.parser import parsed, read
from cubature._symbolic.tokens import Names

AnyFunction: TypeAlias = Callable[..., Given] | str | float


def checked(name: str, given: AnyFunction, params: Mapping[str, Given] | None) -> AnyFunction:
    """All that can be checked before there is a model."""
    if by_name("params", params) and not isinstance(given, str):
        raise TypeError(
            f"params is {params!r:.60}, but only a {name} in text takes params. Leave it out."
        )
    if isinstance(given, str):
        parsed(Source(name, given))
    elif not callable(given) or isinstance(given, type):
        checks.number(f"{name}, if not a function or a formula,", given)
    return given


class StateFunction(eqx.Module):
    """It returns one number for each path. Its `kinks` are those in the state."""

    closure: Closure
    kinks: Kinks = eqx.field(static=True)

    def __call__(
        self, t: Scalar, x: Array, parameters: dict[str, Array]
    ) -> Float[Array, "1 paths"]:
        return self.closure.per_path((x, jnp.reshape(t, (1, 1))), parameters)

    def gaps(self, t: Scalar, x: Array, parameters: dict[str, Array]) -> Float[Array, "gaps paths"]:
        return self.closure.gaps((x, jnp.reshape(t, (1, 1))), parameters)

    def within(self, t: Scalar, start: Scalar, end: Scalar) -> Scalar:
        """The time, kept to this step's side of any switch at its ends."""
        return (
            jnp.clip(t, *breakpoints.interior(start, end)) if self.closure.graph.timed_breaks else t
        )

    def breaks(
        self, x: Array, parameters: dict[str, Array], maturity: Scalar, resolve: bool
    ) -> np.ndarray:
        """The times at which it jumps or kinks, as for a model's coefficients."""
        leaves = self.closure.leaves(parameters)
        return breakpoints.find(
            self.closure.graph, leaves, lambda: x, np.zeros(0), maturity, resolve
        )

    def timing(self, parameters: dict[str, Array]) -> list[str]:
        """The parameters that move those times."""
        read = leaves_of(switch.node for switch in self.closure.graph.timed_breaks)
        named = enumerate(sorted(parameters), len(self.closure.constants))
        return [name for place, name in named if place in read]


class Traced(NamedTuple):
    parameters: dict[str, Array]
    function: StateFunction
    shared: tuple[str, ...]  # the parameters that are the model's


def _gaps_at_start(given: tuple[StateFunction, dict[str, Array]], x: Array) -> Array:
    function, parameters = given
    return function.gaps(0.0, x, parameters)


def _traced(name: str, function: Callable[..., Given], n: int, numbers: PyTree) -> StateFunction:
    """`function` takes the state, the time as a vector, and the `numbers`."""
    closure = Closure(name, function, [range(n), [TIME]], numbers)
    if np.prod(shape := closure.program.shape) != 1:
        raise ValueError(f"{name} has shape {shape}; it must be one number.")
    graph = closure.graph
    in_state = graph.state_breaks
    return StateFunction(closure, Kinks(worst(in_state), graph.is_located or not in_state))


class Curve(eqx.Module):
    """A function of the time alone."""

    function: StateFunction

    @classmethod
    def of(cls, name: str, given: Callable[..., Given] | str) -> "Curve":
        def function(x: Array, t: Array, p: PyTree) -> Given:
            return root({"t": t[0]}) if isinstance(given, str) else given(t[0])

        if isinstance(given, str):
            cure = f"Only t may stand in {name}, not the state or a parameter."
            root = read(Source(name, given), Names({"t": "t"}), cure)
        return cls(_traced(f"{name}(t)", function, 1, {}))

    def __call__(self, t: Scalar) -> Array:
        return self.function(jnp.asarray(t, float), jnp.zeros((1, 1)), {})[0, 0]

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        return self.function.breaks(jnp.zeros(1), {}, maturity, resolve)


def _backward_names(noises: int) -> dict[str, int]:
    """With their places after the state."""
    return {"Y": 0} | ({"Z": 1} if noises == 1 else {}) | {f"Z{j}": j for j in range(1, noises + 1)}


def traced(
    name: str,
    given: AnyFunction,
    params: Mapping[str, Given] | None,
    model: Model,
    backward: bool = False,
) -> Traced:
    """Its parameters are a formula's `params`, or the numeric fields of a callable dataclass.

    If it is `backward`, Y and Z follow the state in one vector, and are arguments of their own.
    """
    numbers, shared, formula = dict[str, Array](), tuple[str, ...](), None
    n, more = len(model.names), _backward_names(model.noises) if backward else {}
    if isinstance(given, str):
        formula = StateFormula.of(Source(name, given), params, model, ["t", *more])
        numbers, shared = formula.parameters, formula.shared
    elif not callable(given):
        numbers = {name: checks.number(name, given)}
    elif dataclasses.is_dataclass(given):
        numbers = subclasses.numeric_fields(given)

    def function(x: Array, t: Array, p: dict[str, Array]) -> Given:
        if formula is not None:
            return formula.at(x, p, t=t[0], **{key: x[n + k] for key, k in more.items()})
        arguments = (x[:n], x[n], x[n + 1 :]) if backward else (x,)
        return (
            (replaced(given, **p) if p else given)(t[0], *arguments) if callable(given) else p[name]
        )

    signature = f"{name}(t, x{', y, z' * backward})"
    found = _traced(signature, function, n + backward * (1 + model.noises), numbers)
    rough = found.kinks.roughness < Roughness.SMOOTH
    known, start = frozen((found, numbers)), concrete(model.start())
    if rough and known is not None and start is not None and not backward:
        kinks = examined(found.kinks, _gaps_at_start, known, trial_states(start))
        found = replaced(found, kinks=kinks)
    return Traced(numbers, found, shared)
