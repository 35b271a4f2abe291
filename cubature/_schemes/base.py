"""What a scheme must say, and what it may."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from jaxtyping import Array, Float

from cubature._core import subclasses
from cubature._core.noise import Noise
from cubature._core.types import State
from cubature._models.base import Model, Traits
from cubature._schemes.fields import Fields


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
        if "variants" in vars(cls) and getattr(cls.step, "__isabstractmethod__", False):
            cls.step = None  # type: ignore[assignment, method-assign]  # its variants take the steps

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
