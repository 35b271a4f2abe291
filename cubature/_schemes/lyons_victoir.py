"""Cubature on Wiener space: solve the ODE along each path of a formula."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, ode
from cubature._core.noise import Listed, Noise, Rule
from cubature._formulas.construct import template
from cubature._formulas.formula import Formula, odd_degree
from cubature._models.base import Flows, Model, State, Traits
from cubature._schemes.base import Scheme
from cubature._schemes.splitting import NinomiyaVictoir


@dataclass(frozen=True, init=False)
class LyonsVictoir(Scheme):
    """Weak order (degree - 1) / 2, at a Runge-Kutta step of order `degree` per piece of a path.

    Choose it for orders above 2, for small trees, or to try a `formula` of your own. The degree
    is 5 by default, or the formula's. `drift_trick` adds t gamma to the paths and takes it out
    of the drift field; the ODE stays the same. The formula, not `points`, sets the branches.
    """

    degree: int
    drift_trick: bool
    formula: Formula | None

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

    @property
    def gaussian(self) -> bool:
        return self.formula is None and self.degree <= 5

    def check(self, model: Model, traits: Traits) -> None:
        if traits.hermite_only:
            raise ValueError(
                f"scheme is LyonsVictoir, but {traits.hermite_only}, so its ODE may leave the "
                "domain. Use NinomiyaVictoir()."
            )
        if self.formula is not None and self.formula.dim != model.noises:
            raise ValueError(
                f"formula has dim={self.formula.dim}, but the model has {model.noises} Brownian "
                f"motions. Use Formula.of_degree({self.degree}, dim={model.noises})."
            )

    def coin(self, traits: Traits, dim: int) -> bool:
        return self.degree == 5 and dim > 1

    def rule(self, traits: Traits, counts: tuple[int, ...], sparse: bool) -> Rule:
        formula = self.formula or Formula.of_degree(self.degree, len(counts))
        paths = np.concatenate([formula.times[:, :, None], formula.increments], axis=2)
        return Listed(paths.reshape(len(formula), -1), formula.weights)

    def for_smoothing(self) -> Scheme:
        return NinomiyaVictoir()  # one step of it costs h^3, which orders up to 3 do not see

    def _pieces(self, noise: Noise, dim: int) -> tuple[Array, Array]:
        """Durations and increments, from a branch of the tree or from normals."""
        if len(noise.z) > dim:
            path = noise.z.reshape(-1, 1 + dim, noise.z.shape[1])
            return path[:, :1], path[:, 1:]
        shares = template(dim, self.degree)[:, :, None]
        dw = jnp.where(jnp.reshape(noise.coin, (1, 1, -1)), shares, shares[::-1]) * noise.z[None]
        return jnp.full((len(shares), 1, 1), 1 / len(shares)), dw

    def step(self, chart: Flows, t: Any, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        dt, dw = self._pieces(noise, len(chart.gamma()))

        def piece(y: State, part: tuple[Array, Array, Array]) -> tuple[State, None]:
            start, dt, dw = part

            def field(s: Any, y: State) -> State:
                return chart.velocity(start + s * dt, y, dt, dw, self.drift_trick)

            return chart.constrain(ode.solve(field, y, self.degree)), None

        paths = max(a.shape[-1] for a in (*y, dw))
        y = tuple(jnp.broadcast_to(block, (len(block), paths)) for block in y)
        parts = t + h * (jnp.cumsum(dt, axis=0) - dt), h * dt, jnp.sqrt(h) * dw
        return jax.lax.scan(piece, y, parts)[0], 1.0
