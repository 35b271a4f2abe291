"""Seeded random problems whose answers lie in far tails, at a boundary or in an endless time.

Each true value is a closed form, or a plain quadrature on an even grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import cubature as cb
from papers._common import Loose
from papers._problems import Draw, black

typed = cb.SDE.from_text

# It puts a question to the library, and returns a value and its error.
Ask = Callable[[], tuple[float, float]]

_WELLS = "dX = -(c X{}) dt + s dW".format(
    "".join(f" + d{k} (X - m{k}) exp(-(X - m{k})^2 / (2 w{k}^2)) / w{k}^2" for k in (1, 2, 3))
)
_PLANE = [
    "dX = -(X^3 - X + c + k (X - Y) + g X Y^2) dt + s dW1",
    "dY = -(r Y + k (Y - X) + g X^2 Y) dt + s dW2",
]


class Question(NamedTuple):
    ask: Ask
    # This is None for a law that does not exist.
    true: float | None
    # This is the error of the true value.
    doubt: float = 0.0


def _result(call: Callable[[], cb.Result]) -> Ask:
    def ask() -> tuple[float, float]:
        found = call()
        return float(found.value), float(found.error)

    return ask


def _settled(model: Loose, payoff: Loose) -> Ask:
    return _result(lambda: cb.law(model, np.inf).expectation(payoff))


def _priced(model: Loose, payoff: Loose, maturity: float) -> Ask:
    return _result(lambda: cb.price(model, payoff, maturity, method=cb.Kolmogorov()))


def _exit(model: Loose, name: str, **walls: float) -> Ask:
    """The chance is that of the last wall."""

    def ask() -> tuple[float, float]:
        found = cb.exit_time(model, **walls)  # type: ignore[arg-type]
        value = found.probability([*walls][-1]) if name == "probability" else getattr(found, name)
        return value, float(found.errors[name])

    return ask


def _on_grids(value: Callable[[int], float]) -> tuple[float, float]:
    """A quadrature with so many cells, and its change from half as many."""
    fine = value(2**17)
    coarse = value(2**16)
    return fine, abs(fine - coarse) + 1e-11 * abs(fine)


def _running(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return integrate.cumulative_simpson(values, dx=(x[-1] - x[0]) / (len(x) - 1), initial=0)


class _Wells(NamedTuple):
    model: Loose
    start: float
    speed: Callable[[np.ndarray], np.ndarray]
    # The speed density is negligible beyond this distance from zero.
    reach: float


def _wells(draw: Draw) -> _Wells:
    """One to three wells in a weak bowl."""
    count = draw.rng.integers(1, 4)
    noise = draw.between(0.4, 1.5)
    bowl = draw.between(0.1, 1)
    places = draw.uniform(-8, 8, 3) * noise
    widths = np.exp(draw.uniform(np.log(0.1), np.log(1.5), 3))
    depths = draw.uniform(0.5, 20, 3) * noise**2 + bowl * places**2 / 2
    depths[count:] = 0
    numbers = {"c": bowl, "s": noise}
    for k in range(3):
        numbers |= {f"d{k + 1}": depths[k], f"m{k + 1}": places[k], f"w{k + 1}": widths[k]}
    start = float(draw.uniform(-3, 3))

    def speed(x: np.ndarray) -> np.ndarray:
        dips = depths * np.exp(-((x[:, None] - places) ** 2) / (2 * widths**2))
        return 2 / noise**2 * np.exp((2 * dips.sum(axis=1) - bowl * x**2) / noise**2)

    model = typed(_WELLS, {"X": start}, numbers)
    return _Wells(model, start, speed, reach=12 + 8 * noise / bowl**0.5)


def law_of_wells(draw: Draw) -> Question:
    model, _, speed, reach = _wells(draw)
    level = float(draw.uniform(-6, 6))
    power = 2 * draw.rng.integers(2)

    def value(cells: int) -> float:
        x = np.linspace(level, reach, cells + 1)
        whole = np.linspace(-reach, reach, cells + 1)
        return _running(x**power * speed(x), x)[-1] / _running(speed(whole), whole)[-1]

    payoff = (
        cb.Payoff(expression="X^2 (X > k)", params={"k": level}) if power else cb.Digital(level)
    )
    return Question(_settled(model, payoff), *_on_grids(value))


def exit_from_wells(draw: Draw) -> Question:
    model, start, speed, reach = _wells(draw)
    lower = start - draw.between(0.1, 8)
    upper = start + draw.between(0.1, 8)
    name = ("probability", "mean", "std")[draw.rng.integers(3)]

    def chance(cells: int) -> float:
        sides = (np.linspace(*ends, cells + 1) for ends in ((lower, start), (start, upper)))
        below, above = (_running(1 / speed(x), x)[-1] for x in sides)
        return below / (below + above)

    def moment(cells: int) -> float:
        """Of the time to the upper level alone, by Kac's recursion."""
        variance = model.params["s"] ** 2
        # The start lies on the grid, an even number of cells from the level.
        step = (upper - start) / round(cells * (upper - start) / (upper + reach) / 2) / 2
        x = upper - step * np.arange(int((upper + reach) / step), -1, -1)
        density = speed(x) + 1e-300
        moments = [np.ones(len(x))]
        for order in (1, 2):
            slope = 2 / variance * _running(order * moments[-1] * density, x) / density
            moments.append(_running(slope[::-1], x)[::-1])
        _, mean, second = (each[np.abs(x - start).argmin()] for each in moments)
        return mean if name == "mean" else np.sqrt(second - mean**2)

    if name == "probability":
        return Question(_exit(model, name, lower=lower, upper=upper), *_on_grids(chance))
    return Question(_exit(model, name, upper=upper), *_on_grids(moment))


def bessel(draw: Draw) -> Question:
    """Transient above the dimension 2, and null-recurrent down to 0."""
    dimension = draw.rng.choice([draw.uniform(-6, 4), 2, 0, -2], p=[0.7, 0.1, 0.1, 0.1])
    x = draw.between(1.05, 30)
    name = ("probability", "mean", "std")[draw.rng.integers(3)]
    numbers = {"c": (dimension - 1) / 2}
    model = typed("dX = c / X dt + dW", {"X": x}, numbers, domain={"X": (0, np.inf)})
    true = {"probability": min(x ** (2 - dimension), 1), "mean": np.inf, "std": np.inf}
    if dimension < 0:
        true["mean"] = (x**2 - 1) / -dimension
    if dimension < -2:
        true["std"] = np.sqrt(2 * (x**4 - 1) / -(dimension + 2)) / -dimension
    return Question(_exit(model, name, lower=1.0), true[name])


def geometric_passage(draw: Draw) -> Question:
    spot = draw.between(0.01, 1e4)
    sigma = draw.between(0.05, 1)
    rate = draw.uniform(-0.05, 0.2)
    distance = draw.between(0.01, 3) * draw.rng.choice([-1, 1])
    toward = np.sign(distance) * (rate - sigma**2 / 2)
    name = ("probability", "mean", "std")[draw.rng.integers(3)]
    true = {"probability": np.exp(2 * toward * abs(distance) / sigma**2)}
    true |= {"mean": np.inf, "std": np.inf}
    if toward > 0:
        mean = abs(distance) / toward
        true = {"probability": 1.0, "mean": mean, "std": sigma / toward * np.sqrt(mean)}
    wall = {"upper" if distance > 0 else "lower": spot * np.exp(distance)}
    return Question(_exit(cb.BlackScholes(spot, sigma, rate), name, **wall), true[name])


def student(draw: Draw) -> Question:
    """The density is a power of 1 + x^2. It has no finite mass unless c is over 1/2."""
    c = draw.rng.choice([draw.uniform(-1, 0.5), 0.5, draw.between(0.55, 6)], p=[0.3, 0.1, 0.6])
    model = typed("dX = -c X / (1 + X^2) dt + dW", {"X": draw.uniform(-3, 3)}, {"c": c})
    level = draw.between(0.1, 100) * draw.rng.choice([-1, 1])
    degrees = 2 * c - 1
    true = stats.t.sf(level * np.sqrt(degrees), degrees) if degrees > 0 else None
    return Question(_settled(model, cb.Digital(level)), true)


def logistic(draw: Draw) -> Question:
    """A gamma law, unless the noise drives every path toward zero."""
    shape = draw.rng.choice([draw.uniform(-0.5, 0), draw.between(0.02, 20)], p=[0.25, 0.75])
    variance = 2 / (1 + shape)
    level = draw.between(1e-4, 2)
    model = typed("dX = X (1 - X) dt + s X dW", {"X": draw.between(0.1, 3)}, {"s": variance**0.5})
    true = stats.gamma.sf(level, shape, scale=variance / 2) if shape > 0 else None
    return Question(_settled(model, cb.Digital(level)), true)


def square_root(draw: Draw) -> Question:
    """On both sides of Feller's condition, which holds from the shape 1 up."""
    shape = draw.rng.choice([draw.between(0.05, 4), 1.0], p=[0.85, 0.15])
    x = draw.between(0.005, 1)
    kappa = draw.between(0.2, 3)
    xi = draw.between(0.2, 1)
    scale = xi**2 / (2 * kappa)
    maturity = draw.between(0.3, 10)
    numbers = {"a": shape * xi**2 / 2, "kappa": kappa, "xi": xi}
    model = typed("dX = (a - kappa X) dt + xi sqrt(X) dW", {"X": x}, numbers)

    def time_to_zero() -> float:
        def slope(y: float) -> float:
            return special.hyperu(1 - shape, 1 - shape, y) * y**-shape / kappa

        return integrate.quad(slope, 0, x / scale, epsabs=0, epsrel=1e-11, limit=200)[0]

    match draw.rng.integers(4):
        case 0:
            return Question(_exit(model, "probability", lower=0.0), 1.0 if shape < 1 else 0.0)
        case 1 if shape < 1:
            mean = time_to_zero()
            return Question(_exit(model, "mean", lower=0.0), mean, doubt=1e-9 * mean)
        case 1:
            return Question(_exit(model, "mean", lower=0.0), np.inf)
        case 2:
            reach = x / (scale * np.expm1(kappa * maturity))
            true = special.gammainc(1 - shape, reach) if shape < 1 else 1.0
            survives = cb.Barrier(cb.Payoff(expression="1"), lower=0)
            return Question(_priced(model, survives, maturity), true)
    level = scale * draw.between(0.01, 5)
    return Question(_settled(model, cb.Digital(level)), stats.gamma.sf(level, shape, scale=scale))


def lognormal(draw: Draw) -> Question:
    """With a variance of the logarithm up to 50."""
    variance = draw.uniform(1, 50)
    maturity = draw.between(0.5, 30)
    model = typed("dX = s X dW", {"X": 1.0}, {"s": np.sqrt(variance / maturity)})
    strike = draw.between(0.01, 100)
    power = draw.uniform(-0.2, 0.9)
    payoff, true = [
        (cb.Payoff(expression="log(X)"), -variance / 2),
        (
            cb.Payoff(expression="X^p", params={"p": power}),
            np.exp(power * (power - 1) * variance / 2),
        ),
        (cb.Call(strike), black(1.0, strike, variance, put=False)),
        (cb.Digital(strike), stats.norm.sf(np.log(strike), -variance / 2, np.sqrt(variance))),
    ][draw.rng.integers(4)]
    return Question(_priced(model, payoff, maturity), true)


def gradient(draw: Draw) -> Question:
    """A tilted double well in the plane, against Gibbs's density."""
    noise = draw.between(0.15, 0.8)
    tilt = draw.uniform(-2, 2) * noise**2
    k = draw.uniform(0, 0.5)
    g = draw.uniform(0, 2)
    r = draw.between(0.3, 3)
    start = {"X": draw.uniform(-1.5, 1.5), "Y": draw.uniform(-0.5, 0.5)}
    model = typed(_PLANE, start, {"c": tilt, "k": k, "g": g, "r": r, "s": noise})
    level = draw.uniform(-1, 1)
    nodes, weights = special.roots_legendre(400)

    def mass(low: float) -> float:
        x = low + (4 - low) * (1 + nodes[:, None]) / 2
        y = 10 * noise * nodes
        energy = x**4 / 4 - x**2 / 2 + tilt * x + (k * (x - y) ** 2 + (g * x**2 + r) * y**2) / 2
        return (4 - low) * weights @ np.exp(-2 * energy / noise**2) @ weights

    return Question(_settled(model, cb.Digital(level)), mass(level) / mass(-4), 1e-11)


def normal_sabr(
    spot: float, alpha: float, volvol: float, rho: float, strike: float, t: float
) -> float:
    """A call, as an integral over the distance that hyperbolic Brownian motion has gone."""
    unit = alpha / volvol
    clock = volvol**2 * t
    k = (strike - spot) / unit + rho
    last = clock + 12 * np.sqrt(clock)

    def tail(s: float) -> float:
        def density(u: float) -> float:
            return u * np.exp(-(u**2) / (2 * clock)) * np.sqrt(np.cosh(u) - np.cosh(s))

        factor = 2 * np.exp(-clock / 8) / (clock * np.sqrt(np.pi * clock))
        return factor * integrate.quad(density, s, last, epsrel=1e-11, limit=200)[0]

    def weighed(s: float) -> float:
        return tail(s) * np.sqrt(max(np.sinh(s) ** 2 - (k - rho * np.cosh(s)) ** 2, 0)) / np.sinh(s)

    first = np.arccosh(max((np.sqrt(k**2 + 1 - rho**2) - rho * k) / (1 - rho**2), 1))
    time_value = integrate.quad(weighed, first, last, epsrel=1e-10, limit=200)[0]
    return max(spot - strike, 0) + unit / np.pi * time_value


FAMILIES: dict[str, Callable[[Draw], Question]] = {
    "The law of one to three wells": law_of_wells,
    "An exit from them": exit_from_wells,
    "Bessel processes, transient and null-recurrent": bessel,
    "Black-Scholes to a level": geometric_passage,
    "Heavy-tailed laws, or none": student,
    "Logistic growth: a gamma law, or none": logistic,
    "Both sides of Feller's condition": square_root,
    "Lognormal variances up to 50": lognormal,
    "Gradient systems in the plane": gradient,
}
