"""A scheme fitted to one model: its noise, its variants, and the key of its compiled code."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, programs, subclasses
from cubature._core.noise import Noise
from cubature._core.tracing import replaced
from cubature._core.types import Scalar, State
from cubature._models.base import Model, Traits, Use
from cubature._schemes.base import AbstractScheme, Fields
from trees import widen

# Probabilities and weights may miss a sum of 1 by this much, which is rounding.
_ROUNDING = 1e-12

# The cost of a step whose flows are solved numerically, over that of one in closed form. Each flow
# reads the coefficients four or six times, and checks its own step.
_SOLVED_COST = 10.0
# The step for edges solves the drift four times, and reads the diffusion thrice for each noise.
_EDGE_COST = 30.0

# A user's step is tried on so many paths. Few other axes have this size, so a mix-up shows.
_TRIAL_PATHS = 7


class Demand(NamedTuple):
    """The noise of one step."""

    normals: int
    choices: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, normals: int, choices: Sequence[Sequence[float]]) -> "Demand":
        for given in choices:
            odds = np.asarray(given, dtype=float)
            if odds.ndim != 1 or (odds <= 0).any() or not abs(odds.sum() - 1) <= _ROUNDING:
                raise ValueError(
                    f"the scheme's choices hold {given!r}; each must list positive probabilities "
                    "that add up to 1, as in [(0.5, 0.5)] for one coin."
                )
        normals = checks.whole("the scheme's number of normals", normals, 0)
        if not normals and not choices:
            raise ValueError("the scheme has no normals and no choices; declare some noise.")
        return cls(normals, tuple(tuple(map(float, given)) for given in choices))


@dataclass(frozen=True)
class Stepper:
    """A scheme on one model. Equal only where compiled code may be shared."""

    scheme: AbstractScheme = field(compare=False)
    sampled: Demand
    on_tree: Demand
    # Whether the scheme has a `weight` of its own.
    reweights: bool
    # It stands for the scheme in comparisons. That of a user's scheme holds what its step computes.
    key: Hashable

    @classmethod
    def of(cls, scheme: AbstractScheme, model: Model, traits: Traits) -> "Stepper":
        fields = Fields(model, traits, scheme.ito, scheme.order)
        # Under `jit` it is not known that no step needs its coin, and a seed must give the same
        # paths there. So a sampler tosses it anyway.
        tossing = replaced(fields, commute=model.noises == 1) if traits.is_all_edge else fields
        sampled = Demand.of(scheme.normals(fields), scheme.choices(tossing))
        on_tree = Demand.of(*scheme._tree_noise(fields))
        has_increments = type(scheme)._with_increments is not AbstractScheme._with_increments
        needs_normals = traits.beyond_flows or (traits.has_edges and not has_increments)
        if needs_normals and not scheme.ito and on_tree.normals < model.noises:
            raise ValueError(
                f"{type(scheme).__name__} takes fewer normals than there are Brownian motions, but "
                "the step that replaces the flows near this model's boundary needs them all. Use "
                "Strang()."
            )
        key: Hashable = scheme
        if not subclasses.is_built_in(type(scheme)):
            settings = subclasses.frozen_settings(vars(scheme)), scheme.ito, scheme.splits
            key = type(scheme), settings, _digest(scheme, model, traits, sampled)
        reweights = type(scheme).weight is not AbstractScheme.weight
        return cls(scheme, sampled, on_tree, reweights, key)


def _digest(scheme: AbstractScheme, model: Model, traits: Traits, demand: Demand) -> str:
    """Check a user's step, and say what it computes now: it may read globals that change."""
    name = type(scheme).__name__

    def step(model: Model, t: Array, z: Array, choices: tuple[Array, ...]) -> object:
        fields = Fields(model, traits, scheme.ito, scheme.order)
        y = widen(fields.chart.start(), _TRIAL_PATHS)
        noise = Noise(z, choices)
        moved = scheme.step(fields, t, t, y, noise)
        weight = scheme.weight(fields, t, noise)
        if not isinstance(moved, tuple) or _shapes(moved) != _shapes(y):
            raise ValueError(
                f"{name}.step returned {_shapes(moved)} for the state {_shapes(y)}; it must "
                "return a state like y, as the methods of fields do"
            )
        if weight is not None and jnp.shape(weight) not in ((), (1,), (_TRIAL_PATHS,)):
            raise ValueError(f"{name}.weight has shape {jnp.shape(weight)}; it must be (paths,)")
        return moved, weight

    z = np.ones((demand.normals, _TRIAL_PATHS))
    choices = tuple(np.zeros(_TRIAL_PATHS, int) for _ in demand.choices)
    try:
        program = jax.make_jaxpr(step)(model, 1.0, z, choices)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} failed on {demand.normals} normals and {len(demand.choices)} choices, for "
            f"{_TRIAL_PATHS} paths: {str(error).rstrip('.')}. Check its step, normals and choices."
        ) from error
    return programs.digest([program])


def _shapes(state: State) -> object:
    return jax.tree.map(jnp.shape, state)


def _flattened(scheme: AbstractScheme) -> list[tuple[float, AbstractScheme]]:
    """The schemes that take steps, with their weights. A variant may have variants itself."""
    found = []
    for weight, variant in scheme.variants():
        checks.instance("a scheme's variant", variant, AbstractScheme, "Strang()")
        inner = [(1.0, variant)] if variant is scheme else _flattened(variant)
        found += [(weight * share, part) for share, part in inner]
    weights = [weight for weight, _ in found]
    if not abs(sum(weights) - 1) <= _ROUNDING:
        raise ValueError(
            f"the weights of {type(scheme).__name__}.variants() are {weights}; they "
            "must add up to 1."
        )
    return found


class _Listener(Fields):
    """Fields that move nothing, and note whether a step asks them for the drift trick."""

    def __init__(self, noises: int, commute: bool) -> None:
        self.noises = noises
        self.commute = commute
        self._beyond_flows = False
        self.heard_trick = False

    def gamma(self) -> Array:
        self.heard_trick = True
        return jnp.zeros((self.noises, 1))

    def _gamma_exists(self) -> bool:
        return True

    def drift(self, t: Scalar, y: State, dt: Scalar, trick: bool = False) -> State:
        self.heard_trick |= trick
        return y

    def diffuse(
        self, t: Scalar, y: State, dw: Array, dt: Scalar = 0.0, reverse: bool | Array = False
    ) -> State:
        return y

    def follow(
        self, t: Scalar, y: State, dt: Scalar, dw: Array, order: int = 5, trick: bool = False
    ) -> State:
        return self.drift(t, y, dt, trick)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        return y

    def move(self, y: State, *changes: State) -> State:
        return y


@lru_cache(maxsize=256)
def _takes_drift_trick(stepper: Stepper, size: int, noises: int, commute: bool) -> bool:
    """It is found by listening to one step, so that a user's scheme need not declare it."""
    fields = _Listener(noises, commute)

    def step(t: Array, y: State, z: Array, choices: tuple[Array, ...]) -> object:
        noise = Noise(z, choices)
        moved = stepper.scheme.step(fields, t, t, y, noise)
        weight = stepper.scheme.weight(fields, t, noise)
        return moved, weight

    y = (np.ones((size, 1)),)
    z = np.ones((stepper.sampled.normals, 1))
    choices = tuple(np.zeros(1, int) for _ in stepper.sampled.choices)
    jax.eval_shape(step, 1.0, y, z, choices)
    return fields.heard_trick


class Variant(NamedTuple):
    weight: float
    stepper: Stepper
    # It takes the last step, if that is smoothed.
    smoother: Stepper


@dataclass(frozen=True)
class FittedScheme:
    """Methods are handed one variant at a time, and see only the first."""

    variants: tuple[Variant, ...]
    order: int
    # Those of the model.
    traits: Traits

    @classmethod
    def of(cls, scheme: AbstractScheme, model: Model, traits: Traits) -> "FittedScheme":
        checks.instance("scheme", scheme, AbstractScheme, "NinomiyaVictoir()")
        order = checks.whole(f"{type(scheme).__name__}.order", scheme.order)
        scheme._check(model, traits)
        found = []
        for weight, part in _flattened(scheme):
            part._check(model, traits)
            stepper = Stepper.of(part, model, traits)
            last = part._for_smoothing()
            smoother = stepper if last is part else Stepper.of(last, model, traits)
            found.append(Variant(weight, stepper, smoother))
        return cls(tuple(found), order, traits)

    @property
    def stepper(self) -> Stepper:
        return self.variants[0].stepper

    def last_stepper(self, smooth: bool) -> Stepper:
        return self.variants[0].smoother if smooth else self.stepper

    @property
    def exact(self) -> bool:
        """Whether a step with Gaussian increments has no bias."""
        return self.traits.exact and all(each.stepper.scheme.splits for each in self.variants)

    @property
    def cost(self) -> float:
        """That of a step, over that of a built-in model's with as many dimensions."""
        scheme = self.stepper.scheme
        solves = self.traits.solved or (self.traits.typed_in and not scheme.splits)
        if scheme.ito:
            return 1.0
        if self.traits.has_edges:
            return _EDGE_COST
        return _SOLVED_COST if solves else 1.0

    @property
    def edge_share(self) -> float | None:
        """The share of the paths that take a step for edges, if it is known without counting."""
        scheme = self.stepper.scheme
        if scheme.ito or not (self.traits.has_edges or self.traits.beyond_flows):
            return 0.0
        return 1.0 if self.traits.is_all_edge and scheme.splits else None

    def use_of_flows(self, model: Model) -> Use | None:
        """Whether it takes the model's flows with the drift trick, without it, or not at all."""
        steppers = [each.stepper for each in self.variants if not each.stepper.scheme.ito]
        if not steppers:
            return None
        for stepper in steppers:
            if _takes_drift_trick(stepper, len(model.names), model.noises, self.traits.commuting):
                return Use.TRICK
        return Use.PLAIN

    def split_up(self) -> list[tuple[float, "FittedScheme"]]:
        """Each variant alone, with its weight."""
        return [(variant.weight, replace(self, variants=(variant,))) for variant in self.variants]
