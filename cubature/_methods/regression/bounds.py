"""The two bounds that a rule gives on new paths, and the derivatives of the lower one."""

from functools import partial, reduce

import jax
import numpy as np
from jaxtyping import Float

from cubature._methods.paths.execution import Reading
from cubature._methods.paths.runners import PathArray, whole_problem
from cubature._methods.paths.simulation import Simulation, summed_over_paths
from cubature._methods.paths.whole import RandomNumbers
from cubature._methods.regression.rule import Rule, Seen, Stages, stopped_worth
from cubature._methods.sampling import PlainDraws

# To see how much derivatives depend on the rule, holding on is made to seem better and worse by
# this share of the payments' deviation. That moves the boundary by more than a fit errs.
_SHIFT = 0.1
# So many inner paths are taken at a time.
_INNER_AT_ONCE = 2**13


def _paid(all_seen: list[Seen], stops: np.ndarray) -> np.ndarray:
    """For each row of `stops`."""
    worth = np.array([seen.worth(seen.now) for seen in all_seen])
    # The second term carries the NaN of a path that has blown up on any date.
    return np.take_along_axis(worth, stops, axis=0) + 0 * worth.sum(axis=0)


def _with_shares(
    stages: Stages, source: RandomNumbers, shares: np.ndarray, simulation: Simulation
) -> PathArray:
    """The sum over paths of which these shares [stage, path] are exercised after each stage."""
    stages = stages.run_by(simulation)
    parts = (
        simulation.run(stopped_worth, whole_problem, stages.last_row(stage))(paths, shares[stage])
        for stage, paths in enumerate(stages.followed(source))
    )
    return summed_over_paths(reduce(partial(jax.tree.map, np.add), parts))


def lower(rule: Rule, reading: Reading, source: RandomNumbers) -> Float[np.ndarray, "2 readout"]:
    """Sums over a chunk: the readout under the rule, and what a shift of the rule does to it.

    The price loses by a shift either way, and that loss stands first in the second row. The
    derivatives move with it.
    """
    stages = rule.stages
    all_seen = stages.all_seen(source)
    if reading.passes is None:
        return np.array([[_paid(all_seen, rule.stops(all_seen, np.zeros(1))).sum()], [0.0]])
    stops = rule.stops(all_seen, _SHIFT * rule.spread * np.array([0, 1, -1]))
    stops_after_stage = stops[:, None] == np.arange(len(all_seen))[:, None]
    own, later, sooner = np.where(stops_after_stage, 1.0, 0.0)
    found = [
        reading(partial(_with_shares, stages, source, shares))[:, 0]
        for shares in (own, (later - sooner) / 2)
    ]
    found[1][0] = np.array([1, -0.5, -0.5]) @ _paid(all_seen, stops).sum(axis=1)
    return np.array(found)


def gap(rule: Rule, source: RandomNumbers, inner: list[PlainDraws], group: int) -> float:
    """The sum over a chunk of what a holder who knew the future would gain over the rule.

    The holder pays the martingale of the fitted values, which leaves most paths no gain at all. So
    this has far less noise than the upper bound by itself. Each inner mean is unbiased, since its
    points are scrambled apart from the outer path's.
    """
    stages = rule.stages
    before = stages.simulation.start()
    martingale = 0.0
    all_seen = []
    net = []
    for stage, paths in enumerate(stages.followed(source)):
        seen = stages.seen(stage, paths)
        # The first date's mean is the same for all paths, and drops out of the gain.
        if stage:
            expected = _inner_mean(rule, stage, before, inner[stage], group)
            martingale = martingale + rule.worth(stage, seen) - expected
        all_seen.append(seen)
        net.append(seen.worth(seen.now) - martingale)
        before = paths
    (stops,) = rule.stops(all_seen, np.zeros(1))
    return float(np.sum(np.max(net, axis=0) - np.take_along_axis(np.array(net), stops[None], 0)))


def _inner_mean(
    rule: Rule, stage: int, before: PathArray, draws: PlainDraws, group: int
) -> np.ndarray:
    """That of the fitted worth at the end of a stage, from each path at its start."""
    stages = rule.stages
    count = before.state[0].shape[-1]
    before = jax.tree.map(lambda a: np.broadcast_to(a, (*a.shape[:-1], count)), before)
    size = draws.size
    width = max(_INNER_AT_ONCE // size, 1)

    def of_some(numbers: RandomNumbers, first: int) -> np.ndarray:
        paths = jax.tree.map(lambda a: np.repeat(a[..., first : first + width], size, -1), before)
        copies = min(width, count - first)

        def source(level: int) -> tuple[np.ndarray, np.ndarray]:
            z, u = numbers(level)
            return np.tile(z, copies), np.tile(u, copies)

        ends = stages.through(stage, paths, source, stages.steps[stage].start)
        return rule.worth(stage, stages.seen(stage, ends)).reshape(copies, size).mean(axis=1)

    means = [
        np.hstack([of_some(numbers, first) for first in range(0, count, width)])
        for numbers in map(draws.source, draws.chunks_of(group))
    ]
    return np.mean(means, axis=0)
