"""The one table that names a model's numbers. Greeks, files and coefficients all read it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import frozen, is_traced
from cubature._core.types import Numbers, Scalar
from cubature._models import piecewise
from cubature._models.piecewise import Parameter, Piecewise
from cubature._text.expressions import Definition


class Roles(NamedTuple):
    """Which of the parameters have a meaning that pricing must know."""

    # These only set the initial state. Delta is by the first of them.
    initial: tuple[str, ...]
    # Vega is by this one.
    volatility: str | None = None
    # This one correlates the Brownian motions. It is one number, or a symmetric matrix.
    correlation: str | None = None
    # If the model is text, then formulas may name these.
    in_text: tuple[str, ...] | None = None
    # They may read these too.
    definitions: tuple[Definition, ...] = ()
    # This one discounts, if the rate is a number.
    rate: str = "rate"


@jax.tree_util.register_pytree_node_class
class Parameters:
    """Arrays and term structures by name, read as `p["kappa"]` or as `p.kappa`.

    An entry is a `Parameter`, and after `at` it is an array. Only the reader knows which, so
    entries are typed as `Any`.
    """

    def __init__(self, table: Mapping[str, Parameter], roles: Roles) -> None:
        self.table: dict[str, Any] = dict(table)
        self.roles = roles

    def __getitem__(self, name: str) -> Any:
        return self.table[name]

    def __contains__(self, name: str) -> bool:
        return name in self.table

    def __getattr__(self, name: str) -> Any:
        # Unpickling asks for attributes before there is a table.
        if name not in vars(self).get("table", ()):
            raise AttributeError(name)
        return self.table[name]

    def arrays(self) -> dict[str, Array]:
        """What Greeks are taken by. A term structure has an entry for each of its pieces."""
        return {name: piecewise.values_of(value) for name, value in self.table.items()}

    def replaced(self, arrays: Mapping[str, Numbers]) -> "Parameters":
        """With other numbers for some of the `arrays`, unchecked."""
        changed = {name: piecewise.with_values(self[name], a) for name, a in arrays.items()}
        return Parameters(self.table | changed, self.roles)

    def at(self, t: Scalar) -> "Parameters":
        """With the term structures read at the time t, or at each of several times."""
        now = {name: p(t) for name, p in self.table.items() if isinstance(p, Piecewise)}
        return Parameters(self.table | now, self.roles) if now else self

    def piece_starts(self) -> np.ndarray:
        """Time 0, and every time at which a parameter changes."""
        return piecewise.piece_starts(self.table.values())

    def at_each_piece(self) -> "Parameters":
        """With each term structure as an array, whose first axis runs over the `piece_starts`."""
        return self.at(self.piece_starts())

    def tree_flatten(self) -> tuple[list[Parameter], tuple[tuple[str, ...], Roles]]:
        return list(self.table.values()), (tuple(self.table), self.roles)

    @classmethod
    def tree_unflatten(
        cls, known: tuple[tuple[str, ...], Roles], values: Sequence[Parameter]
    ) -> "Parameters":
        names, roles = known
        return cls(dict(zip(names, values, strict=True)), roles)


def places_in_state(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> dict[str, int | slice]:
    """Where each of these named numbers and lists lies, if they make up the state in this order."""
    places: dict[str, int | slice] = {}
    first = 0
    for name, shape in shapes:
        if shape:
            places[name] = slice(first, first + shape[0])
            first += shape[0]
        else:
            places[name] = first
            first += 1
    return places


def log_growth(p: Parameters, t: Scalar) -> Scalar:
    """The integral of the rate less the dividend."""
    return piecewise.integral(p.rate, t) - piecewise.integral(p.dividend, t)


def forward_price(p: Parameters, t: Scalar) -> Scalar:
    exponent = log_growth(p, t)
    xp = jnp if is_traced(exponent) else np
    return p.spot * xp.exp(exponent)


def has_singular_correlation(p: Parameters, noises: int) -> bool:
    """Whether the correlation is known to be singular. Under `jit` it is not known."""
    if not p.roles.correlation or noises == 1:
        return False
    known = frozen(p[p.roles.correlation])
    if known is None:
        return False
    matrix = known if np.ndim(known) else np.where(np.eye(noises), 1, known)
    return checks.is_singular(matrix)
