"""Read a formula as papers write it. What could mean two things is refused with both readings.

Precedence is Python's, with ^ for a power. Two values side by side are a product, as if a * stood
between them. Readers disagree on that after a /, an exponent or a function without brackets, and
before a bracket that could hold an argument.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import numpy as np

from cubature._text import arguments, binding, notation
from cubature._text.expressions import (
    CONSTANTS,
    FUNCTIONS,
    MAX_DEPTH,
    OPERATORS,
    At,
    Node,
    Source,
    spelt_out,
)
from cubature._text.indices import folded
from cubature._text.notation import BRACKETS, CLOSING, COMPARISONS, Token
from cubature._text.sums import index, limits_of, require_free_letters, split_term
from cubature._text.tokens import Names, is_differential, resolved

_VALUES = "number", "name", "over", "indicator", "blackboard", r"\frac"
_TOO_DEEP = f"it nests over {MAX_DEPTH} operations. Simplify it."
_COMMA = "this is not one value. Write decimals with a point, not a comma."
_LEFT_OVER = {
    ",": _COMMA,
    "=": "a formula holds no '='. Give each equation its own line, and initial values in start.",
    ".": "'.' is not allowed. Write a product with *.",
    "!=": "'!=' may stand only under a sum. Write (x < a) + (x > a).",
    ";": "';' is not allowed. Give each equation a line of its own.",
}


class _Parser:
    def __init__(self, source: Source, words: Sequence[Token], names: Names | None) -> None:
        self.source = source
        words = folded(source, words, names.known if names else (), names and names.shapes)
        if names is not None:
            require_free_letters(source, words, names)
            names = names.with_local({each.letter for word in words for each in word.limits})
        self.names = names
        self.tokens = resolved(source, words, names)
        self.at = 0
        self.nesting = 0
        self.open = list[str]()
        self.depths: dict[int, tuple[Node, int]] = {}

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def kinds(self, count: int) -> list[str]:
        return [self.peek(ahead).kind for ahead in range(count)]

    def take(self, *kinds: str) -> Token | None:
        if (token := self.peek()).kind not in kinds:
            return None
        self.at += 1
        return token

    def touches(self, ahead: int = 0) -> bool:
        """Whether no gap comes before this token."""
        return self.peek(ahead - 1).end == self.peek(ahead).start

    def refuse(self, problem: str) -> NoReturn:
        self.source.refuse(self.peek().start, problem)

    def refuse_stray(self, otherwise: str) -> NoReturn:
        """At a token that the grammar has no place for."""
        is_second = any(token.kind == "=" for token in self.tokens[self.at :])
        self.refuse(_LEFT_OVER.get("=" if is_second else self.peek().kind, otherwise))

    def since(self, start: int) -> str:
        return self.source.text[start : self.peek(-1).end].strip()[:40]

    @contextmanager
    def deeper(self) -> Iterator[None]:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            self.refuse(_TOO_DEEP)
        yield
        self.nesting -= 1

    def number(self, start: int, end: int, value: float) -> Node:
        node = Node("number", start, end, value=value)
        if not np.isfinite(value):
            quoted = self.source.quote(node)
            self.source.refuse(start, f"{quoted} is {value}; it must be a finite number.")
        return node

    def node(self, kind: str, start: int, *parts: Node, name: str = "") -> Node:
        end = self.peek(-1).end
        if kind in OPERATORS and all(part.kind == "number" for part in parts):
            with np.errstate(all="ignore"):
                value = OPERATORS[kind](*(np.float64(part.value) for part in parts))
            return self.number(start, end, float(value))
        node = Node(kind, start, end, parts, name=name)
        depth = 1 + max(self.depths.get(id(part), (part, 0))[1] for part in parts)
        if depth > MAX_DEPTH:
            self.source.refuse(start, _TOO_DEEP)
        self.depths[id(node)] = node, depth
        return node

    def is_state(self, name: str) -> bool:
        return self.names is not None and name.partition("[")[0] in self.names.states

    def starts_value(self, ahead: int = 0) -> bool:
        kind = self.peek(ahead).kind
        closes = kind == "|" and self.open[-1:] == ["|"]
        return kind in (*_VALUES, *CLOSING) and not closes

    def factor_follows(self, ahead: int = 0) -> bool:
        """A differential does not count, since it can only multiply the whole."""
        return self.starts_value(ahead) and not is_differential(self.peek(ahead).text, self.names)

    def either(self, start: int, one: str, other: str) -> NoReturn:
        self.source.refuse(
            start, f"{self.since(start)!r} may mean {one} or {other}. Write one of them."
        )

    def ambiguous(self, start: int, outer: str, inner: str, sign: str = " * ") -> None:
        """The value that follows may belong to `inner`, or multiply all that there is so far."""
        if self.names is not None:
            first = self.peek().start
            self.power()
            other = self.since(first)
            self.either(start, f"({outer}{inner}){sign}{other}", f"{outer}({inner}{sign}{other})")

    def formula(self) -> Node:
        start = self.peek().start
        left = self.sum()
        if not (sign := self.take(*COMPARISONS)):
            return left
        right = self.sum()
        if self.peek().kind in COMPARISONS:
            self.refuse("compare two values at a time, as in (a < x) * (x < b).")
        return self.node(sign.kind, start, left, right)

    def sum(self) -> Node:
        start = self.peek().start
        left = self.product()
        while sign := self.take("+", "-"):
            left = self.node(sign.kind, start, left, self.product())
        return left

    def ends_term(self, letters: Collection[str]) -> bool:
        """Whether a second sum over one of these letters follows, as in a ratio of two."""
        following = self.peek(1 if self.peek().kind in ("*", "/") else 0)
        return any(each.letter in letters for each in following.limits)

    def product(self, letters: Collection[str] = ()) -> Node:
        """It may be the term of a sum over these `letters`."""
        start = self.peek().start
        left = self.power()
        while not self.ends_term(letters):
            if not ((sign := self.take("*", "/", "∘")) or self.starts_value()):
                break
            if not sign:
                self.require_factor()
            before = self.since(start)
            first = self.peek().start
            right = self.power()
            kind = sign.kind if sign else "*"
            if kind == "/" and self.factor_follows():
                self.ambiguous(start, before, self.since(first))
            if sign and kind == "∘":
                if not any(is_differential(each.name, self.names) for each in right.names()):
                    self.source.refuse(
                        sign.start, "∘ must stand just before a dW. Write any other product with *."
                    )
                left = self.node("*", start, left, right, name="∘")
            else:
                left = self.node(kind, start, left, right)
        return left

    def require_factor(self) -> None:
        """The value that follows with no sign must not look like something other than a factor."""
        before = self.peek(-1)
        if before.kind == "number" and self.peek().kind == "number":
            self.refuse("two numbers stand side by side. Write one, or put a sign between them.")
        if self.peek().text.startswith(".") and self.touches():
            self.refuse("this point may start a number or mark a product. Write a *.")
        fraction = "".join(token.text or token.kind for token in self.tokens[self.at :][:7])
        is_whole = before.kind == "number" and before.text.isdecimal()
        is_ratio = re.match(r"\\frac(\{\d+\}\{\d+\})", fraction) or self.peek(1).kind == "part"
        if is_whole and is_ratio and self.peek(-2).kind not in ("^", "**"):
            self.refuse("this may be a mixed number or a product. Write a + or a *.")
        if before.kind in (")", "]") and self.peek().kind == "number" and self.touches():
            self.refuse("this number may be a power that was pasted, or a factor. Write ^ or *.")
        in_equation = self.names is not None and self.names.means
        if in_equation and self.kinds(4) == ["(", "number", ")", "end"] and not self.touches():
            self.refuse("this may be the equation's number. Leave it out, or write a *.")
        # With bars that do not say their side, |2|X| - 1| could be |2| X |-1|.
        earlier_bar = any(token.kind == "|" for token in self.tokens[: self.at])
        if earlier_bar and self.kinds(2) in (["|", "+"], ["|", "-"]):
            self.refuse("these bars can be paired in two ways. Write abs(...).")

    def power(self, is_exponent: bool = False) -> Node:
        first = self.at
        start = self.peek().start
        with self.deeper():
            if sign := self.take("+", "-"):
                return self.node(
                    {"+": "pos", "-": "neg"}[sign.kind], start, self.power(is_exponent)
                )
            return self.with_marks(first, self.value(), is_exponent)

    def with_marks(self, first: int, value: Node, is_exponent: bool) -> Node:
        """The value that starts at this token, with the powers and the time that follow it."""
        start = self.tokens[first].start
        subject = arguments.subject(self.tokens[first], value)
        # What follows a bare exponent belongs to the base, as the time does in X^a(t).
        takes_time = not is_exponent or self.is_state(subject.name)
        while True:
            if self.peek().kind in ("^", "**"):
                value = self.raised(start, value)
            elif not takes_time:
                return value
            elif self.peek().kind == "time":
                if self.peek(-1).kind == "]" or not any(value.names()):
                    self.refuse("a time index may follow only a name or its power. Leave it out.")
                self.at += 1
            elif count := arguments.time_argument(
                self.source, self.tokens, first, self.at, subject, self.names
            ):
                self.at += count
            else:
                return value

    def part_sign(self, start: int, base: Node) -> str | None:
        """Take a ^+ or a ^- that means the positive or the negative part, and return its sign."""
        is_constant = self.peek(-1).kind == "number" or self.peek(-1).text == "e"
        if self.peek().kind != "^" or is_constant:
            return None
        braced = self.peek(1).kind == "{"
        place = 2 if braced else 1
        sign = self.peek(place).kind
        following = self.peek(place + 1)
        if sign not in ("+", "-"):
            return None
        if braced and following.kind == "}":
            self.at += 4
            return sign
        before_number = following.kind == "number"
        after = [self.peek(place + k).text or self.peek(place + k).kind for k in (1, 2, 3)]
        if not braced and after == ["(", "t", ")"] and self.is_state(self.peek(-1).text):
            # The time is that of the state, as in X^-(t).
            self.at += 2
            return sign
        if not (braced or before_number) and (sign == "+" or not self.factor_follows(2)):
            self.at += 2
            return sign
        if sign == "-":
            # A parameter is a usual exponent, but a difference is what has a negative part.
            like_part = base.kind == "-" or self.is_state(following.text) or self.source.typeset
            if braced or (self.touches(2) and (before_number or not like_part)):
                return None
        elif not before_number:
            return None
        if self.names is None:
            return None
        inner = self.since(start)
        part = "positive" if sign == "+" else "negative"
        self.refuse(
            f"^{sign} may be a {part} part or a power. Write {inner}^{{{sign}}} * y, or "
            f"{inner}^({sign}y)."
        )

    def raised(self, start: int, base: Node) -> Node:
        if sign := self.part_sign(start, base):
            signed = base if sign == "+" else self.node("neg", start, base)
            return self.node("max", start, signed, self.number(start, start, 0.0))
        timed = self.peek(-1).timed
        caret = self.peek().kind == "^"
        self.at += 1
        before = self.since(start)
        first = self.peek()
        if caret and first.kind == "{":
            with self.deeper():
                exponent = self.value()
            if self.peek().kind == "^":
                self.refuse("this is a second superscript. Bracket one power, as in (X^a)^b.")
            return self.node("**", start, base, exponent)
        exponent = self.power(is_exponent=True)
        inner = self.since(first.start)
        if self.peek(-1).kind in ("number", "name"):
            negative = first.kind == "-"
            # LaTeX raises one letter, but e^2X is seldom meant that way.
            typeset = self.source.typeset or timed or self.peek(-1).timed
            glued = self.touches() and self.factor_follows()
            runs_on = base.name == "e" or (self.peek().kind == "name" and not typeset)
            is_time = arguments.is_time(self.tokens, self.at, self.names)
            if not is_time and ((negative and self.factor_follows()) or (glued and runs_on)):
                self.ambiguous(start, before, inner)
            # Nobody means the power 1 by X^1/2, and few mean Python's reading of e^-t/2.
            divided = self.peek().kind == "/" and self.touches() and self.touches(1)
            if caret and divided and self.names and (negative or inner == "1"):
                self.at += 1
                self.ambiguous(start, before, inner, " / ")
        return self.node("**", start, base, exponent)

    def bracketed(self) -> list[Node]:
        self.open.append(self.peek().kind)
        self.at += 1
        closing = CLOSING[self.open[-1]]
        parts = [self.formula()]
        while self.take(",") and (self.peek().kind != closing or len(parts) == 1):
            parts.append(self.formula())
        if not self.take(closing):
            self.refuse_stray("the brackets do not match.")
        self.open.pop()
        return parts

    def value(self) -> Node:
        token = self.peek()
        if token.kind in CLOSING:
            found, *more = self.bracketed()
            if more:
                self.source.refuse(token.start, _COMMA)
            return self.node("abs", token.start, found) if token.kind in ("|", r"\lvert") else found
        if not self.take(*_VALUES, "part"):
            self.refuse("a value is missing.")
        if token.kind in ("number", "part"):
            return self.number(token.start, token.end, float(token.text))
        if token.kind == r"\frac":
            return self.node(
                "/", token.start, self.fraction_part(), self.fraction_part(), name=token.kind
            )
        if token.kind == "indicator":
            return self.indicator(token)
        if token.kind == "over":
            return self.reduction(token)
        if self.starts_mean(token):
            return self.mean(token)
        # A parameter may have a function's name.
        own = token.text in self.names.known if self.names else not self.starts_value()
        if token.text in FUNCTIONS and (self.peek().kind == "(" or not own):
            return self.call(token)
        name, _, indices = token.text.removesuffix("]").partition("[")
        found = Node("name", token.start, token.end, name=name)
        if indices:
            parts = tuple(
                index(self.source, token.start, each, self.names, token.end)
                for each in indices.split(",")
            )
            found = found._replace(kind="entry", parts=parts)
        if not self.is_called(name):
            return found
        with self.deeper():
            return self.node("call", token.start, found, *self.bracketed(), name=name)

    def is_called(self, name: str) -> bool:
        """Whether the arguments of a definition follow. With no names, any list of them may."""
        if self.peek().kind != "(":
            return False
        if self.names is None:
            last = notation.closing_place(self.tokens, self.at) or self.at
            inner = arguments.outermost(self.tokens[self.at + 1 : last])
            return any(
                token.kind == "," and token.end != inner[k + 1].start
                for k, token in enumerate(inner[:-1])
            )
        definition = self.names.definitions.get(name)
        if definition is None or not definition.arguments:
            return False
        # A function of the time may stand bare, before a factor in brackets.
        is_time = arguments.is_time(self.tokens, self.at, self.names)
        return definition.arguments != ("t",) or (self.touches() and not is_time)

    def reduction(self, token: Token) -> Node:
        """Its term is the product that follows, less the last factors that have no index."""
        letters = [each.letter for each in token.limits]
        before = self.tokens[max(self.at - 2, 0)]
        # A factor that is taken out of a sum would still lie under the bar, or in the function.
        is_enclosed = before.kind in ("/", "^", "**") or before.text in FUNCTIONS
        is_called = self.peek().kind == "(" and self.touches() and not self.source.typeset
        closing = notation.closing_place(self.tokens, self.at) if is_called else None
        if closing and self.tokens[closing + 1].kind in ("^", "**"):
            self.refuse(f"this may be a power of the {token.text} or of its term. Add brackets.")
        first = self.peek().start
        with self.deeper():
            product = self.product(letters)
        term, outside = split_term(product, first, letters, self.names)
        factors = [each for each in outside if not is_differential(each.parts[1].name, self.names)]
        if factors and (is_enclosed or (token.text != "sum" and not is_called)) and self.names:
            self.source.refuse(
                factors[-1].parts[1].start,
                f"this factor may lie inside the {token.text} or outside it. Add brackets, or "
                "write it first.",
            )
        for limits in token.limits[::-1]:
            bounds = limits_of(self.source, token, limits, self.names)
            term = self.node(
                "over", token.start, *bounds, term, name=f"{token.text} {limits.letter}"
            )
        for each in outside[::-1]:
            term = self.node(each.kind, token.start, term, each.parts[1], name=each.name)
        return term

    def fraction_part(self) -> Node:
        if self.peek().kind == "number" and len(self.peek().text) > 1:
            self.refuse(r"LaTeX takes only one digit of this number. Write \frac{10}{3}.")
        with self.deeper():
            return self.value()

    def indicator(self, token: Token) -> Node:
        first = self.at
        with self.deeper():
            found = self.value()
        compares = any(each.kind in COMPARISONS for each in self.tokens[first : self.at])
        if not compares or found.kind not in (*COMPARISONS, "number"):
            self.source.refuse(token.start, "an indicator needs a comparison, as in 1_{X > 0}.")
        return found

    def starts_mean(self, token: Token) -> bool:
        bracketed = token.text == "E" and self.peek().kind in BRACKETS
        if token.kind == "blackboard" and not bracketed:
            self.source.refuse(
                token.start,
                "of the double-struck letters only E[...] and the indicator 1_{X > 0} are read. "
                "Write a probability as E[X > 0].",
            )
        if not (bracketed and self.names):
            return False
        if token.kind == "blackboard" or "E" not in self.names.known:
            return True
        if self.peek().kind == "[" and self.names.means:
            self.refuse("E[ may start an expectation or a product. Write E * [, or rename E.")
        return False

    def mean(self, token: Token) -> Node:
        if not (self.names and self.names.means):
            self.source.refuse(token.start, "an expectation may stand only in a model's equations.")
        with self.deeper():
            inner = self.value()
        return self.node("mean", token.start, inner, name=f"E[{spelt_out(inner)}]")

    def root(self, name: Token) -> Node | None:
        """One with a degree, as in \\sqrt[3]{X}."""
        if name.text != "sqrt" or self.peek().kind != "[":
            return None
        last = notation.closing_place(self.tokens, self.at) or self.at
        is_command = self.source.text[name.start] == "\\" and self.source.text[name.end] != "\\"
        if not (is_command or self.tokens[last + 1].kind in ("{", "(")):
            return None
        with self.deeper():
            degree = self.value()
            if self.peek().kind not in BRACKETS:
                self.refuse(r"put braces around what the root is taken of, as in \sqrt[3]{X}.")
            inverse = self.node("/", name.start, self.number(0, 0, 1.0), degree)
            return self.node("**", name.start, self.value(), inverse)

    def bare_argument(self, name: Token) -> Node:
        """As in sin X. It is one factor, and no second one may follow."""
        before = self.since(name.start) + " "
        first = self.peek().start
        # LaTeX's own rule decides what the root is taken of in \sqrt2\sigma.
        is_digit = self.peek().kind == "number" and len(self.peek().text) == 1
        if before == "\\sqrt " and is_digit:
            return self.value()
        digits = self.peek()
        is_command = self.source.text[name.start] == "\\" and name.text == "sqrt"
        if is_command and digits.kind == "number" and len(digits.text) > 1:
            self.refuse(f"LaTeX takes the root of the first digit alone. Write {{{digits.text}}}.")
        found = self.power()
        following = self.peek().text
        # In sin X cos X the second function ends the argument. A root or a maximum may not.
        ends = following in FUNCTIONS and (name.text == "sqrt" or found.kind != "number")
        if following in ("sqrt", "abs", "min", "max", "where"):
            ends = name.text == following == "sqrt"
        if self.factor_follows() and not ends:
            self.ambiguous(name.start, before, self.since(first))
        elif self.peek().kind in ("*", "/") and self.factor_follows(1) and self.names:
            inner = self.since(first)
            self.at += 1
            self.ambiguous(name.start, before, inner, f" {self.peek(-1).kind} ")
        return found

    def require_no_decimal_comma(self, first: int) -> None:
        """In a call with an argument to spare, as max(X - 0,5, 0) has."""
        depth = 0
        for at in range(first, self.at - 1):
            before, token, after = self.tokens[at - 1 : at + 2]
            if token.kind in BRACKETS:
                depth += 1
            elif token.kind in map(CLOSING.get, BRACKETS):
                depth -= 1
            digits = before.text.isdecimal() and after.text.isdecimal()
            if depth == 1 and token.kind == "," and digits and before.end + 1 == after.start:
                self.source.refuse(
                    before.start,
                    f"'{before.text},{after.text}' may be one number or two arguments. Write "
                    "decimals with a point, and a space after each comma between arguments.",
                )

    def call(self, name: Token) -> Node:
        """Also sin^2 X."""
        exponent = None
        if self.take("^", "**"):
            with self.deeper():
                exponent = self.value()
            if exponent.kind != "number" or exponent.value < 0:
                self.source.refuse(
                    name.start,
                    f"this may mean the inverse of {name.text} or a power of it. Write "
                    "arcsin(x), or sin(x)^-1.",
                )
        first = self.at
        if (found := self.root(name)) is None:
            bracketed = self.peek().kind in BRACKETS
            parts = self.bracketed() if bracketed else [self.bare_argument(name)]
            _, fewest, most = FUNCTIONS[name.text]
            if len(parts) > fewest:
                self.require_no_decimal_comma(first)
            if not fewest <= len(parts) <= most:
                count = "1 argument" if most == 1 else f"{fewest} arguments"
                count = f"{fewest} or more arguments" if most > fewest else count
                self.source.refuse(name.start, f"{name.text} takes {count}, not {len(parts)}.")
            found = self.node(name.text, name.start, *parts)
            unseen_brackets = self.tokens[first].kind == "{" and name.text != "sqrt"
            if unseen_brackets and self.source.typeset and self.peek().kind == "^":
                self.refuse("this may be a power of the function or of its argument. Use (...).")
        return found if exponent is None else self.node("**", name.start, found, exponent)


def parsed(
    source: Source, names: Names | None = None, words: Sequence[Token] | None = None
) -> Node:
    """The formula of these words, or of the whole text. Without `names`, only grammar counts."""
    parser = _Parser(source, notation.words(source) if words is None else words, names)
    root = parser.formula()
    if parser.peek().kind != "end":
        parser.refuse_stray("the brackets do not match.")
    return root


def require_known(
    source: Source, root: Node, names: Names, fix: str, more: Collection[str] = ()
) -> None:
    for node in root.names():
        is_known = any(node.name in each for each in (names.known, CONSTANTS, more))
        if node.kind == "name" and not is_known:
            binding.unknown(source, node, names, fix)


def read(source: Source, names: Names, fix: str = "Or add it to params.") -> Node:
    """A formula that reads nothing but these names, with its definitions in their places."""
    root = binding.bound(source, parsed(source, names), names)
    if not names.means and any(root.means()):
        source.refuse(0, "a definition in it holds an expectation, which only equations may.")
    require_known(source, root, names, fix)
    binding.require_in_range(root, At(), names)
    return root
