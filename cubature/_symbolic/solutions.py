"""The flow of a vector field in closed form, where its coordinates can be solved one by one.

Given the others as functions of time, a coordinate's equation must be separable, linear or
Bernoulli's. What is left is an integral of known functions. Where that is not elementary, a short
Gauss rule takes it, and still no ODE is solved.

All formulas are written with (e^x - 1) / x and log(1 + x) / x, so that they hold, with their
derivatives, where a rate is zero or a power is one.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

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
from cubature._symbolic.terms import Factor, Sum, Term, of_coordinate, total

LENGTH = "s"  # the variable for how long a flow runs
GAUSS_POINTS = 10  # they integrate exp(-5 u) over a unit of time to 13 digits
# Integrals within each other multiply their points. Beyond two full rules the solver is quicker.
_MOST_POINTS = GAUSS_POINTS**2
_DUMMIES = "u", "v"  # their variables, by turns

OfTime: TypeAlias = Callable[[Expr], Expr]


class Flow(NamedTuple):
    ends: list[Expr] | None  # after the time `LENGTH`, or None if there is no closed form
    kinds: dict[int, str] = {}  # of the equations of the coordinates that move
    by_rule: bool = False  # some integral is taken by a Gauss rule
    obstacle: tuple[int, Expr, str] | None = None  # a coordinate, its term in the way, and why


class _InTheWay(Exception):
    """With a term, and why."""


class _Motion(NamedTuple):
    """One coordinate along the flow. With constant coefficients, more is known of it."""

    kind: str
    at: OfTime
    speed: Expr | None = None  # if that is constant
    base: Expr | None = None  # the function w of it that the rest are about
    rate: Expr | None = None  # a, if w' = a w + b w^(1 - e)
    strength: Expr = ZERO  # b
    e: Expr = ONE


def _exprel(x: Expr, order: int = 1) -> Expr:
    """(e^x less its first `order` Taylor terms) / x^order."""
    return lifted(1 / order) if x.number == 0 else Expr("exprel", [x], order)


def _stretch(e: Expr, z: Expr, to_zero: bool = True) -> Expr:
    """log(1 + e z) / (e z). At 1 + e z = 0 the flow explodes, or for e > 0 may reach zero."""
    return Expr("stretch", (e, z), to_zero)


class _Solver:
    def __init__(self, moving: set[Variable], work: Work) -> None:
        self.work = work
        self.moving = moving
        self.by_rule = False
        self.points = 1  # at which the integrals around the present one read it
        self.motions: dict[Variable, _Motion] = {}
        if TIME in moving:
            start = variable(TIME)
            self.motions[TIME] = _Motion("", lambda u: start + u, ONE)

    def is_constant(self, terms: Sum) -> bool:
        return not total(terms).reads & self.moving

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
        motion = self.motions[next(iter(factor.base.reads & self.moving))]
        if of_coordinate(factor.base, "exp") and motion.speed:
            return factor.exponent * motion.speed
        if (
            motion.base
            and motion.base.key == factor.base.key
            and motion.rate
            and motion.strength.number == 0
        ):
            return factor.exponent * motion.rate
        return None

    def _of_one(self, factor: Factor, s: Expr) -> Expr | None:
        """The integral of a power of one coordinate, whose equation has constant coefficients."""
        (w, q), motion = factor, self.motions[next(iter(factor.base.reads & self.moving))]
        if not (motion.base and motion.rate) or motion.base.key != w.key:
            return None
        a, b, e = motion.rate, motion.strength, motion.e
        if q.number == 1 and e.number == 1:
            return w * s + (a * w + b) * s * s * _exprel(a * s, 2)
        time = s * _exprel(-e * a * s)
        z = b * time * w**-e
        if (q + e).number == 0 or a.number == 0:
            return w**q * time * (stretch := _stretch(e, z)) * _exprel((q + e) * z * stretch)
        return None

    def _elementary(self, term: Term, s: Expr, rate: Expr) -> Expr | None:
        moving = [f for f in term.factors if f.base.reads & self.moving]
        still = Term(term.constant, tuple(f for f in term.factors if f not in moving)).value
        if None not in (rates := [self._growth(f) for f in moving]):
            return term.value * s * _exprel(sum(filter(None, rates), rate) * s)
        if rate.number != 0:
            return None
        degrees = [
            whole(f.exponent)
            if f.base.op == "variable" and self.motions[f.base.data].speed
            else None
            for f in moving
        ]
        if all(degree and 0 < degree < GAUSS_POINTS for degree in degrees):  # so the rule is exact
            return self._gauss(term.value, lambda u: ONE, s, sum(filter(None, degrees)) // 2 + 1)
        found = self._of_one(moving[0], s) if len(moving) == 1 else None
        return found and still * found

    def integral(self, terms: Sum, s: Expr, rates: Sum = [], factor: Expr = ONE) -> Expr:  # noqa: B006
        """Of the terms, times the exponential of `factor` times the integral of the `rates`."""
        self.work.spend(len(terms) + len(rates))
        steady, found, left = self.is_constant(rates), ZERO, list[Term]()
        for term in terms:
            part = self._elementary(term, s, factor * total(rates)) if steady else None
            found, left = (found + part, left) if part else (found, [*left, term])
        if not left:
            return found
        self.by_rule = True
        return found + self._gauss(
            total(left), lambda u: exp(factor * self.integral(rates, u)), s, GAUSS_POINTS
        )

    def linear(self, start: Expr, rates: Sum, sources: Sum) -> OfTime:
        a, b = total(rates), total(sources)
        if self.is_constant([*rates, *sources]) and sources:
            return lambda s: start + (a * start + b) * s * _exprel(a * s)
        return lambda s: (
            exp(self.integral(rates, s)) * (start + self.integral(sources, s, rates, -ONE))
        )

    def motion(self, i: int, terms: Sum) -> _Motion:
        """From the coordinate's terms, grouped by how they depend on the coordinate itself."""
        x, groups = variable(i), dict[Hashable, tuple[Term, Sum]]()
        for term in terms:
            own = Term(ONE, tuple(f for f in term.factors if i in f.base.reads))
            rest = Term(term.constant, tuple(f for f in term.factors if i not in f.base.reads))
            groups.setdefault(own.key, (own, []))[1].append(rest)

        def taken(*factors: Expr) -> Sum:
            return groups.pop(Term(ONE, tuple(Factor(f, ONE) for f in factors)).key, (None, []))[1]

        sources, rates, logs = taken(), taken(x), taken(x, Expr("log", [x]))
        steady = self.is_constant(
            [*sources, *rates, *(t for _, some in groups.values() for t in some)]
        )
        if logs and not (sources or groups):
            logarithm = self.linear(Expr("log", [x]), logs, rates)
            return _Motion("linear in its logarithm", lambda s: exp(logarithm(s)))
        if not (groups or logs):
            speed = total(sources) if steady and not rates else None
            known = (x, total(rates), total(sources)) if steady else ()
            return _Motion("linear", self.linear(x, rates, sources), speed, *known)
        own, others = next(iter(groups.values()), (Term(ONE), []))
        if len(groups) == 1 and len(own.factors) == 1 and not logs:
            w, p = own.factors[0]
            if of_coordinate(w, "exp") and not rates:
                return self._exponential(x, p, sources, others)
            if not sources and (of_coordinate(w, "variable") or (w.op == "affine" and not rates)):
                return self._power(w, settled(ONE - p), rates, others, steady)
        culprit = next(
            (
                t
                for t in terms
                if groups and any(i in f.base.reads and f in own.factors for f in t.factors)
            ),
            terms[-1],
        )
        raise _InTheWay(
            culprit.value, "with it the equation is neither separable, linear nor Bernoulli's"
        )

    def _exponential(self, x: Expr, c: Expr, sources: Sum, others: Sum) -> _Motion:
        def at(s: Expr) -> Expr:
            z = self.integral(others, s, sources, c) * exp(c * x)
            return x + self.integral(sources, s) + z * _stretch(-c, z, to_zero=False)

        return _Motion("Bernoulli's in its exponential" if sources else "separable", at)

    def _power(self, w: Expr, e: Expr, rates: Sum, others: Sum, steady: bool) -> _Motion:
        offset, slope = w.args[:2] if w.op == "affine" else (ZERO, ONE)

        def at(s: Expr) -> Expr:
            z = slope * self.integral(others, s, rates, -e) * w**-e
            grown = Expr("grown", (e, z, _stretch(e, z)))  # (1 + e z)^(1 / e)
            return (w * exp(self.integral(rates, s)) * grown - offset) / slope

        known = (w, total(rates), slope * total(others), e) if steady else ()
        return _Motion("Bernoulli's" if rates else "separable", at, None, *known)


def flow(field: Sequence[Sum], timed: bool, work: Work) -> Flow:
    """If it is `timed`, the time runs along with the flow. A noise's flow is at a fixed time."""
    left: dict[int, Sum] = {i: terms for i, terms in enumerate(field) if terms}
    solver, ends = _Solver({*left, *[TIME] * timed}, work), [variable(i) for i in range(len(field))]
    while left:
        waits = {
            i: [t for t in terms if t.value.reads & (left.keys() - {i})]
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
