"""How a datum arises from the state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.types import Averages, Given
from cubature._graph.expression import Roughness
from cubature._graph.function import Closure
from cubature._models.base import Model
from cubature._payoffs.claim import Claim, Kinks
from cubature._payoffs.functions import StateFormula
from cubature._problem.problem import Problem
from cubature._text.expressions import Source, by_name
from cubature._text.parser import parsed

_NO_NOISE = checks.Range(
    lambda x: x > 0,
    "above 0: a datum with no noise puts the posterior on a set that holds no node of any rule",
)


def _texts(given: object) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [entry for entry in listed if isinstance(entry, str)]


@dataclass(frozen=True)
class Observation:
    """A datum y is `of(x)` plus normal noise of deviation `noise`, or has `log_density(y, x)`.

    Each is a `jax.numpy` function, or a formula in the coordinates, the model's parameters and
    `params`. There the datum is called y. Several data at one time take a list of formulas or a
    function that returns a vector, and their noises are independent. `noise` may be a number.
    """

    of: Callable[[Array], Given] | str | Sequence[str] | None = None
    noise: Given | Callable[[Array], Given] | str | Sequence[str | float] | None = None
    log_density: Callable[[Array, Array], Given] | str | None = None
    _: KW_ONLY
    params: Mapping[str, Given] | None = None

    def __post_init__(self) -> None:
        if self.noise is None and self.log_density is None:
            raise ValueError(
                "noise and log_density are both None; give one. A datum with no noise puts the "
                "posterior on a set that holds no node of any rule."
            )
        if self.noise is not None and (self.log_density is not None or self.of is None):
            raise ValueError("noise goes with of, and not with log_density. Give those two alone.")
        for name in "of", "noise", "log_density":
            given = getattr(self, name)
            for text in _texts(given):
                parsed(Source(name, text))
            if not (given is None or callable(given) or _texts(given)):
                if name != "noise":
                    raise TypeError(f"{name} is {given!r:.60}; pass a JAX function or a formula.")
                checks.number(name, given, _NO_NOISE, max_rank=1)
        if by_name("params", self.params) and not any(
            map(_texts, (self.of, self.noise, self.log_density))
        ):
            raise TypeError("params is given, but only formulas take params. Leave it out.")


class Observed(Claim):
    """The observation of one model. As a claim it pays 1, and lends its parameters their names."""

    # It takes the state and the datum. What is missing of that is NaN.
    log_density: Closure
    # It gives the datum's mean and deviation, a row each, if the noise is normal.
    normal: Closure | None
    entries: int | None = eqx.field(static=True)

    @property
    def kinks(self) -> Kinks:
        return Kinks(Roughness.SMOOTH)

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.ones_like(x[:1])


def log_densities(problem: Problem, datum: Array, x: Array) -> Array:
    claim: Any = problem.claim
    return jnp.asarray(claim.log_density.per_path((x, datum[:, None]), claim.parameters)[0])


class _Parts:
    """The members of an observation as functions of (x, parameters), and all those parameters."""

    def __init__(self, observation: Observation, model: Model) -> None:
        self._observation = observation
        self._model = model
        self.parameters: dict[str, Array] = {}
        self.shared: set[str] = set()

    def formula(self, name: str, text: str, more: Sequence[str] = ()) -> StateFormula:
        found = StateFormula.of(Source(name, text), self._observation.params, self._model, more)
        self.parameters |= found.parameters
        self.shared |= {*found.shared}
        return found

    def member(self, name: str) -> Callable[[Array, dict[str, Array]], Array]:
        given = getattr(self._observation, name)
        if callable(given):
            return lambda x, _: jnp.ravel(jnp.asarray(given(x), float))
        if not _texts(given):
            if name in self.parameters:
                raise ValueError(f"params holds {name!r}, and {name} is a number too. Keep one.")
            self.parameters[name] = checks.number(name, given, max_rank=1)
            return lambda _, parameters: jnp.ravel(parameters[name])
        listed = [given] if isinstance(given, str) else given
        formulas = [self.formula(name, str(entry)) for entry in listed]
        return lambda x, parameters: jnp.array([each.at(x, parameters) for each in formulas], float)


def observed(observation: Observation, model: Model, width: int) -> Observed:
    """For data with so many entries in a row."""
    parts = _Parts(observation, model)
    state = range(len(model.names))
    normal = None
    given = observation.log_density
    entries = None
    if given is None:
        mean_at = parts.member("of")
        noise_at = parts.member("noise")

        def both(x: Array, parameters: dict[str, Array]) -> Array:
            mean = mean_at(x, parameters)
            noise = noise_at(x, parameters)
            if len(noise) not in (1, len(mean)):
                raise ValueError(
                    f"noise has {len(noise)} entries and of has {len(mean)}. Give one, or as many."
                )
            return jnp.stack([mean, jnp.broadcast_to(noise, mean.shape)])

        normal = Closure("of", both, [state], parts.parameters)
        width = entries = normal.program.shape[1]

        def function(x: Array, y: Array, parameters: dict[str, Array]) -> Given:
            mean, noise = both(x, parameters)
            is_seen = ~jnp.isnan(y)
            # Where a noise that reads the state dies out, no datum has any density.
            is_noisy = noise != 0
            noise = jnp.where(is_noisy, noise, 1.0)
            miss = (jnp.where(is_seen, y, 0.0) - mean) / noise
            logs = jnp.where(is_noisy, -(miss**2 + jnp.log(2 * np.pi * noise**2)) / 2, -np.inf)
            return jnp.where(is_seen, logs, 0.0).sum()

    else:
        formula = parts.formula("log_density", given, ["y"]) if isinstance(given, str) else None
        if formula:
            width = entries = 1

        def function(x: Array, y: Array, parameters: dict[str, Array]) -> Given:
            if formula:
                return formula.at(x, parameters, y=y[0])
            return given(y[0] if width == 1 else y, x)  # type: ignore[operator]

    variables = [state, range(len(state), len(state) + width)]
    log_density = Closure("log_density", function, variables, parts.parameters)
    if np.prod(log_density.program.shape) != 1:
        raise ValueError(f"log_density has the shape {log_density.program.shape}; add it up.")
    names = tuple(parts.parameters)
    shared = tuple(sorted(parts.shared))
    return Observed(parts.parameters, log_density, normal, entries, shared=shared, listed=names)
