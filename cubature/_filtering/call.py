"""The call `filter`."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64
from cubature._filtering import on_cloud, on_mesh
from cubature._filtering.observation import Observation, Observed, observed
from cubature._filtering.result import Filter
from cubature._filtering.series import Series, checked_series
from cubature._graph.expression import Roughness
from cubature._methods.context import Context
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import TooLarge
from cubature._methods.kolmogorov import NO_STEPS, Kolmogorov
from cubature._methods.recombination import Recombination
from cubature._models.public import AbstractModel
from cubature._payoffs.vanilla import OnCoordinate
from cubature._pricing import guards
from cubature._pricing.initial import Initial, law_of
from cubature._pricing.wrt import listed_keys, wrong_derivative
from cubature._problem.parameters import shapes
from cubature._problem.posing import pose
from cubature._problem.problem import Problem, with_flows
from cubature._refinement import mixture
from cubature._schemes.base import AbstractScheme

# For each datum, these are the default tolerances by dimension. Fifty data then take seconds.
_ON_MESH = {1: 1e-10, 2: 1e-6}
_ON_CLOUD = {1: 1e-5, 2: 1e-4, 3: 1e-3, 4: 3e-3}


def _method(
    given: object, scheme: AbstractScheme | None, problem: Problem
) -> Kolmogorov | Recombination:
    size = problem.dim
    suits_mesh = size in _ON_MESH and mixture.fits_one_mesh(problem)
    if given is None:
        given = Kolmogorov() if suits_mesh and scheme is None else Recombination()
    if isinstance(given, Kolmogorov) and size in _ON_MESH and not suits_mesh:
        raise ValueError("initial has tails too heavy for one mesh. Use Recombination().")
    if isinstance(given, Kolmogorov) and scheme is not None:
        raise ValueError(NO_STEPS)
    if not (isinstance(given, Kolmogorov) or given == Recombination()):
        raise ValueError(
            f"method is {given!r}; pass Kolmogorov(), or Recombination() with no settings. The "
            "filter chooses those for tol."
        )
    assert isinstance(given, Kolmogorov | Recombination)
    most = max(_ON_MESH if isinstance(given, Kolmogorov) else _ON_CLOUD)
    if size > most:
        cure = "Use Recombination()" if size in _ON_CLOUD else "Use a particle filter"
        raise TooLarge(
            f"the state has {size} dimensions, and {type(given).__name__} filters up to {most}. "
            f"{cure}."
        )
    return given


def _readout(problem: Problem, wrt: Any, on_paths: bool, context: Context) -> Derivatives:
    keys = listed_keys(problem, wrt)
    names = [name for name in shapes(problem) if name != "maturity"]
    undefined = guards.undefined(problem, lattice=not on_paths)
    claim: Any = problem.claim
    if claim.log_density.graph.roughness == Roughness.JUMP and claim.normal is None:
        raise ValueError(
            "wrt is given, but the observation's density may jump. Make it continuous."
        )
    missed = guards.missed(problem, None, not on_paths, context)
    for key in keys:
        if len(key) > 1:
            raise ValueError(f"wrt holds {key}; filter gives first derivatives only.")
        checks.one_of("a name in wrt", key[0], names)
        if key[0] in undefined:
            raise ValueError(f"wrt holds {key[0]!r}, but {undefined[key[0]]}. Leave it out.")
        for one in missed:
            if one.covers(key):
                raise wrong_derivative(key, one.reason)
    return Derivatives(tuple(dict.fromkeys(key[0] for key in keys)), ())


def _require_fitting_rows(series: Series, claim: Observed) -> None:
    width = series.data.shape[1]
    if claim.entries not in (None, width):
        raise ValueError(
            f"each row of data has {width} entries, and the observation has {claim.entries}. "
            "Give a column for each."
        )
    is_missing = np.isnan(series.data)
    is_partial = is_missing.any(axis=1) & ~is_missing.all(axis=1)
    if claim.normal is None and is_partial.any():
        row = int(is_partial.argmax())
        raise ValueError(
            f"{series.shown(row)} lacks some entries, and log_density takes a whole row. Leave "
            "all of it out, or give of and noise."
        )


@in_float64
def filter(
    model: AbstractModel,
    times: Any,
    data: Any,
    observation: Observation,
    *,
    initial: Initial = None,
    tol: float | None = None,
    method: Kolmogorov | Recombination | None = None,
    scheme: AbstractScheme | None = None,
    wrt: str | Sequence[str] | None = None,
) -> Filter:
    """The law of the state at each time, given the data until then, and their log-likelihood.

    `times` increase from 0 on, and `data` has a row for each, with NaN for what is missing. If it
    is a pandas series or frame, `times` may be None for its index. The state starts at time 0,
    from the model's start or from `initial`, as in `expectation`.

    `method` is `Kolmogorov()`, the default in one and two dimensions, or `Recombination()` in up to
    four, which takes a `scheme`. `tol` is the absolute error of the log-likelihood. `wrt` names the
    parameters of the model and of the observation that its `gradient` is wanted by.
    """
    started = time.perf_counter()
    checks.instance("observation", observation, Observation, 'Observation("X", noise=0.1)')
    series = checked_series(times, data)
    stepping = scheme or Recombination._scheme()
    law = law_of(initial, model)
    maturity = series.times[-1] or 1.0
    problem = pose(model, OnCoordinate.above(0.0), maturity, stepping, False, False, initial=law)
    if problem.mean_field:
        raise ValueError("the model is a mean field, which filter does not serve.")
    method = _method(method, scheme, problem)
    claim = observed(observation, problem.model, series.data.shape[1])
    _require_fitting_rows(series, claim)
    problem = replace(problem, claim=claim)
    on_paths = isinstance(method, Recombination)
    usual = (_ON_CLOUD if on_paths else _ON_MESH)[problem.dim] * len(series.times)
    tol = float(checks.number("tol", usual if tol is None else tol, checks.POSITIVE))

    with Context().entered(problem) as context:
        context.require_numbers("filter", "Name the parameters in wrt.")
        readout = None if wrt is None else _readout(problem, wrt, on_paths, context)
        if isinstance(method, Kolmogorov):
            found = on_mesh.filtered(problem, series, tol, method.degree)
        else:
            found = on_cloud.filtered(with_flows(problem), series, tol)
        gradient = {}
        if readout is not None:
            by_key = readout.split(problem, found.gradient(readout))
            gradient = {key[0]: value for key, value in by_key.items() if key}
    for name, value in gradient.items():
        if not np.isfinite(value).all():
            raise ValueError(f"the derivative by {name} is NaN or infinite. Leave it out of wrt.")
    if not found.error <= tol:
        cause = f"{found.obstacle}. Raise tol, or try the other method"
        if np.isinf(found.error):
            cause = f"{series.shown(found.worst)} is not resolved. If it is an outlier, write NaN"
        warnings.warn(
            f"not converged: the error of the log-likelihood is {found.error:.2g}, and its "
            f"tolerance {tol:.2g}. Cause: {cause}.",
            stacklevel=3,
        )
    used = f"{stepping}, recombined, {found.steps} steps to a gap" if on_paths else str(method)
    summary = f"{used}; {len(series.times):,} times, {time.perf_counter() - started:.3g} s"
    return Filter(problem, series, found, tol, gradient, summary)
