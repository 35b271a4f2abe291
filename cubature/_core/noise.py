"""The random input of one step, and the finite rules that stand in for it on a tree."""

from dataclasses import dataclass, replace
from functools import cache
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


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


@dataclass(frozen=True, eq=False)
class Rule:
    """`draws` independent picks from a table of nodes, and perhaps a coin."""

    nodes: np.ndarray  # (choices, width)
    weights: np.ndarray
    draws: int = 1
    coin: bool = False
    hermite: bool = False
    skipped: int | None = None  # a draw that is integrated some other way

    @classmethod
    def tensor(cls, dim: int, points: int, coin: bool) -> "Rule":
        nodes, weights = gauss_hermite(points)
        return cls(nodes[:, None], weights, dim, coin, hermite=True)

    def skipping(self, draw: int) -> "Rule":
        return replace(self, skipped=draw) if self.hermite else self

    @property
    def factors(self) -> list[np.ndarray]:
        picks = [np.ones(1) if i == self.skipped else self.weights for i in range(self.draws)]
        return picks + [np.full(2, 0.5)] * self.coin

    @property
    def size(self) -> int:
        return prod(len(factor) for factor in self.factors)

    def noise(self, choice: Int[Array, "factors paths"]) -> Noise:
        picked = jnp.take(self.nodes, choice[: self.draws], axis=0, mode="clip")
        z = picked.transpose(0, 2, 1).reshape(-1, choice.shape[1])
        coin = choice[-1] == 1 if self.coin else False
        if self.hermite and self.skipped != 0:
            return Noise(z, coin, len(self.weights), choice[0])
        return Noise(z, coin)

    def label(self, branch: int) -> str:
        choice = np.unravel_index(branch, [len(factor) for factor in self.factors])
        z = self.nodes[list(choice[: self.draws])].ravel()
        text = f"z=({', '.join(f'{x:+.4g}' for x in z)})" if self.hermite else f"path {choice[0]}"
        return text + (f", coin={2 * choice[-1] - 1:+d}" if self.coin else "")
