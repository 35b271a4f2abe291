"""Rights of early exercise."""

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
from cubature._problem import dates, smooth_fit
from cubature._problem.dates import Schedule
from cubature._problem.limits import paid_at, times_of
from cubature._problem.operation import (
    Limits,
    Linearity,
    Moment,
    Nature,
    Nodes,
    Operation,
    Past,
    States,
    Step,
    Unseen,
)
from cubature._problem.wrapper import Wrapper


class Exercisable(Wrapper):
    """The holder may also let the right lapse, so nothing negative is ever paid."""

    _stops: ClassVar = True
    _lapses: ClassVar = True

    def __call__(self, x: Given) -> Array:
        return jnp.maximum(jnp.asarray(self.payoff(jnp.asarray(x))), 0.0)


class Bermudan(Exercisable):
    """The right to take `payoff` once, on one of some dates.

    `exercises` is a count n for the dates kT/n, k = 1..n, or a list of times in (0, T]. It needs
    backward induction, so samplers cannot price it.
    """

    exercises: dates.When = eqx.field(static=True)

    def __init__(self, payoff: AnyPayoff, exercises: Given) -> None:
        self.payoff, self.exercises = self._wrapped(payoff), checks.dates("exercises", exercises)

    def __repr__(self) -> str:
        return f"Bermudan({self.payoff!r}, exercises={self.exercises})"

    def _operation(self, model: Model, claim: Claim) -> Operation | None:
        once = self.exercises == 1
        return None if once else _Exercise({}, False, Schedule("exercises", self.exercises))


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
        return _Exercise({}, True, Schedule(when=None))


def _taken(step: Step, x: States) -> Array:
    """What exercise pays. Unless waiting can cost, a payoff's kink at zero is better left out."""
    claim = step.claim
    return (claim.value if step.operations.nature.pays else claim.intrinsic)(x, x[:0])


def _waiting_loss(following: Step, nodes: Nodes) -> Array:
    return nodes.of(lambda x: smooth_fit.loss(following, lambda x: _taken(following, x), x))


def advantage(step: Step, nodes: Nodes, values: Array) -> Array:
    """It is positive where exercise is best, at the end of this step."""
    gain = nodes.of(lambda x: _taken(step, x)) * step.discount(step.end) - values
    return gain - _waiting_loss(nodes.following, nodes) / 2 if nodes.following else gain


class _Exercise(Operation):
    always: bool = eqx.field(static=True)
    dates: Schedule = eqx.field(static=True)

    @property
    def nature(self) -> Nature:
        return Nature(
            Linearity.NONLINEAR,
            (Moment.DATE,),
            stops=True,
            continuous=self.always,
            dates=self.dates,
        )

    def forward(
        self, moment: Moment, step: Step, before: States, after: States, past: Past
    ) -> Past:
        """Nothing is paid at the maturity unless that is a date."""
        if moment != Moment.DATE or self.always:
            return past
        return past._replace(share=past.share * jnp.maximum(step.row.date, 1 - step.row.last))

    def backward(self, moment: Moment, step: Step, nodes: Nodes, values: Array) -> Array:
        claim, discount, due = step.claim, step.discount(step.end), step.row.date > 0
        if nodes.following:
            now = nodes.of(lambda x: _taken(step, x)) * discount
            return smooth_fit.american(now, values, _waiting_loss(nodes.following, nodes))
        if (
            isinstance(claim, Vanilla)
            and claim.kind == "digital"
            and not step.operations.nature.pays
        ):
            gap = nodes.of(lambda x: claim.gaps(0, x, x[:0]))  # where the gain jumps
            return nodes.switched(values, due * jnp.maximum(discount - values, 0), gap)
        return nodes.switched(values, jnp.where(due, advantage(step, nodes, values), 0.0))

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """It is worth what its last date alone is, and no more than any time could pay."""
        if not np.isfinite(inner).any():
            return inner
        facts, maturity = whole.model.facts(), float(whole.maturity)
        high = np.max([paid_at(whole, t, facts.means(t))[1] for t in times_of(whole)], axis=0)
        last = maturity * self.dates.fractions(maturity).max(initial=self.always)
        return paid_at(whole, last, facts.means(last))[0], high

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        if claim.kinks.roughness == Roughness.JUMP:
            return Unseen(1, "the payoff may jump at the exercise dates. Use a continuous payoff.")
        return Unseen()
