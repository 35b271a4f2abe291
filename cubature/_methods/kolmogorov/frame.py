"""The first axis between walls.

Walls that move in time carry the whole axis along, by an affine map, so that on the mesh they stand
still. The mesh is the axis as it is at the maturity, where the payoff is read. A wall that only a
derivative moves takes just the nearest nodes along, so that the start and the kinks stay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar
from cubature._methods.kolmogorov.method import Unserved
from cubature._problem.walls import Walls

_SHUT = 1e-6  # of their first distance; walls that meet stay this far apart, which no path survives
_TIMES = np.linspace(0, 1, 257)  # shares of the maturity at which moving walls are examined


class Frame(NamedTuple):
    reference: Scalar = 0.0  # the time at which the mesh is the axis itself
    pull: Scalar = 0.0  # with one wall, 1 over its distance from a bound that must stay
    delay: Scalar = 0.0  # of all times, for a derivative by them

    @classmethod
    def of(cls, walls: Walls | None, bounds: np.ndarray, maturity: float) -> "Frame":
        if not (walls and walls.move and walls.active):
            return cls()
        levels = np.array(
            jax.vmap(lambda t: [s.level for s in walls.at(t).sides])(maturity * _TIMES)
        )
        widths = levels[-1] - levels[0]
        apart = np.minimum.accumulate(widths) >= _SHUT * widths[0]
        if not ((bounds[0] < levels[:, apart]) & (levels[:, apart] < bounds[1])).all():
            raise Unserved("a barrier moves out of the model's domain")
        anchors = [end for end in bounds[:: walls.sides[0].sign] if np.isfinite(end)]
        return cls(maturity * apart.all(), 1 / (levels[0, -1] - anchors[0]) if anchors else 0.0)

    def map(self, walls: Walls | None, t: Scalar) -> tuple[Scalar, Scalar]:
        """At this time, the place x of the mesh is the first of these plus x times the second."""
        if not (walls and walls.move):
            return 0.0, 1.0

        def levels(t: Scalar) -> list[Array]:
            fixed = (s._replace(level=jax.lax.stop_gradient(s.level)) for s in walls.sides)
            return [side.level for side in walls._replace(sides=[*fixed]).at(t).sides]

        now = levels(t)
        then = levels(self.reference)
        if len(now) == 2:
            scale = jnp.maximum((now[1] - now[0]) / (then[1] - then[0]), _SHUT)
        else:
            scale = 1 + self.pull * (now[0] - then[0])
        return walls.active * (now[0] - scale * then[0]), jnp.where(walls.active, scale, 1.0)

    def velocity(self, walls: Walls | None, t: Scalar, x: Scalar) -> Scalar:
        _, (offset, scale) = jax.jvp(lambda t: self.map(walls, t), (t,), (jnp.ones_like(t),))
        return offset + scale * x
