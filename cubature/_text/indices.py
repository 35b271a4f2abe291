"""Indices as papers write them: X_{i+1}, rho_{ij}, and the limits of a sum or a maximum.

Here they are only cut out of the words. `sums.py` makes their nodes.
"""

import re
from collections.abc import Collection, Mapping, Sequence

from cubature._text import notation
from cubature._text.expressions import REDUCTIONS, Source
from cubature._text.notation import Letter, Limits, Token, word_of

# An index is made of whole numbers and names, as in 2i - 1 and n + 1 - j.
_EXPRESSION = r"[-+]?(?:\d+\*?)?[^\W_]+(?:[-+](?:\d+\*?)?[^\W_]+)*"
_LETTER = r"[^\W\d_t]"
_LETTERS = rf"{_LETTER}(?:[,_]?{_LETTER})*"


def entry_of(word: str, ranks: Mapping[str, int], times: str, known: Collection[str]) -> str | None:
    """An entry of an array in one spelling: rho_ij and rho_i_j are rho[i,j], and S1 is S[1]."""
    for name in sorted(ranks, key=len, reverse=True):
        rest = word[len(name) :]
        if not word.startswith(name) or not re.match(r"_.|\d", rest):
            continue
        parts = [part for part in rest.removeprefix("_").split("_") if part not in tuple(times)]
        if len(parts) == 1 and parts[0] not in known and re.fullmatch(r"\w\w\w?", parts[0]):
            # The letters of a short subscript are an index each, and the last may be the time.
            letters = [*parts[0].rstrip(times)]
            parts = letters if len(letters) == ranks[name] else parts
        is_index = (re.fullmatch(r"\d+|\w|\(.+\)", part) or part in known for part in parts)
        if len(parts) == ranks[name] and all(is_index):
            return f"{name}[{','.join(part.strip('()') for part in parts)}]"
    return None


def _spelt(tokens: Sequence[Token]) -> str:
    return "".join(token.text or token.kind for token in tokens)


def _braced(tokens: Sequence[Token], at: int, brackets: str = "{") -> tuple[str, int] | None:
    """What the brackets at this place hold, and the place after them."""
    if at >= len(tokens) or tokens[at].kind not in tuple(brackets):
        return None
    last = notation.closing_place(tokens, at)
    return None if last is None else (_spelt(tokens[at + 1 : last]), last + 1)


def _limits(source: Source, at: int, below: str, above: str | None) -> tuple[Limits, ...]:
    def shifted(expression: str, sign: str, step: str) -> str:
        return expression if "=" in sign else expression + step

    found = None
    excluded = None
    if both := re.fullmatch(rf"(.+),({_LETTER})!=({_EXPRESSION})", below):
        below, letter, excluded = both.groups()
        # An index may leave out one value, and only if it is the sum's one index.
        if not re.fullmatch(rf"{letter}([=<>].+)?", below):
            below = ""
    if each := re.fullmatch(rf"({_LETTERS})(?:=({_EXPRESSION}))?", below):
        letters = re.findall(_LETTER, each[1])
        found = tuple(Limits(letter, each[2], above, excluded) for letter in letters)
    elif one := re.fullmatch(rf"({_LETTER})(!=|<=?|>=?)({_EXPRESSION})", below):
        letter, sign, other = one.groups()
        if sign == "!=":
            found = (Limits(letter, None, above, other),)
        elif sign[0] == ">":
            found = (Limits(letter, shifted(other, sign, "+1"), above, excluded),)
        elif above is None:
            found = (Limits(letter, None, shifted(other, sign, "-1"), excluded),)
    elif chain := re.fullmatch(rf"({_EXPRESSION})(<=?)({_LETTER})(<=?)({_EXPRESSION})", below):
        low, first, letter, second, high = chain.groups()
        if above is None:
            found = (
                Limits(letter, shifted(low, first, "+1"), shifted(high, second, "-1"), excluded),
            )
    if found is None or not (above is None or re.fullmatch(_EXPRESSION, above)):
        source.refuse(
            at,
            r"these limits are not read. Write them as in sum_j, sum_{j=i+1}^{n}, sum_{j<i} or "
            r"sum_{j != i}, with any letter but t.",
        )
    return found


def _upper_limit(waiting: list[Token], known: Collection[str]) -> str | None:
    """Take a superscript off the head of these tokens."""
    if len(waiting) < 2 or waiting[0].kind != "^":
        return None
    if braced := _braced(waiting, 1, "{("):
        del waiting[: braced[1]]
        return braced[0]
    word = waiting[1]
    if word.kind == "word" and len(word.letters) > 1 and word.text not in known:
        # LaTeX raises one letter.
        waiting[:2] = [word_of(word.letters[1:])]
        return word.letters[0].text
    del waiting[:2]
    return word.text or word.kind


def _reduction(
    source: Source, word: Token, waiting: list[Token], known: Collection[str]
) -> Token | None:
    """The token of a sum, a product or an extreme. Its limits are taken off what is `waiting`."""
    name = word.text.partition("_")[0]
    if name not in REDUCTIONS or word.text in known or name in known:
        return None
    rest = list(waiting)
    letters = word.letters
    above = None
    if word.text == name:
        above = _upper_limit(rest, known)
        if not (rest and rest[0].kind == "word" and rest[0].text.startswith("_")):
            return None
        letters += rest.pop(0).letters
    subscript = letters[1 if letters[0].text == name else len(name) :]
    below = "".join(letter.text for letter in subscript)[1:]
    if not below and (braced := _braced(rest, 0, "{(")):
        below = braced[0]
        del rest[: braced[1]]
    elif len(subscript) > 2 and letters[0].text == name:
        # LaTeX lowers one letter, as in \sum_iw_i.
        below = subscript[1].text
        rest.insert(0, word_of(subscript[2:]))
    above = above or _upper_limit(rest, known)
    taken = len(waiting) - len(rest)
    end = waiting[taken - 1].end if taken > 0 else subscript[-1].end
    waiting[:] = rest
    return Token("over", word.start, end, name, limits=_limits(source, word.start, below, above))


def _with_expression(word: Token, waiting: list[Token], arrays: Collection[str] | None) -> Token:
    """A word whose subscript is more than a name, as in X_{i+1}, with that as its last letter."""
    is_array = arrays is None or word.text[:-1].endswith(tuple(arrays))
    braced = _braced(waiting, 0, "{(") if word.text.endswith("_") and is_array else None
    if braced is None or not re.fullmatch(rf"{_EXPRESSION}(,{_EXPRESSION})*", braced[0]):
        return word
    if re.search(r"\b[tT]\b[-+]|[-+]\b[tT]\b", braced[0]):
        return word
    parts = [part if part.isalnum() else f"({part})" for part in braced[0].split(",")]
    text = "_" + "_".join(parts)
    below = Letter(text, text, word.letters[-1].start, waiting[braced[1] - 1].end)
    del waiting[: braced[1]]
    return word_of([*word.letters[:-1], below])


def folded(
    source: Source, words: Sequence[Token], known: Collection[str], arrays: Collection[str] | None
) -> list[Token]:
    """The words, with every index inside one token. With no `arrays`, any name may be one."""
    waiting = list(words)
    found = []
    while waiting:
        token = waiting.pop(0)
        if token.kind == "word":
            reduction = _reduction(source, token, waiting, known)
            token = reduction or _with_expression(token, waiting, arrays)
        found.append(token)
    return found
