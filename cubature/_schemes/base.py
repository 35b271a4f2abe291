"""What methods may ask of a scheme."""

from abc import ABC, abstractmethod
from typing import Any

from cubature._core.noise import Listed, Noise, Rule, Tensor
from cubature._formulas import gaussian
from cubature._models.base import Chart, Model, State, Traits


class Scheme(ABC):
    """A map (state, noise) -> state. Subclasses are frozen dataclasses, which key compiled code."""

    @property
    @abstractmethod
    def order(self) -> int:
        """The weak order."""

    @property
    def splits(self) -> bool:
        """Whether it follows the flows one by one, which is exact where all fields commute."""
        return False

    @property
    def gaussian(self) -> bool:
        """Whether normals may drive it. If not, samplers draw branches of its tree."""
        return True

    @property
    def reweights(self) -> bool:
        """Whether the weight multiplier of a step depends on every normal."""
        return False

    def check(self, model: Model, traits: Traits) -> None:
        """Refuse a model that it cannot serve."""
        return

    def chart(self, model: Model, traits: Traits) -> Chart:
        return model.flows(traits.mode)

    def coin(self, traits: Traits, dim: int) -> bool:
        """Whether a step needs a coin besides the normals."""
        return False

    def rule(self, traits: Traits, counts: tuple[int, ...], sparse: bool) -> Rule:
        """The branches of its tree, given the nodes for each normal."""
        dim = len(counts)
        if not sparse:
            return Tensor(counts, self.coin(traits, dim))
        if traits.hermite_only and self.splits:
            raise ValueError(f"sparse is True, but {traits.hermite_only}. Use sparse=False.")
        return Listed(*gaussian.degree_five(dim), coin=self.coin(traits, dim))

    def for_smoothing(self) -> "Scheme":
        """The scheme that takes a smoothed last step, in the same chart."""
        return self

    @abstractmethod
    def step(self, chart: Any, t: Any, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        """The next state, and a multiplier of the path's weight."""
