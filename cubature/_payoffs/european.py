"""Payoffs of the terminal state."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import replaced
from cubature._models.base import Model, column
from cubature._payoffs.base import Claim, Roughness, Struck


class _OnSpot(Struck):
    def __call__(self, x: Any) -> Array:
        """The payoff at one state."""
        return self.value(column(x), None).reshape(self.shape)

    @property
    def on_spot(self) -> bool:
        return True

    def focus(self) -> tuple[bool, Any]:
        return False, self.strike


class Call(_OnSpot):
    """max(S - strike, 0), where S is the first coordinate. `strike` may be a vector."""


class Put(_OnSpot):
    """max(strike - S, 0), where S is the first coordinate. `strike` may be a vector."""

    kind: ClassVar = "put"


class Digital(_OnSpot):
    """1 if the first coordinate ends above `strike`, else 0. `strike` may be a vector."""

    kind: ClassVar = "digital"

    @property
    def roughness(self) -> Roughness:
        return Roughness.JUMP


class BasketCall(Struck):
    """max(sum_i weights_i S_i - strike, 0). The weights are 1/N by default."""

    weights: Any

    def __init__(self, strike: Any, weights: Any = None) -> None:
        super().__init__(strike)
        self.weights = None if weights is None else checks.number("weights", weights, max_rank=1)

    def bind(self, model: Model) -> Claim:
        n = model.assets
        if self.weights is not None and np.size(self.weights) != n:
            raise ValueError(
                f"weights has shape {np.shape(self.weights)}, but the model has {n} assets. Give "
                "one weight per asset."
            )
        return BasketCall(self.strike, np.full(n, 1 / n) if self.weights is None else self.weights)

    def parts(self, x: Array, a: Any) -> Array:
        weights = column(self.weights)
        return weights * x[: len(weights)]


class MaxCall(Claim):
    """max(max_i S_i - strike, 0). `strike` may be a vector."""

    strike: Any
    _assets: int = eqx.field(static=True)

    non_negative: ClassVar = True

    def __init__(self, strike: Any) -> None:
        self.strike, self._assets = checks.number("strike", strike, max_rank=1), 0

    def bind(self, model: Model) -> Claim:
        if model.assets == 1:
            return Call(self.strike)
        return replaced(MaxCall(self.strike), _assets=model.assets)

    def intrinsic(self, x: Array, a: Any) -> Array:
        return x[: self._assets].max(axis=0)[None] - column(self.strike)

    def value(self, x: Array, a: Any) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0)

    @property
    def terms(self) -> int:
        """One per asset, paid where that asset leads."""
        return self._assets

    def term(self, i: Any, x: Array, a: Any) -> Array:
        return jnp.where(x[: self._assets].argmax(axis=0)[None] == i, self.value(x, a), 0.0)

    def gaps(self, i: Any, x: Array, a: Any) -> Array:
        others = jnp.where(np.arange(self._assets)[:, None] == i, -jnp.inf, x[: self._assets])
        return x[i][None] - jnp.maximum(others.max(axis=0)[None], column(self.strike))

    def movers(self, x: Array, a: Any) -> Array:
        return x[: self._assets]
