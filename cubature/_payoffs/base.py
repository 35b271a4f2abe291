"""What methods may ask of a payoff."""

import dataclasses
from abc import abstractmethod
from enum import IntEnum
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.tracing import shown
from cubature._models.base import Model, column


class Roughness(IntEnum):
    """The lowest derivative that plain autodiff gets wrong."""

    JUMP = 1
    KINK = 2
    SMOOTH = 3


class Claim(eqx.Module):
    """A function of the terminal state x, (n, paths), and of time averages a, (k, paths).

    For smoothing it is a sum of `terms`, each smooth except where one of its `gaps` is zero.
    """

    non_negative: ClassVar[bool] = False
    is_bond: ClassVar[bool] = False

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({listed})"

    def arguments(self) -> dict[str, Any]:
        """What the constructor was given."""
        names = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def bind(self, model: Model) -> "Claim":
        """This payoff, checked against a model and fitted to it."""
        return type(self)(**self.arguments())

    @abstractmethod
    def value(self, x: Array, a: Any) -> Float[Array, "outputs paths"]: ...

    def intrinsic(self, x: Array, a: Any) -> Float[Array, "outputs paths"]:
        """The value, but going on below zero where it would be cut off."""
        return self.value(x, a)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one path's value, as the user sees it."""
        return np.shape(getattr(self, "strike", 0))

    @property
    def roughness(self) -> Roughness:
        return Roughness.KINK

    @property
    def located(self) -> bool:
        """Whether smoothing removes all of the roughness."""
        return True

    @property
    def on_spot(self) -> bool:
        """Whether the first coordinate alone decides on which side of a kink a path ends."""
        return False

    @property
    def terms(self) -> int:
        return 1

    def term(self, i: Any, x: Array, a: Any) -> Float[Array, "outputs paths"]:
        return self.value(x, a)

    def gaps(self, i: Any, x: Array, a: Any) -> Float[Array, "gaps paths"]:
        return x[:0]

    def movers(self, x: Array, a: Any) -> Float[Array, "terms paths"]:
        """What smoothing should move: for each term its own quantity, or a single term's parts."""
        return self.gaps(0, x, a).sum(axis=0)[None]

    def focus(self) -> tuple[bool, Any] | None:
        """Whether the kinks are levels of the average or else of the spot, and those levels."""
        return None

    @property
    def averages(self) -> int:
        """How many time averages extend the state."""
        return 0

    def integrand(self, x: Array) -> Float[Array, "averages paths"]:
        return x[:0]

    @property
    def dates(self) -> int | None:
        """The number of fixing or exercise dates."""
        return None


class Struck(Claim):
    """A call, a put or a digital on one underlying quantity."""

    strike: Any

    kind: ClassVar[str] = "call"
    non_negative: ClassVar[bool] = True

    def __init__(self, strike: Any) -> None:
        self.strike = checks.number("strike", strike, max_rank=1)

    def parts(self, x: Array, a: Any) -> Float[Array, "parts paths"]:
        """The underlying is their sum. Over one step, each is nearly normal or lognormal."""
        return x[:1]

    def gaps(self, i: Any, x: Array, a: Any) -> Array:
        return self.parts(x, a).sum(axis=0)[None] - column(self.strike)

    def movers(self, x: Array, a: Any) -> Array:
        return self.parts(x, a)

    def intrinsic(self, x: Array, a: Any) -> Array:
        gap = self.gaps(0, x, a)
        if self.kind == "digital":
            return jnp.where(gap > 0, 1.0, 0.0)
        return gap if self.kind == "call" else -gap

    def value(self, x: Array, a: Any) -> Array:
        return jnp.maximum(self.intrinsic(x, a), 0.0)
