"""Calls, puts and digitals on one quantity, which smoothing integrates in closed form."""

from abc import abstractmethod
from typing import ClassVar, Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Averages, Given
from cubature._graph.expression import Roughness
from cubature._models.charts import column
from cubature._models.facts import Means
from cubature._payoffs.claim import Claim, Focus, Kinks

Kind: TypeAlias = Literal["call", "put", "digital"]


class Vanilla(Claim):
    """A call, a put or a digital on an underlying, which a subclass gives in `parts`."""

    kind: Kind = eqx.field(static=True)

    by_strike: ClassVar = True
    # Whether the underlying is a function of the crossing coordinate alone.
    of_one_coordinate: ClassVar = True

    @property
    def strike(self) -> Array:
        return self.parameters["strike"]

    @property
    def linear(self) -> bool:
        """Whether the underlying is the spot or its arithmetic average, whose mean is known."""
        return self.kinks.on_spot

    @abstractmethod
    def parts(self, x: Array, a: Averages) -> Float[Array, "parts paths"]:
        """The underlying is their sum. Over one step, each is nearly normal or lognormal."""

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Array:
        return self.parts(x, a).sum(axis=0)[None] - column(self.strike)

    def movers(self, x: Array, a: Averages) -> Array:
        return self.parts(x, a)

    def intrinsic(self, x: Array, a: Averages) -> Array:
        gap = self.gaps(0, x, a)
        if self.kind == "digital":
            return jnp.where(gap > 0, 1.0, 0.0)
        return gap if self.kind == "call" else -gap

    def value(self, x: Array, a: Averages) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0)

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        """Jensen's inequality from below, and from above a line that lies over the payoff."""
        if self.kind == "digital":
            return 0.0, 1.0
        low = -np.inf if means is None else means.low[0]
        high = np.inf if means is None else means.high[0]
        if self.kind == "put":
            return np.maximum(self.strike - high, 0), np.maximum(self.strike - floor, 0)
        return np.maximum(low - self.strike, 0), high - np.minimum(self.strike, floor)


class OnCoordinate(Vanilla):
    """Unless it is `focused`, its strike draws no more nodes to itself than any other place."""

    axis: int = eqx.field(default=0, static=True)
    focused: bool = eqx.field(default=True, static=True)

    @classmethod
    def above(cls, levels: Given, axis: int = 0) -> "OnCoordinate":
        """The digitals that make up a distribution function."""
        return cls({"strike": np.asarray(levels, float)[()]}, "digital", axis)

    @property
    def kinks(self) -> Kinks:
        roughness = Roughness.JUMP if self.kind == "digital" else Roughness.KINK
        on_spot = self.axis == 0
        focus = Focus(on_average=False, levels=self.strike) if self.focused and on_spot else None
        return Kinks(roughness, on_spot=on_spot, crossing=self.axis, focus=focus, along_axes=True)

    def parts(self, x: Array, a: Averages) -> Array:
        return x[self.axis : self.axis + 1]
