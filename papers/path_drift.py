"""Does composing closed-form flows beat Runge-Kutta along a Lyons-Victoir path with drift?

    python -m papers.path_drift

Both follow the degree-5 paths on the paper's SABR problem. The solver error is that of E[X^2]
against the same paths cut into eight times as many pieces.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cubature as cb
from papers._common import given, hardware, table, timed


@dataclass(frozen=True, init=False)
class Composed(cb.LyonsVictoir):
    """Each piece is a symmetric composition of the flows."""

    def step(self, chart: Any, t: Any, h: Any, y: Any, noise: Any) -> Any:
        def piece(y: Any, part: Any) -> Any:
            dt, dw = h * part[0] / 2, jnp.sqrt(h) * part[1] / 2
            y = chart.diffuse(t, chart.drift(t, y, dt, True), dw, dt, True)
            return chart.drift(t, chart.diffuse(t, y, dw, dt, False), dt, True), None

        paths = max(block.shape[1] for block in (*y, noise.z))
        y = tuple(jnp.broadcast_to(block, (1, paths)) for block in y)
        return jax.lax.scan(piece, y, self._pieces(noise, 2))[0], 1.0


def cut(parts: int) -> cb.Formula:
    whole = cb.Formula.of_degree(5, 2)
    return cb.Formula(np.repeat(whole.increments / parts, parts, axis=1), whole.weights)


def run(scheme: cb.LyonsVictoir) -> cb.Result:
    return cb.expectation(given("sabr")[0], lambda x: x[0] ** 2, 1.0, steps=5, scheme=scheme)


def main() -> None:
    print(hardware())
    exact = run(cb.LyonsVictoir(formula=cut(8))).value
    schemes = {"Runge-Kutta, order 5": cb.LyonsVictoir()}
    schemes |= {f"flows, {n} per piece": Composed(formula=cut(n)) for n in (1, 2, 4)}
    timings = {name: timed(partial(run, scheme)) for name, scheme in schemes.items()}
    table(
        ("Solver", "Solver error", "ns per leaf"),
        (
            (name, f"{abs(t.result.value - exact):.0e}", f"{1e9 * t.seconds / t.result.paths:.0f}")
            for name, t in timings.items()
        ),
    )


if __name__ == "__main__":
    main()
