"""Discounting. A known rate only sets the unit of money; a random one acts on every step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import is_traced
from cubature._core.types import PyTree, Scalar
from cubature._models.base import Model, ShortRate
from cubature._models.piecewise import integral
from cubature._payoffs.claim import Claim
from cubature._problem.limits import lowest_spot
from cubature._problem.operation import Limits, Moment, Nature, Nodes, Operation, Past, States, Step

_ENDS = Moment.START, Moment.END  # each takes half of the step, as in the trapezoidal rule


def _short_rate(model: Model, claim: Claim) -> ShortRate | None:
    return model.rates().of_bond if claim.is_bond else model.rates().random


class Discounting(Operation):
    """To time 0, or to the maturity for an undiscounted expectation."""

    to_start: bool = eqx.field(static=True)
    random: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, claim: Claim, discounted: bool) -> "Discounting":
        wanted = discounted or claim.is_bond
        return cls({}, wanted, wanted and _short_rate(model, claim) is not None)

    @property
    def nature(self) -> Nature:
        return Nature(backward_at=_ENDS, has_term=True) if self.random else Nature(parity=1.0)

    def known_factor(self, model: Model, maturity: Scalar, t: Scalar) -> Scalar:
        if self.random:
            return 1.0
        rate = model.rates().known
        exponent = (0.0 if self.to_start else integral(rate, maturity)) - integral(rate, t)
        return (jnp if is_traced(exponent) else np).exp(exponent)

    def known_rate(self, model: Model, pays: bool) -> Scalar:
        """The rate at which values decay. An undiscounted payoff with no cash needs none."""
        known: PyTree = model.rates().known
        return known if (self.to_start or pays) and not self.random else 0.0

    def _rate(self, step: Step, t: Scalar, x: States) -> Array:
        rate = _short_rate(step.model, step.claim)
        assert rate is not None
        return rate(t, x)

    def _half(self, moment: Moment, step: Step, x: States) -> Array:
        t = step.start if moment == Moment.START else step.end
        return jnp.exp(-step.length / 2 * self._rate(step, t, x))

    def forward(
        self, moment: Moment, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if not self.random or moment not in _ENDS:
            return past
        factor = self._half(moment, step, before if moment == Moment.START else after)
        return past._replace(weight=past.weight * factor, cash=past.cash / factor)

    def backward(self, moment: Moment, step: Step, nodes: Nodes, values: Array) -> Array:
        return values * nodes.of(lambda x: self._half(moment, step, x)[None])

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Scalar:
        return -self._rate(step, t, x)[None] * values if self.random else 0.0

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """A random discount keeps the sign, and is under 1 if the rate cannot be negative."""
        if not self.random:
            return inner
        low, high = np.minimum(inner[0], 0), inner[1] + (0 if lowest_spot(whole) >= 0 else np.inf)
        return np.where((low < 0) & whole.operations.nature.pays, -np.inf, low), high


class NoDiscounting(Discounting):
    """For a problem in which the model's rate discounts nothing, though it may be in the drift."""

    def known_factor(self, model: Model, maturity: Scalar, t: Scalar) -> Scalar:
        return 1.0

    def known_rate(self, model: Model, pays: bool) -> Scalar:
        return 0.0
