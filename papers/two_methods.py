"""Set `Kolmogorov` against the lattice on random typed-in equations. They share no numerics.

    python -m papers.two_methods [COUNT [FIRST]]

A fault is a price or a derivative on which they differ by more than their two errors together.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

import cubature as cb
from papers._common import Loose, table
from papers._problems import Draw

FAMILIES = [
    (["dX = (a X - b X^3) dt + s sqrt(1 + c X^2) dW"], {"X": 0.4}),
    (["dX = b (1 - X) dt + s X^(0.5 + c/2) dW"], {"X": 0.8}),
    (["dX = (a sin(3t) - b X) dt + s (1 + c cos(X)) dW"], {"X": 0.5}),
    (["dX = b (0.5 - X) dt + s sqrt(X (1 - X)) dW"], {"X": 0.6}),
    (["dX = a X dt + s X exp(Y) dW1", "dY = -b Y dt + c dW2"], {"X": 1.0, "Y": -0.2}),
    (["dX = (Y - X) dt + s dW1", "dY = (a tanh(X) - b Y) dt + c dW2"], {"X": 0.7, "Y": 0.3}),
]
PAYOFFS: list[Loose] = [
    cb.Call,
    cb.Digital,
    lambda k: cb.Barrier(cb.Put(k), lower=0.15, rebate=0.1),
    lambda k: cb.Running(cb.Put(k), "cos(X)"),
]


def faults(seed: int, differentiate: bool = False) -> Iterator[str]:
    draw = Draw(seed)
    lines, start = FAMILIES[seed % len(FAMILIES)]
    numbers = dict(
        zip("abcs", draw.uniform([-0.5, 0.3, 0.1, 0.2], [0.5, 2, 0.6, 0.6]), strict=True)
    )
    rho = draw.uniform(-0.7, 0.7) if len(lines) > 1 else None
    model = cb.SDE.from_text(lines, start, numbers, rho, rate=0.03)
    given = model, PAYOFFS[seed // len(FAMILIES) % 4](draw.uniform(0.4, 0.9)), draw.between(0.2, 2)
    call: Loose = cb.greeks if differentiate else cb.price
    limit = call(*given, method=cb.Kolmogorov())
    lattice = call(*given, scheme=cb.Strang())
    a, b = (getattr(found, "result", found) for found in (limit, lattice))
    gaps = [("price", a.value - b.value, a.error + b.error)]
    for key in limit if differentiate else ():
        gaps.append((key, limit[key] - lattice[key], limit.error[key] + lattice.error[key]))
    for name, gap, error in gaps:
        if not np.all(np.abs(gap) <= error):
            yield f"seed {seed}, {given}: the {name} differs by {gap:.2g}, over {error:.2g}"


def main(count: int = 120, first: int = 0) -> None:
    """Every tenth problem has its Greeks compared too."""
    warnings.filterwarnings("ignore", "not converged")
    found = [[*faults(seed, seed % 10 == 1)] for seed in range(first, first + count)]
    print("\n".join(fault for each in found for fault in each), file=sys.stderr)
    table("two-methods", ("Problems", "Agree within their errors"), [(count, found.count([]))])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
