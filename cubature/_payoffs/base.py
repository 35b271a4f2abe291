"""Payoffs as users write them. Each is turned into a `Claim` when a problem is posed."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from cubature._core import subclasses
from cubature._core.tracing import shown
from cubature._core.types import Given
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._payoffs.claim import Claim


class AbstractPayoff(eqx.Module):
    """What is paid at maturity, as a `jax.numpy` function of the state. Give `__call__`.

    Declare the parameters as fields, as in a dataclass. Changing a number then compiles nothing,
    and `greeks` differentiates by it. A subclass may also have any of:

    - `integrand(x)`. Then `__call__(x, a)` also receives a, the time average of its values.
    - `fixings`, a count n for the dates kT/n, or a list of times. Without it the average is
      continuous.
    - `kinks`, with the arguments of `__call__`. It returns quantities whose zeros are all the
      kinks and jumps. Without it they are looked for in `__call__` itself.
    """

    @abstractmethod
    def __call__(self, x: Float[Array, " n"]) -> Array:
        """A number or an array, for one path that ends at x."""


AnyPayoff: TypeAlias = AbstractPayoff | Callable[..., Given]


class BuiltInPayoff(AbstractPayoff):
    """One of the package's own. It keeps its arguments, and its `Claim` does the rest."""

    # Equinox's own lookup takes 0.1 ms to bind a method.
    __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({listed})"

    def __call__(self, x: Given, a: Given = ()) -> Array:
        claim = self._claim(None)
        return claim.value(column(x), column(a)).reshape(claim.shape)

    def arguments(self) -> dict[str, object]:
        """What the constructor was given."""
        return subclasses.arguments(self)

    @abstractmethod
    def _claim(self, model: Model | None) -> Claim:
        """Checked against the model, if there is one, and fitted to it."""
