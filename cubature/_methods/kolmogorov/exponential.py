"""The exponential of the generator, by a rational function with one real pole.

With R = 1 / (1 - gamma z), exp(z) is fitted by R^2 times a polynomial in 2 R - 1. So one
factorisation serves all the stages of a step, and stiff modes die out. The fit is by least squares
on a sector around the negative axis, where a diffusion's spectrum lies. It stays under 1.1 in the
whole left half plane, and more steps bring any spectrum near zero, where it is all but exact.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

# This is gamma times the stages. The error is least near it, and flat from 0.9 to 1.6.
_POLE = 1.2

# The sector opens by this angle from the negative axis, since a drift turns the spectrum off it.
_ANGLE = 0.7

# The fit is made at these points. Those on the unit circle cover growth, as of a forward price.
_POINTS = np.concatenate(
    [
        -np.logspace(-2, 4, 150) * np.exp(1j * _ANGLE),
        np.exp(1j * np.linspace(0, np.pi, 12)),
        [2j, 3j],
    ]
)

# A step that is read at times inside it is at most so many times as long as what went before. The
# fit for such a time is poor in the stiff modes, and relies on earlier steps to have damped them.
GROWTH = 3.0

# Fewer stages would save little beside the factorisation, and more would gain only rounding.
FEWEST_STAGES = 20
MOST_STAGES = 40


def stages_for(accuracy: float) -> int:
    """A multiple of 4. Each stage gains a factor of about 2, from 3e-6 at the fewest."""
    needed = FEWEST_STAGES + np.log2(3e-6 / accuracy)
    return int(np.clip(4 * np.ceil(needed / 4), FEWEST_STAGES, MOST_STAGES))


def shift(stages: int) -> float:
    return _POLE / stages


@cache
def _solver(stages: int, inside: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights of the points, and the QR factors of the weighted basis."""
    # The slow modes carry nearly all of a value, so they count most.
    weight = 1 + 1e4 / (1 + np.abs(_POINTS) / 2) ** 5
    if inside:
        # Earlier steps have damped the stiff modes.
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
    # The fit is made exact at zero, so that no mass is lost.
    return found / found.sum()


def powers(
    solve: Callable[[np.ndarray], np.ndarray],
    u: np.ndarray,
    stages: int,
    added: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """What each stage has solved for, and the terms R^2 (2 R - 1)^k u that the fit combines.

    `added[k]` joins the right side of stage k, as the change of L does in a derivative.
    """
    solved = np.empty((stages, *u.shape))
    terms = np.empty((stages, *u.shape))
    for k in range(stages):
        solved[k] = solve(u if added is None else u + added[k])
        u = terms[k] = solved[k] if k < 2 else 2 * solved[k] - u
    return solved, terms[1:]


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
