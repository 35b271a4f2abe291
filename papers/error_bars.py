"""How often the error that `price` reports holds the true one, on random problems.

    python -m papers.error_bars [COUNT]

Half are Black-Scholes and half Heston, with spots from 0.01 to 10,000, maturities from a day to
ten years, and strikes up to four deviations from the forward. The truth is the closed form.
"""

import sys
import warnings

import numpy as np

import cubature as cb
from papers._common import Loose, closed_form


def problem(seed: int) -> tuple[Loose, Loose, float]:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    spot, maturity, sigma = between(0.01, 1e4), between(1 / 365, 10), between(0.08, 0.7)
    rate, dividend = rng.uniform(-0.01, 0.08), rng.uniform(0, 0.04)
    model: Loose = cb.BlackScholes(spot, sigma, rate, dividend)
    if seed % 2:
        theta, rho = sigma**2 * between(0.4, 2.5), rng.uniform(-0.9, 0.5)
        model = cb.Heston(
            spot, sigma**2, between(0.3, 6), theta, between(0.05, 1.2), rho, rate, dividend
        )
    moneyness = (rate - dividend) * maturity + rng.uniform(-4, 4) * sigma * np.sqrt(maturity)
    return model, (cb.Call, cb.Put)[rng.integers(2)](spot * np.exp(moneyness)), maturity


def run(seed: int) -> tuple[float, Loose]:
    """The true error over the reported one, and the result."""
    model, payoff, maturity = problem(seed)
    result, known = cb.price(model, payoff, maturity), closed_form(model, payoff, maturity)
    return abs(result.value - known * np.exp(-model.rate * maturity)) / result.error, result


def main(count: int = 200, first: int = 0) -> None:
    warnings.filterwarnings("ignore", "not converged")
    ratios, converged = [], 0
    for seed in range(first, first + count):
        ratio, result = run(seed)
        ratios.append(ratio)
        converged += result.converged
        if ratio > 1 or not result.converged:
            print(f"seed {seed}: ratio {ratio:.2f}, {problem(seed)}\n{result}", flush=True)
    within = sum(ratio <= 1 for ratio in ratios)
    print(
        f"{within} of {count} within the reported error; worst ratio {max(ratios):.2f}; "
        f"{converged} converged"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
