"""The Ninomiya-Victoir splitting, with the drift trick and with Girsanov's weight."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from cubature._core import checks
from cubature._core.noise import Noise
from cubature._models.base import Flows, Model, State, Traits
from cubature._schemes.base import Scheme
from trees._compile import apart


class _Splitting(Scheme):
    @property
    def order(self) -> int:
        return 2

    @property
    def splits(self) -> bool:
        return True

    def coin(self, traits: Traits, dim: int) -> bool:
        return not traits.commuting


def _split(flows: Flows, t: Any, h: Any, y: State, noise: Noise, trick: bool, tilt: Any) -> State:
    """Half the drift, the diffusion fields in the coin's order, and half the drift."""
    y = apart(flows.drift(t, y, h / 2, trick))
    y = apart(flows.diffuse(t + h / 2, y, apart(jnp.sqrt(h) * noise.z), tilt, noise.coin))
    return flows.drift(t + h / 2, y, h / 2, trick)


@dataclass(frozen=True)
class NinomiyaVictoir(_Splitting):
    """Weak order 2, by composing the flows of the fields. The default, and usually the best.

    With `drift_trick` the increments have mean gamma h, which leaves the built-in models a drift
    with a closed-form flow. Without it, a drift that has none takes a Runge-Kutta step.
    """

    drift_trick: bool = True

    def __post_init__(self) -> None:
        checks.flag("drift_trick", self.drift_trick)

    def step(self, chart: Flows, t: Any, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        def split(y: State, noise: Noise) -> tuple[State, Any]:
            return _split(chart, t, h, y, noise, self.drift_trick, h * self.drift_trick), 1.0

        return chart.near_boundary(split, h, y, noise)


@dataclass(frozen=True)
class Girsanov(_Splitting):
    """Weak order 2: the drift trick's flows with centred increments, and a weight for gamma.

    The weight has variance exp(|gamma|^2 T) - 1, so choose it only to study that effect.
    """

    @property
    def reweights(self) -> bool:
        return True

    def check(self, model: Model, traits: Traits) -> None:
        if traits.no_gamma:
            raise ValueError(
                f"scheme is Girsanov(), but {traits.no_gamma}. Use NinomiyaVictoir(), which "
                "takes the limit."
            )

    def step(self, chart: Flows, t: Any, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        shift = chart.gamma() * jnp.sqrt(h)

        def split(y: State, noise: Noise) -> tuple[State, Any]:
            density = jnp.exp((shift * (noise.z - shift / 2)).sum(axis=0))
            return _split(chart, t, h, y, noise, True, 0.0), density

        return chart.near_boundary(split, h, y, noise)
