"""Ways to treat one level's cloud, besides the usual patches."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cubature._core import gauss_rules
from cubature._core.types import Given

Split: TypeAlias = Callable[[float, np.ndarray, np.ndarray], Given | None]

# If a tail is longer than this many deviations, most of a Gauss rule's nodes go there.
_LIGHT = 20.0
# Observables that are this nearly collinear on a cloud count as one.
_DEPENDENT = 1e-7
# Every weight is at least this, since a patch needs some mass to be fitted.
LEAST_WEIGHT = 1e-100


def gauss_rule(
    x: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The cloud's Gauss rule, or None if its tails are heavy."""
    shares = weights / weights.sum()
    mean = shares @ x
    deviation = np.sqrt(shares @ (x - mean) ** 2)
    if len(x) <= count or not 0 < np.abs(x - mean).max() < _LIGHT * deviation:
        return None
    return gauss_rules.of_points(x, weights, count)


def tilted(weights: np.ndarray, observed: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The nearest weights, with the same sum, under which observed[:, node] has these means.

    A mean that lies over a deviation away is left as it is. Its observable is then thinner than the
    gaps between the nodes, and no weights on them have that mean.
    """
    shares = weights / weights.sum()
    own = observed @ shares
    centred = observed - own[:, None]
    spread = np.sqrt(centred**2 @ shares)
    reachable = spread > np.maximum(_DEPENDENT * np.abs(own), np.abs(means - own))
    spread = np.where(reachable, spread, np.inf)
    centred /= spread[:, None]
    slopes = np.linalg.lstsq(centred * shares @ centred.T, (means - own) / spread, _DEPENDENT)[0]
    found = np.maximum(weights * (1 + slopes @ centred), LEAST_WEIGHT)
    return found * (weights.sum() / found.sum())


def divided(split: Split, time: float, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The patch of each row of `points`, under a user's rule."""
    label = np.empty(len(points), np.int32)
    waiting = [np.arange(len(points))]
    count = 0
    while waiting:
        own = waiting.pop()
        parts = split(time, points[own], weights[own]) if len(own) > 1 else None
        parts = np.zeros(len(own), int) if parts is None or parts is False else np.asarray(parts)
        if parts.shape != own.shape or parts.dtype.kind not in "biu":
            raise ValueError(
                f"split returned {parts.dtype} of shape {parts.shape} for {len(own)} points. It "
                "must return None to keep a patch, or a boolean or a whole number for each point."
            )
        order = np.argsort(parts, kind="stable")
        ordered = parts[order]
        cuts = np.flatnonzero(ordered[1:] != ordered[:-1])
        if len(cuts):
            waiting += np.split(own[order], cuts + 1)
        else:
            label[own] = count
            count += 1
    return label
