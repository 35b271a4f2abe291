"""Problem files: TOML or JSON, read as data and never as code."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import cubature as cb
from cubature._core import checks, files
from cubature._core.types import Given
from cubature._files import hints, typed
from cubature._files.matrix_file import read_matrix
from cubature._files.typed import Data
from cubature._models.sde.text.arguments import NoCorrelation
from cubature._studies import examples
from cubature._studies.examples import VERSION, plain
from cubature._text.expressions import canonical

# This holds a problem with the largest matrix that is worth typing in.
MAX_BYTES = 1_000_000
_BASES = {
    "model": cb.AbstractModel,
    "payoff": cb.AbstractPayoff,
    "scheme": cb.AbstractScheme,
    "method": cb.AbstractMethod,
}


def _expression(expression: str, params: Data = None, kink: Data = None) -> cb.Payoff:
    return cb.Payoff(expression=expression, params=params, kink=kink)


# A file cannot hold a function, so these come as text or not at all.
_AS_TEXT: dict[type, Data] = {
    cb.SDE: cb.SDE.from_text,
    cb.MeanField: cb.SDE.from_text,
    cb.Payoff: _expression,
    cb.LocalVol: None,
    cb.PathFunction: None,
    cb.PathPayoff: None,
}


def _makers(base: type) -> dict[str, Callable[..., Data]]:
    """What makes each public subclass that a file can name."""
    makers = {}
    for name in dir(cb):
        cls = getattr(cb, name)
        if isinstance(cls, type) and issubclass(cls, base) and cls is not base:
            maker = _AS_TEXT.get(cls, cls)
            if maker is not None:
                makers[name] = maker
    return makers


KINDS = {section: _makers(base) for section, base in _BASES.items()}
_TOP = ("version", "label", "maturity", *KINDS, "steps", "tol", "starts", "exit")
# The values of these settings are words, in any letter case.
_WORDS = ("average", "sampler", "knock", "calculus")
# The keys of these tables are the user's own names.
_TABLES = ("start", "params", "domain")
_SAVED = ("cubature-result", "cubature-comparison")


@dataclass(frozen=True)
class Specification:
    """What a problem file holds.

    `payoff` and `maturity` may be missing, for a command that needs none. `exit` has the `lower`
    and the `upper` barrier of an exit time.
    """

    model: cb.AbstractModel
    label: str
    payoff: Data = None
    maturity: Data = None
    scheme: cb.AbstractScheme | None = None
    method: cb.AbstractMethod | None = None
    steps: Given | None = None
    tol: float | None = None
    starts: Given | None = None
    exit: dict[str, Data] | None = None


def _key(name: str) -> str:
    return plain(canonical(name))


def _matched(table: dict[str, Data], valid: Sequence[str], place: str) -> dict[str, Data]:
    """The table under its proper names, whatever their case."""
    names = {plain(name): name for name in valid}
    for key in typed.unique(((canonical(key), value) for key, value in table.items()), place):
        if plain(key) in names:
            continue
        meant = "maturity" if key == "T" else plain(key)
        if place and meant in _TOP:
            raise ValueError(
                f"{place}{key} is misplaced. Move {meant} to the top, above every [table]."
            )
        raise ValueError(f"{place}{key[:60]} is an unknown key. {hints.suggest(key, valid)}")
    return {names[_key(key)]: value for key, value in table.items() if value is not None}


def _kind(section: str, table: Data, place: str) -> tuple[str, dict[str, Data]]:
    """The type that a table names, and its other entries."""
    names = KINDS[section]
    if isinstance(table, str):
        table = {"type": table}
    if not isinstance(table, dict):
        raise ValueError(
            f"{place} is {table!r:.60}; it must be a table with a type: {', '.join(names)}."
        )
    entries = typed.unique(table.items(), f"{place}.")
    given = next((entries.pop(key) for key in list(entries) if plain(key) == "type"), None)
    for name in names:
        if plain(name) == plain(str(given)):
            return name, entries
    found = "missing" if given is None else f"{given!r:.60}"
    raise ValueError(f"{place}.type is {found}. {hints.suggest(str(given), names)}")


def arguments(section: str, name: str) -> dict[str, inspect.Parameter]:
    maker = KINDS[section][name]
    if not isinstance(maker, type):
        return dict(inspect.signature(maker).parameters)
    return dict(list(inspect.signature(maker.__init__).parameters.items())[1:])  # type: ignore[misc]


def _piecewise(table: dict[str, Data], place: str) -> cb.Piecewise:
    entries = _matched(table, ["type", "times", "values"], f"{place}.")
    if plain(str(entries.pop("type", "piecewise"))) != "piecewise" or len(entries) < 2:
        raise ValueError(
            f"{place} is {table!r:.60}; write a number, or {{times = [0.5], values = [0.2, 0.3]}}."
        )
    try:
        return cb.Piecewise(**{key: typed.value(value, key) for key, value in entries.items()})
    except (TypeError, ValueError) as error:
        raise ValueError(f"in {place}, {error}") from None


def _names_kept(given: Data, place: str) -> Data:
    """As `typed.value`, but a text that starts as a name does is a formula."""
    if isinstance(given, list):
        return [_names_kept(entry, f"{place}[{i}]") for i, entry in enumerate(given)]
    is_formula = isinstance(given, str) and re.match(r"\s*-?[^\W\d]", given)
    return given if is_formula else typed.value(given, place)


def _argument(kind: str, name: str, given: dict[str, Data], folder: Path, place: str) -> Data:
    value = given[name]
    text = value.strip() if isinstance(value, str) and not typed.is_number(value) else None
    if name == "payoff" and not isinstance(value, int | float):
        return build(name, value, folder, place)
    if (
        name in ("equations", "expression")
        or (name == "gamma" and isinstance(value, list))
        or (text and name in getattr(getattr(cb, kind), "_formulas", ()))
    ):
        return value
    if isinstance(value, dict) and kind in KINDS["model"] and name not in _TABLES:
        return _piecewise(value, place)
    if name == "formula" and text:
        return cb.Formula.load(folder / text)
    if name == "correlation" and isinstance(value, list) and kind in ("SDE", "MeanField"):
        return [_names_kept(row, f"{place}[{i}]") for i, row in enumerate(value)]
    if name == "correlation" and text and re.search(r"[^-+\u2212\d.,\seE%]", text):
        params = given["params"] if isinstance(given.get("params"), dict) else {}
        return text if canonical(text) in map(canonical, params) else read_matrix(folder / text)
    return text.lower() if text and name in _WORDS else typed.value(value, place)


def build(section: str, table: Data, folder: Path = Path(), place: str | None = None) -> Data:
    """A model, payoff, scheme or method from its table. Files are looked for in `folder`."""
    place = place or section
    kind, entries = _kind(section, table, place)
    accepted = arguments(section, kind)
    given = _matched(entries, ["type", *accepted], f"{place}.")
    found = {name: _argument(kind, name, given, folder, f"{place}.{name}") for name in given}
    required = [name for name, argument in accepted.items() if argument.default is argument.empty]
    missing = [name for name in required if name not in given]
    if missing:
        raise ValueError(
            f"{place} ({kind}) lacks {', '.join(missing)}. Add "
            f"{'it' if len(missing) == 1 else 'them'}."
        )
    try:
        return KINDS[section][kind](**found)
    except NoCorrelation as error:
        raise NoCorrelation(f"in {place}, {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"in {place}, {error}") from None


def _settable(section: str, table: Data, path: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Every entry that a table may have, and whether the user chose its name."""
    kind, entries = _kind(section, table, ".".join(path))
    yield from (([*path, name], False) for name in arguments(section, kind))
    for key, inner in entries.items():
        if plain(key) == "payoff" and isinstance(inner, dict | str):
            yield from _settable("payoff", inner, [*path, key])
        elif plain(key) in ("start", "params") and isinstance(inner, dict):
            yield from (([*path, key, name], True) for name in inner)


def _path(content: dict[str, Data], key: str) -> list[str]:
    """Where the entry of this bare name is. The user's own names come first, with their case."""
    entries = [e for s in KINDS if s in content for e in _settable(s, content[s], [s])]
    own = [path for path, named in entries if named and canonical(path[-1]) == canonical(key)]
    if not own and plain(key) in _TOP:
        return [key]
    found = own or [path for path, named in entries if not named and plain(path[-1]) == _key(key)]
    if len(found) > 1:
        raise ValueError(f"--set {key} is ambiguous. Write {' or '.join(map('.'.join, found))}.")
    if not found:
        names = dict.fromkeys([*(path[-1] for path, _ in entries), *_TOP])
        raise ValueError(f"--set {key[:60]} is an unknown key. {hints.suggest(key, names)}")
    return found[0]


def _override(content: dict[str, Data], setting: str) -> None:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key or not text:
        raise ValueError(f"--set {setting!r} is not of the form key=value, as in model.rho=-0.5.")
    path = key.split(".") if "." in key else _path(content, key)
    value = text
    try:
        value = typed.parse(f"value = {text}", is_json=False)["value"]
    except ValueError as error:
        if text[0] in "[{":
            raise ValueError(f"--set {key}: {str(error).removeprefix('line 1')[2:]}") from None
    if plain(path[-1]) in ("correlation", "formula") and Path(str(value)[:200]).is_file():
        # A path on the command line is relative to the working folder, not to the problem file.
        value = str(Path(value).resolve())
    table = content
    for depth, part in enumerate(path, 1):
        same = canonical if plain(path[depth - 2]) in _TABLES and depth > 1 else _key
        name = next((known for known in table if same(known) == same(part)), part)
        if depth == len(path):
            table[name] = value
            return
        inner = table.setdefault(name, {})
        table[name] = {"type": inner} if isinstance(inner, str) else inner
        table = table[name]
        if not isinstance(table, dict):
            raise ValueError(f"--set {key}: {part} is not a table. Set {part} itself.")


def level(given: Data, place: str) -> Data:
    """A barrier: a number, or a formula in t."""
    is_formula = isinstance(given, str) and not typed.is_number(given)
    return given if is_formula else typed.value(given, place)


def _exit(table: Data) -> dict[str, Data]:
    if not isinstance(table, dict):
        raise ValueError(f"exit is {table!r:.60}; it must be a table with lower, upper or both.")
    sides = _matched(table, ["lower", "upper"], "exit.")
    return {side: level(given, f"exit.{side}") for side, given in sides.items()}


def _type_of(table: Data) -> str | None:
    """The type that a table names, plainly spelt. Whatever is wrong with it is reported later."""
    if not isinstance(table, dict):
        return None
    return next((plain(str(value)) for key, value in table.items() if plain(key) == "type"), None)


def _keep_meaning_of_version_2(content: dict[str, Data]) -> None:
    """Up to that version, a model's rate always discounts on top of a BSDE's driver."""
    payoff: Data = content.get("payoff")
    if _type_of(payoff) == "bsde" and "discount" not in map(plain, payoff):
        payoff["discount"] = True


def _parts(content: dict[str, Data], path: Path, version: int) -> dict[str, Data]:
    """Up to version 2, noises with no correlation are independent, whatever `params` holds."""
    try:
        return {name: build(name, content[name], path.parent) for name in KINDS if name in content}
    except NoCorrelation as doubt:
        if version > 2:
            raise
        warnings.warn(f"{path}: {doubt} They are taken to be independent.", stacklevel=2)
    return _parts(content | {"model": content["model"] | {"correlation": 0}}, path, VERSION)


def _specification(
    content: dict[str, Data], overrides: Sequence[str], path: Path, needs: Sequence[str]
) -> Specification:
    if content.get("format") in _SAVED and isinstance(inputs := content.get("inputs"), dict):
        kept = {name: value for name, value in inputs.items() if name in _TOP}
        content = kept | {name: content.get(name) for name in ("label", "version")}
    given = next((v for k, v in content.items() if plain(k) == "version"), VERSION)
    version = typed.value(given, "version")
    if version not in range(1, VERSION + 1) or version is True:
        raise ValueError(
            f"version is {version!r}, and this release reads up to version {VERSION}. Correct it, "
            "or upgrade."
        )
    content = _matched(content, _TOP, "")
    if version < 3:
        _keep_meaning_of_version_2(content)
    for setting in overrides:
        _override(content, setting)
    content = _matched(content, _TOP, "")
    parts = _parts(content, path, version)
    for name in ("model", *needs):
        if name not in content:
            raise ValueError(f"{name} is missing. `cubature example sabr` prints a whole file.")
    numbers = "maturity", "steps", "tol", "starts"
    parts |= {n: typed.value(content[n], n) for n in numbers if n in content}
    maturity = parts.get("maturity", np.inf)
    # A stationary law has an infinite maturity.
    if maturity != np.inf:
        parts["maturity"] = checks.number("maturity", maturity, checks.NON_NEGATIVE, 1).tolist()
    if "exit" in content:
        parts["exit"] = _exit(content["exit"])
    label = str(content.get("label", path.stem))
    if re.search("[\ud800-\udfff]", label):
        raise ValueError(
            f"label is {label!a}, with a byte that is not UTF-8. Add --set label=NAME."
        )
    return Specification(label=label, **parts)


def load(
    source: str, overrides: Sequence[str] = (), needs: Sequence[str] = ("payoff", "maturity")
) -> Specification:
    """The problem in a file or in a saved result, or the built-in one of that name."""
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        text = files.read_text(path, MAX_BYTES)
    else:
        text = examples.text(source)
    try:
        is_json = path.suffix.lower() == ".json" or bool(re.match(r"\s*(```\w*\s*)?\{", text))
        found = _specification(typed.parse(text, is_json), overrides, path, needs)
    except RecursionError:
        raise ValueError(f"{source}: it is nested too deeply to be a problem file.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None
    hints.warn_of_per_cent(found.model, source)
    return found
