"""The problems of the comparison, their true values, and what one attempt at them records."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

import cubature as cb
from papers import _fourier
from papers._common import TRUE, Loose, given

Values: TypeAlias = dict[str, float]  # under the labels of `Greeks.rows`


class Attempt(NamedTuple):
    seconds: float
    error: float
    cpu_seconds: float
    compile_seconds: float
    settings: str


@dataclass(frozen=True)
class Problem:
    title: str
    posed: tuple[Loose, Loose, float]  # the model, the payoff and the maturity
    tol: float  # the error at which times are compared
    truth: float | Callable[..., Values]  # a price, or a function of `posed`
    shapes: tuple[tuple[int, int, int], ...] = ()  # of the grids that suit QuantLib
    greeks: bool = False

    @cached_property
    def true(self) -> Values:
        return self.truth(*self.posed) if callable(self.truth) else {"price": self.truth}

    def worst(self, sizes: Values) -> float:
        """The largest, where gamma counts a tenth, as in the tolerances of `greeks`."""
        return max(abs(size) / (10 if "," in label else 1) for label, size in sizes.items())

    def error(self, values: Values) -> float:
        return self.worst({label: value - self.true[label] for label, value in values.items()})

    def sampled_error(self, replicates: dict[str, np.ndarray]) -> tuple[float, float]:
        """The error with the standard error added in squares, lest luck count; and that alone."""
        stderr = {k: rows.std() / np.sqrt(len(rows) - 1) for k, rows in replicates.items()}
        both = {k: np.hypot(r.mean() - self.true[k], stderr[k]) for k, r in replicates.items()}
        return self.worst(both), self.worst(stderr)


def unlucky(ladder: Iterable[Attempt]) -> list[Attempt]:
    """Ever finer attempts, none counted better than the next: an error may cross zero by luck."""
    listed = list(ladder)
    pairs = zip(listed, [*listed[1:], *listed[-1:]], strict=True)
    return [this._replace(error=max(this.error, finer.error)) for this, finer in pairs]


def frontier(attempts: Iterable[Attempt]) -> list[Attempt]:
    """Those that are more accurate than every quicker one."""
    best: list[Attempt] = []
    for attempt in sorted(attempts):
        if attempt.error < (best[-1].error if best else np.inf):
            best.append(attempt)
    return best


def _our_price(tol: float, *posed: Loose) -> Values:
    found = cb.price(*posed, tol=tol)
    assert found.converged
    return {"price": float(found)}


def _our_greeks(*posed: Loose) -> Values:
    return {label: value for label, value, _ in cb.greeks(*posed, tol=1e-6).rows()}


def _fourier_greeks(model: Loose, call: Loose, maturity: float) -> Values:
    return _fourier.greeks(model, call.strike, maturity)


def problems() -> dict[str, Problem]:
    sabr = given("sabr")
    heston = given("heston")
    asian = given("heston-asian")
    monthly = cb.BlackScholes(1.0, 0.3, 0.05), cb.AsianCall(1.05, fixings=12), 1.0
    # Clarke and Parrott's put, in units of its strike.
    put = cb.Heston(1, 0.0625, 5, 0.16, 0.9, 0.1, 0.1), cb.American(cb.Put(1.0)), 0.25
    out = cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5, 0.03), cb.Barrier(cb.Call(1.0), upper=1.3), 1.0
    for_sabr = ((1, 8, 1), (2, 12, 1), (2, 64, 1))
    for_heston = ((1, 8, 8), (1, 8, 4), (1, 8, 2))
    for_stopping = (1, 4, 1), (2, 4, 1), (1, 8, 1), (2, 8, 1), (2, 16, 1)
    for_asian = (1, 4, 4), (2, 8, 4), (3, 8, 8)
    discounted = TRUE["heston-asian"] * np.exp(-asian[0].rate)
    return {
        "sabr": Problem("SABR call", sabr, 1e-7, TRUE["sabr"], for_sabr),
        "heston": Problem("Heston call", heston, 1e-6, TRUE["heston"], for_heston),
        "basket": Problem("Basket of four SABR assets", given("basket"), 1e-5, TRUE["basket"]),
        "heston-asian": Problem("Heston Asian", asian, 1e-6, discounted),
        "asian": Problem(
            "Black-Scholes Asian, 12 fixings", monthly, 1e-6, partial(_our_price, 1e-9), for_asian
        ),
        "american": Problem(
            "Heston American put", put, 1e-6, partial(_our_price, 1e-7), for_stopping
        ),
        "barrier": Problem(
            "Heston up-and-out call", out, 1e-6, partial(_our_price, 1e-8), for_stopping
        ),
        "sabr-greeks": Problem("SABR Greeks", sabr, 1e-5, _our_greeks, for_sabr, True),
        "heston-greeks": Problem("Heston Greeks", heston, 1e-5, _fourier_greeks, for_heston, True),
    }
