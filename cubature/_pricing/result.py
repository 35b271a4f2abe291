"""What a computation returns."""

import html
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from cubature._core.tracing import concrete


def _static(default: Any = None) -> Any:
    return field(default=default, metadata={"static": True})


def with_error(value: float, error: float) -> str:
    """A number to the digits that its error supports."""
    if not 0 < error < np.inf:
        return f"{value:.14g}" + (" ± inf" if error else "")
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 15))
    return f"{value:.{decimals}f} ± {error:.1e}"


class Printable:
    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Printable):
    """A value, how it was made, and what it cost. `float()` gives the value.

    `stderr` is the sampling error alone. `error` and `converged` come from `price`, and cover
    every source. `paths` counts leaves, samples or visited nodes, and `seconds` includes
    compilation. `levels` reports each level of a recombined tree.
    """

    value: Any
    stderr: Any
    error: Any = None
    converged: bool | None = _static()
    scheme: Any = _static()
    method: Any = _static()
    steps: int = _static(0)
    smooth: bool = _static(False)
    paths: int = _static(0)
    seconds: float = _static(0.0)
    order: float | None = _static()  # as observed by `price`
    levels: tuple[Any, ...] = _static(())

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"the value has shape {np.shape(self.value)}; read .value for an array."
            )
        return float(self.value.reshape(()))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        value = concrete(self.value)
        bar = concrete(self.stderr if self.error is None else self.error)
        if value is None or bar is None:
            return f"Result({self.value})"
        lines = [with_error(*pair) for pair in np.broadcast(value, bar)]
        if self.converged is None:
            note = " (standard error)" if bar.any() else ""
        else:
            note = "" if self.converged else " (NOT converged)"
        return "\n".join(lines) + f"{note}\n  {self.summary()}"

    def summary(self) -> str:
        """What was used, and what it cost."""
        steps = f"{self.steps} step{'s' * (self.steps != 1)}" + ", smoothed" * self.smooth
        return f"{self.scheme}, {self.method}, {steps}; {self.paths:,} paths, {self.seconds:.3g} s"
