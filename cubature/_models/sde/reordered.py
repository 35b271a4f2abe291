"""The same equation with another coordinate first, since barriers on a mesh lie along that one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.types import PyTree, Scalar
from cubature._models.public import AbstractModel
from cubature._models.sde.model import SdeModel
from cubature._models.sde.public import SDE
from cubature._models.sde.subclassed import as_model
from cubature._text.expressions import canonical


def with_first(given: AbstractModel, name: str) -> AbstractModel:
    """A mean field is returned as it is, for the caller to refuse."""
    model = as_model(given, 1.0)
    names = [canonical(each) for each in model.names]
    first = names.index(checks.one_of("of", canonical(str(name)), names))
    if first == 0 or model.traits().mean_field:
        return given
    order = np.array([first, *(i for i in range(len(names)) if i != first)])
    back = np.argsort(order)

    def drift(t: Scalar, x: Array, params: PyTree) -> Array:
        return jnp.asarray(given.drift(t, x[back]))[order]

    def diffusion(t: Scalar, x: Array, params: PyTree) -> Array:
        matrix = jnp.asarray(given.diffusion(t, x[back]))
        return (jnp.diag(matrix) if matrix.ndim == 1 else matrix)[order]

    breakpoints = model.parameters.piece_starts()[1:]
    if isinstance(model, SdeModel):
        breakpoints = np.union1d(breakpoints, model.equation.breakpoints)
        bounds = model.equation.bounds
    else:
        bounds = tuple(map(tuple, model.facts().ends(len(names)).bounds.T))
    return SDE(
        np.asarray(model.start())[order],
        drift,
        diffusion,
        domain=bounds and [bounds[i] for i in order],
        breakpoints=breakpoints if len(breakpoints) else None,
        names=[model.names[i] for i in order],
    )
