"""Does composing closed-form flows beat Runge-Kutta along a Lyons-Victoir path with drift?

    python -m papers.path_drift

All follow the degree-5 paths, on two of the paper's problems. The solver error is that of E[X^2]
at K = 5, against Runge-Kutta on the same paths cut into eight times as many pieces.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cubature as cb
from papers._common import given, hardware, table, timed

# Yoshida's symmetric compositions, by order: the shares of a piece that come before the middle one.
_OUTER = {
    2: (),
    4: (1 / (2 - 2 ** (1 / 3)),),
    6: (0.784513610477560, 0.235573213359357, -1.17767998417887),
}


@dataclass(frozen=True, init=False)
class Composed(cb.LyonsVictoir):
    """Each piece is a symmetric composition of the flows."""

    outer: tuple[float, ...]

    def __init__(self, order: int) -> None:
        super().__init__()
        object.__setattr__(self, "outer", _OUTER[order])

    def step(self, chart: Any, t: Any, h: Any, y: Any, noise: Any) -> Any:
        def piece(y: Any, part: Any) -> Any:
            for share in (*self.outer, 1 - 2 * sum(self.outer), *self.outer[::-1]):
                dt, dw = share * h * part[0] / 2, share * jnp.sqrt(h) * part[1] / 2
                y = chart.diffuse(t, chart.drift(t, y, dt, True), dw, dt, True)
                y = chart.drift(t, chart.diffuse(t, y, dw, dt, False), dt, True)
            return y, None

        paths = max(block.shape[1] for block in (*y, noise.z))
        y = tuple(jnp.broadcast_to(block, (1, paths)) for block in y)
        return jax.lax.scan(piece, y, self._pieces(noise, 2))[0], 1.0


def rows(name: str) -> Iterator[tuple[str, ...]]:
    run = partial(cb.expectation, given(name)[0], lambda x: x[0] ** 2, 1.0, steps=5)
    whole = cb.Formula.of_degree(5, 2)
    cut = cb.Formula(np.repeat(whole.increments / 8, 8, axis=1), whole.weights)
    exact = run(scheme=cb.LyonsVictoir(formula=cut)).value
    schemes = {"Runge-Kutta, order 5": cb.LyonsVictoir()}
    for label, scheme in (schemes | {f"Flows, order {n}": Composed(n) for n in _OUTER}).items():
        result, seconds, compiling = timed(partial(run, scheme=scheme), repeats=8)
        error, per_leaf = abs(result.value - exact), 1e9 * seconds / result.paths
        yield name, label, f"{error:.0e}", f"{per_leaf:.0f}", f"{compiling:.1f} s"


if __name__ == "__main__":
    print(hardware())
    header = "Problem", "Solver", "Solver error", "ns per leaf", "Compiling"
    table(header, [*rows("sabr"), *rows("generalized-sabr")])
