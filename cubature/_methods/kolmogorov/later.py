"""Whether an equation that changes in time may bring paths to a wall after a horizon.

No solve shows that. But by a change of time, paths are as likely to meet a wall as the ratio of the
drift to the variance makes them. So if exits have died out, they stay so unless that ratio turns
further toward a wall than it has lately been, or the noise wakes up with no drift against it.
"""

import numpy as np

from cubature._methods.kolmogorov.equation import Equation

_LATELY = np.linspace(1 / 3, 1, 256)  # shares of the horizon
_LATER = np.geomspace(1, 1e9, 8192)  # times the horizon, a quarter of a percent apart
_PLACES = np.array([0.25, 1, 4, 16])  # from a wall, in the start's distances
_SLACK = 0.1  # of a ratio, for one that is still settling toward its limit
_LOUDER = 4.0  # times the variance of late


def _read(equation: Equation, times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """[drift or half variance, time, place] of the first coordinate, also after the maturity."""
    starts = np.asarray(equation.problem.model.parameters.piece_starts())
    breaks = np.union1d(starts, [0, 2 * max(times[-1], starts[-1])])
    pieces = np.searchsorted(breaks, times, "right") - 1
    found = []
    for piece in np.unique(pieces):
        own = times[pieces == piece]
        states = np.empty((equation.n, len(own), len(x)))
        states.T[...] = equation.starts[0]
        states[0] = x
        inputs = equation.inputs_at(0.0, states)
        inputs[0] = own[:, None]
        inputs[1], inputs[2] = breaks[piece : piece + 2]
        found.append(equation.program(inputs)[[0, equation.n]])
    return np.concatenate(found, axis=1)


def next_threat(equation: Equation) -> float:
    """The first time after the maturity at which exits may begin again, or infinity."""
    times = equation.maturity * _LATER
    threatens = np.zeros(len(times), bool)
    for side in equation.walls:
        wall = equation.limits[side, 0]
        x = wall + (equation.starts[0, 0] - wall) * _PLACES
        x = x[(equation.limits[0, 0] < x) & (x < equation.limits[1, 0])]
        lately = _read(equation, equation.maturity * _LATELY, x)
        later = _read(equation, times, x)
        away, will = (np.nan_to_num((1 - 2 * side) * b / a) for b, a in (lately, later))
        least = away.min(axis=0)
        louder = (later[1] > _LOUDER * lately[1].max(axis=0)) & (least <= 0)
        # Where neither drift nor noise is left, or they overflow, there is no ratio.
        known = np.isfinite(later).all(axis=0) & later.any(axis=0)
        threatens |= (known & ((will < least - _SLACK * np.abs(least)) | louder)).any(axis=1)
    return float(times[threatens].min(initial=np.inf))
