"""Lengths for cutting a cloud into patches: over one unit, the value function varies by its size.

Near a kink that length is the spread still to come. It grows with the distance from the kink.
"""

from typing import NamedTuple

import numpy as np

from cubature._graph.expression import Roughness
from cubature._problem.grid import Interval
from cubature._problem.problem import Problem

_CORE = 2.0  # spreads around a kink that are resolved evenly
_BETWEEN = 1.5  # units for each typical spread between kinks
_WIDE = 4.0  # total spreads over which a value is smooth away from kinks
_WIDEST = 1.5  # in logarithms, where a value grows like an exponential
_BULK = 4.0  # of those lengths from the mean, beyond which they grow with the distance
_VOLATILITY = 0.5  # units for each e-fold of the variance to come
_CONSTANT = 1e-9  # a relative deviation that is only rounding
_SETTLED = 1e-8  # of an average's variance; with less to come, its kink is as sharp as it gets
_LOCAL = 1e-3, 50  # how far a node's own spread may scale the typical one


class Cloud(NamedTuple):
    """The children of one level, as (branches, parents) arrays."""

    coordinates: np.ndarray  # with a leading axis
    weights: np.ndarray
    spread: np.ndarray  # of the first coordinate's future, or zero if the model does not know
    growth: np.ndarray  # how large a value is, at most


def _variances(x: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """That of one step, that of the whole cloud, and its mean."""
    above = weights.sum(axis=0)
    x = np.where(weights > 0, x, 0)
    means = (weights * x).sum(axis=0) / np.maximum(above, 1e-300)
    # Plain sums: BLAS would start threads of its own, which fight with ours.
    total = above.sum()
    mean = (means * above).sum() / total
    step = (weights * (x - means) ** 2).sum() / total
    return step, step + ((means - mean) ** 2 * above).sum() / total, mean


def step_size(x: np.ndarray, weights: np.ndarray) -> float:
    """The deviation of one step."""
    return float(np.sqrt(_variances(x, weights)[0]))


def _tapered(u: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Heavy tails would take nearly every patch. Only exponential growth needs them cut evenly."""
    far = np.flatnonzero(np.abs(u) > _BULK)
    tail, out = np.abs(u.flat[far]), u.copy()
    needed = np.minimum(tail, np.log(growth.flat[far]) / _WIDEST)
    slowed = _BULK * (1 + np.log(tail / _BULK))
    out.flat[far] = np.copysign(np.maximum(slowed, needed), u.flat[far])
    return out


def _focused(x: np.ndarray, kinks: np.ndarray, typical: float, local: np.ndarray) -> np.ndarray:
    """Between kinks one length serves all nodes: lengths that differ slant the patches."""
    inside = np.clip(x, kinks.min(), kinks.max())
    beyond = np.arcsinh((x - inside) / (_CORE * typical * local))
    return _BETWEEN * (inside - kinks.mean()) / typical + _CORE * beyond


def scaled(
    problem: Problem,
    step: Interval,
    horizon: float,
    cloud: Cloud,
    kinks: np.ndarray | None,
    logarithmic: bool,
) -> np.ndarray:
    """The cloud's coordinates in these lengths.

    `horizon` is the time to the next kink in the value, and `kinks` are its coordinates.
    """
    model, claim = problem.model, problem.claim
    states, length = len(model.names), float(step.length)
    elapsed = float(step.start) + length
    focus = claim.kinks.focus if kinks is not None and not problem.nature.stops else None
    target = None if focus is None else states * focus.on_average
    rough = claim.kinks.roughness < Roughness.SMOOTH or problem.nature.stops
    out, spot_to_come = _VOLATILITY * cloud.coordinates, 0.0
    for axis in (*range(model.assets), *range(states, problem.dim)):
        x = cloud.coordinates[axis]
        one, whole, mean = _variances(x, cloud.weights)
        floor = (_CONSTANT * mean) ** 2 + 1e-200
        total = np.sqrt(max(one / length, whole / elapsed, floor))
        if axis < states:
            to_come = total * np.sqrt(horizon)
            spot_to_come = spot_to_come or to_come
        else:
            fading = float(step.rest / (step.rest + step.before + 1e-300))
            to_come = np.sqrt(max(one / length * horizon / 3 * fading**2, _SETTLED * whole, floor))
        wide = min(_WIDE * total, _WIDEST) if axis < states and logarithmic else _WIDE * total
        out[axis] = _tapered((x - mean) / wide, cloud.growth)
        if target is None or kinks is None:
            out[axis] *= max(wide / (to_come if rough else total), 1)
        elif axis == target:
            local = np.where(cloud.spread > 0, np.clip(cloud.spread / spot_to_come, *_LOCAL), 1)
            out[axis] += _focused(x, kinks, to_come, local)
    return out
