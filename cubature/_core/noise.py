"""The random input of one step, and the finite rules that stand in for it on a tree."""

from dataclasses import dataclass, replace
from functools import cache
from math import prod
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.compilation import materialize
from cubature._core.types import Numbers

COIN = (0.5, 0.5)
# These nodes serve Gaussian means of a kinked spot. They lean to the right, where it grows.
_EVEN = np.linspace(-4.6, 6.2, 28)


class Quadrature(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Noise:
    """What drives one step: standard normals `z`, and the outcomes of the discrete `choices`.

    On a tree, a rule's nodes stand in for the normals. When z[0] is a Gauss-Hermite node,
    `points` is the size of that rule and `node` its index. While only z[0] is being varied,
    `others` may stand still, so work on z[1:] can be shared. `first` is a rule for means over z[0].

    `counts` is None for true normals. It has the size of each normal's Gauss-Hermite rule on a tree
    that is their product, and is empty for any other rule.
    """

    z: Float[Array, "normals paths"]
    choices: tuple[Int[Array, " paths"], ...] = ()
    points: int | None = None
    node: Int[Array, " paths"] | None = None
    others: Float[Array, "normals paths"] | None = None
    first: Quadrature | None = None
    counts: tuple[int, ...] | None = None


@cache
def gauss_hermite(points: int) -> Quadrature:
    """The rule for the standard normal that is exact to degree 2 * points - 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return Quadrature(nodes, weights / weights.sum())


@cache
def first_rule(points: int | None, padded: bool) -> Quadrature:
    """For means over a normal, or over the rule of so many `points` that stands in for it.

    The weights need not add up to 1. If `padded`, all the usual rules have one size.
    """
    if points is None:
        return Quadrature(_EVEN, np.exp(-(_EVEN**2) / 2))
    nodes, weights = gauss_hermite(points)
    spare = (0, max(len(_EVEN) - points, 0) if padded else 0)
    return Quadrature(np.pad(nodes, spare, "edge"), np.pad(weights, spare))


@dataclass(frozen=True, eq=False)
class Rule:
    """The branches of a step: a node for the normals, and an outcome of each discrete choice.

    The normals have a Gauss-Hermite rule each, of `counts` nodes, unless one `joint` rule lists
    whole vectors. The `skipped` normal is integrated some other way.
    """

    counts: tuple[int, ...]
    choices: tuple[np.ndarray, ...]
    joint: Quadrature | None = None
    skipped: int | None = None

    def skipping(self, normal: int) -> "Rule":
        if self.joint is not None:
            return self
        counts = tuple(1 if i == normal else n for i, n in enumerate(self.counts))
        return replace(self, counts=counts, skipped=normal)

    @property
    def points(self) -> int | None:
        """The size of the first normal's Gauss-Hermite rule, if it has one."""
        return self.counts[0] if self.counts and not self.joint and self.skipped != 0 else None

    @property
    def factors(self) -> list[np.ndarray]:
        normals = [self.joint] if self.joint else [gauss_hermite(n) for n in self.counts]
        return [*(rule.weights for rule in normals), *self.choices]

    @property
    def size(self) -> int:
        return prod(len(factor) for factor in self.factors)

    def branches(self, which: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The choices (factors, branches) and the weights of these branches."""
        numbers = np.array(range(self.size)[which]) if isinstance(which, slice) else which
        choice = np.array(np.unravel_index(numbers, [len(factor) for factor in self.factors]))
        return choice, np.prod([f[c] for f, c in zip(self.factors, choice, strict=True)], axis=0)

    def noise(self, branch: Int[Numbers, "factors paths"]) -> Noise:
        xp: ModuleType = np if isinstance(branch, np.ndarray) else jnp
        choices = tuple(branch[len(branch) - len(self.choices) :])
        if self.joint:
            z = xp.take(self.joint.nodes.T, branch[0], axis=1, mode="clip")
        elif self.counts:
            rows = zip(self.counts, branch, strict=False)
            z = xp.stack([xp.take(gauss_hermite(n).nodes, row, mode="clip") for n, row in rows])
        else:
            z = xp.zeros((0, branch.shape[1]))
        z = z if xp is np else materialize(z)
        return Noise(z, choices, self.points, branch[0], counts=self.counts)

    def shown(self) -> str:
        """Its nodes per normal, or else its branches."""
        counts = self.counts[:1] if len(set(self.counts)) == 1 else self.counts
        return "×".join(map(str, counts)) or f"{self.size} in all"

    def label(self, number: int) -> str:
        branch = np.unravel_index(number, [len(factor) for factor in self.factors])
        if self.counts and not self.joint:
            z = (gauss_hermite(n).nodes[i] for n, i in zip(self.counts, branch, strict=False))
            parts = [f"z=({', '.join(f'{x:+.4g}' for x in z)})"]
            used = len(self.counts)
        else:
            parts = [f"path {branch[0]}"]
            used = 1
        for outcome, factor in zip(branch[used:], self.factors[used:], strict=True):
            parts.append(f"coin={2 * outcome - 1:+d}" if len(factor) == 2 else f"choice={outcome}")
        return ", ".join(parts)
