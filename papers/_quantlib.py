"""Our models and payoffs in QuantLib's terms. Times are days over 360."""

from math import log
from typing import TypeAlias

import QuantLib as ql

import cubature as cb
from papers._common import Loose

Numbers: TypeAlias = dict[str, float]  # a model's parameters, by name
Grid: TypeAlias = tuple[int, ...]  # time, spot, and the volatility or the average

DAY = 1 / 360
_DAYS = ql.Actual360()


def _date(time: float) -> ql.Date:
    return ql.Settings.instance().evaluationDate + round(time / DAY)


def curve(rate: Loose) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(_date(0), float(rate), _DAYS))


def numbers(model: Loose) -> Numbers:
    return {name: float(value) for name, value in model.parameters().items()}


def _black_scholes(p: Numbers) -> ql.BlackScholesMertonProcess:
    sigma = ql.BlackConstantVol(_date(0), ql.NullCalendar(), p["sigma"], _DAYS)
    spot = ql.makeQuoteHandle(p["spot"])
    rates = (curve(p["dividend"]), curve(p["rate"]))
    return ql.BlackScholesMertonProcess(spot, *rates, ql.BlackVolTermStructureHandle(sigma))


def _heston(p: Numbers) -> ql.HestonModel:
    variance = (p[name] for name in ("v0", "kappa", "theta", "xi", "rho"))
    spot = ql.makeQuoteHandle(p["spot"])
    rates = (curve(p["rate"]), curve(p["dividend"]))
    return ql.HestonModel(ql.HestonProcess(*rates, spot, *variance))


def option(payoff: Loose, maturity: float) -> ql.Instrument:
    """A call or a put: plain, American or with a continuous barrier. Or an Asian call on dates."""
    inner: Loose = getattr(payoff, "payoff", payoff)
    kind = ql.Option.Put if isinstance(inner, cb.Put) else ql.Option.Call
    plain = ql.PlainVanillaPayoff(kind, float(inner.strike))
    end = _date(maturity)
    if isinstance(payoff, cb.American):
        return ql.VanillaOption(plain, ql.AmericanExercise(_date(0), end))
    terms = plain, ql.EuropeanExercise(end)
    if isinstance(payoff, cb.AsianCall) and isinstance(payoff.fixings, int):
        dates = [_date(maturity * (k + 1) / payoff.fixings) for k in range(payoff.fixings)]
        return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *terms)
    if not isinstance(payoff, cb.Barrier):
        return ql.VanillaOption(*terms)
    levels = [float(level) for level in (payoff.lower, payoff.upper) if level is not None]  # type: ignore[arg-type]
    if len(levels) == 2:
        knock = getattr(ql.DoubleBarrier, f"Knock{payoff.knock.title()}")
        return ql.DoubleBarrierOption(knock, *levels, float(payoff.rebate), *terms)
    knock = getattr(ql.Barrier, ("Down" if payoff.upper is None else "Up") + payoff.knock.title())
    return ql.BarrierOption(knock, *levels, float(payoff.rebate), *terms)


def special(model: Loose, payoff: Loose, maturity: float, effort: int = 0) -> float:
    """By the engine that is made for this one problem. `effort` sizes a Fourier or Asian rule."""
    found = option(payoff, maturity)
    p = numbers(model)
    if isinstance(model, cb.Heston):
        engine = ql.AnalyticHestonEngine(_heston(p), effort)
    elif isinstance(payoff, cb.AsianCall):
        engine = ql.ChoiAsianEngine(_black_scholes(p), effort)
    elif isinstance(payoff, cb.American):
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        engine = ql.QdFpAmericanEngine(_black_scholes(p), scheme)
    elif isinstance(found, ql.DoubleBarrierOption):
        # Enough images for eight deviations. Many more overflow at a small volatility.
        terms = 4 * model.sigma * maturity**0.5 / log(payoff.upper / payoff.lower)
        engine = ql.AnalyticDoubleBarrierEngine(_black_scholes(p), int(terms) + 3)
    else:
        engine = ql.AnalyticBarrierEngine(_black_scholes(p))
    found.setPricingEngine(engine)
    return found.NPV()


def on_grid(p: Numbers, payoff: Loose, maturity: float, grid: Grid) -> ql.Instrument:
    """With the finite-difference engine for the model that has these parameters."""
    if "volvol" in p:
        sabr = (p[name] for name in ("vol", "beta", "volvol", "rho"))
        payoff = cb.Call(payoff.strike + p["shift"])
        engine = ql.FdSabrVanillaEngine(p["spot"] + p["shift"], *sabr, curve(0), *grid)
    elif "sigma" in p:
        engine = ql.FdBlackScholesAsianEngine(_black_scholes(p), *grid)
    elif isinstance(payoff, cb.Barrier):
        engine = ql.FdHestonBarrierEngine(_heston(p), *grid)
    else:
        engine = ql.FdHestonVanillaEngine(_heston(p), *grid)
    found = option(payoff, maturity)
    found.setPricingEngine(engine)
    return found
