"""Small rules with positive weights for the standard normal in n dimensions."""

from functools import cache
from itertools import combinations, count

import numpy as np

from cubature._core.noise import gauss_hermite


def degree_three(n: int) -> tuple[np.ndarray, np.ndarray]:
    """2n nodes, on the axes."""
    return np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 1 / (2 * n))


def _centre_and_sphere(half: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A degree-5 rule on the sphere, given up to sign, lifted to the Gaussian."""
    n = half.shape[1]
    used = weights > 0
    half = half[used] / np.linalg.norm(half[used], axis=1, keepdims=True)
    share = weights[used] / weights.sum() * n / (2 * n + 4)
    nodes = np.sqrt(n + 2) * np.vstack([np.zeros(n), half, -half])
    return nodes, np.concatenate([[2 / (n + 2)], share, share])


def _simplex(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and edge midpoints of a simplex. The weights are positive up to n = 7."""
    vertices = np.linalg.qr(np.ones((n + 1, 1)), mode="complete")[0][:, 1:]
    edges = np.array([a + b for a, b in combinations(vertices, 2)])
    weights = np.repeat([n**2 * (7 - n), 4.0 * (n - 1) ** 2], [n + 1, len(edges)])
    return _centre_and_sphere(np.vstack([vertices, edges]), weights)


def _signs(n: int) -> np.ndarray:
    """Rows of +-1 in which any five columns are independent.

    Columns are characters of bit vectors whose pairwise sums all differ, chosen greedily.
    """
    chosen: list[int] = []
    sums: set[int] = set()
    for candidate in count():
        if not any(candidate ^ other in sums for other in chosen):
            sums.update(candidate ^ other for other in chosen)
            chosen.append(candidate)
        if len(chosen) == n:
            break
    bit_vectors = np.arange(2 ** chosen[-1].bit_length())
    half = (-1.0) ** np.bitwise_count(bit_vectors[:, None] & chosen)
    return np.vstack([half, -half])


def _axes_and_corners(n: int) -> tuple[np.ndarray, np.ndarray]:
    corners = _signs(n) * np.sqrt((n + 2) / (n - 2))
    axes = np.sqrt((n + 2) / 2) * np.vstack([np.eye(n), -np.eye(n)])
    weights = np.repeat([4, (n - 2) ** 2 / len(corners)], [2 * n, len(corners)]) / (n + 2) ** 2
    return np.vstack([axes, corners]), weights


@cache
def degree_five(n: int) -> tuple[np.ndarray, np.ndarray]:
    """3, 7, 13, 24, 42, 44, 57 and 144 nodes for n = 1 to 8, and at most cubic in n."""
    if n == 1:
        nodes, weights = gauss_hermite(3)
        return nodes[:, None], weights
    if n == 2:
        angles = np.arange(3) * np.pi / 3
        return _centre_and_sphere(np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(3))
    if n == 3:
        golden = (1 + np.sqrt(5)) / 2
        icosahedron = [np.roll([0, sign, golden], k) for k in range(3) for sign in (1, -1)]
        return _centre_and_sphere(np.array(icosahedron), np.ones(6))
    return _simplex(n) if n == 7 else _axes_and_corners(n)
