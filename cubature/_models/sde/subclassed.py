"""Any model that a user may pass, as a `Model`. A subclass's params are its numeric fields."""

import jax
import jax.numpy as jnp
import numpy as np

from cubature._core import checks, subclasses, tracing
from cubature._core.types import PyTree, Scalar
from cubature._models.base import Model
from cubature._models.parameters import Roles
from cubature._models.public import AbstractModel, PackagedModel
from cubature._models.sde.equation import Equation
from cubature._models.sde.model import Declared, SdeModel, Wiring, with_boundaries


def _of_subclass(given: AbstractModel) -> SdeModel:
    """Delta is by a field that only `start` reads, or else by a shift of the initial state."""
    fields = subclasses.numeric_fields(given)
    params = {name: value for name, value in fields.items() if name != "domain"}
    rate = getattr(given, "rate", 0.0)

    def at(params: PyTree) -> PyTree:
        return tracing.replaced(given, **params)

    start = tracing.trace("start", tracing.as_array(lambda p: at(p).start()), params)
    shape = start.out_avals[0].shape
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"start() has shape {shape}; it must be a vector, the initial state.")
    size = max(shape, default=1)
    declared = Declared.of(
        size, *(getattr(given, n, None) for n in ("names", "breakpoints", "domain"))
    )
    if not callable(rate):
        checks.number("rate", rate)
    equation = Equation(
        lambda t, x, p: at(p).drift(t, x),
        lambda t, x, p: at(p).diffusion(t, x),
        rate=(lambda t, x, p: at(p).rate(t, x)) if callable(rate) else None,
        start=lambda p: jnp.ravel(jnp.asarray(at(p).start(), dtype=float)),
        known_rate=None if callable(rate) else lambda p: getattr(at(p), "rate", 0.0),
        signature="(t, x)",
    ).traced(size, params)
    leaves = tuple(sorted(params))
    unread = {name for i, name in enumerate(leaves) if i not in equation.structure.graph.leaves}
    shift = "start" if "x0" in params else "x0"
    initial = next((name for name in ("spot", "x0") if name in unread), shift)
    table = {
        initial: checks.number(initial, np.zeros(size), max_rank=1),
        **dict(sorted(params.items())),
    }
    wiring = Wiring(jax.tree.structure(params), leaves, None)
    return SdeModel.of(table, Roles((initial,)), equation, wiring, declared)


def as_model(given: AbstractModel, maturity: Scalar) -> Model:
    """A built-in model's closed forms hold only while its equation stands."""
    checks.instance("model", given, AbstractModel, "BlackScholes(spot=1.0, sigma=0.2)")
    changed = subclasses.overrides(given, "start", "drift", "diffusion")
    if isinstance(given, PackagedModel) and not changed:
        return given._posed(maturity)
    return with_boundaries(_of_subclass(given), maturity)
