"""A price with its derivatives."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cubature._core import files, tables
from cubature._methods.estimate import Key
from cubature._models.parameters import Roles
from cubature._results.result import Printable, Result
from cubature._text.expressions import spelt_as_in

if TYPE_CHECKING:
    from pandas import DataFrame

# A user names a derivative by a parameter, or by a pair of them.
Name: TypeAlias = str | Sequence[str]
Parts: TypeAlias = dict[Key, np.ndarray]


def as_key(given: Name, known: Collection[str] = ()) -> Key:
    """Its names are spelt as among the `known` ones."""
    names = (given,) if isinstance(given, str) else given
    if (
        not isinstance(names, tuple | list)
        or not 1 <= len(names) <= 2
        or not all(isinstance(n, str) for n in names)
    ):
        raise ValueError(
            f"the key {given!r} must be a parameter's name, or a pair such as ('spot', 'spot')."
        )
    return tuple(spelt_as_in(known, name) for name in names)


def label_of(key: Key) -> str:
    return ", ".join(key) or "price"


def index_label(index: Sequence[int]) -> str:
    """What follows a name for an entry of an array, as in "x0[1]"."""
    return str(list(index)) if index else ""


class ByKey:
    """Numbers by key: t["xi"], t["spot", "v0"], t.price, t.delta, t.gamma and t.vega."""

    def __init__(self, entries: Parts, roles: Roles, left_out: Mapping[Key, str]) -> None:
        self._entries = entries
        self._spot = roles.initial[0]
        self._volatility = roles.volatility
        self._left_out = left_out

    def _key(self, given: Name) -> Key:
        return as_key(given, {name for key in (*self._entries, *self._left_out) for name in key})

    def __getitem__(self, given: Name) -> np.ndarray:
        key = self._key(given)
        if key in self._entries:
            return self._entries[key]
        if key in self._left_out:
            raise KeyError(f"{given!r} was left out: {self._left_out[key]}")
        if key[::-1] not in self._entries:
            raise KeyError(f"{given!r} was not computed; add it to wrt. There are: {self.keys()}.")
        # The pair was computed in the other order, so its two parameters' axes change places.
        price_axes = np.ndim(self.price)
        moved = np.ndim(self._entries[key[1:]]) - price_axes
        source = range(price_axes, price_axes + moved)
        return np.moveaxis(self._entries[key[::-1]], source, range(-moved, 0))[()]

    def keys(self) -> list[Name]:
        """The names of the first derivatives, and the pairs of the second."""
        return [key if len(key) > 1 else key[0] for key in self._entries if key]

    def items(self) -> list[tuple[Name, np.ndarray]]:
        """Each key with its value."""
        return [(key, self[key]) for key in self]

    def __iter__(self) -> Iterator[Name]:
        return iter(self.keys())

    def __contains__(self, given: Name) -> bool:
        key = self._key(given)
        return key in self._entries or key[::-1] in self._entries

    def __repr__(self) -> str:
        return repr({"price": self.price, **dict(self.items())})

    @property
    def price(self) -> np.ndarray:
        """The value itself: discounted from `greeks`, and not from `derivatives`."""
        return self._entries[()]

    @property
    def delta(self) -> np.ndarray:
        """By the spot, or the initial state: an entry per asset."""
        return self[self._spot]

    @property
    def gamma(self) -> np.ndarray:
        """Twice by the spot: a matrix for several assets."""
        return self[self._spot, self._spot]

    @property
    def vega(self) -> np.ndarray:
        """By sigma, vol or v0 (a variance), per unit."""
        if self._volatility is None:
            raise KeyError("this model has no vega; ask by the name of one of its parameters.")
        return self[self._volatility]


class Greeks(ByKey, Printable):
    """A value and its derivatives. `error`, `stderr` and `missed` take the same keys.

    `result` is the value with what was used and what it cost. `converged` covers every entry.
    From `derivatives`, which has no tolerance, it and `error` and `missed` are None.
    """

    def __init__(
        self,
        values: Parts,
        stderr: Parts,
        roles: Roles,
        result: Result,
        left_out: Mapping[Key, str],
        error: Parts | None = None,
        missed: Parts | None = None,
    ) -> None:
        super().__init__(values, roles, left_out)
        self.stderr = ByKey(stderr, roles, left_out)
        self.error: Any = None if error is None else ByKey(error, roles, left_out)
        self.missed: Any = None if missed is None else ByKey(missed, roles, left_out)
        self.result = result
        self.converged = result.converged

    def __float__(self) -> float:
        return float(self.result)

    def rows(self) -> list[tuple[str, float, float]]:
        """Every number, with its label and its error, or else its standard error."""
        rows = []
        for key, values in self._entries.items():
            errors = (self.stderr if self.error is None else self.error)._entries[key]
            label = label_of(key) if key or self.error is not None else "value"
            for index, value in np.ndenumerate(values):
                rows.append((label + index_label(index), float(value), float(errors[index])))
        return rows

    def _all_missed(self) -> list[bool]:
        return np.concatenate([np.ravel(flags) for flags in self.missed._entries.values()]).tolist()

    def _table(self) -> tables.Table:
        if self.error is None:
            return tables.of_quantities(self.rows(), bar="stderr")
        return tables.of_quantities(
            self.rows(), self._all_missed() if self.result.has_target else ()
        )

    def to_pandas(self) -> "DataFrame":
        """A row per number. It needs pandas."""
        more = {} if self.missed is None else {"missed": self._all_missed()}
        return self._table().with_data(more).to_pandas()

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """A booktabs table with the digits that the errors support, also written to `path`."""
        return files.written(self._table().to_latex([self.result.summary()]), path)

    def __repr__(self) -> str:
        notes = [self.result.summary()]
        if self.result._falls_short:
            notes[0] = f"NOT converged; {notes[0]}"
        if self.error is None and any(np.any(part) for part in self.stderr._entries.values()):
            notes[0] = f"± is a standard error; {notes[0]}"
        for why in dict.fromkeys(self._left_out.values()):
            keys = [label_of(key) for key, reason in self._left_out.items() if reason == why]
            notes.append(f"left out, by {'; '.join(keys)}: {why}")
        return "\n".join([*self._table().lines(headings=False), *(f"  {note}" for note in notes)])
