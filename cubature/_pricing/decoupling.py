"""A mean field, once its means are known, is an ordinary equation that changes in time."""

import warnings
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from cubature._core.types import Given, PyTree, Scalar
from cubature._methods.context import Context
from cubature._methods.estimate import Readout
from cubature._methods.integration import BlewUp
from cubature._methods.recombination import BlowUp, Recombination
from cubature._models.public import AbstractModel
from cubature._models.sde.model import SdeModel
from cubature._models.sde.public import SDE
from cubature._problem.initial import InitialLaw
from cubature._problem.posing import pose
from cubature._problem.problem import Problem, with_flows
from cubature._refinement.observables import thin_observables
from cubature._refinement.recombination import default_recombination

# The levels have so many steps, which end on Chebyshev's points.
_LEVELS = 4 * 2 ** np.arange(8)
# These weights of three levels remove h^2 and h^3.
_WEIGHTS = np.array([1, -12, 32]) / 21


def _curve(problem: Problem, tol: float) -> tuple[np.ndarray, float]:
    """Chebyshev coefficients of the means, and the error of the curve one level before."""
    first = default_recombination(problem, Readout(), tol)
    means: list[np.ndarray] = []
    curves: list[np.ndarray] = []
    error = np.inf
    for steps in _LEVELS[: len(_LEVELS) - problem.dim + 1]:
        u = -np.cos(np.linspace(0, np.pi, steps + 1))
        method = Recombination(first.tolerance / steps)
        try:
            means.append(method._means(problem, problem.stops().grid((1 + u) / 2), Context()))
        except BlowUp:
            means = []
            curves = []
        if len(means) >= len(_WEIGHTS):
            limit = sum(
                w * m[:: 2**k] for k, (w, m) in enumerate(zip(_WEIGHTS, means[-3:], strict=True))
            )
            if curves:
                change = np.abs(chebyshev.chebval(u[::4], curves[-1]).T - limit).max(axis=0)
                error = float(np.max(change / np.maximum(np.abs(limit).max(axis=0), 1)))
            curves.append(chebyshev.chebfit(u[::4], limit, steps // 4))
            if error < tol:
                break
    if not curves:
        raise BlewUp(problem, steps)
    return curves[-1], error


def decoupled(model: AbstractModel, maturity: float, tol: float, initial: InitialLaw | None) -> SDE:
    problem = with_flows(
        pose(
            model, lambda x: x[0], maturity, Recombination._scheme(), False, False, initial=initial
        )
    )
    for feature in thin_observables(problem, Context()):
        if feature.share > tol:
            raise ValueError(
                f"{feature.what}, {feature.width:.2g} wide, at {problem.model.names[feature.axis]} "
                f"= {feature.place[feature.axis]:.6g}, which is too thin for the law of a mean "
                "field. Use price, or paths with Sobol(samples)."
            )
    own = cast(SdeModel, problem.model)
    curve, error = _curve(problem, tol)
    if error > tol:
        warnings.warn(
            f"not converged: the error of the observables' means is {error:.2g}, and its tolerance "
            f"{tol:.2g}, so the law may be as far off. Raise tol.",
            stacklevel=5,
        )

    def params(t: Scalar, curve: Array) -> PyTree:
        u = 2 * t / maturity - 1
        later = 0.0
        last = 0.0
        # This is Clenshaw's recurrence.
        for row in curve[:0:-1]:
            later, last = row + 2 * u * later - last, later
        return own.params._replace(means=jnp.stack([curve[0] + u * later - last] * 2))

    def drift(t: Scalar, x: Array, curve: Array) -> Given:
        return own.equation.drift_at(t, x, params(t, curve))

    def diffusion(t: Scalar, x: Array, curve: Array) -> Given:
        return own.equation.diffusion_at(t, x, params(t, curve))

    calculus = "ito" if own.equation.is_ito else "stratonovich"
    domain = own.equation.bounds
    return SDE(
        own.start(), drift, diffusion, curve, calculus, gamma=0, domain=domain, names=own.names
    )
