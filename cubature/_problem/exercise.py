"""Rights of early exercise."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.types import Given
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import Vanilla
from cubature._problem import smooth_fit
from cubature._problem.grid import Schedule, When
from cubature._problem.operation import (
    Limits,
    Nature,
    Nodes,
    Occasion,
    Operation,
    Past,
    States,
    Step,
    Unseen,
    Wrapper,
    bound_times,
    paid_at,
)


class Exercisable(Wrapper):
    """The holder may also let the right lapse, so nothing negative is ever paid."""

    _stops: ClassVar = True
    _lapses: ClassVar = True

    def __call__(self, x: Given) -> Array:
        return jnp.maximum(jnp.asarray(self.payoff(jnp.asarray(x))), 0.0)


class Bermudan(Exercisable):
    """The right to take `payoff` once, on one of some dates.

    `exercises` is a count n for the dates kT/n, k = 1..n, or a list of times in (0, T]. It needs
    backward induction, or beyond three dimensions `Regression`. Samplers cannot price it.
    """

    exercises: When = eqx.field(static=True)

    def __init__(self, payoff: AnyPayoff, exercises: Given) -> None:
        self.payoff = self._wrapped(payoff)
        self.exercises = checks.dates("exercises", exercises)

    def __repr__(self) -> str:
        return f"Bermudan({self.payoff!r}, exercises={self.exercises})"

    def _operation(self, model: Model, claim: Claim) -> Operation | None:
        if self.exercises == 1:
            # The only date is the maturity, where the claim lapses by itself.
            return None
        return _Exercise({}, Schedule("exercises", self.exercises))


class American(Exercisable):
    """The right to take `payoff` once, at any time in [0, T].

    With K steps it may be exercised at time 0 and after every step; `price` extrapolates in K, and
    its result has the `exercise_boundary`. Samplers cannot price it.
    """

    def __init__(self, payoff: AnyPayoff) -> None:
        self.payoff = self._wrapped(payoff)

    def __repr__(self) -> str:
        return f"American({self.payoff!r})"

    def _operation(self, model: Model, claim: Claim) -> Operation:
        return _Exercise({}, Schedule(always=True))


def _on_exercise(step: Step, x: States) -> Array:
    """What exercise pays. Unless waiting can cost, a payoff's kink at zero is better left out."""
    no_averages = x[:0]
    if step.operations.nature.pays:
        return step.claim.value(x, no_averages)
    return step.claim.intrinsic(x, no_averages)


def _exercised_at_end(step: Step, nodes: Nodes) -> Array:
    """The discounted value of exercising at the end of this step."""
    return nodes.of(partial(_on_exercise, step)) * step.discount(step.end)


def _waiting_loss(following: Step, nodes: Nodes) -> Array:
    payoff = partial(_on_exercise, following)
    return nodes.of(lambda x: smooth_fit.loss(following, payoff, x))


def advantage(step: Step, nodes: Nodes, values: Array) -> Array:
    """It is positive where exercise is best, at the end of this step."""
    gain = _exercised_at_end(step, nodes) - values
    if nodes.following is None:
        return gain
    return gain - _waiting_loss(nodes.following, nodes) / 2


class _Exercise(Operation):
    dates: Schedule = eqx.field(static=True)

    @property
    def nature(self) -> Nature:
        return Nature(free_boundary=True, dates=self.dates)

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        """Nothing is paid at the maturity unless that is a date."""
        if occasion != Occasion.DATE or self.dates.always:
            return past
        kept = jnp.maximum(step.row.date, 1 - step.row.last)
        return past._replace(share=past.share * kept)

    def backward(self, occasion: Occasion, step: Step, nodes: Nodes, values: Array) -> Array:
        if nodes.following is not None:
            exercised = _exercised_at_end(step, nodes)
            return smooth_fit.american(exercised, values, _waiting_loss(nodes.following, nodes))
        on_date = step.row.date > 0
        claim = step.claim
        is_digital = isinstance(claim, Vanilla) and claim.kind == "digital"
        if is_digital and not step.operations.nature.pays:
            # The gain jumps at the strike, so the method is told where that is.
            gap = nodes.of(lambda x: claim.gaps(0, x, x[:0]))
            gain = jnp.maximum(step.discount(step.end) - values, 0)
            return nodes.switched(values, jnp.where(on_date, gain, 0.0), gap)
        return nodes.switched(values, jnp.where(on_date, advantage(step, nodes, values), 0.0))

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """It is worth what its last date alone is, and no more than any time could pay."""
        if not np.isfinite(inner).any():
            return inner
        facts = whole.model.facts()
        last_date = float(whole.maturity)
        if not self.dates.always:
            last_date *= self.dates.fractions(last_date).max()
        low = paid_at(whole, last_date, facts.means(last_date))[0]
        high = np.max([paid_at(whole, t, facts.means(t))[1] for t in bound_times(whole)], axis=0)
        return low, high

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        if claim.kinks.roughness == Roughness.JUMP:
            return Unseen(1, "the payoff may jump at the exercise dates. Use a continuous payoff.")
        return Unseen()
