"""Ends that a drift makes by blowing up, where the noise does not die out.

Beside a pole where d b / a tends to c, at the distance d, a coordinate is a Bessel process of the
dimension 1 + c. From 2 up paths never get there. From 0 down they get there and stay.
"""

from typing import NamedTuple

import numpy as np

from cubature._methods.kolmogorov.panels import Read

_OUTWARDS = np.geomspace(1e-3, 1e4, 256)  # times the start's size; both sides fill one block
_CUTS = np.linspace(0, 1, 512)
_ROUNDS = 5  # each narrows a pole's bracket 511 times
_NEAR = np.array([1e-8, 1e-6])  # times the start's distance, where the two sides are read
_SLACK = 1e-6  # on c, for the regular part of the drift at that distance


class Pole(NamedTuple):
    side: int
    place: float
    holds: bool


def _located(read: Read, low: float, high: float) -> float:
    """Where the drift changes its sign, to ten digits, since that is most often a round number."""
    size = max(abs(low), abs(high))
    for _ in range(_ROUNDS):
        x = low + (high - low) * _CUTS
        signs = np.sign(read(x)[0])
        k = max(int((signs != signs[0]).argmax()), 1)
        low, high = x[k - 1 : k + 1]
    return round(float(high), 10 - int(np.log10(size))) + 0.0


def _strength(read: Read, place: float, start: float) -> float:
    """c on the start's side, or 0 if the drift does not blow up there."""
    distances = (start - place) * _NEAR
    drift, half_variance = read(place + distances)
    blows_up = abs(drift[0]) > 10 * abs(drift[1])
    return float(distances[0] * drift[0] / half_variance[0]) if blows_up else 0.0


def nearest(read: Read, start: float, bounds: np.ndarray) -> list[Pole]:
    """On each side the first pole that paths do not pass, which may be the bound itself."""
    places = start + (abs(start) or 1.0) * np.outer([-1, 1], _OUTWARDS)
    found = []
    for side, (x, drift) in enumerate(zip(places, read(places)[0], strict=True)):
        inside = (bounds[0] < x) & (x < bounds[1])
        x = x[inside]
        drift = drift[inside]
        # At a pole the drift changes its sign, and grows toward that place from both sides.
        grows = np.diff(np.abs(drift))
        turns = (drift[1:-2] * drift[2:-1] < 0) & (grows[:-2] > 0) & (grows[2:] < 0)
        tried = [_located(read, *x[k + 1 : k + 3]) for k in np.flatnonzero(turns)[:3]]
        if np.isfinite(bounds[side]) and bounds[side] != start:
            tried.append(bounds[side])
        for place in tried:
            strength = _strength(read, place, start)
            if abs(strength) < 1 - _SLACK:
                continue
            returned = place == bounds[side] or _strength(read, place, 2 * place - start) < 0
            if strength > 0 or returned:
                found.append(Pole(side, place, strength < 0))
                break
    return found
