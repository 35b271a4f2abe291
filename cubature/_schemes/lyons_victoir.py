"""Cubature on Wiener space: solve the ODE along each path of a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.noise import COIN, Noise
from cubature._core.types import State
from cubature._formulas.construct import template
from cubature._formulas.formula import Formula, odd_degree
from cubature._models.base import Model, Traits
from cubature._schemes.base import AbstractScheme
from cubature._schemes.fields import Fields
from cubature._schemes.ninomiya_victoir import NinomiyaVictoir
from trees import node_count, widen


class _OnPath(Noise):
    """The choice of a formula's path, whose end stands in `z`."""


@dataclass(frozen=True, init=False)
class LyonsVictoir(AbstractScheme):
    """Weak order (degree - 1) / 2, at a Runge-Kutta step of order `degree` per piece of a path.

    This is equation (3) of Bayer, Friz and Loeffen. Choose it for orders above 2, for small trees,
    or to try a `formula` of your own. The degree is 5 by default, or the formula's. `drift_trick`
    adds t gamma to the paths and takes it out of the drift field; the ODE stays the same. The
    formula, not `points`, sets the branches.
    """

    degree: int = 5
    drift_trick: bool = True
    formula: Formula | None = None

    def __init__(
        self, degree: int | None = None, drift_trick: bool = True, formula: Formula | None = None
    ) -> None:
        if formula is not None:
            checks.instance("formula", formula, Formula, "Formula.of_degree(7, dim=2)")
            degree = max(3, (formula.degree - 1) | 1) if degree is None else degree
            formula.verify(odd_degree(degree))
        object.__setattr__(self, "degree", odd_degree(5 if degree is None else degree))
        object.__setattr__(self, "drift_trick", checks.flag("drift_trick", drift_trick))
        object.__setattr__(self, "formula", formula)

    @property
    def order(self) -> int:
        return self.degree // 2

    def _paths(self, fields: Fields) -> Formula:
        return self.formula or Formula.of_degree(self.degree, fields.noises)

    @property
    def _has_template(self) -> bool:
        """Up to degree 5, the standard paths are a template that any normal vector can fill."""
        return self.formula is None and self.degree <= 5

    def normals(self, fields: Fields) -> int:
        return fields.noises * (self._has_template or fields._beyond_flows)

    def choices(self, fields: Fields) -> Sequence[Sequence[float]]:
        if not self._has_template:
            return [self._paths(fields).weights.tolist()]
        return [COIN] * (self.degree == 5 and fields.noises > 1)

    def step(self, fields: Fields, t: Array, h: Array, y: State, noise: Noise) -> State:
        dt, dw = self._pieces(fields, noise)

        def piece(y: State, part: tuple[Array, Array, Array]) -> tuple[State, None]:
            start, dt, dw = part
            return fields.follow(start, y, dt, dw, self.degree, self.drift_trick), None

        parts = t + h * (jnp.cumsum(dt, axis=0) - dt), h * dt, jnp.sqrt(h) * dw
        return jax.lax.scan(piece, widen(y, node_count((y, dw))), parts)[0]

    def _pieces(
        self, fields: Fields, noise: Noise
    ) -> tuple[Float[Array, "pieces 1 paths"], Float[Array, "pieces d paths"]]:
        """Durations and increments, of the formula's chosen path or from normals."""
        if not (self._has_template and len(noise.z)) or isinstance(noise, _OnPath):
            formula = self._paths(fields)
            times, increments = (
                jnp.take(jnp.moveaxis(a, 0, -1), noise.choices[0], axis=-1, mode="clip")
                for a in (formula.times, formula.increments)
            )
            return times[:, None], increments
        shares = template(fields.noises, self.degree)[:, :, None]
        forward = jnp.reshape(bool(noise.choices) and noise.choices[0] == 1, (1, 1, -1))
        dw = jnp.where(forward, shares, shares[::-1]) * noise.z[None]
        return jnp.full((len(shares), 1, 1), 1 / len(shares)), dw

    def _check(self, model: Model, traits: Traits) -> None:
        super()._check(model, traits)
        if self.formula is not None and self.formula.dim != model.noises:
            raise ValueError(
                f"formula has dim={self.formula.dim}, but the model has {model.noises} Brownian "
                f"motions. Use Formula.of_degree({self.degree}, dim={model.noises})."
            )

    def _tree_noise(self, fields: Fields) -> tuple[int, Sequence[Sequence[float]]]:
        if fields._beyond_flows:
            return super()._tree_noise(fields)
        return 0, [self._paths(fields).weights.tolist()]

    def _with_increments(self, fields: Fields, noise: Noise) -> Noise:
        if len(noise.z):
            return noise
        return _OnPath(self._pieces(fields, noise)[1].sum(axis=0), noise.choices)

    def _for_smoothing(self) -> AbstractScheme:
        return NinomiyaVictoir()  # one step of it costs h^3, which orders up to 3 do not see
