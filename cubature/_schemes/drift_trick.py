"""The drift trick, and the three schemes that Bayer, Friz and Loeffen apply it to.

Take the Stratonovich equation dX = V0 dt + sum_j V_j ∘ dW_j. For any numbers gamma_j it equals

    dX = (V0 - sum_j gamma_j V_j) dt + sum_j V_j ∘ (dW_j + gamma_j dt).

The flow of V0 often has no closed form, while for a good gamma that of the new drift has one.
`NinomiyaVictoir` then follows each V_j for an increment of mean gamma_j h, and solves no ODE.
`Girsanov` keeps the increments centred and weighs the path instead. `LyonsVictoir` adds t gamma to
the paths of a cubature formula.

A scheme asks for the trick through the arguments `trick` and `dt` of its `Fields`. The model
supplies gamma and the flows, which for a typed-in equation are found by `_drift_trick`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.noise import COIN, Noise
from cubature._core.types import State
from cubature._formulas.construct import template
from cubature._formulas.formula import Formula, odd_degree
from cubature._models.base import Model, Traits
from cubature._schemes.base import AbstractScheme, Fields
from trees import node_count, widen


class _Splitting(AbstractScheme):
    order = 2
    splits = True

    def choices(self, fields: Fields) -> list[tuple[float, ...]]:
        return [] if fields.commute else [COIN]


def _split(
    fields: Fields, t: Array, h: Array, y: State, noise: Noise, trick: bool, gamma_time: Array
) -> State:
    """Half the drift, the diffusion fields in the coin's order, and half the drift.

    With `trick` the drift leaves out the gamma_j V_j. The increments have mean gamma `gamma_time`.
    """
    reverse = True if fields.commute else noise.choices[0] == 0
    y = fields.drift(t, y, h / 2, trick)
    y = fields.diffuse(t + h / 2, y, jnp.sqrt(h) * noise.z, gamma_time, reverse)
    return fields.drift(t + h / 2, y, h / 2, trick)


@dataclass(frozen=True)
class NinomiyaVictoir(_Splitting):
    """Weak order 2, from d normals and a coin. The default on trees and for samplers.

    It composes the flows of the fields, as in section 1.2 of Bayer, Friz and Loeffen. With
    `drift_trick`, their equations (4) and (5), the increments have mean gamma h, which leaves the
    built-in models a drift with a closed-form flow. Without it, a drift that has none takes a
    Runge-Kutta step.
    """

    drift_trick: bool = True

    def __post_init__(self) -> None:
        checks.flag("drift_trick", self.drift_trick)

    def step(self, fields: Fields, t: Array, h: Array, y: State, noise: Noise) -> State:
        gamma_time = h if self.drift_trick else jnp.zeros_like(h)
        return _split(fields, t, h, y, noise, self.drift_trick, gamma_time)


@dataclass(frozen=True)
class Girsanov(_Splitting):
    """Weak order 2: the drift trick's flows with centred increments, and a weight for gamma.

    This is section 3.3 of Bayer, Friz and Loeffen. The weight has variance
    `exp(|gamma|^2 T) - 1`, so choose it only to study that effect.
    """

    def step(self, fields: Fields, t: Array, h: Array, y: State, noise: Noise) -> State:
        return _split(fields, t, h, y, noise, trick=True, gamma_time=jnp.zeros_like(h))

    def weight(self, fields: Fields, h: Array, noise: Noise) -> Array:
        """The density of normals with mean gamma sqrt(h) against standard ones."""
        shift = fields.gamma() * jnp.sqrt(h)
        density = jnp.exp((shift * (noise.z - shift / 2)).sum(axis=0))
        # Under `jit` the numbers are not known to `_check`.
        return jnp.where(fields._gamma_exists(), density, np.nan)

    def _check(self, model: Model, traits: Traits) -> None:
        if traits.no_gamma:
            raise ValueError(
                f"scheme is Girsanov(), but {traits.no_gamma}. Use NinomiyaVictoir(), which "
                "takes the limit."
            )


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
            if degree is None:
                highest_odd = formula.degree if formula.degree % 2 else formula.degree - 1
                degree = max(3, highest_odd)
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
        # The step that replaces the flows near a boundary is driven by normals.
        return fields.noises if self._has_template or fields._beyond_flows else 0

    def choices(self, fields: Fields) -> Sequence[Sequence[float]]:
        if not self._has_template:
            return [self._paths(fields).weights.tolist()]
        return [COIN] if self.degree == 5 and fields.noises > 1 else []

    def step(self, fields: Fields, t: Array, h: Array, y: State, noise: Noise) -> State:
        durations, increments = self._pieces(fields, noise)

        def follow(y: State, piece: tuple[Array, Array, Array]) -> tuple[State, None]:
            start, dt, dw = piece
            return fields.follow(start, y, dt, dw, self.degree, self.drift_trick), None

        starts = t + h * (jnp.cumsum(durations, axis=0) - durations)
        pieces = starts, h * durations, jnp.sqrt(h) * increments
        # What a scan carries must keep its shape, so every block gets a column for each path.
        y = widen(y, node_count((y, increments)))
        return jax.lax.scan(follow, y, pieces)[0]

    def _pieces(
        self, fields: Fields, noise: Noise
    ) -> tuple[Float[Array, "pieces 1 paths"], Float[Array, "pieces d paths"]]:
        """Durations and increments on [0, 1], of the formula's chosen path or from normals."""
        from_normals = self._has_template and len(noise.z) and not isinstance(noise, _OnPath)
        if not from_normals:
            formula = self._paths(fields)

            def chosen(by_path: np.ndarray) -> Array:
                return jnp.take(jnp.moveaxis(by_path, 0, -1), noise.choices[0], -1, mode="clip")

            return chosen(formula.times)[:, None], chosen(formula.increments)
        shares = template(fields.noises, self.degree)[:, :, None]
        # With no coin the template is the same in both directions.
        forward = noise.choices[0] == 1 if noise.choices else False
        ordered = jnp.where(jnp.reshape(forward, (1, 1, -1)), shares, shares[::-1])
        return jnp.full((len(shares), 1, 1), 1 / len(shares)), ordered * noise.z[None]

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
        increments = self._pieces(fields, noise)[1]
        return _OnPath(increments.sum(axis=0), noise.choices, counts=())

    def _for_smoothing(self) -> AbstractScheme:
        # One step of it errs by h^3, which orders up to 3 do not see.
        return NinomiyaVictoir()
