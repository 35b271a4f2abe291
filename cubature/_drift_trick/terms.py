"""An expression as a sum of terms: a constant times powers of functions of the state.

The functions that flows are known for are a coordinate, a + b times one, its exponential and its
logarithm. Any other function of the state or the time is kept whole, as one more factor.
"""

from collections.abc import Hashable, Iterable
from functools import reduce
from typing import NamedTuple, TypeAlias

from cubature._graph.expression import (
    ONE,
    ZERO,
    Expr,
    Unsuited,
    Work,
    exp,
    ordered,
    settled,
    variable,
    whole,
)

# No flow is known for a sum of more terms, and products would multiply them.
_MOST_TERMS = 64
# Powers of a sum are multiplied out up to this one, which covers the double well's potential.
_EXPANDED = 4
_OPENED = "add", "mul", "div", "pow", "exp", "expm1", "log"


class Factor(NamedTuple):
    base: Expr
    exponent: Expr


class Term(NamedTuple):
    constant: Expr
    factors: tuple[Factor, ...] = ()

    @property
    def key(self) -> Hashable:
        """Equal for terms that differ only in their constants."""
        return frozenset((f.base.key, f.exponent.key) for f in self.factors)

    @property
    def value(self) -> Expr:
        return reduce(
            Expr.__mul__, (base**exponent for base, exponent in self.factors), self.constant
        )

    def times(self, other: "Term") -> "Term":
        powers = {f.base.key: f for f in self.factors}
        for base, exponent in other.factors:
            known = powers.get(base.key, Factor(base, ZERO))
            powers[base.key] = Factor(known.base, settled(known.exponent + exponent))
        kept = tuple(f for f in powers.values() if f.exponent.number != 0)
        return Term(self.constant * other.constant, kept)


Sum: TypeAlias = list[Term]


def collected(terms: Iterable[Term]) -> Sum:
    found: dict[Hashable, Term] = {}
    for term in terms:
        known = found.get(term.key, term._replace(constant=ZERO))
        found[term.key] = known._replace(constant=known.constant + term.constant)
    if len(found) > _MOST_TERMS:
        raise Unsuited(f"a coefficient has over {_MOST_TERMS} terms")
    return [term for term in found.values() if term.constant.number != 0]


def product(first: Sum, second: Sum) -> Sum:
    return collected(a.times(b) for a in first for b in second)


def scaled(terms: Sum, constant: Expr) -> Sum:
    return product(terms, [Term(constant)])


def total(terms: Sum) -> Expr:
    return sum((term.value for term in terms), ZERO)


def _alone(base: Expr, exponent: Expr = ONE) -> Sum:
    return [Term(ONE, (Factor(base, exponent),))]


def of_coordinate(base: Expr, op: str) -> bool:
    """Whether it is this function of one coordinate."""
    if base.op != op:
        return False
    inner = base if op == "variable" else base.args[-1]
    return inner.op == "variable" and isinstance(inner.data, int)


def _is_linear(term: Term, op: str) -> bool:
    return (
        len(term.factors) == 1
        and term.factors[0].exponent.number == 1
        and of_coordinate(term.factors[0].base, op)
    )


def _keeps_sign(term: Term) -> bool:
    """Whether its factors are all positive where it is, given a positive constant."""
    signed = [
        whole(f.exponent)
        for f in term.factors
        if f.base.op != "exp" and whole(f.exponent) is not None
    ]
    return len(signed) <= 1 and all(power and power % 2 for power in signed)


def _power(given: Expr, terms: Sum, exponent: Expr) -> Sum:
    count = whole(exponent)
    if len(terms) == 1 and (count is not None or _keeps_sign(terms[0])):
        factors = (Factor(f.base, settled(f.exponent * exponent)) for f in terms[0].factors)
        return [Term(terms[0].constant ** exponent, tuple(factors))]
    if count is not None and 0 < count <= _EXPANDED:
        return reduce(product, [terms] * count)
    offsets = [term for term in terms if not term.factors]
    slopes = [term for term in terms if _is_linear(term, "variable")]
    if len(terms) == 2 and len(offsets) == len(slopes) == 1:
        given = Expr("affine", (offsets[0].constant, slopes[0].constant, slopes[0].factors[0].base))
    return _alone(given, exponent)


def _exponential(term: Term) -> Sum:
    if not term.factors:
        return [Term(exp(term.constant))]
    if _is_linear(term, "variable"):
        return _alone(exp(term.factors[0].base), term.constant)
    if _is_linear(term, "log"):
        return _alone(term.factors[0].base.args[0], term.constant)
    return _alone(exp(term.value))


def _logarithm(given: Expr, terms: Sum) -> Sum:
    if len(terms) != 1 or not _keeps_sign(terms[0]):
        return _alone(given)
    constant, factors = terms[0]
    logs = (Term(f.exponent, (Factor(Expr("log", [f.base]), ONE),)) for f in factors)
    return collected([Term(ZERO if constant.number == 1 else Expr("log", [constant])), *logs])


def _expanded_once(node: Expr, known: dict[Expr, Sum]) -> Sum:
    if not node.reads:
        return collected([Term(node)])
    parts = [known.get(arg, []) for arg in node.args]
    match node.op:
        case "add":
            return collected([*parts[0], *parts[1]])
        case "mul":
            return product(*parts)
        case "div":
            return product(parts[0], _power(node.args[1], parts[1], -ONE))
        case "pow" if not node.args[1].reads:
            return _power(node.args[0], parts[0], node.args[1])
        case "exp" | "expm1":
            found = reduce(product, map(_exponential, parts[0]), [Term(ONE)])
            return found if node.op == "exp" else collected([*found, Term(-ONE)])
        case "log":
            return _logarithm(node, parts[0])
    return _alone(node)


def expanded(given: Expr, known: dict[Expr, Sum], work: Work) -> Sum:
    """`known` remembers the parts that several expressions share."""

    def enters(node: Expr) -> bool:
        return bool(node.reads) and node.op in _OPENED and node not in known

    for node in ordered([given], enters):
        if node not in known:
            sizes = [len(known.get(arg, ())) for arg in node.args]
            work.spend(sum(sizes) if node.op == "add" else max(sizes, default=0) ** 2)
            known[node] = _expanded_once(node, known)
    return known[given]


def _slope(base: Expr, i: int, work: Work) -> Sum:
    if of_coordinate(base, "variable") or base.op == "affine":
        return [Term(base.args[1] if base.args else ONE)]
    if of_coordinate(base, "exp"):
        return _alone(base)
    if of_coordinate(base, "log"):
        return _alone(base.args[0], -ONE)
    # A sum stands under a root here, whose slope may then cancel another.
    if base.op == "add":
        return derivative(expanded(base, {}, work), i, work)
    return _alone(Expr("derivative", [variable(i)], ([i],), base))


def derivative(terms: Sum, i: int, work: Work) -> Sum:
    """By coordinate i."""
    return collected(
        term.times(Term(exponent, (Factor(base, -ONE),))).times(slope)
        for term in terms
        for base, exponent in term.factors
        if i in base.reads
        for slope in _slope(base, i, work)
    )
