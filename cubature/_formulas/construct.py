"""Paths and weights of a given degree. Pieces take equal times."""

from functools import cache
from math import factorial

import numpy as np

from cubature._formulas import gaussian, signature

SEARCHED = {(1, 7), (1, 9), (1, 11), (2, 7)}  # (dim, degree) that the plain search reaches


@cache
def template(dim: int, degree: int) -> np.ndarray:
    """Shares (pieces, dim) of a normal vector, which make a path of degree 3 or 5.

    For degree 5 and dim > 1, a fair coin must reverse the order of the pieces. The axes then
    move one after another, which matches the words without time. Each overshoots so that
    phi (1 - phi) integrates to zero, where phi is its share so far, which matches the rest.
    """
    if degree == 3:
        return np.ones((1, dim))
    if dim == 1:
        outer = (4 - np.sqrt(22)) / 6
        return np.array([[outer], [1 - 2 * outer], [outer]])
    return np.kron(np.eye(dim), [[(1 + np.sqrt(2)) / 2], [(1 - np.sqrt(2)) / 2]])


def from_template(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = gaussian.degree_three(dim) if degree == 3 else gaussian.degree_five(dim)
    paths = nodes[:, None] * template(dim, degree)
    if degree == 3 or dim == 1:
        return paths, weights
    moving = nodes.any(axis=1)
    weights = np.where(moving, weights / 2, weights)
    return np.vstack([paths, paths[moving, ::-1]]), np.append(weights, weights[moving])


def by_search(dim: int, degree: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Weigh random paths, in +- pairs, by non-negative least squares on the even words.

    Its paths have half as many pieces as those found by symmetry, so they are quicker to follow.
    """
    from scipy.optimize import nnls

    even = range(0, degree, 2)
    words = sum(signature.word_count(dim, k) for k in even)
    scale = np.concatenate([np.full(signature.word_count(dim, k), factorial(k // 2)) for k in even])
    target = np.vstack(signature.expected(dim, degree - 1)[::2])[:, 0] * scale
    rng = np.random.default_rng(seed)
    for attempt in range(5):
        pieces, pool = degree // 2 + 1 + attempt, (600 + 10 * words) * (1 + attempt)
        paths = rng.standard_normal((pool, pieces, dim)) / np.sqrt(pieces)
        paths *= rng.uniform(0.4, 2.0, (pool, 1, 1))
        times = np.full((pool, pieces), 1 / pieces)
        matrix = np.vstack(signature.of_paths(times, paths, degree - 1)[::2]) * scale[:, None]
        weights = nnls(matrix, target, maxiter=50 * pool)[0]
        used = weights > 1e-15
        if np.abs(matrix[:, used] @ weights[used] - target).max() < 1e-13:
            return np.vstack([paths[used], -paths[used]]), np.tile(weights[used] / 2, 2)
    raise ValueError(
        f"no formula of degree {degree} with {dim} Brownian motions was found from seed {seed}. "
        "Try another seed or a lower degree."
    )
