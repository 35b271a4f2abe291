"""The package's own payoffs, each followed by the claim that it becomes if it needs its own."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import frozen, is_traced
from cubature._core.types import Averages, Given, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._models.facts import Means
from cubature._payoffs.base import BuiltInPayoff
from cubature._payoffs.claim import Average, Claim, Focus, Kinks
from cubature._payoffs.vanilla import Kind, OnCoordinate, Vanilla

# Under the logarithm of a geometric average, this stands for a spot that was absorbed at zero.
_ABSORBED = 1e-300


class Struck(BuiltInPayoff):
    strike: Scalar

    kind: ClassVar[Kind] = "call"

    def __init__(self, strike: Given) -> None:
        self.strike = checks.number("strike", strike, max_rank=1)

    def _claim(self, model: Model | None) -> Claim:
        return OnCoordinate({"strike": self.strike}, self.kind)


class Call(Struck):
    """max(S - strike, 0), where S is the first coordinate. `strike` may be a vector."""


class Put(Struck):
    """max(strike - S, 0), where S is the first coordinate. `strike` may be a vector."""

    kind: ClassVar = "put"


class Digital(Struck):
    """1 if the first coordinate ends above `strike`, else 0. `strike` may be a vector."""

    kind: ClassVar = "digital"


class BasketCall(Struck):
    """max(sum_i weights_i S_i - strike, 0). The weights are 1/N by default."""

    weights: Array | None

    def __init__(self, strike: Given, weights: Given | None = None) -> None:
        super().__init__(strike)
        self.weights = None if weights is None else checks.number("weights", weights, max_rank=1)

    def _claim(self, model: Model | None) -> Claim:
        weights = self.weights
        if model is not None:
            if weights is None:
                weights = checks.number(
                    "weights", np.full(model.assets, 1 / model.assets), max_rank=1
                )
            elif np.size(weights) != model.assets:
                raise ValueError(
                    f"weights has shape {np.shape(weights)}, but the model has {model.assets} "
                    "assets. Give one weight per asset."
                )
        return _OnBasket({"strike": self.strike}, "call", weights)


class _OnBasket(Vanilla):
    # With no model and no weights, all coordinates weigh the same.
    weights: Array | None

    of_one_coordinate: ClassVar = False

    @property
    def kinks(self) -> Kinks:
        return Kinks()

    def parts(self, x: Array, a: Averages) -> Array:
        if self.weights is None:
            return x / len(x)
        return column(self.weights) * x[: np.size(self.weights)]

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        if means is None or self.weights is None:
            return 0.0, np.inf
        weights = np.ravel(self.weights)
        low = np.minimum(weights * means.low, weights * means.high).sum()
        high = np.maximum(weights, 0) @ means.high if floor >= 0 else np.inf
        return np.maximum(low - self.strike, 0), high - np.minimum(self.strike, 0)


class MaxCall(Struck):
    """max(max_i S_i - strike, 0). `strike` may be a vector."""

    def _claim(self, model: Model | None) -> Claim:
        if model is not None and model.assets == 1:
            return super()._claim(model)
        return _OnLargest({"strike": self.strike}, None if model is None else model.assets)


class _OnLargest(Claim):
    """It has a term per asset, which is paid where that asset leads."""

    # With no model, all coordinates are assets.
    assets: int | None = eqx.field(static=True)

    by_strike: ClassVar = True

    @property
    def kinks(self) -> Kinks:
        return Kinks(terms=self.assets or 1)

    def intrinsic(self, x: Array, a: Averages) -> Array:
        return x[: self.assets].max(axis=0)[None] - column(self.parameters["strike"])

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0)

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        if means is None or floor < 0:
            return 0.0, np.inf
        strike = self.parameters["strike"]
        return np.maximum(means.low.max() - strike, 0), means.high.sum() - np.minimum(strike, 0)

    def term(self, i: int | Array, x: Array, a: Averages) -> Array:
        return jnp.where(x[: self.assets].argmax(axis=0)[None] == i, self.value(x, a), 0.0)

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        x = x[: self.assets]
        strike = column(self.parameters["strike"])
        if i is None:
            first, second = np.triu_indices(len(x), 1)
            return jnp.concatenate([x - strike, x[first] - x[second]])
        others = jnp.where(np.arange(len(x))[:, None] == i, -jnp.inf, x)
        return x[i][None] - jnp.maximum(others.max(axis=0)[None], strike)

    def movers(self, x: Array, a: Averages) -> Array:
        return x[: self.assets]


class _Asian(Struck):
    average: str = eqx.field(default="arithmetic", static=True)
    fixings: int | tuple[float, ...] | None = eqx.field(default=None, static=True)

    def __init__(
        self, strike: Given, average: str = "arithmetic", fixings: Given | None = None
    ) -> None:
        super().__init__(strike)
        self.average = checks.one_of("average", average, ("arithmetic", "geometric"))
        self.fixings = None if fixings is None else checks.dates("fixings", fixings)

    def integrand(self, x: Array) -> Array:
        return self._claim(None).integrand(x)

    def _claim(self, model: Model | None) -> Claim:
        geometric = self.average == "geometric"
        floor = frozen(model.facts().floor()) if model and geometric else None
        if floor is not None and floor < 0:
            raise ValueError(
                "average is 'geometric', but the spot of this model can be negative. Use "
                "average='arithmetic'."
            )
        average = Average(1, self.fixings, of_spot=True)
        return _OnAverage({"strike": self.strike}, self.kind, geometric, average=average)


class AsianCall(_Asian):
    """max(A - strike, 0), where A is the "arithmetic" or "geometric" average of the spot.

    The average is continuous, or over the dates kT/n, k = 1..n, for `fixings=n`, or over a
    list of times in (0, T].
    """


class AsianPut(_Asian):
    """max(strike - A, 0), with A as in `AsianCall`."""

    kind: ClassVar = "put"


class _OnAverage(Vanilla):
    """A geometric average is carried as the average of the logarithm."""

    geometric: bool = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return not self.geometric

    @property
    def kinks(self) -> Kinks:
        levels = self.strike
        if self.geometric:
            # Known levels stay known under `jit`.
            library = jnp if is_traced(levels) else np
            levels = library.log(library.maximum(levels, _ABSORBED))
        return Kinks(on_spot=True, crossing=-1, focus=Focus(on_average=True, levels=levels))

    def integrand(self, x: Array) -> Array:
        return jnp.log(jnp.where(x[:1] == 0, _ABSORBED, x[:1])) if self.geometric else x[:1]

    def parts(self, x: Array, a: Averages) -> Array:
        return jnp.exp(a) if self.geometric else a

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        if means is not None and self.geometric:
            # A geometric average lies between zero and the arithmetic one.
            means = Means(np.zeros(1), means.high)
        return super().bounds(means, floor)


class ZeroCouponBond(BuiltInPayoff):
    """exp(-integral of the short rate), from `expectation` and from `price` alike.

    The short rate is the first coordinate of `CIR`, and the other built-in models' `rate`. That of
    an `SDE` is its `rate` if that is a function, and otherwise its first coordinate alone.
    """

    def _claim(self, model: Model | None) -> Claim:
        return Unit({})


class Unit(Claim):
    """One unit of money, whose discount is the bond's price."""

    is_bond: ClassVar = True

    @property
    def kinks(self) -> Kinks:
        return Kinks(Roughness.SMOOTH)

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.ones_like(x[:1])

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        return 1.0, 1.0
