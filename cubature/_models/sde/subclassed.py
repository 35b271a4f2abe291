"""Any model that a user may pass, as a `Model`. A subclass's params are its numeric fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, subclasses, tracing
from cubature._core.types import Scalar
from cubature._models.base import Model
from cubature._models.parameters import Parameters, Roles
from cubature._models.public import AbstractModel, PackagedModel
from cubature._models.sde import structure
from cubature._models.sde.boundaries.domain import checked_bounds
from cubature._models.sde.equation import Equation, checked_breakpoints, checked_names
from cubature._models.sde.model import SdeModel


def _equation_of(given: AbstractModel, params: dict[str, Array]) -> Equation:
    def at(params: dict[str, Array]) -> Any:
        return tracing.replaced(given, **params)

    start = tracing.trace("start", tracing.as_array(lambda p: at(p).start()), params)
    shape = start.out_avals[0].shape
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"start() has shape {shape}; it must be a vector, the initial state.")
    size = max(shape, default=1)
    names = checked_names(getattr(given, "names", None), size)
    breakpoints = checked_breakpoints(getattr(given, "breakpoints", None))
    bounds = checked_bounds(getattr(given, "domain", None), names)
    rate = getattr(given, "rate", 0.0)
    if not callable(rate):
        checks.number("rate", rate)

    read = structure.traced(
        size,
        params,
        is_ito=True,
        drift=lambda t, x, p: at(p).drift(t, x),
        diffusion=lambda t, x, p: at(p).diffusion(t, x),
        signature="(t, x)",
        rate=(lambda t, x, p: at(p).rate(t, x)) if callable(rate) else None,
        start=lambda p: jnp.ravel(jnp.asarray(at(p).start(), dtype=float)),
        constant_rate=None if callable(rate) else lambda p: getattr(at(p), "rate", 0.0),
    )
    layout = jax.tree.structure(params)
    return Equation(read, names, layout, tuple(sorted(params)), bounds, breakpoints=breakpoints)


def _of_subclass(given: AbstractModel) -> SdeModel:
    """Delta is by a field that only `start` reads, or else by a shift of the initial state."""
    params = subclasses.numeric_fields(given)
    params.pop("domain", None)
    equation = _equation_of(given, params)
    read = equation.structure.graph.leaves
    unread = {name for place, name in enumerate(equation.leaves) if place not in read}
    shift = "start" if "x0" in params else "x0"
    initial = next((name for name in ("spot", "x0") if name in unread), shift)
    no_shift = checks.number(initial, np.zeros(len(equation.names)), max_rank=1)
    table = {initial: no_shift, **dict(sorted(params.items()))}
    return SdeModel.of(equation, Parameters(table, Roles((initial,))))


def as_model(given: AbstractModel, maturity: Scalar) -> Model:
    """A built-in model's closed forms hold only while its equation stands."""
    checks.instance("model", given, AbstractModel, "BlackScholes(spot=1.0, sigma=0.2)")
    changed = subclasses.overrides(given, "start", "drift", "diffusion")
    if isinstance(given, PackagedModel) and not changed:
        return given._posed(maturity)
    return _of_subclass(given).with_boundaries(maturity)
