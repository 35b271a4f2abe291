"""The limit of values at several step counts, and how far it can be trusted."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from cubature._refinement import margins

# These orders can be observed.
_ORDERS = np.linspace(0.05, 8, 160)
# No order counts as lower. It is under the 1/2 of a boundary that is stepped over.
_SLOWEST = 0.4
# The observed order may lie so far under and over the leading power. The next term adds up to 1.
_BAND = 0.4, 1.3
# An extrapolation has settled if its changes are so many times smaller than the plain values'.
_SETTLED = 4


class Limit(NamedTuple):
    """One entry per quantity."""

    value: np.ndarray
    # The steps may leave this much.
    bias: np.ndarray
    stderr: np.ndarray
    # It is the one observed, or NaN where the differences show none.
    order: np.ndarray


def observed_order(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The q for which the last three values differ as multiples of steps^-q do."""
    if len(steps) < 3:
        return np.full(values.shape[1], np.nan)
    earlier, later = np.diff(values[-3:], axis=0)
    gaps = np.diff(steps[-3:, None] ** -_ORDERS, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.interp(np.log(earlier / later), np.log(gaps[0] / gaps[1]), _ORDERS)


def _weights(steps: np.ndarray, powers: np.ndarray, back: int) -> np.ndarray:
    """Richardson's weights, which remove these powers, on the levels that end `back` early."""
    used = slice(len(steps) - back - len(powers) - 1, len(steps) - back)
    matrix = (steps[used][-1] / steps[used]) ** np.append(0, powers)[:, None]
    weights = np.zeros(len(steps))
    weights[used] = np.linalg.solve(matrix, np.eye(len(matrix))[0])
    return weights


def _beyond_noise(gap: np.ndarray, values: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    return np.abs(gap @ values) - np.sqrt(gap**2 @ stderr**2)


def plain_limit(
    steps: np.ndarray, values: np.ndarray, stderr: np.ndarray, order: float, guessed: bool = False
) -> Limit:
    """The finest value, with the rest of the series bounded at the order that was seen."""
    seen = observed_order(steps, values)
    if len(steps) < 2:
        return Limit(values[-1], np.full_like(seen, np.inf), stderr[-1], seen)
    change = np.abs(values[-1] - values[-2])
    noisy = change < 2 * np.hypot(stderr[-1], stderr[-2])
    rate = np.where(np.isnan(seen) | noisy, min(order, 1.0), np.clip(seen, _SLOWEST, order))
    rest = change / ((steps[-1] / steps[-2]) ** rate - 1)
    # One small change may be luck, so the limit that the two levels before point to counts too.
    other = 2 * rest
    if len(steps) > 2:
        gap = _weights(steps, np.array([order]), 1) - np.eye(len(steps))[-1]
        other = _beyond_noise(gap, values, np.zeros_like(stderr) if guessed else stderr)
    return Limit(values[-1], margins.SERIES * np.maximum(rest, other), stderr[-1], seen)


def better(one: Limit, other: Limit, cover: float, usable: np.ndarray | bool = True) -> Limit:
    """For each quantity the one with the smaller error, of which `cover` standard errors count."""
    less = other.bias + cover * other.stderr < one.bias + cover * one.stderr
    return Limit(*np.where(usable & less, other, one))


def _fits(seen: np.ndarray, order: float) -> np.ndarray:
    return (seen > order - _BAND[0]) & (seen < order + _BAND[1])


def _disagreement(
    steps: np.ndarray, values: np.ndarray, stderr: np.ndarray, weights: np.ndarray, both: np.ndarray
) -> np.ndarray:
    """How far, beyond noise, fuller extrapolations lie from the one with these weights.

    Terms of two series may cancel over several levels, which then look settled by either alone.
    """
    used = int(np.count_nonzero(weights))
    worst = np.zeros(values.shape[1])
    for count in range(max(used, 2), min(used + 1, len(steps) - 1, len(both)) + 1):
        gap = _weights(steps, both[:count], 0) - weights
        worst = np.maximum(worst, _beyond_noise(gap, values, stderr))
    return margins.COMPETING * worst


def limit(
    steps: np.ndarray,
    values: np.ndarray,
    stderr: np.ndarray,
    series: list[np.ndarray],
    cover: float,
    smiles: tuple[int, int] = (0, 0),
    competing: Sequence[float] | np.ndarray = (),
    guessed: bool = False,
) -> Limit:
    """The best of the plain value and of those extrapolations that the observed order supports.

    `values` and `stderr` are (levels, quantities), and `cover` standard errors count as error.
    The first quantities are prices, so many `smiles` of so many strikes. `series` lists the
    powers of 1 / steps that the error may have; the first are those of the scheme itself.
    `competing` has the powers of several series in one list, if they may well be of one size.
    A `stderr` that is only `guessed` may be far too large, so it excuses no disagreement.
    """
    best = plain_limit(steps, values, stderr, series[0][0], guessed)
    excused = np.zeros_like(stderr) if guessed else stderr
    doubt = partial(_disagreement, steps, values, excused, both=np.asarray(competing))
    best = best._replace(bias=np.maximum(best.bias, doubt(np.eye(len(steps))[-1])))
    # The leading error changes sign along a smile; there its order shows only in the whole.
    prices = values[:, : prod(smiles)]
    overall = np.full(values.shape[1], np.nan)
    travelled = np.linalg.norm((prices - prices[-1]).reshape(len(values), *smiles), axis=2)
    overall[: prod(smiles)] = np.repeat(observed_order(steps, travelled), smiles[1])
    for powers, terms in product(series, range(1, min(len(steps) - 3, 3) + 1)):
        lead = powers[0]
        weights = np.array([_weights(steps, powers[:terms], back) for back in (2, 1, 0)])
        column = weights @ values
        noise = np.sqrt(weights**2 @ stderr**2)
        earlier, later = np.abs(np.diff(column, axis=0))
        ratio = np.sqrt(steps[-1] / steps[-3])
        # Where two powers compete, the plain values show no order, but the column still settles.
        is_small = _SETTLED * earlier < np.abs(values[-3] - values[-2])
        settling = is_small & (later * ratio**lead < earlier)
        # Noise can hide the order; then it is enough that the column moves no more than noise does.
        unclear = np.maximum(earlier, later) < 3 * np.hypot(noise[-1], noise[-2])
        change = np.maximum(later, earlier / ratio ** powers[terms])
        supported = _fits(best.order, lead) | settling | unclear
        bias = margins.SERIES * change / (ratio**lead - 1)
        bias = bias * np.where(supported, 1, margins.UNSUPPORTED)
        bias = np.maximum(bias, doubt(weights[-1]))
        found = Limit(column[-1], bias, noise[-1], best.order)
        best = better(best, found, cover, supported | _fits(overall, lead))
    return best
