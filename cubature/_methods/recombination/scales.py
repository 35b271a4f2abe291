"""Lengths for cutting a cloud into patches: over one unit, the value function varies by its size.

Near a kink that length is the spread still to come. It grows with the distance from the kink.
"""

from typing import NamedTuple

import numpy as np

from cubature._graph.expression import Roughness
from cubature._problem.grid import GridStep
from cubature._problem.problem import Problem

# This many spreads around a kink are resolved evenly.
_CORE = 2.0
# Between kinks, each typical spread is this many units.
_BETWEEN = 1.5
# Away from kinks, a value is smooth over this many total spreads.
_WIDE = 4.0
# In logarithms that length is at most this, since a value may grow like an exponential.
_WIDEST = 1.5
# Beyond this many of those lengths from the mean, they grow with the distance.
_BULK = 4.0
# Each e-fold of the variance to come is this many units.
_VOLATILITY = 0.5
# A relative deviation under this is only rounding.
_CONSTANT = 1e-9
# With less than this share of an average's variance to come, its kink is as sharp as it gets.
_SETTLED = 1e-8
# A node's own spread scales the typical one by a factor between these.
_LOCAL_FACTORS = (1e-3, 50)


class Cloud(NamedTuple):
    """The children of one level, as (branches, parents) arrays."""

    # They have a leading axis.
    coordinates: np.ndarray
    weights: np.ndarray
    # The first coordinate has so far to go. It is zero if the model does not know.
    spread: np.ndarray
    # A value is at most this large.
    growth: np.ndarray


def _variances(x: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """The variance of one step, that of the whole cloud, and the cloud's mean."""
    # These are plain sums, as BLAS would start threads of its own, which fight with ours.
    parent_weights = weights.sum(axis=0)
    x = np.where(weights > 0, x, 0)
    means = (weights * x).sum(axis=0) / np.maximum(parent_weights, 1e-300)
    total = parent_weights.sum()
    mean = (means * parent_weights).sum() / total
    within = (weights * (x - means) ** 2).sum() / total
    between = ((means - mean) ** 2 * parent_weights).sum() / total
    return within, within + between, mean


def step_size(x: np.ndarray, weights: np.ndarray) -> float:
    """The deviation of one step."""
    return float(np.sqrt(_variances(x, weights)[0]))


def _tapered(u: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Heavy tails would take nearly every patch. Only exponential growth needs them cut evenly."""
    far = np.flatnonzero(np.abs(u) > _BULK)
    tail = np.abs(u.flat[far])
    needed = np.minimum(tail, np.log(growth.flat[far]) / _WIDEST)
    slowed = _BULK * (1 + np.log(tail / _BULK))
    tapered = u.copy()
    tapered.flat[far] = np.copysign(np.maximum(slowed, needed), u.flat[far])
    return tapered


def _focused(x: np.ndarray, kinks: np.ndarray, typical: float, local: np.ndarray) -> np.ndarray:
    """Between kinks one length serves all nodes: lengths that differ slant the patches."""
    inside = np.clip(x, kinks.min(), kinks.max())
    beyond = np.arcsinh((x - inside) / (_CORE * typical * local))
    return _BETWEEN * (inside - kinks.mean()) / typical + _CORE * beyond


def scaled(
    problem: Problem,
    interval: GridStep,
    horizon: float,
    cloud: Cloud,
    kinks: np.ndarray | None,
    logarithmic: bool,
) -> np.ndarray:
    """The cloud's coordinates in these lengths, at the end of a step.

    `horizon` is the time to the next kink in the value, and `kinks` are its coordinates.
    """
    states = len(problem.model.names)
    length = float(interval.length)
    elapsed = float(interval.start) + length
    rough = problem.claim.kinks.roughness < Roughness.SMOOTH or problem.nature.stops
    focus = problem.claim.kinks.focus
    kinked_axis = None
    if focus is not None and not problem.nature.stops:
        kinked_axis = states if focus.on_average else 0

    # The assets and the averages get lengths of their own. The other axes are volatilities.
    units = _VOLATILITY * cloud.coordinates
    spot_to_come = 0.0
    for axis in (*range(problem.model.assets), *range(states, problem.dim)):
        is_asset = axis < states
        x = cloud.coordinates[axis]
        of_step, of_cloud, mean = _variances(x, cloud.weights)
        floor = (_CONSTANT * mean) ** 2 + 1e-200
        total = np.sqrt(max(of_step / length, of_cloud / elapsed, floor))
        if is_asset:
            to_come = total * np.sqrt(horizon)
            spot_to_come = spot_to_come or to_come
        else:
            # An average's noise fades with the weight that is left, hence the third.
            fading = float(interval.rest / (interval.rest + interval.before + 1e-300))
            variance = of_step / length * horizon / 3 * fading**2
            to_come = np.sqrt(max(variance, _SETTLED * of_cloud, floor))
        wide = _WIDE * total
        if is_asset and logarithmic:
            wide = min(wide, _WIDEST)
        units[axis] = _tapered((x - mean) / wide, cloud.growth)
        if kinked_axis is None or kinks is None:
            # A kink may lie anywhere, so the whole axis is cut finely enough for one.
            units[axis] *= max(wide / (to_come if rough else total), 1)
        elif axis == kinked_axis:
            local = np.clip(cloud.spread / spot_to_come, *_LOCAL_FACTORS)
            units[axis] += _focused(x, kinks, to_come, np.where(cloud.spread > 0, local, 1))
    return units
