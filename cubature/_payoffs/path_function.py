"""A payoff of the states on some dates.

A path carries those states as it does its averages, in rows that follow its own. After them comes a
row for each date, with what a payment on that date has grown to.
"""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core import checks
from cubature._core.types import Averages, Given
from cubature._graph.function import Closure
from cubature._models.base import Model
from cubature._payoffs.base import AbstractPayoff
from cubature._payoffs.claim import Average, Claim, Kinks

# A path may carry so many numbers. A chunk of them then takes some tens of megabytes.
_MOST_KEPT = 2**14


class PathFunction(AbstractPayoff):
    """`function(x)` of the states x[date, coordinate], written with `jax.numpy`.

    `dates` is a count n for the dates kT/n, k = 1..n, or a list of times in (0, T]. The function
    returns one amount, which is paid at the maturity, or one for each date, which is paid then.
    Trees and samplers serve it, and never smooth it.
    """

    function: Callable[[Array], Given]
    dates: int | tuple[float, ...] = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Given], dates: Given) -> None:
        if not callable(function) or isinstance(function, type):
            raise TypeError(
                f"function is {function!r:.60}; pass a JAX function of x[date, coordinate]."
            )
        self.function = function
        self.dates = checks.dates("dates", dates)

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.function(jnp.asarray(x)))

    def _claim(self, model: Model) -> "OnDates":
        count = self.dates if isinstance(self.dates, int) else len(self.dates)
        size = len(model.names)
        if count * size > _MOST_KEPT:
            raise ValueError(
                f"dates has {count:,} entries, of {size} coordinates each, and a path may keep "
                f"{_MOST_KEPT:,} numbers. Use fewer dates, or PathPayoff for an average."
            )

        def of_row(kept: Array, parameters: dict[str, Array]) -> Given:
            return self.function(kept.reshape(count, size))

        function = Closure("function", of_row, [range(count * size)], {})
        if function.program.shape not in ((), (count,)):
            _refuse_shape(function.program.shape, count)
        average = Average(count * (size + 1), self.dates, by_date=True)
        return OnDates({}, function, count, average=average)


def _refuse_shape(shape: tuple[int, ...], count: int) -> NoReturn:
    raise ValueError(
        f"function returns the shape {shape}; it must return one amount, or one for each of the "
        f"{count} dates."
    )


class OnDates(Claim):
    function: Closure
    count: int = eqx.field(static=True)

    @property
    def kinks(self) -> Kinks:
        # Smoothing moves the last date alone, and would miss the kinks on the others.
        return Kinks(self.function.graph.roughness, located=False)

    def value(self, x: Array, a: Averages) -> Array:
        amounts = self.function.per_path((a[: -self.count],), {})
        if not self.function.program.shape:
            return amounts
        return (amounts * a[-self.count :]).sum(axis=0)[None]

    def integrand(self, x: Array) -> Averages:
        """The rows of a path that has stayed at x."""
        return jnp.concatenate([jnp.tile(x, (self.count, 1)), jnp.ones((self.count, x.shape[1]))])
