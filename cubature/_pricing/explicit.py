"""A model's tree, held in memory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import in_float64, replaced
from cubature._methods import clouds
from cubature._methods.grid import Grid
from cubature._methods.problem import Dynamics, Problem
from cubature._methods.recombination import Recombination
from cubature._methods.tree import Tree
from cubature._models.base import Model
from cubature._payoffs.base import Claim
from cubature._payoffs.dated import Bermudan
from cubature._payoffs.european import Call
from cubature._pricing.guards import BLOW_UP
from cubature._schemes.base import Scheme
from cubature._schemes.splitting import NinomiyaVictoir
from trees._explicit import MAX_NODES, ExplicitTree, Level, grow_levels


class _Anywhere(Call):
    """Stands for a payoff that is not known yet, so that no region of the tree is favoured."""

    def focus(self) -> Any:
        return None


class _ModelTree(ExplicitTree):
    def __init__(self, levels: list[Level], label: Any, model: Model) -> None:
        super().__init__(levels, label, model.names)
        self._model = model

    def expectation(self, f: Any) -> Any:
        """The weighted sum over the leaves of a payoff, or of a JAX function of one state."""
        if not isinstance(f, Claim | Bermudan):
            return super().expectation(f)
        if isinstance(f, Bermudan) or f.averages or f.is_bond:
            raise ValueError(f"f is {f!r}, which needs whole paths. Use cubature.expectation.")
        claim = f.bind(self._model)
        return super().expectation(lambda x: claim.value(x[:, None], None).reshape(claim.shape))


def _recombined(problem: Problem, grid: Grid, method: Recombination) -> list[Level]:
    dynamics, levels, nodes = Dynamics(problem), list[Level](), 0
    natural = jax.jit(lambda states: dynamics.observe(clouds.unstack(dynamics, states))[0])
    for level in clouds.grow(method.shape(problem), method.tolerance, problem, grid, grid.steps):
        count = len(level.weights)
        nodes += count
        if nodes > MAX_NODES:
            raise ValueError(
                f"steps is {grid.steps}, which gives over {MAX_NODES:,} nodes. Use fewer."
            )
        states = np.concatenate(
            [natural(*block) for block in clouds.blocks(4096, level.states)], axis=1
        )
        branches, parents = (
            np.divmod(level.origin, len(levels[-1].weights)) if levels else [level.origin[:0]] * 2
        )
        levels.append(
            Level(level.report.time, states[:, :count].T, level.weights, parents, branches)
        )
    return levels


@in_float64
def tree(
    model: Model,
    maturity: float,
    *,
    steps: Any,
    scheme: Scheme = NinomiyaVictoir(),
    points: int | None = None,
    method: Tree | Recombination | None = None,
) -> ExplicitTree:
    """Every node of the tree, with `points` Gauss-Hermite nodes per normal (by default 3).

    With `method=Recombination()` it is the recombined tree, where a node's weight stands for
    its whole patch and may exceed its parent's.
    """
    method = Tree() if method is None else method
    if not isinstance(method, Tree | Recombination):
        raise TypeError(f"method is {method!r}; pass Tree() or Recombination().")
    if points is not None:
        method = replaced(method, points=Tree(points, sparse=method.sparse).points)
    problem = Problem.of(model, _Anywhere(0.0), maturity, scheme, smooth=False, discounted=False)
    grid, dynamics = problem.grid(steps), Dynamics(problem)
    try:
        if isinstance(method, Recombination):
            rule, levels = (
                method.shape(problem).rules(problem)[0],
                _recombined(problem, grid, method),
            )
        else:
            rule = problem.rules(method.points, method.sparse)[0]
            branching, times = (
                dynamics.branching(rule, jnp.asarray(grid.legs)),
                grid.fractions * problem.maturity,
            )
            levels = grow_levels(
                branching, dynamics.start(), times, lambda s: dynamics.observe(s)[0]
            )
        if not np.isfinite(levels[-1].states).all():
            raise clouds.BlowUp
    except clouds.BlowUp:
        raise ValueError(BLOW_UP.format(steps=grid.steps)) from None
    return _ModelTree(levels, rule.label, problem.model)
