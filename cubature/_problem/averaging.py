"""Time averages, which extend the state.

A path adds up its averages as it goes. A backward method takes the forecast of each for a
coordinate instead: what it would come to if the integrand stayed as it is now. A kink in the
average then stays where it is, from step to step.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Averages, Scalar
from cubature._models.facts import Means
from cubature._payoffs.path_function import OnDates
from cubature._problem.discounting import Discounting
from cubature._problem.grid import Schedule
from cubature._problem.operation import (
    Limits,
    Nature,
    Occasion,
    Operation,
    Past,
    States,
    Step,
    bound_times,
    paid_at,
)


def weighed(step: Step, before: Array, after: Array) -> Array:
    """This step's part of an average, from the integrand at its two ends."""
    part = step.row.before * before + step.row.after * after
    if step.claim.average.fixings:
        return part
    # The factor is 1, and its derivative moves the weights with the maturity.
    return step.length / (step.row.length * step.maturity) * part


def share_to_come(step: Step) -> Scalar:
    """The weight in an average of the end of this step, and of all that follows."""
    if step.claim.average.fixings:
        return step.row.after + step.row.rest
    return 1 - (step.start + step.length / 2) / step.maturity


def forecasts(step: Step, x: States, averages: Averages) -> Averages:
    """At the end of this step."""
    return averages + step.row.rest * step.claim.integrand(x)


def so_far(step: Step, x: States, forecasts: Averages) -> Averages:
    """The averages at the start of this step, from their forecasts then."""
    return forecasts - (share_to_come(step) + step.row.before) * step.claim.integrand(x)


class Averaging(Operation):
    """It adds each step's part to a path's averages. Continuous ones have no `fixings`."""

    fixings: Schedule = eqx.field(static=True)

    @property
    def nature(self) -> Nature:
        return Nature(dates=self.fixings, parity=1.0)

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if occasion != Occasion.BETWEEN:
            return past
        part = weighed(step, step.claim.integrand(before), step.claim.integrand(after))
        return past._replace(averages=past.averages + part)

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """The mean of an average lies between the lowest and the highest mean along the way."""
        facts = whole.model.facts()
        maturity = float(whole.maturity)
        if facts.means(maturity) is None:
            return inner
        along = np.array([facts.means(t) for t in bound_times(whole)])
        widest = Means(along[:, 0].min(axis=0), along[:, 1].max(axis=0))
        return paid_at(whole, maturity, widest)


class Keeping(Operation):
    """It writes a path's state on each date into that date's rows, for a `PathFunction`."""

    dates: Schedule = eqx.field(static=True)

    @property
    def nature(self) -> Nature:
        return Nature(dates=self.dates, only_paths="reads the states on several dates")

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if occasion != Occasion.BETWEEN:
            return past
        count = cast(OnDates, step.claim).count
        # Dates have equal weights in an average, so the weight that is left tells this one's place.
        place = jnp.round(count * (1 - step.row.rest)) - 1
        is_now = ((np.arange(count) == place) & (step.row.date > 0))[:, None]
        states = jnp.where(
            jnp.repeat(is_now, len(after), axis=0),
            jnp.tile(after, (count, 1)),
            past.averages[:-count],
        )
        discounting = cast(Discounting, step.operations.each[-1])
        earlier = past.averages[-count:] / discounting.over_step(step, before, after)
        grown = jnp.where(is_now, step.discount(step.end) / step.discount(step.maturity), earlier)
        grown = jnp.broadcast_to(grown, (count, states.shape[1]))
        return past._replace(averages=jnp.concatenate([states, grown]))
