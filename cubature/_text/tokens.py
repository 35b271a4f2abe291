"""Find the names that a formula's words stand for. Every letter must belong to one of them."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cubature._core.types import Given
from cubature._text import notation
from cubature._text.expressions import CONSTANTS, FUNCTIONS, Definition, Source, canonical
from cubature._text.indices import entry_of
from cubature._text.notation import Letter, Token, word_of

NOISE = re.compile(r"d[WBZ]\w*")
DIFFERENTIAL = re.compile(rf"dt(_t)?|{NOISE.pattern}")
_GREEK = {canonical(chr(code)) for code in range(ord("α"), ord("ω") + 1)}
_VARIANT = re.compile(r"var(?=epsilon|theta|kappa|pi|rho|sigma|phi)")
# Letters that spell one of these are that word, even where each of them is a name too.
_WORDS = {*_GREEK, *FUNCTIONS} | set(
    "and arg avg bar cdf cor cot cov csc det dim hat if inf int lim mod nan not or pdf pow sec "
    "std sum sup var".split()
)
# So many lower-case letters in a row are a word, and not a product.
_SPELT_OUT = 4
# A word that has more letters is no product.
_LONGEST = 40
# So many readings of a word's end are kept, so that no word takes long.
_READINGS = 16
_CURES = {
    "sum prod": r"Give it an index, as in \sum_i or \sum_{i=1}^{n}.",
    "int": "Make the integral a state of its own, as in dI = X dt.",
    "dot ddot partial nabla prime": "Write the derivative out, and each equation as dX = ...",
    "wedge vee land lor": "Write min(a, b) or max(a, b), or a product of comparisons.",
    "langle rangle": "Write a mean as E[X], and give a covariation a line of its own.",
    "pm mp": "Choose one sign.",
    "over": r"Write \frac{a}{b}.",
    "operatorname mathrm text": "It may hold one name.",
    "left right": "It must stand before a bracket or a bar.",
}

Reading = tuple[Token, ...]


class Names(NamedTuple):
    """What a formula may read: from canonical names to the user's spelling."""

    known: Mapping[str, str]
    states: Collection[str] = ()
    # The formula may hold E[...].
    means: bool = False
    # These are the lists and the matrices. One that is defined has no length of its own.
    shapes: Mapping[str, tuple[int, ...]] = {}
    definitions: Mapping[str, Definition] = {}
    # An index may hold these parameters.
    numbers: Mapping[str, Given] = {}

    @classmethod
    def of(
        cls, values: Mapping[str, Given | None], shapes: Mapping[str, tuple[int, ...]] = {}
    ) -> "Names":
        """From the user's spellings, with their values, or else with these `shapes`."""
        own = {canonical(name): value for name, value in values.items()}
        every = {
            name: shapes.get(name, ()) if v is None else np.shape(v) for name, v in own.items()
        }
        return cls(
            known={canonical(name): name for name in values if not every[canonical(name)]},
            shapes={name: shape for name, shape in every.items() if shape},
            numbers={name: v for name, v in own.items() if v is not None and not every[name]},
        )

    def defining(self, definitions: Sequence[Definition]) -> "Names":
        """What a definition stands for may move with the states, so it is written as they are."""
        return self._replace(
            known={**self.known, **{d.name: d.name for d in definitions if not d.indices}},
            states=[*self.states, *(d.name for d in definitions)],
            shapes={
                **self.shapes,
                **{d.name: (0,) * len(d.indices) for d in definitions if d.indices},
            },
            definitions={**self.definitions, **{d.name: d for d in definitions}},
        )

    def with_local(self, letters: Collection[str]) -> "Names":
        """With the indices or the arguments of one formula, which hide any other meaning."""
        return self._replace(
            known={**self.known, **{letter: letter for letter in letters}},
            shapes={name: shape for name, shape in self.shapes.items() if name not in letters},
            definitions={name: d for name, d in self.definitions.items() if name not in letters},
            numbers={name: value for name, value in self.numbers.items() if name not in letters},
        )

    @property
    def times(self) -> str:
        """The letters that may index a state. A payoff has no t, and is read at the time T."""
        return "t" if "t" in self.known else "tT"

    def find(self, word: str) -> str | None:
        """X_t is X, v_0 is v0, and varphi is phi, unless those are names of their own."""
        timeless = re.sub(rf"_[{self.times}]$", "", word)
        for spelt in word, timeless, _VARIANT.sub("", word), _VARIANT.sub("", timeless):
            if spelt in self.known:
                return spelt
            bare = spelt.replace("_", "")
            # The underscore does count in x_i, which is not xi.
            if spelt == spelt.strip("_") and bare not in _GREEK:
                same = [name for name in self.known if name.replace("_", "") == bare]
                if len(same) == 1:
                    return same[0]
        if not self.shapes:
            return None
        ranks = {name: len(shape) for name, shape in self.shapes.items()}
        entries = (
            entry_of(each, ranks, self.times, self.numbers)
            for each in (word, _VARIANT.sub("", word))
        )
        return next(filter(None, entries), None)

    def is_parameter(self, word: str) -> bool:
        return self.find(word) not in (None, "t", *self.states)


def is_differential(name: str, names: Names | None) -> bool:
    """Whether it is dt or a Brownian motion's, and not a name of the user's own."""
    return bool(DIFFERENTIAL.fullmatch(name)) and not (names and name in names.known)


def _name(word: Token, text: str) -> Token:
    timed = bool(re.search("_[tT]$", word.text)) and not text.endswith(word.text[-1])
    return word._replace(kind="name", text=text, timed=timed)


def _is_false_greek(word: Token) -> bool:
    """Whether it has a Greek letter's name only by chance, as b before η has."""
    some_greek = any(len(letter.text) > 1 for letter in word.letters)
    return word.text in _GREEK and len(word.letters) > 1 and some_greek


def _cuts_a_word(word: Token, reading: Reading) -> bool:
    """Whether this product would take a word apart, as that of b and eta does."""
    text = word.text
    letter_by_letter = len(word.letters) == len(reading) == len(text)
    if letter_by_letter and len(text) >= _SPELT_OUT and text.isalpha() and text.islower():
        return True
    cuts = {factor.start for factor in reading}
    places = [k for k, letter in enumerate(word.letters) if letter.start in cuts]
    subscripts = [k + 1 for k, letter in enumerate(word.letters) if letter.text == "_"]
    for first, last in combinations(sorted({*places, *subscripts, len(word.letters)}), 2):
        run = word_of(word.letters[first:last])
        is_cut = any(first < place < last for place in places)
        if is_cut and run.text.lower() in _WORDS and not _is_false_greek(run):
            return True
    return False


def _products(names: Names, letters: Sequence[Letter], following: str) -> list[Reading]:
    """The ways to read these letters as one or more factors. `following` is the next token's kind.

    Only the last may be a function or a differential, or e before a power, or E before a bracket.
    """
    last = {*FUNCTIONS, *{"^": "e", "[": "E"}.get(following, "")}

    @cache
    def readings_from(first: int) -> list[Reading]:
        found = list[Reading]()
        for cut in range(len(letters), first, -1):
            head = word_of(letters[first:cut])
            name = None if _is_false_greek(head) else names.find(head.text)
            if head.text == "pi" and len(head.letters) == 1:
                name = "pi"
            if cut == len(letters):
                if name or head.text in last or DIFFERENTIAL.fullmatch(head.text):
                    found.append((_name(head, name or head.text),))
            elif name:
                found += [(_name(head, name), *rest) for rest in readings_from(cut)]
        return found[:_READINGS]

    if not 0 < len(letters) <= _LONGEST:
        return []
    return [each for each in readings_from(0) if not _cuts_a_word(word_of(letters), each)]


def _refuse_either(source: Source, word: Token, one: str, other: str) -> None:
    typed = source.text[word.start : word.end]
    source.refuse(word.start, f"{typed!r} may mean {one} or {other}. Write one of them.")


def _shown(reading: Reading) -> str:
    return " * ".join(factor.text for factor in reading)


def _factors(source: Source, word: Token, names: Names, following: str) -> Reading:
    """One name, or the several that were written without a gap. An unknown word stays whole."""
    text = word.text
    if not _is_false_greek(word) and (text in names.known or text in (*FUNCTIONS, *CONSTANTS)):
        return (_name(word, text),)
    if DIFFERENTIAL.fullmatch(text):
        return (_name(word, names.find(text) or text),)
    readings = _products(names, word.letters, following)
    whole = None if _is_false_greek(word) else names.find(text)
    if whole and (len(readings) < 2 or "_" in text):
        return (_name(word, whole),)
    if not readings and _is_false_greek(word):
        source.refuse(word.start, f"this is not {text}, and not a product of known names.")
    if not readings:
        return (_name(word, text),)
    first, *others = readings
    if others:
        _refuse_either(source, word, _shown(first), _shown(others[0]))
    # A last t may have been meant as a time index, as in Xt and in mu_1t.
    if len(first) > 1 and first[-1].text in names.times and not first[-2].timed:
        before = first[-2]
        if before.text in names.states or before.letters[-1].text.isdecimal():
            _refuse_either(source, word, _shown(first), _shown(first[:-1]))
    return first


def _after_noise(source: Source, noise: Token, names: Names, following: str) -> Reading:
    """A Brownian motion may have any ending, but not one that swallows factors, as in dW_tX_t."""
    letters = noise.letters
    if (ending := noise.text[2:].removesuffix("_t").lstrip("_")) in names.known or ending in _GREEK:
        return (noise,)
    if ending.endswith("t") and names.is_parameter(ending[:-1]):
        source.refuse(
            noise.start,
            f"this may be a Brownian motion at the time {ending[:-1]} * t, which is not read. "
            f"Write sqrt({ending[:-1]}) dW, or give it another ending.",
        )
    for cut in range(1, len(letters)):
        head = word_of(letters[:cut])
        rest = word_of(letters[cut:])
        if not NOISE.fullmatch(head.text) or head.text.endswith("_") or rest.text in ("t", "t_t"):
            continue
        timed = head.text.endswith("_t")
        ends = timed or head.text[-1].isdecimal() or DIFFERENTIAL.fullmatch(rest.text)
        if not (ends and (readings := _products(names, rest.letters, following))):
            continue
        # In dW_tr and dW_1X the letters could as well go on with the ending.
        spelt_on = rest.text.isalpha() and rest.letters[0].spelt.isascii() and rest.text.islower()
        if not DIFFERENTIAL.fullmatch(rest.text) and (spelt_on or not timed):
            braced = f"{noise.text[:2]}_{{{ending}}}"
            _refuse_either(source, noise, f"{head.text} * {_shown(readings[0])}", braced)
        return (_name(head, head.text), *_named(source, rest, names, following))
    return (noise,)


def _named(source: Source, word: Token, names: Names, following: str) -> Reading:
    *before, last = _factors(source, word, names, following)
    if last.text in names.known or last.text in (*FUNCTIONS, *CONSTANTS, "E"):
        return (*before, last)
    if NOISE.fullmatch(last.text):
        return (*before, *_after_noise(source, last, names, following))
    return (*before, last)


class Index(NamedTuple):
    """A superscript that could be part of a name, as in X^1 and dW^{(S)}."""

    text: str
    # It ends at this place in the text, and takes so many tokens.
    end: int
    length: int
    # The last of them holds these besides, as _t in dW^S_t.
    rest: tuple[Token, ...] = ()


def upper_index(tokens: Sequence[Token]) -> Index | None:
    """The one that these tokens start with."""
    if len(tokens) < 2 or tokens[0].kind != "^":
        return None
    first = tokens[1]
    if first.kind in ("{", "(") and (last := notation.closing_place(tokens, 1)):
        inner = tokens[2:last]
        if inner and (inner[0].kind, inner[-1].kind) == ("(", ")"):
            inner = inner[1:-1]
        text = notation.label(inner)
        return Index(text, tokens[last].end, last + 1) if text else None
    below = [k for k, letter in enumerate(first.letters) if letter.text.startswith("_")]
    if below and below[0]:
        above = word_of(first.letters[: below[0]])
        return Index(above.text, above.end, 2, (word_of(first.letters[below[0] :]),))
    return Index(text, first.end, 2) if (text := notation.label([first])) else None


def _require_standard(source: Source, noise: Token, names: Names, index: str) -> None:
    """Refuse the usual notations for fractional Brownian motion and for stable processes."""
    ending = noise.text[2:].removesuffix("_t").replace("_", "")
    if index:
        exotic = re.fullmatch(r"H_?\d*", index) or (
            index in ("h", "alpha") and names.is_parameter(index)
        )
    else:
        exotic = ending == "H" and (noise.text[1] == "B" or names.is_parameter("H"))
    if exotic and names.find(index or ending) not in names.states:
        source.refuse(
            noise.start,
            f"{index or ending} looks like the index of a fractional Brownian motion or of a "
            "stable process, and those are not supported. If this is a standard Brownian motion, "
            "give it another ending, as in dW2.",
        )


def _indexed_noise(source: Source, noise: Token, names: Names, index: Index, first: Token) -> Token:
    """`first` is the token after the ^."""
    stem = noise.text.removesuffix("_t")
    whole = noise._replace(end=index.end)
    if index.text == "2" and stem[-1].isdecimal():
        _refuse_either(source, whole, f"the square of {stem}, which is dt,", f"{stem}2")
    letters = [letter for letter in first.letters if letter.end <= index.end]
    if index.text not in (*names.known, *_GREEK) and (more := _products(names, letters[1:], "")):
        one = f"{stem}^{{{letters[0].text}}} * {_shown(more[0])}"
        _refuse_either(source, whole, one, f"{stem}^{{{index.text}}}")
    return whole._replace(text=f"{stem}_{index.text}")


def _with_index(
    source: Source, name: Token, names: Names, index: Index, rest: Sequence[Token]
) -> Token | None:
    """The name that includes this superscript, or None if that is a power."""
    if name.text not in names.known and NOISE.fullmatch(name.text):
        return _indexed_noise(source, name, names, index, rest[1])
    whole = name._replace(end=index.end)
    found = names.find(f"{name.text.removesuffix('_t')}_{index.text}")
    bracketed = bool(re.search(r"\{\s*\(|⁽", source.text[name.end : index.end]))
    is_power = index.text.isdecimal() and index.text != "1" and not bracketed
    if name.text not in names.known:
        is_own = name.text in (*FUNCTIONS, *CONSTANTS)
        if found and "[" in found and is_power and not is_own:
            stem = found.partition("[")[0]
            _refuse_either(
                source, whole, f"{stem}_{index.text}", f"the power {stem}_i^{index.text}"
            )
        return whole._replace(text=found) if found and not is_own else None
    after = [*index.rest, *rest[index.length : index.length + 1]]
    timed = name.timed or any(token.text[:2] in ("_t", "_T") for token in after[:1])
    # With both v and v2, a bare v^2 is the square, as it is in any program.
    is_plain_power = is_power and not timed
    if found and found != name.text and not is_plain_power:
        _refuse_either(source, whole, found, f"the power ({name.text})^{index.text}")
    if bracketed and len(index.text) == 1:
        source.refuse(
            name.start,
            f"{source.text[name.start : index.end]!r} looks like an index or a derivative, but "
            f"there is no name {name.text}{index.text}. For a power, leave out the brackets.",
        )
    return None


def _require_no_command(source: Source, name: Token, names: Names) -> None:
    """A command is a name only if it is a Greek letter or a function, or if the user has it."""
    command = re.match(r"\\([A-Za-z]+)", source.text[name.start :])
    if not command or command[1] != name.letters[0].text or name.text in names.known:
        return
    usual = *_GREEK, *FUNCTIONS, "e"
    if _VARIANT.sub("", command[1]).lower() in usual or DIFFERENTIAL.fullmatch(name.text):
        return
    cure = "Use names, numbers, brackets, + - * / ^ and the functions that the manual lists."
    cure = next((said for listed, said in _CURES.items() if command[1] in listed.split()), cure)
    source.refuse(name.start, f"{command[0]} is not read. {cure}")


def _require_distinct_variants(source: Source, words: Sequence[Token], names: Names) -> None:
    """A paper that has both θ and ϑ means two things by them."""
    letters = [letter for word in words for letter in word.letters]
    used = {(letter.text, letter.spelt.isascii()) for letter in letters}
    for letter in letters:
        plain = _VARIANT.sub("", letter.text)
        both = plain != letter.text and (plain, letter.spelt.isascii()) in used
        if both and not any(letter.text in name for name in names.known):
            source.refuse(
                letter.start,
                f"the text has two forms of the letter {plain}. If they differ, give "
                f"{letter.text} a value of its own; if not, write them alike.",
            )


def _without_spare_braces(tokens: list[Token]) -> list[Token]:
    """SymPy and others put braces around an argument's brackets, as in X{\\left(t\\right)}."""
    spare = set[int]()
    for at in range(1, len(tokens) - 1):
        if [token.kind for token in tokens[at : at + 2]] != ["{", "("]:
            continue
        is_argument = tokens[at - 1].kind in ("word", "}")
        last = notation.closing_place(tokens, at + 1)
        if not (is_argument and last) or _is_denominator(tokens, at):
            continue
        if notation.closing_place(tokens, at) == last + 1:
            spare |= {at, last + 1}
    return [token for at, token in enumerate(tokens) if at not in spare]


def _is_denominator(tokens: Sequence[Token], at: int) -> bool:
    for k in range(1, at):
        if tokens[k - 1].kind == r"\frac":
            numerator_end = notation.closing_place(tokens, k) if tokens[k].kind == "{" else k
            if numerator_end == at - 1:
                return True
    return False


def _takes_next_word(word: Token, following: Token, names: Names) -> bool:
    """Whether its last letter is the d of a differential, as in d W and in Xd\\tilde{W}."""
    if following.kind != "word" or word.letters[-1].text != "d":
        return False
    is_noise = following.text[0] in "WBZ" and not names.find(following.text)
    if word.text == "d":
        return is_noise or "d" not in names.known
    return is_noise and not names.find(word.text)


def _time_index(source: Source, word: Token, times: str) -> list[Token]:
    """A subscript with no name before it, as in X^2_t, and any word that goes on from it."""
    count = 2 if word.letters[0].text == "_" else 1
    index = word_of(word.letters[:count])
    rest = word.letters[count:]
    if len(index.text) != 2 or index.text[1] not in times or re.match(r"_.[_\d]", word.text):
        source.refuse(
            word.start,
            "this subscript belongs to no name. Put it before the power, as in X_1^2, and write a "
            "positive part as (X - K)^+.",
        )
    return [index._replace(kind="time", text=""), *([word_of(rest)] if rest else [])]


def _require_no_open_subscript(source: Source, word: Token, known: Collection[str]) -> None:
    if re.search("[^_]_$", word.text) and word.text not in known:
        source.refuse(
            word.end - 1 if source.text[word.end - 1] == "_" else word.end,
            "a subscript may hold only the letters and digits of a name, and the time t. A state "
            "or a Brownian motion cannot be read at another time; for an indicator, write "
            "1_{X > 0}.",
        )


def _unresolved(source: Source, words: list[Token]) -> list[Token]:
    """With no names to go by, every word is one."""
    found = list[Token]()
    for word in words:
        if word.kind == "word" and re.match("_[tT]", word.text) and found:
            time, *rest = _time_index(source, word, "tT")
            found += [time, *(each._replace(kind="name") for each in rest)]
        else:
            found.append(word._replace(kind="name") if word.kind == "word" else word)
    return found


def resolved(source: Source, words: Sequence[Token], names: Names | None) -> list[Token]:
    """The tokens, with names in the place of words, and then an "end"."""
    end = Token("end", len(source.text.rstrip()), len(source.text))
    waiting = [*_without_spare_braces(list(words)), end]
    if names is None:
        return _unresolved(source, waiting)
    _require_distinct_variants(source, words, names)
    found = list[Token]()
    while waiting:
        word = waiting.pop(0)
        if word.kind != "word":
            found.append(word)
            continue
        if _takes_next_word(word, waiting[0], names):
            word = word_of(word.letters + waiting.pop(0).letters)
        _require_no_open_subscript(source, word, names.known)
        if re.match("_(?!_)", word.text) and word.text not in names.known:
            time, *rest = _time_index(source, word, names.times)
            found.append(time)
            waiting[:0] = rest
            continue
        *before, name = _named(source, word, names, waiting[0].kind)
        index = upper_index(waiting)
        if name.text not in names.known and NOISE.fullmatch(name.text):
            _require_standard(source, name, names, index.text if index else "")
            name = name._replace(text=_VARIANT.sub("", name.text))
        if index and (indexed := _with_index(source, name, names, index, waiting)):
            name = indexed
            waiting[: index.length] = index.rest
        _require_no_command(source, name, names)
        found += [*before, name]
    return found
