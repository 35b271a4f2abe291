"""A cubature formula on Wiener space."""

import json
import os
from functools import cache, cached_property
from itertools import count
from math import factorial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cubature._core import checks, figures, files
from cubature._formulas import construct, signature

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KIND = "cubature-formula"
_VERSION = 1

# A word may be off by this much, which is what rounding leaves of a sum over thousands of paths.
_TOLERANCE = 1e-12

# A check is refused beyond this product of words, paths and pieces, which takes some minutes.
_MAX_WORK = 2e10
# It is also refused beyond so many words, since one signature would not fit in memory.
_MAX_WORDS = 2e7
# Beyond this degree even one Brownian motion has more words than that.
_MAX_DEGREE = 40

# The formula of degree 5 has some dim^3 paths of 2 dim^2 numbers each, which limits the dimension.
_MAX_DIM = 64


class Formula:
    """Weighted piecewise-linear paths on [0, 1] that stand in for Brownian motion.

    `increments` is (paths, pieces, d). `times` holds the pieces' durations, as (pieces,) or
    (paths, pieces); they are equal by default. With `degree`, a formula that falls short of it
    is refused, and told which words fail.
    """

    def __init__(
        self,
        increments: ArrayLike,
        weights: ArrayLike,
        times: ArrayLike | None = None,
        degree: int | None = None,
    ) -> None:
        self.increments = np.asarray(
            checks.number("increments", increments, max_rank=checks.ANY_RANK)
        )
        self.weights = np.asarray(checks.number("weights", weights, checks.POSITIVE, max_rank=1))
        shape = self.increments.shape
        if len(shape) != 3 or self.weights.shape != shape[:1]:
            raise ValueError(
                f"increments has shape {shape} and weights {self.weights.shape}; pass "
                "(paths, pieces, d) and (paths,)."
            )
        times = 1 / shape[1] if times is None else times
        times = checks.number("times", times, checks.NON_NEGATIVE, max_rank=2)
        if times.shape not in ((), shape[1:2], shape[:2]):
            raise ValueError(f"times has shape {times.shape}; pass {shape[1:2]} or {shape[:2]}.")
        self.times = np.broadcast_to(times, shape[:2])
        for name, total in (("weights", self.weights.sum()), ("times", self.times.sum(axis=1))):
            worst = np.ravel(total)[np.abs(total - 1).argmax()]
            if abs(worst - 1) > _TOLERANCE:
                raise ValueError(f"{name} add up to {worst}; scale them to add up to 1.")
        self.dim: int = shape[2]
        self.increments.flags.writeable = False
        self.weights.flags.writeable = False
        # The degree checked so far is kept, since a check takes seconds for a large formula.
        self._verified = 0
        if degree is not None:
            self.verify(degree)

    @classmethod
    def of_degree(cls, degree: int, dim: int, seed: int = 0) -> "Formula":
        """A formula for `dim` Brownian motions: explicit for degree 3 and 5, else by search."""
        dim = checks.whole("dim", dim, 1, _MAX_DIM)
        seed = checks.whole("seed", seed, 0)
        return _standard(odd_degree(degree), dim, seed)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Formula({len(self)} paths of {self.times.shape[1]} pieces, dim={self.dim})"

    def __hash__(self) -> int:
        return hash((self.increments.shape, self.weights.tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("increments", "weights", "times")
        )

    def _errors(self, degree: int) -> signature.Graded:
        """The mean signature of the paths, less that of Brownian motion."""
        words = signature.word_count(self.dim, degree)
        if words * self.times.size > _MAX_WORK or words > _MAX_WORDS:
            raise ValueError(
                f"degree {degree} with {self.dim} Brownian motions has {words:,} words, too many "
                f"to check on {len(self):,} paths. Check a lower degree or fewer dimensions."
            )
        errors = [-part[:, 0] for part in signature.expected(self.dim, degree)]
        block = max(1, signature.AT_ONCE // words)
        for first in range(0, len(self), block):
            some = slice(first, first + block)
            series = signature.of_paths(self.times[some], self.increments[some], degree)
            for error, part in zip(errors, series, strict=True):
                error += part @ self.weights[some]
        return errors

    def failures(self, degree: int) -> dict[tuple[int, ...], float]:
        """The words up to `degree` that miss Brownian motion's expected signature, and by what.

        Letter 0 is time, and counts twice. Differences up to 1e-12 pass.
        """
        degree = checks.whole("degree", degree, 1, _MAX_DEGREE)
        return {
            signature.word(self.dim, k, int(i)): float(error[i])
            for k, error in enumerate(self._errors(degree))
            for i in np.flatnonzero(np.abs(error) > _TOLERANCE)
        }

    def verify(self, degree: int) -> None:
        """Raise, naming the words that fail, unless the formula has this degree."""
        if checks.whole("degree", degree, 1, _MAX_DEGREE) <= self._verified:
            return
        failures = self.failures(degree)
        if failures:
            first_few = list(failures.items())[:8]
            listed = "; ".join(f"{word} is off by {error:.3g}" for word, error in first_few)
            raise ValueError(
                f"the formula does not have degree {degree}: {len(failures)} words fail (letter 0 "
                f"is time). {listed}. Correct the paths or weights, or claim a lower degree."
            )
        self._verified = degree

    @cached_property
    def degree(self) -> int:
        """The highest degree to which it matches the expected signature, as computed."""
        ends = self.increments[:, :, 0].sum(axis=1)
        for k in count(self._verified + 1):
            # The word 1...1 is a moment of the end point: cheap, and mostly the first to fail.
            gaussian = 0.0 if k % 2 else 1 / (2 ** (k // 2) * factorial(k // 2))
            if abs(self.weights @ ends**k / factorial(k) - gaussian) > _TOLERANCE:
                break
            if np.abs(self._errors(k)[-1]).max() > _TOLERANCE:
                break
        return k - 1

    def scaled(self, h: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The corners on [0, h]: times (paths, pieces + 1), and values (paths, pieces + 1, d)."""
        h = float(checks.number("h", h, checks.POSITIVE))
        times = np.pad(self.times, ((0, 0), (1, 0))).cumsum(axis=1)
        values = np.pad(self.increments, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
        return h * times, np.sqrt(h) * values

    def plot(
        self, ax: "Axes | None" = None, *, coordinate: int = 0, size: figures.Size = (7, 4.5)
    ) -> "Axes":
        """Draw one Brownian coordinate of every path; heavier paths are thicker."""
        coordinate = checks.whole("coordinate", coordinate, 0, self.dim - 1)
        ax = ax or figures.subplots(size)[1]
        shades = np.sqrt(self.weights / self.weights.max())
        for t, w, shade in zip(*self.scaled(), shades, strict=True):
            ax.plot(t, w[:, coordinate], color="navy", lw=0.4 + 2 * shade, alpha=0.2 + 0.6 * shade)
        ax.set(xlabel="time", ylabel=f"W[{coordinate}]", title=f"{len(self)} paths")
        return ax

    def to_dict(self) -> dict[str, object]:
        """What `save` writes."""
        arrays = {name: getattr(self, name).tolist() for name in ("weights", "times", "increments")}
        return {"format": _KIND, "version": _VERSION, **arrays}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the formula as JSON, in full precision."""
        files.write_atomically(path, json.dumps(self.to_dict()).encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Formula":
        """Read what `save` wrote. The degree is computed again, never read."""
        content = files.read_stored(path, _KIND, _VERSION)
        try:
            return cls(
                content.get("increments", ()), content.get("weights", ()), content.get("times")
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None


def odd_degree(degree: int) -> int:
    degree = checks.whole("degree", degree, 3, _MAX_DEGREE - 1)
    if degree % 2 == 0:
        raise ValueError(f"degree is {degree}; it must be odd: 3, 5, 7 and so on.")
    return degree


@cache
def _standard(degree: int, dim: int, seed: int) -> Formula:
    paths, weights = construct.of_degree(dim, degree, seed)
    # The explicit formulas need no check, which would be slow in many dimensions.
    return Formula(paths, weights, degree=None if degree <= 5 else degree)
