"""Features of a problem that may be thinner than a method's nodes or than its steps.

All levels of a refinement agree on a wrong answer if none of them sees such a feature. So they are
looked for in the problem itself: the layer at a barrier from which the drift leads away, and the
thin peaks of a user's coefficients and payoff.
"""

from collections.abc import Iterator
from math import prod
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cubature._graph.graph import Landscape
from cubature._graph.peaks import Peak, thin_peaks
from cubature._methods.context import Context
from cubature._models.plain_paths import SCORES, quantiles
from cubature._models.survey import SamplePaths
from cubature._payoffs.custom import Custom
from cubature._problem import landscape
from cubature._problem.problem import Problem
from cubature._refinement.goal import Feature
from cubature._refinement.policy import least_steps

# The coarsest lattice has a node on anything wider than this share of a coordinate's spread.
_THIN = 0.25
# The states at these shares of the maturity stand for the whole path.
ALONG_PATH = np.array([0.1, 0.4, 1])
# A barrier is examined at these shares of the maturity.
_TIMES = np.array([0.5, 0.01, 0.99])
_FACTOR = "term that a parameter multiplies"
# These points lead from a barrier to the start, and crowd where the layer is.
_ACROSS = np.linspace(0, 1, 257) ** 2


class Mass(NamedTuple):
    """What the share of the law on a peak lies between."""

    least: float
    most: float


def _is_one_top(one: Peak, other: Peak) -> bool:
    distance = np.abs(one.place - other.place)
    is_close = distance[one.axis] < 2 * one.width and distance[other.axis] < 2 * other.width
    return one.function == other.function and is_close


class Quantiles:
    """The law of some states, by each coordinate's quantiles."""

    def __init__(self, states: Float[np.ndarray, "dim paths"]) -> None:
        self.quantiles = np.array([*map(quantiles, states)])
        self.middle = self.quantiles[:, len(SCORES) // 2]
        bulk = np.array([np.interp([-2.5, 2.5], SCORES, row) for row in self.quantiles])
        self.spread = (bulk[:, 1] - bulk[:, 0]) / 5

    def _below(self, i: int, x: float) -> float:
        return NormalDist().cdf(np.interp(x, self.quantiles[i], SCORES))

    def chance_near(self, peak: Peak, mass: Mass) -> float:
        """The share of the law within about a deviation of a peak.

        That much is at stake if it is not known by what the peak will be multiplied.
        """
        return min(mass.most * self.spread[peak.axis] / peak.width, 1.0)

    def peaks(self, function: Landscape, maturity: float | None) -> Iterator[tuple[Peak, Mass]]:
        """The thin ones, each with the share of the law that lies on it.

        With a `maturity`, the function's first variable is the time.
        """
        first = 0 if maturity is None else 1
        moving = [i for i, row in enumerate(self.quantiles) if 0 < np.ptp(row) < np.inf]
        edges = {first + i: self.quantiles[i] for i in moving}
        widest = {first + i: _THIN * self.spread[i] for i in moving}
        middle = self.middle
        if maturity is not None:
            edges[0] = np.array([0, maturity])
            middle = np.append(maturity / 2, middle)
        found = thin_peaks(function, middle, edges, widest)

        def across(peak: Peak) -> float:
            """The share of its own coordinate's law that lies on it."""
            i = peak.axis - first
            x = peak.place[peak.axis]
            near = _THIN * self.spread[i]
            return (self._below(i, x + near / 2) - self._below(i, x - near / 2)) * peak.width / near

        for peak in found:
            i = peak.axis - first
            x = peak.place[first:]
            # A peak that lies off the middle of another coordinate is no likelier than that tail.
            tails = [1 - abs(2 * self._below(k, x[k]) - 1) for k in moving if k != i]
            most = min([across(peak), *tails])
            # If it is thin along other axes too, it may be a slanting ridge, or only a spot.
            others = {other.axis: across(other) for other in found if _is_one_top(peak, other)}
            least = most * prod(share for axis, share in others.items() if axis != peak.axis)
            yield peak._replace(axis=i), Mass(least, most)


def _in_coefficients(
    problem: Problem, paths: SamplePaths, differentiates: bool
) -> Iterator[Feature]:
    """A peak acts for the time that paths spend on it. A dip in the noise also holds them."""
    maturity = float(problem.maturity)
    n = len(problem.model.names)
    some = np.searchsorted(paths.times, maturity * ALONG_PATH)
    law = Quantiles(np.hstack(paths.states[some]))
    function = landscape.coefficients(problem)
    parts = ["drift"] * n + ["noise"] * n + ["rate", "cost"]
    for peak, mass in law.peaks(function.with_factors() if differentiates else function, maturity):
        part = parts[peak.function] if peak.function < len(parts) else _FACTOR
        effect = mass.most * maturity * abs(peak.top - peak.foot)
        spread = max(law.spread[peak.function % n], 1e-100)
        effect /= {"drift": spread, "noise": spread**2}.get(part, 1.0)
        if part == "noise" and peak.top < peak.foot:
            effect *= peak.foot / max(peak.top, 1e-100)
        there = function.values(peak.place)
        variance = there[n + peak.axis]
        if peak.function == n + peak.axis:
            variance = max(variance, peak.foot)
        steps = maturity * max(variance / peak.width**2, abs(there[peak.axis]) / peak.width)
        where = peak.axis, peak.place[1:], peak.place[0], peak.width
        what = f"the {part} has a peak or a dip"
        if part == "cost":
            yield Feature(what, *where, 0.0, mass.least, amount=effect)
        elif part == _FACTOR:
            yield Feature(what, *where, steps, mass.least, share=law.chance_near(peak, mass))
        else:
            yield Feature(what, *where, steps, mass.least, share=min(effect, 1.0))


def _in_payoff(problem: Problem, paths: SamplePaths, differentiates: bool) -> Iterator[Feature]:
    claim = problem.claim
    function = landscape.payoff(claim, problem.dim)
    outputs = int(np.prod(claim.shape))
    final = paths.states[-1]
    if claim.average.size:
        some = paths.states[:: max(len(paths.times) // 8, 1)].swapaxes(1, 2)
        padded = np.pad(some, ((0, 0), (0, 0), (0, claim.average.size)))
        final = np.vstack([final, function.values(padded)[..., outputs:].mean(axis=0).T])
    parts = ["payoff"] * outputs + ["integrand"] * claim.average.size
    searched = function.with_factors() if differentiates else function
    law = Quantiles(final)
    for peak, mass in law.peaks(searched, None):
        part = parts[peak.function] if peak.function < len(parts) else _FACTOR
        is_smoothed = peak.switched and claim.kinks.located and problem.smooth
        if part == "integrand" or not is_smoothed:
            what = f"the {part} has a peak or a dip"
            where = peak.axis, peak.place, float(problem.maturity), peak.width
            share = law.chance_near(peak, mass) if part == _FACTOR else 0.0
            yield Feature(
                what, *where, 0.0, mass.least, share, mass.most * abs(peak.top - peak.foot)
            )


def _at_barriers(problem: Problem, context: Context) -> Iterator[Feature]:
    """Where the drift leads away, the value climbs within variance / (2 drift) of the barrier.

    The scale function bounds the chance of getting there, on each of the drift's time scales.
    """
    walls = problem.nature.walls
    assert walls is not None
    model = problem.model
    maturity = float(problem.maturity)
    n = len(problem.model.names)
    start = np.asarray(model.start())
    tries = max(least_steps(problem, context), 1.0)
    sides = ((side, t) for t in maturity * _TIMES for side in walls.at(t, 0.99 * t).sides)
    for (sign, level, *_, speed), t in sides:
        x = np.tile(start, (len(_ACROSS), 1))
        x[:, 0] = level + (start[0] - level) * _ACROSS
        values = landscape.coefficients(problem).values(np.insert(x, 0, t, axis=1))
        away = -sign * (values[:, 0] - np.asarray(speed))
        variance = values[:, n]
        if sign * (level - start[0]) > 0 and away[0] > 0 and variance[0] > 0:
            steps = maturity * away[0] ** 2 / variance[0]
            width = variance[0] / (2 * away[0])
            rise = (2 * away / np.maximum(variance, 1e-100))[1:] * np.abs(np.diff(x[:, 0]))
            chance = min(tries * np.exp(-np.nancumsum(rise).max(initial=0)), 1.0)
            if width < _THIN * np.sqrt(variance[0] * maturity):
                what = "the drift leaves a layer beside the barrier"
                yield Feature(what, 0, x[0], 0.0, width, steps, chance, share=chance, bridged=True)


def thin_features(problem: Problem, context: Context, differentiates: bool) -> list[Feature]:
    nature = problem.nature
    custom = isinstance(problem.claim, Custom)
    has_layers = nature.mirrored and not nature.only_paths
    found = list(_at_barriers(problem, context)) if has_layers else []
    own = problem.scheme.traits.typed_in or (nature.has_term and nature.pays)
    if (own or custom) and (paths := context.pilot(problem).fine):
        # The search goes where the coefficients need not exist.
        with np.errstate(all="ignore"):
            found += _in_coefficients(problem, paths, differentiates) if own else []
            found += _in_payoff(problem, paths, differentiates) if custom else []
    return found
