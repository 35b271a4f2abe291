"""The Brownian motions of an equation that is given as text: their names, order and calculus."""

import re
from collections.abc import Collection, Mapping, Sequence

from cubature._text.binding import INDEX_LETTERS, noise_parts
from cubature._text.expressions import Node, Source

_NOISE = re.compile(r"(d[WBZ])(\w*)")
# Poisson and Lévy processes usually have these letters.
_JUMPS = re.compile(r"d[NJLPq](?![a-su-z])\w*")


def _spelt_plainly(name: str) -> str:
    """Without underscores, the time's t around a number, or that number's leading zeros."""
    letter = name[:2]
    ending = name[2:].removesuffix("_t").replace("_", "")
    number = re.fullmatch(r"t?([0-9]*)t?", ending)
    if number is None:
        return letter + ending
    return letter + str(int(number[1])) if number[1] else letter


def noise_names(used: Sequence[str], known: Collection[str]) -> dict[str, str]:
    """From each spelling of a Brownian motion to its one name: dW_1, dW₁ and dW1_t are dW1."""

    def is_noise(spelling: str) -> bool:
        readings = spelling, spelling.removesuffix("_t"), _differentiated(spelling)
        return bool(_NOISE.fullmatch(spelling)) and not any(name in known for name in readings)

    plain = {spelling: _spelt_plainly(spelling) for spelling in used if is_noise(spelling)}
    names = {}
    for spelling, name in plain.items():
        # A last t is the time only if the name occurs without it too, as with dWSt and dWS.
        stem = name.removesuffix("t")
        names[spelling] = stem if stem in plain.values() else name
    return names


def _differentiated(name: str) -> str:
    return name[1:].removesuffix("_t")


def are_numbered(noises: Collection[str]) -> bool:
    return len({name[:2] for name in noises}) == 1 and all(n[2:].isdecimal() for n in noises)


def in_order(noises: Sequence[str]) -> list[str]:
    """dW1, dW2, ... by their numbers, and any others as they first appear."""
    distinct = list(dict.fromkeys(noises))
    return sorted(distinct, key=lambda n: int(n[2:])) if are_numbered(distinct) else distinct


def numbered(noise: str, entries: Mapping[str, int]) -> str:
    """dW_n is the Brownian motion of that number, if n is among these."""
    parts = noise_parts(noise, entries, ())
    if not entries.keys() & parts[1:]:
        return noise
    return "_".join([parts[0], *(str(entries.get(part, part)) for part in parts[1:])])


def at_entries(node: Node, entries: Mapping[str, int]) -> Node:
    if node.kind == "name" and _NOISE.fullmatch(node.name):
        return node._replace(name=numbered(node.name, entries))
    return node._replace(parts=tuple(at_entries(part, entries) for part in node.parts))


def family(source: Source, noise: str, column: Mapping[str, int]) -> tuple[str, dict[int, int]]:
    """The letter of a noise's index, and its column for each value. With no index, that is 0."""
    for name in _spelt_plainly(noise), _spelt_plainly(noise).removesuffix("t"):
        if name in column:
            return "", {0: column[name]}
    parts = [part for part in noise_parts(noise, INDEX_LETTERS, ()) if part != "t"]
    for place, letter in enumerate(parts):
        pattern = "".join([*parts[:place], r"(\d+)", *parts[place + 1 :]])
        found = {int(m[1]): j for name, j in column.items() if (m := re.fullmatch(pattern, name))}
        if found and re.fullmatch("[a-z]", letter):
            return letter, dict(sorted(found.items()))
    source.refuse(0, f"no equation has {noise}. They have {', '.join(column):.200}.")


def require_brownian(source: Source, root: Node, known: Mapping[str, str]) -> None:
    """Refuse the differentials that are neither dt nor a Brownian motion's, each with its cause."""
    for node in root.names():
        if node.name[0] != "d" or any(
            name in known or name == "dt" for name in (node.name, node.name.removesuffix("_t"))
        ):
            continue
        if (name := known.get(_differentiated(node.name))) and name != "t":
            cure = "Write it out in terms of dt and the Brownian motions."
            if _NOISE.fullmatch(node.name):
                free = next((f"d{c}" for c in "WBZ" if c not in known), "dW_1")
                cure = f"Call the Brownian motion {free}, or give {name} another name."
            source.refuse(
                node.start,
                f"{source.quote(node)} clashes with {name}, which is a state or a parameter, so it "
                f"is no Brownian motion's differential. {cure}",
            )
        if _JUMPS.fullmatch(node.name) and node.name[1:] not in known:
            source.refuse(
                node.start,
                f"{source.quote(node)} looks like a jump process, and jumps are not supported. If "
                "it is a Brownian motion, call it dW, dB or dZ, with any ending.",
            )


def require_no_square(
    source: Source, root: Node, spellings: Mapping[str, str], noises: Collection[str]
) -> None:
    """dW^2 is a second noise only beside a first, and not beside a plain dW. So is dW_{2t}."""
    for node in root.names():
        name = spellings.get(node.name, "")
        typed = source.text[node.start : node.end]
        is_square = name.endswith("2") and not name[-2].isdecimal() and re.search("[²^]", typed)
        if is_square and "(" not in typed and (name[:-1] in noises or len(noises) == 1):
            source.refuse(
                node.start,
                f"{source.quote(node)} may mean the square of {name[:-1]} or a second Brownian "
                f"motion. Write dt, or {name}.",
            )
        if name and len(noises) == 1 and re.search(r"_\{\s*([2-9]|\d\d+)\s*t\s*\}", typed):
            source.refuse(
                node.start,
                f"{source.quote(node)} may be a Brownian motion at another time, which is not "
                f"read. Write sqrt({name[2:]}) {name[:2]} for that, or else {name}.",
            )
