"""The law of the initial state: independent blocks of coordinates, each a map of some normals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cubature._core import checks, gauss_rules
from cubature._core.noise import gauss_hermite
from trees import recombine_patches

# A law may have this much mass outside the domain, as a normal has seven deviations away.
_OUTSIDE = 1e-12
# Weights may miss the sum of 1 by this much, which is their rounding in a file of nine digits.
_UNEVEN = 1e-8
# An even rule reaches so many deviations out, where a normal has the mass 1e-15.
_REACH = 8.0
# Moments are summed over these normals. Those that owe more than `_TAIL` to what lies beyond the
# reach, as a lognormal's high ones do, would draw a rule's nodes away from the mass.
_FOR_MOMENTS = np.linspace(-12, 12, 769)
_TAIL = 1e-3
# A law on the whole numbers is listed, if it has no more of them than this.
_MOST_ATOMS = 10**5
# A product of rules may have so many points.
_MOST_POINTS = 10**6
# A mesh's nodes are thinned on patches that keep the moments up to this degree.
_DEGREE = 5

_FORMS = (
    "pass a frozen SciPy distribution such as scipy.stats.norm(0, 1), a list of those or of "
    "numbers with one for each coordinate, a pair (points, weights), or 'stationary'"
)


class Cloud(NamedTuple):
    points: Float[np.ndarray, "n count"]
    weights: Float[np.ndarray, " count"]

    def times(self, other: "Cloud") -> "Cloud":
        """The product of two independent laws."""
        if (count := len(self.weights) * len(other.weights)) > _MOST_POINTS:
            raise ValueError(
                f"initial needs a rule of over {count:,} points here. Use Sobol(samples)."
            )
        first = self.points.repeat(len(other.weights), axis=1)
        second = np.tile(other.points, len(self.weights))
        return Cloud(np.vstack([first, second]), np.outer(self.weights, other.weights).ravel())

    def some(self, which: slice | np.ndarray) -> "Cloud":
        return Cloud(self.points[:, which], self.weights[which])


def _of_normal(z: np.ndarray) -> Cloud:
    weights = np.exp(-(z**2) / 2)
    return Cloud(z[None], weights / weights.sum())


class Block(ABC):
    # It is a map of so many normals, and has so many coordinates.
    normals = 1
    size = 1
    # Its rules and its samples leave out negative weights of this sum.
    dropped = 0.0

    @abstractmethod
    def at(self, z: Float[np.ndarray, "normals paths"]) -> Float[np.ndarray, "size paths"]: ...

    @abstractmethod
    def outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each coordinate, the mass beyond these bounds."""

    def _mapped(self, each: Cloud) -> Cloud:
        z, weights = reduce(Cloud.times, [each] * self.normals)
        return Cloud(self.at(z), weights)

    def rule(self, count: int) -> Cloud:
        """Gauss's, with so many nodes for each normal."""
        nodes, weights = gauss_hermite(count)
        return self._mapped(Cloud(np.asarray(nodes)[None], np.asarray(weights)))

    def even(self, count: int, rough: bool = False) -> Cloud:
        """The trapezoidal rule in the normals, which suits functions with kinks or thin peaks."""
        return self._mapped(_of_normal(np.linspace(-_REACH, _REACH, count)))


@dataclass(frozen=True)
class _Marginal(Block):
    frozen: Any

    def at(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        tail = ndtr(-np.abs(z))
        found = np.empty(z.shape)
        found[z < 0] = self.frozen.ppf(tail[z < 0])
        found[z >= 0] = self.frozen.isf(tail[z >= 0])
        return found

    def outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.asarray(self.frozen.cdf(low) + self.frozen.sf(high))

    def rule(self, count: int) -> Cloud:
        """The law's own. If it lacks the moments for one, the normal's is mapped to it."""
        z, weights = _of_normal(_FOR_MOMENTS)
        with np.errstate(all="ignore"):
            (x,) = self.at(z)
            centred = (x - self.frozen.median()) / np.ptp(x[np.abs(z[0]) <= _REACH])
            parts = weights * centred ** (2 * count)
            has_moments = parts[np.abs(z[0]) > _REACH].sum() < _TAIL * parts.sum() < np.inf
        if not has_moments:
            return super().rule(count)
        nodes, weights = gauss_rules.of_points(x, weights, count)
        return Cloud(nodes[None], weights)


class _Normal(Block):
    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self.mean = mean
        variances, axes = np.linalg.eigh(covariance)
        # The widest direction takes the first normal.
        self.loading = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
        self.normals = self.size = len(mean)

    def at(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.mean[:, None] + self.loading @ z)

    def outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        width = np.maximum(np.linalg.norm(self.loading, axis=1), 1e-300)
        with np.errstate(over="ignore"):
            return np.asarray(ndtr((low - self.mean) / width) + ndtr((self.mean - high) / width))


class Atoms(Block):
    def __init__(self, cloud: Cloud) -> None:
        cloud = cloud.some(cloud.weights > 0)
        # In this order, Sobol points stratify the first coordinate.
        points, weights = cloud.some(np.argsort(cloud.points[0], kind="stable"))
        self.cloud = Cloud(points, weights / weights.sum())
        self.size = len(points)
        self.normals = min(len(weights) - 1, 1)

    def at(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        points, weights = self.cloud
        if not self.normals:
            return points.repeat(z.shape[1], axis=1)
        return points[:, np.searchsorted(np.cumsum(weights)[:-1], ndtr(z[0]))]

    def outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        points, weights = self.cloud
        return np.asarray(((points < low[:, None]) | (points > high[:, None])) @ weights)

    def rule(self, count: int) -> Cloud:
        return self.cloud

    def even(self, count: int, rough: bool = False) -> Cloud:
        return self.cloud


class OnMesh(Atoms):
    """A stationary law, as weights on the nodes of a mesh. A `rough` mesh checks that one."""

    def __init__(self, cloud: Cloud, rough: Cloud) -> None:
        super().__init__(cloud)
        self._fine = cloud
        self._rough = rough
        self.dropped = float(-np.minimum(cloud.weights, 0).sum())

    def rule(self, count: int) -> Cloud:
        points, weights = self.cloud
        if len(weights) <= count**self.size:
            return self.cloud
        if self.size == 1:
            nodes, weights = gauss_rules.of_points(points[0], weights, count)
            return Cloud(nodes[None], weights)
        width = np.sqrt(np.diag(np.cov(points, aweights=weights, bias=True)))[:, None]
        # Three nodes have the degree of one patch. Each three more gain a digit.
        tolerance = np.inf if count <= 3 else 10.0 ** (4 - count / 3)
        scaled = points / np.where(width > 0, width, 1.0)
        kept = recombine_patches(
            points, weights, scaled=scaled, mass=weights, degree=_DEGREE, tolerance=tolerance
        )
        return Cloud(points[:, kept.kept], kept.weights)

    def even(self, count: int, rough: bool = False) -> Cloud:
        return self._rough if rough else self._fine


@dataclass(frozen=True, eq=False)
class InitialLaw:
    """It is a static field of a problem, and no program reads it. So all laws count as equal."""

    blocks: Sequence[Block]
    # Its points are kept within these bounds of the domain, which has all but `_OUTSIDE` of it.
    box: np.ndarray | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InitialLaw)

    def __hash__(self) -> int:
        return 0

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def normals(self) -> int:
        return sum(block.normals for block in self.blocks)

    @property
    def axes(self) -> int:
        """A rule has its count of nodes along so many."""
        return sum(block.size for block in self.blocks if type(block) is not Atoms)

    @property
    def is_stationary(self) -> bool:
        return isinstance(self.blocks[0], OnMesh)

    def _inside(self, points: np.ndarray) -> np.ndarray:
        return points if self.box is None else np.clip(points, *self.box[:, :, None])

    def at(self, z: Float[np.ndarray, "normals paths"]) -> Float[np.ndarray, "n paths"]:
        parts = np.split(z, np.cumsum([block.normals for block in self.blocks])[:-1])
        found = [block.at(part) for block, part in zip(self.blocks, parts, strict=True)]
        return self._inside(np.vstack(found))

    def _product(self, clouds: Sequence[Cloud]) -> Cloud:
        points, weights = reduce(Cloud.times, clouds)
        return Cloud(self._inside(points), weights).some(weights != 0)

    def rule(self, count: int) -> Cloud:
        return self._product([block.rule(count) for block in self.blocks])

    def even(self, count: int, rough: bool = False) -> Cloud:
        return self._product([block.even(count, rough) for block in self.blocks])

    def typical(self) -> np.ndarray:
        """A point of the law that is no nearer to 0 than most are. It sets the problem's scale."""
        found = []
        for block in self.blocks:
            both = block.at(np.tile([-0.5, 0.5], (block.normals, 1)))
            found.append(both[:, np.abs(both[0]).argmax()])
        return np.concatenate(found)

    def within(self, box: np.ndarray, names: Sequence[str]) -> "InitialLaw":
        parts = np.split(box, np.cumsum([block.size for block in self.blocks])[:-1], axis=1)
        masses = [block.outside(*part) for block, part in zip(self.blocks, parts, strict=True)]
        for name, mass, (low, high) in zip(names, np.concatenate(masses), box.T, strict=True):
            if mass > _OUTSIDE:
                raise ValueError(
                    f"initial has the mass {mass:.2g} outside the domain of {name}, which is "
                    f"({low:g}, {high:g}). Use a law within it, or give the model a wider domain."
                )
        return InitialLaw(self.blocks, box)


def _listed(name: str, given: Any) -> Atoms:
    if hasattr(given.dist, "xk"):
        # It was made from a table, whose values need not be whole. It may have been shifted since.
        points = given.dist.xk + (given.support()[0] - given.dist.xk.min())
        return Atoms(_checked_cloud(name, points, given.dist.pk))
    low = given.ppf(_OUTSIDE**1.25)
    high = given.isf(_OUTSIDE**1.25)
    if not high - low < _MOST_ATOMS:
        raise ValueError(
            f"{name} has over {_MOST_ATOMS:,} values. Pass some of them as (points, weights)."
        )
    points = np.arange(low, high + 1)
    return Atoms(_checked_cloud(name, points, given.pmf(points)))


def _checked_cloud(name: str, points: Any, weights: Any) -> Cloud:
    points = np.asarray(checks.number(f"{name}'s points", points, max_rank=2))
    weights = np.asarray(checks.number(f"{name}'s weights", weights, checks.NON_NEGATIVE, 1))
    if weights.shape != points.shape[:1]:
        raise ValueError(
            f"{name} has points of shape {points.shape} and weights of shape {weights.shape}. Give "
            "a row and a weight for each point."
        )
    if abs(weights.sum() - 1) > _UNEVEN:
        raise ValueError(f"{name}'s weights add up to {weights.sum():.10g}. Divide them by that.")
    return Cloud(points.reshape(len(points), -1).T, weights)


def _block(name: str, given: Any) -> Block:
    if type(given).__name__ == "multivariate_normal_frozen":
        return _Normal(np.asarray(given.mean), np.asarray(given.cov))
    if not hasattr(given, "dist"):
        if np.ndim(given) or isinstance(given, str) or not hasattr(given, "__float__"):
            raise TypeError(f"{name} is {given!r:.60}; {_FORMS}.")
        return Atoms(Cloud(np.reshape(checks.number(name, given), (1, 1)), np.ones(1)))
    median = given.median()
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"{name} is a {given.dist.name} with the median {median}. Give it one valid number for "
            "each parameter, and list one law for each coordinate."
        )
    return _listed(name, given) if hasattr(given.dist, "pmf") else _Marginal(given)


def checked_law(given: Any) -> InitialLaw:
    if isinstance(given, InitialLaw):
        return given
    if isinstance(given, np.ndarray) and given.ndim == 1:
        given = given.tolist()
    if not isinstance(given, list | tuple) or not given:
        return InitialLaw([_block("initial", given)])
    if len(given) == 2 and all(hasattr(part, "__len__") and np.ndim(part) for part in given):
        return InitialLaw([Atoms(_checked_cloud("initial", *given))])
    return InitialLaw([_block(f"initial[{i}]", entry) for i, entry in enumerate(given)])
