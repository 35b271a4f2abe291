"""Reverse mode for the host's part of a run.

The host only rearranges arrays, adds them and scales them, so these few linear operations are all
that is transposed here. What a step does is differentiated by JAX, in `host.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cubature._core.types import PyTree

T = TypeVar("T")
Shape: TypeAlias = tuple[int, ...]


class Tape:
    """What has been done to one chunk's arrays, as the steps that take derivatives back.

    `by_number` gathers the derivatives by the problem's leaves, under their places.
    """

    def __init__(self) -> None:
        self.is_recording = True
        self.by_number: dict[int, np.ndarray] = {}
        self._pulls: list[Callable[[], None]] = []

    def recorded(self, results: T, pull: Callable[[list[np.ndarray | None]], None]) -> T:
        """The results, with their real arrays taped. `pull` will get the slopes of those."""
        if not self.is_recording:
            return results
        results = jax.tree.map(lambda a: Taped(a, self) if is_real(a) else a, results)
        taped = [a for a in jax.tree.leaves(results) if isinstance(a, Taped)]

        def pull_back() -> None:
            slopes = [a.taken() for a in taped]
            if any(slope is not None for slope in slopes):
                pull(slopes)

        self._pulls.append(pull_back)
        return results

    def remade(self, compute: Callable[[], T]) -> T:
        """`compute()`, of which only the results are kept. The way back computes it again."""
        if not self.is_recording:
            return compute()
        self.is_recording = False
        found = jax.tree.map(untaped, compute())
        self.is_recording = True

        def pull(slopes: list[np.ndarray | None]) -> None:
            earlier = self._pulls
            self._pulls = []
            again = [a for a in jax.tree.leaves(compute()) if is_real(a)]
            for result, slope in zip(again, slopes, strict=True):
                add_slope(result, slope)
            self._unwind()
            self._pulls = earlier

        return self.recorded(found, pull)

    def _unwind(self) -> None:
        for pull in reversed(self._pulls):
            pull()

    def slopes(self, result: "Taped | np.ndarray", slope: np.ndarray) -> dict[int, np.ndarray]:
        """The derivatives of the sum of `slope * result`. It may be asked again."""
        self.by_number = {}
        add_slope(result, slope)
        self._unwind()
        return self.by_number

    def clear(self) -> None:
        """Free the arrays now. They and the tape refer to each other."""
        self._pulls = []


def is_real(a: PyTree) -> bool:
    return a.dtype.kind == "f"


def untaped(a: PyTree) -> PyTree:
    return a.value if isinstance(a, Taped) else a


def add_slope(a: PyTree, slope: np.ndarray | None) -> None:
    """To an array that may be taped, and may have been broadcast to the slope's shape."""
    if not isinstance(a, Taped) or slope is None:
        return
    if slope.shape != a.shape:
        own = (1,) * (slope.ndim - a.ndim) + a.shape
        spread = tuple(axis for axis, size in enumerate(own) if size == 1)
        slope = slope.sum(axis=spread).reshape(a.shape)
    a.slope = slope if a.slope is None else a.slope + slope


class Taped(NDArrayOperatorsMixin):
    """An array that depends on the parameters. Its `slope` is the result's derivative by it."""

    def __init__(self, value: np.ndarray, tape: Tape) -> None:
        self.value = value
        self.tape = tape
        self.slope: np.ndarray | None = None
        self.shape = value.shape
        self.ndim = value.ndim
        self.dtype = value.dtype

    def __len__(self) -> int:
        return len(self.value)

    def taken(self) -> np.ndarray | None:
        """The slope so far, which then starts again from nothing."""
        slope = self.slope
        self.slope = None
        return slope

    def _then(self, value: np.ndarray, transposed: Callable[[np.ndarray], np.ndarray]) -> Any:
        """The value of a linear map of this array."""
        return self.tape.recorded(value, lambda slopes: add_slope(self, transposed(slopes[0])))  # type: ignore[arg-type]

    def __getitem__(self, index: Any) -> Any:
        """No entry may be taken twice."""

        def scattered(slope: np.ndarray) -> np.ndarray:
            whole = np.zeros(self.shape)
            whole[index] = slope
            return whole

        return self._then(self.value[index], scattered)

    def reshape(self, *shape: int) -> Any:
        return self._then(self.value.reshape(*shape), lambda slope: slope.reshape(self.shape))

    def sum(self, axis: int) -> Any:
        def spread(slope: np.ndarray) -> np.ndarray:
            return np.broadcast_to(np.expand_dims(slope, axis), self.shape)

        return self._then(self.value.sum(axis=axis), spread)

    def __array_ufunc__(self, operation: np.ufunc, how: str, *operands: Any) -> Any:
        """Sums and differences, and products with a constant."""
        if how != "__call__" or len(operands) != 2:
            return NotImplemented
        first, second = operands
        value = operation(untaped(first), untaped(second))
        if operation in (np.add, np.subtract):

            def pull(slopes: Sequence[Any]) -> None:
                add_slope(first, slopes[0])
                add_slope(second, slopes[0] if operation is np.add else -slopes[0])

            return self.tape.recorded(value, pull)
        if operation in (np.multiply, np.divide) and not isinstance(second, Taped):
            return self._then(value, lambda slope: operation(slope, second))
        return NotImplemented

    def __array_function__(
        self, function: Callable[..., Any], _: object, given: Sequence[Any], named: dict[str, Any]
    ) -> Any:
        if function not in _REARRANGING:
            return NotImplemented
        return _REARRANGING[function](*given, **named)


def _moveaxis(a: Taped, source: int, destination: int) -> Taped:
    moved = np.moveaxis(a.value, source, destination)
    return a._then(moved, lambda slope: np.moveaxis(slope, destination, source))


def _broadcast_to(a: Taped, shape: Shape) -> Taped:
    return a._then(np.broadcast_to(a.value, shape), lambda slope: slope)


def _tile(a: Taped, copies: int) -> Taped:
    def summed(slope: np.ndarray) -> np.ndarray:
        return slope.reshape(*a.shape[:-1], copies, a.shape[-1]).sum(axis=-2)

    return a._then(np.tile(a.value, copies), summed)


def _where(wanted: np.ndarray, a: Taped, otherwise: float) -> Taped:
    return a._then(np.where(wanted, a.value, otherwise), lambda slope: np.where(wanted, slope, 0.0))


def _concatenate(parts: Sequence[Any], axis: int = 0) -> Taped:
    tape = next(part.tape for part in parts if isinstance(part, Taped))
    cuts = np.cumsum([part.shape[axis] for part in parts])[:-1]

    def pull(slopes: Sequence[Any]) -> None:
        for part, slope in zip(parts, np.split(slopes[0], cuts, axis), strict=True):
            add_slope(part, slope)

    return tape.recorded(np.concatenate([untaped(part) for part in parts], axis), pull)  # type: ignore[return-value]


_REARRANGING: dict[Callable[..., Any], Callable[..., Taped]] = {
    np.moveaxis: _moveaxis,
    np.broadcast_to: _broadcast_to,
    np.tile: _tile,
    np.where: _where,
    np.concatenate: _concatenate,
}
