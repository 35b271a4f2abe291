"""Where a model's paths go, so that a lattice can be laid over them.

A survey gives each coordinate an extent that holds all paths within so many standard deviations.
Surveys run on the host in NumPy, which spares the compiler, unless the parameters are traced.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import product
from statistics import NormalDist
from types import ModuleType, SimpleNamespace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cubature._core.tracing import frozen
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._models.parameters import Parameters
from cubature._models.piecewise import durations

# The width of an axis in standard deviations. Nodes are about evenly spaced within it, and their
# spacing grows in proportion to the distance beyond. Twice this width has ten times the error.
WIDTH = 0.7

# Beyond this many standard deviations the mass is under rounding.
FARTHEST = 8.5

# A spot's axis may stop this many deviations short, since it assumes the worst volatility.
SHORT = 1.0

# A volatility's axis goes further by this share of it, so it has a length even if nothing moves.
MARGIN = 0.1

# Mean reversion by less than this over the maturity is as good as none, and avoids 0 / 0.
_NO_REVERSION = 1e-8


class Extent(NamedTuple):
    """Where an axis lies. Its nodes are evenly spaced in asinh((y - centre) / width).

    Values are even functions about `mirrored` of its ends: none, the low one, or both.
    """

    centre: Scalar
    width: Scalar
    low: Scalar
    high: Scalar
    mirrored: Scalar = 0


class SamplePaths(NamedTuple):
    """A path's states are NaN or infinite once it has blown up."""

    times: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "times n paths"]


class Pilot(Protocol):
    """A pilot run of plain paths, in fine steps and in half as many. None if it failed."""

    @property
    def fine(self) -> SamplePaths | None: ...

    @property
    def coarse(self) -> SamplePaths | None: ...


class Survey(ABC):
    """It keeps its `numbers` as the attributes of `p`, and computes with the module `xp`.

    No derivative passes through a survey, so nodes stay where they are when a parameter moves.
    """

    # The numbers that fix the lattice's coordinates. Each model has its own kind, for its factors.
    frame: PyTree = None
    # Some noise moves two coordinates, each by amounts that depend on both.
    tangled = False
    # No axis need reach more deviations than this.
    farthest = FARTHEST

    def __init__(self, **numbers: Scalar | dict[str, Numbers]) -> None:
        known = frozen(numbers)
        self.xp: ModuleType = jnp if known is None else np
        self.p = SimpleNamespace(**(known or jax.lax.stop_gradient(numbers)))
        self._tables: dict[tuple[float, ...], Numbers] = {}

    @abstractmethod
    def extents(self, reach: Sequence[float]) -> list[Extent]:
        """Axes, in the factors' coordinates, that hold all paths within so many deviations."""

    def escaping(self, reach: Sequence[float]) -> float:
        """The share of the paths that get to the edge of those axes."""
        return NormalDist().cdf(-reach[0])

    def table(self, reach: tuple[float, ...]) -> Numbers:
        """The `extents`, as rows."""
        if reach not in self._tables:
            self._tables[reach] = self.xp.array(self.extents(reach), dtype=float)
        return self._tables[reach]

    def _memory(self, rate: Scalar) -> Scalar:
        """(1 - exp(-rate T)) / rate: how long a mean-reverting process remembers its noise."""
        x = self.xp.maximum(rate * self.p.t, _NO_REVERSION)
        return -self.xp.expm1(-x) / x * self.p.t


def shortened(reach: float) -> float:
    """The reach of a spot whose volatility is random."""
    return max(reach - SHORT, reach / 2)


class _Hull(Survey):
    """For parameters that change with time: axes that also hold the paths of every extreme case.

    `pieces` has their values on each piece, and `durations` the time that each piece lasts. One
    survey of the given `kind` takes all cases as arrays. The first has each parameter at its mean,
    and the others have each at its least or its greatest.
    """

    def __init__(
        self,
        kind: Callable[..., Survey],
        numbers: dict[str, Scalar],
        pieces: dict[str, Numbers],
        durations: Numbers,
    ) -> None:
        super().__init__(**numbers, durations=durations, pieces=pieces)
        xp = self.xp
        shares = self.p.durations / self.p.t
        corners = np.array(list(product((False, True), repeat=len(pieces))))
        by_case = {name: getattr(self.p, name) for name in numbers}
        for (name, values), is_greatest in zip(self.p.pieces.items(), corners.T, strict=True):
            # A piece that begins after the maturity does not count.
            in_use = xp.where(shares > 0, values, values[0])
            extremes = xp.where(is_greatest, in_use.max(), in_use.min())
            by_case[name] = xp.append(shares @ values, extremes)
        self._cases = kind(**by_case)
        self._count = 1 + len(corners)
        if self._cases.frame is not None:
            self.frame = xp.any(self._cases.frame)

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        """Nodes crowd as for the mean parameters, unless only other cases reach the boundary."""
        xp = self.xp
        extents = []
        for extent in self._cases.extents(reach):
            centre, width, low, high, mirrored = (
                xp.broadcast_to(part, self._count) for part in extent
            )
            lead = xp.argmax(mirrored)
            extents.append(Extent(centre[lead], width[lead], low.min(), high.max(), mirrored[lead]))
        return extents


def over_pieces(
    kind: Callable[..., Survey],
    numbers: Callable[[Parameters], dict[str, Scalar]],
    p: Parameters,
    maturity: Scalar,
) -> Survey:
    """A survey that is written for constant `numbers`, for parameters that may change."""
    at_start = {**numbers(p.at(0.0)), "t": maturity}
    starts = p.piece_starts()
    if len(starts) == 1:
        return kind(**at_start)
    pieces = {
        name: values
        for name, values in numbers(p.at(starts)).items()
        if isinstance(values, np.ndarray | jax.Array) and values.ndim > 0
    }
    if not pieces:
        return kind(**at_start)
    return _Hull(kind, at_start, pieces, durations(starts, maturity))
