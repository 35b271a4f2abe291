"""A user's function as data: its program keys compiled code, and its constants are arguments."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import programs, tracing
from cubature._core.types import Given


class Program:
    """Equal for functions that compute alike, so a fresh lambda does not recompile."""

    def __init__(self, closed: jax.extend.core.ClosedJaxpr) -> None:
        self.jaxpr = programs.opened(closed)
        self.shape: tuple[int, ...] = tuple(closed.out_avals[0].shape)
        self._digest = programs.digest([self.jaxpr])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest


class Closure(eqx.Module):
    """`function(*vectors, parameters)`, traced for vectors of the given sizes."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        function: Callable[..., Given],
        sizes: list[int],
        parameters: Mapping[str, Array],
    ) -> None:
        blank = {key: np.ones(np.shape(value)) for key, value in parameters.items()}
        closed = tracing.trace(name, tracing.as_array(function), *map(np.ones, sizes), blank)
        programs.require_in_range(name, closed, 0)
        self.constants, self.program = list(closed.consts), Program(closed)
        tracing.require_float64([c for c in self.constants if tracing.is_traced(c)])

    def per_path(
        self,
        blocks: tuple[Float[Array, "size paths"], ...],
        parameters: Mapping[str, Array],
        run: Callable[..., list[Array]] = programs.evaluate,
    ) -> Float[Array, "outputs paths"]:
        """Flattened values. `run` may read something else off the program."""
        paths = max(block.shape[1] for block in blocks)
        wide = [jnp.broadcast_to(block, (len(block), paths)) for block in blocks]
        leaves = jax.tree.leaves(parameters)

        def one(*vectors: Array) -> Array:
            return run(self.program.jaxpr, *self.constants, *vectors, *leaves)[0].reshape(-1)

        return jax.vmap(one, 1, 1)(*wide)
