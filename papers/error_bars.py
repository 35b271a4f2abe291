"""How often the error that `price` reports holds the true one, on random problems.

    python -m papers.error_bars [COUNT [FIRST [METHOD]]]

On the lattice, six in ten are Heston options. The rest are absorbed CEV calls, CIR bonds, geometric
Asians and a typed-in equation. `Kolmogorov` gets no Asians, but barriers far outside the Feller
condition and absorbed SABR with a correlation. The tolerance is 1e-5 or 1e-6 of the spot, in turn.
Sobol points get SABR in four dimensions, at 30 times those tolerances, and a fifth of the problems.
"""

import sys
import warnings

import numpy as np

import cubature as cb
from papers._common import Loose, duration, table
from papers._problems import HARD, KINDS, Kinds, problem, several_assets

SWEEPS: dict[str, tuple[Loose, Kinds]] = {  # what is named, and the problems
    "Kolmogorov": ({"method": cb.Kolmogorov()}, HARD),
    "Lattice": ({"scheme": cb.Strang()}, KINDS),
    "Sobol": ({}, (several_assets,)),
}


def run(seed: int, name: str) -> tuple[float, cb.Result]:
    """The true error over the reported one, and the result. Naming a scheme asks for steps."""
    named, kinds = SWEEPS[name]
    model, payoff, maturity, true, size = problem(seed, kinds)
    tol = size * (1e-5, 1e-6)[seed // len(kinds) % 2]
    result = cb.price(model, payoff, maturity, tol=tol, **named)
    return abs(result.value - true) / result.error, result


def row(name: str, seeds: range) -> tuple[object, ...]:
    ratios = []
    converged = 0
    seconds = []
    seeds = seeds[: len(seeds) // 5] if name == "Sobol" else seeds
    for seed in seeds:
        ratio, result = run(seed, name)
        ratios.append(ratio)
        seconds.append(result.seconds)
        converged += bool(result.converged)
        if ratio > 1 or not result.converged:
            given = problem(seed, SWEEPS[name][1])
            print(f"seed {seed}: ratio {ratio:.2f}, {given}\n{result}", file=sys.stderr, flush=True)
    within = sum(ratio <= 1 for ratio in ratios)
    median = duration(float(np.median(seconds)))
    return f"`{name}`", len(seeds), converged, within, f"{max(ratios):.2f}", median


def main(count: str = "500", first: str = "0", *names: str) -> None:
    warnings.filterwarnings("ignore", "not converged")
    header = "Method", "Problems", "Converged", "Within the error", "Worst ratio", "Median time"
    seeds = range(int(first), int(first) + int(count))
    table("errors", header, [row(name, seeds) for name in names or SWEEPS])


if __name__ == "__main__":
    main(*sys.argv[1:])
