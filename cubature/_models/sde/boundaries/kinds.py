"""What kind of boundary each end of an equation's domain is.

Near a bound the noise is a power of the distance. Two readings close to it give that power, and
with the drift they give the dimension of the Bessel process that the coordinate resembles there.
Feller's test for that process then says whether the end is accessible, and whether it absorbs.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cubature._core.tracing import frozen, is_traced
from cubature._core.types import Numbers, Scalar
from cubature._drift_trick.evaluation import GENTLE
from cubature._graph import search
from cubature._graph.expression import TIME, Expr, Variable, leaves_of
from cubature._graph.graph import Graph, Landscape, batches
from cubature._graph.values import Values
from cubature._models.sde.boundaries.domain import INWARD, Domain
from cubature._models.sde.flows.fields import SdeFlows, drift_and_noises
from cubature._models.sde.params import at_time, has_term_structure

# The coefficients are read at these shares of the maturity.
_TIMES = np.linspace(0.001, 0.999, 16)
# They are read at these relative distances from a bound, where rounding costs six digits at most.
_OFFSETS = np.array([1e-10, 1e-8])
# A quantity vanishes if it falls to this share between them, as a power over 0.05 does.
_VANISHES = 0.8
# Exponents are kept in this range. At the low end a power is as good as a logarithm.
_EXPONENTS = 0.01, 4.0
# A Bessel process of this dimension is as far from its boundary as any.
_FAR_DIMENSION = 4.0
# Coefficients are read no closer to a bound, where roots have no derivative. The first margin is
# for zero, as a share of the start, and the second is what rounding allows for another bound.
_MARGINS = 1e-30, 1e-11
# A slight change of a parameter moves an exponent by more than this only if the noise's zero moves.
_OTHER_EXPONENT = 0.01


class _Reading(NamedTuple):
    """What the coefficients say of a coordinate, at two distances from each of its ends."""

    # This is Itô's.
    drift: Float[Numbers, "offsets times ends n"]
    # The size of its row of the diffusion, and that of all the columns which move it.
    noise: Float[Numbers, "offsets times ends n"]
    columns: Float[Numbers, "offsets times ends n"]


def _read(flows: SdeFlows, maturity: Scalar, xp: ModuleType, at: Numbers) -> _Reading:
    """The coefficients where each coordinate alone is moved from the start to `at`."""
    nodes = drift_and_noises(flows.equation, ito=True)
    is_timed = has_term_structure(flows.params) or TIME in flows.equation.structure.graph.reads
    shares = _TIMES if is_timed else _TIMES[:1]
    t, at, axis = xp.broadcast_arrays(
        shares[:, None, None] * maturity, at, np.arange(len(flows.x0))
    )

    def of_points(times: Numbers, places: Numbers, moved: Numbers) -> Numbers:
        variables: dict[Variable, Numbers] = {TIME: times}
        for i, start in enumerate(flows.x0):
            variables[i] = xp.where(moved == i, places, start)
        leaves = jax.tree.leaves(at_time(flows.params, times))
        values = Values(xp, leaves, variables).of(nodes)
        drift, diffusion = (
            xp.broadcast_to(value, (len(times), *node.shape))
            for value, node in zip(values, nodes, strict=True)
        )
        each = np.arange(len(times))
        row = diffusion[each, moved]
        columns = xp.where(row[:, None] != 0, diffusion, 0.0)
        noise = xp.sqrt((row**2).sum(axis=1))
        return xp.stack([drift[each, moved], noise, xp.sqrt((columns**2).sum(axis=(1, 2)))])

    parts = [
        of_points(t.ravel()[batch], at.ravel()[batch], axis.ravel()[batch])
        for batch in batches(t.size, nodes)
    ]
    return _Reading(*xp.concatenate(parts, axis=1).reshape(-1, *t.shape))


def size_at(bound: Scalar, start: Scalar) -> Numbers:
    """What offsets from a bound are measured in."""
    xp = jnp if is_traced(start) else np
    return xp.where(bound != 0, abs(bound), xp.where(start != 0, abs(start), 1.0))


def classified(flows: SdeFlows, maturity: Scalar, bounds: np.ndarray, absorbing: bool) -> Domain:
    """How each end behaves, with the other coordinates at their start.

    One where the noise does not vanish reflects, unless all are `absorbing`.
    """
    exists = np.isfinite(bounds)
    if not exists.any():
        return Domain.everywhere(bounds.shape[1])
    known = frozen((flows, maturity))
    xp: ModuleType = np if known else jnp
    flows, maturity = known or jax.lax.stop_gradient((flows, maturity))
    bound = np.where(exists, bounds, 0.0)
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
        size = size_at(bound, flows.x0)
        distances = size * _OFFSETS[:, None, None, None]
        places = xp.where(exists, bound + INWARD * distances, flows.x0)
        drift, noise, columns = _read(flows, maturity, xp, places)
        push = INWARD * drift
        close, further = noise.max(axis=1)
        noisy = exists & (close > 0)
        power = xp.where(noisy, xp.log(further / close) / np.log(_OFFSETS[1] / _OFFSETS[0]), 0.0)
        # The two offsets tell the power to six digits.
        power = xp.round(power, 5)
        vanishes = close <= _VANISHES * further
        accessible = noisy & (1 - power > GENTLE)
        releases = (push[0] > _VANISHES * xp.maximum(push[1], 0)).any(axis=0)
        absorbs = accessible & ((vanishes & ~releases) | absorbing)
        # The dimension is the push over the Stratonovich correction, power * noise^2 / (2 d).
        ratio = xp.where(noise[0] > 0, 2 * push[0] * distances[0] / (power * noise[0] ** 2), np.inf)
        dimension = xp.clip(ratio.min(axis=0), 0, _FAR_DIMENSION)
        dimension = xp.where(accessible & vanishes, dimension, _FAR_DIMENSION)
        # This is how far the other coordinates move for each unit toward the end.
        lean = (columns / noise).max(axis=1)
    degenerate = _VANISHES * lean[0] < lean[1]
    # A push that reads other coordinates may be weaker anywhere but at the start.
    drifts = flows.equation.structure.graph.entries[0]
    is_coupled = np.array([bool(entry.reads - {i, TIME}) for i, entry in enumerate(drifts)])[None]
    crossed = absorbs | (dimension < 1 - 1e-5) | (accessible & vanishes & releases & is_coupled)

    def possible(flag: np.ndarray) -> tuple[bool, ...]:
        return tuple(bool(ends.any()) for ends in (flag if known else exists).T)

    return Domain(
        bounds,
        margin=xp.where(bound == 0, _MARGINS[0], _MARGINS[1]) * size,
        exponent=xp.clip(1 - power, *_EXPONENTS),
        accessible=accessible.astype(float),
        absorbing=absorbs.astype(float),
        crossed=crossed.astype(float),
        degenerate=(crossed & degenerate).astype(float),
        dimension=dimension,
        bounded=True,
        may_reach=possible(accessible),
        may_cross=possible(crossed),
        may_degenerate=possible(crossed & degenerate),
        may_stay_noisy=possible(crossed & ~degenerate),
    )


def may_flip(flows: SdeFlows, maturity: Scalar, bounds: np.ndarray, mark: Expr | None) -> bool:
    """Whether a switch may flip inside the bounds, as that of sqrt(|v|) does not for v > 0.

    Numbers that are not known yet may be anything.
    """
    if mark is None:
        return True
    leaves = [frozen(leaf) for leaf in jax.tree.leaves(at_time(flows.params, 0.0))]
    if any(leaves[place] is None for place in leaves_of([mark])):
        return True
    ends = np.where(np.isfinite(bounds), bounds, 0.0)
    low, high = bounds + INWARD * size_at(ends, 0.0) * np.where(ends == 0, _MARGINS[0], _OFFSETS[1])
    last = frozen(maturity)
    if last is None:
        last = np.inf
    numbers = [0.0 if leaf is None else leaf for leaf in leaves]
    function = Landscape(Graph([mark]), numbers, flows.equation.structure.variables)
    return search.may_flip(function, mark, np.append(0.0, low), np.append(last, high))


def has_kinked_noise(flows: SdeFlows, maturity: Scalar, bounds: np.ndarray) -> bool:
    marks = flows.equation.structure.noise_marks
    return any(may_flip(flows, maturity, bounds, mark) for mark in marks)


def differ(domain: Domain, flows: SdeFlows) -> bool:
    """Whether an accessible end of the domain is elsewhere for these flows, or of another kind."""
    other = classified(flows, 1.0, np.asarray(domain.bounds), absorbing=False)
    changed = np.abs(other.exponent - domain.exponent) > _OTHER_EXPONENT
    changed |= (other.accessible == 0) | (other.absorbing != domain.absorbing)
    return bool(np.any((np.asarray(domain.accessible) > 0) & changed))
