"""Thin peaks in a mean field's observables.

The nodes of a tree fall on such a peak or beside it, so its mean on them is erratic, or zero at
every level. Only particles are dense enough to measure it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from cubature._core.tracing import replaced
from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._methods.context import Context
from cubature._models.sde.model import SdeModel
from cubature._problem.problem import Problem
from cubature._refinement.features import ALONG_PATH, Quantiles
from cubature._refinement.goal import Feature


def _observed(model: SdeModel, point: Array) -> Array:
    return model.observed(point[0], point[1:, None])[:, 0]


def _points(problem: Problem, context: Context) -> Float[np.ndarray, "points size"] | None:
    """Rows (t, x) from the plain paths."""
    if (paths := context.pilot(problem).fine) is None:
        return None
    some = np.searchsorted(paths.times, float(problem.maturity) * ALONG_PATH)
    return np.vstack([np.insert(paths.states[k].T, 0, paths.times[k], axis=1) for k in some])


def thin_observables(problem: Problem, context: Context) -> Iterator[Feature]:
    """A mean may enter with any factor, so a peak is weighed against the rest of its observable."""
    if not problem.mean_field or (points := _points(problem, context)) is None:
        return
    model = problem.model.prepared(None, problem.maturity)
    function = Landscape.of(_observed, model, [TIME, *range(len(model.names))])
    # The search goes where the observables need not exist.
    with np.errstate(all="ignore"):
        # Plain paths hold the means at their initial values, which a thin peak makes unlike all
        # later ones. So they are taken again, with the means that they gave.
        means = np.tile(function.values(points).mean(axis=0), (2, 1))
        again = _points(replaced(problem, model=replaced(problem.model, means=means)), context)
        points = points if again is None else again
        values = function.values(points)
        variation = np.abs(values - np.median(values, axis=0)).mean(axis=0)
        law = Quantiles(points[:, 1:].T)
        found = list(law.peaks(function, float(problem.maturity)))
    for peak, mass in found:
        amount = mass.most * abs(peak.top - peak.foot)
        near = law.chance_near(peak, mass)
        share = near * amount / max(amount, variation[peak.function], np.finfo(float).tiny)
        where = peak.axis, peak.place[1:], peak.place[0], peak.width
        yield Feature("an observable has a peak or a dip", *where, 0.0, mass.least, share, amount)
