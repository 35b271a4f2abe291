"""The random input of one step, and the finite rules that stand in for it on a tree."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from trees._compile import apart


@dataclass(frozen=True)
class Noise:
    """Standard normals, or a rule's nodes in their place, and a fair coin.

    When z[0] is a Gauss-Hermite node, `points` is the size of that rule and `node` its index.
    While only z[0] is being varied, `others` stands still, so work on z[1:] can be shared.
    """

    z: Float[Array, "d paths"]
    coin: Bool[Array, " paths"] | Any = False
    points: int | None = None
    node: Int[Array, " paths"] | None = None
    others: Float[Array, "d paths"] | None = None


@cache
def gauss_hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the standard normal, exact to degree 2 * points - 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


class Rule(ABC):
    """The branches of a step: one choice from each factor, the coin last."""

    coin: bool
    skipped: int | None = None  # a normal that is integrated some other way

    @abstractmethod
    def _weights(self) -> list[np.ndarray]: ...

    @abstractmethod
    def _noise(self, choice: Int[Array, "factors paths"]) -> Noise: ...

    @abstractmethod
    def _label(self, choice: tuple[Any, ...]) -> str: ...

    def skipping(self, normal: int) -> "Rule":
        return self

    @property
    def points(self) -> int | None:
        """The size of the first normal's Gauss-Hermite rule, if it has one."""
        return None

    @property
    def factors(self) -> list[np.ndarray]:
        return self._weights() + [np.full(2, 0.5)] * self.coin

    @property
    def size(self) -> int:
        return prod(len(factor) for factor in self.factors)

    def noise(self, choice: Int[Array, "factors paths"]) -> Noise:
        return replace(self._noise(choice), coin=self.coin and choice[-1] == 1)

    def label(self, branch: int) -> str:
        choice = np.unravel_index(branch, [len(factor) for factor in self.factors])
        return self._label(choice) + (f", coin={2 * choice[-1] - 1:+d}" if self.coin else "")


@dataclass(frozen=True)
class Tensor(Rule):
    """A Gauss-Hermite rule for each normal."""

    counts: tuple[int, ...]
    coin: bool
    skipped: int | None = None

    def skipping(self, normal: int) -> Rule:
        counts = tuple(1 if i == normal else n for i, n in enumerate(self.counts))
        return Tensor(counts, self.coin, normal)

    @property
    def points(self) -> int | None:
        return None if self.skipped == 0 else self.counts[0]

    def _weights(self) -> list[np.ndarray]:
        return [gauss_hermite(n)[1] for n in self.counts]

    def _noise(self, choice: Array) -> Noise:
        table = np.array([np.resize(gauss_hermite(n)[0], max(self.counts)) for n in self.counts])
        z = jnp.take_along_axis(table, choice[: len(table)], axis=1, mode="clip")
        return Noise(apart(z), points=self.points, node=choice[0])

    def _label(self, choice: tuple[Any, ...]) -> str:
        z = (gauss_hermite(n)[0][i] for n, i in zip(self.counts, choice, strict=False))
        return f"z=({', '.join(f'{x:+.4g}' for x in z)})"


@dataclass(frozen=True, eq=False)
class Listed(Rule):
    """Whole noise vectors, or whole paths, a row each."""

    nodes: np.ndarray
    weights: np.ndarray
    coin: bool = False

    def _weights(self) -> list[np.ndarray]:
        return [self.weights]

    def _noise(self, choice: Array) -> Noise:
        return Noise(apart(jnp.take(self.nodes.T, choice[0], axis=1, mode="clip")))

    def _label(self, choice: tuple[Any, ...]) -> str:
        return f"path {choice[0]}"
