"""A price with its derivatives."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from cubature._core import tables
from cubature._methods.estimate import Key
from cubature._models.parameters import Roles
from cubature._refinement.request import Entry
from cubature._results.result import MISSED, Printable, Result, marked, with_error

if TYPE_CHECKING:
    from pandas import DataFrame

Name: TypeAlias = str | Sequence[str]  # a parameter, or a pair of them


def as_key(given: Name) -> Key:
    names = (given,) if isinstance(given, str) else given
    if (
        not isinstance(names, tuple | list)
        or not 1 <= len(names) <= 2
        or not all(isinstance(n, str) for n in names)
    ):
        raise ValueError(
            f"the key {given!r} must be a parameter's name, or a pair such as ('spot', 'spot')."
        )
    return tuple(names)


def label_of(key: Key) -> str:
    return ", ".join(key) or "price"


class Table:
    """Numbers by key: t["xi"], t["spot", "v0"], t.price, t.delta, t.gamma and t.vega."""

    def __init__(self, entries: dict[Key, np.ndarray], spot: str, volatility: str | None) -> None:
        self._entries, self._spot, self._volatility = entries, spot, volatility

    def __getitem__(self, given: Name) -> np.ndarray:
        key = as_key(given)
        if key in self._entries or key[::-1] not in self._entries:
            if key not in self._entries:
                raise KeyError(
                    f"{given!r} was not computed; add it to wrt. There are: {self.keys()}."
                )
            return self._entries[key]
        value, lead = self._entries[key[::-1]], np.ndim(self.price)
        axes = np.ndim(self._entries[key[1:]]) - lead
        return np.moveaxis(value, range(lead, lead + axes), range(-axes, 0))[()]

    def keys(self) -> list[Name]:
        """The names of the first derivatives, and the pairs of the second."""
        return [key if len(key) > 1 else key[0] for key in self._entries if key]

    def items(self) -> list[tuple[Name, np.ndarray]]:
        """Each key with its value."""
        return [(key, self[key]) for key in self]

    def __iter__(self) -> Iterator[Name]:
        return iter(self.keys())

    def __contains__(self, given: Name) -> bool:
        return as_key(given) in self._entries or as_key(given)[::-1] in self._entries

    def __repr__(self) -> str:
        return repr({"price": self.price, **dict(self.items())})

    @property
    def price(self) -> np.ndarray:
        """The discounted price itself."""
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


class Greeks(Table, Printable):
    """A price and its derivatives. `error`, `stderr` and `missed` take the same keys.

    `result` is the price with what was used and what it cost. `converged` covers every entry.
    """

    def __init__(self, entries: dict[Key, Entry], roles: Roles, result: Result) -> None:
        names = roles.initial[0], roles.volatility
        super().__init__({key: entry.value for key, entry in entries.items()}, *names)
        self.error = Table({key: entry.error for key, entry in entries.items()}, *names)
        self.stderr = Table({key: entry.stderr for key, entry in entries.items()}, *names)
        self.missed = Table({key: e.error > e.allowed for key, e in entries.items()}, *names)
        self.result, self.converged = result, result.converged

    def __float__(self) -> float:
        return float(self.result)

    def rows(self) -> list[tuple[str, float, float]]:
        """Every number, with its label and its error."""
        return [
            (
                label_of(key) + (str(list(index)) if index else ""),
                float(value),
                float(self.error._entries[key][index]),
            )
            for key, values in self._entries.items()
            for index, value in np.ndenumerate(values)
        ]

    def _flags(self) -> np.ndarray:
        return np.concatenate([np.ravel(flags) for flags in self.missed._entries.values()])

    def to_pandas(self) -> "DataFrame":
        """A row per number. It needs pandas."""
        columns = dict(
            zip(("quantity", "value", "error"), zip(*self.rows(), strict=True), strict=True)
        )
        return tables.frame(columns | {"missed": self._flags()})

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """A booktabs table with the digits that the errors support, also written to `path`."""
        labels, values, errors = zip(*self.rows(), strict=True)
        columns = {
            "quantity": [tables.escaped(label) for label in labels],
            "value": tables.supported(values, errors),
            "error": marked(list(errors), self._flags()),
        }
        return tables.latex(columns, 1, [self.result.summary()], path)

    def __repr__(self) -> str:
        labels, values, errors = zip(*self.rows(), strict=True)
        numbers, width = tables.aligned([*map(with_error, values, errors)]), max(map(len, labels))
        lines = [
            f"{label:<{width}}  {number}" + MISSED * bool(flag)
            for label, number, flag in zip(labels, numbers, self._flags(), strict=True)
        ]
        return "\n".join(
            [*lines, "  " + "NOT converged; " * (not self.converged) + self.result.summary()]
        )
