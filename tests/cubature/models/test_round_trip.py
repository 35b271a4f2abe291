"""Random formulas, printed as a program, as Unicode and as LaTeX would have them, and read back."""

import math
import operator
import random
from typing import NamedTuple

import numpy as np
import pytest

import cubature as cb
from cubature._text import parser
from cubature._text.expressions import Source
from cubature._text.tokens import Names

STATES = {"X": 0.83, "Y": 1.37}
PARAMS = {"a": 0.71, "n": 3.0, "beta": 1.19, "theta": 0.29, "v0": 0.61}
VALUES = STATES | PARAMS | {"t": 0.43}
NAMES = Names({name: name for name in VALUES}, [*STATES])
OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "root": lambda x, n: math.pow(x, 1 / n),
    "max": max,
    "above": lambda x, y: float(x > y),
    "neg": operator.neg,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "sin": math.sin,
    "abs": abs,
    "plus": lambda x: max(x, 0),
    "minus": lambda x: max(-x, 0),
}
UNARY = "neg sqrt exp sin abs plus minus".split()
SUM, PRODUCT, POWER, ATOM = range(4)  # how tightly a printed formula holds together


def grown(rng, depth):
    """A name, a whole number, or a tuple of an operation and its arguments."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*STATES, *STATES, *VALUES, 2, 3, 10])
    kind = rng.choice([*OPERATIONS, *"+-****/^^"])
    if kind in UNARY:
        return kind, grown(rng, depth - 1)
    if kind == "root":
        return kind, grown(rng, depth - 1), rng.choice(["n", 3])
    if kind == "^":
        return kind, grown(rng, rng.choice([0, depth - 1])), grown(rng, rng.choice([0, 0, 1]))
    return kind, grown(rng, depth - 1), grown(rng, depth - 1)


def value_of(tree):
    if not isinstance(tree, tuple):
        return VALUES.get(tree, tree)
    value = OPERATIONS[tree[0]](*map(value_of, tree[1:]))
    if abs(value) > 1e4:  # A sine of it would lose the digits that are compared.
        raise OverflowError
    return value


def formulas(rng, count):
    while count:
        tree = grown(rng, 3)
        try:
            yield tree, value_of(tree)
        except (ValueError, ArithmeticError):
            continue
        count -= 1


class Printed(NamedTuple):
    text: str
    binding: int


class Python:
    """A `hasty` writer leaves out the signs and gaps that a reader of papers would not need."""

    def __init__(self, rng, hasty=False):
        self.rng = rng
        self.hasty = hasty

    def __call__(self, tree, binding=SUM):
        printed = self.printed(tree)
        return printed.text if printed.binding >= binding else self.bracketed(printed.text)

    def bracketed(self, text):
        return f"({text})"

    def leaf(self, name):
        return str(name)

    def printed(self, tree):
        if not isinstance(tree, tuple):
            return Printed(self.leaf(tree), ATOM)
        kind, *parts = tree
        if kind in "+-":
            return Printed(f"{self(parts[0])} {kind} {self(parts[1], PRODUCT)}", SUM)
        if kind == "neg":
            return Printed(f"-{self(parts[0], PRODUCT)}", SUM)
        if kind == "*":
            return Printed(self.product(self(parts[0], PRODUCT), self(parts[1], POWER)), PRODUCT)
        return self.other(kind, *parts)

    def product(self, left, right):
        return f"{left} * {right}"

    def other(self, kind, x, y=None):
        match kind:
            case "/":
                return Printed(f"{self(x, PRODUCT)} / {self(y, POWER)}", PRODUCT)
            case "^":
                return Printed(f"{self(x, ATOM)} ** {self(y, POWER)}", POWER)
            case "root":
                return Printed(f"{self(x, ATOM)} ** (1 / {y})", POWER)
            case "above":
                return Printed(f"({self(x)} > {self(y)})", ATOM)
            case "max":
                return Printed(f"max({self(x)}, {self(y)})", ATOM)
            case "plus":
                return Printed(f"max({self(x)}, 0)", ATOM)
            case "minus":
                return Printed(f"max({self(('neg', x))}, 0)", ATOM)
        return Printed(f"{kind}({self(x)})", ATOM)


class Unicode(Python):
    letters = {"beta": "β", "theta": "θ", "v0": "v₀"}
    raised = {2: "²", 3: "³", 10: "¹⁰", "n": "ⁿ", "a": "ᵃ", "beta": "ᵝ"}

    def time(self, name):
        return self.rng.choice(["", "ₜ", "_t", "(t)"]) if name in STATES else ""

    def leaf(self, name):
        return self.letters.get(name, str(name)) + self.time(name)

    def product(self, left, right):
        signs = ["", " "] if self.hasty and not right[0].isdigit() else ["·", " × ", " * "]
        return left + self.rng.choice(signs) + right

    def other(self, kind, x, y=None):
        if kind == "^" and y in self.raised and x in STATES:
            power = self.raised[y]
            return Printed(self.rng.choice([f"{x}{power}(t)", self(x) + power]), POWER)
        if kind == "^" and y in self.raised:
            return Printed(self(x, ATOM) + self.raised[y], POWER)
        if kind == "^":
            exponent = self(y) if y in (*PARAMS, "t") else f"({self(y)})"
            return Printed(f"{self(x, ATOM)}^{exponent}", POWER)
        if kind in ("plus", "minus"):
            signs = ["⁺", "^+", "₊"] if kind == "plus" else ["⁻", "^{-}", "₋"]
            if not self.hasty:
                return Printed(f"(({self(x)}){self.rng.choice(signs)})", ATOM)
            return Printed(f"({self(x)}){self.rng.choice(signs)}", POWER)
        if kind == "sqrt":
            return Printed(f"√({self(x)})", POWER)
        if kind == "abs" and "|" not in (inner := self(x)):
            return Printed(f"|{inner}|", ATOM)
        return super().other(kind, x, y)


class Latex(Unicode):
    letters = {"beta": r"{\beta}", "theta": r"\theta ", "v0": "v_{0}"}

    def time(self, name):
        return self.rng.choice(["", "_t", "_{t}", "(t)"]) if name in STATES else ""

    def bracketed(self, text):
        return self.rng.choice(["(%s)", r"\left(%s\right)", r"\bigl[%s\bigr]"]) % text

    def product(self, left, right):
        signs = ["", " ", r"\,"] if self.hasty and not right[0].isdigit() else [r" \cdot "]
        return left + self.rng.choice(signs) + right

    def other(self, kind, x, y=None):
        match kind:
            case "/":
                return Printed(rf"\frac{{{self(x)}}}{{{self(y)}}}", POWER)
            case "^" if x in STATES and self.rng.random() < 0.5:
                return Printed(f"{x}^{{{self(y)}}}{self.time(x)}", POWER)
            case "^":
                return Printed(f"{self(x, ATOM)}^{{{self(y)}}}", POWER)
            case "root":
                return Printed(rf"\sqrt[{y}]{{{self(x)}}}", POWER)
            case "sqrt" if x in STATES:
                return Printed(rf"\sqrt{{{x}}}{self.rng.choice(['', '(t)'])}", POWER)
            case "sqrt":
                return Printed(rf"\sqrt{{{self(x)}}}", POWER)
            case "exp":
                return Printed(rf"\mathrm{{e}}^{{{self(x)}}}", POWER)
            case "sin":
                return Printed(rf"\sin\left({self(x)}\right)", POWER)
            case "abs":
                return Printed(rf"\left|{self(x)}\right|", ATOM)
            case "max":
                return Printed(rf"\max\{{{self(x)}, {self(y)}\}}", POWER)
            case "above":
                return Printed(rf"\mathbb{{1}}_{{\{{{self(x)} > {self(y)}\}}}}", POWER)
        sign = "+" if kind == "plus" else "-"
        return Printed(f"({self(x)}){self.rng.choice('^_')}{{{sign}}}", POWER)


def read_back(text):
    return float(parser.read(Source("text", text), NAMES)(VALUES))


@pytest.mark.parametrize("notation", [Python, Unicode, Latex])
def test_a_formula_that_is_written_with_care_is_read_back(x64, notation):
    rng = random.Random(1)
    for tree, value in formulas(rng, 500):
        text = notation(rng)(tree)
        assert read_back(text) == pytest.approx(value, rel=1e-9, abs=1e-9), text


@pytest.mark.parametrize("notation", [Unicode, Latex])
def test_products_without_signs_are_read_back_or_refused_and_most_are_read(x64, notation):
    rng = random.Random(2)
    count = 500
    refused = 0
    for (left, a), (right, b) in zip(formulas(rng, count), formulas(rng, count), strict=True):
        text = notation(rng, hasty=True)(("*", left, right))
        try:
            found = read_back(text)
        except ValueError:
            refused += 1
        else:
            assert found == pytest.approx(a * b, rel=1e-9, abs=1e-9), text
    assert refused < count / 4


@pytest.mark.parametrize(
    ("notation", "line"),
    [
        (Python, "dX = %s * dt + %s * dW"),
        (Unicode, "dXₜ = %s dt + %s dWₜ"),
        (Latex, r"\mathrm{d}X(t) &= %s\,\mathrm{d}t + %s\,\mathrm{d}W(t)"),
    ],
)
def test_an_equation_has_the_coefficients_that_it_was_printed_from(x64, notation, line):
    rng = random.Random(3)
    state = np.array([*STATES.values()])
    for (drift, a), (noise, b) in zip(formulas(rng, 8), formulas(rng, 8), strict=True):
        text = line % (notation(rng)(drift, PRODUCT), notation(rng)(noise, PRODUCT))
        model = cb.SDE.from_text([text, "dY = dt"], STATES, PARAMS)
        found = model.drift(VALUES["t"], state)[0], model.diffusion(VALUES["t"], state)[0, 0]
        assert found == pytest.approx((a, b), rel=1e-9, abs=1e-9), text
