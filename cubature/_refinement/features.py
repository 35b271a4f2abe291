"""Features of a problem that may be thinner than a method's nodes or than its steps.

All levels of a refinement agree on a wrong answer if none of them sees such a feature. So they are
looked for in the problem itself: the layer at a barrier from which the drift leads away, and the
thin peaks of a user's coefficients and payoff.
"""

from collections.abc import Iterator
from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import peaks
from cubature._core.compilation import kernel
from cubature._core.tracing import in_batches, replaced
from cubature._graph import switches
from cubature._methods.context import Context
from cubature._models.survey import SamplePaths
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import Custom
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import instant
from cubature._problem.problem import Problem
from cubature._refinement.goal import Feature
from cubature._refinement.policy import least_steps

_THIN = 0.25  # of a coordinate's spread; the coarsest lattice has a node on anything wider
_KNOTS = np.linspace(-2.5, 2.5, 11)  # normal scores at which the plain paths tell the law
_SCORES = np.linspace(-6, 6, 2**14)  # of the scan; less than 1e-9 of the law lies beyond
_MOST_AXES = 8  # that are scanned; each takes some milliseconds
_TIMES = np.array([0.5, 0.01, 0.99])  # shares of the maturity; the first serves if time is not read
_ACROSS = np.linspace(0, 1, 257) ** 2  # from a barrier to the start, crowded where the layer is


@kernel(nested=False)
def _coefficients(problem: Problem, t: float, x: Float[Array, "points n"]) -> tuple[Array, Array]:
    """Each coordinate's drift, then its variance; a rate and a cost; and how the switches stand."""
    model = problem.model
    step = problem.step(instant(last=False))._replace(model=model)

    def read(x: Array) -> Array:
        cost, less = (
            problem.operations.term(step, t, x[:, None], value)[0] for value in (0.0, 1.0)
        )
        variances = (model.diffusion(t, x) ** 2).sum(axis=1)
        return jnp.concatenate([model.drift(t, x), variances, cost - less, cost])

    def one(x: Array) -> tuple[Array, Array]:
        found = switches.decisions(jax.make_jaxpr(read)(x), x)
        return read(x), switches.hashed([marks for marks, sources in found if sources])

    return jax.vmap(one)(x)


@kernel(static=1, nested=False)
def _payoff(states: int, claim: Claim, both: Float[Array, "points dim"]) -> tuple[Array, Array]:
    """Its values and then its integrands; and on which side of each kink the points lie."""
    x, a = both.T[:states], both.T[states:]
    sides = jax.vmap(lambda gaps: switches.hashed([gaps > 0]), 1)(claim.gaps(0, x, a))
    return jnp.concatenate([claim.value(x, a), claim.integrand(x)]).T, sides


class _Axis:
    """A line through the middle of some states, scanned evenly in their law's normal scores."""

    def __init__(self, states: Float[np.ndarray, "dim paths"], number: int) -> None:
        ranks = [int(NormalDist().cdf(z) * states.shape[1]) for z in _KNOTS]
        table = np.sort(states)[:, ranks]
        self.number, self.middle, knots = number, table[:, len(ranks) // 2], table[number]
        self.spread = (knots[-1] - knots[0]) / (_KNOTS[-1] - _KNOTS[0])
        sign = np.sign(knots[0]) * (knots[0] * knots[-1] > 0)  # then the tails keep that sign
        y = sign * np.log(sign * knots) if sign else knots
        beyond = np.minimum(_SCORES - _KNOTS[0], 0), np.maximum(_SCORES - _KNOTS[-1], 0)
        y = np.interp(_SCORES, _KNOTS, y) + beyond[0] * (y[2] - y[0]) + beyond[1] * (y[-1] - y[-3])
        self.x = sign * np.exp(sign * y) if sign else y

    def state(self, x: np.ndarray | float) -> np.ndarray:
        own = np.arange(len(self.middle)) == self.number
        return np.where(own, np.asarray(x)[..., None], self.middle)

    def peaks(self, function: partial[tuple[Array, Array]]) -> Iterator[tuple[peaks.Peak, float]]:
        """The function's thin peaks, each with the share of the law that lies on it."""

        def read(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, marks = in_batches(function, self.state(x))
            return values.T, marks

        if not 0 < self.spread < np.inf:
            return
        for peak in peaks.thin_peaks(read, np.unique(self.x), _THIN * self.spread):
            around = peak.place + np.array([-0.5, 0.5]) * _THIN * self.spread
            low, high = map(NormalDist().cdf, np.interp(around, self.x, _SCORES))
            yield peak, (high - low) * peak.width / (_THIN * self.spread)


def _without_claim(problem: Problem) -> Problem:
    """With only the operations that have terms, so that all payoffs share one compiled program."""
    terms = problem.operations.without(lambda nature: nature.stops or nature.dates.count > 0)
    claim = problem.claim if problem.claim.is_bond else OnCoordinate.above(0.0)
    return replaced(
        problem, claim=claim, operations=terms, scheme=None, smooth=False, maturities=None
    )


def _in_coefficients(problem: Problem, paths: SamplePaths) -> Iterator[Feature]:
    """A peak acts for the time that paths spend on it. A dip in the noise also holds them."""
    maturity, n = float(problem.maturity), len(problem.model.names)
    steady = problem.scheme.traits.autonomous and not problem.nature.pays
    pooled = np.hstack(
        paths.states[np.searchsorted(paths.times, maturity * np.array([0.1, 0.4, 1]))]
    )
    axes = [_Axis(pooled, i) for i in range(min(n, _MOST_AXES))]
    for axis, t in ((a, maturity * s) for a in axes for s in _TIMES[: 1 if steady else None]):
        function = partial(_coefficients, _without_claim(problem), t)
        for peak, mass in axis.peaks(function):
            kind, i = (
                divmod(peak.function, n)
                if peak.function < 2 * n
                else (peak.function - 2 * n + 2, 0)
            )
            there = in_batches(function, axis.state(peak.place)[None])[0][0]
            effect = mass * maturity * abs(peak.top - peak.foot)
            if kind < 2:
                effect /= max(axes[min(i, len(axes) - 1)].spread, 1e-100) ** (1 + kind)
            if kind == 1 and peak.top < peak.foot:
                effect *= peak.foot / max(peak.top, 1e-100)
            variance = max(there[n + axis.number], peak.foot * (peak.function == n + axis.number))
            steps = maturity * max(variance / peak.width**2, abs(there[axis.number]) / peak.width)
            what = f"the {('drift', 'noise', 'rate', 'cost')[kind]} has a peak or a dip"
            where = axis.number, axis.state(peak.place), t
            share, amount = (0.0, effect) if kind == 3 else (min(effect, 1.0), 0.0)
            yield Feature(what, *where, peak.width, steps * (kind < 3), mass, share, amount)


def _in_payoff(problem: Problem, paths: SamplePaths) -> Iterator[Feature]:
    claim, final, n = problem.claim, paths.states[-1], len(problem.model.names)
    function, outputs = partial(_payoff, n, claim), int(np.prod(claim.shape))
    if claim.average.size:
        some = paths.states[:: max(len(paths.times) // 8, 1)].swapaxes(1, 2)
        padded = np.pad(some, ((0, 0), (0, 0), (0, claim.average.size))).reshape(-1, problem.dim)
        integrands = in_batches(function, padded)[0][:, outputs:].reshape(*some.shape[:2], -1)
        final = np.vstack([final, integrands.mean(axis=0).T])
    for axis in (_Axis(final, i) for i in range(min(problem.dim, _MOST_AXES))):
        for peak, mass in axis.peaks(function):
            paid = peak.function < outputs
            if not (paid and peak.switched and claim.kinks.located and problem.smooth):
                what = f"the {'payoff' if paid else 'integrand'} has a peak or a dip"
                where = axis.number, axis.state(peak.place), float(problem.maturity)
                yield Feature(
                    what, *where, peak.width, 0.0, mass, amount=mass * abs(peak.top - peak.foot)
                )


def _at_barriers(problem: Problem, context: Context) -> Iterator[Feature]:
    """Where the drift leads away, the value climbs within variance / (2 drift) of the barrier.

    The scale function bounds the chance of getting there, on each of the drift's time scales.
    """
    walls = problem.nature.walls
    assert walls is not None
    model, maturity, n = problem.model, float(problem.maturity), len(problem.model.names)
    start, tries = np.asarray(model.start()), max(least_steps(problem, context), 1.0)
    sides = ((side, t) for t in maturity * _TIMES for side in walls.at(t, 0.99 * t).sides)
    for (sign, level, *_, speed), t in sides:
        x = np.tile(start, (len(_ACROSS), 1))
        x[:, 0] = level + (start[0] - level) * _ACROSS
        values = np.asarray(_coefficients(_without_claim(problem), t, x)[0])
        away, variance = -sign * (values[:, 0] - np.asarray(speed)), values[:, n]
        if sign * (level - start[0]) > 0 and away[0] > 0 and variance[0] > 0:
            steps, width = maturity * away[0] ** 2 / variance[0], variance[0] / (2 * away[0])
            rise = (2 * away / np.maximum(variance, 1e-100))[1:] * np.abs(np.diff(x[:, 0]))
            chance = min(tries * np.exp(-np.nancumsum(rise).max(initial=0)), 1.0)
            if width < _THIN * np.sqrt(variance[0] * maturity):
                what = "the drift leaves a layer beside the barrier"
                yield Feature(what, 0, x[0], 0.0, width, steps, chance, share=chance, bridged=True)


def thin_features(problem: Problem, context: Context) -> list[Feature]:
    nature, custom = problem.nature, isinstance(problem.claim, Custom)
    found = list(_at_barriers(problem, context)) if nature.mirrored else []
    own = problem.scheme.traits.typed_in or (nature.has_term and nature.pays)
    if (own or custom) and (paths := context.pilot(problem).fine):
        with np.errstate(all="ignore"):  # the scan goes where coefficients need not exist
            found += _in_coefficients(problem, paths) if own else []
            found += _in_payoff(problem, paths) if custom else []
    return found
