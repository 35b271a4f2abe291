"""A mean field on a cloud of paths, which stands for its law. All of this runs on the host.

A step is taken twice: with the means frozen, which predicts them at its end, and then with the
means on a straight line to there. That is Heun's rule for the law, so it has order 2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, cast

import jax
import numpy as np
from jaxtyping import Array

from cubature._core.noise import Rule
from cubature._methods.paths.dynamics import SchemeStep
from cubature._methods.paths.host import FromHost
from cubature._methods.paths.runners import PathArray, without_derivatives
from cubature._methods.paths.simulation import Drawn, Paths, Simulation
from cubature._models.sde.model import SdeModel
from cubature._problem.grid import StepRow, times
from cubature._problem.problem import Problem

# A number for each observable, with its derivatives if the paths carry any.
Means: TypeAlias = PathArray


def _means_leaf(problem: Problem) -> object:
    return cast(SdeModel, problem.model).means


def _observed(scheme_step: SchemeStep, row: StepRow, share: float, paths: Paths) -> Array:
    """The weighted observables, once this share of the step has passed."""
    t, h = times(row, scheme_step.maturity)
    x = scheme_step.fields().chart.natural(paths.state[:1])
    model = cast(SdeModel, scheme_step.model.during(t, t + h))
    return model.observed(t + share * h, x) * paths.weight[None]


def _between(simulation: Simulation, first: Means, last: Means) -> Simulation:
    """The simulation whose means go on a straight line from `first` to `last` in a step."""
    both = jax.tree.map(lambda *ends: np.stack(ends), first, last)
    return replace(simulation, run=cast(FromHost, simulation.run).having(_means_leaf, both))


def _averaged(weighted: PathArray, paths: Paths) -> Means:
    mean_weight = np.mean(without_derivatives(paths.weight))
    return jax.tree.map(lambda a: a.mean(axis=1) / mean_weight, weighted)


def observed(simulation: Simulation, row: StepRow, paths: Paths, at_end: bool) -> PathArray:
    """The observables of paths at one end of a step, times their weights."""
    share = 1.0 if at_end else 0.0
    states = Paths(paths.state[:1], paths.weight)
    found = None
    # An observable may itself hold means. Each pass settles one more level of that nesting.
    for _ in range(simulation.mean_field):
        if found is not None:
            inner = _averaged(found, paths)
            simulation = _between(simulation, inner, inner)
        found = simulation.run(_observed, SchemeStep.usual, row, share)(states)
    return found


def means(simulation: Simulation, row: StepRow, paths: Paths, at_end: bool) -> Means:
    return _averaged(observed(simulation, row, paths, at_end), paths)


def _coupled(
    simulation: Simulation,
    row: StepRow,
    paths: Paths,
    trial: Callable[[Simulation], Paths],
    now: Means | None = None,
) -> Simulation:
    """The simulation of this one step, which `trial` takes. `now` are the means, if known."""
    if not simulation.mean_field:
        return simulation
    if now is None:
        now = means(simulation, row, paths, at_end=False)
    predicted = trial(_between(simulation, now, now))
    later = means(simulation, row, predicted, at_end=True)
    return _between(simulation, now, later)


def for_tree(
    simulation: Simulation, rule: Rule, row: StepRow, level: Paths, now: Means | None = None
) -> Simulation:
    """The simulation of the step in which a whole level of a tree branches."""
    return _coupled(simulation, row, level, lambda frozen: frozen.children(rule, row, level), now)


def for_particles(
    simulation: Simulation, row: StepRow, paths: Paths, drawn: Drawn, points: int | None, last: bool
) -> Simulation:
    """The simulation of the step that a system of particles takes with this noise."""

    def trial(frozen: Simulation) -> Paths:
        return frozen.advance(row, paths, drawn, points, last)

    return _coupled(simulation, row, paths, trial)
