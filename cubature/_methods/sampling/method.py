"""The methods `Sobol`, `MonteCarlo` and `TreeSampling`."""

from dataclasses import KW_ONLY, dataclass, replace

from cubature._core import checks
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.paths.execution import power_of_two
from cubature._methods.paths.rules import rules
from cubature._methods.sampling.chunks import Design, sample
from cubature._methods.tree import MAX_POINTS
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem

# This many samples are days of work.
MAX_SAMPLES = 2**36
# Replicates are limited because each holds its own direction numbers.
_MAX_REPLICATES = 4096
# Plain Monte Carlo runs in this many batches, whose scatter gives the error bars of derivatives.
_BATCHES = 32
# A seed must fit a signed integer of 64 bits, as which compiled code takes it.
_SEEDS = 2**63
# Independent copies step the seed by a prime, so that those of neighbouring seeds do not meet.
_SEED_STRIDE = 7919


def checked_seed(seed: object) -> int:
    return checks.whole("seed", seed, 0, _SEEDS - 1)


def independent_seed(seed: int, number: int) -> int:
    return (seed + _SEED_STRIDE * number) % _SEEDS


class Sampler(AbstractMethod):
    """A method that averages over sampled paths. It only says which, by its `Design`."""

    samples: int
    seed: int

    def _independent(self, number: int) -> AbstractMethod:
        return replace(self, seed=independent_seed(self.seed, number))  # type: ignore[type-var]

    def _takes_law(self, problem: Problem, readout: Readout) -> bool:
        return True

    def _design(self) -> Design:
        raise NotImplementedError

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        return sample(problem, grid, readout, self._design(), context)

    def _check(self, replicates: int | None, powers_of_two: bool) -> None:
        object.__setattr__(self, "samples", checks.whole("samples", self.samples, 2, MAX_SAMPLES))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        if replicates is None:
            return
        replicates = checks.whole("replicates", replicates, 2, _MAX_REPLICATES)
        object.__setattr__(self, "replicates", replicates)
        each = self.samples / replicates
        above = min(power_of_two(each), 2**32)
        if each < 2 or (powers_of_two and each != above):
            valid = sorted({replicates * max(above // 2, 2), replicates * above})
            need = "a power of two, from 2 to 2^32," if powers_of_two else "at least 2"
            raise ValueError(
                f"samples is {self.samples}, but each of the {replicates} replicates needs {need} "
                f"points. Use samples={' or '.join(map(str, valid))}."
            )


@dataclass(frozen=True, repr=False)
class Sobol(Sampler):
    """Scrambled Sobol points with a Brownian bridge, and Gaussian increments.

    `samples` is the total: `replicates` independent scrambles of 2^k points, which give `stderr`.
    The direction numbers are those of Joe and Kuo (2008).

    With `time_reversal`, each point also gives its Brownian path with the steps in reverse order.
    That path ends at the same place with the opposite Lévy areas, so most of their noise cancels.
    Choose it where the fields do not commute, as in a basket with stochastic volatilities.

    With `turned`, the normals are rotated so that the first of them move the payoff most, as a few
    thousand paths show beforehand. Choose it for baskets, averages and swaptions.
    """

    samples: int
    replicates: int = 8
    seed: int = 0
    _: KW_ONLY
    time_reversal: bool = False
    turned: bool = False

    def __post_init__(self) -> None:
        self._check(self.replicates, powers_of_two=True)
        checks.flag("time_reversal", self.time_reversal)
        checks.flag("turned", self.turned)

    def _design(self) -> Design:
        design = Design("sobol", None, self.samples, self.replicates, self.seed)
        return design._replace(time_reversal=self.time_reversal, turned=self.turned)


class NextPoints(Sobol):
    """As many points again, from where those of `Sobol` end."""

    def _design(self) -> Design:
        return super()._design()._replace(skipped=self.samples // self.replicates)


@dataclass(frozen=True)
class MonteCarlo(Sampler):
    """`samples` independent paths with Gaussian increments. Choose it as a baseline."""

    samples: int
    seed: int = 0

    def __post_init__(self) -> None:
        self._check(None, powers_of_two=False)

    def _design(self) -> Design:
        return Design("random", None, self.samples, min(_BATCHES, self.samples), self.seed)


@dataclass(frozen=True)
class TreeSampling(Sampler):
    """An unbiased estimate of `Tree(points)`, from some of its paths.

    `sampler` is "random", "sobol", or "tbba", the tree-based branching algorithm of Crisan and
    Lyons. The last two take `stderr` from `replicates` independent runs.
    """

    samples: int
    points: int = 3
    sampler: str = "random"
    seed: int = 0
    _: KW_ONLY
    replicates: int = 8

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", checks.whole("points", self.points, 1, MAX_POINTS))
        checks.one_of("sampler", self.sampler, ("random", "sobol", "tbba"))
        replicates = None if self.sampler == "random" else self.replicates
        self._check(replicates, powers_of_two=self.sampler == "sobol")

    def _points(self, problem: Problem) -> str:
        return rules(problem, self.points)[0].shown()

    def _design(self) -> Design:
        groups = min(_BATCHES, self.samples) if self.sampler == "random" else self.replicates
        return Design(self.sampler, self.points, self.samples, groups, self.seed)
