"""Paths and weights of a given degree, whose pieces take equal times.

Degrees 3 and 5 are explicit: a template of a path is filled with the nodes of a Gaussian rule.
Higher degrees are searched for, by weighing random paths so that their mean signature is that of
Brownian motion. Small cases are within reach of a plain search. For the others, note that flipping
an axis, permuting the axes and reversing time leave the expected signature unchanged. So a formula
with these symmetries has one condition per class of words, which few paths can meet. Their orbits
are many, and are then recombined.

Both searches return paths in pairs of opposite sign. Those meet every word of odd degree, so only
the even ones are matched.
"""

from functools import cache
from itertools import permutations, product
from math import factorial

import numpy as np
from jaxtyping import Float

from cubature._formulas import gaussian, signature

Paths = Float[np.ndarray, "paths pieces dim"]
Weights = Float[np.ndarray, " paths"]
Word = tuple[int, ...]

# The plain search reaches these pairs of a dimension and a degree.
_PLAINLY_SEARCHED = {(1, 7), (1, 9), (1, 11), (2, 7)}

# With more words of even degree than this, checking the formula takes many minutes.
_MAX_WORDS = 6000
# With more classes of words than this, the least-squares problem takes as long.
_MAX_CLASSES = 600

# A condition depends on the others where a singular value is under this share of the largest.
_DEPENDENT = 1e-11
# The conditions are met to these bounds, which leave room under the 1e-12 that the finished
# formula is checked to. That for symmetric paths is tighter, since they are recombined afterwards.
_PLAIN_RESIDUAL = 1e-13
_SYMMETRIC_RESIDUAL = 1e-14
# A smaller weight than this is what rounding leaves of zero.
_LEAST_WEIGHT = 1e-15


def of_degree(dim: int, degree: int, seed: int) -> tuple[Paths, Weights]:
    if degree <= 5:
        return _from_template(dim, degree)
    search = _by_plain_search if (dim, degree) in _PLAINLY_SEARCHED else _by_symmetry
    found = search(dim, degree, np.random.default_rng(seed))
    if found is None:
        raise ValueError(
            f"no formula of degree {degree} with {dim} Brownian motions was found from seed "
            f"{seed}. Try another seed or a lower degree."
        )
    paths, weights = found
    return np.concatenate([paths, -paths]), np.tile(weights / 2, 2)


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


def _from_template(dim: int, degree: int) -> tuple[Paths, Weights]:
    nodes, weights = gaussian.degree_three(dim) if degree == 3 else gaussian.degree_five(dim)
    paths = nodes[:, None] * template(dim, degree)
    if degree == 3 or dim == 1:
        return paths, weights
    # The coin splits every path in two, but for the one that stands still.
    moving = nodes.any(axis=1)
    weights = np.where(moving, weights / 2, weights)
    return np.vstack([paths, paths[moving, ::-1]]), np.append(weights, weights[moving])


def _random_paths(
    rng: np.random.Generator, count: int, pieces: int, dim: int, sizes: tuple[float, float]
) -> Paths:
    """Brownian paths, each scaled by a factor between the `sizes`. High moments need large ones."""
    paths = rng.standard_normal((count, pieces, dim)) / np.sqrt(pieces)
    return paths * rng.uniform(*sizes, (count, 1, 1))


def _even_words(paths: Paths, degree: int) -> Float[np.ndarray, "words paths"]:
    """The paths' signatures at the words of even degree, up to this one."""
    times = np.full(paths.shape[:2], 1 / paths.shape[1])
    return np.vstack(signature.of_paths(times, paths, degree)[::2])


def _expected_even_words(dim: int, degree: int) -> Float[np.ndarray, " words"]:
    return np.vstack(signature.expected(dim, degree)[::2])[:, 0]


def _non_negative_fit(conditions: np.ndarray, target: np.ndarray) -> Weights:
    from scipy.optimize import nnls

    return nnls(conditions, target, maxiter=50 * conditions.shape[1])[0]


def _by_plain_search(
    dim: int, degree: int, rng: np.random.Generator
) -> tuple[Paths, Weights] | None:
    """Its paths have half as many pieces as those found by symmetry, and are quicker to follow."""
    # A word of degree 2k has an expectation of about 1 / k!, so this brings all to one size.
    scale = np.concatenate(
        [np.full(signature.word_count(dim, k), factorial(k // 2)) for k in range(0, degree, 2)]
    )
    target = _expected_even_words(dim, degree - 1) * scale
    # Each attempt takes one more piece, and more paths to choose from.
    for attempt in range(1, 6):
        count = attempt * (10 * len(target) + 600)
        paths = _random_paths(rng, count, degree // 2 + attempt, dim, sizes=(0.4, 2.0))
        conditions = _even_words(paths, degree - 1) * scale[:, None]
        weights = _non_negative_fit(conditions, target)
        used = weights > _LEAST_WEIGHT
        if np.abs(conditions[:, used] @ weights[used] - target).max() < _PLAIN_RESIDUAL:
            return paths[used], weights[used]
    return None


def _by_symmetry(dim: int, degree: int, rng: np.random.Generator) -> tuple[Paths, Weights] | None:
    counts = {k: signature.word_count(dim, k) for k in range(0, degree, 2)}
    refusal = ValueError(
        f"degree {degree} with {dim} Brownian motions has {sum(counts.values()):,} conditions, "
        "which is too many. The search reaches degree 15 for one, 9 for two, and 7 for three and "
        "four; degrees 3 and 5 have no limit."
    )
    if sum(counts.values()) > _MAX_WORDS:
        raise refusal
    words = [signature.word(dim, k, i) for k, count in counts.items() for i in range(count)]
    odd = np.array([[word.count(letter) % 2 for letter in range(1, dim + 1)] for word in words])

    # Flipping axes already cancels every word that has some letter an odd number of times.
    remaining = np.flatnonzero(~odd.any(axis=1))
    classes: dict[Word, int] = {}
    class_numbers = [classes.setdefault(_class_of(words[i]), len(classes)) for i in remaining]
    if len(classes) > _MAX_CLASSES:
        raise refusal
    is_member = np.arange(len(classes))[:, None] == class_numbers
    class_means = np.where(is_member, 1 / np.bincount(class_numbers)[:, None], 0.0)
    target = class_means @ _expected_even_words(dim, degree - 1)[remaining]

    # Each attempt takes one more piece, and more paths to choose from.
    for attempt in range(1, 4):
        count = attempt * (16 * len(classes) + 1400)
        paths = _random_paths(rng, count, degree + attempt, dim, sizes=(0.6, 1.9))
        weights = _weights_meeting(class_means @ _some_words(paths, degree - 1, remaining), target)
        if weights is not None:
            used = weights > 0
            return _recombined(paths[used], weights[used], degree - 1, odd)
    return None


def _some_words(paths: Paths, degree: int, rows: np.ndarray) -> Float[np.ndarray, "words paths"]:
    """These `rows` of `_even_words`, for more paths than whole signatures fit in memory for."""
    size = max(signature.AT_ONCE // signature.word_count(paths.shape[2], degree), 1)
    blocks = np.split(paths, range(size, len(paths), size))
    return np.hstack([_even_words(block, degree)[rows] for block in blocks])


def _class_of(word: Word) -> Word:
    """The least word that renaming the Brownian letters, and reading backwards, can make of it."""

    def renamed(word: Word) -> Word:
        names = {0: 0}
        return tuple(names.setdefault(letter, len(names)) for letter in word)

    return min(renamed(word), renamed(word[::-1]))


def _weights_meeting(conditions: np.ndarray, target: np.ndarray) -> Weights | None:
    """Non-negative weights that meet the conditions, which are first made orthonormal."""
    row_norms = np.linalg.norm(conditions, axis=1)
    column_norms = np.linalg.norm(conditions / row_norms[:, None], axis=0)
    balanced = conditions / row_norms[:, None] / column_norms
    left, singular, right = np.linalg.svd(balanced, full_matrices=False)
    rank = np.count_nonzero(singular > _DEPENDENT * singular[0])
    whitened = left[:, :rank].T @ (target / row_norms) / singular[:rank]
    weights = _non_negative_fit(right[:rank], whitened) / column_norms
    return weights if np.abs(conditions @ weights - target).max() < _SYMMETRIC_RESIDUAL else None


def _null_space(conditions: Float[np.ndarray, "words paths"]) -> Float[np.ndarray, "k paths"]:
    """The changes of weights, relative to each, that no condition sees."""
    norms = np.linalg.norm(conditions, axis=1, keepdims=True)
    _, singular, right = np.linalg.svd(conditions / np.where(norms > 0, norms, 1))
    rank = np.count_nonzero(singular > _SYMMETRIC_RESIDUAL * singular[0])
    return right[rank:]


def _eliminate(null: Float[np.ndarray, "k paths"]) -> np.ndarray:
    """Carathéodory's reduction: factors on the weights, of which each null vector zeroes one."""
    # Symmetric vectors would zero several at once, which leaves no safe pivot. So they are mixed.
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((len(null), len(null))))[0]
    null = mixing @ null
    factors = np.ones(null.shape[1])
    for k, vector in enumerate(null):
        # This is the shorter of the two ways along the vector, so no weight more than doubles.
        leaving = np.argmax(np.abs(vector) / np.where(factors > 0, factors, np.inf))
        vector = vector / vector[leaving]
        factors = np.maximum(factors - factors[leaving] * vector, 0)
        null[k + 1 :] -= np.outer(null[k + 1 :, leaving], vector)
    return factors


def _recombined(
    paths: Paths, weights: Weights, degree: int, odd: np.ndarray
) -> tuple[Paths, Weights]:
    """Few paths with the mean signature of these paths' orbits, at the words of even degree.

    `odd` says which letters each word has an odd number of. A flip changes the sign of just those
    words, so the conditions fall into a small block for each pattern of odd letters.
    """
    dim = paths.shape[2]
    # Time ends at 1, so the words of the top degree determine all the lower ones.
    top = np.arange(len(odd))[-signature.word_count(dim, degree) :]
    patterns, block_of = np.unique(odd[top], axis=0, return_inverse=True)

    # First come the images in which time is reversed and the axes are permuted. Only the block
    # with no odd letter must be kept, since the flips will cancel the others.
    images = [
        paths[:, ::direction][:, :, order]
        for direction in (1, -1)
        for order in permutations(range(dim))
    ]
    paths = np.concatenate(images)
    weights = np.tile(weights, len(images)) / len(images)
    factors = _eliminate(_null_space(_some_words(paths, degree, top[block_of == 0]) * weights))
    paths = paths[factors > 0]
    weights = (weights * factors)[factors > 0]

    # Then come the flips. The first axis is left alone, since each path gets its opposite later.
    flips = np.array([(1, *signs) for signs in product((1, -1), repeat=dim - 1)])
    conditions = _some_words(paths, degree, top) * weights
    null = [
        np.kron(np.prod(flips**pattern, axis=1), _null_space(conditions[block_of == block]))
        for block, pattern in enumerate(patterns)
    ]
    weights = np.tile(weights, len(flips)) * _eliminate(np.vstack(null)) / len(flips)
    paths = np.concatenate([paths * flip for flip in flips])
    return paths[weights > 0], weights[weights > 0]
