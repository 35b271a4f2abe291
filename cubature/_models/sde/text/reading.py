"""From the lines of an equation in text to its `System`."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, NoReturn

import numpy as np

from cubature._core.tracing import concrete
from cubature._core.types import Given
from cubature._models.sde.text import noises as brownian
from cubature._models.sde.text.lines import (
    Covariation,
    Defining,
    Differential,
    Line,
    Range,
    Start,
    as_start,
    split_line,
)
from cubature._models.sde.text.system import Formula, Pairs, Running, System, Term, Written
from cubature._models.sde.text.terms import DT, Of, terms_of
from cubature._text import binding, parser
from cubature._text.expressions import TAKEN, At, Definition, Node, Source, canonical
from cubature._text.tokens import Names

# So many states, and as many Brownian motions, are read. A step's work grows as their product.
MAX_STATES = 256
_IF_UNKNOWN = "Or add it to params. A Brownian motion is written dW, dB or dZ, with any ending."
_TIME = {"dt": DT, "dt_t": DT}


class _Parsed(NamedTuple):
    """A line of a differential, for the states at these places."""

    line: Differential
    number: int
    root: Node
    running: Running
    rows: tuple[int, ...]


class _Placed(NamedTuple):
    """A term of a line, before the Brownian motions have their order."""

    parsed: _Parsed
    of: Of
    formula: Formula
    # Each of the formula's numbers has a state's place, and the name of its differential.
    rows: list[int]
    differentials: list[str]

    @classmethod
    def in_line(cls, parsed: _Parsed, of: Of, coefficient: Node) -> "_Placed":
        formula = Formula(coefficient, parsed.running, of.sums)
        count = int(formula.at().counts.sum())
        rows = list(parsed.rows) * count
        if parsed.running:
            ((letter, entries),) = parsed.running
            row_of = dict(zip(entries, parsed.rows, strict=True))
            rows = [row_of[k] for k in formula.places(_index(letter))]
        indices = [formula.places(index) for index in of.indices]
        differentials = [of.name.format(*(each[k] for each in indices)) for k in range(count)]
        return cls(parsed, of, formula, rows, differentials)

    @property
    def noises(self) -> list[str]:
        return [] if self.of.name == DT else self.differentials

    def term(self, column: Mapping[str, int]) -> Term:
        columns = tuple(column[name] for name in self.noises)
        form = self.parsed.line.form
        return Term(
            self.formula, tuple(self.rows), columns, form, self.parsed.number, self.of.circled
        )


def _too_many(what: str, count: int) -> NoReturn:
    raise ValueError(f"equations has {count:,} {what}; the limit is {MAX_STATES}.")


def _index(letter: str) -> Node:
    return Node("index", 0, 0, name=letter)


class Reader:
    """`start` and `params` are by the user's spelling. Only their shapes and counts are read."""

    def __init__(
        self, texts: Sequence[str], start: Mapping[str, Given], params: Mapping[str, Given]
    ) -> None:
        self._start = {canonical(name): np.shape(value) for name, value in start.items()}
        self._spelling = {canonical(name): name for name in start}
        started = {name: bool(shape) for name, shape in self._start.items()}
        valued = [*map(canonical, params)]
        sources = (Source(f"equations[{i}]", text) for i, text in enumerate(texts))
        lines = [split_line(source, started, valued) for source in sources]
        self.families = self._families(lines, valued)
        self.lines = [as_start(line, self.families) for line in lines]
        self.names = self._names(params)

    def _families(self, lines: Sequence[Line], params: Sequence[str]) -> dict[str, str]:
        """From the states' canonical names to their spelling, in order."""
        found: dict[str, str] = {}
        for line in lines:
            if not isinstance(line, Differential):
                continue
            name = canonical(line.state)
            stem, _, letter = name.partition("_")
            if name not in self._start and stem in self._start and re.fullmatch("[i-m]", letter):
                line.source.refuse(
                    1,
                    f"{line.state} has an index, but start has one number for {stem}. Give a list.",
                )
            if name in TAKEN or name in params or (name in found and not line.entry):
                line.source.refuse(1, f"the name {line.state!r} is taken. Give this state another.")
            found[name] = self._spelling[name] if line.entry else line.state
        if not found:
            raise ValueError('equations has no line for a state, such as "dX = -X * dt + dW".')
        if (count := sum(int(np.prod(self._shape(name))) for name in found)) > MAX_STATES:
            _too_many("states", count)
        return found

    def _shape(self, state: str) -> tuple[int, ...]:
        return self._start.get(state, ())

    def _names(self, params: Mapping[str, Given]) -> Names:
        """With the definitions, each of which has been parsed."""
        names = Names.of({**dict.fromkeys(self.families.values()), **params}, self._start)
        names = names._replace(known={**names.known, "t": "t"}, states=[*self.families])
        for name in names.known:
            stem = re.fullmatch(rf"(.+?)_?[1-9]\d*|(.+)_[{binding.INDEX_LETTERS}]+", name)
            if stem and (listed := stem[1] or stem[2]) in names.shapes:
                raise ValueError(
                    f"{names.known[name]} is a number, and reads like an entry of the list "
                    f"{listed}. Give one of them another name."
                )
        defining = [line for line in self.lines if isinstance(line, Defining)]
        blank = Node("number", 0, 0)
        for line in defining:
            if line.name in (*TAKEN, *names.known, *names.shapes) or names.find(line.name):
                line.source.refuse(
                    0, f"{line.name} is defined here, and has a value elsewhere too. Keep one."
                )
            empty = Definition(line.name, line.indices, line.arguments, blank, line.source)
            names = names.defining([empty])
        definitions = []
        for line in defining:
            inner = names.with_local(line.indices + line.arguments)._replace(means=True)
            root = parser.parsed(line.source, inner, line.right)
            definitions.append(
                Definition(line.name, line.indices, line.arguments, root, line.source)
            )
        names = names.defining(definitions)
        for each in definitions:
            # One that no equation reads must be sound too.
            indices = tuple(Node("number", 0, 0, value=1) for _ in each.indices)
            subject = Node("entry", 0, 0, indices, name=each.name)
            arguments = [Node("name", 0, 0, name="t") for _ in each.arguments]
            binding.bound(
                each.source, Node("call", 0, 0, (subject, *arguments), name=each.name), names
            )
        return names

    @cached_property
    def counts(self) -> set[str]:
        """The parameters that may stand in an index, as n does."""
        if not self.names.shapes:
            return set()
        texts = " ".join(line.source.text for line in self.lines)
        return {name for name in self.names.numbers if re.search(rf"(?<![A-Za-z]){name}\b", texts)}

    @property
    def starts(self) -> list[Start]:
        return [line for line in self.lines if isinstance(line, Start)]

    def _whole(self, source: Source, text: str) -> int:
        node = parser.index(source, 0, text, self.names)
        if any(node.names()):
            source.refuse(0, f"{text} is no number and no parameter. Add it to params.")
        return int(At().place(node))

    def _ranges(self, number: int) -> dict[str, range]:
        """Those that follow a line, before the next."""
        found: dict[str, range] = {}
        for line in self.lines[number + 1 :]:
            if isinstance(line, Start):
                continue
            if not isinstance(line, Range):
                break
            low, high = (self._whole(line.source, end) for end in (line.low, line.high))
            if line.second and self._whole(line.source, line.second) != low + 1:
                line.source.refuse(0, "an index takes steps of 1. Write it as in i = 1, ..., n.")
            found |= dict.fromkeys(line.letters, range(low, high + 1))
        return found

    def _covered(self) -> dict[int, tuple[str | None, list[int]]]:
        """For each line of a list, its letter and its entries. It has those that no other has."""
        found: dict[int, tuple[str | None, list[int]]] = {}
        taken: dict[str, set[int]] = {name: set() for name in self.families if self._shape(name)}
        indexed = [(k, line) for k, line in enumerate(self.lines) if isinstance(line, Differential)]

        def is_general(number: int, line: Differential) -> bool:
            return self._is_letter(line.entry) and line.entry not in self._ranges(number)

        for number, line in sorted(indexed, key=lambda pair: is_general(*pair)):
            if line.entry is None:
                continue
            state = canonical(line.state)
            (length,) = self._shape(state)
            letter = line.entry if self._is_letter(line.entry) else None
            if is_general(number, line):
                own = [k for k in range(1, length + 1) if k not in taken[state]]
            elif letter:
                own = [*self._ranges(number)[letter]]
            else:
                own = [self._whole(line.source, line.entry)]
            if not own or taken[state] & {*own}:
                line.source.refuse(
                    1, f"other lines give these entries of {line.state} too. Keep one."
                )
            if own[0] < 1 or own[-1] > length:
                wrong = own[0] if own[0] < 1 else own[-1]
                line.source.refuse(
                    1,
                    f"this reaches the index {wrong}, but those of {line.state} run from 1 to "
                    f"{length}.",
                )
            taken[state].update(own)
            found[number] = letter, own
        for state, entries in taken.items():
            if missing := sorted({*range(1, self._shape(state)[0] + 1)} - entries):
                raise ValueError(
                    f"equations has no line for {self.families[state]}_{missing[0]}. Add one, or "
                    "shorten its list in start. An index that is also in params is that one number."
                )
        return found

    def _is_letter(self, index: str | None) -> bool:
        return bool(index and index.isalpha() and index not in self.names.known)

    def _counts_in_noises(self) -> dict[str, int]:
        """The parameters that stand for their numbers in a Brownian motion's index, as n does."""
        lengths = [self._shape(name)[0] for name in self.families if self._shape(name)]
        values = {name: concrete(value) for name, value in self.names.numbers.items()}
        return {
            name: int(value)
            for name, value in values.items()
            if len(name) == 1
            and value is not None
            and value in range(1, max(lengths, default=0) + 1)
            if name in self.counts or value in lengths
        }

    def _parsed(self) -> list[_Parsed]:
        sizes = [int(np.prod(self._shape(name))) for name in self.families]
        first = dict(zip(self.families, np.cumsum([0, *sizes]).tolist(), strict=False))
        covered = self._covered()
        found = []
        for number, line in enumerate(self.lines):
            if not isinstance(line, Differential):
                continue
            state = canonical(line.state)
            letter, entries = covered.get(number, (None, [1]))
            names = self.names.with_local([letter] if letter else [])._replace(means=True)
            root = parser.parsed(line.source, names, line.right)
            free = {letter: _index(letter)} if letter else {}
            root = binding.bound(line.source, root, self.names._replace(means=True), free)
            own = {line.entry: entries[0]} if line.entry and not letter else {}
            root = brownian.at_entries(root, self._counts_in_noises() | own)
            if letter and letter not in self._ranges(number):
                binding.require_length(root, letter, self.names, self._shape(state)[0], line.state)
            running = ((letter, tuple(entries)),) if letter else ()
            binding.require_in_range(root, At.over(dict(running)), self.names)
            rows = tuple(first[state] + k - 1 for k in entries)
            found.append(_Parsed(line, number, root, running, rows))
        return found

    def system(self, rate: object, rho: str | None) -> System:
        parsed = self._parsed()
        known = {**self.names.known, **{name: name for name in self.names.shapes}}
        used = [node.name for each in parsed for node in each.root.names()]
        spellings = brownian.noise_names(used, known)
        terms: list[_Placed] = []
        for each in parsed:
            source = each.line.source
            brownian.require_brownian(source, each.root, known)
            parser.require_known(source, each.root, self.names, _IF_UNKNOWN, _TIME | spellings)
            for of, coefficient in terms_of(source, each.root, _TIME | spellings).items():
                terms.append(_Placed.in_line(each, of, coefficient))
        noises = brownian.in_order([name for term in terms for name in term.noises])
        _require_apart(terms)
        if len(noises) > MAX_STATES:
            _too_many("Brownian motions", len(noises))
        for each in parsed:
            brownian.require_no_square(each.line.source, each.root, spellings, noises)

        column = {name: j for j, name in enumerate(noises)}
        # A sum over an empty range leaves a term with no numbers.
        terms = [term for term in terms if term.rows]
        written = None
        if isinstance(rate, str):
            written = Written(rate, parser.read(Source("rate", rate), self.names))
        return System(
            equations=tuple(line.source.text for line in self.lines if not isinstance(line, Start)),
            families=tuple((name, self._shape(key)) for key, name in self.families.items()),
            noises=tuple(noises),
            drifts=tuple(term.term(column) for term in terms if term.of.name == DT),
            shocks=tuple(term.term(column) for term in terms if term.of.name != DT),
            definitions=tuple(self.names.definitions.values()),
            rate=written,
            rho=rho,
            pairs=self._pairs(column),
        )

    # These read the correlations.

    def _of_params(self, source: Source, root: Node) -> Node:
        for node in root.names():
            if node.name == "t" or node.name in self.families:
                source.refuse(
                    0,
                    f"this correlation reads {node.name}, and may read only parameters. Write the "
                    "noise with independent Brownian motions instead.",
                )
        return root

    def _pairs(self, column: Mapping[str, int]) -> tuple[Pairs, ...]:
        found: list[Pairs] = []
        given: set[frozenset[int]] = set()
        for number, line in enumerate(self.lines):
            if not isinstance(line, Covariation):
                continue
            pairs = self._of_line(line, self._ranges(number), column)
            own = {frozenset(pair) for each in pairs for pair in each.noises if pair[0] != pair[1]}
            if given & own:
                line.source.refuse(0, "an earlier line gives this correlation too. Keep one.")
            given |= own
            found += pairs
        return tuple(found)

    def _of_line(
        self, line: Covariation, ranges: Mapping[str, range], column: Mapping[str, int]
    ) -> list[Pairs]:
        source = line.source
        counts = self._counts_in_noises()
        named = (brownian.numbered(noise, counts) for noise in line.noises)
        families = [brownian.family(source, noise, column) for noise in named]
        running: dict[str, tuple[int, ...]] = {}
        for letter, members in families:
            if letter:
                within = running.get(letter, ranges.get(letter, members))
                running[letter] = tuple(k for k in within if k in members)
        root = parser.parsed(source, self.names.with_local(running), line.right)
        root = binding.bound(
            source, root, self.names, {letter: _index(letter) for letter in running}
        )
        parser.require_known(source, root, self.names, "Or add it to params.", _TIME)
        coefficient = terms_of(source, root, _TIME).get(Of(DT), Node("number", 0, 0))
        self._of_params(source, coefficient)
        for letter, values in running.items():
            if letter not in ranges:
                binding.require_length(coefficient, letter, self.names, len(values), line.noises[0])
        binding.require_in_range(coefficient, At.over(running), self.names)

        def noises_at(values: tuple[int, ...]) -> Any:
            at = dict(zip(running, values, strict=True))
            return tuple(members[at.get(letter, 0)] for letter, members in families)

        every = list(product(*running.values()))
        if coefficient.indices() or all(len({*noises_at(values)}) == 2 for values in every):
            return [
                Pairs(Formula(coefficient, tuple(running.items())), tuple(map(noises_at, every)))
            ]
        # One number serves all the pairs, and leaves the diagonal as it is.
        others = tuple(pair for pair in map(noises_at, every) if pair[0] != pair[1])
        if not others:
            source.refuse(0, "this is a Brownian motion's own variance, which is dt. Leave it out.")
        return [Pairs(Formula(coefficient, (("pair", tuple(range(len(others)))),)), others)]

    def matrix(
        self, given: Sequence[Sequence[Given | str]], noises: Sequence[str]
    ) -> tuple[Pairs, ...]:
        """A correlation matrix that has formulas among its numbers."""
        size = len(noises)
        if [len(row) if isinstance(row, list | tuple) else None for row in given] != [size] * size:
            raise ValueError(
                f"correlation is {given!r:.200}; pass {size} rows of {size} entries, in the order "
                f"{', '.join(noises)}."
            )
        found = []
        for i, j in product(range(size), repeat=2):
            source = Source(f"correlation[{i}][{j}]", str(given[i][j]))
            if given[i][j] != 0 or given[j][i] != 0 or i == j:
                root = self._of_params(source, parser.read(source, self.names))
                found.append(Pairs(Formula(root), ((i, j),)))
        return tuple(found)


def _require_apart(terms: Sequence[_Placed]) -> None:
    """dW_{1,i} at 1 and dW_i at 11 would have one name."""
    families: dict[str, str] = {}
    for term in terms:
        if not term.of.indices:
            continue
        for name in term.differentials:
            if families.setdefault(name, term.of.name) != term.of.name:
                term.parsed.line.source.refuse(
                    0, f"two lists of Brownian motions both hold {name}. Call one dB, or dZ."
                )
