"""Formulas of high degree, from the symmetries of Brownian motion.

Flipping an axis, permuting the axes and reversing time leave the expected signature unchanged. So
a formula with these symmetries has one condition per class of words, which few paths can meet.
Their orbits are many, and are then recombined.
"""

from itertools import permutations, product

import numpy as np
from jaxtyping import Float

from cubature._formulas import signature

_MAX_WORDS = 6000  # of even degree; with more, checking the formula takes many minutes
_MAX_CLASSES = 600  # with more, the least-squares problem does
_POOL = 16, 1400  # random paths to choose from: per class of words, and besides
_SIZES = 0.6, 1.9  # of those paths against Brownian ones; high moments need large paths
_RANK = 1e-11  # of the largest singular value, under which a condition depends on the others
_RESIDUAL = 1e-14  # well under the 1e-12 that the finished formula is checked to
_BLOCK = 2**18  # numbers in the signatures that are made at once

Paths = Float[np.ndarray, "paths pieces dim"]
Word = tuple[int, ...]


def _signatures(paths: Paths, degree: int, rows: np.ndarray) -> Float[np.ndarray, "words paths"]:
    """Some `rows` among the words of even degree."""
    size = max(_BLOCK // signature.word_count(paths.shape[2], degree), 1)
    parts = []
    for some in np.split(paths, range(size, len(paths), size)):
        times = np.full(some.shape[:2], 1 / some.shape[1])
        parts.append(np.vstack(signature.of_paths(times, some, degree)[::2])[rows])
    return np.hstack(parts)


def _class_of(word: Word) -> Word:
    """The least word that renaming the Brownian letters, and reading backwards, can make of it."""

    def renamed(word: Word) -> Word:
        names = {0: 0}
        return tuple(names.setdefault(letter, len(names)) for letter in word)

    return min(renamed(word), renamed(word[::-1]))


def _weigh(conditions: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Non-negative weights that meet the conditions, which are first made orthonormal."""
    from scipy.optimize import nnls

    by_row = np.linalg.norm(conditions, axis=1)
    by_column = np.linalg.norm(conditions / by_row[:, None], axis=0)
    left, singular, right = np.linalg.svd(conditions / by_row[:, None] / by_column, False)
    rank = int((singular > _RANK * singular[0]).sum())
    whitened = left[:, :rank].T @ (target / by_row) / singular[:rank]
    weights = nnls(right[:rank], whitened, maxiter=50 * len(by_column))[0] / by_column
    return weights if np.abs(conditions @ weights - target).max() < _RESIDUAL else None


def _null_space(conditions: Float[np.ndarray, "words paths"]) -> Float[np.ndarray, "k paths"]:
    """The changes of weights, relative to each, that no condition sees."""
    norms = np.linalg.norm(conditions, axis=1, keepdims=True)
    _, singular, right = np.linalg.svd(conditions / np.where(norms > 0, norms, 1))
    return right[int((singular > _RESIDUAL * singular[0]).sum()) :]


def _eliminate(null: Float[np.ndarray, "k paths"]) -> np.ndarray:
    """Carathéodory's reduction: factors on the weights, of which each null vector zeroes one."""
    # Symmetric vectors would zero several at once, which leaves no safe pivot. So mix them.
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((len(null),) * 2))[0]
    factors, null = np.ones(null.shape[1]), mixing @ null
    for k, vector in enumerate(null):
        # The shorter of the two ways along the vector, so that no weight more than doubles.
        leaving = np.argmax(np.abs(vector) / np.where(factors > 0, factors, np.inf))
        vector = vector / vector[leaving]
        factors = np.maximum(factors - factors[leaving] * vector, 0)
        null[k + 1 :] -= np.outer(null[k + 1 :, leaving], vector)
    return factors


def _recombined(
    paths: Paths, weights: np.ndarray, degree: int, odd: np.ndarray
) -> tuple[Paths, np.ndarray]:
    """Few paths with the mean signature of these paths' orbits, in pairs of opposite sign.

    `odd` says which letters each word has an odd number of. A flip changes the sign of just those
    words, so the conditions fall into a small block for each pattern of odd letters.
    """
    dim, top = paths.shape[2], np.arange(len(odd))[-signature.word_count(paths.shape[2], degree) :]
    # Time ends at 1, so the words of the top degree determine all the lower ones.
    patterns, block = np.unique(odd[top], axis=0, return_inverse=True)
    images = [paths[:, ::way][:, :, order] for way in (1, -1) for order in permutations(range(dim))]
    paths, weights = np.concatenate(images), np.tile(weights, len(images)) / len(images)
    factors = _eliminate(_null_space(_signatures(paths, degree, top[block == 0]) * weights))
    paths, weights = paths[factors > 0], (weights * factors)[factors > 0]

    flips = np.array([(1, *signs) for signs in product((1, -1), repeat=dim - 1)])
    conditions = _signatures(paths, degree, top) * weights
    null = [
        np.kron(np.prod(flips**pattern, axis=1), _null_space(conditions[block == b]))
        for b, pattern in enumerate(patterns)
    ]
    weights = np.tile(weights, len(flips)) * _eliminate(np.vstack(null)) / len(flips)
    paths = np.concatenate([paths * flip for flip in flips])[weights > 0]
    return np.concatenate([paths, -paths]), np.tile(weights[weights > 0] / 2, 2)


def by_symmetry(dim: int, degree: int, seed: int) -> tuple[Paths, np.ndarray]:
    """Pairs of opposite paths meet every word of odd degree, so only the even ones are matched."""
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
    even = np.flatnonzero(~odd.any(axis=1))
    classes: dict[Word, int] = {}
    member = [classes.setdefault(_class_of(words[i]), len(classes)) for i in even]
    if len(classes) > _MAX_CLASSES:
        raise refusal
    mean = (np.arange(len(classes))[:, None] == member) / np.bincount(member)[:, None]
    target = mean @ np.vstack(signature.expected(dim, degree - 1)[::2])[even, 0]
    rng = np.random.default_rng(seed)
    for attempt in range(1, 4):
        pool, pieces = attempt * (_POOL[0] * len(classes) + _POOL[1]), degree + attempt
        paths = rng.standard_normal((pool, pieces, dim)) / np.sqrt(pieces)
        paths *= rng.uniform(*_SIZES, (pool, 1, 1))
        weights = _weigh(mean @ _signatures(paths, degree - 1, even), target)
        if weights is not None:
            return _recombined(paths[weights > 0], weights[weights > 0], degree - 1, odd)
    raise ValueError(
        f"no formula of degree {degree} with {dim} Brownian motions was found from seed {seed}. "
        "Try another seed or a lower degree."
    )
