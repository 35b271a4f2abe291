"""Discounting. A known rate only sets the unit of money; a random one acts on every step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import is_traced
from cubature._core.types import Scalar
from cubature._models.base import Model, ShortRate
from cubature._models.piecewise import Parameter, integral
from cubature._payoffs.claim import Claim
from cubature._problem.operation import (
    ENDS,
    Limits,
    Nature,
    Nodes,
    Occasion,
    Operation,
    Past,
    States,
    Step,
    lowest_spot,
)


def _short_rate(model: Model, claim: Claim) -> ShortRate | None:
    return model.rates().of_bond if claim.is_bond else model.rates().random


class Discounting(Operation):
    """To time 0, or to the maturity for an undiscounted expectation."""

    to_start: bool = eqx.field(static=True)
    # Whether the rate is read along each path.
    random: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, claim: Claim, discounted: bool) -> "Discounting":
        # A bond is nothing but its discount, so it has one even in an expectation.
        to_start = discounted or claim.is_bond
        random = to_start and _short_rate(model, claim) is not None
        return cls({}, to_start, random)

    @property
    def nature(self) -> Nature:
        return Nature(has_term=True) if self.random else Nature(parity=1.0)

    def known_factor(self, model: Model, maturity: Scalar, t: Scalar) -> Scalar:
        """What a payment at the time t is multiplied by, if the rate is known."""
        if self.random:
            return 1.0
        rate = model.rates().known
        growth = 0.0 if self.to_start else integral(rate, maturity)
        exponent = growth - integral(rate, t)
        return jnp.exp(exponent) if is_traced(exponent) else np.exp(exponent)

    def known_rate(self, model: Model, pays: bool) -> Parameter | float:
        """The rate at which values decay. An undiscounted payoff with no cash needs none."""
        if self.random or not (self.to_start or pays):
            return 0.0
        return model.rates().known

    def _rate(self, step: Step, t: Scalar, x: States) -> Array:
        rate = _short_rate(step.model, step.claim)
        assert rate is not None
        return rate(t, x)

    def _over_half_a_step(self, occasion: Occasion, step: Step, x: States) -> Array:
        return jnp.exp(-step.length / 2 * self._rate(step, step.time_of(occasion), x))

    def over_step(self, step: Step, before: States, after: States) -> Scalar:
        """What a random rate multiplies a path's weight by, as a row."""
        if not self.random:
            return 1.0
        early = self._over_half_a_step(Occasion.START, step, before)
        return (early * self._over_half_a_step(Occasion.END, step, after))[None]

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if not self.random or occasion not in ENDS:
            return past
        x = before if occasion == Occasion.START else after
        factor = self._over_half_a_step(occasion, step, x)
        # Cash that was paid earlier must not be discounted along with the weight.
        return past._replace(weight=past.weight * factor, cash=past.cash / factor)

    def backward(self, occasion: Occasion, step: Step, nodes: Nodes, values: Array) -> Array:
        return values * nodes.of(lambda x: self._over_half_a_step(occasion, step, x)[None])

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Scalar:
        return -self._rate(step, t, x)[None] * values if self.random else 0.0

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """A random discount keeps the sign, and is under 1 if the rate cannot be negative."""
        if not self.random:
            return inner
        low, high = inner
        low = np.minimum(low, 0)
        if whole.operations.nature.pays:
            low = np.where(low < 0, -np.inf, low)
        growth = 0.0 if lowest_spot(whole) >= 0 else np.inf
        return low, high + growth


class NoDiscounting(Discounting):
    """For a problem in which the model's rate discounts nothing, though it may be in the drift."""

    def known_factor(self, model: Model, maturity: Scalar, t: Scalar) -> Scalar:
        return 1.0

    def known_rate(self, model: Model, pays: bool) -> Parameter | float:
        return 0.0
