"""How often the error that `price` reports holds on equations with edges and two to six states.

    python -m papers.many_states [COUNT [FIRST]]

The affine ones are set against their Riccati equations, and the polynomial ones against the
equations of their first two moments. Those with two states name Sobol points, since the default
there takes no steps.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import cubature as cb
from papers._common import duration, table
from papers._problems import Draw

# Every payoff is of size 1, and at this tolerance the steps' bias matters as much as the noise.
TOL = 2e-3


class Case(NamedTuple):
    model: cb.SDE
    payoff: cb.Payoff
    maturity: float
    true: float


class Noise(NamedTuple):
    """The column sqrt(level + slope . x) times `direction`."""

    level: float
    slope: np.ndarray
    direction: np.ndarray


def _solved(slope: Callable[[np.ndarray], np.ndarray], first: np.ndarray, end: float) -> np.ndarray:
    return solve_ivp(lambda _, y: slope(y), (0, end), first, "DOP853", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]


def _affine(
    draw: Draw, start: np.ndarray, constant: np.ndarray, linear: np.ndarray, noises: list[Noise]
) -> tuple[float, float, float]:
    """A maturity, a frequency u, and E cos(u X) of the first coordinate, by Riccati's equation."""
    maturity = draw.between(0.25, 2)
    frequency = draw.uniform(1.5, 4) / maturity**0.5

    def riccati(y: np.ndarray) -> np.ndarray:
        u = y[1:]
        squares = [(noise.direction @ u) ** 2 / 2 for noise in noises]
        free = constant @ u + sum(n.level * s for n, s in zip(noises, squares, strict=True))
        slope = linear.T @ u + sum(n.slope * s for n, s in zip(noises, squares, strict=True))
        return np.append(free, slope)

    first = np.zeros(1 + len(start), complex)
    first[1] = 1j * frequency
    end = _solved(riccati, first, maturity)
    return maturity, frequency, float(np.exp(end[0] + end[1:] @ start).real)


def _cosine(frequency: float) -> cb.Payoff:
    return cb.Payoff(expression="cos(u*X)", params={"u": frequency})


def heston(factors: int, draw: Draw) -> Case:
    """The log-spot and some variances, on either side of Feller's condition."""
    unit = np.eye(1 + factors)
    start = np.zeros(1 + factors)
    constant = np.zeros(1 + factors)
    linear = np.zeros((1 + factors, 1 + factors))
    noises = []
    params: dict[str, float] = {}
    terms = []
    lines = []
    for k in range(1, 1 + factors):
        kappa = draw.between(0.3, 3)
        theta = draw.between(0.02, 0.1)
        xi = (2 * kappa * theta / draw.between(0.1, 1.5)) ** 0.5
        rho = draw.uniform(-0.9, 0.3)
        start[k] = theta * draw.between(0.5, 2)
        constant[k] = kappa * theta
        linear[[0, k], k] = -0.5, -kappa
        noises.append(Noise(0, unit[k], rho * unit[0] + xi * unit[k]))
        noises.append(Noise(0, unit[k], (1 - rho**2) ** 0.5 * unit[0]))
        params |= {f"kappa{k}": kappa, f"theta{k}": theta, f"xi{k}": xi, f"rho{k}": rho}
        terms.append(f"-v{k}/2*dt + sqrt(v{k})*(rho{k}*dB{k} + sqrt(1 - rho{k}^2)*dW{k})")
        lines.append(f"dv{k} = kappa{k}*(theta{k} - v{k})*dt + xi{k}*sqrt(v{k})*dB{k}")
    names = ["X", *(f"v{k}" for k in range(1, 1 + factors))]
    text = ["dX = " + " ".join(terms), *lines]
    model = cb.SDE.from_text(text, dict(zip(names, start, strict=True)), params)
    maturity, frequency, true = _affine(draw, start, constant, linear, noises)
    return Case(model, _cosine(frequency), maturity, true)


def lifted(factors: int, draw: Draw) -> Case:
    """Lifted Heston, whose variance V = V0 + sum_i w_i U_i has its edge on a slant."""
    speeds = np.geomspace(draw.between(0.03, 0.3), draw.between(3, 12), factors)
    weights = np.array([draw.between(0.3, 3) for _ in speeds]) / factors
    level = draw.between(0.02, 0.06)
    inflow = draw.between(0.01, 0.04)
    pull = draw.between(0.1, 1)
    nu = draw.between(0.15, 0.5)
    rho = draw.uniform(-0.9, 0)

    slope = np.append(0, weights)
    spot = np.eye(1 + factors)[0]
    of_variance = np.append(-0.5, np.full(factors, -pull))
    constant = level * of_variance + inflow * (1 - spot)
    linear = np.outer(of_variance, slope) - np.diag(np.append(0, speeds))
    noises = [
        Noise(level, slope, rho * spot + nu * (1 - spot)),
        Noise(level, slope, (1 - rho**2) ** 0.5 * spot),
    ]

    each = range(factors)
    v = "(level + " + " + ".join(f"w{i}*U{i}" for i in each) + ")"
    lines = [f"dU{i} = (inflow - x{i}*U{i} - pull*{v})*dt + nu*sqrt{v}*dW2" for i in each]
    params = {"level": level, "inflow": inflow, "pull": pull, "nu": nu, "rho": rho}
    params |= {f"w{i}": weights[i] for i in each} | {f"x{i}": speeds[i] for i in each}
    start = {"X": 0.0} | {f"U{i}": 0.0 for i in each}
    model = cb.SDE.from_text([f"dX = -{v}/2*dt + sqrt{v}*dW1", *lines], start, params, "rho")
    maturity, frequency, true = _affine(draw, np.zeros(1 + factors), constant, linear, noises)
    return Case(model, _cosine(frequency), maturity, true)


def _polynomial(
    draw: Draw,
    model: cb.SDE,
    constant: np.ndarray,
    linear: np.ndarray,
    covariance: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Case:
    """E X_1 (X_1 + X_2). The `covariance` is the mean one, given the first two moments."""
    start = np.asarray(model.start())
    size = len(start)
    maturity = draw.between(0.25, 2)

    def slopes(y: np.ndarray) -> np.ndarray:
        first = y[:size]
        second = y[size:].reshape(size, size)
        half = np.outer(constant, first) + linear @ second
        return np.append(constant + linear @ first, half + half.T + covariance(first, second))

    end = _solved(slopes, np.append(start, np.outer(start, start)), maturity)
    payoff = cb.Payoff(lambda x: x[0] * (x[0] + x[1]))
    return Case(model, payoff, maturity, end[size] + end[size + 1])


def wright_fisher(draw: Draw) -> Case:
    """Three types with mutation. The third's frequency is 1 - X - Y, so one edge slants."""
    rates = np.array([draw.between(0.03, 0.6) for _ in range(3)])
    s = draw.between(0.4, 1)
    text = [
        "dX = (a - (a + b + c)*X)*dt + s*sqrt(X*Y)*dW1 + s*sqrt(X*(1 - X - Y))*dW2",
        "dY = (b - (a + b + c)*Y)*dt - s*sqrt(X*Y)*dW1 + s*sqrt(Y*(1 - X - Y))*dW3",
    ]
    start = {"X": draw.uniform(0.1, 0.45), "Y": draw.uniform(0.1, 0.45)}
    model = cb.SDE.from_text(text, start, dict(zip("abcs", (*rates, s), strict=True)))
    linear = -rates.sum() * np.eye(2)
    return _polynomial(draw, model, rates[:2], linear, lambda m, mm: s**2 * (np.diag(m) - mm))


def ring(size: int, draw: Draw) -> Case:
    """Populations that each feed the next, with noises in proportion to them. It has no edge."""
    feed = draw.between(0.3, 3)
    decay = feed * draw.between(1, 2)
    s = draw.between(0.1, 0.5)
    text = [
        f"dX{i} = (0.2 + feed*X{(i + 1) % size} - decay*X{i})*dt + s*X{i}*dW{i}"
        for i in range(size)
    ]
    start = {f"X{i}": draw.uniform(0.3, 1) for i in range(size)}
    model = cb.SDE.from_text(text, start, {"feed": feed, "decay": decay, "s": s})
    linear = feed * np.roll(np.eye(size), 1, axis=1) - decay * np.eye(size)
    return _polynomial(
        draw, model, np.full(size, 0.2), linear, lambda m, mm: s**2 * np.diag(np.diag(mm))
    )


FAMILIES: dict[str, Callable[[Draw], Case]] = {
    "Heston, 2 states": partial(heston, 1),
    "Double Heston, 3 states": partial(heston, 2),
    "Lifted Heston, 3 states": partial(lifted, 2),
    "Lifted Heston, 4 states": partial(lifted, 3),
    "Lifted Heston, 6 states": partial(lifted, 5),
    "Wright-Fisher, 2 states": wright_fisher,
    "A ring, 3 states": partial(ring, 3),
    "A ring, 5 states": partial(ring, 5),
}


def run(name: str, seed: int) -> tuple[float, cb.Result]:
    """The true error over the reported one, and the result."""
    model, payoff, maturity, true = FAMILIES[name](Draw(seed))
    method = cb.Sobol(2**15, 16, seed) if len(model.names) == 2 else None
    result = cb.price(model, payoff, maturity, tol=TOL, method=method)
    return abs(result.value - true) / result.error, result


def _row(name: str, runs: list[tuple[float, cb.Result]]) -> tuple[object, ...]:
    ratios = np.array([ratio for ratio, _ in runs])
    converged = [result for _, result in runs if result.converged]
    seconds = float(np.median([result.seconds for _, result in runs]))
    within = np.count_nonzero(ratios <= 1)
    return name, len(runs), len(converged), within, f"{ratios.max():.2f}", duration(seconds)


def main(count: int = 200, first: int = 0) -> None:
    warnings.filterwarnings("ignore", "not converged")
    runs: dict[str, list[tuple[float, cb.Result]]] = {name: [] for name in FAMILIES}
    for place, name in enumerate(FAMILIES):
        for seed in range(first + place, first + count, len(FAMILIES)):
            ratio, result = run(name, seed)
            runs[name].append((ratio, result))
            if ratio > 1 or not result.converged:
                print(f"{name}, seed {seed}: ratio {ratio:.2f}\n{result}", file=sys.stderr)
        print(_row(name, runs[name]), file=sys.stderr, flush=True)
    runs["All"] = [each for own in runs.values() for each in own]
    header = "Family", "Problems", "Converged", "Within the error", "Worst ratio", "Median time"
    table("many-states", header, [_row(name, own) for name, own in runs.items()])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
