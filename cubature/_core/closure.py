"""A user's function as data: its program keys compiled code, and its constants are arguments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import tracing


class Program:
    """Equal for functions that compute alike, so a fresh lambda does not recompile."""

    def __init__(self, name: str, function: Callable[..., Any], sizes: tuple[int, ...]) -> None:
        self._recipe = name, function, sizes
        closed = tracing.trace(name, tracing.as_array(function), *map(np.ones, sizes))
        tracing.require_in_range(name, closed, 0)
        self.jaxpr, self.constants = closed.jaxpr, closed.consts
        self.shape: tuple[int, ...] = tuple(closed.out_avals[0].shape)
        self._digest = tracing.digest([closed.jaxpr])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, self._recipe  # a jaxpr cannot be sent to a worker; the function can


class Closure(eqx.Module):
    """A function of one or more vectors."""

    constants: list[Any]
    program: Program = eqx.field(static=True)

    def __init__(self, name: str, function: Any, *sizes: int) -> None:
        if not callable(function) or isinstance(function, type):
            raise TypeError(f"{name} is {function!r}; pass a JAX function of the state.")
        program = Program(name, function, sizes)
        self.constants, program.constants = list(program.constants), []
        self.program = program
        tracing.require_float64([c for c in self.constants if tracing.is_traced(c)])

    def per_path(self, *blocks: Array, run: Any = jax.core.eval_jaxpr) -> Array:
        """Flattened values, (outputs, paths), of (size, paths) arguments."""
        paths = max(block.shape[1] for block in blocks)
        wide = [jnp.broadcast_to(block, (len(block), paths)) for block in blocks]

        def one(*vectors: Array) -> Array:
            return run(self.program.jaxpr, self.constants, *vectors)[0].reshape(-1)

        return jax.vmap(one, 1, 1)(*wide)
