"""The flow of a vector field in closed form, where its coordinates can be solved one by one.

Given the others as functions of time, a coordinate's equation must be separable, linear or
Bernoulli's. What is left is an integral of known functions. Where that is not elementary, a short
Gauss rule takes it, and still no ODE is solved.

All formulas are written with (e^x - 1) / x and log(1 + x) / x, so that they hold, with their
derivatives, where a rate is zero or a power is one.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

from cubature._drift_trick.terms import Factor, Sum, Term, of_coordinate, total
from cubature._graph.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Variable,
    Work,
    exp,
    lifted,
    settled,
    variable,
    whole,
)

# This variable is how long a flow runs.
LENGTH = "s"
# So many points integrate exp(-5 u) over a unit of time to 13 digits.
GAUSS_POINTS = 10
# Integrals within each other multiply their points. Beyond two full rules the solver is quicker.
_MOST_POINTS = GAUSS_POINTS**2
# Nested integrals take these variables by turns.
_DUMMIES = "u", "v"

OfTime: TypeAlias = Callable[[Expr], Expr]


class Flow(NamedTuple):
    # The state after the time `LENGTH`. It is None if there is no closed form.
    ends: list[Expr] | None
    # Each coordinate that moves has an equation of this kind.
    kinds: dict[int, str] = {}
    # Some integral is taken by a Gauss rule.
    by_rule: bool = False
    # This holds a coordinate, its term that stands in the way, and the reason.
    obstacle: tuple[int, Expr, str] | None = None


class _InTheWay(Exception):
    """With a term, and why."""


class _Motion(NamedTuple):
    """One coordinate along the flow. With constant coefficients, more is known of it."""

    kind: str
    at: OfTime
    # Its speed is known if it is constant.
    speed: Expr | None = None
    # The other fields describe this function w of it.
    base: Expr | None = None
    # These are a and b, if w' = a w + b w^(1 - e).
    rate: Expr | None = None
    strength: Expr = ZERO
    e: Expr = ONE

    def is_about(self, base: Expr) -> bool:
        return self.base is not None and self.base.key == base.key


def _exprel(x: Expr, order: int = 1) -> Expr:
    """(e^x less its first `order` Taylor terms) / x^order."""
    return lifted(1 / order) if x.number == 0 else Expr("exprel", [x], order)


def _stretch(e: Expr, z: Expr, to_zero: bool = True) -> Expr:
    """log(1 + e z) / (e z). At 1 + e z = 0 the flow explodes, or for e > 0 may reach zero."""
    return Expr("stretch", (e, z), to_zero)


class _ByOwnFactors:
    """A coordinate's terms, grouped by how they depend on the coordinate itself.

    Its equation is x' = sources + rates x + logs x log(x) + the `others`, each a function of x
    times a sum that does not read x.
    """

    def __init__(self, i: int, terms: Sum) -> None:
        x = variable(i)
        self.others: dict[Hashable, tuple[Term, Sum]] = {}
        for term in terms:
            own = Term(ONE, tuple(f for f in term.factors if i in f.base.reads))
            rest = Term(term.constant, tuple(f for f in term.factors if i not in f.base.reads))
            self.others.setdefault(own.key, (own, []))[1].append(rest)
        self.sources = self._taken()
        self.rates = self._taken(x)
        self.logs = self._taken(x, Expr("log", [x]))

    def _taken(self, *bases: Expr) -> Sum:
        key = Term(ONE, tuple(Factor(base, ONE) for base in bases)).key
        return self.others.pop(key)[1] if key in self.others else []


class _Solver:
    """It knows the `motions` of the coordinates that have been solved so far."""

    def __init__(self, moving: set[Variable], work: Work) -> None:
        self.work = work
        self.moving = moving
        self.by_rule = False
        # The integrals around the present one read it at so many points.
        self.points = 1
        self.motions: dict[Variable, _Motion] = {}
        if TIME in moving:
            start = variable(TIME)
            self.motions[TIME] = _Motion("", lambda u: start + u, ONE)

    def is_constant(self, terms: Sum) -> bool:
        return not total(terms).reads & self.moving

    def _motion_of(self, factor: Factor) -> _Motion:
        return self.motions[next(iter(factor.base.reads & self.moving))]

    def _along(self, function: Expr, u: Expr) -> Expr:
        names = sorted(function.reads & self.moving, key=str)
        return Expr("at", [self.motions[name].at(u) for name in names], (names,), function)

    def _gauss(self, function: Expr, weight: OfTime, s: Expr, points: int) -> Expr:
        outer = self.points
        if outer * points > _MOST_POINTS:
            raise _InTheWay(function, "its integral is nested too deeply")
        name = next(name for name in _DUMMIES if name not in s.reads)
        self.points = outer * points
        integrand = self._along(function, variable(name)) * weight(variable(name))
        self.points = outer
        return Expr("gauss", [s], ([name], points), integrand)

    def _growth(self, factor: Factor) -> Expr | None:
        """Its rate, if it is an exponential of the time."""
        motion = self._motion_of(factor)
        if of_coordinate(factor.base, "exp") and motion.speed:
            return factor.exponent * motion.speed
        if motion.rate and motion.is_about(factor.base) and motion.strength.number == 0:
            return factor.exponent * motion.rate
        return None

    def _degree(self, factor: Factor) -> int | None:
        """Its degree, if it is a polynomial in the time that the Gauss rule takes exactly."""
        if factor.base.op != "variable" or not self._motion_of(factor).speed:
            return None
        degree = whole(factor.exponent)
        return degree if degree is not None and 0 < degree < GAUSS_POINTS else None

    def _of_one(self, factor: Factor, s: Expr) -> Expr | None:
        """The integral of w^q, where w' = a w + b w^(1 - e) with constant coefficients."""
        w, q = factor
        motion = self._motion_of(factor)
        if not (motion.rate and motion.is_about(w)):
            return None
        a = motion.rate
        b = motion.strength
        e = motion.e
        if q.number == 1 and e.number == 1:
            return w * s + (a * w + b) * s * s * _exprel(a * s, 2)
        if (q + e).number != 0 and a.number != 0:
            return None
        time = s * _exprel(-e * a * s)
        z = b * time * w**-e
        stretch = _stretch(e, z)
        return w**q * time * stretch * _exprel((q + e) * z * stretch)

    def _elementary(self, term: Term, s: Expr, rate: Expr) -> Expr | None:
        """The integral of the term times exp(rate u) until s, if it has a closed form."""
        moving = [f for f in term.factors if f.base.reads & self.moving]
        growths = [growth for f in moving if (growth := self._growth(f))]
        if len(growths) == len(moving):
            return term.value * s * _exprel(sum(growths, rate) * s)
        if rate.number != 0:
            return None
        degrees = [degree for f in moving if (degree := self._degree(f))]
        if len(degrees) == len(moving):
            return self._gauss(term.value, lambda u: ONE, s, sum(degrees) // 2 + 1)
        found = self._of_one(moving[0], s) if len(moving) == 1 else None
        still = Term(term.constant, tuple(f for f in term.factors if f not in moving))
        return None if found is None else still.value * found

    def integral(self, terms: Sum, s: Expr, rates: Sequence[Term] = (), factor: Expr = ONE) -> Expr:
        """Of the terms, times the exponential of `factor` times the integral of the `rates`."""
        self.work.spend(len(terms) + len(rates))
        rates = list(rates)
        is_steady = self.is_constant(rates)
        found = ZERO
        left: Sum = []
        for term in terms:
            part = self._elementary(term, s, factor * total(rates)) if is_steady else None
            if part is None:
                left.append(term)
            else:
                found += part
        if not left:
            return found

        def weight(u: Expr) -> Expr:
            return exp(factor * self.integral(rates, u))

        self.by_rule = True
        return found + self._gauss(total(left), weight, s, GAUSS_POINTS)

    def linear(self, start: Expr, rates: Sum, sources: Sum) -> OfTime:
        """The solution of x' = rates x + sources."""

        def with_constants(s: Expr) -> Expr:
            return start + (total(rates) * start + total(sources)) * s * _exprel(total(rates) * s)

        def by_variation(s: Expr) -> Expr:
            return exp(self.integral(rates, s)) * (start + self.integral(sources, s, rates, -ONE))

        return with_constants if sources and self.is_constant([*rates, *sources]) else by_variation

    def motion(self, i: int, terms: Sum) -> _Motion:
        x = variable(i)
        groups = _ByOwnFactors(i, terms)
        sources = groups.sources
        rates = groups.rates
        if groups.logs and not (sources or groups.others):
            logarithm = self.linear(Expr("log", [x]), groups.logs, rates)
            return _Motion("linear in its logarithm", lambda s: exp(logarithm(s)))
        if not (groups.others or groups.logs):
            at = self.linear(x, rates, sources)
            if not self.is_constant([*sources, *rates]):
                return _Motion("linear", at)
            speed = None if rates else total(sources)
            return _Motion("linear", at, speed, x, total(rates), total(sources))
        own, others = next(iter(groups.others.values()), (Term(ONE), []))
        if len(groups.others) == 1 and len(own.factors) == 1 and not groups.logs:
            w, power = own.factors[0]
            if of_coordinate(w, "exp") and not rates:
                return self._exponential(x, power, sources, others)
            if not sources and (of_coordinate(w, "variable") or (w.op == "affine" and not rates)):
                return self._power(w, settled(ONE - power), rates, others)
        culprit = next((t for t in terms if any(f in own.factors for f in t.factors)), terms[-1])
        reason = "with it the equation is neither separable, linear nor Bernoulli's"
        raise _InTheWay(culprit.value, reason)

    def _exponential(self, x: Expr, c: Expr, sources: Sum, others: Sum) -> _Motion:
        """x' = sources + others exp(c x)."""

        def at(s: Expr) -> Expr:
            z = self.integral(others, s, sources, c) * exp(c * x)
            return x + self.integral(sources, s) + z * _stretch(-c, z, to_zero=False)

        return _Motion("Bernoulli's in its exponential" if sources else "separable", at)

    def _power(self, w: Expr, e: Expr, rates: Sum, others: Sum) -> _Motion:
        """x' = rates x + others w^(1 - e), where w is x or an affine function of it."""
        offset, slope = w.args[:2] if w.op == "affine" else (ZERO, ONE)

        def at(s: Expr) -> Expr:
            z = slope * self.integral(others, s, rates, -e) * w**-e
            grown = Expr("grown", (e, z, _stretch(e, z)))
            return (w * exp(self.integral(rates, s)) * grown - offset) / slope

        kind = "Bernoulli's" if rates else "separable"
        if not self.is_constant([*rates, *others]):
            return _Motion(kind, at)
        return _Motion(kind, at, None, w, total(rates), slope * total(others), e)


def flow(field: Sequence[Sum], timed: bool, work: Work) -> Flow:
    """If it is `timed`, the time runs along with the flow. A noise's flow is at a fixed time."""
    left: dict[int, Sum] = {i: terms for i, terms in enumerate(field) if terms}
    solver = _Solver({*left, TIME} if timed else set(left), work)
    ends = [variable(i) for i in range(len(field))]
    while left:
        # A coordinate must wait while one of its terms reads another that is not solved yet.
        waits = {
            i: [term for term in terms if term.value.reads & (left.keys() - {i})]
            for i, terms in left.items()
        }
        i = min(left, key=lambda i: bool(waits[i]))
        try:
            if waits[i]:
                raise _InTheWay(waits[i][0].value, "it couples coordinates in a circle")
            solver.motions[i] = solver.motion(i, left.pop(i))
            ends[i] = solver.motions[i].at(variable(LENGTH))
        except _InTheWay as reason:
            return Flow(None, obstacle=(i, reason.args[0], reason.args[1]))
    kinds = {i: motion.kind for i, motion in solver.motions.items() if isinstance(i, int)}
    return Flow(ends, dict(sorted(kinds.items())), solver.by_rule)
