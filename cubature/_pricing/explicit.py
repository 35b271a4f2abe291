"""A model's tree, held in memory."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import figures
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._methods.context import Context
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import BlewUp
from cubature._methods.paths import mean_field
from cubature._methods.paths.simulation import Simulation
from cubature._methods.recombination import BlowUp, Recombination
from cubature._methods.tree import Tree
from cubature._models.charts import column
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AbstractPayoff, AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._pricing.expectation import on_named_grid
from cubature._pricing.initial import Initial, law_of
from cubature._problem.grid import Grid
from cubature._problem.operation import Operations
from cubature._problem.posing import pose, unwrapped
from cubature._problem.problem import Problem, variants, with_flows
from cubature._schemes.base import AbstractScheme
from cubature._schemes.drift_trick import NinomiyaVictoir
from trees import ExplicitTree, Level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _ModelTree(ExplicitTree):
    def __init__(
        self, levels: Sequence[Level], label: Callable[[int], str], problem: Problem
    ) -> None:
        count = problem.claim.average.size
        averages = ["average"] if count == 1 else [f"average {k}" for k in range(count)]
        super().__init__(levels, label, (*problem.model.names, *averages))
        self._model = problem.model
        self._claim = problem.claim

    def plot(
        self, ax: "Axes | None" = None, *, coordinate: int = 0, size: figures.Size = (7, 4.5)
    ) -> "Axes":
        return super().plot(ax or figures.subplots(size)[1], coordinate=coordinate)

    @in_float64
    def expectation(self, f: Callable[[Array], object]) -> np.ndarray:
        """The weighted sum over the leaves of a payoff, or of a JAX function of one state."""
        if not isinstance(f, AbstractPayoff):
            return super().expectation(f)
        claim, operations = unwrapped(f, self._model, discounted=False)
        averaged = bool(claim.average.size)
        size = len(self._model.names)
        if _needs_whole_paths(claim, operations):
            raise ValueError(f"f is {f!r}, which needs whole paths. Use cubature.expectation.")
        if averaged and not _same_averages(claim, self._claim, self.states[:, :size].T):
            raise ValueError(
                f"f is {f!r}, which needs whole paths, or averages that this tree lacks. Make it "
                "with tree(..., payoff=f)."
            )
        return super().expectation(
            lambda x: claim.value(column(x[:size]), column(x[size:])).reshape(claim.shape)
        )


def _needs_whole_paths(claim: Claim, operations: Operations) -> bool:
    """Whether it has any operation but discounting and averaging, or is a bond."""
    harmless = 2 if claim.average.size and not claim.average.by_date else 1
    return len(operations.each) > harmless or claim.is_bond


def _same_averages(one: Claim, other: Claim, x: np.ndarray) -> bool:
    states = jnp.asarray(x)
    return one.average == other.average and np.array_equal(
        one.integrand(states), other.integrand(states)
    )


def tree_levels(
    problem: Problem, grid: Grid, method: Tree | Recombination, context: Context
) -> list[Level]:
    """Those of a scheme with one variant."""
    levels: list[Level] = []
    most = ExplicitTree.max_nodes
    if isinstance(method, Recombination):
        for level in method._levels(problem, grid, context):
            levels.append(level)
            if (most := most - len(level.weights)) < 0:
                raise TooLarge(
                    f"steps is {grid.steps}, which gives over {ExplicitTree.max_nodes:,} nodes. "
                    "Use fewer."
                )
        return levels
    rule = method._rule(problem)
    roots = method._first_level(problem)
    most //= 1 if roots is None else len(roots.weights)
    if grid.steps * np.log(rule.size) > np.log(max(most, 1)):
        leaves = f"{rule.size**grid.steps:,}" if grid.steps < 20 else f"{rule.size}^{grid.steps}"
        raise TooLarge(
            f"{grid.steps} steps of {rule.size:,} branches give {leaves} leaves, and a tree held "
            f"in memory may have {most:,}. Use fewer steps, or recombine it."
        )
    simulation = Simulation.from_host(problem, rule.size**grid.steps)
    paths = simulation.start(cloud=roots)
    numbers = np.zeros(0, int)
    above = 1
    for k, time in enumerate(grid.fractions * problem.maturity):
        if k:
            row = grid.intervals[k - 1]
            paths = mean_field.for_tree(simulation, rule, row, paths).children(rule, row, paths)
            numbers = np.arange(len(paths.weight))
        branches, parents = np.divmod(numbers, above)
        states = simulation.natural(paths)
        if problem.claim.average.size:
            states = np.vstack([states, paths.state[-1]])
        levels.append(Level(float(time), states.T, paths.weight, parents, branches))
        above = len(paths.weight)
    return levels


def _joined(parts: list[tuple[float, list[Level], int]]) -> list[Level]:
    """One root over the variants' trees, given their weights and their first branch numbers."""
    levels = parts[0][1][:1]
    above = np.zeros(len(parts), int)
    for k in range(1, len(parts[0][1])):
        own = [
            (
                level[k].states,
                weight * level[k].weights,
                level[k].parents + a,
                level[k].branches + b,
            )
            for (weight, level, b), a in zip(parts, above, strict=True)
        ]
        levels.append(Level(parts[0][1][k].time, *map(np.concatenate, zip(*own, strict=True))))
        above = np.cumsum([0, *(len(states) for states, *_ in own[:-1])])
    return levels


@in_float64
def tree(
    model: AbstractModel,
    maturity: float,
    *,
    steps: Given,
    scheme: AbstractScheme = NinomiyaVictoir(),
    points: int | None = None,
    method: Tree | Recombination | None = None,
    payoff: AnyPayoff | None = None,
    initial: Initial = None,
) -> ExplicitTree:
    """Every node of the tree, with `points` Gauss-Hermite nodes per normal (by default 3).

    With `method=Recombination()` it is the recombined tree, where a node's weight stands for
    its whole patch and may exceed its parent's. A scheme's variants hang side by side under the
    root, with their signed weights.

    With a `payoff`, recombination favours its kinks, and the states gain a column for each of its
    averages: the part that has been added up so far, of logarithms if it is geometric.

    With `initial`, as in `expectation`, level 0 holds the nodes of that law's rule.
    """
    method = Tree() if method is None else method
    if not isinstance(method, Tree | Recombination):
        raise TypeError(f"method is {method!r}; pass Tree() or Recombination().")
    if points is not None:
        method = replaced(method, points=Tree(points, sparse=method.sparse).points)
    anywhere = OnCoordinate({"strike": np.float64(0)}, "call", focused=False)
    claim = anywhere if payoff is None else payoff
    problem = pose(model, claim, maturity, scheme, False, False, initial=law_of(initial, model))
    problem = with_flows(problem, exact=True)
    if _needs_whole_paths(problem.claim, problem.operations):
        raise ValueError(
            f"payoff is {payoff!r:.200}, but a tree holds only states and averages. Pass the "
            "payoff inside it, or use expectation."
        )
    each = variants(problem)
    rules = [method._rule(variant) for _, variant in each]
    firsts = np.cumsum([0, *(rule.size for rule in rules[:-1])]).tolist()

    def label(branch: int) -> str:
        k = int(np.searchsorted(firsts, branch, "right")) - 1
        own = rules[k].label(branch - firsts[k])
        return f"variant {k}, {own}" if len(rules) > 1 else own

    def grown(grid: Grid) -> list[Level]:
        try:
            parts = zip(each, firsts, strict=True)
            levels = _joined(
                [(w, tree_levels(p, grid, method, context), first) for (w, p), first in parts]
            )
            if np.isfinite(levels[-1].states).all():
                return levels
        except BlowUp:
            pass
        raise BlewUp(problem, grid.steps)

    with Context().entered() as context:
        return _ModelTree(on_named_grid(problem, steps, grown)[1], label, problem)
