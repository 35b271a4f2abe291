"""The lattice of one problem: its axes, and the way between its nodes and the model's states."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.special import root
from cubature._core.types import Scalar
from cubature._methods.problem import Problem
from cubature._models.factors import WIDTH, Point, Span
from cubature._models.geometry import soft_log
from trees import Mesh

Place: TypeAlias = tuple[Array, Array]  # a cell of the mesh, and an offset in it

_FAR_END = Mesh.extrapolating(3)  # higher degrees amplify errors where paths leave the lattice
_READ = 10  # nodes that the value at the start is read from; two more than a stencil, for gamma
_AVERAGED = 0.6  # about 1 / sqrt(3): a time average goes that much less far than its integrand
_LEAST_WIDTH = 1e-9  # of an average that stands still, relative to its size


def reach(count: Scalar) -> Array:
    """Standard deviations that an axis of so many nodes covers.

    The mass beyond falls about as the interpolation error does, so more nodes reduce both.
    """
    return jnp.clip(1.3 * jnp.log2(count) - 1, 3.0, 8.5)


class Axis(NamedTuple):
    span: Span
    first: Array  # in the stretched coordinate
    spacing: Array
    count: Array

    @classmethod
    def over(cls, span: Span, count: Array) -> "Axis":
        span = Span(*jax.lax.stop_gradient(span[:4]), *span[4:])
        first, last = (
            jnp.arcsinh((end - span.centre) / span.width) for end in (span.low, span.high)
        )
        return cls(span, first, (last - first) / (count - 1), count)

    def at(self, position: Array) -> Array:
        """The coordinate at a position among the nodes."""
        span, grown = (
            self.span,
            jnp.exp(self.first + self.spacing * jnp.minimum(position, self.count - 1)),
        )
        y = jnp.where(position == 0, span.low, span.centre + span.width * (grown - 1 / grown) / 2)
        return y**2 if span.rooted else y

    def position(self, y: Array) -> Array:
        span = self.span
        # Further out, the square under the root would overflow.
        offset = jnp.clip(
            ((root(y) if span.rooted else y) - span.centre) / span.width, -1e100, 1e100
        )
        return (soft_log(offset, 1.0) - self.first) / self.spacing

    def read(self, y: Array, capacity: int) -> Float[Array, " nodes"]:
        """Interpolation weights for one point, with derivatives as smooth as the values."""
        position, place = self.position(y), np.arange(capacity)
        first = jnp.clip(
            jnp.round(jax.lax.stop_gradient(position) - (_READ - 1) / 2), 0, self.count - _READ
        )
        nodes = first + np.arange(_READ)
        if self.span.rooted:  # near zero, the root itself has no derivative
            near = self.span.mirrored & (first == 0)
            square = self.span.width**2
            nodes = jnp.where(near, self.at(nodes) / (self.at(nodes) + 4 * square), nodes)
            position = jnp.where(near, y / (y + 4 * square), position)
        own = np.eye(_READ, dtype=bool)
        ratios = (position - nodes)[None] / (nodes[:, None] - nodes[None] + own)
        weights = reduce(jnp.multiply, jnp.where(own, 1.0, ratios).T)
        return (place[:, None] == first + np.arange(_READ)[None]) @ weights


class Space:
    """Coordinates are the model's, and then forecasts m = a + rest g(x) of the time averages.

    Here `rest` is the weight that the integrand g has still to get, so a kink in the average stays
    where it is. Arrays hold the model's coordinates in reverse, so the spot's axis is contiguous.
    """

    def __init__(self, problem: Problem, capacity: tuple[int, ...], counts: Array) -> None:
        self.problem, self.capacity = problem, capacity
        self.factors = problem.model.factors(problem.maturity)
        self.states = n = len(problem.model.names)
        self.order = [*range(n)][::-1] + [*range(n, len(capacity))]  # its own inverse
        reaches = list(reach(counts))
        spans = self._average_spans(reaches[n:])
        spans = self.factors.spans(reaches[:n]) + spans
        self.axes = [Axis.over(span, count) for span, count in zip(spans, counts, strict=True)]
        ends = [(jnp.where(spans[i].mirrored, Mesh.MIRROR, _FAR_END), _FAR_END) for i in self.order]
        self.mesh = Mesh([counts[i] for i in self.order], ends)
        self.shape = tuple(capacity[i] for i in self.order)
        self.nodes = [
            self.along(i, axis.at(jnp.arange(capacity[i]))) for i, axis in enumerate(self.axes)
        ]

    def along(self, i: int, values: Array) -> Array:
        """Values along one coordinate, shaped (1, *lattice)."""
        return values.reshape(1, *(-1 if j == i else 1 for j in self.order))

    def integrand(self, y: Point, t: Scalar) -> list[Array]:
        claim, x = self.problem.claim, self.factors.natural(y[: self.states], t)
        stacked = jnp.stack(jnp.broadcast_arrays(*(x[:1] if claim.averages_spot else x)))
        return list(
            claim.integrand(stacked.reshape(len(stacked), -1)).reshape(-1, *stacked.shape[1:])
        )

    def start(self) -> list[Array]:
        y = list(self.factors.start(list(self.problem.model.start())))
        return y + (self.integrand(y, 0.0) if self.problem.claim.averages else [])

    def read(self) -> Array:
        """The weights on the nodes that give the value at the start."""
        parts = zip(self.axes, self.start(), self.capacity, strict=True)
        return reduce(
            jnp.multiply, (self.along(i, a.read(y, n))[0] for i, (a, y, n) in enumerate(parts))
        )

    def places(self, to: Sequence[Array | None]) -> list[Place | None]:
        return [
            None if (y := to[i]) is None else self.mesh.place(k, self.axes[i].position(y))
            for k, i in enumerate(self.order)
        ]

    def _average_spans(self, reaches: list[Array]) -> list[Span]:
        if not reaches:
            return []
        n, maturity = self.states, self.problem.maturity
        start = self.start()[:n]

        def values(reach: Scalar) -> Array:
            """The integrands on the corners, edges and centre of a box, early, midway and late."""
            spans = self.factors.spans([jnp.asarray(reach)] * n)
            ends = ((s.low**2, s.high**2) if s.rooted else (s.low, s.high) for s in spans)
            box = jnp.meshgrid(
                *(jnp.array([low, y, high]) for (low, high), y in zip(ends, start, strict=True))
            )
            return jax.vmap(
                lambda t: jnp.stack(self.integrand(box, t)).reshape(len(reaches), -1), 0, 1
            )(maturity * np.array([0.0, 0.5, 1.0]))

        near, far, spans = values(_AVERAGED)[:, 1], values(_AVERAGED * reaches[0] + 1), []
        for usual, seen in zip(near, far, strict=True):
            centre, finite = usual[len(usual) // 2], jnp.isfinite(seen)
            least = _LEAST_WIDTH * jnp.where(centre == 0, 1.0, jnp.abs(centre))
            down, up = (
                jnp.where(finite, s * (seen - centre), 0).max() + 8 * least for s in (-1, 1)
            )
            # A skewed average is densest on its shorter side.
            sides = jnp.array([centre - usual.min(), usual.max() - centre])
            width = WIDTH * jnp.maximum(
                jnp.sqrt(sides.prod()), jnp.minimum(sides.max() / 8, sides.min() + least) + least
            )
            width = jnp.where(sides.min() > least, width, WIDTH * (sides.max() + (down + up) / 64))
            # Nodes that no path reaches still lie in stencils, and their children go further.
            spans.append(Span(centre, width, centre - 1.5 * down, centre + 1.5 * up))
        return spans
