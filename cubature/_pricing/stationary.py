"""What a question about the stationary law starts from, and that law as weights on a mesh."""

from typing import NamedTuple

import numpy as np

from cubature._methods.context import Context
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import BackwardEquation, Stationary, require_recurrence
from cubature._models.public import AbstractModel
from cubature._models.sde.subclassed import as_model
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.initial import Cloud, OnMesh
from cubature._refinement import limit
from cubature._refinement.goal import Goal
from cubature._refinement.request import Request

# By dimension, a law that serves as a start has its distribution function to this tolerance. It is
# under the default tolerance of whatever is computed from it.
_TOL = {1: 1e-9, 2: 1e-6}
# That is checked at so many places, between the quantiles that leave this mass out.
_PLACES = 64
_LEFT_OUT = 1e-3
# Paths cannot start from a mesh's negative weights, which grow where the law is a slanting ridge.
# These degrees are tried until they add up to no more than the tolerance in the plane.
_DEGREES = 8, 12, 16
_MOST_DROPPED = _TOL[2]


class Wording(NamedTuple):
    """How a refusal names the argument that asked for the stationary law, and what to pass."""

    asked: str
    if_not_found: str
    if_none: str


AS_MATURITY = Wording("maturity is inf", "a long maturity", "a finite maturity")
_AS_INITIAL = Wording("initial is 'stationary'", "a law", "a law")


def settling_time(model: AbstractModel, words: Wording) -> float:
    """A few times what the drift takes to turn a step of the noise, for a first mesh.

    It refuses the models whose stationary law is not sought.
    """
    equation = as_model(model, np.float64(1))
    if len(equation.names) > 2:
        raise TooLarge(
            f"{words.asked} and the state has {len(equation.names)} dimensions, but the "
            f"stationary law is found for one or two. Pass {words.if_not_found}."
        )
    if equation.traits().mean_field:
        raise ValueError(
            f"{words.asked}, but a mean field may have many stationary laws. "
            f"Pass {words.if_not_found}."
        )
    if not equation.traits().autonomous or len(equation.parameters.piece_starts()) > 1:
        raise ValueError(
            f"{words.asked}, but the coefficients change with time, so there is no stationary "
            f"law. Pass {words.if_none}."
        )
    start = equation.start()
    drift = np.asarray(equation.drift(0.0, start))
    steps = 1e-3 * np.diag(np.abs(start) + 1e-2)
    slopes = np.array([(equation.drift(0.0, start + step) - drift) / step.sum() for step in steps])
    rate = np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max()
    # A drift that is flat at the start gives no hint.
    return 3 / rate if rate > 1e-3 else 1.0


def as_initial(model: AbstractModel) -> OnMesh:
    horizon = settling_time(model, _AS_INITIAL)
    try:
        for degree in _DEGREES:
            if (law := _on_mesh(model, horizon, Stationary(degree))).dropped <= _MOST_DROPPED:
                return law
    except ValueError as error:
        # The method's own refusals know only of a maturity.
        message = str(error).replace(AS_MATURITY.asked, _AS_INITIAL.asked, 1)
        raise ValueError(message.replace(AS_MATURITY.if_none, _AS_INITIAL.if_none)) from None
    raise ValueError(
        f"{_AS_INITIAL.asked}, but that law is too thin a ridge for a mesh, which gives it the "
        f"negative mass {law.dropped:.1g}. Pass {_AS_INITIAL.if_not_found}."
    )


def _on_mesh(model: AbstractModel, horizon: float, method: Stationary) -> OnMesh:
    """On the largest of the meshes that resolve each coordinate's distribution function."""
    request = Request(method=method, discounted=False, context=Context(many_payoffs=True))
    first = request.pose(model, OnCoordinate.above(0.0, 0), horizon)[0]
    if first.dim > 1:
        require_recurrence(BackwardEquation(first))
    size = first.model.facts().size()

    def resolved(axis: int, places: np.ndarray, tol: float) -> list[Cloud]:
        problem = request.pose(model, OnCoordinate.above(places, axis), horizon)[0]
        goal = Goal(Readout(), lambda values: np.full(values.shape, tol), tol * size, size)
        if (excess := request.solve(problem, goal, request.new_budget()).excess) > 1:
            raise ValueError(
                f"{_AS_INITIAL.asked}, but the stationary law is resolved only to "
                f"{excess * tol:.1g}. Pass {_AS_INITIAL.if_not_found}."
            )
        kept = limit.kept_laws(problem, method, request.context)
        return [Cloud(*pair) for pair in kept.latest()]

    rough, _ = resolved(0, np.asarray(first.model.start())[:1], _LEFT_OUT)
    found = []
    for axis, x in enumerate(rough.points):
        weights = np.maximum(rough.weights, 0)
        ends = np.quantile(x, [_LEFT_OUT, 1 - _LEFT_OUT], weights=weights, method="inverted_cdf")
        found.append(resolved(axis, np.linspace(ends[0], ends[1], _PLACES), _TOL[first.dim]))
    return OnMesh(*max(found, key=lambda pair: len(pair[0].weights)))
