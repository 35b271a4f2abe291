"""Derivatives of a mean field on a recombined tree.

Each level feeds back into the next, so they go forwards. This is the transpose of the backward
pass: the nodes stay where they are, and their weights take on the moments of each patch.
"""

import jax
import numpy as np
from jaxtyping import Array

from cubature._methods.paths import mean_field
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.runners import PathArray, Static, whole_problem
from cubature._methods.paths.simulation import Paths, Simulation, summed_over_paths
from cubature._methods.recombination.backward import fitted
from cubature._methods.recombination.forward import Generation, Growth, locate
from cubature._problem.grid import StepRow
from cubature._problem.problem import Problem
from trees import PatchFit, node_count

# This many cheap leaves are made at a time.
_LEAVES = 2**18


def _moments(
    problem: Problem, row: StepRow, degree: Static[int], paths: Paths, boxes: Array
) -> Array:
    # The polynomials' coordinates must not move with the parameters.
    x = locate(Dynamics(jax.lax.stop_gradient(problem)), row, paths.state)
    return PatchFit.moments(boxes, x, paths.weight, degree.value)


class Tangents:
    """The expectation on a grown tree, as a function of a simulation that carries derivatives."""

    def __init__(self, growth: Growth, levels: list[Generation]) -> None:
        self._growth = growth
        self._degree = growth.reduction.degree
        self._rows = growth.grid.intervals
        # Entry k of these two is for the level that step k reaches.
        self._levels = levels[1:]
        self._fits = [
            None if level.patch is None else fitted(growth.problem, row, level, self._degree)
            for row, level in zip(self._rows, self._levels, strict=False)
        ]

    def __call__(self, simulation: Simulation) -> PathArray:
        rule, last = self._growth.reduction.rules(self._growth.problem)
        paths = simulation.start(cloud=self._growth.roots)
        means = None
        for k, row in enumerate(self._rows[:-1]):
            coupled = mean_field.for_tree(simulation, rule, row, paths, means)
            children = coupled.children(rule, row, paths)
            means = mean_field.means(simulation, row, children, at_end=True)
            paths = self._reduced(simulation, k, children)
        row = self._rows[-1]
        coupled = mean_field.for_tree(simulation, rule, row, paths, means)
        most = _LEAVES // simulation.leaf_cost
        return summed_over_paths(coupled.last_values(last, row, paths, most))

    def _reduced(self, simulation: Simulation, k: int, children: Paths) -> Paths:
        """The nodes that step k reaches and their displaced copies, with the children's moments."""
        found = self._fits[k]
        if found is None:
            return children
        states, fit = found
        level = self._levels[k]
        assert level.label is not None and level.patch is not None
        patch = level.patch

        # The children of a displaced copy go in the same patches as the node's own.
        copies = node_count(children.weight) // level.label.size
        label = np.tile(level.label, copies).ravel()
        kept = np.flatnonzero(label >= 0)
        label = label[kept]
        children = jax.tree.map(lambda a: a[..., kept], children)
        of_children = simulation.run(_moments, whole_problem, self._rows[k], Static(self._degree))
        moments = of_children(children, fit.boxes[label].T)

        def weights(moments: np.ndarray) -> np.ndarray:
            by_patch = [np.bincount(label, row, len(fit.boxes)) for row in moments]
            return fit.weights(np.array(by_patch), patch)

        nodes = self._growth.paths(states, np.ones(1))
        return Paths(nodes.state, jax.tree.map(weights, moments))
