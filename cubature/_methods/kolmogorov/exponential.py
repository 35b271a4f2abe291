"""The exponential of the generator, by a rational function with one real pole.

With R = 1 / (1 - gamma z), exp(z) is fitted by R^2 times a polynomial in 2 R - 1. So one
factorisation serves all the stages of a step, and stiff modes die out. The fit is by least squares
on a sector around the negative axis, where a diffusion's spectrum lies. It stays under 1.1 in the
whole left half plane, and more steps bring any spectrum near zero, where it is all but exact.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache

import numpy as np

_POLE = 1.2  # gamma times the stages; the error is least near this, and flat from 0.9 to 1.6
_ANGLE = 0.7  # of the sector, from the negative axis
# The unit circle covers growth, as that of a forward price.
_POINTS = np.concatenate(
    [
        -np.logspace(-2, 4, 150) * np.exp(1j * _ANGLE),
        np.exp(1j * np.linspace(0, np.pi, 12)),
        [2j, 3j],
    ]
)
GROWTH = 3.0  # a step that is read at times inside it is at most so many times what went before


def stages_for(accuracy: float) -> int:
    """Each stage gains a factor of about 2, from 3e-6 at 20 stages, and 40 reach rounding."""
    return int(np.clip(4 * np.ceil((20 + np.log2(3e-6 / accuracy)) / 4), 20, 40))


def shift(stages: int) -> float:
    return _POLE / stages


@cache
def _solver(stages: int, inside: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weight = 1 + 1e4 / (1 + np.abs(_POINTS) / 2) ** 5
    if inside:  # earlier steps have damped the stiff modes
        weight *= np.maximum(np.exp(_POINTS.real / GROWTH), 1e-7)
    pole = 1 / (1 - shift(stages) * _POINTS)
    basis = np.vander(2 * pole - 1, stages - 1, increasing=True) * (weight * pole**2)[:, None]
    return weight, *np.linalg.qr(np.vstack([basis.real, basis.imag]))


@lru_cache(maxsize=256)
def fitted(stages: int, share: float = 1.0) -> np.ndarray:
    """The coefficients for exp(share z)."""
    weight, q, r = _solver(stages, share < 1)
    wanted = weight * np.exp(share * _POINTS)
    found = np.linalg.solve(r, np.concatenate([wanted.real, wanted.imag]) @ q)
    return found / found.sum()  # so that no mass is lost


def powers(
    solve: Callable[[np.ndarray], np.ndarray], u: np.ndarray, stages: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each stage, what was solved for and what the fit combines. It leaves out the first."""
    for k in range(stages):
        solved = solve(u)
        u = solved if k < 2 else 2 * solved - u
        yield solved, u


def reversed_stages(solve: Callable[[np.ndarray], np.ndarray], given: np.ndarray) -> np.ndarray:
    """The adjoint of `powers`, with the transposed `solve`. given[k] belongs to coefficient k.

    If L changes by dL, the result changes by the sum over k of found[k] . shift dL solved[k].
    """
    found = np.empty((len(given) + 1, *given.shape[1:]))
    back = 0.0
    for k in range(len(given), 1, -1):
        both = given[k - 1] + back
        found[k] = solve(2 * both)
        back = found[k] - both
    found[1] = solve(given[0] + back)
    found[0] = solve(found[1])
    return found
