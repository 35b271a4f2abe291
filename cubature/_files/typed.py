"""TOML and JSON as people type them, and what to tell them where it cannot be read."""

import json
import re
import tomllib
from collections.abc import Iterable
from typing import Any, TypeAlias

from cubature._studies.examples import plain

# This is whatever a file holds, before it is checked.
Data: TypeAlias = Any

# What word processors and web pages put in place of the characters that were typed.
_PASTED = str.maketrans(
    dict.fromkeys("“”„‟«»″", '"')
    | dict.fromkeys("‘’‚‛", "'")
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_STRING = r""""{3}[\s\S]*?(?:"{3}|\Z)|'{3}[\s\S]*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?"""
# A piece is a string or a comment, in the first group, or else a bare word, in the second.
_PIECES = re.compile(rf"""({_STRING}|#.*)|([^\s=,\[\]{{}}"'#][^=,\[\]{{}}"'#\n]*)""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# TOML takes these keys and values without quotes.
_BARE_KEY = re.compile(r"[\w.\- \t]+", re.ASCII)
_BARE_VALUE = re.compile(
    r"true|false|[+-]?(inf|nan|(0|[1-9][\d_]*)(\.\d+)?([eE][+-]?\d+)?)", re.ASCII
)
_COMMA = (
    "Write decimals with a point and no thousands, and put a space after every comma of a list."
)
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1}


def unique(
    pairs: Iterable[tuple[str, Data]], place: str = "", exact: bool = False
) -> dict[str, Data]:
    """With `exact`, letter case tells keys apart."""
    table: dict[str, Data] = {}
    seen: set[str] = set()
    for key, value in pairs:
        name = key if exact else plain(key)
        if name in seen:
            raise ValueError(f"{place}{key} is given twice, which is ambiguous. Keep one.")
        seen.add(name)
        table[key] = value
    return table


def _mended_json(piece: re.Match[str]) -> str:
    """JSON wants a digit on each side of a decimal point."""
    if not piece[2]:
        return piece[0]
    closed = re.sub(r"(\d)\.(?!\d)", r"\1.0", piece[0])
    return re.sub(r"(?<![\w.])(-?)\.(?=\d)", r"\g<1>0.", closed)


def _mended_toml(piece: re.Match[str]) -> str:
    """Bare words and odd numbers go in quotes, to be judged where they are used."""
    word = (piece[2] or "").rstrip()
    if not word:
        return piece[0]
    text = piece.string
    start = piece.start()
    # A heading's bracket is near, so the search for the line's start need not go far back.
    line_start = text.rfind("\n", max(start - 40, 0), start) + 1
    is_heading = text[line_start:start].strip() == "[" and not _NUMBER.fullmatch(word)
    is_thousands = word.isdigit() and re.fullmatch(r"\d,", text[max(start - 2, 0) : start])
    bare = _BARE_KEY if text.startswith("=", piece.end()) else _BARE_VALUE
    if is_heading or is_thousands or bare.fullmatch(word):
        return piece[0]
    return json.dumps(word, ensure_ascii=False) + piece[0][len(word) :]


def _mended(text: str, is_json: bool) -> str:
    """Every line stays in its place, so that a message can give its number."""
    unfenced = re.sub(r"(?m)^[ \t]*(```|~~~)\w*[ \t]*$", "", text)
    return _PIECES.sub(_mended_json if is_json else _mended_toml, unfenced.translate(_PASTED))


def _require_plain_commas(text: str) -> None:
    """In [0,9, 1,1], the commas without a space are not those that separate."""
    bare = _PIECES.sub(lambda found: found[2] or "\n" * found[0].count("\n"), text)
    for found in re.finditer(r"\[([^\[\]{}]*)\]", bare):
        tight = re.search(r"(?<![\d.eE])\d+,\d+", found[1])
        if tight and re.search(r",[ \t]+[-+\d.]", found[1]):
            line = bare.count("\n", 0, found.start()) + 1
            raise ValueError(
                f"line {line}: the comma in {tight[0][:40]} could be a decimal comma or "
                f"separate two numbers. {_COMMA}"
            )


def _cause(line: str) -> str:
    for pattern, cause in (
        (r"\d,\d", _COMMA),
        (r"^[^=]*:", "Write key = value, with an equals sign."),
        (r'^[^"]*"([^"]*"[^"]*")*[^"]*$', "Close the quotation mark."),
        (r"\\", "Put a path in single quotes, or write it with /."),
    ):
        if re.search(pattern, line):
            return cause
    return 'Each line is a [table] or a key = value, as in strike = 1.05 or type = "Call".'


def _complaint(error: ValueError, text: str, is_json: bool) -> str:
    """The parser's error, with the line as it was typed and its likely cause."""
    lines = text.split("\n")
    found = re.search(r"line (\d+)", str(error))
    number = min(int(found[1]), len(lines)) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip()[:200]
    words = re.split(r" \(at |: line ", str(error))[0]
    if not is_json:
        return f"line {number}, {line[:80]!r}, is not valid TOML ({words}). {_cause(line)}"
    complaint = f"line {number}, {line[:80]!r}, is not valid JSON ({words})."
    return f"{complaint} {_COMMA}" if re.search(r"\d,\d", line) else complaint


def parse(text: str, is_json: bool) -> dict[str, Data]:
    def read(text: str) -> Data:
        if not is_json:
            return tomllib.loads(text)
        return json.loads(text, object_pairs_hook=lambda pairs: unique(pairs, exact=True))

    try:
        content = read(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError):
        mended = _mended(text, is_json)
        try:
            content = read(mended)
        except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
            raise ValueError(_complaint(error, text, is_json)) from None
        text = mended
    if not isinstance(content, dict):
        raise ValueError("it must hold a table with model, payoff and maturity.")
    if not is_json:
        _require_plain_commas(text)
    return content


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.translate(_PASTED).strip()))


def _cure(text: str) -> str:
    """What is wrong with a text that should be a number, and what to write."""
    number = rf"({_NUMBER.pattern})\s*"
    if found := re.fullmatch(number + "(%|bps?)", text):
        parts = 100 if found[4] == "%" else 10_000
        return f"is no plain number. Write {float(found[1]) / parts:.12g}."
    if found := re.fullmatch(number + r"(d|w|m|y)(ays?|eeks?|o|onths?|r|ears?)?", text.lower()):
        return f"has a unit. Times are in years: write {float(found[1]) * _YEARS[found[4]]:.12g}."
    if (found := re.fullmatch(rf"{number}/\s*{number}", text)) and float(found[4]):
        return f"is a fraction. Write {float(found[1]) / float(found[4]):.12g}."
    what = "is ambiguous" if re.fullmatch(r"[-+\d.,\s%]+", text) else "is not a number"
    return f"{what}. Write it like 0.25, or [0.25, 0.5]."


def value(given: Data, place: str) -> Data:
    """Numbers and flags, quoted or not, and lists and tables of them."""
    if isinstance(given, list):
        return [value(item, f"{place}[{i}]") for i, item in enumerate(given)]
    if isinstance(given, dict):
        return {key: value(item, f"{place}.{key}") for key, item in given.items()}
    if not isinstance(given, str):
        return given
    text = given.translate(_PASTED).strip().replace("∞", "inf")
    if _NUMBER.fullmatch(text) or text.lower().lstrip("+-") == "inf":
        return int(text) if text.lstrip("+-").isdigit() and len(text) < 20 else float(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    raise ValueError(f"{place} is {given[:60]!r}, which {_cure(text[:60])}")
