"""A user's function, once it has been traced. Nothing after this calls it again."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from cubature._core import programs, tracing
from cubature._core.memory import Memory
from cubature._core.types import Given, PyTree
from cubature._graph import reading
from cubature._graph.expression import Expr, Variable, constant
from cubature._graph.graph import KEPT, Graph, as_parameters, as_vector
from cubature._graph.values import Values

_graphs = Memory(KEPT)


class Program:
    """What a function computed when it was traced, for arguments of the same shapes.

    Programs that compute alike are equal, so a fresh lambda compiles nothing. A global that the
    function read is part of the program.
    """

    def __init__(self, traced: programs.AnyJaxpr) -> None:
        self.traced = programs.opened(traced)
        # NumPy's arrays are copied, since a user may write to them later.
        self.constants = [np.array(a) for a in getattr(traced, "consts", ())]
        self.shape = programs.shape(traced.outvars[0])
        self.digest = programs.digest([traced])

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __call__(self, *arguments: PyTree) -> Array:
        pairs = zip(jax.tree.leaves([self.constants, arguments]), self.traced.invars, strict=True)
        # It runs in the precision that it was traced in.
        with jax.enable_x64(True):
            given = (programs.as_argument(value, variable) for value, variable in pairs)
            result = programs.evaluate(self.traced, *given)[0]
        return jnp.asarray(result, float)

    def read(
        self, name: str, arguments: Sequence[Expr], state: Expr, opens_rules: bool = True
    ) -> Expr:
        """Its result. JAX would clamp an index past the end of the `state`, so that is refused."""
        given = [*map(constant, self.constants), *arguments]
        try:
            return reading.read(self.traced, given, opens_rules, guarded=state)[0]
        except reading.OutOfRange as error:
            entry, size = error.args
            raise ValueError(
                f"{name} reads entry {entry} of the state, which has {size}. "
                f"Use indices 0 to {size - 1}."
            ) from None


class Closure(eqx.Module):
    """`function(*vectors, parameters)`, where the vectors hold these `variables`.

    The arrays that it closes over are data, so they may change or be traced and compile nothing.
    """

    constants: list[Array]
    program: Program = eqx.field(static=True)
    variables: tuple[tuple[Variable, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        function: Callable[..., Given],
        variables: Sequence[Sequence[Variable]],
        parameters: Mapping[str, Array],
    ) -> None:
        blank = {key: np.ones(np.shape(value)) for key, value in parameters.items()}
        vectors = [np.ones(len(names)) for names in variables]
        closed: ClosedJaxpr = tracing.trace(name, tracing.as_array(function), *vectors, blank)
        tracing.require_float64([c for c in closed.consts if tracing.is_traced(c)])
        self.constants = list(closed.consts)
        self.program = Program(programs.opened(closed))
        self.variables = tuple(map(tuple, variables))
        self._read(name)

    @property
    def graph(self) -> Graph:
        """Its parameters are the `leaves`."""
        return self._read("the function")

    def _read(self, name: str) -> Graph:
        def graph() -> Graph:
            count = len(self.constants)
            inputs = [v.aval for v in self.program.traced.invars]
            vectors = [as_vector(names) for names in self.variables]
            own = as_parameters(inputs[count + len(vectors) :], first=count)
            arguments = [*as_parameters(inputs[:count]), *vectors, *own]
            return Graph([self.program.read(name, arguments, state=vectors[0])])

        return _graphs.get((self.program, self.variables), graph)

    def leaves(self, parameters: Mapping[str, Array]) -> list[Array]:
        return [*self.constants, *jax.tree.leaves(parameters)]

    def per_path(
        self, blocks: tuple[Float[Array, "size paths"], ...], parameters: Mapping[str, Array]
    ) -> Float[Array, "outputs paths"]:
        paths = max(block.shape[1] for block in blocks)
        wide = [jnp.broadcast_to(block, (len(block), paths)) for block in blocks]

        def one(*vectors: Array) -> Array:
            return self.program(self.constants, vectors, parameters).reshape(-1)

        return jax.vmap(one, 1, 1)(*wide)

    def gaps(
        self, blocks: tuple[Float[Array, "size paths"], ...], parameters: Mapping[str, Array]
    ) -> Float[Array, "gaps paths"]:
        """The differences whose signs choose its branches."""
        paths = max(block.shape[1] for block in blocks)
        rows = {
            name: row
            for names, block in zip(self.variables, blocks, strict=True)
            for name, row in zip(names, block, strict=True)
        }
        gaps = self.graph.gaps
        found = [
            jnp.broadcast_to(value, (paths, *gap.shape)).reshape(paths, -1).T
            for gap, value in zip(
                gaps, Values(jnp, self.leaves(parameters), rows).of(gaps), strict=True
            )
        ]
        return jnp.concatenate([jnp.zeros((0, paths)), *found])
