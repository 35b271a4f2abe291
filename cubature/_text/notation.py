"""Cut plain text, Unicode and LaTeX into one kind of token. What is not listed here is refused.

Only spaces, and the marks that lay out a page, leave no token. Raised and lowered characters
become what LaTeX writes for them, so that X⁻¹ and X^{-1} are the same tokens.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from cubature._text.expressions import FUNCTIONS, Source, canonical, is_letter, script_of

# A formula may have so many characters, which is a page of a paper.
MAX_LENGTH = 2000

# What Python and TOML make of \frac, \beta, \theta, \rho and the like, outside a raw string.
LOST_BACKSLASH = re.compile(
    r"[\a\b\f\v]|\t(heta|au(?![a-z])|imes|frac|ilde|ext|anh?\b)|\r(ho|ight|m\b|vert)"
    # A line that defines u is no \nu.
    r"|\nu(?![a-z]|\S*\s*=)"
)
RAW = (
    "a backslash was read as an escape. Write LaTeX in a raw string, r'...' in Python, or between "
    "single quotes in TOML."
)

# LaTeX's visible braces are kinds of their own, and so are bars that say which side they are.
CLOSING = {"(": ")", "[": "]", "{": "}", r"\{": r"\}", "|": "|", r"\lvert": r"\rvert"}
BRACKETS = "(", "[", "{", r"\{"
COMPARISONS = "<", "<=", ">", ">="
_SIGNS = {
    **{sign: sign for sign in "+ - * ** / ^ < <= > >= , . ; = & ~ ∘ !=".split()},
    **{sign: sign for pair in CLOSING.items() for sign in pair},
    **dict.fromkeys(["·", "×", "⋅", r"\cdot", r"\times"], "*"),
    **dict.fromkeys(["≤", r"\le", r"\leq"], "<="),
    **dict.fromkeys(["≥", r"\ge", r"\geq"], ">="),
    **dict.fromkeys([r"\frac", r"\tfrac", r"\dfrac"], r"\frac"),
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("⁄∕", "/"),
    **dict.fromkeys(["≠", r"\ne", r"\neq"], "!="),
    r"\lt": "<",
    r"\gt": ">",
    r"\circ": "∘",
    r"\vert": "|",
    r"\lbrace": r"\{",
    r"\rbrace": r"\}",
}
_AS_WORDS = {"√": "sqrt", "∑": "sum", "∏": "prod", "⟨": "langle", "⟩": "rangle"}
# Unicode's normal form would make these the same as the letters that they are variants of.
_VARIANTS = {
    "ε": "varepsilon",
    "ϑ": "vartheta",
    "ϰ": "varkappa",
    "ϖ": "varpi",
    "ϱ": "varrho",
    "φ": "varphi",
}

_END = "(?![A-Za-z])"
_FONT = "mathrm|mathit|mathbb|mathbf|mathbbm|mathds|mathcal|boldsymbol|operatorname|textrm|text"
_ARGUMENT = r"\s*(?:\{\s*\\?\w+\s*\}|\\[A-Za-z]+|[^\W_])"
_SPACE = (
    rf"\s+|\\[,;:!\s]|\\(?:q?quad|displaystyle|(?:no)?limits|nonumber|notag){_END}"
    r"|\\(?:label|tag)\{.*?\}"
)
_FRAME = (
    r"\$+|\\[][()]|\\begin\{(?:array|alignat\*?)\}\{[^{}]*\}|\\(?:begin|end)\{[^{}]*\}"
    r"|\\left\s*\\\{(?=\s*\\begin)|\\right\s*\."
)
_BREAK = r"\\\\(?:\[\s*-?[0-9.]+\s*(?:pt|mm|cm|em|ex)\s*\])?"
_UPRIGHT_D = rf"\\(?:{_FONT})\s*(?:\{{\s*d\s*\}}|\sd)|\{{\\rm\s+d\}}|\\(?:dd?|diff?|ud){_END}"
_PATTERNS = {
    "break": _BREAK,
    "space": _SPACE,
    "frame": _FRAME,
    "sized": r"\\(?:left|right|[bB]igg?[lr]?)\s*(?:[][(){}|/]|\\[{}]|\\[lr]?vert|\\[lr]brace)",
    "d": _UPRIGHT_D,
    "font": rf"\\(?:{_FONT}){_END}{_ARGUMENT}",
    "accent": rf"\\(?:bar|overline|(?:wide)?(?:hat|tilde)){_END}{_ARGUMENT}",
    "digits": r"\\[dt]?frac\s*[0-9]\s*[0-9]",
    "ratio": r"[0-9]+⁄[0-9]+(?![0-9.])",
    "number": r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?",
    "symbol": r"\\[A-Za-z]+|\\.|\*\*|[<>!]=|.",
}
_NEXT = re.compile("|".join(f"(?P<{kind}>{form})" for kind, form in _PATTERNS.items()), re.DOTALL)
# These environments may stand within a formula.
_LAYOUTS = re.compile(r"\\(begin|end)\{(split|aligned|gathered)\}")
# With a subscript, this is an indicator.
_ONE = "number", "1"
_VALUE_ENDS = "part", "word", "number", ")", "]", "}", r"\}", "|", r"\rvert"
_VALUE_STARTS = "word", "number", "d", r"\frac", *CLOSING


class Letter(NamedTuple):
    """The least part of a word: a character, a command such as \\sigma, or a whole subscript."""

    # Names are compared by their `text`, and shown as they are `spelt`.
    text: str
    spelt: str
    start: int
    end: int


class Limits(NamedTuple):
    """Those of one index of a sum, as they were written. Any but the letter may be left out."""

    letter: str
    low: str | None
    high: str | None
    excluded: str | None


class Token(NamedTuple):
    """It spans text[start:end]. A "word" is not yet known to be one "name" or several."""

    # It is "number", "word", "name", "time", "indicator", "over", "end", or the sign itself.
    kind: str
    start: int
    end: int
    text: str = ""
    letters: tuple[Letter, ...] = ()
    # It is a name that was written with a time index.
    timed: bool = False
    # It is "over" these indices, as a sum is.
    limits: tuple[Limits, ...] = ()


def word_of(letters: Sequence[Letter]) -> Token:
    text = "".join(letter.text for letter in letters)
    return Token("word", letters[0].start, letters[-1].end, text, tuple(letters))


def _one_letter(spelt: str, start: int, end: int) -> Token:
    return word_of([Letter(_VARIANTS.get(spelt) or canonical(spelt), spelt, start, end)])


@cache
def _run_of(script: str) -> re.Pattern[str]:
    """Raised or lowered characters in a row, perhaps with a fraction's slash among them."""
    own = "".join(c for c in map(chr, range(0x2D00)) if script_of(c) == script)
    return re.compile(f"[{own}]+(?:⁄[{own}]+)?")


def _scripted(source: Source, at: int) -> list[Token]:
    """The tokens of the raised or lowered characters that start here."""
    script = script_of(source.text[at])
    if not (run := _run_of(script).match(source.text, at)):
        source.refuse(at, f"{source.text[at]!r} is not allowed. Write it with ^ or _.")
    end = run.end()
    if script == "super" and source.text[end : end + 1] == "√":
        source.refuse(at, f"{run[0]} may be a power or the root's index. Write a *, or X^(1/3).")
    level = source.text[:at] + unicodedata.normalize("NFKC", run[0])
    inner = list(_scanned(Source(source.place, level), at))
    mark = Token("^", at, at) if script == "super" else _one_letter("_", at, at)
    return [mark, Token("{", at, at), *inner, Token("}", end, end)]


def _argument(command: str) -> tuple[str, str]:
    """The name of a command such as \\bar{v}, and what it acts on."""
    name, argument = re.findall(r"\\([A-Za-z]+)(.*)", command, re.DOTALL)[0]
    return name, re.sub(r"[\s{}\\]", "", argument)


def _in_font(text: str, start: int, end: int) -> Token:
    """What is set in a font of its own is one name, and never a product of its letters."""
    font, inside = _argument(text)
    if re.fullmatch("[0-9]+", inside):
        return Token("number", start, end, inside)
    if font in ("mathbb", "mathbbm", "mathds"):
        return Token("blackboard", start, end, inside)
    return _one_letter(inside, start, end)


def _sized(text: str, start: int, end: int) -> Token:
    size, bracket = re.findall(r"\\([A-Za-z]+)\s*(.*)", text)[0]
    kind = {"{": r"\{", "}": r"\}"}.get(bracket, _SIGNS[bracket])
    if kind == "|" and (size == "left" or size.endswith("l")):
        kind = r"\lvert"
    elif kind == "|" and (size == "right" or size.endswith("r")):
        kind = r"\rvert"
    return Token(kind, start, end)


def _symbol(source: Source, text: str, start: int, end: int) -> Token:
    """One character or command."""
    if text in _SIGNS:
        return Token(_SIGNS[text], start, end)
    if re.fullmatch(r"\\[A-Za-z]+", text):
        return _one_letter(text[1:], start, end)
    if len(text) == 1:
        name = unicodedata.name(text, "")
        if text in _AS_WORDS:
            return _one_letter(_AS_WORDS[text], start, end)
        if name.startswith("VULGAR FRACTION"):
            return Token("number", start, end, repr(unicodedata.numeric(text)))
        if name.startswith("MATHEMATICAL") and name.endswith("DIGIT ONE"):
            return Token("number", start, end, "1")
        if "DOUBLE-STRUCK CAPITAL" in name:
            return Token("blackboard", start, end, canonical(text))
    source.refuse(
        start, f"{text!r} is not allowed. Use names, numbers, brackets, + - * / ^ and comparisons."
    )


def _plain_word(text: str, at: int) -> Token | None:
    letters = list[Letter]()
    while at < len(text) and (is_letter(text[at]) or (letters and text[at] in "0123456789")):
        if "DOUBLE-STRUCK CAPITAL" in unicodedata.name(text[at], ""):
            break
        letters += _one_letter(text[at], at, at + 1).letters
        at += 1
    return word_of(letters) if letters else None


def _tokens_at(source: Source, found: re.Match[str]) -> list[Token]:
    kind = str(found.lastgroup)
    text = found[0]
    start, end = found.span()
    if kind == "sized":
        return [_sized(text, start, end)]
    if kind == "font":
        return [_in_font(text, start, end)]
    if kind == "accent":
        accent, letter = _argument(text)
        accent = accent.removeprefix("wide").replace("overline", "bar")
        return [_one_letter(f"{letter}_{accent}", start, end)]
    if kind in ("digits", "ratio"):
        above, below = re.finditer("[0-9]" if kind == "digits" else "[0-9]+", text)
        return [
            Token(r"\frac", start, start + above.start()),
            *(Token("part", start + n.start(), start + n.end(), n[0]) for n in (above, below)),
        ]
    if kind != "symbol":
        return [Token(kind, start, end, text.replace("−", "-"))]
    if script_of(text[0]):
        return _scripted(source, start)
    return [_plain_word(source.text, start) or _symbol(source, text, start, end)]


def _scanned(source: Source, at: int) -> Iterator[Token]:
    while found := _NEXT.match(source.text, at):
        made = _tokens_at(source, found)
        yield from (token for token in made if token.kind != "space")
        at = made[-1].end


def _without_layout(source: Source, scanned: list[Token]) -> list[Token]:
    """Drop what only lays out a page, where it can mean nothing else."""
    found = [token for token in scanned if not _LAYOUTS.fullmatch(token.text)]
    for token in found:
        if token.kind == "frame" and "matrix" in token.text:
            source.refuse(token.start, "a matrix is not read. Write one line for each state.")
    marks = "frame", "&", "~", "break"
    while found and found[-1].kind in (*marks, ",", ".", ";"):
        found.pop()
    while found and found[0].kind in marks and (found[0].kind != "~" or source.typeset):
        found.pop(0)
    kept = list[Token]()
    for k, token in enumerate(found):
        if token.kind not in marks:
            kept.append(token)
            continue
        after_value = bool(kept) and kept[-1].kind in _VALUE_ENDS
        following = next(later for later in found[k:] if later.kind not in marks)
        if token.kind == "frame":
            cure = "Write cases as where(test, a, b)."
            if "cases" not in token.text:
                cure = "It may only enclose whole equations."
            source.refuse(token.start, f"{token.text} stands within a formula. {cure}")
        if token.kind == "~" and not (after_value or source.typeset):
            source.refuse(token.start, "'~' is not allowed here. For 'not', write 1 - (X > 0).")
        if token.kind != "~" and after_value and following.kind in _VALUE_STARTS:
            shown = source.text[token.start : token.end]
            source.refuse(token.start, f"{shown} stands between two values. Write a * or a sign.")
    return kept


def closing_place(tokens: Sequence[Token], at: int) -> int | None:
    """That of the bracket which closes the one at this place. It is not for bars."""
    opening = tokens[at].kind
    depth = 0
    for place in range(at, len(tokens)):
        if tokens[place].kind == opening:
            depth += 1
        elif tokens[place].kind == CLOSING[opening]:
            depth -= 1
        if depth == 0:
            return place
    return None


def label(tokens: Sequence[Token]) -> str | None:
    """What an index adds to a name, or None if it is more than letters, digits and commas."""
    parts = []
    for token in tokens:
        if token.kind in ("word", "blackboard") or token.text.isdecimal():
            parts.append(token.text)
        elif token.kind in (",", "d"):
            parts.append("_" if token.kind == "," else "d")
        else:
            return None
    text = "".join(parts)
    return text if text and text == text.strip("_") else None


def _subscript(source: Source, tokens: list[Token], at: int) -> tuple[Letter, int] | None:
    """The one that follows an underscore, and the place after it."""
    first = tokens[at]
    last = at
    if first.kind == "{":
        last = closing_place(tokens, at) or at
    elif source.text[first.start] not in "\\{":
        return None
    if not (text := label(tokens[at + 1 : last] if first.kind == "{" else [first])):
        return None
    # In W_{X_t} the clock is another process.
    if any(token.text.endswith("_t") for token in tokens[at + 1 : last]):
        return None
    end = tokens[last].end
    # In X_{1t} the t is the time, as it is in X_{1,t}.
    timed = re.sub(r"(?<=[0-9])([tT])$", r"_\1", text)
    return Letter(timed, text, first.start, end), last + 1


def _part(tokens: Sequence[Token]) -> list[Token]:
    """The {+} or {-} that these start with, as after the underscore of (X - K)_+, or nothing."""
    kinds = [token.kind for token in tokens[:3]]
    if kinds in (["{", "+", "}"], ["{", "-", "}"]):
        return [*tokens[:3]]
    if kinds[:1] in (["+"], ["-"]):
        sign = tokens[0]
        return [Token("{", sign.start, sign.start), sign, Token("}", sign.end, sign.end)]
    return []


def _takes_digits(source: Source, before: Sequence[Token]) -> bool:
    """Digits after a Greek letter are part of its name, unless they are its denominator."""
    word = before[-1]
    is_command = source.text[word.start] == "\\" and word.text.isalpha()
    is_numerator = len(before) > 1 and before[-2].kind == r"\frac"
    return is_command and word.text not in FUNCTIONS and not is_numerator


def _joined(source: Source, tokens: list[Token]) -> list[Token]:
    """Join each word with its subscript, and with an upright d before it."""
    found: list[Token] = []
    at = 0
    while at < len(tokens):
        token = tokens[at]
        before = found[-1] if found else Token("", 0, 0)
        following = tokens[at + 1] if at + 1 < len(tokens) else Token("", 0, 0)
        at += 1
        touches = before.kind == "word" and before.end == token.start
        if token.text == "_" and following.kind == "{" and (before.kind, before.text) == _ONE:
            found[-1] = before._replace(kind="indicator", end=token.end, text="")
            continue
        if token.text == "_" and before.kind in (")", "]") and (part := _part(tokens[at:])):
            found += [token._replace(kind="^", text="", letters=()), *part]
            at += 3 if following.kind == "{" else 1
            continue
        if touches and token.text.isdecimal() and _takes_digits(source, found):
            token = _one_letter(token.text, token.start, token.end)
            token = word_of(found.pop().letters + token.letters)
            touches = False
        if token.kind != "word":
            found.append(token)
            continue
        letters = list(token.letters)
        if touches and token.text.startswith("_"):
            letters[:0] = found.pop().letters
        elif before.kind == "d":
            first = letters[0]
            letters[0] = Letter(f"d{first.text}", f"d{first.spelt}", found.pop().start, first.end)
        if token.text.endswith("_") and following.kind and (sub := _subscript(source, tokens, at)):
            below, at = sub
            mark = letters.pop()
            lowered = mark.start == mark.end
            spelt = source.text[below.start : below.end] if lowered else f"_{below.spelt}"
            letters.append(Letter(f"_{below.text}", spelt, mark.start, below.end))
        found.append(word_of(letters))
    return [_one_letter("d", t.start, t.end) if t.kind == "d" else t for t in found]


def words(source: Source) -> list[Token]:
    """All the tokens of a text. Which names its words stand for is still open."""
    if not isinstance(source.text, str):
        raise TypeError(f"{source.place} is {source.text!r:.60}; it must be text.")
    if len(source.text) > MAX_LENGTH:
        raise ValueError(
            f"{source.place} has {len(source.text):,} characters, and the limit is {MAX_LENGTH:,}."
        )
    if lost := LOST_BACKSLASH.search(source.text):
        source.refuse(lost.start(), RAW)
    return _joined(source, _without_layout(source, list(_scanned(source, 0))))


def side_by_side(line: str) -> list[str]:
    """A line is cut at the last comma, semicolon or wide space before each further = sign."""
    cuts = [0]
    depth = 0
    separator = None
    has_equals = False
    # An index's limits, and the letters and the dots of its range, hold no separator.
    within = (
        r"_\{[^{}]*\}|(?<![\w}])[a-z](?:\s*,\s*[a-z])+(?=\s*=\s*\w+[\s,\w]*(?:\.\.|…|\\[lc]?dots))"
    )
    marks = rf"{within}|\\q?quad|\\[lr]angle|\sfor\b|\\[^][(){{}}]|[<>!]=|[][(){{}},;=⟨⟩]"
    for mark in re.finditer(marks, line):
        if mark[0] in ("(", "[", "{", r"\langle", "⟨"):
            depth += 1
        elif mark[0] in (")", "]", "}", r"\rangle", "⟩"):
            depth -= 1
        elif mark[0] == "=":
            if separator is not None:
                cuts.append(separator)
            separator = None
            has_equals = True
            depth = 0
        elif (
            has_equals and depth == 0 and mark[0].strip() in (",", ";", r"\quad", r"\qquad", "for")
        ):
            separator = mark.start() if mark[0].endswith("for") else mark.end()
    return [line[first:last] for first, last in pairwise([*cuts, len(line)])]


def content(line: str) -> str:
    """Without its spaces and its layout."""
    return re.sub(rf"{_SPACE}|{_FRAME}|[&~]", "", line).rstrip(",.;")


def _goes_on(line: str, following: str) -> bool:
    """Whether a sign at the end of one line, or at the start of the next, joins the two."""
    ends_open = bool(re.search(r"(?<![_^])[-+−–=*·×]$|\\(cdot|times)$", line))
    return ends_open or following.startswith(("+", "-", "−", "–"))


def lines(text: str) -> list[str]:
    """The equations of one string."""
    found: list[str] = []
    for line in (part for each in text.splitlines() for part in re.split(_BREAK, each)):
        if not content(line):
            continue
        if found and _goes_on(content(found[-1]), content(line)):
            found[-1] += f" {line}"
        else:
            found.append(line)
    return [part for line in found for part in side_by_side(line)]
