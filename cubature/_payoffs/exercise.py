"""Rights of early exercise."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.types import Averages, Given
from cubature._payoffs.base import MAX_DATES, AbstractPayoff, Claim
from cubature._payoffs.custom import AnyPayoff


class Decision(eqx.Module):
    """A choice that the holder makes on each of the dates kT/n, k = 1..n - 1, for `dates=n`.

    Methods that induce backwards add the positive part of `gain` to the value of holding on.
    """

    dates: int = eqx.field(static=True)

    def gain(
        self, claim: Claim, x: Array, a: Averages, discount: Array, held: Array
    ) -> Float[Array, "outputs paths"]:
        """What exercising would add to the discounted value `held`."""
        return claim.intrinsic(x, a) * discount - held


class Bermudan(AbstractPayoff):
    """The right to take `payoff` once, on one of the dates kT/n, k = 1..n, for `exercises=n`.

    The holder may also let it lapse. It needs backward induction, so samplers cannot price it.
    """

    payoff: AnyPayoff
    exercises: int = eqx.field(static=True)

    def __init__(self, payoff: AnyPayoff, exercises: int) -> None:
        if isinstance(payoff, Bermudan):
            raise TypeError(f"payoff is {payoff!r}; pass a payoff of the state, such as Put(1.0).")
        self.payoff, self.exercises = payoff, checks.whole("exercises", exercises, 1, MAX_DATES)

    def __repr__(self) -> str:
        return f"Bermudan({self.payoff!r}, exercises={self.exercises})"

    def __call__(self, x: Given) -> Array:
        return jnp.maximum(jnp.asarray(self.payoff(jnp.asarray(x))), 0.0)

    def decision(self) -> Decision | None:
        return Decision(self.exercises) if self.exercises > 1 else None
