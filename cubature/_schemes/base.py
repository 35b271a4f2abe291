"""What a scheme must say, and the model as it sees it. Users write their own against these two."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core import subclasses
from cubature._core.compilation import materialize
from cubature._core.noise import Noise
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
        self.noises = model.noises
        self.commute = traits.commuting
        self._model = model
        self._mode = traits.mode
        self._beyond_flows = traits.beyond_flows
        self._ito = ito
        self._order = order

    @cached_property
    def chart(self) -> Chart:
        """The coordinates, and the model's flows in them."""
        if self._ito:
            return self._model.ito()
        flows = self._model.flows(self._mode)
        # A flow that is solved numerically must keep up with the scheme.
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

    def _checked(self, dw: Array) -> Array:
        if jnp.ndim(dw) != 2 or len(dw) != self.noises:
            raise ValueError(
                f"the scheme's step passed dw of shape {jnp.shape(dw)}; it must have shape "
                f"({self.noises}, paths), a row per Brownian motion."
            )
        return dw

    def gamma(self) -> Float[Array, "noises 1"]:
        """The drift that the trick gives the Brownian motions."""
        return self._flows.gamma()

    def _gamma_exists(self) -> Array | bool:
        return self._flows.gamma_exists()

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
        dw = materialize(self._checked(dw))
        # A plain flag must stay known under `jit`, so that only one order is compiled.
        forward = np.logical_not(reverse) if isinstance(reverse, bool) else jnp.logical_not(reverse)
        return materialize(self._flows.diffuse(t, y, dw, dt, forward))

    def follow(
        self, t: Scalar, y: State, dt: Scalar, dw: Array, order: int = 5, trick: bool = False
    ) -> State:
        """Solve the ODE along the straight path (dt, dw), by a Runge-Kutta step of this order."""
        flows = self._flows
        dw = self._checked(dw)
        paths = max(block.shape[-1] for block in (*y, dw))
        y = tuple(jnp.broadcast_to(block, (len(block), paths)) for block in y)
        return flows.follow(t, y, dt, dw, trick, order)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        """V0 dt + sum_j V_j dw_j at y, with the Itô drift for V0 if the scheme has `ito`."""
        if self._ito and isinstance(self.chart, ItoForm):
            return self.chart.increment(t, y, dt, self._checked(dw))
        return self._flows.velocity(t, y, dt, self._checked(dw), False)

    def move(self, y: State, *changes: State) -> State:
        """`y` plus results of `increment`, under the model's boundary condition."""
        blocks = (sum(parts[1:], parts[0]) for parts in zip(y, *changes, strict=True))
        return self.chart.constrain(tuple(blocks))


class AbstractScheme(ABC):
    """One time step. Give `order` and `step`; the rest has defaults.

    A scheme declares its noise, and every method then supplies it: Gauss-Hermite nodes on a
    tree, quasi-random numbers on Sobol points. Each step has `normals` and `choices`, and each
    whole path follows one of the `variants`.
    """

    ito: bool = False
    """Whether `step` uses the Itô form, `fields.increment`, in place of the Stratonovich flows."""

    splits: bool = False
    """Whether `step` only composes `fields.drift` and `fields.diffuse`. Models then mend it near
    their boundaries, and one step is exact where all the fields commute."""

    def __init_subclass__(cls) -> None:
        # A scheme with variants needs no step of its own, since they take the steps.
        if "variants" in vars(cls) and getattr(cls.step, "__isabstractmethod__", False):
            cls.step = None  # type: ignore[assignment, method-assign]

    @property
    @abstractmethod
    def order(self) -> int:
        """The weak order. A class attribute will do."""

    @abstractmethod
    def step(self, fields: Fields, t: Array, h: Array, y: State, noise: Noise) -> State:
        """The state at t + h. Treat `y` as opaque, and move it with the methods of `fields`."""

    def normals(self, fields: Fields) -> int:
        """Standard normals per step, the rows of `noise.z`.

        The first `fields.noises` should be the Brownian increments over sqrt(h): Sobol points
        spend their best coordinates on them, and smoothing integrates along them.
        """
        return fields.noises

    def choices(self, fields: Fields) -> Sequence[Sequence[float]]:
        """The probabilities of each discrete choice of a step; `noise.choices` has the outcomes."""
        return ()

    def variants(self) -> Sequence[tuple[float, "AbstractScheme"]]:
        """Schemes for whole paths, and the weights, of either sign, that combine their results."""
        return ((1.0, self),)

    def weight(self, fields: Fields, h: Array, noise: Noise) -> Float[Array, " paths"] | None:
        """A factor on the path's weight, for a step under another measure."""
        return None

    def __repr__(self) -> str:
        listed = (f"{name}={value!r}" for name, value in subclasses.settings(self).items())
        return f"{type(self).__name__}({', '.join(listed)})"

    # The package's own schemes may also change the following.

    def _check(self, model: Model, traits: Traits) -> None:
        """Refuse a model that it cannot serve."""
        served = self.order <= 2 if self.splits else traits.beyond_flows
        if traits.hermite_only and not self.ito and not served:
            raise ValueError(
                f"scheme is {type(self).__name__}, but {traits.hermite_only}, where the flows "
                "leave the domain and the step that replaces them has order 2. Use "
                "NinomiyaVictoir() or Strang()."
            )

    def _tree_noise(self, fields: Fields) -> tuple[int, Sequence[Sequence[float]]]:
        """The normals and the choices of a step on a tree."""
        return self.normals(fields), self.choices(fields)

    def _with_increments(self, fields: Fields, noise: Noise) -> Noise:
        """The noise with the Brownian increments in `z`, for a model's step near its boundary."""
        return noise

    def _for_smoothing(self) -> "AbstractScheme":
        """The scheme that takes a smoothed last step, in the same chart."""
        return self
