"""Whether an equation has a stationary law, and the time in which it comes near one."""

import numpy as np

from cubature._core.types import PyTree
from cubature._methods.estimate import TooLarge
from cubature._methods.kolmogorov import Equation, NoLaw
from cubature._models.public import AbstractModel
from cubature._models.sde.subclassed import as_model
from cubature._problem.problem import Problem

_FAR = np.geomspace(1e15, 1e25, 16)  # times the start: beyond any wall that a model's numbers set
_ANYWHERE = np.append(np.outer([-1, 1], np.geomspace(1e-4, 1e60, 33)), 0)  # and much further still


def horizon(model: AbstractModel) -> float:
    """A few times what the drift takes to turn a step of the noise, for a first mesh."""
    equation = as_model(model, np.float64(1))
    if len(equation.names) > 2:
        raise TooLarge(
            f"maturity is inf and the state has {len(equation.names)} dimensions, but the "
            "stationary law is found for one or two. Pass a long maturity."
        )
    if equation.traits().mean_field:
        raise ValueError(
            "maturity is inf, but a mean field may have many stationary laws. Pass a long maturity."
        )
    if not equation.traits().autonomous or len(equation.parameters.piece_starts()) > 1:
        raise ValueError(
            "maturity is inf, but the coefficients change with time, so there is no stationary "
            "law. Pass a finite maturity."
        )
    start: PyTree = np.asarray(equation.start())
    drift = np.asarray(equation.drift(0.0, start))
    steps = 1e-3 * np.diag(np.abs(start) + 1e-2)
    slopes = np.array([(equation.drift(0.0, start + step) - drift) / step.sum() for step in steps])
    rate = np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max()
    return 3 / rate if rate > 1e-3 else 1.0


def require_recurrence(problem: Problem) -> None:
    """Refuse a drift that carries paths off, since the layer that it piles up no mesh resolves.

    If 2 x b exceeds the variance of a coordinate x with the drift b, wherever x is far out, then a
    small negative power of |x| is a supermartingale there, and some paths never come back.
    """
    equation = Equation(problem)
    n = equation.n
    start = equation.starts[0]
    bounds = equation.ends.bounds
    units = 1 + np.abs(start)
    for side, i in np.argwhere(np.isinf(bounds)):
        places = [x + unit * _ANYWHERE for x, unit in zip(start, units, strict=True)]
        places = [x[(low < x) & (x < high)] for x, low, high in zip(places, *bounds, strict=True)]
        places[i] = (2 * side - 1) * units[i] * _FAR
        x = np.array(np.meshgrid(*places)).reshape(n, -1)
        with np.errstate(all="ignore"):
            drift, half_variance = equation.at(0.0, x)[[i, n + i]]
            if np.all((x[i] * drift > half_variance) & (half_variance > 0)):
                raise NoLaw
