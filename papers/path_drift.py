"""Does composing closed-form flows beat Runge-Kutta along a Lyons-Victoir path with drift?

    python -m papers.path_drift

All follow the degree-5 paths, on two of the paper's problems. The solver error is that of E[X^2]
at K = 5, against Runge-Kutta on the same paths cut into eight times as many pieces.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cubature as cb
import trees
from papers._common import given, hardware, table, timed

State = tuple[Array, ...]

_PATHS = cb.Formula.of_degree(5, 2)
# Yoshida's symmetric compositions, by order: the shares of a piece that come before the middle one.
_OUTER = {
    2: (),
    4: (1 / (2 - 2 ** (1 / 3)),),
    6: (0.784513610477560, 0.235573213359357, -1.17767998417887),
}


@dataclass(frozen=True)
class Composed(cb.AbstractScheme):
    """The degree-5 paths, with a symmetric composition of the flows along each piece."""

    solver_order: int
    order = 2

    def normals(self, fields: cb.Fields) -> int:
        return 0

    def choices(self, fields: cb.Fields) -> list[list[float]]:
        return [_PATHS.weights.tolist()]

    def step(self, fields: cb.Fields, t: Array, h: Array, y: State, noise: cb.Noise) -> State:
        outer = _OUTER[self.solver_order]
        pieces = _PATHS.increments.shape[1]

        def piece(y: State, increment: Array) -> tuple[State, None]:
            for share in (*outer, 1 - 2 * sum(outer), *outer[::-1]):
                dt = share * h / pieces / 2
                dw = share * jnp.sqrt(h) * increment / 2
                y = fields.diffuse(t, fields.drift(t, y, dt, True), dw, dt)
                y = fields.drift(t, fields.diffuse(t, y, dw, dt, reverse=True), dt, True)
            return y, None

        increments = jnp.take(_PATHS.increments.transpose(1, 2, 0), noise.choices[0], axis=2)
        return jax.lax.scan(piece, trees.widen(y, trees.node_count((y, increments))), increments)[0]


def rows(name: str) -> Iterator[tuple[str, ...]]:
    run = partial(cb.expectation, given(name)[0], lambda x: x[0] ** 2, 1.0, steps=5)
    cut = cb.Formula(np.repeat(_PATHS.increments / 8, 8, axis=1), _PATHS.weights)
    exact = run(scheme=cb.LyonsVictoir(formula=cut)).value
    schemes = {"Runge-Kutta, order 5": cb.LyonsVictoir()}
    for label, scheme in (schemes | {f"Flows, order {n}": Composed(n) for n in _OUTER}).items():
        result, seconds, compiling, _ = timed(partial(run, scheme=scheme), repeats=8)
        error = abs(result.value - exact)
        per_leaf = 1e9 * seconds / result.paths
        yield name, label, f"{error:.0e}", f"{per_leaf:.0f}", f"{compiling:.1f} s"


if __name__ == "__main__":
    print(hardware())
    header = "Problem", "Solver", "Solver error", "ns per leaf", "Compiling"
    table("path-drift", header, [*rows("sabr"), *rows("generalized-sabr")])
