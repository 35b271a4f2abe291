"""A model as a scheme sees it."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core.compilation import materialize
from cubature._core.tracing import replaced
from cubature._core.types import Scalar, State
from cubature._models.base import Model, Traits
from cubature._models.charts import Chart, Flows, ItoForm


class Fields:
    """The vector fields of dX = V0 dt + sum_j V_j ∘ dW_j, and their flows, for many paths at once.

    `noises` counts the Brownian motions, and `commute` says whether the order of their flows is
    immaterial. States are in coordinates of the model's choice. `dw` is (noises, paths).

    With `trick`, the drift trick of Bayer, Friz and Loeffen, equations (4) and (5), moves
    sum_j gamma_j V_j out of V0 and into the increments, which leaves V0 a closed-form flow.
    """

    def __init__(self, model: Model, traits: Traits, ito: bool, order: int) -> None:
        self.noises, self.commute, self._ito = model.noises, traits.commuting, ito
        self._model, self._mode, self._order = model, traits.mode, order
        self._beyond_flows = traits.beyond_flows

    @cached_property
    def chart(self) -> Chart:
        """The coordinates, and the model's flows in them."""
        if self._ito:
            return self._model.ito()
        flows = self._model.flows(self._mode)
        flows.order = max(self._order, 2)
        return flows

    def _with_chart(self, chart: Chart) -> "Fields":
        """The same fields, followed by another copy of the model's flows."""
        return replaced(self, chart=chart)

    @property
    def _flows(self) -> Flows:
        if self._ito or not isinstance(self.chart, Flows):
            raise TypeError("the scheme has ito = True, so it may use only increment and move.")
        return self.chart

    def _increments(self, dw: Array) -> Array:
        if jnp.ndim(dw) != 2 or len(dw) != self.noises:
            raise ValueError(
                f"the scheme's step passed dw of shape {jnp.shape(dw)}; it must have shape "
                f"({self.noises}, paths), a row per Brownian motion."
            )
        return dw

    def gamma(self) -> Float[Array, "noises 1"]:
        """The drift that the trick gives the Brownian motions."""
        return self._flows.gamma()

    def drift(self, t: Scalar, y: State, dt: Scalar, trick: bool = False) -> State:
        """Follow V0 from the time t to t + dt."""
        return materialize(self._flows.drift(t, y, dt, trick))

    def diffuse(
        self,
        t: Scalar,
        y: State,
        dw: Array,
        dt: Scalar = 0.0,
        reverse: bool | Bool[Array, " paths"] = False,
    ) -> State:
        """Follow each V_j for dw_j + gamma_j dt, at the time t: V1 first, or last if `reverse`.

        Give `dt` only with the drift trick.
        """
        dw, xp = materialize(self._increments(dw)), np if isinstance(reverse, bool) else jnp
        forward = xp.logical_not(reverse)
        return materialize(self._flows.diffuse(t, y, dw, dt, forward))

    def follow(
        self, t: Scalar, y: State, dt: Scalar, dw: Array, order: int = 5, trick: bool = False
    ) -> State:
        """Solve the ODE along the straight path (dt, dw), by a Runge-Kutta step of this order."""
        flows, dw = self._flows, self._increments(dw)
        paths = max(a.shape[-1] for a in (*y, dw))
        y = tuple(jnp.broadcast_to(block, (len(block), paths)) for block in y)
        return flows.follow(t, y, dt, dw, trick, order)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        """V0 dt + sum_j V_j dw_j at y, with the Itô drift for V0 if the scheme has `ito`."""
        if self._ito and isinstance(self.chart, ItoForm):
            return self.chart.increment(t, y, dt, self._increments(dw))
        return self._flows.velocity(t, y, dt, self._increments(dw), False)

    def move(self, y: State, *changes: State) -> State:
        """`y` plus results of `increment`, under the model's boundary condition."""
        blocks = (sum(parts[1:], parts[0]) for parts in zip(y, *changes, strict=True))
        return self.chart.constrain(tuple(blocks))
