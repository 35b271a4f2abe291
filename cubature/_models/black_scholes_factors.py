"""Black-Scholes on a lattice, whose axes are the independent Brownian motions themselves."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar
from cubature._models.factors import Factors, Move, Point, Stage, moved

if TYPE_CHECKING:
    from cubature._models.black_scholes import BlackScholes

_GOLDEN = (np.sqrt(5) - 1) / 2


class BlackScholesFactors(Factors["BlackScholes"]):
    """log S = log S0 + (rate - dividend - sigma^2 / 2) t + loading @ y, for a standard y.

    Kinks are smoothed along the first axis, so the loading is turned until that axis moves every
    asset, and no two alike.
    """

    commute = True

    def __init__(self, model: "BlackScholes") -> None:
        self.count, self.separable = model.assets, model.assets == 1
        self.spot, self.sigma = jnp.ravel(model.spot), jnp.ravel(model.sigma)
        self.carry = jnp.ravel(model.rate - model.dividend)
        first = np.eye(self.count)
        first[:, 0] = _GOLDEN ** np.arange(self.count)
        turn = np.linalg.qr(first)[0]
        self.loading = model.loading() @ (turn * np.sign(turn[0, 0]))

    def _centre(self, i: int, t: Scalar) -> Array:
        return jnp.log(self.spot[i]) + (self.carry[i] - self.sigma[i] ** 2 / 2) * t

    def natural(self, y: Point, t: Scalar) -> Point:
        rows = enumerate(self.loading)
        return [jnp.exp(sum(map(jnp.multiply, row, y), self._centre(i, t))) for i, row in rows]

    def place(self, x: Point, t: Scalar) -> Point:
        # Euler's scheme may step below zero, which counts as the lattice's lowest node.
        logs = [jnp.log(jnp.maximum(s, 1e-300)) - self._centre(i, t) for i, s in enumerate(x)]
        return [
            sum(map(jnp.multiply, row, logs), jnp.zeros(()))
            for row in jnp.linalg.pinv(self.loading)
        ]

    def start(self, x: Point) -> Point:
        return [jnp.zeros(())] * self.count

    def moves(self, factor: int, model: "BlackScholes", stage: Stage, y: Point) -> list[Move]:
        return [moved(y, {factor: y[factor] + jnp.sqrt(stage.length) * stage.z}, stage.weight)]

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return self.spot[0] * jnp.exp(self.carry[0] * t), 1.0
