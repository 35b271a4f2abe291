"""A user's function of the time and the state, given as code, as a formula or as a number.

Costs, drivers and moving barriers are such functions. A payoff in text shares their `StateFormula`.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks, subclasses
from cubature._core.tracing import concrete, frozen, replaced
from cubature._core.types import Given, Scalar
from cubature._graph.expression import TIME, Roughness, leaves_of
from cubature._graph.function import Closure
from cubature._graph.graph import worst
from cubature._models import breakpoints
from cubature._models.base import Model
from cubature._models.parameters import places_in_state
from cubature._payoffs.claim import Kinks, examined, trial_states
from cubature._text.expressions import Node, Source, by_name, canonical, is_name
from cubature._text.parser import parsed, read
from cubature._text.tokens import Names

AnyFunction: TypeAlias = Callable[..., Given] | str | float

_ASSETS = "all assets"


def _coordinates(model: Model) -> dict[str, int | slice]:
    """By canonical name. A built-in model's assets are also S1, S2, ..., and the first S."""
    parameters = model.parameters
    if parameters.roles.in_text is None:
        found = {canonical(name): i for i, name in enumerate(model.names) if is_name(name)}
        assets = {f"S{i + 1}": i for i in range(model.assets)} if model.assets > 1 else {}
        return {"S": 0, **assets, **found}
    initial = parameters.roles.initial
    return places_in_state((canonical(name), np.shape(parameters[name])) for name in initial)


class StateFormula(NamedTuple):
    """A formula that has been read with the names of one model."""

    root: Node
    # The coordinates that each name stands for.
    coordinates: dict[str, int | slice]
    parameters: dict[str, Array]
    # Those of the parameters that are the model's.
    shared: tuple[str, ...]

    @classmethod
    def of(
        cls,
        source: Source,
        params: Mapping[str, Given] | None,
        model: Model,
        more: Sequence[str] = (),
    ) -> "StateFormula":
        """It may name the coordinates, its `params`, those of a model in text, and `more`."""
        roles = model.parameters.roles
        # These map each canonical name to its coordinate, or to its parameter as that is spelt.
        coordinates = _coordinates(model)
        own = by_name("params", params)
        of_model = {canonical(key): key for key in roles.in_text or ()}
        taken = {*coordinates, *of_model, *(each.name for each in roles.definitions)}
        for name in own.keys() & taken:
            raise ValueError(f"params holds {name!r}, which the model has too. Keep one of them.")

        numbers = {
            k: checks.number(f"params.{k}", v, max_rank=2) for k, v in (params or {}).items()
        }
        model_numbers = {key: model.parameters[key] for key in of_model.values()}
        lists = {k: (v.stop - v.start,) for k, v in coordinates.items() if isinstance(v, slice)}
        names = Names.of(
            {**dict.fromkeys([*coordinates, *more]), **model_numbers, **numbers}, lists
        )
        names = names._replace(states=[*coordinates, *(name for name in more if name != "t")])
        # The assets of a model that is not text are a list too, as in max_i S_i.
        lists_assets = roles.in_text is None and model.assets > 1
        if lists_assets:
            names = names._replace(shapes={**names.shapes, "S": (model.assets,)})
        root = read(source, names.defining(roles.definitions))

        used = {node.name for node in root.names()}
        if lists_assets:
            root = _with_assets(root)
            coordinates[_ASSETS] = slice(0, model.assets)
        for name in used & {*more} & {*taken, *own}:
            owners = {"y": "the observation's own", "t": "the time"}
            owner = owners.get(name, "the backward equation's own")
            raise ValueError(
                f"{source.place} reads {name}, which is {owner}, and also "
                "a state or a parameter. Give that another name."
            )
        shared = tuple(key for name, key in of_model.items() if name in used)
        numbers |= {key: model_numbers[key] for key in shared}
        used = {node.name for node in root.names()}
        return cls(root, {k: v for k, v in coordinates.items() if k in used}, numbers, shared)

    def at(self, x: Array, parameters: Mapping[str, Array], **more: Scalar) -> Scalar:
        states = {name: x[i] for name, i in self.coordinates.items()}
        numbers = {canonical(key): value for key, value in parameters.items()}
        return self.root(more | states | numbers)


def _with_assets(node: Node) -> Node:
    """The list of the assets gets a name apart from that of the first."""
    name = _ASSETS if (node.kind, node.name) == ("entry", "S") else node.name
    return node._replace(name=name, parts=tuple(map(_with_assets, node.parts)))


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
        if not self.closure.graph.timed_breaks:
            return t
        return jnp.clip(t, *breakpoints.interior(start, end))

    def breaks(
        self, x: Array, parameters: dict[str, Array], maturity: Scalar, resolve: bool
    ) -> np.ndarray:
        """The times at which it jumps or kinks, as for a model's coefficients."""
        leaves = self.closure.leaves(parameters)
        return breakpoints.find(
            self.closure.graph, leaves, lambda: x, (), np.zeros(0), maturity, resolve
        )

    def timing(self, parameters: dict[str, Array]) -> list[str]:
        """The parameters that move those times."""
        moving = leaves_of(switch.node for switch in self.closure.graph.timed_breaks)
        # Among the leaves, the parameters follow the constants in the order of their names.
        named = enumerate(sorted(parameters), len(self.closure.constants))
        return [name for place, name in named if place in moving]


class Traced(NamedTuple):
    parameters: dict[str, Array]
    function: StateFunction
    # Those of the parameters that are the model's, and those that are a formula's.
    shared: tuple[str, ...]
    listed: tuple[str, ...]


def _gaps_at_start(owner: tuple[StateFunction, dict[str, Array]], x: Array) -> Array:
    function, parameters = owner
    return function.gaps(0.0, x, parameters)


def _state_function(
    name: str, function: Callable[..., Given], size: int, parameters: Mapping[str, Array]
) -> StateFunction:
    """`function` takes a state of this size, the time as a vector, and the parameters."""
    closure = Closure(name, function, [range(size), [TIME]], parameters)
    shape = closure.program.shape
    if np.prod(shape) != 1:
        raise ValueError(f"{name} has shape {shape}; it must be one number.")
    graph = closure.graph
    located = graph.is_located or not graph.state_breaks
    return StateFunction(closure, Kinks(worst(graph.state_breaks), located))


class Curve(eqx.Module):
    """A function of the time alone."""

    function: StateFunction

    @classmethod
    def of(cls, name: str, given: Callable[..., Given] | str) -> "Curve":
        if isinstance(given, str):
            cure = f"Only t may stand in {name}, not the state or a parameter."
            root = read(Source(name, given), Names({"t": "t"}), cure)

        def function(x: Array, t: Array, parameters: dict[str, Array]) -> Given:
            return root({"t": t[0]}) if isinstance(given, str) else given(t[0])

        return cls(_state_function(f"{name}(t)", function, 1, {}))

    def __call__(self, t: Scalar) -> Array:
        return self.function(jnp.asarray(t, float), jnp.zeros((1, 1)), {})[0, 0]

    def breaks(self, maturity: Scalar, resolve: bool) -> np.ndarray:
        return self.function.breaks(jnp.zeros(1), {}, maturity, resolve)


def _backward_names(noises: int) -> dict[str, int]:
    """The names of Y and Z in a formula, with their places after the state."""
    places = {"Y": 0}
    if noises == 1:
        places["Z"] = 1
    return places | {f"Z{j}": j for j in range(1, noises + 1)}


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
    n = len(model.names)
    after_state = _backward_names(model.noises) if backward else {}
    formula = None
    numbers: dict[str, Array] = {}
    if isinstance(given, str):
        formula = StateFormula.of(Source(name, given), params, model, ["t", *after_state])
        numbers = formula.parameters
    elif not callable(given):
        numbers = {name: checks.number(name, given)}
    elif dataclasses.is_dataclass(given):
        numbers = subclasses.numeric_fields(given)

    def function(x: Array, t: Array, parameters: dict[str, Array]) -> Given:
        if formula is not None:
            y_and_z = {key: x[n + place] for key, place in after_state.items()}
            return formula.at(x, parameters, t=t[0], **y_and_z)
        if not callable(given):
            return parameters[name]
        code = replaced(given, **parameters) if parameters else given
        return code(t[0], x[:n], x[n], x[n + 1 :]) if backward else code(t[0], x)

    if backward:
        found = _state_function(f"{name}(t, x, y, z)", function, n + 1 + model.noises, numbers)
    else:
        found = _state_function(f"{name}(t, x)", function, n, numbers)
        found = _with_kinks_examined(found, numbers, model)
    if formula is None:
        return Traced(numbers, found, (), ())
    return Traced(numbers, found, formula.shared, tuple(numbers))


def _with_kinks_examined(
    function: StateFunction, parameters: dict[str, Array], model: Model
) -> StateFunction:
    """With what states around the start show, if it has kinks and its numbers are known."""
    if function.kinks.roughness == Roughness.SMOOTH:
        return function
    known = frozen((function, parameters))
    start = concrete(model.start())
    if known is None or start is None:
        return function
    kinks = examined(function.kinks, _gaps_at_start, known, trial_states(start))
    return replaced(function, kinks=kinks)
