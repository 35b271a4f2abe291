"""Payoffs that look at the path before maturity."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import concrete
from cubature._models.base import Model
from cubature._payoffs.base import Claim, Roughness, Struck

MAX_DATES = 100_000


class _Asian(Struck):
    average: str = eqx.field(static=True)
    fixings: int | None = eqx.field(static=True)

    def __init__(
        self, strike: Any, average: str = "arithmetic", fixings: int | None = None
    ) -> None:
        super().__init__(strike)
        self.average = checks.one_of("average", average, ("arithmetic", "geometric"))
        self.fixings = None if fixings is None else checks.whole("fixings", fixings, 1, MAX_DATES)

    def bind(self, model: Model) -> Claim:
        floor = concrete(model.floor())
        if self.average == "geometric" and floor is not None and floor < 0 and model.logarithmic:
            raise ValueError(
                f"average is 'geometric', but the spot of this {type(model).__name__} can be "
                "negative. Use average='arithmetic'."
            )
        return super().bind(model)

    @property
    def averages(self) -> int:
        return 1

    def integrand(self, x: Array) -> Array:
        if self.average == "arithmetic":
            return x[:1]
        return jnp.log(jnp.where(x[:1] == 0, 1e-300, x[:1]))  # zero is an absorbed spot

    def parts(self, x: Array, a: Any) -> Array:
        return a if self.average == "arithmetic" else jnp.exp(a)

    @property
    def on_spot(self) -> bool:
        return True

    def focus(self) -> tuple[bool, Any]:
        geometric = self.average == "geometric"
        return True, np.log(np.maximum(self.strike, 1e-300)) if geometric else self.strike

    @property
    def dates(self) -> int | None:
        return self.fixings


class AsianCall(_Asian):
    """max(A - strike, 0), where A is the "arithmetic" or "geometric" average of the spot.

    The average is continuous, or over the dates kT/n, k = 1..n, for `fixings=n`.
    """


class AsianPut(_Asian):
    """max(strike - A, 0), with A as in `AsianCall`."""

    kind: ClassVar = "put"


class ZeroCouponBond(Claim):
    """exp(-integral of the short rate), from `expectation` and from `price` alike.

    The short rate is the first coordinate of `CIR` and of an `SDE`, and the others' `rate`.
    """

    non_negative: ClassVar = True
    is_bond: ClassVar = True

    @property
    def roughness(self) -> Roughness:
        return Roughness.SMOOTH

    def value(self, x: Array, a: Any) -> Array:
        return jnp.ones_like(x[:1])


class Bermudan(eqx.Module):
    """The right to take `payoff` once, on one of the dates kT/n, k = 1..n, for `exercises=n`.

    It needs backward induction, so `Tree` or `Recombination`.
    """

    payoff: Any
    exercises: int = eqx.field(static=True)

    def __init__(self, payoff: Any, exercises: int) -> None:
        if isinstance(payoff, Bermudan):
            raise TypeError(f"payoff is {payoff!r}; pass a payoff of the state, such as Put(1.0).")
        self.payoff, self.exercises = payoff, checks.whole("exercises", exercises, 1, MAX_DATES)

    def __repr__(self) -> str:
        return f"Bermudan({self.payoff!r}, exercises={self.exercises})"
