"""The probe that reads derivatives, by autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import replaced
from cubature._methods.base import Probe
from cubature._methods.problem import Problem

Key = tuple[str, ...]  # no name for the price, one for a first derivative, two for a second


def parameters(problem: Problem) -> dict[str, Any]:
    """Every name that a derivative may be taken by. The strikes of a smile move together."""
    found = {**problem.model.parameters(), "maturity": problem.maturity}
    if hasattr(problem.claim, "strike"):
        found["strike"] = 0.0
    return found


def _moved(problem: Problem, shifts: dict[str, Array]) -> Problem:
    now, claim = problem.model.parameters(), problem.claim
    values = {name: now[name] + shift for name, shift in shifts.items() if name in now}
    if np.ndim(shifts.get("correlation", 0)) == 2 and hasattr(problem.model, "correlation"):
        shift = shifts["correlation"]  # an entry takes its mirror image along
        values["correlation"] = now["correlation"] + (shift + shift.T) * (1 - np.eye(len(shift)))
    if "strike" in shifts:
        claim = replaced(claim, strike=claim.arguments()["strike"] + shifts["strike"])
    maturity = problem.maturity + shifts["maturity"] if "maturity" in shifts else problem.maturity
    return replaced(
        problem, model=problem.model.with_parameters(values), claim=claim, maturity=maturity
    )


def _by_name(gradient: Problem) -> dict[str, Any]:
    """The transpose of `_moved`."""
    slopes = parameters(gradient)
    if "strike" in slopes:
        slopes["strike"] = np.sum(gradient.claim.arguments()["strike"])
    if np.ndim(slopes.get("correlation", 0)) == 2 and hasattr(gradient.model, "correlation"):
        slope = slopes["correlation"]
        slopes["correlation"] = (slope + slope.T) * (1 - np.eye(len(slope)))
    return slopes


@dataclass(frozen=True)
class Derivatives(Probe):
    """The value, then these first derivatives, then these second ones."""

    first: tuple[str, ...]
    second: tuple[tuple[str, str], ...]

    @property
    def second_order(self) -> frozenset[str]:
        return frozenset(name for pair in self.second for name in pair)

    def layout(self, problem: Problem) -> dict[Key, tuple[int, ...]]:
        """The parts of the vector and their shapes: the payoff's axes, then the parameters'."""
        values = parameters(problem)
        keys: list[Key] = [(), *((name,) for name in self.first), *self.second]
        return {
            key: sum((np.shape(values[name]) for name in key), problem.claim.shape) for key in keys
        }

    def __call__(self, piece: Callable[[Problem], Array], problem: Problem) -> Array:
        values, outputs = parameters(problem), prod(problem.claim.shape)

        def at(shifts: dict[str, Array]) -> Array:
            return piece(_moved(problem, shifts))

        def zeros(names: Any) -> dict[str, Any]:
            return {name: np.zeros(np.shape(values[name])) for name in names}

        shifts = zeros(self.first)
        if not shifts:
            value, slopes = piece(problem), {}
        elif outputs == 1 and hasattr(piece, "gradient"):
            value, gradient = piece.gradient()
            slopes = _by_name(gradient)
        elif outputs == 1:
            value, pull = jax.vjp(at, shifts)
            slopes = pull(jnp.ones(1))[0]
        else:
            few = 2 * outputs < sum(shift.size for shift in shifts.values())
            jacobian = jax.jacrev if few else jax.jacfwd
            slopes, value = jacobian(lambda s: (at(s),) * 2, has_aux=True)(shifts)
        parts = [value, *(slopes[name] for name in self.first)]
        if self.second:
            shifts = zeros(sorted(self.second_order))
            many = sum(shift.size for shift in shifts.values()) > 2 * outputs
            curvature = jax.jacfwd((jax.jacrev if many else jax.jacfwd)(at))(shifts)
            parts += [curvature[a][b] for a, b in self.second]
        return jnp.concatenate([jnp.ravel(part) for part in parts])
