"""The call `paths`."""

from dataclasses import dataclass, field, fields

import numpy as np

from cubature._core.tracing import in_float64
from cubature._core.types import Given, PyTree
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import BlewUp
from cubature._methods.paths.simulation import Paths, Simulation
from cubature._methods.sampling import MonteCarlo, Sampler, each_chunk
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.built_in import Call
from cubature._pricing.explicit import tree_levels
from cubature._pricing.initial import Initial, law_of
from cubature._problem.grid import Grid, StepRow
from cubature._problem.posing import pose
from cubature._problem.problem import Problem, variants
from cubature._results.paths import SampledPaths
from cubature._schemes.base import AbstractScheme

# All the states together may hold so many numbers, which take 800 MB.
_MOST_NUMBERS = 10**8


@dataclass(frozen=True)
class _Recording(Simulation):
    # They are kept by time, so that no trial step stays.
    seen: dict[float, Paths] = field(default_factory=dict)

    def advance(self, row: StepRow, *given: PyTree, **named: PyTree) -> Paths:
        if row[0] == 0:
            # The step is given the paths at time 0.
            self.seen[-1.0] = given[0]
        self.seen[float(row[0])] = found = super().advance(row, *given, **named)
        return found


def _sampled(problem: Problem, grid: Grid, method: Sampler) -> tuple[np.ndarray, np.ndarray]:
    if method._design().turned:
        raise ValueError("turned is True, but paths has no payoff to turn toward. Leave it out.")
    plain = Simulation.from_host(problem, _count(problem, grid, method) * grid.steps)
    states = []
    weights = []
    simulation = _Recording(*(getattr(plain, each.name) for each in fields(plain)))
    for used in each_chunk(problem, grid, method._design(), simulation):
        seen = [*simulation.seen.values()]
        steps = np.broadcast_arrays(used[None], *map(simulation.natural, seen))
        states.append(np.array(steps[1:])[..., used].transpose(2, 0, 1))
        weights.append((seen[-1].weight * used)[used])
        simulation.seen.clear()
    return np.concatenate(states), np.concatenate(weights) / sum(map(len, weights))


def _of_tree(problem: Problem, grid: Grid, method: Tree) -> tuple[np.ndarray, np.ndarray]:
    levels = tree_levels(problem, grid, method, Context())
    nodes = np.arange(len(levels[-1].weights))
    states = []
    for level in levels[::-1]:
        states.append(level.states[nodes])
        nodes = level.parents[nodes] if len(level.parents) else nodes
    return np.stack(states[::-1], axis=1), levels[-1].weights


def _count(problem: Problem, grid: Grid, method: Sampler | Tree) -> float:
    if isinstance(method, Tree):
        roots = method._first_level(problem)
        leaves = np.exp(min(grid.steps * np.log(method._rule(problem).size), 600))
        return leaves * (1 if roots is None else len(roots.weights))
    return 2 * method.samples if method._design().time_reversal else method.samples


@in_float64
def paths(
    model: AbstractModel,
    maturity: float,
    *,
    steps: Given,
    method: AbstractMethod = MonteCarlo(100),
    scheme: AbstractScheme | None = None,
    initial: Initial = None,
) -> SampledPaths:
    """The very paths that `expectation` averages: a sampler's, or all those of a small `Tree`.

    The result has `times`, `states[path, time, coordinate]`, `weights`, `plot` and `to_pandas`.
    """
    if not isinstance(method, Sampler | Tree):
        raise TypeError(
            f"method is {method!r}, which has no whole paths. Pass MonteCarlo(samples), "
            "Sobol(samples), TreeSampling(samples) or Tree()."
        )
    scheme = method._scheme() if scheme is None else scheme
    problem = pose(model, Call(0.0), maturity, scheme, False, False, initial=law_of(initial, model))
    problem = method._with_flows(problem)
    grid = problem.stops().named(steps, problem.maturity)
    each = variants(problem)
    count = sum(_count(variant, grid, method) for _, variant in each)
    if count * (grid.steps + 1) * problem.dim > _MOST_NUMBERS:
        raise TooLarge(
            f"{count:.3g} paths of {grid.steps:,} steps in {problem.dim} dimensions are over "
            f"{_MOST_NUMBERS:,} numbers. Use fewer steps or samples."
        )
    states: list[np.ndarray] = []
    weights: list[np.ndarray] = []
    for number, (share, variant) in enumerate(each):
        own: PyTree = (method._independent(-number) or method) if len(each) > 1 else method
        found = (_of_tree if isinstance(method, Tree) else _sampled)(variant, grid, own)
        states.append(found[0])
        weights.append(share * found[1])
    if not all(np.isfinite(part).all() for part in states):
        raise BlewUp(problem, grid.steps)
    times = grid.fractions * problem.maturity
    return SampledPaths(times, np.concatenate(states), np.concatenate(weights), problem.model.names)
