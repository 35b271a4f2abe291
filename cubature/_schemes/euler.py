"""The Euler-Maruyama scheme."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from cubature._core.noise import Noise
from cubature._models.base import Chart, ItoForm, Model, State, Traits
from cubature._schemes.base import Scheme


@dataclass(frozen=True)
class Euler(Scheme):
    """Weak order 1, at one evaluation of the coefficients a step. Choose it as a baseline.

    Heston steps in log S, with full truncation of the variance.
    """

    @property
    def order(self) -> int:
        return 1

    def chart(self, model: Model, traits: Traits) -> Chart:
        return model.ito()

    def step(self, chart: ItoForm, t: Any, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        change = chart.increment(t, y, h, jnp.sqrt(h) * noise.z)
        return chart.constrain(tuple(a + b for a, b in zip(y, change, strict=True))), 1.0
